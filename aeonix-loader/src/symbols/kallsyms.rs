//! Reads `/proc/kallsyms`.

use std::io::{self, BufRead};
use std::ops::Range;

const ADDRESS_DIGITS: usize = 16;
const NAME_COLUMN: usize = ADDRESS_DIGITS + " T ".len();

/// Symbols below this are offsets in per-CPU memory.
pub const KERNEL_SPACE: u64 = 0xffff_8000_0000_0000;

/// No sizes are listed, so a symbol reaches to the next. These are the limits where that is far away.
const LARGEST_IN_KERNEL: u32 = 1 << 20;
const LARGEST_IN_MODULE: u32 = 64 << 10;
const LARGEST_AT_END: u32 = 4 << 10;

/// The linker's marks of where sections end.
const ENDS: [&str; 8] =
    ["_etext", "_einittext", "_edata", "_end", "__bss_stop", "__brk_limit", "__init_end", "__end_rodata"];

/// What stands in place of a module for the code that the kernel makes while it runs.
const GENERATORS: [&str; 3] = ["bpf", "__builtin__ftrace", "__builtin__kprobes"];

#[derive(Debug, Default)]
pub struct Listing {
    pub kernel: Table,
    /// How many bytes the kernel's own lines take. They come first, and never change.
    pub kernel_length: u64,
    pub modules: Vec<(String, Table)>,
    /// Programs and trampolines, with one symbol each.
    pub generated: Vec<Table>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// By address, one for each.
    symbols: Vec<Symbol>,
    text: String,
}

#[derive(Debug, PartialEq, Eq)]
struct Symbol {
    address: u64,
    size: u32,
    name: Range<u32>,
}

impl Listing {
    /// Each line has an address, a letter, a name, and perhaps a tab and a module in brackets.
    pub fn parse(mut lines: impl BufRead) -> io::Result<Listing> {
        let (mut listing, mut line) = (Listing::default(), String::new());
        while lines.read_line(&mut line)? > 0 {
            let rest = line.trim_ascii_end().get(NAME_COLUMN..).unwrap_or_default();
            let (name, owner) = rest.split_once('\t').unwrap_or((rest, ""));
            if owner.is_empty() {
                listing.kernel_length += line.len() as u64;
            }
            let address = line.get(..ADDRESS_DIGITS).and_then(|digits| u64::from_str_radix(digits, 16).ok());
            if let Some(address @ KERNEL_SPACE..) = address {
                listing.add(address, name, owner.trim_start_matches('[').trim_end_matches(']'));
            }
            line.clear();
        }
        listing.find_sizes();
        Ok(listing)
    }

    fn add(&mut self, address: u64, name: &str, owner: &str) {
        if owner.is_empty() {
            self.kernel.push(address, if ENDS.contains(&name) { 1 } else { LARGEST_IN_KERNEL }, name);
        } else if GENERATORS.contains(&owner) {
            self.generated.push(Table::single(address, LARGEST_IN_MODULE, name));
        } else {
            if self.modules.last().is_none_or(|(last, _)| last != owner) {
                self.modules.push((owner.into(), Table::default()));
            }
            self.modules
                .last_mut()
                .into_iter()
                .for_each(|(_, table)| table.push(address, LARGEST_IN_MODULE, name));
        }
    }

    fn find_sizes(&mut self) {
        self.kernel.sort();
        for (_, table) in &mut self.modules {
            table.sort();
        }
        // The parts of modules lie between each other, and between generated code.
        let all = self.modules.iter().map(|(_, table)| table).chain(&self.generated);
        let mut starts: Vec<_> =
            all.flat_map(|table| table.symbols.iter().map(|each| each.address)).collect();
        starts.sort_unstable();
        let all = self.modules.iter_mut().map(|(_, table)| table).chain(&mut self.generated);
        for symbol in all.flat_map(|table| &mut table.symbols) {
            if let Some(next) = starts.get(starts.partition_point(|&start| start <= symbol.address)) {
                symbol.size = (next - symbol.address).min(symbol.size.into()) as u32;
            }
        }
    }
}

impl Table {
    pub fn single(address: u64, size: u32, name: &str) -> Table {
        let mut table = Table::default();
        table.push(address, size, name);
        table
    }

    /// Each symbol's addresses and name, in order.
    pub fn iter(&self) -> impl Iterator<Item = (Range<u64>, &str)> {
        let name = |symbol: &Symbol| &self.text[symbol.name.start as usize..symbol.name.end as usize];
        self.ranges().zip(self.symbols.iter().map(name))
    }

    pub fn is_empty(&self) -> bool {
        self.symbols.is_empty()
    }

    /// The addresses of each symbol.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.symbols.iter().map(|symbol| symbol.address..symbol.address.saturating_add(symbol.size.into()))
    }

    /// From the first symbol to the end of the last.
    pub fn span(&self) -> Range<u64> {
        let ends = self.symbols.first().zip(self.symbols.last());
        ends.map_or(0..0, |(first, last)| first.address..last.address.saturating_add(last.size.into()))
    }

    /// The start and the name of the symbol that an address lies in.
    pub fn find(&self, address: u64) -> Option<(u64, &str)> {
        let symbol =
            &self.symbols[self.symbols.partition_point(|each| each.address <= address).checked_sub(1)?];
        let name = &self.text[symbol.name.start as usize..symbol.name.end as usize];
        (address - symbol.address < symbol.size.into()).then_some((symbol.address, name))
    }

    fn push(&mut self, address: u64, size: u32, name: &str) {
        let start = self.text.len() as u32;
        self.text.push_str(name);
        self.symbols.push(Symbol { address, size, name: start..self.text.len() as u32 });
    }

    fn sort(&mut self) {
        // Of the names at one address, the kernel lists first the one that its own stack traces use.
        self.symbols.sort_by_key(|symbol| symbol.address);
        self.symbols.dedup_by_key(|symbol| symbol.address);
        let mut next = u64::MAX;
        for symbol in self.symbols.iter_mut().rev() {
            if next - symbol.address > symbol.size.into() {
                symbol.size = symbol.size.min(LARGEST_AT_END);
            }
            next = symbol.address;
        }
    }
}
