//! Where state is kept, and what that costs the kernel.

mod kernel_memory;
mod kinds;
mod locked_maps;

use crate::test::Test;

pub fn tests() -> Vec<Test> {
    [kernel_memory::tests(), kinds::tests(), locked_maps::tests()].into_iter().flatten().collect()
}
