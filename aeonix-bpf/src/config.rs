//! Sets configs from text, checking each value against its config's type.

use std::thread;

use aeonix_format::{
    Config, IntegerType, Layout, TEXT_LIMIT, TIMER_PERIODS, TextKind, TimerConfig, Trigger, word_at,
};
use aeonix_grammar::ast::{Expression, ExpressionKind, Labelled, StatementKind, UnaryOperator};
use aeonix_grammar::limits::STACK_SIZE;
use aeonix_runtime::float;
use aeonix_runtime::owned::Value;

/// Why a config cannot be set.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The program has no config of that name.
    #[error("the program has no config `{name}`; {}", suggest(name, known))]
    Unknown {
        /// The name that was given.
        name: String,
        /// The program's configs.
        known: Vec<String>,
    },
    /// The file of `--config` cannot be read, or is not TOML.
    #[error("cannot read {}: {reason}", path.display())]
    File {
        /// The file.
        path: std::path::PathBuf,
        /// Why.
        reason: String,
    },
    /// The value is not of the config's type.
    #[error("the config `{name}` cannot be set to `{value}`: {reason}")]
    Invalid {
        /// The config.
        name: String,
        /// The start of the value that was given.
        value: String,
        /// What was expected.
        reason: String,
    },
}

/// What to tell someone who has asked for a name that is not among the `known`.
pub fn suggest(name: &str, known: &[String]) -> String {
    let nearest = known.iter().map(|known| (strsim::damerau_levenshtein(name, known), known)).min();
    match nearest {
        None => "it has none at all".to_owned(),
        Some((distance, nearest)) if distance <= name.len().div_ceil(3) => {
            format!("did you mean `{nearest}`?")
        }
        Some(_) => format!("it has `{}`", known.join("`, `")),
    }
}

/// Writes a config's new value among the program's constants.
///
/// A string is taken as it is. Anything else is a literal of the language, and `Some` may be left out.
pub fn set_config(
    configs: &[Config],
    constants: &mut [u8],
    name: &str,
    text: &[u8],
) -> Result<(), ConfigError> {
    let config = configs.iter().find(|config| config.name == name).ok_or_else(|| ConfigError::Unknown {
        name: name.to_owned(),
        known: configs.iter().map(|config| config.name.clone()).collect(),
    })?;
    let invalid = |reason: String| {
        let value = String::from_utf8_lossy(text).chars().take(60).flat_map(char::escape_debug).collect();
        ConfigError::Invalid { name: name.to_owned(), value, reason }
    };
    if let Some(longest) = config.longest.filter(|&longest| text.len() > longest as usize) {
        return Err(invalid(format!(
            "it is compared with texts of at most {longest} bytes, so give only its first {longest}"
        )));
    }
    // The parser recurses as deep as the text nests.
    let value = thread::scope(|scope| {
        let parser = thread::Builder::new().stack_size(STACK_SIZE);
        let parser = parser.spawn_scoped(scope, || parse(text, &config.layout));
        parser
            .map_err(|error| error.to_string())?
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
    .map_err(invalid)?;
    let bytes = value.encode(&config.layout).map_err(|misfit| invalid(misfit.to_string()))?;
    let place = constants.get_mut(config.offset as usize..).and_then(|rest| rest.get_mut(..bytes.len()));
    place.ok_or_else(|| invalid("the object is damaged".into()))?.copy_from_slice(&bytes);
    Ok(())
}

/// Gives each timer that follows a config the period that the program's constants now hold for it.
pub fn follow_configs<'a>(
    triggers: impl Iterator<Item = &'a mut Trigger>,
    configs: &[Config],
    constants: &[u8],
) -> Result<(), ConfigError> {
    for trigger in triggers {
        let Trigger::Timer { period, config: Some(TimerConfig { config, scale }) } = trigger else {
            continue;
        };
        let Some(config) = configs.get(config.index()) else { continue };
        let value = word_at(constants, config.offset).unwrap_or(0) as i64;
        let nanoseconds = value.checked_mul(*scale).filter(|period| TIMER_PERIODS.contains(period));
        *period = nanoseconds.ok_or_else(|| ConfigError::Invalid {
            name: config.name.clone(),
            value: value.to_string(),
            reason: format!(
                "it is a timer's period in {}, which must be from 100us to a year",
                if *scale == 1 { "nanoseconds" } else { "seconds" }
            ),
        })? as u64;
    }
    Ok(())
}

/// On failure, what was expected.
type Parsed = Result<Value, String>;

fn parse(text: &[u8], layout: &Layout) -> Parsed {
    match layout {
        Layout::Text { kind: TextKind::String, capacity } => fitting(text, *capacity).map(Value::String),
        Layout::Text { capacity, .. } if let Some(bytes) = from_hex(text) => {
            fitting(&bytes, *capacity).map(Value::Bytes)
        }
        Layout::Option(payload) if text != b"None" && !text.starts_with(b"Some(") => {
            Ok(Value::Option(Some(parse(text, payload)?.into())))
        }
        _ => {
            let parsed = aeonix_grammar::parse(str::from_utf8(text).map_err(|_| expected(layout))?);
            match Some(parsed.file)
                .filter(|_| parsed.errors.is_empty())
                .as_ref()
                .map(|file| &file.statements[..])
            {
                Some([only]) if let StatementKind::Expression(literal) = &only.kind => {
                    evaluate(literal, layout)
                }
                _ => Err(expected(layout)),
            }
        }
    }
}

fn evaluate(literal: &Expression, layout: &Layout) -> Parsed {
    let is_named =
        |callee: &Expression, name: &str| matches!(&callee.kind, ExpressionKind::Name(own) if own == name);
    Ok(match (&literal.kind, layout) {
        (_, Layout::Dynamic(members)) => members
            .iter()
            .find_map(|member| evaluate(literal, member).ok())
            .ok_or_else(|| expected(layout))?,
        (ExpressionKind::Bool(truth), Layout::Bool) => Value::Bool(*truth),
        (_, Layout::Integer(ty)) => {
            let bits = integer(literal, *ty).ok_or_else(|| expected(layout))?;
            if ty.signed { Value::Int(bits) } else { Value::Unsigned(bits as u64) }
        }
        (_, Layout::Float) => {
            Value::Float(f64::from_bits(float::bits(real(literal).ok_or_else(|| expected(layout))?) as u64))
        }
        (ExpressionKind::Text { bytes, binary }, Layout::Text { kind, capacity })
            if *binary == (*kind == TextKind::Bytes) =>
        {
            fitting(bytes, *capacity).map(if *binary { Value::Bytes } else { Value::String })?
        }
        (ExpressionKind::Group(parts), Layout::Tuple(layouts))
            if parts.len() == layouts.len() && parts.iter().all(|part| part.label.is_none()) =>
        {
            let parts = parts.iter().zip(layouts).map(|(part, layout)| evaluate(&part.value, layout));
            Value::Tuple(parts.collect::<Result<_, _>>()?)
        }
        (ExpressionKind::Group(parts), Layout::Record { .. }) => evaluate_fields(parts, layout)?,
        (ExpressionKind::Call(call), Layout::Record { name: Some(name), .. })
            if is_named(&call.callee, name) =>
        {
            evaluate_fields(&call.arguments, layout)?
        }
        (ExpressionKind::Array(elements), Layout::Array { element, length })
            if elements.len() == *length as usize =>
        {
            Value::Array(elements.iter().map(|each| evaluate(each, element)).collect::<Result<_, _>>()?)
        }
        (ExpressionKind::Repeat(each, count), Layout::Array { element, length })
            if integer(count, IntegerType::INT) == Some((*length).into()) =>
        {
            Value::Array(vec![evaluate(each, element)?; *length as usize])
        }
        (_, Layout::Option(_)) if is_named(literal, "None") => Value::Option(None),
        (ExpressionKind::Call(call), Layout::Option(payload))
            if is_named(&call.callee, "Some") && call.arguments.len() == 1 =>
        {
            Value::Option(Some(evaluate(&call.arguments[0].value, payload)?.into()))
        }
        (ExpressionKind::Call(call), Layout::Result(sides))
            if (is_named(&call.callee, "Ok") || is_named(&call.callee, "Err"))
                && call.arguments.len() == 1 =>
        {
            let is_error = is_named(&call.callee, "Err");
            let payload = evaluate(&call.arguments[0].value, &sides[usize::from(is_error)])?.into();
            Value::Result(if is_error { Err(payload) } else { Ok(payload) })
        }
        _ => return Err(expected(layout)),
    })
}

fn evaluate_fields(parts: &[Labelled<Expression>], layout: &Layout) -> Parsed {
    match layout {
        Layout::Record { fields, .. } if fields.len() == parts.len() => {
            let field = |(name, field): &(String, Layout)| {
                let part =
                    parts.iter().find(|part| part.label.as_ref().is_some_and(|label| label.text == *name));
                evaluate(&part.ok_or_else(|| expected(layout))?.value, field)
            };
            fields.iter().map(field).collect::<Result<_, _>>().map(Value::Tuple)
        }
        _ => Err(expected(layout)),
    }
}

/// The bits of an integer literal that the type can hold.
fn integer(literal: &Expression, ty: IntegerType) -> Option<i64> {
    let number = match &literal.kind {
        // As in source text, hex may spell out all 64 bits.
        ExpressionKind::Integer { value, decimal: false } if ty.bits == 64 => return Some(*value as i64),
        ExpressionKind::Integer { value, .. } => i128::from(*value),
        ExpressionKind::Unary(UnaryOperator::Negate, inner) => match inner.kind {
            ExpressionKind::Integer { value, .. } => -i128::from(value),
            _ => return None,
        },
        _ => return None,
    };
    let (least, most) = ty.range();
    (least..=most).contains(&number).then_some(number as i64)
}

/// A `float` as it prints, or an integer that needs no rounding.
fn real(literal: &Expression) -> Option<f64> {
    match &literal.kind {
        ExpressionKind::Float(number) => Some(*number),
        ExpressionKind::Integer { value, .. } => float::exactly((*value).into()),
        ExpressionKind::Name(name) if name == "inf" => Some(f64::INFINITY),
        ExpressionKind::Name(name) if name == "NaN" => Some(f64::NAN),
        ExpressionKind::Unary(UnaryOperator::Negate, inner) => Some(-real(inner)?),
        _ => None,
    }
}

fn fitting(text: &[u8], capacity: u32) -> Result<Vec<u8>, String> {
    let most = capacity.min(TEXT_LIMIT);
    if text.len() > most as usize { Err(format!("it holds at most {most} bytes")) } else { Ok(text.into()) }
}

fn from_hex(text: &[u8]) -> Option<Vec<u8>> {
    let (pairs, []) = text.as_chunks::<2>() else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}

fn expected(layout: &Layout) -> String {
    let wanted = match layout {
        Layout::Bool => "`true` or `false`".to_owned(),
        Layout::Unit(_) | Layout::Summary(_) => "its default, since a unit cannot be set".to_owned(),
        Layout::Float => "a `float`, such as 0.5, -2 or 1e-9".to_owned(),
        Layout::Address => "its default, since a pointer cannot be set".to_owned(),
        Layout::Integer(IntegerType::INT) => "an `int`, such as 42, -0x10 or 250us".to_owned(),
        Layout::Integer(ty) => {
            let (least, most) = ty.range();
            format!("an integer from {least} to {most}")
        }
        Layout::Text { kind: TextKind::String, .. } => "a string in quotes".to_owned(),
        Layout::Text { .. } => {
            "bytes, as in b\"\\x01\" or, for a whole config, as pairs of hex digits".to_owned()
        }
        Layout::Tuple(elements) => format!("a tuple of {} values, as in (1, \"a\")", elements.len()),
        Layout::Record { fields, .. } => {
            let names: Vec<_> = fields.iter().map(|(name, _)| format!("{name}: ...")).collect();
            format!("a record ({})", names.join(", "))
        }
        Layout::Array { length, .. } => format!("an array of {length} values, as in [1, 2]"),
        Layout::Option(_) => "`None` or `Some(...)`".to_owned(),
        Layout::Dynamic(_) => "a literal of a type that the program puts in a `dynamic`".to_owned(),
        Layout::Result(_) => "`Ok(...)` or `Err(...)`".to_owned(),
    };
    format!("expected {wanted}")
}
