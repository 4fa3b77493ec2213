//! Structs that a function takes or gives by value.
//!
//! Such a struct lies in registers, so it has no address. Its members are cut out of its words, at the offsets of
//! the kernel that the program is loaded on.

use std::rc::Rc;

use aeonix_format::btf::{CType, Structure};
use aeonix_format::{RelocationValue, Subject, WORD};
use aeonix_grammar::Span;
use aeonix_grammar::ast::Name;

use super::memory::MOST_READ;
use crate::check::Checker;
use crate::check::resolve::names::Meaning;
use crate::hir::BinaryOperator::{Add, And, Divide, Multiply, Or, ShiftLeft, ShiftRight, Xor};
use crate::hir::types::{RecordType, Type};
use crate::hir::{Expression, ExpressionKind};

/// A struct that is passed by value, or one inside it.
pub struct ByValue {
    /// Those of the whole. They can be evaluated many times.
    words: Rc<[Expression]>,
    /// The offset of the structure's root, unless that is the whole.
    start: Option<Expression>,
    structure: Structure,
}

impl ByValue {
    pub(in crate::check) fn new(words: Vec<Expression>, structure: &Structure) -> Box<ByValue> {
        Box::new(ByValue { words: words.into(), start: None, structure: structure.clone() })
    }
}

impl Checker<'_> {
    /// `value.name`
    pub(in crate::check) fn member_by_value(&mut self, value: &ByValue, name: &Name, span: Span) -> Meaning {
        let Some((subject, ty)) = self.kernel_member(&CType::Structure(value.structure.clone()), name) else {
            return self.no_meaning(span);
        };
        let start = value.start.clone().unwrap_or(self.int(0, span));
        if let CType::Structure(structure) = &ty
            && ty.name().is_none()
        {
            let (words, structure) = (value.words.clone(), structure.clone());
            return Meaning::ByValue(Box::new(ByValue { words, start: Some(start), structure }));
        }
        let distance = self.relocated_value(subject.clone(), Type::U64, span);
        let offset = self.offset(start, distance, span);
        let Some(integer) = ty.integer() else { return self.part_by_value(&value.words, offset, &ty, span) };
        let [left, right] = self.shifts(subject, span);
        let raised = self.word_operation(ShiftLeft, self.word_at(&value.words, offset, span), left, span);
        let raised = self.retype(raised, if integer.signed { Type::INT } else { Type::U64 }, span);
        let wide = raised.ty.clone();
        let word = self.node(ExpressionKind::Binary(ShiftRight, raised.into(), right.into()), wide, span);
        self.in_word(self.retype(word, Type::INT, span), &ty, span)
    }

    fn shifts(&mut self, subject: Subject, span: Span) -> [Expression; 2] {
        let optional = self.may_lack(Some(&subject));
        let relocation = self.relocation(subject, optional);
        [RelocationValue::LeftShift, RelocationValue::RightShift]
            .map(|resolved| self.relocation_value(relocation, resolved, Type::INT, span))
    }

    fn part_by_value(
        &mut self,
        words: &Rc<[Expression]>,
        offset: Expression,
        ty: &CType,
        span: Span,
    ) -> Meaning {
        match ty {
            CType::Structure(structure) => {
                let (words, structure) = (words.clone(), structure.clone());
                Meaning::ByValue(Box::new(ByValue { words, start: Some(offset), structure }))
            }
            CType::Array(element, length @ 1..=MOST_READ) => {
                let Some(stride) = self.size(element, span) else { return self.no_meaning(span) };
                let read = |position: u32| {
                    let distance =
                        self.word_operation(Multiply, self.int(position.into(), span), stride.clone(), span);
                    let part =
                        self.part_by_value(words, self.offset(offset.clone(), distance, span), element, span);
                    self.part_as_value(part, span)
                };
                let values: Vec<Expression> = (0..*length).map(read).collect();
                let ty = Type::Array(values[0].ty.clone().into(), *length);
                self.made_of(values, ty, ExpressionKind::Array, span).into()
            }
            CType::Array(..) | CType::Void => {
                let message = format!("a `{ty}` cannot be read from a struct that is passed by value");
                self.error(span, message, "read its other members one by one").into()
            }
            _ => self.in_word(self.word_at(words, offset, span), ty, span),
        }
    }

    /// The 8 bytes from an offset on, with zeros for those past the end.
    fn word_at(&self, words: &[Expression], offset: Expression, span: Span) -> Expression {
        let operate = |operator, left, right| self.word_operation(operator, left, right, span);
        let number = |number: u32| self.int(number.into(), span);
        let word = |position: Expression| {
            let all: Vec<_> = words.iter().cloned().chain([number(0)]).collect();
            let ty = Type::Array(Type::INT.into(), all.len() as u32);
            let all = self.node(ExpressionKind::Array(all), ty, span);
            let position = self.retype(position, Type::INT, span);
            self.node(ExpressionKind::Element(all.into(), position.into()), Type::INT, span)
        };
        let position = operate(Divide, offset.clone(), number(WORD));
        let bits = operate(Multiply, operate(And, offset, number(WORD - 1)), number(8));
        let low = operate(ShiftRight, word(position.clone()), bits.clone());
        // A shift by 64 would be one by 0, so it takes two.
        let high = operate(ShiftLeft, word(operate(Add, position, number(1))), number(1));
        let whole = operate(Or, low, operate(ShiftLeft, high, operate(Xor, bits, number(63))));
        self.retype(whole, Type::INT, span)
    }

    /// A struct of one word, such as a `kuid_t`, is its bits. Any other is a record of its members.
    pub(in crate::check) fn read_by_value(&mut self, value: ByValue, span: Span) -> Expression {
        if let ([word], None) = (&*value.words, &value.start) {
            let size = value.structure.root.as_ref().and_then(|root| self.kernel.size_of(root).ok()?);
            self.body.c_types.insert(span, CType::Structure(value.structure));
            let word = self.retype(word.clone(), Type::U64, span);
            return match size {
                // The rest of the register is undefined.
                Some(size @ ..WORD) => {
                    self.word_operation(And, word, self.int((1 << (8 * size)) - 1, span), span)
                }
                _ => word,
            };
        }
        let kernel = self.kernel;
        let mut names = kernel.member_names(&value.structure).unwrap_or_default();
        names.retain(|name| {
            !matches!(kernel.member(&value.structure, name), Ok(Some(CType::Array(_, 0) | CType::Void)))
        });
        self.record_of(&names, span, |checker, name| checker.member_by_value(&value, name, span))
    }

    /// The record of the members of a struct that is passed by value.
    pub(super) fn record_of(
        &mut self,
        names: &[&str],
        span: Span,
        member: impl Fn(&mut Self, &Name) -> Meaning,
    ) -> Expression {
        let read = |name: &&str| {
            let member = member(self, &Name { text: (*name).to_owned(), span });
            self.part_as_value(member, span)
        };
        let values: Vec<Expression> = names.iter().map(read).collect();
        let fields = names.iter().zip(&values).map(|(name, value)| ((*name).to_owned(), value.ty.clone()));
        let ty = Type::Record(Rc::new(RecordType { declared: None, fields: fields.collect() }));
        self.made_of(
            values,
            ty,
            |values| ExpressionKind::Aggregate(values.into_iter().enumerate().collect()),
            span,
        )
    }

    /// A `char *` stays an address, since in a union it may be none.
    pub(super) fn part_as_value(&mut self, part: Meaning, span: Span) -> Expression {
        match part {
            Meaning::ByValue(inner) => self.read_by_value(*inner, span),
            Meaning::Parameter(part, owner) => self.read_parameter(&part, &owner, span),
            Meaning::Memory(array) if array.length.is_some() => self.read_memory(*array, None, span),
            Meaning::Memory(text) => self.read_memory(*text, Some(&Type::U64), span),
            Meaning::Value(value, _) => value,
            _ => unreachable!("a struct holds only values"),
        }
    }
}
