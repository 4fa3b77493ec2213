//! The library's routines that look into the kernel's memory.

use aeonix_format::WORD;
use aeonix_format::arch::syscall_numbers::{COMPAT_COUNT, COMPAT_START};
use aeonix_format::arch::{Abi, PreemptCount, ThreadFlags};
use aeonix_format::isa::{
    Alu, Atomic, Condition, Helper, Instruction, R0, R1, R2, R3, R6, R7, R8, R10, Register, Size,
};
use aeonix_format::memory::{DIRECT_READ, control, loss, settings};

use crate::bpf::codegen::builder::Builder;
use crate::bpf::codegen::placement::reserved;
use crate::bpf::isa::assembler::Assembler;
use crate::bpf::isa::image::{FieldShape, KernelField, Reference, Section};

/// In place of a loss entry's offset.
pub const UNCOUNTED: i32 = -1;

/// Among so many bytes, no page fits between the middle one and either end.
pub const MOST_FETCHED: u32 = 2 * 4096;

const NO_SUCH_SYSCALL: i32 = -38;

/// `struct upid`: an id, and the namespace in which it holds.
const ID_ENTRY_SIZE: i32 = 16;
const ID_NAMESPACE: i32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KernelRoutine {
    /// `(address, size, loss entry) -> bytes`
    Peek,
    /// `(address, size)`: has the kernel bring in the user pages of at most [`MOST_FETCHED`] bytes. It may sleep.
    FetchPages,
    /// `(task, whether its thread's) -> id`, in the loader's PID namespace; 0 for a task outside it.
    TaskId,
    /// `(32-bit number) -> number`
    CompatSyscallNumber,
    /// `(registers) -> number`
    SavedSyscallNumber,
}

pub fn task_field(name: &'static str) -> KernelField {
    KernelField { structure: "task_struct", name, shape: FieldShape::Pointer }
}

pub fn integer_field(structure: &'static str, name: &'static str) -> KernelField {
    KernelField { structure, name, shape: FieldShape::Integer32 }
}

impl Builder {
    /// Writes the routine, and gives its name and its number of parameters.
    pub fn kernel_routine(&mut self, code: &mut Assembler, routine: KernelRoutine) -> (&'static str, usize) {
        match routine {
            KernelRoutine::Peek => {
                self.peek(code);
                ("peek", 3)
            }
            KernelRoutine::FetchPages => {
                fetch_pages(code);
                ("fetch_pages", 2)
            }
            KernelRoutine::TaskId => {
                task_id(code);
                ("task_id", 2)
            }
            KernelRoutine::CompatSyscallNumber => {
                self.finish_with_compat_number(code, R1);
                ("compat_number", 1)
            }
            KernelRoutine::SavedSyscallNumber => {
                self.saved_syscall_number(code);
                ("syscall_number", 1)
            }
        }
    }

    fn peek(&mut self, code: &mut Assembler) {
        let (through_helper, done) = (code.label(), code.label());
        let (address, size, entry) = (R7, R8, R6);
        code.copy(address, R1);
        code.copy(size, R2);
        code.copy(entry, R3);
        code.load_from_section(R2, Section::Constants, settings::READS_DIRECTLY);
        code.branch(R2, Condition::Equal, 0, through_helper);
        // A processor that lets the kernel load from a process's memory would take a page fault here.
        code.branch(R1, Condition::GreaterOrEqual, 0, through_helper);
        code.read_directly(R0, Size::Bits64);
        // Only the helper tells zeros from a fault, and reads a process's memory.
        code.branch(R0, Condition::Equal, 0, through_helper);
        code.branch(size, Condition::Equal, 0, through_helper);
        code.branch(size, Condition::Above, WORD as i32, through_helper);
        code.copy(R1, WORD as i32);
        code.alu(R1, Alu::Subtract, size);
        code.alu(R1, Alu::ShiftLeft, u8::BITS.ilog2() as i32);
        code.alu(R0, Alu::ShiftLeft, R1);
        code.alu(R0, Alu::ShiftRight, R1);
        code.exit();

        code.bind(through_helper);
        code.store_constant(R10, reserved::SCRATCH, 0, R3);
        code.copy(R2, size);
        code.branch(R2, Condition::Above, WORD as i32, done);
        code.copy(R3, address);
        code.point(R1, R10, reserved::SCRATCH.into());
        code.read_either_side(false);
        code.branch(R0, Condition::Equal, 0, done);
        if let Some(last_entry) = self.loss_entries_size().checked_sub(loss::SIZE) {
            code.copy(R2, -(WORD as i32));
            code.alu(R2, Alu::And, entry);
            code.branch(R2, Condition::Above, last_entry as i32, done);
            code.section(R1, Section::Losses, loss::COUNT);
            code.alu(R1, Alu::Add, R2);
            code.copy(R2, 1);
            code.atomic(R1, 0, Atomic::Add, R2);
        }
        code.bind(done);
        code.load(R0, R10, reserved::SCRATCH);
        code.exit();
    }

    fn finish_with_compat_number(&mut self, code: &mut Assembler, number: Register) {
        let table = self.image.constants.len() as u32;
        self.image.constants.extend(
            (0..COMPAT_COUNT)
                .flat_map(|number| (self.abi.syscalls.number_of_compat(number) as u16).to_le_bytes()),
        );
        let unknown = code.label();
        code.branch(number, Condition::AboveOrEqual, COMPAT_COUNT as i32, unknown);
        code.alu(number, Alu::ShiftLeft, 1);
        code.section(R0, Section::Constants, table);
        code.alu(R0, Alu::Add, number);
        code.push(Instruction::Load { size: Size::Bits16, destination: R0, base: R0, offset: 0 });
        code.exit();
        code.bind(unknown);
        code.copy_low(R0, number);
        code.alu(R0, Alu::Add, COMPAT_START as i32);
        code.exit();
    }

    fn saved_syscall_number(&mut self, code: &mut Assembler) {
        let (numbered, native) = (code.label(), code.label());
        let (saved, number) = (R6, R7);
        code.copy(saved, R1);
        code.read_kernel(number, saved, self.abi.registers.syscall_number.into(), Size::Bits32);
        code.extend_sign(number);
        code.branch(number, Condition::NotEqual, -1, numbered);
        code.read_kernel(R0, saved, self.abi.registers.result.into(), Size::Bits64);
        code.branch(R0, Condition::Equal, NO_SUCH_SYSCALL, native);
        code.exit_with(self.abi.syscalls.signal_return);
        code.bind(numbered);
        self.leave_after_exec(code, saved, number);
        code.helper(Helper::GetCurrentTaskBtf);
        code.compat_mask(self.abi, R0, R0);
        code.branch(R0, Condition::Equal, 0, native);
        self.finish_with_compat_number(code, number);
        code.bind(native);
        code.copy(R0, number);
        code.exit();
    }

    /// An `execve` clears the registers, and leaves a number that the new program may count in the other table.
    fn leave_after_exec(&mut self, code: &mut Assembler, saved: Register, number: Register) {
        let Some(asked) = self.abi.registers.asked_numbers else { return };
        let (syscalls, other) = (&self.abi.syscalls, code.label());
        for register in asked {
            code.read_kernel(R0, saved, register.into(), Size::Bits64);
            code.branch(R0, Condition::NotEqual, 0, other);
        }
        for exec in syscalls.execs {
            let compat =
                (0..COMPAT_COUNT).find(|&compat| i64::from(syscalls.number_of_compat(compat)) == exec);
            for own in compat.map(i64::from).into_iter().chain([exec]) {
                let next = code.label();
                code.branch(number, Condition::NotEqual, own as i32, next);
                code.exit_with(exec as i32);
                code.bind(next);
            }
        }
        code.bind(other);
    }
}

/// Only a copy of a known size waits for a page, so this copies the first byte, the middle one and the last.
fn fetch_pages(code: &mut Assembler) {
    let done = code.label();
    code.branch(R1, Condition::LessOrEqual, 0, done);
    code.branch(R2, Condition::Equal, 0, done);
    code.copy(R6, R1);
    code.point(R7, R1, -1);
    code.alu(R7, Alu::Add, R2);
    code.copy(R8, R2);
    code.alu(R8, Alu::ShiftRight, 1);
    code.alu(R8, Alu::Add, R1);
    for address in [R6, R8, R7] {
        code.point(R1, R10, reserved::SCRATCH.into());
        code.copy(R2, 1);
        code.copy(R3, address);
        code.helper(Helper::CopyFromUser);
    }
    code.bind(done);
    code.exit_with(0);
}

fn task_id(code: &mut Assembler) {
    let (chosen, nested, outside) = (code.label(), code.label(), code.label());
    let task = R6;
    code.copy(task, R1);
    code.branch(R2, Condition::NotEqual, 0, chosen);
    code.read_field(task, task, task_field("group_leader"));
    code.bind(chosen);
    code.load_from_section(R1, Section::Constants, settings::NESTED);
    code.branch(R1, Condition::NotEqual, 0, nested);
    code.read_field(R0, task, integer_field("task_struct", "pid"));
    code.exit();
    code.bind(nested);
    code.local_id(task, outside);
    code.exit();
    code.bind(outside);
    code.exit_with(0);
}

impl Assembler {
    /// Loads a 32-bit field through a pointer whose type the verifier knows, which takes no helper.
    pub fn load_field(&mut self, destination: Register, base: Register, field: KernelField) {
        self.refer(Reference::FieldOffset(field));
        self.push(Instruction::Load { size: Size::Bits32, destination, base, offset: 0 });
    }

    /// Loads the field with some flags. `thread_info` is the start of a task.
    pub fn thread_flags(&mut self, flags: &ThreadFlags, destination: Register, task: Register) {
        let (size, shape) = match flags.is_wide {
            true => (Size::Bits64, FieldShape::Integer64),
            false => (Size::Bits32, FieldShape::Integer32),
        };
        self.refer(Reference::FieldOffset(KernelField {
            structure: "thread_info",
            name: flags.field,
            shape,
        }));
        self.push(Instruction::Load { size, destination, base: task, offset: 0 });
    }

    /// Gives -1 during a 32-bit system call, else 0.
    pub fn compat_mask(&mut self, abi: &Abi, destination: Register, task: Register) {
        self.thread_flags(&abi.compat_syscall_flag, destination, task);
        self.alu(destination, Alu::ShiftLeft, 63 - abi.compat_syscall_flag.bits.ilog2() as i32);
        self.alu(destination, Alu::ShiftRightSigned, 63);
    }

    /// Gives a register the sign of its low half.
    pub fn extend_sign(&mut self, register: Register) {
        self.alu(register, Alu::ShiftLeft, 32);
        self.alu(register, Alu::ShiftRightSigned, 32);
    }

    /// The whole of [`INTERRUPT_FUNCTION`](aeonix_format::memory::INTERRUPT_FUNCTION).
    pub fn in_interrupt(&mut self, count: &PreemptCount) {
        if let &PreemptCount::InThread(name) = count {
            self.helper(Helper::GetCurrentTask);
            self.read_field(
                R0,
                R0,
                KernelField { structure: "thread_info", name, shape: FieldShape::Integer64 },
            );
            self.alu(R0, Alu::And, PreemptCount::INTERRUPT_BITS);
            return self.exit();
        }
        let unknown = self.label();
        let (is_kprobe, offset) = (R6, R7);
        self.wide(R2, 0);
        self.copy(is_kprobe, R1);
        self.load_from_section(offset, Section::Constants, settings::PREEMPT_COUNT);
        self.branch(offset, Condition::Equal, 0, unknown);
        self.copy(R1, R2);
        self.helper(Helper::ThisCpuPtr);
        self.forget_pointer(R0);
        self.alu(R0, Alu::Add, offset);
        self.read_kernel(R0, R0, -1, Size::Bits32);
        // A kprobe that is a breakpoint counts as a non-maskable interrupt itself.
        self.copy(R1, R0);
        self.alu(R1, Alu::And, PreemptCount::NMI_BITS);
        self.alu(R1, Alu::Multiply, is_kprobe);
        self.alu(R0, Alu::Subtract, R1);
        self.alu(R1, Alu::ShiftRight, PreemptCount::NMI_TO_HARD_SHIFT);
        self.alu(R0, Alu::Subtract, R1);
        self.alu(R0, Alu::And, PreemptCount::INTERRUPT_BITS);
        self.exit();
        self.bind(unknown);
        self.exit_with(0);
    }

    /// Makes a plain number of a pointer. The verifier forgets what it knew of a negated one.
    pub fn forget_pointer(&mut self, register: Register) {
        self.alu(register, Alu::Negate, 0);
        self.alu(register, Alu::Negate, 0);
    }

    /// Reads r2 bytes from r3 to r1. The kernel's addresses are the negative ones.
    pub fn read_either_side(&mut self, until_zero: bool) {
        let (kernel, done) = (self.label(), self.label());
        self.branch(R3, Condition::Less, 0, kernel);
        self.helper(if until_zero { Helper::ProbeReadUserStr } else { Helper::ProbeReadUser });
        if until_zero {
            // Older kernels give 0 for an empty user string, without its terminator. This makes 1 of 0 alone.
            self.copy(R1, R0);
            self.alu(R1, Alu::Negate, 0);
            self.alu(R1, Alu::Or, R0);
            self.alu(R1, Alu::ShiftRight, 63);
            self.alu(R1, Alu::Xor, 1);
            self.alu(R0, Alu::Add, R1);
        }
        self.jump(done);
        self.bind(kernel);
        self.helper(if until_zero { Helper::ProbeReadKernelStr } else { Helper::ProbeReadKernel });
        self.bind(done);
    }

    /// Reads a word or half of one, or zero, at `base + offset`. It destroys the helpers' registers.
    pub fn read_kernel(&mut self, destination: Register, base: Register, offset: i32, size: Size) {
        self.point(R3, base, offset);
        self.read_at_r3(destination, size);
    }

    /// The same for a field, wherever the running kernel has it.
    pub fn read_field(&mut self, destination: Register, base: Register, field: KernelField) {
        let size = if field.shape == FieldShape::Integer32 { Size::Bits32 } else { Size::Bits64 };
        self.field_address(R3, base, field);
        self.read_at_r3(destination, size);
    }

    pub fn field_address(&mut self, destination: Register, base: Register, field: KernelField) {
        self.copy(destination, base);
        self.refer(Reference::FieldOffset(field));
        self.alu(destination, Alu::Add, 0);
    }

    fn read_at_r3(&mut self, destination: Register, size: Size) {
        let (through_helper, done, paths) = (self.label(), self.label(), self.paths());
        self.load_from_section(R1, Section::Constants, settings::READS_DIRECTLY);
        self.branch(R1, Condition::Equal, 0, through_helper);
        self.copy(R1, R3);
        self.read_directly(destination, size);
        self.jump(done);
        self.bind(through_helper);
        self.point(R1, R10, reserved::SCRATCH.into());
        self.copy(R2, if size == Size::Bits32 { 4 } else { 8 });
        self.helper(Helper::ProbeReadKernel);
        self.push(Instruction::Load { size, destination, base: R10, offset: reserved::SCRATCH });
        self.bind_after_setting(done, paths);
    }

    /// Turns the task in r1 into a pointer to its saved registers, in r0. It destroys the helpers' registers.
    pub fn saved_registers(&mut self) {
        let (through_helper, done, paths) = (self.label(), self.label(), self.paths());
        self.load_from_section(R2, Section::Constants, settings::READS_DIRECTLY);
        self.branch(R2, Condition::Equal, 0, through_helper);
        self.field_address(R1, R1, task_field("stack"));
        self.load(R1, R1, 0);
        self.alu(R1, Alu::Add, R2);
        DIRECT_READ.into_iter().for_each(|instruction| self.push(instruction));
        self.jump(done);
        self.bind(through_helper);
        self.helper(Helper::TaskPtRegs);
        self.bind_after_setting(done, paths);
    }

    /// Loads from the kernel's address in r1, or gives 0. It destroys the helpers' registers.
    fn read_directly(&mut self, destination: Register, size: Size) {
        DIRECT_READ.into_iter().for_each(|instruction| self.push(instruction));
        self.push(Instruction::Load { size, destination, base: R0, offset: 0 });
    }

    /// Turns a task, in a register that survives helpers, into its `struct pid`, and leaves in r0 how deep that
    /// is among the namespaces.
    pub fn id_level(&mut self, task: Register) {
        self.read_field(task, task, task_field("thread_pid"));
        self.read_field(R0, task, integer_field("pid", "level"));
    }

    /// Turns that `struct pid` into its entry for the level in r1, and leaves the entry's namespace in r0.
    pub fn id_namespace(&mut self, pid: Register) {
        self.field_address(
            pid,
            pid,
            KernelField { structure: "pid", name: "numbers", shape: FieldShape::Structs },
        );
        self.alu(R1, Alu::Multiply, ID_ENTRY_SIZE);
        self.alu(pid, Alu::Add, R1);
        self.read_kernel(R0, pid, ID_NAMESPACE, Size::Bits64);
    }

    /// Leaves the task's id in the loader's namespace in r0. It destroys `task`, which must survive helpers.
    pub fn local_id(&mut self, task: Register, outside: crate::bpf::isa::assembler::Label) {
        self.id_level(task);
        self.load_from_section(R1, Section::Control, control::PID_LEVEL);
        self.branch(R0, Condition::Below, R1, outside);
        self.id_namespace(task);
        self.load_from_section(R1, Section::Control, control::PID_NAMESPACE);
        self.branch(R0, Condition::NotEqual, R1, outside);
        self.read_kernel(R0, task, 0, Size::Bits32);
    }
}
