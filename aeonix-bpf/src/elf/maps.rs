//! The `.maps` section. Its bytes are zeros: a map's definition is the BTF type of its variable.

use aeonix_format::{Map, MapKind};
use object::write::SymbolId;
use object::{SectionKind, SymbolKind};

use super::btf::{Btf, Member, TypeId};
use super::{File, Span};

const SECTION: &str = ".maps";

/// Gives each map's symbol.
pub fn write(file: &mut File, btf: &mut Btf, maps: &[Map]) -> Vec<SymbolId> {
    // aya refuses the section without symbols, and the kernel refuses its description.
    if maps.is_empty() {
        return Vec::new();
    }
    let variables: Vec<_> = maps.iter().map(|map| define(btf, map)).collect();
    btf.data_section(SECTION, &variables);

    let size = variables.iter().map(|&(_, _, size)| size as usize).sum();
    let section = file.section(SECTION, SectionKind::Data, vec![0; size]);
    let mut offset = 0;
    let mut symbols = Vec::new();
    for (name, _, size) in variables {
        symbols.push(file.symbol(name, SymbolKind::Data, true, Span { section, offset, size }));
        offset += size;
    }
    symbols
}

/// The variable's name, type and size. The type is a struct of pointers, to a type or to an array whose length
/// is the attribute's value.
fn define<'a>(btf: &mut Btf, map: &'a Map) -> (&'a str, TypeId, u32) {
    let int = btf.int();
    let mut numbers = vec![("type", map.kind as u32)];
    let mut attributes =
        vec![("max_entries", btf.own_array(int, map.entries)), ("map_flags", btf.own_array(int, map.flags))];
    if map.kind == MapKind::TaskStorage {
        attributes.extend([("key", int), ("value", btf.memory(map.value_size))]);
    } else {
        numbers.extend([("key_size", map.key_size), ("value_size", map.value_size)]);
    }
    attributes.extend(numbers.into_iter().map(|(name, number)| (name, btf.array(int, number))));

    let members: Vec<Member> = (0..)
        .zip(attributes)
        .map(|(position, (name, target))| Member {
            name,
            type_id: btf.pointer(target),
            offset: position * Btf::POINTER_SIZE,
        })
        .collect();
    let size = members.len() as u32 * Btf::POINTER_SIZE;
    (&map.name, btf.structure("", size, &members), size)
}
