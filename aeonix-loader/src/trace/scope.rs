//! Tells the kernel the scope of a trace, starts its command, and watches for its end.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, io};

use aeonix_format::memory::{
    FIND_PROGRAM, FOLLOW_PROGRAM, FOLLOW_TRACEPOINT, IDENTIFY_PROGRAM, LEVEL_PROGRAM, SCOPE_MAP,
};
use aeonix_runtime::terminate;
use rustix::event::{PollFd, PollFlags};
use rustix::fs::Access;
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::identity::Identity;
use crate::Scope;
use crate::error::{Doing, Error, Result};
use crate::kernel::{Control, Instance};
use crate::link::Link;
use crate::scope::{Cgroup, Tasks, is_in_pid_namespace};
use crate::symbols::numbers::number_of;
use crate::sys::mapping::SharedWords;
use crate::sys::{self, process};

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// What a trace is limited to.
#[derive(Debug)]
pub(super) struct Tracee {
    pub tasks: Tasks,
    root: Root,
    /// Each is readable once its process has ended, and is then dropped. A command has none until it is started.
    processes: Vec<OwnedFd>,
    /// The ids of the cgroups that have been reported as removed.
    removed: Vec<u64>,
}

#[derive(Debug)]
enum Root {
    /// The tasks were there before the trace.
    Found,
    Waiting(Box<Command>, Identity),
    Running(Child),
    /// A command has its status here if it ended by itself.
    Ended(Option<u8>),
}

impl Tracee {
    pub fn find(scope: &Scope, identity: &Identity) -> Result<Option<Tracee>> {
        let ((tasks, processes), root) = match scope {
            Scope::System => return Ok(None),
            Scope::Command(words) => {
                let command = prepare(words)?;
                (
                    (Tasks::Command(command.get_program().into()), Vec::new()),
                    Root::Waiting(command.into(), identity.clone()),
                )
            }
            _ => (Tasks::find(scope)?, Root::Found),
        };
        Ok(Some(Tracee { tasks, root, processes, removed: Vec::new() }))
    }

    pub fn is_command(&self) -> bool {
        !matches!(self.root, Root::Found)
    }

    pub fn awaits_start(&self) -> bool {
        matches!(self.root, Root::Waiting(..))
    }

    /// The command, until it is started.
    pub fn command(&mut self) -> Option<&mut Command> {
        if let Root::Waiting(command, _) = &mut self.root { Some(command) } else { None }
    }

    pub fn processes(&self) -> &[OwnedFd] {
        &self.processes
    }

    pub fn status(&self) -> Option<u8> {
        if let Root::Ended(status) = self.root { status } else { None }
    }

    /// Has the kernel keep the scope up to date, then fills it. In the other order, a fork in between is missed.
    pub fn follow(&mut self, instance: &mut Instance, control: &Control) -> Result<Option<Link>> {
        if let Tasks::Cgroups(cgroups) = &self.tasks {
            instance.load_support(LEVEL_PROGRAM)?;
            let describe = |cgroup: &Cgroup| {
                Ok([cgroup.id, instance.run(LEVEL_PROGRAM, &[cgroup.as_fd().as_raw_fd() as u64])?.into()])
            };
            return control
                .set_cgroups(&cgroups.iter().map(describe).collect::<Result<Vec<_>>>()?)
                .map(|()| None);
        }
        let link = instance
            .attach_raw_tracepoint(FOLLOW_PROGRAM, FOLLOW_TRACEPOINT)
            .doing("follow new processes")?;
        if let Root::Waiting(command, identity) = &mut self.root {
            let identify = instance.descriptor(IDENTIFY_PROGRAM)?.try_clone_to_owned();
            identity.prepare(command);
            process::enter_scope(
                command,
                identify.doing("copy a descriptor")?,
                Arc::new(scope_words(instance)?),
            );
        } else {
            // A process that is not marked yet may fork during a pass, so the last pass is one that finds nothing new.
            mark(instance, self.tasks.eldest())?;
            while mark(instance, self.tasks.processes().doing("find the process's descendants")?)? {}
        }
        Ok(Some(link))
    }

    /// An iterator cannot ask for the cgroup of a task that is not running.
    pub fn before_iterating(&self, instance: &mut Instance) -> Result {
        let threads = self.tasks.cgroups().iter().flat_map(Cgroup::threads);
        mark(instance, threads.filter_map(number_of).collect()).map(drop)
    }

    /// Gives a notice for each cgroup that has gone since the last call. One that takes its name is another.
    pub fn take_removed(&mut self) -> Vec<String> {
        let gone = self
            .tasks
            .cgroups()
            .iter()
            .filter(|cgroup| !self.removed.contains(&cgroup.id) && cgroup.is_removed());
        let (ids, notices): (Vec<_>, _) =
            gone.map(|cgroup| (cgroup.id, format!("{} is gone, and no longer traced", cgroup.name))).unzip();
        self.removed.extend(ids);
        notices
    }

    pub fn start(&mut self) -> Result {
        if let Root::Waiting(command, _) = &mut self.root {
            let child = command.spawn().map_err(|cause| cannot_run(command.get_program(), cause))?;
            let process = pidfd_open(Pid::from_child(&child), PidfdFlags::empty());
            self.root = Root::Running(child);
            self.processes.push(process.doing("watch the command")?);
        }
        Ok(())
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        if let Root::Running(child) = &mut self.root {
            let Some(status) = child.try_wait().doing("wait for the command")? else { return Ok(false) };
            let status = status.code().or(status.signal().map(|signal| 128 + signal));
            self.root = Root::Ended(status.map(|status| status as u8));
        }
        let has_ended = |process: &OwnedFd| {
            sys::poll(&mut [PollFd::new(process, PollFlags::IN)], Some(Duration::ZERO)).unwrap_or(false)
        };
        self.processes.retain(|process| !has_ended(process));
        Ok(self.processes.is_empty()
            && !self.awaits_start()
            && self.removed.len() == self.tasks.cgroups().len())
    }

    /// Ends a command that still runs. A process that the trace did not start is left alone.
    pub fn end(&mut self) {
        if let Root::Running(child) = &mut self.root {
            terminate(std::slice::from_mut(child));
            self.root = Root::Ended(None);
        }
    }
}

impl Drop for Tracee {
    fn drop(&mut self) {
        self.end();
    }
}

fn scope_words(instance: &Instance) -> Result<SharedWords> {
    SharedWords::new(&instance.map(SCOPE_MAP)?).doing("map the scope")
}

/// Puts tasks in the scope map, by their numbers in /proc, and tells whether any was outside.
fn mark(instance: &mut Instance, numbers: Vec<u32>) -> Result<bool> {
    let (scope, is_nested) = (scope_words(instance)?, is_in_pid_namespace());
    if is_nested {
        instance.load_support(FIND_PROGRAM)?;
    }
    // The map has the ids of the initial namespace. A task that has gone has none.
    let find = |number| {
        let directory = fs::File::open(format!("/proc/{number}")).ok()?;
        instance.run(FIND_PROGRAM, &[directory.as_raw_fd() as u64]).ok().filter(|&id| id != 0)
    };
    let mut ids =
        numbers.into_iter().filter_map(|number| if is_nested { find(number) } else { Some(number) });
    ids.try_fold(false, |any, id| Ok::<_, io::Error>(any | process::mark(&scope, id)?))
        .doing("fill the scope")
}

fn cannot_run(name: &OsStr, cause: io::Error) -> Error {
    Error::Command { name: name.to_string_lossy().into_owned(), cause }
}

/// The path is searched here, since the child's own search would show in the trace as failed `execve` calls.
fn prepare(words: &[OsString]) -> Result<Command> {
    let name = words.first().map_or(OsStr::new(""), OsString::as_os_str);
    let runnable = |path: PathBuf| {
        rustix::fs::access(&path, Access::EXEC_OK)?;
        if path.is_dir() { Err(Errno::ISDIR.into()) } else { Ok(path) }
    };
    let path = if name.as_bytes().contains(&b'/') {
        runnable(name.into())
    } else {
        // An empty entry means the current directory, and the result must have a slash.
        env::split_paths(&env::var_os("PATH").unwrap_or(DEFAULT_PATH.into()))
            .find_map(|directory| runnable(PathBuf::from(".").join(directory).join(name)).ok())
            .ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "no such program is in PATH"))
    };
    let mut command = Command::new(path.map_err(|cause| cannot_run(name, cause))?);
    command.arg0(name).args(words.iter().skip(1));
    Ok(command)
}
