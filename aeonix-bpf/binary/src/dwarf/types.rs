//! Turns type entries into the types that the language tells apart.

use aeonix_format::IntegerType;
use aeonix_format::btf::{CType, FixedLayout, FixedMember, FixedStruct};
use gimli::{AttributeValue, DwTag, Operation};

use super::{DEEPEST, DebugInfo, Die, operations};

const MOST_MEMBERS: usize = 1 << 16;

pub(super) fn is_struct(tag: DwTag) -> bool {
    matches!(tag, gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type)
}

pub(super) fn enumerator_value(die: &Die) -> Option<i64> {
    match die.own(gimli::DW_AT_const_value)? {
        AttributeValue::Sdata(value) => Some(value),
        value => value.udata_value().map(|value| value as i64),
    }
}

impl DebugInfo {
    /// The type without its typedefs and qualifiers, and the last typedef on the way.
    pub(super) fn resolved(&self, mut die: Option<Die>) -> (Option<Die>, Option<Die>) {
        let mut typedef = None;
        for _ in 0..DEEPEST {
            let Some(alias) = &die else { break };
            match alias.tag() {
                gimli::DW_TAG_typedef => typedef = Some(alias.clone()),
                gimli::DW_TAG_const_type
                | gimli::DW_TAG_volatile_type
                | gimli::DW_TAG_restrict_type
                | gimli::DW_TAG_atomic_type => {}
                _ => return (die, typedef),
            }
            die = self.type_of(alias);
        }
        (None, None)
    }

    pub(super) fn c_type(&self, die: Option<Die>, binary: u32) -> CType {
        self.nested_type(die, binary, 0).unwrap_or(CType::Void)
    }

    /// As the source has it, with typedefs and `const`.
    pub(super) fn spelling(&self, die: Option<Die>, depth: usize) -> String {
        let Some(die) = die.filter(|_| depth < DEEPEST) else { return "void".into() };
        let inner = || self.spelling(self.type_of(&die), depth + 1);
        let name = || self.text(&die, gimli::DW_AT_name).unwrap_or_else(|| "<anonymous>".into());
        match die.tag() {
            gimli::DW_TAG_pointer_type => inner() + "*",
            gimli::DW_TAG_reference_type => inner() + "&",
            gimli::DW_TAG_rvalue_reference_type => inner() + "&&",
            gimli::DW_TAG_array_type => inner() + "[]",
            gimli::DW_TAG_subroutine_type => inner() + "()",
            gimli::DW_TAG_const_type => match inner() {
                pointer if pointer.ends_with('*') => pointer + " const",
                other => format!("const {other}"),
            },
            gimli::DW_TAG_volatile_type | gimli::DW_TAG_restrict_type | gimli::DW_TAG_atomic_type => inner(),
            gimli::DW_TAG_structure_type => format!("struct {}", name()),
            gimli::DW_TAG_union_type => format!("union {}", name()),
            gimli::DW_TAG_enumeration_type => format!("enum {}", name()),
            _ => name(),
        }
    }

    fn nested_type(&self, die: Option<Die>, binary: u32, depth: usize) -> Option<CType> {
        let (die, typedef) = self.resolved(die.filter(|_| depth < DEEPEST));
        let (die, inner) = (die?, |die: Option<Die>| self.nested_type(die, binary, depth + 1));
        let (name, size) = (self.text(&die, gimli::DW_AT_name), self.number(&die, gimli::DW_AT_byte_size));
        let integer =
            |signed| matches!(size?, 1 | 2 | 4 | 8).then_some(IntegerType { bits: size? as u8 * 8, signed });
        let encoding = match die.own(gimli::DW_AT_encoding) {
            Some(AttributeValue::Encoding(encoding)) => Some(encoding),
            _ => None,
        };
        let is_signed = matches!(encoding, Some(gimli::DW_ATE_signed | gimli::DW_ATE_signed_char));
        Some(match die.tag() {
            gimli::DW_TAG_base_type => match (encoding?, size?) {
                (gimli::DW_ATE_boolean, 1) => CType::Bool,
                (gimli::DW_ATE_float, size @ (4 | 8)) => CType::Float(size as u8 * 8),
                (gimli::DW_ATE_float | gimli::DW_ATE_complex_float, _) => return None,
                (_, 1) if name.as_deref() == Some("char") => CType::Character,
                _ => CType::Integer(integer(is_signed)?),
            },
            gimli::DW_TAG_pointer_type
            | gimli::DW_TAG_reference_type
            | gimli::DW_TAG_rvalue_reference_type => {
                CType::Pointer(inner(self.type_of(&die)).unwrap_or(CType::Void).into())
            }
            gimli::DW_TAG_enumeration_type => {
                let named =
                    |each: Die| Some((self.text(&each, gimli::DW_AT_name)?, enumerator_value(&each)?));
                let all: Vec<_> = die.children().into_iter().take(MOST_MEMBERS).filter_map(named).collect();
                let is_signed = is_signed
                    || inner(self.type_of(&die))
                        .and_then(|ty| ty.integer())
                        .is_some_and(|integer| integer.signed)
                    || all.iter().any(|&(_, value)| value < 0);
                let integer = integer(is_signed)?;
                CType::FixedEnum(
                    integer,
                    all.into_iter().map(|(name, value)| (name, integer.narrow(value))).collect(),
                )
            }
            gimli::DW_TAG_array_type => {
                let length = |range: &Die| {
                    let last = || range.own(gimli::DW_AT_upper_bound)?.udata_value()?.checked_add(1);
                    let count =
                        range.own(gimli::DW_AT_count).and_then(|count| count.udata_value()).or_else(last);
                    count.and_then(|count| count.try_into().ok()).unwrap_or(0)
                };
                let dimensions: Vec<u32> = die.children().iter().take(8).map(length).collect();
                let wrap = |element: CType, length: &u32| CType::Array(element.into(), *length);
                dimensions.iter().rfold(inner(self.type_of(&die))?, wrap)
            }
            tag if is_struct(tag) => {
                let name = name.or_else(|| self.text(&typedef?, gimli::DW_AT_name));
                let place = |member: &str| {
                    let is_it = |each: &Die| self.text(each, gimli::DW_AT_name).as_deref() == Some(member);
                    u8::try_from(byte_offset(&die.children().into_iter().find(is_it)?)?).ok()
                };
                match (name.as_deref(), size) {
                    (Some("string"), Some(16))
                        if let Some((address, length)) = place("str").zip(place("len")) =>
                    {
                        CType::Slice([address, length])
                    }
                    (Some("&str"), _) => CType::Slice([place("data_ptr")?, place("length")?]),
                    (Some(name), Some(8))
                        if name.starts_with("Option<")
                            && let Some(pointer) = self.niche(&die) =>
                    {
                        inner(Some(pointer))?
                    }
                    _ => {
                        let name = name
                            .map_or(format!("(a struct without a name, {:#x})", die.id()), |name| {
                                format!("binary.{name}")
                            });
                        CType::Fixed(FixedStruct { name: name.into(), binary: Some(binary), id: die.id() })
                    }
                }
            }
            _ => return None,
        })
    }

    /// The pointer in Rust's `Option` of a reference, a `Box` or a `NonNull`, which is null for `None`.
    fn niche(&self, option: &Die) -> Option<Die> {
        let is_some =
            |die: &Die| is_struct(die.tag()) && self.text(die, gimli::DW_AT_name).as_deref() == Some("Some");
        let content = |die: &Die| {
            self.type_of(&die.children().into_iter().find(|it| it.tag() == gimli::DW_TAG_member)?)
        };
        let wrapped = |die: &Die| content(die).filter(|_| is_struct(die.tag()));
        let mut layers =
            std::iter::successors(option.children().into_iter().find(is_some), wrapped).take(DEEPEST);
        layers.find(|die| die.tag() == gimli::DW_TAG_pointer_type)
    }

    /// `None` for a struct that is declared, but defined nowhere. Members of bases, and of members without a name,
    /// stand among its own.
    pub fn layout(&self, structure: &FixedStruct) -> Option<FixedLayout> {
        let defined =
            |die: Die| if die.is(gimli::DW_AT_declaration) { self.definition(&die) } else { Some(die) };
        let whole = defined(self.die(structure.id)?)?;
        let mut layout =
            FixedLayout { size: self.number(&whole, gimli::DW_AT_byte_size)?, members: Vec::new() };
        let (mut pending, mut opened) = (std::collections::VecDeque::from([(whole, 0_u64)]), 0);
        while let Some((outer, start)) = pending.pop_front() {
            for die in outer.children().into_iter().take(MOST_MEMBERS.saturating_sub(layout.members.len())) {
                let is_stored = matches!(die.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance)
                    && !die.is(gimli::DW_AT_declaration);
                let Some((bit_offset, bits)) = is_stored.then(|| bit_place(&die)).flatten() else { continue };
                let bit_offset = start.saturating_add(bit_offset);
                if let Some(name) = self.text(&die, gimli::DW_AT_name) {
                    // Rust numbers a tuple's fields so.
                    let name = name
                        .strip_prefix("__")
                        .filter(|rest| rest.parse::<u8>().is_ok())
                        .unwrap_or(&name)
                        .into();
                    let ty = self.c_type(self.type_of(&die), structure.binary?);
                    layout.members.push(FixedMember { name, ty, bit_offset, bits });
                } else if let Some(inner) =
                    self.resolved(self.type_of(&die)).0.filter(|it| is_struct(it.tag()))
                    && opened < 8 * DEEPEST
                {
                    opened += 1;
                    pending.extend(defined(inner).map(|inner| (inner, bit_offset)));
                }
            }
        }
        Some(layout)
    }
}

/// `None` for a virtual base, whose place is not fixed.
fn byte_offset(member: &Die) -> Option<u64> {
    match member.own(gimli::DW_AT_data_member_location) {
        None => Some(0),
        Some(AttributeValue::Exprloc(expression)) => {
            match operations(expression, member.unit.inner.encoding())?[..] {
                [Operation::PlusConstant { value }] => Some(value),
                _ => None,
            }
        }
        Some(offset) => offset.udata_value(),
    }
}

/// A member's offset in bits, and its width if it is a bit field.
fn bit_place(member: &Die) -> Option<(u64, u64)> {
    let number = |name| member.own(name).and_then(|value| value.udata_value());
    let bits = number(gimli::DW_AT_bit_size).unwrap_or(0);
    let start = byte_offset(member)?
        .checked_mul(8)?
        .checked_add(number(gimli::DW_AT_data_bit_offset).unwrap_or(0))?;
    // DWARF 4 counts from the top bit of a unit of storage.
    let Some(from_top) = member.own(gimli::DW_AT_bit_offset) else { return Some((start, bits)) };
    let from_top = from_top.udata_value().map(|offset| offset as i64).or(from_top.sdata_value())?;
    let end =
        start.checked_add(number(gimli::DW_AT_byte_size)?.checked_mul(8)?)?.checked_sub_signed(from_top)?;
    Some((end.checked_sub(bits)?, bits))
}
