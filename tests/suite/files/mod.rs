//! The `.ax` files under `tests/lang/`, each of which carries its own expectations.

mod diagnostics;
pub mod expectations;
mod objects;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::thread;

use self::expectations::Expectations;
pub use self::objects::{BUILDS, chosen_builds};
use crate::context::{Kernel, Tools};
use crate::preemption::Voluntary;
use crate::process::run;
use crate::settings::settings;
use crate::test::{Body, Test};
use crate::{generated, worker};

struct FileTest {
    /// The path inside `tests/lang/`.
    name: String,
    path: PathBuf,
    expected: Expectations,
}

pub fn tests() -> Vec<Test> {
    let mut tests = Vec::new();
    for (name, path) in sources("tests/lang") {
        let mut add = |stage: &str, body| tests.push(Test { name: format!("{stage}::{name}"), body });
        let file = match Expectations::read(&path) {
            Ok(expected) if expected.is_module => continue,
            Ok(expected) => Arc::new(FileTest { name: name.clone(), path, expected }),
            Err(error) => {
                add("check", Body::Anywhere(Box::new(move |_| panic!("{error:#}"))));
                continue;
            }
        };
        let [checked, interpreted, loaded] = [(); 3].map(|()| Arc::clone(&file));
        let is_described = file.expected.needs_description || file.expected.is_vm_only;
        let check = if is_described { Body::Described } else { Body::Anywhere };
        add("check", check(Box::new(move |_| diagnostics::check(&checked.path, &checked.expected))));
        if !file.expected.compiles() {
            continue;
        }
        if file.expected.loader_arguments.is_none() {
            add("run", Body::Anywhere(Box::new(move |tools| interpreted.interpret(tools))));
        }
        match file.expected.is_vm_only {
            true => add("kernel", Body::VmOnly(Box::new(move |vm| loaded.load(vm)))),
            false => add("kernel", Body::Kernel(Box::new(move |kernel| loaded.load(kernel)))),
        }
    }
    for &(name, make) in generated::without_hooks() {
        let interpret =
            Body::Anywhere(Box::new(move |tools| FileTest::generate(tools, name, make).interpret(tools)));
        tests.push(Test { name: format!("run::{}", generated_name(name)), body: interpret });
    }
    for &(name, make) in generated::programs() {
        let load = Body::Kernel(Box::new(move |kernel| FileTest::generate(kernel, name, make).load(kernel)));
        tests.push(Test { name: format!("kernel::{}", generated_name(name)), body: load });
    }
    tests
}

fn generated_name(name: &str) -> String {
    format!("generated/{name}.ax")
}

/// Compiles ahead the objects of the chosen file tests, and of the examples that chosen tests are named after.
pub fn prepare(tests: &[Test]) -> ExitCode {
    let names: Vec<_> = tests.iter().filter(|test| test.is_chosen()).map(|test| test.name.as_str()).collect();
    let is_chosen = |name: &str| names.contains(&format!("kernel::{name}").as_str());
    let is_named = |example: &str| {
        let stem = example.trim_end_matches(".ax").replace('-', "_");
        let mut rests = names.iter().filter_map(|name| name.rsplit("::").next()?.strip_prefix(&stem));
        rests.any(|rest| rest.is_empty() || rest.starts_with('_'))
    };
    let scratch = Tools::new();
    let programs = generated::programs().map(|&(name, make)| (generated_name(name), make));
    let written = programs.filter(|(name, _)| is_chosen(name)).map(|(name, make)| {
        let path = scratch.write(&name, make()).into();
        (name, path)
    });
    let files = written.chain(sources("tests/lang").into_iter().filter(|(name, _)| is_chosen(name)));
    let examples = sources("examples").into_iter().filter(|(name, _)| is_named(name));
    let queue = Mutex::new(
        files
            .map(|(name, path)| (name, path, chosen_builds()))
            .chain(examples.map(|(name, path)| (format!("examples/{name}"), path, &BUILDS[..1]))),
    );
    let next = || queue.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some((name, path, builds)) = next() {
                    objects::prepare(&name, &path, builds);
                }
            });
        }
    });
    ExitCode::SUCCESS
}

/// The path of the optimised object of `examples/NAME.ax`, which every kernel gets unchanged. The test that asks
/// must be called `NAME` or `NAME_...`.
pub fn example(tools: &Tools, name: &str) -> String {
    let name = format!("examples/{name}.ax");
    let objects = objects::get(tools, &name, &settings().root().join(&name), &BUILDS[..1]);
    objects[0].to_string_lossy().into_owned()
}

/// Every `.ax` file under a folder of the checkout: its path inside that folder, and its full path.
pub fn sources(folder: &str) -> Vec<(String, PathBuf)> {
    let top = settings().root().join(folder);
    let (mut pending, mut found) = (vec![top.clone()], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(list(&path));
        } else if path.extension().is_some_and(|extension| extension == "ax") {
            found.push((path.strip_prefix(&top).unwrap().to_string_lossy().into_owned(), path));
        }
    }
    assert!(!found.is_empty(), "{} has no .ax file", top.display());
    found.sort();
    found
}

fn list(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

impl FileTest {
    fn generate(tools: &Tools, name: &str, make: fn() -> String) -> FileTest {
        let name = generated_name(name);
        let path = PathBuf::from(tools.write(&name, make()));
        FileTest { name, expected: Expectations::read(&path).unwrap(), path }
    }

    fn interpret(&self, tools: &Tools) {
        let mut command = tools.command("aeonix-bpf", &["run"]);
        command.arg(&self.path).args(&self.expected.arguments);
        self.expected.assert_met_by(&run(command));
    }

    fn load(&self, kernel: &Kernel) {
        let extra = self.expected.arguments.iter().chain(self.expected.loader_arguments.iter().flatten());
        let objects = objects::get(kernel, &self.name, &self.path, chosen_builds());
        let check = |object: &PathBuf| {
            let mut arguments = vec![object.to_str().unwrap()];
            arguments.extend(extra.clone().map(|word| word.as_str()));
            self.expected.assert_met_by(&worker::load(kernel, &arguments));
        };
        objects.iter().for_each(check);
        if let Some(_voluntary) = self.expected.also_voluntary.then(Voluntary::begin).flatten() {
            check(&objects[0]);
        }
    }
}
