//! Units: their signatures and bodies.

use std::rc::Rc;

use aeonix_grammar::{Span, ast};
use rustc_hash::FxHashSet;

use super::modules::ROOT;
use super::names::Access;
use super::top_level::Step;
use crate::check::Checker;
use crate::check::analysis::graph::{Effects, Use};
use crate::check::desugar::unit_values::unit_type;
use crate::check::hooks::{Need, Start};
use crate::check::stmt::body::{Binding, Body, Bound};
use crate::check::stmt::{Want, ending_in};
use crate::check::testing::is_test;
use crate::diagnostics::Site;
use crate::hir::limits::LOCALS;
use crate::hir::types::{Type, UnitType};
use crate::hir::{Block, Builtin, ExpressionKind, LocalId, Unit, UnitId};
use crate::source::Source;

pub struct UnitEntry<'a> {
    /// With its module's path.
    pub name: String,
    pub site: Site,
    /// When its attributes say that it runs.
    pub starts: Vec<Start>,
    pub budget: Option<u64>,
    pub is_unscoped: bool,
    pub effects: Effects,
    pub checked: Option<Unit>,
    /// Whether its body is checked only if something calls it.
    pub awaits_call: bool,
    /// What it is an instance of.
    pub original: Option<UnitId>,
    /// Whether checking its body has reported one.
    pub has_errors: bool,
    pub syntax: Syntax<'a>,
    signature: Option<Rc<Signature>>,
}

#[derive(Clone)]
pub enum Syntax<'a> {
    Declared(&'a ast::Declaration, &'a ast::Unit),
    /// The top-level statements that make up `main`.
    Script(Rc<[Step<'a>]>),
    /// It makes a call through a value. See [`crate::check::desugar::unit_values`].
    Relay(Rc<UnitType>),
    /// The checker has written it, and it does not depend on a hook.
    MadeUp,
}

impl<'a> UnitEntry<'a> {
    fn new(name: String, site: Site, syntax: Syntax<'a>) -> Self {
        let (starts, effects) = Default::default();
        UnitEntry {
            name,
            site,
            starts,
            budget: None,
            is_unscoped: false,
            effects,
            checked: None,
            awaits_call: false,
            original: None,
            has_errors: false,
            syntax,
            signature: None,
        }
    }

    /// The same unit, to be checked again.
    pub fn instance(&self, original: UnitId) -> Self {
        UnitEntry {
            original: Some(original),
            signature: self.signature.clone(),
            ..UnitEntry::new(self.name.clone(), self.site, self.syntax.clone())
        }
    }

    /// One that was never checked is never called either.
    pub fn into_unit(self) -> Unit {
        self.checked.unwrap_or_else(|| Unit::empty(self.name, Default::default()))
    }
}

#[derive(Debug)]
pub struct Signature {
    pub parameters: Vec<(String, Type)>,
    pub result: Type,
}

impl Signature {
    pub fn ty(&self) -> Type {
        unit_type(self.parameters.iter().map(|(_, ty)| ty.clone()).collect(), self.result.clone())
    }
}

impl<'a> Checker<'a> {
    pub fn declare_unit(&mut self, declaration: &'a ast::Declaration, unit: &'a ast::Unit) -> UnitId {
        let id = UnitId::new(self.units.len());
        let name = self.qualified(&unit.name.text);
        let awaits_call = self.is_checked_on_demand(declaration);
        self.units.push(UnitEntry {
            awaits_call,
            ..UnitEntry::new(name, self.site(unit.name.span), Syntax::Declared(declaration, unit))
        });
        if self.body.file == ROOT && unit.name.text == "main" {
            self.main = Some(id);
        }
        id
    }

    /// Adds a unit that the source does not declare.
    pub fn add_unit(
        &mut self,
        name: String,
        span: Span,
        syntax: Syntax<'a>,
        body: Body<'a>,
        block: Block,
    ) -> UnitId {
        let id = self.add_entry(name, span, syntax);
        self.finish_unit(id, body, 0, block);
        id
    }

    /// The same, with its body still to come.
    pub fn add_entry(&mut self, name: String, span: Span, syntax: Syntax<'a>) -> UnitId {
        self.units.push(UnitEntry::new(name, self.site(span), syntax));
        UnitId::new(self.units.len() - 1)
    }

    pub fn finish_unit(&mut self, id: UnitId, body: Body, parameter_count: usize, block: Block) {
        let spends_budget =
            !self.has_only_operations(body.file) && !self.is_standard_module(body.file, "zone");
        let entry = &mut self.units[id.index()];
        let location = self.reporter.location(entry.site);
        let Body { locals, result, effects, .. } = body;
        if locals.len() > LOCALS {
            let message = format!("`{}` has too many variables: the limit is {LOCALS}", entry.name);
            self.reporter.error(Some(entry.site), message, "divide it into several units");
        }
        entry.checked = Some(Unit {
            name: entry.name.clone(),
            location,
            parameter_count,
            locals,
            result,
            spends_budget,
            body: block,
        });
        entry.effects = effects;
        self.unit_values.note_checked(id);
    }

    /// Checks something in another body than the current one.
    pub fn within<T>(&mut self, body: Body<'a>, check: impl FnOnce(&mut Self) -> T) -> (T, Body<'a>) {
        let outer = std::mem::replace(&mut self.body, body);
        let outcome = check(self);
        self.check_idle_blocks();
        (outcome, std::mem::replace(&mut self.body, outer))
    }

    /// It is worked out at the first use, since its types may depend on constants above that.
    pub fn signature(&mut self, id: UnitId) -> Rc<Signature> {
        let entry = &self.units[id.index()];
        if let Some(signature) = &entry.signature {
            return signature.clone();
        }
        let Syntax::Declared(_, unit) = entry.syntax else {
            unreachable!("a made-up unit has no name to call it by")
        };
        let (signature, _) =
            self.within(Body::new(entry.site.file), |checker| checker.resolve_signature(unit));
        self.units[id.index()].signature.insert(Rc::new(signature)).clone()
    }

    pub fn resolve_signature(&mut self, unit: &'a ast::Unit) -> Signature {
        let mut parameters = Vec::new();
        let mut next_type = None;
        for ast::Parameter { name, ty } in unit.parameters.iter().rev() {
            next_type = ty.as_ref().map(|ty| self.parameter_type(ty)).or(next_type);
            let ty = next_type.get_or_insert_with(|| {
                let help =
                    format!("write `{}: int`; a parameter without a type takes the next one's", name.text);
                self.error(name.span, format!("the parameter `{}` has no type", name.text), help).ty
            });
            parameters.push((name.text.clone(), ty.clone()));
        }
        parameters.reverse();
        Signature {
            parameters,
            result: unit.result.as_ref().map_or(Type::Nothing, |ty| self.resolve_type(ty)),
        }
    }

    /// A declared unit, where it stands.
    pub fn unit(&mut self, id: UnitId) {
        let Syntax::Declared(declaration, unit) = self.units[id.index()].syntax else { return };
        self.attributes(id, declaration, unit);
        if !self.is_checked_on_demand(declaration) {
            self.unit_body(id);
        }
    }

    pub fn unit_body(&mut self, id: UnitId) {
        let (entry, errors) = (&self.units[id.index()], self.reporter.error_count());
        if entry.checked.is_some() {
            return;
        }
        let mut body = Body::new(entry.site.file);
        let unit = match entry.syntax.clone() {
            Syntax::Declared(_, unit) => unit,
            Syntax::Script(steps) => {
                let (block, body) = self.within(body, |checker| checker.script_again(&steps));
                return self.finish_unit(id, body, 0, block);
            }
            Syntax::Relay(ty) => return self.relay_body(id, &ty),
            Syntax::MadeUp => unreachable!("it has no hook, so it has no instances"),
        };
        let signature = self.signature(id);
        (body.name, body.outermost) = (Some(unit.name.text.as_str()), Some(unit.name.text.as_str()));
        body.open_units.push(id);
        body.result = signature.result.clone();
        let (block, body) = self.within(body, |checker| {
            checker.declare_parameters(unit, &signature);
            checker.unit_block(unit)
        });
        self.finish_unit(id, body, unit.parameters.len(), block);
        let is_typed =
            signature.result != Type::Never && signature.parameters.iter().all(|(_, ty)| *ty != Type::Never);
        self.units[id.index()].has_errors = !is_typed || self.reporter.error_count() > errors;
    }

    fn is_checked_on_demand(&self, declaration: &ast::Declaration) -> bool {
        let file = self.body.file;
        if is_test(declaration) {
            return !self.runs_tests();
        }
        declaration.attributes.is_empty()
            && file != ROOT
            && Source::is_standard(&self.reporter.files()[file as usize])
    }

    pub fn declare_parameters(&mut self, unit: &'a ast::Unit, signature: &Signature) {
        let mut names = FxHashSet::default();
        for (ast::Parameter { name, .. }, (_, ty)) in unit.parameters.iter().zip(&signature.parameters) {
            if name.text != "_" && !names.insert(&name.text) {
                self.error(
                    name.span,
                    format!("two parameters are named `{}`", name.text),
                    "rename one of them",
                );
            }
            self.note_declaration(name.span, self.body.file, name.span);
            let bound = match ty.is_only_for_aliases() {
                true => self.placeholder(ty, name),
                false => Bound::Local(self.body.add_local(ty.clone(), false), Access::Parameter),
            };
            self.body.bind(&name.text, Binding { bound, span: name.span });
        }
    }

    /// The body of an `extern unit`, which hands its parameters to the loader.
    fn extern_block(&mut self, span: Span) -> Block {
        self.body.effects.uses.push(Use { need: Need::Waiting, name: "extern unit", span });
        let parameters = self.body.locals.iter().enumerate().map(|(position, local)| {
            self.node(ExpressionKind::Local(LocalId::new(position)), local.ty.clone(), span)
        });
        let builtin =
            if self.is_standard_module(self.body.file, "zone") { Builtin::Zone } else { Builtin::Extern };
        let call = ExpressionKind::Builtin(builtin, parameters.collect());
        ending_in(self.node(call, self.body.result.clone(), span))
    }

    pub fn unit_block(&mut self, unit: &'a ast::Unit) -> Block {
        let result = self.body.result.clone();
        let Some(syntax) = &unit.body else { return self.extern_block(unit.name.span) };
        if result == Type::Nothing {
            return self.block(syntax, Want::Effect).block;
        }
        let mut body = self.block(syntax, Want::Value(Some(&result)));
        if body.ty == Type::Nothing && result != Type::Never {
            let message = format!("`{}` can reach its end without a result", unit.name.text);
            let help =
                format!("end every path with `exit` and a value of type `{result}`, or with the value alone");
            self.error(Span { start: syntax.span.end - 1, ..syntax.span }, message, help);
        } else {
            self.convert_block(&mut body, &result);
        }
        body.block
    }
}
