//! From the parser's pairs to the syntax tree.
//!
//! It assumes the shapes that aeonix.pest gives, and guarantees that no tree is deeper than the limits allow.

mod control;
mod declaration;
mod expression;
mod recover;
mod types;

use std::iter::Peekable;

use crate::ast::{Block, Expression, ExpressionKind, File, Labelled, Name};
use crate::layout::Roles;
use crate::limits::OPERATORS;
use crate::parser::Rule;
use crate::words::{RESERVED, foreign_error, reserved_error};
use crate::{Span, SyntaxError, too_many_operators};

type Pair<'a> = pest::iterators::Pair<'a, Rule>;

/// Gives no tree if the parser ran out of stack.
pub fn build(
    text: &str,
    outline: &str,
    errors: &mut Vec<SyntaxError>,
    roles: Option<&mut Roles>,
) -> Option<File> {
    let mut builder = Builder {
        text,
        outline,
        errors,
        roles,
        base: 0,
        depth: 0,
        recovering: 0,
        explained: None,
        lost_names: Vec::new(),
    };
    match builder.statements_from(0) {
        Ok((statements, _)) => Some(File { statements, lost_names: builder.lost_names }),
        // Recovery accepts any outline, so only the parser's own guard on its stack makes it fail.
        Err(position) => {
            let position = position.min(text.len());
            errors.push(too_many_operators(Span::new(position, position)));
            None
        }
    }
}

struct Builder<'a> {
    text: &'a str,
    outline: &'a str,
    errors: &'a mut Vec<SyntaxError>,
    /// Only the formatter wants them.
    roles: Option<&'a mut Roles>,
    /// The offset at which the parse that gave the current pairs began.
    base: usize,
    /// A bound on how deep the node being built lies.
    depth: usize,
    /// How many statements with syntax errors the current one lies in.
    recovering: usize,
    /// The furthest offset that an explanation of a syntax error has pointed at.
    explained: Option<usize>,
    lost_names: Vec<String>,
}

/// The pairs inside one pair.
struct Children<'a>(Peekable<pest::iterators::Pairs<'a, Rule>>);

impl<'a> Children<'a> {
    fn of(pair: Pair<'a>) -> Self {
        Children(pair.into_inner().peekable())
    }

    fn required(&mut self) -> Pair<'a> {
        self.next().expect("the grammar requires one more part")
    }

    fn optional(&mut self, rule: Rule) -> Option<Pair<'a>> {
        self.0.next_if(|pair| pair.as_rule() == rule)
    }
}

impl<'a> Iterator for Children<'a> {
    type Item = Pair<'a>;

    /// Passes over commas, which are rules only so that errors can ask for them.
    fn next(&mut self) -> Option<Pair<'a>> {
        self.0.find(|pair| pair.as_rule() != Rule::comma)
    }
}

impl<'a> Builder<'a> {
    fn span(&self, pair: &Pair) -> Span {
        let start = self.base + pair.as_span().start();
        let end = start + pair.as_str().trim_ascii_end().len();
        Span::new(start.min(self.text.len()), end.min(self.text.len()))
    }

    fn error(&mut self, span: Span, message: impl Into<String>, help: impl Into<String>) {
        self.errors.push(SyntaxError::new(span, message, help));
    }

    fn name(&self, pair: Pair) -> Name {
        Name { text: pair.as_str().to_owned(), span: self.span(&pair) }
    }

    /// A name that is being declared.
    fn new_name(&mut self, pair: Pair) -> Name {
        let name = self.name(pair);
        self.refuse_reserved(&name.text, name.span);
        name
    }

    fn refuse_reserved(&mut self, word: &str, span: Span) {
        if RESERVED.contains(&word) {
            self.errors.push(reserved_error(word, span));
        }
    }

    fn path(&self, pair: Pair) -> Vec<Name> {
        Children::of(pair).map(|word| self.name(word)).collect()
    }

    /// Reports a keyword that is another language's.
    fn keyword(&mut self, pair: &Pair) {
        self.errors.extend(foreign_error(pair.as_str(), self.span(pair)));
    }

    fn block(&mut self, pair: Pair<'a>) -> Block {
        Block { span: self.span(&pair), statements: self.statements(pair.into_inner()) }
    }

    /// The items in parentheses.
    fn items<T>(&mut self, pair: Pair<'a>, build: fn(&mut Self, Pair<'a>) -> T) -> Vec<Labelled<T>> {
        let mut children = Children::of(pair);
        let mut items = Vec::new();
        while let Some(first) = children.next() {
            items.push(if first.as_rule() == Rule::label {
                let label = self.name(Children::of(first).required());
                Labelled { label: Some(label), value: build(self, children.required()) }
            } else {
                Labelled { label: None, value: build(self, first) }
            });
        }
        items
    }

    /// Like [`Builder::items`], except that one bare item without a comma is merely in parentheses.
    fn group<T>(&mut self, pair: Pair<'a>, build: fn(&mut Self, Pair<'a>) -> T) -> Group<T> {
        if pair.clone().into_inner().len() == 1 {
            Group::Single(build(self, Children::of(pair).required()))
        } else {
            Group::Items(self.items(pair, build))
        }
    }

    /// Builds a node whose parts lie up to `levels` further down, unless that is too deep.
    fn descend<T>(&mut self, levels: usize, span: Span, build: impl FnOnce(&mut Self) -> T) -> Option<T> {
        if self.depth + levels > OPERATORS {
            self.errors.push(too_many_operators(span));
            return None;
        }
        self.depth += levels;
        let node = build(self);
        self.depth -= levels;
        Some(node)
    }
}

enum Group<T> {
    Single(T),
    Items(Vec<Labelled<T>>),
}

fn invalid(span: Span) -> Expression {
    Expression { kind: ExpressionKind::Invalid, span }
}
