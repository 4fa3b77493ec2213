//! What debug information says of a traced place: its function's parameters, and where they are.

use aeonix_format::Variable;

use crate::dwarf::{Location, Signature, Unavailable};
use crate::prologue::Prologue;
use crate::{BinaryError, Image, Start};

impl Image {
    /// `None` if the place is not described. `binary` is the number by which types are to know this file.
    pub fn signature(&self, start: &Start, binary: u32) -> Result<Option<Signature>, BinaryError> {
        let Some(debug) = self.debug_info()? else { return Ok(None) };
        match debug.signature(start.address, start.scope, binary) {
            None if debug.is_split_at(start.address) => Err(BinaryError::Unsuitable {
                path: self.source.path.clone(),
                flaw: "has split DWARF, which is not supported; build it without `-gsplit-dwarf`".into(),
            }),
            signature => Ok(signature),
        }
    }

    pub fn locate(&self, start: &Start, variable: &Variable) -> Result<Location, Unavailable> {
        let Some(name) = &variable.name else { return Ok(Location::LOAD_BIAS) };
        let debug = self.debug_info().ok().flatten().ok_or(Unavailable::OptimisedAway)?;
        debug.locate(
            self,
            (start.address, start.scope, !start.is_inside || start.is_inlined()),
            name,
            variable,
        )
    }

    /// A place that each call passes just after its start, by when the prologue has saved the arguments. A hook can read
    /// those from memory that came in floating-point registers.
    pub fn after_saving(&self, start: &Start) -> Option<Start> {
        let address = Prologue::follow(self, start.address).end_of_saving();
        (!start.is_inside && address != start.address).then(|| Start {
            address,
            is_inside: true,
            ..start.clone()
        })
    }
}
