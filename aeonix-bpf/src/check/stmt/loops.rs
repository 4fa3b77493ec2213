//! `loop`, in all its forms.

use aeonix_format::StateId;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, ExpressionKind as Syntax, PatternKind};

use super::body::{Binding, Bound};
use super::{Want, sequence};
use crate::check::Checker;
use crate::check::analysis::graph::{EndlessLoop, Use};
use crate::check::expr::collections::Collection;
use crate::check::expr::operators::is_literal;
use crate::check::hooks::Need;
use crate::check::resolve::names::{Access, Meaning};
use crate::hir::types::Type;
use crate::hir::{Block, Builtin, Condition, Expression, ExpressionKind, Iteration, Pattern, Top};

impl<'a> Checker<'a> {
    pub fn repetition(&mut self, syntax: &'a ast::Iteration, body: &'a ast::Block, span: Span) -> Expression {
        self.scoped(|checker| {
            let (mut before, mut first) = (Vec::new(), Vec::new());
            let iteration = match syntax {
                ast::Iteration::While(condition) => return checker.conditional_loop(condition, body, span),
                ast::Iteration::Range { bindings, start, end, inclusive } => {
                    checker.range(bindings, start, end, *inclusive)
                }
                ast::Iteration::Over { bindings, collection } => {
                    checker.over(bindings, collection, &mut before, &mut first)
                }
            };
            let (block, _) = checker.loop_body(body);
            let block = sequence(first.into_iter().chain(block.statements).collect(), None);
            match iteration {
                Ok(iteration) => checker.after(
                    before,
                    checker.node(ExpressionKind::Loop(Box::new(iteration), block), Type::Nothing, span),
                    span,
                ),
                Err(never) => never,
            }
        })
    }

    /// Also gives whether a `halt` leaves it.
    fn loop_body(&mut self, body: &'a ast::Block) -> (Block, bool) {
        self.body.loops.push(false);
        let block = self.block(body, Want::Effect).block;
        (block, self.body.loops.pop() == Some(true))
    }

    fn conditional_loop(
        &mut self,
        syntax: &'a ast::Condition,
        body: &'a ast::Block,
        span: Span,
    ) -> Expression {
        // A condition that binds moves into the body, where a jump in it belongs to this loop.
        let depth = self.body.loops.len();
        self.body.loops.extend(syntax.pattern.as_ref().map(|_| false));
        let condition = self.condition(syntax);
        self.body.loops.truncate(depth);
        let (ways_out, first_call) = (self.body.ways_out, self.body.effects.calls.len());
        let (block, halts) = self.loop_body(body);
        let (test, block) = match condition {
            Condition::Test(test) => (test, block),
            binding => {
                let fall = Some(sequence(vec![self.node(ExpressionKind::Halt, Type::Never, span)], None));
                let guard = self.node(
                    ExpressionKind::Guard { branches: vec![(binding, block)], fall },
                    Type::Nothing,
                    span,
                );
                (self.node(ExpressionKind::Bool(true), Type::Bool, span), sequence(vec![guard], None))
            }
        };
        // Only the literal counts, so that no error depends on what can be computed.
        let never_ends =
            syntax.pattern.is_none() && matches!(syntax.value.kind, Syntax::Bool(true)) && !halts;
        if never_ends && self.body.ways_out == ways_out {
            let calls = first_call..self.body.effects.calls.len();
            self.body.effects.endless_loops.push(EndlessLoop { span: span.to(syntax.value.span), calls });
        }
        let ty = if never_ends { Type::Never } else { Type::Nothing };
        self.node(ExpressionKind::Loop(Box::new(Iteration::While(test)), block), ty, span)
    }

    /// If the loop is never entered, the error is what stands for it.
    fn range(
        &mut self,
        bindings: &'a [ast::Pattern],
        first: &'a ast::Expression,
        last: &'a ast::Expression,
        inclusive: bool,
    ) -> Result<Iteration, Expression> {
        let type_of = |bound: &Expression| {
            if matches!(bound.ty, Type::U64 | Type::Never) { bound.ty.clone() } else { Type::INT }
        };
        let (lead, other) = if is_literal(first) { (last, first) } else { (first, last) };
        let bound = self.value(lead, None);
        let ty = type_of(&bound);
        let (bound, other) = (self.convert(bound, &ty, lead.span), self.value_of(other, &ty));
        let (start, end) = if is_literal(first) { (other, bound) } else { (bound, other) };
        if ty == Type::Never {
            self.sole_binding(bindings, &ty);
            return Err(self.diverging(vec![start, end], first.span));
        }
        let local = match self.sole_binding(bindings, &ty) {
            Pattern::Bind(local) => local,
            _ => self.body.add_local(ty, false),
        };
        Ok(Iteration::Range { local, start, end, inclusive })
    }

    fn sole_binding(&mut self, bindings: &'a [ast::Pattern], ty: &Type) -> Pattern {
        self.refuse_bindings(&bindings[1..], "only a loop over a map names two things");
        self.binding(&bindings[0], ty, Access::Matched)
    }

    fn refuse_bindings(&mut self, spare: &'a [ast::Pattern], message: &str) {
        if let Some(first) = spare.first() {
            let help = "write `loop x in array`, `loop i in 0..array.len()` or `loop key, value in map`; a tuple is `(a, b)`";
            self.error(first.span, message, help);
        }
        spare.iter().for_each(|binding| drop(self.binding(binding, &Type::Never, Access::Matched)));
    }

    /// `before` gets the statements that come before the loop, and `first` those that each round starts with.
    fn over(
        &mut self,
        bindings: &'a [ast::Pattern],
        collection: &'a ast::Expression,
        before: &mut Vec<Expression>,
        first: &mut Vec<Expression>,
    ) -> Result<Iteration, Expression> {
        let value = match self.owner_meaning(collection) {
            Meaning::Collection(map) if let Some(ty) = self.key_type(&map) => {
                return Ok(self.entries(bindings, (map.entry.state, None), &ty, first));
            }
            Meaning::Collection(Collection { entry, top: Some(top), drain: false }) => {
                self.body.effects.uses.push(Use {
                    need: Need::Waiting,
                    name: "loop ... in map.top(n)",
                    span: collection.span,
                });
                let ty = self.key_type(&Collection::new(entry.state, None)).expect("only a map has a top");
                let never = top.count.diverges().then(|| (*top.count).clone());
                let iteration = self.entries(bindings, (entry.state, Some(top)), &ty, first);
                return never.map_or(Ok(iteration), Err);
            }
            meaning => self.meaning_as_value(meaning, collection).innermost(),
        };
        let help = match &value.ty {
            table if table.is_table() => {
                self.refuse_bindings(
                    bindings.get(2..).unwrap_or_default(),
                    "a loop over a table names a key and a value",
                );
                return Ok(Iteration::Elements(self.table_bindings(bindings, &value), value));
            }
            Type::Array(element, _) => {
                return Ok(Iteration::Elements(self.sole_binding(bindings, element), value));
            }
            &Type::LIST => {
                let (span, list) = (collection.span, self.keep(value, before));
                let local = self.body.add_local(Type::INT, false);
                let position = self.node(ExpressionKind::Local(local), Type::INT, span);
                let item = self.node(
                    ExpressionKind::Builtin(Builtin::ListItem, vec![list.clone(), position]),
                    Type::STRING,
                    span,
                );
                let pattern = self.sole_binding(bindings, &Type::STRING);
                first.push(self.node(ExpressionKind::Declare(pattern, Box::new(item)), Type::Nothing, span));
                let end =
                    self.node(ExpressionKind::Builtin(Builtin::ListLength, vec![list]), Type::INT, span);
                return Ok(Iteration::Range { local, start: self.int(0, span), end, inclusive: false });
            }
            Type::Integer(_) => "write `loop i in 0..n`",
            &Type::STRING | &Type::BYTES => "write `loop i in 0..text.len()`, and read `text[i]`",
            _ => "it goes through a range, an array or a map",
        };
        bindings.iter().for_each(|binding| drop(self.binding(binding, &Type::Never, Access::Matched)));
        if value.diverges() {
            return Err(value);
        }
        Err(self.error(
            collection.span,
            format!("a loop cannot go through a value of type `{}`", value.ty),
            help,
        ))
    }

    fn entries(
        &mut self,
        bindings: &'a [ast::Pattern],
        (state, top): (StateId, Option<Top>),
        key_type: &Type,
        first: &mut Vec<Expression>,
    ) -> Iteration {
        self.refuse_bindings(
            bindings.get(2..).unwrap_or_default(),
            "a loop over a map names a key and a value",
        );
        let key = self.binding(&bindings[0], key_type, Access::Matched);
        let (key, value) = match (bindings.get(1), self.value_type(state)) {
            (None, _) => (key, Pattern::Any),
            (Some(value), Some(ty)) => (key, self.binding(value, &ty, Access::Matched)),
            // A summary is no value, so its name stands for the entry under the key.
            (Some(ast::Pattern { kind: PatternKind::Name(name), span }), None) => {
                let whole = self.body.add_local(key_type.clone(), false);
                let read = self.node(ExpressionKind::Local(whole), key_type.clone(), *span);
                first.push(self.node(ExpressionKind::Declare(key, Box::new(read)), Type::Nothing, *span));
                self.body.bind(name, Binding { bound: Bound::Summary(state, whole), span: *span });
                (Pattern::Bind(whole), Pattern::Any)
            }
            (Some(ast::Pattern { kind: PatternKind::Any, .. }), None) => (key, Pattern::Any),
            (Some(_), None) => {
                self.refuse_bindings(&bindings[1..2], "a `stats` or `hist` cannot be taken apart");
                (key, Pattern::Any)
            }
        };
        Iteration::Entries { state, top, key, value }
    }
}
