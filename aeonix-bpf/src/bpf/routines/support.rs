//! The programs that every object carries for its loader. [`aeonix_format::memory`] says what each does.

use aeonix_format::isa::{Alu, Atomic, Condition, Helper, R0, R1, R2, R3, R6, R7, Size};
use aeonix_format::memory::{self, control};
use aeonix_format::unwind::FILE_KEY_PROGRAM;
use aeonix_format::{Location, Storage, WORD};

use super::kernel_memory::{integer_field, task_field};
use crate::bpf::codegen::builder::Builder;
use crate::bpf::codegen::program::RUN_SECTION;
use crate::bpf::isa::assembler::Assembler;
use crate::bpf::isa::image::{FieldShape, KernelField, Reference, RoutineKind, Section};

const START: Location = Location { file: 0, line: 1, column: 1 };

pub fn add_support_programs(builder: &mut Builder) {
    type Writer = fn(&mut Assembler, &Builder);
    let on_fork = format!("raw_tp/{}", memory::FOLLOW_TRACEPOINT);
    let programs: [(&str, &str, Writer); 7] = [
        (memory::IDENTIFY_PROGRAM, RUN_SECTION, identify),
        (memory::FIND_PROGRAM, RUN_SECTION, find),
        (memory::LEVEL_PROGRAM, RUN_SECTION, cgroup_level),
        (memory::STATUS_PROGRAM, RUN_SECTION, status),
        (memory::SPARES_PROGRAM, RUN_SECTION, spares_taken),
        (memory::EXCHANGE_PROGRAM, RUN_SECTION, exchange),
        (memory::FOLLOW_PROGRAM, &on_fork, follow),
    ];
    for (name, section, write) in programs {
        let mut code = Assembler::new(START);
        write(&mut code, builder);
        builder.add_routine(name.into(), RoutineKind::Program { section: section.into() }, code);
    }
    if let Some(maps) = builder.unwind_maps {
        let mut code = Assembler::new(START);
        builder.file_key_program(&mut code, maps);
        builder.add_routine(
            FILE_KEY_PROGRAM.into(),
            RoutineKind::Program { section: RUN_SECTION.into() },
            code,
        );
    }
}

fn identify(code: &mut Assembler, _: &Builder) {
    code.helper(Helper::GetCurrentTask);
    code.copy(R6, R0);
    code.id_level(R6);
    code.section(R7, Section::Control, 0);
    code.store(R7, control::PID_LEVEL as i16, R0);
    code.copy(R1, R0);
    code.id_namespace(R6);
    code.store(R7, control::PID_NAMESPACE as i16, R0);
    // The loader's own clock may be that of a time namespace.
    code.helper(Helper::KtimeGetNs);
    code.store(R7, control::STARTED as i16, R0);
    code.helper(Helper::GetCurrentPidTgid);
    code.alu(R0, Alu::ShiftRight, 32);
    code.exit();
}

fn field(structure: &'static str, name: &'static str, shape: FieldShape) -> KernelField {
    KernelField { structure, name, shape }
}

fn pointer(structure: &'static str, name: &'static str) -> KernelField {
    field(structure, name, FieldShape::Pointer)
}

/// Leaves in r0 the inode of the descriptor that is the program's argument.
fn inode_of_argument(code: &mut Assembler) {
    code.load(R6, R1, 0);
    code.alu(R6, Alu::Multiply, WORD as i32);
    code.helper(Helper::GetCurrentTask);
    for step in [task_field("files"), pointer("files_struct", "fdt"), pointer("fdtable", "fd")] {
        code.read_field(R0, R0, step);
    }
    code.alu(R0, Alu::Add, R6);
    code.read_kernel(R0, R0, 0, Size::Bits64);
    code.read_field(R0, R0, pointer("file", "f_inode"));
}

fn cgroup_level(code: &mut Assembler, _: &Builder) {
    inode_of_argument(code);
    for step in
        [pointer("inode", "i_private"), pointer("kernfs_node", "priv"), integer_field("cgroup", "level")]
    {
        code.read_field(R0, R0, step);
    }
    code.exit();
}

/// The inode of a directory under `/proc` lies inside a `proc_inode`, which points to the process's ids.
fn find(code: &mut Assembler, _: &Builder) {
    inode_of_argument(code);
    code.refer(Reference::FieldOffset(field("proc_inode", "vfs_inode", FieldShape::Struct)));
    code.alu(R0, Alu::Subtract, 0);
    code.read_field(R0, R0, pointer("proc_inode", "pid"));
    code.field_address(R0, R0, field("pid", "numbers", FieldShape::Structs));
    code.read_kernel(R0, R0, 0, Size::Bits32);
    code.exit();
}

fn status(code: &mut Assembler, _: &Builder) {
    let current = code.label();
    code.load(R1, R1, 0);
    code.section(R2, Section::Control, 0);
    code.load(R3, R2, control::WALL_OFFSET as i16);
    // Every hook reads this cache line, so it is written only after a leap second.
    code.branch(R1, Condition::Equal, R3, current);
    code.store(R2, control::WALL_OFFSET as i16, R1);
    code.bind(current);
    code.load(R0, R2, control::STOP as i16);
    code.exit();
}

fn spares_taken(code: &mut Assembler, builder: &Builder) {
    code.copy(R0, 0);
    for storage in &builder.image.storage {
        let Storage::Maps { sides, .. } = storage else { continue };
        for spares in sides[0].tiers.iter().filter_map(|tier| tier.spares) {
            code.load_from_section(R1, Section::Data, spares.offset);
            code.alu(R0, Alu::Add, R1);
        }
    }
    code.exit();
}

fn exchange(code: &mut Assembler, builder: &Builder) {
    let outside = code.label();
    code.load(R2, R1, 0);
    code.load(R3, R1, 8);
    code.alu(R2, Alu::And, -(WORD as i32));
    code.branch(R2, Condition::Above, builder.image.data.len() as i32 - WORD as i32, outside);
    code.section(R1, Section::Data, 0);
    code.alu(R1, Alu::Add, R2);
    code.atomic(R1, 0, Atomic::Exchange, R3);
    // The thread that runs this program is the one that reads the word, so a plain store will do.
    code.section(R1, Section::Control, control::EXCHANGED);
    code.store(R1, 0, R3);
    code.exit_with(0);
    code.bind(outside);
    code.exit_with(1);
}

fn follow(code: &mut Assembler, builder: &Builder) {
    let (inside, done) = (code.label(), code.label());
    let (process, parent_bit) = (R6, R7);
    code.load(parent_bit, R1, 0);
    code.helper(Helper::GetCurrentPidTgid);
    code.copy(process, R0);
    code.alu(process, Alu::ShiftRight, 32);
    code.scope_bit(builder.scope, process, done);
    code.copy(R3, parent_bit);
    code.copy(parent_bit, R0);
    code.read_field(process, R3, integer_field("task_struct", "tgid"));

    // The child first runs after this, and the scheduler's lock orders the bit before that.
    code.scope_word(builder.scope, process, done);
    code.copy(R1, 1);
    code.alu(R1, Alu::ShiftLeft, process);
    code.branch(parent_bit, Condition::NotEqual, 0, inside);
    code.alu(R1, Alu::Xor, -1);
    code.atomic(R0, 0, Atomic::And, R1);
    code.jump(done);
    code.bind(inside);
    code.atomic(R0, 0, Atomic::Or, R1);
    code.bind(done);
    code.exit_with(0);
}
