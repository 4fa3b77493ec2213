use std::sync::Arc;

use proptest::prelude::*;

use super::{Btf, CType, kind};
use crate::{Architecture, ParameterContext};

const STRINGS: &str =
    "\0int\0char\0outer\0flag\0name\0counter_t\0count\0mode\0OFF\0ON\0poke\0who\0unsigned char\0";

fn name(text: &str) -> u32 {
    STRINGS.find(&format!("\0{text}\0")).unwrap() as u32 + 1
}

fn file(types: &[u32], strings: &str) -> Vec<u8> {
    let size = 4 * types.len() as u32;
    let header = [0x0001_eb9f, 24, 0, size, size, strings.len() as u32];
    header.iter().chain(types).flat_map(|word| word.to_le_bytes()).chain(strings.bytes()).collect()
}

/// ```c
/// typedef struct { int count; } counter_t;
/// enum mode { OFF = -1, ON };
/// struct outer { counter_t count; struct { int flag: 3; const unsigned char *name; }; };
/// int poke(struct outer big, enum mode who);
/// ```
#[rustfmt::skip]
fn sample() -> Vec<u8> {
    const FLAG: u32 = 1 << 31;
    file(&[
        /* 1 */ name("int"), kind::INTEGER << 24, 4, 1 << 24 | 32,
        /* 2 */ 0, kind::STRUCT << 24 | 1, 4, name("count"), 1, 0,
        /* 3 */ name("counter_t"), kind::TYPEDEF << 24, 2,
        /* 4 */ name("mode"), FLAG | kind::ENUM << 24 | 2, 4, name("OFF"), u32::MAX, name("ON"), 0,
        /* 5 */ name("unsigned char"), kind::INTEGER << 24, 1, 8,
        /* 6 */ 0, kind::CONST << 24, 5,
        /* 7 */ 0, kind::POINTER << 24, 6,
        /* 8 */ 0, FLAG | kind::STRUCT << 24 | 2, 16, name("flag"), 1, 3 << 24 | 5, name("name"), 7, 64,
        /* 9 */ name("outer"), kind::STRUCT << 24 | 2, 24, name("count"), 3, 0, 0, 8, 64,
        /* 10 */ 0, kind::PROTOTYPE << 24 | 2, 1, 0, 9, name("who"), 4,
        /* 11 */ name("poke"), kind::FUNCTION << 24, 10,
    ], STRINGS)
}

/// All that can be asked about the sample.
fn describe(btf: &Btf) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(CType::Structure(outer)) = btf.named_type("outer") {
        for member in btf.member_names(&outer) {
            let place = outer.root.as_ref().and_then(|root| btf.place(root, [member].into_iter()));
            let place = place.map(|place| (place.bit_offset, place.bits));
            lines.extend(btf.member(&outer, member).map(|ty| format!("{member} {ty} {place:?}")));
        }
    }
    lines.extend(btf.all_enumerators().map(|(owner, name, value)| format!("{owner} {name} {value}")));
    let parameters = btf
        .prototype(Architecture::X86_64.abi(), ParameterContext::Registers, "poke")
        .into_iter()
        .flat_map(|prototype| prototype.parameters);
    lines.extend(parameters.map(|parameter| format!("{} {:?}", parameter.ty, parameter.words)));
    lines
}

#[test]
fn types_are_seen_through_typedefs_and_members_without_names() {
    assert_eq!(
        describe(&Btf::parse(sample(), None).unwrap()),
        [
            "count kernel.counter_t Some((0, 0))",
            "flag i32 Some((69, 3))",
            "name *char Some((128, 0))",
            "mode OFF -1",
            "mode ON 0",
            "kernel.outer 6..9",
            "i32 0..1",
        ]
    );
}

#[test]
fn a_module_numbers_its_types_and_strings_on_from_the_kernel() {
    let base = Arc::new(Btf::parse(sample(), None).unwrap());
    let module =
        Btf::parse(file(&[STRINGS.len() as u32, kind::FUNCTION << 24, 10], "prod\0"), Some(base)).unwrap();
    assert_eq!(module.function_names().collect::<Vec<_>>(), ["prod"]);
    assert_eq!(module.function("prod"), Some(12));
    assert_eq!(
        module.prototype(Architecture::X86_64.abi(), ParameterContext::Registers, "prod").unwrap().parameters
            [1]
        .name,
        "who"
    );
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn damage_is_refused_or_read_within_bounds(edits: [(prop::sample::Index, u8, bool); 3]) {
        let mut bytes = sample();
        for (at, byte, is_small) in edits {
            *at.get_mut(&mut bytes) = if is_small { byte % 12 } else { byte };
        }
        if let Some(btf) = Btf::parse(bytes, None) {
            prop_assert!(describe(&btf).len() <= sample().len() / 8);
        }
    }
}
