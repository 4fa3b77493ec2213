//! Hooks on tracepoints, those of system calls among them.
//!
//! A raw tracepoint is the fastest way, but from Linux 7 on a task can be preempted in it. Two stand-ins run with
//! preemption off: perf's form of the tracepoint, and a kprobe on the function that calls its probes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use aeonix_bpf::Kernel;
use aeonix_format::matches;
use aeonix_format::{Entry, HookKind, ParameterContext, Tracepoint};
use aya::programs::{Program, ProgramError};
use aya_obj::generated::bpf_prog_type;

use super::features::{Finding, lacking};
use super::kprobes::{Kprobe, Way};
use super::listing::Listing;
use super::resolve::{Resolved, Resolver};
use super::{AttachPoint, Link, Target, nearest};
use crate::error::{Error, Result, system_cause};
use crate::kernel::{Instance, Purpose, preemption};
use crate::sys::event::Event;
use crate::sys::program::{self, Kind};
use crate::sys::rights;

/// What a tracepoint with several probes calls, with one more argument before its own.
pub const ITERATOR: &str = "__traceiter_";

/// These fire only with preemption off. Many do so in interrupts, where a stand-in would be the one to miss hits.
const NEVER_PREEMPTED: &[&str] = &[
    "sched_switch",
    "sched_wak*",
    "sched_stat_*",
    "sched_migrate_task",
    "sched_process_free",
    "signal_generate",
    "signal_deliver",
    "irq_handler_*",
    "irq_work_*",
    "softirq_*",
    "tasklet_*",
    "local_timer_*",
    "reschedule_*",
    "call_function_*",
    "nmi_handler",
    "ipi_*",
    "hrtimer_start",
    "hrtimer_cancel",
    "hrtimer_expire_*",
    "timer_start",
    "timer_cancel",
    "timer_expire_*",
    "cpu_idle",
    "rcu_utilization",
    "workqueue_queue_work",
    "napi_poll",
    "netif_receive_skb",
    "net_dev_queue",
    "net_dev_start_xmit",
    "net_dev_xmit",
];

impl Resolver<'_> {
    pub(super) fn resolve_raw_tracepoint(&mut self, entry: &Entry, name: &str) -> Result<Resolved> {
        self.refuse_emitting(entry, name, false)
            .map_or(Ok(()), |reason| Err(Error::unavailable(name, reason)))?;
        let is_exact = !preemption::reaches_raw_tracepoints()
            || NEVER_PREEMPTED.iter().any(|pattern| matches(pattern, name))
            || !self.is_preempting;
        if !is_exact && let Some(stand_in) = self.tracepoint_stand_in(entry, name) {
            return Ok(stand_in);
        }
        Ok((Purpose::Plain, vec![Target::named(name, AttachPoint::RawTracepoint(name.into()))]))
    }

    fn tracepoint_stand_in(&mut self, entry: &Entry, name: &str) -> Option<Resolved> {
        let tracepoint = Tracepoint { category: String::new(), name: name.into() };
        if !entry.traits.reads_context
            && rights::perf_restriction().is_none()
            && let Ok(id) = self.kernel.tracepoint_id(&tracepoint)
        {
            let purpose = Purpose::StandIn(Kind::plain(bpf_prog_type::BPF_PROG_TYPE_TRACEPOINT));
            return Some((purpose, vec![Target::named(name, AttachPoint::Tracepoint { id })]));
        }
        let iterator = format!("{ITERATOR}{name}");
        if entry.traits.reads_context
            && !self.has_same_arguments((ParameterContext::RawTracepoint, name), &iterator, 1)
        {
            return None;
        }
        let kprobe =
            Kprobe::by_name(&iterator, Way::entry(self.shares_entry_link(&[]))).filter(Kprobe::is_allowed)?;
        self.stand_ins.tracepoints.insert(name.into());
        let (purpose, point) =
            (Purpose::StandIn(kprobe.kind()), AttachPoint::Iterator { tracepoint: name.into(), kprobe });
        Some((purpose, vec![Target::named(name, point)]))
    }

    pub(super) fn resolve_tracepoint(&mut self, entry: &Entry, wanted: &Tracepoint) -> Result<Resolved> {
        let found = self
            .kernel
            .find_tracepoint(wanted)?
            .ok_or_else(|| missing_tracepoint(self.kernel, &wanted.name))?;
        let name = format!("tracepoint:{}:{}", found.category, found.name);
        if let Some(reason) = self.refuse_emitting(entry, &found.name, false) {
            return Err(Error::unavailable(name, reason));
        }
        let point = AttachPoint::Tracepoint { id: self.kernel.tracepoint_id(&found)? };
        Ok((Purpose::Plain, vec![Target::named(name, point)]))
    }
}

/// aya would need tracefs to be mounted.
pub(super) fn attach_through_perf(program: BorrowedFd<'_>, id: u64) -> io::Result<Link> {
    program::attach_event(program, Event::Tracepoint { id }.open()?.as_fd(), 0).map(Link::Tracepoint)
}

/// A tracepoint with one probe calls it directly, so it takes two to bring the iterator into use.
pub(super) fn enable_iterator(tracepoint: &str) -> io::Result<Link> {
    let tracepoint = std::ffi::CString::new(tracepoint)?;
    let idle_probe = || {
        let empty = program::load_empty(&Kind::plain(bpf_prog_type::BPF_PROG_TYPE_RAW_TRACEPOINT))?;
        program::attach_raw_tracepoint(empty.as_fd(), &tracepoint)
    };
    Ok(Link::new([idle_probe()?, idle_probe()?]))
}

/// The nearest come from BTF, which is there even without tracefs.
pub(super) fn missing_tracepoint(kernel: &Kernel, name: &str) -> Error {
    let nearest = nearest(name, kernel.raw_tracepoint_names().unwrap_or_default().iter().map(String::as_str));
    Error::MissingHook { kind: "tracepoint", name: name.to_owned(), nearest }
}

pub(super) fn list(listing: &mut Listing<'_>) -> Result {
    // Nothing can be attached to `ftrace`, and `syscalls` repeats the hooks above without 32-bit processes.
    let is_shown = |category: &str| {
        category != "ftrace" && (category != "syscalls" || listing.pattern.contains("syscalls"))
    };
    let kernel = listing.kernel.clone();
    for tracepoint in kernel.tracepoints()?.iter().filter(|each| is_shown(&each.category)).collect::<Vec<_>>()
    {
        listing.add(format!("tracepoint:{}:{}", tracepoint.category, tracepoint.name), |kernel| {
            let fields = kernel.tracepoint_fields(tracepoint)?;
            Ok(fields.iter().map(|field| format!("args.{}: {}", field.name, field.ty)).collect())
        })?;
    }
    Ok(())
}

pub(super) fn list_raw(listing: &mut Listing<'_>, kind: HookKind) -> Result {
    let names = listing.kernel.raw_tracepoint_names()?;
    listing.add_described(kind, listing.select(kind, names.iter().map(String::as_str)))
}

pub(super) fn examine(kernel: &Kernel) -> Finding {
    match kernel.tracepoints() {
        Ok(tracepoints) => Ok(format!("{} tracepoints", tracepoints.len())),
        Err(error) => Err(lacking(
            error.message,
            "run it as root, or mount tracefs on /sys/kernel/tracing and add CAP_DAC_READ_SEARCH",
        )),
    }
}

impl Instance {
    pub fn attach_raw_tracepoint(&mut self, program: &str, tracepoint: &str) -> io::Result<Link> {
        let cause = |error: ProgramError| system_cause(&error).unwrap_or_else(|| io::Error::other(error));
        match self.ebpf.program_mut(program) {
            // aya would panic on a zero byte.
            Some(Program::RawTracePoint(program)) if !tracepoint.contains('\0') => program
                .attach(tracepoint)
                .and_then(|link| program.take_link(link))
                .map(Link::new)
                .map_err(cause),
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }
}
