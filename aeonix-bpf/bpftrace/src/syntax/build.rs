//! From the parser's pairs to the tree: items, statements and expressions.

use std::collections::VecDeque;
use std::ops::Range;

use pest::iterators::{Pair, Pairs};

use super::ast::{
    Block, Expression, ExpressionKind, Macro, MapDeclaration, Operator, Probe, Script, Setting, Statement,
    StatementKind, Unary,
};
use super::{Rule, Span, literals};
use crate::{Problem, Result};

pub(super) struct Builder<'a> {
    /// With its comments.
    text: &'a str,
    start: Span,
    /// Those that nothing has taken yet.
    comments: VecDeque<Range<usize>>,
    imports: Vec<(String, Span)>,
}

/// The parts of a pair that carry meaning.
pub(super) fn parts(pair: Pair<'_, Rule>) -> VecDeque<Pair<'_, Rule>> {
    use Rule::{
        else_word, enum_word, for_word, if_word, import_word, let_word, macro_word, qualifier, return_word,
        typedef_word, typeof_word, unroll_word, while_word,
    };
    let is_noise = |rule| {
        [else_word, enum_word, for_word, if_word, import_word, let_word, macro_word, qualifier]
            .contains(&rule)
            || [return_word, typedef_word, typeof_word, unroll_word, while_word].contains(&rule)
    };
    pair.into_inner().filter(|part| !is_noise(part.as_rule())).collect()
}

pub(super) fn first<'p>(parts: &mut VecDeque<Pair<'p, Rule>>) -> Pair<'p, Rule> {
    parts.pop_front().expect("the grammar requires it")
}

/// Takes the next part if it is of that rule.
pub(super) fn optional<'p>(parts: &mut VecDeque<Pair<'p, Rule>>, rule: Rule) -> Option<Pair<'p, Rule>> {
    parts.front().filter(|part| part.as_rule() == rule)?;
    parts.pop_front()
}

fn operator(spelling: &str) -> Option<Operator> {
    Operator::ALL.iter().find(|(_, known, _)| *known == spelling).map(|&(operator, ..)| operator)
}

impl<'a> Builder<'a> {
    pub fn new(text: &'a str, start: Span, comments: Vec<Range<usize>>) -> Self {
        Builder { text, start, comments: comments.into(), imports: Vec::new() }
    }

    pub fn span(&self, pair: &Pair<'_, Rule>) -> Span {
        let start = self.start.start + pair.as_span().start() as u32;
        Span { start, end: start + pair.as_str().trim_end().len() as u32, ..self.start }
    }

    /// Adds a file's items to the script, and gives what it imports.
    pub fn file(mut self, pairs: Pairs<'_, Rule>, script: &mut Script) -> Result<Vec<(String, Span)>> {
        if self.start.file == 0 {
            let code = pairs.peek().map_or(self.text.len(), |first| first.as_span().start());
            let directive = self.text[..code].find("\n#").unwrap_or(code);
            let end = self.text[..code].rfind("\n\n").unwrap_or(0).min(directive);
            script.heading = self.comments_before(end);
        }
        for pair in pairs {
            let (rule, span) = (pair.as_rule(), self.span(&pair));
            let mut parts = parts(pair.clone());
            match rule {
                Rule::definition => script.types.push((None, self.type_name(pair)?)),
                Rule::typedef => {
                    let members = self.members(first(&mut parts))?;
                    script.types.extend(members.into_iter().map(|member| (member.name, member.ty)));
                }
                Rule::setting => {
                    let (name, value) = (first(&mut parts).as_str().into(), first(&mut parts));
                    let value = match value.as_rule() {
                        Rule::string => String::from_utf8_lossy(&self.string(&value)?).into_owned(),
                        _ => value.as_str().into(),
                    };
                    script.settings.push(Setting { name, value, span });
                }
                Rule::map_declaration => {
                    let [name, kind] = [(); 2].map(|()| first(&mut parts).as_str().to_owned());
                    script.maps.push(MapDeclaration {
                        name,
                        kind,
                        size: self.argument(first(&mut parts))?,
                        span,
                    });
                }
                Rule::macro_definition => {
                    let body = self.block(parts.pop_back().expect("it has a block"))?;
                    let name = first(&mut parts).as_str().into();
                    let parameters = parts.iter().map(|parameter| parameter.as_str().into()).collect();
                    script.macros.push(Macro { name, parameters, body });
                }
                Rule::import => self.import(pair)?,
                Rule::function => {
                    let span = self.span(&first(&mut parts));
                    return Err(Problem::unsupported(span, "`fn`", "write a `macro`"));
                }
                Rule::probe => script.probes.push(self.probe(parts, span)?),
                _ => {}
            }
        }
        if self.start.file == 0 {
            script.ending = self.comments_before(usize::MAX);
        }
        Ok(self.imports)
    }

    fn import(&mut self, pair: Pair<'_, Rule>) -> Result<()> {
        let span = self.span(&pair);
        let name = self.string(&first(&mut parts(pair)))?;
        self.imports.push((String::from_utf8_lossy(&name).into_owned(), span));
        Ok(())
    }

    fn probe(&mut self, mut parts: VecDeque<Pair<'_, Rule>>, span: Span) -> Result<Probe> {
        let comments = self.comments_before(span.start as usize);
        let points = std::iter::from_fn(|| optional(&mut parts, Rule::attach_point));
        let points = points.map(|point| (point.as_str().to_owned(), self.span(&point))).collect();
        let predicate = optional(&mut parts, Rule::predicate).and_then(|pair| pair.into_inner().next());
        let predicate = predicate.map(|pair| self.argument(pair)).transpose()?;
        Ok(Probe { comments, points, predicate, body: self.block(first(&mut parts))? })
    }

    /// As lines of Aeonix.
    fn comments_before(&mut self, offset: usize) -> Vec<String> {
        let count = self.comments.partition_point(|comment| comment.start < offset);
        let lines = |range: Range<usize>| {
            let is_line = self.text[range.clone()].starts_with("//");
            let inside = &self.text[range.start + 2..range.end - if is_line { 0 } else { 2 }];
            let inside = if is_line { inside } else { inside.trim_matches(['*', '\n', '\r', ' ']) };
            let line = move |(position, line): (usize, &str)| {
                let starred = line.trim_start().strip_prefix('*').filter(|_| !is_line);
                let space = if position == 0 && !is_line { " " } else { "" };
                format!("//{space}{}", starred.unwrap_or(line).replace(char::is_control, " ").trim_end())
            };
            inside.split('\n').enumerate().map(line).collect::<Vec<_>>()
        };
        self.comments.drain(..count).flat_map(lines).collect()
    }

    fn block(&mut self, pair: Pair<'_, Rule>) -> Result<Block> {
        let (mut block, end) = (Block::default(), pair.as_span().end());
        let mut previous = None;
        for pair in pair.into_inner() {
            let span = self.span(&pair);
            let (start, last) = (pair.as_span().start(), (span.end - self.start.start) as usize);
            block.has_value = false;
            match pair.as_rule() {
                Rule::semicolon => {}
                Rule::import => self.import(pair)?,
                _ => {
                    let between = previous.replace(last).map_or("", |previous| &self.text[previous..start]);
                    let has_gap = between.lines().skip(1).filter(|line| line.trim().is_empty()).count()
                        > usize::from(!between.ends_with('\n'));
                    let mut comments = Vec::from_iter(has_gap.then(String::new));
                    comments.extend(self.comments_before(start));
                    let kind = self.statement(pair)?;
                    // A comment at the end of its line goes above it.
                    let next = self.comments.front().map_or(last, |comment| comment.start.max(last));
                    let is_on_line = self.text[last..next].bytes().all(|byte| b"; \t".contains(&byte));
                    comments.extend(self.comments_before(if is_on_line { next + 1 } else { last }));
                    block.has_value = matches!(kind, StatementKind::Expression(_));
                    block.statements.push(Statement { comments, kind, span });
                }
            }
        }
        block.ending = self.comments_before(end);
        Ok(block)
    }

    fn statement(&mut self, pair: Pair<'_, Rule>) -> Result<StatementKind> {
        let rule = pair.as_rule();
        if matches!(rule, Rule::conditional | Rule::block) {
            return Ok(StatementKind::Expression(self.argument(pair)?));
        }
        let parts = &mut parts(pair);
        Ok(match rule {
            Rule::break_word => StatementKind::Break,
            Rule::continue_word => StatementKind::Continue,
            Rule::leave => StatementKind::Return(self.optional_expression(parts)?),
            Rule::declaration => {
                let name = first(parts).as_str().into();
                let ty = optional(parts, Rule::type_name).map(|ty| self.type_name(ty)).transpose()?;
                StatementKind::Let(name, ty, self.optional_expression(parts)?)
            }
            Rule::while_loop => StatementKind::While(self.argument(first(parts))?, self.block(first(parts))?),
            Rule::unroll => StatementKind::Unroll(self.argument(first(parts))?, self.block(first(parts))?),
            Rule::for_loop => {
                let (name, start) = (first(parts).as_str().into(), self.argument(first(parts))?);
                StatementKind::For(name, start, self.optional_expression(parts)?, self.block(first(parts))?)
            }
            _ => {
                let left = self.argument(first(parts))?;
                let Some(assign) = parts.pop_front() else { return Ok(StatementKind::Expression(left)) };
                let operator = operator(assign.as_str().trim_end_matches('='));
                StatementKind::Assign(left, operator, self.argument(first(parts))?)
            }
        })
    }

    pub fn optional_expression(
        &mut self,
        parts: &mut VecDeque<Pair<'_, Rule>>,
    ) -> Result<Option<Expression>> {
        parts.pop_front_if(|part| part.as_rule() != Rule::block).map(|pair| self.argument(pair)).transpose()
    }

    fn string(&self, pair: &Pair<'_, Rule>) -> Result<Vec<u8>> {
        let invalid =
            |escape| Problem::new(self.span(pair), format!("invalid escape character: '\\{escape}'"));
        literals::string(pair.as_str()).map_err(invalid)
    }

    /// An expression, a part of one, or a type in its place.
    pub fn argument(&mut self, pair: Pair<'_, Rule>) -> Result<Expression> {
        let (span, text) = (self.span(&pair), pair.as_str());
        let invalid = || Problem::new(span, format!("invalid integer: {text}"));
        let kind = match pair.as_rule() {
            Rule::expression => return self.expression(pair),
            Rule::operand => return self.operand(pair),
            Rule::group => return self.group(pair),
            Rule::number => {
                let is_alike =
                    text.strip_prefix("0x").is_some_and(|rest| u32::from_str_radix(rest, 16).is_ok());
                ExpressionKind::Integer(
                    literals::integer(text).ok_or_else(invalid)?,
                    is_alike.then(|| text.into()),
                )
            }
            Rule::string => ExpressionKind::Text(self.string(&pair)?),
            Rule::parameter if text == "$#" => ExpressionKind::ParameterCount,
            Rule::parameter => ExpressionKind::Parameter(text[1..].parse().map_err(|_| invalid())?),
            Rule::variable => ExpressionKind::Variable(text.into()),
            Rule::map => ExpressionKind::Map(text.into()),
            Rule::type_name => ExpressionKind::Type(self.type_name(pair)?),
            Rule::block => ExpressionKind::Block(self.block(pair)?),
            Rule::call => {
                let mut parts = parts(pair);
                let name = first(&mut parts).as_str().into();
                ExpressionKind::Call(
                    name,
                    parts.into_iter().map(|it| self.argument(it)).collect::<Result<_>>()?,
                )
            }
            Rule::conditional => {
                let (parts, mut branches) = (&mut parts(pair), Vec::new());
                while let Some(condition) = self.optional_expression(parts)? {
                    branches.push((condition, self.block(first(parts))?));
                }
                ExpressionKind::If(branches, parts.pop_front().map(|last| self.block(last)).transpose()?)
            }
            _ => ExpressionKind::Name(text.into()),
        };
        Ok(Expression { kind, span })
    }

    fn group(&mut self, pair: Pair<'_, Rule>) -> Result<Expression> {
        let (span, parts) = (self.span(&pair), &mut parts(pair));
        let (mut labels, mut values, mut has_comma) = (Vec::new(), Vec::new(), false);
        while !parts.is_empty() {
            labels.extend(optional(parts, Rule::label).map(|label| label.into_inner().as_str().to_owned()));
            values.push(self.argument(first(parts))?);
            has_comma |= optional(parts, Rule::comma).is_some();
        }
        let kind = match labels.len() {
            0 if !has_comma => values.remove(0).kind,
            0 => ExpressionKind::Tuple(values),
            count if count == values.len() => {
                ExpressionKind::Record(labels.into_iter().zip(values).collect())
            }
            _ => return Err(Problem::new(span, "either all fields of a record have names, or none")),
        };
        Ok(Expression { kind, span })
    }

    fn expression(&mut self, pair: Pair<'_, Rule>) -> Result<Expression> {
        let parts = &mut parts(pair);
        let condition = self.binary(parts, 0)?;
        let Some(choice) = parts.pop_front() else { return Ok(condition) };
        let mut sides =
            choice.into_inner().map(|side| self.argument(side).map(Box::new)).collect::<Result<Vec<_>>>()?;
        let otherwise = sides.pop().expect("the grammar requires it");
        let span = condition.span.to(otherwise.span);
        Ok(Expression { kind: ExpressionKind::Choice(condition.into(), sides.pop(), otherwise), span })
    }

    fn binary(&mut self, parts: &mut VecDeque<Pair<'_, Rule>>, least: u8) -> Result<Expression> {
        let mut left = self.operand(first(parts))?;
        while let Some(next) = parts.front().and_then(|part| operator(part.as_str()))
            && next.precedence() >= least
        {
            parts.pop_front();
            let right = self.binary(parts, next.precedence() + 1)?;
            let span = left.span.to(right.span);
            left = Expression { kind: ExpressionKind::Binary(next, left.into(), right.into()), span };
        }
        Ok(left)
    }

    fn operand(&mut self, pair: Pair<'_, Rule>) -> Result<Expression> {
        let parts = &mut parts(pair);
        let is_prefix = |part: &mut Pair<'_, Rule>| matches!(part.as_rule(), Rule::prefix | Rule::cast);
        let prefixes: Vec<_> = std::iter::from_fn(|| parts.pop_front_if(is_prefix)).collect();
        let mut value = self.argument(first(parts))?;
        for pair in parts.drain(..).chain(prefixes.into_iter().rev()) {
            let (own, rule) = (self.span(&pair), pair.as_rule());
            let span =
                Span { start: own.start.min(value.span.start), end: own.end.max(value.span.end), ..own };
            let inner = Box::new(value);
            let kind = match (rule, pair.as_str()) {
                (Rule::field, _) => ExpressionKind::Field(inner, pair.into_inner().as_str().into()),
                (Rule::index, _) => {
                    let indices = pair.into_inner().map(|index| self.argument(index));
                    ExpressionKind::Index(inner, indices.collect::<Result<_>>()?)
                }
                (Rule::cast, _) => {
                    ExpressionKind::Cast(self.type_name(first(&mut self::parts(pair)))?, inner)
                }
                (_, step @ ("++" | "--")) => {
                    let operator = if step == "++" { Operator::Add } else { Operator::Subtract };
                    ExpressionKind::Step { target: inner, operator, is_prefix: rule == Rule::prefix }
                }
                (_, "+") => inner.kind,
                (_, "-") => ExpressionKind::Unary(Unary::Negate, inner),
                (_, "!") => ExpressionKind::Unary(Unary::Not, inner),
                (_, "~") => ExpressionKind::Unary(Unary::Complement, inner),
                (_, "*") => ExpressionKind::Unary(Unary::Dereference, inner),
                (_, "&") => ExpressionKind::Unary(Unary::Address, inner),
                _ => ExpressionKind::Unary(Unary::Comptime, inner),
            };
            value = Expression { kind, span };
        }
        Ok(value)
    }
}
