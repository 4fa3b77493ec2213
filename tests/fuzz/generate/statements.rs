//! Statements, and the blocks that hold them.

use super::expressions::Want;
use super::{Feature, Generator, INT, Site, Type, floats};
use crate::draft::removable;

/// The deepest that statements nest, unless a program strains for more.
const DEEPEST: usize = 4;

impl Generator {
    /// A block, with a value at its end if one is wanted.
    pub fn block(&mut self, want: Option<&Want>) -> String {
        self.scoped(|this| {
            let count = if want.is_some() { this.dice.pick(&[0, 0, 1, 2]) } else { this.dice.within(1..=3) };
            let statements = this.statements(count);
            match want.map(|want| this.expression(&want.ty, want.depth)) {
                Some(value) if statements.is_empty() => format!("{{ {value} }}"),
                Some(value) => format!("{{\n{statements}{value}\n}}"),
                None if statements.is_empty() => {
                    format!("{{\n{}}}", removable(&format!("emitln {}\n", this.names)))
                }
                None => format!("{{\n{statements}}}"),
            }
        })
    }

    /// Up to `count` lines, as far as the unit has room.
    pub fn statements(&mut self, count: usize) -> String {
        let mut lines = String::new();
        for _ in 0..count {
            if self.body.room == 0 || self.body.depth >= DEEPEST {
                break;
            }
            self.body.room -= 1;
            self.body.cost += self.body.repeats;
            self.body.depth += 1;
            lines += &removable(&(self.statement() + "\n"));
            self.body.depth -= 1;
        }
        lines
    }

    fn statement(&mut self) -> String {
        self.choose(
            &(),
            &[
                (16, |this, ()| Some(this.declaration())),
                (16, |this, ()| {
                    this.place(&|_| true, true, 2).map(|(place, ty)| this.assignment(&place, &ty))
                }),
                (12, |this, ()| Some(this.emission())),
                (8, |this, ()| Some(this.guard(None))),
                (7, |this, ()| this.dispatch(None)),
                (10, |this, ()| this.repetition()),
                (6, |this, ()| this.echoes()),
                (3, |this, ()| this.map_loop()),
                (6, |this, ()| this.jump()),
                (6, |this, ()| this.call(None, 2)),
                (14, |this, ()| this.table_statement()),
                (1, |this, ()| this.one_liner()),
                (2, |this, ()| this.host_call()),
                (3, |this, ()| this.reference()),
                (3, |this, ()| this.block_calls()),
                (2, |this, ()| this.dynamics()),
                (1, |this, ()| {
                    let condition = this.several(3, " || ", |this| this.expression(&Type::Bool, 1));
                    Some(format!("assert({condition}{})", this.dice.pick(&["", ", \"no {0} here\""])))
                }),
            ],
        )
    }

    pub fn declaration(&mut self) -> String {
        let (ty, is_mutable) = (self.any_type(), !self.dice.one_in(3));
        let keyword = if is_mutable { "state" } else { "reg" };
        match (self.dice.below(8), &ty) {
            (0..3, Type::Tuple(parts)) => {
                let value = self.typed(&ty, 2);
                let names: Vec<_> = parts.iter().map(|part| self.declare("x", part, false)).collect();
                format!("reg ({}) = {value}", names.join(", "))
            }
            (0, _) => format!("state {}: {ty}", self.declare("x", &ty, true)),
            (1 | 2, _) => {
                let value = self.typed(&ty, 2);
                // Without a written type, `x as u8` may make a variable narrow, which would refuse large literals.
                let value = if ty.widened() == INT { format!("{value} + 0") } else { value };
                format!("{keyword} {} = {value}", self.declare("x", &ty.widened(), is_mutable))
            }
            _ => {
                let value = self.expression(&ty, 3);
                format!("{keyword} {}: {ty} = {value}", self.declare("x", &ty, is_mutable))
            }
        }
    }

    pub fn assignment(&mut self, place: &str, ty: &Type) -> String {
        let (operator, value) = match ty {
            _ if self.dice.one_in(2) => ("", self.expression(ty, 3)),
            Type::Integer { .. } => self.operator_and_operand(&ty.widened(), 2),
            Type::Float => (self.dice.pick(floats::OPERATORS), self.expression(ty, 2)),
            Type::Bool => (self.dice.pick(&["&", "|", "^"]), self.expression(ty, 2)),
            Type::String | Type::Bytes => (self.dice.pick(&["+", "+", "-"]), self.expression(ty, 2)),
            _ => (self.distinct_operator(ty).unwrap_or_default(), self.expression(ty, 2)),
        };
        if (ty.is_integer() || matches!(ty, Type::Float | Type::Distinct(..)))
            && !operator.is_empty()
            && self.dice.one_in(4)
        {
            return format!("{place} = {place} {operator} {value}");
        }
        format!("{place} {operator}= {value}")
    }

    fn emission(&mut self) -> String {
        if self.has(Feature::Strings) && self.dice.one_in(5) {
            return format!("emitln {}", self.interpolation(|_| true));
        }
        let count = self.dice.within(1..=3);
        let values = self.several(count, ", ", |this| {
            let ty = this.any_type();
            this.typed(&ty, 2)
        });
        if self.dice.one_in(12) {
            format!("{{ emit({values}); emitln }}")
        } else {
            format!("emitln {values}")
        }
    }

    /// Prints the variables from `first` on, so that no value goes unseen.
    pub fn emit_variables(&self, first: usize) -> String {
        self.variables[first..]
            .iter()
            .map(|variable| removable(&format!("emitln {}\n", variable.name)))
            .collect()
    }

    /// It suspends the unit with all its values, and has the same result everywhere.
    fn host_call(&mut self) -> Option<String> {
        self.needs_site(Site::Loader).filter(|()| self.allows_host_calls && self.body.repeats <= 8)?;
        let call = match self.dice.below(3) {
            0 => "syscall.close(-7)".into(),
            1 => "syscall.open(\"\")".into(),
            _ => format!("syscall.write(-7, {})", self.expression(&Type::String, 1)),
        };
        Some(format!("reg {} = {call}", self.declare("x", &INT, false)))
    }
}
