//! Structs, their members, and enums.

use rustc_hash::FxHashSet;

use super::{Btf, CType, Entry, EnumId, Field, Stored, Structure, kind};
use crate::{IntegerType, KernelTypeName, MemberKind};

/// No real type is nested deeper, or hidden behind more typedefs.
pub(super) const DEEPEST: usize = 32;

/// A member of a struct, or of one without a name inside it.
#[derive(Clone, Copy)]
pub struct Placed<'a> {
    name: &'a str,
    ty: Option<Entry<'a>>,
    pub bit_offset: u64,
    /// Of a bit field; else 0.
    pub bits: u32,
}

impl<'a> Entry<'a> {
    /// The type without its typedefs and qualifiers, and the name of the last typedef on the way.
    pub(super) fn resolved(self) -> (Option<Entry<'a>>, Option<&'a str>) {
        let (mut entry, mut typedef) = (Some(self), None);
        for _ in 0..DEEPEST {
            match entry {
                Some(alias) if alias.kind == kind::TYPEDEF => {
                    (entry, typedef) = (alias.target(), Some(alias.name()))
                }
                Some(qualifier)
                    if matches!(
                        qualifier.kind,
                        kind::VOLATILE | kind::CONST | kind::RESTRICT | kind::TYPE_TAG
                    ) =>
                {
                    entry = qualifier.target()
                }
                _ => return (entry, typedef),
            }
        }
        (None, None)
    }

    fn is_structure(self) -> bool {
        matches!(self.kind, kind::STRUCT | kind::UNION)
    }

    fn is_enum(self) -> bool {
        matches!(self.kind, kind::ENUM | kind::ENUM64)
    }

    /// In order, with those of members that have no name in their place.
    fn members(self) -> Vec<Placed<'a>> {
        let whole = Placed { name: "", ty: Some(self), bit_offset: 0, bits: 0 };
        let (mut pending, mut members) = (vec![whole], Vec::new());
        // In a damaged file, a struct can hold itself.
        let mut opened = FxHashSet::default();
        while let Some(next) = pending.pop() {
            match next.ty.and_then(|ty| ty.resolved().0) {
                _ if !next.name.is_empty() => members.push(next),
                Some(inner) if inner.is_structure() && opened.insert(inner.id) => {
                    let place = |(name, ty, offset): (&'a str, u32, u32)| {
                        let (bits, offset) =
                            if inner.flag() { (offset >> 24, offset & 0xff_ffff) } else { (0, offset) };
                        Placed {
                            name,
                            ty: inner.btf.entry(ty),
                            bit_offset: next.bit_offset + u64::from(offset),
                            bits,
                        }
                    };
                    pending.extend(inner.items().map(place).collect::<Vec<_>>().into_iter().rev());
                }
                _ => {}
            }
        }
        members
    }

    fn enumerators(self) -> impl Iterator<Item = (&'a str, &'a str, i64)> {
        let owner = self.name();
        self.items().map(move |(name, low, high)| match self.kind {
            kind::ENUM64 => (owner, name, i64::from(high) << 32 | i64::from(low)),
            _ if self.flag() => (owner, name, (low as i32).into()),
            _ => (owner, name, low.into()),
        })
    }
}

impl Placed<'_> {
    pub fn c_type(self) -> CType {
        // A narrow bit field of a `u64` is as good as an `int`.
        match c_type(self.ty, 0) {
            CType::Integer(IntegerType { bits: 64, signed }) if (1..=32).contains(&self.bits) => {
                CType::Integer(IntegerType { bits: 32, signed })
            }
            ty => ty,
        }
    }
}

pub(super) fn c_type(entry: Option<Entry>, depth: usize) -> CType {
    const SIGNED: u32 = 1 << 24;
    const BOOL: u32 = 4 << 24;
    let Some((Some(entry), typedef)) = entry.filter(|_| depth < DEEPEST).map(Entry::resolved) else {
        return CType::Void;
    };
    let integer = |signed| {
        matches!(entry.size(), 1 | 2 | 4 | 8).then(|| IntegerType { bits: entry.size() as u8 * 8, signed })
    };
    match entry.kind {
        kind::INTEGER if entry.name() == "char" => CType::Character,
        kind::INTEGER if entry.word(3) & BOOL != 0 => CType::Bool,
        kind::INTEGER => integer(entry.word(3) & SIGNED != 0).map_or(CType::Void, CType::Integer),
        kind::ENUM | kind::ENUM64 => integer(entry.flag()).map_or(CType::Void, |integer| {
            CType::Enum(integer, EnumId { module: entry.btf.module.clone(), id: entry.id })
        }),
        kind::POINTER => CType::Pointer(match entry.target().map(Entry::resolved) {
            // The kernel's names are `unsigned char *`, and its data `u8 *`.
            Some((Some(target), None)) if target.name() == "unsigned char" => CType::Character.into(),
            _ => c_type(entry.target(), depth + 1).into(),
        }),
        kind::ARRAY => CType::Array(c_type(entry.btf.entry(entry.word(3)), depth + 1).into(), entry.word(5)),
        kind::STRUCT | kind::UNION | kind::FORWARD => {
            let is_union = entry.kind == kind::UNION || (entry.kind == kind::FORWARD && entry.flag());
            let kind = if is_union { MemberKind::Union } else { MemberKind::Struct };
            let name = Some(entry.name()).filter(|name| !name.is_empty()).or(typedef);
            let root = name.map(|name| KernelTypeName {
                kind,
                name: name.to_owned(),
                is_typedef: entry.name().is_empty(),
                module: entry.btf.module.clone().filter(|_| entry.kind != kind::FORWARD),
            });
            CType::Structure(Structure { root, path: Vec::new(), is_union })
        }
        _ => CType::Void,
    }
}

impl Btf {
    /// A struct, union, enum or typedef.
    pub fn named_type(&self, name: &str) -> Option<CType> {
        let tagged = self.named(name).find(|entry| entry.is_structure() || entry.is_enum());
        tagged
            .or_else(|| self.named(name).find(|entry| entry.kind == kind::TYPEDEF))
            .map(|entry| c_type(Some(entry), 0))
    }

    pub fn type_names(&self) -> impl Iterator<Item = &str> {
        self.entries()
            .filter(|entry| entry.is_structure() || entry.is_enum() || entry.kind == kind::TYPEDEF)
            .map(Entry::name)
    }

    /// Several source files may each have a struct of one name.
    fn roots(&self, root: &KernelTypeName) -> impl Iterator<Item = Entry<'_>> {
        let named = self.named(&root.name).filter(|entry| (entry.kind == kind::TYPEDEF) == root.is_typedef);
        named.filter_map(|entry| entry.resolved().0).filter(|entry| entry.is_structure())
    }

    pub fn number_of(&self, root: &KernelTypeName) -> Option<u32> {
        self.roots(root).next().map(|entry| entry.id)
    }

    pub fn size_of(&self, root: &KernelTypeName) -> Option<u32> {
        self.roots(root).next().map(Entry::size)
    }

    /// What tells two structs of one name apart: each member with its place in bits, and then the size.
    pub fn layout(&self, root: &KernelTypeName) -> Option<Vec<(&str, u64)>> {
        let entry = self.roots(root).next()?;
        let members = entry.members().into_iter().map(|member| (member.name, member.bit_offset));
        Some(members.chain([("", entry.size().into())]).collect())
    }

    /// The member at the end of a path, with its offset from the root.
    pub fn place<'n>(
        &self,
        root: &KernelTypeName,
        path: impl Iterator<Item = &'n str> + Clone,
    ) -> Option<Placed<'_>> {
        self.roots(root).find_map(|root| {
            path.clone().try_fold(
                Placed { name: "", ty: Some(root), bit_offset: 0, bits: 0 },
                |outer, name| {
                    let member = outer.ty?.members().into_iter().find(|member| member.name == name)?;
                    Some(Placed { bit_offset: outer.bit_offset + member.bit_offset, ..member })
                },
            )
        })
    }

    pub fn member(&self, Structure { root, path, .. }: &Structure, name: &str) -> Option<CType> {
        Some(
            self.place(root.as_ref()?, path.iter().map(|member| member.name.as_str()).chain([name]))?
                .c_type(),
        )
    }

    pub fn member_names(&self, Structure { root, path, .. }: &Structure) -> Vec<&str> {
        let structure = root
            .as_ref()
            .and_then(|root| self.place(root, path.iter().map(|member| member.name.as_str()))?.ty);
        structure.map(Entry::members).into_iter().flatten().map(|member| member.name).collect()
    }

    /// The members of a struct or a union, in the form that traced programs have theirs in.
    pub fn members(&self, Structure { root, path, .. }: &Structure) -> Vec<super::FixedMember> {
        let outer =
            root.as_ref().and_then(|root| self.place(root, path.iter().map(|member| member.name.as_str())));
        let describe = |member: Placed<'_>| super::FixedMember {
            name: member.name.into(),
            ty: c_type(member.ty, 0),
            bit_offset: member.bit_offset,
            bits: member.bits.into(),
        };
        outer.and_then(|outer| outer.ty).map(Entry::members).into_iter().flatten().map(describe).collect()
    }

    /// Each enumerator: its enum's name, which may be empty, its own, and its value.
    pub fn all_enumerators(&self) -> impl Iterator<Item = (&str, &str, i64)> {
        self.entries().filter(|entry| entry.is_enum()).flat_map(Entry::enumerators)
    }

    /// The same for the enum with this number.
    pub fn enumerators(&self, id: u32) -> impl Iterator<Item = (&str, &str, i64)> {
        self.entry(id).into_iter().flat_map(Entry::enumerators)
    }

    pub fn has_enum(&self, name: &str) -> bool {
        self.named(name).any(Entry::is_enum)
    }

    /// The fields of a tracepoint that has a class of its own.
    pub fn record_fields(&self, tracepoint: &str) -> Option<Vec<Field>> {
        let name = format!("trace_event_raw_{tracepoint}");
        let record = self.named(&name).find(|entry| entry.is_structure())?;
        let field = |member: Placed| {
            let text = || CType::Array(CType::Character.into(), 0);
            let (name, ty, stored) = match member.name.strip_prefix("__data_loc_") {
                Some(name) => (name, text(), Stored::FromRecord),
                None if let Some(name) = member.name.strip_prefix("__rel_loc_") => {
                    (name, text(), Stored::FromField)
                }
                None => (member.name, member.c_type(), Stored::InPlace),
            };
            let size = member.c_type().integer().map_or(0, |integer| integer.bits / 8).into();
            Field {
                name: name.to_owned(),
                ty,
                stored,
                offset: (member.bit_offset / 8) as u32,
                size,
                enumeration: None,
            }
        };
        Some(
            record
                .members()
                .into_iter()
                .filter(|member| !["ent", "__data"].contains(&member.name))
                .map(field)
                .collect(),
        )
    }
}
