//! Finds the histograms that hold nothing but `probe.duration`, whose buckets are labelled in units of time.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::hir::{Access, Content, ContextValue, Expression, ExpressionKind, LocalId, Pattern, Program};

pub fn mark_histograms(program: &mut Program) {
    let mut are_durations = FxHashMap::default();
    for unit in &program.units {
        let mut locals = FxHashSet::default();
        unit.body.walk(&mut |expression| match &expression.kind {
            ExpressionKind::Declare(Pattern::Bind(local), value)
                if !unit.locals[local.index()].mutable && is_duration(value, &locals) =>
            {
                locals.insert(*local);
            }
            ExpressionKind::Access(entry, Access::Record(value, None)) => {
                *are_durations.entry(entry.state).or_insert(true) &= is_duration(value, &locals);
            }
            _ => {}
        });
    }
    for (state, is_duration) in are_durations {
        let state = &mut program.states[state.index()];
        state.is_duration = is_duration && matches!(state.content, Content::Histogram(_));
    }
}

fn is_duration(value: &Expression, locals: &FxHashSet<LocalId>) -> bool {
    match &value.kind {
        ExpressionKind::Local(local) => locals.contains(local),
        kind => matches!(kind, ExpressionKind::ContextValue(ContextValue::Duration)),
    }
}
