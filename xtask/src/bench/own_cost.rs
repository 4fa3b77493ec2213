//! What a probe costs, above one of the same kind that does nothing.
//!
//! All contenders trace at once, each a workload of its own. Those take turns on one CPU, a short batch at a time, so that
//! the machine's drift reaches all alike. One more workload is in no tracer's scope, and so pays for each probe up to its
//! test of the scope.

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};
use std::process::Command;
use std::rc::Rc;

use anyhow::{Context, Result};

use super::batches::Batches;
use super::comparison::{Comparison, Sample, median};
use super::contenders::Contenders;
use super::jobs::{self, Answer, Job};

const TURNS: usize = 300;
const BATCH: u64 = 500;

/// Of bpftrace's cost.
const TARGET: f64 = 0.7;
const TARGET_FOR_STACKS: f64 = 0.85;
const TARGET_FOR_TWO_CPUS: f64 = 1.15;

struct Entrant<'a> {
    name: String,
    tracer: Tracer<'a>,
    threads: u64,
    /// The most that the first's cost may be, as a multiple of this one's.
    target: Option<f64>,
}

type Tracer<'a> = Box<dyn Fn(&Job, &[String]) -> Command + 'a>;

fn entrant<'a>(
    name: &str,
    target: Option<f64>,
    tracer: impl Fn(&Job, &[String]) -> Command + 'a,
) -> Entrant<'a> {
    Entrant { name: name.into(), tracer: Box::new(tracer), threads: 1, target }
}

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    // A walk that stopped short would be a loss, and so an error.
    let aeonix = |name, flags: &'static [&str]| {
        entrant(name, None, move |job, traced| {
            let mut command = contenders.aeonix(job, traced);
            command.args(flags).args((!matches!(job.answer, Answer::Lines(_))).then_some("--strict"));
            command
        })
    };
    let in_c = |name, target| entrant(name, target, |job, traced| contenders.baseline(job.baseline, traced));
    let against = |job: Job, target, variant: Option<_>| {
        let theirs = contenders
            .bpftrace
            .iter()
            .map(|it| entrant(&it.name, Some(target), |job, traced| it.command(job, traced)));
        let entrants = [aeonix("Aeonix", &[]), in_c("C", Some(1.0))].into_iter().chain(theirs).chain(variant);
        compare(contenders, job, entrants.collect())
    };
    let on_two = |entrant| Entrant { threads: 2, ..entrant };
    let on_two_cpus = |job, name, target| {
        let entrants = vec![
            on_two(aeonix("Aeonix", &[])),
            Entrant { target, ..aeonix("Aeonix, on one CPU", &[]) },
            on_two(in_c("C", None)),
            in_c("C, on one CPU", None),
        ];
        compare(contenders, Job { name, ..job }, entrants)
    };
    let mut all = vec![
        against(jobs::COUNT, TARGET, None),
        against(jobs::COUNT_NAMES, TARGET, None),
        against(jobs::LATENCY, TARGET, None),
        against(jobs::PRINT, TARGET, Some(aeonix("Aeonix, as JSON", &["--format", "json"]))),
        against(jobs::PATH_KEY, TARGET, None),
        against(jobs::KERNEL_STACK, TARGET_FOR_STACKS, None),
        against(jobs::USER_STACK, TARGET_FOR_STACKS, None),
        against(jobs::OPENSNOOP, TARGET, None),
        against(jobs::UPROBE, TARGET, None),
        against(jobs::POINTERS_ON_A_CALL, TARGET, None),
        against(jobs::KEYED_HISTOGRAM, TARGET, None),
        against(jobs::dispatch(), TARGET, Some(aeonix("Aeonix, with branches", &["--dispatch", "branch"]))),
        on_two_cpus(jobs::COUNT, "count on two CPUs", None),
        on_two_cpus(jobs::PRINT, "print on two CPUs", Some(TARGET_FOR_TWO_CPUS)),
    ];
    for (bpftrace, job) in contenders.bpftrace.iter().flat_map(|it| jobs::SCRIPTS.map(|job| (it, job))) {
        let ours = entrant("Aeonix", None, |job, traced| contenders.script(bpftrace, job, traced));
        let theirs = entrant(&bpftrace.name, Some(1.0), |job, traced| bpftrace.command(job, traced));
        all.push(compare(contenders, job, vec![ours, theirs]));
    }
    match contenders.scratch.run(&mut contenders.baseline(jobs::POINTERS.baseline, &["/bin/true".into()])) {
        Ok(_) => all.push(against(jobs::POINTERS, TARGET, None)),
        Err(_) => {
            eprintln!("xtask: \"{}\" is left out, since this kernel refuses its C", jobs::POINTERS.name)
        }
    }
    all
}

fn compare<'a>(contenders: &'a Contenders, job: Job, entrants: Vec<Entrant<'a>>) -> Comparison<'a> {
    let samples = Rc::new(RefCell::new(Vec::<Sample>::new()));
    let mut comparison = Comparison::new(format!("own cost: {}", job.name), "ns").most_rounds(5);
    for (position, entrant) in entrants.iter().enumerate() {
        let samples = samples.clone();
        comparison = comparison.side(&entrant.name, move || Ok(samples.borrow()[position].clone()));
        comparison = entrant.target.into_iter().fold(comparison, Comparison::at_most);
    }
    comparison.before_each_round(move || {
        measure(contenders, &job, &entrants).map(|all| *samples.borrow_mut() = all)
    })
}

fn measure(contenders: &Contenders, job: &Job, entrants: &[Entrant]) -> Result<Vec<Sample>> {
    let start = |job: &Job, entrant: &Entrant| {
        Batches::start(contenders, (job.operation, entrant.threads), |traced| (entrant.tracer)(job, traced))
    };
    let untraced = |words: &[String]| {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command
    };
    // The entrants' workloads come first. Each has one of the later ones as its control.
    let mut all = entrants.iter().map(|entrant| start(job, entrant)).collect::<Result<Vec<_>>>()?;
    let mut controls = Vec::new();
    for entrant in entrants {
        let alike = entrants[..controls.len()].iter().position(|other| other.threads == entrant.threads);
        if job.operation == jobs::UPROBE.operation {
            all.push(start(&jobs::EMPTY_UPROBE, entrant)?);
        } else if alike.is_none() {
            all.push(Batches::start(contenders, (job.operation, entrant.threads), untraced)?);
        } else {
            controls.extend(alike.map(|other| controls[other]));
            continue;
        }
        controls.push(all.len() - 1);
    }

    let shuffle = RandomState::new();
    let mut costs = vec![Vec::new(); all.len()];
    for turn in 0..TURNS {
        // Each follows each other as often, since a batch leaves work for its tracer.
        let mut order: Vec<usize> = (0..all.len()).collect();
        order.sort_by_key(|position| shuffle.hash_one((turn, *position)));
        for position in order {
            costs[position].push(all[position].run(BATCH)?);
        }
    }
    let mut workloads = all.into_iter();
    let mut samples = Vec::new();
    for ((entrant, own), control) in entrants.iter().zip(&costs).zip(controls) {
        let workload = workloads.next().context("a workload is missing")?;
        let lost = workload.finish(job.answer).with_context(|| entrant.name.clone())?;
        samples.push(Sample {
            value: median(own.iter().zip(&costs[control]).map(|(own, control)| own - control)),
            remark: matches!(job.answer, Answer::Lines(_)).then(|| "none lost".into()),
            shortfall: (lost > 0).then(|| format!("{lost}% lost")),
        });
    }
    workloads.try_for_each(|control| control.finish(Answer::Silence).map(drop))?;
    Ok(samples)
}
