//! Holds the breakpoints of a trace, and keeps them in the right files.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aeonix_binary::{FileId, Images, Source};
use aeonix_format::breakpoint::NUMBER;
use aeonix_format::{HookKind, MOST_PATTERNS};

use super::batch::{Batch, Means};
use super::family::Family;
use super::gaps::Gap;
use super::hook::{Attachment, Hook};
use super::watch::Watch;

/// Each with the position of its hook.
pub type Attachments = Vec<(usize, Attachment)>;

#[derive(Debug, Default)]
pub struct Keeper {
    pub hooks: Vec<Hook>,
    /// The process whose view of the file system finds libraries.
    pub process: Option<u32>,
    pub means: Means,
    /// `None` if every process gets the breakpoints.
    pub family: Option<Family>,
    batches: Vec<Batch>,
    next_batch: u64,
    /// By the hook, the file, the offset, the function and the kind of probe.
    attached: HashSet<(usize, FileId, u64, u64, bool)>,
    watches: Vec<Watch>,
    /// The paths whose new files are still to be traced. One that takes no lease has to hold still for a while.
    changed: BTreeMap<PathBuf, Option<Watch>>,
    pub is_over: bool,
}

impl Keeper {
    /// Makes those of the attachments that are new. An error comes with the position of a hook.
    pub fn attach(
        &mut self,
        mut all: Attachments,
        goes_on: &mut dyn FnMut(usize) -> bool,
    ) -> Result<(), (usize, io::Error)> {
        all.retain(|(hook, Attachment { breakpoint, cookie, .. })| {
            self.attached.insert((
                *hook,
                breakpoint.source.id(),
                breakpoint.offset,
                cookie & NUMBER,
                breakpoint.is_uretprobe,
            ))
        });
        // The kernel runs the latest attachment first, and a function's first instruction may also be its last.
        let order = |(hook, attachment): &(usize, Attachment)| {
            (
                attachment.breakpoint.source.id(),
                self.hooks[*hook].kind != HookKind::Uretprobe,
                std::cmp::Reverse(*hook),
            )
        };
        all.sort_by_key(order);
        for in_file in
            all.chunk_by(|(_, left), (_, right)| left.breakpoint.source.id() == right.breakpoint.source.id())
        {
            let source = in_file[0].1.breakpoint.source.clone();
            if self.watch(&source) {
                self.attach_to(source, in_file, goes_on)?;
            }
        }
        // Several paths may lead to one file, and a function that never returns has no breakpoint.
        let paths: BTreeSet<_> =
            self.hooks.iter().flat_map(|hook| &hook.sought).map(|sought| &sought.path).collect();
        let is_new = |path: &&PathBuf| {
            !self.changed.contains_key(*path)
                && !self.watches.iter().any(|it| it.path == **path && !it.is_retired)
        };
        let watches: Vec<_> =
            paths.into_iter().filter(is_new).filter_map(|path| Watch::open(path).ok()).collect();
        self.watches.extend(watches);
        Ok(())
    }

    /// Gives false if the file is no longer what was read.
    fn watch(&mut self, source: &Source) -> bool {
        if self.watches.iter().any(|watch| watch.id() == source.id() && watch.path == source.path) {
            return true;
        }
        let watch = Watch::of(source);
        if watch.has_changed() {
            self.detach_from(source.id());
            self.changed.insert(source.path.clone(), None);
            return false;
        }
        self.watches.push(watch);
        true
    }

    fn attach_to(
        &mut self,
        source: Arc<Source>,
        attachments: &[(usize, Attachment)],
        goes_on: &mut dyn FnMut(usize) -> bool,
    ) -> Result<(), (usize, io::Error)> {
        self.next_batch += 1;
        let batch = self.batches.push_mut(Batch::new(self.next_batch, source));
        for of_hook in attachments.chunk_by(|(left, _), (right, _)| left == right) {
            let (position, hook) = (of_hook[0].0, &self.hooks[of_hook[0].0]);
            let unscoped = u64::from(hook.targets.breakpoints.unscoped) << MOST_PATTERNS;
            let (scoped, everywhere): (Vec<_>, Vec<_>) = of_hook
                .iter()
                .map(|(_, each)| each.clone())
                .partition(|each| self.family.is_some() && each.cookie & unscoped == 0);
            for part in [(&scoped[..], true), (&everywhere[..], false)] {
                batch
                    .attach((position, hook), part, &mut self.means, goes_on)
                    .map_err(|error| (position, error))?;
            }
        }
        match &self.family {
            Some(family) if !batch.scoped.is_empty() => family
                .add(batch.number, batch.scoped.clone(), batch.source.id().1)
                .map_err(|error| (attachments[0].0, error)),
            _ => Ok(()),
        }
    }

    fn detach_from(&mut self, file: FileId) {
        for batch in self.batches.extract_if(.., |batch| batch.source.id() == file) {
            self.family.iter().for_each(|family| family.remove(batch.number));
            let cookies = batch.cookies.clone();
            drop(batch);
            for (hook, key) in cookies {
                self.hooks[hook].maps.cookies.iter().for_each(|map| drop(map.remove(&key.to_le_bytes())));
            }
        }
        self.attached.retain(|attached| attached.1 != file);
        self.hooks.iter_mut().for_each(|hook| hook.forget(file));
        self.watches.retain(|watch| watch.id() != file);
    }

    /// Moves the breakpoints along with the files.
    pub fn look_at_files(&mut self) {
        while let Some(file) = self.watches.iter().find(|watch| watch.is_written()).map(Watch::id) {
            let paths = self.watches.iter().filter(|watch| watch.id() == file && !watch.is_retired);
            self.changed.extend(paths.map(|watch| (watch.path.clone(), None)));
            self.detach_from(file);
        }
        for watch in self.watches.iter_mut().filter(|watch| watch.is_replaced()) {
            watch.is_retired = true;
            self.changed.insert(watch.path.clone(), None);
        }
        let mut ready = Vec::new();
        for (path, candidate) in &mut self.changed {
            let still = candidate.take().filter(|watch| !watch.has_changed() && !watch.is_replaced());
            match still.map(|watch| (watch, true)).or_else(|| Some((Watch::open(path).ok()?, false))) {
                Some((watch, is_still)) if is_still || watch.is_leased() => ready.push(watch),
                unsettled => *candidate = unsettled.map(|(watch, _)| watch),
            }
        }
        if !ready.is_empty() {
            let paths: Vec<_> = ready.iter().map(|watch| watch.path.clone()).collect();
            self.changed.retain(|path, _| !paths.contains(path));
            self.watches.extend(ready);
            self.trace_anew(&paths);
        }
    }

    fn trace_anew(&mut self, paths: &[PathBuf]) {
        let (mut images, mut all) = (Images::new(self.process), Attachments::new());
        for (position, hook) in self.hooks.iter_mut().enumerate() {
            let resolved = hook.resolve(&mut images);
            for (sought, error) in
                resolved.failures.iter().filter(|(sought, _)| paths.contains(&hook.sought[*sought].path))
            {
                let message = format!(
                    "{} has changed, and is no longer traced: {error}",
                    hook.sought[*sought].path.display()
                );
                hook.gaps.add(Gap::Untraceable, 1, message);
            }
            let is_settled = |each: &Attachment| !self.changed.contains_key(&each.breakpoint.source.path);
            all.extend(resolved.attachments.into_iter().filter(is_settled).map(|each| (position, each)));
        }
        if let Err((hook, error)) = self.attach(all, &mut |_| true) {
            let message =
                format!("{} has changed, and could not be traced again: {error}", paths[0].display());
            self.hooks[hook].gaps.add(Gap::Untraceable, 1, message);
        }
        paths.iter().for_each(|path| {
            self.report_change(path, "is traced again; what ran the new file before that was missed")
        });
    }

    fn report_change(&self, path: &Path, outcome: &str) {
        let names = |hook: &&Hook| hook.sought.iter().any(|sought| sought.path == *path);
        let hook = self.hooks.iter().find(names).unwrap_or(&self.hooks[0]);
        hook.gaps.add(Gap::Replaced, 1, format!("{} has changed, and {outcome}", path.display()));
    }

    /// Lets go of replaced files that nothing runs any more.
    pub fn drop_abandoned(&mut self) {
        let abandoned = self.watches.iter().filter(|watch| watch.is_retired && watch.is_abandoned());
        abandoned.map(Watch::id).collect::<Vec<_>>().into_iter().for_each(|file| self.detach_from(file));
    }

    pub fn sweep(&mut self) {
        self.family.iter().for_each(Family::admit);
        // If the map fills after all, the program reports that.
        self.hooks.iter_mut().for_each(|hook| drop(hook.sweep(self.is_over)));
    }

    /// Reports what there was no time to mend. It does so once.
    pub fn end(&mut self) {
        if std::mem::replace(&mut self.is_over, true) {
            return;
        }
        self.sweep();
        self.family.iter().for_each(Family::update);
        let changed = self
            .watches
            .iter()
            .filter(|watch| watch.is_replaced() || (!watch.is_retired && watch.has_changed()));
        let paths: BTreeSet<_> = changed.map(|watch| &watch.path).chain(self.changed.keys()).collect();
        paths
            .into_iter()
            .for_each(|path| self.report_change(path, "the trace ended before the new file was traced"));
    }

    /// Gives all that is attached. Dropping that detaches it, which takes a while.
    pub fn take_attached(&mut self) -> impl Sized + use<> {
        use std::mem::take;
        // Threads lose their events first, and writers are let in last.
        (self.family.take(), take(&mut self.batches), take(&mut self.changed), take(&mut self.watches))
    }
}
