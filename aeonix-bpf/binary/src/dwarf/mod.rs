//! Reads DWARF 4 and 5.
//!
//! Nothing is indexed ahead, so memory follows the sections' size and the few units that are asked about. No function
//! here recurses on the file's nesting, and each pass over the whole has a deadline.

mod lines;
mod locations;
mod names;
mod scopes;
mod types;

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use gimli::{AttributeValue, DwAt, DwTag, LittleEndian, Reader as _, UnitOffset};
use rustc_hash::FxHashMap;

use crate::debug_files::{self, DebugLinks, Whereabouts};
use crate::reader::Elf;

pub use self::locations::{Location, Unavailable};
pub use self::names::Item;
pub use self::scopes::{Signature, SourceFrame};

type Reader = gimli::EndianArcSlice<LittleEndian>;
type Entry<'a> = gimli::DebuggingInformationEntry<'a, 'a, Reader>;

/// The most bytes of all sections, and the most units that stay parsed.
const LARGEST: usize = 1 << 30;
const MOST_UNITS: usize = 256;
const MOST_EXTENTS: usize = LARGEST / 64;
const LONGEST_PASS: Duration = Duration::from_secs(60);
const LONGEST_NAME: usize = 4096;
/// No real entry refers to its name or type through more others.
const DEEPEST: usize = 32;

pub struct DebugInfo {
    dwarf: Arc<gimli::Dwarf<Reader>>,
    /// Each with whether it is in the supplement, in the order of their offsets.
    headers: Vec<(bool, gimli::UnitHeader<Reader>)>,
    units: RefCell<FxHashMap<usize, Arc<Unit>>>,
    /// The code of each unit as `.debug_aranges` lists it, and as the units do. Some compilers leave theirs out of the first.
    listed_extents: OnceCell<Extents>,
    extents: OnceCell<Extents>,
    size: usize,
}

/// Ranges of code by address, each with its unit's position.
type Extents = Vec<(Range<u64>, usize)>;

impl std::fmt::Debug for DebugInfo {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "DebugInfo({} units)", self.headers.len())
    }
}

struct Unit {
    position: usize,
    dwarf: Arc<gimli::Dwarf<Reader>>,
    inner: gimli::Unit<Reader>,
    scopes: OnceLock<scopes::Scopes>,
    lines: OnceLock<Vec<lines::Line>>,
}

/// A debugging information entry.
#[derive(Clone)]
struct Die {
    unit: Arc<Unit>,
    offset: UnitOffset,
}

impl DebugInfo {
    /// That of the file, or else of its debug file. An error is a clause about the file.
    pub fn read(elf: &Elf, place: &Whereabouts) -> Result<Option<DebugInfo>, String> {
        use object::Object;
        let has_own = elf.parse().is_some_and(|file| file.has_debug_symbols());
        let separate = if has_own { None } else { DebugLinks::of(elf).open(place) };
        let (elf, mut size) = (separate.as_ref().unwrap_or(elf), 0);
        let mut load = |elf: &Elf| {
            gimli::Dwarf::load(|id| {
                let is_needed = !matches!(id, gimli::SectionId::DebugMacro | gimli::SectionId::DebugMacinfo);
                let bytes = if is_needed { elf.section(id.name())?.bytes } else { Vec::new() };
                size += bytes.len();
                match size {
                    ..=LARGEST => Ok(Reader::new(bytes.into(), LittleEndian)),
                    _ => Err(format!("has more than {} MiB of debug information", LARGEST >> 20)),
                }
            })
        };
        let mut dwarf = load(elf)?;
        if let Some(supplement) = debug_files::supplement(elf, place) {
            dwarf.sup = Some(load(&supplement)?.into());
        }
        let mut headers = Vec::new();
        for (is_shared, dwarf) in
            [(false, &dwarf)].into_iter().chain(dwarf.sup().map(|shared| (true, shared)))
        {
            let mut units = dwarf.units();
            while let Some(header) =
                units.next().map_err(|error| format!("has damaged debug information ({error})"))?
            {
                headers.push((is_shared, header));
                size += size_of_val(&headers[0]);
                if size > LARGEST {
                    return Err(too_slow());
                }
            }
        }
        let (dwarf, (units, listed_extents, extents)) = (Arc::new(dwarf), Default::default());
        Ok((!headers.is_empty()).then_some(DebugInfo {
            dwarf,
            headers,
            units,
            listed_extents,
            extents,
            size,
        }))
    }

    /// The bytes of its sections.
    pub fn size(&self) -> usize {
        self.size
    }

    fn unit(&self, position: usize) -> Option<Arc<Unit>> {
        let mut units = self.units.borrow_mut();
        if let Some(unit) = units.get(&position) {
            return Some(unit.clone());
        }
        let (is_shared, header) = self.headers.get(position)?;
        let dwarf = if *is_shared { self.dwarf.sup.clone()? } else { self.dwarf.clone() };
        let inner = dwarf.unit(header.clone()).ok()?;
        if units.len() == MOST_UNITS {
            units.clear();
        }
        let unit = Unit { position, dwarf, inner, scopes: OnceLock::new(), lines: OnceLock::new() };
        Some(units.entry(position).or_insert(unit.into()).clone())
    }

    /// An error is a clause about the file.
    fn for_each_unit(&self, mut visit: impl FnMut(&Arc<Unit>)) -> Result<(), String> {
        let deadline = Instant::now() + LONGEST_PASS;
        (0..self.headers.len()).try_for_each(|position| {
            self.unit(position).inspect(&mut visit);
            if Instant::now() < deadline { Ok(()) } else { Err(too_slow()) }
        })
    }

    fn unit_at(&self, address: u64) -> Option<Arc<Unit>> {
        let search = |extents: &OnceCell<Extents>, read: fn(&DebugInfo) -> Extents| {
            let extents = extents.get_or_init(|| {
                let mut extents = read(self);
                extents.sort_unstable_by_key(|(addresses, _)| addresses.start);
                extents
            });
            let before = &extents[..extents.partition_point(|(addresses, _)| addresses.start <= address)];
            Some(before.iter().rev().take(DEEPEST).find(|(addresses, _)| addresses.contains(&address))?.1)
        };
        let listed = search(&self.listed_extents, DebugInfo::read_listed_extents);
        self.unit(listed.or_else(|| search(&self.extents, DebugInfo::read_extents))?)
    }

    fn read_listed_extents(&self) -> Extents {
        let mut sets = self.dwarf.debug_aranges.headers();
        let of_set = |set: gimli::ArangeHeader<Reader>| {
            let key = (false, Some(set.debug_info_offset()));
            let unit = (self.headers).binary_search_by_key(&key, |(shared, header)| {
                (*shared, header.offset().as_debug_info_offset())
            });
            let mut entries = set.entries();
            std::iter::from_fn(move || {
                let range = entries.next().ok()??.range();
                Some((range.begin..range.end, unit.ok()?))
            })
        };
        let all = std::iter::from_fn(|| sets.next().ok()?).flat_map(of_set);
        all.take(MOST_EXTENTS).filter(|(addresses, _)| is_linked(addresses)).collect()
    }

    fn read_extents(&self) -> Extents {
        let mut extents = Vec::new();
        _ = self.for_each_unit(|unit| {
            let all = ranges(unit.dwarf.unit_ranges(&unit.inner)).take(MOST_EXTENTS - extents.len());
            extents.extend(all.map(|addresses| (addresses, unit.position)));
        });
        extents
    }

    fn die(&self, id: u64) -> Option<Die> {
        Some(Die { unit: self.unit((id >> 32) as usize)?, offset: UnitOffset(id as u32 as usize) })
    }

    /// The [id](Die::id) of the entry that an attribute's value refers to.
    fn target(&self, unit: &Unit, value: AttributeValue<Reader>) -> Option<u64> {
        let (is_shared, offset) = match value {
            AttributeValue::UnitRef(offset) => return Some(id_of(unit.position, offset)),
            AttributeValue::DebugInfoRef(offset) => (self.headers[unit.position].0, offset),
            AttributeValue::DebugInfoRefSup(offset) => (true, offset),
            _ => return None,
        };
        let is_before = |(shared, header): &(bool, gimli::UnitHeader<Reader>)| {
            (*shared, header.offset().as_debug_info_offset()) <= (is_shared, Some(offset))
        };
        let position = self.headers.partition_point(is_before).checked_sub(1)?;
        Some(id_of(position, offset.to_unit_offset(&self.headers[position].1)?))
    }

    fn follow(&self, die: &Die, name: DwAt) -> Option<Die> {
        self.die(self.target(&die.unit, die.own(name)?)?)
    }

    /// The entry, and then those that it completes.
    fn lineage(&self, die: &Die) -> impl Iterator<Item = Die> {
        let earlier = |die: &Die| {
            self.follow(die, gimli::DW_AT_abstract_origin)
                .or_else(|| self.follow(die, gimli::DW_AT_specification))
        };
        std::iter::successors(Some(die.clone()), earlier).take(DEEPEST)
    }

    fn text(&self, die: &Die, name: DwAt) -> Option<String> {
        self.lineage(die).find_map(|die| die.unit.text(die.own(name)?))
    }

    fn number(&self, die: &Die, name: DwAt) -> Option<u64> {
        self.lineage(die).find_map(|die| die.own(name))?.udata_value()
    }

    fn type_of(&self, die: &Die) -> Option<Die> {
        self.lineage(die).find_map(|die| self.follow(&die, gimli::DW_AT_type))
    }
}

impl Unit {
    fn text(&self, value: AttributeValue<Reader>) -> Option<String> {
        let text = self.dwarf.attr_string(&self.inner, value).ok()?;
        Some(aeonix_runtime::escaped(&text.bytes()[..text.len().min(LONGEST_NAME)]))
    }

    /// Visits each entry with its depth, as far as they are sound.
    fn for_each_entry(&self, mut visit: impl FnMut(&Entry<'_>, isize)) {
        let (mut cursor, mut depth) = (self.inner.entries(), 0);
        while let Ok(Some((change, entry))) = cursor.next_dfs() {
            depth += change;
            visit(entry, depth);
        }
    }

    fn language(self: &Arc<Self>) -> Option<gimli::DwLang> {
        let root = Die { unit: self.clone(), offset: UnitOffset(self.inner.header.header_size()) };
        if let AttributeValue::Language(language) = root.own(gimli::DW_AT_language)? {
            Some(language)
        } else {
            None
        }
    }
}

impl Die {
    fn id(&self) -> u64 {
        id_of(self.unit.position, self.offset)
    }

    fn entry(&self) -> Option<Entry<'_>> {
        self.unit.inner.entry(self.offset).ok()
    }

    fn tag(&self) -> DwTag {
        self.entry().map_or(gimli::DW_TAG_null, |entry| entry.tag())
    }

    fn own(&self, name: DwAt) -> Option<AttributeValue<Reader>> {
        self.entry()?.attr_value(name).ok()?
    }

    fn is(&self, flag: DwAt) -> bool {
        self.own(flag).is_some_and(|value| value == AttributeValue::Flag(true))
    }

    fn children(&self) -> Vec<Die> {
        let mut children = Vec::new();
        let Ok(mut cursor) = self.unit.inner.entries_at_offset(self.offset) else { return children };
        let has_children = matches!((cursor.next_dfs().is_ok(), cursor.next_dfs()), (true, Ok(Some((1, _)))));
        let mut next = cursor.current().filter(|_| has_children).map(|entry| entry.offset());
        while let Some(offset) = next {
            children.push(Die { unit: self.unit.clone(), offset });
            next = cursor
                .next_sibling()
                .ok()
                .flatten()
                .map(|entry| entry.offset())
                .filter(|next| *next > offset);
        }
        children
    }

    fn ranges(&self) -> Vec<Range<u64>> {
        self.entry().map_or(Vec::new(), |entry| {
            ranges(self.unit.dwarf.die_ranges(&self.unit.inner, &entry)).collect()
        })
    }
}

fn id_of(unit: usize, offset: UnitOffset) -> u64 {
    (unit as u64) << 32 | u64::from(offset.0 as u32)
}

fn ranges(all: gimli::Result<gimli::RangeIter<Reader>>) -> impl Iterator<Item = Range<u64>> {
    let mut all = all.ok();
    let all = std::iter::from_fn(move || all.as_mut()?.next().ok()?).take(1 << 20);
    all.map(|range| range.begin..range.end).filter(is_linked)
}

/// The linker leaves the ranges of code that it drops at address 0.
fn is_linked(addresses: &Range<u64>) -> bool {
    addresses.start != 0 && !addresses.is_empty()
}

/// `None` if the expression is damaged, or longer than any that is understood here.
pub(crate) fn operations<R: gimli::Reader>(
    expression: gimli::Expression<R>,
    encoding: gimli::Encoding,
) -> Option<Vec<gimli::Operation<R>>> {
    let (mut rest, mut all) = (expression.0, Vec::new());
    while !rest.is_empty() {
        all.push(gimli::Operation::parse(&mut rest, encoding).ok().filter(|_| all.len() < 256)?);
    }
    Some(all)
}

fn too_slow() -> String {
    "has debug information that is too large to search, or damaged".into()
}
