//! What a compilation takes besides its source.

use aeonix_format::{Architecture, Build};

use crate::Kernel;

/// How to compile. Start from `Options::default()`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// What shapes the code.
    pub build: Build,
    /// The processor of the machines that will run it; by default this machine's.
    pub architecture: Architecture,
    /// The hooks to run `main` on; with an empty list it runs once. With `None`, the object serves both for
    /// running `main` once and for running it on system calls, as far as what `main` does allows.
    pub attach: Option<Vec<String>>,
    /// Where the types of hooks' arguments and of kernel structures come from. The object still runs on others.
    pub kernel: Kernel,
    /// The number in `/proc` of a process, if hooks are to find their programs and libraries as it does.
    pub process: Option<u32>,
    /// Whether the root file's `#test` units start, in place of a `main` without a hook.
    pub(crate) is_for_tests: bool,
}

impl Options {
    /// Sets [`Options::build`].
    pub fn with_build(self, build: Build) -> Options {
        Options { build, ..self }
    }

    /// Sets [`Options::architecture`].
    pub fn with_architecture(self, architecture: Architecture) -> Options {
        Options { architecture, ..self }
    }

    /// Sets [`Options::kernel`].
    pub fn with_kernel(self, kernel: Kernel) -> Options {
        Options { kernel, ..self }
    }

    /// Sets [`Options::attach`].
    pub fn with_attach(self, hooks: Vec<String>) -> Options {
        Options { attach: Some(hooks), ..self }
    }
}
