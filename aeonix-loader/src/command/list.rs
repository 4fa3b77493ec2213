//! `--list`: the hooks that this machine has.

use std::collections::BTreeSet;
use std::path::Path;

use aeonix_bpf::Kernel;
use aeonix_bpf::kernel::matches;
use aeonix_format::arch::syscall_numbers;
use aeonix_format::arch::syscall_table::{self, SyscallKind};
use aeonix_format::btf::CType;
use aeonix_format::perf_events::sampler_hooks;
use aeonix_format::{ParameterContext, split_function_hook, split_usdt_hook};

use crate::binary;
use crate::error::{Doing, Error, Result};
use crate::link::functions::{Functions, Traceable};
use crate::sys::event::source_number;

type Source = fn(&mut Listing<'_>, &str) -> Result;

/// Each kind of hook, with whether it is listed even if the pattern does not name it.
const KINDS: [(&str, Source, bool); 9] = [
    ("tracepoint", |listing, _| listing.tracepoints(), true),
    ("rawtracepoint", |listing, kind| listing.raw_tracepoints(kind), true),
    ("fentry", |listing, kind| listing.trampolines(kind), true),
    ("fexit", |listing, kind| listing.trampolines(kind), false),
    ("kprobe", |listing, kind| listing.kprobes(kind), true),
    ("kretprobe", |listing, kind| listing.kprobes(kind), false),
    ("uprobe", |listing, kind| listing.user_code(kind), false),
    ("uretprobe", |listing, kind| listing.user_code(kind), false),
    ("usdt", |listing, kind| listing.user_code(kind), false),
];

struct Listing<'a> {
    pattern: &'a str,
    verbose: bool,
    process: Option<u32>,
    kernel: Kernel,
    lines: Vec<String>,
}

/// The lines for the hooks that match. `warn` is told of each kind that cannot be listed.
pub fn hooks(
    pattern: &str,
    verbose: bool,
    process: Option<u32>,
    warn: impl Fn(String),
) -> Result<Vec<String>> {
    let mut listing = Listing { pattern, verbose, process, kernel: Kernel::default(), lines: Vec::new() };
    let named = pattern.split_once(':').map(|(kind, _)| kind);
    if let Some((kind, list, _)) = KINDS.iter().find(|(kind, ..)| named == Some(kind)) {
        list(&mut listing, kind)?;
        return Ok(listing.lines);
    }
    listing.syscalls()?;
    let is_wanted = |kind: &str| named.is_none_or(|named| matches(named, kind) || kind == "tracepoint");
    for (kind, list, _) in KINDS.iter().filter(|(kind, _, by_default)| *by_default && is_wanted(kind)) {
        if let Err(error) = list(&mut listing, kind) {
            warn(format!("the `{kind}` hooks are left out: {error}"));
        }
    }
    sampler_hooks().try_for_each(|hook| listing.add(hook, |_| Ok(Vec::new())))?;
    Ok(listing.lines)
}

impl Listing<'_> {
    /// A pattern may leave out the first parts of a name, as in `vfs_read` or `sched:*`.
    fn add(&mut self, hook: String, offers: impl FnOnce(&Kernel) -> Result<Vec<String>>) -> Result {
        if self.wants(&hook) { self.push(hook, offers) } else { Ok(()) }
    }

    fn wants(&self, hook: &str) -> bool {
        let tails = hook.match_indices(':').map(|(colon, _)| &hook[colon + 1..]);
        tails.chain([hook]).any(|name| matches(self.pattern, name))
    }

    /// The names that match as hooks of this kind, in order.
    fn select<'a>(&self, kind: &str, names: impl Iterator<Item = &'a str>) -> BTreeSet<&'a str> {
        // Most of some 50,000 names can be ruled out by the longest plain part of the pattern's last part.
        let last = self.pattern.rsplit(':').next().unwrap_or("");
        let part =
            last.split('*').filter(|part| !kind.contains(part)).max_by_key(|part| part.len()).unwrap_or("");
        names.filter(|name| name.contains(part) && self.wants(&format!("{kind}:{name}"))).collect()
    }

    fn push(&mut self, hook: String, offers: impl FnOnce(&Kernel) -> Result<Vec<String>>) -> Result {
        self.lines.push(hook);
        if self.verbose {
            self.lines.extend(offers(&self.kernel)?.into_iter().map(|offer| format!("    {offer}")));
        }
        Ok(())
    }

    fn syscalls(&mut self) -> Result {
        let mut calls: Vec<_> = syscall_numbers::all().map(|(number, name)| (name, number)).collect();
        calls.sort_unstable();
        for (side, result) in [("sys_enter", None), ("sys_exit", Some("probe.result: int"))] {
            let with_result =
                |offers: Vec<String>| Ok(offers.into_iter().chain(result.map(String::from)).collect());
            let general = ["syscall.number: int", "syscall.name: string", "args[0] to args[5]: int"];
            self.add(side.into(), |_| with_result(general.map(String::from).into()))?;
            for &(name, number) in &calls {
                let describe = |parameter: syscall_table::SyscallParameter| match parameter.kind {
                    SyscallKind::Word(ty) => format!("args.{}: {ty}", parameter.name),
                    SyscallKind::String => format!("args.{}: string", parameter.name),
                    SyscallKind::List => format!("args.{}: list", parameter.name),
                };
                let parameters =
                    || syscall_table::parameters(number.into()).into_iter().map(describe).collect();
                self.add(format!("{side}_{name}"), |_| with_result(parameters()))?;
            }
        }
        Ok(())
    }

    fn tracepoints(&mut self) -> Result {
        // Nothing can be attached to `ftrace`, and `syscalls` repeats the hooks above without 32-bit processes.
        let is_shown = |category: &str| {
            category != "ftrace" && (category != "syscalls" || self.pattern.contains("syscalls"))
        };
        let kernel = self.kernel.clone();
        for tracepoint in
            kernel.tracepoints()?.iter().filter(|each| is_shown(&each.category)).collect::<Vec<_>>()
        {
            self.add(format!("tracepoint:{}:{}", tracepoint.category, tracepoint.name), |kernel| {
                let fields = kernel.tracepoint_fields(tracepoint)?;
                Ok(fields.iter().map(|field| format!("args.{}: {}", field.name, field.ty)).collect())
            })?;
        }
        Ok(())
    }

    fn raw_tracepoints(&mut self, kind: &str) -> Result {
        let names = self.kernel.raw_tracepoint_names()?;
        self.add_described(
            kind,
            ParameterContext::RawTracepoint,
            self.select(kind, names.iter().map(String::as_str)),
        )
    }

    fn trampolines(&mut self, kind: &str) -> Result {
        let names = self.kernel.function_names()?;
        let mut names = self.select(kind, names.iter().map(String::as_str));
        if !names.is_empty()
            && let Some(traceable) = Traceable::read(&self.kernel).names()
        {
            let traceable = self.select(kind, traceable);
            names.retain(|name| traceable.contains(name));
        }
        self.add_described(kind, ParameterContext::Trampoline, names)
    }

    fn kprobes(&mut self, kind: &str) -> Result {
        if source_number("kprobe").is_none() {
            return Err(Error::Unavailable {
                hook: format!("{kind}:*"),
                reason: "this kernel was built without kprobes".into(),
            });
        }
        if let Some(names) = Traceable::read(&self.kernel).names() {
            return self.add_described(kind, ParameterContext::Registers, self.select(kind, names));
        }
        let functions = Functions::read().doing("read /proc/kallsyms")?;
        self.add_described(
            kind,
            ParameterContext::Registers,
            self.select(kind, functions.iter().map(|function| function.name)),
        )
    }

    /// Adds hooks whose parameters BTF describes.
    fn add_described(&mut self, kind: &str, context: ParameterContext, names: BTreeSet<&str>) -> Result {
        for name in names {
            self.push(format!("{kind}:{name}"), |kernel| {
                let Some(prototype) = kernel.find_prototype(context, name)? else { return Ok(Vec::new()) };
                let parameters = prototype
                    .parameters
                    .iter()
                    .enumerate()
                    .filter(|(_, parameter)| !parameter.words.is_empty());
                let offers = parameters.map(|(position, parameter)| match parameter.name.as_str() {
                    "" => format!("args[{position}]: {}", parameter.ty),
                    name => format!("args.{name}: {}", parameter.ty),
                });
                let has_result = matches!(kind, "fexit" | "kretprobe") && prototype.result != CType::Void;
                Ok(offers.chain(has_result.then(|| format!("probe.result: {}", prototype.result))).collect())
            })?;
        }
        Ok(())
    }

    /// What the pattern leaves out after its binary matches anything.
    fn user_code(&mut self, kind: &str) -> Result {
        let find = if kind == "usdt" { binary::markers } else { binary::functions };
        let pattern = completed(&self.pattern[kind.len() + 1..], kind == "usdt");
        let unavailable = |error: binary::BinaryError| Error::Unavailable {
            hook: self.pattern.into(),
            reason: error.to_string(),
        };
        let mut sites = find(&pattern, self.process).map_err(unavailable)?.sites;
        sites.sort_by(|left, right| left.name.cmp(&right.name));
        sites.dedup_by(|left, right| left.name == right.name);
        sites.iter().try_for_each(|site| {
            self.push(format!("{kind}:{}", site.name), |_| Ok(site.describe_arguments()))
        })
    }
}

/// Adds a `*` for each part that is left out. Only the file system can tell a colon in a path from one after it.
fn completed(target: &str, is_usdt: bool) -> String {
    let is_file = |text: &str| text.contains('/') && Path::new(text).is_file();
    let missing = match target.rsplit_once(':') {
        _ if !is_usdt => usize::from(is_file(target) || split_function_hook(target).is_none()),
        Some((binary, _)) if !is_file(target) => {
            usize::from(is_file(binary) || split_usdt_hook(target).is_none())
        }
        _ => 2,
    };
    format!("{target}{}", ":*".repeat(missing))
}
