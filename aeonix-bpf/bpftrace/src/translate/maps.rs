//! Maps: their types, their declarations in Aeonix, and their entries.

use super::marks::mark;
use super::statements::is_pure;
use super::value::{BLOCK, Value, quoted};
use super::{Translator, reported, scopes};
use crate::output::problems::NO_SUCH_KEY;
use crate::probes::Kind;
use crate::syntax::ast::{Expression, ExpressionKind};
use crate::types::{Aggregation, Int, Type};
use crate::{MODULE, Problem, Result, Span, constants};

/// What the passes know of a map.
#[derive(Clone, Default, PartialEq)]
pub struct Map {
    /// In Aeonix.
    pub name: String,
    /// Where it is first used.
    span: Option<Span>,
    pub key: Option<Type>,
    /// Whether it is used without a key.
    pub is_scalar: bool,
    pub value: Option<Type>,
    pub is_assigned: bool,
    /// Whether the script looks at which keys it has.
    pub is_queried: bool,
    pub is_zeroed: bool,
    /// The `clear` that empties it for good, so that it is not printed at the end.
    pub last_clear: Option<Span>,
    capacity: Option<u32>,
    /// Whether its least recently used entry makes way for a new one.
    pub is_lru: bool,
}

impl Map {
    pub fn aggregation(&self) -> Option<&Aggregation> {
        if let Some(Type::Sample(aggregation, _)) = &self.value { Some(aggregation) } else { None }
    }

    /// Whether its values are summaries or intervals, which cannot be assigned.
    pub fn is_summary(&self) -> bool {
        self.aggregation()
            .is_some_and(|aggregation| !matches!(aggregation, Aggregation::Count | Aggregation::Sum))
    }

    /// Calls a method that removes keys, also on the map that says when each was used.
    pub fn removal(&self, call: &str) -> String {
        let ledger = (self.is_lru && self.key.is_some()).then(|| format!("\n{}_used.{call}", self.name));
        format!("{}.{call}{}", self.name, ledger.unwrap_or_default())
    }

    pub fn is_series(&self) -> bool {
        matches!(self.aggregation(), Some(Aggregation::Series { .. }))
    }
}

impl<'a> Translator<'a> {
    pub(super) fn map(&mut self, name: &str) -> &mut Map {
        if !self.facts.maps.contains_key(name) {
            let wanted = match &name[1..] {
                "" => "all".into(),
                own if own.starts_with("on_") || own.starts_with("t_") || own.ends_with("_used") => {
                    format!("the_{own}_map")
                }
                own => own.to_owned(),
            };
            let own = scopes::unique(&wanted, |own| self.facts.globals().any(|global| global == own));
            self.facts.maps.insert(name.into(), Map { name: own, ..Map::default() });
        }
        self.facts.maps.get_mut(name).expect("it has just been added")
    }

    /// Notes a use.
    pub(super) fn used(&mut self, name: &str, span: Span) -> Map {
        if self.unit.point.kind == Kind::End {
            self.pass.last_clears.insert(name.into(), None);
        }
        let map = self.map(name);
        map.span.get_or_insert(span);
        map.clone()
    }

    pub(super) fn declare_maps(&mut self) -> Result<()> {
        for declaration in &self.script.maps {
            let (span, kind) = (declaration.span, declaration.kind.as_str());
            if !["hash", "lruhash", "percpuhash", "percpulruhash"].contains(&kind) {
                return Err(Problem::new(span, format!("Invalid bpf map type: {kind}")));
            }
            let size = u32::try_from(constants::evaluate(&declaration.size, &self.types, 0)?)
                .ok()
                .filter(|&size| size > 0);
            let map = self.map(&declaration.name);
            (map.capacity, map.is_lru) =
                (Some(size.ok_or(Problem::new(span, "a map holds at least one key"))?), kind.contains("lru"));
            if map.span.is_none() {
                self.pass.warnings.push(Problem::new(span, format!("Unused map: {}", declaration.name)));
            }
        }
        Ok(())
    }

    pub(super) fn note_last_clears(&mut self) {
        for (name, map) in &mut self.facts.maps {
            map.last_clear = self.pass.last_clears.get(name).copied().flatten();
        }
    }

    fn is_exposed(&self, map: &Map) -> bool {
        self.settings.print_maps_on_exit && map.last_clear.is_none()
    }

    /// Whether it is no map in Aeonix. Any other scalar is one with the only key `None`, so that it can be absent.
    pub(super) fn is_plain(&self, map: &Map) -> bool {
        let shows_absence = map.is_summary() || map.aggregation() == Some(&Aggregation::Count);
        map.key.is_none() && !map.is_series() && (shows_absence || !self.is_exposed(map) && !map.is_queried)
    }

    /// The map and the keys, if the expression is `@name` or `@name[keys]`.
    pub(super) fn entry_named(&mut self, expression: &'a Expression) -> Option<(&'a str, &'a [Expression])> {
        match &expression.kind {
            ExpressionKind::Index(owner, keys) => {
                let map = self.map_named(owner)?;
                // A scalar may hold an array.
                (!self.map(map).is_scalar).then_some((map, keys))
            }
            _ => Some((self.map_named(expression)?, &[])),
        }
    }

    /// Widens the map's type of keys for these, and converts them to it.
    pub(super) fn key(&mut self, name: &str, keys: &'a [Expression], span: Span) -> Result<Option<Value>> {
        let map = self.used(name, span);
        let value = match keys {
            [] if map.key.is_some() => {
                return Err(Problem::new(
                    span,
                    format!("{name} is used with keys elsewhere, and needs them here"),
                ));
            }
            [] => {
                self.map(name).is_scalar = true;
                return Ok(None);
            }
            [only] => self.loaded(only)?,
            _ => self.tuple(keys, span)?,
        };
        let known = self.map(name).key.clone().unwrap_or_else(|| value.ty.clone());
        let ty = known.join(&value.ty).ok_or_else(|| {
            let given = &value.ty;
            Problem::new(span, format!("Argument mismatch for {name}: trying to access with arguments: '{given}' when map expects arguments: '{known}'"))
        })?;
        self.map(name).key = Some(ty.clone());
        Ok(Some(self.stored(value, &ty)))
    }

    /// The same where the place gives a literal its type.
    fn stored(&mut self, value: Value, ty: &Type) -> Value {
        match ty {
            Type::Int(int @ Int { names: None, .. }) | Type::Sample(_, int) => {
                value.fit(int.spelling()).typed(ty.clone())
            }
            _ => self.convert(value, ty, true),
        }
    }

    /// The code of an entry.
    pub(super) fn place(&mut self, name: &str, key: Option<&Value>) -> String {
        let map = self.map(name).clone();
        match key {
            None if self.is_plain(&map) => map.name,
            None => format!("{}[None]", map.name),
            Some(key)
                if key.level > BLOCK
                    && key.ty.parts().len() > 1
                    && matches!(key.ty, Type::Tuple(_))
                    && key.parts.is_some() =>
            {
                format!("{}[{}]", map.name, &key.code[1..key.code.len() - 1])
            }
            Some(key) => format!("{}[{}]", map.name, key.code),
        }
    }

    pub(super) fn value_type(&mut self, name: &str, span: Span) -> Result<Type> {
        let is_settling = self.facts.is_settling;
        let map = self.map(name);
        let settled = (is_settling && map.is_assigned).then(|| Type::Int(Int::of_literal(0)));
        map.value.clone().or(settled).ok_or_else(|| match map.is_assigned {
            true => reported(span),
            false => Problem::new(span, format!("Undefined map: {name}")),
        })
    }

    pub(super) fn entry(&mut self, name: &str, key: Option<&Value>, span: Span) -> Result<Value> {
        let (ty, place) = (self.value_type(name, span)?, self.place(name, key));
        self.read_place(place, &ty, span)
    }

    pub(super) fn read_place(&mut self, place: String, ty: &Type, span: Span) -> Result<Value> {
        match ty {
            Type::Sample(Aggregation::Count | Aggregation::Sum, int) => {
                Ok(Value::new(place, Type::Int(int.clone()), int.spelling()))
            }
            Type::Sample(Aggregation::Figure(figure), int) => {
                Ok(Value::int(format!("{place}.{figure}()"), int.clone()))
            }
            Type::Sample(..) => {
                Err(Problem::new(span, format!("a value of type '{ty}' can only be printed with its map")))
            }
            _ => Ok(self.fetch(place, ty)),
        }
    }

    pub(super) fn read_entry(&mut self, name: &str, keys: &'a [Expression], span: Span) -> Result<Value> {
        let (key, mut statements) = (self.key(name, keys, span)?, Vec::new());
        let warns = self.invocation.warns_of_absent_keys;
        let key = key.map(|key| {
            if (warns || self.map(name).is_lru) && !is_pure(&key) {
                self.keep(key, &mut statements)
            } else {
                key
            }
        });
        if let Some(key) = key.as_ref().filter(|_| warns) {
            let (key, own) = (key.within(BLOCK + 4), &self.map(name).name);
            statements.push(format!(
                "{}guard !({key} in {own}) {{ emit_warning(\"{name}{NO_SUCH_KEY}\") }}",
                mark(span)
            ));
        }
        if let (Map { name: own, is_lru: true, .. }, Some(key)) = (self.map(name), &key) {
            statements.push(format!(
                "guard {} in {own} {{ {own}_used[{}] = time.now }}",
                key.within(BLOCK + 4),
                key.code
            ));
        }
        Ok(self.entry(name, key.as_ref(), span)?.after(&statements))
    }

    /// Widens the map's type of values for this one, and converts it to that.
    pub(super) fn admit_entry(&mut self, name: &str, value: Value, span: Span) -> Result<Value> {
        let known = self.map(name).value.clone().unwrap_or_else(|| value.ty.clone());
        let ty = known.join(&value.ty).ok_or_else(|| {
            Problem::new(
                span,
                format!("Type mismatch for {name}: it holds '{known}', and this is '{}'", value.ty),
            )
        })?;
        self.map(name).value = Some(ty.clone());
        Ok(self.stored(value, &ty))
    }

    /// The statement that makes room for a key, if the map needs one.
    pub(super) fn touch(&mut self, name: &str, key: Option<&Value>) -> Option<String> {
        let (map, key) = (self.map(name), key?);
        map.is_lru.then(|| format!("on_use_of_{}({})", map.name, key.code))
    }

    pub(super) fn store(
        &mut self,
        name: &str,
        keys: &'a [Expression],
        value: Value,
        span: Span,
    ) -> Result<String> {
        let value = if matches!(value.ty, Type::Sample(..)) { value } else { self.load(value, span)? };
        let (key, mut statements) = (self.key(name, keys, span)?, Vec::new());
        let value = self.admit_entry(name, value, span)?;
        let key = key.map(|key| {
            if self.map(name).is_lru && !is_pure(&key) { self.keep(key, &mut statements) } else { key }
        });
        statements.extend(self.touch(name, key.as_ref()));
        let place = self.place(name, key.as_ref());
        let statement = match &value.ty {
            Type::Sample(Aggregation::Count | Aggregation::Sum, _) => format!("{place} += {}", value.code),
            Type::Sample(Aggregation::Series { length, intervals, how }, _) => {
                let clock = match self.settings.dummy_ts_map.clone() {
                    Some(clock) => self.read_entry(&clock, &[], span)?.cast("int"),
                    None => Value::int("time.wall", Int::below(63)),
                };
                let now = self.hold(clock, &mut statements).code;
                let key = key.map_or("None".into(), |key| format!("Some({})", key.code));
                let entry =
                    format!("&{}[{key}, {now} / {length} % {intervals}, cpu.id]", self.map(name).name);
                format!(
                    "{MODULE}.sample({entry}, {}, {now}, {length}, {intervals}, \"{how}\")",
                    value.clone().cast("int").code
                )
            }
            Type::Sample(..) => format!("{place}.record({})", value.code),
            _ => format!("{place} = {}", value.code),
        };
        Ok(Value::statement(statement).after(&statements).code)
    }

    /// The head of a loop over a map, and each entry as a tuple.
    pub(super) fn entries(&mut self, name: &str, span: Span) -> Result<(String, Value)> {
        self.map(name).is_queried = true;
        let (map, ty) = (self.used(name, span), self.value_type(name, span)?);
        let key_type =
            map.key.as_ref().ok_or(Problem::new(span, format!("{name} has no keys to loop over")))?;
        let (key, value) = (self.temporary(), self.temporary());
        let (head, place) = match map.is_summary() {
            true => (format!("{key} in {}", map.name), format!("{}[{key}]", map.name)),
            false => (format!("{key}, {value} in {}", map.name), value),
        };
        let parts = vec![self.fetch(key, key_type), self.read_place(place, &ty, span)?];
        Ok((
            head,
            self.aggregate(Type::Tuple(parts.iter().map(|part| part.ty.clone()).collect()), parts, span)?,
        ))
    }

    /// In the order of their names, which is the order in which they print. The units that some need come last.
    pub(super) fn map_declarations(&mut self) -> Vec<String> {
        let (mut states, mut units) = (Vec::new(), Vec::new());
        for (label, map) in self.facts.maps.clone() {
            let Some(span) = map.span else { continue };
            let (name, ty) = (&map.name, self.value_type(&label, span));
            let Some(ty) = self.attempt(ty) else { continue };
            let mut attributes = format!("#label {}", quoted(label.as_bytes()));
            let mut key = map.key.as_ref().map_or("Option<int>".into(), |key| self.spelling(key, true));
            let mut capacity = map.capacity.or(self.settings.max_map_keys).filter(|_| map.key.is_some());
            let value = match &ty {
                Type::Sample(Aggregation::Figure(figure), _) => {
                    attributes += &format!(" #figure \"{figure}\"");
                    "stats".into()
                }
                Type::Sample(Aggregation::Stats, _) => "stats".into(),
                Type::Sample(Aggregation::Histogram(ty), _) => ty.clone(),
                Type::Sample(Aggregation::Series { .. }, _) => {
                    (key, capacity) = (
                        format!(
                            "({}, int, int)",
                            if map.key.is_some() { format!("Option<{key}>") } else { key }
                        ),
                        None,
                    );
                    format!("{MODULE}.Interval")
                }
                _ => self.spelling(&ty, true),
            };
            if let Some(size) = capacity.filter(|_| map.is_lru) {
                // Several CPUs may each find room for the last key.
                capacity = Some(size.saturating_add(size.min(1024)));
                states.push(format!(
                    "#capacity {}\nstate {name}_used: map<{key}, int>",
                    capacity.unwrap_or(size)
                ));
                units.push(eviction(name, &key, size));
            }
            attributes.extend(capacity.map(|capacity| format!(" #capacity {capacity}")));
            attributes.extend(
                (map.is_scalar && !self.is_plain(&map) && !map.is_series()).then_some(" #capacity 1"),
            );
            let ty = if self.is_plain(&map) { value } else { format!("map<{key}, {value}>") };
            let exposure = if self.is_exposed(&map) { "expose " } else { "" };
            states.push(format!(
                "{}{}\n{exposure}state {name}: {ty}",
                mark(span),
                attributes.replace(" #", "\n#")
            ));
        }
        states.into_iter().chain(units).collect()
    }
}

/// The unit that notes a use of a key, and makes room for it.
fn eviction(map: &str, key: &str, size: u32) -> String {
    format!(
        "// The least recently used key makes way.
unit on_use_of_{map}(t_key: {key}) {{
    guard !(t_key in {map}) && {map}.len() >= {size} {{
        state t_oldest = (key: t_key, used: time.now)
        loop t_other, t_used in {map}_used {{
            guard t_used < t_oldest.used {{ t_oldest = (key: t_other, used: t_used) }}
        }}
        {map}.remove(t_oldest.key)
        {map}_used.remove(t_oldest.key)
    }}
    {map}_used[t_key] = time.now
}}"
    )
}
