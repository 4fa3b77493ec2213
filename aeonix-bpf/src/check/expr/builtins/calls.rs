//! Calls of the builtins that take values and give one.

use aeonix_format::TEXT_LIMIT;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Labelled};

use super::{Description, Operation, Shape};
use crate::check::Checker;
use crate::check::analysis::graph::Use;
use crate::check::expr::calls::Arguments;
use crate::check::hooks::Need;
use crate::check::resolve::names::{Access, Meaning};
use crate::check::stmt::sequence;
use crate::hir::types::Type;
use crate::hir::{
    BinaryOperator, Builtin, CompareOperator, Expression, ExpressionKind, Pattern, UnaryOperator,
};
use crate::ir::Intrinsic;

impl<'a> Checker<'a> {
    pub(in crate::check) fn call_builtin(
        &mut self,
        builtin: &'static Description,
        receiver: Option<Expression>,
        arguments: &'a Arguments,
        span: Span,
    ) -> Expression {
        let subject = receiver.as_ref().map(|receiver| receiver.ty.clone());
        match self.arguments(builtin, subject.as_ref(), arguments, span) {
            Ok(values) => self.builtin(builtin, receiver.into_iter().chain(values).collect(), span),
            Err(invalid) => self.diverging(receiver.into_iter().chain([invalid]).collect(), span),
        }
    }

    /// A use of a builtin whose arguments are complete and have the right types.
    pub(in crate::check) fn builtin(
        &mut self,
        builtin: &'static Description,
        mut values: Vec<Expression>,
        span: Span,
    ) -> Expression {
        self.note_use(builtin, span);
        let ty = builtin.result.ty(values.first().map(|first| &first.ty));
        let kind = match builtin.operation {
            Operation::Intrinsic(intrinsic) => ExpressionKind::Intrinsic(intrinsic),
            Operation::Builtin(operation) => ExpressionKind::Builtin(operation, values),
            Operation::Read => ExpressionKind::Field(Box::new(self.raw_read(values, Type::BYTES, span)), 0),
            Operation::None => ExpressionKind::Zero,
            Operation::IsVariant(variant) => return self.is_variant(variant, values.remove(0), span),
            Operation::Or if matches!(values[0].ty, Type::Result(_)) => {
                return self.result_or(values.remove(0), values.remove(0), span);
            }
            Operation::Or => return self.or(values.remove(0), values.remove(0), span),
            Operation::OfFloat => return self.call_float_unit(&builtin.name[1..], values, span),
            Operation::Standard(module, unit) => return self.call_standard((module, unit), values, span),
            Operation::Magnitude => return self.magnitude(values.remove(0), span),
            Operation::SameBits => ExpressionKind::Narrow(Box::new(values.remove(0))),
            Operation::Architecture => {
                ExpressionKind::Text(self.kernel.architecture.name().as_bytes().into())
            }
            Operation::Emitted => return self.emitted(span),
            Operation::Random => return self.random(values.pop(), span),
            Operation::ArrayLength => return self.array_len(values.remove(0), span),
            Operation::IsNone => {
                let is_some = self.node(ExpressionKind::Builtin(Builtin::IsSome, values), Type::Bool, span);
                ExpressionKind::Unary(UnaryOperator::Not, Box::new(is_some))
            }
            Operation::Elapsed => {
                return self.combine(
                    BinaryOperator::Subtract,
                    self.intrinsic(Intrinsic::Now, span),
                    self.intrinsic(Intrinsic::Started, span),
                    span,
                );
            }
            Operation::ContextValue(context_value) => ExpressionKind::ContextValue(context_value),
            Operation::Wall => {
                return self.combine(
                    BinaryOperator::Add,
                    self.intrinsic(Intrinsic::AtomicTime, span),
                    self.intrinsic(Intrinsic::WallOffset, span),
                    span,
                );
            }
            Operation::Join => {
                values.resize(2, self.text(b" ", false, span));
                ExpressionKind::Builtin(Builtin::ListJoin, values)
            }
            Operation::Some
            | Operation::Variant(_)
            | Operation::Assert
            | Operation::Extreme(_)
            | Operation::Fire
            | Operation::Feed(_)
            | Operation::Emit(_)
            | Operation::Collection(_)
            | Operation::Search(_)
            | Operation::CompileTime(_)
            | Operation::Arguments
            | Operation::Kernel
            | Operation::Binary
            | Operation::Registers
            | Operation::Result => {
                unreachable!("these are checked from their syntax")
            }
        };
        if builtin.result == Shape::Never {
            self.body.effects.stops = true;
            self.body.ways_out += 1;
        }
        self.node(kind, ty, span)
    }

    fn intrinsic(&self, intrinsic: Intrinsic, span: Span) -> Expression {
        self.node(ExpressionKind::Intrinsic(intrinsic), Type::INT, span)
    }

    fn or(&mut self, option: Expression, default: Expression, span: Span) -> Expression {
        let option_type = option.ty.merged(&Type::Option(default.ty.clone().into()), false);
        let ty = Shape::Payload.ty(Some(&option_type));
        if ty == Type::Never {
            return self.diverging(vec![option, default], span);
        }
        let option = self.convert(option, &option_type, span);
        self.node(ExpressionKind::Builtin(Builtin::OptionOr, vec![option, default]), ty, span)
    }

    pub(in crate::check) fn assert(
        &mut self,
        condition: &'a ast::Expression,
        message: Option<&'a Labelled<ast::Expression>>,
        span: Span,
    ) -> Expression {
        let holds = self.value_of(condition, &Type::Bool);
        let reason =
            match message.map(|message| (self.value_of(&message.value, &Type::STRING), message.value.span)) {
                None => self.one_line(condition.span),
                Some((message, span)) => match self.constant(&message) {
                    Some(Expression { kind: ExpressionKind::Text(text), .. }) => {
                        String::from_utf8_lossy(&text).into_owned()
                    }
                    _ if message.diverges() => return self.diverging(vec![holds, message], span),
                    _ => {
                        return self.error(
                            span,
                            "the message of `assert` must be a constant",
                            "print the values with `emitln` first",
                        );
                    }
                },
            };
        let holds = if self.is_for_tests { self.showing_operands(holds, span) } else { holds };
        self.fault_unless(holds, &format!("assertion failed: {reason}"), span)
    }

    pub(in crate::check) fn fault_unless(&self, holds: Expression, message: &str, span: Span) -> Expression {
        let message = &message[..message.floor_char_boundary(TEXT_LIMIT as usize)];
        let message = self.node(ExpressionKind::Text(message.as_bytes().into()), Type::STRING, span);
        self.node(ExpressionKind::Builtin(Builtin::Assert, vec![holds, message]), Type::Nothing, span)
    }

    fn random(&mut self, limit: Option<Expression>, span: Span) -> Expression {
        let mut bits = self.intrinsic(Intrinsic::Random, span);
        let Some(mut limit) = limit else { return bits };
        let mut statements = Vec::new();
        let known = self.bits(&limit);
        if known.is_none_or(|limit| limit <= 0) {
            limit = self.keep(limit, &mut statements);
            let compare = ExpressionKind::Compare(
                CompareOperator::Greater,
                Box::new(limit.clone()),
                Box::new(self.int(0, span)),
            );
            statements.push(self.fault_unless(
                self.node(compare, Type::Bool, span),
                "the limit of `random` is not above 0",
                span,
            ));
        }
        // With a limit that is not far below 2^32, a remainder of 32 bits would favour the small numbers.
        if known.is_none_or(|limit| limit > 1 << 16) {
            let high = self.combine(BinaryOperator::ShiftLeft, bits.clone(), self.int(31, span), span);
            bits = self.combine(BinaryOperator::Xor, high, bits, span);
        }
        let number = self.combine(BinaryOperator::Remainder, bits, limit, span);
        self.after(statements, number, span)
    }

    pub(in crate::check) fn note_use(&mut self, builtin: &'static Description, span: Span) {
        let needs = builtin.need.into_iter().chain(builtin.needs_task().then_some(Need::Task));
        self.body.effects.uses.extend(needs.map(|need| Use { need, name: builtin.name, span }));
    }

    /// `syscall.read(fd, limit)`, `syscall.read(fd, buffer)` or `syscall.read(fd, buffer, limit)`.
    pub(in crate::check) fn read(
        &mut self,
        builtin: &'static Description,
        arguments: &'a Arguments,
        span: Span,
    ) -> Expression {
        let (descriptor, second, limit) = match arguments {
            [descriptor, second] => (descriptor, &second.value, None),
            [descriptor, second, limit] => (descriptor, &second.value, Some(&limit.value)),
            _ => {
                return self.wrong_count(
                    builtin.name,
                    (2, 3),
                    arguments,
                    format!("`{builtin}` {}", builtin.summary),
                    span,
                );
            }
        };
        let descriptor = self.value_of(&descriptor.value, &Type::INT);
        let meaning = self.meaning(second);
        let is_mutable = matches!(meaning, Meaning::Value(_, Access::Mutable));
        let value = self.meaning_as_value(meaning, second);
        let limit = limit.map(|limit| self.value_of(limit, &Type::INT));
        if value.diverges() || (value.ty.is_integer() && limit.is_none()) {
            let limit = self.convert(value, &Type::INT, second.span);
            return self.builtin(builtin, vec![descriptor, limit], span);
        }
        if !is_mutable || !value.ty.is_text() {
            let message = "the buffer of `syscall.read` must be a `state` of type `string` or `bytes`";
            return self.error(second.span, message, "declare one with `state buffer = \"\"`");
        }
        self.note_use(builtin, span);
        let limit = limit.unwrap_or(self.int(TEXT_LIMIT.into(), span));
        let answer = self.raw_read(vec![descriptor, limit], value.ty.clone(), span);
        let count = self.body.add_local(Type::INT, false);
        let data = self.body.add_local(value.ty.clone(), false);
        let pattern = Pattern::Fields(vec![Pattern::Bind(count), Pattern::Bind(data)]);
        let data = self.node(ExpressionKind::Local(data), value.ty.clone(), span);
        let statements = vec![
            self.node(ExpressionKind::Declare(pattern, Box::new(answer)), Type::Nothing, span),
            self.assignment(value, None, data, span),
        ];
        let count = self.node(ExpressionKind::Local(count), Type::INT, span);
        self.node(ExpressionKind::Block(sequence(statements, Some(count))), Type::INT, span)
    }

    fn raw_read(&self, arguments: Vec<Expression>, data: Type, span: Span) -> Expression {
        self.node(
            ExpressionKind::Builtin(Builtin::Read, arguments),
            Type::Tuple([Type::INT, data].into()),
            span,
        )
    }
}
