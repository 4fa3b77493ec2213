//! The patterns that compare: constants, names of system calls and ranges.

use aeonix_grammar::{Span, ast};

use super::patterns::matching_help;
use crate::check::desugar::results::Variant;
use crate::check::resolve::items::ItemKind;
use crate::check::resolve::names::Meaning;
use crate::check::{Checker, did_you_mean};
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind, Pattern};

impl<'a> Checker<'a> {
    pub fn constant_pattern(&mut self, value: Expression, ty: &Type, span: Span) -> Option<Pattern> {
        let constant = self.label_constant(value, ty, span)?;
        let pattern = literal_pattern(&constant);
        if pattern.is_none() {
            self.error(span, "an array cannot be a label", "compare with it in a `guard`");
        }
        pattern
    }

    fn label_constant(&mut self, value: Expression, ty: &Type, span: Span) -> Option<Expression> {
        let value = self.convert(value, ty, span);
        let mut has_float = false;
        value.walk(&mut |part| {
            has_float |= part.ty == Type::Float && !matches!(part.kind, ExpressionKind::Zero)
        });
        if has_float {
            self.error(span, "a `float` cannot be a label", "compare with it in a `guard`");
            return None;
        }
        let constant = self.constant(&value);
        if constant.is_none() && !value.diverges() {
            let message = format!("`{}` is not a constant, so it cannot be a label", self.quote(span));
            self.error(span, message, "compare with it in a `guard`");
        }
        constant
    }

    /// A constant, or else a system call: its number, or for a `string` selector its name.
    pub fn named_label(&mut self, name: &str, ty: &Type, span: Span) -> Expression {
        let is_declared = self.body.binding(name).is_some()
            || self.namespace().items.get(name).is_some_and(|item| {
                !matches!(item.kind, ItemKind::OfMain | ItemKind::Unit(_) | ItemKind::Module(_))
            });
        let value = match is_declared.then(|| self.look_up(name, span)).flatten() {
            Some(Meaning::Value(value, _)) => Some(value),
            _ => None,
        };
        match (value, self.kernel.abi().syscalls.label(name)) {
            (Some(value), number) if number.is_none() || self.constant(&value).is_some() => value,
            (_, Some(_)) if *ty == Type::STRING => {
                self.node(ExpressionKind::Text(name.as_bytes().into()), Type::STRING, span)
            }
            (_, Some(number)) => self.node(
                ExpressionKind::Integer(number),
                if *ty == Type::U64 { Type::U64 } else { Type::INT },
                span,
            ),
            _ if self.namespace().lost.contains(name) || self.reporter.is_flooded() => self.invalid(span),
            _ => {
                let help = match name {
                    "default" | "else" | "fall" => "write `_` for every other value".to_owned(),
                    _ => did_you_mean(name, self.visible_names().chain(self.kernel.abi().syscalls.names()))
                        .unwrap_or(
                            "a label is a literal, a constant `reg`, a system call's name or `_`".to_owned(),
                        ),
                };
                self.error(span, format!("`{name}` is neither a constant nor a system call"), help)
            }
        }
    }

    pub fn range_pattern(&mut self, range: &'a ast::Range, ty: &Type, span: Span) -> Option<Pattern> {
        if !ty.is_integer() {
            if *ty != Type::Never {
                self.error(
                    span,
                    format!("a range cannot select a value of type `{ty}`"),
                    if ty.is_distinct() { matching_help(ty) } else { "list the values: `a, b =>`" },
                );
            }
            return None;
        }
        let mut bound = |syntax: &'a ast::Expression| {
            let value = self.value(syntax, Some(ty));
            match self.label_constant(value, ty, syntax.span)?.kind {
                ExpressionKind::Integer(bits) => Some(ty.true_value(bits)),
                _ => None,
            }
        };
        let (least, greatest) = ty.values().into_inner();
        let first = range.start.as_ref().map_or(Some(least), &mut bound);
        let last =
            range.end.as_ref().map_or(Some(greatest), |end| Some(bound(end)? - i128::from(!range.inclusive)));
        let (first, last) = first.zip(last)?;
        if first > last {
            self.error(span, "this range is empty", "`a..b` stops before `b`; `a..=b` includes it");
            return None;
        }
        Some(Pattern::Range(first as i64, last as i64))
    }
}

fn literal_pattern(literal: &Expression) -> Option<Pattern> {
    Some(match &literal.kind {
        ExpressionKind::Integer(value) => Pattern::Range(*value, *value),
        ExpressionKind::Bool(value) => Pattern::Range((*value).into(), (*value).into()),
        ExpressionKind::Text(text) => Pattern::Text(text.clone()),
        ExpressionKind::Zero if matches!(literal.ty, Type::Option(_)) => Pattern::None,
        ExpressionKind::Some(payload) => Pattern::Some(Box::new(literal_pattern(payload)?)),
        ExpressionKind::Aggregate(values) if matches!(literal.ty, Type::Result(_)) => {
            let variant = Variant::of(values);
            variant.pattern(literal_pattern(&values.iter().find(|(at, _)| *at == variant as usize)?.1)?)
        }
        ExpressionKind::Aggregate(values) if literal.ty.is_dynamic() => {
            let ExpressionKind::Integer(tag) = values[0].1.kind else { return None };
            let (mut fields, member) = (vec![Pattern::Any; values.len()], tag as usize + 1);
            (fields[0], fields[member]) = (Pattern::Range(tag, tag), literal_pattern(&values[member].1)?);
            Pattern::Fields(fields)
        }
        ExpressionKind::Aggregate(values) => {
            let mut fields = vec![Pattern::Any; values.len()];
            for (position, value) in values {
                fields[*position] = literal_pattern(value)?;
            }
            Pattern::Fields(fields)
        }
        _ => return None,
    })
}
