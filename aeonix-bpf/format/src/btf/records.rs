//! The fields of a tracepoint's record, which tracefs and BTF both describe.

use super::CType;

/// A field of a tracepoint's record.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    pub name: String,
    /// Data that is not in place is an array of length 0.
    pub ty: CType,
    pub stored: Stored,
    pub offset: u32,
    pub size: u32,
    /// The name of its enum, if the format tells it.
    pub enumeration: Option<String>,
}

/// Where a field's data is. If it is not in place, the field holds its size and its distance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stored {
    InPlace,
    /// From the start of the record.
    FromRecord,
    /// From the end of the field.
    FromField,
}
