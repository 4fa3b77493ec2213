//! Casts, and the bytes that values are made of. The machine is little-endian.

use aeonix_format::btf::CType;

use super::aggregates::part_names;
use super::operators::int_of;
use super::value::{Constant, Value};
use super::{Translator, mismatch, no_address};
use crate::syntax::ast::Operator;
use crate::types::{Int, Type};
use crate::{MODULE, Problem, Result, Span};

impl Translator<'_> {
    pub(super) fn cast(&mut self, value: Value, to: &Type, span: Span) -> Result<Value> {
        let refusal = |from: &Type| Problem::new(span, format!("Cannot cast from \"{from}\" to \"{to}\""));
        let is_array = matches!(value.ty, Type::Array(..) | Type::Memory(CType::Array(..)));
        match to {
            _ if value.ty == *to => Ok(value),
            Type::Bool => self.truth(value, span),
            _ if matches!(value.ty, Type::Reference(..)) => Err(no_address(span)),
            Type::Int(int) if is_array => {
                if self.size(&value.ty, span)? * 8 != u64::from(int.bits) {
                    return Err(refusal(&value.ty).help("their sizes differ"));
                }
                let mut statements = Vec::new();
                let array = self.keep(value, &mut statements);
                let word = self.bytes_of(&array, 0, (int.bits / 8).into(), span)?;
                self.cast(word.after(&statements), to, span)
            }
            Type::Int(int) => {
                let from = value.ty.clone();
                let value = self.as_integer(value, span).map_err(|_| refusal(&from))?;
                let (own, room) = (int_of(&value), int.bits - u8::from(int.is_signed));
                Ok(match value.as_number() {
                    Some(number) => Value::number(number, int.clone()),
                    None if own.width <= room && own.width < 64 => {
                        value.typed(Type::Int(Int { width: own.width, ..int.clone() }))
                    }
                    None if int.bits == 64 => value.cast(int.spelling()).typed(to.clone()),
                    None if own.is_signed && int.is_signed && own.bits <= int.bits => value.typed(to.clone()),
                    None => value
                        .cast(&format!("{}{}", if int.is_signed { 'i' } else { 'u' }, int.bits))
                        .typed(to.clone()),
                })
            }
            Type::Pointer(_)
                if matches!(value.ty, Type::Int(_) | Type::Pointer(_) | Type::Memory(CType::Array(..))) =>
            {
                let held = self.spelling(to, false);
                Ok(Value { constant: None, ..value.cast(&held).typed(to.clone()) })
            }
            Type::Memory(CType::Array(element, length)) if element.integer().is_some() => {
                let (element, each) = (self.type_of_c(element), self.types.size(element, span)?);
                let mut statements = Vec::new();
                let size = self.size(&value.ty, span)?;
                let length = if *length == 0 { size / each } else { (*length).into() };
                // A literal is as wide as it needs to be.
                let is_widened =
                    matches!(value.ty, Type::Int(_)) && length * each <= 8 && length * each > size;
                if length * each != size && !is_widened
                    || !(1..=super::aggregates::MOST_PARTS as u64).contains(&length)
                {
                    return Err(refusal(&value.ty).help("their sizes differ"));
                }
                let whole = self.keep(value, &mut statements);
                let mut elements = Vec::new();
                for position in 0..length {
                    let word = self.bytes_of(&whole, position * each, each, span)?;
                    elements.push(self.cast(word, &element, span)?);
                }
                Ok(self.array(elements, span)?.after(&statements))
            }
            Type::String(size) if matches!(value.ty, Type::String(_) | Type::Memory(CType::Array(..))) => {
                self.string_at(value, (*size > 0).then(|| Value::literal((*size).into())), span)
            }
            Type::Printable("User") if matches!(value.ty, Type::Int(_)) => {
                Ok(printable("User", &[("id", value.cast("int"))]))
            }
            _ => Err(refusal(&value.ty)),
        }
    }

    /// Up to 8 bytes of a value that is safe to use twice, as an unsigned integer.
    pub(super) fn bytes_of(&mut self, value: &Value, start: u64, count: u64, span: Span) -> Result<Value> {
        let int = Int { width: 8 * count as u8, ..Int::new(64, false) };
        let (pieces, each): (Vec<Value>, u64) = match &value.ty {
            Type::Memory(_) | Type::Pointer(_) => {
                let each = 1 << count.trailing_zeros();
                let read = |at: u64| {
                    let address = self.beyond(value.clone(), Value::literal((start + at * each).into()));
                    let int = Int::new(8 * each as u8, false);
                    Value::new(
                        format!("read<u{}>({})", int.bits, address.code),
                        Type::Int(int.clone()),
                        int.spelling(),
                    )
                };
                ((0..count / each).map(read).collect(), each)
            }
            Type::Int(_) | Type::Bool => {
                let word = self.cast(value.clone(), &Type::U64, span)?;
                let shifted = if start == 0 {
                    word
                } else {
                    self.arithmetic(Operator::ShiftRight, word, Value::literal((8 * start).into()))
                };
                let mask = Value::literal((1 << int.width) - 1);
                return Ok(if int_of(&shifted).width <= int.width {
                    shifted
                } else {
                    self.arithmetic(Operator::BitAnd, shifted, mask)
                });
            }
            Type::String(_) => {
                let byte = |at: u64| match &value.constant {
                    Some(Constant::Text(text)) => {
                        Value::literal(text.get(at as usize).map_or(0, |&byte| byte.into()))
                    }
                    _ => Value::int(format!("{MODULE}.byte({}, {at})", value.code), Int::new(8, false)),
                };
                ((start..start + count).map(byte).collect(), 1)
            }
            Type::Array(element, _) => {
                let size = self.size(element, span)?.max(1);
                let each = size.min(count);
                let mut pieces = Vec::new();
                for at in (start..start + count).step_by(each as usize) {
                    let part = self
                        .part(value, &(at / size).to_string())
                        .ok_or_else(|| mismatch(span, "longer", &value.ty))?;
                    pieces.push(self.bytes_of(&part, at % size, each, span)?);
                }
                (pieces, each)
            }
            Type::Tuple(_) | Type::Record(_) => {
                let bytes = (start..start + count).map(|at| self.byte_of_part(value, at, span));
                (bytes.collect::<Result<_>>()?, 1)
            }
            other => return Err(mismatch(span, "an integer, an array or a string", other)),
        };
        let mut whole: Option<Value> = None;
        for (position, piece) in (0..).zip(pieces) {
            let piece = self.cast(piece, &Type::U64, span)?;
            whole = Some(match whole {
                None => piece,
                Some(low) => {
                    let high = self.arithmetic(
                        Operator::ShiftLeft,
                        piece,
                        Value::literal(8 * position * i128::from(each)),
                    );
                    self.arithmetic(Operator::BitOr, low, high)
                }
            });
        }
        Ok(whole.unwrap_or(Value::number(0, int)))
    }

    /// The bytes between the parts are zeros.
    fn byte_of_part(&mut self, whole: &Value, at: u64, span: Span) -> Result<Value> {
        let (places, _) = self.lay_out(&whole.ty, span)?;
        let found = places.iter().zip(part_names(&whole.ty)).find(|(place, _)| place.contains(&at));
        if let Some((place, name)) = found
            && let Some(part) = self.part(whole, &name)
        {
            let part = if let Type::Pointer(_) = part.ty { self.as_integer(part, span)? } else { part };
            return self.bytes_of(&part, at - place.start, 1, span);
        }
        Ok(Value::literal(0))
    }
}

/// One of the standard module's structs, which the loader turns into text.
pub(super) fn printable(name: &'static str, fields: &[(&str, Value)]) -> Value {
    let fields: Vec<_> = fields.iter().map(|(name, value)| format!("{name}: {}", value.code)).collect();
    Value::new(
        format!("{MODULE}.{name}({})", fields.join(", ")),
        Type::Printable(name),
        format!("{MODULE}.{name}"),
    )
}
