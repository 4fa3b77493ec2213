//! Turns running totals of losses into reports of what is new.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::{io, mem};

use aeonix_format::{Counted, Location, LossId, LossKind, LossSite, SourceFile};

use crate::{Loss, Sink, SourceLine};

/// What a program has counted at one site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LossCount {
    /// How often it has happened since the start.
    pub count: u64,
    /// Two words on the latest case.
    pub details: [i64; 2],
}

/// Why user space lost something.
#[derive(Debug, Default)]
pub(super) struct Cause {
    /// Causes of one sort share a report, so that a flood of them takes no more memory than one.
    pub sort: u32,
    pub message: String,
}

/// Where and how something is lost.
type Site = (Location, LossKind);

/// What user space has lost since the start, where other threads can see it.
#[derive(Clone, Debug, Default)]
pub(super) struct Totals(Arc<Mutex<BTreeMap<Site, u64>>>);

impl Totals {
    pub fn copy(&self) -> BTreeMap<Site, u64> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn add(&self, site: Site, count: u64) {
        let mut totals = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let total = totals.entry(site).or_default();
        *total = total.saturating_add(count);
    }
}

#[derive(Debug)]
pub(super) struct Ledger {
    pub user_space: Totals,
    sites: Vec<Site>,
    /// By site, how much of the program's count has been reported.
    reported: Vec<u64>,
    /// What user space has lost since the last report, by site and sort, with the latest message.
    pending: BTreeMap<(LossId, u32), (u64, String)>,
    total: u64,
}

impl Ledger {
    pub fn new(sites: &[LossSite]) -> Self {
        Ledger {
            user_space: Totals::default(),
            sites: sites.iter().map(|site| (site.location, site.kind)).collect(),
            reported: vec![0; sites.len()],
            pending: BTreeMap::new(),
            total: 0,
        }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn count(&mut self, site: LossId, count: u64, cause: Cause) {
        if count > 0 {
            self.user_space.add(self.sites[site.index()], count);
            let entry = self.pending.entry((site, cause.sort)).or_default();
            *entry = (entry.0 + count, cause.message);
        }
    }

    /// Counts the runs that were deferred and, now that the hooks are gone, will never be resumed.
    pub fn count_abandoned(&mut self, sites: &[LossSite], counts: &[LossCount]) {
        let counters = |wanted| {
            let all = sites.iter().zip(counts).enumerate();
            all.filter(move |(_, (site, _))| site.counted == wanted)
                .map(|(site, (_, each))| (site, each.count))
        };
        let total = |wanted| counters(wanted).fold(0, |sum: u64, (_, count)| sum.saturating_add(count));
        if let Some((busiest, _)) = counters(Counted::Deferred).max_by_key(|&(_, count)| count) {
            let waiting = total(Counted::Deferred).saturating_sub(total(Counted::Resumed));
            self.count(LossId::new(busiest), waiting, Cause::default());
        }
    }

    /// Reports a loss that has no site.
    pub fn report_one(&mut self, location: Location, loss: &Loss<'_>, sink: &mut dyn Sink) -> io::Result<()> {
        self.user_space.add((location, loss.kind), loss.count);
        self.total = self.total.saturating_add(loss.count);
        sink.loss(loss)
    }

    pub fn report(
        &mut self,
        sites: &[LossSite],
        counts: &[LossCount],
        files: &[SourceFile],
        sink: &mut dyn Sink,
    ) -> io::Result<()> {
        for ((site, counted), reported) in sites.iter().zip(counts).zip(&mut self.reported) {
            if site.counted == Counted::Hidden && counted.count != 0 && mem::replace(reported, 1) == 0 {
                sink.notice(&format!("{}: {}", SourceLine::new(site.location, files), site.message))?;
            }
        }
        let mut report = |site: &LossSite, count: u64, message: &str| {
            self.total = self.total.saturating_add(count);
            sink.loss(&Loss { kind: site.kind, count, at: SourceLine::new(site.location, files), message })
        };
        for ((site, counted), reported) in sites.iter().zip(counts).zip(&mut self.reported) {
            if site.counted == Counted::Losses && counted.count > *reported {
                let [first, second] = counted.details.map(|detail| detail.to_string());
                let fill = |part: &str| part.replace("{0}", &first).replace("{1}", &second);
                let message = site.message.split("{{").map(fill).collect::<Vec<_>>().join("{");
                report(site, counted.count - mem::replace(reported, counted.count), &message)?;
            }
        }
        for ((site, _), (count, message)) in mem::take(&mut self.pending) {
            let site = &sites[site.index()];
            report(site, count, if message.is_empty() { &site.message } else { &message })?;
        }
        Ok(())
    }
}
