//! What stands in for the kernel's knowledge of a run.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use rustix::time::{ClockId, clock_gettime};

use crate::ir::Fact;

pub trait Facts {
    fn fact(&mut self, fact: Fact) -> i64;

    /// All that can be read from an address on.
    fn memory(&self, _address: i64) -> &[u8] {
        &[]
    }

    fn stack(&self, _user: bool) -> &[u64] {
        &[]
    }
}

/// The truth about the calling thread, which is also the one that the kernel would run a unit in.
pub struct ThisProcess {
    started: i64,
}

impl ThisProcess {
    /// Starts the trace's clock.
    pub fn start() -> Self {
        ThisProcess { started: now() }
    }

    /// Whether a process can find this out by itself.
    pub fn knows(fact: Fact) -> bool {
        ThisProcess { started: 0 }.ask(fact).is_some()
    }

    fn ask(&self, fact: Fact) -> Option<i64> {
        Some(match fact {
            Fact::ProcessId => std::process::id().into(),
            Fact::ThreadId => rustix::thread::gettid().as_raw_nonzero().get().into(),
            Fact::ParentId => std::os::unix::process::parent_id().into(),
            Fact::UserId => rustix::process::getuid().as_raw().into(),
            Fact::GroupId => rustix::process::getgid().as_raw().into(),
            // Programs see only the sum of these two.
            Fact::AtomicTime => nanoseconds(ClockId::Realtime),
            Fact::WallOffset => 0,
            Fact::TaskName(word) => name_word(rustix::thread::name().unwrap_or_default().as_bytes(), word),
            Fact::Cpu => rustix::thread::sched_getcpu() as i64,
            Fact::Now => now(),
            Fact::Started => self.started,
            // Every new state has keys of its own.
            Fact::Random => (RandomState::new().hash_one(()) as u32).into(),
            _ => return None,
        })
    }
}

impl Facts for ThisProcess {
    fn fact(&mut self, fact: Fact) -> i64 {
        self.ask(fact).unwrap_or(0)
    }
}

/// The kernel keeps 15 bytes of a name. Those after its end are spoilt here, so that no program relies on them.
fn name_word(name: &[u8], word: u8) -> i64 {
    let mut bytes = name.iter().copied().take(15).chain([0]).chain([0xa5; 16]).skip(8 * usize::from(word));
    i64::from_le_bytes(std::array::from_fn(|_| bytes.next().unwrap_or(0)))
}

fn now() -> i64 {
    nanoseconds(ClockId::Monotonic)
}

fn nanoseconds(clock: ClockId) -> i64 {
    let time = clock_gettime(clock);
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

/// A made-up event. Each fact keeps its value however often it is asked, so that a run gives the same results
/// whichever of its questions the optimiser has removed.
#[derive(Clone, Debug, Default)]
pub struct Event {
    pub process_id: i64,
    pub thread_id: i64,
    pub task_name: Vec<u8>,
    pub syscall_number: i64,
    pub cpu: i64,
    pub now: i64,
    pub started: i64,
    pub random: u32,
    /// Those that are missing are 0, except that a hit is in scope.
    pub other_facts: BTreeMap<Fact, i64>,
    /// What can be read, by the address at which each piece starts.
    pub memory: BTreeMap<i64, Vec<u8>>,
    pub kernel_stack: Vec<u64>,
    pub user_stack: Vec<u64>,
}

impl Facts for Event {
    fn fact(&mut self, fact: Fact) -> i64 {
        match fact {
            Fact::ProcessId => self.process_id,
            Fact::ThreadId => self.thread_id,
            Fact::SyscallNumber => self.syscall_number,
            Fact::TaskName(word) => name_word(&self.task_name, word),
            Fact::Cpu => self.cpu,
            Fact::Now | Fact::AtomicTime => self.now,
            Fact::Started => self.started,
            Fact::Random => self.random.into(),
            Fact::InScope => (self.other_facts.get(&fact) != Some(&0)).into(),
            other => self.other_facts.get(&other).copied().unwrap_or(0),
        }
    }

    fn memory(&self, address: i64) -> &[u8] {
        let piece = self.memory.range(..=address).next_back();
        piece.and_then(|(start, bytes)| bytes.get(address.abs_diff(*start) as usize..)).unwrap_or_default()
    }

    fn stack(&self, user: bool) -> &[u64] {
        if user { &self.user_stack } else { &self.kernel_stack }
    }
}
