//! The call graph: it has no cycle, and each unit needs all that its callees do.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use aeonix_grammar::Span;
use rustc_hash::FxHashSet;

use crate::check::Checker;
use crate::check::hooks::arguments::Wanted;
use crate::check::hooks::{Need, Start};
use crate::diagnostics::Site;
use crate::hir::UnitId;

/// What a unit's own statements do that matters to its callers.
#[derive(Default)]
pub struct Effects {
    pub calls: Vec<Call>,
    pub uses: Vec<Use>,
    pub wanted: BTreeSet<Wanted>,
    /// Whether it calls `stop`.
    pub stops: bool,
    pub endless_loops: Vec<EndlessLoop>,
    /// For each of `calls` that stands in an expansion, the names of those that lead to it.
    pub paths: BTreeMap<usize, Vec<String>>,
}

impl Effects {
    pub fn mark(&self) -> [usize; 3] {
        [self.calls.len(), self.uses.len(), self.endless_loops.len()]
    }

    /// Gives all since the mark this span, since their own are in another file.
    pub fn attribute_to(&mut self, span: Span, [calls, uses, loops]: [usize; 3]) {
        self.calls[calls..].iter_mut().for_each(|call| call.span = span);
        self.uses[uses..].iter_mut().for_each(|usage| usage.span = span);
        self.endless_loops[loops..].iter_mut().for_each(|endless| endless.span = span);
    }
}

#[derive(Clone, Copy)]
pub struct Call {
    pub unit: UnitId,
    pub span: Span,
}

/// A use of a builtin that not every entry point provides.
#[derive(Clone, Copy)]
pub struct Use {
    pub need: Need,
    pub name: &'static str,
    pub span: Span,
}

/// A `loop true` that has no way out unless one of its calls stops the trace.
pub struct EndlessLoop {
    pub span: Span,
    /// In [`Effects::calls`].
    pub calls: Range<usize>,
}

pub struct Graph {
    /// For each unit, its needs, each with one of the uses that it comes from and the unit that has that use.
    needs: Vec<BTreeMap<Need, (Use, UnitId)>>,
    /// For each unit, those that call it.
    pub callers: Vec<Vec<UnitId>>,
    callees: Vec<Vec<UnitId>>,
    /// For each unit, what it and its callees read whose type depends on the hook.
    pub wanted: Vec<BTreeSet<Wanted>>,
}

impl Graph {
    pub fn can_run(&self, unit: UnitId, start: &Start) -> bool {
        self.needs[unit.index()].keys().all(|need| start.provides(*need))
    }

    pub fn needs(&self, unit: UnitId, need: Need) -> bool {
        self.needs[unit.index()].contains_key(&need)
    }

    /// The unit, and those below it whose types depend on the hook.
    pub fn dependent_callees(&self, unit: UnitId) -> impl Iterator<Item = UnitId> {
        let (mut pending, mut found) = (vec![unit], FxHashSet::default());
        while let Some(unit) = pending.pop() {
            if !self.wanted[unit.index()].is_empty() && found.insert(unit) {
                pending.extend(&self.callees[unit.index()]);
            }
        }
        found.into_iter()
    }
}

impl Checker<'_> {
    pub fn call_graph(&mut self) -> Graph {
        let count = self.units.len();
        let mut graph = Graph {
            needs: vec![BTreeMap::new(); count],
            callers: vec![Vec::new(); count],
            callees: vec![Vec::new(); count],
            wanted: vec![BTreeSet::new(); count],
        };
        let mut stops = vec![false; count];
        for id in self.callees_first() {
            let unit = &self.units[id.index()];
            let effects = &unit.effects;
            let mut needs: BTreeMap<_, _> =
                effects.uses.iter().rev().map(|usage| (usage.need, (*usage, id))).collect();
            let mut wanted = effects.wanted.clone();
            for call in &effects.calls {
                graph.callers[call.unit.index()].push(id);
                graph.callees[id.index()].push(call.unit);
                wanted.extend(graph.wanted[call.unit.index()].iter().cloned());
                for (need, origin) in &graph.needs[call.unit.index()] {
                    needs.entry(*need).or_insert(*origin);
                }
            }
            graph.needs[id.index()] = needs;
            graph.wanted[id.index()] = wanted;

            let any_stops = |calls: &[Call]| calls.iter().any(|call| stops[call.unit.index()]);
            for endless in effects
                .endless_loops
                .iter()
                .filter(|endless| !any_stops(&effects.calls[endless.calls.clone()]))
            {
                let help = "leave it with `halt`, `exit` or `stop()`, or give it a condition";
                self.reporter.error(
                    Some(Site { span: endless.span, ..unit.site }),
                    "this `loop true` has no way out",
                    help,
                );
            }
            stops[id.index()] = effects.stops || any_stops(&effects.calls);
        }
        graph
    }

    /// Orders the units, and reports the cycles. It keeps its own stack, since a chain of calls can be long.
    fn callees_first(&mut self) -> Vec<UnitId> {
        #[derive(Clone, Copy, PartialEq)]
        enum Visit {
            Ahead,
            /// At this depth of the stack.
            Open(usize),
            Done,
        }
        let mut visits = vec![Visit::Ahead; self.units.len()];
        let mut order = Vec::with_capacity(self.units.len());
        for root in (0..self.units.len()).map(UnitId::new) {
            if visits[root.index()] != Visit::Ahead {
                continue;
            }
            visits[root.index()] = Visit::Open(0);
            let mut stack = vec![(root, 0)];
            while let Some((unit, next_call)) = stack.last_mut() {
                let Some(&call) = self.units[unit.index()].effects.calls.get(*next_call) else {
                    visits[unit.index()] = Visit::Done;
                    order.push(*unit);
                    stack.pop();
                    continue;
                };
                *next_call += 1;
                match visits[call.unit.index()] {
                    Visit::Ahead => {
                        visits[call.unit.index()] = Visit::Open(stack.len());
                        stack.push((call.unit, 0));
                    }
                    Visit::Open(depth) => self.refuse_recursion(&stack[depth..], call),
                    Visit::Done => {}
                }
            }
        }
        order
    }

    /// `call` leads from the last unit of `cycle` back to its first.
    fn refuse_recursion(&mut self, cycle: &[(UnitId, usize)], call: Call) {
        if self.reporter.is_flooded() {
            return;
        }
        let site = Site { span: call.span, ..self.units[cycle[cycle.len() - 1].0.index()].site };
        let mut names: Vec<&str> = Vec::new();
        for (id, next_call) in cycle.iter().filter(|(unit, _)| !self.unit_values.is_relay(*unit)) {
            let unit = &self.units[id.index()];
            names.push(&unit.name);
            names.extend(unit.effects.paths.get(&(next_call - 1)).into_iter().flatten().map(String::as_str));
        }
        names.extend(names.first().copied());
        let message = format!("recursion is not allowed: {}", names.join(" -> "));
        self.reporter.error(Some(site), message, "every run must end, so repeat the work with a `loop`");
    }

    /// Reports each statement of a unit that needs what `start` does not provide.
    pub fn refuse_unmet_needs(&mut self, graph: &Graph, id: UnitId, start: &Start) {
        let unit = &self.units[id.index()];
        for usage in unit.effects.uses.iter().filter(|usage| !start.provides(usage.need)) {
            let written = &self.reporter.files()[unit.site.file as usize].text[usage.span.range()];
            let (message, help) =
                usage.need.refusal(if usage.name.starts_with("args") { written } else { usage.name }, start);
            self.reporter.error(Some(Site { span: usage.span, ..unit.site }), message, help);
        }
        for call in &unit.effects.calls {
            for (usage, user) in
                graph.needs[call.unit.index()].values().filter(|(usage, _)| !start.provides(usage.need))
            {
                let origin =
                    self.reporter.location(Site { span: usage.span, ..self.units[user.index()].site });
                let file = &self.reporter.files()[origin.file as usize].name;
                let (message, help) = usage.need.refusal(usage.name, start);
                let callee = &self.units[call.unit.index()].name;
                let help = format!("`{callee}` reaches `{}` at {file}:{}; {help}", usage.name, origin.line);
                self.reporter.error(Some(Site { span: call.span, ..unit.site }), message, help);
            }
        }
    }
}
