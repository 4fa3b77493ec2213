//! Finds the maps to which hooks add keys while interrupts may be off, when the kernel cannot fetch memory.

use aeonix_format::hook_kinds::Task;
use aeonix_format::{AttachPolicy, Probe, StateId, Trigger};
use rustc_hash::FxHashSet;

use crate::ir::flow::Flow;
use crate::ir::{CollectionOperation, Entry, Function, FunctionId, Module, Operation};

/// Tracepoints that the kernel reaches only where it could sleep.
const WITH_INTERRUPTS: [&str; 4] =
    ["sched_process_exec", "sched_process_exit", "sched_process_fork", "task_newtask"];

pub fn can_run_without_interrupts(entry: &Entry) -> bool {
    match &entry.trigger {
        // These stand in for `sys_enter` during `execve`.
        _ if matches!(entry.policy, AttachPolicy::Optional | AttachPolicy::Fallback) => false,
        Trigger::Probe(Probe::RawTracepoint(name)) if WITH_INTERRUPTS.contains(&name.as_str()) => false,
        Trigger::Probe(Probe::Tracepoint(tracepoint)) => !WITH_INTERRUPTS.contains(&tracepoint.name.as_str()),
        Trigger::Probe(probe) => !matches!(probe.spec().task, Task::Caller | Task::Loader),
        _ => false,
    }
}

/// By function: the maps that it may add a key to and the functions that it calls, each with whether in a loop.
pub struct Growth(Vec<Steps>);

#[derive(Default)]
struct Steps {
    insertions: FxHashSet<(StateId, bool)>,
    calls: FxHashSet<(FunctionId, bool)>,
}

impl Growth {
    pub fn of(module: &Module) -> Growth {
        let is_needed = module.entries.iter().any(can_run_without_interrupts);
        Growth(module.functions.iter().filter(|_| is_needed).map(steps).collect())
    }

    /// The maps that a run may add a key to, each with whether in a loop.
    pub fn by(&self, root: FunctionId) -> impl Iterator<Item = (StateId, bool)> {
        let (mut reached, mut pending) = (FxHashSet::default(), vec![(root, false)]);
        while let Some((function, is_repeated)) = pending.pop() {
            if reached.insert((function, is_repeated)) {
                let calls = self.0[function.index()].calls.iter();
                pending.extend(calls.map(|&(callee, in_loop)| (callee, in_loop || is_repeated)));
            }
        }
        reached.into_iter().flat_map(|(function, is_repeated)| {
            let insertions = self.0[function.index()].insertions.iter();
            insertions.map(move |&(state, in_loop)| (state, in_loop || is_repeated))
        })
    }
}

fn steps(function: &Function) -> Steps {
    use CollectionOperation::{Record, Replace, Update, Write};

    let mut steps = Steps::default();
    for (block, in_loop) in std::iter::zip(&function.blocks, blocks_in_loops(function)) {
        for instruction in &block.instructions {
            match instruction.operation {
                Operation::Call { function, .. } => _ = steps.calls.insert((function, in_loop)),
                Operation::Collection {
                    state,
                    operation: Write { .. } | Update { .. } | Replace { .. } | Record { .. },
                    ..
                } => _ = steps.insertions.insert((state, in_loop)),
                _ => {}
            }
        }
    }
    steps
}

/// Walks back from each jump to a loop's header. Outer loops come first, and cover those inside them.
fn blocks_in_loops(function: &Function) -> Vec<bool> {
    let flow = Flow::of(function);
    let (mut is_passed, mut in_loop) =
        (vec![false; function.blocks.len()], vec![false; function.blocks.len()]);
    for &header in &flow.order {
        let mut pending = flow.predecessors[header.index()].to_vec();
        pending.retain(|from| !is_passed[from.index()] && !in_loop[header.index()]);
        is_passed[header.index()] = true;
        in_loop[header.index()] |= !pending.is_empty();
        while let Some(block) = pending.pop() {
            if !std::mem::replace(&mut in_loop[block.index()], true) {
                pending.extend(flow.predecessors[block.index()].iter().copied());
            }
        }
    }
    in_loop
}
