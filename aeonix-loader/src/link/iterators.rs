//! `iter`: the kernel goes through its objects while the loader reads from a descriptor.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use aeonix_bpf::Kernel;
use aeonix_format::{Entry, HookKind, Iterated, Probe, Trigger};
use aya_obj::generated::{bpf_attach_type, bpf_prog_type};
use rustix::io::Errno;

use super::features::{Finding, lacking};
use super::listing::Listing;
use super::resolve::{Resolved, Resolver};
use super::{AttachPoint, Target};
use crate::error::{Error, Result};
use crate::kernel::Purpose;
use crate::scope::Tasks;
use crate::sys::program::{self, Kind};

/// One run of an iterator.
pub struct Iteration(OwnedFd);

impl Iteration {
    pub fn open(program: BorrowedFd<'_>) -> io::Result<Iteration> {
        program::open_iterator(program).map(Iteration)
    }

    /// Goes on until the ring buffer is half full, and gives whether objects are left.
    pub fn step(&self) -> io::Result<bool> {
        match rustix::io::read(&self.0, &mut [0; 1]) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(true),
            outcome => Ok(outcome? > 0),
        }
    }
}

impl Resolver<'_> {
    pub(super) fn resolve_iterator(&self, entry: &Entry, iterated: Iterated) -> Result<Resolved> {
        let lasts = |entry: &Entry| matches!(&entry.trigger, Trigger::Probe(probe) if !matches!(probe, Probe::Iterator(_)));
        if matches!(self.tasks, Tasks::Command(_))
            && !entry.traits.is_unscoped
            && !self.entries.iter().any(lasts)
        {
            return Err(Error::unavailable(
                name(iterated),
                "it runs before the command starts, so it would see nothing; use -p",
            ));
        }
        Ok((
            Purpose::Special(kind(self.kernel, iterated)?),
            vec![Target::named(name(iterated), AttachPoint::Objects)],
        ))
    }
}

fn name(iterated: Iterated) -> String {
    format!("{}:{}", HookKind::Iter.name(), iterated.name())
}

fn kind(kernel: &Kernel, iterated: Iterated) -> Result<Kind> {
    let function = kernel.function(&format!("bpf_iter_{}", iterated.name()))?;
    let function =
        function.ok_or_else(|| Error::unavailable(name(iterated), "this kernel does not describe it"))?;
    Ok(Kind {
        function: (function.id, None),
        ..Kind::new(bpf_prog_type::BPF_PROG_TYPE_TRACING, bpf_attach_type::BPF_TRACE_ITER)
    })
}

pub(super) fn list(listing: &mut Listing<'_>) -> Result {
    Iterated::ALL.into_iter().try_for_each(|iterated| {
        let describe = |(name, ty)| format!("args.{name}: {ty}");
        listing.add(name(iterated), |_| Ok(iterated.arguments().into_iter().map(describe).collect()))
    })
}

pub(super) fn examine(kernel: &Kernel) -> Finding {
    let remedy = "read /proc, or use a kernel that allows tracing programs";
    let kind = kind(kernel, Iterated::Task).map_err(|error| lacking(error, remedy))?;
    program::load_empty(&kind)
        .map(|_| String::new())
        .map_err(|error| lacking(format!("the kernel refuses them: {error}"), remedy))
}
