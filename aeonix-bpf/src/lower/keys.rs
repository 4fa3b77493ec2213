//! The keys of maps, laid out so that equal keys are equal bytes. Those with long texts are [packed](Packing).

use aeonix_format::{Keys, MOST_SIZE_CLASSES, Packing, StateId, WORD};

use super::builder::Lowerer;
use super::context::Context;
use super::memory::Padding;
use super::shape::{Holder, Shape, parts};
use super::value::{Lowered, Text};
use super::walk::is_record_field;
use crate::hir::types::Type;
use crate::hir::{self, Content, ExpressionKind, Program, StateEntry};
use crate::ir::{Arithmetic, Bounded, Comparison, Operand, Place};

/// Of the 55 that an entry's states can have. Without size classes, a collection takes at most three.
const MOST_MAPS: usize = 48;
/// For the hash tables of all further size classes together, in which each key of the capacity takes [`BUCKET`] bytes.
const MOST_BUCKET_BYTES: u64 = 32 << 20;
const BUCKET: u64 = 16;
/// With what the states take anyway. It is half the loader's default budget, which leaves the rest for working memory.
const MOST_STATE_BYTES: u64 = 64 << 20;
/// Each use of a key has its code once for each size class.
const MOST_USES: usize = 64;

/// For each state, how many size classes it may have beside the one that holds any key. They only buy speed, so a program
/// that is near a limit gets fewer.
pub fn spare_size_classes(program: &Program) -> Vec<usize> {
    let mut uses = vec![0; program.states.len()];
    for unit in &program.units {
        unit.body.walk(&mut |expression| {
            if let ExpressionKind::State(entry) | ExpressionKind::Access(entry, _) = &expression.kind {
                uses[entry.state.index()] += 1;
            }
        });
    }
    let is_collection =
        |state: &&hir::State| state.keys.is_some() || !matches!(state.content, Content::Value(_));
    // A state that is drained has each map twice.
    let mut classes = MOST_MAPS.saturating_sub(3 * program.states.iter().filter(is_collection).count()) / 2;
    let taken: u64 = program.states.iter().map(least_bytes).sum();
    let mut bytes = MOST_STATE_BYTES.saturating_sub(taken).min(MOST_BUCKET_BYTES);
    let hand_out = |(state, uses): (&hir::State, usize)| {
        let Some(keys) = state.keys.as_ref().filter(|keys| uses <= MOST_USES && has_text(&keys.ty)) else {
            return 0;
        };
        let each = table_bytes(keys);
        let count = (MOST_SIZE_CLASSES - 1).min(classes).min((bytes / each) as usize);
        (classes, bytes) = (classes - count, bytes - count as u64 * each);
        count
    };
    program.states.iter().zip(uses).map(hand_out).collect()
}

fn table_bytes(keys: &hir::Keys) -> u64 {
    2 * BUCKET * u64::from(keys.capacity).next_power_of_two()
}

/// Roughly what the kernel allocates for a state before it has a key.
fn least_bytes(state: &hir::State) -> u64 {
    match (&state.keys, &state.content) {
        (Some(keys), _) => table_bytes(keys),
        (None, Content::Value(ty)) => ty.measure(u64::MAX).size,
        (None, _) => 0,
    }
}

fn has_text(ty: &Type) -> bool {
    matches!(ty, Type::Text(_)) || parts(ty).iter().any(has_text)
}

impl Context<'_> {
    /// As the manifest has them, but for what is known only at the end.
    pub fn describe_keys(&self, state: StateId, keys: &hir::Keys, shape: &Shape) -> Keys {
        let layout = shape.layout(&keys.ty, &self.program.unit_names);
        let size_classes = Packing::of(&layout).size_classes(self.spare_size_classes[state.index()]);
        Keys { layout, size_classes, capacity: keys.capacity, is_assigned: false, per_thread: None }
    }
}

impl<'program> Lowerer<'_, 'program> {
    pub fn keys(&self, state: StateId) -> &'program hir::Keys {
        self.context.program.states[state.index()].keys.as_ref().expect("the checker found a map here")
    }

    pub fn key_shape(&mut self, state: StateId, wanted: Option<&Shape>) -> Shape {
        self.context.shape(Holder::Key(state), &self.keys(state).ty, wanted, self.location)
    }

    /// The description of a state's keys, if they are packed.
    pub fn packed_keys(&self, state: StateId, shape: &Shape) -> Option<Keys> {
        let may_be_packed = self.context.spare_size_classes[state.index()] > 0;
        let keys = may_be_packed.then(|| self.context.describe_keys(state, self.keys(state), shape));
        keys.filter(|keys| !keys.size_classes.is_empty())
    }

    /// Evaluates the entry's key, if it has one.
    pub fn key(&mut self, entry: &StateEntry) -> Option<Option<Place>> {
        let Some(key) = &entry.key else { return Some(None) };
        if self.keys(entry.state).is_per_thread && is_record_field(key, self.source(), self.context.program) {
            self.context.keyed_by_records.insert(entry.state);
        }
        let value = self.expression(key)?;
        let shape = self.key_shape(entry.state, Some(&value.shape(&self.keys(entry.state).ty)));
        Some(Some(self.store_key(entry.state, &shape, &value)))
    }

    pub fn store_key(&mut self, state: StateId, shape: &Shape, value: &Lowered) -> Place {
        let Some(keys) = self.packed_keys(state, shape) else {
            let place = Place::from(self.temporary(shape.size()));
            self.write(place, shape, value, Padding::Cleared);
            return place;
        };
        let leaves: Vec<_> = shape.leaves().into_iter().zip(value.leaves()).collect();
        let filled: Vec<_> = (leaves.iter())
            .map(|(shape, value)| shape.long_capacity().map(|_| self.filled_words(value.text())))
            .collect();
        let least = Operand::from(WORD + Packing::of(&keys.layout).least_size());
        let size = filled.iter().flatten().fold(least, |size, &more| self.add(size, more));

        let (smallest, largest) = (keys.size_classes[0], keys.stored_size());
        let (place, (cleared, [class])) = (Place::from(self.temporary(largest + WORD)), self.new_join());
        let larger = self.proceed_if((size, Comparison::LessOrEqualUnsigned, smallest.into()));
        self.clear_bytes(place, smallest);
        self.jump(cleared, &[smallest.into()]);
        self.current = larger;
        let fitting = keys.size_classes.array_windows().skip(1).fold(
            keys.size_classes[1].into(),
            |class, [one, next]| {
                let is_beyond = self.test(size, Comparison::GreaterUnsigned, *one);
                self.choose(is_beyond, *next, class)
            },
        );
        let zeros = self.context.constant(vec![0; largest as usize], self.location);
        self.copy_bytes(place, zeros, Bounded { operand: fitting, maximum: largest });
        self.enter(cleared, &[fitting]);

        self.store(place, class);
        let mut to = place.plus(WORD);
        for ((shape, value), filled) in leaves.into_iter().zip(filled) {
            self.write(
                to,
                shape,
                value,
                if filled.is_some() { Padding::Arbitrary } else { Padding::Cleared },
            );
            to = self.past_packed(to, shape, filled);
        }
        place
    }

    /// The inverse. Its texts and arrays stay where they are.
    pub fn view_key(&mut self, state: StateId, place: Place, shape: &Shape) -> Lowered {
        if self.packed_keys(state, shape).is_none() {
            return self.view(place, shape);
        }
        self.view_packed(&mut place.plus(WORD), shape)
    }

    fn view_packed(&mut self, place: &mut Place, shape: &Shape) -> Lowered {
        if let Shape::Group(parts) = shape {
            return Lowered::Group(parts.iter().map(|part| self.view_packed(place, part)).collect());
        }
        let leaf = self.view(*place, shape);
        let filled = shape.long_capacity().map(|_| self.filled_words(leaf.text()));
        *place = self.past_packed(*place, shape, filled);
        leaf
    }

    /// A text's length, rounded up to whole words.
    pub fn filled_words(&mut self, text: &Text) -> Operand {
        let length = self.text_length(text);
        let raised = self.add(length, WORD - 1);
        self.apply(raised, Arithmetic::And, -i64::from(WORD))
    }

    /// Where the next leaf starts. A long text comes with the bytes that it fills.
    pub fn past_packed(&mut self, place: Place, shape: &Shape, filled: Option<Operand>) -> Place {
        match filled.zip(shape.long_capacity()) {
            Some((filled, capacity)) => self.advance(place.plus(WORD), filled, capacity),
            None => place.plus(shape.size()),
        }
    }
}
