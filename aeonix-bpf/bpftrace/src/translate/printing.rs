//! `printf` and the other functions that print.

use super::casts::printable;
use super::context::LIST;
use super::operators::{int_of, natural};
use super::value::{Value, escaped};
use super::{Translator, mismatch};
use crate::syntax::ast::Expression;
use crate::types::{Int, Type};
use crate::{MODULE, Problem, Result, Span};

/// One `%` of a format, with what follows it.
#[derive(Default)]
struct Conversion<'f> {
    flags: &'f [u8],
    width: &'f [u8],
    length: &'f [u8],
    letters: &'f [u8],
}

impl<'f> Conversion<'f> {
    /// `rest` starts after the `%`, and is left after the conversion.
    fn take(rest: &mut &'f [u8]) -> Option<Conversion<'f>> {
        let mut text = *rest;
        let mut run =
            |allowed: &[u8]| text.split_off(..text.iter().take_while(|byte| allowed.contains(byte)).count());
        let (flags, width) = (run(b"-+ #0")?, run(b"0123456789")?);
        // bpftrace takes no notice of a precision.
        run(b".0123456789")?;
        let length = run(b"hlLjzt")?;
        let long = [b"rx", b"rh", b"gr"].iter().any(|letters| text.starts_with(*letters));
        let letters = text
            .split_off(..1 + usize::from(long))
            .filter(|letters| b"diouxXeEfFgGaAcspnr%".contains(&letters[0]))?;
        *rest = text;
        Some(Conversion { flags, width, length, letters })
    }

    /// The format spec of Aeonix, with its colon.
    fn spec(&self, is_number: bool) -> String {
        let (has, text) = (|flag| self.flags.contains(&flag), String::from_utf8_lossy);
        let mut spec = String::from(match () {
            _ if self.width.is_empty() => "",
            _ if has(b'-') => "<",
            _ if is_number => "",
            _ if has(b'0') => "0>",
            _ => ">",
        });
        if is_number {
            spec.extend((has(b'+') && b"di".contains(&self.letters[0])).then_some('+'));
            spec.extend((has(b'#') && b"xX".contains(&self.letters[0])).then_some('#'));
            spec.extend((has(b'0') && !has(b'-') && !self.width.is_empty()).then_some('0'));
        }
        spec += &text(self.width);
        spec.extend((is_number && b"xXo".contains(&self.letters[0])).then_some(char::from(self.letters[0])));
        if spec.is_empty() { spec } else { format!(":{spec}") }
    }
}

impl<'a> Translator<'a> {
    /// Gives nothing for any other function.
    pub(super) fn output(
        &mut self,
        name: &str,
        arguments: &'a [Expression],
        span: Span,
    ) -> Result<Option<Value>> {
        let code = match (name, arguments) {
            ("print", [value]) => {
                let value = self.loaded(value)?;
                format!("emitln (value: {})", self.printable(value).code)
            }
            ("time", [] | [_]) => {
                let pattern = arguments
                    .first()
                    .map_or(Ok(b"%H:%M:%S\n".to_vec()), |pattern| self.literal_text(pattern))?;
                format!("emitln (time: {}, wall: time.wall)", Value::text(&pattern).code)
            }
            ("join", [array, separator @ ..]) if separator.len() <= 1 => {
                let separator =
                    Value::text(&separator.first().map_or(Ok(b" ".to_vec()), |it| self.literal_text(it))?)
                        .code;
                let joined = match self.raw(array)? {
                    list if list.held == LIST => list.then(&format!("join({separator})")),
                    other => format!(
                        "{MODULE}.join({}, {separator})",
                        self.as_integer(other, array.span)?.cast("*void").code
                    ),
                };
                format!("emitln (joined: {joined})")
            }
            ("printf" | "errorf" | "warnf" | "system" | "cat", [format, values @ ..]) => {
                let (mut format, mut statements) = (self.literal_text(format)?, Vec::new());
                let is_line = name == "printf" && format.pop_if(|last| *last == b'\n').is_some();
                let text = self.interpolate(&format, values, &mut statements, span)?;
                let code = match name {
                    _ if is_line => format!("emitln {text}"),
                    "printf" => format!("emit({text})"),
                    "errorf" => format!("emit_error({text})"),
                    "warnf" => format!("emit_warning({text})"),
                    "system" => format!("shell({text})"),
                    _ => format!("emit_file({text}, {})", self.settings.max_cat_bytes),
                };
                statements.push(code);
                statements.join("\n")
            }
            _ => return Ok(None),
        };
        Ok(Some(Value::statement(code)))
    }

    /// An f-string. What is too long for its braces goes to `statements`.
    fn interpolate(
        &mut self,
        format: &[u8],
        values: &'a [Expression],
        statements: &mut Vec<String>,
        span: Span,
    ) -> Result<String> {
        let (mut literals, mut conversions, mut rest) = (vec![Vec::new()], Vec::new(), format);
        while let Some(&byte) = rest.split_off_first() {
            match (byte == b'%').then(|| Conversion::take(&mut rest)).flatten() {
                Some(conversion) if conversion.letters != b"%" => {
                    conversions.push(conversion);
                    literals.push(Vec::new());
                }
                _ => literals[conversions.len()].push(byte),
            }
        }
        let (given, wanted) = (values.len(), conversions.len());
        if given != wanted {
            let amount = if given < wanted { "not enough" } else { "too many" };
            return Err(Problem::new(
                span,
                format!("{amount} arguments for format string ({given} supplied, {wanted} expected)"),
            ));
        }
        let holes = conversions
            .iter()
            .zip(values)
            .map(|(conversion, value)| self.hole(conversion, value))
            .collect::<Result<Vec<_>>>()?;
        // A block may change what an earlier value reads.
        let has_block = holes.iter().any(|(value, _)| value.code.contains('{'));
        let (mut text, mut has_holes) = (in_f_string(&literals[0]), false);
        for (((value, spec), after), conversion) in holes.into_iter().zip(&literals[1..]).zip(&conversions) {
            let is_long = value.code.len() > 48
                || value.code.contains([':', '\\'])
                || has_block && value.constant.is_none();
            match value.as_text() {
                Some(known) if !conversion.flags.contains(&b'0') => {
                    let width =
                        String::from_utf8_lossy(conversion.width).parse::<usize>().unwrap_or(0).min(4096);
                    let padding = vec![b' '; width.saturating_sub(known.len())];
                    let parts =
                        if conversion.flags.contains(&b'-') { [known, &padding] } else { [&padding, known] };
                    text += &in_f_string(&parts.concat());
                }
                _ => {
                    text += &format!(
                        "{{{}{spec}}}",
                        if is_long { self.hold(value, statements) } else { value }.code
                    );
                    has_holes = true;
                }
            }
            text += &in_f_string(after);
        }
        Ok(format!("{}\"{text}\"", if has_holes || text.contains(['{', '}']) { "f" } else { "" }))
    }

    /// The value for a conversion, and its format spec.
    fn hole(&mut self, conversion: &Conversion<'_>, syntax: &'a Expression) -> Result<(Value, String)> {
        let span = syntax.span;
        let value = match conversion.letters {
            b"s" => match self.loaded(syntax)? {
                value if let Type::Int(Int { names: Some(names), .. }) = value.ty.clone() => {
                    let mut statements = Vec::new();
                    let number = self.keep(value.cast("int"), &mut statements);
                    Value::string(self.enum_name(&number, &names), 0).after(&statements)
                }
                value => self.printable(value),
            },
            b"r" | b"rx" | b"rh" => match self.value(syntax)? {
                value if !matches!(value.ty, Type::Buffer(_)) => {
                    return Err(mismatch(span, "a buffer", &value.ty));
                }
                value if conversion.letters == b"r" => value,
                value => printable(
                    "Hex",
                    &[("octets", value), ("spaced", Value::truth(conversion.letters == b"rh"))],
                ),
            },
            b"c" => printable("Char", &[("code", self.integer(syntax)?.cast("u8"))]),
            b"p" => printable("Pointer", &[("address", self.integer(syntax)?.fit("u64"))]),
            b"gr" => printable("Gfp", &[("flags", self.integer(syntax)?.cast("int"))]),
            b"d" | b"i" | b"u" | b"x" | b"X" | b"o" => {
                if conversion.flags.contains(&b' ')
                    || conversion.flags.contains(&b'#') && conversion.letters == b"o"
                {
                    return Err(Problem::unsupported(
                        span,
                        "this flag of a format",
                        "write the space or the 0 before the `%`",
                    ));
                }
                let bits = match conversion.length {
                    b"hh" => 8,
                    b"h" => 16,
                    b"" => 32,
                    _ => 64,
                };
                let (value, int) =
                    (self.integer(syntax)?, Int::new(bits, b"di".contains(&conversion.letters[0])));
                let is_id = ["task.pid", "task.tid", "cpu.id"].contains(&value.code.as_str());
                let value =
                    if is_id && bits >= 32 { value } else { self.cast(value, &Type::Int(int), span)? };
                let value = if int_of(&value).is_signed { value.cast("int") } else { natural(value) };
                return Ok((value, conversion.spec(true)));
            }
            other => {
                return Err(Problem::new(
                    span,
                    format!("unsupported format specifier: {}", other.escape_ascii()),
                ));
            }
        };
        Ok((value, conversion.spec(false)))
    }
}

fn in_f_string(bytes: &[u8]) -> String {
    bytes
        .split_inclusive(|byte| b"{}".contains(byte))
        .map(|run| match run.last() {
            Some(&brace @ (b'{' | b'}')) => format!("{}{}", escaped(run), char::from(brace)),
            _ => escaped(run),
        })
        .collect()
}
