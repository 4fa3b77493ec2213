//! Finds comparisons with a text that is longer than the other side can be, as with a task's name.

use rustc_hash::FxHashMap;

use crate::diagnostics::Site;
use crate::hir::{Builtin, CompareOperator, Expression, ExpressionKind, LocalId, Pattern, Program};

/// What the kernel keeps of a task's name.
const LONGEST_NAME: usize = 15;

/// How a config is used.
#[derive(Clone, Default)]
struct Uses {
    /// Those that are neither a comparison with a literal, nor with a text of bounded length.
    others: isize,
    /// The greatest of those bounds.
    longest: Option<usize>,
}

/// Reports such a literal. A config gets the limit that its uses set, for when it is given a value.
pub fn check_comparisons(program: &mut Program, mut report: impl FnMut(Site, String, String)) {
    let mut configs = vec![Uses::default(); program.configs.len()];
    for unit in &program.units {
        let mut locals = FxHashMap::default();
        unit.body.walk(&mut |expression| {
            let mut check = |text: &[u8], longest: usize| {
                if text.len() > longest {
                    let message = format!(
                        "this can never match: {:?} has {} bytes, and the other text at most {longest}",
                        String::from_utf8_lossy(text),
                        text.len()
                    );
                    let help = format!(
                        "write its first {longest} bytes: {:?}",
                        String::from_utf8_lossy(&text[..longest])
                    );
                    report(Site { file: expression.location.file, span: expression.span }, message, help);
                }
            };
            let pairs = match &expression.kind {
                ExpressionKind::Declare(Pattern::Bind(local), value)
                    if !unit.locals[local.index()].mutable =>
                {
                    return locals.extend(longest(value, &locals).map(|longest| (*local, longest)));
                }
                ExpressionKind::Config(config) => return configs[config.index()].others += 1,
                ExpressionKind::Dispatch { selector, arms }
                    if let Some(longest) = longest(selector, &locals) =>
                {
                    for label in arms.iter().flat_map(|arm| &arm.labels) {
                        if let Pattern::Text(text) = label {
                            check(text, longest);
                        }
                    }
                    return;
                }
                ExpressionKind::Compare(CompareOperator::Equal | CompareOperator::NotEqual, left, right) => {
                    vec![(&**left, &**right), (right, left)]
                }
                ExpressionKind::Builtin(
                    Builtin::StartsWith | Builtin::EndsWith | Builtin::TextContains | Builtin::TextFind,
                    operands,
                ) => vec![(&operands[0], &operands[1])],
                _ => return,
            };
            for (bounded, wanted) in pairs {
                match (&wanted.kind, longest(bounded, &locals)) {
                    (ExpressionKind::Text(text), Some(longest)) => check(text, longest),
                    (ExpressionKind::Config(config), longest)
                        if longest.is_some()
                            || matches!(&bounded.kind, ExpressionKind::Text(text) if text.is_empty()) =>
                    {
                        let uses = &mut configs[config.index()];
                        (uses.others, uses.longest) = (uses.others - 1, uses.longest.max(longest));
                    }
                    _ => {}
                }
            }
        });
    }
    for (config, uses) in program.configs.iter_mut().zip(configs) {
        config.longest = uses.longest.filter(|_| uses.others == 0).map(|longest| longest as u32);
    }
}

/// For a task's name, and a C array of characters.
fn longest(text: &Expression, locals: &FxHashMap<LocalId, usize>) -> Option<usize> {
    match &text.kind {
        ExpressionKind::Builtin(Builtin::TaskName, _) => Some(LONGEST_NAME),
        ExpressionKind::Builtin(Builtin::ReadString, operands) => match operands.get(1)?.kind {
            ExpressionKind::Integer(limit) => u32::try_from(limit).ok().map(|limit| limit as usize),
            _ => None,
        },
        ExpressionKind::Local(local) => locals.get(local).copied(),
        _ => None,
    }
}
