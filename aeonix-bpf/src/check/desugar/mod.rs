//! Constructs that the typed tree has no node for, written in those that it has.

pub mod dynamic;
pub mod expansion;
pub mod floats;
pub(super) mod keys;
mod one_liners;
pub mod references;
pub mod results;
pub mod tables;
pub mod unit_values;
