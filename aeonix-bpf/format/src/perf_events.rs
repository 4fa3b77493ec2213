//! The events that the kernel can sample.

/// Each event's names as `perf list` has them, in the order of the kernel's numbers.
pub const SOFTWARE: &[&[&str]] = &[
    &["cpu-clock", "cpu"],
    &["task-clock"],
    &["page-faults", "faults"],
    &["context-switches", "cs"],
    &["cpu-migrations", "migrations"],
    &["minor-faults"],
    &["major-faults"],
    &["alignment-faults"],
    &["emulation-faults"],
];
pub const HARDWARE: &[&[&str]] = &[
    &["cpu-cycles", "cycles"],
    &["instructions"],
    &["cache-references"],
    &["cache-misses"],
    &["branch-instructions", "branches"],
    &["branch-misses"],
    &["bus-cycles"],
    &["stalled-cycles-frontend", "frontend-stalls"],
    &["stalled-cycles-backend", "backend-stalls"],
    &["ref-cycles"],
];

/// The first software events count nanoseconds.
pub const CLOCKS: usize = 2;
