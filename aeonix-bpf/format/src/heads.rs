//! The head of a map's value: the value, with only the start of each long text.
//!
//! A map with an [overflow](State::overflow) holds heads, so that its memory follows the length of its texts. The overflow
//! is a second map with the same keys, which has an entry only where a text goes on beyond its head.

use crate::{Content, Packing, State, WORD, word_at};

/// With a word of key, the text's length and the kernel's header, it just fills 256 bytes.
pub const HEAD_CAPACITY: u32 = 184;

/// Where a value has the texts that its head cuts short.
#[derive(Clone, Debug, Default)]
pub struct Heads {
    /// The offset of each one's bytes in the whole value, and its capacity.
    pub texts: Vec<(u32, u32)>,
    size: u32,
}

impl Heads {
    pub fn of(content: &Content) -> Heads {
        let Content::Value(layout) = content else { return Heads::default() };
        let mut texts = Packing::of(layout).texts;
        texts.retain(|&(_, capacity)| capacity >= 4 * HEAD_CAPACITY);
        Heads { texts, size: layout.size() }
    }

    /// Where the head has what is at `offset` in the whole value, which is not inside one of the texts.
    pub fn offset(&self, offset: u32) -> u32 {
        let before = self.texts.iter().filter(|(start, _)| *start < offset);
        before.fold(offset, |offset, (_, capacity)| offset.saturating_sub(capacity - HEAD_CAPACITY))
    }

    /// The ranges of the whole value from `start` to `end` that the head has, as offsets and sizes.
    pub fn runs(&self, start: u32, end: u32) -> Vec<(u32, u32)> {
        let (mut runs, mut done) = (Vec::new(), start);
        for &(text, capacity) in self.texts.iter().filter(|(text, _)| (start + 1..end).contains(text)) {
            runs.push((done, text + HEAD_CAPACITY - done));
            done = text + capacity;
        }
        runs.extend((done < end).then(|| (done, end - done)));
        runs
    }

    /// The texts of a whole value that go on beyond their heads, each with its length's word, as ranges.
    pub fn overflowing(&self, whole: &[u8]) -> Vec<std::ops::Range<usize>> {
        let is_long =
            |start| word_at(whole, start - WORD).is_some_and(|length| length > HEAD_CAPACITY.into());
        let long = self.texts.iter().filter(|&&(start, _)| is_long(start));
        long.map(|&(start, capacity)| (start - WORD) as usize..(start + capacity) as usize).collect()
    }

    pub fn cut(&self, whole: &[u8]) -> Vec<u8> {
        let runs = self.runs(0, self.size).into_iter();
        runs.flat_map(|(start, size)| whole.iter().skip(start as usize).take(size as usize))
            .copied()
            .collect()
    }

    /// The inverse, with zeros for the rest of each text.
    pub fn expand(&self, head: &[u8]) -> Vec<u8> {
        let mut whole = vec![0; self.size as usize];
        for (start, size) in self.runs(0, self.size) {
            let part = head.iter().skip(self.offset(start) as usize).take(size as usize);
            whole[start as usize..].iter_mut().zip(part).for_each(|(to, from)| *to = *from);
        }
        whole
    }
}

impl State {
    /// The size of a value in its own maps.
    pub fn stored_size(&self) -> u32 {
        let size = self.content.size();
        if self.overflow.is_some() { Heads::of(&self.content).offset(size) } else { size }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Layout, TextKind};

    #[test]
    fn a_head_keeps_all_but_the_end_of_each_long_text() {
        let text = |capacity| Layout::Text { kind: TextKind::Bytes, capacity };
        let heads =
            Heads::of(&Content::Value(Layout::Tuple(vec![text(1024), text(400), text(800), Layout::INT])));
        let mut whole = Vec::new();
        for (length, capacity) in [(184u32, 1024), (400, 400), (185, 800), (7, 0)] {
            whole.extend(u64::from(length).to_le_bytes());
            whole.extend((0..capacity).map(|position| u8::from(position < length)));
        }
        let head = heads.cut(&whole);
        assert_eq!((head.len(), word_at(&head, heads.offset(2248))), (800, Some(7)));
        assert_eq!(heads.overflowing(&whole), std::slice::from_ref(&(1440..2248)));
        whole[1448 + 184] = 0;
        assert_eq!(heads.expand(&head), whole);
    }
}
