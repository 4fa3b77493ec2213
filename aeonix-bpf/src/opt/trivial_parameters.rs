//! Replaces each block parameter that only ever receives one operand, apart from itself, by that operand.
//!
//! One replacement can make other parameters trivial, around loops too, and all of those are found.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::rewrite::{Substitution, retain_parameters};
use crate::ir::{Function, Operand, Value};

pub fn run(function: &mut Function) -> bool {
    let mut pending: Vec<Value> =
        function.blocks[1..].iter().flat_map(|block| &block.parameters).copied().collect();
    if pending.is_empty() {
        return false;
    }
    // Few of a function's values are passed on, so tables by value would cost more to make than to use.
    let mut sources: FxHashMap<Value, SmallVec<[Operand; 2]>> = FxHashMap::default();
    let mut receivers: FxHashMap<Value, SmallVec<[Value; 4]>> = FxHashMap::default();
    sources.reserve(pending.len());
    receivers.reserve(2 * pending.len());
    for target in function.blocks.iter().flat_map(|block| block.terminator.edges()) {
        for (&parameter, &argument) in function[target.block].parameters.iter().zip(&target.arguments) {
            sources.entry(parameter).or_default().push(argument);
            if let Operand::Value(argument) = argument {
                receivers.entry(argument).or_default().push(parameter);
            }
        }
    }

    let mut substitution = Substitution::new(function);
    while let Some(parameter) = pending.pop() {
        let Some(source) = only_source(parameter, sources.entry(parameter).or_default(), &mut substitution)
        else {
            continue;
        };
        substitution.set(parameter, source);
        let mut affected = receivers.remove(&parameter).unwrap_or_default();
        if let Operand::Value(source) = source {
            // Only the source itself, or a parameter that receives both, can have become trivial. So it is
            // enough to look at the shorter list, which keeps the whole within n log n.
            let merged = receivers.entry(source).or_default();
            if merged.len() < affected.len() {
                std::mem::swap(merged, &mut affected);
            }
            merged.extend_from_slice(&affected);
            pending.push(source);
        }
        pending.extend(affected);
    }

    let changed = retain_parameters(function, |parameter| !substitution.replaces(parameter));
    if changed {
        substitution.apply(function);
    }
    changed
}

/// Takes the one operand among the sources that is not the parameter itself, if there is just one. Either way it
/// drops the repeats that it has looked at, so that no later call pays for them again.
fn only_source(
    parameter: Value,
    sources: &mut SmallVec<[Operand; 2]>,
    substitution: &mut Substitution,
) -> Option<Operand> {
    let mut only = None;
    while let Some(source) = sources.pop() {
        let source = substitution.resolve(source);
        match only {
            _ if source == parameter.into() => {}
            Some(other) if other != source => {
                sources.extend([source, other]);
                return None;
            }
            _ => only = Some(source),
        }
    }
    only
}
