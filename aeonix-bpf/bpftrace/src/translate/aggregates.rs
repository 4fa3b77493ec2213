//! Tuples, records and arrays as values, and the Aeonix type that holds each of bpftrace's.
//!
//! An integer of an enum is plain in a variable. Inside one of these or in a map it is *stored*: it has its name beside it,
//! since the loader prints it from there.

use aeonix_format::btf::CType;

use super::operators::{int_of, natural};
use super::value::{Value, quoted};
use super::{Translator, mismatch};
use crate::c_types::LAYERS;
use crate::syntax::ast::Expression;
use crate::types::{Enumeration, Int, StackMode, Type};
use crate::{MODULE, Problem, Result, Span};

/// The most parts of one value, at all levels.
pub const MOST_PARTS: usize = 1024;

impl<'a> Translator<'a> {
    pub(super) fn spelling(&mut self, ty: &Type, is_stored: bool) -> String {
        match ty {
            Type::Int(Int { names: Some(_), .. }) if is_stored => format!("{MODULE}.Enum"),
            Type::Int(int) | Type::Sample(_, int) => int.spelling().into(),
            Type::Bool | Type::Reference(..) => "bool".into(),
            Type::Null => "Option<int>".into(),
            Type::String(_) => "string".into(),
            Type::Buffer(_) => "bytes".into(),
            Type::Pointer(pointee) | Type::Memory(pointee) => self.pointer_spelling(pointee),
            Type::Array(element, length) => format!("[{}; {length}]", self.spelling(element, true)),
            Type::Tuple(_) | Type::Record(_) => {
                let parts = ty.parts().into_iter().map(|part| self.spelling(part, true));
                written_out(ty, parts.collect())
            }
            Type::Stack { is_user, mode } => in_mode(if *is_user { "ustack" } else { "kstack" }, *mode),
            Type::Symbol { is_user } => if *is_user { "usymbol" } else { "ksymbol" }.into(),
            Type::Printable(name) => format!("{MODULE}.{name}"),
            Type::Void | Type::Arguments | Type::Name(_) => String::new(),
        }
    }

    /// What has no name that is valid everywhere is kept as a `*void`, and cast where it is used.
    fn pointer_spelling(&mut self, pointee: &CType) -> String {
        match pointee {
            CType::Structure(structure) if structure.root.is_some() => format!("*{pointee}"),
            CType::Integer(_) => format!("*{pointee}"),
            _ if self.declare_struct(pointee) => format!("*{pointee}"),
            _ => "*void".into(),
        }
    }

    /// Declares a struct of the script as a `#c struct`, if it can be one.
    pub(super) fn declare_struct(&mut self, ty: &CType) -> bool {
        let Some(layout) = self.types.own(ty).filter(|own| own.is_plain).and_then(|own| own.layout.clone())
        else {
            return false;
        };
        if self.pass.declarations.insert(ty.to_string(), String::new()).is_none() {
            let members = layout
                .members
                .iter()
                .map(|member| format!("{}: {}", member.name, self.member_spelling(&member.ty)));
            let text = format!("#c struct {ty} {}", super::value::block(&members.collect::<Vec<_>>()));
            self.pass.declarations.insert(format!("{ty} "), text);
        }
        true
    }

    fn member_spelling(&mut self, ty: &CType) -> String {
        match ty {
            CType::Pointer(pointee) => self.pointer_spelling(pointee),
            CType::Array(element, length) => format!("[{}; {length}]", self.member_spelling(element)),
            _ => {
                self.declare_struct(ty);
                ty.to_string()
            }
        }
    }

    /// `ty` is the value's own type, or a join of that.
    pub(super) fn convert(&mut self, value: Value, ty: &Type, is_stored: bool) -> Value {
        let held = self.spelling(ty, is_stored);
        match ty {
            Type::Int(Int { names: Some(names), .. }) if is_stored => {
                let mut statements = Vec::new();
                let number = self.keep(value.cast("int"), &mut statements);
                let code =
                    format!("{held}(value: {}, name: {})", number.code, self.enum_name(&number, names));
                Value::new(code, ty.clone(), held).after(&statements)
            }
            Type::Int(_) | Type::Sample(..) | Type::Pointer(_) | Type::Memory(_) => {
                value.cast(&held).typed(ty.clone())
            }
            Type::Tuple(_) | Type::Record(_) | Type::Array(..) if value.held != held => {
                let (mut statements, names) = (Vec::new(), part_names(ty));
                let is_in_order = value.parts.is_some() && part_names(&value.ty) == names;
                let whole = if is_in_order {
                    value
                } else {
                    self.keep(Value { parts: None, ..value }, &mut statements)
                };
                let mut parts = Vec::new();
                for (position, (name, ty)) in names.iter().zip(ty.parts()).enumerate() {
                    let part = whole.parts.as_ref().map(|parts| parts[position].clone());
                    parts.extend(
                        part.or_else(|| self.part(&whole, name))
                            .map(|part| self.convert(part, ty, true).code),
                    );
                }
                Value::new(written_out(ty, parts), ty.clone(), held).after(&statements)
            }
            _ => value.typed(ty.clone()),
        }
    }

    /// The code for the name of an integer that is safe to use twice.
    pub(super) fn enum_name(&mut self, number: &Value, names: &Enumeration) -> String {
        match names {
            Enumeration::Kernel(name) => format!("enum_name({}, kernel.{name})", number.code),
            Enumeration::Listed(all) if let Some(known) = number.as_number() => {
                let found = all.iter().rfind(|(_, value)| i128::from(*value) == known);
                quoted(found.map_or(known.to_string(), |(name, _)| name.clone()).as_bytes())
            }
            Enumeration::Listed(all) => {
                let table = format!("NAMES_OF_{}", all.first().map_or("", |(first, _)| first));
                let entries: Vec<_> =
                    all.iter().rev().map(|(name, value)| format!("\"{name}\": {value}")).collect();
                self.pass
                    .declarations
                    .insert(table.clone(), format!("reg {table} = [{}]", entries.join(", ")));
                format!("{table}.key_of({0}).or(f\"{{{0}}}\")", number.code)
            }
        }
    }

    /// What is stored at `code`.
    pub(super) fn fetch(&mut self, code: String, ty: &Type) -> Value {
        match ty {
            Type::Int(int @ Int { names: Some(_), .. }) => Value::int(format!("{code}.value"), int.clone()),
            _ => Value::new(code, ty.clone(), self.spelling(ty, false)),
        }
    }

    /// A record's part by its name, and any other's by its number.
    pub(super) fn part(&mut self, whole: &Value, name: &str) -> Option<Value> {
        let position = part_names(&whole.ty).iter().position(|known| known == name)?;
        if let Some(parts) = whole.parts.as_ref().filter(|parts| parts.iter().all(super::statements::is_pure))
        {
            return Some(parts[position].clone());
        }
        let code =
            whole.then(&if matches!(whole.ty, Type::Array(..)) { format!("[{name}]") } else { name.into() });
        Some(self.fetch(code, whole.ty.parts()[position]))
    }

    pub(super) fn tuple(&mut self, parts: &'a [Expression], span: Span) -> Result<Value> {
        let parts = parts.iter().map(|part| self.loaded(part)).collect::<Result<Vec<_>>>()?;
        self.aggregate(Type::Tuple(parts.iter().map(|part| part.ty.clone()).collect()), parts, span)
    }

    pub(super) fn record(&mut self, fields: Vec<(String, Value)>, span: Span) -> Result<Value> {
        if fields.is_empty() {
            return Err(Problem::new(span, "this has no fields"));
        }
        let ty = Type::Record(fields.iter().map(|(name, value)| (name.clone(), value.ty.clone())).collect());
        self.aggregate(ty, fields.into_iter().map(|(_, value)| value).collect(), span)
    }

    /// The elements have one type, and there is at least one.
    pub(super) fn array(&mut self, elements: Vec<Value>, span: Span) -> Result<Value> {
        let ty = elements.iter().try_fold(elements[0].ty.clone(), |ty, element| ty.join(&element.ty));
        let ty = ty.ok_or_else(|| mismatch(span, "of one type", &elements[0].ty))?;
        self.aggregate(Type::Array(ty.into(), elements.len() as u32), elements, span)
    }

    pub(super) fn aggregate(&mut self, ty: Type, parts: Vec<Value>, span: Span) -> Result<Value> {
        fn depth(ty: &Type) -> usize {
            1 + ty.parts().into_iter().map(depth).max().unwrap_or(0)
        }
        self.spend(ty.weight(), span)?;
        if ty.weight() > MOST_PARTS || depth(&ty) > LAYERS {
            return Err(Problem::new(
                span,
                format!("a value has at most {MOST_PARTS} parts, nested {LAYERS} deep"),
            ));
        }
        let codes = parts
            .iter()
            .zip(ty.parts())
            .map(|(part, ty)| self.convert(part.clone(), ty, true).code)
            .collect();
        let (code, held) = (written_out(&ty, codes), self.spelling(&ty, false));
        Ok(Value { parts: Some(parts.into()), ..Value::new(code, ty, held) })
    }

    /// A value as `emitln` should get it.
    pub(super) fn printable(&mut self, value: Value) -> Value {
        match &value.ty {
            Type::Int(Int { names: None, .. }) if int_of(&value).width < 64 => natural(value),
            Type::Pointer(_) => value.cast("*void"),
            ty => {
                let ty = ty.clone();
                self.convert(value, &ty, true)
            }
        }
    }
}

/// A stack that prints in another mode is a record that names the mode. It serves for types and values alike.
pub fn in_mode(stack: &str, mode: StackMode) -> String {
    if mode == StackMode::Bpftrace { stack.into() } else { format!("({}_stack: {stack})", mode.name()) }
}

pub fn part_names(ty: &Type) -> Vec<String> {
    match ty {
        Type::Record(fields) => fields.iter().map(|(name, _)| name.clone()).collect(),
        _ => (0..ty.parts().len()).map(|position| position.to_string()).collect(),
    }
}

fn written_out(ty: &Type, parts: Vec<String>) -> String {
    match ty {
        Type::Array(..) => format!("[{}]", parts.join(", ")),
        Type::Record(fields) => {
            let fields: Vec<_> =
                fields.iter().zip(parts).map(|((name, _), part)| format!("{name}: {part}")).collect();
            format!("({})", fields.join(", "))
        }
        _ => format!("({}{})", parts.join(", "), if parts.len() == 1 { "," } else { "" }),
    }
}
