//! Runs Aeonix programs from inside another program. The `aeonix-load` command is built on it.
//!
//! | Step | With |
//! |---|---|
//! | Compile source or take an object, and set configs | [`Program`] |
//! | Choose the processes to trace, and answer `extern unit`s | [`Options`] |
//! | Put it into the kernel | [`Loader::load`] |
//! | Attach, and receive output | [`Trace::run`], with [`Events`] or another [`Sink`] |
//! | Read and write state, from any thread | [`Handle`] |
//! | End it, from any thread | [`Stopper`] |
//!
//! The library prints nothing and installs no signal handler. Dropping a [`Trace`] detaches it. Every [`Error`] has
//! an [`ErrorCode`] that no release changes.
//!
//! ```no_run
//! use aeonix_loader::{Event, Events, Loader, Options, Program, Scope, Source};
//!
//! let mut loader = Loader::new();
//! let text = "
//!     state calls: map<string, int>
//!     #attach sys_enter
//!     unit enter() { calls[syscall.name] += 1 }
//!     #timer 1s
//!     unit report() { emitln calls.top(3) }";
//! let program = Program::from_source(&Source::text("calls.ax", text, &[]))?;
//!
//! let mut options = Options::default();
//! options.scope = Scope::Command(vec!["ls".into()]);
//! let mut trace = loader.load(&program, &options)?;
//! let handle = trace.handle()?;
//! trace.run(&mut Events::new(|event| {
//!     if let Event::State { name, value, .. } = event {
//!         println!("{name}: {value:?}");
//!     }
//! }))?;
//! println!("{:?}", handle.get_entry("calls", "openat")?);
//! # Ok::<(), aeonix_loader::Error>(())
//! ```
#![deny(missing_docs, clippy::print_stdout, clippy::print_stderr)]

#[doc(hidden)]
pub mod command;
mod error;
mod event;
mod kernel;
mod link;
mod loader;
mod program;
mod scope;
mod symbols;
mod sys;
mod trace;

pub use aeonix_bpf::config::ConfigError;
pub use aeonix_bpf::{Diagnostic, Diagnostics, Severity, Source};
pub use aeonix_format::{Build, LossKind, ObjectError};
pub use aeonix_runtime::owned::{Misfit, Summary, Value};
pub use aeonix_runtime::{Bucket, JsonSink, Sink, TextSink};
#[doc(inline)]
pub use aeonix_runtime::{Failure, LossTotal};

pub use crate::error::{Error, ErrorCode};
pub use crate::event::{Event, Events};
pub use crate::link::Skipped;
pub use crate::loader::{Loader, Options, Scope};
pub use crate::program::Program;
pub use crate::symbols::FrameStyle;
pub use crate::trace::{Handle, Outcome, Stopper, Trace};
