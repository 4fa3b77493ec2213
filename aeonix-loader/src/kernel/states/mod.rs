//! Reads, drains and writes top-level state, wherever the compiler has put it.

mod data;
mod overflow;
mod spares;
mod writing;

use std::borrow::Cow;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use aeonix_format::memory::SPARES_PROGRAM;
use aeonix_format::{
    Action, Content, Location, Manifest, Spares, State, StateId, Storage, TierKind, WORD, word_at,
};
use aeonix_runtime::{Reading, Take};

use super::{Barrier, Control, Instance};
use crate::error::{Doing, Result};
use crate::sys::bpf;
use crate::sys::map::Map;
use data::DataSection;
use writing::Overrides;

pub use spares::write_spare_keys;

#[derive(Debug)]
pub struct States {
    data: DataSection,
    states: Vec<Kept>,
    barrier: Mutex<Option<Barrier>>,
    first_values: Vec<(StateId, Location)>,
    /// If any map has spare entries: the program that tells when some are taken, and its last two answers.
    spares_watch: Option<(OwnedFd, Mutex<[u32; 2]>)>,
}

#[derive(Debug)]
struct Kept {
    state: State,
    backing: Backing,
    /// Whoever changes the state holds this alone, so that no other thread reads half of a change.
    current: RwLock<Current>,
}

#[derive(Debug, Default)]
struct Current {
    /// Which side is in use, which is known since only the loader changes the selector.
    side: usize,
    overrides: Overrides,
    /// What was last written from outside, if the state has no keys.
    written: Option<Vec<u8>>,
}

#[derive(Debug)]
enum Backing {
    Data { offset: u32 },
    Maps { sides: Vec<Side>, selector: Option<u32> },
}

#[derive(Debug)]
struct Side {
    tiers: Vec<Tier>,
    length: Option<u32>,
}

#[derive(Debug)]
struct Tier {
    kind: TierKind,
    map: Map,
    /// Unless it is preallocated.
    spares: Option<Spares>,
    /// How many of them had been taken at the last two looks.
    spares_taken: Mutex<[u64; 2]>,
}

impl Tier {
    fn refill(&self, taken: std::ops::Range<u64>) -> io::Result<()> {
        self.spares.map_or(Ok(()), |spares| spares::refill(&self.map, spares, taken))
    }
}

impl Side {
    /// The tiers that can hold a key, which is in its stored form.
    fn tiers_for<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = &'a Tier> + Clone {
        self.tiers.iter().filter(|tier| tier.kind != TierKind::Hash || tier.map.key_size() == key.len())
    }
}

impl Kept {
    fn sides(&self) -> &[Side] {
        if let Backing::Maps { sides, .. } = &self.backing { sides } else { &[] }
    }

    fn tiers(&self) -> impl Iterator<Item = &Tier> {
        self.sides().iter().flat_map(|side| &side.tiers)
    }

    fn stored<'a>(&self, key: &'a [u8]) -> Cow<'a, [u8]> {
        self.state.keys.as_ref().map_or(key.into(), |keys| keys.to_stored(key))
    }
}

fn has_drain(manifest: &Manifest) -> bool {
    manifest.interface.outputs.iter().any(|output| matches!(output.action, Action::Show { drain: true, .. }))
}

impl States {
    pub fn new(instance: &mut Instance, manifest: &Manifest, control: Control) -> Result<States> {
        let open_tier = |tier: &aeonix_format::Tier| {
            let map = instance.map(&tier.map)?;
            let spares = tier.spares.filter(|_| !map.is_preallocated());
            let tier = Tier { kind: tier.kind, map, spares, spares_taken: Mutex::default() };
            tier.refill(0..u64::MAX).doing("set memory aside for a map")?;
            Ok(tier)
        };
        let open = |side: &aeonix_format::Side| {
            let listed =
                side.tiers.iter().filter(|tier| matches!(tier.kind, TierKind::Hash | TierKind::Array));
            Ok(Side { tiers: listed.map(open_tier).collect::<Result<_>>()?, length: side.length })
        };
        let mut states = Vec::new();
        for (state, storage) in manifest.interface.states.iter().zip(&manifest.storage) {
            let backing = match storage {
                Storage::Data { offset } => Backing::Data { offset: *offset },
                Storage::Maps { sides, selector } => Backing::Maps {
                    sides: sides.iter().map(open).collect::<Result<_>>()?,
                    selector: *selector,
                },
            };
            states.push(Kept { state: state.clone(), backing, current: RwLock::default() });
        }
        let mut spares_watch = None;
        if states.iter().flat_map(Kept::tiers).any(|tier| tier.spares.is_some()) {
            instance.load_support(SPARES_PROGRAM)?;
            let program = instance.descriptor(SPARES_PROGRAM)?.try_clone_to_owned();
            spares_watch = Some((program.doing("copy a descriptor")?, Mutex::default()));
        }
        let data = DataSection::new(instance, control)?;
        let first_values = manifest.interface.first_values.clone();
        let states = States { data, states, barrier: Mutex::default(), first_values, spares_watch };
        if has_drain(manifest) {
            states.allow_changes(instance)?;
        }
        Ok(states)
    }

    /// Loads what it takes to drain or write, which most traces never do.
    pub fn allow_changes(&self, instance: &mut Instance) -> Result {
        self.data.load_exchange(instance)
    }

    /// Replaces the spare entries that hooks have taken.
    pub fn refill_spares(&self) -> io::Result<()> {
        // The kernel skips many hooks during a lookup, but not while it runs a program.
        let Some((watch, answers)) = &self.spares_watch else { return Ok(()) };
        let mut answers = answers.lock().unwrap_or_else(PoisonError::into_inner);
        let answer = bpf::run(watch.as_fd(), &[])?;
        let latest = [answers[1], answer];
        if std::mem::replace(&mut *answers, latest) == [answer; 2] {
            return Ok(());
        }
        let data = self.data.read_all()?;
        for tier in self.states.iter().flat_map(Kept::tiers) {
            let Some(spares) = tier.spares else { continue };
            let now = word_at(&data, spares.offset).unwrap_or(0) / u64::from(WORD);
            // A hook counts a spare before it deletes it, so each is looked at twice.
            let mut taken = tier.spares_taken.lock().unwrap_or_else(PoisonError::into_inner);
            tier.refill(taken[0]..now)?;
            *taken = [taken[1], now];
        }
        Ok(())
    }

    /// False for a state that lies with each thread, where only hooks reach it.
    pub fn is_reachable(&self, state: StateId) -> bool {
        !matches!(&self.states[state.index()].backing, Backing::Maps { sides, .. } if sides[0].tiers.is_empty())
    }

    /// It is there as long as a program may be running on a hook.
    pub fn barrier(&self) -> MutexGuard<'_, Option<Barrier>> {
        self.barrier.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// See [`Barrier::wait`].
    pub fn wait_for_hooks(&self) -> io::Result<u64> {
        let barrier = self.barrier().clone();
        barrier.map_or(Ok(0), |barrier| barrier.wait())
    }

    fn read_stored(&self, state: StateId, reading: Reading<'_>, take: &mut Take<'_>) -> io::Result<()> {
        let kept = &self.states[state.index()];
        if reading != Reading::Drain {
            let current = kept.current.read().unwrap_or_else(PoisonError::into_inner);
            return self.read_side(kept, &current, reading, take);
        }
        let mut current = kept.current.write().unwrap_or_else(PoisonError::into_inner);
        let side = current.side;
        if let Backing::Maps { selector: Some(selector), .. } = kept.backing {
            self.data.exchange(selector, side as u64 ^ 1)?;
            current.side ^= 1;
            // A hook that read the selector just before may still be adding to this side.
            self.wait_for_hooks()?;
        }
        let drained = Current { side, overrides: std::mem::take(&mut current.overrides), written: None };
        self.read_side(kept, &drained, reading, take)
    }

    fn read_side(
        &self,
        kept: &Kept,
        current: &Current,
        reading: Reading<'_>,
        take: &mut Take<'_>,
    ) -> io::Result<()> {
        let drain = reading == Reading::Drain;
        let side = match &kept.backing {
            Backing::Data { offset } => {
                return self
                    .data
                    .read(*offset, kept.state.content.size(), drain)
                    .map(|value| take(&[], &value));
            }
            Backing::Maps { sides, .. } => &sides[current.side],
        };
        let mut read = |tier: &Tier, reading: Reading<'_>| {
            let mut take_real = |key: &[u8], value: &[u8]| {
                if !tier.spares.is_some_and(|spares| spares::is_spare(spares, key)) {
                    take(&kept.state.keys.as_ref().map_or(key.into(), |keys| keys.to_whole(key)), value);
                }
            };
            read_tier(tier.kind, &tier.map, &kept.state, &current.overrides, reading, &mut take_real)?;
            if drain { tier.refill(0..u64::MAX) } else { Ok(()) }
        };
        if let Reading::Key(key) = reading {
            let key = kept.stored(key);
            return side.tiers_for(&key).try_for_each(|tier| read(tier, Reading::Key(&key)));
        }
        side.tiers.iter().try_for_each(|tier| read(tier, reading))?;
        match side.length {
            Some(length) if drain => self.data.exchange(length, 0).map(drop),
            _ => Ok(()),
        }
    }
}

fn read_tier(
    kind: TierKind,
    map: &Map,
    state: &State,
    overrides: &Overrides,
    reading: Reading<'_>,
    take: &mut Take<'_>,
) -> io::Result<()> {
    let (is_array, drain) = (kind == TierKind::Array, reading == Reading::Drain);
    let mut whole = Vec::new();
    let mut visit = |key: &[u8], element: &[u8]| {
        if !is_array {
            take(key, add_up(&state.content, element, &mut whole));
            return Ok(());
        }
        let is_used = element.iter().any(|&byte| byte != 0);
        if is_used || overrides.has(key) {
            add_up(&state.content, element, &mut whole);
            if overrides.apply(key, &mut whole) {
                // An index is the low half of its key's word, and the rest is taken as zeros.
                take(if state.keys.is_some() { key } else { &[] }, &whole);
            }
        }
        if is_used && drain { map.put(key, &vec![0; element.len()]) } else { Ok(()) }
    };
    let key = match reading {
        Reading::All | Reading::Drain => return map.for_each(drain && !is_array, visit),
        Reading::Key(key) if !is_array => key,
        Reading::Key([index @ .., 0, 0, 0, 0]) => index,
        Reading::Key(_) => return Ok(()),
    };
    map.get(key)?.map_or(Ok(()), |element| visit(key, &element))
}

/// Merges the values that an element has for each CPU.
fn add_up<'a>(content: &Content, element: &[u8], whole: &'a mut Vec<u8>) -> &'a [u8] {
    let mut parts = element.chunks(content.size().max(WORD) as usize);
    whole.clear();
    whole.extend_from_slice(parts.next().unwrap_or_default());
    parts.for_each(|part| content.merge(whole, part));
    whole
}
