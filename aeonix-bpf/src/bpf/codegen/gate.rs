//! The code that decides whether a hit is traced at all.

use aeonix_format::hook_kinds::Attachment;
use aeonix_format::isa::{Alu, Atomic, Condition, Helper, R0, R1, R2, R6, R10};
use aeonix_format::memory::{control, settings};
use aeonix_format::{Probe, Traits};

use super::builder::{Builder, loss_entry};
use super::placement::reserved;
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::Section;
use crate::bpf::routines::RuntimeRoutine;
use crate::bpf::routines::kernel_memory::integer_field;

impl Builder {
    /// Jumps to `out` unless the hit is for one of the entry's units. r0 has the current task.
    pub fn gate(&mut self, code: &mut Assembler, probe: &Probe, traits: &Traits, out: Label) {
        let (system, inside, paths) = (code.label(), code.label(), code.paths());
        let (process, can_be_in_interrupt) = (R6, probe.can_be_in_interrupt());
        code.load_from_section(R1, Section::Control, control::STOP);
        code.branch(R1, Condition::NotEqual, 0, out);
        code.load_field(process, R0, integer_field("task_struct", "tgid"));
        code.load_from_section(R1, Section::Constants, settings::SCOPED);
        code.branch(R1, Condition::Equal, 0, system);
        if !traits.hidden.is_empty() {
            let in_task = code.label();
            self.ask_for_interrupt(code, probe);
            code.branch(R0, Condition::Equal, 0, in_task);
            count_hidden(code, probe, traits);
            code.jump(if traits.is_unscoped { inside } else { out });
            code.bind(in_task);
        }
        if !traits.is_unscoped {
            code.scope_bit(self.scope, process, out);
            code.branch(R0, Condition::Equal, 0, out);
            code.jump(inside);
        }

        code.bind_after_setting(system, paths);
        code.load_from_section(R1, Section::Control, control::LOADER_PROCESS);
        if can_be_in_interrupt {
            // What an interrupt does is not the doing of the loader that happens to be on its CPU.
            code.branch(process, Condition::NotEqual, R1, inside);
            self.ask_for_interrupt(code, probe);
            code.branch(R0, Condition::Equal, 0, out);
        } else {
            code.branch(process, Condition::Equal, R1, out);
        }
        let is_mixed = traits.is_unscoped && !traits.hidden.is_empty();
        code.bind_after_setting(inside, paths * (1 + u64::from(can_be_in_interrupt) + u64::from(is_mixed)));
    }

    /// Leaves 1 in r0 if the hit is inside the scope, and else 0.
    pub fn ask_for_scope(&mut self, code: &mut Assembler, probe: &Probe) {
        let (done, paths) = (code.label(), code.paths());
        code.copy(R0, 1);
        code.load_from_section(R1, Section::Constants, settings::SCOPED);
        code.branch(R1, Condition::Equal, 0, done);
        code.copy(R0, 0);
        if probe.can_be_in_interrupt() {
            self.ask_for_interrupt(code, probe);
        }
        code.copy(R1, R0);
        code.call(self.runtime_routine(RuntimeRoutine::InScope, code.location));
        code.bind_after_setting(done, paths);
    }

    /// The whole of [`RuntimeRoutine::InScope`].
    pub fn in_scope(&mut self, code: &mut Assembler) {
        let outside = code.label();
        code.branch(R1, Condition::NotEqual, 0, outside);
        code.helper(Helper::GetCurrentTaskBtf);
        code.load_field(R6, R0, integer_field("task_struct", "tgid"));
        code.scope_bit(self.scope, R6, outside);
        code.exit();
        code.bind(outside);
        code.exit_with(0);
    }

    fn ask_for_interrupt(&mut self, code: &mut Assembler, probe: &Probe) {
        // The routine must know whether it runs on a kprobe.
        match probe.spec().attachment {
            Attachment::Trampoline => code.load_from_section(R1, Section::Constants, settings::STAND_IN),
            other => code.copy(R1, i32::from(matches!(other, Attachment::Kprobes | Attachment::Uprobes))),
        }
        code.call(self.runtime_routine(RuntimeRoutine::InInterrupt, code.location));
    }
}

/// Marks the site of each scoped unit that the hit is meant for. It has no branch, since a probe may have many units.
fn count_hidden(code: &mut Assembler, probe: &Probe, traits: &Traits) {
    if matches!(probe, Probe::MultiAttach { .. }) {
        code.load(R1, R10, reserved::CONTEXT);
        code.helper(Helper::GetAttachCookie);
        code.alu(R0, Alu::ShiftRight, 32);
    } else {
        code.copy(R0, 1);
    }
    for &(site, patterns) in &traits.hidden {
        code.constant(R2, patterns.into());
        code.alu(R2, Alu::And, R0);
        code.section(R1, Section::Losses, loss_entry(site));
        code.atomic(R1, 0, Atomic::Or, R2);
    }
}
