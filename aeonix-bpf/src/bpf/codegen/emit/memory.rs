//! Code that reads and writes places.

use aeonix_format::WORD;
use aeonix_format::isa::{Alu, Atomic, Condition, Helper, Instruction, R0, R1, R2, R3, R10, Register, Size};

use super::Emitter;
use crate::bpf::codegen::placement::reserved;
use crate::bpf::codegen::registers::FRAME;
use crate::bpf::isa::image::Section;
use crate::bpf::storage::Kept;
use crate::ir::{Bounded, Change, Offset, Operand, Place, Space, Width};

/// Up to this many bytes are copied word by word. A helper is faster for more.
const LARGEST_INLINE_COPY: u32 = 128;

#[derive(Clone, Copy)]
pub enum Address {
    Place(Place),
    /// Within the map value whose address is in r0.
    Found(Offset),
    Zeros,
}

impl From<Place> for Address {
    fn from(place: Place) -> Self {
        Address::Place(place)
    }
}

pub fn inline_size(length: Bounded) -> Option<u32> {
    let size = u32::try_from(length.operand.constant()?).ok()?;
    (size <= LARGEST_INLINE_COPY && size.is_multiple_of(WORD)).then_some(size)
}

fn size_of(width: Width) -> Size {
    match width {
        Width::Byte => Size::Bits8,
        Width::Word => Size::Bits64,
    }
}

impl Emitter<'_, '_> {
    pub(super) fn load(&mut self, destination: Register, from: Place, width: Width) {
        let (base, offset) = self.address(from.into(), width.size(), self.scratch());
        self.code.push(Instruction::Load { size: size_of(width), destination, base, offset });
    }

    pub(super) fn store(&mut self, to: Place, width: Width, value: Operand) {
        let [pointer, spare] = self.scratch();
        let (base, offset) = self.address(to.into(), width.size(), [pointer, spare]);
        let source = self.in_register(value, spare);
        self.code.store_sized(size_of(width), base, offset, source);
    }

    pub(super) fn update(&mut self, at: Place, change: Change, value: Operand) {
        match at.space {
            Space::State(state) if self.setting.storage.collection(state).is_some() => {
                self.add_per_cpu(state, at.offset, value)
            }
            _ => self.change_word(at.into(), change, value, true),
        }
    }

    /// Only an addition, and only with the helpers' registers, may be other than `atomic`.
    pub(super) fn change_word(&mut self, at: Address, change: Change, value: Operand, atomic: bool) {
        let [pointer, spare] = self.scratch();
        let (base, offset) = self.aligned_address(at, WORD, [pointer, spare], true);
        let source = self.in_register(value, spare);
        match change {
            Change::Add => self.code.add_to(base, offset, source, atomic),
            Change::And => self.code.atomic(base, offset, Atomic::And, source),
            Change::Or => self.code.atomic(base, offset, Atomic::Or, source),
            Change::Xor => self.code.atomic(base, offset, Atomic::Xor, source),
        }
    }

    /// Leaves in r0 the bits in which the word differed from `expected`. It needs the helpers' registers.
    pub(super) fn replace_word(&mut self, at: Address, expected: Operand, value: Operand) {
        let (base, offset) = self.aligned_address(at, WORD, [R1, R2], true);
        self.code.point(R1, base, offset.into());
        self.put(R2, value);
        self.put(R3, expected);
        self.code.copy(R0, R3);
        self.code.atomic(R1, 0, Atomic::CompareExchange, R2);
        self.code.alu(R0, Alu::Xor, R3);
    }

    pub(super) fn copy(&mut self, to: Address, from: Address, length: Bounded) {
        match inline_size(length) {
            Some(0) => {}
            Some(size) => {
                let [first, second, word] = self.scratch();
                let (to, to_offset) = self.address(to, size, [first, word]);
                let (from, from_offset) = self.address(from, size, [second, word]);
                for step in (0..size as i16).step_by(WORD as usize) {
                    self.code.load(word, from, from_offset + step);
                    self.code.store(to, to_offset + step, word);
                }
            }
            None => {
                self.pointer(R1, to, length.maximum, R2);
                self.pointer(R3, from, length.maximum, R2);
                self.put_bounded(R2, length);
                self.code.helper(Helper::ProbeReadKernel);
            }
        }
    }

    pub(super) fn zero(&mut self, to: Address, size: u32) {
        match inline_size(size.into()) {
            Some(0) => {}
            Some(_) => {
                let [pointer, zero] = self.scratch();
                let (base, offset) = self.address(to, size, [pointer, zero]);
                self.code.copy(zero, 0);
                (0..size as i16)
                    .step_by(WORD as usize)
                    .for_each(|step| self.code.store(base, offset + step, zero));
            }
            None => self.copy(to, Address::Zeros, size.into()),
        }
    }

    /// Copies a number to a register, and shows the verifier its bound.
    pub(super) fn put_bounded(&mut self, destination: Register, number: Bounded) {
        self.put_unchecked(destination, number);
        self.check_bound(destination, number);
    }

    /// The verifier can mostly prove a bound itself, and then moves the whole program to take the check out. In
    /// a large program that takes minutes, so there it is made to forget what it knows.
    fn put_unchecked(&mut self, destination: Register, number: Bounded) {
        if !self.placed.selection.is_large || number.operand.constant().is_some() {
            return self.put(destination, number.operand);
        }
        let (size, offset) = (Size::Bits32, reserved::FORGETFUL);
        let source = self.in_register(number.operand, destination);
        self.code.store_sized(size, R10, offset, source);
        self.code.push(Instruction::Load { size, destination, base: R10, offset });
    }

    fn check_bound(&mut self, holder: Register, number: Bounded) {
        if !number.operand.constant().is_some_and(|constant| (0..=number.maximum.into()).contains(&constant))
        {
            self.code.branch(holder, Condition::Above, number.maximum as i32, self.impossible);
        }
    }

    /// Leaves the address of `size` bytes in `destination`.
    pub(super) fn pointer(&mut self, destination: Register, address: Address, size: u32, spare: Register) {
        let (base, offset) = self.address(address, size, [destination, spare]);
        self.code.point(destination, base, offset.into());
    }

    /// A base and an offset from which `size` bytes can be reached. Only the first scratch register stays in use.
    pub(super) fn address(&mut self, address: Address, size: u32, scratch: [Register; 2]) -> (Register, i16) {
        self.aligned_address(address, size, scratch, false)
    }

    fn aligned_address(
        &mut self,
        address: Address,
        size: u32,
        [pointer, spare]: [Register; 2],
        must_align: bool,
    ) -> (Register, i16) {
        let offset = match address {
            Address::Place(Place { offset, .. }) | Address::Found(offset) => offset,
            Address::Zeros => Offset::default(),
        };
        let mut in_section = |section, start: u32, builder: &mut crate::bpf::codegen::builder::Builder| {
            // The kernel refuses the address of a section's end, even for no bytes.
            builder.extend_section(section, start + offset.reach() + size.max(1));
            self.code.section(pointer, section, start + offset.fixed);
            (pointer, 0)
        };
        let (mut base, fixed) = match address {
            Address::Found(_) => (R0, offset.fixed as i32),
            Address::Zeros => in_section(Section::Losses, self.builder.zeros(size), self.builder),
            Address::Place(Place { space: Space::Constants, .. }) => {
                in_section(Section::Constants, 0, self.builder)
            }
            Address::Place(Place { space: Space::State(state), .. }) => {
                match self.setting.storage.kept(state) {
                    Kept::Data { offset } => in_section(Section::Data, *offset, self.builder),
                    Kept::Maps(_) => unreachable!("a plain state gets a map only if it is only added to"),
                }
            }
            Address::Place(Place { space: Space::Slot(slot), .. }) => match self.placed.stack.get(&slot) {
                Some(&start) => (R10, i32::from(start) + offset.fixed as i32),
                None => {
                    let start = self.setting.frame.offset(slot);
                    let end = self.setting.frame_start + start + offset.reach() + size;
                    self.builder.extend_frames(self.setting.frames, end);
                    (FRAME, (start + offset.fixed) as i32)
                }
            },
        };
        if let Some(variable) = offset.variable {
            self.put_unchecked(spare, variable);
            if must_align {
                // It is aligned already, but for an atomic operation the verifier has to see that.
                self.code.alu(spare, Alu::And, -(WORD as i32));
            }
            self.check_bound(spare, variable);
            self.code.copy(pointer, base);
            self.code.alu(pointer, Alu::Add, spare);
            base = pointer;
        }
        if i16::try_from(fixed + LARGEST_INLINE_COPY as i32).is_ok() {
            return (base, fixed as i16);
        }
        self.code.point(pointer, base, fixed);
        (pointer, 0)
    }
}
