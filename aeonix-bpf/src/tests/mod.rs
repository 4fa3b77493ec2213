//! Tests that take the compiler, the object reader and the runtime together.

mod analysis;
mod configs;
mod damaged_objects;
mod filetests;
mod garbling;
mod kernel_modules;
mod layers;
mod scripts;
