//! Collections: maps, `stats` and `hist`, the states that are no values.

use aeonix_format::{Buckets, StateId};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, TypeKind};

use super::builtins::{CollectionMethod, Description, Operation, Shape};
use super::calls::Arguments;
use crate::check::Checker;
use crate::check::resolve::names::{self, Meaning};
use crate::hir::limits::BUCKETS;
use crate::hir::types::Type;
use crate::hir::{Access, Content, Expression, ExpressionKind, Keys, StateEntry};

/// A state, or one summary in a map, with what `emitln` is to do with it.
pub struct Collection {
    pub entry: StateEntry,
    pub top: Option<Box<Expression>>,
    pub drain: bool,
}

impl Collection {
    pub fn new(state: StateId, key: Option<Expression>) -> Collection {
        Collection { entry: StateEntry { state, key: key.map(Box::new) }, top: None, drain: false }
    }

    fn is_for_printing(&self) -> bool {
        self.top.is_some() || self.drain
    }
}

impl<'a> Checker<'a> {
    /// The keys and content of a top-level `state` whose type is `map`, `hist` or `stats`.
    pub fn collection_type(
        &mut self,
        declaration: &'a ast::Declaration,
        variable: &ast::Variable,
        syntax: &'a ast::Type,
    ) -> Option<(Option<Keys>, Content)> {
        if let Some(value) = &variable.value {
            self.error(
                value.span,
                "a `map`, `hist` or `stats` always starts empty",
                "remove the `=` and the value",
            );
        }
        match (self.state_type_word(syntax), &syntax.kind) {
            (Some("map"), TypeKind::Named(_, types)) if let [key, value] = &types[..] => {
                let ((capacity, is_per_thread), ty, content) =
                    (self.map_attributes(declaration), self.resolve_type(key), self.content(value));
                let ty = self.key_of_some_size(ty, key.span)?;
                if is_per_thread && !matches!(ty, Type::Integer(integer) if integer.bits >= 32) {
                    let message =
                        format!("the keys of a `#per_thread` map are thread ids, which `{ty}` cannot hold");
                    self.error(key.span, message, "write `map<int, ...>`");
                }
                Some((Some(Keys { ty, capacity, is_per_thread }), content?))
            }
            (Some("map"), _) => {
                self.error(
                    syntax.span,
                    "`map` takes the types of its keys and its values",
                    "write `map<string, int>`",
                );
                None
            }
            _ => {
                self.refuse_attributes(declaration, "a `state`");
                Some((None, self.content(syntax)?))
            }
        }
    }

    pub fn key_of_some_size(&mut self, ty: Type, span: Span) -> Option<Type> {
        if ty == Type::Never {
            None
        } else if ty.has_holes() {
            self.error(
                span,
                format!("the type of this key, `{ty}`, is not fully known"),
                "give it a type in a `reg` first",
            );
            None
        } else if ty.measure(u64::MAX).size == 0 {
            self.error(span, format!("`{ty}` holds nothing, so it cannot be a key"), "use a plain `state`");
            None
        } else {
            Some(ty)
        }
    }

    fn content(&mut self, syntax: &'a ast::Type) -> Option<Content> {
        match (self.state_type_word(syntax), &syntax.kind) {
            (Some("stats"), TypeKind::Named(_, types)) if types.is_empty() => Some(Content::Stats),
            (Some("hist"), TypeKind::Named(_, types)) if types.is_empty() => {
                Some(Content::Histogram(Buckets::PowersOfTwo))
            }
            (Some("hist"), TypeKind::Configured(_, values)) if let [low, high, step] = &values[..] => self
                .linear_buckets([&low.value, &high.value, &step.value], syntax.span)
                .map(Content::Histogram),
            (Some(word @ ("stats" | "hist")), _) => {
                let help = "write `stats`, `hist` for powers of two, or `hist(low, high, step)`";
                self.error(syntax.span, format!("this is no form of `{word}`"), help);
                None
            }
            _ => Some(self.resolve_type(syntax)).filter(|ty| *ty != Type::Never).map(Content::Value),
        }
    }

    fn linear_buckets(&mut self, [low, high, step]: [&'a ast::Expression; 3], span: Span) -> Option<Buckets> {
        let [low, high] =
            [low, high].map(|bound| self.constant_within(bound, "a histogram's bound", i64::MIN..=i64::MAX));
        let step = self.constant_within(step, "a histogram's step", 1..=i64::MAX);
        let (low, high, step) = (low?, high?, step?);
        let count = high.abs_diff(low).div_ceil(step as u64);
        let (message, help) = if low >= high {
            (
                "a histogram's low bound must be below its high bound".to_owned(),
                "write `hist(low, high, step)`",
            )
        } else if count > BUCKETS.into() {
            (
                format!("this histogram has {count} buckets: the limit is {BUCKETS}"),
                "take a larger step, or plain `hist`",
            )
        } else {
            return Some(Buckets::Linear { low, high, step });
        };
        self.error(span, message, help);
        None
    }

    /// The type of the keys, if it is a whole map that can be looked into.
    pub fn key_type(&self, collection: &Collection) -> Option<Type> {
        let keys = self.states[collection.entry.state.index()].keys.as_ref()?;
        (collection.entry.key.is_none() && !collection.is_for_printing()).then(|| keys.ty.clone())
    }

    /// The type of the values, unless they are summaries.
    pub fn value_type(&self, state: StateId) -> Option<Type> {
        match &self.states[state.index()].content {
            Content::Value(ty) => Some(ty.clone()),
            Content::Stats | Content::Histogram(_) => None,
        }
    }

    /// What it is as the receiver of a method.
    pub fn collection_shapes(&self, collection: &Collection) -> Vec<Shape> {
        let (is_whole, is_live) = (collection.entry.key.is_none(), !collection.is_for_printing());
        let is_map = is_whole && self.states[collection.entry.state.index()].keys.is_some();
        let is_plain = self.value_type(collection.entry.state).is_some();
        let shapes = [
            (Shape::Map, is_map && is_live),
            (Shape::PlainMap, is_map && is_live && is_plain),
            (Shape::Summary, !is_map && is_live && !is_plain),
            (Shape::Clearable, is_whole && is_live && (is_map || !is_plain)),
            (Shape::Rankable, is_map && collection.top.is_none()),
            (Shape::Drainable, is_whole && !collection.drain),
        ];
        shapes.into_iter().filter(|(_, holds)| *holds).map(|(shape, _)| shape).collect()
    }

    /// What to say of a collection where a value is wanted: the rest of a sentence about it, and help.
    pub fn collection_misuse(&self, collection: &Collection) -> (&'static str, String) {
        let (what, help) = if collection.is_for_printing() {
            (
                "can only be printed",
                "put it alone after `emitln`; `.clear()` empties a map without printing it",
            )
        } else if self.key_type(collection).is_some() {
            ("is a map, not a value", "use one entry, `m[key]`, or print the map alone: `emitln m`")
        } else {
            (
                "is a `stats` or `hist`, not a value",
                "feed it with `.record(x)`, read `.count()`, `.sum()`, `.mean()`, `.min()` or `.max()`, or put it alone after `emitln`",
            )
        };
        (what, help.to_owned())
    }

    /// `map[key]`
    pub fn entry(&mut self, map: Collection, key: &'a ast::Expression, span: Span) -> Meaning {
        let key = self.key(key, &self.key_type(&map).unwrap_or(Type::Never));
        if key.diverges() {
            return key.into();
        }
        let collection = Collection::new(map.entry.state, Some(key));
        match self.value_type(map.entry.state) {
            Some(ty) => Meaning::Value(
                self.node(ExpressionKind::State(collection.entry), ty, span),
                names::Access::Mutable,
            ),
            None => Meaning::Collection(collection),
        }
    }

    /// `key in map`
    pub fn contains(&mut self, key: &'a ast::Expression, map: &'a ast::Expression, span: Span) -> Expression {
        let other = match self.meaning(map) {
            Meaning::Collection(collection) if let Some(ty) = self.key_type(&collection) => {
                let entry = Collection::new(collection.entry.state, Some(self.key(key, &ty))).entry;
                return self.node(ExpressionKind::Access(entry, Access::Contains), Type::Bool, span);
            }
            meaning => self.meaning_as_value(meaning, map),
        };
        if other.ty.is_table() {
            return self.table_contains(key, other, span);
        }
        let key = self.value(key, None);
        let help = match other.ty {
            Type::Never => return self.diverging(vec![key, other], span),
            Type::STRING | Type::BYTES => "write `text.contains(part)`",
            _ => "compare with `==` and `||`, or list the values as a label in a `dispatch`",
        };
        self.error(map.span, format!("`in` looks for a key in a map, but this is `{}`", other.ty), help)
    }

    pub fn call_on_collection(
        &mut self,
        method: &'static Description,
        mut collection: Collection,
        arguments: &'a Arguments,
        span: Span,
    ) -> Meaning {
        let Operation::Collection(operation) = method.operation else {
            unreachable!("a collection has no other methods")
        };
        let mut argument = match self.arguments(method, self.key_type(&collection).as_ref(), arguments, span)
        {
            Ok(mut values) => values.pop().map(Box::new),
            Err(unmade) => {
                return self
                    .after(collection.entry.key.map(|key| *key).into_iter().collect(), unmade, span)
                    .into();
            }
        };
        let mut statements = Vec::new();
        let access = match operation {
            CollectionMethod::Top => return Meaning::Collection(Collection { top: argument, ..collection }),
            CollectionMethod::Drain => return Meaning::Collection(Collection { drain: true, ..collection }),
            CollectionMethod::Get => Access::Get,
            CollectionMethod::Take => Access::Take,
            CollectionMethod::Remove => Access::Remove,
            CollectionMethod::Clear => Access::Clear,
            CollectionMethod::Length => Access::Length,
            CollectionMethod::Figure(figure) => Access::Figure(figure),
            CollectionMethod::Record => {
                let value = argument.take().expect("`record` has one parameter");
                // Lowering computes the value first, but the key is written first.
                if let Some(key) = collection.entry.key.as_mut().filter(|key| !are_independent(key, &value)) {
                    **key = self.keep(key.take(), &mut statements);
                }
                Access::Record(value)
            }
        };
        let ty = method.result.ty(self.value_type(collection.entry.state).as_ref());
        let entry = StateEntry { key: argument.or(collection.entry.key), ..collection.entry };
        self.after(statements, self.node(ExpressionKind::Access(entry, access), ty, span), span).into()
    }
}

/// Whether nothing can tell in which order the two are evaluated, but for which of two faults is reported.
fn are_independent(key: &Expression, value: &Expression) -> bool {
    let mut only_reads = true;
    value.walk(&mut |part| {
        only_reads &= part.is_pure_itself() || matches!(part.kind, ExpressionKind::Intrinsic(_))
    });
    key.is_pure() && only_reads
}
