//! Whole programs that embed the loader: the two examples, and a check of the C interface.

use std::fs;
use std::path::Path;

use crate::context::{Kernel, Tools};
use crate::process::{Outcome, run};
use crate::settings::settings;
use crate::test::Test;

tests! {
    Kernel: the_rust_example_counts, the_c_example_watches, the_c_interface_keeps_its_word;
}

const FOLDER: &str = "embedders";

/// Builds the programs outside the VMs, which have no compiler.
pub fn prepare() {
    if let (Some(objects), true) = (&settings().objects, tests().iter().any(Test::is_chosen)) {
        build(&objects.join(FOLDER));
    }
}

fn build(folder: &Path) {
    fs::create_dir_all(folder).unwrap();
    let perform = |program, arguments: &[&str]| {
        let tools = Tools::new();
        let mut command = super::user_code::builder(&tools, program);
        command.args(arguments).current_dir(folder);
        run(command).assert_status(0);
    };
    for (built, name) in [("libaeonix.so", "libaeonix.so"), ("examples/count_calls", "count_calls")] {
        perform(
            "strip",
            &[
                "-o",
                name,
                &settings().built.as_deref().unwrap_or(settings().programs()).join(built).to_string_lossy(),
            ],
        );
    }
    let sources = settings().root().join("aeonix-loader/c");
    let include = format!("-I{}/include", sources.display());
    for (folder, name) in [("examples", "watch_calls"), ("tests", "checks")] {
        let source = format!("{}/{folder}/{name}.c", sources.display());
        let flags = ["-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-pthread", &include];
        perform("cc", &[&flags[..], &[&source, "-L.", "-laeonix", "-o", name]].concat());
    }
}

/// Each of them limits its hooks to the command that it is given.
fn embedder(kernel: &Kernel, name: &str, arguments: &[&str]) -> Outcome {
    let folder = settings().objects.as_ref().map_or_else(
        || {
            build(kernel.directory());
            kernel.directory().to_owned()
        },
        |objects| objects.join(FOLDER),
    );
    let mut command = kernel.command(&folder.join(name).to_string_lossy(), arguments);
    command.env("LD_LIBRARY_PATH", folder);
    run(command)
}

fn the_rust_example_counts(kernel: &Kernel) {
    let outcome = embedder(kernel, "count_calls", &["workload", "getppid=150", "getsid=200", "getpgid=99"]);
    outcome.assert_status(0).assert_stdout(&["Rust saw getppid 150 times", "exits: 1"]);
    assert_eq!(outcome.stderr, "");
}

fn the_c_example_watches(kernel: &Kernel) {
    let outcome = embedder(kernel, "watch_calls", &["getppid", "workload", "getppid=5", "getsid=1"]);
    let lines = ["C is watching getppid", "workload getppid", "workload getppid", "5 in all"];
    assert_eq!(outcome.assert_status(0).assert_stdout(&lines).stderr, "");
}

/// It meets errors, warnings and losses, of which the library must print none, and watches every signal's handler.
fn the_c_interface_keeps_its_word(kernel: &Kernel) {
    let outcome = embedder(kernel, "checks", &[&kernel.compile("stop(7)", &[])]);
    outcome.assert_status(0);
    assert_eq!((outcome.stdout.as_str(), outcome.stderr.as_str()), ("", ""));
}
