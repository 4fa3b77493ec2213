//! An object of each manifest version, kept as its compiler wrote it, still loads and still does the same.

use std::fs;

use aeonix_format::{MANIFEST_VERSION, Recipe};

use super::damage::{replaced, unsealed};
use crate::context::{Kernel, Tools};
use crate::files::expectations::Expectations;
use crate::process::run;
use crate::settings::settings;
use crate::worker;

tests! {
    Anywhere: every_version_has_an_object_that_can_be_inspected;
    Kernel: every_version_runs, an_older_object_that_has_changed_is_refused;
}

pub fn kept_object(version: u32) -> Vec<u8> {
    let path = settings().root().join(format!("tests/compatibility/version_{version}.o"));
    fs::read(&path).unwrap_or_else(|error| panic!("each manifest version needs {}: {error}", path.display()))
}

fn every_version_has_an_object_that_can_be_inspected(tools: &Tools) {
    for version in 1..=MANIFEST_VERSION {
        let outcome =
            run(tools.command("aeonix-bpf", &["inspect", &tools.write("kept.o", kept_object(version))]));
        outcome.assert_status(0).assert_stdout_has(&format!("Manifest version {version},"));
        outcome.assert_stdout_has("checksum correct").assert_stdout_has("uprobe:workload:aeonix_add");
        assert_eq!(outcome.stdout.contains("Recompiled: "), version < MANIFEST_VERSION);
    }
}

/// What is expected stands in the source that the object carries, so it cannot be adjusted to a later fault.
fn every_version_runs(kernel: &Kernel) {
    for object in (1..=MANIFEST_VERSION).map(kept_object) {
        let source = &Recipe::from_object(&object).unwrap().files[0];
        // They were compiled on x86-64, and print one number of a system call.
        let text = source.text.replace("//> 124 ", &format!("//> {} ", libc::SYS_getsid));
        let expected = Expectations::parse(&source.name, &text).unwrap();
        for object in [object.clone(), unsealed(object)] {
            let path = kernel.write("kept.o", object);
            let flags = expected.loader_arguments.iter().flatten().map(String::as_str);
            let arguments: Vec<_> = [path.as_str()].into_iter().chain(flags).collect();
            expected.assert_met_by(&worker::load(kernel, &arguments));
        }
    }
}

fn an_older_object_that_has_changed_is_refused(kernel: &Kernel) {
    let path = kernel.write("changed.o", replaced(kept_object(1), b"hello", b"jello"));
    let outcome = worker::load(kernel, &[&path, "-c", "workload"]);
    outcome.assert_status(1).assert_stderr_has("no longer matches its checksum");
}
