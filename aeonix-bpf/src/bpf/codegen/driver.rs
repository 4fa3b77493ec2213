//! The loop that runs a program's segments one after another.
//!
//! Segments are packed into *groups*, global functions that the verifier checks once each with no knowledge of
//! their arguments. What is carried from trip to trip lies in a map, which the verifier does not follow. So it
//! can neither unroll the loop (as it tries from Linux 6.7) nor take the first trip for all (as it does before).

use aeonix_format::Location;
use aeonix_format::isa::{Condition, R0, R1, R2, R3, R6, R10};

use super::builder::Builder;
use super::emit::{Role, Setting, emit_segment};
use super::placement::Placed;
use super::registers::FRAME;
use crate::bpf::isa::assembler::Assembler;
use crate::bpf::isa::idioms::MOST_TRIPS;
use crate::bpf::isa::image::{Parameter, RoutineId, RoutineKind};
use crate::bpf::segment::code;

/// A group is closed when it passes this length, which leaves room for one more segment of any likely size.
const GROUP_LENGTH: usize = 16_000;

/// The segments after which a unit returns to the loader, so that it can print and answer signals.
const SEGMENTS_IN_A_SLICE: i32 = 1 << 13;

/// How often the verifier walks a callback at most, before it sees that nothing changes.
const CALLBACK_WALKS: u64 = 5;

/// The stack words through which the driver's callbacks get the frame's index and the next segment.
const INDEX: i16 = 0;
const NEXT: i16 = 8;

/// What a program's routines cost, against the kernel's limits.
#[derive(Default)]
pub struct Cost {
    pub steps: u64,
    pub length: u64,
    pub longest_routine: usize,
    pub tail_calls: usize,
}

impl Cost {
    pub fn add(&mut self, code: &Assembler, walks: u64) {
        self.steps = self.steps.saturating_add(code.steps().saturating_mul(walks));
        self.longest_routine = self.longest_routine.max(code.rewritten_length());
        self.length += code.length() as u64;
        self.tail_calls += code.tail_calls();
    }
}

pub struct Driver<'a> {
    pub builder: &'a mut Builder,
    pub setting: &'a Setting<'a>,
    pub location: Location,
    pub cost: &'a mut Cost,
}

impl Driver<'_> {
    /// Writes `drive(frame index, segment) -> code` for the segments, whose numbers start at `first`. On a probe
    /// it returns only to leave or for a tail call; elsewhere also at the end of a slice.
    pub fn write(&mut self, segments: &[Placed], first: usize) -> RoutineId {
        let groups = self.groups(segments, first);
        let mut callback = self.step(&groups);
        let mut trips = SEGMENTS_IN_A_SLICE;
        if self.setting.probe.is_some() {
            // A probe cannot pause, and one `bpf_loop` may be too short for its budget.
            (callback, trips) = (self.lap(callback), MOST_TRIPS);
        }
        let mut code = Assembler::new(self.location);
        let done = code.label();
        code.store(R10, INDEX - 16, R1);
        // A probe that was cut only for its many paths often ends in its second segment, and then needs no loop.
        if let (Some(_), [(_, only)]) = (self.setting.probe, &groups[..]) {
            code.call(*only);
            code.branch(R0, Condition::AboveOrEqual, code::LEAVE, done);
            code.copy(R2, R0);
        }
        code.point(R3, R10, -16);
        code.store(R3, NEXT, R2);
        code.repeat(trips, callback);
        code.load(R0, R10, NEXT - 16);
        code.bind(done);
        code.exit();
        self.add_global("drive", code)
    }

    fn add_global(&mut self, name: &str, code: Assembler) -> RoutineId {
        self.cost.add(&code, 1);
        self.builder.add_numbered(name, RoutineKind::Global { parameters: vec![Parameter::Scalar; 2] }, code)
    }

    /// Each group with the number of its first segment.
    fn groups(&mut self, segments: &[Placed], first: usize) -> Vec<(u32, RoutineId)> {
        let mut groups = Vec::new();
        let mut members = Vec::new();
        let mut length = 0;
        for (number, placed) in (first..).zip(segments) {
            let mut code = Assembler::new(self.location);
            emit_segment(&mut code, self.builder, self.setting, placed, Role::Callable(number));
            length += code.rewritten_length() + 2;
            members.push((number as u32, code));
            if length > GROUP_LENGTH || number + 1 == first + segments.len() {
                groups.push((members[0].0, self.group(std::mem::take(&mut members))));
                length = 0;
            }
        }
        groups
    }

    /// `(frame index, segment) -> code`. It looks the frame up itself, since Linux 6.1 takes no map key from
    /// memory that came as an argument.
    fn group(&mut self, members: Vec<(u32, Assembler)>) -> RoutineId {
        let mut code = Assembler::new(self.location);
        let found = code.label();
        code.wrappers.clone_from(&members[0].1.wrappers);
        code.copy(R6, R2);
        code.find_element(self.setting.frames, R1);
        code.branch(R0, Condition::NotEqual, 0, found);
        code.exit_with(code::TAIL_CALL + code::NUMBER);
        code.bind(found);
        code.point(FRAME, R0, self.setting.frame_start as i32);
        let cases: Vec<_> = members.iter().map(|(number, _)| (*number, code.label())).collect();
        code.search(R6, &cases);
        for ((_, member), (_, label)) in members.into_iter().zip(cases) {
            code.bind(label);
            code.append(member);
        }
        self.add_global("segments", code)
    }

    /// The callback that runs one segment.
    fn step(&mut self, groups: &[(u32, RoutineId)]) -> RoutineId {
        let mut code = Assembler::new(self.location);
        let returned = code.label();
        code.copy(R6, R2);
        code.load(R1, R6, INDEX);
        code.load(R2, R6, NEXT);
        let cases: Vec<_> = groups.iter().map(|(number, _)| (*number, code.label())).collect();
        code.search(R2, &cases);
        for ((_, group), (_, label)) in groups.iter().zip(cases) {
            code.bind(label);
            code.call(*group);
            code.jump(returned);
        }
        code.bind(returned);
        code.store(R6, NEXT, R0);
        self.finish_callback("step", code, CALLBACK_WALKS * CALLBACK_WALKS)
    }

    /// The callback that runs as many segments as one `bpf_loop` can.
    fn lap(&mut self, step: RoutineId) -> RoutineId {
        let mut code = Assembler::new(self.location);
        code.copy(R6, R2);
        code.copy(R3, R2);
        code.repeat(MOST_TRIPS, step);
        code.load(R0, R6, NEXT);
        self.finish_callback("lap", code, CALLBACK_WALKS * CALLBACK_WALKS)
    }

    /// Ends the loop unless the code in r0 names a segment.
    fn finish_callback(&mut self, name: &str, mut code: Assembler, walks: u64) -> RoutineId {
        let done = code.label();
        code.branch(R0, Condition::AboveOrEqual, code::LEAVE, done);
        code.exit_with(0);
        code.bind(done);
        code.exit_with(1);
        self.cost.add(&code, walks);
        self.builder.add_numbered(name, RoutineKind::Static, code)
    }
}
