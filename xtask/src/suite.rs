//! Starts the test suite of `tests/` in each of the places where it runs.

use std::io::Write;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::arch::Arch;
use crate::cargo::Programs;
use crate::kernels::{self, Kernel};
use crate::tally::Tally;
use crate::vm::{self, Image};
use crate::{cross, description, host, prometheus, stages, stock, tally};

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
    /// The tests that depend on the architecture.
    Architecture,
}

impl Part {
    fn flags(self) -> &'static [&'static str] {
        match self {
            Part::Whole => &[],
            Part::Brief => &["--brief"],
            Part::ManyCpus => &["--many-cpus"],
            Part::Architecture => &["--brief", "--dependent"],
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
            Part::Whole | Part::Brief | Part::Architecture => self.kernel.arch.qualify(&self.kernel.name),
            Part::ManyCpus => format!("{} with {MANY_CPUS} possible CPUs", self.kernel.name),
        }
    }
}

/// What the VMs of one architecture get.
struct Prepared {
    programs: Programs,
    /// The file tests' objects. They are compiled once, outside the emulator, and every kernel loads the same.
    objects: TempDir,
}

/// The built suite, and the choice of its tests.
pub struct Suite {
    programs: Programs,
    filter: Option<String>,
}

impl Suite {
    pub fn new(programs: Programs, filter: Option<String>) -> Suite {
        Suite { programs, filter }
    }

    /// Runs the tests that need no kernel.
    pub fn run_without_kernel(&self, output: &mut dyn Write) -> Result<bool> {
        tally::stream(self.configure(&mut self.command()?, &self.programs)?, output)
    }

    /// Runs kernel tests on the running kernel.
    pub fn run_locally(&self, output: &mut dyn Write) -> Result<bool> {
        let (mut command, prepared) =
            (host::as_tracer(self.programs.path("suite")?)?, self.prepare(Arch::HOST, Part::Whole)?);
        command.args(["--kernel", "--objects"]).arg(prepared.objects.path());
        command.arg("--prometheus").arg(prometheus::get()?);
        tally::stream(self.configure(&mut command, &self.programs)?, output)
    }

    /// Runs the kernel tests in one boot of each kernel, and those that need many possible CPUs in another. Each of `others`
    /// runs only the tests that depend on its architecture.
    pub fn run_in_vms(&self, kernels: &[Kernel], others: &[Kernel], tally: &mut Tally) {
        let prepare = || {
            let (boots, mut all) = (self.plan(kernels, others)?, Vec::<Prepared>::new());
            for Boot { kernel, part } in &boots {
                if all.iter().all(|prepared| prepared.programs.arch != kernel.arch) {
                    all.push(self.prepare(
                        kernel.arch,
                        if *part == Part::Architecture { *part } else { Part::Whole },
                    )?);
                }
            }
            Ok((boots, all))
        };
        match prepare() {
            Ok((boots, all)) => {
                stages::run(&boots, Boot::name, |boot, output| self.run_in_vm(boot, &all, output), tally)
            }
            Err(error) => tally.check("compiling the kernel tests", Err(error)),
        }
    }

    /// The boots that have tests to run. The longest comes first, so that the short ones fill the time at the end.
    fn plan(&self, kernels: &[Kernel], others: &[Kernel]) -> Result<Vec<Boot>> {
        let mut kernels = kernels.to_vec();
        kernels.sort_by_key(|kernel| kernel.name != kernels::DEFAULT);
        let (first, rest) = kernels.split_at(kernels.len().min(1));
        // The emulator's Arm machine has no empty sockets.
        let large: Vec<_> = kernels.iter().filter(|kernel| kernel.arch == Arch::X86_64).cloned().collect();
        let mut boots = Vec::new();
        for (part, kernels) in [
            (Part::Whole, first),
            (Part::Brief, rest),
            (Part::Architecture, others),
            (Part::ManyCpus, &large),
        ] {
            let mut list = self.command()?;
            self.configure(&mut list, &self.programs)?.args(["--kernel", "--list"]).args(part.flags());
            if host::read(&mut list)?.lines().any(|line| line.ends_with(": test")) {
                boots.extend(kernels.iter().map(|kernel| Boot::new(kernel.clone(), part)));
            }
        }
        Ok(boots)
    }

    /// A test that has failed before a second boot still counts.
    fn run_in_vm(&self, boot: &Boot, all: &[Prepared], output: &mut dyn Write) -> Result<bool> {
        match self.boot(boot, all, output) {
            Err(error) if vm::is_emulator_fault(&error) => {
                writeln!(
                    output,
                    "\nThe emulator has run stale code, so the tests start once more: {error:#}"
                )?;
                self.boot(boot, all, output)
            }
            outcome => outcome,
        }
    }

    fn boot(&self, boot: &Boot, all: &[Prepared], output: &mut dyn Write) -> Result<bool> {
        let prepared =
            all.iter().find(|each| each.programs.arch == boot.kernel.arch).context("nothing is prepared")?;
        let mut image = Image::new(&prepared.programs)?;
        image.add("/objects".as_ref(), prepared.objects.path())?;
        let mut words = vec!["suite", "--kernel", "--objects", "/objects"];
        words.extend(["--programs", vm::PROGRAMS, "--root", vm::HOME]);
        words.extend(boot.part.flags());
        if boot.part == Part::Whole {
            stock::add_to(&mut image, boot.kernel.arch)?;
        }
        let words: Vec<_> = words.into_iter().chain(self.filter.as_deref()).map(String::from).collect();
        Ok(vm::execute(&boot.kernel, image, &words, output)? == 0)
    }

    /// This machine's compiler writes the objects for any architecture.
    fn prepare(&self, arch: Arch, part: Part) -> Result<Prepared> {
        let (programs, objects) = (Programs::build_for(arch)?, host::scratch_in(&host::target())?);
        let mut command = self.command()?;
        self.configure(cross::configure(&mut command, arch)?, &programs)?.args([
            "--kernel",
            "--arch",
            arch.name(),
        ]);
        command.arg("--built").arg(programs.folder()?).args(part.flags());
        host::run(command.args(["--prepare", "--objects"]).arg(objects.path()))?;
        Ok(Prepared { programs, objects })
    }

    fn command(&self) -> Result<Command> {
        Ok(Command::new(self.programs.path("suite")?))
    }

    /// It compiles for the default kernel of `described`.
    fn configure<'a>(&self, command: &'a mut Command, described: &Programs) -> Result<&'a mut Command> {
        command.arg("--programs").arg(self.programs.folder()?).arg("--root").arg(host::workspace());
        command.arg("--description").arg(description::get(described)?);
        Ok(command.args(&self.filter))
    }
}
