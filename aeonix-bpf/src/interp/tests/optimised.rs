//! The optimiser must not change what the interpreter sees.

use aeonix_format::{Build, LossId, OutputId};
use proptest::prelude::*;

use super::programs::{ARITHMETIC, COMPARISONS, CONSTANTS, generate};
use super::*;
use crate::ir::{Function, Operand, Operation, Value};
use crate::opt::optimise;

/// All that can be seen of some runs from outside.
fn behaviour(module: &Module, events: &[(i64, i64)]) -> String {
    let (mut interpreter, mut host) = (Interpreter::new(module).unwrap(), Recorder::default());
    let mut run = |&(process_id, cpu): &(i64, i64)| {
        interpreter
            .run(&module.entries[0], &mut Event { process_id, cpu, ..Event::default() }, &mut host)
            .unwrap()
    };
    let outcomes: Vec<Outcome> = events.iter().map(&mut run).collect();
    let memory = &interpreter.memory;
    format!("{outcomes:?} {:?} {:?} {:?}", host.0, memory.entries(StateId(0)), memory.losses)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn random_programs_keep_their_behaviour(
        choices in prop::collection::vec(any::<u8>(), 0..1200),
        events in prop::collection::vec((-2..6i64, prop_oneof![0..2i64, any::<i64>()]), 4),
    ) {
        let plain = generate(module(""), &choices);
        let expected = behaviour(&plain, &events);
        for optimise_fully in [false, true] {
            let mut optimised = plain.clone();
            optimise(&mut optimised, Build { optimise: optimise_fully, tail_calls: true });
            prop_assert_eq!(&behaviour(&optimised, &events), &expected, "\n{}\nbecame\n{}", plain, optimised);
        }
    }
}

/// Every operation on every telling constant, applied to inputs about which the optimiser knows different things.
#[test]
fn every_identity_holds() {
    let mut plain = module(
        "entry f0 \"main\"
        function \"main\" -> 1
        b0:
        v0 = intrinsic cpu
        v1 = and v0, 1
        v2 = and v0, 255
        v3 = and v0, -256
        v4 = shift_right_unsigned v0, 1
        v5 = compare less_signed v0, 2
        v6 = xor v1, 1
        v7 = xor v0, 3
        v8 = add v0, 1
        v9 = multiply v0, 3
        v10 = or v0, 8
        return 0",
    );
    let function = &mut plain.functions[0];
    let inputs = (0..function.value_count).map(Value).map(Operand::from);
    let operands: Vec<Operand> =
        inputs.chain(CONSTANTS[2..].iter().map(|&constant| constant.into())).collect();
    let comparisons = || COMPARISONS[2..].iter().flat_map(|&comparison| [comparison, comparison.negated()]);
    for (&left, &right) in operands.iter().flat_map(|left| operands.iter().map(move |right| (left, right))) {
        let arithmetic = ARITHMETIC.iter().map(|&arithmetic| Operation::Arithmetic(arithmetic, left, right));
        let mut words = Vec::new();
        let push = |operation, results: &[Value], function: &mut Function| {
            let location = function.location;
            function[Function::ENTRY].instructions.push(Instruction {
                results: results.into(),
                operation,
                location,
            });
        };
        for operation in
            arithmetic.chain(comparisons().map(|comparison| Operation::Compare(comparison, left, right)))
        {
            let result = function.new_value();
            push(operation, &[result], function);
            words.push(result.into());
        }
        push(Operation::Emit { output: OutputId(0), words, loss: LossId(0) }, &[], function);
    }
    let mut optimised = plain.clone();
    optimise(&mut optimised, Build::default());
    assert!(optimised.functions[0].size() < plain.functions[0].size() * 2 / 3);
    let events: Vec<_> = CONSTANTS[2..].iter().chain(&[-7, 300, -2]).map(|&input| (0, input)).collect();
    assert!(behaviour(&optimised, &events) == behaviour(&plain, &events));
}
