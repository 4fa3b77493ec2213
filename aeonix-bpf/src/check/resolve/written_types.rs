//! What a written type stands for.

use std::rc::Rc;

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Labelled, Name, TypeKind};
use rustc_hash::FxHashSet;

use super::items::{Item, ItemKind};
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::limits::{LARGEST_VALUE, TYPE_DEPTH, TYPE_PARTS};
use crate::hir::types::{RecordType, Type};

/// The types that only a top-level `state` can have.
const STATE_TYPES: [&str; 3] = ["map", "hist", "stats"];

impl<'a> Checker<'a> {
    /// Gives `Never` after an error.
    pub fn resolve_type(&mut self, syntax: &'a ast::Type) -> Type {
        let span = syntax.span;
        let ty = match &syntax.kind {
            TypeKind::Named(..) | TypeKind::Configured(..)
                if let Some(word) = self.state_type_word(syntax) =>
            {
                let help = match word {
                    "map" => {
                        "declare it as `state m: map<K, V>` outside any unit; for two keys, write `map<(A, B), V>`"
                    }
                    _ => "declare it outside any unit, alone or as the values of a map",
                };
                return self.error(span, format!("only a top-level `state` can be a `{word}`"), help).ty;
            }
            TypeKind::Named(path, _) if let Some(ty) = self.named_c_type(path) => {
                ty.map_or(Type::Never, |ty| self.kernel_value_type(ty, span))
            }
            TypeKind::Named(path, arguments) => return self.named_type(path, arguments, span),
            TypeKind::Group(items) => {
                let types = items.iter().map(|item| self.resolve_type(&item.value)).collect();
                self.group_type(items, types, span)
            }
            TypeKind::Array(element, length) => match (self.resolve_type(element), self.array_length(length))
            {
                (Type::Never, _) | (_, None) => Type::Never,
                (element, Some(length)) => Type::Array(element.into(), length),
            },
            TypeKind::Configured(path, _) => {
                self.error(
                    span,
                    format!("the type `{}` takes no values", Name::join(path).text),
                    "remove the `(...)`",
                )
                .ty
            }
            TypeKind::Pointer(pointee) => self.pointer_type(pointee),
            TypeKind::Unit(parameters, result) => {
                self.written_unit_type(parameters, result.as_deref(), Self::resolve_type)
            }
            TypeKind::Reference(_) => {
                let help =
                    "anywhere else it could outlive its place; keep the value, or the key that finds it";
                self.error(span, "only a parameter, or a `reg` in a unit, can be a reference", help).ty
            }
            TypeKind::Invalid => Type::Never,
        };
        self.within_limits(ty, span)
    }

    /// `map`, `hist` or `stats`, if the type is that and the file has no type of its own by that name.
    pub fn state_type_word(&self, syntax: &ast::Type) -> Option<&'static str> {
        let (TypeKind::Named(path, _) | TypeKind::Configured(path, _)) = &syntax.kind else { return None };
        let word = STATE_TYPES.into_iter().find(|word| path.len() == 1 && path[0].text == *word)?;
        let item = self.namespace().items.get(word);
        (!item.is_some_and(|item| matches!(item.kind, ItemKind::Struct(_)))).then_some(word)
    }

    fn named_type(&mut self, path: &[Name], arguments: &'a [ast::Type], span: Span) -> Type {
        let (Name { text, .. }, last) = (Name::join(path), &path[path.len() - 1]);
        let owner = self.namespace().items.get(&Name::join(&path[..path.len() - 1]).text);
        if self.is_cursor(&last.text) {
            self.complete_type(
                owner.and_then(|item| if let ItemKind::Module(file) = item.kind { Some(file) } else { None }),
            );
        } else if let Some(Item { kind: ItemKind::Struct(_), span: declared, .. }) =
            self.namespace().items.get(&text)
        {
            self.note_declaration(last.span, self.body.file, *declared);
        }
        let items = &self.namespace().items;
        let item = match items.get(&Name::join(&path[..path.len() - 1]).text).map(|item| &item.kind) {
            Some(ItemKind::Module(file)) => Some(self.exposed_item(*file, last)),
            Some(ItemKind::Invalid) => Some(ItemKind::Invalid),
            _ => items.get(&text).map(|item| item.kind.clone()),
        };
        let builtin = Type::NAMED.into_iter().find(|(name, _)| *name == text);
        let ty = match (item, builtin) {
            (Some(ItemKind::Struct(id)), _) => self.struct_type(id, span),
            (_, Some((_, ty))) => ty,
            _ if text == "dynamic" => self.within_limits(self.members.ty.clone(), span),
            _ if text == "Option" => {
                let [payload] = arguments else {
                    return self.error(span, "`Option` takes one type", "write `Option<int>`").ty;
                };
                return match self.resolve_type(payload) {
                    Type::Never => Type::Never,
                    payload => self.within_limits(Type::Option(payload.into()), span),
                };
            }
            (Some(ItemKind::Invalid), _) => return Type::Never,
            _ if text == "Result" => {
                let [ok, err] = arguments else {
                    return self.error(span, "`Result` takes two types", "write `Result<int, string>`").ty;
                };
                return match (self.resolve_type(ok), self.resolve_type(err)) {
                    (Type::Never, _) | (_, Type::Never) => Type::Never,
                    (ok, err) => self.within_limits(Type::result(ok, err), span),
                };
            }
            _ => return self.unknown_type(&text, span),
        };
        if arguments.is_empty() {
            return ty;
        }
        self.error(span, format!("the type `{text}` takes no types"), "remove the `<...>`").ty
    }

    fn unknown_type(&mut self, name: &str, span: Span) -> Type {
        if self.namespace().lost.contains(name) || self.reporter.is_flooded() {
            return Type::Never;
        }
        let builtin = || {
            Type::NAMED
                .map(|(name, _)| name)
                .into_iter()
                .chain(["dynamic", "Option", "Result"])
                .chain(STATE_TYPES)
        };
        let structs =
            self.namespace().items.iter().filter(|(_, item)| matches!(item.kind, ItemKind::Struct(_)));
        let help = match name {
            "str" | "char" => "did you mean `string`?".to_owned(),
            "integer" | "long" | "usize" | "isize" | "int64" => "did you mean `int`?".to_owned(),
            "f64" | "f32" | "double" => "did you mean `float`?".to_owned(),
            "HashMap" | "dict" => "did you mean `map`?".to_owned(),
            "Vec" | "array" => "an array's type is written `[int; 10]`".to_owned(),
            _ => did_you_mean(name, builtin().chain(structs.map(|(name, _)| name.as_str()))).unwrap_or(
                format!("declare it with `struct` or `type`, or use one of {}", listed(builtin())),
            ),
        };
        self.error(span, format!("unknown type `{name}`"), help).ty
    }

    /// The tuple or record that has these items and their `types`.
    pub fn group_type<T>(&mut self, items: &[Labelled<T>], types: Vec<Type>, span: Span) -> Type {
        let labels: Vec<&Name> = items.iter().filter_map(|item| item.label.as_ref()).collect();
        if items.is_empty() {
            self.error(span, "a tuple needs at least one element", "put one in, or remove the parentheses").ty
        } else if types.contains(&Type::Never) {
            Type::Never
        } else if labels.is_empty() {
            Type::Tuple(types.into())
        } else if labels.len() < items.len() {
            let help = "name every field, as in `(pid: 1, fd: 3)`, or none, as in `(1, 3)`";
            self.error(span, "only some of these fields have names", help).ty
        } else {
            self.record_type(None, labels, types)
        }
    }

    pub fn record_type(
        &mut self,
        declared: Option<(u32, String)>,
        names: Vec<&Name>,
        types: Vec<Type>,
    ) -> Type {
        if !self.are_distinct(names.iter().copied()) || types.contains(&Type::Never) {
            return Type::Never;
        }
        let fields = names.into_iter().map(|name| name.text.clone()).zip(types).collect();
        Type::Record(Rc::new(RecordType { declared, fields }))
    }

    /// Reports the fields that are named twice.
    pub fn are_distinct<'n>(&mut self, names: impl Iterator<Item = &'n Name>) -> bool {
        let mut seen = FxHashSet::default();
        let repeated: Vec<&Name> = names.filter(|name| !seen.insert(&name.text)).collect();
        for name in &repeated {
            self.error(name.span, format!("the field `{}` stands twice", name.text), "remove or rename one");
        }
        repeated.is_empty()
    }

    pub fn array_length(&mut self, syntax: &'a ast::Expression) -> Option<u32> {
        let most = i64::from(LARGEST_VALUE / aeonix_format::WORD);
        self.constant_within(syntax, "an array's length", 0..=most).map(|length| length as u32)
    }

    /// Every type is made through here, so that walking one is always cheap.
    pub fn within_limits(&mut self, ty: Type, span: Span) -> Type {
        let measure = ty.measure(TYPE_PARTS);
        let message = if measure.parts > TYPE_PARTS {
            format!("this type has too many parts: the limit is {TYPE_PARTS} fields, at all levels together")
        } else if measure.depth > TYPE_DEPTH {
            return self.too_deep(span);
        } else if measure.size > LARGEST_VALUE.into() {
            format!(
                "this value is too large: the limit is {} MiB, and an integer takes 8 bytes",
                LARGEST_VALUE >> 20
            )
        } else {
            return ty;
        };
        self.error(span, message, "keep large data in a map").ty
    }

    pub fn too_deep(&mut self, span: Span) -> Type {
        let message = format!("this type is nested too deeply: the limit is {TYPE_DEPTH} levels");
        self.error(span, message, "put the fields side by side").ty
    }
}
