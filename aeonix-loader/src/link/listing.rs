//! `--list`: the hooks that this machine has.

use std::collections::BTreeSet;

use aeonix_bpf::Kernel;
use aeonix_format::HookKind;
use aeonix_format::btf::CType;
use aeonix_format::matches;

use crate::error::Result;

pub(super) struct Listing<'a> {
    pub pattern: &'a str,
    verbose: bool,
    pub process: Option<u32>,
    pub kernel: Kernel,
    lines: Vec<String>,
}

/// The lines for the hooks that match. `warn` is told of each kind that cannot be listed.
pub fn list_hooks(
    pattern: &str,
    verbose: bool,
    process: Option<u32>,
    warn: impl Fn(String),
) -> Result<Vec<String>> {
    let mut listing = Listing { pattern, verbose, process, kernel: Kernel::default(), lines: Vec::new() };
    let named = pattern.split_once(':').map(|(kind, _)| kind);
    if let Some(kind) = named.and_then(HookKind::from_prefix) {
        super::list(&mut listing, kind)?;
        return Ok(listing.lines);
    }
    // `sched:*` may be the last two parts of a hook that has three.
    let is_wanted = |kind: HookKind| {
        named.is_none_or(|named| matches(named, kind.name())) || kind.spec().syntax.split(':').count() != 2
    };
    for &kind in HookKind::ALL.iter().filter(|&&kind| kind.spec().is_listed && is_wanted(kind)) {
        if let Err(error) = super::list(&mut listing, kind) {
            warn(format!("the `{}` hooks are left out: {error}", kind.name()));
        }
    }
    Ok(listing.lines)
}

impl Listing<'_> {
    /// A pattern may leave out the first parts of a name, as in `vfs_read` or `sched:*`.
    pub fn add(&mut self, hook: String, values: impl FnOnce(&Kernel) -> Result<Vec<String>>) -> Result {
        if self.wants(&hook) { self.push(hook, values) } else { Ok(()) }
    }

    fn wants(&self, hook: &str) -> bool {
        let tails = hook.match_indices(':').map(|(colon, _)| &hook[colon + 1..]);
        tails.chain([hook]).any(|name| matches(self.pattern, name))
    }

    /// The names that match as hooks of this kind, in order.
    pub fn select<'a>(&self, kind: HookKind, names: impl Iterator<Item = &'a str>) -> BTreeSet<&'a str> {
        let kind = kind.name();
        // Most of some 50,000 names can be ruled out by the longest plain part of the pattern's last part.
        let last = self.pattern.rsplit(':').next().unwrap_or("");
        let part =
            last.split('*').filter(|part| !kind.contains(part)).max_by_key(|part| part.len()).unwrap_or("");
        names.filter(|name| name.contains(part) && self.wants(&format!("{kind}:{name}"))).collect()
    }

    pub fn push(&mut self, hook: String, values: impl FnOnce(&Kernel) -> Result<Vec<String>>) -> Result {
        self.lines.push(hook);
        if self.verbose {
            self.lines.extend(values(&self.kernel)?.into_iter().map(|value| format!("    {value}")));
        }
        Ok(())
    }

    /// Adds hooks whose parameters BTF describes.
    pub fn add_described(&mut self, kind: HookKind, names: BTreeSet<&str>) -> Result {
        for name in names {
            self.push(format!("{}:{name}", kind.name()), |kernel| {
                let found = kind.spec().context.in_btf().map(|context| kernel.find_prototype(context, name));
                let Some(prototype) = found.transpose()?.flatten() else { return Ok(Vec::new()) };
                let parameters = prototype
                    .parameters
                    .iter()
                    .enumerate()
                    .filter(|(_, parameter)| !parameter.words.is_empty());
                let values = parameters.map(|(position, parameter)| match parameter.name.as_str() {
                    "" => format!("args[{position}]: {}", parameter.ty),
                    name => format!("args.{name}: {}", parameter.ty),
                });
                let has_result = kind.is_return() && prototype.result != CType::Void;
                Ok(values.chain(has_result.then(|| format!("probe.result: {}", prototype.result))).collect())
            })?;
        }
        Ok(())
    }
}
