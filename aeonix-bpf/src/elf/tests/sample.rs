//! Images assembled by hand.

use aeonix_format::isa::*;
use aeonix_format::{Build, Interface, Location, MANIFEST_VERSION, Manifest, Map, MapKind, SourceFile};

use crate::bpf::isa::image::*;

pub fn manifest(text: &str) -> Manifest {
    Manifest {
        version: MANIFEST_VERSION,
        files: vec![SourceFile { name: "sample.ax".into(), text: text.into(), ..Default::default() }],
        build: Build::default(),
        architecture: Default::default(),
        interface: Interface::default(),
        storage: Vec::new(),
        entries: Vec::new(),
        plans: Vec::new(),
    }
}

pub fn routine(name: &str, kind: RoutineKind) -> Routine {
    Routine { name: name.into(), kind, code: Vec::new(), references: Vec::new(), lines: Vec::new() }
}

pub fn program(name: &str, section: &str) -> Routine {
    routine(name, RoutineKind::Program { section: section.into() })
}

/// Each method appends to the routine.
pub trait Assemble: Sized {
    fn then(self, instruction: Instruction) -> Self;
    /// Applies to the next instruction.
    fn refer(self, reference: Reference) -> Self;
    fn at(self, line: u32, column: u32) -> Self;

    fn alu(self, operation: Alu, destination: Register, source: impl Into<Source>) -> Self {
        self.then(Instruction::Alu { operation, destination, source: source.into() })
    }

    fn set(self, destination: Register, source: impl Into<Source>) -> Self {
        self.alu(Alu::Move, destination, source)
    }

    fn address(self, destination: Register, reference: Reference, low: i32) -> Self {
        self.refer(reference)
            .then(Instruction::WideLow { destination, low })
            .then(Instruction::WideHigh { high: 0 })
    }

    fn load(self, destination: Register, base: Register) -> Self {
        self.then(Instruction::Load { size: Size::Bits64, destination, base, offset: 0 })
    }

    fn add_to(self, base: Register, source: Register) -> Self {
        self.then(Instruction::Atomic { operation: Atomic::Add, base, offset: 0, source })
    }

    fn helper(self, helper: Helper) -> Self {
        self.then(Instruction::CallHelper(helper))
    }

    fn call(self, routine: RoutineId) -> Self {
        self.refer(Reference::Call(routine)).then(Instruction::CallRoutine)
    }

    fn exit(self) -> Self {
        self.then(Instruction::Exit)
    }

    /// Returns 0 if `pointer` is null.
    fn check(self, pointer: Register) -> Self {
        let right = 0.into();
        self.then(Instruction::Branch { condition: Condition::NotEqual, left: pointer, right, offset: 2 })
            .set(R0, 0)
            .exit()
    }
}

impl Assemble for Routine {
    fn then(mut self, instruction: Instruction) -> Self {
        self.code.push(instruction);
        self
    }

    fn refer(mut self, reference: Reference) -> Self {
        self.references.push((self.code.len(), reference));
        self
    }

    fn at(mut self, line: u32, column: u32) -> Self {
        self.lines.push((self.code.len(), Location { file: 0, line, column }));
        self
    }
}

pub const SOURCE: &str = "unit add()\n    unit step()\nunit process()\nunit main()\n\tunit arm() // é\n";

/// Every kind of routine, reference and map, in code that the kernel accepts.
pub fn everything() -> Image {
    const ADD: RoutineId = RoutineId(0);
    const STEP: RoutineId = RoutineId(1);
    const PROCESS: RoutineId = RoutineId(2);
    let task = |name| {
        Reference::FieldOffset(KernelField {
            structure: "task_struct",
            name,
            shape: crate::bpf::isa::image::FieldShape::Integer32,
        })
    };
    let section = Reference::Section;
    let map = |id| Reference::Map(MapId(id));

    let routines = vec![
        // Adds its second parameter to the word that the first points to, and returns the sum.
        routine("add", RoutineKind::Global { parameters: vec![Parameter::Memory(8), Parameter::Scalar] })
            .at(1, 6)
            .check(R1)
            .add_to(R1, R2)
            .load(R0, R1)
            .exit(),
        // Adds the second constant to the second word of data.
        routine("step", RoutineKind::Static)
            .at(2, 5)
            .address(R1, section(Section::Data), 8)
            .address(R2, section(Section::Constants), 8)
            .load(R2, R2)
            .at(2, 10)
            .call(ADD)
            .set(R0, 0)
            .exit(),
        routine("process", RoutineKind::Global { parameters: Vec::new() })
            .at(3, 1)
            .helper(Helper::GetCurrentTaskBtf)
            .refer(task("tgid"))
            .then(Instruction::Load { size: Size::Bits32, destination: R0, base: R0, offset: 0 })
            .exit(),
        // Runs `step` ten times, then goes on in slot 1 of the program array.
        program("main", "raw_tp/sys_enter")
            .at(4, 1)
            .set(R6, R1)
            .set(R1, 10)
            .address(R2, Reference::Callback(STEP), 0)
            .set(R3, 0)
            .set(R4, 0)
            .helper(Helper::Loop)
            .set(R1, R6)
            .address(R2, map(2), 0)
            .set(R3, 1)
            .helper(Helper::TailCall)
            .set(R0, 0)
            .exit(),
        // Adds the process id to a control word, and the offset of `pid` to a loss word. Returns the data.
        program("arm", "raw_tp/sys_enter")
            .at(5, 2)
            .call(PROCESS)
            .address(R1, section(Section::Control), 24)
            .add_to(R1, R0)
            .address(R1, section(Section::Losses), 16)
            .refer(task("pid"))
            .set(R2, 0)
            .call(ADD)
            .address(R1, section(Section::Data), 8)
            .load(R0, R1)
            .exit(),
        // Adds 3 to the task's storage and returns the sum.
        program("store", "raw_tp/sys_exit")
            .at(0, 0)
            .helper(Helper::GetCurrentTaskBtf)
            .address(R1, map(6), 0)
            .set(R2, R0)
            .set(R3, 0)
            .set(R4, 1)
            .helper(Helper::TaskStorageGet)
            .check(R0)
            .set(R1, R0)
            .set(R2, 3)
            .call(ADD)
            .exit(),
    ];
    let maps = [
        ("hash", MapKind::Hash, 24, 16, 100, Map::NO_PREALLOCATION),
        ("array", MapKind::Array, 4, 64, 2, Map::MAPPABLE),
        ("arms", MapKind::ProgramArray, 4, 4, 2, 0),
        ("cpu_hash", MapKind::PerCpuHash, 8, 8, 10, 0),
        ("cpu_array", MapKind::PerCpuArray, 4, 8, 1, 0),
        ("events", MapKind::RingBuffer, 0, 0, 4096, 0),
        ("tasks", MapKind::TaskStorage, 4, 16, 0, Map::NO_PREALLOCATION),
    ];
    let maps = maps.map(|(name, kind, key_size, value_size, entries, flags)| Map {
        name: name.into(),
        kind,
        key_size,
        value_size,
        entries,
        flags,
    });
    let words = |words: [u64; 2]| words.map(u64::to_le_bytes).concat();
    Image {
        routines,
        maps: maps.into(),
        constants: words([0, 7]),
        data: words([0, 100]),
        loss_size: 48,
        ..Image::default()
    }
}

/// `count` programs in one section, each calling a function of its own that has `lines` lines.
pub fn large(count: u32, lines: u32) -> Image {
    let mut routines = Vec::new();
    for number in 0..count {
        let mut function =
            routine(&format!("function_{number}"), RoutineKind::Global { parameters: Vec::new() });
        for line in 1..=lines {
            function =
                function.at(number * lines + line, 1).address(R1, Reference::Section(Section::Data), 0);
            function = function.load(R0, R1);
        }
        let callee = RoutineId::new(routines.len());
        routines.push(function.exit());
        routines.push(program(&format!("program_{number}"), "raw_tp/sys_enter").at(1, 1).call(callee).exit());
    }
    Image { routines, ..Image::default() }
}
