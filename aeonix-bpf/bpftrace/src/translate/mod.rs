//! From a script's tree to the text of an Aeonix program.
//!
//! The type of a variable or a map is the join of all that is ever stored in it, wherever that is. So the whole script is
//! translated again and again, each pass with the [`Facts`] of the one before, until a pass learns nothing new. Only the
//! text and the errors of that last pass count.

mod aggregates;
mod aggregations;
mod calls;
mod casts;
mod context;
mod control;
mod expressions;
mod maps;
mod marks;
mod memory;
mod operators;
mod parameters;
mod printing;
mod reflection;
mod scopes;
mod statements;
mod strings;
mod units;
mod value;

use std::collections::BTreeMap;

use aeonix_grammar::limits::TOKENS;
use regex_lite::Regex;
use rustc_hash::{FxHashMap, FxHashSet};

use self::maps::Map;
use self::scopes::Variable;
use self::units::Unit;
use self::value::quoted;
use crate::c_types::Types;
use crate::settings::{DEFAULT_STRING_LENGTH, DEFAULT_TRAILER, Settings};
use crate::syntax::ast::Script;
use crate::types::Type;
use crate::{Invocation, MODULE, Problem, Result, Span, Target, Translation};

/// A type can need a pass for each variable that it comes through, and a few more to widen.
const PASSES: usize = 64;

/// The most expressions that one pass translates, with macros expanded and counting each attach point that differs.
const STEPS: usize = 2 * TOKENS;

struct Translator<'a> {
    script: &'a Script,
    invocation: &'a Invocation,
    target: &'a dyn Target,
    settings: Settings,
    types: Types<'a>,
    facts: Facts,
    pass: Pass,
    unit: Unit<'a>,
}

#[derive(Clone, Default, PartialEq)]
struct Facts {
    maps: BTreeMap<String, Map>,
    variables: FxHashMap<u64, Variable>,
    /// The config that stands for each of `getopt`'s options.
    configs: BTreeMap<String, String>,
    /// Whether `func` is a string, because some probe that reads it has no address for it.
    is_func_text: bool,
    /// Whether what still has no type is taken for an integer, as it is in `@n++`.
    is_settling: bool,
}

impl Facts {
    /// The names in Aeonix that every unit sees.
    fn globals(&self) -> impl Iterator<Item = &String> {
        self.maps.values().map(|map| &map.name).chain(self.configs.values())
    }
}

#[derive(Default)]
struct Pass {
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    /// Constants, configs and structs, each by its name.
    declarations: BTreeMap<String, String>,
    /// What `getopt` has asked for, with each one's description.
    options: BTreeMap<String, String>,
    /// For each map, the `clear` that is the last thing that `end` does with it, if it always comes to that.
    last_clears: FxHashMap<String, Option<Span>>,
    unit_names: FxHashSet<String>,
    steps: usize,
}

pub fn program(
    script: &Script,
    invocation: &Invocation,
    target: &dyn Target,
    out: &mut Translation,
) -> Result<()> {
    let (settings, types) = (Settings::new(&script.settings, invocation)?, Types::new(script, target)?);
    let (facts, pass, unit) = Default::default();
    let mut translator = Translator { script, invocation, target, settings, types, facts, pass, unit };
    let mut probes = translator.attach(out);
    if !out.errors.is_empty() {
        return Ok(());
    }
    if let Some(filter) = &invocation.filter {
        let filter = Regex::new(filter)
            .map_err(|error| Problem::outside(format!("Invalid --probe-filter regex: {error}")))?;
        probes.iter_mut().flatten().for_each(|written| written.keep_matching(&filter));
    }
    let count = translator.count(&probes);
    if count == 0 {
        return Err(Problem::outside(crate::NO_PROBES));
    }
    for _ in 0..PASSES {
        let before = translator.facts.clone();
        translator.pass = Pass::default();
        translator.declare_maps()?;
        let units: Vec<String> =
            script.probes.iter().zip(&probes).flat_map(|(probe, all)| translator.units(probe, all)).collect();
        translator.note_last_clears();
        if translator.pass.steps > STEPS {
            let message =
                format!("the script is too long with its macros expanded: the limit is {STEPS} expressions");
            return Err(Problem::outside(message));
        } else if translator.facts.is_func_text != before.is_func_text {
            translator.facts = Facts { is_func_text: true, ..Facts::default() };
        } else if translator.facts == before && !before.is_settling && !translator.pass.errors.is_empty() {
            translator.facts.is_settling = true;
        } else if translator.facts == before {
            (out.text, out.marks) = marks::separate(&translator.assemble(count, units), &out.originals);
            let unexpected = translator.check_options();
            for (all, found) in
                [(&mut out.errors, translator.pass.errors), (&mut out.warnings, translator.pass.warnings)]
            {
                let mut seen = FxHashSet::default();
                all.extend(
                    found
                        .into_iter()
                        .filter(|it| !it.message.is_empty() && seen.insert((it.span, it.message.clone()))),
                );
            }
            if out.errors.is_empty() {
                out.errors = unexpected;
            }
            return Ok(());
        }
    }
    Err(Problem::outside("the types of the script's variables and maps do not settle")
        .help("declare some with `let`"))
}

impl Translator<'_> {
    fn assemble(&mut self, probes: usize, units: Vec<String>) -> String {
        let (maps, start) = (self.map_declarations(), self.start(probes));
        let declarations = std::mem::take(&mut self.pass.declarations)
            .into_values()
            .filter(|it| !it.is_empty())
            .collect::<Vec<_>>();
        let head = [self.script.heading.join("\n"), format!("link {MODULE}"), declarations.join("\n")];
        let parts =
            head.into_iter().chain(maps).chain(start).chain(units).chain([self.script.ending.join("\n")]);
        parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n") + "\n"
    }

    /// The unit that tells the loader what it needs to print.
    fn start(&self, probes: usize) -> Option<String> {
        let Settings { max_strlen, str_trunc_trailer, show_debug_info, .. } = &self.settings;
        let is_default =
            *max_strlen == DEFAULT_STRING_LENGTH && str_trunc_trailer == DEFAULT_TRAILER && !show_debug_info;
        let trailer = quoted(str_trunc_trailer.as_bytes());
        let settings =
            format!("emitln (max_strlen: {max_strlen}, trailer: {trailer}, debug_info: {show_debug_info})");
        let lines = [
            (!is_default).then_some(settings),
            (!self.invocation.is_kept).then(|| format!("emitln (probes: {probes})")),
        ];
        let lines: Vec<String> = lines.into_iter().flatten().collect();
        (!lines.is_empty()).then(|| format!("#init\nunit on_start() {}", value::block(&lines)))
    }

    /// Notes an error and goes on.
    fn attempt<T>(&mut self, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|problem| self.pass.errors.push(problem)).ok()
    }

    fn spend(&mut self, steps: usize, span: Span) -> Result<()> {
        self.pass.steps += steps;
        if self.pass.steps > STEPS { Err(reported(span)) } else { Ok(()) }
    }
}

/// Ends the translation of something whose cause has its own error.
fn reported(span: Span) -> Problem {
    Problem::new(span, "")
}

fn mismatch(span: Span, wanted: &str, found: &Type) -> Problem {
    Problem::new(span, format!("this should be {wanted}, but it is of type '{found}'"))
}

fn no_address(span: Span) -> Problem {
    let why = "Aeonix keeps those where no address reaches";
    Problem::unsupported(span, "the address of a variable or a map as a value", why)
}
