//! Tracks the size of the code for the jobs of `cargo xtask bench`, so that no change makes it grow unnoticed.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::isa::image::{Image, Reference};
use crate::{Options, Source, stages::intermediate};

const JOBS: [(&str, &str); 4] = [
    ("sys_enter", "count(syscall.number)"),
    ("sys_enter", "count(task.name)"),
    ("sys_exit", "hist(probe.duration)"),
    ("sys_enter", "emitln task.name, task.pid, syscall.number"),
];

/// Counts a program with every function that it can reach.
fn instructions(image: &Image, program: &str) -> usize {
    let mut pending = vec![image.routines.iter().position(|routine| routine.name == program).unwrap()];
    let mut reached = BTreeSet::new();
    while let Some(routine) = pending.pop() {
        if reached.insert(routine) {
            pending.extend(image.routines[routine].references.iter().filter_map(|(_, to)| match to {
                Reference::Call(callee) | Reference::Callback(callee) => Some(callee.index()),
                _ => None,
            }));
        }
    }
    reached.into_iter().map(|routine| image.routines[routine].code.len()).sum()
}

#[test]
fn sizes() {
    let mut table = String::new();
    for (hook, source) in JOBS {
        let options = Options::default().with_attach(vec![hook.into()]);
        let module = intermediate(&Source::text("-e", source, &[]), &options).unwrap().module;
        let image = super::generate(&module, options.build).unwrap();
        writeln!(table, "{hook}: {source}").unwrap();
        for (program, steps) in image.entries.iter().flat_map(|entry| entry.programs.iter().zip(&entry.steps))
        {
            let count = instructions(&image, program);
            writeln!(table, "  {program}: {count} instructions, at most {steps} verifier steps").unwrap();
        }
    }
    insta::assert_snapshot!(table);
}
