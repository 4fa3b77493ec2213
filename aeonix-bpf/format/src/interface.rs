//! The part of the manifest that the interpreter shares: outputs, requests, losses, states and configs.

use serde::{Deserialize, Serialize};

use crate::{Content, Layout, Location, Relocation, TextKind, define_index};

/// How many keys a map holds unless it is declared with another number.
pub const DEFAULT_CAPACITY: u32 = 65_536;

define_index!(
    /// An index into [`Interface::outputs`].
    OutputId
);
define_index!(
    /// An index into [`Interface::requests`].
    RequestId
);
define_index!(
    /// An index into [`Interface::losses`].
    LossId
);
define_index!(
    /// An index into [`Interface::states`].
    StateId
);
define_index!(
    /// An index into [`Interface::configs`].
    ConfigId
);

/// The part of the manifest that does not depend on machine code, and so serves the interpreter too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Interface {
    /// The kinds of record in the ring buffer.
    pub outputs: Vec<Output>,
    /// The host calls.
    pub requests: Vec<Request>,
    /// The places where something can be lost.
    pub losses: Vec<LossSite>,
    /// The top-level state.
    pub states: Vec<State>,
    /// The constants that can be set at load time.
    pub configs: Vec<Config>,
    /// What has to be found out about the kernel before anything runs.
    pub relocations: Vec<Relocation>,
    /// The names of the `extern unit`s that the program calls, each with its module's path.
    pub externs: Vec<String>,
    /// The units that refuse a scope.
    pub whole_system: Vec<WholeSystem>,
    /// Each state whose first value is computed, with the location of the entry that stores it.
    pub first_values: Vec<(StateId, Location)>,
    /// What hooks in user code read by name.
    pub variables: Vec<Variable>,
    /// The builds of the programs whose types the code relies on.
    pub binaries: Vec<BinaryBuild>,
    /// If a kernel stack is taken apart: the offset among the constants of a table that the loader fills in. It has the
    /// start and the end of each run of the tracer's own code in the kernel, in order, and then -1s.
    pub tracer_code: Option<u32>,
    /// The first `send_signal`, which needs `--unsafe`.
    pub signal: Option<Location>,
}

/// A part of a function's parameter. The loader finds it in the debug information, for each place that is traced.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variable {
    /// The parameter. Without one, it is what the process has added to the binary's own addresses.
    pub name: Option<String>,
    /// Where the part starts.
    pub offset: u64,
    /// At most 8 bytes. With 0, it is the part's address.
    pub size: u8,
}

/// One build of a traced program or library.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BinaryBuild {
    /// As hooks name it.
    pub name: String,
    /// Its build id, or else a checksum.
    pub fingerprint: String,
}

/// What `#whole_system` says of a unit: a scope would hide some of the hits that it needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WholeSystem {
    /// The unit's first hook.
    pub hook: String,
    /// Why, for the user.
    pub reason: String,
}

/// One statement that sends records.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Output {
    /// Where it stands.
    pub location: Location,
    /// What the loader does with a record.
    pub action: Action,
    /// The values in a record, *packed*: as their layouts say, except that text which is not short and not
    /// inside an array takes only its length, rounded up to a word, in place of its capacity.
    pub values: Vec<Layout>,
    /// Whether it runs on a hook.
    pub is_on_hook: bool,
}

/// What to do with a record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Print the pieces as one line.
    Line(Vec<Piece>),
    /// Do something else with the text that the pieces make.
    Text {
        /// Its parts.
        pieces: Vec<Piece>,
        /// What.
        channel: Channel,
        /// Where the loader counts a failure.
        loss: LossId,
    },
    /// Print the only value, a record or struct, as a row of a table.
    Row,
    /// Start a new screen, on a terminal.
    Redraw,
    /// Start a process. Each piece is one word of the command.
    Spawn {
        /// The program, then its arguments.
        words: Vec<Piece>,
        /// Whether the program's name is neither a constant nor a config, which needs `--unsafe`.
        computed: bool,
        /// Where refusals and failures are counted, by the loader.
        loss: LossId,
    },
    /// Print a state.
    Show {
        /// Which.
        state: StateId,
        /// Which part of it.
        selection: Selection,
        /// Whether to empty it in the same step.
        drain: bool,
    },
}

/// What becomes of a text that is no line of `emitln`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Channel {
    /// It is printed without a line end.
    Plain,
    /// It is reported as a warning.
    Warning,
    /// It is reported as an error.
    Error,
    /// It is the path of a file to print, or to print so many bytes of.
    File(Option<u32>),
    /// It is a command line, whose output is printed.
    Shell,
}

/// A part of a line or of a command.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Piece {
    /// Text from the source, printed as it is.
    Literal(Vec<u8>),
    /// The record's next value.
    Value(Format),
}

/// A format spec, with the meaning that Rust gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Format {
    /// What pads the value; a space if `None`.
    pub fill: Option<char>,
    /// By default, numbers go right and the rest goes left.
    pub align: Option<Align>,
    /// `+`: show the sign of a positive number too.
    pub sign: bool,
    /// `#`: show the radix's prefix.
    pub alternate: bool,
    /// `0`: pad with zeros after the sign and prefix.
    pub zero: bool,
    /// The least width, in characters.
    pub width: u32,
    /// The most characters of a string, or the digits after the point of a `float`.
    pub precision: Option<u32>,
    /// `e` or `E`, if a `float` is to have one digit before its point and a power of ten.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exponent: Option<char>,
    /// The digits of an integer.
    pub radix: Radix,
    /// Where the value's text can come from.
    pub origin: Origin,
}

/// The least trusted place that a value's text can come from, which decides what is escaped in it.
///
/// The characters alone cannot decide: a line break in a process's name would forge a line of output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    /// The program's own text or its configs. Nothing is escaped.
    Source,
    /// A file that the program read. Line breaks and tabs are kept.
    File,
    /// A traced process or the kernel. Every control character is escaped.
    #[default]
    Traced,
}

/// Where a value sits in its width.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Align {
    /// `<`
    Left,
    /// `^`
    Centre,
    /// `>`
    Right,
}

/// The digits of an integer. All but decimal show a negative number's 64 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Radix {
    /// Base 10.
    #[default]
    Decimal,
    /// `x`
    LowerHex,
    /// `X`
    UpperHex,
    /// `o`
    Octal,
    /// `b`
    Binary,
}

/// A part of a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Selection {
    /// All of it.
    All,
    /// The largest entries, by the field at this position or else by their whole values. The record's value says how many.
    Top(Option<u32>),
    /// One entry. The record's value is its key, whose text may have other capacities than the state's.
    Key,
}

/// One host call. Its buffer holds the arguments one after the other, unpacked. The answer overwrites it from
/// the start.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// Where it stands.
    pub location: Location,
    /// What is asked.
    pub call: HostCall,
    /// The arguments.
    pub arguments: Vec<Layout>,
    /// The answer.
    pub answer: Layout,
}

/// What a unit can ask of the loader. A failed system call answers `-errno`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HostCall {
    /// `(path, flags, mode) -> descriptor`
    Open,
    /// `(descriptor, limit) -> (count, data)`. It reads at most [`TEXT_LIMIT`](crate::TEXT_LIMIT) bytes.
    Read,
    /// `(descriptor, text) -> count`
    Write,
    /// `(descriptor) -> 0`
    Close,
    /// `() -> ()`: only waits until the records sent so far have been handled.
    Flush,
    /// `() -> count`: takes a sorted list of the map's keys, in place of this request's earlier list.
    ListKeys(StateId),
    /// `(most) -> count`: the same for the largest entries, in the order of [`Selection::Top`].
    ListTop(StateId, Option<u32>),
    /// `() -> [(since, offset, name)]`: the changes of the loader's time zone, in order and in seconds. A name's bytes are in
    /// one word. The last change repeats until the array is full.
    Zone,
    /// `(position) -> key`, from the list that the given request took last.
    KeyAt(RequestId),
    /// `(key) -> (present, words)`, without the key for a state that has none: the value, added up over all CPUs.
    Total(StateId),
    /// Calls the one of [`Interface::externs`] at this position. Without a result, the answer is an empty tuple.
    Extern(u32),
    /// Calls the runner of `#test` units, so it is in no object.
    #[doc(hidden)]
    #[serde(skip)]
    Test(u32),
}

/// A place where something can be lost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LossSite {
    /// Where it stands.
    pub location: Location,
    /// What sort of loss.
    pub kind: LossKind,
    /// What to tell the user beyond the kind, if anything. `{0}` and `{1}` stand for the entry's details.
    pub message: String,
    /// What its counter counts.
    #[serde(default, skip_serializing_if = "Counted::is_losses")]
    pub counted: Counted,
}

/// What the counter of a [`LossSite`] counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Counted {
    /// Things that are lost for good.
    #[default]
    Losses,
    /// Runs that wait for their system call to return. Those that still wait when the trace ends are lost.
    Deferred,
    /// Runs that have ended such a wait.
    Resumed,
    /// Nonzero once a scope has hidden a hit in an interrupt from the unit. That is no loss, but worth a notice.
    Hidden,
}

impl Counted {
    fn is_losses(&self) -> bool {
        *self == Counted::Losses
    }
}

/// The sorts of loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LossKind {
    /// Records for which the ring buffer had no room.
    Events,
    /// Updates for which a map had no room.
    MapFull,
    /// Strings that were cut.
    Truncated,
    /// Memory that could not be read.
    Unreadable,
    /// Runs that ended in a fault.
    Fault,
    /// Processes that were not started.
    Spawn,
    /// Hits of a hook that did not run.
    Missed,
    /// Operations on a map that the kernel failed, for lack of memory or because the map was locked.
    MapError,
}

/// One top-level `state`, or the state behind one `count(...)` or its kin.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// The name in the source.
    pub name: String,
    /// Where it is declared.
    pub location: Location,
    /// Whether it is printed when the trace ends.
    pub exposed: bool,
    /// Whether the compiler has made it, to hold a `reg` or for a hook, so that nobody else may write it.
    pub is_internal: bool,
    /// Its keys, if it is a map.
    pub keys: Option<Keys>,
    /// What it holds.
    pub content: Content,
    /// Whether it is a histogram of nothing but `probe.duration`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_duration: bool,
    /// How it is printed.
    #[serde(default, skip_serializing_if = "Presentation::is_plain")]
    pub presentation: Presentation,
    /// The parts of an exposed state that the program only adds to and never empties, each as the positions of
    /// the fields that lead to it. An array's elements share one. A `stats` or `hist` is one part.
    /// `None` if it is not exposed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub growing: Option<Vec<Vec<u32>>>,
    /// For a map that holds only the [heads](crate::Heads) of its values: the internal one with the rest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overflow: Option<StateId>,
}

/// What `#label` and `#figure` say of a state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Presentation {
    /// What output calls it.
    pub label: Option<String>,
    /// The only figure of its `stats` that is printed.
    pub figure: Option<Figure>,
}

impl Presentation {
    fn is_plain(&self) -> bool {
        *self == Presentation::default()
    }
}

/// One number that a summary gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Figure {
    Count,
    Sum,
    Mean,
    Minimum,
    Maximum,
}

/// The keys of a map.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    /// The layout of one. Bytes past the length of any text in it are zero.
    pub layout: Layout,
    /// If keys are [packed](crate::Packing): the sizes that they are rounded up to, in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub size_classes: Vec<u32>,
    /// How many the map holds.
    pub capacity: u32,
    /// Whether the program does more to a value than add to it, so that the values of two keys have no sum.
    pub is_assigned: bool,
    /// If each entry ends with the thread whose id is its key: which ids those are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub per_thread: Option<ThreadIds>,
}

/// A numbering of threads. The two differ only for a loader inside a PID namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ThreadIds {
    /// That of the loader's namespace, as `task.tid` and `tid_of` give it.
    Loader,
    /// That of the initial namespace, as tracepoints' records have it.
    Kernel,
}

/// One `config`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Config {
    /// The name for `--set`.
    pub name: String,
    /// Where it is declared.
    pub location: Location,
    /// Its type.
    pub layout: Layout,
    /// Where it lies among the constants, which hold its default.
    pub offset: u32,
    /// For a string that is only compared with texts of a bounded length: the most bytes with which it can match.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub longest: Option<u32>,
}

impl State {
    /// What output calls it.
    pub fn label(&self) -> &str {
        self.presentation.label.as_ref().unwrap_or(&self.name)
    }

    fn contains(&self, is_wanted: fn(TextKind) -> bool) -> bool {
        self.keys.as_ref().is_some_and(|keys| keys.layout.contains(is_wanted))
            || matches!(&self.content, Content::Value(layout) if layout.contains(is_wanted))
    }
}

impl Interface {
    /// Whether a state can hold text of a kind that `is_wanted`.
    pub fn stores(&self, is_wanted: fn(TextKind) -> bool) -> bool {
        self.states.iter().any(|state| state.contains(is_wanted))
    }

    /// The first place that prints text of a kind that `is_wanted`.
    pub fn first_printed(&self, is_wanted: fn(TextKind) -> bool) -> Option<Location> {
        let holds = |state: &State| state.contains(is_wanted);
        let output = self.outputs.iter().find(|output| {
            output.values.iter().any(|layout| layout.contains(is_wanted))
                || matches!(output.action, Action::Show { state, .. } if holds(&self.states[state.index()]))
        });
        let exposed = || self.states.iter().find(|state| state.exposed && holds(state));
        output.map(|output| output.location).or_else(|| Some(exposed()?.location))
    }
}

impl LossKind {
    /// What JSON output calls it.
    pub fn name(self) -> &'static str {
        match self {
            LossKind::Events => "events",
            LossKind::MapFull => "map_full",
            LossKind::Truncated => "truncated",
            LossKind::Unreadable => "unreadable",
            LossKind::Fault => "fault",
            LossKind::Spawn => "spawn",
            LossKind::Missed => "missed",
            LossKind::MapError => "map_error",
        }
    }
}

impl Format {
    /// Whether it leaves an integer or a string as it is.
    #[inline]
    pub fn is_bare(&self) -> bool {
        self.width == 0
            && self.precision.is_none()
            && self.exponent.is_none()
            && self.radix == Radix::Decimal
            && !self.sign
    }
}
