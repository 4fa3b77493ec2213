//! Attaches hooks in user code.

mod resolve;

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use super::{Link, Place, Target};
use crate::sys::event::{Event, source_number};
use crate::sys::{program, rights};

/// `ENOTSUPP`, which the kernel does not mean to let out.
const UNSUPPORTED_INSTRUCTION: i32 = 524;

/// A place in a file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Code {
    path: CString,
    offset: u64,
    semaphore: u64,
    on_return: bool,
}

impl Code {
    /// aya knows no semaphores, and refuses a uprobe's cookie where it cannot read the kernel's version.
    pub fn attach(&self, program: BorrowedFd<'_>, cookie: u64) -> io::Result<Link> {
        let &Code { ref path, offset, semaphore, on_return } = self;
        let source = source_number("uprobe").ok_or(io::ErrorKind::Unsupported)?;
        let event = Event::Uprobe { source, path, offset, semaphore, on_return }.open()?;
        program::attach_event(program, event.as_fd(), cookie).map(Link::new)
    }

    /// Whether one link can serve both.
    pub fn can_share(&self, other: &Code) -> bool {
        (&self.path, self.on_return) == (&other.path, other.on_return)
    }
}

/// Attaches to places that can share a link.
pub(super) fn attach_many(program: BorrowedFd<'_>, targets: &[Target]) -> io::Result<Vec<Link>> {
    let places = targets.iter().filter_map(|target| match &target.place {
        Place::Code(code) => Some((code, target.cookie)),
        _ => None,
    });
    let Some((first, _)) = places.clone().next() else { return Ok(Vec::new()) };
    let words: Vec<_> = places.map(|(code, cookie)| [code.offset, code.semaphore, cookie]).collect();
    Ok(vec![Link::new(program::attach_code(program, &first.path, &words, first.on_return)?)])
}

/// Puts the refusals that only uprobes meet into words.
pub(super) fn explain(errno: i32) -> Option<String> {
    match errno {
        libc::EACCES if rights::are_uprobes_reserved() => {
            Some(format!("this kernel keeps uprobes for administrators; {}", rights::UPROBE_REMEDY))
        }
        UNSUPPORTED_INSTRUCTION | libc::EOPNOTSUPP | libc::ENOEXEC => {
            Some("the kernel cannot probe the instruction there".into())
        }
        _ => None,
    }
}
