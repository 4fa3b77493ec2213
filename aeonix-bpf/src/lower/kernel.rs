//! What is read from the kernel and from traced processes.

use aeonix_format::Origin;
use aeonix_format::arch::syscall_numbers::{self, Syscalls};
use aeonix_format::{
    FULL_CAPACITY, IntegerType, KernelTypeName, LossKind, Member, MemberKind, RelocationId, RelocationValue,
    SHORT_CAPACITY, Subject, TEXT_LIMIT, Targets, WORD,
};

use super::builder::{Lowerer, is_false};
use super::literal::encode_text;
use super::shape::{Room, Shape};
use super::value::{Lowered, Text};
use crate::hir::ContextValue;
use crate::ir::{Arithmetic, BlockId, Bounded, Comparison, Intrinsic, Operand, Operation, Place};

/// What `syscall.name` is for a number that no call has.
const UNKNOWN_SYSCALL: &str = "unknown";

/// The numbers have wide gaps, so each leads by way of the first table to its name's row in the second.
fn syscall_name_tables(syscalls: &Syscalls) -> [Vec<u8>; 2] {
    let (mut rows, mut names) = (vec![[0; WORD as usize]; syscall_numbers::LIMIT as usize + 1], Vec::new());
    for (number, name) in [(syscall_numbers::LIMIT, UNKNOWN_SYSCALL)].into_iter().chain(syscalls.all()) {
        let start = names.len();
        rows[number as usize] = (start as u64).to_le_bytes();
        names.extend(encode_text(name.as_bytes()));
        names.resize(start + (WORD + SHORT_CAPACITY) as usize, 0);
    }
    [rows.into_flattened(), names]
}

pub fn context_shape(context_value: ContextValue) -> Shape {
    match context_value {
        ContextValue::ProbeName => Shape::Text(Room::new(Targets::NAME_CAPACITY, Origin::Traced)),
        _ if context_value.is_syscall_text() => Shape::Text(Room::new(FULL_CAPACITY, Origin::Traced)),
        _ => Shape::Scalar(IntegerType::INT),
    }
}

impl Lowerer<'_, '_> {
    pub fn intrinsic(&mut self, intrinsic: Intrinsic) -> Operand {
        self.compute(Operation::Intrinsic(intrinsic))
    }

    pub fn count_loss(&mut self, kind: LossKind, message: &str) {
        let site = self.loss_site(kind, message);
        self.perform(Operation::Loss { site, details: Vec::new() });
    }

    /// Where an entry leaves a context value for its units.
    pub fn context_place(&mut self, context_value: ContextValue) -> Place {
        let size = context_shape(context_value).size() + WORD;
        let known = self.context.context_values.get(&context_value).copied();
        let slot = known.unwrap_or_else(|| self.context.add_slot(size));
        self.context.context_values.insert(context_value, slot);
        slot.into()
    }

    pub fn provided(&mut self, context_value: ContextValue) -> Lowered {
        self.context_values.insert(context_value);
        let place = self.context_place(context_value);
        self.view(place, &context_shape(context_value))
    }

    /// Up to 8 bytes at an address, or zero.
    pub fn peek(&mut self, address: Operand, size: Operand, counts_failure: bool) -> Operand {
        let loss = counts_failure.then(|| self.loss_site(LossKind::Unreadable, ""));
        self.compute(Operation::Peek { address, size, loss })
    }

    /// An integer field, whatever its offset and width on this kernel.
    pub fn read_field(&mut self, base: Operand, field: RelocationId, signed: bool) -> Operand {
        let [offset, bytes, left, right] = [
            RelocationValue::Value,
            RelocationValue::Bytes,
            RelocationValue::LeftShift,
            RelocationValue::RightShift,
        ]
        .map(|resolved| self.intrinsic(Intrinsic::Relocated(field, resolved)));
        let address = self.add(base, offset);
        let raw = self.peek(address, bytes, true);
        let raised = self.apply(raw, Arithmetic::ShiftLeft, left);
        self.apply(
            raised,
            if signed { Arithmetic::ShiftRightSigned } else { Arithmetic::ShiftRightUnsigned },
            right,
        )
    }

    /// A named parameter's word. Where the context is the registers, it may lie on the stack instead.
    pub fn read_parameter(&mut self, parameter: RelocationId) -> Operand {
        let (context, (done, [base])) = (self.intrinsic(Intrinsic::Context), self.new_join());
        let is_on_stack = self.intrinsic(Intrinsic::Relocated(parameter, RelocationValue::Bytes));
        self.leave_if(is_false(is_on_stack), done, &[context]);
        let register = self.add(context, i64::from(self.abi().registers.stack_pointer));
        let stack = self.peek(register, WORD.into(), true);
        self.enter(done, &[stack]);
        let offset = self.intrinsic(Intrinsic::Relocated(parameter, RelocationValue::Value));
        let address = self.add(base, offset);
        self.peek(address, WORD.into(), true)
    }

    /// The string at an address, of at most `limit` bytes if there is one.
    pub fn read_string(&mut self, address: Operand, limit: Option<Operand>) -> Text {
        let room = Self::room_for(limit);
        let (place, unreadable, done) = (self.new_text(room), self.new_block(), self.new_block());
        self.read_string_into(place, address, limit, unreadable);
        self.jump(done, &[]);
        self.current = unreadable;
        self.count_loss(LossKind::Unreadable, "");
        self.enter(done, &[]);
        Text::Stored(place, room)
    }

    fn room_for(limit: Option<Operand>) -> Room {
        let known = limit.and_then(Operand::constant).filter(|limit| *limit <= TEXT_LIMIT.into());
        Room::new(known.map_or(FULL_CAPACITY, |limit| limit.max(0) as u32), Origin::Traced)
    }

    /// A limit from the user as a length of at most `most`. A negative one, such as a failed call's result, is 0.
    fn clamped(&mut self, limit: Operand, most: u32) -> Bounded {
        let is_positive = self.test(limit, Comparison::GreaterSigned, 0);
        let wanted = self.choose(is_positive, limit, 0);
        let operand = self.least(wanted, most.into());
        Bounded { operand, maximum: operand.constant().map_or(most, |exact| exact as u32) }
    }

    /// Leaves an empty text and goes to `unreadable` if it fails. The terminator may land in the spare word.
    pub fn read_string_into(
        &mut self,
        to: Place,
        address: Operand,
        limit: Option<Operand>,
        unreadable: BlockId,
    ) {
        let limit = self.clamped(limit.unwrap_or(FULL_CAPACITY.into()), FULL_CAPACITY - 1);
        let length = Bounded { operand: self.add(limit.operand, 1), maximum: limit.maximum + 1 };
        self.store(to, 0);
        let count =
            self.compute(Operation::ReadMemory { to: to.plus(WORD), address, length, until_zero: true });
        self.leave_if((count, Comparison::LessOrEqualSigned, 0.into()), unreadable, &[]);
        let length = self.subtract(count, 1);
        self.store(to, length);
        if limit.maximum > TEXT_LIMIT {
            self.cut_if_too_long(to, length, true);
        }
    }

    /// Bytes that cannot be read are zeros.
    pub fn read_bytes(&mut self, address: Operand, count: Operand) -> Text {
        let room = Self::room_for(Some(count));
        let (place, length, done) =
            (self.new_text(room), self.clamped(count, FULL_CAPACITY), self.new_block());
        self.store(place, length.operand);
        let outcome =
            self.compute(Operation::ReadMemory { to: place.plus(WORD), address, length, until_zero: false });
        self.leave_if(is_false(outcome), done, &[]);
        self.count_loss(LossKind::Unreadable, "");
        self.enter(done, &[]);
        if length.maximum > TEXT_LIMIT {
            self.cut_if_too_long(place, length.operand, false);
        }
        Text::Stored(place, room)
    }

    /// The strings of a null-terminated array of pointers, such as `argv`. What was read before a failure stays.
    pub fn read_list_into(&mut self, to: Place, array: Operand, unreadable: BlockId) {
        let is_compat = self.intrinsic(Intrinsic::IsCompat);
        let width = self.choose(is_compat, WORD / 2, WORD);
        let pointer = Place::from(self.temporary(WORD));
        let ((header, [at, length]), (full, [too_long]), done) =
            (self.new_join(), self.new_join(), self.new_block());
        self.enter(header, &[array, 0.into()]);
        self.store(to, length);
        self.store(pointer, 0);
        let length_of_pointer = Bounded { operand: width, maximum: WORD };
        let outcome = self.compute(Operation::ReadMemory {
            to: pointer,
            address: at,
            length: length_of_pointer,
            until_zero: false,
        });
        self.leave_if((outcome, Comparison::NotEqual, 0.into()), unreadable, &[]);
        let address = self.load(pointer);
        self.leave_if(is_false(address), done, &[]);
        let end = self.advance(to.plus(WORD), length, TEXT_LIMIT);
        let free = Bounded { operand: self.subtract(FULL_CAPACITY, length), maximum: FULL_CAPACITY };
        let count = self.compute(Operation::ReadMemory { to: end, address, length: free, until_zero: true });
        self.leave_if((count, Comparison::LessOrEqualSigned, 0.into()), unreadable, &[]);
        let next = [self.add(at, width), self.add(length, count)];
        self.leave_if((next[1], Comparison::GreaterUnsigned, TEXT_LIMIT.into()), full, &[next[1]]);
        self.jump(header, &next);

        self.current = full;
        self.cut_if_too_long(to, too_long, true);
        let cut_length = self.load(to);
        let end = self.advance(to.plus(WORD), cut_length, FULL_CAPACITY - 1);
        self.store_byte(end, 0);
        let terminated = self.add(cut_length, 1);
        self.store(to, terminated);
        self.enter(done, &[]);
    }

    pub fn syscall_name(&mut self) -> Text {
        let room = Room::new(SHORT_CAPACITY, Origin::Source);
        let ([rows, names], size) = self.context.syscall_names.unwrap_or_else(|| {
            let tables = syscall_name_tables(&self.abi().syscalls);
            let size = tables[1].len() as u32;
            (tables.map(|table| self.context.constant(table, self.location)), size)
        });
        self.context.syscall_names = Some(([rows, names], size));
        let last_row = size - (WORD + room.capacity);

        let number = self.intrinsic(Intrinsic::SyscallNumber);
        let is_known = self.test(number, Comparison::LessUnsigned, syscall_numbers::LIMIT);
        let index = self.choose(is_known, number, syscall_numbers::LIMIT);
        let distance = self.apply(index, Arithmetic::Multiply, WORD);
        let place = self.advance(rows, distance, syscall_numbers::LIMIT * WORD);
        let row = self.load(place);
        Text::Stored(self.advance(names, row, last_row), room)
    }

    pub fn send_signal(&mut self, number: Operand) -> Option<()> {
        const HIGHEST: u32 = 64;
        self.context.module.interface.signal.get_or_insert(self.location);
        let position = self.subtract(number, 1);
        self.require(
            (position, Comparison::LessUnsigned, HIGHEST.into()),
            "there is no signal {0}",
            &[number],
        )?;
        let outcome = self.compute(Operation::Signal { number });
        let in_interrupt = "no signal was sent: the hit was in an interrupt, which belongs to no task";
        self.require((outcome, Comparison::LessOrEqualSigned, 0.into()), in_interrupt, &[])?;
        let refused = "no signal was sent (error {0}): the task is the kernel's or `init`, is exiting, or an earlier signal \
                       was still on its way";
        self.require(is_false(outcome), refused, &[outcome])
    }

    /// A member that every kernel has, or zero.
    pub fn kernel_word(&mut self, base: Operand, structure: &str, name: &str, kind: MemberKind) -> Operand {
        let (root, path) = (KernelTypeName::structure(structure), vec![Member { name: name.into(), kind }]);
        let field = self.context.relocation(Subject::Field { root, path }, self.location);
        let offset = self.intrinsic(Intrinsic::Relocated(field, RelocationValue::Value));
        let address = self.add(base, offset);
        self.peek(address, WORD.into(), false)
    }
}
