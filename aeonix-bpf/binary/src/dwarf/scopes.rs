//! The functions, and the inlined copies of functions, that an address lies in.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aeonix_format::btf::{CType, Declaration};
use gimli::{AttributeValue, UnitOffset};

use super::{DebugInfo, Die, Unit, ranges};
use crate::demangle;

/// Far more than any real unit has.
const MOST_RANGES: usize = 1 << 22;
const MOST_INLINED: usize = 128;

#[derive(Default)]
pub(super) struct Scopes {
    /// Each entry, with the position of the one that it is inlined in.
    all: Vec<(UnitOffset, Option<usize>)>,
    /// By address, and an outer one first.
    ranges: Vec<(Range<u64>, usize)>,
}

/// One of the frames that an address stands for.
#[derive(Clone, Debug)]
pub struct SourceFrame {
    pub function: Option<String>,
    pub line: Option<(PathBuf, u32)>,
}

/// What a function takes and gives.
#[derive(Clone, Debug, PartialEq)]
pub struct Signature {
    pub parameters: Vec<(String, CType)>,
    /// The same, with each type as the source spells it.
    pub declaration: Declaration,
    /// In Go, the first.
    pub result: CType,
    /// Whether a struct is returned as in C.
    pub is_c: bool,
    /// Whether the compiler says that it does not keep to the calling convention.
    pub is_irregular: bool,
}

impl Unit {
    fn scopes(&self) -> &Scopes {
        self.scopes.get_or_init(|| {
            let (mut scopes, mut open) = (Scopes::default(), Vec::<(isize, usize)>::new());
            self.for_each_entry(|entry, depth| {
                while open.pop_if(|(outer, _)| *outer >= depth).is_some() {}
                let outer = match entry.tag() {
                    gimli::DW_TAG_subprogram => None,
                    gimli::DW_TAG_inlined_subroutine => open.last().map(|&(_, position)| position),
                    _ => return,
                };
                let (position, room) = (scopes.all.len(), MOST_RANGES.saturating_sub(scopes.ranges.len()));
                let own = ranges(self.dwarf.die_ranges(&self.inner, entry)).take(room);
                scopes.ranges.extend(own.map(|addresses| (addresses, position)));
                if room > 0 && position < MOST_RANGES {
                    scopes.all.push((entry.offset(), outer));
                    open.push((depth, position));
                }
            });
            scopes.ranges.retain(|&(_, position)| position < scopes.all.len());
            scopes.ranges.sort_by_key(|(addresses, position)| (addresses.start, *position));
            scopes
        })
    }
}

impl DebugInfo {
    /// The innermost first.
    pub(super) fn scopes_at(&self, address: u64) -> Vec<Die> {
        let innermost = |unit: &Arc<Unit>| {
            let ranges = &unit.scopes().ranges;
            let before = &ranges[..ranges.partition_point(|(addresses, _)| addresses.start <= address)];
            Some(before.iter().rfind(|(addresses, _)| addresses.contains(&address))?.1)
        };
        let Some(unit) = self.unit_at(address) else { return Vec::new() };
        let all = &unit.scopes().all;
        let positions =
            std::iter::successors(innermost(&unit), |&position| all[position].1).take(MOST_INLINED);
        positions.map(|position| Die { unit: unit.clone(), offset: all[position].0 }).collect()
    }

    /// The entry with this id, or else the function that the address lies in.
    pub(super) fn scope(&self, address: u64, scope: Option<u64>) -> Option<Die> {
        scope.map_or_else(|| self.scopes_at(address).pop(), |id| self.die(id))
    }

    /// An inlined call may start at the same address as the line that makes it. Of the functions there, the line is
    /// in the one that starts last before it.
    pub(super) fn scope_of_line(&self, address: u64, path: &Path, line: u32) -> Option<u64> {
        let start = |scope: &Die| {
            let (file, unit) =
                self.lineage(scope).find_map(|die| Some((die.own(gimli::DW_AT_decl_file)?, die.unit)))?;
            let is_in_file = unit.path(file_index(file)?)?.file_name() == path.file_name();
            self.number(scope, gimli::DW_AT_decl_line).filter(|&start| is_in_file && start <= line.into())
        };
        self.scopes_at(address).iter().max_by_key(|scope| start(scope)).map(Die::id)
    }

    /// The innermost first. There are none for code that is not described.
    pub fn frames_at(&self, address: u64) -> Vec<SourceFrame> {
        let mut line = self.unit_at(address).and_then(|unit| unit.line_at(address));
        let frame = |scope: Die| {
            let linked = self.text(&scope, gimli::DW_AT_linkage_name).and_then(|name| demangle(&name));
            let call = || {
                let path = scope.unit.path(file_index(scope.own(gimli::DW_AT_call_file)?)?)?;
                Some((path, scope.own(gimli::DW_AT_call_line)?.udata_value()? as u32))
            };
            let function = linked.or_else(|| self.text(&scope, gimli::DW_AT_name));
            SourceFrame { function, line: std::mem::replace(&mut line, call()) }
        };
        self.scopes_at(address).into_iter().map(frame).collect()
    }

    /// Whether the code's entries were moved to a `.dwo` file.
    pub(crate) fn is_split_at(&self, address: u64) -> bool {
        self.unit_at(address).is_some_and(|unit| unit.inner.dwo_id.is_some())
    }

    /// `binary` is what the types are to call this one.
    pub(crate) fn signature(&self, address: u64, scope: Option<u64>, binary: u32) -> Option<Signature> {
        let scope = self.scope(address, scope)?;
        let language = self.lineage(&scope).find_map(|die| die.unit.language());
        let own_type = |die: &Die| self.c_type(self.type_of(die), binary);
        // A copy may leave parameters out, and Go's abstract entry leaves the results out.
        let origin = self.follow(&scope, gimli::DW_AT_abstract_origin);
        let (mut parameters, mut results, mut declaration) = (Vec::new(), Vec::new(), Declaration::default());
        for die in origin.iter().chain([&scope]).flat_map(parameters_of) {
            let is_result = self.lineage(&die).any(|die| die.is(gimli::DW_AT_variable_parameter));
            match self.text(&die, gimli::DW_AT_name) {
                _ if is_result => results.push(own_type(&die)),
                Some(name) if parameters.iter().all(|(known, _)| *known != name) => {
                    declaration.parameters.push((name.clone(), self.spelling(self.type_of(&die), 0)));
                    parameters.push((name, own_type(&die)))
                }
                _ => {}
            }
        }
        let convention = self.lineage(&scope).find_map(|die| die.own(gimli::DW_AT_calling_convention));
        (language != Some(gimli::DW_LANG_Mips_Assembler)).then(|| Signature {
            parameters,
            declaration,
            result: results.into_iter().next().unwrap_or_else(|| own_type(&scope)),
            is_c: !matches!(language, Some(gimli::DW_LANG_Rust | gimli::DW_LANG_Go)),
            is_irregular: convention == Some(AttributeValue::CallingConvention(gimli::DW_CC_nocall)),
        })
    }
}

pub(super) fn parameters_of(scope: &Die) -> impl Iterator<Item = Die> + use<> {
    scope.children().into_iter().filter(|die| die.tag() == gimli::DW_TAG_formal_parameter).take(256)
}

fn file_index(value: AttributeValue<super::Reader>) -> Option<u64> {
    if let AttributeValue::FileIndex(index) = value { Some(index) } else { value.udata_value() }
}
