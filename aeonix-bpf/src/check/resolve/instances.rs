//! Units that are checked later than where they stand, or more than once.
//!
//! The types of `args` and `probe.result` depend on the hook. So a unit that reads them, itself or through a call,
//! is first checked with them unknown, which finds out what it wants. That tree is never run. Then each set of
//! hooks that provide those things alike gets an *instance* of the unit, checked anew.
//!
//! A plain unit of the standard library is checked only once something calls it, so that a program does not
//! depend on the kernel types of units that it never uses. So is a `#test` unit, unless it is to run.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::check::Checker;
use crate::check::analysis::graph::Graph;
use crate::check::hooks::Start;
use crate::check::hooks::arguments::View;
use crate::hir::UnitId;

#[derive(Default)]
pub struct Instances {
    /// The units whose bodies are still to be checked.
    pending: Vec<UnitId>,
    /// The view that units are being instantiated for.
    pub view: Option<Rc<View>>,
    /// For each unit that depends on its hook, its instance for that view, if it has one yet.
    of_view: FxHashMap<UnitId, Option<UnitId>>,
    pub any: bool,
    /// The units that start runs, each with where it does.
    pub started: Vec<(UnitId, Vec<Start>)>,
}

impl Instances {
    /// Whether it is an instance for the current view.
    pub fn is_current(&self, unit: UnitId) -> bool {
        self.view.is_some() && self.of_view.values().any(|instance| *instance == Some(unit))
    }
}

impl Checker<'_> {
    /// Has the unit checked, if it was waiting for a call.
    pub fn demand(&mut self, unit: UnitId) -> UnitId {
        if std::mem::take(&mut self.units[unit.index()].awaits_call) {
            self.instances.pending.push(unit);
        }
        unit
    }

    /// The unit that a call of `unit` runs from the current one.
    pub fn callee(&mut self, unit: UnitId) -> UnitId {
        self.demand(unit);
        match self.instances.of_view.get(&unit) {
            None => unit,
            Some(Some(instance)) => *instance,
            Some(None) => {
                let instance = UnitId::new(self.units.len());
                self.units.push(self.units[unit.index()].instance(unit));
                self.instances.of_view.insert(unit, Some(instance));
                self.instances.pending.push(instance);
                instance
            }
        }
    }

    /// Whether a `Never` may stand for a type that only the hook will tell. Nothing may then be concluded from it.
    pub fn awaits_hook(&self) -> bool {
        self.instances.view.is_none() && !self.body.effects.wanted.is_empty()
    }

    pub fn instantiate(&mut self, graph: &Graph, unit: UnitId, view: Rc<View>) -> UnitId {
        self.instances.of_view = graph.dependent_callees(unit).map(|callee| (callee, None)).collect();
        (self.instances.view, self.instances.any) = (Some(view), true);
        let instance = self.callee(unit);
        self.check_pending();
        instance
    }

    /// It keeps a list instead of recursing, since a chain of calls can be long.
    pub fn check_pending(&mut self) {
        loop {
            if let Some(unit) = self.instances.pending.pop() {
                self.unit_body(unit);
            } else if !self.follow_values() {
                return;
            }
        }
    }
}
