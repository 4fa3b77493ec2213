//! Matching and binding.

use super::builder::{Lowerer, is_false, is_true};
use super::shape::Holder;
use super::value::{Lowered, Text};
use crate::hir::{Expression, LocalId, Pattern};
use crate::ir::{BlockId, Comparison};

impl Lowerer<'_, '_> {
    /// Gives the values that it has bound.
    pub fn declare(&mut self, pattern: &Pattern, value: &Expression) -> Option<Lowered> {
        let value = self.expression(value)?;
        Some(self.bind(pattern, &value))
    }

    /// Goes to `failed` unless the value matches.
    pub fn test_pattern(&mut self, pattern: &Pattern, value: &Lowered, failed: BlockId) {
        match pattern {
            Pattern::Any | Pattern::Bind(_) => {}
            Pattern::Range(first, last) if first == last => {
                self.leave_if((value.scalar(), Comparison::NotEqual, (*first).into()), failed, &[]);
            }
            Pattern::Range(first, last) => {
                // The distance from the start serves signed and unsigned ranges alike.
                let distance = self.subtract(value.scalar(), *first);
                self.leave_if(
                    (distance, Comparison::GreaterUnsigned, last.wrapping_sub(*first).into()),
                    failed,
                    &[],
                );
            }
            Pattern::Text(bytes) => {
                let equal = self.texts_equal(value.text(), &Text::Literal(bytes.clone()));
                self.leave_if(is_false(equal), failed, &[]);
            }
            Pattern::None => self.leave_if(is_true(value.parts()[0].scalar()), failed, &[]),
            Pattern::Some(payload) => {
                self.leave_if(is_false(value.parts()[0].scalar()), failed, &[]);
                self.test_pattern(payload, &value.parts()[1], failed);
            }
            Pattern::Fields(fields) => {
                std::iter::zip(fields, value.parts())
                    .for_each(|(field, part)| self.test_pattern(field, part, failed));
            }
            Pattern::View(local, view, pattern) => {
                if let Some(seen) = self.viewed(*local, view, value) {
                    self.test_pattern(pattern, &seen, failed);
                }
            }
        }
    }

    /// Binds the names in a pattern that has matched, and gives their values.
    pub fn bind(&mut self, pattern: &Pattern, value: &Lowered) -> Lowered {
        match pattern {
            Pattern::Bind(local) => self.bind_local(*local, value),
            Pattern::Some(payload) => self.bind(payload, &value.parts()[1]),
            Pattern::Fields(fields) => Lowered::Group(
                std::iter::zip(fields, value.parts()).map(|(field, part)| self.bind(field, part)).collect(),
            ),
            Pattern::View(local, view, pattern) => {
                self.viewed(*local, view, value).map_or(Lowered::NOTHING, |seen| self.bind(pattern, &seen))
            }
            Pattern::Any | Pattern::Range(..) | Pattern::Text(_) | Pattern::None => Lowered::NOTHING,
        }
    }

    fn viewed(&mut self, local: LocalId, view: &Expression, value: &Lowered) -> Option<Lowered> {
        self.locals.insert(local, value.clone());
        self.expression(view)
    }

    pub fn bind_local(&mut self, local: LocalId, value: &Lowered) -> Lowered {
        let declared = &self.source().locals[local.index()];
        let bound = if declared.mutable && !matches!(value, Lowered::Scalar(_)) {
            let wanted = value.shape(&declared.ty);
            let shape = self.context.shape(
                Holder::Local(self.unit, local),
                &declared.ty,
                Some(&wanted),
                self.location,
            );
            let mut variable = self.allocate(&shape);
            self.assign(&mut variable, value);
            self.changing_slots.extend(variable.slots());
            variable
        } else {
            self.preserve(value.clone())
        };
        self.locals.insert(local, bound.clone());
        bound
    }
}
