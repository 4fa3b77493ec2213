//! `*pointer`: all that lies at an address, and so a struct as a record.

use aeonix_format::TEXT_LIMIT;
use aeonix_format::btf::CType;
use aeonix_grammar::{Span, ast};

use super::memory::MOST_READ;
use crate::check::Checker;
use crate::check::resolve::names::Meaning;
use crate::hir::Expression;
use crate::hir::types::Type;

/// Structs inside the struct are read too, as deep as that keeps to so many reads. Deeper ones give their addresses.
const MOST_READS: usize = 512;
const DEEPEST: usize = 4;

impl<'a> Checker<'a> {
    pub(in crate::check) fn dereference(&mut self, syntax: &'a ast::Expression, span: Span) -> Expression {
        let pointer = match self.meaning(syntax) {
            Meaning::Memory(memory) if memory.length.is_none() => {
                self.retype(memory.address, Type::Pointer(memory.element), span)
            }
            other => self.meaning_as_value(other, syntax),
        };
        let pointee = match &pointer.ty {
            Type::Never => return pointer,
            Type::Pointer(pointee) if **pointee != CType::Void => pointee.clone(),
            other => {
                let help = "say what it points to, as in `*(p as *kernel.sock)`";
                return self.error(span, format!("`*` cannot be applied to `{other}`"), help);
            }
        };
        if matches!(*pointee, CType::Structure(_) | CType::Fixed(_))
            && self.c_members(&pointee, span).is_empty()
        {
            return self.error(
                span,
                format!("no fields of `{pointee}` are known"),
                "if a module defines it, load that first",
            );
        }
        let depth = (2..=DEEPEST).take_while(|&depth| self.reads(&pointee, depth, span) <= MOST_READS).last();
        let mut statements = Vec::new();
        let address = self.keep(pointer, &mut statements);
        let start = self.at(address, &pointee, span);
        let value = self.read_whole(start, &pointee, depth.unwrap_or(1), span);
        self.after(statements, value, span)
    }

    /// Any type but a struct has none.
    fn c_members(&mut self, ty: &CType, span: Span) -> Vec<(String, CType)> {
        let all = match ty {
            CType::Structure(structure) => self.kernel.members(structure),
            CType::Fixed(structure) => match structure.binary {
                Some(binary) => self.binaries.layout(binary, structure),
                None => self.layout(structure, span),
            }
            .map(|layout| layout.members.clone()),
            _ => None,
        };
        let named = all.into_iter().flatten().map(|member| match (ty, member.ty) {
            (CType::Structure(outer), CType::Structure(inner)) => {
                (member.name.clone(), CType::Structure(outer.around(member.name, inner)))
            }
            (_, other) => (member.name, other),
        });
        named.collect()
    }

    fn reads(&mut self, ty: &CType, depth: usize, span: Span) -> usize {
        match ty {
            CType::Array(element, length @ ..=MOST_READ) if **element != CType::Character => *length as usize,
            _ if depth == 0 => 1,
            _ => self
                .c_members(ty, span)
                .iter()
                .map(|(_, member)| self.reads(member, depth - 1, span))
                .sum::<usize>()
                .max(1),
        }
    }

    /// What cannot be read whole gives its address.
    fn read_whole(&mut self, part: Meaning, ty: &CType, depth: usize, span: Span) -> Expression {
        let members = if depth == 0 { Vec::new() } else { self.c_members(ty, span) };
        match (part, ty) {
            (Meaning::Value(address, _), _) if !members.is_empty() && !address.diverges() => {
                let names: Vec<&str> = members.iter().map(|(name, _)| name.as_str()).collect();
                self.record_of(&names, span, |checker, name| {
                    let (_, member) =
                        members.iter().find(|(known, _)| *known == name.text).expect("it is one of them");
                    let part = checker.follow(address.clone(), ty, name, span);
                    checker.read_whole(part, member, depth - 1, span).into()
                })
            }
            (Meaning::Memory(array), CType::Array(element, length)) => {
                let is_readable =
                    match element.integer() == Some(CType::BYTE) || **element == CType::Character {
                        true => *length <= TEXT_LIMIT,
                        false => *length <= MOST_READ && element.integer().is_some(),
                    };
                let is_whole = is_readable && *length > 0;
                self.read_memory(*array, (!is_whole).then_some(&Type::U64), span)
            }
            (other, _) => self.part_as_value(other, span),
        }
    }
}
