//! The objects that a file test runs as: one for each way to build it that gives other code.

use std::fs;
use std::path::{Path, PathBuf};

use aeonix_format::{CHECKSUM_SECTION, MANIFEST_SECTION};
use object::{Object, ObjectSection};

use crate::context::Tools;
use crate::process::run;
use crate::settings::settings;
use crate::test::catch;

/// A name, and the compiler's flags.
pub type Build = (&'static str, &'static [&'static str]);

/// Every combination of the flags that shape the code, the default first.
pub const BUILDS: [Build; 4] = [
    ("optimised", &[]),
    ("unoptimised", &["-O0"]),
    ("optimised-branch", &["--dispatch", "branch"]),
    ("unoptimised-branch", &["-O0", "--dispatch", "branch"]),
];

/// The builds that this run loads.
pub fn chosen_builds() -> &'static [Build] {
    if settings().brief { &BUILDS[..1] } else { &BUILDS }
}

/// Beside a folder of prepared objects that could not be made: why not.
const FAILURE_EXTENSION: &str = "failure";

/// The prepared objects, or new ones in the test's directory if the suite runs without any.
pub fn get(tools: &Tools, name: &str, source: &Path, builds: &[Build]) -> Vec<PathBuf> {
    let Some(folder) = settings().objects.as_ref().map(|objects| objects.join(name)) else {
        return compile(tools, source, builds);
    };
    if let Ok(failure) = fs::read_to_string(folder.with_extension(FAILURE_EXTENSION)) {
        panic!("{name} did not compile: {failure}");
    }
    let objects = builds.iter().map(|(build, _)| folder.join(format!("{build}.o")));
    let objects: Vec<_> = objects.filter(|object| object.exists()).collect();
    assert!(!objects.is_empty(), "{name} was not prepared; a test of an example must be named after it");
    objects
}

pub fn prepare(name: &str, source: &Path, builds: &[Build]) {
    let tools = Tools::new();
    let folder = settings().objects.as_ref().unwrap().join(name);
    fs::create_dir_all(&folder).unwrap();
    match catch(|| compile(&tools, source, builds)) {
        Ok(objects) => {
            for object in objects {
                fs::copy(&object, folder.join(object.file_name().unwrap())).unwrap();
            }
        }
        Err(failure) => fs::write(folder.with_extension(FAILURE_EXTENSION), failure).unwrap(),
    }
}

fn compile(tools: &Tools, source: &Path, builds: &[Build]) -> Vec<PathBuf> {
    let (mut objects, mut seen) = (Vec::new(), Vec::new());
    for &(build, flags) in builds {
        let object = tools.path(&format!("{build}.o"));
        let mut command = tools.command("aeonix-bpf", &["compile", "-o", &object]);
        command.args(flags).args(settings().compiler_flags()).arg(source);
        run(command).assert_status(0);
        let sections = sections(&fs::read(&object).unwrap());
        if !seen.contains(&sections) {
            seen.push(sections);
            objects.push(object.into());
        }
    }
    objects
}

/// All but the manifest, which names the flags and so always differs, and the checksum over it.
fn sections(object: &[u8]) -> Vec<Vec<u8>> {
    let file = object::File::parse(object).expect("the object should be an ELF file");
    let others =
        file.sections().filter(|section| !matches!(section.name(), Ok(MANIFEST_SECTION | CHECKSUM_SECTION)));
    others.map(|section| section.data().unwrap().to_vec()).collect()
}
