//! How long a refusal takes at worst: in programs that pass a late limit while they are just within the early ones.

use std::fs;

use anyhow::{Context, Result};

use super::comparison::{Comparison, Sample};
use super::contenders::Contenders;
use super::running::Refused;
use super::scale::{MOST_ROUNDS, dense_lines};

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    let worst = |name, unit, most, figure: fn(&Refused) -> f64| {
        let comparison = Comparison::new(name, unit).most_rounds(MOST_ROUNDS);
        comparison.side("Aeonix", move || worst_of_all(contenders, figure)).at_most(most)
    };
    vec![
        worst("refuse past a limit", "ms", 1000.0, |refused| refused.milliseconds),
        worst("refuse past a limit: peak memory", "MB", 200.0, |refused| refused.megabytes),
    ]
}

fn worst_of_all(contenders: &Contenders, figure: fn(&Refused) -> f64) -> Result<Sample> {
    let (path, programs) = (contenders.scratch.path("refused.ax"), programs());
    let mut figures = Vec::new();
    for (name, reason, source) in &programs {
        fs::write(&path, source)?;
        let refused = contenders.scratch.run_for_refusal(&contenders.compile(&path), reason);
        figures.push((figure(&refused.with_context(|| format!("with {name}"))?), name));
    }
    let (value, name) =
        figures.into_iter().max_by(|one, other| one.0.total_cmp(&other.0)).context("no program")?;
    Ok(Sample { remark: Some(format!("{name}, the worst of {}", programs.len())), ..value.into() })
}

/// Each with a name, and with words of the error that it must get.
fn programs() -> Vec<(&'static str, &'static str, String)> {
    let numbered = |count: usize, text: &str| -> String {
        (0..count).map(|number| text.replace('N', &number.to_string())).collect()
    };
    let maps = numbered(56, "expose state mN: map<int, int>\nmN[cpu.id] = 1\n");
    let arrays = numbered(17, "state aN = [0; 131072]\naN[cpu.id] = 1\nemitln aN[random() & 255]\n");
    let sums = format!("x = x{}\n", " * x + x".repeat(19)).repeat(2_300);
    let growing = "state text = ''\nloop i in 0..cpu.id { text = text + 'ab' }\nemitln text\n";
    let shared =
        format!("expose state m: map<int, int>\nunit shared() {{\n{}}}\n", "m[cpu.id] += 1\n".repeat(3_000));
    vec![
        ("40,000 lines", "too many operations", dense_lines(40_000)),
        ("20,000 lines and 56 maps", "kernel maps", dense_lines(20_000) + &maps),
        (
            "20,000 lines, 56 maps and a string that grows",
            "kernel maps",
            dense_lines(20_000) + &maps + growing,
        ),
        (
            "sums and arrays",
            "working memory",
            format!("unit main() {{\nx = cpu.id\n{sums}{arrays}}}\nstate x = 0\n"),
        ),
        ("45,000 lines of output", "too many instructions", "emitln cpu.id, time.now\n".repeat(45_000)),
        ("25,000 entries", "kernel functions", numbered(25_000, "#init\nunit uN() { emitln 1 }\n")),
        ("a shared unit", "instructions by here", shared + &numbered(900, "#init\nunit uN() { shared() }\n")),
    ]
}
