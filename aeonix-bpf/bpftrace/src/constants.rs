//! Constant expressions of C: those of `#if`, of enumerators and of lengths.

use std::cmp::Ordering;

use crate::syntax::ast::{Expression, ExpressionKind, Operator, Unary};
use crate::{Problem, Result, Span};

/// How many `#define`s may lead through one another. Each may use the next twice, so time doubles with each.
const DEPTH: usize = 16;

/// What the names in a constant expression mean.
pub trait Names {
    /// `depth` is for [`evaluate`].
    fn value(&self, name: &str, span: Span, depth: usize) -> Result<i128>;

    fn is_defined(&self, _name: &str, span: Span) -> Result<bool> {
        Err(Problem::new(span, "`defined` belongs in `#if`"))
    }
}

/// `depth` starts at 0.
pub fn evaluate(expression: &Expression, names: &dyn Names, depth: usize) -> Result<i128> {
    let (span, of) = (expression.span, |inner| evaluate(inner, names, depth));
    Ok(match &expression.kind {
        ExpressionKind::Integer(number, _) => (*number).into(),
        ExpressionKind::Name(name) if depth < DEPTH => names.value(name, span, depth + 1)?,
        ExpressionKind::Call(call, arguments)
            if let ("defined", [Expression { kind: ExpressionKind::Name(name), .. }]) =
                (&**call, &arguments[..]) =>
        {
            names.is_defined(name, span)?.into()
        }
        ExpressionKind::Unary(Unary::Negate, inner) => -of(inner)?,
        ExpressionKind::Unary(Unary::Complement, inner) => !of(inner)?,
        ExpressionKind::Unary(Unary::Not, inner) => (of(inner)? == 0).into(),
        ExpressionKind::Binary(operator, left, right) => {
            let folded = fold(*operator, of(left)?, of(right)?);
            (folded.ok_or_else(|| Problem::new(span, "this divides by zero"))? as i64).into()
        }
        ExpressionKind::Choice(condition, Some(then), otherwise) => {
            of(if of(condition)? != 0 { then } else { otherwise })?
        }
        _ => return Err(Problem::new(span, "this must be a constant integer")),
    })
}

/// Only the low 64 bits of the result count. Gives nothing for a division by zero.
pub fn fold(operator: Operator, left: i128, right: i128) -> Option<i128> {
    Some(match operator {
        Operator::Or => (left != 0 || right != 0).into(),
        Operator::And => (left != 0 && right != 0).into(),
        Operator::BitOr => left | right,
        Operator::BitXor => left ^ right,
        Operator::BitAnd => left & right,
        Operator::ShiftLeft => (left as u64).wrapping_shl(right as u32).into(),
        Operator::ShiftRight => (left as u64).wrapping_shr(right as u32).into(),
        Operator::Add => left + right,
        Operator::Subtract => left - right,
        Operator::Multiply => left.wrapping_mul(right),
        Operator::Divide => left.checked_div(right)?,
        Operator::Remainder => left.checked_rem(right)?,
        _ => holds(operator, left.cmp(&right)).into(),
    })
}

/// For an operator that compares.
pub fn holds(operator: Operator, order: Ordering) -> bool {
    match operator {
        Operator::Equal => order.is_eq(),
        Operator::Less => order.is_lt(),
        Operator::LessOrEqual => order.is_le(),
        Operator::Greater => order.is_gt(),
        Operator::GreaterOrEqual => order.is_ge(),
        _ => order.is_ne(),
    }
}
