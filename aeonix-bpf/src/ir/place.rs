//! How the IR names memory.

use aeonix_format::StateId;

use super::{Operand, SlotId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Width {
    Byte,
    Word,
}

impl Width {
    pub fn size(self) -> u32 {
        match self {
            Width::Byte => 1,
            Width::Word => 8,
        }
    }
}

/// An address. No access through it ever leaves its space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub space: Space,
    pub offset: Offset,
}

impl Place {
    pub fn start_of(space: Space) -> Place {
        Place { space, offset: Offset::default() }
    }

    /// The place `bytes` further on.
    pub fn plus(self, bytes: u32) -> Place {
        Place { offset: self.offset.plus(bytes), ..self }
    }
}

impl From<SlotId> for Place {
    fn from(slot: SlotId) -> Self {
        Place::start_of(Space::Slot(slot))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Space {
    Slot(SlotId),
    /// A state that is one plain value. Other CPUs may change it at any time.
    State(StateId),
    /// Read-only. The loader may change the configs in it before the start.
    Constants,
}

/// A distance in bytes: `fixed`, plus `variable` if there is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Offset {
    pub fixed: u32,
    pub variable: Option<Bounded>,
}

impl Offset {
    pub fn plus(self, bytes: u32) -> Offset {
        Offset { fixed: self.fixed + bytes, ..self }
    }

    /// The greatest distance that it can be.
    pub fn reach(self) -> u32 {
        self.fixed + self.variable.map_or(0, |variable| variable.maximum)
    }
}

/// A number that is never negative and never above `maximum` when its instruction runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bounded {
    pub operand: Operand,
    pub maximum: u32,
}

impl From<u32> for Bounded {
    fn from(exact: u32) -> Self {
        Bounded { operand: exact.into(), maximum: exact }
    }
}
