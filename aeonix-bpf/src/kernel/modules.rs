//! The BTF of a kernel and of its loaded modules, searched as one.
//!
//! A module's file is read only when a search gets as far as it, so what the kernel itself defines costs no more
//! for there being modules.

use std::path::Path;
use std::sync::OnceLock;

use aeonix_format::btf::{Btf, CType, EnumId, Structure};
use aeonix_format::{KernelTypeName, Subject};

use super::{BTF_FOLDER, Error, Kernel, MAIN_BTF, Result};

pub(super) struct Module {
    name: String,
    /// Nothing if the module has been removed since it was listed.
    btf: OnceLock<Option<Btf>>,
}

impl Kernel {
    /// Where `vmlinux` lies beside a file for each module. A single file describes no modules.
    pub(super) fn btf_folder(&self) -> Option<&Path> {
        self.sources
            .btf_path
            .as_deref()
            .map_or(Some(Path::new(BTF_FOLDER)), |path| path.is_dir().then_some(path))
    }

    fn modules(&self) -> &[Module] {
        self.sources.modules.get_or_init(|| {
            let entries = self.btf_folder().and_then(|folder| folder.read_dir().ok()).into_iter().flatten();
            let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
            let mut names: Vec<String> = names.filter(|name| name != MAIN_BTF).collect();
            names.sort();
            names.into_iter().map(|name| Module { name, btf: OnceLock::new() }).collect()
        })
    }

    fn read_module<'a>(&self, Module { name, btf }: &'a Module) -> Option<&'a Btf> {
        let read = || Btf::read(&self.btf_folder()?.join(name), Some(self.btf().ok()?.clone())).ok();
        btf.get_or_init(|| read().map(|btf| btf.of_module(name))).as_ref()
    }

    /// The types that a module adds, if it is loaded.
    pub fn module(&self, name: &str) -> Option<&Btf> {
        self.read_module(self.modules().iter().find(|module| module.name == name)?)
    }

    /// The kernel's own BTF, then that of each module.
    pub fn all_btf(&self) -> Result<impl Iterator<Item = &Btf>> {
        let modules = std::iter::once_with(|| self.modules()).flatten();
        Ok(std::iter::once(&**self.btf()?).chain(modules.filter_map(|module| self.read_module(module))))
    }

    /// The same, after that of the module in which the compiler found something. Here it may be built in.
    pub(super) fn all_btf_from(&self, module: Option<&str>) -> Result<impl Iterator<Item = &Btf>> {
        Ok(module.and_then(|name| self.module(name)).into_iter().chain(self.all_btf()?))
    }

    /// The BTF that has the members of a struct or a union.
    pub(super) fn definer(&self, root: &KernelTypeName) -> Result<Option<&Btf>> {
        Ok(self.all_btf_from(root.module.as_deref())?.find(|btf| btf.size_of(root).is_some()))
    }

    /// A struct, union, enum or typedef. It is an error if only modules define it, and they disagree.
    pub fn named_type(&self, module: Option<&str>, name: &str) -> Result<Option<CType>> {
        let find = |btf: &Btf| btf.named_type(name).map(|ty| self.canonical(ty));
        let agree = |one: &CType, other: &CType| match (one, other) {
            (CType::Enum(_, one), CType::Enum(_, other)) => self.enumerators(one).eq(self.enumerators(other)),
            _ => one == other,
        };
        Ok(self.sole_definition(module, name, find, agree)?.map(|(_, ty)| ty))
    }

    /// The same for an enumerator.
    pub fn enumerator(&self, module: Option<&str>, name: &str) -> Result<Option<Subject>> {
        let find = |btf: &Btf| {
            let (enumeration, _, value) = btf.all_enumerators().find(|(_, known, _)| *known == name)?;
            Some((enumeration.to_owned(), value))
        };
        let found = self.sole_definition(module, name, find, |one, other| one.1 == other.1)?;
        Ok(found.map(|(btf, (enumeration, _))| Subject::Enumerator {
            module: btf.module().map(str::to_owned),
            enumeration,
            name: name.to_owned(),
        }))
    }

    /// With a module, only its own definition and the kernel's count.
    fn sole_definition<T>(
        &self,
        module: Option<&str>,
        name: &str,
        find: impl Fn(&Btf) -> Option<T>,
        agree: impl Fn(&T, &T) -> bool,
    ) -> Result<Option<(&Btf, T)>> {
        let candidates = self.all_btf_from(module)?.take(if module.is_some() { 2 } else { usize::MAX });
        let mut found = candidates.filter_map(|btf| Some((btf, find(btf)?)));
        let Some((btf, first)) = found.next() else { return Ok(None) };
        if let (None, Some(one)) = (module, btf.module())
            && let Some(other) =
                found.find(|(_, other)| !agree(&first, other)).and_then(|(btf, _)| btf.module())
        {
            return Err(Error::new(
                format!("the modules `{one}` and `{other}` each have a different `{name}`"),
                format!("write `kernel.{one}.{name}` or `kernel.{other}.{name}`"),
            ));
        }
        Ok(Some((btf, first)))
    }

    /// Each module has a copy of every struct that it uses and the kernel lacks. Equal copies must be one type, so
    /// a struct keeps a module only if its name alone would find another.
    pub(super) fn canonical(&self, ty: CType) -> CType {
        let inner = |ty: std::rc::Rc<CType>| self.canonical((*ty).clone()).into();
        match ty {
            CType::Pointer(pointee) => CType::Pointer(inner(pointee)),
            CType::Array(element, length) => CType::Array(inner(element), length),
            CType::Structure(Structure { root: Some(mut root), path, is_union }) if root.module.is_some() => {
                let own = self.definer(&root).ok().flatten().and_then(|btf| btf.layout(&root));
                let all = self.all_btf().into_iter().flatten();
                let mut layouts = all.filter_map(|btf| Some((btf, btf.layout(&root)?))).enumerate();
                let first_equal = layouts.find(|(_, (_, layout))| own.as_ref() == Some(layout));
                let module =
                    first_equal.filter(|(earlier, _)| *earlier > 0).and_then(|(_, (btf, _))| btf.module());
                drop(layouts);
                root.module = module.map(str::to_owned);
                CType::Structure(Structure { root: Some(root), path, is_union })
            }
            ty => ty,
        }
    }

    /// Notes the module that defines the subject's type here, in which a loader then looks first.
    pub fn locate(&self, subject: &mut Subject) {
        if let Subject::Field { root, .. } | Subject::Size(root) = subject {
            root.module = self.definer(root).ok().flatten().and_then(Btf::module).map(str::to_owned);
        }
    }

    pub fn size_of(&self, root: &KernelTypeName) -> Result<Option<u32>> {
        Ok(self.definer(root)?.and_then(|btf| btf.size_of(root)))
    }

    pub fn member(&self, structure: &Structure, name: &str) -> Result<Option<CType>> {
        let Some(root) = &structure.root else { return Ok(None) };
        Ok(self.definer(root)?.and_then(|btf| btf.member(structure, name)).map(|ty| self.canonical(ty)))
    }

    /// Gives nothing for a struct that is declared, but defined nowhere.
    pub fn member_names(&self, structure: &Structure) -> Option<Vec<&str>> {
        Some(self.definer(structure.root.as_ref()?).ok()??.member_names(structure))
    }

    pub fn members(&self, structure: &Structure) -> Option<Vec<aeonix_format::btf::FixedMember>> {
        Some(self.definer(structure.root.as_ref()?).ok()??.members(structure))
    }

    /// Each enumerator of an enum: the enum's name, which may be empty, its own, and its value.
    pub fn enumerators(
        &self,
        EnumId { module, id }: &EnumId,
    ) -> impl Iterator<Item = (&str, &str, i64)> + use<'_> {
        let (btf, id) = (self.all_btf_from(module.as_deref()).ok().and_then(|mut all| all.next()), *id);
        btf.into_iter().flat_map(move |btf| btf.enumerators(id))
    }
}
