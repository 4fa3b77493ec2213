//! Turns each entry's probe into targets on this machine.

use std::collections::HashMap;

use aeonix_bpf::Kernel;
use aeonix_bpf::abi::{Entry, Manifest, Probe, SetKind};
use aya_obj::generated::{bpf_attach_type, bpf_prog_type};

use super::functions::{Functions, Traceable};
use super::sets::Identity;
use super::{Hook, Place, Skipped, Target, nearest};
use crate::error::{Doing, Error, Result};
use crate::kernel::{Instance, Purpose};
use crate::sys::program::{self, Kind};

pub(super) struct Resolver<'a> {
    pub manifest: &'a Manifest,
    pub kernel: &'a Kernel,
    pub process: Option<u32>,
    /// Read for the first wildcard.
    pub functions: Option<(Functions, Traceable)>,
    /// Each target's number, which its entering and its returning share.
    pub numbers: HashMap<Identity, u64>,
    pub skipped: Vec<Skipped>,
}

impl<'a> Resolver<'a> {
    pub fn new(manifest: &'a Manifest, kernel: &'a Kernel, process: Option<u32>) -> Self {
        Resolver { manifest, kernel, process, functions: None, numbers: HashMap::new(), skipped: Vec::new() }
    }

    pub fn resolve(&mut self, entry: &Entry, probe: &Probe, instance: &Instance) -> Result<Hook> {
        let target = |name: String, place| Target { name, place, cookie: 0, is_required: true };
        let (purpose, targets) = match probe {
            Probe::RawTracepoint(name) => {
                (Purpose::Plain, vec![target(name.clone(), Place::RawTracepoint(name.clone()))])
            }
            Probe::Tracepoint(wanted) => {
                let found = self
                    .kernel
                    .find_tracepoint(wanted)?
                    .ok_or_else(|| missing_tracepoint(self.kernel, &wanted.name))?;
                let name = format!("tracepoint:{}:{}", found.category, found.name);
                (
                    Purpose::Plain,
                    vec![target(
                        name,
                        Place::Tracepoint { id: self.kernel.tracepoint_id(&found)?, tracepoint: found },
                    )],
                )
            }
            &Probe::Trampoline { ref function, on_return } => {
                let kind = trampoline_kind(self.kernel, function, on_return)?;
                let purpose = if kind.function.1.is_some() {
                    Purpose::Special(kind)
                } else {
                    Purpose::Function(function.clone())
                };
                (purpose, vec![target(trampoline_name(function, on_return), Place::Trampoline)])
            }
            Probe::Set { kind: kind @ (SetKind::Uprobe | SetKind::Uretprobe | SetKind::Usdt), patterns } => {
                self.resolve_code(entry, *kind, patterns, instance)?
            }
            Probe::Set { kind, patterns } => self.resolve_set(entry, *kind, patterns, instance)?,
            Probe::Sampler(sampler) => {
                let cpus = aya::util::online_cpus().map_err(|(_, cause)| cause).doing("list the CPUs")?;
                (
                    Purpose::Plain,
                    cpus.into_iter().map(|cpu| target(sampler.name.clone(), Place::Cpu(cpu))).collect(),
                )
            }
        };
        Ok(Hook { probe: probe.clone(), kernel: self.kernel.clone(), purpose, targets })
    }
}

/// What a trampoline's program has to be loaded as.
pub fn trampoline_kind(kernel: &Kernel, name: &str, on_return: bool) -> Result<Kind> {
    let Some(function) = kernel.function(name)? else {
        if Functions::read().is_ok_and(|functions| functions.has(name)) {
            let reason =
                "this kernel's BTF does not describe the function; a kprobe needs no description".into();
            return Err(Error::Unavailable { hook: trampoline_name(name, on_return), reason });
        }
        let nearest = nearest(name, kernel.function_names()?.iter().map(String::as_str));
        return Err(Error::MissingHook { kind: "function", name: name.to_owned(), nearest });
    };
    let module =
        function.module.map(program::module_btf).transpose().map_err(|error| Error::Unavailable {
            hook: trampoline_name(name, on_return),
            reason: format!("its module's BTF cannot be opened, which takes CAP_SYS_ADMIN ({error})"),
        })?;
    let attachment =
        if on_return { bpf_attach_type::BPF_TRACE_FEXIT } else { bpf_attach_type::BPF_TRACE_FENTRY };
    Ok(Kind {
        function: (function.id, module),
        ..Kind::new(bpf_prog_type::BPF_PROG_TYPE_TRACING, attachment)
    })
}

fn trampoline_name(function: &str, on_return: bool) -> String {
    format!("{}:{function}", if on_return { "fexit" } else { "fentry" })
}

/// The nearest come from BTF, which is there even without tracefs.
pub(super) fn missing_tracepoint(kernel: &Kernel, name: &str) -> Error {
    let nearest = nearest(name, kernel.raw_tracepoint_names().unwrap_or_default().iter().map(String::as_str));
    Error::MissingHook { kind: "tracepoint", name: name.to_owned(), nearest }
}
