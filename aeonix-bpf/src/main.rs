//! The `aeonix-bpf` command.

mod command;

use std::io::{Write, stderr, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use aeonix_bpf::config::{ConfigError, follow_configs, set_config};
use aeonix_bpf::flags::RunFlags;
use aeonix_bpf::inspect::Part;
use aeonix_bpf::stages::{self, Intermediate, Stage};
use aeonix_bpf::{Diagnostics, Options, script};
use aeonix_format::Trigger;
use aeonix_runtime::{Settings, Style};
use clap::{CommandFactory, Parser};

use crate::command::arguments::{Code, Command, Input};
use crate::command::{inspect, output, signals};

// The standard library would take its unwinder from libgcc_s. With that linked in, the command needs only libc.
#[cfg(all(target_os = "linux", target_env = "gnu", not(target_feature = "crt-static")))]
#[link(name = "gcc_eh", kind = "static", modifiers = "+whole-archive,-bundle")]
#[allow(unsafe_code, reason = "the block declares nothing")]
unsafe extern "C" {}

const NAME: &str = "aeonix-bpf";
const STATUS_USAGE: u8 = 2;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Program(#[from] Diagnostics),
    #[error(transparent)]
    Output(#[from] output::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot write the results: {0}")]
    Report(std::io::Error),
    #[error(transparent)]
    Object(#[from] inspect::Error),
    #[error("cannot talk to the editor: {0}")]
    Editor(Box<dyn std::error::Error>),
    #[error("cannot catch signals: {0}")]
    Signals(std::io::Error),
    #[error(transparent)]
    Interpreter(#[from] aeonix_bpf::interp::Error),
}

fn main() -> ExitCode {
    if let Some(status) = aeonix_bpf::usage::describe_if_asked(Command::command) {
        return status;
    }
    let outcome = match Command::parse() {
        Command::Compile { input, code, output, emit: None } => compile(&input, &code, output),
        Command::Compile { input, code, output, emit: Some(stage) } => emit(&input, &code, output, stage),
        Command::Test { files, libraries, target } => {
            let has_passed = command::test::run(&files, &libraries.directories, &target.options());
            has_passed.map(|has_passed| ExitCode::from(u8::from(!has_passed))).map_err(Failure::Report)
        }
        Command::Check { input, code } => check(&input, &code),
        Command::Translate { input, output, target } => translate(&input, &target.options(), output),
        Command::Fmt { files, check } => Ok(ExitCode::from(u8::from(!command::fmt::run(&files, check)))),
        Command::Lsp { libraries, target } => command::lsp::serve(libraries.directories, target.options())
            .map(|()| ExitCode::SUCCESS)
            .map_err(Failure::Editor),
        Command::Inspect { object, show } => inspect(&object, &show),
        Command::Run { input, optimisation, flags } => {
            run(&input, &Options::default().with_build(optimisation.build()).with_attach(Vec::new()), &flags)
        }
    };
    outcome.unwrap_or_else(|failure| {
        let status =
            if let Failure::Config(_) = failure { ExitCode::from(STATUS_USAGE) } else { ExitCode::FAILURE };
        match failure {
            Failure::Program(errors) => errors.report(),
            // With standard error gone there is nowhere to say so.
            other => drop(writeln!(stderr(), "{NAME}: error: {other}")),
        }
        status
    })
}

fn compile(input: &Input, code: &Code, path: Option<PathBuf>) -> Result<ExitCode, Failure> {
    let options = code.options();
    let compiled = aeonix_bpf::compile(&input.source(&options)?, &options)?;
    compiled.warnings.report();
    let path = path.unwrap_or_else(|| input.file.with_extension("o"));
    output::refuse_terminal(&path)?;
    output::write(&path, &compiled.object, &input.file)?;
    Ok(ExitCode::SUCCESS)
}

fn emit(input: &Input, code: &Code, path: Option<PathBuf>, stage: Stage) -> Result<ExitCode, Failure> {
    let options = code.options();
    let (text, warnings) = stages::print(&input.source(&options)?, &options, stage)?;
    warnings.report();
    output::write(path.as_deref().unwrap_or(Path::new(output::STANDARD)), text.as_bytes(), &input.file)?;
    Ok(ExitCode::SUCCESS)
}

fn check(input: &Input, code: &Code) -> Result<ExitCode, Failure> {
    let options = code.options();
    aeonix_bpf::check(&input.source(&options)?, &options)?.report();
    Ok(ExitCode::SUCCESS)
}

/// What it writes is known to compile.
fn translate(input: &Input, options: &Options, path: Option<PathBuf>) -> Result<ExitCode, Failure> {
    let source = input.translation(options, true)?;
    aeonix_bpf::check(&source, options)?;
    let text = aeonix_bpf::format(&source)?;
    output::write(path.as_deref().unwrap_or(Path::new(output::STANDARD)), text.as_bytes(), &input.file)?;
    Ok(ExitCode::SUCCESS)
}

fn inspect(object: &Path, parts: &[Part]) -> Result<ExitCode, Failure> {
    output::write(Path::new(output::STANDARD), inspect::describe(object, parts)?.as_bytes(), object)?;
    Ok(ExitCode::SUCCESS)
}

fn run(input: &Input, options: &Options, flags: &RunFlags) -> Result<ExitCode, Failure> {
    let Intermediate { mut module, files, warnings } =
        stages::intermediate(&input.source(options)?, options)?;
    warnings.report();
    for (name, value) in &flags.settings(&module.interface)? {
        set_config(&module.interface.configs, &mut module.constants, name, value)?;
    }
    let triggers = module.entries.iter_mut().map(|entry| &mut entry.trigger);
    follow_configs(triggers, &module.interface.configs, &module.constants)?;
    let settings = Settings { allow_unsafe: flags.allow_unsafe, ..Settings::default() };
    if module.entries.iter().any(|entry| matches!(entry.trigger, Trigger::Timer { .. })) {
        signals::end_trace_on_signal(settings.shutdown_deadline.clone()).map_err(Failure::Signals)?;
    }
    let script = script::output::is_wanted(&files).then(Default::default);
    let mut sink =
        flags.format.sink(stdout(), stderr(), NAME, &module.interface, Style::of(&stdout()), script);
    Ok(aeonix_bpf::interp::run(&module, files, settings, &mut *sink)?.into())
}
