//! From IR to text. It prints any module, a broken one too.

use std::fmt::{Display, Formatter, Result};

use aeonix_format::{Location, StateId};

use super::tokens::Writer;
use crate::ir::{Function, FunctionId, Instruction, Module, Terminator};

const BYTES_PER_LINE: usize = 32;

impl Display for Module {
    fn fmt(&self, out: &mut Formatter) -> Result {
        for (index, size) in self.slots.iter().enumerate() {
            writeln!(out, "slot{index} {size}")?;
        }
        print_bytes(out, "constants", &self.constants)?;
        print_list(out, "config", &self.interface.configs)?;
        print_list(out, "extern", &self.interface.externs)?;
        print_list(out, "whole_system", &self.interface.whole_system)?;
        print_list(out, "first_value", &self.interface.first_values)?;
        print_list(out, "variable", &self.interface.variables)?;
        print_list(out, "binary", &self.interface.binaries)?;
        if let Some(offset) = self.interface.tracer_code {
            writeln!(out, "tracer_code {offset}")?;
        }
        print_list(out, "relocation", &self.interface.relocations)?;
        print_list(out, "state", &self.interface.states)?;
        for (index, bytes) in self.initial.iter().enumerate() {
            print_bytes(out, &Writer::default().token("initial").item(&StateId::new(index)).text, bytes)?;
        }
        print_list(out, "output", &self.interface.outputs)?;
        print_list(out, "request", &self.interface.requests)?;
        print_list(out, "loss", &self.interface.losses)?;
        for entry in &self.entries {
            let mut line = Writer::default();
            line.token("entry").item(&entry.function).json(&entry.trigger).item(&entry.missed);
            let details = (entry.policy.clone(), entry.targets, entry.traits.clone());
            if details != Default::default() {
                line.json(&details);
            }
            writeln!(out, "{}", line.text)?;
        }
        print_list(out, "plan", &self.plans)?;
        for (index, function) in self.functions.iter().enumerate() {
            writeln!(out)?;
            print_function(out, Some(FunctionId::new(index)), function)?;
        }
        Ok(())
    }
}

impl Display for Function {
    fn fmt(&self, out: &mut Formatter) -> Result {
        print_function(out, None, self)
    }
}

impl Display for Instruction {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let mut line = Writer::default();
        if !self.results.is_empty() {
            line.list(&self.results).token("=");
        }
        out.write_str(&line.item(&self.operation).text)
    }
}

impl Display for Terminator {
    fn fmt(&self, out: &mut Formatter) -> Result {
        out.write_str(&Writer::default().item(self).text)
    }
}

fn print_list(out: &mut Formatter, prefix: &str, items: &[impl serde::Serialize]) -> Result {
    (0..)
        .zip(items)
        .try_for_each(|(index, item)| writeln!(out, "{prefix}{index} {}", Writer::default().json(item).text))
}

fn print_bytes(out: &mut Formatter, start: &str, bytes: &[u8]) -> Result {
    for row in bytes.chunks(BYTES_PER_LINE) {
        out.write_str(start)?;
        for word in row.chunks(8) {
            out.write_str(" ")?;
            word.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
        }
        writeln!(out)?;
    }
    Ok(())
}

fn print_function(out: &mut Formatter, id: Option<FunctionId>, function: &Function) -> Result {
    let mut current = Location::default();
    let mut end_line = |out: &mut Formatter, location: Location| {
        if std::mem::replace(&mut current, location) == location {
            writeln!(out)
        } else {
            writeln!(out, "  {}", Writer::default().item(&location).text)
        }
    };
    let mut header = Writer::default();
    header.token("function").item(&id).json(&function.name).token("->").item(&function.result_count);
    out.write_str(&header.text)?;
    end_line(out, function.location)?;
    for (id, block) in function.block_ids().zip(&function.blocks) {
        writeln!(out, "{}:", Writer::default().item(&id).enclosed(&block.parameters).text)?;
        for instruction in &block.instructions {
            write!(out, "    {instruction}")?;
            end_line(out, instruction.location)?;
        }
        write!(out, "    {}", block.terminator)?;
        end_line(out, block.location)?;
    }
    Ok(())
}
