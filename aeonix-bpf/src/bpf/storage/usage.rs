//! Finds out how a program uses each state.

use aeonix_format::{Action, AttachPolicy, HostCall, StateId, Trigger};
use rustc_hash::FxHashMap;

use super::growth::{Growth, can_run_without_interrupts};
use crate::bpf::segment::callees;
use crate::ir::flow::Flow;
use crate::ir::{
    Arithmetic, Change, CollectionOperation, Function, Intrinsic, Module, Operand, Operation, Place,
};

/// An array for small keys has this many elements.
pub const SMALL_KEYS: u32 = 512;

/// Enough for a key, and for the value that is stored after it.
const REMEMBERED_STORES: usize = 4;

#[derive(Clone, Default)]
pub struct Usage {
    /// Whether kernel code does anything to it but add and clear.
    pub needs_whole_value: bool,
    /// Whether an addition may leave a value of zero, which an array cannot tell from an absent key.
    pub may_add_up_to_zero: bool,
    pub is_cleared: bool,
    pub is_counted: bool,
    /// Whether anyone goes through its keys, or the loader reads it.
    pub is_listed: bool,
    pub is_drained: bool,
    /// The most probes that use it under any one plan.
    pub probes: usize,
    pub is_used_off_probes: bool,
    /// Whether a probe uses it that another task can interrupt.
    pub is_used_in_user_code: bool,
    /// Whether a probe uses it that is not on a system call.
    pub is_used_on_other_hooks: bool,
    pub has_removals: bool,
    /// Whether a probe that may run with interrupts off adds keys to it, and whether one does so in a loop.
    pub grows_without_interrupts: bool,
    pub grows_in_bursts: bool,
    /// For a pool of buffers: how many loops claim one.
    pub claims: u32,
    pub has_large_key: bool,
    pub has_key_besides_thread: bool,
}

pub fn usage_of_states(module: &Module) -> Vec<Usage> {
    let interface = &module.interface;
    let mut usage = vec![Usage::default(); interface.states.len()];
    let mut states_of = |function: &Function| {
        let mut states = note_uses(function, &mut usage);
        states.sort();
        states.dedup();
        states
    };
    let by_function: Vec<Vec<StateId>> = module.functions.iter().map(&mut states_of).collect();

    let growth = Growth::of(module);

    for plan in &module.plans {
        let mut probes = vec![0; usage.len()];
        for entry in plan.entries.iter().map(|&entry| &module.entries[entry as usize]) {
            let mut functions = callees(module, &module.functions[entry.function.index()]);
            functions.insert(entry.function);
            if can_run_without_interrupts(entry) {
                for (state, in_loop) in growth.by(entry.function) {
                    usage[state.index()].grows_without_interrupts = true;
                    usage[state.index()].grows_in_bursts |= in_loop;
                }
            }
            let states: std::collections::BTreeSet<_> =
                functions.iter().flat_map(|id| &by_function[id.index()]).collect();
            for state in states {
                let usage = &mut usage[state.index()];
                let Trigger::Probe(probe) = &entry.trigger else {
                    usage.is_used_off_probes = true;
                    continue;
                };
                probes[state.index()] += 1;
                usage.is_used_in_user_code |= probe.is_in_user_code();
                // The entries that are not required stand in for `sys_enter` during `execve`.
                let is_on_syscall = probe.syscall_side().is_some()
                    || matches!(entry.policy, AttachPolicy::Optional | AttachPolicy::Fallback);
                usage.is_used_on_other_hooks |= !is_on_syscall;
            }
        }
        std::iter::zip(&mut usage, probes)
            .for_each(|(usage, probes)| usage.probes = usage.probes.max(probes));
    }
    std::iter::zip(&mut usage, &interface.states).for_each(|(usage, state)| usage.is_listed |= state.exposed);
    for overflow in interface.states.iter().filter_map(|state| state.overflow) {
        usage[overflow.index()].is_listed = true;
    }
    for targets in module.entries.iter().map(|entry| entry.targets) {
        targets
            .names
            .into_iter()
            .chain(targets.arguments)
            .for_each(|state| usage[state.index()].is_listed = true);
    }
    for output in &interface.outputs {
        if let Action::Show { state, drain, .. } = output.action {
            usage[state.index()].is_listed = true;
            usage[state.index()].is_drained |= drain;
        }
    }
    for request in &interface.requests {
        if let HostCall::ListKeys(state) | HostCall::ListTop(state, _) | HostCall::Total(state) = request.call
        {
            usage[state.index()].is_listed = true;
        }
    }
    usage
}

/// Gives the states that the function uses.
fn note_uses(function: &Function, usage: &mut [Usage]) -> Vec<StateId> {
    let definitions: FxHashMap<Operand, &Operation> = function
        .instructions()
        .filter_map(|each| Some(((*each.results.first()?).into(), &each.operation)))
        .collect();
    let mut states = Vec::new();
    // A key of one word is stored shortly before it is used, with no join in between.
    let flow = Flow::of(function);
    let mut stored_after: Vec<Vec<(Place, Operand)>> = vec![Vec::new(); function.blocks.len()];
    for &block in &flow.order {
        let mut stored = match flow.predecessors[block.index()][..] {
            [only] => stored_after[only.index()].clone(),
            _ => Vec::new(),
        };
        for operation in function[block].instructions.iter().map(|each| &each.operation) {
            for state in operation.states() {
                states.push(state);
                usage[state.index()].needs_whole_value |= !operation.only_adds();
            }
            if let Operation::Collection { state, key, operation } = operation {
                let word = stored.iter().find(|(place, _)| Some(*place) == *key).map(|(_, word)| word);
                note_key(word.and_then(|word| definitions.get(word).copied()), &mut usage[state.index()]);
                note_collection_operation(operation, &mut usage[state.index()]);
                if let CollectionOperation::KeysToPool { pool, .. } = operation {
                    usage[pool.index()].claims += 1;
                }
            }
            for touch in operation.touches() {
                stored.retain(|(place, _)| !touch.writes || place.space != touch.place.space);
            }
            match operation {
                Operation::Store { to, value, .. } => {
                    stored.insert(0, (*to, *value));
                    stored.truncate(REMEMBERED_STORES);
                }
                Operation::Call { .. } => stored.clear(),
                _ => {}
            }
        }
        stored_after[block.index()] = stored;
    }
    states
}

fn note_key(definition: Option<&Operation>, usage: &mut Usage) {
    usage.has_key_besides_thread |= definition != Some(&Operation::Intrinsic(Intrinsic::ThreadId));
    usage.has_large_key |= match definition {
        Some(Operation::Intrinsic(Intrinsic::SyscallNumber | Intrinsic::Cpu) | Operation::Compare(..)) => {
            false
        }
        Some(Operation::Arithmetic(
            Arithmetic::And | Arithmetic::RemainderUnsigned,
            _,
            Operand::Constant(bound),
        )) => !(1..SMALL_KEYS.into()).contains(bound),
        _ => true,
    };
}

fn note_collection_operation(operation: &CollectionOperation, usage: &mut Usage) {
    if let CollectionOperation::Update { change: Change::Add, value, .. } = operation {
        usage.may_add_up_to_zero |= !matches!(value, Operand::Constant(1..=0xffff));
    }
    usage.is_cleared |= matches!(operation, CollectionOperation::Clear);
    usage.has_removals |= matches!(operation, CollectionOperation::Remove);
    usage.is_counted |= matches!(operation, CollectionOperation::Length);
    usage.is_listed |= matches!(operation, CollectionOperation::Keys { .. });
}
