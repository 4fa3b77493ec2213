//! `cargo xtask dist`: a tarball and a Debian package of the release, for each architecture.

mod archives;
mod contents;
mod installs;
mod usage;

use std::process::ExitCode;

use anyhow::Result;

use self::archives::Archives;
use self::installs::Way;
use crate::arch::Arch;
use crate::cargo::Programs;
use crate::tally::Tally;
use crate::{host, packages, vm};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Options {
    /// Then install in these ways, or in all, and compile and trace with each in a VM
    #[arg(long, value_name = "WAY,...", value_delimiter = ',', num_args = 0..=1)]
    #[arg(default_missing_value = "tarball,deb,git,crates")]
    check: Vec<Way>,
    /// Only for these architectures
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    arch: Vec<Arch>,
    /// Build without optimisation, which is quicker
    #[arg(long)]
    debug: bool,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    packages::install(packages::FOR_DIST)?;
    let build = |arch| {
        if options.debug { Programs::build_for(arch) } else { Programs::build_release_with_library(arch) }
    };
    let (own, mut tally) = (build(Arch::HOST)?, Tally::default());
    for &arch in if options.arch.is_empty() { &Arch::ALL[..] } else { &options.arch } {
        let archives = Archives::build(&build(arch)?, &own, &host::target().join("dist"))?;
        println!("{}\n{}", archives.tarball.display(), archives.deb.display());
        if !options.check.is_empty() {
            vm::set_up(arch)?;
            // Cargo installs only for this machine.
            let ways =
                options.check.iter().filter(|way| arch.is_host() || matches!(way, Way::Tarball | Way::Deb));
            installs::check(ways.copied(), &archives, options.debug, &Programs::build_for(arch)?, &mut tally);
        }
    }
    Ok(if options.check.is_empty() { ExitCode::SUCCESS } else { tally.finish() })
}

/// Packs the programs that the tests run, and installs the archives. Cargo's two ways would each build all anew.
pub fn test(arch: Arch, tally: &mut Tally) -> Result<()> {
    let (folder, programs) = (host::scratch_in(&host::target())?, Programs::build_for(arch)?);
    let archives = Archives::build(&programs, &Programs::build()?, folder.path())?;
    installs::check(
        [Way::Deb].into_iter().chain(arch.is_host().then_some(Way::Tarball)),
        &archives,
        true,
        &programs,
        tally,
    );
    Ok(())
}
