//! From a program to a trace whose hooks are live.

use std::path::Path;
use std::sync::Arc;

use aeonix_format::memory::IDENTIFY_PROGRAM;
use aeonix_format::{Entry, Trigger, WholeSystem};
use aeonix_runtime::{Prepare, Runtime, Settings, ShutdownDeadline, Sink, escaped};

use super::events::Pace;
use super::identity::Identity;
use super::scope::Tracee;
use super::{Phase, Stopper, Trace};
use crate::error::{Error, Result};
use crate::kernel::{Barrier, Instance, Memory, apply_relocations};
use crate::link::{Holder, Hooks, Link, Skipped};
use crate::symbols::Symbols;
use crate::{Loader, Options, Program, Scope};

impl Trace {
    pub(crate) fn new(loader: &mut Loader, program: &Program, options: &Options) -> Result<Trace> {
        if let Some(WholeSystem { hook, reason }) = program.manifest.interface.whole_system.first()
            && !matches!(options.scope, Scope::System)
        {
            let reason = format!("it cannot be limited to a scope: {}", escaped(reason.as_bytes()));
            return Err(Error::Unavailable { hook: escaped(hook.as_bytes()), reason });
        }
        let identity = Identity::find(options.user.as_deref())?;
        let target = Tracee::find(&options.scope, &identity)?;
        let tasks = target.as_ref().map(|target| target.tasks.clone()).unwrap_or_default();
        let recompiled = program.recompiled_if_stale(tasks.viewer())?;
        let program = recompiled.as_ref().unwrap_or(program);
        let manifest = &program.manifest;
        let shutdown_deadline = ShutdownDeadline::default();
        let spawner = identity.clone();
        let settings = Settings {
            allow_unsafe: options.allow_unsafe,
            shutdown_deadline: shutdown_deadline.clone(),
            prepare: Some(Prepare(Arc::new(move |command| spawner.prepare(command)))),
            assume: identity.for_threads(),
        };
        let mut runtime = Runtime::new(manifest.interface.clone(), manifest.files.clone(), settings)?;
        options.callbacks.refuse_unanswered(&manifest.interface, &manifest.files)?;
        runtime.use_callbacks(options.callbacks.clone());

        let mut instance = Instance::load(loader, program, options)?;
        let symbols = Symbols::new(&manifest.interface, (options, &tasks), &mut instance, &mut runtime)?;
        let entries: Vec<Entry> = program.entries().cloned().collect();
        let hooks = Hooks::prepare(&mut instance, &entries, manifest, &program.kernel, options, &tasks)?;
        apply_relocations(&instance, manifest, &program.kernel, &hooks.stand_ins)?;
        let memory = Memory::new(&mut instance, manifest)?;
        let gate = program.has_hooks().then(|| memory.control.clone());
        Ok(Trace {
            stopper: Stopper::new(gate, shutdown_deadline)?,
            target,
            runtime,
            memory,
            ring: instance.ring()?,
            instance,
            hooks,
            symbols,
            identity,
            pace: Pace::new(),
            worker: None,
            missed: vec![0; entries.len()],
            entries,
            phase: Phase::Loaded,
            faulted: false,
            abandoned: None,
        })
    }

    /// Runs `#init` and attaches the hooks. Gives false if the trace ended before that was done.
    pub fn start(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        self.start_with_progress(sink, &mut |_, _| {})
    }

    /// Like [`start`](Self::start). Before each step of attaching, `progress` is told how many targets are done,
    /// and how many there are.
    pub fn start_with_progress(
        &mut self,
        sink: &mut dyn Sink,
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<bool> {
        if self.phase == Phase::Loaded {
            self.phase = Phase::Initialising;
            self.memory.control.begin(|| self.instance.run(IDENTIFY_PROGRAM, &[]))?;
            if self.run_units(&Trigger::Init, sink)? && !self.stopper.is_stopped() {
                self.attach(progress)?;
                self.hooks.notices.iter().try_for_each(|text| sink.notice(text)).map_err(Error::Output)?;
                self.phase = if self.stopper.is_stopped() { Phase::Waited } else { Phase::Live };
            }
        }
        Ok(self.phase == Phase::Live)
    }

    /// What wildcards matched but cannot be traced. The list is whole once the trace has started.
    pub fn skipped(&self) -> &[Skipped] {
        &self.hooks.skipped
    }

    fn attach(&mut self, progress: &mut dyn FnMut(usize, usize)) -> Result {
        *self.memory.store.states.barrier() =
            Barrier::for_entries(&self.entries, &self.instance, self.hooks.are_through_perf())?;
        let command =
            self.target.as_mut().and_then(Tracee::command).map(|command| Path::new(command.get_program()));
        self.symbols.before_attaching(command, self.hooks.in_user_code.paths())?;
        if let Some(target) = &mut self.target {
            self.hooks.in_user_code.follow(target.command())?;
            target
                .follow(&mut self.instance, &self.memory.control)?
                .into_iter()
                .for_each(|link| self.stopper.keep(link));
        }
        let mut attaching = Attaching { stopper: &self.stopper, progress };
        self.stopper.while_held(|| self.hooks.attach(&mut self.instance, &self.entries, &mut attaching))?;
        self.symbols.after_attaching();
        Ok(())
    }
}

struct Attaching<'a> {
    stopper: &'a Stopper,
    progress: &'a mut dyn FnMut(usize, usize),
}

impl Holder for Attaching<'_> {
    fn hold(&mut self, link: Link) {
        self.stopper.keep(link);
    }

    fn goes_on(&mut self, attached: usize, total: usize) -> bool {
        (self.progress)(attached, total);
        !self.stopper.is_stopped()
    }
}
