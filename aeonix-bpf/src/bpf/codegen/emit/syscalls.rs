//! Code that reads a system call's number, arguments and result, for 64-bit and 32-bit processes.

use aeonix_format::WORD;
use aeonix_format::isa::{Alu, Condition, Instruction, R0, R1, R2, R10, Size};

use super::Emitter;
use crate::bpf::codegen::placement::reserved;
use crate::bpf::routines::kernel_memory::KernelRoutine;

impl Emitter<'_, '_> {
    /// Leaves the address of the registers that the system call was made with in r1.
    fn syscall_registers(&mut self) {
        self.current_task(R1);
        self.code.saved_registers();
        self.code.copy(R1, R0);
        self.code.forget_pointer(R1);
    }

    /// Leaves a pointer to those registers in r0, and in r2 the mask that tells a 32-bit call.
    fn saved_registers(&mut self) {
        self.current_task(R1);
        self.code.compat_mask(self.builder.abi, R2, R1);
        self.code.store(R10, reserved::SCRATCH, R2);
        self.code.saved_registers();
        self.code.load(R2, R10, reserved::SCRATCH);
    }

    /// Only a 32-bit call, or a number that is out of range, takes a routine. The layout of perf's record differs
    /// between kernels, so a stand-in reads the saved registers.
    pub(super) fn syscall_number(&mut self) {
        if self.probe().syscall_side() == Some(false) {
            self.either_way(Self::entering_syscall_number, Self::saved_syscall_number);
        } else {
            self.saved_syscall_number();
        }
    }

    fn entering_syscall_number(&mut self) {
        let plain = self.code.label();
        self.current_task(R2);
        self.code.compat_mask(self.builder.abi, R2, R2);
        self.context_word(R0, WORD as i16);
        self.code.branch(R2, Condition::Equal, 0, plain);
        self.code.copy(R1, R0);
        self.call_kernel_routine(KernelRoutine::CompatSyscallNumber);
        self.code.bind(plain);
    }

    fn saved_syscall_number(&mut self) {
        let plain = self.code.label();
        self.saved_registers();
        let low_half =
            |destination, offset| Instruction::Load { size: Size::Bits32, destination, base: R0, offset };
        if let Some([asked, _]) = self.registers().asked_numbers {
            // So does what follows an `execve`, which has cleared the register. The one call with that number is rare.
            self.code.push(low_half(R1, asked));
            self.code.alu(R1, Alu::Subtract, 1);
            self.code.alu(R1, Alu::ShiftRight, 32);
            self.code.alu(R1, Alu::Or, R2);
            self.code.copy(R2, R1);
        }
        self.code.push(low_half(R0, self.registers().syscall_number));
        self.code.alu(R0, Alu::Or, R2);
        self.code.branch(R0, Condition::BelowOrEqual, i32::MAX, plain);
        self.syscall_registers();
        self.call_kernel_routine(KernelRoutine::SavedSyscallNumber);
        self.code.bind(plain);
    }

    /// Picks between the two conventions with a mask, so it adds no paths.
    pub(super) fn syscall_argument(&mut self, position: u8) {
        self.saved_registers();
        let offset = self.registers().compat_syscall_arguments[usize::from(position)];
        self.code.push(Instruction::Load { size: Size::Bits32, destination: R1, base: R0, offset });
        self.code.load(R0, R0, self.registers().syscall_arguments[usize::from(position)]);
        self.code.alu(R1, Alu::Xor, R0);
        self.code.alu(R1, Alu::And, R2);
        self.code.alu(R0, Alu::Xor, R1);
    }

    /// The kernel's own record would give a 32-bit process's high addresses a sign. Only its errors get one here.
    pub(super) fn narrow_syscall_result(&mut self) {
        const MOST_ERRORS: i32 = 4095;
        self.saved_registers();
        self.code.load(R0, R0, self.registers().result);
        self.code.copy_low(R1, R0);
        self.code.alu(R1, Alu::Add, MOST_ERRORS);
        self.code.alu(R1, Alu::ShiftRight, 32);
        self.code.alu(R1, Alu::ShiftLeft, 32);
        self.code.alu(R1, Alu::Negate, 0);
        self.code.alu(R2, Alu::Multiply, R1);
        self.code.alu(R0, Alu::Subtract, R2);
    }
}
