//! From the name of a hook, with any wildcards, to the places that it stands for.
//!
//! The kernel is consulted only to expand a wildcard. Whether it has a hook is for the loader to find out.

use aeonix_format::arch::syscall_numbers::Syscalls;
use aeonix_format::arch::syscall_table::KERNEL_NAMES;
use aeonix_format::hook_kinds::{Attachment, Context, HookSpec};
use aeonix_format::{
    AttachPolicy, HookKind, Iterated, Probe, Tracepoint, matches, split_module, split_offset,
};
use aeonix_grammar::words::closest;

use super::{EntryPoint, SYSCALL_HOOKS, Start, samplers};
use crate::bpf::limits::MOST_OBJECT_ROUTINES;
use crate::check::{did_you_mean, listed};
use crate::diagnostics::Site;
use crate::kernel::{Error, Kernel};

pub fn parse(hook: &str, site: Option<Site>, kernel: &Kernel) -> Result<Vec<Start>, Error> {
    let parts: Vec<&str> = hook.split(':').collect();
    let malformed = |help: &str| Err(Error::new(format!("`{hook}` is not a hook"), help));
    let single =
        |point| Ok(vec![Start { point, name: hook.to_owned(), policy: AttachPolicy::Required, site }]);
    let target = hook.split_once(':').map_or("", |(_, target)| target);
    let pattern = |kind| single(EntryPoint::MultiAttach(kind, target.to_owned()));
    let is_complete = parts.iter().all(|part| !part.is_empty());
    let (last, prefix) = (parts[parts.len() - 1], &hook[..hook.rfind(':').map_or(0, |colon| colon + 1)]);
    let is_name = last.split('|').all(|name| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_*.".contains(&byte))
    });
    let kind = HookKind::from_prefix(parts[0]);
    let is_on_function = kind
        .is_some_and(|kind| matches!(kind.spec().attachment, Attachment::Trampoline | Attachment::Kprobes));
    let module = (is_on_function && is_complete && parts.len() == 3 && !parts[1].contains(['*', '|']))
        .then(|| parts[1]);
    let has_one_name = parts.len() == 2 || module.is_some();
    let is_one_name = has_one_name && is_name;
    let in_module = |name: &str| module.map_or(name.to_owned(), |module| format!("{module}:{name}"));
    let functions = last.split('|').map(in_module).collect::<Vec<_>>().join("|");
    let places = match kind.map(|kind| (kind, kind.spec().attachment)) {
        None if parts.len() == 1 && is_name && !hook.contains('.') => tracepoints(None, hook, kernel)?,
        None | Some((_, Attachment::Syscalls)) => return malformed(&advice(&parts)),
        Some((_, Attachment::Tracepoint)) => match parts[..] {
            [_, category, _] if is_name && is_complete => tracepoints(Some(category), last, kernel)?,
            _ => return malformed("write `tracepoint:CATEGORY:NAME`, or the name alone"),
        },
        Some((_, Attachment::RawTracepoint)) if is_one_name => {
            let point = |name: String| {
                let own = || EntryPoint::Probe(Probe::RawTracepoint(name.clone()));
                (name.clone(), shared_syscall_hook(&name).unwrap_or_else(own))
            };
            expand(last, |_| kernel.raw_tracepoint_names())?.into_iter().map(point).collect()
        }
        Some((kind, Attachment::Trampoline)) if is_one_name => {
            let on_return = kind.is_return();
            let point = |function: String| {
                (
                    split_module(&function).1.to_owned(),
                    EntryPoint::Probe(Probe::Trampoline { function, on_return }),
                )
            };
            let functions = expand(&functions, |like| kernel.function_names_like(like))?;
            if functions.len() > MOST_OBJECT_ROUTINES {
                let kprobe = if on_return { HookKind::Kretprobe } else { HookKind::Kprobe }.name();
                return Err(Error::new(
                    format!(
                        "`{hook}` matches {} functions, and each takes a program of its own: the limit is {MOST_OBJECT_ROUTINES}",
                        functions.len()
                    ),
                    format!("narrow the pattern, or write `{kprobe}:{target}`, whose one program serves all"),
                ));
            }
            functions.into_iter().map(point).collect()
        }
        Some((kind, Attachment::Kprobes)) if is_one_name => {
            return single(EntryPoint::MultiAttach(kind, functions));
        }
        Some((kind, Attachment::Kprobes)) if has_one_name && last.contains('+') => {
            let (function, offset) = split_offset(last);
            return match offset {
                _ if kind.is_return() => {
                    malformed("a return belongs to a whole function; leave the offset out")
                }
                _ if function.is_empty() || function.contains(['+', '*', '|']) => {
                    malformed("write `kprobe:FUNCTION+8`, with one function and a number")
                }
                0 => single(EntryPoint::MultiAttach(kind, in_module(function))),
                _ => single(EntryPoint::MultiAttach(kind, in_module(&format!("{function}+{offset}")))),
            };
        }
        Some((kind, Attachment::RawTracepoint | Attachment::Trampoline | Attachment::Kprobes)) => {
            let syntax = kind.spec().syntax;
            return malformed(&format!(
                "write `{syntax}`; `*` matches any characters, and `|` separates alternatives"
            ));
        }
        Some((kind, Attachment::Uprobes)) => {
            let HookSpec { syntax, context, .. } = kind.spec();
            return match context {
                _ if kind.is_return()
                    && aeonix_binary::Pattern::parse(target, false).is_ok_and(|it| it.is_place()) =>
                {
                    malformed(
                        "a return belongs to a whole function; name that, or use `uprobe:` for this place",
                    )
                }
                _ if !kind.split_last_part(target).0.is_empty() => pattern(kind),
                Context::Marker => malformed(&format!("write `{syntax}`")),
                _ => malformed(&format!("write `{syntax}`, as in `{}:libc:malloc`", kind.name())),
            };
        }
        Some((_, Attachment::Iterator)) => {
            let iterated = Iterated::ALL.into_iter().find(|iterated| iterated.name() == target);
            let help = || format!("the iterators are {}", listed(Iterated::ALL.map(Iterated::name)));
            return iterated.map_or_else(
                || malformed(&help()),
                |iterated| single(EntryPoint::Probe(Probe::Iterator(iterated))),
            );
        }
        Some((_, Attachment::PerfEvent)) => {
            let point =
                samplers::parse(hook, &parts).map(|sampler| EntryPoint::Probe(Probe::Sampler(sampler)));
            return point.map_or_else(|help| malformed(&help), single);
        }
    };
    if places.is_empty() && foreign_calls(hook, kernel).is_none() {
        return Err(Error::new(
            format!("nothing on this kernel matches `{hook}`"),
            "`aeonix-load --list` shows the hooks".to_owned(),
        ));
    }
    let policy = if hook.contains(['*', '|']) {
        AttachPolicy::Matched(hook.to_owned())
    } else {
        AttachPolicy::Required
    };
    let start = |(name, point): (String, EntryPoint)| {
        let name = match (&point, parts.len()) {
            (EntryPoint::Tracepoint(Tracepoint { category, .. }), 3) => {
                format!("tracepoint:{category}:{name}")
            }
            _ => format!("{prefix}{name}"),
        };
        // One probe serves every system call, and it is always there.
        let policy =
            if matches!(point, EntryPoint::Syscall { .. }) { AttachPolicy::Required } else { policy.clone() };
        Start { point, name, policy, site }
    };
    Ok(places.into_iter().map(start).collect())
}

/// The names that a pattern stands for. An alternative without `*` stands for itself, whatever the kernel has.
pub fn expand(pattern: &str, all: impl Fn(&str) -> Result<Vec<String>, Error>) -> Result<Vec<String>, Error> {
    let mut names = Vec::new();
    for alternative in pattern.split('|') {
        match alternative.contains('*') {
            true => names.extend(all(alternative)?.into_iter().filter(|name| matches(alternative, name))),
            false => names.push(alternative.to_owned()),
        }
    }
    names.sort();
    names.dedup();
    Ok(names)
}

fn tracepoints(
    category: Option<&str>,
    pattern: &str,
    kernel: &Kernel,
) -> Result<Vec<(String, EntryPoint)>, Error> {
    let (mut places, syscalls) = (Vec::new(), &kernel.abi().syscalls);
    for pattern in pattern.split('|') {
        let is_exact = !pattern.contains('*') && !category.is_some_and(|category| category.contains('*'));
        let is_of_syscalls =
            matches!(category, Some("syscalls" | "raw_syscalls")) || pattern.starts_with("sys_");
        if is_exact {
            let plain = EntryPoint::Tracepoint(Tracepoint {
                category: category.unwrap_or("").to_owned(),
                name: pattern.to_owned(),
            });
            match called(pattern) {
                Some(call) if syscalls.is_foreign(call) && syscalls.number(call).is_none() => {}
                _ => places.push((pattern.to_owned(), syscall_hook(pattern, syscalls)?.unwrap_or(plain))),
            }
        } else if is_of_syscalls {
            places.extend(syscall_hooks(category == Some("raw_syscalls"), pattern, syscalls));
        } else {
            // The kernel's own events for system calls miss 32-bit processes, and those of ftrace are no tracepoints.
            let all = kernel.tracepoints()?.iter();
            let all =
                all.filter(|each| !matches!(each.category.as_str(), "syscalls" | "raw_syscalls" | "ftrace"));
            let found = all.filter(|each| {
                matches(category.unwrap_or("*"), &each.category) && matches(pattern, &each.name)
            });
            places.extend(found.map(|each| (each.name.clone(), EntryPoint::Tracepoint(each.clone()))));
        }
    }
    Ok(places)
}

/// The usual name of the system call that a hook is for.
fn called(hook: &str) -> Option<&str> {
    let call = SYSCALL_HOOKS.iter().find_map(|shared| hook.strip_prefix(shared)?.strip_prefix('_'))?;
    Some(KERNEL_NAMES.iter().find(|(own, _)| *own == call).map_or(call, |(_, usual)| usual))
}

/// The first of a hook's system calls, if 64-bit processes have all of them only on another architecture.
pub fn foreign_calls<'a>(hook: &'a str, kernel: &Kernel) -> Option<&'a str> {
    let names = hook.strip_prefix("tracepoint:syscalls:").unwrap_or(hook).split('|');
    let foreign = names.map(|name| called(name).filter(|call| kernel.abi().syscalls.is_foreign(call)));
    foreign.collect::<Option<Vec<_>>>()?.first().copied()
}

fn shared_syscall_hook(name: &str) -> Option<EntryPoint> {
    SYSCALL_HOOKS
        .iter()
        .position(|hook| *hook == name)
        .map(|side| EntryPoint::Syscall { on_return: side == 1, number: None })
}

fn syscall_hook(name: &str, syscalls: &Syscalls) -> Result<Option<EntryPoint>, Error> {
    for (side, shared) in SYSCALL_HOOKS.into_iter().enumerate() {
        let Some(call) = name.strip_prefix(shared).and_then(|rest| rest.strip_prefix('_')) else { continue };
        let number = called(name).and_then(|usual| syscalls.number(usual)).ok_or_else(|| {
            let help = closest(call, syscalls.names())
                .map_or(format!("`{shared}` fires for every system call"), |nearest| {
                    format!("did you mean `{shared}_{nearest}`?")
                });
            Error::new(format!("there is no system call `{call}`"), help)
        })?;
        return Ok(Some(EntryPoint::Syscall { on_return: side == 1, number: Some(number) }));
    }
    Ok(shared_syscall_hook(name))
}

/// Those that match among the two hooks that all system calls share, or else among those of each one.
fn syscall_hooks(shared: bool, pattern: &str, syscalls: &Syscalls) -> Vec<(String, EntryPoint)> {
    let (mut found, mut name) = (Vec::new(), String::new());
    // Most names differ from the pattern before its first star, which is quick to see.
    let start = pattern.split('*').next().unwrap_or_default();
    for (side, on_return) in SYSCALL_HOOKS.into_iter().zip([false, true]) {
        let each = syscalls.all().filter(|_| !shared).map(|(number, call)| ("_", call, Some(number.into())));
        for (joint, call, number) in each.chain(shared.then_some(("", "", None))) {
            name.clear();
            name.extend([side, joint, call]);
            if name.starts_with(start) && matches(pattern, &name) {
                found.push((name.clone(), EntryPoint::Syscall { on_return, number }));
            }
        }
    }
    found
}

/// For a hook that names no kind.
fn advice(parts: &[&str]) -> String {
    let names = || HookKind::prefixed().map(HookKind::name);
    let with_foreign_name = |name| HookKind::prefixed().find(|kind| kind.spec().foreign_names.contains(name));
    match parts {
        ["interval" | "i", _, ..] => "put `#timer 1s` above the unit".to_owned(),
        [name, _, ..] if let Some(kind) = with_foreign_name(name) => {
            format!("did you mean `{}`?", kind.name())
        }
        [name, _, ..] if let Some(help) = did_you_mean(name, names()) => help,
        [category, name] => format!("for a tracepoint, write `{name}` or `tracepoint:{category}:{name}`"),
        _ => format!(
            "a hook is a tracepoint's name, such as `sys_enter`, or starts with one of {}",
            listed(names())
        ),
    }
}
