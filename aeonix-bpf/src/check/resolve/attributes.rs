//! Attributes, such as `#attach` and `#capacity`.

use aeonix_format::{DEFAULT_CAPACITY, TIMER_PERIODS, TimerConfig, Trigger, WholeSystem};
use aeonix_grammar::ast::{self, AttributeArgument};

use crate::check::hooks::Start;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::limits::CAPACITY;
use crate::hir::types::Type;
use crate::hir::{Content, ExpressionKind, Figure, UnitId};

const UNIT_ATTRIBUTES: [&str; 10] = [
    "#attach",
    "#init",
    "#timer",
    "#update",
    "#signal",
    "#final",
    "#test",
    "#budget",
    "#unscoped",
    "#whole_system",
];

const SECOND: i64 = 1_000_000_000;

const FIGURES: [(&str, Figure); 5] = [
    ("count", Figure::Count),
    ("sum", Figure::Sum),
    ("mean", Figure::Mean),
    ("min", Figure::Minimum),
    ("max", Figure::Maximum),
];

fn is_of_presentation(attribute: &ast::Attribute) -> bool {
    matches!(attribute.name.text.as_str(), "label" | "figure")
}

impl<'a> Checker<'a> {
    pub fn attributes(&mut self, id: UnitId, declaration: &'a ast::Declaration, unit: &ast::Unit) {
        let (mut starts, mut named) = (Vec::new(), Vec::new());
        let (mut budget, mut unscoped) = (None, None);
        for attribute @ ast::Attribute { name, argument } in &declaration.attributes {
            match (name.text.as_str(), argument) {
                ("init", AttributeArgument::None) => {
                    starts.push(Start::without_hook(Trigger::Init, "an `#init` unit"))
                }
                ("update", AttributeArgument::None) => {
                    starts.push(Start::without_hook(Trigger::Update, "an `#update` unit"))
                }
                ("signal", AttributeArgument::None) => {
                    starts.push(Start::without_hook(Trigger::Signal, "a `#signal` unit"))
                }
                ("final", AttributeArgument::None) => {
                    starts.push(Start::without_hook(Trigger::Final, "a `#final` unit"))
                }
                ("attach", AttributeArgument::Hooks(hooks)) => {
                    for hook in hooks {
                        named.push((hook.text.as_str(), Some(self.site(hook.span))));
                        starts.extend(self.hook(&hook.text, Some(self.site(hook.span))));
                    }
                }
                ("timer", AttributeArgument::Value(value) | AttributeArgument::Interval(value)) => {
                    let timer = self.timer(value, matches!(argument, AttributeArgument::Interval(_)));
                    starts.extend(timer.map(|timer| Start::without_hook(timer, "a `#timer` unit")));
                }
                ("test", _) => {
                    let others = declaration.attributes.iter().filter(|other| other.name.text != "budget");
                    if others.count() > 1 || self.main == Some(id) {
                        let help = "give the test a unit of its own, which calls this one or fires its hook";
                        self.error(name.span, "a `#test` unit cannot start in any other way", help);
                    }
                    starts.extend(self.test(id, argument));
                }
                ("unscoped", AttributeArgument::None) => unscoped = Some(name.span),
                ("whole_system", AttributeArgument::Value(reason)) => {
                    self.refuse_scope(declaration, reason, name)
                }
                ("budget", AttributeArgument::Value(value)) => {
                    if budget.replace(name.span).is_some() {
                        self.error(name.span, "this unit already has a `#budget`", "remove one");
                    }
                    self.units[id.index()].budget =
                        self.constant_within(value, "a budget", 1..=i64::MAX).map(|budget| budget as u64);
                }
                _ => self.bad_attribute(attribute),
            }
        }
        self.require_own_call(named.into_iter());
        let is_started =
            self.main == Some(id) || declaration.attributes.iter().any(|other| other.name.text != "budget");
        if let Some(span) = budget.filter(|_| !is_started) {
            let message = format!("`{}` is only called, so it uses its caller's budget", unit.name.text);
            self.error(span, message, "put `#budget` on `main`, or on the unit with the hook");
        }
        let has_hook = declaration.attributes.iter().any(|other| other.name.text == "attach");
        if let Some(span) = unscoped.filter(|_| !has_hook && self.main != Some(id)) {
            let message = format!("`{}` has no hook, so no scope limits it", unit.name.text);
            self.error(span, message, "put `#unscoped` on the unit with `#attach`");
        }
        self.units[id.index()].is_unscoped = unscoped.is_some();
        if self.main == Some(id) || !starts.is_empty() {
            self.refuse_signature(unit);
        }
        self.units[id.index()].starts = starts;
    }

    fn refuse_scope(
        &mut self,
        declaration: &ast::Declaration,
        syntax: &'a ast::Expression,
        name: &ast::Name,
    ) {
        let hook = declaration.attributes.iter().find_map(|attribute| match &attribute.argument {
            AttributeArgument::Hooks(hooks) => hooks.first(),
            _ => None,
        });
        let reason = self.value_of(syntax, &Type::STRING);
        match (hook, self.constant(&reason).map(|reason| reason.kind)) {
            (None, _) => {
                let help = "put it on the unit with `#attach`";
                self.error(name.span, "`#whole_system` is about a unit's hooks, and this one has none", help);
            }
            (Some(hook), Some(ExpressionKind::Text(reason))) => {
                let reason = String::from_utf8_lossy(&reason).into_owned();
                self.whole_system.push(WholeSystem { hook: hook.text.clone(), reason });
            }
            _ if reason.diverges() => {}
            _ => drop(self.error(syntax.span, "the reason must be a constant", "write it as a literal")),
        }
    }

    /// Gives nothing after an error.
    fn timer(&mut self, syntax: &'a ast::Expression, is_interval: bool) -> Option<Trigger> {
        let is_duration = matches!(syntax.kind, ast::ExpressionKind::Integer { .. })
            && self.quote(syntax.span).ends_with('s');
        let scale = if is_interval && !is_duration { SECOND } else { 1 };
        let mut config = None;
        let period = match syntax.kind {
            ast::ExpressionKind::Float(seconds) if is_interval => (seconds * SECOND as f64).round() as i64,
            _ => match self.value_of(syntax, &Type::INT).kind {
                ExpressionKind::Config(id) => {
                    config = Some(TimerConfig { config: id, scale });
                    self.bits(&self.configs[id.index()].default).unwrap_or(0)
                }
                _ => self.constant_within(syntax, "a timer's period", 1..=i64::MAX)?,
            }
            .saturating_mul(scale),
        };
        if !TIMER_PERIODS.contains(&period) {
            let help = "write a duration from `100us` to a year, such as `#timer 1s`, or seconds: `#timer interval 1`";
            self.error(syntax.span, format!("a timer cannot run every {period} ns"), help);
            return None;
        }
        Some(Trigger::Timer { period: period as u64, config })
    }

    /// How many keys a map holds, and whether it is `#per_thread`.
    pub fn map_attributes(&mut self, declaration: &'a ast::Declaration) -> (u32, bool) {
        let (mut capacity, mut is_per_thread) = (None, false);
        for attribute in &declaration.attributes {
            match (attribute.name.text.as_str(), &attribute.argument) {
                ("capacity", _) if capacity.is_some() => {
                    self.error(attribute.name.span, "this map already has a `#capacity`", "remove one");
                }
                ("capacity", AttributeArgument::Value(value)) => {
                    capacity = self.constant_within(value, "a capacity", 1..=CAPACITY.into());
                }
                ("per_thread", AttributeArgument::None) => is_per_thread = true,
                _ if is_of_presentation(attribute) => {}
                _ => self.refuse_attribute(attribute, "a `state`"),
            }
        }
        (capacity.map_or(DEFAULT_CAPACITY, |capacity| capacity as u32), is_per_thread)
    }

    /// Whether a struct has `#c`, which is the only attribute that it takes.
    pub fn is_c_struct(&mut self, declaration: &ast::Declaration) -> bool {
        let is_c = |attribute: &&ast::Attribute| {
            attribute.name.text == "c" && matches!(attribute.argument, AttributeArgument::None)
        };
        let (own, others): (Vec<_>, Vec<_>) = declaration.attributes.iter().partition(is_c);
        others.into_iter().for_each(|attribute| self.refuse_attribute(attribute, "a `struct`"));
        !own.is_empty()
    }

    /// For a unit that the kernel or the loader starts.
    fn refuse_signature(&mut self, unit: &ast::Unit) {
        let name = &unit.name.text;
        if let Some(parameter) = unit.parameters.first() {
            let message = format!("`{name}` starts a run, so nothing can give it arguments");
            self.error(parameter.name.span, message, format!("write `unit {name}()`"));
        }
        if let Some(result) = &unit.result {
            let message = format!("`{name}` starts a run, so nothing takes its result");
            self.error(result.span, message, "remove the type; `stop(status)` sets the exit status");
        }
    }

    fn bad_attribute(&mut self, attribute: &ast::Attribute) {
        let (name, span) = (format!("#{}", attribute.name.text), attribute.name.span);
        match name.as_str() {
            "#attach" => self.error(span, "`#attach` needs a hook", "write `#attach sys_enter`"),
            "#budget" => {
                self.error(span, "`#budget` needs a number of loop iterations", "write `#budget 100_000`")
            }
            "#whole_system" => {
                let help = "write `#whole_system \"its hits come in interrupts\"`";
                self.error(span, "`#whole_system` needs the reason to give to whoever asks for a scope", help)
            }
            "#timer" => self.error(span, "`#timer` needs a period", "write `#timer 1s`"),
            "#capacity" => {
                let help = "write `#capacity 1000` above `state m: map<K, V>`";
                self.error(span, "`#capacity` takes a number of keys, and stands before a map", help)
            }
            "#per_thread" => {
                let help = "write `#per_thread` above `state m: map<int, V>`, whose keys are thread ids";
                self.error(span, "`#per_thread` takes no argument, and stands before a map", help)
            }
            "#label" => {
                let help = "write `#label \"Bytes read\"` above `expose state bytes = 0`";
                self.error(
                    span,
                    "`#label` takes a constant text, and stands before one top-level `state`",
                    help,
                )
            }
            "#figure" => {
                let help =
                    format!("write `#figure \"max\"`; there are {}", listed(FIGURES.map(|(name, _)| name)));
                self.error(
                    span,
                    "`#figure` names a figure, and stands before a `stats` or a map of them",
                    help,
                )
            }
            "#c" => self.error(
                span,
                "`#c` takes no argument, and stands before a struct",
                "write `#c struct Name { id: u64 }`",
            ),
            "#init" | "#update" | "#signal" | "#final" | "#unscoped" => {
                self.error(span, format!("`{name}` takes no argument"), "remove what follows it")
            }
            _ => {
                let help = did_you_mean(
                    &name,
                    UNIT_ATTRIBUTES.into_iter().chain(["#capacity", "#per_thread", "#label", "#figure"]),
                )
                .unwrap_or_else(|| {
                    format!("a unit takes {}; a comment starts with `//`", listed(UNIT_ATTRIBUTES))
                });
                self.error(span, format!("unknown attribute `{name}`"), help)
            }
        };
    }

    /// For a declaration that takes none. `what` names its kind.
    pub fn refuse_attributes(&mut self, declaration: &ast::Declaration, what: &str) {
        declaration.attributes.iter().for_each(|attribute| self.refuse_attribute(attribute, what));
    }

    /// For a top-level `state` that is no map.
    pub fn refuse_map_attributes(&mut self, declaration: &ast::Declaration) {
        let others = declaration.attributes.iter().filter(|attribute| !is_of_presentation(attribute));
        others.for_each(|attribute| self.refuse_attribute(attribute, "a `state`"));
    }

    /// Applies `#label` and `#figure` to the states from this position on, which the declaration has made.
    pub fn present(&mut self, declaration: &'a ast::Declaration, first: usize) {
        for attribute in declaration.attributes.iter().filter(|attribute| is_of_presentation(attribute)) {
            let (AttributeArgument::Value(syntax), true) =
                (&attribute.argument, self.states.len() == first + 1)
            else {
                if !self.reporter.has_errors() {
                    self.bad_attribute(attribute);
                }
                continue;
            };
            let value = self.value_of(syntax, &Type::STRING);
            let text = match self.constant(&value).map(|text| text.kind) {
                Some(ExpressionKind::Text(text)) => String::from_utf8(text.to_vec()).ok(),
                _ if value.diverges() => continue,
                _ => None,
            };
            let state = &mut self.states[first];
            let figure = FIGURES.iter().find(|(name, _)| Some(*name) == text.as_deref());
            match (attribute.name.text.as_str(), figure) {
                ("label", _) if text.is_some() => state.presentation.label = text,
                ("figure", Some(&(_, figure))) if state.content == Content::Stats => {
                    state.presentation.figure = Some(figure);
                }
                _ => self.bad_attribute(attribute),
            }
        }
    }

    fn refuse_attribute(&mut self, attribute: &ast::Attribute, what: &str) {
        let name = format!("#{}", attribute.name.text);
        if UNIT_ATTRIBUTES.contains(&name.as_str()) {
            self.error(
                attribute.name.span,
                format!("`{name}` cannot stand before {what}"),
                "put it before a `unit`",
            );
        } else {
            self.bad_attribute(attribute);
        }
    }
}
