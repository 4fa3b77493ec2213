//! Types as the source spells them, with their typedefs and qualifiers. Only listings want them so.

use super::types::DEEPEST;
use super::{Btf, Entry, kind};
use crate::ParameterContext;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Declaration {
    /// Each name, with its type.
    pub parameters: Vec<(String, String)>,
    /// `None` for `void`.
    pub result: Option<String>,
}

impl Btf {
    /// That of a function or a raw tracepoint.
    pub fn declaration(&self, context: ParameterContext, name: &str) -> Option<Declaration> {
        let prototype = self.prototype_entry(context, name)?;
        let each = |(name, ty): (&str, u32)| (name.to_owned(), spell(self.entry(ty), "", 0));
        Some(Declaration {
            parameters: prototype.parameters(context).map(each).collect(),
            result: prototype.target().map(|ty| spell(Some(ty), "", 0)),
        })
    }
}

/// C reads a declaration from the inside out. `inner` is what has been written so far.
fn spell(entry: Option<Entry>, inner: &str, depth: usize) -> String {
    let before = |words: &str| format!("{words} {inner}").trim_end().to_owned();
    let Some(entry) = entry.filter(|_| depth < DEEPEST) else { return before("void") };
    let bound = || if inner.starts_with('*') { format!("({inner})") } else { inner.to_owned() };
    let next = |inner: &str| spell(entry.target(), inner, depth + 1);
    let qualified = |word| match entry.target() {
        Some(target) if target.kind == kind::POINTER => next(&before(word)),
        _ => format!("{word} {}", next(inner)),
    };
    let tagged = |tag| before(format!("{tag} {}", entry.name()).trim_end());
    match entry.kind {
        kind::POINTER => next(&format!("*{inner}")),
        kind::CONST => qualified("const"),
        kind::VOLATILE => qualified("volatile"),
        kind::RESTRICT | kind::TYPE_TAG => next(inner),
        kind::ARRAY => {
            spell(entry.btf.entry(entry.word(3)), &format!("{}[{}]", bound(), entry.word(5)), depth + 1)
        }
        kind::PROTOTYPE => {
            // One level is enough for a reader, and a damaged file cannot make that explode.
            let each = |(_, ty, _)| match entry.btf.entry(ty) {
                Some(ty) if depth < DEEPEST / 4 => spell(Some(ty), "", DEEPEST / 4),
                _ => "...".into(),
            };
            let parameters: Vec<_> = entry.items().take(DEEPEST).map(each).collect();
            let list = if parameters.is_empty() { "void".into() } else { parameters.join(", ") };
            next(&format!("{}({list})", bound()))
        }
        kind::UNION => tagged("union"),
        kind::FORWARD if entry.flag() => tagged("union"),
        kind::STRUCT | kind::FORWARD => tagged("struct"),
        kind::ENUM | kind::ENUM64 => tagged("enum"),
        _ => before(entry.name()),
    }
}
