//! A workload that stays under its tracer, and runs a batch of operations whenever it is asked to.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::process::{self, Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tempfile::TempDir;

use super::contenders::Contenders;
use super::jobs::Answer;
use crate::host;

/// Dropping it ends the workload, and so its tracer.
pub struct Batches {
    tracer: Child,
    socket: UnixStream,
    /// With a copy of the workload, so that no other tracer's breakpoints are in it.
    folder: TempDir,
    threads: u64,
    calls: u64,
}

impl Batches {
    /// `tracer` is given the command to trace.
    pub fn start(
        contenders: &Contenders,
        (operation, threads): (&str, u64),
        tracer: impl FnOnce(&[String]) -> Command,
    ) -> Result<Batches> {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        let name = format!("aeonix-bench-{}-{}", process::id(), STARTED.fetch_add(1, Ordering::Relaxed));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        listener.set_nonblocking(true)?;
        let folder = host::scratch_in(&contenders.scratch.path(""))?;
        let [program, output, errors] = ["workload", "output", "errors"].map(|file| folder.path().join(file));
        fs::copy(contenders.batches(), &program)?;
        let mut command =
            tracer(&[program.to_string_lossy().into(), name, operation.into(), threads.to_string()]);
        let mut tracer = command
            .stdin(Stdio::null())
            .stdout(File::create(output)?)
            .stderr(File::create(&errors)?)
            .spawn()?;
        loop {
            match listener.accept() {
                Ok((socket, _)) => return Ok(Batches { tracer, socket, folder, threads, calls: 0 }),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
                Err(_) if tracer.try_wait()?.is_none() => thread::sleep(Duration::from_millis(5)),
                Err(_) => bail!(
                    "`{}` started nothing: {:.2000}",
                    host::describe(&command),
                    fs::read_to_string(errors)?
                ),
            }
        }
    }

    pub fn process(&self) -> u32 {
        self.tracer.id()
    }

    /// Gives the nanoseconds that one operation took.
    pub fn run(&mut self, count: u64) -> Result<f64> {
        let mut answer = [0; 8];
        self.socket.write_all(&count.to_ne_bytes())?;
        self.socket.read_exact(&mut answer)?;
        self.calls += count * self.threads;
        Ok(f64::from_ne_bytes(answer))
    }

    /// Ends the workload, and gives the share of its operations that the tracer has lost, in percent.
    pub fn finish(mut self, answer: Answer) -> Result<u64> {
        drop(self.socket);
        let (status, errors) = (self.tracer.wait()?, fs::read_to_string(self.folder.path().join("errors"))?);
        ensure!(status.success(), "the tracer ended with {status}: {errors:.2000}");
        let output = BufReader::with_capacity(1 << 20, File::open(self.folder.path().join("output"))?);
        Ok((100 * answer.check(answer.calls_in(output)?, self.calls)?).div_ceil(self.calls))
    }
}
