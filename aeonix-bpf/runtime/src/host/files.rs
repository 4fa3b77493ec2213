//! Host calls on files.
//!
//! A program has descriptor numbers of its own. So it cannot reach those of the process that runs it, and it
//! sees the same numbers wherever it runs.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use aeonix_format::{HostCall, Layout, TEXT_LIMIT, WORD};
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::stdio;

use crate::{Value, Values};

/// The first number that `open` gives, also after a standard stream has been closed.
const FIRST_NUMBER: usize = 3;

/// Below the usual limit of a process, so that a program that leaks descriptors cannot starve its host.
pub const MOST_OPEN_FILES: usize = 900;

/// The count and the length, which stand before the bytes in the answer to a read.
const READ_HEADER: u32 = 2 * WORD;

#[derive(Clone, Debug)]
enum File {
    Standard(BorrowedFd<'static>),
    /// Shared with a call that is under way, which may outlive the runtime.
    Opened(Arc<OwnedFd>),
}

impl AsFd for File {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            File::Standard(descriptor) => *descriptor,
            File::Opened(descriptor) => descriptor.as_fd(),
        }
    }
}

/// A system call that a program has asked for. It may wait for ever, and can be sent to another thread.
#[derive(Debug)]
pub struct SystemCall(Call);

#[derive(Debug)]
enum Call {
    Open { path: Vec<u8>, flags: OFlags, mode: Mode },
    Read { file: File, limit: usize },
    Write { file: File, data: Vec<u8> },
    Close(File),
}

/// What a [`SystemCall`] gave.
#[derive(Debug)]
pub struct Reply(Result<Gain, Errno>);

#[derive(Debug)]
enum Gain {
    File(OwnedFd),
    Data(Vec<u8>),
    Count(usize),
}

impl From<Errno> for Reply {
    fn from(errno: Errno) -> Self {
        Reply(Err(errno))
    }
}

impl SystemCall {
    /// Makes the call.
    pub fn perform(self) -> Reply {
        Reply(match self.0 {
            Call::Open { path, flags, mode } => {
                let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY;
                retry_on_intr(|| rustix::fs::open(path.as_slice(), flags, mode)).map(Gain::File)
            }
            Call::Read { file, limit } => {
                let mut data = vec![0; limit];
                retry_on_intr(|| rustix::io::read(&file, data.as_mut_slice())).map(|count| {
                    data.truncate(count);
                    Gain::Data(data)
                })
            }
            Call::Write { file, data } => retry_on_intr(|| rustix::io::write(&file, &data)).map(Gain::Count),
            Call::Close(file) => {
                drop(file);
                Ok(Gain::Count(0))
            }
        })
    }
}

/// A program's descriptors, by number.
#[derive(Debug)]
pub(super) struct Files(Vec<Option<File>>);

impl Files {
    pub fn new() -> Self {
        Files(
            [stdio::stdin(), stdio::stdout(), stdio::stderr()].map(|file| Some(File::Standard(file))).into(),
        )
    }

    /// The call to make, or why it fails at once. `None` if the arguments are not those of the call.
    pub fn prepare(
        &mut self,
        call: HostCall,
        mut arguments: Values<'_>,
        answer: &Layout,
    ) -> Option<Result<SystemCall, Errno>> {
        use Value::{Bytes, Int, String};

        let call = match (call, arguments.next()?, arguments.next(), arguments.next()) {
            (HostCall::Open, String(path) | Bytes(path), Some(Int(flags)), Some(Int(mode))) => {
                self.open(path, flags, mode)
            }
            (HostCall::Read, Int(number), Some(Int(limit)), None) => {
                let room = answer.size().checked_sub(READ_HEADER)?.min(TEXT_LIMIT) as usize;
                self.find(number).and_then(|file| {
                    let limit = usize::try_from(limit).map_err(|_| Errno::INVAL)?.min(room);
                    Ok(Call::Read { file, limit })
                })
            }
            (HostCall::Write, Int(number), Some(String(data) | Bytes(data)), None) => {
                self.find(number).map(|file| Call::Write { file, data: data.to_vec() })
            }
            (HostCall::Close, Int(number), None, None) => self.find(number).map(|file| {
                self.0[number as usize] = None;
                Call::Close(file)
            }),
            _ => return None,
        };
        Some(call.map(SystemCall))
    }

    /// Fills `answer` in. `None` if it is too small.
    pub fn answer(&mut self, reply: Reply, answer: &mut [u8]) -> Option<()> {
        answer.fill(0);
        let (result, rest) = answer.split_first_chunk_mut()?;
        let number = match reply.0 {
            Err(errno) => -i64::from(errno.raw_os_error()),
            Ok(Gain::Count(count)) => count as i64,
            Ok(Gain::File(file)) => {
                let number = self.free_number();
                self.0.resize(self.0.len().max(number + 1), None);
                self.0[number] = Some(File::Opened(Arc::new(file)));
                number as i64
            }
            Ok(Gain::Data(data)) => {
                let (length, bytes) = rest.split_first_chunk_mut()?;
                *length = (data.len() as u64).to_le_bytes();
                bytes.get_mut(..data.len())?.copy_from_slice(&data);
                data.len() as i64
            }
        };
        *result = number.to_le_bytes();
        Some(())
    }

    fn open(&self, path: &[u8], flags: i64, mode: i64) -> Result<Call, Errno> {
        if self.free_number() >= FIRST_NUMBER + MOST_OPEN_FILES {
            return Err(Errno::MFILE);
        }
        let bits = |number| u32::try_from(number).map_err(|_| Errno::INVAL);
        let (flags, mode) = (OFlags::from_bits_retain(bits(flags)?), Mode::from_bits_retain(bits(mode)?));
        Ok(Call::Open { path: path.to_vec(), flags, mode })
    }

    fn find(&self, number: i64) -> Result<File, Errno> {
        usize::try_from(number).ok().and_then(|number| self.0.get(number)?.clone()).ok_or(Errno::BADF)
    }

    fn free_number(&self) -> usize {
        (FIRST_NUMBER..self.0.len()).find(|&number| self.0[number].is_none()).unwrap_or(self.0.len())
    }
}
