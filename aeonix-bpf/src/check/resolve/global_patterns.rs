//! A top-level `state (a, b) = ...` or `reg (a, b) = ...`, each of whose names is a variable of its own.

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, PatternKind};

use super::items::ItemKind;
use super::names::Access;
use crate::check::Checker;
use crate::check::stmt::body::{Binding, Bound};
use crate::check::stmt::{Initial, sequence};
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind, LocalId, Pattern};

/// The names that a pattern binds, if it always matches.
pub fn names(pattern: &ast::Pattern) -> Vec<(&str, Span)> {
    match &pattern.kind {
        PatternKind::Name(name) => vec![(name, pattern.span)],
        PatternKind::Group(items) | PatternKind::Constructor(_, items) => {
            items.iter().flat_map(|item| names(&item.value)).collect()
        }
        _ => Vec::new(),
    }
}

impl<'a> Checker<'a> {
    /// Gives the statement that stores the values, unless the compiler can compute them all.
    pub fn define_globals(
        &mut self,
        variable: &'a ast::Variable,
        value: Initial,
        exposed: bool,
        span: Span,
    ) -> Option<Expression> {
        if let PatternKind::Name(name) = &variable.pattern.kind {
            return self.define_global(name, variable, value, exposed, span);
        }
        let mut statements = Vec::new();
        for (name, part) in self.take_apart(variable, value, &mut statements) {
            let value = Initial { ty: part.ty.clone(), expression: part };
            statements.extend(self.define_global(name, variable, value, exposed, span));
        }
        names(&variable.pattern).iter().for_each(|(name, _)| self.define(name, ItemKind::Invalid));
        (!statements.is_empty()).then(|| self.all_of(statements, span))
    }

    /// The statement that stores the first values of variables that have been defined.
    pub fn store_globals(&mut self, variable: &'a ast::Variable, span: Span) -> Expression {
        let (value, mut statements) = (self.initial_value(variable, span), Vec::new());
        let parts = match &variable.pattern.kind {
            PatternKind::Name(name) => vec![(name.as_str(), value.expression)],
            _ => self.take_apart(variable, value, &mut statements),
        };
        for (name, part) in parts {
            if let Some(&ItemKind::State { state, .. }) =
                self.namespace().items.get(name).map(|item| &item.kind)
            {
                let ty = self.value_type(state).unwrap_or(Type::Never);
                let part = self.convert(part, &ty, span);
                statements.push(self.store(state, ty, part, span));
            }
        }
        self.all_of(statements, span)
    }

    /// Each name with its part of the value, which is a literal if the whole is a constant.
    fn take_apart(
        &mut self,
        variable: &'a ast::Variable,
        Initial { expression, ty }: Initial,
        statements: &mut Vec<Expression>,
    ) -> Vec<(&'a str, Expression)> {
        let scope = self.body.open_scope();
        let pattern = self.binding(&variable.pattern, &ty, Access::Reg);
        let bindings = self.body.take_scope(scope);
        let whole = self.constant(&expression).unwrap_or_else(|| self.keep(expression, statements));
        let mut parts = Vec::new();
        if !whole.diverges() {
            collect_parts(&pattern, whole, &mut parts);
        }
        let with_part = |(name, Binding { bound, .. })| {
            let Bound::Local(local, _) = bound else { return None };
            parts.iter().find(|(own, _)| *own == local).map(|(_, part)| (name, part.clone()))
        };
        bindings.into_iter().filter_map(with_part).collect()
    }

    fn all_of(&self, statements: Vec<Expression>, span: Span) -> Expression {
        let ty = if statements.iter().any(Expression::diverges) { Type::Never } else { Type::Nothing };
        self.node(ExpressionKind::Block(sequence(statements, None)), ty, span)
    }
}

fn collect_parts(pattern: &Pattern, value: Expression, parts: &mut Vec<(LocalId, Expression)>) {
    match pattern {
        Pattern::Bind(local) => parts.push((*local, value)),
        Pattern::Fields(patterns) => {
            for (position, pattern) in patterns.iter().enumerate() {
                let ty = value.ty.parts()[position].clone();
                let part = match &value.kind {
                    ExpressionKind::Aggregate(fields)
                        if let Some((_, field)) = fields.iter().find(|(at, _)| *at == position) =>
                    {
                        Expression { ty, ..field.clone() }
                    }
                    ExpressionKind::Zero => Expression { ty, ..value.clone() },
                    _ => value.clone().field(position),
                };
                collect_parts(pattern, part, parts);
            }
        }
        _ => {}
    }
}
