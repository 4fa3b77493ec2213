//! Finds what each entry is to be attached to, and attaches it.
//!
//! Whatever a program names outright must be attached. What only a wildcard matched may be skipped, and is then
//! reported.

mod attach;
mod calls;
pub mod features;
pub mod functions;
mod hazards;
mod kprobes;
mod links;
mod patterns;
mod resolve;
mod samplers;
mod skips;
mod tracepoints;
mod trampolines;
mod uprobes;

use std::collections::HashMap;
use std::ffi::CString;

use aeonix_bpf::Kernel;
use aeonix_format::{Entry, Manifest, Necessity, Probe, Sampler, Trigger};

use self::resolve::Resolver;
use self::uprobes::UserHooks;
use crate::Options;
use crate::error::{Error, Result};
use crate::kernel::{Instance, Purpose};

pub use self::links::{Link, Missed, close_in_parallel};
pub use self::resolve::StandIns;
pub use self::trampolines::trampoline_kind;

/// Something that a wildcard matched, but that cannot be traced.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Skipped {
    /// Which and why, as a sentence.
    pub message: String,
}

/// One entry's targets.
#[derive(Debug)]
struct Hook {
    probe: Probe,
    kernel: Kernel,
    purpose: Purpose,
    targets: Vec<Target>,
    /// Where the kernel skips its hits without counting them.
    watched: Vec<skips::Watched>,
}

#[derive(Debug)]
struct Target {
    /// As a program would name it.
    name: String,
    place: Place,
    cookie: u64,
    is_required: bool,
}

impl Target {
    fn named(name: impl Into<String>, place: Place) -> Target {
        Target { name: name.into(), place, cookie: 0, is_required: true }
    }
}

#[derive(Clone, Debug)]
enum Place {
    RawTracepoint(String),
    Tracepoint {
        id: u64,
    },
    /// The function through which a tracepoint calls its probes.
    Iterator {
        tracepoint: String,
        kprobe: kprobes::Kprobe,
    },
    /// The program was loaded for its function.
    Trampoline,
    Function(kprobes::Kprobe),
    Cpus(Sampler),
}

/// The hooks of one plan, with their programs loaded.
#[derive(Debug, Default)]
pub struct Hooks {
    /// By position in the plan. An entry that is not required keeps its error for when it is attached.
    prepared: Vec<(usize, Result<Hook>)>,
    pub skipped: Vec<Skipped>,
    pub stand_ins: StandIns,
    pub in_user_code: UserHooks,
}

/// Whoever attaches is told of each step, and ends them by giving false.
pub trait Holder {
    fn hold(&mut self, link: Link);
    fn goes_on(&mut self, attached: usize, total: usize) -> bool;
}

impl Hooks {
    /// `process` is one whose view of the file system finds binaries.
    pub fn prepare(
        instance: &mut Instance,
        entries: &[Entry],
        manifest: &Manifest,
        kernel: &Kernel,
        options: &Options,
        process: Option<u32>,
    ) -> Result<Hooks> {
        let mut in_user_code = UserHooks::prepare(instance, entries, manifest, options, process)?;
        let mut resolver = Resolver::new(manifest, entries, kernel);
        resolver.skipped.append(&mut in_user_code.skipped);
        resolver.is_preempting = instance.is_preempting;
        let mut prepared = Vec::new();
        for (position, entry) in entries.iter().enumerate() {
            let Trigger::Probe(probe) = &entry.trigger else { continue };
            let Some(hook) = resolver.resolve(entry, probe, instance).transpose() else { continue };
            match hook.and_then(|hook| {
                if entry.necessity == Necessity::Fallback { Ok(hook) } else { hook.load(entry, instance) }
            }) {
                Err(error) if entry.necessity == Necessity::Required || !error.is_about_a_hook() => {
                    return Err(error);
                }
                hook => prepared.push((position, hook)),
            }
        }
        Ok(Hooks { prepared, skipped: resolver.skipped, stand_ins: resolver.stand_ins, in_user_code })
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
            let hook = match entry.necessity {
                Necessity::Fallback if !needs_fallback => continue,
                Necessity::Fallback => hook.and_then(|hook| hook.load(entry, instance)),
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
            match (&entry.necessity, attached) {
                (_, Err(error)) if !error.is_about_a_hook() => return Err(error),
                (Necessity::Required, attached) => attached?,
                (Necessity::Optional, attached) => needs_fallback = attached.is_err(),
                (Necessity::Fallback, _) => {}
                (Necessity::Matched(wildcard), Ok(())) => drop(wildcards.insert(wildcard, Ok(()))),
                (Necessity::Matched(wildcard), Err(error)) => {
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
        match (instance.load_entry(entry, &self.purpose), &self.targets[0].place) {
            // The kernel looks at a trampoline's function before it looks at any instruction.
            (Err(Error::Refused { reason, log, .. }), Place::Trampoline) if !log.contains("\n0: ") => {
                Err(unavailable(format!("the kernel says: {reason}")))
            }
            // Other programs have been loaded by now, so this is not for lack of privileges.
            (Err(Error::Permission), _) => Err(unavailable("the kernel forbids this kind of hook".into())),
            (loaded, _) => loaded.map(|()| self),
        }
    }
}

impl Error {
    fn unavailable(hook: impl Into<String>, reason: impl Into<String>) -> Error {
        Error::Unavailable { hook: hook.into(), reason: reason.into() }
    }
}

fn nothing_traceable(wildcard: &str, example: &dyn std::fmt::Display) -> Error {
    Error::Unavailable {
        hook: wildcard.into(),
        reason: format!("nothing that it matches can be traced ({example})"),
    }
}

fn c_string(text: impl Into<Vec<u8>>) -> Result<CString> {
    CString::new(text).map_err(|_| Error::damaged("the name of one of its hooks is garbled"))
}

/// The few names that are a slip of the hand away from `wanted`, or that contain it.
pub fn nearest<'a>(wanted: &str, names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let wanted = wanted.trim_matches('*');
    let most = wanted.len().div_ceil(3);
    let mut near: Vec<_> = (names.into_iter())
        .filter(|name| name.len().abs_diff(wanted.len()) <= most || name.contains(wanted))
        .map(|name| (strsim::osa_distance(wanted, name), name))
        .filter(|(distance, name)| *distance <= most || name.contains(wanted))
        .collect();
    near.sort_unstable();
    near.dedup();
    near.into_iter().take(3).map(|(_, name)| name.to_owned()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn near_names_come_first_and_far_ones_never() {
        let names = ["sys_exit", "sys_enter", "sched_switch", "kmalloc"];
        assert_eq!(super::nearest("sys_entre", names), ["sys_enter"]);
        assert_eq!(super::nearest("sys_e", names), ["sys_exit", "sys_enter"]);
        assert_eq!(super::nearest("switch", names), ["sched_switch"]);
        assert_eq!(super::nearest("kmaloc*", names), ["kmalloc"]);
        assert!(super::nearest("nothing_like_it", names).is_empty());
    }
}
