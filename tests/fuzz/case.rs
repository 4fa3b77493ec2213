//! One program, compiled in every way, with what the interpreter says that it prints.

use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::{env, fs};

use aeonix_bpf::interp::{self, Event};
use aeonix_bpf::ir::{Intrinsic, Terminator};
use aeonix_bpf::{Diagnostics, Source};
use aeonix_format::{Build, LossKind, Probe};
use aeonix_loader::{Loader, Scope};
use aeonix_runtime::Settings;
use anyhow::{Context, Result};

use crate::generate::{Call, MISCOMPUTED, Program};
use crate::transcript::Transcript;

pub const BUILDS: [Build; 4] = [
    Build { optimise: false, tail_calls: false },
    Build { optimise: true, tail_calls: false },
    Build { optimise: false, tail_calls: true },
    Build { optimise: true, tail_calls: true },
];

/// Small rings are quicker to make. A run that overflows the first is repeated with the second.
const BUFFERS: [u32; 2] = [64 << 10, 128 << 20];

pub struct Case {
    pub expected: Transcript,
    pub objects: Vec<(Build, Vec<u8>)>,
}

pub struct Failure {
    /// What stays the same while a program shrinks.
    pub kind: String,
    pub details: String,
    /// The build that failed, unless the program got no further than the interpreter.
    pub build: Option<Build>,
}

impl Failure {
    fn new(stage: &str, details: impl ToString, build: Option<Build>) -> Failure {
        Failure { kind: stage.into(), details: details.to_string(), build }
    }

    /// A smaller program must fail with the same words, or any careless edit would pass for the fault.
    fn with_cause(stage: &str, cause: &str, details: impl ToString, build: Option<Build>) -> Failure {
        let words: String = cause.chars().filter(|character| !character.is_ascii_digit()).take(60).collect();
        Failure::new(&format!("{stage}: {words}"), details, build)
    }

    fn refused(errors: Diagnostics, build: Option<Build>) -> Failure {
        let first = errors.iter().find(|each| each.severity() == aeonix_bpf::Severity::Error);
        Failure::with_cause("it does not compile", first.map_or("", |error| error.message()), &errors, build)
    }
}

impl Case {
    /// Needs no kernel. Without a `Switch` in the IR, the dispatch mode changes nothing, so one mode is built.
    pub fn new(program: &Program, builds: &[Build]) -> Result<Case, Failure> {
        let source = Source::text("fuzz.ax", program.draft.source(), &[]);
        let options = |build| {
            aeonix_bpf::Options::default()
                .with_build(build)
                .with_attach(Vec::new())
                .with_architecture(crate::architecture())
        };
        let (expected, has_switch) = without_panic(None, || {
            let plain = aeonix_bpf::stages::intermediate(&source, &options(BUILDS[0]));
            let aeonix_bpf::stages::Intermediate { module, files, .. } =
                plain.map_err(|errors| Failure::refused(errors, None))?;
            let expected = Transcript::of(|sink| {
                interp::simulate(&module, files, Settings::default(), &hits(program), sink)
            });
            let mut blocks = module.functions.iter().flat_map(|function| &function.blocks);
            let has_switch = blocks.any(|block| matches!(block.terminator, Terminator::Switch { .. }));
            Ok((expected.map_err(|error| Failure::new("the interpreter fails", error, None))?, has_switch))
        })?;
        if serde_json::to_string(&expected).is_ok_and(|text| text.contains(MISCOMPUTED)) {
            return Err(Failure::new(MISCOMPUTED, "a top-level `reg` differs from its unit's result", None));
        }
        let compile = |&build: &Build| {
            let compiled = || {
                aeonix_bpf::compile(&source, &options(build))
                    .map_err(|errors| Failure::refused(errors, Some(build)))
            };
            Ok((build, without_panic(Some(build), compiled)?.object))
        };
        let objects = builds.iter().filter(|build| has_switch || !build.tail_calls).map(compile);
        Ok(Case { expected, objects: objects.collect::<Result<_, _>>()? })
    }

    /// The last of [`BUILDS`] is the default, and the last without tail calls has the same code where that is left out.
    pub fn into_default_build(mut self) -> Case {
        Case { objects: self.objects.pop().into_iter().collect(), ..self }
    }

    /// Runs each object in the kernel, and compares.
    pub fn run(&self, program: &Program, loader: &mut Loader) -> Result<(), Failure> {
        for (build, object) in &self.objects {
            let failure = |stage, details: String| Failure::new(stage, details, Some(*build));
            let mut trace = |buffer| {
                without_panic(Some(*build), || {
                    trace(object, program, buffer, loader)
                        .map_err(|error| failure("the loader fails", format!("{error:#}")))
                })
            };
            let mut seen = trace(BUFFERS[0])?;
            if seen.has_lost(LossKind::Events) {
                seen = trace(BUFFERS[1])?;
            }
            if let Some(difference) = self.expected.difference(&seen) {
                return Err(failure("the kernel disagrees", difference));
            }
        }
        Ok(())
    }

    pub fn save(&self, folder: &Path, seed: u64) -> Result<()> {
        let builds: Vec<Build> = self.objects.iter().map(|(build, _)| *build).collect();
        for (position, (_, object)) in self.objects.iter().enumerate() {
            fs::write(folder.join(format!("{seed}-{position}.o")), object)?;
        }
        Ok(fs::write(folder.join(format!("{seed}.json")), serde_json::to_vec(&(&self.expected, builds))?)?)
    }

    pub fn load(folder: &Path, seed: u64) -> Result<Case> {
        let (expected, builds): (_, Vec<Build>) =
            serde_json::from_slice(&fs::read(folder.join(format!("{seed}.json")))?)?;
        let object = |(position, build)| Ok((build, fs::read(folder.join(format!("{seed}-{position}.o")))?));
        Ok(Case { expected, objects: builds.into_iter().enumerate().map(object).collect::<Result<_>>()? })
    }
}

fn hits(program: &Program) -> Vec<(Probe, Event)> {
    const PATH_ADDRESS: i64 = 0x1000;
    let both_sides = |call: &Call| {
        let mut event = Event { process_id: 7, thread_id: 7, now: 2, started: 1, ..Event::default() };
        (event.task_name, event.syscall_number) = (b"workload".into(), call.number);
        event.other_intrinsics.extend((0..).map(Intrinsic::SyscallArgument).zip(call.arguments));
        event.other_intrinsics.extend([(Intrinsic::Result, call.result), (Intrinsic::WallOffset, 1)]);
        if let Some(path) = &call.path {
            event.other_intrinsics.insert(Intrinsic::SyscallArgument(1), PATH_ADDRESS);
            event.memory.insert(PATH_ADDRESS, format!("{path}\0").into());
        }
        ["sys_enter", "sys_exit"].map(|side| (Probe::RawTracepoint(side.into()), event.clone()))
    };
    program.calls.iter().flat_map(both_sides).collect()
}

fn trace(object: &[u8], program: &Program, buffer: u32, loader: &mut Loader) -> Result<Transcript> {
    let loadable = aeonix_loader::Program::from_object(object.to_vec(), &[])?;
    let mut options = aeonix_loader::Options::default();
    options.buffer = Some(buffer);
    if loadable.has_hooks() {
        let workload = env::current_exe().context("cannot find `workload`")?.with_file_name("workload");
        options.scope = Scope::Command(
            [workload.into()]
                .into_iter()
                .chain(program.calls.iter().map(|call| (&call.step).into()))
                .collect(),
        );
    }
    Transcript::of(|sink| Ok(loader.load(&loadable, &options)?.run(sink)?.status))
}

fn without_panic<T>(build: Option<Build>, work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let message =
            payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
        let message = message.unwrap_or_default();
        Err(Failure::with_cause("it panics", message, message, build))
    })
}
