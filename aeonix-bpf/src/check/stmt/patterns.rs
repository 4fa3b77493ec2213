//! Patterns: after `reg`, `state` and `loop`, and as the labels of a `dispatch`.

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Labelled, PatternKind};
use rustc_hash::FxHashSet;

use super::body::{Binding, Bound};
use crate::check::Checker;
use crate::check::desugar::results::Variant;
use crate::check::resolve::items::ItemKind;
use crate::check::resolve::names::{Access, Meaning};
use crate::hir::Pattern;
use crate::hir::types::Type;

/// One pattern being checked.
struct Matcher<'a> {
    access: Access,
    /// Whether it may fail to match.
    may_fail: bool,
    names: FxHashSet<&'a str>,
    has_error: bool,
}

impl Matcher<'_> {
    fn new(access: Access, may_fail: bool) -> Self {
        Matcher { access, may_fail, names: FxHashSet::default(), has_error: false }
    }
}

impl<'a> Checker<'a> {
    /// A pattern that always matches. Its names go into the current scope.
    pub fn binding(&mut self, syntax: &'a ast::Pattern, ty: &Type, access: Access) -> Pattern {
        self.pattern(syntax, ty, &mut Matcher::new(access, false))
    }

    /// The pattern of `guard reg x = value`, where `Some` or `Ok` may be left out.
    pub fn opening(&mut self, syntax: &'a ast::Pattern, ty: &Type, value: Span) -> Pattern {
        let mut matcher = Matcher::new(Access::Matched, true);
        if let (Type::Result(_), None) = (ty, self.variant_of(syntax)) {
            return self
                .variant_pattern(Variant::Ok, syntax, ty, &mut matcher, value)
                .unwrap_or(Pattern::Any);
        }
        if let (Type::Option(payload), false) = (ty, is_of_option(syntax)) {
            return Pattern::Some(Box::new(self.pattern(syntax, payload, &mut matcher)));
        }
        let pattern = self.pattern(syntax, ty, &mut matcher);
        if always_matches(&pattern) && !matcher.has_error && *ty != Type::Never {
            let help = "`guard reg` opens one of those; name any other value with a plain `reg`";
            self.error(value, format!("expected an `Option` or a `Result`, but this is `{ty}`"), help);
        }
        pattern
    }

    /// Gives nothing after an error. `is_alone` is whether the arm has no other label.
    pub fn label(&mut self, syntax: &'a ast::Pattern, ty: &Type, is_alone: bool) -> Option<Pattern> {
        if let (PatternKind::Name(name), false) =
            (&syntax.kind, is_of_option(syntax) && matches!(ty, Type::Option(_) | Type::Never))
        {
            let value = self.named_label(name, &ty.widened(), syntax.span);
            return self.constant_pattern(value, &ty.widened(), syntax.span);
        }
        let mut matcher = Matcher::new(Access::Matched, true);
        let pattern = self.pattern(syntax, ty, &mut matcher);
        if !is_alone && !matcher.names.is_empty() {
            self.error(
                syntax.span,
                "a label that names a value must be its arm's only one",
                "give it an arm of its own, or write `_`",
            );
        }
        (!matcher.has_error).then_some(pattern)
    }

    fn pattern(&mut self, syntax: &'a ast::Pattern, ty: &Type, matcher: &mut Matcher<'a>) -> Pattern {
        let (span, variant) = (syntax.span, self.variant_of(syntax));
        let pattern = match &syntax.kind {
            PatternKind::Any => Some(Pattern::Any),
            PatternKind::Invalid => None,
            PatternKind::Name(name) if !(matcher.may_fail && self.is_constant_name(name)) => {
                Some(self.bind(name, ty, matcher, span))
            }
            PatternKind::Typed(inner, wanted) if matcher.may_fail => {
                let wanted = self.resolve_type(wanted);
                let content = self.pattern(inner, &wanted, matcher);
                if !ty.is_dynamic() && *ty != Type::Never {
                    let help = "only a `dynamic` can hold one of several types";
                    self.error(
                        span,
                        format!("this pattern tests a type, but the value is always `{ty}`"),
                        help,
                    );
                }
                (ty.is_dynamic() && wanted != Type::Never)
                    .then(|| self.type_test(&wanted, content, span))
                    .flatten()
            }
            PatternKind::Group(items) if ty.is_dynamic() && matcher.may_fail => {
                let (items, has_rest) = without_rest(items);
                let names: Vec<_> =
                    items.iter().map(|item| item.label.as_ref().map(|name| name.text.as_str())).collect();
                let content = items.iter().map(|item| self.pattern(&item.value, ty, matcher)).collect();
                Some(self.form_test(&names, has_rest, content, span))
            }
            PatternKind::Range(_) if ty.is_dynamic() && matcher.may_fail => {
                let content = self.pattern(syntax, &Type::INT, matcher);
                self.type_test(&Type::INT, content, span)
            }
            PatternKind::Group(items) => self.fields(items, ty, matcher, span),
            PatternKind::Constructor(_, items) if is_of_option(syntax) && matcher.may_fail => {
                let payload = self.payload(ty, items.len() == 1, span);
                let mut patterns: Vec<_> = items
                    .iter()
                    .map(|item| self.pattern(&item.value, payload.unwrap_or(&Type::Never), matcher))
                    .collect();
                payload.and(patterns.pop()).map(|payload| Pattern::Some(Box::new(payload)))
            }
            PatternKind::Constructor(_, items) if let (Some(variant), true) = (variant, matcher.may_fail) => {
                if let [only] = &items[..] {
                    self.variant_pattern(variant, &only.value, ty, matcher, span)
                } else {
                    let name = variant.name();
                    let help = format!("write `{name}(x)`, or for a tuple `{name}((a, b))`");
                    self.error(span, format!("`{name}` holds one value"), help);
                    self.fields(items, &Type::Never, matcher, span)
                }
            }
            PatternKind::Constructor(name, items) if !is_of_option(syntax) && variant.is_none() => {
                let ty = self.struct_of_pattern(name, ty);
                let content = match (ty.content(), &items[..]) {
                    (Some(content), [Labelled { label: None, value }]) if !is_rest(value) => {
                        Some(self.pattern(value, content, matcher))
                    }
                    (content, _) => self.fields(items, content.unwrap_or(&ty), matcher, span),
                };
                content.map(|content| if ty.is_distinct() { Pattern::Fields(vec![content]) } else { content })
            }
            _ if !matcher.may_fail => {
                self.error(
                    span,
                    "this pattern may not match",
                    "write a name here, or test it with `guard reg ... = value { ... }`",
                );
                if let PatternKind::Constructor(_, items) = &syntax.kind {
                    self.fields(items, &Type::Never, matcher, span);
                }
                None
            }
            PatternKind::Name(_) if is_of_option(syntax) => {
                self.payload(ty, true, span).map(|_| Pattern::None)
            }
            PatternKind::Name(name) => {
                let value = self.named_label(name, &ty.widened(), span);
                self.constant_pattern(value, &ty.widened(), span)
            }
            PatternKind::Value(value) => {
                let value = self.value(value, Some(ty));
                self.constant_pattern(value, &ty.widened(), span)
            }
            PatternKind::Range(range) => self.range_pattern(range, &ty.widened(), span),
            PatternKind::Constructor(..) | PatternKind::Typed(..) => None,
        };
        matcher.has_error |= pattern.is_none();
        pattern.unwrap_or(Pattern::Any)
    }

    /// Inside a pattern, only a capital letter marks a constant. So declaring `x` never changes what `Some(x)` means.
    fn is_constant_name(&self, name: &str) -> bool {
        let is_declared =
            name == "None" || self.body.binding(name).is_some() || self.namespace().items.contains_key(name);
        is_declared && name.starts_with(|first: char| first.is_ascii_uppercase())
    }

    fn bind(&mut self, name: &'a str, ty: &Type, matcher: &mut Matcher<'a>, span: Span) -> Pattern {
        if !matcher.names.insert(name) {
            self.error(span, format!("`{name}` stands twice in this pattern"), "rename one, or write `_`");
        }
        self.note_declaration(span, self.body.file, span);
        if *ty == Type::Never {
            self.body.bind(name, Binding { bound: Bound::Invalid, span });
            return Pattern::Any;
        }
        let local = self.body.add_local(ty.clone(), matcher.access == Access::Mutable);
        self.body.bind(name, Binding { bound: Bound::Local(local, matcher.access), span });
        Pattern::Bind(local)
    }

    /// What the `Option` that a `Some` or `None` pattern is matched against holds.
    fn payload<'t>(&mut self, ty: &'t Type, is_well_formed: bool, span: Span) -> Option<&'t Type> {
        let (message, help) = match ty {
            Type::Never => return None,
            _ if !is_well_formed => {
                ("`Some` holds one value".to_owned(), "write `Some(x)`, or for a tuple `Some((a, b))`")
            }
            Type::Option(payload) if **payload != Type::Never => return Some(payload),
            Type::Option(_) => {
                ("this value can only be `None`".to_owned(), "give it a type, such as `Option<int>`")
            }
            _ => (format!("this pattern matches an `Option`, but the value is `{ty}`"), matching_help(ty)),
        };
        self.error(span, message, help);
        None
    }

    /// Whether it is `Ok(...)` or `Err(...)`, and the file has no type of its own by that name.
    fn variant_of(&self, pattern: &ast::Pattern) -> Option<Variant> {
        let PatternKind::Constructor(name, _) = &pattern.kind else { return None };
        let ast::ExpressionKind::Name(name) = &name.kind else { return None };
        let item = self.namespace().items.get(name);
        Variant::named(name).filter(|_| !item.is_some_and(|item| matches!(item.kind, ItemKind::Struct(_))))
    }

    /// `Ok(payload)` or `Err(payload)`
    fn variant_pattern(
        &mut self,
        variant: Variant,
        payload: &'a ast::Pattern,
        ty: &Type,
        matcher: &mut Matcher<'a>,
        span: Span,
    ) -> Option<Pattern> {
        match ty {
            Type::Never => {}
            Type::Result(_)
                if *variant.payload(ty) != Type::Never || matches!(payload.kind, PatternKind::Any) =>
            {
                return Some(variant.pattern(self.pattern(payload, variant.payload(ty), matcher)));
            }
            Type::Result(_) => {
                let message = format!("this value can only be `{}`", variant.other().name());
                self.error(span, message, "give it a type, such as `Result<int, string>`");
            }
            _ => {
                self.error(
                    span,
                    format!("this pattern matches a `Result`, but the value is `{ty}`"),
                    matching_help(ty),
                );
            }
        }
        self.pattern(payload, &Type::Never, matcher);
        None
    }

    /// `ty`, if `name` stands for it.
    fn struct_of_pattern(&mut self, name: &'a ast::Expression, ty: &Type) -> Type {
        let named = match self.meaning(name) {
            Meaning::Struct(id) => self.struct_type(id, name.span),
            Meaning::Value(value, _) if value.diverges() => Type::Never,
            _ => {
                let message = format!("`{}` is not a struct", self.quote(name.span));
                self.error(
                    name.span,
                    message,
                    "a pattern is `Some(x)`, `Ok(x)`, `(a, b)`, `(field: x)`, `Type(x)` or `Struct(field: x)`",
                )
                .ty
            }
        };
        if named == *ty || named == Type::Never || *ty == Type::Never {
            return named;
        }
        self.error(
            name.span,
            format!("this pattern matches `{named}`, but the value is `{ty}`"),
            format!("match a `{ty}`"),
        )
        .ty
    }

    fn fields(
        &mut self,
        items: &'a [Labelled<ast::Pattern>],
        ty: &Type,
        matcher: &mut Matcher<'a>,
        span: Span,
    ) -> Option<Pattern> {
        let (items, has_rest) = without_rest(items);
        let parts = ty.parts();
        let is_positional = items.iter().all(|item| item.label.is_none());
        let positions = match ty {
            Type::Never => None,
            Type::Record(record) => {
                self.field_positions(ty, record, items, has_rest, span).inspect(|positions| {
                    if let Some(member) = positions
                        .iter()
                        .filter_map(|at| self.foreign_member(record, *at))
                        .find(|member| !member.readable)
                    {
                        self.unreadable(ty, member, span);
                    }
                })
            }
            Type::Tuple(_)
                if is_positional && (items.len() == parts.len() || has_rest && items.len() < parts.len()) =>
            {
                Some((0..items.len()).collect())
            }
            _ => {
                let help = match ty {
                    Type::Tuple(_) => {
                        format!("write {} patterns, without names; `_` matches anything", parts.len())
                    }
                    Type::Distinct(_) => format!("write `{ty}(...)`"),
                    _ => "only a tuple, a record or a struct can be taken apart".to_owned(),
                };
                self.error(span, format!("this pattern does not fit `{ty}`"), help);
                None
            }
        };
        let Some(positions) = positions else {
            items.iter().for_each(|item| drop(self.pattern(&item.value, &Type::Never, matcher)));
            return None;
        };
        let mut fields = vec![Pattern::Any; parts.len()];
        for (item, position) in items.iter().zip(positions) {
            fields[position] = self.pattern(&item.value, parts[position], matcher);
        }
        Some(Pattern::Fields(fields))
    }
}

pub fn matching_help(ty: &Type) -> &'static str {
    match ty {
        Type::Option(_) => "write `Some(x)` or `None`",
        Type::Result(_) => "write `Ok(x)` or `Err(e)`",
        Type::Distinct(_) => "put the type's name around the pattern, as in `Type(pattern)`",
        Type::Dynamic(_) => "name its type first, as in `Some(n) as Option<int>`",
        _ => "match the value itself",
    }
}

/// Whether it is `Some(...)` or `None`.
fn is_of_option(pattern: &ast::Pattern) -> bool {
    match &pattern.kind {
        PatternKind::Name(name) => name == "None",
        PatternKind::Constructor(name, _) => {
            matches!(&name.kind, ast::ExpressionKind::Name(name) if name == "Some")
        }
        _ => false,
    }
}

/// Also gives whether there was a last `..`.
fn without_rest(items: &[Labelled<ast::Pattern>]) -> (&[Labelled<ast::Pattern>], bool) {
    match items {
        [items @ .., Labelled { label: None, value }] if is_rest(value) => (items, true),
        _ => (items, false),
    }
}

/// Whether it is a bare `..`.
fn is_rest(pattern: &ast::Pattern) -> bool {
    matches!(&pattern.kind, PatternKind::Range(range) if range.start.is_none() && range.end.is_none())
}

pub fn always_matches(pattern: &Pattern) -> bool {
    match pattern {
        Pattern::Any | Pattern::Bind(_) => true,
        Pattern::Fields(fields) => fields.iter().all(always_matches),
        Pattern::Range(..) | Pattern::Text(_) | Pattern::Some(_) | Pattern::None | Pattern::View(..) => false,
    }
}
