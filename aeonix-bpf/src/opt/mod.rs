//! The optimiser: a table of passes, and the loop that runs them.
//!
//! Every pass takes a valid module to a valid one with the same behaviour, in about linear time and without
//! recursion. Each follows its own consequences as far as they go, so that a fixed number of rounds is enough.

mod conditions;
mod dead_code;
mod dead_functions;
mod dead_stores;
mod fold;
mod forward_jumps;
mod gvn;
mod identities;
mod inline;
mod known;
mod load_forwarding;
mod merge_blocks;
mod overwritten_stores;
mod ranges;
mod renumber;
mod repair;
mod rewrite;
#[cfg(test)]
mod tests;
mod thread_jumps;
mod trivial_parameters;
mod unreachable_blocks;
mod words;

use std::ops::Range;

use aeonix_format::Build;

use crate::ir::{self, Function, FunctionId, Module};
use crate::parallel;

/// In each round, the passes on functions repeat until they find nothing more, and then the others run once.
const PASSES: &[Pass] = &[
    // The other passes on functions assume that every block is reachable, and keep it so.
    Pass { name: "unreachable_blocks", rounds: ALL, run: Run::Function(unreachable_blocks::run) },
    Pass { name: "trivial_parameters", rounds: ALL, run: Run::Function(trivial_parameters::run) },
    Pass { name: "load_forwarding", rounds: INLINED, run: Run::Costly(load_forwarding::run) },
    Pass { name: "fold", rounds: ALL, run: Run::Function(fold::run) },
    Pass { name: "gvn", rounds: INLINED, run: Run::Costly(gvn::run) },
    Pass { name: "ranges", rounds: INLINED, run: Run::Costly(ranges::run) },
    Pass { name: "dead_code", rounds: ALL, run: Run::Function(dead_code::run) },
    Pass { name: "merge_blocks", rounds: ALL, run: Run::Function(merge_blocks::run) },
    Pass { name: "forward_jumps", rounds: ALL, run: Run::Function(forward_jumps::run) },
    Pass { name: "thread_jumps", rounds: ALL, run: Run::Function(thread_jumps::run) },
    Pass { name: "dead_functions", rounds: ALL, run: Run::Module(dead_functions::run) },
    Pass { name: "dead_stores", rounds: ALL, run: Run::Module(dead_stores::run) },
    Pass { name: "overwritten_stores", rounds: INLINED, run: Run::Module(overwritten_stores::run) },
    Pass { name: "renumber", rounds: ALL, run: Run::Module(renumber::run) },
    // It may make the module larger by some factor. Its second round finds the functions that the first has made small.
    Pass { name: "inline", rounds: 0..2, run: Run::Growing(inline::run) },
];

const ALL: Range<usize> = 0..5;
/// The rounds that follow an inlining, which is when a pass that looks far has something to find.
const INLINED: Range<usize> = 1..3;
/// How often the passes on one function repeat in a round, at most.
const REPEATS: usize = 10;

struct Pass {
    name: &'static str,
    rounds: Range<usize>,
    run: Run,
}

/// Each says whether it has changed anything that another pass could make use of.
enum Run {
    Function(fn(&mut Function) -> bool),
    /// It runs on a function only once in a round, after the others have had one turn.
    Costly(fn(&mut Function) -> bool),
    /// It only takes away or renames.
    Module(fn(&mut Module) -> bool),
    /// It also runs once without optimisation, to do what the rest of the [`Build`] asks for.
    Growing(fn(&mut Module, Build) -> bool),
}

/// Makes the module smaller and faster. Without [`Build::optimise`] it only prepares for tail calls.
pub fn optimise(module: &mut Module, build: Build) {
    check("lowering", || ir::verify(module));
    if !build.optimise {
        for pass in PASSES.iter().filter(|pass| matches!(pass.run, Run::Growing(_))) {
            pass.apply(module, build);
        }
        return;
    }
    // By function: its size when the passes on functions last found nothing more to do.
    let mut sizes: Vec<Option<usize>> = Vec::new();
    for round in ALL {
        let (on_functions, on_module): (Vec<&Pass>, Vec<&Pass>) = PASSES
            .iter()
            .filter(|pass| pass.rounds.contains(&round))
            .partition(|pass| matches!(pass.run, Run::Function(_) | Run::Costly(_)));
        sizes.resize(module.functions.len(), None);
        all_to_fixed_point(&on_functions, module, &mut sizes, round >= INLINED.start);
        let mut changed = sizes.contains(&None);
        for pass in on_module {
            if pass.apply(module, build) {
                changed = true;
                if matches!(pass.run, Run::Growing(_)) || module.functions.len() != sizes.len() {
                    sizes.clear();
                }
            }
        }
        if !changed {
            break;
        }
    }
}

/// Removes the stores that nothing reads, and what was computed only for them.
pub(crate) fn remove_unused(module: &mut Module) {
    dead_stores::run(module);
    module.functions.iter_mut().for_each(|function| _ = dead_code::run(function));
}

/// Runs the passes to a fixed point on each function whose size has changed. It records the new size only `with_costly` passes.
fn all_to_fixed_point(passes: &[&Pass], module: &mut Module, sizes: &mut [Option<usize>], with_costly: bool) {
    let mut functions = std::mem::take(&mut module.functions);
    if cfg!(debug_assertions) {
        module.functions = functions.iter().map(Function::outline).collect();
    }
    let all = std::iter::zip(&mut functions, sizes).enumerate();
    let due: Vec<_> = all.filter(|(_, (function, size))| **size != Some(function.size())).collect();
    let total = due.iter().map(|(_, (function, _))| function.size()).sum();
    parallel::map(due.into_iter(), total, |(index, (function, size)), (): &mut ()| {
        let is_settled = to_fixed_point(passes, module, FunctionId::new(index), function);
        *size = (is_settled && with_costly).then(|| function.size());
    });
    module.functions = functions;
}

/// Repeats the passes on one function, and says whether the costly ones found nothing.
fn to_fixed_point(passes: &[&Pass], module: &Module, id: FunctionId, function: &mut Function) -> bool {
    let (mut changes, mut is_settled) = (0, true);
    // By pass: how many changes there had been when it last started. It has nothing to do until there is another.
    let mut seen = vec![None; passes.len()];
    for repeat in 0..REPEATS {
        for (pass, seen) in std::iter::zip(passes, &mut seen) {
            let is_costly = matches!(pass.run, Run::Costly(_));
            let is_due = if is_costly { repeat == 1 } else { seen.replace(changes) != Some(changes) };
            if is_due && pass.apply_to(function) {
                check(pass.name, || ir::verify_function(module, id, function));
                changes += 1;
                is_settled &= !is_costly;
            }
        }
    }
    is_settled
}

impl Pass {
    /// Runs a pass on functions once, and says whether it changed something.
    fn apply_to(&self, function: &mut Function) -> bool {
        matches!(self.run, Run::Function(run) | Run::Costly(run) if run(function))
    }

    /// The same for any pass and the whole module.
    fn apply(&self, module: &mut Module, build: Build) -> bool {
        let changed = match self.run {
            Run::Function(run) | Run::Costly(run) => {
                module.functions.iter_mut().fold(false, |changed, function| run(function) | changed)
            }
            Run::Module(run) => run(module),
            Run::Growing(run) => run(module, build),
        };
        check(self.name, || ir::verify(module));
        changed
    }
}

/// In a debug build, blames `stage` if the IR is not valid.
fn check(stage: &str, verify: impl FnOnce() -> Result<(), String>) {
    if cfg!(debug_assertions)
        && let Err(error) = verify()
    {
        panic!("`{stage}` left invalid IR: {error}");
    }
}
