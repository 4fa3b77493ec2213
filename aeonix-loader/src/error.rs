//! What can go wrong, and what to do about it.

use std::io;

use aeonix_bpf::Diagnostics;
use aeonix_bpf::config::{ConfigError, suggest};
use aeonix_format::ObjectError;
use aeonix_runtime::RuntimeError;

use crate::{Failure, Misfit};

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

/// Why a program cannot be loaded or a trace cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The source has errors.
    #[error(transparent)]
    Compile(#[from] Diagnostics),
    /// The file is no usable object.
    #[error("the file {0}")]
    Object(#[from] ObjectError),
    /// A config cannot be set.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The process may not load tracing programs.
    #[error("no permission to load eBPF programs")]
    Permission,
    /// The kernel's lockdown keeps programs from reading its memory.
    #[error("the kernel is locked down (lockdown=confidentiality), so no program may read its memory")]
    LockedDown,
    /// The kernel is too old for the code that the compiler makes.
    #[error("this kernel lacks {feature}")]
    OldKernel {
        /// What it lacks.
        feature: String,
    },
    /// The kernel does not describe its types.
    #[error("this kernel has no BTF: {} is missing", crate::kernel::KERNEL_BTF)]
    NoBtf,
    /// The kernel lacks a hook.
    #[error("this kernel has no {kind} `{name}`")]
    MissingHook {
        /// `tracepoint` or `function`.
        kind: &'static str,
        /// The hook.
        name: String,
        /// The most similar hooks that it has, the nearest first.
        nearest: Vec<String>,
    },
    /// A hook cannot be attached here.
    #[error("cannot attach `{hook}`: {reason}")]
    Unavailable {
        /// The hook.
        hook: String,
        /// Why.
        reason: String,
    },
    /// The program uses something that this kernel lacks.
    #[error("{at}: this kernel lacks {subject}")]
    Lacking {
        /// The file and line.
        at: String,
        /// The field, type, constant, parameter or symbol.
        subject: String,
    },
    /// What describes the kernel cannot be read.
    #[error("{}", .0.message)]
    Description(#[from] aeonix_bpf::kernel::Error),
    /// The trace cannot act as [`Options::user`](crate::Options::user).
    #[error("cannot act as the user `{name}`: {reason}")]
    User {
        /// The user.
        name: String,
        /// Why.
        reason: &'static str,
    },
    /// The kernel's verifier refused code that the compiler made.
    #[error("the kernel refused the code for {at}: {reason}\n    {text}")]
    Refused {
        /// The file and line.
        at: String,
        /// The text of that line.
        text: String,
        /// The verifier's last words.
        reason: String,
        /// All that the verifier said.
        log: String,
    },
    /// One of the checks that the compiler builds into its code failed.
    #[error("the code for the unit at {at} failed an internal check")]
    Internal {
        /// The file and line.
        at: String,
    },
    /// The program needs [`Options::allow_unsafe`](crate::Options::allow_unsafe).
    #[error("{at}: this `spawn` starts a program whose name is computed at run time")]
    Unsafe {
        /// The file and line.
        at: String,
    },
    /// The command to trace cannot be started.
    #[error("cannot run `{name}`: {cause}")]
    Command {
        /// Its first word.
        name: String,
        /// Why.
        cause: io::Error,
    },
    /// The program calls `send_signal` or `shell`, which need [`Options::allow_unsafe`](crate::Options::allow_unsafe).
    #[error("{at}: {danger}, so it needs --unsafe")]
    Intrusive {
        /// The file and line.
        at: String,
        /// What the call may do.
        danger: &'static str,
    },
    /// The cgroup or the container cannot be traced.
    #[error("cannot trace {name}: {reason}")]
    Scope {
        /// Which.
        name: String,
        /// Why.
        reason: String,
    },
    /// The process cannot be traced.
    #[error("cannot trace process {id}: {reason}")]
    Process {
        /// Its id.
        id: u32,
        /// Why.
        reason: &'static str,
    },
    /// The program calls an `extern unit` for which [`Options::on_extern`](crate::Options::on_extern) gave no answer.
    #[error("{at}: nothing answers `extern unit {name}`")]
    Unanswered {
        /// The file and line.
        at: String,
        /// The unit.
        name: String,
    },
    /// The answer to an `extern unit` failed.
    #[error("{at}: the answer to `extern unit {name}` failed: {cause}")]
    Extern {
        /// The file and line.
        at: String,
        /// The unit.
        name: String,
        /// The function's own error, or a [`Misfit`] if its result is not of the unit's type.
        cause: Failure,
    },
    /// The program has no state of that name.
    #[error("the program has no state `{name}`; {}", suggest(name, known))]
    UnknownState {
        /// The name that was given.
        name: String,
        /// The program's states.
        known: Vec<String>,
    },
    /// A key or a value is not of the state's type.
    #[error("this is no {role} for `{name}`: {cause}")]
    Type {
        /// The state.
        name: String,
        /// `key` or `value`.
        role: &'static str,
        /// Why.
        cause: Misfit,
    },
    /// The state cannot be used in that way.
    #[error("the state `{name}` {reason}")]
    Access {
        /// The state.
        name: String,
        /// Why.
        reason: &'static str,
    },
    /// The map has no room for another key.
    #[error("the map `{name}` is full")]
    MapFull {
        /// The map.
        name: String,
    },
    /// The program does not fit [`Options::memory`](crate::Options::memory).
    #[error(
        "the program needs {} MiB of kernel memory here, and its budget is {} MiB; the largest part is {largest}",
        needed.div_ceil(1 << 20),
        budget >> 20
    )]
    Memory {
        /// The least that it needs, in bytes.
        needed: u64,
        /// What it may have.
        budget: u64,
        /// What takes the most, and how much.
        largest: String,
        /// How to make that smaller, if there is a way.
        remedy: &'static str,
    },
    /// The sink failed.
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    /// The system failed in some other way.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was being done.
        action: String,
        /// Why it failed.
        cause: io::Error,
    },
}

/// The kind of an [`Error`], as a number that keeps its meaning in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u32)]
pub enum ErrorCode {
    /// [`Error::Compile`]
    Compile = 1,
    /// [`Error::Object`], for a file that never was an object.
    NotAnObject = 2,
    /// [`Error::Object`], for an object from a newer compiler.
    NewerObject = 3,
    /// [`Error::Object`], for a damaged object.
    DamagedObject = 4,
    /// [`Error::Permission`] and [`Error::LockedDown`]
    Permission = 5,
    /// [`Error::NoBtf`]
    NoBtf = 6,
    /// [`Error::MissingHook`]
    MissingHook = 7,
    /// [`Error::Refused`]
    Refused = 8,
    /// [`Error::Unsafe`] and [`Error::Intrusive`]
    Unsafe = 9,
    /// [`Error::Command`]
    Command = 10,
    /// [`Error::Process`] and [`Error::Scope`]
    Process = 11,
    /// [`Error::Output`]
    Output = 12,
    /// [`Error::System`]
    System = 13,
    /// [`Error::Internal`]
    Internal = 14,
    /// [`Error::Config`]
    Config = 15,
    /// [`Error::Unavailable`]
    Unavailable = 16,
    /// [`Error::Lacking`] and [`Error::OldKernel`]
    Lacking = 17,
    /// [`Error::User`]
    User = 18,
    /// [`Error::Description`]
    Description = 19,
    /// [`Error::Unanswered`]
    Unanswered = 20,
    /// [`Error::Extern`]
    Extern = 21,
    /// [`Error::UnknownState`]
    UnknownState = 22,
    /// [`Error::Type`]
    Type = 23,
    /// [`Error::Access`]
    Access = 24,
    /// [`Error::MapFull`]
    MapFull = 25,
    /// [`Error::Memory`]
    Memory = 26,
}

impl Error {
    /// Its kind.
    pub fn code(&self) -> ErrorCode {
        match self {
            Error::Compile(_) => ErrorCode::Compile,
            Error::Object(ObjectError::Newer { .. }) => ErrorCode::NewerObject,
            Error::Object(ObjectError::Damaged(_)) => ErrorCode::DamagedObject,
            Error::Object(_) => ErrorCode::NotAnObject,
            Error::Config(_) => ErrorCode::Config,
            Error::Permission | Error::LockedDown => ErrorCode::Permission,
            Error::NoBtf => ErrorCode::NoBtf,
            Error::MissingHook { .. } => ErrorCode::MissingHook,
            Error::Unavailable { .. } => ErrorCode::Unavailable,
            Error::Lacking { .. } | Error::OldKernel { .. } => ErrorCode::Lacking,
            Error::Description(_) => ErrorCode::Description,
            Error::User { .. } => ErrorCode::User,
            Error::Refused { .. } => ErrorCode::Refused,
            Error::Internal { .. } => ErrorCode::Internal,
            Error::Unsafe { .. } | Error::Intrusive { .. } => ErrorCode::Unsafe,
            Error::Command { .. } => ErrorCode::Command,
            Error::Process { .. } | Error::Scope { .. } => ErrorCode::Process,
            Error::Unanswered { .. } => ErrorCode::Unanswered,
            Error::Extern { .. } => ErrorCode::Extern,
            Error::UnknownState { .. } => ErrorCode::UnknownState,
            Error::Type { .. } => ErrorCode::Type,
            Error::Access { .. } => ErrorCode::Access,
            Error::MapFull { .. } => ErrorCode::MapFull,
            Error::Memory { .. } => ErrorCode::Memory,
            Error::Output(_) => ErrorCode::Output,
            Error::System { .. } => ErrorCode::System,
        }
    }

    /// What the user can do about it, where the message does not say.
    pub fn remedy(&self) -> Option<String> {
        if let Error::MissingHook { nearest, .. } = self
            && !nearest.is_empty()
        {
            return Some(format!("did you mean `{}`?", nearest.join("`, `")));
        }
        if let Error::Description(error) = self {
            return Some(error.help.clone());
        }
        if let Error::Memory { needed, remedy, .. } = self {
            let flag = format!("pass --memory {}M", needed.div_ceil(1 << 20));
            return Some(if remedy.is_empty() { flag } else { format!("{remedy}, or {flag}") });
        }
        let remedy = match self.code() {
            _ if matches!(self, Error::LockedDown) => "boot with lockdown=integrity, which allows tracing",
            _ if matches!(self, Error::OldKernel { .. }) => "boot Linux 6.1 or later",
            ErrorCode::NotAnObject => {
                "give an object from `aeonix-bpf compile`, or a source file that ends in .ax"
            }
            ErrorCode::NewerObject => "upgrade aeonix-load, or compile the source with this release",
            ErrorCode::DamagedObject => "compile it again from its source",
            ErrorCode::Permission if rustix::process::geteuid().is_root() => {
                "root needs CAP_BPF and CAP_PERFMON; run it outside any container or sandbox that withholds them"
            }
            ErrorCode::Permission => "run it as root, with sudo, or with CAP_BPF and CAP_PERFMON",
            ErrorCode::NoBtf => {
                "mount sysfs on /sys, or boot Linux 6.1 or later built with CONFIG_DEBUG_INFO_BTF=y"
            }
            ErrorCode::MissingHook => {
                "`aeonix-load --list PATTERN` shows the hooks; a module's are there once it is loaded"
            }
            ErrorCode::Unavailable => "`aeonix-load --doctor` shows what this machine supports",
            ErrorCode::Lacking => {
                "compile the source for this kernel, or put the use under `guard exists(...)`"
            }
            ErrorCode::Refused => {
                "this is a compiler bug, not a mistake in the program; please report it with the verifier's log"
            }
            ErrorCode::Internal => "this is a compiler bug, not a mistake in the program; please report it",
            ErrorCode::Unsafe if matches!(self, Error::Intrusive { .. }) => return None,
            ErrorCode::Unsafe => "name the program with a constant or a `config`, or pass --unsafe",
            ErrorCode::Unanswered => "run it from a program that embeds the loader and answers the unit",
            ErrorCode::MapFull => "#capacity makes it larger",
            _ => return None,
        };
        Some(remedy.to_owned())
    }

    /// Whether it concerns one hook only, so that a trace may go on without that.
    pub(crate) fn is_about_a_hook(&self) -> bool {
        matches!(self, Error::MissingHook { .. } | Error::Unavailable { .. })
    }

    pub(crate) fn damaged(flaw: impl Into<String>) -> Error {
        Error::Object(ObjectError::Damaged(flaw.into()))
    }
}

impl From<RuntimeError> for Error {
    fn from(error: RuntimeError) -> Self {
        match error {
            RuntimeError::Unsafe { at } => Error::Unsafe { at },
            RuntimeError::Intrusive { at, danger } => Error::Intrusive { at, danger },
            RuntimeError::Output(cause) => Error::Output(cause),
            RuntimeError::Machine(cause) => {
                Error::System { action: "read the program's state".into(), cause }
            }
            RuntimeError::Unanswered { at, name } => Error::Unanswered { at, name },
            RuntimeError::Extern { at, name, cause } => Error::Extern { at, name, cause },
            RuntimeError::Mismatch(what) => Error::damaged(format!("{what} does not match its manifest")),
        }
    }
}

/// Names what was being done when the system failed.
pub(crate) trait Doing<T> {
    /// `action` completes "cannot ...".
    fn doing(self, action: &str) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for std::result::Result<T, E> {
    fn doing(self, action: &str) -> Result<T> {
        self.map_err(|cause| Error::System { action: action.to_owned(), cause: cause.into() })
    }
}

/// The failed system call at the bottom of one of aya's errors, if there is one.
pub(crate) fn system_cause(error: &(dyn std::error::Error + 'static)) -> Option<io::Error> {
    std::iter::successors(Some(error), |error| error.source())
        .find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error())
        .map(io::Error::from_raw_os_error)
}

/// Converts one of aya's errors. Unless a system call failed, the object is at fault.
pub(crate) fn from_aya(action: &str, error: &(dyn std::error::Error + 'static)) -> Error {
    match system_cause(error) {
        Some(cause) if cause.raw_os_error() == Some(libc::EPERM) => Error::Permission,
        Some(cause) => Error::System { action: action.to_owned(), cause },
        None => {
            let innermost =
                std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
            Error::damaged(format!("cannot {action}: {innermost}"))
        }
    }
}
