//! Runs contenders in turn, and gives their rows of a Markdown table.

use std::fmt::Write;

use anyhow::{Context, Result};

pub const HEADER: &str =
    "| Measure | Of | Median | First ÷ this | Target | Remarks |\n|---|---|---|---|---|---|";

/// One measurement.
#[derive(Clone, Default)]
pub struct Sample {
    pub value: f64,
    /// What else a reader should know. The table has that of the median round.
    pub remark: Option<String>,
    /// What the run left undone. In any round of the first side, that misses the target whatever the figure.
    pub shortfall: Option<String>,
}

impl From<f64> for Sample {
    fn from(value: f64) -> Self {
        Sample { value, ..Sample::default() }
    }
}

pub struct Comparison<'a> {
    pub name: String,
    unit: &'static str,
    most_rounds: usize,
    prepare: Box<dyn Fn() -> Result<()> + 'a>,
    /// The first is held against each of the others.
    sides: Vec<Side<'a>>,
}

struct Side<'a> {
    name: String,
    measure: Box<dyn Fn() -> Result<Sample> + 'a>,
    /// The most that the first side's figure may be: as a multiple of this one's, or on the first side in the unit.
    target: Option<f64>,
}

impl<'a> Comparison<'a> {
    pub fn new(name: impl Into<String>, unit: &'static str) -> Self {
        Comparison {
            name: name.into(),
            unit,
            most_rounds: usize::MAX,
            prepare: Box::new(|| Ok(())),
            sides: Vec::new(),
        }
    }

    /// For what takes long, or never varies.
    pub fn most_rounds(self, most_rounds: usize) -> Self {
        Comparison { most_rounds, ..self }
    }

    /// For sides that are measured together.
    pub fn before_each_round(self, prepare: impl Fn() -> Result<()> + 'a) -> Self {
        Comparison { prepare: Box::new(prepare), ..self }
    }

    pub fn side<S: Into<Sample>>(mut self, name: &str, measure: impl Fn() -> Result<S> + 'a) -> Self {
        let measure = Box::new(move || measure().map(S::into));
        self.sides.push(Side { name: name.into(), measure, target: None });
        self
    }

    /// Sets the target of the side that was added last.
    pub fn at_most(mut self, most: f64) -> Self {
        self.sides.last_mut().into_iter().for_each(|side| side.target = Some(most));
        self
    }

    /// Ratios are taken within a round, since the machine's speed drifts. Each round starts with another side.
    pub fn run(&self, rounds: usize) -> Result<String> {
        let mut samples: Vec<Vec<Sample>> = self.sides.iter().map(|_| Vec::new()).collect();
        for round in 0..rounds.min(self.most_rounds) {
            (self.prepare)()?;
            for turn in (round..round + self.sides.len()).map(|turn| turn % self.sides.len()) {
                let side = &self.sides[turn];
                samples[turn].push((side.measure)().with_context(|| side.name.clone())?);
            }
        }
        let is_complete = samples[0].iter().all(|sample| sample.shortfall.is_none());
        let mut rows = String::new();
        for (position, (side, own)) in self.sides.iter().zip(&samples).enumerate() {
            let figures = Spread::of(own.iter().map(|sample| sample.value));
            let ratios = Spread::of(samples[0].iter().zip(own).map(|(first, own)| first.value / own.value));
            let (name, ratio, judged, target) = if position == 0 {
                let target = side.target.map(|most| format!("{most} {}", self.unit));
                (self.name.as_str(), String::new(), figures.median, target)
            } else {
                let target = side.target.map(|most| Spread::of([most].into_iter()).as_ratio());
                ("", ratios.as_ratio(), ratios.median, target)
            };
            let is_met = is_complete && side.target.is_some_and(|most| judged <= most);
            let verdict =
                target.map(|target| format!("{target}: {}", if is_met { "met" } else { "**missed**" }));
            let (figure, verdict) = (figures.in_unit(self.unit), verdict.unwrap_or_default());
            writeln!(rows, "| {name} | {} | {figure} | {ratio} | {verdict} | {} |", side.name, remarks(own))?;
        }
        Ok(rows)
    }
}

fn remarks(samples: &[Sample]) -> String {
    let mut samples: Vec<_> = samples.iter().collect();
    samples.sort_by(|one, other| one.value.total_cmp(&other.value));
    let shortfalls: Vec<_> = samples.iter().filter_map(|sample| sample.shortfall.as_ref()).collect();
    match shortfalls.get(shortfalls.len() / 2) {
        Some(&shortfall) if shortfalls.len() == samples.len() => shortfall.clone(),
        Some(shortfall) => format!("{shortfall}, in {} of {} rounds", shortfalls.len(), samples.len()),
        None => samples[samples.len() / 2].remark.clone().unwrap_or_default(),
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    Spread::of(values).median
}

struct Spread {
    least: f64,
    median: f64,
    greatest: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Spread {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[values.len() / 2]);
        Spread { least: values[0], median, greatest: values[last] }
    }

    fn in_unit(&self, unit: &str) -> String {
        let digits = if self.median >= 100.0 || unit.is_empty() { 0 } else { 1 };
        let median = format!("{:.digits$} {unit}", self.median);
        median.trim_end().to_owned() + &self.range(|value| format!("{value:.digits$}"))
    }

    /// A small ratio reads better as a fraction.
    fn as_ratio(&self) -> String {
        let show = |ratio: f64| match self.median < 0.25 {
            true => format!("1/{:.1}", 1.0 / ratio),
            false => format!("{ratio:.2}"),
        };
        show(self.median) + &self.range(show)
    }

    fn range(&self, show: impl Fn(f64) -> String) -> String {
        let (least, greatest) = (show(self.least), show(self.greatest));
        if least == greatest { String::new() } else { format!(" ({least}–{greatest})") }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn ratios_are_taken_within_each_round() {
        let in_turn = |values: [f64; 3]| {
            let round = Cell::new(0);
            move || Ok(values[round.replace(round.get() + 1)])
        };
        let comparison = Comparison::new("job", "ms")
            .side("ours", in_turn([10.0, 40.0, 20.0]))
            .at_most(20.0)
            .side("near", in_turn([8.0, 32.0, 20.0]))
            .at_most(1.05)
            .side("far", in_turn([100.0, 320.0, 240.0]))
            .at_most(1.0 / 7.0);
        assert_eq!(
            comparison.run(3).unwrap(),
            "| job | ours | 20.0 ms (10.0–40.0) |  | 20 ms: met |  |\n\
             |  | near | 20.0 ms (8.0–32.0) | 1.25 (1.00–1.25) | 1.05: **missed** |  |\n\
             |  | far | 240 ms (100–320) | 1/10.0 (1/12.0–1/8.0) | 1/7.0: met |  |\n"
        );
    }

    #[test]
    fn a_shortfall_in_one_round_misses_the_target() {
        let is_first = Cell::new(true);
        let lossy = || Ok(Sample { shortfall: is_first.take().then(|| "5 lost".into()), ..1.0.into() });
        assert_eq!(
            Comparison::new("job", "ms").side("ours", lossy).at_most(2.0).run(3).unwrap(),
            "| job | ours | 1.0 ms |  | 2 ms: **missed** | 5 lost, in 1 of 3 rounds |\n"
        );
    }
}
