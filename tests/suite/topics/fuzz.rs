//! A seeded slice of what `cargo xtask fuzz` does.

use std::process::Command;

use crate::context::{Kernel, Tools};
use crate::process::run;
use crate::settings::settings;
use crate::test::Test;

const COUNT: u32 = 40;

tests! {
    Kernel: generated_programs_agree;
}

fn generated_programs_agree(kernel: &Kernel) {
    let summary = format!("{COUNT} of {COUNT} programs from seed 0 agree");
    let mut command = fuzzer(kernel);
    command.args(settings().brief.then_some("--brief"));
    run(command).assert_status(0).assert_stdout_has(&summary);
}

/// Compiles the programs once, outside the emulator. What fails here fails again in the test, which reports it.
pub fn prepare() {
    if tests().iter().any(Test::is_chosen) {
        let tools = Tools::new();
        let mut command = fuzzer(&tools);
        command.args(["--prepare", "--arch", settings().arch.name()]);
        run(command);
    }
}

/// It limits its hooks to the `workload` commands that it starts.
fn fuzzer(tools: &Tools) -> Command {
    let mut command = tools.command("fuzz", &["--seed=0", &format!("--count={COUNT}"), "--jobs=2"]);
    if let Some(objects) = &settings().objects {
        command.arg("--cases").arg(objects.join("generated"));
    }
    command
}
