//! Turns the patterns of one entry in user code into breakpoints with cookies.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;

use aeonix_binary::breakpoints::{self, Breakpoint, Returns};
use aeonix_binary::{Convention, FileId, Image, Images, Matches, Pattern, Site, Start};
use aeonix_format::breakpoint::{NUMBER, RETURN, SHARED};
use aeonix_format::{Entry, HookKind, MOST_PATTERNS, Manifest, StateId, Storage, Targets};

use super::gaps::Gaps;
use super::records::Records;
use super::variables::Reads;
use crate::error::{Doing, Error, Result};
use crate::kernel::Instance;
use crate::link::patterns::name_value;
use crate::link::{Skipped, nothing_traceable};
use crate::sys::map::Map;

const GO_STACK: &str =
    "follows none of Go's conventions for registers, so its return cannot be paired with its call";
const OTHER_BUILD: &str = "the file is now another build, whose types may differ; start the trace again";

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
    reads: Reads,
    /// By a function's file, its first place and its patterns.
    numbers: HashMap<(FileId, Place, u64), u64>,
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
    /// Of the build whose types the program relies on.
    fingerprint: Option<String>,
}

#[derive(Debug)]
pub struct Maps {
    names: Option<Map>,
    arguments: Option<Map>,
    variables: Option<Map>,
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

/// An offset, and [what is meant](Start::identity) there.
type Place = (u64, Option<u64>);

/// Each with the bits of the patterns that match it.
type Sites = BTreeMap<Place, (Site, u64)>;

/// A USDT, a place inside a function, or a function with its copies and versions.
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
            let located = Pattern::parse(pattern, kind == HookKind::Usdt)
                .and_then(|it| Ok((it.binary, it.locate(process)?)));
            let (binary, path) = located.map_err(|error| unavailable(kind, pattern, &error))?;
            let build = manifest.interface.binaries.iter().find(|build| build.name == binary);
            let successor = process.and_then(|process| aeonix_binary::successor(&path, process));
            let in_file = |path, is_successor| Sought {
                pattern: pattern.clone(),
                bit,
                path,
                is_successor,
                fingerprint: build.map(|build| build.fingerprint.clone()),
            };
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
            variables: map(targets.variables)?,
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
            reads: Reads::of(entry, &manifest.interface),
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
            let mut returns =
                (self.kind == HookKind::Uretprobe).then(|| Returns::new(images, &image, starts));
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
            let found = pattern
                .and_then(|pattern| pattern.search(&sought.path, images))
                .map_err(|error| error.to_string());
            let is_other = |matches: &Matches| {
                sought.fingerprint.as_ref().is_some_and(|own| *own != matches.image.fingerprint())
            };
            match found.and_then(|matches| {
                if is_other(&matches) { Err(OTHER_BUILD.into()) } else { self.with_inlined(matches, sought) }
            }) {
                Ok(matches) => {
                    resolved.skipped.extend(matches.skipped.into_iter().map(|message| Skipped { message }));
                    let (_, sites) =
                        files.entry(matches.image.source.id()).or_insert((matches.image, BTreeMap::new()));
                    for site in matches.sites {
                        sites.entry((site.offset, site.start.identity())).or_insert((site, 0)).1 |=
                            sought.bit;
                    }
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
            for (place, (site, bits)) in sites {
                let key = (
                    site.function.clone(),
                    bits,
                    (self.kind == HookKind::Usdt || site.start.is_inside).then_some(place),
                );
                let start = match self.kind {
                    HookKind::Uprobe => self.reads.best_start(&image, &site.start, bits),
                    _ => site.start.clone(),
                };
                targets.entry(key).or_insert(Function { site, starts: Vec::new(), bits }).starts.push(start);
            }
            (image, targets.into_values().collect())
        };
        files.into_values().map(group).collect()
    }

    /// Moves the inlined copies that can be traced among the sites, and says how many cannot. Fails if nothing is left.
    fn with_inlined(&self, mut matches: Matches, sought: &Sought) -> std::result::Result<Matches, String> {
        let image = matches.image.clone();
        let lack = |site: &Site| match self.kind {
            HookKind::Uretprobe => Some("they have no return of their own".into()),
            _ => (self.reads.lack_when_inlined(&image, &site.start, sought.bit)).or_else(|| {
                breakpoints::for_instruction(&image, &site.start).err().map(|flaw| format!("one {flaw}"))
            }),
        };
        let mut by_name = BTreeMap::<String, Vec<Site>>::new();
        matches.inlined.drain(..).for_each(|site| by_name.entry(site.name.clone()).or_default().push(site));
        for (name, mut copies) in by_name {
            let (all, reason) = (copies.len(), copies.iter().find_map(lack));
            // The rest of a function whose first test is inlined sees some of the same calls, so it is one or the other.
            let is_part = |site: &Site| site.name == name && site.start.is_part();
            match reason {
                None => matches.sites.retain(|site| !is_part(site)),
                Some(_) if matches.sites.iter().any(is_part) => copies.clear(),
                Some(_) => copies.retain(|site| lack(site).is_none()),
            }
            let unseen = all - copies.len();
            matches.sites.extend(copies);
            if let Some(reason) = reason {
                if matches.sites.is_empty() {
                    return Err(format!("it has only inlined copies, and {reason}"));
                }
                let (kind, noun) = (self.kind.name(), if unseen == 1 { "copy" } else { "copies" });
                matches.skipped.push(format!("`{kind}:{name}` cannot see {unseen} inlined {noun}: {reason}"));
            }
        }
        Ok(matches)
    }

    /// Gives a target's breakpoints and how many functions its calls can be in, or why it cannot be traced.
    fn plan(
        &self,
        image: &Rc<Image>,
        target: &Function,
        returns: Option<&mut Returns<'_>>,
    ) -> std::result::Result<(Vec<Breakpoint>, usize), String> {
        let lacks = target.starts.iter().map(|start| self.reads.lack(image, start, target.bits));
        if let Some(lack) = lacks.collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().next()) {
            return Err(lack);
        }
        let convention = image.convention(target.site.start.address);
        let planned = match returns {
            None => {
                let (inside, whole): (Vec<_>, Vec<_>) = target
                    .starts
                    .iter()
                    .cloned()
                    .partition(|start| start.is_inside || self.kind == HookKind::Usdt);
                let inside = inside.iter().map(|start| breakpoints::for_instruction(image, start));
                let all: std::result::Result<Vec<_>, _> =
                    inside.chain([breakpoints::for_entry(image, &whole)]).collect();
                all.map(|all| (all.concat(), 1))
            }
            _ if convention == Convention::GoStack => Err(GO_STACK.into()),
            _ if !target.site.is_called => {
                Err("is jumped to and never called, so it has no return of its own".into())
            }
            Some(returns) => match returns.plan(&target.starts, self.targets.breakpoints.needs_start) {
                // Go ends a program whose return address has been replaced.
                Err(flaw) if convention == Convention::C => {
                    match breakpoints::for_uretprobe(image, &target.starts) {
                        Ok(all) if self.allows_uretprobes => Ok((all, 1)),
                        Ok(_) => Err(format!(
                            "{flaw}, so not all of its returns can be found; with `--unsafe` the kernel replaces its \
                         return address instead, which kills a program that unwinds or switches its stack there"
                        )),
                        Err(unprobeable) => Err(unprobeable),
                    }
                }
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
        mut breakpoints: Vec<Breakpoint>,
    ) -> Result<Vec<Attachment>> {
        const DESCRIBE: &str = "describe a hook's targets; a pattern may match too many";
        let number = *self
            .numbers
            .entry((image.source.id(), (target.site.offset, target.site.start.identity()), target.bits))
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
        if let Some(variables) = &self.maps.variables {
            for (key, words) in self.reads.describe(image, &target.starts, target.bits, &mut breakpoints) {
                variables.put(&(key | number).to_le_bytes(), &words).doing(DESCRIBE)?;
            }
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
