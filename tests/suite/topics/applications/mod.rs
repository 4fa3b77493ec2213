//! Stacks and types of applications: the servers in `tests/programs/`, and programs as Debian builds them.

mod damage;
mod stacks;
mod stock;
mod types;

use std::fs;
use std::path::Path;

use serde_json::Value;

use super::user_code::build_lines;
use crate::context::{Kernel, Tools};
use crate::process::{Outcome, run};
use crate::settings::settings;
use crate::test::Test;

const FOLDER: &str = "applications";

const IN_C: &[&str] = &[
    "gcc -O2 -g -Wl,-z,lazy ./server.c -o server",
    "gcc -O2 -gdwarf-4 -DPADDED -no-pie -fno-pie ./server.c -o server-padded",
    "gcc -O0 -g ./server.c -o server-plain",
    "gcc -O2 -shared -fPIC ./plugin.c -o libplugin.so",
    "g++ -O2 -g -Wl,--as-needed ./server.cc -o server-cpp",
    "objcopy --only-keep-debug --compress-debug-sections server server.debug",
    "objcopy --strip-all --add-gnu-debuglink=server.debug server server-linked",
    "objcopy --strip-debug server.debug symbols",
    "xz --force symbols",
    "objcopy --strip-all --add-section .gnu_debugdata=symbols.xz server server-mini",
];
const IN_GO: &[&str] =
    &["go build -o server-go ./server.go", "go build -ldflags=-s -o server-go-stripped ./server.go"];
const IN_RUST: &[&str] = &["rustc --edition=2024 -O -g ./server.rs -o server-rust"];

pub fn tests() -> Vec<Test> {
    [damage::tests(), stacks::tests(), stock::tests(), types::tests()].into_iter().flatten().collect()
}

/// Builds the programs outside the VMs, which have no compiler.
pub fn prepare() {
    if let (Some(objects), true) = (&settings().objects, tests().iter().any(Test::is_chosen)) {
        build(&objects.join(FOLDER));
    }
}

fn build(folder: &Path) {
    build_lines(folder, &[IN_C, IN_GO, IN_RUST].concat());
}

/// Builds the programs whose types the manual's examples use.
pub fn build_for_the_manual(folder: &Path) {
    build_lines(folder, &[IN_C[0], IN_GO[0]]);
}

/// Copies programs into the test's directory, so that no other test's breakpoints are in them.
fn fetch(tools: &Tools, names: &[&str]) {
    let built = settings().objects.as_ref().map_or(tools.directory(), |objects| objects).join(FOLDER);
    if !built.exists() {
        build(&built);
    }
    // A child that another test forks would keep a file that this process writes open, and so from being run.
    let mut copy = tools.command("cp", &[]);
    copy.args(names.iter().chain(&["libplugin.so"]).map(|name| built.join(name))).arg(".");
    run(copy).assert_status(0);
}

/// Traces a command, whose first word is one of the programs. `@` stands for that program.
#[track_caller]
fn trace(kernel: &Kernel, command: &str, source: &str, flags: &[&str]) -> Outcome {
    let program = command.split(' ').next().unwrap();
    fetch(kernel, &[program]);
    let (source, command) = (source.replace('@', &format!("./{program}")), format!("./{command}"));
    run(kernel.loader(&[&["-e", &source, "-c", &command], flags].concat()))
}

/// The lines of JSON output that are of one type.
fn records(outcome: &Outcome, kind: &str) -> Vec<Value> {
    let all =
        outcome.assert_status(0).stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    all.filter(|line| line["type"] == kind).collect()
}

fn frames(stack: &Value) -> Vec<&str> {
    stack.as_array().unwrap().iter().flat_map(Value::as_str).collect()
}

/// The number of the line of `server.c` that has a text.
fn line_with(text: &str) -> usize {
    let source = fs::read_to_string(settings().root().join("tests/programs/server.c")).unwrap();
    source.lines().position(|line| line.contains(text)).unwrap() + 1
}
