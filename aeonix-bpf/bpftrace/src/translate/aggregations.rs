//! The functions that fill, query, print and empty maps.

use aeonix_format::Buckets;

use super::Translator;
use super::maps::Map;
use super::operators::int_of;
use super::statements::is_pure;
use super::value::{BLOCK, Value, braces, quoted};
use crate::probes::Kind;
use crate::syntax::ast::{Expression, ExpressionKind, StatementKind};
use crate::types::{Aggregation, Int, Type};
use crate::{Problem, Result, Span};

impl<'a> Translator<'a> {
    /// `count()` and its kin. Gives nothing for any other function.
    pub(super) fn aggregation(
        &mut self,
        name: &str,
        arguments: &'a [Expression],
        span: Span,
    ) -> Result<Option<Value>> {
        let invalid = |message: &str| Err(Problem::new(span, format!("{name}: {message}")));
        let aggregation = match (name, arguments) {
            ("count", []) => {
                return Ok(Some(Value::literal(1).typed(Type::Sample(Aggregation::Count, Int::below(63)))));
            }
            ("sum", [_]) => Aggregation::Sum,
            ("min", [_]) => Aggregation::Figure("min"),
            ("max", [_]) => Aggregation::Figure("max"),
            ("avg", [_]) => Aggregation::Figure("mean"),
            ("stats", [_]) => Aggregation::Stats,
            ("hist", [_]) => Aggregation::Histogram("hist".into()),
            ("hist", [_, bits]) => match self.number(bits)? {
                0 => Aggregation::Histogram("hist".into()),
                bits if (1..=Buckets::MOST_BITS.into()).contains(&bits) => {
                    Aggregation::Histogram(format!("hist({bits})"))
                }
                _ => return invalid("the bits must be from 0 to 5"),
            },
            ("lhist", [_, low, high, step]) => Aggregation::Histogram(format!(
                "hist({}, {}, {})",
                self.number(low)?,
                self.number(high)?,
                self.number(step)?
            )),
            ("tseries", [_, length, intervals, how @ ..]) if how.len() <= 1 => {
                let (length, intervals) = (self.number(length)?, self.number(intervals)?);
                let how = how.first().map_or(Ok(b"last".to_vec()), |how| self.literal_text(how))?;
                let how = String::from_utf8_lossy(&how).into_owned();
                if length < 1
                    || !(1..=1_000_000).contains(&intervals)
                    || !["last", "min", "max", "sum", "avg"].contains(&&*how)
                {
                    return invalid(
                        "it takes an interval, a count from 1 to 1000000, and \"min\", \"max\", \"sum\" or \"avg\"",
                    );
                }
                Aggregation::Series { length, intervals, how }
            }
            _ => return Ok(None),
        };
        let value = self.integer(&arguments[0])?;
        let own = int_of(&value);
        let int = match aggregation {
            // A histogram takes the bits as signed, so an error from `retval` is below zero.
            Aggregation::Histogram(_) | Aggregation::Series { .. } => Int::new(64, true),
            // It would take centuries for narrower numbers to add up to 2^63.
            Aggregation::Sum if !own.has_sign() && own.width <= 32 => {
                Int { is_flexible: own.is_flexible, is_signed: own.is_signed, ..Int::below(63) }
            }
            Aggregation::Sum => Int::new(64, own.is_signed),
            _ => Int { bits: 64, names: None, ..own },
        };
        Ok(Some(Value { constant: None, ..value.typed(Type::Sample(aggregation, int)) }))
    }

    /// Gives nothing for any other function, and for one whose first argument is no map.
    pub(super) fn on_map(
        &mut self,
        name: &str,
        arguments: &'a [Expression],
        span: Span,
    ) -> Result<Option<Value>> {
        let (Some((first, rest)), "print" | "clear" | "zero" | "len" | "has_key" | "find" | "delete") =
            (arguments.split_first(), name)
        else {
            return Ok(None);
        };
        let Some(label) = self.map_named(first) else {
            return match name {
                "delete" => self.delete_entries(arguments),
                "len" if rest.is_empty() => self.stack_length(first).map(Some),
                _ => Ok(None),
            };
        };
        let needs_keys = matches!((name, rest), ("len" | "has_key" | "find", _) | ("delete", [_]));
        self.map(label).is_queried |= needs_keys && name != "delete";
        let map = self.used(label, span);
        if needs_keys && map.is_scalar {
            return Err(Problem::new(
                span,
                format!("call to {name}() expects a map with explicit keys (non-scalar map)"),
            ));
        }
        if map.is_series() && !matches!(name, "print" | "clear" | "zero") {
            return Err(Problem::unsupported(
                span,
                format!("{name}() on a time series"),
                "it can be printed and cleared",
            ));
        }
        Ok(Some(match (name, rest) {
            ("print", _) if rest.len() <= 2 => self.print_map(label, rest, span)?,
            ("clear" | "zero", []) => self.empty(label, name == "zero", span)?,
            ("len", []) => Value::int(format!("{}.len()", map.name), Int { width: 32, ..Int::new(64, true) }),
            ("delete", [] | [_]) => self.delete(label, rest, span)?,
            ("has_key", [_]) => contains(&map, &self.key(label, rest, span)?.expect("one is given")),
            ("find", [_, result @ Expression { kind: ExpressionKind::Variable(variable), .. }]) => {
                let (key, mut statements) =
                    (self.key(label, &rest[..1], span)?.expect("one is given"), Vec::new());
                let key = self.keep(key, &mut statements);
                let value = self.entry(label, Some(&key), span)?;
                let found = self.hold(contains(&map, &key), &mut statements);
                statements.push(format!(
                    "guard {} {}",
                    found.code,
                    braces(&self.overwrite(variable, value, result.span)?)
                ));
                found.after(&statements)
            }
            _ => return Ok(None),
        }))
    }

    /// The older `delete(@m[key])`, which may name several.
    fn delete_entries(&mut self, entries: &'a [Expression]) -> Result<Option<Value>> {
        let (mut statements, mut last) = (Vec::new(), None);
        for entry in entries {
            statements.extend(last.take().map(Value::into_statement));
            let deleted = self.unaliased(entry, |this, entry| {
                this.entry_named(entry).map(|(label, keys)| this.delete(label, keys, entry.span)).transpose()
            });
            let Some(deleted) = deleted? else { return Ok(None) };
            last = Some(deleted);
        }
        Ok(last.map(|last| last.after(&statements)))
    }

    fn delete(&mut self, label: &str, keys: &'a [Expression], span: Span) -> Result<Value> {
        let key = self.key(label, keys, span)?;
        self.map(label).is_queried |= key.is_none();
        let map = self.map(label).clone();
        let mut statements = Vec::new();
        if self.is_plain(&map) {
            let count = if map.is_summary() { format!("{}.count()", map.name) } else { map.name.clone() };
            let (had, clear) =
                (self.hold(Value::bool(format!("{count} != 0")), &mut statements), self.clear(&map));
            statements.push(clear.clone());
            return Ok(had.after(&statements).with_effect(clear));
        }
        let key = key.unwrap_or(Value::new("None", Type::Null, ""));
        let remove = |key: &Value| map.removal(&format!("remove({})", key.code));
        let (direct, mut first) = ((is_pure(&key) || !map.is_lru).then(|| remove(&key)), Vec::new());
        let key = self.keep(key, &mut first);
        let removal = remove(&key);
        let effect = direct.unwrap_or_else(|| Value::statement(removal.clone()).after(&first).code);
        let had = self.hold(contains(&map, &key), &mut statements);
        Ok(had.after(&[first, statements, vec![removal]].concat()).with_effect(effect))
    }

    fn clear(&mut self, map: &Map) -> String {
        match &map.value {
            _ if !self.is_plain(map) || map.is_summary() => map.removal("clear()"),
            Some(ty) => format!("{} = {}", map.name, self.zero_of(ty)),
            None => String::new(),
        }
    }

    fn zero_of(&mut self, ty: &Type) -> String {
        match ty {
            Type::Int(Int { names: None, .. }) | Type::Sample(..) | Type::Pointer(_) => "0".into(),
            _ => format!("{{ state t_zero: {}; t_zero }}", self.spelling(ty, true)),
        }
    }

    /// `clear` or `zero`.
    fn empty(&mut self, label: &str, keeps_keys: bool, span: Span) -> Result<Value> {
        let ty = self.value_type(label, span)?;
        self.map(label).is_zeroed |= keeps_keys;
        let map = self.map(label).clone();
        if self.unit.point.kind == Kind::End
            && !keeps_keys
            && !self.unit.is_conditional
            && !self.unit.may_have_left
        {
            self.pass.last_clears.insert(label.into(), Some(span));
        }
        Ok(Value::statement(match keeps_keys {
            _ if self.unit.absorbed.contains(&span) || map.last_clear == Some(span) => String::new(),
            _ if map.is_zeroed && loader_keeps_keys(&map) => {
                format!("{}\nemitln {}.drain()", options(label, "0", "1", false, keeps_keys), map.name)
            }
            true if !self.is_plain(&map) => {
                let key = self.temporary();
                format!("loop {key} in {0} {{ {0}[{key}] = {1} }}", map.name, self.zero_of(&ty))
            }
            _ => self.clear(&map),
        }))
    }

    /// A hook cannot wait for the loader to print, so a `clear` that follows is done by the loader too, in the same step.
    fn print_map(&mut self, label: &'a str, limits: &'a [Expression], span: Span) -> Result<Value> {
        let (ty, map) = (self.value_type(label, span)?, self.map(label).clone());
        let mut limit = |position: usize| {
            limits.get(position).map(|it| self.integer(it).map(|it| it.cast("int").code)).transpose()
        };
        let (top, divisor) = (limit(0)?.filter(|top| top != "0"), limit(1)?);
        let emptying =
            self.emptied_next(label).filter(|&(_, keeps_keys)| !keeps_keys || loader_keeps_keys(&map));
        self.unit.absorbed.extend(emptying.map(|(span, _)| span));
        let keeps_keys = emptying.is_some_and(|(_, keeps_keys)| keeps_keys);
        // Aeonix orders these as bpftrace does.
        let is_ranked = matches!(ty, Type::Int(_) | Type::Sample(Aggregation::Count | Aggregation::Sum, _))
            && !map.is_zeroed;
        let is_direct = divisor.is_none() && !keeps_keys && (top.is_none() || is_ranked && map.key.is_some());
        let shown = match (emptying, &top) {
            (None, _) if self.is_plain(&map) && !map.is_summary() => {
                format!("(map: {}, value: {})", quoted(label.as_bytes()), map.name)
            }
            (None, Some(top)) if is_direct => format!("{}.top({top})", map.name),
            (Some(_), Some(top)) if is_direct => format!("{}.drain().top({top})", map.name),
            (None, _) => map.name.clone(),
            (Some(_), _) => format!("{}.drain()", map.name),
        };
        let options = (!is_direct).then(|| {
            options(label, top.as_deref().unwrap_or("0"), divisor.as_deref().unwrap_or("1"), true, keeps_keys)
        });
        let ledger = (emptying.is_some() && map.is_lru && map.key.is_some())
            .then(|| format!("{}_used.clear()", map.name));
        Ok(Value::statement(
            options
                .into_iter()
                .chain([format!("emitln {shown}")])
                .chain(ledger)
                .collect::<Vec<_>>()
                .join("\n"),
        ))
    }

    /// The `clear` or `zero` of a map that follows, with nothing but output of other things before it, and which it is.
    fn emptied_next(&mut self, label: &str) -> Option<(Span, bool)> {
        for statement in self.unit.following {
            let StatementKind::Expression(Expression { kind: ExpressionKind::Call(name, arguments), span }) =
                &statement.kind
            else {
                break;
            };
            let maps: Vec<Option<&str>> = arguments.iter().map(|argument| self.map_named(argument)).collect();
            let is_plain = |it: &Expression| {
                matches!(
                    it.kind,
                    ExpressionKind::Text(_)
                        | ExpressionKind::Integer(..)
                        | ExpressionKind::Variable(_)
                        | ExpressionKind::Map(_)
                )
            };
            match (name.as_str(), &maps[..]) {
                _ if self.find_macro(name, arguments).is_some() => break,
                ("clear" | "zero", [Some(map)]) if *map == label => return Some((*span, name == "zero")),
                ("print" | "printf" | "time" | "clear" | "zero", _)
                    if !maps.contains(&Some(label)) && arguments.iter().all(is_plain) => {}
                _ => break,
            }
        }
        None
    }
}

/// Whether `zero` drains the map, and the loader prints the keys that it had as zeros. No update is lost that way, and a
/// summary can be emptied in no other.
fn loader_keeps_keys(map: &Map) -> bool {
    map.is_summary() || map.aggregation().is_some() && !map.is_queried
}

/// The row that tells the loader what to do with the next print of a map.
fn options(label: &str, top: &str, divisor: &str, is_shown: bool, keeps_keys: bool) -> String {
    let label = quoted(label.as_bytes());
    format!(
        "emitln (next_map: {label}, top: {top}, divisor: {divisor}, shown: {is_shown}, keeps_keys: {keeps_keys})"
    )
}

fn contains(map: &Map, key: &Value) -> Value {
    Value::bool(format!("{} in {}", key.within(BLOCK + 4), map.name)).at(3)
}
