//! Each way in which loading fails gets one message, with its remedy.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use aeonix_format::{Manifest, Trigger};
use object::{Object, ObjectSection, ObjectSymbol};

use super::damage::unsealed;
use super::scope::in_shell;
use crate::context::Kernel;
use crate::process::{Outcome, run};
use crate::settings::settings;
use crate::worker;

tests! {
    Kernel: mistakes_in_usage_give_status_2, foreign_files_are_named, a_script_or_a_pipe_is_source,
        a_missing_hook_gets_the_nearest, main_must_suit_its_hook, without_root_it_says_so, without_btf_it_says_so,
        a_missing_command_or_process_is_named, unwritable_output_is_an_error, a_refusal_is_a_compiler_bug;
}

/// It must fail with one message that has all these words, before printing anything.
#[track_caller]
fn assert_error(outcome: &Outcome, words: &[&str]) {
    assert_eq!(outcome.assert_status(1).stdout, "");
    assert_eq!(outcome.stderr.matches("error:").count(), 1, "{outcome}");
    words.iter().for_each(|word| _ = outcome.assert_stderr_has(word));
}

fn mistakes_in_usage_give_status_2(kernel: &Kernel) {
    let object = kernel.compile("emitln 1", &[]);
    let cases: [(&[&str], &str); 8] = [
        (&[], "Usage"),
        (&[&object, "-e", "emitln 1"], "cannot be used with"),
        (&[&object, "-c", "true", "-p", "1"], "cannot be used with"),
        (&[&object, "-c", "echo 'open"], "quote"),
        (&[&object, "--duration", "soon"], "such as 10s"),
        (&[&object, "--buffer", "8G"], "up to 1G"),
        (&[&object, "-O0"], "compiled already"),
        (&[&object, "-o", &object], "would overwrite"),
    ];
    for (arguments, complaint) in cases {
        worker::load(kernel, arguments).assert_status(2).assert_stderr_has(complaint);
    }
    worker::load(kernel, &[&object]).assert_stdout(&["1"]);
}

fn foreign_files_are_named(kernel: &Kernel) {
    let object = fs::read(kernel.compile("emitln 1", &[])).unwrap();
    let mut newer = object.clone();
    let version = b"{\"version\":";
    newer[object.windows(version.len()).position(|at| at == version).unwrap() + version.len()] = b'9';
    let workload = settings().programs().join("workload").to_string_lossy().into_owned();
    let cases = [
        (kernel.write("notes.txt", "some notes"), ["not an Aeonix object", "aeonix-bpf compile"]),
        (kernel.write("empty.o", ""), ["not an Aeonix object", "aeonix-bpf compile"]),
        (workload, ["holds no eBPF", "aeonix-bpf compile"]),
        (kernel.write("half.o", &object[..object.len() / 2]), ["damaged", "compile it again"]),
        (kernel.write("newer.o", newer), ["version 9", "upgrade"]),
        (kernel.path("absent.o"), ["cannot read", "No such file"]),
        (kernel.path(""), ["cannot read", "Is a directory"]),
    ];
    for (path, [cause, remedy]) in cases {
        assert_error(&worker::load(kernel, &[&path]), &[&path, cause, remedy]);
    }
}

fn a_script_or_a_pipe_is_source(kernel: &Kernel) {
    let script = kernel.write("script", "#!/usr/bin/env aeonix-load\nemitln 1");
    worker::load(kernel, &[&script]).assert_stdout(&["1"]);
    in_shell(kernel, &[], "echo emitln 2 | LOADER", &["/proc/self/fd/0"]).assert_stdout(&["2"]);
}

fn a_missing_hook_gets_the_nearest(kernel: &Kernel) {
    let outcome =
        worker::load(kernel, &["-a", "sched_swich", "-e", "emitln 1", "-c", "workload print=started"]);
    assert_error(&outcome, &["`sched_swich`", "did you mean `sched_switch`"]);
}

fn main_must_suit_its_hook(kernel: &Kernel) {
    let object = kernel.compile("emitln syscall.number", &[]);
    for hook in [&[][..], &["-a", "sched_process_exec"]] {
        let outcome = worker::load(kernel, &[&[&object, "-c", "workload"], hook].concat());
        assert_error(&outcome, &["syscall.number", "sys_enter", "probe.ax:1"]);
    }
}

fn without_root_it_says_so(kernel: &Kernel) {
    // The checkout may lie in a home directory that other users cannot enter.
    let loader = settings().programs().join("aeonix-load");
    run(kernel.command("cp", &[loader.to_str().unwrap(), "."])).assert_status(0);
    for name in ["", "aeonix-load"] {
        fs::set_permissions(kernel.path(name), Permissions::from_mode(0o755)).unwrap();
    }
    let mut command = kernel.loader(&["-e", "emitln 1"]);
    command.env("PATH", kernel.directory()).uid(65534);
    assert_error(&run(command), &["no permission", "sudo"]);
}

fn without_btf_it_says_so(kernel: &Kernel) {
    let script = "mount -t tmpfs none /sys/kernel/btf && LOADER";
    let outcome = in_shell(kernel, &["unshare", "-m"], script, &["-e", "'emitln 1'"]);
    assert_error(&outcome, &["no BTF", "CONFIG_DEBUG_INFO_BTF"]);
}

fn a_missing_command_or_process_is_named(kernel: &Kernel) {
    let plain = kernel.write("plain", "");
    let cases = [
        (["-c", "no-such-program 1"], "`no-such-program`: no such program"),
        (["-c", &plain], "Permission denied"),
        (["-c", "/"], "Is a directory"),
        (["-p", "4194305"], "process 4194305: there is no such process"),
    ];
    for (scope, cause) in cases {
        let source = "#init\nunit first() { emitln 1 }\n#attach sys_enter\nunit hit() {}";
        assert_error(&worker::load(kernel, &[&["-e", source], &scope[..]].concat()), &[cause]);
    }
}

fn unwritable_output_is_an_error(kernel: &Kernel) {
    let load = |path| {
        let source = "guard syscall.name == 'getppid' { emitln 1 }";
        worker::load(kernel, &["-a", "sys_enter", "-e", source, "-o", path, "-c", "workload getppid=forever"])
    };
    assert_error(&load("/dev/full"), &["cannot write the output", "No space left"]);
    assert_error(&load("absent/output"), &["cannot write absent/output", "No such file"]);
}

fn a_refusal_is_a_compiler_bug(kernel: &Kernel) {
    const MOVE_IMMEDIATE: u8 = 0xb7;
    const FRAME_POINTER: u8 = 10;

    let mut bytes = unsealed(fs::read(kernel.compile("\nunit main() { emitln syscall.pid }", &[])).unwrap());
    let manifest = Manifest::from_object(&bytes).unwrap();
    let main = manifest.entries.iter().find(|entry| entry.trigger == Trigger::Main).unwrap();
    let file = object::File::parse(bytes.as_slice()).unwrap();
    let symbol = file.symbol_by_name(&main.programs[0]).unwrap();
    let (section, _) = file.section_by_index(symbol.section_index().unwrap()).unwrap().file_range().unwrap();
    let start = (section + symbol.address()) as usize;
    let code = start..start + symbol.size() as usize;
    for instruction in bytes[code].chunks_mut(8).filter(|instruction| instruction[0] == MOVE_IMMEDIATE) {
        instruction[1] = FRAME_POINTER;
    }

    let mut command = kernel.loader(&[&kernel.write("broken.o", bytes)]);
    command.env("TMPDIR", kernel.directory());
    let outcome = run(command);
    let reason = "frame pointer is read only";
    assert_error(&outcome, &["compiler bug", "probe.ax:2", "emitln syscall.pid", reason]);
    let log = outcome.stderr.split_once("log is in ").unwrap().1.trim();
    assert!(fs::read_to_string(log).unwrap().contains(reason));
}
