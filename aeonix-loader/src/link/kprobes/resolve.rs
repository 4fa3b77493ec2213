//! Finds the functions for kprobes, and picks the way to each.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use aeonix_binary as binary;
use aeonix_format::{Entry, HookKind, ParameterContext, Probe, Trigger, split_module, split_offset};

use super::{Definitions, Kprobe, Way, are_available};
use crate::error::{Error, Result};
use crate::kernel::{Instance, Purpose, release};
use crate::link::functions::{Traceable, Version, common_prefix};
use crate::link::patterns::{FEW_TARGETS, Found};
use crate::link::resolve::{Resolved, Resolver};
use crate::link::{AttachPoint, features, hazards, skips};
use crate::sys::map::possible_cpus;
use crate::sys::mount::Detached;
use crate::sys::rights;

/// The unfinished calls that one link follows, if the kernel wants a number: a share of the whole, within bounds.
/// Each takes some 64 bytes.
const ALL_CALLS: usize = 1 << 17;
const CALLS_OF_A_LINK: std::ops::RangeInclusive<usize> = 64..=1 << 14;

fn calls(links: usize) -> usize {
    (ALL_CALLS / links.max(1)).clamp(*CALLS_OF_A_LINK.start(), *CALLS_OF_A_LINK.end())
}

impl Resolver<'_> {
    pub(in crate::link) fn resolve_kprobes(
        &mut self,
        entry: &Entry,
        kind: HookKind,
        patterns: &[String],
        instance: &Instance,
    ) -> Result<Resolved> {
        if !are_available() {
            let reason = "this kernel was built without kprobes (CONFIG_KPROBE_EVENTS); `fentry:` or a tracepoint may serve";
            return Err(Error::unavailable(format!("{}:{}", kind.name(), patterns[0]), reason));
        }
        let mut versions = Vec::new();
        let find = |resolver: &mut Self, pattern: &str| {
            let position = patterns.iter().position(|known| known == pattern).unwrap_or_default();
            let reads_arguments = entry.traits.reading >> position & 1 != 0;
            let mut found = Vec::new();
            for (pattern, offset) in
                pattern.split(|each| each == '|' && pattern.contains('+')).map(split_offset)
            {
                // An offset means nothing in a compiler's copy.
                for (name, matched) in
                    resolver.find_functions(entry, kind, pattern, reads_arguments || offset > 0)?
                {
                    let suffix = if offset > 0 { format!("+{offset}") } else { String::new() };
                    let (identity, name) = (format!("{:?}{suffix}", matched), name + &suffix);
                    if offset > 0 {
                        resolver.check_offset(&format!("{}:{name}", kind.name()), &matched, offset)?;
                    }
                    let point =
                        |version| Ok(AttachPoint::Function(Kprobe { offset, ..Way::Entry.kprobe(version)? }));
                    found.push(Found {
                        identity,
                        name,
                        places: matched.iter().map(point).collect::<Result<_>>()?,
                    });
                    versions.extend(matched);
                }
            }
            Ok(found)
        };
        let mut targets = self.gather(entry, kind, patterns, instance, find)?;
        // A shared link takes only a function's start, and may hand over only some registers.
        let is_alone = entry.traits.reads_registers || patterns.iter().any(|pattern| pattern.contains('+'));
        let way = if is_alone {
            if kind == HookKind::Kretprobe { self.own_way_to_returns(versions.len()) } else { Way::Entry }
        } else if kind == HookKind::Kretprobe {
            let is_on_entry = |other: &Entry| {
                matches!(other.trigger, Trigger::Probe(Probe::MultiAttach { kind: HookKind::Kprobe, .. }))
            };
            self.way_to_returns(&versions, self.entries.iter().any(is_on_entry), 1)
        } else {
            Way::entry(targets.len() > FEW_TARGETS && self.shares_entry_link(&versions))
        };
        if matches!(way, Way::Return) && !skips::are_counted() {
            self.skip(format!(
                "`{}` misses the returns of all but about 10 calls at a time, and this kernel does not count \
                 them; with CAP_SYS_ADMIN it follows thousands",
                targets[0].name
            ));
        }
        for target in &mut targets {
            if let AttachPoint::Function(kprobe) = &mut target.point {
                kprobe.way = way.clone();
            }
        }
        Ok((if way.shares_link() { Purpose::Special(way.kind()) } else { Purpose::Plain }, targets))
    }

    /// The kernel would take an offset past a function's end for a place in the next.
    fn check_offset(&mut self, hook: &str, versions: &[Version], offset: u64) -> Result {
        let [Version { address: start @ 1.., .. }] = *versions else {
            return Err(Error::unavailable(
                hook,
                "an offset needs a name that only one function has, and the right to see its address",
            ));
        };
        if !offset.is_multiple_of(aeonix_format::Architecture::HOST.abi().code.alignment) {
            return Err(Error::unavailable(hook, "that offset is inside an instruction"));
        }
        let next = self
            .functions()?
            .iter()
            .map(|function| function.address)
            .filter(|&address| address > start)
            .min();
        match next.map(|next| next - start).filter(|&size| offset >= size) {
            Some(size) => Err(Error::unavailable(hook, format!("the function has at most {size} bytes"))),
            None => Ok(()),
        }
    }

    /// Gives the functions of each symbol that the pattern covers, with the name that `probe.name` has for them.
    fn find_functions(
        &mut self,
        entry: &Entry,
        kind: HookKind,
        pattern: &str,
        reads_arguments: bool,
    ) -> Result<Vec<(String, Vec<Version>)>> {
        let prefix = common_prefix(
            pattern.split('|').map(|each| split_module(each).1.split('*').next().unwrap_or("")),
        );
        let mut matched = BTreeMap::<String, Vec<Version>>::new();
        let has_module = pattern.contains(':');
        let functions = self.functions()?;
        for function in functions.starting_with(prefix) {
            let is_match = |name: &Cow<'_, str>| {
                // A star does not reach into a module's name.
                pattern
                    .split('|')
                    .any(|each| each.contains(':') == name.contains(':') && binary::matches(each, name))
            };
            if let Some(name) = function.names(has_module).find(is_match) {
                matched.entry(name.to_string()).or_default().push(function.as_version_of(&name));
            }
        }
        if matched.is_empty() && !pattern.contains('|') {
            return Err(functions.missing(pattern));
        }
        let is_wild = pattern.contains(['*', '|']);
        let traceable =
            if is_wild { self.traceable.take().or_else(|| Some(Traceable::read(self.kernel))) } else { None };
        let allowed = traceable.as_ref().and_then(|traceable| traceable.starting_with(prefix));
        let mut all = Vec::new();
        for (name, versions) in matched {
            let (mut versions, left_out) = Version::choose(&versions, reads_arguments);
            let hook = format!("{}:{name}", kind.name());
            let usable = self.report_left_out(&hook, &versions, left_out).and_then(|()| {
                versions.retain(|each| {
                    allowed.as_ref().is_none_or(|allowed| allowed.contains(each.name.as_str()))
                });
                let refusal = if versions.is_empty() {
                    Some("the kernel does not allow this function to be traced")
                } else {
                    let own = split_module(&name).1;
                    hazards::refuse_in_wildcard(pattern, own).or(self.refuse_emitting(
                        entry,
                        own,
                        kind == HookKind::Kretprobe,
                    ))
                };
                refusal.map_or(Ok(()), |reason| Err(Error::unavailable(&hook, reason)))
            });
            match usable {
                Err(error) if is_wild => self.skip(error.to_string()),
                usable => {
                    usable?;
                    if !is_wild {
                        self.drop_forbidden(&hook, &mut versions);
                    }
                    versions.sort_by(|left, right| left.name.cmp(&right.name));
                    let by_symbol = versions.chunk_by(|left, right| left.name == right.name);
                    all.extend(by_symbol.map(|versions| (name.clone(), versions.to_vec())));
                }
            }
        }
        drop(allowed);
        self.traceable = traceable.or(self.traceable.take());
        Ok(all)
    }

    /// Where a name has several functions, the kernel may forbid some. That is no reason to refuse the rest.
    pub(in crate::link) fn drop_forbidden(&mut self, hook: &str, versions: &mut Vec<Version>) {
        if versions.len() < 2 || !are_available() {
            return;
        }
        let way = Way::entry(self.shares_entry_link(versions));
        let is_allowed = |version: &&Version| {
            let allowed = self.allowed_kprobes.entry((*version).clone());
            *allowed.or_insert_with(|| way.kprobe(version).is_ok_and(|kprobe| kprobe.is_allowed()))
        };
        let allowed: Vec<_> = versions.iter().filter(is_allowed).cloned().collect();
        if (1..versions.len()).contains(&allowed.len()) {
            let (kept, all) = (allowed.len(), versions.len());
            self.skip(format!(
                "`{hook}` covers {kept} of {all} functions: the kernel does not allow the rest to be traced"
            ));
            *versions = allowed;
        }
    }

    /// Says which calls of a function its hook will not see, and fails if that is all or cannot be told.
    pub(in crate::link) fn report_left_out(
        &mut self,
        hook: &str,
        chosen: &[Version],
        left_out: Vec<Version>,
    ) -> Result {
        let is_ambiguous = |one: &Version| {
            one.address == 0 && chosen.iter().filter(|other| other.name == one.name).count() > 1
        };
        if chosen.iter().any(is_ambiguous) {
            let reason = "several functions have this name, and telling them apart takes their addresses, which \
                          need root or CAP_SYSLOG, and kernel.kptr_restrict below 2";
            return Err(Error::unavailable(hook, reason));
        }
        for Version { name, .. } in left_out {
            let reason = format!(
                "the compiler's copy `{name}` may take other arguments and give no result; trace it under that name, \
                 or read neither"
            );
            if chosen.is_empty() {
                return Err(Error::unavailable(hook, reason));
            }
            self.skip(format!("`{hook}` misses some calls: {reason}"));
        }
        if let Some(Version { name, .. }) = chosen.iter().find(|version| version.is_part()) {
            self.skip(format!(
                "`{hook}` sees only the calls that get as far as `{name}`: its start is inlined"
            ));
        }
        Ok(())
    }

    /// `is_paired` says whether a note from the entry may have to be found. `links` is how many share the memory.
    pub(in crate::link) fn way_to_returns(
        &mut self,
        versions: &[Version],
        is_paired: bool,
        links: usize,
    ) -> Way {
        let is_unbounded = self.kernel.btf().is_ok_and(|types| types.named_type("fprobe_hlist").is_some());
        if is_unbounded {
            // Before Linux 7.0 such a return has the wrong stack pointer.
            let can_pair = release::version().is_some_and(|version| version >= (7, 0));
            if (can_pair || !is_paired) && self.shares_entry_link(versions) {
                return Way::SharedReturn { listed: 0 };
            }
        } else if (skips::are_counted() || versions.len() > FEW_TARGETS)
            && versions.iter().all(|version| version.address != 0)
            && self.shares_entry_link(versions)
        {
            return Way::SharedReturn { listed: calls(links).div_ceil(2 * possible_cpus().unwrap_or(1)) };
        }
        self.own_way_to_returns(links * versions.len())
    }

    /// A kretprobe for each function, of which there are `links`.
    fn own_way_to_returns(&mut self, links: usize) -> Way {
        match self.definitions.get_or_init(|| Definitions::open().ok().map(Arc::new)) {
            Some(definitions) => Way::DefinedReturn { definitions: definitions.clone(), calls: calls(links) },
            None => Way::Return,
        }
    }

    /// A link takes addresses or names, but no mixture.
    pub(in crate::link) fn shares_entry_link(&self, versions: &[Version]) -> bool {
        versions.iter().all(|version| (version.address == 0) == (versions[0].address == 0))
            && *self.has_many_kprobes.get_or_init(features::has_many_kprobes)
    }

    /// A kprobe of its own is forbidden in some cases where a trampoline or a shared link is not.
    pub(in crate::link) fn allows_own_kprobe(&self, function: &str) -> bool {
        let read = || Detached::mount("debugfs").and_then(|debugfs| debugfs.read("kprobes/blacklist"));
        let list = self.blacklist.get_or_init(|| read().unwrap_or_default());
        rights::perf_restriction().is_none()
            && !list.lines().any(|line| line.split_whitespace().nth(1) == Some(function))
    }

    /// Whether a kprobe on `function` finds each word of the arguments where the hook's own context has it, after
    /// `skipped` others. A struct that goes on the stack can change the order.
    pub(in crate::link) fn has_same_arguments(
        &self,
        (context, owner): (ParameterContext, &str),
        function: &str,
        skipped: u8,
    ) -> bool {
        let words = |context, name| {
            let parameters = self.kernel.find_prototype(context, name).ok()??.parameters;
            Some(parameters.into_iter().map(|each| each.words))
        };
        let (Some(own), Some(probed)) = (words(context, owner), words(ParameterContext::Registers, function))
        else {
            return false;
        };
        own.map(|words| words.start + skipped..words.end + skipped).eq(probed.skip(skipped.into()))
    }
}
