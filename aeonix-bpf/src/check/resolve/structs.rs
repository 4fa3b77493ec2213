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
    /// A `#c struct`.
    C(&'a [ast::Member]),
    Distinct(&'a ast::Type),
}

pub struct Struct<'a> {
    pub(super) file: u32,
    pub(super) name: &'a Name,
    pub(super) definition: Definition<'a>,
    /// It is worked out at the first use, since it may depend on constants above that.
    ty: Option<Type>,
    /// The same for a `#c struct`. The inner one is nothing after an error.
    pub(super) layout: Option<Option<super::c_structs::Aligned>>,
}

impl<'a> Checker<'a> {
    pub fn declare_struct(&mut self, name: &'a Name, definition: Definition<'a>) -> StructId {
        self.structs.push(Struct { file: self.body.file, name, definition, ty: None, layout: None });
        StructId::new(self.structs.len() - 1)
    }

    /// `span` is that of the use.
    pub fn struct_type(&mut self, id: StructId, span: Span) -> Type {
        let Struct { file, name, definition, ref ty, .. } = self.structs[id.index()];
        if let Some(ty) = ty {
            return ty.clone();
        }
        if let Some(ty) = self.as_c_type(id) {
            return self.kernel_value_type(ty, span);
        }
        let ty = self.define_struct(id, span, |checker| {
            let ty = match definition {
                Definition::Struct(members) if checker.has_fields(name, members) => {
                    let types = members.iter().map(|member| checker.resolve_type(&member.ty)).collect();
                    let names = members.iter().map(|member| &member.name).collect();
                    checker.record_type(Some((file, name.text.clone())), names, types)
                }
                Definition::Struct(_) | Definition::C(_) => Type::Never,
                Definition::Distinct(content) => match checker.resolve_type(content) {
                    Type::Never => Type::Never,
                    content => {
                        Type::Distinct(Rc::new(DistinctType { file, name: name.text.clone(), content }))
                    }
                },
            };
            checker.within_limits(ty, name.span)
        });
        ty.map_or(Type::Never, |ty| self.structs[id.index()].ty.insert(ty).clone())
    }

    /// Runs `define` in the struct's own file, unless the struct holds itself or lies too deep.
    pub(super) fn define_struct<T>(
        &mut self,
        id: StructId,
        span: Span,
        define: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        let Struct { file, definition, .. } = self.structs[id.index()];
        if let Some(start) = self.open_structs.iter().position(|open| *open == id) {
            let cycle = self.open_structs[start..].iter().chain([&id]);
            let names: Vec<&str> = cycle.map(|open| self.structs[open.index()].name.text.as_str()).collect();
            let what = if matches!(definition, Definition::Distinct(_)) { "type" } else { "struct" };
            let help = match definition {
                Definition::C(_) => "hold a pointer to it",
                _ => "keep such values in a map, and hold their keys",
            };
            self.error(span, format!("a {what} cannot hold itself: {}", names.join(" -> ")), help);
            return None;
        }
        if self.open_structs.len() as u64 > TYPE_DEPTH {
            self.too_deep(span);
            return None;
        }
        self.open_structs.push(id);
        let (defined, _) = self.within(Body::new(file), define);
        self.open_structs.pop();
        Some(defined)
    }

    pub(super) fn has_fields(&mut self, name: &Name, members: &[ast::Member]) -> bool {
        if members.is_empty() {
            self.error(name.span, "a struct needs at least one field", "write `name: type` in the braces");
        }
        !members.is_empty()
    }

    /// Reports the errors of types that nothing uses.
    pub fn resolve_structs(&mut self, first: usize) {
        for position in first..self.structs.len() {
            let (id, Struct { name, definition, .. }) = (StructId::new(position), &self.structs[position]);
            match (definition, name.span) {
                (Definition::C(_), span) => drop(self.c_layout(id, span)),
                (_, span) => drop(self.struct_type(id, span)),
            }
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
