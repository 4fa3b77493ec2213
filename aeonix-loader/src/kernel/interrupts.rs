//! Lets hooks tell a task's own doings from those of an interrupt that has landed on it.

use aeonix_bpf::Kernel;
use aeonix_format::arch::PreemptCount;
use aeonix_format::memory::{CONSTANT_SECTION, INTERRUPT_FUNCTION, settings};
use aeonix_format::{find_function, find_section};
use aya_obj::generated::BPF_PSEUDO_BTF_ID;

use super::put_word;
use crate::error::{Error, Result};
use crate::sys::program;

pub fn can_tell(kernel: &Kernel) -> bool {
    matches!(kernel.abi().preempt_count, PreemptCount::InThread(_)) || preempt_count(kernel).is_some()
}

/// The BTF id of the variable that holds the preemption count, and the count's offset in it. A kernel built
/// without `CONFIG_KALLSYMS_ALL` describes the variable but cannot find it for a program.
fn preempt_count(kernel: &Kernel) -> Option<(u32, u32)> {
    let (types, PreemptCount::PerCpu(variables)) = (kernel.btf().ok()?, &kernel.abi().preempt_count) else {
        return None;
    };
    let found = variables.iter().find_map(|&(name, offset)| Some((types.variable(name)?, offset)));
    found.filter(|&(variable, _)| program::can_address(variable))
}

/// Completes the object's [`INTERRUPT_FUNCTION`], if it has one and the kernel allows.
pub fn link_preempt_count(object: &mut [u8], kernel: &Kernel) -> Result {
    let Some(start) = find_function(object, INTERRUPT_FUNCTION)? else { return Ok(()) };
    let Some((variable, offset)) = preempt_count(kernel) else { return Ok(()) };
    let load = object.get_mut(start..).and_then(<[u8]>::first_chunk_mut::<8>);
    let [_, registers, _, _, immediate @ ..] =
        load.ok_or_else(|| Error::damaged("a function lies outside it"))?;
    *registers |= (BPF_PSEUDO_BTF_ID as u8) << 4;
    *immediate = variable.to_le_bytes();
    let constants = find_section(object, CONSTANT_SECTION)?.unwrap_or_default();
    put_word(&mut object[constants], settings::PREEMPT_COUNT, u64::from(offset) + 1)
}
