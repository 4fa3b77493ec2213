//! `--list 'struct NAME'`: the members of a type of the kernel, or with `uprobe:BINARY:` before it, of a program.

use std::collections::BTreeSet;

use aeonix_binary::{BinaryError, Images, Item, NO_DEBUG_INFO};
use aeonix_bpf::Kernel;
use aeonix_format::btf::{Btf, CType, FixedMember};
use aeonix_format::{HookKind, has_wildcard, matches};

use crate::error::{Error, Result};

const KEYWORDS: [&str; 4] = ["struct ", "union ", "enum ", "class "];

/// Gives `None` for a pattern that names no type. With a wildcard it lists only names.
pub fn list(pattern: &str, process: Option<u32>) -> Option<Result<Vec<String>>> {
    let (start, keyword) =
        KEYWORDS.iter().find_map(|keyword| Some((pattern.find(keyword)?, keyword.trim_end())))?;
    let name = pattern[start + keyword.len()..].trim();
    if start == 0 {
        return Some(in_kernel(keyword, name));
    }
    let binary = pattern[..start]
        .strip_prefix(HookKind::Uprobe.name())?
        .strip_prefix(':')?
        .strip_suffix([':', ' '])?;
    let unreadable =
        |error: BinaryError| Error::Unavailable { hook: pattern.into(), reason: error.to_string() };
    Some(in_binary(binary, (keyword, &name.replace("::", ".")), process).map_err(unreadable))
}

/// The names of the kernel's types that a pattern may have meant.
pub fn nearest(pattern: &str) -> Result<Vec<String>> {
    let Some(name) = KEYWORDS.iter().find_map(|keyword| pattern.strip_prefix(keyword)) else {
        return Ok(Vec::new());
    };
    let kernel = Kernel::default();
    let names = kernel.all_btf()?.flat_map(Btf::type_names);
    Ok(crate::link::nearest(name.trim(), names))
}

fn in_kernel(keyword: &str, pattern: &str) -> Result<Vec<String>> {
    let kernel = Kernel::default();
    let keyword_of = |ty: &CType| match ty {
        CType::Structure(structure) => Some(if structure.is_union { "union" } else { "struct" }),
        CType::Enum(..) => Some("enum"),
        _ => None,
    };
    if has_wildcard(pattern) {
        let of = |btf: &Btf| {
            let is_wanted = |name: &&str| {
                matches(pattern, name) && btf.named_type(name).as_ref().and_then(keyword_of) == Some(keyword)
            };
            btf.type_names().filter(is_wanted).map(|name| format!("{keyword} {name}")).collect::<Vec<_>>()
        };
        return Ok(kernel.all_btf()?.flat_map(of).collect::<BTreeSet<_>>().into_iter().collect());
    }
    let (module, name) =
        pattern.split_once('.').map_or((None, pattern), |(module, name)| (Some(module), name));
    let Some(ty) = kernel.named_type(module, name)? else { return Ok(Vec::new()) };
    let heading = format!("{} {name}", keyword_of(&ty).unwrap_or(keyword));
    Ok(match &ty {
        CType::Structure(structure) => {
            let size = structure.root.as_ref().map(|root| kernel.size_of(root)).transpose()?.flatten();
            layout(&heading, size.unwrap_or(0).into(), &kernel.members(structure).unwrap_or_default())
        }
        CType::Enum(_, id) => {
            enumerators(heading, kernel.enumerators(id).map(|(_, name, value)| (name, value)))
        }
        _ => Vec::new(),
    })
}

fn in_binary(
    binary: &str,
    (keyword, name): (&str, &str),
    process: Option<u32>,
) -> std::result::Result<Vec<String>, BinaryError> {
    let path = aeonix_binary::locate(binary, process)?;
    let image = Images::new(process).open(&path)?;
    let unsuitable = |flaw| BinaryError::Unsuitable { path: path.clone(), flaw };
    let debug = image.debug_info()?.ok_or_else(|| unsuitable(format!("has no types: {NO_DEBUG_INFO}")))?;
    let describe = |(name, item): (String, Item)| match item {
        Item::Type(CType::Fixed(structure)) if let Some(found) = debug.layout(&structure) => layout(
            &format!("{} {name}", if keyword == "enum" { "struct" } else { keyword }),
            found.size,
            &found.members,
        ),
        Item::Type(CType::FixedEnum(_, all)) => {
            enumerators(format!("enum {name}"), all.iter().map(|(name, value)| (name.as_str(), *value)))
        }
        _ => Vec::new(),
    };
    Ok(debug.items(name, 0).map_err(unsuitable)?.into_iter().flat_map(describe).collect())
}

/// A bit field's offset has its first bit after a dot.
fn layout(heading: &str, size: u64, members: &[FixedMember]) -> Vec<String> {
    let line = |FixedMember { name, ty, bit_offset, bits }: &FixedMember| {
        let (bit, width) = match bits {
            0 => Default::default(),
            _ => (
                format!(".{}", bit_offset % 8),
                format!(" ({bits} {})", if *bits == 1 { "bit" } else { "bits" }),
            ),
        };
        format!("{:>8}{bit:2}  {name}: {ty}{width}", bit_offset / 8)
    };
    [format!("{heading} ({size} bytes)")].into_iter().chain(members.iter().map(line)).collect()
}

fn enumerators<'a>(heading: String, all: impl Iterator<Item = (&'a str, i64)>) -> Vec<String> {
    [heading].into_iter().chain(all.map(|(name, value)| format!("    {name} = {value}"))).collect()
}
