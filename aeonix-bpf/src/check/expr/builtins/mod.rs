//! The names that the language provides. Each is described once, in `table.rs`.

mod calls;
mod numbers;
mod table;

use std::fmt;

use aeonix_format::TextKind;

use crate::check::Checker;
use crate::check::desugar::results::Variant;
use crate::check::desugar::tables::Side;
use crate::check::hooks::Need;
use crate::hir::types::Type;
use crate::hir::{Builtin, CompareOperator, ContextValue, Figure};
use crate::ir::Intrinsic;

pub use self::table::BUILTINS;

pub struct Description {
    /// `stop`, `syscall.pid`, or for a method, `.len`.
    pub name: &'static str,
    /// A value that is not called has none. A method's first is its receiver.
    pub parameters: Option<&'static [Parameter]>,
    pub result: Shape,
    pub operation: Operation,
    pub need: Option<Need>,
    /// Follows the name to make a sentence.
    pub summary: &'static str,
}

pub struct Parameter {
    pub name: &'static str,
    pub shape: Shape,
    pub is_optional: bool,
    pub default: Option<i64>,
}

/// The type, or family of types, of a parameter or result. The *subject* is a method's receiver; for a map it
/// is the key in a parameter and the value in a result.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Int,
    /// `int` or `u64`.
    Integer,
    U64,
    Float,
    /// An integer or a `float`.
    Number,
    Bool,
    String,
    /// `string` or `bytes`.
    Text,
    /// An integer or a pointer.
    Address,
    /// `*kernel.task_struct`
    Task,
    /// A list, a stack or a symbol.
    Kind(TextKind),
    /// A `kstack` or a `ustack`.
    Stack,
    Any,
    Array,
    Table,
    Option,
    OptionalInt,
    Result,
    Subject,
    OptionalSubject,
    /// What the subject, an `Option` or a `Result`, holds if all is well.
    Payload,
    Nothing,
    Never,

    // The receivers that are states.
    Map,
    /// A map of values, not of summaries.
    PlainMap,
    /// A `stats` or `hist`.
    Summary,
    Histogram,
    Clearable,
    Rankable,
    Drainable,
}

#[derive(Clone, Copy)]
pub enum Operation {
    Intrinsic(Intrinsic),
    Builtin(Builtin),
    Collection(CollectionMethod),
    /// In a literal table.
    Search(Side),
    Feed(Feed),
    Emit(aeonix_format::Channel),
    ContextValue(ContextValue),
    CompileTime(CompileTimeBuiltin),
    /// `args`
    Arguments,
    /// `kernel`
    Kernel,
    /// `binary`
    Binary,
    /// `registers`
    Registers,
    /// `probe.result`
    Result,
    /// The unit of the method's name in the standard module `float`.
    OfFloat,
    /// A unit of a standard module.
    Standard(&'static str, &'static str),
    // The checker spells these out in other operations.
    SameBits,
    /// `min` or `max`, with what the result is to the other.
    Extreme(CompareOperator),
    Magnitude,
    Read,
    Assert,
    Fire,
    Emitted,
    Random,
    Architecture,
    Elapsed,
    Wall,
    Join,
    ArrayLength,
    Some,
    None,
    IsNone,
    /// `Ok` or `Err`
    Variant(Variant),
    IsVariant(Variant),
    Or,
}

#[derive(Clone, Copy)]
pub enum CollectionMethod {
    Get,
    Take,
    Remove,
    Clear,
    Length,
    Record,
    Figure(Figure),
    Percentile,
    Top,
    Drain,
}

/// The builtins of `check/kernel/`.
#[derive(Clone, Copy)]
pub enum CompileTimeBuiltin {
    Exists,
    Size,
    Offset,
    Container,
    EnumName,
    Address,
    UserAddress,
    Read,
    ReadString,
    Path,
}

/// The state behind a one-line form. Any arguments past the form's parameters are its keys.
#[derive(Clone, Copy, PartialEq)]
pub enum Feed {
    Count,
    Sum,
    Stats,
    Histogram,
    LinearHistogram,
}

pub fn find(name: &str) -> Option<&'static Description> {
    BUILTINS.iter().find(|builtin| builtin.name == name)
}

/// The names that a program can start an expression with.
pub fn first_words<'a>() -> impl Iterator<Item = &'a str> {
    BUILTINS.iter().filter_map(|builtin| builtin.name.split('.').next()).filter(|word| !word.is_empty())
}

/// `word`, if some builtin's name starts with it and a dot.
pub fn group(word: &str) -> Option<&'static str> {
    BUILTINS.iter().filter_map(|builtin| Some(builtin.name.split_once('.')?.0)).find(|group| *group == word)
}

/// The builtins of a group, each with its name after the dot.
pub fn members(group: &str) -> impl Iterator<Item = (&'static str, &'static Description)> {
    BUILTINS
        .iter()
        .filter_map(move |builtin| Some((builtin.name.strip_prefix(group)?.strip_prefix('.')?, builtin)))
}

/// The member of some group that is named `word`.
pub fn ending_in(word: &str) -> Option<&'static Description> {
    let is_it = |(group, member): (&str, &str)| !group.is_empty() && member == word;
    BUILTINS.iter().find(|builtin| builtin.name.split_once('.').is_some_and(is_it))
}

/// The methods of a receiver that has these shapes, each with its name after the dot.
pub fn methods(receiver: &[Shape]) -> impl Iterator<Item = (&'static str, &'static Description)> {
    members("").filter(|(_, method)| method.receiver().is_some_and(|first| receiver.contains(&first.shape)))
}

impl Shape {
    /// What a value of this type is as a receiver.
    pub fn of(ty: &Type) -> Vec<Shape> {
        match ty {
            &Type::STRING => vec![Shape::Text, Shape::String],
            &Type::BYTES => vec![Shape::Text],
            Type::Text(kind) if kind.is_stack() => vec![Shape::Stack],
            Type::Text(kind) => vec![Shape::Kind(*kind)],
            Type::Array(..) if ty.is_table() => vec![Shape::Table],
            Type::Integer(_) => vec![Shape::Integer],
            Type::Float => vec![Shape::Float],
            Type::Array(..) => vec![Shape::Array],
            Type::Option(_) => vec![Shape::Option],
            Type::Result(_) => vec![Shape::Result],
            Type::Summary(None) => vec![Shape::Summary],
            Type::Summary(Some(_)) => vec![Shape::Summary, Shape::Histogram],
            _ => Vec::new(),
        }
    }

    /// The type, or the usual one of the family. It has holes where any type will do.
    pub fn ty(self, subject: Option<&Type>) -> Type {
        match (self, subject) {
            (Shape::Int | Shape::Integer | Shape::Number, _) => Type::INT,
            (Shape::Float, _) => Type::Float,
            (Shape::Bool, _) => Type::Bool,
            (Shape::Address | Shape::U64, _) => Type::U64,
            (Shape::Task, _) => Checker::pointer_to("task_struct"),
            (Shape::Kind(kind), _) => Type::Text(kind),
            (Shape::String | Shape::Text, _) => Type::STRING,
            (Shape::Option, _) => Type::Option(Type::Never.into()),
            (Shape::OptionalInt, _) => Type::Option(Type::INT.into()),
            (Shape::Subject, Some(subject)) => subject.clone(),
            (Shape::OptionalSubject, Some(subject)) => Type::Option(subject.clone().into()),
            (Shape::Payload, Some(Type::Option(payload))) => payload.widened(),
            (Shape::Payload, Some(result @ Type::Result(_))) => Variant::Ok.payload(result).widened(),
            (Shape::Nothing, _) => Type::Nothing,
            _ => Type::Never,
        }
    }

    /// Whether a type is of the family, though not its usual one.
    pub fn admits(self, ty: &Type) -> bool {
        matches!(
            (self, ty),
            (Shape::Text, &Type::BYTES)
                | (Shape::Integer | Shape::Number | Shape::Address, Type::Integer(_))
                | (Shape::Number, Type::Float)
                | (Shape::Address, Type::Pointer(_))
        )
    }
}

impl Description {
    fn receiver(&self) -> Option<&'static Parameter> {
        self.parameters?.first().filter(|_| self.name.starts_with('.'))
    }

    /// Whether it is about the task that is running.
    fn needs_task(&self) -> bool {
        matches!(self.name, "syscall.pid" | "send_signal" | "user_symbol")
            || self.name.starts_with("task.") && self.name != "task.in_scope"
    }

    /// Those that stand in the parentheses.
    pub fn written_parameters(&self) -> &'static [Parameter] {
        &self.parameters.unwrap_or_default()[usize::from(self.receiver().is_some())..]
    }
}

/// How it is used, as in `stop(status = 0)`.
impl fmt::Display for Description {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}{}", self.receiver().map_or("", |receiver| receiver.name), self.name)?;
        if matches!(self.operation, Operation::CompileTime(CompileTimeBuiltin::Read)) {
            formatter.write_str("<T>")?;
        }
        if self.parameters.is_none() {
            return Ok(());
        }
        let parameters = self.written_parameters().iter().map(
            |Parameter { name, is_optional, default, .. }| match default {
                Some(mode) if *name == "mode" => format!("{name} = {mode:#o}"),
                Some(default) => format!("{name} = {default}"),
                None if *is_optional => format!("[{name}]"),
                None => (*name).to_owned(),
            },
        );
        let rest = match self.operation {
            Operation::Feed(_) => Some("keys...".to_owned()),
            Operation::Fire => Some("parts...".to_owned()),
            _ => None,
        };
        write!(formatter, "({})", parameters.chain(rest).collect::<Vec<_>>().join(", "))
    }
}
