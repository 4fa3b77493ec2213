//! What stands in for the kernel's knowledge of a run.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use rustix::time::{ClockId, clock_gettime};

use crate::ir::Intrinsic;

pub trait Intrinsics {
    fn intrinsic(&mut self, intrinsic: Intrinsic) -> i64;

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
    pub fn knows(intrinsic: Intrinsic) -> bool {
        ThisProcess { started: 0 }.ask(intrinsic).is_some()
    }

    fn ask(&self, intrinsic: Intrinsic) -> Option<i64> {
        Some(match intrinsic {
            Intrinsic::ProcessId => std::process::id().into(),
            Intrinsic::ThreadId => rustix::thread::gettid().as_raw_nonzero().get().into(),
            Intrinsic::ParentId => std::os::unix::process::parent_id().into(),
            Intrinsic::UserId => rustix::process::getuid().as_raw().into(),
            Intrinsic::GroupId => rustix::process::getgid().as_raw().into(),
            Intrinsic::SinceBoot => nanoseconds(ClockId::Boottime),
            // Programs see only the sum of these two.
            Intrinsic::AtomicTime => nanoseconds(ClockId::Realtime),
            Intrinsic::WallOffset => 0,
            Intrinsic::PageSize => rustix::param::page_size() as i64,
            Intrinsic::TaskName(word) => {
                name_word(rustix::thread::name().unwrap_or_default().as_bytes(), word)
            }
            Intrinsic::Cpu => rustix::thread::sched_getcpu() as i64,
            Intrinsic::Now => now(),
            Intrinsic::Started => self.started,
            // Every new state has keys of its own.
            Intrinsic::Random => (RandomState::new().hash_one(()) as u32).into(),
            _ => return None,
        })
    }
}

impl Intrinsics for ThisProcess {
    fn intrinsic(&mut self, intrinsic: Intrinsic) -> i64 {
        self.ask(intrinsic).unwrap_or(0)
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

/// A made-up event. Each intrinsic keeps its value however often it is asked, so that a run gives the same results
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
    pub other_intrinsics: BTreeMap<Intrinsic, i64>,
    /// What can be read, by the address at which each piece starts.
    pub memory: BTreeMap<i64, Vec<u8>>,
    pub kernel_stack: Vec<u64>,
    pub user_stack: Vec<u64>,
}

impl Intrinsics for Event {
    fn intrinsic(&mut self, intrinsic: Intrinsic) -> i64 {
        match intrinsic {
            Intrinsic::ProcessId => self.process_id,
            Intrinsic::ThreadId => self.thread_id,
            Intrinsic::SyscallNumber => self.syscall_number,
            Intrinsic::TaskName(word) => name_word(&self.task_name, word),
            Intrinsic::Cpu => self.cpu,
            Intrinsic::Now | Intrinsic::SinceBoot | Intrinsic::AtomicTime => self.now,
            Intrinsic::Started => self.started,
            Intrinsic::Random => self.random.into(),
            Intrinsic::InScope => (self.other_intrinsics.get(&intrinsic) != Some(&0)).into(),
            other => self.other_intrinsics.get(&other).copied().unwrap_or(0),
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
