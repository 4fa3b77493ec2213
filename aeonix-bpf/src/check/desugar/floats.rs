//! Arithmetic on `float`, which becomes calls of the standard module of that name unless it is constant.
//!
//! A float's literal is an [`ExpressionKind::Integer`] that holds its bits.

use aeonix_format::Format;
use aeonix_grammar::Span;
use aeonix_runtime::{Value, float};

use crate::check::Checker;
use crate::check::analysis::counting::is_same;
use crate::hir::types::Type;
use crate::hir::{BinaryOperator, Builtin, Expression, ExpressionKind, LocalId, Part};

const MODULE: &str = "float";

pub const AS_FLOAT: &str = "convert the integer with `as float`";

impl Checker<'_> {
    pub fn float(&self, number: f64, span: Span) -> Expression {
        self.node(ExpressionKind::Integer(float::bits(number)), Type::Float, span)
    }

    pub fn float_of(&self, value: &Expression) -> Option<f64> {
        self.bits(value).map(|bits| f64::from_bits(bits as u64))
    }

    /// Whether it is an integer that is written out or named, which may stand for a `float`.
    pub fn is_whole_literal(value: &Expression) -> bool {
        value.ty.is_integer() && matches!(value.kind, ExpressionKind::Integer(_))
    }

    /// Takes [such an integer](Self::is_whole_literal) as a `float`.
    pub fn literal_as_float(&mut self, literal: &Expression, span: Span) -> Expression {
        let integer = literal.ty.true_value(self.bits(literal).unwrap_or_default());
        match float::exactly(integer) {
            Some(number) => {
                Expression { location: literal.location, span: literal.span, ..self.float(number, span) }
            }
            None => self.error(span, format!("no `float` is exactly {integer}"), "round it with `as float`"),
        }
    }

    /// Two operands, of which an integer literal beside a `float` has become one.
    pub fn beside_float(&mut self, sides: [Expression; 2], span: Span) -> [Expression; 2] {
        let has_float = sides.iter().any(|side| side.ty == Type::Float);
        sides.map(|side| match has_float && Self::is_whole_literal(&side) {
            true => self.literal_as_float(&side, span),
            false => side,
        })
    }

    pub fn float_arithmetic(
        &mut self,
        operator: BinaryOperator,
        [left, right]: [Expression; 2],
        span: Span,
    ) -> Expression {
        let (name, apply): (_, fn(f64, f64) -> f64) = match operator {
            BinaryOperator::Add => ("add", |x, y| x + y),
            BinaryOperator::Subtract => ("subtract", |x, y| x - y),
            BinaryOperator::Multiply => ("multiply", |x, y| x * y),
            BinaryOperator::Divide => ("divide", |x, y| x / y),
            _ => unreachable!("floats have no other operator"),
        };
        match self.float_of(&left).zip(self.float_of(&right)) {
            Some((left, right)) => self.float(apply(left, right), span),
            None => self.call_float_unit(name, vec![left, right], span),
        }
    }

    pub fn integer_to_float(&mut self, value: Expression, span: Span) -> Expression {
        if let Some(bits) = self.bits(&value) {
            return self.float(value.ty.true_value(bits) as f64, span);
        }
        self.call_float_unit(if value.ty == Type::U64 { "from_u64" } else { "from_int" }, vec![value], span)
    }

    /// As in Rust, it drops the fraction and saturates, and NaN gives 0.
    pub fn float_to_integer(&mut self, value: Expression, ty: Type, span: Span) -> Expression {
        let (least, greatest) = ty.values().into_inner();
        let kind = match self.float_of(&value) {
            Some(number) => ExpressionKind::Integer((number as i128).clamp(least, greatest) as i64),
            None if ty == Type::U64 => return self.call_float_unit("to_u64", vec![value], span),
            None => {
                let arguments = vec![value, self.int(least as i64, span), self.int(greatest as i64, span)];
                ExpressionKind::Narrow(Box::new(self.call_float_unit("to_int", arguments, span)))
            }
        };
        self.node(kind, ty, span)
    }

    /// A float in an f-string that the kernel formats. Its value becomes the pair of its sign and its digits.
    pub fn float_part(&mut self, value: Expression, format: Format, span: Span) -> Part {
        if let Some(number) = self.float_of(&value) {
            let mut text = Vec::new();
            Value::Float(number).render(&format, &mut text);
            return Part::Value(self.text(&text, false, span), Format::default());
        }
        let mut arguments = vec![value, self.node(ExpressionKind::Bool(format.sign), Type::Bool, span)];
        let name = match (format.exponent, format.precision) {
            (Some(mark), places) => {
                arguments.push(self.int(places.map_or(-1, i64::from), span));
                arguments.push(self.text(mark.to_string().as_bytes(), false, span));
                "exponent_text"
            }
            (None, Some(places)) => {
                arguments.push(self.int(places.into(), span));
                "fixed_text"
            }
            (None, None) => "shortest_text",
        };
        Part::Value(self.call_float_unit(name, arguments, span), format)
    }

    pub fn call_float_unit(&mut self, name: &str, arguments: Vec<Expression>, span: Span) -> Expression {
        self.call_standard((MODULE, name), arguments, span)
    }

    /// Whether the file's units are operations of the language, which have no effects and spend no budget.
    pub fn has_only_operations(&self, file: u32) -> bool {
        [MODULE, "text"].iter().any(|module| self.is_standard_module(file, module))
    }

    /// Whether it is [pure itself](Expression::is_pure_itself), or an operation on floats.
    pub fn only_computes(&self, part: &Expression) -> bool {
        match part.kind {
            ExpressionKind::Call(unit, _) => self.has_only_operations(self.units[unit.index()].site.file),
            _ => part.is_pure_itself(),
        }
    }

    /// [Keeps](Self::keep) it, unless it is an integer that may yet be taken as a `float`.
    pub fn keep_operand(&mut self, operand: Expression, statements: &mut Vec<Expression>) -> Expression {
        if Self::is_whole_literal(&operand) { operand } else { self.keep(operand, statements) }
    }

    /// `target += operand` and its kin, for a `float` in a top-level state.
    pub fn update_float(
        &mut self,
        target: Expression,
        operator: BinaryOperator,
        operand: Expression,
        span: Span,
    ) -> Expression {
        let mut statements = Vec::new();
        let operand = self.keep_operand(operand, &mut statements);
        let old = self.body.add_local(Type::Float, false);
        let new =
            self.combine(operator, self.node(ExpressionKind::Local(old), Type::Float, span), operand, span);
        self.after(statements, self.replacement(target, old, new, span), span)
    }

    /// `target = value`, for a `float` in a top-level state. If the value is computed from the target, as a moving
    /// average is, and computing it again does no harm, no update is lost between CPUs.
    pub fn assign_float(&mut self, target: Expression, mut value: Expression, span: Span) -> Expression {
        let (mut can_repeat, mut reads_target) = (target.is_pure(), false);
        value.walk(&mut |part| {
            can_repeat &= self.only_computes(part) || matches!(part.kind, ExpressionKind::Intrinsic(_));
            reads_target |= can_repeat && is_same(part, &target);
        });
        if !(can_repeat && reads_target) {
            return self.assignment(target, None, value, span);
        }
        let old = self.body.add_local(Type::Float, false);
        value.walk_mut(&mut |part| {
            if is_same(part, &target) {
                part.kind = ExpressionKind::Local(old);
            }
        });
        self.replacement(target, old, value, span)
    }

    fn replacement(&self, target: Expression, old: LocalId, new: Expression, span: Span) -> Expression {
        let ty = new.ty.clone();
        let value = self.node(ExpressionKind::Builtin(Builtin::Replacement(old), vec![new]), ty, span);
        self.assignment(target, None, value, span)
    }
}
