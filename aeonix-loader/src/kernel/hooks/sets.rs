//! Expands the patterns of a [`Probe::Set`](aeonix_bpf::abi::Probe::Set), and describes its targets to the program.

use std::collections::HashMap;

use aeonix_bpf::abi::{Entry, MOST_PATTERNS, Necessity, SetKind, StateId, Storage, Targets, WORD};

use super::functions::{Functions, Traceable};
use super::resolve::Resolver;
use super::{Place, Skipped, Target, c_string, features, nothing_traceable};
use crate::binary;
use crate::error::{Doing, Error, Result};
use crate::kernel::{Instance, Purpose};
use crate::sys::event::source_number;

/// Up to this many targets get a link each. A shared link takes a second pass over the object, and one to kernel
/// functions has room for only a few unfinished calls of each.
pub(super) const FEW_TARGETS: usize = 8;

/// What tells targets apart, whatever pattern found them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Identity {
    Function(String),
    Code { file: (u64, u64), offset: u64 },
}

pub(super) struct Found {
    pub identity: Identity,
    /// Without its kind.
    pub name: String,
    /// Several kernel functions may have one name.
    pub places: Vec<Place>,
    pub arguments: Option<Vec<u8>>,
}

impl Resolver<'_> {
    pub(super) fn resolve_set(
        &mut self,
        entry: &Entry,
        kind: SetKind,
        patterns: &[String],
        instance: &Instance,
    ) -> Result<(Purpose, Vec<Target>)> {
        if source_number("kprobe").is_none() {
            let reason = "this kernel was built without kprobes (CONFIG_KPROBE_EVENTS); `fentry:` or a tracepoint may serve";
            return Err(Error::Unavailable {
                hook: format!("{}:{}", kind.name(), patterns[0]),
                reason: reason.into(),
            });
        }
        let find = |resolver: &mut Self, pattern: &str| resolver.find_functions(kind, pattern);
        let targets = self.gather(entry, kind, patterns, instance, find)?;
        let has_address = |target: &Target| !matches!(target.place, Place::Function { address: 0, .. });
        let is_many =
            targets.len() > FEW_TARGETS && targets.iter().all(has_address) && features::has_many_kprobes();
        Ok((if is_many { Purpose::Special(features::MANY_KPROBES) } else { Purpose::Plain }, targets))
    }

    /// Gives each target that `find` has for some pattern once, with its cookie.
    pub(super) fn gather(
        &mut self,
        entry: &Entry,
        kind: SetKind,
        patterns: &[String],
        instance: &Instance,
        mut find: impl FnMut(&mut Self, &str) -> Result<Vec<Found>>,
    ) -> Result<Vec<Target>> {
        let hook = |pattern: &str| format!("{}:{pattern}", kind.name());
        let mut all = Vec::<(Found, u64, bool)>::new();
        let mut positions = HashMap::new();
        for (bit, pattern) in (MOST_PATTERNS..).map(|position| 1 << position).zip(patterns) {
            let skipped_before = self.skipped.len();
            let found = find(self, pattern)?;
            let is_named = entry.necessity == Necessity::Required && !pattern.contains(['*', '|']);
            if let Some(example) =
                self.skipped.get(skipped_before).filter(|_| found.is_empty() && !pattern.contains('|'))
            {
                return Err(nothing_traceable(&hook(pattern), &example.message));
            }
            for found in found {
                let position = *positions.entry(found.identity.clone()).or_insert(all.len());
                if position == all.len() {
                    all.push((found, 0, false));
                }
                all[position].1 |= bit;
                all[position].2 |= is_named;
            }
        }
        if all.is_empty() {
            return Err(nothing_traceable(&hook(&patterns[0]), &"this kernel lacks them, or forbids it"));
        }

        let mut targets = Vec::new();
        for (found, bits, is_required) in all {
            let next = self.numbers.len() as u64;
            let (number, name) = (*self.numbers.entry(found.identity).or_insert(next), hook(&found.name));
            self.describe(entry.targets.names, number, &name_value(&name), instance)?;
            self.describe(entry.targets.arguments, number, &found.arguments.unwrap_or_default(), instance)?;
            let target = |place| Target { name: name.clone(), place, cookie: bits | number, is_required };
            targets.extend(found.places.into_iter().map(target));
        }
        Ok(targets)
    }

    fn find_functions(&mut self, kind: SetKind, pattern: &str) -> Result<Vec<Found>> {
        let found = |name: &str, addresses: &[u64]| -> Result<Found> {
            let place = |&address| Ok(Place::Function { name: c_string(name)?, address });
            let places = addresses.iter().map(place).collect::<Result<_>>()?;
            Ok(Found {
                identity: Identity::Function(name.into()),
                name: name.into(),
                places,
                arguments: None,
            })
        };
        // Reading the symbol table takes as long as all the rest of starting, so a plain name is left to the kernel.
        if self.functions.is_none() && !pattern.contains(['*', '|']) {
            return Ok(vec![found(pattern, &[0])?]);
        }
        let (functions, traceable) = match &mut self.functions {
            Some(read) => read,
            unread => {
                unread.insert((Functions::read().doing("read /proc/kallsyms")?, Traceable::read(self.kernel)))
            }
        };
        let prefix = common_prefix(pattern);
        let traceable = traceable.starting_with(prefix).filter(|_| pattern.contains(['*', '|']));
        let mut matched = std::collections::BTreeMap::<&str, Vec<u64>>::new();
        for function in
            functions.starting_with(prefix).filter(|function| binary::matches(pattern, function.name))
        {
            let addresses = matched.entry(function.name).or_default();
            addresses.extend((!addresses.contains(&function.address)).then_some(function.address));
        }
        if matched.is_empty() && !pattern.contains('|') {
            return Err(functions.missing(pattern));
        }
        let mut all = Vec::new();
        for (name, addresses) in matched {
            if traceable.as_ref().is_some_and(|traceable| !traceable.contains(name)) {
                let message = format!(
                    "cannot attach `{}:{name}`: the kernel does not allow this function to be traced",
                    kind.name()
                );
                self.skipped.push(Skipped { message });
            } else {
                all.push(found(name, &addresses)?);
            }
        }
        Ok(all)
    }

    /// Writes a target's entry into a hidden state, if the program has that state.
    fn describe(&mut self, state: Option<StateId>, number: u64, value: &[u8], instance: &Instance) -> Result {
        let Some(state) = state else { return Ok(()) };
        let Some(Storage::Maps { sides, .. }) = self.manifest.storage.get(state.index()) else {
            return Err(Error::damaged("it has no map for its targets"));
        };
        let map = instance.map(&sides[0].tiers[0].map)?;
        map.put(&number.to_le_bytes(), value).doing("describe a hook's targets; a pattern may match too many")
    }
}

/// What every name that the pattern matches starts with.
fn common_prefix(pattern: &str) -> &str {
    let starts = pattern.split('|').map(|alternative| alternative.split('*').next().unwrap_or(""));
    let shared = |left: &str, right: &str| {
        left.bytes().zip(right.bytes()).take_while(|(left, right)| left == right).count()
    };
    starts.reduce(|left, right| &left[..left.floor_char_boundary(shared(left, right))]).unwrap_or("")
}

/// A name in the layout [`Targets::NAME`].
fn name_value(name: &str) -> Vec<u8> {
    let (room, mark) = (Targets::NAME_CAPACITY as usize, aeonix_bpf::abi::CUT_MARK);
    let name = if name.len() <= room {
        name.into()
    } else {
        format!("{}{mark}", &name[..name.floor_char_boundary(room - mark.len())])
    };
    let mut value = [&(name.len() as u64).to_le_bytes(), name.as_bytes()].concat();
    value.resize(WORD as usize + room, 0);
    value
}
