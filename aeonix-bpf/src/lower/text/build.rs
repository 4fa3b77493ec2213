//! New texts from old ones.

use aeonix_format::Origin;
use aeonix_format::{CUT_MARK, FULL_CAPACITY, LossKind, TEXT_LIMIT, TextKind, WORD};

use crate::hir::types::Type;
use crate::ir::{Arithmetic, Bounded, Comparison, Operand, Place};
use crate::lower::builder::{Lowerer, is_false};
use crate::lower::shape::Room;
use crate::lower::value::Text;

/// The most bytes that follow the first of a character in UTF-8.
const MOST_CONTINUATION_BYTES: usize = 3;

impl Lowerer<'_, '_> {
    /// A result that would pass the limit is cut, and counted.
    pub fn concatenate(&mut self, texts: &[Text], ty: &Type) -> Text {
        let longest = texts.iter().map(Text::longest).fold(0, u32::saturating_add);
        let origin = texts.iter().map(|text| text.room().origin).max().unwrap_or(Origin::Source);
        let room = Room::new(if longest > TEXT_LIMIT { FULL_CAPACITY } else { longest }, origin);
        let place = self.new_text(room);
        let (mut length, mut reach) = (Operand::Constant(0), 0);
        for text in texts {
            let mut count = self.text_length(text);
            if reach + text.longest() > room.capacity {
                let free = self.subtract(room.capacity, length);
                count = self.least(count, free);
            }
            let (to, from) = (self.advance(place.plus(WORD), length, reach), self.text_data(text));
            let maximum = count.constant().map_or(text.longest(), |count| count as u32);
            self.copy_bytes(to, from, Bounded { operand: count, maximum });
            length = self.add(length, count);
            reach = room.capacity.min(reach + text.longest());
        }
        self.store(place, length);
        if longest > TEXT_LIMIT {
            self.cut_if_too_long(place, length, *ty == Type::Text(TextKind::String));
        }
        Text::Stored(place, room)
    }

    /// The text has the full capacity, so the first bytes past the limit are there to look at.
    pub fn cut_if_too_long(&mut self, text: Place, length: Operand, has_characters: bool) {
        let done = self.new_block();
        self.leave_if((length, Comparison::LessOrEqualUnsigned, TEXT_LIMIT.into()), done, &[]);
        let mut end = Operand::from(TEXT_LIMIT);
        for _ in (0..MOST_CONTINUATION_BYTES).filter(|_| has_characters) {
            let at = self.advance(text.plus(WORD), end, TEXT_LIMIT);
            let byte = self.load_byte(at);
            let is_inside = self.is_continuation(byte);
            end = self.subtract(end, is_inside);
        }
        let at = self.advance(text.plus(WORD), end, TEXT_LIMIT);
        (0..)
            .zip(CUT_MARK.bytes())
            .for_each(|(offset, byte)| self.store_byte(at.plus(offset), u32::from(byte)));
        let length = self.add(end, CUT_MARK.len() as u32);
        self.store(text, length);
        self.count_loss(LossKind::Truncated, "");
        self.enter(done, &[]);
    }

    /// Whether a byte is in the middle of a character.
    pub(super) fn is_continuation(&mut self, byte: Operand) -> Operand {
        let top = self.apply(byte, Arithmetic::And, 0xc0);
        self.test(top, Comparison::Equal, 0x80)
    }

    /// The text without the occurrences of `part`, taken from the left. An empty part removes nothing.
    pub fn remove_all(&mut self, text: &Text, part: &Text) -> Text {
        if part.longest() == 0 || text.longest() == 0 {
            return text.clone();
        }
        let room = text.room();
        let place = self.new_text(room);
        let (length, part_length) = (self.text_length(text), self.text_length(part));
        let (header, [position, kept]) = self.new_join();
        let (keep, done) = (self.new_block(), self.new_block());
        self.enter(header, &[0.into(), 0.into()]);
        self.leave_if((position, Comparison::GreaterOrEqualUnsigned, length), done, &[]);
        self.leave_if(is_false(part_length), keep, &[]);
        let after = self.add(position, part_length);
        self.leave_if((after, Comparison::GreaterUnsigned, length), keep, &[]);
        let is_match = self.matches_at(text, position, part);
        self.leave_if(is_false(is_match), keep, &[]);
        self.jump(header, &[after, kept]);

        self.current = keep;
        let (from, to) = (self.text_at(text, position), self.advance(place.plus(WORD), kept, room.capacity));
        let byte = self.load_byte(from);
        self.store_byte(to, byte);
        let next = [self.add(position, 1), self.add(kept, 1)];
        self.jump(header, &next);

        self.current = done;
        self.store(place, kept);
        Text::Stored(place, room)
    }
}
