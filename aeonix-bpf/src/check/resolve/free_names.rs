//! The names that a piece of syntax takes from the top level. A name that it might bind itself counts too.

use aeonix_grammar::ast::{
    self, Block, Condition, DeclarationKind, ExpressionKind as Syntax, Iteration, PatternKind, Segment,
    StatementKind, TypeKind,
};

#[derive(Default)]
pub struct FreeNames<'a> {
    pub found: Vec<&'a str>,
    bound: Vec<&'a str>,
}

impl<'a> FreeNames<'a> {
    pub fn declaration(&mut self, declaration: &'a ast::Declaration) {
        match &declaration.kind {
            DeclarationKind::Unit(unit) => self.unit(unit),
            DeclarationKind::Variable(variable) => {
                variable.ty.iter().for_each(|ty| self.ty(ty));
                self.all(&variable.value);
                self.pattern(&variable.pattern, true);
            }
            DeclarationKind::Struct(_, members) => members.iter().for_each(|member| self.ty(&member.ty)),
            DeclarationKind::Distinct(_, ty) => self.ty(ty),
            DeclarationKind::Link(_) => {}
        }
    }

    fn unit(&mut self, unit: &'a ast::Unit) {
        self.scoped(|names| {
            let types = unit.parameters.iter().filter_map(|parameter| parameter.ty.as_ref());
            types.chain(&unit.result).for_each(|ty| names.ty(ty));
            names.bound.extend(unit.parameters.iter().map(|parameter| parameter.name.text.as_str()));
            unit.body.iter().for_each(|body| names.block(body));
        });
    }

    fn name(&mut self, name: &'a str) {
        // A longer search could take quadratic time, and a name that is missed only counts as free.
        if !self.bound.iter().rev().take(256).any(|bound| *bound == name) {
            self.found.push(name);
        }
    }

    fn scoped(&mut self, visit: impl FnOnce(&mut Self)) {
        let outer = self.bound.len();
        visit(self);
        self.bound.truncate(outer);
    }

    fn block(&mut self, block: &'a Block) {
        self.scoped(|names| block.statements.iter().for_each(|statement| names.statement(statement)));
    }

    fn statement(&mut self, statement: &'a ast::Statement) {
        match &statement.kind {
            StatementKind::Declaration(declaration) => self.declaration(declaration),
            StatementKind::Assign { target, value, .. } => self.all([&**target, value]),
            StatementKind::Emit(values) | StatementKind::Spawn(values) => self.all(values),
            StatementKind::Expression(value) => self.expression(value),
            StatementKind::Loop(iteration, body) => self.scoped(|names| {
                let (bindings, values) = match &**iteration {
                    Iteration::While(condition) => return names.branch(condition, body),
                    Iteration::Range { bindings, start, end, .. } => (bindings, vec![start, end]),
                    Iteration::Over { bindings, collection } => (bindings, vec![collection]),
                };
                names.all(values);
                bindings.iter().for_each(|binding| names.pattern(binding, true));
                names.block(body);
            }),
        }
    }

    fn branch(&mut self, condition: &'a Condition, body: &'a Block) {
        self.expression(&condition.value);
        self.scoped(|names| {
            condition.pattern.iter().for_each(|pattern| names.pattern(pattern, false));
            names.block(body);
        });
    }

    fn all(&mut self, values: impl IntoIterator<Item = &'a ast::Expression>) {
        values.into_iter().for_each(|value| self.expression(value));
    }

    fn expression(&mut self, syntax: &'a ast::Expression) {
        match &syntax.kind {
            Syntax::Integer { .. } | Syntax::Float(_) | Syntax::Bool(_) | Syntax::Text { .. } => {}
            Syntax::Halt | Syntax::Skip | Syntax::Invalid => {}
            Syntax::Name(name) => self.name(name),
            Syntax::Interpolated(segments) => self.all(segments.iter().filter_map(|segment| match segment {
                Segment::Value(value, _) => Some(value),
                Segment::Text(_) => None,
            })),
            Syntax::Group(items) => self.all(items.iter().map(|item| &item.value)),
            Syntax::Array(elements) => self.all(elements),
            Syntax::Table(entries) => self.all(entries.iter().flat_map(|(key, value)| [key, value])),
            Syntax::Field(only, _) | Syntax::Try(only) | Syntax::Unary(_, only) => self.expression(only),
            Syntax::Exit(value) => self.all(value.as_deref()),
            Syntax::Repeat(first, second)
            | Syntax::Index(first, second)
            | Syntax::Binary(_, first, second)
            | Syntax::Compare(_, first, second)
            | Syntax::And(first, second)
            | Syntax::Or(first, second)
            | Syntax::In(first, second) => self.all([&**first, second]),
            Syntax::Slice(text, range) => {
                self.all([&**text].into_iter().chain(&range.start).chain(&range.end))
            }
            Syntax::Call(call) => {
                call.type_argument.iter().for_each(|ty| self.ty(ty));
                self.all(
                    [&call.callee].into_iter().chain(call.arguments.iter().map(|argument| &argument.value)),
                );
            }
            Syntax::Cast(value, ty) => {
                self.expression(value);
                self.ty(ty);
            }
            Syntax::Block(block) => self.block(block),
            Syntax::Closure(unit) => self.unit(unit),
            Syntax::Guard(branches, fall) => {
                branches.iter().for_each(|(condition, body)| self.branch(condition, body));
                fall.iter().for_each(|body| self.block(body));
            }
            Syntax::Dispatch(selector, arms) => {
                self.expression(selector);
                for arm in arms {
                    self.scoped(|names| {
                        for label in &arm.labels {
                            match &label.kind {
                                PatternKind::Name(name) => names.name(name),
                                _ => names.pattern(label, false),
                            }
                        }
                        names.block(&arm.body);
                    });
                }
            }
        }
    }

    /// Unless it `always_matches`, a name with a capital may be a constant.
    fn pattern(&mut self, pattern: &'a ast::Pattern, always_matches: bool) {
        let parts = match &pattern.kind {
            PatternKind::Any | PatternKind::Invalid => return,
            PatternKind::Name(name) if !always_matches && name.starts_with(char::is_uppercase) => {
                return self.name(name);
            }
            PatternKind::Name(name) => return self.bound.push(name),
            PatternKind::Value(value) => return self.expression(value),
            PatternKind::Range(range) => return self.all(range.start.iter().chain(&range.end)),
            PatternKind::Constructor(name, parts) => {
                self.expression(name);
                parts
            }
            PatternKind::Typed(inner, ty) => {
                self.ty(ty);
                return self.pattern(inner, false);
            }
            PatternKind::Group(parts) => parts,
        };
        parts.iter().for_each(|part| self.pattern(&part.value, false));
    }

    fn ty(&mut self, ty: &'a ast::Type) {
        match &ty.kind {
            // A local never hides a type.
            TypeKind::Named(path, arguments) => {
                self.found.push(&path[0].text);
                arguments.iter().for_each(|argument| self.ty(argument));
            }
            TypeKind::Configured(_, values) => self.all(values.iter().map(|value| &value.value)),
            TypeKind::Group(items) => items.iter().for_each(|item| self.ty(&item.value)),
            TypeKind::Array(element, length) => {
                self.ty(element);
                self.expression(length);
            }
            TypeKind::Pointer(inner) | TypeKind::Reference(inner) => self.ty(inner),
            TypeKind::Unit(parameters, result) => parameters
                .iter()
                .map(|parameter| &parameter.value)
                .chain(result.as_deref())
                .for_each(|ty| self.ty(ty)),
            TypeKind::Invalid => {}
        }
    }
}
