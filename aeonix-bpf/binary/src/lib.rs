//! Reads the programs and libraries that are traced: the places that hooks name, symbols, debug information and call
//! frame information.
//!
//! Assumes nothing of a file's content. Guarantees that each site lies in the file's code, at the start of an
//! instruction, and that time and memory are bounded.

mod aarch64;
mod body;
pub mod breakpoints;
mod code;
mod copies;
mod debug_files;
mod dwarf;
mod elf;
mod frames;
mod functions;
mod go;
mod image;
mod linking;
mod locate;
pub mod mappings;
mod markers;
mod operands;
mod places;
mod prologue;
mod reader;
mod switches;
mod symbol_table;
#[cfg(test)]
mod tests;
mod unwind;
mod variables;
mod x86_64;

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use aeonix_format::{has_wildcard, marker, split_function_hook, split_usdt_hook};

use copies::Lineage;
use operands::Argument;
use places::Place;

pub use debug_files::{DebugLinks, Whereabouts, fingerprint, set_debug_folders};
pub use dwarf::{DebugInfo, Item, Location, Signature, SourceFrame, Unavailable};
pub use functions::demangle;
pub use image::{Convention, FileId, Image, Images, Source};
pub use locate::{find as locate, successor};
pub use reader::Elf;
pub use symbol_table::SymbolTable;
pub use unwind::UnwindTable;

/// A clause about a binary.
pub const NO_DEBUG_INFO: &str =
    "it has no debug information; build it with `-g`, or install its debug file (32-bit files are not read)";

/// The sites in one file that a pattern matches.
#[derive(Clone, Debug)]
pub struct Matches {
    pub image: Rc<Image>,
    /// In the order of their offsets. There is at least one, here or among the inlined.
    pub sites: Vec<Site>,
    pub inlined: Vec<Site>,
    /// Sentences on what matched but cannot be traced, or may not be.
    pub skipped: Vec<String>,
}

/// One place in a file.
#[derive(Clone, Debug)]
pub struct Site {
    /// The hook without its kind, with the binary as the pattern names it.
    pub name: String,
    /// In the file.
    pub offset: u64,
    /// The offset in the file of a USDT's semaphore, or 0.
    pub semaphore: u64,
    /// The symbol that a function's copies and versions have in common.
    pub function: String,
    pub start: Start,
    /// Whether it is entered with a return address.
    pub is_called: bool,
    /// A USDT's arguments, or why they cannot be read.
    arguments: Vec<Result<Argument, String>>,
}

/// The first instruction of a function, or of one of its copies or versions. Or else one inside a function.
#[derive(Clone, Debug, Default)]
pub struct Start {
    pub address: u64,
    pub is_inside: bool,
    lineage: Lineage,
    version: String,
    /// The debug information's entry for the function that is meant, if it is not the outermost one there.
    scope: Option<u64>,
}

impl Start {
    /// Tells apart the places at one address, such as two inlined calls.
    pub fn identity(&self) -> Option<u64> {
        self.is_inside.then_some(self.scope.unwrap_or(0))
    }

    pub fn is_inlined(&self) -> bool {
        self.is_inside && self.lineage.is_altered
    }

    /// Whether a call gets here only after its first test, which may be inlined.
    pub fn is_part(&self) -> bool {
        self.lineage.is_part
    }

    /// Whether the compiler may have dropped, split or moved the arguments or the result.
    pub fn is_altered(&self) -> bool {
        self.lineage.is_altered
    }
}

/// Why a pattern has no sites.
#[derive(Debug, thiserror::Error)]
pub enum BinaryError {
    #[error("`{pattern}` should have the form {form}")]
    Form { pattern: String, form: &'static str },
    #[error("found no program or library `{name}` {places}; give its path")]
    NoBinary { name: String, places: String },
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} {flaw}", path.display())]
    Unsuitable { path: PathBuf, flaw: String },
    #[error("{} has no {what} `{name}`{advice}", path.display())]
    Missing { path: PathBuf, what: &'static str, name: String, advice: String },
    #[error(
        "`{name}` in {} is an indirect function: it only picks, once, the variant that programs then call; {advice}",
        path.display()
    )]
    Indirect { path: PathBuf, name: String, advice: String },
    #[error("cannot read args[{position}] of `usdt:{name}`: {reason}")]
    Argument { name: String, position: usize, reason: String },
}

/// The functions that `BINARY:FUNCTION` matches. The binary is looked for as `process` sees it.
pub fn functions(pattern: &str, process: Option<u32>) -> Result<Matches, BinaryError> {
    let pattern = Pattern::parse(pattern, false)?;
    pattern.search(&pattern.locate(process)?, &mut Images::new(process))
}

/// The USDTs that `BINARY:PROVIDER:NAME` matches.
pub fn markers(pattern: &str, process: Option<u32>) -> Result<Matches, BinaryError> {
    let pattern = Pattern::parse(pattern, true)?;
    pattern.search(&pattern.locate(process)?, &mut Images::new(process))
}

/// A hook in user code, without its kind.
#[derive(Clone, Copy, Debug)]
pub struct Pattern<'a> {
    pub binary: &'a str,
    /// Of a USDT.
    provider: Option<&'a str>,
    name: &'a str,
}

impl<'a> Pattern<'a> {
    pub fn parse(pattern: &'a str, is_usdt: bool) -> Result<Pattern<'a>, BinaryError> {
        let (parts, form) = if is_usdt {
            let parts = split_usdt_hook(pattern);
            (parts.map(|(binary, provider, name)| (binary, Some(provider), name)), "BINARY:PROVIDER:NAME")
        } else {
            (split_function_hook(pattern).map(|(binary, name)| (binary, None, name)), "BINARY:FUNCTION")
        };
        let (binary, provider, name) =
            parts.ok_or_else(|| BinaryError::Form { pattern: pattern.into(), form })?;
        Ok(Pattern { binary, provider, name })
    }

    /// A path at which this process finds the binary that `process` would.
    pub fn locate(&self, process: Option<u32>) -> Result<PathBuf, BinaryError> {
        locate::find(self.binary, process)
    }

    /// Only the functions that are called. Finding the inlined copies may take a pass over all debug information.
    pub fn search_symbols(&self, image: &Image) -> Result<Vec<Site>, BinaryError> {
        Ok(functions::find(&image.contents, self.name)?.0)
    }

    pub fn search(&self, path: &Path, images: &mut Images) -> Result<Matches, BinaryError> {
        let image = images.open(path)?;
        let mut inlined = Vec::new();
        let (mut sites, skipped) = match self.provider {
            None if let Some(place) = Place::parse(self.name) => (place.find(&image, self.name)?, Vec::new()),
            None => {
                let found = functions::find(&image.contents, self.name);
                let own = found.as_ref().map_or(&[][..], |(sites, _)| sites);
                match (places::inlined_copies(&image, self.name, own), found) {
                    // Every call of it may have been inlined.
                    (Ok(copies), Err(BinaryError::Missing { .. }))
                        if !copies.is_empty() && self.is_exact() =>
                    {
                        inlined = copies;
                        Default::default()
                    }
                    (Ok(copies), found) => {
                        inlined = copies;
                        found?
                    }
                    (Err(error), found) => {
                        let (sites, skipped) = found?;
                        (
                            sites,
                            [skipped, vec![format!("any inlined copies of `{}`, since {error}", self.name)]]
                                .concat(),
                        )
                    }
                }
            }
            Some(provider) => {
                let sites = markers::find(&image.contents, provider, self.name)?;
                let warning = markers::warn_of_semaphores(&image.contents, &sites);
                (sites, warning.into_iter().collect())
            }
        };
        sites
            .iter_mut()
            .chain(&mut inlined)
            .for_each(|site| site.name = format!("{}:{}", self.binary, site.name));
        Ok(Matches { image, sites, inlined, skipped })
    }

    /// Whether it names a place inside a function.
    pub fn is_place(&self) -> bool {
        self.provider.is_none() && Place::parse(self.name).is_some()
    }

    /// Whether it names its functions outright, so that none may be skipped.
    pub fn is_exact(&self) -> bool {
        !has_wildcard(self.name) && !self.name.contains('|')
    }
}

impl std::fmt::Display for Pattern<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(
            &[Some(self.binary), self.provider, Some(self.name)]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(":"),
        )
    }
}

impl Site {
    /// The value for [`Targets::arguments`](aeonix_format::Targets::arguments). Bit `n` of `read` says whether
    /// the program reads argument `n`, for only then does it matter if that cannot be done.
    pub fn argument_words(&self, read: u16) -> Result<Vec<u8>, BinaryError> {
        let mut words = vec![0; (marker::ARGUMENTS * marker::SIZE) as usize];
        let entries = words.chunks_mut(marker::SIZE as usize);
        for (position, (argument, entry)) in self.arguments.iter().zip(entries).enumerate() {
            match argument {
                Ok(argument) => argument.write(entry),
                Err(reason) if read & 1 << position != 0 => {
                    let (name, reason) = (self.name.clone(), reason.clone());
                    return Err(BinaryError::Argument { name, position, reason });
                }
                Err(_) => {}
            }
        }
        Ok(words)
    }

    /// A line for each of a USDT's arguments.
    pub fn describe_arguments(&self) -> Vec<String> {
        let describe = |(position, argument): (usize, &Result<Argument, String>)| match argument {
            Ok(argument) => format!("args[{position}]: {}", argument.type_name()),
            Err(reason) => format!("args[{position}]: unreadable, since {reason}"),
        };
        self.arguments.iter().enumerate().map(describe).collect()
    }
}

/// Whether a name fits any of the alternatives that `|` splits a pattern into, where `*` stands for any text.
pub fn matches(pattern: &str, name: &str) -> bool {
    pattern.split('|').any(|alternative| aeonix_format::matches(alternative, name))
}

/// The clause that offers the names most like `wanted`, or nothing if none is close.
fn suggest<'a>(wanted: &str, names: impl Iterator<Item = &'a str>) -> String {
    let wanted = wanted.replace('*', "");
    let most = wanted.len().div_ceil(3);
    let score = |name: &'a str| {
        let distance = (name.len().abs_diff(wanted.len()) <= most)
            .then(|| strsim::damerau_levenshtein(&wanted, name))
            .filter(|&distance| distance <= most);
        Some((distance.or(name.contains(&wanted).then_some(most + name.len()))?, name))
    };
    let mut near: Vec<_> = names.filter_map(score).collect();
    near.sort_unstable();
    near.dedup();
    let near: Vec<_> = near.iter().take(3).map(|&(_, name)| name).collect();
    if near.is_empty() { String::new() } else { format!("; did you mean `{}`?", near.join("`, `")) }
}
