//! The first pass over a file, which splits it into tokens and makes the outline that the grammar reads.
//!
//! The outline is ASCII and has the text's offsets. It guarantees that brackets are paired and nest within the
//! limit. Whatever this pass has reported is mended or replaced by [`POISON`], which no rule accepts.

mod brackets;
mod characters;
mod strings;

use self::brackets::Bracket;
pub use self::brackets::closer;
use crate::limits::{ITEMS, NAME_LENGTH, OPERATORS, TOKENS};
use crate::words::is_letter;
use crate::{Span, SyntaxError, Token, TokenKind, too_many_operators};

pub const POISON: u8 = b'`';

/// Past this many errors, the text is taken to be no program at all.
const HOPELESS: usize = 200;

pub struct Outline {
    /// Missing `}`s are added past the text's end.
    /// There is none if the text is past a limit.
    pub text: Option<String>,
    pub tokens: Vec<Token>,
    /// Whether braces were missing or spare, which leaves every scope in doubt.
    pub unbalanced: bool,
}

pub fn outline(text: &str, errors: &mut Vec<SyntaxError>) -> Outline {
    let mut scanner = Scanner {
        text,
        outline: text.as_bytes().to_vec(),
        position: 0,
        tokens: Vec::new(),
        errors,
        open: Vec::new(),
        line_ends: Vec::new(),
        operators: 0,
        commas: 0,
        indent: 0,
        previous: b'\n',
        suspect: None,
        unbalanced: false,
    };
    let is_whole = scanner.scan().is_ok();
    let scanned = scanner.tokens.last().map_or(0, |token| token.span.range().end);
    if !is_whole {
        scanner.position = text.len();
        scanner.end_token(TokenKind::Invalid, scanned);
    }
    let Scanner { outline, tokens, unbalanced, .. } = scanner;
    let text = is_whole.then(|| String::from_utf8(outline).expect("every byte past ASCII has been replaced"));
    Outline { text, tokens, unbalanced }
}

/// The scan cannot go on. The reason has been reported.
struct Abandoned;

struct Scanner<'a> {
    text: &'a str,
    outline: Vec<u8>,
    position: usize,
    tokens: Vec<Token>,
    errors: &'a mut Vec<SyntaxError>,
    open: Vec<Bracket>,
    /// The line ends directly inside the open `(` and `[`. They become spaces only once those close, so that
    /// a missing `)` spoils one statement and not the rest of the file.
    line_ends: Vec<usize>,
    /// The operator characters so far in the current expression, outside its brackets.
    operators: usize,
    /// So far in the current statement.
    commas: usize,
    /// Of the current line.
    indent: usize,
    /// The first byte of the latest token.
    previous: u8,
    /// The first `{` whose `}` is indented less than it, and so is probably another's.
    suspect: Option<usize>,
    unbalanced: bool,
}

impl<'a> Scanner<'a> {
    fn scan(&mut self) -> Result<(), Abandoned> {
        if self.text.starts_with("#!") {
            self.line_comment();
        }
        let mut tokens = 0;
        while let Some(&byte) = self.rest().as_bytes().first() {
            if self.errors.len() > HOPELESS {
                return Err(Abandoned);
            }
            if self.skip_blank() {
                continue;
            }
            tokens += usize::from(byte != b'\n');
            if tokens > TOKENS {
                let message =
                    format!("this file has too many words and symbols by here: the limit is {TOKENS}");
                let end = self.text.ceil_char_boundary(self.position + 1);
                self.error(self.position, end, message, "replace repeated code with a loop or a unit");
                return Err(Abandoned);
            }
            self.token(byte)?;
            self.previous = byte;
        }
        self.leave_unclosed_hole();
        self.close_all();
        Ok(())
    }

    /// Passes the token that starts with `byte`.
    fn token(&mut self, byte: u8) -> Result<(), Abandoned> {
        use TokenKind::*;
        let start = self.position;
        let kind = match byte {
            b'\n' => {
                self.end_line();
                Newline
            }
            b'"' | b'\'' => self.string(false).map(|()| String)?,
            b'(' | b'[' | b'{' => self.open_bracket(None).map(|()| Symbol)?,
            b'}' | b':' if self.in_hole() => self.end_hole().map(|()| String)?,
            b')' | b']' | b'}' => {
                self.close_bracket();
                Symbol
            }
            b'#' => {
                self.attribute();
                return Ok(());
            }
            b',' | b';' => self.separator(byte).map(|()| Symbol)?,
            _ if is_operator(byte) => self.operator(1).map(|()| Symbol)?,
            _ if self.rest().starts_with(is_word_character) => {
                self.word()?;
                match self.text.as_bytes()[start..self.position] {
                    [b'f', b'"' | b'\'', ..] => String,
                    [b'0'..=b'9', ..] => Number,
                    _ => Word,
                }
            }
            _ => {
                self.stray_character();
                Invalid
            }
        };
        self.end_token(kind, start);
        Ok(())
    }

    fn end_token(&mut self, kind: TokenKind, start: usize) {
        if start < self.position {
            self.tokens.push(Token { kind, span: Span::new(start, self.position) });
        }
    }

    fn line_comment(&mut self) {
        let start = self.position;
        self.replace_until(self.line_end(), b' ');
        self.end_token(TokenKind::Comment, start);
    }

    /// Passes one space or comment, if that is next.
    fn skip_blank(&mut self) -> bool {
        match self.rest().as_bytes() {
            [b' ' | b'\t' | 0x0c, ..] => self.replace_until(self.position + 1, b' '),
            [b'/', b'/', ..] => self.line_comment(),
            [b'/', b'*', ..] => self.block_comment(),
            _ => return self.odd_spaces(),
        }
        true
    }

    /// A comment over several lines counts as a line end.
    fn block_comment(&mut self) {
        let start = self.position;
        let end = self.rest()[2..].find("*/").map(|length| start + length + 4).unwrap_or_else(|| {
            self.error(start, start + 2, "this comment is never closed", "end it with `*/`");
            self.unbalanced = true;
            self.text.len()
        });
        if let Some(length) = self.text[start..end].find('\n') {
            self.replace_until(start + length, b' ');
            self.end_line();
        }
        self.replace_until(end, b' ');
        self.end_token(TokenKind::Comment, start);
    }

    fn end_line(&mut self) {
        self.leave_unclosed_hole();
        if self.open.last().is_some_and(|bracket| bracket.symbol != b'{') {
            self.line_ends.push(self.position);
        } else if !b"\n,".contains(&self.previous)
            && (!is_operator(self.previous) || b">?".contains(&self.previous))
        {
            (self.operators, self.commas) = (0, 0);
        }
        self.position += 1;
        self.indent = self.rest().bytes().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
    }

    fn separator(&mut self, symbol: u8) -> Result<(), Abandoned> {
        self.position += 1;
        self.operators = 0;
        let ends_statement = symbol == b';' && self.open.last().is_none_or(|bracket| bracket.symbol == b'{');
        self.commas = if ends_statement { 0 } else { self.commas + 1 };
        if self.commas > ITEMS {
            let message = format!("this statement has too many values: the limit is {ITEMS}");
            self.error(self.position - 1, self.position, message, "keep large data in a map");
            return Err(Abandoned);
        }
        Ok(())
    }

    /// Building the tree counts operators exactly. This rough count refuses a huge expression before the
    /// parser spends memory on it.
    fn operator(&mut self, length: usize) -> Result<(), Abandoned> {
        self.position += length;
        self.operators += 1;
        if self.operators > 4 * OPERATORS {
            self.errors.push(too_many_operators(Span::new(self.position - length, self.position)));
            return Err(Abandoned);
        }
        Ok(())
    }

    /// A name, a keyword or a number.
    fn word(&mut self) -> Result<(), Abandoned> {
        let start = self.position;
        let word = self.rest().split(|character| !is_word_character(character)).next().unwrap_or("");
        if matches!(word, "exit" | "guard" | "dispatch") {
            return self.operator(word.len());
        }
        self.position += word.len();
        if word.len() > NAME_LENGTH {
            let message = format!("this word is too long: the limit is {NAME_LENGTH} characters");
            self.error(start, self.position, message, "shorten it");
            self.outline[start..self.position].fill(POISON);
        } else if !word.is_ascii() {
            self.foreign_letters(start, word);
        } else if word == "f" && self.rest().starts_with(['"', '\'']) {
            self.string(true)?;
        }
        Ok(())
    }

    fn attribute(&mut self) {
        let start = self.position;
        let name = self.rest()[1..].bytes().take_while(|byte| is_letter(*byte)).count();
        if name == 0 {
            let help = "a comment starts with `//`; an attribute is written like `#init`";
            self.error(start, start + 1, "`#` does not start a comment", help);
            return self.line_comment();
        }
        let has_hooks = &self.rest()[1..=name] == "attach";
        self.position += 1 + if has_hooks { name } else { 0 };
        self.end_token(TokenKind::Attribute, start);
        if has_hooks {
            self.hooks();
        }
    }

    /// Hooks hold paths and wildcards, so `/*` in one starts no comment.
    fn hooks(&mut self) {
        loop {
            while self.skip_blank() {}
            let start = self.position;
            let ends = |character: char| character.is_whitespace() || ",;\"'`#()[]{}".contains(character);
            let hook = self.rest().split(ends).next().unwrap_or("");
            let hook = hook.split("//").next().unwrap_or("");
            if hook.is_empty() && self.rest().starts_with(['"', '\'']) {
                self.plain_string();
            }
            for byte in &mut self.outline[self.position..][..hook.len()] {
                *byte = if byte.is_ascii_graphic() { *byte } else { b'_' };
            }
            self.position += hook.len();
            self.end_token(TokenKind::Hook, start);
            while self.skip_blank() {}
            if !self.rest().starts_with(',') {
                return;
            }
            self.position += 1;
            self.end_token(TokenKind::Symbol, self.position - 1);
            while self.skip_blank() || self.rest().starts_with('\n') {
                if self.rest().starts_with('\n') {
                    self.end_line();
                    self.end_token(TokenKind::Newline, self.position - 1);
                }
            }
        }
    }

    fn rest(&self) -> &'a str {
        &self.text[self.position..]
    }

    fn line_end(&self) -> usize {
        self.rest().find('\n').map_or(self.text.len(), |length| self.position + length)
    }

    fn replace_until(&mut self, end: usize, byte: u8) {
        self.outline[self.position..end].fill(byte);
        self.position = end;
    }

    fn error(&mut self, start: usize, end: usize, message: impl Into<String>, help: impl Into<String>) {
        self.errors.push(SyntaxError::new(Span::new(start, end), message, help));
    }
}

pub fn is_operator(byte: u8) -> bool {
    b"+-*/%&|^<>=!~.?:".contains(&byte)
}

fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}
