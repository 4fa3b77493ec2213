//! Lets programs load from the kernel's memory without a helper, where the kernel has a way.

use std::os::fd::AsFd;

use aeonix_format::KernelTypeName;
use aeonix_format::btf::Btf;
use aeonix_format::find_section;
use aeonix_format::isa::{Alu, Helper, Instruction, R0, R1, R2, R3, R6, R10, Size, Source};
use aeonix_format::memory::{CONSTANT_SECTION, DIRECT_READ, settings};
use aya_obj::generated::{BPF_PSEUDO_KFUNC_CALL, bpf_prog_type};
use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, SectionKind};

use super::{put_word, release};
use crate::error::{Error, Result};
use crate::sys::bpf;
use crate::sys::program::{self, Kind};

/// Earlier kernels can crash on such a load from a bad address.
const FIRST_SAFE_RELEASE: (u32, u32) = (6, 12);

/// Completes each [`DIRECT_READ`], if the kernel takes one.
pub fn link(object: &mut [u8], types: &Btf) -> Result {
    if release::version().is_none_or(|version| version < FIRST_SAFE_RELEASE) {
        return Ok(());
    }
    let file =
        ElfFile64::<LittleEndian>::parse(&*object).map_err(|error| Error::damaged(error.to_string()))?;
    let placeholder = DIRECT_READ.map(|instruction| instruction.encode());
    let mut places = Vec::new();
    for section in file.sections().filter(|section| section.kind() == SectionKind::Text) {
        let (Some((start, _)), Ok(code)) = (section.file_range(), section.data()) else { continue };
        let pairs = code.as_chunks().0.array_windows().enumerate();
        let found = pairs.filter(|(_, pair)| **pair == placeholder);
        places.extend(found.map(|(position, _)| start as usize + position * Instruction::SIZE));
    }
    if places.is_empty() {
        return Ok(());
    }
    let Some((call, offset)) = try_cast(types) else { return Ok(()) };
    places
        .into_iter()
        .for_each(|place| object[place..][..size_of_val(&call)].copy_from_slice(call.as_flattened()));
    let constants = find_section(object, CONSTANT_SECTION)?.unwrap_or_default();
    put_word(&mut object[constants], settings::READS_DIRECTLY, offset.into())
}

/// Runs a program with the call. It gives the call's instructions, and the offset of the saved registers in a kernel stack.
fn try_cast(types: &Btf) -> Option<([[u8; Instruction::SIZE]; 2], u32)> {
    let alu =
        |operation, destination, source: Source| Instruction::Alu { operation, destination, source }.encode();
    let negate = |register| alu(Alu::Negate, register, 0.into());
    let helper = |helper| Instruction::CallHelper(helper).encode();
    // Its first member is a word, so it serves for any other read too.
    let structure = types.number_of(&KernelTypeName::structure("pt_regs"))? as i32;
    let [a, b, c, d] = types.function("bpf_rdonly_cast")?.to_le_bytes();
    let cast = [Instruction::CallRoutine.encode()[0], (BPF_PSEUDO_KFUNC_CALL as u8) << 4, 0, 0, a, b, c, d];
    let call = [alu(Alu::Move, R2, structure.into()), cast];
    let offset = (types.place(&KernelTypeName::structure("task_struct"), ["stack"].into_iter())?.bit_offset
        / 8)
    .try_into()
    .ok()?;
    let code = [
        // Lockdown withholds this helper to keep the kernel's memory unread, and a direct load must not get round that.
        alu(Alu::Move, R1, R10.into()),
        alu(Alu::Add, R1, (-8).into()),
        alu(Alu::Move, R2, 8.into()),
        alu(Alu::Move, R3, 0.into()),
        helper(Helper::ProbeReadKernel),
        helper(Helper::GetCurrentTaskBtf),
        Instruction::Load { size: Size::Bits64, destination: R6, base: R0, offset }.encode(),
        alu(Alu::Move, R1, R0.into()),
        helper(Helper::TaskPtRegs),
        alu(Alu::Move, R1, R0.into()),
        call[0],
        call[1],
        // A negated pointer is a plain number to the verifier.
        negate(R0),
        negate(R6),
        alu(Alu::Subtract, R6, R0.into()),
        alu(Alu::Move, R0, R6.into()),
        Instruction::Exit.encode(),
    ];
    let loaded = program::load_bare(
        &code.map(program::decode),
        &Kind::plain(bpf_prog_type::BPF_PROG_TYPE_RAW_TRACEPOINT),
    );
    Some((call, bpf::run(loaded.ok()?.as_fd(), &[]).ok()?))
}
