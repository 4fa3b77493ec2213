//! The grammar and syntax tree of Aeonix. This crate is a part of `aeonix-bpf`, and changes with it.
//!
//! Bytes are [`decode`]d to text. [`parse`] then makes the text's outline, reads that by the rules in
//! `aeonix.pest`, and builds the tree. It knows nothing of what names mean.

pub mod ast;
mod build;
mod decode;
mod explain;
mod layout;
pub mod limits;
mod literal;
mod outline;
mod parser;
mod print;
mod token;
pub mod words;

use std::ops::Range;

pub use decode::{Undecodable, decode};
pub use layout::format;
pub use token::{Token, TokenKind};

/// Parses any text in linear time, and finds all its syntax errors. Deeply nested text needs a stack of
/// [`limits::STACK_SIZE`].
pub fn parse(text: &str) -> Parsed {
    parse_with(text, None)
}

fn parse_with(text: &str, roles: Option<&mut layout::Roles>) -> Parsed {
    let mut errors = Vec::new();
    let outline = outline::outline(text, &mut errors);
    let file = outline.text.and_then(|outline| build::build(text, &outline, &mut errors, roles));
    let is_reliable = file.is_some() && !outline.unbalanced;
    errors.sort_by_key(|error| error.span);
    errors.dedup_by_key(|error| error.span.start);
    Parsed { file: file.unwrap_or_default(), is_reliable, tokens: outline.tokens, errors }
}

/// What [`parse`] gives.
#[derive(Debug)]
pub struct Parsed {
    /// What could be read. It is empty for a text that is past a limit.
    pub file: ast::File,
    /// False if braces do not pair or a limit is passed. Any error that a checker found would then mislead.
    pub is_reliable: bool,
    /// With the comments.
    pub tokens: Vec<Token>,
    /// In source order.
    pub errors: Vec<SyntaxError>,
}

/// A run of bytes in decoded text.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Span {
    /// The offset of the first byte.
    pub start: u32,
    /// The offset past the last byte.
    pub end: u32,
}

impl Span {
    /// The size limit keeps every offset within 32 bits.
    pub fn new(start: usize, end: usize) -> Span {
        Span { start: start as u32, end: end as u32 }
    }

    /// From the start of this span to the end of a later one.
    pub fn to(self, last: Span) -> Span {
        Span { start: self.start, end: last.end }
    }

    /// The offsets, for slicing the text.
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A fault in the text, in words for its writer.
#[derive(Clone, Debug, PartialEq)]
pub struct SyntaxError {
    /// Where it is.
    pub span: Span,
    /// What is wrong.
    pub message: String,
    /// How to mend it.
    pub help: String,
}

impl SyntaxError {
    pub(crate) fn new(span: Span, message: impl Into<String>, help: impl Into<String>) -> SyntaxError {
        SyntaxError { span, message: message.into(), help: help.into() }
    }
}

fn too_many_operators(span: Span) -> SyntaxError {
    let message =
        format!("this is too long or nested too deeply: the limit is {} operators", limits::OPERATORS);
    SyntaxError::new(span, message, "compute it in steps, each in a `reg` of its own")
}
