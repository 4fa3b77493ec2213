//! Reaching into a value: fields, methods, elements and slices.

use aeonix_format::{MOST_FRAMES, TEXT_LIMIT, TextKind};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, ExpressionKind as Syntax, Name};

use super::builtins::{self, Description, Operation, Shape};
use super::collections::Collection;
use super::kernel::Memory;
use super::typing::{OPEN_IT, OPEN_RESULT};
use crate::check::resolve::names::{Access, Meaning};
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::types::Type;
use crate::hir::{BinaryOperator, Builtin, Expression, ExpressionKind, StateEntry, UnaryOperator};

impl<'a> Checker<'a> {
    /// `owner.name`, where the owner is a value.
    pub fn field(
        &mut self,
        value: Expression,
        mut access: Access,
        owner: &ast::Expression,
        name: &Name,
        span: Span,
    ) -> Meaning {
        if self.is_cursor(&name.text) && !value.diverges() {
            self.complete_field(&value.ty, span);
        }
        let is_state = access == Access::Mutable
            && matches!(value.kind, ExpressionKind::State(StateEntry { key: None, .. }));
        let has_field =
            matches!(value.ty.innermost(), Type::Record(record) if record.position(&name.text).is_some());
        let value = if is_state && name.text == "drain" && !has_field { value } else { value.innermost() };
        let ty = value.ty.clone();
        let position = match (&ty, &value.kind) {
            (Type::Never, _) => return value.into(),
            (Type::Pointer(pointee), _) => return self.follow(value, pointee, name, span),
            (Type::Record(record), _) if record.position(&name.text).is_some() => record.position(&name.text),
            (_, ExpressionKind::State(entry)) if is_state && name.text == "drain" => {
                return self.method(Meaning::Collection(Collection::new(entry.state, None)), owner, name);
            }
            (Type::Record(record), _) => self.field_position(&ty, record, name),
            (Type::Tuple(elements), _) => {
                name.text.parse().ok().filter(|at| *at < elements.len()).or_else(|| {
                    let help = format!("its elements are `.0` to `.{}`", elements.len() - 1);
                    self.error(name.span, format!("`{ty}` has no element `{}`", name.text), help);
                    None
                })
            }
            _ => return self.method(value.into(), owner, name),
        };
        let Some(position) = position else { return self.no_meaning(span) };
        if let Type::Record(record) = &ty
            && let Some(member) = self.foreign_member(record, position)
        {
            let is_allowed = member.readable || (member.writable && self.body.assigned == Some(span));
            if !is_allowed {
                return self.unreadable(&ty, member, name.span).into();
            }
            if !member.writable && access == Access::Mutable {
                access = Access::Private;
            }
        }
        let part = ty.parts()[position].clone();
        Meaning::Value(self.node(ExpressionKind::Field(Box::new(value), position), part, span), access)
    }

    pub fn unreadable(&mut self, ty: &Type, member: &ast::Member, span: Span) -> Expression {
        let message =
            format!("the field `{}` of `{ty}` is private, so only its module can read it", member.name.text);
        self.error(span, message, "put `expose` or `expose(get)` before the field")
    }

    /// The receiver is a value or a collection.
    pub fn method(&mut self, receiver: Meaning, owner: &ast::Expression, name: &Name) -> Meaning {
        let (shapes, what) = match &receiver {
            Meaning::Value(value, _) => (Shape::of(&value.ty), format!("a value of type `{}`", value.ty)),
            Meaning::Collection(collection) => {
                (self.collection_shapes(collection), format!("`{}`", self.quote(owner.span)))
            }
            _ => unreachable!("only values and collections have methods"),
        };
        if let Some((_, method)) = builtins::methods(&shapes).find(|(method, _)| *method == name.text) {
            return Meaning::Method(method, Box::new(receiver));
        }
        let methods: Vec<&str> = builtins::methods(&shapes).map(|(method, _)| method).collect();
        let help = did_you_mean(&name.text, methods.iter().copied()).unwrap_or_else(|| match methods.len() {
            0 => "it has no fields or methods".to_owned(),
            _ if shapes == [Shape::Option] => OPEN_IT.to_owned(),
            _ if shapes == [Shape::Result] => OPEN_RESULT.to_owned(),
            _ => format!("it has {}", listed(methods)),
        });
        self.error(name.span, format!("{what} has no `{}`", name.text), help).into()
    }

    /// `owner[index]`
    pub fn index(&mut self, owner: &'a ast::Expression, index: &'a ast::Expression, span: Span) -> Meaning {
        let (value, access) = match self.owner_meaning(owner) {
            Meaning::Collection(collection) if self.key_type(&collection).is_some() => {
                return self.entry(collection, index, span);
            }
            Meaning::Builtin(Description { operation: Operation::Arguments, .. }) => {
                return self.numbered_argument(index, span);
            }
            Meaning::Memory(memory) => return self.element(*memory, index, span),
            meaning => self.meaning_as_place(meaning, owner),
        };
        let value = value.innermost();
        if value.ty.is_table() {
            return self.table_entry(value, index, span).into();
        }
        let (element, length) = match &value.ty {
            Type::Array(element, length) => ((**element).clone(), *length as usize),
            Type::Pointer(pointee) => {
                let element = pointee.clone();
                return self.element(Memory { address: value, element, length: None }, index, span);
            }
            &Type::LIST => (Type::STRING, longest(owner)),
            &Type::STRING | &Type::BYTES => (Type::INT, longest(owner)),
            Type::Text(TextKind::KernelStack) => (Type::Text(TextKind::KernelSymbol), MOST_FRAMES as usize),
            Type::Text(TextKind::UserStack) => (Type::Text(TextKind::UserSymbol), MOST_FRAMES as usize),
            other => {
                let help = match other {
                    Type::Tuple(_) => "a tuple's elements are `.0`, `.1` and so on",
                    _ => "an array, a string and a map can",
                };
                self.expression(index, None);
                if value.diverges() {
                    return value.into();
                }
                return self.error(span, format!("a value of type `{other}` cannot be indexed"), help).into();
            }
        };
        let position = self.position(index, length);
        // Which units an element can be does not depend on the hook, and is needed before the hook is known.
        if position.diverges() && !(self.awaits_hook() && element.holds(Type::is_unit)) {
            self.diverging(vec![value, position], span).into()
        } else if element == Type::Never {
            self.error(span, "this array is empty", "give it elements, or a type").into()
        } else if matches!(value.ty, Type::Text(_)) {
            let builtin = match value.ty {
                Type::LIST => Builtin::ListItem,
                Type::STRING | Type::BYTES => Builtin::TextByte,
                _ => Builtin::StackFrame,
            };
            self.node(ExpressionKind::Builtin(builtin, vec![value, position]), element, span).into()
        } else {
            Meaning::Value(
                self.node(ExpressionKind::Element(Box::new(value), Box::new(position)), element, span),
                access,
            )
        }
    }

    /// An index. It must be below `end`, which is checked here if it is a literal, and otherwise by the run.
    pub fn position(&mut self, syntax: &'a ast::Expression, end: usize) -> Expression {
        let value = self.value(syntax, None);
        match literal_number(syntax).filter(|_| !value.diverges()) {
            Some(number) if !(0..end as i128).contains(&number) => {
                let help = match end {
                    _ if number < 0 => "indices start at 0; the last is `x.len() - 1`".to_owned(),
                    0 => "there is nothing to index".to_owned(),
                    _ => format!("it can be at most {}", end - 1),
                };
                self.error(syntax.span, format!("the index {number} is out of range"), help)
            }
            _ if value.ty == Type::U64 => {
                self.node(ExpressionKind::Narrow(Box::new(value)), Type::INT, syntax.span)
            }
            _ => self.convert(value, &Type::INT, syntax.span),
        }
    }

    /// `text[start..end]`
    pub fn slice(&mut self, owner: &'a ast::Expression, range: &'a ast::Range, span: Span) -> Expression {
        let text = self.value(owner, None).innermost();
        let (ty, length) = (text.ty.clone(), longest(owner));
        let start =
            range.start.as_ref().map(|start| self.position(start, length + 1)).unwrap_or(self.int(0, span));
        let end =
            range.end.as_ref().map(|end| match self.position(end, length + usize::from(!range.inclusive)) {
                last if range.inclusive => self.combine(BinaryOperator::Add, last, self.int(1, span), span),
                end => end,
            });
        let values: Vec<Expression> = [text, start].into_iter().chain(end).collect();
        let literal = |bound: &Option<ast::Expression>| bound.as_ref().and_then(literal_number);
        let is_stack = matches!(ty, Type::Text(kind) if kind.is_stack());
        if values.iter().any(Expression::diverges) {
            self.diverging(values, span)
        } else if !ty.is_text() && !is_stack {
            self.error(
                span,
                format!("a value of type `{ty}` cannot be sliced"),
                "only a `string`, `bytes` and a stack can",
            )
        } else if literal(&range.start)
            .zip(literal(&range.end))
            .is_some_and(|(start, end)| start > end + i128::from(range.inclusive))
        {
            self.error(
                span,
                "this slice is out of range: it ends before it starts",
                "put the smaller index first",
            )
        } else {
            self.node(
                ExpressionKind::Builtin(
                    if is_stack { Builtin::StackSlice } else { Builtin::TextSlice },
                    values,
                ),
                ty,
                span,
            )
        }
    }

    /// The type says it, so the array is computed only for its effects.
    pub fn array_len(&mut self, array: Expression, span: Span) -> Expression {
        let Type::Array(_, length) = array.ty else {
            unreachable!("the method is found by its receiver's type")
        };
        let is_inert = matches!(
            array.kind,
            ExpressionKind::Local(_)
                | ExpressionKind::Config(_)
                | ExpressionKind::State(StateEntry { key: None, .. })
        );
        let statements = if is_inert || self.constant(&array).is_some() { Vec::new() } else { vec![array] };
        self.after(statements, self.int(length.into(), span), span)
    }
}

/// The most bytes that a text can have, as far as its syntax tells.
fn longest(text: &ast::Expression) -> usize {
    match &text.kind {
        Syntax::Text { bytes, .. } => bytes.len(),
        _ => TEXT_LIMIT as usize + aeonix_format::CUT_MARK.len(),
    }
}

fn literal_number(syntax: &ast::Expression) -> Option<i128> {
    match &syntax.kind {
        Syntax::Integer { value, .. } => Some((*value).into()),
        Syntax::Unary(UnaryOperator::Negate, operand) if let Syntax::Integer { value, .. } = operand.kind => {
            Some(-i128::from(value))
        }
        _ => None,
    }
}
