//! Following pointers: members, elements, and the values that they come to.

use std::rc::Rc;

use aeonix_format::btf::{CType, Structure};
use aeonix_format::{IntegerType, Member, MemberKind, Subject, TEXT_LIMIT};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Name};

use super::ByValue;
use crate::check::resolve::names::Meaning;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::types::Type;
use crate::hir::{BinaryOperator, Builtin, CompareOperator, Expression, ExpressionKind};

/// The most integers or pointers that are read as one value, since each takes a read of its own.
pub const MOST_READ: u32 = 64;

/// A C array or string. What is read of it depends on its use.
pub struct Memory {
    pub address: Expression,
    pub element: Rc<CType>,
    /// In elements. A `char *` and a flexible array have none.
    pub length: Option<Length>,
}

pub enum Length {
    Fixed(u32),
    /// With the statements that it and the address need first.
    Computed(Vec<Expression>, Expression),
}

impl<'a> Checker<'a> {
    pub(super) fn offset(&self, address: Expression, distance: Expression, span: Span) -> Expression {
        self.word_operation(BinaryOperator::Add, address, distance, span)
    }

    pub(super) fn word_operation(
        &self,
        operator: BinaryOperator,
        left: Expression,
        right: Expression,
        span: Span,
    ) -> Expression {
        self.node(ExpressionKind::Binary(operator, Box::new(left), Box::new(right)), Type::U64, span)
    }

    /// The same 64 bits, or their low ones, as another type.
    pub(in crate::check) fn retype(&self, word: Expression, ty: Type, span: Span) -> Expression {
        if word.ty == ty || word.diverges() {
            word
        } else {
            self.node(ExpressionKind::Narrow(Box::new(word)), ty, span)
        }
    }

    /// The value of C type `ty` in a word's low bits.
    pub(super) fn in_word(&mut self, word: Expression, ty: &CType, span: Span) -> Meaning {
        Meaning::from(match ty {
            _ if word.diverges() => word,
            CType::Pointer(element) if **element == CType::Character => {
                return Meaning::Memory(Box::new(Memory {
                    address: word,
                    element: element.clone(),
                    length: None,
                }));
            }
            CType::Pointer(pointee) => self.retype(word, Type::Pointer(pointee.clone()), span),
            CType::Bool => {
                let byte = self.retype(word, Type::Integer(CType::BYTE), span);
                self.node(
                    ExpressionKind::Compare(
                        CompareOperator::NotEqual,
                        Box::new(byte),
                        Box::new(self.int(0, span)),
                    ),
                    Type::Bool,
                    span,
                )
            }
            CType::Structure(structure) => return Meaning::ByValue(ByValue::new(vec![word], structure)),
            CType::Float(32) => {
                let bits = self.retype(word, Type::INT, span);
                self.call_float_unit("from_single", vec![bits], span)
            }
            CType::Float(_) => self.retype(word, Type::Float, span),
            _ => {
                if let CType::Enum(..) | CType::FixedEnum(..) = ty {
                    self.body.c_types.insert(span, ty.clone());
                }
                self.retype(word, Type::Integer(ty.integer().unwrap_or(IntegerType::U64)), span)
            }
        })
    }

    /// The enum or small struct whose bits an expression holds, once that has been checked.
    pub(in crate::check) fn c_type_of(&self, syntax: &ast::Expression) -> Option<CType> {
        let declared = match &syntax.kind {
            ast::ExpressionKind::Name(name) => self.body.binding(name)?.span,
            _ => syntax.span,
        };
        self.body.c_types.get(&declared).cloned()
    }

    /// What lies at an address. A struct is known by its address, so that is not read.
    pub(super) fn at(&mut self, address: Expression, ty: &CType, span: Span) -> Meaning {
        match (ty, ty.integer()) {
            _ if address.diverges() => address.into(),
            (CType::Slice(offsets), _) => self.counted_string_at(address, *offsets, span).into(),
            (_, Some(integer)) => {
                let word = self.node(
                    ExpressionKind::Builtin(Builtin::ReadInteger, vec![address]),
                    Type::Integer(integer),
                    span,
                );
                self.in_word(word, ty, span)
            }
            (CType::Array(element, length), _) => {
                let length = (*length > 0).then_some(Length::Fixed(*length));
                Meaning::Memory(Box::new(Memory { address, element: element.clone(), length }))
            }
            _ => self.retype(address, Type::Pointer(ty.clone().into()), span).into(),
        }
    }

    /// A member or a tracepoint's field, whose place within what lies at `base` is the subject.
    pub(super) fn relocated_part(
        &mut self,
        base: Expression,
        subject: Subject,
        ty: &CType,
        span: Span,
    ) -> Meaning {
        let Some(integer) = ty.integer().filter(|_| !matches!(ty, CType::Pointer(_))) else {
            let distance = self.relocated_value(subject, Type::U64, span);
            return self.at(self.offset(base, distance, span), ty, span);
        };
        let read = |checker: &Self, field| {
            checker.node(ExpressionKind::KernelField(Box::new(base), field), Type::Integer(integer), span)
        };
        let word = self.relocated(subject, span, read);
        self.in_word(word, ty, span)
    }

    /// `pointer.name`
    pub(in crate::check) fn follow(
        &mut self,
        pointer: Expression,
        pointee: &CType,
        name: &Name,
        span: Span,
    ) -> Meaning {
        if let CType::Fixed(owner) = pointee {
            return self.follow_fixed(pointer, owner, name, span);
        }
        let Some((subject, ty)) = self.kernel_member(pointee, name) else { return self.no_meaning(span) };
        let mut base = pointer;
        // The offset is from the start of the root, which a pointer to a struct without a name is past.
        if let CType::Structure(Structure { root: Some(root), path, .. }) = pointee
            && !path.is_empty()
        {
            let own = self.relocated_value(
                Subject::Field { root: root.clone(), path: path.clone() },
                Type::U64,
                span,
            );
            base = self.word_operation(BinaryOperator::Subtract, base, own, span);
        }
        self.relocated_part(base, subject, &ty, span)
    }

    /// A member's relocation and type. Gives nothing after an error.
    pub(in crate::check) fn kernel_member(&mut self, owner: &CType, name: &Name) -> Option<(Subject, CType)> {
        let CType::Structure(structure @ Structure { root: Some(root), path, .. }) = owner else {
            let help = match owner {
                CType::Structure(_) => {
                    "only a struct with a name can be found again on another kernel; use `read<T>` at an offset"
                }
                _ => "say what it points to: `(p as *kernel.sock).field`",
            };
            self.error(name.span, format!("`*{owner}` has no field `{}`", name.text), help);
            return None;
        };
        let kernel = self.kernel;
        let member = self.described(kernel.member(structure, &name.text), name.span)?;
        let kind = member.as_ref().map_or(MemberKind::Integer, CType::member_kind);
        let path: Vec<Member> =
            path.iter().cloned().chain([Member { name: name.text.clone(), kind }]).collect();
        let subject = Subject::Field { root: root.clone(), path: path.clone() };
        match member {
            Some(CType::Structure(unnamed @ Structure { root: None, .. })) => {
                Some((subject, CType::Structure(Structure { root: Some(root.clone()), path, ..unnamed })))
            }
            Some(ty) => Some((subject, ty)),
            None if self.may_lack(Some(&subject)) => Some((subject, CType::INT)),
            None => {
                let Some(names) = kernel.member_names(structure) else {
                    let message = format!("this kernel does not describe the fields of `{owner}`");
                    self.error(name.span, message, "if a module defines it, load that first");
                    return None;
                };
                let names = || names.iter().copied();
                // The kernel often renames a field by putting underscores or a prefix before it.
                let renamed = names()
                    .filter(|other| other.ends_with(&format!("_{}", name.text)))
                    .min_by_key(|other| other.len());
                let help =
                    (renamed.map(str::to_owned).or_else(|| self.path_to_member(structure, &name.text)))
                        .map(|other| format!("did you mean `{other}`?"))
                        .or_else(|| did_you_mean(&name.text, names()));
                let help = help.unwrap_or(format!(
                    "for a field of other kernels, test it with `exists(...)` first; it has {}",
                    listed(names())
                ));
                self.error(
                    name.span,
                    format!("on this kernel, `{owner}` has no field `{}`", name.text),
                    help,
                );
                None
            }
        }
    }

    /// The shortest way to a member of a struct that lies inside this one, as in `__sk_common.skc_dport`.
    fn path_to_member(&self, outer: &Structure, wanted: &str) -> Option<String> {
        const MOST_SEARCHED: usize = 256;
        let mut pending = std::collections::VecDeque::from([(String::new(), outer.clone())]);
        for _ in 0..MOST_SEARCHED {
            let (way, structure) = pending.pop_front()?;
            for member in self.kernel.members(&structure).unwrap_or_default() {
                if member.name == wanted {
                    return Some(way + wanted);
                }
                if let CType::Structure(inner) = member.ty {
                    pending
                        .push_back((format!("{way}{}.", member.name), structure.around(member.name, inner)));
                }
            }
        }
        None
    }

    /// `pointer[index]` or `array[index]`
    pub(in crate::check) fn element(
        &mut self,
        memory: Memory,
        index: &'a ast::Expression,
        span: Span,
    ) -> Meaning {
        let Memory { mut address, element, length } = memory;
        let end =
            if let Some(Length::Fixed(length)) = length { length as usize } else { isize::MAX as usize };
        let mut position = self.position(index, end);
        let Some(stride) = self.size(&element, span).filter(|_| !position.diverges()) else {
            return self.diverging(vec![address, position], span).into();
        };
        let mut statements = Vec::new();
        let bound = match length {
            Some(Length::Fixed(length))
                if self.bits(&position).is_some_and(|at| (0..length.into()).contains(&at)) =>
            {
                None
            }
            Some(length) => Some(self.length(length, &mut statements, span)),
            None => None,
        };
        if let Some(bound) = bound {
            address = self.keep(address, &mut statements);
            position = self.keep(position, &mut statements);
            let unsigned = self.retype(position.clone(), Type::U64, span);
            let within = self.node(
                ExpressionKind::Compare(CompareOperator::Less, Box::new(unsigned), Box::new(bound)),
                Type::Bool,
                span,
            );
            statements.push(self.fault_unless(within, "the index is out of range for the C array", span));
        }
        let address =
            self.offset(address, self.word_operation(BinaryOperator::Multiply, position, stride, span), span);
        self.at(self.after(statements, address, span), &element, span)
    }

    fn length(&self, length: Length, statements: &mut Vec<Expression>, span: Span) -> Expression {
        match length {
            Length::Fixed(length) => self.int(length.into(), span),
            Length::Computed(first, length) => {
                statements.extend(first);
                length
            }
        }
    }

    /// In bytes. Gives nothing after an error.
    pub(super) fn size(&mut self, ty: &CType, span: Span) -> Option<Expression> {
        match (ty, ty.integer(), ty.name()) {
            _ if let Some(size) = self.fixed_size(ty, span) => Some(self.int(size? as i64, span)),
            (_, Some(integer), _) => Some(self.int((integer.bits / 8).into(), span)),
            (_, _, Some(name)) => Some(self.relocated_value(Subject::Size(name.clone()), Type::INT, span)),
            (CType::Array(element, length), ..) => {
                let each = self.size(element, span)?;
                Some(self.combine(BinaryOperator::Multiply, each, self.int((*length).into(), span), span))
            }
            _ => {
                self.error(
                    span,
                    format!("the size of `{ty}` is not known"),
                    "say what the pointer points to, as in `p as *u8`",
                );
                None
            }
        }
    }

    /// Where an address is wanted it is that, and where `bytes` are it is those. Otherwise it is a string if it is
    /// made of characters, and else an array.
    pub(in crate::check) fn read_memory(
        &mut self,
        memory: Memory,
        hint: Option<&Type>,
        span: Span,
    ) -> Expression {
        let Memory { address, element, length } = memory;
        let mut statements = Vec::new();
        let is_text = *element == CType::Character;
        let fixed = if let Some(Length::Fixed(length)) = length { Some(length) } else { None };
        let count = length.map(|length| self.length(length, &mut statements, span));
        let value = match (hint, count) {
            (Some(Type::Integer(_) | Type::Pointer(_)), _) => {
                let pointee = if is_text { CType::Void.into() } else { element };
                self.retype(address, Type::Pointer(pointee), span)
            }
            (Some(&Type::BYTES), Some(count)) => match self.size(&element, span) {
                Some(each) => {
                    let size = self.combine(BinaryOperator::Multiply, count, each, span);
                    self.node(
                        ExpressionKind::Builtin(Builtin::ReadBytes, vec![address, size]),
                        Type::BYTES,
                        span,
                    )
                }
                None => self.invalid(span),
            },
            (_, count)
                if is_text || hint == Some(&Type::STRING) && element.integer() == Some(CType::BYTE) =>
            {
                let arguments = [address].into_iter().chain(count).collect();
                self.node(ExpressionKind::Builtin(Builtin::ReadString, arguments), Type::STRING, span)
            }
            (_, None) => self.retype(address, Type::Pointer(element), span),
            (_, Some(count)) => {
                match fixed.filter(|length| *length <= MOST_READ && !matches!(*element, CType::Array(..))) {
                    Some(length) => self.read_array(address, &element, length, span),
                    None if element.integer() == Some(CType::BYTE)
                        && fixed.is_none_or(|length| length <= TEXT_LIMIT) =>
                    {
                        self.node(
                            ExpressionKind::Builtin(Builtin::ReadBytes, vec![address, count]),
                            Type::BYTES,
                            span,
                        )
                    }
                    None => self.error(
                        span,
                        "this array is too large to read whole",
                        "read its elements with `[i]`, or its bytes with `as bytes`",
                    ),
                }
            }
        };
        self.after(statements, value, span)
    }

    fn read_array(&mut self, address: Expression, element: &CType, length: u32, span: Span) -> Expression {
        let mut statements = Vec::new();
        let (start, Some(stride)) = (self.keep(address, &mut statements), self.size(element, span)) else {
            return self.invalid(span);
        };
        let read = |position: u32| {
            let distance = self.word_operation(
                BinaryOperator::Multiply,
                self.int(position.into(), span),
                stride.clone(),
                span,
            );
            match self.at(self.offset(start.clone(), distance, span), element, span) {
                Meaning::Memory(text) => self.read_memory(*text, None, span),
                Meaning::Value(value, _) => value,
                _ => unreachable!("memory holds only values"),
            }
        };
        let values: Vec<Expression> = (0..length).map(read).collect();
        let ty = Type::Array(values[0].ty.clone().into(), length);
        self.after(statements, self.node(ExpressionKind::Array(values), ty, span), span)
    }

    /// The memory as the receiver of a method. An array's length needs no read.
    pub(in crate::check) fn memory_as_receiver(
        &mut self,
        memory: Memory,
        method: &Name,
        span: Span,
    ) -> Expression {
        match memory.length {
            Some(Length::Fixed(length)) if method.text == "len" && *memory.element != CType::Character => {
                self.node(ExpressionKind::Zero, Type::Array(Type::INT.into(), length), span)
            }
            _ => self.read_memory(memory, None, span),
        }
    }

    /// Whether it is a `u64` only because the kernel declares it so. Such a value may stand for an `int`.
    pub(in crate::check) fn is_kernel_word(&self, value: &Expression) -> bool {
        value.ty == Type::U64
            && match &value.kind {
                ExpressionKind::KernelField(..)
                | ExpressionKind::Builtin(Builtin::ReadInteger, _)
                | ExpressionKind::Intrinsic(_) => true,
                ExpressionKind::Narrow(word) => matches!(word.kind, ExpressionKind::ContextValue(_)),
                ExpressionKind::Local(local) => self.body.kernel_words.contains(local),
                ExpressionKind::Block(block) => {
                    block.value.as_ref().is_some_and(|value| self.is_kernel_word(value))
                }
                ExpressionKind::Binary(BinaryOperator::ShiftLeft | BinaryOperator::ShiftRight, left, _) => {
                    self.is_kernel_word(left)
                }
                ExpressionKind::Binary(_, left, right) => match (&left.kind, &right.kind) {
                    (_, ExpressionKind::Integer(0..)) => self.is_kernel_word(left),
                    (ExpressionKind::Integer(0..), _) => self.is_kernel_word(right),
                    _ => self.is_kernel_word(right) && self.is_kernel_word(left),
                },
                _ => false,
            }
    }

    /// A `u64` that the program has asked for by name never stands for an `int`.
    pub(in crate::check) fn as_written(&self, value: Expression, span: Span) -> Expression {
        if self.is_kernel_word(&value) {
            self.node(ExpressionKind::Narrow(Box::new(value)), Type::U64, span)
        } else {
            value
        }
    }
}
