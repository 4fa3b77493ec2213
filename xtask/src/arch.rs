//! The architectures that are built for and booted, by the names that each tool has for them.

use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    #[value(name = "x86_64", alias = "amd64")]
    X86_64,
    #[value(alias = "arm64")]
    Aarch64,
}

impl Arch {
    pub const ALL: [Arch; 2] = [Arch::X86_64, Arch::Aarch64];
    pub const HOST: Arch = if cfg!(target_arch = "aarch64") { Arch::Aarch64 } else { Arch::X86_64 };

    pub fn is_host(self) -> bool {
        self == Arch::HOST
    }

    pub fn name(self) -> &'static str {
        ["x86_64", "aarch64"][self as usize]
    }

    pub fn debian(self) -> &'static str {
        ["amd64", "arm64"][self as usize]
    }

    /// As GNU's tools and Debian's folders have it.
    pub fn triplet(self) -> String {
        format!("{}-linux-gnu", self.name())
    }

    pub fn rust_target(self) -> String {
        format!("{}-unknown-linux-gnu", self.name())
    }

    /// One of binutils or of GCC.
    pub fn tool(self, name: &str) -> Command {
        Command::new(if self.is_host() { name.to_owned() } else { format!("{}-{name}", self.triplet()) })
    }

    /// The name of something in a cache, or of a stage.
    pub fn qualify(self, name: &str) -> String {
        if self.is_host() { name.to_owned() } else { format!("{name}-{}", self.debian()) }
    }
}
