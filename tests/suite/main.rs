//! The file tests and the kernel tests. `docs/testing.md` says how to write and run them.

mod architecture;
mod context;
mod files;
mod generated;
mod preemption;
mod process;
mod settings;
mod test;
mod topics;
mod worker;

use std::process::ExitCode;

use crate::settings::settings;
use crate::test::{Body, Test};

fn main() -> ExitCode {
    let settings = settings();
    if settings.worker {
        return worker::serve();
    }
    test::record_panic_locations();
    let mut tests: Vec<Test> = files::tests().into_iter().chain(topics::tests()).collect();
    if settings.prepare {
        topics::fuzz::prepare();
        topics::embedders::prepare();
        topics::user_code::prepare();
        topics::applications::prepare();
        return files::prepare(&tests);
    }
    tests.retain(|test| test.runs_here() && test.is_chosen());
    // A test that waits to be alone holds up the other threads, which costs nothing at the end.
    tests.sort_by_key(Test::runs_alone);
    let arguments = libtest_mimic::Arguments { filter: None, ..settings.libtest.clone() };
    let run =
        |tests: Vec<Test>| libtest_mimic::run(&arguments, tests.into_iter().map(Test::into_trial).collect());
    let (last, others): (Vec<_>, _) = tests.into_iter().partition(|test| matches!(test.body, Body::Last(_)));
    let mut has_failed = run(others).has_failed();
    if !last.is_empty() {
        has_failed |= run(last).has_failed();
    }
    test::print_slowest();
    if !settings.kernel && !settings.libtest.list && !settings.is_run_by_xtask() {
        eprintln!("No test that needs a kernel or its description has run: `cargo xtask test` runs those.");
    }
    if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
