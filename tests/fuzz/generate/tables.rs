//! Maps, `stats` and `hist`. How a state is used settles where it is kept, so each has a habit that it keeps to.

use super::expressions::Want;
use super::{Feature, Generator, INT, Site, Type};
use crate::draft::removable;

#[derive(Clone)]
pub struct Table {
    name: String,
    key: Option<Type>,
    /// A summary has none.
    value: Option<Type>,
    habit: Habit,
    is_histogram: bool,
    /// The summary is the field `part` of a record.
    is_in_record: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Free,
    /// Units only add to it, and the loader prints it.
    Counter,
    /// A counter with small keys, which only grows.
    Tally,
    /// Only hooks use it, always with the thread's id as the key.
    PerThread,
}

impl Generator {
    pub fn declare_table(&mut self, has_hooks: bool) -> Option<String> {
        let is_summary = self.has(Feature::Summaries) && self.dice.one_in(3);
        let has_keys = self.has(Feature::Maps) && (!is_summary || self.dice.one_in(2));
        let habit = match self.dice.below(6) {
            _ if !is_summary && !has_keys => return None,
            0 if has_hooks && has_keys => Habit::PerThread,
            1 if has_hooks => Habit::Tally,
            2 if has_hooks => Habit::Counter,
            _ => Habit::Free,
        };
        let key = has_keys
            .then(|| if matches!(habit, Habit::Tally | Habit::PerThread) { INT } else { self.any_type() });
        let value = (!is_summary).then(|| match habit {
            Habit::Counter | Habit::Tally => self.integer_type(),
            Habit::Free | Habit::PerThread => self.any_type(),
        });
        let summary = self.dice.pick(&["stats", "hist", "hist(2)", "hist(0, 8, 2)", "hist(-100, 250, 75)"]);
        let (is_histogram, is_in_record) =
            (summary != "stats", is_summary && has_keys && self.dice.one_in(3));
        let summary = if is_in_record { format!("(calls: int, part: {summary})") } else { summary.into() };
        let content = value.as_ref().map_or(summary, Type::to_string);
        let ty = key.as_ref().map_or(content.clone(), |key| format!("map<{key}, {content}>"));
        let is_limited = has_keys && matches!(habit, Habit::Free | Habit::Counter) && self.dice.one_in(2);
        let capacity = if is_limited {
            format!("#capacity {}\n", self.dice.pick(&[1, 2, 3, 5, 2000]))
        } else {
            String::new()
        };
        let (name, exposure) = (self.name("m"), if habit == Habit::PerThread { "" } else { "expose " });
        let lifetime = if habit == Habit::PerThread && !self.dice.one_in(4) { "#per_thread\n" } else { "" };
        let declaration = format!("{}{exposure}state {name}: {ty}\n", removable(&(capacity + lifetime)));
        self.tables.push(Table { name, key, value, habit, is_histogram, is_in_record });
        Some(declaration)
    }

    fn table(&mut self, is_suitable: impl Fn(&Table) -> bool) -> Option<Table> {
        let is_allowed = |table: &&Table| table.habit != Habit::PerThread || self.body.site == Site::Hook;
        self.dice.any(self.tables.iter().filter(is_allowed).filter(|table| is_suitable(table))).cloned()
    }

    fn readable_table(&mut self, is_suitable: impl Fn(&Table) -> bool) -> Option<Table> {
        self.table(|table| matches!(table.habit, Habit::Free | Habit::PerThread) && is_suitable(table))
    }

    /// A map that can be counted, cleared and looped over.
    fn free_map(&mut self) -> Option<Table> {
        self.table(|table| table.habit == Habit::Free && table.key.is_some())
    }

    fn key(&mut self, table: &Table, depth: usize) -> Option<String> {
        Some(match (table.habit, table.key.as_ref()?) {
            (Habit::PerThread, _) => "task.tid".into(),
            (Habit::Tally, _) if self.body.site == Site::Hook && self.dice.one_in(2) => {
                "syscall.number".into()
            }
            (Habit::Tally, _) => format!("({} & 7)", self.expression(&INT, depth)),
            // Some keys must come again for a lookup to find anything.
            (_, ty) if self.dice.one_in(4) => ty.simplest(),
            (_, ty @ Type::Integer { .. }) if self.dice.one_in(2) => {
                // The second mask gives keys that a `u8` cannot hold, with the low bits of some that it can.
                format!("({} & {})", self.typed(ty, depth), self.dice.pick(&["3", "3", "0x103"]))
            }
            (_, ty) => self.expression(ty, depth),
        })
    }

    /// The state itself, or one entry if it has keys.
    fn cell(&mut self, table: &Table, depth: usize) -> String {
        let field = if table.is_in_record { ".part" } else { "" };
        self.key(table, depth).map_or(table.name.clone(), |key| format!("{}[{key}]{field}", table.name))
    }

    /// An entry whose value holds a wanted type, and the value's type.
    pub fn entry(&mut self, is_wanted: &impl Fn(&Type) -> bool, depth: usize) -> Option<(String, Type)> {
        let table =
            self.readable_table(|table| table.value.as_ref().is_some_and(|value| value.holds(is_wanted)))?;
        Some((self.cell(&table, depth), table.value?))
    }

    /// `get` or `take`, as an option or opened.
    pub fn lookup(&mut self, want: &Want) -> Option<String> {
        let is_option = |value: &Type| want.ty == Type::Option(value.clone().into());
        let table = self.readable_table(|table| {
            table.value.as_ref().is_some_and(|value| *value == want.ty || is_option(value))
        })?;
        let found = format!(
            "{}.{}({})",
            table.name,
            self.dice.pick(&["get", "get", "take"]),
            self.key(&table, want.depth)?
        );
        Some(if is_option(&table.value?) {
            found
        } else {
            format!("{found}.or({})", self.expression(&want.ty, want.depth))
        })
    }

    pub fn has_key(&mut self, want: &Want) -> Option<String> {
        let table = self.readable_table(|table| table.key.is_some())?;
        Some(format!("({} in {})", self.key(&table, want.depth)?, table.name))
    }

    pub fn table_number(&mut self, want: &Want) -> Option<String> {
        if self.dice.one_in(3) {
            return self.free_map().map(|map| format!("{}.len()", map.name));
        }
        let summary = self.readable_table(|table| table.value.is_none())?;
        if summary.is_histogram && self.dice.one_in(3) {
            let percent = self.dice.pick(&[1, 50, 99, 100]);
            return Some(format!("{}.percentile({percent})", self.cell(&summary, want.depth)));
        }
        Some(format!(
            "{}.{}()",
            self.cell(&summary, want.depth),
            self.dice.pick(&["count", "sum", "mean", "min", "max"])
        ))
    }

    pub fn table_statement(&mut self) -> Option<String> {
        let table = self.table(|_| true)?;
        Some(self.choose(
            &table,
            &[
                (12, |this, table| {
                    let cell = this.cell(table, 2);
                    Some(match (&table.value, table.habit) {
                        (None, _) if table.is_in_record && this.dice.one_in(3) => {
                            format!("{}calls += 1", cell.strip_suffix("part")?)
                        }
                        (None, _) => format!("{cell}.record({})", this.expression(&INT, 2)),
                        (Some(_), Habit::Tally) => format!("{cell} += {}", this.dice.within(1..=3)),
                        (Some(ty), Habit::Counter) => format!("{cell} += {}", this.typed(ty, 2)),
                        (Some(ty), _) => this.assignment(&cell, ty),
                    })
                }),
                (2, |this, table| {
                    let key = matches!(table.habit, Habit::Free | Habit::PerThread)
                        .then(|| this.key(table, 1))??;
                    Some(format!("{}.remove({key})", table.name))
                }),
                (1, |_, table| {
                    matches!(table.habit, Habit::Free | Habit::Counter)
                        .then(|| format!("{}.clear()", table.name))
                }),
                // On a hook, the loader would print the state as it is some time later.
                (4, |this, table| {
                    this.needs_site(Site::Loader).filter(|()| this.body.repeats <= 8)?;
                    Some(match this.dice.below(4) {
                        0 if table.habit == Habit::Free && !table.is_in_record => {
                            format!("emitln {}", this.cell(table, 1))
                        }
                        1 if table.key.is_some() => {
                            format!("emitln {}.top({})", table.name, this.dice.within(1..=3))
                        }
                        2 => format!("emitln {}.drain()", table.name),
                        _ => format!("emitln {}", table.name),
                    })
                }),
            ],
        ))
    }

    /// `count(...)` and its kin. Each declares a state, and a program can have only so many maps.
    pub fn one_liner(&mut self) -> Option<String> {
        self.needs(Feature::Maps).and(self.needs(Feature::Summaries)).filter(|()| self.one_liners < 3)?;
        self.one_liners += 1;
        let form = self.dice.pick(&["count", "sum", "stats", "hist"]);
        let mut arguments = Vec::from_iter((form != "count").then(|| self.expression(&INT, 1)));
        for _ in 0..self.dice.below(3) {
            let ty = self.simple_type();
            arguments.push(self.typed(&ty, 1));
        }
        Some(format!("{form}({})", arguments.join(", ")))
    }

    pub fn map_loop(&mut self) -> Option<String> {
        let Table { name, key, value, .. } = self.free_map()?;
        let trips = self.allowed_trips(8)?;
        self.scoped(|this| {
            let first = this.variables.len();
            let key = this.declare("k", &key?, false);
            let value = value.map_or("_".into(), |ty| this.declare("v", &ty, false));
            if this.body.site == Site::Loader {
                let top = this.dice.pick(&["", "", ".top(2)"]);
                return Some(format!("loop {key}, {value} in {name}{top} {}", this.loop_body(trips, "")));
            }
            // On a hook the keys come in no set order, so the trips must not depend on one another.
            let outer: Vec<_> = this.variables.drain(..first).collect();
            let terms = this.several(3, " + ", |this| match this.place(&Type::is_simple, false, 0) {
                Some((text, ty)) if ty.is_text() => format!("{text}.len()"),
                Some((number, _)) => format!("({number} as int) * {}", this.dice.within(1..=99)),
                None => "1".into(),
            });
            this.variables.splice(..0, outer);
            let sum = this.name("t");
            Some(format!(
                "state {sum} = 0\nloop {key}, {value} in {name} {{\n{sum} += {terms}\n}}\nemitln {sum}"
            ))
        })
    }
}
