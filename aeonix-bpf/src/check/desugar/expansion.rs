//! Blocks as values, and the calls that take a block or a reference.
//!
//! Such a call is *expanded*: the callee's text is checked again as a part of the caller, with its own names but among
//! the caller's locals. So a block reaches the variables around it as any statement does.

use std::cell::Cell;
use std::mem::swap;
use std::rc::Rc;

use aeonix_grammar::{Span, ast};

use super::references::{Alias, Target};
use crate::check::Checker;
use crate::check::expr::calls::Arguments;
use crate::check::resolve::names::Access;
use crate::check::resolve::units::{Signature, Syntax};
use crate::check::stmt::body::{Binding, Body, Bound};
use crate::diagnostics::Site;
use crate::hir::limits::{EXPANDED_TEXT, EXPANSION_DEPTH};
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind, Pattern, UnitId};

/// A block, with the names around it.
pub struct Closure<'a> {
    syntax: &'a ast::Unit,
    pub signature: Signature,
    surroundings: Body<'a>,
    is_checked: Cell<bool>,
}

impl<'a> Checker<'a> {
    pub fn closure(&mut self, syntax: &'a ast::Unit) -> Rc<Closure<'a>> {
        let (signature, surroundings) = (self.resolve_signature(syntax), self.body.surroundings());
        let closure = Rc::new(Closure { syntax, signature, surroundings, is_checked: Cell::new(false) });
        self.body.closures.push(closure.clone());
        closure
    }

    /// Finds the errors in the blocks that nothing has called.
    pub fn check_idle_blocks(&mut self) {
        while let Some(closure) = self.body.closures.pop() {
            if !closure.is_checked.replace(true) {
                let effects = std::mem::take(&mut self.body.effects);
                let mut body = closure.surroundings.surroundings();
                body.result = closure.signature.result.clone();
                self.among_own_locals(body, |checker| {
                    checker.declare_parameters(closure.syntax, &closure.signature);
                    checker.unit_block(closure.syntax)
                });
                self.body.effects = effects;
            }
        }
    }

    pub fn must_expand(&self, signature: &Signature, arguments: &Arguments) -> bool {
        let is_block = |(argument, (_, ty)): (&ast::Labelled<_>, &(_, Type))| {
            ty.is_unit() && self.is_alias(&argument.value)
        };
        signature.ty().is_only_for_aliases() || arguments.iter().zip(&signature.parameters).any(is_block)
    }

    pub fn expand_unit(&mut self, unit: UnitId, arguments: &'a Arguments, span: Span) -> Expression {
        let entry = &self.units[unit.index()];
        let (name, mut body) = (entry.name.clone(), Body::new(entry.site.file));
        let Syntax::Declared(_, syntax) = entry.syntax else { unreachable!("it is called by its name") };
        if syntax.body.is_none() {
            let help = "pass it values, and the names of units";
            return self.error(span, "an `extern unit` cannot take a block or a reference", help);
        }
        if self.body.open_units.contains(&unit) {
            let way: Vec<&str> = self
                .body
                .outermost
                .into_iter()
                .chain(self.body.path.iter().chain([&name]).map(String::as_str))
                .collect();
            let help = "every run must end, so repeat the work with a `loop`";
            return self.error(span, format!("recursion is not allowed: {}", way.join(" -> ")), help);
        }
        body.name = Some(&syntax.name.text);
        body.open_units = [&self.body.open_units[..], &[unit]].concat();
        let signature = self.signature(unit);
        self.expand(name, (syntax, &signature), body, arguments, span)
    }

    pub fn call_block(&mut self, closure: &Closure<'a>, arguments: &'a Arguments, span: Span) -> Expression {
        let (count, ty) = (closure.signature.parameters.len(), closure.signature.ty());
        if arguments.len() != count {
            return self.wrong_count("the block", (count, count), arguments, format!("it is a `{ty}`"), span);
        }
        closure.is_checked.set(true);
        let site = Site { file: closure.surroundings.file, span: closure.syntax.name.span };
        let name = format!("the block on line {}", self.reporter.location(site).line);
        self.expand(
            name,
            (closure.syntax, &closure.signature),
            closure.surroundings.surroundings(),
            arguments,
            span,
        )
    }

    /// `body` has the names that the callee sees, other than its parameters.
    fn expand(
        &mut self,
        name: String,
        (syntax, signature): (&'a ast::Unit, &Signature),
        mut body: Body<'a>,
        arguments: &'a Arguments,
        span: Span,
    ) -> Expression {
        let mut statements = Vec::new();
        for ((argument, parameter), (_, ty)) in
            arguments.iter().zip(&syntax.parameters).zip(&signature.parameters)
        {
            let role = format!("`{}` in {name}", parameter.name.text);
            let bound = self.pass(&argument.value, ty, role, &mut statements);
            body.bind(&parameter.name.text, Binding { bound, span: parameter.name.span });
        }
        if let Err(refusal) = self.spend_on_expansion(syntax, span) {
            return refusal;
        }
        body.result = signature.result.clone();
        body.path = [&self.body.path[..], &[name]].concat();
        let (mark, is_foreign) = (self.body.effects.mark(), body.file != self.body.file);
        let block = self.among_own_locals(body, |checker| checker.unit_block(syntax));
        if is_foreign {
            self.body.effects.attribute_to(span, mark);
        }
        self.body.ways_out += usize::from(self.body.effects.stops);
        let ends = block.value.is_some() || !block.statements.last().is_some_and(Expression::diverges);
        let is_plain = ends && !block.statements.iter().chain(block.value.as_deref()).any(exits);
        let kind = if is_plain { ExpressionKind::Block(block) } else { ExpressionKind::Inline(block) };
        self.after(statements, self.node(kind, signature.result.clone(), span), span)
    }

    /// Gives what the parameter stands for.
    fn pass(
        &mut self,
        syntax: &'a ast::Expression,
        ty: &Type,
        role: String,
        statements: &mut Vec<Expression>,
    ) -> Bound {
        if ty.is_only_for_aliases() || ty.is_unit() && self.is_alias(syntax) {
            let alias = self.alias(syntax, Some(ty), statements);
            return self.bound_alias(alias, role);
        }
        let (value, local) = (self.value_of(syntax, ty), self.body.add_local(ty.clone(), false));
        statements.push(match value.diverges() {
            true => value,
            false => self.node(
                ExpressionKind::Declare(Pattern::Bind(local), Box::new(value)),
                Type::Nothing,
                syntax.span,
            ),
        });
        Bound::Local(local, Access::Parameter)
    }

    /// Expansions within expansions can grow exponentially.
    fn spend_on_expansion(&mut self, syntax: &ast::Unit, span: Span) -> Result<(), Expression> {
        let was_spent = self.expanded_text > EXPANDED_TEXT;
        self.expanded_text +=
            syntax.name.span.to(syntax.body.as_ref().map_or(span, |body| body.span)).range().len();
        let message = if was_spent {
            return Err(self.invalid(span));
        } else if self.expanded_text > EXPANDED_TEXT {
            format!(
                "the calls that take a block or a reference come to more than {} MiB of text",
                EXPANDED_TEXT >> 20
            )
        } else if self.depth > EXPANSION_DEPTH {
            "the calls that take a block or a reference are nested too deeply here".to_owned()
        } else {
            return Ok(());
        };
        Err(self.error(span, message, "each is a copy of its unit; move what needs neither to a plain unit"))
    }

    /// Checks something with the names of `body`, as a part of the current unit.
    fn among_own_locals<T>(&mut self, mut body: Body<'a>, check: impl FnOnce(&mut Self) -> T) -> T {
        let exchange = |one: &mut Body<'a>, other: &mut Body<'a>| {
            swap(&mut one.locals, &mut other.locals);
            swap(&mut one.constants, &mut other.constants);
            swap(&mut one.kernel_words, &mut other.kernel_words);
            swap(&mut one.effects, &mut other.effects);
            swap(&mut one.closures, &mut other.closures);
            swap(&mut one.outermost, &mut other.outermost);
            swap(one, other);
        };
        exchange(&mut self.body, &mut body);
        let outcome = check(self);
        exchange(&mut self.body, &mut body);
        outcome
    }

    /// What a parameter that takes an alias stands for while its unit is checked with no call in view.
    pub fn placeholder(&mut self, ty: &Type, name: &ast::Name) -> Bound {
        let content = match ty {
            Type::Reference(referent) if referent.keys.is_none() && !referent.content.has_summary() => {
                &referent.content
            }
            _ => return Bound::Invalid,
        };
        let place = self.body.add_local(content.clone(), true);
        let target = Target::Place(self.node(ExpressionKind::Local(place), content.clone(), name.span));
        self.bound_alias(Some(Alias { target, path: Vec::new() }), format!("`{}`", name.text))
    }
}

/// Whether it has an `exit` that no expansion inside it catches.
fn exits(expression: &Expression) -> bool {
    let mut found = matches!(expression.kind, ExpressionKind::Exit(_));
    if !matches!(expression.kind, ExpressionKind::Inline(_)) {
        expression.for_each_child(|child| found = found || exits(child));
    }
    found
}
