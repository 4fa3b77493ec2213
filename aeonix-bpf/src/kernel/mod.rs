//! Descriptions of a kernel: its types, its tracepoints and its system calls.

mod modules;
mod relocations;
mod tracefs;

use aeonix_format::Architecture;
use aeonix_format::arch::Abi;
use aeonix_format::btf::{Btf, Declaration, Field, Prototype};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use aeonix_format::{OWN_MODULE, ParameterContext, Tracepoint, split_module};

use self::modules::Module;
use self::tracefs::Tracefs;

pub use self::relocations::RelocationValues;

/// Where the running kernel keeps its BTF, and that of each module.
const BTF_FOLDER: &str = "/sys/kernel/btf";
const MAIN_BTF: &str = "vmlinux";

/// A kernel to compile for. By default it is the running one. Nothing is read until something is asked, and
/// clones share what has been read.
#[derive(Clone, Default)]
pub struct Kernel {
    sources: Arc<Sources>,
    pub(crate) architecture: Architecture,
}

#[derive(Default)]
struct Sources {
    btf_path: Option<PathBuf>,
    tracefs_folder: Option<PathBuf>,
    /// Gives the running kernel's types, in place of a reading of their file.
    btf_source: Option<fn() -> Result<Arc<Btf>>>,
    btf: OnceLock<Result<Arc<Btf>>>,
    modules: OnceLock<Vec<Module>>,
    tracefs: OnceLock<Result<Tracefs>>,
}

/// Why the kernel cannot be described, or lacks what was asked for.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}; {help}")]
pub struct Error {
    pub message: String,
    pub help: String,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn new(message: impl Into<String>, help: impl Into<String>) -> Error {
        Error { message: message.into(), help: help.into() }
    }

    /// The kernel has no `kind` called `name`, only those in `known`.
    fn lacking(kind: &str, name: &str, known: &[String]) -> Error {
        let related = known.iter().filter(|other| other.contains(name)).min_by_key(|other| other.len());
        let nearest = aeonix_grammar::words::closest(name, known.iter().map(String::as_str))
            .or(related.map(String::as_str));
        let help = nearest.map_or("`aeonix-load --list` shows what it has".to_owned(), |nearest| {
            format!("did you mean `{nearest}`?")
        });
        Error::new(format!("this kernel has no {kind} `{name}`"), help)
    }
}

/// A function in the BTF of the kernel or of one of its modules.
pub struct Function<'a> {
    pub btf: &'a Btf,
    pub id: u32,
    pub module: Option<&'a str>,
}

impl std::fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter
            .debug_tuple("Kernel")
            .field(&self.sources.btf_path)
            .field(&self.sources.tracefs_folder)
            .finish()
    }
}

impl Kernel {
    /// The kernel that a BTF file, or a copy of `/sys/kernel/btf` with those of its modules, and a copy of tracefs
    /// describe. What is left out is the running kernel's.
    pub fn described(btf_path: Option<PathBuf>, tracefs_folder: Option<PathBuf>) -> Kernel {
        Kernel {
            sources: Arc::new(Sources { btf_path, tracefs_folder, ..Sources::default() }),
            ..Kernel::default()
        }
    }
}

#[doc(hidden)]
impl Kernel {
    /// The running kernel, for a caller that keeps its types.
    pub fn running_with(types: fn() -> Result<Arc<Btf>>) -> Kernel {
        Kernel {
            sources: Arc::new(Sources { btf_source: Some(types), ..Sources::default() }),
            ..Kernel::default()
        }
    }

    pub fn abi(&self) -> &'static Abi {
        self.architecture.abi()
    }

    pub fn btf(&self) -> Result<&Arc<Btf>> {
        let read = || {
            if let Some(source) = self.sources.btf_source {
                return source();
            }
            let file =
                self.btf_folder().map(|folder| folder.join(MAIN_BTF)).or(self.sources.btf_path.clone());
            read_btf(&file.unwrap_or_default()).map(Arc::new)
        };
        self.sources.btf.get_or_init(read).as_ref().map_err(Error::clone)
    }

    /// Where to look for a function whose name may start with `MODULE:`, and its own name.
    fn homes_of<'n>(&self, function: &'n str) -> Result<(impl Iterator<Item = &Btf>, &'n str)> {
        let (module, name) = split_module(function);
        let is_meant =
            move |btf: &&Btf| module.is_none_or(|module| module == btf.module().unwrap_or(OWN_MODULE));
        Ok((self.all_btf()?.filter(is_meant), name))
    }

    pub fn function(&self, name: &str) -> Result<Option<Function<'_>>> {
        let (mut homes, name) = self.homes_of(name)?;
        Ok(homes.find_map(|btf| Some(Function { btf, id: btf.function(name)?, module: btf.module() })))
    }

    pub fn function_names(&self) -> Result<Vec<String>> {
        self.function_names_like("")
    }

    /// Those of the module that `function` starts with, written in the same way. Without one, it gives all.
    pub fn function_names_like(&self, function: &str) -> Result<Vec<String>> {
        let (homes, own) = self.homes_of(function)?;
        let prefix = &function[..function.len() - own.len()];
        Ok(homes.flat_map(Btf::function_names).map(|name| [prefix, name].concat()).collect())
    }

    pub fn raw_tracepoint_names(&self) -> Result<Vec<String>> {
        Ok(self.all_btf()?.flat_map(Btf::raw_tracepoint_names).map(str::to_owned).collect())
    }

    pub(crate) fn declaration(&self, context: ParameterContext, name: &str) -> Result<Option<Declaration>> {
        let (mut homes, name) = self.homes_of(name)?;
        Ok(homes.find_map(|btf| btf.declaration(context, name)))
    }

    /// The parameters and result of a function or a raw tracepoint, if the kernel has it.
    pub fn find_prototype(&self, context: ParameterContext, name: &str) -> Result<Option<Prototype>> {
        let (mut homes, name) = self.homes_of(name)?;
        let found = homes.find_map(|btf| btf.prototype(self.abi(), context, name));
        Ok(found.map(|mut prototype| {
            let parameters = prototype.parameters.iter_mut().map(|parameter| &mut parameter.ty);
            parameters.chain([&mut prototype.result]).for_each(|ty| *ty = self.canonical(ty.clone()));
            prototype
        }))
    }

    /// The same, with an error that names the nearest if it has not.
    pub fn prototype(&self, context: ParameterContext, name: &str) -> Result<Prototype> {
        match (self.find_prototype(context, name)?, context) {
            (Some(prototype), _) => Ok(prototype),
            (None, ParameterContext::RawTracepoint) => {
                Err(Error::lacking("tracepoint", name, &self.raw_tracepoint_names()?))
            }
            (None, _) => {
                Err(Error::lacking("description of the function", name, &self.function_names_like(name)?))
            }
        }
    }

    fn tracefs(&self) -> Result<&Tracefs> {
        self.sources
            .tracefs
            .get_or_init(|| Tracefs::open(self.sources.tracefs_folder.as_deref()))
            .as_ref()
            .map_err(Error::clone)
    }

    /// The text of a file in tracefs, such as `available_filter_functions`.
    pub fn tracefs_text(&self, path: &str) -> Result<String> {
        self.tracefs()?.text(path).map_err(|error| {
            Error::new(
                format!("cannot read {path} in tracefs: {error}"),
                "the kernel may be built without it",
            )
        })
    }

    /// Sorted.
    pub fn tracepoints(&self) -> Result<&[Tracepoint]> {
        Ok(self.tracefs()?.tracepoints())
    }

    /// The tracepoint of this name, if the kernel has it. An empty category stands for any.
    pub fn find_tracepoint(&self, wanted: &Tracepoint) -> Result<Option<Tracepoint>> {
        Ok(self.tracefs()?.find(wanted))
    }

    /// The same, with an error that names the nearest if it has not.
    pub fn tracepoint(&self, wanted: &Tracepoint) -> Result<Tracepoint> {
        let in_any =
            || self.find_tracepoint(&Tracepoint { category: String::new(), name: wanted.name.clone() });
        match self.find_tracepoint(wanted)? {
            Some(found) => Ok(found),
            None if let Some(Tracepoint { category, name }) = in_any()? => Err(Error::new(
                format!("this kernel has no tracepoint `{name}` in the category `{}`", wanted.category),
                format!("did you mean `tracepoint:{category}:{name}`?"),
            )),
            None => Err(Error::lacking(
                "tracepoint",
                &wanted.name,
                &self.tracepoints()?.iter().map(|each| each.name.clone()).collect::<Vec<_>>(),
            )),
        }
    }

    /// The number by which `perf_event_open` knows it.
    pub fn tracepoint_id(&self, wanted: &Tracepoint) -> Result<u64> {
        Ok(self.tracefs()?.format(&self.tracepoint(wanted)?)?.0)
    }

    /// Without tracefs, they come from the struct that BTF has for most tracepoints.
    pub fn tracepoint_fields(&self, wanted: &Tracepoint) -> Result<Vec<Field>> {
        match self.tracefs() {
            Ok(tracefs) => Ok(tracefs.format(&self.tracepoint(wanted)?)?.1),
            Err(error) if self.sources.tracefs_folder.is_some() => Err(error),
            Err(error) => {
                let mut all = self.all_btf().into_iter().flatten();
                let fields = all.find_map(|btf| btf.record_fields(&wanted.name)).ok_or(error)?;
                Ok(fields.into_iter().map(|field| Field { ty: self.canonical(field.ty), ..field }).collect())
            }
        }
    }
}

/// Reads a kernel's own types.
pub fn read_btf(path: &Path) -> Result<Btf> {
    Btf::read(path, None).map_err(|reason| {
        let help = "name a kernel's BTF with `--btf FILE`; a kernel built with CONFIG_DEBUG_INFO_BTF has it in /sys/kernel/btf/vmlinux";
        Error::new(format!("cannot read the kernel's types from {}: {reason}", path.display()), help)
    })
}
