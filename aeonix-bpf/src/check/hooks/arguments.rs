//! Where each hook keeps its arguments and its result, and what types they have.

use std::collections::BTreeMap;
use std::rc::Rc;

use aeonix_binary::{Pattern, Unavailable};
use aeonix_format::arch::SYSCALL_ARGUMENTS;
use aeonix_format::arch::syscall_table::{CompatArgument, CompatWidth, SyscallKind};
use aeonix_format::btf::{CType, Parameter, Prototype, Stored, Structure};
use aeonix_format::{
    AttachPolicy, HookKind, ParameterContext, Probe, Subject, Tracepoint, marker, split_offset,
};
use rustc_hash::FxHashMap;

use super::binaries::{Binaries, pattern_of};
use super::names::expand;
use super::{EntryPoint, Need, Start};
use crate::check::{did_you_mean, listed};
use crate::diagnostics::Site;
use crate::hir::ContextValue;
use crate::kernel::{Error, Kernel};

/// Something that a unit reads, and whose type depends on its hook.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Wanted {
    Position(u8),
    Named(String),
    /// `args` as a whole.
    All,
    Result,
    Binary,
}

impl Wanted {
    /// What a hook must provide for it, and what messages call it.
    pub fn need(&self) -> (Need, &'static str) {
        match self {
            Wanted::Position(_) => (Need::Arguments, "args[N]"),
            Wanted::Named(_) => (Need::NamedArguments, "args.NAME"),
            Wanted::All => (Need::NamedArguments, "args"),
            Wanted::Result => (Need::Return, "probe.result"),
            Wanted::Binary => (Need::Binary, "binary.NAME"),
        }
    }
}

/// How a hook provides it. Hooks that provide all that a unit wants alike share one instance of the unit.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Provided {
    Word(ContextValue, CType),
    /// The result of a function that nothing describes.
    UntypedResult,
    /// Each named argument.
    All(Vec<(String, Provided)>),
    /// The address of a system call's string.
    StringAddress(u8),
    Text(ContextValue),
    Parameter(Subject, CType),
    Field(Subject, CType, Stored),
    /// A struct that is passed by value, in several words.
    Words(Vec<Provided>, Structure),
    /// A parameter that debug information describes.
    Variable(String, CType),
    /// A result that is a string, with the register that has its length.
    CountedString(i16),
    /// By its position among [`Binaries`].
    Binary(u32),
    /// The register that has a result's second word.
    SecondResult,
    /// All of a system call's arguments, as they are in the registers.
    SyscallArguments,
    SyscallNumber,
    /// The result of a function without one, under a wildcard.
    Zero,
    /// With the subject under which another kernel may have it.
    Lacking(Option<Subject>),
}

/// What the instances of a unit and its callees are checked against.
pub struct View {
    pub provided: BTreeMap<Wanted, Provided>,
    /// The first of the hooks that have this view.
    pub start: Start,
}

/// Starts that share a view.
pub type Group = (Rc<View>, Vec<Start>);

/// Divides a unit's starts by what they provide of that which it wants. An error comes with its hook's site.
pub fn divide(
    starts: Vec<Start>,
    wanted: &[&Wanted],
    kernel: &Kernel,
    binaries: &Binaries,
) -> Result<Vec<Group>, (Option<Site>, Error)> {
    let starts = without_repeats(starts.into_iter().flat_map(|start| by_function(start, kernel)).collect());
    let row = |start| {
        wanted.iter().map(|wanted| provide(start, wanted, kernel, binaries)).collect::<Result<Vec<_>, _>>()
    };
    let mut rows = starts
        .iter()
        .map(|start| row(start).map_err(|error| (start.site, error)))
        .collect::<Result<Vec<_>, _>>()?;
    (0..wanted.len()).for_each(|column| level(&starts, &mut rows, column));
    let (mut groups, mut positions) = (Vec::new(), FxHashMap::default());
    for (start, row) in starts.into_iter().zip(rows) {
        let position = *positions.entry(row).or_insert_with_key(|row| {
            let provided = wanted.iter().map(|wanted| (*wanted).clone()).zip(row.iter().cloned()).collect();
            groups.push((Rc::new(View { provided, start: start.clone() }), Vec::new()));
            groups.len() - 1
        });
        groups[position].1.push(start);
    }
    Ok(groups)
}

/// A kprobe's wildcard is the loader's to expand, unless the functions' types matter and the kernel tells them.
fn by_function(start: Start, kernel: &Kernel) -> Vec<Start> {
    let EntryPoint::MultiAttach(kind @ (HookKind::Kprobe | HookKind::Kretprobe), pattern) = &start.point
    else {
        return vec![start];
    };
    let functions = expand(pattern, |like| kernel.function_names_like(like)).unwrap_or_default();
    if functions.is_empty() || functions == [pattern.as_str()] {
        return vec![start];
    }
    let each = |function| Start {
        name: format!("{}:{function}", kind.name()),
        point: EntryPoint::MultiAttach(*kind, function),
        policy: AttachPolicy::Matched(start.name.clone()),
        site: start.site,
    };
    functions.into_iter().map(each).collect()
}

/// Leaves one start for each entry point, so that a unit runs once for each hit.
pub fn without_repeats(starts: Vec<Start>) -> Vec<Start> {
    let every_call =
        |on_return| starts.iter().any(|start| start.point == EntryPoint::Syscall { on_return, number: None });
    let has_every_call = [false, true].map(every_call);
    let mut kept: Vec<Start> = Vec::new();
    let mut positions = FxHashMap::default();
    for start in starts {
        let point = match &start.point {
            EntryPoint::Syscall { on_return, number: Some(_) } if has_every_call[usize::from(*on_return)] => {
                continue;
            }
            EntryPoint::Tracepoint(Tracepoint { name, .. }) => {
                EntryPoint::Probe(Probe::RawTracepoint(name.clone()))
            }
            point => point.clone(),
        };
        match *positions.entry(point).or_insert(kept.len()) {
            position if position == kept.len() => kept.push(start),
            position
                if start.policy == AttachPolicy::Required
                    && kept[position].policy != AttachPolicy::Required =>
            {
                kept[position] = start
            }
            _ => {}
        }
    }
    kept
}

/// Where the functions under a wildcard disagree on a word's type, it is an `int` for them all, each narrowed
/// in its own way. That keeps the instances few, and lets one map take the values of all.
fn level(starts: &[Start], rows: &mut [Vec<Provided>], column: usize) {
    let matched = starts.iter().zip(rows).filter(|(start, _)| start.policy != AttachPolicy::Required);
    let type_of = |provided: &Provided| match provided {
        Provided::Word(_, ty) => Some(ty.clone()),
        Provided::UntypedResult => Some(CType::INT),
        Provided::Words(_, structure) => Some(CType::Structure(structure.clone())),
        _ => None,
    };
    let cells: Vec<&mut Provided> = matched.map(|(_, row)| &mut row[column]).collect();
    let types: Vec<CType> = cells.iter().filter_map(|cell| type_of(cell)).collect();
    if types.windows(2).any(|pair| pair[0] != pair[1]) {
        for cell in cells {
            match cell {
                Provided::Word(_, ty) => *ty = ty.as_plain_integer(),
                Provided::Words(words, _) => *cell = words.swap_remove(0),
                _ => {}
            }
        }
    }
}

pub fn provide(
    start: &Start,
    wanted: &Wanted,
    kernel: &Kernel,
    binaries: &Binaries,
) -> Result<Provided, Error> {
    let in_registers = kernel.abi().registers.function_arguments.len() as u32;
    let raw = |limit: u32| match *wanted {
        Wanted::Position(position) if u32::from(position) < limit => {
            Provided::Word(ContextValue::Argument(position), CType::INT)
        }
        Wanted::Result => Provided::UntypedResult,
        _ => Provided::Lacking(None),
    };
    let (context, owner) = match (&start.point, wanted) {
        (_, Wanted::Binary) => {
            let binary = pattern_of(start).map(|pattern| binaries.open(pattern.binary)).transpose()?;
            return Ok(binary.map_or(Provided::Lacking(None), Provided::Binary));
        }
        (_, Wanted::All) => {
            let each =
                |name: String| Ok((name.clone(), provide(start, &Wanted::Named(name), kernel, binaries)?));
            let all = argument_names(start, kernel, binaries)?
                .into_iter()
                .map(each)
                .collect::<Result<Vec<_>, _>>()?;
            return Ok(if all.is_empty() { Provided::Lacking(None) } else { Provided::All(all) });
        }
        (EntryPoint::Probe(Probe::Iterator(iterated)), _) => {
            let is_wanted =
                |(_, (name, _)): &(u8, (&str, _))| matches!(wanted, Wanted::Named(wanted) if wanted == name);
            let found = (1..).zip(iterated.arguments()).find(is_wanted);
            return Ok(found.map_or(Provided::Lacking(None), |(word, (_, ty))| {
                Provided::Word(ContextValue::Argument(word), ty)
            }));
        }
        _ if is_inside(start) && !matches!((wanted, pattern_of(start)), (Wanted::Named(_), Some(_))) => {
            return Ok(Provided::Lacking(None));
        }
        (EntryPoint::Syscall { number, on_return }, _) => {
            return Ok(of_syscall(*number, *on_return, wanted, kernel));
        }
        (EntryPoint::MultiAttach(HookKind::Usdt, _), _) => return Ok(raw(marker::ARGUMENTS)),
        _ if let Some(pattern) = pattern_of(start) => {
            let described = in_user_code(pattern, wanted, kernel, binaries)?;
            return Ok(described.unwrap_or_else(|| raw(kernel.abi().registers.go_arguments.len() as u32)));
        }
        (EntryPoint::Tracepoint(tracepoint), Wanted::Named(field)) => {
            return of_tracepoint(tracepoint, field, kernel);
        }
        (point, _) if let Some(described) = point.in_btf() => described,
        _ => return Ok(raw(in_registers)),
    };
    let has_registers = context == ParameterContext::Registers;
    let Prototype { parameters, result, has_second_result } = match kernel.find_prototype(context, owner) {
        Ok(Some(prototype)) => prototype,
        // A kprobe reaches functions that the kernel does not describe.
        _ if has_registers && !matches!(wanted, Wanted::Named(_)) => return Ok(raw(in_registers)),
        _ => kernel.prototype(context, owner)?,
    };
    let is_exact = start.policy == AttachPolicy::Required;
    let subject = |name: &str, word| Subject::Parameter {
        context,
        owner: owner.to_owned(),
        name: name.to_owned(),
        word,
    };
    let by_position = |parameter: &Parameter| {
        by_words(parameter, |word, ty| Provided::Word(ContextValue::Argument(word), ty))
    };
    Ok(match wanted {
        Wanted::Binary | Wanted::All => Provided::Lacking(None),
        Wanted::Result if result == CType::Void => {
            if is_exact {
                Provided::Lacking(None)
            } else {
                Provided::Zero
            }
        }
        Wanted::Result => match result {
            CType::Structure(structure) if has_second_result => Provided::Words(
                vec![Provided::Word(ContextValue::Result, CType::INT), Provided::SecondResult],
                structure,
            ),
            result => Provided::Word(ContextValue::Result, result),
        },
        Wanted::Position(position) => match parameters.get(usize::from(*position)) {
            Some(parameter) => by_position(parameter),
            None if has_registers => raw(in_registers),
            None => Provided::Lacking(None),
        },
        // A relocation would make a function that only some kernels have an error on the others.
        Wanted::Named(name) => match parameters.iter().find(|parameter| parameter.name == *name) {
            Some(parameter) if is_exact => by_words(parameter, |word, ty| {
                Provided::Parameter(subject(name, word - parameter.words.start), ty)
            }),
            Some(parameter) => by_position(parameter),
            None => Provided::Lacking(is_exact.then(|| subject(name, 0))),
        },
    })
}

/// Whether the hook is past its function's start, where the registers hold the arguments no more.
fn is_inside(start: &Start) -> bool {
    match &start.point {
        EntryPoint::MultiAttach(HookKind::Kprobe, pattern) => split_offset(pattern).1 > 0,
        _ => pattern_of(start).is_some_and(|pattern| pattern.is_place()),
    }
}

/// What debug information says. Without any, a result is a raw word, but an argument has no name.
fn in_user_code(
    pattern: Pattern<'_>,
    wanted: &Wanted,
    kernel: &Kernel,
    binaries: &Binaries,
) -> Result<Option<Provided>, Error> {
    let (places, provided) = match wanted {
        Wanted::Named(name) => {
            let places = binaries.places(pattern)?;
            let provided = match places.types_of(name)[..] {
                [] => return Ok(None),
                [ty] => Provided::Variable(name.clone(), ty.clone()),
                [first, second, ..] => {
                    let message = format!(
                        "`args.{name}` is a `{first}` in one function that `{pattern}` names, and a `{second}` in another"
                    );
                    return Err(Error::new(message, "name one of them, by its source line if need be"));
                }
            };
            (places, provided)
        }
        Wanted::Result if let Some(Ok(places)) = pattern.is_exact().then(|| binaries.functions(pattern)) => {
            let Some((signature, is_go)) = places.signature() else { return Ok(None) };
            let registers = &kernel.abi().registers;
            let is_large =
                |structure| binaries.layout(places.binary(), structure).is_some_and(|it| it.size > 16);
            let provided = match &signature.result {
                CType::Float(_) => {
                    let message = format!("the result of `{pattern}` {}", Unavailable::InVectorRegister);
                    return Err(Error::new(message, "read it where the program has stored it"));
                }
                _ if signature.is_irregular => {
                    let message = format!("the result of `{pattern}` may have been optimised away");
                    return Err(Error::new(
                        message,
                        "its compiler has changed how it is called; `registers` has the raw words",
                    ));
                }
                CType::Void => Provided::Lacking(None),
                CType::Slice(_) => Provided::CountedString(if is_go {
                    registers.go_arguments[1]
                } else {
                    registers.second_result
                }),
                CType::Fixed(structure) if is_large(structure) && !kernel.abi().copies_large_structs => {
                    let message =
                        format!("no register tells where the result of `{pattern}` is when it returns");
                    return Err(Error::new(message, "read it where the program has stored it"));
                }
                // The caller has made room for it, and gets that address back.
                ty @ CType::Fixed(structure) if signature.is_c && is_large(structure) => {
                    Provided::Word(ContextValue::Result, CType::Pointer(ty.clone().into()))
                }
                ty if ty.integer().is_some() => Provided::Word(ContextValue::Result, ty.clone()),
                _ => return Ok(None),
            };
            (places, provided)
        }
        _ => return Ok(None),
    };
    binaries.rely_on(places.binary());
    Ok(Some(provided))
}

/// `one` provides a single word. The language has no integer that is wider than that.
fn by_words(parameter: &Parameter, one: impl Fn(u8, CType) -> Provided) -> Provided {
    match (parameter.words.len(), &parameter.ty) {
        (1, ty) => one(parameter.words.start, ty.clone()),
        (2.., CType::Structure(structure)) => Provided::Words(
            parameter.words.clone().map(|word| one(word, CType::INT)).collect(),
            structure.clone(),
        ),
        _ => Provided::Lacking(None),
    }
}

/// The fields that the kernel's own tracepoints for a system call have beside its parameters.
fn syscall_fields(number: Option<i64>, on_return: bool) -> Vec<(&'static str, Provided)> {
    let own = match number {
        Some(_) => vec![("__syscall_nr", Provided::SyscallNumber)],
        None => vec![("id", Provided::SyscallNumber), ("args", Provided::SyscallArguments)],
    };
    own.into_iter()
        .chain(on_return.then_some(("ret", Provided::Word(ContextValue::Result, CType::INT))))
        .collect()
}

fn of_syscall(number: Option<i64>, on_return: bool, wanted: &Wanted, kernel: &Kernel) -> Provided {
    let parameters = number.map(|number| kernel.abi().syscalls.parameters(number)).unwrap_or_default();
    let (position, is_named) = match wanted {
        Wanted::Result => return Provided::Word(ContextValue::Result, CType::INT),
        Wanted::Position(position @ ..SYSCALL_ARGUMENTS) => (*position, false),
        Wanted::Named(name) if let Some(position) = parameters.iter().position(|each| each.name == name) => {
            (position as u8, true)
        }
        Wanted::Named(name) => {
            let field = syscall_fields(number, on_return).into_iter().find(|(field, _)| field == name);
            return field.map_or(Provided::Lacking(None), |(_, provided)| provided);
        }
        Wanted::Position(_) | Wanted::Binary | Wanted::All => return Provided::Lacking(None),
    };
    let Some(parameter) = parameters.get(usize::from(position)) else {
        return Provided::Word(ContextValue::raw_syscall_argument(position), CType::INT);
    };
    let context_value = ContextValue::SyscallArgument { position, compat: parameter.compat };
    match (&parameter.kind, is_named) {
        (SyscallKind::String, true) => Provided::Text(ContextValue::SyscallString { position }),
        (SyscallKind::List, true) => Provided::Text(ContextValue::SyscallList { position }),
        (SyscallKind::String, false) => Provided::StringAddress(position),
        (SyscallKind::List, false) => Provided::Word(context_value, CType::INT),
        (SyscallKind::Word(ty), true) => Provided::Word(context_value, ty.clone()),
        // A bare address says nothing of the layout behind it.
        (SyscallKind::Word(ty), false) if parameter.compat.width == CompatWidth::OtherLayout => {
            let compat = CompatArgument { width: CompatWidth::Unsigned, ..parameter.compat };
            Provided::Word(ContextValue::SyscallArgument { position, compat }, ty.as_plain_integer())
        }
        (SyscallKind::Word(ty), false) => Provided::Word(context_value, ty.as_plain_integer()),
    }
}

fn of_tracepoint(tracepoint: &Tracepoint, name: &str, kernel: &Kernel) -> Result<Provided, Error> {
    let field = kernel.tracepoint_fields(tracepoint)?.into_iter().find(|field| field.name == name);
    let subject =
        Subject::TracepointField { tracepoint: with_category(tracepoint, kernel), name: name.to_owned() };
    let Some(field) = field else { return Ok(Provided::Lacking(Some(subject))) };
    let enumeration = field.enumeration.and_then(|name| kernel.named_type(None, &name).ok()?);
    let ty = match (field.ty, enumeration) {
        (CType::Integer(integer), Some(CType::Enum(_, id))) => CType::Enum(integer, id),
        (ty, _) => ty,
    };
    Ok(Provided::Field(subject, ty, field.stored))
}

/// Without tracefs the category stays empty, and the loader finds it.
pub fn with_category(tracepoint: &Tracepoint, kernel: &Kernel) -> Tracepoint {
    kernel.find_tracepoint(tracepoint).ok().flatten().unwrap_or_else(|| tracepoint.clone())
}

pub fn argument_names(start: &Start, kernel: &Kernel, binaries: &Binaries) -> Result<Vec<String>, Error> {
    let parameters = |context, owner| {
        kernel
            .prototype(context, owner)
            .map(|prototype| prototype.parameters.into_iter().map(|each| each.name).collect())
    };
    match &start.point {
        EntryPoint::Probe(Probe::Iterator(iterated)) => {
            Ok(iterated.arguments().into_iter().map(|(name, _)| name.to_owned()).collect())
        }
        EntryPoint::Syscall { number: Some(number), .. } => {
            Ok(kernel.abi().syscalls.parameters(*number).iter().map(|each| each.name.to_owned()).collect())
        }
        &EntryPoint::Syscall { number: None, on_return } => {
            Ok(syscall_fields(None, on_return).into_iter().map(|(name, _)| name.to_owned()).collect())
        }
        EntryPoint::Tracepoint(tracepoint) => kernel
            .tracepoint_fields(tracepoint)
            .map(|fields| fields.into_iter().map(|each| each.name).collect()),
        point if let Some((context, owner)) = point.in_btf() => parameters(context, owner),
        _ if let Some(pattern) = pattern_of(start) => {
            binaries.places(pattern).map(|places| places.parameter_names())
        }
        _ => Ok(Vec::new()),
    }
}

/// The message and help for what a hook lacks.
pub fn refusal(start: &Start, wanted: &Wanted, kernel: &Kernel, binaries: &Binaries) -> (String, String) {
    let (point, names) = (start.describe(), argument_names(start, kernel, binaries).unwrap_or_default());
    let names = || names.iter().map(String::as_str);
    let all = if names().next().is_none() {
        "it has no named arguments".to_owned()
    } else {
        format!("it has {}", listed(names()))
    };
    match wanted {
        Wanted::Binary => (format!("{point} is in no binary"), "use a `uprobe`".to_owned()),
        Wanted::All => {
            (format!("{point} has no named arguments"), "read them one by one, as `args[0]`".to_owned())
        }
        Wanted::Position(_) | Wanted::Named(_) if is_inside(start) && names().next().is_none() => (
            format!("{point} is inside its function, where the arguments may have moved"),
            "read `registers.NAME`, or in a program with debug information, `args.NAME`".to_owned(),
        ),
        Wanted::Result => {
            (format!("{point} has no `probe.result`"), "the function returns nothing".to_owned())
        }
        Wanted::Position(position) if is_inside(start) => (
            format!("{point} is inside its function, so it has no `args[{position}]`"),
            format!("read them by name; {all}"),
        ),
        Wanted::Position(position) => {
            (format!("{point} has no `args[{position}]`"), format!("they count from 0; {all}"))
        }
        Wanted::Named(name) if names().any(|known| known == name) => (
            format!("{point} cannot read `args.{name}`"),
            "this hook is not handed one of its size; `kprobe:` reaches structs that are passed on the stack"
                .to_owned(),
        ),
        Wanted::Named(name) if matches!(start.point, EntryPoint::Syscall { number: None, .. }) => (
            format!("{point} has no `args.{name}`"),
            format!("{all}; the hook of one system call, such as `sys_enter_openat`, names its arguments"),
        ),
        Wanted::Named(name) => (
            format!("{point} has no `args.{name}`"),
            did_you_mean(name, names()).map_or(all.clone(), |near| format!("{near} In all, {all}")),
        ),
    }
}
