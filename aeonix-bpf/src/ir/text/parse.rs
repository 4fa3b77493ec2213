//! From text to IR. It checks the spelling only; [`verify`](crate::ir::verify) checks the sense.

use aeonix_format::{Location, StateId};
use serde::de::DeserializeOwned;

use super::tokens::{Reader, Syntax};
use crate::ir::{Block, BlockId, Entry, Function, Instruction, Module, Operand, Terminator, Value};

/// Reads a module as it prints. An error names its line.
pub fn parse(text: &str) -> Result<Module, String> {
    let mut parser = Parser::default();
    for (number, text) in (1..).zip(text.lines()) {
        parser.line(&mut Reader::new(text)).map_err(|error| format!("line {number}: {error}"))?;
    }
    if parser.open.is_some() {
        return Err("the last block has no terminator".into());
    }
    let mut module = parser.module;
    module.initial.resize(module.interface.states.len(), Vec::new());
    module.functions.iter_mut().for_each(count_values);
    Ok(module)
}

#[derive(Default)]
struct Parser {
    module: Module,
    /// The block that has yet to see its terminator.
    open: Option<Block>,
    location: Location,
}

impl Parser {
    fn line(&mut self, line: &mut Reader) -> Result<(), String> {
        if line.is_at_end() {
            return Ok(());
        }
        match self.open.take() {
            Some(block) => self.statement(line, block)?,
            None => self.declaration(line)?,
        }
        if line.is_at_end() { Ok(()) } else { Err(line.expected("the end of the line")) }
    }

    fn statement(&mut self, line: &mut Reader, mut block: Block) -> Result<(), String> {
        if let Some(terminator) = Terminator::parse(line)? {
            let block = Block { terminator, location: self.location(line)?, ..block };
            self.module.functions.last_mut().expect("a block opens only in a function").blocks.push(block);
            return Ok(());
        }
        let results: Vec<Value> = line.item()?;
        if !results.is_empty() {
            line.expect("=")?;
        }
        let operation = line.item()?;
        block.instructions.push(Instruction {
            results: results.into(),
            operation,
            location: self.location(line)?,
        });
        self.open = Some(block);
        Ok(())
    }

    fn declaration(&mut self, line: &mut Reader) -> Result<(), String> {
        let module = &mut self.module;
        if let Some(id) = BlockId::parse(line)? {
            let function = module.functions.last().ok_or("a block stands outside any function")?;
            in_order("b", id.index(), function.blocks.len())?;
            self.open = Some(Block { parameters: line.enclosed()?, ..Block::new(self.location) });
            line.expect(":")?;
        } else if line.accept("function") {
            if let Some(index) = line.number("f") {
                in_order("f", index, module.functions.len())?;
            }
            let name = line.json()?;
            line.expect("->")?;
            let result_count = line.item()?;
            self.location = Location::default();
            let function = Function::new(name, self.location(line)?, result_count);
            self.module.functions.push(Function { blocks: Vec::new(), ..function });
        } else if line.accept("entry") {
            let (function, trigger, missed) = (line.item()?, line.json()?, line.item()?);
            let (policy, targets, traits) = if line.is_at_end() { Default::default() } else { line.json()? };
            module.entries.push(Entry { function, trigger, missed, policy, targets, traits });
        } else if let Some(offset) = line.after::<u32>("tracer_code")? {
            module.interface.tracer_code = Some(offset);
        } else if line.accept("constants") {
            hex(line, &mut module.constants)?;
        } else if let Some(state) = line.after::<StateId>("initial")? {
            module.initial.resize(module.interface.states.len(), Vec::new());
            hex(line, module.initial.get_mut(state.index()).ok_or("that state has not been declared")?)?;
        } else if !(numbered(line, "slot", &mut module.slots)?
            || numbered(line, "config", &mut module.interface.configs)?
            || numbered(line, "extern", &mut module.interface.externs)?
            || numbered(line, "whole_system", &mut module.interface.whole_system)?
            || numbered(line, "first_value", &mut module.interface.first_values)?
            || numbered(line, "variable", &mut module.interface.variables)?
            || numbered(line, "binary", &mut module.interface.binaries)?
            || numbered(line, "relocation", &mut module.interface.relocations)?
            || numbered(line, "state", &mut module.interface.states)?
            || numbered(line, "output", &mut module.interface.outputs)?
            || numbered(line, "request", &mut module.interface.requests)?
            || numbered(line, "loss", &mut module.interface.losses)?
            || numbered(line, "plan", &mut module.plans)?)
        {
            return Err(line.expected("a declaration or a block"));
        }
        Ok(())
    }

    fn location(&mut self, line: &mut Reader) -> Result<Location, String> {
        self.location = Location::parse(line)?.unwrap_or(self.location);
        Ok(self.location)
    }
}

/// Reads the next item of a list, if the line starts with its prefix.
fn numbered<T: DeserializeOwned>(line: &mut Reader, prefix: &str, list: &mut Vec<T>) -> Result<bool, String> {
    let Some(index) = line.number(prefix) else { return Ok(false) };
    in_order(prefix, index, list.len())?;
    list.push(line.json()?);
    Ok(true)
}

fn in_order(prefix: &str, index: usize, next: usize) -> Result<(), String> {
    if index == next { Ok(()) } else { Err(format!("expected {prefix}{next}, not {prefix}{index}")) }
}

fn hex(line: &mut Reader, bytes: &mut Vec<u8>) -> Result<(), String> {
    while let word @ [_, ..] = line.word().as_bytes() {
        for pair in word.chunks(2) {
            let digit = |index: usize| char::from(*pair.get(index)?).to_digit(16);
            let (high, low) = digit(0).zip(digit(1)).ok_or("expected pairs of hex digits")?;
            bytes.push((high << 4 | low) as u8);
        }
    }
    Ok(())
}

fn count_values(function: &mut Function) {
    let mut count = 0;
    let mut note = |operand: Operand| {
        count = operand.value().map_or(count, |value| count.max(value.0.saturating_add(1)))
    };
    for block in &function.blocks {
        block.parameters.iter().for_each(|&value| note(value.into()));
        for instruction in &block.instructions {
            instruction.results.iter().for_each(|&value| note(value.into()));
            instruction.operation.for_each_operand(&mut note);
        }
        block.terminator.for_each_operand(&mut note);
    }
    function.value_count = count;
}
