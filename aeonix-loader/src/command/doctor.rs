//! `--doctor`: what this machine supports, and how to mend what it does not.
//!
//! It asks the kernel where it can, since a sandbox may refuse what the kernel's configuration allows.

use std::io;
use std::os::fd::AsFd;

use aeonix_bpf::{Kernel, Source};
use aeonix_format::{Build, Sampler};
use aeonix_runtime::TextSink;

use crate::kernel::release;
use crate::link::functions::Functions;
use crate::link::{features, trampoline_kind};
use crate::sys::event::{Event, source_number};
use crate::sys::{program, rights};
use crate::{Loader, Options, Program};

/// A function that the kernel keeps for trying trampolines on, and calls at no other time.
const IDLE_FUNCTION: &str = "bpf_fentry_test1";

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

const SOFTWARE_CLOCK: u64 = 0;
const HARDWARE_CYCLES: u64 = 0;

/// What was found, or else what is wrong and its remedy.
type Finding = Result<String, (String, String)>;

/// The report's lines, and whether programs can run at all.
pub fn examine(loader: &mut Loader) -> (Vec<String>, bool) {
    let kernel = Kernel::default();
    let mut findings =
        vec![("kernel", Ok(format!("Linux {}", release::name()))), ("loading programs", loading(loader))];
    let is_usable = findings.iter().all(|(_, finding)| finding.is_ok());
    if is_usable {
        findings.extend([
            ("tracepoint fields", tracefs(&kernel)),
            ("fentry, fexit", trampolines(&kernel)),
            ("kprobes", probes("kprobe", "CONFIG_KPROBE_EVENTS")),
            (
                "quick kprobe wildcards",
                quick(features::has_many_kprobes(), "a kernel built with CONFIG_FPROBE"),
            ),
            ("uprobes, USDT", probes("uprobe", "CONFIG_UPROBE_EVENTS")),
            ("quick uprobe wildcards", quick(features::has_many_uprobes(), "Linux 6.6 or later")),
            (
                "profile, software",
                sampling(false, SOFTWARE_CLOCK, "run it outside a sandbox that forbids perf_event_open"),
            ),
            (
                "hardware events",
                sampling(true, HARDWARE_CYCLES, "give the virtual machine a PMU, or use `profile:hz:99`"),
            ),
            ("kernel symbols", symbols()),
            ("hooks in interrupts", interrupts(&kernel)),
        ]);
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

fn lacking(problem: impl ToString, remedy: &str) -> (String, String) {
    (problem.to_string(), remedy.to_owned())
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

fn tracefs(kernel: &Kernel) -> Finding {
    match kernel.tracepoints() {
        Ok(tracepoints) => Ok(format!("{} tracepoints", tracepoints.len())),
        Err(error) => Err(lacking(
            error.message,
            "run it as root, or mount tracefs on /sys/kernel/tracing and add CAP_DAC_READ_SEARCH",
        )),
    }
}

fn trampolines(kernel: &Kernel) -> Finding {
    let remedy = "use kprobes, or a kernel built with CONFIG_DYNAMIC_FTRACE_WITH_DIRECT_CALLS";
    let kind = trampoline_kind(kernel, IDLE_FUNCTION, false).map_err(|error| lacking(error, remedy))?;
    let attached = program::load_empty(&kind).and_then(|empty| program::attach_trampoline(empty.as_fd()));
    attached
        .map(|_| String::new())
        .map_err(|error| lacking(format!("the kernel refuses them: {error}"), remedy))
}

fn interrupts(kernel: &Kernel) -> Finding {
    let problem = "hits in an interrupt are skipped if it lands while the loader is running";
    let skipped = || lacking(problem, "boot a kernel built with CONFIG_KALLSYMS_ALL");
    crate::kernel::interrupts::preempt_count(kernel).map(|_| String::new()).ok_or_else(skipped)
}

fn probes(source: &str, option: &str) -> Finding {
    match source_number(source) {
        None => Err(lacking("the kernel lacks them", &format!("boot one built with {option}"))),
        Some(_) if source == "uprobe" && features::has_many_uprobes() => Ok(String::new()),
        Some(_) if source == "uprobe" && rights::are_uprobes_reserved() => {
            Err(lacking("this kernel keeps them for administrators", rights::UPROBE_REMEDY))
        }
        Some(_) => perf_events(),
    }
}

fn perf_events() -> Finding {
    rights::perf_restriction().map_or(Ok(String::new()), |problem| Err(lacking(problem, rights::PERF_REMEDY)))
}

fn quick(is_supported: bool, needed: &str) -> Finding {
    let slow = || lacking("each function is attached and detached on its own", &format!("boot {needed}"));
    is_supported.then(String::new).ok_or_else(slow)
}

fn sampling(hardware: bool, event: u64, remedy: &str) -> Finding {
    // The period is so long that no sample comes before the event is closed.
    let sampler = Sampler { name: String::new(), hardware, event, rate: 1 << 40, is_frequency: false };
    match (Event::Sampler { sampler: &sampler, cpu: rustix::thread::sched_getcpu() as u32 }).open() {
        Ok(_) => Ok(String::new()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(lacking("this machine has no such counters", remedy))
        }
        Err(error) => perf_events().and(Err(lacking(error, remedy))),
    }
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
