//! Recording in a `stats` or `hist`, and its figures.

use aeonix_format::{Buckets, StateId, WORD, summary};

use super::builder::{Lowerer, is_false};
use super::shape::{Room, Shape};
use super::value::Lowered;
use crate::hir::types::Type;
use crate::hir::{Content, Expression, Figure, StateEntry};
use crate::ir::{Arithmetic, CollectionOperation, Comparison, Operand, Place};

/// Times each power of two, this has another number in its top six bits.
const DE_BRUIJN: u64 = 0x03f7_9d71_b4cb_0a89;

pub fn summary_shape(buckets: Option<Buckets>) -> Shape {
    Shape::of(&Type::Summary(buckets), Room::EMPTY)
}

impl Lowerer<'_, '_> {
    /// Those of a state's summaries, or of one of its values' fields.
    pub fn buckets(&self, state: StateId, field: Option<usize>) -> Option<Buckets> {
        match &self.context.program.states[state.index()].content {
            Content::Histogram(buckets) => Some(*buckets),
            Content::Value(ty) if let Type::Summary(buckets) = ty.parts()[field?] => *buckets,
            Content::Stats | Content::Value(_) => None,
        }
    }

    pub fn record(
        &mut self,
        entry: &StateEntry,
        recorded: &Expression,
        field: Option<usize>,
    ) -> Option<Lowered> {
        let value = self.scalar(recorded)?;
        if recorded.ty == Type::U64 {
            self.require(
                (value, Comparison::GreaterOrEqualSigned, 0.into()),
                "a `u64` above 2^63 cannot be recorded",
                &[],
            )?;
        }
        let bucket = self.buckets(entry.state, field).map(|buckets| self.bucket(value, buckets));
        let at = field.map_or(0, |field| {
            self.content_shape(entry.state, None).parts().nth(field).map_or(0, |(offset, _)| offset)
        });
        let (key, loss) = (self.key(entry)?, self.full_site(entry.state));
        self.collection(entry.state, key, CollectionOperation::Record { at, value, bucket, loss }, 0);
        Some(Lowered::NOTHING)
    }

    fn bucket(&mut self, value: Operand, buckets: Buckets) -> Operand {
        let Buckets::Linear { low, high, step } = buckets else {
            let sign = self.apply(value, Arithmetic::ShiftRightSigned, 63);
            let magnitude = self.apply(value, Arithmetic::Xor, sign);
            let position = match buckets.bits().unwrap_or(0) {
                0 => self.bit_length(magnitude),
                bits => {
                    let upper = self.apply(magnitude, Arithmetic::ShiftRightUnsigned, bits + 1);
                    let shift = self.bit_length(upper);
                    let earlier = self.apply(shift, Arithmetic::ShiftLeft, bits);
                    let leading = self.apply(magnitude, Arithmetic::ShiftRightUnsigned, shift);
                    self.add(earlier, leading)
                }
            };
            let signed_position = self.apply(position, Arithmetic::Xor, sign);
            return self.add(signed_position, buckets.count() / 2);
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

    pub fn figure(&mut self, copy: Place, figure: Figure) -> Option<Operand> {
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

    /// [`Builtin::PercentileBucket`](crate::hir::Builtin::PercentileBucket), by the rules of the runtime's `percentile`.
    pub fn percentile_bucket(&mut self, copy: Place, buckets: Buckets, percent: Operand) -> Option<Lowered> {
        let is_valid = (percent, Comparison::LessOrEqualUnsigned, 100.into());
        self.require(is_valid, "a percentile is from 0 to 100, and this is {0}", &[percent])?;
        let [least, greatest] = [self.figure(copy, Figure::Minimum)?, self.figure(copy, Figure::Maximum)?];
        let (counts, end) = (copy.plus(summary::BUCKETS), buckets.count() * WORD);
        let is_past = |offset| (offset, Comparison::GreaterOrEqualUnsigned, end.into());

        let ((adding, [offset, total]), added) = (self.new_join(), self.new_block());
        self.enter(adding, &[0.into(), 0.into()]);
        self.leave_if(is_past(offset), added, &[]);
        let place = self.advance(counts, offset, end - WORD);
        let count = self.load(place);
        let next = [self.add(offset, WORD), self.add(total, count)];
        self.jump(adding, &next);
        self.current = added;

        let share = self.apply(total, Arithmetic::Multiply, percent);
        let share = self.add(share, 99);
        let rank = self.apply(share, Arithmetic::DivideUnsigned, 100);
        let is_zero = self.test(rank, Comparison::Equal, 0);
        let rank = self.add(rank, is_zero);
        let (done, found) = self.new_join::<4>();
        let last = [greatest, 0.into(), 1.into(), 1.into()];
        self.leave_if((rank, Comparison::GreaterOrEqualUnsigned, total), done, &last);

        let ((seeking, [offset, rank_left]), reached) = (self.new_join(), self.new_block());
        self.enter(seeking, &[0.into(), rank]);
        self.leave_if(is_past(offset), done, &last);
        let place = self.advance(counts, offset, end - WORD);
        let count = self.load(place);
        self.leave_if((rank_left, Comparison::LessOrEqualUnsigned, count), reached, &[]);
        let next = [self.add(offset, WORD), self.subtract(rank_left, count)];
        self.jump(seeking, &next);
        self.current = reached;

        // The last edge wraps to the least `int`, so one less than that is the greatest.
        let edges = (0..=buckets.count()).flat_map(|index| (buckets.lower_edge(index) as i64).to_le_bytes());
        let edges = self.context.constant(edges.collect(), self.location);
        let place = self.advance(edges, offset, end - WORD);
        let [low, beyond] = [0, WORD].map(|distance| self.load(place.plus(distance)));
        let high = self.subtract(beyond, 1);
        let mut greater_or = |left, right, [if_so, otherwise]: [Operand; 2]| {
            let is_greater = self.test(left, Comparison::GreaterSigned, right);
            self.choose(is_greater, if_so, otherwise)
        };
        let (low, high) =
            (greater_or(low, least, [low, least]), greater_or(high, greatest, [greatest, high]));
        let high = greater_or(high, low, [high, low]);
        let span = self.subtract(high, low);
        self.enter(done, &[low, span, rank_left, count]);
        Some(Lowered::Group(found.map(Lowered::from).into()))
    }
}
