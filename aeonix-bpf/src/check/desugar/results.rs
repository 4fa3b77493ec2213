//! `Result`, and `?`.
//!
//! A result is a group of three fields: whether it is an `Err`, and the payloads of both variants. The unused variant is
//! zero, so that equal results are equal bytes. Where one is written out, its first field is a literal.

use aeonix_format::Location;
use aeonix_grammar::{Span, ast};

use crate::check::Checker;
use crate::check::expr::typing::inferred_type;
use crate::check::stmt::sequence;
use crate::hir::types::Type;
use crate::hir::{Condition, Expression, ExpressionKind, Pattern, UnaryOperator};

/// The position of the field that tells the variant.
const IS_ERR: usize = 0;

/// Each stands for the position of its payload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variant {
    Ok = 1,
    Err = 2,
}

impl Variant {
    pub fn named(name: &str) -> Option<Variant> {
        [Variant::Ok, Variant::Err].into_iter().find(|variant| variant.name() == name)
    }

    pub fn name(self) -> &'static str {
        if self == Variant::Ok { "Ok" } else { "Err" }
    }

    pub fn other(self) -> Variant {
        if self == Variant::Ok { Variant::Err } else { Variant::Ok }
    }

    /// The variant of a result that is written out with these fields.
    pub fn of(fields: &[(usize, Expression)]) -> Variant {
        let is_err = fields
            .iter()
            .any(|field| matches!(field, (IS_ERR, Expression { kind: ExpressionKind::Bool(true), .. })));
        if is_err { Variant::Err } else { Variant::Ok }
    }

    /// The type of this variant of a result.
    pub fn payload(self, result: &Type) -> &Type {
        result.parts()[self as usize]
    }

    /// Matches a result of this variant whose payload matches.
    pub fn pattern(self, payload: Pattern) -> Pattern {
        let tag = (self == Variant::Err).into();
        let mut fields = vec![Pattern::Range(tag, tag), Pattern::Any, Pattern::Any];
        fields[self as usize] = payload;
        Pattern::Fields(fields)
    }

    /// A result of type `ty` that holds the payload on this variant.
    pub fn holding(self, payload: Expression, ty: Type, location: Location, span: Span) -> Expression {
        // A value of type `Never` would be taken for one that never yields.
        let unused = match self.other().payload(&ty) {
            Type::Never => Type::Nothing,
            known => known.clone(),
        };
        let fields = vec![
            (
                IS_ERR,
                Expression {
                    kind: ExpressionKind::Bool(self == Variant::Err),
                    ty: Type::Bool,
                    location,
                    span,
                },
            ),
            (self as usize, payload),
            (self.other() as usize, Expression { kind: ExpressionKind::Zero, ty: unused, location, span }),
        ];
        Expression { kind: ExpressionKind::Aggregate(fields), ty, location, span }
    }

    /// The type with `payload` on this variant, and a hole on the other.
    fn alone(self, payload: Type) -> Type {
        if self == Variant::Ok {
            Type::result(payload, Type::Never)
        } else {
            Type::result(Type::Never, payload)
        }
    }
}

impl<'a> Checker<'a> {
    /// `Ok(payload)` or `Err(payload)`
    pub fn result(
        &mut self,
        variant: Variant,
        payload: &'a ast::Expression,
        hint: Option<&Type>,
        span: Span,
    ) -> Expression {
        let hint = match hint {
            Some(result @ Type::Result(_)) => Some(variant.payload(result)),
            other => other.filter(|ty| **ty == Type::Never),
        };
        let value = self.value(payload, hint);
        if value.diverges() {
            return value;
        }
        match self.within_limits(variant.alone(inferred_type(payload, &value)), span) {
            Type::Never => self.invalid(span),
            ty => variant.holding(value, ty, self.location(span), span),
        }
    }

    /// Gives a result another type, if it is written out or has a hole for one variant. Otherwise it is given back.
    pub fn convert_result(
        &mut self,
        mut value: Expression,
        ty: &Type,
        span: Span,
    ) -> Result<Expression, Expression> {
        let (location, mut statements) = (value.location, Vec::new());
        let sole = [Variant::Ok, Variant::Err]
            .into_iter()
            .find(|variant| *variant.other().payload(&value.ty) == Type::Never);
        let (variant, mut payload) = match (&mut value.kind, sole) {
            (ExpressionKind::Aggregate(fields), _) => {
                let variant = Variant::of(fields);
                let payload = fields.iter_mut().find(|(at, _)| *at == variant as usize);
                (variant, payload.expect("a result has both variants").1.take())
            }
            // Each of their ends may be written out, and so is converted on its own.
            (
                ExpressionKind::Block(_) | ExpressionKind::Guard { .. } | ExpressionKind::Dispatch { .. },
                _,
            ) => {
                return Err(value);
            }
            (_, Some(variant)) => (variant, self.keep(value, &mut statements).field(variant as usize)),
            _ => return Err(value),
        };
        self.convert_part(&mut payload, variant.payload(ty), span);
        Ok(self.after(statements, variant.holding(payload, ty.clone(), location, span), span))
    }

    /// `result.is_ok()` or `result.is_err()`
    pub fn is_variant(&self, variant: Variant, result: Expression, span: Span) -> Expression {
        let is_err = result.field(IS_ERR);
        match variant {
            Variant::Err => is_err,
            Variant::Ok => {
                self.node(ExpressionKind::Unary(UnaryOperator::Not, Box::new(is_err)), Type::Bool, span)
            }
        }
    }

    /// `result.or(default)`
    pub fn result_or(&mut self, result: Expression, default: Expression, span: Span) -> Expression {
        let whole = result.ty.merged(&Variant::Ok.alone(default.ty.clone()), false);
        let ty = Variant::Ok.payload(&whole).widened();
        if ty == Type::Never {
            return self.diverging(vec![result, default], span);
        }
        let result = self.convert(result, &whole, span);
        self.payload_or(result, default, ty, span)
    }

    /// What a `Some` or an `Ok` holds, or else the other value.
    fn payload_or(&mut self, value: Expression, other: Expression, ty: Type, span: Span) -> Expression {
        let local = self.body.add_local(ty.clone(), false);
        let pattern = match value.ty {
            Type::Result(_) => Variant::Ok.pattern(Pattern::Bind(local)),
            _ => Pattern::Some(Box::new(Pattern::Bind(local))),
        };
        let payload = sequence(Vec::new(), Some(self.node(ExpressionKind::Local(local), ty.clone(), span)));
        let fall =
            if other.diverges() { sequence(vec![other], None) } else { sequence(Vec::new(), Some(other)) };
        let branches = vec![(Condition::Match(pattern, value), payload)];
        self.node(ExpressionKind::Guard { branches, fall: Some(fall) }, ty, span)
    }

    /// `operand?`
    pub fn question(&mut self, operand: &'a ast::Expression, span: Span) -> Expression {
        let value = self.value(operand, None).innermost();
        self.body.ways_out += 1;
        self.body.question.get_or_insert(span);
        let (payload, result) = match &value.ty {
            Type::Never => return value,
            Type::Option(payload) => ((**payload).clone(), self.body.result.clone()),
            Type::Result(_) => (Variant::Ok.payload(&value.ty).clone(), self.body.result.clone()),
            other => {
                let message = format!("`?` takes an `Option` or a `Result`, but this is `{other}`");
                return self.error(span, message, "remove the `?`");
            }
        };
        let mut statements = Vec::new();
        let (value, failure) = match (&value.ty, &result) {
            (_, Type::Never) => return self.invalid(span),
            (Type::Option(_), Type::Nothing) => (value, None),
            (Type::Option(_), Type::Option(_)) => {
                (value, Some(self.node(ExpressionKind::Zero, result, span)))
            }
            (Type::Result(_), Type::Result(_)) if *Variant::Err.payload(&value.ty) == Type::Never => {
                return value.field(Variant::Ok as usize);
            }
            (Type::Result(_), Type::Result(_)) => {
                let kept = self.keep(value, &mut statements);
                let error = self.passed_on(kept.clone().field(Variant::Err as usize), &result, span);
                (kept, Some(Variant::Err.holding(error, result, self.location(span), span)))
            }
            _ => return self.unsuited_result(&value.ty, span),
        };
        let exit = self.node(ExpressionKind::Exit(failure.map(Box::new)), Type::Never, span);
        let opened = match payload {
            Type::Never => self.diverging(vec![value, exit], span),
            payload => self.payload_or(value, exit, payload, span),
        };
        self.after(statements, opened, span)
    }

    /// An error as one of the unit's own `result`. Only an integer changes its type on the way, by widening.
    fn passed_on(&mut self, error: Expression, result: &Type, span: Span) -> Expression {
        let wanted = Variant::Err.payload(result);
        if error.ty.widened() == *wanted || error.ty == *wanted || error.ty.has_form_of(wanted) {
            return self.convert(error, wanted, span);
        }
        let name = self.body.name.unwrap_or("main");
        let message =
            format!("`?` would pass on an error of type `{}`, but `{name}` gives `{result}`", error.ty);
        self.error(span, message, "convert it: `dispatch value { Ok(x) => x, Err(e) => exit Err(...) }`")
    }

    fn unsuited_result(&mut self, operand: &Type, span: Span) -> Expression {
        let (name, result) = (self.body.name.unwrap_or("main"), &self.body.result);
        let gives = match result {
            Type::Nothing => "has no result".to_owned(),
            _ => format!("gives `{result}`"),
        };
        let (failure, wanted) = match operand {
            Type::Result(_) => ("an `Err`", format!("Result<..., {}>", Variant::Err.payload(operand))),
            _ => ("`None`", "Option<...>".to_owned()),
        };
        let handle = "handle it here, with `guard reg x = value { ... } fall { ... }` or `.or(default)`";
        let help = match name {
            "main" => handle.to_owned(),
            _ => format!("{handle}, or declare `{name}` with `-> {wanted}`"),
        };
        self.error(span, format!("`?` cannot pass on {failure}, because `{name}` {gives}"), help)
    }

    /// For an expression whose value is not used.
    pub fn warn_of_dropped_result(&mut self, value: &Expression, span: Span) {
        if matches!(value.ty.innermost(), Type::Result(_)) {
            let help = "handle it with `?`, `guard reg` or `dispatch`, or drop it on purpose: `reg _ = ...`";
            self.reporter.warn(
                self.site(span),
                "this `Result` is not used, so an `Err` would go unseen",
                help,
            );
        }
    }
}
