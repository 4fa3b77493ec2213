//! Every builtin. The language reference must list each, which a test checks.

use aeonix_format::{Channel, TextKind};

use super::Operation::{self, Collection};
use super::{CollectionMethod, CompileTimeBuiltin, Description, Feed, Parameter, Shape};
use crate::check::desugar::results::Variant;
use crate::check::desugar::tables::Side;
use crate::check::hooks::Need;
use crate::hir::{Builtin, CompareOperator, ContextValue, Figure};
use crate::ir::Intrinsic;

const DESCRIPTOR: Parameter = required("fd", Shape::Int);
const TEXT: Parameter = required("text", Shape::Text);
const STRING: Parameter = required("text", Shape::String);
const PART: Parameter = required("part", Shape::Subject);
const ADDRESS: Parameter = required("address", Shape::Address);
const LIST: Parameter = required("list", Shape::Kind(TextKind::List));
const OPTION: Parameter = required("option", Shape::Option);
const TABLE: Parameter = required("table", Shape::Table);
const RESULT: Parameter = required("result", Shape::Result);
const KEY: Parameter = required("key", Shape::Subject);
const NUMBER: Parameter = required("x", Shape::Integer);
const FLOAT: Parameter = required("x", Shape::Float);
const SUMMARY: Parameter = required("summary", Shape::Summary);

const VALUE: Parameter = required("value", Shape::Any);

const CODE_ADDRESSES: Operation = Operation::Builtin(Builtin::CodeAddresses);

#[rustfmt::skip]
pub static BUILTINS: &[Description] = &[
    intrinsic("task.pid", Intrinsic::ProcessId, "is the id of the current process"),
    intrinsic("task.tid", Intrinsic::ThreadId, "is the id of the current thread"),
    value("task.name", Shape::String, Operation::Builtin(Builtin::TaskName), "is the name of the current thread"),
    intrinsic("task.ppid", Intrinsic::ParentId, "is the id of the current process's parent"),
    intrinsic("task.uid", Intrinsic::UserId, "is the current thread's real user id"),
    intrinsic("task.gid", Intrinsic::GroupId, "is the current thread's real group id"),
    intrinsic("task.cgroup", Intrinsic::Cgroup, "is the id of the current thread's cgroup, in version 2"),
    value("task.cgroup_path", Shape::String, Operation::Standard("cgroup", "own_path"), "is that cgroup's path"),
    value("task.container", Shape::String, Operation::Standard("cgroup", "own_container"),
        "is the start of the id of the current thread's container, or `\"\"`"),
    value("task.in_scope", Shape::Bool, Operation::Intrinsic(Intrinsic::InScope), "is whether the hit is inside the scope")
        .needing(Need::Hook),
    value("task.raw", Shape::Task, Operation::Intrinsic(Intrinsic::Task), "is the current thread's `*kernel.task_struct`"),
    value("task.kstack", Shape::Kind(TextKind::KernelStack), CODE_ADDRESSES, "is the kernel's stack").needing(Need::Hook),
    value("task.ustack", Shape::Kind(TextKind::UserStack), CODE_ADDRESSES, "is the program's stack").needing(Need::Hook),
    intrinsic("cpu.id", Intrinsic::Cpu, "is the number of the current CPU"),
    value("cpu.architecture", Shape::String, Operation::Architecture, "is the constant `\"x86_64\"` or `\"aarch64\"`"),
    intrinsic("cpu.page_size", Intrinsic::PageSize, "is the size of a page of memory, in bytes"),
    intrinsic("time.now", Intrinsic::Now, "is the monotonic clock, in nanoseconds"),
    intrinsic("time.boot", Intrinsic::SinceBoot, "is the same with the time that the machine was suspended"),
    intrinsic("time.tai", Intrinsic::AtomicTime, "is International Atomic Time, in nanoseconds"),
    value("time.elapsed", Shape::Int, Operation::Elapsed, "is the nanoseconds since the trace began"),
    value("time.wall", Shape::Int, Operation::Wall, "is the nanoseconds since 1970 began, in UTC"),
    function("time.zone", &[required("wall", Shape::Int)], Shape::Any, Operation::Standard("zone", "at"),
        "gives the `offset` from UTC and the `name` of the loader's time zone at that time"),
    intrinsic("syscall.pid", Intrinsic::ProcessId, "is the same as `task.pid`"),
    intrinsic("syscall.number", Intrinsic::SyscallNumber, "is the number of the system call").needing(Need::Syscall),

    value("syscall.name", Shape::String, Operation::Builtin(Builtin::SyscallName), "is the name of the system call")
        .needing(Need::Syscall),
    value("probe.name", Shape::String, Operation::ContextValue(ContextValue::ProbeName), "is the hook that fired").needing(Need::Hook),
    value("probe.result", Shape::Any, Operation::Result, "is what the call returns"),
    value("probe.duration", Shape::Int, Operation::ContextValue(ContextValue::Duration), "is the nanoseconds that the call took")
        .needing(Need::Return),
    value("args", Shape::Any, Operation::Arguments, "holds the hook's arguments, as `args[0]` or `args.NAME`"),
    value("kernel", Shape::Any, Operation::Kernel, "holds the kernel's types and enumerators, as `kernel.NAME`"),
    value("binary", Shape::Any, Operation::Binary, "holds the types, enumerators and globals of the hook's program, as `binary.NAME`"),
    value("registers", Shape::Any, Operation::Registers, "holds the processor's registers, as `registers.ip`"),

    compile_time("read", &[ADDRESS], CompileTimeBuiltin::Read, "reads a value of that type"),
    compile_time("read_string", &[ADDRESS, optional("limit", Shape::Integer)], CompileTimeBuiltin::ReadString, "reads up to a zero byte"),
    direct("read_bytes", &[ADDRESS, required("count", Shape::Integer)], Shape::Kind(TextKind::Bytes), Builtin::ReadBytes,
        "reads that many bytes"),
    compile_time("exists", &[required("name", Shape::Any)], CompileTimeBuiltin::Exists, "tells whether the kernel has it"),
    compile_time("size_of", &[required("type", Shape::Any)], CompileTimeBuiltin::Size, "gives the size of a C type"),
    compile_time("offset_of", &[required("field", Shape::Any)], CompileTimeBuiltin::Offset, "gives the offset of a C struct's field"),
    compile_time("container_of", &[required("pointer", Shape::Any), required("field", Shape::Any)], CompileTimeBuiltin::Container,
        "gives the C struct that holds that field"),
    compile_time("enum_name", &[required("value", Shape::Any), optional("type", Shape::Any)], CompileTimeBuiltin::EnumName,
        "gives the name that a C enum has for the value"),
    compile_time("kernel_address", &[required("name", Shape::String)], CompileTimeBuiltin::Address, "gives a kernel symbol's address"),
    compile_time("user_address", &[required("name", Shape::String)], CompileTimeBuiltin::UserAddress,
        "gives the address of a symbol in the hook's program"),
    compile_time("path", &[required("file", Shape::Any)], CompileTimeBuiltin::Path, "gives a file's full path"),
    function("kernel_symbol", &[ADDRESS], Shape::Kind(TextKind::KernelSymbol), CODE_ADDRESSES,
        "prints as the name of what lies there in the kernel"),
    function("user_symbol", &[ADDRESS], Shape::Kind(TextKind::UserSymbol), CODE_ADDRESSES,
        "prints as the name of what lies there in the current process"),
    direct("pid_of", &[required("task", Shape::Task)], Shape::Int, Builtin::ProcessIdOf, "gives a task's process id"),
    direct("tid_of", &[required("task", Shape::Task)], Shape::Int, Builtin::ThreadIdOf, "gives a task's thread id"),

    direct("stop", &[defaulted("status", 0)], Shape::Never, Builtin::Stop, "ends the run at once, then the trace"),
    function("assert", &[required("condition", Shape::Bool), optional("message", Shape::String)], Shape::Nothing,
        Operation::Assert, "ends the run in a fault unless the condition holds"),
    direct("send_signal", &[required("number", Shape::Int)], Shape::Nothing, Builtin::SendSignal,
        "sends a signal to the current thread").needing(Need::Hook),
    emitter("emit", &[VALUE], Channel::Plain, "prints as `emitln` does, without the line end"),
    emitter("emit_warning", &[VALUE], Channel::Warning, "reports a warning, with its line in the source"),
    emitter("emit_error", &[VALUE], Channel::Error, "reports an error, with its line in the source"),
    emitter("emit_file", &[required("path", Shape::String), optional("limit", Shape::Int)], Channel::File(None),
        "has the loader print a file"),
    emitter("shell", &[required("command", Shape::String)], Channel::Shell, "has the loader run a command line and print its output"),
    direct("redraw", &[], Shape::Nothing, Builtin::Redraw, "has what is printed next replace what a terminal shows"),
    function("min", &[required("a", Shape::Any), required("b", Shape::Any)], Shape::Any,
        Operation::Extreme(CompareOperator::Less), "gives the lesser"),
    function("max", &[required("a", Shape::Any), required("b", Shape::Any)], Shape::Any,
        Operation::Extreme(CompareOperator::Greater), "gives the greater"),
    function(".abs", &[required("n", Shape::Integer)], Shape::Int, Operation::Magnitude, "gives the magnitude"),
    function("random", &[optional("limit", Shape::Int)], Shape::Int, Operation::Random,
        "gives a number from 0 to just below the limit, which by default is 2^32"),

    function("fire", &[required("hook", Shape::String)], Shape::Nothing, Operation::Fire,
        "runs the units on a hook with a made-up event").needing(Need::Test),
    function("emitted", &[], Shape::String, Operation::Emitted, "gives what was printed since it was last called")
        .needing(Need::Test),

    direct("syscall.open", &[required("path", Shape::String), defaulted("flags", 0), defaulted("mode", 0o666)],
        Shape::Int, Builtin::Open, "opens a file, by default for reading, and gives its descriptor")
        .needing(Need::Waiting),
    function("syscall.read", &[DESCRIPTOR, required("limit", Shape::Int)], Shape::Int, Operation::Read,
        "reads and gives the count; `syscall.read(fd, buffer, limit)` keeps the data in a `state`")
        .needing(Need::Waiting),
    direct("syscall.write", &[DESCRIPTOR, TEXT], Shape::Int, Builtin::Write, "writes the text and gives the count")
        .needing(Need::Waiting),
    direct("syscall.close", &[DESCRIPTOR], Shape::Int, Builtin::Close, "closes a descriptor and gives 0")
        .needing(Need::Waiting),

    direct(".len", &[TEXT], Shape::Int, Builtin::TextLength, "gives the length in bytes"),
    direct(".find", &[TEXT, PART], Shape::OptionalInt, Builtin::TextFind, "gives where the part first occurs"),
    direct(".contains", &[TEXT, PART], Shape::Bool, Builtin::TextContains, "tells whether the part occurs"),
    direct(".starts_with", &[TEXT, PART], Shape::Bool, Builtin::StartsWith, "tells whether the part comes first"),
    direct(".ends_with", &[TEXT, PART], Shape::Bool, Builtin::EndsWith, "tells whether the part comes last"),
    direct(".split", &[STRING, required("separator", Shape::String)], Shape::Kind(TextKind::List), Builtin::Split,
        "gives the parts between the separators"),
    function(".trim", &[STRING], Shape::String, Operation::Standard("text", "trim"), "drops white space at both ends"),
    function(".to_int", &[STRING], Shape::OptionalInt, Operation::Standard("text", "to_int"),
        "gives the integer that it spells, or `None`"),
    function(".len", &[required("array", Shape::Array)], Shape::Int, Operation::ArrayLength,
        "gives the number of elements"),

    function(".len", &[TABLE], Shape::Int, Operation::ArrayLength, "gives the number of entries"),
    function(".get", &[TABLE, KEY], Shape::Option, Operation::Search(Side::Key), "gives the key's value, or `None`"),
    function(".key_of", &[TABLE, required("value", Shape::Subject)], Shape::Option, Operation::Search(Side::Value),
        "gives the first key that has the value, or `None`"),

    of_float(".abs", Shape::Float, "gives the magnitude"),
    of_float(".floor", Shape::Float, "rounds down to a whole number"),
    of_float(".ceil", Shape::Float, "rounds up to a whole number"),
    of_float(".round", Shape::Float, "rounds to the nearest whole number, and a half away from zero"),
    of_float(".sqrt", Shape::Float, "gives the square root"),
    of_float(".is_nan", Shape::Bool, "tells whether it is a NaN"),
    of_float(".is_finite", Shape::Bool, "tells whether it is neither an infinity nor a NaN"),
    function(".to_bits", &[FLOAT], Shape::U64, Operation::SameBits, "gives the 64 bits"),
    function("float_from_bits", &[required("bits", Shape::Integer)], Shape::Float, Operation::SameBits,
        "gives the `float` that has these 64 bits"),

    direct(".len", &[required("stack", Shape::Stack)], Shape::Int, Builtin::StackLength, "gives the number of frames"),
    direct(".len", &[LIST], Shape::Int, Builtin::ListLength, "gives the number of strings"),
    function(".join", &[LIST, optional("separator", Shape::String)], Shape::String, Operation::Join,
        "gives the strings with the separator, by default a space, between them"),

    function("Some", &[required("value", Shape::Any)], Shape::Option, Operation::Some, "holds one value"),
    value("None", Shape::Option, Operation::None, "holds no value"),
    direct(".is_some", &[OPTION], Shape::Bool, Builtin::IsSome, "tells whether it holds a value"),
    function(".is_none", &[OPTION], Shape::Bool, Operation::IsNone, "tells whether it holds no value"),
    function(".or", &[OPTION, required("default", Shape::Payload)], Shape::Payload, Operation::Or,
        "gives the value that it holds, or else the default"),

    function("Ok", &[required("value", Shape::Any)], Shape::Result, Operation::Variant(Variant::Ok), "holds a value"),
    function("Err", &[required("error", Shape::Any)], Shape::Result, Operation::Variant(Variant::Err), "holds an error"),
    function(".is_ok", &[RESULT], Shape::Bool, Operation::IsVariant(Variant::Ok), "tells whether it is an `Ok`"),
    function(".is_err", &[RESULT], Shape::Bool, Operation::IsVariant(Variant::Err), "tells whether it is an `Err`"),
    function(".or", &[RESULT, required("default", Shape::Payload)], Shape::Payload, Operation::Or,
        "gives what an `Ok` holds, or else the default"),

    function(".get", &[required("map", Shape::PlainMap), KEY], Shape::OptionalSubject, Collection(CollectionMethod::Get),
        "gives the key's value, or `None`"),
    function(".take", &[required("map", Shape::PlainMap), KEY], Shape::OptionalSubject, Collection(CollectionMethod::Take),
        "removes the key and gives its value, or `None`"),
    function(".remove", &[required("map", Shape::Map), KEY], Shape::Nothing, Collection(CollectionMethod::Remove),
        "removes the key, if it is there"),
    function(".len", &[required("map", Shape::Map)], Shape::Int, Collection(CollectionMethod::Length),
        "gives the number of keys"),
    function(".clear", &[required("map", Shape::Clearable)], Shape::Nothing, Collection(CollectionMethod::Clear), "empties it"),
    function(".top", &[required("map", Shape::Rankable), required("n", Shape::Int)], Shape::Nothing,
        Collection(CollectionMethod::Top), "keeps `emitln` or a loop to the largest entries; `by: FIELD` says by which field"),
    function(".drain", &[required("map", Shape::Drainable)], Shape::Nothing, Collection(CollectionMethod::Drain),
        "makes `emitln` empty the state as it prints it"),

    function(".record", &[SUMMARY, NUMBER], Shape::Nothing, Collection(CollectionMethod::Record), "adds one value"),
    figure(".count", Figure::Count, "gives how many values were recorded"),
    figure(".sum", Figure::Sum, "gives the sum of the values"),
    figure(".mean", Figure::Mean, "gives the mean of the values"),
    figure(".min", Figure::Minimum, "gives the least value"),
    figure(".max", Figure::Maximum, "gives the greatest value"),
    function(".percentile", &[required("summary", Shape::Histogram), required("percent", Shape::Int)], Shape::Int,
        Collection(CollectionMethod::Percentile), "estimates the least value that is not below that share of the values"),

    function("count", &[], Shape::Nothing, Operation::Feed(Feed::Count), "counts under the keys"),
    function("sum", &[required("x", Shape::Number)], Shape::Nothing, Operation::Feed(Feed::Sum), "adds `x` under the keys"),
    function("stats", &[NUMBER], Shape::Nothing, Operation::Feed(Feed::Stats), "records `x` in a `stats`"),
    function("hist", &[NUMBER], Shape::Nothing, Operation::Feed(Feed::Histogram), "records `x` in a `hist`"),
    function("lhist", &[NUMBER, required("low", Shape::Int), required("high", Shape::Int), required("step", Shape::Int)],
        Shape::Nothing, Operation::Feed(Feed::LinearHistogram), "records `x` in a `hist(low, high, step)`"),
];

type Text = &'static str;

const fn value(name: Text, result: Shape, operation: Operation, summary: Text) -> Description {
    Description { name, parameters: None, result, operation, need: None, summary }
}

const fn intrinsic(name: Text, intrinsic: Intrinsic, summary: Text) -> Description {
    value(name, Shape::Int, Operation::Intrinsic(intrinsic), summary)
}

const fn function(
    name: Text,
    parameters: &'static [Parameter],
    result: Shape,
    operation: Operation,
    summary: Text,
) -> Description {
    Description { parameters: Some(parameters), ..value(name, result, operation, summary) }
}

/// A function that lowering knows by name.
const fn direct(
    name: Text,
    parameters: &'static [Parameter],
    result: Shape,
    builtin: Builtin,
    summary: Text,
) -> Description {
    function(name, parameters, result, Operation::Builtin(builtin), summary)
}

const fn compile_time(
    name: Text,
    parameters: &'static [Parameter],
    which: CompileTimeBuiltin,
    summary: Text,
) -> Description {
    function(name, parameters, Shape::Any, Operation::CompileTime(which), summary)
}

const fn emitter(
    name: Text,
    parameters: &'static [Parameter],
    channel: Channel,
    summary: Text,
) -> Description {
    function(name, parameters, Shape::Nothing, Operation::Emit(channel), summary)
}

const fn of_float(name: Text, result: Shape, summary: Text) -> Description {
    function(name, &[FLOAT], result, Operation::OfFloat, summary)
}

const fn figure(name: Text, figure: Figure, summary: Text) -> Description {
    function(name, &[SUMMARY], Shape::Int, Collection(CollectionMethod::Figure(figure)), summary)
}

impl Description {
    const fn needing(self, need: Need) -> Description {
        Description { need: Some(need), ..self }
    }
}

const fn required(name: Text, shape: Shape) -> Parameter {
    Parameter { name, shape, is_optional: false, default: None }
}

const fn optional(name: Text, shape: Shape) -> Parameter {
    Parameter { is_optional: true, ..required(name, shape) }
}

const fn defaulted(name: Text, default: i64) -> Parameter {
    Parameter { default: Some(default), ..optional(name, Shape::Int) }
}
