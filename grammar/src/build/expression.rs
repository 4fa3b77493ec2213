//! Expressions, with Rust's precedence.

use std::cell::RefCell;
use std::sync::LazyLock;

use pest::pratt_parser::{Assoc, Op, PrattParser};

use super::{Builder, Children, Group, Pair, invalid};
use crate::ast::*;
use crate::parser::Rule;
use crate::{Span, literal};

/// From the loosest operators to the tightest.
static PRECEDENCE: LazyLock<PrattParser<Rule>> = LazyLock::new(|| {
    let infix = |rule| Op::infix(rule, Assoc::Left);
    let postfix = Op::postfix;
    PrattParser::new()
        .op(infix(Rule::or))
        .op(infix(Rule::and))
        .op(infix(Rule::comparison) | infix(Rule::in_word))
        .op(infix(Rule::bit_or))
        .op(infix(Rule::bit_xor))
        .op(infix(Rule::bit_and))
        .op(infix(Rule::shift))
        .op(infix(Rule::sum))
        .op(infix(Rule::product))
        .op(postfix(Rule::cast))
        .op(Op::prefix(Rule::negate)
            | Op::prefix(Rule::not)
            | Op::prefix(Rule::complement)
            | Op::prefix(Rule::dereference)
            | Op::prefix(Rule::reference))
        .op(postfix(Rule::field)
            | postfix(Rule::arguments)
            | postfix(Rule::generic_call)
            | postfix(Rule::index)
            | postfix(Rule::question))
});

impl<'a> Builder<'a> {
    pub(super) fn expression(&mut self, pair: Pair<'a>) -> Expression {
        let span = self.span(&pair);
        let parts = pair.into_inner();
        let levels = if parts.len() <= 2 { parts.len() } else { operator_count(parts.clone()) };
        let expression = self.descend(levels, span, |builder| {
            if parts.len() > 4 && builder.has_chained_comparison(parts.clone()) {
                return invalid(span);
            }
            let builder = RefCell::new(builder);
            PRECEDENCE
                .map_primary(|pair| builder.borrow_mut().primary(pair))
                .map_prefix(|operator, operand| builder.borrow().prefix(operator, operand))
                .map_postfix(|operand, operator| builder.borrow_mut().postfix(operand, operator))
                .map_infix(infix)
                .parse(parts)
        });
        expression.unwrap_or(invalid(span))
    }

    fn has_chained_comparison(&mut self, parts: impl Iterator<Item = Pair<'a>>) -> bool {
        let mut comparing = false;
        for part in parts {
            match part.as_rule() {
                Rule::comparison | Rule::in_word if comparing => {
                    let help = "join two comparisons with `&&`, as in `a < b && b < c`, or add parentheses";
                    self.error(self.span(&part), "comparisons cannot be chained", help);
                    return true;
                }
                Rule::comparison | Rule::in_word => comparing = true,
                Rule::and | Rule::or => comparing = false,
                _ => {}
            }
        }
        false
    }

    fn prefix(&self, pair: Pair, operand: Expression) -> Expression {
        let operator = UnaryOperator::spelled(pair.as_str()).expect("the grammar has no other prefix");
        Expression {
            span: self.span(&pair).to(operand.span),
            kind: ExpressionKind::Unary(operator, Box::new(operand)),
        }
    }

    fn postfix(&mut self, operand: Expression, pair: Pair<'a>) -> Expression {
        let span = operand.span.to(self.span(&pair));
        let rule = pair.as_rule();
        let mut children = Children::of(pair.clone());
        let kind = match rule {
            Rule::field => ExpressionKind::Field(Box::new(operand), self.name(children.required())),
            Rule::question => ExpressionKind::Try(Box::new(operand)),
            Rule::cast => {
                children.required();
                ExpressionKind::Cast(Box::new(operand), Box::new(self.ty(children.required())))
            }
            Rule::index => self.index(Box::new(operand), children),
            _ => {
                let generic = rule == Rule::generic_call;
                let type_argument = generic.then(|| self.ty(children.required()));
                let arguments =
                    self.items(if generic { children.required() } else { pair }, Self::expression);
                ExpressionKind::Call(Box::new(Call { callee: operand, type_argument, arguments }))
            }
        };
        Expression { kind, span }
    }

    fn index(&mut self, operand: Box<Expression>, mut children: Children<'a>) -> ExpressionKind {
        let first = children.optional(Rule::expression).map(|first| self.expression(first));
        let Some(slice) = children.optional(Rule::slice) else {
            let mut keys: Vec<Expression> =
                first.into_iter().chain(children.map(|key| self.expression(key))).collect();
            if keys.len() == 1 {
                return ExpressionKind::Index(operand, Box::new(keys.remove(0)));
            }
            // `m[a, b]` is `m[(a, b)]`.
            let span = keys.iter().map(|key| key.span).reduce(Span::to).unwrap_or(operand.span);
            let kind = ExpressionKind::Group(
                keys.into_iter().map(|value| Labelled { label: None, value }).collect(),
            );
            return ExpressionKind::Index(operand, Box::new(Expression { kind, span }));
        };
        let mut parts = Children::of(slice);
        let inclusive = parts.required().as_str() == "..=";
        let end = parts.next().map(|end| self.expression(end));
        ExpressionKind::Slice(operand, Box::new(Range { start: first, end, inclusive }))
    }

    pub(super) fn primary(&mut self, pair: Pair<'a>) -> Expression {
        let span = self.span(&pair);
        let kind = match pair.as_rule() {
            Rule::number => literal::number(pair.as_str(), span).unwrap_or_else(|error| {
                self.errors.push(error);
                ExpressionKind::Invalid
            }),
            Rule::string => {
                ExpressionKind::Text { bytes: self.string(&pair), binary: pair.as_str().starts_with('b') }
            }
            Rule::interpolated => ExpressionKind::Interpolated(
                Children::of(pair).map(|segment| self.segment(segment)).collect(),
            ),
            Rule::group => match self.group(pair, Self::expression) {
                Group::Single(inner) => inner.kind,
                Group::Items(items) => ExpressionKind::Group(items),
            },
            Rule::array => self.array(pair),
            Rule::block => ExpressionKind::Block(self.block(pair)),
            Rule::closure => {
                let mut children = Children::of(pair);
                let keyword = self.name(children.required());
                ExpressionKind::Closure(Box::new(self.unit(keyword, children)))
            }
            Rule::guard | Rule::foreign_guard => self.guard(pair),
            Rule::dispatch | Rule::foreign_dispatch => self.dispatch(pair),
            Rule::halt_word => ExpressionKind::Halt,
            Rule::skip_word => ExpressionKind::Skip,
            Rule::exit => {
                let mut children = Children::of(pair);
                self.keyword(&children.required());
                ExpressionKind::Exit(children.next().map(|value| Box::new(self.expression(value))))
            }
            _ => match pair.as_str() {
                "true" => ExpressionKind::Bool(true),
                "false" => ExpressionKind::Bool(false),
                name => ExpressionKind::Name(name.to_owned()),
            },
        };
        Expression { kind, span }
    }

    pub(super) fn string(&mut self, pair: &Pair) -> Vec<u8> {
        let range = self.span(pair).range();
        let start = range.start + if pair.as_str().starts_with('b') { 2 } else { 1 };
        literal::unescape(&self.text[start..range.end - 1], start, false, self.errors)
    }

    fn segment(&mut self, pair: Pair<'a>) -> Segment {
        if pair.as_rule() == Rule::text {
            let range = self.span(&pair).range();
            return Segment::Text(literal::unescape(
                &self.text[range.clone()],
                range.start,
                true,
                self.errors,
            ));
        }
        let mut children = Children::of(pair);
        let value = self.expression(children.required());
        let format = children.next().map(|format| {
            let with_colon = self.span(&format);
            let span = Span { start: with_colon.start + 1, ..with_colon };
            Name { text: self.text[span.range()].to_owned(), span }
        });
        Segment::Value(value, format)
    }

    fn array(&mut self, pair: Pair<'a>) -> ExpressionKind {
        let mut punctuation = None;
        let mut values = Vec::new();
        for child in Children::of(pair) {
            match child.as_rule() {
                Rule::expression => values.push(self.expression(child)),
                other => punctuation = Some(other),
            }
        }
        let Some(punctuation) = punctuation else { return ExpressionKind::Array(values) };
        let mut values = values.into_iter();
        let mut pairs = std::iter::from_fn(|| values.next().zip(values.next()));
        if punctuation == Rule::colon {
            return ExpressionKind::Table(pairs.collect());
        }
        let (value, length) = pairs.next().expect("a `;` stands between two values");
        ExpressionKind::Repeat(Box::new(value), Box::new(length))
    }
}

/// One more than the number of operators.
fn operator_count<'a>(parts: impl ExactSizeIterator<Item = Pair<'a>>) -> usize {
    use Rule::*;
    let total = parts.len();
    let is_infix = |part: &Pair| {
        matches!(
            part.as_rule(),
            sum | product | shift | comparison | and | or | bit_and | bit_xor | bit_or | in_word
        )
    };
    total - parts.filter(is_infix).count()
}

fn infix(left: Expression, operator: Pair, right: Expression) -> Expression {
    let span = left.span.to(right.span);
    let (left, right) = (Box::new(left), Box::new(right));
    let text = operator.as_str();
    let kind = match (BinaryOperator::spelled(text), CompareOperator::spelled(text), operator.as_rule()) {
        (Some(operator), ..) => ExpressionKind::Binary(operator, left, right),
        (_, Some(operator), _) => ExpressionKind::Compare(operator, left, right),
        (.., Rule::and) => ExpressionKind::And(left, right),
        (.., Rule::or) => ExpressionKind::Or(left, right),
        _ => ExpressionKind::In(left, right),
    };
    Expression { kind, span }
}
