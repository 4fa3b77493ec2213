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
