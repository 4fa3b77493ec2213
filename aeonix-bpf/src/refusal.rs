//! The one kind of error that can arise after checking.

use aeonix_format::Location;

/// A correct program is past one of the documented limits.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub location: Location,
    pub message: String,
    pub help: String,
}
