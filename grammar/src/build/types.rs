//! Types and patterns.

use super::{Builder, Children, Group, Pair};
use crate::Span;
use crate::ast::*;
use crate::parser::Rule;

impl<'a> Builder<'a> {
    /// The type after a `:` or `->`.
    pub(super) fn inner_type(&mut self, pair: Pair<'a>) -> Type {
        self.ty(Children::of(pair).required())
    }

    pub(super) fn ty(&mut self, pair: Pair<'a>) -> Type {
        let span = self.span(&pair);
        let mut children = Children::of(pair);
        let stars: Vec<Pair> = std::iter::from_fn(|| children.optional(Rule::pointer)).collect();
        let ty = self.descend(stars.len() + 1, span, |builder| {
            let pointee = builder.plain_type(children);
            stars.iter().rev().fold(pointee, |pointee, star| Type {
                span: builder.span(star).to(span),
                kind: if star.as_str() == "&" { TypeKind::Reference } else { TypeKind::Pointer }(Box::new(
                    pointee,
                )),
            })
        });
        ty.unwrap_or(Type { kind: TypeKind::Invalid, span })
    }

    fn plain_type(&mut self, mut children: Children<'a>) -> Type {
        let pair = children.required();
        let mut span = self.span(&pair);
        let kind = match pair.as_rule() {
            Rule::unit_type => {
                let mut parts = Children::of(pair);
                self.keyword(&parts.required());
                let parameters = self.items(parts.required(), Self::ty);
                TypeKind::Unit(parameters, parts.next().map(|result| Box::new(self.inner_type(result))))
            }
            Rule::type_group => match self.group(pair, Self::ty) {
                Group::Single(ty) => ty.kind,
                Group::Items(items) => TypeKind::Group(items),
            },
            Rule::array_type => {
                let mut parts = Children::of(pair);
                let element = self.ty(parts.required());
                parts.required();
                TypeKind::Array(Box::new(element), Box::new(self.expression(parts.required())))
            }
            _ => {
                let path = self.path(pair);
                match children.next().inspect(|arguments| span = span.to(self.span(arguments))) {
                    Some(values) if values.as_rule() == Rule::arguments => {
                        TypeKind::Configured(path, self.items(values, Self::expression))
                    }
                    types => TypeKind::Named(
                        path,
                        types.into_iter().flat_map(Children::of).map(|ty| self.ty(ty)).collect(),
                    ),
                }
            }
        };
        Type { kind, span }
    }

    /// A pattern whose names are being declared.
    pub(super) fn binding(&mut self, pair: Pair<'a>) -> Pattern {
        let mut pattern = self.pattern(pair);
        self.refuse_reserved_in(&mut pattern);
        pattern
    }

    fn refuse_reserved_in(&mut self, pattern: &mut Pattern) {
        match &mut pattern.kind {
            PatternKind::Name(name) => self.refuse_reserved(name, pattern.span),
            PatternKind::Value(Expression { kind: ExpressionKind::Bool(value), .. }) => {
                self.refuse_reserved(&value.to_string(), pattern.span);
                pattern.kind = PatternKind::Invalid;
            }
            PatternKind::Constructor(_, items) | PatternKind::Group(items) => {
                items.iter_mut().for_each(|item| self.refuse_reserved_in(&mut item.value));
            }
            PatternKind::Typed(inner, _) => self.refuse_reserved_in(inner),
            _ => {}
        }
    }

    pub(super) fn pattern(&mut self, pair: Pair<'a>) -> Pattern {
        let span = self.span(&pair);
        let mut children = Children::of(pair);
        let first = children.optional(Rule::constant).map(|constant| self.constant(constant));
        let kind = match (
            first,
            children.optional(Rule::range).or_else(|| children.optional(Rule::pattern_group)),
        ) {
            (start, Some(range)) if range.as_rule() == Rule::range => {
                let end = children.optional(Rule::constant).map(|end| self.constant(end));
                PatternKind::Range(Box::new(Range { start, end, inclusive: range.as_str() == "..=" }))
            }
            (Some(constructor), Some(items)) => {
                PatternKind::Constructor(constructor, self.items(items, Self::pattern))
            }
            (None, Some(items)) => match self.group(items, Self::pattern) {
                Group::Single(pattern) => pattern.kind,
                Group::Items(items) => PatternKind::Group(items),
            },
            (Some(Expression { kind: ExpressionKind::Name(name), .. }), None) => match name.as_str() {
                "_" => PatternKind::Any,
                _ => PatternKind::Name(name),
            },
            (value, None) => value.map_or(PatternKind::Invalid, PatternKind::Value),
        };
        let Some(cast) = children.next() else { return Pattern { kind, span } };
        let before = self.text[span.start as usize..self.span(&cast).start as usize].trim_end();
        let inner = Pattern { kind, span: Span { end: span.start + before.len() as u32, ..span } };
        let ty = self.ty(Children::of(cast).last().expect("a cast ends in a type"));
        Pattern { kind: PatternKind::Typed(Box::new(inner), Box::new(ty)), span }
    }

    fn constant(&mut self, pair: Pair<'a>) -> Expression {
        let span = self.span(&pair);
        let mut children = Children::of(pair);
        let negated = children.optional(Rule::negate).is_some();
        let value = children.required();
        let value = if value.as_rule() == Rule::path { self.dotted_name(value) } else { self.primary(value) };
        if !negated {
            return value;
        }
        Expression { kind: ExpressionKind::Unary(UnaryOperator::Negate, Box::new(value)), span }
    }

    fn dotted_name(&mut self, path: Pair<'a>) -> Expression {
        let (span, length) = (self.span(&path), path.clone().into_inner().len());
        let mut words = Children::of(path);
        let dotted = self.descend(length, span, |builder| {
            let first = builder.primary(words.required());
            words.map(|word| builder.name(word)).fold(first, |owner, name| Expression {
                span: owner.span.to(name.span),
                kind: ExpressionKind::Field(Box::new(owner), name),
            })
        });
        dotted.unwrap_or(super::invalid(span))
    }
}
