//! Collections: maps, `stats` and `hist`, the states that are no values.

use aeonix_format::StateId;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, TypeKind};

use super::builtins::{CollectionMethod, Description, Operation, Shape};
use super::calls::Arguments;
use crate::check::Checker;
use crate::check::resolve::names::{self, Meaning};
use crate::hir::types::Type;
use crate::hir::{Access, CompareOperator, Content, Expression, ExpressionKind, Keys, StateEntry, Top};

/// A state, or one summary in a map, with what `emitln` is to do with it.
pub struct Collection {
    pub entry: StateEntry,
    pub top: Option<Top>,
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
                self.refuse_map_attributes(declaration);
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
        let content = &self.states[collection.entry.state.index()].content;
        let is_plain = matches!(content, Content::Value(_));
        let has_summaries = matches!(content, Content::Value(ty) if ty.has_summary());
        let shapes = [
            (Shape::Map, is_map && is_live),
            (Shape::PlainMap, is_map && is_live && is_plain && !has_summaries),
            (Shape::Summary, !is_map && is_live && !is_plain),
            (Shape::Histogram, !is_map && is_live && matches!(content, Content::Histogram(_))),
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
                "put it alone after `emitln`, or go through `.top(n)` in a `loop`; `.clear()` empties a map without printing it",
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
        collection: Collection,
        arguments: &'a Arguments,
        span: Span,
    ) -> Meaning {
        let Operation::Collection(operation) = method.operation else {
            unreachable!("a collection has no other methods")
        };
        let (arguments, field) = match (operation, arguments) {
            (CollectionMethod::Top, [count @ .., ast::Labelled { label: Some(label), value }]) => {
                (count, self.ranking_field(collection.entry.state, label, value))
            }
            _ => (arguments, None),
        };
        let argument = match self.arguments(method, self.key_type(&collection).as_ref(), arguments, span) {
            Ok(mut values) => values.pop().map(Box::new),
            Err(unmade) => {
                return self
                    .after(collection.entry.key.map(|key| *key).into_iter().collect(), unmade, span)
                    .into();
            }
        };
        let access = match operation {
            CollectionMethod::Top => {
                let top = argument.map(|count| Top { count: self.count_of_entries(*count).into(), field });
                return Meaning::Collection(Collection { top, ..collection });
            }
            CollectionMethod::Percentile => {
                let Content::Histogram(buckets) = self.states[collection.entry.state.index()].content else {
                    unreachable!("only a `hist` has this method")
                };
                let copy = ExpressionKind::Access(collection.entry, Access::Copy);
                let copy = self.node(copy, Type::Summary(Some(buckets)), span);
                return self.percentile(copy, *argument.expect("it has one parameter"), span).into();
            }
            CollectionMethod::Drain => return Meaning::Collection(Collection { drain: true, ..collection }),
            CollectionMethod::Get => Access::Get,
            CollectionMethod::Take => Access::Take,
            CollectionMethod::Remove => Access::Remove,
            CollectionMethod::Clear => Access::Clear,
            CollectionMethod::Length => Access::Length,
            CollectionMethod::Figure(figure) => Access::Figure(figure),
            CollectionMethod::Record => {
                let value = argument.expect("`record` has one parameter");
                return self.record_in(collection.entry, None, *value, span).into();
            }
        };
        let ty = method.result.ty(self.value_type(collection.entry.state).as_ref());
        let entry = StateEntry { key: argument.or(collection.entry.key), ..collection.entry };
        self.node(ExpressionKind::Access(entry, access), ty, span).into()
    }

    /// The position of the field in `top(n, by: field)`.
    fn ranking_field(&mut self, state: StateId, label: &ast::Name, syntax: &ast::Expression) -> Option<u32> {
        let (message, help) = match (self.value_type(state), &syntax.kind) {
            _ if label.text != "by" => {
                (format!("`top` takes no `{}:`", label.text), "write `top(10, by: FIELD)`")
            }
            (Some(ref ty @ Type::Record(ref record)), ast::ExpressionKind::Name(name)) => {
                let name = ast::Name { text: name.clone(), span: syntax.span };
                return self.field_position(ty, record, &name).map(|position| position as u32);
            }
            (Some(Type::Record(_)), _) => {
                ("`by:` takes the name of a field".to_owned(), "write `top(10, by: calls)`")
            }
            _ => ("this map's values have no fields to rank them by".to_owned(), "leave `by:` out"),
        };
        self.error(label.span.to(syntax.span), message, help);
        None
    }

    fn count_of_entries(&mut self, count: Expression) -> Expression {
        const NEGATIVE: &str = "the number of entries for `top` is negative";
        let (span, mut statements) = (count.span, Vec::new());
        match self.constant(&count).and_then(|known| self.bits(&known)) {
            _ if count.diverges() => return count,
            Some(0..) => return count,
            Some(_) => self.mistake(span, NEGATIVE, "leave `.top(...)` out for all entries"),
            None => {}
        }
        let count = self.keep(count, &mut statements);
        let is_valid = self.compared(CompareOperator::GreaterOrEqual, count.clone(), self.int(0, span), span);
        statements.push(self.fault_unless(is_valid, NEGATIVE, span));
        self.after(statements, count, span)
    }
}
