//! Code that tells the loader something.

use aeonix_format::isa::{Alu, Atomic, Condition, Helper, R0, R1, R2, R3, R4};
use aeonix_format::memory::{control, loss, run};
use aeonix_format::{LossId, OutputId, RequestId, WORD};

use super::{Emitter, Role};
use crate::bpf::codegen::builder::loss_entry;
use crate::bpf::codegen::registers::FRAME;
use crate::bpf::isa::assembler::Label;
use crate::bpf::isa::image::Section;
use crate::bpf::segment::code;
use crate::ir::{Bounded, Operand, Place, SlotId};

/// Waking the reader would cost more than all the rest of a probe, so it polls.
const NO_WAKEUP: i32 = 1;

impl Emitter<'_, '_> {
    pub(super) fn emit(&mut self, output: OutputId, words: &[Operand], site: LossId) {
        let (reserved, done) = (self.code.label(), self.code.label());
        self.code.map(R1, self.builder.events);
        self.code.copy(R2, (words.len() as i32 + 1) * WORD as i32);
        self.code.copy(R3, 0);
        self.code.helper(Helper::RingbufReserve);
        self.code.branch(R0, Condition::NotEqual, 0, reserved);
        self.no_room(site, done);
        self.code.bind(reserved);
        for (position, &word) in (0..).zip([output.0.into()].iter().chain(words)) {
            let source = self.in_register(word, R1);
            self.code.store(R0, position * WORD as i16, source);
        }
        self.code.copy(R1, R0);
        self.code.copy(R2, NO_WAKEUP);
        self.code.helper(Helper::RingbufSubmit);
        self.code.bind(done);
    }

    pub(super) fn emit_buffer(&mut self, from: Place, length: Bounded, site: LossId) {
        let done = self.code.label();
        self.pointer(R2, from.into(), length.maximum, R3);
        self.put_bounded(R3, length);
        self.code.map(R1, self.builder.events);
        self.code.copy(R4, NO_WAKEUP);
        self.code.helper(Helper::RingbufOutput);
        self.code.branch(R0, Condition::Equal, 0, done);
        self.no_room(site, done);
        self.code.bind(done);
    }

    fn no_room(&mut self, site: LossId, done: Label) {
        match self.role {
            Role::Callable(segment) if self.setting.probe.is_none() => {
                self.code.exit_with(code::LEAVE + segment as i32)
            }
            _ => {
                self.code.count_loss(site, [R1, R2]);
                self.code.jump(done);
            }
        }
    }

    pub(super) fn request(&mut self, request: RequestId, buffer: SlotId) {
        let [spare] = self.scratch();
        self.code.store_constant(FRAME, run::OUTCOME as i16, run::REQUEST as i32, spare);
        self.code.store_constant(FRAME, run::REQUEST_ID as i16, request.0 as i32, spare);
        self.code.store_constant(
            FRAME,
            run::REQUEST_BUFFER as i16,
            self.setting.frame.offset(buffer) as i32,
            spare,
        );
    }

    pub(super) fn loss(&mut self, site: LossId, details: &[Operand]) {
        let [entry, spare] = self.scratch();
        if details.is_empty() {
            return self.code.count_loss(site, [entry, spare]);
        }
        for (position, &detail) in (0..).zip(details) {
            let offset = loss_entry(site) + loss::DETAILS + position * WORD;
            self.code.section(entry, Section::Losses, offset);
            let source = self.in_register(detail, spare);
            self.code.store(entry, 0, source);
        }
        // Whoever sees the count must see the details. On arm64, only an atomic operation that fetches is a barrier.
        self.code.section(entry, Section::Losses, loss_entry(site) + loss::COUNT);
        self.code.copy(spare, 1);
        self.code.atomic(entry, 0, Atomic::FetchAdd, spare);
    }

    pub(super) fn stop(&mut self, status: Operand) {
        let [pointer, word] = self.scratch();
        // The constant is the destination, for the reason that `masks` gives.
        let status = self.in_register(status, pointer);
        self.code.copy(word, 0xff);
        self.code.alu(word, Alu::And, status);
        self.code.alu(word, Alu::Or, control::STOPPED as i32);
        // It publishes only itself: the loader waits for running hooks before it reads what they wrote.
        self.code.section(pointer, Section::Control, control::STOP);
        self.code.store(pointer, 0, word);
    }
}
