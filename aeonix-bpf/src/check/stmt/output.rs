//! `emitln`, its kin, and `spawn`.

use aeonix_format::{Channel, Format};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, ExpressionKind as Syntax};

use crate::check::Checker;
use crate::check::expr::collections::Collection;
use crate::check::resolve::names::Meaning;
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind, Part};

impl<'a> Checker<'a> {
    pub fn emit(&mut self, values: &'a [ast::Expression], span: Span) -> Expression {
        // `emitln()` is how a call would print an empty line.
        let values = match values {
            [ast::Expression { kind: Syntax::Group(items), .. }] if items.is_empty() => &[],
            _ => values,
        };
        if let [only] = values
            && !matches!(only.kind, Syntax::Text { .. } | Syntax::Interpolated(_))
        {
            return self.emit_alone(only, span);
        }
        let parts = self.spaced_parts(values.iter());
        self.output(parts, ExpressionKind::Emit, span)
    }

    /// `emit(...)` and the other builtins that take what `emitln` does.
    pub fn emit_text(&mut self, channel: Channel, call: &'a ast::Call, span: Span) -> Expression {
        let (channel, values) = match (channel, &call.arguments[..]) {
            (Channel::File(_), [_, limit]) => {
                let limit = self.constant_within(&limit.value, "a limit", 0..=u32::MAX.into());
                (Channel::File(limit.map(|limit| limit as u32)), &call.arguments[..1])
            }
            (Channel::File(_) | Channel::Shell, [] | [_, _, ..]) => {
                return self.error(span, "this takes one text", "join the parts in an f-string");
            }
            (_, values) => (channel, values),
        };
        if let Some(label) = call.arguments.iter().find_map(|argument| argument.label.as_ref()) {
            return self.error(label.span, "these values take no names", "`emitln (a: 1)` prints a row");
        }
        let parts = self.spaced_parts(values.iter().map(|argument| &argument.value));
        self.output(parts, |parts| ExpressionKind::EmitText(parts, channel), span)
    }

    fn spaced_parts(&mut self, values: impl Iterator<Item = &'a ast::Expression>) -> Vec<Part> {
        let mut parts = Vec::new();
        for (position, value) in values.enumerate() {
            if position > 0 {
                append(&mut parts, Part::Literal(b" ".to_vec()));
            }
            match &value.kind {
                // The loader formats these, so they cost the kernel nothing and are never cut.
                Syntax::Interpolated(segments) => {
                    self.segments(segments).into_iter().for_each(|(part, _)| append(&mut parts, part))
                }
                _ => append(&mut parts, self.part(value)),
            }
        }
        parts
    }

    /// A lone value may be a state to print as a table, or a record to print as a row.
    fn emit_alone(&mut self, syntax: &'a ast::Expression, span: Span) -> Expression {
        let kind = match self.meaning(syntax) {
            Meaning::Collection(Collection { entry, top, drain }) => {
                ExpressionKind::Show { entry, top, drain }
            }
            Meaning::Value(Expression { kind: ExpressionKind::State(entry), ty, .. }, _)
                if ty.has_summary() =>
            {
                ExpressionKind::Show { entry, top: None, drain: false }
            }
            meaning => match self.printed_value(meaning, syntax) {
                row @ Expression { ty: Type::Record(_), .. } => ExpressionKind::EmitRow(Box::new(row)),
                value => return self.output(vec![self.plain_part(value)], ExpressionKind::Emit, span),
            },
        };
        self.node(kind, Type::Nothing, span)
    }

    fn part(&mut self, syntax: &'a ast::Expression) -> Part {
        if let Syntax::Text { bytes, binary: false } = &syntax.kind {
            return Part::Literal(bytes.clone());
        }
        let meaning = self.meaning(syntax);
        let value = self.printed_value(meaning, syntax);
        self.plain_part(value)
    }

    pub fn printed_value(&mut self, meaning: Meaning, syntax: &ast::Expression) -> Expression {
        // Nobody prints a name that they have just written.
        if matches!(meaning, Meaning::Unit(_)) {
            return self.not_called(syntax.span);
        }
        let value = match meaning {
            Meaning::Value(value, _) => value,
            other => self.meaning_as_value(other, syntax),
        }
        .innermost();
        self.printable(value, syntax.span)
    }

    /// A string that the compiler knows stays in the manifest, and costs nothing at run time.
    fn plain_part(&self, value: Expression) -> Part {
        match (value.ty == Type::STRING).then(|| self.constant(&value)).flatten() {
            Some(Expression { kind: ExpressionKind::Text(text), .. }) => Part::Literal(text.to_vec()),
            _ => Part::Value(value, Format::default()),
        }
    }

    pub fn output(
        &self,
        parts: Vec<Part>,
        kind: impl FnOnce(Vec<Part>) -> ExpressionKind,
        span: Span,
    ) -> Expression {
        if parts.iter().any(|part| matches!(part, Part::Value(value, _) if value.diverges())) {
            let values = parts.into_iter().filter_map(|part| match part {
                Part::Value(value, _) => Some(value),
                Part::Literal(_) => None,
            });
            return self.diverging(values.collect(), span);
        }
        self.node(kind(parts), Type::Nothing, span)
    }

    pub fn spawn(&mut self, syntax: &'a [ast::Expression], span: Span) -> Expression {
        let mut words: Vec<Part> = syntax.iter().map(|word| self.part(word)).collect();
        for (word, syntax) in words.iter().zip(syntax) {
            if matches!(word, Part::Literal(text) if text.contains(&0)) {
                return self.error(syntax.span, "a command cannot hold a zero byte", "remove the `\\0`");
            }
        }
        if let [ast::Expression { kind: Syntax::Text { bytes, binary: false }, span }] = syntax {
            let Some(split) = split_command(bytes) else {
                let help = "close it, or give each word as a value: `spawn \"/bin/echo\", \"it's\"`";
                return self.error(*span, "a quote in this command is never closed", help);
            };
            words = split.into_iter().map(Part::Literal).collect();
        }
        let computed = match words.first() {
            Some(Part::Literal(program)) if !program.is_empty() => false,
            Some(Part::Value(program, _)) if matches!(program.ty, Type::STRING | Type::Never) => {
                // A config, or a `reg` made of configs, is as much the user's choice as a literal.
                !self.is_constant_at_load(program)
            }
            Some(Part::Value(program, _)) => {
                let message =
                    format!("expected the program's name as a `string`, but this is `{}`", program.ty);
                return self.error(syntax[0].span, message, "write `spawn \"/bin/echo\", argument`");
            }
            _ => {
                return self.error(
                    syntax[0].span,
                    "this command names no program",
                    "write `spawn \"/bin/ls\"`",
                );
            }
        };
        self.output(words, |words| ExpressionKind::Spawn { words, computed }, span)
    }
}

fn append(parts: &mut Vec<Part>, part: Part) {
    match (parts.last_mut(), part) {
        (Some(Part::Literal(last)), Part::Literal(more)) => last.extend(more),
        (_, part) => parts.push(part),
    }
}

/// Splits by a shell's rules for quotes. The command holds no zero byte.
fn split_command(command: &[u8]) -> Option<Vec<Vec<u8>>> {
    // Each byte passes as one character, and `#` as a zero so that it starts no comment.
    let text: String =
        command.iter().map(|byte| if *byte == b'#' { '\0' } else { char::from(*byte) }).collect();
    let restore = |character| if character == '\0' { b'#' } else { character as u8 };
    Some(shell_words::split(&text).ok()?.iter().map(|word| word.chars().map(restore).collect()).collect())
}
