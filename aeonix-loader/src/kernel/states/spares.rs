//! Keeps the [`Spares`] of a hash map filled, and out of sight.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::LazyLock;

use aeonix_format::memory::DATA_SECTION;
use aeonix_format::{Manifest, Spares, Storage, WORD, find_section, word_at};

use crate::error::Result;
use crate::kernel::put_word;
use crate::sys::map::Map;

/// The first word of the first spare key. It is random, so that no traced program can aim at it, and is no length,
/// small number or address.
static FIRST: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(()) >> 2 | 1 << 62);

/// Fills in the tables from which hooks take the keys.
pub fn write_spare_keys(object: &mut [u8], manifest: &Manifest) -> Result {
    for storage in &manifest.storage {
        let Storage::Maps { sides, .. } = storage else { continue };
        for spares in sides[0].tiers.iter().filter_map(|tier| tier.spares) {
            let data = find_section(object, DATA_SECTION)?.unwrap_or_default();
            for position in 0..spares.table_size() / WORD {
                put_word(
                    &mut object[data.clone()],
                    spares.table() + position * WORD,
                    *FIRST + u64::from(position),
                )?;
            }
        }
    }
    Ok(())
}

pub fn is_spare(spares: Spares, key: &[u8]) -> bool {
    word_at(key, 0).is_some_and(|first| first.wrapping_sub(*FIRST) < spares.count.into())
}

/// Puts back the spares that were taken from one count to another, which wrap around.
pub fn refill(map: &Map, spares: Spares, taken: std::ops::Range<u64>) -> io::Result<()> {
    let words = (map.key_size() / WORD as usize) as u64;
    let firsts = taken.take(spares.count as usize).map(|number| *FIRST + number % u64::from(spares.count));
    let keys: Vec<u8> = firsts.flat_map(|first| first..first + words).flat_map(u64::to_le_bytes).collect();
    match map.put_zeros(&keys) {
        // Keys have taken their room, or the machine is short of memory. A hook that then lacks one reports it.
        Err(error) if matches!(error.raw_os_error(), Some(libc::E2BIG | libc::ENOMEM | libc::EBUSY)) => {
            Ok(())
        }
        result => result,
    }
}
