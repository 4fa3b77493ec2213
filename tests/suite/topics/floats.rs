//! Floats at length, and in what only some programs and formats have.

use std::env;

use aeonix_bpf::{Source, compile};
use aeonix_format::Manifest;

use crate::context::Tools;
use crate::generated::floats::operators;
use crate::process::run;

tests! {
    Anywhere: many_pairs_agree_with_rust, the_module_is_linked_only_for_arithmetic, a_config_takes_only_numbers;
}

fn many_pairs_agree_with_rust(tools: &Tools) {
    let count = env::var("AEONIX_FLOAT_PAIRS").map_or(100_000, |count| count.parse().unwrap());
    let source = operators(0..count);
    let expected: Vec<_> = source.lines().filter_map(|line| line.strip_prefix("//> ")).collect();
    let file = tools.write("pairs.ax", &source);
    run(tools.command("aeonix-bpf", &["run", &file])).assert_status(0).assert_stdout(&expected);
}

fn the_module_is_linked_only_for_arithmetic(_: &Tools) {
    let modules = |source: &str| -> Vec<String> {
        let compiled = compile(&Source::text("probe.ax", source, &[]), &Default::default()).unwrap();
        Manifest::from_object(&compiled.object).unwrap().files.into_iter().map(|file| file.module).collect()
    };
    assert_eq!(modules("emitln cpu.id / 3"), [""]);
    assert_eq!(modules("config third = 1.0 / 3.0; emitln third, third < 0.5"), [""]);
    assert_eq!(modules("emitln cpu.id as float / 3.0"), ["", "float"]);
    assert_eq!(modules("link float; emitln float.MAX / cpu.id as float"), ["", "float"]);
}

fn a_config_takes_only_numbers(tools: &Tools) {
    let file = tools.write("probe.ax", "config share = 0.5; emitln share");
    for value in ["half", "1e999", "9007199254740993", "1.0 / 2.0"] {
        let outcome = run(tools.command("aeonix-bpf", &["run", &file, "--set", &format!("share={value}")]));
        assert_ne!(outcome.stdout, "0.5\n");
        outcome.assert_stderr_has("expected a `float`");
    }
}
