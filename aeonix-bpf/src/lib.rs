//! The Aeonix compiler: from source text to an eBPF object that `aeonix-load` runs.
//!
//! ```
//! use aeonix_bpf::{Options, Source, compile};
//!
//! let source = Source::text("hello.ax", "emitln greeting", &[]);
//! let errors = compile(&source, &Options::default()).unwrap_err();
//! assert_eq!(errors.iter().next().and_then(|error| error.line()), Some(1));
//! ```

mod analysis;
mod bpf;
mod check;
mod completion;
#[doc(hidden)]
pub mod config;
mod config_file;
mod diagnostics;
mod elf;
mod evaluate;
#[doc(hidden)]
pub mod flags;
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
mod options;
mod parallel;
mod refusal;
#[doc(hidden)]
pub mod script;
mod source;
#[doc(hidden)]
pub mod stages;
#[doc(hidden)]
pub mod synopsis;
#[doc(hidden)]
pub mod testing;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod usage;

use aeonix_format::{MANIFEST_VERSION, Manifest};

use crate::diagnostics::Reporter;
use crate::stages::run_stages;

pub use crate::analysis::{AnalysedFile, Analysis, Place};
pub use crate::completion::complete;
pub use crate::diagnostics::{Completion, Diagnostic, Diagnostics, Severity};
pub use crate::kernel::Kernel;
pub use crate::options::Options;
pub use crate::source::Source;

/// Compiles a program. The same source and options always give the same object.
pub fn compile(source: &Source, options: &Options) -> Result<Compiled, Diagnostics> {
    let (object, warnings) = script::run_on(source, options, |source, reporter| {
        let mut module = to_module(source, options, reporter)?;
        bpf::add_overflows(&mut module);
        let mut image = reporter.accept(bpf::generate(&module, options.build))?;
        module.interface.losses.append(&mut image.losses);
        let manifest = Manifest {
            version: MANIFEST_VERSION,
            files: reporter.files().to_vec(),
            build: options.build,
            architecture: module.architecture,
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

/// Runs the front end alone, for an editor. It never fails, and leaves out the limits that only code generation meets.
pub fn analyse(source: &Source, options: &Options) -> Analysis {
    let outcome = run_stages(|reporter| {
        reporter.is_for_editor = true;
        let files = analysis::files(check::check_partly(source, options, reporter).as_ref(), reporter);
        Some((files, std::mem::take(&mut reporter.notes)))
    });
    let ((files, notes), diagnostics) =
        outcome.unwrap_or_else(|diagnostics| (Default::default(), diagnostics));
    Analysis { files, diagnostics, notes }
}

/// The text of the root file in the one style, or else its syntax errors.
pub fn format(source: &Source) -> Result<String, Diagnostics> {
    let formatted = run_stages(|reporter| {
        // The formatter parses the text itself, so an empty tree stands in for one here.
        let root = source::Found { tree: Some(Default::default()), ..source.root() };
        check::resolve::modules::parse(root, "", None, reporter).filter(|_| !reporter.has_errors())?;
        let errors = match aeonix_grammar::format(&reporter.files()[0].text) {
            Ok(text) => return Some(text),
            Err(errors) => errors,
        };
        let site = |span| Some(diagnostics::Site { file: 0, span });
        errors.into_iter().for_each(|error| reporter.error(site(error.span), error.message, error.help));
        None
    });
    formatted.map(|(text, _)| text)
}

/// Gives a program's errors, or else its warnings. It passes exactly when [`compile`] does.
pub fn check(source: &Source, options: &Options) -> Result<Diagnostics, Diagnostics> {
    compile(source, options).map(|compiled| compiled.warnings)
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
