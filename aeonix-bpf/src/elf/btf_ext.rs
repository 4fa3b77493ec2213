//! Builds the `.BTF.ext` section: each routine's type, its source lines, and the kernel fields that it uses.

use aeonix_format::btf::Header;
use aeonix_format::object::reader::COPIED_LINES_LIMIT;
use std::collections::BTreeMap;

use aeonix_format::isa::Instruction;
use aeonix_format::{Location, SourceFile};
use rustc_hash::FxHashMap;

use super::btf::{Btf, Member, TypeId};
use super::code::{CodeSection, Placed};
use super::push_words;
use crate::bpf::isa::excerpt::Excerpts;
use crate::bpf::isa::image::{FieldShape, KernelField, Parameter, Reference, Routine, RoutineKind};

/// The kernel takes 16 MiB of BTF. Once the strings are this large, further lines go without their text.
const STRINGS_LIMIT: u32 = 8 << 20;

/// A line record has its column in these low bits of a word, and its line in the rest.
pub const COLUMN_BITS: u32 = 10;

pub(super) fn build(btf: &mut Btf, sections: &[CodeSection], files: &[SourceFile]) -> Vec<u8> {
    let tables = [functions(btf, sections), lines(btf, sections, files), fields(btf, sections)];
    Header::join(tables.each_ref().map(Vec::as_slice))
}

/// Appends one section's records to a table. Each starts with an instruction's offset in the section, in bytes.
fn push_block<const WORDS: usize>(table: &mut Vec<u8>, section_name: u32, records: &[[u32; WORDS]]) {
    // libbpf refuses a block without records, and a table without blocks unless it is wholly empty.
    if records.is_empty() {
        return;
    }
    if table.is_empty() {
        push_words(table, &[size_of::<[u32; WORDS]>() as u32]);
    }
    push_words(table, &[section_name, records.len() as u32]);
    push_words(table, records.as_flattened());
}

fn functions(btf: &mut Btf, sections: &[CodeSection]) -> Vec<u8> {
    let mut table = Vec::new();
    for section in sections {
        let records: Vec<_> =
            section.routines.iter().map(|placed| [placed.start, function(btf, placed.routine).0]).collect();
        push_block(&mut table, btf.string(section.name), &records);
    }
    table
}

fn function(btf: &mut Btf, routine: &Routine) -> TypeId {
    let (global, parameters, result) = match &routine.kind {
        RoutineKind::Program { .. } => (true, vec![btf.pointer(Btf::VOID)], btf.int()),
        RoutineKind::Global { parameters } => {
            (true, parameters.iter().map(|&parameter| parameter_type(btf, parameter)).collect(), btf.long())
        }
        // The verifier follows the caller's registers into it, whatever is declared.
        RoutineKind::Static => (false, Vec::new(), btf.long()),
    };
    btf.function(&routine.name, global, &parameters, result)
}

fn parameter_type(btf: &mut Btf, parameter: Parameter) -> TypeId {
    match parameter {
        Parameter::Scalar => btf.long(),
        Parameter::Memory(size) => {
            let memory = btf.memory(size);
            btf.pointer(memory)
        }
    }
}

fn lines(btf: &mut Btf, sections: &[CodeSection], files: &[SourceFile]) -> Vec<u8> {
    let excerpts = Excerpts::new(files);
    let mut offsets = FxHashMap::default();
    let mut string = |btf: &mut Btf, text| {
        *offsets.entry(text).or_insert_with(|| {
            if btf.strings_size() < STRINGS_LIMIT { btf.string(&printable(text)) } else { 0 }
        })
    };
    // File names come first, so that lines cannot crowd them out.
    for file in 0..files.len() as u32 {
        string(btf, excerpts.file(Location { file, ..Location::default() }));
    }

    let mut table = Vec::new();
    for section in sections {
        let mut records = |placed| -> Vec<[u32; 4]> {
            let record = |(offset, location)| {
                let (file, text) = (excerpts.file(location), excerpts.text(location));
                [offset, string(btf, file), string(btf, text), line_and_column(location)]
            };
            locations(placed).into_iter().map(record).collect()
        };
        let routines: Vec<_> = section.routines.iter().map(&mut records).collect();
        let name = btf.string(section.name);
        let all = routines.concat();
        push_block(&mut table, name, &all);

        // Of two blocks for one section, libbpf reads the first and aya the last. So aya gets a thinner one where
        // its copies would take gigabytes. It keeps each routine's first record, which the kernel demands.
        let step = (all.len() * routines.len()).div_ceil(COPIED_LINES_LIMIT);
        if step > 1 {
            let thinned: Vec<_> =
                routines.iter().flat_map(|records| records.iter().step_by(step)).copied().collect();
            push_block(&mut table, name, &thinned);
        }
    }
    table
}

/// A routine's lines as the kernel wants them: from its first slot on, strictly rising, each on an instruction.
fn locations(placed: &Placed) -> Vec<(u32, Location)> {
    let code = &placed.routine.code;
    let mut locations = vec![(placed.start, Location::default())];
    for &(position, location) in &placed.routine.lines {
        let position =
            position + usize::from(matches!(code.get(position), Some(Instruction::WideHigh { .. })));
        if position < code.len() {
            let offset = placed.offset(position);
            locations.pop_if(|(last, _)| *last == offset);
            locations.push((offset, location));
        }
    }
    locations.dedup_by_key(|(_, location)| *location);
    locations
}

/// These strings end up in the verifier's log, which the kernel may cut anywhere and which aya must find to be
/// UTF-8 or it panics.
pub fn printable(text: &str) -> String {
    let replace = |character: char| match character {
        ' '..='~' => character,
        '\t' => ' ',
        _ => '?',
    };
    text.chars().map(replace).collect()
}

/// A number too large for its bits becomes 0, which stands for unknown.
fn line_and_column(location: Location) -> u32 {
    let fit = |number: u32, bits: u32| if number >> bits == 0 { number } else { 0 };
    fit(location.line, u32::BITS - COLUMN_BITS) << COLUMN_BITS | fit(location.column, COLUMN_BITS)
}

/// The CO-RE relocations. Each names a member of a local struct, which is matched to the kernel's by name.
fn fields(btf: &mut Btf, sections: &[CodeSection]) -> Vec<u8> {
    const BYTE_OFFSET: u32 = 0;
    let uses: Vec<_> = sections.iter().map(field_uses).collect();

    // One struct holds all the members used, since the libraries search the kernel's types once for each struct.
    let mut structures: BTreeMap<&str, Vec<&KernelField>> = BTreeMap::new();
    for &(_, field) in uses.iter().flatten() {
        let members = structures.entry(field.structure).or_default();
        if !members.contains(&field) {
            members.push(field);
        }
    }
    let mut accesses = FxHashMap::default();
    for (name, fields) in structures {
        // They all lie at offset 0, because libbpf checks the instruction against the local offset.
        let members: Vec<_> = fields
            .iter()
            .map(|field| Member { name: field.name, type_id: member_type(btf, field.shape), offset: 0 })
            .collect();

        let structure = btf.structure(name, 8, &members);
        for (position, field) in fields.iter().enumerate() {
            accesses.insert((name, field.name), (structure, btf.string(&format!("0:{position}"))));
        }
    }

    let mut table = Vec::new();
    for (section, uses) in sections.iter().zip(uses) {
        let record = |(offset, field): (u32, &KernelField)| {
            let (structure, access) = accesses[&(field.structure, field.name)];
            [offset, structure.0, access, BYTE_OFFSET]
        };
        push_block(&mut table, btf.string(section.name), &uses.into_iter().map(record).collect::<Vec<_>>());
    }
    table
}

/// Only its kind has to match the kernel's.
fn member_type(btf: &mut Btf, shape: FieldShape) -> TypeId {
    let word = btf.unsigned(4);
    match shape {
        FieldShape::Integer32 => word,
        FieldShape::Integer64 => btf.unsigned(8),
        FieldShape::Pointer => btf.pointer(word),
        FieldShape::Struct => btf.memory(8),
        FieldShape::Bytes => {
            let element = btf.unsigned(1);
            btf.array(element, 1)
        }
        FieldShape::Structs => {
            let element = btf.memory(8);
            btf.array(element, 1)
        }
    }
}

fn field_uses<'a>(section: &'a CodeSection) -> Vec<(u32, &'a KernelField)> {
    let references = section.routines.iter().flat_map(Placed::references);
    references
        .filter_map(|(offset, reference)| match reference {
            Reference::FieldOffset(field) => Some((offset, field)),
            _ => None,
        })
        .collect()
}
