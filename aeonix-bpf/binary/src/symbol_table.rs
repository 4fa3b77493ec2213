//! The functions of an ELF file, in a form that needs the file no longer.

use std::ops::Range;

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader, Sym};
use object::{FileKind, LittleEndian, SectionIndex, elf};

use crate::debug_files::DebugLinks;
use crate::go::GoTable;
use crate::reader::{Elf, LARGEST_SECTION};

const ENDIAN: LittleEndian = LittleEndian;

/// A longer name is cut.
const LONGEST_NAME: usize = 16 << 10;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct SymbolTable {
    /// The loaded parts of the file, and the address of each.
    segments: Vec<(Range<u64>, u64)>,
    pub links: DebugLinks,
    /// By address, one for each.
    functions: Vec<Function>,
    /// The file's own tables of names.
    names: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
struct Function {
    address: u64,
    size: u32,
    name: u32,
}

impl SymbolTable {
    /// Anything but a sound ELF file has no functions.
    pub fn parse(file: &Elf) -> SymbolTable {
        let mut table = SymbolTable { links: DebugLinks::of(file), ..SymbolTable::default() };
        if table.add(file) != Some(true) {
            let segments = std::mem::take(&mut table.segments);
            file.mini_debug_info().inspect(|symbols| _ = table.add(symbols));
            GoTable::read(file).inspect(|functions| table.add_go(functions));
            table.segments = segments;
        }
        table.functions.sort_by_key(|function| function.address);
        table.functions.dedup_by_key(|function| function.address);
        table.functions.shrink_to_fit();
        table
    }

    /// Gives whether the file has all its symbols.
    fn add(&mut self, file: &Elf) -> Option<bool> {
        match FileKind::parse(file).ok()? {
            FileKind::Elf64 => self.read::<elf::FileHeader64<LittleEndian>>(file),
            FileKind::Elf32 => self.read::<elf::FileHeader32<LittleEndian>>(file),
            _ => None,
        }
    }

    fn add_go(&mut self, table: &GoTable) {
        for function in table.functions() {
            if self.names.len() as u64 > LARGEST_SECTION {
                return;
            }
            let (address, size) =
                (function.addresses.start, function.addresses.end.wrapping_sub(function.addresses.start));
            self.functions.push(Function { address, size: size as u32, name: self.names.len() as u32 });
            self.names.extend(function.name.iter().chain(&[0]));
        }
    }

    /// The bytes of memory that it takes.
    pub fn size(&self) -> usize {
        size_of_val(&*self.segments) + size_of_val(&*self.functions) + self.names.len()
    }

    /// The address that symbols give to an offset in the file.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        let (offsets, address) = self.segments.iter().find(|(offsets, _)| offsets.contains(&offset))?;
        address.checked_add(offset - offsets.start)
    }

    /// The function that an address lies in, without its version, and how far into it.
    pub fn name_at(&self, address: u64) -> Option<(String, u64)> {
        let after = self.functions.partition_point(|function| function.address <= address);
        let function = &self.functions[after.checked_sub(1)?];
        let distance =
            Some(address - function.address).filter(|&distance| distance < function.size.into())?;
        let text = self.names.get(function.name as usize..)?;
        let name = text[..text.len().min(LONGEST_NAME)].split(|&byte| matches!(byte, 0 | b'@')).next()?;
        (!name.is_empty()).then(|| (String::from_utf8_lossy(name).into_owned(), distance))
    }

    fn read<Header: FileHeader<Endian = LittleEndian>>(&mut self, file: &Elf) -> Option<bool> {
        let header = Header::parse(file).ok()?;
        let count = header.shnum(ENDIAN, file).ok()?.max(header.phnum(ENDIAN, file).ok()?);
        (count as u64 <= LARGEST_SECTION / size_of::<Header::SectionHeader>() as u64).then_some(())?;
        let segments = header.program_headers(ENDIAN, file).ok()?.iter();
        for segment in segments.filter(|segment| segment.p_type(ENDIAN) == elf::PT_LOAD) {
            let (offset, size) = segment.file_range(ENDIAN);
            self.segments.push((offset..offset.saturating_add(size), segment.p_vaddr(ENDIAN).into()));
        }

        let sections = header.sections(ENDIAN, file).ok()?;
        let is_sound = |section: &&Header::SectionHeader| section.sh_size(ENDIAN).into() <= LARGEST_SECTION;
        let of_kind =
            |kind| sections.iter().filter(is_sound).filter(move |each| each.sh_type(ENDIAN) == kind);

        // The full table has all that the dynamic one has.
        let symbols = of_kind(elf::SHT_SYMTAB).chain(of_kind(elf::SHT_DYNSYM)).next()?;
        let names = sections.section(symbols.link(ENDIAN)).ok().filter(is_sound)?.data(ENDIAN, file).ok()?;
        let mut functions = Vec::new();
        for symbol in symbols.data_as_array::<Header::Sym, _>(ENDIAN, file).ok()? {
            if !matches!(symbol.st_type(), elf::STT_FUNC | elf::STT_GNU_IFUNC) || symbol.is_undefined(ENDIAN)
            {
                continue;
            }
            let Ok(section) = sections.section(SectionIndex(symbol.st_shndx(ENDIAN).into())) else {
                continue;
            };
            let (address, stated): (u64, u64) =
                (symbol.st_value(ENDIAN).into(), symbol.st_size(ENDIAN).into());
            // One without a size reaches to the next, but `_init` must not name the linker's stubs that follow it.
            let end = section.sh_addr(ENDIAN).into().saturating_add(section.sh_size(ENDIAN).into());
            let size = if stated > 0 { stated } else { end.saturating_sub(address) };
            let Some(text) = names.get(symbol.st_name(ENDIAN) as usize..) else { continue };
            let name = self.names.len() as u32 + symbol.st_name(ENDIAN);
            let underscores = text.iter().take(4).take_while(|&&byte| byte == b'_').count();
            let rank = (
                stated == 0,
                symbol.is_local(),
                !text.starts_with(b"__vdso_"),
                underscores,
                symbol.is_weak(),
            );
            functions.push((rank, Function { address, size: size.try_into().unwrap_or(u32::MAX), name }));
        }
        // Of the names at one address, the public one is the one that people know. The vDSO's would look like libc's.
        functions.sort_by_key(|(rank, function)| (function.address, *rank));
        self.functions.extend(functions.into_iter().map(|(_, function)| function));
        self.names.extend_from_slice(names);
        Some(symbols.sh_type(ENDIAN) == elf::SHT_SYMTAB)
    }
}
