//! Turns a file's call frame information, and Go's table, into sorted rows for the unwinder.

use std::ops::Range;
use std::time::{Duration, Instant};

use aeonix_format::Architecture;
use aeonix_format::arch::Registers;
use aeonix_format::unwind::{Row, Rule, slot};
use gimli::{
    BaseAddresses, CallFrameInstruction, CfaRule, CieOrFde, DebugFrame, EhFrame, EndianSlice, LittleEndian,
    Operation, RegisterRule, UnwindContext, UnwindExpression, UnwindSection, UnwindTableRow,
};
use object::{Object, ObjectSection, ObjectSegment};
use rustc_hash::FxHashMap;

use crate::aarch64;
use crate::go::GoTable;
use crate::reader::Elf;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// Twice those of a web browser.
const MOST_SPANS: usize = 1 << 23;
/// Each entry runs the instructions of another, so a made-up file could take quadratic time.
const LONGEST_TIME: Duration = Duration::from_secs(30);

/// Padding, or the few instructions around the C library's `clone`, for which it gives no rule.
const SMALL_GAP: u64 = 16;
/// Start-up code often has no rule either. It is shorter than this.
const START_UP_CODE: u64 = 256;
const STUB_SIZE: u64 = 16;
/// The vDSO and musl have the code that signal handlers return to. Larger files are not searched for it.
const LARGEST_SEARCHED: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct UnwindTable {
    /// They start with [`Rule::fixed`].
    pub rules: Vec<Rule>,
    /// In order, and from offset 0. Each target is a position in `rules`.
    pub rows: Vec<Row>,
}

impl UnwindTable {
    /// Code without a rule gets the frame pointer's. An error is a clause about the file.
    pub fn read(elf: &Elf) -> Result<UnwindTable, String> {
        let mut builder = Builder::new(elf.parse().is_some_and(|file| !file.is_64()));
        let section = elf.section(".eh_frame")?;
        let mut entries = EhFrame::new(&section.bytes, LittleEndian);
        entries.set_address_size(builder.word as u8);
        entries.set_vendor(builder.vendor());
        builder.add_uncovered(elf)?;
        builder.add_entries(&entries, &BaseAddresses::default().set_eh_frame(section.address))?;
        if let Some(table) = GoTable::read(elf) {
            builder.add_go(&table)?;
        } else {
            let section = elf.section(".debug_frame")?;
            let mut entries = DebugFrame::new(&section.bytes, LittleEndian);
            entries.set_address_size(builder.word as u8);
            entries.set_vendor(builder.vendor());
            builder.add_entries(&entries, &BaseAddresses::default())?;
        }
        Ok(builder.finish(elf))
    }
}

struct Builder {
    registers: &'static Registers,
    is_compat: bool,
    word: i32,
    rules: Vec<Rule>,
    numbers: FxHashMap<Rule, u32>,
    spans: Vec<(Range<u64>, u32)>,
    deadline: Instant,
}

impl Builder {
    fn new(is_compat: bool) -> Builder {
        let registers = &Architecture::HOST.abi().registers;
        let rules = Rule::fixed(registers);
        Builder {
            registers,
            is_compat,
            word: if is_compat { 4 } else { 8 },
            numbers: rules.iter().copied().zip(0..).collect(),
            rules,
            spans: Vec::new(),
            deadline: Instant::now() + LONGEST_TIME,
        }
    }

    fn add(&mut self, addresses: Range<u64>, rule: Rule) -> Result<(), String> {
        let number = *self.numbers.entry(rule).or_insert_with(|| {
            self.rules.push(rule);
            self.rules.len() as u32 - 1
        });
        self.spans.push((addresses, number));
        if self.spans.len() > MOST_SPANS { Err(too_large()) } else { Ok(()) }
    }

    fn vendor(&self) -> gimli::Vendor {
        if self.registers.link.is_some() { gimli::Vendor::AArch64 } else { gimli::Vendor::Default }
    }

    fn stack_pointer(&self) -> u8 {
        self.registers.own_slot(self.registers.stack_pointer)
    }

    /// On arm64, neither the stubs for other files nor the code that a signal handler returns to has call frame information.
    fn add_uncovered(&mut self, elf: &Elf) -> Result<(), String> {
        let Some(file) = elf.parse().filter(|file| file.architecture() == object::Architecture::Aarch64)
        else {
            return Ok(());
        };
        if let Some(stubs) = file.section_by_name(".plt") {
            // The first of them calls the dynamic linker, and has a frame.
            let (start, end) =
                (stubs.address().saturating_add(2 * STUB_SIZE), stubs.address().saturating_add(stubs.size()));
            self.add(start..end, Rule::at_entry(self.registers, self.word))?;
        }
        if file.section_by_name(".text").is_none_or(|code| code.size() > LARGEST_SEARCHED) {
            return Ok(());
        }
        let (stack, code) = (self.stack_pointer(), elf.section(".text")?);
        let [frame_pointer, link, cfa, return_offset] = [29, 30, 31, 32].map(aarch64::saved_for_signal);
        let rule = Rule {
            return_base: stack,
            return_offset,
            saved_bases: [stack; 2],
            saved_offsets: [frame_pointer, link],
            flags: Rule::READS_CFA | Rule::IS_SIGNAL,
            ..Rule::plain(self.registers, stack, cfa, self.word)
        };
        aarch64::signal_returns(&code.bytes, code.address).try_for_each(|addresses| self.add(addresses, rule))
    }

    fn add_go(&mut self, table: &GoTable) -> Result<(), String> {
        let (registers, word, stack) = (self.registers, self.word, self.stack_pointer());
        for function in
            table.functions().filter(|function| function.is_outermost() || !function.switches_stacks())
        {
            if function.is_outermost() {
                self.add(function.addresses, self.rules[Rule::OUTERMOST as usize])?;
                continue;
            }
            // All but some assembly saves the frame pointer first, and restores it last.
            for (addresses, size) in table.frame_sizes(&function) {
                let rule = match registers.link {
                    _ if size < word => Rule::at_entry(registers, word),
                    None => Rule::with_frame_pointer(registers, stack, size.saturating_add(word), word),
                    // The return address is at the bottom of the frame, and the frame pointer below that.
                    Some(_) => {
                        let mut rule =
                            Rule { return_offset: -size, ..Rule::plain(registers, stack, size, word) };
                        (rule.saved_bases[0], rule.saved_offsets[0]) =
                            (slot::CFA, (-size).saturating_sub(word));
                        rule
                    }
                };
                self.add(addresses, rule)?;
            }
        }
        Ok(())
    }

    fn add_entries<'a, S: UnwindSection<Bytes<'a>>>(
        &mut self,
        section: &S,
        bases: &BaseAddresses,
    ) -> Result<(), String> {
        let (mut entries, mut context) = (section.entries(bases), UnwindContext::new());
        while let Ok(Some(entry)) = entries.next() {
            if Instant::now() > self.deadline {
                return Err(too_large());
            }
            let CieOrFde::Fde(entry) = entry else { continue };
            // The linker leaves the entries of code that it drops at address 0.
            let Some(entry) =
                entry.parse(S::cie_from_offset).ok().filter(|entry| entry.initial_address() != 0)
            else {
                continue;
            };
            let (mut done, end) = (entry.initial_address(), entry.end_address());
            let mut steps = entry.instructions(section, bases);
            let undefines =
                CallFrameInstruction::Undefined { register: entry.cie().return_address_register() };
            let mut own = entry.cie().instructions(section, bases);
            let is_outermost = self.registers.link.is_some()
                && std::iter::from_fn(|| own.next().ok()?.or_else(|| steps.next().ok()?))
                    .any(|step| step == undefines);
            let mut rows = entry.rows(section, bases, &mut context).ok();
            while let Some(Ok(Some(row))) = rows.as_mut().map(|rows| rows.next_row()) {
                let addresses = row.start_address()..row.end_address().min(end);
                done = addresses.end;
                let frame = Frame { section, row, cie: entry.cie(), builder: self, is_outermost };
                let (rule, threshold) = frame.rule().unwrap_or((self.rules[Rule::STOP as usize], None));
                match threshold {
                    Some(threshold) => self.add_stubs(addresses, rule, threshold)?,
                    None => self.add(addresses, rule)?,
                }
            }
            if done < end {
                self.add(done..end, self.rules[Rule::STOP as usize])?;
            }
        }
        Ok(())
    }

    /// Each stub of the procedure linkage table has pushed a word from this offset on.
    fn add_stubs(&mut self, addresses: Range<u64>, rule: Rule, threshold: u64) -> Result<(), String> {
        let pushed = Rule { cfa_offset: rule.cfa_offset.saturating_add(self.word), ..rule };
        addresses.step_by(STUB_SIZE as usize).try_for_each(|stub| {
            let [middle, end] = [threshold, STUB_SIZE].map(|offset| stub.saturating_add(offset));
            self.add(stub..middle, rule).and_then(|()| self.add(middle..end, pushed))
        })
    }

    fn finish(mut self, elf: &Elf) -> UnwindTable {
        let file = elf.parse();
        let entry = file.as_ref().map_or(0, |file| file.entry());
        let at_entry = Rule::at_entry(self.registers, self.word);
        self.spans.sort_by_key(|(addresses, _)| addresses.start);
        let mut by_address = Vec::with_capacity(self.spans.len());
        let (mut done, mut last) = (0, Rule::STOP);
        for (addresses, number) in
            self.spans.into_iter().chain([(u64::MAX - 1..u64::MAX, Rule::FRAME_POINTER)])
        {
            let start = addresses.start.max(done);
            if start >= addresses.end {
                continue;
            }
            let is_bridged = start - done <= SMALL_GAP && self.rules[last as usize] == at_entry;
            by_address.extend((done < start && !is_bridged).then_some((done, Rule::FRAME_POINTER)));
            if entry != 0 && (done..start).contains(&entry) {
                let end = entry.saturating_add(START_UP_CODE);
                by_address.push((entry, Rule::OUTERMOST));
                by_address.extend((end < start).then_some((end, Rule::FRAME_POINTER)));
            }
            by_address.push((start, number));
            (done, last) = (addresses.end, number);
        }

        let mut rows = vec![Row { offset: 0, target: Rule::FRAME_POINTER }];
        let mut segments: Vec<_> = (file.iter().flat_map(|file| file.segments()))
            .filter(|segment| segment.permissions().executable())
            .map(|segment| (segment.file_range(), segment.address()))
            .take(16)
            .collect();
        segments.sort_unstable();
        for ((offset, size), address) in segments {
            let first = by_address.partition_point(|&(start, _)| start <= address).saturating_sub(1);
            let distances =
                by_address[first..].iter().map(|&(start, target)| (start.saturating_sub(address), target));
            for (distance, target) in distances.take_while(|&(distance, _)| distance < size) {
                let Ok(offset) = u32::try_from(offset.saturating_add(distance)) else { break };
                rows.pop_if(|last| last.offset == offset);
                if rows.last().is_none_or(|last| last.offset < offset && last.target != target) {
                    rows.push(Row { offset, target });
                }
            }
        }
        UnwindTable { rules: self.rules, rows }
    }
}

fn too_large() -> String {
    "has more call frame information than any real program".into()
}

/// One row of call frame information.
struct Frame<'a, 'b, S> {
    section: &'b S,
    row: &'b UnwindTableRow<usize>,
    cie: &'b gimli::CommonInformationEntry<Bytes<'a>>,
    builder: &'b Builder,
    /// Whether the entry says outright that there is no return address.
    is_outermost: bool,
}

impl<'a, S: UnwindSection<Bytes<'a>>> Frame<'a, '_, S> {
    /// `None` for what a rule cannot say. With the rule of a table of stubs comes the offset at which they push.
    fn rule(&self) -> Option<(Rule, Option<u64>)> {
        use Operation::{And, Deref, Ge, Plus, PlusConstant, RegisterOffset, Shl, UnsignedConstant};
        let Builder { registers, word, .. } = *self.builder;
        let plain = |register, offset: i64| {
            Some(Rule::plain(registers, self.slot(register)?, offset.try_into().ok()?, word))
        };
        let read = |rule: Rule, addend: u64| {
            Some(Rule { cfa_addend: addend.try_into().ok()?, flags: rule.flags | Rule::READS_CFA, ..rule })
        };
        let held_in = |rule: Rule, return_base| Rule {
            return_base,
            return_offset: 0,
            flags: rule.flags | Rule::HOLDS_RETURN | Rule::NEEDS_INNERMOST,
            ..rule
        };
        let (mut rule, threshold) = match self.row.cfa() {
            &CfaRule::RegisterAndOffset { register, offset } => (plain(register, offset)?, None),
            CfaRule::Expression(expression) => match self.operations(expression)?[..] {
                [RegisterOffset { register, offset, .. }, ref rest @ ..] => match *rest {
                    [] => (plain(register, offset)?, None),
                    [Deref { .. }] => (read(plain(register, offset)?, 0)?, None),
                    [Deref { .. }, PlusConstant { value }] => (read(plain(register, offset)?, value)?, None),
                    [
                        RegisterOffset { .. },
                        UnsignedConstant { value: 15 },
                        And,
                        UnsignedConstant { value },
                        Ge,
                        _,
                        Shl,
                        Plus,
                    ] => (plain(register, offset)?, Some(value.min(STUB_SIZE))),
                    _ => return None,
                },
                _ => return None,
            },
        };
        let returned = self.cie.return_address_register();
        // gimli has `Undefined` also for a register that has no rule yet.
        let is_linked = registers.link.is_some() && !self.is_outermost;
        match self.row.register(returned) {
            RegisterRule::Undefined | RegisterRule::SameValue if is_linked => {
                rule = match self.slot(returned)? {
                    link if registers.link.and_then(|link| registers.slot(link)) == Some(link) => {
                        rule.linked()
                    }
                    other => held_in(rule, other),
                };
            }
            RegisterRule::Undefined => return Some((self.builder.rules[Rule::OUTERMOST as usize], None)),
            RegisterRule::Register(register) => rule = held_in(rule, self.slot(register)?),
            saved => (rule.return_base, rule.return_offset) = self.saved_at(&saved, &rule)?,
        }
        let numbers = registers.dwarf[usize::from(self.builder.is_compat)];
        for (position, base) in registers.frame_bases.iter().enumerate() {
            let register = gimli::Register(numbers.iter().position(|each| each == base)? as u16);
            let saved = self.row.register(register);
            if !matches!(saved, RegisterRule::Undefined | RegisterRule::SameValue) {
                (rule.saved_bases[position], rule.saved_offsets[position]) =
                    self.saved_at(&saved, &rule).unwrap_or(slot::LOST);
            }
        }
        rule.flags |= if self.cie.is_signal_trampoline() { Rule::IS_SIGNAL } else { 0 };
        Some((rule, threshold))
    }

    /// The base and the offset of a saved register. Only the frame's own bases are at hand.
    fn saved_at(&self, saved: &RegisterRule<usize>, rule: &Rule) -> Option<(u8, i32)> {
        match saved {
            &RegisterRule::Offset(offset) => Some((slot::CFA, offset.try_into().ok()?)),
            RegisterRule::Expression(expression) => match self.operations(expression)?[..] {
                [Operation::RegisterOffset { register, offset, .. }] => {
                    let base = self.slot(register)?;
                    let is_known = base == rule.cfa_base || base == self.builder.stack_pointer();
                    is_known.then_some((base, offset.try_into().ok()?))
                }
                _ => None,
            },
            _ => None,
        }
    }

    fn slot(&self, register: gimli::Register) -> Option<u8> {
        let Builder { registers, is_compat, .. } = self.builder;
        registers.slot(*registers.dwarf[usize::from(*is_compat)].get(usize::from(register.0))?)
    }

    fn operations(&self, expression: &UnwindExpression<usize>) -> Option<Vec<Operation<Bytes<'a>>>> {
        crate::dwarf::operations(expression.get(self.section).ok()?, self.cie.encoding())
    }
}
