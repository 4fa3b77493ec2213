//! What could be written at a place in a file, which need not parse.

use std::ops::Range;

use aeonix_format::HookKind;
use aeonix_grammar::{Token, TokenKind};

use crate::check::CURSOR;
use crate::diagnostics::Completion;
use crate::stages::run_stages;
use crate::{Kernel, Options, Source, check};

/// Gives the start of the word that ends at `offset` in `text`, and what begins with that word, in order. `source`
/// makes a program of a changed text.
pub fn complete(
    text: &str,
    offset: usize,
    source: impl Fn(String) -> Source,
    options: &Options,
) -> (usize, Vec<Completion>) {
    let (tokens, before) = (aeonix_grammar::parse(text).tokens, &text[..offset]);
    let start_of = |is_part: fn(char) -> bool| before.trim_end_matches(is_part).len();
    let is_word = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let (start, mut all) = match context(text, &tokens, offset) {
        TokenKind::Comment | TokenKind::String => return (offset, Vec::new()),
        TokenKind::Hook => {
            let start = start_of(|character| !character.is_whitespace() && character != ',');
            (start, hooks(&before[start..], &options.kernel))
        }
        _ => {
            let word = start_of(is_word)..text.len() - text[offset..].trim_start_matches(is_word).len();
            let attempts = [with_cursor(text, word.clone()), alone_on_its_line(text, &tokens, word.clone())];
            let found = attempts
                .into_iter()
                .map(|text| at_cursor(&source(text), options))
                .find(|all| !all.is_empty());
            (word.start, found.unwrap_or_default())
        }
    };
    all.retain(|each| {
        each.name.starts_with(&before[start..]) && each.name != CURSOR && !each.name.is_empty()
    });
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all.dedup_by(|one, other| one.name == other.name);
    (start, all)
}

/// The kind of token that typing at the offset would add to.
fn context(text: &str, tokens: &[Token], offset: usize) -> TokenKind {
    let before = &tokens[..tokens.partition_point(|token| (token.span.start as usize) < offset)];
    let spelled = |token: &Token| &text[token.span.range()];
    let mut earlier = before.iter().rev();
    match earlier.next() {
        Some(last)
            if last.kind == TokenKind::Comment
                && (offset < last.span.range().end || !spelled(last).ends_with("*/")) =>
        {
            last.kind
        }
        Some(last) if last.kind == TokenKind::String && offset < last.span.range().end => last.kind,
        Some(last) if last.kind == TokenKind::Hook && offset <= last.span.range().end => last.kind,
        Some(last) if spelled(last) == "#attach" && offset > last.span.range().end => TokenKind::Hook,
        Some(last)
            if spelled(last) == "," && earlier.next().is_some_and(|token| token.kind == TokenKind::Hook) =>
        {
            TokenKind::Hook
        }
        _ => TokenKind::Word,
    }
}

fn with_cursor(text: &str, word: Range<usize>) -> String {
    [&text[..word.start], CURSOR, &text[word.end..]].concat()
}

/// For a statement that is not yet whole. The line keeps its braces, any `unit` that it starts with, and the dotted
/// name that ends in the word.
fn alone_on_its_line(text: &str, tokens: &[Token], word: Range<usize>) -> String {
    let is_dotted = |character: char| character.is_ascii_alphanumeric() || "_.".contains(character);
    let start = text[..word.start].trim_end_matches(is_dotted).len();
    let line_start = text[..start].rfind('\n').map_or(0, |end| end + 1);
    let line_end = text[word.end..].find('\n').map_or(text.len(), |length| word.end + length);
    let symbols = |within: Range<usize>| {
        let inside = tokens.iter().filter(move |token| within.contains(&token.span.range().start));
        inside
            .filter(|token| token.kind == TokenKind::Symbol && matches!(&text[token.span.range()], "{" | "}"))
    };
    let kept = symbols(line_start..start).next_back().map_or(line_start, |brace| brace.span.range().end);
    let braces: String = symbols(word.end..line_end).map(|brace| &text[brace.span.range()]).collect();
    [&text[..kept], &text[start..word.start], CURSOR, ";", &braces, &text[line_end..]].concat()
}

fn at_cursor(source: &Source, options: &Options) -> Vec<Completion> {
    let outcome = run_stages(|reporter| {
        reporter.is_for_editor = true;
        check::check_partly(source, options, reporter);
        Some(std::mem::take(&mut reporter.notes.completions))
    });
    outcome.map(|(all, _)| all).unwrap_or_default()
}

/// The hooks that may begin with `start`. The kernel has too many to offer before their kind is written.
fn hooks(start: &str, kernel: &Kernel) -> Vec<Completion> {
    let tracepoints = || kernel.tracepoints().into_iter().flatten();
    let named = |name: String| Completion { name, detail: String::new() };
    let Some((prefix, _)) = start.split_once(':') else {
        let kind = |kind: HookKind| Completion {
            name: format!("{}:", kind.name()),
            detail: kind.spec().summary.into(),
        };
        let calls = ["sys_enter", "sys_exit"].into_iter().flat_map(|side| {
            kernel.abi().syscalls.names().map(move |call| format!("{side}_{call}")).chain([side.to_owned()])
        });
        let short = calls.chain(tracepoints().map(|tracepoint| tracepoint.name.clone()));
        return HookKind::prefixed().map(kind).chain(short.map(named)).collect();
    };
    let targets = match HookKind::from_prefix(prefix) {
        Some(HookKind::Tracepoint) => {
            tracepoints().map(|each| format!("{}:{}", each.category, each.name)).collect()
        }
        Some(kind) => match kind.spec().context.in_btf() {
            Some(aeonix_format::ParameterContext::RawTracepoint) => {
                kernel.raw_tracepoint_names().unwrap_or_default()
            }
            Some(_) => kernel.function_names().unwrap_or_default(),
            None => Vec::new(),
        },
        None => Vec::new(),
    };
    let rest = &start[prefix.len() + 1..];
    targets
        .iter()
        .filter(|target| target.starts_with(rest))
        .map(|target| named(format!("{prefix}:{target}")))
        .collect()
}
