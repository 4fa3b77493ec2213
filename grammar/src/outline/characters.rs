//! Names the characters that have no place in code, most of which come from word processors and web pages.

use super::{POISON, Scanner};

const CURLY_DOUBLE_QUOTES: [char; 5] = ['“', '”', '„', '«', '»'];
const CURLY_SINGLE_QUOTES: [char; 3] = ['‘', '’', '‚'];

impl Scanner<'_> {
    /// Reports and passes what only looks like spaces, if that is next.
    pub(super) fn odd_spaces(&mut self) -> bool {
        let rest = self.rest();
        let Some(first) = rest.chars().next().filter(|first| is_odd_space(*first)) else { return false };
        let what = match first {
            '\u{a0}' | '\u{202f}' | '\u{2007}' => "a non-breaking space",
            '\u{feff}' => "a byte-order mark",
            _ if first.is_whitespace() => "an unusual space",
            _ => "an invisible character",
        };
        let (start, message) = (self.position, format!("{what} ({}) stands in the code", code_point(first)));
        let after = rest.trim_start_matches(|character| is_odd_space(character) || character == ' ');
        self.error(start, start + first.len_utf8(), message, "replace it with an ordinary space");
        self.replace_until(self.text.len() - after.len(), b' ');
        self.end_token(crate::TokenKind::Invalid, start);
        true
    }

    pub(super) fn stray_character(&mut self) {
        let (start, rest) = (self.position, self.rest());
        let Some(character) = rest.chars().next() else { return };
        let end = start + character.len_utf8();
        let quotes = [(&CURLY_DOUBLE_QUOTES[..], '"'), (&CURLY_SINGLE_QUOTES[..], '\'')];
        if let Some((curly, straight)) = quotes.into_iter().find(|(curly, _)| curly.contains(&character)) {
            let help = format!("write a straight quote, `{straight}`, at both ends of the string");
            self.error(start, end, format!("a curly quote (`{character}`) does not start a string"), help);
            let line = &self.text[end..self.line_end()];
            let close = line.char_indices().find(|(_, other)| curly.contains(other) || *other == straight);
            return self.replace_until(close.map_or(end, |(at, close)| end + at + close.len_utf8()), POISON);
        }
        let help = match character {
            '$' if rest[1..].starts_with(|next: char| next.is_ascii_digit() || next == '#') => {
                "a program's parameters have names: declare `config port = 80`, and run it with `port=443`"
            }
            '$' | '@' => "a variable has no sigil: declare it with `reg` or `state`, and use its bare name",
            '`' => "a string is written in `\"` or `'`",
            '\\' => "remove it; a line continues after an operator or a comma, and inside `( )` and `[ ]`",
            '‐'..='―' | '−' => "this is a typographic dash; write `-`",
            '…' => "write `..` for a range",
            _ => "remove it, or put it in a string",
        };
        let message = match character {
            _ if character.is_control() => {
                format!("a control character ({}) stands in the code", code_point(character))
            }
            '`' => "a backquote has no meaning in Aeonix".to_owned(),
            _ if character.is_ascii() => format!("`{character}` has no meaning in Aeonix"),
            _ => format!("`{character}` ({}) has no meaning in Aeonix", code_point(character)),
        };
        self.error(start, end, message, help);
        self.replace_until(self.text.len() - rest.trim_start_matches(character).len(), POISON);
    }

    /// `word`, which starts at `start`, has letters past ASCII.
    pub(super) fn foreign_letters(&mut self, start: usize, word: &str) {
        let letter = word.chars().find(|letter| !letter.is_ascii()).unwrap_or_default();
        let message = format!("`{word}` holds `{letter}` ({}), which is not ASCII", code_point(letter));
        let help = match letter {
            'µ' | 'μ' => "microseconds are written `us`",
            _ => "a name is made of ASCII letters, digits and `_`",
        };
        self.error(start, start + word.len(), message, help);
        self.outline[start..start + word.len()].fill(POISON);
    }
}

fn is_odd_space(character: char) -> bool {
    !character.is_ascii()
        && (character.is_whitespace()
            || matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}'))
}

fn code_point(character: char) -> String {
    format!("U+{:04X}", u32::from(character))
}
