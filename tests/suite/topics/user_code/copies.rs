//! A function's name covers the copies that a compiler has made of it.

use std::fs;

use super::{expect, program, trace};
use crate::context::Kernel;
use crate::process::run;
use crate::worker;

tests! {
    Kernel: each_call_counts_once, a_copy_gives_no_wrong_number, a_copy_can_be_named, colons_stay_in_paths_and_names;
}

/// `work` is called itself three times, once with a call of its part and once with a jump there, and through each copy.
fn each_call_counts_once(kernel: &Kernel) {
    for kind in ["uprobe", "uretprobe"] {
        let source = format!("#attach {kind}:@:wor*, {kind}:@:hidden\nunit hit() {{ emitln probe.name }}");
        let lines = ["work", "work", "work", "work", "work", "hidden"].map(|name| format!("{kind}:{name}"));
        expect(kernel, "copies", &source, &lines.each_ref().map(String::as_str));
    }
}

fn a_copy_gives_no_wrong_number(kernel: &Kernel) {
    for (kind, value, lines) in
        [("uprobe", "args[0]", ["0", "1", "-2", "1"]), ("uretprobe", "probe.result", ["0", "2", "-4", "4"])]
    {
        let source = format!("#attach {kind}:@:work, {kind}:@:renamed\nunit hit() {{ emitln {value} }}");
        let outcome = trace(kernel, "calls", "copies", &source, &[]);
        outcome
            .assert_status(0)
            .assert_stdout(&lines)
            .assert_stderr_has("name the copy to read its registers");
    }
}

fn a_copy_can_be_named(kernel: &Kernel) {
    let source =
        "#attach \"uretprobe:@:work.constprop.0\"\nunit left() { emitln probe.name, args[0], probe.result }";
    expect(kernel, "copies", source, &["uretprobe:work.constprop.0 99 8"]);
}

fn colons_stay_in_paths_and_names(kernel: &Kernel) {
    let path = kernel.path("a:b");
    fs::rename(program(kernel, "exceptions"), &path).unwrap();
    let hook = format!("uretprobe:{path}:shop::careful");
    let outcome =
        worker::load(kernel, &["-e", &format!("#attach \"{hook}\"\nunit left() {{ count() }}"), "-c", &path]);
    outcome.assert_status(0).assert_stdout(&["sum 202", "count(): 4"]);
    run(kernel.loader(&["--list", &format!("uretprobe:{path}:shop::c*")]))
        .assert_status(0)
        .assert_stdout(&[hook]);
}
