//! Keeps breakpoints to the processes of a scope.
//!
//! The kernel sets a uprobe's breakpoints in the processes whose threads have its perf event, and copies the event
//! at each `fork`, before the child runs. It does that by itself but for two cases, which a thread here makes good:
//!
//! - A thread loses its events when it executes a set-user-id program.
//! - Before Linux 6.12 the scheduler may swap the copies of related threads, and the first to exit then takes the
//!   other's along. A thread that has an event of its own, a *pin*, is never swapped.
//!
//! A process that enters a cgroup brings no events along. It gets them at its first sign of life there, which for a
//! container's runtime is long before it starts the program. If that is too late, the gap is reported.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use aeonix_binary::mappings;
use rustix::event::{PollFd, PollFlags};

use super::forks::{Change, Forks, Record, Sighting, Sightings};
use super::gaps::{Gap, Gaps};
use super::lock;
use crate::scope::Tasks;
use crate::symbols::numbers::number_of;
use crate::sys::clock::kernel_now;
use crate::sys::task_events::{self, Cover};
use crate::sys::{self, process};

/// How long a command waits for a loader that has died.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// How long, in nanoseconds, a thread is remembered after its end.
const MEMORY: u64 = 1_000_000_000;

/// The threads of a scope, and the thread that follows them.
#[derive(Debug)]
pub struct Family {
    members: Arc<Mutex<Members>>,
    /// A command asks for its events here. Shutting it down ends the follower.
    socket: UnixStream,
    follower: Option<JoinHandle<()>>,
}

#[derive(Debug)]
struct Members {
    forks: Forks,
    tasks: Tasks,
    sightings: Sightings,
    threads: HashMap<u32, Thread>,
    /// When each thread that has lately ended did so.
    ended: HashMap<u32, u64>,
    /// By the number of their batch.
    sets: BTreeMap<u64, Set>,
    can_be_swapped: bool,
    gaps: Gaps,
}

/// The events of one file.
#[derive(Debug)]
struct Set {
    ids: Vec<u64>,
    inode: u64,
    /// The originals. Closing one takes its copies from all descendants.
    inherited: Vec<OwnedFd>,
}

#[derive(Debug, Default)]
struct Thread {
    process: u32,
    /// Since when it has had all events, and since when they have been safe from a swap.
    covered: u64,
    pinned: u64,
    /// Whether it has lost its events once.
    was_stripped: bool,
    /// Whether it may have been in the middle of a `fork` when it got them.
    may_be_forking: bool,
    /// Threads that were born before their parent was pinned may swap with it and each other. This names the eldest.
    twins: Option<u32>,
    pins: Vec<(u64, OwnedFd)>,
}

impl Family {
    pub fn new(tasks: Tasks, command: Option<&mut Command>, gaps: Gaps) -> io::Result<Family> {
        let (socket, commands) = UnixStream::pair()?;
        commands.set_read_timeout(Some(LONGEST_WAIT))?;
        if let Some(command) = command {
            task_events::ask_before_exec(command, commands.try_clone()?);
        }
        let (forks, can_be_swapped) = (Forks::open()?, !task_events::can_forbid_swaps());
        let own = socket.try_clone()?;
        let (threads, ended, sets) = Default::default();
        let sightings = Sightings::open(tasks.cgroups()).unwrap_or_else(|error| {
            let message = format!("a process that enters the cgroup only briefly cannot be seen ({error})");
            gaps.add(Gap::Scope, 1, message);
            Sightings::default()
        });
        let members = Arc::new(Mutex::new(Members {
            forks,
            tasks,
            sightings,
            threads,
            ended,
            sets,
            can_be_swapped,
            gaps,
        }));
        let shared = members.clone();
        let follower = thread::Builder::new().name("scope".into()).spawn(move || {
            if can_be_swapped {
                task_events::run_first();
            }
            follow(&shared, &own);
            drop(commands);
        })?;
        Ok(Family { members, socket, follower: Some(follower) })
    }

    /// Gives every thread of the scope these events of the file with this inode.
    pub fn add(&self, batch: u64, ids: Vec<u64>, inode: u64) -> io::Result<()> {
        let mut members = lock(&self.members);
        members.update();
        members.sets.insert(batch, Set { ids, inode, inherited: Vec::new() });
        let known: Vec<_> = members.threads.iter().map(|(&id, thread)| (id, thread.process)).collect();
        known.into_iter().try_for_each(|(id, process)| members.cover(id, process, Some(batch), false))?;
        members.cover_strangers().map(drop)
    }

    pub fn remove(&self, batch: u64) {
        let mut members = lock(&self.members);
        members.threads.values_mut().for_each(|thread| thread.pins.retain(|&(of, _)| of != batch));
        members.sets.remove(&batch);
    }

    /// Looks for processes that have entered a cgroup without a sign.
    pub fn admit(&self) {
        lock(&self.members).admit(true);
    }

    /// Takes in what has happened so far.
    pub fn update(&self) {
        lock(&self.members).update();
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        _ = self.socket.shutdown(Shutdown::Both);
        self.follower.take().into_iter().for_each(|follower| drop(follower.join()));
    }
}

fn follow(members: &Mutex<Members>, mut socket: &UnixStream) {
    loop {
        let rings = {
            let members = lock(members);
            [members.forks.descriptors(), members.sightings.descriptors()].concat()
        };
        let mut waiting = vec![PollFd::new(socket, PollFlags::IN)];
        waiting.extend(rings.iter().map(|ring| PollFd::new(ring, PollFlags::IN)));
        if sys::poll(&mut waiting, None).is_err() {
            return;
        }
        let mut members = lock(members);
        if members.forks.cover_new_cpus()
            && let Err(error) = members.cover_strangers()
        {
            members.gaps.add(Gap::Scope, 1, format!("a thread could not be given its uprobes: {error}"));
        }
        members.admit(false);
        if !waiting[0].revents().is_empty() {
            let mut id = [0; 4];
            let Ok(id) = socket.read_exact(&mut id).map(|()| u32::from_ne_bytes(id)) else { return };
            members.tasks = Tasks::Families(Vec::from_iter(number_of(id)));
            let covered = members.cover(id, id, None, true);
            let errno = covered.err().map_or(0, |error| error.raw_os_error().unwrap_or(libc::EIO));
            _ = socket.write_all(&errno.to_ne_bytes());
        }
    }
}

impl Members {
    /// Gives a thread the events of one batch, or of all, to pass on. A command is waiting for its `execve`.
    fn cover(&mut self, id: u32, process: u32, batch: Option<u64>, is_command: bool) -> io::Result<()> {
        let cover =
            Cover { is_inherited: true, forbids_swaps: !self.can_be_swapped, awaits_exec: is_command };
        let thread = self.threads.entry(id).or_default();
        let mut open = || {
            for (&number, set) in
                self.sets.iter_mut().filter(|(number, _)| batch.is_none_or(|only| only == **number))
            {
                set.ids
                    .iter()
                    .try_for_each(|&event| open(cover, event, id).map(|it| set.inherited.push(it)))?;
                // These events are its own already. One that is not inherited sets its children apart from it.
                for &event in set.ids.iter().take(self.can_be_swapped.into()) {
                    thread.pins.push((number, open(Cover { is_inherited: false, ..cover }, event, id)?));
                }
            }
            Ok(())
        };
        let opened = unless_gone(open());
        (thread.process, thread.covered, thread.may_be_forking) = (process, kernel_now(), !is_command);
        if batch.is_none() {
            thread.pinned = thread.covered;
        }
        opened
    }

    /// Covers the threads of the scope that are not known, and gives their processes. One may fork during a pass, so the
    /// last pass is one that finds none.
    fn cover_strangers(&mut self) -> io::Result<BTreeSet<u32>> {
        let mut processes = BTreeSet::new();
        loop {
            let mut all = self.tasks.threads()?;
            self.update();
            all.retain(|&(id, _)| !self.is_known(id));
            if all.is_empty() {
                return Ok(processes);
            }
            processes.extend(all.iter().map(|&(_, process)| process));
            all.into_iter().try_for_each(|(id, process)| self.cover(id, process, None, false))?;
        }
    }

    fn is_known(&self, thread: u32) -> bool {
        self.threads.contains_key(&thread) || self.ended.contains_key(&thread)
    }

    /// Takes in the records, and covers whoever has entered a cgroup.
    fn admit(&mut self, always_looks: bool) {
        // In this order, the start of each thread that was seen is known.
        let mut seen = self.sightings.take();
        self.update();
        seen.retain(|each| !self.is_known(each.thread) && each.process != std::process::id());
        if self.tasks.cgroups().is_empty() || self.sets.is_empty() || seen.is_empty() && !always_looks {
            return;
        }
        let mut entered = self.cover_strangers().unwrap_or_else(|error| {
            self.gaps.add(Gap::Scope, 1, format!("a thread could not be given its uprobes: {error}"));
            BTreeSet::new()
        });
        for Sighting { thread, process, time } in seen {
            if !self.is_known(thread) {
                self.ended.insert(thread, time);
                entered.insert(process);
            }
        }
        for process in entered.into_iter().filter(|&process| self.may_run_traced_file(process)) {
            let message =
                format!("process {process} entered the cgroup, and was without its uprobes for a moment");
            self.gaps.add(Gap::Scope, 1, message);
        }
    }

    fn may_run_traced_file(&self, process: u32) -> bool {
        let mapped =
            number_of(process).and_then(|number| mappings::read(number).ok()).filter(|all| !all.is_empty());
        let is_traced =
            |mapping: &mappings::Mapping| self.sets.values().any(|set| set.inode == mapping.inode);
        mapped.is_none_or(|all| all.iter().any(is_traced))
    }

    fn update(&mut self) {
        let (records, is_whole) = self.forks.take();
        for record in &records {
            let outcome = match record.change {
                Change::Started { parent } => self.started(record, parent),
                Change::Ended => self.ended(record),
            };
            if let Err(error) = outcome {
                self.gaps.add(
                    Gap::Scope,
                    1,
                    format!("thread {} could not be given its uprobes: {error}", record.thread),
                );
            }
        }
        if let Some(last) = records.last() {
            self.ended.retain(|_, &mut time| time + MEMORY > last.time);
        }
        if !is_whole && !self.threads.is_empty() {
            let message =
                "threads started too fast to be followed, so some of the scope may have lost its uprobes";
            self.gaps.add(Gap::Scope, 1, message.into());
        }
    }

    fn started(&mut self, &Record { time, thread: id, process, .. }: &Record, parent: u32) -> io::Result<()> {
        self.ended.remove(&id);
        let (is_bare, is_doubtful, twins) = match self.threads.get_mut(&parent) {
            Some(known) => {
                let is_early = time < known.covered;
                let twins = (time < known.pinned).then(|| *known.twins.get_or_insert(parent));
                let is_doubtful = is_early || std::mem::take(&mut known.may_be_forking);
                (is_early && known.was_stripped, is_doubtful, twins)
            }
            // It has not ended after all, but executed a set-user-id program.
            None if self.ended.contains_key(&parent) => (true, true, None),
            None => return Ok(()),
        };
        if is_bare {
            self.report_stripped(process);
        }
        let thread = self.threads.entry(id).or_default();
        (thread.process, thread.was_stripped, thread.twins) = (process, is_bare, twins);
        if is_doubtful {
            let covered = self.cover(id, process, None, false);
            self.threads.entry(id).or_default().may_be_forking = false;
            return covered;
        }
        if !self.can_be_swapped {
            return Ok(());
        }
        let mut events =
            self.sets.iter().flat_map(|(&batch, set)| set.ids.iter().map(move |&event| (batch, event)));
        let pinned = events.try_for_each(|(batch, event)| {
            open(Cover::default(), event, id).map(|pin| thread.pins.push((batch, pin)))
        });
        thread.pinned = kernel_now();
        unless_gone(pinned)
    }

    fn ended(&mut self, &Record { time, thread: id, process, .. }: &Record) -> io::Result<()> {
        let Some(thread) = self.threads.remove(&id) else {
            // The kernel tells of an end when it takes a thread's events, and again at the real one.
            if self.ended.remove(&id).is_some() {
                self.report_stripped(process);
            }
            return Ok(());
        };
        if self.can_be_swapped && thread.twins.is_some() {
            let is_pinned =
                |process| self.threads.values().any(|other| other.process == process && other.pinned < time);
            let mut exposed =
                self.threads.values().filter(|other| other.twins == thread.twins && other.pinned > time);
            if let Some(Thread { process, .. }) = exposed.find(|other| !is_pinned(other.process)) {
                let message = format!(
                    "process {process} may have been without its uprobes for a moment, as this kernel can give them to \
                     a child that exits"
                );
                self.gaps.add(Gap::Scope, 1, message);
            }
        }
        if !task_events::is_alive(id) {
            self.ended.insert(id, time);
            return Ok(());
        }
        // Another thread that executes a program takes the id of the main one, and keeps its events.
        let was_alone = !self.threads.values().any(|other| other.process == process);
        self.threads.retain(|_, other| other.process != process);
        self.cover(id, process, None, false)?;
        self.threads.entry(id).or_default().was_stripped = was_alone;
        if was_alone && self.may_run_traced_file(process) {
            self.report_stripped(process);
        }
        Ok(())
    }

    fn report_stripped(&self, process: u32) {
        let message = format!(
            "process {process} was without its uprobes for a moment after the start of a set-user-id program"
        );
        self.gaps.add(Gap::Scope, 1, message);
    }
}

/// Makes room for the descriptor if need be.
fn open(cover: Cover, event: u64, thread: u32) -> io::Result<OwnedFd> {
    cover.open(event, thread).or_else(|error| {
        if error.raw_os_error() != Some(libc::EMFILE) {
            return Err(error);
        }
        process::allow_descriptors(usize::MAX);
        cover.open(event, thread)
    })
}

fn unless_gone(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.raw_os_error() == Some(libc::ESRCH) { Ok(()) } else { Err(error) })
}
