//! What a `stats` or `hist` value says.

use aeonix_format::{Buckets, Figure, WORD, summary, word_at};

/// A `stats` or `hist` value. Every figure of an empty one is zero.
#[derive(Clone, Copy, Debug)]
pub struct Summary<'a> {
    bytes: &'a [u8],
    buckets: Option<Buckets>,
}

/// The values of a histogram with `low <= x < high`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// [`Bucket::LOWEST`] if it has no lower end.
    pub low: i128,
    /// [`Bucket::HIGHEST`] if it has no upper end.
    pub high: i128,
    /// How many values fell into it.
    pub count: u64,
}

impl Bucket {
    /// The least `int`.
    pub const LOWEST: i128 = i64::MIN as i128;
    /// One more than the greatest `int`.
    pub const HIGHEST: i128 = i64::MAX as i128 + 1;
}

impl<'a> Summary<'a> {
    /// The percentiles that output shows.
    pub const PERCENTILES: [u8; 3] = [50, 90, 99];

    pub(crate) fn new(bytes: &'a [u8], buckets: Option<Buckets>) -> Self {
        Summary { bytes, buckets }
    }

    /// How a histogram divides the integers. `None` for `stats`.
    pub fn scale(&self) -> Option<Buckets> {
        self.buckets
    }

    /// How many values were recorded.
    pub fn count(&self) -> u64 {
        self.word(summary::COUNT)
    }

    /// Their sum, or the nearest `i64` to it.
    pub fn sum(&self) -> i64 {
        self.exact_sum().clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }

    /// Their sum.
    pub fn exact_sum(&self) -> i128 {
        let [wraps, rest] = [summary::WRAPS, summary::SUM].map(|offset| i128::from(self.word(offset) as i64));
        (wraps << 64).saturating_add(rest)
    }

    /// The sum over the count.
    pub fn mean(&self) -> f64 {
        self.exact_sum() as f64 / self.count().max(1) as f64
    }

    /// The least value.
    pub fn minimum(&self) -> i64 {
        if self.count() == 0 { 0 } else { self.word(summary::MINIMUM) as i64 ^ summary::MINIMUM_MASK }
    }

    /// The greatest value.
    pub fn maximum(&self) -> i64 {
        if self.count() == 0 { 0 } else { self.word(summary::MAXIMUM) as i64 ^ summary::MAXIMUM_MASK }
    }

    /// One of those, as the method of its name gives it to a program.
    pub fn figure(&self, figure: Figure) -> i64 {
        match figure {
            Figure::Count => self.count() as i64,
            Figure::Sum => self.sum(),
            Figure::Mean => (self.exact_sum() / i128::from(self.count().max(1))) as i64,
            Figure::Minimum => self.minimum(),
            Figure::Maximum => self.maximum(),
        }
    }

    /// All of a histogram's buckets, from the lowest up.
    pub fn buckets(&self) -> impl DoubleEndedIterator<Item = Bucket> + Clone + use<'a> {
        let this = *self;
        self.buckets.into_iter().flat_map(move |scale| {
            (0..scale.count()).map(move |index| Bucket {
                low: scale.lower_edge(index),
                high: scale.lower_edge(index + 1),
                count: this.word(summary::BUCKETS + index * WORD),
            })
        })
    }

    /// Estimates the least value that is not below `percent` of the values. The result lies in the same bucket
    /// as the true one; within it, the values are taken to be evenly spread.
    pub fn percentile(&self, percent: u8) -> i64 {
        // A histogram that is read while hooks add to it may have a count that its buckets do not add up to.
        let total: u128 = self.buckets().map(|bucket| u128::from(bucket.count)).sum();
        let mut rank = (total * u128::from(percent)).div_ceil(100).max(1);
        if rank >= total {
            return self.maximum();
        }
        for bucket in self.buckets() {
            if rank <= bucket.count.into() {
                let low = bucket.low.max(self.minimum().into());
                let width = (bucket.high.min(i128::from(self.maximum()) + 1) - low).max(1);
                let share = (rank as f64 - 0.5) / bucket.count as f64;
                return (low + ((width as f64 * share) as i128).min(width - 1)) as i64;
            }
            rank -= u128::from(bucket.count);
        }
        self.maximum()
    }

    /// What makes one larger than another: a histogram's count, and the sum of `stats`.
    pub(crate) fn size(&self) -> i128 {
        if self.buckets.is_some() { self.count().into() } else { self.exact_sum() }
    }

    /// The names of the figures that stand for it in a table's row.
    pub(crate) fn column_names(buckets: Option<Buckets>) -> &'static [&'static str] {
        match buckets {
            None => &["count", "sum", "mean", "min", "max"],
            Some(_) => &["count", "sum", "mean", "min", "max", "p50", "p90", "p99"],
        }
    }

    /// Those figures.
    pub(crate) fn columns(&self) -> Vec<String> {
        // The mean is worked out in integers, since a float would change the digits of a large one.
        let (sum, count) = (self.exact_sum(), u128::from(self.count().max(1)));
        let (whole, rest) = (sum.unsigned_abs() / count, sum.unsigned_abs() % count);
        let hundredths = whole.saturating_mul(100).saturating_add((rest * 200 + count) / (2 * count));
        let sign = if sum < 0 && hundredths > 0 { "-" } else { "" };
        let mean = format!("{sign}{}.{:02}", hundredths / 100, hundredths % 100);
        let mean = mean.trim_end_matches('0').trim_end_matches('.').to_owned();
        let percentiles =
            self.buckets.iter().flat_map(|_| Self::PERCENTILES.map(|percent| self.percentile(percent)));
        let values =
            [self.minimum(), self.maximum()].into_iter().chain(percentiles).map(|value| value.to_string());
        [self.count().to_string(), sum.to_string(), mean].into_iter().chain(values).collect()
    }

    fn word(&self, offset: u32) -> u64 {
        word_at(self.bytes, offset).unwrap_or(0)
    }
}

impl std::fmt::Display for Summary<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let named = Summary::column_names(self.buckets).iter().zip(self.columns());
        let shown = named.take(if self.count() == 0 { 1 } else { usize::MAX });
        formatter
            .write_str(&shown.map(|(name, figure)| format!("{name} {figure}")).collect::<Vec<_>>().join(", "))
    }
}
