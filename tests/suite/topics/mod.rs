//! The tests that are written in Rust, one module for each topic.

use crate::test::Test;

/// Lists a module's test functions, each under the kind of [`Body`](crate::test::Body) that it is.
macro_rules! tests {
    ($($kind:ident: $($function:ident),+;)+) => {
        pub fn tests() -> Vec<crate::test::Test> {
            let topic = module_path!().trim_start_matches("suite::topics::");
            vec![$($(crate::test::Test {
                name: format!("{topic}::{}", stringify!($function)),
                body: crate::test::Body::$kind(Box::new($function)),
            }),+),+]
        }
    };
}

pub mod applications;
mod architectures;
mod compatibility;
mod compiler_command;
mod containers;
mod damage;
mod descriptions;
mod documentation;
mod draining;
mod editors;
pub mod embedders;
mod embedding;
mod embedding_state;
mod ending;
mod examples;
mod flame_graphs;
mod floats;
mod formats;
mod formatter;
mod forms;
pub mod fuzz;
mod habits;
mod harness;
mod hook_names;
mod inspecting;
mod iterators;
mod kernel_modules;
mod loader_errors;
mod loader_flags;
mod losses;
mod machines;
mod metrics;
mod object_format;
mod packages;
mod per_thread;
mod privileges;
mod probe_tests;
mod recipes;
mod scope;
mod scripts;
mod source_limits;
mod stacks;
mod starting;
mod storage;
mod symbols;
mod terminals;
mod tools;
mod tracing_faults;
mod trampoline_refusals;
pub mod user_code;
mod waiting;
mod watchpoints;
mod whole_system;

pub fn tests() -> Vec<Test> {
    let topics = [
        applications::tests(),
        architectures::tests(),
        compatibility::tests(),
        compiler_command::tests(),
        containers::tests(),
        damage::tests(),
        documentation::tests(),
        draining::tests(),
        descriptions::tests(),
        embedders::tests(),
        editors::tests(),
        embedding::tests(),
        embedding_state::tests(),
        ending::tests(),
        examples::tests(),
        flame_graphs::tests(),
        floats::tests(),
        formats::tests(),
        formatter::tests(),
        forms::tests(),
        fuzz::tests(),
        habits::tests(),
        harness::tests(),
        hook_names::tests(),
        inspecting::tests(),
        iterators::tests(),
        kernel_modules::tests(),
        loader_errors::tests(),
        loader_flags::tests(),
        losses::tests(),
        machines::tests(),
        metrics::tests(),
        object_format::tests(),
        packages::tests(),
        per_thread::tests(),
        privileges::tests(),
        probe_tests::tests(),
        recipes::tests(),
        scope::tests(),
        scripts::tests(),
        source_limits::tests(),
        stacks::tests(),
        starting::tests(),
        storage::tests(),
        symbols::tests(),
        terminals::tests(),
        tools::tests(),
        tracing_faults::tests(),
        trampoline_refusals::tests(),
        user_code::tests(),
        waiting::tests(),
        watchpoints::tests(),
        whole_system::tests(),
    ];
    topics.into_iter().flatten().collect()
}
