//! A compiled program, with the choice of where its `main` runs.

use std::collections::BTreeSet;

use aeonix_binary::mappings::open_regular;
use aeonix_bpf::config::{follow_configs, set_config};
use aeonix_bpf::{Diagnostics, Kernel, Source};
use aeonix_format::memory::CONSTANT_SECTION;
use aeonix_format::{
    Architecture, BinaryBuild, Build, Entry, Manifest, ObjectError, Recipe, Trigger, find_section,
};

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
    /// The configs that have been set, in order.
    settings: Vec<(String, Vec<u8>)>,
}

impl Program {
    /// Compiles a program for the running kernel, as the command does without flags.
    pub fn from_source(source: &Source) -> Result<Program> {
        Program::compile(source, Build::default(), &[])
    }

    /// Compiles a program whose `main` runs on the `attach` hooks, or once if there are none.
    pub fn compile(source: &Source, build: Build, attach: &[String]) -> Result<Program> {
        Program::compile_for(source, build, attach, None)
    }

    /// With the number in `/proc` of the process whose binaries its hooks name.
    pub(crate) fn compile_for(
        source: &Source,
        build: Build,
        attach: &[String],
        process: Option<u32>,
    ) -> Result<Program> {
        let mut options = aeonix_bpf::Options::default()
            .with_kernel(running_kernel())
            .with_build(build)
            .with_attach(attach.to_vec());
        options.process = process;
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
            settings: Vec::new(),
        })
    }

    /// Takes an object from `aeonix-bpf compile`. If it is of an older format or for another architecture, or has no
    /// code for `main` on exactly the `attach` hooks, the source that it carries is compiled.
    pub fn from_object(object: Vec<u8>, attach: &[String]) -> Result<Program> {
        Program::from_object_for(object, attach, None)
    }

    pub(crate) fn from_object_for(
        object: Vec<u8>,
        attach: &[String],
        process: Option<u32>,
    ) -> Result<Program> {
        let (source, build) = match Manifest::from_object(&object) {
            Err(ObjectError::Older { .. }) => {
                let recipe = Recipe::from_object(&object)?;
                (Source::upgraded(&recipe), recipe.build)
            }
            manifest => {
                let (manifest, wanted) = (manifest?, BTreeSet::from_iter(attach));
                let plan = manifest.plans.iter().position(|plan| BTreeSet::from_iter(&plan.attach) == wanted);
                if let Some(plan) = plan.filter(|_| manifest.architecture == Architecture::HOST) {
                    return Ok(Program {
                        object,
                        manifest,
                        kernel: running_kernel(),
                        plan,
                        warnings: None,
                        settings: Vec::new(),
                    });
                }
                aeonix_bpf::script::check_portable(&manifest)?;
                (Source::embedded(&manifest), manifest.build)
            }
        };
        // Whoever compiled the object has seen the warnings.
        Ok(Program { warnings: None, ..Program::compile_for(&source, build, attach, process)? })
    }

    /// The same program for the binaries as they are now, if it relies on the types of other builds.
    pub(crate) fn recompiled_if_stale(&self, process: Option<u32>) -> Result<Option<Program>> {
        // A binary that is not there is for the hooks to report.
        let is_stale = |build: &BinaryBuild| {
            let file =
                aeonix_binary::locate(&build.name, process).ok().and_then(|path| open_regular(&path).ok());
            file.is_some_and(|file| aeonix_binary::fingerprint(file.into()) != build.fingerprint)
        };
        let manifest = &self.manifest;
        if !manifest.interface.binaries.iter().any(is_stale) {
            return Ok(None);
        }
        let attach = &manifest.plans[self.plan].attach;
        let mut program = Program::compile_for(&Source::embedded(manifest), manifest.build, attach, process)?;
        self.settings.iter().try_for_each(|(name, value)| program.set(name, value))?;
        Ok(Some(Program { warnings: None, ..program }))
    }

    /// Gives a `config` another value. A string is taken as it is, and any other value is written as in source.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result {
        let constants = find_section(&self.object, CONSTANT_SECTION)?.unwrap_or_default();
        let (configs, constants) = (&self.manifest.interface.configs, &mut self.object[constants]);
        set_config(configs, constants, name, value.as_ref())?;
        self.settings.push((name.into(), value.as_ref().into()));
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

    /// Whether any unit runs on SIGUSR1, which only the command catches.
    pub(crate) fn takes_signals(&self) -> bool {
        self.entries().any(|entry| entry.trigger == Trigger::Signal)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.manifest.plans[self.plan].entries.iter().map(|&entry| &self.manifest.entries[entry as usize])
    }
}
