//! Makes known system calls on chosen CPUs, for tests to count. `docs/testing.md` lists its steps.

mod calls;
mod compat;
mod targets;

use std::ffi::CString;
use std::net::ToSocketAddrs;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::sync::Barrier;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use anyhow::{Context, Result, bail};
use rustix::thread::{CpuSet, sched_setaffinity};
use syscalls::Sysno;

/// How long `forever` is, so that an interrupted test run leaves no CPU busy for good.
const FOREVER: Duration = Duration::from_secs(600);

fn main() -> Result<()> {
    take(&env::args().skip(1).collect::<Vec<_>>())
}

fn take(mut steps: &[String]) -> Result<()> {
    while let [step, rest @ ..] = steps {
        let (name, value) = step.split_once('=').unwrap_or((step, ""));
        match name {
            "getppid" => repeat(value, Sysno::getppid)?,
            "getpgid" => repeat(value, Sysno::getpgid)?,
            "getsid" => repeat(value, Sysno::getsid)?,
            "getpriority" => repeat(value, Sysno::getpriority)?,
            "cpu" => move_to(value)?,
            "threads" => return on_threads(value, rest),
            "end-main" => end_main_thread(rest.to_vec())?,
            "child" => {
                process::exit(Command::new(env::current_exe()?).args(rest).status()?.code().unwrap_or(1))
            }
            "wait" => drop(io::stdin().read_line(&mut String::new())?),
            "sleep" => thread::sleep(Duration::from_millis(value.parse()?)),
            "resolve" => drop((value, 0).to_socket_addrs()?),
            "print" => println!("{value}"),
            "write" => value.split_once(',').map_or(Ok(()), |(path, text)| std::fs::write(path, text))?,
            "pid" => println!("{}", process::id()),
            "syscall" => calls::by_number(value)?,
            "open" => calls::open(value)?,
            "open-long" => calls::open(&format!("/{}end", "x".repeat(value.parse::<usize>()? - 4)))?,
            "open-untouched" => calls::open_at(calls::untouched(value)?),
            "open-half-touched" => calls::open_at(calls::half_touched(value)?),
            "exec" => exec(value)?,
            "exec-untouched" => calls::exec_untouched(value)?,
            "run32" => compat::run()?,
            "touch" => calls::touch(value.parse()?)?,
            "name" => rustix::thread::set_name(&CString::new(percent_decode(value)?)?)?,
            "add" => add(calls::numbers(value)?),
            "add-untouched" => add([calls::untouched(value)?, 0, 0, 0, 0, 0]),
            "add-half-touched" => add([calls::half_touched(value)?, 0, 0, 0, 0, 0]),
            "add-never-present" => add([calls::never_present()?, 0, 0, 0, 0, 0]),
            "recurse" => _ = targets::aeonix_recurse(value.parse()?),
            "nested" => targets::aeonix_outer(),
            "spin" => targets::spin(Duration::from_millis(value.parse()?)),
            "tick" => targets::tick(value.parse()?),
            "exit" => process::exit(value.parse()?),
            _ => bail!("unknown step `{step}`"),
        }
        steps = rest;
    }
    Ok(())
}

fn repeat(count: &str, which: Sysno) -> Result<()> {
    let batch = |count: u64| (0..count).for_each(|_| calls::about_self(which));
    if count == "forever" {
        let start = Instant::now();
        while start.elapsed() < FOREVER {
            batch(10_000);
        }
    } else {
        batch(count.parse()?);
    }
    Ok(())
}

fn exec(words: &str) -> Result<()> {
    let mut words = words.split(',');
    Err(Command::new(words.next().unwrap_or_default()).args(words).exec().into())
}

fn add([a, b, c, d, e, f]: [i64; 6]) {
    targets::aeonix_add(a, b, c, d, e, f);
}

/// Turns each `%XX` into that byte.
fn percent_decode(text: &str) -> Result<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let (digits, rest) = part.split_at_checked(2).context("`%` needs two digits")?;
        bytes.push(u8::from_str_radix(digits, 16)?);
        bytes.extend(rest.bytes());
    }
    Ok(bytes)
}

fn move_to(cpu: &str) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu.parse()?);
    sched_setaffinity(None, &set).with_context(|| format!("cannot move to CPU {cpu}"))
}

fn end_main_thread(steps: Vec<String>) -> Result<()> {
    thread::spawn(move || {
        let is_zombie = || std::fs::read_to_string("/proc/self/stat").is_ok_and(|stat| stat.contains(") Z "));
        while !is_zombie() {
            thread::sleep(Duration::from_millis(1));
        }
        process::exit(take(&steps).inspect_err(|error| eprintln!("{error:#}")).is_err().into())
    });
    // Unlike `exit_group`, the system call `exit` ends one thread.
    calls::by_number("exit,0")
}

fn on_threads(cpus: &str, steps: &[String]) -> Result<()> {
    let start = &Barrier::new(cpus.split(',').count());
    thread::scope(|scope| {
        let spawn = |cpu| {
            scope.spawn(move || {
                let moved = move_to(cpu);
                start.wait();
                moved.and_then(|()| take(steps))
            })
        };
        let threads: Vec<_> = cpus.split(',').map(spawn).collect();
        threads.into_iter().try_for_each(|thread| thread.join().ok().context("a thread panicked")?)
    })
}
