//! `count`, `sum`, `stats` and `hist` as statements, each of which feeds a state of its own.

use aeonix_format::{Buckets, DEFAULT_CAPACITY, StateId};
use aeonix_grammar::{Span, ast};

use crate::check::Checker;
use crate::check::expr::builtins::{Description, Feed};
use crate::check::expr::collections::Collection;
use crate::check::expr::typing::inferred_type;
use crate::hir::types::Type;
use crate::hir::{Access, BinaryOperator, Content, Expression, ExpressionKind, Keys, State};

impl<'a> Checker<'a> {
    /// `count(keys...)` and its kin, each of which has an exposed state of its own.
    pub fn one_liner(
        &mut self,
        builtin: &'static Description,
        feed: Feed,
        call: &'a ast::Call,
        span: Span,
    ) -> Expression {
        // The state is made even if its type has to wait for the hook, so that states print in source order.
        if !self.one_liners.contains_key(&self.site(span)) {
            let name = self.one_liner_name(span);
            let state = self.add_state(name, span, false, None, Content::Value(Type::INT));
            self.one_liners.insert(self.site(span), vec![state]);
        }
        let count = builtin.written_parameters().len();
        let (value, keys) = call.arguments.split_at(count.min(call.arguments.len()));
        let bounds = value.get(1..).unwrap_or_default();
        let value = match self.arguments(builtin, None, value, span) {
            Ok(values) => values.into_iter().next().unwrap_or(self.int(1, span)),
            Err(unmade) => {
                self.check_unused(keys);
                return unmade;
            }
        };
        let buckets = match bounds {
            [low, high, step] => match self.linear_buckets([&low.value, &high.value, &step.value], span) {
                Some(buckets) => buckets,
                None => return self.invalid(span),
            },
            _ => Buckets::PowersOfTwo,
        };
        let key = match keys {
            [] => None,
            [only] if only.label.is_none() => {
                let key = self.value(&only.value, None);
                let key = self.printable(key, span);
                Some((inferred_type(&only.value, &key), key))
            }
            _ => {
                let key = self.group(keys, None, span);
                Some(self.printable(key, span)).map(|key| (key.ty.clone(), key))
            }
        };
        if let (Feed::Histogram, Some((_, key))) = (feed, &key) {
            self.refuse_bounds_as_keys(key, span);
        }
        let (keys, key) = match key.map(|(ty, key)| (self.key_of_some_size(ty, span), key)) {
            Some((None, key)) => return self.diverging(vec![value, key], span),
            Some((Some(ty), key)) => {
                (Some(Keys { ty, capacity: DEFAULT_CAPACITY, is_per_thread: false }), Some(key))
            }
            None => (None, None),
        };
        let ty = value.ty.widened();
        let content = match feed {
            Feed::Count | Feed::Sum => Content::Value(ty.clone()),
            Feed::Stats => Content::Stats,
            Feed::Histogram | Feed::LinearHistogram => Content::Histogram(buckets),
        };
        let entry = Collection::new(self.one_liner_state(keys, content, span), key).entry;
        if !matches!(feed, Feed::Count | Feed::Sum) {
            return self.node(
                ExpressionKind::Access(entry, Access::Record(Box::new(value), None)),
                Type::Nothing,
                span,
            );
        }
        let target = self.node(ExpressionKind::State(entry), ty, span);
        if target.ty == Type::Float {
            return self.update_float(target, BinaryOperator::Add, value, span);
        }
        self.assignment(target, Some(BinaryOperator::Add), value, span)
    }

    /// A number that is the same on every hit sorts nothing, so it was meant for the buckets.
    fn refuse_bounds_as_keys(&mut self, key: &Expression, span: Span) {
        let is_fixed = |key: &Expression| {
            key.ty.is_integer() && (self.constant(key).is_some() || self.is_constant_at_load(key))
        };
        match &key.kind {
            ExpressionKind::Aggregate(keys)
                if matches!(key.ty, Type::Tuple(_))
                    && keys.len() >= 3
                    && keys[..3].iter().all(|(_, key)| is_fixed(key)) =>
            {
                let help = "for buckets from `low` to `high`, write `lhist(x, low, high, step)`";
                self.mistake(span, "`hist` would take these bounds for keys", help);
            }
            _ if is_fixed(key) => {
                let help = "for finer buckets, declare `expose state h: hist(2)`, and call `h.record(x)`";
                self.reporter.warn(self.site(span), "`hist` takes this number for a key", help);
            }
            _ => {}
        }
    }

    /// The instances of a unit share the state, as far as they agree on its types.
    fn one_liner_state(&mut self, keys: Option<Keys>, content: Content, span: Span) -> StateId {
        let site = self.site(span);
        let suits = |state: &State| !state.exposed || (state.keys == keys && state.content == content);
        let state = self.one_liners[&site]
            .iter()
            .copied()
            .find(|state| suits(&self.states[state.index()]))
            .unwrap_or_else(|| {
                let name = self.one_liner_name(span);
                let state = self.add_state(name, span, false, None, Content::Stats);
                self.one_liners.entry(site).or_default().push(state);
                state
            });
        let entry = &mut self.states[state.index()];
        (entry.exposed, entry.keys, entry.content) = (true, keys, content);
        state
    }

    /// The call as it is written, with a number if an earlier one reads the same.
    fn one_liner_name(&mut self, span: Span) -> String {
        let name = self.one_line(span);
        match *self.one_liner_names.entry(name.clone()).and_modify(|uses| *uses += 1).or_insert(1) {
            1 => name,
            number => format!("{name} #{number}"),
        }
    }
}
