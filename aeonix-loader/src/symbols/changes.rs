//! The side-band records that tell of processes.

use aeonix_format::word_at;

use super::files::Stamp;
use super::rings::{Parse, half_word_at};
use crate::binary::mappings::{Mapping, mapped_path};

const NAME: u32 = 3;
const EXIT: u32 = 4;
const FORK: u32 = 7;
const MAP: u32 = 10;
/// In the header of a [`NAME`] record that comes from an `execve`.
const BY_EXECUTING: u32 = 1 << 13;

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
    fn parse(bytes: &[u8], time: u64) -> Option<Record> {
        let half = |offset| half_word_at(bytes, offset);
        // Processes outside this PID namespace have the id 0.
        let process = half(8).filter(|&process| process != 0)?;
        let change = match half(0)? {
            // The others are about threads.
            FORK if half(16)? == process => Change::Forked { parent: half(12)? },
            EXIT if half(16)? == process => Change::Ended,
            NAME if half(4)? & BY_EXECUTING != 0 => Change::Executed,
            MAP => {
                let start = word_at(bytes, 16)?;
                let path = bytes.get(72..)?.split(|&byte| byte == 0).next()?;
                let mapping = Mapping {
                    addresses: start..start.checked_add(word_at(bytes, 24)?)?,
                    offset: word_at(bytes, 32)?,
                    device: rustix::fs::makedev(half(40)?, half(44)?),
                    inode: word_at(bytes, 48)?,
                    path: mapped_path(if path == b"//anon" { b"" } else { path }),
                };
                Change::Mapped(mapping, Stamp { time, generation: word_at(bytes, 56)? })
            }
            _ => return None,
        };
        Some(Record { process, change })
    }
}
