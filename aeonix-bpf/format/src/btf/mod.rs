//! Reads a kernel's BTF. Opening it only records where each type starts, and a type is decoded when it is asked for.
//!
//! The file may be damaged: past its end every word is zero, and no chain of types is followed without a bound.

mod c_types;
mod declarations;
mod encoding;
mod fields;
mod functions;
mod objects;
mod records;
#[cfg(test)]
mod tests;
mod types;

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection};
use rustc_hash::FxBuildHasher;

pub use self::c_types::{CType, EnumId, FixedLayout, FixedMember, FixedStruct, Structure};
pub use self::declarations::Declaration;
pub use self::encoding::{Header, MAGIC, Record, blocks, kind};
pub use self::functions::{Parameter, Prototype};
pub use self::objects::MapDefinition;
pub use self::records::{Field, Stored};

/// Far more than any kernel has, even inside an ELF file with debugging information.
const LARGEST_FILE: u64 = 2 << 30;

/// The types of a kernel, or those that a module adds to them.
pub struct Btf {
    bytes: Cow<'static, [u8]>,
    strings: Range<usize>,
    /// Where each of its own types starts.
    starts: Vec<u32>,
    base: Option<Arc<Btf>>,
    module: Option<String>,
    /// Each is made when first needed. Most names are those of functions, which few programs ask for.
    types: OnceLock<Index>,
    functions: OnceLock<Index>,
    variables: OnceLock<Index>,
}

/// A hash table of the named types of some kinds. Its chains number the links from 1, and end with 0.
struct Index {
    heads: Vec<u32>,
    /// A type, and the next link.
    links: Vec<(u32, u32)>,
}

/// One type. Its fixed part is three words, and its items follow.
#[derive(Clone, Copy)]
struct Entry<'a> {
    btf: &'a Btf,
    id: u32,
    start: usize,
    kind: u32,
}

impl Btf {
    /// Takes raw BTF, or an ELF file with a `.BTF` section, such as `vmlinux`.
    pub fn read(path: &Path, base: Option<Arc<Btf>>) -> io::Result<Btf> {
        let mut file = std::fs::File::open(path)?;
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(LARGEST_FILE) as usize);
        (&mut file).take(4).read_to_end(&mut bytes)?;
        if bytes.starts_with(&MAGIC.to_le_bytes()[..3]) || bytes == b"\x7fELF" {
            file.take(LARGEST_FILE).read_to_end(&mut bytes)?;
        }
        let elf = ElfFile64::<LittleEndian>::parse(&bytes[..]).ok();
        if let Some(section) = elf.and_then(|elf| elf.section_by_name(".BTF")?.data().ok()) {
            bytes = section.to_vec();
        }
        Btf::parse(bytes, base).ok_or_else(|| io::Error::other("it is not BTF, or it is damaged"))
    }

    /// Takes raw BTF.
    pub fn parse(bytes: impl Into<Cow<'static, [u8]>>, base: Option<Arc<Btf>>) -> Option<Btf> {
        let [types, functions, variables] = Default::default();
        let mut btf = Btf {
            bytes: bytes.into(),
            strings: 0..0,
            starts: Vec::new(),
            base,
            module: None,
            types,
            functions,
            variables,
        };
        let [types, strings] = Header::split(&btf.bytes)?;
        btf.starts.reserve(types.len() / 12);
        let mut at = types.start;
        while at < types.end {
            btf.starts.push(at as u32);
            let info = btf.word(at + 4);
            let count = (info & 0xffff) as usize;
            at += 12
                + match info >> 24 & 0x1f {
                    kind::INTEGER | kind::VARIABLE | kind::DECLARATION_TAG => 4,
                    kind::ARRAY => 12,
                    kind::STRUCT | kind::UNION | kind::SECTION | kind::ENUM64 => 12 * count,
                    kind::ENUM | kind::PROTOTYPE => 8 * count,
                    kind::POINTER | kind::FORWARD..=kind::FUNCTION | kind::FLOAT | kind::TYPE_TAG => 0,
                    _ => return None,
                };
        }
        (at == types.end).then_some(Btf { strings, ..btf })
    }

    pub fn of_module(self, name: &str) -> Btf {
        Btf { module: Some(name.to_owned()), ..self }
    }

    /// The module that adds these types, unless they are the kernel's own.
    pub fn module(&self) -> Option<&str> {
        self.module.as_deref()
    }

    fn word(&self, at: usize) -> u32 {
        match self.bytes.get(at..at + 4) {
            Some(&[a, b, c, d]) => u32::from_le_bytes([a, b, c, d]),
            _ => 0,
        }
    }

    pub fn string(&self, offset: u32) -> &str {
        str::from_utf8(self.string_bytes(offset)).unwrap_or("")
    }

    /// A module's strings are numbered on from the kernel's.
    fn string_bytes(&self, offset: u32) -> &[u8] {
        let skipped = self.base.as_ref().map_or(0, |base| base.strings.len());
        match ((offset as usize).checked_sub(skipped), &self.base) {
            (None, Some(base)) => base.string_bytes(offset),
            (own, _) => {
                let rest = self.bytes[self.strings.clone()].get(own.unwrap_or(0)..).unwrap_or_default();
                std::ffi::CStr::from_bytes_until_nul(rest).unwrap_or_default().to_bytes()
            }
        }
    }

    fn first_id(&self) -> u32 {
        self.base.as_ref().map_or(0, |base| base.starts.len() as u32) + 1
    }

    /// Gives nothing for `void`, whose number is 0.
    fn entry(&self, id: u32) -> Option<Entry<'_>> {
        let Some(position) = id.checked_sub(self.first_id()) else { return self.base.as_ref()?.entry(id) };
        let start = *self.starts.get(position as usize)? as usize;
        Some(Entry { btf: self, id, start, kind: self.word(start + 4) >> 24 & 0x1f })
    }

    /// Its own types.
    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        (self.first_id()..).map_while(|id| self.entry(id))
    }

    /// Its own structs, unions, enums and typedefs of this name, in order.
    fn named(&self, name: &str) -> impl Iterator<Item = Entry<'_>> {
        self.type_index().find(self, name)
    }

    fn type_index(&self) -> &Index {
        let kinds = [kind::STRUCT, kind::UNION, kind::ENUM, kind::ENUM64, kind::TYPEDEF];
        self.types.get_or_init(|| Index::new(self, &kinds))
    }

    /// Does now what the first search for a type would do.
    pub fn prepare(&self) {
        self.type_index();
    }

    /// The number of a function or a variable.
    fn symbol(&self, kind: u32, name: &str) -> Option<u32> {
        let index = if kind == kind::FUNCTION { &self.functions } else { &self.variables };
        index.get_or_init(|| Index::new(self, &[kind])).find(self, name).next().map(|entry| entry.id)
    }

    /// The number of a variable, such as a per-CPU one.
    pub fn variable(&self, name: &str) -> Option<u32> {
        self.symbol(kind::VARIABLE, name)
    }
}

impl Index {
    fn new(btf: &Btf, kinds: &[u32]) -> Index {
        let kinds = kinds.iter().fold(0_u32, |set, kind| set | 1 << kind);
        let named = btf.entries().filter(|entry| kinds >> entry.kind & 1 == 1 && entry.word(0) != 0);
        let mut links: Vec<_> = named.map(|entry| (entry.id, 0)).collect();
        let mut heads = vec![0; links.len().next_power_of_two()];
        for (position, (id, next)) in links.iter_mut().enumerate().rev() {
            let name = btf.entry(*id).map_or(&[][..], |entry| btf.string_bytes(entry.word(0)));
            let bucket = Index::bucket(&heads, name);
            *next = std::mem::replace(&mut heads[bucket], position as u32 + 1);
        }
        Index { heads, links }
    }

    fn bucket(heads: &[u32], name: &[u8]) -> usize {
        FxBuildHasher.hash_one(name) as usize & (heads.len() - 1)
    }

    fn find<'a>(&'a self, btf: &'a Btf, name: &str) -> impl Iterator<Item = Entry<'a>> {
        let link = |number: u32| self.links.get(number.checked_sub(1)? as usize);
        let first = link(self.heads[Index::bucket(&self.heads, name.as_bytes())]);
        let chain = std::iter::successors(first, move |&&(_, next)| link(next));
        chain.filter_map(|&(id, _)| btf.entry(id)).filter(move |entry| entry.name() == name)
    }
}

impl<'a> Entry<'a> {
    fn word(self, position: usize) -> u32 {
        self.btf.word(self.start + 4 * position)
    }

    fn name(self) -> &'a str {
        self.btf.string(self.word(0))
    }

    /// What it means depends on the kind.
    fn flag(self) -> bool {
        self.word(1) >> 31 == 1
    }

    fn size(self) -> u32 {
        self.word(2)
    }

    /// The type that it refers to.
    fn target(self) -> Option<Entry<'a>> {
        self.btf.entry(self.word(2))
    }

    /// Each member, enumerator or parameter: its name, and its next two words.
    fn items(self) -> impl Iterator<Item = (&'a str, u32, u32)> {
        let words = if matches!(self.kind, kind::ENUM | kind::PROTOTYPE) { 2 } else { 3 };
        let item = move |at: usize| (self.btf.string(self.word(at)), self.word(at + 1), self.word(at + 2));
        (0..(self.word(1) & 0xffff) as usize).map(move |position| item(3 + position * words))
    }
}
