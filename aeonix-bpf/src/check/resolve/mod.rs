//! Modules, declarations and names: what each name in the source stands for.

mod attributes;
mod c_structs;
pub mod free_names;
mod global_patterns;
pub mod globals;
pub mod instances;
pub mod items;
pub mod modules;
pub mod names;
pub mod structs;
mod top_level;
pub mod units;
mod written_types;
