//! Comparing and searching texts, a word at a time.

use aeonix_format::WORD;

use crate::ir::{Arithmetic, Comparison, Operand, Place};
use crate::lower::builder::{Lowerer, is_true};
use crate::lower::value::Text;

/// A literal of at most this many bytes is compared without a loop.
const LONGEST_UNROLLED: u32 = 64;

impl Lowerer<'_, '_> {
    pub fn texts_equal(&mut self, left: &Text, right: &Text) -> Operand {
        if left.room().is_short() && right.room().is_short() {
            // Both are padded with zeros, and equal lengths leave nothing but those past the shorter capacity.
            let pairs = std::iter::zip(self.text_words(left), self.text_words(right));
            return self.all_equal(pairs.collect());
        }
        let is_simpler = |text: &Text| (!matches!(text, Text::Literal(_)), text.longest());
        let (text, part) = if is_simpler(left) < is_simpler(right) { (right, left) } else { (left, right) };
        self.has_part(text, part, Comparison::Equal, |_, _| 0.into())
    }

    pub fn starts_with(&mut self, text: &Text, part: &Text) -> Operand {
        self.has_part(text, part, Comparison::GreaterOrEqualUnsigned, |_, _| 0.into())
    }

    pub fn ends_with(&mut self, text: &Text, part: &Text) -> Operand {
        self.has_part(text, part, Comparison::GreaterOrEqualUnsigned, |this, (whole, part)| {
            this.subtract(whole, part)
        })
    }

    /// Whether the lengths compare so, and `part` stands at the position that is worked out from them.
    fn has_part(
        &mut self,
        text: &Text,
        part: &Text,
        lengths: Comparison,
        position: impl FnOnce(&mut Self, (Operand, Operand)) -> Operand,
    ) -> Operand {
        if matches!(part, Text::Literal(_)) && part.longest() > text.longest() {
            return 0.into();
        }
        let (length, part_length) = (self.text_length(text), self.text_length(part));
        let (done, [answer]) = self.new_join();
        self.leave_if((length, lengths.negated(), part_length), done, &[0.into()]);
        let position = position(self, (length, part_length));
        let is_match = self.matches_at(text, position, part);
        self.enter(done, &[is_match]);
        answer
    }

    /// The first position of `part`, or -1.
    pub fn find(&mut self, text: &Text, part: &Text) -> Operand {
        let (length, part_length) = (self.text_length(text), self.text_length(part));
        let last = self.subtract(length, part_length);
        let ((header, [position]), (done, [found])) = (self.new_join(), self.new_join());
        self.enter(header, &[0.into()]);
        self.leave_if((position, Comparison::GreaterSigned, last), done, &[(-1).into()]);
        let is_match = self.matches_at(text, position, part);
        self.leave_if(is_true(is_match), done, &[position]);
        let next = self.add(position, 1);
        self.jump(header, &[next]);
        self.current = done;
        found
    }

    /// Two numbers that are in the same order as the texts, when taken as unsigned.
    pub fn text_order(&mut self, left: &Text, right: &Text) -> [Operand; 2] {
        let lengths = [self.text_length(left), self.text_length(right)];
        let common = self.least(lengths[0], lengths[1]);
        let (first, second) = (self.text_data(left), self.text_data(right));
        let words = self.first_difference(first, second, common, left.longest().min(right.longest()));
        // The first byte is the lowest, so what decides is the lowest that differs.
        let difference = self.apply(words[0], Arithmetic::Xor, words[1]);
        let lowered = self.subtract(difference, 1);
        let bits = self.apply(difference, Arithmetic::Xor, lowered);
        let ones = self.apply(bits, Arithmetic::And, 0x0101_0101_0101_0101_i64);
        let mask = self.apply(ones, Arithmetic::Multiply, 0xff);
        let differs = self.test(difference, Comparison::NotEqual, 0);
        [0, 1].map(|side| {
            let deciding = self.apply(words[side], Arithmetic::And, mask);
            self.choose(differs, deciding, lengths[side])
        })
    }

    /// Whether `part` stands at `position`. It must fit in the text from there.
    pub(super) fn matches_at(&mut self, text: &Text, position: Operand, part: &Text) -> Operand {
        let is_unrolled = match part {
            Text::Literal(_) if part.longest() > text.longest() => return 0.into(),
            Text::Literal(_) => part.longest() <= LONGEST_UNROLLED,
            Text::Stored(_, room) => {
                room.is_short() && position == 0.into() && room.capacity <= text.longest()
            }
        };
        let start = self.text_at(text, position);
        if !is_unrolled {
            let (other, length) = (self.text_data(part), self.text_length(part));
            let [first, second] =
                self.first_difference(start, other, length, part.longest().min(text.longest()));
            return self.test(first, Comparison::Equal, second);
        }
        let words = self.text_words(part);
        let mut pairs = Vec::new();
        for (offset, &expected) in (0..).step_by(WORD as usize).zip(&words[1..]) {
            let (word, left) = (self.load(start.plus(offset)), self.subtract(words[0], offset));
            let mask = self.byte_mask(left);
            pairs.push((self.apply(word, Arithmetic::And, mask), expected));
        }
        self.all_equal(pairs)
    }

    fn all_equal(&mut self, pairs: Vec<(Operand, Operand)>) -> Operand {
        let differences = pairs.into_iter().fold(0.into(), |all, (left, right)| {
            let difference = self.apply(left, Arithmetic::Xor, right);
            self.apply(all, Arithmetic::Or, difference)
        });
        self.test(differences, Comparison::Equal, 0)
    }

    /// The first words that differ within `length` bytes, or two equal words.
    fn first_difference(&mut self, left: Place, right: Place, length: Operand, longest: u32) -> [Operand; 2] {
        let ((header, [offset]), (done, words)) = (self.new_join(), self.new_join());
        self.enter(header, &[0.into()]);
        let remaining = self.subtract(length, offset);
        self.leave_if((remaining, Comparison::LessOrEqualSigned, 0.into()), done, &[0.into(), 0.into()]);
        let mask = self.byte_mask(remaining);
        let pair = [left, right].map(|start| {
            let at = self.advance(start, offset, longest);
            let word = self.load(at);
            self.apply(word, Arithmetic::And, mask)
        });
        self.leave_if((pair[0], Comparison::NotEqual, pair[1]), done, &pair);
        let next = self.add(offset, WORD);
        self.jump(header, &[next]);
        self.current = done;
        words
    }

    /// Ones in a word's first `count` bytes. The count may be negative or above 8, but is small.
    fn byte_mask(&mut self, count: Operand) -> Operand {
        let bits = self.apply(count, Arithmetic::ShiftLeft, 3);
        let power = self.apply(1, Arithmetic::ShiftLeft, bits);
        let partial = self.subtract(power, 1);
        let spare = self.subtract(WORD - 1, count);
        let whole = self.apply(spare, Arithmetic::ShiftRightSigned, 63);
        let mask = self.apply(partial, Arithmetic::Or, whole);
        let negated = self.subtract(0, count);
        let any = self.apply(negated, Arithmetic::ShiftRightSigned, 63);
        self.apply(mask, Arithmetic::And, any)
    }
}
