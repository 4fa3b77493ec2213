//! The words that a program and its loader share.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aeonix_format::memory::{CONTROL_SECTION, LOSS_SECTION, RUN_FRAME_MAP, control, loss};
use aeonix_format::{Manifest, StateId, WORD, word_at};
use aeonix_runtime::{LossCount, Machine, Reading, Take};

use super::states::States;
use super::{Instance, put_word};
use crate::error::{Doing, Error, Result};
use crate::sys::clock;
use crate::sys::map::Map;
use crate::sys::mapping::SharedWords;

#[derive(Debug)]
pub struct Memory {
    pub control: Control,
    frame: SharedWords,
    pub store: Store,
}

/// The states and the counters of losses, which any thread may use.
#[derive(Clone, Debug)]
pub struct Store {
    pub states: Arc<States>,
    losses: Arc<Map>,
    loss_sites: usize,
}

impl Memory {
    pub fn new(instance: &mut Instance, manifest: &Manifest) -> Result<Memory> {
        let control = Control(Arc::new(Mutex::new(instance.map(CONTROL_SECTION)?)));
        let store = Store {
            states: Arc::new(States::new(instance, manifest, control.clone())?),
            losses: Arc::new(instance.map(LOSS_SECTION)?),
            loss_sites: manifest.interface.losses.len(),
        };
        let frame = SharedWords::new(&instance.map(RUN_FRAME_MAP)?).doing("map the program's frame")?;
        Ok(Memory { control, frame, store })
    }

    pub fn frame_word(&self, offset: u32) -> Result<u64> {
        Ok(self.frame_words(offset.into(), WORD as usize)?[0].load(Ordering::Relaxed))
    }

    pub fn read_frame(&self, offset: u64, size: usize) -> Result<Vec<u8>> {
        let words = self.frame_words(offset, size)?;
        Ok(words
            .iter()
            .map(|word| word.load(Ordering::Relaxed).to_le_bytes())
            .collect::<Vec<_>>()
            .into_flattened())
    }

    pub fn write_frame(&self, offset: u64, bytes: &[u8]) -> Result {
        for (word, bytes) in self.frame_words(offset, bytes.len())?.iter().zip(bytes.as_chunks().0) {
            word.store(u64::from_le_bytes(*bytes), Ordering::Relaxed);
        }
        Ok(())
    }

    fn frame_words(&self, offset: u64, size: usize) -> Result<&[AtomicU64]> {
        let rest = self.frame.words().get(offset as usize / WORD as usize..);
        rest.filter(|_| offset.is_multiple_of(WORD.into()))
            .and_then(|rest| rest.get(..size / WORD as usize))
            .ok_or_else(|| Error::damaged("its program points outside its frame"))
    }
}

/// The control words. They can only be rewritten as a whole, so the loader's threads take turns.
#[derive(Clone, Debug)]
pub struct Control(Arc<Mutex<Map>>);

impl Control {
    /// `identify` runs the program of that name, which starts the trace's clock.
    pub fn begin(&self, identify: impl FnOnce() -> Result<u32>) -> Result {
        let mut loader_process = 0;
        clock::calibrate(|| {
            loader_process = identify()?;
            let words = self.lock().read().doing("read the control words")?;
            Ok::<_, Error>(word_at(&words, control::STARTED).unwrap_or(0))
        })?;
        self.change(|words| {
            put_word(words, control::LOADER_PROCESS, loader_process.into())?;
            put_word(words, control::WALL_OFFSET, clock::utc_offset() as u64)
        })
    }

    /// Takes the id and the level of each.
    pub fn set_cgroups(&self, cgroups: &[[u64; 2]]) -> Result {
        let offsets = (control::CGROUPS..).step_by(size_of::<u64>());
        self.change(|words| {
            offsets.zip(cgroups.as_flattened()).try_for_each(|(at, &word)| put_word(words, at, word))
        })
    }

    /// Makes the hooks do nothing, or lets them run again.
    ///
    /// A `stop` on another CPU can be overwritten only while the hooks are being held at the end, where it is as
    /// if it had come a moment later.
    pub fn hold_hooks(&self, held: bool) -> Result {
        self.change(|words| {
            let stop = word_at(words, control::STOP).unwrap_or(0) & !control::HELD;
            put_word(words, control::STOP, if held { stop | control::HELD } else { stop })
        })
    }

    /// Keeps other threads from rewriting the words.
    pub fn lock(&self) -> MutexGuard<'_, Map> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut [u8]) -> Result) -> Result {
        let map = self.lock();
        let mut words = map.read().doing("read the control words")?;
        change(&mut words)?;
        map.write(&words).doing("set the control words")
    }
}

impl Machine for &Store {
    fn read_state(&mut self, state: StateId, reading: Reading<'_>, take: &mut Take<'_>) -> io::Result<()> {
        self.states.read(state, reading, take)
    }

    fn read_losses(&mut self) -> io::Result<Vec<LossCount>> {
        // A copy reads its words in any order, so the details come from a later one than the count that they belong to.
        let section = self.losses.read()?;
        let later = if section.iter().any(|&byte| byte != 0) { &self.losses.read()? } else { &section };
        let read = |site: usize| {
            let word = |copy: &[u8], offset| word_at(copy.get(site * loss::SIZE as usize..)?, offset);
            let details = [word(later, loss::DETAILS)? as i64, word(later, loss::DETAILS + WORD)? as i64];
            Some(LossCount { count: word(&section, loss::COUNT)?, details })
        };
        let counts: Option<_> = (0..self.loss_sites).map(read).collect();
        counts.ok_or_else(|| io::Error::other("it has fewer loss counters than its manifest lists"))
    }
}
