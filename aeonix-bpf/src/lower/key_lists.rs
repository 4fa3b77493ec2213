//! The keys that a loop on a probe goes through.
//!
//! Every CPU and every preempted task has a frame, so a frame holds only a short list. For a longer one the loop
//! claims a buffer from a small pool, and gives it back however it ends.

use aeonix_format::{IntegerType, StateId, WORD};

use super::builder::Lowerer;
use super::entries::Hidden;
use super::shape::Shape;
use crate::ir::{BlockId, CollectionOperation, Comparison, Offset, Operand, Place, SlotId};

/// The most bytes of keys in a frame, and in all.
const LARGEST_SHORT_LIST: u32 = 8 << 10;
const LARGEST_LIST: u32 = 2 << 20;

const NO_BUFFER: i64 = -1;

#[derive(Clone, Copy)]
pub struct KeyList {
    pub count: Operand,
    /// The room for each key.
    size: u32,
    short: SlotId,
    short_limit: u32,
    long: Option<Buffer>,
}

/// An entry of a pool, or [`NO_BUFFER`] if the list is short after all.
#[derive(Clone, Copy)]
pub struct Buffer {
    pool: StateId,
    index: Operand,
    limit: u32,
    /// Takes a status, gives the buffer back and ends the run.
    pub unwind: BlockId,
}

impl Lowerer<'_, '_> {
    pub fn with_key_list(
        &mut self,
        state: StateId,
        shape: &Shape,
        go_through: impl FnOnce(&mut Self, KeyList) -> Option<()>,
    ) -> Option<()> {
        let size = self.packed_keys(state, shape).map_or(shape.size(), |keys| keys.stored_size());
        let capacity = self.keys(state).capacity;
        let [short_limit, limit] =
            [LARGEST_SHORT_LIST, LARGEST_LIST].map(|room| capacity.min(room / shape.size()).max(1));
        let short = self.temporary(short_limit * size + WORD);
        let count =
            self.collection(state, None, CollectionOperation::Keys { to: short, limit: short_limit }, 1)[0];
        let list = KeyList { count, size, short, short_limit, long: None };
        if short_limit == limit {
            self.require_room(count, limit)?;
            return go_through(self, list);
        }

        let pool =
            self.context.hidden_state(Hidden::KeyLists(state), 1, limit * size + 2 * WORD, self.location);
        let (listed, [count, index]) = self.new_join();
        let is_short = (list.count, Comparison::LessOrEqualUnsigned, short_limit.into());
        self.leave_if(is_short, listed, &[list.count, NO_BUFFER.into()]);
        let claimed = self.collection(state, None, CollectionOperation::KeysToPool { pool, limit }, 1)[0];
        let message =
            "too many hooks are going through the map's {0} keys at once; --memory makes room for more";
        self.require((claimed, Comparison::NotEqual, NO_BUFFER.into()), message, &[list.count])?;
        let whole = self.temporary(WORD).into();
        self.read_buffer((pool, claimed), Offset::default().plus(WORD + limit * size), whole, WORD);
        let whole = self.load(whole);
        self.enter(listed, &[whole, claimed]);

        let (unwind, [status]) = self.new_join();
        let buffer = Buffer { pool, index, limit, unwind };
        self.buffers.push(buffer);
        let list = KeyList { count, long: Some(buffer), ..list };
        let goes_on = self.require_room(count, limit).and_then(|()| go_through(self, list));
        self.buffers.pop();
        let after = std::mem::replace(&mut self.current, unwind);
        self.give_back(buffer);
        self.end_run::<()>(status);
        self.current = after;
        goes_on.map(|()| self.give_back(buffer))
    }

    fn require_room(&mut self, count: Operand, limit: u32) -> Option<()> {
        let message =
            format!("the map has {{0}} keys, and a loop on a hook can go through {limit} of their size");
        self.require((count, Comparison::LessOrEqualUnsigned, limit.into()), &message, &[count])
    }

    pub fn listed_key(&mut self, list: KeyList, position: Operand) -> Place {
        let shape = &Shape::Array(Shape::Scalar(IntegerType::INT).into(), list.size / WORD);
        let in_frame = |this: &mut Self| Place {
            offset: this.element_offset(Offset::default(), shape, list.short_limit, position),
            ..list.short.into()
        };
        let Some(Buffer { pool, index, limit, .. }) = list.long else { return in_frame(self) };
        let (key, done) = (self.temporary_for(shape), self.new_block());
        let long = self.proceed_if((index, Comparison::Equal, NO_BUFFER.into()));
        let from = in_frame(self);
        self.copy_bytes(key, from, shape.size().into());
        self.jump(done, &[]);
        self.current = long;
        let at = self.element_offset(Offset::default().plus(WORD), shape, limit, position);
        self.read_buffer((pool, index), at, key, shape.size());
        self.enter(done, &[]);
        key
    }

    fn read_buffer(&mut self, (pool, index): (StateId, Operand), at: Offset, to: Place, size: u32) {
        let key = self.index_in_slot(index);
        self.collection(pool, key, CollectionOperation::Read { at, to, size }, 1);
    }

    pub fn give_back(&mut self, buffer: Buffer) {
        let key = self.index_in_slot(buffer.index);
        self.collection(buffer.pool, key, CollectionOperation::TakeWord, 1);
    }

    fn index_in_slot(&mut self, index: Operand) -> Option<Place> {
        let place = self.temporary(WORD).into();
        self.store(place, index);
        Some(place)
    }
}
