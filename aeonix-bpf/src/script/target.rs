//! Answers a translation's questions as the checker will answer them.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use aeonix_binary::Item;
use aeonix_bpftrace::{Argument, Passing, Target, Word};
use aeonix_format::arch::Abi;
use aeonix_format::btf::{Btf, CType, Declaration, FixedLayout, FixedMember, Structure};
use aeonix_format::{OWN_MODULE, ParameterContext, Subject, Tracepoint, has_wildcard, matches};

use crate::check::hooks::arguments::{Provided, Wanted, argument_names, provide};
use crate::check::hooks::binaries::{Binaries, pattern_of};
use crate::check::hooks::{Start, parse};
use crate::hir::ContextValue;
use crate::{Kernel, Options};

type Names = Result<Vec<(String, String)>, String>;

pub struct Machine {
    kernel: Kernel,
    binaries: Binaries,
    traceable: OnceCell<Option<String>>,
}

impl Machine {
    pub fn new(options: &Options) -> Machine {
        let mut kernel = options.kernel.clone();
        kernel.architecture = options.architecture;
        Machine { kernel, binaries: Binaries::new(std::iter::empty(), options), traceable: OnceCell::new() }
    }

    fn start(&self, hook: &str) -> Result<Start, String> {
        parse(hook, None, &self.kernel).map(|mut starts| starts.remove(0)).map_err(|error| error.to_string())
    }

    /// Without a wildcard, the first that has the name is enough, and `has` need not go through all.
    fn in_modules<'s, I: Iterator<Item = &'s str>>(
        &'s self,
        (module, name): (&str, &str),
        has: impl Fn(&Btf) -> bool,
        all: impl Fn(&'s Btf) -> I,
    ) -> Names {
        let home = |btf: &Btf| btf.module().unwrap_or(OWN_MODULE).to_owned();
        let mut homes = self
            .kernel
            .all_btf()
            .map_err(|error| error.to_string())?
            .filter(|btf| matches(module, &home(btf)));
        if !has_wildcard(name) {
            return Ok(Vec::from_iter(homes.find(|btf| has(btf)).map(|btf| (home(btf), name.to_owned()))));
        }
        let found = homes.flat_map(|btf| {
            all(btf).filter(|own| matches(name, own)).map(move |own| (home(btf), own.to_owned()))
        });
        Ok(found.collect::<BTreeSet<_>>().into_iter().collect())
    }
}

fn placed(outer: &Structure, name: &str, ty: CType) -> CType {
    if let CType::Structure(inner) = ty { CType::Structure(outer.around(name.into(), inner)) } else { ty }
}

/// Those of a tracepoint's format, without the ones that all have.
fn declared_fields(format: &str) -> Declaration {
    let field = |line: &str| {
        let (ty, name) = line.trim_start().strip_prefix("field:")?.split(';').next()?.rsplit_once(' ')?;
        (!name.starts_with("common_")).then(|| (name.to_owned(), ty.to_owned()))
    };
    Declaration { parameters: format.lines().filter_map(field).collect(), result: None }
}

impl Target for Machine {
    fn abi(&self) -> &'static Abi {
        self.kernel.abi()
    }

    fn named_type(&self, binary: Option<&str>, name: &str) -> Result<Option<CType>, String> {
        let Some(binary) = binary else {
            return self.kernel.named_type(None, name).map_err(|error| error.to_string());
        };
        let items = self
            .binaries
            .open(binary)
            .and_then(|binary| self.binaries.items(binary, name))
            .map_err(|error| error.to_string())?;
        Ok(items.iter().find_map(|(_, item)| if let Item::Type(ty) = item { Some(ty.clone()) } else { None }))
    }

    fn type_names(&self, pattern: &str) -> Vec<String> {
        let names = self
            .kernel
            .all_btf()
            .into_iter()
            .flatten()
            .flat_map(Btf::type_names)
            .filter(|name| matches(pattern, name));
        names.collect::<BTreeSet<_>>().into_iter().map(str::to_owned).collect()
    }

    fn enumerator(&self, name: &str) -> Option<(i64, String)> {
        let Subject::Enumerator { enumeration, .. } = self.kernel.enumerator(None, name).ok()?? else {
            return None;
        };
        let (.., value) =
            self.kernel.all_btf().ok()?.flat_map(Btf::all_enumerators).find(|(_, own, _)| *own == name)?;
        Some((value, enumeration))
    }

    fn enumeration(&self, ty: &CType) -> (String, Vec<(String, i64)>) {
        let CType::Enum(_, id) = ty else { return Default::default() };
        let name = self.kernel.enumerators(id).next().map_or("", |(name, ..)| name);
        (name.into(), self.kernel.enumerators(id).map(|(_, name, value)| (name.into(), value)).collect())
    }

    fn member(&self, owner: &CType, name: &str) -> Option<CType> {
        let CType::Structure(structure) = owner else {
            return self
                .layout(owner)?
                .members
                .into_iter()
                .find(|member| member.name == name)
                .map(|member| member.ty);
        };
        Some(placed(structure, name, self.kernel.member(structure, name).ok()??))
    }

    fn layout(&self, ty: &CType) -> Option<FixedLayout> {
        match ty {
            CType::Fixed(structure) => {
                self.binaries.layout(structure.binary?, structure).map(|layout| (*layout).clone())
            }
            CType::Structure(structure) => {
                let each = |member: FixedMember| FixedMember {
                    ty: placed(structure, &member.name, member.ty.clone()),
                    ..member
                };
                let members = self.kernel.members(structure)?.into_iter().map(each).collect();
                let size = ty.name().and_then(|root| self.kernel.size_of(root).ok()?);
                Some(FixedLayout { size: size.unwrap_or(0).into(), members })
            }
            _ => None,
        }
    }

    fn symbol_size(&self, binary: &str, name: &str) -> Result<u64, String> {
        let found = self.binaries.open(binary).and_then(|binary| self.binaries.symbol(binary, name));
        found.map(|(_, size)| size).map_err(|error| error.to_string())
    }

    fn arguments(&self, hook: &str) -> Result<Vec<Argument>, String> {
        let start = self.start(hook)?;
        if let Some((context, owner)) = start.point.in_btf() {
            let prototype = self.kernel.find_prototype(context, owner).map_err(|error| error.to_string())?;
            let parameters = prototype.into_iter().flat_map(|prototype| prototype.parameters);
            let named =
                parameters.filter(|parameter| !parameter.name.is_empty() && !parameter.words.is_empty());
            return Ok(named
                .map(|it| Argument { name: it.name, ty: it.ty, passing: Passing::Plain })
                .collect());
        }
        let mut names =
            argument_names(&start, &self.kernel, &self.binaries).map_err(|error| error.to_string())?;
        // A return from a system call has only its result in bpftrace.
        if let crate::hir::EntryPoint::Syscall { number: Some(_), on_return } = start.point {
            names = ["__syscall_nr".to_owned()]
                .into_iter()
                .chain(if on_return { vec!["ret".into()] } else { names })
                .collect();
        }
        let each = |name: String| {
            let (ty, passing) =
                match provide(&start, &Wanted::Named(name.clone()), &self.kernel, &self.binaries).ok()? {
                    Provided::Word(_, ty) | Provided::Field(_, ty, _) | Provided::Variable(_, ty) => {
                        (ty, Passing::Plain)
                    }
                    Provided::SyscallNumber => (CType::INT, Passing::Plain),
                    Provided::SyscallArguments => (CType::Array(CType::INT.into(), 6), Passing::Registers),
                    Provided::Text(ContextValue::SyscallList { .. }) => {
                        (CType::Pointer(CType::Pointer(CType::Character.into()).into()), Passing::List)
                    }
                    Provided::Text(_) => (CType::Pointer(CType::Character.into()), Passing::Text),
                    _ => return None,
                };
            Some(Argument { name, ty, passing })
        };
        Ok(names.into_iter().filter_map(each).collect())
    }

    fn declaration(&self, hook: &str) -> Result<Option<Declaration>, String> {
        if let Some(name) = hook.strip_prefix("tracepoint:") {
            let format = self.kernel.tracefs_text(&format!("events/{}/format", name.replace(':', "/")));
            return Ok(format.ok().map(|format| declared_fields(&format)));
        }
        let Ok(start) = self.start(hook) else { return Ok(None) };
        let found = match (start.point.in_btf(), pattern_of(&start)) {
            (Some((context, owner)), _) => self.kernel.declaration(context, owner),
            (_, Some(pattern)) if !hook.starts_with("usdt:") => self.binaries.declaration(pattern),
            _ => Ok(None),
        };
        found.map_err(|error| error.to_string())
    }

    fn word(&self, hook: &str, word: Word) -> Option<CType> {
        let start = self.start(hook).ok()?;
        let wanted =
            if let Word::Argument(position) = word { Wanted::Position(position) } else { Wanted::Result };
        match (provide(&start, &wanted, &self.kernel, &self.binaries).ok()?, word) {
            // After a struct that takes two registers, bpftrace's numbers are no longer those of the parameters.
            (Provided::Word(ContextValue::Argument(register), _), Word::Argument(position))
                if register != position =>
            {
                None
            }
            (Provided::Word(_, ty), _) => Some(ty),
            _ => None,
        }
    }

    fn places(&self, hook: &str) -> Vec<String> {
        parse(hook, None, &self.kernel).into_iter().flatten().map(|start| start.name).collect()
    }

    fn functions(&self, module: &str, name: &str) -> Names {
        self.in_modules((module, name), |btf| btf.function(name).is_some(), Btf::function_names)
    }

    fn traceable(&self, module: &str, name: &str, is_sure: bool) -> Names {
        // Reading the list takes longer than all the rest of a start.
        if let Some(found) = (!is_sure && !has_wildcard(name))
            .then(|| self.functions(module, name).ok())
            .flatten()
            .filter(|it| !it.is_empty())
        {
            return Ok(found);
        }
        let Some(list) =
            self.traceable.get_or_init(|| self.kernel.tracefs_text("available_filter_functions").ok())
        else {
            return self.functions(module, name);
        };
        let lines = list.lines().filter(|line| !line.starts_with("__ftrace_invalid_address__"));
        let all = lines.map(|line| {
            line.split_once(" [").map_or((OWN_MODULE, line), |(own, home)| (home.trim_end_matches(']'), own))
        });
        // A function may be left only as the compiler's copies.
        let is_wanted = |own: &str| matches(name, own) || own.split('.').next() == Some(name);
        let found: BTreeSet<_> = all.filter(|(home, own)| is_wanted(own) && matches(module, home)).collect();
        Ok(found.into_iter().map(|(home, own)| (home.into(), own.into())).collect())
    }

    fn raw_tracepoints(&self, module: &str, name: &str) -> Names {
        let has = |btf: &Btf| btf.prototype(self.abi(), ParameterContext::RawTracepoint, name).is_some();
        self.in_modules((module, name), has, Btf::raw_tracepoint_names)
    }

    fn tracepoints(&self, category: &str, name: &str) -> Names {
        let hook = format!("tracepoint:{category}:{name}");
        let is_exact = !has_wildcard(&hook);
        let own = || {
            let names =
                self.places(&hook).into_iter().filter_map(|place| Some(place.rsplit_once(':')?.1.to_owned()));
            names.map(|name| (category.to_owned(), name)).collect()
        };
        // The hooks of system calls need no tracefs, and without that a name is taken on trust.
        Ok(match is_exact {
            true if category.ends_with("syscalls") => {
                if name.starts_with("sys_e") {
                    own()
                } else {
                    Vec::new()
                }
            }
            true => match self
                .kernel
                .find_tracepoint(&Tracepoint { category: category.into(), name: name.into() })
            {
                Ok(None) => Vec::new(),
                _ => own(),
            },
            false => match self.kernel.tracepoints() {
                Ok(all) => {
                    let found = all.iter().filter(|it| {
                        it.category != "ftrace" && matches(category, &it.category) && matches(name, &it.name)
                    });
                    found.map(|it| (it.category.clone(), it.name.clone())).collect()
                }
                Err(_) if category.ends_with("syscalls") => own(),
                Err(error) => return Err(error.to_string()),
            },
        })
    }
}
