//! `#c struct`: the layout of a struct in a program that has no debug information.

use std::rc::Rc;

use aeonix_format::btf::{CType, FixedLayout, FixedMember, FixedStruct};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Name, TypeKind};

use super::items::ItemKind;
use super::structs::{Definition, StructId};
use crate::check::Checker;
use crate::hir::types::Type;

/// No process has addresses for more.
const LARGEST: u64 = 1 << 47;

/// A layout, and its alignment in bytes.
pub type Aligned = (Rc<FixedLayout>, u64);

/// The names that only the fields of a `#c struct` can have as their types.
const C_TYPES: [(&str, CType); 2] = [("char", CType::Character), ("f32", CType::Float(32))];

impl<'a> Checker<'a> {
    /// The `#c struct` that a path names.
    pub fn c_struct(&self, path: &[Name]) -> Option<CType> {
        let (items, (last, module)) = (&self.namespace().items, path.split_last()?);
        let item = match items.get(&Name::join(module).text).map(|item| &item.kind) {
            Some(&ItemKind::Module(file)) => {
                self.namespaces[file as usize].items.get(&last.text).filter(|it| it.exposed)
            }
            _ => items.get(&Name::join(path).text),
        };
        let ItemKind::Struct(id) = item?.kind else { return None };
        self.as_c_type(id)
    }

    /// Nothing for any other kind of struct.
    pub fn as_c_type(&self, id: StructId) -> Option<CType> {
        let declared = &self.structs[id.index()];
        let name = match declared.file {
            super::modules::ROOT => declared.name.text.clone(),
            file => format!("{}.{}", self.reporter.files()[file as usize].module, declared.name.text),
        };
        let is_c = matches!(declared.definition, Definition::C(_));
        is_c.then(|| CType::Fixed(FixedStruct { name: name.into(), binary: None, id: id.index() as u64 }))
    }

    /// Gives nothing after an error. `span` is that of the use.
    pub fn c_layout(&mut self, id: StructId, span: Span) -> Option<Aligned> {
        let declared = &self.structs[id.index()];
        let (name, Definition::C(members)) = (declared.name, declared.definition) else { return None };
        if let Some(known) = &declared.layout {
            return known.clone();
        }
        let layout = self.define_struct(id, span, |checker| checker.lay_out(name, members))?;
        self.structs[id.index()].layout.insert(layout).clone()
    }

    fn lay_out(&mut self, name: &Name, members: &'a [ast::Member]) -> Option<Aligned> {
        let is_sound =
            self.has_fields(name, members) && self.are_distinct(members.iter().map(|member| &member.name));
        let types: Vec<_> = members.iter().map(|member| self.c_member_type(&member.ty)).collect();
        let (mut layout, mut alignment) = (FixedLayout::default(), 1);
        for (member, ty) in members.iter().zip(types) {
            let (size, its) = self.measure_c_type(ty.as_ref()?, member.ty.span)?;
            let offset = layout.size.next_multiple_of(its);
            (layout.size, alignment) = (offset.saturating_add(size), alignment.max(its));
            if layout.size > LARGEST {
                self.error(member.ty.span, "this is larger than any process's memory", "use a shorter array");
                return None;
            }
            layout.members.push(FixedMember {
                name: member.name.text.clone(),
                ty: ty?,
                bit_offset: offset * 8,
                bits: 0,
            });
        }
        layout.size = layout.size.next_multiple_of(alignment);
        is_sound.then(|| (layout.into(), alignment))
    }

    /// Gives nothing after an error.
    fn c_member_type(&mut self, syntax: &'a ast::Type) -> Option<CType> {
        let own = |syntax: &ast::Type| match &syntax.kind {
            TypeKind::Named(path, _) => {
                C_TYPES.into_iter().find(|(name, _)| *name == Name::join(path).text).map(|(_, ty)| ty)
            }
            _ => None,
        };
        match &syntax.kind {
            TypeKind::Named(path, _) if let Some(ty) = self.c_struct(path).or_else(|| own(syntax)) => {
                Some(ty)
            }
            TypeKind::Pointer(pointee) if let Some(ty) = own(pointee) => Some(CType::Pointer(ty.into())),
            TypeKind::Array(element, length) => {
                let element = self.c_member_type(element);
                let length = self.constant_within(length, "an array's length", 0..=u32::MAX.into());
                Some(CType::Array(element?.into(), length? as u32))
            }
            _ => {
                let ty = self.resolve_type(syntax);
                if ty.in_memory().is_none() && ty != Type::Never {
                    let help = "it holds integers, `bool`, `char`, `f32`, `float`, pointers, arrays and other `#c struct`s";
                    self.error(syntax.span, format!("a `#c struct` cannot hold a `{ty}`"), help);
                }
                ty.in_memory()
            }
        }
    }

    /// The size and the alignment.
    fn measure_c_type(&mut self, ty: &CType, span: Span) -> Option<(u64, u64)> {
        match ty {
            CType::Array(element, length) => self
                .measure_c_type(element, span)
                .map(|(size, alignment)| (size.saturating_mul((*length).into()), alignment)),
            CType::Fixed(inner) => {
                self.c_layout(StructId::new(inner.id as usize), span).map(|(it, its)| (it.size, its))
            }
            _ => ty.integer().map(|integer| u64::from(integer.bits / 8)).map(|size| (size, size)),
        }
    }
}
