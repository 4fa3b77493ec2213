//! A compiled program, with the choice of where its `main` runs.

use std::collections::BTreeSet;

use aeonix_bpf::config::{follow_configs, set_config};
use aeonix_bpf::{Diagnostics, Kernel, Source};
use aeonix_format::memory::CONSTANT_SECTION;
use aeonix_format::{Build, Entry, Manifest, ObjectError, Recipe, Trigger, find_section};

use crate::error::{Error, Result};
use crate::kernel::running_kernel;

/// An object that is ready to be loaded. Making one needs no privileges.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) object: Vec<u8>,
    pub(crate) manifest: Manifest,
    /// The running kernel, of which the compiler may have read some already.
    pub(crate) kernel: Kernel,
    plan: usize,
    warnings: Option<Diagnostics>,
}

impl Program {
    /// Compiles a program for the running kernel, as the command does without flags.
    pub fn from_source(source: &Source) -> Result<Program> {
        Program::compile(source, Build::default(), &[])
    }

    /// Compiles a program whose `main` runs on the `attach` hooks, or once if there are none.
    pub fn compile(source: &Source, build: Build, attach: &[String]) -> Result<Program> {
        let options = aeonix_bpf::Options::default()
            .with_kernel(running_kernel())
            .with_build(build)
            .with_attach(attach.to_vec());
        let compiled = aeonix_bpf::compile(source, &options)?;
        let manifest = Manifest::from_object(&compiled.object)?;
        if manifest.plans.is_empty() {
            return Err(Error::damaged("it has no plan"));
        }
        Ok(Program {
            object: compiled.object,
            manifest,
            kernel: options.kernel,
            plan: 0,
            warnings: Some(compiled.warnings),
        })
    }

    /// Takes an object from `aeonix-bpf compile`. If it is of an older format, or has no code for `main` on
    /// exactly the `attach` hooks, the source that it carries is compiled.
    pub fn from_object(object: Vec<u8>, attach: &[String]) -> Result<Program> {
        let (source, build) = match Manifest::from_object(&object) {
            Err(ObjectError::Older { .. }) => {
                let recipe = Recipe::from_object(&object)?;
                (Source::upgraded(&recipe), recipe.build)
            }
            manifest => {
                let (manifest, wanted) = (manifest?, BTreeSet::from_iter(attach));
                let plan = manifest.plans.iter().position(|plan| BTreeSet::from_iter(&plan.attach) == wanted);
                if let Some(plan) = plan {
                    return Ok(Program { object, manifest, kernel: running_kernel(), plan, warnings: None });
                }
                (Source::embedded(&manifest), manifest.build)
            }
        };
        // Whoever compiled the object has seen the warnings.
        Ok(Program { warnings: None, ..Program::compile(&source, build, attach)? })
    }

    /// Gives a `config` another value. A string is taken as it is, and any other value is written as in source.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result {
        let constants = find_section(&self.object, CONSTANT_SECTION)?.unwrap_or_default();
        let (configs, constants) = (&self.manifest.interface.configs, &mut self.object[constants]);
        set_config(configs, constants, name, value.as_ref())?;
        Ok(follow_configs(
            self.manifest.entries.iter_mut().map(|entry| &mut entry.trigger),
            configs,
            constants,
        )?)
    }

    /// The compiler's warnings, for a program that was made from source.
    pub fn warnings(&self) -> Option<&Diagnostics> {
        self.warnings.as_ref()
    }

    /// Whether any unit runs on a hook.
    pub fn has_hooks(&self) -> bool {
        self.entries().any(|entry| matches!(entry.trigger, Trigger::Probe(_)))
    }

    /// Whether any unit runs on a timer.
    pub fn has_timers(&self) -> bool {
        self.entries().any(|entry| matches!(entry.trigger, Trigger::Timer { .. }))
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.manifest.plans[self.plan].entries.iter().map(|&entry| &self.manifest.entries[entry as usize])
    }
}
