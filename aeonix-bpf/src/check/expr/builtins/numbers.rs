//! `min`, `max` and `abs`, which are choices between values.

use aeonix_grammar::{Span, ast};

use crate::check::Checker;
use crate::check::expr::operators::is_literal;
use crate::check::stmt::sequence;
use crate::hir::types::Type;
use crate::hir::{CompareOperator, Condition, Expression, ExpressionKind, UnaryOperator};

impl<'a> Checker<'a> {
    /// `min` with `Less`, and `max` with `Greater`.
    pub(in crate::check) fn extreme(
        &mut self,
        operator: CompareOperator,
        [first, second]: [&'a ast::Expression; 2],
        span: Span,
    ) -> Expression {
        let operand = |checker: &mut Self, syntax, hint: Option<&Type>| {
            let value = checker.value(syntax, hint);
            checker.loosened(value, span)
        };
        let pair = if is_literal(first) {
            let second = operand(self, second, None);
            [operand(self, first, Some(&second.ty)), second]
        } else {
            let first = operand(self, first, None);
            let second = operand(self, second, Some(&first.ty));
            [first, second]
        };
        if pair.iter().any(Expression::diverges) {
            return self.diverging(pair.into(), span);
        }
        let [first, second] = self.beside_float(pair, span);
        // The kernel's `u64` stands for an `int` beside one, as in arithmetic.
        let ty = if self.is_kernel_word(&first) { &second.ty } else { &first.ty }.widened();
        let pair = [first, second].map(|value| self.convert(value, &ty, span));
        self.extreme_of(operator, pair, span)
    }

    /// Of two values of one type. As in Rust, a NaN counts only beside another.
    pub(in crate::check) fn extreme_of(
        &mut self,
        operator: CompareOperator,
        pair: [Expression; 2],
        span: Span,
    ) -> Expression {
        let mut statements = Vec::new();
        let [first, second] = pair.map(|value| self.keep(value, &mut statements));
        let mut is_second = self.compared(operator, second.clone(), first.clone(), span);
        if is_second.diverges() {
            return self.after(statements, is_second, span);
        }
        if first.ty == Type::Float {
            let is_nan = self.compared(CompareOperator::NotEqual, first.clone(), first.clone(), span);
            is_second = self.node(ExpressionKind::Or(is_second.into(), is_nan.into()), Type::Bool, span);
        }
        self.after(statements, self.choice(is_second, second, first, span), span)
    }

    pub(super) fn magnitude(&mut self, number: Expression, span: Span) -> Expression {
        let mut statements = Vec::new();
        let number = self.keep(number, &mut statements);
        if number.ty == Type::U64 {
            return self.after(statements, number, span);
        }
        let is_negative = self.compared(CompareOperator::Less, number.clone(), self.int(0, span), span);
        let negated =
            self.node(ExpressionKind::Unary(UnaryOperator::Negate, number.clone().into()), Type::INT, span);
        self.after(statements, self.choice(is_negative, negated, number, span), span)
    }

    fn choice(
        &self,
        condition: Expression,
        if_so: Expression,
        otherwise: Expression,
        span: Span,
    ) -> Expression {
        let ty = if_so.ty.widened();
        let [if_so, otherwise] = [if_so, otherwise].map(|value| sequence(Vec::new(), Some(value)));
        self.node(
            ExpressionKind::Guard {
                branches: vec![(Condition::Test(condition), if_so)],
                fall: Some(otherwise),
            },
            ty,
            span,
        )
    }
}
