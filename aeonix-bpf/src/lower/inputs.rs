//! The states that only a program that embeds the loader can fill.
//!
//! A text's room follows from what is stored in it. Where no unit stores anything, the text gets all the room.

use aeonix_format::Origin;
use aeonix_format::{FULL_CAPACITY, StateId};

use super::shape::{Holder, Room, Shape};
use crate::hir::types::Type;
use crate::hir::{Content, ExpressionKind, Program};

/// A value that would take more is an array of many strings, and far more likely a constant than an input.
const LARGEST_INPUT: u32 = 64 << 10;

/// Their keys and values, each with the shape that it is to have.
pub fn find(program: &Program) -> Vec<(Holder, &Type, Shape)> {
    let (mut is_stored, mut is_looked_up) =
        (vec![false; program.states.len()], vec![false; program.states.len()]);
    for unit in &program.units {
        unit.body.walk(&mut |expression| match &expression.kind {
            ExpressionKind::Assign { .. } => {
                expression.written_state().into_iter().for_each(|state| is_stored[state.index()] = true)
            }
            ExpressionKind::State(entry) | ExpressionKind::Access(entry, _) => {
                is_looked_up[entry.state.index()] |= entry.key.is_some()
            }
            _ => {}
        });
    }
    let mut holders = Vec::new();
    for (position, state) in program.states.iter().enumerate().filter(|(_, state)| !state.is_reg) {
        let id = StateId::new(position);
        if let (Content::Value(ty), false) = (&state.content, is_stored[position]) {
            holders.push((Holder::Content(id), ty));
        }
        // A longer key than any that is looked up could never be found, and would make each lookup slower.
        if let (Some(keys), false) = (&state.keys, is_looked_up[position]) {
            holders.push((Holder::Key(id), &keys.ty));
        }
    }
    let shaped = |(holder, ty)| (holder, ty, Shape::of(ty, Room::new(FULL_CAPACITY, Origin::Source)));
    holders.into_iter().map(shaped).filter(|(.., shape)| shape.size() <= LARGEST_INPUT).collect()
}
