//! The text as a flat list, with its comments, for tools that colour or lay it out.

use crate::Span;

/// Tokens come in order, and only spaces lie between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    /// What it is.
    pub kind: TokenKind,
    /// Where it is.
    pub span: Span,
}

/// The sorts of [`Token`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// Also a first line that starts with `#!`.
    Comment,
    /// A name or a keyword.
    Word,
    /// Digits with any suffix. A float's point is a [`TokenKind::Symbol`] between two of these.
    Number,
    /// A string with its quotes, or a part of an f-string with the braces of the holes at its ends.
    String,
    /// `#attach`, or the `#` of another attribute.
    Attribute,
    /// What `#attach` names.
    Hook,
    /// One character of an operator, a bracket or a separator.
    Symbol,
    /// A line end outside a comment.
    Newline,
    /// What has no place in code, or lies past a limit.
    Invalid,
}
