//! Finds which units each variable, parameter and result can come to hold.
//!
//! It tells fields apart, but not the elements of an array, nor the calls of one unit. So it may find more than
//! any run does, and never fewer.

use std::collections::BTreeSet;

use aeonix_format::StateId;
use rustc_hash::FxHashMap;

use crate::hir::types::Type;
use crate::hir::{
    Access, Block, Condition, Expression, ExpressionKind, Iteration, LocalId, Pattern, StateEntry, UnitId,
};

/// The numbers of the units in a value, each with the positions of the fields that lead to it, the outermost last.
type Held = BTreeSet<(Vec<usize>, i64)>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Holder {
    Local(UnitId, LocalId),
    Result(UnitId),
    Key(StateId),
    Content(StateId),
}

#[derive(Default)]
pub struct Flow {
    /// What each holds, and the units that read it.
    holders: FxHashMap<Holder, (Held, BTreeSet<UnitId>)>,
    /// The units that have not been followed since something that they read has grown.
    pub stale: BTreeSet<UnitId>,
}

impl Flow {
    pub fn follow_unit(&mut self, unit: UnitId, body: &Block) {
        let result = Follower { flow: self, unit, exits: Held::new() }.body(body);
        self.put(Holder::Result(unit), result);
    }

    pub fn follow_initial(&mut self, state: StateId, literal: &Expression) {
        // A literal names no local, so any unit will do.
        let held = Follower { flow: self, unit: UnitId::new(0), exits: Held::new() }.value(literal);
        self.put(Holder::Content(state), held);
    }

    /// What a unit's first parameter can be. The unit becomes stale when that grows.
    pub fn first_argument(&mut self, unit: UnitId) -> Vec<i64> {
        self.read(Holder::Local(unit, LocalId::new(0)), unit).into_iter().map(|(_, number)| number).collect()
    }

    pub fn pass_first(&mut self, unit: UnitId, number: i64) {
        self.put(Holder::Local(unit, LocalId::new(0)), [(Vec::new(), number)].into());
    }

    fn read(&mut self, holder: Holder, reader: UnitId) -> Held {
        let (held, readers) = self.holders.entry(holder).or_default();
        readers.insert(reader);
        held.clone()
    }

    fn put(&mut self, holder: Holder, more: Held) {
        if more.is_empty() {
            return;
        }
        let (held, readers) = self.holders.entry(holder).or_default();
        if !more.is_subset(held) {
            held.extend(more);
            self.stale.extend(readers.iter());
        }
    }
}

struct Follower<'a> {
    flow: &'a mut Flow,
    unit: UnitId,
    /// What the `exit`s of the innermost body have given.
    exits: Held,
}

impl Follower<'_> {
    fn body(&mut self, body: &Block) -> Held {
        let outer = std::mem::take(&mut self.exits);
        let mut held = self.block(body);
        held.extend(std::mem::replace(&mut self.exits, outer));
        held
    }

    fn block(&mut self, block: &Block) -> Held {
        block.statements.iter().for_each(|statement| drop(self.value(statement)));
        block.value.as_ref().map(|value| self.value(value)).unwrap_or_default()
    }

    fn read(&mut self, holder: Holder, ty: &Type) -> Held {
        if ty.holds(Type::is_unit) { self.flow.read(holder, self.unit) } else { Held::new() }
    }

    fn value(&mut self, expression: &Expression) -> Held {
        let (ty, mut held) = (&expression.ty, Held::new());
        match &expression.kind {
            ExpressionKind::Integer(number) if ty.is_unit() => held.extend([(Vec::new(), *number)]),
            ExpressionKind::Aggregate(fields) => {
                fields.iter().for_each(|(position, field)| held.extend(inside(*position, self.value(field))))
            }
            ExpressionKind::Field(base, position) => held = field(&self.value(base), *position),
            ExpressionKind::Element(array, index) => (held, _) = (self.value(array), self.value(index)),
            ExpressionKind::Local(local) => held = self.read(Holder::Local(self.unit, *local), ty),
            ExpressionKind::State(entry) | ExpressionKind::Access(entry, Access::Get | Access::Take) => {
                self.key(entry);
                held = self.read(Holder::Content(entry.state), ty);
            }
            ExpressionKind::Access(entry, Access::Record(value, _)) => {
                self.value(value);
                self.key(entry);
            }
            ExpressionKind::Call(callee, arguments) => {
                for (position, argument) in arguments.iter().enumerate() {
                    let passed = self.value(argument);
                    self.flow.put(Holder::Local(*callee, LocalId::new(position)), passed);
                }
                held = self.read(Holder::Result(*callee), ty);
            }
            ExpressionKind::Declare(pattern, value) => self.matched([pattern], value),
            ExpressionKind::Assign { target, value, .. } => {
                let stored = self.value(value);
                self.store(target, stored);
            }
            ExpressionKind::Exit(Some(value)) => {
                let result = self.value(value);
                self.exits.extend(result);
            }
            ExpressionKind::Block(block) => held = self.block(block),
            ExpressionKind::Inline(body) => held = self.body(body),
            ExpressionKind::Guard { branches, fall } => {
                for (condition, body) in branches {
                    match condition {
                        Condition::Test(test) => drop(self.value(test)),
                        Condition::Match(pattern, value) => self.matched([pattern], value),
                    }
                    held.extend(self.block(body));
                }
                fall.iter().for_each(|body| held.extend(self.block(body)));
            }
            ExpressionKind::Dispatch { selector, arms } => {
                self.matched(arms.iter().flat_map(|arm| &arm.labels), selector);
                arms.iter().for_each(|arm| held.extend(self.block(&arm.body)));
            }
            ExpressionKind::Loop(iteration, body)
                if let Iteration::Elements(pattern, array) = &**iteration =>
            {
                self.matched([pattern], array);
                self.block(body);
            }
            ExpressionKind::Loop(iteration, body)
                if let Iteration::Entries { state, key, value, .. } = &**iteration =>
            {
                for (pattern, holder) in [(key, Holder::Key(*state)), (value, Holder::Content(*state))] {
                    let held = self.flow.read(holder, self.unit);
                    self.bind(pattern, held);
                }
                self.block(body);
            }
            // Arrays, options and their operations pass on all that goes into them.
            _ => expression.for_each_child(|child| held.extend(self.value(child))),
        }
        if held.is_empty() || ty.holds(Type::is_unit) { held } else { Held::new() }
    }

    fn key(&mut self, entry: &StateEntry) {
        let held = entry.key.as_ref().map(|key| self.value(key)).unwrap_or_default();
        self.flow.put(Holder::Key(entry.state), held);
    }

    fn store(&mut self, target: &Expression, held: Held) {
        match &target.kind {
            ExpressionKind::Local(local) => self.flow.put(Holder::Local(self.unit, *local), held),
            ExpressionKind::State(entry) => {
                self.key(entry);
                self.flow.put(Holder::Content(entry.state), held);
            }
            ExpressionKind::Field(base, position) => self.store(base, inside(*position, held)),
            ExpressionKind::Element(array, index) => {
                self.value(index);
                self.store(array, held);
            }
            _ => {}
        }
    }

    fn matched<'p>(&mut self, patterns: impl IntoIterator<Item = &'p Pattern>, value: &Expression) {
        let held = self.value(value);
        patterns.into_iter().for_each(|pattern| self.bind(pattern, held.clone()));
    }

    fn bind(&mut self, pattern: &Pattern, held: Held) {
        match pattern {
            Pattern::Bind(local) => self.flow.put(Holder::Local(self.unit, *local), held),
            Pattern::Some(payload) => self.bind(payload, held),
            Pattern::Fields(fields) => fields
                .iter()
                .enumerate()
                .for_each(|(position, pattern)| self.bind(pattern, field(&held, position))),
            Pattern::View(local, view, pattern) => {
                self.flow.put(Holder::Local(self.unit, *local), held);
                self.matched([&**pattern], view);
            }
            Pattern::Any | Pattern::Range(..) | Pattern::Text(_) | Pattern::None => {}
        }
    }
}

/// What a value holds through its field at `position`.
fn inside(position: usize, held: Held) -> Held {
    held.into_iter().map(|(path, number)| ([&path[..], &[position]].concat(), number)).collect()
}

fn field(held: &Held, position: usize) -> Held {
    held.iter()
        .filter_map(|(path, number)| Some((path.strip_suffix(&[position])?.to_vec(), *number)))
        .collect()
}
