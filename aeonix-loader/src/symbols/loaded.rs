//! Follows what the kernel loads and unloads.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, BufReader, Seek, SeekFrom};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aeonix_format::LossKind;
use zerocopy::FromBytes;

use super::follower::Followed;
use super::history::{Code, History};
use super::kallsyms::{Listing, Table};
use crate::sys::rings::{Parse, Rings};
use crate::sys::side_band::{Header, Observed, kind};
use crate::sys::uevents::{Uevent, Uevents};

const SYMBOLS: &str = "/proc/kallsyms";

/// Less than it takes to swap one module for another.
const CHECK_PERIOD: Duration = Duration::from_millis(5);
/// How often modules are looked at where the kernel's announcements cannot be heard.
const POLL_PERIOD: Duration = Duration::from_millis(100);

const UNREGISTERED: u16 = 1;

/// The body of a [`kind::KSYMBOL`], which the name follows.
#[derive(FromBytes)]
#[repr(C)]
struct SymbolRecord {
    address: u64,
    size: u32,
    _kind: u16,
    flags: u16,
}

/// A program or trampoline has come or gone.
#[derive(Debug)]
struct Generated {
    address: u64,
    table: Table,
    has_gone: bool,
}

impl Parse for Generated {
    fn parse(header: Header, body: &[u8], _: u64) -> Option<Generated> {
        let (SymbolRecord { address, size, flags, .. }, name) =
            SymbolRecord::read_from_prefix(body).ok().filter(|_| header.kind == kind::KSYMBOL)?;
        let table = Table::single(address, size, &CStr::from_bytes_until_nul(name).ok()?.to_string_lossy());
        Some(Generated { address, table, has_gone: flags & UNREGISTERED != 0 })
    }
}

/// What `/proc/modules` says of one.
#[derive(Debug, PartialEq, Eq)]
struct Module {
    size: String,
    address: String,
    /// Its start-up code is freed after this.
    is_loading: bool,
}

#[derive(Debug)]
pub struct Loaded {
    /// Opened at once, since the opener's rights decide whether it shows addresses.
    file: io::Result<File>,
    /// The kernel's own symbols, and the length of their lines, once they are read.
    kernel: Option<(Table, u64)>,
    pub history: History,
    /// Those whose symbols have been read.
    modules: BTreeMap<String, Module>,
    /// The names of all whose symbols have been read since they were last announced as removed.
    read: BTreeSet<String>,
    /// Whether a module is on its way in or out.
    is_unsettled: bool,
    checked: Instant,
    uevents: Option<Uevents>,
    /// `None` without the right to perf events. Generated code then has no names, since they could be stale.
    generated: Option<Rings<Generated>>,
    pub losses: Vec<(LossKind, u64, String)>,
}

impl Loaded {
    /// Starts to collect the kernel's records, but reads nothing yet.
    pub fn new() -> Loaded {
        let (mut rings, cpus) = (Rings::default(), aya::util::online_cpus().ok());
        let is_observed = cpus.is_some_and(|cpus| rings.observe(Observed::KernelCode, &cpus).is_ok());
        Loaded {
            file: File::open(SYMBOLS),
            kernel: None,
            history: History::default(),
            modules: BTreeMap::new(),
            read: BTreeSet::new(),
            is_unsettled: false,
            checked: Instant::now(),
            uevents: Uevents::open().ok(),
            generated: is_observed.then_some(rings),
            losses: Vec::new(),
        }
    }

    /// It is empty if the kernel hides its addresses.
    pub fn kernel(&self) -> Option<&Table> {
        self.kernel.as_ref().map(|(table, _)| table)
    }

    /// Takes in all that happened before the call.
    pub fn update(&mut self) {
        let mut is_stale = self.kernel.is_none();
        if let Some(rings) = &mut self.generated {
            let lost = rings.lost;
            for Generated { address, table, has_gone } in rings.take() {
                let starts_there =
                    |code: &Code| code.table.ranges().next().is_some_and(|at| at.start == address);
                self.history.replace(|code| code.module.is_none() && starts_there(code), table, has_gone);
            }
            is_stale |= rings.lost > lost;
        }
        if is_stale || self.checked.elapsed() >= CHECK_PERIOD {
            self.check_modules(is_stale);
        }
    }

    /// Closes what it follows the kernel by. The names of what has been seen stay known.
    pub fn stop(&mut self) {
        (self.uevents, self.generated) = (None, None);
    }

    /// With `is_stale`, the list of generated code is read anew too.
    fn check_modules(&mut self, mut is_stale: bool) {
        for event in self.uevents.iter().flat_map(Uevents::take).collect::<Vec<_>>() {
            match event {
                // Another build of it may have come to the same place.
                Uevent::ModuleRemoved(name) => {
                    self.modules.remove(&name);
                    if !self.read.remove(&name) && self.kernel().is_none_or(|table| !table.is_empty()) {
                        let cause = format!(
                            "the module {name} was unloaded before its symbols were read, so its addresses may lack \
                             their names or have wrong ones"
                        );
                        self.losses.push((LossKind::Unreadable, 1, cause));
                    }
                }
                Uevent::CpuOnline(cpu) => {
                    is_stale |=
                        self.generated.as_mut().is_some_and(|rings| rings.resume(Observed::KernelCode, cpu))
                }
                Uevent::Overflow => self.modules.clear(),
            }
        }

        let lines = fs::read_to_string("/proc/modules").unwrap_or_default();
        self.checked = Instant::now();
        let listed: BTreeMap<_, _> = lines.lines().filter_map(parse_module).collect();
        self.is_unsettled = listed.values().any(|(_, state)| *state != "Live");
        self.modules.retain(|name, module| listed.get(name.as_str()).is_some_and(|(now, _)| now == module));
        self.history.retire(|code| code.module.as_ref().is_some_and(|name| !self.modules.contains_key(name)));

        let is_new = |name: &str, state| state != "Unloading" && !self.modules.contains_key(name);
        let mut new: BTreeMap<_, _> =
            listed.into_iter().filter(|(name, (_, state))| is_new(name, *state)).collect();
        if new.is_empty() && !is_stale {
            return;
        }
        let arrivals = if self.kernel.is_some() { new.len() } else { 0 };
        if arrivals > 1 {
            self.history.note_start_up_code();
        }
        let Listing { modules, generated, .. } = self.read_symbols();
        for (name, table) in modules {
            if let Some((module, _)) = new.remove(name.as_str()) {
                self.read.insert(name.clone());
                self.modules.insert(name.clone(), module);
                self.history.add(Code { module: Some(name), table });
            }
        }
        if arrivals > 0 {
            self.history.note_start_up_code();
        }
        // These have no symbols to show, or are gone again.
        self.modules.extend(new.into_iter().map(|(name, (module, _))| (name.to_owned(), module)));
        if is_stale && self.generated.is_some() {
            self.history.retire(|code| code.module.is_none());
            generated.into_iter().for_each(|table| self.history.add(Code { module: None, table }));
        }
    }

    /// The first time, it keeps the kernel's own symbols. After that it skips them.
    fn read_symbols(&mut self) -> Listing {
        let start = self.kernel.as_ref().map_or(0, |&(_, length)| length);
        let parse = |mut file: &File| {
            file.seek(SeekFrom::Start(start)).and_then(|_| Listing::parse(BufReader::new(file)))
        };
        let read = self.file.as_ref().map_err(ToString::to_string);
        let read = read.and_then(|file| parse(file).map_err(|cause| cause.to_string()));
        if self.kernel.is_some() {
            return read.unwrap_or_default();
        }
        let cause = match &read {
            Ok(listing) if !listing.kernel.is_empty() => None,
            Ok(_) => {
                Some("it shows addresses only with CAP_SYSLOG, and not at all if kernel.kptr_restrict is 2")
            }
            Err(cause) => Some(cause.as_str()),
        };
        let complaint =
            cause.map(|cause| format!("kernel addresses print in hex, for want of {SYMBOLS}: {cause}"));
        self.losses.extend(complaint.map(|complaint| (LossKind::Unreadable, 1, complaint)));
        let mut listing = read.unwrap_or_default();
        self.kernel = Some((std::mem::take(&mut listing.kernel), listing.kernel_length));
        listing
    }
}

impl Followed for Loaded {
    fn follow(&mut self) -> Option<Duration> {
        self.update();
        self.check_modules(false);
        // A module's removal is announced just before it leaves the list.
        self.is_unsettled.then_some(CHECK_PERIOD).or(self.uevents.is_none().then_some(POLL_PERIOD))
    }

    fn descriptors(&self) -> Vec<Arc<OwnedFd>> {
        let rings = self.generated.iter().flat_map(Rings::descriptors);
        rings.chain(self.uevents.iter().map(Uevents::descriptor)).collect()
    }
}

/// Reads `name size users dependants state address`.
fn parse_module(line: &str) -> Option<(&str, (Module, &str))> {
    let [name, size, _, _, state, address, ..] = *line.split(' ').collect::<Vec<_>>() else { return None };
    Some((
        name,
        (Module { size: size.into(), address: address.into(), is_loading: state == "Loading" }, state),
    ))
}
