//! Each file in `cases` is the input of the pass of its name, and the snapshot beside it is the output.

mod scale;

use super::*;

fn read_case(name: &str) -> Module {
    let path = format!("{}/src/opt/tests/cases/{name}.ir", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path}: {error}"));
    valid(&text)
}

fn valid(text: &str) -> Module {
    let module = ir::parse(text).unwrap();
    ir::verify(&module).unwrap();
    module
}

fn compare(name: &str, module: &Module) {
    ir::verify(module).unwrap();
    insta::with_settings!({ snapshot_path => "cases", prepend_module_to_snapshot => false, omit_expression => true }, {
        insta::assert_snapshot!(name, module.to_string());
    });
}

#[test]
fn each_pass_alone() {
    for pass in PASSES {
        let mut module = read_case(pass.name);
        let before = module.clone();
        let changed = pass.apply(&mut module, Build::default());
        assert_eq!(changed, module != before && pass.name != "renumber", "{}", pass.name);
        if let Run::Function(run) | Run::Costly(run) = pass.run {
            for function in &before.functions {
                let mut after = function.clone();
                assert_eq!(run(&mut after), after != *function, "{} on {}", pass.name, function.name);
            }
        }
        compare(pass.name, &module);
    }
}

#[test]
fn all_passes_remove_statuses_and_truth_values() {
    let mut module = read_case("all");
    optimise(&mut module, Build::default());
    compare("all", &module);
}

#[test]
fn without_optimisation_only_switches_move_and_only_into_entries() {
    let mut module = read_case("unoptimised");
    optimise(&mut module, Build { optimise: false, tail_calls: false });
    assert_eq!(module, read_case("unoptimised"));
    optimise(&mut module, Build { optimise: false, tail_calls: true });
    compare("unoptimised", &module);
}

#[test]
#[cfg(debug_assertions)]
#[should_panic = "`careless` left invalid IR: f0 `sum`: b0: v1 is not defined"]
fn a_pass_that_breaks_the_module_is_named() {
    let mut module = valid("function \"sum\" -> 1\nb0(v0):\nv1 = add v0, v0\nreturn v1");
    let careless = Pass {
        name: "careless",
        rounds: ALL,
        run: Run::Function(|function| function.blocks[0].instructions.pop().is_some()),
    };
    all_to_fixed_point(&[&careless], &mut module, &mut [None], false);
}

#[test]
fn a_unit_is_copied_only_for_hooks_and_loops() {
    let calls_left = |trigger: &str, ending: &str| {
        let callee = format!("function \"callee\" -> 0\nb0:\n{}return\n", "stop 1\n".repeat(20));
        let caller = format!("function \"caller\" -> 1\nb0:\njump b1\nb1:\ncall f0()\ncall f0()\n{ending}");
        let mut module = valid(&format!("entry f1 {trigger}\n{callee}{caller}"));
        inline::run(&mut module, Build::default());
        module.functions.iter().flat_map(dead_functions::callees).count()
    };
    assert_eq!(calls_left("\"main\"", "return 0"), 2);
    assert_eq!(calls_left("\"main\"", "jump b1"), 0);
    assert_eq!(calls_left(r#"{"probe":{"raw_tracepoint":"sys_enter"}}"#, "return 0"), 0);
}
