//! Keys that a narrow key type cannot hold.
//!
//! Keeping the low bits of such a key would make it another entry's. So a lookup finds nothing, and a store faults.

use aeonix_grammar::{Span, ast};

use crate::check::Checker;
use crate::check::stmt::{ending_in, sequence};
use crate::hir::types::Type;
use crate::hir::{
    Access, BinaryOperator, Block, Builtin, CompareOperator, Condition, Expression, ExpressionKind, Local,
    LocalId, Pattern, Program, StateEntry,
};

impl<'a> Checker<'a> {
    /// Checks an expression that stands for a key of type `ty`.
    pub fn key(&mut self, syntax: &'a ast::Expression, ty: &Type) -> Expression {
        let value = self.value(syntax, Some(ty));
        self.convert_key(value, ty, syntax.span)
    }

    /// Each integer that may not fit goes through [`Builtin::NarrowKey`].
    pub fn convert_key(&mut self, value: Expression, ty: &Type, span: Span) -> Expression {
        self.body.is_converting_key = true;
        let key = self.convert(value, ty, span);
        self.body.is_converting_key = false;
        key
    }
}

/// Makes every lookup in a map safe from faults. Until now, `m[k]` had to look the same on both sides of an `=`.
pub fn guard_lookups(program: &mut Program) {
    for unit in &mut program.units {
        unit.body.expressions_mut().for_each(|statement| visit(statement, &mut unit.locals));
    }
}

fn visit(expression: &mut Expression, locals: &mut Vec<Local>) {
    if let ExpressionKind::Assign { target, value, .. } = &mut expression.kind {
        visit(value, locals);
        return visit_target(target, locals);
    }
    expression.for_each_child_mut(|child| visit(child, locals));
    guard_lookup(expression, locals);
}

fn visit_target(target: &mut Expression, locals: &mut Vec<Local>) {
    match &mut target.kind {
        ExpressionKind::Field(base, _) => visit_target(base, locals),
        ExpressionKind::Element(base, index) => {
            visit_target(base, locals);
            visit(index, locals);
        }
        _ => target.for_each_child_mut(|key| visit(key, locals)),
    }
}

fn guard_lookup(lookup: &mut Expression, locals: &mut Vec<Local>) {
    let key = match &mut lookup.kind {
        ExpressionKind::Access(_, Access::Record(..)) => return,
        ExpressionKind::State(StateEntry { key: Some(key), .. })
        | ExpressionKind::Access(StateEntry { key: Some(key), .. }, _) => key,
        _ => return,
    };
    if let Some(check) = RangeCheck::of(key, locals) {
        *lookup = check.around(lookup.take());
    }
}

/// Computes a key ahead of its lookup, and whether all of it fits.
pub struct RangeCheck {
    statements: Vec<Expression>,
    fits: Expression,
}

impl RangeCheck {
    /// Leaves the computed key in place of `key`. Gives nothing if it always fits.
    pub fn of(key: &mut Expression, locals: &mut Vec<Local>) -> Option<RangeCheck> {
        let (location, span, mut narrowed) = (key.location, key.span, Vec::new());
        narrowed_parts(key, &mut narrowed);
        if narrowed.is_empty() {
            return None;
        }
        let node = |kind, ty| Expression { kind, ty, location, span };
        let mut declare = |value: Expression, mutable| {
            let (local, ty) = (LocalId::new(locals.len()), value.ty.clone());
            locals.push(Local { ty: ty.clone(), mutable });
            let declaration = ExpressionKind::Declare(Pattern::Bind(local), value.into());
            (node(declaration, Type::Nothing), node(ExpressionKind::Local(local), ty))
        };
        let (start, fits) = declare(node(ExpressionKind::Bool(true), Type::Bool), true);
        for part in narrowed {
            let ExpressionKind::Builtin(_, operands) = &mut part.kind else { continue };
            let (keep, wide) = declare(operands.remove(0), false);
            let narrow = node(ExpressionKind::Narrow(wide.clone().into()), part.ty.clone());
            let is_same = ExpressionKind::Compare(CompareOperator::Equal, narrow.clone().into(), wide.into());
            let (target, value) = (fits.clone().into(), node(is_same, Type::Bool).into());
            let note = ExpressionKind::Assign { target, operator: Some(BinaryOperator::And), value };
            part.kind = ExpressionKind::Block(sequence(vec![keep, node(note, Type::Nothing)], Some(narrow)));
        }
        let (keep, kept) = declare(key.take(), false);
        *key = kept;
        Some(RangeCheck { statements: vec![start, keep], fits })
    }

    /// The lookup, or its type's zero if the key does not fit.
    pub fn around(self, lookup: Expression) -> Expression {
        let (ty, location, span) = (lookup.ty.clone(), lookup.location, lookup.span);
        let node = |kind| Expression { kind, ty: ty.clone(), location, span };
        let fall = (ty != Type::Nothing).then(|| ending_in(node(ExpressionKind::Zero)));
        let branches = vec![(Condition::Test(self.fits), ending_in(lookup))];
        let mut block = ending_in(node(ExpressionKind::Guard { branches, fall }));
        block.statements.splice(0..0, self.statements);
        node(ExpressionKind::Block(block))
    }
}

/// It goes where a conversion goes, so it leaves the keys of other maps alone.
fn narrowed_parts<'e>(key: &'e mut Expression, found: &mut Vec<&'e mut Expression>) {
    fn ends<'e>(blocks: impl IntoIterator<Item = &'e mut Block>) -> Vec<&'e mut Expression> {
        blocks.into_iter().filter_map(|block| block.value.as_deref_mut()).collect()
    }

    if matches!(key.kind, ExpressionKind::Builtin(Builtin::NarrowKey, _)) {
        return found.push(key);
    }
    let parts = match &mut key.kind {
        ExpressionKind::Aggregate(fields) => fields.iter_mut().map(|(_, field)| field).collect(),
        ExpressionKind::Array(elements) => elements.iter_mut().collect(),
        ExpressionKind::Repeat(only) | ExpressionKind::Some(only) => vec![&mut **only],
        ExpressionKind::Block(block) => ends([block]),
        ExpressionKind::Guard { branches, fall } => {
            ends(branches.iter_mut().map(|(_, block)| block).chain(fall))
        }
        ExpressionKind::Dispatch { arms, .. } => ends(arms.iter_mut().map(|arm| &mut arm.body)),
        _ => Vec::new(),
    };
    parts.into_iter().for_each(|part| narrowed_parts(part, found));
}
