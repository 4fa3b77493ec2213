//! Structs whose layout is known when compiling: those of a traced program, and each `#c struct`.

use std::rc::Rc;

use aeonix_format::btf::{CType, FixedLayout, FixedMember, FixedStruct};
use aeonix_format::{IntegerType, WORD};
use aeonix_grammar::Span;
use aeonix_grammar::ast::Name;

use crate::check::resolve::names::Meaning;
use crate::check::resolve::structs::StructId;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::types::Type;
use crate::hir::{BinaryOperator, Builtin, Expression, ExpressionKind};

const MOST_LISTED: usize = 24;

/// Where a member lies that has less than whole bytes.
#[derive(Clone, Copy)]
pub(super) struct BitField {
    /// Of the integer that is read for it.
    pub offset: u64,
    pub unit: IntegerType,
    shift: u64,
    bits: u64,
}

impl BitField {
    pub fn of(member: &FixedMember) -> Option<BitField> {
        let FixedMember { bit_offset, bits, .. } = *member;
        // In a packed struct it may straddle any aligned unit.
        let starts = [8, 16, 32, 64].map(|width| (bit_offset / width * width, width));
        let fits =
            |&(start, width): &(u64, u64)| bits > 0 && (bit_offset - start).saturating_add(bits) <= width;
        let (start, width) = starts.into_iter().chain([(bit_offset / 8 * 8, 64)]).find(fits)?;
        let unit = IntegerType { bits: width as u8, signed: false };
        Some(BitField { offset: start / 8, unit, shift: bit_offset - start, bits })
    }
}

impl Checker<'_> {
    /// Gives nothing after an error.
    pub(in crate::check) fn layout(
        &mut self,
        structure: &FixedStruct,
        span: Span,
    ) -> Option<Rc<FixedLayout>> {
        let Some(binary) = structure.binary else {
            return self.c_layout(StructId::new(structure.id as usize), span).map(|(layout, _)| layout);
        };
        self.binaries.layout(binary, structure).or_else(|| {
            let message = format!(
                "{} does not describe the fields of `{}`",
                self.binaries.name(binary),
                structure.name
            );
            self.error(span, message, "another library may; or declare its layout with `#c struct`");
            None
        })
    }

    /// Gives nothing after an error.
    pub(in crate::check) fn fixed_member(&mut self, owner: &FixedStruct, name: &Name) -> Option<FixedMember> {
        let layout = self.layout(owner, name.span)?;
        let member = layout.members.iter().find(|member| member.name == name.text);
        let (message, help) = match member {
            Some(member) if member.bits == 0 || BitField::of(member).is_some() => {
                return Some(member.clone());
            }
            Some(_) => (
                format!("the field `{}` has more bits than one read gives", name.text),
                "use `read_bytes`".into(),
            ),
            None => {
                let names = || layout.members.iter().map(|member| member.name.as_str());
                let more = if layout.members.len() > MOST_LISTED { ", among others" } else { "" };
                let all = || match layout.members.len() {
                    0 => "it has none".to_owned(),
                    _ => format!("it has {}{more}", listed(names().take(MOST_LISTED))),
                };
                (
                    format!("`{}` has no field `{}`", owner.name, name.text),
                    did_you_mean(&name.text, names()).unwrap_or_else(all),
                )
            }
        };
        self.error(name.span, message, help);
        None
    }

    /// `pointer.name`
    pub(super) fn follow_fixed(
        &mut self,
        pointer: Expression,
        owner: &FixedStruct,
        name: &Name,
        span: Span,
    ) -> Meaning {
        let Some(member) = self.fixed_member(owner, name) else { return self.no_meaning(span) };
        let field = BitField::of(&member);
        let distance = self.int(field.map_or(member.bit_offset / 8, |field| field.offset) as i64, span);
        let address = self.offset(pointer, distance, span);
        let Some(field) = field else { return self.at(address, &member.ty, span) };
        let word = self.node(
            ExpressionKind::Builtin(Builtin::ReadInteger, vec![address]),
            Type::Integer(field.unit),
            span,
        );
        self.bit_field(word, field, &member.ty, span)
    }

    pub(super) fn bit_field(&mut self, word: Expression, field: BitField, ty: &CType, span: Span) -> Meaning {
        let [left, right] =
            [64 - field.shift - field.bits, 64 - field.bits].map(|bits| self.int(bits as i64, span));
        let raised = self.word_operation(BinaryOperator::ShiftLeft, word, left, span);
        let wide = if ty.integer().is_some_and(|integer| integer.signed) { Type::INT } else { Type::U64 };
        let raised = self.retype(raised, wide.clone(), span);
        let word = self.node(
            ExpressionKind::Binary(BinaryOperator::ShiftRight, raised.into(), right.into()),
            wide,
            span,
        );
        self.in_word(word, ty, span)
    }

    /// The string that an address and a length stand for, as in Go and Rust.
    pub(super) fn counted_string(&mut self, words: [Expression; 2], span: Span) -> Expression {
        if words.iter().any(Expression::diverges) {
            return self.diverging(words.into(), span);
        }
        let bytes = self.node(ExpressionKind::Builtin(Builtin::ReadBytes, words.into()), Type::BYTES, span);
        self.node(ExpressionKind::Builtin(Builtin::Reinterpret, vec![bytes]), Type::STRING, span)
    }

    /// The same for the two words at an address.
    pub(super) fn counted_string_at(
        &mut self,
        address: Expression,
        offsets: [u8; 2],
        span: Span,
    ) -> Expression {
        let mut statements = Vec::new();
        let start = self.keep(address, &mut statements);
        let words = offsets.map(|offset| {
            let address = self.offset(start.clone(), self.int(offset.into(), span), span);
            self.node(ExpressionKind::Builtin(Builtin::ReadInteger, vec![address]), Type::INT, span)
        });
        let text = self.counted_string(words, span);
        self.after(statements, text, span)
    }

    /// In bytes, if the type is one that only traced programs have. The inner result is nothing after an error.
    pub(super) fn fixed_size(&mut self, ty: &CType, span: Span) -> Option<Option<u64>> {
        match ty {
            CType::Fixed(structure) => Some(self.layout(structure, span).map(|layout| layout.size)),
            CType::Slice(_) => Some(Some((2 * WORD).into())),
            _ => None,
        }
    }
}
