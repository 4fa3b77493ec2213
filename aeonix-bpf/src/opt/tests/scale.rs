//! Shapes that would overflow the stack, grow without end or outlast the rounds, if a pass were careless.

use super::*;

fn optimised(text: &str) -> Module {
    let mut module = valid(text);
    optimise(&mut module, Build::default());
    module
}

fn size(module: &Module) -> usize {
    module.functions.iter().map(Function::size).sum()
}

fn repeat(count: usize, text: impl Fn(usize) -> String) -> String {
    (1..=count).map(text).collect()
}

#[test]
fn a_deep_chain_of_calls_loses_its_status_checks() {
    let depth = 3000;
    let leaf = "function \"leaf\" -> 1\nb0:\nv0 = intrinsic random\nbranch equal v0, 0, b1, b2\nb1:\nreturn 1\nb2:\nreturn 0\n";
    let chain = repeat(depth, |level| {
        let callee = level - 1;
        format!(
            "function \"link\" -> 1\nb0:\nv0 = call f{callee}()\nbranch not_equal v0, 0, b1, b2\n\
             b1:\nreturn v0\nb2:\nstop {level}\nreturn 0\n"
        )
    });
    let module = optimised(&format!("{leaf}{chain}entry f{depth} \"main\""));
    assert_eq!(module.functions.len(), 1);
    assert_eq!(module.functions[0].blocks.len(), 3);
    assert_eq!(size(&module), depth + 4);
}

#[test]
fn an_exponential_tree_of_calls_stays_small() {
    for ending in ["return 0", "v0 = intrinsic cpu\nswitch v0 [1: 0] [b1] else b1\nb1:\nreturn 0"] {
        let tree = repeat(200, |level| {
            format!("function \"fork\" -> 1\nb0:\nv0 = call f{0}()\nv1 = call f{0}()\nreturn v1\n", level - 1)
        });
        let module =
            optimised(&format!("function \"leaf\" -> 1\nb0:\nstop 0\n{ending}\n{tree}entry f200 \"main\""));
        assert!(size(&module) < 60_000, "{}", size(&module));
    }
}

#[test]
fn a_long_conjunction_keeps_no_truth_value() {
    let length = 5000;
    let terms = repeat(length, |term| {
        let (join, right, next) = (2 * term - 1, 2 * term, 2 * term + 1);
        let (sofar, input, truth) = (3 * term, 3 * term + 1, 3 * term + 2);
        format!(
            "b{join}(v{sofar}):\nbranch not_equal v{sofar}, 0, b{right}, b{next}(0)\n\
             b{right}:\nv{input} = intrinsic random\nv{truth} = compare less_signed v{input}, {term}\njump b{next}(v{truth})\n"
        )
    });
    let (last, yes, no) = (2 * length + 1, 2 * length + 2, 2 * length + 3);
    let module = optimised(&format!(
        "entry f0 \"main\"\nfunction \"all\" -> 1\nb0:\njump b1(1)\n{terms}\
         b{last}(v0):\nbranch not_equal v0, 0, b{yes}, b{no}\nb{yes}:\nreturn 1\nb{no}:\nreturn 0"
    ));
    assert!(module.functions[0].blocks.iter().all(|block| block.parameters.is_empty()));
    assert_eq!(size(&module), 2 * length + 2);
}

#[test]
fn a_constant_passes_through_many_loops_and_joins() {
    let length = 3000;
    let steps = repeat(length, |step| {
        let (header, test, next) = (2 * step - 1, 2 * step, 2 * step + 1);
        let (carried, input, sum) = (3 * step, 3 * step + 1, 3 * step + 2);
        format!(
            "b{header}(v{carried}):\nv{input} = intrinsic random\nbranch equal v{input}, 0, b{header}(v{carried}), b{test}\n\
             b{test}:\nv{sum} = add v{carried}, 1\nbranch equal v{sum}, {step}, b{next}(v{sum}), b{next}(-1)\n"
        )
    });
    let module = optimised(&format!(
        "entry f0 \"main\"\nfunction \"count\" -> 1\nb0:\njump b1(0)\n{steps}b{}(v0):\nreturn v0",
        2 * length + 1
    ));
    assert!(module.to_string().ends_with(&format!("return {length}\n")));
}
