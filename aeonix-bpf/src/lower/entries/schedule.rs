//! Works out which probes a plan needs, and what happens on each.
//!
//! Besides the user's units there are steps of the compiler's own. A return hook may need an entry record from the
//! call's start. And a system call's string may lie in a page that nothing has touched yet, which a probe cannot
//! fault in: the run is then deferred until the kernel has read the string itself.

use std::collections::BTreeSet;

use aeonix_format::{AttachPolicy, MOST_PATTERNS, Probe, Trigger};

use crate::hir::{ContextValue, Root};
use crate::lower::context::Context;

/// The last moments at which `execve` still has the caller's memory, by when it has read all of its arguments.
/// The tracepoint came with Linux 6.10.
const BEFORE_EXEC_TRACEPOINT: &str = "sched_prepare_exec";
const BEFORE_EXEC_FUNCTION: &str = "security_bprm_creds_for_exec";

#[derive(PartialEq, Eq, Hash)]
pub struct Schedule<'a> {
    pub trigger: Trigger,
    pub policy: AttachPolicy,
    /// Never empty. Any `RecordCall`s and a `MarkReturn` come last.
    pub steps: Vec<Step<'a>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Step<'a> {
    Run(Visit<'a>),
    /// Keeps the time and the arguments for the root, which is on the call's return.
    RecordCall(Visit<'a>),
    /// Keeps `execve`'s strings too, which are gone by its return.
    RecordTexts(Visit<'a>),
    /// Remembers that the thread has returned from a system call, and so is in none that began before the trace.
    MarkReturn(Visit<'a>),
    /// Takes those of `sys_enter`'s steps that were deferred. Each has its position there.
    CatchUp(Vec<(usize, Step<'a>)>),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Visit<'a> {
    pub root: &'a Root,
    /// On a set of targets: a bit for each of its patterns that the root is for.
    pub patterns: u32,
}

impl<'a> Step<'a> {
    pub fn visit(&self) -> &Visit<'a> {
        match self {
            Step::Run(visit)
            | Step::RecordCall(visit)
            | Step::RecordTexts(visit)
            | Step::MarkReturn(visit) => visit,
            Step::CatchUp(steps) => steps[0].1.visit(),
        }
    }

    pub fn root(&self) -> &'a Root {
        self.visit().root
    }

    pub fn is_unscoped(&self) -> bool {
        match self {
            Step::CatchUp(steps) => steps.iter().any(|(_, step)| step.is_unscoped()),
            _ => self.root().is_unscoped,
        }
    }
}

pub fn context_values_used<'a>(context: &'a Context, root: &Root) -> &'a BTreeSet<ContextValue> {
    &context.signatures[&(root.unit, matches!(root.trigger, Trigger::Probe(_)))].context_values
}

/// The probe at the start of the call, if the root is on a return and needs an entry record from there.
pub fn start_probe(root: &Root, context_values: &BTreeSet<ContextValue>) -> Option<Probe> {
    let Trigger::Probe(probe) = &root.trigger else { return None };
    let (is_timed, has_arguments) = (
        context_values.contains(&ContextValue::Duration),
        context_values.iter().any(ContextValue::is_argument),
    );
    // A return hook in user code has its own breakpoint at the start.
    let start = probe.other_side().filter(|_| probe.kind().is_return() && !probe.is_in_user_code())?;
    // Once it has succeeded, the kernel takes `execveat` for `execve`. Only the start tells them apart.
    let names_exec = root.syscalls.is_some() && is_for_exec(root);
    (is_timed || has_arguments || names_exec).then_some(start)
}

/// A trampoline keeps the arguments itself, so unless `fexit` is timed, only a stand-in for it needs an entry record.
pub fn is_recorded_for_stand_in(root: &Root, context_values: &BTreeSet<ContextValue>) -> bool {
    matches!(root.trigger, Trigger::Probe(Probe::Trampoline { .. }))
        && !context_values.contains(&ContextValue::Duration)
}

pub fn is_for_exec(root: &Root) -> bool {
    is_for_any(root, &root.architecture.abi().syscalls.execs)
}

pub fn is_for_any(root: &Root, syscalls: &[i64]) -> bool {
    root.syscalls.as_ref().is_none_or(|calls| calls.iter().any(|call| syscalls.contains(call)))
}

fn syscall_probe(name: &str) -> Probe {
    Probe::RawTracepoint(name.into())
}

pub fn schedule<'a>(roots: &'a [Root], context: &Context) -> Vec<Schedule<'a>> {
    let mut plan = Planner(Vec::new());
    let has_texts = |root| context_values_used(context, root).iter().any(ContextValue::is_syscall_text);
    for root in roots {
        match &root.trigger {
            Trigger::Probe(probe) => plan.add(probe, root, Step::Run),
            other => plan.0.push(Schedule {
                trigger: other.clone(),
                policy: AttachPolicy::Required,
                steps: vec![Step::Run(Visit { root, patterns: 0 })],
            }),
        }
    }
    let starts: Vec<_> = roots
        .iter()
        .filter_map(|root| Some((start_probe(root, context_values_used(context, root))?, root)))
        .collect();
    for (probe, root) in starts.iter().filter(|(_, root)| has_texts(root) && is_for_exec(root)) {
        plan.add(probe, root, Step::RecordTexts);
    }
    let entering = Trigger::Probe(syscall_probe("sys_enter"));
    let steps = plan.0.iter().filter(|each| each.trigger == entering).flat_map(|each| each.steps.clone());
    let may_wait: Vec<_> = steps.enumerate().skip_while(|(_, step)| !has_texts(step.root())).collect();
    starts.iter().for_each(|(probe, root)| plan.add(probe, root, Step::RecordCall));

    if let Some(first_exec) =
        may_wait.iter().position(|(_, step)| has_texts(step.root()) && is_for_exec(step.root()))
    {
        let steps: Vec<_> =
            may_wait[first_exec..].iter().filter(|(_, step)| is_for_exec(step.root())).cloned().collect();
        let function = Probe::Trampoline { function: BEFORE_EXEC_FUNCTION.into(), on_return: false };
        for (probe, policy) in [
            (syscall_probe(BEFORE_EXEC_TRACEPOINT), AttachPolicy::Optional),
            (function, AttachPolicy::Fallback),
        ] {
            plan.0.push(Schedule {
                trigger: Trigger::Probe(probe),
                policy,
                steps: vec![Step::CatchUp(steps.clone())],
            });
        }
    }
    if !may_wait.is_empty() {
        plan.on(&syscall_probe("sys_exit"), &AttachPolicy::Required).steps.insert(0, Step::CatchUp(may_wait));
    }
    let timed = starts.iter().filter(|(probe, root)| {
        probe.syscall_side().is_some() && context_values_used(context, root).contains(&ContextValue::Duration)
    });
    if let Some((_, root)) = timed.min_by_key(|(_, root)| !root.is_unscoped) {
        plan.add(&syscall_probe("sys_exit"), root, Step::MarkReturn);
    }
    plan.0
}

struct Planner<'a>(Vec<Schedule<'a>>);

impl<'a> Planner<'a> {
    fn add(&mut self, probe: &Probe, root: &'a Root, step: fn(Visit<'a>) -> Step<'a>) {
        let schedule = self.on(probe, &root.policy);
        let mut bits = 0;
        if let (
            Trigger::Probe(Probe::MultiAttach { patterns: all, .. }),
            Probe::MultiAttach { patterns, .. },
        ) = (&mut schedule.trigger, probe)
        {
            for pattern in patterns {
                let position = all.iter().position(|known| known == pattern).unwrap_or(all.len());
                all.extend((position == all.len()).then(|| pattern.clone()));
                bits |= 1 << position;
            }
        }
        schedule.steps.push(step(Visit { root, patterns: bits }));
    }

    /// The schedule that a step on this probe goes in.
    fn on(&mut self, probe: &Probe, policy: &AttachPolicy) -> &mut Schedule<'a> {
        let takes = |schedule: &Schedule| match (&schedule.trigger, probe) {
            (
                Trigger::Probe(Probe::MultiAttach { kind: known, patterns: all }),
                Probe::MultiAttach { kind, patterns },
            ) => {
                known == kind
                    && all.len() + patterns.iter().filter(|each| !all.contains(each)).count() <= MOST_PATTERNS
            }
            (Trigger::Probe(known), _) => known == probe,
            _ => false,
        };
        let position = self.0.iter().rposition(takes).unwrap_or_else(|| {
            self.0.push(Schedule {
                trigger: Trigger::Probe(probe.clone()),
                policy: policy.clone(),
                steps: Vec::new(),
            });
            self.0.len() - 1
        });
        let schedule = &mut self.0[position];
        if *policy == AttachPolicy::Required {
            schedule.policy = AttachPolicy::Required;
        }
        schedule
    }
}
