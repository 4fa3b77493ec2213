//! `stats` and `hist`: their types, and their methods where those are no single access.

use std::rc::Rc;

use aeonix_format::Buckets;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Labelled, TypeKind};

use super::builtins::{CollectionMethod, Description, Operation};
use super::calls::Arguments;
use crate::check::Checker;
use crate::hir::BinaryOperator::{Add, Divide, Multiply, Subtract};
use crate::hir::limits::BUCKETS;
use crate::hir::types::{RecordType, Type};
use crate::hir::{Access, Builtin, CompareOperator, Content, Expression, ExpressionKind, StateEntry};

impl<'a> Checker<'a> {
    pub fn content(&mut self, syntax: &'a ast::Type) -> Option<Content> {
        match (self.state_type_word(syntax), &syntax.kind) {
            (Some("stats"), TypeKind::Named(_, types)) if types.is_empty() => Some(Content::Stats),
            (Some("hist"), TypeKind::Named(_, types)) if types.is_empty() => {
                Some(Content::Histogram(Buckets::PowersOfTwo))
            }
            (Some("hist"), TypeKind::Configured(_, values)) if let [low, high, step] = &values[..] => self
                .linear_buckets([&low.value, &high.value, &step.value], syntax.span)
                .map(Content::Histogram),
            (Some("hist"), TypeKind::Configured(_, values)) if let [bits] = &values[..] => {
                let bits =
                    self.constant_within(&bits.value, "a histogram's bits", 0..=Buckets::MOST_BITS.into())?
                        as u8;
                Some(Content::Histogram(if bits == 0 {
                    Buckets::PowersOfTwo
                } else {
                    Buckets::Logarithmic { bits }
                }))
            }
            (None, TypeKind::Group(items))
                if items.iter().any(|item| self.state_type_word(&item.value).is_some()) =>
            {
                self.record_with_summaries(items, syntax.span).map(Content::Value)
            }
            (Some(word @ ("stats" | "hist")), _) => {
                let help = "write `stats`, `hist` for powers of two, `hist(bits)` for finer buckets, or `hist(low, high, step)`";
                self.error(syntax.span, format!("this is no form of `{word}`"), help);
                None
            }
            _ => Some(self.resolve_type(syntax)).filter(|ty| *ty != Type::Never).map(Content::Value),
        }
    }

    pub fn linear_buckets(
        &mut self,
        [low, high, step]: [&'a ast::Expression; 3],
        span: Span,
    ) -> Option<Buckets> {
        let [low, high] =
            [low, high].map(|bound| self.constant_within(bound, "a histogram's bound", i64::MIN..=i64::MAX));
        let step = self.constant_within(step, "a histogram's step", 1..=i64::MAX);
        let (low, high, step) = (low?, high?, step?);
        let count = high.abs_diff(low).div_ceil(step as u64);
        let (message, help) = if low >= high {
            (
                "a histogram's low bound must be below its high bound".to_owned(),
                "write `hist(low, high, step)`",
            )
        } else if count > BUCKETS.into() {
            (
                format!("this histogram has {count} buckets: the limit is {BUCKETS}"),
                "take a larger step, or plain `hist`",
            )
        } else {
            return Some(Buckets::Linear { low, high, step });
        };
        self.error(span, message, help);
        None
    }

    /// `(calls: int, latency: hist)`, as the type of a map's values.
    fn record_with_summaries(&mut self, items: &'a [Labelled<ast::Type>], span: Span) -> Option<Type> {
        let mut fields: Vec<(String, Type)> = Vec::new();
        for Labelled { label, value } in items {
            let Some(label) =
                label.as_ref().filter(|label| fields.iter().all(|(name, _)| *name != label.text))
            else {
                self.error(
                    span,
                    "beside a summary, each field needs a name of its own",
                    "write `(calls: int, latency: hist)`",
                );
                return None;
            };
            let ty = match self.state_type_word(value).map(|_| self.content(value)) {
                Some(Some(Content::Stats)) => Type::Summary(None),
                Some(Some(Content::Histogram(buckets))) => Type::Summary(Some(buckets)),
                Some(_) => return None,
                None => Some(self.resolve_type(value)).filter(|ty| *ty != Type::Never)?,
            };
            fields.push((label.text.clone(), ty));
        }
        Some(Type::Record(Rc::new(RecordType { declared: None, fields })))
    }

    pub fn call_on_summary_field(
        &mut self,
        method: &'static Description,
        summary: Expression,
        arguments: &'a Arguments,
        span: Span,
    ) -> Expression {
        let argument = match self.arguments(method, None, arguments, span) {
            Ok(mut values) => values.pop(),
            Err(unmade) => return unmade,
        };
        match (method.operation, argument, &summary.kind) {
            (Operation::Collection(CollectionMethod::Figure(figure)), ..) => {
                self.node(ExpressionKind::Builtin(Builtin::Figure(figure), vec![summary]), Type::INT, span)
            }
            (Operation::Collection(CollectionMethod::Percentile), Some(percent), _) => {
                self.percentile(summary, percent, span)
            }
            (_, Some(value), ExpressionKind::Field(whole, position))
                if let ExpressionKind::State(entry) = &whole.kind =>
            {
                self.record_in(entry.clone(), Some(*position), value, span)
            }
            _ => self.error(
                span,
                "this summary is a copy, so nothing can be recorded in it",
                "write `map[key].field.record(x)`",
            ),
        }
    }

    pub fn record_in(
        &mut self,
        mut entry: StateEntry,
        field: Option<usize>,
        value: Expression,
        span: Span,
    ) -> Expression {
        let mut statements = Vec::new();
        // Lowering computes the value first, but the key is written first.
        if let Some(key) = entry.key.as_mut().filter(|key| !are_independent(key, &value)) {
            **key = self.keep(key.take(), &mut statements);
        }
        let record = ExpressionKind::Access(entry, Access::Record(value.into(), field));
        self.after(statements, self.node(record, Type::Nothing, span), span)
    }

    /// It takes the steps of the runtime's `percentile`, so the figure is the one that is printed.
    pub fn percentile(&mut self, histogram: Expression, percent: Expression, span: Span) -> Expression {
        if percent.diverges() {
            return percent;
        }
        if self.bits(&percent).is_some_and(|percent| !(0..=100).contains(&percent)) {
            return self.error(
                percent.span,
                "a percentile is from 0 to 100",
                "write `.percentile(99)` for p99",
            );
        }
        let (mut statements, ty) = (Vec::new(), Type::Tuple(vec![Type::U64; 4].into()));
        let bucket =
            self.node(ExpressionKind::Builtin(Builtin::PercentileBucket, vec![histogram, percent]), ty, span);
        let bucket = self.keep(bucket, &mut statements);
        let [low, extent, rank, count] = [0, 1, 2, 3].map(|position| {
            self.node(ExpressionKind::Field(bucket.clone().into(), position), Type::U64, span)
        });
        let width =
            self.combine(Add, extent.clone(), self.node(ExpressionKind::Integer(1), Type::U64, span), span);
        let [width, rank, count] = [width, rank, count].map(|number| self.integer_to_float(number, span));
        let middle = self.combine(Subtract, rank, self.float(0.5, span), span);
        let share = self.combine(Divide, middle, count, span);
        let distance = self.combine(Multiply, width, share, span);
        let distance = self.float_to_integer(distance, Type::U64, span);
        let distance = self.extreme_of(CompareOperator::Less, [distance, extent], span);
        let estimate = self.combine(Add, low, distance, span);
        self.after(statements, self.retype(estimate, Type::INT, span), span)
    }
}

/// Whether nothing can tell in which order the two are evaluated, but for which of two faults is reported.
fn are_independent(key: &Expression, value: &Expression) -> bool {
    let mut only_reads = true;
    value.walk(&mut |part| {
        only_reads &= part.is_pure_itself() || matches!(part.kind, ExpressionKind::Intrinsic(_))
    });
    key.is_pure() && only_reads
}
