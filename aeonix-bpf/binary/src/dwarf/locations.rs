//! Finds where a part of a parameter is at one instruction, in a form that a hook can read.

use aeonix_format::{Architecture, Variable, marker};
use gimli::{AttributeValue, Operation, RawLocListEntry};

use super::scopes::parameters_of;
use super::{DebugInfo, Die, Reader, operations};
use crate::Image;
use crate::prologue::{Content, Origin, Prologue};

/// A register and a displacement, or what lies at that address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    base: Base,
    displacement: i64,
    is_in_memory: bool,
    /// How many low bits belong to something else.
    shift: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Base {
    None,
    /// By its offset in `struct pt_regs`.
    Register(i16),
    /// What the process has added to the file's addresses.
    File,
}

/// Why a value cannot be read. Each message is a clause about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error("was optimised away")]
    OptimisedAway,
    #[error("is in a floating-point register, which the kernel does not hand to a hook")]
    InVectorRegister,
    #[error("has not been stored yet where the debug information says")]
    NotStored,
    #[error("is in a register, so it has no address")]
    NoAddress,
    #[error("is computed in a way that a hook cannot follow")]
    Computed,
}

type Found = Result<Location, Unavailable>;

impl Location {
    pub(crate) const LOAD_BIAS: Location = Location::value(Base::File, 0);

    const fn value(base: Base, displacement: i64) -> Location {
        Location { base, displacement, is_in_memory: false, shift: 0 }
    }

    fn plus(self, distance: i64) -> Location {
        Location { displacement: self.displacement.wrapping_add(distance), ..self }
    }

    /// What lies at the address that this is.
    fn stored(self) -> Found {
        if self.is_in_memory {
            Err(Unavailable::Computed)
        } else {
            Ok(Location { is_in_memory: true, ..self })
        }
    }

    fn part(self, offset: u64, size: u8) -> Found {
        match (self.is_in_memory, size) {
            (true, _) => Ok(Location { is_in_memory: size > 0, ..self.plus(offset as i64) }),
            (false, 0) => Err(Unavailable::NoAddress),
            (false, _) if offset.saturating_add(size.into()) > 8 => Err(Unavailable::Computed),
            (false, _) => Ok(Location { shift: offset as u8 * 8, ..self }),
        }
    }

    /// The [`marker`] entry, for a breakpoint at this address of the file's.
    pub fn words(&self, size: u8, breakpoint: u64) -> Vec<u8> {
        let (base, displacement) = match self.base {
            Base::None => (-1, self.displacement),
            Base::Register(offset) => (offset, self.displacement),
            Base::File => (
                Architecture::HOST.abi().registers.instruction_pointer,
                self.displacement.wrapping_sub(breakpoint as i64),
            ),
        };
        let mut words = [0; marker::SIZE as usize / 8];
        for (offset, word) in [
            (marker::BYTES, if size == 0 { 8 } else { size.into() }),
            (marker::IN_MEMORY, self.is_in_memory.into()),
            (marker::BASE, base.into()),
            (marker::INDEX, -1),
            (marker::DISPLACEMENT, displacement),
            (marker::SHIFT, self.shift.into()),
        ] {
            words[offset as usize / 8] = word;
        }
        words.iter().flat_map(|word: &i64| word.to_le_bytes()).collect()
    }
}

/// One instruction of a function.
struct Point<'a> {
    image: &'a Image,
    address: u64,
    /// The function that it is in, and that one's first instruction.
    function: Die,
    entry: u64,
}

impl DebugInfo {
    /// `is_start` says whether a call of the scope starts at the address.
    pub(crate) fn locate(
        &self,
        image: &Image,
        (address, scope, is_start): (u64, Option<u64>, bool),
        name: &str,
        &Variable { offset, size, .. }: &Variable,
    ) -> Found {
        let gone = Unavailable::OptimisedAway;
        let is_it = |die: &Die| self.text(die, gimli::DW_AT_name).as_deref() == Some(name);
        let parameter = parameters_of(&self.scope(address, scope).ok_or(gone)?).find(is_it).ok_or(gone)?;
        if let Some(constant) = super::types::enumerator_value(&parameter) {
            return Location::value(Base::None, constant).part(offset, size);
        }
        let function = self.scope(address, None).ok_or(gone)?;
        let point = Point { image, address, entry: function.ranges().first().ok_or(gone)?.start, function };
        let value = parameter.own(gimli::DW_AT_location).ok_or(gone)?;
        // A list says for each instruction where the value is. A single place holds only after the prologue.
        let is_exact = value.exprloc_value().is_none();
        let expression = expression_at(&parameter, value, address, is_start).ok_or(gone)?;
        let all = operations(expression, parameter.unit.inner.encoding()).ok_or(Unavailable::Computed)?;

        let mut start = 0_u64;
        for piece in all.split_inclusive(|operation| matches!(operation, Operation::Piece { .. })) {
            let (piece, length) = match piece {
                [piece @ .., Operation::Piece { size_in_bits, bit_offset: None }] => {
                    (piece, size_in_bits / 8)
                }
                [.., Operation::Piece { .. }] => return Err(Unavailable::Computed),
                whole => (whole, u64::MAX),
            };
            match offset.checked_sub(start) {
                Some(inside) if inside.saturating_add(size.max(1).into()) <= length => {
                    if size == 0 && length != u64::MAX {
                        return Err(Unavailable::NoAddress);
                    }
                    return point.evaluate(&parameter, piece, (inside, size), is_exact);
                }
                Some(_) => start = start.saturating_add(length),
                None => return Err(Unavailable::Computed),
            }
        }
        Err(gone)
    }
}

/// At a start, an empty range counts too: it has a value that the first instruction's own statements replace.
fn expression_at(
    die: &Die,
    value: AttributeValue<Reader>,
    address: u64,
    is_start: bool,
) -> Option<gimli::Expression<Reader>> {
    if let Some(expression) = value.exprloc_value() {
        return Some(expression);
    }
    let mut list = die.unit.dwarf.attr_locations(&die.unit.inner, value).ok()??;
    while let Some(mut raw) = list.next_raw().ok()? {
        match &mut raw {
            RawLocListEntry::AddressOrOffsetPair { begin, end, .. }
            | RawLocListEntry::OffsetPair { begin, end, .. }
            | RawLocListEntry::StartEnd { begin, end, .. }
                if is_start && begin == end =>
            {
                *end = end.saturating_add(1)
            }
            RawLocListEntry::StartLength { length: length @ 0, .. } if is_start => *length = 1,
            _ => {}
        }
        if let Some(entry) = list.convert_raw(raw).ok()?
            && (entry.range.begin..entry.range.end).contains(&address)
        {
            return Some(entry.data);
        }
    }
    None
}

impl Point<'_> {
    fn register(&self, register: gimli::Register, displacement: i64) -> Found {
        let known =
            self.image.contents.set.architecture().abi().registers.dwarf[0].get(usize::from(register.0));
        Ok(Location::value(Base::Register(*known.ok_or(Unavailable::InVectorRegister)?), displacement))
    }

    fn evaluate(
        &self,
        die: &Die,
        all: &[Operation<Reader>],
        (offset, size): (u64, u8),
        is_exact: bool,
    ) -> Found {
        let Some((first, mut rest)) = all.split_first() else { return Err(Unavailable::OptimisedAway) };
        let mut value = match *first {
            Operation::Register { register } if rest.is_empty() => {
                return self.register(register, 0)?.part(offset, size);
            }
            Operation::ImplicitValue { ref data } if rest.is_empty() && data.len() <= 8 => {
                let constant = data.iter().rev().fold(0, |sum, &byte| sum << 8 | i64::from(byte));
                return Location::value(Base::None, constant).part(offset, size);
            }
            Operation::FrameOffset { offset: distance } if !is_exact => match rest {
                [] => return self.in_frame(distance.wrapping_add(offset as i64), size),
                // The frame has the address of a large argument.
                [Operation::Deref { .. }] => return self.in_frame(distance, 8)?.stored()?.part(offset, size),
                _ => return Err(Unavailable::Computed),
            },
            Operation::FrameOffset { offset: distance } => self.frame_base()?.plus(distance),
            Operation::CallFrameCFA => self.cfa()?,
            Operation::RegisterOffset { register, offset, .. } => self.register(register, offset)?,
            Operation::Address { address } => Location::value(Base::File, address as i64),
            Operation::AddressIndex { index } => {
                let address = die.unit.dwarf.address(&die.unit.inner, index);
                Location::value(Base::File, address.map_err(|_| Unavailable::Computed)? as i64)
            }
            Operation::UnsignedConstant { value } => Location::value(Base::None, value as i64),
            Operation::SignedConstant { value } => Location::value(Base::None, value),
            Operation::EntryValue { .. }
            | Operation::ParameterRef { .. }
            | Operation::ImplicitPointer { .. } => {
                return Err(Unavailable::OptimisedAway);
            }
            _ => return Err(Unavailable::Computed),
        };
        loop {
            (value, rest) = match rest {
                [] => return value.stored()?.part(offset, size),
                [Operation::StackValue] if value.is_in_memory && size > 0 && offset < 8 => {
                    return value.part(offset, size);
                }
                [Operation::StackValue] if !value.is_in_memory => return value.part(offset, size),
                [Operation::PlusConstant { value: more }, rest @ ..] if !value.is_in_memory => {
                    (value.plus(*more as i64), rest)
                }
                [Operation::Deref { size: read, .. }, rest @ ..] if *read >= size => (value.stored()?, rest),
                _ => return Err(Unavailable::Computed),
            };
        }
    }

    /// What lies this far from the frame's base once the prologue has run.
    fn in_frame(&self, distance: i64, size: u8) -> Found {
        let prologue = Prologue::follow(self.image, self.entry);
        if !prologue.holds(self.address) {
            return self.frame_base()?.plus(distance).stored()?.part(0, size);
        }
        let from_cfa = self.frame_base_from_cfa()?.wrapping_add(distance);
        let in_place = || self.cfa()?.plus(from_cfa).stored()?.part(0, size);
        match prologue.first_store(from_cfa, size) {
            // The caller has put it there.
            _ if from_cfa >= 0 => in_place(),
            Some(store) if store.end <= self.address => in_place(),
            Some(store) if self.address == self.entry && size > 0 => match store.origin {
                Origin::Register(register) => self.register(register, 0)?.part(store.inside, size),
                Origin::Stack(from_cfa) => self.cfa()?.plus(from_cfa).stored()?.part(store.inside, size),
                Origin::Unknown => Err(Unavailable::NotStored),
            },
            _ => Err(Unavailable::NotStored),
        }
    }

    fn base_operation(&self) -> Result<Operation<Reader>, Unavailable> {
        let value = self.function.own(gimli::DW_AT_frame_base);
        let expression = value.and_then(|value| expression_at(&self.function, value, self.address, false));
        match expression.and_then(|it| operations(it, self.function.unit.inner.encoding())).as_deref() {
            Some([only]) => Ok(only.clone()),
            _ => Err(Unavailable::Computed),
        }
    }

    fn frame_base(&self) -> Found {
        match (self.base_operation()?, self.frame_base_from_cfa(), self.cfa()) {
            (_, Ok(distance), Ok(cfa)) => Ok(cfa.plus(distance)),
            // The stack has been aligned.
            (Operation::Register { register }, Err(_), _) if self.address != self.entry => {
                self.register(register, 0)
            }
            _ => Err(Unavailable::Computed),
        }
    }

    /// A base that is a register means that register's value in the body of the function.
    fn frame_base_from_cfa(&self) -> Result<i64, Unavailable> {
        let register = match self.base_operation()? {
            Operation::CallFrameCFA => return Ok(0),
            Operation::Register { register } => register,
            _ => return Err(Unavailable::Computed),
        };
        let frames = self.image.frames();
        let rows = std::iter::successors(frames.row(self.entry), |row| {
            frames.row(row.end).filter(|it| it.end > row.end)
        });
        let end = frames.extent(self.entry).map_or(0, |extent| extent.end);
        let rows: Vec<_> = rows.take_while(|row| row.start < end).take(1024).collect();
        let body = rows.iter().max_by_key(|row| (!row.is_frameless, row.end.wrapping_sub(row.start)));
        match body.and_then(|row| row.cfa) {
            Some((base, offset)) if base == register => Ok(offset.wrapping_neg()),
            // The frame is described by another register, as arm64 does while it has a frame pointer.
            _ => match Prologue::follow(self.image, self.entry).content(register, 8) {
                Content::Address(distance) => Ok(distance),
                Content::Copy(..) => Err(Unavailable::Computed),
            },
        }
    }

    fn cfa(&self) -> Found {
        let (register, offset) = match self.address == self.entry {
            true => self.image.contents.set.frame_at_entry(),
            false => self.image.cfa_at(self.address).ok_or(Unavailable::Computed)?,
        };
        self.register(register, offset)
    }
}
