//! Chooses the breakpoints that see each call of a function once: at its start, or where it returns.
//!
//! A call can go on in other functions through tail jumps. Their returns then serve several functions, and count
//! only with an entry record. A breakpoint on each such jump and on its target tells a call that has jumped there
//! from a new one, so a record that an exception has left behind is never believed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use aeonix_format::breakpoint::{
    ALTERED, ARRIVAL, CONDITION_SHIFT, DEPTH_SHIFT, GO, JUMP, RETURN, SHARED, START,
};

use super::Start;
use super::body::{Body, Destination, Exit, Part, instruction_at};
use super::code::Flow;
use super::image::{Convention, FileId, Image, Images, Source};

/// More functions than this are never reached by tail jumps alone, except in a file that is made for it.
const MOST_TAILS: usize = 1024;

/// How much code is searched for jumps at a time.
const CHUNK: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Breakpoint {
    pub source: Arc<Source>,
    pub offset: u64,
    /// As the file numbers them.
    pub address: u64,
    /// The bits of [`breakpoint`](aeonix_format::breakpoint) in its cookie.
    pub roles: u64,
    /// Whether it is the kernel's own return probe, which replaces the return address.
    pub is_uretprobe: bool,
}

/// An address in a file.
type FileOffset = (FileId, u64);

/// The roles of the instructions of one function.
#[derive(Default)]
struct Plan(BTreeMap<FileOffset, (Rc<Image>, u64)>);

impl Plan {
    fn add(&mut self, image: &Rc<Image>, address: u64, roles: u64) {
        self.0.entry((image.source.id(), address)).or_insert((image.clone(), 0)).1 |= roles;
    }

    fn finish(self) -> Vec<Breakpoint> {
        let breakpoint = |((_, address), (image, roles)): (FileOffset, (Rc<Image>, u64))| {
            let offset = image.contents.offset_of(address, true)?;
            let roles = roles | convention_roles(&image, address);
            Some(Breakpoint { source: image.source.clone(), offset, address, roles, is_uretprobe: false })
        };
        self.0.into_iter().filter_map(breakpoint).collect()
    }
}

/// For a USDT, or another place inside a function. An error here and below is a clause about the hook's code.
pub fn for_instruction(image: &Rc<Image>, start: &Start) -> Result<Vec<Breakpoint>, String> {
    instruction_at(image, start.address).filter(|instruction| instruction.is_probeable).ok_or(UNPROBEABLE)?;
    let mut plan = Plan::default();
    plan.add(image, start.address, START | altered(start));
    Ok(plan.finish())
}

fn convention_roles(image: &Image, address: u64) -> u64 {
    match image.convention(address) {
        Convention::C => 0,
        Convention::Go => GO,
        Convention::GoStack => ALTERED,
    }
}

const UNPROBEABLE: &str = "starts with an instruction that the kernel cannot probe";

/// For an entry hook on a function, given all its copies and versions.
pub fn for_entry(image: &Rc<Image>, starts: &[Start]) -> Result<Vec<Breakpoint>, String> {
    let mut plan = Plan::default();
    let first = |start: u64| first_probeable(image, start).ok_or(UNPROBEABLE);
    for start in starts {
        plan.add(image, first(start.address)?, START | altered(start));
        // Code that cannot be followed still has a first instruction.
        let Ok(body) = image.body(start.address) else { continue };
        for exit in body.exits.iter().filter(|exit| exit.is_observable) {
            if let Some(target) = starts.iter().find(|other| exit.to == Destination::Function(other.address))
            {
                plan.add(image, exit.at, jump_roles(exit));
                plan.add(image, first(target.address)?, ARRIVAL);
            }
        }
        for (call, target) in continuing_calls(image, start, &body, starts) {
            plan.add(image, call, JUMP | return_address_below(image));
            plan.add(image, first(target)?, ARRIVAL);
        }
    }
    Ok(plan.finish())
}

/// For a return hook through the kernel's own probe, which sees every return but can kill the program.
pub fn for_uretprobe(image: &Rc<Image>, starts: &[Start]) -> Result<Vec<Breakpoint>, String> {
    let mut all = Vec::new();
    for start in starts {
        let address = first_probeable(image, start.address).ok_or(UNPROBEABLE)?;
        let entry = Breakpoint {
            source: image.source.clone(),
            offset: image.contents.offset_of(address, true).ok_or(UNPROBEABLE)?,
            address,
            roles: START | altered(start),
            is_uretprobe: false,
        };
        // Copies that jump to each other share one record, so their call returns once.
        all.push(Breakpoint {
            roles: RETURN | SHARED | return_address_below(image),
            is_uretprobe: true,
            ..entry.clone()
        });
        all.push(entry);
    }
    Ok(all)
}

fn altered(start: &Start) -> u64 {
    if start.lineage.is_altered { ALTERED } else { 0 }
}

fn jump_roles(exit: &Exit) -> u64 {
    JUMP | exit.condition.map_or(0, |code| u64::from(code) + 1) << CONDITION_SHIFT
}

fn return_address_below(image: &Image) -> u64 {
    (image.contents.set.frame_at_entry().1 as u64 / 4).max(1) << DEPTH_SHIFT
}

/// The instruction that stands for a function's start: the first, or a later one that sees the same.
fn first_probeable(image: &Image, start: u64) -> Option<u64> {
    let mut instruction = instruction_at(image, start)?;
    while !instruction.is_probeable {
        let (body, next) = (image.body(start).ok()?, instruction.end());
        if !instruction.keeps_arguments() || !body.reaches(next) || body.labels.contains(&next) {
            return None;
        }
        instruction = instruction_at(image, next)?;
    }
    Some(instruction.address())
}

/// The calls by which a function hands its own call on: to the rest of itself, or to another version of itself.
/// Any other call of one of its copies is recursion.
fn continuing_calls(image: &Image, from: &Start, body: &Body, starts: &[Start]) -> Vec<(u64, u64)> {
    let continues = |to: &Start| {
        if !to.lineage.is_part {
            return from.version != to.version && !from.version.is_empty() && !to.version.is_empty();
        }
        // A compiler may inline the part back, and a recursive one is then called for the inner calls.
        let is_inlined = |part: Rc<Body>| {
            part.calls.iter().any(|(_, callee)| starts.iter().any(|start| start.address == *callee))
                && body.home.end - body.home.start >= part.home.end - part.home.start
        };
        !from.lineage.is_part && !image.body(to.address).is_ok_and(is_inlined)
    };
    let calls = body.calls.iter().copied();
    calls.filter(|&(_, target)| starts.iter().any(|to| to.address == target && continues(to))).collect()
}

/// A function that a call can be in.
struct Tail {
    image: Rc<Image>,
    body: Rc<Body>,
    /// Its exits to other functions, each with the starts that it may lead to.
    jumps: Vec<(Exit, Vec<FileOffset>)>,
}

type Tails = BTreeMap<FileOffset, Tail>;

/// Plans the return hooks of one file.
pub struct Returns<'a> {
    images: &'a mut Images,
    image: &'a Rc<Image>,
    /// By a function's start, the jumps from far away that seem to lead into its middle.
    intruders: BTreeMap<u64, Vec<u64>>,
}

impl<'a> Returns<'a> {
    /// The starts are those of all functions that will be asked for, so that the file is searched once.
    pub fn new<'b>(
        images: &'a mut Images,
        image: &'a Rc<Image>,
        starts: impl Iterator<Item = &'b Start>,
    ) -> Self {
        let extent = |start: &Start| image.extent(start.address).map(|extent| (extent.start, extent.end));
        let extents: BTreeMap<u64, u64> = starts.filter_map(extent).collect();
        let span = extents.keys().next().copied().unwrap_or(0)..extents.values().max().copied().unwrap_or(0);
        let mut intruders = BTreeMap::<u64, Vec<u64>>::new();
        for code in image.contents.segments.iter().filter(|segment| segment.is_code) {
            let chunks = code.addresses.clone().step_by(CHUNK as usize);
            let read = |at: u64| Some((at, image.contents.bytes(at..at.saturating_add(CHUNK + 8))?));
            for (address, bytes) in chunks.map_while(read) {
                image.contents.set.long_jumps(&bytes, address, |(source, target)| {
                    if span.contains(&target)
                        && let Some((&start, &end)) = extents.range(..target).next_back()
                        && target < end
                        && !(start..end).contains(&source)
                    {
                        intruders.entry(start).or_default().push(source);
                    }
                });
            }
        }
        Returns { images, image, intruders }
    }

    /// Gives the breakpoints, and how many functions a call can be in. With `needs_start`, every call gets a record.
    pub fn plan(&mut self, starts: &[Start], needs_start: bool) -> Result<(Vec<Breakpoint>, usize), String> {
        let (image, file) = (self.image, self.image.source.id());
        let mut tails = Tails::new();
        starts.iter().try_for_each(|start| self.gather(image.clone(), start.address, &mut tails))?;
        let own = |start: &Start| &tails[&(file, start.address)];
        let calls: Vec<_> = starts
            .iter()
            .flat_map(|start| continuing_calls(image, start, &own(start).body, starts))
            .collect();
        let private: Vec<_> = starts.iter().filter(|start| self.is_private(start, &tails)).collect();
        let owner = |tail: &Tail, at: u64| {
            private.iter().find(|start| tail.image.source.id() == file && own(start).body.home.contains(&at))
        };

        let (mut plan, mut has_shared) = (Plan::default(), false);
        for tail in tails.values() {
            for exit in tail.body.exits.iter().filter(|exit| exit.to == Destination::Caller) {
                let is_called = |start: &Start| calls.iter().any(|&(_, target)| target == start.address);
                let roles = owner(tail, exit.at)
                    .filter(|start| !is_called(start))
                    .map_or(SHARED, |start| altered(start));
                plan.add(&tail.image, exit.at, RETURN | roles);
                has_shared |= roles == SHARED;
            }
        }
        let changes_function =
            tails.iter().any(|(place, tail)| tail.jumps.iter().any(|(_, to)| to != &[*place]));
        if plan.0.is_empty() || !(needs_start || has_shared || changes_function) {
            return Ok((plan.finish(), tails.len()));
        }

        for start in starts {
            plan.add(
                image,
                first_probeable(image, start.address).ok_or(UNPROBEABLE)?,
                START | altered(start),
            );
        }
        let arrivals = watched_arrivals(&tails);
        for tail in tails.values() {
            for (exit, targets) in
                tail.jumps.iter().filter(|(_, to)| to.iter().all(|to| arrivals.contains_key(to)))
            {
                let shared = if owner(tail, exit.at).is_some() { 0 } else { SHARED };
                plan.add(&tail.image, exit.at, jump_roles(exit) | shared);
                targets.iter().for_each(|target| plan.add(&tails[target].image, arrivals[target], ARRIVAL));
            }
        }
        for (call, target) in calls {
            plan.add(image, call, JUMP | return_address_below(image));
            plan.add(image, first_probeable(image, target).ok_or(UNPROBEABLE)?, ARRIVAL);
        }
        Ok((plan.finish(), tails.len()))
    }

    /// Adds a function and all that it can jump to.
    fn gather(&mut self, image: Rc<Image>, start: u64, tails: &mut Tails) -> Result<(), String> {
        let mut waiting = vec![(image, start)];
        while let Some((image, start)) = waiting.pop() {
            let place = (image.source.id(), start);
            if tails.contains_key(&place) {
                continue;
            }
            if tails.len() == MOST_TAILS {
                return Err(format!("can jump on to more than {MOST_TAILS} functions"));
            }
            let (body, mut jumps) = (followed(&image, start)?, Vec::new());
            for &exit in &body.exits {
                let targets = match exit.to {
                    Destination::Function(target) => vec![(image.clone(), target)],
                    Destination::Linked(word) => self.linked(&image, &exit, word)?,
                    Destination::Caller | Destination::Unknown => continue,
                };
                jumps
                    .push((exit, targets.iter().map(|(image, start)| (image.source.id(), *start)).collect()));
                waiting.extend(targets);
            }
            tails.insert(place, Tail { image, body, jumps });
        }
        Ok(())
    }

    /// Leaves out those of several targets that cannot be followed. A call that goes to one is reported.
    fn linked(&mut self, image: &Rc<Image>, exit: &Exit, word: u64) -> Result<Vec<(Rc<Image>, u64)>, String> {
        let (mut targets, mut flaw) = (self.images.targets_of(image, word)?, None);
        targets.retain(|(image, start)| {
            follow_directly(image, *start).map_err(|reason| flaw = Some(reason)).is_ok()
        });
        match flaw {
            _ if targets.is_empty() => Err(flaw.unwrap_or_else(|| unknown_jump(image, exit))),
            Some(flaw) if !exit.is_observable => Err(flaw),
            _ => Ok(targets),
        }
    }

    /// Whether nothing but a call of this function leads into its extent. Code in assembly may share its tail.
    fn is_private(&self, start: &Start, tails: &Tails) -> bool {
        let (image, file) = (self.image, self.image.source.id());
        let body = &tails[&(file, start.address)].body;
        let is_own =
            |source: u64| tails.iter().any(|(place, tail)| place.0 == file && tail.body.reaches(source));
        let far = self.intruders.get(&body.home.start).into_iter().flatten().copied();
        let reach = image.contents.set.short_jump_reach();
        let near = [
            body.home.start.saturating_sub(reach)..body.home.start,
            body.home.end..body.home.end.saturating_add(reach),
        ];
        let mut suspects = far.filter(|&source| !is_own(source)).map(|source| source..source + 1).chain(near);
        body.home.start == start.address
            && !body.switches_stacks
            && !image.overlaps_others(&body.home)
            && !suspects.any(|sources| jumps_into(image, sources, &body.home).any(|source| !is_own(source)))
    }
}

/// A function's body, unless it can end in a way that no breakpoint would see.
fn followed(image: &Image, start: u64) -> Result<Rc<Body>, String> {
    let body = image.body(start)?;
    for exit in &body.exits {
        match exit.to {
            Destination::Unknown => return Err(unknown_jump(image, exit)),
            Destination::Caller if !exit.is_observable => {
                return Err(format!(
                    "returns at {} in a way that the kernel cannot probe",
                    image.describe(exit.at)
                ));
            }
            _ => {}
        }
    }
    Ok(body)
}

/// Checks that for the functions that it jumps to by their addresses, too.
fn follow_directly(image: &Image, start: u64) -> Result<(), String> {
    let (mut waiting, mut seen) = (vec![start], BTreeSet::from([start]));
    while let Some(start) = waiting.pop() {
        for exit in &followed(image, start)?.exits {
            if let Destination::Function(target) = exit.to
                && seen.insert(target)
            {
                waiting.push(target);
            }
        }
    }
    Ok(())
}

fn unknown_jump(image: &Image, exit: &Exit) -> String {
    format!("can end in a jump through a pointer, at {}", image.describe(exit.at))
}

/// The starts that every way in can be watched for, each with the instruction that stands for it.
fn watched_arrivals(tails: &Tails) -> BTreeMap<FileOffset, u64> {
    let is_passed = |place: &FileOffset| {
        tails.iter().any(|(other, tail)| other != place && other.0 == place.0 && tail.body.reaches(place.1))
    };
    let first = |(place, tail): (&FileOffset, &Tail)| Some((*place, first_probeable(&tail.image, place.1)?));
    let mut arrivals: BTreeMap<_, _> =
        tails.iter().filter(|(place, _)| !is_passed(place)).filter_map(first).collect();
    loop {
        let jumps = tails.values().flat_map(|tail| &tail.jumps);
        let unwatched =
            jumps.filter(|(exit, to)| !exit.is_observable || !to.iter().all(|to| arrivals.contains_key(to)));
        let lost: BTreeSet<_> =
            unwatched.flat_map(|(_, to)| to).filter(|to| arrivals.contains_key(to)).collect();
        if lost.is_empty() {
            return arrivals;
        }
        arrivals.retain(|place, _| !lost.contains(place));
    }
}

/// The jumps into the middle of an extent, from the functions around some addresses.
fn jumps_into(image: &Image, sources: Range<u64>, extent: &Range<u64>) -> impl Iterator<Item = u64> {
    let (mut found, mut address) = (Vec::new(), sources.start);
    while address < sources.end {
        let Some(part) = Part::read(image, address) else {
            // Padding.
            address = address.saturating_add(4);
            continue;
        };
        let is_inside = |target: u64| target > extent.start && target < extent.end;
        let is_intruder = |flow| matches!(flow, Flow::Jump(to) | Flow::Branch(to, _) if is_inside(to));
        let code =
            part.run_from(part.addresses.start).take_while(|instruction| instruction.address() < sources.end);
        found.extend(code.filter(|instruction| is_intruder(instruction.flow)).map(|jump| jump.address()));
        address = part.addresses.end;
    }
    found.into_iter()
}
