//! Has the interpreter compute the top-level values that need more than operators on constants.
//!
//! A value and the units that it calls are copied into a small program of their own. If that would observe or change
//! anything, or faults, or the budget is spent, the value is left to the trace, which then reports any fault.

use aeonix_format::StateId;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, DeclarationKind};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::check::Checker;
use crate::check::expr::builtins::{self, Operation};
use crate::check::resolve::free_names::FreeNames;
use crate::check::resolve::items::ItemKind;
use crate::check::resolve::units::Syntax;
use crate::check::stmt::body::Body;
use crate::check::stmt::{Initial, ending_in};
use crate::evaluate::{Unfit, evaluate};
use crate::hir::limits::COMPILE_TIME_STEPS;
use crate::hir::types::Type;
use crate::hir::{Builtin, Expression, ExpressionKind, Iteration, Program, State, Unit, UnitId};

/// What copying and lowering one node of the tree costs, in the interpreter's steps.
const STEPS_PER_NODE: u64 = 50;

#[derive(Default)]
pub struct Precomputing<'a> {
    /// The units and types of each file.
    declarations: FxHashMap<(u32, &'a str), &'a ast::Declaration>,
    /// Those of them that name nothing that is still ahead.
    ready: FxHashSet<(u32, &'a str)>,
    spent: u64,
    /// Why a top-level `reg` of a file is no constant.
    pub reasons: FxHashMap<(u32, String), String>,
}

impl<'a> Precomputing<'a> {
    pub fn declare(&mut self, file: u32, declaration: &'a ast::Declaration) {
        if let DeclarationKind::Unit(ast::Unit { name, .. })
        | DeclarationKind::Struct(name, _)
        | DeclarationKind::Distinct(name, _) = &declaration.kind
        {
            self.declarations.entry((file, &name.text)).or_insert(declaration);
        }
    }

    fn spend(&mut self, steps: u64) -> Result<(), Unfit> {
        self.spent = self.spent.saturating_add(steps);
        if self.spent > COMPILE_TIME_STEPS { Err(Unfit::Budget) } else { Ok(()) }
    }
}

/// What is to be copied into a program, whose first unit gives the value.
#[derive(Default)]
struct Extract {
    units: FxHashMap<UnitId, UnitId>,
    /// The originals, in the order of their copies.
    order: Vec<UnitId>,
    states: Vec<StateId>,
}

impl<'a> Checker<'a> {
    /// The first value of a top-level `reg` or `config`, as a literal if it can be computed now.
    pub fn precomputed(&mut self, name: &str, variable: &'a ast::Variable, span: Span) -> Initial {
        let first_local = self.body.locals.len();
        let value = self.initial_value(variable, span);
        let Initial { expression, ty } = &value;
        if ty.has_holes() || expression.diverges() || self.constant(expression).is_some() {
            return value;
        }
        let mut is_closed = true;
        expression.walk(&mut |part| match part.kind {
            ExpressionKind::Local(local) => is_closed &= local.index() >= first_local,
            ExpressionKind::Exit(_) => is_closed = false,
            _ => is_closed &= self.is_computable(part),
        });
        match if is_closed { self.compute(&value, span) } else { Err(Unfit::Effects) } {
            Ok(expression) => Initial { expression, ..value },
            // Its errors have been reported, and calling the value no constant would only add to them.
            Err(Unfit::Broken) => Initial { expression: self.invalid(span), ty: Type::Never },
            Err(unfit) => {
                self.precomputing.reasons.insert((self.body.file, name.into()), unfit.to_string());
                value
            }
        }
    }

    /// Whether it neither observes nor changes anything, leaving out its children.
    fn is_computable(&self, expression: &Expression) -> bool {
        use ExpressionKind as Kind;
        match &expression.kind {
            Kind::State(entry) => {
                self.states[entry.state.index()].is_reg && self.states[entry.state.index()].initial.is_some()
            }
            // In a test, only an `assert` that fails makes a call.
            Kind::Builtin(Builtin::Assert | Builtin::Test(_), _) => true,
            Kind::Builtin(builtin, _) => expression.is_pure_itself() && !builtin.observes(),
            Kind::Loop(iteration, _) => !matches!(**iteration, Iteration::Entries { .. }),
            Kind::Config(_)
            | Kind::Intrinsic(_)
            | Kind::ContextValue(_)
            | Kind::KernelField(..)
            | Kind::Access(..) => false,
            Kind::Emit(_)
            | Kind::EmitText(..)
            | Kind::EmitRow(_)
            | Kind::Show { .. }
            | Kind::Spawn { .. } => false,
            _ => true,
        }
    }

    fn compute(&mut self, value: &Initial, span: Span) -> Result<Expression, Unfit> {
        self.precomputing.spend(self.body.locals.len() as u64)?;
        let mut body = Body::new(self.body.file);
        (body.locals, body.result) = (self.body.locals.clone(), value.ty.clone());
        let root =
            self.add_unit("value".into(), span, Syntax::MadeUp, body, ending_in(value.expression.clone()));
        let program = self.extract(root);
        self.units[root.index()].checked = None;
        let program = program?;
        let mut left = COMPILE_TIME_STEPS - self.precomputing.spent;
        let literal = evaluate(program, &mut left);
        self.precomputing.spent = COMPILE_TIME_STEPS - left;
        let mut literal = literal?;
        let mut nodes = 0;
        literal.walk_mut(&mut |_| nodes += 1);
        self.precomputing.spend(nodes * 4)?;
        Ok(literal)
    }

    /// Checking a unit can give a relay more to call, so it goes on until a search finds nothing new.
    fn extract(&mut self, root: UnitId) -> Result<Program, Unfit> {
        let mut count = 0;
        let extract = loop {
            let extract = self.reach(root)?;
            if !self.unit_values.are_called() || std::mem::replace(&mut count, extract.order.len()) == count {
                break extract;
            }
        };
        let mut program = Program::default();
        for id in &extract.order {
            let mut unit: Unit = self.units[id.index()].checked.clone().ok_or(Unfit::Broken)?;
            for statement in unit.body.expressions_mut() {
                statement.walk_mut(&mut |part| match &mut part.kind {
                    ExpressionKind::Call(callee, _) => *callee = extract.units[callee],
                    ExpressionKind::State(entry) => {
                        entry.state = StateId::new(
                            extract.states.iter().take_while(|state| **state != entry.state).count(),
                        )
                    }
                    _ => {}
                });
            }
            program.units.push(unit);
        }
        program.states =
            extract.states.iter().map(|state| State::clone(&self.states[state.index()])).collect();
        Ok(program)
    }

    /// The units and constants that `root` uses. It checks those units that have not been yet.
    fn reach(&mut self, root: UnitId) -> Result<Extract, Unfit> {
        let (mut extract, mut open, mut is_broken) = (Extract::default(), FxHashSet::default(), false);
        let mut pending = vec![(root, false)];
        while let Some((id, is_leaving)) = pending.pop() {
            if is_leaving {
                open.remove(&id);
                continue;
            }
            if extract.units.contains_key(&id) {
                continue;
            }
            extract.units.insert(id, UnitId::new(extract.order.len()));
            extract.order.push(id);
            open.insert(id);
            pending.push((id, true));
            self.check_early(id)?;
            let entry = &self.units[id.index()];
            let (mut nodes, mut is_computable, mut is_recursive) =
                (0, entry.effects.wanted.is_empty(), false);
            is_broken |= entry.has_errors;
            entry.checked.as_ref().ok_or(Unfit::Effects)?.body.walk(&mut |part| {
                nodes += 1;
                is_computable &= self.is_computable(part);
                match &part.kind {
                    ExpressionKind::Zero => is_broken |= part.diverges(),
                    ExpressionKind::Call(callee, _) if open.contains(callee) => is_recursive = true,
                    ExpressionKind::Call(callee, _) => pending.push((*callee, false)),
                    ExpressionKind::State(entry) if !extract.states.contains(&entry.state) => {
                        extract.states.push(entry.state);
                        self.states[entry.state.index()]
                            .initial
                            .iter()
                            .for_each(|literal| literal.walk(&mut |_| nodes += 1));
                    }
                    _ => {}
                }
            });
            self.precomputing.spend(nodes * STEPS_PER_NODE)?;
            if !is_computable || is_recursive {
                return Err(Unfit::Effects);
            }
        }
        if is_broken { Err(Unfit::Broken) } else { Ok(extract) }
    }

    /// Units are usually checked after the whole top level, since they may name what is declared below them.
    fn check_early(&mut self, id: UnitId) -> Result<(), Unfit> {
        let entry = &self.units[id.index()];
        if let (None, &Syntax::Declared(_, unit)) = (&entry.checked, &entry.syntax) {
            self.require_ready(entry.site.file, &unit.name.text)?;
            self.unit_body(id);
        }
        while self.follow_values() {}
        Ok(())
    }

    fn require_ready(&mut self, file: u32, name: &'a str) -> Result<(), Unfit> {
        let (mut pending, mut seen) = (vec![name], FxHashSet::default());
        while let Some(name) = pending.pop() {
            if self.precomputing.ready.contains(&(file, name)) || !seen.insert((file, name)) {
                continue;
            }
            match self.namespaces[file as usize].items.get(name).map(|item| &item.kind) {
                Some(ItemKind::Ahead | ItemKind::OfMain) => return Err(Unfit::Ahead(name.into())),
                // Checking `count` and its kin makes a state, and states are printed in the order of their making.
                None if builtins::find(name)
                    .is_some_and(|builtin| matches!(builtin.operation, Operation::Feed(_))) =>
                {
                    return Err(Unfit::Effects);
                }
                _ => {}
            }
            let mut names = FreeNames::default();
            self.precomputing
                .declarations
                .get(&(file, name))
                .into_iter()
                .for_each(|declaration| names.declaration(declaration));
            self.precomputing.spend(names.found.len() as u64 * 4)?;
            pending.extend(names.found);
        }
        self.precomputing.ready.extend(seen);
        Ok(())
    }
}
