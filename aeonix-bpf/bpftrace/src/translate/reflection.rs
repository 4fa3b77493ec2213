//! Types as a script names them, and what it asks about them.

use std::ops::Range;

use aeonix_format::IntegerType;
use aeonix_format::btf::CType;

use super::expressions::type_value;
use super::value::Value;
use super::{Translator, mismatch};
use crate::syntax::ast::{Base, Expression, ExpressionKind, Layer, Operator, TypeName};
use crate::types::{Int, Type};
use crate::{Problem, Result, Span};

impl<'a> Translator<'a> {
    pub(super) fn type_named(&mut self, name: &'a TypeName) -> Result<Type> {
        let mut ty = match &*name.base {
            Base::Of(expression) => self.type_of(expression)?,
            Base::Named(word) if let Some(ty) = self.named_by_macro(word, name.span)? => ty,
            // Only an array of plain `char` is a string.
            Base::Named(word)
                if word == "char" && matches!(name.layers.first(), Some(Layer::Array(Some(_)))) =>
            {
                Type::Memory(CType::Character)
            }
            base => self.base_type(base, name.span)?,
        };
        for layer in &name.layers {
            let length = match layer {
                Layer::Pointer => None,
                Layer::Array(length) => Some(length.as_ref().map_or(Ok(0), |length| self.number(length))?),
            };
            ty = self.around(&ty, length, name.span)?;
        }
        Ok(ty)
    }

    /// The type that a macro's parameter or a `#define` stands for.
    fn named_by_macro(&mut self, word: &str, span: Span) -> Result<Option<Type>> {
        let value = match self.script.defines.get(word) {
            _ if let Some(outcome) = self.with_parameter(word, Self::type_of) => return outcome.map(Some),
            Some(Ok(body)) => self.apart(span, |this| this.type_of(body).map(type_value))?,
            _ => return Ok(None),
        };
        Ok(if let Type::Name(ty) = value.ty { Some((*ty).clone()) } else { None })
    }

    pub(super) fn base_type(&mut self, base: &Base, span: Span) -> Result<Type> {
        if let Base::Named(name) = base {
            match name.trim_end_matches("_t") {
                "string" => return Ok(Type::String(0)),
                "buffer" => return Ok(Type::Buffer(0)),
                "inet" => return Ok(Type::Printable("Inet")),
                "username" => return Ok(Type::Printable("User")),
                "ksym" | "usym" => return Ok(Type::Symbol { is_user: name.starts_with('u') }),
                _ => {}
            }
        }
        self.unit.is_particular |= self.unit.point.binary.is_some();
        let found = self.types.find(base, self.unit.point.binary.as_deref(), span)?;
        Ok(self.type_of_c(&found))
    }

    /// An array of that length, or else a pointer.
    pub(super) fn around(&mut self, inner: &Type, length: Option<i128>, span: Span) -> Result<Type> {
        let inner = match (inner, length.map(u32::try_from)) {
            (Type::String(0), Some(Ok(size))) => return Ok(Type::String(size)),
            (Type::Buffer(0), Some(Ok(size))) => return Ok(Type::Buffer(size)),
            (Type::Void, _) => CType::Void,
            (Type::Bool, _) => CType::Bool,
            (Type::Int(int), _) => CType::Integer(IntegerType { bits: int.bits, signed: int.is_signed }),
            (Type::Pointer(pointee), _) => CType::Pointer(pointee.clone().into()),
            (Type::Memory(ty), _) => ty.clone(),
            _ => {
                return Err(Problem::unsupported(
                    span,
                    format!("a pointer to, or an array of, '{inner}'"),
                    "use a type of C",
                ));
            }
        };
        let ty = self.types.around(inner, length, span)?;
        Ok(self.type_of_c(&ty))
    }

    /// Nothing of the expression runs. A map with keys gives their type.
    pub(super) fn type_of(&mut self, expression: &'a Expression) -> Result<Type> {
        if let Some(key) = self.map_named(expression).and_then(|map| self.map(map).key.clone()) {
            return Ok(key);
        }
        Ok(match self.value(expression)?.ty {
            Type::Name(ty) => (*ty).clone(),
            Type::Arguments => self.all_arguments(expression.span)?.ty,
            ty => ty,
        })
    }

    /// A kernel struct's size is looked up when the program is loaded.
    pub(super) fn size_of(&mut self, ty: &Type, span: Span) -> Result<Value> {
        match ty {
            Type::Memory(ty) if ty.name().is_some() => {
                Ok(Value::int(format!("size_of({ty})"), Int::below(32)))
            }
            _ => Ok(Value::literal(self.size(ty, span)?.into())),
        }
    }

    pub(super) fn size(&self, ty: &Type, span: Span) -> Result<u64> {
        Ok(self.measure(ty, span)?.0)
    }

    /// The size and the alignment that bpftrace gives it.
    fn measure(&self, ty: &Type, span: Span) -> Result<(u64, u64)> {
        Ok(match ty {
            Type::Bool => (1, 1),
            Type::Int(int) => ((int.bits / 8).into(), (int.bits / 8).into()),
            Type::String(size) | Type::Buffer(size) => ((*size).into(), 1),
            Type::Pointer(_) | Type::Symbol { is_user: false } => (8, 8),
            Type::Memory(ty) => (self.types.size(ty, span)?, self.types.alignment(ty)),
            Type::Array(..) | Type::Tuple(_) | Type::Record(_) => {
                let (places, widest) = self.lay_out(ty, span)?;
                (places.last().map_or(0, |place| place.end).next_multiple_of(widest), widest)
            }
            _ => {
                return Err(Problem::unsupported(
                    span,
                    format!("the size of '{ty}'"),
                    "Aeonix lays it out in its own way",
                ));
            }
        })
    }

    /// The bytes that each part takes, as in a C struct, and the widest alignment among them.
    pub(super) fn lay_out(&self, ty: &Type, span: Span) -> Result<(Vec<Range<u64>>, u64)> {
        let (mut places, mut widest) = (Vec::<Range<u64>>::new(), 1);
        for part in ty.parts() {
            let (size, alignment) = self.measure(part, span)?;
            let start = places.last().map_or(0, |place| place.end).next_multiple_of(alignment);
            places.push(start..start + size);
            widest = widest.max(alignment);
        }
        Ok((places, widest))
    }

    /// `member` is a name, or several with dots between them.
    pub(super) fn offset_of(&mut self, owner: &Type, member: &'a Expression) -> Result<Value> {
        let (span, mut names) = (member.span, Vec::new());
        self.unaliased(member, |_, mut member| {
            while let ExpressionKind::Field(outer, name) = &member.kind {
                names.push(name.as_str());
                member = outer;
            }
            let ExpressionKind::Name(name) = &member.kind else {
                return Err(Problem::new(span, "this should name a field"));
            };
            names.push(name);
            Ok(())
        })?;
        let (Type::Memory(mut ty) | Type::Pointer(mut ty)) = owner.clone() else {
            return Err(mismatch(span, "in a struct", owner));
        };
        let (root, mut offset) = (ty.clone(), 0);
        names.reverse();
        for name in &names {
            let found = self
                .types
                .layout(&ty)
                .into_iter()
                .flat_map(|layout| layout.members)
                .find(|it| it.name == *name);
            let found =
                found.ok_or_else(|| Problem::new(span, format!("'{owner}' has no field named '{name}'")))?;
            (ty, offset) = (found.ty, offset + found.bit_offset / 8);
        }
        Ok(match self.types.own(&root) {
            Some(_) => Value::literal(offset.into()),
            None => Value::int(format!("offset_of({root}.{})", names.join(".")), Int::below(32)),
        })
    }

    /// The builtins that ask about types and constants. Gives nothing for any other.
    pub(super) fn reflect(
        &mut self,
        name: &str,
        arguments: &'a [Expression],
        span: Span,
    ) -> Result<Option<Value>> {
        let is_kind =
            |this: &mut Self, of, kind: &str| Ok(Some(Value::truth(this.type_of(of)?.kind() == kind)));
        Ok(Some(match (name, arguments) {
            ("typeof", [of]) => type_value(self.type_of(of)?),
            ("sizeof" | "strcap", [of]) => {
                let ty = self.type_of(of)?;
                self.size_of(&ty, span)?
            }
            ("offsetof", [owner, member]) => {
                let owner = self.type_of(owner)?;
                self.offset_of(&owner, member)?
            }
            ("container_of", [pointer, owner, member]) => {
                let (pointer, owner) = (self.raw(pointer)?, self.type_of(owner)?);
                let (pointer, offset) =
                    (self.cast(pointer, &Type::Pointer(CType::Void), span)?, self.offset_of(&owner, member)?);
                let (start, ty) = (
                    self.binary(Operator::Subtract, pointer, offset, span)?,
                    self.around(&owner, None, span)?,
                );
                self.cast(start, &ty, span)?
            }
            ("typeinfo", [of]) => {
                let ty = self.type_of(of)?;
                let fields = [("base_type", ty.kind()), ("full_type", ty.to_string())];
                self.record(
                    fields.map(|(name, text)| (name.into(), Value::text(text.as_bytes()))).into(),
                    span,
                )?
            }
            ("is_str", [of]) => return is_kind(self, of, "string"),
            ("is_ptr", [of]) => return is_kind(self, of, "pointer"),
            ("is_array", [of]) => return is_kind(self, of, "array"),
            ("is_integer", [of]) => return is_kind(self, of, "int"),
            ("is_unsigned_integer", [of]) => {
                Value::truth(matches!(self.type_of(of)?, Type::Int(Int { is_signed: false, .. })))
            }
            ("is_literal", [of]) => Value::truth(self.value(of)?.constant.is_some()),
            ("is_scalar", [of]) => {
                Value::truth(self.map_named(of).is_none_or(|map| self.map(map).key.is_none()))
            }
            ("assert_str", [of]) => match self.type_of(of)? {
                Type::String(_) | Type::Pointer(_) => Value::statement(""),
                other => return Err(mismatch(of.span, "a string", &other)),
            },
            ("static_assert", [condition, message]) => match self.condition(condition)?.as_number() {
                Some(0) => {
                    return Err(Problem::new(span, String::from_utf8_lossy(&self.literal_text(message)?)));
                }
                Some(_) => Value::statement(""),
                None => return Err(Problem::new(condition.span, "this is not known when compiling")),
            },
            ("fail", [format, values @ ..]) => {
                let mut message = String::from_utf8_lossy(&self.literal_text(format)?).into_owned();
                for value in values {
                    let value = self.value(value)?;
                    let text = value
                        .as_text()
                        .map_or(value.code.clone(), |text| String::from_utf8_lossy(text).into_owned());
                    let place = message.find('%').map(|start| start..message.ceil_char_boundary(start + 2));
                    place.into_iter().for_each(|place| message.replace_range(place, &text));
                }
                return Err(Problem::new(
                    span,
                    if message.is_empty() { "fail() was reached".into() } else { message },
                ));
            }
            ("kfunc_exist", [name]) => {
                let name = String::from_utf8_lossy(&self.literal_text(name)?).into_owned();
                Value::truth(self.target.functions("*", &name).is_ok_and(|found| !found.is_empty()))
            }
            // A script can call one only through C.
            ("kfunc_allowed", [_]) => Value::truth(false),
            _ => return Ok(None),
        }))
    }
}
