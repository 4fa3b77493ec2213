//! Turns what the command line names into a program.

use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aeonix_bpf::{Source, script};
use aeonix_format::{ObjectError, Recipe, is_elf};

use super::Failure;
use super::arguments::Arguments;
use super::bpftrace::Compatibility;
use super::paused::Paused;
use crate::error::Doing;
use crate::kernel::running_kernel;
use crate::{Error, Program, Scope};

/// Far above any object or source file. It keeps a device that never ends from taking all memory.
const LARGEST_FILE: u64 = 256 << 20;

/// What has been read, with the `-c` command if that has had to start first.
pub struct Prepared {
    pub program: Program,
    pub command: Option<Paused>,
}

pub fn read_program(arguments: &mut Arguments) -> Result<Prepared, Failure> {
    match read(arguments)? {
        Input::Source(source) if arguments.compatibility.is_some() || script::is_script(&source) => {
            compile_script(&source, arguments)
        }
        input => Ok(Prepared { program: compile(input, arguments)?, command: None }),
    }
}

pub fn options(arguments: &Arguments) -> Result<aeonix_bpf::Options, Error> {
    let mut options = aeonix_bpf::Options::default().with_kernel(running_kernel());
    options.process = arguments.viewer()?;
    Ok(options)
}

fn compile_script(source: &Source, arguments: &mut Arguments) -> Result<Prepared, Failure> {
    let (options, own) = (options(arguments)?, arguments.options());
    let command = match own.scope {
        Scope::Command(_) if own.user.is_some() && script::needs_child(source) => {
            return Err(Failure::Usage(
                "a script that reads `cpid` cannot run its command under --user".into(),
            ));
        }
        Scope::Command(words) if script::needs_child(source) => Some(Paused::start(&words)?),
        _ => None,
    };
    arguments.invocation.child = command.as_ref().map(Paused::id);
    arguments.invocation.environment = script::environment();
    let (source, warnings) =
        script::translate(source, &arguments.invocation, &options).map_err(Error::Compile)?;
    match &arguments.compatibility {
        Some(Compatibility { hides_warnings: true, .. }) => {}
        Some(_) => super::bpftrace::report(&warnings),
        None => warnings.report(),
    }
    Ok(Prepared {
        program: Program::compile_for(&source, arguments.build(), &arguments.attach, options.process)?,
        command,
    })
}

fn compile(input: Input, arguments: &Arguments) -> Result<Program, Failure> {
    let process = arguments.viewer()?;
    let object = match input {
        Input::Source(source) => {
            return Ok(Program::compile_for(&source, arguments.build(), &arguments.attach, process)?);
        }
        Input::Object(object) => object,
    };
    if let Some((flag, path)) = arguments.compiler_flag().zip(arguments.file.as_ref()) {
        return Err(Failure::Usage(format!(
            "{flag} is for source, but {} is compiled already",
            path.display()
        )));
    }
    let program = Program::from_object_for(object, &arguments.attach, process)?;
    Ok(program.recompiled_if_stale(process)?.unwrap_or(program))
}

/// What `--help` says of the program.
pub fn synopsis(arguments: &Arguments) -> Result<String, Failure> {
    let source = match read(arguments)? {
        Input::Source(source) if script::is_script(&source) => {
            script::translate(&source, &arguments.invocation, &options(arguments)?).map_err(Error::Compile)?.0
        }
        Input::Source(source) => source,
        Input::Object(object) => Source::upgraded(&Recipe::from_object(&object).map_err(Error::from)?),
    };
    Ok(aeonix_bpf::synopsis::of(&source).map_err(Error::Compile)?)
}

fn read(arguments: &Arguments) -> Result<Input, Failure> {
    Ok(match (&arguments.file, &arguments.tool) {
        _ if let Some(Compatibility { source, .. }) = &arguments.compatibility => {
            Input::Source(source.clone())
        }
        (Some(path), _) => read_file(path, arguments)?,
        (_, Some(tool)) => Input::Source(super::tools::source(tool).map_err(Failure::Usage)?),
        _ => {
            let text = arguments.source.as_deref().unwrap_or_default();
            Input::Source(Source::text("-e", text.as_bytes(), &arguments.libraries))
        }
    })
}

enum Input {
    Object(Vec<u8>),
    Source(Source),
}

/// Source is a file that ends in `.ax` or `.bt`, a script that starts with `#!`, or text from a pipe. Taking any other
/// file for source would answer a slip of the hand with a page of syntax errors.
fn read_file(path: &Path, arguments: &Arguments) -> Result<Input, Error> {
    let action = format!("read {}", path.display());
    let file = File::open(path).doing(&action)?;
    let is_regular = file.metadata().doing(&action)?.is_file();
    let mut content = Vec::new();
    (&file).take(4).read_to_end(&mut content).doing(&action)?;

    if is_regular && !is_elf(&content) {
        let is_source = path
            .extension()
            .is_some_and(|extension| ["ax", "bt"].iter().any(|it| extension.eq_ignore_ascii_case(it)))
            || content.starts_with(b"#!");
        let source = is_source.then(|| Input::Source(Source::file(path, &arguments.libraries)));
        return source.ok_or(ObjectError::NotElf.into());
    }
    file.take(LARGEST_FILE).read_to_end(&mut content).doing(&action)?;
    Ok(if is_elf(&content) {
        Input::Object(content)
    } else {
        Input::Source(Source::text(&path.to_string_lossy(), content, &arguments.libraries))
    })
}
