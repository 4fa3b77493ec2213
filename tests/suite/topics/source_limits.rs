//! What docs/limits.md says of source text, types and whole programs: at each limit a program compiles, and past it the error is short.

use aeonix_bpf::{Options, Source, check};
use aeonix_format::Build;

use crate::context::Tools;

tests! {
    Anywhere: each_limit_is_exact, what_doubles_is_refused, oversized_programs_are_refused, each_arm_has_maps_of_its_own, tangled_patterns_are_settled_by_a_last_arm;
}

fn errors(text: &str) -> Option<String> {
    check(&Source::text("limit.ax", text, &[]), &Options::default()).err().map(|errors| errors.to_string())
}

#[track_caller]
fn assert_refused(text: &str) {
    let errors = errors(text).unwrap_or_else(|| panic!("this compiles: {}", &text[..text.len().min(80)]));
    assert!(
        errors.contains("the limit is") && errors.contains("limit.ax") && errors.len() < 2000,
        "{errors}"
    );
}

const MAP: &str = "expose state mN: map<int, int>\nmN[cpu.id] = 1\n";

/// Copies of the text, each with its number for `N`.
fn numbered(count: usize, text: &str) -> String {
    (0..count).map(|number| text.replace('N', &number.to_string())).collect()
}

fn nested(open: &str, middle: &str, close: &str, depth: usize) -> String {
    format!("{}{middle}{}", open.repeat(depth), close.repeat(depth))
}

fn each_limit_is_exact(_: &Tools) {
    type Program = fn(usize) -> String;
    let cases: [(usize, Program); 14] = [
        (400_000, |n| format!("emitln 1{}", ";".repeat(n - 2))),
        (256, |n| format!("emitln {}", nested("(", "1", ")", n))),
        (255, |n| format!("reg {} = 1; emitln 1", "a".repeat(n))),
        (4096, |n| format!("reg text = '{}'; emitln text", "a".repeat(n))),
        (4096, |n| format!("emitln f'{{1:{n}}}'")),
        (131_072, |n| format!("state a: [int; {n}]; emitln a[cpu.id]")),
        (24, |n| format!("state a = {}; emitln a", nested("(a: ", "1", ")", n))),
        (4096, |n| format!("state a: ({}); emitln a.0", "int,".repeat(n))),
        (10_000, |n| format!("state h: hist(0, {n}, 1); emitln h")),
        (1 << 24, |n| format!("#capacity {n} state m: map<int, int>; emitln m")),
        (4095, |n| format!("emitln 1{}", "+1".repeat(n))),
        (55, |n| numbered(n, MAP)),
        (1000, |n| numbered(n, "#init\nunit uN() { emitln 1 }\n")),
        // The value that each starts with takes a MiB too.
        (14, |n| {
            format!(
                "unit main() {{\n{}{}}}",
                numbered(n, "state aN = [0; 131072]; aN[cpu.id] = 1\n"),
                numbered(n, "emitln aN[random() & 7]\n")
            )
        }),
    ];
    for (limit, program) in cases {
        assert_eq!(errors(&program(limit)), None, "at {limit}");
        assert_refused(&program(limit + 1));
    }
}

fn oversized_programs_are_refused(_: &Tools) {
    let updates = |count| {
        format!("expose state m: map<int, int>\nunit work() {{\n{}}}\n", "m[cpu.id] += 1\n".repeat(count))
    };
    let callers = |count| numbered(count, "#init\nunit uN() { work() }\n");
    for (text, reason) in [
        (updates(35_000) + &callers(1), "operations by here; the limit is 1100000"),
        (updates(20_000) + &callers(1), "instructions; the limit is 950000"),
        (updates(1_000) + &callers(100), "instructions by here; the limit is 5000000"),
        (updates(1) + &callers(5_001), "kernel functions by here; the limit is 5000"),
    ] {
        let errors = errors(&text).expect(reason);
        assert!(errors.contains(reason) && errors.contains("limit.ax") && errors.len() < 2000, "{errors}");
    }
}

fn each_arm_has_maps_of_its_own(_: &Tools) {
    let (maps, arms) =
        (numbered(100, "expose state mN: map<int, int>\n"), numbered(100, "N => { mN[cpu.id] = 1 }\n"));
    let source = Source::text("limit.ax", format!("{maps}dispatch cpu.id {{\n{arms}}}"), &[]);
    let check =
        |tail_calls| check(&source, &Options::default().with_build(Build { optimise: true, tail_calls }));
    check(true).unwrap();
    assert!(check(false).unwrap_err().to_string().contains("kernel maps for its states; the limit is 55"));
}

fn what_doubles_is_refused(_: &Tools) {
    for (first, next) in [
        ("reg t0 = (1, 2)", "reg tN = (tP, tP)"),
        ("reg t0 = [1, 2]", "reg tN = [tP, tP]"),
        ("reg t0 = task.pid", "reg tN = Some(tP)"),
        ("reg t0 = [0; 1000]", "reg tN = [tP; 1000]"),
        ("reg t0 = 1", "reg tN = guard true { (Some(tP), None) } fall { (None, Some(tP)) }"),
        ("struct t0 { a: int }", "struct tN { a: tP, b: tP }"),
    ] {
        let lines =
            (1..100).map(|n| next.replace("tN", &format!("t{n}")).replace("tP", &format!("t{}", n - 1)));
        assert_refused(&lines.fold(first.to_owned(), |text, line| text + "\n" + &line));
    }
}

/// Whether these labels cover every value takes exponential time to find out.
fn tangled_patterns_are_settled_by_a_last_arm(_: &Tools) {
    const PAIRS: usize = 24;
    let arms = (0..PAIRS).map(|pair| {
        let fields = (0..2 * PAIRS).map(|at| if at % PAIRS == pair { "true," } else { "_," });
        format!("({}) => 1\n", fields.collect::<String>())
    });
    let start = format!(
        "state t: ({})\nemitln dispatch t {{\n{}",
        "bool,".repeat(2 * PAIRS),
        arms.collect::<String>()
    );
    assert!(errors(&format!("{start}}}")).unwrap().contains("`_ => value`"));
    assert_eq!(errors(&format!("{start}_ => 2 }}")), None);
}
