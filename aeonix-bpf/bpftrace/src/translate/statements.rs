//! Declarations and assignments.

use super::scopes::Local;
use super::value::Value;
use super::{Translator, reported};
use crate::syntax::ast::{Expression, ExpressionKind, Operator, Statement, StatementKind, TypeName};
use crate::types::{Int, Type};
use crate::{Problem, Result, Span};

/// What an assignment can write to.
enum Place<'a> {
    Local(Local),
    /// With its text in Aeonix.
    Entry(&'a str, String),
}

impl<'a> Translator<'a> {
    pub(super) fn statement(&mut self, statement: &'a Statement) -> Result<Value> {
        let span = statement.span;
        self.spend(1, span)?;
        let code = match &statement.kind {
            StatementKind::Expression(expression) => return self.raw(expression),
            StatementKind::While(condition, body) => return self.while_loop(condition, body),
            StatementKind::Unroll(count, body) => return self.unroll(count, body),
            StatementKind::For(name, over, end, body) => {
                return self.for_loop(name, over, end.as_ref(), body);
            }
            StatementKind::Let(name, ty, value) => {
                self.declaration(name, ty.as_ref(), value.as_ref(), span)?
            }
            StatementKind::Assign(target, None, value) => self.assign(target, value)?,
            StatementKind::Assign(target, Some(operator), value) => {
                let (value, mut statements) = (self.value(value), Vec::new());
                let (update, _) = self.update(target, *operator, value, &mut statements)?;
                return Ok(Value::statement(update).after(&statements));
            }
            StatementKind::Break | StatementKind::Continue if self.unit.loops == 0 => {
                return Err(Problem::new(span, "this is used outside of a loop"));
            }
            StatementKind::Break => "halt".into(),
            StatementKind::Continue => "skip".into(),
            StatementKind::Return(value) => {
                self.unit.may_have_left = true;
                let first =
                    value.as_ref().map(|value| self.value(value)).transpose()?.map(Value::into_statement);
                return Ok(Value::statement("exit").after(first.as_slice()));
            }
        };
        Ok(Value::statement(code))
    }

    fn declaration(
        &mut self,
        name: &'a str,
        ty: Option<&'a TypeName>,
        value: Option<&'a Expression>,
        span: Span,
    ) -> Result<String> {
        let ty = ty.map(|ty| self.type_named(ty)).transpose();
        let value = value.map(|value| self.storable(value)).transpose();
        let local = self.declare(name, span);
        let variable = self.facts.variables.entry(local.id).or_default();
        // A string without a size takes that of its values.
        if let Some(ty) = ty? {
            variable.is_fixed = ty != Type::String(0);
            variable.ty = if variable.is_fixed { Some(ty) } else { variable.ty.take().or(Some(ty)) };
        }
        if let Some(value) = value? {
            return self.first_store(&local, value, span);
        }
        variable.is_mutable = true;
        let ty = self.local_type(&local).ok_or_else(|| reported(span))?;
        Ok(format!("state {}: {}", local.name, self.spelling(&ty, false)))
    }

    /// What a variable takes of an expression. A struct or an array stays where it is.
    fn storable(&mut self, expression: &'a Expression) -> Result<Value> {
        let value = self.value(expression)?;
        match value.ty {
            Type::Memory(_) | Type::Reference(..) => Ok(value),
            _ => self.load(value, expression.span),
        }
    }

    /// Declares a variable with a value.
    pub(super) fn initialise(&mut self, name: &'a str, value: Value, span: Span) -> Result<String> {
        let local = self.declare(name, span);
        self.first_store(&local, value, span)
    }

    fn first_store(&mut self, local: &Local, value: Value, span: Span) -> Result<String> {
        let value = self.admit(local, value, span)?;
        let (is_mutable, held) = (self.facts.variables[&local.id].is_mutable, &value.held);
        // Aeonix would give a variable the size of a narrow member.
        let is_plain =
            value.ty.parts().is_empty() && (!is_mutable || value.constant.is_some() || held != "int");
        let annotation = if is_plain { String::new() } else { format!(": {held}") };
        Ok(format!(
            "{} {}{annotation} = {}",
            if is_mutable { "state" } else { "reg" },
            local.name,
            value.code
        ))
    }

    /// Widens the variable's type for the value, and converts the value to that.
    fn admit(&mut self, local: &Local, value: Value, span: Span) -> Result<Value> {
        let variable = self.facts.variables.entry(local.id).or_default();
        let known = variable.ty.clone().unwrap_or_else(|| value.ty.clone());
        let joined = known.join(&value.ty).ok_or_else(|| {
            let (name, new) = (&local.name, &value.ty);
            if let (Type::Reference(..) | Type::Pointer(_), Type::Reference(..)) = (&known, new) {
                return super::no_address(span);
            }
            Problem::new(span, format!("Type mismatch for ${name}: it holds '{known}', and this is '{new}'"))
        })?;
        if variable.is_fixed {
            let value = if matches!(known, Type::Int(_)) { self.cast(value, &known, span)? } else { value };
            return Ok(self.convert(value, &known, false));
        }
        variable.ty = Some(joined.clone());
        Ok(self.convert(value, &joined, false))
    }

    /// Assigns to a variable that has been declared.
    pub(super) fn overwrite(&mut self, name: &str, value: Value, span: Span) -> Result<String> {
        let local = self
            .local(name)
            .ok_or_else(|| Problem::new(span, format!("Undefined or undeclared variable: {name}")))?;
        self.facts.variables.entry(local.id).or_default().is_mutable = true;
        Ok(format!("{} = {}", local.name, self.admit(&local, value, span)?.code))
    }

    fn assign(&mut self, target: &'a Expression, source: &'a Expression) -> Result<String> {
        match &target.kind {
            ExpressionKind::Name(name) if name == "_" => Ok(self.value(source)?.into_statement()),
            ExpressionKind::Variable(name) => {
                let value = self.storable(source);
                let Some(local) = self.local(name) else {
                    let local = self.declare(name, target.span);
                    return self.first_store(&local, value?, target.span);
                };
                self.facts.variables.entry(local.id).or_default().is_mutable = true;
                self.overwrite(name, value?, source.span)
            }
            _ => {
                let (map, keys) = self.entry_named(target).ok_or_else(|| unassignable(target.span))?;
                self.map(map).is_assigned = true;
                let value = self.value(source)?;
                self.store(map, keys, value, target.span)
            }
        }
    }

    /// `target += value` and its kin. Gives the statement, and the target as a value.
    fn update(
        &mut self,
        target: &'a Expression,
        operator: Operator,
        value: Result<Value>,
        statements: &mut Vec<String>,
    ) -> Result<(String, Value)> {
        let span = target.span;
        let (place, old) = match &target.kind {
            ExpressionKind::Variable(name) => {
                let local = self.local(name);
                local
                    .iter()
                    .for_each(|local| self.facts.variables.entry(local.id).or_default().is_mutable = true);
                let old = self.variable(name, span)?;
                (Place::Local(local.ok_or_else(|| reported(span))?), old)
            }
            _ => {
                let (map, keys) = self.entry_named(target).ok_or_else(|| unassignable(span))?;
                self.map(map).is_assigned = true;
                let key = self
                    .key(map, keys, span)?
                    .map(|key| if is_pure(&key) { key } else { self.keep(key, statements) });
                statements.extend(self.touch(map, key.as_ref()));
                let old = self.entry(map, key.as_ref(), span)?;
                (Place::Entry(map, self.place(map, key.as_ref())), old)
            }
        };
        let value = value?;
        let new = self.binary(operator, old.clone(), value.clone(), span)?;
        let (code, new) = match &place {
            Place::Local(local) => (local.name.clone(), self.admit(local, new, span)?),
            Place::Entry(map, code) => (code.clone(), self.admit_entry(map, new, span)?),
        };
        // Only this form is atomic.
        let is_direct =
            matches!(
                (&old.ty, &new.ty),
                (Type::Int(Int { names: None, .. }), Type::Int(Int { bits: 64, .. }))
            ) && !matches!(operator, Operator::Divide | Operator::Remainder | Operator::ShiftRight);
        let statement = match is_direct {
            true => format!("{code} {}= {}", operator.spelling(), value.fit(&new.held).code),
            false => format!("{code} = {}", new.code),
        };
        Ok((statement, old))
    }

    /// `++` or `--`.
    pub(super) fn step(
        &mut self,
        target: &'a Expression,
        operator: Operator,
        is_prefix: bool,
    ) -> Result<Value> {
        let mut statements = Vec::new();
        let (update, mut value) = self.unaliased(target, |this, target| {
            this.update(target, operator, Ok(Value::literal(1)), &mut statements)
        })?;
        let effect = Value::statement(update.clone()).after(&statements).code;
        if !is_prefix {
            value = self.hold(value, &mut statements);
        }
        statements.push(update);
        Ok(value.after(&statements).with_effect(effect))
    }
}

/// Whether it calls nothing and has no block, so that computing it twice gives the same.
pub(super) fn is_pure(value: &Value) -> bool {
    !value.code.contains(['{']) && !value.code.contains("time.") && !value.code.contains("random(")
}

fn unassignable(span: Span) -> Problem {
    Problem::new(span, "only a variable or a map's entry can be assigned to")
}
