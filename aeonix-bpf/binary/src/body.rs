//! Finds the instructions by which control leaves a function.
//!
//! It follows the flow of control from the first instruction, through cold parts, up to returns and jumps to other
//! functions. Bytes count as an instruction only with some proof, since a breakpoint anywhere else would change what
//! the program does.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::code::{Flow, Instruction, InstructionSet, Origin};
use super::image::{Convention, Image};

/// In instructions, with those that mark and authenticate.
const LONGEST_STUB: usize = 6;

#[derive(Debug, Default)]
pub struct Body {
    /// The extent that it starts in.
    pub home: Range<u64>,
    /// The runs of its instructions, in order.
    pub reached: Vec<Range<u64>>,
    pub exits: Vec<Exit>,
    /// The direct calls that can be probed, each with its target.
    pub calls: Vec<(u64, u64)>,
    pub addresses_taken: Vec<u64>,
    /// Whether a return may be that of another call than the one that came in.
    pub switches_stacks: bool,
    /// The targets of its jumps within itself.
    pub labels: BTreeSet<u64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Exit {
    pub at: u64,
    pub to: Destination,
    /// The condition code of a conditional jump.
    pub condition: Option<u8>,
    /// Whether a breakpoint can tell that it is taken.
    pub is_observable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Caller,
    /// The first instruction of a function, which may be this one.
    Function(u64),
    /// What this word of the global offset table points to.
    Linked(u64),
    Unknown,
}

impl Body {
    /// An error is a clause about the code.
    pub fn walk(image: &Image, start: u64) -> Result<Body, String> {
        let mut walk = Walk {
            image,
            start,
            parts: Vec::new(),
            seen: BTreeMap::new(),
            pending: vec![start],
            computed: Vec::new(),
            tables: Vec::new(),
            body: Body::default(),
        };
        walk.body.home = walk.part(start)?.addresses.clone();
        loop {
            walk.follow_pending()?;
            walk.follow_computed_jumps();
            if walk.pending.is_empty() && !walk.sweep_one_part()? {
                break;
            }
        }
        walk.refuse_data()?;
        Ok(walk.finish())
    }

    pub fn reaches(&self, address: u64) -> bool {
        let before = &self.reached[..self.reached.partition_point(|run| run.start <= address)];
        before.last().is_some_and(|run| run.contains(&address))
    }
}

pub(super) struct Walk<'a> {
    pub image: &'a Image,
    start: u64,
    /// The first is the home.
    pub parts: Vec<Part>,
    pub seen: BTreeMap<u64, Instruction>,
    pub pending: Vec<u64>,
    /// The computed jumps that have not been looked into.
    pub computed: Vec<Instruction>,
    /// The jump tables and constants that lie among the instructions.
    pub tables: Vec<Range<u64>>,
    pub body: Body,
}

/// The extent of a function or of a cold part.
pub(super) struct Part {
    pub addresses: Range<u64>,
    bytes: Vec<u8>,
    set: InstructionSet,
    /// Whether it has code that no instruction names, and that has not been looked for yet.
    pub needs_sweep: bool,
    has_landing_pads: bool,
}

impl Part {
    pub fn read(image: &Image, address: u64) -> Option<Part> {
        let addresses = image.extent(address)?;
        let bytes = image.contents.bytes(addresses.clone())?;
        // After a `recover`, a Go function too goes on at a place that no instruction leads to.
        let has_landing_pads =
            image.frames().has_landing_pads(address) || image.convention(address) == Convention::Go;
        Some(Part {
            addresses,
            bytes,
            set: image.contents.set,
            needs_sweep: has_landing_pads,
            has_landing_pads,
        })
    }

    pub fn decode(&self, address: u64) -> Option<Instruction> {
        let bytes = self.bytes.get(address.checked_sub(self.addresses.start)? as usize..)?;
        self.set.decode(bytes, address)
    }

    /// The instructions from an address on, one after the other.
    pub fn run_from(&self, address: u64) -> impl Iterator<Item = Instruction> {
        std::iter::successors(self.decode(address), |previous| self.decode(previous.end()))
    }
}

/// The instruction at an address that is known to have one.
pub(super) fn instruction_at(image: &Image, address: u64) -> Option<Instruction> {
    let bytes = image.contents.bytes(address..address.checked_add(image.contents.set.reach())?)?;
    image.contents.set.decode(&bytes, address)
}

impl Walk<'_> {
    fn part(&mut self, address: u64) -> Result<&Part, String> {
        let position = self.parts.iter().position(|part| part.addresses.contains(&address));
        let position = position.unwrap_or(self.parts.len());
        if position == self.parts.len() {
            let unknown = || {
                format!("has neither a size nor call frame information at {}", self.image.describe(address))
            };
            self.parts.push(Part::read(self.image, address).ok_or_else(unknown)?);
        }
        Ok(&self.parts[position])
    }

    pub fn holds(&self, address: u64) -> bool {
        self.parts.iter().any(|part| part.addresses.contains(&address))
    }

    fn follow_pending(&mut self) -> Result<(), String> {
        while let Some(address) = self.pending.pop() {
            self.follow(address)?;
        }
        Ok(())
    }

    /// Goes on until a jump, a return or a known instruction.
    fn follow(&mut self, mut address: u64) -> Result<(), String> {
        let (image, end) = (self.image, self.part(address)?.addresses.end);
        // After a call that never returns, and the padding behind it, a function just stops.
        let mut last_effective = None;
        while !self.seen.contains_key(&address) {
            // So does it where its constants begin.
            if last_effective.is_none() && self.tables.iter().any(|table| table.start == address) {
                break;
            }
            if address == end {
                last_effective.into_iter().for_each(|last| self.run_over(last, end));
                break;
            }
            let instruction =
                self.part(address)?.decode(address).filter(|instruction| self.is_free(instruction));
            let instruction =
                instruction.ok_or_else(|| format!("cannot be decoded at {}", image.describe(address)))?;
            self.seen.insert(address, instruction);
            self.tables.extend(instruction.literal());
            address = instruction.end();
            match instruction.flow {
                Flow::Padding => {}
                Flow::Next => last_effective = Some(instruction),
                Flow::Call(target) => {
                    self.note_call(&instruction, target)?;
                    last_effective = None;
                }
                Flow::Branch(target, _) => {
                    self.jump(&instruction, target, end);
                    last_effective = Some(instruction);
                }
                Flow::Jump(target) => self.jump(&instruction, target, end),
                Flow::JumpThrough(word) => self.leave(&instruction, self.through(word)),
                Flow::ComputedJump => self.computed.push(instruction),
                Flow::Return => self.leave(&instruction, Destination::Caller),
                Flow::Trap => {}
            }
            if !matches!(instruction.flow, Flow::Padding | Flow::Next | Flow::Call(_) | Flow::Branch(..)) {
                break;
            }
        }
        Ok(())
    }

    /// Whether it overlaps no other instruction and no table. A jump past a prefix, as old code makes to skip a
    /// `lock`, gives two that end together.
    pub fn is_free(&self, instruction: &Instruction) -> bool {
        let (start, end) = (instruction.address(), instruction.end());
        let is_apart = |other: &Instruction| {
            other.end() <= start
                || (other.end() == end && other.flow == Flow::Next && instruction.flow == Flow::Next)
        };
        self.seen.range(..end).next_back().is_none_or(|(_, other)| is_apart(other))
            && !self.tables.iter().any(|table| table.start < end && start < table.end)
    }

    fn note_call(&mut self, call: &Instruction, target: Option<u64>) -> Result<(), String> {
        let Some(target) = target else { return Ok(()) };
        // 32-bit code calls the next instruction to learn its own address.
        let is_inner = self.holds(target)
            && target != call.end()
            && !self.parts.iter().any(|part| part.addresses.start == target);
        if is_inner && !self.image.starts_function(target) {
            return Err(format!(
                "calls into its own middle at {}, as a retpoline does",
                self.image.describe(call.address())
            ));
        }
        self.body.calls.extend(call.is_probeable.then_some((call.address(), target)));
        Ok(())
    }

    /// `end` is that of the jump's own part, where compilers put the label of what cannot happen.
    fn jump(&mut self, jump: &Instruction, target: u64, end: u64) {
        let is_inner = target != self.start && self.holds(target);
        if !is_inner && let Some(word) = self.stub_at(target) {
            self.leave(jump, self.through(word));
        } else if target == self.start
            || (!is_inner && self.image.starts_function(target) && !self.has_frame(jump))
        {
            self.leave(jump, Destination::Function(target));
        } else if is_inner
            || target != end
            || self.image.is_cold(target) == Some(true)
            || self.is_unnamed(target)
        {
            self.body.labels.insert(target);
            self.pending.push(target);
        }
    }

    fn is_unnamed(&self, address: u64) -> bool {
        self.image.is_cold(address).is_none() && self.image.extent(address).is_some()
    }

    /// Whether the call frame information says that the stack is not as the call has left it.
    pub fn has_frame(&self, instruction: &Instruction) -> bool {
        self.image.frames().row(instruction.address()).is_some_and(|row| !row.is_frameless)
    }

    /// The word that an entry of the procedure linkage table jumps through, or 0 if that is not plain to see.
    fn stub_at(&self, address: u64) -> Option<u64> {
        self.image.is_in_stub(address).then_some(())?;
        let code = std::iter::successors(instruction_at(self.image, address), |it| {
            instruction_at(self.image, it.end())
        });
        let code: Vec<_> = code.take(LONGEST_STUB).collect();
        let jump = code.iter().position(|it| !matches!(it.flow, Flow::Next | Flow::Padding));
        Some(match jump.map(|at| (code[at].flow, at)) {
            Some((Flow::JumpThrough(word), _)) => word,
            Some((Flow::ComputedJump, at))
                if let Origin::Word(word) = code[at].origin(code[..at].iter().rev()) =>
            {
                word
            }
            _ => 0,
        })
    }

    /// Any word outside the global offset table is a variable.
    pub fn through(&self, word: u64) -> Destination {
        let mut sections = self.image.contents.sections.iter();
        let is_linked =
            sections.any(|(name, addresses)| addresses.contains(&word) && name.starts_with(".got"));
        if is_linked { Destination::Linked(word) } else { Destination::Unknown }
    }

    pub fn leave(&mut self, instruction: &Instruction, to: Destination) {
        let (condition, is_decidable) = match instruction.flow {
            Flow::Branch(_, condition) => (condition, condition.is_some()),
            _ => (None, true),
        };
        let is_observable = instruction.is_probeable && is_decidable;
        self.body.exits.push(Exit { at: instruction.address(), to, condition, is_observable });
    }

    /// Code in assembly may run on into the next function.
    fn run_over(&mut self, last: Instruction, end: u64) {
        // A compiler ends a function so where the source says that it cannot get there.
        if self.has_frame(&last) {
            return;
        }
        let mut code =
            std::iter::successors(instruction_at(self.image, end), |it| instruction_at(self.image, it.end()));
        let next = code.find(|instruction| {
            instruction.flow != Flow::Padding || self.image.extent(instruction.address()).is_some()
        });
        match next.filter(|next| next.flow != Flow::Trap).map(|next| next.address()) {
            Some(next) if self.image.starts_function(next) => {
                let to = Destination::Function(next);
                self.body.exits.push(Exit { at: last.address(), to, condition: None, is_observable: false });
            }
            Some(next) => self.pending.push(next),
            None => {}
        }
    }

    /// Takes the bytes that nothing has led to for code, and gives whether there was a part to do that in.
    fn sweep_one_part(&mut self) -> Result<bool, String> {
        let Some(part) = self.parts.iter_mut().find(|part| part.needs_sweep) else { return Ok(false) };
        part.needs_sweep = false;
        let (Range { start: mut address, end }, is_compiled) =
            (part.addresses.clone(), part.has_landing_pads || part.set.is_aligned());
        let known_exits = self.body.exits.len();
        while address < end {
            if let Some(table) = self.tables.iter().find(|table| table.contains(&address)) {
                address = table.end;
            } else if let Some(instruction) = self.seen.get(&address) {
                address = instruction.end();
            } else if let Some(padding) =
                self.part(address)?.decode(address).filter(|it| it.flow == Flow::Padding)
            {
                address = padding.end();
            } else {
                self.pending.push(address);
                self.follow_pending()?;
            }
        }
        // A compiler puts no data among its code, and on arm64 no data is mistaken for a return. Elsewhere,
        // the frame must end just where the instruction starts.
        let is_proven = |exit: &&Exit| {
            is_compiled
                || self
                    .image
                    .frames()
                    .row(exit.at)
                    .is_some_and(|row| row.is_frameless && row.start == exit.at)
        };
        match self.body.exits[known_exits..].iter().find(|exit| !is_proven(exit)) {
            Some(exit) => {
                Err(format!("has bytes at {} that may be code or data", self.image.describe(exit.at)))
            }
            None => Ok(true),
        }
    }

    /// What follows a call that never returns may be data, which the function then refers to.
    fn refuse_data(&self) -> Result<(), String> {
        let covering =
            |address: u64| self.seen.range(..=address).next_back().filter(|(_, it)| address < it.end());
        let follows_call = |address: u64| {
            let mut before =
                self.seen.range(..address).rev().map(|(_, it)| it.flow).filter(|flow| *flow != Flow::Padding);
            matches!(before.next(), Some(Flow::Call(_))) && !self.body.labels.contains(&address)
        };
        for instruction in self.seen.values() {
            let is_code = |address: &u64| *address != self.start && covering(*address).is_some();
            let taken = instruction.address_taken().filter(is_code).filter(|&address| follows_call(address));
            // Go makes a frame record for a call of its routines that clear and copy, with that call's return address.
            let taken = taken.filter(|_| self.image.convention(self.start) != Convention::Go);
            if let Some(address) = instruction.address_used().filter(is_code).or(taken) {
                return Err(format!(
                    "has bytes at {} that may be code or data",
                    self.image.describe(address)
                ));
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Body {
        for instruction in self.seen.values() {
            match self.body.reached.last_mut() {
                Some(run) if run.end >= instruction.address() => run.end = instruction.end(),
                _ => self.body.reached.push(instruction.address()..instruction.end()),
            }
            self.body.addresses_taken.extend(instruction.address_taken());
            self.body.switches_stacks |= instruction.loads_stack_pointer();
        }
        self.body
    }
}
