//! The rows of `hist` and `lhist`.

use aeonix_format::Buckets;
use aeonix_runtime::{Bucket, Summary};

use super::datum::Datum;
use super::maps::Shown;

const BAR: usize = 52;

pub fn chart(summary: &Summary<'_>, divisor: i128) -> Shown {
    let scale = summary.scale().unwrap_or(Buckets::PowersOfTwo);
    let mut rows: Vec<Bucket> = summary.buckets().collect();
    if scale.bits().is_some() {
        // All negative numbers share a row.
        let count = rows.extract_if(.., |bucket| bucket.low < 0).map(|bucket| bucket.count).sum();
        rows.insert(0, Bucket { low: Bucket::LOWEST, high: 0, count });
    }
    rows.truncate(rows.iter().rposition(|row| row.count > 0).map_or(0, |last| last + 1));
    rows.drain(..rows.iter().position(|row| row.count > 0).unwrap_or(0));
    rows.iter_mut().filter(|_| scale.bits().is_some()).for_each(|row| row.count /= divisor as u64);

    let (most, mut text, mut data) =
        (rows.iter().map(|row| row.count).max().unwrap_or(0), String::new(), Vec::new());
    for Bucket { low, high, count } in rows {
        let is_open = high == Bucket::HIGHEST && scale.bits().is_none();
        let range = match (label(low, scale), label(high, scale)) {
            (_, high) if low == Bucket::LOWEST => format!("(..., {high})"),
            (low, _) if is_open => format!("[{low}, ...)"),
            (only, _) if high == low + 1 => format!("[{only}]"),
            (low, high) => format!("[{low}, {high})"),
        };
        let bar = "@".repeat((count as f32 / most as f32 * BAR as f32) as usize);
        text += &format!("{range:<16}{count:>8} |{bar:<BAR$}|\n");
        let fields = [
            ("min", (low > Bucket::LOWEST).then_some(low)),
            ("max", (!is_open).then_some(high - 1)),
            ("count", Some(count.into())),
        ];
        data.push(Datum::Record(
            fields.into_iter().filter_map(|(name, it)| Some((name.into(), Datum::Int(it?)))).collect(),
        ));
    }
    Shown::Chart(text, Datum::Array(data))
}

/// With `K`, `M` and so on for powers of 1024.
fn label(edge: i128, scale: Buckets) -> String {
    let power = match scale {
        _ if edge <= 0 => 0,
        Buckets::Linear { step, .. } if step % 1024 != 0 => 0,
        Buckets::Linear { .. } => (edge.trailing_zeros() / 10).min(2),
        _ => edge.ilog2().saturating_sub(scale.bits().unwrap_or(0)) / 10,
    };
    format!("{}{}", edge >> (10 * power), ["", "K", "M", "G", "T", "P", "E"][power as usize])
}
