//! Finds the tasks that a [`Scope`] stands for on this machine.

mod cgroups;
mod containers;
mod processes;

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use aeonix_format::memory::control::MOST_CGROUPS;

use crate::Scope;
use crate::error::{Error, Result};
use crate::symbols::numbers::{id_of, number_of, numbers_in};

pub use self::cgroups::Cgroup;
pub use self::processes::{family_of, is_in_pid_namespace, number_in_proc};

#[derive(Clone, Debug, Default)]
pub enum Tasks {
    #[default]
    Everyone,
    /// The program of a command that is yet to be started.
    Command(PathBuf),
    /// These processes and their descendants, by their numbers in /proc.
    Families(Vec<u32>),
    Cgroups(Arc<[Cgroup]>),
}

impl Tasks {
    /// With a descriptor for each process whose end the trace waits for. A command is not looked for.
    pub fn find(scope: &Scope) -> Result<(Tasks, Vec<OwnedFd>)> {
        let families = |ids: &[u32]| {
            let processes = ids.iter().map(|&id| processes::open(id)).collect::<Result<Vec<_>>>()?;
            Ok((Tasks::Families(processes.iter().map(number_in_proc).collect::<Result<_>>()?), processes))
        };
        let refuse = |reason: String| Err(Error::Scope { name: "the scope".into(), reason });
        let cgroups = match scope {
            Scope::System | Scope::Command(_) => return Ok((Tasks::Everyone, Vec::new())),
            Scope::Processes(ids) if ids.is_empty() => return refuse("it names no process".into()),
            Scope::Process(id) => return families(&[*id]),
            Scope::Processes(ids) => return families(ids),
            Scope::Cgroups(paths) if !(1..=MOST_CGROUPS as usize).contains(&paths.len()) => {
                return refuse(format!(
                    "it takes from 1 to {MOST_CGROUPS} cgroups; name one that lies above the others"
                ));
            }
            Scope::Cgroups(paths) => paths.iter().map(|path| Cgroup::find(path)).collect::<Result<_>>()?,
            Scope::Container(id) => [containers::find(id)?].into(),
        };
        Ok((Tasks::Cgroups(cgroups), Vec::new()))
    }

    /// The number in /proc of the process whose view of the file system finds the binaries that hooks name.
    pub fn viewer(&self) -> Option<u32> {
        self.eldest().first().copied()
    }

    /// The numbers in /proc of the processes that were named, or of those in the cgroups.
    pub fn eldest(&self) -> Vec<u32> {
        match self {
            Tasks::Families(roots) => roots.clone(),
            _ => self.processes().unwrap_or_default(),
        }
    }

    /// The numbers in /proc of those that run now, but for the loader. Without a scope there are none.
    pub fn processes(&self) -> io::Result<Vec<u32>> {
        match self {
            Tasks::Everyone | Tasks::Command(_) => Ok(Vec::new()),
            Tasks::Families(roots) => family_of(roots),
            Tasks::Cgroups(cgroups) => {
                let mut ids: Vec<u32> = cgroups.iter().flat_map(Cgroup::processes).collect();
                ids.retain(|&id| id != std::process::id());
                ids.sort_unstable();
                ids.dedup();
                Ok(ids.into_iter().filter_map(number_of).collect())
            }
        }
    }

    /// The id of each of their threads, with that of its process.
    pub fn threads(&self) -> io::Result<Vec<(u32, u32)>> {
        let of = |process| {
            numbers_in(&format!("/proc/{process}/task")).into_iter().map(move |thread| (thread, process))
        };
        let numbers = self.processes()?.into_iter().flat_map(of);
        Ok(numbers.filter_map(|(thread, process)| Some((id_of(thread)?, id_of(process)?))).collect())
    }

    pub fn cgroups(&self) -> &[Cgroup] {
        if let Tasks::Cgroups(cgroups) = self { cgroups } else { &[] }
    }
}
