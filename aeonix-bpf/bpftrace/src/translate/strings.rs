//! The functions on strings and buffers.

use aeonix_format::btf::CType;

use super::context::TEXT;
use super::operators::negation;
use super::value::{Constant, Value, infix, quoted};
use super::{Translator, mismatch};
use crate::settings::DEFAULT_STRING_LENGTH;
use crate::syntax::ast::{Expression, ExpressionKind, Operator};
use crate::types::{Int, Type};
use crate::{MODULE, Result, Span};

impl<'a> Translator<'a> {
    /// Gives nothing for any other function.
    pub(super) fn on_strings(
        &mut self,
        name: &str,
        arguments: &'a [Expression],
        span: Span,
    ) -> Result<Option<Value>> {
        let longest = self.settings.max_strlen;
        Ok(Some(match (name, arguments) {
            ("str", [source, size @ ..]) if size.len() <= 1 => {
                let value = self.parameter_text(source)?.map_or_else(|| self.raw(source), Ok)?;
                let size = size.first().map(|size| self.integer(size)).transpose()?;
                self.string_at(value, size, source.span)?
            }
            ("buf", [source, size @ ..]) if size.len() <= 1 => self.buffer(source, size.first())?,
            ("path", [file, size @ ..]) if size.len() <= 1 => {
                let file = self.raw(file)?.stable();
                let whole = format!("path({})", file.code);
                let Some(size) = size.first() else { return Ok(Some(Value::string(whole, longest))) };
                // It is built from its end.
                let (size, mut statements) = (self.number(size)?.clamp(1, u32::MAX.into()), Vec::new());
                let text = self.keep(Value::string(whole, longest), &mut statements).code;
                Value::string(format!("{text}[max({text}.len() - {}, 0)..]", size - 1), size as u32)
                    .after(&statements)
            }
            ("strlen", [text]) => {
                let text = self.string(text)?;
                let known =
                    text.as_text().map(|known| Value::number(known.len() as i128, Int::new(64, false)));
                known.unwrap_or_else(|| Value::int(text.then("len()"), Int::below(16)))
            }
            ("strcontains", [text, part]) => {
                Value::bool(self.string(text)?.then(&format!("contains({})", self.string(part)?.code)))
            }
            ("strstr", [text, part]) => Value::int(
                self.string(text)?.then(&format!("find({}).or(-1)", self.string(part)?.code)),
                Int::new(32, true),
            ),
            ("str_concat", [first, second]) => infix(
                &self.string(first)?,
                Operator::Add,
                &self.string(second)?,
                Type::String(longest),
                "string",
            ),
            ("strncmp", [one, other, count]) => {
                let (one, other, count) = (self.string(one)?, self.string(other)?, self.number(count)?);
                let [one, other] = if one.constant.is_some() { [other, one] } else { [one, other] };
                let differs = match other.as_text().and_then(|text| text.get(..usize::try_from(count).ok()?))
                {
                    Some(start) if one.constant.is_none() => {
                        negation(Value::bool(one.then(&format!("starts_with({})", quoted(start)))))
                    }
                    _ => {
                        let count = Value::literal(count);
                        self.binary(Operator::NotEqual, prefix(one, &count), prefix(other, &count), span)?
                    }
                };
                self.cast(differs, &Type::U64, span)?
            }
            _ => return Ok(None),
        }))
    }

    /// The text of a positional parameter, even if it looks like a number.
    fn parameter_text(&mut self, source: &'a Expression) -> Result<Option<Value>> {
        self.unaliased(source, |this, written| match &written.kind {
            &ExpressionKind::Parameter(position @ 1..) => {
                Ok(Some(Value::text(this.invocation.positional.get(position - 1).map_or(&[], Vec::as_slice))))
            }
            ExpressionKind::Binary(Operator::Add, start, skipped)
                if let Some(text) = this.parameter_text(start)? =>
            {
                let skipped = Value::literal(this.number(skipped)?);
                this.binary(Operator::Add, text, skipped, source.span).map(Some)
            }
            _ => Ok(None),
        })
    }

    /// A string, or what a pointer leads to.
    fn string(&mut self, source: &'a Expression) -> Result<Value> {
        match self.value(source)? {
            value @ Value { ty: Type::Int(_), .. } => Err(mismatch(source.span, "a string", &value.ty)),
            value => self.string_at(value, None, source.span),
        }
    }

    /// `size` counts the zero at the end.
    pub(super) fn string_at(&mut self, value: Value, size: Option<Value>, span: Span) -> Result<Value> {
        let (longest, mut value) = (self.settings.max_strlen, self.text_of_array(value));
        let known = size.as_ref().and_then(Value::as_number).map(|size| size.clamp(1, longest.into()) as u32);
        let mut limit = match (size, known) {
            (_, Some(size)) => Some(Value::literal((size - 1).into())),
            (Some(size), _) => Some(Value::int(
                format!("min({} - 1, {longest})", size.cast("int").within(8)),
                Int::below(32),
            )),
            _ => None,
        };
        // Aeonix reads a system call's path whole, even from a page that is not there yet.
        let is_whole =
            matches!(value.ty, Type::String(_)) || value.held == TEXT && longest == DEFAULT_STRING_LENGTH;
        if !is_whole {
            limit = limit.or(self.settings.string_limit().map(|limit| Value::literal(limit.into())));
        }
        if value.held == TEXT {
            value = Value::string(value.code, longest);
        }
        let size = known.unwrap_or(longest);
        match (&value.ty, limit) {
            (Type::String(_), None) => Ok(value),
            (Type::String(_), Some(limit)) => Ok(prefix(value, &limit).typed(Type::String(size))),
            (Type::Int(_) | Type::Pointer(_) | Type::Memory(CType::Array(..)), limit) => {
                let limit = limit.map(|limit| format!(", {}", limit.code)).unwrap_or_default();
                Ok(Value::string(format!("read_string({}{limit})", address(value).code), size))
            }
            (other, _) => Err(mismatch(span, "a pointer", other)),
        }
    }

    fn buffer(&mut self, source: &'a Expression, size: Option<&'a Expression>) -> Result<Value> {
        let (value, span) = (self.raw(source)?, source.span);
        let longest = self.settings.max_strlen.min(aeonix_format::TEXT_LIMIT);
        let size = match (size, &value.ty) {
            (Some(size), _) => self.integer(size)?,
            (None, Type::Memory(_) | Type::Array(..) | Type::String(_)) => {
                Value::literal(self.size(&value.ty, span)?.into())
            }
            (None, other) => return Err(mismatch(span, "an array, or come with a length", other)),
        };
        let known = size.as_number().map(|size| size.clamp(0, longest.into()) as u32);
        let count = known
            .map_or_else(|| format!("min({}, {longest})", size.cast("u64").code), |count| count.to_string());
        let code = match (&value.ty, &value.constant, known) {
            (_, Some(Constant::Text(text)), Some(count)) => {
                let bytes = text.iter().chain(std::iter::repeat(&0)).take(count as usize);
                format!("b\"{}\"", bytes.map(|byte| format!("\\x{byte:02x}")).collect::<String>())
            }
            (Type::String(_), _, Some(count)) => {
                format!(
                    "({} as bytes + b\"{}\")[..{count}]",
                    prefix(value, &Value::literal(count.into())).code,
                    "\\0".repeat(count as usize)
                )
            }
            (Type::Int(_) | Type::Pointer(_) | Type::Memory(_), ..) => {
                format!("read_bytes({}, {count})", address(value).code)
            }
            (other, ..) => {
                return Err(mismatch(
                    span,
                    "a pointer, an array in memory, or a string with a constant length",
                    other,
                ));
            }
        };
        Ok(Value::new(code, Type::Buffer(known.unwrap_or(longest)), "bytes"))
    }
}

/// As the builtins that read memory take it.
fn address(value: Value) -> Value {
    match value.held.as_str() {
        "int" | "u64" | super::value::MEMORY => value,
        _ if matches!(value.ty, Type::Int(_)) => value.cast("u64"),
        _ => value.stable(),
    }
}

fn prefix(text: Value, length: &Value) -> Value {
    match (text.as_text(), length.as_number()) {
        (Some(known), Some(length)) => Value::text(&known[..known.len().min(length.max(0) as usize)]),
        _ => Value::new(format!("{MODULE}.prefix({}, {})", text.code, length.code), text.ty, "string"),
    }
}
