//! bpftrace's language as a front end of Aeonix: a script becomes Aeonix source, and a sink prints what that sends as
//! bpftrace would. The checker and all that follows it see only Aeonix.
//!
//! Programs that embed Aeonix use `aeonix-loader`, which takes a `.bt` file like any other source.

mod c_types;
mod constants;
mod headers;
pub mod listing;
pub mod output;
mod probes;
mod settings;
mod syntax;
mod target;
mod translate;
mod types;

use std::path::PathBuf;

use aeonix_format::{Mark, Original};

pub use crate::syntax::{Span, is_script};
pub use crate::target::{Argument, Passing, Target, Word};

/// The standard module that every translation links.
pub const MODULE: &str = "bpftrace";

/// The error for a script that has nothing to run.
pub const NO_PROBES: &str = "No probes to attach";

/// The release whose language this is.
pub const RELEASE: &str = "0.27";

/// What a script is given beside its text.
#[derive(Clone, Debug, Default)]
pub struct Invocation {
    /// `$1` and the rest.
    pub positional: Vec<Vec<u8>>,
    /// What `getopt` reads, each with its value if it has one.
    pub named: Vec<(String, Option<String>)>,
    /// Where `#include` looks.
    pub directories: Vec<PathBuf>,
    /// Headers to read before the script.
    pub includes: Vec<String>,
    /// The `BPFTRACE_` variables.
    pub environment: Vec<(String, String)>,
    /// The number in `/proc` of the process that finds binaries.
    pub viewer: Option<u32>,
    /// What `#ifdef __x86_64__` tests.
    pub architecture: aeonix_format::Architecture,
    /// The only process that probes fire in, without its children.
    pub process: Option<u32>,
    /// `cpid`.
    pub child: Option<u32>,
    /// Whether probes in the kernel fire outside the scope too, as they do under bpftrace's `-c`.
    pub is_system_wide: bool,
    /// A regular expression for the names of the only probes to attach, beside `begin` and `end`.
    pub filter: Option<String>,
    /// Whether reading a key that a map lacks gets a warning.
    pub warns_of_absent_keys: bool,
    /// Whether the translation is for a person to keep. It then announces no count of probes.
    pub is_kept: bool,
}

/// An error or a warning.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// `None` for what lies in no file, such as a parameter.
    pub span: Option<Span>,
    pub message: String,
    /// It may be empty.
    pub help: String,
}

type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    fn new(span: Span, message: impl Into<String>) -> Problem {
        Problem { span: Some(span), message: message.into(), help: String::new() }
    }

    fn outside(message: impl Into<String>) -> Problem {
        Problem { span: None, message: message.into(), help: String::new() }
    }

    fn help(self, help: impl Into<String>) -> Problem {
        Problem { help: help.into(), ..self }
    }

    fn unsupported(span: Span, what: impl std::fmt::Display, why: &str) -> Problem {
        Problem::new(span, format!("{what} is not supported")).help(why)
    }
}

/// What [`translate`] gives.
#[derive(Debug, Default)]
pub struct Translation {
    /// The script, and then what it includes and imports. A [`Span`] counts these.
    pub originals: Vec<Original>,
    /// Aeonix source. It means nothing if there are errors.
    pub text: String,
    pub marks: Vec<Mark>,
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

/// Deeply nested text needs a stack of [`aeonix_grammar::limits::STACK_SIZE`].
pub fn translate(script: Original, invocation: &Invocation, target: &dyn Target) -> Translation {
    let mut translation = Translation::default();
    let outcome = syntax::read(script, invocation, &mut translation.originals)
        .and_then(|script| translate::program(&script, invocation, target, &mut translation));
    translation.errors.extend(outcome.err());
    translation
}
