//! The routines of an object, and what they refer to.

use std::collections::BTreeSet;
use std::ops::Range;

use object::elf::{R_BPF_64_32, R_BPF_64_64};
use object::{
    Object, ObjectSection, ObjectSymbol, Relocation, RelocationFlags, RelocationTarget, SectionKind,
    SymbolKind,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{DATA_SECTIONS, Elf, FUNCTIONS, Flaw, MAPS, garbled, quote, require};
use crate::Manifest;
use crate::btf::MapDefinition;
use crate::isa::{Helper, Instruction};

pub type Slot = [u8; Instruction::SIZE];

pub const CALL: u8 = 0x85;
pub const WIDE_LOAD: u8 = 0x18;

/// The compiler stops at 5,000, before it adds the few that every object has.
const MOST_ROUTINES: usize = 6000;
/// aya follows calls by recursion. The kernel allows a depth of 8.
const DEEPEST_CALL: usize = 64;
/// aya gives each program a copy of all that it calls. This is how many slots those may have together.
const MOST_LINKED_SLOTS: usize = 32 << 20;

pub struct Code<'a> {
    /// In the order of the file. They fill their sections.
    pub routines: Vec<Routine<'a>>,
    /// The routines of each executable section.
    pub sections: FxHashMap<&'a str, Range<usize>>,
    /// All that the code calls in the kernel.
    pub helpers: BTreeSet<Helper>,
}

pub struct Routine<'a> {
    pub name: &'a str,
    pub section: &'a str,
    /// Where it starts in its section, in bytes.
    start: u64,
    pub slots: &'a [Slot],
    /// By position, in rising order.
    pub references: Vec<(usize, Reference<'a>)>,
}

#[derive(Clone, Copy)]
pub enum Reference<'a> {
    Map(&'a str),
    Section(&'a str),
    /// This and the next have a position in [`Code::routines`].
    Call(usize),
    Callback(usize),
}

impl Routine<'_> {
    pub fn is_program(&self) -> bool {
        self.section != FUNCTIONS
    }
}

impl<'a> Code<'a> {
    pub(super) fn read(file: &Elf<'a>, maps: &[MapDefinition]) -> Result<Self, Flaw> {
        let mut code = Code::find_routines(file)?;
        let maps: FxHashSet<_> = maps.iter().map(|map| map.name.as_str()).collect();
        for section in file.sections().filter(|section| section.kind() == SectionKind::Text) {
            let name = section.name().map_err(garbled)?;
            for (offset, relocation) in section.relocations() {
                code.refer(file, &maps, (name, offset), &relocation)
                    .ok_or_else(|| format!("a relocation in {} is garbled", quote(name)))?;
            }
        }
        for routine in &mut code.routines {
            routine.references.sort_by_key(|&(position, _)| position);
            let is_each_once = routine.references.is_sorted_by(|left, right| left.0 < right.0);
            require(is_each_once, "an instruction has two relocations")?;
            check_calls(routine, &mut code.helpers)?;
        }
        code.check_linked_size()?;
        Ok(code)
    }

    fn find_routines(file: &Elf<'a>) -> Result<Self, Flaw> {
        let mut symbols: Vec<_> = file.symbols().filter(|symbol| symbol.kind() == SymbolKind::Text).collect();
        require(symbols.len() <= MOST_ROUTINES, "it has too many functions")?;
        symbols.sort_by_key(|symbol| (symbol.section_index().map(|index| index.0), symbol.address()));
        let mut symbols = symbols.into_iter().peekable();

        let mut code =
            Code { routines: Vec::new(), sections: FxHashMap::default(), helpers: BTreeSet::new() };
        for section in file.sections().filter(|section| section.kind() == SectionKind::Text) {
            let (name, bytes) = (section.name().map_err(garbled)?, section.data().map_err(garbled)?);
            let (first, mut start) = (code.routines.len(), 0);
            while start < bytes.len() {
                let symbol = symbols.next_if(|symbol| {
                    symbol.section_index() == Some(section.index()) && symbol.address() == start as u64
                });
                let routine = symbol.and_then(|symbol| {
                    let (slots @ [_, ..], []) = bytes[start..].get(..symbol.size() as usize)?.as_chunks()
                    else {
                        return None;
                    };
                    let (section, name, start) = (name, symbol.name().ok()?, start as u64);
                    Some(Routine { name, section, start, slots, references: Vec::new() })
                });
                let routine = routine
                    .ok_or_else(|| format!("the code in {} does not match its symbols", quote(name)))?;
                start += size_of_val(routine.slots);
                code.routines.push(routine);
            }
            code.sections.insert(name, first..code.routines.len());
        }
        require(symbols.next().is_none(), "a function lies outside its code")?;
        Ok(code)
    }

    /// The routine that has a slot at this offset of a section, and the slot's position in it.
    pub fn locate(&self, section: &str, offset: u64) -> Option<(usize, usize)> {
        let range = self.sections.get(section)?.clone();
        let before = self.routines[range.clone()].partition_point(|routine| routine.start <= offset);
        let number = range.start + before.checked_sub(1)?;
        let position = (offset - self.routines[number].start) as usize / Instruction::SIZE;
        (offset.is_multiple_of(Instruction::SIZE as u64) && position < self.routines[number].slots.len())
            .then_some((number, position))
    }

    /// Notes a relocation, unless it is on the wrong kind of instruction or leads nowhere.
    fn refer(
        &mut self,
        file: &Elf<'a>,
        maps: &FxHashSet<&str>,
        (section, offset): (&str, u64),
        relocation: &Relocation,
    ) -> Option<()> {
        let (number, position) = self.locate(section, offset)?;
        let (RelocationTarget::Symbol(symbol), RelocationFlags::Elf { r_type }) =
            (relocation.target(), relocation.flags())
        else {
            return None;
        };
        let symbol = file.symbol_by_index(symbol).ok()?;
        let home = file.section_by_index(symbol.section_index()?).ok()?.name().ok()?;
        let function_at =
            |offset| self.locate(FUNCTIONS, offset).filter(|found| found.1 == 0).map(|found| found.0);

        let reference = match (r_type, &self.routines[number].slots[position..], symbol.kind(), home) {
            (R_BPF_64_32, [call, ..], SymbolKind::Text, FUNCTIONS)
                if *call == Instruction::CallRoutine.encode() =>
            {
                Reference::Call(function_at(symbol.address())?)
            }
            (R_BPF_64_64, &[[WIDE_LOAD, _, _, _, immediate @ ..], [0, ..], ..], kind, _) => {
                match (kind, home) {
                    (SymbolKind::Section, FUNCTIONS) => {
                        Reference::Callback(function_at(i32::from_le_bytes(immediate).try_into().ok()?)?)
                    }
                    (SymbolKind::Data, MAPS) => {
                        Reference::Map(symbol.name().ok().filter(|name| maps.contains(name))?)
                    }
                    (SymbolKind::Data, _) if DATA_SECTIONS.contains(&home) && symbol.address() == 0 => {
                        Reference::Section(home)
                    }
                    _ => return None,
                }
            }
            _ => return None,
        };
        self.routines[number].references.push((position, reference));
        Some(())
    }

    fn check_linked_size(&self) -> Result<(), Flaw> {
        let (mut linked_into, mut total) = (vec![None; self.routines.len()], 0);
        for program in (0..self.routines.len()).filter(|&number| self.routines[number].is_program()) {
            let size = self.link(program, program, 0, &mut linked_into);
            total += size.ok_or("its functions call each other too deeply")?;
            require(total <= MOST_LINKED_SLOTS, "its programs are too large")?;
        }
        Ok(())
    }

    /// The slots that a routine adds to a program. `linked_into` has the program that last took each routine.
    fn link(
        &self,
        number: usize,
        program: usize,
        depth: usize,
        linked_into: &mut [Option<usize>],
    ) -> Option<usize> {
        if linked_into[number].replace(program) == Some(program) {
            return Some(0);
        }
        let routine = self.routines.get(number).filter(|_| depth <= DEEPEST_CALL)?;
        routine.references.iter().try_fold(routine.slots.len(), |size, (_, reference)| match *reference {
            Reference::Call(callee) | Reference::Callback(callee) => {
                Some(size + self.link(callee, program, depth + 1, linked_into)?)
            }
            Reference::Map(_) | Reference::Section(_) => Some(size),
        })
    }

    pub(super) fn check_programs(&self, manifest: &Manifest) -> Result<(), Flaw> {
        let programs: FxHashSet<_> =
            self.routines.iter().filter(|routine| routine.is_program()).map(|routine| routine.name).collect();
        let mut named = manifest.entries.iter().flat_map(|entry| &entry.programs);
        match named.find(|name| !programs.contains(name.as_str())) {
            Some(name) => Err(format!("it has no program {}", quote(name))),
            None => Ok(()),
        }
    }
}

/// Only the compiler's own helpers pass. None of them changes anything outside the object's maps.
fn check_calls(routine: &Routine<'_>, helpers: &mut BTreeSet<Helper>) -> Result<(), Flaw> {
    let mut calls = 0;
    for slot in routine.slots {
        if slot[0] != CALL {
            continue;
        }
        match Instruction::decode(*slot) {
            Some(Instruction::CallHelper(helper)) => _ = helpers.insert(helper),
            Some(Instruction::CallRoutine) => calls += 1,
            _ => {
                let (name, number) =
                    (quote(routine.name), i32::from_le_bytes([slot[4], slot[5], slot[6], slot[7]]));
                return Err(format!(
                    "{name} calls the kernel's function {number}, which compiled code never does"
                ));
            }
        }
    }
    let named = routine.references.iter().filter(|(_, reference)| matches!(reference, Reference::Call(_)));
    require(named.count() == calls, "a call in it has no target")
}
