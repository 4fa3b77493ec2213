//! Applies an object's CO-RE relocations, which name the kernel fields that the back end's own code reads.
//!
//! aya can do this too, but only after it has decoded every type of the kernel. The object may hold anything.

use rustc_hash::FxHashMap;

use super::types::c_type;
use super::{Btf, CType, Entry, Header, blocks};
use crate::{KernelTypeName, ObjectError, find_section};

/// The one kind of relocation that the compiler writes.
const BYTE_OFFSET: u32 = 0;

/// The call of a helper that does not exist, which aya and libbpf also put where a field is lacking. Only a
/// program that reaches it is refused.
const POISON: [u8; 8] = [0x85, 0, 0, 0, 0x10, 0x23, 0xad, 0x0b];

impl Btf {
    /// Writes the offsets that this kernel's fields have into an object's instructions.
    pub fn apply_field_relocations(&self, object: &mut [u8]) -> Result<(), ObjectError> {
        let (Some(types), Some(tables)) = (find_section(object, ".BTF")?, find_section(object, ".BTF.ext")?)
        else {
            return Ok(());
        };
        let damaged = || ObjectError::Damaged("its list of kernel fields is garbled".into());
        let local = Btf::parse(object[types].to_vec(), None).ok_or_else(damaged)?;
        let tables = object[tables].to_vec();
        let [_, _, table] = Header::split(&tables).ok_or_else(damaged)?;
        let mut offsets = FxHashMap::default();
        for (section, records) in blocks(&tables[table]).ok_or_else(damaged)? {
            let code = find_section(object, local.string(section))?.ok_or_else(damaged)?;
            for [at, root, access, kind] in records.iter().map(|record| record.map(u32::from)) {
                let offset = offsets.entry((root, access)).or_insert_with(|| {
                    let (root, position) = (local.entry(root)?, local.string(access).strip_prefix("0:")?);
                    self.offset_of(root, position.parse().ok()?)
                });
                let offset = offset.filter(|_| kind == BYTE_OFFSET).ok_or_else(damaged)?;
                let instruction =
                    object[code.clone()].get_mut(at as usize..).and_then(<[u8]>::first_chunk_mut);
                let instruction = instruction.ok_or_else(damaged)?;
                *instruction = offset.and_then(|offset| with_offset(*instruction, offset)).unwrap_or(POISON);
            }
        }
        Ok(())
    }

    /// Where this kernel has a member of an object's struct, if it has one of that name, kind and width. The outer
    /// `None` is for a member that the object itself lacks.
    fn offset_of(&self, local: Entry, position: usize) -> Option<Option<u64>> {
        let (name, ty, _) = local.items().nth(position)?;
        let wanted = c_type(local.btf.entry(ty), 0);
        let width = |ty: &CType| ty.integer().map(|integer| integer.bits);
        let root = KernelTypeName::structure(local.name());
        let found = self.place(&root, [name].into_iter()).filter(|found| {
            let ty = found.c_type();
            found.bits == 0 && ty.member_kind() == wanted.member_kind() && width(&ty) == width(&wanted)
        });
        Some(found.map(|found| found.bit_offset / 8))
    }
}

/// A load or a store takes it as its displacement, and any other instruction as its immediate.
fn with_offset(mut instruction: [u8; 8], offset: u64) -> Option<[u8; 8]> {
    match instruction[0] & 7 {
        1..=3 => instruction[2..4].copy_from_slice(&i16::try_from(offset).ok()?.to_le_bytes()),
        _ => instruction[4..].copy_from_slice(&i32::try_from(offset).ok()?.to_le_bytes()),
    }
    Some(instruction)
}
