//! `--pprof`: writes stacks in the format of pprof's `profile.proto`, which profile stores take too.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use aeonix_runtime::Folder;
use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;
use rustc_hash::FxHashMap;

/// Every text is a position in `strings`, and every id counts from 1.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "9")]
    start: u64,
    #[prost(uint64, tag = "10")]
    duration: u64,
    #[prost(message, optional, tag = "11")]
    period_type: Option<ValueType>,
    #[prost(uint64, tag = "12")]
    period: u64,
    #[prost(uint64, repeated, tag = "13")]
    comments: Vec<u64>,
}

#[derive(Clone, Copy, Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    name: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    /// The innermost first.
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    values: Vec<u64>,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    /// It keeps a reader from looking for a binary to name the frames by.
    #[prost(bool, tag = "7")]
    has_functions: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
    #[prost(uint64, tag = "2")]
    number: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

/// What a profile says of itself.
pub struct Heading<'a> {
    /// What the weights count.
    pub unit: &'a str,
    /// The CPU time that each stands for, if they are samples of a clock.
    pub period: Option<Duration>,
    pub start: SystemTime,
    pub lost: u64,
}

/// `stacks` are folded, each with its weight.
pub fn write<'a>(
    stacks: impl Iterator<Item = (&'a str, u64)>,
    heading: &Heading<'a>,
    file: impl Write,
) -> io::Result<()> {
    let (mut strings, mut functions, mut locations) =
        (FxHashMap::default(), FxHashMap::default(), FxHashMap::default());
    let mut texts = Vec::new();
    let mut string = |text: &str| {
        *strings.entry(text.to_owned()).or_insert_with(|| {
            texts.push(text.to_owned());
            texts.len() as u64 - 1
        })
    };
    string("");
    let (counts, time) = ([heading.unit, "count"], ["cpu", "nanoseconds"]);
    let [counts, time] =
        [counts, time].map(|[name, unit]| ValueType { name: string(name), unit: string(unit) });
    let nanoseconds = |time: Result<Duration, _>| time.map_or(0, |time| time.as_nanos() as u64);
    let period = heading.period.map(|period| period.as_nanos() as u64);
    let mut profile = Profile {
        sample_types: [counts].into_iter().chain(period.map(|_| time)).collect(),
        mappings: vec![Mapping { id: 1, has_functions: true }],
        start: nanoseconds(heading.start.duration_since(SystemTime::UNIX_EPOCH)),
        duration: nanoseconds(heading.start.elapsed()),
        period_type: Some(if period.is_some() { time } else { counts }),
        period: period.unwrap_or(1),
        comments: Vec::from_iter(
            (heading.lost > 0).then(|| string(&format!("losses during the trace: {}", heading.lost))),
        ),
        ..Profile::default()
    };
    for (stack, weight) in stacks {
        let location = |frame| {
            *locations.entry(frame).or_insert_with(|| {
                let (name, file, number) = split_frame(frame);
                let function = *functions.entry((name, file)).or_insert_with(|| {
                    let id = profile.functions.len() as u64 + 1;
                    profile.functions.push(Function { id, name: string(name), file: string(file) });
                    id
                });
                let id = profile.locations.len() as u64 + 1;
                profile.locations.push(Location { id, mapping: 1, lines: vec![Line { function, number }] });
                id
            })
        };
        let weights = [weight].into_iter().chain(period.map(|period| weight.saturating_mul(period)));
        let values = weights.map(|weight| weight.min(i64::MAX as u64)).collect();
        let sample = Sample { locations: stack.rsplit(';').map(location).collect(), values };
        profile.samples.push(sample);
    }
    profile.strings = texts;
    let mut packed = GzEncoder::new(file, Compression::default());
    packed.write_all(&profile.encode_to_vec())?;
    packed.finish()?.flush()
}

/// A frame's function, file and line. The kernel stands as the file of its own frames.
fn split_frame(frame: &str) -> (&str, &str, u64) {
    let with_line = || {
        let (name, place) = frame.strip_suffix(')')?.rsplit_once(" (")?;
        let (file, line) = place.rsplit_once(':')?;
        Some((name, file, line.parse().ok()?))
    };
    frame
        .strip_suffix(Folder::KERNEL_MARK)
        .map(|name| (name, "[kernel]", 0))
        .or_else(with_line)
        .unwrap_or((frame, "", 0))
}
