//! The ELF symbols that span the data sections, by which a loading library is told to replace their content.

/// All of [`CONSTANT_SECTION`](crate::memory::CONSTANT_SECTION).
pub const CONSTANTS: &str = "ax_constants";

/// All of [`DATA_SECTION`](crate::memory::DATA_SECTION).
pub const DATA: &str = "ax_data";

/// All of [`CONTROL_SECTION`](crate::memory::CONTROL_SECTION).
pub const CONTROL: &str = "ax_control";

/// All of [`RELOCATION_SECTION`](crate::memory::RELOCATION_SECTION).
pub const RELOCATIONS: &str = "ax_relocations";

/// All of [`LOSS_SECTION`](crate::memory::LOSS_SECTION).
pub const LOSSES: &str = "ax_losses";
