//! Keeps the kernel's tables for walking user stacks, and finishes the walks that came before their tables.
//!
//! A hook that meets a file without a table leaves a copy of its stack. That copy is both the request for the table
//! and the rest of the walk, so the first hits in a new program are as right as the later ones.

mod finisher;
mod tables;
mod walk;

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use aeonix_format::{LossKind, frame};
use rustc_hash::FxHashMap;

use self::finisher::Finisher;
use super::follower::Followed;
use super::watcher::Watched;
use crate::error::Result;
use crate::kernel::Instance;

/// A hook cannot wake the loader from every context, so the pool is looked at this often.
const PERIOD: Duration = Duration::from_millis(4);
/// The most finished walks that are remembered. A map may hold the word of one for as long as the trace runs.
const MOST_FINISHED: usize = 1 << 16;

/// What is known of the walks that hooks have left to the loader.
#[derive(Debug)]
pub struct Unwinder {
    /// Until the trace is dropped. Handles on its state may outlive it, and must not hold its maps.
    finisher: Option<Finisher>,
    /// The further frames of each copy, by its serial number, and those numbers in order.
    finished: (FxHashMap<u64, Arc<[u64]>>, VecDeque<u64>),
    losses: Vec<(LossKind, u64, String)>,
}

impl Unwinder {
    pub fn new(
        instance: &mut Instance,
        watched: Arc<Mutex<Watched>>,
        stand_in: Option<u32>,
    ) -> Result<Unwinder> {
        let finisher = Some(Finisher::new(instance, watched, stand_in)?);
        Ok(Unwinder { finisher, finished: Default::default(), losses: Vec::new() })
    }

    pub fn finisher(&mut self) -> Option<&mut Finisher> {
        self.finisher.as_mut()
    }

    pub fn close(&mut self) {
        self.collect(true);
        self.finisher = None;
    }

    /// The frames that a [`frame::deferred`] word stands for.
    pub fn further_frames(&mut self, serial: u64, range: std::ops::Range<usize>) -> Vec<u64> {
        if !self.finished.0.contains_key(&serial) {
            self.collect(true);
        }
        let Some(frames) = self.finished.0.get(&serial) else {
            self.count(
                LossKind::Truncated,
                "a user stack was kept for so long that the end of its walk was forgotten",
            );
            return vec![frame::INCOMPLETE];
        };
        frames.iter().copied().take(range.end).skip(range.start).collect()
    }

    pub fn take_losses(&mut self) -> Vec<(LossKind, u64, String)> {
        self.collect(false);
        std::mem::take(&mut self.losses)
    }

    fn count(&mut self, kind: LossKind, cause: &str) {
        match self.losses.iter_mut().find(|(.., known)| known == cause) {
            Some((_, count, _)) => *count += 1,
            None => self.losses.push((kind, 1, cause.into())),
        }
    }

    /// Unless it is to be thorough, it looks only if the pool's counter has moved of late.
    fn collect(&mut self, is_thorough: bool) {
        let Some(finisher) = &mut self.finisher else { return };
        let walks = if finisher.has_news() || is_thorough { finisher.finish_all() } else { Vec::new() };
        for flaw in std::mem::take(&mut finisher.flaws) {
            self.count(LossKind::Unreadable, &flaw);
        }
        for (serial, frames) in walks {
            if frames.last() == Some(&frame::INCOMPLETE) {
                self.count(
                    LossKind::Truncated,
                    "a user stack ends in [incomplete], since its walk could not go on",
                );
            }
            let (by_serial, order) = &mut self.finished;
            by_serial.insert(serial, frames.into());
            order.push_back(serial);
            order
                .drain(..order.len().saturating_sub(MOST_FINISHED))
                .for_each(|oldest| drop(by_serial.remove(&oldest)));
        }
    }
}

impl Followed for Unwinder {
    fn follow(&mut self) -> Option<Duration> {
        self.collect(false);
        self.finisher.iter_mut().for_each(|finisher| finisher.tables.expire());
        Some(PERIOD)
    }

    fn descriptors(&self) -> Vec<Arc<OwnedFd>> {
        Vec::new()
    }
}
