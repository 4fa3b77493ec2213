//! Paths that part and meet again.
//!
//! The source is structured, so SSA needs no search: where paths meet, a variable that was assigned on the way
//! becomes a block parameter if the paths disagree about it.

use aeonix_format::Location;

use super::builder::Lowerer;
use super::shape::{Room, Shape};
use super::value::Lowered;
use super::walk::assigned_locals;
use crate::hir::types::Type;
use crate::hir::{Expression, LocalId};
use crate::ir::{BlockId, Operand};

#[derive(Default)]
pub struct Fork {
    /// Those that exist before the paths part, and may be assigned before they meet.
    variables: Vec<LocalId>,
    ends: Vec<End>,
}

struct End {
    block: BlockId,
    location: Location,
    variables: Snapshot,
    value: Lowered,
}

/// The integers in a fork's variables. Their texts and arrays are in slots, which all paths share.
pub type Snapshot = Vec<Operand>;

impl Fork {
    /// Another over the same variables.
    pub fn twin(&self) -> Fork {
        Fork { variables: self.variables.clone(), ends: Vec::new() }
    }

    /// The least shape that holds the value of every path.
    pub fn shape(&self, ty: &Type) -> Shape {
        self.ends.iter().fold(Shape::of(ty, Room::EMPTY), |shape, end| shape.join(&end.value.shape(ty)))
    }
}

impl Lowerer<'_, '_> {
    pub fn fork(&self, inside: &Expression) -> Fork {
        let mut variables = assigned_locals(inside);
        variables.retain(|local| self.locals.contains_key(local));
        Fork { variables, ends: Vec::new() }
    }

    pub fn snapshot(&self, fork: &Fork) -> Snapshot {
        fork.variables.iter().flat_map(|local| self.locals[local].scalars()).collect()
    }

    /// Goes on in `block`, with the variables as they were.
    pub fn resume(&mut self, block: BlockId, fork: &Fork, snapshot: &[Operand]) {
        self.current = block;
        let mut saved = snapshot.iter();
        for local in &fork.variables {
            let scalars = self.locals.get_mut(local).into_iter().flat_map(Lowered::scalars_mut);
            scalars.zip(&mut saved).for_each(|(scalar, saved)| *scalar = *saved);
        }
    }

    /// Leaves the current block open, to be led to where the paths meet. Without a value there is no such path.
    pub fn end_path(&self, fork: &mut Fork, value: Option<Lowered>) {
        if let Some(value) = value {
            let variables = self.snapshot(fork);
            fork.ends.push(End { block: self.current, location: self.location, variables, value });
        }
    }

    /// Joins paths that have no value.
    pub fn meet(&mut self, fork: Fork) -> Option<()> {
        self.meet_in(fork, Lowered::NOTHING).map(drop)
    }

    pub fn meet_with_value(&mut self, fork: Fork, ty: &Type) -> Option<Lowered> {
        let result = self.allocate(&fork.shape(ty));
        self.meet_in(fork, result)
    }

    /// Joins the paths, each of which first puts its value in `result`.
    pub fn meet_in(&mut self, mut fork: Fork, mut result: Lowered) -> Option<Lowered> {
        let location = self.location;
        let mut ends = std::mem::take(&mut fork.ends);
        let variable_count = ends.first()?.variables.len();
        for end in &mut ends {
            (self.current, self.location) = (end.block, end.location);
            self.assign(&mut result, &end.value);
            end.block = self.current;
            end.variables.extend(result.scalars());
        }
        self.location = location;
        let join = self.new_block();
        let mut merged = ends[0].variables.clone();
        let disputed: Vec<usize> =
            (0..merged.len()).filter(|&at| ends.iter().any(|end| end.variables[at] != merged[at])).collect();
        disputed.iter().for_each(|&at| merged[at] = self.add_parameter(join));
        for end in ends {
            (self.current, self.location) = (end.block, end.location);
            self.jump(join, &disputed.iter().map(|&at| end.variables[at]).collect::<Vec<_>>());
        }
        self.location = location;
        self.resume(join, &fork, &merged);
        result.scalars_mut().zip(&merged[variable_count..]).for_each(|(scalar, merged)| *scalar = *merged);
        Some(result)
    }
}
