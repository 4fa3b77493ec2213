//! `dynamic`: a tag, and a field for each type that the program ever puts in one. The unused fields are zero, so
//! equal contents are equal keys.
//!
//! Those types, the *members*, are known only when all has been checked. So a program that turns out to have more
//! than were assumed is checked again. `int` is the first, which makes the zero of a `dynamic` the number 0.

use aeonix_format::Format;
use aeonix_grammar::Span;

use crate::check::Checker;
use crate::check::stmt::ending_in;
use crate::hir::types::Type;
use crate::hir::{CompareOperator, Condition, Expression, ExpressionKind, Part, Pattern};

pub struct Members {
    /// `dynamic`, with the members that were assumed.
    pub ty: Type,
    /// Those, and the ones that have turned up.
    pub found: Vec<Type>,
}

impl Members {
    pub fn new(members: Vec<Type>) -> Members {
        Members {
            ty: Type::Dynamic([Type::INT].into_iter().chain(members.clone()).collect()),
            found: members,
        }
    }

    pub fn have_grown(&self) -> bool {
        self.found.len() >= self.ty.parts().len()
    }

    /// Each with its tag.
    fn assumed(&self) -> Vec<(usize, Type)> {
        self.ty.parts().into_iter().skip(1).cloned().enumerate().collect()
    }

    /// Gives nothing for one that was not assumed.
    fn tag(&mut self, ty: &Type) -> Option<usize> {
        let tag = self.found.iter().position(|member| member == ty).unwrap_or_else(|| {
            self.found.push(ty.clone());
            self.found.len() - 1
        });
        (tag + 1 < self.ty.parts().len()).then_some(tag)
    }

    /// Matches if the member with this tag is there, and matches `content`.
    fn pattern(&self, tag: usize, content: Pattern) -> Pattern {
        let mut fields = vec![Pattern::Any; self.ty.parts().len()];
        (fields[0], fields[tag + 1]) = (Pattern::Range(tag as i64, tag as i64), content);
        Pattern::Fields(fields)
    }
}

impl Checker<'_> {
    /// Gives nothing after an error, and for a member that was not assumed.
    fn tag(&mut self, ty: &Type, span: Span) -> Option<usize> {
        fn mentions_dynamic(ty: &Type) -> bool {
            ty.holds(|part| match part {
                Type::Unit(unit) => unit.parameters.iter().chain([&unit.result]).any(mentions_dynamic),
                other => other.is_dynamic(),
            })
        }
        let help = if mentions_dynamic(ty) {
            "it would have no greatest size; keep that value beside the `dynamic`"
        } else if ty.has_holes() {
            "its type is not fully known; give it one in a `reg` first"
        } else {
            return self.members.tag(ty);
        };
        self.error(span, format!("a `dynamic` cannot hold a `{ty}`"), help);
        None
    }

    /// The value as a `dynamic`. An integer is held as an `int` if one can hold it, so that equal numbers are equal.
    pub fn pack(&mut self, value: Expression, span: Span) -> Expression {
        match &value.ty {
            Type::Never | Type::Dynamic(_) => value,
            &Type::U64 if self.bits(&value).is_none() => {
                let mut statements = Vec::new();
                let large = self.keep(value, &mut statements);
                let small = self.retype(large.clone(), Type::INT, span);
                let fits = Condition::Match(Pattern::Range(0, i64::MAX), small.clone());
                let [small, large] = [small, large].map(|number| self.tagged(number, span));
                self.after(statements, self.first_of(vec![(fits, small)], large, span), span)
            }
            &Type::U64 if self.bits(&value) < Some(0) => self.tagged(value, span),
            Type::Integer(_) => self.tagged(self.retype(value, Type::INT, span), span),
            _ => self.tagged(value, span),
        }
    }

    fn tagged(&mut self, value: Expression, span: Span) -> Expression {
        let (tag, ty) = (self.tag(&value.ty.clone(), span), self.members.ty.clone());
        let Some(tag) = tag else {
            return self.after(vec![value], self.node(ExpressionKind::Zero, ty, span), span);
        };
        let zero = |part: &Type| self.node(ExpressionKind::Zero, part.clone(), span);
        let mut fields: Vec<_> = ty.parts().into_iter().map(zero).enumerate().collect();
        (fields[0].1, fields[tag + 1].1) = (self.int(tag as i64, span), value);
        self.node(ExpressionKind::Aggregate(fields), ty, span)
    }

    /// `value as ty`, which faults if it holds another type.
    pub fn unpack(&mut self, value: Expression, ty: &Type, span: Span) -> Expression {
        let (bind, content) = self.bound_local(ty, span);
        let fault = self.fault(&format!("this `dynamic` holds no `{ty}`"), ty, span);
        match self.type_test(ty, bind, span) {
            Some(test) => self.first_of(vec![(Condition::Match(test, value), content)], fault, span),
            None => fault,
        }
    }

    /// The pattern `content as ty`.
    pub fn type_test(&mut self, ty: &Type, content: Pattern, span: Span) -> Option<Pattern> {
        if !ty.is_integer() || *ty == Type::INT {
            return self.tag(ty, span).map(|tag| self.members.pattern(tag, content));
        }
        let (least, greatest) = ty.values().into_inner();
        let mut cases = vec![(0, Pattern::Range(least as i64, greatest.min(i64::MAX.into()) as i64))];
        if *ty == Type::U64 {
            cases.push((self.tag(ty, span)?, Pattern::Any));
        }
        Some(self.view(cases, ty, content, span, |checker, number| checker.retype(number, ty.clone(), span)))
    }

    /// Matches any record with these fields, or any tuple if they are positions, and `content` against them as a
    /// tuple of `dynamic`s. `has_rest` is whether there may be more.
    pub fn form_test(
        &mut self,
        names: &[Option<&str>],
        has_rest: bool,
        content: Vec<Pattern>,
        span: Span,
    ) -> Pattern {
        let positions = |ty: &Type| -> Option<Vec<usize>> {
            (has_rest || ty.parts().len() == names.len()).then_some(())?;
            let position = |(place, name): (usize, &Option<&str>)| match (ty, name) {
                (Type::Record(record), Some(name)) => record.position(name),
                (Type::Tuple(elements), None) => (place < elements.len()).then_some(place),
                _ => None,
            };
            names.iter().enumerate().map(position).collect()
        };
        let is_readable = |ty: &Type, at: &usize| match ty {
            Type::Record(record) => self.foreign_member(record, *at).is_none_or(|member| member.readable),
            _ => true,
        };
        let fits = |(_, ty): &(usize, Type)| {
            matches!(ty, Type::Record(_) | Type::Tuple(_))
                && positions(ty).is_some_and(|all| all.iter().all(|at| is_readable(ty, at)))
        };
        let cases =
            self.members.assumed().into_iter().filter(fits).map(|(tag, _)| (tag, Pattern::Any)).collect();
        // A first element keeps the tuple from being empty.
        let ty =
            Type::Tuple([Type::INT].into_iter().chain(vec![self.members.ty.clone(); names.len()]).collect());
        let content = Pattern::Fields([Pattern::Any].into_iter().chain(content).collect());
        self.view(cases, &ty, content, span, |checker, whole| {
            let mut fields = vec![checker.int(0, span)];
            for at in positions(&whole.ty).unwrap_or_default() {
                fields.push(checker.pack(whole.clone().field(at), span));
            }
            checker.node(
                ExpressionKind::Aggregate(fields.into_iter().enumerate().collect()),
                ty.clone(),
                span,
            )
        })
    }

    /// Matches if one of the `cases`, a tag and a pattern, does, and then `content` matches what `look` makes of that member.
    fn view(
        &mut self,
        cases: Vec<(usize, Pattern)>,
        ty: &Type,
        content: Pattern,
        span: Span,
        look: impl Fn(&mut Self, Expression) -> Expression,
    ) -> Pattern {
        let local = self.body.add_local(self.members.ty.clone(), false);
        let whole = self.node(ExpressionKind::Local(local), self.members.ty.clone(), span);
        let (option, mut branches) = (Type::Option(ty.clone().into()), Vec::new());
        for (tag, pattern) in cases {
            let seen = ExpressionKind::Some(Box::new(look(self, whole.clone().field(tag + 1))));
            let test = Condition::Match(self.members.pattern(tag, pattern), whole.clone());
            branches.push((test, self.node(seen, option.clone(), span)));
        }
        let view = self.first_of(branches, self.node(ExpressionKind::Zero, option, span), span);
        Pattern::View(local, Box::new(view), Box::new(Pattern::Some(Box::new(content))))
    }

    /// The two sides of a comparison, of which one alone is a `dynamic`. Contents of different types are unequal, and
    /// have no order.
    pub fn beside_dynamic(
        &mut self,
        operator: CompareOperator,
        sides: [Expression; 2],
        span: Span,
    ) -> [Expression; 2] {
        let other =
            sides.iter().find(|side| !side.ty.is_dynamic()).map_or(Type::Never, |side| side.ty.widened());
        sides.map(|side| match operator {
            CompareOperator::Equal | CompareOperator::NotEqual => self.pack(side, span),
            _ if side.ty.is_dynamic() && other != Type::Never => self.unpack(side, &other, span),
            _ => side,
        })
    }

    /// The text of a `dynamic` in an f-string that the kernel formats.
    pub fn spell_dynamic(&mut self, value: Expression, format: Format, span: Span) -> Expression {
        let mut statements = Vec::new();
        let (whole, mut branches) = (self.keep(value, &mut statements), Vec::new());
        for (tag, ty) in self.members.assumed() {
            if ty.innermost().is_text() || Self::is_spelled_by_the_kernel(&ty) {
                let part: Part = self.kernel_part(whole.clone().field(tag + 1).innermost(), format, span);
                let text = self.node(ExpressionKind::Interpolate(vec![part]), Type::STRING, span);
                branches
                    .push((Condition::Match(self.members.pattern(tag, Pattern::Any), whole.clone()), text));
            }
        }
        let message = "an f-string can hold the content of this `dynamic` only directly after `emitln`";
        let text = self.first_of(branches, self.fault(message, &Type::STRING, span), span);
        self.after(statements, text, span)
    }

    fn bound_local(&mut self, ty: &Type, span: Span) -> (Pattern, Expression) {
        let local = self.body.add_local(ty.clone(), false);
        (Pattern::Bind(local), self.node(ExpressionKind::Local(local), ty.clone(), span))
    }

    fn first_of(&self, cases: Vec<(Condition, Expression)>, otherwise: Expression, span: Span) -> Expression {
        let (ty, branches) =
            (otherwise.ty.clone(), cases.into_iter().map(|(test, value)| (test, ending_in(value))));
        self.node(
            ExpressionKind::Guard { branches: branches.collect(), fall: Some(ending_in(otherwise)) },
            ty,
            span,
        )
    }
}
