//! Kprobes, as hooks of their own and as stand-ins.

mod definitions;
mod resolve;

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use aeonix_format::HookKind;
use aya_obj::generated::bpf_prog_type;

use super::features::Finding;
use super::functions::{Functions, Traceable, Version};
use super::listing::Listing;
use super::{AttachPoint, Link, Target, c_string, features};
use crate::error::{Doing, Error, Result};
use crate::sys::event::{Event, source_number};
use crate::sys::program::{self, Kind};

pub(super) use self::definitions::Definitions;

pub(super) const SINGLE: Kind = Kind::plain(bpf_prog_type::BPF_PROG_TYPE_KPROBE);

pub(super) fn are_available() -> bool {
    source_number("kprobe").is_some()
}

/// How kprobes are made. Those on returns differ in how many unfinished calls they can follow.
#[derive(Clone, Debug)]
pub(super) enum Way {
    /// A perf event for each.
    Entry,
    /// One link for all.
    SharedEntry,
    /// A perf event for each, which follows two calls for each CPU, and at least 10.
    Return,
    /// One link for all. From Linux 6.14 it follows any number of calls, and before that two for each CPU and listed
    /// function, so the list is filled up to this length with repeats.
    SharedReturn { listed: usize },
    /// An event in tracefs for each, which follows this many calls.
    DefinedReturn { definitions: Arc<Definitions>, calls: usize },
}

impl Way {
    pub fn entry(shares_link: bool) -> Way {
        if shares_link { Way::SharedEntry } else { Way::Entry }
    }

    pub fn shares_link(&self) -> bool {
        matches!(self, Way::SharedEntry | Way::SharedReturn { .. })
    }

    pub fn follows_many_calls(&self) -> bool {
        matches!(self, Way::SharedReturn { .. } | Way::DefinedReturn { .. })
    }

    pub fn kind(&self) -> Kind {
        if self.shares_link() { features::MANY_KPROBES } else { SINGLE }
    }

    pub fn kprobe(&self, version: &Version) -> Result<Kprobe> {
        Ok(Kprobe {
            name: c_string(version.name.as_str())?,
            address: version.address,
            offset: 0,
            way: self.clone(),
        })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Kprobe {
    name: CString,
    /// If it is 0, the kernel looks the name up.
    address: u64,
    /// Into the function. Only a kprobe of its own can have one.
    offset: u64,
    way: Way,
}

impl Kprobe {
    pub fn by_name(function: &str, way: Way) -> Option<Kprobe> {
        Some(Kprobe { name: CString::new(function).ok()?, address: 0, offset: 0, way })
    }

    /// Finding out costs a grace period.
    pub fn is_allowed(&self) -> bool {
        program::load_empty(&self.kind()).is_ok_and(|empty| self.attach(empty.as_fd(), 0, 0).is_ok())
    }

    pub fn name(&self) -> Option<&str> {
        self.name.to_str().ok()
    }

    pub fn kind(&self) -> Kind {
        self.way.kind()
    }

    /// aya gives a kprobe no cookie. `entry` is the position of the entry whose misses the links count.
    pub fn attach(&self, program: BorrowedFd<'_>, cookie: u64, entry: usize) -> io::Result<Vec<Link>> {
        let Kprobe { name, address, offset, way } = self;
        if way.shares_link() {
            return attach_together(program, vec![(self, cookie)], entry);
        }
        if let Way::DefinedReturn { definitions, calls } = way {
            let point = if *address == 0 { name.to_string_lossy().into() } else { format!("{address:#x}") };
            let event = Event::Tracepoint { id: definitions.add(entry, *calls, &point)? }.open()?;
            let link = program::attach_event(program, event.as_fd(), cookie)?;
            return Ok([Link::new((link, definitions.clone()))]
                .into_iter()
                .chain(definitions.counter())
                .collect());
        }
        let source = source_number("kprobe").ok_or(io::ErrorKind::Unsupported)?;
        let event = Event::Kprobe {
            source,
            name,
            address: *address,
            offset: *offset,
            on_return: matches!(way, Way::Return),
        };
        Ok(vec![Link::to_kprobes(program::attach_event(program, event.open()?.as_fd(), cookie)?, entry)])
    }
}

pub(super) fn attach_many(
    program: BorrowedFd<'_>,
    targets: &[Target],
    entry: usize,
) -> io::Result<Vec<Link>> {
    let kprobes = targets.iter().filter_map(|target| match &target.point {
        AttachPoint::Function(kprobe) => Some((kprobe, target.cookie)),
        _ => None,
    });
    attach_together(program, kprobes.collect(), entry)
}

fn attach_together(
    program: BorrowedFd<'_>,
    mut kprobes: Vec<(&Kprobe, u64)>,
    entry: usize,
) -> io::Result<Vec<Link>> {
    let &first = kprobes.first().ok_or(io::ErrorKind::InvalidInput)?;
    if let Way::SharedReturn { listed } = first.0.way {
        kprobes.resize(kprobes.len().max(listed), first);
    }
    let functions: Vec<_> =
        kprobes.iter().map(|(kprobe, cookie)| (&*kprobe.name, kprobe.address, *cookie)).collect();
    let on_return = matches!(first.0.way, Way::SharedReturn { .. });
    Ok(vec![Link::to_kprobes(program::attach_functions(program, &functions, on_return)?, entry)])
}

pub(super) fn list(listing: &mut Listing<'_>, kind: HookKind) -> Result {
    if !are_available() {
        return Err(Error::Unavailable {
            hook: format!("{}:*", kind.name()),
            reason: "this kernel was built without kprobes".into(),
        });
    }
    if let Some(names) = Traceable::read(&listing.kernel).names() {
        return listing.add_described(kind, listing.select(kind, names));
    }
    let functions = Functions::read().doing("read /proc/kallsyms")?;
    listing.add_described(kind, listing.select(kind, functions.iter().map(|function| function.name)))
}

pub(super) fn examine() -> Vec<(&'static str, Finding)> {
    vec![
        (
            "kprobes",
            features::has_source("kprobe", "CONFIG_KPROBE_EVENTS").and_then(|_| features::perf_events()),
        ),
        (
            "quick kprobe wildcards",
            features::quick(features::has_many_kprobes(), "a kernel built with CONFIG_FPROBE"),
        ),
    ]
}
