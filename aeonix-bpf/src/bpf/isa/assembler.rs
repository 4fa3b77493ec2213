//! Builds one routine's code, and counts the most steps that the verifier can take on it.
//!
//! Every jump goes forward. So the number of paths to each instruction is known when it is written, and their
//! sum bounds the verifier's work even if it prunes nothing. Code that no path reaches, which the verifier
//! refuses, is never written.

use aeonix_format::Location;
use aeonix_format::isa::{Alu, Atomic, Condition, Helper, Instruction, R0, Register, Size, Source};

use super::image::{MapId, Reference, Routine, RoutineId, RoutineKind, Section};

/// The longest routine, counting what the kernel may add when it inlines helpers, guards divisions and blinds
/// constants. Any jump within it fits 16 bits.
pub const LONGEST_ROUTINE: usize = i16::MAX as usize;

/// A place further on in the code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(usize);

#[derive(Default)]
struct Arrivals {
    jumps: Vec<usize>,
    paths: u64,
}

pub struct Assembler {
    code: Vec<Instruction>,
    references: Vec<(usize, Reference)>,
    lines: Vec<(usize, Location)>,
    labels: Vec<Arrivals>,
    /// No jump lands after this position.
    last_landing: usize,
    paths: u64,
    steps: u64,
    growth: usize,
    /// The helpers that are called through a static routine, whose two instructions the verifier visits each time.
    pub wrappers: Vec<(Helper, RoutineId)>,
    pub location: Location,
}

impl Assembler {
    pub fn new(location: Location) -> Self {
        Assembler {
            code: Vec::new(),
            references: Vec::new(),
            lines: Vec::new(),
            labels: Vec::new(),
            last_landing: 0,
            paths: 1,
            steps: 0,
            growth: 0,
            wrappers: Vec::new(),
            location,
        }
    }

    /// The most instructions that the verifier can visit, callbacks apart.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    pub fn length(&self) -> usize {
        self.code.len()
    }

    /// The most instructions that there can be once the kernel has rewritten them.
    pub fn rewritten_length(&self) -> usize {
        self.code.len() + self.growth
    }

    pub fn tail_calls(&self) -> usize {
        self.code.iter().filter(|&&each| each == Instruction::CallHelper(Helper::TailCall)).count()
    }

    pub fn is_reachable(&self) -> bool {
        self.paths > 0
    }

    pub fn finish(self, name: String, kind: RoutineKind) -> Routine {
        debug_assert!(!self.is_reachable(), "{name} runs off its end");
        debug_assert!(self.labels.iter().all(|label| label.jumps.is_empty()), "{name} has an unbound label");
        Routine { name, kind, code: self.code, references: self.references, lines: self.lines }
    }

    /// Adds code that was assembled apart and ends in an exit on every path.
    pub fn append(&mut self, piece: Assembler) {
        let start = self.code.len();
        self.code.extend(piece.code);
        self.references.extend(piece.references.into_iter().map(|(at, reference)| (start + at, reference)));
        self.lines.extend(piece.lines.into_iter().map(|(at, location)| (start + at, location)));
        self.steps = self.steps.saturating_add(self.paths.saturating_mul(piece.steps));
        self.growth += piece.growth;
        self.last_landing = self.code.len();
        self.paths = 0;
    }

    pub fn push(&mut self, instruction: Instruction) {
        if !self.is_reachable() {
            return;
        }
        if self.lines.last().is_none_or(|(_, location)| *location != self.location) {
            self.lines.push((self.code.len(), self.location));
        }
        self.growth += growth(instruction);
        self.steps = self.steps.saturating_add(self.paths);
        self.code.push(instruction);
    }

    /// Marks the next instruction for the loading library.
    pub fn refer(&mut self, reference: Reference) {
        if self.is_reachable() {
            self.references.push((self.code.len(), reference));
        }
    }

    pub fn label(&mut self) -> Label {
        self.labels.push(Arrivals::default());
        Label(self.labels.len() - 1)
    }

    pub fn bind(&mut self, label: Label) {
        let mut arrivals = std::mem::take(&mut self.labels[label.0]);
        self.paths = self.paths.saturating_add(arrivals.paths);
        let ends_in_own_jump = matches!(self.code.last(), Some(Instruction::Jump { .. }))
            && arrivals.jumps.last() == Some(&(self.code.len() - 1));
        if ends_in_own_jump && self.last_landing < self.code.len() {
            arrivals.jumps.pop();
            self.code.pop();
            self.lines.pop_if(|(at, _)| *at == self.code.len());
        }
        for from in arrivals.jumps {
            self.last_landing = self.code.len();
            if let Instruction::Jump { offset } | Instruction::Branch { offset, .. } = &mut self.code[from] {
                // A routine in which this does not fit is longer than `LONGEST_ROUTINE`, and is thrown away.
                *offset = i16::try_from(self.last_landing - from - 1).unwrap_or(i16::MAX);
            }
        }
    }

    pub fn paths(&self) -> u64 {
        self.paths
    }

    /// Binds the label where the two sides of a test of a setting meet. The settings are frozen before loading, so
    /// the verifier takes one side only, and as many `paths` come out as went in.
    pub fn bind_after_setting(&mut self, label: Label, paths: u64) {
        self.bind(label);
        self.paths = self.paths.min(paths);
    }

    fn leave_for(&mut self, label: Label, jump: Instruction) {
        if self.is_reachable() {
            let arrivals = &mut self.labels[label.0];
            arrivals.jumps.push(self.code.len());
            arrivals.paths = arrivals.paths.saturating_add(self.paths);
            self.push(jump);
        }
    }

    pub fn jump(&mut self, label: Label) {
        self.leave_for(label, Instruction::Jump { offset: 0 });
        self.paths = 0;
    }

    pub fn branch(&mut self, left: Register, condition: Condition, right: impl Into<Source>, label: Label) {
        self.leave_for(label, Instruction::Branch { condition, left, right: right.into(), offset: 0 });
    }

    pub fn exit(&mut self) {
        self.push(Instruction::Exit);
        self.paths = 0;
    }

    pub fn exit_with(&mut self, result: i32) {
        self.copy(R0, result);
        self.exit();
    }

    pub fn alu(&mut self, destination: Register, operation: Alu, source: impl Into<Source>) {
        self.push(Instruction::Alu { operation, destination, source: source.into() });
    }

    pub fn copy(&mut self, destination: Register, source: impl Into<Source>) {
        let source = source.into();
        if source != Source::Register(destination) {
            self.alu(destination, Alu::Move, source);
        }
    }

    /// Copies the low half and clears the high one.
    pub fn copy_low(&mut self, destination: Register, source: Register) {
        self.push(Instruction::Alu32 { operation: Alu::Move, destination, source: source.into() });
    }

    /// Clears a register's high half, by giving the instruction before it the 32-bit form if that does the same.
    pub fn keep_low_half(&mut self, register: Register) {
        let is_adjacent = self.is_reachable() && self.last_landing < self.code.len();
        match self.code.last_mut() {
            // A subtraction from a register is left out, since it may be one of pointers.
            Some(last @ &mut Instruction::Alu { operation, destination, source })
                if is_adjacent
                    && destination == register
                    && matches!(
                        (operation, source),
                        (Alu::Move | Alu::Add | Alu::Multiply | Alu::Xor, _)
                            | (Alu::Subtract, Source::Immediate(_))
                            | (Alu::ShiftLeft, Source::Immediate(0..32))
                    ) =>
            {
                *last = Instruction::Alu32 { operation, destination, source }
            }
            _ => self.copy_low(register, register),
        }
    }

    pub fn constant(&mut self, destination: Register, constant: i64) {
        if let Ok(small) = i32::try_from(constant) {
            self.copy(destination, small);
        } else if let Ok(low) = u32::try_from(constant) {
            self.push(Instruction::Alu32 { operation: Alu::Move, destination, source: (low as i32).into() });
        } else {
            self.wide(destination, constant);
        }
    }

    pub fn wide(&mut self, destination: Register, constant: i64) {
        self.push(Instruction::WideLow { destination, low: constant as i32 });
        self.push(Instruction::WideHigh { high: (constant >> 32) as i32 });
    }

    /// Sets `destination` to `base + offset`.
    pub fn point(&mut self, destination: Register, base: Register, offset: i32) {
        self.copy(destination, base);
        if offset != 0 {
            self.alu(destination, Alu::Add, offset);
        }
    }

    pub fn map(&mut self, destination: Register, map: MapId) {
        self.refer(Reference::Map(map));
        self.wide(destination, 0);
    }

    pub fn section(&mut self, destination: Register, section: Section, offset: u32) {
        self.refer(Reference::Section(section));
        self.wide(destination, offset.into());
    }

    pub fn callback(&mut self, destination: Register, routine: RoutineId) {
        self.refer(Reference::Callback(routine));
        self.wide(destination, 0);
    }

    pub fn load(&mut self, destination: Register, base: Register, offset: i16) {
        self.push(Instruction::Load { size: Size::Bits64, destination, base, offset });
    }

    pub fn load_from_section(&mut self, destination: Register, section: Section, offset: u32) {
        self.section(destination, section, offset);
        self.load(destination, destination, 0);
    }

    /// Stores always come from a register, since LLVM 14 cannot disassemble the other form.
    pub fn store_sized(&mut self, size: Size, base: Register, offset: i16, source: Register) {
        self.push(Instruction::Store { size, base, offset, source: source.into() });
    }

    pub fn store(&mut self, base: Register, offset: i16, source: Register) {
        self.store_sized(Size::Bits64, base, offset, source);
    }

    pub fn store_constant(&mut self, base: Register, offset: i16, constant: i32, spare: Register) {
        self.copy(spare, constant);
        self.store(base, offset, spare);
    }

    pub fn atomic(&mut self, base: Register, offset: i16, operation: Atomic, source: Register) {
        self.push(Instruction::Atomic { operation, base, offset, source });
    }

    pub fn helper(&mut self, helper: Helper) {
        let Some(&(_, wrapper)) = self.wrappers.iter().find(|(wrapped, _)| *wrapped == helper) else {
            return self.push(Instruction::CallHelper(helper));
        };
        self.call(wrapper);
        self.steps = self.steps.saturating_add(self.paths.saturating_mul(2));
    }

    pub fn call(&mut self, routine: RoutineId) {
        self.refer(Reference::Call(routine));
        self.push(Instruction::CallRoutine);
    }

    /// Branches on `selector` to the label of the last case whose number is not above it.
    pub fn search(&mut self, selector: Register, cases: &[(u32, Label)]) {
        if let [(_, only)] = cases {
            return self.jump(*only);
        }
        let (low, high) = cases.split_at(cases.len() / 2);
        let upper = if let [(_, only)] = high { *only } else { self.label() };
        self.branch(selector, Condition::AboveOrEqual, high[0].0 as i32, upper);
        self.search(selector, low);
        if high.len() > 1 {
            self.bind(upper);
            self.search(selector, high);
        }
    }
}

/// The most instructions that the kernel adds for one. With `net.core.bpf_jit_harden` set, it builds every
/// immediate in two more, those of its own additions too.
fn growth(instruction: Instruction) -> usize {
    match instruction {
        Instruction::CallHelper(Helper::Loop) => 40,
        Instruction::CallHelper(Helper::MapLookupElem | Helper::GetSmpProcessorId | Helper::TailCall) => 20,
        Instruction::Alu { operation: Alu::Divide, source: Source::Register(_), .. } => 8,
        Instruction::Alu { source: Source::Immediate(_), .. }
        | Instruction::Alu32 { source: Source::Immediate(_), .. }
        | Instruction::Branch { right: Source::Immediate(_), .. }
        | Instruction::WideLow { .. }
        | Instruction::WideHigh { .. }
        // Newer kernels may inline any helper, though so far only those above.
        | Instruction::CallHelper(_) => 3,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aeonix_format::isa::R1;

    #[test]
    fn steps_double_with_each_branch_that_joins() {
        let mut code = Assembler::new(Location::default());
        for _ in 0..3 {
            let join = code.label();
            code.branch(R1, Condition::Equal, 0, join);
            code.alu(R1, Alu::Add, 1);
            code.bind(join);
        }
        code.exit();
        assert_eq!(code.steps(), 2 * (1 + 2 + 4) + 8);
    }

    #[test]
    fn a_low_half_is_kept_by_the_instruction_before_unless_a_jump_lands_between() {
        let mut code = Assembler::new(Location::default());
        let join = code.label();
        code.alu(R1, Alu::Add, 7);
        code.keep_low_half(R1);
        code.branch(R1, Condition::Equal, 0, join);
        code.alu(R1, Alu::Add, 7);
        code.bind(join);
        code.keep_low_half(R1);
        code.alu(R1, Alu::ShiftRight, 7);
        code.keep_low_half(R1);
        let is_narrow: Vec<_> =
            code.code.iter().map(|each| matches!(each, Instruction::Alu32 { .. })).collect();
        assert_eq!(is_narrow, [true, false, false, true, false, true]);
    }

    #[test]
    fn unreachable_code_and_jumps_to_the_next_instruction_are_left_out() {
        let mut code = Assembler::new(Location::default());
        let next = code.label();
        code.jump(next);
        code.section(R1, Section::Data, 0);
        code.bind(next);
        code.exit();
        let routine = code.finish("test".into(), RoutineKind::Static);
        assert_eq!(routine.code, [Instruction::Exit]);
        assert_eq!(routine.references, []);
        assert_eq!(routine.lines.len(), 1);
    }
}
