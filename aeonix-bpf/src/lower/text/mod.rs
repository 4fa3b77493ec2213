//! Strings and bytes: their parts, and copies of them.
//!
//! The operations are written out in the IR, as loops where they have to be, so they need nothing of the back
//! end that the user's own loops do not.

mod build;
mod format;
mod list;
mod search;

use aeonix_format::Origin;
use aeonix_format::WORD;

use super::builder::Lowerer;
use super::literal::encode_text;
use super::memory::Padding;
use super::shape::{Room, Shape};
use super::value::{Array, Text};
use crate::ir::{Arithmetic, Bounded, Comparison, Intrinsic, Operand, Place};

impl Lowerer<'_, '_> {
    pub fn text_length(&mut self, text: &Text) -> Operand {
        match text {
            Text::Literal(bytes) => (bytes.len() as u32).into(),
            Text::Stored(place, _) => self.load(*place),
        }
    }

    /// Where the text's bytes start.
    pub fn text_data(&mut self, text: &Text) -> Place {
        match text {
            Text::Literal(bytes) => self.context.constant(encode_text(bytes), self.location).plus(WORD),
            Text::Stored(place, _) => place.plus(WORD),
        }
    }

    /// Where the byte at `position` is, which is no further than the text's end.
    fn text_at(&mut self, text: &Text, position: Operand) -> Place {
        let data = self.text_data(text);
        self.advance(data, position, text.longest())
    }

    /// The length, then every word of the capacity.
    pub fn text_words(&mut self, text: &Text) -> Vec<Operand> {
        match text {
            Text::Literal(bytes) => {
                encode_text(bytes).as_chunks().0.iter().map(|word| i64::from_le_bytes(*word).into()).collect()
            }
            Text::Stored(place, room) => {
                (0..=room.capacity / WORD).map(|at| self.load(place.plus(at * WORD))).collect()
            }
        }
    }

    pub fn write_text(&mut self, to: Place, room: Room, text: &Text, padding: Padding) {
        let is_short = text.room().is_short();
        if room.is_short() || padding == Padding::Cleared {
            let written = if is_short { text.room().capacity } else { 0 };
            self.clear_bytes(to.plus(WORD + written), room.capacity.saturating_sub(written));
        }
        if is_short {
            let words = self.text_words(text);
            (0..).zip(words).for_each(|(at, word)| self.store(to.plus(at * WORD), word));
        } else {
            let (length, from) = (self.text_length(text), self.text_data(text));
            self.copy_bytes(to.plus(WORD), from, Bounded { operand: length, maximum: text.longest() });
            self.store(to, length);
        }
    }

    /// A temporary for a new text, whose length and bytes the caller writes.
    pub fn new_text(&mut self, room: Room) -> Place {
        let place = self.temporary_for(&Shape::Text(room));
        if room.is_short() {
            self.clear_bytes(place.plus(WORD), room.capacity);
        }
        place
    }

    /// The bytes that an array holds before its first zero.
    pub fn array_text(&mut self, array: &Array) -> Text {
        let room = Room::new(array.length, Origin::Traced);
        let (place, most) = (self.new_text(room), array.length.min(room.capacity));
        let ((header, [length]), done) = (self.new_join(), self.new_block());
        self.enter(header, &[0.into()]);
        if most > 0 {
            self.leave_if((length, Comparison::GreaterOrEqualUnsigned, most.into()), done, &[]);
            let byte = self.element(array, length).scalar();
            self.leave_if((byte, Comparison::Equal, 0.into()), done, &[]);
            let (to, next) = (self.advance(place.plus(WORD), length, most - 1), self.add(length, 1));
            self.store_byte(to, byte);
            self.jump(header, &[next]);
        } else {
            self.jump(done, &[]);
        }
        self.current = done;
        self.store(place, length);
        if most > aeonix_format::TEXT_LIMIT {
            self.cut_if_too_long(place, length, true);
        }
        Text::Stored(place, room)
    }

    /// Clears what follows the name's end, which a rename on another CPU can leave there.
    pub fn task_name(&mut self) -> Text {
        const ONES: i64 = 0x0101_0101_0101_0101;
        let room = Room::new(2 * WORD, Origin::Traced);
        let place = self.temporary_for(&Shape::Text(room));
        let (mut goes_on, mut counts) = (Operand::from(-1), Operand::from(0));
        for position in 0..2 {
            let word = self.intrinsic(Intrinsic::TaskName(position));
            // The lowest bit that is set in `zeros` is the top one of the first zero byte.
            let (borrowed, inverse) = (self.subtract(word, ONES), self.apply(word, Arithmetic::Xor, -1));
            let candidates = self.apply(inverse, Arithmetic::And, ONES << 7);
            let zeros = self.apply(candidates, Arithmetic::And, borrowed);
            let (lowered, others) = (self.subtract(zeros, 1), self.apply(zeros, Arithmetic::Xor, -1));
            let below = self.apply(others, Arithmetic::And, lowered);
            let kept = self.apply(below, Arithmetic::And, goes_on);
            let padded = self.apply(word, Arithmetic::And, kept);
            self.store(place.plus(WORD + u32::from(position) * WORD), padded);

            let tops = self.apply(kept, Arithmetic::ShiftRightUnsigned, 7);
            let ones = self.apply(tops, Arithmetic::And, ONES);
            counts = self.add(counts, ones);
            goes_on = self.apply(kept, Arithmetic::ShiftRightSigned, 63);
        }
        let sums = self.apply(counts, Arithmetic::Multiply, ONES);
        let length = self.apply(sums, Arithmetic::ShiftRightUnsigned, 56);
        self.store(place, length);
        Text::Stored(place, room)
    }

    pub fn checked_byte(&mut self, text: &Text, index: Operand) -> Option<Operand> {
        let length = self.text_length(text);
        let message = "index {0} is out of range for a length of {1}";
        self.require((index, Comparison::LessUnsigned, length), message, &[index, length])?;
        if index.constant().is_some_and(|index| index as u64 >= text.longest().into()) {
            return self.fault(message, &[index, length]);
        }
        let place = self.text_at(text, index);
        Some(self.load_byte(place))
    }

    pub fn checked_slice(&mut self, text: &Text, start: Operand, end: Option<Operand>) -> Option<Text> {
        let length = self.text_length(text);
        let end = end.unwrap_or(length);
        for (bound, limit, message) in [
            (end, length, "the slice's end {0} is out of range for a length of {1}"),
            (start, end, "the slice's start {0} is out of range for an end of {1}"),
        ] {
            self.require((bound, Comparison::LessOrEqualUnsigned, limit), message, &[bound, limit])?;
            if bound.constant().is_some_and(|bound| bound as u64 > text.longest().into()) {
                return self.fault(message, &[bound, limit]);
            }
        }
        Some(self.slice(text, start, end))
    }

    /// The bounds must be in order and within the text.
    fn slice(&mut self, text: &Text, start: Operand, end: Operand) -> Text {
        let known = |bound: Operand, otherwise| bound.constant().map_or(otherwise, |bound| bound as u32);
        let longest = known(end, text.longest()).saturating_sub(known(start, 0));
        let room = Room::new(longest, text.room().origin);
        let (place, from, length) =
            (self.new_text(room), self.text_at(text, start), self.subtract(end, start));
        self.store(place, length);
        self.copy_bytes(place.plus(WORD), from, Bounded { operand: length, maximum: longest });
        Text::Stored(place, room)
    }
}
