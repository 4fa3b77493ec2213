//! `guard`, `dispatch`, `loop` and the jumps. With a [`Want`], the first two are expressions.

use std::collections::BTreeSet;

use super::expressions::Want;
use super::{CALLS, Feature, Generator, INT, MOST_COST, Site, Type, U64};
use crate::draft::removable;

impl Generator {
    pub fn guard(&mut self, want: Option<&Want>) -> String {
        let depth = want.map_or(2, |want| want.depth);
        let branch = |this: &mut Self| {
            this.scoped(|this| format!("guard {} {}", this.guard_condition(depth), this.block(want)))
        };
        let mut text = branch(self);
        while self.dice.one_in(4) {
            text += &removable(&format!(" fall {}", branch(self)));
        }
        if want.is_some() || self.dice.one_in(2) {
            text += &format!(" fall {}", self.block(want));
        }
        text
    }

    fn guard_condition(&mut self, depth: usize) -> String {
        if let Some(condition) = self.dice.one_in(6).then(|| self.result_condition(depth)).flatten() {
            return condition;
        }
        if !self.has(Feature::Options) || !self.dice.one_in(4) {
            return self.expression(&Type::Bool, depth);
        }
        let (option, payload) = self.option(depth);
        format!("reg {} = {option}", self.declare("x", &payload, false))
    }

    /// An option, and the type of its payload.
    fn option(&mut self, depth: usize) -> (String, Type) {
        let payload = self.any_type();
        (self.typed(&Type::Option(payload.clone().into()), depth), payload)
    }

    pub fn dispatch(&mut self, want: Option<&Want>) -> Option<String> {
        self.needs(Feature::Dispatch)?;
        let (depth, count) = (want.map_or(2, |want| want.depth), self.dice.within(1..=4));
        let (selector, labels) = match self.dice.below(10) {
            0 if self.has(Feature::Options) => return Some(self.dispatch_on_option(want, depth)),
            8 if self.has(Feature::Results) => return self.dispatch_on_result(want, depth),
            9 if self.has(Feature::Aggregates) => return Some(self.dispatch_on_pair(want, depth)),
            1 if self.has(Feature::Strings) => {
                let selector = self.expression(&Type::String, depth);
                (
                    selector,
                    self.distinct(&["\"\"", "\"a\"", "\"ab\"", "\"b\"", "\"workload\"", "\"a\\0\""], count),
                )
            }
            2 => (self.expression(&Type::Bool, depth), self.distinct(&["true", "false"], 1)),
            3..6 if self.body.site == Site::Hook => {
                let names: Vec<_> = CALLS.iter().copied().chain(["read"]).collect();
                ("syscall.number".into(), self.distinct(&names, count))
            }
            _ => {
                let ty = if self.integer_type() == U64 { U64 } else { INT };
                let (value, limit) =
                    (self.expression(&ty, depth), self.dice.pick(&["", " % 5", " & 3", " & 7"]));
                (format!("{value}{limit}"), self.integer_labels(&ty, count))
            }
        };
        let mut arms = String::new();
        for label in labels {
            arms += &removable(&format!("{label} => {}\n", self.block(want)));
        }
        if want.is_some() || self.dice.one_in(2) {
            arms += &format!("_ => {}\n", self.block(want));
        }
        Some(format!("dispatch {selector} {{\n{arms}}}"))
    }

    fn dispatch_on_option(&mut self, want: Option<&Want>, depth: usize) -> String {
        let (option, payload) = self.option(depth);
        let some = self
            .scoped(|this| format!("Some({}) => {}\n", this.declare("x", &payload, false), this.block(want)));
        let none = format!("{} => {}\n", self.dice.pick(&["None", "_"]), self.block(want));
        format!("dispatch {option} {{\n{some}{none}}}")
    }

    fn dispatch_on_pair(&mut self, want: Option<&Want>, depth: usize) -> String {
        let (number, other) = (self.expression(&INT, depth), self.any_type());
        let pair = format!("({number} & 3, {})", self.typed(&other, depth));
        let mut arms = String::new();
        for first in ["0", "1..3", "_"] {
            arms += &self.scoped(|this| {
                format!("({first}, {}) => {}\n", this.declare("x", &other.widened(), false), this.block(want))
            });
        }
        format!("dispatch {pair} {{\n{arms}}}")
    }

    fn distinct(&mut self, labels: &[&str], count: usize) -> Vec<String> {
        let mut labels = labels.to_vec();
        self.dice.shuffle(&mut labels);
        labels.into_iter().take(count).map(String::from).collect()
    }

    /// Labels for up to `count` arms: values, lists and ranges that do not overlap.
    pub fn integer_labels(&mut self, ty: &Type, count: usize) -> Vec<String> {
        let spread = |this: &mut Self| {
            if count > 8 && this.dice.one_in(2) {
                this.dice.below(4 * count) as i128
            } else {
                this.number(ty)
            }
        };
        let mut points = (0..2 * count).map(|_| spread(self)).collect::<BTreeSet<_>>().into_iter();
        let mut labels = Vec::new();
        while let Some(first) = points.next() {
            let form = self.dice.pick(&["", "", "", ", ", "..", "..="]);
            let second = if form.is_empty() { None } else { points.next() };
            labels.push(second.map_or(first.to_string(), |second| format!("{first}{form}{second}")));
        }
        self.dice.shuffle(&mut labels);
        labels.truncate(count);
        labels
    }

    /// `trips`, unless a loop of that many would make the unit too slow.
    pub fn allowed_trips(&self, trips: usize) -> Option<usize> {
        self.needs(Feature::Loops)?;
        (self.body.cost + 3 * self.body.repeats * trips <= MOST_COST).then_some(trips)
    }

    pub fn repetition(&mut self) -> Option<String> {
        let trips = self.dice.pick(&[2, 3, 3, 4, 7, 7, 40, 300]);
        self.allowed_trips(trips)?;
        self.scoped(|this| match this.dice.below(6) {
            0 | 1 => {
                // It is declared immutable here so that nothing else changes it.
                let counter = this.declare("i", &INT, false);
                let (condition, check) = match this.dice.below(3) {
                    0 => ("true".into(), format!("guard {counter} > {trips} {{ halt }}\n")),
                    1 => (format!("{counter} < {trips}"), String::new()),
                    _ => (
                        format!(
                            "{counter} < {trips} && {}",
                            this.repeated(trips, |this| this.expression(&Type::Bool, 2))
                        ),
                        String::new(),
                    ),
                };
                let body = this.loop_body(trips, &format!("{counter} += 1\n{check}"));
                Some(format!("state {counter} = 0\nloop {condition} {body}"))
            }
            2 => {
                let ty = this.dice.any(this.types.iter().filter(|ty| matches!(ty, Type::Array(..))))?.clone();
                let Type::Array(element, length) = &ty else { return None };
                this.allowed_trips(*length)?;
                let array = this.typed(&ty, 1);
                Some(format!(
                    "loop {} in {array} {}",
                    this.declare("x", element, false),
                    this.loop_body(*length, "")
                ))
            }
            3 => {
                let ty = if this.integer_type() == U64 { U64 } else { INT };
                let (start, value, range) =
                    (this.name("t"), this.expression(&ty, 1), this.dice.pick(&["..", "..="]));
                let (counter, body) = (this.declare("i", &ty, false), this.loop_body(trips, ""));
                Some(format!(
                    "reg {start}: {ty} = {value}\nloop {counter} in {start}{range}{start} + {trips} {body}"
                ))
            }
            _ => {
                let end = if this.dice.one_in(2) {
                    trips.to_string()
                } else {
                    format!("{} % {trips}", this.expression(&INT, 1))
                };
                Some(format!(
                    "loop {} in 0..{end} {}",
                    this.declare("i", &INT, false),
                    this.loop_body(trips, "")
                ))
            }
        })
    }

    fn repeated<T>(&mut self, trips: usize, write: impl FnOnce(&mut Self) -> T) -> T {
        self.body.repeats *= trips;
        let written = write(self);
        self.body.repeats /= trips;
        written
    }

    /// A block that starts with the lines in `start`.
    pub fn loop_body(&mut self, trips: usize, start: &str) -> String {
        let was_in_loop = std::mem::replace(&mut self.body.is_in_loop, true);
        let block = self.repeated(trips, |this| this.block(None));
        self.body.is_in_loop = was_in_loop;
        block.replacen('\n', &format!("\n{start}"), 1)
    }

    pub fn jump(&mut self) -> Option<String> {
        let jump = match (self.dice.below(24), self.body.result.clone()) {
            (0, _) => format!("stop({})", self.dice.pick(&["", "0", "7"])),
            (1..6, Some(ty)) => format!("exit {}", self.expression(&ty, 2)),
            (1..3, None) => "exit".into(),
            _ if self.body.is_in_loop => self.dice.pick(&["halt", "halt", "skip", "next"]).into(),
            _ => return None,
        };
        Some(format!("guard {} {{ {jump} }}", self.expression(&Type::Bool, 2)))
    }
}
