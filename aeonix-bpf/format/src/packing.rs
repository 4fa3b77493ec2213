//! The packed form of a value, in which each long text takes only the words that it fills.
//!
//! A map keeps packed keys in one BPF map for each size class, so that hashing and memory follow a key's length. Such a
//! key is a word with its class's size, the packed value, and zeros up to that size. No two values have one packed form.

use std::borrow::Cow;

use crate::{Keys, Layout, SHORT_CAPACITY, WORD, word_at};

/// With the kernel's header and a word of value, each just fills one of its allocator's sizes. The most useful come first.
const SIZE_CLASSES: [u32; 3] = [192, 64, 448];
/// With the one that holds any key.
pub const MOST_SIZE_CLASSES: usize = SIZE_CLASSES.len() + 1;

/// A larger key holds many strings, which would seldom all be short.
const LARGEST_PACKED_KEY: u32 = 32 << 10;

/// Where a layout has long texts. Those inside arrays do not count.
#[derive(Clone, Debug, Default)]
pub struct Packing {
    /// The offset of each one's bytes, which follow its length, and its capacity.
    pub texts: Vec<(u32, u32)>,
    size: u32,
}

impl Packing {
    pub fn of(layout: &Layout) -> Packing {
        let mut packing = Packing::default();
        packing.add(layout);
        packing
    }

    fn add(&mut self, layout: &Layout) {
        let start = self.size;
        self.size = start.saturating_add(
            if matches!(layout, Layout::Option(_) | Layout::Result(_) | Layout::Dynamic(_)) {
                WORD
            } else {
                0
            },
        );
        match layout {
            Layout::Text { capacity, .. } if *capacity > SHORT_CAPACITY => {
                self.texts.push((start.saturating_add(WORD), *capacity))
            }
            Layout::Tuple(parts) | Layout::Dynamic(parts) => {
                return parts.iter().for_each(|part| self.add(part));
            }
            Layout::Record { fields, .. } => return fields.iter().for_each(|(_, field)| self.add(field)),
            Layout::Option(payload) => return self.add(payload),
            Layout::Result(sides) => return sides.iter().for_each(|side| self.add(side)),
            _ => {}
        }
        self.size = start.saturating_add(layout.size());
    }

    /// The size of a packed value whose long texts are all empty.
    pub fn least_size(&self) -> u32 {
        self.texts.iter().fold(self.size, |size, (_, capacity)| size.saturating_sub(*capacity))
    }

    /// The sizes of a map's keys in order, with at most `extra` below the one that holds any. Nothing if they would not pay.
    pub fn size_classes(&self, extra: usize) -> Vec<u32> {
        let (least, full) = (self.least_size().saturating_add(WORD), self.size.saturating_add(WORD));
        let pays = |&size: &u32| least < size && 2 * size <= full && full <= LARGEST_PACKED_KEY;
        let mut sizes: Vec<u32> = SIZE_CLASSES.into_iter().filter(pays).take(extra).collect();
        sizes.sort_unstable();
        sizes.extend((!sizes.is_empty()).then_some(full));
        sizes
    }

    /// Appends the packed form. What `whole` lacks of its size is taken as zeros.
    pub fn pack(&self, whole: &[u8], out: &mut Vec<u8>) {
        let mut done = 0;
        for &(start, capacity) in &self.texts {
            let length = text_length(whole, start, capacity);
            append(out, whole, done, start + length - done);
            out.resize(out.len() + (length.next_multiple_of(WORD) - length) as usize, 0);
            done = start + capacity;
        }
        append(out, whole, done, self.size - done);
    }

    /// The inverse. `packed` may go on beyond the value.
    pub fn unpack(&self, packed: &[u8], out: &mut Vec<u8>) {
        let (mut done, mut saved) = (0, 0);
        for &(start, capacity) in &self.texts {
            let length = text_length(packed, start - saved, capacity);
            append(out, packed, done - saved, start + length - done);
            out.resize(out.len() + (capacity - length) as usize, 0);
            (done, saved) = (start + capacity, saved + capacity - length.next_multiple_of(WORD));
        }
        append(out, packed, done - saved, self.size - done);
    }

    /// The size of the packed value at the start of `packed`.
    pub fn packed_size(&self, packed: &[u8]) -> u32 {
        let add = |saved, &(start, capacity)| {
            saved + capacity - text_length(packed, start - saved, capacity).next_multiple_of(WORD)
        };
        self.size - self.texts.iter().fold(0, add)
    }
}

fn text_length(bytes: &[u8], start: u32, capacity: u32) -> u32 {
    word_at(bytes, start - WORD).unwrap_or(0).min(capacity.into()) as u32
}

fn append(out: &mut Vec<u8>, bytes: &[u8], start: u32, size: u32) {
    let (end, rest) = (out.len() + size as usize, bytes.get(start as usize..).unwrap_or_default());
    out.extend_from_slice(&rest[..rest.len().min(size as usize)]);
    out.resize(end, 0);
}

impl Keys {
    /// The room that programs need for any key.
    pub fn stored_size(&self) -> u32 {
        self.size_classes.last().copied().unwrap_or_else(|| self.layout.size())
    }

    /// A key of [`layout`](Self::layout), as programs and their maps have it.
    pub fn to_stored<'a>(&self, key: &'a [u8]) -> Cow<'a, [u8]> {
        let Some(&largest) = self.size_classes.last() else { return key.into() };
        let mut stored = vec![0; WORD as usize];
        Packing::of(&self.layout).pack(key, &mut stored);
        let size =
            self.size_classes.iter().copied().find(|&size| size as usize >= stored.len()).unwrap_or(largest);
        stored[..WORD as usize].copy_from_slice(&u64::from(size).to_le_bytes());
        stored.resize(size as usize, 0);
        stored.into()
    }

    /// The inverse.
    pub fn to_whole<'a>(&self, stored: &'a [u8]) -> Cow<'a, [u8]> {
        if self.size_classes.is_empty() {
            return stored.into();
        }
        let mut whole = Vec::with_capacity(self.layout.size() as usize);
        Packing::of(&self.layout).unpack(stored.get(WORD as usize..).unwrap_or_default(), &mut whole);
        whole.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{FULL_CAPACITY, TextKind};

    fn text(capacity: u32) -> Layout {
        Layout::Text { kind: TextKind::Bytes, capacity }
    }

    #[test]
    fn a_key_takes_the_least_class_and_comes_back_whole() {
        let layout = Layout::Tuple(vec![text(FULL_CAPACITY), Layout::Option(text(40).into()), text(8)]);
        let (packing, size) = (Packing::of(&layout), layout.size());
        let keys = Keys {
            size_classes: packing.size_classes(3),
            layout,
            capacity: 9,
            is_assigned: false,
            per_thread: None,
        };
        assert_eq!(keys.size_classes, [64, 192, 448, size + WORD]);
        for (first, second, class) in
            [(0, 0, 64), (8, 1, 64), (9, 1, 192), (104, 40, 192), (105, 40, 448), (4104, 40, size + WORD)]
        {
            let mut whole = Vec::new();
            for (length, capacity) in [(first, FULL_CAPACITY), (1, 0), (second, 40), (8, 8)] {
                whole.extend(u64::from(length).to_le_bytes());
                whole.extend((0..capacity).map(|position| u8::from(position < length)));
            }
            let stored = keys.to_stored(&whole);
            assert_eq!((stored.len(), &*keys.to_whole(&stored)), (class as usize, &whole[..]));
            assert_eq!(
                packing.packed_size(&stored[8..]),
                40 + first.next_multiple_of(8) + second.next_multiple_of(8)
            );
        }
    }

    #[test]
    fn classes_that_would_not_pay_are_left_out() {
        let classes = |layout, extra| Packing::of(&layout).size_classes(extra);
        assert_eq!(classes(text(128), 3), [64, 144]);
        assert_eq!(classes(text(FULL_CAPACITY), 1), [192, FULL_CAPACITY + 16]);
        assert!(classes(text(104), 3).is_empty() && classes(text(FULL_CAPACITY), 0).is_empty());
        assert!(classes(Layout::Array { element: text(FULL_CAPACITY).into(), length: 2 }, 3).is_empty());
    }
}
