//! The checksum by which a changed byte of code or data is an error, and not a wrong result.
//!
//! It covers what the file means rather than how it is laid out, so it outlasts `llvm-strip -g`.

use crc32fast::Hasher;
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget, SectionKind, SymbolKind};

use super::reader::{Elf, KNOWN_SECTIONS};
use crate::{CHECKSUM_SECTION, find_section};

pub const SIZE: usize = 4;

/// Fills in the checksum of an object that has just been written.
pub fn seal(object: &mut [u8]) {
    let checksum = Elf::parse(&*object).ok().and_then(|file| compute(&file));
    let place = find_section(object, CHECKSUM_SECTION).ok().flatten();
    let (checksum, place) = checksum.zip(place).expect("the writer's own file can be read");
    object[place].copy_from_slice(&checksum);
}

/// The sum of a CRC-32 for each section with its relocations, and one for each symbol.
pub fn compute(file: &Elf<'_>) -> Option<[u8; SIZE]> {
    let mut sum = 0_u32;
    for section in file.sections() {
        let name = section.name().ok()?;
        if section.kind() != SectionKind::Text && !KNOWN_SECTIONS.contains(&name) {
            continue;
        }
        let mut hasher = Hasher::new();
        add(&mut hasher, name.as_bytes(), section.size());
        hasher.update(section.data().ok()?);
        for (offset, relocation) in section.relocations() {
            let RelocationTarget::Symbol(symbol) = relocation.target() else { return None };
            add(&mut hasher, file.symbol_by_index(symbol).ok()?.name_bytes().ok()?, offset);
        }
        sum = sum.wrapping_add(hasher.finalize());
    }
    for symbol in file.symbols().filter(|symbol| symbol.kind() != SymbolKind::Section) {
        let section = file.section_by_index(symbol.section_index()?).ok()?;
        let mut hasher = Hasher::new();
        add(&mut hasher, symbol.name_bytes().ok()?, symbol.size());
        add(&mut hasher, section.name_bytes().ok()?, symbol.address());
        sum = sum.wrapping_add(hasher.finalize());
    }
    Some(sum.to_le_bytes())
}

fn add(hasher: &mut Hasher, name: &[u8], number: u64) {
    hasher.update(name);
    hasher.update(&number.to_le_bytes());
}
