//! From syntax to a typed tree. Every user error is found here.
//!
//! Modules are checked after those that they link. In each, the top level comes first, in source order, and
//! then the units. What depends on the call graph or on hooks comes last. No error stops the checking.

mod analysis;
mod consteval;
mod desugar;
mod editing;
mod expr;
pub(crate) mod hooks;
pub(crate) mod resolve;
mod stmt;
mod testing;
#[cfg(test)]
mod tests;

use aeonix_format::{Location, StateId, WholeSystem};
use aeonix_grammar::Span;
use aeonix_grammar::words::closest;
use rustc_hash::FxHashMap;

use self::consteval::precompute::Precomputing;
use self::desugar::dynamic::Members;
use self::desugar::references::Alias;
use self::desugar::tables::Searcher;
use self::desugar::unit_values::UnitValues;
pub(crate) use self::editing::CURSOR;
use self::expr::kernel::Relocations;
use self::hooks::binaries::Binaries;
use self::resolve::globals::StateDeclaration;
use self::resolve::instances::Instances;
use self::resolve::items::Namespace;
use self::resolve::modules::Modules;
use self::resolve::structs::{Struct, StructId};
use self::resolve::units::UnitEntry;
use self::stmt::body::Body;
use crate::Options;
use crate::diagnostics::{Reporter, Site};
use crate::hir::testing::Testing;
use crate::hir::types::Type;
use crate::hir::{Config, Expression, ExpressionKind, Program, State, UnitId};
use crate::kernel::Kernel;
use crate::source::Source;

/// Gives nothing if it has reported an error.
pub(crate) fn check(source: &Source, options: &Options, reporter: &mut Reporter) -> Option<Program> {
    check_partly(source, options, reporter).filter(|_| !reporter.has_errors())
}

/// After an error the tree is partial, and must not be lowered. There is none if the root file cannot be read.
pub(crate) fn check_partly(source: &Source, options: &Options, reporter: &mut Reporter) -> Option<Program> {
    let mut modules = resolve::modules::load(source, reporter)?;
    let (loaded, mut members) = (reporter.mark(), vec![Type::INT]);
    loop {
        match check_modules(&modules, members, source, options, reporter) {
            Ok(program) => return Some(program),
            Err(more) => members = more,
        }
        reporter.rewind(loaded);
        modules.implicit = Default::default();
    }
}

/// Fails with the types that a `dynamic` holds, if there are others than `members`.
fn check_modules(
    modules: &Modules,
    members: Vec<Type>,
    source: &Source,
    options: &Options,
    reporter: &mut Reporter,
) -> Result<Program, Vec<Type>> {
    let syntax_errors = reporter.error_count();
    let mut kernel = options.kernel.clone();
    kernel.architecture = options.architecture;
    let mut checker = Checker {
        reporter,
        kernel: &kernel,
        binaries: Binaries::new(
            modules.hooks().chain(options.attach.iter().flatten().map(String::as_str)),
            options,
        ),
        open_parameters: 0,
        relocations: Relocations::default(),
        instances: Instances::default(),
        unit_values: UnitValues::default(),
        searchers: Vec::new(),
        precomputing: Precomputing::default(),
        one_liners: Default::default(),
        modules,
        members: Members::new(members),
        aliases: Vec::new(),
        expanded_text: 0,
        depth: 0,
        namespaces: modules.files.iter().map(|_| Namespace::default()).collect(),
        units: Vec::new(),
        start_order: Vec::new(),
        main: None,
        states: Vec::new(),
        declarations: Vec::new(),
        one_liner_names: Default::default(),
        configs: Vec::new(),
        whole_system: Vec::new(),
        first_values: Vec::new(),
        structs: Vec::new(),
        open_structs: Vec::new(),
        is_for_tests: options.is_for_tests,
        is_upgraded: source.is_upgraded,
        testing: Testing::default(),
        unreachable: Vec::new(),
        body: Body::new(resolve::modules::ROOT),
    };
    for &file in &modules.order {
        checker.module(file, &modules.files[file as usize]);
    }
    checker.check_pending();
    let (plans, graph) = checker.plans(options.attach.as_deref());
    if checker.members.have_grown() {
        return Err(checker.members.found);
    }
    let unit_names =
        checker.unit_values.taken.iter().map(|unit| checker.units[unit.index()].name.clone()).collect();
    let Checker {
        units,
        states,
        declarations,
        configs,
        whole_system,
        first_values,
        binaries,
        relocations,
        testing,
        unreachable,
        ..
    } = checker;
    let units = units.into_iter().map(UnitEntry::into_unit).collect();
    let mut program = Program {
        architecture: options.architecture,
        units,
        unit_names,
        states,
        configs,
        relocations: Vec::new(),
        whole_system,
        first_values,
        binaries: binaries.builds(),
        variables: binaries.variables,
        plans,
        testing,
        unreachable,
    };
    if reporter.is_for_editor && reporter.has_unreliable_tree {
        reporter.keep_errors(syntax_errors);
    }
    if reporter.has_errors() {
        return Ok(program);
    }
    analysis::lengths::check_comparisons(&mut program, |site, message, help| {
        mistake(reporter, source.is_upgraded, site, message, help)
    });
    analysis::durations::mark_histograms(&mut program);
    analysis::counting::make_updates_atomic(&mut program, &graph);
    desugar::keys::guard_lookups(&mut program);
    expr::kernel::keep_used(&mut program, relocations, &kernel);
    if !program.plans.is_empty() {
        analysis::counting::warn_of_unread_state(&program, &declarations, reporter);
    }
    Ok(program)
}

struct Checker<'a> {
    reporter: &'a mut Reporter,
    modules: &'a Modules,
    kernel: &'a Kernel,
    binaries: Binaries,
    /// How many structs that are passed by value are being read, one inside the other. An error does not close one.
    open_parameters: u64,
    relocations: Relocations,
    instances: Instances,
    unit_values: UnitValues,
    members: Members,
    aliases: Vec<Alias<'a>>,
    /// The bytes of source that have been expanded.
    expanded_text: usize,
    /// How many expressions and blocks are being checked, one inside the other.
    depth: usize,
    searchers: Vec<Searcher>,
    precomputing: Precomputing<'a>,
    /// For each file, its top-level names.
    namespaces: Vec<Namespace>,
    units: Vec<UnitEntry<'a>>,
    /// The units, in the order in which they run if they share a trigger.
    start_order: Vec<UnitId>,
    main: Option<UnitId>,
    states: Vec<State>,
    declarations: Vec<StateDeclaration>,
    /// The states of each call of `count` and its kin. It has several only if its type differs between hooks.
    one_liners: FxHashMap<Site, Vec<StateId>>,
    /// How many states are named after each call of `count` and its kin.
    one_liner_names: FxHashMap<String, usize>,
    configs: Vec<Config>,
    whole_system: Vec<WholeSystem>,
    first_values: Vec<(aeonix_format::StateId, aeonix_format::Location)>,
    structs: Vec<Struct<'a>>,
    /// The structs whose fields are being resolved, the outermost first.
    open_structs: Vec<StructId>,
    is_for_tests: bool,
    is_upgraded: bool,
    testing: Testing,
    unreachable: Vec<Expression>,
    /// The unit being checked.
    body: Body<'a>,
}

impl Checker<'_> {
    fn site(&self, span: Span) -> Site {
        Site { file: self.body.file, span }
    }

    fn deeper<T>(&mut self, check: impl FnOnce(&mut Self) -> T) -> T {
        self.depth += 1;
        let outcome = check(self);
        self.depth -= 1;
        outcome
    }

    fn location(&self, span: Span) -> Location {
        self.reporter.location(self.site(span))
    }

    fn line(&self, span: Span) -> u32 {
        self.location(span).line
    }

    fn node(&self, kind: ExpressionKind, ty: Type, span: Span) -> Expression {
        Expression { kind, ty, location: self.location(span), span }
    }

    fn int(&self, number: i64, span: Span) -> Expression {
        self.node(ExpressionKind::Integer(number), Type::INT, span)
    }

    /// Runs the statements, then gives the value.
    fn after(&self, statements: Vec<Expression>, value: Expression, span: Span) -> Expression {
        if statements.is_empty() {
            return value;
        }
        let ty = if statements.iter().any(Expression::diverges) { Type::Never } else { value.ty.clone() };
        let block = match ty {
            Type::Never | Type::Nothing => {
                stmt::sequence(statements.into_iter().chain([value]).collect(), None)
            }
            _ => stmt::sequence(statements, Some(value)),
        };
        self.node(ExpressionKind::Block(block), ty, span)
    }

    /// Adds a statement that computes the value once, and gives an expression that can be used many times.
    fn keep(&mut self, value: Expression, statements: &mut Vec<Expression>) -> Expression {
        if value.diverges() {
            statements.push(value.clone());
            return value;
        }
        let local = self.body.add_local(value.ty.clone(), false);
        let kept = Expression {
            kind: ExpressionKind::Local(local),
            ty: value.ty.clone(),
            location: value.location,
            span: value.span,
        };
        let kind = ExpressionKind::Declare(crate::hir::Pattern::Bind(local), Box::new(value));
        statements.push(Expression { kind, ty: Type::Nothing, location: kept.location, span: kept.span });
        kept
    }

    /// Stands for an expression whose error has been reported.
    fn invalid(&mut self, span: Span) -> Expression {
        // It may have been meant to leave a loop.
        self.body.ways_out += 1;
        self.node(ExpressionKind::Zero, Type::Never, span)
    }

    /// Reports an error, and gives what stands for the expression that has it.
    fn error(&mut self, span: Span, message: impl Into<String>, help: impl Into<String>) -> Expression {
        self.reporter.error(Some(self.site(span)), message, help);
        self.invalid(span)
    }

    fn mistake(&mut self, span: Span, message: impl Into<String>, help: impl Into<String>) {
        let site = self.site(span);
        mistake(self.reporter, self.is_upgraded, site, message.into(), help.into());
    }
}

/// Reports code that has a meaning, though not one that anyone wants. An object that has it must still load.
fn mistake(reporter: &mut Reporter, is_upgraded: bool, site: Site, message: String, help: String) {
    if is_upgraded { reporter.warn(site, message, help) } else { reporter.error(Some(site), message, help) }
}

fn did_you_mean<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    closest(word, candidates).map(|candidate| format!("did you mean `{candidate}`?"))
}

/// "`a`, `b` and `c`"
fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names: Vec<String> = names.into_iter().map(|name| format!("`{name}`")).collect();
    let last = names.pop().unwrap_or_default();
    if names.is_empty() { last } else { format!("{} and {last}", names.join(", ")) }
}
