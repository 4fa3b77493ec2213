//! Return hooks see each call end once, and leave the program alone.

use super::{expect, program, trace};
use crate::context::Kernel;
use crate::worker;

tests! {
    Kernel: exceptions_pass, coroutines_switch, depth_has_no_limit, stacks_are_whole, every_shape_returns_once,
        a_shared_tail_counts_for_whoever_came_in, each_condition_is_judged, cases_are_found_without_symbols,
        jumps_into_libraries_are_followed, an_unexpected_library_is_reported, a_jump_through_a_pointer_is_unsafe,
        a_call_that_was_left_never_returns, a_child_returns_too, the_c_library_s_functions_return,
        an_unprobeable_instruction_is_passed_over;
    OneKernel: calls_that_were_left_fill_nothing;
}

fn exceptions_pass(kernel: &Kernel) {
    let source =
        "#attach uretprobe:@:shop::*\nunit left() { emitln probe.name, args[0] as i32, probe.result as i32 }";
    let outcome = trace(kernel, "exceptions", "", source, &[]);
    let lines: Vec<_> =
        outcome.stdout.lines().filter_map(|line| line.strip_prefix("uretprobe:shop::")).collect();
    assert_eq!(
        lines,
        ["careful 1 -1", "risky 2 2", "careful 2 102", "careful 3 -3", "risky 4 4", "careful 4 104"],
        "{outcome}"
    );
    outcome.assert_status(0).assert_no_complaint().assert_stdout_has("sum 202");
}

fn coroutines_switch(kernel: &Kernel) {
    let source = "#attach uretprobe:@:yields\nunit left() { emitln args[0], probe.result }";
    expect(kernel, "coroutines", source, &["0 0", "1 1", "0 0", "1 1", "0 0"]);
}

fn depth_has_no_limit(kernel: &Kernel) {
    let source = "#attach uretprobe:@:descends\nunit left() { guard args[0] == probe.result { count() } }";
    expect(kernel, "deep", source, &["count(): 201"]);
}

/// On a return, the stack starts with the caller.
fn stacks_are_whole(kernel: &Kernel) {
    let source = "#attach uprobe:@:inner, uretprobe:@:middle\nunit hit() { emitln task.ustack }";
    let outcome = trace(kernel, "calls-plain", "nested", source, &[]);
    let names = outcome.stdout.split_whitespace();
    let names: Vec<_> = names.filter(|name| ["inner", "middle", "nested", "main"].contains(name)).collect();
    assert_eq!(names, ["inner", "middle", "nested", "main", "nested", "main"], "{outcome}");
    outcome.assert_status(0);
}

fn every_shape_returns_once(kernel: &Kernel) {
    let source = "#attach uretprobe:@:only_returns|loops_to_start|holds_data|reads_past*\n\
                  unit left() { emitln probe.name, args[0], probe.duration < 60s }\n\
                  #attach uprobe:@:only_returns|loops_to_start\nunit entered() { emitln probe.name }";
    let lines = [
        "uprobe:only_returns",
        "uretprobe:only_returns 0 true",
        "uprobe:loops_to_start",
        "uretprobe:loops_to_start 5 true",
        "uretprobe:holds_data 0 true",
        "uretprobe:holds_data 1 true",
        "uretprobe:reads_past_its_return 0 true",
    ];
    expect(kernel, "shapes", source, &lines);
}

fn a_shared_tail_counts_for_whoever_came_in(kernel: &Kernel) {
    let source = "#attach uretprobe:@:jumps_on|jumps_if_small|successor|*_tail|runs_over\n\
                  unit left() { emitln probe.name, probe.result }";
    let lines = [
        "successor 12",
        "jumps_on 12",
        "successor 3",
        "successor 5",
        "jumps_if_small 5",
        "jumps_if_small -1",
        "borrows_a_tail 101",
        "lends_its_tail 201",
        "runs_over 33",
    ];
    let lines = lines.map(|line| format!("uretprobe:{line}"));
    trace(kernel, "calls", "shapes", source, &[])
        .assert_status(0)
        .assert_no_complaint()
        .assert_stdout(&lines);
}

/// A jump that is taken against the program's judgement loses a return, and one that is not is reported as astray.
fn each_condition_is_judged(kernel: &Kernel) {
    expect(
        kernel,
        "conditions",
        "#attach uretprobe:@:jumps_if_flag_*\nunit left() { count() }",
        &["count(): 128"],
    );
}

fn cases_are_found_without_symbols(kernel: &Kernel) {
    for name in ["calls", "calls-stripped", "calls-plain"] {
        let outcome = trace(
            kernel,
            name,
            "cases",
            "#attach uretprobe:@:chooses\nunit left() { emitln probe.result }",
            &[],
        );
        outcome
            .assert_status(0)
            .assert_no_complaint()
            .assert_stdout(&["11", "21", "-32", "43", "54", "65", "0"]);
    }
}

const INTO_LIBRARIES: &str = "#attach uretprobe:@:jumps_to_*\nunit left() { emitln probe.result }";

fn jumps_into_libraries_are_followed(kernel: &Kernel) {
    expect(kernel, "libraries", INTO_LIBRARIES, &["1001", "1003", "4"]);
}

fn an_unexpected_library_is_reported(kernel: &Kernel) {
    let calls = program(kernel, "calls");
    let command = format!("env LD_PRELOAD={} {calls} libraries", kernel.path("libother.so"));
    let outcome = worker::load(kernel, &["-e", &INTO_LIBRARIES.replace('@', &calls), "-c", &command]);
    outcome
        .assert_status(0)
        .assert_stdout(&["4"])
        .assert_stderr_has("the dynamic linker chose one that was not traced");
}

fn a_jump_through_a_pointer_is_unsafe(kernel: &Kernel) {
    let source = "#attach uretprobe:@:jumps_through\nunit left() { emitln args[0], probe.result }";
    let refused = trace(kernel, "calls", "pointer", source, &[]);
    refused
        .assert_status(1)
        .assert_stderr_has("through a pointer, at jumps_through+0x0")
        .assert_stderr_has("`--unsafe`");
    trace(kernel, "calls", "pointer", source, &["--unsafe"])
        .assert_status(0)
        .assert_no_complaint()
        .assert_stdout(&["1 2"]);

    let skipped =
        trace(kernel, "calls", "pointer", &source.replace("jumps_through", "jumps_th*|successor"), &[]);
    skipped
        .assert_status(0)
        .assert_stdout(&["1 2"])
        .assert_stderr_has("skipped: ")
        .assert_stderr_has("jumps_through");
}

/// The second call returns through the first one's tail, from the same place and to the same address.
fn a_call_that_was_left_never_returns(kernel: &Kernel) {
    expect(
        kernel,
        "leaving",
        "#attach uretprobe:@:leaves_by_tail\nunit left() { emitln args[0], probe.result }",
        &["3 3"],
    );
}

fn calls_that_were_left_fill_nothing(kernel: &Kernel) {
    expect(kernel, "litter", "#attach uretprobe:@:may_leave\nunit left() { emitln args[0] }", &["4"]);
}

fn a_child_returns_too(kernel: &Kernel) {
    expect(
        kernel,
        "forking",
        "#attach uretprobe:@:splits\nunit left() { emitln probe.result }",
        &["-6", "6"],
    );
    let outcome =
        trace(kernel, "calls", "forking", "#attach uretprobe:@:splits\nunit left() { emitln args[0] }", &[]);
    outcome
        .assert_status(0)
        .assert_stdout(&["6"])
        .assert_stderr_has("a child that returns from its parent's calls");
}

fn the_c_library_s_functions_return(kernel: &Kernel) {
    let source = r#"state memory = 0
#attach uretprobe:libc:malloc
unit allocated() { guard args[0] == 12345 { memory = probe.result } }
#attach uretprobe:libc:free
unit freed() { guard args[0] == memory && memory != 0 { memory = 0; emitln "freed" } }
#attach uretprobe:libc:read, uretprobe:libc:getaddrinfo, uretprobe:libc:pthread_create
unit left() { emitln probe.name, probe.result as i32 }"#;
    let lines = [
        "freed",
        "uretprobe:libc:read -1",
        "uretprobe:libc:getaddrinfo -2",
        "uretprobe:libc:pthread_create 0",
    ];
    expect(kernel, "libc", source, &lines);
}

fn an_unprobeable_instruction_is_passed_over(kernel: &Kernel) {
    let source = "#attach uprobe:@:starts_unprobeably\nunit entered() { count() }";
    trace(kernel, "calls", "unprobeable", source, &[]).assert_status(0).assert_no_complaint();
}
