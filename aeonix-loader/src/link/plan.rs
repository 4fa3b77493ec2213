//! Loads and attaches the hooks of one plan.
//!
//! Whatever a program names outright must be attached. What only a wildcard matched may be skipped, and is then
//! reported.

use std::collections::HashMap;

use aeonix_bpf::Kernel;
use aeonix_format::{AttachPolicy, Entry, Manifest, Trigger};

use super::resolve::{Resolver, StandIns, UNWATCHED};
use super::uprobes::UserHooks;
use super::{AttachPoint, Hook, Link, Skipped, attach, nothing_traceable, skips, trampolines};
use crate::Options;
use crate::error::{Error, Result};
use crate::kernel::Instance;
use crate::scope::Tasks;

/// The hooks of one plan, with their programs loaded.
#[derive(Debug, Default)]
pub struct Hooks {
    /// By position in the plan. An entry that is not required keeps its error for when it is attached.
    prepared: Vec<(usize, Result<Hook>)>,
    /// Those that a command inherits from the thread that starts it.
    for_command: Vec<(usize, Hook)>,
    pub skipped: Vec<Skipped>,
    /// What the user should know of how they are attached.
    pub notices: Vec<&'static str>,
    pub stand_ins: StandIns,
    pub in_user_code: UserHooks,
}

/// Whoever attaches is told of each step, and ends them by giving false.
pub trait Holder {
    fn hold(&mut self, link: Link);
    fn goes_on(&mut self, attached: usize, total: usize) -> bool;
}

impl Hooks {
    pub fn prepare(
        instance: &mut Instance,
        entries: &[Entry],
        manifest: &Manifest,
        kernel: &Kernel,
        options: &Options,
        tasks: &Tasks,
    ) -> Result<Hooks> {
        let mut in_user_code = UserHooks::prepare(instance, entries, manifest, options, tasks)?;
        let mut resolver = Resolver::new(manifest, entries, kernel, tasks);
        resolver.skipped.append(&mut in_user_code.skipped);
        resolver.is_preempting = instance.is_preempting;
        let mut prepared = Vec::new();
        for (position, entry) in entries.iter().enumerate() {
            let Trigger::Probe(probe) = &entry.trigger else { continue };
            let Some(hook) = resolver.resolve(entry, probe, instance).transpose() else { continue };
            match hook.and_then(|hook| {
                if entry.policy == AttachPolicy::Fallback { Ok(hook) } else { hook.load(entry, instance) }
            }) {
                Err(error) if entry.policy == AttachPolicy::Required || !error.is_about_a_hook() => {
                    return Err(error);
                }
                hook => prepared.push((position, hook)),
            }
        }
        let notices =
            in_user_code.notice.into_iter().chain(resolver.has_unwatched.then_some(UNWATCHED)).collect();
        Ok(Hooks {
            prepared,
            for_command: Vec::new(),
            skipped: resolver.skipped,
            notices,
            stand_ins: resolver.stand_ins,
            in_user_code,
        })
    }

    /// Whether all that is still to be attached goes to perf's tracepoints.
    pub fn are_through_perf(&self) -> bool {
        let mut targets = self.prepared.iter().flat_map(|(_, hook)| hook).flat_map(|hook| &hook.targets);
        targets.all(|target| matches!(target.point, super::AttachPoint::Tracepoint { .. }))
    }

    pub fn before_command(
        &mut self,
        instance: &mut Instance,
        entries: &[Entry],
        hold: impl Fn(Link),
    ) -> Result {
        self.for_command.drain(..).try_for_each(|(position, hook)| {
            let (program, target) = ((position, entries[position].programs[0].as_str()), &hook.targets[0]);
            let links =
                hook.attach_one(program, instance, target).map_err(|error| hook.explain(target, &error))?;
            links.into_iter().for_each(&hold);
            Ok(())
        })
    }

    pub fn attach(&mut self, instance: &mut Instance, entries: &[Entry], holder: &mut dyn Holder) -> Result {
        self.in_user_code.attach(holder)?;
        let total = self.prepared.iter().flat_map(|(_, hook)| hook).map(|hook| hook.targets.len()).sum();
        let mut progress = attach::Progress { holder, done: 0, total, skipped: &mut self.skipped };
        // By wildcard: whether anything of it is attached, or else its first failure.
        let mut wildcards = HashMap::<&str, Result>::new();
        let mut needs_fallback = false;
        for (position, hook) in self.prepared.drain(..) {
            let entry = &entries[position];
            let hook = match hook {
                Ok(hook) if matches!(hook.targets[0].point, AttachPoint::Threads(_, Tasks::Command(_))) => {
                    self.for_command.push((position, hook));
                    continue;
                }
                other => other,
            };
            let hook = match entry.policy {
                AttachPolicy::Fallback if !needs_fallback => continue,
                AttachPolicy::Fallback => hook.and_then(|hook| hook.load(entry, instance)),
                _ => hook,
            };
            let attached = hook.and_then(|hook| {
                hook.attach((position, &entry.programs[0]), instance, &mut progress)?;
                // The hook is still worth having where the kernel refuses its watcher.
                let watch =
                    |watched: &skips::Watched| watched.attach(entry.missed?, instance, &hook.kernel).ok();
                hook.watched.iter().filter_map(watch).for_each(|link| progress.holder.hold(link));
                Ok(())
            });
            match (&entry.policy, attached) {
                (_, Err(error)) if !error.is_about_a_hook() => return Err(error),
                (AttachPolicy::Required, attached) => attached?,
                (AttachPolicy::Optional, attached) => needs_fallback = attached.is_err(),
                (AttachPolicy::Fallback, _) => {}
                (AttachPolicy::Matched(wildcard), Ok(())) => drop(wildcards.insert(wildcard, Ok(()))),
                (AttachPolicy::Matched(wildcard), Err(error)) => {
                    progress.skipped.push(Skipped { message: error.to_string() });
                    wildcards.entry(wildcard).or_insert(Err(error));
                }
            }
        }
        let failed = wildcards.into_iter().filter_map(|(wildcard, outcome)| Some((wildcard, outcome.err()?)));
        match failed.min_by_key(|&(wildcard, _)| wildcard) {
            Some((wildcard, error)) => Err(nothing_traceable(wildcard, &error)),
            None => Ok(()),
        }
    }
}

impl Hook {
    fn load(self, entry: &Entry, instance: &mut Instance) -> Result<Hook> {
        instance.expect_links(self.targets.len());
        let unavailable = |reason: String| Error::Unavailable { hook: self.targets[0].name.clone(), reason };
        match (instance.load_entry(entry, &self.purpose), &self.targets[0].point) {
            // The kernel looks at a trampoline's function before it looks at any instruction.
            (Err(Error::Refused { reason, log, .. }), AttachPoint::Trampoline) if !log.contains("\n0: ") => {
                Err(unavailable(trampolines::explain(&self.kernel, &self.probe, &reason)))
            }
            // Other programs have been loaded by now, so this is not for lack of privileges.
            (Err(Error::Permission), _) => Err(unavailable("the kernel forbids this kind of hook".into())),
            (loaded, _) => loaded.map(|()| self),
        }
    }
}
