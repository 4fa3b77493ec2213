//! The kernel modules that a VM gets, from the same package as its kernel.

use std::path::Path;

use anyhow::Result;

use super::Image;
use crate::kernels::Kernel;

/// Loaded at boot, in this order, for the disks and for the modules of [`OFFERED`]. A kernel may have any of them built in.
const LOADED: &[&str] = &[
    "drivers/virtio/virtio_ring",
    "drivers/virtio/virtio",
    "drivers/virtio/virtio_pci_legacy_dev",
    "drivers/virtio/virtio_pci_modern_dev",
    "drivers/virtio/virtio_pci",
    "drivers/block/virtio_blk",
    "lib/libcrc32c",
];

/// Left in [`FOLDER`] for tests to load. Debian's cloud kernels have ext4 built in.
const OFFERED: &[&str] = &[
    "drivers/block/loop",
    "drivers/md/md-mod",
    "drivers/md/raid0",
    "drivers/net/dummy",
    "drivers/net/tun",
    "drivers/net/veth",
    "fs/xfs/xfs",
    "net/sched/sch_netem",
];

const FOLDER: &str = "/modules";

pub fn add(image: &mut Image, kernel: &Kernel) -> Result<()> {
    let Some(tree) = &kernel.modules else { return Ok(()) };
    for module in LOADED.iter().chain(OFFERED) {
        let files = ["ko", "ko.xz"].map(|extension| tree.join(module).with_extension(extension));
        let Some(file) = files.iter().find(|file| file.exists()) else { continue };
        // busybox's insmod goes by a file's content, so one name serves for both forms.
        let path = Path::new(FOLDER).join(module.rsplit('/').next().unwrap_or(module)).with_extension("ko");
        image.add(&path, file)?;
        if LOADED.contains(module) {
            image.run_at_boot(format!("insmod {}", path.display()));
        }
    }
    Ok(())
}
