//! The text of each struct in the standard module.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use aeonix_format::{Architecture, matches};
use jiff::Timestamp;
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::tz::TimeZone;
use rustix::time::{ClockId, clock_gettime};
use walkdir::WalkDir;

use super::datum::Datum::{self, Bool, Buffer, Int, Text};
use crate::headers::SIGNALS;

/// The most answers that are kept for users and cgroups.
const REMEMBERED: usize = 4096;

/// The kernel's masks, in the order in which it prints them.
const GFP: [(i128, &str); 32] = [
    (0x1c_24ca, "GFP_TRANSHUGE_LIGHT"),
    (0x10_0cca, "GFP_HIGHUSER_MOVABLE"),
    (0x10_0cc2, "GFP_HIGHUSER"),
    (0x10_0cc0, "GFP_USER"),
    (0x40_0cc0, "GFP_KERNEL_ACCOUNT"),
    (0xcc0, "GFP_KERNEL"),
    (0xc40, "GFP_NOFS"),
    (0x820, "GFP_ATOMIC"),
    (0xc00, "GFP_NOIO"),
    (0x2800, "GFP_NOWAIT"),
    (1, "GFP_DMA"),
    (1 << 1, "__GFP_HIGHMEM"),
    (1 << 2, "GFP_DMA32"),
    (1 << 5, "__GFP_HIGH"),
    (1 << 6, "__GFP_IO"),
    (1 << 7, "__GFP_FS"),
    (1 << 8, "__GFP_ZERO"),
    (1 << 10, "__GFP_DIRECT_RECLAIM"),
    (1 << 11, "__GFP_KSWAPD_RECLAIM"),
    (1 << 12, "__GFP_WRITE"),
    (1 << 13, "__GFP_NOWARN"),
    (1 << 14, "__GFP_RETRY_MAYFAIL"),
    (1 << 15, "__GFP_NOFAIL"),
    (1 << 16, "__GFP_NORETRY"),
    (1 << 17, "__GFP_MEMALLOC"),
    (1 << 18, "__GFP_COMP"),
    (1 << 19, "__GFP_NOMEMALLOC"),
    (1 << 20, "__GFP_HARDWALL"),
    (1 << 21, "__GFP_THISNODE"),
    (1 << 22, "__GFP_ACCOUNT"),
    (1 << 23, "__GFP_ZEROTAGS"),
    (0x1c_20ca, "GFP_TRANSHUGE"),
];

#[derive(Default)]
pub struct Names {
    /// The time of the boot. It is read once, so that equal times print alike.
    boot: Option<i64>,
    users: HashMap<i128, String>,
    cgroups: HashMap<i128, String>,
}

impl Names {
    /// Gives nothing for any other struct.
    pub fn of(&mut self, name: &str, fields: &[&Datum]) -> Option<Datum> {
        let text = match (name, fields) {
            ("Enum", &[&Int(value), Text(name)]) => {
                return Some(Datum::Symbolic(value, String::from_utf8_lossy(name).into()));
            }
            ("Char", &[&Int(code)]) => return Some(Text(vec![code as u8])),
            ("Time", &[Text(pattern), &Int(nanoseconds), &Bool(since_boot)]) => {
                let start = if since_boot { *self.boot.get_or_insert_with(boot) } else { 0 };
                return Some(Text(time(pattern, start.wrapping_add(nanoseconds as i64))));
            }
            ("Inet", &[&Int(2), &Int(first), _]) => Ipv4Addr::from((first as u32).to_le_bytes()).to_string(),
            ("Inet", &[&Int(10), &Int(first), &Int(second)]) => {
                Ipv6Addr::from((first | second << 64).to_le_bytes()).to_string()
            }
            ("Inet", _) => String::new(),
            ("Mac", &[&Int(octets)]) => hex(&octets.to_le_bytes()[..6], "", ":").to_uppercase(),
            ("Hex", &[Buffer(octets), &Bool(true)]) => hex(octets, "", " "),
            ("Hex", &[Buffer(octets), _]) => hex(octets, "\\x", ""),
            ("Pointer", &[&Int(0)]) => "0".into(),
            ("Pointer", &[&Int(address)]) => format!("{address:#x}"),
            ("User", &[&Int(id)]) => remembered(&mut self.users, id, user),
            ("Cgroup", &[&Int(id), Text(hierarchy)]) => {
                match matches(&String::from_utf8_lossy(hierarchy), "unified") {
                    true => remembered(&mut self.cgroups, id, cgroup),
                    false => String::new(),
                }
            }
            ("Error", &[&Int(number)]) => {
                let text = io::Error::from_raw_os_error(number.abs() as i32).to_string();
                let text = Some(super::without_code(&text)).filter(|text| !text.starts_with("Unknown"));
                text.unwrap_or("Unknown error").into()
            }
            ("Signal", &[&Int(0)]) => "Unknown signal 0".into(),
            ("Signal", &[&Int(number)]) => {
                SIGNALS.get((number - 1) as usize).map_or("N/A", |(_, text)| text).into()
            }
            ("Syscall", &[&Int(number)]) => {
                let found = Architecture::default()
                    .abi()
                    .syscalls
                    .all()
                    .find(|(known, _)| i128::from(*known) == number);
                found.map_or("Unknown syscall", |(_, name)| name).into()
            }
            ("Gfp", &[&Int(flags)]) => gfp(flags),
            _ => return None,
        };
        Some(Text(text.into()))
    }
}

fn remembered(known: &mut HashMap<i128, String>, id: i128, find: fn(i128) -> Option<String>) -> String {
    if known.len() == REMEMBERED {
        known.clear();
    }
    known.entry(id).or_insert_with(|| find(id).unwrap_or_default()).clone()
}

fn user(id: i128) -> Option<String> {
    let (accounts, id) = (fs::read("/etc/passwd").ok()?, id.to_string());
    let accounts = String::from_utf8_lossy(&accounts);
    accounts.lines().find(|line| line.split(':').nth(2) == Some(&id))?.split(':').next().map(str::to_owned)
}

fn cgroup(id: i128) -> Option<String> {
    let mounts = fs::read_to_string("/proc/mounts").ok()?;
    let root = mounts.lines().find(|line| line.split(' ').nth(2) == Some("cgroup2"))?.split(' ').nth(1)?;
    let mut folders =
        WalkDir::new(root).into_iter().filter_entry(|entry| entry.file_type().is_dir()).flatten();
    let found = folders.find(|folder| folder.metadata().is_ok_and(|it| i128::from(it.ino()) == id))?;
    Some(format!("unified:/{}", found.path().strip_prefix(root).ok()?.display()))
}

fn boot() -> i64 {
    let [wall, since] = [ClockId::Realtime, ClockId::Boottime].map(clock_gettime);
    (wall.tv_sec - since.tv_sec) * 1_000_000_000 + wall.tv_nsec - since.tv_nsec
}

/// As `strftime` does in the local zone, with `%f` for microseconds.
pub fn time(pattern: &[u8], wall: i64) -> Vec<u8> {
    let pattern = String::from_utf8_lossy(pattern)
        .split("%%")
        .map(|part| part.replace("%f", "%6f"))
        .collect::<Vec<_>>()
        .join("%%");
    let time = Timestamp::from_nanosecond(wall.into()).unwrap_or_default().to_zoned(TimeZone::system());
    let config = Config::new().custom(PosixCustom::new()).lenient(true);
    BrokenDownTime::from(&time).to_string_with_config(&config, &pattern).unwrap_or(pattern).into()
}

fn hex(octets: &[u8], prefix: &str, between: &str) -> String {
    octets.iter().map(|octet| format!("{prefix}{octet:02x}")).collect::<Vec<_>>().join(between)
}

fn gfp(mut flags: i128) -> String {
    let mut names = Vec::new();
    for (mask, name) in GFP {
        if flags & mask == mask {
            flags &= !mask;
            names.push(name.to_owned());
        }
    }
    names.extend((flags != 0).then(|| format!("{flags:#x}")));
    if names.is_empty() { "0".into() } else { names.join("|") }
}
