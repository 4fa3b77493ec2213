//! The variables that last for the whole trace: `config`, and top-level `state` and `reg`.

use aeonix_format::{ConfigId, StateId, Trigger};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, VariableKind};

use super::items::ItemKind;
use super::top_level::{Script, Step};
use super::units::Syntax;
use crate::check::Checker;
use crate::check::consteval::is_small;
use crate::check::hooks::Start;
use crate::check::stmt::body::Body;
use crate::check::stmt::{Initial, sequence};
use crate::diagnostics::Site;
use crate::hir::types::Type;
use crate::hir::{Config, Content, Expression, ExpressionKind, Keys, State};

/// What the checker knows about a state beyond the tree.
pub struct StateDeclaration {
    pub site: Site,
    /// Whether it holds a `reg` whose value is known when the trace starts.
    pub is_constant_at_load: bool,
}

impl<'a> Checker<'a> {
    pub fn config(&mut self, name: &str, variable: &'a ast::Variable, span: Span) {
        let (value, _) =
            self.within(Body::new(self.body.file), |checker| checker.precomputed(name, variable, span));
        if value.ty.holds(Type::is_unit) {
            self.error(
                span,
                "a `config` cannot hold a unit",
                "let it hold a name, and look the unit up in a table",
            );
        }
        let Some(default) = self.constant(&value.expression) else {
            if !value.expression.diverges() {
                let help = "write a literal, or compute the value from the `config` in a `reg`";
                self.error(span, format!("the default of `{name}` is not a constant"), help);
            }
            return self.define(name, ItemKind::Invalid);
        };
        self.define(name, ItemKind::Config(ConfigId::new(self.configs.len())));
        let (name, location) = (self.qualified(name), self.location(variable.pattern.span));
        self.configs.push(Config {
            longest: None,
            name,
            location,
            default: Expression { ty: value.ty, ..default },
        });
    }

    /// A value that the compiler cannot compute is stored before any hook is attached. In a script it is stored in
    /// its turn instead, if it needs `main`'s hook or may depend on what a statement above it did.
    pub fn global(
        &mut self,
        name: &str,
        variable: &'a ast::Variable,
        exposed: bool,
        span: Span,
        mut script: Option<&mut Script<'a>>,
    ) {
        let mut early = None;
        if script.as_ref().is_none_or(|script| script.first.is_none()) {
            let (value, body) = self.within(Body::new(self.body.file), |checker| match variable.kind {
                VariableKind::Reg => checker.precomputed(name, variable, span),
                _ => checker.initial_value(variable, span),
            });
            let needs_hook = body.effects.uses.iter().any(|usage| usage.need.is_of_hooks());
            if let (Some(question), None) = (body.question, &script) {
                let message = format!("`?` has no unit to leave in the first value of `{name}`");
                self.error(question, message, "give a default with `.or(default)`");
            }
            let needs_main = needs_hook || body.question.is_some();
            early = (script.is_none() || !needs_main).then_some((value, body));
        }

        let (value, body) = early
            .map_or_else(|| (self.initial_value(variable, span), None), |(value, body)| (value, Some(body)));
        let body =
            body.or_else(|| self.is_constant_at_load(&value.expression).then(|| Body::new(self.body.file)));
        if value.ty == Type::Never && !self.reporter.has_errors() && self.awaits_hook() {
            if let Some(script) =
                script.take_if(|_| !matches!(variable.pattern.kind, ast::PatternKind::Name(_)))
            {
                return self.script_local(variable, value, span, script);
            }
            let help = format!("write `state {name}: TYPE = ...`, or use a `reg`");
            self.error(span, format!("`{name}` is global, so it cannot take its type from a hook"), help);
        }
        let states = self.states.len();
        let define = |checker: &mut Self| checker.define_globals(variable, value, exposed, span);
        match (body, script) {
            (Some(body), _) => {
                if let (Some(assignment), body) = self.within(body, define) {
                    self.initialiser(name, span, body, assignment);
                }
            }
            (None, script) => match (define(self), script) {
                (Some(assignment), Some(script)) if states < self.states.len() => {
                    script.push(Step::Store(variable, span), assignment)
                }
                (Some(never), Some(script)) => script.push(Step::Local(variable, span), never),
                _ => {}
            },
        }
    }

    /// Gives the statement that stores the value, if the compiler cannot compute it.
    pub fn define_global(
        &mut self,
        name: &str,
        variable: &ast::Variable,
        value: Initial,
        exposed: bool,
        span: Span,
    ) -> Option<Expression> {
        let Initial { expression, ty } = value;
        let mutable = variable.kind == VariableKind::State;
        let constant = self.constant(&expression);
        if ty == Type::Never {
            if !self.reporter.has_errors() {
                self.error(span, format!("`{name}` never gets a value, so it has no type"), "give it one");
            }
            self.define(name, ItemKind::Invalid);
            return Some(expression);
        }
        // Each use of a constant copies it, so a large one is kept in a state that nothing writes.
        if let Some(constant) = constant.as_ref().filter(|constant| !mutable && is_small(constant)) {
            self.define(name, ItemKind::Constant(constant.clone()));
            return None;
        }
        let state = self.add_state(
            self.qualified(name),
            variable.pattern.span,
            exposed,
            None,
            Content::Value(ty.clone()),
        );
        self.states[state.index()].is_reg = !mutable;
        self.declarations[state.index()].is_constant_at_load =
            !mutable && (constant.is_some() || self.is_constant_at_load(&expression));
        self.define(name, ItemKind::State { state, mutable });
        let Some(constant) = constant else {
            self.first_values.push((state, self.location(span)));
            return Some(self.store(state, ty, expression, span));
        };
        let is_zero = match &constant.kind {
            ExpressionKind::Text(text) => text.is_empty(),
            kind => matches!(
                kind,
                ExpressionKind::Zero | ExpressionKind::Integer(0) | ExpressionKind::Bool(false)
            ),
        };
        self.states[state.index()].initial = (!is_zero).then_some(constant);
        None
    }

    /// Makes a unit that stores a variable's first value.
    pub fn initialiser(&mut self, name: &str, span: Span, body: Body<'a>, assignment: Expression) {
        let unit =
            self.add_unit(self.qualified(name), span, Syntax::MadeUp, body, sequence(vec![assignment], None));
        self.units[unit.index()].starts.push(Start::without_hook(Trigger::Init, "an initial value"));
        self.start_order.push(unit);
    }

    pub fn add_state(
        &mut self,
        name: String,
        span: Span,
        exposed: bool,
        keys: Option<Keys>,
        content: Content,
    ) -> StateId {
        self.declarations.push(StateDeclaration { site: self.site(span), is_constant_at_load: false });
        self.states.push(State {
            is_duration: false,
            presentation: Default::default(),
            name,
            location: self.location(span),
            exposed,
            is_reg: false,
            keys,
            content,
            initial: None,
        });
        StateId::new(self.states.len() - 1)
    }
}
