//! Builds the table that each copy of a stack asks for, and walks the copy with it.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use aeonix_binary::{Elf, UnwindTable};
use aeonix_format::unwind::{self, FileKey, Pool, Rule, StackCopy};
use aeonix_format::{MOST_FRAMES, WORD};
use aeonix_runtime::{ProcessMark, escaped};
use rustc_hash::FxHashMap;
use zerocopy::{FromBytes, IntoBytes};

use super::tables::{Table, Tables};
use super::walk;
use crate::error::{Doing, Result};
use crate::kernel::Instance;
use crate::symbols::binary::{Binary, Content};
use crate::symbols::files::vdso_image;
use crate::symbols::lock;
use crate::symbols::processes::Image;
use crate::symbols::watcher::Watched;
use crate::sys::bpf;
use crate::sys::mapping::{FileView, SharedWords};

/// It marks the made-up key of a file that has gone, whose real key no hook has told.
const NO_DEVICE: u32 = u32::MAX;
const COPY_WORDS: usize = size_of::<StackCopy>() / WORD as usize;
const STATE: usize = offset_of!(StackCopy, state) / WORD as usize;

#[derive(Debug)]
pub struct Finisher {
    pub(super) tables: Tables,
    pool: SharedWords,
    key_program: OwnedFd,
    watched: Arc<Mutex<Watched>>,
    /// The process whose mappings serve for one that no record has told of.
    stand_in: Option<u32>,
    /// By a binary's number.
    keys: FxHashMap<u64, FileKey>,
    /// How many copies had been asked for at the last look, and whether one more look is due.
    seen: (u64, bool),
    /// Sentences on the files whose tables could not be built.
    pub(super) flaws: Vec<String>,
}

impl Finisher {
    pub(super) fn new(
        instance: &mut Instance,
        watched: Arc<Mutex<Watched>>,
        stand_in: Option<u32>,
    ) -> Result<Finisher> {
        const PREPARE: &str = "prepare the tables for user stacks";
        instance.load_support(unwind::FILE_KEY_PROGRAM)?;
        let [files, nodes, rules, _, copies] = unwind::maps().map(|map| instance.map(&map.name));
        let (copies, tables) = (copies?, Tables::new(files?, nodes?, rules?).doing(PREPARE)?);
        let pool = SharedWords::new(&copies).doing(PREPARE)?;
        let size = copies.capacity().saturating_sub(1).checked_ilog2().map_or(0, |power| 1 << power);
        pool.words()[offset_of!(Pool, size) / WORD as usize].store(size, Ordering::Relaxed);
        let key_program =
            instance.descriptor(unwind::FILE_KEY_PROGRAM)?.try_clone_to_owned().doing(PREPARE)?;
        lock(&watched).processes.tables().save_unwind_tables();
        let (keys, seen, flaws) = Default::default();
        Ok(Finisher { tables, pool, key_program, watched, stand_in, keys, seen, flaws })
    }

    /// Builds a file's table before any hook needs it.
    pub fn prepare_file(&mut self, file: &Arc<File>, name: &Path) {
        if let Ok(key) = self.key_of(file) {
            self.table(key, || UnwindTable::read(&Elf::of_file(file.clone())), name);
        }
    }

    /// The same for what processes have mapped, the smallest first, until the deadline.
    pub fn prepare_mapped(&mut self, deadline: Option<Instant>) {
        let mut all = lock(&self.watched).processes.live_binaries();
        all.sort_by_key(|(binary, _)| (binary.size(), binary.number));
        all.dedup_by_key(|(binary, _)| binary.number);
        for (binary, process) in all.iter().take_while(|_| deadline.is_none_or(|end| Instant::now() < end)) {
            self.table_of(binary, *process, None);
        }
    }

    pub fn prepare_vdso(&mut self) {
        if let Some(image) = vdso_image(std::process::id()) {
            self.table(FileKey::default(), || UnwindTable::read(&Elf::of_bytes(image)), "[vdso]".as_ref());
        }
    }

    /// A copy gets its number before it is ready, and its hook may be kept off its CPU in between.
    pub(super) fn has_news(&mut self) -> bool {
        let asked = self.pool.words()[offset_of!(Pool, serial) / WORD as usize].load(Ordering::Relaxed);
        let (is_new, was_due) = (asked != self.seen.0, self.seen.1);
        let is_busy = |copy: &[AtomicU64]| copy[STATE].load(Ordering::Relaxed) == StackCopy::BUSY;
        self.seen = (asked, is_new || (was_due && self.copies().any(is_busy)));
        is_new || was_due
    }

    fn copies(&self) -> impl Iterator<Item = &[AtomicU64]> {
        self.pool.words().chunks_exact(COPY_WORDS).skip(1)
    }

    /// Gives the serial number and the further frames of each copy that is ready.
    pub(super) fn finish_all(&mut self) -> Vec<(u64, Vec<u64>)> {
        // All are freed before the first table is built, which takes long. The acquire pairs with the exchange by which a
        // hook marks a copy ready, and the release keeps the next hook's stores after these reads.
        let take =
            |copy: &[AtomicU64]| (read_words(copy), copy[STATE].store(StackCopy::FREE, Ordering::Release)).0;
        let taken: Vec<_> = self
            .copies()
            .filter(|copy| copy[STATE].load(Ordering::Acquire) == StackCopy::READY)
            .map(take)
            .collect();
        let copies = taken.iter().filter_map(|words| StackCopy::ref_from_bytes(words.as_bytes()).ok());
        copies.map(|copy| (copy.serial, self.finish(copy))).collect()
    }

    fn finish(&mut self, copy: &StackCopy) -> Vec<u64> {
        let owner = ProcessMark { process: copy.mark[0] as u32, program: copy.mark[1] };
        let image = {
            let mut watched = lock(&self.watched);
            watched.update();
            watched.processes.image(owner, &[walk::site(copy.cursor.frame)], self.stand_in)
        };
        let mut code = Code { finisher: self, image, process: owner.process, lacking: Some(copy.cursor.key) };
        let frames =
            walk::finish(copy, &mut code, (MOST_FRAMES as u64).saturating_sub(copy.cursor.depth + 1));
        // Without this, each hit in a file that cannot be had would leave a copy.
        code.lacking.into_iter().for_each(|key| self.tables.give_up_on(key));
        frames
    }

    /// `lacking` is the key that a hook has found no table for.
    fn table_of(
        &mut self,
        binary: &Binary,
        process: u32,
        lacking: Option<FileKey>,
    ) -> Option<(FileKey, Arc<Table>)> {
        let known = self.keys.get(&binary.number).filter(|key| key.device != NO_DEVICE || lacking.is_none());
        if let Some(known) = known.and_then(|key| Some((*key, self.tables.get(key)?))) {
            return Some(known);
        }
        let (content, saved) = (binary.content(process), binary.take_unwind_table());
        let key = match &content {
            Some(Content::File(file)) => self.key_of(file).ok()?,
            Some(Content::Vdso { is_compat, .. }) => {
                FileKey { generation: (*is_compat).into(), ..FileKey::default() }
            }
            None if saved.is_none() => return None,
            None => lacking.filter(|key| binary.fits(key)).unwrap_or(FileKey {
                inode: binary.number,
                device: NO_DEVICE,
                ..FileKey::default()
            }),
        };
        if self.keys.len() >= unwind::MOST_FILES as usize {
            self.keys.clear();
        }
        self.keys.insert(binary.number, key);
        let read = || match saved {
            Some(saved) => Ok(Arc::unwrap_or_clone(saved)),
            None => UnwindTable::read(&content.ok_or("is gone")?.elf()),
        };
        Some((key, self.table(key, read, &binary.path)))
    }

    fn table(
        &mut self,
        key: FileKey,
        read: impl FnOnce() -> std::result::Result<UnwindTable, String>,
        name: &Path,
    ) -> Arc<Table> {
        self.tables.get(&key).unwrap_or_else(|| {
            let (table, flaw) = self.tables.add(key, read());
            if let Some(flaw) = flaw {
                let name = escaped(name.as_os_str().as_encoded_bytes());
                self.flaws.push(format!("user stacks stop at {name}, which {flaw}"));
            }
            table
        })
    }

    /// Only the kernel knows which inode a mapping of the file really has.
    fn key_of(&self, file: &File) -> io::Result<FileKey> {
        let view = FileView::new(file)?;
        bpf::run(self.key_program.as_fd(), &[view.address()])?;
        let start = offset_of!(Pool, walk.cursor.key) / WORD as usize;
        let words = read_words(&self.pool.words()[start..][..size_of::<FileKey>() / WORD as usize]);
        let key = FileKey::read_from_bytes(words.as_bytes()).ok().filter(|key| *key != FileKey::default());
        key.ok_or(io::ErrorKind::NotFound.into())
    }
}

fn read_words(shared: &[AtomicU64]) -> Vec<u64> {
    shared.iter().map(|word| word.load(Ordering::Relaxed)).collect()
}

/// The code of the process that a copy came from.
struct Code<'a> {
    finisher: &'a mut Finisher,
    image: Image,
    process: u32,
    /// The file that the hook had no table for, until it has one.
    lacking: Option<FileKey>,
}

impl walk::Code for Code<'_> {
    fn rule_at(&mut self, site: u64) -> Option<u32> {
        let covering = self.image.regions.iter().rev().filter(|region| region.addresses.contains(&site));
        for region in covering.take_while(|region| region.binary.has_content()) {
            let offset = (site - region.addresses.start).wrapping_add(region.offset);
            match self.finisher.table_of(&region.binary, self.process, self.lacking) {
                // Another file may have lain here at another time.
                Some((key, table))
                    if self.lacking.take_if(|lacking| *lacking == key).is_some()
                        || self.lacking.is_none() =>
                {
                    return Some(table.rule_at(offset));
                }
                None if self.lacking.is_none() => return Some(Rule::STOP),
                _ => {}
            }
        }
        (self.lacking.is_none() && self.image.is_generated(site)).then_some(Rule::FRAME_POINTER)
    }

    fn rule(&self, number: u32) -> Rule {
        self.finisher.tables.rule(number)
    }

    fn word_at(&self, address: u64) -> Option<u64> {
        let region = self.image.regions.iter().rfind(|region| region.addresses.contains(&address))?;
        region
            .binary
            .content(self.process)?
            .word_at((address - region.addresses.start).wrapping_add(region.offset))
    }

    fn is_generated(&self, address: u64) -> bool {
        self.image.is_generated(address)
    }
}
