//! A VM's only file system: an initramfs with busybox, our programs and the outside checks.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::{GUEST, HOME, PROGRAMS};
use crate::arch::Arch;
use crate::cargo::Programs;
use crate::{cross, host, packages};

const FOLDER: u32 = 0o040_000;
const FILE: u32 = 0o100_000;
const LINK: u32 = 0o120_000;

/// What busybox's init does first. Tracefs stays unmounted, as it is on many users' machines.
const START_UP: &[&str] = &[
    "mount -t devtmpfs dev /dev",
    "mkdir /dev/pts",
    "mount -t devpts devpts /dev/pts",
    "mount -t proc proc /proc",
    "mount -t sysfs sys /sys",
    "mount -t bpf bpf /sys/fs/bpf",
    "mount -t cgroup2 cgroup /sys/fs/cgroup",
    "ip link set lo up",
];

pub struct Image {
    /// The mode and content of each path. A folder sorts before what is in it, as the kernel needs.
    files: BTreeMap<PathBuf, (u32, Vec<u8>)>,
    start_up: Vec<String>,
    arch: Arch,
    /// The root folders with that architecture's libraries. The first also has the programs that any VM gets.
    roots: Vec<PathBuf>,
}

impl Image {
    /// A machine with all our programs, and the files that the tests read.
    pub fn new(programs: &Programs) -> Result<Image> {
        let mut image = Image::bare(programs)?;
        for name in ["bash", "bpftool", "crun", "mdadm", "mkfs.xfs", "setpriv", "strace"] {
            image.add(&Path::new(PROGRAMS).join(name), &cross::find_program(&image.roots[0], name)?)?;
        }
        for (name, path) in programs.iter().filter(|(name, _)| *name != GUEST) {
            image.add_stripped(name, path)?;
        }
        for folder in ["aeonix-loader/systemd", "docs", "examples", "tests"] {
            image.add(&Path::new(HOME).join(folder), &host::workspace().join(folder))?;
        }
        Ok(image)
    }

    /// A machine with only busybox and what it takes to run a command.
    pub fn bare(programs: &Programs) -> Result<Image> {
        let (arch, start_up) = (programs.arch, START_UP.iter().map(|&step| step.into()).collect());
        let mut image = Image { files: BTreeMap::new(), start_up, arch, roots: vec![Image::root(arch)?] };
        for folder in [HOME, "/dev", "/mnt", "/proc", "/root", "/sys"] {
            image.insert(folder.as_ref(), FOLDER | 0o755, Vec::new());
        }
        image.insert("/tmp".as_ref(), FOLDER | 0o1777, Vec::new());
        image.write(
            "/etc/passwd",
            "root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534:nobody:/:/bin/false\n",
        );
        image.write("/etc/group", "root:x:0:\nnogroup:x:65534:\n");
        image.write("/etc/hosts", "127.0.0.1 localhost\n::1 localhost\n");
        image.write("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n");
        image.add_busybox()?;
        image.add_stripped(GUEST, programs.path(GUEST)?)?;
        Ok(image)
    }

    /// The folder with the programs that any VM gets, which are fetched unless they are there.
    pub fn root(arch: Arch) -> Result<PathBuf> {
        cross::root(arch, "root", &[packages::names(packages::FOR_VM), vec!["libstdc++6"]].concat())
    }

    pub fn take_libraries_from(&mut self, root: &Path) {
        self.roots.push(root.into());
    }

    /// Copies a file or a whole folder in. A program brings its shared libraries.
    pub fn add(&mut self, path: &Path, source: &Path) -> Result<()> {
        let context = || format!("cannot copy {} into the VM", source.display());
        let metadata = fs::metadata(source).with_context(context)?;
        if metadata.is_dir() {
            self.insert(path, FOLDER | 0o755, Vec::new());
            for entry in fs::read_dir(source).with_context(context)? {
                let entry = entry.with_context(context)?;
                self.add(&path.join(entry.file_name()), &entry.path())?;
            }
            return Ok(());
        }
        let content = fs::read(source).with_context(context)?;
        let executable = metadata.permissions().mode() & 0o100 != 0;
        if executable && content.starts_with(b"\x7fELF") {
            self.add_libraries(source)?;
        }
        self.insert(path, FILE | if executable { 0o755 } else { 0o644 }, content);
        Ok(())
    }

    pub fn write(&mut self, path: &str, content: impl Into<Vec<u8>>) {
        self.insert(path.as_ref(), FILE | 0o644, content.into());
    }

    /// Adds a busybox command to those that run before the job.
    pub fn run_at_boot(&mut self, command: String) {
        self.start_up.push(command);
    }

    /// Writes the archive of a machine that starts up, runs one line of its inittab and powers off.
    pub fn save(mut self, job: &str, to: &Path) -> Result<()> {
        let start_up: String = self.start_up.iter().map(|step| format!("::sysinit:/bin/{step}\n")).collect();
        self.write("/etc/inittab", format!("{start_up}::wait:{job}\n::wait:/bin/poweroff -f\n"));
        let mut archive = BufWriter::new(File::create(to)?);
        for (inode, (path, (mode, content))) in (1..).zip(&self.files) {
            let header = cpio::NewcBuilder::new(path.to_string_lossy().trim_start_matches('/'));
            let size =
                u32::try_from(content.len()).with_context(|| format!("{} is too big", path.display()))?;
            let mut entry = header.ino(inode).mode(*mode).write(&mut archive, size);
            entry.write_all(content)?;
            entry.finish()?;
        }
        Ok(cpio::newc::trailer(archive)?.flush()?)
    }

    /// Debug information is most of a program's size, and the emulator would have to copy it all.
    fn add_stripped(&mut self, name: &str, program: &Path) -> Result<()> {
        let scratch = host::scratch_in(&host::target())?;
        let stripped = scratch.path().join(name);
        host::run(self.arch.tool("strip").args(["--strip-debug", "-o"]).arg(&stripped).arg(program))?;
        self.add(&Path::new(PROGRAMS).join(name), &stripped)
    }

    fn add_busybox(&mut self) -> Result<()> {
        // Debian's builds have the same applets, and only this machine's can be asked.
        for applet in
            host::read(Command::new(cross::find_program("/".as_ref(), "busybox")?).arg("--list"))?.lines()
        {
            self.insert(&Path::new("/bin").join(applet), LINK | 0o777, b"busybox".to_vec());
        }
        self.add("/bin/busybox".as_ref(), &cross::find_program(&self.roots[0], "busybox")?)
    }

    /// One that is not found is a test's own, which comes along beside the program.
    fn add_libraries(&mut self, program: &Path) -> Result<()> {
        let folders = ["/lib", "/usr/lib"].map(|top| Path::new(top).join(self.arch.triplet()));
        let mut names = cross::needs(program)?;
        // A second copy of the dynamic linker would be another file to a hook.
        names.retain(|name| !name.starts_with("ld-linux"));
        for name in names {
            // A dynamic linker has its whole path, and may be a link to a file of its name in one of the folders.
            let file_name = Path::new(&name).file_name().unwrap_or_default();
            let places = self.roots.iter().flat_map(|root| folders.iter().map(move |folder| (root, folder)));
            let found = places.map(|(root, folder)| {
                (folder.join(&name), root.join(&folder.to_string_lossy()[1..]).join(file_name))
            });
            let found = found.into_iter().find(|(_, source)| source.is_file());
            if let Some((path, source)) = found.filter(|(path, _)| !self.files.contains_key(path)) {
                self.insert(&path, FILE | 0o755, fs::read(&source)?);
                self.add_libraries(&source)?;
            }
        }
        Ok(())
    }

    fn insert(&mut self, path: &Path, mode: u32, content: Vec<u8>) {
        for folder in path.ancestors().skip(1).filter(|folder| folder.parent().is_some()) {
            self.files.entry(folder.into()).or_insert((FOLDER | 0o755, Vec::new()));
        }
        self.files.insert(path.into(), (mode, content));
    }
}
