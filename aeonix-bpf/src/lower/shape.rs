//! Shapes: types with the capacity of each string worked out.
//!
//! A capacity is an upper bound, so it never changes a result. It only lets a task's name take 24 bytes where a
//! path takes 4 KB.

use std::rc::Rc;

use aeonix_format::Origin;
use aeonix_format::{FULL_CAPACITY, IntegerType, Layout, SHORT_CAPACITY, StateId, WORD};
use rustc_hash::FxHashMap;

use crate::hir::types::Type;
use crate::hir::{LocalId, UnitId};

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    Scalar(IntegerType),
    /// A word that is compared, and made a key, as a number and not as bits.
    Float,
    Text(Room),
    Array(Rc<Shape>, u32),
    /// The fields of a tuple, record, result or distinct value, or the tag and payload of an option.
    Group(Vec<Shape>),
}

/// What a text may hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    pub capacity: u32,
    pub origin: Origin,
}

impl Room {
    pub const EMPTY: Room = Room { capacity: 0, origin: Origin::Source };

    pub fn new(bytes: u32, origin: Origin) -> Room {
        Room { capacity: bytes.min(FULL_CAPACITY).next_multiple_of(WORD), origin }
    }

    pub fn is_short(self) -> bool {
        self.capacity <= SHORT_CAPACITY
    }
}

/// The types of a group's parts.
pub fn parts(ty: &Type) -> Vec<Type> {
    match ty {
        Type::Tuple(elements) => elements.to_vec(),
        Type::Record(record) => record.fields.iter().map(|(_, field)| field.clone()).collect(),
        Type::Option(payload) => vec![Type::Bool, (**payload).clone()],
        Type::Result(fields) => fields.to_vec(),
        Type::Dynamic(fields) => fields.to_vec(),
        Type::Distinct(distinct) => vec![distinct.content.clone()],
        _ => Vec::new(),
    }
}

impl Shape {
    /// The shape of a type whose texts all have this room.
    pub fn of(ty: &Type, room: Room) -> Shape {
        match ty {
            Type::Bool | Type::Unit(_) => Shape::Scalar(IntegerType::INT),
            Type::Integer(integer) => Shape::Scalar(*integer),
            Type::Float => Shape::Float,
            Type::Pointer(_) => Shape::Scalar(IntegerType::U64),
            Type::Text(_) => Shape::Text(room),
            Type::Summary(buckets) => Shape::Array(
                Shape::Scalar(IntegerType::INT).into(),
                aeonix_format::summary::size(*buckets) / WORD,
            ),
            Type::Array(element, length) => Shape::Array(Shape::of(element, room).into(), *length),
            Type::Nothing
            | Type::Never
            | Type::Tuple(_)
            | Type::Record(_)
            | Type::Option(_)
            | Type::Result(_)
            | Type::Dynamic(_)
            | Type::Reference(_)
            | Type::Distinct(_) => Shape::Group(parts(ty).iter().map(|part| Shape::of(part, room)).collect()),
        }
    }

    pub fn size(&self) -> u32 {
        match self {
            Shape::Scalar(_) | Shape::Float => WORD,
            Shape::Text(room) => WORD + room.capacity,
            Shape::Array(element, length) => element.size().saturating_mul(*length),
            Shape::Group(parts) => parts.iter().map(Shape::size).fold(0, u32::saturating_add),
        }
    }

    /// A group's parts, each with its offset.
    pub fn parts(&self) -> impl Iterator<Item = (u32, &Shape)> {
        let parts = if let Shape::Group(parts) = self { parts.as_slice() } else { &[] };
        parts.iter().scan(0, |end: &mut u32, part| {
            Some((std::mem::replace(end, end.saturating_add(part.size())), part))
        })
    }

    /// Everything in it but groups, in order.
    pub fn leaves(&self) -> Vec<&Shape> {
        match self {
            Shape::Group(parts) => parts.iter().flat_map(Shape::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    /// If it is a text that is not short.
    pub fn long_capacity(&self) -> Option<u32> {
        if let Shape::Text(room) = self { (!room.is_short()).then_some(room.capacity) } else { None }
    }

    /// The least shape that holds the values of both.
    pub fn join(&self, other: &Shape) -> Shape {
        self.combine(other, &|mine, theirs| Room {
            capacity: mine.capacity.max(theirs.capacity),
            origin: mine.origin.max(theirs.origin),
        })
    }

    fn combine(&self, other: &Shape, rooms: &impl Fn(Room, Room) -> Room) -> Shape {
        match (self, other) {
            (Shape::Text(mine), Shape::Text(theirs)) => Shape::Text(rooms(*mine, *theirs)),
            (Shape::Array(mine, length), Shape::Array(theirs, _)) => {
                Shape::Array(mine.combine(theirs, rooms).into(), *length)
            }
            (Shape::Group(mine), Shape::Group(theirs)) if mine.len() == theirs.len() => Shape::Group(
                std::iter::zip(mine, theirs).map(|(mine, theirs)| mine.combine(theirs, rooms)).collect(),
            ),
            _ => self.clone(),
        }
    }

    /// The least trusted origin of any text in it.
    pub fn origin(&self) -> Origin {
        match self {
            Shape::Scalar(_) | Shape::Float => Origin::Source,
            Shape::Text(room) => room.origin,
            Shape::Array(element, _) => element.origin(),
            Shape::Group(parts) => parts.iter().map(Shape::origin).max().unwrap_or(Origin::Source),
        }
    }

    /// Whether equal values of this shape always have equal bytes.
    pub fn is_canonical(&self) -> bool {
        match self {
            Shape::Scalar(integer) => integer.bits == 64,
            Shape::Float => false,
            Shape::Text(room) => room.is_short(),
            Shape::Array(element, _) => element.is_canonical(),
            Shape::Group(parts) => parts.iter().all(Shape::is_canonical),
        }
    }

    /// `units` are the names of the units that are values, in the order of their numbers.
    pub fn layout(&self, ty: &Type, units: &[String]) -> Layout {
        let mut parts =
            std::iter::zip(self.parts(), parts(ty)).map(|((_, shape), ty)| shape.layout(&ty, units));
        match (ty, self) {
            (Type::Bool, _) => Layout::Bool,
            (Type::Summary(buckets), _) => Layout::Summary(*buckets),
            (Type::Float, _) => Layout::Float,
            (Type::Pointer(_), _) => Layout::Address,
            (Type::Unit(_), _) => Layout::Unit(units.to_vec()),
            (Type::Integer(integer), _) => Layout::Integer(*integer),
            (Type::Text(kind), Shape::Text(room)) => Layout::Text { kind: *kind, capacity: room.capacity },
            (Type::Array(ty, length), Shape::Array(element, _)) => {
                Layout::Array { element: element.layout(ty, units).into(), length: *length }
            }
            (Type::Record(record), _) => Layout::Record {
                name: record.declared.as_ref().map(|(_, name)| name.clone()).filter(|name| !name.is_empty()),
                fields: record.fields.iter().map(|(name, _)| name.clone()).zip(parts).collect(),
            },
            (Type::Option(_), _) => Layout::Option(parts.nth(1).expect("an option has a payload").into()),
            (Type::Result(_), _) => {
                let sides: Vec<Layout> = parts.skip(1).collect();
                Layout::Result(sides.try_into().expect("a result has two sides"))
            }
            (Type::Dynamic(_), _) => Layout::Dynamic(parts.skip(1).collect()),
            (Type::Distinct(_), _) => parts.next().expect("a distinct type has a content"),
            _ => Layout::Tuple(parts.collect()),
        }
    }
}

/// Something that values are put in from several places, so that its shape has to suit them all.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Holder {
    Local(UnitId, LocalId),
    Key(StateId),
    Content(StateId),
}

/// The shapes of the holders, as far as they are known.
#[derive(Default)]
pub struct Capacities {
    shapes: FxHashMap<Holder, Known>,
    round: u32,
    is_stale: bool,
}

struct Known {
    shape: Shape,
    /// The last round in which code was written for it.
    used_in: Option<u32>,
    /// The rounds in which it proved too small: how many, and the last.
    outgrown: (u32, Option<u32>),
}

/// After this many rounds, every text gets all the room and the least trust, which ends the search.
const MOST_ROUNDS: u32 = 8;

impl Capacities {
    /// Whether this round has written code for a shape that has grown since.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    pub fn next_round(&mut self) {
        (self.round, self.is_stale) = (self.round + 1, false);
        if self.round == MOST_ROUNDS {
            self.shapes.clear();
        }
    }

    /// Makes the holder wide enough for `wanted`, and gives its shape.
    pub fn fit(&mut self, holder: Holder, ty: &Type, wanted: Option<&Shape>) -> Shape {
        let start =
            if self.round < MOST_ROUNDS { Room::EMPTY } else { Room::new(FULL_CAPACITY, Origin::Traced) };
        let known = self.shapes.entry(holder).or_insert_with(|| Known {
            shape: Shape::of(ty, start),
            used_in: None,
            outgrown: (0, None),
        });
        if let Some(joined) =
            wanted.map(|wanted| known.shape.join(wanted)).filter(|joined| *joined != known.shape)
        {
            if known.used_in == Some(self.round) {
                self.is_stale = true;
                known.outgrown =
                    (known.outgrown.0 + u32::from(known.outgrown.1 != Some(self.round)), Some(self.round));
            }
            // What keeps growing, like a string built in a loop, would take hundreds of rounds to reach its limit.
            let keeps_growing = known.outgrown.0 > 2;
            known.shape = joined.combine(&known.shape, &|new, old| match keeps_growing
                && new.capacity > old.capacity
            {
                true => Room { capacity: FULL_CAPACITY, ..new },
                false => new,
            });
        }
        known.used_in = Some(self.round);
        known.shape.clone()
    }
}
