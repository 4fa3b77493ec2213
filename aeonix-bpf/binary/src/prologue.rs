//! Follows a function's first instructions, to see which argument each slot of its frame gets.
//!
//! Unoptimised code describes a parameter only by its slot, which is still empty when a call starts. What the code moves
//! there says where it is until then, in any language and calling convention.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::body::Part;
use crate::code::{Decoded, Flow};
use crate::{Image, aarch64, x86_64};

const LONGEST: usize = 256;

/// Where a value was at the function's first instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Register(gimli::Register),
    /// At this distance from the canonical frame address.
    Stack(i64),
    Unknown,
}

#[derive(Clone, Copy)]
pub enum Content {
    /// That many low bytes of a value.
    Copy(Origin, usize),
    /// An address, by its distance from the canonical frame address.
    Address(i64),
}

pub const UNKNOWN: Content = Content::Copy(Origin::Unknown, 0);

impl Content {
    pub fn plus(self, distance: i64) -> Content {
        if let Content::Address(address) = self {
            Content::Address(address.saturating_add(distance))
        } else {
            UNKNOWN
        }
    }
}

pub struct Store {
    /// The address after the instruction.
    pub end: u64,
    pub origin: Origin,
    /// How far into the stored value the wanted bytes are.
    pub inside: u64,
}

/// The instructions up to the first jump, call or label.
pub struct Prologue {
    addresses: Range<u64>,
    registers: FxHashMap<gimli::Register, Content>,
    /// In order: the bytes, by their distance from the canonical frame address, what they got, and the next address.
    stores: Vec<(Range<i64>, Content, u64)>,
}

impl Prologue {
    pub fn follow(image: &Image, entry: u64) -> Prologue {
        let (stack_pointer, pushed) = image.contents.set.frame_at_entry();
        let registers = [(stack_pointer, Content::Address(-pushed))].into_iter().collect();
        let mut prologue = Prologue { addresses: entry..entry, registers, stores: Vec::new() };
        let (part, body) = (Part::read(image, entry), image.body(entry).ok());
        for instruction in part.iter().flat_map(|part| part.run_from(entry)).take(LONGEST) {
            let is_label = body.as_ref().is_some_and(|body| body.labels.contains(&instruction.address()));
            if is_label || !matches!(instruction.flow, Flow::Next | Flow::Padding) {
                break;
            }
            match &instruction.decoded {
                Decoded::X86(own) => x86_64::prologue::step(&mut prologue, own),
                Decoded::Aarch64(own) => aarch64::prologue::step(&mut prologue, own),
            }
            prologue.addresses.end = instruction.end();
        }
        prologue
    }

    pub fn holds(&self, address: u64) -> bool {
        address == self.addresses.start || self.addresses.contains(&address)
    }

    /// The first instruction at which each argument that the prologue saves has been saved.
    pub fn end_of_saving(&self) -> u64 {
        let saves = self
            .stores
            .iter()
            .filter(|(_, content, _)| matches!(content, Content::Copy(Origin::Register(_), _)));
        saves.map(|&(.., end)| end).max().unwrap_or(self.addresses.start)
    }

    pub fn first_store(&self, start: i64, size: u8) -> Option<Store> {
        let end = start.checked_add(size.max(1).into())?;
        let (bytes, content, next) =
            self.stores.iter().find(|(bytes, ..)| bytes.start < end && start < bytes.end)?;
        let inside = start.wrapping_sub(bytes.start) as u64;
        let origin = match *content {
            Content::Copy(origin, valid) if bytes.start <= start && end - bytes.start <= valid as i64 => {
                origin
            }
            _ => Origin::Unknown,
        };
        Some(Store { end: *next, origin, inside })
    }

    /// That many low bytes of a register.
    pub fn content(&self, register: gimli::Register, size: usize) -> Content {
        let first = Content::Copy(Origin::Register(register), size);
        narrowed(self.registers.get(&register).copied().unwrap_or(first), size)
    }

    pub fn set(&mut self, register: gimli::Register, content: Content) {
        self.registers.insert(register, content);
    }

    pub fn load(&self, address: i64, size: usize) -> Content {
        let overlaps =
            |bytes: &Range<i64>| bytes.start < address.saturating_add(size as i64) && address < bytes.end;
        match self.stores.iter().rfind(|(bytes, ..)| overlaps(bytes)) {
            Some((bytes, content, _)) if bytes.start == address => narrowed(*content, size),
            None if address >= 0 => Content::Copy(Origin::Stack(address), size),
            _ => UNKNOWN,
        }
    }

    /// `end` is the address after the instruction.
    pub fn store(&mut self, address: i64, size: usize, content: Content, end: u64) {
        self.stores.push((address..address.saturating_add(size as i64), narrowed(content, size), end));
    }
}

pub fn narrowed(content: Content, size: usize) -> Content {
    match content {
        Content::Copy(origin, valid) => Content::Copy(origin, valid.min(size)),
        Content::Address(_) if size >= 8 => content,
        Content::Address(_) => UNKNOWN,
    }
}
