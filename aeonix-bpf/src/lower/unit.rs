//! Units, and calls of them.
//!
//! A function takes the integers among its arguments as parameters, and gives a status and then the integers of
//! its result. Texts and arrays go through slots of the function's own.

use std::collections::BTreeSet;

use super::builder::Lowerer;
use super::context::Context;
use super::shape::Holder;
use super::value::Lowered;
use crate::hir::{Block, ContextValue, Expression, ExpressionKind, LocalId, Unit, UnitId};
use crate::ir::{Comparison, Function, FunctionId, Operand, Operation, Space, Terminator, status};

#[derive(Clone)]
pub struct Signature {
    pub function: FunctionId,
    parameters: Vec<Lowered>,
    /// `None` if it never finishes.
    result: Option<Lowered>,
    pub has_loop: bool,
    pub context_values: BTreeSet<ContextValue>,
    /// Whether it can end the run.
    pub can_fail: bool,
}

/// Lowers the unit and all that it calls, callees first. Chains of calls can be too long to recurse along.
pub fn lower_with_callees(context: &mut Context, root: UnitId, is_probe: bool) {
    let mut pending = vec![(root, false)];
    while let Some((unit, has_callees)) = pending.pop() {
        if context.signatures.contains_key(&(unit, is_probe)) {
            continue;
        }
        if has_callees {
            let signature = Lowerer::new(context, unit, is_probe).lower_unit();
            context.signatures.insert((unit, is_probe), signature);
            continue;
        }
        pending.push((unit, true));
        context.program.units[unit.index()].body.walk(&mut |expression| {
            if let ExpressionKind::Call(callee, _) = expression.kind {
                pending.push((callee, false));
            }
        });
    }
}

impl<'program> Lowerer<'_, 'program> {
    pub fn source(&self) -> &'program Unit {
        &self.context.program.units[self.unit.index()]
    }

    fn lower_unit(mut self) -> Signature {
        let unit = self.source();
        let parameters =
            (0..unit.parameter_count).map(|position| self.parameter(LocalId::new(position))).collect();
        let value = self.block(&unit.body);
        self.exit_with(value);
        let can_fail = self
            .function
            .blocks
            .iter()
            .any(|block| matches!(&block.terminator, Terminator::Return(results) if !results.is_empty()));

        let exits = std::mem::take(&mut self.exits);
        let result = self.allocate_apart(&exits.shape(&unit.result));
        let result = self.meet_in(exits, result);
        if let Some(result) = &result {
            let results: Vec<Operand> =
                [status::FINISHED.into()].into_iter().chain(result.scalars()).collect();
            self.function.result_count = results.len() as u32;
            self.terminate(Terminator::Return(results));
        }
        let (has_loop, context_values) = (self.has_loop, std::mem::take(&mut self.context_values));
        Signature { function: self.finish(), parameters, result, has_loop, context_values, can_fail }
    }

    pub fn finish(mut self) -> FunctionId {
        for block in &mut self.function.blocks {
            if let Terminator::Return(results) = &mut block.terminator {
                results.resize(self.function.result_count as usize, 0.into());
            }
        }
        self.context.module.functions.push(self.function);
        FunctionId::new(self.context.module.functions.len() - 1)
    }

    fn parameter(&mut self, local: LocalId) -> Lowered {
        let declared = &self.source().locals[local.index()];
        let shape = self.context.shape(Holder::Local(self.unit, local), &declared.ty, None, self.location);
        let mut value = self.allocate_apart(&shape);
        value.scalars_mut().for_each(|scalar| *scalar = self.add_parameter(Function::ENTRY));
        if declared.mutable {
            self.changing_slots.extend(value.slots());
        }
        self.locals.insert(local, value.clone());
        value
    }

    pub fn inline(&mut self, whole: &Expression, body: &Block) -> Option<Lowered> {
        let own = self.fork(whole);
        let outer = (
            std::mem::replace(&mut self.exits, own),
            std::mem::replace(&mut self.outer_buffers, self.buffers.len()),
        );
        let value = self.block(body);
        self.exit_with(value);
        let exits = std::mem::take(&mut self.exits);
        (self.exits, self.outer_buffers) = outer;
        // The values may lie in slots that are free again.
        let result = self.allocate_apart(&exits.shape(&whole.ty));
        self.meet_in(exits, result)
    }

    pub fn exit_with(&mut self, value: Option<Lowered>) {
        if value.is_some() {
            self.buffers
                .clone()
                .into_iter()
                .skip(self.outer_buffers)
                .for_each(|buffer| self.give_back(buffer));
        }
        let mut exits = std::mem::take(&mut self.exits);
        self.end_path(&mut exits, value);
        self.exits = exits;
    }

    pub fn call(&mut self, unit: UnitId, arguments: &[Expression]) -> Option<Lowered> {
        let values = self.operands(arguments.iter())?;
        let mut signature = self.context.signatures[&(unit, self.is_probe)].clone();
        let locals = &self.context.program.units[unit.index()].locals;
        for (position, (value, parameter)) in std::iter::zip(&values, &mut signature.parameters).enumerate() {
            let (holder, ty) = (Holder::Local(unit, LocalId::new(position)), &locals[position].ty);
            self.context.shape(holder, ty, Some(&value.shape(ty)), self.location);
            self.assign(parameter, value);
        }
        let results = self.invoke(&signature);
        let Some(mut result) = signature.result else { return self.end_run(results[0]) };
        if signature.can_fail {
            let failed = self.proceed_if((results[0], Comparison::Equal, status::FINISHED.into()));
            let finished = std::mem::replace(&mut self.current, failed);
            self.end_run::<()>(results[0]);
            self.current = finished;
        }
        result.scalars_mut().zip(&results[1..]).for_each(|(scalar, result)| *scalar = *result);
        // The next call would overwrite the function's slots.
        Some(self.detach(result, |_, space| matches!(space, Space::Slot(_))))
    }

    /// Calls a function whose parameters have been assigned.
    pub fn invoke(&mut self, signature: &Signature) -> Vec<Operand> {
        self.has_loop |= signature.has_loop;
        self.context_values.extend(&signature.context_values);
        let arguments = signature.parameters.iter().flat_map(Lowered::scalars).collect();
        let result_count = self.context.module.functions[signature.function.index()].result_count;
        self.push(Operation::Call { function: signature.function, arguments }, result_count)
    }
}
