//! Hooks on tracepoints, those of system calls among them.
//!
//! A raw tracepoint is the fastest way, but from Linux 7 on a task can be preempted in it. Two stand-ins run with
//! preemption off: perf's form of the tracepoint, and a kprobe on the function that calls its probes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use aeonix_bpf::Kernel;
use aeonix_bpf::kernel::matches;
use aeonix_format::{Entry, ParameterContext, Tracepoint};
use aya_obj::generated::bpf_prog_type;

use super::kprobes::{Kprobe, Way};
use super::resolve::{Resolved, Resolver};
use super::{Link, Place, Target, nearest};
use crate::error::{Error, Result};
use crate::kernel::{Purpose, preemption};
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
        Ok((Purpose::Plain, vec![Target::named(name, Place::RawTracepoint(name.into()))]))
    }

    fn tracepoint_stand_in(&mut self, entry: &Entry, name: &str) -> Option<Resolved> {
        let tracepoint = Tracepoint { category: String::new(), name: name.into() };
        if !entry.traits.reads_context
            && rights::perf_restriction().is_none()
            && let Ok(id) = self.kernel.tracepoint_id(&tracepoint)
        {
            let purpose = Purpose::StandIn(Kind::plain(bpf_prog_type::BPF_PROG_TYPE_TRACEPOINT));
            return Some((purpose, vec![Target::named(name, Place::Tracepoint { id })]));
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
        let (purpose, place) =
            (Purpose::StandIn(kprobe.kind()), Place::Iterator { tracepoint: name.into(), kprobe });
        Some((purpose, vec![Target::named(name, place)]))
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
        let place = Place::Tracepoint { id: self.kernel.tracepoint_id(&found)? };
        Ok((Purpose::Plain, vec![Target::named(name, place)]))
    }
}

/// aya would need tracefs to be mounted.
pub(super) fn attach_through_perf(program: BorrowedFd<'_>, id: u64) -> io::Result<Link> {
    program::attach_event(program, Event::Tracepoint { id }.open()?.as_fd(), 0).map(Link::new)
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
