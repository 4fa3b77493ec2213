//! The Aeonix compiler: from source text to an eBPF object that `aeonix-load` runs.
//!
//! ```
//! use aeonix_bpf::{Options, Source, compile};
//!
//! let source = Source::text("hello.ax", "emitln greeting", &[]);
//! let errors = compile(&source, &Options::default()).unwrap_err();
//! assert_eq!(errors.iter().next().and_then(|error| error.line()), Some(1));
//! ```

mod bpf;
mod check;
#[doc(hidden)]
pub mod config;
mod diagnostics;
mod elf;
mod evaluate;
mod flags;
mod hir;
#[doc(hidden)]
pub mod inspect;
#[doc(hidden)]
pub mod interp;
#[doc(hidden)]
pub mod ir;
#[doc(hidden)]
pub mod kernel;
mod lower;
mod opt;
mod parallel;
mod refusal;
mod source;
#[doc(hidden)]
pub mod testing;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod usage;

use aeonix_format::{Build, MANIFEST_VERSION, Manifest, SourceFile};
use aeonix_grammar::limits::STACK_SIZE;

use crate::diagnostics::Reporter;

pub use crate::diagnostics::{Diagnostic, Diagnostics, Severity};
pub use crate::kernel::Kernel;
pub use crate::source::Source;

/// Compiles a program. The same source and options always give the same object.
pub fn compile(source: &Source, options: &Options) -> Result<Compiled, Diagnostics> {
    let (object, warnings) = run_stages(|reporter| {
        let mut module = to_module(source, options, reporter)?;
        let mut image = reporter.accept(bpf::generate(&module, options.build))?;
        module.interface.losses.append(&mut image.losses);
        let manifest = Manifest {
            version: MANIFEST_VERSION,
            files: reporter.files().to_vec(),
            build: options.build,
            interface: module.interface,
            storage: std::mem::take(&mut image.storage),
            entries: std::mem::take(&mut image.entries),
            plans: module.plans,
        };
        Some(elf::write(&image, &manifest))
    })?;
    Ok(Compiled { object, warnings })
}

fn to_module(source: &Source, options: &Options, reporter: &mut Reporter) -> Option<ir::Module> {
    let program = check::check(source, options, reporter)?;
    let mut module = reporter.accept(lower::lower(&program))?;
    drop(program);
    reporter.accept(bpf::limits::check_entry_count(&module))?;
    opt::optimise(&mut module, options.build);
    bpf::add_expiry_hooks(&mut module);
    Some(module)
}

/// Gives a program's errors, or else its warnings. It passes exactly when [`compile`] does.
pub fn check(source: &Source, options: &Options) -> Result<Diagnostics, Diagnostics> {
    compile(source, options).map(|compiled| compiled.warnings)
}

/// Compiles as far as the IR, which is optimised if the options say so.
#[doc(hidden)]
pub fn intermediate(source: &Source, options: &Options) -> Result<Intermediate, Diagnostics> {
    let ((module, files), warnings) =
        run_stages(|reporter| Some((to_module(source, options, reporter)?, reporter.files().to_vec())))?;
    Ok(Intermediate { module, files, warnings })
}

/// Prints what a stage makes of a program, and gives that with the warnings.
#[doc(hidden)]
pub fn print(source: &Source, options: &Options, stage: Stage) -> Result<(String, Diagnostics), Diagnostics> {
    run_stages(|reporter| match stage {
        Stage::Ast => {
            let file = check::resolve::modules::parse(source.root(), "", None, reporter)?;
            (!reporter.has_errors()).then(|| file.to_string())
        }
        Stage::Ir => Some(to_module(source, options, reporter)?.to_string()),
        Stage::Asm => {
            let module = to_module(source, options, reporter)?;
            let image = reporter.accept(bpf::generate(&module, options.build))?;
            Some(bpf::isa::listing::listing(&image, reporter.files()))
        }
    })
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Stage {
    /// The root file's syntax tree
    Ast,
    /// The intermediate representation
    Ir,
    /// The eBPF instructions, beside their source lines
    Asm,
}

/// How to compile. Start from `Options::default()`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// What shapes the code.
    pub build: Build,
    /// The hooks to run `main` on; with an empty list it runs once. With `None`, the object serves both for
    /// running `main` once and for running it on system calls, as far as what `main` does allows.
    pub attach: Option<Vec<String>>,
    /// Where the types of hooks' arguments and of kernel structures come from. The object still runs on others.
    pub kernel: Kernel,
    /// Whether the root file's `#test` units start, in place of a `main` without a hook.
    is_for_tests: bool,
}

impl Options {
    /// Sets [`Options::build`].
    pub fn with_build(self, build: Build) -> Options {
        Options { build, ..self }
    }

    /// Sets [`Options::kernel`].
    pub fn with_kernel(self, kernel: Kernel) -> Options {
        Options { kernel, ..self }
    }

    /// Sets [`Options::attach`].
    pub fn with_attach(self, hooks: Vec<String>) -> Options {
        Options { attach: Some(hooks), ..self }
    }
}

/// What [`compile`] gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Compiled {
    /// An eBPF ELF file.
    pub object: Vec<u8>,
    /// What is valid but probably not meant.
    pub warnings: Diagnostics,
}

#[doc(hidden)]
#[derive(Debug)]
pub struct Intermediate {
    pub module: ir::Module,
    pub files: Vec<SourceFile>,
    pub warnings: Diagnostics,
}

/// Runs stages that report why when they give nothing. They recurse over trees, so they get a stack of a
/// known size instead of whatever the caller's thread has.
fn run_stages<T: Send>(
    stages: impl FnOnce(&mut Reporter) -> Option<T> + Send,
) -> Result<(T, Diagnostics), Diagnostics> {
    let mut reporter = Reporter::default();
    let outcome = std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().name("compiler".to_owned()).stack_size(STACK_SIZE);
        let work = || {
            widen_heap();
            stages(&mut reporter)
        };
        builder.spawn_scoped(scope, work).map(|thread| thread.join())
    });
    match outcome {
        Ok(Ok(Some(product))) => return Ok((product, reporter.diagnostics())),
        Ok(Ok(None)) => {}
        Ok(Err(panic)) => std::panic::resume_unwind(panic),
        Err(error) => reporter.error(
            None,
            format!("cannot start the compiler's thread: {error}"),
            "raise the limits on processes (`ulimit -u`) and on address space (`ulimit -v`)",
        ),
    }
    Err(reporter.diagnostics())
}

/// glibc grows a thread's heap by a system call for every page or two. Freeing a large block teaches it to keep
/// that much, and the next such block opens the room in one call. Neither block's pages are touched.
fn widen_heap() {
    for size in [8 << 20, 6 << 20] {
        drop(std::hint::black_box(Vec::<u8>::with_capacity(size)));
    }
}
