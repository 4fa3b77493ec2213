//! `#define`, `#if` and `#include`.

use std::path::Path;

use super::ast::Expression;
use super::build::Builder;
use super::outline::Outline;
use super::{Reader, Rule, Span, parse};
use crate::constants::{self, Names};
use crate::{Problem, Result, headers};

/// An `#if` that is open.
struct Condition {
    span: Span,
    is_active: bool,
    /// Whether no later branch can be taken.
    is_decided: bool,
}

impl Reader<'_> {
    /// Blanks what the conditions leave out.
    pub(super) fn preprocess(&mut self, outline: &mut Outline, folder: &Path) -> Result<()> {
        let (mut open, mut previous) = (Vec::<Condition>::new(), 0);
        let mut left_out = Vec::new();
        for (start, line) in std::mem::take(&mut outline.directives) {
            let is_active = open.last().is_none_or(|condition| condition.is_active);
            if !is_active {
                outline.blank(previous..start);
                left_out.push(previous..start);
            }
            previous = start;
            let end = start + line.trim_end().len();
            let span = Span { file: outline.file, start: start as u32, end: end as u32 };
            let (word, rest) = split_word(line[1..].trim());
            let rest = rest.trim_start();
            match (word, open.last_mut()) {
                ("if" | "ifdef" | "ifndef", _) => {
                    let holds = is_active && self.holds(word, rest, span)?;
                    open.push(Condition { span, is_active: holds, is_decided: holds || !is_active });
                }
                ("elif" | "else", Some(condition)) => {
                    condition.is_active =
                        !condition.is_decided && (word == "else" || self.holds(word, rest, span)?);
                    condition.is_decided |= condition.is_active;
                }
                ("endif", Some(_)) => drop(open.pop()),
                ("elif" | "else" | "endif", None) => {
                    return Err(Problem::new(span, format!("`#{word}` has no `#if`")));
                }
                _ if !is_active => {}
                ("define", _) => self.define(rest, span),
                ("undef", _) => drop(self.script.defines.remove(rest)),
                ("include", _) => self.include(rest.trim_matches(['<', '>', '"']), folder, span)?,
                ("error", _) => return Err(Problem::new(span, rest)),
                ("pragma", _) if rest.starts_with("pack") => {
                    return Err(Problem::unsupported(
                        span,
                        "`#pragma pack`",
                        "write `__attribute__((packed))`",
                    ));
                }
                ("pragma" | "warning" | "", _) => {}
                _ => {
                    return Err(Problem::new(span, format!("there is no directive `#{word}`"))
                        .help("a comment starts with `//`"));
                }
            }
        }
        let is_kept = |at: &usize| {
            left_out
                .get(left_out.partition_point(|range| range.end <= *at))
                .is_none_or(|range| !range.contains(at))
        };
        outline.comments.retain(|comment| is_kept(&comment.start));
        open.pop().map_or(Ok(()), |condition| Err(Problem::new(condition.span, "this has no `#endif`")))
    }

    fn define(&mut self, text: &str, span: Span) {
        let (name, body) = split_word(text);
        let value = match body.starts_with('(') {
            true => Err(Problem::unsupported(span, "a `#define` with parameters", "write a `macro`")),
            false => fragment(body, span),
        };
        self.script.defines.insert(name.to_owned(), value);
    }

    fn holds(&self, word: &str, text: &str, span: Span) -> Result<bool> {
        match word {
            "ifdef" | "ifndef" => Ok(self.is_defined(text, span)? == (word == "ifdef")),
            _ => Ok(constants::evaluate(&fragment(text, span)?, self, 0)? != 0),
        }
    }

    /// Types come from BTF, so the headers of the kernel and of the C library are skipped.
    pub(super) fn include(&mut self, name: &str, folder: &Path, span: Span) -> Result<()> {
        let folders = self.invocation.directories.iter().map(Path::new).chain([folder]);
        let found = folders.map(|folder| folder.join(name)).find(|path| path.is_file());
        match found.filter(|_| !headers::is_of_kernel(name)) {
            Some(path) => self.open(&path, Rule::header, span),
            None if headers::is_of_kernel(name) || headers::is_of_library(name) => Ok(()),
            None => {
                Err(Problem::new(span, format!("'{name}' file not found"))
                    .help("name its directory with `-I`"))
            }
        }
    }
}

impl Names for Reader<'_> {
    fn value(&self, name: &str, span: Span, depth: usize) -> Result<i128> {
        match self.script.defines.get(name) {
            Some(value) => constants::evaluate(value.as_ref().map_err(Problem::clone)?, self, depth),
            None => self.is_defined(name, span).map(i128::from),
        }
    }

    fn is_defined(&self, name: &str, span: Span) -> Result<bool> {
        match name {
            _ if self.script.defines.contains_key(name) => Ok(true),
            "BPFTRACE_HAVE_BTF" | "__KERNEL__" | "__linux__" => Ok(true),
            _ if name.starts_with("CONFIG_") || name.contains("VERSION") => Err(Problem::unsupported(
                span,
                format!("a test of `{name}`"),
                "the kernel's headers are not read",
            )),
            _ => Ok(name.trim_matches('_') == self.invocation.architecture.name()),
        }
    }
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_at(
        text.find(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').unwrap_or(text.len()),
    )
}

/// `text` is the end of the line at `span`.
fn fragment(text: &str, span: Span) -> Result<Expression> {
    let start = Span { start: span.end - text.len() as u32, ..span };
    let pair = parse(Rule::fragment, text, start)?.next().expect("the rule has one part");
    Builder::new(text, start, Vec::new()).argument(pair)
}
