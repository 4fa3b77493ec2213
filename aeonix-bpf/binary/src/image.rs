//! An open file, with what has been found out about its code.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use aeonix_format::Architecture;

use super::body::Body;
use super::elf::{Contents, FOREIGN, Kind, Segment, Symbol};
use super::frames::Frames;
use super::linking::Linkage;
use super::{BinaryError, copies};
use crate::debug_files::{self, Whereabouts};
use crate::dwarf::DebugInfo;
use crate::go::GoTable;
use crate::mappings::mapped_path;
use crate::reader::Elf;

/// A device and an inode.
pub type FileId = (u64, u64);

/// The file that offsets were read from. Breakpoints go into this one, whatever its path leads to by then.
#[derive(Debug)]
pub struct Source {
    pub path: PathBuf,
    pub file: Arc<File>,
    /// From before it was read.
    pub status: Metadata,
}

impl Source {
    pub fn id(&self) -> FileId {
        (self.status.dev(), self.status.ino())
    }
}

#[derive(Debug)]
pub struct Image {
    pub source: Arc<Source>,
    pub(super) contents: Contents,
    place: Whereabouts,
    go_table: OnceCell<Option<GoTable>>,
    debug_info: OnceCell<Result<Option<DebugInfo>, String>>,
    /// Where the libraries that it needs are.
    pub(super) libraries: OnceCell<Vec<PathBuf>>,
    functions: OnceCell<Vec<Function>>,
    exports: OnceCell<HashMap<String, Vec<usize>>>,
    frames: OnceCell<Frames>,
    linkage: OnceCell<Linkage>,
    bodies: RefCell<HashMap<u64, Result<Rc<Body>, String>>>,
}

/// The code at one address that has symbols.
#[derive(Debug)]
struct Function {
    /// Empty if no symbol gives a size.
    addresses: Range<u64>,
    /// A position in the file's symbols.
    symbol: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Convention {
    C,
    Go,
    /// Go's assembly, a 32-bit Go program, or one from before Go 1.18. No register is known to hold anything.
    GoStack,
}

/// Reads each file once.
#[derive(Debug)]
pub struct Images {
    /// The process whose view of the file system finds libraries.
    pub(super) process: Option<u32>,
    /// Files for this one are read too, beside those for this machine.
    pub architecture: Architecture,
    open: HashMap<FileId, Rc<Image>>,
    /// See [`linking`](super::linking).
    pub(super) interposers: Option<Vec<Rc<Image>>>,
}

impl Images {
    pub fn new(process: Option<u32>) -> Images {
        Images { process, architecture: Architecture::HOST, open: HashMap::new(), interposers: None }
    }

    pub fn open(&mut self, path: &Path) -> Result<Rc<Image>, BinaryError> {
        let unreadable = |cause| BinaryError::Unreadable { path: path.into(), cause };
        let status = path.metadata().map_err(unreadable)?;
        let id = (status.dev(), status.ino());
        if let Some(image) = self.open.get(&id) {
            return Ok(image.clone());
        }
        let place = Whereabouts { path: as_process_sees(path), process: self.process };
        let contents = Contents::read(path, &place)?;
        if ![Architecture::HOST, self.architecture].contains(&contents.set.architecture()) {
            return Err(BinaryError::Unsuitable { path: path.into(), flaw: FOREIGN.into() });
        }
        let is_same = |file: &Arc<File>| file.metadata().is_ok_and(|now| (now.dev(), now.ino()) == id);
        let file = contents.file.clone().filter(is_same);
        let file = file.ok_or_else(|| unreadable(io::Error::other("it was replaced while it was read")))?;
        let image = Image {
            source: Source { path: path.into(), file, status }.into(),
            contents,
            place,
            go_table: OnceCell::new(),
            debug_info: OnceCell::new(),
            libraries: OnceCell::new(),
            functions: OnceCell::new(),
            exports: OnceCell::new(),
            frames: OnceCell::new(),
            linkage: OnceCell::new(),
            bodies: RefCell::default(),
        };
        Ok(self.open.entry(id).or_insert(image.into()).clone())
    }
}

/// Undoes the links that lead to a process's files.
fn as_process_sees(path: &Path) -> PathBuf {
    match path.strip_prefix("/proc").map(|rest| rest.iter().collect::<Vec<_>>()).as_deref() {
        Ok([_, kind, rest @ ..]) if *kind == "root" => {
            Path::new("/").iter().chain(rest.iter().copied()).collect()
        }
        Ok(_) => mapped_path(path.read_link().unwrap_or_default().as_os_str().as_encoded_bytes()),
        Err(_) => path.canonicalize().unwrap_or(path.into()),
    }
}

impl Image {
    /// `None` if it has none, or is a 32-bit file.
    pub fn debug_info(&self) -> Result<Option<&DebugInfo>, BinaryError> {
        let read = || match self.contents.word_size {
            8 => DebugInfo::read(&Elf::of_file(self.source.file.clone()), &self.place),
            _ => Ok(None),
        };
        self.debug_info.get_or_init(read).as_ref().map(Option::as_ref).map_err(|flaw| self.unsuitable(flaw))
    }

    pub(crate) fn unsuitable(&self, flaw: &str) -> BinaryError {
        BinaryError::Unsuitable { path: self.source.path.clone(), flaw: flaw.into() }
    }

    /// The address and the size of what a symbol names. An exported one comes before any other.
    pub fn symbol(&self, name: &str) -> Option<(u64, u64)> {
        let all = self.contents.symbols.iter();
        let named = all.filter(|symbol| symbol.name == name && symbol.kind != crate::elf::Kind::Imported);
        named.min_by_key(|symbol| symbol.is_local).map(|symbol| (symbol.address, symbol.size))
    }

    /// Tells its builds apart.
    pub fn fingerprint(&self) -> String {
        debug_files::fingerprint(self.source.file.clone())
    }

    /// The calling convention of the code at an address.
    pub fn convention(&self, address: u64) -> Convention {
        let functions = &self.contents.go_functions;
        let start = self.around(address).map(|function| (function.addresses.start, self.name_of(function)));
        match start
            .and_then(|(start, name)| Some((functions.binary_search_by_key(&start, |it| it.0).ok()?, name)))
        {
            Some((position, name)) if functions[position].1 || name.ends_with(".abi0") => Convention::GoStack,
            Some(_) => Convention::Go,
            None if self.contents.is_go && functions.is_empty() => Convention::GoStack,
            None => Convention::C,
        }
    }

    /// The register and the offset that give the canonical frame address.
    pub(crate) fn cfa_at(&self, address: u64) -> Option<(gimli::Register, i64)> {
        self.frames().row(address).map(|row| row.cfa).unwrap_or_else(|| {
            let table = self.go_table.get_or_init(|| GoTable::read(&Elf::of_file(self.source.file.clone())));
            let function =
                table.as_ref()?.functions().find(|function| function.addresses.contains(&address))?;
            let (_, size) = table.as_ref()?.frame_sizes(&function).find(|(run, _)| run.contains(&address))?;
            let (register, offset) = self.contents.set.frame_at_entry();
            Some((register, offset + i64::from(size)))
        })
    }

    /// Whether it is in the procedure linkage table.
    pub(super) fn is_in_stub(&self, address: u64) -> bool {
        let mut sections = self.contents.sections.iter();
        sections.any(|(name, addresses)| {
            addresses.contains(&address) && (name.starts_with(".plt") || name == ".iplt")
        })
    }

    pub(super) fn frames(&self) -> &Frames {
        self.frames.get_or_init(|| Frames::read(&self.contents))
    }

    pub(super) fn linkage(&self) -> &Linkage {
        self.linkage.get_or_init(|| Linkage::read(&self.contents))
    }

    /// The functions that it offers other files under a name, in any version.
    pub(super) fn exports(&self, name: &str) -> impl Iterator<Item = &Symbol> {
        let all = self.exports.get_or_init(|| {
            let mut all = HashMap::<_, Vec<_>>::new();
            for (position, symbol) in self.contents.symbols.iter().enumerate() {
                if symbol.is_dynamic && matches!(symbol.kind, Kind::Function | Kind::Indirect) {
                    all.entry(symbol.name.clone()).or_default().push(position);
                }
            }
            all
        });
        all.get(name).into_iter().flatten().map(|&position| &self.contents.symbols[position])
    }

    /// An error is a clause about the code.
    pub(super) fn body(&self, start: u64) -> Result<Rc<Body>, String> {
        self.bodies.borrow_mut().entry(start).or_insert_with(|| Body::walk(self, start).map(Rc::new)).clone()
    }

    /// The function or the cold part around an address: by its symbol, or else by its call frame information.
    pub(super) fn extent(&self, address: u64) -> Option<Range<u64>> {
        let extent = self.around(address).map(|function| function.addresses.clone());
        let extent = extent.or_else(|| self.frames().extent(address))?;
        let holds = |code: &&Segment| code.is_code && code.addresses.contains(&extent.start);
        self.contents
            .segments
            .iter()
            .find(holds)
            .filter(|code| extent.end <= code.addresses.end)
            .map(|_| extent)
    }

    /// Whether the code at an address expects a call's return address, as its first instruction.
    pub(super) fn starts_function(&self, address: u64) -> bool {
        match self.at_or_before(address).last().filter(|function| function.addresses.start == address) {
            Some(function) => !copies::is_cold(self.name_of(function)),
            None => {
                self.around(address).is_none()
                    && self.frames().extent(address).is_some_and(|extent| extent.start == address)
                    && self.frames().row(address).is_some_and(|row| row.is_frameless)
            }
        }
    }

    /// Whether the symbols say that an address is in a cold part. `None` if it has no symbol.
    pub(super) fn is_cold(&self, address: u64) -> Option<bool> {
        self.around(address).map(|function| copies::is_cold(self.name_of(function)))
    }

    /// Whether the code in an extent can also be entered under another symbol, or lies within another's.
    pub(super) fn overlaps_others(&self, extent: &Range<u64>) -> bool {
        let mut near = self.at_or_before(extent.end - 1).iter().rev().take(NESTING);
        near.any(|Function { addresses, .. }| {
            addresses.start > extent.start || (addresses.start < extent.start && addresses.end > extent.start)
        })
    }

    /// For a message.
    pub(super) fn describe(&self, address: u64) -> String {
        match self.around(address) {
            Some(function) => format!("{}+{:#x}", self.name_of(function), address - function.addresses.start),
            None => format!("{address:#x} in {}", self.source.path.display()),
        }
    }

    fn name_of(&self, function: &Function) -> &str {
        &self.contents.symbols[function.symbol].name
    }

    fn around(&self, address: u64) -> Option<&Function> {
        self.at_or_before(address)
            .iter()
            .rev()
            .take(NESTING)
            .find(|function| function.addresses.contains(&address))
    }

    fn at_or_before(&self, address: u64) -> &[Function] {
        let all = self.functions.get_or_init(|| {
            let symbols = self.contents.symbols.iter().enumerate();
            let code = symbols.filter(|(_, symbol)| matches!(symbol.kind, Kind::Function | Kind::Indirect));
            let mut all: Vec<_> = code
                .map(|(symbol, each)| Function {
                    addresses: each.address..each.address.saturating_add(each.size),
                    symbol,
                })
                .collect();
            all.sort_unstable_by_key(|function| (function.addresses.start, !function.addresses.end));
            all.dedup_by_key(|function| function.addresses.start);
            all
        });
        &all[..all.partition_point(|function| function.addresses.start <= address)]
    }
}

/// How many entry points a function in assembly is taken to have at most.
const NESTING: usize = 8;
