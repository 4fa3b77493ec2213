//! One numbering for the system calls of 64-bit and 32-bit processes.
//!
//! A 32-bit call takes the number of the 64-bit call of its name. One that has no such twin takes its own number
//! plus [`COMPAT_START`].

use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::Architecture;

pub const COMPAT_START: u32 = 1024;

/// How many 32-bit numbers are translated. Any later one is only moved.
pub const COMPAT_COUNT: u32 = 512;

/// All known calls have a number below this.
pub const LIMIT: u32 = COMPAT_START + COMPAT_COUNT;

/// One architecture's system calls.
pub struct Syscalls {
    pub(super) native_name: fn(u32) -> Option<&'static str>,
    pub(super) native_number: fn(&str) -> Option<i64>,
    pub(super) compat_name: fn(u32) -> Option<&'static str>,
    /// Whether `clone` takes the thread-local storage before the child's id.
    pub(super) has_clone_backwards: bool,
    /// Whether a 32-bit process starts a 64-bit argument at an even position.
    pub(super) aligns_pairs: bool,
    /// The calls that make a task.
    pub forks: &'static [i64],
    /// `execve` and `execveat`. Once the second has succeeded, the kernel may take it for the first.
    pub execs: [i64; 2],
    /// It replaces all registers, so at its exit the kernel has -1 for its number.
    pub signal_return: i32,
    pub(super) all: OnceLock<Vec<(u32, &'static str)>>,
    pub(super) twins: OnceLock<Vec<Option<u32>>>,
}

impl Syscalls {
    fn native(&self) -> impl Iterator<Item = (u32, &'static str)> {
        (0..COMPAT_START).filter_map(|number| Some((number, (self.native_name)(number)?)))
    }

    /// The number for a 32-bit call.
    pub fn number_of_compat(&self, number: u32) -> u32 {
        let twins = self.twins.get_or_init(|| {
            let numbers: FxHashMap<_, _> = self.native().map(|(number, name)| (name, number)).collect();
            (0..COMPAT_COUNT).map(|number| numbers.get((self.compat_name)(number)?).copied()).collect()
        });
        twins.get(number as usize).copied().flatten().unwrap_or(COMPAT_START + number)
    }

    /// Every call's number and name, in order.
    pub fn all(&self) -> impl Iterator<Item = (u32, &'static str)> {
        let all = self.all.get_or_init(|| {
            let named = |number| Some((self.number_of_compat(number), (self.compat_name)(number)?));
            let compat = (0..COMPAT_COUNT).filter_map(named);
            self.native().chain(compat.filter(|(number, _)| *number >= COMPAT_START)).collect()
        });
        all.iter().copied()
    }

    pub fn names<'a>(&self) -> impl Iterator<Item = &'a str> {
        self.all().map(|(_, name)| name)
    }

    pub fn number(&self, name: &str) -> Option<i64> {
        let of_compat = || self.all().find(|(_, known)| *known == name).map(|(number, _)| number.into());
        (self.native_number)(name).or_else(of_compat)
    }

    /// Whether 64-bit processes have this call only on another architecture, as they have `open` only on x86-64.
    pub fn is_foreign(&self, name: &str) -> bool {
        let is_native = |calls: &Syscalls| (calls.native_number)(name).is_some();
        !is_native(self) && Architecture::ALL.iter().any(|other| is_native(&other.abi().syscalls))
    }

    /// For a label. A call that only another architecture has gets a number that no call can have.
    pub fn label(&self, name: &str) -> Option<i64> {
        let elsewhere = |(position, other): (i64, Architecture)| {
            Some((position << 40) + other.abi().syscalls.number(name)?)
        };
        self.number(name).or_else(|| (1..).zip(Architecture::ALL).find_map(elsewhere))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn calls() -> &'static Syscalls {
        &crate::Architecture::X86_64.abi().syscalls
    }

    #[test]
    fn a_32_bit_call_keeps_its_name() {
        let name = |number| {
            calls().all().find(|(known, _)| *known == calls().number_of_compat(number)).map(|(_, name)| name)
        };
        assert_eq!([5, 11, 90, 192].map(name), ["open", "execve", "old_mmap", "mmap2"].map(Some));
        assert_eq!([5, 192].map(|number| calls().number_of_compat(number)), [2, 1216]);
    }

    #[test]
    fn arm64_has_its_own_numbers() {
        let calls = &Architecture::Aarch64.abi().syscalls;
        let numbers =
            ["openat", "newfstatat", "open", "futex_time64", "arch_prctl"].map(|name| calls.number(name));
        assert_eq!(numbers, [Some(56), Some(79), Some(1029), Some(1446), None]);
        assert_eq!([3, 11, 221].map(|number| calls.number_of_compat(number)), [63, 221, 1245]);
        assert_eq!(
            ["open", "arch_prctl", "openat", "mmap2"].map(|name| calls.is_foreign(name)),
            [true, true, false, false]
        );
        let positions = |name| {
            let parameters = calls.parameters(calls.number(name).unwrap()).into_iter();
            parameters.map(|it| format!("{}@{}", it.name, it.compat.position)).skip(3).collect::<Vec<_>>()
        };
        assert_eq!(
            [positions("pread64"), positions("clone")],
            [&["pos@4"][..], &["tls@3", "child_tidptr@4"]]
        );
    }

    #[test]
    fn every_name_fits_a_short_string() {
        assert!(
            calls()
                .all()
                .all(|(number, name)| number < LIMIT && name.len() <= crate::SHORT_CAPACITY as usize)
        );
    }
}
