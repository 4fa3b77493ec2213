//! Turns each `Switch` into a binary search.

use aeonix_format::Location;

use crate::ir::{Block, Case, Comparison, Function, Operand, Target, Terminator};

pub fn expand_switches(function: &mut Function) {
    for block in function.block_ids() {
        let Terminator::Switch { selector, cases, arms, otherwise } = &function[block].terminator else {
            continue;
        };
        let (selector, cases, arms, otherwise) = (*selector, cases.clone(), arms.clone(), otherwise.clone());
        let location = function[block].location;
        // A target that the search reaches from many leaves should pass its arguments only once.
        let mut share = |target: Target| match target.arguments.len() {
            0 => target,
            _ => function
                .add_block(Block { terminator: Terminator::Jump(target), ..Block::new(location) })
                .into(),
        };
        let arms: Vec<Target> = arms.into_iter().map(&mut share).collect();
        let otherwise = share(otherwise);
        let mut search = Search { function, location, selector, arms: &arms, otherwise: &otherwise };
        function[block].terminator = search.among(&cases, i64::MIN, i64::MAX);
    }
}

struct Search<'a> {
    function: &'a mut Function,
    location: Location,
    selector: Operand,
    arms: &'a [Target],
    otherwise: &'a Target,
}

impl Search<'_> {
    /// Decides between the cases, for a selector that is known to lie in `least..=greatest`.
    fn among(&mut self, cases: &[Case], least: i64, greatest: i64) -> Terminator {
        match cases {
            [] => Terminator::Jump(self.otherwise.clone()),
            [case] if case.low <= least && greatest <= case.high => Terminator::Jump(self.arm(case)),
            [case, rest @ ..] if case.low == case.high && cases.len() <= 3 => {
                let rest = self.target(rest, least, greatest);
                self.branch(Comparison::Equal, case.low, self.arm(case), rest)
            }
            [case] if case.low <= least => {
                self.branch(Comparison::LessOrEqualSigned, case.high, self.arm(case), self.otherwise.clone())
            }
            _ => {
                let (below, above) = cases.split_at(cases.len() / 2);
                let pivot = above[0].low;
                let (below, above) =
                    (self.target(below, least, pivot - 1), self.target(above, pivot, greatest));
                self.branch(Comparison::LessSigned, pivot, below, above)
            }
        }
    }

    fn target(&mut self, cases: &[Case], least: i64, greatest: i64) -> Target {
        match self.among(cases, least, greatest) {
            Terminator::Jump(target) => target,
            terminator => self.function.add_block(Block { terminator, ..Block::new(self.location) }).into(),
        }
    }

    fn arm(&self, case: &Case) -> Target {
        self.arms[case.arm as usize].clone()
    }

    fn branch(&self, comparison: Comparison, bound: i64, then: Target, otherwise: Target) -> Terminator {
        Terminator::Branch { comparison, left: self.selector, right: bound.into(), then, otherwise }
    }
}
