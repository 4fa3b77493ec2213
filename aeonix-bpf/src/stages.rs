//! Runs the pipeline on a thread of its own, and stops it early for the commands and the tests.

use aeonix_format::SourceFile;
use aeonix_grammar::limits::STACK_SIZE;

use crate::diagnostics::Reporter;
use crate::script::run_on;
use crate::{Diagnostics, Options, Source, bpf, check, ir, to_module};

/// Compiles as far as the IR, which is optimised if the options say so.
pub fn intermediate(source: &Source, options: &Options) -> Result<Intermediate, Diagnostics> {
    let ((module, files), warnings) = run_on(source, options, |source, reporter| {
        Some((to_module(source, options, reporter)?, reporter.files().to_vec()))
    })?;
    Ok(Intermediate { module, files, warnings })
}

/// Prints what a stage makes of a program, and gives that with the warnings.
pub fn print(source: &Source, options: &Options, stage: Stage) -> Result<(String, Diagnostics), Diagnostics> {
    run_on(source, options, |source, reporter| match stage {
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

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Stage {
    /// The root file's syntax tree
    Ast,
    /// The intermediate representation
    Ir,
    /// The eBPF instructions, beside their source lines
    Asm,
}

#[derive(Debug)]
pub struct Intermediate {
    pub module: ir::Module,
    pub files: Vec<SourceFile>,
    pub warnings: Diagnostics,
}

/// Runs stages that report why when they give nothing. They recurse over trees, so they get a stack of a
/// known size instead of whatever the caller's thread has.
pub(crate) fn run_stages<T: Send>(
    stages: impl FnOnce(&mut Reporter) -> Option<T> + Send,
) -> Result<(T, Diagnostics), Diagnostics> {
    let mut reporter = Reporter::default();
    let outcome = std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().name("compiler".to_owned()).stack_size(STACK_SIZE);
        builder.spawn_scoped(scope, || stages(&mut reporter)).map(|thread| thread.join())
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
