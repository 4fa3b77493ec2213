//! Calls: what the callee is, and whether the arguments fit it.

use aeonix_grammar::Span;
use aeonix_grammar::ast::{self, Labelled};

use super::builtins::{CollectionMethod, CompileTimeBuiltin, Description, Operation, Shape};
use crate::check::Checker;
use crate::check::analysis::graph::Call;
use crate::check::desugar::references::Target;
use crate::check::resolve::names::Meaning;
use crate::hir::types::Type;
use crate::hir::{Expression, ExpressionKind, UnitId};

pub type Arguments = [Labelled<ast::Expression>];

impl<'a> Checker<'a> {
    pub fn call(&mut self, call: &'a ast::Call, hint: Option<&Type>, span: Span) -> Meaning {
        let ast::Call { callee, type_argument, arguments } = call;
        if let Some(error) = self.foreign_call(callee) {
            self.check_unused(arguments);
            return error.into();
        }
        let meaning = self.meaning(callee);
        let meaning = self.through_reference(meaning, callee.span);
        let is_unit_value = matches!(&meaning, Meaning::Value(value, _) if value.ty.is_unit());
        let takes_type = !is_unit_value
            && matches!(
                meaning,
                Meaning::Value(..)
                    | Meaning::Builtin(Description {
                        operation: Operation::CompileTime(CompileTimeBuiltin::Read),
                        ..
                    })
            );
        if let (Some(ty), false) = (type_argument, takes_type) {
            self.error(ty.span, format!("`{}` takes no type", self.quote(callee.span)), "remove the `<...>`");
        }
        let takes_labels = match &meaning {
            Meaning::Builtin(builtin) => matches!(builtin.operation, Operation::Feed(_) | Operation::Fire),
            Meaning::Method(method, _) => {
                matches!(method.operation, Operation::Collection(CollectionMethod::Top))
            }
            _ if is_unit_value => false,
            other => matches!(other, Meaning::Value(..) | Meaning::Struct(_)),
        };
        if let Some(label) =
            arguments.iter().find_map(|argument| argument.label.as_ref()).filter(|_| !takes_labels)
        {
            self.error(
                label.span,
                "arguments are given in order, without names",
                format!("remove `{}:`", label.text),
            );
        }
        Meaning::from(match meaning {
            Meaning::Unit(unit) => self.call_unit(unit, arguments, span),
            Meaning::Alias(alias) if let Target::Block(closure) = self.aliases[alias].target.clone() => {
                self.call_block(&closure, arguments, span)
            }
            Meaning::Value(value, _) if value.ty.innermost().is_unit() => {
                self.call_value(value.innermost(), callee.span, arguments, span)
            }
            Meaning::Struct(id) => self.construct(id, arguments, span),
            Meaning::Method(method, receiver) => match *receiver {
                Meaning::Value(table, _) if let Operation::Search(side) = method.operation => {
                    self.table_method((method, side), table, arguments, span)
                }
                Meaning::Value(summary, _) if summary.ty.has_summary() => {
                    self.call_on_summary_field(method, summary, arguments, span)
                }
                Meaning::Value(receiver, _) => self.call_builtin(method, Some(receiver), arguments, span),
                Meaning::Collection(collection) => {
                    return self.call_on_collection(method, collection, arguments, span);
                }
                _ => unreachable!("only values and collections have methods"),
            },
            Meaning::Builtin(builtin) if builtin.parameters.is_some() => {
                match (builtin.operation, &arguments[..]) {
                    (Operation::Read, _) => self.read(builtin, arguments, span),
                    (Operation::CompileTime(which), _) => {
                        self.compile_time_builtin(builtin, which, call, span)
                    }
                    (Operation::Emit(channel), _) => self.emit_text(channel, call, span),
                    (Operation::Feed(feed), _) => self.one_liner(builtin, feed, call, span),
                    (Operation::Fire, _) => {
                        self.note_use(builtin, span);
                        self.fire(call, span)
                    }
                    (Operation::Extreme(operator), [first, second]) => {
                        self.extreme(operator, [&first.value, &second.value], span)
                    }
                    (Operation::Some, [payload]) => self.some(&payload.value, hint, span),
                    (Operation::Variant(variant), [payload]) => {
                        self.result(variant, &payload.value, hint, span)
                    }
                    (Operation::Assert, [condition] | [condition, _]) => {
                        self.assert(&condition.value, arguments.get(1), span)
                    }
                    _ => self.call_builtin(builtin, None, arguments, span),
                }
            }
            other => {
                let mut value = self.meaning_as_value(other, callee);
                if !value.diverges() {
                    let message = format!(
                        "`{}` is a value of type `{}`, not a unit",
                        self.quote(callee.span),
                        value.ty
                    );
                    value = self.error(callee.span, message, "remove the parentheses");
                }
                self.check_unused(arguments);
                value
            }
        })
    }

    /// bpftrace's `signal` has the name of a standard module.
    fn foreign_call(&mut self, callee: &ast::Expression) -> Option<Expression> {
        let is_foreign = matches!(&callee.kind, ast::ExpressionKind::Name(name) if name == "signal")
            && matches!(self.look_up("signal", callee.span), None | Some(Meaning::Module(..)));
        let help = "write `send_signal(9)`, and run it with `--unsafe`";
        is_foreign.then(|| self.error(callee.span, "there is no unit `signal`", help))
    }

    /// Finds the errors in the arguments of a call that is not made.
    pub fn check_unused(&mut self, arguments: &'a Arguments) {
        for argument in arguments {
            if self.is_alias(&argument.value) {
                self.alias(&argument.value, None, &mut Vec::new());
            } else {
                self.expression(&argument.value, None);
            }
        }
    }

    fn call_unit(&mut self, unit: UnitId, arguments: &'a Arguments, span: Span) -> Expression {
        let signature = self.signature(unit);
        let count = signature.parameters.len();
        if arguments.len() == count && self.must_expand(&signature, arguments) {
            return self.expand_unit(unit, arguments, span);
        }
        let unit = self.callee(unit);
        self.note_call(unit, span);
        if arguments.len() != count {
            let name = self.units[unit.index()].name.clone();
            let parameters: Vec<String> =
                signature.parameters.iter().map(|(name, ty)| format!("{name}: {ty}")).collect();
            let help = format!("it is declared as `{name}({})`", parameters.join(", "));
            return self.wrong_count(&name, (count, count), arguments, help, span);
        }
        let tests_sign = self.is_standard_module(self.units[unit.index()].site.file, "errno");
        let values = arguments.iter().zip(&signature.parameters).map(|(argument, (_, ty))| {
            let value = self.value_of(&argument.value, ty);
            if tests_sign { self.with_known_sign(value, &argument.value) } else { value }
        });
        let kind = ExpressionKind::Call(unit, values.collect());
        self.node(kind, signature.result.clone(), span)
    }

    pub fn note_call(&mut self, unit: UnitId, span: Span) {
        if !self.body.path.is_empty() {
            self.body.effects.paths.insert(self.body.effects.calls.len(), self.body.path.clone());
        }
        self.body.effects.calls.push(Call { unit, span });
    }

    /// A builtin's arguments, with the defaults filled in. `subject` is the type of a method's receiver, or of
    /// a map's keys. If the call is never made, the error is what stands for it.
    pub fn arguments(
        &mut self,
        builtin: &'static Description,
        subject: Option<&Type>,
        arguments: &'a Arguments,
        span: Span,
    ) -> Result<Vec<Expression>, Expression> {
        let parameters = builtin.written_parameters();
        let least = parameters.iter().filter(|parameter| !parameter.is_optional).count();
        if !(least..=parameters.len()).contains(&arguments.len()) {
            let help = format!("`{builtin}` {}", builtin.summary);
            return Err(self.wrong_count(builtin.name, (least, parameters.len()), arguments, help, span));
        }
        let mut values = Vec::new();
        for (parameter, Labelled { value: syntax, .. }) in parameters.iter().zip(arguments) {
            let ty = parameter.shape.ty(subject);
            let value = self.value(syntax, Some(&ty));
            let ty = if parameter.shape.admits(&value.ty) {
                value.ty.clone()
            } else {
                ty.merged(&value.ty, false)
            };
            values.push(match parameter.shape {
                Shape::Subject
                    if matches!(builtin.operation, Operation::Collection(_) | Operation::Search(_)) =>
                {
                    self.convert_key(value, &ty, syntax.span)
                }
                _ => self.convert(value, &ty, syntax.span),
            });
        }
        // The default of `or` is not always evaluated.
        if values.iter().any(Expression::diverges) && !matches!(builtin.operation, Operation::Or) {
            return Err(self.diverging(values, span));
        }
        let defaults = parameters[arguments.len()..].iter().filter_map(|parameter| parameter.default);
        values.extend(defaults.map(|default| self.int(default, span)));
        Ok(values)
    }

    pub fn wrong_count(
        &mut self,
        name: &str,
        (least, most): (usize, usize),
        arguments: &'a Arguments,
        help: String,
        span: Span,
    ) -> Expression {
        self.check_unused(arguments);
        let expected = match (least, most) {
            (0, 0) => "no arguments".to_owned(),
            (1, 1) => "1 argument".to_owned(),

            _ if least == most => format!("{most} arguments"),
            _ => format!("{least} to {most} arguments"),
        };
        let name = name.trim_start_matches('.');
        self.error(span, format!("`{name}` takes {expected}, but is given {}", arguments.len()), help)
    }
}
