//! Comparisons.

use super::builder::{Lowerer, is_false};
use super::expression::integer_type;
use super::shape::{Room, Shape};
use super::value::Lowered;
use crate::hir::types::Type;
use crate::hir::{CompareOperator, Expression, comparison};
use crate::ir::{Arithmetic, Comparison, Operand, Operation};

impl Lowerer<'_, '_> {
    pub fn compare(
        &mut self,
        operator: CompareOperator,
        left: &Expression,
        right: &Expression,
    ) -> Option<Operand> {
        let values = self.operands([left, right].into_iter())?;
        let shape = Shape::of(&left.ty, Room::EMPTY);
        Some(match (&values[0], &values[1], operator) {
            (first, second, _) if shape == Shape::Float => {
                self.compare_floats(operator, first.scalar(), second.scalar())
            }
            (Lowered::Scalar(first), Lowered::Scalar(second), _) => {
                self.compare_integers(operator, (*first, &left.ty), (*second, &right.ty))
            }
            (first, second, CompareOperator::Equal) => self.equal(first, second, &shape),
            (first, second, CompareOperator::NotEqual) => {
                let equal = self.equal(first, second, &shape);
                self.apply(equal, Arithmetic::Xor, 1)
            }
            (first, second, _) => {
                let [first, second] = self.text_order(first.text(), second.text());
                self.test(first, comparison(operator, true), second)
            }
        })
    }

    /// By true value, so that a negative `int` is less than any `u64`.
    fn compare_integers(
        &mut self,
        operator: CompareOperator,
        left: (Operand, &Type),
        right: (Operand, &Type),
    ) -> Operand {
        let signed = *left.1 != Type::U64 && *right.1 != Type::U64;
        let plain = self.compute(Operation::Compare(comparison(operator, !signed), left.0, right.0));
        let (maybe_negative, order_if_so) = match (integer_type(left.1).signed, integer_type(right.1).signed)
        {
            (true, _) if !signed => (left.0, (-1, 0)),
            (_, true) if !signed => (right.0, (0, -1)),
            _ => return plain,
        };
        let is_negative = self.test(maybe_negative, Comparison::LessSigned, 0);
        let answer_if_so = comparison(operator, false).holds(order_if_so.0, order_if_so.1);
        self.choose(is_negative, i64::from(answer_if_so), plain)
    }

    pub fn equal(&mut self, left: &Lowered, right: &Lowered, shape: &Shape) -> Operand {
        match left {
            Lowered::Scalar(left) if *shape == Shape::Float => {
                self.compare_floats(CompareOperator::Equal, *left, right.scalar())
            }
            Lowered::Scalar(left) => self.test(*left, Comparison::Equal, right.scalar()),
            Lowered::Text(left) => self.texts_equal(left, right.text()),
            Lowered::Group(parts) => {
                let pairs = std::iter::zip(parts, right.parts()).zip(shape.parts());
                pairs.fold(1.into(), |all, ((left, right), (_, shape))| {
                    let equal = self.equal(left, right, shape);
                    self.apply(all, Arithmetic::And, equal)
                })
            }
            Lowered::Array(left) => {
                let (done, [all]) = self.new_join();
                self.for_each_index(left.length, |this, index| {
                    let (first, second) = (this.element(left, index), this.element(right.array(), index));
                    let equal = this.equal(&first, &second, &left.element);
                    this.leave_if(is_false(equal), done, &[0.into()]);
                });
                self.enter(done, &[1.into()]);
                all
            }
        }
    }
}
