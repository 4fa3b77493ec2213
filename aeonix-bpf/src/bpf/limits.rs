//! Refuses a program that is too large for the kernel before any code is written, which is the slow part.
//!
//! The figures are generous estimates. The written code is counted again, since an estimate promises nothing.

use aeonix_format::memory::MOST_WORKING_MEMORY;
use aeonix_format::{Build, Location, StateId, Trigger};
use rustc_hash::FxHashSet;

use super::segment::weight::Weight;
use super::segment::{Slots, adapt_entry, split_at_dispatches};
use super::storage::StoragePlan;
use crate::ir::{Entry, Function, FunctionId, Module, Operation, SlotId, Space, Terminator};
use crate::refusal::Refusal;

/// The verifier gives up at a million. The rest is a margin against kernels that count differently.
pub const MOST_STEPS: u64 = 950_000;

/// Of all entries. Each has its own copy of what it calls, so a short source can ask for very many.
const MOST_OBJECT_INSTRUCTIONS: u64 = 5_000_000;

/// Of the kernel's 64 for a program. The rest are the five sections, the events, the scope, the frames and the
/// program array. The unwinder's five are counted once the code is written.
const MOST_STATE_MAPS: u64 = 55;

/// Of the whole object. aya's memory grows with the square of a section's routines, to 400 MB at this many.
pub const MOST_OBJECT_ROUTINES: usize = 5_000;

/// Of one plan. If the loader is killed they are all freed at once, and 256 frees can deadlock Linux 6.12.
const MOST_TAIL_CALLED: usize = 128;

/// A program's own, the three of its driver, and one with segments.
const PROGRAM_ROUTINES: usize = 5;

/// How many estimated instructions fill another routine with segments.
const ROUTINE_INSTRUCTIONS: u64 = 8_000;

/// What a cut before a block adds, if every other block has one.
const BLOCK_INSTRUCTIONS: u64 = 6;

#[derive(Clone, Copy)]
pub enum Limit {
    Instructions,
    ObjectInstructions,
    Maps,
    Routines,
    WorkingMemory,
}

impl Limit {
    pub fn passed_at(self, location: Location) -> Refusal {
        let whole = "this unit, with all that it calls,";
        let (message, help) = match self {
            Limit::Instructions => (
                format!("{whole} needs too many instructions; the limit is {MOST_STEPS}"),
                "the kernel checks no more in one program; divide the work among several units or hooks",
            ),
            Limit::ObjectInstructions => (
                format!(
                    "the program needs too many instructions by here; the limit is {MOST_OBJECT_INSTRUCTIONS}"
                ),
                "each unit that starts a run has its own copy of all that it calls; join units, or use kprobe for a wildcard",
            ),
            Limit::Maps => (
                format!("{whole} needs too many kernel maps for its states; the limit is {MOST_STATE_MAPS}"),
                "join several maps into one, with a tuple as its key or a struct as its value",
            ),
            Limit::Routines => (
                format!(
                    "the program needs too many kernel functions by here; the limit is {MOST_OBJECT_ROUTINES}"
                ),
                "each unit that starts a run takes up to five, and so does each function that an fentry or fexit wildcard matches; join units, or use kprobe for the wildcard",
            ),
            Limit::WorkingMemory => (
                format!(
                    "{whole} needs too much working memory; the limit is {} MB",
                    MOST_WORKING_MEMORY >> 20
                ),
                "use fewer or smaller arrays and strings, or keep the data in a map",
            ),
        };
        Refusal { location, message, help: help.into() }
    }
}

/// In user code a run's frame is known only to the program that claimed it.
pub fn has_tail_calls(entry: &Entry, build: Build) -> bool {
    build.tail_calls && !matches!(&entry.trigger, Trigger::Probe(probe) if probe.is_in_user_code())
}

/// What is plain even before optimising: each entry takes a routine.
pub fn check_entry_count(module: &Module) -> Result<(), Refusal> {
    let Some(entry) = module.entries.get(MOST_OBJECT_ROUTINES) else { return Ok(()) };
    Err(Limit::Routines.passed_at(module.functions[entry.function.index()].location))
}

/// How many more `dispatch` arms can become programs of their own.
pub struct SparePrograms {
    in_object: usize,
    /// Only one plan is ever loaded.
    by_plan: Vec<usize>,
}

impl SparePrograms {
    pub fn for_entry(&self, module: &Module, entry: usize) -> usize {
        plans_with(module, entry).map(|plan| self.by_plan[plan]).fold(self.in_object, usize::min)
    }

    pub fn take(&mut self, module: &Module, entry: usize, count: usize) {
        self.in_object -= count;
        plans_with(module, entry).for_each(|plan| self.by_plan[plan] -= count);
    }
}

fn plans_with(module: &Module, entry: usize) -> impl Iterator<Item = usize> {
    (0..module.plans.len()).filter(move |&plan| module.plans[plan].entries.contains(&(entry as u32)))
}

pub fn check(module: &Module, storage: &StoragePlan, build: Build) -> Result<SparePrograms, Refusal> {
    let needs = module.functions.iter().map(|function| Needs::of(function, storage)).collect();
    let survey = Survey { module, storage, needs };
    let (mut instructions, mut routines) = (0, 0);
    for entry in &module.entries {
        let (function, own) =
            (&module.functions[entry.function.index()], &survey.needs[entry.function.index()]);
        let total = survey.total(own);
        instructions += total.instructions;
        let is_plain_probe = matches!(entry.trigger, Trigger::Probe(_)) && own.is_straight;
        routines += if is_plain_probe { 1 } else { PROGRAM_ROUTINES };
        routines += (total.instructions / ROUTINE_INSTRUCTIONS) as usize;
        let by_program = match total.passed_as_one_program() {
            Some(_) if has_tail_calls(entry, build) => survey.passed_by_an_arm(function),
            verdict => verdict,
        };
        let passed = [
            (total.working_memory > MOST_WORKING_MEMORY).then_some(Limit::WorkingMemory),
            by_program,
            (instructions > MOST_OBJECT_INSTRUCTIONS).then_some(Limit::ObjectInstructions),
            (routines > MOST_OBJECT_ROUTINES).then_some(Limit::Routines),
        ];
        if let Some(limit) = passed.into_iter().flatten().next() {
            return Err(limit.passed_at(function.location));
        }
    }
    let in_object = (MOST_OBJECT_ROUTINES - routines) / PROGRAM_ROUTINES;
    Ok(SparePrograms { in_object, by_plan: vec![MOST_TAIL_CALLED; module.plans.len()] })
}

/// What one function needs, without its callees.
#[derive(Default)]
struct Needs {
    instructions: u64,
    states: FxHashSet<StateId>,
    slots: FxHashSet<SlotId>,
    callees: FxHashSet<FunctionId>,
    /// Whether it has neither a call nor a jump back.
    is_straight: bool,
}

impl Needs {
    fn of(function: &Function, storage: &StoragePlan) -> Needs {
        let mut needs = Needs { is_straight: true, ..Needs::default() };
        for (position, block) in function.blocks.iter().enumerate() {
            needs.instructions += Weight::of_block(block, storage).length + BLOCK_INSTRUCTIONS;
            needs.is_straight &= block.terminator.successors().all(|next| next.index() > position);
            if let Terminator::Switch { cases, .. } = &block.terminator {
                needs.instructions += BLOCK_INSTRUCTIONS * cases.len() as u64;
            }
            for instruction in &block.instructions {
                match &instruction.operation {
                    Operation::Call { function, arguments } => {
                        needs.callees.insert(*function);
                        needs.is_straight = false;
                        needs.instructions += 3 * (arguments.len() + instruction.results.len()) as u64;
                    }
                    Operation::Emit { .. } | Operation::EmitBuffer { .. } => {
                        needs.instructions += BLOCK_INSTRUCTIONS
                    }
                    Operation::Collection { state, .. } => drop(needs.states.insert(*state)),
                    _ => {}
                }
                for touch in instruction.operation.touches() {
                    match touch.place.space {
                        Space::Slot(slot) => drop(needs.slots.insert(slot)),
                        Space::State(state) => drop(needs.states.insert(state)),
                        Space::Constants => {}
                    }
                }
            }
        }
        needs
    }
}

/// What a function needs with its callees.
struct Total {
    instructions: u64,
    maps: u64,
    working_memory: u64,
}

impl Total {
    fn passed_as_one_program(&self) -> Option<Limit> {
        let maps = (self.maps > MOST_STATE_MAPS).then_some(Limit::Maps);
        maps.or((self.instructions > MOST_STEPS).then_some(Limit::Instructions))
    }
}

struct Survey<'a> {
    module: &'a Module,
    storage: &'a StoragePlan,
    /// By function.
    needs: Vec<Needs>,
}

impl Survey<'_> {
    fn total(&self, root: &Needs) -> Total {
        let (mut all, mut pending) = (Needs::default(), vec![root]);
        while let Some(needs) = pending.pop() {
            all.instructions += needs.instructions;
            all.states.extend(&needs.states);
            all.slots.extend(&needs.slots);
            let unseen = needs.callees.iter().filter(|&&callee| all.callees.insert(callee));
            pending.extend(unseen.map(|callee| &self.needs[callee.index()]));
        }
        let maps = |&state| self.storage.side_count(state) * self.storage.tier_count(state);
        // A slot that the module lacks comes from cutting.
        let sizes = all.slots.iter().filter_map(|slot| self.module.slots.get(slot.index()));
        Total {
            instructions: all.instructions,
            maps: all.states.iter().map(maps).sum(),
            working_memory: sizes.copied().map(u64::from).sum(),
        }
    }

    /// Each arm of a `dispatch` that becomes a program has the limits of one to itself.
    fn passed_by_an_arm(&self, function: &Function) -> Option<Limit> {
        let (root, mut slots) = (adapt_entry(function, None), Slots::new(self.module));
        let programs = split_at_dispatches(self.module, root, &mut slots, MOST_TAIL_CALLED);
        programs.iter().find_map(|root| self.total(&Needs::of(root, self.storage)).passed_as_one_program())
    }
}
