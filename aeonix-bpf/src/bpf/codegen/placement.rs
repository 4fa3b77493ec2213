//! Decides what lies on the stack and what in the frame, an element of an array map.
//!
//! The stack is free to reach but small, and gone when a segment ends. So it gets the small slots that carry
//! nothing from one segment to the next, and the first spills. The frame takes the rest, whatever its size.

use aeonix_format::WORD;
use regalloc2::Output;
use rustc_hash::{FxHashMap, FxHashSet};

use super::registers::allocate;
use super::select::{Selection, select};
use crate::bpf::segment::Slots;
use crate::bpf::storage::StoragePlan;
use crate::ir::flow::Flow;
use crate::ir::{Bounded, Function, Module, Operand, Operation, SlotId, Space, Touch};
use crate::parallel;

/// Words at the top of the stack that emitted code keeps for itself.
pub mod reserved {
    pub const SCRATCH: i16 = -8;
    pub const CONTEXT: i16 = -16;
    /// The current task, which a probe has to fetch for its scope anyway. Only its first segment has it.
    pub const TASK: i16 = -24;
    /// Half a word, off a word's boundary, where the verifier does not remember what was stored.
    pub const FORGETFUL: i16 = -28;
    /// Half a word with the index of the frame that a hook in user code has claimed.
    pub const CLAIMED: i16 = -32;
    pub const SIZE: u32 = 32;
}

/// Of the kernel's 512 bytes, for a segment that calls at most a routine and its callback.
const WHOLE_STACK: u32 = 416;

/// For a probe's first segment and for the one that its driver runs, which share the stack with three frames of
/// the driver and with a routine and its callback, at 32 bytes each.
const SHARED_STACK: u32 = 160;

const LARGEST_STACK_SLOT: u32 = 128;

/// The kernel moves the whole program for each division that it guards, each helper that it inlines and each
/// branch that it finds dead, which takes minutes in a large one. So above this many IR instructions, a program
/// has the first two only once, in shared routines, and hides from the verifier what its branches depend on.
const LARGE_PROGRAM: usize = 4_000;

/// A segment with its registers and stack allocated.
pub struct Placed<'a> {
    pub selection: Selection<'a>,
    pub allocation: Output,
    pub stack: FxHashMap<SlotId, i16>,
    pub has_frame: bool,
    /// How much of the stack lies above the spills.
    spill_start: u32,
    stack_spills: u32,
}

pub enum Spill {
    Stack(i16),
    Frame(u32),
}

impl Placed<'_> {
    pub fn spill(&self, number: usize) -> Spill {
        match (number as u32).checked_sub(self.stack_spills) {
            None => Spill::Stack(-((self.spill_start + (number as u32 + 1) * WORD) as i16)),
            Some(beyond) => Spill::Frame(aeonix_format::memory::run::SIZE + beyond * WORD),
        }
    }

    fn frame_spills(&self) -> u32 {
        (self.allocation.num_spillslots as u32).saturating_sub(self.stack_spills)
    }
}

pub struct Placer<'a> {
    storage: &'a StoragePlan,
    slots: &'a Slots,
    /// The slots that must lie in the frame.
    lasting: FxHashSet<SlotId>,
}

impl<'a> Placer<'a> {
    /// `segments` are all of one entry's.
    pub fn new<'b>(
        module: &Module,
        storage: &'a StoragePlan,
        slots: &'a Slots,
        segments: impl Iterator<Item = &'b Function>,
    ) -> Self {
        let mut lasting = FxHashSet::from_iter([slots.header]);
        segments.for_each(|segment| find_lasting(module, slots, segment, &mut lasting));
        Placer { storage, slots, lasting }
    }

    /// Places the segments of one program.
    pub fn place_all<'b>(&self, segments: &'b [Function], is_probe: bool) -> Vec<Placed<'b>> {
        let stack_size = if is_probe && segments.len() == 1 { WHOLE_STACK } else { SHARED_STACK };
        let size = segments.iter().map(Function::size).sum();
        parallel::map(segments.iter(), size, |segment, context| {
            self.place(segment, stack_size, size > LARGE_PROGRAM, context)
        })
    }

    fn place<'b>(
        &self,
        segment: &'b Function,
        stack_size: u32,
        is_large: bool,
        context: &mut regalloc2::Ctx,
    ) -> Placed<'b> {
        let mut stack = FxHashMap::default();
        let mut used = reserved::SIZE;
        let mut has_frame = false;
        for (slot, _) in segment.instructions().flat_map(|each| slot_touches(&each.operation)) {
            if stack.contains_key(&slot) {
                continue;
            }
            if self.lasting.contains(&slot) || used + self.slots.size(slot) > stack_size * 3 / 4 {
                has_frame = true;
            } else {
                used += self.slots.size(slot);
                stack.insert(slot, -(used as i16));
            }
        }
        let stack_spills = (stack_size - used) / WORD;
        let selection = select(segment, self.storage, is_large);
        let mut allocation = allocate(&selection, has_frame, context);
        if !has_frame && allocation.num_spillslots > stack_spills as usize {
            has_frame = true;
            allocation = allocate(&selection, has_frame, context);
        }
        Placed { selection, allocation, stack, has_frame, spill_start: used, stack_spills }
    }
}

fn slot_touches(operation: &Operation) -> impl Iterator<Item = (SlotId, Touch)> {
    operation.touches().into_iter().filter_map(|touch| match touch.place.space {
        Space::Slot(slot) if touch.size != Some(0) => Some((slot, touch)),
        _ => None,
    })
}

/// Adds the slots that `segment` may read before it has written them, or reaches in a way that the verifier
/// does not allow on the stack.
fn find_lasting(module: &Module, slots: &Slots, segment: &Function, lasting: &mut FxHashSet<SlotId>) {
    /// For each slot, a bit for each word that every path so far has written.
    type Written = FxHashMap<SlotId, u32>;

    let flow = Flow::of(segment);
    let mut written_after: Vec<Written> = vec![Written::default(); segment.blocks.len()];
    for &block in &flow.order {
        let mut earlier = flow.predecessors[block.index()].iter().map(|from| &written_after[from.index()]);
        let mut written = earlier.next().cloned().unwrap_or_default();
        for other in earlier {
            written.iter_mut().for_each(|(slot, words)| *words &= other.get(slot).copied().unwrap_or(0));
        }
        for operation in segment[block].instructions.iter().map(|each| &each.operation) {
            for (slot, touch) in slot_touches(operation) {
                let Some(size) =
                    fixed_size(module, operation, touch).filter(|_| slots.size(slot) <= LARGEST_STACK_SLOT)
                else {
                    lasting.insert(slot);
                    continue;
                };
                let words = ((1 << size.div_ceil(WORD)) - 1) << (touch.place.offset.fixed / WORD);
                let known = written.get(&slot).copied().unwrap_or(0);
                // A byte stored alone leaves the rest of its word as it was.
                if (touch.reads || size < WORD) && known & words != words {
                    lasting.insert(slot);
                } else if !lasting.contains(&slot) {
                    written.insert(slot, known | words);
                }
            }
        }
        written_after[block.index()] = written;
    }
}

/// The size of an access to one byte or to aligned words, if its place and size are both constant.
fn fixed_size(module: &Module, operation: &Operation, touch: Touch) -> Option<u32> {
    let size = match operation {
        Operation::Copy { length, .. }
        | Operation::ReadMemory { length, .. }
        | Operation::EmitBuffer { length, .. } => match length {
            Bounded { operand: Operand::Constant(size), .. } => *size as u32,
            _ => return None,
        },
        Operation::Collection { state, key, .. } if touch.size.is_none() && *key == Some(touch.place) => {
            module.interface.states[state.index()].keys.as_ref()?.stored_size()
        }
        _ => touch.size?,
    };
    let offset = touch.place.offset;
    let is_aligned = size == 1 || (size.is_multiple_of(WORD) && offset.fixed.is_multiple_of(WORD));
    (offset.variable.is_none() && is_aligned && offset.fixed + size <= LARGEST_STACK_SLOT).then_some(size)
}

/// The layout of one entry's frame: the header, the spills, then the slots.
pub struct Frame {
    offsets: FxHashMap<SlotId, u32>,
    size: u32,
}

impl Frame {
    pub fn new<'a, 'b: 'a>(
        slots: &Slots,
        segments: impl Iterator<Item = (&'a Function, &'a Placed<'b>)>,
    ) -> Self {
        let mut spills = 0;
        let mut members = FxHashSet::default();
        for (segment, placed) in segments {
            spills = spills.max(placed.frame_spills());
            let touched = segment.instructions().flat_map(|each| slot_touches(&each.operation));
            members.extend(touched.map(|(slot, _)| slot).filter(|slot| !placed.stack.contains_key(slot)));
        }
        members.remove(&slots.header);
        // Small slots first, since only the first 32 KB can be reached in one instruction.
        let mut members: Vec<SlotId> = members.into_iter().collect();
        members.sort_by_key(|&slot| (slots.size(slot), slot));
        let mut frame =
            Frame { offsets: FxHashMap::default(), size: slots.size(slots.header) + spills * WORD };
        frame.offsets.insert(slots.header, 0);
        for slot in members {
            frame.offsets.insert(slot, frame.size);
            frame.size = frame.size.saturating_add(slots.size(slot).next_multiple_of(WORD));
        }
        frame
    }

    pub fn offset(&self, slot: SlotId) -> u32 {
        self.offsets[&slot]
    }

    pub fn size(&self) -> u32 {
        self.size
    }
}
