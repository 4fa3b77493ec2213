//! Reads and parses the root file and all that it links.

use std::cell::OnceCell;

use aeonix_format::SourceFile;
use aeonix_grammar::ast::{self, DeclarationKind, Name, StatementKind};
use aeonix_grammar::{Span, SyntaxError, Undecodable};
use rustc_hash::FxHashMap;

use crate::check::{did_you_mean, listed};
use crate::diagnostics::{Reporter, Site};
use crate::source::{Flaw, Found, Packages, Source};

/// The root file's number.
pub const ROOT: u32 = 0;

#[derive(Default)]
pub struct Modules {
    /// By file number. A file that is too broken to check has no statements, and is not in `by_path`.
    pub files: Vec<ast::File>,
    pub by_path: FxHashMap<String, u32>,
    /// The whole paths of what the files of packages link by short ones.
    within_packages: FxHashMap<(u32, String), String>,
    /// Each file comes after those that it links.
    pub order: Vec<u32>,
    /// The standard modules that the language itself calls, if no file links them: `cgroup`, `file`, `float`, `text`
    /// and `zone`. Their numbers follow those of `files`.
    pub implicit: [OnceCell<ast::File>; 5],
}

impl Modules {
    /// What each `#attach` names.
    pub fn hooks(&self) -> impl Iterator<Item = &str> {
        let attributes = self.files.iter().flat_map(declarations).flat_map(|each| &each.attributes);
        let hooks = attributes.flat_map(|attribute| match &attribute.argument {
            ast::AttributeArgument::Hooks(hooks) => hooks.as_slice(),
            _ => &[],
        });
        hooks.map(|hook| hook.text.as_str())
    }

    /// The file that `link path` stands for in `file`.
    pub fn linked(&self, file: u32, path: &str) -> Option<u32> {
        let whole = self.within_packages.get(&(file, path.to_owned())).map_or(path, String::as_str);
        self.by_path.get(whole).copied()
    }
}

/// Gives nothing if the root file cannot be checked.
pub fn load(source: &Source, reporter: &mut Reporter) -> Option<Modules> {
    let packages = source.packages().map_err(|flaw| report(flaw, reporter)).ok()?;
    let (modules, tried, open) = Default::default();
    let mut loader = Loader { source, packages, reporter, modules, tried, open };
    loader.file(source.root(), "", None)?;
    Some(loader.modules)
}

fn report(Flaw { name, text, span, message, help }: Flaw, reporter: &mut Reporter) {
    let file = reporter.add_file(SourceFile { name, text, ..SourceFile::default() });
    reporter.error(
        Some(Site { file, span: Span { start: span.start as u32, end: span.end as u32 } }),
        message,
        help,
    );
}

/// Adds a file to the reporter's, and gives its tree. `link` is the statement that asked for it.
pub fn parse(found: Found, module: &str, link: Option<Site>, reporter: &mut Reporter) -> Option<ast::File> {
    let Found { name, bytes, is_in_package, origins: (originals, marks), tree } = found;
    let decoded = match bytes {
        Ok(bytes) => aeonix_grammar::decode(&bytes),
        Err(error) => {
            reporter.error(
                link,
                format!("cannot read {name}: {error}"),
                "check the path and its permissions",
            );
            return None;
        }
    };
    let (text, tree, errors) = match decoded {
        Ok(text) if tree.is_some() => (text, tree, Vec::new()),
        Ok(text) => {
            let parsed = aeonix_grammar::parse(&text);
            reporter.has_unreliable_tree |= !parsed.is_reliable;
            (text, Some(parsed.file).filter(|_| parsed.is_reliable || reporter.is_for_editor), parsed.errors)
        }
        Err(Undecodable { error, text }) if text.is_empty() => {
            reporter.error(link, format!("{name}: {}", error.message), error.help);
            return None;
        }
        Err(Undecodable { error, text }) => (text, None, vec![error]),
    };
    let file = reporter.add_file(SourceFile {
        name,
        module: module.to_owned(),
        text,
        is_in_package,
        originals,
        marks,
    });
    for SyntaxError { span, message, help } in errors {
        reporter.syntax_errors.insert(Site { file, span });
        reporter.error(Some(Site { file, span }), message, help);
    }
    tree
}

/// The declarations at a file's top level.
pub fn declarations(file: &ast::File) -> impl Iterator<Item = &ast::Declaration> {
    file.statements.iter().filter_map(|statement| match &statement.kind {
        StatementKind::Declaration(declaration) => Some(&**declaration),
        _ => None,
    })
}

struct Loader<'a> {
    source: &'a Source,
    packages: Packages,
    reporter: &'a mut Reporter,
    modules: Modules,
    /// The paths of the modules that have been read, with or without success.
    tried: rustc_hash::FxHashSet<String>,
    /// The files whose links are being followed, the root first.
    open: Vec<u32>,
}

impl Loader<'_> {
    fn file(&mut self, found: Found, module: &str, link: Option<Site>) -> Option<u32> {
        let file = self.reporter.files().len() as u32;
        let tree = parse(found, module, link, self.reporter);
        self.modules.files.resize_with(self.reporter.files().len(), Default::default);
        let tree = tree?;
        self.open.push(file);
        for declaration in declarations(&tree) {
            if let DeclarationKind::Link(link) = &declaration.kind {
                self.link(file, Name::join(&link.path));
            }
        }
        self.open.pop();
        self.modules.files[file as usize] = tree;
        self.modules.order.push(file);
        Some(file)
    }

    /// The whole path of another module in the file's own package, if `path` names one.
    fn within_package(&self, file: u32, path: &str) -> Option<String> {
        let own = Some(&self.reporter.files()[file as usize]).filter(|own| own.is_in_package)?;
        let whole = format!("{}.{path}", own.module.split('.').next()?);
        (whole != own.module && self.source.modules(&whole, &self.packages).next().is_some()).then_some(whole)
    }

    fn link(&mut self, file: u32, Name { text: mut path, span }: Name) {
        if let Some(whole) = self.within_package(file, &path) {
            self.modules.within_packages.insert((file, std::mem::replace(&mut path, whole.clone())), whole);
        }
        if self.modules.by_path.contains_key(&path) {
            return;
        }
        let site = Site { file, span };
        let name_of = |file: u32| self.reporter.files()[file as usize].name.as_str();
        let mut candidates = self.source.modules(&path, &self.packages);
        let Some(mut found) = candidates.next() else { return self.missing(&path, site) };
        // A program in fs.ax that links `fs` means another one.
        if file == ROOT && found.name == name_of(ROOT) {
            found = candidates.next().unwrap_or(found);
        }
        if let Some(start) = self.open.iter().position(|open| name_of(*open) == found.name) {
            let mut cycle: Vec<&str> =
                self.open[start..].iter().map(|open| self.module_name(*open, &path)).collect();
            cycle.push(&path);
            let message = format!("these links form a cycle: {}", cycle.join(" -> "));
            return self.reporter.error(Some(site), message, "move what they share into a module of its own");
        }
        if self.tried.insert(path.clone())
            && let Some(linked) = self.file(found, &path, Some(site))
        {
            self.modules.by_path.insert(path.clone(), linked);
        }
    }

    /// The root file has no path as a module until a `link` finds it by one.
    fn module_name<'b>(&'b self, file: u32, root_path: &'b str) -> &'b str {
        if file == ROOT { root_path } else { &self.reporter.files()[file as usize].module }
    }

    fn missing(&mut self, path: &str, site: Site) {
        let help = match path.strip_suffix(".ax") {
            Some(stem) => format!("leave out the extension: `link {stem}`"),
            None if self.reporter.is_flooded() => String::new(),
            None => did_you_mean(path, self.source.neighbours(path, &self.packages).iter().map(String::as_str)).unwrap_or_else(|| {
                format!(
                    "put {}.ax beside the root file, or name its directory with `-L` or in an aeonix.toml; the standard library has {}",
                    path.replace('.', "/"),
                    listed(Source::standard_modules())
                )
            }),
        };
        self.reporter.error(Some(site), format!("cannot find the module `{path}`"), help);
    }
}
