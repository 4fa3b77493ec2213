//! Draws a histogram.

use aeonix_format::Buckets;

use super::style::{Paint, Style};
use crate::{Bucket, Summary};

const BAR_WIDTH: usize = 40;

/// The blocks that fill a cell from the left, by eighths.
const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

/// A longer run of empty buckets is shown as one line of dots.
const MOST_EMPTY: usize = 8;

/// The lines for the buckets from the first to the last that holds anything.
pub fn draw(summary: &Summary<'_>, is_duration: bool, style: Style) -> Vec<Vec<u8>> {
    let buckets: Vec<_> = summary.buckets().skip_while(|bucket| bucket.count == 0).collect();
    let shown = &buckets[..buckets.iter().rposition(|bucket| bucket.count > 0).map_or(0, |last| last + 1)];
    let edge = match summary.scale().and_then(Buckets::bits) {
        _ if is_duration => duration,
        Some(_) => abbreviate,
        None => |edge: i128| edge.to_string(),
    };
    // Narrow buckets far from zero take more digits to tell apart.
    let is_distinct = |bucket: &Bucket| edge(bucket.low) != edge(bucket.high);
    let edge = if shown.iter().all(is_distinct) { edge } else { |edge: i128| format!("{edge}ns") };

    let mut rows = Vec::new();
    for run in shown.chunk_by(|left, right| left.count == 0 && right.count == 0) {
        if run.len() > MOST_EMPTY {
            rows.push(None);
        } else {
            rows.extend(run.iter().map(|bucket| Some((label(bucket, edge), bucket.count))));
        }
    }
    let label_width = rows.iter().flatten().map(|(label, _)| label.len()).max().unwrap_or(0);
    let tallest = shown.iter().map(|bucket| bucket.count).max().unwrap_or(1);
    let count_width = tallest.to_string().len();
    let line = |row: Option<(String, u64)>| {
        let Some((label, count)) = row else { return b"...".to_vec() };
        // Rounding up keeps a rare outlier visible.
        let eighths = (u128::from(count) * 8 * BAR_WIDTH as u128).div_ceil(tallest.into()) as usize;
        let (edge, bar) = if style.unicode {
            ("│", "█".repeat(eighths / 8) + EIGHTHS[eighths % 8])
        } else {
            ("|", "#".repeat(eighths.div_ceil(8)))
        };
        let mut line = format!("{label:label_width$}  {count:count_width$} ").into_bytes();
        style.paint_text(Paint::EDGE, edge, &mut line);
        style.paint_text(Paint::BAR, &format!("{bar:BAR_WIDTH$}"), &mut line);
        style.paint_text(Paint::EDGE, edge, &mut line);
        line
    };
    rows.into_iter().map(line).collect()
}

fn label(bucket: &Bucket, edge: fn(i128) -> String) -> String {
    match (bucket.low, bucket.high) {
        (Bucket::LOWEST, high) => format!("(..., {})", edge(high)),
        (low, Bucket::HIGHEST) => format!("[{}, ...)", edge(low)),
        (low, high) if high == low + 1 => format!("[{}]", edge(low)),
        (low, high) => format!("[{}, {})", edge(low), edge(high)),
    }
}

/// Writes a number exactly, in the largest power of 1,024 that divides it.
fn abbreviate(number: i128) -> String {
    let thousands = if number == 0 { 0 } else { number.trailing_zeros() / 10 };
    format!("{}{}", number >> (10 * thousands), ["", "K", "M", "G", "T", "P", "E"][thousands as usize])
}

/// Writes nanoseconds with three digits.
fn duration(nanoseconds: i128) -> String {
    let digits = nanoseconds.unsigned_abs().checked_ilog10().unwrap_or(0);
    let thousands = (digits / 3).min(3);
    let places = if thousands == 0 { 0 } else { 2_u32.saturating_sub(digits - 3 * thousands) } as usize;
    let number = format!("{:.places$}", nanoseconds as f64 / 1000_f64.powi(thousands as i32));
    let number = if places > 0 { number.trim_end_matches('0').trim_end_matches('.') } else { &number };
    format!("{number}{}", ["ns", "us", "ms", "s"][thousands as usize])
}
