//! Holds an object's maps against its manifest, before the kernel is asked to make them.

use std::ops::RangeInclusive;

use rustc_hash::FxHashMap;

use super::{Flaw, is_identifier, quote};
use crate::btf::MapDefinition;
use crate::memory::{
    EVENTS_MAP, HOOK_FRAMES_MAP, RUN_FRAME_MAP, SCOPE_MAP, SCOPE_WORDS, TASK_FRAMES_MAP, run,
};
use crate::{Manifest, Map, MapKind, State, Storage, Tier, TierKind, Trigger, WORD};

/// An entry's working memory, with the header of its frame.
const LARGEST_FRAME: u32 = crate::memory::LARGEST_FRAME + 64;
/// Several times what the compiler makes in advance for a state with keys.
const MOST_PREALLOCATED: u64 = 4 << 20;
/// The loader sets the number of entries itself.
const ANY: RangeInclusive<u32> = 0..=u32::MAX;

/// What a map's definition can be.
struct Expected {
    kind: MapKind,
    key_size: u32,
    value_size: RangeInclusive<u32>,
    entries: RangeInclusive<u32>,
    flags: u32,
}

pub(super) fn check(maps: &[MapDefinition], manifest: &Manifest) -> Result<(), Flaw> {
    let defined: FxHashMap<_, _> = maps.iter().map(|map| (map.name.as_str(), map)).collect();
    let mut unclaimed = defined.clone();
    if defined.len() < maps.len() {
        return Err("two of its maps have one name".into());
    }
    let mut expect = |name: &str, expected: &dyn Fn(&MapDefinition) -> Expected| {
        let map =
            unclaimed.remove(name).ok_or_else(|| format!("it has no map {} of its own", quote(name)))?;
        let Expected { kind, key_size, value_size, entries, flags } = expected(map);
        let fits = (map.kind, map.key_size, map.flags) == (kind as u32, key_size, flags)
            && value_size.contains(&map.value_size)
            && entries.contains(&map.entries)
            && is_identifier(name);
        if fits { Ok(()) } else { Err(format!("its map {} does not match its manifest", quote(name))) }
    };

    let array = |value_size, entries, flags| Expected {
        kind: MapKind::Array,
        key_size: 4,
        value_size,
        entries,
        flags,
    };
    let probes = manifest.entries.iter().filter(|entry| matches!(entry.trigger, Trigger::Probe(_))).count();
    expect(EVENTS_MAP, &|_| Expected { kind: MapKind::RingBuffer, key_size: 0, ..array(0..=0, ANY, 0) })?;
    expect(SCOPE_MAP, &|_| array(WORD..=WORD, SCOPE_WORDS..=SCOPE_WORDS, Map::MAPPABLE))?;
    expect(RUN_FRAME_MAP, &|_| array(run::SIZE..=LARGEST_FRAME, 1..=1, Map::MAPPABLE))?;
    expect(HOOK_FRAMES_MAP, &|_| {
        array(WORD..=LARGEST_FRAME.saturating_mul(probes as u32).max(WORD), ANY, 0)
    })?;
    if defined.contains_key(TASK_FRAMES_MAP) {
        expect(TASK_FRAMES_MAP, &|_| array(WORD..=LARGEST_FRAME, ANY, 0))?;
    }
    for map in crate::unwind::maps().into_iter().filter(|_| defined.contains_key(crate::unwind::FILES_MAP)) {
        let (value_size, entries) = (map.value_size, map.entries);
        let sized = || array(value_size..=value_size, entries..=entries, map.flags);
        expect(&map.name, &|_| Expected { kind: map.kind, key_size: map.key_size, ..sized() })?;
    }
    for entry in &manifest.entries {
        if let Some(name) = &entry.traits.run_counter {
            expect(name, &|_| Expected { kind: MapKind::PerCpuArray, ..array(WORD..=WORD, 1..=1, 0) })?;
        }
        let Some(name) = &entry.program_array else { continue };
        let slots = entry.programs.len() as u32;
        expect(name, &|_| Expected { kind: MapKind::ProgramArray, ..array(4..=4, slots..=slots, 0) })?;
    }
    for (state, storage) in manifest.interface.states.iter().zip(&manifest.storage) {
        let Storage::Maps { sides, .. } = storage else { continue };
        for tier in sides.iter().flat_map(|side| &side.tiers) {
            expect(&tier.map, &|map| for_tier(state, tier, map))?;
        }
    }
    match unclaimed.into_keys().min() {
        Some(name) => Err(format!("its manifest does not know its map {}", quote(name))),
        None => Ok(()),
    }
}

fn for_tier(state: &State, tier: &Tier, map: &MapDefinition) -> Expected {
    let (key_size, capacity) = state.keys.as_ref().map_or((0, 1), |keys| {
        let class = keys.size_classes.iter().copied().find(|&size| size == map.key_size);
        (class.unwrap_or(keys.stored_size()), keys.capacity)
    });
    let size = state.stored_size();
    let in_advance = (MOST_PREALLOCATED / u64::from(key_size + size).max(1)).max(1) as u32;
    let (kind, key_size, entries, flags) = match (tier.kind, tier.per_cpu) {
        (TierKind::Hash, false) if map.flags != 0 => {
            (MapKind::Hash, key_size, 1..=capacity, Map::NO_PREALLOCATION)
        }
        (TierKind::Hash, false) => (MapKind::Hash, key_size, 1..=capacity.min(in_advance), 0),
        (TierKind::Hash, true) => (MapKind::PerCpuHash, key_size, 1..=capacity.min(in_advance), 0),
        (TierKind::Array, false) => (MapKind::Array, 4, 1..=capacity.min(in_advance), 0),
        (TierKind::Array, true) => (MapKind::PerCpuArray, 4, 1..=capacity.min(in_advance), 0),
        (TierKind::Task, _) => (MapKind::TaskStorage, 4, 0..=0, Map::NO_PREALLOCATION),
        (TierKind::Pool, _) => (MapKind::Array, 4, 1..=capacity, 0),
    };
    // In task storage, a word may follow that says whether the key is present.
    let largest = if tier.kind == TierKind::Task { size + WORD } else { size };
    Expected { kind, key_size, value_size: size..=largest, entries, flags }
}
