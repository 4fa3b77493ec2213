//! Lets go of files, on a thread of its own since their symbols are read first.
//!
//! An open file keeps its disk space after it is deleted, and keeps its file system from being unmounted. So one is
//! held only while a process is known to have it mapped, which does the same.

use std::path::PathBuf;
use std::sync::Weak;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::binary::Binary;
use super::perf_maps::PerfMap;
use super::tables::Tables;

/// No record tells of an unmapped library, so the mappings are looked at this often.
const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// The most files whose symbols wait until they are needed.
pub const MOST_WAITING: usize = 3072;

/// A mapping that pins a file.
#[derive(Debug)]
pub struct Witness {
    pub process: u32,
    /// Its entry in `/proc`.
    pub link: PathBuf,
}

#[derive(Debug)]
enum Message {
    Held(Weak<Binary>, Option<Witness>),
    Left(u32),
    Ended(Weak<PerfMap>),
}

#[derive(Debug)]
pub struct Keeper(Sender<Message>);

impl Keeper {
    /// The thread ends when this is dropped.
    pub fn start(tables: Tables) -> io::Result<Keeper> {
        let (sender, messages) = mpsc::channel();
        thread::Builder::new().name("user symbols".into()).spawn(move || keep(&messages, &tables))?;
        Ok(Keeper(sender))
    }

    /// Has a file released when its witness is gone, or without one at once.
    pub fn release(&self, binary: Weak<Binary>, witness: Option<Witness>) {
        _ = self.0.send(Message::Held(binary, witness));
    }

    /// Has the last version of a perf map read.
    pub fn read(&self, map: Weak<PerfMap>) {
        _ = self.0.send(Message::Ended(map));
    }

    /// Tells that a process has lost all its mappings.
    pub fn forget(&self, process: u32) {
        _ = self.0.send(Message::Left(process));
    }
}

fn keep(messages: &Receiver<Message>, tables: &Tables) {
    let release = |binary: Weak<Binary>| binary.upgrade().inspect(|binary| binary.release(tables));
    let (mut waiting, mut checked) = (Vec::<(Weak<Binary>, Witness)>::new(), Instant::now());
    loop {
        let mut due = Vec::new();
        match messages.recv_timeout(CHECK_PERIOD.saturating_sub(checked.elapsed())) {
            Ok(Message::Held(binary, Some(witness))) if waiting.len() < MOST_WAITING => {
                waiting.push((binary, witness))
            }
            Ok(Message::Held(binary, _)) => drop(release(binary)),
            Ok(Message::Left(process)) => {
                due.extend(waiting.extract_if(.., |(_, each)| each.process == process))
            }
            Ok(Message::Ended(map)) => map.upgrade().iter().for_each(|map| map.refresh()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if checked.elapsed() >= CHECK_PERIOD {
            checked = Instant::now();
            due.extend(waiting.extract_if(.., |(binary, witness)| {
                !binary.upgrade().is_some_and(|binary| binary.is_held_at(&witness.link))
            }));
        }
        due.into_iter().for_each(|(binary, _)| drop(release(binary)));
    }
}
