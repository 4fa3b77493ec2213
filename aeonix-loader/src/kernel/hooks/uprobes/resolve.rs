//! Turns the patterns of hooks in user code into places in files.

use std::os::unix::ffi::OsStrExt;

use aeonix_bpf::abi::{Entry, SetKind};

use super::Code;
use crate::binary;
use crate::error::{Error, Result};
use crate::kernel::hooks::resolve::Resolver;
use crate::kernel::hooks::sets::{FEW_TARGETS, Found, Identity};
use crate::kernel::hooks::{Place, Skipped, Target, c_string, features};
use crate::kernel::{Instance, Purpose};
use crate::sys::event::source_number;
use crate::sys::rights;

impl Resolver<'_> {
    pub(in crate::kernel::hooks) fn resolve_code(
        &mut self,
        entry: &Entry,
        kind: SetKind,
        patterns: &[String],
        instance: &Instance,
    ) -> Result<(Purpose, Vec<Target>)> {
        if source_number("uprobe").is_none() {
            let reason = "this kernel was built without uprobes (CONFIG_UPROBE_EVENTS)".into();
            return Err(Error::Unavailable { hook: format!("{}:{}", kind.name(), patterns[0]), reason });
        }
        let find = |resolver: &mut Self, pattern: &str| resolver.find_code(entry, kind, pattern);
        let targets = self.gather(entry, kind, patterns, instance, find)?;
        // A uprobe of its own is a perf event, for which kernels ask more than for a shared link.
        let is_many =
            (targets.len() > FEW_TARGETS || !rights::is_administrator()) && features::has_many_uprobes();
        Ok((if is_many { Purpose::Special(features::MANY_UPROBES) } else { Purpose::Plain }, targets))
    }

    fn find_code(&mut self, entry: &Entry, kind: SetKind, pattern: &str) -> Result<Vec<Found>> {
        let unavailable = |error: binary::BinaryError| Error::Unavailable {
            hook: format!("{}:{pattern}", kind.name()),
            reason: error.to_string(),
        };
        let find = if kind == SetKind::Usdt { binary::markers } else { binary::functions };
        let matches = find(pattern, self.process).map_err(unavailable)?;
        if kind == SetKind::Uretprobe {
            matches.allow_returns().map_err(unavailable)?;
        }
        self.skipped.extend(matches.skipped.into_iter().map(|message| Skipped { message }));
        let path = c_string(matches.path.as_os_str().as_bytes())?;
        let found = matches.sites.into_iter().map(|site| {
            Ok(Found {
                identity: Identity::Code { file: matches.file, offset: site.offset },
                places: vec![Place::Code(Code {
                    path: path.clone(),
                    offset: site.offset,
                    semaphore: site.semaphore,
                    on_return: kind == SetKind::Uretprobe,
                })],
                arguments: entry
                    .targets
                    .arguments
                    .map(|_| site.argument_words(entry.targets.arguments_read))
                    .transpose()
                    .map_err(unavailable)?,
                name: site.name,
            })
        });
        found.collect()
    }
}
