//! `guard`, and the jumps.

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, ExpressionKind as Syntax};

use super::{Branch, Want};
use crate::check::Checker;
use crate::hir::types::Type;
use crate::hir::{Condition, Expression, ExpressionKind};

impl<'a> Checker<'a> {
    /// A block, `guard` or `dispatch`.
    pub fn braced(&mut self, syntax: &'a ast::Expression, want: Want) -> Expression {
        match &syntax.kind {
            Syntax::Guard(branches, fall) => self.guard(branches, fall.as_ref(), want, syntax.span),
            Syntax::Dispatch(selector, arms) => self.dispatch(selector, arms, want, syntax.span),
            Syntax::Block(block) => {
                let Branch { block, ty, .. } = self.block(block, want);
                self.node(ExpressionKind::Block(block), ty, syntax.span)
            }
            _ => self.expression(syntax, None),
        }
    }

    fn guard(
        &mut self,
        guards: &'a [(ast::Condition, ast::Block)],
        fall: Option<&'a ast::Block>,
        want: Want,
        span: Span,
    ) -> Expression {
        let want = if fall.is_some() { want } else { Want::Effect };
        let was_under_exists = self.body.is_under_exists;
        let (conditions, mut branches): (Vec<_>, Vec<_>) = guards
            .iter()
            .map(|(condition, block)| {
                self.scoped(|checker| {
                    let tests = checker.body.existence_tests;
                    let condition = checker.condition(condition);
                    checker.body.is_under_exists |= checker.body.existence_tests > tests;
                    (condition, checker.block(block, want))
                })
            })
            .unzip();
        branches.extend(fall.map(|fall| self.block(fall, want)));
        self.body.is_under_exists = was_under_exists;
        let ty = if fall.is_some() { self.join(&mut branches) } else { Type::Nothing };
        let mut blocks = branches.into_iter().map(|branch| branch.block);
        let branches = conditions.into_iter().zip(blocks.by_ref()).collect();
        self.node(ExpressionKind::Guard { branches, fall: blocks.next() }, ty, span)
    }

    /// The names that it binds go into the current scope.
    pub fn condition(&mut self, condition: &'a ast::Condition) -> Condition {
        let Some(pattern) = &condition.pattern else {
            return Condition::Test(self.value_of(&condition.value, &Type::Bool));
        };
        let value = self.value(&condition.value, None);
        let pattern = self.opening(pattern, &value.ty, condition.value.span);
        Condition::Match(pattern, value)
    }

    /// The names that `check` declares end with it.
    pub fn scoped<T>(&mut self, check: impl FnOnce(&mut Self) -> T) -> T {
        let scope = self.body.open_scope();
        let outcome = check(self);
        self.body.close_scope(scope);
        outcome
    }

    /// `halt`, `skip` or `next`.
    pub fn jump(&mut self, kind: ExpressionKind, span: Span) -> Expression {
        let Some(halts) = self.body.loops.last_mut() else {
            let message = format!("`{}` is only valid inside a loop", self.quote(span));
            return self.error(span, message, "write `exit` to leave the unit, or `stop()` to end the trace");
        };
        *halts |= matches!(kind, ExpressionKind::Halt);
        self.node(kind, Type::Never, span)
    }

    pub fn exit(&mut self, value: Option<&'a ast::Expression>, span: Span) -> Expression {
        self.body.ways_out += 1;
        let (name, result) = (self.body.name.unwrap_or("main"), self.body.result.clone());
        let value = match (value, &result) {
            (None, Type::Nothing | Type::Never) => None,
            (None, _) => {
                let help = format!("write `exit` and a value of type `{result}`");
                return self.error(
                    span,
                    format!("`{name}` has a result, so this `exit` needs a value"),
                    help,
                );
            }
            (Some(ast::Expression { kind: ast::ExpressionKind::Group(items), .. }), Type::Nothing)
                if items.is_empty() =>
            {
                let help = "`stop()` ends the trace, and `exit` without parentheses leaves the unit";
                return self.error(span, "there is no `exit()`", help);
            }
            (Some(value), Type::Nothing) => {
                let checked = self.value(value, None);
                if checked.diverges() {
                    return checked;
                }
                let help = match name {
                    "main" => "`stop(status)` ends the trace with an exit status".to_owned(),
                    _ => format!(
                        "declare one: `unit {name}(...) -> {}`; `stop(status)` ends the trace",
                        checked.ty
                    ),
                };
                return self.error(
                    value.span,
                    format!("`{name}` has no result, so `exit` takes no value"),
                    help,
                );
            }
            (Some(value), _) => Some(Box::new(self.value_of(value, &result))),
        };
        self.node(ExpressionKind::Exit(value), Type::Never, span)
    }
}
