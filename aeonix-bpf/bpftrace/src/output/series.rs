//! The graphs of `tseries`, from what each CPU has seen of each interval.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::datum::Datum::{self, Int, Record, Text, Tuple};
use super::maps::Shown;

const WIDTH: usize = 53;

/// An `Interval` of the standard module.
#[derive(Clone, Copy)]
struct Interval {
    latest: i128,
    samples: i128,
    value: i128,
}

/// Takes a map's entries, and gives a graph for each of the script's keys.
pub fn charts(entries: Vec<(Datum, Datum)>) -> Vec<(Datum, Shown)> {
    let mut all: BTreeMap<Datum, BTreeMap<i128, Interval>> = BTreeMap::new();
    let (mut length, mut count, mut is_mean) = (1, 1, false);
    for (key, value) in entries {
        let (Tuple(key), Record(fields)) = (key, value) else { continue };
        let fields: Vec<Datum> = fields.into_iter().map(|(_, field)| field).collect();
        let (
            Some(key),
            &[
                Int(each @ 1..),
                Int(intervals),
                Text(ref how),
                Int(start),
                Int(latest),
                Int(samples @ 1..),
                Int(value),
            ],
        ) = (key.first(), &fields[..])
        else {
            continue;
        };
        (length, count, is_mean) = (each, intervals.clamp(1, 1 << 20), how == b"avg");
        let merge = |known: &mut Interval| {
            known.value = match &how[..] {
                b"min" => known.value.min(value),
                b"max" => known.value.max(value),
                b"sum" | b"avg" => known.value + value,
                _ if latest > known.latest => value,
                _ => known.value,
            };
            (known.latest, known.samples) = (known.latest.max(latest), known.samples + samples);
        };
        all.entry(key.clone()).or_default().entry(start / length).and_modify(merge).or_insert(Interval {
            latest,
            samples,
            value,
        });
    }
    let last = all.values().filter_map(|series| series.keys().next_back().copied()).max().unwrap_or(0);
    let chart = |(key, series): (Datum, BTreeMap<i128, Interval>)| {
        let first = series.range(last - count + 1..).next().map_or(last, |(&first, _)| first);
        let value = |interval: &Interval| interval.value / if is_mean { interval.samples } else { 1 };
        let rows: Vec<_> =
            (first..=last).map(|epoch| (epoch * length, series.get(&epoch).map(value))).collect();
        let point = |&(start, value): &(i128, Option<i128>)| {
            let start = at(start, TimeZone::UTC).strftime("%F %T.%9f");
            Some(Datum::Verbatim(format!(r#"{{"interval_start":"{start}","value":{}}}"#, value?)))
        };
        (
            key,
            Shown::Chart(
                graph(&rows, if rows.len() > 1 { length } else { 0 }),
                Datum::Array(rows.iter().filter_map(point).collect()),
            ),
        )
    };
    all.into_iter().map(chart).collect()
}

fn at(nanoseconds: i128, zone: TimeZone) -> jiff::Zoned {
    Timestamp::from_nanosecond(nanoseconds).unwrap_or_default().to_zoned(zone)
}

fn graph(rows: &[(i128, Option<i128>)], length: i128) -> String {
    let values = || rows.iter().filter_map(|(_, value)| *value);
    let (low, high) = (values().min().unwrap_or(0), values().max().unwrap_or(0));
    let (low, high) = if low == high { (low - i128::from(low != 0), high + 1) } else { (low, high) };
    let (unit, pattern) = match length {
        1_000_000_000.. => ("", "%T"),
        1_000_000.. => (".ms ", "%T.%3f"),
        1_000.. => (".us    ", "%T.%6f"),
        _ => (".ns       ", "%T.%9f"),
    };
    let (margin, rule) = (" ".repeat(9 + unit.len()), "_".repeat(WIDTH - 2));
    let scale = format!("{margin}{low:<21}{high:>32}\n");
    let column = |value: i128, width: usize| {
        ((width as f32 * (value - low) as f32 / (high - low) as f32) as usize).min(WIDTH - 1)
    };
    let mut text = format!("{scale}hh:mm:ss{unit} |{rule}|\n");
    for &(start, value) in rows {
        let mut line = [' '; WIDTH];
        (line[0], line[WIDTH - 1]) = ('|', '|');
        if low < 0 && high > 0 && column(0, WIDTH) > 0 {
            line[column(0, WIDTH)] = '.';
        }
        value.into_iter().for_each(|value| line[column(value, WIDTH - 1)] = '*');
        let (time, value) =
            (at(start, TimeZone::system()).strftime(pattern), value.map_or("-".into(), |it| it.to_string()));
        text += &format!("{time} {} {value}\n", String::from_iter(line));
    }
    format!("{text}{margin}v{rule}v\n{scale}")
}
