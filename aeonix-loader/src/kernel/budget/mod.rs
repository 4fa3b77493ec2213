//! Sizes a trace's maps for this machine, within a budget of kernel memory.
//!
//! Each map starts at the least size with which results are exact, and a program that does not fit even so is
//! refused. What is left goes first to what keeps hits and keys from being lost, and then to speed.

mod cost;
#[cfg(test)]
mod tests;

use aeonix_format::btf::{Btf, MapDefinition};
use aeonix_format::memory::{
    CONSTANT_SECTION, DATA_SECTION, EVENTS_MAP, HOOK_FRAMES_MAP, LOSS_SECTION, RUN_FRAME_MAP,
    SPARE_TASK_FRAMES, TASK_FRAMES_MAP,
};
use aeonix_format::unwind::{COPIES_MAP, NODES_MAP, Row};
use aeonix_format::{Location, Spares, State, Storage, Tier, TierKind, Trigger, find_section};
use aeonix_runtime::SourceLine;
use aya_obj::generated::BPF_F_NO_PREALLOC;
use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection};
use rustc_hash::FxHashMap;

use crate::Program;
use crate::error::{Error, Result};

pub use self::cost::Cpus;

/// What a trace may set aside when it is loaded, beside its buffer for output.
pub const DEFAULT_BUDGET: u64 = 128 << 20;

/// The most of the budget that each use gets beyond its least, as a divisor.
mod share {
    pub const FRAMES: u64 = 4;
    pub const KEY_LISTS: u64 = 8;
    /// For all preallocation, and for that of one map to which no loop adds keys.
    pub const PREALLOCATION: u64 = 2;
    pub const ONE_PREALLOCATION: u64 = 16;
    pub const PER_CPU: u64 = 4;
    /// The tables for user stacks take theirs only as they are built.
    pub const UNWIND_TABLES: u64 = 4;
    pub const STACK_COPIES: u64 = 12;
}

/// What the kernel allocates for a node of an unwind table, and the most copies of stacks that can wait for one.
const NODE_BYTES: u64 = 2048;
const STACK_COPIES: u32 = 256;

/// How many hooks can interrupt one another on a CPU: in a task, a soft interrupt, a hard one and an NMI.
const CONTEXTS: u32 = 4;

/// Rewrites the definitions of the object's maps, and gives the bytes that they take.
pub fn fit(object: &mut [u8], program: &Program, cpus: Cpus, budget: u64) -> Result<u64> {
    let garbled = || Error::damaged("the definitions of its maps are garbled");
    let section = find_section(object, ".BTF")?.ok_or_else(garbled)?;
    let maps = Btf::parse(object[section.clone()].to_vec(), None).and_then(|types| types.maps(".maps"));
    let file = ElfFile64::<LittleEndian>::parse(&*object).map_err(|_| garbled())?;
    let sections = [CONSTANT_SECTION, DATA_SECTION, LOSS_SECTION].map(|name| file.section_by_name(name));
    let data = sections.iter().flatten().map(ObjectSection::size).sum();

    let mut plan = Plan::new(maps.ok_or_else(garbled)?, program, cpus, data);
    let least = plan.total();
    plan.left = budget.checked_sub(least).ok_or_else(|| plan.refusal(least, budget))?;
    plan.grow(budget);
    for map in plan.maps.values() {
        for (at, word) in [(map.entries_at, map.entries), (map.flags_at, map.flags)] {
            let place = object[section.clone()].get_mut(at..).and_then(<[u8]>::first_chunk_mut);
            *place.ok_or_else(garbled)? = word.to_le_bytes();
        }
    }
    Ok(plan.total())
}

struct Plan<'a> {
    program: &'a Program,
    cpus: Cpus,
    maps: FxHashMap<String, MapDefinition>,
    /// Each tier of each state, and the number of entries that the compiler gave it.
    tiers: Vec<(&'a State, &'a Tier, u32)>,
    /// The bytes of the data sections, and those of the budget that nothing has yet.
    data: u64,
    left: u64,
}

impl<'a> Plan<'a> {
    /// With every map at its least.
    fn new(maps: Vec<MapDefinition>, program: &'a Program, cpus: Cpus, data: u64) -> Self {
        let maps = maps.into_iter().filter(|map| map.name != EVENTS_MAP).map(|map| (map.name.clone(), map));
        let mut plan = Plan { program, cpus, maps: maps.collect(), tiers: Vec::new(), data, left: 0 };
        // A hit on a CPU without a frame is reported as missed.
        plan.resize(HOOK_FRAMES_MAP, cpus.past_online);
        plan.resize(TASK_FRAMES_MAP, cpus.past_online + CONTEXTS);
        for (state, storage) in program.manifest.interface.states.iter().zip(&program.manifest.storage) {
            let Storage::Maps { sides, .. } = storage else { continue };
            for tier in sides.iter().flat_map(|side| &side.tiers) {
                plan.tiers.push((state, tier, plan.maps.get(&tier.map).map_or(0, |map| map.entries)));
                match (tier.kind, tier.per_cpu, &state.keys) {
                    (_, true, _) => plan.resize(&tier.map, 1),
                    (TierKind::Hash, false, Some(keys)) => {
                        plan.resize(&tier.map, keys.capacity + tier.spares.map_or(0, |spares| spares.count))
                    }
                    _ => {}
                }
            }
        }
        plan
    }

    fn resize(&mut self, name: &str, entries: u32) {
        self.maps.get_mut(name).into_iter().for_each(|map| map.entries = entries);
    }

    fn cost(&self, name: &str, spares: Option<Spares>) -> u64 {
        self.maps.get(name).map_or(0, |map| cost::of(map, spares, self.cpus))
    }

    fn total(&self) -> u64 {
        let spares: FxHashMap<&str, _> =
            self.tiers.iter().map(|(_, tier, _)| (&*tier.map, tier.spares)).collect();
        let cost = |name: &String| self.cost(name, spares.get(name.as_str()).copied().flatten());
        self.maps.keys().map(cost).fold(self.data, u64::saturating_add)
    }

    fn grow(&mut self, budget: u64) {
        let (possible, tiers) = (self.cpus.possible, self.tiers.clone());
        self.grow_together(vec![(HOOK_FRAMES_MAP, possible)], budget / share::FRAMES);
        self.grow_together(vec![(TASK_FRAMES_MAP, possible + SPARE_TASK_FRAMES)], budget / share::FRAMES);

        let probes = self.program.entries().filter_map(|entry| match &entry.trigger {
            Trigger::Probe(probe) => Some(probe),
            _ => None,
        });
        let probes: Vec<_> = probes.collect();
        let preempted =
            if probes.iter().any(|probe| probe.is_in_user_code()) { SPARE_TASK_FRAMES } else { 0 };
        let runs = possible * CONTEXTS.min(probes.len() as u32) + preempted;
        let pools = tiers.iter().filter(|(_, tier, _)| tier.kind == TierKind::Pool);
        let pools = pools.map(|(_, tier, depth)| (tier.map.as_str(), depth.saturating_mul(runs)));
        self.grow_together(pools.collect(), budget / share::KEY_LISTS);

        let nodes = (budget / share::UNWIND_TABLES / NODE_BYTES).min(u64::from(Row::NODE) / 2) as u32;
        self.grow_together(vec![(NODES_MAP, nodes)], budget / share::UNWIND_TABLES);
        self.grow_together(vec![(COPIES_MAP, 1 + STACK_COPIES)], budget / share::STACK_COPIES);

        self.preallocate(budget);

        let per_cpu = tiers.iter().filter(|(_, tier, _)| tier.per_cpu);
        let per_cpu = per_cpu.map(|(_, tier, entries)| (tier.map.as_str(), *entries));
        self.grow_together(per_cpu.collect(), budget / share::PER_CPU);
        // The tiers of a hash map together hold exactly its capacity.
        for [(_, fast, _), (_, shared, _)] in tiers.array_windows() {
            if fast.per_cpu && fast.kind == TierKind::Hash && !shared.per_cpu {
                let [fast, all] =
                    [fast, shared].map(|tier| self.maps.get(&tier.map).map_or(0, |map| map.entries));
                self.resize(&shared.map, all.saturating_sub(fast));
            }
        }
    }

    /// Takes maps towards the numbers of entries that they want. Those that want less than an equal part of the
    /// allowance leave the rest to the others.
    fn grow_together(&mut self, mut wanted: Vec<(&str, u32)>, allowance: u64) {
        wanted.retain(|(name, _)| self.maps.contains_key(*name));
        let cpus = self.cpus;
        let extra = |map: &MapDefinition, entries| {
            cost::of(&MapDefinition { entries, ..map.clone() }, None, cpus)
                .saturating_sub(cost::of(map, None, cpus))
        };
        wanted.sort_by_key(|(name, entries)| extra(&self.maps[*name], *entries));
        let mut allowance = allowance.min(self.left);
        for (position, (name, most)) in wanted.iter().enumerate() {
            let (map, part) = (&self.maps[*name], allowance / (wanted.len() - position) as u64);
            let (mut fits, mut too_many) = (map.entries, most.saturating_add(1));
            while fits + 1 < too_many {
                let middle = fits.midpoint(too_many);
                *(if extra(map, middle) <= part { &mut fits } else { &mut too_many }) = middle;
            }
            let spent = extra(map, fits);
            (allowance, self.left) = (allowance - spent, self.left - spent);
            self.resize(name, fits);
        }
    }

    /// A preallocated map takes a burst of any length with interrupts off, and needs no spare entries.
    fn preallocate(&mut self, budget: u64) {
        let mut allowance = self.left.min(budget / share::PREALLOCATION);
        let mut tiers: Vec<_> =
            self.tiers.iter().filter_map(|(_, tier, _)| Some((&tier.map, tier.spares?))).collect();
        tiers.sort_by_key(|(_, spares)| !spares.in_bursts);
        for (name, spares) in tiers {
            let Some(map) = self.maps.get_mut(name) else { continue };
            let (entries, flags) = (map.entries - spares.count, map.flags & !BPF_F_NO_PREALLOC);
            let whole = MapDefinition { entries, flags, ..map.clone() };
            let cost = cost::of(&whole, None, self.cpus);
            let extra = cost.saturating_sub(cost::of(map, Some(spares), self.cpus));
            if extra <= allowance && (spares.in_bursts || cost <= budget / share::ONE_PREALLOCATION) {
                (allowance, self.left, *map) = (allowance - extra, self.left - extra, whole);
            }
        }
    }

    /// Names what takes the most.
    fn refusal(&self, needed: u64, budget: u64) -> Error {
        let manifest = &self.program.manifest;
        let at = |location: Location| SourceLine::new(location, &manifest.files).to_string();
        let states =
            self.tiers.chunk_by(|(left, ..), (right, ..)| std::ptr::eq(*left, *right)).map(|tiers| {
                let (state, bytes) =
                    (tiers[0].0, tiers.iter().map(|(_, tier, _)| self.cost(&tier.map, tier.spares)).sum());
                let name =
                    if state.is_internal { "an internal map".into() } else { format!("`{}`", state.name) };
                let remedy =
                    if state.is_internal { "" } else { "give it a lower #capacity or smaller entries" };
                (bytes, format!("{name} at {}", at(state.location)), remedy)
            });
        let frames = [HOOK_FRAMES_MAP, TASK_FRAMES_MAP, RUN_FRAME_MAP].map(|name| self.cost(name, None));
        let others = [
            (
                frames.iter().sum(),
                "the working memory of its units".into(),
                "use fewer or smaller arrays and strings",
            ),
            (self.data, "its constants and plain state".into(), "keep large data in a map"),
        ];
        let (bytes, largest, remedy) =
            states.chain(others).max_by_key(|(bytes, ..)| *bytes).unwrap_or_default();
        Error::Memory {
            needed,
            budget,
            largest: format!("{largest}, with {} MiB", bytes.div_ceil(1 << 20)),
            remedy,
        }
    }
}
