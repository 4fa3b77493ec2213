//! Finds the locals that a piece of the typed tree changes, and where a value comes from.

use aeonix_format::Subject;
use rustc_hash::FxHashSet;

use crate::hir::{Expression, ExpressionKind, LocalId, Pattern, Program, Unit};

/// The locals from outside the expression that are assigned to anywhere in it. One that it declares may have been
/// lowered already, as in a loop's bounds, but has no value on the paths that follow.
pub fn assigned_locals(expression: &Expression) -> Vec<LocalId> {
    let (mut locals, mut declared) = (Vec::new(), FxHashSet::default());
    expression.walk(&mut |each| match &each.kind {
        ExpressionKind::Assign { target, .. } => locals.extend(root_local(target)),
        ExpressionKind::Declare(pattern, _) => add_bound(pattern, &mut declared),
        _ => {}
    });
    locals.retain(|local| !declared.contains(local));
    locals.sort();
    locals.dedup();
    locals
}

/// Whether the value is a field of a tracepoint's record, as it is or through the unit's locals.
pub fn is_record_field(value: &Expression, unit: &Unit, program: &Program) -> bool {
    match &value.kind {
        ExpressionKind::KernelField(_, field) => {
            matches!(program.relocations[field.index()].subject, Subject::TracepointField { .. })
        }
        ExpressionKind::Narrow(wide) => is_record_field(wide, unit, program),
        ExpressionKind::Block(block) => {
            block.value.as_ref().is_some_and(|value| is_record_field(value, unit, program))
        }
        ExpressionKind::Local(local) => {
            let mut is_field = false;
            unit.body.walk(&mut |each| {
                if let ExpressionKind::Declare(Pattern::Bind(declared), first) = &each.kind {
                    is_field |= declared == local && is_record_field(first, unit, program);
                }
            });
            is_field
        }
        _ => false,
    }
}

fn add_bound(pattern: &Pattern, locals: &mut FxHashSet<LocalId>) {
    match pattern {
        Pattern::Bind(local) => locals.extend([*local]),
        Pattern::Fields(fields) => fields.iter().for_each(|field| add_bound(field, locals)),
        _ => {}
    }
}

fn root_local(path: &Expression) -> Option<LocalId> {
    match &path.kind {
        ExpressionKind::Local(local) => Some(*local),
        ExpressionKind::Field(base, _) | ExpressionKind::Element(base, _) => root_local(base),
        _ => None,
    }
}
