//! What the functions of a module share while they are lowered.

use std::collections::BTreeSet;

use aeonix_format::memory::{TRACER_BOUNDS, settings};
use aeonix_format::{
    Counted, Layout, Location, LossId, LossKind, LossSite, Relocation, RelocationId, StateId, Subject,
    ThreadIds, WORD,
};
use rustc_hash::FxHashMap;

use super::entries::Hidden;
use super::growth::growing_parts;
use super::literal::{config_shape, encode};
use super::shape::{Capacities, Holder, Shape};
use super::unit::Signature;
use crate::hir::limits::LARGEST_VALUE;
use crate::hir::types::Type;
use crate::hir::{Content, ContextValue, Program, UnitId};
use crate::ir::{Module, Place, SlotId, Space};
use crate::refusal::Refusal;

/// The most bytes of all constants, and of all plain states.
const LARGEST_DATA: usize = 16 << 20;

/// The most operations of a whole program, which bounds the time and memory up to the back end's own limits.
const MOST_OPERATIONS: u32 = 1_100_000;

pub struct Context<'a> {
    pub program: &'a Program,
    pub capacities: &'a mut Capacities,
    pub module: Module,
    /// The units lowered so far, each with whether it is for a probe.
    pub signatures: FxHashMap<(UnitId, bool), Signature>,
    /// Two words: the loop iterations that the run has left, and those that it started with.
    pub budget: SlotId,
    /// Known once the probes are lowered, which come first.
    pub only_added_to: BTreeSet<StateId>,
    /// The maps whose values some unit changes other than by adding.
    pub assigned: BTreeSet<StateId>,
    /// The `#per_thread` maps that get a key from a tracepoint's record.
    pub keyed_by_records: BTreeSet<StateId>,
    pub spare_size_classes: Vec<usize>,
    pub configs: Vec<(Place, Shape)>,
    pub context_values: FxHashMap<ContextValue, SlotId>,
    /// The two tables behind `syscall.name`, once they are among the constants.
    pub syscall_names: Option<([Place; 2], u32)>,
    /// They follow the program's own states.
    hidden: Vec<(Hidden, aeonix_format::State)>,
    constants: FxHashMap<Vec<u8>, u32>,
    losses: FxHashMap<(Location, LossKind, String), LossId>,
    operations: u32,
    refusal: Option<Refusal>,
}

impl<'a> Context<'a> {
    pub fn new(program: &'a Program, capacities: &'a mut Capacities) -> Self {
        let module = Module {
            architecture: program.architecture,
            constants: vec![0; settings::SIZE as usize],
            slots: vec![2 * WORD],
            ..Default::default()
        };
        let mut context = Context {
            program,
            capacities,
            module,
            signatures: FxHashMap::default(),
            budget: SlotId(0),
            only_added_to: BTreeSet::new(),
            assigned: BTreeSet::new(),
            keyed_by_records: BTreeSet::new(),
            spare_size_classes: super::keys::spare_size_classes(program),
            configs: Vec::new(),
            context_values: FxHashMap::default(),
            syscall_names: None,
            hidden: Vec::new(),
            constants: FxHashMap::default(),
            losses: FxHashMap::default(),
            operations: 0,
            refusal: None,
        };
        context.module.interface.relocations.clone_from(&program.relocations);
        context.module.interface.whole_system.clone_from(&program.whole_system);
        context.module.interface.first_values.clone_from(&program.first_values);
        context.module.interface.variables.clone_from(&program.variables);
        context.module.interface.binaries.clone_from(&program.binaries);
        for config in &program.configs {
            let shape = config_shape(&config.default.ty);
            let offset = context.module.constants.len() as u32;
            if context.admits(shape.size(), config.location) {
                encode(&config.default, &shape, &mut context.module.constants);
            }
            let (name, layout) = (config.name.clone(), shape.layout(&config.default.ty, &program.unit_names));
            context.module.interface.configs.push(aeonix_format::Config {
                longest: None,
                name,
                location: config.location,
                layout,
                offset,
            });
            context.configs.push((Place::start_of(Space::Constants).plus(offset), shape));
        }
        context
    }

    pub fn finish(mut self) -> Result<Module, Refusal> {
        let mut data_size = 0;
        for (position, (state, growing)) in
            self.program.states.iter().zip(growing_parts(self.program)).enumerate()
        {
            let id = StateId::new(position);
            let mut initial = Vec::new();
            let keys = state.keys.as_ref().map(|keys| {
                let shape = self.shape(Holder::Key(id), &keys.ty, None, state.location);
                let ids =
                    if self.keyed_by_records.contains(&id) { ThreadIds::Kernel } else { ThreadIds::Loader };
                aeonix_format::Keys {
                    is_assigned: self.assigned.contains(&id),
                    per_thread: keys.is_per_thread.then_some(ids),
                    ..self.describe_keys(id, keys, &shape)
                }
            });
            let content = match &state.content {
                Content::Stats => aeonix_format::Content::Stats,
                Content::Histogram(buckets) => aeonix_format::Content::Histogram(*buckets),
                Content::Value(ty) => {
                    let shape = self.shape(Holder::Content(id), ty, None, state.location);
                    data_size += if keys.is_none() { shape.size() as usize } else { 0 };
                    self.check_data(data_size, state.location);
                    state
                        .initial
                        .iter()
                        .filter(|_| self.refusal.is_none())
                        .for_each(|value| encode(value, &shape, &mut initial));
                    aeonix_format::Content::Value(shape.layout(ty, &self.program.unit_names))
                }
            };
            let (name, location, exposed) = (state.name.clone(), state.location, state.exposed);
            let state = aeonix_format::State {
                name,
                location,
                exposed,
                is_internal: state.is_reg,
                is_duration: state.is_duration,
                presentation: state.presentation.clone(),
                keys,
                content,
                growing,
                overflow: None,
            };
            self.module.interface.states.push(state);
            self.module.initial.push(initial);
        }
        for (_, state) in self.hidden {
            self.module.interface.states.push(state);
            self.module.initial.push(Vec::new());
        }
        // Text is read by words, which may reach past the last constant.
        self.module.constants.extend([0; WORD as usize]);
        self.refusal.map_or(Ok(self.module), Err)
    }

    /// A holder's shape, made wide enough for `wanted`.
    pub fn shape(&mut self, holder: Holder, ty: &Type, wanted: Option<&Shape>, location: Location) -> Shape {
        let shape = self.capacities.fit(holder, ty, wanted);
        self.admits(shape.size(), location);
        shape
    }

    /// Whether a value of this size is within the limit. If not, the program is refused.
    pub fn admits(&mut self, size: u32, location: Location) -> bool {
        if size > LARGEST_VALUE {
            let message = format!("this value takes more than {} MB", LARGEST_VALUE >> 20);
            self.refuse(
                location,
                message,
                "an integer takes 8 bytes and a string up to 4 KB; a map holds more than an array",
            );
        }
        self.refusal.is_none()
    }

    pub fn count_operations(&mut self, count: u32, location: Location) {
        self.operations = self.operations.saturating_add(count);
        if self.operations > MOST_OPERATIONS && !self.is_refused() {
            let message =
                format!("the program has too many operations by here; the limit is {MOST_OPERATIONS}");
            self.refuse(
                location,
                message,
                "replace repeated code with a loop or a unit, or divide the program",
            );
        }
    }

    fn check_data(&mut self, size: usize, location: Location) {
        if size > LARGEST_DATA {
            let message =
                format!("the program's constants or plain states take more than {} MB", LARGEST_DATA >> 20);
            self.refuse(location, message, "keep large data in a map, whose memory follows use");
        }
    }

    fn refuse(&mut self, location: Location, message: String, help: &str) {
        self.refusal.get_or_insert(Refusal { location, message, help: help.into() });
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    /// A map of the compiler's own, from some words to `size` bytes.
    pub fn hidden_state(&mut self, hidden: Hidden, key_words: u32, size: u32, location: Location) -> StateId {
        let position = self.hidden.iter().position(|(known, _)| *known == hidden).unwrap_or_else(|| {
            let words = |length| Layout::Array { element: Layout::INT.into(), length };
            let layout = if key_words == 1 { Layout::INT } else { words(key_words) };
            let keys = Some(aeonix_format::Keys {
                layout,
                size_classes: Vec::new(),
                capacity: aeonix_format::DEFAULT_CAPACITY,
                is_assigned: true,
                per_thread: None,
            });
            let content = aeonix_format::Content::Value(words(size / WORD));
            let state = aeonix_format::State {
                is_duration: false,
                presentation: Default::default(),
                name: "hook".into(),
                location,
                exposed: false,
                is_internal: true,
                keys,
                content,
                growing: None,
                overflow: None,
            };
            self.hidden.push((hidden, state));
            self.hidden.len() - 1
        });
        StateId::new(self.program.states.len() + position)
    }

    pub fn relocation(&mut self, subject: Subject, location: Location) -> RelocationId {
        let all = &mut self.module.interface.relocations;
        RelocationId::new(all.iter().position(|known| known.subject == subject).unwrap_or_else(|| {
            all.push(Relocation { location, subject, optional: false });
            all.len() - 1
        }))
    }

    pub fn add_slot(&mut self, size: u32) -> SlotId {
        self.module.slots.push(size);
        SlotId::new(self.module.slots.len() - 1)
    }

    /// `bytes` is a whole number of words.
    pub fn constant(&mut self, bytes: Vec<u8>, location: Location) -> Place {
        let pool = &mut self.module.constants;
        let offset = *self.constants.entry(bytes).or_insert_with_key(|bytes| {
            pool.extend(bytes);
            (pool.len() - bytes.len()) as u32
        });
        self.check_data(self.module.constants.len(), location);
        Place::start_of(Space::Constants).plus(offset)
    }

    /// The room for [`Interface::tracer_code`](aeonix_format::Interface::tracer_code).
    pub fn tracer_code(&mut self, location: Location) -> Place {
        let pool = &mut self.module.constants;
        let offset = *self.module.interface.tracer_code.get_or_insert_with(|| {
            let start = pool.len();
            pool.resize(start + (TRACER_BOUNDS * WORD) as usize, 0xff);
            start as u32
        });
        self.check_data(self.module.constants.len(), location);
        Place::start_of(Space::Constants).plus(offset)
    }

    pub fn loss_site(&mut self, location: Location, kind: LossKind, message: &str) -> LossId {
        let sites = &mut self.module.interface.losses;
        *self.losses.entry((location, kind, message.into())).or_insert_with(|| {
            sites.push(LossSite { location, kind, message: message.into(), counted: Counted::Losses });
            LossId::new(sites.len() - 1)
        })
    }
}
