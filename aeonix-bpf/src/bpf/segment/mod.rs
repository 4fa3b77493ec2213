//! Cuts an entry into pieces that the verifier is sure to accept.
//!
//! An entry becomes one or more *programs*, joined by tail calls, and a program becomes *segments*: small
//! functions without loops or calls. A segment takes nothing, keeps what must outlive it in slots, and returns
//! a [`code`] for what comes next. So loops, calls, host calls and sheer size all reach the verifier in one
//! shape, whose cost does not depend on trip counts or on the depth of calls.

mod calls;
mod context;
mod regions;
mod segments;
mod switches;
mod tail_calls;
pub mod weight;

pub use self::calls::{adapt_entry, callees};
pub use self::segments::{PATH_LIMITS, Segmenter};
pub use self::tail_calls::split_at_dispatches;
use aeonix_format::{Location, WORD};

use crate::ir::{Instruction, Operand, Operation, Place, SlotId, Value, Width};

/// What a segment returns: the number of the next segment, or one of these plus a number.
pub mod code {
    /// Leave the kernel. If the run is not over, it goes on at the numbered segment.
    pub const LEAVE: i32 = 1 << 28;
    /// Go on in the numbered program.
    pub const TAIL_CALL: i32 = 2 << 28;
    /// The bits of the number.
    pub const NUMBER: i32 = LEAVE - 1;
}

/// The sizes of the module's slots, and of those that the back end adds.
pub struct Slots {
    sizes: Vec<u32>,
    /// The words at the start of the frame of a unit that the loader runs.
    pub header: SlotId,
}

impl Slots {
    pub fn new(module: &crate::ir::Module) -> Self {
        let mut sizes = module.slots.clone();
        sizes.push(aeonix_format::memory::run::SIZE);
        Slots { header: SlotId::new(sizes.len() - 1), sizes }
    }

    pub fn size(&self, slot: SlotId) -> u32 {
        self.sizes[slot.index()]
    }

    fn add_word(&mut self) -> SlotId {
        self.add(WORD)
    }

    fn add(&mut self, size: u32) -> SlotId {
        self.sizes.push(size);
        SlotId::new(self.sizes.len() - 1)
    }
}

fn load(result: Value, from: impl Into<Place>, location: Location) -> Instruction {
    let operation = Operation::Load { from: from.into(), width: Width::Word };
    Instruction { results: [result].into_iter().collect(), operation, location }
}

fn store(to: impl Into<Place>, value: impl Into<Operand>, location: Location) -> Instruction {
    let operation = Operation::Store { to: to.into(), width: Width::Word, value: value.into() };
    Instruction { results: Default::default(), operation, location }
}
