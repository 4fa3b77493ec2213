//! Reads the parts of an ELF file that say where things are. The rest of the file, however large, stays unread.

use std::collections::HashSet;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aeonix_runtime::escaped;
use object::read::elf::{FileHeader, ProgramHeader, SectionHeader, SectionTable, Sym};
use object::{LittleEndian, ReadRef, StringTable, elf};

use super::BinaryError;
use super::mappings::open_regular;
use crate::code::InstructionSet;
use crate::debug_files::{DebugLinks, Whereabouts};
use crate::go::{self, GoTable};
use crate::reader::{Elf, LARGEST_SECTION};

pub(super) const ENDIAN: LittleEndian = LittleEndian;
pub(super) const FOREIGN: &str = "is for another kind of processor";
const MARKER_NOTE: (&[u8], u32) = (b"stapsdt", 3);

#[derive(Debug, Default)]
pub struct Contents {
    pub path: PathBuf,
    /// The very file that was read, whatever becomes of its path.
    pub file: Option<Arc<File>>,
    /// The bytes in an address.
    pub word_size: usize,
    pub set: InstructionSet,
    pub entry: u64,
    pub segments: Vec<Segment>,
    /// The addresses of the sections that are loaded, by name.
    pub sections: Vec<(String, Range<u64>)>,
    pub symbols: Vec<Symbol>,
    /// Whether it has only the symbols that linking needs.
    pub is_stripped: bool,
    pub is_go: bool,
    /// The first address of each function in Go's own table, in order, with whether it is written in assembly.
    pub go_functions: Vec<(u64, bool)>,
    /// The content of each USDT's note.
    pub markers: Vec<Vec<u8>>,
    /// The address of `.stapsdt.base`.
    pub marker_base: Option<u64>,
    pub links: DebugLinks,
    /// The bytes of all names, which may overlap in the file.
    names_size: u64,
}

/// A part of the file that is loaded.
#[derive(Debug)]
pub struct Segment {
    pub addresses: Range<u64>,
    pub offset: u64,
    pub is_code: bool,
    pub is_writable: bool,
}

#[derive(Debug)]
pub struct Symbol {
    pub name: String,
    /// Empty if it has none.
    pub version: String,
    pub address: u64,
    /// 0 if it is not known.
    pub size: u64,
    pub kind: Kind,
    pub is_local: bool,
    /// Whether the dynamic linker sees it.
    pub is_dynamic: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Function,
    Indirect,
    Imported,
    Other,
}

/// A clause about the file.
struct Flaw(String);

impl From<object::Error> for Flaw {
    fn from(error: object::Error) -> Flaw {
        Flaw(format!("is damaged: {error}"))
    }
}

impl Contents {
    pub fn read(path: &Path, place: &Whereabouts) -> Result<Contents, BinaryError> {
        let file = Arc::new(
            open_regular(path).map_err(|cause| BinaryError::Unreadable { path: path.into(), cause })?,
        );
        let elf = Elf::of_file(file.clone());
        let unsuitable = |flaw| BinaryError::Unsuitable { path: path.into(), flaw };
        let mut contents = Contents::of(&elf).map_err(unsuitable)?;
        if contents.segments.is_empty() {
            return Err(unsuitable(
                "is not linked yet; name the program or library that it is part of".into(),
            ));
        }
        (contents.path, contents.file, contents.links) = (path.into(), Some(file), DebugLinks::of(&elf));
        if contents.is_stripped
            && let Some(Ok(debug)) =
                contents.links.open(place).or_else(|| elf.mini_debug_info()).as_ref().map(Contents::of)
        {
            contents.symbols.extend(debug.symbols);
            contents.is_stripped = debug.is_stripped;
        }
        if let Some(table) = contents.is_go.then(|| GoTable::read(&elf)).flatten() {
            contents.add_go(&table).map_err(unsuitable)?;
        }
        Ok(contents)
    }

    fn add_go(&mut self, table: &GoTable) -> Result<(), String> {
        let mut seen = HashSet::new();
        for function in table.functions() {
            let Range { start: address, end } = function.addresses;
            self.go_functions.push((address, function.is_assembly()));
            // The second of a name only converts between the calling conventions, and calls the first.
            if self.is_stripped && seen.insert(function.name) {
                self.add_symbol(Symbol {
                    name: escaped(function.name),
                    version: String::new(),
                    address,
                    size: end.saturating_sub(address),
                    kind: Kind::Function,
                    is_local: false,
                    is_dynamic: false,
                })?;
            }
        }
        self.go_functions.sort_unstable();
        self.is_stripped = false;
        Ok(())
    }

    fn add_symbol(&mut self, symbol: Symbol) -> Result<(), String> {
        self.names_size += (size_of::<Symbol>() + symbol.name.len() + symbol.version.len()) as u64;
        self.symbols.push(symbol);
        match self.names_size {
            ..=LARGEST_SECTION => Ok(()),
            _ => Err(format!("has more than {} MiB of symbols", LARGEST_SECTION >> 20)),
        }
    }

    /// Where in the file the code, or else the data, at an address lies.
    pub fn offset_of(&self, address: u64, is_code: bool) -> Option<u64> {
        let holds = |segment: &&Segment| segment.addresses.contains(&address) && segment.is_code >= is_code;
        let segment = self.segments.iter().find(holds)?;
        segment.offset.checked_add(address - segment.addresses.start)
    }

    pub fn section(&self, name: &str) -> Option<Range<u64>> {
        self.sections.iter().find(|(known, _)| known == name).map(|(_, addresses)| addresses.clone())
    }

    /// What the file has for these addresses, as far as one segment goes.
    pub fn bytes(&self, addresses: Range<u64>) -> Option<Vec<u8>> {
        let segment = self.segments.iter().find(|segment| segment.addresses.contains(&addresses.start))?;
        let offset = segment.offset.checked_add(addresses.start - segment.addresses.start)?;
        let file = self.file.as_ref()?;
        // A damaged header must not decide how much is allocated.
        let stored = file.metadata().ok()?.len().checked_sub(offset)?;
        let length = addresses
            .end
            .min(segment.addresses.end)
            .checked_sub(addresses.start)?
            .min(stored)
            .min(LARGEST_SECTION);
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    }

    /// Whether the data at an offset in the file is mapped twice, first as the tail of another writable segment.
    pub fn is_shadowed(&self, offset: u64) -> bool {
        let page = rustix::param::page_size() as u64;
        self.segments.iter().filter(|segment| segment.is_writable).any(|segment| {
            let end = segment.offset.saturating_add(segment.addresses.end - segment.addresses.start);
            end <= offset && end.div_ceil(page) > offset / page
        })
    }

    /// An error is a clause about the file.
    fn of(file: &Elf) -> Result<Contents, String> {
        // A file that is too short has zeros, which the match refuses.
        let mut start = [0; 20];
        let length = file.len().unwrap_or(0).min(20);
        start[..length as usize]
            .copy_from_slice(file.read_bytes_at(0, length).map_err(|()| "cannot be read")?);
        let mut contents = Contents { is_stripped: true, ..Contents::default() };
        let parsed = match (start, u16::from_le_bytes([start[18], start[19]])) {
            ([0x7f, b'E', b'L', b'F', elf::ELFCLASS64, ..], elf::EM_X86_64 | elf::EM_AARCH64) => {
                contents.parse::<elf::FileHeader64<LittleEndian>>(file)
            }
            ([0x7f, b'E', b'L', b'F', elf::ELFCLASS32, ..], elf::EM_386 | elf::EM_X86_64) => {
                contents.parse::<elf::FileHeader32<LittleEndian>>(file)
            }
            ([0x7f, b'E', b'L', b'F', ..], elf::EM_ARM) => {
                return Err("is for 32-bit Arm, whose code no arm64 kernel can probe".into());
            }
            ([0x7f, b'E', b'L', b'F', ..], _) => return Err(FOREIGN.into()),
            ([b'#', b'!', ..], _) => return Err("is a script; name its interpreter instead".into()),
            _ => return Err("is no ELF program or library".into()),
        };
        parsed.map(|()| contents).map_err(|Flaw(flaw)| flaw)
    }

    fn parse<Header: FileHeader<Endian = LittleEndian>>(&mut self, file: &Elf) -> Result<(), Flaw> {
        let header = Header::parse(file)?;
        (self.word_size, self.entry) = (size_of::<Header::Word>(), header.e_entry(ENDIAN).into());
        self.set = InstructionSet::of(header.e_machine(ENDIAN)).unwrap_or_default();
        for segment in header.program_headers(ENDIAN, file)? {
            if segment.p_type(ENDIAN) == elf::PT_LOAD {
                let start: u64 = segment.p_vaddr(ENDIAN).into();
                self.segments.push(Segment {
                    addresses: start..start.saturating_add(segment.p_filesz(ENDIAN).into()),
                    offset: segment.p_offset(ENDIAN).into(),
                    is_code: segment.p_flags(ENDIAN) & elf::PF_X != 0,
                    is_writable: segment.p_flags(ENDIAN) & elf::PF_W != 0,
                });
            }
        }

        let sections = header.sections(ENDIAN, file)?;
        for section in sections.iter() {
            let (name, start) = (sections.section_name(ENDIAN, section)?, section.sh_addr(ENDIAN).into());
            if start != 0 {
                self.sections
                    .push((escaped(name), start..u64::saturating_add(start, section.sh_size(ENDIAN).into())));
            }
            match name {
                b".stapsdt.base" => self.marker_base = Some(start),
                b".go.buildinfo" => self.is_go = true,
                _ if go::SECTIONS.iter().any(|known| known.as_bytes() == name) => self.is_go = true,
                _ => {}
            }
            if matches!(section.sh_type(ENDIAN), elf::SHT_SYMTAB | elf::SHT_DYNSYM) {
                self.parse_symbols(&sections, section, file)?;
            }
            let Some(mut notes) = section.notes(ENDIAN, file)? else { continue };
            while let Some(note) = notes.next()? {
                if (note.name(), note.n_type(ENDIAN)) == MARKER_NOTE {
                    self.markers.push(note.desc().to_vec());
                }
            }
        }
        Ok(())
    }

    fn parse_symbols<'a, Header: FileHeader<Endian = LittleEndian>>(
        &mut self,
        sections: &SectionTable<'a, Header, &'a Elf>,
        table: &Header::SectionHeader,
        file: &'a Elf,
    ) -> Result<(), Flaw> {
        let is_dynamic = table.sh_type(ENDIAN) == elf::SHT_DYNSYM;
        self.is_stripped &= is_dynamic;
        let versions = if is_dynamic { sections.versions(ENDIAN, file)? } else { None };
        // The library's own table would read each name with a system call.
        let names = sections.section(table.link(ENDIAN))?.data(ENDIAN, file)?;
        let names = StringTable::new(names, 0, names.len() as u64);

        for (index, symbol) in table.data_as_array::<Header::Sym, _>(ENDIAN, file)?.iter().enumerate() {
            let kind = match symbol.st_type() {
                _ if symbol.is_undefined(ENDIAN) => Kind::Imported,
                elf::STT_FUNC => Kind::Function,
                elf::STT_GNU_IFUNC => Kind::Indirect,
                elf::STT_OBJECT | elf::STT_NOTYPE => Kind::Other,
                _ => continue,
            };
            let mut name = escaped(symbol.name(ENDIAN, names)?);
            // The full table spells a version out as `name@VERSION` or `name@@VERSION`.
            let mut version = name.find('@').map_or(String::new(), |at| name.split_off(at).replace('@', ""));
            if let Some(versions) = &versions
                && let Ok(Some(found)) =
                    versions.version(versions.version_index(ENDIAN, object::SymbolIndex(index)))
            {
                version = escaped(found.name());
            }
            if !name.is_empty() {
                let (address, is_local) = (symbol.st_value(ENDIAN).into(), symbol.is_local());
                let size = symbol.st_size(ENDIAN).into();
                self.add_symbol(Symbol { name, version, address, size, kind, is_local, is_dynamic })
                    .map_err(Flaw)?;
            }
        }
        Ok(())
    }
}
