//! A copy of a state, whole and in order.

use std::ops::Range;

use aeonix_format::{Content, Figure, Layout, Packing, State, TextKind};
use rustc_hash::FxHashMap;

use crate::addresses::Names;
use crate::cursor::Cursor;
use crate::{Summary, Value};

/// For larger entries a cache miss counts for little, and a second copy for much.
const LARGEST_GATHERED: usize = 128;

/// What a state held when it was read.
#[derive(Clone, Debug)]
pub struct Snapshot<'a> {
    state: &'a State,
    key: Option<&'a Layout>,
    packing: Packing,
    value_size: usize,
    /// Each entry's value, then its key, packed.
    bytes: Vec<u8>,
    /// The entries to show: a prefix of what they are sorted by, and where they start.
    order: Vec<(u64, usize)>,
    is_one_key: bool,
    pub(crate) is_drained: bool,
    /// What stands for each `stats`, where the state is being printed.
    pub(crate) figure: Option<Figure>,
    names: Option<&'a Names>,
}

/// An entry whose key is being told apart from others of its rank.
struct Tie {
    /// The first word of its likeness that is not the same in all.
    rank: u64,
    likeness: Range<usize>,
    start: usize,
}

/// What a state holds under one key, or as a whole.
#[derive(Clone, Debug)]
pub enum Held<'a> {
    /// An ordinary value.
    Value(Value<'a>),
    /// A `stats` or a `hist`.
    Summary(Summary<'a>),
}

impl<'a> From<Held<'a>> for Value<'a> {
    fn from(held: Held<'a>) -> Value<'a> {
        match held {
            Held::Value(value) => value,
            Held::Summary(summary) => Value::Summary(summary),
        }
    }
}

impl<'a> Snapshot<'a> {
    /// The state's declaration.
    pub fn state(&self) -> &'a State {
        self.state
    }

    /// Whether the program asked for one key of a map.
    pub fn is_one_key(&self) -> bool {
        self.is_one_key
    }

    /// Whether reading it emptied the state.
    pub fn is_drained(&self) -> bool {
        self.is_drained
    }

    /// Whether it is no map, and holds nothing but zeros.
    pub fn is_blank(&self) -> bool {
        self.key.is_none() && self.value_bytes().is_none_or(|value| value.iter().all(|&byte| byte == 0))
    }

    /// A map's keys with what they hold, the largest first. Any other state has one entry, without a key.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = (Option<Value<'_>>, Held<'_>)> + Clone {
        self.order.iter().map(|&(_, start)| (self.key_at(start), self.held_at(start)))
    }

    pub(crate) fn new(state: &'a State) -> Self {
        Snapshot::with_key(state, state.keys.as_ref().map(|keys| &keys.layout))
    }

    /// For one key, in a layout that need not be the state's.
    pub(crate) fn of_one_key(state: &'a State, key: &'a Layout) -> Self {
        Snapshot { is_one_key: true, ..Snapshot::with_key(state, Some(key)) }
    }

    /// As output shows it, with only the figure that `#figure` names.
    pub(crate) fn presented(self) -> Self {
        Snapshot { figure: self.state.presentation.figure, ..self }
    }

    fn with_key(state: &'a State, key: Option<&'a Layout>) -> Self {
        Snapshot {
            state,
            key,
            packing: key.map(Packing::of).unwrap_or_default(),
            value_size: state.content.size() as usize,
            bytes: Vec::new(),
            order: Vec::new(),
            is_one_key: false,
            is_drained: false,
            figure: None,
            names: None,
        }
    }

    /// Adds a part of an entry. What `key` or `value` lacks of its size is taken as zeros.
    pub(crate) fn add(&mut self, key: &[u8], value: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&value[..value.len().min(self.value_size)]);
        self.bytes.resize(start + self.value_size, 0);
        self.packing.pack(key, &mut self.bytes);
        self.order.push((self.key_at(start).map_or(0, |key| key.rank()), start));
    }

    /// Sorts by key, and merges the parts of each.
    pub(crate) fn sort_by_key(&mut self) {
        let mut order = std::mem::take(&mut self.order);
        order.sort_unstable_by_key(|&(rank, _)| rank);
        let (mut likenesses, mut ties) = (Vec::new(), Vec::new());
        for run in order.chunk_by_mut(|left, right| left.0 == right.0).filter(|run| run.len() > 1) {
            self.sort_ties(run, &mut likenesses, &mut ties);
        }
        self.order = order;
        self.gather();

        let mut order = std::mem::take(&mut self.order);
        order.dedup_by(|&mut (_, part), &mut (_, whole)| {
            let is_same = self.packed_key(part) == self.packed_key(whole);
            if is_same {
                self.merge(whole, part);
            }
            is_same
        });
        self.order = order;
    }

    /// Sorts keys of one rank, such as paths in one folder or tuples with the same first part. Each is read once, and
    /// not for every comparison. The two vectors only lend their room.
    fn sort_ties(&self, run: &mut [(u64, usize)], likenesses: &mut Vec<u8>, ties: &mut Vec<Tie>) {
        let Some(layout) = self.key else { return };
        let key = |start: usize| self.read_key(layout, start);
        // Different addresses can look alike, and only equal ones must end up side by side.
        if layout.contains(TextKind::has_addresses) {
            return run.sort_unstable_by(|left, right| key(left.1).compare(&key(right.1)));
        }
        likenesses.clear();
        ties.clear();
        // In the order of memory, which spares a cache miss for each.
        run.sort_unstable_by_key(|&(_, start)| start);
        for &(_, start) in &*run {
            let from = likenesses.len();
            key(start).push_likeness(likenesses);
            ties.push(Tie { rank: 0, likeness: from..likenesses.len(), start });
        }
        let likeness = |tie: &Tie| &likenesses[tie.likeness.clone()];
        let first = likeness(&ties[0]);
        let shared = ties.iter().fold(first.len(), |shared, tie| {
            first[..shared].iter().zip(likeness(tie)).take_while(|(one, other)| one == other).count()
        });
        for tie in ties.iter_mut() {
            tie.rank = Value::Bytes(&likeness(tie)[shared..]).rank();
        }
        ties.sort_unstable_by(|left, right| {
            left.rank.cmp(&right.rank).then_with(|| likeness(left).cmp(likeness(right)))
        });
        run.iter_mut().zip(&*ties).for_each(|(entry, tie)| entry.1 = tie.start);
    }

    /// Lays the entries out in their order. This loop overlaps its cache misses, which in a large map would
    /// otherwise hold up every later pass, one at a time.
    fn gather(&mut self) {
        let size = self.packing.least_size() as usize + self.value_size;
        if self.packing.texts.is_empty() && size <= LARGEST_GATHERED {
            let mut gathered = Vec::with_capacity(self.order.len() * size);
            for (_, start) in &mut self.order {
                let from = std::mem::replace(start, gathered.len());
                gathered.extend_from_slice(&self.bytes[from..from + size]);
            }
            self.bytes = gathered;
        }
    }

    /// Gives addresses their names, merges the keys that then print alike, and sorts by what they print.
    pub(crate) fn name(&mut self, names: Option<&'a Names>) {
        self.names = names;
        let Some(keys) =
            self.state.keys.as_ref().filter(|keys| keys.layout.contains(TextKind::has_addresses))
        else {
            return;
        };
        let mut firsts = FxHashMap::default();
        for (_, start) in std::mem::take(&mut self.order) {
            let mut likeness = Vec::new();
            self.key_at(start).inspect(|key| key.push_likeness(&mut likeness));
            let whole = *firsts.entry((likeness, keys.is_assigned.then_some(start))).or_insert(start);
            if whole != start {
                self.merge(whole, start);
            }
        }
        let mut firsts = Vec::from_iter(firsts);
        firsts.sort_unstable();
        self.order = firsts.into_iter().map(|(_, start)| (0, start)).collect();
    }

    /// Adds the value of the entry that starts at `part` to that of another.
    fn merge(&mut self, whole: usize, part: usize) {
        let part = self.bytes[part..][..self.value_size].to_vec();
        self.state.content.merge(&mut self.bytes[whole..][..self.value_size], &part);
    }

    /// Keeps the `most` largest entries, by one field if that is given, and leaves equal ones in their order.
    pub(crate) fn sort_by_value(&mut self, most: usize, field: Option<u32>) {
        let mut order = std::mem::take(&mut self.order);
        let size = |start| match (self.held_at(start), field) {
            (Held::Value(Value::Record { mut fields, .. }), Some(field)) => {
                fields.nth(field as usize).map_or(Value::Int(0), |(_, value)| value)
            }
            (Held::Value(value), _) => value,
            (Held::Summary(summary), _) => Value::Summary(summary),
        };
        order.iter_mut().for_each(|(rank, start)| *rank = size(*start).rank());
        match &self.state.content {
            Content::Value(Layout::Integer(_)) | Content::Histogram(_) => {
                order.sort_by_key(|&(rank, _)| !rank)
            }
            _ => order.sort_by(|left, right| {
                right.0.cmp(&left.0).then_with(|| size(right.1).compare(&size(left.1)))
            }),
        }
        order.truncate(most);
        self.order = order;
        self.gather();
    }

    /// The keys' bytes, one after the other.
    pub(crate) fn key_bytes(&self) -> Vec<u8> {
        let mut keys = Vec::new();
        self.order.iter().for_each(|&(_, start)| self.packing.unpack(self.packed_key(start), &mut keys));
        keys
    }

    /// The first entry's value.
    pub(crate) fn value_bytes(&self) -> Option<&[u8]> {
        self.order.first().map(|&(_, start)| &self.bytes[start..][..self.value_size])
    }

    fn key_at(&self, start: usize) -> Option<Value<'_>> {
        self.key.map(|layout| self.read_key(layout, start))
    }

    fn packed_key(&self, start: usize) -> &[u8] {
        let rest = &self.bytes[start + self.value_size..];
        &rest[..self.packing.packed_size(rest) as usize]
    }

    fn read_key<'b>(&'b self, layout: &'b Layout, start: usize) -> Value<'b> {
        let mut cursor =
            Cursor { bytes: &self.bytes[start + self.value_size..], packed: true, names: self.names };
        cursor.take(layout).expect("`add` gives every entry its full size")
    }

    fn held_at(&self, start: usize) -> Held<'_> {
        let bytes = &self.bytes[start..][..self.value_size];
        match &self.state.content {
            Content::Value(layout) => Held::Value(self.read(layout, bytes)),
            Content::Stats if let Some(figure) = self.figure => {
                Held::Value(Value::Int(Summary::new(bytes, None).figure(figure)))
            }
            Content::Stats => Held::Summary(Summary::new(bytes, None)),
            Content::Histogram(buckets) => Held::Summary(Summary::new(bytes, Some(*buckets))),
        }
    }

    fn read<'b>(&'b self, layout: &'b Layout, bytes: &'b [u8]) -> Value<'b> {
        Value::read_named(layout, bytes, self.names).expect("`add` gives every entry its full size")
    }
}
