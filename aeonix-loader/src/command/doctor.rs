//! `--doctor`: what this machine supports, and how to mend what it does not.
//!
//! It asks the kernel where it can, since a sandbox may refuse what the kernel's configuration allows.

use std::io;

use aeonix_bpf::{Kernel, Source};
use aeonix_format::{Build, HookKind};
use aeonix_runtime::TextSink;

use crate::kernel::release;
use crate::link::functions::Functions;
use crate::link::{self, Finding, lacking};
use crate::{Loader, Options, Program};

/// Takes what any program may need of a kernel, whatever its version: a ring buffer, hash maps, atomic operations,
/// `bpf_loop`, global functions, the clocks and the task's fields.
const TRIAL: &str = "\
state seen: map<int, int>
state trips = 0
loop trips < task.pid % 4 + 2 {
    trips += 1
    seen[time.now] += 1
}
emitln task.name, task.tid, time.wall
emitln seen
";

/// The report's lines, and whether programs can run at all.
pub fn examine(loader: &mut Loader) -> (Vec<String>, bool) {
    let kernel = Kernel::default();
    let mut findings =
        vec![("kernel", Ok(format!("Linux {}", release::name()))), ("loading programs", loading(loader))];
    let is_usable = findings.iter().all(|(_, finding)| finding.is_ok());
    if is_usable {
        let mut ways: Vec<_> = HookKind::ALL.iter().map(|kind| kind.spec().attachment).collect();
        ways.dedup();
        findings.extend(ways.into_iter().flat_map(|way| link::examine(way, &kernel)));
        findings.extend([("kernel symbols", symbols()), ("hooks in interrupts", interrupts(&kernel))]);
    }
    let width = findings.iter().map(|(subject, _)| subject.len()).max().unwrap_or(0);
    let lines = findings.into_iter().flat_map(|(subject, finding)| match finding {
        Ok(found) => vec![format!("yes  {subject:width$}  {found}").trim_end().to_owned()],
        Err((problem, remedy)) => {
            vec![format!("no   {subject:width$}  {problem}"), format!("     {:width$}  help: {remedy}", "")]
        }
    });
    (lines.collect(), is_usable)
}

fn loading(loader: &mut Loader) -> Finding {
    let mut run = || {
        let program = Program::compile(&Source::text("doctor", TRIAL, &[]), Build::default(), &[])?;
        loader.load(&program, &Options::default())?.run(&mut TextSink::new(io::sink(), io::sink(), ""))
    };
    match run() {
        Ok(_) => Ok("with BTF; system calls and raw tracepoints need no more".into()),
        Err(error) => Err(lacking(&error, &error.remedy().unwrap_or("look for the cause in `dmesg`".into()))),
    }
}

fn interrupts(kernel: &Kernel) -> Finding {
    let problem = "hits in an interrupt are skipped if it lands while the loader is running";
    let skipped = || lacking(problem, "boot a kernel built with CONFIG_KALLSYMS_ALL");
    crate::kernel::interrupts::can_tell(kernel).then(String::new).ok_or_else(skipped)
}

fn symbols() -> Finding {
    let functions = Functions::read()
        .map_err(|error| lacking(error, "mount /proc, on a kernel built with CONFIG_KALLSYMS"))?;
    let hidden = || {
        lacking(
            "/proc/kallsyms hides the addresses",
            "run it with CAP_SYSLOG, and kernel.kptr_restrict below 2",
        )
    };
    functions.iter().any(|function| function.address != 0).then(String::new).ok_or_else(hidden)
}
