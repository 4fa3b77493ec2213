//! Lists of strings, in which a zero byte ends each item.

use aeonix_format::Origin;
use aeonix_format::{FULL_CAPACITY, WORD};

use crate::ir::{Bounded, Comparison, Operand};
use crate::lower::builder::{Lowerer, is_false, is_true};
use crate::lower::shape::Room;
use crate::lower::value::Text;

impl Lowerer<'_, '_> {
    pub fn list_length(&mut self, list: &Text) -> Operand {
        self.skip_items(list, 0.into(), (-1).into())[1]
    }

    pub fn list_item(&mut self, list: &Text, index: Operand) -> Option<Text> {
        let ([start, skipped], length) = (self.skip_items(list, 0.into(), index), self.text_length(list));
        let message = "index {0} is out of range for a list of {1}";
        self.require((start, Comparison::LessUnsigned, length), message, &[index, skipped])?;
        let [after, _] = self.skip_items(list, start, 1.into());
        let end = self.subtract(after, 1);
        Some(self.slice(list, start, end))
    }

    /// Goes over `most` items, or to the end. Gives the position there, and how many it has passed.
    fn skip_items(&mut self, list: &Text, start: Operand, most: Operand) -> [Operand; 2] {
        let length = self.text_length(list);
        let ((header, [position, count]), done) = (self.new_join(), self.new_block());
        self.enter(header, &[start, 0.into()]);
        self.leave_if((position, Comparison::GreaterOrEqualUnsigned, length), done, &[]);
        self.leave_if((count, Comparison::Equal, most), done, &[]);
        let from = self.text_at(list, position);
        let byte = self.load_byte(from);
        let ends_item = self.test(byte, Comparison::Equal, 0);
        let next = [self.add(position, 1), self.add(count, ends_item)];
        self.jump(header, &next);
        self.current = done;
        [position, count]
    }

    pub fn split(&mut self, text: &Text, separator: &Text) -> Option<Text> {
        let (length, gap) = (self.text_length(text), self.text_length(separator));
        self.require(is_true(gap), "the separator of `split` is empty", &[])?;
        // No separator is shorter than the zero that takes its place.
        let room = Room::new(text.longest() + 1, Origin::Traced);
        let (place, last) = (self.new_text(room), self.subtract(length, gap));
        let (header, [position, written]) = self.new_join();
        let [in_item, at_separator, done] = std::array::from_fn(|_| self.new_block());
        self.enter(header, &[0.into(), 0.into()]);
        let to = self.advance(place.plus(WORD), written, room.capacity - 1);
        let longer = self.add(written, 1);
        self.store_byte(to, 0);
        self.leave_if((position, Comparison::GreaterOrEqualSigned, length), done, &[]);
        self.leave_if((position, Comparison::GreaterSigned, last), in_item, &[]);
        let is_separator = self.matches_at(text, position, separator);
        self.leave_if(is_true(is_separator), at_separator, &[]);
        self.enter(in_item, &[]);
        let from = self.text_at(text, position);
        let byte = self.load_byte(from);
        self.require(is_true(byte), "an item of a list cannot hold a zero byte", &[])?;
        self.store_byte(to, byte);
        let next = self.add(position, 1);
        self.jump(header, &[next, longer]);

        self.current = at_separator;
        let next = self.add(position, gap);
        self.jump(header, &[next, longer]);

        self.current = done;
        self.store(place, longer);
        Some(Text::Stored(place, room))
    }

    pub fn join_list(&mut self, list: &Text, separator: &Text) -> Text {
        let room = Room::new(FULL_CAPACITY, Origin::Traced);
        let (place, length) = (self.new_text(room), self.text_length(list));
        // The last item's terminator stands for no separator.
        let end = self.subtract(length, 1);
        let ((header, [position, written]), between, done) =
            (self.new_join(), self.new_block(), self.new_block());
        self.enter(header, &[0.into(), 0.into()]);
        self.leave_if((position, Comparison::GreaterOrEqualSigned, end), done, &[]);
        self.leave_if((written, Comparison::GreaterOrEqualUnsigned, room.capacity.into()), done, &[]);
        let (from, to) =
            (self.text_at(list, position), self.advance(place.plus(WORD), written, room.capacity));
        let (byte, next) = (self.load_byte(from), self.add(position, 1));
        self.leave_if(is_false(byte), between, &[]);
        self.store_byte(to, byte);
        let one_more = self.add(written, 1);
        self.jump(header, &[next, one_more]);

        self.current = between;
        let (wanted, free) = (self.text_length(separator), self.subtract(room.capacity, written));
        let (count, from) = (self.least(wanted, free), self.text_data(separator));
        self.copy_bytes(to, from, Bounded { operand: count, maximum: separator.longest() });
        let longer = self.add(written, count);
        self.jump(header, &[next, longer]);

        self.current = done;
        self.store(place, written);
        self.cut_if_too_long(place, written, true);
        Text::Stored(place, room)
    }
}
