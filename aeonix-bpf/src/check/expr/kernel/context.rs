//! `args` and `probe.result`.

use aeonix_format::arch::SYSCALL_ARGUMENTS;
use aeonix_format::btf::{CType, Stored};
use aeonix_format::{AttachPolicy, Subject, TextKind};
use aeonix_grammar::{Span, ast};

use super::memory::Length;
use super::{ByValue, Memory, Part};
use crate::check::Checker;
use crate::check::analysis::graph::Use;
use crate::check::hooks::Start;
use crate::check::hooks::arguments::{Provided, Wanted, provide, refusal};
use crate::check::resolve::names::Meaning;
use crate::hir::types::Type;
use crate::hir::{BinaryOperator, ContextValue, Expression, ExpressionKind};
use crate::ir::Intrinsic;

impl<'a> Checker<'a> {
    /// `args[index]`
    pub(in crate::check) fn numbered_argument(&mut self, index: &'a ast::Expression, span: Span) -> Meaning {
        let position = self.position(index, usize::from(u8::MAX));
        if position.diverges() {
            return position.into();
        }
        if let Some(known) = self.bits(&position).and_then(|known| u8::try_from(known).ok()) {
            return self.context_meaning(Wanted::Position(known), span);
        }
        // Arguments differ in type, so one that is chosen by the run is a plain integer.
        let mut words = Vec::new();
        for each in (0..SYSCALL_ARGUMENTS).map(Wanted::Position) {
            match self.provided(&each, span) {
                Some(Provided::Lacking(_)) if !words.is_empty() => break,
                Some(Provided::Word(context_value, ty)) => words.push(self.retype(
                    self.context_value(context_value, span),
                    Type::Integer(ty.as_plain_integer().integer().unwrap_or(CType::BYTE)),
                    span,
                )),
                Some(Provided::StringAddress(position)) => {
                    words.push(self.context_value(ContextValue::raw_syscall_argument(position), span))
                }
                Some(Provided::Words(parts, _)) if let Provided::Word(first, _) = parts[0] => {
                    words.push(self.context_value(first, span))
                }
                Some(_) => return self.context_meaning(each, span),
                None => {}
            }
        }
        if words.is_empty() {
            return self.no_meaning(span);
        }
        let ty = Type::Array(Type::INT.into(), words.len() as u32);
        let all = self.node(ExpressionKind::Array(words), ty, span);
        self.node(ExpressionKind::Element(Box::new(all), Box::new(position)), Type::INT, span).into()
    }

    pub(in crate::check) fn context_value(&self, context_value: ContextValue, span: Span) -> Expression {
        let ty = match context_value {
            ContextValue::SyscallList { .. } => Type::Text(TextKind::List),
            ContextValue::SyscallString { .. } | ContextValue::ProbeName => Type::STRING,
            _ => Type::INT,
        };
        self.node(ExpressionKind::ContextValue(context_value), ty, span)
    }

    /// Notes the use. Gives nothing while the hook is unknown, and after an error.
    pub(super) fn provided(&mut self, wanted: &Wanted, span: Span) -> Option<Provided> {
        let (need, name) = wanted.need();
        self.body.effects.uses.push(Use { need, name, span });
        self.body.effects.wanted.insert(wanted.clone());
        let view = self.instances.view.clone()?;
        let provided = view
            .provided
            .get(wanted)
            .cloned()
            .map_or_else(|| provide(&view.start, wanted, self.kernel, &self.binaries), Ok);
        self.described(provided, span)
    }

    pub(in crate::check) fn context_meaning(&mut self, wanted: Wanted, span: Span) -> Meaning {
        let (Some(provided), Some(view)) = (self.provided(&wanted, span), self.instances.view.clone()) else {
            return self.no_meaning(span);
        };
        if !matches!(provided, Provided::Parameter(..) | Provided::Field(..) | Provided::Lacking(Some(_))) {
            self.record_existence(provided != Provided::Lacking(None), span);
        }
        // What a wildcard has matched need not be on every kernel, and then neither need its fields.
        let was_under_exists = self.body.is_under_exists;
        self.body.is_under_exists |=
            matches!(provided, Provided::Field(..)) && view.start.policy != AttachPolicy::Required;
        let meaning = self.provided_meaning(provided, &view.start, &wanted, span);
        self.body.is_under_exists = was_under_exists;
        meaning
    }

    fn provided_meaning(
        &mut self,
        provided: Provided,
        start: &Start,
        wanted: &Wanted,
        span: Span,
    ) -> Meaning {
        match provided {
            Provided::Word(context_value, ty) => {
                self.in_word(self.context_value(context_value, span), &ty, span)
            }
            Provided::UntypedResult => {
                self.body.c_types.insert(span, CType::Void);
                self.context_value(ContextValue::Result, span).into()
            }
            Provided::All(all) => {
                let names: Vec<&str> = all.iter().map(|(name, _)| name.as_str()).collect();
                let read = |checker: &mut Self, name: &ast::Name| {
                    let (name, provided) =
                        all.iter().find(|(known, _)| *known == name.text).expect("it is one of them");
                    match checker.provided_meaning(
                        provided.clone(),
                        start,
                        &Wanted::Named(name.clone()),
                        span,
                    ) {
                        Meaning::Memory(text) => checker.read_memory(*text, None, span).into(),
                        other => other,
                    }
                };
                let record = self.record_of(&names, span, read);
                // It was noted for an argument that is an enum or a small struct.
                self.body.c_types.remove(&span);
                self.printable(record, span).into()
            }
            Provided::StringAddress(position) => {
                self.context_value(ContextValue::raw_syscall_argument(position), span).into()
            }
            Provided::Text(context_value) => self.context_value(context_value, span).into(),
            Provided::Variable(parameter, ty) => {
                self.parameter_part(Part { parameter, offset: 0 }, &ty, span)
            }
            Provided::CountedString(length) => {
                let words = [self.context_value(ContextValue::Result, span), self.register_at(length, span)];
                self.counted_string(words, span).into()
            }
            Provided::Binary(_) => unreachable!("`binary` is no value"),
            Provided::Zero => self.int(0, span).into(),
            Provided::Parameter(subject, ty) => self.named_parameter(subject, &ty, span),
            Provided::Field(subject, ty, stored) => self.record_field(subject, &ty, stored, span),
            Provided::Words(words, structure) => {
                let read = |word| match self.provided_meaning(word, start, wanted, span) {
                    Meaning::Value(word, _) => word,
                    _ => unreachable!("each is an integer"),
                };
                Meaning::ByValue(ByValue::new(words.into_iter().map(read).collect(), &structure))
            }
            // Only a kretprobe gets here: the kernel puts no `fexit` on a function that returns a struct.
            Provided::SecondResult => {
                let registers = self.node(ExpressionKind::Intrinsic(Intrinsic::Context), Type::U64, span);
                let register = self.offset(
                    registers,
                    self.int(self.kernel.abi().registers.second_result.into(), span),
                    span,
                );
                self.at(register, &CType::INT, span)
            }
            Provided::SyscallArguments => {
                let words = (0..SYSCALL_ARGUMENTS)
                    .map(|at| self.context_value(ContextValue::raw_syscall_argument(at), span));
                let ty = Type::Array(Type::INT.into(), SYSCALL_ARGUMENTS.into());
                self.node(ExpressionKind::Array(words.collect()), ty, span).into()
            }
            Provided::SyscallNumber => {
                self.node(ExpressionKind::Intrinsic(Intrinsic::SyscallNumber), Type::INT, span).into()
            }
            Provided::Lacking(subject) if !self.may_lack(subject.as_ref()) => {
                let (message, help) = refusal(start, wanted, self.kernel, &self.binaries);
                self.error(span, message, help).into()
            }
            Provided::Lacking(Some(subject @ Subject::Parameter { .. })) => {
                self.named_parameter(subject, &CType::INT, span)
            }
            Provided::Lacking(Some(subject)) => {
                self.record_field(subject, &CType::INT, Stored::InPlace, span)
            }
            Provided::Lacking(None) => {
                self.unreachable(&refusal(start, wanted, self.kernel, &self.binaries).0, span).into()
            }
        }
    }

    /// For a value whose sign is about to be tested. A C `int` fills only half the register of an untyped result, so a
    /// negative one would pass for a large number.
    pub(in crate::check) fn with_known_sign(
        &mut self,
        value: Expression,
        syntax: &ast::Expression,
    ) -> Expression {
        /// The half-filled words that are taken for a negative `int` differ only in this many low bits.
        const LOW_BITS: i64 = 16;
        const HELP: &str =
            "write `probe.result as i32` if it returns a C `int`, and `probe.result as int` for a `long`";
        if self.c_type_of(syntax) != Some(CType::Void) || value.ty != Type::INT {
            return value;
        }
        let (span, mut statements) = (syntax.span, Vec::new());
        let message =
            "nothing describes this function's result, and a negative C `int` reads as a large number";
        self.reporter.warn(self.site(span), message, HELP);
        let value = self.keep(value, &mut statements);
        let high = self.combine(BinaryOperator::ShiftRight, value.clone(), self.int(LOW_BITS, span), span);
        let negative = self.int(i64::from(u32::MAX) >> LOW_BITS, span);
        let is_clear = self.compared(crate::hir::CompareOperator::NotEqual, high, negative, span);
        statements.push(self.fault_unless(
            is_clear,
            &format!("the result looks like a negative C `int`; {HELP}"),
            span,
        ));
        self.after(statements, value, span)
    }

    /// A fault that fits wherever a value is wanted.
    fn unreachable(&self, message: &str, span: Span) -> Expression {
        let fault =
            self.fault_unless(self.node(ExpressionKind::Bool(false), Type::Bool, span), message, span);
        let result = (self.body.result != Type::Nothing)
            .then(|| Box::new(self.node(ExpressionKind::Zero, self.body.result.clone(), span)));
        self.diverging(vec![fault, self.node(ExpressionKind::Exit(result), Type::Never, span)], span)
    }

    fn named_parameter(&mut self, subject: Subject, ty: &CType, span: Span) -> Meaning {
        let word = self.relocated(subject, span, |checker, parameter| {
            checker.context_value(ContextValue::Parameter(parameter), span)
        });
        self.in_word(word, ty, span)
    }

    fn record_field(&mut self, subject: Subject, ty: &CType, stored: Stored, span: Span) -> Meaning {
        let record = self.node(ExpressionKind::Intrinsic(Intrinsic::Context), Type::U64, span);
        let (CType::Array(element, _), Stored::FromRecord | Stored::FromField) = (ty, stored) else {
            return self.relocated_part(record, subject, ty, span);
        };
        // The field is 32 bits: the data's size in the high half, and its offset in the low.
        let read = |checker: &Self, field| {
            checker.node(ExpressionKind::KernelField(Box::new(record.clone()), field), Type::U64, span)
        };
        let (word, mut statements) = (self.relocated(subject.clone(), span, read), Vec::new());
        let word = self.keep(word, &mut statements);
        let mut address = self.offset(
            record,
            self.word_operation(BinaryOperator::And, word.clone(), self.int(0xffff, span), span),
            span,
        );
        if stored == Stored::FromField {
            let own = self.relocated_value(subject, Type::U64, span);
            address = self.offset(self.offset(address, own, span), self.int(4, span), span);
        }
        let size = self.word_operation(BinaryOperator::ShiftRight, word, self.int(16, span), span);
        let each = self.int(element.integer().map_or(1, |integer| integer.bits / 8).into(), span);
        let length =
            self.retype(self.word_operation(BinaryOperator::Divide, size, each, span), Type::INT, span);
        Meaning::Memory(Box::new(Memory {
            address,
            element: element.clone(),
            length: Some(Length::Computed(statements, length)),
        }))
    }

    /// The system call's own string, if this is its address. That is read even from a page that nothing has touched.
    pub(super) fn syscall_string(&self, address: &Expression, span: Span) -> Option<Expression> {
        let ExpressionKind::ContextValue(ContextValue::SyscallArgument { position, .. }) = address.kind
        else {
            return None;
        };
        let provided = self.instances.view.as_ref()?.provided.get(&Wanted::Position(position))?;
        (*provided == Provided::StringAddress(position))
            .then(|| self.context_value(ContextValue::SyscallString { position }, span))
    }
}
