//! Puts a hook's context values where a unit, and the units that it calls, will look for it.

use aeonix_format::arch::syscall_table::{CompatArgument, CompatWidth};
use aeonix_format::{
    HookKind, IntegerType, LossKind, Probe, StateId, Targets, Trigger, WORD, breakpoint, marker,
};

use super::EntryWriter;
use super::calls::{Hidden, Recalled};
use super::schedule::{context_values_used, is_recorded_for_stand_in, start_probe};
use super::syscalls::Deferral;
use crate::hir::types::Type;
use crate::hir::{ContextValue, Root};
use crate::ir::{Arithmetic, BlockId, Comparison, Intrinsic, Offset, Operand, Place};
use crate::lower::builder::{is_false, is_true};
use crate::lower::kernel::context_shape;
use crate::lower::memory::Padding;
use crate::lower::shape::{Room, Shape};
use crate::lower::value::Text;

impl EntryWriter<'_, '_> {
    /// Goes to `unseen` at the return of a call whose start was not seen.
    pub(super) fn provide(&mut self, root: &Root, deferral: Option<Deferral>, unseen: BlockId) {
        let context_values = context_values_used(self.lowerer.context, root);
        let recalled = match start_probe(root, context_values) {
            None => self.user_call(root, unseen),
            Some(start) if start.syscall_side().is_some() => self.take_syscall_record(root, unseen),
            Some(_) if is_recorded_for_stand_in(root, context_values) => {
                let (is_stand_in, done) =
                    (self.lowerer.intrinsic(Intrinsic::IsStandIn), self.lowerer.new_block());
                let on_trampoline = self.lowerer.proceed_if(is_true(is_stand_in));
                let recalled = self.take_record(root, unseen);
                self.fill_context(root, &recalled, None);
                self.lowerer.jump(done, &[]);
                self.lowerer.current = on_trampoline;
                self.fill_context(root, &Vec::new(), None);
                return self.lowerer.enter(done, &[]);
            }
            Some(_) => self.take_record(root, unseen),
        };
        self.fill_context(root, &recalled, deferral);
    }

    fn fill_context(&mut self, root: &Root, kept: &Recalled, deferral: Option<Deferral>) {
        let context_values = context_values_used(self.lowerer.context, root).clone();
        let recorded = |context_value: ContextValue| {
            kept.iter().find(|(known, _)| *known == context_value).map(|(_, value)| value.clone())
        };
        let is_entering =
            matches!(&root.trigger, Trigger::Probe(probe) if probe.syscall_side() == Some(false));
        for context_value in context_values {
            let place = self.lowerer.context_place(context_value);
            let value = match (recorded(context_value), context_value) {
                (Some(value), _) => value,
                (None, ContextValue::ProbeName) => self.probe_name(root).into(),
                (None, _) if context_value.is_syscall_text() => {
                    let address = recorded(context_value.address()).map_or_else(
                        || self.context_word(context_value.address()),
                        |recorded| recorded.scalar(),
                    );
                    self.read_syscall_text(context_value, place, address, deferral.filter(|_| is_entering));
                    continue;
                }
                (None, _) => self.context_word(context_value).into(),
            };
            self.lowerer.write(place, &context_shape(context_value), &value, Padding::Arbitrary);
        }
    }

    /// An argument or the result, as the current probe has it.
    pub(super) fn context_word(&mut self, context_value: ContextValue) -> Operand {
        let this = &mut self.lowerer;
        match context_value {
            ContextValue::Argument(position) => match self.schedule.trigger {
                Trigger::Probe(Probe::MultiAttach { kind: HookKind::Usdt, .. }) => {
                    self.marker_argument(position.into())
                }
                _ if self.user_cookie.is_some() => self.user_argument(position),
                _ => this.intrinsic(Intrinsic::Argument(position)),
            },
            ContextValue::Variable(variable) => self.variable(variable),
            ContextValue::SyscallArgument { position, compat } => self.syscall_argument(position, compat),
            ContextValue::Parameter(relocation) => this.read_parameter(relocation),
            ContextValue::Result => this.intrinsic(Intrinsic::Result),
            ContextValue::SyscallString { .. }
            | ContextValue::SyscallList { .. }
            | ContextValue::Duration
            | ContextValue::ProbeName => {
                unreachable!("that is more than a word in the context")
            }
        }
    }

    fn syscall_argument(&mut self, position: u8, compat: CompatArgument) -> Operand {
        let this = &mut self.lowerer;
        let CompatArgument { position: low, width } = compat;
        if low == position && width == CompatWidth::Unsigned {
            return this.intrinsic(Intrinsic::SyscallArgument(position));
        }
        let (done, [value]) = this.new_join();
        let is_compat = this.intrinsic(Intrinsic::IsCompat);
        let native = this.proceed_if(is_true(is_compat));
        let first = this.intrinsic(Intrinsic::SyscallArgument(low));
        let whole = match width {
            CompatWidth::Unsigned => first,
            CompatWidth::OtherLayout => {
                let cause = "a 32-bit process passed a struct that does not have its type's 64-bit layout";
                this.count_loss(LossKind::Unreadable, cause);
                first
            }
            CompatWidth::Signed => this.narrow(first, IntegerType { bits: 32, signed: true }),
            CompatWidth::Pair => {
                let second = this.intrinsic(Intrinsic::SyscallArgument(low + 1));
                let high = this.apply(second, Arithmetic::ShiftLeft, 32);
                this.apply(first, Arithmetic::Or, high)
            }
        };
        this.jump(done, &[whole]);
        this.current = native;
        let plain = this.intrinsic(Intrinsic::SyscallArgument(position));
        this.enter(done, &[plain]);
        value
    }

    /// A null pointer is an empty text. Another that cannot be read puts the step off if it may, or is counted.
    pub(super) fn read_syscall_text(
        &mut self,
        context_value: ContextValue,
        to: Place,
        address: Operand,
        deferral: Option<Deferral>,
    ) {
        let this = &mut self.lowerer;
        let (done, unreadable) = (this.new_block(), this.new_block());
        this.store(to, 0);
        this.leave_if(is_false(address), done, &[]);
        match context_value {
            ContextValue::SyscallList { .. } => this.read_list_into(to, address, unreadable),
            _ => this.read_string_into(to, address, None, unreadable),
        }
        this.jump(done, &[]);
        this.current = unreadable;
        match deferral {
            Some(deferral) => self.defer(deferral),
            None => {
                this.count_loss(LossKind::Unreadable, "");
                this.jump(done, &[]);
            }
        }
        self.lowerer.current = done;
    }

    fn probe_name(&mut self, root: &Root) -> Text {
        let prefix = Text::from(root.name.as_str());
        match &root.trigger {
            Trigger::Probe(Probe::MultiAttach { .. }) => {
                let shape = context_shape(ContextValue::ProbeName);
                let place =
                    self.describe_target(Hidden::TargetNames, Targets::NAME.size(), 0, &shape, |targets| {
                        &mut targets.names
                    });
                self.lowerer.view(place, &shape).text().clone()
            }
            _ if root.syscalls.is_some() => {
                let name = self.lowerer.syscall_name();
                self.lowerer.concatenate(&[prefix, name], &Type::STRING)
            }
            _ => prefix,
        }
    }

    /// A copy of a part of what the loader has written about the target that was hit.
    fn describe_target(
        &mut self,
        hidden: fn(usize) -> Hidden,
        size: u32,
        offset: u32,
        shape: &Shape,
        field: fn(&mut Targets) -> &mut Option<StateId>,
    ) -> Place {
        let this = &mut self.lowerer;
        let state =
            this.context.hidden_state(hidden(this.context.module.entries.len()), 1, size, this.location);
        *field(&mut self.targets) = Some(state);
        let (cookie, this) = (self.cookie(), &mut self.lowerer);
        let number = this.apply(cookie, Arithmetic::And, u32::MAX);
        let key = this.words_in_slot(&[number]);
        this.read_entry(state, Some(key), Offset::default().plus(offset), shape).1
    }

    fn marker_argument(&mut self, position: u32) -> Operand {
        self.targets.arguments_read |= 1 << position;
        let shape = descriptor_shape();
        let (size, offset) = (marker::ARGUMENTS * marker::SIZE, position * marker::SIZE);
        let entry = self
            .describe_target(Hidden::MarkerArguments, size, offset, &shape, |targets| &mut targets.arguments);
        self.described_word(entry, Some(&format!("the USDT has no argument {position}")))
    }

    fn variable(&mut self, variable: u32) -> Operand {
        let (cookie, this) = (self.cookie(), &mut self.lowerer);
        let hidden = Hidden::Variables(this.context.module.entries.len());
        let state = this.context.hidden_state(hidden, 1, marker::SIZE, this.location);
        self.targets.variables = Some(state);
        let address = this.intrinsic(Intrinsic::Register(this.abi().registers.instruction_pointer));
        let in_page = this.apply(address, Arithmetic::And, breakpoint::IN_PAGE as i64);
        let (place, number) = (
            this.apply(in_page, Arithmetic::ShiftLeft, marker::IN_PAGE_SHIFT),
            this.apply(cookie, Arithmetic::And, u32::MAX),
        );
        let own = this.add(place, number);
        let key = this.add(own, marker::variable_key(variable, 0, 0) as i64);
        let key = this.words_in_slot(&[key]);
        let entry = this.read_entry(state, Some(key), Offset::default(), &descriptor_shape()).1;
        // Where it is lacking, the cookie keeps the units that read it from running.
        self.described_word(entry, None)
    }

    /// The word that a [`marker`] entry describes. An empty one gives 0, and is counted if there is a cause to give.
    fn described_word(&mut self, entry: Place, cause: Option<&str>) -> Operand {
        let this = &mut self.lowerer;
        let [bytes, signed, in_memory, base, index, scale, displacement, shift] = [
            marker::BYTES,
            marker::SIGNED,
            marker::IN_MEMORY,
            marker::BASE,
            marker::INDEX,
            marker::SCALE,
            marker::DISPLACEMENT,
            marker::SHIFT,
        ]
        .map(|word| this.load(entry.plus(word)));
        let (done, [value]) = this.new_join();
        let lacking = this.proceed_if(is_true(bytes));

        let context = this.intrinsic(Intrinsic::Context);
        let [base, index] = [base, index].map(|offset| {
            let (is_used, address) =
                (this.test(offset, Comparison::GreaterOrEqualSigned, 0), this.add(context, offset));
            let size = this.choose(is_used, WORD, 0);
            this.peek(address, size, true)
        });
        let scaled = this.apply(index, Arithmetic::Multiply, scale);
        let sum = this.add(base, scaled);
        let direct = this.add(sum, displacement);
        let size = this.choose(in_memory, bytes, 0);
        let stored = this.peek(direct, size, true);
        let whole = this.choose(in_memory, stored, direct);
        let raw = this.apply(whole, Arithmetic::ShiftRightUnsigned, shift);

        let bits = this.apply(bytes, Arithmetic::ShiftLeft, 3);
        let spare = this.subtract(64, bits);
        let raised = this.apply(raw, Arithmetic::ShiftLeft, spare);
        let [with_sign, without] = [Arithmetic::ShiftRightSigned, Arithmetic::ShiftRightUnsigned]
            .map(|shift| this.apply(raised, shift, spare));
        let cut = this.choose(signed, with_sign, without);
        this.jump(done, &[cut]);

        this.current = lacking;
        cause.inspect(|cause| this.count_loss(LossKind::Unreadable, cause));
        this.enter(done, &[0.into()]);
        value
    }
}

fn descriptor_shape() -> Shape {
    Shape::of(&Type::Array(Type::INT.into(), marker::SIZE / WORD), Room::EMPTY)
}
