//! Analyses of the typed tree: the call graph, data flow, exhaustiveness and the use of state.

pub mod counting;
pub mod durations;
pub mod exhaustiveness;
pub mod flow;
pub mod graph;
pub mod lengths;
