//! Chooses where each state is kept, from how it is used.
//!
//! What probes only add to is kept per CPU, so that they never wait for each other's cache lines. Per-CPU memory
//! cannot be had reliably inside a probe, so that tier is small and made in advance; keys beyond it go to a
//! shared map, whose memory follows use. So the loader is free to shrink that tier on a machine with many CPUs.

mod expiry;
mod growth;
mod overflow;
mod task_keys;
mod usage;
mod writer;

pub use self::expiry::add_expiry_hooks;
pub use self::overflow::add_overflows;
use aeonix_format::{
    Content, Counted, Layout, LossId, LossKind, LossSite, Map, MapKind, Packing, Spares, State, StateId,
    TierKind, WORD,
};

use self::usage::{SMALL_KEYS, Usage, usage_of_states};
use super::isa::image::MapId;
use crate::ir::Module;

/// A map of at most this many bytes, on each CPU if it is per-CPU, is made in advance.
const PREALLOCATED_BYTES: u32 = 256 << 10;
const MOST_FAST_KEYS: u32 = 1024;

/// Longer keys take longer to hash than a shared counter takes to update.
const LARGEST_FAST_SIZE_CLASS: u32 = 192;

/// A shorter text is copied as fast whole as by its length.
const LARGEST_COPIED_WHOLE: u32 = 256;

/// The kernel's limit on a per-CPU value.
const LARGEST_PER_CPU_VALUE: u32 = 32 << 10;

/// Of one value in each per-CPU tier, which is the least that the loader can leave. It makes 32 MiB on 512 CPUs.
const MOST_PER_CPU_BYTES: u32 = 64 << 10;

/// The memory of a map's spare entries and their greatest number: for single insertions, and for those in a loop.
const SPARES: (u32, u32) = (1 << 20, 1024);
const SPARES_FOR_BURSTS: (u32, u32) = (8 << 20, 4096);

/// Loops over one large map can be nested this deep even with the smallest pool.
const DEEPEST_CLAIMS: u32 = 3;

/// Newer kernels give task storage at most two pages, their own header included. They accept a map with larger
/// values, and then fail to make any entry.
const LARGEST_TASK_VALUE: u32 = (8 << 10) - 256;

/// A program can use 64 maps. With more than this many for states, each state gets as few as it can have.
const MOST_MAPS_FOR_SPEED: usize = 48;

#[derive(Default)]
pub struct StoragePlan {
    states: Vec<Kept>,
    /// The start of the data section.
    pub data: Vec<u8>,
    /// The states' maps, which come first in the image.
    pub maps: Vec<Map>,
    /// The sites for the failures of those maps, which follow the module's own.
    pub losses: Vec<LossSite>,
    first_loss: usize,
    per_cpu_bytes: u32,
}

pub enum Kept {
    Data { offset: u32 },
    Maps(Collection),
}

/// See [`aeonix_format::Storage::Maps`].
pub struct Collection {
    pub sides: Vec<Side>,
    pub selector: Option<u32>,
    /// Whether nothing can interrupt an update of a per-CPU value with another, so that it need not be atomic.
    pub has_one_writer: bool,
    /// The room for any key.
    pub key_size: u32,
    /// If there are size classes. Each map has room for all keys, so programs keep to this by their count.
    pub shared_capacity: Option<u32>,
    pub value_size: u32,
    /// The offset and the capacity of each text in a value that is copied by its length.
    pub long_texts: Vec<(u32, u32)>,
    /// Whether a key can go in the middle of another CPU's update.
    pub has_removals: bool,
    /// Where it is counted that the map was locked. The next site is for lack of memory. Arrays never fail.
    pub failures: Option<LossId>,
}

impl Collection {
    /// Whether an insertion that has failed may be worth another try.
    pub fn may_insert_twice(&self) -> bool {
        let is_worth_it =
            |tier: &Tier| tier.kind == TierKind::Hash && (self.has_removals || tier.spares.is_some());
        self.sides[0].tiers.iter().any(is_worth_it)
    }
}

pub struct Side {
    pub tiers: Vec<Tier>,
    pub length: Option<u32>,
}

impl Side {
    /// The tiers of each size class. Keys that are not packed have one.
    pub fn size_classes(&self) -> impl Iterator<Item = &[Tier]> {
        self.tiers.chunk_by(|one, next| one.key_size == next.key_size)
    }
}

#[derive(Clone, Copy)]
pub struct Tier {
    pub map: MapId,
    pub kind: TierKind,
    pub per_cpu: bool,
    pub entries: u32,
    pub key_size: u32,
    pub spares: Option<Spares>,
}

/// A tier before it has a map.
#[derive(Clone, Copy)]
struct Shape {
    kind: TierKind,
    per_cpu: bool,
    entries: u32,
    key_size: u32,
}

impl StoragePlan {
    pub fn new(module: &Module) -> Self {
        let usage = usage_of_states(module);
        let fast = Self::with(module, &usage, true);
        if fast.maps.len() <= MOST_MAPS_FOR_SPEED { fast } else { Self::with(module, &usage, false) }
    }

    fn with(module: &Module, usage: &[Usage], for_speed: bool) -> Self {
        let mut plan = StoragePlan { first_loss: module.interface.losses.len(), ..StoragePlan::default() };
        for ((state, initial), usage) in module.interface.states.iter().zip(&module.initial).zip(usage) {
            let starts_as_zero = initial.iter().all(|&byte| byte == 0);
            let shapes = |for_speed| -> Vec<Shape> {
                key_sizes(state).into_iter().flat_map(|size| shapes(state, size, usage, for_speed)).collect()
            };
            let per_cpu = shapes(true).iter().filter(|shape| shape.per_cpu).count() as u32;
            let has_room =
                plan.per_cpu_bytes + per_cpu * side_count(usage) * state.content.size() <= MOST_PER_CPU_BYTES;
            let kept = match shapes(for_speed && starts_as_zero && has_room).as_slice() {
                [] => Kept::Data { offset: plan.add_data(initial, state.content.size()) },
                shapes => Kept::Maps(plan.add_collection(state, usage, shapes)),
            };
            plan.states.push(kept);
        }
        plan
    }

    fn add_data(&mut self, initial: &[u8], size: u32) -> u32 {
        let offset = self.data.len();
        self.data.extend(initial);
        self.data.resize(offset + size as usize, 0);
        offset as u32
    }

    fn add_collection(&mut self, state: &State, usage: &Usage, shapes: &[Shape]) -> Collection {
        let has_two_sides = side_count(usage) == 2;
        let add_spares = |&shape: &Shape| {
            let is_on_demand =
                shape.kind == TierKind::Hash && !shape.per_cpu && is_large(state, shape.key_size);
            (usage.grows_without_interrupts && is_on_demand)
                .then(|| self.add_spares(state, shape.key_size, usage.grows_in_bursts))
        };
        let spares: Vec<_> = shapes.iter().map(add_spares).collect();
        let shared_capacity =
            state.keys.as_ref().filter(|keys| !keys.size_classes.is_empty()).map(|keys| keys.capacity);
        let side = |_| Side {
            tiers: std::iter::zip(shapes, &spares)
                .map(|(&shape, &spares)| Tier { spares, ..self.add_tier(state, usage, shape) })
                .collect(),
            length: (usage.is_counted || shared_capacity.is_some()).then(|| self.add_data(&[], WORD)),
        };
        let can_fail = shapes.iter().any(|shape| matches!(shape.kind, TierKind::Hash | TierKind::Task));
        let mut long_texts =
            if let Content::Value(layout) = &state.content { Packing::of(layout).texts } else { Vec::new() };
        long_texts.retain(|&(_, capacity)| capacity > LARGEST_COPIED_WHOLE && state.overflow.is_none());
        Collection {
            sides: (0..side_count(usage)).map(side).collect(),
            selector: has_two_sides.then(|| self.add_data(&[], WORD)),
            has_one_writer: usage.probes == 1 && !usage.is_used_in_user_code && !usage.is_used_off_probes,
            key_size: state.keys.as_ref().map_or(0, |keys| keys.stored_size()),
            shared_capacity,
            long_texts,
            value_size: state.stored_size(),
            has_removals: usage.has_removals || usage.is_cleared,
            failures: can_fail.then(|| self.add_failure_sites(state, shapes[0].kind)),
        }
    }

    fn add_spares(&mut self, state: &State, key_size: u32, in_bursts: bool) -> Spares {
        let (bytes, most) = if in_bursts { SPARES_FOR_BURSTS } else { SPARES };
        let count = (bytes / entry_size(state, key_size).next_power_of_two()).clamp(2, most);
        let spares = Spares { count, offset: self.add_data(&[], WORD), key_size, in_bursts };
        self.add_data(&[], spares.table_size());
        spares
    }

    fn add_failure_sites(&mut self, state: &State, kind: TierKind) -> LossId {
        let name = if state.is_internal {
            "an internal map".into()
        } else {
            format!("`{}`", state.name.replace('{', "{{"))
        };
        let locked = match kind {
            TierKind::Task => {
                format!("the task storage for {name} was locked, or the kernel had no memory for it")
            }
            _ => format!("{name} was busy with another operation"),
        };
        let first = LossId::new(self.first_loss + self.losses.len());
        self.losses.extend(
            [locked, format!("the kernel had no memory at hand for a new key of {name}")].map(|message| {
                LossSite {
                    location: state.location,
                    kind: LossKind::MapError,
                    message,
                    counted: Counted::Losses,
                }
            }),
        );
        first
    }

    fn add_tier(&mut self, state: &State, usage: &Usage, shape: Shape) -> Tier {
        let Shape { kind, per_cpu, entries, key_size } = shape;
        let mut value_size = state.stored_size();
        self.per_cpu_bytes += if per_cpu { value_size } else { 0 };
        let (map_kind, key_size, on_demand) = match (kind, per_cpu) {
            (TierKind::Hash, false) => (MapKind::Hash, key_size, is_large(state, key_size)),
            (TierKind::Hash, true) => (MapKind::PerCpuHash, key_size, false),
            (TierKind::Array, false) | (TierKind::Pool, _) => (MapKind::Array, 4, false),
            (TierKind::Array, true) => (MapKind::PerCpuArray, 4, false),
            (TierKind::Task, _) => (MapKind::TaskStorage, 4, true),
        };
        // Deleting task storage can fail, so a word after the value says instead whether the key is present.
        value_size += if kind == TierKind::Task && usage.has_removals { WORD } else { 0 };
        // Programs are numbered too, and share the symbol table.
        let name = format!("axm{}_{}", self.maps.len(), super::identifier(&state.name));
        let flags = if on_demand { Map::NO_PREALLOCATION } else { 0 };
        self.maps.push(Map { name, kind: map_kind, key_size, value_size, entries, flags });
        Tier {
            map: MapId::new(self.maps.len() - 1),
            kind,
            per_cpu,
            entries,
            key_size: shape.key_size,
            spares: None,
        }
    }

    pub fn kept(&self, state: StateId) -> &Kept {
        &self.states[state.index()]
    }

    pub fn collection(&self, state: StateId) -> Option<&Collection> {
        match self.kept(state) {
            Kept::Data { .. } => None,
            Kept::Maps(collection) => Some(collection),
        }
    }

    pub fn is_per_task(&self, state: StateId) -> bool {
        self.collection(state).is_some_and(|collection| collection.sides[0].tiers[0].kind == TierKind::Task)
    }

    pub fn side_count(&self, state: StateId) -> u64 {
        self.collection(state).map_or(0, |collection| collection.sides.len() as u64)
    }

    pub fn tier_count(&self, state: StateId) -> u64 {
        self.collection(state).map_or(0, |collection| collection.sides[0].tiers.len() as u64)
    }

    pub fn size_class_count(&self, state: StateId) -> u64 {
        self.collection(state).map_or(0, |collection| collection.sides[0].size_classes().count() as u64)
    }

    /// The plan as the manifest has it.
    pub fn describe(&self) -> Vec<aeonix_format::Storage> {
        let tier = |tier: &Tier| aeonix_format::Tier {
            map: self.maps[tier.map.index()].name.clone(),
            kind: tier.kind,
            per_cpu: tier.per_cpu,
            spares: tier.spares,
        };
        let side = |side: &Side| aeonix_format::Side {
            tiers: side.tiers.iter().map(tier).collect(),
            length: side.length,
        };
        let state = |kept: &Kept| match kept {
            Kept::Data { offset } => aeonix_format::Storage::Data { offset: *offset },
            Kept::Maps(collection) => aeonix_format::Storage::Maps {
                sides: collection.sides.iter().map(side).collect(),
                selector: collection.selector,
            },
        };
        self.states.iter().map(state).collect()
    }
}

/// One for each size class.
fn key_sizes(state: &State) -> Vec<u32> {
    match &state.keys {
        Some(keys) if !keys.size_classes.is_empty() => keys.size_classes.clone(),
        keys => vec![keys.as_ref().map_or(0, |keys| keys.layout.size())],
    }
}

/// With the kernel's own header.
fn entry_size(state: &State, key_size: u32) -> u32 {
    key_size + state.stored_size() + 56
}

/// Whether it is too large to preallocate as a matter of course.
fn is_large(state: &State, key_size: u32) -> bool {
    state
        .keys
        .as_ref()
        .is_some_and(|keys| keys.capacity.saturating_mul(entry_size(state, key_size)) > PREALLOCATED_BYTES)
}

/// Units that the loader runs never overlap with its draining, so only probes call for a second side.
fn side_count(usage: &Usage) -> u32 {
    1 + u32::from(usage.is_drained && usage.probes > 0)
}

/// The tiers for a state's keys of one size; none if it lies in the data section.
fn shapes(state: &State, key_size: u32, usage: &Usage, for_speed: bool) -> Vec<Shape> {
    let tier = |kind, per_cpu, entries| Shape { kind, per_cpu, entries, key_size };
    if usage.claims > 0 {
        return vec![tier(TierKind::Pool, false, usage.claims.min(DEEPEST_CLAIMS))];
    }
    let value_size = state.content.size();
    let only_added_to =
        for_speed && usage.probes > 0 && !usage.needs_whole_value && value_size <= LARGEST_PER_CPU_VALUE;
    // A program can empty a hash, but of a per-CPU array it reaches only its own CPU's part.
    let suits_array = only_added_to && !usage.is_cleared;
    let Some(keys) = &state.keys else {
        return match state.content {
            Content::Value(_) if !suits_array => Vec::new(),
            _ => vec![tier(TierKind::Array, suits_array, 1)],
        };
    };

    let has_word_key = matches!(keys.layout, Layout::Integer(_) | Layout::Bool);
    // Neither task storage nor an array can stop at a given number of keys.
    let has_free_capacity = has_word_key && keys.capacity == aeonix_format::DEFAULT_CAPACITY;
    // Linux 6 locks task storage by CPU, and fails an operation that finds it locked. A hook deep in the kernel
    // can fire under that lock, and one in user code can be preempted while it holds it.
    let is_per_thread = !usage.has_key_besides_thread
        && !usage.is_used_on_other_hooks
        && usage.probes > 0
        && !usage.is_used_off_probes;
    if has_free_capacity && is_per_thread && !usage.is_listed && value_size <= LARGEST_TASK_VALUE {
        return vec![tier(TierKind::Task, false, 0)];
    }
    let shared = |entries| tier(TierKind::Hash, false, entries);
    let is_small = !usage.has_large_key
        && !usage.may_add_up_to_zero
        && SMALL_KEYS * value_size <= 4 * PREALLOCATED_BYTES;
    if suits_array && has_free_capacity && is_small {
        return vec![tier(TierKind::Array, true, SMALL_KEYS), shared(keys.capacity)];
    }
    // The shared tier is never left out, since it takes over what the loader cuts from the other.
    let fast_keys =
        (PREALLOCATED_BYTES / entry_size(state, key_size)).min(MOST_FAST_KEYS).min(keys.capacity - 1);
    let is_long = !keys.size_classes.is_empty() && key_size > LARGEST_FAST_SIZE_CLASS;
    if !only_added_to || fast_keys == 0 || is_long {
        return vec![shared(keys.capacity)];
    }
    vec![tier(TierKind::Hash, true, fast_keys), shared(keys.capacity - fast_keys)]
}
