//! The names of addresses in the kernel.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use aeonix_format::LossKind;
use rustc_hash::FxHashMap;

use super::follower::Follower;
use super::history::History;
use super::kallsyms::Table;
use super::loaded::Loaded;
use super::{MOST_NAMES, call_site, hex, lock};
use crate::binary::matches;

/// Above this lie modules, and the code that the kernel makes while it runs.
const MODULE_SPACE: u64 = 0xffff_ffff_a000_0000;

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
    known: FxHashMap<u64, Frame>,
    revision: u64,
}

#[derive(Debug)]
struct Frame {
    name: Option<String>,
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

    pub fn names(&mut self, addresses: &[u64], is_stack: bool) -> Vec<String> {
        let mut loaded = lock(&self.loaded);
        if loaded.kernel().is_none() || addresses.iter().any(|&address| address >= MODULE_SPACE) {
            loaded.update();
        }
        self.horizon.into_iter().for_each(|horizon| loaded.history.drop_before(horizon));
        self.frames.names(loaded.kernel().unwrap_or(&Table::default()), &loaded.history, addresses, is_stack)
    }

    /// Until an address has been printed, no name has been missed.
    pub fn take_losses(&mut self) -> Vec<(LossKind, u64, String)> {
        if self.frames.known.is_empty() { Vec::new() } else { std::mem::take(&mut lock(&self.loaded).losses) }
    }
}

impl Frames {
    pub fn names(
        &mut self,
        kernel: &Table,
        history: &History,
        addresses: &[u64],
        is_stack: bool,
    ) -> Vec<String> {
        if self.known.len() >= MOST_NAMES || self.revision != history.revision {
            self.known.clear();
            self.revision = history.revision;
        }
        let mut names = Vec::with_capacity(addresses.len());
        let starts_a_module =
            |address: &u64| kernel.find(*address).is_some_and(|(_, name)| name == MODULE_STARTER);
        for (depth, address) in addresses.iter().enumerate() {
            let site = call_site((depth, address));
            let frame = self.known.entry(site).or_insert_with(|| Frame::at(site, kernel, history));
            if !(is_stack && frame.is_tracer && names.is_empty()) {
                let is_doubtful = history.may_be_start_up_code(site) && addresses.iter().any(starts_a_module);
                names.push(match &frame.name {
                    Some(name) if is_doubtful => format!("{name} or {START_UP_CODE}"),
                    Some(name) => name.clone(),
                    None => hex(*address),
                });
            }
        }
        names
    }
}

impl Frame {
    fn at(address: u64, kernel: &Table, history: &History) -> Frame {
        if let Some((_, name)) = kernel.find(address) {
            return Frame { name: Some(name.into()), is_tracer: matches(TRACER, name) };
        }
        let found = history.names(address);
        // A module's own tracepoints have such functions too, and programs may not be listed at all.
        let is_tracer = found.iter().all(|&(name, is_generated)| is_generated || matches(TRACER, name));
        let names: Vec<_> = found.into_iter().map(|(name, _)| name).collect();
        Frame {
            name: (1..=MOST_ALTERNATIVES).contains(&names.len()).then(|| names.join(" or ")),
            is_tracer: is_tracer && address >= MODULE_SPACE && !kernel.is_empty(),
        }
    }
}
