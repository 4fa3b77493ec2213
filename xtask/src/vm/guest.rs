//! The part that runs inside a VM: it starts the command, and sends its output and status to the host.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::channel::Message;
use super::{HOME, PROGRAMS};
use crate::arch::Arch;
use crate::host;

/// The file with the command, as a JSON list of words.
pub const COMMAND_FILE: &str = "/etc/command.json";

const HEARTBEAT: Duration = Duration::from_secs(5);

/// The status that shells give a command that cannot be started.
const NOT_STARTED: u8 = 127;

/// The first serial port is the console, and the second leads to the host.
pub fn port(arch: Arch, number: u8) -> String {
    format!("{}{number}", if arch == Arch::X86_64 { "ttyS" } else { "ttyAMA" })
}

pub fn run() -> Result<ExitCode> {
    let words: Vec<String> =
        serde_json::from_slice(&fs::read(COMMAND_FILE).context("this is not a test VM")?)?;
    let port = File::options().read(true).write(true).open(format!("/dev/{}", port(Arch::HOST, 1)))?;
    host::run(Command::new("stty").args(["raw", "-echo", "115200"]).stdin(port.try_clone()?))?;

    let (sender, receiver) = mpsc::sync_channel(16);
    thread::spawn(move || {
        let status = execute(&words, &sender).unwrap_or_else(|error| {
            let _ = sender.send(Message::Stderr(format!("xtask: error: {error:#}\n").into_bytes()));
            NOT_STARTED
        });
        let _ = sender.send(Message::Exit(status));
    });
    relay(&receiver, port)?;
    Ok(ExitCode::SUCCESS)
}

fn execute(words: &[String], sender: &SyncSender<Message>) -> Result<u8> {
    let (program, arguments) = words.split_first().context("there is no command")?;
    let mut child = Command::new(program)
        .args(arguments)
        .current_dir(HOME)
        .env("PATH", format!("{PROGRAMS}:/bin"))
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .with_context(|| format!("cannot start `{program}` in the VM"))?;
    let (stdout, stderr) = child.stdout.take().zip(child.stderr.take()).context("the pipes are missing")?;
    let status = thread::scope(|scope| {
        scope.spawn(|| forward(stdout, Message::Stdout, sender));
        scope.spawn(|| forward(stderr, Message::Stderr, sender));
        let status = child.wait();
        // What the command left in the background would keep its pipes open for good.
        let group = format!("-{}", child.id());
        let _ = Command::new("kill").args(["-KILL", &group]).stderr(Stdio::null()).status();
        status
    })?;
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

fn forward(mut pipe: impl Read, wrap: fn(Vec<u8>) -> Message, sender: &SyncSender<Message>) {
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = pipe.read(&mut buffer) {
        if sender.send(wrap(buffer[..length].to_vec())).is_err() {
            return;
        }
    }
}

fn relay(receiver: &Receiver<Message>, mut port: File) -> io::Result<()> {
    loop {
        match receiver.recv_timeout(HEARTBEAT) {
            Ok(message) => message.write(&mut port)?,
            Err(RecvTimeoutError::Timeout) => Message::Alive.write(&mut port)?,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
    }
}
