//! Machine code while it is being written: the assembler, the image and its listing.

pub mod assembler;
pub mod excerpt;
pub mod idioms;
pub mod image;
pub mod listing;
