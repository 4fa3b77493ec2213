//! The image while it is being made.

use std::collections::BTreeMap;

use aeonix_format::arch::Abi;
use aeonix_format::memory::{self, loss, run};
use aeonix_format::{LossId, Map, MapKind, RelocationValue, WORD};

use crate::bpf::isa::assembler::Assembler;
use crate::bpf::isa::image::{Image, MapId, RoutineId, RoutineKind, Section};
use crate::bpf::routines::RuntimeRoutine;
use crate::bpf::routines::unwind::UnwindMaps;
use crate::bpf::storage::StoragePlan;
use crate::ir::Module;

pub struct Builder {
    pub abi: &'static Abi,
    pub image: Image,
    /// Each with the most steps that the verifier takes on it.
    pub runtime_routines: BTreeMap<RuntimeRoutine, (RoutineId, u64)>,
    pub events: MapId,
    pub scope: MapId,
    pub hook_frames: MapId,
    pub run_frame: MapId,
    task_frames: Option<MapId>,
    pub unwind_maps: Option<UnwindMaps>,
    /// Where the loss entries end. The rest of their section is a source of zeros.
    zeros: u32,
}

impl Builder {
    pub fn new(module: &Module, storage: &StoragePlan) -> Self {
        let zeros = (module.interface.losses.len() + storage.losses.len()) as u32 * loss::SIZE;
        let mut image = Image {
            maps: storage.maps.clone(),
            constants: module.constants.clone(),
            data: storage.data.clone(),
            loss_size: zeros + WORD,
            relocation_size: module.interface.relocations.len() as u32 * RelocationValue::SIZE,
            storage: storage.describe(),
            losses: storage.losses.clone(),
            ..Default::default()
        };
        let mut add = |name: &str, kind, value_size, entries, flags| {
            let key_size = if kind == MapKind::RingBuffer { 0 } else { 4 };
            image.maps.push(Map { name: name.into(), kind, key_size, value_size, entries, flags });
            MapId::new(image.maps.len() - 1)
        };
        let events = add(memory::EVENTS_MAP, MapKind::RingBuffer, 0, 1 << 20, 0);
        let scope = add(memory::SCOPE_MAP, MapKind::Array, WORD, memory::SCOPE_WORDS, Map::MAPPABLE);
        let hook_frames = add(memory::HOOK_FRAMES_MAP, MapKind::Array, WORD, 1, 0);
        let run_frame = add(memory::RUN_FRAME_MAP, MapKind::Array, run::SIZE, 1, Map::MAPPABLE);
        let mut builder = Builder {
            abi: module.architecture.abi(),
            image,
            runtime_routines: BTreeMap::new(),
            events,
            scope,
            hook_frames,
            run_frame,
            task_frames: None,
            unwind_maps: None,
            zeros,
        };
        builder.extend_section(Section::Data, WORD);
        builder
    }

    pub fn add_routine(&mut self, name: String, kind: RoutineKind, code: Assembler) -> RoutineId {
        self.image.routines.push(code.finish(name, kind));
        RoutineId::new(self.image.routines.len() - 1)
    }

    /// Takes back the routines from `first` on.
    pub fn discard_routines(&mut self, first: usize) {
        self.image.routines.truncate(first);
        self.runtime_routines.retain(|_, (routine, _)| routine.index() < first);
    }

    /// A map whose keys are indices.
    pub fn add_array(&mut self, name: &str, kind: MapKind, value_size: u32, entries: u32) -> MapId {
        self.image.maps.push(Map { name: name.into(), kind, key_size: 4, value_size, entries, flags: 0 });
        MapId::new(self.image.maps.len() - 1)
    }

    pub fn task_frames(&mut self) -> MapId {
        let add = |this: &mut Self| {
            this.add_array(memory::TASK_FRAMES_MAP, MapKind::Array, WORD, memory::SPARE_TASK_FRAMES)
        };
        let frames = self.task_frames.unwrap_or_else(|| add(self));
        *self.task_frames.insert(frames)
    }

    /// Pads a section to `size`. The verifier adds the greatest offset to the greatest length, even where the
    /// two never come together, and wants that much to exist.
    pub fn extend_section(&mut self, section: Section, size: u32) {
        let size = size.next_multiple_of(WORD);
        let extend = |bytes: &mut Vec<u8>| bytes.resize(bytes.len().max(size as usize), 0);
        match section {
            Section::Constants => extend(&mut self.image.constants),
            Section::Data => extend(&mut self.image.data),
            Section::Losses => self.image.loss_size = self.image.loss_size.max(size),
            Section::Control | Section::Relocations => {}
        }
    }

    /// The same for a map of frames.
    pub fn extend_frames(&mut self, frames: MapId, size: u32) {
        let value_size = &mut self.image.maps[frames.index()].value_size;
        *value_size = size.next_multiple_of(WORD).max(*value_size);
    }

    pub fn loss_entries_size(&self) -> u32 {
        self.zeros
    }

    /// The offset in the loss section of `size` zeros.
    pub fn zeros(&mut self, size: u32) -> u32 {
        self.extend_section(Section::Losses, self.zeros + size);
        self.zeros
    }
}

/// The offset of a site's entry in the loss section.
pub fn loss_entry(site: LossId) -> u32 {
    site.0 * loss::SIZE
}
