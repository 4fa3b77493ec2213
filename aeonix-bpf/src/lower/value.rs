//! What an expression lowers to.

use std::rc::Rc;

use aeonix_format::Origin;

use super::shape::{Room, Shape, parts};
use crate::hir::types::Type;
use crate::ir::{Operand, Place, SlotId, Space};

#[derive(Clone, Debug, PartialEq)]
pub enum Lowered {
    Scalar(Operand),
    Text(Text),
    Array(Array),
    /// As in [`Shape::Group`].
    Group(Vec<Lowered>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Text {
    Literal(Rc<[u8]>),
    /// Among the constants or in a slot, and followed by at least a word, so that it can be read by words.
    Stored(Place, Room),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    pub place: Place,
    pub element: Rc<Shape>,
    pub length: u32,
}

impl Text {
    pub fn room(&self) -> Room {
        match self {
            Text::Literal(bytes) => Room::new(bytes.len() as u32, Origin::Source),
            Text::Stored(_, room) => *room,
        }
    }

    /// The greatest length that it can have.
    pub fn longest(&self) -> u32 {
        match self {
            Text::Literal(bytes) => bytes.len() as u32,
            Text::Stored(_, room) => room.capacity,
        }
    }
}

impl From<&str> for Text {
    fn from(literal: &str) -> Self {
        Text::Literal(literal.as_bytes().into())
    }
}

impl Array {
    pub fn shape(&self) -> Shape {
        Shape::Array(self.element.clone(), self.length)
    }
}

impl From<Operand> for Lowered {
    fn from(operand: Operand) -> Self {
        Lowered::Scalar(operand)
    }
}

impl From<Text> for Lowered {
    fn from(text: Text) -> Self {
        Lowered::Text(text)
    }
}

impl Lowered {
    pub const NOTHING: Lowered = Lowered::Group(Vec::new());

    pub fn option(is_some: Operand, payload: Lowered) -> Lowered {
        Lowered::Group(vec![is_some.into(), payload])
    }

    pub fn scalar(&self) -> Operand {
        match self {
            Lowered::Scalar(operand) => *operand,
            _ => unreachable!("the checker found an integer or a bool here"),
        }
    }

    pub fn text(&self) -> &Text {
        match self {
            Lowered::Text(text) => text,
            _ => unreachable!("the checker found text here"),
        }
    }

    pub fn array(&self) -> &Array {
        match self {
            Lowered::Array(array) => array,
            _ => unreachable!("the checker found an array here"),
        }
    }

    pub fn parts(&self) -> &[Lowered] {
        match self {
            Lowered::Group(parts) => parts,
            _ => unreachable!("the checker found a tuple, a record or an option here"),
        }
    }

    pub fn shape(&self, ty: &Type) -> Shape {
        match self {
            Lowered::Scalar(_) => Shape::of(ty, Room::EMPTY),
            Lowered::Text(text) => Shape::Text(text.room()),
            Lowered::Array(array) => array.shape(),
            Lowered::Group(values) => {
                Shape::Group(std::iter::zip(values, parts(ty)).map(|(value, ty)| value.shape(&ty)).collect())
            }
        }
    }

    /// Everything in it but groups, in order.
    pub fn leaves(&self) -> Vec<&Lowered> {
        match self {
            Lowered::Group(parts) => parts.iter().flat_map(Lowered::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    pub fn leaves_mut(&mut self) -> Vec<&mut Lowered> {
        match self {
            Lowered::Group(parts) => parts.iter_mut().flat_map(Lowered::leaves_mut).collect(),
            leaf => vec![leaf],
        }
    }

    /// The parts that are SSA values, in order.
    pub fn scalars(&self) -> impl Iterator<Item = Operand> {
        self.leaves()
            .into_iter()
            .filter_map(|leaf| if let Lowered::Scalar(operand) = leaf { Some(*operand) } else { None })
    }

    pub fn scalars_mut(&mut self) -> impl Iterator<Item = &mut Operand> {
        self.leaves_mut()
            .into_iter()
            .filter_map(|leaf| if let Lowered::Scalar(operand) = leaf { Some(operand) } else { None })
    }

    /// Where it lies, if it is a stored text or an array.
    pub fn place(&self) -> Option<Place> {
        match self {
            Lowered::Text(Text::Stored(place, _)) | Lowered::Array(Array { place, .. }) => Some(*place),
            _ => None,
        }
    }

    /// The slots that any part of it lies in.
    pub fn slots(&self) -> impl Iterator<Item = SlotId> {
        self.leaves().into_iter().filter_map(|leaf| match leaf.place()?.space {
            Space::Slot(slot) => Some(slot),
            _ => None,
        })
    }
}
