//! Boots an image in QEMU.

use std::fs::File;
use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::channel::Message;
use super::{Emulator, GUEST, HOME, Image, PROGRAMS, console, guest, modules};
use crate::host;
use crate::kernels::Kernel;

/// The test suite traces the whole system only where it finds `aeonix.test_vm` here. A deadlocked kernel still
/// sends signs of life, so a task that stays blocked in it must end the VM.
const KERNEL_ARGUMENTS: &str = "quiet rdinit=/bin/init oops=panic panic=-1 \
    sysctl.kernel.hung_task_panic=1 mitigations=off no_timer_check aeonix.test_vm=1";

/// How long a VM may go without a sign of life, its boot included.
const TIMEOUT: Duration = Duration::from_secs(180);

/// Blank virtio disks, backed by sparse files.
const DISKS: [&str; 2] = ["vda", "vdb"];
const DISK_SIZE: u64 = 256 << 20;

/// Runs a command in a new VM, and gives its exit status. Its standard error goes to ours.
pub fn execute(kernel: &Kernel, mut image: Image, command: &[String], output: &mut dyn Write) -> Result<u8> {
    let scratch = host::scratch_in(&host::target())?;
    let console = scratch.path().join("console");
    image.write(guest::COMMAND_FILE, serde_json::to_vec(command)?);
    let initramfs = save(kernel, image, &format!("{PROGRAMS}/{GUEST} guest"), scratch.path())?;
    boot(machine(kernel, &initramfs, scratch.path())?, &console, output)
        .map_err(|error| console::explain(error, &console))
}

fn boot(mut machine: Command, console: &Path, output: &mut dyn Write) -> Result<u8> {
    let mut qemu = machine
        .args(["-serial", &format!("file:{}", console.display()), "-serial", "stdio"])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start QEMU")?;
    let result = listen(&mut qemu, output);
    qemu.kill()?;
    qemu.wait()?;
    result
}

/// Gives the terminal to a shell in a new VM.
pub fn interact(kernel: &Kernel, image: Image) -> Result<()> {
    let scratch = host::scratch_in(&host::target())?;
    let job = format!("/bin/sh -c 'cd {HOME}; PATH={PROGRAMS}:/bin exec cttyhack sh'");
    let initramfs = save(kernel, image, &job, scratch.path())?;
    host::run(machine(kernel, &initramfs, scratch.path())?.args(["-serial", "mon:stdio"]))
}

fn save(kernel: &Kernel, mut image: Image, job: &str, scratch: &Path) -> Result<PathBuf> {
    let initramfs = scratch.join("initramfs");
    modules::add(&mut image, kernel)?;
    image.save(job, &initramfs).context("cannot write the VM's file system")?;
    Ok(initramfs)
}

fn machine(kernel: &Kernel, initramfs: &Path, scratch: &Path) -> Result<Command> {
    let mut qemu = Emulator::get(kernel.arch)?.command(kernel.arch, kernel.possible_cpus);
    qemu.args(["-nodefaults", "-display", "none", "-nic", "none", "-no-reboot", "-m", "2G"]);
    qemu.arg("-kernel").arg(&kernel.image).arg("-initrd").arg(initramfs);
    qemu.arg("-append").arg(format!(
        "console={} {KERNEL_ARGUMENTS} {}",
        guest::port(kernel.arch, 0),
        kernel.arguments.join(" ")
    ));
    for name in DISKS {
        let disk = scratch.join(name);
        File::create(&disk)?.set_len(DISK_SIZE)?;
        let file = disk.to_string_lossy().replace(',', ",,");
        qemu.arg("-drive").arg(format!("file={file},format=raw,if=virtio,cache=unsafe"));
    }
    Ok(qemu)
}

fn listen(qemu: &mut Child, output: &mut dyn Write) -> Result<u8> {
    let mut port = BufReader::new(qemu.stdout.take().context("QEMU has no pipe")?);
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        while let Ok(message) = Message::read(&mut port)
            && sender.send(message).is_ok()
        {}
    });
    loop {
        match receiver.recv_timeout(TIMEOUT) {
            Ok(Message::Stdout(bytes)) => output.write_all(&bytes).and_then(|()| output.flush())?,
            Ok(Message::Stderr(bytes)) => io::stderr().write_all(&bytes)?,
            Ok(Message::Alive) => {}
            Ok(Message::Exit(status)) => return Ok(status),
            Err(RecvTimeoutError::Timeout) => bail!("the VM gave no sign of life for {TIMEOUT:?}"),
            Err(RecvTimeoutError::Disconnected) => bail!("the VM stopped before its command had ended"),
        }
    }
}
