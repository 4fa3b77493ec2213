//! Semantic tokens. They come from the scanner alone, so a broken file keeps its colours.

use aeonix_grammar::{Token, TokenKind, words};

use super::places::Lines;

pub const KINDS: [&str; 10] = [
    "comment",
    "string",
    "number",
    "operator",
    "decorator",
    "keyword",
    "function",
    "property",
    "type",
    "variable",
];

const TYPES: &str = "int float bool string bytes i8 i16 i32 i64 u8 u16 u32 u64 list kstack ustack ksymbol usymbol dynamic map hist stats";

/// Five numbers for each token: its distance in lines and columns from the one before, its length, its kind and no
/// modifiers. A token of several lines is one for each.
pub fn encode(lines: &Lines) -> Vec<u32> {
    let (tokens, mut data, mut latest) = (aeonix_grammar::parse(lines.text).tokens, Vec::new(), (0, 0));
    for (position, token) in tokens.iter().enumerate() {
        let neighbour =
            |position: usize| tokens.get(position).map_or("", |token| &lines.text[token.span.range()]);
        let around = [neighbour(position.wrapping_sub(1)), neighbour(position), neighbour(position + 1)];
        let Some(kind) = kind(token, around).and_then(|kind| KINDS.iter().position(|known| *known == kind))
        else {
            continue;
        };
        let mut offset = token.span.range().start;
        for piece in around[1].split_inclusive('\n') {
            let (line, column) = lines.line_and_column(offset);
            let length = piece.trim_end_matches(['\r', '\n']).encode_utf16().count() as u32;
            data.extend([
                line - latest.0,
                column - if line == latest.0 { latest.1 } else { 0 },
                length,
                kind as u32,
                0,
            ]);
            (latest, offset) = ((line, column), offset + piece.len());
        }
    }
    data
}

fn kind(token: &Token, [before, text, after]: [&str; 3]) -> Option<&'static str> {
    let starts_word =
        |text: &str| text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_');
    Some(match token.kind {
        TokenKind::Comment => "comment",
        TokenKind::String | TokenKind::Hook => "string",
        TokenKind::Number => "number",
        TokenKind::Attribute => "decorator",
        TokenKind::Symbol if "+-*/%&|^<>=!~?".contains(text) => "operator",
        TokenKind::Symbol | TokenKind::Newline | TokenKind::Invalid => return None,
        TokenKind::Word => match (before, text, after) {
            ("#", ..) => "decorator",
            (_, "b", _) if after.starts_with(['"', '\'']) => "string",
            (".", _, "(") => "function",
            (".", ..) => "property",
            (_, "as" | "in", _) => "keyword",
            (_, "config" | "struct" | "type" | "extern", _)
                if starts_word(after) && !["as", "in"].contains(&after) =>
            {
                "keyword"
            }
            _ if words::RESERVED.contains(&text) => "keyword",
            _ if text.starts_with(char::is_uppercase) && text.contains(char::is_lowercase) => "type",
            (.., "(") => "function",
            _ if TYPES.split(' ').any(|name| name == text) => "type",
            _ => "variable",
        },
    })
}
