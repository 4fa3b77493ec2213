//! Comparisons.

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, CompareOperator, ExpressionKind as Syntax};

use super::distinct::mixing_help;
use super::operators::{is_plain_literal, is_written_out};
use super::typing::{OPEN_IT, OPEN_RESULT};
use crate::check::Checker;
use crate::check::desugar::floats::AS_FLOAT;
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind};

impl<'a> Checker<'a> {
    pub fn compare(
        &mut self,
        operator: CompareOperator,
        left: &'a ast::Expression,
        right: &'a ast::Expression,
        span: Span,
    ) -> Expression {
        let (syntax_of_left, syntax_of_right) = (left, right);
        let (left, right) = if is_written_out(left) {
            let right = self.value(right, None);
            (self.value(left, Some(&right.ty).filter(|ty| !ty.is_dynamic())), right)
        } else {
            // A C string beside a number is its address.
            let is_null_test = matches!(left.kind, Syntax::Field(..) | Syntax::Index(..))
                && matches!(right.kind, Syntax::Integer { value: 0, .. });
            let left = self.value(left, is_null_test.then_some(&Type::U64));
            // Integers compare by true value, so `-1` beside a `u64` stays an `int`.
            let right = self.value(
                right,
                Some(&left.ty).filter(|ty| !ty.is_dynamic() && (!ty.is_integer() || is_plain_literal(right))),
            );
            (left, right)
        };
        let is_equality = matches!(operator, CompareOperator::Equal | CompareOperator::NotEqual);
        let tests_sign = |bound: &Expression| {
            bound.ty == Type::INT
                && self.bits(bound).is_some_and(|bound| bound < 0 || bound <= 1 && !is_equality)
        };
        let (left, right) = match (tests_sign(&right), tests_sign(&left)) {
            (true, _) => (self.with_known_sign(left, syntax_of_left), right),
            (_, true) => (left, self.with_known_sign(right, syntax_of_right)),
            _ => (left, right),
        };
        self.compared(operator, left, right, span)
    }

    pub fn compared(
        &mut self,
        operator: CompareOperator,
        left: Expression,
        right: Expression,
        span: Span,
    ) -> Expression {
        let [left, right] = match [&left.ty, &right.ty] {
            [Type::Distinct(one), Type::Distinct(other)] if one == other => {
                return self.compared(operator, left.content(), right.content(), span);
            }
            [one, other] if one.is_dynamic() != other.is_dynamic() => {
                self.beside_dynamic(operator, [left, right], span)
            }
            [Type::Pointer(_), &Type::STRING] | [&Type::STRING, Type::Pointer(_)] => {
                [left, right].map(|side| self.printable(side, span))
            }
            [_, Type::Integer(_)] if self.is_result_pointer(&left) => [self.loosened(left, span), right],
            [Type::Integer(_), _] if self.is_result_pointer(&right) => [left, self.loosened(right, span)],
            [Type::Pointer(_), Type::Pointer(_) | Type::Integer(_)]
            | [Type::Integer(_), Type::Pointer(_)] => {
                [left, right].map(|side| self.retype(side, Type::U64, span))
            }
            _ => self.beside_float([left, right], span),
        };
        let (ty, other) = (left.ty.merged(&right.ty, false), right.ty.merged(&left.ty, false));
        let (left, right) = (self.convert(left, &ty, span), self.convert(right, &other, span));
        let (ty, other) = (ty.widened(), other.widened());
        let is_equality = matches!(operator, CompareOperator::Equal | CompareOperator::NotEqual);
        let are_integers = ty.is_integer() && other.is_integer();
        if left.diverges() || right.diverges() {
            self.diverging(vec![left, right], span)
        } else if !are_integers && !ty.agrees_with(&other, |one, other| one.widened() == other.widened()) {
            let is_one = |test: fn(&Type) -> bool| test(&ty) != test(&other);
            let help = match mixing_help(&ty, &other) {
                _ if is_one(|ty| matches!(ty, Type::Option(_))) => OPEN_IT.to_owned(),
                _ if is_one(|ty| matches!(ty, Type::Result(_))) => OPEN_RESULT.to_owned(),
                None if (ty == Type::Float && other.is_integer())
                    || (ty.is_integer() && other == Type::Float) =>
                {
                    AS_FLOAT.to_owned()
                }
                help => help.unwrap_or("both sides must have one type".to_owned()),
            };
            self.error(span, format!("cannot compare `{ty}` with `{other}`"), help)
        } else if !is_equality && !ty.is_integer() && ty != Type::Float && !ty.is_text() {
            self.error(span, format!("values of type `{ty}` have no order"), "compare them with `==` or `!=`")
        } else {
            self.node(ExpressionKind::Compare(operator, Box::new(left), Box::new(right)), Type::Bool, span)
        }
    }
}
