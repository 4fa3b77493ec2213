//! bpftrace scripts as a source. They are translated before the first stage, which like all others sees only Aeonix.

mod target;

use aeonix_bpftrace::{Problem, Translation};
use aeonix_format::{Original, SourceFile};
use aeonix_grammar::Span;

use self::target::Machine;
use crate::diagnostics::{Reporter, Site};
use crate::stages::run_stages;
use crate::{Diagnostics, Options, Source};

pub use aeonix_bpftrace::{Invocation, NO_PROBES, RELEASE, output};

/// Whether the root file's name ends in `.bt`, or its `#!` line names bpftrace.
pub fn is_script(source: &Source) -> bool {
    let (name, line) = source.heading();
    name.to_ascii_lowercase().ends_with(".bt") || line.starts_with("#!") && line.contains("bpftrace")
}

/// Takes the root file for a script, and gives the same program in Aeonix, with the warnings.
pub fn translate(
    source: &Source,
    invocation: &Invocation,
    options: &Options,
) -> Result<(Source, Diagnostics), Diagnostics> {
    run_stages(|reporter| {
        let invocation = for_target(invocation, options);
        let script = read(source, reporter)?;
        let name = script.name.clone();
        let Translation { originals, text, marks, errors, warnings } =
            aeonix_bpftrace::translate(script, &invocation, &Machine::new(options));
        for Original { name, text } in originals.iter().cloned() {
            reporter.add_file(SourceFile { name, text, ..SourceFile::default() });
        }
        let site = |problem: &Problem| {
            problem.span.map(|at| Site { file: at.file, span: Span { start: at.start, end: at.end } })
        };
        errors.iter().for_each(|error| reporter.error(site(error), &error.message, &error.help));
        warnings
            .iter()
            .filter_map(|it| Some((site(it)?, it)))
            .for_each(|(site, it)| reporter.warn(site, &it.message, &it.help));
        errors.is_empty().then(|| {
            Source::bundle(vec![SourceFile { name, text, originals, marks, ..SourceFile::default() }])
        })
    })
}

/// The lines of `-l` for a search, or without one, for a script's probes. The error is a message.
pub fn list(
    search: Result<&str, &Source>,
    is_verbose: bool,
    invocation: &Invocation,
    options: &Options,
) -> Result<Vec<String>, Diagnostics> {
    let listed = run_stages(|reporter| {
        let (machine, invocation) = (Machine::new(options), for_target(invocation, options));
        let lines = match search {
            Ok(search) => aeonix_bpftrace::listing::search(search, is_verbose, &invocation, &machine),
            Err(source) => {
                aeonix_bpftrace::listing::script(read(source, reporter)?, is_verbose, &invocation, &machine)
            }
        };
        lines.map_err(|message| reporter.error(None, message, "")).ok()
    });
    listed.map(|(lines, _)| lines)
}

fn for_target(invocation: &Invocation, options: &Options) -> Invocation {
    Invocation { viewer: options.process, architecture: options.architecture, ..invocation.clone() }
}

/// An object carries its script translated. That is refused on another architecture if it would mean something else there.
pub fn check_portable(manifest: &aeonix_format::Manifest) -> Result<(), Diagnostics> {
    const DEPENDENT: [&str; 5] = ["__NR_", "SYS_", "x86_64", "aarch64", "sarg"];
    let scripts = || manifest.files.iter().flat_map(|file| &file.originals);
    let found = DEPENDENT.iter().find(|word| scripts().any(|script| script.text.contains(*word)));
    let Some(word) = found.filter(|_| manifest.architecture != Default::default()) else { return Ok(()) };
    let message =
        format!("this object's script uses `{word}`, and was translated for {}", manifest.architecture);
    let refusal = run_stages(|reporter| {
        reporter.error(None, message, "run the script itself, or compile it with `--arch`");
        None
    });
    refusal.map(|((), _)| ())
}

fn read(source: &Source, reporter: &mut Reporter) -> Option<Original> {
    let root = source.root();
    let bytes = root.bytes.map_err(|error| (format!("cannot read {}: {error}", root.name), String::new()));
    let decode = |bytes: Vec<u8>| {
        aeonix_grammar::decode(&bytes)
            .map_err(|flaw| (format!("{}: {}", root.name, flaw.error.message), flaw.error.help))
    };
    let text = bytes.and_then(decode).map_err(|(message, help)| reporter.error(None, message, help)).ok()?;
    Some(Original { name: root.name, text })
}

/// Runs stages on a source of either language.
pub(crate) fn run_on<T: Send>(
    source: &Source,
    options: &Options,
    stages: impl FnOnce(&Source, &mut Reporter) -> Option<T> + Send,
) -> Result<(T, Diagnostics), Diagnostics> {
    if is_script(source) {
        let (translated, warnings) = translate(source, &Invocation::default(), options)?;
        return run_stages(|reporter| stages(&translated, reporter)).map(|(product, _)| (product, warnings));
    }
    run_stages(|reporter| {
        let product = stages(source, reporter);
        let root = reporter.files().first().filter(|root| product.is_none() && root.originals.is_empty());
        if root.is_some_and(|root| aeonix_bpftrace::is_script(&root.text)) {
            reporter.keep_errors(0);
            let help = "run it from a file that ends in `.bt`, or with `aeonix-load --bpftrace -e '...'`; \
                        `aeonix-bpf translate` turns it into Aeonix";
            reporter.error(None, "this is a bpftrace script, and it was given as Aeonix", help);
        }
        product
    })
}

/// Whether a script may ask for the id of the `-c` command.
pub fn needs_child(source: &Source) -> bool {
    source.root().bytes.is_ok_and(|text| text.windows(4).any(|word| word == b"cpid"))
}

/// This process's `BPFTRACE_` variables.
pub fn environment() -> Vec<(String, String)> {
    let all =
        std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    all.filter(|(name, _)| name.starts_with("BPFTRACE_")).collect()
}
