//! A script's syntax tree.

use rustc_hash::FxHashMap;

use crate::Result;

/// A run of bytes in one of a script's files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub(crate) fn to(self, last: Span) -> Span {
        Span { end: last.end, ..self }
    }
}

/// With all that it includes and imports.
#[derive(Debug, Default)]
pub struct Script {
    /// The comment at its top.
    pub heading: Vec<String>,
    /// A `#define` that is no expression is an error only where it is used.
    pub defines: FxHashMap<String, Result<Expression>>,
    /// Each type that is defined, and the name that a `typedef` gives it.
    pub types: Vec<(Option<String>, TypeName)>,
    pub settings: Vec<Setting>,
    pub maps: Vec<MapDeclaration>,
    pub macros: Vec<Macro>,
    pub probes: Vec<Probe>,
    /// The comments after the last probe.
    pub ending: Vec<String>,
}

#[derive(Debug)]
pub struct Setting {
    pub name: String,
    pub value: String,
    pub span: Span,
}

#[derive(Debug)]
pub struct MapDeclaration {
    pub name: String,
    pub kind: String,
    pub size: Expression,
    pub span: Span,
}

#[derive(Debug)]
pub struct Macro {
    pub name: String,
    /// With their `$` or `@`.
    pub parameters: Vec<String>,
    pub body: Block,
}

#[derive(Debug)]
pub struct Probe {
    pub comments: Vec<String>,
    pub points: Vec<(String, Span)>,
    pub predicate: Option<Expression>,
    pub body: Block,
}

#[derive(Debug, Default)]
pub struct Block {
    pub statements: Vec<Statement>,
    /// Whether the last statement is an expression without a `;`.
    pub has_value: bool,
    /// The comments after it.
    pub ending: Vec<String>,
}

#[derive(Debug)]
pub struct Statement {
    /// The lines before it: comments with their `//`, and empty ones.
    pub comments: Vec<String>,
    pub kind: StatementKind,
    pub span: Span,
}

#[derive(Debug)]
pub enum StatementKind {
    Expression(Expression),
    Let(String, Option<TypeName>, Option<Expression>),
    Assign(Expression, Option<Operator>, Expression),
    While(Expression, Block),
    Unroll(Expression, Block),
    /// Over a map, or with an end, over a range.
    For(String, Expression, Option<Expression>, Block),
    Break,
    Continue,
    Return(Option<Expression>),
}

#[derive(Debug)]
pub struct Expression {
    pub kind: ExpressionKind,
    pub span: Span,
}

#[derive(Debug)]
pub enum ExpressionKind {
    /// With its text, if Aeonix reads that alike.
    Integer(u64, Option<String>),
    Text(Vec<u8>),
    Name(String),
    /// With its `$`.
    Variable(String),
    /// With its `@`.
    Map(String),
    Parameter(usize),
    ParameterCount,
    Type(TypeName),
    Call(String, Vec<Expression>),
    Unary(Unary, Box<Expression>),
    /// `++` or `--`.
    Step {
        target: Box<Expression>,
        operator: Operator,
        is_prefix: bool,
    },
    Binary(Operator, Box<Expression>, Box<Expression>),
    /// `a ? b : c`, or `a ?: c`.
    Choice(Box<Expression>, Option<Box<Expression>>, Box<Expression>),
    If(Vec<(Expression, Block)>, Option<Block>),
    Block(Block),
    Cast(TypeName, Box<Expression>),
    /// A tuple's fields are numbers.
    Field(Box<Expression>, String),
    Index(Box<Expression>, Vec<Expression>),
    Tuple(Vec<Expression>),
    Record(Vec<(String, Expression)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unary {
    Negate,
    Not,
    Complement,
    Dereference,
    Address,
    Comptime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Or,
    And,
    BitOr,
    BitXor,
    BitAnd,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    ShiftLeft,
    ShiftRight,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Operator {
    /// Each with its spelling, which Aeonix shares, and C's precedence.
    pub const ALL: [(Operator, &str, u8); 18] = [
        (Operator::Or, "||", 0),
        (Operator::And, "&&", 1),
        (Operator::BitOr, "|", 2),
        (Operator::BitXor, "^", 3),
        (Operator::BitAnd, "&", 4),
        (Operator::Equal, "==", 5),
        (Operator::NotEqual, "!=", 5),
        (Operator::Less, "<", 6),
        (Operator::LessOrEqual, "<=", 6),
        (Operator::Greater, ">", 6),
        (Operator::GreaterOrEqual, ">=", 6),
        (Operator::ShiftLeft, "<<", 7),
        (Operator::ShiftRight, ">>", 7),
        (Operator::Add, "+", 8),
        (Operator::Subtract, "-", 8),
        (Operator::Multiply, "*", 9),
        (Operator::Divide, "/", 9),
        (Operator::Remainder, "%", 9),
    ];

    pub fn spelling(self) -> &'static str {
        Operator::ALL[self as usize].1
    }

    pub fn precedence(self) -> u8 {
        Operator::ALL[self as usize].2
    }

    pub fn compares(self) -> bool {
        matches!(self.precedence(), 5 | 6)
    }
}

#[derive(Debug)]
pub struct TypeName {
    pub base: std::rc::Rc<Base>,
    /// From the innermost.
    pub layers: Vec<Layer>,
    pub span: Span,
}

#[derive(Debug)]
pub enum Base {
    /// Several words of C have one space between them.
    Named(String),
    Of(Expression),
    Structure {
        name: Option<String>,
        is_union: bool,
        members: Option<Vec<Member>>,
        packing: Packing,
    },
    Enumeration {
        name: Option<String>,
        enumerators: Option<Vec<(String, Option<Expression>)>>,
    },
}

#[derive(Debug)]
pub enum Layer {
    Pointer,
    Array(Option<Expression>),
}

#[derive(Debug)]
pub struct Member {
    pub name: Option<String>,
    pub ty: TypeName,
    pub bits: Option<Expression>,
    pub packing: Packing,
}

/// What attributes say.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Packing {
    pub is_packed: bool,
    pub alignment: Option<u64>,
}
