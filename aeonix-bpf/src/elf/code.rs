//! The executable sections, with their symbols and relocations.

use aeonix_format::isa::Instruction;
use object::elf::{R_BPF_64_32, R_BPF_64_64};
use object::write::{Relocation, SectionId, SymbolId};
use object::{RelocationFlags, SectionKind, SymbolKind};
use rustc_hash::FxHashMap;

use super::data::DataSymbols;
use super::{File, Span};
use crate::bpf::isa::image::{Image, Reference, Routine, RoutineId, RoutineKind};

/// Both libraries look for functions in this one section only.
const FUNCTIONS: &str = ".text";

/// Routines one after the other, without padding, which aya would take for a function that lacks its symbol.
pub struct CodeSection<'a> {
    pub name: &'a str,
    pub routines: Vec<Placed<'a>>,
}

pub struct Placed<'a> {
    pub id: RoutineId,
    pub routine: &'a Routine,
    /// Where it starts in its section, in bytes.
    pub start: u32,
}

impl Placed<'_> {
    /// Where one of its slots lies in the section, in bytes.
    pub fn offset(&self, position: usize) -> u32 {
        self.start + (position * Instruction::SIZE) as u32
    }

    fn end(&self) -> u32 {
        self.offset(self.routine.code.len())
    }

    /// Its references with their offsets in the section, in rising order.
    pub fn references(&self) -> Vec<(u32, &Reference)> {
        let references = self.routine.references.iter();
        let mut references: Vec<_> =
            references.map(|(position, reference)| (self.offset(*position), reference)).collect();
        references.sort_by_key(|&(offset, _)| offset);
        references
    }
}

/// Sorts the routines into sections, keeping their order.
pub fn lay_out(image: &Image) -> Vec<CodeSection<'_>> {
    let mut sections = Vec::new();
    let mut positions = FxHashMap::default();
    for (id, routine) in image.routines.iter().enumerate() {
        let name = match &routine.kind {
            RoutineKind::Program { section } => section,
            RoutineKind::Global { .. } | RoutineKind::Static => FUNCTIONS,
        };
        let position = *positions.entry(name).or_insert_with(|| {
            sections.push(CodeSection { name, routines: Vec::new() });
            sections.len() - 1
        });
        let routines = &mut sections[position].routines;
        let start = routines.last().map_or(0, Placed::end);
        routines.push(Placed { id: RoutineId::new(id), routine, start });
    }
    sections
}

/// Where a routine has been written.
#[derive(Clone, Copy)]
struct Definition {
    section: SectionId,
    start: u32,
    symbol: SymbolId,
}

pub fn write(
    file: &mut File,
    image: &Image,
    sections: &[CodeSection],
    maps: &[SymbolId],
    data: &DataSymbols,
) {
    let mut definitions = vec![None; image.routines.len()];
    for section in sections {
        let code = section.routines.iter().flat_map(|placed| &placed.routine.code);
        let bytes = code.map(|instruction| instruction.encode()).collect::<Vec<_>>().into_flattened();
        let written = file.section(section.name, SectionKind::Text, bytes);
        for placed in &section.routines {
            let Placed { id, routine, start } = *placed;
            let span = Span { section: written, offset: start, size: placed.end() - start };
            let global = !matches!(routine.kind, RoutineKind::Static);
            let symbol = file.symbol(&routine.name, SymbolKind::Text, global, span);
            definitions[id.index()] = Some(Definition { section: written, start, symbol });
        }
    }

    let definition = |id: RoutineId| definitions[id.index()].expect("every routine is in a section");
    for placed in sections.iter().flat_map(|section| &section.routines) {
        let section = definition(placed.id).section;
        for (offset, reference) in placed.references() {
            let (symbol, r_type) = match *reference {
                Reference::Map(map) => (maps[map.index()], R_BPF_64_64),
                Reference::Section(section) => (data.of(section), R_BPF_64_64),
                Reference::Call(routine) => (definition(routine).symbol, R_BPF_64_32),
                Reference::Callback(routine) => {
                    // libbpf takes a static function's address only as an offset from its section's symbol.
                    let callback = definition(routine);
                    set_immediate(file, section, offset, callback.start);
                    (file.object.section_symbol(callback.section), R_BPF_64_64)
                }
                Reference::FieldOffset(_) => continue,
            };
            // `object` would write any other addend over the opcode, where BPF keeps it in the immediate.
            let relocation = Relocation {
                offset: offset.into(),
                symbol,
                addend: 0,
                flags: RelocationFlags::Elf { r_type },
            };
            file.object.add_relocation(section, relocation).expect("both relocation types are BPF's own");
        }
    }
}

fn set_immediate(file: &mut File, section: SectionId, offset: u32, immediate: u32) {
    let slot = &mut file.object.section_mut(section).data_mut()[offset as usize..][..Instruction::SIZE];
    slot[4..].copy_from_slice(&immediate.to_le_bytes());
}
