//! Blocks and local variables.

mod assignments;
pub mod body;
mod control;
mod dispatch;
mod labels;
mod loops;
mod output;
pub mod patterns;

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, DeclarationKind, ExpressionKind as Syntax, StatementKind, VariableKind};

use super::Checker;
use super::consteval::is_small;
use super::expr::typing::inferred_type;
use super::resolve::names::Access;
use crate::hir::types::Type;
use crate::hir::{Block, Expression, ExpressionKind, Pattern};

/// What a block is run for.
#[derive(Clone, Copy)]
pub enum Want<'t> {
    Effect,
    /// With a hint at its type.
    Value(Option<&'t Type>),
}

/// A checked block.
pub struct Branch {
    pub block: Block,
    pub ty: Type,
    /// Of its last statement.
    pub span: Span,
}

/// A variable's first value, and its type, which may be wider than the value's.
pub struct Initial {
    pub expression: Expression,
    pub ty: Type,
}

/// A block, without whatever follows a statement that never ends.
pub fn sequence(mut statements: Vec<Expression>, mut value: Option<Expression>) -> Block {
    if let Some(last) = statements.iter().position(Expression::diverges) {
        statements.truncate(last + 1);
        value = None;
    }
    Block { statements, value: value.map(Box::new) }
}

/// A block of one expression, which is its value if it has one.
pub fn ending_in(last: Expression) -> Block {
    match last.ty {
        Type::Nothing | Type::Never => sequence(vec![last], None),
        _ => sequence(Vec::new(), Some(last)),
    }
}

impl<'a> Checker<'a> {
    /// The same as [`sequence`], for statements from the source. One with an error never ends either, so an editor
    /// still needs those after it.
    pub(super) fn written_sequence(
        &mut self,
        statements: Vec<Expression>,
        value: Option<Expression>,
    ) -> Block {
        if self.reporter.is_for_editor
            && let Some(last) = statements.iter().position(Expression::diverges)
        {
            self.unreachable.extend(statements[last + 1..].iter().chain(&value).cloned());
        }
        sequence(statements, value)
    }

    pub(super) fn block(&mut self, syntax: &'a ast::Block, want: Want) -> Branch {
        let scope = self.body.open_scope();
        let mut statements = Vec::with_capacity(syntax.statements.len());
        let mut value = None;
        for (position, statement) in syntax.statements.iter().enumerate() {
            match (&statement.kind, want) {
                (StatementKind::Expression(last), Want::Value(hint))
                    if position + 1 == syntax.statements.len() =>
                {
                    match self.expression(last, hint) {
                        last @ Expression { ty: Type::Nothing | Type::Never, .. } => statements.push(last),
                        last => value = Some(last),
                    }
                }
                _ => statements.push(self.deeper(|checker| checker.statement(statement))),
            }
        }
        self.body.close_scope(scope);
        let block = self.written_sequence(statements, value);
        let ty = match &block.value {
            Some(value) => value.ty.clone(),
            None if block.statements.last().is_some_and(Expression::diverges) => Type::Never,
            None => Type::Nothing,
        };
        Branch { block, ty, span: syntax.statements.last().map_or(syntax.span, |last| last.span) }
    }

    pub(super) fn statement(&mut self, statement: &'a ast::Statement) -> Expression {
        let span = statement.span;
        match &statement.kind {
            StatementKind::Declaration(declaration) => self.local_declaration(declaration, span),
            StatementKind::Assign { target, operator, value } => self.assign(target, *operator, value, span),
            StatementKind::Emit(values) => self.emit(values, span),
            StatementKind::Spawn(words) => self.spawn(words, span),
            StatementKind::Loop(iteration, body) => self.repetition(iteration, body, span),
            StatementKind::Expression(expression) => self.effect(expression),
        }
    }

    /// An expression whose value is dropped.
    fn effect(&mut self, syntax: &'a ast::Expression) -> Expression {
        let help = match &syntax.kind {
            Syntax::Block(_) | Syntax::Guard(..) | Syntax::Dispatch(..) => {
                return self.braced(syntax, Want::Effect);
            }
            Syntax::Call(_) | Syntax::Try(_) | Syntax::And(..) | Syntax::Or(..) => {
                let value = self.expression(syntax, None);
                self.warn_of_dropped_result(&value, syntax.span);
                return value;
            }
            Syntax::Closure(unit) => {
                let help =
                    "write `unit name()`; one without a name is a block, to be passed or named with `reg`";
                return self.error(unit.name.span, "this unit has no name", help);
            }
            Syntax::Compare(ast::CompareOperator::Equal, ..) => "write `=` to assign",
            Syntax::Unary(..) => "to continue the line above, end that line with the operator",
            _ => "print it with `emitln`, or give it as a result, with `-> TYPE` on the unit",
        };
        let expression = self.expression(syntax, None);
        if expression.ty.is_unit() {
            return self.not_called(syntax.span);
        }
        if !expression.diverges() {
            self.reporter.warn(self.site(syntax.span), "this value is not used", help);
        }
        expression
    }

    fn local_declaration(&mut self, declaration: &'a ast::Declaration, span: Span) -> Expression {
        let (keyword, names) = match &declaration.kind {
            DeclarationKind::Variable(variable) if variable.kind != VariableKind::Config => {
                self.refuse_attributes(declaration, "a variable in a block");
                if let Some(span) = declaration.exposed {
                    self.error(
                        span,
                        "a variable in a block cannot be exposed",
                        "move it to the top level of the file",
                    );
                }
                return self.local_variable(variable, span);
            }
            DeclarationKind::Variable(variable) => ("config", self.quote(variable.pattern.span).to_owned()),
            DeclarationKind::Unit(unit) => ("unit", unit.name.text.clone()),
            DeclarationKind::Struct(name, _) => ("struct", name.text.clone()),
            DeclarationKind::Distinct(name, _) => ("type", name.text.clone()),
            DeclarationKind::Link(link) => ("link", link.path[0].text.clone()),
        };
        self.namespace_mut().lost.insert(names);
        self.error(
            span,
            format!("a `{keyword}` cannot stand inside a block"),
            "move it to the top level of the file",
        )
    }

    pub(super) fn local_variable(&mut self, variable: &'a ast::Variable, span: Span) -> Expression {
        if self.declares_alias(variable) {
            return self.declare_alias(variable, span);
        }
        let value = self.initial_value(variable, span);
        self.declare_local(variable, value, span)
    }

    pub(super) fn initial_value(&mut self, variable: &'a ast::Variable, span: Span) -> Initial {
        let declared = variable.ty.as_ref().map(|ty| self.resolve_type(ty));
        let expression = match (&variable.value, &declared) {
            (Some(value), Some(ty)) => self.value_of(value, ty),
            (Some(value), None) => self.value(value, None),
            (None, Some(ty)) if variable.kind == VariableKind::State => {
                self.node(ExpressionKind::Zero, ty.clone(), span)
            }
            (None, _) => {
                let (keyword, name) = (variable.kind.spelling(), self.quote(variable.pattern.span));
                self.error(
                    span,
                    format!("`{name}` has no value"),
                    format!("write `{keyword} {name} = value`"),
                )
            }
        };
        let inferred = variable.value.as_ref().map(|value| inferred_type(value, &expression));
        let ty = declared.or(inferred).unwrap_or(Type::Never);
        if variable.kind != VariableKind::Reg && ty != Type::Never && ty.has_holes() {
            let (keyword, name) = (variable.kind.spelling(), self.quote(variable.pattern.span));
            let help = format!("write `{keyword} {name}: {ty} = ...`, with a type in place of `_`");
            let expression =
                self.error(span, format!("the value does not tell the whole type of `{name}`"), help);
            return Initial { expression, ty: Type::Never };
        }
        Initial { expression, ty }
    }

    pub(super) fn declare_local(
        &mut self,
        variable: &'a ast::Variable,
        value: Initial,
        span: Span,
    ) -> Expression {
        let Initial { expression, ty } = value;
        let access = if variable.kind == VariableKind::State { Access::Mutable } else { Access::Reg };
        let pattern = self.binding(&variable.pattern, &ty, access);
        if expression.diverges() {
            return expression;
        }
        if let (Pattern::Bind(local), Access::Reg) = (&pattern, access) {
            if variable.ty.is_none()
                && (self.is_kernel_word(&expression) || self.is_result_pointer(&expression))
            {
                self.body.kernel_words.insert(*local);
            }
            if let Some(ty) = variable.value.as_ref().and_then(|value| self.c_type_of(value)) {
                self.body.c_types.insert(variable.pattern.span, ty);
            }
            self.body
                .constants
                .extend(self.constant(&expression).filter(is_small).map(|constant| (*local, constant)));
        }
        self.node(ExpressionKind::Declare(pattern, Box::new(expression)), Type::Nothing, span)
    }
}
