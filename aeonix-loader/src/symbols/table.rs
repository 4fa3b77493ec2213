//! The functions of an ELF file, in a form that needs the file no longer.

use std::ffi::CStr;
use std::ops::Range;

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader, Sym};
use object::{FileKind, LittleEndian, ReadRef, SectionIndex, elf};

const ENDIAN: LittleEndian = LittleEndian;

/// Anyone can run a file that claims sections of any size.
const LARGEST_SECTION: u64 = 512 << 20;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct SymbolTable {
    /// The loaded parts of the file, and the address of each.
    segments: Vec<(Range<u64>, u64)>,
    pub build_id: Vec<u8>,
    /// By address, one for each.
    functions: Vec<Function>,
    /// The file's own table of names.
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
    pub fn parse<'a>(file: impl ReadRef<'a>) -> SymbolTable {
        let mut table = SymbolTable::default();
        match FileKind::parse(file) {
            Ok(FileKind::Elf64) => table.read::<elf::FileHeader64<LittleEndian>>(file),
            Ok(FileKind::Elf32) => table.read::<elf::FileHeader32<LittleEndian>>(file),
            _ => None,
        };
        table
    }

    /// The bytes of memory that it takes.
    pub fn size(&self) -> usize {
        size_of_val(&*self.segments) + self.build_id.len() + size_of_val(&*self.functions) + self.names.len()
    }

    /// The address that symbols give to an offset in the file.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        let (offsets, address) = self.segments.iter().find(|(offsets, _)| offsets.contains(&offset))?;
        address.checked_add(offset - offsets.start)
    }

    /// The function that an address lies in, without its version.
    pub fn name_at(&self, address: u64) -> Option<String> {
        let after = self.functions.partition_point(|function| function.address <= address);
        let function = &self.functions[after.checked_sub(1)?];
        (address - function.address < function.size.into()).then_some(())?;
        let name = CStr::from_bytes_until_nul(self.names.get(function.name as usize..)?).ok()?;
        name.to_string_lossy().split('@').next().filter(|name| !name.is_empty()).map(String::from)
    }

    fn read<'a, Elf: FileHeader<Endian = LittleEndian>>(&mut self, file: impl ReadRef<'a>) -> Option<()> {
        let header = Elf::parse(file).ok()?;
        let count = header.shnum(ENDIAN, file).ok()?.max(header.phnum(ENDIAN, file).ok()?);
        (count as u64 <= LARGEST_SECTION / size_of::<Elf::SectionHeader>() as u64).then_some(())?;
        let segments = header.program_headers(ENDIAN, file).ok()?.iter();
        for segment in segments.filter(|segment| segment.p_type(ENDIAN) == elf::PT_LOAD) {
            let (offset, size) = segment.file_range(ENDIAN);
            self.segments.push((offset..offset.saturating_add(size), segment.p_vaddr(ENDIAN).into()));
        }

        let sections = header.sections(ENDIAN, file).ok()?;
        let is_sound = |section: &&Elf::SectionHeader| section.sh_size(ENDIAN).into() <= LARGEST_SECTION;
        let of_kind =
            |kind| sections.iter().filter(is_sound).filter(move |each| each.sh_type(ENDIAN) == kind);
        let is_small = |section: &&Elf::SectionHeader| section.sh_size(ENDIAN).into() <= 4096;
        for section in of_kind(elf::SHT_NOTE).filter(is_small).take(16) {
            let Ok(Some(mut notes)) = section.notes(ENDIAN, file) else { continue };
            while let Ok(Some(note)) = notes.next() {
                if (note.name(), note.n_type(ENDIAN)) == (elf::ELF_NOTE_GNU, elf::NT_GNU_BUILD_ID) {
                    self.build_id = note.desc().to_vec();
                }
            }
        }

        // The full table has all that the dynamic one has.
        let symbols = of_kind(elf::SHT_SYMTAB).chain(of_kind(elf::SHT_DYNSYM)).next()?;
        let names = sections.section(symbols.link(ENDIAN)).ok().filter(is_sound)?.data(ENDIAN, file).ok()?;
        let mut functions = Vec::new();
        for symbol in symbols.data_as_array::<Elf::Sym, _>(ENDIAN, file).ok()? {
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
            let name = symbol.st_name(ENDIAN);
            let text = names.get(name as usize..).unwrap_or_default();
            let underscores = text.iter().take(4).take_while(|&&byte| byte == b'_').count();
            let rank = (stated == 0, symbol.is_local(), !text.starts_with(b"__vdso_"), underscores);
            functions.push((rank, Function { address, size: size.try_into().unwrap_or(u32::MAX), name }));
        }
        // Of the names at one address, the public one is the one that people know. The vDSO's would look like libc's.
        functions.sort_by_key(|(rank, function)| (function.address, *rank));
        functions.dedup_by_key(|(_, function)| function.address);
        self.functions = functions.into_iter().map(|(_, function)| function).collect();
        self.functions.shrink_to_fit();
        self.names = names.to_vec();
        Some(())
    }
}
