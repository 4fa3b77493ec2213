//! Builds the `.BTF` section: types, and the strings that they and `.BTF.ext` name. Equal ones are shared.

use aeonix_format::btf::{Header, kind};
use rustc_hash::FxHashMap;

use super::push_words;

/// The kernel refuses all the types if one has a longer name.
const NAME_LIMIT: usize = 511;

#[derive(Clone, Copy)]
pub struct TypeId(pub u32);

/// A member of a struct.
pub struct Member<'a> {
    pub name: &'a str,
    pub type_id: TypeId,
    /// In bytes.
    pub offset: u32,
}

pub struct Btf {
    types: Vec<u8>,
    /// Each type's record, and its id.
    type_ids: FxHashMap<Vec<u32>, TypeId>,
    type_count: u32,
    strings: Vec<u8>,
    string_offsets: FxHashMap<Box<str>, u32>,
}

impl Btf {
    pub const VOID: TypeId = TypeId(0);
    pub const POINTER_SIZE: u32 = 8;

    pub fn new() -> Self {
        let mut btf = Btf {
            types: Vec::new(),
            type_ids: FxHashMap::default(),
            type_count: 0,
            strings: Vec::new(),
            string_offsets: FxHashMap::default(),
        };
        // Offset 0 must be the empty string.
        btf.string("");
        btf
    }

    /// The offset of a text, which holds no zero byte.
    pub fn string(&mut self, text: &str) -> u32 {
        if let Some(&offset) = self.string_offsets.get(text) {
            return offset;
        }
        let offset = self.strings_size();
        self.strings.extend_from_slice(text.as_bytes());
        self.strings.push(0);
        self.string_offsets.insert(text.into(), offset);
        offset
    }

    pub fn strings_size(&self) -> u32 {
        self.strings.len() as u32
    }

    pub fn int(&mut self) -> TypeId {
        self.integer("int", 4, true)
    }

    pub fn long(&mut self) -> TypeId {
        self.integer("long", 8, true)
    }

    /// An unsigned integer of `size` bytes.
    pub fn unsigned(&mut self, size: u32) -> TypeId {
        self.integer(&format!("u{}", size * 8), size, false)
    }

    fn integer(&mut self, name: &str, size: u32, signed: bool) -> TypeId {
        self.add(kind::INTEGER, name, 0, size, &[(u32::from(signed) << 24) | (size * 8)])
    }

    pub fn pointer(&mut self, target: TypeId) -> TypeId {
        self.add(kind::POINTER, "", 0, target.0, &[])
    }

    pub fn array(&mut self, element: TypeId, length: u32) -> TypeId {
        let index = self.int();
        self.add(kind::ARRAY, "", 0, 0, &[element.0, index.0, length])
    }

    /// An array type that nothing shares, so that the loader can change its length.
    pub fn own_array(&mut self, element: TypeId, length: u32) -> TypeId {
        let index = self.int();
        push_words(&mut self.types, &[0, kind::ARRAY << 24, 0, element.0, index.0, length]);
        self.type_count += 1;
        TypeId(self.type_count)
    }

    pub fn structure(&mut self, name: &str, size: u32, members: &[Member]) -> TypeId {
        let words: Vec<u32> = members
            .iter()
            .flat_map(|member| [self.string(member.name), member.type_id.0, member.offset * 8])
            .collect();
        self.add(kind::STRUCT, name, members.len() as u32, size, &words)
    }

    /// A struct of `size` bytes with no further meaning, as words if it divides into them.
    pub fn memory(&mut self, size: u32) -> TypeId {
        let (name, unit) = if size.is_multiple_of(8) { ("words", 8) } else { ("bytes", 1) };
        let element = self.unsigned(unit);
        let type_id = self.array(element, size / unit);
        self.structure(&format!("ax_memory_{size}"), size, &[Member { name, type_id, offset: 0 }])
    }

    pub fn function(&mut self, name: &str, global: bool, parameters: &[TypeId], result: TypeId) -> TypeId {
        // The kernel wants every parameter named.
        let words: Vec<u32> = (1..)
            .zip(parameters)
            .flat_map(|(number, type_id)| [self.string(&format!("r{number}")), type_id.0])
            .collect();
        let prototype = self.add(kind::PROTOTYPE, "", parameters.len() as u32, result.0, &words);
        // Only people read this name: the libraries find a function by its offset.
        let name = &name[..name.floor_char_boundary(NAME_LIMIT)];
        self.add(kind::FUNCTION, name, global.into(), prototype.0, &[])
    }

    /// Describes a section as global variables, each with its size, that fill it in order.
    pub fn data_section(&mut self, name: &str, variables: &[(&str, TypeId, u32)]) {
        const GLOBAL: u32 = 1;
        let mut words = Vec::new();
        let mut end = 0;
        for &(name, type_id, size) in variables {
            words.extend([self.add(kind::VARIABLE, name, 0, type_id.0, &[GLOBAL]).0, end, size]);
            end += size;
        }
        self.add(kind::SECTION, name, variables.len() as u32, end, &words);
    }

    /// `count` is the number of items in `rest`, or a function's linkage.
    fn add(&mut self, kind: u32, name: &str, count: u32, size_or_type: u32, rest: &[u32]) -> TypeId {
        let record = [&[self.string(name), kind << 24 | count, size_or_type], rest].concat();
        *self.type_ids.entry(record).or_insert_with_key(|record| {
            push_words(&mut self.types, record);
            self.type_count += 1;
            TypeId(self.type_count)
        })
    }

    pub fn finish(self) -> Vec<u8> {
        Header::join([&self.types, &self.strings])
    }
}
