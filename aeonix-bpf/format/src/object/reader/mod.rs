//! Reads an object back, and refuses one that is not shaped as the writer shapes them.
//!
//! It assumes nothing of the file, and a consistent manifest. It guarantees what aya takes on trust: every
//! offset in the file is in range, and no part asks for more memory than a source file could.

mod code;
mod maps;
mod tables;

use object::elf::{SHF_COMPRESSED, SHT_NOBITS};
use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol, SectionKind, SymbolKind};
use rustc_hash::FxHashSet;

use super::checksum;
use crate::btf::{Btf, MapDefinition};
use crate::memory::{
    CONSTANT_SECTION, CONTROL_SECTION, DATA_SECTION, LOSS_SECTION, RELOCATION_SECTION, control, loss,
    settings,
};
use crate::{CHECKSUM_SECTION, Config, MANIFEST_SECTION, Manifest, RelocationValue, Storage, WORD};

pub use self::code::{Code, Reference, Routine};
pub use self::tables::{COPIED_LINES_LIMIT, Tables};

pub type Elf<'a> = ElfFile64<'a, LittleEndian>;

/// What is wrong with the file, as a clause. Any text from the file in it has been through [`quote`].
pub type Flaw = String;

const FUNCTIONS: &str = ".text";
const MAPS: &str = ".maps";
const DATA_SECTIONS: [&str; 5] =
    [CONSTANT_SECTION, DATA_SECTION, CONTROL_SECTION, RELOCATION_SECTION, LOSS_SECTION];

/// All but those of programs, and the checksum's own.
pub const KNOWN_SECTIONS: [&str; 11] = [
    CONSTANT_SECTION,
    DATA_SECTION,
    CONTROL_SECTION,
    RELOCATION_SECTION,
    LOSS_SECTION,
    FUNCTIONS,
    MAPS,
    ".BTF",
    ".BTF.ext",
    "license",
    MANIFEST_SECTION,
];

/// aya gives a meaning to any section whose name starts with one of these.
const RESERVED_PREFIXES: [&str; 8] =
    [".bss", ".data", ".rodata", FUNCTIONS, MAPS, "maps", "license", "version"];

const LONGEST_NAME: usize = 4096;

/// The loss counters are followed by as many zeros as the largest value takes. They take no room in the file.
const MOST_ZEROS: u64 = 17 << 20;

/// What an object holds besides its manifest.
pub struct Contents<'a> {
    pub code: Code<'a>,
    pub maps: Vec<MapDefinition>,
    pub types: Btf,
    pub tables: Tables<'a>,
    pub constants: &'a [u8],
    /// Whether it has a checksum, which then matches.
    pub is_sealed: bool,
}

pub fn read<'a>(object: &'a [u8], manifest: &Manifest) -> Result<Contents<'a>, Flaw> {
    let file = Elf::parse(object).map_err(garbled)?;
    check_sections(&file, object.len())?;
    check_symbols(&file, object.len())?;
    check_offsets(&file, manifest)?;

    let types = Btf::parse(section(&file, ".BTF")?.to_vec(), None).filter(Btf::is_as_compiled);
    let types = types.ok_or("its types are garbled")?;
    let maps = types.maps(MAPS).ok_or("the definitions of its maps are garbled")?;
    maps::check(&maps, manifest)?;
    let code = Code::read(&file, &maps)?;
    code.check_programs(manifest)?;
    let tables = Tables::read(section(&file, ".BTF.ext")?, &types, &code)?;

    // This comes last, since it cannot say what has changed.
    let is_sealed = is_sealed(object)?;
    Ok(Contents { code, maps, types, tables, constants: section(&file, CONSTANT_SECTION)?, is_sealed })
}

/// Whether it has a checksum. One that does not match is a flaw.
pub fn is_sealed(object: &[u8]) -> Result<bool, Flaw> {
    let file = Elf::parse(object).map_err(garbled)?;
    if file.section_by_name(CHECKSUM_SECTION).is_none() {
        return Ok(false);
    }
    check_sections(&file, object.len())?;
    require(
        checksum::compute(&file).is_some_and(|sum| section(&file, CHECKSUM_SECTION) == Ok(&sum)),
        "it has changed since it was compiled, and no longer matches its checksum",
    )?;
    Ok(true)
}

fn check_sections(file: &Elf<'_>, file_size: usize) -> Result<(), Flaw> {
    let (mut names, mut total) = (FxHashSet::default(), 0);
    for section in file.sections() {
        let (name, header) = (section.name().map_err(garbled)?, section.elf_section_header());
        total += section.data().map_err(garbled)?.len();
        // A size that lies inside the file may still be claimed by many sections.
        require(total <= file_size, "its sections overlap")?;
        let (is_known, is_code) = (KNOWN_SECTIONS.contains(&name), section.kind() == SectionKind::Text);
        let is_in_order = name.len() <= LONGEST_NAME
            && names.insert(name)
            && (is_known || !RESERVED_PREFIXES.iter().any(|prefix| name.starts_with(prefix)))
            && (!is_known || is_code == (name == FUNCTIONS))
            && (header.sh_type.get(LittleEndian) == SHT_NOBITS) == (name == LOSS_SECTION)
            && header.sh_flags.get(LittleEndian) & u64::from(SHF_COMPRESSED) == 0
            && section.address() == 0;
        if !is_in_order {
            return Err(format!("its section {} is none that the compiler writes", quote(name)));
        }
    }
    Ok(())
}

fn check_symbols(file: &Elf<'_>, file_size: usize) -> Result<(), Flaw> {
    let (mut names, mut total) = (FxHashSet::default(), 0);
    for symbol in file.symbols() {
        let name = symbol.name().map_err(garbled)?;
        total += name.len();
        require(total <= 2 * file_size, "its symbols overlap")?;
        let is_in_order = match symbol.kind() {
            SymbolKind::Section => symbol.address() == 0 && !is_identifier(name),
            SymbolKind::Text | SymbolKind::Data => is_identifier(name) && names.insert(name),
            _ => false,
        };
        if !is_in_order {
            return Err(format!("its symbol {} is none that the compiler writes", quote(name)));
        }
    }
    Ok(())
}

/// Checks that all that the manifest places in a data section lies inside it.
fn check_offsets(file: &Elf<'_>, manifest: &Manifest) -> Result<(), Flaw> {
    let interface = &manifest.interface;
    let end = |offset: u32, size: u32| u64::from(offset) + u64::from(size);
    let state_ends = interface.states.iter().zip(&manifest.storage).map(|(state, storage)| match storage {
        Storage::Data { offset } => end(*offset, state.content.size()),
        Storage::Maps { sides, selector } => {
            let words = sides.iter().filter_map(|side| side.length).chain(*selector);
            let spares = sides.iter().flat_map(|side| &side.tiers).filter_map(|tier| tier.spares);
            let tables = spares.map(|spares| end(spares.table(), spares.table_size()));
            words.map(|offset| end(offset, WORD)).chain(tables).max().unwrap_or(0)
        }
    });
    let config_ends = interface.configs.iter().map(|config| end(config.offset, config.layout.size()));
    // `--set` would otherwise write over the word that keeps hooks to `-c` and `-p`.
    let is_past_settings = |config: &Config| config.offset >= settings::SIZE || config.layout.size() == 0;
    require(interface.configs.iter().all(is_past_settings), "a config lies among the loader's settings")?;
    // Configs that shared their bytes could print as far more than the file holds.
    let config_total = interface.configs.iter().map(|config| u64::from(config.layout.size())).sum();
    let losses = interface.losses.len() as u64 * u64::from(loss::SIZE);
    let sizes = [
        (
            CONSTANT_SECTION,
            config_ends.chain([config_total]).fold(settings::SIZE.into(), u64::max)..=u64::MAX,
        ),
        (DATA_SECTION, state_ends.max().unwrap_or(0)..=u64::MAX),
        (CONTROL_SECTION, control::SIZE.into()..=u64::MAX),
        (
            RELOCATION_SECTION,
            interface.relocations.len() as u64 * u64::from(RelocationValue::SIZE)..=u64::MAX,
        ),
        (LOSS_SECTION, losses..=losses + MOST_ZEROS),
    ];
    for (name, sizes) in sizes {
        let size = file.section_by_name(name).ok_or_else(|| missing(name))?.size();
        if size == 0 || !sizes.contains(&size) {
            return Err(format!("the size of its section `{name}`, {size}, does not suit its manifest"));
        }
    }
    Ok(())
}

fn section<'a>(file: &Elf<'a>, name: &str) -> Result<&'a [u8], Flaw> {
    file.section_by_name(name).ok_or_else(|| missing(name))?.data().map_err(garbled)
}

fn missing(section: &str) -> Flaw {
    format!("it has no section `{section}`")
}

fn garbled(error: object::Error) -> Flaw {
    error.to_string()
}

fn require(holds: bool, flaw: &str) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw.into()) }
}

fn is_identifier(name: &str) -> bool {
    (1..=LONGEST_NAME).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// A name from the file, made short and harmless.
fn quote(name: &str) -> String {
    format!("`{}`", name.chars().take(80).flat_map(char::escape_default).collect::<String>())
}
