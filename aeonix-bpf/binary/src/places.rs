//! Places inside functions: at an offset, at an address, on a source line, or where an inlined copy starts.

use std::path::Path;

use aeonix_format::{has_wildcard, split_offset};

use crate::body::Part;
use crate::{BinaryError, Image, Site, Start, functions};

/// How a hook names such a place.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Place<'a> {
    Offset(&'a str, u64),
    Address(u64),
    Line(&'a str, u32),
}

impl Place<'_> {
    pub fn parse(text: &str) -> Option<Place<'_>> {
        let hex = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        let line =
            || text.rsplit_once(':').and_then(|(file, line)| Some(Place::Line(file, line.parse().ok()?)));
        let (function, offset) = split_offset(text);
        hex(text)
            .map(Place::Address)
            .or_else(line)
            .or((function != text).then_some(Place::Offset(function, offset)))
    }

    /// `name` is how it was written.
    pub fn find(self, image: &Image, name: &str) -> Result<Vec<Site>, BinaryError> {
        let refuse = |reason: String| image.unsuitable(&format!("cannot be traced at `{name}`: {reason}"));
        let places = match self {
            Place::Address(address) => vec![(address, None)],
            Place::Offset(function, offset) => {
                let (sites, _) = functions::find(&image.contents, function)?;
                let own: Vec<_> = sites.iter().filter(|site| !site.start.lineage.is_altered).collect();
                let [Site { start, .. }] = own[..] else {
                    return Err(refuse(format!(
                        "an offset needs one function, and that name has {}",
                        own.len()
                    )));
                };
                let size = image.extent(start.address).map_or(0, |extent| extent.end - start.address);
                if offset >= size {
                    return Err(refuse(format!("the function has {size:#x} bytes")));
                }
                vec![(start.address + offset, None)]
            }
            Place::Line(file, line) => {
                let debug = image.debug_info()?.ok_or_else(|| refuse(crate::NO_DEBUG_INFO.into()))?;
                let search =
                    debug.find_line(Path::new(file), line).map_err(|flaw| image.unsuitable(&flaw))?;
                match (&search.paths[..], search.next) {
                    ([], _) => return Err(refuse(format!("it has no source file `{file}`"))),
                    _ if !search.starts.is_empty() => search.starts,
                    (_, Some(next)) => {
                        return Err(refuse(format!("that line has no code; the next that has is {next}")));
                    }
                    (_, None) => return Err(refuse("that line has no code, nor has any after it".into())),
                }
            }
        };
        let site = |(address, scope)| {
            check_boundary(image, address).map_err(&refuse)?;
            let start = Start { address, scope, is_inside: true, ..Start::default() };
            Site::inside(image, name, start).ok_or_else(|| refuse("it has no code there".into()))
        };
        places.into_iter().map(site).collect()
    }
}

/// A breakpoint inside an instruction would change what the program does.
fn check_boundary(image: &Image, address: u64) -> Result<(), String> {
    // On arm64, no call frame information covers the stubs.
    if image.is_in_stub(address) && image.contents.set.is_aligned() && address.is_multiple_of(4) {
        return Ok(());
    }
    let part = Part::read(image, address)
        .ok_or("no function is known there, so instructions cannot be told apart")?;
    let start = part.addresses.start;
    match part.run_from(start).find(|instruction| instruction.end() > address) {
        Some(instruction) if instruction.address() == address => Ok(()),
        Some(instruction) => Err(format!(
            "that is inside an instruction; the nearest start at {} and {}",
            image.describe(instruction.address()),
            image.describe(instruction.end())
        )),
        None => Err("the code before it cannot be decoded".into()),
    }
}

/// The inlined copies of the functions that a pattern names outright. `sites` are those of their symbols.
pub(crate) fn inlined_copies(image: &Image, pattern: &str, sites: &[Site]) -> Result<Vec<Site>, BinaryError> {
    let mut copies = Vec::new();
    for name in pattern.split('|').filter(|name| !has_wildcard(name) && !name.contains('@')) {
        // A copy that is named in full stands alone.
        let Some(debug) = image.debug_info()?.filter(|_| crate::copies::split(name).0 == name) else {
            continue;
        };
        let own: Vec<_> =
            sites.iter().filter(|site| site.name == name).map(|site| site.start.address).collect();
        for (address, scope) in debug.inlined_copies(name, &own).map_err(|flaw| image.unsuitable(&flaw))? {
            let lineage = crate::copies::Lineage { is_altered: true, is_part: false };
            let start = Start { address, scope: Some(scope), lineage, is_inside: true, ..Start::default() };
            copies
                .extend(Site::inside(image, name, start).filter(|_| check_boundary(image, address).is_ok()));
        }
    }
    Ok(copies)
}

impl Site {
    fn inside(image: &Image, name: &str, start: Start) -> Option<Site> {
        Some(Site {
            name: name.into(),
            offset: image.contents.offset_of(start.address, true)?,
            semaphore: 0,
            function: name.into(),
            start,
            is_called: false,
            arguments: Vec::new(),
        })
    }
}
