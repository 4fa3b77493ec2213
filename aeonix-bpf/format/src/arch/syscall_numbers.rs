//! One numbering for the system calls of 64-bit and 32-bit processes.
//!
//! A 32-bit call takes the number of the 64-bit call of its name. One that has no such twin takes its own number
//! plus [`COMPAT_START`].

use std::sync::LazyLock;

use rustc_hash::FxHashMap;
use syscalls::{x86, x86_64};

pub const COMPAT_START: u32 = 1024;

/// How many 32-bit numbers are translated. Any later one is only moved.
pub const COMPAT_COUNT: u32 = 512;

/// All known calls have a number below this.
pub const LIMIT: u32 = COMPAT_START + COMPAT_COUNT;

/// These take all their arguments in one structure, so they are not the 64-bit calls of those names.
const FALSE_TWINS: [(&str, &str); 2] = [("mmap", "old_mmap"), ("select", "old_select")];

fn compat_name(number: u32) -> Option<&'static str> {
    let name = x86::Sysno::new(number as usize)?.name();
    Some(FALSE_TWINS.iter().find(|(twin, _)| *twin == name).map_or(name, |(_, own)| own))
}

fn native() -> impl Iterator<Item = (u32, &'static str)> {
    (0..COMPAT_START).filter_map(|number| Some((number, x86_64::Sysno::new(number as usize)?.name())))
}

/// The number for a 32-bit call.
pub fn from_compat(number: u32) -> u32 {
    static TWINS: LazyLock<Vec<Option<u32>>> = LazyLock::new(|| {
        let numbers: FxHashMap<_, _> = native().map(|(number, name)| (name, number)).collect();
        (0..COMPAT_COUNT).map(|number| numbers.get(compat_name(number)?).copied()).collect()
    });
    TWINS.get(number as usize).copied().flatten().unwrap_or(COMPAT_START + number)
}

/// Every call's number and name, in order.
pub fn all() -> impl Iterator<Item = (u32, &'static str)> {
    static ALL: LazyLock<Vec<(u32, &str)>> = LazyLock::new(|| {
        let compat = (0..COMPAT_COUNT).filter_map(|number| Some((from_compat(number), compat_name(number)?)));
        native().chain(compat.filter(|(number, _)| *number >= COMPAT_START)).collect()
    });
    ALL.iter().copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_32_bit_call_keeps_its_name() {
        let name = |number| all().find(|(known, _)| *known == from_compat(number)).map(|(_, name)| name);
        assert_eq!([5, 11, 90, 192].map(name), ["open", "execve", "old_mmap", "mmap2"].map(Some));
        assert_eq!([5, 192].map(from_compat), [2, 1216]);
    }

    #[test]
    fn every_name_fits_a_short_string() {
        assert!(all().all(|(number, name)| number < LIMIT && name.len() <= crate::SHORT_CAPACITY as usize));
    }
}
