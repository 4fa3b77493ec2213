//! Decides the names, types and labels of a program's metrics.
//!
//! Dashboards and alerts depend on these, so the rules in `docs/fleets.md` must not change.

use std::collections::HashMap;

use aeonix_format::{Content, Layout, State, StateId};
use prometheus::proto::MetricType;

pub const LOSSES: &str = "aeonix_trace_losses_total";

/// The label that tells apart keys that print alike.
pub const DUPLICATE: &str = "duplicate";
/// The label for the upper end of a bucket that is a gauge, which may not use `le`.
pub const BOUND: &str = "up_to";
/// Labels to which Prometheus or the loader gives a meaning.
const RESERVED_LABELS: [&str; 6] = ["le", "quantile", "job", "instance", DUPLICATE, BOUND];

/// Endings from which Prometheus's tools infer a type.
const RESERVED_ENDINGS: [&str; 4] = ["total", "count", "sum", "bucket"];

/// Each unit's names, and how many of it make a second.
const TIME_UNITS: [([&str; 2], f64); 3] =
    [(["ns", "nanoseconds"], 1e9), (["us", "microseconds"], 1e6), (["ms", "milliseconds"], 1e3)];

/// The metrics of one exposed state.
#[derive(Debug)]
pub struct Export {
    pub state: StateId,
    /// One for each part of the key, with tuples and records flattened.
    pub labels: Vec<String>,
    pub families: Vec<Family>,
    pub warning: Option<String>,
}

/// The series that share a name.
#[derive(Debug)]
pub struct Family {
    pub name: String,
    pub help: String,
    pub kind: MetricType,
    pub figure: Figure,
    /// What turns the program's unit into the metric's.
    pub divisor: f64,
    /// The positions of the fields that lead to its part of a value.
    pub path: Vec<u32>,
    /// Those that follow the key's: one for each array on the path, then one for any text.
    pub labels: Vec<String>,
}

/// What a family shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Figure {
    Number,
    Text,
    /// A `stats` or `hist` as Prometheus's own type.
    Whole,
    Minimum,
    Maximum,
    Count,
    Sum,
    Buckets,
}

/// Fails with the reason if two metrics, or two labels of one, would have the same name.
pub fn exports(states: &[State]) -> Result<Vec<Export>, String> {
    let exposed = states.iter().enumerate().filter(|(_, state)| state.exposed);
    let exports: Vec<_> = exposed.map(|(position, state)| export(StateId::new(position), state)).collect();
    let mut owners = HashMap::from([(LOSSES.to_owned(), "the loss counters".to_owned())]);
    for export in &exports {
        let state = &states[export.state.index()];
        for family in &export.families {
            let owner = format!("`{}` on line {}", family.help, state.location.line);
            let endings: &[&str] = match family.kind {
                MetricType::HISTOGRAM | MetricType::SUMMARY => &["", "_bucket", "_sum", "_count"],
                _ => &[""],
            };
            for name in endings.iter().map(|ending| format!("{}{ending}", family.name)) {
                if let Some(first) = owners.insert(name.clone(), owner.clone()) {
                    return Err(format!("{first} and {owner} would both be the metric {name}; rename one"));
                }
            }
            let mut labels: Vec<_> = export.labels.iter().chain(&family.labels).collect();
            labels.sort();
            if let Some([label, _]) = labels.array_windows().find(|[left, right]| left == right) {
                return Err(format!(
                    "{owner} would have two labels named `{label}`; rename a field of its key"
                ));
            }
        }
    }
    Ok(exports)
}

fn export(id: StateId, state: &State) -> Export {
    let mut export = Export { state: id, labels: Vec::new(), families: Vec::new(), warning: None };
    if let Some(keys) = &state.keys {
        push_labels(&keys.layout, &[], &mut export.labels);
    }
    let whole = Part { state, source: state.name.clone(), path: Vec::new(), labels: Vec::new() };
    match &state.content {
        Content::Value(layout) => whole.push_value(layout, &mut export.families),
        summary => {
            export.families = whole.summary(matches!(summary, Content::Histogram(_)));
            export.warning = (!whole.only_grows()).then(|| {
                format!("the program empties `{}`, so its metrics are gauges of what it holds", state.name)
            });
        }
    }
    export
}

fn push_labels(layout: &Layout, outer: &[String], labels: &mut Vec<String>) {
    let named = if outer.is_empty() { &["key".to_owned()] } else { outer };
    match layout {
        Layout::Record { fields, .. } => {
            fields
                .iter()
                .for_each(|(name, field)| push_labels(field, &[outer, &words(name)].concat(), labels));
        }
        Layout::Tuple(elements) => {
            for (position, element) in elements.iter().enumerate() {
                push_labels(element, &[named, &[position.to_string()]].concat(), labels);
            }
        }
        _ => {
            let name = named.join("_");
            let is_free = !RESERVED_LABELS.contains(&name.as_str()) && name.starts_with(char::is_alphabetic);
            labels.push(if is_free { name } else { format!("key_{name}") });
        }
    }
}

/// A state's value, or a part of it.
#[derive(Clone)]
struct Part<'a> {
    state: &'a State,
    /// As the program would write it.
    source: String,
    path: Vec<u32>,
    labels: Vec<String>,
}

impl Part<'_> {
    fn only_grows(&self) -> bool {
        self.state.growing.as_ref().is_some_and(|parts| parts.contains(&self.path))
    }

    fn push_value(mut self, layout: &Layout, families: &mut Vec<Family>) {
        let mut push_field = |position: usize, name: &str, layout| {
            let mut field = Part { source: format!("{}.{name}", self.source), ..self.clone() };
            field.path.push(position as u32);
            field.push_value(layout, families);
        };
        match layout {
            Layout::Record { fields, .. } => {
                fields
                    .iter()
                    .enumerate()
                    .for_each(|(position, (name, field))| push_field(position, name, field));
            }
            Layout::Tuple(elements) => {
                for (position, element) in elements.iter().enumerate() {
                    push_field(position, &position.to_string(), element);
                }
            }
            Layout::Array { element, .. } => {
                let depth = self.labels.len() + 1;
                self.labels.push(if depth == 1 { "index".into() } else { format!("index_{depth}") });
                self.push_value(element, families);
            }
            Layout::Result(sides) => {
                push_field(0, "ok", &sides[0]);
                push_field(1, "err", &sides[1]);
            }
            Layout::Summary(buckets) => families.extend(self.summary(buckets.is_some())),
            Layout::Option(payload) => self.push_value(payload, families),
            Layout::Bool | Layout::Integer(_) | Layout::Float => {
                let kind = if self.only_grows() { MetricType::COUNTER } else { MetricType::GAUGE };
                families.push(self.family(kind, Figure::Number, ""));
            }
            Layout::Address | Layout::Unit(_) | Layout::Text { .. } | Layout::Dynamic(_) => {
                self.labels.push("value".into());
                families.push(self.family(MetricType::GAUGE, Figure::Text, "info"));
            }
        }
    }

    /// Prometheus takes any fall in a histogram for a restart, and would miss what came between a scrape and a
    /// `drain`. So one that is emptied does not pose as one.
    fn summary(&self, has_buckets: bool) -> Vec<Family> {
        let gauge = |figure, ending| self.family(MetricType::GAUGE, figure, ending);
        let mut families = match (self.only_grows(), has_buckets) {
            (true, true) => vec![self.family(MetricType::HISTOGRAM, Figure::Whole, "")],
            (true, false) => vec![self.family(MetricType::SUMMARY, Figure::Whole, "")],
            (false, _) => vec![gauge(Figure::Count, "held"), gauge(Figure::Sum, "held_amount")],
        };
        families.extend((has_buckets && !self.only_grows()).then(|| gauge(Figure::Buckets, "held_buckets")));
        families.extend([gauge(Figure::Minimum, "min"), gauge(Figure::Maximum, "max")]);
        families
    }

    fn family(&self, kind: MetricType, figure: Figure, ending: &str) -> Family {
        let mut words = [vec!["aeonix".to_owned()], words(&self.source)].concat();
        // The last word of a one-line form may be a key's, and `bytes_per_ms` is no time.
        let may_be_time =
            figure != Figure::Text && !self.source.contains('(') && !words.iter().any(|word| word == "per");
        let last = words.last_mut().expect("it has the prefix");
        let unit = TIME_UNITS.iter().find(|(names, _)| may_be_time && names.contains(&last.as_str()));
        if unit.is_some() {
            *last = "seconds".into();
        }
        let ending = match kind {
            MetricType::COUNTER if last != "total" => "total",
            MetricType::COUNTER => "",
            _ if ending.is_empty() && RESERVED_ENDINGS.contains(&last.as_str()) => "value",
            _ => ending,
        };
        words.extend((!ending.is_empty()).then(|| ending.to_owned()));
        Family {
            name: words.join("_"),
            help: self.source.clone(),
            kind,
            figure,
            divisor: unit.map_or(1.0, |&(_, in_a_second)| in_a_second),
            path: self.path.clone(),
            labels: self.labels.clone(),
        }
    }
}

/// The runs of ASCII letters and digits, in lower case. A capital after a small letter starts a new one.
fn words(text: &str) -> Vec<String> {
    let belong_together = |left: &u8, right: &u8| {
        left.is_ascii_alphanumeric()
            && right.is_ascii_alphanumeric()
            && !(left.is_ascii_lowercase() && right.is_ascii_uppercase())
    };
    let runs = text.as_bytes().chunk_by(belong_together).filter(|run| run[0].is_ascii_alphanumeric());
    runs.map(|run| String::from_utf8_lossy(run).to_ascii_lowercase()).collect()
}
