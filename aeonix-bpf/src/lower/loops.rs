//! The user's loops, each trip of which spends one unit of the run's budget.

use aeonix_format::WORD;

use super::builder::{Lowerer, Test, is_true};
use super::fork::Fork;
use super::value::Lowered;
use crate::hir::types::Type;
use crate::hir::{Block, CompareOperator, Expression, ExpressionKind, Iteration, LocalId, comparison};
use crate::ir::{BlockId, Comparison, Operand, Place};

/// The paths that leave one trip of a loop.
pub struct LoopExits {
    halts: Fork,
    skips: Fork,
}

/// A loop whose header has been entered.
pub struct OpenLoop {
    header: BlockId,
    /// It starts as it was given, and is one more on each trip.
    pub counter: Operand,
}

impl Lowerer<'_, '_> {
    pub fn iterate(&mut self, whole: &Expression, iteration: &Iteration, body: &Block) -> Option<()> {
        match iteration {
            Iteration::While(condition) => {
                let open = self.open_loop(whole, 0.into());
                // The checker counts on `loop true` having no way out but its body's.
                let entered = match condition.kind {
                    ExpressionKind::Bool(true) => Some(()),
                    _ => self.loop_condition(condition),
                };
                self.close_loop(open, entered.map(|()| body), None)
            }
            Iteration::Range { local, start, end, inclusive } => {
                self.range(whole, *local, (start, end), *inclusive, body)
            }
            Iteration::Elements(pattern, array) => {
                let array = self.expression(array)?;
                let array = self.preserve(array).array().clone();
                if array.length == 0 {
                    return Some(());
                }
                let open = self.open_loop(whole, 0.into());
                self.halt_unless((open.counter, Comparison::LessUnsigned, array.length.into()));
                let element = self.element(&array, open.counter);
                self.bind(pattern, &element);
                self.close_loop(open, Some(body), None)
            }
            Iteration::Entries { state, top, key, value } => {
                self.entries(whole, (*state, top.as_ref()), (key, value), body)
            }
        }
    }

    /// A `halt` or `skip` in the condition belongs to the enclosing loop.
    fn loop_condition(&mut self, condition: &Expression) -> Option<()> {
        let own = self.loops.pop();
        let holds = self.scalar(condition);
        self.loops.extend(own);
        self.halt_unless(is_true(holds?));
        Some(())
    }

    fn range(
        &mut self,
        whole: &Expression,
        local: LocalId,
        (start, end): (&Expression, &Expression),
        inclusive: bool,
        body: &Block,
    ) -> Option<()> {
        let (start, end) = (self.scalar(start)?, self.scalar(end)?);
        let operator = if inclusive { CompareOperator::LessOrEqual } else { CompareOperator::Less };
        let within = comparison(operator, self.source().locals[local.index()].ty == Type::U64);
        let open = self.open_loop(whole, start);
        self.halt_unless((open.counter, within, end));
        self.bind_local(local, &open.counter.into());
        // Counting past the greatest integer would start again from the least.
        let has_more = inclusive.then_some((open.counter, Comparison::NotEqual, end));
        self.close_loop(open, Some(body), has_more)
    }

    pub fn open_loop(&mut self, whole: &Expression, start: Operand) -> OpenLoop {
        self.has_loop = true;
        let halts = self.fork(whole);
        let mut arguments = self.snapshot(&halts);
        let (header, [counter]) = self.new_join();
        let parameters: Vec<Operand> = arguments.iter().map(|_| self.add_parameter(header)).collect();
        arguments.insert(0, start);
        self.jump(header, &arguments);
        self.resume(header, &halts, &parameters);
        self.loops.push(LoopExits { skips: halts.twin(), halts });
        OpenLoop { header, counter }
    }

    /// Lowers the body, if it can be reached, and goes on after the loop.
    pub fn close_loop(&mut self, open: OpenLoop, body: Option<&Block>, has_more: Option<Test>) -> Option<()> {
        if let Some(body) = body {
            if self.source().spends_budget {
                self.spend_budget();
            }
            if self.block(body).is_some() {
                self.leave_loop(false);
            }
        }
        let skips = &mut self.loops.last_mut().expect("the loop is open").skips;
        let skips = std::mem::replace(skips, skips.twin());
        let variables = skips.twin();
        if self.meet(skips).is_some() {
            has_more.into_iter().for_each(|test| self.halt_unless(test));
            let next = self.add(open.counter, 1);
            self.jump(open.header, &[vec![next], self.snapshot(&variables)].concat());
        }
        let exits = self.loops.pop().expect("the loop is open");
        self.meet(exits.halts)
    }

    fn spend_budget(&mut self) {
        let budget = Place::from(self.context.budget);
        let left = self.load(budget);
        let spent = self.proceed_if(is_true(left));
        let allowed = std::mem::replace(&mut self.current, spent);
        let whole = self.load(budget.plus(WORD));
        self.fault::<()>("the loop budget of {0} iterations is used up", &[whole]);
        self.current = allowed;
        let left = self.subtract(left, 1);
        self.store(budget, left);
    }

    pub fn halt_unless(&mut self, test: Test) {
        self.leave_loop_unless(test, true);
    }

    pub fn leave_loop_unless(&mut self, test: Test, halts: bool) {
        let failed = self.proceed_if(test);
        let passed = std::mem::replace(&mut self.current, failed);
        self.leave_loop(halts);
        self.current = passed;
    }

    /// `halt`, or else `skip`.
    pub fn leave_loop(&mut self, halts: bool) -> Option<Lowered> {
        let mut exits = self.loops.pop().expect("the checker found a loop around this");
        self.end_path(if halts { &mut exits.halts } else { &mut exits.skips }, Some(Lowered::NOTHING));
        self.loops.push(exits);
        None
    }
}
