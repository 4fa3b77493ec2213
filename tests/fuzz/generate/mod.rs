//! Makes a well-typed program from a seed. It prints the same on every machine, and ends soon.
//!
//! Each program leaves some features out, which lets it go further with the others. Its top-level state hides values
//! from the optimiser. Faults are rare, since they end a run, but every kind occurs.

mod aliases;
mod calls;
mod constants;
mod control;
mod dice;
mod distinct;
mod dynamics;
mod echoes;
mod expressions;
mod floats;
mod links;
mod literals;
mod places;
mod program;
mod results;
mod scalars;
mod statements;
mod strain;
mod tables;
mod texts;
mod types;
mod unit_values;

pub use self::calls::Call;
use self::calls::{CALLS, ContextValues};
pub use self::constants::MISCOMPUTED;
use self::dice::Dice;
pub use self::program::Program;
use self::types::{INT, Type, U64};

pub fn generate(seed: u64) -> Program {
    let mut dice = Dice::new(seed);
    let features = dice.word() | (dice.word() & dice.word());
    let generator = Generator {
        dice,
        features,
        structs: Vec::new(),
        types: Vec::new(),
        variables: Vec::new(),
        tables: Vec::new(),
        units: Vec::new(),
        holders: Vec::new(),
        literal_tables: Vec::new(),
        names: 0,
        allows_host_calls: false,
        one_liners: 0,
        expanded: String::new(),
        body: Body::default(),
    };
    generator.program()
}

#[derive(Clone, Copy)]
enum Feature {
    SizedIntegers,
    Strings,
    LongText,
    Aggregates,
    Arrays,
    Options,
    Results,
    DistinctTypes,
    Maps,
    Summaries,
    Loops,
    Dispatch,
    Calls,
    Configs,
    UnitValues,
    LiteralTables,
    Computed,
    Floats,
    Links,
    Aliases,
    Dynamics,
}

struct Generator {
    dice: Dice,
    /// One bit for each [`Feature`].
    features: u64,
    /// The structs and the distinct types.
    structs: Vec<Type>,
    /// The compound types so far. Using them again is what lets values flow from one place to another.
    types: Vec<Type>,
    /// All that are in scope, the top-level ones first.
    variables: Vec<Variable>,
    tables: Vec<tables::Table>,
    units: Vec<Unit>,
    /// Each with the name of the unit that it was made for.
    holders: Vec<(String, unit_values::Holder)>,
    literal_tables: Vec<constants::LiteralTable>,
    names: usize,
    allows_host_calls: bool,
    one_liners: usize,
    /// The units that take a block.
    expanded: String,
    body: Body,
}

#[derive(Clone)]
struct Variable {
    name: String,
    ty: Type,
    is_mutable: bool,
}

#[derive(Clone)]
struct Unit {
    name: String,
    parameters: Vec<Type>,
    result: Option<Type>,
    site: Site,
    /// About the most statements that one call runs.
    cost: usize,
}

/// Where a unit can run, which settles what it may use.
#[derive(Clone, Copy, Default, PartialEq)]
enum Site {
    #[default]
    Anywhere,
    /// It may ask about the system call and the task.
    Hook,
    /// It may print tables and make host calls, and its loops over maps have an order.
    Loader,
}

/// The unit that is being written.
#[derive(Default)]
struct Body {
    site: Site,
    context_values: ContextValues,
    result: Option<Type>,
    is_in_loop: bool,
    /// How often the present statement can run in one call.
    repeats: usize,
    cost: usize,
    /// How many more statements it should get.
    room: usize,
    /// How deep the present statement is.
    depth: usize,
}

/// One way to write something, which gives nothing if it cannot be used here, and its weight among the others.
type Rule<T> = (usize, fn(&mut Generator, &T) -> Option<String>);

/// The most statements that one call of a unit should run.
const MOST_COST: usize = 1500;

impl Generator {
    fn has(&self, feature: Feature) -> bool {
        self.features >> feature as u8 & 1 == 1
    }

    fn needs(&self, feature: Feature) -> Option<()> {
        self.has(feature).then_some(())
    }

    fn needs_site(&self, site: Site) -> Option<()> {
        (self.body.site == site).then_some(())
    }

    /// Tries rules by their weights until one applies. One must.
    fn choose<T>(&mut self, subject: &T, rules: &[Rule<T>]) -> String {
        let total = rules.iter().map(|(weight, _)| weight).sum();
        loop {
            let mut point = self.dice.below(total);
            let is_hit =
                |(weight, _): &&Rule<T>| point.checked_sub(*weight).map(|rest| point = rest).is_none();
            if let Some(text) = rules.iter().find(is_hit).and_then(|(_, rule)| rule(self, subject)) {
                return text;
            }
        }
    }

    fn name(&mut self, prefix: &str) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }

    fn declare(&mut self, prefix: &str, ty: &Type, is_mutable: bool) -> String {
        let name = self.name(prefix);
        self.variables.push(Variable { name: name.clone(), ty: ty.clone(), is_mutable });
        name
    }

    /// Forgets the variables that `write` declares.
    fn scoped<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let count = self.variables.len();
        let written = write(self);
        self.variables.truncate(count);
        written
    }

    fn several(
        &mut self,
        count: usize,
        separator: &str,
        mut write: impl FnMut(&mut Self) -> String,
    ) -> String {
        (0..count).map(|_| write(self)).collect::<Vec<_>>().join(separator)
    }

    fn integer_type(&mut self) -> Type {
        match self.dice.below(if self.has(Feature::SizedIntegers) { 4 } else { 1 }) {
            0 | 1 => INT,
            2 => U64,
            _ => Type::Integer { signed: self.dice.one_in(2), bits: self.dice.pick(&[8, 16, 32]) },
        }
    }

    fn text_type(&mut self) -> Option<Type> {
        self.needs(Feature::Strings)?;
        Some(if self.dice.one_in(6) { Type::Bytes } else { Type::String })
    }

    fn simple_type(&mut self) -> Type {
        match self.dice.below(7) {
            0 => Type::Bool,
            1 | 2 => self.text_type().unwrap_or(INT),
            3 if self.has(Feature::Floats) => Type::Float,
            _ => self.integer_type(),
        }
    }

    fn any_type(&mut self) -> Type {
        if !self.dice.one_in(3) {
            return self.simple_type();
        }
        match self.dice.any(self.types.clone()) {
            Some(known) if !self.dice.one_in(3) => known,
            _ => self.new_type(),
        }
    }

    fn new_type(&mut self) -> Type {
        let ty = match self.dice.below(5) {
            _ if self.has(Feature::Results) && self.dice.one_in(6) => {
                Type::Result(self.any_type().into(), self.any_type().into())
            }
            _ if self.has(Feature::DistinctTypes) && self.dice.one_in(3) => {
                Type::Distinct(0, self.any_type().into())
            }
            0 if self.has(Feature::Aggregates) => Type::Tuple(self.field_types(2)),
            1 if self.has(Feature::Aggregates) => Type::Record(None, self.field_types(1)),
            2 if self.has(Feature::Aggregates) => Type::Record(Some(usize::MAX), self.field_types(1)),
            3 if self.has(Feature::Arrays) => {
                Type::Array(self.any_type().into(), self.dice.pick(&[1, 2, 3, 3, 4, 5, 9, 70, 600]))
            }
            4 if self.has(Feature::Options) => Type::Option(self.any_type().into()),
            _ => return self.simple_type(),
        };
        let ty = match ty {
            _ if ty.size() > 20_000 => return self.simple_type(),
            Type::Record(Some(_), fields) => {
                self.structs.push(Type::Record(Some(self.structs.len()), fields));
                self.structs[self.structs.len() - 1].clone()
            }
            Type::Distinct(_, content) => {
                self.structs.push_mut(Type::Distinct(self.structs.len(), content)).clone()
            }
            _ => ty,
        };
        self.types.push(ty.clone());
        ty
    }

    fn field_types(&mut self, least: usize) -> Vec<Type> {
        (0..self.dice.within(least..=3)).map(|_| self.any_type()).collect()
    }
}
