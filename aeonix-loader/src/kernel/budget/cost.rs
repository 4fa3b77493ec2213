//! What the kernel allocates for a map when it is made. The figures err on the high side.

use std::io;

use aeonix_format::Spares;
use aeonix_format::btf::MapDefinition;
use aya_obj::generated::BPF_F_NO_PREALLOC;
use aya_obj::generated::bpf_map_type::{
    self, BPF_MAP_TYPE_HASH, BPF_MAP_TYPE_PERCPU_ARRAY, BPF_MAP_TYPE_PERCPU_HASH, BPF_MAP_TYPE_TASK_STORAGE,
};

/// A map's own structure, and the rest of its last page.
const MAP: u64 = 8 << 10;
/// A hash map's locks, counters and lists on each CPU.
const HASH_PER_CPU: u64 = 512;
const BUCKET: u64 = 16;
const ELEMENT_HEADER: u64 = 48;
const TASK_ELEMENT_HEADER: u64 = 128;

#[derive(Clone, Copy, Debug)]
pub struct Cpus {
    /// Per-CPU memory is allocated for all of these.
    pub possible: u32,
    /// One more than the highest number of one that is online.
    pub past_online: u32,
}

impl Cpus {
    pub fn count() -> io::Result<Cpus> {
        let possible = crate::sys::map::possible_cpus()? as u32;
        let last = aya::util::online_cpus().ok().and_then(|online| online.into_iter().max());
        Ok(Cpus { possible, past_online: last.map_or(possible, |last| last + 1) })
    }
}

pub fn of(map: &MapDefinition, spares: Option<Spares>, cpus: Cpus) -> u64 {
    let [entries, key, value, cpus] =
        [map.entries, map.key_size, map.value_size, cpus.possible].map(u64::from);
    let (key, value) = (key.next_multiple_of(8), value.next_multiple_of(8));
    // Charging per-CPU memory to a control group takes as much as two more CPUs, and the value has a pointer.
    let on_all_cpus = value * (cpus + 2) + 8;
    let table = entries.next_power_of_two() * BUCKET + cpus * HASH_PER_CPU;
    // An element that is allocated on demand comes from a slab, and each CPU starts with a few.
    let on_demand = |size: u64, spares: u32| {
        let size = (size + 8).next_power_of_two();
        size * (cpus * if size <= 256 { 4 } else { 1 } + u64::from(spares))
    };
    let element = ELEMENT_HEADER + key + value;
    MAP + match bpf_map_type::try_from(map.kind) {
        Ok(BPF_MAP_TYPE_PERCPU_ARRAY) => entries * on_all_cpus,
        Ok(BPF_MAP_TYPE_PERCPU_HASH) => table + entries * (ELEMENT_HEADER + key + on_all_cpus),
        Ok(BPF_MAP_TYPE_HASH) if map.flags & BPF_F_NO_PREALLOC == 0 => table + (entries + cpus) * element,
        Ok(BPF_MAP_TYPE_HASH) => table + on_demand(element, spares.map_or(0, |spares| spares.count)),
        Ok(BPF_MAP_TYPE_TASK_STORAGE) => 4 * cpus * HASH_PER_CPU + on_demand(TASK_ELEMENT_HEADER + value, 0),
        _ => entries * value,
    }
}
