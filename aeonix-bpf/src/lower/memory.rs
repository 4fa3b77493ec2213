//! Slots, and moving values in and out of them.

use aeonix_format::WORD;

use super::builder::Lowerer;
use super::shape::Shape;
use super::value::{Array, Lowered, Text};
use crate::ir::{Arithmetic, Offset, Operand, Place, SlotId, Space};

/// Whether the bytes that a value does not need are left as they are, or cleared as a map's key has them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Padding {
    Arbitrary,
    Cleared,
}

impl Lowerer<'_, '_> {
    /// A slot that is free again when the current statement ends.
    pub fn temporary(&mut self, size: u32) -> SlotId {
        let slot =
            self.free_slots.entry(size).or_default().pop().unwrap_or_else(|| self.context.add_slot(size));
        self.taken_slots.push(slot);
        slot
    }

    /// A temporary for one value, with a word to spare for text that is read by words.
    pub fn temporary_for(&mut self, shape: &Shape) -> Place {
        self.context.admits(shape.size(), self.location);
        let spare = if matches!(shape, Shape::Scalar(_) | Shape::Float) { 0 } else { WORD };
        self.temporary(shape.size().saturating_add(spare)).into()
    }

    /// Frees the slots that were taken after the first `mark`, but for those in `kept`.
    pub fn release_slots(&mut self, mark: usize, kept: &[SlotId]) {
        for slot in self.taken_slots.split_off(mark) {
            if kept.contains(&slot) {
                self.taken_slots.push(slot);
            } else {
                self.changing_slots.remove(&slot);
                self.free_slots.entry(self.context.module.slots[slot.index()]).or_default().push(slot);
            }
        }
    }

    /// Temporaries for a value of this shape, to be filled by [`Self::assign`].
    pub fn allocate(&mut self, shape: &Shape) -> Lowered {
        match shape {
            Shape::Scalar(_) | Shape::Float => Operand::Constant(0).into(),
            Shape::Group(parts) => Lowered::Group(parts.iter().map(|part| self.allocate(part)).collect()),
            Shape::Text(_) | Shape::Array(..) => {
                let place = self.temporary_for(shape);
                self.view(place, shape)
            }
        }
    }

    /// The same in slots that nothing else in the function has used or will use.
    pub fn allocate_apart(&mut self, shape: &Shape) -> Lowered {
        let (free, mark) = (std::mem::take(&mut self.free_slots), self.taken_slots.len());
        let allocated = self.allocate(shape);
        self.free_slots = free;
        self.taken_slots.truncate(mark);
        allocated
    }

    /// Gives `target` the value of `source`, which lies in none of its slots.
    pub fn assign(&mut self, target: &mut Lowered, source: &Lowered) {
        for (target, source) in std::iter::zip(target.leaves_mut(), source.leaves()) {
            match target {
                Lowered::Text(Text::Stored(place, room)) => {
                    self.write(*place, &Shape::Text(*room), source, Padding::Arbitrary)
                }
                Lowered::Array(array) => self.write(array.place, &array.shape(), source, Padding::Arbitrary),
                _ => *target = source.clone(),
            }
        }
    }

    /// The value, with copies of those of its parts that lie where `is_unsafe` says.
    pub fn detach(&mut self, mut value: Lowered, is_unsafe: impl Fn(&Self, Space) -> bool) -> Lowered {
        for leaf in value.leaves_mut() {
            let shape = match leaf {
                Lowered::Text(Text::Stored(place, room)) if is_unsafe(self, place.space) => {
                    Shape::Text(*room)
                }
                Lowered::Array(array) if is_unsafe(self, array.place.space) => array.shape(),
                _ => continue,
            };
            let mut copy = self.allocate(&shape);
            self.assign(&mut copy, leaf);
            *leaf = copy;
        }
        value
    }

    /// The value, made safe from later assignments to the variables that it was read from.
    pub fn preserve(&mut self, value: Lowered) -> Lowered {
        self.detach(
            value,
            |this, space| matches!(space, Space::Slot(slot) if this.changing_slots.contains(&slot)),
        )
    }

    pub fn zero_value(&mut self, shape: &Shape) -> Lowered {
        match shape {
            Shape::Scalar(_) | Shape::Float => Operand::Constant(0).into(),
            Shape::Text(_) => Text::from("").into(),
            Shape::Group(parts) => Lowered::Group(parts.iter().map(|part| self.zero_value(part)).collect()),
            Shape::Array(..) => {
                let place = self.temporary_for(shape);
                self.clear_bytes(place, shape.size());
                self.view(place, shape)
            }
        }
    }

    /// The value at a place. Its integers are loaded now; its texts and arrays stay where they are.
    pub fn view(&mut self, place: Place, shape: &Shape) -> Lowered {
        match shape {
            Shape::Scalar(ty) => {
                let word = self.load(place);
                self.narrow(word, *ty).into()
            }
            Shape::Float => self.load(place).into(),
            Shape::Text(room) => Text::Stored(place, *room).into(),
            Shape::Array(element, length) => {
                Lowered::Array(Array { place, element: element.clone(), length: *length })
            }
            Shape::Group(_) => Lowered::Group(
                shape.parts().map(|(offset, part)| self.view(place.plus(offset), part)).collect(),
            ),
        }
    }

    pub fn write(&mut self, to: Place, shape: &Shape, value: &Lowered, padding: Padding) {
        match shape {
            Shape::Float if padding == Padding::Cleared => {
                let key = self.float_key(value.scalar());
                self.store(to, key)
            }
            Shape::Scalar(_) | Shape::Float => self.store(to, value.scalar()),
            Shape::Text(room) => self.write_text(to, *room, value.text(), padding),
            Shape::Group(_) => {
                for ((offset, shape), part) in shape.parts().zip(value.parts()) {
                    self.write(to.plus(offset), shape, part, padding);
                }
            }
            Shape::Array(element, length) => {
                let from = value.array();
                if *element == from.element && (padding == Padding::Arbitrary || element.is_canonical()) {
                    return self.copy_bytes(to, from.place, shape.size().into());
                }
                self.for_each_index(*length, |this, index| {
                    let value = this.element(from, index);
                    let offset = this.element_offset(to.offset, element, *length, index);
                    this.write(Place { offset, ..to }, element, &value, padding);
                });
            }
        }
    }

    /// The index must be in range.
    pub fn element(&mut self, array: &Array, index: Operand) -> Lowered {
        let offset = self.element_offset(array.place.offset, &array.element, array.length, index);
        self.view(Place { offset, ..array.place }, &array.element)
    }

    pub fn element_offset(&mut self, start: Offset, element: &Shape, length: u32, index: Operand) -> Offset {
        let distance = self.apply(index, Arithmetic::Multiply, element.size());
        self.further(start, distance, length.saturating_sub(1).saturating_mul(element.size()))
    }
}
