//! The typed tree: a program with names resolved and types inferred. One with errors goes only to an editor.
//!
//! Operands are evaluated left to right. Constants stand in place of their names. An integer expression's
//! value is always within its type: where one might not be, a [`ExpressionKind::Narrow`] stands.

mod entry_point;
pub mod limits;
pub mod testing;
pub mod types;
mod walk;

use std::rc::Rc;

use aeonix_format::Architecture;
use aeonix_format::arch::syscall_table::{CompatArgument, CompatWidth};
use aeonix_format::{
    AttachPolicy, Buckets, Channel, ConfigId, Format, Location, Presentation, Relocation, RelocationId,
    StateId, Trigger, WholeSystem, define_index,
};
use aeonix_grammar::Span;

pub use self::entry_point::EntryPoint;
use self::testing::Testing;
use self::types::Type;
use crate::ir::{Arithmetic, Comparison, Intrinsic};

pub use aeonix_format::Figure;
pub use aeonix_grammar::ast::{BinaryOperator, CompareOperator, UnaryOperator};

define_index!(UnitId);
define_index!(
    /// An index into [`Unit::locals`].
    LocalId
);

#[derive(Debug, Default)]
pub struct Program {
    pub architecture: Architecture,
    /// No unit reaches itself through calls.
    pub units: Vec<Unit>,
    /// The names of the units that are values. The first has the number 1.
    pub unit_names: Vec<String>,
    pub states: Vec<State>,
    pub configs: Vec<Config>,
    pub relocations: Vec<Relocation>,
    pub whole_system: Vec<WholeSystem>,
    /// See [`aeonix_format::Interface::first_values`].
    pub first_values: Vec<(StateId, Location)>,
    pub variables: Vec<aeonix_format::Variable>,
    pub binaries: Vec<aeonix_format::BinaryBuild>,
    /// See [`aeonix_format::Plan`]. There is none if `main` needs a hook that only `--attach` can name.
    pub plans: Vec<Plan>,
    pub testing: Testing,
    /// Only for an editor: the statements that no run reaches, and that the units therefore lack.
    pub unreachable: Vec<Expression>,
}

#[derive(Debug)]
pub struct Plan {
    pub attach: Vec<String>,
    /// In source order. A unit stands at most once for each trigger, and once for each target of a set.
    pub roots: Vec<Root>,
}

/// A unit that the kernel or the loader starts. It has no parameters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Root {
    /// Whose numbers [`Root::syscalls`] has.
    pub architecture: Architecture,
    pub trigger: Trigger,
    /// On `sys_enter` and `sys_exit`: the numbers of the only system calls that the unit is for, in order.
    pub syscalls: Option<Vec<i64>>,
    /// What `probe.name` is; with `syscalls`, what stands before the call's name. A set's targets have their own.
    pub name: String,
    pub policy: AttachPolicy,
    pub unit: UnitId,
    /// How many loop iterations one run may make.
    pub budget: u64,
    /// Whether it also runs on hits outside the scope.
    pub is_unscoped: bool,
}

#[derive(Clone, Debug)]
pub struct Unit {
    pub name: String,
    pub location: Location,
    /// The first locals are the parameters.
    pub parameter_count: usize,
    pub locals: Vec<Local>,
    pub result: Type,
    /// Whether its loops count against the budget. Those behind an operation on a `float` do not.
    pub spends_budget: bool,
    /// Its value is the result, unless it leaves by `exit`.
    pub body: Block,
}

impl Unit {
    pub fn empty(name: String, location: Location) -> Unit {
        Unit {
            name,
            location,
            parameter_count: 0,
            locals: Vec::new(),
            result: Type::Nothing,
            spends_budget: true,
            body: Block::default(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Local {
    pub ty: Type,
    pub mutable: bool,
}

#[derive(Clone, Debug)]
pub struct State {
    pub name: String,
    pub location: Location,
    /// Whether it is printed when the trace ends.
    pub exposed: bool,
    /// Whether it holds a `reg`.
    pub is_reg: bool,
    pub keys: Option<Keys>,
    pub content: Content,
    /// For a plain value that does not start as zero: a literal (see [`Config::default`]).
    pub initial: Option<Expression>,
    /// See [`aeonix_format::State::is_duration`].
    pub is_duration: bool,
    pub presentation: Presentation,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Keys {
    pub ty: Type,
    pub capacity: u32,
    /// Whether they are thread ids, and an entry ends with its thread.
    pub is_per_thread: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Value(Type),
    Stats,
    Histogram(Buckets),
}

#[derive(Debug)]
pub struct Config {
    pub name: String,
    pub location: Location,
    /// A literal: made only of `Integer`, `Bool`, `Text`, `Zero`, `Aggregate`, `Array`, `Repeat` and `Some`.
    pub default: Expression,
    /// See [`aeonix_format::Config::longest`].
    pub longest: Option<u32>,
}

#[derive(Clone, Debug, Default)]
pub struct Block {
    /// Their values are dropped. Only the last can have type `Never`, and then there is no `value`.
    pub statements: Vec<Expression>,
    pub value: Option<Box<Expression>>,
}

#[derive(Clone, Debug)]
pub struct Expression {
    pub kind: ExpressionKind,
    pub ty: Type,
    pub location: Location,
    /// In the file of `location`. A node that desugaring makes has the span of what it stands for, and one
    /// that was computed at compile time has an empty one.
    pub span: Span,
}

#[derive(Clone, Debug)]
pub enum ExpressionKind {
    /// Also the bits of a `float`.
    Integer(i64),
    Bool(bool),
    /// At most [`TEXT_LIMIT`](aeonix_format::TEXT_LIMIT) bytes.
    Text(Rc<[u8]>),
    /// The type's zero: 0, `false`, `""`, `None`, or an aggregate of those.
    Zero,
    /// A tuple, record, struct, result or distinct value: each field's position and value, in the order of
    /// evaluation.
    Aggregate(Vec<(usize, Expression)>),
    Array(Vec<Expression>),
    /// An array that holds one value, evaluated once, in every element.
    Repeat(Box<Expression>),
    Some(Box<Expression>),
    /// An f-string.
    Interpolate(Vec<Part>),

    Local(LocalId),
    Config(ConfigId),
    /// The plain value in a top-level state or under one of its keys; zero if that is absent.
    State(StateEntry),
    Intrinsic(Intrinsic),
    /// A text, or a whole word that may still need narrowing.
    ContextValue(ContextValue),
    /// An integer or enum field of the kernel structure at an address, signed as this expression's type is.
    KernelField(Box<Expression>, RelocationId),
    /// A field of what `Aggregate` makes, by position.
    Field(Box<Expression>, usize),
    /// An element of an array. It faults when out of range.
    Element(Box<Expression>, Box<Expression>),

    /// `-x`, `~x` or `!x`.
    Unary(UnaryOperator, Box<Expression>),
    /// Integer arithmetic, unsigned if this expression's type is `u64`; or `&`, `|` and `^` on `bool`.
    Binary(BinaryOperator, Box<Expression>, Box<Expression>),
    /// Two integers of any types by true value, two floats, two texts by bytes, or, for equality, any two of one type.
    Compare(CompareOperator, Box<Expression>, Box<Expression>),
    And(Box<Expression>, Box<Expression>),
    Or(Box<Expression>, Box<Expression>),
    /// An integer or `bool`, cut to this expression's integer type; or a word taken as the bits of a `float`, or back.
    Narrow(Box<Expression>),

    Call(UnitId, Vec<Expression>),
    Builtin(Builtin, Vec<Expression>),
    /// An operation on a map, `stats` or `hist`.
    Access(StateEntry, Access),

    /// `reg` or `state` in a unit. The pattern always matches.
    Declare(Pattern, Box<Expression>),
    /// The target is a `Local` or `State` under any number of `Field`s and `Element`s. The value is evaluated
    /// first, then the target's key and indices. With an operator the target is an integer (the result is
    /// narrowed to its type) or a `bool`.
    Assign {
        target: Box<Expression>,
        operator: Option<BinaryOperator>,
        value: Box<Expression>,
    },
    Block(Block),
    /// The body of a unit or a block that is called here. An `Exit` in it leaves only this.
    Inline(Block),
    /// The first branch whose condition holds, else `fall`.
    Guard {
        branches: Vec<(Condition, Block)>,
        fall: Option<Block>,
    },
    /// The first arm that matches. If the type is not `Nothing`, one always does.
    Dispatch {
        selector: Box<Expression>,
        arms: Vec<Arm>,
    },
    Loop(Box<Iteration>, Block),
    Halt,
    Skip,
    Exit(Option<Box<Expression>>),
    /// Prints one line. The spaces between several values are parts too.
    Emit(Vec<Part>),
    /// `emit` or one of its kin.
    EmitText(Vec<Part>, Channel),
    /// Prints a record or struct as a row.
    EmitRow(Box<Expression>),
    /// Prints a state: one entry if there is a key, else all of it or its `top` entries.
    Show {
        entry: StateEntry,
        top: Option<Top>,
        drain: bool,
    },
    /// One part for each word. See [`aeonix_format::Action::Spawn`].
    Spawn {
        words: Vec<Part>,
        computed: bool,
    },
}

/// A context value: something that the current hook provides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ContextValue {
    /// Of a function, a raw tracepoint or a USDT.
    Argument(u8),
    /// Of a function or a raw tracepoint, by name.
    Parameter(RelocationId),
    /// In user code, by its position in [`Program::variables`].
    Variable(u32),
    SyscallArgument {
        position: u8,
        compat: CompatArgument,
    },
    /// The string that the argument points to.
    SyscallString {
        position: u8,
    },
    /// The list of strings that the argument points to.
    SyscallList {
        position: u8,
    },
    Result,
    Duration,
    ProbeName,
}

impl ContextValue {
    /// A system call's argument as it stands in its register.
    pub fn raw_syscall_argument(position: u8) -> ContextValue {
        ContextValue::SyscallArgument {
            position,
            compat: CompatArgument { position, width: CompatWidth::Unsigned },
        }
    }

    pub fn is_argument(&self) -> bool {
        !matches!(self, ContextValue::Result | ContextValue::Duration | ContextValue::ProbeName)
    }

    pub fn is_syscall_text(&self) -> bool {
        matches!(self, ContextValue::SyscallString { .. } | ContextValue::SyscallList { .. })
    }

    /// For a system call's text, the argument that points to it. Any other value is its own.
    pub fn address(self) -> ContextValue {
        match self {
            ContextValue::SyscallString { position } | ContextValue::SyscallList { position } => {
                ContextValue::raw_syscall_argument(position)
            }
            other => other,
        }
    }
}

/// A top-level state, with a key if it is a map and the operation is on one entry.
#[derive(Clone, Debug)]
pub struct StateEntry {
    pub state: StateId,
    pub key: Option<Box<Expression>>,
}

/// The largest entries of a map.
#[derive(Clone, Debug)]
pub struct Top {
    /// An `int` that is not negative.
    pub count: Box<Expression>,
    /// The position of the field that they are ranked by, if not by the whole value.
    pub field: Option<u32>,
}

#[derive(Clone, Debug)]
pub enum Access {
    Get,
    Take,
    Contains,
    Remove,
    Clear,
    Length,
    /// Records an `int` in a `stats` or `hist`, which may be the field at this position. Unlike elsewhere, the `int` is
    /// evaluated before the key.
    Record(Box<Expression>, Option<usize>),
    /// A copy of a `stats` or `hist`.
    Copy,
    /// A figure of a `stats` or `hist`, as an `int`; 0 while it is empty.
    Figure(Figure),
}

/// An operation that lowering knows by name. Optional arguments are filled in, and a method's receiver is first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Builtin {
    /// `(status)`: ends the run and the trace.
    Stop,
    /// `(condition, message)`, the message being a `Text`.
    Assert,
    /// `(path, flags, mode) -> int`
    Open,
    /// `(descriptor, limit) -> (int, text)`
    Read,
    /// `(descriptor, text) -> int`
    Write,
    /// `(descriptor) -> int`
    Close,
    /// The body of an `extern unit`: it takes the unit's parameters, and gives its result.
    Extern,
    /// The body of the standard library's one `extern unit`. See [`aeonix_format::HostCall::Zone`].
    Zone,
    /// `(number)`
    SendSignal,
    /// `()`
    Redraw,
    /// `(summary) -> int`
    Figure(Figure),
    /// `(hist, percent) -> (low, span, rank, count)`: the percentile is that rank among so many values from `low` to
    /// `low + span`.
    PercentileBucket,
    /// `(string, separator) -> list`
    Split,
    /// The one of [`Testing::calls`] at this position.
    Test(u32),
    /// `() -> string`
    TaskName,
    /// `() -> string`
    SyscallName,
    /// `(task's address) -> int`
    ProcessIdOf,
    /// `(task's address) -> int`
    ThreadIdOf,
    /// `(address) -> integer or pointer`, of the result's width.
    ReadInteger,
    /// `(address) -> string` or `(address, limit) -> string`
    ReadString,
    /// `(address, count) -> bytes`
    ReadBytes,
    /// `() -> stack` or `(address) -> symbol`, of the kernel or the process as the result's kind says.
    CodeAddresses,
    /// `(stack) -> int`
    StackLength,
    /// `(stack, index) -> symbol`
    StackFrame,
    /// `(stack, start) -> stack` or `(stack, start, end) -> stack`
    StackSlice,
    /// `(array of bytes) -> string`
    ArrayText,
    /// `(list) -> int`
    ListLength,
    /// `(list, index) -> string`
    ListItem,
    /// `(list, separator) -> string`
    ListJoin,
    /// `(text) -> int`
    TextLength,
    /// `(text, index) -> int`
    TextByte,
    /// `(text, start) -> text` or `(text, start, end) -> text`; faults unless `0 <= start <= end <= length`.
    TextSlice,
    /// `(text, text) -> text`
    Concatenate,
    /// `(text, part) -> text`, without the occurrences of `part`.
    TextRemove,
    /// `(text, part) -> Option<int>`
    TextFind,
    /// `(text, part) -> bool`
    TextContains,
    /// `(text, part) -> bool`
    StartsWith,
    /// `(text, part) -> bool`
    EndsWith,
    /// `(text) -> text`, from `string` to `bytes` or back.
    Reinterpret,
    /// `(new) -> float`, only as the value of an `Assign` to a state. The target is found first. `new` has its old
    /// value in this local, and is evaluated until no other CPU has come between.
    Replacement(LocalId),
    /// `(integer) -> integer`, of the result's narrower type. It faults if that cannot hold the value.
    NarrowKey,
    /// `(option) -> bool`
    IsSome,
    /// `(option, default) -> payload`; the default is only evaluated when needed.
    OptionOr,
}

#[derive(Clone, Debug)]
pub enum Part {
    Literal(Vec<u8>),
    Value(Expression, Format),
}

#[derive(Clone, Debug)]
pub enum Condition {
    Test(Expression),
    /// Holds if the value matches, and then binds.
    Match(Pattern, Expression),
}

#[derive(Clone, Debug)]
pub struct Arm {
    /// Any of them selects the arm. Only a lone label binds.
    pub labels: Vec<Pattern>,
    pub body: Block,
    pub location: Location,
}

#[derive(Clone, Debug)]
pub enum Pattern {
    Any,
    Bind(LocalId),
    /// Integers from the first to the last, both included, in the order of the value's type. A `bool` is 0 or 1.
    /// The ranges of one `dispatch` on integers do not overlap.
    Range(i64, i64),
    Text(Rc<[u8]>),
    Some(Box<Pattern>),
    None,
    /// One pattern for each field of what [`ExpressionKind::Aggregate`] makes.
    Fields(Vec<Pattern>),
    /// With the value in the local, matches the expression, which has no effect and cannot fault, against the pattern.
    View(LocalId, Box<Expression>, Box<Pattern>),
}

#[derive(Clone, Debug)]
pub enum Iteration {
    While(Expression),
    /// The bounds are evaluated once, and are unsigned if the local is a `u64`.
    Range {
        local: LocalId,
        start: Expression,
        end: Expression,
        inclusive: bool,
    },
    /// Over a copy of an array.
    Elements(Pattern, Expression),
    /// Over the keys that the map had at the start and still has, with their current values. The value's
    /// pattern is `Any` unless the map holds plain values.
    Entries {
        state: StateId,
        /// Off a hook, only these, the largest first.
        top: Option<Top>,
        key: Pattern,
        value: Pattern,
    },
}

/// What an operator does to integers whose result has type `ty`.
pub fn arithmetic(operator: BinaryOperator, ty: &Type) -> Arithmetic {
    let unsigned = *ty == Type::U64;
    match operator {
        BinaryOperator::Add => Arithmetic::Add,
        BinaryOperator::Subtract => Arithmetic::Subtract,
        BinaryOperator::Multiply => Arithmetic::Multiply,
        BinaryOperator::Divide if unsigned => Arithmetic::DivideUnsigned,
        BinaryOperator::Divide => Arithmetic::DivideSigned,
        BinaryOperator::Remainder if unsigned => Arithmetic::RemainderUnsigned,
        BinaryOperator::Remainder => Arithmetic::RemainderSigned,
        BinaryOperator::And => Arithmetic::And,
        BinaryOperator::Or => Arithmetic::Or,
        BinaryOperator::Xor => Arithmetic::Xor,
        BinaryOperator::ShiftLeft => Arithmetic::ShiftLeft,
        BinaryOperator::ShiftRight if unsigned => Arithmetic::ShiftRightUnsigned,
        BinaryOperator::ShiftRight => Arithmetic::ShiftRightSigned,
    }
}

/// What an operator does to two integers of the same sign.
pub fn comparison(operator: CompareOperator, unsigned: bool) -> Comparison {
    match operator {
        CompareOperator::Equal => Comparison::Equal,
        CompareOperator::NotEqual => Comparison::NotEqual,
        CompareOperator::Less if unsigned => Comparison::LessUnsigned,
        CompareOperator::Less => Comparison::LessSigned,
        CompareOperator::LessOrEqual if unsigned => Comparison::LessOrEqualUnsigned,
        CompareOperator::LessOrEqual => Comparison::LessOrEqualSigned,
        CompareOperator::Greater => comparison(CompareOperator::Less, unsigned).swapped(),
        CompareOperator::GreaterOrEqual => comparison(CompareOperator::LessOrEqual, unsigned).swapped(),
    }
}
