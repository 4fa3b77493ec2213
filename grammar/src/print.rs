//! Prints the syntax tree as nested lists, one statement to a line, for `--emit ast` and for tests.

use std::fmt::{self, Display};

use crate::ast::*;

impl Display for File {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut printer = Printer { out: String::new(), indent: 0 };
        for statement in &self.statements {
            statement.print(&mut printer);
            printer.out.push('\n');
        }
        formatter.write_str(&printer.out)
    }
}

struct Printer {
    out: String,
    indent: usize,
}

impl Printer {
    fn atom(&mut self, text: impl Display) {
        if !(self.out.is_empty() || self.out.ends_with(['(', ' ', '\n'])) {
            self.out.push(' ');
        }
        self.out += &text.to_string();
    }

    fn list(&mut self, head: &str, parts: &[&dyn Print]) {
        self.atom(format_args!("({head}"));
        parts.iter().for_each(|part| part.print(self));
        self.out.push(')');
    }

    fn lines<T: Print>(&mut self, items: &[T]) {
        self.atom('{');
        self.indent += 1;
        for item in items {
            self.new_line();
            item.print(self);
        }
        self.indent -= 1;
        if !items.is_empty() {
            self.new_line();
        }
        self.out.push('}');
    }

    fn new_line(&mut self) {
        self.out.push('\n');
        self.out += &"  ".repeat(self.indent);
    }
}

trait Print {
    fn print(&self, printer: &mut Printer);
}

impl<T: Print> Print for Box<T> {
    fn print(&self, printer: &mut Printer) {
        T::print(self, printer);
    }
}

impl<T: Print> Print for Option<T> {
    fn print(&self, printer: &mut Printer) {
        self.iter().for_each(|value| value.print(printer));
    }
}

impl<T: Print> Print for Vec<T> {
    fn print(&self, printer: &mut Printer) {
        self.iter().for_each(|value| value.print(printer));
    }
}

impl<A: Print, B: Print> Print for (A, B) {
    fn print(&self, printer: &mut Printer) {
        self.0.print(printer);
        self.1.print(printer);
    }
}

impl<T: Print> Print for Labelled<T> {
    fn print(&self, printer: &mut Printer) {
        if let Some(label) = &self.label {
            printer.atom(format_args!("{}:", label.text));
        }
        self.value.print(printer);
    }
}

impl Print for &str {
    fn print(&self, printer: &mut Printer) {
        printer.atom(self);
    }
}

impl Print for Name {
    fn print(&self, printer: &mut Printer) {
        printer.atom(&self.text);
    }
}

impl Print for Block {
    fn print(&self, printer: &mut Printer) {
        printer.lines(&self.statements);
    }
}

impl Print for Statement {
    fn print(&self, printer: &mut Printer) {
        match &self.kind {
            StatementKind::Declaration(declaration) => declaration.print(printer),
            StatementKind::Assign { target, operator, value } => {
                printer
                    .list(&format!("{}=", operator.map_or("", BinaryOperator::spelling)), &[target, value]);
            }
            StatementKind::Emit(values) => printer.list("emitln", &[values]),
            StatementKind::Spawn(values) => printer.list("spawn", &[values]),
            StatementKind::Loop(iteration, body) => match &**iteration {
                Iteration::While(condition) => printer.list("loop", &[condition, body]),
                Iteration::Range { bindings, start, end, inclusive } => {
                    printer.list("loop", &[bindings, &"in", start, &dots(*inclusive), end, body]);
                }
                Iteration::Over { bindings, collection } => {
                    printer.list("loop", &[bindings, &"in", collection, body])
                }
            },
            StatementKind::Expression(expression) => expression.print(printer),
        }
    }
}

impl Print for Declaration {
    fn print(&self, printer: &mut Printer) {
        for Attribute { name, argument } in &self.attributes {
            let head = format!("#{}", name.text);
            match argument {
                AttributeArgument::None => printer.list(&head, &[]),
                AttributeArgument::Hooks(hooks) => printer.list(&head, &[hooks]),
                AttributeArgument::Value(value) => printer.list(&head, &[value]),
                AttributeArgument::Interval(value) => printer.list(&head, &[&"interval", value]),
            }
        }
        self.exposed.map(|_| "expose").print(printer);
        match &self.kind {
            DeclarationKind::Unit(Unit { name, parameters, result, body }) => {
                let head = if body.is_some() { "unit" } else { "extern unit" };
                printer.list(head, &[name, parameters, &result.as_ref().map(|_| "->"), result, body]);
            }
            DeclarationKind::Variable(Variable { kind, pattern, ty, value }) => {
                printer.list(kind.spelling(), &[pattern, &ty.as_ref().map(|_| ":"), ty, value]);
            }
            DeclarationKind::Struct(name, members) => printer.list("struct", &[name, members]),
            DeclarationKind::Distinct(name, ty) => printer.list("type", &[name, ty]),
            DeclarationKind::Link(Link { path, binding }) => {
                let head = format!("link {}", dotted(path));
                match binding {
                    LinkBinding::Path => printer.list(&head, &[]),
                    LinkBinding::Alias(alias) => printer.list(&head, &[&"as", alias]),
                    LinkBinding::Selection(names) => printer.list(&head, &[&"for", names]),
                }
            }
        }
    }
}

impl Print for Parameter {
    fn print(&self, printer: &mut Printer) {
        printer.list(&self.name.text, &[&self.ty]);
    }
}

impl Print for Member {
    fn print(&self, printer: &mut Printer) {
        printer.list(
            &self.name.text,
            &[&self.ty, &self.readable.then_some("get"), &self.writable.then_some("set")],
        );
    }
}

impl Print for Type {
    fn print(&self, printer: &mut Printer) {
        match &self.kind {
            TypeKind::Named(path, arguments) if arguments.is_empty() => printer.atom(dotted(path)),
            TypeKind::Named(path, arguments) => printer.list(&dotted(path), &[arguments]),
            TypeKind::Configured(path, arguments) => printer.list(&dotted(path), &[arguments]),
            TypeKind::Group(items) => printer.list("group", &[items]),
            TypeKind::Array(element, length) => printer.list("array", &[element, length]),
            TypeKind::Pointer(pointee) => printer.list("*", &[pointee]),
            TypeKind::Reference(referent) => printer.list("&", &[referent]),
            TypeKind::Unit(parameters, result) => {
                printer.list("unit", &[parameters, &result.as_ref().map(|_| "->"), result]);
            }
            TypeKind::Invalid => printer.atom(INVALID),
        }
    }
}

impl Print for Expression {
    fn print(&self, printer: &mut Printer) {
        match &self.kind {
            ExpressionKind::Integer { value, .. } => printer.atom(value),
            ExpressionKind::Float(value) => printer.atom(format_args!("{value:?}")),
            ExpressionKind::Bool(value) => printer.atom(value),
            ExpressionKind::Text { bytes, binary } => {
                printer.atom(quoted(if *binary { "b" } else { "" }, bytes))
            }
            ExpressionKind::Interpolated(segments) => printer.list("format", &[segments]),
            ExpressionKind::Name(name) => printer.atom(name),
            ExpressionKind::Group(items) => printer.list("group", &[items]),
            ExpressionKind::Array(elements) => printer.list("array", &[elements]),
            ExpressionKind::Repeat(value, length) => printer.list("repeat", &[value, length]),
            ExpressionKind::Table(entries) => printer.list("table", &[entries]),
            ExpressionKind::Field(owner, name) => printer.list(".", &[owner, name]),
            ExpressionKind::Index(owner, index) => printer.list("index", &[owner, index]),
            ExpressionKind::Slice(owner, range) => printer.list("slice", &[owner, range]),
            ExpressionKind::Call(call) => {
                let marker = call.type_argument.as_ref().map(|_| ":");
                printer.list("call", &[&call.callee, &marker, &call.type_argument, &call.arguments]);
            }
            ExpressionKind::Try(value) => printer.list("?", &[value]),
            ExpressionKind::Cast(value, ty) => printer.list("as", &[value, ty]),
            ExpressionKind::Closure(unit) => {
                let Unit { parameters, result, body, .. } = &**unit;
                printer.list("unit", &[parameters, &result.as_ref().map(|_| "->"), result, body]);
            }
            ExpressionKind::Unary(operator, value) => printer.list(operator.spelling(), &[value]),
            ExpressionKind::Binary(operator, left, right) => {
                printer.list(operator.spelling(), &[left, right])
            }
            ExpressionKind::Compare(operator, left, right) => {
                printer.list(operator.spelling(), &[left, right])
            }
            ExpressionKind::And(left, right) => printer.list("&&", &[left, right]),
            ExpressionKind::Or(left, right) => printer.list("||", &[left, right]),
            ExpressionKind::In(left, right) => printer.list("in", &[left, right]),
            ExpressionKind::Block(block) => block.print(printer),
            ExpressionKind::Guard(branches, fall) => printer.list("guard", &[branches, fall]),
            ExpressionKind::Dispatch(selector, arms) => printer.list("dispatch", &[selector, &Arms(arms)]),
            ExpressionKind::Halt => printer.atom("halt"),
            ExpressionKind::Skip => printer.atom("skip"),
            ExpressionKind::Exit(value) => printer.list("exit", &[value]),
            ExpressionKind::Invalid => printer.atom(INVALID),
        }
    }
}

struct Arms<'a>(&'a [Arm]);

impl Print for Arms<'_> {
    fn print(&self, printer: &mut Printer) {
        printer.lines(self.0);
    }
}

impl Print for Arm {
    fn print(&self, printer: &mut Printer) {
        printer.list("=>", &[&self.labels, &self.body]);
    }
}

impl Print for Condition {
    fn print(&self, printer: &mut Printer) {
        match &self.pattern {
            Some(pattern) => printer.list("reg", &[pattern, &self.value]),
            None => self.value.print(printer),
        }
    }
}

impl Print for Segment {
    fn print(&self, printer: &mut Printer) {
        match self {
            Segment::Text(bytes) => printer.atom(quoted("", bytes)),
            Segment::Value(value, None) => value.print(printer),
            Segment::Value(value, Some(format)) => printer.list(":", &[value, format]),
        }
    }
}

impl Print for Range {
    fn print(&self, printer: &mut Printer) {
        printer.list("range", &[&self.start, &dots(self.inclusive), &self.end]);
    }
}

impl Print for Pattern {
    fn print(&self, printer: &mut Printer) {
        match &self.kind {
            PatternKind::Any => printer.atom('_'),
            PatternKind::Name(name) => printer.atom(name),
            PatternKind::Value(value) => value.print(printer),
            PatternKind::Range(range) => range.print(printer),
            PatternKind::Constructor(constructor, items) => printer.list("call", &[constructor, items]),
            PatternKind::Group(items) => printer.list("group", &[items]),
            PatternKind::Typed(inner, ty) => printer.list("as", &[inner, ty]),
            PatternKind::Invalid => printer.atom(INVALID),
        }
    }
}

const INVALID: &str = "<invalid>";

fn dots(inclusive: bool) -> &'static str {
    if inclusive { "..=" } else { ".." }
}

fn dotted(path: &[Name]) -> String {
    Name::join(path).text
}

fn quoted(prefix: &str, bytes: &[u8]) -> String {
    format!("{prefix}\"{}\"", bytes.escape_ascii())
}
