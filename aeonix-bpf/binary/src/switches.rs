//! Tells a `switch` from a tail call through a pointer, and finds its cases in its jump table.

use std::collections::{BTreeMap, BTreeSet};

use super::body::{Destination, Part, Walk};
use super::code::{Instruction, Origin};

/// The most bytes of one table that are read.
const LARGEST_TABLE: u64 = 64 << 10;

/// By the address of a part, where its instructions start if they are decoded one after the other.
type Boundaries = BTreeMap<u64, BTreeSet<u64>>;

impl Walk<'_> {
    pub(super) fn follow_computed_jumps(&mut self) {
        let jumps = std::mem::take(&mut self.computed);
        if jumps.is_empty() {
            return;
        }
        let named =
            self.seen.values().flat_map(|instruction| instruction.address_taken().or(instruction.array()));
        let named: BTreeSet<u64> = named.collect();
        let tables = self.follow_tables(&named);
        for jump in jumps {
            let origin =
                jump.origin(self.seen.range(..jump.address()).rev().map(|(_, instruction)| instruction));
            if self.has_frame(&jump) || self.stays_within(origin, &tables, &named) {
                // The tables may not be of a form that is known here.
                self.parts.iter_mut().for_each(|part| part.needs_sweep = true);
            } else {
                let to =
                    if let Origin::Word(word) = origin { self.through(word) } else { Destination::Unknown };
                self.leave(&jump, to);
            }
        }
    }

    fn stays_within(&self, origin: Origin, tables: &BTreeSet<u64>, named: &BTreeSet<u64>) -> bool {
        match origin {
            Origin::Table(table) => tables.contains(&table),
            Origin::Sum => {
                !tables.is_empty()
                    || named.iter().any(|&label| label != self.body.home.start && self.holds(label))
            }
            Origin::Word(_) | Origin::Unknown => false,
        }
    }

    /// Gives those of the addresses at which there is a table, and has their cases followed.
    fn follow_tables(&mut self, named: &BTreeSet<u64>) -> BTreeSet<u64> {
        let mut candidates = Vec::new();
        for &address in named.iter().filter(|address| !self.seen.contains_key(address)) {
            let next = named.range(address..).nth(1).copied().unwrap_or(u64::MAX);
            let bytes = self.image.contents.bytes(address..next.min(address.saturating_add(LARGEST_TABLE)));
            candidates.extend(bytes.map(|bytes| (address, bytes)));
        }
        let word_size = self.image.contents.word_size;
        let forms = [(4, true), (word_size, false)];
        for (address, bytes) in
            candidates.iter().filter(|(address, _)| self.holds(*address)).collect::<Vec<_>>()
        {
            let size = |(size, is_relative)| {
                let entries = (1..).zip(self.entries(*address, bytes, size, is_relative));
                let is_case = |&(count, case): &(u64, u64)| {
                    let end = address + count * size as u64;
                    self.holds(case)
                        && !(*address..end).contains(&case)
                        && self.seen.range(*address..end).next().is_none()
                };
                (entries.take_while(is_case).count() * size) as u64
            };
            let size = forms.map(size).into_iter().max().unwrap_or(0);
            self.tables.extend((size > 0).then(|| *address..address + size));
        }

        let (mut tables, mut boundaries) = (BTreeSet::new(), Boundaries::new());
        for ((address, bytes), (size, is_relative)) in
            candidates.iter().flat_map(|each| forms.map(|form| (each, form)))
        {
            // Nothing says where a table ends. What follows it may lead anywhere, but seldom to an instruction.
            let is_impossible = |case: &u64| self.parts.iter().any(|part| part.addresses.end == *case);
            let cases = self.entries(*address, bytes, size, is_relative).filter(|case| !is_impossible(case));
            let cases: Vec<_> = cases.take_while(|&case| self.can_be_case(case, &mut boundaries)).collect();
            if cases.iter().any(|&case| self.holds(case)) {
                tables.insert(*address);
                self.body.labels.extend(&cases);
                self.pending.extend(cases);
            }
        }
        tables
    }

    /// The addresses that a table would hold, if its entries were of this size and kind.
    fn entries(&self, table: u64, bytes: &[u8], size: usize, is_relative: bool) -> impl Iterator<Item = u64> {
        (0..).zip(bytes.chunks_exact(size)).map(move |(position, entry)| {
            match entry.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)) {
                distance if is_relative => table.wrapping_add_signed((distance as i32).into()),
                0 => self.image.linkage().address_at(table + position * size as u64).unwrap_or(0),
                address => address,
            }
        })
    }

    fn can_be_case(&self, case: u64, boundaries: &mut Boundaries) -> bool {
        let Some(extent) = self.image.extent(case).filter(|_| case != self.body.home.start) else {
            return false;
        };
        // Linkers put the cold parts first.
        let may_be_cold = || self.image.is_cold(case).unwrap_or(extent.start < self.body.home.start);
        (self.holds(case) || may_be_cold())
            && (boundaries.entry(extent.start))
                .or_insert_with(|| {
                    Part::read(self.image, case).map(|part| self.boundaries(&part)).unwrap_or_default()
                })
                .contains(&case)
    }

    /// Decodes from the part's start, and again from the end of each known instruction and table.
    fn boundaries(&self, part: &Part) -> BTreeSet<u64> {
        let known = self.seen.range(part.addresses.clone()).map(|(_, instruction)| instruction);
        let ends = known.clone().map(Instruction::end).chain(self.tables.iter().map(|table| table.end));
        let is_new = |instruction: &Instruction| {
            !self.seen.contains_key(&instruction.address()) && self.is_free(instruction)
        };
        let runs =
            ends.chain([part.addresses.start]).flat_map(|start| part.run_from(start).take_while(is_new));
        runs.chain(known.copied()).map(|instruction| instruction.address()).collect()
    }
}
