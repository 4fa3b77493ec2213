//! Expressions by their kind, and names.

use aeonix_format::btf::CType;
use aeonix_grammar::limits::{NESTING, OPERATORS};

use super::value::{POSTFIX, Value};
use super::{Translator, mismatch};
use crate::constants;
use crate::syntax::ast::{Base, Expression, ExpressionKind as Kind, Unary};
use crate::types::{Enumeration, Int, Type};
use crate::{Problem, Result, Span, headers};

impl<'a> Translator<'a> {
    /// An array of `char` is a string.
    pub(super) fn value(&mut self, expression: &'a Expression) -> Result<Value> {
        let value = self.raw(expression)?;
        Ok(self.text_of_array(value))
    }

    /// With all of a struct or an array read.
    pub(super) fn loaded(&mut self, expression: &'a Expression) -> Result<Value> {
        let value = self.raw(expression)?;
        self.load(value, expression.span)
    }

    pub(super) fn integer(&mut self, expression: &'a Expression) -> Result<Value> {
        let value = self.raw(expression)?;
        self.as_integer(value, expression.span)
    }

    pub(super) fn condition(&mut self, expression: &'a Expression) -> Result<Value> {
        let value = self.value(expression)?;
        self.truth(value, expression.span)
    }

    pub(super) fn number(&mut self, expression: &'a Expression) -> Result<i128> {
        match self.integer(expression)?.as_number() {
            Some(number) => Ok(number),
            None => self.unaliased(expression, |this, written| constants::evaluate(written, &this.types, 0)),
        }
    }

    pub(super) fn literal_text(&mut self, expression: &'a Expression) -> Result<Vec<u8>> {
        let value = self.value(expression)?;
        value
            .as_text()
            .map(<[u8]>::to_vec)
            .ok_or_else(|| mismatch(expression.span, "a string literal", &value.ty))
    }

    pub(super) fn raw(&mut self, expression: &'a Expression) -> Result<Value> {
        self.spend(1, expression.span)?;
        if self.unit.depth > OPERATORS + NESTING {
            let message =
                format!("with its macros, this is nested too deeply: the limit is {OPERATORS} operators");
            return Err(Problem::new(expression.span, message));
        }
        self.unit.depth += 1;
        let value = match &expression.kind {
            // A chain of these recurses deepest, so it avoids the large frame of the rest.
            Kind::Binary(operator, left, right) => self.operation(*operator, left, right, expression.span),
            _ => self.other(expression),
        };
        self.unit.depth -= 1;
        value
    }

    fn other(&mut self, expression: &'a Expression) -> Result<Value> {
        let span = expression.span;
        if let Some((map, keys)) =
            self.entry_named(expression).filter(|_| !matches!(expression.kind, Kind::Name(_)))
        {
            return self.read_entry(map, keys, span);
        }
        match &expression.kind {
            Kind::Integer(number, text) => {
                let value = Value::literal((*number).into());
                Ok(Value { code: text.clone().unwrap_or(value.code), ..value })
            }
            Kind::Text(bytes) => Ok(Value::text(bytes)),
            Kind::Name(name) if self.is_parameter(name) => self.unaliased(expression, Self::raw),
            Kind::Name(name) => self.name(name, span),
            Kind::Variable(name) => self.variable(name, span),
            Kind::Parameter(position) => self.positional(*position, span),
            Kind::ParameterCount => Ok(Value::literal(self.invocation.positional.len() as i128)),
            Kind::Type(name) => self.type_named(name).map(type_value),
            Kind::Call(name, arguments) => match self.find_macro(name, arguments) {
                Some(definition) => self.expand(definition, arguments, span),
                None => self.call(name, arguments, span),
            },
            Kind::Unary(Unary::Comptime, operand) => {
                let value = self.value(operand)?;
                value
                    .constant
                    .is_some()
                    .then_some(value)
                    .ok_or(Problem::new(span, "this is not known when compiling"))
            }
            Kind::Unary(operator, operand) => self.unary(*operator, operand, span),
            Kind::Step { target, operator, is_prefix } => self.step(target, *operator, *is_prefix),
            Kind::Choice(condition, then, otherwise) => self.choice(condition, then.as_deref(), otherwise),
            Kind::If(branches, otherwise) => self.conditional(branches, otherwise.as_ref()),
            Kind::Block(block) => self.block(block),
            Kind::Cast(name, operand) => {
                let (ty, value) = (self.type_named(name)?, self.raw(operand)?);
                self.cast(value, &ty, span)
            }
            Kind::Field(owner, name) => {
                let owner = self.raw(owner)?;
                self.field(owner, name, span)
            }
            Kind::Index(owner, indices) if let [index] = &indices[..] => {
                let owner = self.raw(owner)?;
                self.index(owner, index, span)
            }
            Kind::Tuple(parts) => self.tuple(parts, span),
            Kind::Record(fields) => {
                let mut field =
                    |(name, value): &'a (String, Expression)| Ok((name.clone(), self.loaded(value)?));
                let fields = fields.iter().map(&mut field).collect::<Result<_>>()?;
                self.record(fields, span)
            }
            Kind::Index(..) | Kind::Map(_) | Kind::Binary(..) => {
                Err(Problem::new(span, "only a map takes several keys"))
            }
        }
    }

    fn name(&mut self, name: &'a str, span: Span) -> Result<Value> {
        if let Some(definition) = self.find_macro(name, &[]) {
            return self.expand(definition, &[], span);
        }
        if let Some(body) = self.script.defines.get(name) {
            let body = body.as_ref().map_err(Problem::clone)?;
            let value = self.apart(span, |this| this.raw(body))?;
            return Ok(self.named_constant(name, value));
        }
        if let Some(value) = self.builtin(name, span)? {
            return Ok(value);
        }
        if let Some((number, CType::FixedEnum(integer, all))) = self.types.enumerators.get(name).cloned() {
            let int = Int { names: Some(Enumeration::Listed(all).into()), ..Int::new(64, integer.signed) };
            return Ok(self.named_constant(name, Value::number(number.into(), int)));
        }
        match name {
            "PAGE_SIZE" => return Ok(Value::int("cpu.page_size", Int::below(17))),
            "PAGE_SHIFT" => return Ok(Value::int(format!("{}.page_shift()", crate::MODULE), Int::below(5))),
            _ => {}
        }
        if let Some(number) = headers::value(name, self.target.abi()) {
            return Ok(self.named_constant(name, Value::literal(number)));
        }
        if let Some((number, enumeration)) = self.target.enumerator(name) {
            let names = (!enumeration.is_empty()).then(|| Enumeration::Kernel(enumeration).into());
            let int = if number < 0 { Int::new(64, true) } else { Int::below(63) };
            return Ok(Value::int(format!("kernel.{name}"), Int { names, ..int }));
        }
        let unknown = |_| Problem::new(span, format!("Unknown identifier: '{name}'"));
        self.base_type(&Base::Named(name.into()), span).map(type_value).map_err(unknown)
    }

    /// Keeps the name in the translation.
    fn named_constant(&mut self, name: &str, value: Value) -> Value {
        let is_constant =
            name.starts_with(|first: char| first.is_ascii_uppercase()) && !name.starts_with("C_");
        if value.constant.is_none() || !is_constant || !name.bytes().all(|byte| !byte.is_ascii_lowercase()) {
            return value;
        }
        self.pass.declarations.insert(name.into(), format!("reg {name} = {}", value.code));
        Value { code: name.into(), level: POSTFIX, ..value }
    }
}

pub(super) fn type_value(ty: Type) -> Value {
    Value::new("", Type::Name(ty.into()), "")
}
