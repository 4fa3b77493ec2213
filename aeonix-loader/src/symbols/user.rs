//! The names of addresses in processes.

use std::sync::{Arc, Mutex};

use aeonix_format::{LossKind, frame};
use aeonix_runtime::{Frame, ProcessMark};
use rustc_hash::{FxHashMap, FxHashSet};

use super::binary::{Binary, Origin};
use super::debug_files::DebugFiles;
use super::frames::{FrameStyle, moved, within};
use super::processes::Image;
use super::tables::Tables;
use super::watcher::Watched;
use super::{MOST_NAMES, lock};

const INCOMPLETE: &str = "[incomplete]";

#[derive(Debug)]
pub struct UserNames {
    watched: Arc<Mutex<Watched>>,
    /// The process whose mappings serve for one that no record has told of.
    stand_in: Option<u32>,
    style: FrameStyle,
    tables: Tables,
    debug_files: DebugFiles,
    /// By a binary's number and an offset in it.
    known: FxHashMap<(u64, u64), Arc<[Frame]>>,
    /// The binaries whose symbols were needed and could not be had.
    unread: FxHashSet<u64>,
    /// How many of those are not yet reported, and the path of the last.
    unreported: (u64, String),
}

impl UserNames {
    pub fn new(watched: Arc<Mutex<Watched>>, stand_in: Option<u32>, style: FrameStyle) -> UserNames {
        let tables = lock(&watched).processes.tables().clone();
        let (debug_files, known, unread, unreported) = Default::default();
        UserNames { watched, stand_in, style, tables, debug_files, known, unread, unreported }
    }

    pub fn take_losses(&mut self) -> Vec<(LossKind, u64, String)> {
        let mut watched = lock(&self.watched);
        let (unread, path) = std::mem::take(&mut self.unreported);
        let losses = [
            (
                LossKind::Events,
                watched.take_lost(),
                "they told what processes had mapped, so user addresses may lack their names or have wrong ones".into(),
            ),
            (
                LossKind::Unreadable,
                std::mem::take(&mut watched.processes.forbidden),
                "naming the addresses of another user's process takes CAP_SYS_PTRACE".into(),
            ),
            (LossKind::Unreadable, unread, format!("the symbols of {path} are gone or out of reach")),
        ];
        let flaws = self.debug_files.flaws.drain(..).map(|flaw| (LossKind::Unreadable, 1, flaw));
        losses.into_iter().filter(|&(_, count, _)| count > 0).chain(flaws).collect()
    }

    /// `words` are as [`frame`] has them. In a stack, inlined functions are frames of their own.
    pub fn frames(&mut self, owner: ProcessMark, words: &[u64], is_stack: bool) -> Vec<Frame> {
        let site = |&word: &u64| frame::split(word).0.saturating_sub(frame::split(word).1.into());
        let sites: Vec<_> = words.iter().filter(|&&word| word != frame::INCOMPLETE).map(site).collect();
        let image = {
            let mut watched = lock(&self.watched);
            watched.update();
            watched.processes.image(owner, &sites, self.stand_in)
        };
        let mut names = Vec::with_capacity(words.len());
        for word in words {
            match *word {
                frame::INCOMPLETE => names.push(Frame { name: Some(INCOMPLETE.into()), ..Frame::default() }),
                _ => {
                    let frames = self.frames_at(&image, owner.process, frame::split(*word).0, site(word));
                    let inlined = if is_stack { 0 } else { frames.len() - 1 };
                    names.extend(frames.into_iter().skip(inlined));
                }
            }
        }
        self.debug_files.flaws.extend(image.perf_map.and_then(|map| map.take_flaw()));
        names
    }

    /// At least one. Addresses carry no time, so one that has been in several libraries gets each name, the latest first.
    fn frames_at(&mut self, image: &Image, process: u32, address: u64, site: u64) -> Vec<Frame> {
        let (mut meanings, style) = (Vec::<(Vec<String>, Vec<Frame>)>::new(), self.style);
        let generated = || {
            let found = image.perf_map.as_ref().and_then(|map| map.name_at(site));
            moved(found.map_or_else(Frame::default, |(name, distance)| within(name, distance)), site, address)
        };
        for region in image.regions.iter().rev().filter(|region| region.addresses.contains(&site)) {
            let offset = |address: u64| (address - region.addresses.start).wrapping_add(region.offset);
            // The kernel first maps a program's whole extent, and may later put other code between its segments.
            let is_gap = || {
                let table = region.binary.table(&self.tables, Some(process));
                table.is_some_and(|table| table.address_of(offset(site)).is_none())
            };
            if !meanings.is_empty() && is_gap() {
                continue;
            }
            let known = self.in_binary(&region.binary, process, offset(site));
            let mut frames: Vec<Frame> =
                known.iter().map(|frame| moved(frame.clone(), site, address)).collect();
            frames.extend(known.is_empty().then(generated));
            frames
                .iter_mut()
                .for_each(|frame| frame.file = Some((region.binary.path.clone(), offset(address))));
            let texts = style.texts(frames.clone());
            if meanings.iter().all(|(other, _)| *other != texts) {
                meanings.push((texts, frames));
            }
        }
        match meanings.len() {
            0 => vec![generated()],
            1 => meanings.remove(0).1,
            _ => {
                let outermost: Vec<_> =
                    meanings.into_iter().filter_map(|(mut texts, _)| texts.pop()).collect();
                vec![Frame { name: Some(outermost.join(" or ")), ..Frame::at(address) }]
            }
        }
    }

    fn in_binary(&mut self, binary: &Binary, process: u32, offset: u64) -> Arc<[Frame]> {
        if let Some(known) = self.known.get(&(binary.number, offset)) {
            return known.clone();
        }
        if self.known.len() >= MOST_NAMES {
            self.known.clear();
            self.unread.clear();
        }
        let frames = match binary.table(&self.tables, Some(process)) {
            Some(own) => self.debug_files.frames((binary, process), &own, &self.tables, offset),
            None => {
                if binary.origin != Origin::Memory && self.unread.insert(binary.number) {
                    self.unreported = (self.unreported.0 + 1, binary.name());
                }
                Vec::new()
            }
        };
        self.known.entry((binary.number, offset)).or_insert(frames.into()).clone()
    }
}
