//! Waits for programs that are still running on other CPUs. Neither detaching nor switching a state's side does.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use aeonix_format::memory::TASK_FRAMES_MAP;
use aeonix_format::{Entry, Probe, Trigger};
use aya::util::online_cpus;
use rustix::thread::{CpuSet, sched_setaffinity};

use super::{Instance, preemption};
use crate::error::Result;
use crate::sys::bpf;
use crate::sys::map::Map;

/// Each visit may wait for a busy CPU's time slice, so beyond a few a grace period is quicker.
const MOST_VISITS: usize = 4;

/// How long to wait for a run in user code. One that takes longer is asleep, waiting for a page. It is then not in
/// the middle of an update, and will use whichever side of a state is current when it wakes.
const TIMEOUT: Duration = Duration::from_secs(1);

/// A way to wait that suits a plan's hooks.
#[derive(Clone, Debug)]
pub struct Barrier {
    /// Whether no hook can be preempted.
    is_atomic: bool,
    /// The frames that runs in user code claim.
    task_frames: Option<Arc<Map>>,
}

impl Barrier {
    /// `None` if there is no hook. `is_through_perf` tells that all are attached to perf's tracepoints.
    pub fn for_entries(
        entries: &[Entry],
        instance: &Instance,
        is_through_perf: bool,
    ) -> Result<Option<Barrier>> {
        let probes = entries
            .iter()
            .filter_map(|entry| if let Trigger::Probe(probe) = &entry.trigger { Some(probe) } else { None });
        let in_user_code = probes.clone().any(Probe::is_in_user_code);
        let task_frames = in_user_code.then(|| instance.map(TASK_FRAMES_MAP).map(Arc::new)).transpose()?;
        let is_tracepoint =
            probes.map(|probe| matches!(probe, Probe::RawTracepoint(_) | Probe::Tracepoint(_)));
        let is_preemptible =
            if is_through_perf { preemption::is_real_time() } else { preemption::reaches_raw_tracepoints() };
        Ok(is_tracepoint
            .reduce(|all, this| all && this)
            .map(|all| Barrier { is_atomic: all && !is_preemptible, task_frames }))
    }

    /// Returns once every program that was running on a hook has ended, but for as many sleepers as it gives.
    pub fn wait(&self) -> io::Result<u64> {
        // A grace period takes tens of milliseconds, which is much of a short trace.
        if self.is_atomic && visit_every_cpu().is_ok() {
            return Ok(0);
        }
        bpf::wait_for_grace_period()?;
        self.task_frames.as_deref().map_or(Ok(0), see_each_free)
    }
}

/// A program that can sleep outlasts a grace period, but holds a frame while it runs. Gives how many stay held.
fn see_each_free(frames: &Map) -> io::Result<u64> {
    let (start, mut held) = (Instant::now(), Vec::from_iter(0..frames.capacity() as u32));
    loop {
        for index in std::mem::take(&mut held) {
            let frame = frames.get(&index.to_ne_bytes())?.unwrap_or_default();
            held.extend(frame.first().is_some_and(|&claim| claim != 0).then_some(index));
        }
        if held.is_empty() || start.elapsed() > TIMEOUT {
            return Ok(held.len() as u64);
        }
        thread::sleep(Duration::from_millis(1));
    }
}

/// A thread that gets to run on a CPU proves that whatever could not be preempted there has ended.
fn visit_every_cpu() -> io::Result<()> {
    let cpus = online_cpus().map_err(|(_, cause)| cause)?;
    if cpus.len() > MOST_VISITS || cpus.iter().any(|&cpu| cpu as usize >= CpuSet::MAX_CPU) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    // The caller's own affinity is not ours to change.
    let visitor = thread::Builder::new().spawn(move || {
        cpus.into_iter().try_for_each(|cpu| {
            let mut only = CpuSet::new();
            only.set(cpu as usize);
            // It returns on that CPU, or fails if the control group forbids it.
            Ok(sched_setaffinity(None, &only)?)
        })
    })?;
    visitor.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
