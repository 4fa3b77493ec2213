//! Searches by name: for types, enumerators, global variables and the inlined copies of a function.

use std::sync::Arc;

use aeonix_format::btf::CType;
use gimli::{AttributeValue, Operation, UnitOffset};
use rustc_hash::{FxHashMap, FxHashSet};

use super::types::enumerator_value;
use super::{DEEPEST, DebugInfo, Die, Entry, Unit, id_of, operations};
use crate::demangle;

/// More entries of one name are copies of the first ones.
const MOST_FOUND: usize = 1 << 14;

/// What `binary.NAME` can be.
#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Type(CType),
    Enumerator(i64),
    /// At this address of the file's.
    Variable(CType, u64),
    /// A variable that has no fixed address, with the reason as a clause.
    Unreadable(&'static str),
}

/// An entry that has the last word of a name.
struct Found {
    id: u64,
    /// With the namespaces and types around it.
    path: Vec<String>,
}

impl DebugInfo {
    /// The entries outside functions whose name passes the test. A definition has the path of its declaration.
    fn search(
        &self,
        is_wanted: impl Fn(&[u8]) -> bool,
        mut visit: impl FnMut(&Arc<Unit>, &Entry<'_>, Option<u64>),
    ) -> Result<Vec<Found>, String> {
        let (mut found, mut paths) = (Vec::new(), FxHashMap::<u64, Vec<String>>::default());
        self.for_each_unit(|unit| {
            let mut open = Vec::<(isize, UnitOffset, gimli::DwTag)>::new();
            unit.for_each_entry(|entry, depth| {
                use gimli::{
                    DW_TAG_class_type, DW_TAG_enumeration_type, DW_TAG_inlined_subroutine, DW_TAG_namespace,
                };
                use gimli::{DW_TAG_structure_type, DW_TAG_subprogram};
                while open.pop_if(|(outer, ..)| *outer >= depth).is_some() {}
                let is_code = |tag| tag == DW_TAG_subprogram || tag == DW_TAG_inlined_subroutine;
                let function = open.iter().rfind(|(.., tag)| is_code(*tag));
                visit(unit, entry, function.map(|&(_, offset, _)| id_of(unit.position, offset)));
                if function.is_none() && found.len() < MOST_FOUND {
                    let id = id_of(unit.position, entry.offset());
                    let own = |name| entry.attr_value(name).ok().flatten();
                    let name = own(gimli::DW_AT_name)
                        .and_then(|name| unit.dwarf.attr_string(&unit.inner, name).ok());
                    let path = match name {
                        Some(name) if is_wanted(&name) => {
                            let offsets = open.iter().map(|&(_, offset, _)| offset).chain([entry.offset()]);
                            let name = |offset| {
                                unit.text(Die { unit: unit.clone(), offset }.own(gimli::DW_AT_name)?)
                            };
                            Some(offsets.filter_map(name).collect())
                        }
                        None if !paths.is_empty() => own(gimli::DW_AT_specification)
                            .or_else(|| own(gimli::DW_AT_abstract_origin))
                            .and_then(|earlier| paths.get(&self.target(unit, earlier)?).cloned()),
                        _ => None,
                    };
                    if let Some(path) = path {
                        paths.insert(id, path.clone());
                        found.push(Found { id, path });
                    }
                }
                let tag = entry.tag();
                let names =
                    [DW_TAG_namespace, DW_TAG_structure_type, DW_TAG_class_type, DW_TAG_enumeration_type];
                if entry.has_children() && (is_code(tag) || names.contains(&tag)) && open.len() < 8 * DEEPEST
                {
                    open.push((depth, entry.offset(), tag));
                }
            });
        })?;
        Ok(found)
    }

    /// The different things that a dotted name may mean, each with its full name. It may leave out the first
    /// namespaces, or in Go the package. An error is a clause about the binary.
    pub fn items(&self, name: &str, binary: u32) -> Result<Vec<(String, Item)>, String> {
        let ends_with = |whole: &[u8], end: &str| {
            whole.strip_suffix(end.as_bytes()).is_some_and(|start| matches!(start, [] | [.., b'.' | b'/']))
        };
        let last = name.rsplit('.').next().unwrap_or(name);
        let mut items = Vec::<(String, Item, Option<u64>)>::new();
        for Found { id, path } in self.search(|whole| ends_with(whole, last), |_, _, _| {})? {
            let (full, Some(die)) = (path.join("."), self.die(id)) else { continue };
            // Go also has entries for `*main.T`, `[]main.T` and their kin.
            let is_derived = full.starts_with(['*', '['])
                || full.contains(['[', ' ', '(']) && full.len() > name.len() && path.len() == 1;
            let Some(item) =
                self.item(&die, binary).filter(|_| ends_with(full.as_bytes(), name) && !is_derived)
            else {
                continue;
            };
            let size = self.resolved(Some(die)).0.and_then(|die| self.number(&die, gimli::DW_AT_byte_size));
            let size = size.filter(|_| matches!(item, Item::Type(_)));
            let is_same =
                |(_, known, its): &(_, Item, Option<u64>)| *known == item && (*its == size || size.is_none());
            if !items.iter().any(is_same) && items.len() < DEEPEST {
                items.retain(|(_, known, its)| !(*known == item && its.is_none()));
                items.push((full, item, size));
            }
        }
        let has_exact = items.iter().any(|(full, ..)| full == name);
        items.retain(|(full, ..)| !has_exact || full == name);
        Ok(items.into_iter().map(|(full, item, _)| (full, item)).collect())
    }

    fn item(&self, die: &Die, binary: u32) -> Option<Item> {
        Some(match die.tag() {
            _ if die.is(gimli::DW_AT_declaration) => return None,
            gimli::DW_TAG_structure_type
            | gimli::DW_TAG_class_type
            | gimli::DW_TAG_union_type
            | gimli::DW_TAG_enumeration_type
            | gimli::DW_TAG_typedef => Item::Type(self.c_type(Some(die.clone()), binary)),
            gimli::DW_TAG_enumerator | gimli::DW_TAG_constant => Item::Enumerator(enumerator_value(die)?),
            gimli::DW_TAG_variable => {
                let expression = die.own(gimli::DW_AT_location).and_then(|location| location.exprloc_value());
                let address =
                    match expression.and_then(|it| operations(it, die.unit.inner.encoding())).as_deref() {
                        Some(&[Operation::Address { address }]) => Some(address),
                        Some(&[Operation::AddressIndex { index }]) => {
                            die.unit.dwarf.address(&die.unit.inner, index).ok()
                        }
                        Some([.., Operation::TLS]) => {
                            return Some(Item::Unreadable("is in thread-local storage"));
                        }
                        _ => None,
                    };
                match (address.filter(|&address| address != 0), enumerator_value(die)) {
                    (Some(address), _) => Item::Variable(self.c_type(self.type_of(die), binary), address),
                    (None, Some(constant)) => Item::Enumerator(constant),
                    (None, None) => Item::Unreadable("was optimised away"),
                }
            }
            _ => return None,
        })
    }

    /// The definition of a struct that a unit only declares.
    pub(super) fn definition(&self, declared: &Die) -> Option<Die> {
        let name = self.text(declared, gimli::DW_AT_name)?;
        let all = self.search(|whole| whole == name.as_bytes(), |_, _, _| {}).ok()?;
        let mut all = all.iter().filter_map(|found| self.die(found.id));
        all.find(|die| super::types::is_struct(die.tag()) && !die.is(gimli::DW_AT_declaration))
    }

    /// The first instruction and the id of each inlined copy of a function. `own` are the addresses of its symbols.
    /// An error is a clause about the binary.
    pub(crate) fn inlined_copies(&self, name: &str, own: &[u64]) -> Result<Vec<(u64, u64)>, String> {
        let own: Vec<Die> = own.iter().filter_map(|&address| self.scope(address, None)).collect();
        // Only its own file can inline an external C function, and would then describe it in the abstract too.
        let is_never_inlined = |die: &Die| {
            let is_c = matches!(
                die.unit.language(),
                Some(gimli::DW_LANG_C89 | gimli::DW_LANG_C99 | gimli::DW_LANG_C11)
            );
            is_c && die.is(gimli::DW_AT_external) && die.own(gimli::DW_AT_abstract_origin).is_none()
        };
        if !own.is_empty() && own.iter().all(is_never_inlined) {
            return Ok(Vec::new());
        }

        let (last, mut copies) = (name.rsplit("::").next().unwrap_or(name), Vec::new());
        let found = self.search(
            |whole| whole == last.as_bytes(),
            |unit, entry, outer| {
                if entry.tag() == gimli::DW_TAG_inlined_subroutine
                    && let Ok(Some(origin)) = entry.attr_value(gimli::DW_AT_abstract_origin)
                    && copies.len() < 1 << 23
                {
                    copies.push((self.target(unit, origin), id_of(unit.position, entry.offset()), outer));
                }
            },
        )?;
        let is_meant = |found: &&Found| {
            let linked = self.die(found.id).and_then(|die| self.text(&die, gimli::DW_AT_linkage_name));
            found.path.join("::") == name
                || linked.and_then(|linked| demangle(&linked)).as_deref() == Some(name)
        };
        let mut origins: FxHashSet<u64> = found.iter().filter(is_meant).map(|found| found.id).collect();
        origins.extend(own.iter().flat_map(|die| self.lineage(die)).map(|die| die.id()));

        let start = |(_, id, outer): (_, u64, Option<u64>)| {
            let copy = self.die(id)?;
            // A compiler may split a function and inline its second part into its first. That is no further call.
            let is_in_itself = self.lineage(&self.die(outer?)?).any(|die| origins.contains(&die.id()));
            let lines = [gimli::DW_AT_call_line, gimli::DW_AT_decl_line].map(|name| self.number(&copy, name));
            let first = copy.ranges().first().map(|addresses| addresses.start);
            let entry = match copy.own(gimli::DW_AT_entry_pc) {
                Some(AttributeValue::Udata(distance)) => first?.checked_add(distance),
                Some(address) => copy.unit.dwarf.attr_address(&copy.unit.inner, address).ok()?,
                None => first,
            };
            (!is_in_itself || lines[0] != lines[1]).then_some((entry.filter(|&entry| entry != 0)?, id))
        };
        copies.retain(|(origin, ..)| origin.is_some_and(|origin| origins.contains(&origin)));
        Ok(copies.into_iter().take(MOST_FOUND).filter_map(start).collect())
    }
}
