//! Makes the links for some of a hook's targets.

use std::io;
use std::os::fd::BorrowedFd;

use aya::programs::{Program, ProgramError};

use super::{Hook, Link, Place, Target, kprobes, samplers, tracepoints};
use crate::error::system_cause;
use crate::kernel::Instance;
use crate::sys::program;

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
        let link = match &target.place {
            Place::RawTracepoint(tracepoint) => instance.attach_raw_tracepoint(name, tracepoint),
            Place::Tracepoint { id } => tracepoints::attach_through_perf(instance.loaded(name)?, *id),
            Place::Iterator { tracepoint, kprobe } => {
                let mut links = kprobe.attach(instance.loaded(name)?, 0, entry)?;
                links.push(tracepoints::enable_iterator(tracepoint)?);
                return Ok(links);
            }
            Place::Trampoline => program::attach_trampoline(instance.loaded(name)?).map(Link::new),
            Place::Function(kprobe) => return kprobe.attach(instance.loaded(name)?, target.cookie, entry),
            Place::Cpus(sampler) => samplers::attach(instance.loaded(name)?, sampler, target.cookie, entry),
        };
        Ok(vec![link?])
    }

    pub(super) fn attach_many(
        &self,
        (entry, name): (usize, &str),
        instance: &mut Instance,
        targets: &[Target],
    ) -> io::Result<Vec<Link>> {
        match targets[0].place {
            Place::Function(_) => kprobes::attach_many(instance.loaded(name)?, targets, entry),
            _ => self.attach_one((entry, name), instance, &targets[0]),
        }
    }
}
