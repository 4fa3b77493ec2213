//! Both commands say what is wrong with a damaged object. The unit tests of its reader try thousands more.

use std::fs;

use aeonix_format::{CHECKSUM_SECTION, MANIFEST_VERSION, find_section};
use object::{Object, ObjectSection};

use super::compatibility::kept_object;
use crate::context::{Kernel, Tools};
use crate::process::run;
use crate::worker;

tests! {
    Anywhere: inspect_names_the_flaw, a_new_layout_is_no_damage;
    OneKernel: the_loader_names_the_flaw, an_error_cannot_command_the_terminal;
}

/// The object without its checksum, so that what a test changes in it gets further.
pub fn unsealed(object: Vec<u8>) -> Vec<u8> {
    replaced(object, CHECKSUM_SECTION.as_bytes(), b".ignored.it")
}

/// Replaces every occurrence by bytes of the same length.
pub fn replaced(mut object: Vec<u8>, old: &[u8], new: &[u8]) -> Vec<u8> {
    let found: Vec<_> =
        (0..object.len()).filter(|&at| object[at] == old[0] && object[at..].starts_with(old)).collect();
    assert!(!found.is_empty(), "the object has no {}", old.escape_ascii());
    found.into_iter().for_each(|at| object[at..at + old.len()].copy_from_slice(new));
    object
}

/// Each object, and a part of the complaint about it.
fn cases() -> Vec<(Vec<u8>, &'static str)> {
    const SECTION_HEADER: usize = 64;
    const SIZE_IN_HEADER: usize = 32;

    let sealed = kept_object(MANIFEST_VERSION);
    let open = unsealed(sealed.clone());
    let with = |at: usize, bytes: &[u8]| [&open[..at], bytes, &open[at + bytes.len()..]].concat();
    let start = |section| find_section(&open, section).unwrap().unwrap().start;
    let headers = u64::from_le_bytes(open[40..48].try_into().unwrap()) as usize;
    let zeros = object::File::parse(&*open).unwrap().section_by_name(".bss").unwrap().index().0;
    let call = |helper: u8| [0x85, 0, 0, 0, helper, 0, 0, 0];
    vec![
        (replaced(sealed, b"hello", b"jello"), "no longer matches its checksum"),
        (
            with(headers + zeros * SECTION_HEADER + SIZE_IN_HEADER, &(1_u64 << 40).to_le_bytes()),
            "section `.bss`",
        ),
        (with(start(".BTF.ext") + 40, &u32::MAX.to_le_bytes()), "source lines"),
        (with(start(".rel.text"), &[0xff; 4]), "a relocation in `.text`"),
        // The length of the array that stands for the scope map's number of entries.
        (replaced(open.clone(), &[1, 0, 0, 0, 0, 0, 1, 0], &[1, 0, 0, 0, 0, 0, 0, 64]), "its map `ax_scope`"),
        (replaced(open.clone(), b"\"capacity\":65536", b"\"capacity\":   16"), "does not match its manifest"),
        // `bpf_probe_write_user` in place of `bpf_get_current_task_btf`.
        (replaced(open.clone(), &call(158), &call(36)), "calls the kernel's function 36"),
        (replaced(open.clone(), b".data.kernel", b".data\x1b[2J\nel"), "`.data\\u{1b}[2J\\nel`"),
    ]
}

fn inspect_names_the_flaw(tools: &Tools) {
    for (object, flaw) in cases() {
        let outcome = run(tools.command("aeonix-bpf", &["inspect", &tools.write("bad.o", object)]));
        outcome.assert_status(1).assert_stderr_has("bad.o is a damaged object").assert_stderr_has(flaw);
        assert_eq!(outcome.stdout, "");
    }
}

fn the_loader_names_the_flaw(kernel: &Kernel) {
    for (object, flaw) in cases() {
        let outcome = worker::load(kernel, &[&kernel.write("bad.o", object), "-c", "workload"]);
        outcome.assert_status(1).assert_stderr_has("bad.o is a damaged object").assert_stderr_has(flaw);
    }
}

fn a_new_layout_is_no_damage(tools: &Tools) {
    let path = tools.write("stripped.o", kept_object(MANIFEST_VERSION));
    let note = format!("--add-section=.note.owner={}", tools.write("note", "ours"));
    run(tools.command("llvm-objcopy", &["--strip-debug", &note, &path])).assert_status(0);
    assert!(
        fs::read(&path).unwrap() != kept_object(MANIFEST_VERSION),
        "the file should have been laid out anew"
    );
    run(tools.command("aeonix-bpf", &["inspect", &path]))
        .assert_status(0)
        .assert_stdout_has("checksum correct");
}

fn an_error_cannot_command_the_terminal(kernel: &Kernel) {
    let source = "extern unit aaaaaaaaaaaa()\naaaaaaaaaaaa()";
    let object = unsealed(fs::read(kernel.compile(source, &[])).unwrap());
    let object = replaced(object, b"aaaaaaaaaaaa", br"\u001b[2Jabc");
    let outcome = worker::load(kernel, &[&kernel.write("bad.o", object)]);
    outcome.assert_status(1).assert_stderr_has(r"\x1b[2Jabc");
}
