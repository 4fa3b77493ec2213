//! `guard`, `dispatch`, `&&` and `||`.

use super::builder::{Lowerer, is_false, is_true};
use super::fork::Fork;
use super::shape::{Room, Shape};
use super::value::Lowered;
use crate::hir::types::Type;
use crate::hir::{Arm, Block, Condition, Expression, Pattern};
use crate::ir::{BlockId, Case, Operand, Terminator};

impl Lowerer<'_, '_> {
    /// `decided` is the value of `left` that makes `right` needless.
    pub fn short_circuit(&mut self, left: &Expression, right: &Expression, decided: bool) -> Option<Lowered> {
        let left = self.scalar(left)?;
        let undecided = if decided { is_false(left) } else { is_true(left) };
        self.unless(undecided, right, Operand::Constant(decided.into()).into(), &Type::Bool)
    }

    /// The value of `expression` if the test holds, else `otherwise`.
    pub fn unless(
        &mut self,
        test: super::builder::Test,
        expression: &Expression,
        otherwise: Lowered,
        ty: &Type,
    ) -> Option<Lowered> {
        let mut fork = self.fork(expression);
        let skipped = self.proceed_if(test);
        let taken = std::mem::replace(&mut self.current, skipped);
        self.end_path(&mut fork, Some(otherwise));
        self.current = taken;
        let value = self.expression(expression);
        self.end_path(&mut fork, value);
        self.meet_with_value(fork, ty)
    }

    pub fn guard(
        &mut self,
        whole: &Expression,
        branches: &[(Condition, Block)],
        fall: Option<&Block>,
    ) -> Option<Lowered> {
        let mut fork = self.fork(whole);
        let falls_through = branches.iter().try_for_each(|(condition, body)| {
            let failed = self.condition(condition)?;
            self.branch(&mut fork, body, &whole.ty, failed);
            Some(())
        });
        if falls_through.is_some() {
            self.last_branch(&mut fork, fall, &whole.ty);
        }
        self.meet_with_value(fork, &whole.ty)
    }

    /// Goes on where the condition holds, and gives the block for when it does not.
    fn condition(&mut self, condition: &Condition) -> Option<BlockId> {
        let (Condition::Test(tested) | Condition::Match(_, tested)) = condition;
        let value = self.expression(tested)?;
        self.location = tested.location;
        let Condition::Match(pattern, _) = condition else {
            return Some(self.proceed_if(is_true(value.scalar())));
        };
        let failed = self.new_block();
        self.test_pattern(pattern, &value, failed);
        self.bind(pattern, &value);
        Some(failed)
    }

    /// Lowers one path of a fork, and goes on at `next` with the variables as they were before it.
    fn branch(&mut self, fork: &mut Fork, body: &Block, ty: &Type, next: BlockId) {
        let before = self.snapshot(fork);
        self.last_branch(fork, Some(body), ty);
        self.resume(next, fork, &before);
    }

    /// Without a body the value is zero: either none is wanted, or the checker has shown that no run gets here.
    fn last_branch(&mut self, fork: &mut Fork, body: Option<&Block>, ty: &Type) {
        let mark = self.taken_slots.len();
        let mut value = match body {
            Some(body) => self.block(body),
            None => Some(self.zero_value(&Shape::of(ty, Room::EMPTY))),
        };
        if *ty == Type::Nothing {
            value = value.map(|_| Lowered::NOTHING);
        }
        if *ty == Type::Never && value.is_some() {
            value = self.fault("no arm matches", &[]);
        }
        self.release_slots(mark, &value.iter().flat_map(Lowered::slots).collect::<Vec<_>>());
        self.end_path(fork, value);
    }

    pub fn dispatch(&mut self, whole: &Expression, selector: &Expression, arms: &[Arm]) -> Option<Lowered> {
        let value = self.expression(selector)?;
        let mut fork = self.fork(whole);
        let matches_all =
            |arm: &Arm| arm.labels.iter().any(|label| matches!(label, Pattern::Any | Pattern::Bind(_)));
        let (tested, rest) = arms.split_at(arms.iter().position(matches_all).unwrap_or(arms.len()));
        if matches!(selector.ty, Type::Integer(_)) {
            let blocks = self.switch(value.scalar(), tested);
            self.current = blocks[0];
            for (arm, &next) in std::iter::zip(tested, &blocks[1..]) {
                self.location = arm.location;
                self.branch(&mut fork, &arm.body, &whole.ty, next);
            }
        } else {
            for arm in tested {
                self.location = arm.location;
                let next = self.test_labels(&arm.labels, &value);
                self.branch(&mut fork, &arm.body, &whole.ty, next);
            }
        }
        self.location = whole.location;
        if let Some([label]) = rest.first().map(|arm| arm.labels.as_slice()) {
            self.bind(label, &value);
        }
        self.last_branch(&mut fork, rest.first().map(|arm| &arm.body), &whole.ty);
        self.meet_with_value(fork, &whole.ty)
    }

    /// Gives a block for each arm, then one for no match.
    fn switch(&mut self, selector: Operand, arms: &[Arm]) -> Vec<BlockId> {
        let mut cases = Vec::new();
        for (arm, labels) in (0..).zip(arms.iter().map(|arm| &arm.labels)) {
            for label in labels {
                match *label {
                    Pattern::Range(low, high) if low <= high => cases.push(Case { low, high, arm }),
                    // A range of `u64` that passes the sign bit.
                    Pattern::Range(low, high) => {
                        cases.extend([Case { low, high: i64::MAX, arm }, Case { low: i64::MIN, high, arm }])
                    }
                    _ => unreachable!("the labels of an integer are ranges"),
                }
            }
        }
        cases.sort_by_key(|case| case.low);
        let blocks: Vec<BlockId> = (0..=arms.len()).map(|_| self.new_block()).collect();
        let (otherwise, arms) =
            (blocks[arms.len()].into(), blocks[..arms.len()].iter().map(|&arm| arm.into()).collect());
        self.terminate(Terminator::Switch { selector, cases, arms, otherwise });
        blocks
    }

    /// Goes on where one of the labels matches, and gives the block for when none does.
    fn test_labels(&mut self, labels: &[Pattern], value: &Lowered) -> BlockId {
        let matched = self.new_block();
        for label in labels {
            let failed = self.new_block();
            self.test_pattern(label, value, failed);
            self.jump(matched, &[]);
            self.current = failed;
        }
        let unmatched = std::mem::replace(&mut self.current, matched);
        if let [only] = labels {
            self.bind(only, value);
        }
        unmatched
    }
}
