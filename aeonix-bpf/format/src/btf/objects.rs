//! The BTF of a compiled object, as opposed to a kernel's. The object may hold anything.

use super::{Btf, Entry, kind};

/// The magic number and version, the header's size, and the offset of the types.
const HEADER: [u32; 3] = [0x0001_eb9f, 24, 0];
const LONGEST_STRING: usize = 4096;

/// A map as an object defines it, with the kernel's numbers for its kind and flags.
#[derive(Clone, Debug, Default)]
pub struct MapDefinition {
    pub name: String,
    pub kind: u32,
    pub key_size: u32,
    pub value_size: u32,
    pub entries: u32,
    pub flags: u32,
    /// Where the words for `entries` and `flags` lie in the BTF.
    pub entries_at: usize,
    pub flags_at: usize,
}

impl Btf {
    /// Whether it has only the kinds of type that the compiler writes, and all their names are in range.
    pub fn is_as_compiled(&self) -> bool {
        let strings = &self.bytes[self.strings.clone()];
        let is_string = |offset: u32| (offset as usize) < strings.len();
        let is_in_order = |entry: Entry<'_>| {
            let count = entry.word(1) as usize & 0xffff;
            let are_named = |words: usize| (0..count).all(|item| is_string(entry.word(3 + item * words)));
            let suits_kind = match entry.kind {
                kind::INTEGER | kind::POINTER | kind::ARRAY => count == 0,
                kind::FUNCTION => count <= 1,
                kind::VARIABLE => count == 0 && entry.word(3) == 1,
                kind::STRUCT => are_named(3),
                kind::PROTOTYPE => are_named(2),
                kind::SECTION => entry.size() > 0,
                _ => false,
            };
            suits_kind && is_string(entry.word(0)) && entry.word(1) >> 16 == entry.kind << 8
        };
        [0, 4, 8].map(|at| self.word(at)) == HEADER
            && self.word(12) == self.word(16)
            && strings.last() == Some(&0)
            && strings.split(|&byte| byte == 0).all(|string| string.len() <= LONGEST_STRING)
            && self.entries().all(is_in_order)
    }

    /// The maps that the variables of a section define.
    pub fn maps(&self, section: &str) -> Option<Vec<MapDefinition>> {
        let mut found = self.entries().filter(|entry| entry.kind == kind::SECTION && entry.name() == section);
        let (Some(section), None) = (found.next(), found.next()) else { return None };
        let variables = (0..section.word(1) as usize & 0xffff).map(|item| section.word(3 + 3 * item));
        variables.map(|variable| self.map(self.entry_of(kind::VARIABLE, variable)?)).collect()
    }

    /// Each attribute is a pointer, to a type or to an array whose length is the value.
    fn map(&self, variable: Entry<'_>) -> Option<MapDefinition> {
        const ATTRIBUTES: usize = 5;
        let mut map = MapDefinition { name: variable.name().into(), ..MapDefinition::default() };
        let mut attributes = self.entry_of(kind::STRUCT, variable.word(2))?.items();
        for (name, pointer, _) in attributes.by_ref().take(ATTRIBUTES) {
            let target = self.entry_of(kind::POINTER, pointer)?.target()?;
            let (attribute, value) = match (name, target.kind) {
                ("type", kind::ARRAY) => (&mut map.kind, target.word(5)),
                ("max_entries", kind::ARRAY) => (&mut map.entries, target.word(5)),
                ("map_flags", kind::ARRAY) => (&mut map.flags, target.word(5)),
                ("key_size", kind::ARRAY) => (&mut map.key_size, target.word(5)),
                ("value_size", kind::ARRAY) => (&mut map.value_size, target.word(5)),
                ("key", kind::INTEGER) => (&mut map.key_size, target.size()),
                ("value", kind::STRUCT) => (&mut map.value_size, target.size()),
                _ => return None,
            };
            *attribute = value;
            match name {
                "max_entries" => map.entries_at = target.start + 4 * 5,
                "map_flags" => map.flags_at = target.start + 4 * 5,
                _ => {}
            }
        }
        attributes.next().is_none().then_some(map)
    }

    /// The names of the struct and of the member that a CO-RE relocation is for.
    pub fn accessed_field(&self, root: u32, access: u32) -> Option<(&str, &str)> {
        let root = self.entry_of(kind::STRUCT, root)?;
        let position = self.string(access).strip_prefix("0:")?.parse::<u8>().ok()?;
        Some((root.name(), root.items().nth(position.into())?.0))
    }

    fn entry_of(&self, kind: u32, id: u32) -> Option<Entry<'_>> {
        self.entry(id).filter(|entry| entry.kind == kind)
    }
}
