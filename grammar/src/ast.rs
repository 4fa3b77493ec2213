//! The syntax tree. It holds what was written, with no name looked up.

use serde::{Deserialize, Serialize};

use crate::Span;

/// A whole file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct File {
    pub statements: Vec<Statement>,
    /// Words that a statement with a syntax error may have declared. Calling them unknown would mislead.
    pub lost_names: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

impl Name {
    /// The names of a path as one, with dots between them.
    pub fn join(path: &[Name]) -> Name {
        let text = path.iter().map(|name| name.text.as_str()).collect::<Vec<_>>().join(".");
        let span = path.iter().map(|name| name.span).reduce(Span::to).unwrap_or_default();
        Name { text, span }
    }
}

/// One item in parentheses, such as `1` or `pid: 1`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Labelled<T> {
    pub label: Option<Name>,
    pub value: T,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Block {
    pub statements: Vec<Statement>,
    pub span: Span,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    pub kind: StatementKind,
    pub span: Span,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum StatementKind {
    Declaration(Box<Declaration>),
    /// `target = value`, or with an operator, `target += value` and its kin.
    Assign {
        target: Box<Expression>,
        operator: Option<BinaryOperator>,
        value: Box<Expression>,
    },
    Emit(Vec<Expression>),
    Spawn(Vec<Expression>),
    Loop(Box<Iteration>, Block),
    /// A statement with a syntax error is an [`ExpressionKind::Invalid`].
    Expression(Expression),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Declaration {
    pub attributes: Vec<Attribute>,
    /// Where `expose` stands.
    pub exposed: Option<Span>,
    pub kind: DeclarationKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DeclarationKind {
    Unit(Unit),
    Variable(Variable),
    Struct(Name, Vec<Member>),
    /// `type Fd int`
    Distinct(Name, Type),
    Link(Link),
}

/// `#name argument`. The name is without the `#`, but its span is with it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attribute {
    pub name: Name,
    pub argument: AttributeArgument,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AttributeArgument {
    None,
    Hooks(Vec<Name>),
    Value(Expression),
    /// `interval 1`
    Interval(Expression),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unit {
    pub name: Name,
    pub parameters: Vec<Parameter>,
    pub result: Option<Type>,
    /// An `extern unit` has none.
    pub body: Option<Block>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Parameter {
    pub name: Name,
    pub ty: Option<Type>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Variable {
    pub kind: VariableKind,
    pub pattern: Pattern,
    pub ty: Option<Type>,
    pub value: Option<Expression>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VariableKind {
    Reg,
    State,
    Config,
}

/// A field of a struct, and what other modules may do with it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub name: Name,
    pub ty: Type,
    pub readable: bool,
    pub writable: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    pub path: Vec<Name>,
    pub binding: LinkBinding,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LinkBinding {
    /// `link a.b`
    Path,
    /// `link a.b as c`
    Alias(Name),
    /// `link a.b.{x, y}`
    Selection(Vec<Name>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Iteration {
    While(Condition),
    /// `loop i in start..end`
    Range {
        bindings: Vec<Pattern>,
        start: Expression,
        end: Expression,
        inclusive: bool,
    },
    /// `loop x in array` or `loop k, v in map`
    Over {
        bindings: Vec<Pattern>,
        collection: Expression,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Type {
    pub kind: TypeKind,
    pub span: Span,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TypeKind {
    /// `int`, `net.Address` or `map<K, V>`.
    Named(Vec<Name>, Vec<Type>),
    /// `hist(0, 100, 10)`
    Configured(Vec<Name>, Vec<Labelled<Expression>>),
    /// A tuple's or a record's type.
    Group(Vec<Labelled<Type>>),
    Array(Box<Type>, Box<Expression>),
    Pointer(Box<Type>),
    Reference(Box<Type>),
    /// `unit(int) -> int`
    Unit(Vec<Labelled<Type>>, Option<Box<Type>>),
    /// Its error has been reported.
    Invalid,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Expression {
    pub kind: ExpressionKind,
    pub span: Span,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ExpressionKind {
    /// A duration is its nanoseconds. A literal that is not `decimal` spells out bits.
    Integer {
        value: u64,
        decimal: bool,
    },
    Float(f64),
    Bool(bool),
    /// `"..."`, or if `binary`, `b"..."`.
    Text {
        bytes: Vec<u8>,
        binary: bool,
    },
    Interpolated(Vec<Segment>),
    Name(String),
    /// A tuple or a record. Mere parentheses leave no node.
    Group(Vec<Labelled<Expression>>),
    Array(Vec<Expression>),
    /// `[value; length]`
    Repeat(Box<Expression>, Box<Expression>),
    /// `[key: value, ...]`
    Table(Vec<(Expression, Expression)>),

    /// The name is a number in `t.0`.
    Field(Box<Expression>, Name),
    Index(Box<Expression>, Box<Expression>),
    Slice(Box<Expression>, Box<Range>),
    Call(Box<Call>),
    /// `value?`
    Try(Box<Expression>),
    Cast(Box<Expression>, Box<Type>),
    Unary(UnaryOperator, Box<Expression>),
    Binary(BinaryOperator, Box<Expression>, Box<Expression>),
    Compare(CompareOperator, Box<Expression>, Box<Expression>),
    And(Box<Expression>, Box<Expression>),
    Or(Box<Expression>, Box<Expression>),
    In(Box<Expression>, Box<Expression>),

    Block(Block),
    /// `unit(n: int) { ... }`. Its name is the keyword.
    Closure(Box<Unit>),
    /// A `guard` with all its `fall guard`s, then the last `fall`.
    Guard(Vec<(Condition, Block)>, Option<Block>),
    Dispatch(Box<Expression>, Vec<Arm>),
    Halt,
    /// `skip` or `next`.
    Skip,
    Exit(Option<Box<Expression>>),
    /// Its error has been reported.
    Invalid,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    pub callee: Expression,
    /// The `T` of `read<T>(p)`.
    pub type_argument: Option<Type>,
    pub arguments: Vec<Labelled<Expression>>,
}

/// `start..end` or `start..=end`, where either bound may be left out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Range {
    pub start: Option<Expression>,
    pub end: Option<Expression>,
    pub inclusive: bool,
}

/// A part of an f-string.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Segment {
    Text(Vec<u8>),
    /// A value, and the format spec after its `:`.
    Value(Expression, Option<Name>),
}

/// `value`, or with a pattern, `reg pattern = value`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Condition {
    pub pattern: Option<Pattern>,
    pub value: Expression,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Arm {
    pub labels: Vec<Pattern>,
    /// A body without braces is a block of one statement.
    pub body: Block,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pattern {
    pub kind: PatternKind,
    pub span: Span,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PatternKind {
    /// `_`
    Any,
    /// A binding, a constant or a system call.
    Name(String),
    /// A literal or a dotted name, perhaps negated.
    Value(Expression),
    Range(Box<Range>),
    /// `Some(x)` or `Conn(pid: p)`.
    Constructor(Expression, Vec<Labelled<Pattern>>),
    /// A tuple or a record.
    Group(Vec<Labelled<Pattern>>),
    /// `n as int`
    Typed(Box<Pattern>, Box<Type>),
    /// Its error has been reported.
    Invalid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum UnaryOperator {
    Negate,
    Complement,
    Not,
    Dereference,
    Reference,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BinaryOperator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CompareOperator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// Gives an enum its spelling, in both directions.
macro_rules! spelling {
    ($name:ident { $($variant:ident => $text:literal),* $(,)? }) => {
        impl $name {
            /// How it is written.
            pub fn spelling(self) -> &'static str {
                match self { $($name::$variant => $text),* }
            }

            /// The one that is written as `text`.
            pub fn spelled(text: &str) -> Option<Self> {
                match text { $($text => Some($name::$variant),)* _ => None }
            }
        }
    };
}

spelling!(VariableKind { Reg => "reg", State => "state", Config => "config" });
spelling!(UnaryOperator { Negate => "-", Complement => "~", Not => "!", Dereference => "*", Reference => "&" });
spelling!(BinaryOperator {
    Add => "+", Subtract => "-", Multiply => "*", Divide => "/", Remainder => "%",
    And => "&", Or => "|", Xor => "^", ShiftLeft => "<<", ShiftRight => ">>",
});
spelling!(CompareOperator {
    Equal => "==", NotEqual => "!=", Less => "<", LessOrEqual => "<=", Greater => ">", GreaterOrEqual => ">=",
});
