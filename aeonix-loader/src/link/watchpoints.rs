//! `watchpoint`. One on the kernel's memory is a [sampler](super::samplers). One on a process's memory is set in that
//! process's threads alone, since any other may use the same address.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use aeonix_format::{RelocationValue, Sampler, Subject, Watched, WatchedAccess};
use object::{Object, ObjectKind, ObjectSymbol, ReadCache};

use super::links::{Counter, Missed};
use super::resolve::{Resolved, Resolver};
use super::samplers::{self, Runs};
use super::{AttachPoint, Link, Target};
use crate::error::{Error, Result};
use crate::kernel::Purpose;
use crate::scope::Tasks;
use crate::symbols::numbers::number_of;
use crate::sys::event::{self, Event};
use crate::sys::program;

/// How often the threads are gone through before giving up on a pass in which none starts.
const MOST_PASSES: usize = 50;

impl Resolver<'_> {
    pub(super) fn resolve_watchpoint(&self, sampler: &Sampler, watched: &Watched) -> Result<Resolved> {
        let refuse = |reason: String| Err(Error::unavailable(&sampler.name, reason));
        let at = |address| Sampler {
            event: address,
            watched: Some(Watched { symbol: None, ..watched.clone() }),
            ..sampler.clone()
        };
        let on_threads = |sampler| {
            Ok((
                Purpose::Plain,
                vec![Target::named(&at(0).name, AttachPoint::Threads(sampler, self.tasks.clone()))],
            ))
        };
        let Some(symbol) = &watched.symbol else {
            return match self.tasks {
                _ if (sampler.event as i64) < 0 => samplers::resolve(sampler),
                Tasks::Command(_) | Tasks::Families(_) => on_threads(sampler.clone()),
                _ => refuse("that address is in some process; say in which, with -p or -c".into()),
            };
        };
        match self.tasks {
            Tasks::Families(roots) if roots.iter().any(|&root| address_in(root, symbol).is_some()) => {
                return on_threads(sampler.clone());
            }
            Tasks::Command(program) if let Some(found) = Variable::find(program, symbol) => {
                return match found.moves_with {
                    None => on_threads(at(found.address)),
                    Some(_) => refuse(format!(
                        "`{symbol}` has no address until its program runs; start that, and use -p"
                    )),
                };
            }
            _ => {}
        }
        let values = self.kernel.relocation_values(&[&Subject::Symbol(symbol.clone())])?;
        match values[0][RelocationValue::Value as usize] {
            0 => refuse(format!(
                "the kernel has no symbol `{symbol}`, and nor has a program that -p or -c names"
            )),
            address => samplers::resolve(&at(address)),
        }
    }
}

/// A symbol of a program.
struct Variable {
    address: u64,
    /// The program's entry point, if the two are moved when it is loaded.
    moves_with: Option<u64>,
}

impl Variable {
    fn find(program: &Path, name: &str) -> Option<Variable> {
        let cache = ReadCache::new(File::open(program).ok()?);
        let file = object::File::parse(&cache).ok()?;
        let is_it = |symbol: &object::Symbol<'_, '_, _>| symbol.is_definition() && symbol.name() == Ok(name);
        let address = file.symbols().chain(file.dynamic_symbols()).find(is_it)?.address();
        Some(Variable { address, moves_with: (file.kind() == ObjectKind::Dynamic).then(|| file.entry()) })
    }
}

/// The process is given by its number in /proc.
fn address_in(process: u32, symbol: &str) -> Option<u64> {
    let Variable { address, moves_with } = Variable::find(format!("/proc/{process}/exe").as_ref(), symbol)?;
    let Some(entry) = moves_with else { return Some(address) };
    let vector = fs::read(format!("/proc/{process}/auxv")).ok()?;
    let mut pairs =
        vector.as_chunks().0.as_chunks().0.iter().map(|pair: &[_; 2]| pair.map(u64::from_ne_bytes));
    let [_, loaded] = pairs.find(|&[kind, _]| kind == libc::AT_ENTRY)?;
    Some(address.wrapping_add(loaded.wrapping_sub(entry)))
}

pub(super) fn attach(
    program: BorrowedFd<'_>,
    sampler: &Sampler,
    tasks: &Tasks,
    runs: Runs,
) -> io::Result<Link> {
    let open = |sampler: &Sampler, thread| {
        let event = Event::Watchpoint { sampler, thread }.open()?;
        let link = program::attach_event(program, event.as_fd(), 0)?;
        thread.map_or(Ok(()), |_| event::restart(event.as_fd())).map(|()| [event, link])
    };
    if let Tasks::Command(_) = tasks {
        return Ok(Link::counting(Watchpoints { events: vec![open(sampler, None)?], runs }));
    }
    let symbol = sampler.watched.as_ref().and_then(|watched| watched.symbol.as_deref());
    // A thread that starts meanwhile may have inherited one or not, and with two it would count each access twice.
    for _ in 0..MOST_PASSES {
        let (threads, mut events) = (tasks.threads()?, Vec::new());
        for of_process in threads.chunk_by(|left, right| left.1 == right.1) {
            let address =
                symbol.map_or(Some(sampler.event), |symbol| address_in(number_of(of_process[0].1)?, symbol));
            let Some(sampler) = address.map(|event| Sampler { event, ..sampler.clone() }) else { continue };
            crate::sys::process::allow_descriptors(usize::MAX);
            for &(thread, _) in of_process {
                match open(&sampler, Some(thread)) {
                    Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {}
                    opened => events.push(opened?),
                }
            }
        }
        if tasks.threads()?.iter().all(|thread| threads.contains(thread)) {
            return Ok(Link::counting(Watchpoints { events, runs }));
        }
    }
    Err(io::Error::other("threads start too often to give each exactly one"))
}

pub(super) fn explain(watched: &Watched, errno: i32) -> Option<&'static str> {
    Some(match errno {
        libc::ENOSPC => "the processor's debug registers are all taken; it has four, which debuggers use too",
        libc::EINVAL if watched.access == WatchedAccess::Read => {
            "this processor cannot watch for reads alone; write `rw`"
        }
        libc::EINVAL => {
            "the address must be a multiple of the length, and one that the kernel allows to be watched"
        }
        libc::ENOENT | libc::EOPNOTSUPP => "this machine has no watchpoints",
        _ => return None,
    })
}

#[derive(Debug)]
struct Watchpoints {
    /// Each with its link.
    events: Vec<[OwnedFd; 2]>,
    runs: Runs,
}

impl Counter for Watchpoints {
    fn take_missed(&mut self) -> Vec<Missed> {
        let counts = self.events.iter().filter_map(|[event, _]| event::read(event.as_fd()).ok());
        vec![self.runs.take_skipped(counts.map(|reading| reading.count).sum())]
    }
}
