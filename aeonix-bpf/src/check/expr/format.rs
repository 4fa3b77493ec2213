//! F-strings and their format specs.

use aeonix_format::{Align, Format, Radix, TEXT_LIMIT};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{Name, Segment};
use aeonix_runtime::float::MOST_PLACES;

use crate::check::Checker;
use crate::check::desugar::results::Variant;
use crate::check::stmt::sequence;
use crate::hir::limits::FORMAT_WIDTH;
use crate::hir::types::Type;
use crate::hir::{Condition, Expression, ExpressionKind, Part, Pattern};

/// The most numbers and `bool`s of one value with parts that an f-string formats in the kernel.
const MOST_FORMATTED: u64 = 64;

const SPEC_FORM: &str =
    "a spec is [[fill]<^>][+][#][0][width][.precision][x X o b e E], as in `{n:>8}` or `{n:#010x}`";

impl<'a> Checker<'a> {
    /// The parts of an f-string, each value with its span.
    pub fn segments(&mut self, segments: &'a [Segment]) -> Vec<(Part, Span)> {
        let parts = segments.iter().map(|segment| match segment {
            Segment::Text(bytes) => (Part::Literal(bytes.clone()), Span::default()),
            Segment::Value(syntax, spec) => {
                let meaning = self.meaning(syntax);
                let mut value = self.printed_value(meaning, syntax);
                let ty = if value.ty.is_pointer() { Type::U64 } else { value.ty.clone() };
                let mut format = spec.as_ref().map(|spec| self.format(spec, &ty)).unwrap_or_default();
                if value.ty.is_pointer() {
                    (value, format) = self.address_part(value, format, syntax.span);
                }
                (Part::Value(value, format), syntax.span)
            }
        });
        parts.collect()
    }

    /// A pointer is a number in hexadecimal, unless its spec says otherwise.
    fn address_part(&self, pointer: Expression, format: Format, span: Span) -> (Expression, Format) {
        let hexadecimal = Format { radix: Radix::LowerHex, alternate: true, ..format };
        (
            self.retype(pointer, Type::U64, span),
            if format.radix == Radix::Decimal { hexadecimal } else { format },
        )
    }

    fn format(&mut self, spec: &Name, ty: &Type) -> Format {
        let format = parse_spec(&spec.text).and_then(|(format, is_debug)| suit(format, is_debug, ty));
        format.unwrap_or_else(|help| {
            self.error(spec.span, format!("`{}` is not a format spec for `{ty}`", spec.text), help);
            Format::default()
        })
    }

    /// An f-string whose value is needed in the kernel.
    pub fn interpolate(&mut self, segments: &'a [Segment], span: Span) -> Expression {
        let mut parts = Vec::new();
        for (part, value_span) in self.segments(segments) {
            parts.push(match part {
                Part::Literal(bytes) if bytes.len() > TEXT_LIMIT as usize => {
                    return self.text(&bytes, false, span);
                }
                Part::Value(value, format) => self.kernel_part(value, format, value_span),
                part => part,
            });
        }
        match self.output(parts, ExpressionKind::Interpolate, span) {
            never if never.diverges() => never,
            text => Expression { ty: Type::STRING, ..text },
        }
    }

    pub fn kernel_part(&mut self, value: Expression, format: Format, span: Span) -> Part {
        let Format { fill, align, width, .. } = format;
        match &value.ty {
            Type::Dynamic(_) => Part::Value(self.spell_dynamic(value, format, span), Format::default()),
            Type::Float => self.float_part(value, format, span),
            Type::Pointer(_) => {
                let (number, format) = self.address_part(value, format, span);
                Part::Value(number, format)
            }
            ty if !ty.parts().is_empty() || is_for_the_loader(ty) => Part::Value(
                self.composite(value, format, span),
                Format { fill, align, width, ..Format::default() },
            ),
            _ => Part::Value(value, format),
        }
    }

    /// The loader quotes and escapes the strings inside a value, which is too much work for the kernel.
    pub fn is_spelled_by_the_kernel(ty: &Type) -> bool {
        ty.measure(u64::MAX).size <= MOST_FORMATTED * 8
            && !ty.holds(|ty| {
                matches!(*ty, Type::STRING | Type::Array(_, 0) | Type::Dynamic(_)) || is_for_the_loader(ty)
            })
    }

    /// The text that the loader would print for a value with parts.
    fn composite(&mut self, value: Expression, format: Format, span: Span) -> Expression {
        if !Self::is_spelled_by_the_kernel(&value.ty) {
            let message = format!("an f-string can hold a `{}` only directly after `emitln`", value.ty);
            return self.error(span, message, "format its parts one by one");
        }
        let (mut statements, mut parts) = (Vec::new(), Vec::new());
        let value = self.keep(value, &mut statements);
        let Format { sign, alternate, radix, precision, .. } = format;
        self.spell(
            value,
            Format { sign, alternate, radix, precision, ..Format::default() },
            &mut parts,
            span,
        );
        self.after(statements, self.node(ExpressionKind::Interpolate(parts), Type::STRING, span), span)
    }

    /// `value` is a path into a local, so it can be named many times.
    fn spell(&mut self, value: Expression, digits: Format, parts: &mut Vec<Part>, span: Span) {
        let literal = |text: &str| Part::Literal(text.into());
        let ty = value.ty.clone();
        let (open, count, close) = match &ty {
            Type::Option(payload) if **payload == Type::Never => return parts.push(literal("None")),
            Type::Option(payload) => {
                return parts
                    .push(Part::Value(self.spell_option(value, payload, digits, span), Format::default()));
            }
            Type::Float => return parts.push(self.float_part(value, digits, span)),
            Type::Result(_) => {
                return parts.push(Part::Value(self.spell_result(value, digits, span), Format::default()));
            }
            Type::Distinct(_) => return self.spell(value.content(), digits, parts, span),
            Type::Pointer(_) => {
                let (number, format) = self.address_part(value, Format::default(), span);
                return parts.push(Part::Value(number, format));
            }
            Type::Tuple(elements) => {
                ("(".to_owned(), elements.len(), if elements.len() == 1 { ",)" } else { ")" })
            }
            Type::Record(record) => (
                format!("{}(", record.declared.as_ref().map_or("", |(_, name)| name)),
                record.fields.len(),
                ")",
            ),
            Type::Array(_, length) => ("[".to_owned(), *length as usize, "]"),
            Type::Integer(_) => return parts.push(Part::Value(value, Format { precision: None, ..digits })),
            _ => return parts.push(Part::Value(value, Format::default())),
        };
        parts.push(literal(&open));
        for position in 0..count {
            parts.extend((position > 0).then(|| literal(", ")));
            if let Type::Record(record) = &ty {
                parts.push(literal(&format!("{}: ", record.fields[position].0)));
            }
            let whole = Box::new(value.clone());
            let (kind, part) = match &ty {
                Type::Array(element, _) => {
                    (ExpressionKind::Element(whole, Box::new(self.int(position as i64, span))), &**element)
                }
                _ => (ExpressionKind::Field(whole, position), ty.parts()[position]),
            };
            self.spell(self.node(kind, part.clone(), span), digits, parts, span);
        }
        parts.push(literal(close));
    }

    fn spell_result(&mut self, result: Expression, digits: Format, span: Span) -> Expression {
        let [ok, err] = [Variant::Ok, Variant::Err].map(|variant| {
            let mut parts = vec![Part::Literal(format!("{}(", variant.name()).into())];
            if *variant.payload(&result.ty) != Type::Never {
                self.spell(result.clone().field(variant as usize), digits, &mut parts, span);
            }
            parts.push(Part::Literal(b")".into()));
            sequence(Vec::new(), Some(self.node(ExpressionKind::Interpolate(parts), Type::STRING, span)))
        });
        let branches = vec![(Condition::Test(self.is_variant(Variant::Err, result, span)), err)];
        self.node(ExpressionKind::Guard { branches, fall: Some(ok) }, Type::STRING, span)
    }

    fn spell_option(&mut self, option: Expression, payload: &Type, digits: Format, span: Span) -> Expression {
        let local = self.body.add_local(payload.clone(), false);
        let mut parts = vec![Part::Literal(b"Some(".into())];
        self.spell(self.node(ExpressionKind::Local(local), payload.clone(), span), digits, &mut parts, span);
        parts.push(Part::Literal(b")".into()));
        let block = |kind| sequence(Vec::new(), Some(self.node(kind, Type::STRING, span)));
        let condition = Condition::Match(Pattern::Some(Box::new(Pattern::Bind(local))), option);
        let branches = vec![(condition, block(ExpressionKind::Interpolate(parts)))];
        let fall = Some(block(ExpressionKind::Text(b"None"[..].into())));
        self.node(ExpressionKind::Guard { branches, fall }, Type::STRING, span)
    }
}

/// Whether it is a list, a stack or a symbol.
fn is_for_the_loader(ty: &Type) -> bool {
    ty.is_unit() || matches!(ty, Type::Text(_)) && !ty.is_text()
}

/// Gives the format and whether the spec ends in `?`, or else help.
fn parse_spec(spec: &str) -> Result<(Format, bool), String> {
    let alignment = |character| match character? {
        '<' => Some(Align::Left),
        '^' => Some(Align::Centre),
        '>' => Some(Align::Right),
        _ => None,
    };
    let mut characters = spec.chars();
    let (first, second) = (characters.next(), characters.next());
    let (fill, align, mut rest) = match (alignment(first), alignment(second)) {
        (_, Some(align)) => (first, Some(align), characters.as_str()),
        (Some(align), _) => (None, Some(align), &spec[1..]),
        _ => (None, None, spec),
    };
    let sign = take(&mut rest, '+');
    let (alternate, zero) = (take(&mut rest, '#'), take(&mut rest, '0'));
    let width = number(&mut rest)?.unwrap_or(0);
    let precision = if take(&mut rest, '.') { Some(number(&mut rest)?.ok_or(SPEC_FORM)?) } else { None };
    let exponent = ['e', 'E'].into_iter().find(|mark| rest.strip_prefix(*mark) == Some(""));
    let radix = match rest.strip_suffix('?').unwrap_or(rest) {
        kind if kind.is_empty() || exponent.is_some() => Radix::Decimal,
        "x" => Radix::LowerHex,
        "X" => Radix::UpperHex,
        "o" => Radix::Octal,
        "b" => Radix::Binary,
        "d" | "s" | "u" => return Err(format!("leave out the `{rest}`")),
        _ => return Err(SPEC_FORM.to_owned()),
    };
    Ok((
        Format { fill, align, sign, alternate, zero, width, precision, exponent, radix, ..Format::default() },
        rest.ends_with('?'),
    ))
}

fn take(rest: &mut &str, flag: char) -> bool {
    rest.strip_prefix(flag).map(|after| *rest = after).is_some()
}

fn number(rest: &mut &str) -> Result<Option<u32>, String> {
    let digits;
    (digits, *rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    match digits.parse() {
        Ok(number) if number <= FORMAT_WIDTH => Ok(Some(number)),
        _ if digits.is_empty() => Ok(None),
        _ => Err(format!("for a width or a precision, the limit is {FORMAT_WIDTH}")),
    }
}

/// Drops what has no effect on the type, as Rust does, and refuses what cannot apply to it.
fn suit(format: Format, is_debug: bool, ty: &Type) -> Result<Format, String> {
    let plain = Format { sign: false, alternate: false, zero: false, ..format };
    let has_float = ty.holds(|part| *part == Type::Float);
    let padding = Format { fill: format.fill, align: format.align, width: format.width, ..Format::default() };
    match ty {
        _ if ty.holds(Type::is_dynamic) && format != padding => {
            Err("a `dynamic` takes only a width and an alignment; convert it with `as`".to_owned())
        }
        _ if has_float && format.precision > Some(MOST_PLACES) => {
            Err(format!("for the digits after a point, the limit is {MOST_PLACES}"))
        }
        Type::Float if format.radix == Radix::Decimal => Ok(format),
        _ if format.exponent.is_some() && *ty != Type::Never => {
            Err("only a `float` has an exponent; convert a number with `as float`".to_owned())
        }
        Type::Integer(_) => Ok(Format { precision: None, ..format }),
        &Type::STRING if is_debug => Err("write the quotes around the braces instead of `?`".to_owned()),
        &Type::BYTES if matches!(format.radix, Radix::Decimal | Radix::LowerHex) => {
            Ok(Format { precision: None, radix: Radix::Decimal, ..plain })
        }
        Type::Bool | Type::Text(_) if format.radix == Radix::Decimal => Ok(plain),
        _ if format.radix != Radix::Decimal
            && (*ty != Type::Never && !ty.holds(Type::is_integer)
                || ty.holds(|part| *part == Type::BYTES)) =>
        {
            Err("only an integer has a radix".to_owned())
        }
        _ => Ok(Format { zero: false, precision: format.precision.filter(|_| has_float), ..format }),
    }
}
