//! The command line.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use aeonix_bpf::Source;
use aeonix_bpf::flags::{RunFlags, split};
use aeonix_bpf::script::{self, Invocation};
use aeonix_format::Build;
use aeonix_format::HookKind;
use clap::error::ErrorKind;
use clap::{ArgGroup, Parser, ValueEnum};

use super::bpftrace::Compatibility;
use crate::scope::Tasks;
use crate::{FrameStyle, Options, Scope};

const EXIT_STATUS: &str = "Exit status: 0 success, 1 error, 2 usage, 3 losses under --strict; \
                           or the status of stop() or of the -c command.";

/// Loads an Aeonix program into the kernel, attaches it and prints its output.
#[derive(Debug, Parser)]
#[command(name = super::NAME, version, arg_required_else_help = true, disable_help_flag = true)]
#[command(group(ArgGroup::new("input").args(["source", "tool", "list", "tools", "doctor"])))]
#[command(group(ArgGroup::new("scope").args(["command", "trailing", "processes", "cgroups", "container"])))]
#[command(after_help = format!("{}\n\n{EXIT_STATUS}", HookKind::help()))]
pub struct Arguments {
    /// An object from `aeonix-bpf compile`, a source file (.ax), or a bpftrace script (.bt)
    #[arg(conflicts_with_all = ["list", "tools", "doctor"], required_unless_present_any = ["input", "help"])]
    pub file: Option<PathBuf>,

    /// The same as --set; after a bpftrace script, its $1, $2 and so on
    #[arg(value_name = "NAME=VALUE")]
    settings: Vec<OsString>,

    /// The same as -c, without the quoting
    #[arg(last = true, value_name = "COMMAND")]
    trailing: Vec<OsString>,

    /// Run this source text
    #[arg(short = 'e', value_name = "SOURCE")]
    pub source: Option<OsString>,

    /// Run a built-in tool
    #[arg(long, value_name = "NAME")]
    pub tool: Option<String>,

    /// Run `main` on every hit of a hook, such as sys_enter, sched_switch or kprobe:vfs_read
    #[arg(short, long, value_name = "HOOK", value_delimiter = ',')]
    pub attach: Vec<String>,

    /// Start a command, and trace only it and its descendants
    #[arg(short, value_name = "COMMAND", value_parser = parse_command)]
    command: Option<Words>,

    /// Trace only these processes and their descendants
    #[arg(short, value_name = "PID", value_delimiter = ',')]
    processes: Vec<u32>,

    /// Trace only the tasks in or below a version 2 cgroup; may be repeated
    #[arg(long = "cgroup", value_name = "PATH")]
    cgroups: Vec<PathBuf>,

    /// Trace only the container whose id starts so
    #[arg(long, value_name = "ID")]
    container: Option<String>,

    /// End the trace after this long, such as 500ms, 10s or 5m
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub duration: Option<Duration>,

    /// Write the program's output to a file
    #[arg(short, value_name = "FILE")]
    pub output: Option<PathBuf>,

    /// Draw the stacks that the program prints as a flame graph
    #[arg(long, value_name = "FILE.svg")]
    pub flamegraph: Option<PathBuf>,

    /// Write those stacks as a gzipped pprof profile
    #[arg(long, value_name = "FILE")]
    pub pprof: Option<PathBuf>,

    #[arg(
        long,
        value_name = "STYLE",
        default_value = "name",
        hide_possible_values = true,
        help = "How a stack's frames print: name, offset or line"
    )]
    frames: FrameStyle,

    /// Serve exposed state and the loss counters to Prometheus, such as on 127.0.0.1:9464
    #[arg(long, value_name = "ADDR:PORT", value_parser = super::metrics::parse_address)]
    pub metrics: Option<SocketAddr>,

    /// The size of the buffer for output, such as 64K or 128M [default: 16M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    buffer: Option<u32>,

    /// The most kernel memory to set aside beside that buffer, such as 32M or 2G [default: 128M]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u64>,

    /// Run the -c command, spawned processes and host calls as this user
    #[arg(long, value_name = "NAME")]
    user: Option<String>,

    /// Exit with status 3 if anything was lost
    #[arg(long)]
    pub strict: bool,

    #[command(flatten)]
    pub run: RunFlags,

    /// Do not announce that the hooks are ready
    #[arg(short, long)]
    pub quiet: bool,

    /// List this kernel's hooks, or those that match, such as 'kprobe:vfs_*' or 'uprobe:libc:*alloc'; or a type, such as 'struct sock'
    #[arg(short, long, value_name = "PATTERN", num_args = 0..=1, default_missing_value = "*", help_heading = "Information")]
    pub list: Option<String>,

    /// With --list, show each hook's arguments
    #[arg(short, long, conflicts_with_all = ["file", "source", "tool", "tools", "doctor"], help_heading = "Information")]
    pub verbose: bool,

    /// List the built-in tools
    #[arg(long, help_heading = "Information")]
    pub tools: bool,

    /// Show what this machine supports, and how to mend what it does not
    #[arg(long, help_heading = "Information")]
    pub doctor: bool,

    /// Print help; after a program or --tool, its purpose and its configs
    #[arg(short, long)]
    pub help: bool,

    /// Look for linked modules in a directory
    #[arg(short = 'L', value_name = "DIR", help_heading = "Compiling source")]
    pub libraries: Vec<PathBuf>,

    /// How to compile an integer `dispatch` [default: tail-call]
    #[arg(long, value_name = "MODE", help_heading = "Compiling source")]
    dispatch: Option<Dispatch>,

    /// -O0 turns the optimiser off
    #[arg(short = 'O', value_name = "LEVEL", value_parser = clap::value_parser!(u8).range(..=3), help_heading = "Compiling source")]
    level: Option<u8>,

    /// As the first argument: the rest is bpftrace's own command line
    #[arg(long)]
    bpftrace: bool,

    #[arg(skip)]
    pub invocation: Invocation,

    #[arg(skip)]
    pub compatibility: Option<Compatibility>,
}

#[derive(Clone, Debug)]
struct Words(Vec<OsString>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Dispatch {
    TailCall,
    Branch,
}

impl Arguments {
    pub fn read(words: impl IntoIterator<Item = OsString>) -> Result<Arguments, clap::Error> {
        let mut arguments = Arguments::try_parse_from(words)?;
        if arguments.bpftrace {
            return Err(super::definition()
                .error(ErrorKind::ArgumentConflict, "--bpftrace must be the first argument"));
        }
        if arguments.file.as_ref().is_some_and(|path| script::is_script(&Source::file(path, &[]))) {
            arguments.invocation.positional = arguments.settings.drain(..).map(OsString::into_vec).collect();
            arguments.invocation.directories = arguments.libraries.clone();
        } else if arguments.source.is_some() || arguments.tool.is_some() {
            let first = arguments.file.take().map(PathBuf::into_os_string);
            if let Some(file) = first.as_ref().filter(|word| split(word.into()).is_err()) {
                let message = format!("the file '{}' cannot be used with -e or --tool", file.display());
                return Err(super::definition().error(ErrorKind::ArgumentConflict, message));
            }
            arguments.settings.splice(0..0, first);
        }
        for word in std::mem::take(&mut arguments.settings) {
            let message = format!(
                "unexpected argument '{}': after the program come NAME=VALUE, and after -- a command",
                word.display()
            );
            let setting =
                split(word).map_err(|_| super::definition().error(ErrorKind::UnknownArgument, message))?;
            arguments.run.configs.push(setting);
        }
        Ok(arguments)
    }

    pub fn has_program(&self) -> bool {
        self.file.is_some() || self.source.is_some() || self.tool.is_some()
    }

    /// The number in /proc of the process whose view of the file system finds binaries.
    pub fn viewer(&self) -> crate::error::Result<Option<u32>> {
        Ok(Tasks::find(&self.options().scope)?.0.viewer())
    }

    pub fn build(&self) -> Build {
        Build { optimise: self.level != Some(0), tail_calls: self.dispatch != Some(Dispatch::Branch) }
    }

    /// A flag that was given and that means nothing for an object.
    pub fn compiler_flag(&self) -> Option<&'static str> {
        [
            ("-L", !self.libraries.is_empty()),
            ("--dispatch", self.dispatch.is_some()),
            ("-O", self.level.is_some()),
        ]
        .into_iter()
        .find_map(|(flag, given)| given.then_some(flag))
    }

    pub fn options(&self) -> Options {
        let scope = match (&self.command, &self.container) {
            _ if let Some(child) = self.invocation.child => Scope::Processes(vec![child]),
            (Some(Words(words)), _) => Scope::Command(words.clone()),
            (_, Some(id)) => Scope::Container(id.clone()),
            _ if !self.trailing.is_empty() => Scope::Command(self.trailing.clone()),
            _ if !self.processes.is_empty() => Scope::Processes(self.processes.clone()),
            _ if !self.cgroups.is_empty() => Scope::Cgroups(self.cgroups.clone()),
            _ => Scope::System,
        };
        let (user, allow_unsafe) = (self.user.clone(), self.run.allow_unsafe);
        Options {
            scope,
            buffer: self.buffer,
            memory: self.memory,
            user,
            allow_unsafe,
            frames: self.frames,
            ..Options::default()
        }
    }
}

fn parse_command(text: &str) -> Result<Words, String> {
    match shell_words::split(text) {
        Ok(words) if words.is_empty() => Err("the command is empty".into()),
        Ok(words) => Ok(Words(words.into_iter().map(OsString::from).collect())),
        Err(error) => Err(error.to_string()),
    }
}

/// Splits `1.5s` into the number and its unit.
fn split_unit(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    Some((number.replace('_', "").parse().ok().filter(|&number| number > 0.0)?, unit))
}

fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = split_unit(text).and_then(|(number, unit)| match unit {
        "ns" => Some(number / 1e9),
        "us" => Some(number / 1e6),
        "ms" => Some(number / 1e3),
        "s" | "" => Some(number),
        "m" => Some(number * 60.0),
        "h" => Some(number * 3600.0),
        _ => None,
    });
    (seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
        .ok_or("give a time above zero in ns, us, ms, s, m or h, such as 10s")
}

fn parse_bytes(text: &str) -> Option<u64> {
    let bytes = split_unit(text).and_then(|(number, unit)| match unit.to_ascii_lowercase().as_str() {
        "" | "b" => Some(number),
        "k" | "kb" | "kib" => Some(number * 1024.0),
        "m" | "mb" | "mib" => Some(number * f64::from(1 << 20)),
        "g" | "gb" | "gib" => Some(number * f64::from(1 << 30)),
        _ => None,
    });
    bytes.map(|bytes| bytes.ceil() as u64)
}

fn parse_size(text: &str) -> Result<u32, &'static str> {
    (parse_bytes(text).filter(|&bytes| bytes <= 1 << 30).map(|bytes| bytes as u32))
        .ok_or("give a size above zero and up to 1G, in bytes or with K, M or G, such as 64M")
}

fn parse_memory(text: &str) -> Result<u64, &'static str> {
    parse_bytes(text).ok_or("give a size above zero, in bytes or with K, M or G, such as 512M")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_units_and_fractions() {
        let good = [("250ms", 250), ("1.5s", 1500), ("2", 2000), ("1m", 60_000), ("1_000us", 1)];
        for (text, milliseconds) in good {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(milliseconds)), "{text}");
        }
        for text in ["", "s", "0s", "-1s", "10x", "inf", "1e3", "99999999999999999999999h"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_take_units() {
        for (text, bytes) in [("4096", 4096), ("64k", 65_536), ("1MiB", 1 << 20), ("1G", 1 << 30)] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "0", "2G", "1T", "-4"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
