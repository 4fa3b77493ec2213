//! Starts the test suite of `tests/` in each of the places where it runs.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::cargo::Programs;
use crate::kernels::{self, Kernel};
use crate::tally::Tally;
use crate::vm::{self, Image};
use crate::{description, host, prometheus, stages, stock, tally};

/// The possible CPUs of the machine for the tests of memory use.
const MANY_CPUS: u32 = 512;

/// One VM's share of the kernel tests.
struct Boot {
    kernel: Kernel,
    part: Part,
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    /// With every build of each file test, and the tests for which one kernel is enough.
    Whole,
    Brief,
    ManyCpus,
}

impl Part {
    fn flag(self) -> Option<&'static str> {
        match self {
            Part::Whole => None,
            Part::Brief => Some("--brief"),
            Part::ManyCpus => Some("--many-cpus"),
        }
    }
}

impl Boot {
    fn new(mut kernel: Kernel, part: Part) -> Boot {
        if part == Part::ManyCpus {
            kernel.possible_cpus = Some(MANY_CPUS);
        }
        Boot { kernel, part }
    }

    fn name(&self) -> String {
        match self.part {
            Part::Whole | Part::Brief => self.kernel.name.clone(),
            Part::ManyCpus => format!("{} with {MANY_CPUS} possible CPUs", self.kernel.name),
        }
    }
}

/// The built suite, and the choice of its tests.
pub struct Suite {
    programs: Programs,
    filter: Option<String>,
    /// The file tests' objects. They are compiled once, outside the emulator, and every kernel loads the same.
    objects: Option<TempDir>,
}

impl Suite {
    pub fn new(programs: Programs, filter: Option<String>) -> Suite {
        Suite { programs, filter, objects: None }
    }

    /// Runs the tests that need no kernel.
    pub fn run_without_kernel(&self, output: &mut dyn Write) -> Result<bool> {
        tally::stream(self.configure(&mut Command::new(self.programs.path("suite")?))?, output)
    }

    /// Runs kernel tests on the running kernel.
    pub fn run_locally(&mut self, output: &mut dyn Write) -> Result<bool> {
        let mut command = host::as_tracer(self.programs.path("suite")?)?;
        command.args(["--kernel", "--objects"]).arg(self.objects()?.path());
        command.arg("--prometheus").arg(prometheus::get()?);
        tally::stream(self.configure(&mut command)?, output)
    }

    /// Runs the kernel tests in one boot of each kernel, and those that need many possible CPUs in another.
    pub fn run_in_vms(&mut self, kernels: &[Kernel], tally: &mut Tally) {
        if kernels.is_empty() {
            return;
        }
        let prepared = self.objects().map(|objects| objects.path().to_owned());
        match prepared.and_then(|objects| Ok((objects, self.plan(kernels)?))) {
            Ok((objects, boots)) => {
                stages::run(&boots, Boot::name, |boot, output| self.run_in_vm(boot, &objects, output), tally)
            }
            Err(error) => tally.check("compiling the kernel tests", Err(error)),
        }
    }

    /// The boots that have tests to run. The longest comes first, so that the short ones fill the time at the end.
    fn plan(&self, kernels: &[Kernel]) -> Result<Vec<Boot>> {
        let mut kernels = kernels.to_vec();
        kernels.sort_by_key(|kernel| kernel.name != kernels::DEFAULT);
        let (first, others) = kernels.split_at(kernels.len().min(1));
        let mut boots = Vec::new();
        for (part, kernels) in [(Part::Whole, first), (Part::Brief, others), (Part::ManyCpus, &kernels)] {
            let mut list = Command::new(self.programs.path("suite")?);
            self.configure(&mut list)?.args(["--kernel", "--list"]).args(part.flag());
            if host::read(&mut list)?.lines().any(|line| line.ends_with(": test")) {
                boots.extend(kernels.iter().map(|kernel| Boot::new(kernel.clone(), part)));
            }
        }
        Ok(boots)
    }

    fn run_in_vm(&self, boot: &Boot, objects: &Path, output: &mut dyn Write) -> Result<bool> {
        let mut image = Image::new(&self.programs)?;
        image.add("/objects".as_ref(), objects)?;
        let mut words = vec!["suite", "--kernel", "--objects", "/objects"];
        words.extend(["--programs", vm::PROGRAMS, "--root", vm::HOME]);
        words.extend(boot.part.flag());
        if boot.part == Part::Whole {
            prometheus::add_to(&mut image)?;
            stock::add_to(&mut image)?;
        }
        let words: Vec<_> = words.into_iter().chain(self.filter.as_deref()).map(String::from).collect();
        Ok(vm::execute(&boot.kernel, image, &words, output)? == 0)
    }

    fn objects(&mut self) -> Result<&TempDir> {
        let objects = match self.objects.take() {
            Some(objects) => objects,
            None => {
                let objects = host::scratch_in(&host::target())?;
                let mut command = Command::new(self.programs.path("suite")?);
                host::run(
                    self.configure(&mut command)?.args(["--prepare", "--objects"]).arg(objects.path()),
                )?;
                objects
            }
        };
        Ok(self.objects.insert(objects))
    }

    fn configure<'a>(&self, command: &'a mut Command) -> Result<&'a mut Command> {
        command.arg("--programs").arg(self.programs.folder()?).arg("--root").arg(host::workspace());
        command.arg("--description").arg(description::get(&self.programs)?);
        Ok(command.args(&self.filter))
    }
}
