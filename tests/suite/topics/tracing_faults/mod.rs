//! Kinds of wrong answer and harm that tracers are known for, and that a file test cannot set the scene for. The
//! others are under `tests/lang/syscalls/` and `tests/lang/probes/`.

use crate::test::Test;

mod bystanders;
mod events;
mod exact_counts;
mod kernel_functions;
mod returns_without_entries;
mod sampling;

pub fn tests() -> Vec<Test> {
    let topics = [
        bystanders::tests(),
        events::tests(),
        exact_counts::tests(),
        kernel_functions::tests(),
        returns_without_entries::tests(),
        sampling::tests(),
    ];
    topics.into_iter().flatten().collect()
}
