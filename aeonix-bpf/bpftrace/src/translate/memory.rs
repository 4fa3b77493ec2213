//! Following pointers. Where Aeonix knows a struct too, its own dots do it, so that an object finds the members again on
//! another kernel or in another build.

use aeonix_format::btf::{CType, FixedMember};

use super::aggregates::MOST_PARTS;
use super::operators::int_of;
use super::value::{BLOCK, MEMORY, UNARY, Value, infix};
use super::{Translator, mismatch, no_address};
use crate::output::problems::PAST_THE_END;
use crate::syntax::ast::{Expression, Operator};
use crate::types::{Enumeration, Int, Type, c_name};
use crate::{MODULE, Problem, Result, Span};

impl<'a> Translator<'a> {
    pub(super) fn type_of_c(&self, ty: &CType) -> Type {
        let names = |names| {
            Type::Int(Int {
                names: Some(std::rc::Rc::new(names)),
                ..ty.integer().unwrap_or(CType::BYTE).into()
            })
        };
        match ty {
            CType::Void => Type::Void,
            CType::Bool => Type::Bool,
            CType::Float(_) => Type::Null,
            CType::Character => Type::Int(Int::new(8, true)),
            CType::Integer(integer) => Type::Int((*integer).into()),
            CType::FixedEnum(_, all) => names(Enumeration::Listed(all.clone())),
            CType::Enum(..) => names(match self.target.enumeration(ty) {
                (name, all) if name.is_empty() => Enumeration::Listed(all.into()),
                (name, _) => Enumeration::Kernel(name),
            }),
            CType::Pointer(pointee) => Type::Pointer((**pointee).clone()),
            CType::Slice(_) => Type::String(self.settings.max_strlen),
            CType::Array(..) | CType::Structure(_) | CType::Fixed(_) => Type::Memory(ty.clone()),
        }
    }

    /// What Aeonix makes of a member, an element or an argument of that type.
    pub(super) fn place_of(&self, code: String, ty: &CType) -> Value {
        let held = match ty {
            CType::Float(_) => {
                return Value::new("None as Option<int>", Type::Null, "Option<int>").at(super::value::CAST);
            }
            // The kernel's `char` has no sign.
            CType::Character if !self.unit.point.kind.is_in_user_code() => {
                return Value::int(code, Int::new(8, false));
            }
            CType::Character => return Value::new(code, self.type_of_c(ty), "").cast("i8"),
            CType::Bool => "bool".into(),
            CType::Slice(_) => "string".into(),
            CType::Array(..) => MEMORY.into(),
            CType::Pointer(pointee) if **pointee == CType::Character => MEMORY.into(),
            CType::Pointer(_) => ty.to_string(),
            _ if let Some(integer) = ty.integer() => Int::from(integer).spelling().into(),
            _ => format!("*{ty}"),
        };
        Value::new(code, self.type_of_c(ty), held)
    }

    /// What lies at an address.
    pub(super) fn read_at(&mut self, address: Value, ty: &CType, span: Span) -> Result<Value> {
        let address = if address.held.is_empty() { address.cast("*void") } else { address.stable() };
        let read = |spelling: &str| format!("read<{spelling}>({})", address.code);
        Ok(match ty {
            CType::Void | CType::Slice(_) => {
                return Err(Problem::new(span, format!("a `{}` cannot be read here", c_name(ty))));
            }
            CType::Array(..) | CType::Structure(_) | CType::Fixed(_) => {
                Value { constant: None, ..address.typed(Type::Memory(ty.clone())) }
            }
            CType::Pointer(_) => Value::new(read("*void"), self.type_of_c(ty), "*void"),
            CType::Character => self.place_of(read("u8"), ty),
            CType::Integer(_) if address.held == format!("*{ty}") => {
                self.place_of(format!("*{}", address.within(UNARY + 1)), ty).at(UNARY)
            }
            _ => self.place_of(read(&ty.to_string()), ty),
        })
    }

    pub(super) fn dereference(&mut self, pointer: Value, span: Span) -> Result<Value> {
        match pointer.ty.clone() {
            Type::Pointer(pointee) => self.read_at(pointer, &pointee, span),
            Type::Memory(CType::Array(element, _)) => self.read_at(pointer, &element, span),
            Type::Int(Int { is_signed, .. }) => {
                let word = CType::Integer(aeonix_format::IntegerType { bits: 64, signed: is_signed });
                self.read_at(pointer.cast("u64"), &word, span)
            }
            Type::Reference(place, ty) => Ok(Value::new(&place.0, (*ty).clone(), &place.1)),
            Type::Arguments => Ok(pointer),
            other => Err(mismatch(span, "a pointer", &other)),
        }
    }

    /// That many bytes past an address, as a `*void`.
    pub(super) fn beyond(&mut self, address: Value, distance: Value) -> Value {
        let address = address.cast("*void");
        if distance.as_number() == Some(0) {
            return address;
        }
        infix(&address, Operator::Add, &distance.cast("int"), Type::Pointer(CType::Void), "*void")
    }

    pub(super) fn field(&mut self, owner: Value, name: &str, span: Span) -> Result<Value> {
        let lacking =
            |ty: &Type| Problem::new(span, format!("'{ty}' does not contain a field named '{name}'"));
        let ty = match owner.ty.clone() {
            Type::Arguments => return self.argument(name, span),
            Type::Tuple(_) | Type::Record(_) => {
                return self.part(&owner, name).ok_or_else(|| lacking(&owner.ty));
            }
            Type::Pointer(CType::Pointer(_)) | Type::Reference(..) => {
                let inner = self.dereference(owner, span)?;
                return self.field(inner, name, span);
            }
            Type::Pointer(ty) | Type::Memory(ty) if matches!(ty, CType::Structure(_) | CType::Fixed(_)) => ty,
            other => return Err(lacking(&other).help("cast it to a pointer to a struct")),
        };
        let Some(own) = self.types.own(&ty) else {
            let member = self.target.member(&ty, name).ok_or_else(|| lacking(&Type::Memory(ty.clone())))?;
            return Ok(self.place_of(owner.cast(&format!("*{ty}")).then(name), &member));
        };
        let member =
            own.layout.iter().flat_map(|layout| &layout.members).find(|member| member.name == name).cloned();
        let FixedMember { ty: member, bit_offset, bits, .. } =
            member.ok_or_else(|| lacking(&Type::Memory(ty.clone())))?;
        if self.declare_struct(&ty) {
            let value = self.place_of(owner.cast(&format!("*{ty}")).then(name), &member);
            return Ok(self.as_declared(value));
        }
        let address = self.beyond(owner, Value::literal((bit_offset / 8).into()));
        if bits == 0 {
            return self.read_at(address, &member, span);
        }
        // bpftrace gives a bit field no sign.
        let (mut statements, first) = (Vec::new(), bit_offset % 8);
        let address = self.keep(address.typed(Type::Memory(CType::Void)), &mut statements);
        let word = self.bytes_of(&address, 0, (first + bits).div_ceil(8).min(8), span)?;
        let shifted = self.arithmetic(Operator::ShiftRight, word, Value::literal(first.into()));
        let masked = self.arithmetic(Operator::BitAnd, shifted, Value::literal((1 << bits) - 1));
        self.cast(masked.after(&statements), &self.type_of_c(&member), span)
    }

    /// A `#c struct` may hold a pointer as another type than the script's.
    fn as_declared(&mut self, value: Value) -> Value {
        if matches!(value.ty, Type::Pointer(_)) {
            Value { held: self.spelling(&value.ty, false), ..value }
        } else {
            value
        }
    }

    pub(super) fn index(&mut self, owner: Value, index: &'a Expression, span: Span) -> Result<Value> {
        if let Type::Name(element) = &owner.ty {
            let length = self.number(index)?;
            return self.around(element, Some(length), span).map(super::expressions::type_value);
        }
        let position = self.integer(index)?;
        let length = match &owner.ty {
            Type::Memory(CType::Array(_, length @ 1..)) | Type::Array(_, length) => Some(i128::from(*length)),
            Type::Tuple(parts) => Some(parts.len() as i128),
            _ => None,
        };
        let mut statements = Vec::new();
        let position = match (length, position.as_number()) {
            (Some(length), Some(known)) if !(0..length).contains(&known) => {
                return Err(Problem::new(
                    span,
                    format!("the index {known} is out of bounds for array of size {length}"),
                ));
            }
            (Some(length), None) if 1 << int_of(&position).width > length => {
                let position = self.keep(position.cast("u64"), &mut statements).code;
                let warned = format!("emit_warning(\"{PAST_THE_END}\"); 0");
                let code = format!("guard {position} < {length} {{ {position} as int }} fall {{ {warned} }}");
                Value::int(code, Int::below(32)).at(BLOCK)
            }
            _ => position,
        };
        Ok(self.element(owner, position, span)?.after(&statements))
    }

    fn element(&mut self, owner: Value, position: Value, span: Span) -> Result<Value> {
        match (owner.ty.clone(), position.as_number()) {
            (Type::Tuple(_) | Type::Array(..), Some(known))
                if let Some(part) = self.part(&owner, &known.to_string()) =>
            {
                Ok(part)
            }
            (Type::Array(element, _), _) => {
                Ok(self.fetch(owner.then(&format!("[{}]", position.cast("int").code)), &element))
            }
            (Type::String(_), known) => Ok(match owner.as_text().zip(known) {
                Some((text, at)) => {
                    Value::number(text.get(at as usize).map_or(0, |&byte| byte.into()), Int::new(8, true))
                }
                None => {
                    let code = format!("{MODULE}.byte({}, {})", owner.code, position.cast("int").code);
                    Value::new(code, Type::Int(Int::new(8, true)), "").cast("i8")
                }
            }),
            (Type::Memory(CType::Array(element, _)), _) if owner.held == MEMORY => {
                let value = self.place_of(owner.then(&format!("[{}]", position.cast("int").code)), &element);
                let is_pointer = matches!(value.ty, Type::Pointer(_)) && value.held != MEMORY;
                Ok(if is_pointer { Value { held: String::new(), ..value } } else { value })
            }
            (Type::Memory(CType::Array(element, _)), _) => {
                self.element(owner.typed(Type::Pointer((*element).clone())), position, span)
            }
            (Type::Pointer(pointee), _) => {
                let size = self.size_of(&Type::Memory(pointee.clone()), span)?;
                let distance = self.arithmetic(Operator::Multiply, position, size);
                let address = self.beyond(owner, distance);
                self.read_at(address, &pointee, span)
            }
            (other, _) => Err(mismatch(span, "an array or a pointer", &other)),
        }
    }

    pub(super) fn text_of_array(&mut self, value: Value) -> Value {
        match &value.ty {
            Type::Memory(CType::Array(element, length)) if **element == CType::Character => {
                let size = if *length == 0 { self.settings.max_strlen } else { *length };
                match value.held == MEMORY {
                    true => Value::string(value.code, size),
                    false => {
                        Value::string(format!("read_string({}, {size})", value.cast("*void").code), size)
                    }
                }
            }
            _ => value,
        }
    }

    /// A value that can be printed or stored.
    pub(super) fn load(&mut self, value: Value, span: Span) -> Result<Value> {
        let value = self.text_of_array(value);
        let ty = match &value.ty {
            Type::Memory(ty) => ty.clone(),
            Type::Arguments => return self.all_arguments(span),
            Type::Reference(..) => return Err(no_address(span)),
            Type::Void | Type::Sample(..) | Type::Name(_) => {
                return Err(mismatch(span, "a value", &value.ty));
            }
            _ => return Ok(value),
        };
        self.spend(1, span)?;
        let mut statements = Vec::new();
        let is_chain = value.code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.[]".contains(&byte));
        let start = if is_chain { value } else { self.keep(value, &mut statements) };
        let whole = match &ty {
            CType::Array(_, 0) => {
                return self
                    .as_integer(start, span)
                    .map(|it| it.typed(Type::Pointer(CType::Void)).after(&statements));
            }
            &CType::Array(_, length) if length as usize > MOST_PARTS => {
                return Err(
                    Problem::new(span, format!("a value has at most {MOST_PARTS} parts")).help("use `buf`")
                );
            }
            &CType::Array(_, length) => {
                let mut each = |position: u32| {
                    let element = self.element(start.clone(), Value::literal(position.into()), span)?;
                    self.load(element, span)
                };
                let elements = (0..length).map(&mut each).collect::<Result<_>>()?;
                self.array(elements, span)?
            }
            _ => {
                let mut fields = Vec::new();
                for FixedMember { name, .. } in
                    self.types.layout(&ty).into_iter().flat_map(|layout| layout.members)
                {
                    let member = self.field(start.clone(), &name, span)?;
                    fields.push((name, self.load(member, span)?));
                }
                self.record(fields, span)?
            }
        };
        Ok(whole.after(&statements))
    }
}
