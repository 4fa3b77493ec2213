//! Making tuples, records, structs, arrays and options.

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Labelled, Name};

use super::calls::Arguments;
use super::typing::{common_type, inferred_type};
use crate::check::resolve::structs::StructId;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::types::{RecordType, Type};
use crate::hir::{Expression, ExpressionKind};

impl<'a> Checker<'a> {
    /// A tuple or a record.
    pub fn group(&mut self, items: &'a Arguments, hint: Option<&Type>, span: Span) -> Expression {
        let mut values = Vec::with_capacity(items.len());
        for (position, Labelled { label, value }) in items.iter().enumerate() {
            let hint = match (hint, label) {
                (Some(Type::Tuple(elements)), None) => elements.get(position),
                (Some(Type::Never), _) => hint,
                (Some(Type::Record(record)), Some(label)) => {
                    record.position(&label.text).map(|at| &record.fields[at].1)
                }
                _ => None,
            };
            values.push(self.value(value, hint));
        }
        let types =
            items.iter().zip(&values).map(|(item, value)| inferred_type(&item.value, value)).collect();
        let ty = self.group_type(items, types, span);
        self.made_of(
            values,
            ty,
            |values| ExpressionKind::Aggregate(values.into_iter().enumerate().collect()),
            span,
        )
    }

    pub fn made_of(
        &mut self,
        values: Vec<Expression>,
        ty: Type,
        kind: impl FnOnce(Vec<Expression>) -> ExpressionKind,
        span: Span,
    ) -> Expression {
        if values.iter().any(Expression::diverges) {
            return self.diverging(values, span);
        }
        match self.within_limits(ty, span) {
            Type::Never => self.invalid(span),
            ty => self.node(kind(values), ty, span),
        }
    }

    /// `Conn(pid: 1, port: 80)` or `Fd(3)`
    pub fn construct(&mut self, id: StructId, arguments: &'a Arguments, span: Span) -> Expression {
        let ty = self.struct_type(id, span);
        if ty.is_distinct() {
            return self.construct_distinct(&ty, arguments, span);
        }
        let positions = match &ty {
            Type::Record(record) => self.field_positions(&ty, record, arguments, false, span),
            _ => None,
        };
        let (Type::Record(record), Some(positions)) = (&ty, positions) else {
            self.check_unused(arguments);
            return self.invalid(span);
        };
        if let Some(private) =
            positions.iter().filter_map(|at| self.foreign_member(record, *at)).find(|member| !member.writable)
        {
            let message =
                format!("only its own module can make a `{ty}`, because `{}` is private", private.name.text);
            self.error(span, message, "put `expose` before the field, or expose a unit that makes one");
        }
        let values = arguments
            .iter()
            .zip(&positions)
            .map(|(argument, at)| self.value_of(&argument.value, &record.fields[*at].1));
        let values = values.collect();
        self.made_of(
            values,
            ty,
            |values| ExpressionKind::Aggregate(positions.into_iter().zip(values).collect()),
            span,
        )
    }

    /// The field that each item names. Gives nothing after an error.
    pub fn field_positions<T>(
        &mut self,
        ty: &Type,
        record: &RecordType,
        items: &[Labelled<T>],
        may_omit: bool,
        span: Span,
    ) -> Option<Vec<usize>> {
        let Some(labels) = items.iter().map(|item| item.label.as_ref()).collect::<Option<Vec<&Name>>>()
        else {
            let fields: Vec<String> = record.names().map(|name| format!("{name}: ...")).collect();
            self.error(
                span,
                format!("the fields of `{ty}` are given by name"),
                format!("write `({})`", fields.join(", ")),
            );
            return None;
        };
        let positions: Vec<_> = labels.iter().map(|label| self.field_position(ty, record, label)).collect();
        let positions: Vec<usize> = positions.into_iter().collect::<Option<_>>()?;
        self.are_distinct(labels.into_iter()).then_some(())?;
        if positions.len() < record.fields.len() && !may_omit {
            let missing =
                record.names().enumerate().filter(|(at, _)| !positions.contains(at)).map(|(_, name)| name);
            let help = "give every field; in a pattern, `..` stands for the rest";
            self.error(span, format!("this `{ty}` lacks {}", listed(missing)), help);
            return None;
        }
        Some(positions)
    }

    pub fn field_position(&mut self, ty: &Type, record: &RecordType, name: &Name) -> Option<usize> {
        let position = record.position(&name.text);
        if position.is_none() && !self.reporter.is_flooded() {
            let help = did_you_mean(&name.text, record.names())
                .unwrap_or(format!("it has {}", listed(record.names())));
            self.error(name.span, format!("`{ty}` has no field `{}`", name.text), help);
        }
        position
    }

    pub fn array(&mut self, elements: &'a [ast::Expression], hint: Option<&Type>, span: Span) -> Expression {
        let values =
            elements.iter().map(|element| (self.value(element, element_hint(hint)), element)).collect();
        let (values, element) = self.of_one_type(values);
        self.made_of(values, Type::Array(element.into(), elements.len() as u32), ExpressionKind::Array, span)
    }

    /// Converts the values to the type that they have in common, and gives that too.
    pub fn of_one_type(&mut self, values: Vec<(Expression, &ast::Expression)>) -> (Vec<Expression>, Type) {
        let ty = common_type(values.iter().map(|(value, syntax)| (value, inferred_type(syntax, value))));
        (values.into_iter().map(|(value, syntax)| self.convert(value, &ty, syntax.span)).collect(), ty)
    }

    /// `[element; length]`
    pub fn repeat(
        &mut self,
        element: &'a ast::Expression,
        length: &'a ast::Expression,
        hint: Option<&Type>,
        span: Span,
    ) -> Expression {
        let value = self.value(element, element_hint(hint));
        let Some(length) = self.array_length(length) else { return self.invalid(span) };
        let ty = Type::Array(inferred_type(element, &value).into(), length);
        self.made_of(vec![value], ty, |mut values| ExpressionKind::Repeat(Box::new(values.remove(0))), span)
    }

    pub fn some(&mut self, payload: &'a ast::Expression, hint: Option<&Type>, span: Span) -> Expression {
        let value = self.value(payload, element_hint(hint));
        let ty = Type::Option(inferred_type(payload, &value).into());
        self.made_of(vec![value], ty, |mut values| ExpressionKind::Some(Box::new(values.remove(0))), span)
    }
}

fn element_hint(hint: Option<&Type>) -> Option<&Type> {
    match hint? {
        Type::Array(element, _) | Type::Option(element) => Some(element),
        Type::Never => hint,
        _ => None,
    }
}
