//! Constants: the values that the compiler computes, whatever the optimiser does later.

pub mod precompute;

use std::borrow::Cow;
use std::ops::RangeInclusive;

use aeonix_format::{Format, TEXT_LIMIT};
use aeonix_grammar::ast;

use super::Checker;
use crate::hir::types::Type;
use crate::hir::{
    BinaryOperator, Builtin, CompareOperator, Expression, ExpressionKind, Part, UnaryOperator, arithmetic,
    comparison,
};

/// The most nodes of a constant that is copied to each of its uses. Without a bound, constants made of
/// constants would grow exponentially.
const SMALL: usize = 32;

pub fn is_small(literal: &Expression) -> bool {
    fn fits(literal: &Expression, room: &mut usize) -> bool {
        let Some(less) = room.checked_sub(1) else { return false };
        *room = less;
        match &literal.kind {
            ExpressionKind::Aggregate(fields) => fields.iter().all(|(_, field)| fits(field, room)),
            ExpressionKind::Array(elements) => elements.iter().all(|element| fits(element, room)),
            ExpressionKind::Repeat(only) | ExpressionKind::Some(only) => fits(only, room),
            _ => true,
        }
    }
    fits(literal, &mut { SMALL })
}

impl<'a> Checker<'a> {
    /// The literal that an expression comes to, if it is made of constants and operators and cannot fault.
    pub(super) fn constant(&self, expression: &Expression) -> Option<Expression> {
        let ty = &expression.ty;
        let scalar = |bits: i64| match ty {
            Type::Integer(integer) => ExpressionKind::Integer(integer.narrow(bits)),
            Type::Pointer(_) | Type::Float => ExpressionKind::Integer(bits),
            _ => ExpressionKind::Bool(bits != 0),
        };
        let kind = match &expression.kind {
            _ if expression.diverges() => return None,
            ExpressionKind::Integer(_)
            | ExpressionKind::Bool(_)
            | ExpressionKind::Text(_)
            | ExpressionKind::Zero => expression.kind.clone(),
            ExpressionKind::Aggregate(fields) => {
                let fields = fields.iter().map(|(position, field)| Some((*position, self.constant(field)?)));
                ExpressionKind::Aggregate(fields.collect::<Option<_>>()?)
            }
            ExpressionKind::Array(elements) => ExpressionKind::Array(
                elements.iter().map(|element| self.constant(element)).collect::<Option<_>>()?,
            ),
            ExpressionKind::Repeat(element) => ExpressionKind::Repeat(Box::new(self.constant(element)?)),
            ExpressionKind::Some(payload) => ExpressionKind::Some(Box::new(self.constant(payload)?)),
            ExpressionKind::Local(_) | ExpressionKind::Field(..) | ExpressionKind::Element(..) => {
                self.known(expression).filter(|known| is_small(known))?.kind.clone()
            }
            ExpressionKind::Interpolate(parts) => text(parts.iter().map(|part| self.printed(part)))?,
            ExpressionKind::Narrow(operand) => scalar(self.bits(operand)?),
            // The negation of a constant `float` is made a literal at once.
            ExpressionKind::Unary(UnaryOperator::Negate, _) if *ty == Type::Float => return None,
            ExpressionKind::Unary(UnaryOperator::Negate, operand) => {
                scalar(self.bits(operand)?.wrapping_neg())
            }
            ExpressionKind::Unary(UnaryOperator::Complement, operand) => scalar(!self.bits(operand)?),
            ExpressionKind::Unary(UnaryOperator::Not, operand) => scalar(self.bits(operand)? ^ 1),
            ExpressionKind::And(left, right) => scalar(self.bits(left)? & self.bits(right)?),
            ExpressionKind::Or(left, right) => scalar(self.bits(left)? | self.bits(right)?),
            ExpressionKind::Binary(operator, left, right) => match (operator, self.bits(right)?) {
                (BinaryOperator::Divide | BinaryOperator::Remainder, 0) => return None,
                (_, right) => scalar(arithmetic(*operator, ty).apply(self.bits(left)?, right)),
            },
            ExpressionKind::Compare(operator, left, right) => {
                let order = match left.ty {
                    Type::Float => match self.float_of(left)?.partial_cmp(&self.float_of(right)?) {
                        Some(order) => order,
                        None => {
                            let kind = ExpressionKind::Bool(*operator == CompareOperator::NotEqual);
                            return Some(Expression {
                                kind,
                                ty: Type::Bool,
                                location: expression.location,
                                span: expression.span,
                            });
                        }
                    },
                    Type::Text(_) => self.text_of(left)?.cmp(&self.text_of(right)?),
                    _ => left.ty.true_value(self.bits(left)?).cmp(&right.ty.true_value(self.bits(right)?)),
                };
                ExpressionKind::Bool(comparison(*operator, false).holds(order as i64, 0))
            }
            ExpressionKind::Builtin(Builtin::TextLength, texts) => {
                scalar(self.text_of(&texts[0])?.len() as i64)
            }
            ExpressionKind::Builtin(Builtin::Concatenate | Builtin::Reinterpret, texts) => {
                text(texts.iter().map(|text| Some(self.text_of(text)?.to_vec())))?
            }
            _ => return None,
        };
        Some(Expression { kind, ty: ty.clone(), location: expression.location, span: expression.span })
    }

    /// The literal that a path into a constant leads to. Only what is not yet a literal is copied.
    pub(super) fn known(&self, path: &Expression) -> Option<Cow<'_, Expression>> {
        let (base, position) = match &path.kind {
            ExpressionKind::Local(local) => return self.body.constants.get(local).map(Cow::Borrowed),
            ExpressionKind::State(entry) if self.declarations[entry.state.index()].is_constant_at_load => {
                return self.states[entry.state.index()].initial.as_ref().map(Cow::Borrowed);
            }
            ExpressionKind::Field(base, position) => (base, *position),
            ExpressionKind::Element(base, index) => (base, usize::try_from(self.bits(index)?).ok()?),
            _ => return self.constant(path).map(Cow::Owned),
        };
        match self.known(base)? {
            Cow::Borrowed(whole) => part_of(whole, position).map(Cow::Borrowed),
            Cow::Owned(whole) => part_of(&whole, position).cloned().map(Cow::Owned),
        }
    }

    fn printed(&self, part: &Part) -> Option<Vec<u8>> {
        match part {
            Part::Literal(bytes) => Some(bytes.clone()),
            Part::Value(value, format) if *format == Format::default() && value.ty != Type::BYTES => {
                match self.constant(value)?.kind {
                    ExpressionKind::Integer(bits) => Some(value.ty.true_value(bits).to_string().into_bytes()),
                    ExpressionKind::Bool(truth) => Some(truth.to_string().into_bytes()),
                    ExpressionKind::Text(text) => Some(text.to_vec()),
                    _ => None,
                }
            }
            Part::Value(..) => None,
        }
    }

    pub(super) fn bits(&self, expression: &Expression) -> Option<i64> {
        match self.constant(expression)?.kind {
            ExpressionKind::Integer(bits) => Some(bits),
            ExpressionKind::Bool(value) => Some(value.into()),
            _ => None,
        }
    }

    fn text_of(&self, expression: &Expression) -> Option<std::rc::Rc<[u8]>> {
        match self.constant(expression)?.kind {
            ExpressionKind::Text(text) => Some(text),
            _ => None,
        }
    }

    /// A number that shapes the program, such as a budget. `what` names it. Gives nothing after an error.
    pub(super) fn constant_within(
        &mut self,
        syntax: &'a ast::Expression,
        what: &str,
        allowed: RangeInclusive<i64>,
    ) -> Option<i64> {
        let value = self.value_of(syntax, &Type::INT);
        let (message, help) = match self.bits(&value) {
            Some(number) if allowed.contains(&number) => return Some(number),
            Some(number) if number < *allowed.start() => {
                (format!("{what} cannot be {number}"), format!("make it at least {}", allowed.start()))
            }
            Some(number) => {
                (format!("{what} cannot be {number}: the limit is {}", allowed.end()), "make it smaller".to_owned())
            }
            None if value.diverges() => return None,
            None if let ast::ExpressionKind::Name(name) = &syntax.kind
                && let Some(reason) = self.precomputing.reasons.get(&(self.body.file, name.clone())) => (
                format!("{what} must be a constant that the compiler knows"),
                format!("`{name}` is computed when the trace runs, since {reason}"),
            ),
            None => (
                format!("{what} must be a constant that the compiler knows"),
                "write a number, or a `reg` that holds one; a `config` is not known until the program is loaded".to_owned(),
            ),
        };
        self.error(syntax.span, message, help);
        None
    }
}

/// Gives nothing if the text would be cut, because a cut must be counted, which only a run can do.
fn text(mut pieces: impl Iterator<Item = Option<Vec<u8>>>) -> Option<ExpressionKind> {
    let text = pieces.try_fold(Vec::new(), |mut text, piece| {
        text.extend(piece?);
        (text.len() <= TEXT_LIMIT as usize).then_some(text)
    })?;
    Some(ExpressionKind::Text(text.into()))
}

fn part_of(literal: &Expression, position: usize) -> Option<&Expression> {
    match (&literal.kind, &literal.ty) {
        (ExpressionKind::Aggregate(fields), _) => {
            fields.iter().find(|(at, _)| *at == position).map(|(_, field)| field)
        }
        (ExpressionKind::Array(elements), _) => elements.get(position),
        (ExpressionKind::Repeat(element), Type::Array(_, length)) if position < *length as usize => {
            Some(element)
        }
        _ => None,
    }
}
