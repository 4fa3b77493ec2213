//! Literal tables, such as `["tcp": 6, "udp": 17]`.
//!
//! A table is an array of entries, so it is stored, copied and compared as one. A lookup calls a made-up unit, which
//! has no loop and so spends no budget.

use std::collections::BTreeMap;

use aeonix_format::StateId;
use aeonix_grammar::{Span, ast};

use super::keys::RangeCheck;
use crate::check::Checker;
use crate::check::expr::builtins::Description;
use crate::check::expr::calls::Arguments;
use crate::check::expr::operators::is_literal;
use crate::check::resolve::units::Syntax;
use crate::check::stmt::body::Body;
use crate::check::stmt::{ending_in, sequence};
use crate::hir::types::Type;
use crate::hir::{
    BinaryOperator, Builtin, CompareOperator, Condition, Expression, ExpressionKind, Pattern, UnitId,
};

/// The side of the entries that is searched.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Key,
    Value,
}

impl Side {
    fn other(self) -> Side {
        if self == Side::Key { Side::Value } else { Side::Key }
    }
}

/// A unit that searches one constant table, or any table of a type.
pub struct Searcher {
    purpose: (Option<StateId>, Type, Side),
    unit: UnitId,
}

/// A constant, in a form that sorts as the constant does if that has an order.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Known {
    Number(i128),
    Text(Vec<u8>),
    Parts(Vec<(usize, Known)>),
}

impl Known {
    fn of(literal: &Expression) -> Option<Known> {
        let parts = |parts: Vec<(usize, &Expression)>| {
            let sorted = BTreeMap::from_iter(parts).into_iter();
            Some(Known::Parts(sorted.map(|(at, part)| Some((at, Known::of(part)?))).collect::<Option<_>>()?))
        };
        match (&literal.kind, &literal.ty) {
            (ExpressionKind::Integer(bits), ty) if ty.is_integer() || ty.is_unit() => {
                Some(Known::Number(ty.true_value(*bits)))
            }
            (ExpressionKind::Bool(truth), _) => Some(Known::Number((*truth).into())),
            (ExpressionKind::Text(text), _) => Some(Known::Text(text.to_vec())),
            (ExpressionKind::Aggregate(fields), _) => {
                parts(fields.iter().map(|(at, field)| (*at, field)).collect())
            }
            (ExpressionKind::Array(elements), _) => parts(elements.iter().enumerate().collect()),
            (ExpressionKind::Some(payload), _) => parts(vec![(0, payload)]),
            (ExpressionKind::Zero, Type::Option(_)) => parts(Vec::new()),
            _ => None,
        }
    }
}

impl<'a> Checker<'a> {
    pub fn literal_table(
        &mut self,
        entries: &'a [(ast::Expression, ast::Expression)],
        span: Span,
    ) -> Expression {
        if entries.is_empty() {
            return self.error(
                span,
                "a table needs at least one entry",
                "what starts empty and grows is a `map`",
            );
        }
        // The keys and values are checked in the order in which they are evaluated.
        let (keys, values): (Vec<_>, Vec<_>) = entries
            .iter()
            .map(|(key, value)| ((self.value(key, None), key), (self.value(value, None), value)))
            .unzip();
        let ((keys, key_type), (values, value_type)) = (self.of_one_type(keys), self.of_one_type(values));
        let mut lines = BTreeMap::new();
        for (key, (syntax, _)) in keys.iter().zip(entries) {
            let known = self.constant(key).as_ref().and_then(Known::of);
            if let Some(line) = known.and_then(|known| lines.insert(known, key.location.line)) {
                let message = format!("the key `{}` stands twice in this table", self.quote(syntax.span));
                self.error(syntax.span, message, format!("the other is on line {line}; remove one"));
            }
        }
        let ty = Type::table(key_type, value_type, entries.len() as u32);
        let entry_type = ty.parts()[0].clone();
        let pairs = keys.into_iter().zip(values).map(|(key, value)| {
            let fields =
                |both: Vec<Expression>| ExpressionKind::Aggregate(both.into_iter().enumerate().collect());
            self.made_of(vec![key, value], entry_type.clone(), fields, span)
        });
        let pairs = pairs.collect();
        self.made_of(pairs, ty, ExpressionKind::Array, span)
    }

    /// `table[key]`
    pub fn table_entry(&mut self, table: Expression, syntax: &'a ast::Expression, span: Span) -> Expression {
        let (key, ty) =
            (self.key(syntax, side_type(&table, Side::Key)), side_type(&table, Side::Value).widened());
        let found = self.search(table, Side::Key, key, span);
        match found.kind {
            _ if found.diverges() => found,
            ExpressionKind::Some(value) => *value,
            ExpressionKind::Zero if is_literal(syntax) => {
                let message = format!("this table has no key `{}`", self.quote(syntax.span));
                self.error(syntax.span, message, "add it, or ask with `.get(key)`")
            }
            _ => {
                let fault = self.fault("the table has no such key", &ty, span);
                self.node(ExpressionKind::Builtin(Builtin::OptionOr, vec![found, fault]), ty, span)
            }
        }
    }

    /// `key in table`
    pub fn table_contains(&mut self, key: &'a ast::Expression, table: Expression, span: Span) -> Expression {
        let mut before = Vec::new();
        let mut key = self.key(key, side_type(&table, Side::Key));
        let check = RangeCheck::of(&mut key, &mut self.body.locals);
        if !table.is_pure() || !key.is_pure() {
            key = self.keep(key, &mut before);
        }
        let found = self.search(table, Side::Key, key, span);
        if found.diverges() {
            return self.after(before, found, span);
        }
        let is_found = self.node(ExpressionKind::Builtin(Builtin::IsSome, vec![found]), Type::Bool, span);
        let is_found = self.after(before, is_found, span);
        check.into_iter().fold(is_found, |lookup, check| check.around(lookup))
    }

    /// `table.get(key)` or `table.key_of(value)`
    pub fn table_method(
        &mut self,
        (method, side): (&'static Description, Side),
        table: Expression,
        arguments: &'a Arguments,
        span: Span,
    ) -> Expression {
        match self.arguments(method, Some(side_type(&table, side)), arguments, span) {
            Ok(mut values) => self.search(table, side, values.remove(0), span),
            Err(invalid) => self.diverging(vec![table, invalid], span),
        }
    }

    /// The patterns of `loop key, value in table`, as one for an entry.
    pub fn table_bindings(&mut self, bindings: &'a [ast::Pattern], table: &Expression) -> Pattern {
        let mut bind = |side: Side| match bindings.get(side as usize) {
            Some(binding) => {
                self.binding(binding, side_type(table, side), crate::check::resolve::names::Access::Matched)
            }
            None => Pattern::Any,
        };
        Pattern::Fields(vec![bind(Side::Key), bind(Side::Value)])
    }

    /// Gives the other side of the first entry that has `sought`, as an `Option`.
    fn search(
        &mut self,
        mut table: Expression,
        side: Side,
        mut sought: Expression,
        span: Span,
    ) -> Expression {
        let ty = Type::Option(side_type(&table, side.other()).clone().into());
        if sought.diverges() {
            return self.diverging(vec![table, sought], span);
        }
        if let Some(check) = RangeCheck::of(&mut sought, &mut self.body.locals) {
            let mut before = Vec::new();
            if self.known(&table).is_none() {
                table = self.keep(table, &mut before);
            }
            let found = check.around(self.search(table, side, sought, span));
            return self.after(before, found, span);
        }
        if let Some(known) = self.constant(&sought).as_ref().and_then(Known::of)
            && let Some(mut entries) = self.sorted_entries(&table, side)
        {
            let found = entries.remove(&known).map(|(_, found)| self.node(found.kind, found.ty, span));
            return self.node(
                found.map_or(ExpressionKind::Zero, |found| ExpressionKind::Some(found.into())),
                ty,
                span,
            );
        }
        let has_order = sought.ty.is_integer() || sought.ty.is_text();
        let state = match &table.kind {
            ExpressionKind::State(entry) if has_order && self.known(&table).is_some() => Some(entry.state),
            _ => None,
        };
        let purpose = (state, table.ty.clone(), side);
        // Through one search, each table's units would seem to reach the callers of all the others.
        let may_share = state.is_some() || !table.ty.holds(Type::is_unit);
        let shared = self.searchers.iter().find(|searcher| may_share && searcher.purpose == purpose);
        let unit = shared.map(|searcher| searcher.unit);
        let unit = unit.unwrap_or_else(|| {
            let unit = self.add_entry("lookup".into(), span, Syntax::MadeUp);
            let sorted = state.and_then(|_| self.sorted_entries(&table, side));
            let (found, mut body) = self.within(Body::new(self.body.file), |checker| match sorted {
                Some(entries) => checker.bisect(entries, (side_type(&table, side), &ty), span),
                None => checker.scan(&table, side, &ty, span),
            });
            body.result = ty.clone();
            self.finish_unit(unit, body, if state.is_some() { 1 } else { 2 }, ending_in(found));
            self.searchers.push(Searcher { purpose, unit });
            unit
        });
        self.note_call(unit, span);
        let arguments = state.is_none().then_some(table).into_iter().chain([sought]).collect();
        self.node(ExpressionKind::Call(unit, arguments), ty, span)
    }

    /// Both sides of a constant table's entries, by the side that is searched.
    fn sorted_entries(
        &self,
        table: &Expression,
        side: Side,
    ) -> Option<BTreeMap<Known, (Expression, Expression)>> {
        let table = self.known(table)?;
        let ExpressionKind::Array(entries) = &table.kind else { return None };
        let sorted = entries.iter().rev().map(|entry| {
            let ExpressionKind::Aggregate(sides) = &entry.kind else { return None };
            let [sought, found] = [side, side.other()].map(|side| sides[side as usize].1.clone());
            Some((Known::of(&sought)?, (sought, found)))
        });
        sorted.collect()
    }

    /// The body of a unit that takes a table and tries each entry.
    fn scan(&mut self, like: &Expression, side: Side, ty: &Type, span: Span) -> Expression {
        let (table, sought) =
            (self.made_up_parameter(&like.ty, span), self.made_up_parameter(side_type(like, side), span));
        let Type::Array(_, length) = table.ty else { unreachable!("a table is an array") };
        let part = |checker: &Self, position: Expression, side: Side| {
            let entry = Box::new(checker.element_at(table.clone(), position, span));
            checker.node(ExpressionKind::Field(entry, side as usize), side_type(like, side).clone(), span)
        };
        let branches = (0..i64::from(length)).map(|position| {
            let candidate = part(self, self.int(position, span), side);
            let test = self.compared(CompareOperator::Equal, candidate, sought.clone(), span);
            (Condition::Test(test), ending_in(self.int(position, span)))
        });
        let branches = branches.collect();
        let none = self.node(ExpressionKind::Zero, ty.clone(), span);
        let fall =
            Some(sequence(vec![self.node(ExpressionKind::Exit(Some(none.into())), Type::Never, span)], None));
        let mut before = Vec::new();
        let position =
            self.keep(self.node(ExpressionKind::Guard { branches, fall }, Type::INT, span), &mut before);
        let found =
            self.node(ExpressionKind::Some(part(self, position, side.other()).into()), ty.clone(), span);
        self.after(before, found, span)
    }

    /// The body of a unit that halves a sorted copy of the entries until one is left.
    fn bisect(
        &mut self,
        entries: BTreeMap<Known, (Expression, Expression)>,
        (side, ty): (&Type, &Type),
        span: Span,
    ) -> Expression {
        let sought = self.made_up_parameter(side, span);
        let (mut left, mut before) = (entries.len() as i64, Vec::new());
        let (candidates, results): (Vec<_>, Vec<_>) = entries.into_values().unzip();
        let [candidates, results] =
            [(candidates, side), (results, ty.parts()[0])].map(|(elements, element)| {
                let ty = Type::Array(element.clone().into(), elements.len() as u32);
                self.keep(self.node(ExpressionKind::Array(elements), ty, span), &mut before)
            });
        let mut position = self.int(0, span);
        while left > 1 {
            let half = self.int(left / 2, span);
            left -= left / 2;
            let middle = self.combine(BinaryOperator::Add, position.clone(), half.clone(), span);
            let candidate = self.element_at(candidates.clone(), middle, span);
            let goes_up = self.compared(CompareOperator::LessOrEqual, candidate, sought.clone(), span);
            let goes_up = self.node(ExpressionKind::Narrow(goes_up.into()), Type::INT, span);
            let step = self.combine(BinaryOperator::Multiply, goes_up, half, span);
            let next = self.combine(BinaryOperator::Add, position, step, span);
            position = self.keep(next, &mut before);
        }
        let candidate = self.element_at(candidates, position.clone(), span);
        let test = Condition::Test(self.compared(CompareOperator::Equal, candidate, sought, span));
        let some = self.node(
            ExpressionKind::Some(self.element_at(results, position, span).into()),
            ty.clone(),
            span,
        );
        let fall = Some(ending_in(self.node(ExpressionKind::Zero, ty.clone(), span)));
        let found = self.node(
            ExpressionKind::Guard { branches: vec![(test, ending_in(some))], fall },
            ty.clone(),
            span,
        );
        self.after(before, found, span)
    }

    fn element_at(&self, array: Expression, position: Expression, span: Span) -> Expression {
        let ty = array.ty.parts()[0].clone();
        self.node(ExpressionKind::Element(array.into(), position.into()), ty, span)
    }
}

fn side_type(table: &Expression, side: Side) -> &Type {
    table.ty.parts()[0].parts()[side as usize]
}
