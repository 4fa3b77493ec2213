//! Finds the file behind each mapping, in time to read its symbols before it is deleted.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use aeonix_binary::mappings::{self, Mapping, path_of};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::time::{ClockId, clock_gettime};

use super::binary::{Binary, Content, Origin, Version};
use super::keeper::{Keeper, MOST_WAITING, Witness};
use super::numbers::live_number_of;
use super::perf_maps::PerfMap;
use super::tables::Tables;
use crate::sys::clock;

/// The most files that are open at once. Further ones are looked for again when their names are needed.
pub const MOST_HELD: usize = MOST_WAITING + 1024;

const VDSO: &str = "[vdso]";
const LARGEST_VDSO: u64 = 1 << 20;

/// What a record says of a mapping, beyond what `/proc` would.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// On the kernel's monotonic clock.
    pub time: u64,
    /// Tells apart the files that have had one inode number, or is 0 on a file system that does not.
    pub generation: u64,
}

#[derive(Debug)]
pub struct Files {
    pub tables: Tables,
    keeper: Keeper,
    /// By device, inode and path, with the inode's generation.
    known: FxHashMap<(u64, u64, PathBuf), (Weak<Binary>, u64)>,
    /// That of 64-bit processes, and that of 32-bit ones.
    vdsos: [Option<Arc<Binary>>; 2],
    /// The processes that the keeper has as witnesses.
    witnesses: FxHashSet<u32>,
    count: u64,
    /// Each file that is held has a copy of this.
    holders: Arc<()>,
}

impl Files {
    pub fn new() -> io::Result<Files> {
        let tables = Tables::default();
        Ok(Files {
            keeper: Keeper::start(tables.clone())?,
            tables,
            known: FxHashMap::default(),
            vdsos: [None, None],
            witnesses: FxHashSet::default(),
            count: 0,
            holders: Arc::default(),
        })
    }

    /// `family` is the process that made the mapping, then its ancestors. A mapping from `/proc` has no stamp.
    pub fn find(&mut self, mapping: &Mapping, family: &[u32], stamp: Option<Stamp>) -> Arc<Binary> {
        if mapping.path == Path::new(VDSO)
            && let Some(vdso) = family.first().and_then(|&process| self.vdso(mapping, process))
        {
            return vdso;
        }
        let key = (mapping.device, mapping.inode, mapping.path.clone());
        let generation = stamp.map_or(0, |stamp| stamp.generation);
        let known = self.known.get(&key).and_then(|(binary, its)| Some((binary.upgrade()?, *its)));
        // Most mappings are of a few libraries, and one look at the path tells that they have not changed.
        if let Some((known, _)) = known.as_ref().filter(|(known, its)| *its == generation && known.is_safe())
            && Version::of(&mapping.path).is_some_and(|version| known.origin == Origin::File(version))
        {
            return known.clone();
        }
        let file = (mapping.inode != 0).then(|| reach(mapping, family, stamp)).flatten();
        let origin = match file.as_ref().and_then(|file| Version::of(&path_of(file))) {
            Some(version) => Origin::File(version),
            None if mapping.inode == 0 => Origin::Memory,
            None => Origin::Unreached,
        };
        let binary = match known {
            Some((known, _)) if known.origin == origin => known,
            // It has been run again, and deleted since.
            Some((known, its)) if origin == Origin::Unreached && generation != 0 && generation == its => {
                known
            }
            _ => self.add(mapping, origin),
        };
        self.known.insert(key, (Arc::downgrade(&binary), generation));

        let has_room = Arc::strong_count(&self.holders) <= MOST_HELD;
        if has_room && binary.hold(|| Some((file?, self.holders.clone()))) {
            // What has run since before the trace is likely to go on, and reading it all would slow the start.
            let witness = family.first().filter(|_| stamp.is_none()).and_then(|&process| {
                self.witnesses.insert(process);
                Some(Witness { process, link: mapping.link(live_number_of(process)?) })
            });
            self.keeper.release(Arc::downgrade(&binary), witness);
        }
        binary
    }

    /// Lets go of what was held for a process that has ended or called `execve`.
    pub fn forget(&mut self, process: u32) {
        if self.witnesses.remove(&process) {
            self.keeper.forget(process);
        }
    }

    fn add(&mut self, mapping: &Mapping, origin: Origin) -> Arc<Binary> {
        self.count += 1;
        if self.count.is_multiple_of(1024) {
            self.known.retain(|_, (binary, _)| binary.strong_count() > 0);
        }
        Arc::new(Binary::new(self.count, mapping.path.clone(), origin))
    }

    /// All processes of one word size have the same, so this process's serves for one that has ended.
    fn vdso(&mut self, mapping: &Mapping, process: u32) -> Option<Arc<Binary>> {
        let is_narrow = mapping.addresses.end <= 1 << 32;
        if self.vdsos[usize::from(is_narrow)].is_none() {
            let image = vdso_image(if is_narrow { process } else { std::process::id() })?.into();
            self.count += 1;
            let binary =
                Binary::vdso(self.count, mapping.path.clone(), Content::Vdso { image, is_compat: is_narrow });
            self.vdsos[usize::from(is_narrow)] = Some(binary.into());
        }
        self.vdsos[usize::from(is_narrow)].clone()
    }

    /// Has a perf map read, now that its process has ended.
    pub fn close(&self, map: &Arc<PerfMap>) {
        if map.end() {
            self.keeper.read(Arc::downgrade(map));
        }
    }
}

pub fn vdso_image(process: u32) -> Option<Vec<u8>> {
    let number = live_number_of(process)?;
    let addresses =
        mappings::read(number).ok()?.into_iter().find(|each| each.path == Path::new(VDSO))?.addresses;
    let mut image = vec![0; (addresses.end - addresses.start).min(LARGEST_VDSO) as usize];
    File::open(format!("/proc/{number}/mem")).ok()?.read_exact_at(&mut image, addresses.start).ok()?;
    Some(image)
}

/// Opens a file again, as a process or else this one sees its path.
pub fn reopen(binary: &Binary, process: u32) -> Option<OwnedFd> {
    candidates(&binary.path, &[process]).find(|file| {
        Version::of(&path_of(file)).is_some_and(|version| Origin::File(version) == binary.origin)
    })
}

/// The process may be gone already. Its ancestors are likely to share its file system, and to live longer.
fn reach(mapping: &Mapping, family: &[u32], stamp: Option<Stamp>) -> Option<OwnedFd> {
    let is_named_so = |file: &OwnedFd| {
        fs::read_link(path_of(file))
            .is_ok_and(|path| mappings::mapped_path(path.as_os_str().as_encoded_bytes()) == mapping.path)
    };
    let mapped =
        family.first().and_then(|&process| mappings::pin(&mapping.link(live_number_of(process)?)).ok());
    mapped.filter(is_named_so).or_else(|| {
        candidates(&mapping.path, family).find(|file| {
            path_of(file).metadata().is_ok_and(|status| {
                is_same_inode(status.ino(), mapping.inode)
                    && !stamp.is_some_and(|stamp| is_newer(&status, stamp.time))
            })
        })
    })
}

/// What is at a path for each of the processes, and for this one.
fn candidates(path: &Path, processes: &[u32]) -> impl Iterator<Item = OwnedFd> {
    let roots =
        processes.iter().filter_map(|&process| Some(format!("/proc/{}/root", live_number_of(process)?)));
    roots
        .chain(["/".into()])
        .filter_map(move |root| mappings::pin_under(&mappings::pin(root.as_ref()).ok()?, path).ok())
}

/// An overlay file system puts the number of the layer in the top bits of some inode numbers but not others.
pub fn is_same_inode(one: u64, other: u64) -> bool {
    one as u32 == other as u32
}

/// Whether a file was written after a time on the kernel's monotonic clock. A new file may get a deleted one's number.
fn is_newer(status: &fs::Metadata, time: u64) -> bool {
    let now = Duration::try_from(clock_gettime(ClockId::Realtime)).unwrap_or_default();
    let then = now.saturating_sub(Duration::from_nanos(clock::kernel_now().saturating_sub(time)));
    let [then, now] = [then, now].map(|time| (time.as_secs() as i64, i64::from(time.subsec_nanos())));
    // Either time alone may be later for other reasons: a copy that kept its time, or a change of owner. One in the
    // future comes from a clock that has been set back.
    [(status.mtime(), status.mtime_nsec()), (status.ctime(), status.ctime_nsec())]
        .into_iter()
        .all(|time| then < time && time <= now)
}
