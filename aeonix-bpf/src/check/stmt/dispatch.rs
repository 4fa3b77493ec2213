//! `dispatch`.

use aeonix_grammar::{Span, ast};

use super::Want;
use crate::check::Checker;
use crate::check::analysis::exhaustiveness::{ANY, Clash, Exhaustiveness};
use crate::hir::types::Type;
use crate::hir::{Arm, CompareOperator, Condition, Expression, ExpressionKind, Pattern};

impl<'a> Checker<'a> {
    pub fn dispatch(
        &mut self,
        selector: &'a ast::Expression,
        arms: &'a [ast::Arm],
        want: Want,
        span: Span,
    ) -> Expression {
        let selector = self.value(selector, None);
        if (selector.ty.is_integer() || selector.diverges())
            && arms.iter().flat_map(|arm| &arm.labels).any(|label| self.as_kernel_label(label).is_some())
        {
            return self.relocated_dispatch(selector, arms, want, span);
        }
        let mut exhaustiveness = Exhaustiveness::new(&selector.ty);
        // Whether the arms give a value depends on all the labels, so those come first, and the names that each
        // arm's label binds are set aside until its body.
        let labels: Vec<_> = arms
            .iter()
            .map(|arm| {
                let scope = self.body.open_scope();
                let labels = self.labels(arm, &selector.ty, &mut exhaustiveness);
                (labels, self.body.take_scope(scope))
            })
            .collect();
        let is_exhaustive = self.is_exhaustive(&exhaustiveness, want, span);
        let want = if is_exhaustive { want } else { Want::Effect };
        let (labels, mut branches): (Vec<_>, Vec<_>) = arms
            .iter()
            .zip(labels)
            .map(|(arm, (labels, bindings))| {
                self.scoped(|checker| {
                    bindings.into_iter().for_each(|(name, binding)| checker.body.bind(name, binding));
                    (labels, checker.block(&arm.body, want))
                })
            })
            .unzip();
        let ty = if is_exhaustive { self.join(&mut branches) } else { Type::Nothing };
        if selector.diverges() {
            return selector;
        }
        let arms = arms.iter().zip(labels).zip(branches).map(|((arm, labels), branch)| Arm {
            labels,
            body: branch.block,
            location: self.location(arm.labels[0].span),
        });
        self.node(ExpressionKind::Dispatch { selector: Box::new(selector), arms: arms.collect() }, ty, span)
    }

    /// Where a value is needed, a missing case is an error, after which the arms are checked as if none were.
    fn is_exhaustive(&mut self, exhaustiveness: &Exhaustiveness, want: Want, span: Span) -> bool {
        let is_whole = exhaustiveness.is_whole();
        if is_whole || matches!(want, Want::Effect) {
            return is_whole;
        }
        let (case, help) = match exhaustiveness.missing().as_str() {
            ANY => (
                "the values that no label names".to_owned(),
                "cover every case, with a last arm `_ => value`",
            ),
            label => {
                (format!("`{label}`"), "cover every case: add an arm for that, or a last arm `_ => value`")
            }
        };
        self.error(span, format!("this `dispatch` gives no value for {case}"), help);
        true
    }

    /// The kernel's enumerators are not known until the program is loaded, so the arms are tried in turn.
    fn relocated_dispatch(
        &mut self,
        selector: Expression,
        arms: &'a [ast::Arm],
        want: Want,
        span: Span,
    ) -> Expression {
        let (mut statements, mut exhaustiveness) = (Vec::new(), Exhaustiveness::new(&selector.ty));
        let selector = self.keep(selector, &mut statements);
        let mut conditions = Vec::new();
        for arm in arms {
            let tests: Vec<Expression> = arm
                .labels
                .iter()
                .filter_map(|label| self.label_test(&selector, label, &mut exhaustiveness))
                .collect();
            let either =
                |one, other| self.node(ExpressionKind::Or(Box::new(one), Box::new(other)), Type::Bool, span);
            conditions.push(Condition::Test(
                tests.into_iter().reduce(either).unwrap_or_else(|| self.invalid(span)),
            ));
        }
        let is_exhaustive = self.is_exhaustive(&exhaustiveness, want, span);
        let mut branches: Vec<_> = arms
            .iter()
            .map(|arm| self.block(&arm.body, if is_exhaustive { want } else { Want::Effect }))
            .collect();
        let ty = if is_exhaustive { self.join(&mut branches) } else { Type::Nothing };
        let fall = branches.pop_if(|_| is_exhaustive).map(|last| last.block);
        let branches = conditions
            .into_iter()
            .zip(branches)
            .map(|(condition, branch)| (condition, branch.block))
            .collect();
        self.after(statements, self.node(ExpressionKind::Guard { branches, fall }, ty, span), span)
    }

    /// Whether the label selects an integer. Gives nothing after an error.
    fn label_test(
        &mut self,
        selector: &Expression,
        label: &'a ast::Pattern,
        exhaustiveness: &mut Exhaustiveness,
    ) -> Option<Expression> {
        let span = label.span;
        let (pattern, relocated) = match self.as_kernel_label(label) {
            Some(name) => (
                Some(Pattern::Text(self.quote(span).as_bytes().into())),
                Some(self.value_of(name, &Type::INT)),
            ),
            None => (self.label(label, &selector.ty, true), None),
        };
        exhaustiveness.in_doubt |= pattern.is_none();
        if let Some(clash) = exhaustiveness.add(pattern.as_ref()?, span) {
            self.refuse_label(span, clash);
        }
        let compare = |operator, other| {
            self.node(
                ExpressionKind::Compare(operator, Box::new(selector.clone()), Box::new(other)),
                Type::Bool,
                span,
            )
        };
        let bound = |bits| self.node(ExpressionKind::Integer(bits), selector.ty.widened(), span);
        Some(match (pattern?, relocated) {
            (_, Some(value)) => compare(CompareOperator::Equal, value),
            (Pattern::Range(first, last), _) => {
                let (above, below) = (
                    compare(CompareOperator::GreaterOrEqual, bound(first)),
                    compare(CompareOperator::LessOrEqual, bound(last)),
                );
                self.node(ExpressionKind::And(Box::new(above), Box::new(below)), Type::Bool, span)
            }
            _ => self.node(ExpressionKind::Bool(true), Type::Bool, span),
        })
    }

    fn labels(&mut self, arm: &'a ast::Arm, ty: &Type, exhaustiveness: &mut Exhaustiveness) -> Vec<Pattern> {
        let mut patterns = Vec::new();
        for label in &arm.labels {
            let Some(pattern) = self.label(label, ty, arm.labels.len() == 1).filter(|_| *ty != Type::Never)
            else {
                exhaustiveness.in_doubt = true;
                continue;
            };
            if let Some(clash) = exhaustiveness.add(&pattern, label.span) {
                self.refuse_label(label.span, clash);
            }
            patterns.push(pattern);
        }
        patterns
    }

    fn refuse_label(&mut self, span: Span, clash: Clash) {
        let label = self.quote(span);
        let (fault, help) = match clash {
            Clash::With(earlier) => {
                let (other, line) = (self.quote(earlier), self.line(earlier));
                let overlaps = label != other && (other.contains("..") || label.contains(".."));
                let help =
                    format!("`{other}` on line {line} already selects this; remove or change one of them");
                (if overlaps { "overlaps an earlier one" } else { "is repeated" }, help)
            }
            Clash::AfterRest(rest) => (
                "is never reached",
                format!("`_` on line {} takes every value; make it the last label", self.line(rest)),
            ),
            Clash::Covered => (
                "is repeated, or never reached",
                "the labels above it take all its values; remove it, or move it up".to_owned(),
            ),
        };
        self.error(span, format!("the label `{label}` {fault}"), help);
    }
}
