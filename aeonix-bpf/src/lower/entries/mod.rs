//! The functions that the kernel and the loader start.
//!
//! All that happens on one probe shares an entry, which is what keeps the units on a hook in order.

mod calls;
mod context_values;
mod filters;
mod schedule;
mod syscalls;
mod traits;
mod user_code;

use aeonix_format::{LossKind, Plan, Targets, Trigger, WORD};
use rustc_hash::FxHashMap;

use self::schedule::{Schedule, Step, context_values_used, is_recorded_for_stand_in, schedule};
use super::builder::{Lowerer, is_false};
use super::context::Context;
use super::unit::lower_with_callees;
use crate::hir::Root;
use crate::ir::{Comparison, Entry, Intrinsic, Operand, Place, Terminator, status};

pub use self::calls::Hidden;

pub fn lower_plans(context: &mut Context) {
    let mut known = FxHashMap::default();
    for plan in &context.program.plans {
        for root in &plan.roots {
            lower_with_callees(context, root.unit, matches!(root.trigger, Trigger::Probe(_)));
        }
        let schedules = schedule(&plan.roots, context);
        let entry =
            |schedule| *known.entry(schedule).or_insert_with_key(|schedule| lower_entry(context, schedule));
        let entries = schedules.into_iter().map(entry).collect();
        context.module.plans.push(Plan { attach: plan.attach.clone(), entries });
    }
}

fn lower_entry(context: &mut Context, schedule: &Schedule) -> u32 {
    let is_probe = matches!(schedule.trigger, Trigger::Probe(_));
    let mut lowerer = Lowerer::new(context, schedule.steps[0].root().unit, is_probe);
    let missed = match schedule.trigger {
        Trigger::Probe(_) => Some(lowerer.loss_site(LossKind::Missed, "")),
        Trigger::Timer { .. } => {
            Some(lowerer.loss_site(LossKind::Missed, "the timer was more than a second late"))
        }
        _ => None,
    };
    let traits = traits::traits(lowerer.context, schedule);
    let is_unscoped = traits.is_unscoped;
    let mut writer = EntryWriter {
        lowerer,
        schedule,
        targets: Targets::default(),
        is_unscoped,
        user_cookie: None,
        user_record: None,
    };
    writer.steps();
    let (targets, function) = (writer.targets, writer.lowerer.finish());
    let (trigger, policy) = (schedule.trigger.clone(), schedule.policy.clone());
    context.module.entries.push(Entry { trigger, function, missed, policy, targets, traits });
    context.module.entries.len() as u32 - 1
}

struct EntryWriter<'a, 'program> {
    lowerer: Lowerer<'a, 'program>,
    schedule: &'a Schedule<'a>,
    targets: Targets,
    /// Whether the gate lets hits outside the scope through.
    is_unscoped: bool,
    /// In user code: the breakpoint's own cookie.
    user_cookie: Option<Operand>,
    user_record: Option<user_code::Record>,
}

impl EntryWriter<'_, '_> {
    fn steps(&mut self) {
        let steps = &self.schedule.steps;
        let (ordered, records) =
            steps.split_at(steps.iter().take_while(|step| !matches!(step, Step::RecordCall(_))).count());
        // A run that is deferred takes all after it along, but a call is recorded at its real start.
        let deferred = self.lowerer.new_block();
        self.begin_user_hit(deferred);
        for (position, step) in ordered.iter().enumerate() {
            self.step(step, Some((position, deferred)));
        }
        self.lowerer.enter(deferred, &[]);
        records.iter().for_each(|step| self.step(step, None));
        self.lowerer.terminate(Terminator::Return(vec![status::FINISHED.into()]));
    }

    fn step(&mut self, step: &Step, deferral: Option<syscalls::Deferral>) {
        let (mark, next) = (self.lowerer.taken_slots.len(), self.lowerer.new_block());
        self.lowerer.location = self.lowerer.context.program.units[step.root().unit.index()].location;
        if self.is_unscoped && !step.is_unscoped() {
            let in_scope = self.lowerer.intrinsic(Intrinsic::InScope);
            self.lowerer.leave_if(is_false(in_scope), next, &[]);
        }
        match step {
            Step::Run(visit) => {
                self.leave_unless_meant(visit, next);
                self.provide(visit.root, deferral, next);
                let status = self.run(visit.root);
                // A fault ends only its own unit's run. On a probe, nobody looks at the status.
                if self.lowerer.is_probe {
                    self.lowerer.leave_if((status, Comparison::NotEqual, status::STOPPED.into()), next, &[]);
                }
                self.lowerer.end_run::<()>(status);
                self.lowerer.current = next;
            }
            Step::RecordCall(visit) => {
                self.leave_unless_meant(visit, next);
                if is_recorded_for_stand_in(visit.root, context_values_used(self.lowerer.context, visit.root))
                {
                    let is_stand_in = self.lowerer.intrinsic(Intrinsic::IsStandIn);
                    self.lowerer.leave_if(is_false(is_stand_in), next, &[]);
                }
                self.record_call(visit.root);
                self.lowerer.enter(next, &[]);
            }
            Step::MarkReturn(_) => self.mark_return(next),
            Step::RecordTexts(visit) => {
                self.leave_unless_meant(visit, next);
                self.record_texts(visit.root, deferral);
                self.lowerer.enter(next, &[]);
            }
            Step::CatchUp(steps) => self.catch_up(steps, next),
        }
        self.lowerer.release_slots(mark, &[]);
    }

    fn run(&mut self, root: &Root) -> Operand {
        let this = &mut self.lowerer;
        let signature = this.context.signatures[&(root.unit, this.is_probe)].clone();
        if signature.has_loop {
            let budget = Place::from(this.context.budget);
            [0, WORD].into_iter().for_each(|offset| this.store(budget.plus(offset), root.budget as i64));
        }
        this.invoke(&signature)[0]
    }
}
