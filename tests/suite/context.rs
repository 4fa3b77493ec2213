//! What a test is handed: each kind allows more than the one before it.

use std::ops::Deref;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs};

use tempfile::TempDir;

use crate::process::run;
use crate::settings::settings;

/// An empty directory, and the programs that need no root.
pub struct Tools {
    directory: TempDir,
    objects: AtomicUsize,
}

/// The right to load programs that have no hooks, or that trace only the test's own processes.
pub struct Kernel {
    tools: Tools,
    whole_system: bool,
}

/// The right to trace the whole system, with no other test running.
pub struct Vm(Kernel);

impl Tools {
    pub fn new() -> Tools {
        let directory = tempfile::Builder::new().prefix("aeonix-").tempdir();
        Tools {
            directory: directory.expect("cannot make the test's directory"),
            objects: AtomicUsize::new(0),
        }
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// The full path of a file in the test's directory.
    pub fn path(&self, name: &str) -> String {
        self.directory().join(name).to_string_lossy().into_owned()
    }

    /// Writes a file into the test's directory, and gives its full path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Any command but the loader, to be run in the test's directory with our programs on its `PATH`.
    #[track_caller]
    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        assert!(!program.ends_with("aeonix-load"), "start the loader with `Kernel::loader`");
        self.unchecked_command(program, arguments)
    }

    /// Compiles source text with the `aeonix-bpf` command, and gives the object's full path.
    #[track_caller]
    pub fn compile(&self, source: &str, flags: &[&str]) -> String {
        let number = self.objects.fetch_add(1, Ordering::Relaxed);
        let (source, object) = (self.write("probe.ax", source), self.path(&format!("probe{number}.o")));
        let arguments = [&["compile", &source, "-o", &object], flags].concat();
        run(self.command("aeonix-bpf", &arguments)).assert_status(0);
        object
    }

    fn unchecked_command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.directory()).env("PATH", search_path());
        command
    }
}

/// The `PATH` of every command that a test starts.
pub fn search_path() -> String {
    // Debian leaves bpftool's folder off an ordinary user's.
    format!("{}:{}:/usr/sbin", settings().programs().display(), env::var("PATH").unwrap_or_default())
}

impl Kernel {
    pub fn new() -> Kernel {
        Kernel { tools: Tools::new(), whole_system: false }
    }

    /// The `aeonix-load` command.
    #[track_caller]
    pub fn loader(&self, arguments: &[&str]) -> Command {
        self.check_scope(arguments);
        self.unchecked_command("aeonix-load", arguments)
    }

    /// Panics if the loader would trace processes that this test may not.
    #[track_caller]
    pub fn check_scope(&self, arguments: &[&str]) {
        assert!(
            self.whole_system || !traces_whole_system(self.directory(), arguments),
            "a test with hooks needs -c or -p, or else must be VM-only: aeonix-load {arguments:?}"
        );
    }
}

/// It errs towards yes.
fn traces_whole_system(directory: &Path, arguments: &[&str]) -> bool {
    let has_flag =
        |flags: &[&str]| arguments.iter().any(|word| flags.iter().any(|flag| word.starts_with(flag)));
    !has_flag(&["-c", "-p"])
        && !arguments.contains(&"--")
        && (has_flag(&["-a", "--attach", "--tool"]) || mentions(directory, arguments, "#attach"))
}

/// Searches the arguments and the files that they name. An object holds the source of all its modules.
fn mentions(directory: &Path, arguments: &[&str], text: &str) -> bool {
    arguments.iter().any(|word| {
        let path = directory.join(word);
        let content = if path.is_file() { fs::read(path).unwrap_or_default() } else { Vec::new() };
        word.contains(text) || String::from_utf8_lossy(&content).contains(text)
    })
}

impl Vm {
    pub fn new() -> Vm {
        assert!(is_in_vm(), "this test traces the whole system, so it runs only in a test VM");
        Vm(Kernel { whole_system: true, ..Kernel::new() })
    }
}

/// Whether `cargo xtask` booted this kernel.
pub fn is_in_vm() -> bool {
    let arguments = fs::read_to_string("/proc/cmdline").unwrap_or_default();
    arguments.split_whitespace().any(|word| word == "aeonix.test_vm=1")
}

impl Deref for Kernel {
    type Target = Tools;

    fn deref(&self) -> &Tools {
        &self.tools
    }
}

impl Deref for Vm {
    type Target = Kernel;

    fn deref(&self) -> &Kernel {
        &self.0
    }
}
