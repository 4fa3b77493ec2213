//! What each process has had mapped, now and before its `execve` calls and its end.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::{fs, io, iter};

use aeonix_binary::mappings::{self, Mapping};
use aeonix_runtime::ProcessMark;
use rustc_hash::{FxHashMap, FxHashSet};

use super::binary::Binary;
use super::changes::{Change, Record};
use super::files::{Files, Stamp, is_same_inode};
use super::numbers::live_number_of;
use super::perf_maps::PerfMap;
use super::tables::Tables;

/// The most images that are remembered after their end. Each takes some hundreds of bytes.
pub const MOST_ENDED: usize = 65_536;
/// The most regions of one image. The oldest make room.
const MOST_REGIONS: usize = 4096;
/// How many ancestors are asked for a file that their descendant ran.
const MOST_ANCESTORS: usize = 8;

/// A process from its fork or an `execve` to the next `execve` or its end.
#[derive(Clone, Debug, Default)]
pub struct Image {
    /// The inode number of the executable, once it is known.
    program: Option<u64>,
    parent: u32,
    has_ended: bool,
    /// The oldest first. A fork shares them until it maps something of its own.
    pub regions: Arc<Vec<Region>>,
    /// The code that the process has made, the oldest first, and what names it.
    generated: Arc<Vec<Range<u64>>>,
    pub perf_map: Option<Arc<PerfMap>>,
}

#[derive(Clone, Debug)]
pub struct Region {
    pub addresses: Range<u64>,
    pub offset: u64,
    pub binary: Arc<Binary>,
}

#[derive(Debug)]
pub struct Processes {
    /// By process id, the oldest first. An id may have been that of several processes.
    images: FxHashMap<u32, Vec<Image>>,
    /// The process id of each image that has ended, in that order.
    ended: VecDeque<u32>,
    files: Files,
    /// Those for which `/proc` has been asked since records were last lost.
    asked: FxHashSet<ProcessMark>,
    /// How many of those this process had no right to look into, since that was last reported.
    pub forbidden: u64,
}

/// Newer kernels show the mappings to a tracer that may not see which file the process runs.
fn is_forbidden(process: u32) -> bool {
    let refusal =
        live_number_of(process).and_then(|number| fs::read_link(format!("/proc/{number}/exe")).err());
    refusal.is_some_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

impl Processes {
    pub fn new() -> io::Result<Processes> {
        let (images, ended, asked) = Default::default();
        Ok(Processes { images, ended, files: Files::new()?, asked, forbidden: 0 })
    }

    pub fn tables(&self) -> &Tables {
        &self.files.tables
    }

    pub fn apply(&mut self, Record { process, change }: Record) {
        match change {
            Change::Forked { parent } => {
                let inherited = self.current(parent).cloned().unwrap_or_default();
                self.begin(process, Image { parent, has_ended: false, ..inherited });
            }
            Change::Executed => {
                let parent = self.current(process).map_or(0, |image| image.parent);
                self.begin(process, Image { parent, ..Image::default() });
            }
            Change::Mapped(mapping, stamp) => self.map(process, &mapping, Some(stamp)),
            Change::Ended => self.end(process),
        }
    }

    /// Takes in a process as `/proc` shows it now.
    pub fn read(&mut self, process: u32) {
        let Some(number) = live_number_of(process) else { return };
        let program = || Some(fs::metadata(format!("/proc/{number}/exe")).ok()?.ino());
        let Some(before) = program() else { return };
        let Ok(mappings) = mappings::read(number) else { return };
        // After an `execve` in between, there is no telling whose the mappings are.
        if !mappings.is_empty() && program() == Some(before) {
            let parent = self.current(process).map_or(0, |image| image.parent);
            self.begin(process, Image { program: Some(before), parent, ..Image::default() });
            mappings.iter().for_each(|mapping| self.map(process, mapping, None));
        }
    }

    /// Has `/proc` asked again for whatever is not known.
    pub fn doubt(&mut self) {
        self.asked.clear();
    }

    /// What the processes that still run have mapped, each with one of them.
    pub fn live_binaries(&self) -> Vec<(Arc<Binary>, u32)> {
        let live = self
            .images
            .iter()
            .filter_map(|(&process, images)| Some((images.last().filter(|it| !it.has_ended)?, process)));
        live.flat_map(|(image, process)| {
            image.regions.iter().map(move |region| (region.binary.clone(), process))
        })
        .collect()
    }

    /// Lets go of the folders that perf maps are in, and keeps what they say by now.
    pub fn close(&mut self) {
        for map in self.images.values().flatten().filter_map(|image| image.perf_map.as_ref()) {
            if map.end() {
                map.refresh();
            }
        }
    }

    /// The image that the addresses come from. `stand_in` is a process to try if it is unknown.
    pub fn image(&mut self, owner: ProcessMark, addresses: &[u64], stand_in: Option<u32>) -> Image {
        // Records do not tell of a process that has gained privileges, or of code that was moved.
        let is_known =
            |image: &Image| image.runs(owner) && addresses.iter().take(1).all(|&first| image.covers(first));
        if !self.best(owner, addresses).is_some_and(is_known) && !self.asked.contains(&owner) {
            if self.asked.len() >= MOST_ENDED {
                self.doubt();
            }
            self.asked.insert(owner);
            self.read(owner.process);
            self.forbidden += u64::from(self.current(owner.process).is_none() && is_forbidden(owner.process));
        }
        let other = || self.current(stand_in?).filter(|image| image.runs(owner));
        let best = self.best(owner, addresses);
        let image = best.filter(|image| image.runs(owner)).or_else(other).or(best);
        image.cloned().unwrap_or_default()
    }

    /// The mark does not tell apart two runs of one program under one id. Their addresses do, unless they are
    /// the same, and then so are the names. In the middle of an `execve`, the mark is new and the stack is old.
    fn best(&self, owner: ProcessMark, addresses: &[u64]) -> Option<&Image> {
        self.images.get(&owner.process)?.iter().max_by_key(|image| {
            let covered = addresses.iter().filter(|&&address| image.covers(address)).count();
            (covered > 0 && image.runs(owner), covered)
        })
    }

    fn current(&self, process: u32) -> Option<&Image> {
        self.images.get(&process)?.last()
    }

    fn begin(&mut self, process: u32, image: Image) {
        self.end(process);
        // Most ids have two: a fork, then an `execve`.
        self.images.entry(process).or_insert_with(|| Vec::with_capacity(2)).push(image);
    }

    fn end(&mut self, process: u32) {
        let current = self.images.get_mut(&process).and_then(|images| images.last_mut());
        if let Some(image) = current.filter(|image| !image.has_ended) {
            image.has_ended = true;
            image.perf_map.iter().filter(|map| map.process == process).for_each(|map| self.files.close(map));
            self.ended.push_back(process);
            self.files.forget(process);
        }
        if self.ended.len() > MOST_ENDED
            && let Some(oldest) = self.ended.pop_front()
            && let Some(images) = self.images.get_mut(&oldest)
        {
            images.remove(0);
            if images.is_empty() {
                self.images.remove(&oldest);
                // It may have been only its main thread that ended.
                self.read(oldest);
            }
        }
    }

    fn map(&mut self, process: u32, mapping: &Mapping, stamp: Option<Stamp>) {
        let Range { start, end } = mapping.addresses;
        let Some(image) = self.images.get_mut(&process).and_then(|images| images.last_mut()) else { return };
        // A JIT compiler may share its code with itself through a file in memory.
        let path = mapping.path.as_os_str().as_encoded_bytes();
        if path.is_empty()
            || [&b"[anon"[..], b"/memfd:", b"/dev/zero"].iter().any(|start| path.starts_with(start))
        {
            image.add_generated(process, start..end);
        }
        // Code without a file is a region only where it takes the place of a file's.
        let overlaps = |region: &Region| region.addresses.start < end && start < region.addresses.end;
        if mapping.path.as_os_str().is_empty() && !image.regions.iter().any(overlaps) {
            return;
        }
        let family = iter::successors(Some(process), |&process| Some(self.current(process)?.parent));
        let family: Vec<_> = family.take_while(|&process| process != 0).take(1 + MOST_ANCESTORS).collect();
        let binary = self.files.find(mapping, &family, stamp);

        let Some(image) = self.images.get_mut(&process).and_then(|images| images.last_mut()) else { return };
        // The kernel maps the executable before its interpreter.
        image.program = image.program.or(Some(mapping.inode).filter(|&inode| inode != 0));
        let regions = Arc::make_mut(&mut image.regions);
        regions.retain(|old| {
            !(old.addresses == mapping.addresses
                && Arc::ptr_eq(&old.binary, &binary)
                && old.offset == mapping.offset)
        });
        if regions.len() == MOST_REGIONS {
            regions.remove(0);
        }
        regions.push(Region { addresses: start..end, offset: mapping.offset, binary });
    }
}

impl Image {
    fn runs(&self, owner: ProcessMark) -> bool {
        self.program.is_some_and(|program| is_same_inode(program, owner.program))
    }

    fn covers(&self, address: u64) -> bool {
        self.regions.iter().any(|region| region.addresses.contains(&address)) || self.is_generated(address)
    }

    pub fn is_generated(&self, address: u64) -> bool {
        self.generated.iter().any(|addresses| addresses.contains(&address))
    }

    fn add_generated(&mut self, process: u32, mut new: Range<u64>) {
        if !self.has_ended && self.perf_map.as_ref().is_none_or(|map| map.process != process) {
            self.perf_map = PerfMap::of(process).map(Arc::new).or(self.perf_map.take());
        }
        if !self.generated.iter().any(|old| old.start <= new.start && new.end <= old.end) {
            let (all, Range { start, end }) = (Arc::make_mut(&mut self.generated), new.clone());
            for old in all.extract_if(.., |old| old.start <= end && start <= old.end) {
                new = old.start.min(new.start)..old.end.max(new.end);
            }
            all.drain(..all.len().saturating_sub(MOST_REGIONS));
            all.push(new);
        }
    }
}
