//! Maps, in bpftrace's order: the largest last.

use std::collections::{BTreeSet, HashMap};

use aeonix_format::{Content, Figure, Layout};
use aeonix_runtime::{Held, Snapshot, Value};

use super::datum::{Datum, Reader};
use super::directives::Options;
use super::{histograms, series};

/// A scalar's key is [`Datum::Null`].
struct Entry {
    key: Datum,
    /// What entries are sorted by.
    rank: i128,
    shown: Shown,
}

pub enum Shown {
    Plain(Datum),
    /// Lines of text, and their data for JSON.
    Chart(String, Datum),
}

#[derive(Default)]
pub struct Maps {
    /// By their labels.
    options: HashMap<String, Options>,
    zeroed: HashMap<String, BTreeSet<Datum>>,
}

impl Maps {
    pub fn expect(&mut self, label: String, options: Options) {
        self.options.insert(label, options);
    }

    pub fn print_scalar(&mut self, label: &str, datum: Datum, is_json: bool, out: &mut Vec<u8>) {
        let divisor = self.options.remove(label).map_or(1, |options| options.divisor.max(1));
        write(label, "map", vec![plain(Datum::Null, datum, divisor)], is_json, out);
    }

    /// At the end of the trace, a scalar that has no value is left out.
    pub fn print(
        &mut self,
        snapshot: &Snapshot<'_>,
        reader: &mut Reader,
        (has_ended, is_json): (bool, bool),
        out: &mut Vec<u8>,
    ) {
        let (state, label) = (snapshot.state(), snapshot.state().label());
        let options = self.options.remove(label).unwrap_or_default();
        let divisor = options.divisor.max(1);
        let is_series = matches!(&state.content, Content::Value(Layout::Record { name: Some(name), .. }) if name.ends_with("Interval"));
        let kind = match (&state.content, state.presentation.figure) {
            _ if is_series => "tseries",
            (Content::Histogram(_), _) => "hist",
            (Content::Stats, None | Some(Figure::Mean)) => "stats",
            _ => "map",
        };
        let present = snapshot.entries().filter(|_| !snapshot.is_blank());
        let present = present
            .map(|(key, held)| (key.map_or(Datum::Null, |key| reader.datum(key)), held))
            .collect::<Vec<_>>();
        let mut entries: Vec<Entry> = match is_series {
            true => {
                let all = present.into_iter().map(|(key, held)| (key, reader.datum(held.into()))).collect();
                series::charts(all).into_iter().map(|(key, shown)| Entry { key, rank: 0, shown }).collect()
            }
            false => present.into_iter().map(|(key, held)| entry(key, held, reader, divisor)).collect(),
        };

        let mut absent = self.zeroed.get(label).cloned().unwrap_or_default();
        let is_scalar = state.keys.as_ref().is_none_or(|keys| matches!(keys.layout, Layout::Option(_)));
        absent
            .extend((is_scalar && !has_ended && kind != "hist" && !options.is_hidden).then_some(Datum::Null));
        entries.iter().for_each(|entry| _ = absent.remove(&entry.key));
        if snapshot.is_drained() {
            let kept = self.zeroed.entry(label.into()).or_default();
            match options.keeps_keys {
                true => kept.extend(entries.iter().map(|entry| entry.key.clone())),
                false => kept.clear(),
            }
        }
        let zero = |reader: &mut Reader| match &state.content {
            _ if is_series => Shown::Chart("<no data>".into(), Datum::Array(Vec::new())),
            Content::Histogram(_) => Shown::Chart(String::new(), Datum::Array(Vec::new())),
            Content::Stats if state.presentation.figure.is_some() => Shown::Plain(Datum::Int(0)),
            Content::Stats => Shown::Plain(stats(0, 0, 0)),
            Content::Value(layout) => Shown::Plain(
                Value::read(layout, &vec![0; layout.size() as usize])
                    .map_or(Datum::Null, |zero| reader.datum(zero)),
            ),
        };
        entries.extend(absent.into_iter().map(|key| Entry { key, rank: 0, shown: zero(reader) }));
        entries.sort_by(|one, other| (one.rank, &one.key).cmp(&(other.rank, &other.key)));
        if options.top > 0 {
            entries.drain(..entries.len().saturating_sub(options.top));
        }
        if !options.is_hidden {
            write(label, kind, entries, is_json, out);
        }
    }
}

fn plain(key: Datum, datum: Datum, divisor: i128) -> Entry {
    match datum {
        Datum::Int(number) => Entry { key, rank: number, shown: Shown::Plain(Datum::Int(number / divisor)) },
        Datum::Symbolic(number, ref name) if !name.starts_with("0x") => {
            Entry { key, rank: number, shown: Shown::Plain(datum) }
        }
        _ => Entry { key, rank: 0, shown: Shown::Plain(datum) },
    }
}

fn entry(key: Datum, held: Held<'_>, reader: &mut Reader, divisor: i128) -> Entry {
    match held {
        Held::Value(value) => plain(key, reader.datum(value), divisor),
        Held::Summary(summary) if summary.scale().is_some() => {
            Entry { key, rank: summary.count().into(), shown: histograms::chart(&summary, divisor) }
        }
        Held::Summary(summary) => {
            let mean = summary.figure(Figure::Mean).into();
            Entry {
                key,
                rank: mean,
                shown: Shown::Plain(stats(summary.count().into(), mean / divisor, summary.exact_sum())),
            }
        }
    }
}

fn stats(count: i128, average: i128, total: i128) -> Datum {
    Datum::record([
        ("count", Datum::Int(count)),
        ("average", Datum::Int(average)),
        ("total", Datum::Int(total)),
    ])
}

fn write(label: &str, kind: &str, entries: Vec<Entry>, is_json: bool, out: &mut Vec<u8>) {
    if !is_json {
        for Entry { key, shown, .. } in entries {
            out.extend(label.as_bytes());
            if key != Datum::Null {
                out.extend([b"[", &key.as_key()[..], b"]"].concat());
            }
            out.extend(match shown {
                Shown::Plain(datum) => [b": ", &datum.text()[..], b"\n"].concat(),
                Shown::Chart(text, _) => format!(":\n{text}\n").into(),
            });
        }
    } else if let Some(first) = entries.first() {
        let is_scalar = first.key == Datum::Null;
        let pair = |Entry { key, shown: Shown::Plain(datum) | Shown::Chart(_, datum), .. }| {
            let text = match key {
                Datum::Tuple(parts) => parts.iter().map(Datum::compact).collect::<Vec<_>>().join(","),
                _ => key.compact(),
            };
            (text, datum)
        };
        let mut pairs: Vec<(String, Datum)> = entries.into_iter().map(pair).collect();
        let data = if is_scalar { pairs.remove(0).1 } else { Datum::Record(pairs) };
        Datum::record([("type", Datum::Text(kind.into())), ("data", Datum::record([(label, data)]))])
            .write_json(out);
        out.push(b'\n');
    }
}
