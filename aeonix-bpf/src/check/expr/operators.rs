//! Arithmetic and logical operators.

use aeonix_format::btf::CType;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, BinaryOperator, ExpressionKind as Syntax, UnaryOperator};

use super::distinct::mixing_help;
use super::typing::{OPEN_IT, OPEN_RESULT};
use crate::check::Checker;
use crate::check::desugar::floats::AS_FLOAT;
use crate::check::stmt::sequence;
use crate::hir::types::Type;
use crate::hir::{Builtin, Expression, ExpressionKind};

impl<'a> Checker<'a> {
    pub fn unary(
        &mut self,
        operator: UnaryOperator,
        operand: &'a ast::Expression,
        hint: Option<&Type>,
        span: Span,
    ) -> Expression {
        if operator == UnaryOperator::Dereference {
            return self.dereference(operand, span);
        }
        let operand = self.value(operand, hint);
        self.applied(operator, operand, span)
    }

    fn applied(&mut self, operator: UnaryOperator, operand: Expression, span: Span) -> Expression {
        if operand.ty.is_distinct() {
            let ty = operand.ty.clone();
            let content = self.applied(operator, operand.content(), span);
            return self.wrap(content, &ty, span);
        }
        let ty = operand.ty.widened();
        let help = match (operator, &ty) {
            (_, Type::Never) => return operand,
            (UnaryOperator::Negate, &Type::U64) => "convert it with `as int` first",
            (UnaryOperator::Negate, Type::Float) if let Some(bits) = self.bits(&operand) => {
                return self.node(ExpressionKind::Integer(bits ^ i64::MIN), ty, span);
            }
            (UnaryOperator::Not, Type::Bool)
            | (UnaryOperator::Negate, Type::Float)
            | (UnaryOperator::Negate | UnaryOperator::Complement, Type::Integer(_)) => {
                return self.node(ExpressionKind::Unary(operator, Box::new(operand)), ty, span);
            }
            (UnaryOperator::Not, Type::Integer(_)) => "write `x == 0` to test it, or `~x` to flip its bits",
            (UnaryOperator::Not, _) => "`!` takes a `bool`",
            (_, Type::Bool) => "write `!` for the opposite of a `bool`",
            _ => "it takes an integer",
        };
        self.error(span, format!("`{}` cannot be applied to `{ty}`", operator.spelling()), help)
    }

    pub fn binary(
        &mut self,
        operator: BinaryOperator,
        left: &'a ast::Expression,
        right: &'a ast::Expression,
        hint: Option<&Type>,
        span: Span,
    ) -> Expression {
        let are_sizes = [left, right].map(|operand| self.is_size(operand));
        // Literals take the type of the other operand, so that one is checked first.
        let (left, right) = if !is_shift(operator) && !is_literal(right) && is_literal(left) {
            let right = self.right_operand(operator, right, hint);
            (self.value(left, Some(&right.ty)), right)
        } else {
            let left = self.value(left, hint);
            let right = self.right_operand(operator, right, Some(&left.ty));
            (left, right)
        };
        // A size or an offset is never negative, so it may join an address.
        let is_address = |value: &Expression| value.ty == Type::U64 && !self.is_kernel_word(value);
        let (left, right) = match are_sizes {
            [_, true] if is_address(&left) => (left, self.retype(right, Type::U64, span)),
            [true, _] if is_address(&right) && !is_shift(operator) => {
                (self.retype(left, Type::U64, span), right)
            }
            _ => (left, right),
        };
        self.combine(operator, left, right, span)
    }

    /// Whether it is a `size_of` or an `offset_of`, or a multiple of one.
    fn is_size(&self, syntax: &ast::Expression) -> bool {
        let is_call = |syntax: &ast::Expression| match &syntax.kind {
            Syntax::Call(call) if let Syntax::Name(name) = &call.callee.kind => {
                ["size_of", "offset_of"].iter().any(|builtin| self.is_builtin_word(name, builtin))
            }
            _ => false,
        };
        match &syntax.kind {
            Syntax::Binary(BinaryOperator::Multiply, left, right) => {
                is_call(left) && is_plain_literal(right) || is_plain_literal(left) && is_call(right)
            }
            _ => is_call(syntax),
        }
    }

    pub fn right_operand(
        &mut self,
        operator: BinaryOperator,
        syntax: &'a ast::Expression,
        hint: Option<&Type>,
    ) -> Expression {
        let divides = matches!(operator, BinaryOperator::Divide | BinaryOperator::Remainder);
        if divides && matches!(syntax.kind, Syntax::Integer { value: 0, .. }) {
            return self.error(syntax.span, "division by zero", "divide by something else");
        }
        self.value(syntax, hint.filter(|_| !is_shift(operator)))
    }

    pub fn combine(
        &mut self,
        operator: BinaryOperator,
        left: Expression,
        right: Expression,
        span: Span,
    ) -> Expression {
        use BinaryOperator::{Add, And, Divide, Multiply, Or, Subtract, Xor};
        if left.ty.is_distinct() && (left.ty == right.ty || is_shift(operator) && right.ty.is_integer()) {
            let ty = left.ty.clone();
            let right = if right.ty == ty { right.content() } else { right };
            let content = self.combine(operator, left.content(), right, span);
            return self.wrap(content, &ty, span);
        }
        let (left, right) = (self.loosened(left, span), self.loosened(right, span));
        let mixing = mixing_help(&left.ty, &right.ty);
        let (left, right) = match (left.ty.widened(), right.ty.widened()) {
            _ if is_shift(operator) => (left, right),
            (Type::INT, _) if self.is_kernel_word(&right) => (left, self.retype(right, Type::INT, span)),
            (_, Type::INT) if self.is_kernel_word(&left) => (self.retype(left, Type::INT, span), right),
            _ => (left, right),
        };
        let [left, right] = self.beside_float([left, right], span);
        let (ty, other) = (left.ty.widened(), right.ty.widened());
        let help = match (operator, &ty, &other) {
            (Add | Subtract | Multiply | Divide, Type::Float, Type::Float) => {
                return self.float_arithmetic(operator, [left, right], span);
            }
            (Add | Subtract | Multiply | Divide, Type::Float, Type::Integer(_))
            | (Add | Subtract | Multiply | Divide, Type::Integer(_), Type::Float) => AS_FLOAT,
            (_, Type::Float, Type::Float | Type::Integer(_)) | (_, Type::Integer(_), Type::Float) => {
                "a `float` has only `+`, `-`, `*` and `/`; convert it with `as int`, or take its `.to_bits()`"
            }
            (Add | Subtract, Type::Pointer(pointee), Type::Integer(_)) if **pointee == CType::Void => {
                return self.node(
                    ExpressionKind::Binary(operator, Box::new(left), Box::new(right)),
                    ty,
                    span,
                );
            }
            (_, Type::Pointer(_), Type::Integer(_) | Type::Pointer(_))
            | (_, Type::Integer(_), Type::Pointer(_)) => {
                "write `p[i]` for an element, or count in bytes with `p as u64`"
            }
            (_, Type::Never, _) | (_, _, Type::Never) => return self.diverging(vec![left, right], span),
            (_, Type::Integer(_), Type::Integer(_)) if ty != other && !is_shift(operator) => {
                "convert one side with `as int` or `as u64`"
            }
            (_, Type::Integer(_), Type::Integer(_)) | (And | Or | Xor, Type::Bool, Type::Bool) => {
                return self.node(
                    ExpressionKind::Binary(operator, Box::new(left), Box::new(right)),
                    ty,
                    span,
                );
            }
            (Add | Subtract, _, _) if ty == other && ty.is_text() => {
                let builtin = if operator == Add { Builtin::Concatenate } else { Builtin::TextRemove };
                return self.node(ExpressionKind::Builtin(builtin, vec![left, right]), ty, span);
            }
            _ if let Some(help) = &mixing => help,
            (_, Type::Dynamic(_), _) | (_, _, Type::Dynamic(_)) => {
                "say what the `dynamic` holds, as in `value as int`"
            }
            (_, Type::Result(_), _) | (_, _, Type::Result(_)) => OPEN_RESULT,
            (Add, &Type::LIST, _) | (Add, _, &Type::LIST) => "make a string of the list with `.join(\" \")`",
            (Add, _, _) if ty.is_text() || other.is_text() => {
                "both sides must have one type; `f\"total: {n}\"` formats a value"
            }
            (_, Type::Option(_), _) | (_, _, Type::Option(_)) => OPEN_IT,
            (_, Type::Bool, Type::Integer(_)) | (_, Type::Integer(_), Type::Bool) => {
                "convert the `bool` with `as int`"
            }
            (_, Type::Float, _) | (_, _, Type::Float) => "it takes two numbers of one type",
            _ => "it takes two integers",
        };
        self.error(span, format!("`{}` cannot be applied to `{ty}` and `{other}`", operator.spelling()), help)
    }

    pub fn logical(
        &mut self,
        kind: fn(Box<Expression>, Box<Expression>) -> ExpressionKind,
        left: &'a ast::Expression,
        right: &'a ast::Expression,
        span: Span,
    ) -> Expression {
        let (left, right) = (self.value_of(left, &Type::Bool), self.value_of(right, &Type::Bool));
        self.node(kind(Box::new(left), Box::new(right)), Type::Bool, span)
    }

    /// Stands for an operation that is never reached, because one of its operands never yields.
    pub fn diverging(&self, operands: Vec<Expression>, span: Span) -> Expression {
        self.node(ExpressionKind::Block(sequence(operands, None)), Type::Never, span)
    }
}

pub fn is_shift(operator: BinaryOperator) -> bool {
    matches!(operator, BinaryOperator::ShiftLeft | BinaryOperator::ShiftRight)
}

pub fn is_plain_literal(syntax: &ast::Expression) -> bool {
    matches!(syntax.kind, Syntax::Integer { .. } | Syntax::Text { .. })
}

/// Whether it is a literal, or a tuple, record, array, option or result of them.
pub fn is_written_out(syntax: &ast::Expression) -> bool {
    let all = |items: &[ast::Labelled<ast::Expression>]| items.iter().all(|item| is_written_out(&item.value));
    match &syntax.kind {
        Syntax::Group(items) => all(items),
        Syntax::Call(call) => {
            matches!(&call.callee.kind, Syntax::Name(name) if matches!(name.as_str(), "Some" | "Ok" | "Err"))
                && all(&call.arguments)
        }
        Syntax::Array(elements) => elements.iter().all(is_written_out),
        Syntax::Repeat(element, _) => is_written_out(element),
        _ => is_plain_literal(syntax),
    }
}

/// Whether it is made of literals and operators alone. Looking right first keeps a long chain linear.
pub fn is_literal(syntax: &ast::Expression) -> bool {
    match &syntax.kind {
        Syntax::Unary(_, operand) => is_literal(operand),
        Syntax::Binary(operator, left, right) => {
            (is_shift(*operator) || is_literal(right)) && is_literal(left)
        }
        _ => is_plain_literal(syntax),
    }
}
