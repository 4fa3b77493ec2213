//! Distinct types: `type Fd int`.
//!
//! A value of one is a group whose only field is its content. An operator takes the contents of its operands, and
//! wraps what it gives again.

use aeonix_grammar::Span;

use super::calls::Arguments;
use crate::check::Checker;
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind};

impl Type {
    /// What a distinct type is declared over.
    pub fn content(&self) -> Option<&Type> {
        if let Type::Distinct(distinct) = self { Some(&distinct.content) } else { None }
    }

    /// The first type that is not distinct, from this one inwards.
    pub fn innermost(&self) -> &Type {
        self.content().map_or(self, Type::innermost)
    }

    pub fn is_distinct(&self) -> bool {
        self.content().is_some()
    }
}

impl Expression {
    /// The content of a value of a distinct type. It can be assigned to if the value can.
    pub fn content(self) -> Expression {
        match self.kind {
            ExpressionKind::Aggregate(mut fields) => fields.remove(0).1,
            _ => self.field(0),
        }
    }

    /// The value without any distinct type around it.
    pub fn innermost(self) -> Expression {
        if self.ty.is_distinct() { self.content().innermost() } else { self }
    }
}

impl<'a> Checker<'a> {
    /// `Fd(3)`. A tuple or a record needs no parentheses of its own.
    pub fn construct_distinct(&mut self, ty: &Type, arguments: &'a Arguments, span: Span) -> Expression {
        let content = ty.content().expect("the type is distinct");
        let (value, value_span) = match (arguments, content) {
            ([only], _) if only.label.is_none() => (self.value(&only.value, Some(content)), only.value.span),
            ([_, ..], Type::Tuple(_) | Type::Record(_)) => (self.group(arguments, Some(content), span), span),
            _ => {
                self.check_unused(arguments);
                let help = format!("write `{ty}(value)`, with a value of type `{content}`");
                return self.error(span, format!("`{ty}` is made of one value"), help);
            }
        };
        let location = self.location(span);
        Expression { location, span, ..self.wrap(value, ty, value_span) }
    }

    /// Makes a value of the distinct type from its content.
    pub fn wrap(&mut self, content: Expression, ty: &Type, span: Span) -> Expression {
        match self.convert(content, ty.content().expect("the type is distinct"), span) {
            never if never.diverges() => never,
            content => self.node(ExpressionKind::Aggregate(vec![(0, content)]), ty.clone(), span),
        }
    }
}

/// How to get from one type to the other, if either is distinct and that is all that parts them.
pub fn conversion_help(found: &Type, wanted: &Type) -> Option<String> {
    let is_alike = |one: &Type, other: &Type| one.widened() == other.widened() || one.has_form_of(other);
    match (found.content(), wanted.content()) {
        (_, Some(content)) if is_alike(found, content) => Some(format!("convert it with `{wanted}(value)`")),
        (Some(content), _) if content == wanted || is_alike(found.innermost(), wanted) => {
            Some(format!("convert it with `value as {wanted}`"))
        }
        (Some(_), Some(content)) if is_alike(found.innermost(), content) => {
            Some(format!("convert it with `{wanted}(value as {content})`"))
        }
        _ => None,
    }
}

/// What to say of two operands of different types, if one of those is distinct.
pub fn mixing_help(left: &Type, right: &Type) -> Option<String> {
    let (ty, content) = [left, right].into_iter().find_map(|ty| Some((ty, ty.content()?)))?;
    Some(format!(
        "`{ty}` mixes with no other type; make one with `{ty}(value)`, or open it with `as {content}`"
    ))
}
