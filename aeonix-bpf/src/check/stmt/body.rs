//! What the checker knows about the unit that it is in.

use std::rc::Rc;

use aeonix_format::StateId;
use aeonix_format::btf::CType;
use aeonix_grammar::Span;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::check::analysis::graph::Effects;
use crate::check::desugar::expansion::Closure;
use crate::check::resolve::names::Access;
use crate::hir::types::Type;
use crate::hir::{Expression, Local, LocalId, UnitId};

pub struct Body<'a> {
    pub file: u32,
    /// The unit's name, or `None` at the top level.
    pub name: Option<&'a str>,
    pub result: Type,
    pub locals: Vec<Local>,
    /// The values of the `reg`s that the compiler can compute.
    pub constants: FxHashMap<LocalId, Expression>,
    /// The `reg`s that are `u64`s or pointers only because the kernel or a binary declares their values so.
    pub kernel_words: FxHashSet<LocalId>,
    /// The kernel's enum or small struct whose bits an expression or a `reg` holds, by its span.
    pub c_types: FxHashMap<Span, CType>,
    /// How many `exists` there have been, and whether one is in the condition of a `guard` around this statement.
    pub existence_tests: usize,
    pub is_under_exists: bool,
    pub effects: Effects,
    /// The target of the `=` being checked, which is written and not read.
    pub assigned: Option<Span>,
    /// Whether the value being converted is a key, which must keep all its bits.
    pub is_converting_key: bool,
    /// For each loop around the current statement, whether a `halt` leaves it.
    pub loops: Vec<bool>,
    /// How many statements so far leave every loop around them.
    pub ways_out: usize,
    /// The first use of `?`.
    pub question: Option<Span>,
    /// The blocks that have been written as values.
    pub closures: Vec<Rc<Closure<'a>>>,
    /// The name of the unit that expansions are a part of, and the names of those that lead from it to here.
    pub outermost: Option<&'a str>,
    pub path: Vec<String>,
    /// The units in whose text, or through whose calls, this text lies.
    pub open_units: Vec<UnitId>,
    /// What each name has stood for in the open blocks, the innermost last.
    bindings: FxHashMap<&'a str, Vec<Binding>>,
    /// The names declared in the open blocks, in order.
    declared: Vec<&'a str>,
    /// Where the names of the closed blocks were declared.
    pub expired: FxHashMap<&'a str, Span>,
}

#[derive(Clone, Copy)]
pub struct Binding {
    pub bound: Bound,
    pub span: Span,
}

#[derive(Clone, Copy)]
pub enum Bound {
    Local(LocalId, Access),
    /// The `stats` or `hist` under the key that a loop over a map has put in this local.
    Summary(StateId, LocalId),
    /// A reference or a block, by its position among the checker's aliases.
    Alias(usize),
    /// Its declaration has an error, or is never completed.
    Invalid,
}

/// The start of a block.
pub struct Scope(usize);

impl<'a> Body<'a> {
    pub fn new(file: u32) -> Self {
        Body {
            file,
            name: None,
            result: Type::Nothing,
            locals: Vec::new(),
            constants: FxHashMap::default(),
            kernel_words: FxHashSet::default(),
            c_types: FxHashMap::default(),
            existence_tests: 0,
            is_under_exists: false,
            effects: Effects::default(),
            assigned: None,
            is_converting_key: false,
            loops: Vec::new(),
            ways_out: 0,
            question: None,
            closures: Vec::new(),
            outermost: None,
            path: Vec::new(),
            open_units: Vec::new(),
            bindings: FxHashMap::default(),
            declared: Vec::new(),
            expired: FxHashMap::default(),
        }
    }

    /// What a block that is written here sees.
    pub fn surroundings(&self) -> Self {
        Body {
            name: self.name,
            c_types: self.c_types.clone(),
            is_under_exists: self.is_under_exists,
            open_units: self.open_units.clone(),
            bindings: self.bindings.clone(),
            declared: self.declared.clone(),
            ..Body::new(self.file)
        }
    }

    /// Adds a local that no name stands for yet.
    pub fn add_local(&mut self, ty: Type, mutable: bool) -> LocalId {
        self.locals.push(Local { ty, mutable });
        LocalId::new(self.locals.len() - 1)
    }

    pub fn bind(&mut self, name: &'a str, binding: Binding) {
        self.bindings.entry(name).or_default().push(binding);
        self.declared.push(name);
    }

    pub fn binding(&self, name: &str) -> Option<Binding> {
        self.bindings.get(name)?.last().copied()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.declared.iter().copied()
    }

    pub fn open_scope(&self) -> Scope {
        Scope(self.declared.len())
    }

    pub fn close_scope(&mut self, scope: Scope) {
        for (name, binding) in self.take_scope(scope) {
            self.expired.insert(name, binding.span);
        }
    }

    /// Closes a scope, and gives what was declared in it.
    pub fn take_scope(&mut self, scope: Scope) -> Vec<(&'a str, Binding)> {
        let names = self.declared.drain(scope.0..);
        names.filter_map(|name| Some((name, self.bindings.get_mut(name)?.pop()?))).collect()
    }
}
