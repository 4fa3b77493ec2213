//! Gives names to the addresses in stacks and symbols, and keeps the tables by which user stacks are walked.
//!
//! Assumes that it is started before the hooks are attached. Guarantees that an address gets its name from
//! what its process had mapped at the time, however long ago that process ended, or else prints in hex. It does
//! nothing for a program that neither prints addresses nor takes user stacks.

mod binary;
mod changes;
mod debug_files;
mod files;
mod follower;
mod frames;
mod history;
mod kallsyms;
mod keeper;
mod kernel;
mod loaded;
pub mod numbers;
mod perf_maps;
mod processes;
mod tables;
#[cfg(test)]
mod tests;
mod unwind;
mod user;
mod watcher;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use aeonix_binary::Images;
use aeonix_binary::mappings::open_regular;
use aeonix_format::{Interface, LossKind, TextKind, frame};
use aeonix_runtime::{Addresses, Frame, Runtime, Symboliser};

use crate::Options;
use crate::error::{Doing, Result};
use crate::kernel::Instance;
use crate::scope::Tasks;
use follower::Follower;
use kernel::KernelNames;
use unwind::Unwinder;
use user::UserNames;
use watcher::Watcher;

pub use frames::FrameStyle;
pub use kernel::tracer_code;

const FOLLOW: &str = "follow the mappings of processes, which user stacks and symbols need";

/// The most names that are remembered. At that, all are forgotten.
const MOST_NAMES: usize = 1 << 16;

/// How long a trace of the whole system builds tables before it starts. The rest are built when a stack needs them.
const TIME_FOR_TABLES: Duration = Duration::from_millis(250);

/// A handle on the one symboliser of a trace.
#[derive(Clone, Debug)]
pub struct Symbols {
    kernel: Option<Arc<Mutex<KernelNames>>>,
    user: Option<Arc<UserSpace>>,
    /// Whether a state holds kernel addresses, which may then be printed at any later time.
    stores_kernel_addresses: bool,
    style: FrameStyle,
}

#[derive(Debug)]
struct UserSpace {
    tasks: Tasks,
    watcher: Mutex<Watcher>,
    names: Mutex<UserNames>,
    /// If the program takes user stacks.
    unwinder: Option<Arc<Mutex<Unwinder>>>,
    builder: Mutex<Option<Follower>>,
}

impl Symbols {
    pub fn new(
        interface: &Interface,
        (options, tasks): (&Options, &Tasks),
        instance: &mut Instance,
        runtime: &mut Runtime,
    ) -> Result<Symbols> {
        let kernel = interface.first_printed(TextKind::is_in_kernel).map(|_| KernelNames::new());
        let needs_user =
            instance.walks_user_stacks() || interface.first_printed(TextKind::is_in_user_space).is_some();
        let symbols = Symbols {
            kernel: kernel.map(|names| Arc::new(names.into())),
            user: needs_user.then(|| UserSpace::new((options, tasks), instance)).transpose()?.map(Arc::new),
            stores_kernel_addresses: interface.stores(TextKind::is_in_kernel),
            style: options.frames,
        };
        if symbols.kernel.is_some() || symbols.user.is_some() {
            runtime.use_symboliser(Box::new(symbols.clone()));
        }
        Ok(symbols)
    }

    /// Starts to follow the processes that already run, and builds the tables that the first stacks will need.
    /// `command` is the program that is yet to be started, and `hooked` are the files that hooks are in.
    pub fn before_attaching(&self, command: Option<&Path>, hooked: Vec<PathBuf>) -> Result {
        let Some(user) = &self.user else { return Ok(()) };
        match &user.tasks {
            // Any process may join a cgroup.
            Tasks::Everyone | Tasks::Cgroups(_) => lock(&user.watcher).follow_everyone(),
            Tasks::Families(roots) => lock(&user.watcher).follow_families(roots),
            Tasks::Command(_) => Ok(()),
        }
        .doing(FOLLOW)?;
        let Some(shared) = &user.unwinder else { return Ok(()) };
        let mut guard = lock(shared);
        let Some(unwinder) = guard.finisher() else { return Ok(()) };
        let is_open = matches!(user.tasks, Tasks::Everyone | Tasks::Cgroups(_));
        let mut images = Images::new(None);
        // A hook in a library is reached through programs that are not known yet.
        let linked = hooked.iter().map(PathBuf::as_path).filter(|_| is_open).chain(command);
        let linked: Vec<_> = linked
            .flat_map(|path| images.linked_files(path))
            .map(|it| (it.file.clone(), it.path.clone()))
            .collect();
        let opened =
            hooked.into_iter().filter_map(|path| Some((Arc::<File>::new(open_regular(&path).ok()?), path)));
        opened.chain(linked).for_each(|(file, path)| unwinder.prepare_file(&file, &path));
        unwinder.prepare_vdso();
        unwinder.prepare_mapped(is_open.then(|| Instant::now() + TIME_FOR_TABLES));
        *lock(&user.builder) = Some(Follower::start("unwind tables", shared.clone()).doing(FOLLOW)?);
        Ok(())
    }

    /// Starts to read the kernel's symbols, which now include the code that attaching made.
    pub fn after_attaching(&self) {
        // Without the thread, they are read when they are needed.
        self.kernel.iter().for_each(|names| drop(lock(names).start_following()));
    }

    /// Tells that every record from before this time has been handled.
    pub fn caught_up_to(&self, time: Instant) {
        if let Some(names) = self.kernel.as_ref().filter(|_| !self.stores_kernel_addresses) {
            lock(names).horizon = Some(time);
        }
    }

    /// Starts to follow the command that the calling thread is about to start.
    pub fn before_command(&self) -> Result {
        self.user.iter().try_for_each(|user| lock(&user.watcher).follow_command()).doing(FOLLOW)
    }

    /// Closes what follows processes and the kernel. The names of what has been seen stay known.
    pub fn stop_following(&self) {
        self.kernel.iter().for_each(|names| lock(names).stop_following());
        if let Some(user) = &self.user {
            *lock(&user.builder) = None;
            user.unwinder.iter().for_each(|unwinder| lock(unwinder).close());
            lock(&user.watcher).stop();
        }
    }
}

impl UserSpace {
    fn new((options, tasks): (&Options, &Tasks), instance: &mut Instance) -> Result<UserSpace> {
        let watcher = Watcher::new().doing(FOLLOW)?;
        // A command makes its first `execve` as a copy of this process, of which no record tells.
        let stand_in = matches!(tasks, Tasks::Command(_)).then(std::process::id);
        let unwinder =
            instance.walks_user_stacks().then(|| Unwinder::new(instance, watcher.watched.clone(), stand_in));
        Ok(UserSpace {
            tasks: tasks.clone(),
            names: UserNames::new(watcher.watched.clone(), stand_in, options.frames).into(),
            watcher: watcher.into(),
            unwinder: unwinder.transpose()?.map(|unwinder| Arc::new(unwinder.into())),
            builder: Mutex::default(),
        })
    }
}

impl Symboliser for Symbols {
    fn names(&self, addresses: &Addresses<'_>) -> Vec<String> {
        self.style.texts(self.frames(addresses))
    }

    fn frames(&self, addresses: &Addresses<'_>) -> Vec<Frame> {
        let mut words: Vec<u64> = addresses.words().collect();
        match (addresses.owner(), &self.kernel, &self.user) {
            (None, Some(names), _) => lock(names).frames(&words, addresses.is_stack()),
            (Some(owner), _, Some(user)) => {
                if let (Some((serial, range)), Some(unwinder)) =
                    (words.last().and_then(|&last| frame::as_deferred(last)), &user.unwinder)
                {
                    words.pop();
                    words.extend(lock(unwinder).further_frames(serial, range));
                }
                lock(&user.names).frames(owner, &words, addresses.is_stack())
            }
            _ => addresses.iter().map(Frame::at).collect(),
        }
    }

    fn take_losses(&self) -> Vec<(LossKind, u64, String)> {
        let mut all: Vec<_> = self.kernel.iter().flat_map(|names| lock(names).take_losses()).collect();
        if let Some(user) = &self.user {
            all.extend(user.unwinder.iter().flat_map(|unwinder| lock(unwinder).take_losses()));
            all.extend(lock(&user.names).take_losses());
        }
        all
    }
}

/// Names are no reason to end a trace, so a panic that left the lock behind is not passed on.
fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
