//! From the typed tree to SSA.
//!
//! It assumes a checked program, and gives a module in which every fault is an explicit branch and every string
//! has room for whatever it can come to hold. Tuples, records and options dissolve into their parts: integers
//! become SSA values, and strings and arrays get slots.

mod builder;
mod builtins;
mod compare;
mod context;
mod control;
mod entries;
mod expression;
mod floats;
mod fork;
mod growth;
mod inputs;
mod kernel;
mod key_lists;
mod keys;
mod literal;
mod loops;
mod memory;
mod output;
mod path;
mod patterns;
mod shape;
mod stacks;
mod state;
mod summaries;
mod text;
mod totals;
mod unit;
mod value;
mod walk;

use aeonix_format::{StateId, Trigger};

use self::context::Context;
pub use self::literal::encode_config;
use self::shape::{Capacities, Holder, Shape};
use crate::hir::Program;
use crate::ir::Module;
use crate::refusal::Refusal;

pub fn lower(program: &Program) -> Result<Module, Refusal> {
    lower_with(program, &mut Capacities::default())
}

/// Also gives the shape of a plain state, by which its bytes can be read back.
pub fn lower_for_result(program: &Program, state: StateId) -> Result<(Module, Shape), Refusal> {
    let mut capacities = Capacities::default();
    let module = lower_with(program, &mut capacities)?;
    Ok((module, capacities.fit(Holder::Content(state), &program.units[0].result, None)))
}

fn lower_with(program: &Program, capacities: &mut Capacities) -> Result<Module, Refusal> {
    // A round that finds a variable too small for what is put in it widens the variable, and is run again.
    let mut known = inputs::find(program);
    known.extend(literal::initial_shapes(program));
    loop {
        for (holder, ty, shape) in &known {
            capacities.fit(*holder, ty, Some(shape));
        }
        let mut context = Context::new(program, capacities);
        for root in program.plans.iter().flat_map(|plan| &plan.roots) {
            if matches!(root.trigger, Trigger::Probe(_)) {
                unit::lower_with_callees(&mut context, root.unit, true);
            }
        }
        context.only_added_to = totals::states_only_added_to(&context.module.functions);
        entries::lower_plans(&mut context);
        if context.is_refused() || !context.capacities.is_stale() {
            return context.finish();
        }
        capacities.next_round();
    }
}
