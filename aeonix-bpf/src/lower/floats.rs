//! What looks only at the bits of a `float`, and so also serves inside other values. `std/float.ax` has the rest.

use aeonix_runtime::float::NAN_BITS;

use super::builder::Lowerer;
use crate::hir::{CompareOperator, comparison};
use crate::ir::{Arithmetic, Comparison, Operand};

const INFINITY_BITS: i64 = f64::INFINITY.to_bits() as i64;

impl Lowerer<'_, '_> {
    /// Only `!=` holds of a NaN.
    pub fn compare_floats(&mut self, operator: CompareOperator, left: Operand, right: Operand) -> Operand {
        let [left, right] = [left, right].map(|bits| self.float_order(bits));
        let holds = self.test(left.0, comparison(operator, false), right.0);
        let has_nan = self.apply(left.1, Arithmetic::Or, right.1);
        if operator == CompareOperator::NotEqual {
            return self.apply(holds, Arithmetic::Or, has_nan);
        }
        let is_ordered = self.apply(has_nan, Arithmetic::Xor, 1);
        self.apply(holds, Arithmetic::And, is_ordered)
    }

    /// The bits that stand for it in a map's key: one pattern for both zeros, and one for every NaN.
    pub fn float_key(&mut self, bits: Operand) -> Operand {
        let (order, is_nan) = self.float_order(bits);
        let is_zero = self.test(order, Comparison::Equal, 0);
        let number = self.choose(is_zero, 0, bits);
        self.choose(is_nan, NAN_BITS, number)
    }

    /// An integer that is ordered as the number is, with both zeros at 0, and whether it is a NaN instead.
    fn float_order(&mut self, bits: Operand) -> (Operand, Operand) {
        let magnitude = self.apply(bits, Arithmetic::And, i64::MAX);
        let sign = self.apply(bits, Arithmetic::ShiftRightSigned, 63);
        let flipped = self.apply(magnitude, Arithmetic::Xor, sign);
        let room = self.subtract(INFINITY_BITS, magnitude);
        (self.subtract(flipped, sign), self.apply(room, Arithmetic::ShiftRightUnsigned, 63))
    }
}
