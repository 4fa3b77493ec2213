//! `cargo xtask vm`: a virtual machine without a network, booted for one command.

mod channel;
mod console;
mod emulator;
pub mod guest;
mod image;
mod modules;
mod qemu;

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};

use self::emulator::Emulator;
pub use self::emulator::is_emulator_fault;
pub use self::image::Image;
pub use self::qemu::execute;
use crate::arch::Arch;
use crate::cargo::Programs;
use crate::kernels::{self, Kernel};
use crate::packages;
use crate::suite::Suite;
use crate::tally::Tally;

/// Where a VM has our programs.
pub const PROGRAMS: &str = "/usr/local/bin";

/// The program that starts a VM's command and relays its output.
const GUEST: &str = "xtask";

/// Where commands start in a VM. It holds part of the checkout, and the files that the user brings.
pub const HOME: &str = "/aeonix";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("job").args(["filter", "shell", "command"]))]
#[command(group = clap::ArgGroup::new("own_job").args(["shell", "command"]))]
pub struct Options {
    /// The kernel to boot [default: all three for the tests, 6.12 for a command]
    #[arg(long, value_name = "6.1|6.12|unstable|PATH")]
    kernel: Option<String>,
    /// The architecture. Another than this machine's has one kernel by default
    #[arg(long, default_value = Arch::HOST.name())]
    arch: Arch,
    /// Add this to the kernel's command line
    #[arg(long = "append", value_name = "ARGUMENT")]
    kernel_arguments: Vec<String>,
    /// Give the VM empty sockets, up to this many CPUs in all
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(2..=1024))]
    possible_cpus: Option<u32>,
    /// Run only the tests with one of these in their name
    #[arg(long, value_name = "TEXT,...")]
    filter: Option<String>,
    /// Copy a file or folder into the command's working directory
    #[arg(long = "file", value_name = "PATH", requires = "own_job")]
    files: Vec<PathBuf>,
    /// Open a shell on the VM's console; `exit` powers it off
    #[arg(long)]
    shell: bool,
    /// The command to run in place of the tests. Its standard input is empty
    #[arg(last = true)]
    command: Vec<String>,
}

impl Options {
    fn get_kernel(&self, name: &str) -> Result<Kernel> {
        let mut kernel = Kernel { possible_cpus: self.possible_cpus, ..Kernel::get(name, self.arch)? };
        kernel.arguments.extend_from_slice(&self.kernel_arguments);
        Ok(kernel)
    }
}

/// Installs and fetches what it takes to boot a VM, apart from its kernel.
pub fn set_up(arch: Arch) -> Result<()> {
    packages::install(packages::FOR_VM)?;
    Image::root(arch)?;
    Emulator::get(arch).map(drop)
}

pub fn run(options: &Options) -> Result<ExitCode> {
    set_up(options.arch)?;
    if options.command.is_empty() && !options.shell {
        return run_tests(options);
    }
    let kernel = options.get_kernel(options.kernel.as_deref().unwrap_or(kernels::DEFAULT))?;
    let mut image = Image::new(&Programs::build_for(options.arch)?)?;
    for file in &options.files {
        let name = file.file_name().with_context(|| format!("--file {} has no name", file.display()))?;
        image.add(&Path::new(HOME).join(name), file)?;
    }
    if options.shell {
        return qemu::interact(&kernel, image).map(|()| ExitCode::SUCCESS);
    }
    execute(&kernel, image, &options.command, &mut io::stdout()).map(ExitCode::from)
}

fn run_tests(options: &Options) -> Result<ExitCode> {
    packages::install(packages::FOR_KERNEL_TESTS)?;
    let usual = if options.arch.is_host() { &kernels::VERSIONS[..] } else { &[kernels::DEFAULT] };
    let names = options.kernel.as_deref().map_or(usual.to_vec(), |name| vec![name]);
    let kernels = names.into_iter().map(|name| options.get_kernel(name)).collect::<Result<Vec<_>>>()?;
    let suite = Suite::new(Programs::build()?, options.filter.clone());
    let mut tally = Tally::default();
    suite.run_in_vms(&kernels, &[], &mut tally);
    Ok(tally.finish())
}
