//! Expressions.
//!
//! Types flow both ways. A `hint` is the type that the place wants, if that is known. It decides the type of a
//! literal, and promises nothing: the caller still converts the result.

mod aggregates;
pub mod builtins;
pub mod calls;
mod casts;
pub mod collections;
mod comparisons;
mod distinct;
mod format;
pub mod kernel;
mod members;
pub mod operators;
mod summaries;
pub mod typing;

use aeonix_format::TEXT_LIMIT;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, ExpressionKind as Syntax, UnaryOperator};

use super::Checker;
use super::resolve::names::Meaning;
use super::stmt::Want;
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind};

impl<'a> Checker<'a> {
    /// Checks an expression that must give a value.
    pub(super) fn value(&mut self, syntax: &'a ast::Expression, hint: Option<&Type>) -> Expression {
        let value = self.expression(syntax, hint);
        self.require_value(value, syntax)
    }

    pub(super) fn require_value(&mut self, value: Expression, syntax: &ast::Expression) -> Expression {
        if value.ty != Type::Nothing {
            return value;
        }
        let (what, help) = match &syntax.kind {
            Syntax::Call(call) => (
                format!("`{}`", self.quote(call.callee.span)),
                "a unit with a result is declared `unit name() -> int`",
            ),
            Syntax::Guard(_, None) => ("a `guard` without a `fall`".to_owned(), "add `fall { value }`"),
            Syntax::Dispatch(..) => ("this `dispatch`".to_owned(), "end each arm with a value"),
            _ => ("this".to_owned(), "end each block with a value"),
        };
        self.error(syntax.span, format!("{what} gives no value"), help)
    }

    pub(super) fn expression(&mut self, syntax: &'a ast::Expression, hint: Option<&Type>) -> Expression {
        // Each branch becomes a `dynamic` by itself, so that they may differ.
        let has_branches = matches!(syntax.kind, Syntax::Block(_) | Syntax::Guard(..) | Syntax::Dispatch(..));
        let packs = hint.is_some_and(Type::is_dynamic) && !has_branches;
        let value = self.deeper(|checker| checker.expression_by_kind(syntax, hint.filter(|_| !packs)));
        if packs && value.ty != Type::Nothing { self.pack(value, syntax.span) } else { value }
    }

    fn expression_by_kind(&mut self, syntax: &'a ast::Expression, hint: Option<&Type>) -> Expression {
        let span = syntax.span;
        match &syntax.kind {
            Syntax::Integer { value, decimal } => self.integer(i128::from(*value), *decimal, hint, span),
            Syntax::Unary(UnaryOperator::Negate, operand)
                if let Syntax::Integer { value, decimal } = operand.kind =>
            {
                self.integer(-i128::from(value), decimal, hint, span)
            }
            Syntax::Bool(value) => self.node(ExpressionKind::Bool(*value), Type::Bool, span),
            Syntax::Text { bytes, binary } => self.text(bytes, *binary || hint == Some(&Type::BYTES), span),
            Syntax::Name(_) | Syntax::Field(..) | Syntax::Index(..) => match self.meaning(syntax) {
                Meaning::Memory(memory) => self.read_memory(*memory, hint, span),
                meaning => self.meaning_as_value(meaning, syntax),
            },
            Syntax::Call(call) => {
                let meaning = self.call(call, hint, span);
                self.meaning_as_value(meaning, syntax)
            }
            Syntax::Cast(value, ty) => self.cast(value, ty, span),
            Syntax::Unary(UnaryOperator::Reference, _) | Syntax::Closure(_) => {
                match self.alias(syntax, None, &mut Vec::new()) {
                    Some(alias) => self.escape(alias, span),
                    None => self.invalid(span),
                }
            }
            Syntax::Unary(UnaryOperator::Dereference, name) if self.alias_named(name).is_some() => {
                let meaning = self.meaning(syntax);
                self.meaning_as_value(meaning, syntax)
            }
            Syntax::Unary(operator, operand) => self.unary(*operator, operand, hint, span),
            Syntax::Binary(operator, left, right) => self.binary(*operator, left, right, hint, span),
            Syntax::Compare(operator, left, right) => self.compare(*operator, left, right, span),
            Syntax::And(left, right) => self.logical(ExpressionKind::And, left, right, span),
            Syntax::Or(left, right) => self.logical(ExpressionKind::Or, left, right, span),
            Syntax::Block(_) | Syntax::Guard(..) | Syntax::Dispatch(..) => {
                self.braced(syntax, Want::Value(hint))
            }
            Syntax::Halt => self.jump(ExpressionKind::Halt, span),
            Syntax::Skip => self.jump(ExpressionKind::Skip, span),
            Syntax::Exit(value) => self.exit(value.as_deref(), span),
            Syntax::Invalid => self.invalid(span),
            Syntax::Float(number) => self.float(*number, span),
            Syntax::Interpolated(segments) => self.interpolate(segments, span),
            Syntax::Group(items) => self.group(items, hint, span),
            Syntax::Array(elements) => self.array(elements, hint, span),
            Syntax::Repeat(element, length) => self.repeat(element, length, hint, span),
            Syntax::Slice(text, range) => self.slice(text, range, span),
            Syntax::In(key, map) => self.contains(key, map, span),
            Syntax::Table(entries) => self.literal_table(entries, span),
            Syntax::Try(operand) => self.question(operand, span),
        }
    }

    fn integer(&mut self, number: i128, decimal: bool, hint: Option<&Type>, span: Span) -> Expression {
        // Beside a value whose type is not known, as a hook's argument is not at first, it may be either.
        let is_unsigned =
            hint == Some(&Type::U64) || (hint == Some(&Type::Never) && number > i64::MAX.into());
        let ty = if is_unsigned { Type::U64 } else { Type::INT };
        // Any 64 bits that are spelled out make an `int`, so that masks and hashes need no cast.
        if !ty.values().contains(&number) && (decimal || number < 0) {
            return self.out_of_range(number, &ty, span);
        }
        self.node(ExpressionKind::Integer(number as i64), ty, span)
    }

    pub(super) fn text(&mut self, bytes: &[u8], binary: bool, span: Span) -> Expression {
        if bytes.len() > TEXT_LIMIT as usize {
            let message = format!("this string has {} bytes: the limit is {TEXT_LIMIT}", bytes.len());
            return self.error(span, message, "split it; only `emitln` takes a longer literal");
        }
        self.node(ExpressionKind::Text(bytes.into()), if binary { Type::BYTES } else { Type::STRING }, span)
    }
}
