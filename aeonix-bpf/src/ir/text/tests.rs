use aeonix_format::{Location, LossId, OutputId, RequestId, StateId};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::ir::*;

const EVERYTHING: &str = include_str!("everything.ir");

#[test]
fn a_module_with_every_construct_prints_as_it_was_written() {
    let module = parse(EVERYTHING).unwrap();
    assert_eq!(verify(&module), Ok(()));
    assert_eq!(module.to_string(), EVERYTHING);
}

#[test]
fn errors_name_the_line() {
    let error = |text| parse(text).unwrap_err();
    assert_eq!(error("slot1 8"), "line 1: expected slot0, not slot1");
    assert_eq!(error("b0:"), "line 1: a block stands outside any function");
    assert_eq!(error("constants 0g"), "line 1: expected pairs of hex digits");
    assert_eq!(error("function \"f\" -> 0\nb0:"), "the last block has no terminator");
    assert_eq!(error("function \"f\" -> 0\nb0:\nv0 = add 1, x"), "line 3: expected Operand before `x`");
    assert_eq!(
        error("function \"f\" -> 0\nb0:\nreturn )"),
        "line 3: expected the end of the line before `)`"
    );
}

fn number() -> impl Strategy<Value = u32> {
    prop_oneof![0..3u32, any::<u32>()]
}

fn value() -> impl Strategy<Value = Value> {
    (0..100u32).prop_map(Value)
}

fn operand() -> BoxedStrategy<Operand> {
    prop_oneof![value().prop_map_into(), any::<i64>().prop_map_into(), (-1..3).prop_map_into()].boxed()
}

fn bounded() -> impl Strategy<Value = Bounded> {
    (operand(), number()).prop_map(|(operand, maximum)| Bounded { operand, maximum })
}

fn offset() -> impl Strategy<Value = Offset> {
    (number(), option::of(bounded())).prop_map(|(fixed, variable)| Offset { fixed, variable })
}

fn place() -> impl Strategy<Value = Place> {
    let space = select(&[Space::Slot(SlotId(3)), Space::State(StateId(10)), Space::Constants][..]);
    (space, offset()).prop_map(|(space, offset)| Place { space, offset })
}

fn location() -> impl Strategy<Value = Location> {
    (0..2u32, 0..2u32, number()).prop_map(|(file, line, column)| Location { file, line, column })
}

fn operation() -> impl Strategy<Value = Operation> {
    let parts =
        (operand(), option::of(operand()), vec(operand(), 0..3), place(), place(), bounded(), number());
    (parts, any::<prop::sample::Index>()).prop_map(
        |((value, other, list, to, from, length, size), choice)| {
            let (at, loss, change) = (from.offset, LossId(size), Change::Xor);
            let collection = |operation| Operation::Collection {
                state: StateId(size),
                key: other.map(|_| from),
                operation,
            };
            let operations = [
                Operation::Arithmetic(Arithmetic::Subtract, value, length.operand),
                Operation::Compare(Comparison::LessUnsigned, value, length.operand),
                Operation::Intrinsic(Intrinsic::Now),
                Operation::Call { function: FunctionId(size), arguments: list.clone() },
                Operation::Load { from, width: Width::Byte },
                Operation::Store { to, width: Width::Word, value },
                Operation::Copy { to, from, length },
                Operation::Zero { to, size },
                Operation::Update { at: to, change, value },
                Operation::Replace { at: to, expected: length.operand, value },
                Operation::Emit { output: OutputId(size), words: list.clone(), loss },
                Operation::EmitBuffer { from, length, loss },
                Operation::Request { request: RequestId(size), buffer: SlotId(length.maximum) },
                Operation::Loss { site: loss, details: list },
                Operation::Stop { status: value },
                collection(CollectionOperation::Read { at, to, size }),
                collection(CollectionOperation::Write { at, from: to, size, loss }),
                collection(CollectionOperation::Update { at, change, value, loss }),
                collection(CollectionOperation::Record { at: 8, value, bucket: other, loss }),
                collection(CollectionOperation::Replace { at, expected: length.operand, value, loss }),
                collection(CollectionOperation::Remove),
                collection(CollectionOperation::Keys { to: SlotId(size), limit: length.maximum }),
            ];
            choice.get(&operations).clone()
        },
    )
}

fn terminator() -> impl Strategy<Value = Terminator> {
    let target = (number(), vec(operand(), 0..3))
        .prop_map(|(block, arguments)| Target { block: BlockId(block), arguments })
        .boxed();
    let case = (-2..2i64, prop_oneof![-2..2i64, any::<i64>()], number());
    let cases = vec(case.prop_map(|(low, high, arm)| Case { low, high, arm }), 0..3);
    prop_oneof![
        target.clone().prop_map(Terminator::Jump),
        vec(operand(), 0..3).prop_map(Terminator::Return),
        (operand(), operand(), target.clone(), target.clone()).prop_map(|(left, right, then, otherwise)| {
            Terminator::Branch { comparison: Comparison::NotEqual, left, right, then, otherwise }
        }),
        (operand(), cases, vec(target.clone(), 0..3), target).prop_map(
            |(selector, cases, arms, otherwise)| { Terminator::Switch { selector, cases, arms, otherwise } }
        ),
    ]
}

fn function() -> impl Strategy<Value = Function> {
    let instruction =
        (vec(value(), 0..3), operation(), location()).prop_map(|(results, operation, location)| {
            Instruction { results: results.into(), operation, location }
        });
    let block = (vec(value(), 0..3), vec(instruction, 0..4), terminator(), location()).prop_map(
        |(parameters, instructions, terminator, location)| Block {
            parameters,
            instructions,
            terminator,
            location,
        },
    );
    (vec(any::<char>(), 0..4), location(), vec(block, 1..4), number()).prop_map(
        |(name, location, mut blocks, result_count)| {
            // The text does not hold the count of values, so the highest is made to appear.
            blocks[0].parameters.push(Value(100));
            Function { name: name.into_iter().collect(), location, blocks, value_count: 101, result_count }
        },
    )
}

proptest! {
    #[test]
    fn parsing_undoes_printing(
        functions in vec(function(), 0..3),
        slots in vec(number(), 0..3),
        constants in vec(any::<u8>(), 0..70),
    ) {
        let module = Module { functions, slots, constants, ..Module::default() };
        prop_assert_eq!(parse(&module.to_string()), Ok(module));
    }

    #[test]
    fn damaged_text_panics_neither_the_parser_nor_the_verifier(
        position in 0..EVERYTHING.len(),
        byte in select(&b"0179 ,(+bv"[..]),
    ) {
        let mut text = EVERYTHING.as_bytes().to_vec();
        text[position] = byte;
        if let Ok(module) = parse(std::str::from_utf8(&text).unwrap()) {
            let again = parse(&module.to_string()).unwrap();
            prop_assert_eq!(verify(&again), verify(&module));
        }
    }
}
