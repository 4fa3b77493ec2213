//! What `--list` and `--doctor` say of hooks in user code.

use std::path::Path;

use aeonix_binary as binary;
use aeonix_format::btf::CType;
use aeonix_format::{HookKind, split_function_hook, split_usdt_hook};

use crate::error::{Error, Result};
use crate::link::features::{self, Finding, lacking};
use crate::link::listing::Listing;
use crate::sys::rights;

/// What the pattern leaves out after its binary matches anything.
pub(in crate::link) fn list(listing: &mut Listing<'_>, kind: HookKind) -> Result {
    let find = if kind == HookKind::Usdt { binary::markers } else { binary::functions };
    let pattern = completed(&listing.pattern[kind.name().len() + 1..], kind == HookKind::Usdt);
    let hook = listing.pattern;
    let unavailable =
        |error: binary::BinaryError| Error::Unavailable { hook: hook.into(), reason: error.to_string() };
    let binary::Matches { image, mut sites, inlined, .. } =
        find(&pattern, listing.process).map_err(unavailable)?;
    sites.extend(inlined);
    sites.sort_by(|left, right| {
        (&left.name, left.start.is_altered()).cmp(&(&right.name, right.start.is_altered()))
    });
    sites.dedup_by(|left, right| left.name == right.name);
    let describe = |site: &binary::Site| {
        let signature = (kind != HookKind::Usdt).then(|| image.signature(&site.start, 0)).transpose();
        let Some(signature) = signature.map_err(unavailable)?.flatten() else {
            return Ok(site.describe_arguments());
        };
        let has_result = kind.is_return() && signature.result != CType::Void;
        let arguments = signature.parameters.iter().map(|(name, ty)| format!("args.{name}: {ty}"));
        Ok(arguments.chain(has_result.then(|| format!("probe.result: {}", signature.result))).collect())
    };
    sites
        .iter()
        .try_for_each(|site| listing.push(format!("{}:{}", kind.name(), site.name), |_| describe(site)))
}

/// Adds a `*` for each part that is left out. Only the file system can tell a colon in a path from one after it.
fn completed(target: &str, is_usdt: bool) -> String {
    let is_file = |text: &str| text.contains('/') && Path::new(text).is_file();
    let missing = match target.rsplit_once(':') {
        _ if !is_usdt => usize::from(is_file(target) || split_function_hook(target).is_none()),
        Some((binary, _)) if !is_file(target) => {
            usize::from(is_file(binary) || split_usdt_hook(target).is_none())
        }
        _ => 2,
    };
    format!("{target}{}", ":*".repeat(missing))
}

pub(in crate::link) fn examine() -> Vec<(&'static str, Finding)> {
    let has_many = features::has_many_uprobes();
    let allowed = features::has_source("uprobe", "CONFIG_UPROBE_EVENTS").and_then(|found| match () {
        _ if has_many => Ok(found),
        _ if rights::are_uprobes_reserved() => {
            Err(lacking("this kernel keeps them for administrators", rights::UPROBE_REMEDY))
        }
        _ => features::perf_events(),
    });
    vec![
        ("uprobes, USDT", allowed),
        ("quick uprobe wildcards", features::quick(has_many, "Linux 6.6 or later")),
    ]
}
