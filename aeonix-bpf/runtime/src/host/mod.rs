//! All that user space does for a running program, whether the kernel runs it or the interpreter.
//!
//! Assumes a consistent [`Interface`]: one from the compiler, or from [`Manifest::from_object`](aeonix_format::Manifest::from_object).
//! Records and requests may hold anything.

mod callbacks;
mod children;
mod deadline;
mod files;
mod losses;
mod observer;
mod outside;
mod schedule;
mod states;
mod zone;

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use aeonix_format::{
    Action, Channel, HostCall, Interface, Layout, Location, LossId, LossKind, Output, Request, RequestId,
    Selection, SourceFile, StateId, TextKind, WORD, word_at,
};
use rustc_hash::FxHashMap;

use self::children::Children;
use self::files::Files;
use self::losses::Ledger;
use crate::addresses::Names;
use crate::cursor::Cursor;
use crate::{Line, Loss, Sink, SourceLine, Stage, Symboliser, Value, Values};

pub use self::callbacks::{Callback, Callbacks, Failure};
pub use self::children::terminate;
pub use self::deadline::ShutdownDeadline;
pub use self::files::{MOST_OPEN_FILES, Reply, SystemCall};
pub use self::losses::LossCount;
pub use self::observer::{LossTotal, Observer};
pub use self::schedule::{Due, Schedule};
pub use self::states::Reading;

/// How often losses are reported while a trace runs.
pub const REPORT_PERIOD: Duration = Duration::from_secs(1);

/// How many of a map's largest entries are wanted, and by which field.
type Top = (usize, Option<u32>);
const ALL: Top = (usize::MAX, None);

/// The memory of a running program.
pub trait Machine {
    /// Hands a state's keys and values to `take`, in any order. A state that is no map has an empty key, and may
    /// be left out if it is all zeros. A key may come several times, with parts of its value that add up.
    fn read_state(&mut self, state: StateId, reading: Reading<'_>, take: &mut Take<'_>) -> io::Result<()>;

    /// What the program has counted since its start at each of [`Interface::losses`], in order.
    fn read_losses(&mut self) -> io::Result<Vec<LossCount>>;
}

/// Takes a key and a value.
pub type Take<'a> = dyn FnMut(&[u8], &[u8]) + 'a;

/// What the runtime may do, and how.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Whether the program may send signals, and `spawn` one whose name is computed at run time.
    pub allow_unsafe: bool,
    /// While this is spent, `spawn` is refused, and children are ended where they would be waited for.
    pub shutdown_deadline: ShutdownDeadline,
    /// Adjusts each command before it is spawned.
    pub prepare: Option<Prepare>,
    /// Makes a thread the user who reads files, if that is not the process's own.
    pub assume: Option<Assume>,
}

/// See [`Settings::prepare`].
#[derive(Clone)]
pub struct Prepare(pub Arc<dyn Fn(&mut Command) + Send + Sync>);

impl fmt::Debug for Prepare {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Prepare")
    }
}

/// See [`Settings::assume`].
#[derive(Clone)]
pub struct Assume(pub Arc<dyn Fn() -> io::Result<()> + Send + Sync>);

impl fmt::Debug for Assume {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Assume")
    }
}

/// Why the runtime cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum RuntimeError {
    /// A `spawn` needs [`Settings::allow_unsafe`].
    #[error("{at}: this `spawn` starts a program whose name is computed at run time, which needs --unsafe")]
    Unsafe {
        /// The file and line.
        at: String,
    },
    /// So does what acts on the machine.
    #[error("{at}: {danger}, so it needs --unsafe")]
    Intrusive {
        /// The file and line.
        at: String,
        /// What it may do.
        danger: &'static str,
    },
    /// The program calls an `extern unit` that nothing answers.
    #[error("{at}: nothing answers `extern unit {name}`; only a program that embeds the loader can")]
    Unanswered {
        /// The file and line.
        at: String,
        /// The unit.
        name: String,
    },
    /// What answers an `extern unit` has failed, or has given a value of another type.
    #[error("{at}: `extern unit {name}` failed: {cause}")]
    Extern {
        /// The file and line.
        at: String,
        /// The unit.
        name: String,
        /// Why.
        cause: Failure,
    },
    /// The sink failed.
    #[error("cannot write the output: {0}")]
    Output(#[source] io::Error),
    /// The machine failed.
    #[error("cannot read the program's state: {0}")]
    Machine(#[source] io::Error),
    /// The program and its manifest disagree.
    #[error("the program is damaged: {0} does not match its manifest")]
    Mismatch(&'static str),
}

type Result<T = ()> = std::result::Result<T, RuntimeError>;

/// Handles one program's records and requests.
#[derive(Debug)]
pub struct Runtime {
    interface: Interface,
    sources: Vec<SourceFile>,
    files: Files,
    children: Children,
    callbacks: Callbacks,
    ledger: Ledger,
    names: Option<Names>,
    /// By request, the keys that it listed last.
    key_lists: FxHashMap<RequestId, Vec<u8>>,
    updates: Updates,
    /// By output, the records that were skipped since the last report.
    skipped: Vec<u64>,
}

/// Any record makes `#update` units due, except their own, which would keep them running for ever.
#[derive(Debug, Default)]
struct Updates {
    is_due: bool,
    is_running: bool,
}

impl Runtime {
    /// Refuses a program that needs more than the settings allow, before any of it has run.
    pub fn new(interface: Interface, sources: Vec<SourceFile>, settings: Settings) -> Result<Runtime> {
        let computed = |action: &Action| matches!(action, Action::Spawn { computed: true, .. });
        let at = |location| SourceLine::new(location, &sources).to_string();
        let spawn = interface.outputs.iter().find(|output| computed(&output.action));
        let refusal = spawn.map(|spawn| RuntimeError::Unsafe { at: at(spawn.location) });
        let shell = interface.outputs.iter().find(|output| is_shell(output)).map(|shell| shell.location);
        let intrusions = [
            (interface.signal, "`send_signal` changes what the traced program does"),
            (shell, "a shell can be made to run anything"),
        ];
        let intrusive =
            |(place, danger): (Option<_>, _)| Some(RuntimeError::Intrusive { at: at(place?), danger });
        let refusal = refusal.or(intrusions.into_iter().find_map(intrusive));
        refusal.filter(|_| !settings.allow_unsafe).map_or(Ok(()), Err)?;
        let ledger = Ledger::new(&interface.losses);
        Ok(Runtime {
            updates: Updates::default(),
            skipped: vec![0; interface.outputs.len()],
            interface,
            sources,
            files: Files::new(),
            children: Children::new(settings),
            callbacks: Callbacks::default(),
            ledger,
            names: None,
            key_lists: FxHashMap::default(),
        })
    }

    /// Leaves `extern unit`s and `spawn` to these.
    pub fn use_callbacks(&mut self, callbacks: Callbacks) {
        self.callbacks = callbacks;
    }

    /// Has addresses print as names, and not in hex.
    pub fn use_symboliser(&mut self, symboliser: Box<dyn Symboliser>) {
        self.names = Some(Names(symboliser.into()));
    }

    /// Acts on one record: a word with an output's number, then its packed values.
    #[inline]
    pub fn record(&mut self, record: &[u8], machine: &mut dyn Machine, sink: &mut dyn Sink) -> Result {
        let output = word_at(record, 0).and_then(|number| self.interface.outputs.get(number as usize));
        let output = output.ok_or(RuntimeError::Mismatch("a record's number"))?;
        self.updates.is_due |= output.is_on_hook || !self.updates.is_running;
        let mut cursor = Cursor { bytes: &record[WORD as usize..], packed: true, names: self.names.as_ref() };
        let too_short = || RuntimeError::Mismatch("a record's size");
        match &output.action {
            Action::Line(pieces) => {
                let values = cursor.take_all(&output.values).ok_or_else(too_short)?;
                sink.line(&Line { pieces, values }).map_err(RuntimeError::Output)
            }
            &Action::Text { ref pieces, channel, loss } => {
                let text = Line { pieces, values: cursor.take_all(&output.values).ok_or_else(too_short)? };
                let at = SourceLine::new(output.location, &self.sources);
                let failure = outside::deliver(&text, channel, at, &mut self.children, sink);
                let failure = failure.map_err(RuntimeError::Output)?;
                failure.into_iter().for_each(|cause| self.ledger.count(loss, 1, cause));
                Ok(())
            }
            Action::Spawn { words, loss, .. } => {
                let values = cursor.take_all(&output.values).ok_or_else(too_short)?;
                sink.flush().map_err(RuntimeError::Output)?;
                if let Err(refusal) = self.children.spawn(words, values, self.callbacks.spawn.as_ref()) {
                    self.ledger.count(*loss, 1, refusal);
                }
                Ok(())
            }
            &Action::Show { state, selection, drain } => {
                let mut values = cursor.take_all(&output.values).ok_or_else(too_short)?;
                let reading = if drain { Reading::Drain } else { Reading::All };
                let top = match (selection, values.next()) {
                    (Selection::All, _) => ALL,
                    (Selection::Top(field), Some(Value::Int(count))) => (count as usize, field),
                    (Selection::Key, Some(key)) if !drain => {
                        let declared = &self.interface.states[state.index()];
                        let mut snapshot =
                            states::read_key(state, declared, (key, &output.values[0]), machine)?.presented();
                        snapshot.name(self.names.as_ref());
                        return sink.state(&snapshot).map_err(RuntimeError::Output);
                    }
                    _ => return Err(RuntimeError::Mismatch("a record's selection")),
                };
                self.show(state, reading, top, machine, sink)
            }
            Action::Redraw => sink.redraw().map_err(RuntimeError::Output),
            Action::Row => match output.values.first() {
                Some(Layout::Record { fields, .. }) => {
                    sink.row(&cursor.take_fields(fields).ok_or_else(too_short)?).map_err(RuntimeError::Output)
                }
                _ => Err(RuntimeError::Mismatch("a row")),
            },
        }
    }

    /// Counts a hook's output as lost, for want of time. Gives false for any other record, which must be handled.
    pub fn skip(&mut self, record: &[u8]) -> bool {
        let Some(number) = word_at(record, 0).map(|number| number as usize) else { return false };
        let is_printed =
            |output: &Output| output.is_on_hook && !matches!(output.action, Action::Spawn { .. });
        let is_skipped = self.interface.outputs.get(number).is_some_and(is_printed);
        if is_skipped {
            self.skipped[number] += 1;
        }
        is_skipped
    }

    /// Whether `#update` units are to run now. If so, [`end_update`](Self::end_update) must follow them.
    pub fn begin_update(&mut self) -> bool {
        self.updates.is_running = std::mem::take(&mut self.updates.is_due);
        self.updates.is_running
    }

    /// Their own records must have been handled.
    pub fn end_update(&mut self) {
        self.updates.is_running = false;
    }

    /// Answers a request in its buffer, waiting as long as that takes. Earlier records must have been handled.
    pub fn request(
        &mut self,
        request: RequestId,
        buffer: &mut [u8],
        machine: &mut dyn Machine,
        sink: &mut dyn Sink,
    ) -> Result {
        match self.begin_request(request, buffer, machine, sink)? {
            Some(call) => self.complete_request(request, call.perform(), buffer),
            None => Ok(()),
        }
    }

    /// The first half of [`request`](Self::request), which never waits for a file. If it returns a call, the
    /// caller performs that, on any thread, and passes the reply to [`complete_request`](Self::complete_request).
    pub fn begin_request(
        &mut self,
        request: RequestId,
        buffer: &mut [u8],
        machine: &mut dyn Machine,
        sink: &mut dyn Sink,
    ) -> Result<Option<SystemCall>> {
        let whole @ Request { call, arguments, answer, location } = find_request(&self.interface, request)?;
        match *call {
            HostCall::Flush => return Ok(None),
            HostCall::ListKeys(state) => {
                return self.list_keys(request, (state, None), buffer, machine).map(|()| None);
            }
            HostCall::ListTop(state, field) => {
                let top = word_at(buffer, 0).map(|most| (most as usize, field));
                return self.list_keys(request, (state, top), buffer, machine).map(|()| None);
            }
            HostCall::Zone => {
                let size = buffer.len().min(answer.size() as usize);
                return zone::write_changes(&mut buffer[..size], sink)
                    .map(|()| None)
                    .map_err(RuntimeError::Output);
            }
            HostCall::Total(id) => {
                return states::total(id, &self.interface.states[id.index()], buffer, machine).map(|()| None);
            }
            HostCall::KeyAt(list) => {
                return self
                    .key_at(list, answer, buffer)
                    .ok_or(RuntimeError::Mismatch("a key"))
                    .map(|()| None);
            }
            HostCall::Extern(position) => {
                sink.flush().map_err(RuntimeError::Output)?;
                let name = &self.interface.externs[position as usize];
                return self.callbacks.answer(name, self.place(*location), whole, buffer).map(|()| None);
            }
            HostCall::Test(_) => return Err(RuntimeError::Mismatch("a host call")),
            HostCall::Open | HostCall::Read | HostCall::Write | HostCall::Close => {}
        }
        // The call may write to the same place as the sink, or wait for someone who waits for a prompt.
        sink.flush().map_err(RuntimeError::Output)?;
        let prepared = Values::read(arguments, buffer)
            .and_then(|arguments| self.files.prepare(*call, arguments, answer))
            .ok_or(RuntimeError::Mismatch("a host call"))?;
        match prepared {
            Ok(call) => Ok(Some(call)),
            Err(errno) => self.complete_request(request, errno.into(), buffer).map(|()| None),
        }
    }

    /// Writes the answer to a request into its buffer.
    pub fn complete_request(&mut self, request: RequestId, reply: Reply, buffer: &mut [u8]) -> Result {
        let size = find_request(&self.interface, request)?.answer.size() as usize;
        (buffer.get_mut(..size))
            .and_then(|answer| self.files.answer(reply, answer))
            .ok_or(RuntimeError::Mismatch("a host call's buffer"))
    }

    /// How many bytes of its buffer a request uses, for its arguments or its answer.
    pub fn buffer_size(&self, request: RequestId) -> Result<usize> {
        let Request { arguments, answer, .. } = find_request(&self.interface, request)?;
        let arguments: usize = arguments.iter().map(|argument| argument.size() as usize).sum();
        Ok(arguments.max(answer.size() as usize))
    }

    /// Where a request stands in the source.
    pub fn location(&self, request: RequestId) -> Result<Location> {
        Ok(find_request(&self.interface, request)?.location)
    }

    /// A location's file and line.
    pub fn place(&self, location: Location) -> SourceLine<'_> {
        SourceLine::new(location, &self.sources)
    }

    /// Counts, at an entry's site if it has one, hits that the kernel skipped or runs that a timer left out.
    pub fn count_missed(&mut self, site: Option<LossId>, count: u64) {
        site.into_iter().for_each(|site| self.ledger.count(site, count, losses::Cause::default()));
    }

    /// The same with a cause, of which there are only a few.
    pub fn count_missed_for(&mut self, site: Option<LossId>, count: u64, cause: &'static str) {
        self.count_missed_as(site, count, crc32fast::hash(cause.as_bytes()), cause);
    }

    /// The same with any message. Those of one sort share a report.
    pub fn count_missed_as(&mut self, site: Option<LossId>, count: u64, sort: u32, message: &str) {
        let cause = || losses::Cause { sort, message: message.into() };
        site.into_iter().for_each(|site| self.ledger.count(site, count, cause()));
    }

    /// Reports what was lost since the last report, faults included.
    pub fn report_losses(&mut self, machine: &mut dyn Machine, sink: &mut dyn Sink) -> Result {
        self.children.reap();
        let unnamed = self.names.iter().flat_map(|Names(names)| names.take_losses());
        let unnamed = unnamed
            .map(|loss| (self.interface.first_printed(TextKind::has_addresses).unwrap_or_default(), loss));
        let skipped = self.interface.outputs.iter().zip(&mut self.skipped).filter(|(_, count)| **count > 0);
        let skipped = skipped.map(|(output, count)| {
            let cause = "the trace was interrupted, and printing them would have held up its end";
            (output.location, (LossKind::Events, std::mem::take(count), cause.into()))
        });
        for (location, (kind, count, message)) in unnamed.chain(skipped) {
            let loss = Loss { kind, count, at: SourceLine::new(location, &self.sources), message: &message };
            self.ledger.report_one(location, &loss, sink).map_err(RuntimeError::Output)?;
        }
        let counts = machine.read_losses().map_err(RuntimeError::Machine)?;
        self.ledger.report(&self.interface.losses, &counts, &self.sources, sink).map_err(RuntimeError::Output)
    }

    /// How many losses of every kind have been reported.
    pub fn lost(&self) -> u64 {
        self.ledger.total()
    }

    /// Whether the program has a `shell`.
    pub fn runs_shells(&self) -> bool {
        self.interface.outputs.iter().any(is_shell)
    }

    /// Ends the trace, after `#final`: prints exposed state, reports the last losses, flushes the sink, closes
    /// the program's files and waits for its children.
    pub fn finish(&mut self, machine: &mut dyn Machine, sink: &mut dyn Sink) -> Result {
        sink.reach(Stage::Ended).map_err(RuntimeError::Output)?;
        for (position, state) in self.interface.states.iter().enumerate() {
            if state.exposed {
                self.show(StateId::new(position), Reading::All, ALL, machine, sink)?;
            }
        }
        let counts = machine.read_losses().map_err(RuntimeError::Machine)?;
        self.ledger.count_abandoned(&self.interface.losses, &counts);
        self.report_losses(machine, sink)?;
        sink.flush().map_err(RuntimeError::Output)?;
        // A child may be reading a FIFO that the program holds open.
        self.files = Files::new();
        self.children.wait();
        Ok(())
    }

    fn show(
        &self,
        id: StateId,
        reading: Reading<'_>,
        (most, field): Top,
        machine: &mut dyn Machine,
        sink: &mut dyn Sink,
    ) -> Result {
        let state = &self.interface.states[id.index()];
        let mut snapshot = states::read(id, state, reading, machine)?.presented();
        snapshot.name(self.names.as_ref());
        if state.keys.is_some() {
            snapshot.sort_by_value(most, field);
        }
        sink.state(&snapshot).map_err(RuntimeError::Output)
    }

    fn list_keys(
        &mut self,
        request: RequestId,
        (id, top): (StateId, Option<Top>),
        buffer: &mut [u8],
        machine: &mut dyn Machine,
    ) -> Result {
        let mut snapshot =
            states::read(id, &self.interface.states[id.index()], Reading::All, machine)?.presented();
        top.into_iter().for_each(|(most, field)| snapshot.sort_by_value(most, field));
        let count = buffer.first_chunk_mut().ok_or(RuntimeError::Mismatch("a host call's buffer"))?;
        *count = (snapshot.entries().len() as u64).to_le_bytes();
        self.key_lists.insert(request, snapshot.key_bytes());
        Ok(())
    }

    /// The answer has the layout of the state's keys.
    fn key_at(&self, list: RequestId, answer: &Layout, buffer: &mut [u8]) -> Option<()> {
        let (position, size) = (word_at(buffer, 0)? as usize, answer.size() as usize);
        let key = self.key_lists.get(&list)?.get(position.checked_mul(size)?..)?.get(..size)?;
        buffer.get_mut(..size).map(|answer| answer.copy_from_slice(key))
    }
}

fn find_request(interface: &Interface, request: RequestId) -> Result<&Request> {
    interface.requests.get(request.index()).ok_or(RuntimeError::Mismatch("a request's number"))
}

fn is_shell(output: &Output) -> bool {
    matches!(output.action, Action::Text { channel: Channel::Shell, .. })
}
