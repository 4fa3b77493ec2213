//! The operations that the checker knows by name.

use aeonix_format::Origin;
use aeonix_format::{Action, FULL_CAPACITY, HostCall, TEXT_LIMIT, TextKind};

use super::builder::{Lowerer, is_false, is_true};
use super::expression::integer_type;
use super::shape::{Room, Shape};
use super::value::{Lowered, Text};
use super::walk::assigned_locals;
use crate::hir::types::Type;
use crate::hir::{Builtin, Expression};
use crate::ir::{Comparison, Operation, status};

impl Lowerer<'_, '_> {
    pub fn builtin(&mut self, builtin: Builtin, arguments: &[Expression], ty: &Type) -> Option<Lowered> {
        if builtin == Builtin::OptionOr {
            return self.option_or(&arguments[0], &arguments[1], ty);
        }
        let values = self.operands(arguments.iter())?;
        let (scalar, text) = (|at: usize| values[at].scalar(), |at: usize| values[at].text());
        let host_call = |this: &mut Self, call, capacity| {
            let arguments: Vec<_> =
                values.iter().cloned().zip(arguments.iter().map(|each| &each.ty)).collect();
            let answer = Shape::of(ty, Room::new(capacity, Origin::File));
            this.context.admits(answer.size(), this.location).then_some(())?;
            let (_, buffer) = this.request(call, &arguments, (&answer, ty));
            Some(this.view(buffer.into(), &answer))
        };
        Some(match builtin {
            Builtin::Open => host_call(self, HostCall::Open, TEXT_LIMIT)?,
            Builtin::Read => host_call(self, HostCall::Read, TEXT_LIMIT)?,
            Builtin::Write => host_call(self, HostCall::Write, TEXT_LIMIT)?,
            Builtin::Close => host_call(self, HostCall::Close, TEXT_LIMIT)?,
            Builtin::Test(call) => host_call(self, HostCall::Test(call), TEXT_LIMIT)?,
            Builtin::Zone => host_call(self, HostCall::Zone, 0)?,
            Builtin::Redraw => {
                self.send(Action::Redraw, &[]);
                Lowered::NOTHING
            }
            Builtin::SendSignal => self.send_signal(scalar(0)).map(|()| Lowered::NOTHING)?,
            Builtin::Figure(figure) => self.figure(values[0].array().place, figure)?.into(),
            Builtin::PercentileBucket => {
                let Type::Summary(Some(buckets)) = arguments[0].ty else {
                    unreachable!("only a `hist` has percentiles")
                };
                self.percentile_bucket(values[0].array().place, buckets, scalar(1))?
            }
            Builtin::Split => self.split(text(0), text(1))?.into(),
            Builtin::Extern => {
                let name = self.source().name.clone();
                let externs = &mut self.context.module.interface.externs;
                externs.push(name);
                let call = HostCall::Extern(externs.len() as u32 - 1);
                host_call(self, call, FULL_CAPACITY)?
            }
            Builtin::Stop => {
                self.perform(Operation::Stop { status: scalar(0) });
                return self.end_run(status::STOPPED.into());
            }
            Builtin::Assert => {
                let Text::Literal(message) = text(1) else {
                    unreachable!("the checker wants a literal message")
                };
                self.require(is_true(scalar(0)), &String::from_utf8_lossy(message).replace('{', "{{"), &[])?;
                Lowered::NOTHING
            }
            Builtin::NarrowKey => {
                let narrow = self.narrow(scalar(0), integer_type(ty));
                let message = format!("{{0}} is out of range for a key of type `{ty}`");
                self.require((narrow, Comparison::Equal, scalar(0)), &message, &[scalar(0)])?;
                narrow.into()
            }
            Builtin::TaskName => self.task_name().into(),
            Builtin::SyscallName => self.syscall_name().into(),
            Builtin::ProcessIdOf | Builtin::ThreadIdOf => self
                .compute(Operation::TaskId { task: scalar(0), thread: builtin == Builtin::ThreadIdOf })
                .into(),
            Builtin::ReadInteger => {
                let ty = integer_type(ty);
                let raw = self.peek(scalar(0), i32::from(ty.bits / 8).into(), true);
                self.narrow(raw, ty).into()
            }
            Builtin::ReadString => self.read_string(scalar(0), values.get(1).map(Lowered::scalar)).into(),
            Builtin::ReadBytes => self.read_bytes(scalar(0), scalar(1)).into(),
            Builtin::CodeAddresses => {
                self.code_addresses(kind_of(ty), values.first().map(Lowered::scalar)).into()
            }
            Builtin::StackLength => self.stack_length(text(0), kind_of(&arguments[0].ty)).into(),
            Builtin::StackFrame => self.stack_frame(text(0), kind_of(&arguments[0].ty), scalar(1))?.into(),
            Builtin::StackSlice => {
                self.stack_slice(text(0), kind_of(ty), scalar(1), values.get(2).map(Lowered::scalar))?.into()
            }
            Builtin::ArrayText => self.array_text(values[0].array()).into(),
            Builtin::ListLength => self.list_length(text(0)).into(),
            Builtin::ListItem => self.list_item(text(0), scalar(1))?.into(),
            Builtin::ListJoin => self.join_list(text(0), text(1)).into(),
            Builtin::TextLength => self.text_length(text(0)).into(),
            Builtin::TextByte => self.checked_byte(text(0), scalar(1))?.into(),
            Builtin::TextSlice => {
                self.checked_slice(text(0), scalar(1), values.get(2).map(Lowered::scalar))?.into()
            }
            Builtin::Concatenate => self.concatenate(&[text(0).clone(), text(1).clone()], ty).into(),
            Builtin::TextRemove => self.remove_all(text(0), text(1)).into(),
            Builtin::TextFind | Builtin::TextContains => {
                let position = self.find(text(0), text(1));
                let is_found = self.test(position, Comparison::GreaterOrEqualSigned, 0);
                match builtin {
                    Builtin::TextFind => Lowered::option(is_found, self.choose(is_found, position, 0).into()),
                    _ => is_found.into(),
                }
            }
            Builtin::StartsWith => self.starts_with(text(0), text(1)).into(),
            Builtin::EndsWith => self.ends_with(text(0), text(1)).into(),
            Builtin::Reinterpret => values[0].clone(),
            Builtin::IsSome => values[0].parts()[0].clone(),
            Builtin::Replacement(_) => unreachable!("it is lowered with its assignment"),
            Builtin::OptionOr => unreachable!("its default is not evaluated in advance"),
        })
    }

    fn option_or(&mut self, option: &Expression, default: &Expression, ty: &Type) -> Option<Lowered> {
        let mut option = self.expression(option)?;
        if !assigned_locals(default).is_empty() {
            option = self.preserve(option);
        }
        self.unless(is_false(option.parts()[0].scalar()), default, option.parts()[1].clone(), ty)
    }
}

fn kind_of(ty: &Type) -> TextKind {
    let Type::Text(kind) = ty else { unreachable!("stacks and symbols are kinds of text") };
    *kind
}
