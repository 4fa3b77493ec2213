//! What becomes of writes to top-level state. It assumes a program without errors.

use aeonix_format::StateId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::Graph;
use crate::check::resolve::globals::StateDeclaration;
use crate::check::resolve::modules::ROOT;
use crate::diagnostics::Reporter;
use crate::hir::types::Type;
use crate::hir::{
    Access, BinaryOperator, Builtin, Expression, ExpressionKind, Iteration, Part, Program, UnitId,
};

/// Turns `x = x + e` into `x += 0 + e`, which loses no update between CPUs; likewise with `-`, `&`, `|` and `^`.
/// `x` may be a map's entry, a field or an element. The update finds and reads it after `e` instead of before,
/// so the statement is left alone if `e` can change anything that `x` is found by or holds.
pub fn make_updates_atomic(program: &mut Program, graph: &Graph) {
    let mut direct = vec![Vec::new(); program.states.len()];
    for (position, unit) in program.units.iter().enumerate() {
        unit.body.walk(&mut |expression| {
            if let Some(state) = expression.written_state() {
                direct[state.index()].push(UnitId::new(position));
            }
        });
    }
    let mut writers = Writers { graph, direct, through_calls: FxHashMap::default() };
    for unit in &mut program.units {
        unit.body.expressions_mut().for_each(|statement| rewrite(statement, &mut writers));
    }
}

/// For each state, the units that write it.
struct Writers<'a> {
    graph: &'a Graph,
    direct: Vec<Vec<UnitId>>,
    /// Filled on demand, since few updates call a unit.
    through_calls: FxHashMap<StateId, FxHashSet<UnitId>>,
}

impl Writers<'_> {
    fn can_disturb(&mut self, value: &Expression, target: &Expression) -> bool {
        let (mut states, mut has_locals, mut can_fault) = (Vec::new(), false, false);
        target.walk(&mut |part| match &part.kind {
            ExpressionKind::State(entry) => states.push(entry.state),
            ExpressionKind::Local(_) => has_locals = true,
            ExpressionKind::Element(..)
            | ExpressionKind::Builtin(Builtin::TextByte | Builtin::TextSlice | Builtin::ListItem, _) => {
                can_fault = true
            }
            ExpressionKind::Binary(BinaryOperator::Divide | BinaryOperator::Remainder, ..) => {
                can_fault = true
            }
            _ => {}
        });
        let mut disturbs = false;
        value.walk(&mut |inner| {
            disturbs |= match inner.kind {
                ExpressionKind::Call(unit, _) => states.iter().any(|state| self.of(*state).contains(&unit)),
                ExpressionKind::Assign { .. } if has_locals => true,
                _ => inner.written_state().is_some_and(|state| states.contains(&state)),
            }
        });
        // A fault in finding the target must come before any effect of the value.
        disturbs || (can_fault && !value.is_pure())
    }

    fn of(&mut self, state: StateId) -> &FxHashSet<UnitId> {
        self.through_calls.entry(state).or_insert_with(|| {
            let mut pending = self.direct[state.index()].clone();
            let mut writers = FxHashSet::default();
            while let Some(unit) = pending.pop() {
                if writers.insert(unit) {
                    pending.extend(&self.graph.callers[unit.index()]);
                }
            }
            writers
        })
    }
}

fn rewrite(expression: &mut Expression, writers: &mut Writers) {
    expression.for_each_child_mut(|child| rewrite(child, writers));
    let ExpressionKind::Assign { target, operator: operator @ None, value } = &mut expression.kind else {
        return;
    };
    if target.root_state().is_none() || !target.is_pure() || writers.can_disturb(value, target) {
        return;
    }
    // An update narrows its result anyway.
    let is_stored_type = value.ty == target.ty;
    let sum = match &mut value.kind {
        ExpressionKind::Narrow(inner) if is_stored_type => &mut **inner,
        _ => &mut **value,
    };
    let update = match sum.kind {
        ExpressionKind::Binary(BinaryOperator::Subtract, ..) => BinaryOperator::Add,
        ExpressionKind::Binary(
            update @ (BinaryOperator::Add | BinaryOperator::And | BinaryOperator::Or | BinaryOperator::Xor),
            ..,
        ) => update,
        _ => return,
    };
    if take_operand(sum, update, target) {
        *operator = Some(update);
    }
}

/// Replaces one read of `target` in a chain of `update`s by the value that changes nothing. Gives whether it did.
fn take_operand(chain: &mut Expression, update: BinaryOperator, target: &Expression) -> bool {
    if is_same(chain, target) {
        let all_bits = update == BinaryOperator::And;
        chain.ty = chain.ty.widened();
        chain.kind = match chain.ty {
            Type::Bool => ExpressionKind::Bool(all_bits),
            _ => ExpressionKind::Integer(-i64::from(all_bits)),
        };
        return true;
    }
    match &mut chain.kind {
        ExpressionKind::Binary(operator, left, right) if *operator == update => {
            take_operand(left, update, target) || take_operand(right, update, target)
        }
        ExpressionKind::Binary(BinaryOperator::Subtract, left, _) if update == BinaryOperator::Add => {
            take_operand(left, update, target)
        }
        _ => false,
    }
}

/// Whether two expressions are written alike. The second is pure.
pub fn is_same(one: &Expression, other: &Expression) -> bool {
    use ExpressionKind as Kind;
    let is_same_part = |(one, other): (&Part, &Part)| match (one, other) {
        (Part::Literal(one), Part::Literal(other)) => one == other,
        (Part::Value(_, one), Part::Value(_, other)) => one == other,
        _ => false,
    };
    let is_same_node = match (&one.kind, &other.kind) {
        (Kind::Integer(one), Kind::Integer(other)) => one == other,
        (Kind::Bool(one), Kind::Bool(other)) => one == other,
        (Kind::Text(one), Kind::Text(other)) => one == other,
        (Kind::Local(one), Kind::Local(other)) => one == other,
        (Kind::Config(one), Kind::Config(other)) => one == other,
        (Kind::Intrinsic(one), Kind::Intrinsic(other)) => one == other,
        (Kind::ContextValue(one), Kind::ContextValue(other)) => one == other,
        (Kind::KernelField(_, one), Kind::KernelField(_, other)) => one == other,
        (Kind::State(one), Kind::State(other)) => one.state == other.state,
        (Kind::Field(_, one), Kind::Field(_, other)) => one == other,
        (Kind::Unary(one, _), Kind::Unary(other, _)) => one == other,
        (Kind::Binary(one, ..), Kind::Binary(other, ..)) => one == other,
        (Kind::Compare(one, ..), Kind::Compare(other, ..)) => one == other,
        (Kind::Builtin(one, _), Kind::Builtin(other, _)) => one == other,
        (Kind::Aggregate(one), Kind::Aggregate(other)) => {
            one.iter().zip(other).all(|(one, other)| one.0 == other.0)
        }
        (Kind::Interpolate(one), Kind::Interpolate(other)) => {
            one.len() == other.len() && one.iter().zip(other).all(is_same_part)
        }
        (one, other) => std::mem::discriminant(one) == std::mem::discriminant(other),
    };
    let (mut ones, mut others) = (Vec::new(), Vec::new());
    one.for_each_child(|child| ones.push(child));
    other.for_each_child(|child| others.push(child));
    is_same_node
        && one.ty == other.ty
        && ones.len() == others.len()
        && ones.into_iter().zip(others).all(|(one, other)| is_same(one, other))
}

/// Modules are left out, since a program need not use all that they offer.
pub fn warn_of_unread_state(program: &Program, declaration: &[StateDeclaration], reporter: &mut Reporter) {
    let mut reads = vec![0; program.states.len()];
    let mut is_written = vec![false; program.states.len()];
    for unit in &program.units {
        unit.body.walk(&mut |expression| {
            expression.written_state().into_iter().for_each(|state| is_written[state.index()] = true);
            match &expression.kind {
                // Its target is about to be counted as a read.
                ExpressionKind::Assign { target, .. } => {
                    target.root_state().into_iter().for_each(|state| reads[state.index()] -= 1)
                }
                ExpressionKind::Access(_, Access::Remove | Access::Clear | Access::Record(..)) => {}
                ExpressionKind::State(entry)
                | ExpressionKind::Access(entry, _)
                | ExpressionKind::Show { entry, .. } => {
                    reads[entry.state.index()] += 1;
                }
                ExpressionKind::Loop(iteration, _) if let Iteration::Entries { state, .. } = **iteration => {
                    reads[state.index()] += 1
                }
                _ => {}
            }
        });
    }
    for (position, (state, declaration)) in program.states.iter().zip(declaration).enumerate() {
        if is_written[position]
            && reads[position] == 0
            && !state.exposed
            && !state.is_reg
            && declaration.site.file == ROOT
        {
            let help = "declare it with `expose state` to print it when the trace ends";
            reporter.warn(declaration.site, format!("`{}` is written but never read", state.name), help);
        }
    }
}
