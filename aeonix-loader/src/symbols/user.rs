//! The names of addresses in processes.

use std::fs::File;
use std::sync::{Arc, Weak};
use std::{io, iter};

use aeonix_format::LossKind;
use aeonix_runtime::{ProcessMark, escaped};
use object::ReadCache;
use rustc_hash::{FxHashMap, FxHashSet};

use super::binary::{Binary, Origin, Tables};
use super::files::reopen;
use super::processes::Region;
use super::table::SymbolTable;
use super::watcher::Watcher;
use super::{MOST_NAMES, call_site, hex, lock};
use crate::Scope;
use crate::binary::{debug_file, demangle};

#[derive(Debug)]
pub struct UserNames {
    scope: Scope,
    watcher: Watcher,
    tables: Tables,
    /// By a binary's number and an offset in it.
    known: FxHashMap<(u64, u64), Option<String>>,
    /// By build id.
    debug_tables: FxHashMap<Vec<u8>, Weak<SymbolTable>>,
    /// The binaries whose symbols were needed and could not be had.
    unread: FxHashSet<u64>,
    /// How many of those are not yet reported, and the path of the last.
    unreported: (u64, String),
}

impl UserNames {
    pub fn new(scope: &Scope) -> io::Result<UserNames> {
        let watcher = Watcher::new()?;
        let tables = lock(&watcher.watched).processes.tables().clone();
        let (known, debug_tables, unread, unreported) = Default::default();
        Ok(UserNames { scope: scope.clone(), watcher, tables, known, debug_tables, unread, unreported })
    }

    pub fn follow_running(&mut self) -> io::Result<()> {
        match self.scope {
            Scope::System => self.watcher.follow_everyone(),
            Scope::Process(root) => self.watcher.follow_family(root),
            Scope::Command(_) => Ok(()),
        }
    }

    pub fn follow_command(&mut self) -> io::Result<()> {
        self.watcher.follow_command()?;
        lock(&self.watcher.watched).processes.read(std::process::id());
        Ok(())
    }

    pub fn stop_following(&mut self) {
        self.watcher.stop();
    }

    pub fn take_losses(&mut self) -> Vec<(LossKind, u64, String)> {
        let mut watched = lock(&self.watcher.watched);
        let (unread, path) = std::mem::take(&mut self.unreported);
        let losses = [
            (
                LossKind::Events,
                watched.take_lost(),
                "they told what processes had mapped, so user addresses may lack their names or have wrong ones".into(),
            ),
            (
                LossKind::Unreadable,
                std::mem::take(&mut watched.processes.forbidden),
                "naming the addresses of another user's process takes CAP_SYS_PTRACE".into(),
            ),
            (LossKind::Unreadable, unread, format!("the symbols of {path} are gone or out of reach")),
        ];
        losses.into_iter().filter(|&(_, count, _)| count > 0).collect()
    }

    pub fn names(&mut self, owner: ProcessMark, addresses: &[u64]) -> Vec<String> {
        let sites: Vec<_> = addresses.iter().enumerate().map(call_site).collect();
        // A command makes its first `execve` as a copy of this process, of which no record tells.
        let stand_in = matches!(self.scope, Scope::Command(_)).then(std::process::id);
        let regions = {
            let mut watched = lock(&self.watcher.watched);
            watched.update();
            watched.processes.regions(owner, &sites, stand_in)
        };
        iter::zip(addresses, sites)
            .map(|(&address, site)| self.name(&regions, owner.process, address, site))
            .collect()
    }

    /// Addresses carry no time, so one that has been in several libraries gets each name, the latest first.
    fn name(&mut self, regions: &[Region], process: u32, address: u64, site: u64) -> String {
        let mut names = Vec::new();
        for region in regions.iter().rev().filter(|region| region.addresses.contains(&site)) {
            let offset = |address: u64| (address - region.addresses.start).wrapping_add(region.offset);
            let name = self.symbol(&region.binary, process, offset(site)).unwrap_or_else(|| {
                match region.binary.path.file_name() {
                    Some(module) => format!("{}+{:#x}", module.display(), offset(address)),
                    None => hex(address),
                }
            });
            if !names.contains(&name) {
                names.push(name);
            }
        }
        if names.is_empty() { hex(address) } else { names.join(" or ") }
    }

    fn symbol(&mut self, binary: &Binary, process: u32, offset: u64) -> Option<String> {
        if let Some(known) = self.known.get(&(binary.number, offset)) {
            return known.clone();
        }
        if self.known.len() >= MOST_NAMES {
            self.known.clear();
            self.unread.clear();
            self.debug_tables.retain(|_, table| table.strong_count() > 0);
        }
        let name = self.look_up(binary, process, offset).map(|name| demangle(&name).unwrap_or(name));
        self.known.insert((binary.number, offset), name.clone());
        name
    }

    fn look_up(&mut self, binary: &Binary, process: u32, offset: u64) -> Option<String> {
        let Some(table) = binary.table(&self.tables, || reopen(binary, process)) else {
            if binary.origin != Origin::Memory && self.unread.insert(binary.number) {
                self.unreported =
                    (self.unreported.0 + 1, escaped(binary.path.as_os_str().as_encoded_bytes()));
            }
            return None;
        };
        let address = table.address_of(offset)?;
        table.name_at(address).or_else(|| self.debug_table(&table.build_id)?.name_at(address))
    }

    fn debug_table(&mut self, build_id: &[u8]) -> Option<Arc<SymbolTable>> {
        self.debug_tables.get(build_id).and_then(Weak::upgrade).or_else(|| {
            let file = File::open(debug_file(build_id)?).ok()?;
            let table = self.tables.keep(SymbolTable::parse(&ReadCache::new(file)));
            self.debug_tables.insert(build_id.to_vec(), Arc::downgrade(&table));
            Some(table)
        })
    }
}
