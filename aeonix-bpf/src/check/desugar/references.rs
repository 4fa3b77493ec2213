//! References. None exists when the program runs: a name that stands for one is an *alias* of its place.
//!
//! A unit that takes a reference is [expanded](super::expansion) at each call, and so always knows the place.

use std::rc::Rc;

use aeonix_grammar::Span;
use aeonix_grammar::ast::{
    self, ExpressionKind as Syntax, PatternKind, TypeKind, UnaryOperator, VariableKind,
};

use super::expansion::Closure;
use crate::check::Checker;
use crate::check::expr::collections::Collection;
use crate::check::resolve::names::{Access, Meaning};
use crate::check::stmt::body::{Binding, Bound};
use crate::check::stmt::sequence;
use crate::hir::types::{Referent, Type};
use crate::hir::{Content, Expression, ExpressionKind, Pattern, StateEntry, UnitId};

#[derive(Clone)]
pub struct Alias<'a> {
    pub target: Target<'a>,
    /// Where it was made, and each name that it has had since.
    pub path: Vec<String>,
}

#[derive(Clone)]
pub enum Target<'a> {
    /// Its key and indices are locals.
    Place(Expression),
    Collection(StateEntry),
    Block(Rc<Closure<'a>>),
    Unit(UnitId),
}

impl<'a> Checker<'a> {
    /// The type of a parameter or a `reg`, which alone may be a reference or take one.
    pub fn parameter_type(&mut self, syntax: &'a ast::Type) -> Type {
        match &syntax.kind {
            TypeKind::Reference(referent) => self.reference_type(referent).unwrap_or(Type::Never),
            TypeKind::Unit(parameters, result) => {
                let ty = self.written_unit_type(parameters, result.as_deref(), Self::parameter_type);
                self.within_limits(ty, syntax.span)
            }
            _ => self.resolve_type(syntax),
        }
    }

    fn reference_type(&mut self, syntax: &'a ast::Type) -> Option<Type> {
        let (keys, content) = match (self.state_type_word(syntax), &syntax.kind) {
            (Some("map"), TypeKind::Named(_, types)) if let [key, value] = &types[..] => {
                (Some(self.resolve_type(key)), self.content(value)?)
            }
            (Some("map"), _) => {
                let help = "write `&map<string, int>`";
                self.error(syntax.span, "`map` takes the types of its keys and its values", help);
                return None;
            }
            (Some(_), _) => (None, self.content(syntax)?),
            (None, _) => (None, Content::Value(self.resolve_type(syntax))),
        };
        let content = content_type(&content);
        (content != Type::Never && keys != Some(Type::Never)).then(|| reference(keys, content))
    }

    /// Whether it is `&place`, a block, or a name for one of those.
    pub fn is_alias(&self, syntax: &ast::Expression) -> bool {
        matches!(syntax.kind, Syntax::Unary(UnaryOperator::Reference, _) | Syntax::Closure(_))
            || self.alias_named(syntax).is_some()
    }

    pub fn alias_named(&self, syntax: &ast::Expression) -> Option<usize> {
        let Syntax::Name(name) = &syntax.kind else { return None };
        if let Bound::Alias(alias) = self.body.binding(name)?.bound { Some(alias) } else { None }
    }

    /// Checks what must be an alias, of the `wanted` type if there is one. What has to be computed goes to
    /// `statements`. Gives nothing after an error.
    pub fn alias(
        &mut self,
        syntax: &'a ast::Expression,
        wanted: Option<&Type>,
        statements: &mut Vec<Expression>,
    ) -> Option<Alias<'a>> {
        let (span, line) = (syntax.span, self.line(syntax.span));
        let alias = match &syntax.kind {
            Syntax::Unary(UnaryOperator::Reference, place) => Alias {
                target: self.referred(place, statements)?,
                path: vec![format!("`{}` on line {line}", self.quote(span))],
            },
            Syntax::Closure(unit) => Alias {
                target: Target::Block(self.closure(unit)),
                path: vec![format!("the block on line {line}")],
            },
            _ => match (self.meaning(syntax), self.alias_named(syntax)) {
                (_, Some(alias)) => self.aliases[alias].clone(),
                (Meaning::Unit(unit), _) => Alias { target: Target::Unit(unit), path: Vec::new() },
                (Meaning::Value(value, _), _) if value.diverges() => {
                    statements.push(value);
                    return None;
                }
                _ => {
                    let help = match wanted {
                        Some(Type::Reference(_)) => format!("write `&{}`", self.quote(span)),
                        _ => "write a block, or the name of a unit".to_owned(),
                    };
                    self.error(span, format!("expected `{}`", wanted.unwrap_or(&Type::Never)), help);
                    return None;
                }
            },
        };
        let found = self.alias_type(&alias.target);
        match wanted {
            _ if found == Type::Never => None,
            Some(wanted) if *wanted != found && *wanted != Type::Never => {
                let help = "a reference or a block is never converted, so its type must be the very same";
                self.error(span, format!("expected `{wanted}`, but this is `{found}`"), help);
                None
            }
            _ => Some(alias),
        }
    }

    /// The place after `&`. Its key and indices are computed here, once.
    fn referred(
        &mut self,
        syntax: &'a ast::Expression,
        statements: &mut Vec<Expression>,
    ) -> Option<Target<'a>> {
        match self.meaning(syntax) {
            Meaning::Value(value, _) if value.diverges() => statements.push(value),
            Meaning::Value(mut place, Access::Mutable) => {
                self.keep_indices(&mut place, statements);
                return Some(Target::Place(place));
            }
            Meaning::Collection(Collection { mut entry, top: None, drain: false }) => {
                entry.key = entry.key.map(|key| Box::new(self.keep(*key, statements)));
                return Some(Target::Collection(entry));
            }
            _ if self.is_alias(syntax) => {
                self.error(syntax.span, "this is a reference or a block already", "remove the `&`");
            }
            _ => {
                let help =
                    "a reference is to a `state` that can be assigned to, a part of one, a map or a summary";
                self.error(
                    syntax.span,
                    format!("there can be no reference to `{}`", self.quote(syntax.span)),
                    help,
                );
            }
        }
        None
    }

    pub fn collection_reference(&self, entry: &StateEntry) -> Type {
        let state = &self.states[entry.state.index()];
        let keys = state.keys.as_ref().filter(|_| entry.key.is_none());
        reference(keys.map(|keys| keys.ty.clone()), content_type(&state.content))
    }

    pub fn alias_type(&mut self, target: &Target<'a>) -> Type {
        match target {
            Target::Place(place) => reference(None, place.ty.clone()),
            Target::Collection(entry) => self.collection_reference(entry),
            Target::Block(closure) => closure.signature.ty(),
            Target::Unit(unit) => self.signature(*unit).ty(),
        }
    }

    /// What a name is bound to if it stands for this. `role` joins the path.
    pub fn bound_alias(&mut self, alias: Option<Alias<'a>>, role: String) -> Bound {
        let Some(mut alias) = alias else { return Bound::Invalid };
        alias.path.push(role);
        self.aliases.push(alias);
        Bound::Alias(self.aliases.len() - 1)
    }

    pub fn declares_alias(&self, variable: &ast::Variable) -> bool {
        variable.kind == VariableKind::Reg
            && matches!(variable.pattern.kind, PatternKind::Name(_))
            && variable.value.as_ref().is_some_and(|value| self.is_alias(value))
    }

    /// `reg name = alias`
    pub fn declare_alias(&mut self, variable: &'a ast::Variable, span: Span) -> Expression {
        let (PatternKind::Name(name), Some(value)) = (&variable.pattern.kind, &variable.value) else {
            unreachable!("it declares an alias")
        };
        let (wanted, mut statements) = (variable.ty.as_ref().map(|ty| self.parameter_type(ty)), Vec::new());
        let alias = self.alias(value, wanted.as_ref(), &mut statements);
        let bound = self.bound_alias(alias, format!("`{name}`"));
        self.body.bind(name, Binding { bound, span: variable.pattern.span });
        if statements.is_empty() || statements.iter().any(Expression::diverges) {
            return self.after(
                statements,
                self.node(ExpressionKind::Block(sequence(Vec::new(), None)), Type::Nothing, span),
                span,
            );
        }
        // The key and the indices must last as long as the name, which those of one declaration do.
        let (patterns, values): (Vec<_>, Vec<_>) = statements
            .into_iter()
            .map(|statement| match statement.kind {
                ExpressionKind::Declare(pattern, value) => (pattern, *value),
                _ => unreachable!("each keeps a value"),
            })
            .unzip();
        let ty = Type::Tuple(values.iter().map(|value| value.ty.clone()).collect());
        let all = self.node(ExpressionKind::Aggregate(values.into_iter().enumerate().collect()), ty, span);
        self.node(ExpressionKind::Declare(Pattern::Fields(patterns), Box::new(all)), Type::Nothing, span)
    }

    /// What the name of an alias means. A map or a summary needs no `*`, since it is never a value.
    pub fn alias_meaning(&self, alias: usize) -> Meaning {
        match &self.aliases[alias].target {
            Target::Collection(entry) => {
                Meaning::Collection(Collection { entry: entry.clone(), top: None, drain: false })
            }
            Target::Unit(unit) => Meaning::Unit(*unit),
            Target::Place(_) | Target::Block(_) => Meaning::Alias(alias),
        }
    }

    /// The place, if the meaning is a reference.
    pub fn through_reference(&self, meaning: Meaning, span: Span) -> Meaning {
        match meaning {
            Meaning::Alias(alias) if let Target::Place(place) = &self.aliases[alias].target => {
                Meaning::Value(self.node(place.kind.clone(), place.ty.clone(), span), Access::Mutable)
            }
            other => other,
        }
    }

    /// Reports an alias where a value is wanted.
    pub fn escape(&mut self, Alias { target, path }: Alias<'a>, span: Span) -> Expression {
        let (message, help) = match target {
            Target::Block(_) => (
                "a block cannot be stored or given as a result, since it could outlive its variables",
                "call it, pass it on, or name it with `reg`; only a declared `unit` can be kept".to_owned(),
            ),
            _ => (
                "a reference cannot be stored, chosen or given as a result, since it could outlive its place",
                "`*` before it gives the value there; it can also be passed on, or named with `reg`"
                    .to_owned(),
            ),
        };
        let way = if path.len() > 1 { format!(": {}", path.join(" -> ")) } else { String::new() };
        self.error(span, format!("{message}{way}"), help)
    }
}

fn reference(keys: Option<Type>, content: Type) -> Type {
    Type::Reference(Rc::new(Referent { keys, content }))
}

fn content_type(content: &Content) -> Type {
    match content {
        Content::Value(ty) => ty.clone(),
        Content::Stats => Type::Summary(None),
        Content::Histogram(buckets) => Type::Summary(Some(*buckets)),
    }
}
