//! Declarations, and the lists of statements in which attributes and `expose` find theirs.

use pest::Parser;
use pest::iterators::Pairs;

use super::{Builder, Children, Pair, invalid, recover};
use crate::Span;
use crate::ast::*;
use crate::parser::{Grammar, Rule};

/// What stands before a declaration.
#[derive(Default)]
struct Modifiers {
    attributes: Vec<Attribute>,
    exposed: Option<Span>,
}

impl<'a> Builder<'a> {
    /// Parses and builds the statements from an offset on, and gives the offset of the `}` or the end that follows
    /// them. An error is the offset at which the parser gave up.
    pub(super) fn statements_from(&mut self, mut offset: usize) -> Result<(Vec<Statement>, usize), usize> {
        let (mut statements, mut modifiers) = (Vec::new(), Modifiers::default());
        loop {
            self.base = offset;
            let mut pairs = Grammar::parse(Rule::step, &self.outline[offset..])
                .map_err(|error| offset + recover::position(&error))?;
            offset += pairs.next_back().expect("a step ends with the rest").as_span().start();
            let Some(pair) = pairs.next() else { break };
            self.roles.iter_mut().for_each(|roles| roles.add(&pair, self.base));
            let starts_unit = pair.as_rule() == Rule::unit_start;
            let brace = self.base + pair.as_span().end() - 1;
            let Some(mut statement) = self.any_statement(pair, &mut modifiers) else { continue };
            if starts_unit
                && let StatementKind::Declaration(declaration) = &mut statement.kind
                && let DeclarationKind::Unit(unit) = &mut declaration.kind
            {
                let (statements, end) = self.statements_from(offset)?;
                offset = end + 1;
                let span = Span::new(brace, offset.min(self.text.len()));
                (unit.body, statement.span) = (Some(Block { statements, span }), statement.span.to(span));
            }
            statements.push(statement);
        }
        self.refuse_modifiers(modifiers);
        statements.shrink_to_fit();
        Ok((statements, offset))
    }

    pub(super) fn statements(&mut self, pairs: Pairs<'a, Rule>) -> Vec<Statement> {
        let (mut statements, mut modifiers) = (Vec::with_capacity(pairs.len()), Modifiers::default());
        statements.extend(pairs.filter_map(|pair| self.any_statement(pair, &mut modifiers)));
        self.refuse_modifiers(modifiers);
        statements
    }

    /// Gives nothing for a modifier, which waits for its declaration.
    fn any_statement(&mut self, pair: Pair<'a>, modifiers: &mut Modifiers) -> Option<Statement> {
        let span = self.span(&pair);
        match pair.as_rule() {
            Rule::attach | Rule::attribute => {
                modifiers.attributes.push(self.attribute(pair));
                None
            }
            Rule::expose_word => {
                self.keyword(&pair);
                if modifiers.exposed.replace(span).is_some() {
                    self.error(span, "`expose` stands twice", "remove one");
                }
                None
            }
            Rule::unit
            | Rule::unit_start
            | Rule::extern_unit
            | Rule::variable
            | Rule::structure
            | Rule::distinct
            | Rule::link => {
                let Modifiers { attributes, exposed } = std::mem::take(modifiers);
                let declaration = Declaration { attributes, exposed, kind: self.declaration(pair) };
                Some(Statement { kind: StatementKind::Declaration(Box::new(declaration)), span })
            }
            Rule::invalid => {
                *modifiers = Modifiers::default();
                self.recover(pair, Rule::statement);
                Some(Statement { kind: StatementKind::Expression(invalid(span)), span })
            }
            _ => {
                self.refuse_modifiers(std::mem::take(modifiers));
                Some(self.statement(pair))
            }
        }
    }

    fn refuse_modifiers(&mut self, modifiers: Modifiers) {
        for Attribute { name, .. } in modifiers.attributes {
            let help = "an attribute stands before a `unit` or a `state`; a comment starts with `//`";
            self.error(name.span, format!("no declaration follows `#{}`", name.text), help);
        }
        if let Some(span) = modifiers.exposed {
            let help = "put it before the declaration: `expose unit greet() { ... }`";
            self.error(span, "no declaration follows `expose`", help);
        }
    }

    fn attribute(&mut self, pair: Pair<'a>) -> Attribute {
        let rule = pair.as_rule();
        let mut children = Children::of(pair);
        let mut name = self.name(children.required());
        name.text.remove(0);
        let argument = if rule == Rule::attach {
            AttributeArgument::Hooks(children.map(|hook| self.hook(hook)).collect())
        } else if children.optional(Rule::interval_word).is_some() {
            AttributeArgument::Interval(self.expression(children.required()))
        } else {
            children
                .next()
                .map_or(AttributeArgument::None, |value| AttributeArgument::Value(self.expression(value)))
        };
        Attribute { name, argument }
    }

    fn hook(&mut self, pair: Pair<'a>) -> Name {
        let span = self.span(&pair);
        if pair.as_str().ends_with('"') {
            return Name { text: String::from_utf8_lossy(&self.string(&pair)).into_owned(), span };
        }
        Name { text: self.text[span.range()].to_owned(), span }
    }

    fn declaration(&mut self, pair: Pair<'a>) -> DeclarationKind {
        let rule = pair.as_rule();
        let mut children = Children::of(pair);
        children.optional(Rule::extern_word);
        let keyword = children.required();
        self.keyword(&keyword);
        match rule {
            Rule::unit | Rule::unit_start | Rule::extern_unit => {
                let name = self.new_name(children.required());
                DeclarationKind::Unit(self.unit(name, children))
            }
            Rule::variable => DeclarationKind::Variable(self.variable(&keyword, children)),
            Rule::link => DeclarationKind::Link(self.link(children)),
            Rule::structure => {
                let name = self.new_name(children.required());
                let members = Children::of(children.required()).map(|member| self.member(member));
                DeclarationKind::Struct(name, members.collect())
            }
            _ => DeclarationKind::Distinct(self.new_name(children.required()), self.ty(children.required())),
        }
    }

    pub(super) fn unit(&mut self, name: Name, mut children: Children<'a>) -> Unit {
        let parameters = Children::of(children.required()).map(|parameter| {
            let mut parts = Children::of(parameter);
            Parameter {
                name: self.new_name(parts.required()),
                ty: parts.next().map(|ty| self.inner_type(ty)),
            }
        });
        Unit {
            name,
            parameters: parameters.collect(),
            result: children.optional(Rule::result).map(|result| self.inner_type(result)),
            body: children.next().map(|body| self.block(body)),
        }
    }

    fn variable(&mut self, keyword: &Pair, mut children: Children<'a>) -> Variable {
        Variable {
            // Another language's word may mean either, and `state` allows all that `reg` does.
            kind: VariableKind::spelled(keyword.as_str()).unwrap_or(VariableKind::State),
            pattern: self.binding(children.required()),
            ty: children.optional(Rule::annotation).map(|ty| self.inner_type(ty)),
            value: children.optional(Rule::equals).map(|_| self.expression(children.required())),
        }
    }

    fn member(&mut self, pair: Pair<'a>) -> Member {
        let mut children = Children::of(pair);
        let exposed = children.optional(Rule::expose_word).inspect(|word| self.keyword(word)).is_some();
        let mut name = self.name(children.required());
        let (mut readable, mut writable) = (exposed, exposed);
        if let Some(second) = children.optional(Rule::word) {
            let access = std::mem::replace(&mut name, self.name(second));
            match access.text.as_str() {
                "get" => writable = false,
                "set" => readable = false,
                other => {
                    let help = "write `expose`, `expose(get)` or `expose(set)`";
                    self.error(access.span, format!("a field cannot be exposed for `{other}`"), help);
                }
            }
        }
        Member { name, ty: self.inner_type(children.required()), readable, writable }
    }

    fn link(&mut self, mut children: Children<'a>) -> Link {
        let path = self.path(children.required());
        let binding = if children.optional(Rule::as_word).is_some() {
            LinkBinding::Alias(self.new_name(children.required()))
        } else {
            children.next().map_or(LinkBinding::Path, |names| LinkBinding::Selection(self.path(names)))
        };
        Link { path, binding }
    }
}
