//! F-strings as values. One that is only printed never comes here: the loader formats it.

use aeonix_format::Origin;
use aeonix_format::{Align, FULL_CAPACITY, Format, Radix, TEXT_LIMIT, TextKind, WORD};

use crate::hir::Part;
use crate::hir::types::Type;
use crate::ir::{Arithmetic, Comparison, Operand, Place};
use crate::lower::builder::Lowerer;
use crate::lower::shape::Room;
use crate::lower::value::{Lowered, Text};

const DIGITS: &str = "0123456789abcdef";

impl Lowerer<'_, '_> {
    pub fn interpolate(&mut self, parts: &[Part]) -> Option<Text> {
        let mut values = self.part_values(parts)?.into_iter();
        let mut texts = Vec::new();
        for part in parts {
            match part {
                Part::Literal(bytes) => texts.push(Text::Literal(bytes.as_slice().into())),
                Part::Value(_, format) => {
                    let (value, ty) = values.next()?;
                    texts.extend(self.formatted(&value, ty, format));
                }
            }
        }
        Some(self.concatenate(&texts, &Type::STRING))
    }

    /// The pieces of one value with its padding.
    fn formatted(&mut self, value: &Lowered, ty: &Type, format: &Format) -> Vec<Text> {
        let mut pieces = match ty {
            Type::Integer(integer) => {
                self.integer_pieces(value.scalar(), integer.signed || integer.bits < 64, format)
            }
            Type::Tuple(_) => float_pieces(value.parts(), format),
            Type::Bool => vec![self.either(value.scalar(), "true", "false")],
            Type::Text(TextKind::Bytes) => vec![self.hexadecimal(value.text())],
            _ => vec![value.text().clone()],
        };
        if format.width == 0 && format.precision.is_none() {
            return pieces;
        }
        let is_number = matches!(ty, Type::Integer(_) | Type::Tuple(_));
        let width = if is_number {
            pieces.iter().fold(0.into(), |sum: Operand, piece| {
                let length = self.text_length(piece);
                self.add(sum, length)
            })
        } else {
            let [end, characters] = self.count_characters(&pieces[0], format.precision.unwrap_or(u32::MAX));
            if format.precision.is_some() {
                pieces[0] = self.slice(&pieces[0], 0.into(), end);
            }
            characters
        };
        let used = self.least(width, format.width.into());
        let missing = self.subtract(format.width, used);
        if is_number && format.zero {
            let zeros = self.repeated('0', missing, format.width);
            pieces.insert(pieces.len() - 1, zeros);
            return pieces;
        }
        let before = match format.align.unwrap_or(if is_number { Align::Right } else { Align::Left }) {
            Align::Left => 0.into(),
            Align::Centre => self.apply(missing, Arithmetic::ShiftRightUnsigned, 1),
            Align::Right => missing,
        };
        let after = if before == missing { 0.into() } else { self.subtract(missing, before) };
        let [before, after] =
            [before, after].map(|count| self.repeated(format.fill.unwrap_or(' '), count, format.width));
        [vec![before], pieces, vec![after]].concat()
    }

    /// The sign, the prefix, and last the digits.
    fn integer_pieces(&mut self, value: Operand, is_signed: bool, format: &Format) -> Vec<Text> {
        let (base, prefix, most_digits) = match format.radix {
            Radix::Decimal => (10, "", 20),
            Radix::LowerHex | Radix::UpperHex => (16, "0x", 16),
            Radix::Octal => (8, "0o", 22),
            Radix::Binary => (2, "0b", 64),
        };
        let plus = if format.sign { "+" } else { "" };
        let (sign, magnitude) = if is_signed && format.radix == Radix::Decimal {
            let (is_negative, negated) =
                (self.test(value, Comparison::LessSigned, 0), self.subtract(0, value));
            (self.either(is_negative, "-", plus), self.choose(is_negative, negated, value))
        } else {
            (plus.into(), value)
        };
        let digits = if format.radix == Radix::UpperHex { DIGITS.to_uppercase() } else { DIGITS.into() };

        // The digits come last first, so they fill a buffer from its end.
        let room = Room::new(most_digits, Origin::Source);
        let buffer = self.new_text(room);
        let (header, [rest, end]) = self.new_join();
        self.enter(header, &[magnitude, most_digits.into()]);
        let (digit, start) = (self.apply(rest, Arithmetic::RemainderUnsigned, base), self.subtract(end, 1));
        let to = self.advance(buffer.plus(WORD), start, most_digits);
        self.store_digit(to, &digits, digit);
        let rest = self.apply(rest, Arithmetic::DivideUnsigned, base);
        self.leave_if((rest, Comparison::NotEqual, 0.into()), header, &[rest, start]);
        let number = self.slice(&Text::Stored(buffer, room), start, most_digits.into());
        vec![sign, if format.alternate { prefix } else { "" }.into(), number]
    }

    fn store_digit(&mut self, to: Place, digits: &str, digit: Operand) {
        let from = self.text_at(&digits.into(), digit);
        let character = self.load_byte(from);
        self.store_byte(to, character);
    }

    /// One of two literals of at most a word.
    fn either(&mut self, condition: Operand, then: &str, otherwise: &str) -> Text {
        let room = Room::new(WORD, Origin::Source);
        let place = self.new_text(room);
        let [then, otherwise] = [then, otherwise].map(|literal| self.text_words(&literal.into()));
        for at in 0..2 {
            let word = |words: &[Operand]| words.get(at).copied().unwrap_or(0.into());
            let chosen = self.choose(condition, word(&then), word(&otherwise));
            self.store(place.plus(at as u32 * WORD), chosen);
        }
        Text::Stored(place, room)
    }

    /// Two digits a byte. What would pass the limit runs just over it, so that concatenation cuts it.
    fn hexadecimal(&mut self, bytes: &Text) -> Text {
        let room = Room::new(2 * bytes.longest(), Origin::Source);
        let place = self.new_text(room);
        let length = self.text_length(bytes);
        let count = self.least(length, (FULL_CAPACITY / 2).into());
        let ((header, [position]), done) = (self.new_join(), self.new_block());
        self.enter(header, &[0.into()]);
        let doubled = self.apply(position, Arithmetic::ShiftLeft, 1);
        self.leave_if((position, Comparison::GreaterOrEqualUnsigned, count), done, &[]);
        let (from, to) =
            (self.text_at(bytes, position), self.advance(place.plus(WORD), doubled, room.capacity));
        let byte = self.load_byte(from);
        let halves =
            [self.apply(byte, Arithmetic::ShiftRightUnsigned, 4), self.apply(byte, Arithmetic::And, 15)];
        (0..).zip(halves).for_each(|(offset, half)| self.store_digit(to.plus(offset), DIGITS, half));
        let next = self.add(position, 1);
        self.jump(header, &[next]);
        self.current = done;
        self.store(place, doubled);
        Text::Stored(place, room)
    }

    /// Where the first `most` characters end, and how many there are.
    fn count_characters(&mut self, text: &Text, most: u32) -> [Operand; 2] {
        let length = self.text_length(text);
        let ((header, [position, count]), done) = (self.new_join(), self.new_block());
        self.enter(header, &[0.into(), 0.into()]);
        self.leave_if((position, Comparison::GreaterOrEqualUnsigned, length), done, &[]);
        let from = self.text_at(text, position);
        let byte = self.load_byte(from);
        let is_inside = self.is_continuation(byte);
        let starts = self.apply(is_inside, Arithmetic::Xor, 1);
        let next = [self.add(position, 1), self.add(count, starts)];
        self.leave_if((next[1], Comparison::GreaterUnsigned, most.into()), done, &[]);
        self.jump(header, &next);
        self.current = done;
        [position, count]
    }

    /// `count` times the character, which is at most `most` times.
    fn repeated(&mut self, character: char, count: Operand, most: u32) -> Text {
        if count == 0.into() {
            return "".into();
        }
        let width = character.len_utf8() as u32;
        // Enough to pass the limit is as good as more.
        let most = most.min(TEXT_LIMIT / width + 1);
        let count = self.least(count, most.into());
        let end = self.apply(count, Arithmetic::Multiply, width);
        self.slice(&character.to_string().repeat(most as usize).as_str().into(), 0.into(), end)
    }
}

/// The sign and the digits of a `float`, which the checker has had written out.
fn float_pieces(pair: &[Lowered], format: &Format) -> Vec<Text> {
    let digits = match (pair[1].text(), format.precision) {
        // A loop builds them, so their capacity is far above what they can need.
        (&Text::Stored(place, room), Some(places)) => {
            let most = Room::new(f64::MAX_10_EXP as u32 + 2 + places, room.origin);
            Text::Stored(place, if most.capacity < room.capacity { most } else { room })
        }
        (digits, _) => digits.clone(),
    };
    vec![pair[0].text().clone(), digits]
}
