//! One compiler writes objects for both architectures, and each loader runs both.

use aeonix_format::{Architecture, Manifest};

use crate::context::{Kernel, Tools};
use crate::process::run;
use crate::worker;

tests! {
    Anywhere: an_object_records_its_architecture, a_call_that_is_lacking_is_left_out;
    Described: every_tool_compiles_for_both;
    Kernel: another_architecture_s_object_is_recompiled, a_script_with_another_s_numbers_is_refused;
}

fn other() -> &'static str {
    Architecture::ALL.into_iter().find(|&other| other != Architecture::HOST).unwrap().name()
}

fn an_object_records_its_architecture(tools: &Tools) {
    for architecture in Architecture::ALL {
        let object = tools.compile("emitln cpu.architecture", &["--arch", architecture.name()]);
        assert_eq!(
            Manifest::from_object(&std::fs::read(&object).unwrap()).unwrap().architecture,
            architecture
        );
        let outcome = run(tools.command("aeonix-bpf", &["inspect", &object]));
        outcome
            .assert_status(0)
            .assert_stdout_has(&format!("for {architecture},"))
            .assert_stdout_has("Confirmed");
    }
    run(tools.command("aeonix-bpf", &["check", "--arch", "mips", "any.ax"]))
        .assert_stderr_has("x86_64 and aarch64");
}

fn a_call_that_is_lacking_is_left_out(tools: &Tools) {
    let check = |hooks: &str| {
        let source = tools.write("probe.ax", format!("#attach {hooks}\nunit hit() {{ count() }}"));
        run(tools.command("aeonix-bpf", &["check", "--arch", "aarch64", &source]))
    };
    check("sys_enter_arch_prctl, sys_enter_open, sys_enter_openat").assert_status(0).assert_no_complaint();
    check("sys_enter_open, sys_exit_arch_prctl")
        .assert_status(1)
        .assert_stderr_has("have no system call `open`");
    check("sys_enter_opem, sys_enter_openat")
        .assert_status(1)
        .assert_stderr_has("there is no system call `opem`");
}

fn every_tool_compiles_for_both(tools: &Tools) {
    let flags = crate::settings::settings().compiler_flags();
    for (_, path) in crate::files::sources("examples").iter().filter(|(name, _)| !name.contains('/')) {
        let mut command = tools.command("aeonix-bpf", &["check", "--arch", other()]);
        command.args(flags.iter().filter(|flag| !flag.starts_with("--arch"))).arg(path);
        run(command).assert_status(0);
    }
}

fn another_architecture_s_object_is_recompiled(kernel: &Kernel) {
    let source = "link flags\n#attach sys_enter_openat\nunit opened() {
        guard args.filename == '/tmp/' { emitln cpu.architecture, syscall.name, flags.open(flags.O_DIRECTORY), cpu.page_size }
    }";
    let expected =
        format!("{} openat O_RDONLY|O_DIRECTORY {}", Architecture::HOST, rustix::param::page_size());
    worker::load(kernel, &[&kernel.compile(source, &["--arch", other()]), "-c", "workload open=/tmp/"])
        .assert_status(0)
        .assert_stdout(&[expected]);
}

fn a_script_with_another_s_numbers_is_refused(kernel: &Kernel) {
    let (script, object) =
        (kernel.write("number.bt", "begin { print(__NR_read); exit(); }"), kernel.path("number.o"));
    run(kernel.command("aeonix-bpf", &["compile", "--arch", other(), &script, "-o", &object]))
        .assert_status(0);
    run(kernel.loader(&[&object])).assert_status(1).assert_stderr_has("uses `__NR_`, and was translated for");
}
