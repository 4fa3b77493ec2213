//! Makes a valid module that ends, from any list of choices. Fewer and smaller choices make a simpler one.
//!
//! Its flow is freer than lowering's: any block may lead to any of the next few, or back to a block that
//! dominates it, and may use any value that dominates it.

use aeonix_format::{Location, LossId, OutputId, StateId, Trigger};

use crate::ir::dominators::Dominators;
use crate::ir::flow::Flow;
use crate::ir::*;

pub const CONSTANTS: &[i64] = &[0, 1, 0, 1, 2, -1, 3, 8, 63, 64, 255, -256, i64::MAX, i64::MIN];

pub const ARITHMETIC: &[Arithmetic] = {
    use Arithmetic::*;
    &[
        Add,
        And,
        Xor,
        Or,
        Subtract,
        Multiply,
        DivideSigned,
        DivideUnsigned,
        RemainderSigned,
        RemainderUnsigned,
        ShiftLeft,
        ShiftRightSigned,
        ShiftRightUnsigned,
    ]
};

pub const COMPARISONS: &[Comparison] = {
    use Comparison::*;
    &[NotEqual, Equal, NotEqual, Equal, LessSigned, GreaterSigned, LessUnsigned, GreaterUnsigned]
};

/// Adds functions and an entry to a module that has the declarations of the interpreter's tests.
pub fn generate(mut module: Module, choices: &[u8]) -> Module {
    let spare = SlotId::new(module.slots.len());
    module.slots.push(64);
    let mut maker = Maker {
        choices: choices.iter(),
        function: empty(0),
        scope: Vec::new(),
        block: Function::ENTRY,
        spare,
    };
    let last = maker.below(4);
    for index in 0..=last {
        let function = maker.function(&module.functions, index == last);
        module.functions.push(function);
    }
    module.entries.push(Entry {
        trigger: Trigger::Main,
        function: FunctionId::new(last),
        missed: None,
        policy: Default::default(),
        targets: Default::default(),
        traits: Default::default(),
    });
    module
}

fn empty(result_count: usize) -> Function {
    Function::new("random".into(), Location::default(), result_count as u32)
}

struct Maker<'a> {
    choices: std::slice::Iter<'a, u8>,
    function: Function,
    block: BlockId,
    /// The values that can be used here.
    scope: Vec<Value>,
    /// A third slot, so that a copy can be copied on.
    spare: SlotId,
}

impl Maker<'_> {
    fn below(&mut self, limit: usize) -> usize {
        self.choices.next().map_or(0, |&choice| usize::from(choice) % limit)
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    fn comparison(&mut self) -> Comparison {
        let comparison = self.pick(COMPARISONS);
        self.pick(&[comparison, comparison.negated()])
    }

    /// A value, most often a recent one, `odds` times in four. Otherwise a constant.
    fn operand(&mut self, odds: usize) -> Operand {
        if self.scope.is_empty() || self.below(4) >= odds {
            return self.pick(CONSTANTS).into();
        }
        let reach = self.pick(&[1, 3, usize::MAX]).min(self.scope.len());
        let back = self.below(reach);
        self.scope[self.scope.len() - 1 - back].into()
    }

    fn operands(&mut self, count: usize) -> Vec<Operand> {
        (0..count).map(|_| self.operand(2)).collect()
    }

    fn push(&mut self, operation: Operation, result_count: u32) {
        let results: Vec<Value> = (0..result_count).map(|_| self.function.new_value()).collect();
        self.scope.extend(&results);
        let instruction = Instruction { results: results.into(), operation, location: Location::default() };
        self.function[self.block].instructions.push(instruction);
    }

    fn compute(&mut self, operation: Operation) -> Operand {
        self.push(operation, 1);
        self.scope[self.scope.len() - 1].into()
    }

    fn function(&mut self, callees: &[Function], is_entry: bool) -> Function {
        self.function = empty(if is_entry { 1 } else { 1 + self.below(3) });
        let count = 1 + self.below(14);
        self.function.blocks.resize(count, Block::new(Location::default()));
        // First the forward edges alone, as a switch without cases, to learn who dominates whom.
        for index in 0..count {
            let parameter_count = if is_entry && index == 0 { 0 } else { self.below(4) };
            self.function.blocks[index].parameters =
                (0..parameter_count).map(|_| self.function.new_value()).collect();
            let edge_count = self.pick(&[1, 2, 2, 2, 2, 3]);
            let mut arms: Vec<Target> = (0..edge_count)
                .map(|edge| BlockId::new(index + 1 + edge.min(1) * self.below(4)).into())
                .collect();
            arms.retain(|arm| arm.block.index() < count);
            if let Some(otherwise) = arms.pop() {
                let switch = Terminator::Switch { selector: 0.into(), cases: Vec::new(), arms, otherwise };
                self.function.blocks[index].terminator = switch;
            }
        }
        let dominators = Dominators::of(&Flow::of(&self.function));
        let mut scopes: Vec<Vec<Value>> = Vec::new();
        for block in self.function.block_ids() {
            self.block = block;
            self.scope = dominators.parent(block).map_or(Vec::new(), |parent| scopes[parent.index()].clone());
            self.scope.extend(&self.function[block].parameters);
            if block == Function::ENTRY {
                self.push(Operation::Intrinsic(Intrinsic::Cpu), 1);
                self.push(Operation::Intrinsic(Intrinsic::ProcessId), 1);
            }
            if is_entry && block == Function::ENTRY {
                // A slot's first content is arbitrary, so the optimiser need not keep it.
                for slot in [SlotId(0), SlotId(1), self.spare] {
                    self.push(Operation::Zero { to: slot.into(), size: 64 }, 0);
                }
                self.push(Operation::Store { to: SlotId(1).into(), width: Width::Word, value: 12.into() }, 0);
            }
            for _ in 0..self.pick(&[0, 0, 1, 2, 6]) {
                self.instruction(callees);
            }
            self.function[block].terminator = self.terminator(&dominators, is_entry);
            scopes.push(self.scope.clone());
        }
        std::mem::replace(&mut self.function, empty(0))
    }

    fn instruction(&mut self, callees: &[Function]) {
        let (left, right) = (self.operand(3), self.operand(1));
        let (operation, result_count) = match self.below(16) {
            0..4 => (Operation::Arithmetic(self.pick(ARITHMETIC), left, right), 1),
            4 | 5 => (Operation::Compare(self.comparison(), left, right), 1),
            6 | 7 if !callees.is_empty() => {
                let index = self.below(callees.len());
                let arguments = self.operands(callees[index][Function::ENTRY].parameters.len());
                (Operation::Call { function: FunctionId::new(index), arguments }, callees[index].result_count)
            }
            8 => {
                let operand = self.compute(Operation::Arithmetic(Arithmetic::And, right, 7.into()));
                let offset = Offset { fixed: 8, variable: Some(Bounded { operand, maximum: 7 }) };
                let place = Place { space: Space::Slot(SlotId(0)), offset };
                let width = self.pick(&[Width::Byte, Width::Word]);
                match self.below(2) {
                    0 => (Operation::Load { from: place, width }, 1),
                    _ => (Operation::Store { to: place, width, value: left }, 0),
                }
            }
            9 => (
                Operation::Update {
                    at: Place::start_of(Space::State(StateId(0))),
                    change: Change::Add,
                    value: left,
                },
                0,
            ),
            12..16 => self.access_words(left),
            _ => (self.emit(), 0),
        };
        self.push(operation, result_count);
    }

    /// One of the uses of whole words that the optimiser follows, and its number of results. The budget is in
    /// the first word of slot 1.
    fn access_words(&mut self, value: Operand) -> (Operation, u32) {
        let mut places = [Place::from(SlotId(0)), Place::from(SlotId(1)).plus(8), self.spare.into()]
            .map(|start| start.plus(self.pick(&[0, 0, 8, 16])));
        places.rotate_left(self.below(3));
        let ([to, from, first], size, width) = (places, self.pick(&[8, 16, 12]), Width::Word);
        match self.below(8) {
            7 => {
                self.push(Operation::Copy { to: from, from: first, length: size.into() }, 0);
                let between = self.pick(&places);
                let between = between.plus(self.pick(&[0, 8, 16]));
                self.push(Operation::Store { to: between, width, value }, 0);
                self.push(Operation::Copy { to, from, length: size.into() }, 0);
                (Operation::Load { from: to, width }, 1)
            }
            0..3 => (Operation::Load { from, width }, 1),
            3 | 4 => (Operation::Store { to, width, value }, 0),
            5 => (Operation::Copy { to, from, length: size.into() }, 0),
            _ => (Operation::Zero { to, size: size / 8 * 8 }, 0),
        }
    }

    fn emit(&mut self) -> Operation {
        let words = (0..3).map(|_| self.operand(4)).collect();
        Operation::Emit { output: OutputId(0), words, loss: LossId(0) }
    }

    fn target(&mut self, block: BlockId) -> Target {
        let mut arguments = self.operands(self.function[block].parameters.len());
        // Often hand the flag on, so that the next block tests it again.
        if let (Some(argument), Some(&flag)) =
            (arguments.first_mut(), self.function[self.block].parameters.first())
        {
            *argument = self.pick(&[*argument, flag.into()]);
        }
        Target { block, arguments }
    }

    fn terminator(&mut self, dominators: &Dominators, is_entry: bool) -> Terminator {
        let successors: Vec<BlockId> = self.function[self.block].terminator.successors().collect();
        let headers: Vec<BlockId> = self
            .function
            .block_ids()
            .skip(1)
            .filter(|&header| dominators.dominates(header, self.block))
            .collect();
        let parameters = self.function[self.block].parameters.clone();
        match successors[..] {
            [] if is_entry => {
                let emit = self.emit();
                self.push(emit, 0);
                Terminator::Return(vec![self.pick(&[status::FINISHED, status::FAULTED]).into()])
            }
            [] => Terminator::Return(self.operands(self.function.result_count as usize)),
            // A loop, which draws on the run's budget.
            [next] if !headers.is_empty() && self.below(2) == 1 => {
                let (budget, width) = (SlotId(1).into(), Width::Word);
                let before = self.compute(Operation::Load { from: budget, width });
                let left = self.compute(Operation::Arithmetic(Arithmetic::Subtract, before, 1.into()));
                self.push(Operation::Store { to: budget, width, value: left }, 0);
                let header = self.pick(&headers);
                let (then, otherwise) = (self.target(header), self.target(next));
                Terminator::Branch {
                    comparison: Comparison::GreaterSigned,
                    left,
                    right: 0.into(),
                    then,
                    otherwise,
                }
            }
            [next] => Terminator::Jump(self.target(next)),
            // A test of a flag, as after a call, is what jump threading looks for.
            [then, otherwise] if !parameters.is_empty() && self.below(4) > 0 => Terminator::Branch {
                comparison: self.pick(&COMPARISONS[..2]),
                left: parameters[0].into(),
                right: 0.into(),
                then: self.target(then),
                otherwise: self.target(otherwise),
            },
            [then, otherwise] => Terminator::Branch {
                comparison: self.comparison(),
                left: self.operand(4),
                right: self.operand(1),
                then: self.target(then),
                otherwise: self.target(otherwise),
            },
            [first, second, otherwise, ..] => Terminator::Switch {
                selector: self.operand(4),
                cases: [(-1, 0, 1), (1, 1, 0), (3, 64, 1)]
                    .map(|(low, high, arm)| Case { low, high, arm })
                    .into(),
                arms: vec![self.target(first), self.target(second)],
                otherwise: self.target(otherwise),
            },
        }
    }
}
