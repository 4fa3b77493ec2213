//! One test, and the rules for where it runs.

use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use libtest_mimic::{Arguments, Failed, Trial};

use crate::architecture::DEPENDENT_TESTS;
use crate::context::{self, Kernel, Tools, Vm};
use crate::settings::settings;

pub struct Test {
    pub name: String,
    pub body: Body,
}

/// A test's code, by what it needs. It fails by panicking.
pub enum Body {
    Anywhere(Box<dyn FnOnce(&Tools) + Send>),
    /// It compiles programs that read a kernel's tracepoint formats, which without a description needs root.
    Described(Box<dyn FnOnce(&Tools) + Send>),
    Kernel(Box<dyn FnOnce(&Kernel) + Send>),
    /// It is slow in an emulator and does not depend on the kernel's version, so one VM is enough.
    OneKernel(Box<dyn FnOnce(&Kernel) + Send>),
    VmOnly(Box<dyn FnOnce(&Vm) + Send>),
    /// It traces the whole system, and one kernel is enough.
    OneVm(Box<dyn FnOnce(&Vm) + Send>),
    /// It changes the VM for good, so it runs when all others have ended.
    Last(Box<dyn FnOnce(&Vm) + Send>),
    /// It runs in a VM of its own kind, with 512 possible CPUs of which two are there.
    ManyCpus(Box<dyn FnOnce(&Vm) + Send>),
}

/// Shared by the tests that may run side by side. One that traces the whole system would see the others.
static MACHINE: RwLock<()> = RwLock::new(());

static TIMES: Mutex<Vec<(Duration, String)>> = Mutex::new(Vec::new());

thread_local! {
    static CATCHING: Cell<bool> = const { Cell::new(false) };
    static LAST_PANIC: RefCell<Option<String>> = RefCell::default();
}

impl Test {
    pub fn runs_here(&self) -> bool {
        match self.body {
            Body::ManyCpus(_) => settings().many_cpus,
            _ if settings().many_cpus => false,
            Body::Anywhere(_) => !settings().kernel,
            Body::Described(_) => !settings().kernel && settings().description.is_some(),
            Body::Kernel(_) => settings().kernel,
            Body::OneKernel(_) => settings().kernel && !settings().brief,
            Body::OneVm(_) if settings().brief => false,
            Body::VmOnly(_) | Body::OneVm(_) | Body::Last(_) => {
                settings().kernel && (context::is_in_vm() || settings().libtest.list)
            }
        }
    }

    /// Whether the command line's filter lets it through. Commas in the filter stand between alternatives.
    pub fn is_chosen(&self) -> bool {
        let (all, trial) = (&settings().libtest, Trial::test(&self.name, || Ok(())));
        let passes =
            |filter: &str| !Arguments { filter: Some(filter.into()), ..all.clone() }.is_filtered_out(&trial);
        let is_dependent = || DEPENDENT_TESTS.iter().any(|part| self.name.contains(part));
        (!settings().dependent || is_dependent())
            && all
                .filter
                .as_ref()
                .map_or_else(|| !all.is_filtered_out(&trial), |filter| filter.split(',').any(passes))
    }

    pub fn runs_alone(&self) -> bool {
        matches!(self.body, Body::VmOnly(_) | Body::OneVm(_) | Body::Last(_) | Body::ManyCpus(_))
    }

    pub fn into_trial(self) -> Trial {
        Trial::test(self.name.clone(), move || self.run().map_err(Failed::from))
    }

    fn run(self) -> Result<(), String> {
        let _alone = self.runs_alone().then(|| MACHINE.write().unwrap_or_else(PoisonError::into_inner));
        let _shared = (!self.runs_alone()).then(|| MACHINE.read().unwrap_or_else(PoisonError::into_inner));
        let start = Instant::now();
        let result = catch(|| match self.body {
            Body::Anywhere(body) | Body::Described(body) => body(&Tools::new()),
            Body::Kernel(body) | Body::OneKernel(body) => body(&Kernel::new()),
            Body::VmOnly(body) | Body::OneVm(body) | Body::Last(body) | Body::ManyCpus(body) => {
                body(&Vm::new())
            }
        });
        TIMES.lock().unwrap().push((start.elapsed(), self.name));
        result
    }
}

/// Names the tests that took longest, so that whoever slows the suite down sees it.
pub fn print_slowest() {
    const SHOWN: usize = 20;
    const WORTH_SHOWING: Duration = Duration::from_secs(5);
    let mut times = TIMES.lock().unwrap();
    times.sort();
    for (time, name) in times.iter().rev().take(SHOWN).filter(|(time, _)| *time >= WORTH_SHOWING) {
        println!("slow: {time:>6.1?} {name}");
    }
}

/// Keeps each panic's message for [`catch`], so that it is printed with its test and not amid the others.
pub fn record_panic_locations() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |panic| match CATCHING.get() {
        true => LAST_PANIC.set(Some(panic.to_string())),
        false => print(panic),
    }));
}

/// Runs code that may panic, and gives the panic's place and message.
pub fn catch<T>(code: impl FnOnce() -> T) -> Result<T, String> {
    let outer = CATCHING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(code));
    CATCHING.set(outer);
    // A panic that was carried over from another thread has been printed already.
    result.map_err(|_| LAST_PANIC.take().unwrap_or_else(|| "another thread panicked; see above".to_owned()))
}
