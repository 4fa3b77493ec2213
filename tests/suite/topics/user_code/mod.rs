//! Hooks in user code, on the programs in `tests/programs/`.

mod copies;
mod replacing;
mod returns;
mod scopes;

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use aeonix_format::Architecture;

use crate::context::{Kernel, Tools};
use crate::process::{Outcome, run};
use crate::settings::settings;
use crate::test::Test;
use crate::worker;

const FOLDER: &str = "programs";

pub fn tests() -> Vec<Test> {
    [copies::tests(), replacing::tests(), returns::tests(), scopes::tests()].into_iter().flatten().collect()
}

/// Builds the programs outside the VMs, which have no compiler.
pub fn prepare() {
    if let (Some(objects), true) = (&settings().objects, tests().iter().any(Test::is_chosen)) {
        build(&objects.join(FOLDER));
    }
}

fn build(folder: &Path) {
    let shapes = format!("./shapes-{}.S", settings().arch);
    let calls = format!("-pthread -rdynamic ./calls.c {shapes} -L. -lcalls -Wl,-rpath,$ORIGIN");
    build_lines(
        folder,
        &[
            "gcc -O2 -shared -fPIC ./library.c -o libcalls.so",
            "gcc -O2 -shared -fPIC -DSTEP=2000 ./library.c -o libother.so",
            &format!("gcc -O2 {calls} -o calls"),
            &format!("gcc -O0 -no-pie -fno-pie {calls} -o calls-plain"),
            "strip calls -o calls-stripped",
            "g++ -O2 -static-libstdc++ -static-libgcc -Wl,--as-needed ./exceptions.cc -o exceptions",
        ],
    );
}

/// Runs commands in a folder. A word that starts with `./` names a file in `tests/programs/`.
pub fn build_lines(folder: &Path, lines: &[&str]) {
    fs::create_dir_all(folder).unwrap();
    let sources = settings().root().join("tests/programs");
    for line in lines {
        let in_sources = |word: &str| {
            word.strip_prefix("./").map_or(word.into(), |name| sources.join(name).display().to_string())
        };
        let words: Vec<String> = line.split(' ').map(in_sources).collect();
        let tools = Tools::new();
        let mut command = builder(&tools, &words[0]);
        command.args(&words[1..]).current_dir(folder);
        run(command).assert_status(0);
    }
}

/// A compiler or one of binutils, for the architecture that is prepared for. On arm64, C signs its return addresses.
pub fn builder(tools: &Tools, name: &str) -> Command {
    let (arch, name) = (settings().arch, if name == "cc" { "gcc" } else { name });
    let tool = |name| {
        if arch == Architecture::HOST { String::from(name) } else { format!("{arch}-linux-gnu-{name}") }
    };
    let mut command = match name {
        "go" | "xz" => tools.command(name, &[]),
        "rustc" => {
            let flags =
                [&format!("--target={arch}-unknown-linux-gnu"), &format!("-Clinker={}", tool("gcc"))[..]];
            tools.command(&env::var("RUSTC").unwrap_or("rustc".into()), &flags)
        }
        "gcc" | "g++" if arch == Architecture::Aarch64 => {
            tools.command(&tool(name), &["-mbranch-protection=standard"])
        }
        _ => tools.command(&tool(name), &[]),
    };
    command.env("GOARCH", if arch == Architecture::Aarch64 { "arm64" } else { "amd64" });
    command
}

/// Copies a program and its libraries into the test's directory, so that no other test's breakpoints are in it.
fn program(kernel: &Kernel, name: &str) -> String {
    let built =
        settings().objects.as_ref().map_or(kernel.directory().join(FOLDER), |objects| objects.join(FOLDER));
    if !built.exists() {
        build(&built);
    }
    for name in [name, "libcalls.so", "libother.so"] {
        fs::copy(built.join(name), kernel.path(name)).unwrap();
    }
    kernel.path(name)
}

/// Traces a program's scenarios. `@` stands for its path.
#[track_caller]
fn trace(kernel: &Kernel, name: &str, scenarios: &str, source: &str, flags: &[&str]) -> Outcome {
    let path = program(kernel, name);
    let (source, command) = (source.replace('@', &path), format!("{path} {scenarios}"));
    let mut outcome = worker::load(kernel, &[&["-e", &source, "-c", &command], flags].concat());
    outcome.stdout = outcome.stdout.replace(&format!("{path}:"), "");
    outcome
}

/// Traces scenarios of `calls`, and expects these lines and nothing else.
#[track_caller]
fn expect(kernel: &Kernel, scenarios: &str, source: &str, lines: &[&str]) {
    trace(kernel, "calls", scenarios, source, &[])
        .assert_status(0)
        .assert_no_complaint()
        .assert_stdout(lines);
}
