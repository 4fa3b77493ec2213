//! What a program reads of a traced program: `binary.NAME`, named arguments and `registers`.

use aeonix_binary::Item;
use aeonix_format::btf::{CType, FixedStruct};
use aeonix_format::{HookKind, Variable, WORD};
use aeonix_grammar::Span;
use aeonix_grammar::ast::Name;

use super::fixed::BitField;
use super::memory::MOST_READ;
use crate::check::analysis::graph::Use;
use crate::check::hooks::Need;
use crate::check::hooks::arguments::{Provided, Wanted};
use crate::check::hooks::binaries::pattern_of;
use crate::check::resolve::names::Meaning;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::types::Type;
use crate::hir::{ContextValue, Expression, ExpressionKind};
use crate::ir::Intrinsic;

/// A parameter, or a part of one that is passed by value.
#[derive(Clone)]
pub struct Part {
    pub parameter: String,
    pub offset: u64,
}

impl Part {
    fn plus(&self, distance: u64) -> Part {
        Part { parameter: self.parameter.clone(), offset: self.offset.saturating_add(distance) }
    }
}

impl Checker<'_> {
    /// Gives nothing while the hook is unknown, and after an error.
    fn current_binary(&mut self, span: Span) -> Option<u32> {
        let (message, help) = match &self.binaries.named[..] {
            [only] => return self.described(self.binaries.open(only), span),
            [] => (
                "`binary` needs a hook in a program or library",
                "add one, such as `#attach uprobe:./server:handle`",
            ),
            _ if self.body.name.is_none() => (
                "the program has hooks in several binaries, so `binary` means nothing outside a unit's body",
                "write `*void` here, and convert it with `as` in the unit",
            ),
            _ => {
                let Provided::Binary(binary) = self.provided(&Wanted::Binary, span)? else { return None };
                return Some(binary);
            }
        };
        self.error(span, message, help);
        None
    }

    /// `binary.name`, where `prefix` holds the namespaces that come between.
    pub(in crate::check) fn binary_name(&mut self, prefix: &str, name: &Name, span: Span) -> Meaning {
        let full = if prefix.is_empty() { name.text.clone() } else { format!("{prefix}.{}", name.text) };
        let found = self
            .current_binary(span)
            .and_then(|binary| self.described(self.binaries.items(binary, &full), span));
        let Some(found) = found else { return self.no_meaning(span) };
        let (message, help) = match &*found {
            [] => return Meaning::Namespace(full),
            [(_, Item::Type(ty))] => return Meaning::CType(ty.clone(), 0),
            &[(_, Item::Enumerator(value))] => return self.int(value, span).into(),
            [(_, Item::Variable(ty, address))] => {
                let address = self.loaded_address(*address, "binary.NAME", span);
                return self.at(address, ty, span);
            }
            [(_, Item::Unreadable(reason))] => (
                format!("`binary.{full}` {reason}"),
                "a hook reads only variables at fixed addresses".to_owned(),
            ),
            several => {
                let mut names: Vec<&str> = several.iter().map(|(name, _)| name.as_str()).collect();
                names.dedup();
                let help = match names.len() {
                    1 => {
                        "several source files have their own; declare the layout with `#c struct`".to_owned()
                    }
                    _ => format!("write more of its name: there are {}", listed(names)),
                };
                (format!("`binary.{full}` stands for several things"), help)
            }
        };
        self.error(span, message, help).into()
    }

    /// Where the current process has what lies at that address in the binary.
    fn loaded_address(&mut self, address: u64, name: &'static str, span: Span) -> Expression {
        self.body.effects.uses.push(Use { need: Need::Binary, name, span });
        let bias = self.binaries.variable(Variable { name: None, offset: 0, size: WORD as u8 });
        let bias = self.context_value(ContextValue::Variable(bias), span);
        self.offset(bias, self.int(address as i64, span), span)
    }

    pub(super) fn user_address(&mut self, name: &str, span: Span) -> Expression {
        let binary = self.current_binary(span);
        match binary.and_then(|binary| self.described(self.binaries.symbol(binary, name), span)) {
            Some((address, _)) => self.loaded_address(address, "user_address", span),
            None => self.invalid(span),
        }
    }

    /// For a name that leads nowhere.
    pub(in crate::check) fn not_in_binary(&mut self, name: &str, span: Span) -> Expression {
        let help =
            "`binary` has the types, enumerators and global variables that its debug information describes";
        self.error(span, format!("the binary has no `{name}`"), help)
    }

    /// The type that a path names, if it starts with `binary`. The inner result is nothing after an error, and while
    /// the hook is unknown.
    pub(super) fn binary_type(&mut self, path: &[Name]) -> Option<Option<CType>> {
        let [first, between @ .., last] = path else { return None };
        self.is_builtin_word(&first.text, "binary").then(|| {
            let span = Name::join(path).span;
            match self.binary_name(&Name::join(between).text, last, span) {
                Meaning::CType(ty, _) => return Some(ty),
                Meaning::Namespace(name) => self.not_in_binary(&name, span),
                Meaning::Value(value, _) if value.diverges() => value,
                _ => self.error(
                    span,
                    format!("`{}` is not a type", self.quote(span)),
                    "name a struct, an enum or a typedef",
                ),
            };
            None
        })
    }

    /// `args.NAME`, or a member of it, in user code.
    pub(super) fn parameter_part(&mut self, part: Part, ty: &CType, span: Span) -> Meaning {
        match (ty, ty.integer()) {
            (_, Some(integer)) => {
                let word = self.variable(&part, integer.bits / 8, span);
                self.in_word(word, ty, span)
            }
            (CType::Fixed(structure), _) => Meaning::Parameter(part, structure.clone()),
            (CType::Slice(offsets), _) => {
                let words = offsets.map(|offset| self.variable(&part.plus(offset.into()), WORD as u8, span));
                self.counted_string(words, span).into()
            }
            (CType::Array(element, length @ 1..=MOST_READ), _)
                if let Some(integer) = element.integer().filter(|_| **element != CType::Character) =>
            {
                let read = |position: u32| {
                    let each = self.parameter_part(
                        part.plus((position * u32::from(integer.bits / 8)).into()),
                        element,
                        span,
                    );
                    self.part_as_value(each, span)
                };
                let values: Vec<Expression> = (0..*length).map(read).collect();
                let ty = Type::Array(values[0].ty.clone().into(), *length);
                self.made_of(values, ty, ExpressionKind::Array, span).into()
            }
            (CType::Array(..), _) => {
                let address = self.variable(&part, 0, span);
                self.at(address, ty, span)
            }
            _ => {
                let message = format!("`{}` has a type that Aeonix has no value for", self.quote(span));
                self.error(span, message, "`args[N]` and `registers` give its raw words").into()
            }
        }
    }

    pub(in crate::check) fn parameter_member(
        &mut self,
        part: &Part,
        owner: &FixedStruct,
        name: &Name,
        span: Span,
    ) -> Meaning {
        let Some(member) = self.fixed_member(owner, name) else { return self.no_meaning(span) };
        let Some(field) = BitField::of(&member) else {
            return self.parameter_part(part.plus(member.bit_offset / 8), &member.ty, span);
        };
        let word = self.variable(&part.plus(field.offset), field.unit.bits / 8, span);
        self.bit_field(word, field, &member.ty, span)
    }

    /// A struct that is passed by value is a record of its members.
    pub(in crate::check) fn read_parameter(
        &mut self,
        part: &Part,
        owner: &FixedStruct,
        span: Span,
    ) -> Expression {
        let Some(layout) = self.layout(owner, span) else { return self.invalid(span) };
        let readable =
            layout.members.iter().filter(|member| !matches!(member.ty, CType::Void | CType::Array(_, 0)));
        let names: Vec<&str> = readable.map(|member| member.name.as_str()).collect();
        if !(1..=MOST_READ as usize).contains(&names.len())
            || self.open_parameters >= crate::hir::limits::TYPE_DEPTH
        {
            return self.error(
                span,
                format!("`{}` cannot be read whole", owner.name),
                "read its members one by one",
            );
        }
        self.open_parameters += 1;
        let record =
            self.record_of(&names, span, |checker, name| checker.parameter_member(part, owner, name, span));
        self.open_parameters -= u64::from(!record.diverges());
        record
    }

    /// `size` bytes of a parameter, or with 0, their address. It is an error if none of the hook's places has them.
    fn variable(&mut self, part: &Part, size: u8, span: Span) -> Expression {
        let variable = Variable { name: Some(part.parameter.clone()), offset: part.offset, size };
        if let Some(view) = self.instances.view.clone()
            && let Some(places) =
                pattern_of(&view.start).and_then(|pattern| self.binaries.places(pattern).ok())
            && let Some(reason) = places.lack(&variable, view.start.point.kind() == Some(HookKind::Uprobe))
        {
            let message = format!("at {}, `{}` {reason}", view.start.describe(), self.quote(span));
            return self.error(
                span,
                message,
                "read it at another place, or trace a build that was compiled with `-O0`",
            );
        }
        let position = self.binaries.variable(variable);
        self.context_value(ContextValue::Variable(position), span)
    }

    /// `registers.name`
    pub(in crate::check) fn register(&mut self, name: &Name, span: Span) -> Expression {
        self.body.effects.uses.push(Use { need: Need::Registers, name: "registers", span });
        let all = self.kernel.abi().registers.public_names;
        if let Some(position) = all.iter().position(|known| *known == name.text) {
            return self.register_at(position as i16 * WORD as i16, span);
        }
        let names = || all.iter().copied().filter(|name| !name.is_empty());
        let help = did_you_mean(&name.text, names()).unwrap_or(format!("there are {}", listed(names())));
        self.error(name.span, format!("there is no register `{}`", name.text), help)
    }

    pub(super) fn register_at(&self, offset: i16, span: Span) -> Expression {
        self.node(ExpressionKind::Intrinsic(Intrinsic::Register(offset)), Type::INT, span)
    }

    /// Whether it is a function's result that is a pointer only because its binary has debug information.
    pub(in crate::check) fn is_result_pointer(&self, value: &Expression) -> bool {
        let is_in_user_code =
            || self.instances.view.as_ref().is_some_and(|view| pattern_of(&view.start).is_some());
        value.ty.is_pointer()
            && match &value.kind {
                ExpressionKind::Narrow(word) => {
                    matches!(word.kind, ExpressionKind::ContextValue(ContextValue::Result))
                        && is_in_user_code()
                }
                ExpressionKind::Local(local) => self.body.kernel_words.contains(local),
                _ => false,
            }
    }

    /// Such a pointer stands for the `int` that it is without the debug information, so that a program compiles either way.
    pub(in crate::check) fn loosened(&self, value: Expression, span: Span) -> Expression {
        if self.is_result_pointer(&value) { self.retype(value, Type::INT, span) } else { value }
    }
}
