//! `kernel.NAME`, as a type and as an enumerator.

use aeonix_format::btf::{Btf, CType};
use aeonix_format::{KernelTypeName, Subject};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Name, TypeKind};

use crate::check::resolve::names::Meaning;
use crate::check::{Checker, did_you_mean};
use crate::hir::types::Type;
use crate::kernel::Error;

impl<'a> Checker<'a> {
    /// Reports why the kernel could not be described.
    pub(in crate::check) fn described<T>(&mut self, outcome: Result<T, Error>, span: Span) -> Option<T> {
        outcome.map_err(|Error { message, help }| self.error(span, message, help)).ok()
    }

    /// Whether `kernel` has its builtin meaning here.
    pub(in crate::check) fn names_the_kernel(&self, word: &str) -> bool {
        self.is_builtin_word(word, "kernel")
    }

    /// Whether the word is that builtin's name, and nothing hides it.
    pub(in crate::check) fn is_builtin_word(&self, word: &str, builtin: &str) -> bool {
        word == builtin && self.body.binding(word).is_none() && !self.namespace().items.contains_key(word)
    }

    /// `kernel.name` or `kernel.MODULE.name` in an expression.
    pub(in crate::check) fn kernel_name(&mut self, module: Option<&str>, name: &Name, span: Span) -> Meaning {
        self.find_kernel_name(module, name, span).unwrap_or_else(|| self.no_meaning(span))
    }

    /// Gives nothing after an error.
    fn find_kernel_name(&mut self, module: Option<&str>, name: &Name, span: Span) -> Option<Meaning> {
        let (kernel, text) = (self.kernel, name.text.as_str());
        // In the kernel's style, an enumerator starts with a capital and a type does not. A search for the wrong
        // kind would go through all modules.
        let is_lowercase = text.trim_start_matches('_').starts_with(|first: char| first.is_ascii_lowercase());
        let own = self.described(kernel.btf(), span)?;
        let is_type = own.named_type(text).is_some()
            || is_lowercase && !own.all_enumerators().any(|(_, known, _)| known == text);
        for as_type in [is_type, !is_type] {
            if as_type && let Some(ty) = self.described(kernel.named_type(module, text), span)? {
                return Some(self.kernel_type_meaning(ty, span));
            }
            if !as_type && let Some(subject) = self.described(kernel.enumerator(module, text), span)? {
                return Some(self.relocated_value(subject, Type::INT, span).into());
            }
        }
        if is_lowercase {
            return self.lacking_type(name).map(|ty| self.kernel_type_meaning(ty, span));
        }
        let subject = Subject::Enumerator {
            module: module.map(str::to_owned),
            enumeration: String::new(),
            name: text.into(),
        };
        if self.may_lack(Some(&subject)) {
            return Some(self.relocated_value(subject, Type::INT, span).into());
        }
        let all = kernel.all_btf().into_iter().flatten().flat_map(Btf::all_enumerators);
        let help = did_you_mean(text, all.map(|(_, known, _)| known)).unwrap_or_else(|| {
            "the kernel describes its enums but not its macros, and a module's only while it is loaded; for another \
             kernel's, test it with `exists(...)` first"
                .to_owned()
        });
        self.error(name.span, format!("this kernel has no enumerator `{text}`"), help);
        None
    }

    /// The module in `kernel.MODULE`, if that is what the expression is. A type of that name comes first.
    pub(in crate::check) fn kernel_module(&self, syntax: &'a ast::Expression) -> Option<&'a str> {
        let ast::ExpressionKind::Field(owner, name) = &syntax.kind else { return None };
        let is_of_kernel =
            matches!(&owner.kind, ast::ExpressionKind::Name(word) if self.names_the_kernel(word));
        let is_module = is_of_kernel
            && matches!(self.kernel.named_type(None, &name.text), Ok(None))
            && self.kernel.module(&name.text).is_some();
        is_module.then_some(&name.text)
    }

    fn kernel_type_meaning(&mut self, ty: CType, span: Span) -> Meaning {
        match ty.name() {
            Some(name) => drop(self.relocated_value(Subject::Size(name.clone()), Type::INT, span)),
            None => self.record_existence(true, span),
        }
        Meaning::CType(ty, 0)
    }

    /// Gives nothing after an error.
    fn lacking_type(&mut self, name: &Name) -> Option<CType> {
        let root = KernelTypeName::structure(&name.text);
        if self.may_lack(Some(&Subject::Size(root.clone()))) {
            return Some(CType::named(root));
        }
        let names =
            self.kernel.all_btf().ok()?.flat_map(Btf::type_names).filter(|_| !self.reporter.is_flooded());
        let help = did_you_mean(&name.text, names).unwrap_or(
            "if a module defines it, load that first; `--btf FILE` compiles against another kernel"
                .to_owned(),
        );
        self.error(name.span, format!("this kernel has no type `{}`", name.text), help);
        None
    }

    /// The C type that a path names, if it is one. The inner result is nothing after an error.
    pub(in crate::check) fn named_c_type(&mut self, path: &[Name]) -> Option<Option<CType>> {
        self.kernel_type(path).or_else(|| self.binary_type(path)).or_else(|| self.c_struct(path).map(Some))
    }

    fn kernel_type(&mut self, path: &[Name]) -> Option<Option<CType>> {
        let [first, module @ .., name] = path else { return None };
        (self.names_the_kernel(&first.text) && module.len() <= 1).then(|| {
            let module = module.first();
            if self.is_cursor(&name.text) {
                self.complete_kernel_name();
            }
            if let Some(absent) = module.filter(|module| self.kernel.module(&module.text).is_none())
                && !self.may_lack(None)
            {
                let message = format!("this kernel has no module `{}` loaded", absent.text);
                self.error(absent.span, message, format!("load it, or write `kernel.{}`", name.text));
                return None;
            }
            let found = self.kernel.named_type(module.map(|module| module.text.as_str()), &name.text);
            self.described(found, name.span)?.or_else(|| self.lacking_type(name))
        })
    }

    /// `kernel.pid_t` and the like, where a value's type is wanted.
    pub(in crate::check) fn kernel_value_type(&mut self, ty: CType, span: Span) -> Type {
        match (&ty, ty.integer()) {
            (CType::Bool, _) => Type::Bool,
            (CType::Pointer(pointee), _) => Type::Pointer(pointee.clone()),
            (CType::Float(_), _) => Type::Float,
            (CType::Slice(_), _) => Type::STRING,
            (_, Some(integer)) => Type::Integer(integer),
            _ => {
                self.error(
                    span,
                    if matches!(ty, CType::Fixed(_)) {
                        "a C struct is used through a pointer"
                    } else {
                        "a kernel structure is used through a pointer"
                    },
                    format!("write `*{ty}`, and follow it with dots"),
                )
                .ty
            }
        }
    }

    /// `*pointee`
    pub(in crate::check) fn pointer_type(&mut self, pointee: &'a ast::Type) -> Type {
        let ty = match &pointee.kind {
            TypeKind::Named(path, _) if let Some(ty) = self.named_c_type(path) => ty,
            TypeKind::Named(path, _) if path.len() == 1 && path[0].text == "void" => Some(CType::Void),
            _ => {
                let ty = self.resolve_type(pointee);
                if ty.in_memory().is_none() && ty != Type::Never {
                    let help = "it points to `kernel.NAME`, `binary.NAME`, a `#c struct`, a number, a pointer or `void`; `read<T>(p)` reads more";
                    self.error(pointee.span, format!("a pointer cannot point to `{ty}`"), help);
                }
                ty.in_memory()
            }
        };
        ty.map_or(Type::Never, |ty| Type::Pointer(ty.into()))
    }

    /// A pointer to a struct that every kernel has. Naming it consults nothing.
    pub(in crate::check) fn pointer_to(name: &str) -> Type {
        Type::Pointer(CType::named(KernelTypeName::structure(name)).into())
    }

    /// The name in a label such as `kernel.TCP_LISTEN`, if it is one.
    pub(in crate::check) fn as_kernel_label(&self, label: &'a ast::Pattern) -> Option<&'a ast::Expression> {
        let ast::PatternKind::Value(
            syntax @ ast::Expression { kind: ast::ExpressionKind::Field(owner, _), .. },
        ) = &label.kind
        else {
            return None;
        };
        let is_of_kernel =
            matches!(&owner.kind, ast::ExpressionKind::Name(word) if self.names_the_kernel(word));
        (is_of_kernel || self.kernel_module(owner).is_some()).then_some(syntax)
    }
}
