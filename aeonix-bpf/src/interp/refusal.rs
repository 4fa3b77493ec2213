//! Finds what a trace would ask of the kernel. It is refused before it starts, so no output rests on a made-up answer.

use aeonix_format::{Location, Probe, SourceFile, Trigger};
use aeonix_runtime::SourceLine;

use super::{Error, ThisProcess};
use crate::ir::{Entry, Intrinsic, Module, Operation};

pub fn refuse_what_needs_a_kernel(
    module: &Module,
    entries: &[&Entry],
    files: &[SourceFile],
) -> Result<(), Error> {
    let refuse = |location: Location, what: &str| {
        Err(Error::NeedsKernel { at: SourceLine::new(location, files).to_string(), what: what.into() })
    };
    let mut reached = vec![false; module.functions.len()];
    for entry in entries {
        let location = module.functions[entry.function.index()].location;
        match &entry.trigger {
            Trigger::Probe(Probe::RawTracepoint(name)) => {
                return refuse(location, &format!("the hook `{name}`"));
            }
            Trigger::Signal => return refuse(location, "a `#signal` unit"),
            Trigger::Probe(_) => return refuse(location, "a hook"),
            _ => reached[entry.function.index()] = true,
        }
    }
    for (index, function) in module.functions.iter().enumerate().rev() {
        if !reached[index] {
            continue;
        }
        for instruction in function.instructions() {
            let what = match instruction.operation {
                Operation::Call { function, .. } => {
                    reached[function.index()] = true;
                    continue;
                }
                Operation::Intrinsic(Intrinsic::Cgroup) => "`task.cgroup`",
                Operation::Intrinsic(Intrinsic::Relocated(..)) => "a kernel's type, constant or symbol",
                Operation::Intrinsic(intrinsic) if !ThisProcess::knows(intrinsic) => {
                    "the kernel's view of a task"
                }
                Operation::TaskId { .. } | Operation::KernelStack { .. } | Operation::UserStack { .. } => {
                    "the kernel's view of a task"
                }
                Operation::Peek { .. } | Operation::ReadMemory { .. } => "reading memory at an address",
                _ => continue,
            };
            return refuse(instruction.location, what);
        }
    }
    Ok(())
}
