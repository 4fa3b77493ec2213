//! Maps whose sizes are known only at run time.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::panic::resume_unwind;
use std::{io, ptr, thread};

use aya_obj::generated::{
    BPF_ANY, BPF_EXIST, BPF_F_NO_PREALLOC, BPF_NOEXIST, bpf_attr, bpf_cmd, bpf_map_info, bpf_map_type,
};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use super::bpf::{attempt, info, on_element};

/// About how many bytes one system call reads.
const BATCH_BYTES: usize = 256 << 10;

/// The key of an array's first element.
const FIRST: [u8; 4] = [0; 4];

/// How many values an element of a per-CPU map has.
pub fn possible_cpus() -> io::Result<usize> {
    aya::util::nr_cpus().map_err(|(_, cause)| cause)
}

/// An array or a hash map. Its sizes come from the kernel, never from a manifest.
#[derive(Debug)]
pub struct Map {
    descriptor: OwnedFd,
    key_size: usize,
    /// The size of a value, or of the values of all possible CPUs.
    element_size: usize,
    capacity: usize,
    is_per_cpu: bool,
    is_preallocated: bool,
}

impl Map {
    pub fn new(descriptor: BorrowedFd<'_>) -> io::Result<Map> {
        use bpf_map_type::{
            BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_HASH, BPF_MAP_TYPE_PERCPU_ARRAY, BPF_MAP_TYPE_PERCPU_HASH,
            BPF_MAP_TYPE_PROG_ARRAY,
        };

        // SAFETY: the structure holds only integers, and is the one for maps.
        let info: bpf_map_info = unsafe { info(descriptor)? };
        let size = info.value_size as usize;
        let element_size = match bpf_map_type::try_from(info.type_) {
            Ok(BPF_MAP_TYPE_ARRAY | BPF_MAP_TYPE_HASH | BPF_MAP_TYPE_PROG_ARRAY) => size,
            Ok(BPF_MAP_TYPE_PERCPU_ARRAY | BPF_MAP_TYPE_PERCPU_HASH) => {
                size.next_multiple_of(8) * possible_cpus()?
            }
            _ => return Err(io::ErrorKind::InvalidInput.into()),
        };
        let (key_size, capacity) = (info.key_size as usize, info.max_entries as usize);
        Ok(Map {
            descriptor: descriptor.try_clone_to_owned()?,
            key_size,
            element_size,
            capacity,
            is_per_cpu: element_size > size,
            is_preallocated: info.map_flags & BPF_F_NO_PREALLOC == 0,
        })
    }

    /// Whether an element has the values of several CPUs.
    pub fn is_per_cpu(&self) -> bool {
        self.is_per_cpu
    }

    pub fn is_preallocated(&self) -> bool {
        self.is_preallocated
    }

    pub fn key_size(&self) -> usize {
        self.key_size
    }

    /// The most elements that it can have.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The size of all of an array's values, as they lie in a mapping.
    pub fn size(&self) -> usize {
        self.element_size.next_multiple_of(8) * self.capacity
    }

    /// A copy of an array's first element.
    pub fn read(&self) -> io::Result<Vec<u8>> {
        self.get(&FIRST)?.ok_or(io::ErrorKind::InvalidInput.into())
    }

    /// Replaces an array's first element.
    pub fn write(&self, element: &[u8]) -> io::Result<()> {
        self.put(&FIRST, element)
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut element = vec![0; self.element_size];
        self.check_sizes(key, &element)?;
        // SAFETY: both have the map's sizes.
        match unsafe { on_element(bpf_cmd::BPF_MAP_LOOKUP_ELEM, self.as_fd(), key, element.as_mut_ptr(), 0) }
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(|()| Some(element)),
        }
    }

    pub fn put(&self, key: &[u8], element: &[u8]) -> io::Result<()> {
        self.update(key, element, BPF_ANY)
    }

    /// Gives each of the keys, which follow one another, a value of zeros.
    pub fn put_zeros(&self, keys: &[u8]) -> io::Result<()> {
        let count = keys.len() / self.key_size;
        if count == 0 {
            return Ok(());
        }
        let elements = vec![0_u8; count * self.element_size];
        let fill = |to: &mut bpf_attr| {
            to.batch.map_fd = self.descriptor.as_raw_fd() as u32;
            (to.batch.keys, to.batch.values) = (keys.as_ptr() as u64, elements.as_ptr() as u64);
            to.batch.count = count as u32;
        };
        // SAFETY: both buffers hold `count` items of the map's sizes, and the kernel only reads them.
        unsafe { attempt(bpf_cmd::BPF_MAP_UPDATE_BATCH, fill) }.0.map(drop)
    }

    /// Gives a key of a hash map this value on one CPU and zeros on any other, and tells whether it is new.
    pub fn insert(&self, key: &[u8], value: &[u8]) -> io::Result<bool> {
        // A hook may add or remove the key between the two attempts.
        loop {
            match self.update(key, &self.element(value, 0), BPF_NOEXIST) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                added => return added.map(|()| true),
            }
            match self.replace(key, value) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                replaced => return replaced.map(|()| false),
            }
        }
    }

    /// The kernel overwrites a per-CPU element in place, and a hook in the middle of an addition would undo that for
    /// its own CPU. So the value goes to the CPU that makes the call, where no hook can be running.
    fn replace(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        if !self.is_per_cpu {
            return self.update(key, value, BPF_EXIST);
        }
        let pinned = || {
            let (cpu, mut only) = (sched_getcpu(), CpuSet::new());
            only.set(cpu);
            sched_setaffinity(None, &only)?;
            self.update(key, &self.element(value, cpu), BPF_EXIST)
        };
        // A thread of its own leaves the caller's affinity as it is.
        thread::scope(|scope| {
            thread::Builder::new()
                .spawn_scoped(scope, pinned)?
                .join()
                .unwrap_or_else(|panic| resume_unwind(panic))
        })
    }

    /// An element that has `value` for one CPU.
    fn element(&self, value: &[u8], cpu: usize) -> Vec<u8> {
        let mut element = vec![0; cpu * value.len().next_multiple_of(8)];
        element.extend_from_slice(value);
        element.resize(self.element_size.max(element.len()), 0);
        element
    }

    /// Removes a key from a hash map, and tells whether it was there.
    pub fn remove(&self, key: &[u8]) -> io::Result<bool> {
        if key.len() != self.key_size {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        // SAFETY: the key has the map's size, and the command takes no value.
        match unsafe { on_element(bpf_cmd::BPF_MAP_DELETE_ELEM, self.as_fd(), key, ptr::null_mut(), 0) } {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true),
        }
    }

    fn update(&self, key: &[u8], element: &[u8], flags: u32) -> io::Result<()> {
        self.check_sizes(key, element)?;
        let element = element.as_ptr().cast_mut();
        // SAFETY: both have the map's sizes, and an update only reads them.
        unsafe { on_element(bpf_cmd::BPF_MAP_UPDATE_ELEM, self.as_fd(), key, element, flags) }
    }

    /// Hands every key and element to `take`, many for each system call. With `remove`, it empties a hash map.
    pub fn for_each(
        &self,
        remove: bool,
        mut take: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let command =
            if remove { bpf_cmd::BPF_MAP_LOOKUP_AND_DELETE_BATCH } else { bpf_cmd::BPF_MAP_LOOKUP_BATCH };
        // One more than the map holds lets the same call find its end.
        let mut room = (BATCH_BYTES / (self.key_size + self.element_size)).clamp(1, self.capacity + 1);
        let (mut keys, mut elements) = (Vec::new(), Vec::new());
        // An array counts by index and a hash map by bucket, both in 4 bytes.
        let (mut position, mut next) = (None::<u32>, 0_u32);
        loop {
            keys.resize(room * self.key_size, 0_u8);
            elements.resize(room * self.element_size, 0_u8);
            let fill = |to: &mut bpf_attr| {
                to.batch.map_fd = self.descriptor.as_raw_fd() as u32;
                to.batch.in_batch = position.as_ref().map_or(0, |position| &raw const *position as u64);
                to.batch.out_batch = &raw mut next as u64;
                (to.batch.keys, to.batch.values) = (keys.as_mut_ptr() as u64, elements.as_mut_ptr() as u64);
                to.batch.count = room as u32;
            };
            // SAFETY: both buffers hold `room` items of the map's sizes, and the union holds only integers.
            let (result, count) = unsafe {
                let (result, attributes) = attempt(command, fill);
                (result, attributes.batch.count as usize)
            };
            let is_last = match result {
                Ok(_) => false,
                Err(error) if error.kind() == io::ErrorKind::NotFound => true,
                // A bucket is read whole or not at all.
                Err(error) if error.raw_os_error() == Some(libc::ENOSPC) => {
                    room *= 2;
                    continue;
                }
                Err(error) => return Err(error),
            };
            let mut entries = keys.chunks(self.key_size).zip(elements.chunks(self.element_size)).take(count);
            entries.try_for_each(|(key, element)| take(key, element))?;
            if is_last {
                return Ok(());
            }
            position = Some(next);
        }
    }

    fn check_sizes(&self, key: &[u8], element: &[u8]) -> io::Result<()> {
        let fits = key.len() == self.key_size && element.len() == self.element_size;
        if fits { Ok(()) } else { Err(io::ErrorKind::InvalidInput.into()) }
    }
}

impl AsFd for Map {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
