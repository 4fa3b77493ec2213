//! Turns each entry's probe into targets on this machine.

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use aeonix_bpf::Kernel;
use aeonix_format::{Entry, Manifest, ParameterContext, Probe, Subject, Trigger};

use super::functions::{Functions, Traceable, Version};
use super::kprobes::Definitions;
use super::skips::{self, Watched};
use super::tracepoints::ITERATOR;
use super::trampolines::Traced;
use super::{AttachPoint, Hook, Skipped, Target, hazards};
use crate::error::{Doing, Result};
use crate::kernel::{Instance, Purpose};
use crate::scope::Tasks;

/// Each is a trampoline, which takes as long to attach and detach as its kprobe does.
const MOST_FUNCTION_WATCHERS: usize = 32;

pub(super) const UNWATCHED: &str = "before Linux 6.7 the kernel does not count the hits that it skips inside another \
                                    hook, and the loader counts them for only 32 functions";

pub(super) type Resolved = (Purpose, Vec<Target>);

pub(super) struct Resolver<'a> {
    pub manifest: &'a Manifest,
    /// The plan's.
    pub entries: &'a [Entry],
    pub kernel: &'a Kernel,
    pub tasks: &'a Tasks,
    /// How many more there may be.
    function_watchers: usize,
    /// Whether a function has had to go without.
    pub has_unwatched: bool,
    /// Each target's number, which its entering and its returning share.
    pub numbers: HashMap<String, u64>,
    pub is_preempting: bool,
    pub skipped: Vec<Skipped>,
    said: HashSet<String>,
    pub stand_ins: StandIns,
    // The rest is found out when it is first needed.
    functions: Option<Functions>,
    pub traceable: Option<Traceable>,
    pub trampolines: HashMap<String, Traced>,
    pub allowed_kprobes: HashMap<Version, bool>,
    pub has_many_kprobes: OnceCell<bool>,
    pub blacklist: OnceCell<String>,
    pub definitions: OnceCell<Option<Arc<Definitions>>>,
}

/// The hooks for which a kprobe stands in, and whose arguments are therefore in registers.
#[derive(Debug, Default)]
pub struct StandIns {
    pub(super) functions: HashSet<String>,
    pub(super) tracepoints: HashSet<String>,
}

impl StandIns {
    /// What to ask the kernel in place of `subject`.
    pub fn translate(&self, subject: &Subject) -> Subject {
        let mut subject = subject.clone();
        if let Subject::Parameter { context, owner, .. } = &mut subject {
            match context {
                ParameterContext::Trampoline if self.functions.contains(owner) => {}
                ParameterContext::RawTracepoint if self.tracepoints.contains(owner) => {
                    owner.insert_str(0, ITERATOR)
                }
                _ => return subject,
            }
            *context = ParameterContext::Registers;
        }
        subject
    }
}

impl<'a> Resolver<'a> {
    pub fn new(manifest: &'a Manifest, entries: &'a [Entry], kernel: &'a Kernel, tasks: &'a Tasks) -> Self {
        Resolver {
            manifest,
            entries,
            kernel,
            tasks,
            function_watchers: MOST_FUNCTION_WATCHERS,
            has_unwatched: false,
            numbers: HashMap::new(),
            skipped: Vec::new(),
            said: HashSet::new(),
            stand_ins: StandIns::default(),
            functions: None,
            is_preempting: false,
            traceable: None,
            trampolines: HashMap::new(),
            allowed_kprobes: HashMap::new(),
            has_many_kprobes: OnceCell::new(),
            blacklist: OnceCell::new(),
            definitions: OnceCell::new(),
        }
    }

    /// Gives `None` for an entry that this kernel has no use for, or that is in user code.
    pub fn resolve(&mut self, entry: &Entry, probe: &Probe, instance: &Instance) -> Result<Option<Hook>> {
        let Some((purpose, targets)) = self.targets(entry, probe, instance)? else { return Ok(None) };
        let mut watched: Vec<_> = targets.iter().filter_map(|target| self.watched(probe, target)).collect();
        watched.dedup();
        let (kernel, run_counter) = (self.kernel.clone(), entry.traits.run_counter.clone());
        Ok(Some(Hook { probe: probe.clone(), kernel, purpose, targets, watched, run_counter }))
    }

    fn watched(&mut self, probe: &Probe, target: &Target) -> Option<Watched> {
        match &target.point {
            AttachPoint::Cpus(sampler) => {
                sampler.is_clock().then_some(Watched::Clock { cookie: target.cookie })
            }
            _ if skips::are_counted() => None,
            AttachPoint::Tracepoint { .. } => Some(Watched::Tracepoint(probe.target()?.into())),
            AttachPoint::Function(kprobe) => {
                let name = kprobe.name().filter(|name| hazards::allow_trampoline(name))?;
                if self.function_watchers == 0 {
                    self.has_unwatched = true;
                    return None;
                }
                self.function_watchers -= 1;
                Some(Watched::Function(name.into()))
            }
            _ => None,
        }
    }

    pub fn skip(&mut self, message: String) {
        // A function's entry and its return have the same to say.
        if self.said.insert(message.clone()) {
            self.skipped.push(Skipped { message });
        }
    }

    pub fn functions(&mut self) -> Result<&Functions> {
        Ok(match &mut self.functions {
            Some(read) => read,
            unread => unread.insert(Functions::read().doing("read /proc/kallsyms")?),
        })
    }

    /// Why the entry must not be attached there. A program is never entered twice at once, so it takes another.
    pub fn refuse_emitting(&self, entry: &Entry, name: &str, on_return: bool) -> Option<&'static str> {
        let reason = hazards::refuse_emitting(self.kernel, name, on_return).filter(|_| entry.traits.emits)?;
        let emitting =
            self.entries.iter().filter(|each| matches!(each.trigger, Trigger::Probe(_)) && each.traits.emits);
        (emitting.count() > 1).then_some(reason)
    }
}
