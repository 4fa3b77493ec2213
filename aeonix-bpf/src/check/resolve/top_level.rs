//! A file's top level: its variables, and in a script, the statements that make up `main`.

use aeonix_format::StateId;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, DeclarationKind, PatternKind, StatementKind, VariableKind};

use super::global_patterns;
use super::items::ItemKind;
use super::modules::{ROOT, declarations};
use super::units::Syntax;
use crate::check::Checker;
use crate::check::stmt::Initial;
use crate::check::stmt::body::Body;
use crate::hir::types::Type;
use crate::hir::{Block, Expression, ExpressionKind, StateEntry, UnitId};
use crate::ir::Intrinsic;

/// The implicit `main` so far.
#[derive(Default)]
pub struct Script<'a> {
    statements: Vec<Expression>,
    steps: Vec<Step<'a>>,
    pub first: Option<Span>,
}

/// What one of the implicit `main`'s statements was made from, so that it can be checked again for a hook.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Statement(&'a ast::Statement),
    Local(&'a ast::Variable, Span),
    /// Stores the first values of the global variables that it declares.
    Store(&'a ast::Variable, Span),
}

impl<'a> Script<'a> {
    pub fn push(&mut self, step: Step<'a>, statement: Expression) {
        let (Step::Statement(&ast::Statement { span, .. }) | Step::Local(_, span) | Step::Store(.., span)) =
            step;
        self.first.get_or_insert(span);
        self.steps.push(step);
        self.statements.push(statement);
    }
}

impl<'a> Checker<'a> {
    pub fn module(&mut self, file: u32, syntax: &'a ast::File) {
        if std::mem::replace(&mut self.namespaces[file as usize].is_checked, true) {
            return;
        }
        let main = declarations(syntax).position(
            |declaration| matches!(&declaration.kind, DeclarationKind::Unit(unit) if unit.name.text == "main"),
        );
        let mut script = (file == ROOT && main.is_none()).then(Script::default);
        self.body = Body::new(file);

        let (first_unit, first_struct) = (self.units.len(), self.structs.len());
        self.declare_items(syntax, script.is_some());
        let mut units: Vec<UnitId> = (first_unit..self.units.len()).map(UnitId::new).collect();
        for statement in &syntax.statements {
            self.top_level_statement(statement, &mut script);
        }
        self.check_idle_blocks();
        let top_level = std::mem::replace(&mut self.body, Body::new(file));
        self.resolve_structs(first_struct);
        units.iter().for_each(|unit| self.unit(*unit));

        if let Some(Script { statements, steps, first: Some(span) }) = script {
            let body = self.written_sequence(statements, None);
            let main = self.add_unit("main".to_owned(), span, Syntax::Script(steps.into()), top_level, body);
            self.main = Some(main);
            units.push(main);
        }
        units.sort_by_key(|unit| self.units[unit.index()].site);
        self.start_order.extend(units);
    }

    pub fn script_again(&mut self, steps: &[Step<'a>]) -> Block {
        let check = |step: &Step<'a>| match *step {
            Step::Statement(statement) => self.statement(statement),
            Step::Local(variable, span) => self.local_variable(variable, span),
            Step::Store(variable, span) => self.store_globals(variable, span),
        };
        let statements = steps.iter().map(check).collect();
        self.written_sequence(statements, None)
    }

    pub fn store(&self, state: StateId, ty: Type, value: Expression, span: Span) -> Expression {
        self.assignment(
            self.node(ExpressionKind::State(StateEntry { state, key: None }), ty, span),
            None,
            value,
            span,
        )
    }

    fn top_level_statement(&mut self, statement: &'a ast::Statement, script: &mut Option<Script<'a>>) {
        match (&statement.kind, script) {
            (StatementKind::Declaration(declaration), script) => {
                if let DeclarationKind::Variable(variable) = &declaration.kind {
                    self.top_level_variable(declaration, variable, statement.span, script);
                }
            }
            (_, Some(script)) => script.push(Step::Statement(statement), self.statement(statement)),
            (StatementKind::Expression(ast::Expression { kind: ast::ExpressionKind::Invalid, .. }), None) => {
            }
            (_, None) if self.body.file == ROOT => {
                let help = "move it into `main`, or into an `#init` unit to run it first";
                self.error(
                    statement.span,
                    "a file with `unit main` has no statements outside its units",
                    help,
                );
            }
            (_, None) => {
                let help = "move it into a unit; one marked `#init` runs when the trace starts";
                self.error(statement.span, "a linked module has no statements outside its units", help);
            }
        }
    }

    fn top_level_variable(
        &mut self,
        declaration: &'a ast::Declaration,
        variable: &'a ast::Variable,
        span: Span,
        script: &mut Option<Script<'a>>,
    ) {
        let first = self.states.len();
        self.declare_variable(declaration, variable, span, script);
        if variable.kind == VariableKind::State {
            self.present(declaration, first);
        }
    }

    fn declare_variable(
        &mut self,
        declaration: &'a ast::Declaration,
        variable: &'a ast::Variable,
        span: Span,
        script: &mut Option<Script<'a>>,
    ) {
        let exposed =
            declaration.exposed.is_some() && self.body.file == ROOT && variable.kind == VariableKind::State;
        let collection = variable
            .ty
            .as_ref()
            .filter(|ty| variable.kind == VariableKind::State && self.state_type_word(ty).is_some());
        match variable.kind {
            _ if collection.is_some() => {}
            VariableKind::State => self.refuse_map_attributes(declaration),
            kind => self.refuse_attributes(declaration, &format!("a `{}`", kind.spelling())),
        }
        let names = global_patterns::names(&variable.pattern);
        let name = &match &variable.pattern.kind {
            PatternKind::Name(name) => name.clone(),
            PatternKind::Invalid => return,
            _ if collection.is_none() && variable.kind != VariableKind::Config => match script {
                Some(script) if names.is_empty() => {
                    return script.push(Step::Local(variable, span), self.local_variable(variable, span));
                }
                _ => self.one_line(variable.pattern.span),
            },
            _ => {
                let what = if collection.is_some() { "a `map`, `hist` or `stats`" } else { "a `config`" };
                self.error(
                    variable.pattern.span,
                    format!("{what} needs a single name"),
                    "declare each on its own",
                );
                return names.iter().for_each(|(name, _)| self.define(name, ItemKind::Invalid));
            }
        };
        if let Some(ty) = collection {
            let collection = self.collection_type(declaration, variable, ty);
            let state = collection.map(|(keys, content)| {
                self.add_state(self.qualified(name), variable.pattern.span, exposed, keys, content)
            });
            return self.define(
                name,
                state.map_or(ItemKind::Invalid, |state| ItemKind::State { state, mutable: true }),
            );
        }
        match (variable.kind, script) {
            (VariableKind::Config, _) => self.config(name, variable, span),
            (VariableKind::Reg, Some(script)) if self.declares_alias(variable) => {
                self.define(name, ItemKind::OfMain);
                script.push(Step::Local(variable, span), self.local_variable(variable, span));
            }
            (VariableKind::Reg, Some(script)) => self.script_reg(name, variable, span, script),
            (_, script) => self.global(name, variable, exposed, span, script.as_mut()),
        }
    }

    /// One made of constants and configs is global; any other `reg` is a local of `main`.
    fn script_reg(&mut self, name: &str, variable: &'a ast::Variable, span: Span, script: &mut Script<'a>) {
        let is_ahead =
            |name| self.namespace().items.get(name).is_some_and(|item| matches!(item.kind, ItemKind::Ahead));
        let is_sole = global_patterns::names(&variable.pattern).into_iter().all(|(name, _)| is_ahead(name));
        let value =
            if is_sole { self.precomputed(name, variable, span) } else { self.initial_value(variable, span) };
        let is_global =
            self.constant(&value.expression).is_some() || self.is_constant_at_load(&value.expression);
        if !(is_sole && is_global) {
            return self.script_local(variable, value, span, script);
        }
        let define = |checker: &mut Self| checker.define_globals(variable, value, false, span);
        if let (Some(assignment), body) = self.within(Body::new(self.body.file), define) {
            self.initialiser(name, span, body, assignment);
        }
    }

    pub fn script_local(
        &mut self,
        variable: &'a ast::Variable,
        value: Initial,
        span: Span,
        script: &mut Script<'a>,
    ) {
        global_patterns::names(&variable.pattern)
            .iter()
            .for_each(|(name, _)| self.define(name, ItemKind::OfMain));
        script.push(Step::Local(variable, span), self.declare_local(variable, value, span));
    }

    /// Whether it depends on a config or on which kernel it is loaded on, and on nothing that a run can change or observe.
    pub fn is_constant_at_load(&self, value: &Expression) -> bool {
        let (mut has_source, mut is_fixed) = (false, true);
        value.walk(&mut |part| is_fixed &= self.only_computes(part));
        value.walk(&mut |part| match &part.kind {
            ExpressionKind::Config(_) | ExpressionKind::Intrinsic(Intrinsic::Relocated(..)) => {
                has_source = true
            }
            ExpressionKind::State(entry) if self.declarations[entry.state.index()].is_constant_at_load => {
                has_source = true
            }
            ExpressionKind::State(_) | ExpressionKind::Local(_) | ExpressionKind::Intrinsic(_) => {
                is_fixed = false
            }
            ExpressionKind::ContextValue(_) | ExpressionKind::KernelField(..) => is_fixed = false,
            ExpressionKind::Builtin(builtin, _) if builtin.observes() => is_fixed = false,
            _ => {}
        });
        has_source && is_fixed
    }
}
