//! Finds the parts of exposed state that only grow, which metrics export as counters.
//!
//! The answer decides a metric's name, so the rule must stay as `docs/fleets.md` states it: one that proved more
//! would rename the metrics of existing programs.

use std::collections::BTreeSet;

use aeonix_format::{IntegerType, StateId};
use rustc_hash::FxHashSet;

use crate::hir::types::Type;
use crate::hir::{
    Access, BinaryOperator, Builtin, Content, ContextValue, Expression, ExpressionKind, LocalId, Pattern,
    Program,
};

/// The positions of the fields that lead to a part of a value.
type Path = Vec<u32>;

/// For each state, its [`growing`](aeonix_format::State::growing) parts.
pub fn growing_parts(program: &Program) -> Vec<Option<Vec<Path>>> {
    let mut raised = vec![BTreeSet::new(); program.states.len()];
    let mut lowered = raised.clone();
    for (position, state) in program.states.iter().enumerate() {
        if !matches!(state.content, Content::Value(_)) {
            raised[position].insert(Path::new());
        }
        if state.initial.as_ref().is_some_and(holds_a_negative) {
            lowered[position].insert(Path::new());
        }
    }
    for unit in &program.units {
        let mut amounts = FxHashSet::default();
        unit.body.walk(&mut |expression| match &expression.kind {
            ExpressionKind::Declare(Pattern::Bind(local), value)
                if !unit.locals[local.index()].mutable && is_amount(value, &amounts) =>
            {
                amounts.insert(*local);
            }
            ExpressionKind::Assign { target, operator, value } if let Some((state, path)) = part(target) => {
                // A narrow signed integer would soon wrap to below zero.
                let grows = *operator == Some(BinaryOperator::Add)
                    && (target.ty == Type::INT || is_unsigned(&target.ty))
                    && is_amount(value, &amounts);
                (if grows { &mut raised } else { &mut lowered })[state.index()].insert(path);
            }
            ExpressionKind::Access(entry, Access::Record(_, Some(field))) => {
                raised[entry.state.index()].insert(vec![*field as u32]);
            }
            ExpressionKind::Access(entry, Access::Take | Access::Remove | Access::Clear)
            | ExpressionKind::Show { entry, drain: true, .. } => {
                lowered[entry.state.index()].insert(Path::new());
            }
            _ => {}
        });
    }
    let parts = program.states.iter().zip(raised).zip(lowered).map(|((state, raised), lowered)| {
        let only_grows = |path: &Path| !(0..=path.len()).any(|length| lowered.contains(&path[..length]));
        state.exposed.then(|| raised.into_iter().filter(only_grows).collect())
    });
    parts.collect()
}

fn part(target: &Expression) -> Option<(StateId, Path)> {
    match &target.kind {
        ExpressionKind::State(entry) => Some((entry.state, Path::new())),
        ExpressionKind::Element(whole, _) => part(whole),
        // The manifest knows only the content of a distinct type.
        ExpressionKind::Field(whole, _) if whole.ty.is_distinct() => part(whole),
        ExpressionKind::Field(whole, position) => {
            let (state, mut path) = part(whole)?;
            path.push(*position as u32);
            Some((state, path))
        }
        _ => None,
    }
}

/// Whether it cannot be negative, short of an overflow. `amounts` are the locals of which that is known.
fn is_amount(value: &Expression, amounts: &FxHashSet<LocalId>) -> bool {
    use BinaryOperator::{Add, Divide, Multiply};
    match &value.kind {
        ExpressionKind::Binary(operator, left, right) => {
            matches!(operator, Add | Multiply | Divide)
                && is_amount(left, amounts)
                && is_amount(right, amounts)
        }
        ExpressionKind::Unary(..) if value.ty != Type::Bool => false,
        _ if value.ty == Type::Bool || is_unsigned(&value.ty) => true,
        ExpressionKind::Integer(number) => *number >= 0,
        ExpressionKind::Local(local) => amounts.contains(local),
        ExpressionKind::Narrow(inner) => value.ty == Type::INT && is_amount(inner, amounts),
        ExpressionKind::ContextValue(ContextValue::Duration)
        | ExpressionKind::Builtin(Builtin::TextLength | Builtin::ListLength, _) => true,
        _ => false,
    }
}

fn is_unsigned(ty: &Type) -> bool {
    matches!(ty, Type::Integer(IntegerType { signed: false, .. }))
}

fn holds_a_negative(literal: &Expression) -> bool {
    let mut found = false;
    literal.walk(&mut |part| {
        found |=
            matches!(part.kind, ExpressionKind::Integer(..0)) && !matches!(part.ty, Type::U64 | Type::Float)
    });
    found
}
