//! Folds the tests whose outcome follows from the branches above them and the ranges of their operands. That
//! drops checks of indices and divisors. It also drops masks that change nothing, and makes division unsigned where
//! neither side is negative.
//!
//! It walks the dominator tree once. A loop's parameter may be anything, unless it only counts up to a bound.

mod interval;

use rustc_hash::FxHashMap;

use self::interval::{Interval, Orders};
use super::conditions::Test;
use super::unreachable_blocks;
use crate::ir::dominators::Dominators;
use crate::ir::flow::Flow;
use crate::ir::{
    Arithmetic, BlockId, Comparison, Function, Intrinsic, Operand, Operation, Terminator, Value, Width,
};

pub fn run(function: &mut Function) -> bool {
    let flow = Flow::of(function);
    let dominators = Dominators::of(&flow);
    let counters = counters(function, &flow, &dominators);
    let mut scope = Scope::new(function);
    // By parameter: what its forward edges pass, all of which come before its block.
    let mut received: Vec<Option<Interval>> = vec![None; function.value_count as usize];
    let mut entering: Vec<Option<Test>> = vec![None; function.blocks.len()];
    let mut changed = false;
    for &block in dominators.preorder() {
        scope.forget_outside(block, &dominators);
        entering[block.index()].into_iter().for_each(|test| scope.assume(block, test));
        let is_header = flow.is_loop_header(block);
        for parameter in &function[block].parameters {
            scope.ranges[parameter.index()] = match received[parameter.index()] {
                Some(range) if !is_header => range,
                Some(range) if counters[parameter.index()] => Interval { high: i64::MAX, ..range },
                _ => Interval::ALL,
            };
        }
        for instruction in &mut function[block].instructions {
            if let [result] = instruction.results[..] {
                scope.ranges[result.index()] = scope.result_range(&instruction.operation);
                if let Some(simpler) = scope.simplify(&instruction.operation) {
                    (instruction.operation, changed) = (simpler, true);
                }
            }
        }

        let terminator = &mut function[block].terminator;
        if let Some(outcome) = Test::of(terminator).and_then(|test| scope.decide(test)) {
            let taken = terminator.targets()[usize::from(!outcome)].clone();
            (*terminator, changed) = (Terminator::Jump(taken), true);
        }
        let test = Test::of(terminator);
        for (position, target) in function[block].terminator.edges().enumerate() {
            if flow.predecessors[target.block.index()].len() == 1 {
                entering[target.block.index()] = test.map(|test| test.with_outcome(position == 0));
            }
            for (parameter, &argument) in function[target.block].parameters.iter().zip(&target.arguments) {
                let (range, earlier) = (scope.range(argument), &mut received[parameter.index()]);
                *earlier = Some(earlier.map_or(range, |earlier| earlier.hull(range)));
            }
        }
    }
    if changed {
        unreachable_blocks::run(function);
    }
    changed
}

/// What is known in one block.
struct Scope {
    ranges: Vec<Interval>,
    orders: FxHashMap<(Operand, Operand), Orders>,
    /// What each assumption replaced, with the block whose subtree it holds in.
    earlier: Vec<(BlockId, Earlier)>,
}

enum Earlier {
    Range(Value, Interval),
    Orders((Operand, Operand), Orders),
}

impl Scope {
    fn new(function: &Function) -> Scope {
        let ranges = vec![Interval::ALL; function.value_count as usize];
        Scope { ranges, orders: FxHashMap::default(), earlier: Vec::new() }
    }

    fn range(&self, operand: Operand) -> Interval {
        match operand {
            Operand::Value(value) => self.ranges[value.index()],
            Operand::Constant(constant) => Interval::only(constant),
        }
    }

    fn assume(&mut self, block: BlockId, Test { comparison, left, right }: Test) {
        for (comparison, left, right) in [(comparison, left, right), (comparison.swapped(), right, left)] {
            let orders = self.orders.entry((left, right)).or_insert(Orders::ALL);
            self.earlier.push((block, Earlier::Orders((left, right), *orders)));
            *orders = orders.and(Orders::of(comparison));
            if let (Operand::Value(value), Some(range)) =
                (left, self.range(left).given(comparison, self.range(right)))
            {
                let before = std::mem::replace(&mut self.ranges[value.index()], range);
                self.earlier.push((block, Earlier::Range(value, before)));
            }
        }
    }

    fn forget_outside(&mut self, block: BlockId, dominators: &Dominators) {
        while let Some((_, earlier)) = self.earlier.pop_if(|(owner, _)| !dominators.dominates(*owner, block))
        {
            match earlier {
                Earlier::Range(value, range) => self.ranges[value.index()] = range,
                Earlier::Orders(pair, orders) => drop(self.orders.insert(pair, orders)),
            }
        }
    }

    fn decide(&self, Test { comparison, left, right }: Test) -> Option<bool> {
        let known = self.orders.get(&(left, right)).copied().unwrap_or(Orders::ALL);
        known.and(Orders::between(self.range(left), self.range(right))).decide(comparison)
    }

    fn result_range(&self, operation: &Operation) -> Interval {
        match *operation {
            Operation::Arithmetic(arithmetic, left, right) => {
                self.range(left).apply(arithmetic, self.range(right))
            }
            Operation::Compare(..) => Interval::up_to(1),
            Operation::Load { width: Width::Byte, .. } => Interval::up_to(u8::MAX.into()),
            Operation::Intrinsic(Intrinsic::Random) => Interval::up_to(u32::MAX.into()),
            _ => Interval::ALL,
        }
    }

    /// A result that is at hand becomes that plus 0, which `fold` removes.
    fn simplify(&self, operation: &Operation) -> Option<Operation> {
        use Arithmetic::*;

        let same_as = |operand: Operand| Operation::Arithmetic(Add, operand, 0.into());
        let (arithmetic, left, right) = match *operation {
            Operation::Arithmetic(arithmetic, left, right) => (arithmetic, left, right),
            Operation::Compare(comparison, left, right) => {
                return self
                    .decide(Test { comparison, left, right })
                    .map(|outcome| same_as(i64::from(outcome).into()));
            }
            _ => return None,
        };
        let (lefts, rights) = (self.range(left), self.range(right));
        let is_mask = right.constant().is_some_and(|mask| mask & mask.wrapping_add(1) == 0);
        match arithmetic {
            _ if lefts.low < 0 || rights.low < 0 => None,
            And if is_mask && lefts.high <= rights.low => Some(same_as(left)),
            RemainderSigned | RemainderUnsigned if lefts.high < rights.low => Some(same_as(left)),
            RemainderSigned => Some(Operation::Arithmetic(RemainderUnsigned, left, right)),
            DivideSigned => Some(Operation::Arithmetic(DivideUnsigned, left, right)),
            _ => None,
        }
    }
}

/// By value: whether it is a loop's parameter that never falls below its first value. That is so if each trip adds
/// a constant to it, after the header has found it small enough not to wrap.
fn counters(function: &Function, flow: &Flow, dominators: &Dominators) -> Vec<bool> {
    let mut counters = vec![false; function.value_count as usize];
    if !flow.order.iter().any(|&block| flow.is_loop_header(block)) {
        return counters;
    }
    let mut steps = FxHashMap::default();
    for instruction in function.instructions() {
        if let Operation::Arithmetic(Arithmetic::Add, from, Operand::Constant(step @ 0..)) =
            instruction.operation
        {
            steps.insert(Operand::from(instruction.results[0]), (from, step));
        }
    }
    let mut bounds = FxHashMap::default();
    for &header in flow.order.iter().filter(|&&block| flow.is_loop_header(block)) {
        let terminator = &function[header].terminator;
        for (outcome, body) in [true, false].into_iter().zip(terminator.successors()) {
            if let Some((counter, greatest)) =
                Test::of(terminator).and_then(|test| bound(test.with_outcome(outcome)))
                && flow.predecessors[body.index()].len() == 1
                && let Some(position) = function[header].parameters.iter().position(|&each| each == counter)
            {
                counters[counter.index()] = true;
                bounds.insert(header, (counter, position, greatest, body));
                break;
            }
        }
    }
    for &block in &flow.order {
        for target in function[block].terminator.edges() {
            if let Some(&(counter, position, greatest, body)) = bounds.get(&target.block)
                && flow.is_back_edge(block, target.block)
            {
                let argument = target.arguments[position];
                let (from, step) = steps.get(&argument).copied().unwrap_or((argument, 0));
                counters[counter.index()] &= from == counter.into()
                    && greatest.checked_add(step).is_some()
                    && dominators.dominates(body, block);
            }
        }
    }
    counters
}

/// The value that the test keeps below something, and the greatest that it can then be.
fn bound(test: Test) -> Option<(Value, i64)> {
    let limit = test.right.constant().unwrap_or(i64::MAX);
    let greatest = match test.comparison {
        Comparison::LessSigned => limit.checked_sub(1)?,
        Comparison::LessOrEqualSigned => limit,
        _ => return None,
    };
    Some((test.left.value()?, greatest))
}
