//! Sums an entry's steps up for its gate and for the loader.

use aeonix_format::{Counted, LossKind, Traits, Trigger};

use super::schedule::{Schedule, Step, context_values_used, is_recorded_for_stand_in};
use crate::hir::ContextValue;
use crate::lower::context::Context;

const HIDDEN: &str = "hits in interrupts belong to no process, so a scope hides them from this unit; with \
                      `#unscoped` it runs on every hit";

/// The back end adds what only the finished code tells.
pub fn traits(context: &mut Context, schedule: &Schedule) -> Traits {
    let Trigger::Probe(probe) = &schedule.trigger else { return Traits::default() };
    let steps = &schedule.steps;
    let is_for_stand_in = |step: &Step| {
        matches!(step, Step::RecordCall(_))
            && is_recorded_for_stand_in(step.root(), context_values_used(context, step.root()))
    };
    let mut traits = Traits {
        is_unscoped: steps.iter().any(Step::is_unscoped),
        is_for_stand_in: steps.iter().all(is_for_stand_in),
        ..Traits::default()
    };
    // Catching up is about a system call, whatever it is on.
    for step in steps.iter().filter(|step| !matches!(step, Step::CatchUp(_))) {
        let (root, patterns) = (step.root(), step.visit().patterns.max(1));
        for context_value in context_values_used(context, root) {
            match *context_value {
                ContextValue::Duration | ContextValue::ProbeName => {}
                ContextValue::Variable(variable) => traits.variables.push((variable, patterns)),
                _ => traits.reading |= patterns,
            }
        }
        if probe.can_be_in_interrupt() && !root.is_unscoped {
            let location = context.program.units[root.unit.index()].location;
            let site = context.loss_site(location, LossKind::Missed, HIDDEN);
            context.module.interface.losses[site.index()].counted = Counted::Hidden;
            traits.hidden.push((site, patterns));
        }
    }
    traits
}
