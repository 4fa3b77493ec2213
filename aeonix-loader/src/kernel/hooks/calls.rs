//! Makes one link: through aya, or directly where aya cannot.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use aeonix_bpf::abi::{Probe, SetKind};
use aya::programs::perf_event::{PerfEventConfig, PerfEventScope, SamplePolicy};
use aya::programs::{Program, ProgramError};
use aya_obj::generated::perf_type_id;

use super::functions::Functions;
use super::{Hook, Link, Place, Target, uprobes};
use crate::error::system_cause;
use crate::kernel::{Instance, Purpose};
use crate::sys::event::{Event, source_number};
use crate::sys::program;

/// Attaches one of aya's programs, and takes the link over from it.
macro_rules! attach {
    ($program:ident $(, $argument:expr)*) => {
        $program.attach($($argument),*).and_then(|link| $program.take_link(link)).map(Link::new).map_err(cause)
    };
}

fn cause(error: ProgramError) -> io::Error {
    system_cause(&error).unwrap_or_else(|| io::Error::other(error))
}

impl Instance {
    pub fn attach_raw_tracepoint(&mut self, program: &str, tracepoint: &str) -> io::Result<Link> {
        match self.ebpf.program_mut(program) {
            // aya would panic on a zero byte.
            Some(Program::RawTracePoint(program)) if !tracepoint.contains('\0') => {
                attach!(program, tracepoint)
            }
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }

    fn loaded(&self, program: &str) -> io::Result<BorrowedFd<'_>> {
        self.descriptor(program).map_err(io::Error::other)
    }
}

impl Hook {
    /// The program comes with the position of its entry.
    pub(super) fn attach_one(
        &self,
        (entry, name): (usize, &str),
        instance: &mut Instance,
        target: &Target,
    ) -> io::Result<Vec<Link>> {
        let link = match (instance.ebpf.program_mut(name), &target.place, &self.probe) {
            (_, Place::RawTracepoint(tracepoint), _) => instance.attach_raw_tracepoint(name, tracepoint),
            (Some(Program::TracePoint(program)), Place::Tracepoint { tracepoint, .. }, _)
                if is_tracefs_mounted() =>
            {
                attach!(program, &tracepoint.category, &tracepoint.name)
            }
            (_, Place::Trampoline, _) if matches!(self.purpose, Purpose::Special(_)) => {
                program::attach_trampoline(instance.loaded(name)?).map(Link::new)
            }
            (Some(Program::FEntry(program)), ..) => attach!(program),
            (Some(Program::FExit(program)), ..) => attach!(program),
            (Some(Program::PerfEvent(program)), &Place::Cpu(cpu), Probe::Sampler(sampler)) => {
                let source = if sampler.hardware {
                    perf_type_id::PERF_TYPE_HARDWARE
                } else {
                    perf_type_id::PERF_TYPE_SOFTWARE
                };
                let event = PerfEventConfig::Pmu { pmu_type: source as u32, config: sampler.event };
                let policy =
                    if sampler.is_frequency { SamplePolicy::Frequency } else { SamplePolicy::Period };
                attach!(
                    program,
                    event,
                    PerfEventScope::AllProcessesOneCpu { cpu },
                    policy(sampler.rate),
                    false
                )
            }
            _ => return self.attach_to_event(entry, instance.loaded(name)?, target),
        };
        Ok(vec![link?])
    }

    /// aya needs tracefs mounted for a tracepoint, and gives a kprobe no cookie.
    fn attach_to_event(
        &self,
        entry: usize,
        program: BorrowedFd<'_>,
        target: &Target,
    ) -> io::Result<Vec<Link>> {
        let on_return = self.is_on_return();
        let source = |name| source_number(name).ok_or(io::ErrorKind::Unsupported);
        let attach = |event: Event<'_>| program::attach_event(program, event.open()?.as_fd(), target.cookie);
        let link = match target.place {
            Place::Tracepoint { id, .. } => attach(Event::Tracepoint { id }).map(Link::new),
            Place::Code(ref code) => code.attach(program, target.cookie),
            Place::Function { ref name, address } => {
                let source = source("kprobe")?;
                let at = |address| {
                    let descriptor = attach(Event::Kprobe { source, name, address, on_return })?;
                    Ok::<_, io::Error>(Link::Kprobes { descriptor, entry, told: 0 })
                };
                match at(address) {
                    // Several functions have this name.
                    Err(error) if error.raw_os_error() == Some(libc::EADDRNOTAVAIL) => {
                        let (functions, name) = (Functions::read()?, name.to_string_lossy());
                        let found = functions.starting_with(&name).filter(|function| function.name == name);
                        return found.map(|function| at(function.address)).collect();
                    }
                    link => link,
                }
            }
            Place::RawTracepoint(_) | Place::Trampoline | Place::Cpu(_) => {
                Err(io::ErrorKind::InvalidInput.into())
            }
        };
        Ok(vec![link?])
    }

    pub(super) fn attach_many(
        &self,
        (entry, name): (usize, &str),
        instance: &Instance,
        targets: &[Target],
    ) -> io::Result<Vec<Link>> {
        let (program, on_return) = (instance.loaded(name)?, self.is_on_return());
        if let Place::Code(_) = targets[0].place {
            return uprobes::attach_many(program, targets);
        }
        let function = |target: &Target| match target.place {
            Place::Function { address, .. } => (address, target.cookie),
            _ => unreachable!("a set holds functions or code"),
        };
        let functions: Vec<_> = targets.iter().map(function).collect();
        let descriptor = program::attach_functions(program, &functions, on_return)?;
        Ok(vec![Link::Kprobes { descriptor, entry, told: 0 }])
    }

    fn is_on_return(&self) -> bool {
        matches!(self.probe, Probe::Set { kind: SetKind::Kretprobe, .. })
    }
}

fn is_tracefs_mounted() -> bool {
    Path::new("/sys/kernel/tracing/events").exists()
}
