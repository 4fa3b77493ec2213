//! Conversions with `as`.

use aeonix_format::IntegerType;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, ExpressionKind as Syntax};

use super::distinct::conversion_help;
use super::operators::is_written_out;
use crate::check::Checker;
use crate::hir::types::Type;
use crate::hir::{Builtin, ContextValue, Expression, ExpressionKind};

impl<'a> Checker<'a> {
    pub fn cast(&mut self, syntax: &'a ast::Expression, ty: &'a ast::Type, span: Span) -> Expression {
        let ty = self.resolve_type(ty);
        let mut value = self.value(
            syntax,
            Some(ty.innermost()).filter(|_| {
                is_written_out(syntax) || matches!(syntax.kind, Syntax::Field(..) | Syntax::Index(..))
            }),
        );
        if value.ty != ty && ty != Type::Never && (ty.is_dynamic() || value.ty.is_dynamic()) {
            return if ty.is_dynamic() { self.pack(value, span) } else { self.unpack(value, &ty, span) };
        }
        if let (
            ExpressionKind::ContextValue(
                ContextValue::SyscallString { position } | ContextValue::SyscallList { position },
            ),
            Type::Integer(_) | Type::Pointer(_),
        ) = (&value.kind, &ty)
        {
            value = self.node(
                ExpressionKind::ContextValue(ContextValue::raw_syscall_argument(*position)),
                Type::INT,
                span,
            );
        }
        let written = value.ty.clone();
        while value.ty != ty && Some(&value.ty) != ty.content() && value.ty.is_distinct() {
            value = value.content();
        }
        let kind = match (&value.ty, &ty) {
            (from, to) if from == to || value.diverges() => return self.as_written(value, span),
            (_, Type::Never) => return self.invalid(span),
            (from, Type::Distinct(to)) if !written.is_distinct() || *from == to.content => {
                return self.wrap(value, &ty, syntax.span);
            }
            (_, Type::Distinct(to)) => {
                let help = conversion_help(&written, &ty)
                    .unwrap_or(format!("write `{ty}(value)`, with a value of type `{}`", to.content));
                return self.error(span, format!("cannot convert `{written}` to `{ty}`"), help);
            }
            (from, to) if from.has_form_of(to) => return self.convert(value, &ty, syntax.span),
            (Type::Bool, Type::Integer(_))
            | (Type::Integer(_) | Type::Pointer(_), Type::Integer(_) | Type::Pointer(_)) => {
                ExpressionKind::Narrow(Box::new(value))
            }
            (Type::Integer(_), Type::Float) => return self.integer_to_float(value, span),
            (Type::Float, Type::Integer(_)) => return self.float_to_integer(value, ty, span),
            (Type::Text(_), &Type::BYTES) | (&Type::BYTES, &Type::STRING) => {
                ExpressionKind::Builtin(Builtin::Reinterpret, vec![value])
            }
            (Type::Array(element, _), &Type::STRING)
                if matches!(**element, Type::Integer(IntegerType { bits: 8, .. })) =>
            {
                ExpressionKind::Builtin(Builtin::ArrayText, vec![value])
            }
            (_, to) => {
                let help = match to {
                    Type::Bool => "compare it instead, as in `x != 0`",
                    _ => {
                        "`as` converts an integer to and from a `float` or a pointer, from `bool` to an integer, and between `string` and `bytes`"
                    }
                };
                return self.error(span, format!("cannot convert `{written}` to `{to}`"), help);
            }
        };
        self.as_written(self.node(kind, ty, span), span)
    }
}
