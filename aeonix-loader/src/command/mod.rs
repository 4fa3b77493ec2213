//! The `aeonix-load` command. Unlike the rest of the crate, it prints and handles signals.

mod arguments;
mod bpftrace;
mod doctor;
mod flame_graph;
mod input;
mod metrics;
mod paused;
mod pprof;
mod profile;
mod stream;
mod tools;
mod types;
mod watch;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use aeonix_bpf::flags::OutputFormat;
use aeonix_bpf::script::{self, output::Manner};
use aeonix_format::Origin;
use aeonix_runtime::{Stage, push_escaped};
use rustix::io::Errno;
use rustix::stdio;

use crate::error::Doing;
use crate::sys::signals;
use crate::{Error, FrameStyle, Loader, Outcome, Scope, Skipped, Trace};
use arguments::Arguments;
use input::Prepared;
use metrics::Metrics;
use profile::Profile;
use stream::Stream;
use watch::{Cause, Watch};

const NAME: &str = "aeonix-load";

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

/// What comes before attaching may take this long on a busy machine, so a shorter `--duration` leaves it alone.
const SET_UP_TIME: Duration = Duration::from_secs(20);
const MANY_TARGETS: usize = 32;
const MOST_SKIPPED_SHOWN: usize = 10;

const STATUS_ERROR: u8 = 1;
const STATUS_USAGE: u8 = 2;
const STATUS_LOST: u8 = 3;

enum Failure {
    Usage(String),
    Error(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Failure::Error(error)
    }
}

/// Runs the command and gives its exit status. The first argument is the command's name. It may be called again
/// in the same process, though not from two threads at once.
pub fn run(loader: &mut Loader, arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let words: Vec<OsString> = arguments.into_iter().collect();
    if let Some(words) = bpftrace::words(&words) {
        return bpftrace::run(loader, words);
    }
    let mut arguments = match Arguments::read(words) {
        Ok(arguments) => arguments,
        Err(error) => {
            _ = error.print().and_then(|()| io::stdout().flush());
            return if error.use_stderr() { STATUS_USAGE } else { 0 };
        }
    };
    match inform(loader, &arguments).unwrap_or_else(|| load_and_trace(loader, &mut arguments)) {
        Ok(status) => status,
        Err(Failure::Usage(message)) => {
            say(io::stderr(), &format!("error: {message}"));
            STATUS_USAGE
        }
        Err(Failure::Error(error)) => {
            report(&error, &arguments);
            STATUS_ERROR
        }
    }
}

/// The command's arguments.
pub fn definition() -> clap::Command {
    <Arguments as clap::CommandFactory>::command()
}

/// Answers the flags that run no program.
fn inform(loader: &mut Loader, arguments: &Arguments) -> Option<Result<u8, Failure>> {
    let warn = |message| say(io::stderr(), &format!("warning: {message}"));
    let report = match &arguments.list {
        _ if arguments.help && arguments.has_program() => match input::synopsis(arguments) {
            Ok(text) => Ok((vec![escaped_lines(&text)], true)),
            Err(failure) => return Some(Err(failure)),
        },
        _ if arguments.help => {
            _ = definition().print_help();
            Ok((Vec::new(), true))
        }
        Some(pattern) => arguments.viewer().and_then(|process| {
            let (lines, what) = match types::list(pattern, process) {
                Some(lines) => (lines?, "type"),
                None => (crate::link::list_hooks(pattern, arguments.verbose, process, warn)?, "hook"),
            };
            let is_found = !lines.is_empty();
            if !is_found {
                let hint = match &types::nearest(pattern)?[..] {
                    [] => "`*` stands for any characters".into(),
                    names => format!("did you mean `{}`?", names.join("`, `")),
                };
                say(io::stderr(), &format!("error: no {what} matches `{pattern}`; {hint}"));
            }
            Ok((lines, is_found))
        }),
        None if arguments.tools => Ok((tools::list(), true)),
        None if arguments.doctor => Ok(doctor::examine(loader)),
        None => return None,
    };
    let print = |(lines, is_success): (Vec<String>, bool)| {
        print(&lines).map(|()| if is_success { 0 } else { STATUS_ERROR })
    };
    Some(report.and_then(print).map_err(Failure::Error))
}

fn print(lines: &[String]) -> Result<(), Error> {
    let mut output = io::BufWriter::new(io::stdout());
    match lines.iter().try_for_each(|line| writeln!(output, "{line}")).and_then(|()| output.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::Output(error)),
        _ => Ok(()),
    }
}

fn load_and_trace(loader: &mut Loader, arguments: &mut Arguments) -> Result<u8, Failure> {
    let mut prepared = input::read_program(arguments)?;
    let (program, arguments) = (&mut prepared.program, &*arguments);
    program.warnings().inspect(|warnings| warnings.report());
    let settings = arguments.run.settings(&program.manifest.interface);
    for (name, value) in &settings.map_err(|error| Failure::Usage(error.to_string()))? {
        program.set(name, value).map_err(|error| Failure::Usage(error.to_string()))?;
    }
    let program = &prepared.program;
    profile::check(program, arguments)?;
    let mut options = arguments.options();
    let is_profile = arguments.flamegraph.is_some() || arguments.pprof.is_some();
    let is_script = script::output::is_wanted(&program.manifest.files);
    if is_script && !is_profile && matches!(arguments.run.format, OutputFormat::Text | OutputFormat::Json) {
        // Stacks that print alike are one key, and a script's stacks print with offsets.
        options.frames = FrameStyle::Offset;
    }
    if options.scope != Scope::System && !program.has_hooks() && !program.has_timers() && !is_script {
        say(
            io::stderr(),
            "warning: the program has no hook, so nothing is traced; --attach puts `main` on one",
        );
    }
    let metrics =
        arguments.metrics.map(|address| Metrics::prepare(program, address, arguments.quiet)).transpose()?;
    let mut trace = loader.load(program, &options)?;
    if arguments.compatibility.as_ref().is_some_and(|compatibility| compatibility.is_dry_run) {
        return Ok(0);
    }
    let _user_signal = program.takes_signals().then(signals::Handlers::install_user_signal);
    trace.stopper().allow_lingering();
    let _server = metrics.map(|metrics| metrics.serve(&mut trace)).transpose()?;

    // The file is emptied only now that the program is known to load.
    let file = arguments.output.as_ref().map(|path| create_file("-o", path, arguments)).transpose()?;
    let descriptor = file.as_ref().map_or(stdio::stdout(), AsFd::as_fd);
    let mut profile = Profile::create(program, arguments, descriptor)?;
    let pipe = (program.has_hooks() && stream::is_pipe(descriptor)).then(|| descriptor.try_clone_to_owned());
    let watch = Watch::start(trace.stopper(), pipe.transpose().doing("copy a descriptor")?)?;
    let output = Stream::new(descriptor, &watch, true);
    let reports = Stream::new(stdio::stderr(), &watch, false);

    let outcome = follow(trace, &prepared, arguments, &watch, &output, &reports, profile.as_mut());
    // What a trace recorded before it failed is written too.
    let profile = profile.filter(|profile| outcome.is_ok() || !profile.is_empty());
    let written = profile.map_or(Ok(()), |profile| profile.write(&reports, arguments.quiet));
    let outcome = outcome?;
    written?;
    match output.error() {
        None | Some(Errno::PIPE) => {}
        Some(error) => return Err(Error::Output(error.into()).into()),
    }
    let unwritten = output.unwritten_lines();
    if unwritten > 0 {
        say(&reports, &format!("lost {unwritten} lines: the output's reader did not take them in time"));
    }
    if let Some(at) = &outcome.abandoned {
        say(
            &reports,
            &format!("{at}: error: gave up waiting for this host call, so `#final` did not finish"),
        );
    }
    // Ctrl-C and a closed pipe reach the traced command too, and which of the two ends first is chance.
    let interrupted = signals::caught() || watch.ending().is_some_and(|(cause, _)| cause == Cause::Output);
    let status = outcome
        .command_status
        .filter(|_| !interrupted && arguments.compatibility.is_none())
        .unwrap_or(outcome.status);
    let lost = outcome.lost > 0 || unwritten > 0;
    Ok(if status == 0 && arguments.strict && lost { STATUS_LOST } else { status })
}

fn follow(
    mut trace: Trace,
    Prepared { program, command }: &Prepared,
    arguments: &Arguments,
    watch: &Watch,
    output: &Stream<'_>,
    reports: &Stream<'_>,
    profile: Option<&mut Profile>,
) -> Result<Outcome, Error> {
    let (format, interface) = (arguments.run.format, &program.manifest.interface);
    let (files, hides_warnings) =
        (&program.manifest.files, arguments.compatibility.as_ref().is_some_and(|it| it.hides_warnings));
    let script = script::output::is_wanted(files).then(|| Manner {
        is_quiet: arguments.quiet,
        hides_warnings,
        warns_of_reads: arguments.invocation.warns_of_absent_keys,
        ..Manner::default()
    });
    // A script announces its probes itself.
    let announces = files.first().is_some_and(|root| !root.originals.is_empty())
        && matches!(format, OutputFormat::Text | OutputFormat::Json);
    let sink = format.sink(output, Reports { reports, output }, NAME, interface, output.style(), script);
    let sink = &mut *match profile {
        Some(profile) => profile.before(sink),
        None => sink,
    };
    // The duration counts from when the hooks are live, but an `#init` that waits must not escape it.
    let least = if program.has_hooks() { SET_UP_TIME } else { Duration::ZERO };
    watch.end_after(arguments.duration.map(|duration| duration.max(least)));
    let (mut shown, mut slow_targets) = (None, None);
    let mut show_progress = |attached, total| {
        let since = shown.get_or_insert_with(|| {
            watch.end_after(None);
            Instant::now()
        });
        if !arguments.quiet && total >= MANY_TARGETS && since.elapsed() > PROGRESS_PERIOD {
            (*since, slow_targets) = (Instant::now(), Some(total));
            say(reports, &format!("attaching: {attached} of {total}"));
        }
    };
    let is_live = trace.start_with_progress(sink, &mut show_progress)?;
    sink.reach(Stage::Started).map_err(Error::Output)?;
    if is_live {
        command.iter().try_for_each(|command| command.resume())?;
        report_skipped(trace.skipped(), reports);
        watch.end_after(arguments.duration);
        if !arguments.quiet
            && !announces
            && (program.has_hooks() || program.has_timers() || program.takes_signals())
        {
            say(reports, "ready");
        }
        trace.wait(sink)?;
    }
    trace.detach(sink)?;
    // The output comes at once, and the wait after it would look like a hang.
    if let Some(total) = slow_targets {
        say(reports, &format!("detaching {total} hooks, which may take as long as attaching did"));
    }
    output.end_backlog();
    if let (OutputFormat::Json, count @ 1..) = (format, output.unwritten_lines()) {
        // Whoever adds up the loss records must find these among them.
        output.send_uncounted(
            format!("{{\"type\":\"loss\",\"kind\":\"events\",\"count\":{count},\"at\":\"output\"}}\n")
                .as_bytes(),
        );
    }
    trace.finish(sink)
}

fn report_skipped(skipped: &[Skipped], reports: &Stream<'_>) {
    skipped
        .iter()
        .take(MOST_SKIPPED_SHOWN)
        .for_each(|skipped| say(reports, &format!("warning: skipped: {}", skipped.message)));
    if let more @ 1.. = skipped.len().saturating_sub(MOST_SKIPPED_SHOWN) {
        say(reports, &format!("warning: skipped {more} more that cannot be traced"));
    }
}

/// Loss reports, which stop once the output has gone: nobody misses what nobody would read.
struct Reports<'a> {
    reports: &'a Stream<'a>,
    output: &'a Stream<'a>,
}

impl Write for Reports<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.output.error().is_some() { Ok(bytes.len()) } else { self.reports.write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn create_file(flag: &str, path: &Path, arguments: &Arguments) -> Result<File, Failure> {
    if arguments.file.as_ref().is_some_and(|input| is_same_file(input, path)) {
        return Err(Failure::Usage(format!("{flag} would overwrite the program, {}", path.display())));
    }
    Ok(File::create(path).doing(&format!("write {}", path.display()))?)
}

/// Only regular files count: two writers do a device no harm.
fn is_same_file(first: &Path, second: &Path) -> bool {
    let identity =
        |path| fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|file| (file.dev(), file.ino()));
    identity(first).is_some_and(|first| Some(first) == identity(second))
}

fn report(error: &Error, arguments: &Arguments) {
    // Lockdown empties tracefs, so a sound program may fail before the kernel sees it.
    let may_lack_tracefs = matches!(error, Error::Compile(_) | Error::Description(_));
    if may_lack_tracefs && crate::sys::rights::is_locked_down() {
        report(&Error::LockedDown, arguments);
    }
    let mut message = match (error, &arguments.file) {
        (Error::Compile(diagnostics), _) => return diagnostics.report(),
        (Error::Object(flaw), Some(path)) => format!("error: {} {flaw}", path.display()),
        _ => format!("error: {error}"),
    };
    if let Some(remedy) = error.remedy() {
        message += &format!("\n  help: {remedy}");
    }
    if let Error::Refused { log, .. } = error {
        message += &match save(log) {
            Ok(path) => format!("\n  the verifier's log is in {}", path.display()),
            Err(error) => format!("\n  the verifier's log could not be saved ({error}):\n{log}"),
        };
    }
    say(io::stderr(), &message);
}

fn save(log: &str) -> io::Result<PathBuf> {
    let mut file = tempfile::Builder::new().prefix("aeonix-verifier-").suffix(".log").tempfile()?;
    file.write_all(log.as_bytes())?;
    Ok(file.keep()?.1)
}

/// If standard error cannot be written, there is nowhere to say so.
fn say(mut to: impl Write, message: &str) {
    _ = to.write_all(escaped_lines(&format!("{NAME}: {message}\n")).as_bytes());
}

/// A message may quote an object or a traced binary, and either can come from anyone.
fn escaped_lines(text: &str) -> String {
    let mut lines = Vec::new();
    push_escaped(text.as_bytes(), Origin::File, &mut lines);
    String::from_utf8_lossy(&lines).into_owned()
}
