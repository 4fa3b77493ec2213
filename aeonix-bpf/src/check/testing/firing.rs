//! `fire`: works out where in a made-up event each of its values belongs.
//!
//! Kernel structures get the layout of the compiling kernel, so a hook reads them with the code that it would run there.

use aeonix_format::btf::{CType, Stored};
use aeonix_format::{Subject, Variable};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Name};

use crate::check::hooks::arguments::{Provided, Wanted, provide, refusal};
use crate::check::hooks::{Need, Start};
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::EntryPoint;
use crate::hir::testing::{
    Destination, FIRST_VARIABLE, Firing, SECOND_RESULT, Spot, Structure, TestCall, Word,
};
use crate::hir::types::Type;
use crate::hir::{ContextValue, Expression, ExpressionKind};
use crate::ir::Intrinsic;

const PARTS: [&str; 6] = ["task", "args", "result", "time", "duration", "cpu"];

const TASK_INTRINSICS: [(&str, Intrinsic); 7] = [
    ("pid", Intrinsic::ProcessId),
    ("tid", Intrinsic::ThreadId),
    ("ppid", Intrinsic::ParentId),
    ("uid", Intrinsic::UserId),
    ("gid", Intrinsic::GroupId),
    ("cgroup", Intrinsic::Cgroup),
    ("in_scope", Intrinsic::InScope),
];

/// A part of one of `fire`'s values.
struct Given<'t> {
    /// As in `args.sk.sk_socket`.
    way: String,
    ty: &'t Type,
    span: Span,
}

impl Spot {
    fn start_of(structure: Structure) -> Spot {
        Spot { structure, bit_offset: 0 }
    }

    fn plus(self, bits: u64) -> Spot {
        Spot { bit_offset: self.bit_offset + bits, ..self }
    }
}

impl<'t> Given<'t> {
    fn part(&self, name: &str, ty: &'t Type) -> Given<'t> {
        Given { way: format!("{}.{name}", self.way), ty, span: self.span }
    }

    fn fields(&self) -> Option<Vec<(&'t str, Given<'t>)>> {
        let Type::Record(record) = self.ty else { return None };
        Some(record.fields.iter().map(|(name, ty)| (name.as_str(), self.part(name, ty))).collect())
    }
}

/// The functions here give nothing after an error.
impl<'a> Checker<'a> {
    pub(in crate::check) fn fire(&mut self, call: &'a ast::Call, span: Span) -> Expression {
        let [ast::Labelled { label: None, value: hook }, parts @ ..] = &call.arguments[..] else {
            return self.error(
                span,
                "`fire` needs a hook first",
                "write `fire(\"sys_exit_close\", result: 0)`",
            );
        };
        let start = self.fired_hook(hook);
        self.are_distinct(parts.iter().flat_map(|part| &part.label));
        let values: Vec<Expression> = parts.iter().map(|part| self.value(&part.value, None)).collect();
        let Some(start) = start.filter(|_| !values.iter().any(Expression::diverges)) else {
            let invalid = self.invalid(span);
            return self.diverging(values.into_iter().chain([invalid]).collect(), span);
        };
        let destinations = parts.iter().zip(&values).map(|(part, value)| {
            let way = part.label.as_ref().map_or("", |label| &label.text).to_owned();
            self.event_part(&start, &Given { way, ty: &value.ty, span: part.value.span })
        });
        let Some(Destination::Parts(destinations)) = all(destinations) else { return self.invalid(span) };
        let firing = Firing { hook: start.name, place: start.point, destinations };
        let went_well = self.test_call(TestCall::Fire(firing), values, Type::Bool, span);
        self.fault_unless(went_well, "the event was fired here", span)
    }

    fn fired_hook(&mut self, syntax: &'a ast::Expression) -> Option<Start> {
        let name = self.value_of(syntax, &Type::STRING);
        let (message, help) = match self.constant(&name).map(|name| name.kind) {
            Some(ExpressionKind::Text(name)) if !name.iter().any(|byte| b"*|".contains(byte)) => {
                let start = self.hook(&String::from_utf8_lossy(&name), Some(self.site(syntax.span))).pop()?;
                if !matches!(start.point, EntryPoint::Syscall { number: None, .. }) {
                    return Some(start);
                }
                ("an event is of one system call", format!("name it, as in `{}_openat`", start.name))
            }
            Some(_) => ("an event is at one hook", "write the hook without `*` and `|`".to_owned()),
            None if name.diverges() => return None,
            None => ("the hook of `fire` must be a constant", "write it as a literal".to_owned()),
        };
        self.error(syntax.span, message, help);
        None
    }

    fn event_part(&mut self, start: &Start, given: &Given) -> Option<Destination> {
        match given.way.as_str() {
            "task" => self.task(given),
            "args" => self.fired_arguments(start, given),
            "result" => self.context_destination(start, Wanted::Result, given),
            "time" => self.number(Word::Time, given),
            "duration" => {
                self.require_provided(start, Need::Return, given)?;
                self.number(Word::Duration, given)
            }
            "cpu" => self.number(Word::Intrinsic(Intrinsic::Cpu), given),
            "" => self.refuse(
                given,
                "this part of the event has no name",
                format!("they are {}", listed(PARTS)),
            ),
            other => self.refuse_name(given, "an event", other, &PARTS),
        }
    }

    fn task(&mut self, task: &Given) -> Option<Destination> {
        let Some(fields) = task.fields() else { return self.expected(task, "a record, as in `(pid: 7)`") };
        all(fields.iter().map(|(name, given)| match *name {
            "name" if *given.ty == Type::STRING => Some(Destination::TaskName),
            "name" => self.expected(given, "a `string`"),
            "raw" => {
                let Type::Pointer(structure) = Self::pointer_to("task_struct") else { return None };
                self.members(&structure, Spot::start_of(Structure::Task), given)
            }
            _ => match TASK_INTRINSICS.iter().find(|(known, _)| known == name) {
                Some((_, intrinsic)) => self.number(Word::Intrinsic(*intrinsic), given),
                None => {
                    let names: Vec<&str> =
                        TASK_INTRINSICS.iter().map(|(name, _)| *name).chain(["name", "raw"]).collect();
                    self.refuse_name(given, "a task", name, &names)
                }
            },
        }))
    }

    fn fired_arguments(&mut self, start: &Start, arguments: &Given) -> Option<Destination> {
        let by_position = |(position, ty): (usize, _)| {
            (Wanted::Position(position.min(u8::MAX.into()) as u8), arguments.part(&position.to_string(), ty))
        };
        let wanted: Vec<_> = match (arguments.fields(), arguments.ty) {
            (Some(fields), _) => {
                fields.into_iter().map(|(name, given)| (Wanted::Named(name.to_owned()), given)).collect()
            }
            (_, Type::Tuple(elements)) => elements.iter().enumerate().map(by_position).collect(),
            // Parentheses around one value make no tuple.
            (_, only) => {
                return self.context_destination(start, Wanted::Position(0), &arguments.part("0", only));
            }
        };
        all(wanted.into_iter().map(|(wanted, given)| self.context_destination(start, wanted, &given)))
    }

    fn context_destination(&mut self, start: &Start, wanted: Wanted, given: &Given) -> Option<Destination> {
        self.require_provided(start, wanted.need().0, given)?;
        let text = CType::Pointer(CType::Character.into());
        let provided = self.described(provide(start, &wanted, self.kernel, &self.binaries), given.span)?;
        let (word, ty) = match provided {
            Provided::Word(_, ref ty) | Provided::Parameter(_, ref ty) => {
                (self.word_of(&provided, given)?, ty.clone())
            }
            Provided::Variable(name, ty) => return self.parameter_destination(name, &ty, given),
            Provided::Words(words, structure) => {
                let words = words.iter().map(|word| self.word_of(word, given)).collect::<Option<_>>()?;
                return self.by_value(&CType::Structure(structure), words, given);
            }
            Provided::StringAddress(position) | Provided::Text(ContextValue::SyscallString { position }) => {
                (Word::Argument(position), text)
            }
            Provided::Text(ContextValue::SyscallList { position }) => {
                return match given.ty {
                    Type::Array(element, _) if matches!(**element, Type::STRING | Type::Never) => {
                        Some(Destination::Word(Word::Argument(position)))
                    }
                    _ => self.expected(given, "an array of strings"),
                };
            }
            Provided::SyscallNumber | Provided::SyscallArguments => {
                return self.refuse(given, format!("`{}` follows from the hook", given.way), "leave it out");
            }
            Provided::Field(subject, ty, stored) => {
                let (spot, bits) = self.placed(&subject, Spot::start_of(Structure::Record), given.span)?;
                return match stored {
                    Stored::InPlace => self.in_memory(&ty, spot, bits, given),
                    _ if given.ty.is_text() => Some(Destination::Reference(spot, stored)),
                    _ => self.expected(given, "a `string` or `bytes`"),
                };
            }
            _ => {
                let (message, help) = refusal(start, &wanted, self.kernel, &self.binaries);
                return self.refuse(given, message, help);
            }
        };
        self.in_one_word(&ty, word, given)
    }

    /// Each variable of a hook in user code stands in a made-up register of its own.
    fn parameter_destination(&mut self, name: String, ty: &CType, given: &Given) -> Option<Destination> {
        let variable =
            ty.integer().map(|integer| Variable { name: Some(name), offset: 0, size: integer.bits / 8 });
        let position = variable.and_then(|variable| {
            u8::try_from(self.binaries.variable(variable) + u32::from(FIRST_VARIABLE)).ok()
        });
        match position.filter(|&position| position != SECOND_RESULT && !matches!(ty, CType::Float(_))) {
            Some(position) => self.in_one_word(ty, Word::Argument(position), given),
            None => self.refuse(
                given,
                format!("a test cannot make up a `{ty}`"),
                "it gives integers and pointers",
            ),
        }
    }

    fn word_of(&mut self, provided: &Provided, given: &Given) -> Option<Word> {
        Some(match provided {
            Provided::Word(
                ContextValue::Argument(position) | ContextValue::SyscallArgument { position, .. },
                _,
            ) => Word::Argument(*position),
            Provided::Parameter(Subject::Parameter { context, owner, name, word }, _) => {
                let parameters =
                    self.described(self.kernel.prototype(*context, owner), given.span)?.parameters;
                Word::Argument(parameters.into_iter().find(|each| each.name == *name)?.words.start + word)
            }
            Provided::SecondResult => Word::Argument(SECOND_RESULT),
            _ => Word::Intrinsic(Intrinsic::Result),
        })
    }

    fn by_value(&mut self, ty: &CType, words: Vec<Word>, given: &Given) -> Option<Destination> {
        let structure = self.structure_for(given);
        let members = self.members(ty, Spot::start_of(structure), given)?;
        Some(Destination::ByValue(words, structure, Box::new(members)))
    }

    fn structure_for(&mut self, given: &Given) -> Structure {
        let known = &mut self.testing.structures;
        let position = known.iter().position(|way| *way == given.way).unwrap_or(known.len());
        known.extend((position == known.len()).then(|| given.way.clone()));
        Structure::Other(position)
    }

    fn require_provided(&mut self, start: &Start, need: Need, given: &Given) -> Option<()> {
        if start.provides(need) {
            return Some(());
        }
        let (message, help) = need.refusal(&given.way, start);
        self.refuse(given, message, help)
    }

    fn number(&mut self, word: Word, given: &Given) -> Option<Destination> {
        match given.ty {
            Type::Integer(_) | Type::Bool | Type::Pointer(_) => Some(Destination::Word(word)),
            _ => self.expected(given, "an integer"),
        }
    }

    fn in_one_word(&mut self, ty: &CType, word: Word, given: &Given) -> Option<Destination> {
        let pointee = match ty {
            CType::Pointer(pointee) => pointee,
            // What has no type may be an address.
            &CType::INT => &CType::Void,
            CType::Structure(_) if matches!(given.ty, Type::Record(_)) => {
                return self.by_value(ty, vec![word], given);
            }
            _ => return self.number(word, given),
        };
        match given.ty {
            &Type::STRING | &Type::BYTES => Some(Destination::Word(word)),
            Type::Record(_) => {
                let structure = self.structure_for(given);
                let members = self.members(pointee, Spot::start_of(structure), given)?;
                Some(Destination::Pointer(word, structure, Box::new(members)))
            }
            _ => self.number(word, given),
        }
    }

    /// `root` is where the nearest structure with a name starts.
    fn members(&mut self, owner: &CType, root: Spot, given: &Given) -> Option<Destination> {
        let Some(fields) = given.fields() else { return self.expected(given, "a record of its members") };
        let kernel = self.kernel;
        all(fields.iter().map(|(name, given)| {
            if let CType::Fixed(owner) = owner {
                let member = self.fixed_member(owner, &Name { text: name.to_string(), span: given.span })?;
                let whole = member.ty.integer().map_or(0, |integer| integer.bits.into());
                let bits = if member.bits > 0 { member.bits as u32 } else { whole };
                return self.in_memory(&member.ty, root.plus(member.bit_offset), bits, given);
            }
            let is_member =
                matches!(owner, CType::Structure(owner) if matches!(kernel.member(owner, name), Ok(Some(_))));
            // The name of a type stands for a cast to it.
            if !is_member
                && let Ok(Some(view)) = kernel.named_type(None, name)
                && view.name().is_some()
            {
                return self.members(&view, root, given);
            }
            let (subject, ty) =
                self.kernel_member(owner, &Name { text: name.to_string(), span: given.span })?;
            let (spot, bits) = self.placed(&subject, root, given.span)?;
            let is_unnamed = matches!(ty, CType::Structure(_)) && ty.name().is_none();
            self.in_memory(&ty, if is_unnamed { root } else { spot }, bits, given)
        }))
    }

    /// Where a field starts, and for an integer, how many bits it has.
    fn placed(&mut self, field: &Subject, root: Spot, span: Span) -> Option<(Spot, u32)> {
        let [_, offset, bytes, left, right] =
            self.described(self.kernel.relocation_values(&[field]), span)?[0];
        let start = if bytes == 0 { 0 } else { right - left };
        Some((root.plus(8 * offset + start), 64 - right as u32))
    }

    fn in_memory(&mut self, ty: &CType, spot: Spot, bits: u32, given: &Given) -> Option<Destination> {
        let CType::Array(element, length) = ty else {
            return match ty {
                CType::Structure(_) | CType::Fixed(_) => self.members(ty, spot, given),
                CType::Slice(_) | CType::Float(_) | CType::Void => {
                    self.refuse(given, format!("a test cannot make up a `{ty}`"), "leave it out")
                }
                _ => self.in_one_word(ty, Word::Bits(spot, bits), given),
            };
        };
        let bits = element.integer().map_or(0, |integer| integer.bits.into());
        match given.ty {
            &Type::STRING | &Type::BYTES => Some(Destination::Text(spot, length * bits / 8)),
            Type::Array(each, count) if bits > 0 && (*length == 0 || count <= length) => all((0..*count)
                .map(|position| {
                    let spot = spot.plus(u64::from(position) * u64::from(bits));
                    self.in_one_word(
                        element,
                        Word::Bits(spot, bits),
                        &given.part(&position.to_string(), each),
                    )
                })),
            _ => self.expected(given, &format!("text, or an array that fits in `{ty}`")),
        }
    }

    fn expected(&mut self, given: &Given, what: &str) -> Option<Destination> {
        self.refuse(given, format!("`{}` cannot be `{}`", given.way, given.ty), format!("give {what}"))
    }

    fn refuse_name(&mut self, given: &Given, owner: &str, name: &str, known: &[&str]) -> Option<Destination> {
        let known = || known.iter().copied();
        let help = did_you_mean(name, known()).unwrap_or_else(|| format!("it has {}", listed(known())));
        self.refuse(given, format!("{owner} has no `{name}`"), help)
    }

    fn refuse<T>(&mut self, given: &Given, message: impl Into<String>, help: impl Into<String>) -> Option<T> {
        self.error(given.span, message, help);
        None
    }
}

/// It goes on after an error, to find the others.
fn all(parts: impl Iterator<Item = Option<Destination>>) -> Option<Destination> {
    parts.collect::<Vec<_>>().into_iter().collect::<Option<_>>().map(Destination::Parts)
}
