//! `fentry` and `fexit`.
//!
//! A trampoline is the fastest way, but it reaches only one function of a name, and a task can be preempted in it.
//! Kprobes then stand in, for both sides of the function, since an entry record must be found again at the return.

use std::collections::HashMap;
use std::os::fd::AsFd;

use aeonix_bpf::Kernel;
use aeonix_format::{AttachPolicy, Entry, HookKind, ParameterContext, Probe, Trigger, split_module};
use aya_obj::generated::{bpf_attach_type, bpf_prog_type};

use super::features::{Finding, lacking};
use super::functions::{Functions, Traceable, Version, common_prefix};
use super::listing::Listing;
use super::resolve::{Resolved, Resolver};
use super::{AttachPoint, Target, hazards, kprobes, nearest};
use crate::error::{Error, Result};
use crate::kernel::Purpose;
use crate::sys::program::{self, Kind};

/// A function that the kernel keeps for trying trampolines on, and calls at no other time.
const IDLE_FUNCTION: &str = "bpf_fentry_test1";

/// What a plan does on one function.
#[derive(Debug, Default)]
pub(super) struct Traced {
    has_entry: bool,
    has_return: bool,
    reads_arguments: bool,
    /// The function, all others of its name, and their copies.
    versions: Vec<Version>,
}

impl Resolver<'_> {
    /// Gives `None` for an entry that is not needed.
    pub(super) fn resolve_trampoline(
        &mut self,
        entry: &Entry,
        function: &str,
        on_return: bool,
    ) -> Result<Option<Resolved>> {
        let (name, own) = (trampoline_name(function, on_return), split_module(function).1);
        let pattern = if let AttachPolicy::Matched(pattern) = &entry.policy { pattern } else { own };
        let refusal = hazards::refuse_trampoline(own)
            .or(hazards::refuse_in_wildcard(pattern, own))
            .or(self.refuse_emitting(entry, own, on_return));
        if let Some(reason) = refusal {
            return Err(Error::unavailable(name, reason));
        }
        let traced = &self.traced()?[function];
        let (has_return, is_paired, reads_arguments) =
            (traced.has_return, traced.has_entry && traced.has_return, traced.reads_arguments);
        let (mut versions, left_out) = Version::choose(&traced.versions, reads_arguments);
        if !entry.traits.is_for_stand_in {
            self.report_left_out(&name, &versions, left_out)?;
        }

        let needs_kprobes = hazards::needs_kprobe(own)
            || versions.len() > 1
            || versions.iter().any(|version| version.name != own);
        self.drop_forbidden(&name, &mut versions);
        let return_links = self.traced()?.values().filter(|traced| traced.has_return).count();
        let can_stand_in = kprobes::are_available()
            && !versions.is_empty()
            && (!reads_arguments
                || self.has_same_arguments((ParameterContext::Trampoline, function), function, 0));
        // arm64's trampolines take fewer kinds of function than x86-64's, on which the same source has to run.
        let obstacle =
            || self.kernel.function(function).ok()??.btf.trampoline_obstacle(self.kernel.abi(), own);
        let needs_kprobes =
            needs_kprobes || cfg!(target_arch = "aarch64") && can_stand_in && obstacle().is_some();
        if can_stand_in && (needs_kprobes || self.is_preempting) {
            let way = has_return.then(|| self.way_to_returns(&versions, is_paired, return_links));
            let shares_link =
                way.as_ref().is_some_and(kprobes::Way::shares_link) || self.shares_entry_link(&versions);
            let is_better = way.as_ref().is_none_or(kprobes::Way::follows_many_calls)
                && (shares_link || self.allows_own_kprobe(own));
            if needs_kprobes || is_better {
                let way = way.filter(|_| on_return).unwrap_or(kprobes::Way::entry(shares_link));
                let target = |version| Ok(Target::named(&name, AttachPoint::Function(way.kprobe(version)?)));
                let targets = versions.iter().map(target).collect::<Result<_>>()?;
                self.stand_ins.functions.insert(function.into());
                return Ok(Some((Purpose::StandIn(way.kind()), targets)));
            }
        }
        if entry.traits.is_for_stand_in {
            return Ok(None);
        }
        if needs_kprobes {
            self.do_without_kprobes(&name, own, &versions)?;
        }
        let kind = trampoline_kind(self.kernel, function, on_return)?;
        let purpose =
            if kind.function.1.is_some() { Purpose::Special(kind) } else { Purpose::Function(own.into()) };
        Ok(Some((purpose, vec![Target::named(name, AttachPoint::Trampoline)])))
    }

    fn do_without_kprobes(&mut self, hook: &str, function: &str, versions: &[Version]) -> Result {
        let (originals, copies): (Vec<_>, Vec<_>) =
            versions.iter().partition(|version| version.name == function);
        let why = "only a kprobe could reach it, and none can stand in here";
        match originals.len() {
            1 if !hazards::needs_kprobe(function) => {}
            0 | 1 => return Err(Error::unavailable(hook, why)),
            count => {
                let reason =
                    format!("{count} functions have this name, and no kprobe can stand in to cover them all");
                return Err(Error::unavailable(hook, reason));
            }
        }
        copies
            .iter()
            .for_each(|copy| self.skip(format!("`{hook}` misses the calls of `{}`: {why}", copy.name)));
        Ok(())
    }

    /// One pass over the symbols serves all entries, of which a wildcard makes thousands.
    fn traced(&mut self) -> Result<&HashMap<String, Traced>> {
        if self.trampolines.is_empty() {
            let mut all = HashMap::<String, Traced>::new();
            for entry in self.entries {
                if let Trigger::Probe(Probe::Trampoline { function, on_return }) = &entry.trigger {
                    let traced = all.entry(function.clone()).or_default();
                    *(if *on_return { &mut traced.has_return } else { &mut traced.has_entry }) = true;
                    traced.reads_arguments |= entry.traits.reading != 0;
                }
            }
            let prefix = common_prefix(all.keys().map(|name| split_module(name).1)).to_owned();
            let has_module = all.keys().any(|name| name.contains(':'));
            for function in self.functions()?.starting_with(&prefix) {
                for name in function.names(has_module) {
                    all.get_mut(&*name)
                        .into_iter()
                        .for_each(|traced| traced.versions.push(function.as_version_of(&name)));
                }
            }
            self.trampolines = all;
        }
        Ok(&self.trampolines)
    }
}

/// What a trampoline's program has to be loaded as.
pub(super) fn trampoline_kind(kernel: &Kernel, name: &str, on_return: bool) -> Result<Kind> {
    let Some(function) = kernel.function(name)? else {
        if Functions::read().is_ok_and(|functions| functions.has(name)) {
            let reason = "this kernel's BTF does not describe the function; a kprobe needs no description";
            return Err(Error::unavailable(trampoline_name(name, on_return), reason));
        }
        let nearest = nearest(name, kernel.function_names_like(name)?.iter().map(String::as_str));
        return Err(Error::MissingHook { kind: "function", name: name.to_owned(), nearest });
    };
    let module = function.module.map(program::module_btf).transpose().map_err(|error| {
        let reason = format!("its module's BTF cannot be opened, which takes CAP_SYS_ADMIN ({error})");
        Error::unavailable(trampoline_name(name, on_return), reason)
    })?;
    let attachment =
        if on_return { bpf_attach_type::BPF_TRACE_FEXIT } else { bpf_attach_type::BPF_TRACE_FENTRY };
    Ok(Kind {
        function: (function.id, module),
        ..Kind::new(bpf_prog_type::BPF_PROG_TYPE_TRACING, attachment)
    })
}

/// Why the kernel has refused a trampoline, and which hook may do. `said` is what its verifier has said, if anything.
pub(super) fn explain(kernel: &Kernel, probe: &Probe, said: &str) -> String {
    let (function, on_return) = (probe.target().unwrap_or_default(), probe.kind().is_return());
    let own = split_module(function).1;
    let kprobe =
        format!("`{}:{function}`", if on_return { HookKind::Kretprobe } else { HookKind::Kprobe }.name());
    let described = kernel.function(function).ok().flatten();
    let is_traceable = Traceable::read(kernel).names().is_none_or(|mut names| names.any(|name| name == own));
    match described.and_then(|function| function.btf.trampoline_obstacle(kernel.abi(), own)) {
        _ if !is_traceable => {
            "the kernel was built without a place for a hook at this function's start; trace a caller, or a tracepoint".into()
        }
        _ if said.contains("noreturn") => format!("the function never returns; use `{}`", trampoline_name(function, false)),
        Some(obstacle) => format!("the function {obstacle}, which a trampoline cannot handle; use {kprobe}"),
        None if said.is_empty() => format!("the kernel cannot put a trampoline on this function; try {kprobe}"),
        None => format!("the kernel says: {said}; try {kprobe}"),
    }
}

fn trampoline_name(function: &str, on_return: bool) -> String {
    format!("{}:{function}", if on_return { HookKind::Fexit } else { HookKind::Fentry }.name())
}

pub(super) fn list(listing: &mut Listing<'_>, kind: HookKind) -> Result {
    let names = listing.kernel.function_names()?;
    let mut names = listing.select(kind, names.iter().map(String::as_str));
    if !names.is_empty()
        && let Some(traceable) = Traceable::read(&listing.kernel).names()
    {
        let traceable = listing.select(kind, traceable);
        names.retain(|name| traceable.contains(name));
    }
    listing.add_described(kind, names)
}

pub(super) fn examine(kernel: &Kernel) -> Finding {
    let remedy = "use kprobes, or a kernel built with CONFIG_DYNAMIC_FTRACE_WITH_DIRECT_CALLS";
    let kind = trampoline_kind(kernel, IDLE_FUNCTION, false).map_err(|error| lacking(error, remedy))?;
    let attached = program::load_empty(&kind).and_then(|empty| program::attach_trampoline(empty.as_fd()));
    attached
        .map(|_| String::new())
        .map_err(|error| lacking(format!("the kernel refuses them: {error}"), remedy))
}
