//! Attaches breakpoints to one file, in whichever way suits their number and their reach.

use std::collections::HashMap;
use std::ffi::CString;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::{io, thread};

use aeonix_binary::Source;
use aeonix_binary::mappings::path_of;
use aeonix_format::breakpoint::{GROUPED, IN_PAGE};

use super::hook::{Attachment, Hook};
use super::tracefs::{Group, Tracefs};
use crate::link::{Link, close_in_parallel};
use crate::sys::event::{Event, source_number};
use crate::sys::program;
use crate::sys::task_events::Cover;

/// Up to this many breakpoints for all processes get a perf event each, which takes a while to close.
pub const FEW: usize = 8;

/// What is detached together.
#[derive(Debug)]
pub struct Batch {
    pub number: u64,
    pub source: Arc<Source>,
    /// The ids of the events that only the scope is to have.
    pub scoped: Vec<u64>,
    /// The keys that it has written into the cookies of each hook.
    pub cookies: Vec<(usize, u64)>,
    links: Vec<Link>,
    group: Option<Group>,
}

/// What all batches draw on.
#[derive(Debug, Default)]
pub struct Means {
    pub tracefs: Option<Arc<Tracefs>>,
    events: u64,
}

impl Batch {
    pub fn new(number: u64, source: Arc<Source>) -> Batch {
        Batch { number, source, scoped: Vec::new(), cookies: Vec::new(), links: Vec::new(), group: None }
    }

    /// Makes the attachments in order. `goes_on` is told how many more are done before each step.
    pub fn attach(
        &mut self,
        (position, hook): (usize, &Hook),
        (attachments, is_scoped): (&[Attachment], bool),
        means: &mut Means,
        goes_on: &mut dyn FnMut(usize) -> bool,
    ) -> io::Result<()> {
        let Some((program, is_for_many)) = &hook.program else { return Ok(()) };
        let tracefs =
            means.tracefs.clone().filter(|_| !is_for_many && (is_scoped || attachments.len() > FEW));
        let shares = |left: &Attachment, right: &Attachment| {
            *is_for_many && left.breakpoint.is_uretprobe == right.breakpoint.is_uretprobe
        };
        let steps: Vec<Vec<&Attachment>> = match tracefs {
            Some(_) => into_events(attachments),
            None => attachments.chunk_by(shares).map(|chunk| chunk.iter().collect()).collect(),
        };
        let mut done = 0;
        for step in &steps {
            if !goes_on(std::mem::replace(&mut done, step.len())) {
                return Ok(());
            }
            let link = match &tracefs {
                Some(tracefs) => {
                    let cookie = self.share_cookie((position, hook), step, means)?;
                    self.attach_event(program.as_fd(), step, cookie, tracefs, is_scoped)?
                }
                None => self.attach_directly(program.as_fd(), step, *is_for_many)?,
            };
            self.links.push(link);
        }
        goes_on(done);
        Ok(())
    }

    /// aya knows no semaphores, and refuses a uprobe's cookie where it cannot read the kernel's version.
    fn attach_directly(
        &self,
        program: BorrowedFd<'_>,
        step: &[&Attachment],
        is_for_many: bool,
    ) -> io::Result<Link> {
        let pinned = path_of(&*self.source.file);
        let path = if pinned.exists() { pinned } else { self.source.path.clone() };
        let path = CString::new(path.into_os_string().into_vec())?;
        let places: Vec<_> =
            step.iter().map(|each| [each.breakpoint.offset, each.semaphore, each.cookie]).collect();
        let ([offset, semaphore, cookie], on_return) = (places[0], step[0].breakpoint.is_uretprobe);
        if is_for_many {
            return program::attach_code(program, &path, &places, on_return).map(Link::new);
        }
        let source = source_number("uprobe").ok_or(io::ErrorKind::Unsupported)?;
        let event = Event::Uprobe { source, path: &path, offset, semaphore, on_return }.open()?;
        program::attach_event(program, event.as_fd(), cookie).map(Link::new)
    }

    /// Gives the cookie for an event. With several breakpoints, it leads the program to their own.
    fn share_cookie(
        &mut self,
        (position, hook): (usize, &Hook),
        step: &[&Attachment],
        means: &mut Means,
    ) -> io::Result<u64> {
        if let [only] = step {
            return Ok(only.cookie);
        }
        let cookies = hook.maps.cookies.as_ref().ok_or(io::ErrorKind::InvalidInput)?;
        means.events += 1;
        let shared = means.events << 32 | GROUPED;
        for attachment in step {
            let key = shared + (attachment.breakpoint.offset & IN_PAGE);
            cookies.put(&key.to_le_bytes(), &attachment.cookie.to_le_bytes())?;
            self.cookies.push((position, key));
        }
        Ok(shared)
    }

    fn attach_event(
        &mut self,
        program: BorrowedFd<'_>,
        step: &[&Attachment],
        cookie: u64,
        tracefs: &Arc<Tracefs>,
        is_scoped: bool,
    ) -> io::Result<Link> {
        let group = match &mut self.group {
            Some(group) => group,
            none => none.insert(Group::new(tracefs.clone())?),
        };
        let places: Vec<_> = step.iter().map(|each| (each.breakpoint.offset, each.semaphore)).collect();
        let id = group.define(&self.source.file, &places, step[0].breakpoint.is_uretprobe)?;
        let attach = |event: io::Result<OwnedFd>| program::attach_event(program, event?.as_fd(), cookie);
        if !is_scoped {
            return attach(Event::Tracepoint { id }.open()).map(Link::new);
        }
        self.scoped.push(id);
        // The program needs an event that lasts. One on a thread that has ended sets no breakpoint anywhere.
        let on_own_thread = || attach(Cover { awaits_exec: true, ..Cover::default() }.open(id, 0));
        thread::scope(|scope| {
            let attached =
                thread::Builder::new().name("attach".into()).spawn_scoped(scope, on_own_thread)?.join();
            attached.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(Link::new)
        })
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // The group goes after this.
        close_in_parallel(std::mem::take(&mut self.links));
    }
}

/// Puts the attachments into few events, since each costs every thread of a scope a copy. An event has one cookie,
/// so its breakpoints must differ in their places within a page, by which the program tells them apart.
fn into_events(attachments: &[Attachment]) -> Vec<Vec<&Attachment>> {
    let (uretprobes, plain): (Vec<_>, Vec<_>) =
        attachments.iter().partition(|each| each.breakpoint.is_uretprobe);
    let (mut events, mut taken) = (Vec::<Vec<_>>::new(), HashMap::new());
    for attachment in plain {
        let event = taken.entry(attachment.breakpoint.offset & IN_PAGE).or_insert(0);
        events.resize_with(events.len().max(*event + 1), Vec::new);
        events[*event].push(attachment);
        *event += 1;
    }
    // A uretprobe runs at the return address, which says nothing of it.
    events.extend(uretprobes.into_iter().map(|only| vec![only]));
    events
}
