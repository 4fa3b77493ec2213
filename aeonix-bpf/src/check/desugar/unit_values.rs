//! Units as values.
//!
//! Such a value is a number. Each call through one goes to a *relay*, a made-up unit with a `dispatch` over the units
//! that can reach that call. After that every call is direct, so recursion and host calls on a hook are found as usual.

use std::rc::Rc;

use aeonix_format::StateId;
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Labelled};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::check::Checker;
use crate::check::analysis::flow::Flow;
use crate::check::analysis::graph::Graph;
use crate::check::expr::calls::Arguments;
use crate::check::resolve::units::Syntax;
use crate::check::stmt::body::Body;
use crate::check::stmt::{ending_in, sequence};
use crate::diagnostics::Site;
use crate::hir::types::{Type, UnitType};
use crate::hir::{Arm, Expression, ExpressionKind, LocalId, Pattern, UnitId};

#[derive(Default)]
pub struct UnitValues {
    /// The units that are used as values. Their numbers start at 1, since a type's zero is no unit.
    pub taken: Vec<UnitId>,
    numbers: FxHashMap<UnitId, i64>,
    /// A call keeps its relay when its unit is checked again.
    relays: FxHashMap<Site, UnitId>,
    /// For each relay, the numbers that it knows, each with the unit to call.
    arms: FxHashMap<UnitId, Vec<(i64, UnitId)>>,
    flow: Flow,
    followed_states: usize,
    /// Whether a relay other than an instance has got more to call since this was last asked.
    has_grown: bool,
}

impl UnitValues {
    pub fn are_called(&self) -> bool {
        !self.relays.is_empty()
    }

    pub fn is_relay(&self, unit: UnitId) -> bool {
        self.arms.contains_key(&unit)
    }

    pub fn note_checked(&mut self, unit: UnitId) {
        self.flow.stale.insert(unit);
    }

    /// Whether the instances that were just made may lack those of some units that they call through values.
    pub fn outdates_instances(&mut self, graph: &Graph) -> bool {
        std::mem::take(&mut self.has_grown)
            && self.taken.iter().any(|unit| !graph.wanted[unit.index()].is_empty())
    }
}

impl<'a> Checker<'a> {
    /// `unit(int) -> int`
    pub fn written_unit_type(
        &mut self,
        parameters: &'a [Labelled<ast::Type>],
        result: Option<&'a ast::Type>,
        resolve: fn(&mut Self, &'a ast::Type) -> Type,
    ) -> Type {
        let parameters = parameters.iter().map(|parameter| resolve(self, &parameter.value)).collect();
        unit_type(parameters, result.map_or(Type::Nothing, |result| self.resolve_type(result)))
    }

    pub fn unit_value(&mut self, unit: UnitId, span: Span) -> Expression {
        let ty = self.signature(unit).ty();
        if ty.is_only_for_aliases() {
            let message = "a unit that takes a reference cannot be stored or given as a result";
            return self.error(span, message, "call it, or pass it on");
        }
        let ty = self.within_limits(ty, span);
        if ty == Type::Never {
            return self.invalid(span);
        }
        let UnitValues { taken, numbers, .. } = &mut self.unit_values;
        let number = *numbers.entry(unit).or_insert_with(|| {
            taken.push(unit);
            taken.len() as i64
        });
        self.node(ExpressionKind::Integer(number), ty, span)
    }

    /// `callee` is the span of the value.
    pub fn call_value(
        &mut self,
        value: Expression,
        callee: Span,
        arguments: &'a Arguments,
        span: Span,
    ) -> Expression {
        let Type::Unit(ty) = value.ty.clone() else { unreachable!("only a unit is called") };
        let (name, count) = (self.quote(callee).to_owned(), ty.parameters.len());
        if arguments.len() != count {
            return self.wrong_count(
                &name,
                (count, count),
                arguments,
                format!("it is a `{}`", value.ty),
                span,
            );
        }
        let known = self.unit_values.relays.get(&self.site(span)).copied();
        let is_of_type =
            |relay: &UnitId| matches!(&self.units[relay.index()].syntax, Syntax::Relay(own) if *own == ty);
        let relay = known.filter(is_of_type).unwrap_or_else(|| {
            let relay = self.add_entry(name, span, Syntax::Relay(ty.clone()));
            self.unit_values.relays.insert(self.site(span), relay);
            self.relay_body(relay, &ty);
            relay
        });
        let relay = self.callee(relay);
        self.note_call(relay, span);
        let rest =
            arguments.iter().zip(&ty.parameters).map(|(argument, ty)| self.value_of(&argument.value, ty));
        let kind = ExpressionKind::Call(relay, [value].into_iter().chain(rest).collect());
        self.node(kind, ty.result.clone(), span)
    }

    /// Follows one more unit, and gives false if there was none to follow.
    pub fn follow_values(&mut self) -> bool {
        let values = &mut self.unit_values;
        if !values.are_called() {
            return false;
        }
        for (position, state) in self.states.iter().enumerate().skip(values.followed_states) {
            state
                .initial
                .iter()
                .for_each(|literal| values.flow.follow_initial(StateId::new(position), literal));
        }
        values.followed_states = self.states.len();
        let Some(id) = values.flow.stale.pop_first() else { return false };
        if let Syntax::Relay(ty) = self.units[id.index()].syntax.clone() {
            self.extend_relay(id, &ty);
        }
        if let Some(unit) = &self.units[id.index()].checked {
            self.unit_values.flow.follow_unit(id, &unit.body);
        }
        true
    }

    fn extend_relay(&mut self, relay: UnitId, ty: &Rc<UnitType>) {
        let known: FxHashSet<i64> = self.unit_values.arms[&relay].iter().map(|(number, _)| *number).collect();
        let mut more = Vec::new();
        for number in
            self.unit_values.flow.first_argument(relay).into_iter().filter(|number| !known.contains(number))
        {
            let unit = self.unit_values.taken[number as usize - 1];
            let callee = if self.instances.is_current(relay) { self.callee(unit) } else { self.demand(unit) };
            match self.units[relay.index()].original {
                Some(original) => self.unit_values.flow.pass_first(original, number),
                None => self.unit_values.has_grown = true,
            }
            more.push((number, callee));
        }
        if !more.is_empty() {
            self.unit_values.arms.entry(relay).or_default().extend(more);
            self.relay_body(relay, ty);
        }
    }

    pub fn relay_body(&mut self, relay: UnitId, ty: &UnitType) {
        let Site { file, span } = self.units[relay.index()].site;
        let targets = self.unit_values.arms.entry(relay).or_default().clone();
        let (block, body) = self.within(Body::new(file), |checker| {
            checker.body.result = ty.result.clone();
            let mut parameters: Vec<Expression> = [&Type::INT]
                .into_iter()
                .chain(&ty.parameters)
                .map(|ty| checker.made_up_parameter(ty, span))
                .collect();
            let (selector, location) = (parameters.remove(0), checker.location(span));
            let mut arms = Vec::new();
            for (number, callee) in targets {
                checker.note_call(callee, span);
                let call =
                    checker.node(ExpressionKind::Call(callee, parameters.clone()), ty.result.clone(), span);
                arms.push(Arm {
                    labels: vec![Pattern::Range(number, number)],
                    body: ending_in(call),
                    location,
                });
            }
            let fault = checker.fault("no unit has been stored in this value", &ty.result, span);
            arms.push(Arm { labels: vec![Pattern::Any], body: ending_in(fault), location });
            ending_in(checker.node(
                ExpressionKind::Dispatch { selector: Box::new(selector), arms },
                ty.result.clone(),
                span,
            ))
        });
        self.finish_unit(relay, body, ty.parameters.len() + 1, block);
    }

    /// A call whose value has no type until the hook is known was not seen when it was decided what the hook must provide.
    pub fn refuse_unprepared(&mut self, graph: &Graph, root: UnitId) {
        for unit in graph.dependent_callees(root) {
            let entry = &self.units[unit.index()];
            if entry.original.is_none() && self.unit_values.is_relay(unit) {
                let message = "this call can reach a unit that reads the hook's arguments, so its type must be written out";
                self.reporter.error(
                    Some(entry.site),
                    message,
                    "name the value first, as in `reg f: unit(int) = ...`",
                );
            }
        }
    }

    pub fn made_up_parameter(&mut self, ty: &Type, span: Span) -> Expression {
        let local: LocalId = self.body.add_local(ty.clone(), false);
        self.node(ExpressionKind::Local(local), ty.clone(), span)
    }

    /// Always faults, in a place that wants a value of type `ty`.
    pub fn fault(&self, message: &str, ty: &Type, span: Span) -> Expression {
        let fault =
            self.fault_unless(self.node(ExpressionKind::Bool(false), Type::Bool, span), message, span);
        let zero = (*ty != Type::Nothing).then(|| self.node(ExpressionKind::Zero, ty.clone(), span));
        self.node(ExpressionKind::Block(sequence(vec![fault], zero)), ty.clone(), span)
    }
}

pub fn unit_type(parameters: Vec<Type>, result: Type) -> Type {
    if parameters.contains(&Type::Never) || result == Type::Never {
        return Type::Never;
    }
    Type::Unit(Rc::new(UnitType { parameters, result }))
}
