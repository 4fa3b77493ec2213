//! Finds the separate file that holds a stripped one's symbols and debug information.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use object::Object;

use crate::mappings::{open_regular, path_of, pin, pin_under};
use crate::reader::Elf;

/// Where distributions install them.
const DEBUG_FOLDER: &str = "/usr/lib/debug";
/// A checksum reads the whole file.
const MOST_SUMMED: u64 = 4 << 30;

static OTHER_FOLDERS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Where this process also looks for `NAME.debug`. A relative path starts at the stripped file's folder.
pub fn set_debug_folders(folders: Vec<PathBuf>) {
    *OTHER_FOLDERS.lock().unwrap_or_else(PoisonError::into_inner) = folders;
}

/// What a file says of its debug file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DebugLinks {
    pub build_id: Vec<u8>,
    /// `.gnu_debuglink`: a file's name, and its checksum.
    link: Option<(PathBuf, u32)>,
}

/// Where a file is, as its process sees it.
#[derive(Clone, Debug, Default)]
pub struct Whereabouts {
    pub path: PathBuf,
    /// The process's number in `/proc`. Its file system is searched before this one's.
    pub process: Option<u32>,
}

impl DebugLinks {
    pub fn of(elf: &Elf) -> DebugLinks {
        let Some(file) = elf.parse() else { return DebugLinks::default() };
        let link = file.gnu_debuglink().ok().flatten();
        DebugLinks {
            build_id: file.build_id().ok().flatten().unwrap_or_default().iter().take(64).copied().collect(),
            link: link
                .and_then(|(name, sum)| Some((Path::new(OsStr::from_bytes(name)).file_name()?.into(), sum))),
        }
    }

    /// Takes only a file that has the build id, or without one, the checksum.
    pub fn open(&self, place: &Whereabouts) -> Option<Elf> {
        let linked = self.link.iter().zip(place.path.parent()).flat_map(|((name, _), folder)| {
            let mirrored = Path::new(DEBUG_FOLDER).join(folder.strip_prefix("/").unwrap_or(folder));
            [folder.join(name), folder.join(".debug").join(name), mirrored.join(name)]
        });
        // Nothing would tell the right file for one that has neither.
        let name = place.path.file_name().filter(|_| !self.build_id.is_empty() || self.link.is_some());
        let others = OTHER_FOLDERS.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let others = others.into_iter().filter_map(|folder| {
            Some(place.path.parent()?.join(folder).join(name?).with_added_extension("debug"))
        });
        let paths = by_build_id(&self.build_id)
            .into_iter()
            .chain(linked.filter(|path| *path != place.path))
            .chain(others);
        paths.flat_map(|path| place.open_all(path)).find_map(|file| match &self.link {
            Some((_, sum)) if self.build_id.is_empty() => {
                (checksum(&file).ok()? == *sum).then(|| Elf::of_file(file))
            }
            _ => with_build_id(file, &self.build_id),
        })
    }
}

impl Whereabouts {
    fn open_all(&self, path: PathBuf) -> impl Iterator<Item = File> + use<> {
        let roots =
            self.process.map(|process| format!("/proc/{process}/root")).into_iter().chain(["/".into()]);
        roots.filter_map(move |root| {
            open_regular(&path_of(&pin_under(&pin(root.as_ref()).ok()?, &path).ok()?)).ok()
        })
    }
}

/// The file in which `dwz` has put what several debug files share.
pub(crate) fn supplement(debug: &Elf, place: &Whereabouts) -> Option<Elf> {
    let (name, build_id) = debug.parse()?.gnu_debugaltlink().ok()??;
    let named = place.path.parent().unwrap_or(Path::new("/")).join(OsStr::from_bytes(name));
    let paths = by_build_id(build_id).into_iter().chain([named]);
    paths.flat_map(|path| place.open_all(path)).find_map(|file| with_build_id(file, build_id))
}

fn by_build_id(build_id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = build_id.split_first()?;
    Some(format!("{DEBUG_FOLDER}/.build-id/{first:02x}/{}.debug", hex(rest)).into())
}

fn with_build_id(file: File, build_id: &[u8]) -> Option<Elf> {
    Some(Elf::of_file(file)).filter(|elf| DebugLinks::of(elf).build_id == build_id)
}

/// A file's build id, or else its checksum.
pub fn fingerprint(file: Arc<File>) -> String {
    match &*DebugLinks::of(&Elf::of_file(file.clone())).build_id {
        [] => checksum(&file).map_or(String::new(), |sum| format!("crc32:{sum:08x}")),
        build_id => hex(build_id),
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn checksum(file: &File) -> io::Result<u32> {
    // Opening it anew leaves the position of whoever else reads it alone.
    let (mut reader, mut sum) =
        (BufReader::new(File::open(path_of(file))?.take(MOST_SUMMED)), crc32fast::Hasher::new());
    while let chunk @ [_, ..] = reader.fill_buf()? {
        let length = chunk.len();
        sum.update(chunk);
        reader.consume(length);
    }
    Ok(sum.finalize())
}
