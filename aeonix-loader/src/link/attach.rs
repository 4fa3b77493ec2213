//! Goes through the targets of one entry, and puts the kernel's refusals into words.

use std::io;

use aeonix_format::{MOST_PATTERNS, Probe};

use super::tracepoints::missing_tracepoint;
use super::{AttachPoint, Holder, Hook, Skipped, Target, nothing_traceable, samplers, trampolines};
use crate::error::{Error, Result};
use crate::kernel::Instance;
use crate::sys::rights;

pub(super) struct Progress<'a> {
    pub holder: &'a mut dyn Holder,
    pub done: usize,
    pub total: usize,
    pub skipped: &'a mut Vec<Skipped>,
}

impl Hook {
    pub(super) fn attach(
        &self,
        program: (usize, &str),
        instance: &mut Instance,
        progress: &mut Progress<'_>,
    ) -> Result {
        let is_many = self.purpose.shares_link();
        let mut pending: Vec<_> = self.targets.chunk_by(|_, _| is_many).rev().collect();
        let (mut attached, mut failures) = (0, Vec::new());
        while let Some(batch) = pending.pop() {
            if !progress.holder.goes_on(progress.done, progress.total) {
                return Ok(());
            }
            match if is_many {
                self.attach_many(program, instance, batch)
            } else {
                self.attach_one(program, instance, &batch[0])
            } {
                Ok(links) => {
                    links.into_iter().for_each(|link| progress.holder.hold(link));
                    instance.hold_beside_link(program.1);
                    attached = batch.iter().fold(attached, |patterns, target| patterns | target.cookie);
                }
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)) =>
                {
                    return Err(Error::System {
                        action: format!("attach `{}`", batch[0].name),
                        cause: error,
                    });
                }
                // The kernel does not say which target it refuses, so halving finds out.
                Err(_) if batch.len() > 1 => {
                    let (first, second) = batch.split_at(batch.len() / 2);
                    pending.extend([second, first]);
                    continue;
                }
                Err(error) if batch[0].is_required => return Err(self.explain(&batch[0], &error)),
                Err(error) => failures.push((batch[0].cookie, self.explain(&batch[0], &error))),
            }
            progress.done += batch.len();
        }
        self.require_each_pattern(attached, &failures)?;
        progress.skipped.extend(failures.iter().map(|(_, error)| Skipped { message: error.to_string() }));
        Ok(())
    }

    /// `attached` has the bits of all cookies that were.
    fn require_each_pattern(&self, attached: u64, failures: &[(u64, Error)]) -> Result {
        let Probe::MultiAttach { kind, patterns } = &self.probe else { return Ok(()) };
        for (bit, pattern) in (MOST_PATTERNS..).map(|position| 1 << position).zip(patterns) {
            // Alternatives are only a part of what some wildcard matched.
            let is_needed = attached & bit == 0 && (attached == 0 || !pattern.contains('|'));
            if let Some((_, error)) = failures.iter().find(|(cookie, _)| is_needed && cookie & bit != 0) {
                return Err(nothing_traceable(&format!("{}:{pattern}", kind.name()), error));
            }
        }
        Ok(())
    }

    pub(super) fn explain(&self, target: &Target, error: &io::Error) -> Error {
        let reason = match (&target.point, &self.probe, error.raw_os_error().unwrap_or(0)) {
            (AttachPoint::RawTracepoint(name), _, libc::ENOENT) => {
                return missing_tracepoint(&self.kernel, name);
            }
            (_, _, libc::EACCES) if let Some(problem) = rights::perf_restriction() => {
                format!("{problem}; {}", rights::PERF_REMEDY)
            }
            (_, _, libc::EACCES | libc::EPERM) => {
                "the kernel does not permit it; it may need root, and lockdown or a sandbox can forbid it"
                    .into()
            }
            (AttachPoint::Function(_), _, libc::EINVAL | libc::ENOENT | libc::EBUSY) => {
                "the kernel does not allow this function to be traced".into()
            }
            (AttachPoint::Function(_), _, libc::EILSEQ) => "that offset is inside an instruction".into(),
            (AttachPoint::Trampoline, ..) => trampolines::explain(&self.kernel, &self.probe, ""),
            (AttachPoint::Cpus(sampler) | AttachPoint::Threads(sampler, _), _, errno)
                if let Some(reason) = samplers::explain(sampler, errno) =>
            {
                reason.into()
            }
            _ => error.to_string(),
        };
        Error::Unavailable { hook: target.name.clone(), reason }
    }
}
