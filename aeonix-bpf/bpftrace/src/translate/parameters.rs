//! Positional parameters, which are constants, and named ones, which become configs.

use super::value::Value;
use super::{Translator, mismatch, scopes};
use crate::settings::truth;
use crate::syntax::ast::Expression;
use crate::syntax::integer;
use crate::types::{Int, Type};
use crate::{Problem, Result, Span};

fn signed(text: &str) -> Option<i128> {
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let is_number = digits.starts_with("0x") || digits.ends_with(|last: char| last.is_ascii_digit());
    integer(digits)
        .filter(|_| is_number)
        .map(|number| sign * i128::from(number))
        .filter(|&it| it >= i64::MIN.into())
}

impl<'a> Translator<'a> {
    /// One that is not given is 0.
    pub(super) fn positional(&mut self, position: usize, span: Span) -> Result<Value> {
        let position = position.checked_sub(1).ok_or(Problem::new(span, "parameters count from $1"))?;
        Ok(self.invocation.positional.get(position).map_or(Value::literal(0), |text| {
            std::str::from_utf8(text).ok().and_then(signed).map_or_else(|| Value::text(text), Value::literal)
        }))
    }

    /// `getopt(name, default, description)`
    pub(super) fn option(&mut self, name: &'a Expression, rest: &'a [Expression]) -> Result<Value> {
        let (span, name) = (name.span, String::from_utf8_lossy(&self.literal_text(name)?).into_owned());
        let default = rest.first().map_or(Ok(Value::truth(false)), |default| self.value(default))?;
        if default.constant.is_none() || name.is_empty() {
            return Err(mismatch(span, "a name with a literal default", &default.ty));
        }
        let description = rest.get(1).map(|text| self.literal_text(text)).transpose()?.unwrap_or_default();
        let description = String::from_utf8_lossy(&description).replace(char::is_control, " ");
        let ty = match &default.ty {
            Type::Int(int) => Type::Int(Int::new(64, int.has_sign())),
            Type::String(_) => Type::String(self.settings.max_strlen),
            other => other.clone(),
        };
        let given = self
            .invocation
            .named
            .iter()
            .rfind(|(known, _)| *known == name)
            .map(|(_, value)| value.as_deref());
        let invalid = |what: &str| {
            let value = given.flatten().map(|value| format!(" (value: {value})")).unwrap_or_default();
            Problem::outside(format!("program command line option --{name} invalid {what}{value}"))
        };
        let value = match (given, &ty) {
            (None, _) => default,
            (Some(text), Type::Bool) => {
                Value::truth(text.map_or(Some(true), truth).ok_or_else(|| invalid("boolean"))?)
            }
            (Some(text), Type::Int(int)) => {
                let number = text.and_then(signed).filter(|&number| int.wrap(number) == number);
                Value::literal(number.ok_or_else(|| invalid("integer"))?)
            }
            (Some(text), _) => Value::text(text.ok_or_else(|| invalid("string"))?.as_bytes()),
        };
        let config = self.facts.configs.get(&name).cloned().unwrap_or_else(|| {
            let wanted =
                if name.starts_with(char::is_alphabetic) { name.clone() } else { format!("the_{name}") };
            scopes::unique(&wanted, |own| self.facts.globals().any(|global| global == own))
        });
        self.facts.configs.insert(name.clone(), config.clone());
        let held = self.spelling(&ty, false);
        let comment = if description.is_empty() { String::new() } else { format!("// {description}\n") };
        self.pass
            .declarations
            .insert(config.clone(), format!("{comment}config {config}: {held} = {}", value.code));
        self.pass.options.entry(name).or_insert(description);
        Ok(Value::new(config, ty, held))
    }

    /// It is an error to give a named parameter that the script does not read. `--help` is one, and gets a line for each option.
    pub(super) fn check_options(&self) -> Vec<Problem> {
        let options = &self.pass.options;
        let unexpected = self.invocation.named.iter().filter(|(name, _)| !options.contains_key(name));
        let unexpected: Vec<String> = unexpected.map(|(name, _)| format!("--{name}")).collect();
        let is_help = unexpected == ["--help"];
        let each = |(name, description): (&String, &String)| match is_help && !description.is_empty() {
            true => format!("--{name}: {description}"),
            false => format!("--{name}"),
        };
        let expected: Vec<String> = options.iter().map(each).collect();
        let problem =
            Problem::outside(format!("unexpected program command line options: {}", unexpected.join(", ")));
        match is_help {
            _ if unexpected.is_empty() => Vec::new(),
            _ if expected.is_empty() => vec![problem.help("the script reads none")],
            true => std::iter::once(problem.help("expected program options:"))
                .chain(expected.into_iter().map(Problem::outside))
                .collect(),
            false => vec![problem.help(format!("expected program options: {}", expected.join(", ")))],
        }
    }
}
