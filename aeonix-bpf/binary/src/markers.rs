//! Matches a pattern against a file's USDTs.

use aeonix_runtime::escaped;

use super::elf::{Contents, Kind};
use super::operands::Argument;
use super::{BinaryError, Site, Start, matches, suggest};

/// One USDT's note.
struct Marker {
    address: u64,
    /// 0 if it has none.
    semaphore: u64,
    provider: String,
    name: String,
    arguments: String,
}

/// A marker that the compiler has copied, by inlining or unrolling, has a site for each copy.
pub fn find(contents: &Contents, provider: &str, name: &str) -> Result<Vec<Site>, BinaryError> {
    let damaged = |flaw: &str| BinaryError::Unsuitable {
        path: contents.path.clone(),
        flaw: format!("is damaged: {flaw}"),
    };
    let all: Option<Vec<_>> = contents.markers.iter().map(|note| Marker::parse(note, contents)).collect();
    let mut all = all.ok_or_else(|| damaged("a USDT's note is cut short"))?;
    // The linker keeps the notes of code that it drops.
    all.retain(|marker| contents.offset_of(marker.address, true).is_some());

    let wanted =
        all.iter().filter(|marker| matches(provider, &marker.provider) && matches(name, &marker.name));
    let sites: Option<Vec<_>> = wanted.map(|marker| marker.site(contents)).collect();
    let mut sites = sites.ok_or_else(|| damaged("a USDT's semaphore lies outside it"))?;
    sites.sort_by_key(|site| site.offset);
    sites.dedup_by_key(|site| site.offset);
    if !sites.is_empty() {
        return Ok(sites);
    }

    let names: Vec<_> = all.iter().map(Marker::full_name).collect();
    let name = format!("{provider}:{name}");
    let advice =
        match (names.first(), suggest(name.trim_start_matches("*:"), names.iter().map(AsRef::as_ref))) {
            (None, _) => "; it has no USDTs at all".into(),
            (Some(first), near) if near.is_empty() => {
                format!("; --list shows those it has, such as `{first}`")
            }
            (_, near) => near,
        };
    Err(BinaryError::Missing { path: contents.path.clone(), what: "USDT", name, advice })
}

/// The kernel raises a semaphore in the first writable mapping of its page, which need not be the one in use.
pub fn warn_of_semaphores(contents: &Contents, sites: &[Site]) -> Option<String> {
    let site = sites.iter().find(|site| site.semaphore != 0 && contents.is_shadowed(site.semaphore))?;
    Some(format!(
        "perhaps every hit of `{}` in processes that start after the trace, since {} maps its semaphore's \
         page twice; link it with `-z separate-loadable-segments`",
        site.name,
        contents.path.display()
    ))
}

impl Marker {
    /// A note holds three addresses, then three strings.
    fn parse(note: &[u8], contents: &Contents) -> Option<Marker> {
        let (words, strings) = note.split_at_checked(3 * contents.word_size)?;
        let [address, base, semaphore] = std::array::from_fn(|position| {
            let word = &words[position * contents.word_size..][..contents.word_size];
            word.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
        });
        // Prelinking moves the sections and leaves the notes, so each note says where one section used to be.
        let shift = contents.marker_base.filter(|_| base != 0).map_or(0, |now| now.wrapping_sub(base));
        let mut strings = strings.split(|&byte| byte == 0).map(escaped);
        Some(Marker {
            address: address.wrapping_add(shift),
            semaphore: if semaphore == 0 { 0 } else { semaphore.wrapping_add(shift) },
            provider: strings.next()?,
            name: strings.next()?,
            arguments: strings.next()?,
        })
    }

    fn full_name(&self) -> String {
        format!("{}:{}", self.provider, self.name)
    }

    fn site(&self, contents: &Contents) -> Option<Site> {
        let distance_to = |name: &str| {
            let named =
                contents.symbols.iter().filter(|each| each.name == name && each.kind != Kind::Imported);
            let mut addresses = named.map(|symbol| symbol.address);
            let first = addresses.next().ok_or("which the file's symbols do not include")?;
            if addresses.any(|other| other != first) {
                return Err("which is the name of several variables");
            }
            Ok(first.wrapping_sub(self.address) as i64)
        };
        Some(Site {
            name: self.full_name(),
            offset: contents.offset_of(self.address, true)?,
            semaphore: if self.semaphore == 0 { 0 } else { contents.offset_of(self.semaphore, false)? },
            function: String::new(),
            start: Start { address: self.address, ..Start::default() },
            is_called: false,
            arguments: Argument::parse_all(&self.arguments, contents.set, &distance_to),
        })
    }
}
