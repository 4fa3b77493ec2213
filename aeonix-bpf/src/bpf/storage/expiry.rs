//! Adds the hooks that end the entries of `#per_thread` maps with their threads. Task storage needs none.
//!
//! | Tracepoint | Does |
//! |---|---|
//! | `sched_process_exit` | Records the thread's id, which the kernel may give away before the last switch |
//! | `sched_switch` | At that last switch, removes the entries, unless the id has a new owner |
//! | `task_newtask` | Removes what an earlier owner of the id has left |
//! | `sched_process_exec` | Moves the entries of a thread that has taken over the id of its process |

use aeonix_format::memory::settings;
use aeonix_format::{
    AttachPolicy, Content, Counted, DEFAULT_CAPACITY, KernelTypeName, Keys, Layout, Location, LossId,
    LossKind, LossSite, Member, MemberKind, Probe, Relocation, RelocationId, RelocationValue, State, StateId,
    Subject, Targets, ThreadIds, Traits, Trigger, WORD,
};

use super::StoragePlan;
use super::writer::Writer;
use crate::ir::{
    Arithmetic, BlockId, CollectionOperation, Comparison, Entry, Function, FunctionId, Intrinsic, Module,
    Offset, Operand, Operation, Place, Space, Terminator, Width, status,
};

const TASK_DEAD: i64 = 0x80;

/// The maps whose keys are in one numbering.
struct Group {
    ids: ThreadIds,
    maps: Vec<StateId>,
    /// For each thread between its exit and its last switch: its id under its address, and the reverse.
    /// One past a thread's address is the id that it had before its `execve`.
    exiting: StateId,
}

pub fn add_expiry_hooks(module: &mut Module) {
    let states = &module.interface.states;
    let ids_of = |state: &StateId| states[state.index()].keys.as_ref()?.per_thread;
    let mut maps: Vec<_> = (0..states.len()).map(StateId::new).filter(|map| ids_of(map).is_some()).collect();
    if maps.is_empty() {
        return;
    }
    let storage = StoragePlan::new(module);
    maps.retain(|&map| !storage.is_per_task(map));
    let Some(location) = maps.first().map(|map| states[map.index()].location) else { return };
    let is_hook = |&entry: &u32| matches!(module.entries[entry as usize].trigger, Trigger::Probe(_));
    let hooked: Vec<bool> = module.plans.iter().map(|plan| plan.entries.iter().any(is_hook)).collect();
    if !hooked.contains(&true) {
        return;
    }

    let by_ids = [ThreadIds::Loader, ThreadIds::Kernel]
        .map(|ids| (ids, maps.iter().copied().filter(|map| ids_of(map) == Some(ids)).collect::<Vec<_>>()));
    let groups: Vec<Group> = (by_ids.into_iter().filter(|(_, maps)| !maps.is_empty()))
        .map(|(ids, maps)| Group { ids, maps, exiting: add_exiting_map(module, location) })
        .collect();
    type Step = fn(&mut Writer, &Group, BlockId);
    let hooks: [(&str, Step); 4] = [
        ("task_newtask", |writer, group, done| writer.on_creation(group, done)),
        ("sched_process_exec", |writer, group, done| writer.on_exec(group, done)),
        ("sched_process_exit", |writer, group, done| writer.on_exit(group, done)),
        ("sched_switch", |writer, group, done| writer.on_switch(group, done)),
    ];
    for (tracepoint, step) in hooks {
        let function = Function::new("per_thread".into(), location, 1);
        let mut writer = Writer::new(module, function);
        for group in &groups {
            let done = writer.new_block();
            step(&mut writer, group, done);
            writer.enter(done);
        }
        let entry = writer.finish(tracepoint);
        // A tracepoint calls its programs in the order of attaching, so the user's units see the entries first.
        let plans = std::iter::zip(&mut module.plans, &hooked).filter(|(_, is_hooked)| **is_hooked);
        plans.for_each(|(plan, _)| plan.entries.push(entry));
    }
}

fn add_exiting_map(module: &mut Module, location: Location) -> StateId {
    let keys = Keys {
        layout: Layout::INT,
        size_classes: Vec::new(),
        capacity: DEFAULT_CAPACITY,
        is_assigned: true,
        per_thread: None,
    };
    module.interface.states.push(State {
        is_duration: false,
        presentation: Default::default(),
        name: "exiting".into(),
        location,
        exposed: false,
        is_internal: true,
        keys: Some(keys),
        content: Content::Value(Layout::INT),
        growing: None,
        overflow: None,
    });
    module.initial.push(Vec::new());
    StateId::new(module.initial.len() - 1)
}

impl Writer<'_> {
    fn on_creation(&mut self, group: &Group, done: BlockId) {
        let child = self.intrinsic(Intrinsic::Argument(0));
        let id = self.id_of(child, group, done);
        self.remove(&[group.exiting], id);
        self.remove(&group.maps, id);
    }

    fn on_exit(&mut self, group: &Group, done: BlockId) {
        let task = self.intrinsic(Intrinsic::Task);
        let id = self.id_of(task, group, done);
        self.record(group, task, id);
        self.record(group, id, task);
        if group.ids == ThreadIds::Loader {
            // `sched_process_exec` gives the old id only in the kernel's numbering. But a thread that changes its
            // id first ends the others of its process, and those can tell.
            let is_nested = self.is_nested();
            self.leave_if(is_nested, Comparison::Equal, 0, done);
            let signal = self.field(task, "task_struct", "signal", MemberKind::Pointer);
            let heir = self.field(signal, "signal_struct", "group_exec_task", MemberKind::Pointer);
            self.leave_if(heir, Comparison::Equal, 0, done);
            let (old, key) = (self.id_of(heir, group, done), self.past(heir));
            self.record(group, key, old);
        }
    }

    fn on_switch(&mut self, group: &Group, done: BlockId) {
        let (state, unrecorded) = (self.intrinsic(Intrinsic::Argument(3)), self.new_block());
        self.leave_if(state, Comparison::NotEqual, TASK_DEAD, done);
        let task = self.intrinsic(Intrinsic::Task);
        let (id, before_exec) = (self.recorded(group, task), self.past(task));
        self.remove(&[group.exiting], before_exec);
        self.leave_if(id, Comparison::Equal, 0, unrecorded);
        self.remove(&[group.exiting], task);
        let owner = self.recorded(group, id);
        self.leave_if(owner, Comparison::NotEqual, task, done);
        self.remove(&[group.exiting], id);
        self.remove(&group.maps, id);
        self.enter(done);

        // It began to exit before the trace did.
        self.current = unrecorded;
        let id = self.id_of(task, group, done);
        self.remove(&group.maps, id);
    }

    fn on_exec(&mut self, group: &Group, done: BlockId) {
        let task = self.intrinsic(Intrinsic::Task);
        let new = self.id_of(task, group, done);
        if group.ids == ThreadIds::Loader {
            let (is_nested, initial, key) = (self.is_nested(), self.new_block(), self.past(task));
            self.leave_if(is_nested, Comparison::Equal, 0, initial);
            let old = self.recorded(group, key);
            self.leave_if(old, Comparison::Equal, 0, done);
            self.remove(&[group.exiting], key);
            self.take_over(group, old, new, done);
            self.enter(done);
            self.current = initial;
        }
        let old = self.intrinsic(Intrinsic::Argument(1));
        self.take_over(group, old, new, done);
    }

    fn take_over(&mut self, group: &Group, old: Operand, new: Operand, done: BlockId) {
        self.leave_if(old, Comparison::Equal, new, done);
        // The former main thread may not have had its last switch yet.
        self.remove(&[group.exiting], new);
        self.remove(&group.maps, new);
        for &map in &group.maps {
            let State { name, content, .. } = &self.module.interface.states[map.index()];
            let (size, name, at) = (content.size(), name.replace('{', "{{"), Offset::default());
            let (value, loss, absent) =
                (self.slot(size), self.loss(LossKind::MapFull, &name), self.new_block());
            let is_there = self.on_entry(map, old, CollectionOperation::Read { at, to: value, size });
            self.leave_if(is_there, Comparison::Equal, 0, absent);
            self.remove(&[map], old);
            self.write(map, new, CollectionOperation::Write { at, from: value, size, loss });
            self.enter(absent);
        }
    }

    /// Goes to `outside` for a task that has no id in the group's numbering.
    fn id_of(&mut self, task: Operand, group: &Group, outside: BlockId) -> Operand {
        let id = match group.ids {
            ThreadIds::Loader => self.compute(Operation::TaskId { task, thread: true }),
            ThreadIds::Kernel => self.field(task, "task_struct", "pid", MemberKind::Integer),
        };
        self.leave_if(id, Comparison::Equal, 0, outside);
        id
    }

    fn is_nested(&mut self) -> Operand {
        let from = Place::start_of(Space::Constants).plus(settings::NESTED);
        self.compute(Operation::Load { from, width: Width::Word })
    }

    fn past(&mut self, task: Operand) -> Operand {
        self.compute(Operation::Arithmetic(Arithmetic::Add, task, 1.into()))
    }

    /// A pointer, or an integer of 32 bits.
    fn field(&mut self, base: Operand, structure: &str, name: &str, kind: MemberKind) -> Operand {
        let size = if kind == MemberKind::Pointer { WORD } else { 4 };
        let root = KernelTypeName::structure(structure);
        let subject = Subject::Field { root, path: vec![Member { name: name.into(), kind }] };
        let relocations = &mut self.module.interface.relocations;
        relocations.push(Relocation { location: self.function.location, subject, optional: false });
        let relocation = RelocationId::new(relocations.len() - 1);
        let offset = self.intrinsic(Intrinsic::Relocated(relocation, RelocationValue::Value));
        let address = self.compute(Operation::Arithmetic(Arithmetic::Add, base, offset));
        self.compute(Operation::Peek { address, size: size.into(), loss: None })
    }

    fn record(&mut self, group: &Group, key: Operand, word: Operand) {
        let loss = self.loss(LossKind::Missed, "too many threads were exiting at once");
        let (at, from) = (Offset::default(), self.word_in_slot(word));
        self.write(group.exiting, key, CollectionOperation::Write { at, from, size: WORD, loss });
    }

    /// Gives 0 if there is none.
    fn recorded(&mut self, group: &Group, key: Operand) -> Operand {
        let to = self.slot(WORD);
        self.on_entry(
            group.exiting,
            key,
            CollectionOperation::Read { at: Offset::default(), to, size: WORD },
        );
        self.compute(Operation::Load { from: to, width: Width::Word })
    }

    fn remove(&mut self, maps: &[StateId], key: Operand) {
        for &map in maps {
            self.on_entry(map, key, CollectionOperation::Remove);
        }
    }

    fn on_entry(&mut self, state: StateId, key: Operand, operation: CollectionOperation) -> Operand {
        let key = Some(self.word_in_slot(key));
        self.ask(state, key, operation)
    }

    fn write(&mut self, state: StateId, key: Operand, operation: CollectionOperation) {
        let key = Some(self.word_in_slot(key));
        self.change(state, key, operation);
    }

    fn word_in_slot(&mut self, value: Operand) -> Place {
        let to = self.slot(WORD);
        self.perform(Operation::Store { to, width: Width::Word, value });
        to
    }

    fn loss(&mut self, kind: LossKind, message: &str) -> LossId {
        let (location, sites) = (self.function.location, &mut self.module.interface.losses);
        sites.push(LossSite { location, kind, message: message.into(), counted: Counted::Losses });
        LossId::new(sites.len() - 1)
    }

    fn intrinsic(&mut self, intrinsic: Intrinsic) -> Operand {
        self.compute(Operation::Intrinsic(intrinsic))
    }

    /// Gives the entry's number.
    fn finish(mut self, tracepoint: &str) -> u32 {
        self.function[self.current].terminator = Terminator::Return(vec![status::FINISHED.into()]);
        let missed = Some(self.loss(LossKind::Missed, ""));
        self.module.functions.push(self.function);
        self.module.entries.push(Entry {
            trigger: Trigger::Probe(Probe::RawTracepoint(tracepoint.into())),
            function: FunctionId::new(self.module.functions.len() - 1),
            missed,
            policy: AttachPolicy::Required,
            targets: Targets::default(),
            // A key may be the id of any thread.
            traits: Traits { is_unscoped: true, ..Traits::default() },
        });
        self.module.entries.len() as u32 - 1
    }
}
