//! Exact output. Each program in `filetests/lower` is lowered to IR, without optimising, and each in `filetests/bpf`
//! is compiled to machine code. The snapshot beside it is the result. None may depend on the running kernel.

use std::fs;
use std::path::Path;

use aeonix_format::Build;

use crate::stages::{Stage, print};
use crate::{Kernel, Options, Source};

fn compare_all(folder: &str, stage: Stage, build: Build) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/tests/filetests").join(folder);
    let no_kernel = Kernel::described(Some(folder.join("absent")), Some(folder.join("absent")));
    let options = Options::default().with_build(build).with_kernel(no_kernel).with_attach(Vec::new());
    let paths = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
    let programs: Vec<_> = paths.filter(|path| path.extension().is_some_and(|end| end == "ax")).collect();
    assert!(!programs.is_empty());
    for path in programs {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let source = Source::text(&format!("{name}.ax"), fs::read(&path).unwrap(), &[]);
        let (text, _) = print(&source, &options, stage).unwrap_or_else(|errors| panic!("{errors}"));
        insta::with_settings!({ snapshot_path => &folder, prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(name, text);
        });
    }
}

#[test]
fn lowering() {
    compare_all("lower", Stage::Ir, Build { optimise: false, tail_calls: false });
}

#[test]
fn machine_code() {
    compare_all("bpf", Stage::Asm, Build::default());
}

/// The snapshot of `bpf/expanded.ax` has the instructions.
#[test]
fn references_and_blocks_cost_what_writing_them_out_does() {
    const BY_HAND: &str = "state calls: map<int, int>\nstate total = 0\n#attach sys_enter\nunit called() {\n\
        state sum = 0\nloop i in 0..syscall.number { sum += i }\ncalls[sum] += 1\ntotal += 1\n}\n\
        #final\nunit report() { emitln calls; emitln total }";
    let instructions = |text: &str| {
        let options = Options::default().with_attach(Vec::new());
        let (listing, _) = print(&Source::text("a.ax", text, &[]), &options, Stage::Asm).unwrap();
        let code =
            listing.lines().map(|line| line.split(';').next().unwrap_or_default().trim_end().to_owned());
        code.filter(|line| !line.is_empty()).collect::<Vec<_>>()
    };
    assert_eq!(instructions(include_str!("filetests/bpf/expanded.ax")), instructions(BY_HAND));
}
