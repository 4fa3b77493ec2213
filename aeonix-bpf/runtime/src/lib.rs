//! What the Aeonix loader and the interpreter both do for a program: values, output formats, host calls and timers.
//!
//! Programs that embed Aeonix use `aeonix-loader`, which re-exports the few names here that they need.

mod addresses;
mod cursor;
mod escaping;
mod figures;
pub mod float;
mod host;
pub mod owned;
mod sink;
mod sinks;
mod snapshot;
#[cfg(test)]
mod tests;
mod text;
mod value;

pub use crate::addresses::{Addresses, Frame, ProcessMark, Symboliser};
pub use crate::escaping::{escaped, push_escaped};
pub use crate::figures::{Bucket, Summary};
pub use crate::host::{
    Assume, Callback, Callbacks, Due, Failure, LossCount, LossTotal, MOST_OPEN_FILES, Machine, Observer,
    Prepare, REPORT_PERIOD, Reading, Reply, Runtime, RuntimeError, Schedule, Settings, ShutdownDeadline,
    SystemCall, Take, terminate,
};
pub use crate::sink::{Loss, Sink, SourceLine, Stage};
pub use crate::sinks::{CsvSink, FoldedSink, Folder, JsonSink, Style, TextSink};
pub use crate::snapshot::{Held, Snapshot};
pub use crate::text::Line;
pub use crate::value::{Fields, Strings, Value, Values};
