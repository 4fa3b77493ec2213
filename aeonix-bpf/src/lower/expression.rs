//! Expressions, and the arithmetic among them.

use aeonix_format::IntegerType;

use super::builder::{Lowerer, is_true};
use super::literal::{encode, is_literal, literal_shape};
use super::memory::Padding;
use super::shape::{Room, Shape};
use super::value::{Lowered, Text};
use super::walk::assigned_locals;
use crate::hir::types::Type;
use crate::hir::{BinaryOperator, Block, Expression, ExpressionKind, UnaryOperator, arithmetic};
use crate::ir::{Arithmetic, Operand, Operation, Place};

impl Lowerer<'_, '_> {
    pub fn block(&mut self, block: &Block) -> Option<Lowered> {
        let mark = self.taken_slots.len();
        let joined = self.join_drains(block);
        let block = joined.as_ref().unwrap_or(block);
        let finished = block.statements.iter().try_for_each(|statement| self.statement(statement));
        match (finished, &block.value) {
            // The value may lie in the block's slots, so the enclosing statement frees them.
            (Some(()), Some(value)) => self.expression(value),
            _ => {
                self.release_slots(mark, &[]);
                finished.map(|()| Lowered::NOTHING)
            }
        }
    }

    fn statement(&mut self, statement: &Expression) -> Option<()> {
        let mark = self.taken_slots.len();
        let value = self.expression(statement);
        // A declaration gives what it has bound, which lives to the end of the block.
        let bound = value.as_ref().filter(|_| matches!(statement.kind, ExpressionKind::Declare(..)));
        self.release_slots(mark, &bound.into_iter().flat_map(Lowered::slots).collect::<Vec<_>>());
        value.map(drop)
    }

    pub fn expression(&mut self, expression: &Expression) -> Option<Lowered> {
        // Past a limit the module is thrown away, and going on could take long.
        if self.context.is_refused() {
            return None;
        }
        let outer = std::mem::replace(&mut self.location, expression.location);
        let value = self.by_kind(expression);
        self.location = outer;
        value.filter(|_| !self.context.is_refused())
    }

    pub fn scalar(&mut self, expression: &Expression) -> Option<Operand> {
        Some(self.expression(expression)?.scalar())
    }

    /// Evaluates left to right, so that no value is changed by an assignment in a later expression.
    pub fn operands<'e>(
        &mut self,
        expressions: impl Iterator<Item = &'e Expression>,
    ) -> Option<Vec<Lowered>> {
        let mut values: Vec<Lowered> = Vec::new();
        let mut exposed: Vec<usize> = Vec::new();
        for expression in expressions {
            if !exposed.is_empty() && !assigned_locals(expression).is_empty() {
                exposed.drain(..).for_each(|at| values[at] = self.preserve(values[at].clone()));
            }
            let value = self.expression(expression)?;
            if value.slots().any(|slot| self.changing_slots.contains(&slot)) {
                exposed.push(values.len());
            }
            values.push(value);
        }
        Some(values)
    }

    fn by_kind(&mut self, expression: &Expression) -> Option<Lowered> {
        let ty = &expression.ty;
        Some(match &expression.kind {
            ExpressionKind::Integer(integer) => Operand::Constant(*integer).into(),
            ExpressionKind::Bool(truth) => Operand::Constant((*truth).into()).into(),
            ExpressionKind::Text(bytes) => Text::Literal(bytes.clone()).into(),
            ExpressionKind::Zero => self.zero_value(&Shape::of(ty, Room::EMPTY)),
            ExpressionKind::Aggregate(fields) => {
                let values = self.operands(fields.iter().map(|(_, field)| field))?;
                let mut placed: Vec<_> = fields.iter().map(|(position, _)| position).zip(values).collect();
                placed.sort_by_key(|(position, _)| **position);
                Lowered::Group(placed.into_iter().map(|(_, value)| value).collect())
            }
            ExpressionKind::Array(_) if is_literal(expression) => self.constant_array(expression)?,
            ExpressionKind::Array(elements) => self.array(elements, ty)?,
            ExpressionKind::Repeat(element) => self.array(std::slice::from_ref(element), ty)?,
            ExpressionKind::Some(payload) => Lowered::option(1.into(), self.expression(payload)?),
            ExpressionKind::Interpolate(parts) => self.interpolate(parts)?.into(),

            ExpressionKind::Local(_)
            | ExpressionKind::Config(_)
            | ExpressionKind::State(_)
            | ExpressionKind::Field(..)
            | ExpressionKind::Element(..) => self.read_path(expression)?,
            ExpressionKind::Intrinsic(intrinsic) => self.intrinsic(*intrinsic).into(),
            ExpressionKind::ContextValue(context_value) => self.provided(*context_value),
            ExpressionKind::KernelField(base, field) => {
                let base = self.scalar(base)?;
                self.read_field(base, *field, integer_type(ty).signed).into()
            }

            ExpressionKind::Unary(operator, operand) => {
                let operand = self.scalar(operand)?;
                self.compute(match operator {
                    UnaryOperator::Negate if *ty == Type::Float => {
                        Operation::Arithmetic(Arithmetic::Xor, operand, i64::MIN.into())
                    }
                    UnaryOperator::Negate => Operation::Arithmetic(Arithmetic::Subtract, 0.into(), operand),
                    UnaryOperator::Complement => Operation::Arithmetic(Arithmetic::Xor, operand, (-1).into()),
                    UnaryOperator::Not => Operation::Arithmetic(Arithmetic::Xor, operand, 1.into()),
                    UnaryOperator::Dereference | UnaryOperator::Reference => {
                        unreachable!("the checker has made it a read or a place")
                    }
                })
                .into()
            }
            ExpressionKind::Binary(operator, left, right) => {
                let (left, right) = (self.scalar(left)?, self.scalar(right)?);
                self.binary(*operator, ty, left, right)?.into()
            }
            ExpressionKind::Compare(operator, left, right) => self.compare(*operator, left, right)?.into(),
            ExpressionKind::And(left, right) => self.short_circuit(left, right, false)?,
            ExpressionKind::Or(left, right) => self.short_circuit(left, right, true)?,
            ExpressionKind::Narrow(operand) => {
                let operand = self.scalar(operand)?;
                self.narrow(operand, integer_type(ty)).into()
            }

            ExpressionKind::Call(unit, arguments) => self.call(*unit, arguments)?,
            ExpressionKind::Builtin(builtin, arguments) => self.builtin(*builtin, arguments, ty)?,
            ExpressionKind::Access(entry, access) => self.access(entry, access)?,

            ExpressionKind::Declare(pattern, value) => self.declare(pattern, value)?,
            ExpressionKind::Assign { target, operator, value } => {
                nothing(self.assignment(target, *operator, value))?
            }
            ExpressionKind::Block(block) => self.block(block)?,
            ExpressionKind::Inline(body) => self.inline(expression, body)?,
            ExpressionKind::Guard { branches, fall } => self.guard(expression, branches, fall.as_ref())?,
            ExpressionKind::Dispatch { selector, arms } => self.dispatch(expression, selector, arms)?,
            ExpressionKind::Loop(iteration, body) => nothing(self.iterate(expression, iteration, body))?,
            ExpressionKind::Halt => self.leave_loop(true)?,
            ExpressionKind::Skip => self.leave_loop(false)?,
            ExpressionKind::Exit(value) => {
                let value = value.as_ref().map_or(Some(Lowered::NOTHING), |value| self.expression(value));
                self.exit_with(value);
                return None;
            }
            ExpressionKind::Emit(parts) => nothing(self.emit_line(parts))?,
            ExpressionKind::EmitText(parts, channel) => nothing(self.emit_text(parts, *channel))?,
            ExpressionKind::EmitRow(row) => nothing(self.emit_row(row))?,
            ExpressionKind::Show { entry, top, drain } => nothing(self.show(entry, top.as_ref(), *drain))?,
            ExpressionKind::Spawn { words, computed } => nothing(self.spawn(words, *computed))?,
        })
    }

    pub fn binary(
        &mut self,
        operator: BinaryOperator,
        ty: &Type,
        left: Operand,
        right: Operand,
    ) -> Option<Operand> {
        if matches!(operator, BinaryOperator::Divide | BinaryOperator::Remainder) {
            self.require(is_true(right), "division by zero", &[])?;
        }
        Some(self.compute(Operation::Arithmetic(arithmetic(operator, ty), left, right)))
    }

    fn constant_array(&mut self, literal: &Expression) -> Option<Lowered> {
        let shape = literal_shape(literal);
        self.context.admits(shape.size(), self.location).then_some(())?;
        let mut bytes = Vec::new();
        encode(literal, &shape, &mut bytes);
        let place = self.context.constant(bytes, self.location);
        Some(self.view(place, &shape))
    }

    /// An array of these elements, or of one element throughout.
    fn array(&mut self, elements: &[Expression], ty: &Type) -> Option<Lowered> {
        let Type::Array(element_type, length) = ty else { unreachable!("the checker found an array here") };
        let values = self.operands(elements.iter())?;
        let least = Shape::of(element_type, Room::EMPTY);
        let element = values.iter().fold(least, |shape, value| shape.join(&value.shape(element_type)));
        let shape = Shape::Array(element.clone().into(), *length);
        let is_zero =
            |leaf: &&Lowered| **leaf == Operand::Constant(0).into() || **leaf == Text::from("").into();
        if values.iter().all(|value| value.leaves().iter().all(is_zero)) {
            return Some(self.zero_value(&shape));
        }
        let place = self.temporary_for(&shape);
        self.context.admits(shape.size(), self.location).then_some(())?;
        let put = |this: &mut Self, index: Operand, value: &Lowered| {
            let offset = this.element_offset(place.offset, &element, *length, index);
            this.write(Place { offset, ..place }, &element, value, Padding::Arbitrary);
        };
        match values.as_slice() {
            [only] => self.for_each_index(*length, |this, index| put(this, index, only)),
            _ => (0_u32..).zip(&values).for_each(|(index, value)| put(self, index.into(), value)),
        }
        Some(self.view(place, &shape))
    }
}

fn nothing(finished: Option<()>) -> Option<Lowered> {
    finished.map(|()| Lowered::NOTHING)
}

/// A `bool` counts as an `int`.
pub fn integer_type(ty: &Type) -> IntegerType {
    if let Type::Integer(integer) = ty { *integer } else { IntegerType::INT }
}
