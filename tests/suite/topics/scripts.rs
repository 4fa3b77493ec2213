//! bpftrace's scripts and its command line. Beside each script in tests/scripts is what bpftrace 0.27.1 printed for it on
//! Linux 6.12, in text and in JSON.

use std::os::unix::fs::symlink;
use std::process::Command;

use rustix::process::Signal;

use crate::architecture::IS_ARM;
use crate::context::{Kernel, Tools, Vm};
use crate::process::{Outcome, Process, run};

tests! {
    Anywhere: a_script_given_as_aeonix_gets_one_error, errors_point_into_the_script, comments_are_kept,
        what_is_unsupported_is_named, headers_and_imports_are_read;
    VmOnly: scripts_print_what_bpftrace_does, the_command_line_is_bpftraces, a_signal_runs_its_probe,
        listings_spell_types_as_their_source_does, json_has_records_of_errors;
    OneKernel: objects_and_translations_print_the_same, our_flags_serve_a_script;
}

struct Case {
    name: &'static str,
    script: &'static str,
    text: &'static str,
    json: &'static str,
}

macro_rules! cases {
    ($($name:literal),+) => {
        [$(Case {
            name: $name,
            script: include_str!(concat!("../../scripts/", $name, ".bt")),
            text: include_str!(concat!("../../scripts/", $name, ".txt")),
            json: include_str!(concat!("../../scripts/", $name, ".json")),
        }),+]
    };
}

const CASES: [Case; 8] =
    cases!("integers", "maps", "values", "control", "series", "structs", "pointers", "hooks");
const WORKLOAD: &str = "workload getppid=3";
const PARAMETERS: [&str; 2] = ["word", "12"];

impl Case {
    fn has_hooks(&self) -> bool {
        self.script.contains("cpid")
    }

    #[track_caller]
    fn check(&self, mut command: Command, expected: &str) {
        command.env("TZ", "UTC").env("BPFTRACE_DUMMY_TS_MAP", "@clock");
        let outcome = run(command);
        assert!(outcome.stdout == expected, "{}.bt should print:\n{expected}\n{outcome}", self.name);
        outcome.assert_status(if self.script.contains("exit(3)") { 3 } else { 0 });
    }
}

fn bpftrace(vm: &Vm, words: &[&str]) -> Command {
    vm.loader(&[&["--bpftrace"], words].concat())
}

fn scripts_print_what_bpftrace_does(vm: &Vm) {
    for case in CASES {
        let script = vm.write("script.bt", case.script);
        let last = if case.has_hooks() { ["-c", WORKLOAD] } else { PARAMETERS };
        for (format, expected) in [("text", case.text), ("json", case.json)] {
            case.check(bpftrace(vm, &[&["-q", "-f", format, &script], &last[..]].concat()), expected);
        }
    }
}

fn objects_and_translations_print_the_same(kernel: &Kernel) {
    for case in CASES.iter().filter(|case| !case.has_hooks()) {
        let script = kernel.write("script.bt", case.script);
        let [object, translation] = ["o", "ax"].map(|kind| kernel.path(&format!("{}.{kind}", case.name)));
        for (step, product) in [("compile", &object), ("translate", &translation)] {
            let mut command =
                kernel.command("aeonix-bpf", &[&[step, &script, "-o", product], &PARAMETERS[..]].concat());
            command.env("BPFTRACE_DUMMY_TS_MAP", "@clock");
            run(command).assert_status(0);
            case.check(kernel.loader(&["-q", product]), case.text);
        }
        run(kernel.command("aeonix-bpf", &["fmt", "--check", &translation])).assert_status(0);
    }
}

fn our_flags_serve_a_script(kernel: &Kernel) {
    let script = "t:syscalls:sys_enter_getppid { @calls[comm] = sum(getopt(\"weight\", 1) * $1); }";
    let script = kernel.write("CALLS.BT", script);
    let outcome = run(kernel.loader(&[&script, "10", "--set", "weight=2", "-c", WORKLOAD]));
    outcome
        .assert_status(0)
        .assert_stdout(&["", "", "@calls[workload]: 60"])
        .assert_stderr_has("Attached 1 probe\n");
    run(kernel.loader(&[&script, "1", "--format", "csv", "-c", WORKLOAD]))
        .assert_stdout_has("@calls,workload,3");
}

fn the_command_line_is_bpftraces(vm: &Vm) {
    let alias = vm.path("bpftrace");
    symlink(
        String::from_utf8_lossy(
            &vm.command("sh", &["-c", "command -v aeonix-load"]).output().unwrap().stdout,
        )
        .trim(),
        &alias,
    )
    .unwrap();
    run(vm.command(&alias, &["--version"])).assert_status(0).assert_stdout_has("bpftrace v0.27");
    let outcome = |words: &[&str]| -> Outcome { run(bpftrace(vm, words)) };
    outcome(&["-l", "k:vfs_rea*"]).assert_stdout_has("kprobe:vfs_read\n");
    outcome(&["-e", "k:rcu_* {}"]).assert_status(1).assert_stderr_has("Probe has no valid attach points.");
    let has_sessions = std::fs::read_to_string("/proc/kallsyms").unwrap().contains(" bpf_session_is_return");
    let count = if has_sessions && !IS_ARM { "Attached 2 probes" } else { "Attached 3 probes" };
    outcome(&["-e", "k:ksys_sync {} kr:ksys_sync {} i:ms:1 { exit(); }"]).assert_stderr_has(count);
    outcome(&["-e", "k:no_such_thing {}"])
        .assert_status(1)
        .assert_stderr_has("stdin:1:1-16: ERROR: No matches for kprobe");
    outcome(&["-e", "config = { missing_probes = ignore } k:no_such_thing {} i:ms:1 { exit(); }"])
        .assert_status(0);
    outcome(&["-e", "begin { print(getopt(\"n\", 1)); }", "--", "--n=5"]).assert_stdout(&["5", "", ""]);
    let namesakes = "begin { $n = 7; print(($n, getopt(\"n\", 1), getopt(\"N\", 2))); }";
    outcome(&["-e", namesakes, "--", "--n=5"]).assert_stdout(&["(7, 5, 2)", "", ""]);
    outcome(&["-e", "begin {}", "--", "--n=5"]).assert_status(1).assert_stderr_has("options: --n");
    outcome(&["--no-such-flag"]).assert_status(1).assert_stderr_has("USAGE:");

    let shell = "begin { system(\"echo %d\", 6 * 7); }";
    outcome(&["-e", shell]).assert_status(1).assert_stderr_has("--unsafe");
    outcome(&["--unsafe", "-e", shell]).assert_status(0).assert_stdout_has("42\n");
    let full = "let @m = hash(1); let @r = lruhash(2); begin { @m[1] = 1; @m[2] = 1; @r[1] = 1; @r[2] = 2; $x = @r[1]; @r[3] = 3; }";
    outcome(&["-e", full])
        .assert_stdout(&["", "", "@m[1]: 1", "@r[1]: 1", "@r[3]: 3"])
        .assert_stderr_has("Map full");
}

fn listings_spell_types_as_their_source_does(vm: &Vm) {
    for (search, lines) in [
        (
            "fexit:vmlinux:vfs_write",
            &["struct file * file", "const char * buf", "size_t count", "loff_t * pos", "ssize_t retval"][..],
        ),
        ("fentry:vmlinux:call_rcu", &["struct callback_head * head", "rcu_callback_t func"]),
        ("kprobe:kthread_stop", &["struct task_struct * arg0"]),
        ("kretprobe:kthread_stop", &["int retval"]),
        ("tracepoint:syscalls:sys_enter_getpgid", &["int __syscall_nr", "pid_t pid"]),
        ("tracepoint:kmem:kfree", &["unsigned long call_site", "const void * ptr"]),
    ] {
        let lines: String = lines.iter().map(|line| format!("    {line}\n")).collect();
        let outcome = run(bpftrace(vm, &["-lv", search]));
        assert!(outcome.stdout == format!("{search}\n{lines}"), "{outcome}");
    }
    run(bpftrace(vm, &["-lv", "kprobe:kthread_create_on_node"])).assert_stdout_has("int (*)(void *) arg0");
}

fn json_has_records_of_errors(vm: &Vm) {
    let script = "let @m = hash(1);\nbegin {\n@m[0] = 0;\n$a = 1 / @m[0];\n$a += @m[1];\n@m[2] = 2;\n\
                  @m[0] = *(uint8 *)$a; clear(@m); }";
    let records = |flags: &[&str]| {
        let outcome = run(bpftrace(vm, &[&["-q", "-f", "json", "-e", script], flags].concat()));
        let summary = |line: &str| {
            let record: serde_json::Value = serde_json::from_str(line).unwrap();
            format!("{} {} {}", record["line"], record["type"], record["helper"]).replace('"', "")
        };
        let mut all: Vec<_> = outcome.assert_status(0).stdout.lines().map(summary).collect();
        all.sort();
        (all, outcome.stderr.contains("unreadable"))
    };
    let [divided, absent, full, unread] = [
        "4 runtime_error null",
        "5 helper_error map_lookup_elem",
        "6 helper_error map_update_elem",
        "7 helper_error probe_read",
    ]
    .map(String::from);
    assert_eq!(records(&[]), (vec![divided.clone(), full.clone()], true));
    assert_eq!(records(&["-k"]), (vec![divided, absent, full, unread], false));
}

fn a_signal_runs_its_probe(vm: &Vm) {
    let mut tracer =
        Process::start(bpftrace(vm, &["-e", "self:signal:SIGUSR1 { print(\"caught\"); exit(); }"]));
    tracer.wait_stderr("Attached 1 probe");
    tracer.signal(Signal::USR1);
    tracer.finish().assert_status(0).assert_stdout(&["caught", "", ""]);
}

fn check(tools: &Tools, name: &str, text: &str) -> Outcome {
    run(tools.command("aeonix-bpf", &["check", &tools.write(name, text)]))
}

fn a_script_given_as_aeonix_gets_one_error(tools: &Tools) {
    let outcome = check(tools, "probe.ax", CASES[1].script);
    outcome.assert_status(1).assert_stderr_has("--bpftrace");
    assert_eq!(outcome.stderr.matches("error:").count(), 1, "{outcome}");
    check(tools, "tool", "#!/usr/bin/env bpftrace\nBEGIN { exit(); }").assert_status(0);
}

fn errors_point_into_the_script(tools: &Tools) {
    let scripts = [
        ("  print(1)\n  print(2);", "wrong.bt:3:3", "syntax error"),
        ("  $a = 1;\n  $a = \"text\";", "wrong.bt:3:8", "Type mismatch for $a"),
        ("  \x1b[31mexit();", "wrong.bt:2:3", "a control character (U+001B)"),
        // This one is the checker's own.
        ("  $a = 1;\n  if (comm == \"longer than any name can be\") { exit(); }", "wrong.bt:3:3", "never"),
    ];
    for (body, place, cause) in scripts {
        check(tools, "wrong.bt", &format!("begin {{\n{body}\n}}"))
            .assert_status(1)
            .assert_stderr_has(place)
            .assert_stderr_has(cause);
    }
    let script = tools.write("late.bt", "begin {\n  $zero = 0;\n  print(1 / $zero);\n}");
    run(tools.command("aeonix-bpf", &["run", &script]))
        .assert_stdout(&["1", "", ""])
        .assert_stderr_has("late.bt:3:3-19: WARNING");
}

fn comments_are_kept(tools: &Tools) {
    let script = "// Heading.\n\n/* Before\n * a probe. */\nbegin {\n  @n = count(); // Beside.\n  // Last.\n}\n// End.\n";
    let expected = [
        "// Heading.",
        "",
        "link bpftrace",
        "",
        "#label \"@n\"",
        "expose state n: int",
        "",
        "// Before",
        "// a probe.",
        "#init",
        "unit on_begin() {",
        "    // Beside.",
        "    n += 1",
        "    // Last.",
        "}",
        "",
        "// End.",
    ];
    run(tools.command("aeonix-bpf", &["translate", &tools.write("kept.bt", script)]))
        .assert_stdout(&expected);
}

fn what_is_unsupported_is_named(tools: &Tools) {
    let scripts = [
        ("import \"helper.bpf.c\"; begin {}", "an import of C code"),
        ("begin { override(1); }", "override()"),
        ("begin { $a = 1; print(&$a); }", "the address of a variable"),
        ("begin { $a = 1; print(*(int8 *)&$a); }", "the address of a variable"),
        ("begin { $a = 1; $b = 2; $p = &$a; $p = &$b; }", "the address of a variable"),
        ("bench:a {}", "`bench`"),
        ("#ifdef CONFIG_SMP\n#endif\nbegin {}", "`CONFIG_SMP`"),
    ];
    for (script, name) in scripts {
        check(tools, "other.bt", script)
            .assert_status(1)
            .assert_stderr_has(name)
            .assert_stderr_has("is not supported");
    }
}

fn headers_and_imports_are_read(tools: &Tools) {
    tools.write(
        "shapes.h",
        "#pragma once\n#define SIDES 4\nint area(void);\ntypedef struct { long side[SIDES]; } square_t;\n",
    );
    tools.write("helpers.bt", "macro double(x) { 2 * x }");
    let script = "#include <linux/sched.h>\n#include \"shapes.h\"\nimport \"helpers.bt\";\n\
                  begin { print((sizeof(square_t), double(SIDES), AF_INET6, ENOENT, O_CREAT)); }";
    run(tools.command("aeonix-bpf", &["run", &tools.write("main.bt", script)])).assert_stdout(&[
        "(32, 8, 10, 2, 64)",
        "",
        "",
    ]);
    check(tools, "lost.bt", "#include \"lost.h\"\nbegin {}")
        .assert_status(1)
        .assert_stderr_has("'lost.h' file not found");
}
