//! The running kernel's types. They never change, so a process reads them once for all its programs.

use aeonix_bpf::kernel::read_btf;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use aeonix_bpf::Kernel;
use aeonix_bpf::kernel::Result;
use aeonix_format::btf::Btf;

use crate::sys::mapping;

pub const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";

/// A description of the running kernel. Its modules and tracepoints, which come and go, are read anew.
pub fn running_kernel() -> Kernel {
    Kernel::running_with(own_types)
}

/// The types of the kernel without its modules. A failure is not kept, since it may be for want of a descriptor.
pub fn own_types() -> Result<Arc<Btf>> {
    static MAPPED: OnceLock<Option<&[u8]>> = OnceLock::new();
    static TYPES: Mutex<Option<Arc<Btf>>> = Mutex::new(None);
    let mut types = TYPES.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(types) = &*types {
        return Ok(types.clone());
    }
    // From Linux 6.16 the file can be mapped. Reading it takes a system call and a page fault for each page.
    let mapped = *MAPPED.get_or_init(|| mapping::kernel_types().ok());
    let read = match mapped.and_then(|bytes| Btf::parse(bytes, None)) {
        Some(mapped) => mapped,
        None => read_btf(KERNEL_BTF.as_ref())?,
    };
    Ok(types.insert(Arc::new(read)).clone())
}
