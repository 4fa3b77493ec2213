//! Attaches hooks in user code, and looks after them while the trace runs.

mod batch;
mod family;
mod forks;
mod gaps;
mod hook;
mod keeper;
pub(super) mod listing;
mod records;
mod tracefs;
mod variables;
mod watch;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use aeonix_binary::{Images, Pattern};
use aeonix_format::{Entry, HookKind, Manifest, Probe, Trigger};

use self::family::Family;
use self::gaps::{Gaps, Missed};
use self::hook::Hook;
use self::keeper::{Attachments, Keeper};
use self::tracefs::Tracefs;
use super::{Holder, Link, Skipped, features};
use crate::error::{Doing, Error, Result};
use crate::kernel::{Instance, Purpose};
use crate::scope::{Tasks, is_in_pid_namespace};
use crate::sys::event::source_number;
use crate::sys::rights;
use crate::{Options, Scope};

/// How often the files are looked at. A writer of one may have to wait this long.
const PERIOD: Duration = Duration::from_millis(20);
/// After how many looks the entry records are swept, and replaced files are let go.
const SWEEP_EVERY: u64 = 10;
const DROP_EVERY: u64 = 250;

const EVERYWHERE: &str = "hooks in user code count only the scope, but also stop other processes that run the same \
                          files; keeping them to the scope takes root, or CAP_SYS_ADMIN and the right to \
                          write to tracefs";

/// The entries in user code of one plan, with their programs loaded.
#[derive(Debug, Default)]
pub struct UserHooks {
    keeper: Arc<Mutex<Keeper>>,
    waiting: Attachments,
    /// Whether some breakpoints are to be kept to a scope.
    is_scoped: bool,
    tasks: Tasks,
    gaps: Gaps,
    pub skipped: Vec<Skipped>,
    pub notice: Option<&'static str>,
}

impl UserHooks {
    pub fn prepare(
        instance: &mut Instance,
        entries: &[Entry],
        manifest: &Manifest,
        options: &Options,
        tasks: &Tasks,
    ) -> Result<UserHooks> {
        let is_in_user_code =
            |entry: &Entry| matches!(&entry.trigger, Trigger::Probe(probe) if probe.is_in_user_code());
        let eldest = if entries.iter().any(is_in_user_code) { tasks.eldest() } else { Vec::new() };
        let process = eldest.first().copied();
        let (mut all, mut keeper) = (UserHooks::default(), Keeper::default());
        let (mut images, mut tracefs) = (Images::new(process), None);
        for (position, entry) in entries.iter().enumerate() {
            let Trigger::Probe(probe @ Probe::MultiAttach { kind, patterns }) = &entry.trigger else {
                continue;
            };
            if !probe.is_in_user_code() {
                continue;
            }
            let name = format!("{}:{}", kind.name(), patterns[0]);
            let unavailable = |reason: &str| Error::Unavailable { hook: name.clone(), reason: reason.into() };
            if source_number("uprobe").is_none() {
                return Err(unavailable("this kernel was built without uprobes (CONFIG_UPROBE_EVENTS)"));
            }
            if process.is_none() && !tasks.cgroups().is_empty() && is_in_pid_namespace() {
                return Err(unavailable(
                    "this PID namespace has none of the scope's processes; share the host's",
                ));
            }
            all.skipped.extend(patterns.iter().filter_map(|pattern| other_binary(*kind, pattern, &eldest)));
            let gaps = all.gaps.for_entry(position);
            let mut hook = Hook::new(
                (entry, *kind, patterns),
                (instance, manifest),
                process,
                options.allow_unsafe,
                gaps,
            )?;
            let resolved = hook.resolve(&mut images);
            if let Some((_, error)) = resolved.failures.into_iter().next() {
                return Err(error);
            }

            let has_scope = options.scope != Scope::System
                && (entry.targets.breakpoints.unscoped.count_ones() as usize) < patterns.len();
            let is_many = resolved.attachments.len() > batch::FEW;
            // A uprobe of its own is a perf event, for which kernels ask more than for a shared link.
            let can_share = (is_many || !rights::is_administrator()) && features::has_many_uprobes();
            if has_scope || (is_many && !can_share) {
                let open = || rights::is_administrator().then(Tracefs::open)?.ok().map(Arc::new);
                keeper.means.tracefs = tracefs.get_or_insert_with(open).clone();
            }
            let is_scoped = has_scope && keeper.means.tracefs.is_some();
            all.is_scoped |= is_scoped;
            all.notice = all.notice.or((has_scope && !is_scoped).then_some(EVERYWHERE));

            let is_for_many = can_share && !is_scoped;
            instance.expect_links(if is_for_many { 1 } else { resolved.attachments.len() });
            match instance.load_entry(
                entry,
                &if is_for_many { Purpose::Special(features::MANY_UPROBES) } else { Purpose::Plain },
            ) {
                // Other programs have been loaded by now, so this is not for lack of privileges.
                Err(Error::Permission) => return Err(unavailable("the kernel forbids this kind of hook")),
                loaded => loaded?,
            }
            let program = instance.descriptor(&entry.programs[0])?.try_clone_to_owned();
            hook.program = Some((program.doing("copy a descriptor")?, is_for_many));
            all.waiting
                .extend(resolved.attachments.into_iter().map(|attachment| (keeper.hooks.len(), attachment)));
            all.skipped.extend(resolved.skipped);
            keeper.hooks.push(hook);
        }
        keeper.process = process;
        all.tasks = tasks.clone();
        Ok(UserHooks { keeper: Arc::new(Mutex::new(keeper)), ..all })
    }

    /// The files that the hooks are in.
    pub fn paths(&self) -> Vec<PathBuf> {
        lock(&self.keeper)
            .hooks
            .iter()
            .flat_map(|hook| &hook.sought)
            .map(|sought| sought.path.clone())
            .collect()
    }

    /// Starts to follow the scope. A command must not be in it yet, or its wait for the events would be traced.
    pub fn follow(&mut self, command: Option<&mut Command>) -> Result {
        let mut keeper = lock(&self.keeper);
        if self.is_scoped {
            let family = Family::new(self.tasks.clone(), command, keeper.hooks[0].gaps.clone());
            keeper.family = Some(family.doing("follow the threads of the scope")?);
        }
        Ok(())
    }

    pub fn attach(&mut self, holder: &mut dyn Holder) -> Result {
        if lock(&self.keeper).hooks.is_empty() {
            return Ok(());
        }
        let mut attached = Attached { keeper: self.keeper.clone(), thread: None };
        let (mut done, total) = (0, self.waiting.len());
        let mut goes_on = |more| {
            done += more;
            done == total || holder.goes_on(done, total)
        };
        let outcome = lock(&self.keeper).attach(std::mem::take(&mut self.waiting), &mut goes_on);
        outcome.map_err(|(hook, error)| refusal(lock(&self.keeper).hooks[hook].name(), error))?;

        let (keeper, (bell, rung)) = (self.keeper.clone(), mpsc::channel());
        let look_after = move || {
            for look in (1..).take_while(|_| rung.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout)) {
                let mut keeper = lock(&keeper);
                if keeper.is_over {
                    return;
                }
                keeper.look_at_files();
                if look % SWEEP_EVERY == 0 {
                    keeper.sweep();
                }
                if look % DROP_EVERY == 0 {
                    keeper.drop_abandoned();
                }
            }
        };
        let thread = thread::Builder::new().name("uprobes".into()).spawn(look_after);
        attached.thread = Some((thread.doing("start a thread for the hooks in user code")?, bell));
        holder.hold(Link::new(attached));
        Ok(())
    }

    /// What has been missed since the last call.
    pub fn take_missed(&self, is_over: bool) -> Vec<Missed> {
        if is_over {
            lock(&self.keeper).end();
        }
        self.gaps.take()
    }
}

/// A hook is in the file that the first of the processes finds, and those of several containers may find others.
fn other_binary(kind: HookKind, pattern: &str, processes: &[u32]) -> Option<Skipped> {
    const MOST_COMPARED: usize = 256;
    let pattern = Pattern::parse(pattern, kind == HookKind::Usdt).ok().filter(|_| processes.len() > 1)?;
    let file = |process| std::fs::metadata(pattern.locate(Some(process)).ok()?).ok().map(|file| file.ino());
    let first = file(processes[0])?;
    let other =
        processes.iter().take(MOST_COMPARED).find(|&&other| file(other).is_some_and(|its| its != first))?;
    let (binary, first) = (pattern.binary, processes[0]);
    Some(Skipped {
        message: format!("process {other} has another `{binary}` than process {first}; trace it by itself"),
    })
}

/// Dropping it detaches all hooks in user code.
#[derive(Debug)]
struct Attached {
    keeper: Arc<Mutex<Keeper>>,
    /// With what tells it to end.
    thread: Option<(JoinHandle<()>, Sender<()>)>,
}

impl Drop for Attached {
    fn drop(&mut self) {
        if let Some((thread, bell)) = self.thread.take() {
            drop(bell);
            _ = thread.join();
        }
        let mut keeper = lock(&self.keeper);
        keeper.end();
        let attached = keeper.take_attached();
        drop(keeper);
        drop(attached);
    }
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `ENOTSUPP`, which the kernel does not mean to let out.
const UNSUPPORTED_INSTRUCTION: i32 = 524;

fn refusal(hook: String, cause: io::Error) -> Error {
    let reason = match cause.raw_os_error().unwrap_or(0) {
        libc::EMFILE | libc::ENFILE | libc::ENOMEM => {
            return Error::System { action: format!("attach `{hook}`"), cause };
        }
        libc::EACCES if rights::are_uprobes_reserved() => {
            format!("this kernel keeps uprobes for administrators; {}", rights::UPROBE_REMEDY)
        }
        libc::EACCES if let Some(problem) = rights::perf_restriction() => {
            format!("{problem}; {}", rights::PERF_REMEDY)
        }
        libc::EACCES | libc::EPERM => {
            "the kernel does not permit it; it may need root, and lockdown or a sandbox can forbid it".into()
        }
        UNSUPPORTED_INSTRUCTION | libc::EOPNOTSUPP | libc::ENOEXEC => {
            "the kernel cannot probe an instruction there".into()
        }
        libc::E2BIG => "it needs too many breakpoints".into(),
        _ => cause.to_string(),
    };
    Error::Unavailable { hook, reason }
}
