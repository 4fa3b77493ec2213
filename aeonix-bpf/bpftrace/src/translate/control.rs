//! Blocks, conditions and loops.

use super::marks::mark;
use super::value::{BLOCK, Value, block, braces};
use super::{Translator, mismatch, reported};
use crate::syntax::ast::{Block, Expression, ExpressionKind, Statement, StatementKind, Unary};
use crate::types::{Int, Type};
use crate::{Problem, Result};

const MOST_UNROLLED: i128 = 100;

/// A block before it is known whether its value is used.
struct Body {
    statements: Vec<String>,
    /// With its mark.
    value: Option<(String, Value)>,
    ending: Vec<String>,
    has_locals: bool,
}

impl Body {
    fn of(value: Value) -> Body {
        Body {
            statements: Vec::new(),
            value: Some((String::new(), value)),
            ending: Vec::new(),
            has_locals: false,
        }
    }

    fn lines(&self) -> Vec<String> {
        let last = self.value.clone().map(|(mark, value)| marked(&mark, value.into_statement()));
        self.statements.iter().cloned().chain(last).chain(self.ending.clone()).collect()
    }

    fn ty(&self) -> Option<&Type> {
        self.value.as_ref().map(|(_, value)| &value.ty).filter(|ty| **ty != Type::Void)
    }
}

fn marked(mark: &str, statement: String) -> String {
    if statement.is_empty() { statement } else { format!("{mark}{statement}") }
}

impl<'a> Translator<'a> {
    /// An error ends only its own statement, so that the others still teach their types.
    fn block_body(&mut self, block: &'a Block) -> Body {
        let (mut body, following) = (
            Body { ending: block.ending.clone(), value: None, ..Body::of(Value::truth(true)) },
            self.unit.following,
        );
        ((), body.has_locals) = self.scoped(|this| {
            for (position, statement) in block.statements.iter().enumerate() {
                let is_last = position + 1 == block.statements.len();
                this.unit.following = &block.statements[position + 1..];
                // A space keeps an empty line.
                body.statements.extend(
                    statement
                        .comments
                        .iter()
                        .map(|line| if line.is_empty() { " ".into() } else { line.clone() }),
                );
                let outcome = this.statement(statement);
                match this.attempt(outcome) {
                    Some(value) if is_last && block.has_value => {
                        body.value = Some((mark(statement.span), value))
                    }
                    Some(value) => {
                        body.statements.push(marked(&mark(statement.span), value.into_statement()))
                    }
                    None => {}
                }
                if let Some(next) = block.statements.get(position + 1).filter(|_| leaves(statement)) {
                    this.pass.warnings.push(Problem::new(next.span, "Unreachable statement."));
                }
            }
        });
        self.unit.following = following;
        body
    }

    pub(super) fn statements(&mut self, block: &'a Block) -> Vec<String> {
        self.block_body(block).lines()
    }

    pub(super) fn block(&mut self, syntax: &'a Block) -> Result<Value> {
        let body = self.block_body(syntax);
        let lines = body.lines();
        let effect = if body.has_locals {
            block(&lines)
        } else {
            lines.into_iter().filter(|it| !it.is_empty()).collect::<Vec<_>>().join("\n")
        };
        match body.value {
            None if let (true, Some(last)) = (syntax.has_value, syntax.statements.last()) => {
                Err(reported(last.span))
            }
            Some((_, value)) if value.ty != Type::Void => {
                let has_code = body.statements.iter().any(|line| line.starts_with('\u{1}'));
                Ok(if has_code { value.after(&body.statements) } else { value }.with_effect(effect))
            }
            _ => Ok(Value::statement(effect)),
        }
    }

    fn conditionally<T>(&mut self, inside: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.unit.is_conditional, true);
        let outcome = inside(self);
        self.unit.is_conditional = before;
        outcome
    }

    pub(super) fn conditional(
        &mut self,
        branches: &'a [(Expression, Block)],
        otherwise: Option<&'a Block>,
    ) -> Result<Value> {
        let (mut arms, mut otherwise, mut failed) = (Vec::new(), otherwise, None);
        for (syntax, block) in branches {
            let condition = self.condition(syntax);
            match condition.as_ref().map(Value::as_number) {
                Ok(Some(0)) if is_comptime(syntax) => continue,
                Ok(Some(_)) if is_comptime(syntax) => {
                    otherwise = Some(block);
                    break;
                }
                Err(_) if is_comptime(syntax) => return condition,
                _ => {}
            }
            let body = self.conditionally(|this| this.block_body(block));
            match self.attempt(condition) {
                Some(condition) if body.value.is_some() || !block.has_value => arms.push((condition, body)),
                _ => failed = Some(syntax.span),
            }
        }
        if arms.is_empty() && failed.is_none() {
            return otherwise.map_or(Ok(Value::statement("")), |block| self.block(block));
        }
        let last = otherwise.map(|block| self.conditionally(|this| this.block_body(block)));
        failed.map_or_else(|| Ok(self.guard(arms, last)), |span| Err(reported(span)))
    }

    pub(super) fn choice(
        &mut self,
        condition: &'a Expression,
        then: Option<&'a Expression>,
        otherwise: &'a Expression,
    ) -> Result<Value> {
        let (mut statements, mut tested) = (Vec::new(), self.value(condition)?);
        if then.is_none() {
            tested = self.keep(tested, &mut statements);
        }
        let test = self.truth(tested.clone(), condition.span)?;
        if let Some(holds) = test.as_number().filter(|_| is_comptime(condition)) {
            return if holds == 0 {
                self.value(otherwise)
            } else {
                then.map_or(Ok(tested), |then| self.value(then))
            };
        }
        let then = self.conditionally(|this| then.map_or(Ok(tested), |then| this.value(then)))?;
        let other = self.conditionally(|this| this.value(otherwise))?;
        let Some(ty) = then.ty.join(&other.ty) else {
            return Err(mismatch(
                otherwise.span,
                &format!("of type '{}', as the other branch is", then.ty),
                &other.ty,
            ));
        };
        let value = match test.as_number() {
            Some(holds) if ty != Type::Void => {
                self.convert(if holds == 0 { other } else { then }, &ty, false)
            }
            _ => self.guard(vec![(test, Body::of(then))], Some(Body::of(other))),
        };
        Ok(value.after(&statements))
    }

    /// It has a value if all branches have, and their types join.
    fn guard(&mut self, arms: Vec<(Value, Body)>, last: Option<Body>) -> Value {
        let heads: Vec<String> =
            arms.iter().map(|(condition, _)| format!("guard {} ", condition.within(BLOCK + 1))).collect();
        let is_complete = last.is_some();
        let bodies: Vec<Body> = arms.into_iter().map(|(_, body)| body).chain(last).collect();
        let chain = |blocks: Vec<String>| {
            let heads = heads.iter().map(String::as_str).chain([""]);
            heads.zip(blocks).map(|(head, block)| format!("{head}{block}")).collect::<Vec<_>>().join(" fall ")
        };
        let effect = chain(bodies.iter().map(|body| block(&body.lines())).collect());
        let joined = bodies.iter().try_fold(bodies[0].ty().cloned(), |all, body| Some(all?.join(body.ty()?)));
        let Some(ty) = joined.flatten().filter(|ty| is_complete && !matches!(ty, Type::Name(_))) else {
            return Value::statement(effect);
        };
        let mut branch = |Body { statements, value, .. }| {
            let value = value.map(|(_, value)| self.convert(value, &ty, false).code).unwrap_or_default();
            if statements.is_empty() { braces(&value) } else { block(&[statements, vec![value]].concat()) }
        };
        let code = chain(bodies.into_iter().map(&mut branch).collect());
        let held = self.spelling(&ty, false);
        Value::new(code, ty, held).at(BLOCK).with_effect(effect)
    }

    /// `head` starts the loop, and `first` runs in its scope before the body.
    fn repeat(
        &mut self,
        head: Result<String>,
        body: &'a Block,
        first: impl FnOnce(&mut Self) -> Result<String>,
    ) -> Result<Value> {
        self.unit.loops += 1;
        let (lines, _) = self.conditionally(|this| {
            this.scoped(|this| Ok([vec![first(this)?], this.statements(body)].concat()))
        });
        self.unit.loops -= 1;
        Ok(Value::statement(format!("loop {} {}", head?, block(&lines?))))
    }

    pub(super) fn while_loop(&mut self, condition: &'a Expression, body: &'a Block) -> Result<Value> {
        let head = self.condition(condition).map(|condition| condition.within(BLOCK + 1));
        self.repeat(head, body, |_| Ok(String::new()))
    }

    pub(super) fn unroll(&mut self, count: &'a Expression, body: &'a Block) -> Result<Value> {
        let head = self.number(count).and_then(|times| match times {
            ..1 => Err(Problem::new(count.span, "unroll minimum value is 1")),
            1..=MOST_UNROLLED => Ok(format!("_ in 0..{times}")),
            _ => Err(Problem::new(count.span, format!("unroll maximum value is {MOST_UNROLLED}"))),
        });
        self.repeat(head, body, |_| Ok(String::new()))
    }

    pub(super) fn for_loop(
        &mut self,
        name: &'a str,
        over: &'a Expression,
        end: Option<&'a Expression>,
        body: &'a Block,
    ) -> Result<Value> {
        self.unit.has_for = true;
        let Some(end) = end else {
            let map = self.map_named(over).ok_or(Problem::new(over.span, "Loop expression must be a map"))?;
            let (head, entry) = self.entries(map, over.span)?;
            return self.repeat(Ok(head), body, |this| this.initialise(name, entry, over.span));
        };
        let (start, end) = (self.integer(over)?, self.integer(end)?);
        let Some(Type::Int(int)) = start.ty.join(&end.ty) else { return Err(reported(over.span)) };
        let int = if int.is_signed { Int::new(64, true) } else { Int::below(int.width.min(63)) };
        let range = format!("{}..{}", start.cast("int").within(BLOCK + 1), end.cast("int").within(BLOCK + 1));
        let (value, _) = self.scoped(|this| {
            let local = this.declare(name, over.span);
            this.facts.variables.entry(local.id).or_default().ty = Some(Type::Int(int));
            this.repeat(Ok(format!("{} in {range}", local.name)), body, |_| Ok(String::new()))
        });
        value
    }
}

fn is_comptime(condition: &Expression) -> bool {
    matches!(condition.kind, ExpressionKind::Unary(Unary::Comptime, _))
}

fn leaves(statement: &Statement) -> bool {
    match &statement.kind {
        StatementKind::Expression(Expression { kind: ExpressionKind::Call(name, _), .. }) => name == "exit",
        kind => matches!(kind, StatementKind::Break | StatementKind::Continue | StatementKind::Return(_)),
    }
}
