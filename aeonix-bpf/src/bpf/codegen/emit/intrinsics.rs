//! Code that asks the kernel about the current run.

use aeonix_format::arch::Registers;
use aeonix_format::hook_kinds::Context;
use aeonix_format::isa::{Alu, Condition, Helper, R0, R1, R2, R3, R4, R10, Register};
use aeonix_format::memory::{control, settings};
use aeonix_format::unwind::Walk;
use aeonix_format::{HookKind, LossId, MOST_FRAMES, Probe, WORD, breakpoint};

use super::{Emitter, Role};
use crate::bpf::codegen::builder::loss_entry;
use crate::bpf::codegen::placement::reserved;
use crate::bpf::isa::image::{FieldShape, KernelField, Section};
use crate::bpf::routines::RuntimeRoutine;
use crate::bpf::routines::kernel_memory::{
    KernelRoutine, MOST_FETCHED, UNCOUNTED, integer_field, task_field,
};
use crate::bpf::routines::unwind::UnwindRoutine;
use crate::bpf::storage::StoragePlan;
use crate::ir::{Bounded, Intrinsic, Operand, Operation, Place};

/// Whether it is a read that the source asks for, which may be of a user page that is not present.
pub fn reads_any_memory(operation: &Operation) -> bool {
    matches!(operation, Operation::ReadMemory { .. } | Operation::Peek { loss: Some(_), .. })
}

pub fn needs_context(intrinsic: Intrinsic) -> bool {
    use Intrinsic::*;
    matches!(
        intrinsic,
        SyscallNumber
            | Argument(_)
            | Result
            | Register(_)
            | IsAtReturn
            | Context
            | Cookie
            | CallFrame
            | InScope
    )
}

/// Whether its code asks for the current task.
pub fn needs_task(operation: &Operation, storage: &StoragePlan) -> bool {
    use Intrinsic::*;
    match *operation {
        Operation::Intrinsic(intrinsic) => matches!(
            intrinsic,
            ProcessId
                | ThreadId
                | ParentId
                | Task
                | TaskStarted
                | IsFiltered
                | TaskName(_)
                | IsCompat
                | SyscallNumber
                | SyscallArgument(_)
                | Result
                | Register(_)
        ),
        Operation::Collection { state, .. } => storage.is_per_task(state),
        _ => false,
    }
}

/// Where an intrinsic is, if the loader has written it down.
pub fn stored_intrinsic(intrinsic: Intrinsic) -> Option<(Section, u32)> {
    match intrinsic {
        Intrinsic::Started => Some((Section::Control, control::STARTED)),
        Intrinsic::WallOffset => Some((Section::Control, control::WALL_OFFSET)),
        Intrinsic::PageSize => Some((Section::Constants, settings::PAGE_SIZE)),
        Intrinsic::IsStandIn => Some((Section::Constants, settings::STAND_IN)),
        Intrinsic::Relocated(relocation, resolved) => {
            Some((Section::Relocations, resolved.offset(relocation)))
        }
        _ => None,
    }
}

impl<'a> Emitter<'a, '_> {
    /// `result` is r0 unless the intrinsic is a stored one.
    pub(super) fn intrinsic(&mut self, intrinsic: Intrinsic, result: Register) {
        match intrinsic {
            Intrinsic::ProcessId => self.own_id(false),
            Intrinsic::ThreadId => self.own_id(true),
            Intrinsic::ParentId => {
                self.task_address(R0);
                self.code.read_field(R1, R0, task_field("real_parent"));
                self.code.copy(R2, 0);
                self.call_kernel_routine(KernelRoutine::TaskId);
            }
            Intrinsic::UserId => self.low_half_of(Helper::GetCurrentUidGid),
            Intrinsic::GroupId => {
                self.code.helper(Helper::GetCurrentUidGid);
                self.code.alu(R0, Alu::ShiftRight, 32);
            }
            Intrinsic::Cgroup => self.code.helper(Helper::GetCurrentCgroupId),
            Intrinsic::Task => self.task_address(R0),
            Intrinsic::TaskName(word) => self.task_name(word),
            Intrinsic::TaskStarted => self.task_word("start_time"),
            Intrinsic::InScope => {
                let probe = self.probe();
                self.builder.ask_for_scope(self.code, probe);
            }
            Intrinsic::IsFiltered => {
                let flags = &self.builder.abi.syscall_filter_flags;
                self.current_task(R0);
                self.code.thread_flags(flags, R0, R0);
                self.code.alu(R0, Alu::And, flags.bits);
            }
            Intrinsic::Cpu => self.low_half_of(Helper::GetSmpProcessorId),
            Intrinsic::Random => self.low_half_of(Helper::GetPrandomU32),
            Intrinsic::Now => self.code.helper(Helper::KtimeGetNs),
            Intrinsic::SinceBoot => self.code.helper(Helper::KtimeGetBootNs),
            Intrinsic::AtomicTime => self.code.helper(Helper::KtimeGetTaiNs),
            Intrinsic::IsCompat => {
                self.current_task(R0);
                self.code.compat_mask(self.builder.abi, R0, R0);
                self.code.alu(R0, Alu::ShiftRight, 63);
            }
            Intrinsic::SyscallNumber => self.syscall_number(),
            Intrinsic::SyscallArgument(position) => self.syscall_argument(position),
            Intrinsic::Argument(position) => self.argument(position),
            Intrinsic::Result => self.result(),
            Intrinsic::Register(offset) => self.register(offset),
            Intrinsic::IsAtReturn => self.is_at_return(),
            Intrinsic::Context => self.context_address(R0),
            Intrinsic::Cookie => {
                self.code.load(R1, R10, reserved::CONTEXT);
                self.code.helper(Helper::GetAttachCookie);
            }
            Intrinsic::CallFrame => self.call_frame(),
            Intrinsic::Started
            | Intrinsic::WallOffset
            | Intrinsic::PageSize
            | Intrinsic::IsStandIn
            | Intrinsic::Relocated(..) => {
                let (section, offset) = stored_intrinsic(intrinsic).expect("the loader writes these down");
                self.code.load_from_section(result, section, offset);
            }
        }
    }

    pub(super) fn registers(&self) -> &'static Registers {
        &self.builder.abi.registers
    }

    pub(super) fn probe(&self) -> &'a Probe {
        self.setting.probe.expect("the checker lets only a hook ask for its context")
    }

    /// Writes the code for the program's own probe, and for its stand-in. The verifier sees only one of them.
    pub(super) fn either_way(&mut self, own: impl FnOnce(&mut Self), stand_in: impl FnOnce(&mut Self)) {
        let (other, done) = (self.code.label(), self.code.label());
        self.code.load_from_section(R1, Section::Constants, settings::STAND_IN);
        self.code.branch(R1, Condition::NotEqual, 0, other);
        own(self);
        let paths = self.code.paths();
        self.code.jump(done);
        self.code.bind(other);
        stand_in(self);
        self.code.bind_after_setting(done, paths.max(self.code.paths()));
    }

    fn task_word(&mut self, name: &'static str) {
        self.current_task(R0);
        self.code.field_address(
            R0,
            R0,
            KernelField { structure: "task_struct", name, shape: FieldShape::Integer64 },
        );
        self.code.load(R0, R0, 0);
    }

    pub(super) fn call_kernel_routine(&mut self, routine: KernelRoutine) {
        self.call_runtime(RuntimeRoutine::Kernel(routine));
    }

    fn low_half_of(&mut self, helper: Helper) {
        self.code.helper(helper);
        self.code.copy_low(R0, R0);
    }

    pub(super) fn context_word(&mut self, destination: Register, offset: i16) {
        self.code.load(destination, R10, reserved::CONTEXT);
        self.code.load(destination, destination, offset);
    }

    fn context_address(&mut self, destination: Register) {
        self.code.load(destination, R10, reserved::CONTEXT);
        self.code.forget_pointer(destination);
    }

    /// Gives a pointer through which fields can be loaded. It may destroy the helpers' registers.
    pub(super) fn current_task(&mut self, destination: Register) {
        match self.role {
            Role::First(_) => self.code.load(destination, R10, reserved::TASK),
            Role::Callable(_) => {
                self.code.helper(Helper::GetCurrentTaskBtf);
                self.code.copy(destination, R0);
            }
        }
    }

    /// The same as a plain number.
    fn task_address(&mut self, destination: Register) {
        self.current_task(destination);
        self.code.forget_pointer(destination);
    }

    /// The task's own fields have the ids of the initial PID namespace, which are the wrong ones for a loader in another.
    fn own_id(&mut self, thread: bool) {
        let (nested, done, paths) = (self.code.label(), self.code.label(), self.code.paths());
        self.code.load_from_section(R1, Section::Constants, settings::NESTED);
        self.code.branch(R1, Condition::NotEqual, 0, nested);
        self.current_task(R0);
        self.code.load_field(R0, R0, integer_field("task_struct", if thread { "pid" } else { "tgid" }));
        self.code.jump(done);
        self.code.bind(nested);
        self.task_address(R1);
        self.code.copy(R2, i32::from(thread));
        self.call_kernel_routine(KernelRoutine::TaskId);
        self.code.bind_after_setting(done, paths);
    }

    pub(super) fn signal(&mut self, number: Operand) {
        let (probe, done) = (self.probe(), self.code.label());
        self.put(R1, number);
        if probe.can_be_in_interrupt() {
            self.code.store(R10, reserved::SCRATCH, R1);
            self.builder.ask_for_interrupt(self.code, probe);
            self.code.branch(R0, Condition::NotEqual, 0, done);
            self.code.load(R1, R10, reserved::SCRATCH);
        }
        self.code.helper(Helper::SendSignalThread);
        self.code.bind(done);
    }

    pub(super) fn task_id(&mut self, task: Operand, thread: bool) {
        self.put(R1, task);
        self.code.copy(R2, i32::from(thread));
        self.call_kernel_routine(KernelRoutine::TaskId);
    }

    fn argument(&mut self, position: u8) {
        let offset = i16::from(position) * WORD as i16;
        match self.probe().spec().context {
            // A stand-in is on a function that takes one more argument first.
            Context::RawArguments | Context::Syscall => self.either_way(
                |this| this.context_word(R0, offset),
                |this| this.function_argument(position + 1),
            ),
            // Loaded directly, a pointer argument would be a pointer to the verifier too.
            Context::Trampoline => self.either_way(
                |this| {
                    this.context_address(R1);
                    this.read_beyond_r1(offset, WORD);
                },
                |this| this.function_argument(position),
            ),
            Context::UserRegisters | Context::Marker => {
                let (compat, done) = (self.code.label(), self.code.label());
                self.branch_if_compat_code(compat);
                self.function_argument(position);
                self.code.jump(done);
                self.code.bind(compat);
                self.context_word(R1, self.registers().stack_pointer);
                self.read_beyond_r1((i16::from(position) + 1) * 4, 4);
                self.code.bind(done);
            }
            Context::KernelRegisters => self.function_argument(position),
            Context::Iterator => {
                self.context_address(R1);
                self.read_beyond_r1(offset, WORD);
            }
            Context::Record | Context::Sample => unreachable!("the checker allows no numbered argument here"),
        }
    }

    /// Those past the registers lie on the stack, above the return address.
    fn function_argument(&mut self, position: u8) {
        if let Some(&register) = self.registers().function_arguments.get(usize::from(position)) {
            return self.context_word(R0, register);
        }
        let words = i16::from(position) - self.registers().function_arguments.len() as i16;
        self.context_word(R1, self.registers().stack_pointer);
        self.read_beyond_r1(words * WORD as i16 + self.builder.abi.return_address_size as i16, WORD);
    }

    fn read_beyond_r1(&mut self, offset: i16, size: u32) {
        self.code.alu(R1, Alu::Add, i32::from(offset));
        self.code.copy(R2, size as i32);
        self.code.copy(R3, UNCOUNTED);
        self.call_kernel_routine(KernelRoutine::Peek);
    }

    fn branch_if_compat_code(&mut self, compat: crate::bpf::isa::assembler::Label) {
        self.context_word(R1, self.registers().mode);
        self.code.alu(R1, Alu::And, self.builder.abi.compat_mode.0);
        self.code.branch(R1, Condition::Equal, self.builder.abi.compat_mode.1, compat);
    }

    fn result(&mut self) {
        match self.probe().spec().context {
            Context::KernelRegisters | Context::UserRegisters => {
                self.context_word(R0, self.registers().result)
            }
            Context::Record
            | Context::RawArguments
            | Context::Marker
            | Context::Sample
            | Context::Iterator => {
                unreachable!("the checker allows a result only on a return")
            }
            Context::Trampoline => self
                .either_way(Self::trampoline_result, |this| this.context_word(R0, this.registers().result)),
            Context::Syscall if self.builder.abi.narrows_compat_results => self.narrow_syscall_result(),
            Context::Syscall => self.either_way(
                |this| this.context_word(R0, WORD as i16),
                |this| {
                    this.current_task(R1);
                    this.code.saved_registers();
                    this.code.load(R0, R0, this.registers().result);
                },
            ),
        }
    }

    /// On a system call's hook they are the caller's.
    fn register(&mut self, offset: i16) {
        if self.probe().spec().context == Context::Syscall {
            self.current_task(R1);
            self.code.saved_registers();
            return self.code.load(R0, R0, offset);
        }
        self.context_word(R0, offset);
        if self.probe().kind() == HookKind::Kprobe && offset == self.registers().instruction_pointer {
            self.code.alu(R0, Alu::Subtract, self.builder.abi.code.kprobe_size);
        }
    }

    /// The kernel's own return probe runs in the caller already, and its cookie says so.
    fn is_at_return(&mut self) {
        if self.probe().kind() != HookKind::Uretprobe {
            return self.code.copy(R0, 0);
        }
        self.intrinsic(Intrinsic::Cookie, R0);
        self.code.alu(R0, Alu::And, 3 << breakpoint::DEPTH_SHIFT);
        self.code.alu(R0, Alu::Subtract, 1);
        self.code.alu(R0, Alu::ShiftRight, 63);
    }

    fn trampoline_result(&mut self) {
        self.code.store_constant(R10, reserved::SCRATCH, 0, R1);
        self.code.load(R1, R10, reserved::CONTEXT);
        self.code.point(R2, R10, reserved::SCRATCH.into());
        self.code.helper(Helper::GetFuncRet);
        self.code.load(R0, R10, reserved::SCRATCH);
    }

    /// The same at a call's start and at its return, which has popped the return address.
    fn call_frame(&mut self) {
        let (kind, popped) = (self.probe().kind(), self.builder.abi.return_address_size as i32);
        if kind.spec().context == Context::Trampoline {
            return self.either_way(
                |this| this.context_address(R0),
                |this| {
                    this.context_word(R0, this.registers().stack_pointer);
                    this.code.alu(R0, Alu::Subtract, if kind.is_return() { popped } else { 0 });
                },
            );
        }
        self.context_word(R0, self.registers().stack_pointer);
        if kind == HookKind::Kretprobe {
            self.code.alu(R0, Alu::Subtract, popped);
        }
    }

    fn task_name(&mut self, word: u8) {
        self.current_task(R0);
        let name = KernelField { structure: "task_struct", name: "comm", shape: FieldShape::Bytes };
        self.code.field_address(R0, R0, name);
        self.code.load(R0, R0, i16::from(word) * WORD as i16);
    }

    pub(super) fn peek(&mut self, address: Operand, size: Operand, loss: Option<LossId>) {
        if loss.is_some() {
            self.fetch_pages(address, size);
        }
        self.put(R1, address);
        self.put(R2, size);
        self.code.copy(R3, loss.map_or(UNCOUNTED, |site| loss_entry(site) as i32));
        self.call_kernel_routine(KernelRoutine::Peek);
    }

    pub(super) fn read_memory(&mut self, to: Place, address: Operand, length: Bounded, until_zero: bool) {
        debug_assert!(length.maximum <= MOST_FETCHED);
        self.fetch_pages(address, length.operand);
        self.pointer(R1, to.into(), length.maximum, R2);
        self.put_bounded(R2, length);
        self.put(R3, address);
        self.code.read_either_side(until_zero);
    }

    fn fetch_pages(&mut self, address: Operand, size: Operand) {
        if self.setting.can_sleep {
            self.put(R1, address);
            self.put(R2, size);
            self.call_kernel_routine(KernelRoutine::FetchPages);
        }
    }

    pub(super) fn kernel_stack(&mut self, to: Place) {
        self.pointer(R2, to.into(), MOST_FRAMES * WORD, R1);
        let whole = |this: &mut Self| this.get_stack(MOST_FRAMES);
        match (self.registers().link, self.setting.probe) {
            (Some(link), Some(Probe::MultiAttach { kind: HookKind::Kprobe, patterns }))
                if patterns.iter().all(|pattern| !pattern.contains('+')) =>
            {
                self.get_stack_with_caller(link)
            }
            (Some(link), Some(Probe::Trampoline { on_return: false, .. })) => {
                self.either_way(whole, |this| this.get_stack_with_caller(link))
            }
            _ => whole(self),
        }
    }

    /// Into the memory at r2.
    fn get_stack(&mut self, frames: u32) {
        self.code.load(R1, R10, reserved::CONTEXT);
        self.code.copy(R3, (frames * WORD) as i32);
        self.code.copy(R4, 0);
        self.code.helper(Helper::GetStack);
    }

    /// At a function's start, the kernel's walk leaves out the caller, which is still only in the link register.
    fn get_stack_with_caller(&mut self, link: i16) {
        self.code.store(R10, reserved::SCRATCH, R2);
        self.code.alu(R2, Alu::Add, WORD as i32);
        self.get_stack(MOST_FRAMES - 1);
        self.code.load(R2, R10, reserved::SCRATCH);
        self.code.load(R1, R2, WORD as i16);
        self.code.store(R2, 0, R1);
        self.context_word(R1, link);
        self.code.store(R2, WORD as i16, R1);
        // The helper's errors are all below -8, so they stay errors.
        self.code.alu(R0, Alu::Add, WORD as i32);
    }

    pub(super) fn user_stack(&mut self, walk: Place) {
        self.pointer(R1, walk.into(), Walk::SIZE, R2);
        self.call_runtime(RuntimeRoutine::Unwind(UnwindRoutine::Walk));
    }
}
