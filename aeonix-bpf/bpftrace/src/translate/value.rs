//! A translated expression: its text in Aeonix, with what is known of it.

use std::fmt::Write;
use std::rc::Rc;

use crate::syntax::ast::Operator;
use crate::types::{Int, Type};

/// How tightly a text binds in Aeonix. Its binary operators lie between the first two.
pub const BLOCK: u8 = 0;
pub const CAST: u8 = 10;
pub const UNARY: u8 = 11;
pub const POSTFIX: u8 = 12;

/// For [`Value::held`]: an array or a `char *`, which Aeonix reads unless a cast asks for its address.
pub const MEMORY: &str = "memory";

#[derive(Clone, Debug)]
pub struct Value {
    /// A statement, if the type is [`Type::Void`].
    pub code: String,
    pub level: u8,
    pub ty: Type,
    /// The type that Aeonix gives the code. It is empty if that is not known, so that any use casts it.
    pub held: String,
    pub constant: Option<Constant>,
    /// Those of a tuple, a record or an array that is written out.
    pub parts: Option<Rc<[Value]>>,
    /// The statement for when nothing uses the value.
    pub effect: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Constant {
    /// Also a `bool` or a pointer.
    Int(i128),
    Text(Rc<[u8]>),
}

impl Value {
    pub fn new(code: impl Into<String>, ty: Type, held: impl Into<String>) -> Value {
        Value {
            code: code.into(),
            level: POSTFIX,
            ty,
            held: held.into(),
            constant: None,
            parts: None,
            effect: None,
        }
    }

    pub fn statement(code: impl Into<String>) -> Value {
        Value::new(code, Type::Void, "").at(BLOCK)
    }

    /// An `int` in Aeonix.
    pub fn int(code: impl Into<String>, int: Int) -> Value {
        Value::new(code, Type::Int(int), "int")
    }

    pub fn bool(code: impl Into<String>) -> Value {
        Value::new(code, Type::Bool, "bool")
    }

    pub fn string(code: impl Into<String>, size: u32) -> Value {
        Value::new(code, Type::String(size), "string")
    }

    pub fn literal(number: i128) -> Value {
        Value::number(number, Int::of_literal(number))
    }

    pub fn number(number: i128, int: Int) -> Value {
        let number = int.wrap(number);
        let code = if number > i64::MAX.into() { format!("{number:#x}") } else { number.to_string() };
        let width = if number < 0 { 64 } else { Int::of_literal(number).width };
        let value = Value::int(code, Int { width, ..int }).at(if number < 0 { UNARY } else { POSTFIX });
        Value { constant: Some(Constant::Int(number)), ..value }
    }

    pub fn truth(truth: bool) -> Value {
        Value { constant: Some(Constant::Int(truth.into())), ..Value::bool(truth.to_string()) }
    }

    /// As in C, it ends at a zero.
    pub fn text(bytes: &[u8]) -> Value {
        let value = Value::string(quoted(until_zero(bytes)), bytes.len() as u32 + 1);
        Value { constant: Some(Constant::Text(bytes.into())), ..value }
    }

    pub fn at(self, level: u8) -> Value {
        Value { level, ..self }
    }

    /// The same code as another type of bpftrace's.
    pub fn typed(self, ty: Type) -> Value {
        Value { ty, ..self }
    }

    pub fn with_effect(self, effect: String) -> Value {
        Value { effect: Some(effect), ..self }
    }

    pub fn as_number(&self) -> Option<i128> {
        if let Some(Constant::Int(number)) = self.constant { Some(number) } else { None }
    }

    pub fn as_text(&self) -> Option<&[u8]> {
        if let Some(Constant::Text(text)) = &self.constant { Some(until_zero(text)) } else { None }
    }

    /// The code where it must bind at least so tightly.
    pub fn within(&self, level: u8) -> String {
        if self.level < level { format!("({})", self.code) } else { self.code.clone() }
    }

    /// `self.rest`, or `self[rest]` if that is in brackets.
    pub fn then(&self, rest: &str) -> String {
        format!("{}{}{rest}", self.within(POSTFIX), if rest.starts_with('[') { "" } else { "." })
    }

    /// The same bits as another type of Aeonix.
    pub fn cast(self, to: &str) -> Value {
        if self.held == to {
            return self;
        }
        let held = if ["u8", "u16", "u32", "i8", "i16", "i32"].contains(&to) { "int" } else { to };
        let code = format!("{} as {to}", self.within(CAST));
        Value { code, level: CAST, held: held.into(), parts: None, ..self }
    }

    /// The same where the context gives a literal its type.
    pub fn fit(self, to: &str) -> Value {
        let is_literal = self.code.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if is_literal && self.code.starts_with(|first: char| first.is_ascii_digit()) && to == "u64" {
            return Value { held: to.into(), ..self };
        }
        self.cast(to)
    }

    /// Whether computing it twice costs and changes nothing.
    pub fn is_simple(&self) -> bool {
        let is_name = self.code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte));
        self.constant.is_some()
            || is_name && !self.code.starts_with("time.") && self.code.matches('.').count() < 2
    }

    /// It is empty if there is nothing to do.
    pub fn into_statement(self) -> String {
        match self.effect {
            Some(effect) => effect,
            None if self.ty == Type::Void => self.code,
            None if self.is_simple() || matches!(self.ty, Type::Name(_)) => String::new(),
            None => format!("reg _ = {}", self.stable().code),
        }
    }

    /// In a form that a `reg` or a block can hold without reading more.
    pub fn stable(self) -> Value {
        match &self.ty {
            Type::Pointer(_) | Type::Memory(_) if !self.held.starts_with('*') => self.cast("*void"),
            Type::Int(int) | Type::Sample(_, int) if self.held.is_empty() => {
                let spelling = int.spelling();
                self.cast(spelling)
            }
            _ => self,
        }
    }

    /// Runs the statements first.
    pub fn after(self, statements: &[String]) -> Value {
        if statements.iter().all(String::is_empty) {
            return self;
        }
        let with = |last: String| block(&[statements, &[last]].concat());
        if self.ty == Type::Void {
            return Value::statement(with(self.code));
        }
        let (effect, value) = (with(self.clone().into_statement()), self.stable());
        Value::new(with(value.code), value.ty, value.held).at(BLOCK).with_effect(effect)
    }
}

/// `left operator right`, for operands that Aeonix takes as they are.
pub fn infix(left: &Value, operator: Operator, right: &Value, ty: Type, held: &str) -> Value {
    let level = match operator {
        _ if operator.compares() => 3,
        Operator::Or | Operator::And => operator.precedence() + 1,
        Operator::BitOr | Operator::BitXor | Operator::BitAnd => operator.precedence() + 2,
        _ => operator.precedence(),
    };
    let left = left.within(level + u8::from(operator.compares()));
    Value::new(format!("{left} {} {}", operator.spelling(), right.within(level + 1)), ty, held).at(level)
}

pub fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Statements in braces, on lines of their own.
pub fn block(statements: &[String]) -> String {
    let lines = statements.iter().filter(|statement| !statement.is_empty());
    let inside: String = lines.flat_map(|statement| ["\n", statement]).collect();
    if inside.is_empty() { "{}".into() } else { format!("{{{}\n}}", inside.replace('\n', "\n    ")) }
}

/// An expression or one statement in braces.
pub fn braces(code: &str) -> String {
    if code.contains('\n') { block(&[code.into()]) } else { format!("{{ {code} }}") }
}

/// A string literal of Aeonix.
pub fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", escaped(bytes))
}

pub fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\'' => text.push(character),
                _ => text.extend(character.escape_debug()),
            }
        }
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    }
    text
}
