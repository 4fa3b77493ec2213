//! Starts the test suite of `tests/` in each of the places where it runs.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::cargo::Programs;
use crate::kernels::{self, Kernel};
use crate::tally::Tally;
use crate::vm::{self, Image};
use crate::{description, host, prometheus, tally};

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

    /// Runs the kernel tests in one boot of each kernel. They run at once, since an emulated machine keeps only
    /// about one core busy. The first one's output is shown as it comes, and the others' after it.
    pub fn run_in_vms(&mut self, kernels: &[Kernel], tally: &mut Tally) {
        let [first, others @ ..] = kernels else { return };
        let objects = match self.objects() {
            Ok(objects) => objects.path().to_owned(),
            Err(error) => return tally.check("compiling the kernel tests", Err(error)),
        };
        let main = kernels.iter().find(|kernel| kernel.name == kernels::DEFAULT).unwrap_or(first);
        let run = &|kernel: &Kernel, output: &mut dyn Write| {
            self.run_in_vm(kernel, &objects, kernel.name == main.name, output)
        };
        thread::scope(|scope| {
            let start = |kernel| {
                scope.spawn(move || {
                    let mut kept = Vec::new();
                    (run(kernel, &mut kept), kept)
                })
            };
            let threads: Vec<_> = others.iter().map(start).collect();
            tally.stage(&first.name, |output| run(first, output));
            for (kernel, thread) in others.iter().zip(threads) {
                tally.stage(&kernel.name, |output| {
                    let (result, kept) = thread.join().ok().context("its thread panicked")?;
                    output.write_all(&kept)?;
                    result
                });
            }
        });
    }

    /// With `whole`, it also runs the tests for which one kernel is enough.
    fn run_in_vm(
        &self,
        kernel: &Kernel,
        objects: &Path,
        whole: bool,
        output: &mut dyn Write,
    ) -> Result<bool> {
        let mut image = Image::new(&self.programs)?;
        image.add("/objects".as_ref(), objects)?;
        let places = ["--objects", "/objects", "--programs", vm::PROGRAMS, "--root", vm::HOME];
        if whole {
            prometheus::add_to(&mut image)?;
        }
        let choice = (!whole).then_some("--brief").into_iter().chain(self.filter.as_deref());
        let words = ["suite", "--kernel"].into_iter().chain(places).chain(choice);
        Ok(vm::execute(kernel, image, &words.map(String::from).collect::<Vec<_>>(), output)? == 0)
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
