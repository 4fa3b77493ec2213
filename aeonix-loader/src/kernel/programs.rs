//! Loads an instance's programs.

use std::os::fd::{AsFd, AsRawFd};

use aeonix_format::{Entry, Location};
use aya::programs::{Program, ProgramError};
use aya_obj::generated::bpf_attach_type;

use super::relink::Relinked;
use super::{Instance, missing, verifier};
use crate::error::{Doing, Error, Result, from_aya};
use crate::sys::bpf;
use crate::sys::program::Kind;

/// What a program is loaded for, beyond what its section says.
#[derive(Debug)]
pub enum Purpose {
    Plain,
    /// A trampoline on this function of the kernel itself.
    Function(String),
    /// One that aya does not know: a link to many targets, or a trampoline in a module.
    Special(Kind),
    /// A [stand-in](aeonix_format::memory::settings::STAND_IN) for the probe that its section names.
    StandIn(Kind),
}

impl Purpose {
    /// Whether one link serves many targets.
    pub fn shares_link(&self) -> bool {
        let (Purpose::Special(kind) | Purpose::StandIn(kind)) = self else { return false };
        matches!(
            kind.attachment,
            bpf_attach_type::BPF_TRACE_KPROBE_MULTI | bpf_attach_type::BPF_TRACE_UPROBE_MULTI
        )
    }
}

impl Instance {
    pub fn load_entry(&mut self, entry: &Entry, purpose: &Purpose) -> Result {
        entry.programs.iter().try_for_each(|name| self.load_program(name, purpose, entry.location))?;
        if cfg!(debug_assertions) {
            self.check_steps_within_bounds(entry)?;
        }
        let Some(array) = &entry.program_array else { return Ok(()) };
        let array = self.map(array)?;
        for (slot, name) in (0_u32..).zip(&entry.programs).skip(1) {
            let program = self.descriptor(name)?.as_raw_fd();
            array.put(&slot.to_ne_bytes(), &program.to_ne_bytes()).doing("fill a program array")?;
        }
        Ok(())
    }

    /// Makes every program that a test loads a test of the compiler's bound, on which its promise rests.
    fn check_steps_within_bounds(&self, entry: &Entry) -> Result {
        for (name, &bound) in std::iter::zip(&entry.programs, &entry.steps) {
            let info = self.descriptor(name).ok().and_then(|program| bpf::program_info(program.as_fd()).ok());
            let steps = info.expect("it has just been loaded").verified_insns;
            if u64::from(steps) > bound {
                let flaw = format!("the verifier took {steps} steps on {name}, whose bound is {bound}");
                return Err(Error::damaged(flaw));
            }
        }
        Ok(())
    }

    /// The verifier is asked for its log only after a refusal.
    pub(super) fn load_program(&mut self, name: &str, purpose: &Purpose, location: Location) -> Result {
        let is_stand_in = matches!(purpose, Purpose::StandIn(_));
        let (error, log) = match purpose {
            Purpose::Special(kind) | Purpose::StandIn(kind) => {
                match self.relinked()?.load(name, kind, is_stand_in)? {
                    Ok(program) => {
                        self.special.insert(name.to_owned(), program);
                        return Ok(());
                    }
                    Err(failure) => failure,
                }
            }
            _ => match self.load_with_aya(name, purpose)? {
                Ok(()) | Err(ProgramError::AlreadyLoaded) => return Ok(()),
                Err(ProgramError::LoadError { io_error, verifier_log }) => {
                    (io_error, verifier_log.to_string())
                }
                Err(error) => return Err(from_aya("load the program", &error)),
            },
        };
        Err(if verifier::is_refusal(&error) {
            verifier::explain(&error, log, location, &self.files)
        } else {
            from_aya("load the program", &error)
        })
    }

    fn load_with_aya(
        &mut self,
        name: &str,
        purpose: &Purpose,
    ) -> Result<std::result::Result<(), ProgramError>> {
        Ok(match (self.ebpf.program_mut(name).ok_or_else(|| missing("program", name))?, purpose) {
            (Program::RawTracePoint(program), _) => program.load(),
            (Program::TracePoint(program), _) => program.load(),
            (Program::KProbe(program), _) => program.load(),
            (Program::UProbe(program), _) => program.load(),
            (Program::PerfEvent(program), _) => program.load(),
            (Program::FEntry(program), Purpose::Function(function)) => {
                program.load(function, self.types.get()?)
            }
            (Program::FExit(program), Purpose::Function(function)) => {
                program.load(function, self.types.get()?)
            }
            _ => return Err(Error::damaged(format!("its program {name:?} is of the wrong type"))),
        })
    }

    fn relinked(&mut self) -> Result<&Relinked> {
        let relinked = match self.relinked.take() {
            Some(relinked) => relinked,
            None => Relinked::new(&self.object, &self.ebpf)?,
        };
        Ok(self.relinked.insert(relinked))
    }
}
