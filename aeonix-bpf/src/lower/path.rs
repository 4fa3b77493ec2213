//! Reading and assigning variables, and the fields and elements within them.
//!
//! A path is followed to its end before anything is copied, so `table[i].count` moves one word.

use aeonix_format::StateId;

use super::builder::{Lowerer, is_false};
use super::expression::integer_type;
use super::memory::Padding;
use super::shape::{Holder, Room, Shape};
use super::value::Lowered;
use super::walk::assigned_locals;
use crate::hir::{BinaryOperator, Builtin, Expression, ExpressionKind, LocalId};
use crate::ir::{Arithmetic, Change, Comparison, Offset, Operand, Operation, Place, Space};

/// How often a replacement is tried. Each try that fails means that another CPU's succeeded.
const MOST_TRIES: u32 = 1 << 16;

/// Where a path has led.
#[derive(Clone)]
enum Site {
    Value(Lowered),
    /// Within a local, by the positions of the fields on the way.
    Local(LocalId, Vec<usize>),
    Memory(Place, Shape),
    /// Within the value under a key.
    Entry {
        state: StateId,
        key: Place,
        at: Offset,
        shape: Shape,
    },
}

impl Site {
    /// Moves on within memory.
    fn inside(self, offset: Offset, shape: Shape) -> Site {
        match self {
            Site::Memory(place, _) => Site::Memory(Place { offset, ..place }, shape),
            Site::Entry { state, key, .. } => Site::Entry { state, key, at: offset, shape },
            Site::Value(_) | Site::Local(..) => unreachable!("the site is in memory"),
        }
    }

    fn in_memory(&self) -> Option<(Offset, &Shape)> {
        match self {
            Site::Memory(place, shape) => Some((place.offset, shape)),
            Site::Entry { at, shape, .. } => Some((*at, shape)),
            Site::Value(_) | Site::Local(..) => None,
        }
    }
}

impl Lowerer<'_, '_> {
    pub fn read_path(&mut self, path: &Expression) -> Option<Lowered> {
        let site = self.follow(path)?;
        Some(self.fetch(site))
    }

    fn follow(&mut self, path: &Expression) -> Option<Site> {
        Some(match &path.kind {
            ExpressionKind::Local(local) => Site::Local(*local, Vec::new()),
            ExpressionKind::Config(config) => {
                let (place, shape) = self.context.configs[config.index()].clone();
                Site::Memory(place, shape)
            }
            ExpressionKind::State(entry) => {
                let (state, key) = (entry.state, self.key(entry)?);
                let shape = self.content_shape(state, None);
                match key {
                    None => Site::Memory(Place::start_of(Space::State(state)), shape),
                    Some(key) => Site::Entry { state, key, at: Offset::default(), shape },
                }
            }
            ExpressionKind::Field(base, position) => match self.follow(base)? {
                Site::Value(value) => Site::Value(value.parts()[*position].clone()),
                Site::Local(local, fields) => Site::Local(local, [fields, vec![*position]].concat()),
                site => {
                    let (start, shape) = site.in_memory()?;
                    let (offset, shape) =
                        shape.parts().nth(*position).map(|(offset, shape)| (offset, shape.clone()))?;
                    site.inside(start.plus(offset), shape)
                }
            },
            ExpressionKind::Element(base, index) => {
                let mut site = self.follow(base)?;
                if site.in_memory().is_none() {
                    let array = self.fetch(site);
                    site = Site::Memory(array.array().place, array.array().shape());
                }
                let index = self.scalar(index)?;
                let Some((start, Shape::Array(element, length))) = site.in_memory() else {
                    unreachable!("it is an array")
                };
                let message = format!("index {{0}} is out of range for an array of {length}");
                self.require((index, Comparison::LessUnsigned, (*length).into()), &message, &[index])?;
                if *length == 0 {
                    return self.fault(&message, &[index]);
                }
                let (offset, element) =
                    (self.element_offset(start, element, *length, index), (**element).clone());
                site.inside(offset, element)
            }
            _ => Site::Value(self.expression(path)?),
        })
    }

    fn fetch(&mut self, site: Site) -> Lowered {
        match site {
            Site::Value(value) => value,
            Site::Local(local, fields) => self.part_of_local(local, &fields).clone(),
            Site::Memory(place, shape) => {
                if let Space::State(state) = place.space
                    && let Some((_, total)) = self.read_total(state, None, place.offset)
                {
                    return self.view(total, &shape);
                }
                // Other units and CPUs can change a state at any time.
                let value = self.view(place, &shape);
                self.detach(value, |_, space| matches!(space, Space::State(_)))
            }
            Site::Entry { state, key, at, shape } => {
                let (_, copy) = self.read_entry(state, Some(key), at, &shape);
                self.view(copy, &shape)
            }
        }
    }

    fn part_of_local(&mut self, local: LocalId, fields: &[usize]) -> &mut Lowered {
        let whole = self.locals.get_mut(&local).expect("a local is declared before it is used");
        fields.iter().fold(whole, |value, &position| match value {
            Lowered::Group(parts) => &mut parts[position],
            _ => unreachable!("the checker found a field here"),
        })
    }

    pub fn assignment(
        &mut self,
        target: &Expression,
        operator: Option<BinaryOperator>,
        value: &Expression,
    ) -> Option<()> {
        if let ExpressionKind::Builtin(Builtin::Replacement(old), new) = &value.kind {
            return self.replace(target, *old, &new[0]);
        }
        let mut value = self.expression(value)?;
        if !assigned_locals(target).is_empty() {
            value = self.preserve(value);
        }
        self.make_room(target, value.shape(&target.ty));
        let site = self.follow(target)?;
        let Some(operator) = operator else { return self.put(site, value) };
        if self.update_atomically(&site, operator, value.scalar()) {
            return Some(());
        }
        let old = self.fetch(site.clone()).scalar();
        let new = self.binary(operator, &target.ty, old, value.scalar())?;
        let new = self.narrow(new, integer_type(&target.ty));
        self.put(site, new.into())
    }

    /// Computes a state's word from its old value, and again if another CPU has changed that in the meantime.
    fn replace(&mut self, target: &Expression, old: LocalId, new: &Expression) -> Option<()> {
        let site = self.follow(target)?;
        let first = self.fetch(site.clone()).scalar();
        let (header, [expected, tries]) = self.new_join();
        self.enter(header, &[first, 1.into()]);
        self.bind_local(old, &expected.into());
        let value = self.scalar(new)?;
        let difference = match site {
            Site::Entry { state, key, at, .. } => self.replace_entry(state, key, at, expected, value),
            Site::Memory(at, _) => self.compute(Operation::Replace { at, expected, value }),
            Site::Value(_) | Site::Local(..) => unreachable!("the checker replaces only in states"),
        };
        let done = self.new_block();
        self.leave_if(is_false(difference), done, &[]);
        let message = "an update is lost, since other CPUs came first {0} times in a row";
        self.require((tries, Comparison::LessUnsigned, MOST_TRIES.into()), message, &[tries])?;
        let next = [self.apply(expected, Arithmetic::Xor, difference), self.add(tries, 1)];
        self.jump(header, &next);
        self.current = done;
        Some(())
    }

    /// Widens the variable at the root of `path`, so that the path's end can hold `wanted`.
    fn make_room(&mut self, path: &Expression, wanted: Shape) {
        match &path.kind {
            _ if matches!(wanted, Shape::Scalar(_) | Shape::Float) => {}
            ExpressionKind::Local(local) => drop(self.context.shape(
                Holder::Local(self.unit, *local),
                &path.ty,
                Some(&wanted),
                self.location,
            )),
            ExpressionKind::State(entry) => drop(self.content_shape(entry.state, Some(&wanted))),
            ExpressionKind::Field(base, _) | ExpressionKind::Element(base, _) => {
                let mut outer = Shape::of(&base.ty, Room::EMPTY);
                match (&mut outer, &path.kind) {
                    (Shape::Group(parts), ExpressionKind::Field(_, position)) => parts[*position] = wanted,
                    (Shape::Array(element, _), _) => *element = wanted.into(),
                    _ => unreachable!("the checker found a field or an element here"),
                }
                self.make_room(base, outer);
            }
            _ => unreachable!("the checker lets nothing else be assigned to"),
        }
    }

    fn put(&mut self, site: Site, value: Lowered) -> Option<()> {
        match site {
            Site::Local(local, fields) => {
                let mut target = self.part_of_local(local, &fields).clone();
                let overwritten: Vec<Space> = target.slots().map(Space::Slot).collect();
                let value = self.detach(value, |_, space| overwritten.contains(&space));
                self.assign(&mut target, &value);
                *self.part_of_local(local, &fields) = target;
            }
            Site::Memory(place, shape) => {
                let value = self.detach(value, |_, space| space == place.space);
                self.write(place, &shape, &value, Padding::Arbitrary);
            }
            Site::Entry { state, key, at, shape } => self.write_entry(state, key, at, &shape, &value),
            Site::Value(_) => unreachable!("the checker lets only variables be assigned to"),
        }
        Some(())
    }

    /// Gives whether the site is in a state and the operator has an atomic form.
    fn update_atomically(&mut self, site: &Site, operator: BinaryOperator, value: Operand) -> bool {
        if !matches!(site, Site::Entry { .. } | Site::Memory(Place { space: Space::State(_), .. }, _)) {
            return false;
        }
        let (change, value) = match operator {
            BinaryOperator::Add => (Change::Add, value),
            BinaryOperator::Subtract => (Change::Add, self.subtract(0, value)),
            BinaryOperator::And => (Change::And, value),
            BinaryOperator::Or => (Change::Or, value),
            BinaryOperator::Xor => (Change::Xor, value),
            _ => return false,
        };
        match *site {
            Site::Entry { state, key, at, .. } => self.update_entry(state, key, at, change, value),
            Site::Memory(at, _) => self.perform(Operation::Update { at, change, value }),
            Site::Value(_) | Site::Local(..) => {}
        }
        true
    }
}
