//! bpftrace's own command line, which becomes one of ours.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Write};
use std::num::IntErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use aeonix_bpf::script::{self, Invocation, NO_PROBES, RELEASE};
use aeonix_bpf::{Diagnostics, Severity, Source};
use aeonix_grammar::limits::SOURCE_SIZE;
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use super::arguments::Arguments;
use super::{Failure, STATUS_ERROR, escaped_lines};
use crate::{Error, Loader};

const NAME: &str = "bpftrace";
const FLAG: &str = "--bpftrace";

/// For a probe that cannot be loaded or attached.
const STATUS_REFUSED: u8 = 255;

/// The kernel's limit on `kernel.pid_max`.
const LARGEST_PID: u64 = 4 << 20;

const HELP: &str = "{about}\n\nUSAGE:\n    {usage}\n\nOPTIONS:\n{options}";

/// Runs a bpftrace script with Aeonix.
#[derive(Debug, Parser)]
#[command(name = NAME, help_template = HELP, args_override_self = true)]
#[command(override_usage = "bpftrace [OPTIONS] FILE | - | -e PROGRAM [PARAMETER...] [-- --NAME=VALUE...]")]
struct Flags {
    #[arg(hide = true, allow_negative_numbers = true)]
    words: Vec<OsString>,
    #[arg(hide = true, last = true)]
    trailing: Vec<OsString>,
    /// Run this program
    #[arg(short = 'e', value_name = "PROGRAM", allow_hyphen_values = true)]
    program: Option<OsString>,
    /// List the probes that match a search, or those of the program
    #[arg(short, long)]
    list: bool,
    /// With -l, show arguments and members
    #[arg(short, long)]
    verbose: bool,
    /// Trace only this process
    #[arg(short, long, value_name = "PID")]
    pid: Option<String>,
    /// Start a command, and trace until it ends
    #[arg(short, long, value_name = "CMD", conflicts_with = "pid")]
    cmd: Option<OsString>,
    /// Write the output to a file
    #[arg(short, long, value_name = "FILE")]
    output: Option<OsString>,
    /// `text` or `json`
    #[arg(short, default_value = "text")]
    format: String,
    /// Any mode will do: the output is written whenever no event waits
    #[arg(short = 'B', value_name = "MODE", value_parser = ["line", "full", "none"])]
    buffering: Option<String>,
    /// Leave out the count of probes
    #[arg(short, long)]
    quiet: bool,
    /// Also warn of each read of a key that its map lacks
    #[arg(short = 'k', long)]
    warnings: bool,
    /// Leave out warnings
    #[arg(long)]
    no_warnings: bool,
    /// Look for headers in a directory
    #[arg(short = 'I', value_name = "DIR")]
    directories: Vec<PathBuf>,
    /// Read a header before the script
    #[arg(long, value_name = "FILE")]
    include: Vec<String>,
    /// Look for debug files in these directories too
    #[arg(long, value_name = "DIR[:DIR]", value_delimiter = ':')]
    debuginfo: Vec<PathBuf>,
    /// Attach only the probes whose names match, and `begin` and `end`
    #[arg(long, value_name = "REGEX")]
    probe_filter: Option<String>,
    /// Allow `system` and `signal`
    #[arg(long = "unsafe")]
    allow_unsafe: bool,
    /// Compile and load, and run nothing
    #[arg(long)]
    dry_run: bool,
    /// Show what this machine supports
    #[arg(long)]
    info: bool,
    /// Print the release of bpftrace that this follows
    #[arg(short = 'V', long)]
    version: bool,

    // What these ask for is always so, or has no bearing on Aeonix.
    #[arg(long, hide = true)]
    usdt_file_activation: bool,
    #[arg(long, hide = true)]
    verify_llvm_ir: bool,
    #[arg(long, hide = true)]
    no_feature: Vec<String>,
    #[arg(long, hide = true)]
    dwarf_pid: Vec<String>,
}

/// What the rest of the command needs to know of such a command line.
#[derive(Debug)]
pub struct Compatibility {
    pub source: Source,
    pub hides_warnings: bool,
    pub is_dry_run: bool,
}

/// The words of bpftrace's command line, if the command is to take it as one.
pub fn words(all: &[OsString]) -> Option<&[OsString]> {
    match all {
        [name, rest @ ..] if Path::new(name).file_name() == Some(NAME.as_ref()) => Some(rest),
        [_, flag, rest @ ..] if flag == FLAG => Some(rest),
        _ => None,
    }
}

pub fn run(loader: &mut Loader, words: &[OsString]) -> u8 {
    let outcome = match Flags::try_parse_from([NAME.into()].iter().chain(words)) {
        Ok(flags) => follow(loader, flags),
        Err(error) if error.kind() == ErrorKind::DisplayHelp => print(&[error.to_string()]),
        Err(error) => {
            Err(usage(error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")))
        }
    };
    let (message, help, status) = match outcome {
        Ok(status) => return status,
        Err(Failure::Usage(message)) => (message, None, STATUS_ERROR),
        Err(Failure::Error(Error::Compile(errors))) => {
            report(&errors);
            return STATUS_ERROR;
        }
        Err(Failure::Error(error)) => {
            let is_usage = matches!(
                error,
                Error::Unsafe { .. }
                    | Error::Intrusive { .. }
                    | Error::Command { .. }
                    | Error::Process { .. }
            );
            (
                error.to_string(),
                error.remedy().map(|remedy| remedy.to_string()),
                if is_usage { STATUS_ERROR } else { STATUS_REFUSED },
            )
        }
    };
    say(&format!("ERROR: {message}\n{}", help.map(|help| format!("HINT: {help}\n")).unwrap_or_default()));
    status
}

fn usage(message: &str) -> Failure {
    Failure::Usage(format!("{message}\n{}", Flags::command().render_help()))
}

fn follow(loader: &mut Loader, mut flags: Flags) -> Result<u8, Failure> {
    if flags.version {
        return print(&[format!("{NAME} v{RELEASE}.0 ({} {})", super::NAME, env!("CARGO_PKG_VERSION"))]);
    }
    if flags.info {
        return Ok(super::run(loader, [super::NAME.into(), "--doctor".into()]));
    }
    if !["text", "json"].contains(&flags.format.as_str()) {
        return Err(Failure::Usage(format!(
            "Invalid output format \"{}\"\nHINT: it is `text` or `json`",
            flags.format
        )));
    }
    aeonix_binary::set_debug_folders(flags.debuginfo.clone());
    let process = flags.pid.as_deref().map(process_id).transpose().map_err(Failure::Usage)?;
    let first = (flags.program.is_none() && !flags.words.is_empty()).then(|| flags.words.remove(0));
    let mut arguments = own_arguments(&flags, process)?;
    arguments.file = first.as_ref().map(PathBuf::from);
    arguments.invocation = invocation(&flags, process);

    let is_search =
        flags.list && flags.program.is_none() && first.as_ref().is_none_or(|word| !Path::new(word).is_file());
    let source = if is_search { None } else { Some(source(flags.program, first.as_deref())?) };
    let Some(source) = source.clone().filter(|_| !flags.list) else {
        let search = first.as_ref().map_or("*:*".into(), |word| word.to_string_lossy());
        if is_search && search.ends_with(".bt") {
            say(&format!("WARNING: there is no file '{search}', so that is taken for a search\n"));
        }
        let lines = script::list(
            source.as_ref().map_or(Ok(&search), Err),
            flags.verbose,
            &arguments.invocation,
            &super::input::options(&arguments)?,
        );
        return print(&lines.map_err(Error::Compile)?);
    };
    arguments.compatibility =
        Some(Compatibility { source, hides_warnings: flags.no_warnings, is_dry_run: flags.dry_run });
    super::load_and_trace(loader, &mut arguments)
}

fn own_arguments(flags: &Flags, process: Option<u32>) -> Result<Arguments, Failure> {
    let mut words: Vec<OsString> =
        [super::NAME, "-e", "", "--format", &flags.format].map(OsString::from).into();
    words.extend(
        [("--quiet", flags.quiet), ("--unsafe", flags.allow_unsafe)]
            .iter()
            .filter(|it| it.1)
            .map(|it| it.0.into()),
    );
    words.extend(flags.output.iter().flat_map(|path| ["-o".into(), path.clone()]));
    words.extend(process.iter().flat_map(|process| ["-p".into(), process.to_string().into()]));
    if let Some(command) = &flags.cmd {
        // bpftrace knows no quotes.
        let command = command.as_bytes().split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        words.extend(["--".into()].into_iter().chain(command.map(|word| OsStr::from_bytes(word).to_owned())));
    }
    Arguments::read(words).map_err(|error| Failure::Usage(error.to_string()))
}

fn invocation(flags: &Flags, process: Option<u32>) -> Invocation {
    let (named, positional): (Vec<_>, Vec<_>) =
        flags.trailing.iter().partition(|word| word.as_bytes().starts_with(b"--"));
    let named = named.into_iter().map(|word| word.to_string_lossy()[2..].to_owned());
    Invocation {
        positional: flags.words.iter().chain(positional).cloned().map(OsString::into_vec).collect(),
        named: named
            .map(|word| {
                word.split_once('=')
                    .map_or((word.clone(), None), |(name, value)| (name.into(), Some(value.into())))
            })
            .collect(),
        directories: flags.directories.clone(),
        includes: flags.include.clone(),
        process,
        filter: flags.probe_filter.clone(),
        warns_of_absent_keys: flags.warnings,
        is_system_wide: flags.cmd.is_some(),
        ..Invocation::default()
    }
}

fn source(program: Option<OsString>, file: Option<&OsStr>) -> Result<Source, Failure> {
    let failed = |path: &OsStr, error: io::Error| {
        let error = error.to_string();
        Failure::Usage(format!(
            "failed to open file '{}': {}",
            path.display(),
            script::output::without_code(&error)
        ))
    };
    let (name, reader): (_, Box<dyn Read>) = match (program, file) {
        (Some(program), _) => return Ok(Source::text("stdin", program.into_vec(), &[])),
        (_, Some(path)) if path == "-" => ("stdin".into(), Box::new(io::stdin())),
        (_, Some(path)) => (
            path.to_string_lossy(),
            Box::new(std::fs::File::open(path).map_err(|error| failed(path, error))?),
        ),
        _ => return Err(usage("name a script, or give one with -e")),
    };
    let mut text = Vec::new();
    reader
        .take(SOURCE_SIZE as u64 + 1)
        .read_to_end(&mut text)
        .map_err(|error| failed(name.as_ref().as_ref(), error))?;
    Ok(Source::text(&name, text, &[]))
}

fn process_id(text: &str) -> Result<u32, String> {
    match text.parse::<u64>().map_err(|error| *error.kind()) {
        Ok(id @ 1..=LARGEST_PID) => Ok(id as u32),
        Ok(_) | Err(IntErrorKind::PosOverflow) => Err(format!("Pid out of range: {text}")),
        Err(_) if text.starts_with(|first: char| first.is_ascii_digit()) => {
            Err(format!("Failed to parse pid: invalid trailing bytes: {text}"))
        }
        Err(_) => Err(format!("Failed to parse pid: invalid integer: {text}")),
    }
}

fn print(lines: &[String]) -> Result<u8, Failure> {
    super::print(lines).map(|()| 0).map_err(Failure::Error)
}

/// In the form that programs around bpftrace look for.
pub fn report(diagnostics: &Diagnostics) {
    for diagnostic in diagnostics.iter() {
        let severity = if diagnostic.severity() == Severity::Error { "ERROR" } else { "WARNING" };
        // These are no complaints: an outcome, and a script's options.
        let is_bare = diagnostic.message() == NO_PROBES
            || diagnostic.file().is_none() && diagnostic.message().starts_with("--");
        let mut text =
            if is_bare { format!("{diagnostic}\n") } else { format!("{severity}: {diagnostic}\n") };
        if let (Some(file), Some(line), Some((column, excerpt, mark))) =
            (diagnostic.file(), diagnostic.line(), diagnostic.excerpt())
        {
            let [before, marked] = [&excerpt[..mark.start], &excerpt[mark]].map(|part| part.chars().count());
            text = format!(
                "{file}:{line}:{column}-{}: {text}{excerpt}\n{}{}\n",
                column + marked,
                " ".repeat(before),
                "~".repeat(marked)
            );
        }
        say(&(text + &diagnostic.help().map(|help| format!("HINT: {help}\n")).unwrap_or_default()));
    }
}

/// If standard error cannot be written, there is nowhere to say so.
fn say(text: &str) {
    _ = io::stderr().write_all(escaped_lines(text).as_bytes());
}
