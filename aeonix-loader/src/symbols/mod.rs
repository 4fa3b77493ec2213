//! Gives names to the addresses in stacks and symbols.
//!
//! Assumes that it is started before the hooks are attached. Guarantees that an address gets its name from
//! what its process had mapped at the time, however long ago that process ended, or else prints in hex. It does
//! nothing for a program that prints no addresses.

mod binary;
mod changes;
mod files;
mod follower;
mod history;
mod kallsyms;
mod keeper;
mod kernel;
mod loaded;
pub mod numbers;
mod processes;
mod table;
#[cfg(test)]
mod tests;
mod user;
mod watcher;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use aeonix_format::{Interface, LossKind, TextKind};
use aeonix_runtime::{Addresses, Runtime, Symboliser};

use crate::Scope;
use crate::error::{Doing, Result};
use kernel::KernelNames;
use user::UserNames;

const FOLLOW: &str = "follow the mappings of processes, which user stacks and symbols need";

/// The most names that are remembered. At that, all are forgotten.
const MOST_NAMES: usize = 1 << 16;

/// A handle on the one symboliser of a trace.
#[derive(Clone, Debug)]
pub struct Symbols {
    kernel: Option<Arc<Mutex<KernelNames>>>,
    user: Option<Arc<Mutex<UserNames>>>,
    /// Whether a state holds kernel addresses, which may then be printed at any later time.
    stores_kernel_addresses: bool,
}

impl Symbols {
    pub fn new(interface: &Interface, scope: &Scope, runtime: &mut Runtime) -> Result<Symbols> {
        let kernel = interface.first_printed(TextKind::is_in_kernel).map(|_| KernelNames::new());
        let user = interface.first_printed(TextKind::is_in_user_space).map(|_| UserNames::new(scope));
        let symbols = Symbols {
            kernel: kernel.map(|names| Arc::new(names.into())),
            user: user.transpose().doing(FOLLOW)?.map(|names| Arc::new(names.into())),
            stores_kernel_addresses: interface.stores(TextKind::is_in_kernel),
        };
        if symbols.kernel.is_some() || symbols.user.is_some() {
            runtime.use_symboliser(Box::new(symbols.clone()));
        }
        Ok(symbols)
    }

    /// Starts to follow the processes that already run.
    pub fn before_attaching(&self) -> Result {
        self.user.iter().try_for_each(|names| lock(names).follow_running()).doing(FOLLOW)
    }

    /// Starts to read the kernel's symbols, which now include the code that attaching made.
    pub fn after_attaching(&self) {
        // Without the thread, they are read when they are needed.
        self.kernel.iter().for_each(|names| drop(lock(names).start_following()));
    }

    /// Tells that every record from before this time has been handled.
    pub fn caught_up_to(&self, time: Instant) {
        if let Some(names) = self.kernel.as_ref().filter(|_| !self.stores_kernel_addresses) {
            lock(names).horizon = Some(time);
        }
    }

    /// Starts to follow the command that the calling thread is about to start.
    pub fn before_command(&self) -> Result {
        self.user.iter().try_for_each(|names| lock(names).follow_command()).doing(FOLLOW)
    }

    /// Closes what follows processes and the kernel. The names of what has been seen stay known.
    pub fn stop_following(&self) {
        self.kernel.iter().for_each(|names| lock(names).stop_following());
        self.user.iter().for_each(|names| lock(names).stop_following());
    }
}

impl Symboliser for Symbols {
    fn names(&self, addresses: &Addresses<'_>) -> Vec<String> {
        let all: Vec<u64> = addresses.iter().collect();
        match (addresses.owner(), &self.kernel, &self.user) {
            (None, Some(names), _) => lock(names).names(&all, addresses.is_stack()),
            (Some(owner), _, Some(names)) => lock(names).names(owner, &all),
            _ => all.into_iter().map(hex).collect(),
        }
    }

    fn take_losses(&self) -> Vec<(LossKind, u64, String)> {
        let kernel = self.kernel.iter().flat_map(|names| lock(names).take_losses());
        kernel.chain(self.user.iter().flat_map(|names| lock(names).take_losses())).collect()
    }
}

fn hex(address: u64) -> String {
    format!("{address:#x}")
}

/// The address whose name a stack's frame takes. A call may be the last instruction of its function, so a
/// return address counts as the byte before it.
fn call_site((depth, &address): (usize, &u64)) -> u64 {
    address.saturating_sub((depth > 0).into())
}

/// Names are no reason to end a trace, so a panic that left the lock behind is not passed on.
fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
