//! Attaches programs to hooks. Each way of attaching has a module, and this file alone chooses among them.

mod attach;
pub mod features;
pub mod functions;
mod hazards;
mod iterators;
mod kprobes;
mod links;
mod listing;
mod patterns;
mod plan;
mod resolve;
mod samplers;
mod skips;
mod syscalls;
mod tracepoints;
mod trampolines;
mod uprobes;
mod watchpoints;

use std::ffi::CString;
use std::io;
use std::os::fd::BorrowedFd;

use aeonix_bpf::Kernel;
use aeonix_format::hook_kinds::Attachment;
use aeonix_format::{Entry, HookKind, Probe, Sampler};

use self::listing::Listing;
use self::resolve::{Resolved, Resolver};
use crate::error::{Error, Result};
use crate::kernel::{Instance, Purpose};
use crate::scope::Tasks;
use crate::sys::program;

pub use self::features::{Finding, lacking};
pub use self::iterators::Iteration;
pub use self::links::{Link, Missed, close_in_background, close_in_parallel};
pub use self::listing::list_hooks;
pub use self::plan::{Holder, Hooks};
pub use self::resolve::StandIns;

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
    run_counter: Option<String>,
}

#[derive(Debug)]
struct Target {
    /// As a program would name it.
    name: String,
    point: AttachPoint,
    cookie: u64,
    is_required: bool,
}

impl Target {
    fn named(name: impl Into<String>, point: AttachPoint) -> Target {
        Target { name: name.into(), point, cookie: 0, is_required: true }
    }
}

#[derive(Clone, Debug)]
enum AttachPoint {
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
    Threads(Sampler, Tasks),
    /// The trace runs it.
    Objects,
}

impl Resolver<'_> {
    /// Gives `None` for an entry that this kernel has no use for, or that is in user code and so has a keeper.
    fn targets(&mut self, entry: &Entry, probe: &Probe, instance: &Instance) -> Result<Option<Resolved>> {
        match probe {
            Probe::RawTracepoint(name) => self.resolve_raw_tracepoint(entry, name).map(Some),
            Probe::Tracepoint(wanted) => self.resolve_tracepoint(entry, wanted).map(Some),
            Probe::Trampoline { function, on_return } => self.resolve_trampoline(entry, function, *on_return),
            Probe::MultiAttach { .. } if probe.is_in_user_code() => Ok(None),
            Probe::MultiAttach { kind, patterns } => {
                self.resolve_kprobes(entry, *kind, patterns, instance).map(Some)
            }
            Probe::Iterator(iterated) => self.resolve_iterator(entry, *iterated).map(Some),
            Probe::Sampler(sampler @ Sampler { watched: Some(watched), .. }) => {
                self.resolve_watchpoint(sampler, watched).map(Some)
            }
            Probe::Sampler(sampler) => samplers::resolve(sampler).map(Some),
        }
    }
}

impl Hook {
    /// The program comes with the position of its entry.
    fn attach_one(
        &self,
        (entry, name): (usize, &str),
        instance: &mut Instance,
        target: &Target,
    ) -> io::Result<Vec<Link>> {
        let link = match &target.point {
            AttachPoint::RawTracepoint(tracepoint) => instance.attach_raw_tracepoint(name, tracepoint),
            AttachPoint::Tracepoint { id } => tracepoints::attach_through_perf(instance.loaded(name)?, *id),
            AttachPoint::Iterator { tracepoint, kprobe } => {
                let mut links = kprobe.attach(instance.loaded(name)?, 0, entry)?;
                links.push(tracepoints::enable_iterator(tracepoint)?);
                return Ok(links);
            }
            AttachPoint::Trampoline => program::attach_trampoline(instance.loaded(name)?).map(Link::new),
            AttachPoint::Function(kprobe) => {
                return kprobe.attach(instance.loaded(name)?, target.cookie, entry);
            }
            AttachPoint::Cpus(sampler) => samplers::attach(
                instance.loaded(name)?,
                (sampler, target.cookie),
                self.runs(entry, instance)?,
            ),
            AttachPoint::Threads(sampler, tasks) => {
                watchpoints::attach(instance.loaded(name)?, sampler, tasks, self.runs(entry, instance)?)
            }
            AttachPoint::Objects => return Ok(Vec::new()),
        };
        Ok(vec![link?])
    }

    fn runs(&self, entry: usize, instance: &Instance) -> io::Result<samplers::Runs> {
        let counter = self.run_counter.as_ref().map(|name| instance.map(name).map_err(io::Error::other));
        Ok(samplers::Runs { entry, counter: counter.transpose()?, skipped: 0 })
    }

    fn attach_many(
        &self,
        (entry, name): (usize, &str),
        instance: &mut Instance,
        targets: &[Target],
    ) -> io::Result<Vec<Link>> {
        match targets[0].point {
            AttachPoint::Function(_) => kprobes::attach_many(instance.loaded(name)?, targets, entry),
            _ => self.attach_one((entry, name), instance, &targets[0]),
        }
    }
}

fn list(listing: &mut Listing<'_>, kind: HookKind) -> Result {
    match kind.spec().attachment {
        Attachment::Syscalls => syscalls::list(listing, kind),
        Attachment::Tracepoint => tracepoints::list(listing),
        Attachment::RawTracepoint => tracepoints::list_raw(listing, kind),
        Attachment::Trampoline => trampolines::list(listing, kind),
        Attachment::Kprobes => kprobes::list(listing, kind),
        Attachment::Uprobes => uprobes::listing::list(listing, kind),
        Attachment::PerfEvent => samplers::list(listing, kind),
        Attachment::Iterator => iterators::list(listing),
    }
}

/// The lines of `--doctor` for one way of attaching.
pub fn examine(attachment: Attachment, kernel: &Kernel) -> Vec<(&'static str, Finding)> {
    match attachment {
        // A kernel that loads programs has these.
        Attachment::Syscalls | Attachment::RawTracepoint => Vec::new(),
        Attachment::Tracepoint => vec![("tracepoint fields", tracepoints::examine(kernel))],
        Attachment::Trampoline => vec![("fentry, fexit", trampolines::examine(kernel))],
        Attachment::Kprobes => kprobes::examine(),
        Attachment::Uprobes => uprobes::listing::examine(),
        Attachment::PerfEvent => samplers::examine(),
        Attachment::Iterator => vec![("iterators", iterators::examine(kernel))],
    }
}

impl Instance {
    fn loaded(&self, program: &str) -> io::Result<BorrowedFd<'_>> {
        self.descriptor(program).map_err(io::Error::other)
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
