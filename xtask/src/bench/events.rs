//! What a probe costs the processes that it does not trace, and how soon its output shows.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::comparison::{Comparison, Sample};
use super::contenders::Contenders;
use super::jobs::COUNT;
use super::running::Live;

pub const CALLS: u64 = 2_000_000;

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    let delay =
        Comparison::new("delay of a lone event", "ms").side("Aeonix", move || longest_delay(contenders));
    vec![outside_the_scope(contenders), delay.at_most(50.0)]
}

fn outside_the_scope(contenders: &Contenders) -> Comparison<'_> {
    let alone = move || {
        let words = contenders.workload(CALLS / 4);
        contenders.scratch.run(Command::new(&words[0]).args(&words[1..]))?.cost()
    };
    let beside = move |tracer: Live| {
        let cost = alone()?;
        let seen = COUNT.answer.calls_in(tracer.finish()?.as_bytes())?;
        ensure!(seen == 0, "it counted {seen} calls of a process outside its scope");
        Ok(cost)
    };
    let comparison = Comparison::new("a whole call outside the scope", "ns")
        .side("Aeonix", move || beside(Live::start(|traced| contenders.aeonix(&COUNT, traced))?))
        .side("an empty probe in C", move || {
            beside(Live::start(|traced| contenders.baseline("empty", traced))?)
        })
        .at_most(1.05)
        .side("C that filters by process", move || {
            beside(Live::start(|traced| contenders.baseline("number", traced))?)
        })
        .side("no probe", alone);
    let Some(bpftrace) = &contenders.bpftrace else { return comparison };
    comparison.side(&bpftrace.name, move || beside(Live::start(|traced| bpftrace.command(&COUNT, traced))?))
}

/// The longest time from a system call to its line in a pipe. Each call follows a silence of another length, so
/// that they fall at different points of the loader's rhythm.
fn longest_delay(contenders: &Contenders) -> Result<Sample> {
    let mut tracer =
        Live::start(|traced| contenders.aeonix_with("sys_exit_write", r#"emitln "written""#, traced))?;
    tracer.wait_for("written")?;
    let mut longest = Duration::ZERO;
    for silence in (100..120).step_by(4) {
        thread::sleep(Duration::from_millis(silence));
        let began = Instant::now();
        tracer.say("")?;
        tracer.wait_for("written")?;
        longest = longest.max(began.elapsed());
    }
    tracer.finish()?;
    Ok(Sample { remark: Some("the longest of 5".into()), ..(longest.as_secs_f64() * 1e3).into() })
}
