//! The code that decides whether a hit is traced at all.

use aeonix_format::hook_kinds::Attachment;
use aeonix_format::isa::{Alu, Atomic, Condition, Helper, R0, R1, R2, R6, R7, R10};
use aeonix_format::memory::{control, settings};
use aeonix_format::{Probe, Traits, WORD};

use super::builder::{Builder, loss_entry};
use super::placement::reserved;
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::Section;
use crate::bpf::routines::RuntimeRoutine;
use crate::bpf::routines::kernel_memory::integer_field;

/// What `bpf_ringbuf_query` is asked.
const WAITING_BYTES: i32 = 0;
const RING_SIZE: i32 = 1;

/// Has an iterator's `read` fail with `EAGAIN`, and the next one start with the same object.
const VISIT_AGAIN: i32 = 1;

impl Builder {
    /// Jumps to `out` unless the hit is for one of the entry's units. r0 has the current task.
    pub fn gate(&mut self, code: &mut Assembler, probe: &Probe, traits: &Traits, out: Label) {
        let (system, inside, paths) = (code.label(), code.label(), code.paths());
        let (process, can_be_in_interrupt) = (R6, probe.can_be_in_interrupt());
        code.load_from_section(R1, Section::Control, control::STOP);
        code.branch(R1, Condition::NotEqual, 0, out);
        if let Probe::Iterator(_) = probe {
            return self.gate_of_iterator(code, traits, out);
        }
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
            let by_cgroup = code.label();
            code.load_from_section(R1, Section::Constants, settings::SCOPED);
            code.branch(R1, Condition::Equal, settings::BY_CGROUP as i32, by_cgroup);
            code.scope_bit(self.scope, process, out);
            code.branch(R0, Condition::Equal, 0, out);
            code.jump(inside);
            code.bind(by_cgroup);
            code.copy(R1, 0);
            code.call(self.runtime_routine(RuntimeRoutine::InScope, code.location));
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

    /// The scope is about the task that is visited. An iterator waits for room in the ring buffer, so it loses no output.
    fn gate_of_iterator(&mut self, code: &mut Assembler, traits: &Traits, out: Label) {
        let has_room = code.label();
        // The last run is for no object.
        visited_task(code, out);
        if !traits.is_unscoped {
            self.ask_for_scope(code, &Probe::Iterator(aeonix_format::Iterated::Task));
            code.branch(R0, Condition::Equal, 0, out);
        }
        for question in [RING_SIZE, WAITING_BYTES] {
            code.map(R1, self.events);
            code.copy(R2, question);
            code.helper(Helper::RingbufQuery);
            if question == RING_SIZE {
                code.copy(R6, R0);
                code.alu(R6, Alu::ShiftRight, 1);
            }
        }
        code.branch(R0, Condition::Below, R6, has_room);
        code.exit_with(VISIT_AGAIN);
        code.bind(has_room);
    }

    /// Leaves 1 in r0 if the hit is inside the scope, and else 0.
    pub fn ask_for_scope(&mut self, code: &mut Assembler, probe: &Probe) {
        let (done, paths) = (code.label(), code.paths());
        code.copy(R0, 1);
        code.load_from_section(R1, Section::Constants, settings::SCOPED);
        code.branch(R1, Condition::Equal, 0, done);
        code.copy(R0, 0);
        if let Probe::Iterator(_) = probe {
            let (is_chosen, absent) = (code.label(), code.label());
            visited_task(code, absent);
            code.load_field(R1, R0, integer_field("task_struct", "tgid"));
            code.load_from_section(R2, Section::Constants, settings::SCOPED);
            code.branch(R2, Condition::Equal, settings::BY_PROCESS as i32, is_chosen);
            code.load_field(R1, R0, integer_field("task_struct", "pid"));
            code.bind(is_chosen);
            code.call(self.runtime_routine(RuntimeRoutine::ScopeBit, code.location));
            code.jump(done);
            code.bind(absent);
            code.copy(R0, 0);
            return code.bind(done);
        }
        if probe.can_be_in_interrupt() {
            self.ask_for_interrupt(code, probe);
        }
        code.copy(R1, R0);
        code.call(self.runtime_routine(RuntimeRoutine::InScope, code.location));
        code.bind_after_setting(done, paths);
    }

    /// The whole of [`RuntimeRoutine::InScope`].
    pub fn in_scope(&mut self, code: &mut Assembler) {
        let (outside, inside, by_cgroup) = (code.label(), code.label(), code.label());
        code.branch(R1, Condition::NotEqual, 0, outside);
        code.helper(Helper::GetCurrentTaskBtf);
        code.load_field(R6, R0, integer_field("task_struct", "tgid"));
        code.load_from_section(R1, Section::Constants, settings::SCOPED);
        code.branch(R1, Condition::Equal, settings::BY_CGROUP as i32, by_cgroup);
        code.scope_bit(self.scope, R6, outside);
        code.exit();

        code.bind(by_cgroup);
        code.load_from_section(R1, Section::Control, control::LOADER_PROCESS);
        code.branch(R6, Condition::Equal, R1, outside);
        code.section(R6, Section::Control, control::CGROUPS);
        for id in (0..control::MOST_CGROUPS).map(|position| (position * control::CGROUP_SIZE) as i16) {
            code.load(R7, R6, id);
            code.branch(R7, Condition::Equal, 0, outside);
            code.load(R1, R6, id + WORD as i16);
            code.helper(Helper::GetCurrentAncestorCgroupId);
            code.branch(R0, Condition::Equal, R7, inside);
        }
        code.bind(outside);
        code.exit_with(0);
        code.bind(inside);
        code.exit_with(1);
    }

    /// The whole of [`RuntimeRoutine::ScopeBit`].
    pub fn scope_bit(&mut self, code: &mut Assembler) {
        let outside = code.label();
        code.copy(R6, R1);
        code.scope_bit(self.scope, R6, outside);
        code.exit();
        code.bind(outside);
        code.exit_with(0);
    }

    pub fn ask_for_interrupt(&mut self, code: &mut Assembler, probe: &Probe) {
        // The routine must know whether it runs on a kprobe.
        match probe.spec().attachment {
            Attachment::Trampoline => code.load_from_section(R1, Section::Constants, settings::STAND_IN),
            other => code.copy(R1, i32::from(matches!(other, Attachment::Kprobes | Attachment::Uprobes))),
        }
        code.call(self.runtime_routine(RuntimeRoutine::InInterrupt, code.location));
    }
}

/// Leaves a pointer to the task that an iterator visits in r0.
fn visited_task(code: &mut Assembler, absent: Label) {
    code.load(R0, R10, reserved::CONTEXT);
    code.load(R0, R0, WORD as i16);
    code.branch(R0, Condition::Equal, 0, absent);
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
