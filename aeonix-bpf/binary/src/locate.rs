//! Finds the file that a hook means by a path, a program's name or a library's name.

use aeonix_format::Architecture;
use zerocopy::FromBytes;

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::mappings::{self, open_regular};
use super::{BinaryError, matches};

/// Searched after `PATH`, which `sudo` and service managers cut down.
const PROGRAMS: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

const LIBRARY_CACHE: &str = "/etc/ld.so.cache";

/// What the process has mapped comes first, then what lies in its file system, then what lies in this one's.
pub fn find(name: &str, process: Option<u32>) -> Result<PathBuf, BinaryError> {
    if let Some(process) = process {
        let view = View::of(process);
        if let Some(path) = view.mapped(process, name).or_else(|| view.find(name)) {
            return Ok(path);
        }
    }
    if name.contains('/') {
        // If it is not there, reading it says why.
        return Ok(std::path::absolute(name).unwrap_or(name.into()));
    }
    View { root: None }.find(name).ok_or_else(|| {
        let mapped = process.map_or(String::new(), |process| format!("in process {process}, "));
        BinaryError::NoBinary { name: name.into(), places: format!("{mapped}in PATH or among the libraries") }
    })
}

/// If [`find`] gave a file that the process has mapped but that has lost its path, what is at that path now.
pub fn successor(found: &Path, process: u32) -> Option<PathBuf> {
    let link = found.starts_with(format!("/proc/{process}/map_files")).then(|| fs::read_link(found))?.ok()?;
    View::of(process).resolve(&mappings::mapped_path(link.as_os_str().as_bytes()))
}

/// The file system as some process sees it.
struct View {
    /// Its root directory, unless it is this process's.
    root: Option<(PathBuf, OwnedFd)>,
}

impl View {
    fn of(process: u32) -> View {
        let path = PathBuf::from(format!("/proc/{process}/root"));
        View { root: mappings::pin(&path).ok().map(|root| (path, root)) }
    }

    fn mapped(&self, process: u32, name: &str) -> Option<PathBuf> {
        let all = mappings::read(process).ok()?;
        let files = || all.iter().filter(|mapping| mapping.inode != 0);
        // The kernel names a mapping without symbolic links.
        let real = name.contains('/').then(|| fs::canonicalize(name).ok()).flatten();
        let mapping = files()
            .find(|mapping| mapping.path == Path::new(name) || Some(&mapping.path) == real.as_ref())
            .or_else(|| files().find(|mapping| mapping.path.file_name() == Some(name.as_ref())))
            .or_else(|| files().find(|mapping| is_library(&mapping.path, name)))?;
        let (link, named) = (mapping.link(process), self.resolve(&mapping.path));
        match identity(&link) {
            Some(file) if named.as_deref().and_then(identity) != Some(file) => Some(link),
            _ => named,
        }
    }

    fn find(&self, name: &str) -> Option<PathBuf> {
        if name.contains('/') {
            return name.starts_with('/').then(|| self.resolve(name.as_ref())).flatten();
        }
        let program = || {
            let is_program =
                |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.mode() & 0o111 != 0);
            let paths = directories("PATH").chain(env::split_paths(PROGRAMS));
            paths.filter_map(|directory| self.resolve(&directory.join(name))).find(is_program)
        };
        if name.starts_with("lib") {
            self.library(name).or_else(program)
        } else {
            program().or_else(|| self.library(name))
        }
    }

    /// Searches in the dynamic linker's order.
    fn library(&self, name: &str) -> Option<PathBuf> {
        let list = |directory: PathBuf| {
            let entries = self.resolve(&directory).and_then(|path| fs::read_dir(path).ok());
            let names = entries.into_iter().flatten().flatten().map(|entry| entry.file_name());
            let mut paths: Vec<_> = names.map(|name| directory.join(name)).collect();
            // The latest version first.
            paths.sort_unstable_by(|left, right| right.cmp(left));
            paths
        };
        let cache = self.resolve(LIBRARY_CACHE.as_ref()).filter(|path| path.is_file());
        let cache = cache.and_then(|path| fs::read(path).ok());
        (directories("LD_LIBRARY_PATH").flat_map(list))
            .chain(cached_libraries(&cache.unwrap_or_default()))
            .chain(env::split_paths(Architecture::HOST.abi().library_path).flat_map(list))
            .filter(|path| is_library(path, name))
            .filter_map(|path| self.resolve(&path))
            .find(|path| is_elf(path))
    }

    /// The plainest path at which this process finds what the view has at `path`.
    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        let path = std::path::absolute(path).ok()?;
        let Some((root_path, root)) = &self.root else { return path.exists().then_some(path) };
        let pinned = mappings::pin_under(root, &path).ok()?;
        let file = identity(&mappings::path_of(&pinned))?;
        let real = fs::read_link(mappings::path_of(&pinned)).ok()?;
        let under_root = |path: &Path| root_path.join(path.strip_prefix("/").unwrap_or(path));
        let (given, followed) = (under_root(&path), under_root(&real));
        [path, real, given, followed].into_iter().find(|candidate| identity(candidate) == Some(file))
    }
}

fn directories(variable: &str) -> impl Iterator<Item = PathBuf> + use<> {
    env::var_os(variable).map_or(Vec::new(), |list| env::split_paths(&list).collect()).into_iter()
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|status| (status.dev(), status.ino()))
}

/// `libc.so` is often a script for the linker.
fn is_elf(path: &Path) -> bool {
    let mut magic = [0; 4];
    open_regular(path).and_then(|file| file.read_exact_at(&mut magic, 0)).is_ok() && magic == *b"\x7fELF"
}

/// Whether a file is the library that `libssl`, `ssl`, `libssl.so` or `libssl.so.3` stands for.
pub(super) fn is_library(path: &Path, name: &str) -> bool {
    let Some(file) = path.file_name().and_then(OsStr::to_str) else { return false };
    if matches!(name, "libc" | "c") && matches("ld-musl-*|libc.musl-*", file) {
        return true;
    }
    let rests = [Some(file), file.strip_prefix("lib")].map(|file| file?.strip_prefix(name));
    rests.into_iter().flatten().any(|rest| match rest.as_bytes() {
        [] | [b'.', b'0'..=b'9', ..] => name.contains(".so"),
        [b'-', b'0'..=b'9', ..] => rest.contains(".so"),
        _ => rest == ".so" || rest.starts_with(".so."),
    })
}

/// The start of glibc's cache, after its magic text. The entries follow, and then their paths.
#[derive(FromBytes)]
#[repr(C)]
struct CacheHeader {
    entries: u32,
    _rest: [u32; 6],
}

#[derive(FromBytes)]
#[repr(C)]
struct CacheEntry {
    flags: u32,
    _name: u32,
    /// Its offset from the magic text.
    path: u32,
    _rest: [u32; 3],
}

/// This architecture's libraries in glibc's cache.
pub(super) fn cached_libraries(cache: &[u8]) -> Vec<PathBuf> {
    const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
    // An older format may come first.
    let Some(start) = cache.windows(MAGIC.len()).position(|window| window == MAGIC) else {
        return Vec::new();
    };
    let cache = &cache[start..];
    let Ok((header, rest)) = CacheHeader::read_from_prefix(&cache[MAGIC.len()..]) else { return Vec::new() };
    let entries = rest
        .chunks(size_of::<CacheEntry>())
        .take(header.entries as usize)
        .flat_map(CacheEntry::read_from_bytes);
    let path = |entry: CacheEntry| {
        let text = cache.get(entry.path as usize..)?.split(|&byte| byte == 0).next()?;
        Some(PathBuf::from(OsStr::from_bytes(text)))
    };
    entries
        .filter(|entry| entry.flags == Architecture::HOST.abi().library_cache_flags)
        .filter_map(path)
        .collect()
}
