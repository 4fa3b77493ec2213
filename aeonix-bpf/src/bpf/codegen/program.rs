//! Writes the function that a program starts in.

use aeonix_format::Probe;
use aeonix_format::isa::{Alu, Condition, Helper, R0, R1, R2, R3, R6, R7, R10, Size, Source};
use aeonix_format::memory::{control, run};

use super::builder::Builder;
use super::driver::{Cost, Driver};
use super::emit::{Role, Setting, emit_segment, needs_context, needs_task};
use super::placement::{Placed, reserved};
use super::registers::FRAME;
use crate::bpf::isa::assembler::Assembler;
use crate::bpf::isa::image::{MapId, RoutineId, RoutineKind, Section};
use crate::bpf::routines::RuntimeRoutine;
use crate::bpf::segment::code;
use crate::ir::{Entry, Function, Intrinsic, Operation};

/// The section of the programs that the loader runs itself. A raw tracepoint program can be run unattached.
pub const RUN_SECTION: &str = "raw_tp/aeonix";

pub struct ProgramWriter<'a> {
    pub builder: &'a mut Builder,
    pub setting: &'a Setting<'a>,
    pub program_array: Option<MapId>,
    pub run_counter: Option<MapId>,
    pub entry: &'a Entry,
}

impl ProgramWriter<'_> {
    /// Writes the entry's program of this number, given its first segment and the placement of all.
    pub fn write(&mut self, name: String, number: usize, first: &Function, placed: &[Placed]) -> Cost {
        let mut cost = Cost::default();
        let mut code = Assembler::new(first.location);
        let mut driver = Driver {
            builder: self.builder,
            setting: self.setting,
            location: first.location,
            cost: &mut cost,
        };
        let section = match self.setting.probe {
            Some(probe) => {
                let drive = (placed.len() > 1).then(|| driver.write(&placed[1..], 1));
                self.probe(&mut code, number, first, &placed[0], drive);
                probe.section(self.setting.can_sleep)
            }
            None => {
                let drive = driver.write(placed, 0);
                self.run(&mut code, number, drive);
                RUN_SECTION.into()
            }
        };
        cost.add(&code, 1);
        self.builder.add_routine(name, RoutineKind::Program { section }, code);
        cost
    }

    /// A probe has its first segment in line, so that one without loops or calls pays for no driver.
    fn probe(
        &mut self,
        code: &mut Assembler,
        number: usize,
        first: &Function,
        placed: &Placed,
        drive: Option<RoutineId>,
    ) {
        let reads = |test: fn(Intrinsic) -> bool| {
            first
                .instructions()
                .any(|each| matches!(each.operation, Operation::Intrinsic(intrinsic) if test(intrinsic)))
        };
        let (later, missed, done) = (code.label(), code.label(), code.label());
        let takes_stack =
            first.instructions().any(|each| matches!(each.operation, Operation::KernelStack { .. }));
        let probe = self.setting.probe.expect("only a probe is written this way");
        let has_cookie = matches!(probe, Probe::MultiAttach { .. });
        let is_iterator = matches!(probe, Probe::Iterator(_));
        if reads(needs_context) || takes_stack || has_cookie || is_iterator || self.program_array.is_some() {
            code.store(R10, reserved::CONTEXT, R1);
        }
        let verdict = probe.spec().return_value;
        if probe.is_in_user_code() {
            code.keep_task_stack();
        }
        if let (0, Some(counter)) = (number, self.run_counter) {
            code.element(counter, 0, done);
            code.copy(R1, 1);
            code.add_to(R0, 0, R1, false);
        }
        let keeps_task = first.instructions().any(|each| needs_task(&each.operation, self.setting.storage));
        if number == 0 || keeps_task {
            code.helper(Helper::GetCurrentTaskBtf);
        }
        if keeps_task {
            code.store(R10, reserved::TASK, R0);
        }
        if number == 0 {
            self.builder.gate(code, probe, &self.entry.traits, done);
        }
        let frames = self.setting.frames;
        // A grace period does not wait for a program that can sleep, so the loader waits for its frame instead.
        let can_sleep = self.setting.can_sleep;
        let claims = frames != self.builder.hook_frames && (placed.has_frame || drive.is_some() || can_sleep);
        if claims {
            code.call(self.builder.runtime_routine(RuntimeRoutine::ClaimFrame(frames), code.location));
            code.store_sized(Size::Bits32, R10, reserved::CLAIMED, R0);
        } else if placed.has_frame {
            code.helper(Helper::GetSmpProcessorId);
        }
        if claims || placed.has_frame {
            code.element(frames, R0, missed);
            code.point(FRAME, R0, self.setting.frame_start as i32);
        }

        let finished = code.label();
        if can_sleep {
            // The loader may have stopped the hooks since the gate, and found this frame free.
            code.load_from_section(R1, Section::Control, control::STOP);
            code.branch(R1, Condition::NotEqual, 0, finished);
        }

        let program_array = self.program_array;
        let mut go_on = |code: &mut Assembler, next: i32| match next {
            code::LEAVE if claims => code.jump(finished),
            code::LEAVE => code.exit_with(verdict),
            code::TAIL_CALL.. => {
                if next & code::NUMBER != code::NUMBER {
                    tail_call(code, program_array, (next & code::NUMBER).into());
                }
                code.jump(missed);
            }
            segment => {
                code.copy(R6, segment);
                code.jump(later);
            }
        };
        emit_segment(code, self.builder, self.setting, placed, Role::First(&mut go_on));

        code.location = first.location;
        if let Some(drive) = drive {
            code.bind(later);
            if claims {
                code.load_claimed_index(R1);
            } else {
                code.helper(Helper::GetSmpProcessorId);
                code.copy(R1, R0);
            }
            code.copy(R2, R6);
            code.call(drive);
            code.branch(R0, Condition::Below, code::TAIL_CALL, finished);
            code.alu(R0, Alu::And, code::NUMBER);
            tail_call(code, program_array, R0.into());
        }
        code.bind(missed);
        code.count_loss(self.entry.missed.expect("a probe has a site for missed hits"), [R1, R2]);
        code.bind(finished);
        if claims {
            code.release_frame(frames);
        }
        code.bind(done);
        code.exit_with(verdict);
    }

    /// Runs one slice of a unit for the loader, from where the frame's header says.
    fn run(&mut self, code: &mut Assembler, number: usize, drive: RoutineId) {
        let (elsewhere, done) = (code.label(), code.label());
        code.store(R10, reserved::CONTEXT, R1);
        code.element(self.setting.frames, 0, done);
        code.copy(R7, R0);
        code.store_constant(R7, run::PROGRAM as i16, number as i32, R1);
        code.store_constant(R7, run::OUTCOME as i16, run::PAUSED as i32, R1);
        code.copy(R1, 0);
        code.load(R2, R7, run::NEXT as i16);
        code.call(drive);
        code.copy(R3, R0);
        code.alu(R3, Alu::And, code::NUMBER);
        code.branch(R0, Condition::AboveOrEqual, code::TAIL_CALL, elsewhere);
        code.store(R7, run::NEXT as i16, R3);
        code.jump(done);
        // Should the tail call fail, this reads as a pause, and the loader runs that program itself.
        code.bind(elsewhere);
        code.store_constant(R7, run::NEXT as i16, 0, R1);
        code.store(R7, run::PROGRAM as i16, R3);
        tail_call(code, self.program_array, R3.into());
        code.bind(done);
        code.exit_with(0);
    }
}

fn tail_call(code: &mut Assembler, program_array: Option<MapId>, number: Source) {
    let Some(program_array) = program_array else { return };
    code.copy(R3, number);
    code.load(R1, R10, reserved::CONTEXT);
    code.map(R2, program_array);
    code.helper(Helper::TailCall);
}
