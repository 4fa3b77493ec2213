//! Limits a trace to one process and its descendants.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, io};

use aeonix_format::memory::{FIND_PROGRAM, FOLLOW_PROGRAM, FOLLOW_TRACEPOINT, IDENTIFY_PROGRAM, SCOPE_MAP};
use aeonix_runtime::terminate;
use rustix::event::{PollFd, PollFlags};
use rustix::fs::Access;
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::identity::Identity;
use crate::Scope;
use crate::error::{Doing, Error, Result};
use crate::kernel::Instance;
use crate::link::Link;
use crate::sys::mapping::SharedWords;
use crate::sys::{self, process};

/// The inode of the initial PID namespace, which is the same on every kernel.
const INITIAL_NAMESPACE: u64 = 0xefff_fffc;

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// The process at the root of the scope.
#[derive(Debug)]
pub(super) struct Tracee {
    root: Root,
    /// Readable once the process has ended. A command has none until it is started.
    process: Option<OwnedFd>,
}

#[derive(Debug)]
enum Root {
    /// By its number in /proc.
    Process(u32),
    Waiting(Box<Command>, Identity),
    Running(Child),
    /// A command has its status here if it ended by itself.
    Ended(Option<u8>),
}

impl Tracee {
    pub fn find(scope: &Scope, identity: &Identity) -> Result<Option<Tracee>> {
        Ok(match scope {
            Scope::System => None,
            Scope::Process(id) => {
                let process = open_process(*id)?;
                Some(Tracee { root: Root::Process(number_in_proc(&process)?), process: Some(process) })
            }
            Scope::Command(words) => {
                Some(Tracee { root: Root::Waiting(prepare(words)?.into(), identity.clone()), process: None })
            }
        })
    }

    pub fn is_command(&self) -> bool {
        !matches!(self.root, Root::Process(_))
    }

    /// The number in /proc of a process that was running already.
    pub fn number(&self) -> Option<u32> {
        if let Root::Process(number) = self.root { Some(number) } else { None }
    }

    pub fn awaits_start(&self) -> bool {
        matches!(self.root, Root::Waiting(..))
    }

    /// The command, until it is started.
    pub fn command(&mut self) -> Option<&mut Command> {
        if let Root::Waiting(command, _) = &mut self.root { Some(command) } else { None }
    }

    pub fn process(&self) -> Option<&OwnedFd> {
        self.process.as_ref()
    }

    pub fn status(&self) -> Option<u8> {
        if let Root::Ended(status) = self.root { status } else { None }
    }

    /// Has the kernel keep the scope up to date, then fills it. In the other order, a fork in between is missed.
    pub fn follow(&mut self, instance: &mut Instance) -> Result<Link> {
        let link = instance
            .attach_raw_tracepoint(FOLLOW_PROGRAM, FOLLOW_TRACEPOINT)
            .doing("follow new processes")?;
        let scope = SharedWords::new(&instance.map(SCOPE_MAP)?).doing("map the scope")?;
        match &mut self.root {
            &mut Root::Process(root) => {
                let is_nested = is_in_pid_namespace();
                if is_nested {
                    instance.load_support(FIND_PROGRAM)?;
                }
                let find = |number| {
                    let directory = fs::File::open(format!("/proc/{number}")).ok()?;
                    instance.run(FIND_PROGRAM, &[directory.as_raw_fd() as u64]).ok().filter(|&id| id != 0)
                };
                let identify = |number| if is_nested { find(number) } else { Some(number) };
                mark_family(&scope, root, identify).doing("find the process's descendants")?;
            }
            Root::Waiting(command, identity) => {
                let identify = instance.descriptor(IDENTIFY_PROGRAM)?.try_clone_to_owned();
                identity.prepare(command);
                process::enter_scope(command, identify.doing("copy a descriptor")?, Arc::new(scope));
            }
            Root::Running(_) | Root::Ended(_) => {}
        }
        Ok(link)
    }

    pub fn start(&mut self) -> Result {
        if let Root::Waiting(command, _) = &mut self.root {
            let child = command.spawn().map_err(|cause| cannot_run(command.get_program(), cause))?;
            let process = pidfd_open(Pid::from_child(&child), PidfdFlags::empty());
            self.root = Root::Running(child);
            self.process = Some(process.doing("watch the command")?);
        }
        Ok(())
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        if let Root::Running(child) = &mut self.root {
            let Some(status) = child.try_wait().doing("wait for the command")? else { return Ok(false) };
            let status = status.code().or(status.signal().map(|signal| 128 + signal));
            self.root = Root::Ended(status.map(|status| status as u8));
        }
        let Some(process) = &self.process else { return Ok(false) };
        sys::poll(&mut [PollFd::new(process, PollFlags::IN)], Some(Duration::ZERO)).doing("watch the process")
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

/// Without /proc it is taken to be so, for which programs are only slower.
pub fn is_in_pid_namespace() -> bool {
    fs::metadata("/proc/self/ns/pid").map_or(true, |namespace| namespace.ino() != INITIAL_NAMESPACE)
}

fn open_process(id: u32) -> Result<OwnedFd> {
    let refuse = |reason| Err(Error::Process { id, reason });
    if id == std::process::id() {
        return refuse("it is the loader itself");
    }
    match i32::try_from(id).ok().and_then(Pid::from_raw).map(|id| pidfd_open(id, PidfdFlags::empty())) {
        None | Some(Err(Errno::SRCH)) => refuse("there is no such process"),
        Some(Err(Errno::INVAL | Errno::NOENT)) => {
            refuse("that is the id of a thread; give the id of its process")
        }
        Some(opened) => opened.doing("watch the process"),
    }
}

/// The number under which /proc shows a process. It differs from the id if /proc is an outer namespace's.
pub(crate) fn number_in_proc(process: &OwnedFd) -> Result<u32> {
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", process.as_raw_fd()))
        .doing("read /proc, which -p needs")?;
    let number = facts.lines().find_map(|line| line.strip_prefix("Pid:")?.trim().parse().ok());
    number.ok_or(Errno::SRCH).doing("find the process in /proc")
}

/// Marks a process and its descendants. `identify` turns a number in /proc into an id of the initial namespace,
/// unless that process has gone.
fn mark_family(scope: &SharedWords, root: u32, identify: impl Fn(u32) -> Option<u32>) -> io::Result<()> {
    let mark = |number| identify(number).map_or(Ok(false), |id| process::mark(scope, id));
    mark(root)?;
    // A process that is not marked yet may fork during a pass, so the last pass is one that finds nothing new.
    loop {
        let mut changed = false;
        for number in family_of(root)? {
            changed |= mark(number)?;
        }
        if !changed {
            return Ok(());
        }
    }
}

/// The numbers in /proc of a process and its descendants, leaving out the loader, which may be one of them.
pub(crate) fn family_of(root: u32) -> io::Result<Vec<u32>> {
    let loader = fs::read_link("/proc/self")?.to_str().and_then(|number| number.parse().ok());
    let mut children = list_children()?;
    let (mut waiting, mut family) = (vec![root], Vec::new());
    while let Some(number) = waiting.pop() {
        if Some(number) != loader {
            family.push(number);
            waiting.extend(children.remove(&number).unwrap_or_default());
        }
    }
    Ok(family)
}

/// Every process, under the id of its parent.
fn list_children() -> io::Result<HashMap<u32, Vec<u32>>> {
    let mut children = HashMap::<_, Vec<_>>::new();
    for entry in fs::read_dir("/proc")? {
        let entry = entry?;
        let Some(id) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
        // It may have ended since it was listed.
        if let Some(parent) = fs::read(entry.path().join("stat")).ok().and_then(|stat| parent_in(&stat)) {
            children.entry(parent).or_default().push(id);
        }
    }
    Ok(children)
}

/// Reads `id (name) state parent ...`, where the name may hold anything.
fn parent_in(stat: &[u8]) -> Option<u32> {
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(1)?.parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_pose_as_the_parent() {
        assert_eq!(super::parent_in(b"12 (a) S 99 \xff) R 7 12 12 0"), Some(7));
    }
}
