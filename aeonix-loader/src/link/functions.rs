//! The kernel's functions, as its symbol table has them.

use std::borrow::Cow;
use std::collections::HashSet;
use std::{fs, io};

use aeonix_bpf::Kernel;
use aeonix_format::{OWN_MODULE, split_module};

use super::nearest;
use crate::error::Error;

#[derive(Debug)]
pub struct Functions(String);

#[derive(Clone, Copy, Debug)]
pub struct Function<'a> {
    pub name: &'a str,
    module: &'a str,
    /// 0 if the kernel hides it.
    pub address: u64,
}

/// A symbol that a function's name stands for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    pub name: String,
    /// 0 if the kernel hides it.
    pub address: u64,
    kinship: Kinship,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kinship {
    /// The function, under its own name or another.
    Same,
    /// A copy for some callers, which may take other arguments and give no result.
    Specialised,
    /// What is left after the function's first tests, which its callers may have inlined.
    Part,
}

impl Function<'_> {
    /// The names that a hook may have for it: its own and that of its origin, each also after its module's.
    pub fn names(&self, with_module: bool) -> impl Iterator<Item = Cow<'_, str>> {
        let bare = [self.name].into_iter().chain(origin(self.name).map(|(base, _)| base));
        let qualified =
            bare.clone().filter(move |_| with_module).map(|name| format!("{}:{name}", self.module).into());
        bare.map(Cow::from).chain(qualified)
    }

    pub fn as_version_of(self, name: &str) -> Version {
        let kinship = origin(self.name)
            .filter(|_| self.name != split_module(name).1)
            .map_or(Kinship::Same, |(_, kind)| kind);
        Version { name: self.name.into(), address: self.address, kinship }
    }
}

impl Version {
    /// Those that see each call once, and then those that would but for their arguments.
    pub fn choose(all: &[Version], reads_arguments: bool) -> (Vec<Version>, Vec<Version>) {
        // A whole function calls its part, so the part is the last resort.
        let has_whole = all.iter().any(|version| version.kinship != Kinship::Part);
        let entered = all.iter().filter(|version| !has_whole || version.kinship != Kinship::Part);
        entered.cloned().partition(|version| !reads_arguments || version.kinship == Kinship::Same)
    }

    pub fn is_part(&self) -> bool {
        self.kinship == Kinship::Part
    }
}

/// For a symbol that the compiler has made, such as `work.isra.0`: the function that it comes from, and how.
pub fn origin(symbol: &str) -> Option<(&str, Kinship)> {
    let (base, suffixes) = symbol.split_once('.')?;
    let kinship = |suffix: &str| match suffix {
        "part" => Some(Kinship::Part),
        "isra" | "constprop" | "specialized" => Some(Kinship::Specialised),
        "llvm" | "lto_priv" => Some(Kinship::Same),
        _ => suffix.bytes().all(|byte| byte.is_ascii_digit()).then_some(Kinship::Same),
    };
    Some((
        base,
        suffixes.split('.').try_fold(Kinship::Same, |most, suffix| Some(most.max(kinship(suffix)?)))?,
    ))
}

/// What all the texts start with.
pub fn common_prefix<'a>(texts: impl Iterator<Item = &'a str>) -> &'a str {
    let shared = |left: &str, right: &str| {
        left.bytes().zip(right.bytes()).take_while(|(left, right)| left == right).count()
    };
    texts.reduce(|left, right| &left[..left.floor_char_boundary(shared(left, right))]).unwrap_or("")
}

impl Functions {
    pub fn read() -> io::Result<Functions> {
        fs::read_to_string("/proc/kallsyms").map(Functions)
    }

    pub fn iter(&self) -> impl Iterator<Item = Function<'_>> {
        self.starting_with("")
    }

    /// Most lines are passed over at a glance, since there are well over 100,000.
    pub fn starting_with<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = Function<'a>> {
        self.0.split('\n').filter_map(move |line| {
            let (head, rest) = line.split_at_checked("ffffffff81000000 T ".len())?;
            if !rest.starts_with(prefix) || !matches!(head.as_bytes()[17], b't' | b'T' | b'w' | b'W') {
                return None;
            }
            let (name, module) = rest.split_once('\t').unwrap_or((rest, ""));
            // These mark padding before a function, a part of one that is jumped to, and eBPF programs.
            let is_other = name.starts_with("__pfx_") || name.starts_with("__cfi_") || name.contains(".cold");
            (!is_other && module != "[bpf]").then_some(Function {
                name,
                module: module
                    .strip_prefix('[')
                    .and_then(|module| module.strip_suffix(']'))
                    .unwrap_or(OWN_MODULE),
                address: u64::from_str_radix(&head[..16], 16).ok()?,
            })
        })
    }

    pub fn has(&self, name: &str) -> bool {
        let (module, name) = split_module(name);
        self.starting_with(name)
            .any(|function| function.name == name && module.is_none_or(|it| it == function.module))
    }

    pub fn missing(&self, name: &str) -> Error {
        let nearest = match split_module(name) {
            (None, _) => nearest(name, self.iter().map(|function| function.name)),
            (Some(module), own) => {
                let names = self.iter().filter(|function| function.module == module || function.name == own);
                let names: Vec<_> =
                    names.map(|function| format!("{}:{}", function.module, function.name)).collect();
                let elsewhere = names.iter().filter(|name| split_module(name).1 == own).cloned();
                elsewhere.chain(nearest(name, names.iter().map(String::as_str))).take(3).collect()
            }
        };
        Error::MissingHook { kind: "function", name: name.to_owned(), nearest }
    }
}

/// The functions that the kernel allows to be traced, where it says.
#[derive(Debug)]
pub struct Traceable(Option<String>);

impl Traceable {
    pub fn read(kernel: &Kernel) -> Traceable {
        Traceable(kernel.tracefs_text("available_filter_functions").ok())
    }

    /// `None` if they are not known.
    pub fn names(&self) -> Option<impl Iterator<Item = &str>> {
        let lines = self
            .0
            .as_ref()?
            .split_terminator('\n')
            .filter(|line| !line.starts_with("__ftrace_invalid_address__"));
        Some(
            lines.map(|line| if line.ends_with(']') { line.split(' ').next().unwrap_or(line) } else { line }),
        )
    }

    /// Those that start so.
    pub fn starting_with(&self, prefix: &str) -> Option<HashSet<&str>> {
        self.names().map(|names| names.filter(|name| name.starts_with(prefix)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_covers_each_call_once() {
        let chosen = |symbols: &[&str], reads_arguments| {
            let is_kin = |name: &&&str| **name == "f" || origin(name).is_some_and(|(base, _)| base == "f");
            let all = symbols
                .iter()
                .filter(is_kin)
                .map(|name| Function { name, module: OWN_MODULE, address: 1 }.as_version_of("f"));
            let (kept, left_out) = Version::choose(&all.collect::<Vec<_>>(), reads_arguments);
            [kept, left_out]
                .map(|versions| Vec::from_iter(versions.into_iter().map(|each| each.name)).join(" "))
        };
        let symbols =
            ["f", "f.part.0", "f.isra.0", "f.part.0.constprop.1", "f.llvm.123", "f.localalias", "g.isra.0"];
        assert_eq!(chosen(&symbols, false), ["f f.isra.0 f.llvm.123", ""]);
        assert_eq!(chosen(&symbols, true), ["f f.llvm.123", "f.isra.0"]);
        assert_eq!(chosen(&["f.part.0"], false), ["f.part.0", ""]);
    }

    #[test]
    fn only_the_starts_of_functions_count() {
        let table = "ffffffff81000000 t __pfx_one\nffffffff81000010 T one\nffffffff81000020 t one.cold\n\
                     ffffffff82000000 D data\nffffffffc0000000 t two.isra.0\t[ext4]\nffffffffc1000000 t bpf_prog_1\t[bpf]\n";
        let functions = Functions(table.into());
        let found: Vec<_> = functions.iter().map(|function| (function.name, function.address)).collect();
        assert_eq!(found, [("one", 0xffff_ffff_8100_0010), ("two.isra.0", 0xffff_ffff_c000_0000)]);
        assert!(functions.has("one") && !functions.has("two"));
        assert!(
            matches!(functions.missing("two"), Error::MissingHook { nearest, .. } if nearest == ["two.isra.0"])
        );
    }
}
