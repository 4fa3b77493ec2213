//! Maps, `stats` and `hist`.

use aeonix_format::{Buckets, HostCall, LossId, LossKind, RequestId, StateId, WORD, summary};

use super::builder::{Lowerer, is_false, is_true};
use super::loops::OpenLoop;
use super::memory::Padding;
use super::shape::{Holder, Room, Shape};
use super::value::Lowered;
use crate::hir::types::Type;
use crate::hir::{Access, Block, Content, Expression, Figure, Pattern, StateEntry};
use crate::ir::{Arithmetic, Change, CollectionOperation, Comparison, Offset, Operand, Operation, Place};

/// Times each power of two, this has another number in its top six bits.
const DE_BRUIJN: u64 = 0x03f7_9d71_b4cb_0a89;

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

    fn full_site(&mut self, state: StateId) -> LossId {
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
        if let Access::Record(value) = access {
            return self.record(entry, value);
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
            Access::Figure(figure) => self.figure(state, key, *figure)?.into(),
            Access::Record(_) => unreachable!("its value comes before its key"),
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

    fn record(&mut self, entry: &StateEntry, recorded: &Expression) -> Option<Lowered> {
        let value = self.scalar(recorded)?;
        if recorded.ty == Type::U64 {
            self.require(
                (value, Comparison::GreaterOrEqualSigned, 0.into()),
                "a `u64` above 2^63 cannot be recorded",
                &[],
            )?;
        }
        let bucket = match self.context.program.states[entry.state.index()].content {
            Content::Histogram(buckets) => Some(self.bucket(value, buckets)),
            Content::Stats | Content::Value(_) => None,
        };
        let (key, loss) = (self.key(entry)?, self.full_site(entry.state));
        self.collection(entry.state, key, CollectionOperation::Record { value, bucket, loss }, 0);
        Some(Lowered::NOTHING)
    }

    fn bucket(&mut self, value: Operand, buckets: Buckets) -> Operand {
        let Buckets::Linear { low, high, step } = buckets else {
            let sign = self.apply(value, Arithmetic::ShiftRightSigned, 63);
            let magnitude = self.apply(value, Arithmetic::Xor, sign);
            let length = self.bit_length(magnitude);
            let signed_length = self.apply(length, Arithmetic::Xor, sign);
            return self.add(signed_length, 64);
        };
        let distance = self.subtract(value, low);
        let steps = self.apply(distance, Arithmetic::DivideUnsigned, step);
        let inner = self.add(steps, 1);
        let is_above = self.test(value, Comparison::GreaterOrEqualSigned, high);
        let capped = self.choose(is_above, buckets.count() - 1, inner);
        let is_below = self.test(value, Comparison::LessSigned, low);
        self.choose(is_below, 0, capped)
    }

    /// Of a number that is not negative. Without branches, which real latencies would mispredict.
    fn bit_length(&mut self, number: Operand) -> Operand {
        let ones = [1, 2, 4, 8, 16, 32].into_iter().fold(number, |bits, shift| {
            let lower = self.apply(bits, Arithmetic::ShiftRightUnsigned, shift);
            self.apply(bits, Arithmetic::Or, lower)
        });
        let power = self.add(ones, 1);
        let product = self.apply(power, Arithmetic::Multiply, DE_BRUIJN as i64);
        let index = self.apply(product, Arithmetic::ShiftRightUnsigned, 58);
        let mut exponents = vec![0; 64];
        (0..64).for_each(|exponent| exponents[(DE_BRUIJN << exponent >> 58) as usize] = exponent);
        let table = self.context.constant(exponents, self.location);
        let place = self.advance(table, index, 63);
        self.load_byte(place)
    }

    fn figure(&mut self, state: StateId, key: Option<Place>, figure: Figure) -> Option<Operand> {
        let shape = Shape::of(&Type::Array(Type::INT.into(), summary::BUCKETS / WORD), Room::EMPTY);
        let (_, copy) = self.read_entry(state, key, Offset::default(), &shape);
        let count = self.load(copy.plus(summary::COUNT));
        let (offset, mask) = match figure {
            Figure::Count => return Some(count),
            Figure::Sum => {
                let wraps = self.load(copy.plus(summary::WRAPS));
                self.require(
                    is_false(wraps),
                    "the sum of these {0} values does not fit in an `int`",
                    &[count],
                )?;
                return Some(self.load(copy.plus(summary::SUM)));
            }
            Figure::Mean => {
                let sum = [summary::WRAPS, summary::SUM].map(|offset| self.load(copy.plus(offset)));
                return Some(self.mean(sum, count));
            }
            Figure::Minimum => (summary::MINIMUM, summary::MINIMUM_MASK),
            Figure::Maximum => (summary::MAXIMUM, summary::MAXIMUM_MASK),
        };
        let masked = self.load(copy.plus(offset));
        let extreme = self.apply(masked, Arithmetic::Xor, mask);
        let has_values = self.test(count, Comparison::NotEqual, 0);
        Some(self.choose(has_values, extreme, 0))
    }

    /// `(wraps * 2^64 + sum) / count`, rounded toward zero. As a mean of `int`s, it is one.
    fn mean(&mut self, [wraps, sum]: [Operand; 2], count: Operand) -> Operand {
        let (done, [mean]) = self.new_join();
        let short = self.apply(sum, Arithmetic::DivideSigned, count);
        self.leave_if(is_false(wraps), done, &[short]);

        // The magnitude in two words. A negative one is the complement plus 1.
        let [sign, borrow] = [wraps, sum].map(|word| self.apply(word, Arithmetic::ShiftRightSigned, 63));
        let signed = |this: &mut Self, word| {
            let flipped = this.apply(word, Arithmetic::Xor, sign);
            this.subtract(flipped, sign)
        };
        let (low, high) = (signed(self, sum), self.add(wraps, borrow));
        let (high, is_round) =
            (self.apply(high, Arithmetic::Xor, sign), self.test(sum, Comparison::Equal, 0));
        let carry = self.apply(is_round, Arithmetic::And, sign);
        // Long division by bytes, which is exact for any count below 2^56.
        let (mut rest, mut quotient) = (self.add(high, carry), Operand::from(0));
        for shift in (0..64).step_by(8).rev() {
            let digit = self.apply(low, Arithmetic::ShiftRightUnsigned, shift);
            let digit = self.apply(digit, Arithmetic::And, 0xff);
            let [raised, so_far] = [rest, quotient].map(|word| self.apply(word, Arithmetic::ShiftLeft, 8));
            let dividend = self.add(raised, digit);
            let part = self.apply(dividend, Arithmetic::DivideUnsigned, count);
            let taken = self.apply(part, Arithmetic::Multiply, count);
            (rest, quotient) = (self.subtract(dividend, taken), self.add(so_far, part));
        }
        let long = signed(self, quotient);
        self.enter(done, &[long]);
        mean
    }

    /// Has the loader list a map's keys, and gives that request and their number.
    pub fn list_keys(&mut self, state: StateId) -> (RequestId, Operand) {
        let integer = Shape::of(&Type::INT, Room::EMPTY);
        let (listing, answer) = self.request(HostCall::ListKeys(state), &[], (&integer, &Type::INT));
        (listing, self.load(answer.into()))
    }

    /// `loop key, value in map`. The kernel cannot step through a map, so the keys are listed first: by the
    /// loader, or on a probe by the kernel.
    pub fn entries(
        &mut self,
        whole: &Expression,
        state: StateId,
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
        let (listing, count) = self.list_keys(state);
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
