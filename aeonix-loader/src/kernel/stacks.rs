//! What code that walks stacks, or takes them apart, must be told of the running kernel.

use aeonix_format::memory::{TRACER_BOUNDS, settings};
use aeonix_format::{Interface, KernelTypeName, LossKind, WORD};

use super::{own_types, put_word};
use crate::error::{Doing, Result};

/// The members of `struct inode` with the seconds and the nanoseconds of its last write, from the newest kernels back.
const WRITE_TIMES: [[&[&str]; 2]; 3] = [
    [&["i_mtime_sec"], &["i_mtime_nsec"]],
    [&["__i_mtime", "tv_sec"], &["__i_mtime", "tv_nsec"]],
    [&["i_mtime", "tv_sec"], &["i_mtime", "tv_nsec"]],
];

pub fn describe_kernel(constants: &mut [u8], interface: &Interface) -> Result {
    put_word(constants, settings::CODE_ADDRESS_BITS, crate::sys::mapping::address_bits())?;
    // Whatever takes a user stack has a site for one that is cut short.
    if interface.losses.iter().any(|site| site.kind == LossKind::Truncated) {
        let (types, inode) = (own_types()?, KernelTypeName::structure("inode"));
        let offset = |path: &[&str]| Some(types.place(&inode, path.iter().copied())?.bit_offset / 8);
        // Without them, the size and the generation still tell most versions of a file apart.
        let offsets = WRITE_TIMES
            .iter()
            .find_map(|[seconds, nanoseconds]| Some([offset(seconds)?, offset(nanoseconds)?]));
        std::iter::zip(settings::WRITE_TIME, offsets.unwrap_or_default())
            .try_for_each(|(setting, offset)| put_word(constants, setting, offset))?;
    }
    if let Some(table) = interface.tracer_code {
        let bounds = crate::symbols::tracer_code()
            .doing("read /proc/kallsyms, which the frames of a kernel stack need")?;
        // The last word stays above every address.
        let fitting = Some(bounds).filter(|bounds| bounds.len() < TRACER_BOUNDS as usize);
        let bounds = fitting
            .ok_or(std::io::Error::other("there are too many"))
            .doing("list the kernel's tracing functions")?;
        (0..).zip(bounds).try_for_each(|(position, bound)| {
            put_word(constants, table.saturating_add(position * WORD), bound)
        })?;
    }
    Ok(())
}
