//! Matches a pattern against a file's functions.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use aeonix_runtime::escaped;

use super::copies::{self, Lineage};
use super::elf::{Contents, Kind, Symbol};
use super::{BinaryError, Site, Start, matches, suggest};

/// A symbol that a pattern matches.
#[derive(Clone)]
struct Candidate<'a> {
    symbol: &'a Symbol,
    /// As the pattern spells it.
    name: Cow<'a, str>,
    /// As the file does.
    function: &'a str,
    lineage: Lineage,
    is_wildcard: bool,
}

impl Candidate<'_> {
    /// Of several names for one function, the one that its users know is public and plain.
    fn rank(&self) -> impl Ord {
        let underscores = self.name.len() - self.name.trim_start_matches('_').len();
        (self.is_wildcard, self.symbol.is_local, underscores, self.name.len(), &self.name)
    }
}

/// Gives the sites, and sentences on what was left out. Each alternative without a `*` must match.
///
/// A name stands for the compiler's copies of its function too. A copy that is named in full stands alone.
pub fn find(contents: &Contents, pattern: &str) -> Result<(Vec<Site>, Vec<String>), BinaryError> {
    let mut by_offset = BTreeMap::<u64, Candidate<'_>>::new();
    let mut indirect = BTreeSet::new();
    for alternative in pattern.split('|') {
        let (wanted, version) = alternative.split_once('@').unwrap_or((alternative, "*"));
        let (is_wildcard, mut is_found) = (aeonix_format::has_wildcard(wanted), false);
        for symbol in contents.symbols.iter().filter(|symbol| is_code(symbol)) {
            let (original, copy) = copies::split(&symbol.name);
            let in_full = (original.len() < symbol.name.len()).then_some((&*symbol.name, Lineage::default()));
            let spelt = [(original, copy)].into_iter().chain(in_full);
            let mut spelt = spelt.map(|(function, lineage)| (spelling(function, wanted), function, lineage));
            let Some((name, function, lineage)) = spelt.find(|(name, ..)| matches(wanted, name)) else {
                continue;
            };
            if !matches(version.trim_start_matches('@'), &symbol.version) {
                continue;
            }
            if symbol.kind == Kind::Indirect {
                // An old version of it may be a plain function, but tracing only that would miss most calls.
                if !is_wildcard {
                    return Err(explain_indirect(contents, &name));
                }
                indirect.insert(name);
            } else if let Some(offset) = contents.offset_of(symbol.address, true)
                && (!is_wildcard || is_called(symbol, contents))
            {
                let candidate = Candidate { symbol, name, function, lineage, is_wildcard };
                if by_offset.get(&offset).is_none_or(|best| candidate.rank() < best.rank()) {
                    by_offset.insert(offset, candidate);
                }
                is_found = true;
            }
        }
        if !is_found && !is_wildcard {
            return Err(explain_missing(contents, alternative));
        }
    }
    add_copies_of_aliases(contents, &mut by_offset);
    if by_offset.is_empty() {
        return Err(match indirect.first() {
            Some(name) => explain_indirect(contents, name),
            None => explain_missing(contents, pattern),
        });
    }

    let site = |(offset, Candidate { symbol, name, function, lineage, .. }): (u64, Candidate<'_>)| Site {
        name: name.into_owned(),
        offset,
        semaphore: 0,
        function: function.into(),
        start: Start {
            address: symbol.address,
            lineage,
            version: symbol.version.clone(),
            ..Start::default()
        },
        is_called: is_called(symbol, contents),
        arguments: Vec::new(),
    };
    let skipped = (!indirect.is_empty()).then(|| {
        let names: Vec<&str> = indirect.iter().take(5).map(AsRef::as_ref).collect();
        let more = indirect.len() - names.len();
        format!(
            "the indirect functions in {}, which only pick the variant that programs call: {}{}",
            contents.path.display(),
            names.join(", "),
            if more > 0 { format!(" and {more} more") } else { String::new() }
        )
    });
    Ok((by_offset.into_iter().map(site).collect(), skipped.into_iter().collect()))
}

/// A copy is named after the function's name in its source, which may be an alias of the one that matched.
fn add_copies_of_aliases<'a>(contents: &'a Contents, by_offset: &mut BTreeMap<u64, Candidate<'a>>) {
    let functions = || contents.symbols.iter().filter(|symbol| symbol.kind == Kind::Function);
    let is_copy = |symbol: &&Symbol| copies::split(&symbol.name).0.len() < symbol.name.len();
    let all_copies: Vec<_> = functions().filter(is_copy).collect();
    if all_copies.is_empty() {
        return;
    }
    let matched = |symbol: &'a Symbol| {
        Some((&*symbol.name, by_offset.get(&contents.offset_of(symbol.address, true)?)?.clone()))
    };
    let aliases: HashMap<_, _> = functions().filter_map(matched).collect();
    for symbol in all_copies {
        let (original, lineage) = copies::split(&symbol.name);
        if let (Some(owner), Some(offset)) = (aliases.get(original), contents.offset_of(symbol.address, true))
            && by_offset.get(&offset).is_none_or(|known| known.function == original)
        {
            by_offset.insert(offset, Candidate { symbol, lineage, ..owner.clone() });
        }
    }
}

fn is_code(symbol: &Symbol) -> bool {
    matches!(symbol.kind, Kind::Function | Kind::Indirect)
}

/// Code that is only jumped to has no return address on its stack, so it has no return to trace.
fn is_called(symbol: &Symbol, contents: &Contents) -> bool {
    symbol.address != contents.entry
        && !copies::is_cold(&symbol.name)
        && !matches("__restore_rt|__restore|__start_context|_dl_runtime_resolve*", &symbol.name)
}

/// A pattern with `::` is about names as Rust or C++ source has them, without parameters.
fn spelling<'a>(name: &'a str, pattern: &str) -> Cow<'a, str> {
    // The demangler drops the suffix, and a cold part must not pass for its function.
    let demangled = (pattern.contains("::") && !copies::is_cold(name)).then(|| demangle(name)).flatten();
    demangled.map_or(Cow::Borrowed(name), Cow::Owned)
}

/// The name in Rust or C++ source, without parameters.
pub fn demangle(name: &str) -> Option<String> {
    let plain = match rustc_demangle::try_demangle(name) {
        Ok(rust) => format!("{rust:#}"),
        // The C++ grammar also takes a bare type, so that it would turn `f` into `float`.
        Err(_) if name.starts_with("_Z") => {
            let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
            cpp_demangle::Symbol::new(name).ok()?.demangle_with_options(&options).ok()?
        }
        Err(_) => return None,
    };
    Some(escaped(plain.as_bytes()))
}

fn explain_missing(contents: &Contents, pattern: &str) -> BinaryError {
    let wanted = pattern.split('@').next().unwrap_or(pattern);
    let named = || contents.symbols.iter().filter(|symbol| matches(wanted, &spelling(&symbol.name, wanted)));
    let versions: BTreeSet<&str> = (named().filter(|symbol| is_code(symbol) && !symbol.version.is_empty()))
        .map(|symbol| symbol.version.as_str())
        .collect();
    let advice = if wanted != pattern && !versions.is_empty() {
        format!("; its versions are {}", Vec::from_iter(versions).join(", "))
    } else if named().any(|symbol| symbol.kind == Kind::Imported) {
        "; it takes that from a library, so name the library".into()
    } else if named().any(|symbol| symbol.kind == Kind::Other) {
        "; that is data".into()
    } else {
        let names: Vec<_> = (contents.symbols.iter().filter(|symbol| is_code(symbol)))
            .map(|symbol| demangle(&symbol.name).map_or(Cow::Borrowed(symbol.name.as_str()), Cow::Owned))
            .collect();
        let stripped =
            if contents.is_stripped { "; it is stripped of all but its exported names" } else { "" };
        format!("{stripped}{}", suggest(wanted, names.iter().map(AsRef::as_ref)))
    };
    BinaryError::Missing { path: contents.path.clone(), what: "function", name: pattern.into(), advice }
}

fn explain_indirect(contents: &Contents, name: &str) -> BinaryError {
    let has = |variants: &String| {
        contents.symbols.iter().any(|symbol| symbol.kind == Kind::Function && matches(variants, &symbol.name))
    };
    // glibc's variants end in the name of an instruction set, and those of a compiler in `.` and a target.
    let candidates = [format!("__{name}_sse*|__{name}_avx*|__{name}_evex*"), format!("{name}.*")];
    let advice = match candidates.into_iter().find(has) {
        Some(variants) => format!("trace the variants, `{variants}`"),
        None => "trace the variants, whose names come with the file's debug symbols".into(),
    };
    BinaryError::Indirect { path: contents.path.clone(), name: name.into(), advice }
}
