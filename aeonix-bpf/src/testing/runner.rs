//! Runs one test at a time, each from fresh state.

use std::cell::Cell;

use aeonix_format::{RelocationId, RelocationValue, SourceFile, Subject, Trigger};
use aeonix_runtime::{Runtime, Settings};

use super::capture::Capture;
use super::event::{SYMBOLS, next_random, usual_event};
use super::world::{Output, World};
use super::{Finding, Verdict};
use crate::hir::Program;
use crate::hir::testing::Test;
use crate::interp::{self, Event, Interpreter, Intrinsics, Memory, Outcome};
use crate::ir::{Entry, Intrinsic, Module};
use crate::kernel::{self, Kernel};
use crate::lower::encode_config;

/// Where the clock stands when a test starts. It leaves room for calls that began earlier.
const START: i64 = 1_000_000_000;

pub struct Runner<'a> {
    setting: Setting<'a>,
    /// One runs the test, and the other the hooks that it fires.
    interpreters: [Interpreter<'a>; 2],
}

/// What is the same for all of a file's tests.
pub struct Setting<'a> {
    pub program: &'a Program,
    pub module: &'a Module,
    pub files: &'a [SourceFile],
    /// It has the relocation values.
    pub usual: Event,
}

impl<'a> Runner<'a> {
    pub fn new(
        program: &'a Program,
        module: &'a Module,
        files: &'a [SourceFile],
        kernel: &Kernel,
    ) -> kernel::Result<Self> {
        let mut usual = usual_event();
        for (position, relocation) in module.interface.relocations.iter().enumerate() {
            let answers = match &relocation.subject {
                // Only root may know the real addresses, and nothing lies behind them here.
                Subject::Symbol(_) => [1, (SYMBOLS + position as i64 * 4096) as u64, 0, 0, 0],
                subject => kernel.relocation_values(&[subject])?[0],
            };
            let words = [
                RelocationValue::Exists,
                RelocationValue::Value,
                RelocationValue::Bytes,
                RelocationValue::LeftShift,
                RelocationValue::RightShift,
            ];
            let intrinsics = words.map(|word| Intrinsic::Relocated(RelocationId::new(position), word));
            usual.other_intrinsics.extend(intrinsics.into_iter().zip(answers.map(|answer| answer as i64)));
        }
        let interpreter = || {
            Interpreter::new(module)
                .map_err(|error| kernel::Error::new(error.to_string(), "please report it"))
        };
        Ok(Runner {
            setting: Setting { program, module, files, usual },
            interpreters: [interpreter()?, interpreter()?],
        })
    }

    pub fn run(&mut self, test: &Test) -> Verdict {
        let Setting { program, files, .. } = self.setting;
        let (unit, mut capture) = (&program.units[test.unit.index()], Capture::new(files));
        let has_passed = self.try_to_run(test, &mut capture).unwrap_or_else(|error| {
            capture.findings.push(Finding::new(error));
            false
        });
        let at = aeonix_runtime::SourceLine::new(unit.location, files).to_string();
        Verdict { name: unit.name.clone(), at, has_passed, findings: capture.findings }
    }

    fn try_to_run(&mut self, test: &Test, capture: &mut Capture<'a>) -> Result<bool, interp::Error> {
        let (setting @ Setting { program, module, files, .. }, [interpreter, hooks]) =
            (&self.setting, &mut self.interpreters);
        interpreter.memory = Memory::new(module);
        for (config, literal) in &test.configs {
            let (offset, bytes) = (module.interface.configs[config.index()].offset, encode_config(literal));
            interpreter.memory.constants_mut()[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        // No command is ever started.
        let settings = Settings { allow_unsafe: true, ..Settings::default() };
        let runtime = Runtime::new(module.interface.clone(), files.to_vec(), settings)?;
        let (clock, output) = (Cell::new(START), Output { module, runtime, capture });
        let mut world = World::new(setting, hooks, output, &clock);
        let mut intrinsics = OwnIntrinsics { event: setting.usual.clone(), clock: &clock };

        let location = program.units[test.unit.index()].location;
        let is_wanted = |entry: &&Entry| match entry.trigger {
            Trigger::Init => true,
            Trigger::Main => module.functions[entry.function.index()].location == location,
            _ => false,
        };
        let mut entries: Vec<&Entry> = module.entries.iter().filter(is_wanted).collect();
        entries.sort_by_key(|entry| entry.trigger == Trigger::Main);
        for entry in entries {
            let outcome = interpreter.run(entry, &mut intrinsics, &mut world)?;
            world.output.report_losses(&mut interpreter.memory)?;
            if outcome == Outcome::Stopped {
                let message =
                    "`stop` has ended the test before its end; only a unit on a fired hook may call it";
                world.output.capture.findings.push(Finding::new(message));
            }
            if outcome != Outcome::Finished {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// What the test unit itself sees.
struct OwnIntrinsics<'a> {
    event: Event,
    clock: &'a Cell<i64>,
}

impl Intrinsics for OwnIntrinsics<'_> {
    fn intrinsic(&mut self, intrinsic: Intrinsic) -> i64 {
        self.event.now = self.clock.get();
        self.event.random = next_random(self.event.random);
        self.event.intrinsic(intrinsic)
    }
}
