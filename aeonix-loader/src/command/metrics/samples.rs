//! Turns a copy of a state into series.

use std::collections::HashMap;

use aeonix_format::{Buckets, Format};
use aeonix_runtime::{LossTotal, Snapshot, Summary, Value};
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use super::names::{BOUND, DUPLICATE, Export, Family, Figure, LOSSES};

pub fn of_state(export: &Export, snapshot: &Snapshot<'_>) -> Vec<MetricFamily> {
    let mut series = vec![Vec::new(); export.families.len()];
    let mut seen = HashMap::<Vec<String>, u32>::new();
    for (key, held) in snapshot.entries() {
        let mut texts = Vec::new();
        key.inspect(|key| push_key(key, &mut texts));
        let mut labels: Vec<_> =
            export.labels.iter().zip(&texts).map(|(name, text)| label(name, text)).collect();
        // Prometheus would keep only one of two series with the same labels.
        if let number @ 2.. = *seen.entry(texts).and_modify(|times| *times += 1).or_insert(1) {
            labels.push(label(DUPLICATE, number));
        }
        for (family, series) in export.families.iter().zip(&mut series) {
            push_value(family, &held.clone().into(), &family.path, &family.labels, &labels, series);
        }
    }
    let families = export.families.iter().zip(series);
    families.filter_map(|(family, series)| gather(&family.name, &family.help, family.kind, series)).collect()
}

pub fn of_losses(totals: &[LossTotal]) -> Vec<MetricFamily> {
    let series = totals.iter().map(|total| {
        let file = label("file", escaped([total.file.as_bytes()], None));
        let labels = vec![label("kind", total.kind.name()), file, label("line", total.line)];
        number(MetricType::COUNTER, labels, total.count as f64)
    });
    let help = "What the trace has lost, by kind and source line";
    Vec::from_iter(gather(LOSSES, help, MetricType::COUNTER, series.collect()))
}

/// The format has no family without series.
fn gather(name: &str, help: &str, kind: MetricType, series: Vec<Metric>) -> Option<MetricFamily> {
    (!series.is_empty()).then(|| {
        let mut family = MetricFamily::default();
        family.set_name(name.into());
        family.set_help(escaped([help.as_bytes()], None));
        family.set_field_type(kind);
        family.set_metric(series);
        family
    })
}

/// Follows `path` into a value, and takes one of `names` for each array on the way.
fn push_value(
    family: &Family,
    value: &Value<'_>,
    path: &[u32],
    names: &[String],
    labels: &[LabelPair],
    series: &mut Vec<Metric>,
) {
    let mut push_field = |field: Option<Value<'_>>| {
        field.inspect(|field| push_value(family, field, &path[1..], names, labels, series));
    };
    let amount = match value.clone() {
        Value::Tuple(mut elements) => return push_field(elements.nth(path[0] as usize)),
        Value::Record { mut fields, .. } => {
            return push_field(fields.nth(path[0] as usize).map(|(_, field)| field));
        }
        Value::Result { is_err, mut payload } => {
            return push_field(payload.next().filter(|_| path[0] == u32::from(is_err)));
        }
        Value::Option(payload) => {
            return payload.for_each(|payload| push_value(family, &payload, path, names, labels, series));
        }
        Value::Array(elements) => {
            return elements.enumerate().for_each(|(index, element)| {
                push_value(family, &element, path, &names[1..], &with(labels, &names[0], index), series);
            });
        }
        Value::Summary(summary) => return push_summary(family, &summary, labels, series),
        Value::Bool(truth) => f64::from(truth),
        Value::Int(amount) => amount as f64 / family.divisor,
        Value::Unsigned(amount) => amount as f64 / family.divisor,
        Value::Float(amount) => amount / family.divisor,
        _ => return series.push(number(family.kind, with(labels, &names[0], text(value)), 1.0)),
    };
    series.push(number(family.kind, labels.to_vec(), amount));
}

fn push_summary(family: &Family, summary: &Summary<'_>, labels: &[LabelPair], series: &mut Vec<Metric>) {
    let scaled = |amount: i64| amount as f64 / family.divisor;
    let sum = summary.exact_sum() as f64 / family.divisor;
    // While hooks add to a histogram, its own count may differ from that of its buckets, which Prometheus forbids.
    let count = match summary.scale() {
        Some(_) => summary.buckets().fold(0, |count: u64, bucket| count.saturating_add(bucket.count)),
        None => summary.count(),
    };
    let amount = match family.figure {
        Figure::Count => count as f64,
        Figure::Sum => sum,
        Figure::Minimum if count > 0 => scaled(summary.minimum()),
        Figure::Maximum if count > 0 => scaled(summary.maximum()),
        Figure::Minimum | Figure::Maximum | Figure::Number | Figure::Text => return,
        Figure::Buckets => {
            let bounded = cumulative(summary).map(|(bound, count)| (scaled(bound).to_string(), count));
            let all = bounded.chain([("+Inf".into(), count)]);
            return series.extend(
                all.map(|(bound, count)| number(family.kind, with(labels, BOUND, bound), count as f64)),
            );
        }
        Figure::Whole => {
            let mut metric = Metric::from_label(labels.to_vec());
            if family.kind == MetricType::HISTOGRAM {
                let buckets = cumulative(summary).map(|(bound, count)| {
                    let mut bucket = proto::Bucket::default();
                    bucket.set_upper_bound(scaled(bound));
                    bucket.set_cumulative_count(count);
                    bucket
                });
                let mut histogram = proto::Histogram::default();
                histogram.set_bucket(buckets.collect());
                histogram.set_sample_count(count);
                histogram.set_sample_sum(sum);
                metric.set_histogram(histogram);
            } else {
                let mut totals = proto::Summary::default();
                totals.set_sample_count(count);
                totals.set_sample_sum(sum);
                metric.set_summary(totals);
            }
            return series.push(metric);
        }
    };
    series.push(number(family.kind, labels.to_vec(), amount));
}

/// The greatest value of each bucket but the last, with the number of values up to that.
///
/// Hosts merge only if they have the same buckets, so empty ones stay. Those below zero can go while all of them
/// are empty, since a missing series adds nothing to a sum either.
fn cumulative<'a>(summary: &Summary<'a>) -> impl Iterator<Item = (i64, u64)> + use<'a> {
    let skips_negatives = summary.scale().and_then(Buckets::bits).is_some()
        && summary.buckets().all(|bucket| bucket.low >= 0 || bucket.count == 0);
    let kept = summary.buckets().filter(move |bucket| !skips_negatives || bucket.low >= 0);
    let mut totals: Vec<_> = (kept.scan(0, |total: &mut u64, bucket| {
        *total = total.saturating_add(bucket.count);
        Some(((bucket.high - 1) as i64, *total))
    }))
    .collect();
    totals.pop();
    // Beyond 2^53 neighbouring bounds can be one number to Prometheus. The last of them has the whole count.
    totals.dedup_by(|later, earlier| {
        let is_same = later.0 as f64 == earlier.0 as f64;
        if is_same {
            *earlier = *later;
        }
        is_same
    });
    totals.into_iter()
}

fn number(kind: MetricType, labels: Vec<LabelPair>, amount: f64) -> Metric {
    let mut metric = Metric::from_label(labels);
    if kind == MetricType::COUNTER {
        let mut counter = proto::Counter::default();
        counter.set_value(amount);
        metric.set_counter(counter);
    } else {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(amount);
        metric.set_gauge(gauge);
    }
    metric
}

fn label(name: &str, value: impl ToString) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(value.to_string());
    pair
}

fn with(labels: &[LabelPair], name: &str, value: impl ToString) -> Vec<LabelPair> {
    [labels, &[label(name, value)]].concat()
}

fn push_key(key: &Value<'_>, texts: &mut Vec<String>) {
    match key.clone() {
        Value::Tuple(elements) => elements.for_each(|element| push_key(&element, texts)),
        Value::Record { fields, .. } => fields.for_each(|(_, field)| push_key(&field, texts)),
        _ => texts.push(text(key)),
    }
}

fn text(value: &Value<'_>) -> String {
    match value {
        Value::String(text) => escaped([*text], None),
        Value::List(items) => escaped(items.iter(), Some(b' ')),
        Value::Symbol(address) => escaped([address.name().as_bytes()], None),
        Value::Stack(stack) => escaped(stack.names().iter().rev().map(String::as_bytes), Some(b';')),
        _ => {
            let mut text = Vec::new();
            value.render(&Format::default(), &mut text);
            String::from_utf8_lossy(&text).into_owned()
        }
    }
}

/// Joins texts into harmless UTF-8. Backslashes and separators in them are escaped too, so that different texts
/// stay different.
fn escaped<'a>(items: impl IntoIterator<Item = &'a [u8]>, separator: Option<u8>) -> String {
    let mut joined = Vec::new();
    for (position, item) in items.into_iter().enumerate() {
        joined.extend(separator.filter(|_| position > 0));
        for &byte in item {
            match byte {
                b'\\' => joined.extend(br"\\"),
                _ if Some(byte) == separator => joined.extend(format!("\\x{byte:02x}").bytes()),
                _ => joined.push(byte),
            }
        }
    }
    aeonix_runtime::escaped(&joined)
}
