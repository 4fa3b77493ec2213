//! Where a program's text comes from. The compiler reads no file but through a [`Source`].

mod packages;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use aeonix_format::{Manifest, Mark, Original, Recipe, SourceFile};
use aeonix_grammar::ast;
use aeonix_grammar::limits::SOURCE_SIZE;

pub(crate) use self::packages::{Flaw, Packages};

const STANDARD_MODULES: &[Standard] = include!(concat!(env!("OUT_DIR"), "/standard_modules.rs"));

/// The standard modules that only builtins call.
const BEHIND_BUILTINS: [&str; 2] = ["text", "zone"];

/// A module of the standard library.
struct Standard {
    name: &'static str,
    text: &'static str,
    /// Its syntax tree, as `build.rs` has encoded it.
    tree: &'static [u8],
}

/// Where messages say that the standard library lies.
const STANDARD_DIRECTORY: &str = "<std>";

/// A program's root file, and the places where the modules that it links are found.
#[derive(Clone, Debug)]
pub struct Source {
    origin: Origin,
    /// Searched in order, before the standard library.
    directories: Vec<PathBuf>,
    /// Whether an older release has compiled it.
    pub(crate) is_upgraded: bool,
    /// What an editor holds in place of these files.
    unsaved: BTreeMap<PathBuf, Vec<u8>>,
}

#[derive(Clone, Debug)]
enum Origin {
    File(PathBuf),
    Text { name: String, bytes: Vec<u8> },
    Embedded(Vec<SourceFile>),
}

/// A file's name in messages, and the outcome of reading it.
pub(crate) struct Found {
    pub name: String,
    pub bytes: io::Result<Vec<u8>>,
    pub is_in_package: bool,
    /// See [`SourceFile::originals`].
    pub origins: (Vec<Original>, Vec<Mark>),
    /// The syntax tree of a standard module.
    pub tree: Option<ast::File>,
}

impl Source {
    /// A file on disk. Modules are looked for beside it, then in `libraries`, then in the packages of its
    /// `aeonix.toml`, then in the standard library.
    pub fn file(path: impl Into<PathBuf>, libraries: &[PathBuf]) -> Source {
        let path = path.into();
        let beside = path.parent().map(Path::to_path_buf);
        let directories = beside.into_iter().chain(libraries.iter().cloned()).collect();
        Source { origin: Origin::File(path), directories, is_upgraded: false, unsaved: BTreeMap::new() }
    }

    /// Text that messages call `name`. Modules are looked for in `libraries`, then in the standard library.
    pub fn text(name: &str, text: impl Into<Vec<u8>>, libraries: &[PathBuf]) -> Source {
        let origin = Origin::Text { name: name.to_owned(), bytes: text.into() };
        Source { origin, directories: libraries.to_vec(), is_upgraded: false, unsaved: BTreeMap::new() }
    }

    /// The files that an object was compiled from, as its manifest holds them. Nothing is read from disk.
    pub fn embedded(manifest: &Manifest) -> Source {
        Source::bundle(manifest.files.clone())
    }

    /// The files of an object from an older release, with this release's standard library in place of its own.
    pub fn upgraded(recipe: &Recipe) -> Source {
        let is_kept = |(position, file): &(usize, &SourceFile)| *position == 0 || !Source::is_standard(file);
        let kept = recipe.files.iter().enumerate().filter(is_kept).map(|(_, file)| file.clone());
        Source { is_upgraded: true, ..Source::bundle(kept.collect()) }
    }

    /// A root file, then the modules that it may link.
    #[doc(hidden)]
    pub fn bundle(files: Vec<SourceFile>) -> Source {
        Source {
            origin: Origin::Embedded(files),
            directories: Vec::new(),
            is_upgraded: false,
            unsaved: BTreeMap::new(),
        }
    }

    /// The same, with this text in place of what is on disk at the path.
    pub fn with_unsaved(mut self, path: impl Into<PathBuf>, text: impl Into<Vec<u8>>) -> Source {
        self.unsaved.insert(path.into(), text.into());
        self
    }

    fn read(&self, path: &Path) -> Found {
        self.unsaved
            .get(path)
            .map_or_else(|| read(path), |text| Found::new(path.display().to_string(), Ok(text.clone())))
    }

    pub(crate) fn packages(&self) -> Result<Packages, Flaw> {
        if let Origin::File(path) = &self.origin { Packages::of(path) } else { Ok(Packages::default()) }
    }

    /// The name of a root that is in no object, and its first line. A pipe is left unread.
    pub(crate) fn heading(&self) -> (String, String) {
        const LONGEST: usize = 256;
        let mut start = Vec::new();
        let name = match &self.origin {
            Origin::File(path) if path.is_file() => {
                // Whoever reads all of it reports an error.
                _ = File::open(path).and_then(|file| file.take(LONGEST as u64).read_to_end(&mut start));
                path.display().to_string()
            }
            Origin::File(path) => path.display().to_string(),
            Origin::Text { name, bytes } => {
                start.extend(bytes.iter().take(LONGEST));
                name.clone()
            }
            Origin::Embedded(_) => String::new(),
        };
        (name, String::from_utf8_lossy(&start).lines().next().unwrap_or_default().to_owned())
    }

    pub(crate) fn root(&self) -> Found {
        match &self.origin {
            Origin::File(path) => self.read(path),
            Origin::Text { name, bytes } => Found::new(name.clone(), Ok(bytes.clone())),
            Origin::Embedded(files) => files.first().map(Found::from).unwrap_or_else(|| {
                Found::new(
                    "the object's source".to_owned(),
                    Err(io::Error::other("its manifest holds no file")),
                )
            }),
        }
    }

    /// Every file that the dotted path `module` can stand for, in the order of preference.
    pub(crate) fn modules<'a>(
        &'a self,
        module: &'a str,
        packages: &Packages,
    ) -> impl Iterator<Item = Found> + use<'a> {
        let relative = format!("{}.ax", module.replace('.', "/"));
        let embedded = match &self.origin {
            Origin::Embedded(files) => files.as_slice(),
            _ => &[],
        };
        let embedded = embedded.iter().filter(move |file| file.module == module).map(Found::from);
        let on_disk = self.directories.iter().map(move |directory| self.read(&directory.join(&relative)));
        let packaged =
            packages.files(module).into_iter().map(|path| Found { is_in_package: true, ..self.read(&path) });
        embedded
            .chain(on_disk.chain(packaged).filter(|found| !found.is_absent()))
            .chain(std::iter::once(module).filter_map(Source::standard))
    }

    /// The dotted paths of the modules that differ from `module` only in their last name, sorted.
    pub(crate) fn neighbours(&self, module: &str, packages: &Packages) -> Vec<String> {
        let prefix = &module[..module.rfind('.').map_or(0, |dot| dot + 1)];
        let mut modules: Vec<String> = Source::standard_modules().map(str::to_owned).collect();
        let folders =
            self.directories.iter().map(|folder| Path::new(".").join(folder).join(prefix.replace('.', "/")));
        let packaged = prefix
            .split_once('.')
            .and_then(|(name, rest)| Some(packages.folder(name)?.join(rest.replace('.', "/"))));
        modules.extend(
            packages
                .names()
                .map(|name| format!("{name}{}", &module[module.find('.').unwrap_or(module.len())..])),
        );
        for directory in folders.chain(packaged) {
            for entry in directory.read_dir().into_iter().flatten().flatten() {
                if let Some(name) = entry.file_name().to_str().and_then(|name| name.strip_suffix(".ax")) {
                    modules.push(format!("{prefix}{name}"));
                }
            }
        }
        modules.retain(|other| other != module);
        modules.sort();
        modules
    }

    pub(crate) fn standard(module: &str) -> Option<Found> {
        let Standard { text, tree, .. } = STANDARD_MODULES.iter().find(|standard| standard.name == module)?;
        let found = Found::new(format!("{STANDARD_DIRECTORY}/{module}.ax"), Ok((*text).into()));
        Some(Found { tree: Some(postcard::from_bytes(tree).expect("the build has encoded it")), ..found })
    }

    pub(crate) fn is_standard(file: &SourceFile) -> bool {
        file.name.starts_with(STANDARD_DIRECTORY)
    }

    pub(crate) fn hides_standard_module(file: &SourceFile) -> bool {
        !Source::is_standard(file) && Source::standard_modules().any(|path| path == file.module)
    }

    /// Those that programs link.
    pub(crate) fn standard_modules() -> impl Iterator<Item = &'static str> {
        STANDARD_MODULES.iter().map(|standard| standard.name).filter(|name| !BEHIND_BUILTINS.contains(name))
    }
}

impl Found {
    fn new(name: String, bytes: io::Result<Vec<u8>>) -> Found {
        Found { name, bytes, is_in_package: false, origins: Default::default(), tree: None }
    }

    fn is_absent(&self) -> bool {
        let absent = [io::ErrorKind::NotFound, io::ErrorKind::NotADirectory];
        self.bytes.as_ref().is_err_and(|error| absent.contains(&error.kind()))
    }
}

impl From<&SourceFile> for Found {
    fn from(file: &SourceFile) -> Found {
        Found {
            name: file.name.clone(),
            bytes: Ok(file.text.clone().into_bytes()),
            is_in_package: file.is_in_package,
            origins: (file.originals.clone(), file.marks.clone()),
            tree: None,
        }
    }
}

/// Reads one byte past the size limit at most, so that an endless file is refused like a large one.
fn read(path: &Path) -> Found {
    let bytes = File::open(path).and_then(|file| {
        let mut bytes = Vec::new();
        file.take(SOURCE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    });
    Found::new(path.display().to_string(), bytes)
}
