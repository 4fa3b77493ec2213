//! The names of addresses in the kernel.

use std::fs::File;
use std::io::{self, BufReader};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use aeonix_binary::matches;
use aeonix_format::{LossKind, frame};
use aeonix_runtime::Frame;
use rustc_hash::FxHashMap;

use super::follower::Follower;
use super::frames::{moved, within};
use super::history::History;
use super::kallsyms::{KERNEL_SPACE, Listing, Table};
use super::loaded::Loaded;
use super::{MOST_NAMES, lock};

/// An address that has had more names than this prints in hex.
const MOST_ALTERNATIVES: usize = 4;

/// It is in every stack that passes through a module's start-up code.
const MODULE_STARTER: &str = "do_init_module";
const START_UP_CODE: &str = "[start-up code]";

/// The functions on the way from a hook to its program, and from there to the taking of the stack.
const TRACER: &str = "bpf_trace_run*|__bpf_trace_*|__traceiter_*|perf_trace_*|trace_call_bpf|bpf_get_stack*|\
    __bpf_get_stack*|bpf_loop|bpf_for_each_*|kprobe_multi_link_*|fprobe_handler|ftrace_trampoline|\
    __bpf_prog_run*|___bpf_prog_run";

#[derive(Debug)]
pub struct KernelNames {
    loaded: Arc<Mutex<Loaded>>,
    follower: Option<Follower>,
    frames: Frames,
    /// No address from before this is left to print.
    pub horizon: Option<Instant>,
}

/// What addresses have been found to mean, in one revision of the history.
#[derive(Debug, Default)]
pub(super) struct Frames {
    known: FxHashMap<u64, Meaning>,
    revision: u64,
}

#[derive(Debug)]
struct Meaning {
    frame: Option<Frame>,
    is_tracer: bool,
}

impl KernelNames {
    pub fn new() -> KernelNames {
        let loaded = Arc::new(Mutex::new(Loaded::new()));
        KernelNames { loaded, follower: None, frames: Frames::default(), horizon: None }
    }

    /// Reads the symbols on another thread, and then keeps them up to date.
    pub fn start_following(&mut self) -> io::Result<()> {
        self.follower = Some(Follower::start("kernel symbols", self.loaded.clone())?);
        Ok(())
    }

    pub fn stop_following(&mut self) {
        self.follower = None;
        lock(&self.loaded).stop();
    }

    pub fn frames(&mut self, addresses: &[u64], is_stack: bool) -> Vec<Frame> {
        let mut loaded = lock(&self.loaded);
        let has_other_code = |kernel| addresses.iter().any(|&word| is_beside(kernel, frame::split(word).0));
        if loaded.kernel().is_none_or(has_other_code) {
            loaded.update();
        }
        self.horizon.into_iter().for_each(|horizon| loaded.history.drop_before(horizon));
        self.frames.of(loaded.kernel().unwrap_or(&Table::default()), &loaded.history, addresses, is_stack)
    }

    /// Until an address has been printed, no name has been missed.
    pub fn take_losses(&mut self) -> Vec<(LossKind, u64, String)> {
        if self.frames.known.is_empty() { Vec::new() } else { std::mem::take(&mut lock(&self.loaded).losses) }
    }
}

impl Frames {
    pub fn of(&mut self, kernel: &Table, history: &History, addresses: &[u64], is_stack: bool) -> Vec<Frame> {
        if self.known.len() >= MOST_NAMES || self.revision != history.revision {
            self.known.clear();
            self.revision = history.revision;
        }
        let mut names = Vec::with_capacity(addresses.len());
        let starts_a_module =
            |address: &u64| kernel.find(*address).is_some_and(|(_, name)| name == MODULE_STARTER);
        // A slice that starts further down has its first frame marked.
        let starts_at_hook = is_stack && addresses.first().is_some_and(|&first| !frame::split(first).1);
        for (depth, &word) in addresses.iter().enumerate() {
            // A call may be the last instruction of its function, so a return address counts as the byte before it.
            let (address, is_marked) = frame::split(word);
            let site = address.saturating_sub((is_marked || depth > 0).into());
            let meaning = self.known.entry(site).or_insert_with(|| Meaning::at(site, kernel, history));
            if !(starts_at_hook && meaning.is_tracer && names.is_empty()) {
                let is_doubtful = history.may_be_start_up_code(site) && addresses.iter().any(starts_a_module);
                names.push(match meaning.frame.clone() {
                    Some(Frame { name: Some(name), .. }) if is_doubtful => {
                        Frame { name: Some(format!("{name} or {START_UP_CODE}")), ..Frame::at(address) }
                    }
                    Some(frame) => moved(frame, site, address),
                    None => Frame::at(if is_stack { address } else { word }),
                });
            }
        }
        names
    }
}

impl Meaning {
    fn at(address: u64, kernel: &Table, history: &History) -> Meaning {
        if let Some((start, name)) = kernel.find(address) {
            return Meaning {
                frame: Some(within(name.into(), address - start)),
                is_tracer: matches(TRACER, name),
            };
        }
        let found = history.names(address);
        // A module's own tracepoints have such functions too, and programs may not be listed at all.
        let is_tracer = found.iter().all(|&(name, is_generated)| is_generated || matches(TRACER, name));
        let names: Vec<_> = found.into_iter().map(|(name, _)| name).collect();
        let distance = history.distance_in_live(address).filter(|_| names.len() == 1);
        let frame = Frame { name: Some(names.join(" or ")), distance, ..Frame::default() };
        Meaning {
            frame: (1..=MOST_ALTERNATIVES).contains(&names.len()).then_some(frame),
            is_tracer: is_tracer && is_beside(kernel, address) && !kernel.is_empty(),
        }
    }
}

/// Whether modules or generated code could be there. On arm64 they lie on either side of the kernel's image.
fn is_beside(kernel: &Table, address: u64) -> bool {
    address >= KERNEL_SPACE && !kernel.span().contains(&address)
}

/// The bounds for [`Interface::tracer_code`](aeonix_format::Interface::tracer_code). There are none if the kernel hides
/// its addresses, and its stacks then print whole too.
pub fn tracer_code() -> io::Result<Vec<u64>> {
    Ok(tracer_bounds(&Listing::parse(BufReader::new(File::open("/proc/kallsyms")?))?))
}

pub(super) fn tracer_bounds(listing: &Listing) -> Vec<u64> {
    let mut bounds = Vec::new();
    let mut mark = |address: u64, is_tracer: bool| {
        if is_tracer != (bounds.len() % 2 == 1) {
            bounds.push(address);
        }
    };
    // No frame lies in padding or in a stub, so they need not end a run.
    let can_be_frame = |name: &str| !name.starts_with("__pfx_") && !name.starts_with("__probestub_");
    let modules = listing.modules.iter().flat_map(|(_, table)| table.iter());
    let mut symbols: Vec<_> = listing.kernel.iter().chain(modules).collect();
    symbols.sort_by_key(|(addresses, _)| addresses.start);
    let mut end = KERNEL_SPACE;
    for (addresses, name) in symbols {
        // What lies between the kernel and its modules is generated code.
        if addresses.start > end && is_beside(&listing.kernel, end) {
            mark(end, true);
        }
        if can_be_frame(name) {
            mark(addresses.start, matches(TRACER, name));
        }
        end = end.max(addresses.end);
    }
    mark(end, !listing.kernel.is_empty());
    bounds
}
