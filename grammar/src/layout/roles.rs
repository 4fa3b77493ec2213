//! What the parser knows of a symbol that the tokens do not tell, such as whether a `-` has one operand or two.

use std::collections::HashMap;

use pest::iterators::Pair;

use crate::parser::Rule;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Infix,
    Prefix,
    /// A bracket that follows its operand, as in a call.
    Suffix,
    /// The `{` before arms or fields, where a comma ends an item.
    List,
    /// The braces in `link a.{b, c}`.
    Selection,
    /// A literal or a range's dots.
    Whole,
}

/// By offset, each with the length of what it covers.
#[derive(Default)]
pub(crate) struct Roles(HashMap<u32, (Role, u32)>);

impl Roles {
    pub(super) fn at(&self, offset: u32) -> Option<(Role, u32)> {
        self.0.get(&offset).copied()
    }

    /// `base` is the offset at which the parse of the statement began.
    pub(crate) fn add(&mut self, whole: &Pair<Rule>, base: usize) {
        use Rule::*;
        for pair in whole.clone().into_inner().flatten() {
            let (start, source) = (base + pair.as_span().start(), pair.as_str().trim_ascii_end());
            let mut mark = |place: usize, role, length: usize| {
                self.0.insert((start + place) as u32, (role, length as u32))
            };
            match pair.as_rule() {
                sum | product | shift | comparison | and | or | bit_and | bit_xor | bit_or => {
                    mark(0, Role::Infix, source.len())
                }
                assign | equals | arrow | in_word | as_word => mark(0, Role::Infix, source.len()),
                result => mark(0, Role::Infix, 2),
                negate | not | complement | dereference | reference | pointer => mark(0, Role::Prefix, 1),
                arguments | index | parameters => mark(0, Role::Suffix, 1),
                arms | members => mark(0, Role::List, 1),
                number | string | interpolated | range => mark(0, Role::Whole, source.len()),
                selection => {
                    mark(source.find('{').unwrap_or(0), Role::Selection, 1);
                    mark(source.len() - 1, Role::Selection, 1)
                }
                pattern => {
                    match pair.clone().into_inner().nth(1).filter(|second| second.as_rule() == pattern_group)
                    {
                        Some(fields) => mark(base + fields.as_span().start() - start, Role::Suffix, 1),
                        None => None,
                    }
                }
                _ => None,
            };
        }
    }
}
