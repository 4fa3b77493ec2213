//! `#test` units, and what only they may do.

mod firing;

use aeonix_format::{AttachPolicy, ConfigId};
use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, AttributeArgument, ExpressionKind as Syntax};

use super::Checker;
use super::hooks::Start;
use super::resolve::modules::ROOT;
use super::resolve::names::Meaning;
use super::stmt::sequence;
use crate::hir::EntryPoint;
use crate::hir::testing::{OPERANDS, Test, TestCall};
use crate::hir::types::{RecordType, Type};
use crate::hir::{Builtin, Condition, Expression, ExpressionKind, UnitId};

pub fn is_test(declaration: &ast::Declaration) -> bool {
    declaration.attributes.iter().any(|attribute| attribute.name.text == "test")
}

impl<'a> Checker<'a> {
    /// A linked module's tests are its own business.
    pub(super) fn runs_tests(&self) -> bool {
        self.is_for_tests && self.body.file == ROOT
    }

    /// `#test` or `#test (config: value)`. Gives nothing unless the test is to run.
    pub(super) fn test(&mut self, unit: UnitId, argument: &'a AttributeArgument) -> Option<Start> {
        self.runs_tests().then_some(())?;
        let configs = match argument {
            AttributeArgument::Value(syntax) => self.test_configs(syntax),
            _ => Vec::new(),
        };
        self.testing.tests.push(Test { unit, configs });
        let name = "a `#test` unit".to_owned();
        Some(Start { point: EntryPoint::Test, name, policy: AttachPolicy::Required, site: None })
    }

    fn test_configs(&mut self, syntax: &'a ast::Expression) -> Vec<(ConfigId, Expression)> {
        const HELP: &str = "write `#test (name: value)`, with the name of one of this file's configs";
        let items = match &syntax.kind {
            Syntax::Group(items) if items.iter().all(|item| item.label.is_some()) => items,
            _ => {
                self.error(syntax.span, "`#test` takes only values for configs", HELP);
                return Vec::new();
            }
        };
        self.are_distinct(items.iter().flat_map(|item| &item.label));
        let setting = |item: &'a ast::Labelled<ast::Expression>| {
            let name = item.label.as_ref()?;
            let Some(Meaning::Value(Expression { kind: ExpressionKind::Config(config), ty, .. }, _)) =
                self.look_up(&name.text, name.span)
            else {
                self.error(name.span, format!("`{}` is not a `config`", name.text), HELP);
                return None;
            };
            let value = self.value_of(&item.value, &ty);
            let literal = self.constant(&value);
            if literal.is_none() && !value.diverges() {
                self.error(item.value.span, "the value of a `config` must be a constant", "write a literal");
            }
            Some((config, Expression { ty, ..literal? }))
        };
        items.iter().filter_map(setting).collect()
    }

    fn test_call(&mut self, call: TestCall, values: Vec<Expression>, ty: Type, span: Span) -> Expression {
        self.testing.calls.push(call);
        let builtin = Builtin::Test(self.testing.calls.len() as u32 - 1);
        self.node(ExpressionKind::Builtin(builtin, values), ty, span)
    }

    /// `emitted()`
    pub(super) fn emitted(&mut self, span: Span) -> Expression {
        let ty = Type::Tuple([Type::Bool, Type::STRING].into());
        let (answer, mut statements) = (self.test_call(TestCall::Emitted, Vec::new(), ty, span), Vec::new());
        let answer = self.keep(answer, &mut statements);
        let part =
            |position, ty| self.node(ExpressionKind::Field(Box::new(answer.clone()), position), ty, span);
        let message = "the output is too long for a string; call `emitted()` more often";
        statements.push(self.fault_unless(part(0, Type::Bool), message, span));
        self.after(statements, part(1, Type::STRING), span)
    }

    /// The condition of an `assert`, made to send the two values of a comparison that fails.
    pub(super) fn showing_operands(&mut self, mut condition: Expression, span: Span) -> Expression {
        use Builtin::{EndsWith, StartsWith, TextContains};
        let operands: Vec<&mut Expression> = match &mut condition.kind {
            ExpressionKind::And(left, right) => {
                **left = self.showing_operands(left.take(), span);
                **right = self.showing_operands(right.take(), span);
                return condition;
            }
            ExpressionKind::Compare(_, left, right) => vec![left, right],
            ExpressionKind::Builtin(TextContains | StartsWith | EndsWith, texts) => {
                texts.iter_mut().collect()
            }
            _ => return condition,
        };
        let (mut statements, mut fields, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for (position, operand) in operands.into_iter().enumerate() {
            *operand = self.keep(operand.take(), &mut statements);
            fields.push((OPERANDS[position].to_owned(), operand.ty.clone()));
            values.push((position, operand.clone()));
        }
        let row = Type::Record(RecordType { declared: None, fields }.into());
        let row = self.node(ExpressionKind::Aggregate(values), row, span);
        let send = self.node(ExpressionKind::EmitRow(Box::new(row)), Type::Nothing, span);
        let truth = |truth| Some(self.node(ExpressionKind::Bool(truth), Type::Bool, span));
        let branches = vec![(Condition::Test(condition), sequence(Vec::new(), truth(true)))];
        let guard = ExpressionKind::Guard { branches, fall: Some(sequence(vec![send], truth(false))) };
        self.after(statements, self.node(guard, Type::Bool, span), span)
    }
}
