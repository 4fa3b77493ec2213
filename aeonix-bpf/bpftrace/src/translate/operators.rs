//! Operators. As in bpftrace, arithmetic has 64 bits, and is signed if either side is or if it subtracts.

use aeonix_format::btf::CType;

use super::value::{BLOCK, POSTFIX, UNARY, Value, braces, infix};
use super::{Translator, mismatch};
use crate::constants::{fold, holds};
use crate::output::problems::DIVISION_BY_ZERO;
use crate::syntax::ast::{Expression, Operator, Unary};
use crate::types::{Int, Type};
use crate::{Problem, Result, Span};

impl<'a> Translator<'a> {
    /// A `bool`, a pointer or an array's address as an integer.
    pub(super) fn as_integer(&mut self, value: Value, span: Span) -> Result<Value> {
        match &value.ty {
            Type::Int(_) => Ok(value),
            Type::Bool if let Some(number) = value.as_number() => Ok(Value::literal(number)),
            Type::Bool => Ok(value.cast("int").typed(Type::Int(Int::of_literal(1)))),
            Type::Pointer(_) | Type::Memory(CType::Array(..)) => Ok(value.cast("u64").typed(Type::U64)),
            other => Err(mismatch(span, "an integer", other)),
        }
    }

    pub(super) fn truth(&mut self, value: Value, span: Span) -> Result<Value> {
        match &value.ty {
            Type::Bool => Ok(value),
            _ if let Some(number) = value.as_number() => Ok(Value::truth(number != 0)),
            Type::String(_) => self.binary(Operator::NotEqual, value, Value::text(b""), span),
            Type::Int(_) | Type::Pointer(_) => {
                Ok(infix(&value.stable(), Operator::NotEqual, &Value::literal(0), Type::Bool, "bool"))
            }
            other => Err(mismatch(span, "a condition", other)),
        }
    }

    pub(super) fn unary(&mut self, operator: Unary, operand: &'a Expression, span: Span) -> Result<Value> {
        match operator {
            Unary::Not => self.condition(operand).map(negation),
            Unary::Dereference => {
                let pointer = self.raw(operand)?;
                self.dereference(pointer, span)
            }
            Unary::Address | Unary::Comptime => {
                let value = self.raw(operand)?;
                match value.ty.clone() {
                    Type::Memory(ty) => Ok(value.typed(Type::Pointer(ty)).stable()),
                    ty if self.is_variable_or_map(operand) => {
                        let place = (value.within(POSTFIX), value.held);
                        Ok(Value::new("true", Type::Reference(place.into(), ty.into()), "bool"))
                    }
                    _ => {
                        let what = "`&` on anything but a variable, a map without keys, or a struct or array in memory";
                        Err(Problem::unsupported(span, what, "for a member, add its `offsetof`"))
                    }
                }
            }
            Unary::Negate | Unary::Complement => {
                let value = self.integer(operand)?;
                let (int, is_negation) = (int_of(&value), operator == Unary::Negate);
                let int = if int.is_signed { Int::new(64, true) } else { Int::new(int.bits, false) };
                if let Some(number) = value.as_number() {
                    let number = int.wrap(if is_negation { -number } else { !number });
                    return Ok(if int.is_signed {
                        Value::literal(number)
                    } else {
                        Value::number(number, int)
                    });
                }
                let code =
                    format!("{}{}", if is_negation { '-' } else { '~' }, value.cast("int").within(UNARY + 1));
                self.cast(Value::int(code, Int::new(64, true)).at(UNARY), &Type::Int(int), span)
            }
        }
    }

    fn is_variable_or_map(&mut self, expression: &'a Expression) -> bool {
        use crate::syntax::ast::ExpressionKind::{Map, Variable};
        self.unaliased(expression, |_, written| matches!(written.kind, Variable(_) | Map(_)))
    }

    pub(super) fn operation(
        &mut self,
        operator: Operator,
        left: &'a Expression,
        right: &'a Expression,
        span: Span,
    ) -> Result<Value> {
        let left = self.value(left)?;
        let right = self.value(right)?;
        self.binary(operator, left, right, span)
    }

    pub(super) fn binary(
        &mut self,
        operator: Operator,
        left: Value,
        right: Value,
        span: Span,
    ) -> Result<Value> {
        let is_scalar = |value: &Value| matches!(value.ty, Type::Bool | Type::Int(_) | Type::Pointer(_));
        match (&left.ty, &right.ty) {
            _ if matches!(operator, Operator::And | Operator::Or) => {
                let (left, right) = (self.truth(left, span)?, self.truth(right, span)?);
                Ok(match left.as_number() {
                    Some(known) if (known != 0) == (operator == Operator::Or) => left,
                    Some(_) => right,
                    None => infix(&left, operator, &right, Type::Bool, "bool"),
                })
            }
            _ if operator.compares() && !(is_scalar(&left) && is_scalar(&right)) => {
                self.compare(operator, left, right, span)
            }
            (Type::Pointer(pointee), Type::Pointer(_)) if operator == Operator::Subtract => {
                let size = self.size_of(&Type::Memory(pointee.clone()), span)?;
                let (left, right) = (self.as_integer(left, span)?, self.as_integer(right, span)?);
                let distance = self.binary(operator, left, right, span)?;
                self.binary(Operator::Divide, distance, size, span)
            }
            (Type::Int(_), Type::Pointer(_)) if operator == Operator::Add => {
                self.binary(operator, right, left, span)
            }
            (Type::Pointer(pointee), Type::Int(_))
                if matches!(operator, Operator::Add | Operator::Subtract) =>
            {
                let size = self.size_of(&Type::Memory(pointee.clone()), span)?;
                let distance = self.binary(Operator::Multiply, right, size, span)?.cast("int");
                let ty = left.ty.clone();
                Ok(infix(&left.cast("*void"), operator, &distance, ty, "*void"))
            }
            (Type::String(_), Type::Int(_))
                if let (Some(text), Some(skipped), Operator::Add) =
                    (left.as_text(), right.as_number(), operator) =>
            {
                Ok(Value::text(
                    usize::try_from(skipped).ok().and_then(|at| text.get(at..)).unwrap_or_default(),
                ))
            }
            (Type::Pointer(_), Type::Pointer(_))
                if matches!(operator, Operator::Equal | Operator::NotEqual) && left.held == right.held =>
            {
                Ok(infix(&left.stable(), operator, &right.stable(), Type::Bool, "bool"))
            }
            (Type::Bool, Type::Bool)
                if matches!(operator, Operator::BitAnd | Operator::BitOr | Operator::BitXor) =>
            {
                Ok(infix(&left, operator, &right, Type::Bool, "bool"))
            }
            _ => {
                let (left, right) = (self.as_integer(left, span)?, self.as_integer(right, span)?);
                Ok(self.arithmetic(operator, left, right))
            }
        }
    }

    /// For all but numbers.
    fn compare(&mut self, operator: Operator, left: Value, right: Value, span: Span) -> Result<Value> {
        if let (Some(left), Some(right)) = (left.as_text(), right.as_text()) {
            return Ok(Value::truth(holds(operator, left.cmp(right))));
        }
        let is_equality = matches!(operator, Operator::Equal | Operator::NotEqual);
        if let (Some(one), Some(other), true) = (constants(&left), constants(&right), is_equality) {
            return Ok(Value::truth((one == other) == (operator == Operator::Equal)));
        }
        let (left, right) = (self.load(left, span)?, self.load(right, span)?);
        let joined = left.ty.join(&right.ty).filter(|ty| is_equality || matches!(ty, Type::String(_)));
        let ty = joined.ok_or_else(|| {
            let (operator, left, right) = (operator.spelling(), &left.ty, &right.ty);
            Problem::new(span, format!("Type mismatch for '{operator}': comparing '{left}' with '{right}'"))
        })?;
        let (left, right) = (self.convert(left, &ty, false), self.convert(right, &ty, false));
        Ok(infix(&left, operator, &right, Type::Bool, "bool"))
    }

    /// Both sides are integers.
    pub(super) fn arithmetic(&mut self, operator: Operator, left: Value, right: Value) -> Value {
        let (one, other) = (int_of(&left), int_of(&right));
        let has_sign = one.has_sign() || other.has_sign();
        let is_signed = has_sign || one.is_signed && other.is_signed || operator == Operator::Subtract;
        let operands = Int::new(64, has_sign);
        if let (Some(a), Some(b)) = (left.as_number(), right.as_number())
            && let Some(number) = fold(operator, operands.wrap(a), operands.wrap(b))
        {
            return match Int::new(64, is_signed) {
                _ if operator.compares() => Value::truth(number != 0),
                int if one.is_flexible && other.is_flexible => Value::literal(int.wrap(number)),
                int => Value::number(number, int),
            };
        }
        if operator.compares() {
            // Aeonix compares true values, where bpftrace takes the bits as signed if either side is.
            let [left, right] =
                [left, right].map(|side| if has_sign { side.cast("int") } else { natural(side) });
            return infix(&left, operator, &right, Type::Bool, "bool");
        }
        let shift = right.as_number().map(|count| count as u8 % 64);
        let width = match operator {
            Operator::BitAnd => one.width.min(other.width),
            _ if one.width == 64 && one.is_signed && operator != Operator::ShiftRight => 64,
            Operator::ShiftRight => one.width - shift.unwrap_or(0).min(one.width),
            _ if other.width == 64 && other.is_signed => 64,
            Operator::Divide if let Some(divisor @ 1..) = right.as_number() => {
                one.width.saturating_sub(divisor.ilog2() as u8)
            }
            Operator::Divide => one.width.max(1),
            Operator::Remainder => one.width.min(other.width).max(1),
            Operator::BitOr | Operator::BitXor => one.width.max(other.width),
            Operator::Add => one.width.max(other.width) + 1,
            Operator::Multiply => one.width + other.width,
            Operator::ShiftLeft => one.width + shift.unwrap_or(64),
            _ => 64,
        };
        let int =
            Int { width: width.min(64), is_wall: one.is_wall != other.is_wall, ..Int::new(64, is_signed) };
        let fits = [&one, &other, &int].iter().all(|int| int.width < 64);
        let held = if fits || is_signed && (operator != Operator::ShiftRight || one.width < 64) {
            "int"
        } else {
            "u64"
        };
        let is_safe = !matches!(operator, Operator::Divide | Operator::Remainder)
            || right.as_number().is_some_and(|it| it != 0);
        match right.as_number() {
            Some(1) if matches!(operator, Operator::Multiply | Operator::Divide) => {
                return left.cast(held).typed(Type::Int(int));
            }
            _ if is_safe => return infix(&left.fit(held), operator, &right.fit(held), Type::Int(int), held),
            _ => {}
        }
        let mut statements = Vec::new();
        let (left, right) =
            (self.keep(left.cast(held), &mut statements), self.hold(right.cast(held), &mut statements));
        let quotient = infix(&left, operator, &right, Type::Void, held).code;
        let warned =
            braces(&format!("emit_warning(\"{DIVISION_BY_ZERO}\"); {}", Value::literal(1).cast(held).code));
        let code = format!("guard {} != 0 {} fall {warned}", right.code, braces(&quotient));
        Value::new(code, Type::Int(int), held).at(BLOCK).after(&statements)
    }
}

pub(super) fn int_of(value: &Value) -> Int {
    if let Type::Int(int) = &value.ty { int.clone() } else { Int::new(64, false) }
}

/// An integer in an Aeonix type that has its true value.
pub(super) fn natural(value: Value) -> Value {
    let int = int_of(&value);
    if value.held == "u64" && int.width < 64 { value } else { value.cast(int.spelling()) }
}

pub(super) fn negation(value: Value) -> Value {
    match value.as_number() {
        Some(truth) => Value::truth(truth == 0),
        None => Value::bool(format!("!{}", value.within(UNARY))).at(UNARY),
    }
}

fn constants(value: &Value) -> Option<Vec<super::value::Constant>> {
    value.parts.as_ref()?.iter().map(|part| part.constant.clone()).collect()
}
