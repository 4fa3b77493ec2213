//! The side-band records that tell of processes.

use std::ffi::CStr;

use aeonix_binary::mappings::{Mapping, mapped_path};
use zerocopy::FromBytes;

use super::files::Stamp;
use crate::sys::rings::Parse;
use crate::sys::side_band::{Header, TaskRecord, kind};

/// `PERF_RECORD_MISC_COMM_EXEC`
const BY_EXECUTING: u16 = 1 << 13;

/// The body of a [`kind::MMAP2`], which the path follows.
#[derive(FromBytes)]
#[repr(C)]
struct MapRecord {
    _ids: [u32; 2],
    start: u64,
    length: u64,
    offset: u64,
    major: u32,
    minor: u32,
    inode: u64,
    generation: u64,
    _protection_and_flags: [u32; 2],
}

/// What has happened to a process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Forked {
        parent: u32,
    },
    Executed,
    Mapped(Mapping, Stamp),
    /// Its main thread has. Others may go on.
    Ended,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub process: u32,
    pub change: Change,
}

impl Parse for Record {
    fn parse(header: Header, body: &[u8], time: u64) -> Option<Record> {
        // Processes outside this PID namespace have the id 0.
        let process = u32::read_from_prefix(body).ok().map(|(id, _)| id).filter(|&id| id != 0)?;
        let of_main_thread =
            || Some(TaskRecord::read_from_prefix(body).ok()?.0).filter(|task| task.thread == process);
        let change = match header.kind {
            kind::FORK => Change::Forked { parent: of_main_thread()?.parent_process },
            kind::EXIT => of_main_thread().map(|_| Change::Ended)?,
            kind::COMM if header.flags & BY_EXECUTING != 0 => Change::Executed,
            kind::MMAP2 => {
                let (record, path) = MapRecord::read_from_prefix(body).ok()?;
                let path = CStr::from_bytes_until_nul(path).ok()?.to_bytes();
                let mapping = Mapping {
                    addresses: record.start..record.start.checked_add(record.length)?,
                    offset: record.offset,
                    device: rustix::fs::makedev(record.major, record.minor),
                    inode: record.inode,
                    path: mapped_path(if path == b"//anon" { b"" } else { path }),
                };
                Change::Mapped(mapping, Stamp { time, generation: record.generation })
            }
            _ => return None,
        };
        Some(Record { process, change })
    }
}
