//! What the debug information of traced programs and libraries says of hooks in them.

use std::cell::RefCell;
use std::rc::Rc;

use aeonix_binary::{BinaryError, Image, Images, Item, NO_DEBUG_INFO, Pattern, Signature, Site, Unavailable};
use aeonix_format::btf::{CType, Declaration, FixedLayout, FixedStruct};
use aeonix_format::{BinaryBuild, HookKind, Variable};
use rustc_hash::FxHashMap;

use super::{EntryPoint, Start};
use crate::kernel::Error;

/// Each file is read once, and only if the program needs its types.
pub struct Binaries {
    /// The binaries that the program's hooks name.
    pub named: Vec<String>,
    process: Option<u32>,
    images: RefCell<Images>,
    /// Each with the name that it was opened by. Types know a binary by its position.
    open: RefCell<Vec<(String, Rc<Image>)>>,
    /// The positions of those on whose debug information the program relies.
    relied_on: RefCell<Vec<u32>>,
    places: RefCell<FxHashMap<String, Rc<Places>>>,
    items: RefCell<FxHashMap<(u32, String), Items>>,
    layouts: RefCell<Layouts>,
    pub variables: Vec<Variable>,
}

/// By a binary's position and a struct's id in it.
type Layouts = FxHashMap<(u32, u64), Option<Rc<FixedLayout>>>;

/// What a name may stand for, each with its full name.
type Items = Rc<[(String, Item)]>;

/// The places of one hook that are described.
pub struct Places {
    binary: u32,
    image: Rc<Image>,
    sites: Vec<(Site, Signature)>,
}

/// The pattern of a hook in user code.
pub fn pattern_of(start: &Start) -> Option<Pattern<'_>> {
    let EntryPoint::MultiAttach(kind, text) = &start.point else { return None };
    let is_in_user_code = matches!(kind, HookKind::Uprobe | HookKind::Uretprobe | HookKind::Usdt);
    Pattern::parse(text, *kind == HookKind::Usdt).ok().filter(|_| is_in_user_code)
}

fn unreadable(error: impl ToString) -> Error {
    let help = "named arguments and `binary.NAME` are read from the file when compiling; without debug information, \
                use `args[N]` and `#c struct`";
    Error::new(error.to_string(), help)
}

impl Binaries {
    pub fn new<'h>(hooks: impl Iterator<Item = &'h str>, options: &crate::Options) -> Binaries {
        let binary = |hook: &'h str| {
            let (kind, text) = hook.split_once(':')?;
            let point = EntryPoint::MultiAttach(HookKind::from_prefix(kind)?, text.into());
            let start = Start { point, ..Start::without_hook(aeonix_format::Trigger::Main, "") };
            pattern_of(&start).map(|pattern| pattern.binary.to_owned())
        };
        let mut named: Vec<String> = hooks.filter_map(binary).collect();
        named.sort_unstable();
        named.dedup();
        let (open, relied_on, places, items, layouts, variables) = Default::default();
        let (process, mut images) = (options.process, Images::new(options.process));
        images.architecture = options.architecture;
        Binaries { named, process, images: images.into(), open, relied_on, places, items, layouts, variables }
    }

    /// Gives the binary's position.
    pub fn open(&self, name: &str) -> Result<u32, Error> {
        let mut open = self.open.borrow_mut();
        if let Some(position) = open.iter().position(|(known, _)| known == name) {
            return Ok(position as u32);
        }
        let path = aeonix_binary::locate(name, self.process).map_err(unreadable)?;
        open.push((name.into(), self.images.borrow_mut().open(&path).map_err(unreadable)?));
        Ok(open.len() as u32 - 1)
    }

    fn image(&self, binary: u32) -> Rc<Image> {
        self.open.borrow()[binary as usize].1.clone()
    }

    pub fn name(&self, binary: u32) -> String {
        self.open.borrow()[binary as usize].0.clone()
    }

    /// The same, if it has debug information.
    fn described(&self, binary: u32) -> Result<Rc<Image>, Error> {
        let image = self.image(binary);
        if image.debug_info().map_err(unreadable)?.is_none() {
            let message =
                format!("cannot read the types of {}: {NO_DEBUG_INFO}", image.source.path.display());
            return Err(Error::new(message, "or use `args[N]`, and declare layouts with `#c struct`"));
        }
        Ok(image)
    }

    /// A symbol's address and size.
    pub fn symbol(&self, binary: u32, name: &str) -> Result<(u64, u64), Error> {
        self.rely_on(binary);
        self.image(binary).symbol(name).ok_or_else(|| {
            Error::new(
                format!("{} has no symbol `{name}`", self.name(binary)),
                "`nm` lists those that it has",
            )
        })
    }

    pub fn rely_on(&self, binary: u32) {
        self.relied_on.borrow_mut().push(binary);
    }

    pub fn builds(&self) -> Vec<BinaryBuild> {
        let (open, relied_on) = (self.open.borrow(), self.relied_on.borrow());
        let kept = (0..).zip(open.iter()).filter(|(position, _)| relied_on.contains(position));
        kept.map(|(_, (name, image))| BinaryBuild { name: name.clone(), fingerprint: image.fingerprint() })
            .collect()
    }

    pub fn items(&self, binary: u32, name: &str) -> Result<Items, Error> {
        let key = (binary, name.to_owned());
        if let Some(known) = self.items.borrow().get(&key) {
            return Ok(known.clone());
        }
        let image = self.described(binary)?;
        let found =
            image.debug_info().ok().flatten().map_or(Ok(Vec::new()), |debug| debug.items(name, binary));
        let found = found.map_err(|flaw| unreadable(format!("{} {flaw}", image.source.path.display())))?;
        self.rely_on(binary);
        Ok(self.items.borrow_mut().entry(key).or_insert(found.into()).clone())
    }

    /// `None` for a struct that is defined nowhere in its binary.
    pub fn layout(&self, binary: u32, structure: &FixedStruct) -> Option<Rc<FixedLayout>> {
        let read = || self.image(binary).debug_info().ok()??.layout(structure).map(Rc::new);
        self.layouts.borrow_mut().entry((binary, structure.id)).or_insert_with(read).clone()
    }

    pub fn places(&self, pattern: Pattern<'_>) -> Result<Rc<Places>, Error> {
        let key = pattern.to_string();
        if let Some(known) = self.places.borrow().get(&key) {
            return Ok(known.clone());
        }
        let places = self.describe(pattern, |image| {
            let matches = pattern.search(&image.source.path, &mut self.images.borrow_mut())?;
            Ok([matches.sites, matches.inlined].concat())
        })?;
        Ok(self.places.borrow_mut().entry(key).or_insert(places).clone())
    }

    /// `None` if the binary or the function has no debug information.
    pub fn declaration(&self, pattern: Pattern<'_>) -> Result<Option<Declaration>, Error> {
        if self.image(self.open(pattern.binary)?).debug_info().map_err(unreadable)?.is_none() {
            return Ok(None);
        }
        let places = self.places(pattern)?;
        let all = places.sites.iter().map(|(_, signature)| &signature.declaration);
        Ok(all.max_by_key(|declaration| declaration.parameters.len()).cloned())
    }

    /// Without the inlined copies, which have no return.
    pub fn functions(&self, pattern: Pattern<'_>) -> Result<Rc<Places>, Error> {
        self.describe(pattern, |image| pattern.search_symbols(image))
    }

    fn describe(
        &self,
        pattern: Pattern<'_>,
        search: impl FnOnce(&Image) -> Result<Vec<Site>, BinaryError>,
    ) -> Result<Rc<Places>, Error> {
        let binary = self.open(pattern.binary)?;
        let image = self.described(binary)?;
        let (mut sites, mut refusal) = (Vec::new(), None);
        for site in search(&image).map_err(unreadable)? {
            match image.signature(&site.start, binary) {
                Ok(signature) => sites.extend(signature.map(|signature| (site, signature))),
                Err(error) => refusal = Some(error),
            }
        }
        if let Some(error) = refusal.filter(|_| sites.is_empty()) {
            return Err(unreadable(error));
        }
        Ok(Rc::new(Places { binary, image, sites }))
    }

    /// The position of a variable among the program's.
    pub fn variable(&mut self, variable: Variable) -> u32 {
        let position = self.variables.iter().position(|known| *known == variable).unwrap_or_else(|| {
            self.variables.push(variable);
            self.variables.len() - 1
        });
        position as u32
    }
}

impl Places {
    pub fn binary(&self) -> u32 {
        self.binary
    }

    pub fn parameter_names(&self) -> Vec<String> {
        let first = self.sites.iter().map(|(_, signature)| &signature.parameters).max_by_key(|all| all.len());
        first.into_iter().flatten().map(|(name, _)| name.clone()).collect()
    }

    /// The different types that the places have for a parameter.
    pub fn types_of(&self, name: &str) -> Vec<&CType> {
        let all = self.sites.iter().flat_map(|(_, signature)| &signature.parameters);
        let mut types = Vec::new();
        for (_, ty) in all.filter(|(known, _)| known == name) {
            types.extend((!types.contains(&ty)).then_some(ty));
        }
        types
    }

    /// That of the functions, if they agree on their result. With it comes whether they follow Go's convention.
    pub fn signature(&self) -> Option<(&Signature, bool)> {
        let mut whole = self.sites.iter();
        let (site, first) = whole.next()?;
        let is_go = self.image.convention(site.start.address) == aeonix_binary::Convention::Go;
        whole.all(|(_, other)| other.result == first.result).then_some((first, is_go))
    }

    /// Why no place has the variable. Only a hook on a call's start can wait for the prologue.
    pub fn lack(&self, variable: &Variable, can_wait: bool) -> Option<Unavailable> {
        let lack = |(site, _): &(Site, _)| {
            let reason = self.image.locate(&site.start, variable).err()?;
            let later = self.image.after_saving(&site.start).filter(|_| can_wait);
            later.is_none_or(|later| self.image.locate(&later, variable).is_err()).then_some(reason)
        };
        self.sites.iter().map(lack).collect::<Option<Vec<_>>>()?.first().copied()
    }
}
