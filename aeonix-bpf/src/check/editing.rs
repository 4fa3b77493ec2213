//! What the checker notes for an editor: where names are declared, and what could stand at the cursor.

use aeonix_format::btf::CType;
use aeonix_grammar::{Span, words};

use super::Checker;
use super::expr::builtins::{self, Description, Operation, Shape};
use super::hooks::arguments::argument_names;
use super::resolve::items::ItemKind;
use super::resolve::names::Meaning;
use crate::diagnostics::{Completion, Site};
use crate::hir::types::Type;

/// The name that stands in the text where completions are wanted.
pub const CURSOR: &str = "aeonix_cursor_";

impl Checker<'_> {
    pub(super) fn note_declaration(&mut self, usage: Span, file: u32, declared: Span) {
        if self.reporter.is_for_editor {
            let usage = self.site(usage);
            self.reporter.notes.links.push((usage, Site { file, span: declared }));
        }
    }

    pub(super) fn note_meaning(&mut self, meaning: &Meaning, span: Span) {
        if !self.reporter.is_for_editor {
            return;
        }
        let text = match meaning {
            Meaning::Builtin(builtin) | Meaning::Method(builtin, _) => describe(builtin),
            Meaning::Unit(unit) => {
                let signature = self.signature(*unit);
                let parameters: Vec<_> =
                    signature.parameters.iter().map(|(name, ty)| format!("{name}: {ty}")).collect();
                let result = if signature.result == Type::Nothing {
                    String::new()
                } else {
                    format!(" -> {}", signature.result)
                };
                format!("`unit {}({}){result}`", self.units[unit.index()].name, parameters.join(", "))
            }
            Meaning::Alias(alias) => format!("`{}`", self.alias_type(&self.aliases[*alias].target.clone())),
            Meaning::Collection(collection) => {
                format!(
                    "`{}`",
                    self.collection_reference(&collection.entry).to_string().trim_start_matches('&')
                )
            }
            _ => return,
        };
        let site = self.site(span);
        self.reporter.notes.descriptions.push((site, text));
    }

    pub(super) fn is_cursor(&self, name: &str) -> bool {
        self.reporter.is_for_editor && name == CURSOR
    }

    pub(super) fn complete_name(&mut self) {
        let names = self.visible_names().filter(|name| !name.contains('.')).chain(words::RESERVED).map(plain);
        let builtin =
            |word| builtins::find(word).map_or_else(|| plain(word), |builtin| described((word, builtin)));
        let all: Vec<_> = names.chain(builtins::first_words().map(builtin)).collect();
        self.reporter.notes.completions.extend(all);
    }

    pub(super) fn complete_type(&mut self, module: Option<u32>) {
        let items = self.namespaces[module.unwrap_or(self.body.file) as usize].items.iter();
        let declared = items.filter(|(_, item)| {
            matches!(item.kind, ItemKind::Struct(_)) && (item.exposed || module.is_none())
        });
        let own = Type::NAMED
            .map(|(name, _)| name)
            .into_iter()
            .chain(["dynamic", "Option", "Result", "map", "hist", "stats"]);
        let all: Vec<_> = declared
            .map(|(name, _)| name.as_str())
            .chain(own.filter(|_| module.is_none()))
            .map(plain)
            .collect();
        self.reporter.notes.completions.extend(all);
    }

    pub(super) fn complete_kernel_name(&mut self) {
        let names = self
            .kernel
            .btf()
            .into_iter()
            .flat_map(|btf| btf.type_names().chain(btf.all_enumerators().map(|(_, name, _)| name)));
        self.reporter.notes.completions.extend(names.map(plain));
    }

    pub(super) fn complete_member(&mut self, owner: &Meaning, span: Span) {
        let methods = |shapes: &[Shape]| builtins::methods(shapes).map(described).collect();
        let all = match owner {
            Meaning::Module(Some(file), _) => {
                let items = self.namespaces[*file as usize].items.iter();
                items.filter(|(_, item)| item.exposed).map(|(name, _)| plain(name)).collect()
            }
            Meaning::Group(group) => builtins::members(group).map(described).collect(),
            Meaning::Collection(collection) => methods(&self.collection_shapes(collection)),
            Meaning::Builtin(Description { operation: Operation::Kernel, .. }) => {
                return self.complete_kernel_name();
            }
            Meaning::Builtin(Description { operation: Operation::Arguments, .. }) => {
                let names = self
                    .instances
                    .view
                    .as_ref()
                    .map(|view| argument_names(&view.start, self.kernel, &self.binaries));
                names.into_iter().flatten().flatten().map(|name| plain(&name)).collect()
            }
            Meaning::CType(ty, _) => self.c_fields(ty, span),
            Meaning::Parameter(_, structure) => self.c_fields(&CType::Fixed(structure.clone()), span),
            // The others are read first, and come here again as values.
            _ => return,
        };
        self.reporter.notes.completions.extend::<Vec<_>>(all);
    }

    pub(super) fn complete_field(&mut self, ty: &Type, span: Span) {
        let all = match ty.innermost() {
            Type::Pointer(pointee) => self.c_fields(pointee, span),
            Type::Record(record) => record.fields.iter().map(|(name, ty)| typed(name, ty)).collect(),
            Type::Tuple(elements) => {
                elements.iter().enumerate().map(|(at, ty)| typed(&at.to_string(), ty)).collect()
            }
            other => builtins::methods(&Shape::of(other)).map(described).collect(),
        };
        self.reporter.notes.completions.extend::<Vec<_>>(all);
    }

    fn c_fields(&mut self, ty: &CType, span: Span) -> Vec<Completion> {
        let members = match ty {
            CType::Structure(structure) => self.kernel.members(structure),
            CType::Fixed(structure) => self.layout(structure, span).map(|layout| layout.members.to_vec()),
            _ => None,
        };
        members.iter().flatten().map(|member| typed(&member.name, &member.ty)).collect()
    }
}

fn describe(builtin: &Description) -> String {
    format!("`{builtin}` {}.", builtin.summary)
}

fn plain(name: &str) -> Completion {
    Completion { name: name.to_owned(), detail: String::new() }
}

fn typed(name: &str, ty: &impl ToString) -> Completion {
    Completion { name: name.to_owned(), detail: ty.to_string() }
}

fn described((name, builtin): (&str, &Description)) -> Completion {
    Completion { name: name.to_owned(), detail: describe(builtin) }
}
