//! What a name, or a dotted chain of names, stands for.

use aeonix_format::btf::{CType, FixedStruct};
use aeonix_grammar::ast::{self, Name};
use aeonix_grammar::{Span, words};

use super::items::{Item, ItemKind};
use super::structs::StructId;
use crate::check::expr::builtins::{self, Description, Operation};
use crate::check::expr::collections::Collection;
use crate::check::expr::kernel::{ByValue, Memory, Part};
use crate::check::hooks::arguments::Wanted;
use crate::check::stmt::body::Bound;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::types::Type;
use crate::hir::{Content, Expression, ExpressionKind, LocalId, State, StateEntry, UnitId};
use crate::source::Source;

/// What people who know bpftrace may write, and what it is here.
const BPFTRACE_NAMES: [(&str, &str); 11] = [
    ("strftime", "clock.format"),
    ("comm", "task.name"),
    ("retval", "probe.result"),
    ("nsecs", "time.now"),
    ("curtask", "task.raw"),
    ("sizeof", "size_of"),
    ("str", "read_string"),
    ("buf", "read_bytes"),
    ("ksym", "kernel_symbol"),
    ("usym", "user_symbol"),
    ("kaddr", "kernel_address"),
];

pub enum Meaning {
    Value(Expression, Access),
    Unit(UnitId),
    /// A linked file or a directory of them, and the path that it was named by.
    Module(Option<u32>, String),
    /// `syscall` and its kin.
    Group(&'static str),
    Builtin(&'static Description),
    /// A builtin method and its receiver.
    Method(&'static Description, Box<Meaning>),
    Struct(StructId),
    Collection(Collection),
    Memory(Box<Memory>),
    ByValue(Box<ByValue>),
    /// A struct that a function in user code takes by value, or one inside it.
    Parameter(Part, FixedStruct),
    /// `kernel.sock`, `binary.NAME` or a `#c struct`. For a member of one of the last two, also its offset.
    CType(CType, u64),
    /// The start of a name in a binary.
    Namespace(String),
    /// A reference to a value, or a block.
    Alias(usize),
}

/// Whether a value can be assigned to, and if not, why.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Mutable,
    Reg,
    Parameter,
    /// A name that a loop, a label or a `guard` has bound.
    Matched,
    Config,
    /// A field that another module does not let this one write.
    Private,
    Computed,
}

impl From<Expression> for Meaning {
    fn from(value: Expression) -> Meaning {
        Meaning::Value(value, Access::Computed)
    }
}

impl<'a> Checker<'a> {
    pub fn meaning(&mut self, syntax: &'a ast::Expression) -> Meaning {
        let meaning = self.deeper(|checker| checker.meaning_by_kind(syntax));
        self.note_meaning(&meaning, syntax.span);
        meaning
    }

    /// The same for what stands before a dot or an index, where a reference needs no `*`.
    pub fn owner_meaning(&mut self, syntax: &'a ast::Expression) -> Meaning {
        let meaning = self.meaning(syntax);
        self.through_reference(meaning, syntax.span)
    }

    fn meaning_by_kind(&mut self, syntax: &'a ast::Expression) -> Meaning {
        let span = syntax.span;
        match &syntax.kind {
            ast::ExpressionKind::Name(name) => {
                self.look_up(name, span).unwrap_or_else(|| self.unknown_name(name, span).into())
            }
            ast::ExpressionKind::Field(owner, name) => self.member(owner, name, span),
            ast::ExpressionKind::Index(owner, index) => self.index(owner, index, span),
            ast::ExpressionKind::Call(call) => match self.call(call, None, span) {
                Meaning::Value(value, _) => self.require_value(value, syntax).into(),
                other => other,
            },
            ast::ExpressionKind::Unary(ast::UnaryOperator::Dereference, name)
                if self.alias_named(name).is_some() =>
            {
                let meaning = self.meaning(name);
                self.through_reference(meaning, span)
            }
            _ => self.value(syntax, None).into(),
        }
    }

    /// Locals hide top-level names, and those hide builtins.
    pub fn look_up(&mut self, name: &str, span: Span) -> Option<Meaning> {
        if let Some(binding) = self.body.binding(name) {
            self.note_declaration(span, self.body.file, binding.span);
            let local = |id: LocalId| {
                self.node(ExpressionKind::Local(id), self.body.locals[id.index()].ty.clone(), span)
            };
            return Some(match binding.bound {
                Bound::Local(id, access) => Meaning::Value(local(id), access),
                Bound::Summary(state, key) => Meaning::Collection(Collection::new(state, Some(local(key)))),
                Bound::Alias(alias) => self.alias_meaning(alias),
                Bound::Invalid => self.no_meaning(span),
            });
        }
        if let Some(item) = self.namespace().items.get(name).cloned() {
            match item.kind {
                ItemKind::Module(file) => self.note_declaration(span, file, Span::default()),
                ItemKind::Directory => {}
                _ => self.note_declaration(span, self.body.file, item.span),
            }
            return Some(self.item_meaning(item, name, span));
        }
        if self.is_cursor(name) {
            self.complete_name();
        }
        builtins::find(name).map(Meaning::Builtin).or_else(|| builtins::group(name).map(Meaning::Group))
    }

    fn item_meaning(&mut self, item: Item, name: &str, span: Span) -> Meaning {
        let (message, help) = match item.kind {
            ItemKind::Unit(unit) => return Meaning::Unit(unit),
            ItemKind::Module(file) => return Meaning::Module(Some(file), name.to_owned()),
            ItemKind::Directory => return Meaning::Module(None, name.to_owned()),
            ItemKind::Invalid => return self.no_meaning(span),
            ItemKind::Constant(value) => {
                return Meaning::Value(self.node(value.kind, value.ty, span), Access::Reg);
            }
            ItemKind::State { state, mutable } => {
                let State { keys: None, content: Content::Value(ty), .. } = &self.states[state.index()]
                else {
                    return Meaning::Collection(Collection::new(state, None));
                };
                let value =
                    self.node(ExpressionKind::State(StateEntry { state, key: None }), ty.clone(), span);
                return Meaning::Value(value, if mutable { Access::Mutable } else { Access::Reg });
            }
            ItemKind::Config(config) => {
                let ty = self.configs[config.index()].default.ty.clone();
                return Meaning::Value(self.node(ExpressionKind::Config(config), ty, span), Access::Config);
            }
            ItemKind::Struct(id) => return self.as_c_type(id).map_or(Meaning::Struct(id), |ty| Meaning::CType(ty, 0)),
            ItemKind::Ambiguous => (
                format!("several linked modules are named `{name}`"),
                "write the whole path, or rename one with `link PATH as NAME`".to_owned(),
            ),
            ItemKind::OfMain if self.body.name.is_some() => (
                format!("`{name}` belongs to the top-level statements, so a unit cannot use it"),
                match self.precomputing.reasons.get(&(self.body.file, name.to_owned())) {
                    Some(reason) => format!("it is no constant, since {reason}; declare it with `state`, or pass it in"),
                    None => "only a `reg` with one constant value is global: declare it with `state`, or pass it in".to_owned(),
                },
            ),
            ItemKind::Ahead | ItemKind::OfMain => (
                format!("`{name}` is used before its declaration"),
                format!("move the declaration on line {} above this", self.line(item.span)),
            ),
        };
        Meaning::Value(self.error(span, message, help), Access::Computed)
    }

    pub fn no_meaning(&mut self, span: Span) -> Meaning {
        Meaning::Value(self.invalid(span), Access::Computed)
    }

    fn member(&mut self, owner: &'a ast::Expression, name: &Name, span: Span) -> Meaning {
        if let Some(module) = self.kernel_module(owner) {
            return self.kernel_name(Some(module), name, span);
        }
        let meaning = self.owner_meaning(owner);
        if self.is_cursor(&name.text) {
            self.complete_member(&meaning, span);
        }
        match meaning {
            meaning if let Some(declared) = self.hider_of_builtin(&meaning, owner, name) => {
                let word = self.quote(owner.span);
                let message = format!(
                    "the `{word}` of line {} hides the builtin `{word}.{}`",
                    self.line(declared),
                    name.text
                );
                let help = format!("give your `{word}` another name");
                self.error(span, message, help).into()
            }
            Meaning::Module(file, path) => {
                let path = format!("{path}.{}", name.text);
                let item = match (self.namespace().items.get(&path), file) {
                    (Some(item), _) => item.clone(),
                    (None, Some(file)) => Item { kind: self.exposed_item(file, name), span, exposed: true },
                    (None, None) => {
                        self.error(
                            span,
                            format!("the module `{path}` is not linked"),
                            format!("add `link {path}`"),
                        );
                        return self.no_meaning(span);
                    }
                };
                self.item_meaning(item, &path, span)
            }
            Meaning::Group(group) => {
                match builtins::members(group).find(|(member, _)| *member == name.text) {
                    Some((_, Description { operation: Operation::Result, .. })) => {
                        self.context_meaning(Wanted::Result, span)
                    }
                    Some((_, builtin)) => Meaning::Builtin(builtin),
                    None => {
                        let members = || builtins::members(group).map(|(member, _)| member);
                        let help = did_you_mean(&name.text, members())
                            .unwrap_or(format!("it has {}", listed(members())));
                        self.error(name.span, format!("`{group}` has no `{}`", name.text), help);
                        self.no_meaning(span)
                    }
                }
            }
            Meaning::Collection(collection) => self.method(Meaning::Collection(collection), owner, name),
            Meaning::Builtin(Description { operation: Operation::Arguments, .. }) => {
                self.context_meaning(Wanted::Named(name.text.clone()), span)
            }
            Meaning::Builtin(Description { operation: Operation::Kernel, .. }) => {
                self.kernel_name(None, name, span)
            }
            Meaning::Builtin(Description { operation: Operation::Binary, .. }) => {
                self.binary_name("", name, span)
            }
            Meaning::Namespace(prefix) => self.binary_name(&prefix, name, span),
            Meaning::Builtin(Description { operation: Operation::Registers, .. }) => {
                self.register(name, span).into()
            }
            Meaning::ByValue(value) => self.member_by_value(&value, name, span),
            Meaning::Parameter(part, owner) => self.parameter_member(&part, &owner, name, span),
            Meaning::Value(word, _) if let Some(CType::Structure(structure)) = self.c_type_of(owner) => {
                let value = ByValue::new(vec![self.retype(word, Type::INT, span)], &structure);
                self.member_by_value(&value, name, span)
            }
            Meaning::CType(ty, offset) => self.member_of_type(&ty, offset, name, span),
            Meaning::Memory(memory) => {
                let receiver = self.memory_as_receiver(*memory, name, owner.span);
                self.field(receiver, Access::Computed, owner, name, span)
            }
            meaning => {
                let (value, access) = self.meaning_as_place(meaning, owner);
                self.field(value, access, owner, name, span)
            }
        }
    }

    /// Where the owner is declared, if it has no such member but the builtin of its name has.
    fn hider_of_builtin(&self, meaning: &Meaning, owner: &ast::Expression, member: &Name) -> Option<Span> {
        let ast::ExpressionKind::Name(word) = &owner.kind else { return None };
        let may_have_it = match meaning {
            Meaning::Value(value, _) => match value.ty.innermost() {
                Type::Record(record) => record.position(&member.text).is_some(),
                other => matches!(other, Type::Pointer(_) | Type::Never),
            },
            other => !matches!(other, Meaning::Unit(_) | Meaning::Collection(_) | Meaning::Struct(_)),
        };
        if may_have_it || builtins::members(word).all(|(known, _)| known != member.text) {
            return None;
        }
        self.body.binding(word).map(|binding| binding.span).or(self
            .namespace()
            .items
            .get(word)
            .map(|item| item.span))
    }

    pub fn meaning_as_place(&mut self, meaning: Meaning, syntax: &ast::Expression) -> (Expression, Access) {
        match meaning {
            Meaning::Value(value, access) => (value, access),
            other => (self.meaning_as_value(other, syntax), Access::Computed),
        }
    }

    pub fn meaning_as_value(&mut self, meaning: Meaning, syntax: &ast::Expression) -> Expression {
        let span = syntax.span;
        let (what, help) = match meaning {
            Meaning::Value(value, _) if value.ty.has_summary() => (
                if matches!(value.ty, Type::Summary(_)) {
                    "is a summary, not a value"
                } else {
                    "holds a summary, so it is no value"
                },
                "use one field, as in `m[key].calls` or `m[key].latency.mean()`, or print it with `emitln`"
                    .to_owned(),
            ),
            Meaning::Value(value, _) => return value,
            Meaning::Memory(memory) => return self.read_memory(*memory, None, span),
            Meaning::ByValue(value) => return self.read_by_value(*value, span),
            Meaning::Parameter(part, owner) => return self.read_parameter(&part, &owner, span),
            Meaning::Alias(alias) => return self.escape(self.aliases[alias].clone(), span),
            Meaning::Namespace(name) => return self.not_in_binary(&name, span),
            Meaning::CType(ty @ CType::Fixed(_), _) => {
                ("is a type, not a value", format!("use it in `p as *{ty}`, `size_of` or `offset_of`"))
            }
            Meaning::CType(..) => (
                "is a type, not a value",
                "use it in `p as *kernel.NAME`, `size_of`, `offset_of` or `exists`".to_owned(),
            ),
            Meaning::Builtin(Description { operation: Operation::Arguments, .. }) => {
                let all = self.context_meaning(Wanted::All, span);
                return self.meaning_as_value(all, syntax);
            }
            Meaning::Builtin(
                builtin @ Description {
                    operation: Operation::Kernel | Operation::Binary | Operation::Registers,
                    ..
                },
            ) => ("is not a value", format!("`{}` {}", builtin.name, builtin.summary)),
            Meaning::Builtin(builtin) if builtin.parameters.is_none() => {
                return self.builtin(builtin, Vec::new(), span);
            }
            Meaning::Unit(unit) => return self.unit_value(unit, span),
            Meaning::Builtin(_) | Meaning::Method(..) => return self.not_called(span),
            Meaning::Struct(id) => {
                let inside = if self.struct_type(id, span).is_distinct() { "value" } else { "field: value" };
                ("is a type, not a value", format!("make one: `{}({inside})`", self.quote(span)))
            }
            Meaning::Collection(collection) => self.collection_misuse(&collection),
            Meaning::Module(..) => {
                ("is a module, not a value", "name something in it, after a dot".to_owned())
            }
            Meaning::Group(group) => {
                let members = builtins::members(group).map(|(_, builtin)| builtin.name);
                ("is not a value", format!("write one of {}", listed(members)))
            }
        };
        self.error(span, format!("`{}` {what}", self.quote(span)), help)
    }

    pub fn not_called(&mut self, span: Span) -> Expression {
        let name = self.quote(span);
        self.error(span, format!("`{name}` is not called"), format!("add parentheses: `{name}()`"))
    }

    pub fn unknown_name(&mut self, name: &str, span: Span) -> Expression {
        if matches!(name, "null" | "NULL" | "nil") {
            return self.error(span, "there is no null", "write `None` for an `Option` that holds nothing");
        }
        if let Some(help) = words::translation(name) {
            return self.error(span, words::foreign(name), help);
        }
        if self.namespace().lost.contains(name) {
            return self.invalid(span);
        }
        let help = if self.reporter.is_flooded() { String::new() } else { self.advice_on(name) };
        self.error(span, format!("unknown name `{name}`"), help)
    }

    fn advice_on(&self, name: &str) -> String {
        if let Some(span) = self.body.expired.get(name) {
            return format!(
                "the `{name}` of line {} ends with its block; declare it before the block",
                self.line(*span)
            );
        }
        if Source::standard_modules().any(|module| module == name) || self.modules.by_path.contains_key(name)
        {
            return format!("add `link {name}` at the top of the file");
        }
        let exposes =
            |file: &u32| self.namespaces[*file as usize].items.get(name).is_some_and(|item| item.exposed);
        let modules = self
            .namespace()
            .items
            .iter()
            .filter(|(_, item)| matches!(&item.kind, ItemKind::Module(file) if exposes(file)));
        let in_module = modules.map(|(module, _)| format!("{module}.{name}")).min();
        if let Some(path) =
            in_module.or_else(|| builtins::ending_in(name).map(|builtin| builtin.name.to_owned()))
        {
            return format!("did you mean `{path}`?");
        }
        if let Some((_, own)) = BPFTRACE_NAMES.iter().find(|(foreign, _)| *foreign == name) {
            return format!("did you mean `{own}`?");
        }
        if let Some(position) = name.strip_prefix("arg").filter(|rest| rest.parse::<u8>().is_ok()) {
            return format!("did you mean `args[{position}]`?");
        }
        if name == "len" {
            return "it is a method: write `value.len()`".to_owned();
        }
        did_you_mean(name, self.visible_names().chain(builtins::first_words()).chain(words::RESERVED))
            .unwrap_or_else(|| {
                format!("declare it first, as `reg {name} = ...`, `state {name} = ...` or `unit {name}()`")
            })
    }

    pub fn visible_names(&self) -> impl Iterator<Item = &str> {
        self.body.names().chain(self.namespace().items.keys().map(String::as_str))
    }

    /// A piece of the current file, for a message.
    pub fn quote(&self, span: Span) -> &str {
        let text = &self.reporter.files()[self.body.file as usize].text[span.range()];
        if text.len() > 60 || text.contains('\n') { "..." } else { text }
    }

    /// A piece of the current file, on one line and of a bounded length, for a name or a report.
    pub fn one_line(&self, span: Span) -> String {
        let text = &self.reporter.files()[self.body.file as usize].text[span.range()];
        let kept = &text[..text.floor_char_boundary(120)];
        let words: Vec<&str> = kept
            .split(|next: char| next.is_whitespace() || next.is_control())
            .filter(|word| !word.is_empty())
            .collect();
        words.join(" ") + if kept.len() < text.len() { "..." } else { "" }
    }
}
