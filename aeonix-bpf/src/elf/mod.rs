//! Writes an image and its manifest as a standard eBPF object file.
//!
//! It assumes that the image's names are unique, that no routine is empty, and that each reference sits on the
//! kind of instruction that it is for. It guarantees a file that both aya and libbpf take, whose bytes depend on
//! nothing but the arguments, in time linear in their size.

pub mod btf;
pub mod btf_ext;
mod code;
mod data;
mod maps;
#[cfg(test)]
mod tests;

use aeonix_format::object::checksum;
use aeonix_format::{CHECKSUM_SECTION, MANIFEST_SECTION, Manifest};
use object::write::{Object, SectionId, Symbol, SymbolId, SymbolSection};
use object::{Architecture, BinaryFormat, Endianness, SectionKind, SymbolFlags, SymbolKind, SymbolScope};

use self::btf::Btf;
use crate::bpf::isa::image::Image;

/// The kernel offers its tracing helpers only to code under a licence that is compatible with the GPL.
const LICENCE: &[u8] = b"Dual MIT/GPL\0";

/// The bytes of the object file.
pub fn write(image: &Image, manifest: &Manifest) -> Vec<u8> {
    let mut file = File::new();
    let mut btf = Btf::new();

    let sections = code::lay_out(image);
    let maps = maps::write(&mut file, &mut btf, &image.maps);
    let data = data::write(&mut file, &mut btf, image);
    code::write(&mut file, image, &sections, &maps, &data);
    let btf_ext = btf_ext::build(&mut btf, &sections, &manifest.files);

    let manifest = serde_json::to_vec(manifest).expect("a manifest holds nothing that JSON cannot");
    file.section("license", SectionKind::Data, LICENCE.to_vec());
    file.section(".BTF", SectionKind::Other, btf.finish());
    file.section(".BTF.ext", SectionKind::Other, btf_ext);
    file.section(MANIFEST_SECTION, SectionKind::Other, manifest);
    file.section(CHECKSUM_SECTION, SectionKind::Other, vec![0; checksum::SIZE]);
    let mut object = file.object.write().expect("ELF has a form for every section and symbol used here");
    checksum::seal(&mut object);
    object
}

/// The file being built.
struct File {
    object: Object<'static>,
}

impl File {
    const ALIGNMENT: u64 = 8;

    fn new() -> Self {
        File { object: Object::new(BinaryFormat::Elf, Architecture::Bpf, Endianness::Little) }
    }

    fn section(&mut self, name: &str, kind: SectionKind, content: Vec<u8>) -> SectionId {
        let section = self.object.add_section(Vec::new(), name.into(), kind);
        self.object.set_section_data(section, content, Self::ALIGNMENT);
        section
    }

    /// A section of zeros that takes no room in the file.
    fn zeroed_section(&mut self, name: &str, size: u32) -> SectionId {
        let section = self.object.add_section(Vec::new(), name.into(), SectionKind::UninitializedData);
        self.object.append_section_bss(section, size.into(), Self::ALIGNMENT);
        section
    }

    fn symbol(&mut self, name: &str, kind: SymbolKind, global: bool, span: Span) -> SymbolId {
        self.object.add_symbol(Symbol {
            name: name.into(),
            value: span.offset.into(),
            size: span.size.into(),
            kind,
            // `Linkage` would come out hidden, which makes libbpf verify a global function as a static one.
            scope: if global { SymbolScope::Dynamic } else { SymbolScope::Compilation },
            weak: false,
            section: SymbolSection::Section(span.section),
            flags: SymbolFlags::None,
        })
    }
}

/// The bytes that a symbol names.
struct Span {
    section: SectionId,
    offset: u32,
    size: u32,
}

/// Appends little-endian 32-bit words, of which both BTF sections are made.
fn push_words(bytes: &mut Vec<u8>, words: &[u32]) {
    bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()));
}
