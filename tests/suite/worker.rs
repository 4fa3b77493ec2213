//! Runs the loader's command many times in one process, which parses the kernel's BTF once. In an emulator
//! that parse takes far longer than a test. It is a process of its own so that it can redirect the standard
//! streams, which spawned commands inherit, and so that a crash or a hang fails one test only.

use std::env;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::Mutex;

use anyhow::Result;
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::context::{self, Kernel, Tools};
use crate::process::{Outcome, Process};
use crate::test::catch;

/// The arguments, the directory to run in, and the directory for the files `stdout` and `stderr`.
type Request = (Vec<String>, PathBuf, PathBuf);

static IDLE_WORKERS: Mutex<Vec<Process>> = Mutex::new(Vec::new());

/// Does what running `kernel.loader(arguments)` to its end does, in an empty directory.
#[track_caller]
pub fn load(kernel: &Kernel, arguments: &[&str]) -> Outcome {
    kernel.check_scope(arguments);
    let (directory, streams) = (Tools::new(), Tools::new());
    let idle = IDLE_WORKERS.lock().unwrap().pop();
    let mut worker = idle.unwrap_or_else(start);
    let status = catch(|| {
        worker.send_line(
            &serde_json::json!([arguments, directory.directory(), streams.directory()]).to_string(),
        );
        worker.next_line().parse::<i32>().unwrap()
    });
    let read = |name| String::from_utf8_lossy(&fs::read(streams.path(name)).unwrap_or_default()).into_owned();
    let (description, stdout, stderr) =
        (format!("aeonix-load {arguments:?}"), read("stdout"), read("stderr"));
    match status {
        Ok(status) => {
            IDLE_WORKERS.lock().unwrap().push(worker);
            Outcome { description, status: ExitStatus::from_raw(status << 8), stdout, stderr }
        }
        Err(failure) => panic!("{description} crashed or hung: {failure}{stderr:.4000}"),
    }
}

fn start() -> Process {
    let mut command = Command::new(env::current_exe().unwrap());
    command.arg("--worker").env("PATH", context::search_path());
    Process::start(command)
}

/// Answers each request on standard input with an exit status on standard output.
pub fn serve() -> ExitCode {
    answer_requests().map(|()| ExitCode::SUCCESS).unwrap()
}

fn answer_requests() -> Result<()> {
    let requests = BufReader::new(File::from(io::stdin().as_fd().try_clone_to_owned()?));
    let mut answers = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    dup2_stdin(File::open("/dev/null")?)?;
    let mut loader = aeonix_loader::Loader::new();
    for request in requests.lines() {
        let (arguments, directory, streams): Request = serde_json::from_str(&request?)?;
        let open = |name| File::options().create(true).append(true).open(streams.join(name));
        dup2_stdout(open("stdout")?)?;
        dup2_stderr(open("stderr")?)?;
        env::set_current_dir(directory)?;
        let words = ["aeonix-load".to_owned()].into_iter().chain(arguments).map(Into::into);
        let status = aeonix_loader::command::run(&mut loader, words);
        writeln!(answers, "{status}")?;
    }
    Ok(())
}
