//! Assignments, and what may stand on their left.

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, BinaryOperator, ExpressionKind as Syntax};

use crate::check::Checker;
use crate::check::expr::operators::is_shift;
use crate::check::resolve::names::{Access, Meaning};
use crate::hir::types::Type;
use crate::hir::{Builtin, Expression, ExpressionKind, StateEntry};

impl<'a> Checker<'a> {
    pub fn assign(
        &mut self,
        target: &'a ast::Expression,
        operator: Option<BinaryOperator>,
        value: &'a ast::Expression,
        span: Span,
    ) -> Expression {
        self.body.assigned = operator.is_none().then_some(target.span);
        let mut target = self.target(target);
        let is_shared_float = |target: &Expression| target.ty == Type::Float && target.root_state().is_some();
        let Some(operator) = operator else {
            let mut value = self.value_of(value, &target.ty);
            // Only between the contents can `n = n + e` be made atomic.
            while target.ty.is_distinct() && matches!(value.kind, ExpressionKind::Aggregate(_)) {
                (target, value) = (target.content(), value.content());
            }
            if is_shared_float(&target) {
                return self.assign_float(target, value, span);
            }
            return self.assignment(target, None, value, span);
        };
        let mut operand = self.right_operand(operator, value, Some(&target.ty));
        while target.ty.is_distinct() && target.ty == operand.ty {
            (target, operand) = (target.content(), operand.content());
        }
        if is_shift(operator) {
            target = target.innermost();
        }
        if is_shared_float(&target) {
            return self.update_float(target, operator, operand, span);
        }
        // Text and floats have no update of their own, so the target is named twice.
        let mut statements = Vec::new();
        if (target.ty.is_text() || target.ty == Type::Float) && !(operand.is_pure() && target.is_pure()) {
            operand = self.keep_operand(operand, &mut statements);
            self.keep_indices(&mut target, &mut statements);
        }
        let result = self.combine(operator, target.clone(), operand, span);
        let assignment = match result.kind {
            ExpressionKind::Binary(_, _, operand) => self.assignment(target, Some(operator), *operand, span),
            _ => self.assignment(target, None, result, span),
        };
        self.after(statements, assignment, span)
    }

    /// Computes a target's key and indices once.
    pub fn keep_indices(&mut self, target: &mut Expression, statements: &mut Vec<Expression>) {
        match &mut target.kind {
            ExpressionKind::Field(base, _) => self.keep_indices(base, statements),
            ExpressionKind::Element(base, index) => {
                self.keep_indices(base, statements);
                **index = self.keep(index.take(), statements);
            }
            ExpressionKind::State(StateEntry { key: Some(key), .. }) => {
                **key = self.keep(key.take(), statements)
            }
            _ => {}
        }
    }

    pub fn assignment(
        &self,
        target: Expression,
        operator: Option<BinaryOperator>,
        value: Expression,
        span: Span,
    ) -> Expression {
        if target.diverges() || value.diverges() {
            return self.diverging(vec![value, target], span);
        }
        self.node(
            ExpressionKind::Assign { target: Box::new(target), operator, value: Box::new(value) },
            Type::Nothing,
            span,
        )
    }

    fn target(&mut self, syntax: &'a ast::Expression) -> Expression {
        let meaning = self.meaning(syntax);
        let name = self.quote(syntax.span);
        let (message, help) = match meaning {
            Meaning::Value(target, access) if access == Access::Mutable || target.diverges() => {
                return target;
            }
            Meaning::Value(_, Access::Reg) => (
                format!("cannot assign to `{name}`, because a `reg` is immutable"),
                "declare it with `state` to make it mutable".to_owned(),
            ),
            Meaning::Value(_, Access::Matched) => (
                format!("cannot assign to `{name}`, because it is a copy that a loop or a pattern has named"),
                "assign to the array or map itself, or copy the value into a `state`".to_owned(),
            ),
            Meaning::Value(_, Access::Config) => (
                format!("cannot assign to `{name}`, because a `config` is a constant"),
                "set it with `--set`, or copy it into a `state`".to_owned(),
            ),
            Meaning::Value(_, Access::Private) => (
                format!("cannot assign to `{name}`, because only its struct's module may write it"),
                "put `expose` or `expose(set)` before the field".to_owned(),
            ),
            Meaning::Alias(_) => (
                format!("cannot assign to `{name}`, because it always stands for the same thing"),
                format!("through a reference, write `*{name} = value`"),
            ),
            Meaning::Collection(collection) => {
                (format!("cannot assign to `{name}`"), self.collection_misuse(&collection).1)
            }
            Meaning::Value(Expression { kind: ExpressionKind::Builtin(Builtin::OptionOr, _), .. }, _)
                if matches!(syntax.kind, Syntax::Index(..)) =>
            {
                (
                    "an entry of a table cannot be assigned to".to_owned(),
                    "keep what changes in a `map`".to_owned(),
                )
            }
            Meaning::Value(Expression { kind: ExpressionKind::Builtin(..), .. }, _)
                if matches!(syntax.kind, Syntax::Index(..)) =>
            {
                (
                    "a byte of a string cannot be assigned to".to_owned(),
                    "build a new string from slices: `s = s[..i] + \"x\" + s[i + 1..]`".to_owned(),
                )
            }
            Meaning::Value(_, Access::Parameter) => (
                format!("cannot assign to `{name}`, because a parameter is immutable"),
                "copy it into a `state` first".to_owned(),
            ),
            _ => (
                format!("cannot assign to `{name}`"),
                "only a `state` can be assigned to; `==` compares".to_owned(),
            ),
        };
        self.error(syntax.span, message, help)
    }
}
