//! The questions that a program asks of the kernel that it is loaded on, and `exists`.

use aeonix_format::{Relocation, RelocationId, RelocationValue, Subject};
use aeonix_grammar::{Span, ast};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::check::Checker;
use crate::hir::types::Type;
use crate::hir::{ContextValue, Expression, ExpressionKind, Program};
use crate::ir::Intrinsic;
use crate::kernel::Kernel;

/// A subject can stand twice, as optional and not, since only the uses that can run count in the end.
#[derive(Default)]
pub struct Relocations {
    list: Vec<(Subject, bool)>,
    ids: FxHashMap<(Subject, bool), RelocationId>,
    /// What an `exists` has named so far.
    tested: FxHashSet<Subject>,
    /// Inside an `exists`: the condition that each of its subjects is there.
    asked: Option<Vec<Expression>>,
}

impl<'a> Checker<'a> {
    pub(super) fn relocation(&mut self, subject: Subject, optional: bool) -> RelocationId {
        let Relocations { list, ids, .. } = &mut self.relocations;
        *ids.entry((subject, optional)).or_insert_with_key(|key| {
            list.push(key.clone());
            RelocationId::new(list.len() - 1)
        })
    }

    pub(super) fn relocation_value(
        &self,
        relocation: RelocationId,
        resolved: RelocationValue,
        ty: Type,
        span: Span,
    ) -> Expression {
        self.node(ExpressionKind::Intrinsic(Intrinsic::Relocated(relocation, resolved)), ty, span)
    }

    /// Whether the program has shown that it copes with a kernel that lacks the subject.
    pub(super) fn may_lack(&self, subject: Option<&Subject>) -> bool {
        self.relocations.asked.is_some()
            || self.body.is_under_exists
            || subject.is_some_and(|subject| self.relocations.tested.contains(subject))
    }

    /// What `read` makes of the subject's relocation. If a kernel may lack the subject, the program still loads
    /// there, and reading it is a fault.
    pub(super) fn relocated(
        &mut self,
        subject: Subject,
        span: Span,
        read: impl FnOnce(&Self, RelocationId) -> Expression,
    ) -> Expression {
        let optional = self.may_lack(Some(&subject));
        let relocation = self.relocation(subject.clone(), optional);
        let (value, exists) = (
            read(self, relocation),
            self.relocation_value(relocation, RelocationValue::Exists, Type::Bool, span),
        );
        if let Some(asked) = &mut self.relocations.asked {
            asked.push(exists);
            self.relocations.tested.insert(subject);
            return value;
        }
        let check = optional.then(|| {
            self.fault_unless(exists, &format!("this kernel lacks `{}`", self.one_line(span)), span)
        });
        self.after(check.into_iter().collect(), value, span)
    }

    /// The subject's offset, size, value or address.
    pub(super) fn relocated_value(&mut self, subject: Subject, ty: Type, span: Span) -> Expression {
        self.relocated(subject, span, |checker, relocation| {
            checker.relocation_value(relocation, RelocationValue::Value, ty, span)
        })
    }

    /// Tells an `exists` around the current expression what every kernel would answer.
    pub(super) fn record_existence(&mut self, exists: bool, span: Span) {
        let resolved = self.node(ExpressionKind::Bool(exists), Type::Bool, span);
        self.relocations.asked.iter_mut().for_each(|asked| asked.push(resolved.clone()));
    }

    /// The operand is not evaluated.
    pub(super) fn exists(&mut self, operand: &'a ast::Expression, span: Span) -> Expression {
        let outer = self.relocations.asked.replace(Vec::new());
        let meaning = self.meaning(operand);
        let is_invalid =
            matches!(&meaning, crate::check::resolve::names::Meaning::Value(value, _) if value.diverges());
        let asked = std::mem::replace(&mut self.relocations.asked, outer).unwrap_or_default();
        self.body.existence_tests += 1;
        let both =
            |all, next| self.node(ExpressionKind::And(Box::new(all), Box::new(next)), Type::Bool, span);
        match asked.into_iter().reduce(both) {
            Some(all) => all,
            None if is_invalid => self.invalid(span),
            None => {
                let help = "write `exists(pointer.field)`, `exists(kernel.NAME)` or `exists(args.name)`";
                self.error(operand.span, "this does not depend on the kernel, so it always exists", help)
            }
        }
    }
}

/// Gives the program the relocations of the units that can run, and numbers them anew there.
pub fn keep_used(program: &mut Program, relocations: Relocations, kernel: &Kernel) {
    if relocations.list.is_empty() {
        return;
    }
    let mut pending: Vec<_> =
        program.plans.iter().flat_map(|plan| &plan.roots).map(|root| root.unit).rev().collect();
    let (mut seen, mut numbers) = (FxHashSet::default(), FxHashMap::default());
    while let Some(unit) = pending.pop() {
        if !seen.insert(unit) {
            continue;
        }
        let mut visit = |expression: &mut Expression| match &mut expression.kind {
            ExpressionKind::Call(callee, _) => pending.push(*callee),
            ExpressionKind::KernelField(_, id)
            | ExpressionKind::Intrinsic(Intrinsic::Relocated(id, _))
            | ExpressionKind::ContextValue(ContextValue::Parameter(id)) => {
                *id = *numbers.entry(*id).or_insert_with(|| {
                    let (mut subject, optional) = relocations.list[id.index()].clone();
                    kernel.locate(&mut subject);
                    program.relocations.push(Relocation { location: expression.location, subject, optional });
                    RelocationId::new(program.relocations.len() - 1)
                });
            }
            _ => {}
        };
        program.units[unit.index()]
            .body
            .expressions_mut()
            .for_each(|statement| statement.walk_mut(&mut visit));
    }
}
