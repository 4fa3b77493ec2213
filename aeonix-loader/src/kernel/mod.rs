//! A program's presence in the kernel: its code, its maps and its hooks.

mod barrier;
mod budget;
mod direct_reads;
pub mod interrupts;
mod memory;
pub mod preemption;
mod programs;
pub mod release;
mod relink;
mod relocations;
mod stacks;
mod states;
mod teardown;
mod types;
mod verifier;

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use aeonix_format::memory::{
    CONSTANT_SECTION, EVENTS_MAP, FOLLOW_PROGRAM, IDENTIFY_PROGRAM, STATUS_PROGRAM, control, settings,
};
use aeonix_format::{Layout, Location, SourceFile, Storage, Trigger, WORD, find_section};
use aeonix_runtime::MOST_OPEN_FILES;
use aya::Ebpf;
use aya::maps::Map;

use crate::error::{Doing, Error, Result, from_aya};
use crate::loader::KernelTypes;
use crate::sys::mapping::Ring;
use crate::sys::{bpf, clock, map, priority, process};
use crate::{Loader, Options, Program, Scope};
use relink::Relinked;

pub use self::relocations::apply_relocations;
pub use barrier::Barrier;
pub use memory::{Control, Memory, Store};
pub use programs::Purpose;
pub use types::{KERNEL_BTF, own_types, running_kernel};

/// A tenth of a second of small events at 3,000,000 a second, which outlasts a loader that is kept off its CPU.
const HOOK_BUFFER: u64 = 16 << 20;
/// Units that are not on a hook wait for room, so for them the size only sets how often they pause.
const UNIT_BUFFER: u64 = 256 << 10;
const LARGEST_BUFFER: u64 = 1 << 30;

/// The maps of an object, and those of its programs that one plan needs.
#[derive(Debug)]
pub struct Instance {
    pub ebpf: Ebpf,
    /// The programs that were not loaded through aya, and what that takes.
    special: HashMap<String, OwnedFd>,
    relinked: Option<Relinked>,
    object: Vec<u8>,
    types: KernelTypes,
    files: Vec<SourceFile>,
    buffer: u32,
    descriptors: usize,
    /// Whether the kernel preempted when this was loaded.
    pub is_preempting: bool,
    /// It comes last, so that the programs outlast all else that holds them.
    teardown: teardown::Teardown,
}

impl Instance {
    /// Loads all but the programs for hooks, for which it matters how they will be attached.
    pub fn load(loader: &mut Loader, program: &Program, options: &Options) -> Result<Instance> {
        let manifest = &program.manifest;
        let scoped = match options.scope {
            Scope::System => 0,
            Scope::Command(_) | Scope::Process(_) | Scope::Processes(_) => settings::BY_PROCESS,
            Scope::Cgroups(_) | Scope::Container(_) => settings::BY_CGROUP,
        };
        let nested = crate::scope::is_in_pid_namespace();
        let is_preempting = preemption::is_on();
        priority::set_needed(is_preempting);
        let aya = loader.aya()?;
        let mut object = program.object.clone();
        own_types()?.apply_field_relocations(&mut object)?;
        let constants = find_section(&object, CONSTANT_SECTION)?.unwrap_or_default();
        let lookups_can_fail = release::version().is_none_or(|version| version < (6, 2));
        put_word(&mut object[constants.clone()], settings::TASK_LOOKUP_CAN_FAIL, lookups_can_fail.into())?;
        put_word(&mut object[constants.clone()], settings::SCOPED, scoped.into())?;
        put_word(&mut object[constants.clone()], settings::NESTED, nested.into())?;
        put_word(&mut object[constants.clone()], settings::ONE, 1)?;
        put_word(&mut object[constants.clone()], settings::PAGE_SIZE, rustix::param::page_size() as u64)?;
        stacks::describe_kernel(&mut object[constants], &manifest.interface)?;
        interrupts::link_preempt_count(&mut object, &program.kernel)?;
        direct_reads::link(&mut object, &*own_types()?)?;

        // Programs and maps are opened twice. An entry may have a link and a program array, and a tier is a map.
        let programs: usize = program.entries().map(|entry| entry.programs.len()).sum();
        let tiers = manifest.storage.iter().map(|storage| match storage {
            Storage::Maps { sides, .. } => sides.iter().map(|side| side.tiers.len()).sum(),
            Storage::Data { .. } => 0,
        });
        let descriptors =
            2 * (programs + manifest.entries.len() + tiers.sum::<usize>()) + MOST_OPEN_FILES + 64;
        process::allow_descriptors(descriptors);

        let buffer = buffer_size(program, options.buffer);
        let cpus = budget::Cpus::count().doing("count the CPUs")?;
        budget::fit(&mut object, program, cpus, options.memory.unwrap_or(budget::DEFAULT_BUDGET))?;
        states::write_spare_keys(&mut object, manifest)?;
        let ebpf = aya
            .map_max_entries(EVENTS_MAP, buffer)
            .load(&object)
            .map_err(|error| from_aya("create the program's maps", &error))?;

        let (types, files) = (loader.types.clone(), manifest.files.clone());
        let mut instance = Instance {
            ebpf,
            special: HashMap::new(),
            relinked: None,
            object,
            types,
            files,
            buffer,
            descriptors,
            is_preempting,
            teardown: Default::default(),
        };
        instance.load_support(IDENTIFY_PROGRAM)?;
        instance.load_support(STATUS_PROGRAM)?;
        if scoped == settings::BY_PROCESS {
            instance.load_support(FOLLOW_PROGRAM)?;
        }
        for entry in program.entries().filter(|entry| !matches!(entry.trigger, Trigger::Probe(_))) {
            instance.load_entry(entry, &Purpose::Plain)?;
        }
        Ok(instance)
    }

    /// Loads one of the programs that every object carries for its loader.
    pub fn load_support(&mut self, name: &str) -> Result {
        self.load_program(name, &Purpose::Plain, Location::default())
    }

    pub fn walks_user_stacks(&self) -> bool {
        self.ebpf.map(aeonix_format::unwind::FILES_MAP).is_some()
    }

    /// The programs that are in the kernel.
    pub fn programs(&self) -> impl Iterator<Item = (&str, BorrowedFd<'_>)> {
        self.ebpf.programs().filter_map(|(name, _)| Some((name, self.descriptor(name).ok()?)))
    }

    pub fn descriptor(&self, name: &str) -> Result<BorrowedFd<'_>> {
        let ayas = self.ebpf.program(name).and_then(|program| program.fd().ok()).map(AsFd::as_fd);
        ayas.or(self.special.get(name).map(AsFd::as_fd)).ok_or_else(|| missing("program", name))
    }

    /// Runs a program in the calling thread.
    pub fn run(&self, name: &str, arguments: &[u64]) -> Result<u32> {
        bpf::run(self.descriptor(name)?, arguments).doing("run the program")
    }

    /// The status that the program gave to `stop`, if it has called that. The program also learns of any leap second.
    pub fn stop_status(&self) -> Result<Option<u8>> {
        let word = self.run(STATUS_PROGRAM, &[clock::utc_offset() as u64])?;
        Ok((u64::from(word) & control::STOPPED != 0).then_some(word as u8))
    }

    pub fn map(&self, name: &str) -> Result<map::Map> {
        map::Map::new(map_descriptor(&self.ebpf, name)?).doing("open a map")
    }

    pub fn ring(&self) -> Result<Ring> {
        let Some(Map::RingBuf(map)) = self.ebpf.map(EVENTS_MAP) else {
            return Err(missing("ring", EVENTS_MAP));
        };
        Ring::new(map.fd().as_fd(), self.buffer as usize).doing("map the buffer for output")
    }

    /// Makes room for more descriptors than the object itself needs.
    pub fn expect_links(&mut self, count: usize) {
        self.descriptors += count;
        process::allow_descriptors(self.descriptors);
    }
}

pub fn map_descriptor<'a>(ebpf: &'a Ebpf, name: &str) -> Result<BorrowedFd<'a>> {
    match ebpf.map(name) {
        Some(
            Map::Array(map)
            | Map::PerCpuArray(map)
            | Map::HashMap(map)
            | Map::PerCpuHashMap(map)
            | Map::LruHashMap(map)
            | Map::ProgramArray(map)
            | Map::RingBuf(map)
            | Map::Unsupported(map),
        ) => Ok(map.fd().as_fd()),
        _ => Err(missing("map", name)),
    }
}

fn missing(kind: &str, name: &str) -> Error {
    Error::damaged(format!("it has no {kind} {name:?}"))
}

fn put_word(bytes: &mut [u8], offset: u32, word: u64) -> Result {
    let place = bytes.get_mut(offset as usize..).and_then(<[u8]>::first_chunk_mut);
    *place.ok_or_else(|| Error::damaged("one of its data sections is too small"))? = word.to_le_bytes();
    Ok(())
}

fn buffer_size(program: &Program, asked: Option<u32>) -> u32 {
    let size = |values: &[Layout]| values.iter().map(|value| u64::from(value.size())).sum::<u64>();
    let largest = program.manifest.interface.outputs.iter().map(|output| size(&output.values)).max();
    let wanted = match (largest, asked) {
        (None, _) => 0,
        (_, Some(asked)) => asked.into(),
        _ if program.has_hooks() => HOOK_BUFFER,
        _ => UNIT_BUFFER,
    };
    // A unit would wait for ever in a ring that cannot hold its record twice. The words are the kernel's
    // header, the output's number, and the room that the kernel never fills.
    let least = (2 * (largest.unwrap_or(0) + u64::from(3 * WORD))).max(rustix::param::page_size() as u64);
    wanted.max(least).min(LARGEST_BUFFER).next_power_of_two() as u32
}
