//! The manifest: what an object tells the loader about itself, as JSON in one ELF section.

use serde::{Deserialize, Serialize};

use crate::{Architecture, AttachPolicy, ConfigId, Interface, LossId, Probe, Targets, Traits};

/// The name of the manifest's section.
pub const MANIFEST_SECTION: &str = ".aeonix";

/// The version that this compiler writes. The loader compiles the [`Recipe`] of an older one.
pub const MANIFEST_VERSION: u32 = 2;

/// The members of a manifest that every version has: all that it takes to compile the object again.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Recipe {
    /// The format's version.
    pub version: u32,
    /// The source files, the root file first.
    pub files: Vec<SourceFile>,
    /// How they were compiled.
    pub build: Build,
}

/// Everything about an object but its code.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The format's version.
    pub version: u32,
    /// The source files, the root file first.
    pub files: Vec<SourceFile>,
    /// How they were compiled.
    pub build: Build,
    /// The processor whose registers and system calls the code knows.
    pub architecture: Architecture,
    /// What the program tells and asks the loader.
    pub interface: Interface,
    /// Where each of [`Interface::states`] is kept.
    pub storage: Vec<Storage>,
    /// The ways into the code.
    pub entries: Vec<Entry>,
    /// The sets of entries that can be run together, one for each choice of hooks for `main`.
    pub plans: Vec<Plan>,
}

/// One file of the program's source.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SourceFile {
    /// The name in messages.
    pub name: String,
    /// The path that `link` knows it by, or empty for the root file.
    pub module: String,
    /// The decoded text.
    pub text: String,
    /// Whether the first name of `module` is a package's, whose other modules the file links by their short paths.
    /// Objects of version 1 may lack it.
    #[serde(default)]
    pub is_in_package: bool,
    /// The files that it is a translation of. Messages point into those.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub originals: Vec<Original>,
    /// In the order of the text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub marks: Vec<Mark>,
}

/// A file in another language, of which a [`SourceFile`] is the translation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Original {
    /// The name in messages.
    pub name: String,
    /// The decoded text.
    pub text: String,
}

/// Says where a translation's text comes from, up to the next mark.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// The line and the column in the translation.
    pub at: (u32, u32),
    /// The place in one of [`SourceFile::originals`].
    pub origin: Location,
    /// How many bytes there it stands for.
    pub length: u32,
}

impl SourceFile {
    /// What the text at a location was translated from, if anything.
    pub fn origin(&self, location: Location) -> Option<(&Original, Mark)> {
        let before = self.marks.partition_point(|mark| mark.at <= (location.line, location.column));
        let mark = *self.marks.get(before.saturating_sub(1))?;
        Some((self.originals.get(mark.origin.file as usize)?, mark))
    }
}

/// The options that shape the code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Build {
    /// Whether the optimiser runs.
    pub optimise: bool,
    /// Whether `dispatch` may become tail calls.
    pub tail_calls: bool,
}

impl Default for Build {
    fn default() -> Self {
        Build { optimise: true, tail_calls: true }
    }
}

/// A place in the source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Location {
    /// An index into [`Manifest::files`].
    pub file: u32,
    /// From 1.
    pub line: u32,
    /// From 1, in bytes.
    pub column: u32,
}

/// Where a state is kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Storage {
    /// In the data section.
    Data {
        /// Where it starts.
        offset: u32,
    },
    /// In maps of its own.
    Maps {
        /// One side, or two for a state that is drained: programs update one while the loader empties the other.
        sides: Vec<Side>,
        /// With two sides, the offset of the word in the data section that says which is in use, 0 or 1.
        selector: Option<u32>,
    },
}

/// Maps that together hold a state. A key can be in several tiers and on several CPUs only if programs do
/// nothing but add to it, so readers add those parts up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Side {
    /// The maps, in the order in which programs try them. Of those for packed keys, they try only the key's size class.
    pub tiers: Vec<Tier>,
    /// If programs ask for the number of keys, or those are packed: the offset of the word in the data section that counts them.
    pub length: Option<u32>,
}

/// One BPF map of a state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tier {
    /// The map's name.
    pub map: String,
    /// How it is indexed.
    pub kind: TierKind,
    /// Whether each CPU has a value of its own.
    pub per_cpu: bool,
    /// For a hash map whose memory follows use, if hooks add keys to it while interrupts may be off.
    pub spares: Option<Spares>,
}

/// Entries that the loader puts in a hash map only for their memory, unless it preallocates the whole map.
///
/// The kernel has a few elements at hand on each CPU, and fetches more only once interrupts are on. A hook that gets
/// none deletes a spare entry, whose element its next insertion takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Spares {
    /// How many there are. It is a power of two.
    pub count: u32,
    /// The offset in the data section of a word that grows by 8 for each one taken. A table of consecutive numbers follows,
    /// which the loader fills in. The key of spare `n` is the words from position `n` on.
    pub offset: u32,
    /// That of the map.
    pub key_size: u32,
    /// Whether a hook adds keys in a loop.
    pub in_bursts: bool,
}

impl Spares {
    /// The offset of the table.
    pub fn table(&self) -> u32 {
        self.offset.saturating_add(crate::WORD)
    }

    /// The size of the table.
    pub fn table_size(&self) -> u32 {
        self.count.saturating_mul(crate::WORD).saturating_add(self.key_size)
    }
}

/// How a map is indexed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TierKind {
    /// By the key's bytes.
    Hash,
    /// By an integer key itself, or by 0 for a state without keys. A key whose value is all zeros is absent.
    Array,
    /// By task. Such a state is never listed.
    Task,
    /// Not by key: a loop on a hook claims an element, through its first word, for the keys of a large map.
    Pool,
}

/// One way into the code.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// When it runs.
    pub trigger: Trigger,
    /// Where its first unit stands.
    pub location: Location,
    /// The program to attach or run, then the programs that are reached by tail calls.
    pub programs: Vec<String>,
    /// For each of the programs, the most steps that the verifier can take on it.
    pub steps: Vec<u64>,
    /// The program array, if there are tail calls. Slot `n` is for `programs[n]`; slot 0 stays empty.
    pub program_array: Option<String>,
    /// Where hits that the kernel skipped are counted, by the loader.
    pub missed: Option<LossId>,
    /// What to do if it cannot be attached.
    pub policy: AttachPolicy,
    /// What it wants to know of its targets.
    pub targets: Targets,
    /// What its code does that bears on how it is attached.
    pub traits: Traits,
}

/// When an entry runs. Entries with the same trigger run in the order of their plan.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trigger {
    /// Once, before any hook is attached.
    Init,
    /// Once, when the hooks are live.
    Main,
    /// Periodically.
    Timer {
        /// In nanoseconds.
        period: u64,
        /// Where the period comes from, if it can be set. See [`follow_configs`](aeonix_bpf::config::follow_configs).
        config: Option<TimerConfig>,
    },
    /// After each batch of records, other than its own.
    Update,
    /// On each SIGUSR1 that the loader gets.
    Signal,
    /// Once, after the hooks are detached and their output is drained.
    Final,
    /// On every hit of a place in the kernel.
    Probe(Probe),
}

/// The config that a timer's period follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TimerConfig {
    /// An integer.
    pub config: ConfigId,
    /// The nanoseconds that 1 in it stands for.
    pub scale: i64,
}

/// The nanoseconds that a timer's period can be: from 100 us to a year.
pub const TIMER_PERIODS: std::ops::RangeInclusive<i64> = 100_000..=365 * 86_400 * 1_000_000_000;

/// The entries that run for one choice of hooks for `main`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The hooks that `main` is on, as `--attach` names them. With none, it runs once.
    pub attach: Vec<String>,
    /// Indices into [`Manifest::entries`].
    pub entries: Vec<u32>,
}
