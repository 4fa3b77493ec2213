//! Ten times the usual size beside the usual one, which shows whatever grows faster than the work.

use std::fs;
use std::io::BufRead;
use std::process::Command;

use anyhow::{Result, ensure};

use super::comparison::{Comparison, Sample};
use super::contenders::Contenders;
use super::events::CALLS;
use super::jobs::PRINT;

/// These take seconds each.
pub const MOST_ROUNDS: usize = 3;

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    let tenfold = |name: &str, unit, usual: u64, measure: fn(&Contenders, u64) -> Result<Sample>| {
        let comparison = Comparison::new(format!("scale: {name}"), unit).most_rounds(MOST_ROUNDS);
        [10 * usual, usual].into_iter().fold(comparison, |comparison, size| {
            comparison.side(&with_commas(size), move || measure(contenders, size))
        })
    };
    vec![
        tenfold("peak memory by events printed", "MB", CALLS, memory_of_printing).at_most(1.05),
        tenfold("fill and print a map by keys", "ms", 100_000, print_a_map),
        tenfold("compile by lines", "ms", 2_000, compile_lines),
    ]
}

fn with_commas(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", with_commas(number / 1000), number % 1000)
    }
}

fn memory_of_printing(contenders: &Contenders, events: u64) -> Result<Sample> {
    let command = contenders.aeonix(&PRINT, &contenders.workload(events));
    let (finished, megabytes) = contenders.scratch.run_for_memory(&command)?;
    finished.checked(megabytes, PRINT.answer, events)
}

fn print_a_map(contenders: &Contenders, keys: u64) -> Result<Sample> {
    let source = format!(
        "#capacity {keys}\nexpose state m: map<int, int>\nloop i in 0..{keys} {{ m[i] = i * 7919 % 1009 }}"
    );
    let mut command = Command::new(contenders.program("aeonix-load"));
    let (finished, megabytes) = contenders.scratch.run_for_memory(command.args(["-e", &source]))?;
    let milliseconds = finished.milliseconds;
    let rows = finished.output().lines().skip(1).count() as u64;
    ensure!(rows == keys, "it printed {rows} of {keys} keys");
    Ok(Sample { remark: Some(format!("{megabytes:.0} MB")), ..milliseconds.into() })
}

/// A program with a branch, a loop, a call or a map update on most of its lines.
pub fn dense_lines(lines: u64) -> String {
    const TEN_LINES: &str = "\
unit stepN(n: int) -> int {
    state x = n * N + seed
    guard x % 3 == 0 && n > 7 {
        seen[x & 255] += 1
    }
    loop i in 0..(x & 3) { x += i / (n | 1) }
    guard x == N { emitln \"step\", x }
    exit x
}
seed = stepN(seed)
";
    let units: String = (0..lines / 10).map(|number| TEN_LINES.replace('N', &number.to_string())).collect();
    format!("state seed = 1\nexpose state seen: map<int, int>\n{units}")
}

fn compile_lines(contenders: &Contenders, lines: u64) -> Result<Sample> {
    let path = contenders.scratch.path("large.ax");
    fs::write(&path, dense_lines(lines))?;
    let (finished, megabytes) = contenders.scratch.run_for_memory(&contenders.compile(&path))?;
    Ok(Sample { remark: Some(format!("{megabytes:.0} MB")), ..finished.milliseconds.into() })
}
