//! Turns the patterns of one entry in user code into breakpoints with cookies.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;

use aeonix_format::breakpoint::{NUMBER, RETURN, SHARED};
use aeonix_format::{Entry, HookKind, MOST_PATTERNS, Manifest, StateId, Storage, Targets};

use super::gaps::Gaps;
use super::records::Records;
use crate::binary::breakpoints::{self, Breakpoint, Returns};
use crate::binary::{FileId, Image, Images, Pattern, Site, Start};
use crate::error::{Doing, Error, Result};
use crate::kernel::Instance;
use crate::link::patterns::name_value;
use crate::link::{Skipped, nothing_traceable};
use crate::sys::map::Map;

const GO: &str =
    "it is written in Go, whose runtime moves stacks, so a return cannot be paired with its call";

#[derive(Debug)]
pub struct Hook {
    pub kind: HookKind,
    pub targets: Targets,
    pub sought: Vec<Sought>,
    allows_uretprobes: bool,
    pub maps: Maps,
    /// Once it is loaded, with whether that was for a link to many places.
    pub program: Option<(OwnedFd, bool)>,
    pub records: Records,
    pub gaps: Gaps,
    /// By a function's file, its first offset and its patterns.
    numbers: HashMap<(FileId, u64, u64), u64>,
    next_number: u64,
}

/// A pattern, and a file to look for it in.
#[derive(Debug)]
pub struct Sought {
    pattern: String,
    /// Its bit in a cookie.
    bit: u64,
    pub path: PathBuf,
    /// Whether the file has taken the place of the one that the traced process runs.
    is_successor: bool,
}

#[derive(Debug)]
pub struct Maps {
    names: Option<Map>,
    arguments: Option<Map>,
    pub cookies: Option<Map>,
    pub jumps: Option<Map>,
    pub calls: Option<Map>,
}

#[derive(Clone, Debug)]
pub struct Attachment {
    pub breakpoint: Breakpoint,
    pub semaphore: u64,
    pub cookie: u64,
}

/// What a search has found. The attachments are in the order in which to make them.
#[derive(Debug, Default)]
pub struct Resolved {
    pub attachments: Vec<Attachment>,
    pub skipped: Vec<Skipped>,
    /// Each with the position of what was sought.
    pub failures: Vec<(usize, Error)>,
}

/// By offset, each with the bits of the patterns that match it.
type Sites = BTreeMap<u64, (Site, u64)>;

/// A USDT, or a function with its copies and versions.
struct Function {
    site: Site,
    starts: Vec<Start>,
    bits: u64,
}

impl Hook {
    pub fn new(
        (entry, kind, patterns): (&Entry, HookKind, &[String]),
        (instance, manifest): (&Instance, &Manifest),
        process: Option<u32>,
        allows_uretprobes: bool,
        gaps: Gaps,
    ) -> Result<Hook> {
        let mut sought = Vec::new();
        for (bit, pattern) in (MOST_PATTERNS..).map(|position| 1 << position).zip(patterns) {
            let parsed = Pattern::parse(pattern, kind == HookKind::Usdt);
            let path = parsed
                .and_then(|parsed| parsed.locate(process))
                .map_err(|error| unavailable(kind, pattern, &error))?;
            let successor = process.and_then(|process| crate::binary::successor(&path, process));
            let in_file = |path, is_successor| Sought { pattern: pattern.clone(), bit, path, is_successor };
            sought
                .extend([in_file(path, false)].into_iter().chain(successor.map(|path| in_file(path, true))));
        }
        let map = |state: Option<StateId>| {
            let open = |state: StateId| match manifest.storage.get(state.index()) {
                Some(Storage::Maps { sides, .. }) => instance.map(&sides[0].tiers[0].map),
                _ => Err(Error::damaged("it has no map for its targets")),
            };
            state.map(open).transpose()
        };
        let targets = entry.targets;
        let maps = Maps {
            names: map(targets.names)?,
            arguments: map(targets.arguments)?,
            cookies: map(targets.breakpoints.cookies)?,
            jumps: map(targets.breakpoints.jumps)?,
            calls: map(targets.breakpoints.calls)?,
        };
        let (program, records, numbers) = Default::default();
        Ok(Hook {
            kind,
            targets,
            sought,
            allows_uretprobes,
            maps,
            program,
            records,
            gaps,
            numbers,
            next_number: 0,
        })
    }

    /// For a message.
    pub fn name(&self) -> String {
        format!("{}:{}", self.kind.name(), self.sought[0].pattern)
    }

    /// Searches the files that the paths lead to now.
    pub fn resolve(&mut self, images: &mut Images) -> Resolved {
        let (mut resolved, mut ranked) = (Resolved::default(), Vec::new());
        let mut refusals = Vec::<(u64, String, String)>::new();
        let mut traced = 0;
        for (image, targets) in self.search(images, &mut resolved) {
            let starts = targets.iter().flat_map(|target| &target.starts);
            let mut returns = (self.kind == HookKind::Uretprobe && !image.is_go())
                .then(|| Returns::new(images, &image, starts));
            for target in &targets {
                match self.plan(&image, target, returns.as_mut()) {
                    Ok((breakpoints, tails)) => {
                        traced |= target.bits;
                        match self.attachments(&image, target, breakpoints) {
                            Ok(attachments) => ranked.push((tails, attachments)),
                            Err(error) => {
                                resolved.failures.extend(self.first_for(target.bits).map(|at| (at, error)))
                            }
                        }
                    }
                    Err(reason) => refusals.push((target.bits, target.site.name.clone(), reason)),
                }
            }
        }
        // At one instruction the kernel runs the latest attachment first, and the innermost call returns first.
        ranked.sort_by_key(|&(tails, _)| std::cmp::Reverse(tails));
        resolved.attachments = ranked.into_iter().flat_map(|(_, attachments)| attachments).collect();
        self.judge(&refusals, traced, &mut resolved);
        resolved
    }

    /// Forgets the functions of a file whose content is gone.
    pub fn forget(&mut self, file: FileId) {
        for (_, number) in self.numbers.extract_if(|key, _| key.0 == file) {
            [&self.maps.names, &self.maps.arguments]
                .into_iter()
                .flatten()
                .for_each(|map| drop(map.remove(&number.to_le_bytes())));
        }
    }

    fn first_for(&self, bits: u64) -> Option<usize> {
        self.sought.iter().position(|sought| sought.bit & bits != 0)
    }

    /// Gives each target once, however many patterns match it.
    fn search(&self, images: &mut Images, resolved: &mut Resolved) -> Vec<(Rc<Image>, Vec<Function>)> {
        let mut files = BTreeMap::<FileId, (Rc<Image>, Sites)>::new();
        for (position, sought) in self.sought.iter().enumerate() {
            let pattern = Pattern::parse(&sought.pattern, self.kind == HookKind::Usdt);
            match pattern.and_then(|pattern| pattern.search(&sought.path, images)) {
                Ok(matches) => {
                    resolved.skipped.extend(matches.skipped.into_iter().map(|message| Skipped { message }));
                    let (_, sites) =
                        files.entry(matches.image.source.id()).or_insert((matches.image, BTreeMap::new()));
                    matches
                        .sites
                        .into_iter()
                        .for_each(|site| sites.entry(site.offset).or_insert((site, 0)).1 |= sought.bit);
                }
                Err(error) if sought.is_successor => {
                    resolved.skipped.push(Skipped {
                        message: unavailable(self.kind, &sought.pattern, &error).to_string(),
                    });
                }
                Err(error) => {
                    resolved.failures.push((position, unavailable(self.kind, &sought.pattern, &error)))
                }
            }
        }
        let group = |(image, sites): (Rc<Image>, Sites)| {
            let mut targets = BTreeMap::new();
            for (site, bits) in sites.into_values() {
                let key = (site.function.clone(), bits, (self.kind == HookKind::Usdt).then_some(site.offset));
                let start = site.start.clone();
                targets.entry(key).or_insert(Function { site, starts: Vec::new(), bits }).starts.push(start);
            }
            (image, targets.into_values().collect())
        };
        files.into_values().map(group).collect()
    }

    /// Gives a target's breakpoints and how many functions its calls can be in, or why it cannot be traced.
    fn plan(
        &self,
        image: &Rc<Image>,
        target: &Function,
        returns: Option<&mut Returns<'_>>,
    ) -> std::result::Result<(Vec<Breakpoint>, usize), String> {
        let planned = match (self.kind, returns) {
            (HookKind::Usdt, _) => breakpoints::for_marker(image, &target.site).map(|only| (vec![only], 1)),
            (HookKind::Uprobe, _) => breakpoints::for_entry(image, &target.starts).map(|all| (all, 1)),
            (_, None) => return Err(GO.into()),
            _ if !target.site.is_called => {
                Err("is jumped to and never called, so it has no return of its own".into())
            }
            (_, Some(returns)) => match returns.plan(&target.starts, self.targets.breakpoints.needs_start) {
                Err(flaw) => match breakpoints::for_uretprobe(image, &target.starts) {
                    Ok(all) if self.allows_uretprobes => Ok((all, 1)),
                    Ok(_) => Err(format!(
                        "{flaw}, so not all of its returns can be found; with `--unsafe` the kernel replaces its \
                         return address instead, which kills a program that unwinds or switches its stack there"
                    )),
                    Err(unprobeable) => Err(unprobeable),
                },
                planned => planned,
            },
        };
        planned.map_err(|flaw| format!("its code {flaw}"))
    }

    /// Numbers a target, and describes it to the program.
    fn attachments(
        &mut self,
        image: &Image,
        target: &Function,
        breakpoints: Vec<Breakpoint>,
    ) -> Result<Vec<Attachment>> {
        const DESCRIBE: &str = "describe a hook's targets; a pattern may match too many";
        let number = *self
            .numbers
            .entry((image.source.id(), target.site.offset, target.bits))
            .or_insert(self.next_number);
        self.next_number = self.next_number.max(number + 1);
        if number > NUMBER {
            return Err(unavailable(
                self.kind,
                &target.site.name,
                &format!("a hook can have only {NUMBER} targets"),
            ));
        }
        if let Some(names) = &self.maps.names {
            let name = name_value(&format!("{}:{}", self.kind.name(), target.site.name));
            names.put(&number.to_le_bytes(), &name).doing(DESCRIBE)?;
        }
        if let Some(arguments) = &self.maps.arguments {
            let words = target.site.argument_words(self.targets.arguments_read);
            let words = words.map_err(|error| unavailable(self.kind, &target.site.name, &error))?;
            arguments.put(&number.to_le_bytes(), &words).doing(DESCRIBE)?;
        }
        if breakpoints.iter().any(|breakpoint| breakpoint.roles & (RETURN | SHARED) == RETURN | SHARED) {
            self.records.with_shared_returns.insert(number);
        }
        let attachment = |breakpoint: Breakpoint| Attachment {
            cookie: target.bits | breakpoint.roles | number,
            semaphore: target.site.semaphore,
            breakpoint,
        };
        Ok(breakpoints.into_iter().map(attachment).collect())
    }

    /// What a pattern names outright must be traced, and a wildcard needs one target. `traced` has their bits.
    fn judge(&self, refusals: &[(u64, String, String)], traced: u64, resolved: &mut Resolved) {
        let errors =
            || refusals.iter().map(|(bits, name, reason)| (bits, unavailable(self.kind, name, reason)));
        for (position, Sought { pattern, bit, .. }) in self.sought.iter().enumerate() {
            let Some((_, error)) = errors().find(|(bits, _)| *bits & bit != 0) else { continue };
            if Pattern::parse(pattern, self.kind == HookKind::Usdt).is_ok_and(|it| it.is_exact()) {
                resolved.failures.push((position, error));
            } else if traced & bit == 0 && (traced == 0 || !pattern.contains('|')) {
                // Alternatives may be only a part of what some wildcard matched.
                resolved
                    .failures
                    .push((position, nothing_traceable(&format!("{}:{pattern}", self.kind.name()), &error)));
            }
        }
        resolved.skipped.extend(errors().map(|(_, error)| Skipped { message: error.to_string() }));
    }
}

fn unavailable(kind: HookKind, pattern: &str, reason: &dyn std::fmt::Display) -> Error {
    Error::Unavailable { hook: format!("{}:{pattern}", kind.name()), reason: reason.to_string() }
}
