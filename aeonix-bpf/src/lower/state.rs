//! Operations on the states that are maps, `stats` or `hist`.

use aeonix_format::{HostCall, LossId, LossKind, RequestId, StateId};

use super::builder::{Lowerer, is_false, is_true};
use super::loops::OpenLoop;
use super::memory::Padding;
use super::shape::{Holder, Room, Shape};
use super::summaries::summary_shape;
use super::value::Lowered;
use crate::hir::types::Type;
use crate::hir::{Access, Block, Content, Expression, Pattern, StateEntry, Top};
use crate::ir::{Change, CollectionOperation, Comparison, Offset, Operand, Operation, Place};

impl Lowerer<'_, '_> {
    /// The shape of a state's plain values; empty for summaries.
    pub fn content_shape(&mut self, state: StateId, wanted: Option<&Shape>) -> Shape {
        match &self.context.program.states[state.index()].content {
            Content::Value(ty) => self.context.shape(Holder::Content(state), ty, wanted, self.location),
            Content::Stats | Content::Histogram(_) => Shape::Group(Vec::new()),
        }
    }

    pub fn collection(
        &mut self,
        state: StateId,
        key: Option<Place>,
        operation: CollectionOperation,
        result_count: u32,
    ) -> Vec<Operand> {
        if let CollectionOperation::Write { .. }
        | CollectionOperation::Replace { .. }
        | CollectionOperation::Update { change: Change::And | Change::Or | Change::Xor, .. } = operation
        {
            self.context.assigned.insert(state);
        }
        self.push(Operation::Collection { state, key, operation }, result_count)
    }

    pub fn full_site(&mut self, state: StateId) -> LossId {
        let name = &self.context.program.states[state.index()].name;
        self.loss_site(LossKind::MapFull, &name.replace('{', "{{"))
    }

    /// Gives whether the key is present, and a copy of that part of its value.
    pub fn read_entry(
        &mut self,
        state: StateId,
        key: Option<Place>,
        at: Offset,
        shape: &Shape,
    ) -> (Operand, Place) {
        if let Some(total) = self.read_total(state, key, at) {
            return total;
        }
        let to = self.temporary_for(shape);
        (self.collection(state, key, CollectionOperation::Read { at, to, size: shape.size() }, 1)[0], to)
    }

    pub fn write_entry(&mut self, state: StateId, key: Place, at: Offset, shape: &Shape, value: &Lowered) {
        let (from, loss) = (self.temporary_for(shape), self.full_site(state));
        self.write(from, shape, value, Padding::Arbitrary);
        self.collection(
            state,
            Some(key),
            CollectionOperation::Write { at, from, size: shape.size(), loss },
            0,
        );
    }

    pub fn update_entry(&mut self, state: StateId, key: Place, at: Offset, change: Change, value: Operand) {
        let loss = self.full_site(state);
        self.collection(state, Some(key), CollectionOperation::Update { at, change, value, loss }, 0);
    }

    pub fn replace_entry(
        &mut self,
        state: StateId,
        key: Place,
        at: Offset,
        expected: Operand,
        value: Operand,
    ) -> Operand {
        let loss = self.full_site(state);
        self.collection(state, Some(key), CollectionOperation::Replace { at, expected, value, loss }, 1)[0]
    }

    pub fn access(&mut self, entry: &StateEntry, access: &Access) -> Option<Lowered> {
        let state = entry.state;
        if let Access::Record(value, field) = access {
            return self.record(entry, value, *field);
        }
        let key = self.key(entry)?;
        Some(match access {
            Access::Get | Access::Take => {
                let shape = self.content_shape(state, None);
                let (mut is_present, copy) = self.read_entry(state, key, Offset::default(), &shape);
                if matches!(access, Access::Take) {
                    is_present = self.claim(state, key, is_present, (copy, &shape));
                }
                Lowered::option(is_present, self.view(copy, &shape))
            }
            Access::Contains => {
                self.read_entry(state, key, Offset::default(), &Shape::Group(Vec::new())).0.into()
            }
            Access::Remove => {
                self.collection(state, key, CollectionOperation::Remove, 1);
                Lowered::NOTHING
            }
            Access::Clear => {
                self.collection(state, None, CollectionOperation::Clear, 0);
                Lowered::NOTHING
            }
            Access::Length => self
                .count_keys(state)
                .unwrap_or_else(|| self.collection(state, None, CollectionOperation::Length, 1)[0])
                .into(),
            Access::Figure(figure) => {
                let (_, copy) = self.read_entry(state, key, Offset::default(), &summary_shape(None));
                self.figure(copy, *figure)?.into()
            }
            Access::Copy => {
                let shape = summary_shape(self.buckets(state, None));
                let (_, copy) = self.read_entry(state, key, Offset::default(), &shape);
                self.view(copy, &shape)
            }
            Access::Record(..) => unreachable!("its value comes before its key"),
        })
    }

    /// Removes a key whose value was just copied, and gives whether this CPU was the one to do so.
    fn claim(
        &mut self,
        state: StateId,
        key: Option<Place>,
        is_present: Operand,
        (copy, shape): (Place, &Shape),
    ) -> Operand {
        let (done, [is_taken]) = self.new_join();
        self.leave_if(is_false(is_present), done, &[0.into()]);
        let is_removed = self.collection(state, key, CollectionOperation::Remove, 1)[0];
        self.leave_if(is_true(is_removed), done, &[1.into()]);
        self.clear_bytes(copy, shape.size());
        self.enter(done, &[0.into()]);
        is_taken
    }

    /// Has the loader list a map's keys, and gives that request and their number.
    pub fn list_keys(&mut self, state: StateId, top: Option<(Operand, Option<u32>)>) -> (RequestId, Operand) {
        let integer = Shape::of(&Type::INT, Room::EMPTY);
        let call = top.map_or(HostCall::ListKeys(state), |(_, field)| HostCall::ListTop(state, field));
        let most = top.map(|(count, _)| (count.into(), &Type::INT));
        let (listing, answer) = self.request(call, most.as_slice(), (&integer, &Type::INT));
        (listing, self.load(answer.into()))
    }

    /// `loop key, value in map`. The kernel cannot step through a map, so the keys are listed first: by the
    /// loader, or on a probe by the kernel.
    pub fn entries(
        &mut self,
        whole: &Expression,
        (state, top): (StateId, Option<&Top>),
        patterns: (&Pattern, &Pattern),
        body: &Block,
    ) -> Option<()> {
        let (keys, shape) = (self.keys(state), self.key_shape(state, None));
        if self.is_probe {
            return self.with_key_list(state, &shape, |this, list| {
                let open = this.open_loop(whole, 0.into());
                this.halt_unless((open.counter, Comparison::LessUnsigned, list.count));
                let key = this.listed_key(list, open.counter);
                this.visit_entry(open, state, (key, &shape), patterns, body)
            });
        }
        let top = match top {
            Some(Top { count, field }) => Some((self.scalar(count)?, *field)),
            None => None,
        };
        let (listing, count) = self.list_keys(state, top);
        let open = self.open_loop(whole, 0.into());
        self.halt_unless((open.counter, Comparison::LessUnsigned, count));
        let (_, answer) =
            self.request(HostCall::KeyAt(listing), &[(open.counter.into(), &Type::INT)], (&shape, &keys.ty));
        let mut key = Place::from(answer);
        if self.packed_keys(state, &shape).is_some() {
            let value = self.view(key, &shape);
            key = self.store_key(state, &shape, &value);
        }
        self.visit_entry(open, state, (key, &shape), patterns, body)
    }

    fn visit_entry(
        &mut self,
        open: OpenLoop,
        state: StateId,
        (key, shape): (Place, &Shape),
        patterns: (&Pattern, &Pattern),
        body: &Block,
    ) -> Option<()> {
        let content = self.content_shape(state, None);
        let (is_present, copy) = self.read_entry(state, Some(key), Offset::default(), &content);
        self.leave_loop_unless(is_true(is_present), false);
        let (key, value) = (self.view_key(state, key, shape), self.view(copy, &content));
        self.bind(patterns.0, &key);
        self.bind(patterns.1, &value);
        self.close_loop(open, Some(body), None)
    }
}
