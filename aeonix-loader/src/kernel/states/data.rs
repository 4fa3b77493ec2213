//! The data section. Rewriting it whole would lose the updates of hooks, so it is changed a word at a time.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

use aeonix_format::memory::{DATA_SECTION, EXCHANGE_PROGRAM, control};
use aeonix_format::{WORD, word_at};

use crate::error::{Doing, Result};
use crate::kernel::{Control, Instance};
use crate::sys::bpf;
use crate::sys::map::Map;

#[derive(Debug)]
pub struct DataSection {
    words: Map,
    control: Control,
    exchange: OnceLock<OwnedFd>,
}

impl DataSection {
    pub fn new(instance: &Instance, control: Control) -> Result<DataSection> {
        Ok(DataSection { words: instance.map(DATA_SECTION)?, control, exchange: OnceLock::new() })
    }

    pub fn load_exchange(&self, instance: &mut Instance) -> Result {
        if self.exchange.get().is_none() {
            instance.load_support(EXCHANGE_PROGRAM)?;
            let program = instance.descriptor(EXCHANGE_PROGRAM)?.try_clone_to_owned();
            _ = self.exchange.set(program.doing("copy a descriptor")?);
        }
        Ok(())
    }

    pub fn read_all(&self) -> io::Result<Vec<u8>> {
        self.words.read()
    }

    pub fn read(&self, offset: u32, size: u32, drain: bool) -> io::Result<Vec<u8>> {
        let end = offset.checked_add(size).ok_or_else(outside)?;
        if !drain {
            return Ok(self.words.read()?.get(offset as usize..end as usize).ok_or_else(outside)?.to_vec());
        }
        let words =
            (offset..end).step_by(WORD as usize).map(|offset| self.exchange(offset, 0).map(u64::to_le_bytes));
        Ok(words.collect::<io::Result<Vec<_>>>()?.into_flattened())
    }

    /// It goes from the last word to the first, so that a text is there before its length says so.
    pub fn write(&self, offset: u32, value: &[u8]) -> io::Result<()> {
        let before = self.read(offset, value.len() as u32, false)?;
        let words = value.as_chunks().0.iter().zip(before.as_chunks().0).enumerate();
        words.rev().filter(|(_, (new, old))| new != old).try_for_each(|(position, (new, _))| {
            self.exchange(offset + position as u32 * WORD, u64::from_le_bytes(*new)).map(drop)
        })
    }

    /// Adds to a word that hooks add to as well. What an exchange overwrites of theirs is added in the next round.
    pub fn add(&self, offset: u32, change: i64) -> io::Result<()> {
        let mut owed = change as u64;
        while owed != 0 {
            let seen = word_at(&self.words.read()?, offset).ok_or_else(outside)?;
            owed = self.exchange(offset, seen.wrapping_add(owed))?.wrapping_sub(seen);
        }
        Ok(())
    }

    /// Replaces one word atomically, and gives the old one.
    pub fn exchange(&self, offset: u32, word: u64) -> io::Result<u64> {
        let program = self.exchange.get().ok_or(io::ErrorKind::Unsupported)?;
        let control = self.control.lock();
        if bpf::run(program.as_fd(), &[offset.into(), word])? != 0 {
            return Err(outside());
        }
        word_at(&control.read()?, control::EXCHANGED).ok_or_else(outside)
    }
}

fn outside() -> io::Error {
    io::Error::other("the manifest places it outside the data section")
}
