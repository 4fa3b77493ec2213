//! Variables, and the macros that are expanded among them.

use std::hash::{BuildHasher, Hash};

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::value::Value;
use super::{Translator, reported};
use crate::syntax::ast::{Expression, ExpressionKind, Macro};
use crate::types::{Int, Type};
use crate::{Problem, Result, Span};

/// How many macros may be open at once.
const MACRO_DEPTH: usize = 64;

/// Aeonix's keywords, and the builtins and types that a translation uses.
const RESERVED: &str = "unit emitln reg state guard fall loop halt skip next exit dispatch spawn link expose true false \
    as in if else elif while for match switch let var const fn func function def print println printf echo return import \
    use pub export config struct type extern interval args binary bpftrace cpu kernel probe registers syscall task time emit \
    emit_error emit_file emit_warning enum_name kernel_address kernel_symbol max min offset_of path pcap walk random read read_bytes \
    read_string send_signal shell size_of stop user_address user_symbol bool bytes hist int kstack ksymbol map stats \
    string ustack usymbol void char u8 u16 u32 u64 i8 i16 i32 i64 _";

/// What the passes know of a variable.
#[derive(Clone, Default, PartialEq)]
pub struct Variable {
    pub ty: Option<Type>,
    /// Whether `let` has given the type, so that it does not widen.
    pub is_fixed: bool,
    pub is_mutable: bool,
}

#[derive(Clone)]
pub struct Local {
    /// In Aeonix.
    pub name: String,
    pub id: u64,
}

/// The names of a probe, or of one expansion of a macro.
#[derive(Default)]
pub struct Frame<'a> {
    /// The same in each pass.
    pub id: u64,
    scopes: Vec<FxHashMap<&'a str, Local>>,
    bindings: Vec<(&'a str, Binding<'a>)>,
}

#[derive(Clone)]
enum Binding<'a> {
    /// With the frame that it was written in. It is translated at each use.
    Expression(&'a Expression, usize),
    Variable(Local),
    Map(&'a str),
}

pub fn identity(outer: u64, place: impl Hash) -> u64 {
    FxBuildHasher.hash_one((outer, place))
}

/// A name for Aeonix that is like the wanted one.
pub fn unique(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut base: String =
        wanted.chars().map(|it| if it.is_ascii_alphanumeric() { it } else { '_' }).take(200).collect();
    // A capital would make it a constant in a pattern.
    if base.starts_with(char::is_uppercase) {
        base.make_ascii_lowercase();
    }
    if RESERVED.split(' ').any(|word| word == base) {
        base = format!("the_{base}");
    }
    let numbered = (2..).map(|number| format!("{base}_{number}"));
    std::iter::once(base.clone()).chain(numbered).find(|name| !is_taken(name)).expect("the numbers never end")
}

impl<'a> Translator<'a> {
    fn frame(&mut self) -> &mut Frame<'a> {
        &mut self.unit.frames[self.unit.frame]
    }

    /// Also tells whether anything was declared in it.
    pub(super) fn scoped<T>(&mut self, inside: impl FnOnce(&mut Self) -> T) -> (T, bool) {
        self.frame().scopes.push(FxHashMap::default());
        let outcome = inside(self);
        let locals = self.frame().scopes.pop().unwrap_or_default();
        locals.values().for_each(|local| _ = self.unit.live.remove(&local.name));
        (outcome, !locals.is_empty())
    }

    pub(super) fn declare(&mut self, name: &'a str, span: Span) -> Local {
        let wanted = &name[1..];
        let wanted = if wanted.starts_with("on_") || wanted.starts_with("t_") {
            format!("the_{wanted}")
        } else {
            wanted.into()
        };
        let is_taken =
            |name: &str| self.unit.live.contains(name) || self.pass.declarations.contains_key(name);
        let local = Local { name: unique(&wanted, is_taken), id: identity(self.frame().id, span) };
        self.unit.live.insert(local.name.clone());
        self.facts.variables.entry(local.id).or_default();
        self.frame().scopes.last_mut().map(|scope| scope.insert(name, local.clone()));
        local
    }

    /// A name for the translation's own use.
    pub(super) fn temporary(&mut self) -> String {
        self.unit.temporaries += 1;
        format!("t_{}", self.unit.temporaries)
    }

    /// Makes a value safe to use more than once, by adding to `statements` if need be.
    pub(super) fn keep(&mut self, value: Value, statements: &mut Vec<String>) -> Value {
        if value.is_simple() {
            return value;
        }
        self.hold(value, statements)
    }

    /// The same even for a variable, which what follows may change.
    pub(super) fn hold(&mut self, value: Value, statements: &mut Vec<String>) -> Value {
        let (name, value) = (self.temporary(), value.stable());
        statements.push(format!("reg {name} = {}", value.code));
        Value::new(name, value.ty, value.held)
    }

    fn binding(&self, frame: usize, name: &str) -> Option<&Binding<'a>> {
        self.unit.frames[frame].bindings.iter().find(|(known, _)| *known == name).map(|(_, binding)| binding)
    }

    pub(super) fn local(&self, name: &str) -> Option<Local> {
        let frame = &self.unit.frames[self.unit.frame];
        let bound = || {
            if let Binding::Variable(local) = self.binding(self.unit.frame, name)? {
                Some(local)
            } else {
                None
            }
        };
        frame.scopes.iter().rev().find_map(|scope| scope.get(name)).or_else(bound).cloned()
    }

    pub(super) fn variable(&mut self, name: &str, span: Span) -> Result<Value> {
        let local = self
            .local(name)
            .ok_or_else(|| Problem::new(span, format!("Undefined or undeclared variable: {name}")))?;
        let ty = self.local_type(&local).ok_or_else(|| reported(span))?;
        let held = self.spelling(&ty, false);
        Ok(Value::new(local.name, ty, held))
    }

    pub(super) fn local_type(&self, local: &Local) -> Option<Type> {
        let is_settled = self.facts.is_settling && self.facts.variables[&local.id].is_mutable;
        self.facts.variables[&local.id].ty.clone().or(is_settled.then(|| Type::Int(Int::of_literal(0))))
    }

    /// Follows a macro's parameters to what was written for them, and runs `with` in the frame of that.
    pub(super) fn unaliased<T>(
        &mut self,
        mut expression: &'a Expression,
        with: impl FnOnce(&mut Self, &'a Expression) -> T,
    ) -> T {
        let own = self.unit.frame;
        while let ExpressionKind::Name(name) = &expression.kind
            && let Some(&Binding::Expression(written, frame)) = self.binding(self.unit.frame, name)
        {
            (expression, self.unit.frame) = (written, frame);
        }
        let outcome = with(self, expression);
        self.unit.frame = own;
        outcome
    }

    /// Runs `with` on what was written for a macro's parameter, if the name is one.
    pub(super) fn with_parameter<T>(
        &mut self,
        name: &str,
        with: impl FnOnce(&mut Self, &'a Expression) -> T,
    ) -> Option<T> {
        let &Binding::Expression(written, frame) = self.binding(self.unit.frame, name)? else { return None };
        let own = std::mem::replace(&mut self.unit.frame, frame);
        let outcome = with(self, written);
        self.unit.frame = own;
        Some(outcome)
    }

    pub(super) fn is_parameter(&self, name: &str) -> bool {
        self.binding(self.unit.frame, name).is_some()
    }

    /// The map that an expression names, if it is no more than that.
    pub(super) fn map_named(&mut self, expression: &'a Expression) -> Option<&'a str> {
        self.unaliased(expression, |this, expression| {
            let ExpressionKind::Map(name) = &expression.kind else { return None };
            Some(if let Some(&Binding::Map(outer)) = this.binding(this.unit.frame, name) {
                outer
            } else {
                name.as_str()
            })
        })
    }

    /// The script's macro that fits a call best.
    pub(super) fn find_macro(&mut self, name: &str, arguments: &'a [Expression]) -> Option<&'a Macro> {
        let mut fitting = Vec::new();
        for candidate in
            self.script.macros.iter().filter(|it| it.name == name && it.parameters.len() == arguments.len())
        {
            let mut pairs = candidate.parameters.iter().zip(arguments);
            if pairs.all(|(parameter, argument)| self.bind(parameter, argument).is_some()) {
                fitting.push(candidate);
            }
        }
        fitting
            .into_iter()
            .rev()
            .max_by_key(|it| it.parameters.iter().filter(|name| name.starts_with(['$', '@'])).count())
    }

    fn bind(&mut self, parameter: &str, argument: &'a Expression) -> Option<Binding<'a>> {
        match parameter.as_bytes()[0] {
            b'@' => self.map_named(argument).map(Binding::Map),
            b'$' => self.unaliased(argument, |this, argument| match &argument.kind {
                ExpressionKind::Variable(name) => this.local(name).map(Binding::Variable),
                _ => None,
            }),
            _ => Some(Binding::Expression(argument, self.unit.frame)),
        }
    }

    pub(super) fn expand(
        &mut self,
        definition: &'a Macro,
        arguments: &'a [Expression],
        span: Span,
    ) -> Result<Value> {
        let pairs = definition.parameters.iter().zip(arguments);
        let bindings =
            pairs.filter_map(|(name, argument)| Some((name.as_str(), self.bind(name, argument)?))).collect();
        self.in_frame(bindings, span, |this| this.block(&definition.body))
    }

    /// Runs `inside` where no variable of the caller is seen.
    pub(super) fn apart(
        &mut self,
        span: Span,
        inside: impl FnOnce(&mut Self) -> Result<Value>,
    ) -> Result<Value> {
        self.in_frame(Vec::new(), span, inside)
    }

    fn in_frame(
        &mut self,
        bindings: Vec<(&'a str, Binding<'a>)>,
        span: Span,
        inside: impl FnOnce(&mut Self) -> Result<Value>,
    ) -> Result<Value> {
        if self.unit.frames.len() > MACRO_DEPTH {
            // Going on with the statements around it would take time that doubles with each level.
            self.pass.steps += super::STEPS / 64;
            return Err(Problem::new(
                span,
                format!("macros expand within one another more than {MACRO_DEPTH} deep"),
            ));
        }
        let (caller, id) = (self.unit.frame, identity(self.frame().id, span));
        self.unit.frame = self.unit.frames.len();
        self.unit.frames.push(Frame { id, scopes: Vec::new(), bindings });
        let value = inside(self);
        self.unit.frames.pop();
        self.unit.frame = caller;
        value
    }
}
