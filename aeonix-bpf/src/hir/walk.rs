//! Visits the parts of the typed tree.

use aeonix_format::StateId;

use super::types::Type;
use super::*;
use crate::ir::Intrinsic;

/// Visits the children of `$kind` by shared or mutable reference, so that one list serves both.
macro_rules! visit_children {
    ($kind:expr, $visit:ident $(, $mutable:tt)?) => {{
        macro_rules! each {
            ($expressions:expr) => {
                for expression in $expressions {
                    $visit(expression);
                }
            };
        }
        macro_rules! optional {
            ($expression:expr) => {
                if let Some(expression) = $expression {
                    $visit(expression);
                }
            };
        }
        macro_rules! block {
            ($block:expr) => {{
                each!(&$($mutable)? $block.statements);
                optional!(&$($mutable)? $block.value);
            }};
        }
        use ExpressionKind as Kind;
        match $kind {
            Kind::Integer(_) | Kind::Bool(_) | Kind::Text(_) | Kind::Zero => {}
            Kind::Local(_) | Kind::Config(_) | Kind::Intrinsic(_) | Kind::ContextValue(_) | Kind::Halt | Kind::Skip => {}
            Kind::Repeat(only)
            | Kind::Some(only)
            | Kind::Field(only, _)
            | Kind::KernelField(only, _)
            | Kind::Unary(_, only)
            | Kind::Narrow(only)
            | Kind::Declare(_, only)
            | Kind::EmitRow(only) => $visit(only),
            Kind::Element(first, second)
            | Kind::Binary(_, first, second)
            | Kind::Compare(_, first, second)
            | Kind::And(first, second)
            | Kind::Or(first, second)
            | Kind::Assign { value: first, target: second, .. } => each!([first, second]),
            Kind::Array(list) | Kind::Call(_, list) | Kind::Builtin(_, list) => each!(list),
            Kind::Exit(value) | Kind::State(StateEntry { key: value, .. }) => optional!(value),
            Kind::Aggregate(fields) => {
                for (_, field) in fields {
                    $visit(field);
                }
            }
            Kind::Interpolate(parts) | Kind::Emit(parts) | Kind::EmitText(parts, _) | Kind::Spawn { words: parts, .. } => {
                for part in parts {
                    if let Part::Value(value, _) = part {
                        $visit(value);
                    }
                }
            }
            Kind::Access(StateEntry { key, .. }, access) => {
                if let Access::Record(value, _) = access {
                    $visit(value);
                }
                optional!(key);
            }
            Kind::Show { entry: StateEntry { key, .. }, top, .. } => {
                optional!(key);
                if let Some(super::Top { count, .. }) = top {
                    $visit(count);
                }
            }
            Kind::Block(body) | Kind::Inline(body) => block!(body),
            Kind::Guard { branches, fall } => {
                for (Condition::Test(value) | Condition::Match(_, value), body) in branches {
                    $visit(value);
                    block!(body);
                }
                if let Some(body) = fall {
                    block!(body);
                }
            }
            Kind::Dispatch { selector, arms } => {
                $visit(selector);
                for arm in arms {
                    block!(arm.body);
                }
            }
            Kind::Loop(iteration, body) => {
                match &$($mutable)? **iteration {
                    Iteration::While(value) | Iteration::Elements(_, value) => $visit(value),
                    Iteration::Range { start, end, .. } => each!([start, end]),
                    Iteration::Entries { top: Some(super::Top { count, .. }), .. } => $visit(count),
                    Iteration::Entries { .. } => {}
                }
                block!(body);
            }
        }
    }};
}

impl Expression {
    /// Whether it never yields.
    pub fn diverges(&self) -> bool {
        self.ty == Type::Never
    }

    /// One of its fields.
    pub fn field(self, position: usize) -> Expression {
        let span = self.span;
        let (ty, location) = (self.ty.parts()[position].clone(), self.location);
        Expression { kind: ExpressionKind::Field(Box::new(self), position), ty, location, span }
    }

    /// Moves it out, and leaves a zero.
    pub fn take(&mut self) -> Expression {
        let zero = Expression {
            kind: ExpressionKind::Zero,
            ty: Type::Never,
            location: self.location,
            span: self.span,
        };
        std::mem::replace(self, zero)
    }

    /// Whether it changes nothing, and gives the same value when it is evaluated again at once. It may fault.
    pub fn is_pure(&self) -> bool {
        let mut is_pure = self.is_pure_itself();
        self.for_each_child(|child| is_pure = is_pure && child.is_pure());
        is_pure
    }

    /// The same, leaving out its children.
    pub fn is_pure_itself(&self) -> bool {
        use ExpressionKind as Kind;
        match &self.kind {
            Kind::Intrinsic(intrinsic) => !matches!(
                intrinsic,
                Intrinsic::Now | Intrinsic::SinceBoot | Intrinsic::AtomicTime | Intrinsic::Random
            ),
            Kind::Builtin(builtin, _) => {
                use Builtin::{
                    Assert, Close, Extern, Open, Read, Redraw, SendSignal, Stop, Test, Write, Zone,
                };
                !matches!(
                    builtin,
                    Stop | Assert
                        | Open
                        | Read
                        | Write
                        | Close
                        | Extern
                        | Zone
                        | SendSignal
                        | Redraw
                        | Test(_)
                )
            }
            Kind::Integer(_) | Kind::Bool(_) | Kind::Text(_) | Kind::Zero | Kind::Interpolate(_) => true,
            Kind::Aggregate(_) | Kind::Array(_) | Kind::Repeat(_) | Kind::Some(_) => true,
            Kind::ContextValue(_) | Kind::KernelField(..) => true,
            Kind::Local(_) | Kind::Config(_) | Kind::State(_) | Kind::Field(..) | Kind::Element(..) => true,
            Kind::Unary(..)
            | Kind::Binary(..)
            | Kind::Compare(..)
            | Kind::And(..)
            | Kind::Or(..)
            | Kind::Narrow(_) => true,
            _ => false,
        }
    }

    /// The state that it is, or is a field or an element of.
    pub fn root_state(&self) -> Option<StateId> {
        match &self.kind {
            ExpressionKind::State(entry) => Some(entry.state),
            ExpressionKind::Field(base, _) | ExpressionKind::Element(base, _) => base.root_state(),
            _ => None,
        }
    }

    /// The state that it changes itself, leaving out its children.
    pub fn written_state(&self) -> Option<StateId> {
        match &self.kind {
            ExpressionKind::Assign { target, .. } => target.root_state(),
            ExpressionKind::Access(
                entry,
                Access::Take | Access::Remove | Access::Clear | Access::Record(..),
            )
            | ExpressionKind::Show { entry, drain: true, .. } => Some(entry.state),
            _ => None,
        }
    }

    /// Visits the expressions directly inside it, in the order of evaluation.
    pub fn for_each_child<'a>(&'a self, mut visit: impl FnMut(&'a Expression)) {
        visit_children!(&self.kind, visit)
    }

    pub fn for_each_child_mut(&mut self, mut visit: impl FnMut(&mut Expression)) {
        visit_children!(&mut self.kind, visit, mut)
    }

    /// Visits it and everything inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Expression)) {
        visit(self);
        self.for_each_child(|child| child.walk(visit));
    }

    pub fn walk_mut(&mut self, visit: &mut impl FnMut(&mut Expression)) {
        visit(self);
        self.for_each_child_mut(|child| child.walk_mut(visit));
    }
}

impl Block {
    /// Visits everything inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Expression)) {
        self.statements.iter().chain(self.value.as_deref()).for_each(|expression| expression.walk(visit));
    }

    /// Its statements, then its value.
    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expression> {
        self.statements.iter_mut().chain(self.value.as_deref_mut())
    }
}

impl Builtin {
    /// Whether its result depends on the current task or on memory, and not only on its arguments.
    pub fn observes(self) -> bool {
        use Builtin::*;
        matches!(
            self,
            TaskName
                | SyscallName
                | ProcessIdOf
                | ThreadIdOf
                | ReadInteger
                | ReadString
                | ReadBytes
                | CodeAddresses
                | StackLength
                | StackFrame
                | StackSlice
        )
    }
}
