//! From the name of a hook, with any wildcards, to the places that it stands for.
//!
//! The kernel is consulted only to expand a wildcard. Whether it has a hook is for the loader to find out.

use aeonix_format::arch::syscall_numbers;
use aeonix_format::arch::syscall_table::KERNEL_NAMES;
use aeonix_format::{Necessity, SetKind, Tracepoint, split_function_hook, split_usdt_hook};
use aeonix_grammar::words::closest;

use super::{Place, SYSCALL_HOOKS, Start, samplers};
use crate::check::{did_you_mean, listed};
use crate::diagnostics::Site;
use crate::kernel::{Error, Kernel, matches};

const KINDS: [&str; 12] = [
    "tracepoint",
    "rawtracepoint",
    "fentry",
    "fexit",
    "kprobe",
    "kretprobe",
    "uprobe",
    "uretprobe",
    "usdt",
    "profile",
    "software",
    "hardware",
];

/// bpftrace's short names, and what they are here.
const FOREIGN_KINDS: [(&str, &str); 12] = [
    ("t", "tracepoint"),
    ("rt", "rawtracepoint"),
    ("f", "fentry"),
    ("kfunc", "fentry"),
    ("fr", "fexit"),
    ("kretfunc", "fexit"),
    ("k", "kprobe"),
    ("kr", "kretprobe"),
    ("u", "uprobe"),
    ("ur", "uretprobe"),
    ("U", "usdt"),
    ("p", "profile"),
];

pub fn parse(hook: &str, site: Option<Site>, kernel: &Kernel) -> Result<Vec<Start>, Error> {
    let parts: Vec<&str> = hook.split(':').collect();
    let malformed = |help: &str| Err(Error::new(format!("`{hook}` is not a hook"), help));
    let single =
        |place| Ok(vec![Start { place, name: hook.to_owned(), necessity: Necessity::Required, site }]);
    let target = hook.split_once(':').map_or("", |(_, target)| target);
    let set = |kind| single(Place::Set(kind, target.to_owned()));
    let is_complete = parts.iter().all(|part| !part.is_empty());
    let (last, prefix) = (parts[parts.len() - 1], &hook[..hook.rfind(':').map_or(0, |colon| colon + 1)]);
    let is_name = last.split('|').all(|name| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_*.".contains(&byte))
    });
    let places = match parts[..] {
        ["profile" | "software" | "hardware", ..] => {
            return samplers::parse(hook, &parts)
                .map(Place::Sampler)
                .map_or_else(|help| malformed(&help), single);
        }
        ["uprobe", ..] if split_function_hook(target).is_some() => return set(SetKind::Uprobe),
        ["uretprobe", ..] if split_function_hook(target).is_some() => return set(SetKind::Uretprobe),
        ["usdt", ..] if split_usdt_hook(target).is_some() => return set(SetKind::Usdt),
        ["kprobe", _] if is_name => return set(SetKind::Kprobe),
        ["kretprobe", _] if is_name => return set(SetKind::Kretprobe),
        [kind @ ("fentry" | "fexit"), _] if is_name => {
            let place = |function: String| {
                (function.clone(), Place::Trampoline { function, on_return: kind == "fexit" })
            };
            expand(last, || kernel.function_names())?.into_iter().map(place).collect()
        }
        ["rawtracepoint", _] if is_name => {
            let place = |name: String| {
                (name.clone(), shared_syscall_hook(&name).unwrap_or(Place::RawTracepoint(name)))
            };
            expand(last, || kernel.raw_tracepoint_names())?.into_iter().map(place).collect()
        }
        ["tracepoint", category, _] if is_name && is_complete => tracepoints(Some(category), last, kernel)?,
        [name] if is_name && !KINDS.contains(&name) && !name.contains('.') => {
            tracepoints(None, name, kernel)?
        }
        _ => return malformed(&advice(&parts)),
    };
    if places.is_empty() {
        return Err(Error::new(
            format!("nothing on this kernel matches `{hook}`"),
            "`aeonix-load --list` shows the hooks".to_owned(),
        ));
    }
    let necessity =
        if hook.contains(['*', '|']) { Necessity::Matched(hook.to_owned()) } else { Necessity::Required };
    let start = |(name, place): (String, Place)| {
        let name = match (&place, parts.len()) {
            (Place::Tracepoint(Tracepoint { category, .. }), 3) => format!("tracepoint:{category}:{name}"),
            _ => format!("{prefix}{name}"),
        };
        // One probe serves every system call, and it is always there.
        let necessity =
            if matches!(place, Place::Syscall { .. }) { Necessity::Required } else { necessity.clone() };
        Start { place, name, necessity, site }
    };
    Ok(places.into_iter().map(start).collect())
}

/// The names that a pattern stands for. An alternative without `*` stands for itself, whatever the kernel has.
pub fn expand(pattern: &str, all: impl Fn() -> Result<Vec<String>, Error>) -> Result<Vec<String>, Error> {
    let mut names = Vec::new();
    for alternative in pattern.split('|') {
        match alternative.contains('*') {
            true => names.extend(all()?.into_iter().filter(|name| matches(alternative, name))),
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
) -> Result<Vec<(String, Place)>, Error> {
    let mut places = Vec::new();
    for pattern in pattern.split('|') {
        let is_exact = !pattern.contains('*') && !category.is_some_and(|category| category.contains('*'));
        let is_of_syscalls =
            matches!(category, Some("syscalls" | "raw_syscalls")) || pattern.starts_with("sys_");
        if is_exact {
            let plain = Place::Tracepoint(Tracepoint {
                category: category.unwrap_or("").to_owned(),
                name: pattern.to_owned(),
            });
            places.push((pattern.to_owned(), syscall_hook(pattern)?.unwrap_or(plain)));
        } else if is_of_syscalls {
            places.extend(syscall_hooks(category == Some("raw_syscalls"), pattern));
        } else {
            // The kernel's own events for system calls miss 32-bit processes, and those of ftrace are no tracepoints.
            let all = kernel.tracepoints()?.iter();
            let all =
                all.filter(|each| !matches!(each.category.as_str(), "syscalls" | "raw_syscalls" | "ftrace"));
            let found = all.filter(|each| {
                matches(category.unwrap_or("*"), &each.category) && matches(pattern, &each.name)
            });
            places.extend(found.map(|each| (each.name.clone(), Place::Tracepoint(each.clone()))));
        }
    }
    Ok(places)
}

fn shared_syscall_hook(name: &str) -> Option<Place> {
    SYSCALL_HOOKS
        .iter()
        .position(|hook| *hook == name)
        .map(|side| Place::Syscall { on_return: side == 1, number: None })
}

fn syscall_hook(name: &str) -> Result<Option<Place>, Error> {
    for (side, shared) in SYSCALL_HOOKS.into_iter().enumerate() {
        let Some(call) = name.strip_prefix(shared).and_then(|rest| rest.strip_prefix('_')) else { continue };
        let usual = KERNEL_NAMES.iter().find(|(own, _)| *own == call).map_or(call, |(_, usual)| usual);
        let number = syscall_number(usual).ok_or_else(|| {
            let help = closest(call, syscall_names())
                .map_or(format!("`{shared}` fires for every system call"), |nearest| {
                    format!("did you mean `{shared}_{nearest}`?")
                });
            Error::new(format!("there is no system call `{call}`"), help)
        })?;
        return Ok(Some(Place::Syscall { on_return: side == 1, number: Some(number) }));
    }
    Ok(shared_syscall_hook(name))
}

/// Those that match among the two hooks that all system calls share, or else among those of each one.
fn syscall_hooks(shared: bool, pattern: &str) -> Vec<(String, Place)> {
    let (mut found, mut name) = (Vec::new(), String::new());
    // Most names differ from the pattern before its first star, which is quick to see.
    let start = pattern.split('*').next().unwrap_or_default();
    for (side, on_return) in SYSCALL_HOOKS.into_iter().zip([false, true]) {
        let each =
            syscall_numbers::all().filter(|_| !shared).map(|(number, call)| ("_", call, Some(number.into())));
        for (joint, call, number) in each.chain(shared.then_some(("", "", None))) {
            name.clear();
            name.extend([side, joint, call]);
            if name.starts_with(start) && matches(pattern, &name) {
                found.push((name.clone(), Place::Syscall { on_return, number }));
            }
        }
    }
    found
}

fn advice(parts: &[&str]) -> String {
    match *parts {
        ["tracepoint", ..] => "write `tracepoint:CATEGORY:NAME`, or the name alone".to_owned(),
        [kind @ ("uprobe" | "uretprobe"), ..] => {
            format!("write `{kind}:BINARY:FUNCTION`, as in `{kind}:libc:malloc`")
        }
        ["usdt", ..] => "write `usdt:BINARY:PROVIDER:NAME`".to_owned(),
        ["interval" | "i", _, ..] => "put `#timer 1s` above the unit".to_owned(),
        [kind, ..] if KINDS.contains(&kind) => {
            format!("write `{kind}:NAME`; `*` matches any characters, and `|` separates alternatives")
        }
        [kind, _, ..] if let Some((_, own)) = FOREIGN_KINDS.iter().find(|(foreign, _)| *foreign == kind) => {
            format!("did you mean `{own}`?")
        }
        [kind, _, ..] if let Some(help) = did_you_mean(kind, KINDS) => help,
        [category, name] => format!("for a tracepoint, write `{name}` or `tracepoint:{category}:{name}`"),
        _ => format!(
            "a hook is a tracepoint's name, such as `sys_enter`, or starts with one of {}",
            listed(KINDS)
        ),
    }
}

pub fn syscall_number(name: &str) -> Option<i64> {
    match name.parse::<syscalls::x86_64::Sysno>() {
        Ok(call) => Some(call.id().into()),
        Err(()) => syscall_numbers::all().find(|(_, known)| *known == name).map(|(number, _)| number.into()),
    }
}

pub fn syscall_names<'a>() -> impl Iterator<Item = &'a str> {
    syscall_numbers::all().map(|(_, name)| name)
}
