//! A context's settings, and the loading and running of its program.

use std::collections::BTreeMap;
use std::ffi::{OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::{panic, ptr};

use aeonix_loader::{Events, Handle, Loader, Options, Program, Scope, Source, Stopper, Trace};

use crate::callbacks::Output;
use crate::errors::{Problem, Result, guard};
use crate::values::{array, name, string};

/// `aeonix`. It is never locked while a callback runs.
#[derive(Default)]
pub struct Context(Mutex<Inner>);

#[derive(Default)]
pub struct Inner {
    loader: Loader,
    pub options: Options,
    configs: BTreeMap<String, Vec<u8>>,
    pub output: Option<Output>,
    loaded: Option<Loaded>,
}

struct Loaded {
    handle: Handle,
    stopper: Stopper,
    /// The one run takes it.
    run: Option<Run>,
}

/// All that a run needs, so that the context may go meanwhile.
struct Run {
    trace: Trace,
    output: Option<Output>,
    warnings: Vec<String>,
}

/// `aeonix_outcome`
#[repr(C)]
struct Outcome {
    status: c_int,
    command_status: c_int,
    lost: u64,
}

impl Drop for Loaded {
    fn drop(&mut self) {
        self.stopper.stop();
    }
}

/// # Safety
///
/// `context` is null, or from `aeonix_create` and not destroyed while the guard lives.
pub unsafe fn lock<'a>(context: *const Context) -> Result<MutexGuard<'a, Inner>> {
    // SAFETY: the caller vouches for it.
    let context = unsafe { context.as_ref() }.ok_or_else(|| Problem::null("the context"))?;
    Ok(context.0.lock().unwrap_or_else(PoisonError::into_inner))
}

impl Inner {
    pub fn handle(&mut self) -> Result<Handle> {
        Ok(self.loaded()?.handle.clone())
    }

    fn loaded(&mut self) -> Result<&mut Loaded> {
        self.loaded.as_mut().ok_or_else(|| Problem::usage("no program is loaded"))
    }

    fn load(&mut self, mut program: Program) -> Result {
        self.configs.iter().try_for_each(|(name, value)| program.set(name, value))?;
        let mut trace = self.loader.load(&program, &self.options)?;
        let (handle, stopper) = (trace.handle()?, trace.stopper());
        let warnings =
            program.warnings().into_iter().flat_map(|all| all.iter()).map(ToString::to_string).collect();
        self.loaded =
            Some(Loaded { handle, stopper, run: Some(Run { trace, output: self.output, warnings }) });
        Ok(())
    }

    fn take_run(&mut self) -> Result<Run> {
        self.loaded()?.run.take().ok_or_else(|| Problem::usage("the program has been run; load it again"))
    }
}

impl Run {
    fn perform(mut self) -> Result<Outcome> {
        let mut sink = Events::new(|event| self.output.map_or((), |output| output.event(event)));
        let warn = |warning: &str| self.output.iter().for_each(|output| output.warning(warning));
        self.warnings.iter().for_each(|warning| warn(warning));
        self.trace.start(&mut sink)?;
        self.trace.skipped().iter().for_each(|skipped| warn(&format!("skipped: {}", skipped.message)));
        let outcome = self.trace.run(&mut sink)?;
        let command_status = outcome.command_status.map_or(-1, c_int::from);
        Ok(Outcome { status: outcome.status.into(), command_status, lost: outcome.lost })
    }
}

#[unsafe(no_mangle)]
extern "C" fn aeonix_create() -> *mut Context {
    static SILENCE: Once = Once::new();
    let mut context = ptr::null_mut();
    guard(|| {
        // A panic's message goes to the caller. The hook is that of this library's own copy of std.
        SILENCE.call_once(|| panic::set_hook(Box::new(|_| {})));
        context = Box::into_raw(Box::default());
        Ok(())
    });
    context
}

#[unsafe(no_mangle)]
extern "C" fn aeonix_destroy(context: Option<Box<Context>>) {
    // The latest error stays, since callers clear up before they report it.
    _ = panic::catch_unwind(panic::AssertUnwindSafe(|| drop(context)));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_set_config(
    context: *const Context,
    config: *const c_char,
    value: *const c_char,
) -> c_int {
    // SAFETY: the header asks for a context and two strings.
    guard(|| unsafe {
        let (configs, config) = (&mut lock(context)?.configs, name(config, "the config's name")?);
        match string(value, "the value") {
            Ok(value) => configs.insert(config.into(), value.into()),
            Err(_) => configs.remove(config),
        };
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_trace_command(context: *const Context, words: *const *const c_char) -> c_int {
    // SAFETY: the header asks for a context, and for strings that end with a null pointer.
    guard(|| unsafe {
        if words.is_null() || words.read().is_null() {
            return Err(Problem::usage("the command is empty"));
        }
        let words = (0..).map_while(|position| string(words.add(position).read(), "a word").ok());
        lock(context)?.options.scope =
            Scope::Command(words.map(|word| OsStr::from_bytes(word).into()).collect());
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_trace_process(context: *const Context, id: u32) -> c_int {
    // SAFETY: the header asks for a context.
    guard(|| unsafe { lock(context) }.map(|mut context| context.options.scope = Scope::Process(id)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_allow_unsafe(context: *const Context, allow: bool) -> c_int {
    // SAFETY: the header asks for a context.
    guard(|| unsafe { lock(context) }.map(|mut context| context.options.allow_unsafe = allow))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_limit_memory(context: *const Context, bytes: u64) -> c_int {
    guard(|| {
        // SAFETY: the header asks for a context.
        unsafe { lock(context) }.map(|mut context| context.options.memory = (bytes != 0).then_some(bytes))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_load_source(context: *const Context, source: *const c_char) -> c_int {
    // SAFETY: the header asks for a context and a string.
    guard(|| unsafe {
        let program = Program::from_source(&Source::text("source", string(source, "the source")?, &[]))?;
        lock(context)?.load(program)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_load_object(context: *const Context, object: *const u8, size: usize) -> c_int {
    // SAFETY: the header asks for a context and `size` bytes.
    guard(|| unsafe {
        let program = Program::from_object(array(object, size, "the object")?.into(), &[])?;
        lock(context)?.load(program)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_run(context: *const Context, outcome: *mut Outcome) -> c_int {
    // SAFETY: the header asks for a context, and for room for the outcome or null.
    guard(|| unsafe {
        let run = lock(context)?.take_run()?;
        let ended = run.perform()?;
        if !outcome.is_null() {
            outcome.write(ended);
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_run_source(
    context: *const Context,
    source: *const c_char,
    outcome: *mut Outcome,
) -> c_int {
    // SAFETY: the header asks the same of the callers of all three.
    unsafe {
        match aeonix_load_source(context, source) {
            0 => aeonix_run(context, outcome),
            code => code,
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_stop(context: *const Context) -> c_int {
    guard(|| {
        // SAFETY: the header asks for a context.
        let stopper = unsafe { lock(context) }?.loaded()?.stopper.clone();
        stopper.stop();
        Ok(())
    })
}
