//! Lists the maps and the instructions that are in the file, which are what the kernel will get.

use std::fmt::{self, Write};

use aeonix_format::btf::MapDefinition;
use aeonix_format::isa::Instruction;
use aeonix_format::object::reader::{Contents, Flaw, Reference, Routine};
use aeonix_format::{Location, Manifest, MapKind};
use rustc_hash::{FxHashMap, FxHashSet};

use super::shown;
use crate::bpf::isa::excerpt::Excerpts;
use crate::bpf::isa::listing::{snake_case, write_code};
use crate::elf::btf_ext::{COLUMN_BITS, printable};

pub fn listing(contents: &Contents<'_>, manifest: &Manifest) -> Result<String, Flaw> {
    let excerpts = Excerpts::new(&manifest.files);
    let mut out = String::from("Maps\n");
    for MapDefinition { name, kind, key_size, value_size, entries, flags, .. } in &contents.maps {
        let kind = MapKind::numbered(*kind as i32).map(snake_case).unwrap_or_default();
        _ = writeln!(
            out,
            "  {name}: {kind}, key {key_size}, value {value_size}, entries {entries}, flags {flags:#x}"
        );
    }
    let (lines, notes) = (lines(contents, manifest, &excerpts), notes(contents));
    for ((routine, lines), notes) in contents.code.routines.iter().zip(lines).zip(notes) {
        let code = decode(routine)?;
        _ = match routine.is_program() {
            true => writeln!(out, "\nprogram {} in {}:", routine.name, shown(routine.section)),
            false => writeln!(out, "\nfunction {}:", routine.name),
        };
        _ = write!(out, "{}", fmt::from_fn(|out| write_code(out, &code, &notes, &lines, &excerpts)));
    }
    Ok(out)
}

fn decode(routine: &Routine<'_>) -> Result<Vec<Instruction>, Flaw> {
    let mut code: Vec<Instruction> = Vec::new();
    for (position, &slot) in routine.slots.iter().enumerate() {
        // The listing shows a second half only with its first.
        let follows_first_half = matches!(code.last(), Some(Instruction::WideLow { .. }));
        let instruction = Instruction::decode(slot)
            .filter(|instruction| matches!(instruction, Instruction::WideHigh { .. }) == follows_first_half);
        code.push(instruction.ok_or_else(|| {
            let (name, bytes) = (routine.name, u64::from_be_bytes(slot));
            format!("instruction {position} of `{name}`, {bytes:016x}, is none that the compiler writes")
        })?);
    }
    Ok(code)
}

/// For each routine, what its instructions refer to.
fn notes(contents: &Contents<'_>) -> Vec<Vec<(usize, String)>> {
    let routines = &contents.code.routines;
    let note = |&(position, reference): &(usize, Reference<'_>)| match reference {
        Reference::Map(name) => (position, format!("map {name}")),
        Reference::Section(name) => (position, format!("in {name}")),
        Reference::Call(callee) => (position, routines[callee].name.to_owned()),
        Reference::Callback(callee) => (position, format!("callback {}", routines[callee].name)),
    };
    let mut notes: Vec<Vec<_>> =
        routines.iter().map(|routine| routine.references.iter().map(note).collect()).collect();
    for &(section, records) in &contents.tables.fields {
        for [offset, root, access, _] in records.iter().map(|record| record.map(u32::from)) {
            let Some((routine, position)) = contents.code.locate(section, offset.into()) else { continue };
            let (root, member) = contents.types.accessed_field(root, access).unwrap_or(("?", "?"));
            notes[routine].push((position, format!("offset of {:.80}.{:.80}", shown(root), shown(member))));
        }
    }
    notes
}

/// For each routine, the places in the manifest's source that its code is said to come from.
fn lines(
    contents: &Contents<'_>,
    manifest: &Manifest,
    excerpts: &Excerpts<'_>,
) -> Vec<Vec<(usize, Location)>> {
    let name = |file| (printable(excerpts.file(Location { file, ..Location::default() })), file);
    let files: FxHashMap<_, _> = (0..manifest.files.len() as u32).rev().map(name).collect();
    let (mut lines, mut seen) = (vec![Vec::new(); contents.code.routines.len()], FxHashSet::default());
    // A section's second block is only a thinner copy.
    for &(section, records) in contents.tables.lines.iter().filter(|(section, _)| seen.insert(*section)) {
        for [offset, name, _, place] in records.iter().map(|record| record.map(u32::from)) {
            let found =
                contents.code.locate(section, offset.into()).zip(files.get(contents.types.string(name)));
            let Some(((routine, position), &file)) = found else { continue };
            let location = Location { file, line: place >> COLUMN_BITS, column: place % (1 << COLUMN_BITS) };
            lines[routine].push((position, location));
        }
    }
    lines
}
