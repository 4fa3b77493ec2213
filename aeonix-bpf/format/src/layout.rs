//! How values lie in memory. Everything is made of little-endian 8-byte words.

use serde::{Deserialize, Serialize};

/// The size of every scalar, and the alignment of every value.
pub const WORD: u32 = 8;

/// The most bytes that a string or a `bytes` value holds, not counting the mark of a cut.
pub const TEXT_LIMIT: u32 = 4096;

/// What ends a string that was cut at [`TEXT_LIMIT`].
pub const CUT_MARK: &str = "…";

/// The capacity that holds any text, its [`CUT_MARK`] included.
pub const FULL_CAPACITY: u32 = TEXT_LIMIT + WORD;

/// Text of at most this capacity is *short*: its bytes past the length are always zero, so that it can be
/// copied and compared word by word. In longer text they are arbitrary, except in a map's key.
pub const SHORT_CAPACITY: u32 = 32;

/// The shape of a value in memory.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Layout {
    /// One word, 0 or 1.
    Bool,
    /// One word. Readers narrow it, since an atomic addition may have carried past a narrow type's bits.
    Integer(IntegerType),
    /// One word: IEEE 754 binary64.
    Float,
    /// One word: a pointer, which prints in hexadecimal.
    Address,
    /// One word: 1 for the first of these units, and so on, or 0 for none. It is read as the name.
    Unit(Vec<String>),
    /// A word with the length in bytes, then `capacity` bytes. The capacity is a multiple of [`WORD`].
    Text { kind: TextKind, capacity: u32 },
    /// The elements, one after the other.
    Tuple(Vec<Layout>),
    /// The fields, one after the other. A struct has a name; a record has none.
    Record { name: Option<String>, fields: Vec<(String, Layout)> },
    /// `length` elements, one after the other.
    Array { element: Box<Layout>, length: u32 },
    /// A word that is 1 for `Some`, then the payload, which is the zero value for `None`.
    Option(Box<Layout>),
    /// A word that is 1 for `Err`, then the payloads of `Ok` and of `Err`. The unused one is the zero value.
    Result(Box<[Layout; 2]>),
    /// A [`summary`] that is a field of a map's values: a `hist` with these buckets, or else `stats`.
    Summary(Option<Buckets>),
    /// A word with the position of the member that it holds, then all members. The others are their zero values.
    Dynamic(Vec<Layout>),
}

impl Layout {
    /// The layout of `int`.
    pub const INT: Layout = Layout::Integer(IntegerType::INT);

    /// The size in bytes. It saturates, so that a damaged manifest cannot overflow it.
    pub fn size(&self) -> u32 {
        match self {
            Layout::Bool | Layout::Integer(_) | Layout::Float | Layout::Address | Layout::Unit(_) => WORD,
            Layout::Text { capacity, .. } => capacity.saturating_add(WORD),
            Layout::Tuple(elements) => elements.iter().map(Layout::size).fold(0, u32::saturating_add),
            Layout::Record { fields, .. } => {
                fields.iter().map(|(_, field)| field.size()).fold(0, u32::saturating_add)
            }
            Layout::Array { element, length } => element.size().saturating_mul(*length),
            Layout::Option(payload) => payload.size().saturating_add(WORD),
            Layout::Result(sides) => sides.iter().map(Layout::size).fold(WORD, u32::saturating_add),
            Layout::Dynamic(members) => members.iter().map(Layout::size).fold(WORD, u32::saturating_add),
            Layout::Summary(buckets) => summary::size(*buckets),
        }
    }
}

/// Appends what stands before the payload of a result, and gives the payload's layout.
pub fn start_result<'a>(sides: &'a [Layout; 2], is_err: bool, out: &mut Vec<u8>) -> &'a Layout {
    out.extend(u64::from(is_err).to_le_bytes());
    out.resize(out.len() + if is_err { sides[0].size() as usize } else { 0 }, 0);
    &sides[usize::from(is_err)]
}

/// What a run of bytes stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TextKind {
    /// Mostly UTF-8, though traced processes may hand over anything.
    String,
    /// Binary data, which prints as hex.
    Bytes,
    /// Strings, each ended by a zero byte.
    List,
    /// Return addresses, one word each, the innermost first.
    KernelStack,
    /// A [`process_mark`], then the same.
    UserStack,
    /// One address, which prints as the name of what lies there.
    KernelSymbol,
    /// A [`process_mark`], then the same.
    UserSymbol,
}

/// The most frames of a stack, which is the kernel's usual limit.
pub const MOST_FRAMES: u32 = 127;

/// The words of a stack or a symbol.
pub mod frame {
    /// Flipped in an address that a call will return to, and which so belongs to the instruction before it. In the
    /// kernel, all frames but the first are such addresses anyway, and only a first one is marked.
    pub const RETURN_ADDRESS: u64 = 1 << 62;
    /// No address in a process has more.
    pub const ADDRESS_BITS: u32 = 57;
    /// Ends a user stack whose walk could not go on.
    pub const INCOMPLETE: u64 = 1 << 61;
    /// In the word that ends a user stack whose walk the loader finishes. See [`deferred`].
    pub const DEFERRED: u64 = 1 << 60;
    pub const SERIAL_BITS: u32 = 40;
    pub const RANGE_SHIFTS: [u32; 2] = [40, 48];

    /// Stands for those of the further frames in a [copy](crate::unwind::StackCopy) that have these positions.
    pub const fn deferred(serial: u64, range: std::ops::Range<u32>) -> u64 {
        DEFERRED | (range.end as u64) << RANGE_SHIFTS[1] | (range.start as u64) << RANGE_SHIFTS[0] | serial
    }

    /// The inverse.
    pub fn as_deferred(word: u64) -> Option<(u64, std::ops::Range<usize>)> {
        let [start, end] = RANGE_SHIFTS.map(|shift| usize::from((word >> shift) as u8));
        (word >> DEFERRED.ilog2() == 1).then_some((word & ((1 << SERIAL_BITS) - 1), start..end))
    }

    /// The address, and whether it is marked as a return address. The kernel's have both top bits set.
    pub fn split(word: u64) -> (u64, bool) {
        let is_return = (word >> 63) != (word >> 62 & 1);
        (if is_return { word ^ RETURN_ADDRESS } else { word }, is_return)
    }
}

/// The words that say whose addresses follow.
pub mod process_mark {
    /// The process's id in the loader's PID namespace.
    pub const PROCESS: u32 = 0;
    /// The inode number of its executable, which tells the times before and after an `execve` apart.
    pub const PROGRAM: u32 = 8;
    /// The size of the mark.
    pub const SIZE: u32 = 16;
}

/// The width and sign of an integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IntegerType {
    /// 8, 16, 32 or 64.
    pub bits: u8,
    /// Whether the top bit is a sign.
    pub signed: bool,
}

impl IntegerType {
    /// Its least and its greatest value.
    pub fn range(self) -> (i128, i128) {
        let values = 1_i128 << self.bits;
        if self.signed { (-values / 2, values / 2 - 1) } else { (0, values - 1) }
    }

    /// `int`, which is also `i64`.
    pub const INT: IntegerType = IntegerType { bits: 64, signed: true };
    /// `u64`, the one type with unsigned arithmetic.
    pub const U64: IntegerType = IntegerType { bits: 64, signed: false };

    /// Drops the bits that the type lacks and widens the rest to 64 again.
    #[inline]
    pub fn narrow(self, value: i64) -> i64 {
        let spare = 64 - u32::from(self.bits.clamp(1, 64));
        if self.signed { (value << spare) >> spare } else { (((value as u64) << spare) >> spare) as i64 }
    }
}

/// How a histogram divides the integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Buckets {
    /// Bucket 64 holds zero. With `n` the bit length of `x`, a positive `x` goes to bucket `64 + n`, which
    /// holds `2^(n-1) <= x < 2^n`. With `n` the bit length of `!x`, a negative `x` goes to bucket `63 - n`,
    /// which holds `-2^n <= x < -2^(n-1)` (just -1 for `n` = 0).
    PowersOfTwo,
    /// The same with `2^bits` buckets of equal width in each power of two. Those of the smallest numbers hold one each.
    Logarithmic { bits: u8 },
    /// Bucket 0 holds all below `low`, the last all from `high` on, and those between `step` values each.
    /// The last of those ends at `high`.
    Linear { low: i64, high: i64, step: i64 },
}

impl Buckets {
    /// With more bits, a histogram would not fit the kernel's limit on a per-CPU value.
    pub const MOST_BITS: u8 = 5;

    /// Unless it is linear: there are 2 to the power of this many buckets in each power of two.
    pub fn bits(self) -> Option<u32> {
        match self {
            Buckets::PowersOfTwo => Some(0),
            Buckets::Logarithmic { bits } => Some(bits.min(Buckets::MOST_BITS).into()),
            Buckets::Linear { .. } => None,
        }
    }

    /// Where a bucket starts. One past the last gives where that ends.
    pub fn lower_edge(self, index: u32) -> i128 {
        let (half, bits) = (self.count() / 2, self.bits().unwrap_or(0));
        let magnitude = |position: u32| {
            let shift = (position >> bits).saturating_sub(1);
            i128::from(position - (shift << bits)) << shift
        };
        match self {
            _ if index == 0 => i64::MIN.into(),
            _ if index >= self.count() => i128::from(i64::MAX) + 1,
            Buckets::Linear { low, high, step } => {
                (i128::from(low) + i128::from(index - 1) * i128::from(step)).min(high.into())
            }
            _ if index < half => -magnitude(half - index),
            _ => magnitude(index - half),
        }
    }

    /// How many buckets there are.
    pub fn count(self) -> u32 {
        match self {
            Buckets::PowersOfTwo | Buckets::Logarithmic { .. } => {
                let bits = self.bits().unwrap_or(0);
                (2 * (64 - bits)) << bits
            }
            Buckets::Linear { low, high, step } => {
                let inner = high.abs_diff(low).div_ceil(step.unsigned_abs().max(1));
                u32::try_from(inner).unwrap_or(u32::MAX).saturating_add(2)
            }
        }
    }
}

/// Where the parts of a `stats` or `hist` value lie. All zeros is the empty value.
pub mod summary {
    /// How many values were recorded.
    pub const COUNT: u32 = 0;
    /// Their sum, which wraps as an `int` does.
    pub const SUM: u32 = 8;
    /// The least value, exclusive-or [`MINIMUM_MASK`].
    pub const MINIMUM: u32 = 16;
    /// The greatest value, exclusive-or [`MAXIMUM_MASK`].
    pub const MAXIMUM: u32 = 24;
    /// How often the sum has wrapped upwards, less how often downwards. The true sum is that many times 2^64 more.
    pub const WRAPS: u32 = 32;
    /// A histogram's counts, one word a bucket.
    pub const BUCKETS: u32 = 40;

    /// Turns "least signed" into "greatest unsigned", for which zero is the neutral start.
    pub const MINIMUM_MASK: i64 = i64::MAX;
    /// Turns "greatest signed" into "greatest unsigned".
    pub const MAXIMUM_MASK: i64 = i64::MIN;
    /// The offset and the mask of each extreme.
    pub const EXTREMES: [(u32, i64); 2] = [(MINIMUM, MINIMUM_MASK), (MAXIMUM, MAXIMUM_MASK)];

    /// In bytes.
    pub fn size(buckets: Option<super::Buckets>) -> u32 {
        buckets.map_or(0, |buckets| buckets.count().saturating_mul(super::WORD)).saturating_add(BUCKETS)
    }

    /// As source writes its type.
    pub fn type_name(buckets: Option<super::Buckets>) -> String {
        match buckets {
            None => "stats".into(),
            Some(super::Buckets::PowersOfTwo) => "hist".into(),
            Some(super::Buckets::Logarithmic { bits }) => format!("hist({bits})"),
            Some(super::Buckets::Linear { low, high, step }) => format!("hist({low}, {high}, {step})"),
        }
    }
}

/// What a state holds under each key, or as a whole if it has no keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    /// An ordinary value.
    Value(Layout),
    /// A [`summary`] without buckets.
    Stats,
    /// A [`summary`] with buckets.
    Histogram(Buckets),
}

impl Content {
    /// The size in bytes.
    pub fn size(&self) -> u32 {
        match self {
            Content::Value(layout) => layout.size(),
            Content::Stats => summary::size(None),
            Content::Histogram(buckets) => summary::size(Some(*buckets)),
        }
    }
}

impl TextKind {
    /// Whether it is a kernel or user stack.
    pub fn is_stack(self) -> bool {
        matches!(self, TextKind::KernelStack | TextKind::UserStack)
    }

    /// Whether it holds addresses of a process.
    pub fn is_in_user_space(self) -> bool {
        matches!(self, TextKind::UserStack | TextKind::UserSymbol)
    }

    /// Whether it holds addresses of the kernel.
    pub fn is_in_kernel(self) -> bool {
        matches!(self, TextKind::KernelStack | TextKind::KernelSymbol)
    }

    pub fn has_addresses(self) -> bool {
        self.is_in_kernel() || self.is_in_user_space()
    }
}

impl Layout {
    /// Whether any part of it is text of a kind that `is_wanted`.
    pub fn contains(&self, is_wanted: fn(TextKind) -> bool) -> bool {
        match self {
            Layout::Bool | Layout::Float | Layout::Address | Layout::Unit(_) | Layout::Integer(_) => false,
            Layout::Summary(_) => false,
            Layout::Text { kind, .. } => is_wanted(*kind),
            Layout::Tuple(elements) => elements.iter().any(|element| element.contains(is_wanted)),
            Layout::Record { fields, .. } => fields.iter().any(|(_, field)| field.contains(is_wanted)),
            Layout::Array { element: part, .. } | Layout::Option(part) => part.contains(is_wanted),
            Layout::Dynamic(members) => members.iter().any(|member| member.contains(is_wanted)),
            Layout::Result(sides) => sides.iter().any(|side| side.contains(is_wanted)),
        }
    }
}

impl Content {
    /// Adds in the part of a value that another CPU or another map holds.
    pub fn merge(&self, whole: &mut [u8], part: &[u8]) {
        let Content::Value(Layout::Record { fields, .. }) = self else {
            return merge_words(whole, part, !matches!(self, Content::Value(_)));
        };
        let mut start = 0;
        for (_, field) in fields {
            let range = start..start + field.size() as usize;
            start = range.end;
            if let Some((whole, part)) = whole.get_mut(range.clone()).zip(part.get(range)) {
                merge_words(whole, part, matches!(field, Layout::Summary(_)));
            }
        }
    }
}

fn merge_words(whole: &mut [u8], part: &[u8], is_summary: bool) {
    let words = whole.as_chunks_mut().0.iter_mut().zip(part.as_chunks().0);
    let mut wraps = 0;
    for (offset, (whole, part)) in (0..).step_by(WORD as usize).zip(words) {
        let (left, right) = (u64::from_le_bytes(*whole), u64::from_le_bytes(*part));
        let merged = match offset {
            summary::MINIMUM | summary::MAXIMUM if is_summary => left.max(right),
            summary::SUM if is_summary => {
                wraps = wraps_of_sum(left as i64, right as i64);
                left.wrapping_add(right)
            }
            summary::WRAPS => left.wrapping_add(right).wrapping_add_signed(wraps),
            _ => left.wrapping_add(right),
        };
        *whole = merged.to_le_bytes();
    }
}

/// What adding a value to a summary's sum adds to its [`summary::WRAPS`].
pub fn wraps_of_sum(sum: i64, value: i64) -> i64 {
    if sum.checked_add(value).is_some() { 0 } else { value.signum() }
}

/// The little-endian word at `offset`, if `bytes` reach that far.
#[inline]
pub fn word_at(bytes: &[u8], offset: u32) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(offset as usize..)?.first_chunk()?))
}
