//! Declarations of structs and distinct types.

use std::rc::Rc;

use aeonix_format::define_index;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Name};

use super::items::ItemKind;
use crate::check::Checker;
use crate::check::stmt::body::Body;
use crate::hir::limits::TYPE_DEPTH;
use crate::hir::types::{DistinctType, RecordType, Type};

define_index!(StructId);

#[derive(Clone, Copy)]
pub enum Definition<'a> {
    Struct(&'a [ast::Member]),
    Distinct(&'a ast::Type),
}

pub struct Struct<'a> {
    file: u32,
    name: &'a Name,
    definition: Definition<'a>,
    /// It is worked out at the first use, since it may depend on constants above that.
    ty: Option<Type>,
}

impl<'a> Checker<'a> {
    pub fn declare_struct(&mut self, name: &'a Name, definition: Definition<'a>) -> StructId {
        self.structs.push(Struct { file: self.body.file, name, definition, ty: None });
        StructId::new(self.structs.len() - 1)
    }

    /// `span` is that of the use.
    pub fn struct_type(&mut self, id: StructId, span: Span) -> Type {
        let Struct { file, name, definition, ref ty } = self.structs[id.index()];
        if let Some(ty) = ty {
            return ty.clone();
        }
        if let Some(start) = self.open_structs.iter().position(|open| *open == id) {
            let cycle = self.open_structs[start..].iter().chain([&id]);
            let names: Vec<&str> = cycle.map(|open| self.structs[open.index()].name.text.as_str()).collect();
            let what = if matches!(definition, Definition::Struct(_)) { "struct" } else { "type" };
            let message = format!("a {what} cannot hold itself: {}", names.join(" -> "));
            return self.error(span, message, "keep such values in a map, and hold their keys").ty;
        }
        if self.open_structs.len() as u64 > TYPE_DEPTH {
            return self.too_deep(span);
        }
        self.open_structs.push(id);
        let (ty, _) = self.within(Body::new(file), |checker| {
            let ty = match definition {
                Definition::Struct([]) => {
                    let help = "write `name: type` in the braces";
                    checker.error(name.span, "a struct needs at least one field", help).ty
                }
                Definition::Struct(members) => {
                    let types = members.iter().map(|member| checker.resolve_type(&member.ty)).collect();
                    let names = members.iter().map(|member| &member.name).collect();
                    checker.record_type(Some((file, name.text.clone())), names, types)
                }
                Definition::Distinct(content) => match checker.resolve_type(content) {
                    Type::Never => Type::Never,
                    content => {
                        Type::Distinct(Rc::new(DistinctType { file, name: name.text.clone(), content }))
                    }
                },
            };
            checker.within_limits(ty, name.span)
        });
        self.open_structs.pop();
        self.structs[id.index()].ty.insert(ty).clone()
    }

    /// Reports the errors of types that nothing uses.
    pub fn resolve_structs(&mut self, first: usize) {
        for position in first..self.structs.len() {
            self.struct_type(StructId::new(position), self.structs[position].name.span);
        }
    }

    /// A field's declaration, if it is that of another file's struct, where it says who may use the field.
    pub fn foreign_member(&self, record: &RecordType, position: usize) -> Option<&'a ast::Member> {
        let (file, name) = record.declared.as_ref().filter(|(file, _)| *file != self.body.file)?;
        let ItemKind::Struct(id) = self.namespaces[*file as usize].items.get(name)?.kind else { return None };
        let Definition::Struct(members) = self.structs[id.index()].definition else { return None };
        members.get(position)
    }
}
