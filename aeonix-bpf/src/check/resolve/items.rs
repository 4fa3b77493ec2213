//! The names at a file's top level.

use aeonix_format::{ConfigId, SourceFile, StateId};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, DeclarationKind, LinkBinding, Name, VariableKind};
use rustc_hash::{FxHashMap, FxHashSet};

use super::global_patterns;
use super::modules::{ROOT, declarations, parse};
use super::structs::{Definition, StructId};
use crate::check::stmt::body::Body;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::{Expression, UnitId};
use crate::source::Source;

#[derive(Default)]
pub struct Namespace {
    /// A linked module is here by its dotted path, and so is each start of that path.
    pub items: FxHashMap<String, Item>,
    /// Names that a statement with an error may have declared.
    pub lost: FxHashSet<String>,
    pub is_checked: bool,
}

#[derive(Clone)]
pub struct Item {
    pub kind: ItemKind,
    pub span: Span,
    pub exposed: bool,
}

#[derive(Clone)]
pub enum ItemKind {
    Unit(UnitId),
    /// A `reg` that is not constant is kept in a state too.
    State {
        state: StateId,
        mutable: bool,
    },
    Constant(Expression),
    Config(ConfigId),
    Struct(StructId),
    /// A linked file.
    Module(u32),
    /// The `a` of `link a.b`.
    Directory,
    /// The last name of several linked paths.
    Ambiguous,
    /// A variable whose declaration the top level has not reached.
    Ahead,
    /// A `reg` that is a local of the implicit `main`.
    OfMain,
    /// Its declaration has an error.
    Invalid,
}

impl<'a> Checker<'a> {
    /// Enters every top-level name, so that units can use those declared below them.
    pub fn declare_items(&mut self, file: &'a ast::File, is_script: bool) {
        self.namespace_mut().lost.extend(file.lost_names.iter().cloned());
        let mut regs = FxHashSet::default();
        for declaration in declarations(file) {
            let exposed = declaration.exposed.is_some();
            self.precomputing.declare(self.body.file, declaration);
            match &declaration.kind {
                DeclarationKind::Unit(unit) => {
                    let id = self.declare_unit(declaration, unit);
                    self.declare(
                        &unit.name.text,
                        Item { kind: ItemKind::Unit(id), span: unit.name.span, exposed },
                    );
                }
                DeclarationKind::Variable(ast::Variable { kind, pattern, .. }) => {
                    for (name, span) in global_patterns::names(pattern) {
                        // As in any unit, a `reg` may take the name of an earlier one. Neither is then global.
                        if is_script && *kind == VariableKind::Reg && !regs.insert(name) {
                            self.define(name, ItemKind::OfMain);
                        } else {
                            self.declare(name, Item { kind: ItemKind::Ahead, span, exposed });
                        }
                    }
                }
                DeclarationKind::Struct(name, members) => {
                    let definition =
                        if self.is_c_struct(declaration) { Definition::C } else { Definition::Struct };
                    let kind = ItemKind::Struct(self.declare_struct(name, definition(members)));
                    self.declare(&name.text, Item { kind, span: name.span, exposed });
                }
                DeclarationKind::Distinct(name, content) => {
                    self.refuse_attributes(declaration, "a `type`");
                    let kind = ItemKind::Struct(self.declare_struct(name, Definition::Distinct(content)));
                    self.declare(&name.text, Item { kind, span: name.span, exposed });
                }
                DeclarationKind::Link(link) => self.declare_link(declaration, link),
            }
        }
        self.declare_short_names(file);
    }

    fn declare_link(&mut self, declaration: &'a ast::Declaration, link: &ast::Link) {
        self.refuse_attributes(declaration, "a `link`");
        if let Some(span) = declaration.exposed {
            self.error(span, "a `link` cannot be exposed", "link the module in each file that uses it");
        }
        let path = Name::join(&link.path);
        let module = self.linked(&path.text);
        let private = |kind, span| Item { kind, span, exposed: false };
        match (&link.binding, module) {
            (LinkBinding::Path, module) => self.declare(&path.text, private(module, path.span)),
            (LinkBinding::Alias(alias), module) => self.declare(&alias.text, private(module, alias.span)),
            (LinkBinding::Selection(names), module) => {
                for name in names {
                    let kind = match module {
                        ItemKind::Module(file) => self.exposed_item(file, name),
                        _ => ItemKind::Invalid,
                    };
                    self.declare(&name.text, private(kind, name.span));
                }
            }
        }
    }

    /// After `link a.b`, the module is `a.b`, and also `b` unless something else has that name.
    fn declare_short_names(&mut self, file: &ast::File) {
        let mut short_names: FxHashMap<&str, (String, Item)> = FxHashMap::default();
        for declaration in declarations(file) {
            let DeclarationKind::Link(ast::Link { path, binding: LinkBinding::Path }) = &declaration.kind
            else {
                continue;
            };
            let (whole, last) = (Name::join(path), &path[path.len() - 1]);
            let item = |kind| Item { kind, span: whole.span, exposed: false };
            for (dot, _) in whole.text.match_indices('.') {
                self.namespace_mut()
                    .items
                    .entry(whole.text[..dot].to_owned())
                    .or_insert(item(ItemKind::Directory));
            }
            let entry = (whole.text.clone(), item(self.linked(&whole.text)));
            let (earlier_path, earlier) = short_names.entry(&last.text).or_insert(entry);
            if *earlier_path != whole.text {
                earlier.kind = ItemKind::Ambiguous;
            }
        }
        for (name, (_, item)) in short_names {
            self.namespace_mut().items.entry(name.to_owned()).or_insert(item);
        }
    }

    fn linked(&self, path: &str) -> ItemKind {
        self.modules.linked(self.body.file, path).map_or(ItemKind::Invalid, ItemKind::Module)
    }

    fn declare(&mut self, name: &str, item: Item) {
        match item.kind {
            ItemKind::Module(file) => self.note_declaration(item.span, file, Span::default()),
            _ => self.note_declaration(item.span, self.body.file, item.span),
        }
        let Some(earlier) = self.namespace().items.get(name) else {
            self.namespace_mut().items.insert(name.to_owned(), item);
            return;
        };
        match (&earlier.kind, &item.kind) {
            (ItemKind::Module(first), ItemKind::Module(second)) if first == second => {}
            (ItemKind::Invalid, _) => {}
            _ => {
                let help =
                    format!("it is first declared on line {}; rename one of them", self.line(earlier.span));
                self.error(item.span, format!("`{name}` is declared twice"), help);
            }
        }
    }

    /// Binds a variable that was declared further down.
    pub fn define(&mut self, name: &str, kind: ItemKind) {
        if let Some(item) = self.namespace_mut().items.get_mut(name)
            && matches!(item.kind, ItemKind::Ahead)
        {
            item.kind = kind;
        }
    }

    /// What another file offers under `name`.
    pub fn exposed_item(&mut self, file: u32, name: &Name) -> ItemKind {
        let namespace = &self.namespaces[file as usize];
        let source = &self.reporter.files()[file as usize];
        let (module, word) = (&source.module, &name.text);
        let (message, help) = match namespace.items.get(word) {
            Some(item) if item.exposed => {
                let (kind, declared) = (item.kind.clone(), item.span);
                self.note_declaration(name.span, file, declared);
                return kind;
            }
            Some(Item { kind: ItemKind::Module(_), .. }) => {
                (format!("`{module}` only links `{word}`"), format!("add `link {word}` to this file"))
            }
            Some(_) => (
                format!("`{word}` is private to the module `{module}`"),
                format!("put `expose` before its declaration in {}", source.name),
            ),
            None if namespace.lost.contains(word) || self.reporter.is_flooded() => return ItemKind::Invalid,
            None if Source::hides_standard_module(source) => (
                format!("the module `{module}` has no `{word}`"),
                format!(
                    "{} hides the standard module of that name; rename the file to use that",
                    source.name
                ),
            ),
            None => {
                let exposed = namespace.items.iter().filter(|(_, item)| item.exposed);
                let mut names: Vec<&str> = exposed.map(|(name, _)| name.as_str()).collect();
                names.sort_unstable();
                let help = did_you_mean(word, names.iter().copied()).unwrap_or_else(|| match names.len() {
                    0 => "it exposes nothing".to_owned(),
                    _ => format!("it exposes {}", listed(names)),
                });
                (format!("the module `{module}` has no `{word}`"), help)
            }
        };
        self.error(name.span, message, help);
        ItemKind::Invalid
    }

    /// A unit that the language itself calls. Its module links no other, so it can be checked at any time.
    pub fn standard_unit(&mut self, module: &str, name: &str, span: Span) -> Option<UnitId> {
        let is_it = |file: &SourceFile| Source::is_standard(file) && file.module == module;
        let modules = self.modules;
        let file = match self.reporter.files().iter().position(is_it) {
            Some(file) => file,
            None => {
                let tree = parse(Source::standard(module)?, module, None, self.reporter)?;
                modules.implicit[self.namespaces.len() - modules.files.len()].get_or_init(|| tree);
                self.namespaces.push(Namespace::default());
                self.namespaces.len() - 1
            }
        };
        let syntax =
            modules.files.get(file).or_else(|| modules.implicit[file - modules.files.len()].get())?;
        let earlier = self.start_order.len();
        self.within(Body::new(file as u32), |checker| checker.module(file as u32, syntax));
        // Its `#init` comes before that of any module that may use it.
        self.start_order.rotate_left(earlier);
        match self.exposed_item(file as u32, &Name { text: name.to_owned(), span }) {
            ItemKind::Unit(unit) => Some(unit),
            _ => None,
        }
    }

    pub fn call_standard(
        &mut self,
        (module, name): (&str, &str),
        arguments: Vec<Expression>,
        span: Span,
    ) -> Expression {
        let Some(unit) = self.standard_unit(module, name, span) else { return self.invalid(span) };
        let result = self.signature(unit).result.clone();
        let unit = self.callee(unit);
        self.note_call(unit, span);
        self.node(crate::hir::ExpressionKind::Call(unit, arguments), result, span)
    }

    pub fn is_standard_module(&self, file: u32, module: &str) -> bool {
        let file = &self.reporter.files()[file as usize];
        file.module == module && Source::is_standard(file)
    }

    /// The name by which the whole program knows a top-level name of the current file.
    pub fn qualified(&self, name: &str) -> String {
        match self.body.file {
            ROOT => name.to_owned(),
            file => format!("{}.{name}", self.reporter.files()[file as usize].module),
        }
    }

    pub fn namespace(&self) -> &Namespace {
        &self.namespaces[self.body.file as usize]
    }

    pub fn namespace_mut(&mut self) -> &mut Namespace {
        &mut self.namespaces[self.body.file as usize]
    }
}
