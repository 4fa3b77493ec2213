//! Installs Aeonix outside the checkout in each way that users have, and tries it in a VM.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::archives::Archives;
use super::{VERSION, contents};
use crate::arch::Arch;
use crate::cargo::Programs;
use crate::kernels::{self, Kernel};
use crate::tally::Tally;
use crate::vm::{self, Image};
use crate::{cargo, host};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Way {
    Tarball,
    Deb,
    /// `cargo install --git`, of the checkout's last commit
    Git,
    /// `cargo install`, of what `cargo package --workspace` makes
    Crates,
}

/// Uses the standard library, which must be inside the compiler.
const PROGRAM: &str =
    "link errno\n#attach sys_exit_chdir\nunit left() { emitln args.filename, errno.name(probe.result) }\n";

/// Traces a command with [`PROGRAM`], and then with a tool, which must be inside the loader.
const TRIAL: &str = r#"aeonix-bpf compile probe.ax
    command="sh -c 'cd /absent 2>/dev/null; true'"
    aeonix-load -q probe.o -c "$command"
    aeonix-load -q --tool syscount -c "$command""#;

/// `programs` are those of a debug build, from which the VM takes its own part.
pub fn check(
    ways: impl Iterator<Item = Way>,
    archives: &Archives,
    debug: bool,
    programs: &Programs,
    tally: &mut Tally,
) {
    for way in ways {
        let name = programs.arch.qualify(&format!("install: {way:?}").to_lowercase());
        println!("\n== {name}");
        tally.check(&name, check_one(way, archives, debug, programs));
    }
}

fn check_one(way: Way, archives: &Archives, debug: bool, programs: &Programs) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let folder = scratch.path();
    let prefix = folder.join("usr");
    fs::create_dir(&prefix)?;
    match way {
        Way::Tarball => unpack(&archives.tarball, &prefix)?,
        Way::Deb => install_deb(&archives.deb, programs.arch, folder)?,
        Way::Git => {
            let url = format!("file://{}", host::workspace().display());
            host::run(install(&prefix, debug).args([
                "--locked",
                "--git",
                &url,
                "aeonix-bpf",
                "aeonix-loader",
            ]))?
        }
        Way::Crates => install_crates(&prefix, debug)?,
    }
    if matches!(way, Way::Tarball | Way::Deb) {
        check_manuals(&prefix.join("share"))?;
    }
    compile_and_trace(&prefix.join("bin"), programs)
}

fn unpack(archive: &Path, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    host::run(Command::new("tar").args(["--strip-components=1", "-xf"]).arg(archive).arg("-C").arg(folder))
}

/// Has dpkg install into `root`. With a copy of the machine's list of packages, it checks the dependencies too.
fn install_deb(deb: &Path, arch: Arch, root: &Path) -> Result<()> {
    let database = root.join("var/lib/dpkg");
    fs::create_dir_all(database.join("info"))?;
    let [own, wanted] = [Arch::HOST, arch].map(|arch| format!("Architecture: {}", arch.debian()));
    fs::write(database.join("status"), fs::read_to_string("/var/lib/dpkg/status")?.replace(&own, &wanted))?;
    fs::write(database.join("arch"), format!("{}\n", arch.debian()))?;
    fs::copy("/var/lib/dpkg/info/format", database.join("info/format"))?;
    let mut dpkg = Command::new("dpkg");
    // The machine's settings may leave out man pages, and triggers would need their packages' scripts.
    dpkg.args([
        "--force-not-root",
        "--force-bad-path",
        "--no-triggers",
        "--path-include=/*",
        "--log=/dev/null",
    ]);
    host::read(dpkg.arg(format!("--root={}", root.display())).arg("--install").arg(deb)).map(drop)
}

fn install(prefix: &Path, debug: bool) -> Command {
    let mut command = cargo::command(&["install", "--target-dir"]);
    command.arg(host::target().join("install")).arg("--root").arg(prefix).args(debug.then_some("--debug"));
    command
}

/// The crates name each other by version, so patches stand in for a registry.
fn install_crates(prefix: &Path, debug: bool) -> Result<()> {
    let target = host::target().join("install");
    host::run(cargo::command(&["package", "--workspace", "--allow-dirty", "--target-dir"]).arg(&target))?;
    let sources = tempfile::tempdir()?;
    // Each depends on those before it, and the last two have the commands.
    let crates = [
        "aeonix-grammar",
        "aeonix-format",
        "aeonix-runtime",
        "aeonix-binary",
        "aeonix-bpftrace",
        "aeonix-bpf",
        "aeonix-loader",
    ];
    for name in crates {
        unpack(&target.join(format!("package/{name}-{VERSION}.crate")), &sources.path().join(name))?;
    }
    for (position, name) in crates.into_iter().enumerate().skip(crates.len() - 2) {
        let mut command = install(prefix, debug);
        for need in &crates[..position] {
            command
                .arg("--config")
                .arg(format!("patch.crates-io.{need}.path={:?}", sources.path().join(need)));
        }
        host::run(command.current_dir(sources.path()).args(["--path", name]))?;
    }
    Ok(())
}

fn check_manuals(share: &Path) -> Result<()> {
    // Under `--force` it reads a page whether or not that is compressed.
    let page = fs::read_dir(share.join("man/man1"))?
        .flatten()
        .find(|entry| entry.file_name().to_string_lossy().starts_with("aeonix-load.1"))
        .context("aeonix-load has no man page")?;
    let text = host::read(Command::new("zcat").arg("--force").arg(page.path()))?;
    ensure!(text.contains(r"\-\-attach"), "the man page lacks --attach");

    let script = r#". "$0"; COMP_WORDS=(aeonix-bpf comp); COMP_CWORD=1
        $(complete -p aeonix-bpf | grep -o '_aeonix[a-z_-]*') aeonix-bpf comp aeonix-bpf; echo "${COMPREPLY[@]}""#;
    let completions = share.join("bash-completion/completions/aeonix-bpf");
    let offered = host::read(Command::new("bash").args(["-c", script]).arg(completions))?;
    ensure!(offered == "compile\n", "bash completes `aeonix-bpf comp` to {offered:?}");
    Ok(())
}

/// A VM that holds nothing else of ours has the checkout out of reach.
fn compile_and_trace(bin: &Path, programs: &Programs) -> Result<()> {
    let mut image = Image::bare(programs)?;
    for name in contents::COMMANDS {
        image.add(&Path::new(vm::PROGRAMS).join(name), &bin.join(name))?;
    }
    image.write(&format!("{}/probe.ax", vm::HOME), PROGRAM);
    let mut output = Vec::new();
    let status = vm::execute(
        &Kernel::get(kernels::DEFAULT, programs.arch)?,
        image,
        &["sh", "-ec", TRIAL].map(String::from),
        &mut output,
    )?;
    let output = String::from_utf8_lossy(&output);
    let of_tool = output.strip_prefix("/absent ENOENT\n");
    ensure!(
        status == 0 && of_tool.is_some_and(|table| table.contains("chdir")),
        "the installed commands ended with status {status} and printed {output:?}"
    );
    Ok(())
}
