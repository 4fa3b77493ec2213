//! Reads the table of functions that Go's runtime needs, and that even a stripped Go program therefore has.

use std::ffi::CStr;
use std::ops::Range;

use gimli::{EndianSlice, LittleEndian, Reader};
use object::{Object, ObjectSection};
use zerocopy::FromBytes;

use crate::reader::Elf;

pub const SECTIONS: [&str; 2] = [".gopclntab", ".data.rel.ro.gopclntab"];

const GO_1_18: u32 = 0xffff_fff0;
const GO_1_20: u32 = 0xffff_fff1;

/// A name is a package's path, a receiver and perhaps type arguments.
const LONGEST_NAME: usize = 1024;

/// `runtime.pcHeader` of a 64-bit program. Each part is given by its offset.
#[derive(Debug, FromBytes)]
#[repr(C)]
struct Header {
    magic: u32,
    _padding: u16,
    quantum: u8,
    pointer_size: u8,
    count: u64,
    _files: u64,
    text: u64,
    names: u64,
    _units_and_files: [u64; 2],
    runs: u64,
    functions: u64,
}

/// The start of `runtime._func`.
#[derive(FromBytes)]
#[repr(C)]
struct Record {
    _entry: u32,
    name: u32,
    _arguments_and_defer: [u32; 2],
    frame_sizes: u32,
    _rest: [u32; 4],
}

#[derive(Debug)]
pub struct GoTable {
    bytes: Vec<u8>,
    header: Header,
}

pub struct GoFunction<'a> {
    pub name: &'a [u8],
    pub addresses: Range<u64>,
    flags: u8,
    frame_sizes: u32,
}

impl GoFunction<'_> {
    pub fn is_outermost(&self) -> bool {
        self.flags & 1 != 0
    }

    /// If so, its frame's size is not known.
    pub fn switches_stacks(&self) -> bool {
        self.flags & 2 != 0
    }

    /// If so, it mostly takes its arguments on the stack.
    pub fn is_assembly(&self) -> bool {
        self.flags & 4 != 0
    }
}

impl GoTable {
    /// `None` for anything but a 64-bit program from Go 1.18 or later.
    pub fn read(elf: &Elf) -> Option<GoTable> {
        let mut sections = SECTIONS.iter().filter_map(|name| elf.section(name).ok());
        let bytes = sections.find(|section| !section.bytes.is_empty())?.bytes;
        let (mut header, _) = Header::read_from_prefix(&bytes).ok()?;
        if header.text == 0 {
            header.text = elf.parse()?.section_by_name(".text")?.address();
        }
        (matches!(header.magic, GO_1_18 | GO_1_20) && header.pointer_size == 8)
            .then_some(GoTable { bytes, header })
    }

    /// In the order of their addresses, as far as the table is sound.
    pub fn functions(&self) -> impl Iterator<Item = GoFunction<'_>> {
        (0..self.header.count).map_while(|position| self.function(position))
    }

    fn function(&self, position: u64) -> Option<GoFunction<'_>> {
        let at = |part: u64, offset: u64| self.bytes.get(usize::try_from(part.checked_add(offset)?).ok()?..);
        let Header { text, names, functions, magic, .. } = self.header;
        let ([start, record, end], _) = <[u32; 3]>::read_from_prefix(at(functions, position * 8)?).ok()?;
        let (Record { name, frame_sizes, .. }, rest) =
            Record::read_from_prefix(at(functions, record.into())?).ok()?;
        let name = at(names, name.into())?;
        Some(GoFunction {
            name: CStr::from_bytes_until_nul(&name[..name.len().min(LONGEST_NAME)])
                .map_or(b"", CStr::to_bytes),
            addresses: text.checked_add(start.into())?..text.checked_add(end.into())?,
            // Go 1.20 has put the first line's number before them.
            flags: *rest.get(if magic == GO_1_20 { 5 } else { 1 })?,
            frame_sizes,
        })
    }

    /// Runs of instructions, each with the bytes that lie on the stack below the return address.
    pub fn frame_sizes(
        &self,
        function: &GoFunction<'_>,
    ) -> impl Iterator<Item = (Range<u64>, i32)> + use<'_> {
        let start = self.header.runs.saturating_add(function.frame_sizes.into()) as usize;
        let bytes = self.bytes.get(start..).filter(|_| function.frame_sizes != 0).unwrap_or_default();
        let (mut bytes, Range { start, end }) =
            (EndianSlice::new(bytes, LittleEndian), function.addresses.clone());
        let (mut address, mut size) = (start, -1_i32);
        std::iter::from_fn(move || {
            let change = bytes.read_uleb128_u32().ok().filter(|&change| change != 0 || address == start)?;
            size = size.wrapping_add((change >> 1) as i32 ^ -((change & 1) as i32));
            let length = u64::from(bytes.read_uleb128_u32().ok()?) * u64::from(self.header.quantum);
            let next = address.checked_add(length).filter(|&next| next > address && next <= end)?;
            Some((std::mem::replace(&mut address, next)..next, size))
        })
    }
}
