//! Finds the manifest and other parts in an object file. The file may hold anything at all.

pub mod checksum;
pub mod reader;

use std::ops::Range;

use object::elf::{ELFMAG, EM_BPF};
use object::read::elf::{ElfFile64, FileHeader};
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::{MANIFEST_SECTION, MANIFEST_VERSION, Manifest, Recipe};

/// The name of the section with an object's checksum. An object need not have one.
pub const CHECKSUM_SECTION: &str = ".aeonix.sum";

/// Where an ELF header of either class names its machine.
const MACHINE: Range<usize> = 18..20;

/// Why a file cannot be used as an object. Each message completes "the file ...".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ObjectError {
    /// It is no ELF file.
    #[error("is not an Aeonix object: it is no ELF file")]
    NotElf,
    /// It is an ELF file for a processor.
    #[error("is not an Aeonix object: it is an ELF file, but holds no eBPF")]
    NotBpf,
    /// It is an eBPF object from another compiler.
    #[error("is not an Aeonix object: it holds eBPF, but has no `{MANIFEST_SECTION}` section")]
    NoManifest,
    /// It comes from a newer compiler.
    #[error("has manifest version {version}, which is newer than this release reads ({MANIFEST_VERSION})")]
    Newer {
        /// The manifest's version.
        version: u64,
    },
    /// It comes from an older compiler, so only its [`Recipe`] can be read.
    #[error("has manifest version {version}, which this release runs by compiling its source")]
    Older {
        /// The manifest's version.
        version: u32,
    },
    /// It is cut short, garbled or inconsistent.
    #[error("is a damaged object: {0}")]
    Damaged(String),
}

impl Manifest {
    /// Reads an object's manifest, and checks the rest of the file against it. Every index in the result is in
    /// range and every size is modest.
    pub fn from_object(object: &[u8]) -> Result<Manifest, ObjectError> {
        let manifest = Manifest::from_section(object)?;
        self::reader::read(object, &manifest).map_err(ObjectError::Damaged)?;
        Ok(manifest)
    }

    /// Checks the manifest only against itself.
    pub fn from_section(object: &[u8]) -> Result<Manifest, ObjectError> {
        Manifest::from_json(manifest_text(object)?)
    }

    pub fn from_json(json: &[u8]) -> Result<Manifest, ObjectError> {
        if let version @ ..MANIFEST_VERSION = version_of(json)? {
            return Err(ObjectError::Older { version });
        }
        let manifest: Manifest = parse(json)?;
        crate::consistency::check(&manifest)
            .map_err(|flaw| ObjectError::Damaged(format!("in its manifest, {flaw}")))?;
        Ok(manifest)
    }
}

impl Recipe {
    /// Reads it from an object of this version or an older one, which must match its checksum if it has one.
    pub fn from_object(object: &[u8]) -> Result<Recipe, ObjectError> {
        let json = manifest_text(object)?;
        version_of(json)?;
        let recipe = parse(json)?;
        self::reader::is_sealed(object).map_err(ObjectError::Damaged)?;
        Ok(recipe)
    }
}

fn manifest_text(object: &[u8]) -> Result<&[u8], ObjectError> {
    Ok(&object[find_section(object, MANIFEST_SECTION)?.ok_or(ObjectError::NoManifest)?])
}

/// It is read on its own, since the rest may have changed shape.
fn version_of(json: &[u8]) -> Result<u32, ObjectError> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u64,
    }

    match parse::<Versioned>(json)?.version {
        0 => Err(ObjectError::Damaged("its manifest has version 0".into())),
        version if version > MANIFEST_VERSION.into() => Err(ObjectError::Newer { version }),
        version => Ok(version as u32),
    }
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, ObjectError> {
    serde_json::from_slice(json).map_err(|error| {
        // serde quotes the offending text, which may be long.
        let reason: String = error.to_string().chars().take(200).collect();
        ObjectError::Damaged(format!("its manifest cannot be read ({})", reason.escape_debug()))
    })
}

/// Whether a file starts as an ELF file does. Source text never does.
pub fn is_elf(file: &[u8]) -> bool {
    file.starts_with(&ELFMAG)
}

/// Where in an eBPF object the named function starts, if it has one. That may be anywhere in a damaged one.
pub fn find_function(object: &[u8], name: &str) -> Result<Option<usize>, ObjectError> {
    let Some(functions) = find_section(object, ".text")? else { return Ok(None) };
    let file =
        ElfFile64::<LittleEndian>::parse(object).map_err(|error| ObjectError::Damaged(error.to_string()))?;
    Ok(file.symbol_by_name(name).map(|symbol| functions.start.saturating_add(symbol.address() as usize)))
}

/// Where in an eBPF object the named section's bytes lie, if it has any.
pub fn find_section(object: &[u8], name: &str) -> Result<Option<Range<usize>>, ObjectError> {
    if !is_elf(object) {
        return Err(ObjectError::NotElf);
    }
    if object.get(MACHINE).is_some_and(|machine| machine != EM_BPF.to_le_bytes()) {
        return Err(ObjectError::NotBpf);
    }
    let damaged = |error: object::Error| ObjectError::Damaged(error.to_string());
    let file = ElfFile64::<LittleEndian>::parse(object).map_err(damaged)?;
    if !file.elf_header().is_little_endian() {
        return Err(ObjectError::NotBpf);
    }
    let Some(section) = file.section_by_name(name) else { return Ok(None) };
    let length = section.data().map_err(damaged)?.len();
    // An empty section's offset is never checked against the file.
    let start = section.file_range().filter(|_| length > 0).map(|(start, _)| start as usize);
    Ok(start.map(|start| start..start + length))
}
