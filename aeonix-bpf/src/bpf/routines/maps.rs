//! The library's routines that work on a state's maps.

use aeonix_format::isa::{Alu, Atomic, Condition, Helper, R0, R1, R2, R3, R4, R5, R6, R10};
use aeonix_format::memory::loss;
use aeonix_format::{LossId, MOST_SIZE_CLASSES, Spares, WORD};

use crate::bpf::codegen::builder::Builder;
use crate::bpf::isa::assembler::{Assembler, Label};
use crate::bpf::isa::image::{MapId, Parameter, RoutineKind, Section};

/// Errors of the map helpers, of which only the low half counts.
pub const NO_SUCH_KEY: i32 = -2;
pub const FULL: i32 = -7;
pub const NO_MEMORY: i32 = -12;
pub const BUSY: i32 = -16;
pub const KEY_EXISTS: i32 = -17;

/// With the size of its keys.
pub type ListedMap = (MapId, Option<Spares>, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MapRoutine {
    /// `()`: empties a hash map, and keeps its count of keys right.
    Clear { map: MapId, spares: Option<Spares>, length: Option<u32>, failures: LossId },
    /// `(buffer) -> count`: copies the first `limit` keys of hash maps, each into `room` bytes. The word after them gets the
    /// count too.
    Keys { maps: [Option<ListedMap>; MOST_SIZE_CLASSES], room: u32, limit: u32 },
    /// `(error)`: deletes a spare entry, if the error is for lack of memory.
    FreeSpare { map: MapId, spares: Spares },
    /// `(error, an error that is no loss, loss entry of the map's failures, loss entry for a full map) -> 0`
    CountFailure,
}

impl Builder {
    /// Writes the routine, and gives its name and its parameters.
    pub fn map_routine(
        &mut self,
        code: &mut Assembler,
        routine: MapRoutine,
    ) -> (&'static str, Vec<Parameter>) {
        match routine {
            MapRoutine::Clear { map, spares, length, failures } => {
                self.clear(code, map, spares, length, failures);
                ("clear", Vec::new())
            }
            MapRoutine::Keys { maps, room, limit } => {
                self.keys(code, maps.into_iter().flatten(), room, limit);
                ("keys", vec![Parameter::Memory(limit * room + WORD)])
            }
            MapRoutine::FreeSpare { map, spares } => {
                free_spare(code, map, spares);
                ("free_spare", vec![Parameter::Scalar])
            }
            MapRoutine::CountFailure => {
                self.count_failure(code);
                ("map_failure", vec![Parameter::Scalar; 4])
            }
        }
    }

    fn clear(
        &mut self,
        code: &mut Assembler,
        map: MapId,
        spares: Option<Spares>,
        length: Option<u32>,
        failures: LossId,
    ) {
        let mut each = Assembler::new(code.location);
        let (failed, done) = (each.label(), each.label());
        each.skip_spare(spares, done);
        each.map(R1, map);
        each.helper(Helper::MapDeleteElem);
        each.branch_if_failed(failed);
        if let Some(length) = length {
            each.add_in_section(Section::Data, length, -1, [R1, R2]);
        }
        each.jump(done);
        each.bind(failed);
        each.extend_sign(R0);
        each.branch(R0, Condition::Equal, NO_SUCH_KEY, done);
        each.count_loss(failures, [R1, R2]);
        each.bind(done);
        each.exit_with(0);
        code.copy(R3, 0);
        self.for_each_key(code, map, each);
        code.exit();
    }

    fn keys(&mut self, code: &mut Assembler, maps: impl Iterator<Item = ListedMap>, room: u32, limit: u32) {
        // The count is kept in the buffer. On the stack, the verifier would take it for a constant.
        let (count, present) = ((limit * room) as i32, code.label());
        code.branch(R1, Condition::NotEqual, 0, present);
        code.exit_with(0);
        code.bind(present);
        code.store(R10, -8, R1);
        code.point(R6, R1, count);
        code.store_constant(R6, 0, 0, R2);
        for (map, spares, key_size) in maps {
            let mut each = Assembler::new(code.location);
            let done = each.label();
            each.skip_spare(spares, done);
            each.copy(R3, R2);
            each.load(R1, R4, 0);
            each.point(R4, R1, count);
            each.load(R2, R4, 0);
            each.point(R5, R2, 1);
            each.store(R4, 0, R5);
            each.alu(R2, Alu::Multiply, room as i32);
            each.branch(R2, Condition::Above, count - room as i32, done);
            each.alu(R1, Alu::Add, R2);
            each.copy(R2, key_size as i32);
            each.helper(Helper::ProbeReadKernel);
            each.bind(done);
            each.exit_with(0);
            code.point(R3, R10, -8);
            self.for_each_key(code, map, each);
        }
        code.load(R0, R6, 0);
        code.exit();
    }

    /// Runs `each` on every key. r3 is passed on.
    fn for_each_key(&mut self, code: &mut Assembler, map: MapId, each: Assembler) {
        let callback = self.add_numbered("each", RoutineKind::Static, each);
        code.map(R1, map);
        code.callback(R2, callback);
        code.copy(R4, 0);
        code.helper(Helper::ForEachMapElem);
    }

    fn count_failure(&mut self, code: &mut Assembler) {
        let (chosen, done) = (code.label(), code.label());
        code.extend_sign(R1);
        code.branch(R1, Condition::Equal, R2, done);
        code.branch(R1, Condition::Equal, FULL, chosen);
        code.copy(R4, R3);
        code.branch(R1, Condition::NotEqual, NO_MEMORY, chosen);
        code.alu(R4, Alu::Add, loss::SIZE as i32);
        code.bind(chosen);
        code.alu(R4, Alu::And, -(WORD as i32));
        code.branch(R4, Condition::Above, (self.loss_entries_size() - loss::SIZE) as i32, done);
        code.section(R1, Section::Losses, loss::COUNT);
        code.alu(R1, Alu::Add, R4);
        code.copy(R2, 1);
        code.atomic(R1, 0, Atomic::Add, R2);
        code.bind(done);
        code.exit_with(0);
    }
}

fn free_spare(code: &mut Assembler, map: MapId, spares: Spares) {
    let done = code.label();
    code.extend_sign(R1);
    code.branch(R1, Condition::NotEqual, NO_MEMORY, done);
    code.section(R1, Section::Data, spares.offset);
    code.copy(R3, WORD as i32);
    code.atomic(R1, 0, Atomic::FetchAdd, R3);
    code.alu(R3, Alu::And, ((spares.count - 1) * WORD) as i32);
    code.section(R2, Section::Data, spares.table());
    code.alu(R2, Alu::Add, R3);
    code.map(R1, map);
    code.helper(Helper::MapDeleteElem);
    code.bind(done);
    code.exit_with(0);
}

impl Assembler {
    /// Jumps if the key that r2 points to is a spare one. It destroys r0 and r5.
    fn skip_spare(&mut self, spares: Option<Spares>, target: Label) {
        let Some(spares) = spares else { return };
        self.load(R0, R2, 0);
        self.load_from_section(R5, Section::Data, spares.table());
        self.alu(R0, Alu::Subtract, R5);
        self.branch(R0, Condition::Below, spares.count as i32, target);
    }
}
