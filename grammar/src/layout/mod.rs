//! The formatter. It keeps a file's words and line breaks, and sets the space between them.

mod roles;

use self::roles::Role;
pub(crate) use self::roles::Roles;
use crate::{Span, SyntaxError, Token, TokenKind};

const INDENT: usize = 4;
/// Comments at the ends of neighbouring lines are aligned only within this width.
const WIDTH: usize = 120;

/// The text in the one style, or else its syntax errors.
pub fn format(text: &str) -> Result<String, Vec<SyntaxError>> {
    let mut roles = Roles::default();
    let parsed = crate::parse_with(text, Some(&mut roles));
    if !parsed.errors.is_empty() {
        return Err(parsed.errors);
    }
    let mut layout = Layout { lines: Vec::new(), open: Vec::new(), base: 0, previous: None, line_ends: 0 };
    atoms(text, &parsed.tokens, &roles).for_each(|atom| layout.add(atom));
    let formatted = print(&layout.lines);
    if formatted == text {
        return Ok(formatted);
    }
    // Two tokens that lose the space between them could read as another.
    let again = crate::parse(&formatted);
    if !again.errors.is_empty() || again.file.to_string() != parsed.file.to_string() {
        let message = "formatting would change the meaning of this file";
        return Err(vec![SyntaxError::new(
            Span::default(),
            message,
            "this is a bug in Aeonix; please report it",
        )]);
    }
    Ok(formatted)
}

/// One token, or several that nothing may part.
#[derive(Clone, Copy)]
struct Atom<'a> {
    text: &'a str,
    kind: TokenKind,
    role: Option<Role>,
}

fn atoms<'a>(text: &'a str, tokens: &'a [Token], roles: &'a Roles) -> impl Iterator<Item = Atom<'a>> {
    let mut end = 0;
    tokens.iter().filter_map(move |&Token { kind, span }| {
        if span.start < end {
            return None;
        }
        let (role, length) = roles.at(span.start).unzip();
        end = span.end.max(span.start + length.unwrap_or(0));
        Some(Atom {
            text: text[Span { end, ..span }.range()].trim_end_matches([' ', '\t', '\r']),
            kind,
            role,
        })
    })
}

#[derive(Default)]
struct Line {
    /// With its indent.
    code: String,
    comment: Option<String>,
}

struct Layout<'a> {
    lines: Vec<Line>,
    /// The open brackets, each with the level of the line that its construct starts on.
    open: Vec<(Atom<'a>, usize)>,
    /// That level, for a bracket that opened now.
    base: usize,
    /// The latest atom that is no comment.
    previous: Option<Atom<'a>>,
    /// Since the latest atom.
    line_ends: usize,
}

impl<'a> Layout<'a> {
    fn add(&mut self, atom: Atom<'a>) {
        if atom.kind == TokenKind::Newline {
            self.line_ends += 1;
            return;
        }
        let is_comment = atom.kind == TokenKind::Comment;
        match self.lines.last_mut().filter(|_| self.line_ends == 0) {
            None => self.start_line(atom),
            Some(line) if is_comment && !atom.text.starts_with("/*") => {
                line.comment = Some(atom.text.to_owned())
            }
            Some(line) => {
                let is_apart =
                    is_comment || line.code.ends_with("*/") && !matches!(atom.text, "," | ";" | ")" | "]");
                let has_space =
                    is_apart || self.previous.is_some_and(|previous| has_space_between(previous, atom));
                line.code.extend([if has_space { " " } else { "" }, atom.text]);
            }
        }
        self.line_ends = 0;
        match atom.text {
            _ if is_comment => return,
            "(" | "[" | "{" => self.open.push((atom, self.base)),
            ")" | "]" | "}" => self.base = self.open.pop().map_or(0, |(_, level)| level),
            _ => {}
        }
        self.previous = Some(atom);
    }

    fn start_line(&mut self, first: Atom<'a>) {
        let is_opener = |line: &Line| line.comment.is_none() && line.code.ends_with(['(', '[', '{']);
        let follows_opener =
            self.lines.last().is_none_or(|line| is_opener(line) && !line.code.contains("//"));
        let is_closer = matches!(first.text, ")" | "]" | "}");
        if self.line_ends > 1 && !follows_opener && !is_closer {
            self.lines.push(Line::default());
        }
        let innermost = self.open.last();
        self.base = innermost.map_or(0, |(_, level)| level + usize::from(!is_closer));
        let goes_on = !is_closer
            && self.previous.is_some_and(|previous| match (previous.text, innermost) {
                (",", Some((bracket, _))) => bracket.text == "{" && bracket.role != Some(Role::List),
                (text, _) => previous.role == Some(Role::Infix) || matches!(text, "," | "." | "|"),
            });
        let indent = " ".repeat(INDENT * (self.base + usize::from(goes_on)));
        self.lines.push(Line { code: indent + first.text, comment: None });
    }
}

fn has_space_between(left: Atom, right: Atom) -> bool {
    let is = |atom: Atom, role| atom.role == Some(role);
    let is_word = |atom: Atom| atom.kind == TokenKind::Word;
    match (left.text, right.text) {
        ("#", _) | ("{", "}") | (_, "," | ";" | ")" | "]") | ("(" | "[", _) => false,
        _ if is(left, Role::Selection) || right.text == "}" && is(right, Role::Selection) => false,
        _ if is(left, Role::Prefix) => left.text == "&" && right.text == "&",
        _ if is(left, Role::Infix) || is(right, Role::Infix) => true,
        ("," | ":" | ";" | "{" | "|", _) => true,
        (_, "}" | "|") => true,
        ("..", "{") => true,
        (".." | "..=" | "." | "<", _) | (_, ".." | "..=" | "." | ":" | "?" | "<" | ">") => false,
        ("unit" | "expose", "(") if is_word(left) => false,
        _ => !is(right, Role::Suffix),
    }
}

fn print(lines: &[Line]) -> String {
    let width = |line: &Line| line.code.rsplit('\n').next().unwrap_or("").chars().count();
    let mut out = String::new();
    for run in lines.chunk_by(|one, other| one.comment.is_some() && other.comment.is_some()) {
        let column = run.iter().map(width).max().unwrap_or(0);
        let fits =
            run.iter().flat_map(|line| &line.comment).all(|text| column + 2 + text.chars().count() <= WIDTH);
        for line in run {
            out += &line.code;
            if let Some(comment) = &line.comment {
                out += &" ".repeat(2 + if fits { column - width(line) } else { 0 });
                out += comment;
            }
            out.push('\n');
        }
    }
    out
}
