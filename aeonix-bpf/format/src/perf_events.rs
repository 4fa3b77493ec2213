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

/// An example of `profile`, and a hook for each event.
pub fn sampler_hooks() -> impl Iterator<Item = String> {
    let named =
        |kind, events: &'static [&[&str]]| events.iter().map(move |names| format!("{kind}:{}", names[0]));
    std::iter::once("profile:hz:99".to_owned())
        .chain(named("software", SOFTWARE))
        .chain(named("hardware", HARDWARE))
}
