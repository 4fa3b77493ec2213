//! `/tmp/perf-PID.map`, in which a JIT compiler names the code that it makes.
//!
//! Anyone can put a file there, so one counts only if the process's user or root wrote it, after the process began.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use aeonix_binary::mappings::{open_regular, path_of, pin, pin_under};
use rustix::fs::{Mode, OFlags};
use rustix::time::{ClockId, clock_gettime};

use super::lock;
use super::numbers::{live_number_of, status_numbers};

/// The most that is read of one file and of one line, and the most memory for the names of all files.
const LARGEST_FILE: u64 = 256 << 20;
const LONGEST_LINE: u64 = 2048;
const BUDGET: usize = 128 << 20;
/// Roughly what a name takes beside its text.
const BYTES_PER_NAME: usize = 80;
/// A file that keeps growing is read again only after this many times as long as the last reading took.
const PATIENCE: u32 = 10;
/// A process's start is known to a tick, and a file's time to another.
const SLACK: Duration = Duration::from_secs(1);

static SPENT: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug)]
pub struct PerfMap {
    pub process: u32,
    name: String,
    began: SystemTime,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The process's `/tmp`, which `/proc` no longer leads to once it has ended. It is held only until then.
    folder: Option<OwnedFd>,
    /// What was there at that time, until it is read.
    last: Option<File>,
    users: Vec<u32>,
    /// The inode, size and time of what was read, and when it may be read again.
    read: Option<((u64, u64, i64, i64), Instant)>,
    names: Names,
    /// A clause about the file that has not been reported, and whether one has been.
    flaw: (Option<String>, bool),
}

/// By their starts, each with its end. None overlap.
#[derive(Debug, Default)]
pub(super) struct Names {
    all: BTreeMap<u64, (u64, Box<str>)>,
    bytes: usize,
}

impl PerfMap {
    /// `None` if the process is gone or out of reach.
    pub fn of(process: u32) -> Option<PerfMap> {
        let number = live_number_of(process)?;
        let folder = pin_under(&pin(format!("/proc/{number}/root").as_ref()).ok()?, "/tmp".as_ref()).ok()?;
        let entry = number.to_string();
        let (id, users) = (status_numbers(&entry, "NStgid")?.pop()?, status_numbers(&entry, "Uid")?);
        let state = State { folder: Some(folder), users, ..State::default() }.into();
        Some(PerfMap { process, name: format!("perf-{id}.map"), began: start_of(number)? - SLACK, state })
    }

    /// The function that an address lies in, and how far into it.
    pub fn name_at(&self, address: u64) -> Option<(String, u64)> {
        self.refresh();
        lock(&self.state).names.at(address).map(|(name, distance)| (name.into(), distance))
    }

    /// A sentence on why the file, or some of it, is not used. It comes once.
    pub fn take_flaw(&self) -> Option<String> {
        let (flaw, is_told) = &mut lock(&self.state).flaw;
        let flaw = flaw.take().filter(|_| !std::mem::replace(is_told, true))?;
        Some(format!("/tmp/{} of process {} {flaw}", self.name, self.process))
    }

    /// Lets go of the folder, and gives whether there is a file for [`refresh`](Self::refresh) to read and let go of.
    pub fn end(&self) -> bool {
        let mut state = lock(&self.state);
        state.last = self.open(&mut state).or(state.last.take());
        state.folder = None;
        state.last.is_some()
    }

    pub fn refresh(&self) {
        let state = &mut *lock(&self.state);
        let is_due = state.read.is_none_or(|(_, due)| Instant::now() >= due);
        let Some(file) = state.last.take().or_else(|| is_due.then(|| self.open(state))?) else { return };
        let Ok(status) = file.metadata() else { return };
        let version = (status.ino(), status.len(), status.mtime(), status.mtime_nsec());
        if state.read.is_some_and(|(known, _)| known == version) {
            return;
        }
        // The process may have changed its user since it was first seen.
        let entry =
            live_number_of(self.process).filter(|_| state.folder.is_some()).map(|number| number.to_string());
        state.users.extend(entry.and_then(|entry| status_numbers(&entry, "Uid")).into_iter().flatten());
        state.users.dedup();
        let start = Instant::now();
        state.names = Names::default();
        state.flaw.0 = match self.distrust(&status, &state.users) {
            Some(reason) => Some(format!("is not used, since {reason}")),
            None => state.names.read(file).unwrap_or_else(|error| Some(format!("cannot be read: {error}"))),
        };
        state.read = Some((version, Instant::now() + start.elapsed() * PATIENCE));
    }

    fn open(&self, state: &mut State) -> Option<File> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let pinned = rustix::fs::openat(state.folder.as_ref()?, &self.name, flags, Mode::empty()).ok()?;
        let is_regular =
            rustix::fs::fstat(&pinned).is_ok_and(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG);
        let opened = if is_regular {
            open_regular(&path_of(&pinned))
        } else {
            Err(io::Error::other("it is not a regular file"))
        };
        opened.map_err(|error| state.flaw.0 = Some(format!("cannot be read: {error}"))).ok()
    }

    fn distrust(&self, status: &Metadata, users: &[u32]) -> Option<&'static str> {
        match () {
            _ if status.uid() != 0 && !users.contains(&status.uid()) => Some("it belongs to another user"),
            _ if status.mode() & libc::S_IWOTH != 0 => Some("anyone can write to it"),
            _ if status.modified().is_ok_and(|time| time < self.began) => {
                Some("it is older than the process")
            }
            _ => None,
        }
    }
}

fn start_of(number: u32) -> Option<SystemTime> {
    let stat = fs::read(format!("/proc/{number}/stat")).ok()?;
    let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    let ticks: f64 = after_name.split_whitespace().nth(19)?.parse().ok()?;
    let start = Duration::try_from_secs_f64(ticks / rustix::param::clock_ticks_per_second() as f64).ok()?;
    SystemTime::now()
        .checked_sub(Duration::try_from(clock_gettime(ClockId::Boottime)).ok()?.saturating_sub(start))
}

impl Names {
    /// Each line has a start and a size in hex, and a name. Gives a clause if some of the file is left out.
    pub fn read(&mut self, file: impl Read) -> io::Result<Option<String>> {
        let (mut lines, mut line, mut damaged) = (BufReader::new(file.take(LARGEST_FILE)), Vec::new(), 0);
        while (&mut lines).take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0 {
            // A last line without its end is still being written.
            let is_whole =
                line.ends_with(b"\n") || (line.len() as u64 == LONGEST_LINE && lines.skip_until(b'\n')? > 0);
            match parse_line(&String::from_utf8_lossy(&line)) {
                _ if !is_whole => {}
                Some((start, end, name)) => self.insert(start, end, name),
                None => damaged += usize::from(!line.trim_ascii().is_empty()),
            }
            if SPENT.load(Ordering::Relaxed) > BUDGET {
                return Ok(Some(format!(
                    "is read only in part, since perf maps may take {} MiB in all",
                    BUDGET >> 20
                )));
            }
            line.clear();
        }
        Ok(match lines.into_inner().limit() {
            0 => Some(format!("is read only up to {} MiB", LARGEST_FILE >> 20)),
            _ => (damaged > 0).then(|| format!("has {damaged} damaged lines, which are left out")),
        })
    }

    pub fn at(&self, address: u64) -> Option<(&str, u64)> {
        let (start, (end, name)) = self.all.range(..=address).next_back()?;
        (address < *end).then(|| (&**name, address - start))
    }

    /// New code takes the place of any that it overlaps.
    fn insert(&mut self, start: u64, end: u64, name: &str) {
        let before = self.bytes;
        while let Some((&old, _)) =
            self.all.range(..end).next_back().filter(|(_, (its_end, _))| *its_end > start)
        {
            self.bytes -= self.all.remove(&old).map_or(0, |(_, name)| name.len() + BYTES_PER_NAME);
        }
        if start < end {
            self.all.insert(start, (end, name.into()));
            self.bytes += name.len() + BYTES_PER_NAME;
        }
        SPENT.fetch_add(self.bytes.wrapping_sub(before), Ordering::Relaxed);
    }
}

impl Drop for Names {
    fn drop(&mut self) {
        SPENT.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

fn parse_line(line: &str) -> Option<(u64, u64, &str)> {
    let hex = |digits: &str| u64::from_str_radix(digits.trim_start_matches("0x"), 16).ok();
    let (start, rest) = line.trim_ascii().split_once(' ')?;
    let (size, name) = rest.split_once(' ').unwrap_or((rest, "(no name)"));
    Some((hex(start)?, hex(start)?.checked_add(hex(size)?)?, name))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOUND: &str =
        "1000 10 first one\r\n0x2000 0x20 JS:*second a.js:1:2\n\n1008 4 newer\n3000 8\n4000 8 unfinish";

    fn read(bytes: impl Read) -> (Names, Option<String>) {
        let mut names = Names::default();
        let flaw = names.read(bytes).unwrap();
        (names, flaw)
    }

    #[test]
    fn newer_code_takes_the_place_of_older() {
        let (names, flaw) = read(SOUND.as_bytes());
        let found = [0x1000, 0x1009, 0x201f, 0x2020, 0x3000, 0x4000].map(|address| names.at(address));
        assert_eq!(
            found,
            [
                None,
                Some(("newer", 1)),
                Some(("JS:*second a.js:1:2", 0x1f)),
                None,
                Some(("(no name)", 0)),
                None
            ]
        );
        assert_eq!(flaw, None);
    }

    #[test]
    fn damage_is_reported_and_leaves_no_overlap() {
        let (mut random, mut reported) = (1_u64, 0);
        let mut next = |limit: usize| {
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (random >> 33) as usize % limit
        };
        for _ in 0..5000 {
            let mut bytes = SOUND.as_bytes().to_vec();
            for _ in 0..=next(4) {
                let (at, byte) = (next(bytes.len()), b"f0 \n\0\xff-"[next(7)]);
                bytes.splice(at..=at, vec![byte; [1, 1, 15, 5000][next(4)]]);
            }
            let (names, flaw) = read(&bytes[..]);
            assert!(names.all.iter().flat_map(|(start, (end, _))| [start, end]).is_sorted());
            assert!(names.all.values().all(|(_, name)| name.chars().count() as u64 <= LONGEST_LINE));
            reported += usize::from(flaw.is_some_and(|flaw| flaw.contains("damaged lines")));
        }
        assert!(reported > 1000, "{reported}");
    }

    #[test]
    fn an_endless_file_is_cut_off() {
        assert_eq!(read(io::repeat(b'f')).1.as_deref(), Some("is read only up to 256 MiB"));
    }
}
