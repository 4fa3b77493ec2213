//! An object is a standard eBPF ELF file: LLVM can read it, and libbpf can load it.

use std::fs;

use crate::context::{Kernel, Tools};
use crate::files::{BUILDS, chosen_builds};
use crate::process::run;

tests! {
    Anywhere: llvm_disassembles_every_instruction, compiling_is_deterministic;
    Kernel: bpftool_loads_every_program;
}

/// It has each kind of program, map and relocation: hooks, run-once units, loops, tail calls and host calls.
const SOURCE: &str = r#"
state calls = 0
state seed = 12345

#init
unit start() {
    reg descriptor = syscall.open("/dev/null")
    seed += syscall.close(descriptor)
}

unit stir() {
    state left = seed
    loop left > 1 { left = left / 3 }
    seed += left
}

#attach sys_enter
unit entered() {
    dispatch syscall.number {
        getppid => { calls += 1 }
        getsid => { stir() }
        _ => { exit }
    }
    emitln "call", syscall.number, "by", syscall.pid
}

#final
unit finish() {
    emitln calls, seed
    spawn "/bin/true"
}
"#;

fn llvm_disassembles_every_instruction(tools: &Tools) {
    for (_, flags) in BUILDS {
        let object = tools.compile(SOURCE, flags);
        let listing = run(tools.command("llvm-objdump", &["-d", "-r", &object]));
        listing.assert_status(0).assert_no_complaint().assert_stdout_has("file format elf64-bpf");
        listing.assert_stdout_has("section raw_tp/sys_enter").assert_stdout_has("R_BPF_64_64");
        let undecoded: Vec<_> = listing.stdout.lines().filter(|line| line.contains("<unknown>")).collect();
        assert!(undecoded.is_empty(), "built with {flags:?}, LLVM cannot decode {undecoded:#?}");
        // Helper 12 is `bpf_tail_call`.
        let has_tail_call =
            listing.stdout.lines().any(|line| line.ends_with("call 12") || line.ends_with("call 0xc"));
        assert_eq!(has_tail_call, !flags.contains(&"branch"), "built with {flags:?}");
    }
}

fn compiling_is_deterministic(tools: &Tools) {
    let [first, second] = [(); 2].map(|()| fs::read(tools.compile(SOURCE, &[])).unwrap());
    assert!(first == second, "two compilations gave different objects");
}

fn bpftool_loads_every_program(kernel: &Kernel) {
    fs::create_dir(kernel.path("pins")).unwrap();
    for (_, flags) in chosen_builds() {
        let object = kernel.compile(SOURCE, flags);
        // Nothing is attached, and the pins go with the private mount namespace.
        let script =
            format!("mount -t bpf bpf pins && bpftool prog loadall {object} pins/all && ls pins/all");
        let outcome = run(kernel.command("unshare", &["-m", "sh", "-c", &script]));
        outcome.assert_status(0);
        let mut pinned: Vec<_> = outcome.stdout.lines().collect();
        pinned.sort_unstable();
        assert_eq!(pinned, program_names(&object), "built with {flags:?}");
    }
}

/// The functions outside `.text`, in order of name.
fn program_names(object: &str) -> Vec<String> {
    use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};

    let bytes = fs::read(object).unwrap();
    let file = object::File::parse(bytes.as_slice()).unwrap();
    let subprograms = file.section_by_name(".text").map(|section| section.index());
    let programs = file
        .symbols()
        .filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.section_index() != subprograms);
    let mut names: Vec<_> = programs.map(|symbol| symbol.name().unwrap().to_owned()).collect();
    assert!(names.len() >= 3, "the hook and the two run-once units should each have a program: {names:?}");
    names.sort_unstable();
    names
}
