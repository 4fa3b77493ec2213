//! Which units start on which triggers, for each choice of hooks for `main`.

use aeonix_format::{Architecture, AttachPolicy, HookKind, MOST_PATTERNS, Probe, Tracepoint, Trigger};
use aeonix_grammar::words::closest;
use rustc_hash::FxHashMap;

use super::arguments::{divide, with_category, without_repeats};
use super::{EntryPoint, Need, SYSCALL_HOOKS, Start};
use crate::check::analysis::graph::Graph;
use crate::check::resolve::modules::ROOT;
use crate::check::{Checker, hooks};
use crate::diagnostics::Site;
use crate::hir::{Plan, Root, UnitId};
use crate::kernel::Error;

/// An instance of a unit, and where it starts.
struct Started {
    unit: UnitId,
    budget: Option<u64>,
    is_unscoped: bool,
    starts: Vec<Start>,
    reads_arguments: bool,
}

impl Checker<'_> {
    /// Also gives the call graph, with the instances that the plans need.
    pub fn plans(&mut self, attach: Option<&[String]>) -> (Vec<Plan>, Graph) {
        let mut graph = self.call_graph();
        self.unit_values.outdates_instances(&graph);
        loop {
            self.instances.started.clear();
            let plans = self.plans_for(&graph, attach);
            if self.instances.any {
                graph = self.call_graph();
            }
            if !self.unit_values.outdates_instances(&graph) {
                if self.instances.any && self.unit_values.are_called() {
                    self.recheck_needs(&graph);
                }
                return (plans, graph);
            }
        }
    }

    fn plans_for(&mut self, graph: &Graph, attach: Option<&[String]>) -> Vec<Plan> {
        let choices = match attach {
            Some(hooks) => vec![hooks.to_vec()],
            None => self.usual_choices(graph),
        };
        if choices.is_empty() {
            // The other units' errors are found all the same.
            self.start_units(graph, Vec::new());
        }
        let plans: Vec<Plan> = choices.into_iter().map(|hooks| self.plan(graph, hooks)).collect();
        if !self.is_for_tests && !plans.is_empty() && plans.iter().all(|plan| plan.roots.is_empty()) {
            self.warn_that_nothing_runs();
        }
        plans
    }

    /// Gives none after an error.
    pub fn hook(&mut self, name: &str, site: Option<Site>) -> Vec<Start> {
        hooks::parse(name, site, self.kernel)
            .map_err(|Error { message, help }| self.reporter.error(site, message, help))
            .unwrap_or_default()
    }

    /// A system call that this architecture lacks is left out, unless that leaves a unit no hook.
    pub fn require_own_call<'h>(&mut self, hooks: impl Iterator<Item = (&'h str, Option<Site>)>) {
        let foreign: Option<Vec<_>> =
            hooks.map(|(hook, site)| Some((super::names::foreign_calls(hook, self.kernel)?, site))).collect();
        if let Some(&[(call, site), ..]) = foreign.as_deref() {
            let message =
                format!("64-bit programs on {} have no system call `{call}`", self.kernel.architecture);
            self.reporter.error(site, message, "add the call that they make instead, as `openat` for `open`");
        }
    }

    /// A file that exposes something is a module, which need start nothing.
    fn warn_that_nothing_runs(&mut self) {
        let items = &self.namespaces[ROOT as usize].items;
        if items.values().any(|item| item.exposed) {
            return;
        }
        let near_main = closest("main", items.keys().map(String::as_str));
        let span = near_main.map(|name| items[name].span).unwrap_or_default();
        let help = match near_main {
            Some(_) => "did you mean `main`?",
            None => "add `unit main()`, top-level statements, or a unit with `#attach`",
        };
        self.reporter.warn(Site { file: ROOT, span }, "nothing in this program runs", help);
    }

    /// `main` once, and `main` on system calls, as far as it can run there.
    fn usual_choices(&mut self, graph: &Graph) -> Vec<Vec<String>> {
        let Some(main) = self.main.filter(|main| self.units[main.index()].starts.is_empty()) else {
            return vec![Vec::new()];
        };
        if graph.needs(main, Need::Test) {
            return vec![Vec::new()];
        }
        if graph.needs(main, Need::NamedArguments) && !graph.needs(main, Need::Waiting) {
            let help = "give the hook with `--attach` to check it now; otherwise the loader compiles it for the hook that it is given";
            let message = "`main` reads named arguments, so it cannot be fully checked without its hook";
            self.reporter.warn(self.units[main.index()].site, message, help);
            return Vec::new();
        }
        let runs_once = graph.can_run(main, &once());
        let hook = SYSCALL_HOOKS[usize::from(graph.needs(main, Need::Return))];
        // A `main` that can run nowhere is told what is wrong with it on a hook.
        let is_hooked = !runs_once || !graph.needs(main, Need::Waiting);
        runs_once.then(Vec::new).into_iter().chain(is_hooked.then(|| vec![hook.to_owned()])).collect()
    }

    fn plan(&mut self, graph: &Graph, attach: Vec<String>) -> Plan {
        let mut main_starts: Vec<Start> = attach.iter().flat_map(|hook| self.hook(hook, None)).collect();
        self.require_own_call(attach.iter().map(|hook| (hook.as_str(), None)));
        match self.main {
            _ if attach.is_empty() && self.is_for_tests => {}
            Some(main) if attach.is_empty() && self.units[main.index()].starts.is_empty() => {
                main_starts.push(once())
            }
            None if !attach.is_empty() && !self.reporter.has_errors() => self.reporter.error(
                None,
                "`--attach` puts `main` on a hook, but this program has no `main`",
                "leave `--attach` out, or add `unit main()` or top-level statements",
            ),
            _ => {}
        }
        let started = self.start_units(graph, main_starts);
        // Units on one tracepoint stay in order only if they share a probe, so one that needs the record decides.
        let mut with_records = FxHashMap::default();
        for start in started.iter().filter(|each| each.reads_arguments).flat_map(|each| &each.starts) {
            if let EntryPoint::Tracepoint(tracepoint) = &start.point {
                with_records.insert(tracepoint.name.as_str(), with_category(tracepoint, self.kernel));
            }
        }
        Plan {
            roots: started
                .iter()
                .flat_map(|each| each.roots(self.kernel.architecture, &with_records))
                .collect(),
            attach,
        }
    }

    fn start_units(&mut self, graph: &Graph, mut main_starts: Vec<Start>) -> Vec<Started> {
        let mut started = Vec::new();
        for unit in self.start_order.clone() {
            let entry = &self.units[unit.index()];
            let (mut starts, budget, is_unscoped) = (entry.starts.clone(), entry.budget, entry.is_unscoped);
            if Some(unit) == self.main {
                starts.append(&mut main_starts);
            }
            let starts = within_pattern_limit(without_repeats(starts));
            // One start's errors are enough: the others would repeat them.
            if let Some(unfit) = starts.iter().find(|start| !graph.can_run(unit, start)) {
                self.refuse_unmet_needs(graph, unit, unfit);
                continue;
            }
            let wanted: Vec<_> = graph.wanted[unit.index()].iter().collect();
            if wanted.is_empty() {
                started.push(Started { unit, budget, is_unscoped, starts, reads_arguments: false });
                continue;
            }
            match divide(starts, &wanted, self.kernel, &self.binaries) {
                Ok(groups) => started.extend(groups.into_iter().map(|(view, starts)| Started {
                    unit: self.instantiate(graph, unit, view),
                    budget,
                    is_unscoped,
                    starts,
                    reads_arguments: true,
                })),
                Err((site, Error { message, help })) => self.reporter.error(site, message, help),
            }
        }
        self.instances.started.extend(started.iter().map(|each| (each.unit, each.starts.clone())));
        started
    }

    /// An instance can pass units to calls that no check before has seen.
    fn recheck_needs(&mut self, graph: &Graph) {
        for (unit, starts) in std::mem::take(&mut self.instances.started) {
            if let Some(unfit) = starts.iter().find(|start| !graph.can_run(unit, start)) {
                self.refuse_unmet_needs(graph, unit, unfit);
            }
            self.refuse_unprepared(graph, unit);
        }
    }
}

impl Started {
    /// The starts that share a probe make one root.
    fn roots(&self, architecture: Architecture, with_records: &FxHashMap<&str, Tracepoint>) -> Vec<Root> {
        let mut roots: Vec<Root> = Vec::new();
        let mut shared: FxHashMap<EntryPoint, usize> = FxHashMap::default();
        for (position, start) in self.starts.iter().enumerate() {
            let probe = match &start.point {
                EntryPoint::Syscall { on_return, .. } => {
                    EntryPoint::Syscall { on_return: *on_return, number: None }
                }
                EntryPoint::MultiAttach(kind, _) => EntryPoint::MultiAttach(*kind, String::new()),
                other => other.clone(),
            };
            // Patterns for different binaries cannot be joined, and share no target.
            if let Some(&at) = shared.get(&probe)
                && let Trigger::Probe(full @ Probe::MultiAttach { patterns, .. }) = &roots[at].trigger
                && full.is_in_user_code()
                && patterns.len() == MOST_PATTERNS
            {
                shared.remove(&probe);
            }
            let at = *shared.entry(probe).or_insert_with(|| {
                roots.push(self.root(architecture, start, with_records));
                roots.len() - 1
            });
            match (&start.point, &mut roots[at]) {
                (EntryPoint::Syscall { number: Some(number), .. }, Root { syscalls: Some(numbers), .. }) => {
                    numbers.insert(numbers.partition_point(|earlier| earlier < number), *number);
                }
                (
                    EntryPoint::MultiAttach(kind, pattern),
                    Root { trigger: Trigger::Probe(Probe::MultiAttach { patterns, .. }), policy, .. },
                ) => {
                    let joins = self.continues_wildcard(position, *kind) || patterns.len() == MOST_PATTERNS;
                    match patterns.last_mut().filter(|_| joins) {
                        Some(last) => *last = format!("{}|{pattern}", std::mem::take(last)),
                        None => patterns.push(pattern.clone()),
                    }
                    if start.policy == AttachPolicy::Required {
                        *policy = AttachPolicy::Required;
                    }
                }
                _ => {}
            }
        }
        roots
    }

    /// Whether this start and the one before it are functions that one wildcard has matched.
    fn continues_wildcard(&self, position: usize, kind: HookKind) -> bool {
        let (start, earlier) = (&self.starts[position], self.starts[..position].last());
        start.policy != AttachPolicy::Required
            && earlier.is_some_and(|earlier| {
                earlier.policy == start.policy
                    && matches!(earlier.point, EntryPoint::MultiAttach(other, _) if other == kind)
            })
    }

    /// With no system call and no pattern in it yet.
    fn root(
        &self,
        architecture: Architecture,
        start: &Start,
        with_records: &FxHashMap<&str, Tracepoint>,
    ) -> Root {
        let (mut name, mut syscalls) = (start.name.clone(), None);
        let trigger = match &start.point {
            EntryPoint::Unhooked(trigger) => trigger.clone(),
            EntryPoint::Test => Trigger::Main,
            EntryPoint::Syscall { on_return, number } => {
                let side = SYSCALL_HOOKS[usize::from(*on_return)];
                if number.is_some() {
                    name = format!("{}{side}_", &name[..name.rfind(':').map_or(0, |colon| colon + 1)]);
                    syscalls = Some(Vec::new());
                }
                Trigger::Probe(Probe::RawTracepoint(side.to_owned()))
            }
            EntryPoint::Tracepoint(Tracepoint { name, .. })
                if let Some(tracepoint) = with_records.get(name.as_str()) =>
            {
                Trigger::Probe(Probe::Tracepoint(tracepoint.clone()))
            }
            EntryPoint::Tracepoint(Tracepoint { name, .. }) => {
                Trigger::Probe(Probe::RawTracepoint(name.clone()))
            }
            EntryPoint::MultiAttach(kind, _) => {
                Trigger::Probe(Probe::MultiAttach { kind: *kind, patterns: Vec::new() })
            }
            EntryPoint::Probe(probe) => Trigger::Probe(probe.clone()),
        };
        let budget = self.budget.unwrap_or(start.default_budget());
        let (policy, is_unscoped) = (start.policy.clone(), self.is_unscoped);
        Root { architecture, trigger, syscalls, name, policy, unit: self.unit, budget, is_unscoped }
    }
}

/// If a unit has more hooks than a probe has patterns, those in one binary become alternatives of one.
fn within_pattern_limit(starts: Vec<Start>) -> Vec<Start> {
    if starts.iter().filter(|start| matches!(start.point, EntryPoint::MultiAttach(..))).count()
        <= MOST_PATTERNS
    {
        return starts;
    }
    let (mut kept, mut positions) = (Vec::<Start>::new(), FxHashMap::default());
    for start in starts {
        if let EntryPoint::MultiAttach(kind, pattern) = &start.point
            && let (prefix, names) = kind.split_last_part(pattern)
            && !prefix.is_empty()
            && let at = *positions.entry((*kind, prefix.to_owned())).or_insert(kept.len())
            && let Some(Start { point: EntryPoint::MultiAttach(_, first), .. }) = kept.get_mut(at)
        {
            first.extend(["|", names]);
        } else {
            kept.push(start);
        }
    }
    kept
}

fn once() -> Start {
    Start::without_hook(Trigger::Main, "`main`")
}
