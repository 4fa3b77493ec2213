//! Errors and warnings, as the compiler's callers get them.

mod excerpt;
mod render;
mod reporter;

use std::fmt;
use std::io::Write;

use aeonix_grammar::Span;
use aeonix_runtime::Style;

use self::excerpt::Excerpt;

pub(crate) use self::reporter::{Notes, Reporter, Site, shorten};

/// The errors or the warnings of one compilation, in source order. They display without colour.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    list: Vec<Diagnostic>,
    /// How many more there were than anyone would read.
    omitted: usize,
}

/// One error or warning.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    severity: Severity,
    message: String,
    help: String,
    excerpt: Option<Excerpt>,
    span: Option<Span>,
    is_of_syntax: bool,
}

/// A name that could be written at some place.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Completion {
    /// What to write.
    pub name: String,
    /// Its type or its description, if there is one.
    pub detail: String,
}

/// Whether a diagnostic stops the compilation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// It does.
    Error,
    /// The program is valid, but probably not what was meant.
    Warning,
}

impl Diagnostics {
    /// Whether there is nothing to report.
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Each diagnostic, up to the number that is shown.
    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.list.iter()
    }

    /// Writes them to standard error, in colour if that is a terminal and `NO_COLOR` is not set.
    pub fn report(&self) {
        let mut stderr = std::io::stderr().lock();
        let mut text = String::new();
        if render::write(&mut text, self, Style::of(&stderr)).is_ok() {
            // With standard error gone there is nowhere to say so.
            let _ = stderr.write_all(text.as_bytes());
        }
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        render::write(formatter, self, Style::default())
    }
}

impl std::error::Error for Diagnostics {}

impl Diagnostic {
    /// Whether it is an error or a warning.
    pub fn severity(&self) -> Severity {
        self.severity
    }

    /// What is wrong.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// How to mend it.
    pub fn help(&self) -> Option<&str> {
        Some(self.help.as_str()).filter(|help| !help.is_empty())
    }

    /// The name of the file, unless it is about no place in the source.
    pub fn file(&self) -> Option<&str> {
        self.excerpt.as_ref().map(|excerpt| excerpt.file.as_str())
    }

    /// The bytes of that file's decoded text that it is about.
    pub fn span(&self) -> Option<std::ops::Range<usize>> {
        // Where only the start is known, the end is past any text.
        let known = |span: Span| if span.end == u32::MAX { Span { end: span.start, ..span } } else { span };
        self.span.map(|span| known(span).range())
    }

    /// Its column, from 1, the part of its line that is shown, and the bytes of that which are marked.
    #[doc(hidden)]
    pub fn excerpt(&self) -> Option<(usize, &str, std::ops::Range<usize>)> {
        self.excerpt.as_ref().map(|excerpt| (excerpt.column + 1, excerpt.text.as_str(), excerpt.mark.clone()))
    }

    /// Whether the parser has found it, and so has skipped some text.
    pub fn is_of_syntax(&self) -> bool {
        self.is_of_syntax
    }

    /// The line, from 1, unless it is about no place in the source.
    pub fn line(&self) -> Option<u32> {
        self.excerpt.as_ref().map(|excerpt| excerpt.line)
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Diagnostic {}
