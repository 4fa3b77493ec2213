//! The builtins that read memory or ask about the kernel.

use aeonix_format::btf::CType;
use aeonix_format::{Format, RelocationValue, Subject};
use aeonix_grammar::{Span, ast};

use super::memory::MOST_READ;
use crate::check::expr::builtins::{CompileTimeBuiltin, Description};
use crate::check::resolve::names::Meaning;
use crate::check::stmt::sequence;
use crate::check::{Checker, did_you_mean, listed};
use crate::hir::types::Type;
use crate::hir::{Builtin, CompareOperator, Condition, Expression, ExpressionKind, Part};

const OFFSET_HELP: &str = "write `offset_of(kernel.sock.sk_socket)`";

impl<'a> Checker<'a> {
    pub(in crate::check) fn compile_time_builtin(
        &mut self,
        builtin: &'static Description,
        which: CompileTimeBuiltin,
        call: &'a ast::Call,
        span: Span,
    ) -> Expression {
        let operands: Vec<&ast::Expression> = call.arguments.iter().map(|argument| &argument.value).collect();
        match (which, &operands[..]) {
            (CompileTimeBuiltin::Exists, [operand]) => return self.exists(operand, span),
            (CompileTimeBuiltin::Size, [operand]) => return self.size_of(operand, span),
            (CompileTimeBuiltin::Offset, [operand]) => {
                return self.any_offset_of(operand).map_or_else(|invalid| invalid, |(offset, _)| offset);
            }
            (CompileTimeBuiltin::Container, [pointer, field]) => {
                return self.container_of(pointer, field, span).unwrap_or_else(|invalid| invalid);
            }
            (CompileTimeBuiltin::EnumName, [value] | [value, _]) => {
                return self.enum_name(value, operands.get(1).copied(), span);
            }
            _ => {}
        }
        let mut values = match self.arguments(builtin, None, &call.arguments, span) {
            Ok(values) => values,
            Err(unmade) => return unmade,
        };
        match which {
            CompileTimeBuiltin::Read => self.read_value(call.type_argument.as_ref(), values.remove(0), span),
            CompileTimeBuiltin::ReadString => {
                self.syscall_string(&values[0], span).filter(|_| values.len() == 1).unwrap_or_else(|| {
                    self.node(ExpressionKind::Builtin(Builtin::ReadString, values), Type::STRING, span)
                })
            }
            CompileTimeBuiltin::Address | CompileTimeBuiltin::UserAddress => {
                let Some(ExpressionKind::Text(name)) = self.constant(&values[0]).map(|name| name.kind) else {
                    let help = format!("write `{}(\"counter\")`", builtin.name);
                    return self.error(span, "the name of a symbol must be a constant", help);
                };
                let name = String::from_utf8_lossy(&name).into_owned();
                match which {
                    CompileTimeBuiltin::Address => {
                        self.relocated_value(Subject::Symbol(name), Type::U64, span)
                    }
                    _ => self.user_address(&name, span),
                }
            }
            _ => self.path(values.remove(0), span),
        }
    }

    fn c_type_operand(&mut self, operand: &'a ast::Expression, help: &str) -> Result<CType, Expression> {
        let meaning = self.meaning(operand);
        self.as_c_type_operand(meaning, operand, help)
    }

    fn starts_at_kernel(&self, syntax: &ast::Expression) -> bool {
        match &syntax.kind {
            ast::ExpressionKind::Field(owner, _) => self.starts_at_kernel(owner),
            ast::ExpressionKind::Name(word) => self.names_the_kernel(word),
            _ => false,
        }
    }

    fn as_c_type_operand(
        &mut self,
        meaning: Meaning,
        operand: &ast::Expression,
        help: &str,
    ) -> Result<CType, Expression> {
        match meaning {
            Meaning::CType(ty, _) => Ok(ty),
            Meaning::Namespace(name) => Err(self.not_in_binary(&name, operand.span)),
            Meaning::Value(value, _) if value.diverges() => Err(value),
            _ => {
                Err(self.error(operand.span, "expected `kernel.NAME`, `binary.NAME` or a `#c struct`", help))
            }
        }
    }

    fn size_of(&mut self, operand: &'a ast::Expression, span: Span) -> Expression {
        match self.c_type_operand(operand, "write `size_of(kernel.sock)`") {
            Ok(ty) => self.size(&ty, span).unwrap_or_else(|| self.invalid(span)),
            Err(invalid) => invalid,
        }
    }

    /// The offset and the type of a member of any C struct.
    fn any_offset_of(&mut self, operand: &'a ast::Expression) -> Result<(Expression, CType), Expression> {
        if self.starts_at_kernel(operand) {
            return self.offset_of(operand);
        }
        match self.meaning(operand) {
            Meaning::CType(ty, offset) => Ok((self.int(offset as i64, operand.span), ty)),
            other => {
                self.as_c_type_operand(other, operand, OFFSET_HELP).map(|ty| (self.int(0, operand.span), ty))
            }
        }
    }

    /// `container_of(pointer, TYPE.member.member)`
    fn container_of(
        &mut self,
        pointer: &'a ast::Expression,
        field: &'a ast::Expression,
        span: Span,
    ) -> Result<Expression, Expression> {
        const HELP: &str = "write `container_of(node, kernel.task_struct.tasks)`";
        let address = self.value(pointer, Some(&Type::U64));
        let (offset, member) = self.any_offset_of(field)?;
        let (mut whole, mut container) = (field, None);
        while let ast::ExpressionKind::Field(owner, _) = &whole.kind
            && self.kernel_module(owner).is_none()
            && let Meaning::CType(ty, _) = self.meaning(owner)
        {
            (whole, container) = (owner, Some(ty));
        }
        let container =
            container.ok_or_else(|| self.error(field.span, "this names no field of a struct", HELP))?;
        match &address.ty {
            Type::Never => return Err(address),
            Type::Pointer(pointee)
                if pointee.name().zip(member.name()).is_some_and(|(one, other)| one.name != other.name) =>
            {
                let message = format!("this is a `{}`, but the field is a `{member}`", address.ty);
                return Err(self.error(
                    pointer.span,
                    message,
                    "name the field that it points to, or convert it with `as *void`",
                ));
            }
            Type::Pointer(_) | Type::Integer(_) => {}
            other => {
                return Err(self.error(
                    pointer.span,
                    format!("expected a pointer, but this is `{other}`"),
                    HELP,
                ));
            }
        }
        let start = self.word_operation(ast::BinaryOperator::Subtract, address, offset, span);
        Ok(self.retype(start, Type::Pointer(container.into()), span))
    }

    /// The offset and type of `kernel.NAME.member.member`.
    fn offset_of(&mut self, operand: &'a ast::Expression) -> Result<(Expression, CType), Expression> {
        let span = operand.span;
        let (owner, name) = match &operand.kind {
            ast::ExpressionKind::Field(owner, name)
                if matches!(owner.kind, ast::ExpressionKind::Field(..))
                    && self.kernel_module(owner).is_none() =>
            {
                (owner, name)
            }
            _ => {
                return Ok((self.int(0, span), self.c_type_operand(operand, OFFSET_HELP)?));
            }
        };
        let (mut outer, ty) = self.offset_of(owner)?;
        let (subject, member) = self.kernel_member(&ty, name).ok_or_else(|| self.invalid(span))?;
        // Through a struct without a name, the relocation already covers the way from its root.
        if let (None, ExpressionKind::Binary(_, before, _)) = (ty.name(), &mut outer.kind) {
            outer = before.take();
        }
        let own = self.relocated_value(subject, Type::INT, span);
        Ok((self.combine(ast::BinaryOperator::Add, outer, own, span), member))
    }

    /// A member of a type, for `exists` or `offset_of`, or an enumerator of a binary's enum.
    pub(in crate::check) fn member_of_type(
        &mut self,
        ty: &CType,
        offset: u64,
        name: &ast::Name,
        span: Span,
    ) -> Meaning {
        let member = match ty {
            CType::FixedEnum(_, all) => {
                let names = || all.iter().map(|(name, _)| name.as_str());
                return Meaning::from(match all.iter().find(|(known, _)| *known == name.text) {
                    Some(&(_, value)) => self.int(value, span),
                    None => {
                        let help = did_you_mean(&name.text, names())
                            .unwrap_or(format!("it has {}", listed(names())));
                        self.error(name.span, format!("this enum has no `{}`", name.text), help)
                    }
                });
            }
            CType::Fixed(owner) => self
                .fixed_member(owner, name)
                .map(|member| (member.ty, offset.saturating_add(member.bit_offset / 8))),
            _ => self.kernel_member(ty, name).map(|(subject, member)| {
                self.relocated_value(subject, Type::INT, span);
                (member, 0)
            }),
        };
        member.map_or_else(|| self.no_meaning(span), |(ty, offset)| Meaning::CType(ty, offset))
    }

    /// `read<T>(address)`
    fn read_value(&mut self, syntax: Option<&'a ast::Type>, address: Expression, span: Span) -> Expression {
        let Some(syntax) = syntax else {
            return self.error(span, "`read` needs a type", "write `read<u32>(address)`");
        };
        let ty = self.resolve_type(syntax);
        let is_unreadable = |part: &Type| {
            matches!(
                part,
                Type::Text(_) | Type::Option(_) | Type::Result(_) | Type::Unit(_) | Type::Array(_, 0)
            )
        };
        if ty == Type::Never {
            self.invalid(span)
        } else if ty.holds(is_unreadable) {
            let help = "it reads numbers, `bool`s and pointers, also in arrays and structs; text takes `read_string` or `read_bytes`";
            self.error(syntax.span, format!("`read` cannot read a `{ty}`"), help)
        } else if ty.measure(u64::MAX).size > u64::from(MOST_READ) * 8 {
            self.error(
                syntax.span,
                format!("this is too much for one `read`: the limit is {MOST_READ} integers"),
                "use `read_bytes`, or read it in parts",
            )
        } else if ty.parts().is_empty() {
            let value = self.read_laid_out(address, &ty, span);
            self.as_written(value, span)
        } else {
            let mut statements = Vec::new();
            let start = self.keep(address, &mut statements);
            let value = self.read_laid_out(start, &ty, span);
            self.after(statements, value, span)
        }
    }

    /// If the type has parts, the address is named once for each.
    fn read_laid_out(&mut self, address: Expression, ty: &Type, span: Span) -> Expression {
        if let Some(scalar) = ty.in_memory() {
            let word = Type::Integer(scalar.integer().unwrap_or(CType::BYTE));
            let word = self.node(ExpressionKind::Builtin(Builtin::ReadInteger, vec![address]), word, span);
            return match self.in_word(word, &scalar, span) {
                Meaning::Memory(text) => self.retype(text.address, ty.clone(), span),
                Meaning::Value(value, _) => value,
                _ => unreachable!("a word holds only values"),
            };
        }
        let read = |(offset, part)| {
            self.read_laid_out(self.offset(address.clone(), self.int(offset, span), span), part, span)
        };
        let values: Vec<Expression> = CLayout::of(ty).parts.into_iter().map(read).collect();
        let kind = match ty {
            Type::Array(..) => ExpressionKind::Array(values),
            _ => ExpressionKind::Aggregate(values.into_iter().enumerate().collect()),
        };
        self.node(kind, ty.clone(), span)
    }

    /// The enumerators are those of the compiling kernel, with the values of the one that it is loaded on.
    fn enum_name(
        &mut self,
        syntax: &'a ast::Expression,
        named: Option<&'a ast::Expression>,
        span: Span,
    ) -> Expression {
        let (kernel, value) = (self.kernel, self.value_of(syntax, &Type::INT));
        let help = "name the enum: `enum_name(x, kernel.skb_drop_reason)`";
        let ty = match named.map(|named| self.c_type_operand(named, help)) {
            Some(Err(invalid)) => return invalid,
            Some(Ok(ty)) => Some(ty),
            None => self.c_type_of(syntax),
        };
        let Some(ty @ (CType::Enum(..) | CType::FixedEnum(..))) = ty.filter(|_| !value.diverges()) else {
            return if value.diverges() {
                value
            } else {
                self.error(span, "this is not of an enum of the kernel or of a binary", help)
            };
        };
        let mut statements = Vec::new();
        let value = self.keep(value, &mut statements);
        let branch = |checker: &Self, name: &str, number: Expression, exists: Option<Expression>| {
            let text = checker.node(ExpressionKind::Text(name.as_bytes().into()), Type::STRING, span);
            let is_equal =
                ExpressionKind::Compare(CompareOperator::Equal, value.clone().into(), number.into());
            let test =
                exists.into_iter().fold(checker.node(is_equal, Type::Bool, span), |is_equal, exists| {
                    checker.node(ExpressionKind::And(is_equal.into(), exists.into()), Type::Bool, span)
                });
            (Condition::Test(test), sequence(Vec::new(), Some(text)))
        };
        let branches = match &ty {
            CType::Enum(_, id) => {
                let relocated = |(enumeration, name, _): (&str, &str, i64)| {
                    let (module, enumeration) = (id.module.clone(), enumeration.to_owned());
                    let relocation = self
                        .relocation(Subject::Enumerator { module, enumeration, name: name.to_owned() }, true);
                    let [exists, number] =
                        [(RelocationValue::Exists, Type::Bool), (RelocationValue::Value, Type::INT)]
                            .map(|(resolved, ty)| self.relocation_value(relocation, resolved, ty, span));
                    branch(self, name, number, Some(exists))
                };
                kernel.enumerators(id).map(relocated).collect()
            }
            CType::FixedEnum(_, all) => {
                all.iter().map(|(name, number)| branch(self, name, self.int(*number, span), None)).collect()
            }
            _ => Vec::new(),
        };
        let digits = self.node(
            ExpressionKind::Interpolate(vec![Part::Value(value, Format::default())]),
            Type::STRING,
            span,
        );
        let fall = Some(sequence(Vec::new(), Some(digits)));
        self.after(statements, self.node(ExpressionKind::Guard { branches, fall }, Type::STRING, span), span)
    }

    /// The full path of a `*kernel.path` or a `*kernel.file`.
    pub(in crate::check) fn path(&mut self, mut pointer: Expression, span: Span) -> Expression {
        let wanted = Self::pointer_to("path");
        if let Type::Pointer(file) = pointer.ty.clone()
            && pointer.ty == Self::pointer_to("file")
            && let Meaning::Value(path, _) =
                self.follow(pointer.take(), &file, &ast::Name { text: "f_path".to_owned(), span }, span)
        {
            pointer = path;
        }
        if pointer.diverges() {
            return pointer;
        }
        if pointer.ty != wanted {
            let message =
                format!("`path` takes a `*kernel.file` or a `*kernel.path`, but this is `{}`", pointer.ty);
            return self.error(span, message, "convert it with `as *kernel.file`");
        }
        self.call_standard(("file", "path"), vec![pointer], span)
    }

    /// The value as it is printed: a `*kernel.path`, also as a field written out, becomes its text.
    pub(in crate::check) fn printable(&mut self, mut value: Expression, span: Span) -> Expression {
        if !value.ty.holds(|ty| matches!(ty, Type::Pointer(_))) {
            return value;
        }
        let wanted = Self::pointer_to("path");
        let is_struct = matches!(&value.ty, Type::Record(record) if record.declared.is_some());
        match &mut value.kind {
            ExpressionKind::Aggregate(fields) if !is_struct => {
                let mut types: Vec<Type> = value.ty.parts().into_iter().cloned().collect();
                for (position, field) in fields.iter_mut().filter(|(_, field)| field.ty == wanted) {
                    (*field, types[*position]) = (self.path(field.take(), span), Type::STRING);
                }
                Expression { ty: value.ty.with_parts(types), ..value }
            }
            _ if value.ty == wanted => self.path(value, span),
            _ => value,
        }
    }
}

/// Where C puts the parts of a value.
struct CLayout<'t> {
    size: i64,
    alignment: i64,
    parts: Vec<(i64, &'t Type)>,
}

impl CLayout<'_> {
    fn of(ty: &Type) -> CLayout<'_> {
        if let Some(size) =
            ty.in_memory().and_then(|scalar| scalar.integer()).map(|integer| (integer.bits / 8).into())
        {
            return CLayout { size, alignment: size, parts: Vec::new() };
        }
        let repeats = if let Type::Array(_, length) = ty { *length as usize } else { 1 };
        let aligned = |offset: i64, alignment: i64| (offset + alignment - 1) / alignment * alignment;
        let mut whole = CLayout { size: 0, alignment: 1, parts: Vec::new() };
        for part in ty.parts().repeat(repeats) {
            let CLayout { size, alignment, .. } = CLayout::of(part);
            let offset = aligned(whole.size, alignment);
            whole.parts.push((offset, part));
            (whole.size, whole.alignment) = (offset + size, whole.alignment.max(alignment));
        }
        CLayout { size: aligned(whole.size, whole.alignment), ..whole }
    }
}
