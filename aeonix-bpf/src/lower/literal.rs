//! Values that are known to the compiler, as bytes.

use aeonix_format::Origin;
use aeonix_format::{FULL_CAPACITY, Location, StateId, WORD, word_at};
use smallvec::SmallVec;

use super::shape::{Holder, Room, Shape, parts};
use crate::hir::types::Type;
use crate::hir::{Content, Expression, ExpressionKind, Program};

pub fn is_literal(expression: &Expression) -> bool {
    match &expression.kind {
        ExpressionKind::Integer(_)
        | ExpressionKind::Bool(_)
        | ExpressionKind::Text(_)
        | ExpressionKind::Zero => true,
        ExpressionKind::Aggregate(fields) => fields.iter().all(|(_, field)| is_literal(field)),
        ExpressionKind::Array(elements) => elements.iter().all(is_literal),
        ExpressionKind::Repeat(inner) | ExpressionKind::Some(inner) => is_literal(inner),
        _ => false,
    }
}

/// The states that start with a value, each with the shape that holds it.
pub fn initial_shapes(program: &Program) -> impl Iterator<Item = (Holder, &Type, Shape)> {
    program.states.iter().enumerate().filter_map(|(position, state)| match (&state.initial, &state.content) {
        (Some(initial), Content::Value(ty)) => {
            Some((Holder::Content(StateId::new(position)), ty, literal_shape(initial)))
        }
        _ => None,
    })
}

pub fn literal_shape(literal: &Expression) -> Shape {
    let mut shape = Shape::of(&literal.ty, Room::EMPTY);
    match (&literal.kind, &mut shape) {
        (ExpressionKind::Text(bytes), Shape::Text(room)) => {
            *room = Room::new(bytes.len() as u32, Origin::Source)
        }
        (ExpressionKind::Aggregate(fields), Shape::Group(parts)) => {
            fields.iter().for_each(|(position, field)| {
                parts[*position] = parts[*position].join(&literal_shape(field))
            });
        }
        (ExpressionKind::Some(payload), Shape::Group(parts)) => {
            parts[1] = parts[1].join(&literal_shape(payload))
        }
        (ExpressionKind::Array(elements), Shape::Array(shape, _)) => {
            *shape = elements
                .iter()
                .fold((**shape).clone(), |shape, element| shape.join(&literal_shape(element)))
                .into();
        }
        (ExpressionKind::Repeat(element), Shape::Array(shape, _)) => {
            *shape = shape.join(&literal_shape(element)).into()
        }
        _ => {}
    }
    shape
}

/// Appends the literal, laid out in a shape that holds it.
pub fn encode(literal: &Expression, shape: &Shape, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.resize(start + shape.size() as usize, 0);
    fill(literal, shape, &mut bytes[start..]);
}

/// A literal as a config of its type holds it.
pub fn encode_config(literal: &Expression) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(literal, &config_shape(&literal.ty), &mut bytes);
    bytes
}

pub fn config_shape(ty: &Type) -> Shape {
    Shape::of(ty, Room::new(FULL_CAPACITY, Origin::Source))
}

pub fn encode_text(text: &[u8]) -> Vec<u8> {
    let mut bytes = (text.len() as u64).to_le_bytes().to_vec();
    bytes.extend(text);
    bytes.resize(bytes.len().next_multiple_of(WORD as usize), 0);
    bytes
}

fn fill(literal: &Expression, shape: &Shape, bytes: &mut [u8]) {
    let mut put = |data: &[u8]| bytes[..data.len()].copy_from_slice(data);
    match (&literal.kind, shape) {
        (ExpressionKind::Integer(integer), _) => put(&integer.to_le_bytes()),
        (ExpressionKind::Bool(truth), _) => put(&[u8::from(*truth)]),
        (ExpressionKind::Text(text), _) => {
            put(&(text.len() as u64).to_le_bytes());
            bytes[WORD as usize..][..text.len()].copy_from_slice(text);
        }
        (ExpressionKind::Some(payload), Shape::Group(parts)) => {
            put(&[1]);
            fill(payload, &parts[1], &mut bytes[WORD as usize..]);
        }
        (ExpressionKind::Aggregate(fields), _) => {
            let parts: SmallVec<[_; 4]> = shape.parts().collect();
            for (position, field) in fields {
                let (offset, shape) = parts[*position];
                fill(field, shape, &mut bytes[offset as usize..]);
            }
        }
        (ExpressionKind::Array(elements), Shape::Array(shape, _)) => {
            let size = shape.size() as usize;
            elements
                .iter()
                .enumerate()
                .for_each(|(index, element)| fill(element, shape, &mut bytes[index * size..]));
        }
        (ExpressionKind::Repeat(element), Shape::Array(shape, length)) => {
            let size = shape.size() as usize;
            (0..*length as usize).for_each(|index| fill(element, shape, &mut bytes[index * size..]));
        }
        _ => {}
    }
}

impl Shape {
    /// The literal that these bytes hold.
    pub fn decode(&self, bytes: &[u8], ty: &Type, location: Location) -> Expression {
        let word = word_at(bytes, 0).unwrap_or(0);
        let mut parts = std::iter::zip(self.parts(), parts(ty))
            .map(|((offset, shape), ty)| shape.decode(&bytes[offset as usize..], &ty, location));
        let kind = match (self, ty) {
            (Shape::Scalar(_), Type::Bool) => ExpressionKind::Bool(word != 0),
            (Shape::Scalar(integer), _) => ExpressionKind::Integer(integer.narrow(word as i64)),
            (Shape::Float, _) => ExpressionKind::Integer(word as i64),
            (Shape::Text(_), _) => ExpressionKind::Text(bytes[WORD as usize..][..word as usize].into()),
            (Shape::Array(shape, length), Type::Array(element, _)) => {
                let at = |index| shape.decode(&bytes[(index * shape.size()) as usize..], element, location);
                ExpressionKind::Array((0..*length).map(at).collect())
            }
            (_, Type::Option(_)) => parts
                .nth(1)
                .filter(|_| word != 0)
                .map_or(ExpressionKind::Zero, |payload| ExpressionKind::Some(payload.into())),
            (Shape::Group(_) | Shape::Array(..), _) => ExpressionKind::Aggregate(parts.enumerate().collect()),
        };
        Expression { kind, ty: ty.clone(), location, span: Default::default() }
    }
}
