//! Tests that take the compiler, the object reader and the runtime together.

mod configs;
mod damaged_objects;
mod garbling;
