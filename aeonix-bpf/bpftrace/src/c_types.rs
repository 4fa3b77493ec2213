//! The C types that a script can name: its own, laid out as a compiler would, a traced program's and the kernel's.

use std::rc::Rc;

use aeonix_format::IntegerType;
use aeonix_format::btf::{CType, FixedLayout, FixedMember, FixedStruct};
use rustc_hash::FxHashMap;

use crate::constants::{self, Names};
use crate::syntax::ast::{Base, Expression, Layer, Member, Packing, Script, TypeName};
use crate::{Problem, Result, Span, Target, headers};

/// The most bytes of a type, and the most pointers and arrays around one.
const LARGEST: u64 = u32::MAX as u64;
pub const LAYERS: usize = 24;

pub struct Types<'a> {
    script: &'a Script,
    target: &'a dyn Target,
    /// By [`FixedStruct::id`].
    pub structures: Vec<Declared>,
    /// A tag is kept as `struct NAME` or `enum NAME`.
    names: FxHashMap<String, CType>,
    pub enumerators: FxHashMap<&'a str, (i64, CType)>,
}

/// A struct or a union of the script.
pub struct Declared {
    pub ty: CType,
    /// `None` until its definition ends.
    pub layout: Option<FixedLayout>,
    alignment: u64,
    /// Whether a `#c struct` can say the same.
    pub is_plain: bool,
}

impl<'a> Types<'a> {
    pub fn new(script: &'a Script, target: &'a dyn Target) -> Result<Types<'a>> {
        let (structures, names, enumerators) = Default::default();
        let mut types = Types { script, target, structures, names, enumerators };
        // A pointer may lead to a struct that is defined later.
        for (_, ty) in &script.types {
            if let Base::Structure { name: name @ Some(_), members: Some(_), .. } = &*ty.base {
                types.declare(name.as_deref());
            }
        }
        for (name, ty) in &script.types {
            if name.is_some() || !matches!(*ty.base, Base::Structure { members: None, .. }) {
                let ty = types.define(ty)?;
                types.names.extend(name.clone().map(|name| (name, ty)));
            }
        }
        Ok(types)
    }

    /// Gives the struct's position.
    fn declare(&mut self, tag: Option<&str>) -> usize {
        let key = tag.map(|tag| format!("struct {tag}"));
        if let Some(CType::Fixed(known)) = key.as_ref().and_then(|key| self.names.get(key)) {
            return known.id as usize;
        }
        let id = self.structures.len();
        let name = tag.map_or(format!("Unnamed_{id}"), |tag| format!("C_{tag}")).into();
        let ty = CType::Fixed(FixedStruct { name, binary: None, id: id as u64 });
        self.names.extend(key.map(|key| (key, ty.clone())));
        self.structures.push(Declared { ty, layout: None, alignment: 1, is_plain: false });
        id
    }

    fn define(&mut self, name: &'a TypeName) -> Result<CType> {
        let span = name.span;
        let mut ty = match &*name.base {
            Base::Structure { name, is_union, members: Some(members), packing } => {
                let id = self.declare(name.as_deref());
                self.lay_out(id, members, *is_union, *packing)?;
                self.structures[id].ty.clone()
            }
            Base::Enumeration { name, enumerators: Some(enumerators) } => {
                self.enumerate(name, enumerators)?
            }
            Base::Of(_) => {
                return Err(Problem::unsupported(span, "`typeof` in a C declaration", "name the type"));
            }
            base => match self.find(base, None, span) {
                Err(_) if matches!(name.layers.first(), Some(Layer::Pointer)) => CType::Void,
                found => found?,
            },
        };
        // Only an array of plain `char` is a string.
        if ty == CType::Character && !matches!(name.layers.first(), Some(Layer::Array(_))) {
            ty = CType::Integer(IntegerType { bits: 8, signed: true });
        }
        for layer in &name.layers {
            let length = match layer {
                Layer::Pointer => None,
                Layer::Array(length) => {
                    Some(length.as_ref().map_or(Ok(0), |it| constants::evaluate(it, self, 0))?)
                }
            };
            ty = self.around(ty, length, span)?;
        }
        Ok(ty)
    }

    /// An array of that length, or else a pointer.
    pub fn around(&self, inner: CType, length: Option<i128>, span: Span) -> Result<CType> {
        let layers = std::iter::successors(Some(&inner), |ty| match ty {
            CType::Pointer(inner) | CType::Array(inner, _) => Some(inner),
            _ => None,
        });
        if layers.count() > LAYERS {
            return Err(Problem::new(
                span,
                format!("this type is nested too deeply: the limit is {LAYERS} levels"),
            ));
        }
        let Some(length) = length else { return Ok(CType::Pointer(inner.into())) };
        let each = self.size(&inner, span)?;
        let length = u32::try_from(length).ok().filter(|&length| u64::from(length) * each <= LARGEST);
        Ok(CType::Array(inner.into(), length.ok_or(Problem::new(span, "an array takes from 0 to 4 GiB"))?))
    }

    fn enumerate(&mut self, tag: &Option<String>, all: &'a [(String, Option<Expression>)]) -> Result<CType> {
        let mut values: Vec<(String, i64)> = Vec::new();
        for (name, value) in all {
            let next = values.last().map_or(0, |(_, last)| last.wrapping_add(1));
            let value =
                value.as_ref().map_or(Ok(next.into()), |value| constants::evaluate(value, self, 0))? as i64;
            self.enumerators.insert(name, (value, CType::INT));
            values.push((name.clone(), value));
        }
        let signed = values.iter().any(|(_, value)| *value < 0);
        let is_small =
            |value: i64| if signed { i32::try_from(value).is_ok() } else { u32::try_from(value).is_ok() };
        let bits = if values.iter().all(|(_, value)| is_small(*value)) { 32 } else { 64 };
        let ty = CType::FixedEnum(IntegerType { bits, signed }, values.into());
        for (name, _) in all {
            self.enumerators.entry(name).and_modify(|(_, known)| *known = ty.clone());
        }
        self.names.extend(tag.as_ref().map(|tag| (format!("enum {tag}"), ty.clone())));
        Ok(ty)
    }

    fn lay_out(&mut self, id: usize, members: &'a [Member], is_union: bool, whole: Packing) -> Result<()> {
        let (mut layout, mut end, mut alignment) =
            (FixedLayout::default(), 0_u64, whole.alignment.unwrap_or(1));
        let mut is_plain = !is_union && whole == Packing::default() && !members.is_empty();
        for Member { name, ty: syntax, bits, packing } in members {
            let (ty, span) = (self.define(syntax)?, syntax.span);
            let (size, is_packed) = (8 * self.size(&ty, span)?, whole.is_packed || packing.is_packed);
            let own = if is_packed { 1 } else { self.alignment(&ty) }.max(packing.alignment.unwrap_or(1));
            let bits = bits.as_ref().map(|bits| constants::evaluate(bits, self, 0)).transpose()?;
            if bits.is_some_and(|bits| ty.integer().is_none() || !(0..=size.into()).contains(&bits)) {
                return Err(Problem::new(span, "this bit field does not fit its type"));
            }
            let bit_offset = match bits.map(|bits| bits as u64) {
                _ if is_union => 0,
                Some(bits @ 1..) if is_packed || end % size + bits <= size => end,
                Some(_) => end.next_multiple_of(size),
                None => end.next_multiple_of(8 * own),
            };
            end = end.max(bit_offset + bits.map_or(size, |bits| bits as u64));
            if end > 8 * LARGEST {
                return Err(Problem::new(span, "a struct takes at most 4 GiB"));
            }
            alignment = alignment.max(if name.is_none() && bits.is_some() { 1 } else { own });
            is_plain &=
                name.is_some() && bits.is_none() && *packing == Packing::default() && self.fits_c_struct(&ty);
            match name.clone() {
                Some(name) => {
                    layout.members.push(FixedMember { name, ty, bit_offset, bits: bits.unwrap_or(0) as u64 })
                }
                None => {
                    let is_inline = matches!(*syntax.base, Base::Structure { name: None, .. });
                    let inner =
                        self.layout(&ty).filter(|_| is_inline).into_iter().flat_map(|inner| inner.members);
                    layout
                        .members
                        .extend(inner.map(|it| FixedMember { bit_offset: it.bit_offset + bit_offset, ..it }));
                }
            }
        }
        layout.size = end.div_ceil(8).next_multiple_of(alignment);
        let declared = &mut self.structures[id];
        (declared.layout, declared.alignment, declared.is_plain) = (Some(layout), alignment, is_plain);
        Ok(())
    }

    fn fits_c_struct(&self, ty: &CType) -> bool {
        match ty {
            CType::Array(element, length) => *length > 0 && self.fits_c_struct(element),
            CType::Float(_) => false,
            _ => ty.integer().is_some() || self.own(ty).is_some_and(|declared| declared.is_plain),
        }
    }

    pub fn own(&self, ty: &CType) -> Option<&Declared> {
        let CType::Fixed(FixedStruct { binary: None, id, .. }) = ty else { return None };
        self.structures.get(*id as usize)
    }

    /// A type that is only named. The script's own comes first, then the binary's, then the kernel's.
    pub fn find(&self, base: &Base, binary: Option<&str>, span: Span) -> Result<CType> {
        let (key, name) = match base {
            Base::Named(name) if let Some(ty) = builtin(name) => return Ok(ty),
            Base::Named(name) => (name.clone(), name),
            Base::Structure { name: Some(name), members: None, .. } => (format!("struct {name}"), name),
            Base::Enumeration { name: Some(name), enumerators: None } => (format!("enum {name}"), name),
            _ => return Err(Problem::new(span, "a type can be defined only before the probes")),
        };
        if let Some(ty) = self.names.get(&key) {
            return Ok(ty.clone());
        }
        let in_binary = binary.and_then(|_| self.target.named_type(binary, name).ok().flatten());
        let found = in_binary.map_or_else(|| self.target.named_type(None, name), |ty| Ok(Some(ty)));
        found.map_err(|message| Problem::new(span, message))?.ok_or_else(|| {
            Problem::new(span, format!("Cannot resolve unknown type \"{key}\""))
                .help("declare it in the script; headers of the kernel and the C library are not read")
        })
    }

    pub fn layout(&self, ty: &CType) -> Option<FixedLayout> {
        self.own(ty).map_or_else(|| self.target.layout(ty), |declared| declared.layout.clone())
    }

    pub fn size(&self, ty: &CType, span: Span) -> Result<u64> {
        match ty {
            _ if let Some(integer) = ty.integer() => Ok((integer.bits / 8).into()),
            CType::Void => Ok(1),
            CType::Slice(_) => Ok(16),
            CType::Array(element, length) => Ok(self.size(element, span)?.saturating_mul((*length).into())),
            _ => self.layout(ty).map(|layout| layout.size).ok_or_else(|| {
                Problem::new(span, format!("the size of `{}` is not known here", crate::types::c_name(ty)))
            }),
        }
    }

    pub fn alignment(&self, ty: &CType) -> u64 {
        match ty {
            _ if let Some(integer) = ty.integer() => u64::from(integer.bits / 8).max(1),
            _ if let Some(declared) = self.own(ty) => declared.alignment,
            CType::Array(element, _) => self.alignment(element),
            _ => self.layout(ty).map_or(1, |FixedLayout { size, members }| {
                let widest = members.iter().map(|member| self.alignment(&member.ty)).max().unwrap_or(1);
                widest.min(1 << size.trailing_zeros().min(3))
            }),
        }
    }
}

impl Names for Types<'_> {
    fn value(&self, name: &str, span: Span, depth: usize) -> Result<i128> {
        if let Some(value) = self.script.defines.get(name) {
            return constants::evaluate(value.as_ref().map_err(Problem::clone)?, self, depth);
        }
        let own = self.enumerators.get(name).map(|(value, _)| (*value).into());
        (own.or_else(|| headers::value(name, self.target.abi())))
            .or_else(|| Some(self.target.enumerator(name)?.0.into()))
            .ok_or_else(|| Problem::new(span, format!("Unknown identifier: '{name}'")))
    }
}

fn builtin(name: &str) -> Option<CType> {
    let integer = |bits, signed| Some(CType::Integer(IntegerType { bits, signed }));
    let (has, bare) = (|word| name.split(' ').any(|known| known == word), name.trim_start_matches("__"));
    let bare = bare.strip_suffix("_t").unwrap_or(bare);
    let sized = [("uint", false), ("int", true), ("u", false), ("s", true), ("be", false), ("le", false)];
    let sized =
        sized.iter().find_map(|(prefix, signed)| Some((bare.strip_prefix(prefix)?.parse().ok()?, *signed)));
    match name {
        _ if let Some((bits @ (8 | 16 | 32 | 64), signed)) = sized => integer(bits, signed),
        "void" => Some(CType::Void),
        "bool" | "_Bool" => Some(CType::Bool),
        "char" => Some(CType::Character),
        "float" => Some(CType::Float(32)),
        "double" => Some(CType::Float(64)),
        "size_t" | "uintptr_t" => integer(64, false),
        "ssize_t" | "intptr_t" | "ptrdiff_t" => integer(64, true),
        _ if has("double") => Some(CType::Array(Rc::new(CType::Float(64)), 2)),
        _ => {
            let sizes =
                [("char", 8), ("short", 16), ("long", 64), ("int", 32), ("signed", 32), ("unsigned", 32)];
            integer(sizes.into_iter().find(|(word, _)| has(word))?.1, !has("unsigned"))
        }
    }
}
