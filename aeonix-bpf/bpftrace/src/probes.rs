//! From an attach point, with its short forms and wildcards, to the hooks of Aeonix.

use std::collections::BTreeSet;
use std::path::Path;

use aeonix_binary::{BinaryError, mappings};
use aeonix_format::{OWN_MODULE, TIMER_PERIODS, has_wildcard, is_fragile, matches, split_offset};

use crate::syntax::integer;
use crate::{Invocation, Target};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Begin,
    End,
    Signal,
    Fentry,
    Fexit,
    Hardware,
    Interval,
    Iter,
    Kprobe,
    Kretprobe,
    Profile,
    RawTracepoint,
    Software,
    Tracepoint,
    Uprobe,
    Uretprobe,
    Usdt,
    Watchpoint,
}

impl Kind {
    /// Each with its name, and then its other spellings.
    pub const ALL: [(Kind, &[&str]); 18] = [
        (Kind::Begin, &["begin"]),
        (Kind::End, &["end"]),
        (Kind::Signal, &["self"]),
        (Kind::Fentry, &["fentry", "f", "kfunc"]),
        (Kind::Fexit, &["fexit", "fr", "kretfunc"]),
        (Kind::Hardware, &["hardware", "h"]),
        (Kind::Interval, &["interval", "i"]),
        (Kind::Iter, &["iter", "it"]),
        (Kind::Kprobe, &["kprobe", "k"]),
        (Kind::Kretprobe, &["kretprobe", "kr"]),
        (Kind::Profile, &["profile", "p"]),
        (Kind::RawTracepoint, &["rawtracepoint", "rt"]),
        (Kind::Software, &["software", "s"]),
        (Kind::Tracepoint, &["tracepoint", "t"]),
        (Kind::Uprobe, &["uprobe", "u"]),
        (Kind::Uretprobe, &["uretprobe", "ur"]),
        (Kind::Usdt, &["usdt", "U"]),
        (Kind::Watchpoint, &["watchpoint", "w"]),
    ];

    /// That of an attach point.
    pub fn of(point: &str) -> Option<Kind> {
        let first = point.split(':').next()?;
        let is_named = |names: &[&str]| names.contains(&first) || names[0].eq_ignore_ascii_case(first);
        Kind::ALL.iter().find(|(_, names)| is_named(names)).map(|&(kind, _)| kind)
    }

    pub fn name(self) -> &'static str {
        Kind::ALL[self as usize].1[0]
    }

    /// Whether it is an `#attach` in Aeonix. The loader runs the others itself.
    pub fn is_hook(self) -> bool {
        !matches!(self, Kind::Begin | Kind::End | Kind::Signal | Kind::Interval)
    }

    pub fn is_in_user_code(self) -> bool {
        matches!(self, Kind::Uprobe | Kind::Uretprobe | Kind::Usdt)
    }

    pub fn is_in_kernel_code(self) -> bool {
        use Kind::{Fentry, Fexit, Kprobe, Kretprobe, RawTracepoint, Tracepoint};
        matches!(self, Fentry | Fexit | Kprobe | Kretprobe | RawTracepoint | Tracepoint)
    }
}

/// One hook, or one pattern that the loader expands.
#[derive(Clone, Debug)]
pub struct Point {
    pub kind: Kind,
    /// What follows `#attach`, or else the whole attribute.
    pub hook: String,
    /// bpftrace's name for each probe that it stands for. Without any, this machine lacks it.
    pub names: Vec<String>,
    pub binary: Option<String>,
}

impl Point {
    /// Whether it is no offset, address or source line.
    pub fn is_whole_function(&self) -> bool {
        let last = self.hook.rsplit(':').next().unwrap_or_default();
        !last.contains('+') && !last.starts_with(|first: char| first.is_ascii_digit())
    }
}

/// An attach point as it was written.
pub struct Expansion {
    pub kind: Kind,
    /// The same in Aeonix, which may expand it differently.
    pub pattern: String,
    pub points: Vec<Point>,
    pub warning: Option<String>,
}

/// `may_lack` says that the program is to run without what cannot be attached. The error is a message.
pub fn expand(
    text: &str,
    may_lack: bool,
    invocation: &Invocation,
    target: &dyn Target,
) -> Result<Expansion, String> {
    let parts = split(&substitute(text, invocation));
    let kind = Kind::of(&parts[0]).ok_or_else(|| match parts[0].as_str() {
        "test" | "bench" | "asyncwatchpoint" => {
            format!("a probe of the kind `{}` is not supported", parts[0])
        }
        other => format!("Invalid probe type: {other}"),
    })?;
    let rest: Vec<&str> = parts[1..].iter().map(String::as_str).collect();
    let (prefix, written) = (kind.name(), [&[kind.name()], &rest[..]].concat().join(":"));
    let point = |hook: String, names| Point { kind, hook, names, binary: None };
    let alone = |hook: &str| vec![point(hook.into(), vec![written.clone()])];
    let malformed = || format!("`{text}` is no valid {prefix} probe");
    let mut warning = None;
    let points = match (kind, &rest[..]) {
        (Kind::Begin, []) => alone("#init"),
        (Kind::End, []) => alone("#final"),
        (Kind::Signal, ["signal", "SIGUSR1"]) => alone("#signal"),
        (Kind::Interval, _) => {
            let (wanted, least) = (period(&rest).ok_or_else(malformed)?, *TIMER_PERIODS.start() as u64);
            warning = (wanted < least)
                .then(|| format!("{written} runs every {}, the shortest period", duration(least)));
            alone(&format!("#timer {}", duration(wanted.max(least))))
        }
        (Kind::Profile, [_, count]) if count.bytes().all(|digit| digit.is_ascii_digit()) => alone(&written),
        (Kind::Profile, _) => alone(&format!("software:cpu-clock:{}", period(&rest).ok_or_else(malformed)?)),
        (Kind::Software | Kind::Hardware, [event] | [event, ""]) => alone(&format!("{prefix}:{event}")),
        (Kind::Software | Kind::Hardware, [event, count]) => {
            alone(&format!("{prefix}:{event}:{}", integer(count).ok_or_else(malformed)?))
        }
        (Kind::Watchpoint, [_, _, _]) | (Kind::Iter, [_]) => alone(&written),
        (Kind::Fentry | Kind::Fexit, ["bpf", ..]) => {
            return Err("a probe on an eBPF program is not supported".into());
        }
        (Kind::Fentry | Kind::Fexit | Kind::RawTracepoint, [name] | [_, name]) => {
            let module = if rest.len() == 2 { rest[0] } else { "*" };
            let is_raw = kind == Kind::RawTracepoint;
            let found =
                if is_raw { target.raw_tracepoints(module, name) } else { target.functions(module, name) };
            let each = |(home, name): (String, String)| {
                let full = format!("{prefix}:{home}:{name}");
                let is_plain = is_raw || module == "*" || home == OWN_MODULE;
                point(if is_plain { format!("{prefix}:{name}") } else { full.clone() }, vec![full])
            };
            found?.into_iter().filter(|(_, name)| is_raw || !is_fragile(name)).map(each).collect()
        }
        (Kind::Tracepoint, [category, name]) => {
            let hooks = target.tracepoints(category, name)?.into_iter();
            let hooks = hooks.map(|(category, name)| format!("{prefix}:{category}:{name}"));
            hooks.map(|hook| point(hook.clone(), vec![hook])).collect()
        }
        (Kind::Kprobe | Kind::Kretprobe, [place] | [_, place]) => {
            let (name, _) = split_offset(place);
            if integer(name).is_some() {
                return Err("a kprobe on an address is not supported; write FUNCTION+OFFSET".into());
            }
            let module = if rest.len() == 2 { rest[0] } else { "*" };
            let mut homes: Vec<Point> = Vec::new();
            let functions = target.traceable(module, name, may_lack)?.into_iter();
            for (home, function) in functions.filter(|(_, function)| !is_fragile(function)) {
                let home = if rest.len() == 2 { format!("{prefix}:{home}") } else { prefix.into() };
                let hook = format!("{home}:{place}");
                if homes.last().is_none_or(|last| last.hook != hook) {
                    homes.push(point(hook, Vec::new()));
                }
                homes
                    .iter_mut()
                    .last()
                    .into_iter()
                    .for_each(|last| last.names.push(format!("{home}:{function}{}", &place[name.len()..])));
            }
            if homes.is_empty() && !has_wildcard(&written) {
                vec![point(written.clone(), Vec::new())]
            } else {
                homes
            }
        }
        (Kind::Uprobe | Kind::Uretprobe | Kind::Usdt, [binary, rest @ ..]) => {
            in_user_code(kind, binary, rest, invocation.viewer)?
        }
        _ => return Err(malformed()),
    };
    Ok(Expansion { kind, pattern: written, points, warning })
}

fn in_user_code(kind: Kind, binary: &str, rest: &[&str], viewer: Option<u32>) -> Result<Vec<Point>, String> {
    let (binary, place) = match (binary.split_once('@').filter(|_| !Path::new(binary).exists()), rest) {
        (_, [] | [_] | [_, _]) if kind == Kind::Usdt => {
            let part = |back| rest.iter().rev().nth(back).filter(|part| !part.is_empty()).unwrap_or(&"*");
            (binary, format!("{}:{}", part(1), part(0)))
        }
        (Some((binary, file)), [line, ..]) => (binary, format!("{file}:{line}")),
        (_, [address]) if let Some(address) = integer(address) => (binary, format!("{address:#x}")),
        (_, []) => (binary, "*".into()),
        (_, ["cpp", name @ ..] | name) => (binary, name.join(":").trim_end_matches("+0").to_owned()),
    };
    let mut points = Vec::new();
    for path in binaries(binary, viewer)? {
        let pattern = format!("{path}:{place}");
        let hook = format!("{}:{pattern}", kind.name());
        let find = if kind == Kind::Usdt { aeonix_binary::markers } else { aeonix_binary::functions };
        let names: BTreeSet<String> = match find(&pattern, viewer) {
            Ok(found) if has_wildcard(&place) => {
                found.sites.iter().map(|site| format!("{}:{}", kind.name(), site.name)).collect()
            }
            Err(BinaryError::NoBinary { .. } | BinaryError::Missing { .. }) => continue,
            Err(_) if path != binary => continue,
            // The loader says what is wrong with any other.
            _ => [hook.clone()].into(),
        };
        points.push(Point { kind, hook, names: names.into_iter().collect(), binary: Some(path) });
    }
    Ok(points)
}

/// The files that a pattern stands for.
fn binaries(pattern: &str, viewer: Option<u32>) -> Result<BTreeSet<String>, String> {
    if !pattern.is_empty() && !has_wildcard(pattern) {
        return Ok([pattern.into()].into());
    }
    let paths: Vec<String> =
        match (pattern.split_once('*').and_then(|(start, _)| start.rsplit_once('/')), viewer) {
            (Some((folder, _)), _) => {
                let depth = pattern[folder.len()..].matches('/').count();
                let entries = walkdir::WalkDir::new(format!("{folder}/")).min_depth(depth).max_depth(depth);
                let files = entries.into_iter().flatten().filter(|entry| entry.path().is_file());
                files.map(|entry| entry.path().display().to_string()).collect()
            }
            (None, Some(process)) => {
                let mapped = mappings::read(process)
                    .map_err(|error| format!("cannot read process {process}: {error}"))?;
                mapped
                    .iter()
                    .filter(|mapping| mapping.inode != 0)
                    .map(|it| it.path.display().to_string())
                    .collect()
            }
            (None, None) => return Err("a probe without a path needs a process; name one with -p".into()),
        };
    Ok(paths.into_iter().filter(|path| pattern.is_empty() || matches(pattern, path)).collect())
}

/// Puts each positional parameter in its place.
fn substitute(text: &str, invocation: &Invocation) -> String {
    let mut pieces = text.split('$');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |done, piece| {
        let rest = piece.trim_start_matches(|digit: char| digit.is_ascii_digit());
        let Some(position) =
            piece[..piece.len() - rest.len()].parse().ok().and_then(|it: usize| it.checked_sub(1))
        else {
            return format!("{done}${piece}");
        };
        let value =
            invocation.positional.get(position).map_or("0".into(), |value| String::from_utf8_lossy(value));
        format!("{done}{value}{rest}")
    })
}

/// At the colons outside quotes. There is at least one part.
fn split(text: &str) -> Vec<String> {
    let (mut parts, mut part, mut is_quoted, mut characters) =
        (Vec::new(), String::new(), false, text.chars());
    while let Some(character) = characters.next() {
        match character {
            '"' => is_quoted = !is_quoted,
            '\\' => part.extend(characters.next()),
            ':' if !is_quoted => parts.push(std::mem::take(&mut part)),
            _ => part.push(character),
        }
    }
    parts.push(part);
    parts
}

/// In nanoseconds.
fn period(parts: &[&str]) -> Option<u64> {
    let period = match parts {
        ["hz", rate] => 1_000_000_000_u64.checked_div(integer(rate)?),
        [unit @ ("s" | "ms" | "us"), count] => integer(count)?.checked_mul(integer(&format!("1{unit}"))?),
        [time] => integer(time),
        _ => None,
    };
    period.filter(|&period| period > 0)
}

/// As a literal of Aeonix.
fn duration(nanoseconds: u64) -> String {
    let units = [("s", 1_000_000_000), ("ms", 1_000_000), ("us", 1_000)];
    let (unit, scale) =
        units.into_iter().find(|(_, scale)| nanoseconds.is_multiple_of(*scale)).unwrap_or(("ns", 1));
    format!("{}{unit}", nanoseconds / scale)
}
