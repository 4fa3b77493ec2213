//! Puts programs into the kernel.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use aeonix_runtime::{Callback, Callbacks};
use aya::{Btf, EbpfLoader};
use rustix::thread::CapabilitySet;

use crate::error::{Doing, Error, Result};
use crate::kernel::{KERNEL_BTF, own_types};
use crate::{Failure, FrameStyle, Program, Trace, Value, sys};

/// How to run a program. Start from `Options::default()`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Which processes the hooks see.
    pub scope: Scope,
    /// The least size of the buffer for output, in bytes. By default it suits the program.
    pub buffer: Option<u32>,
    /// The most kernel memory that loading may set aside beside that buffer, in bytes. By default it is 128 MiB.
    pub memory: Option<u64>,
    /// Whether the program may send signals, `spawn` may start a program whose name is computed at run time, and a
    /// `uretprobe` may replace the return address of a function whose returns cannot all be found.
    pub allow_unsafe: bool,
    /// The name or number of the user who runs the traced command, spawned processes and host calls.
    pub user: Option<String>,
    /// How the frames of stacks, and symbols, print.
    pub frames: FrameStyle,
    pub(crate) callbacks: Callbacks,
}

impl Options {
    /// Answers the `extern unit` of this name. A program that calls one without an answer is not loaded.
    ///
    /// The function gets the unit's arguments, on the thread that runs the trace, once all earlier output has been
    /// handled. If it fails, or its result is not of the unit's type, the trace ends with [`Error::Extern`].
    pub fn on_extern<R: Into<Value>>(
        &mut self,
        name: &str,
        mut answer: impl FnMut(&[Value]) -> std::result::Result<R, Failure> + Send + 'static,
    ) -> &mut Options {
        let answer = Callback::new(move |arguments| answer(arguments).map(R::into));
        self.callbacks.externs.insert(name.into(), answer);
        self
    }

    /// Hands the words of each `spawn` to a function, on the thread that runs the trace, and starts no process.
    /// A failure is reported as a loss of the kind [`Spawn`](crate::LossKind::Spawn).
    pub fn on_spawn(
        &mut self,
        spawn: impl FnMut(&[OsString]) -> std::result::Result<(), Failure> + Send + 'static,
    ) -> &mut Options {
        self.callbacks.spawn = Some(Callback::new(spawn));
        self
    }
}

/// The processes that hooks see.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// All but this one.
    #[default]
    System,
    /// A command, given as words, and its descendants. It is started for the trace, which ends with it.
    Command(Vec<OsString>),
    /// A running process and its descendants. The trace ends with it.
    Process(u32),
    /// Several. The trace ends with the last of them.
    Processes(Vec<u32>),
    /// Every task in or below these version 2 cgroups, each given as its folder or as `/proc/PID/cgroup` shows it. The trace
    /// ends when all have been removed.
    Cgroups(Vec<PathBuf>),
    /// The cgroup of the container whose id starts so.
    Container(String),
}

/// Holds what has been found out about the kernel, for any number of programs.
#[derive(Debug)]
pub struct Loader {
    making: Option<JoinHandle<EbpfLoader<'static>>>,
    ready: Option<EbpfLoader<'static>>,
    pub(crate) types: KernelTypes,
}

impl Loader {
    /// Starts to examine the kernel on other threads, so make the loader before compiling.
    pub fn new() -> Loader {
        // Whoever needs the types waits for this thread, or else reads them and meets any error.
        _ = thread::Builder::new()
            .name("kernel types".into())
            .spawn(|| own_types().map(|types| types.prepare()));
        let making = thread::Builder::new().name("kernel features".into()).spawn(make_aya_loader).ok();
        Loader { making, ready: None, types: KernelTypes::default() }
    }

    /// Loads a program. Nothing of it runs or is attached until the trace is started. One that was compiled against
    /// another build of a traced binary is compiled again.
    ///
    /// If the program needs more descriptors than the process's soft limit allows, this raises that limit.
    /// Processes that a trace starts get the old one.
    pub fn load(&mut self, program: &Program, options: &Options) -> Result<Trace> {
        Trace::new(self, program, options)
    }

    pub(crate) fn aya(&mut self) -> Result<&mut EbpfLoader<'static>> {
        check_rights()?;
        if !Path::new(KERNEL_BTF).exists() {
            return Err(Error::NoBtf);
        }
        Ok(self.ready.get_or_insert_with(|| {
            let mut loader = self.making.take().and_then(|thread| thread.join().ok()).unwrap_or_default();
            loader.btf(None).allow_unsupported_maps();
            loader
        }))
    }
}

fn check_rights() -> Result {
    let held = rustix::thread::capabilities(None).doing("read this process's capabilities")?.effective;
    let suffice =
        held.contains(CapabilitySet::SYS_ADMIN) || held.contains(CapabilitySet::BPF | CapabilitySet::PERFMON);
    if suffice { Ok(()) } else { Err(Error::Permission) }
}

/// Takes a thread of its own, which is of no use afterwards.
fn make_aya_loader() -> EbpfLoader<'static> {
    // aya probes the kernel's features once for the process, and without rights it would find none.
    if check_rights().is_ok() {
        aya::features();
    }
    sys::bare_loader::new()
}

/// The kernel's types in aya's form, read on first use. aya asks for them to load a trampoline.
#[derive(Clone, Debug, Default)]
pub(crate) struct KernelTypes(Arc<OnceLock<Btf>>);

impl KernelTypes {
    pub fn get(&self) -> Result<&Btf> {
        if let Some(types) = self.0.get() {
            return Ok(types);
        }
        let types = Btf::from_sys_fs().map_err(io::Error::other).doing("read the kernel's types")?;
        Ok(self.0.get_or_init(|| types))
    }
}

impl Default for Loader {
    fn default() -> Self {
        Loader::new()
    }
}
