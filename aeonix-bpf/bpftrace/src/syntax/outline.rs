//! One pass over a file before it is parsed. It blanks comments and the preprocessor's lines, keeping every offset, and
//! enforces the limits that bound the parser's recursion.

use std::ops::Range;

use aeonix_grammar::limits::{NAME_LENGTH, NESTING, OPERATORS, TOKENS};

use super::Span;
use crate::{Problem, Result};

pub struct Outline {
    pub file: u32,
    pub text: String,
    pub comments: Vec<Range<usize>>,
    /// Each line that starts with `#`, as its offset and its text without comments.
    pub directives: Vec<(usize, String)>,
}

impl Outline {
    pub fn blank(&mut self, range: Range<usize>) {
        self.text.replace_range(range.clone(), &" ".repeat(range.len()));
    }
}

pub fn outline(text: &str, file: u32) -> Result<Outline> {
    let mut outline = Outline { file, text: text.to_owned(), comments: Vec::new(), directives: Vec::new() };
    let fail = |at: usize, message: String| {
        Err(Problem::new(Span { file, start: at as u32, end: at as u32 + 1 }, message))
    };
    let line_end = |at: usize| text[at..].find('\n').map_or(text.len(), |length| at + length);
    let bytes = text.as_bytes();
    // For each open bracket, the operators of the statements around it.
    let mut open: Vec<usize> = Vec::new();
    let (mut at, mut tokens, mut operators) = (0, 0, 0);
    let (mut directive, mut is_line_start, mut is_in_probe_name) = (None, true, false);
    while at <= bytes.len() {
        let byte = bytes.get(at).copied().unwrap_or(b'\n');
        let mut end = at + 1;
        match (byte, bytes.get(end)) {
            (b'#', Some(b'!')) if at == 0 => {
                end = line_end(at);
                outline.blank(at..end);
            }
            // A probe's path may hold `/*`.
            (b'/', Some(&second @ (b'/' | b'*'))) if !is_in_probe_name => {
                let closed = || text[at + 2..].find("*/").map(|length| at + length + 4);
                let Some(last) = (if second == b'/' { Some(line_end(at)) } else { closed() }) else {
                    return fail(at, "this comment has no end".into());
                };
                outline.blank(at..last);
                outline.comments.extend(directive.is_none().then_some(at..last));
                at = last;
                continue;
            }
            (b'\\', Some(b'\n' | b'\r')) if directive.is_some() => {
                end = (line_end(at) + 1).min(text.len());
                outline.blank(at..end);
            }
            (b'\n', _) if let Some((start, depth)) = directive.take() => {
                outline.directives.push((start, outline.text[start..at].to_owned()));
                outline.blank(start..at);
                open.truncate(depth);
                operators = 0;
            }
            (b'#', _) if is_line_start => directive = Some((at, open.len())),
            (b'"', _) => {
                while bytes.get(end).is_some_and(|byte| !b"\"\n".contains(byte)) {
                    end += if bytes[end] == b'\\' { 2 } else { 1 };
                }
                match bytes.get(end) {
                    Some(b'"') => end += 1,
                    _ if directive.is_some() => end = end.min(text.len()),
                    _ => return fail(at, "this string has no end".into()),
                }
            }
            (b'(' | b'[' | b'{', _) if open.len() == NESTING => {
                return fail(at, format!("this is nested too deeply: the limit is {NESTING} levels"));
            }
            (b'{', _) => open.push(operators),
            (b'(' | b'[', _) => {
                operators += 1;
                open.push(operators);
            }
            (b'}', _) => operators = open.pop().unwrap_or(0),
            (b')' | b']', _) => drop(open.pop()),
            (b';' | b',', _) => operators = open.last().copied().unwrap_or(0),
            (b':', _) => is_in_probe_name |= open.is_empty() && directive.is_none(),
            _ if byte.is_ascii_control() && !byte.is_ascii_whitespace() => {
                return fail(at, format!("a control character (U+{byte:04X}) stands in the code"));
            }
            _ if byte.is_ascii_alphanumeric() || byte == b'_' => {
                let is_letter = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
                end = at + bytes[at..].iter().take_while(is_letter).count();
                operators += usize::from(&text[at..end] == "comptime");
                if end - at > NAME_LENGTH && !is_in_probe_name {
                    return fail(at, format!("this name is too long: the limit is {NAME_LENGTH} characters"));
                }
            }
            _ => operators += usize::from(b"+-*/%&|^<>=!~?.".contains(&byte) && !is_in_probe_name),
        }
        is_in_probe_name &= !byte.is_ascii_whitespace() && !b"{,".contains(&byte);
        is_line_start = byte == b'\n' || is_line_start && byte.is_ascii_whitespace();
        tokens += usize::from(!byte.is_ascii_whitespace());
        if tokens > TOKENS {
            return fail(
                at,
                format!("the script is too long: the limit is {TOKENS} words, strings and symbols"),
            );
        }
        if operators > OPERATORS {
            return fail(
                at,
                format!("this is too long or nested too deeply: the limit is {OPERATORS} operators"),
            );
        }
        if byte == b'}' && is_last(&text[end..]) {
            operators = open.last().copied().unwrap_or(0);
        }
        at = end;
    }
    Ok(outline)
}

/// Whether a `}` before this text ends its statement, or its branch of an `if`.
fn is_last(rest: &str) -> bool {
    !rest.trim_start().starts_with(|next| "+-*/%&|^<>=!?:.[".contains(next))
}
