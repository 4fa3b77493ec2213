//! Slots as words, for the passes that follow what is in them.

use std::ops::Range;

use aeonix_format::WORD;

use crate::ir::{Bounded, Operation, Place, SlotId, Space, Touch, Width};

/// The most bytes of one write that are followed word by word.
const LARGEST_WRITE: u32 = 64;

/// An aligned word of a slot.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Word {
    pub slot: SlotId,
    pub offset: u32,
}

impl Word {
    pub fn at(place: Place) -> Option<Word> {
        let Space::Slot(slot) = place.space else { return None };
        let offset = place.offset.fixed;
        (place.offset.variable.is_none() && offset.is_multiple_of(WORD)).then_some(Word { slot, offset })
    }

    pub fn plus(self, bytes: u32) -> Word {
        Word { offset: self.offset + bytes, ..self }
    }

    #[inline]
    pub fn may_be_in(self, touch: &Touch) -> bool {
        self.run_may_be_in(touch, WORD)
    }

    /// Whether any of the `size` bytes from here on can be touched.
    #[inline]
    pub fn run_may_be_in(self, touch: &Touch, size: u32) -> bool {
        touch.place.space == Space::Slot(self.slot) && {
            let bytes = reach(touch);
            bytes.start < self.offset + size && self.offset < bytes.end
        }
    }
}

/// The bytes of its space that it can touch.
#[inline]
fn reach(touch: &Touch) -> Range<u32> {
    let offset = touch.place.offset;
    offset.fixed..touch.size.map_or(u32::MAX, |size| offset.reach().saturating_add(size))
}

/// The words that the operation fills, if they are few and it does nothing else.
#[inline]
pub fn filled_by(operation: &Operation) -> Option<impl Iterator<Item = Word> + use<>> {
    let (to, size) = match *operation {
        Operation::Store { to, width: Width::Word, .. } => (to, WORD),
        Operation::Zero { to, size } => (to, size),
        Operation::Copy { to, length, .. } if length == Bounded::from(length.maximum) => (to, length.maximum),
        _ => return None,
    };
    let first = Word::at(to).filter(|_| size.is_multiple_of(WORD) && size <= LARGEST_WRITE)?;
    Some((0..size / WORD).map(move |index| first.plus(index * WORD)))
}
