//! How a value comes to have the type that its place wants.
//!
//! `None` and `[]` have `Never` for the type inside them, a *hole*, until a place or a neighbour fills it. So has
//! the other variant of an `Ok` or an `Err`.

use aeonix_format::btf::CType;
use aeonix_grammar::{Span, ast};

use super::distinct::conversion_help;
use crate::check::Checker;
use crate::check::desugar::results::Variant;
use crate::check::stmt::{Branch, sequence};
use crate::hir::types::Type;
use crate::hir::{Block, Builtin, Expression, ExpressionKind};

impl<'a> Checker<'a> {
    /// Checks an expression in a place that wants a value of type `ty`.
    pub fn value_of(&mut self, syntax: &'a ast::Expression, ty: &Type) -> Expression {
        let value = self.value(syntax, Some(ty));
        self.convert(value, ty, syntax.span)
    }

    /// The only implicit conversions are between `int` and the types that widen to it, also inside a literal.
    pub fn convert(&mut self, value: Expression, ty: &Type, span: Span) -> Expression {
        if value.ty == *ty || value.diverges() || *ty == Type::Never {
            value
        } else if ty.is_dynamic() {
            self.pack(value, span)
        } else if value.ty.is_integer() && ty.is_integer() {
            self.convert_integer(value, ty, span)
        } else if *ty == Type::Float && Self::is_whole_literal(&value) {
            self.literal_as_float(&value, span)
        } else if value.ty.is_pointer() || ty.is_pointer() {
            self.convert_pointer(value, ty, span)
        } else if value.ty.has_form_of(ty) {
            self.convert_parts(value, ty, span)
        } else {
            self.mismatch(&value.ty, ty, span)
        }
    }

    fn convert_integer(&mut self, value: Expression, ty: &Type, span: Span) -> Expression {
        let (held, allowed) = (value.ty.values(), ty.values());
        match value.kind {
            ExpressionKind::Integer(bits) => match value.ty.true_value(bits) {
                number if allowed.contains(&number) => Expression { ty: ty.clone(), ..value },
                number => self.out_of_range(number, ty, span),
            },
            _ if value.ty.widened() != ty.widened() && !self.is_kernel_word(&value) => {
                self.mismatch(&value.ty, ty, span)
            }
            _ if allowed.contains(held.start()) && allowed.contains(held.end()) => value,
            _ if self.body.is_converting_key
                && *ty != Type::INT
                && self.bits(&value).is_none_or(|bits| !allowed.contains(&value.ty.true_value(bits))) =>
            {
                self.node(ExpressionKind::Builtin(Builtin::NarrowKey, vec![value]), ty.clone(), span)
            }
            _ => self.node(ExpressionKind::Narrow(Box::new(value)), ty.clone(), span),
        }
    }

    /// As in C, `0` is any pointer, and a pointer to `void` converts to and from the others.
    fn convert_pointer(&mut self, value: Expression, ty: &Type, span: Span) -> Expression {
        match (&value.ty, ty) {
            (Type::Integer(_), _) if matches!(value.kind, ExpressionKind::Integer(0)) => {
                Expression { ty: ty.clone(), ..value }
            }
            (Type::Pointer(from), Type::Pointer(to)) if [&**from, &**to].contains(&&CType::Void) => {
                self.retype(value, ty.clone(), span)
            }
            (_, Type::Integer(_)) if self.is_result_pointer(&value) => self.retype(value, ty.clone(), span),
            (from, &Type::STRING) if *from == Self::pointer_to("path") => self.path(value, span),
            _ => self.mismatch(&value.ty, ty, span),
        }
    }

    fn convert_parts(&mut self, mut value: Expression, ty: &Type, span: Span) -> Expression {
        if matches!(ty, Type::Result(_)) {
            value = match self.convert_result(value, ty, span) {
                Ok(converted) => return converted,
                Err(unchanged) => unchanged,
            };
        }
        let wanted = ty.parts();
        match &mut value.kind {
            ExpressionKind::Zero => {}
            ExpressionKind::Aggregate(fields) => {
                for (position, field) in fields {
                    *position = ty.position_of_part(&value.ty, *position);
                    self.convert_part(field, wanted[*position], span);
                }
            }
            ExpressionKind::Array(elements) => {
                elements.iter_mut().for_each(|each| self.convert_part(each, wanted[0], span))
            }
            ExpressionKind::Repeat(only) | ExpressionKind::Some(only) => {
                self.convert_part(only, wanted[0], span)
            }
            ExpressionKind::Block(block) => self.convert_ends([block], ty, span),
            ExpressionKind::Guard { branches, fall } => {
                self.convert_ends(branches.iter_mut().map(|(_, block)| block).chain(fall), ty, span);
            }
            ExpressionKind::Dispatch { arms, .. } => {
                self.convert_ends(arms.iter_mut().map(|arm| &mut arm.body), ty, span)
            }
            _ if value.ty == Type::Option(Type::Never.into()) => {
                let none = self.node(ExpressionKind::Zero, ty.clone(), span);
                return self.after(vec![value], none, span);
            }
            _ if value.ty.widens_to(ty) => {
                return self.node(ExpressionKind::Block(sequence(Vec::new(), Some(value))), ty.clone(), span);
            }
            _ => return self.mismatch(&value.ty, ty, span),
        }
        Expression { ty: ty.clone(), ..value }
    }

    fn convert_ends<'b>(&mut self, blocks: impl IntoIterator<Item = &'b mut Block>, ty: &Type, span: Span) {
        blocks
            .into_iter()
            .filter_map(|block| block.value.as_mut())
            .for_each(|end| self.convert_part(end, ty, span));
    }

    /// `whole` is the span of what the part lies in.
    pub fn convert_part(&mut self, part: &mut Expression, ty: &Type, whole: Span) {
        // The parts of a named constant lie elsewhere.
        let start = self.reporter.site(part.location).filter(|site| site.file == self.body.file);
        let start =
            start.map(|site| site.span.start).filter(|start| (whole.start..whole.end).contains(start));
        let converted = self.convert(part.take(), ty, Span { start: start.unwrap_or(whole.start), ..whole });
        *part = converted;
    }

    fn mismatch(&mut self, found: &Type, wanted: &Type, span: Span) -> Expression {
        let help = match (found, wanted) {
            _ if let Some(help) = conversion_help(found, wanted) => help,
            (Type::Result(_), Type::Bool) => {
                "test it with `.is_ok()`, or open it with `guard reg x = value`".to_owned()
            }
            (Type::Result(_), _) if Variant::Ok.payload(found).widened() == wanted.widened() => {
                OPEN_RESULT.to_owned()
            }
            (_, Type::Result(_))
                if let Some(variant) = [Variant::Ok, Variant::Err]
                    .into_iter()
                    .find(|variant| variant.payload(wanted).widened() == found.widened()) =>
            {
                format!("write `{}(value)`", variant.name())
            }
            (Type::Dynamic(_), _) => {
                format!("write `value as {wanted}`, or test it with the pattern `x as {wanted}`")
            }
            (Type::Unit(_), _) if !wanted.is_unit() => "add parentheses to call it".to_owned(),
            (Type::Option(_), Type::Bool) => {
                "test it with `.is_some()`, or open it with `guard reg x = value`".to_owned()
            }
            (Type::Option(payload), _) if payload.widened() == wanted.widened() => OPEN_IT.to_owned(),
            (_, Type::Option(payload)) if payload.widened() == found.widened() => {
                "write `Some(value)`".to_owned()
            }
            (Type::Pointer(_), &Type::STRING) => "read it with `read_string(p)`".to_owned(),
            (&Type::LIST, &Type::STRING) => "join it: `list.join(\" \")`".to_owned(),
            (Type::Integer(_) | Type::Pointer(_), Type::Bool) => "compare it, as in `x != 0`".to_owned(),
            (Type::Text(_), Type::Bool) => "compare it, as in `x != \"\"`".to_owned(),
            (Type::Float, Type::Bool) => "compare it, as in `x != 0.0`".to_owned(),
            (Type::Integer(_), Type::Float) => "convert it with `as float`".to_owned(),
            (Type::Float, Type::Integer(_)) => {
                format!(
                    "`as {wanted}` drops the fraction; scale it first to keep some, as in `(x * 100.0) as {wanted}`"
                )
            }
            (Type::Integer(_) | Type::Float | Type::Bool, &Type::STRING) => {
                "format it, as in `f\"{x}\"`".to_owned()
            }
            (Type::Integer(_) | Type::Bool | Type::Pointer(_), Type::Integer(_) | Type::Pointer(_))
            | (&Type::STRING | &Type::BYTES, &Type::STRING | &Type::BYTES) => {
                format!("convert it with `as {wanted}`")
            }
            _ => format!("give a value of type `{wanted}`"),
        };
        self.error(span, format!("expected `{wanted}`, but this is `{found}`"), help)
    }

    pub fn out_of_range(&mut self, number: i128, ty: &Type, span: Span) -> Expression {
        let (least, greatest) = ty.values().into_inner();
        let remedy = if number > i64::MAX.into() {
            "`as u64` makes it unsigned"
        } else {
            "`as` keeps only its low bits"
        };
        self.error(
            span,
            format!("{number} does not fit in `{ty}`"),
            format!("`{ty}` holds {least} to {greatest}; {remedy}"),
        )
    }

    pub fn convert_block(&mut self, branch: &mut Branch, ty: &Type) {
        branch.block.value =
            branch.block.value.take().map(|value| Box::new(self.convert(*value, ty, branch.span)));
    }

    /// Gives the one type of the branches of a `guard` or `dispatch`, and converts each to it.
    pub fn join(&mut self, branches: &mut [Branch]) -> Type {
        let is_unknown = |branch: &Branch| branch.ty == Type::Never;
        let gives_values = branches.iter().any(|branch| branch.block.value.is_some());
        if self.awaits_hook() && gives_values && branches.iter().any(is_unknown) {
            return Type::Never;
        }
        let values = branches.iter().filter_map(|branch| branch.block.value.as_deref());
        let ty = match common_type(values.map(|value| (value, value.ty.clone()))) {
            Type::Never if branches.iter().any(|branch| branch.ty == Type::Nothing) => return Type::Nothing,
            // Filling each other's holes, the branches can make a larger type than any of them has.
            ty => self.within_limits(ty, branches.first().map(|branch| branch.span).unwrap_or_default()),
        };
        for branch in branches {
            if branch.ty == Type::Nothing {
                let help = format!("end it with a value of type `{ty}`, like the other branches");
                self.error(branch.span, "this branch gives no value", help);
            }
            self.convert_block(branch, &ty);
        }
        ty
    }
}

pub const OPEN_IT: &str = "open the `Option` with `.or(default)`, or with `guard reg x = value { ... }`";
pub const OPEN_RESULT: &str =
    "open the `Result` with `?`, with `.or(default)`, or with `guard reg x = value { ... }`";

/// The type that all these values can be converted to, if there is one. Otherwise it is like the first's.
pub fn common_type<'v>(values: impl Iterator<Item = (&'v Expression, Type)>) -> Type {
    let (mut fixed, mut common) = (Type::Never, Type::Never);
    for (value, ty) in values {
        fixed = fixed.merged(&fixed_type(value), true);
        common = common.merged(&ty, true);
    }
    // An array that is not written out cannot change its elements' type, so the others follow it.
    fixed.merged(&common, false)
}

/// The parts of the value's type that hold arrays which are not written out, with holes for the rest.
fn fixed_type(value: &Expression) -> Type {
    fn of_all<'v>(values: impl IntoIterator<Item = &'v Expression>) -> Type {
        values.into_iter().fold(Type::Never, |fixed, value| fixed.merged(&fixed_type(value), true))
    }
    fn of_ends<'v>(blocks: impl IntoIterator<Item = &'v Block>) -> Type {
        of_all(blocks.into_iter().filter_map(|block| block.value.as_deref()))
    }

    match &value.kind {
        _ if !value.ty.holds_array() => Type::Never,
        ExpressionKind::Zero => Type::Never,
        ExpressionKind::Aggregate(fields) => {
            let mut parts = vec![Type::Never; fields.len()];
            fields.iter().for_each(|(position, field)| parts[*position] = fixed_type(field));
            value.ty.with_parts(parts)
        }
        ExpressionKind::Array(elements) => value.ty.with_parts(vec![of_all(elements)]),
        ExpressionKind::Repeat(only) | ExpressionKind::Some(only) => {
            value.ty.with_parts(vec![fixed_type(only)])
        }
        ExpressionKind::Block(block) => of_ends([block]),
        ExpressionKind::Guard { branches, fall } => {
            of_ends(branches.iter().map(|(_, block)| block).chain(fall))
        }
        ExpressionKind::Dispatch { arms, .. } => of_ends(arms.iter().map(|arm| &arm.body)),
        _ => value.ty.clone(),
    }
}

/// The type of a variable or a field that takes it from its value. A narrow one must be asked for with `as`,
/// since reading a `u8` gives an `int`.
pub fn inferred_type(syntax: &ast::Expression, value: &Expression) -> Type {
    if matches!(syntax.kind, ast::ExpressionKind::Cast(..)) { value.ty.clone() } else { value.ty.widened() }
}
