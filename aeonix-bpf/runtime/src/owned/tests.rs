use aeonix_format::{FULL_CAPACITY, IntegerType, Layout, TextKind};

use super::Value;

const BYTE: Layout = Layout::Integer(IntegerType { bits: 8, signed: false });

fn text(kind: TextKind, capacity: u32) -> Layout {
    Layout::Text { kind, capacity }
}

fn point() -> Layout {
    Layout::Record { name: None, fields: vec![("x".into(), Layout::INT), ("y".into(), BYTE)] }
}

fn fields(fields: &[(&str, i64)]) -> Value {
    Value::Record(fields.iter().map(|&(name, number)| (name.into(), number.into())).collect())
}

fn stored(value: &Value, layout: &Layout) -> Value {
    let bytes = value.encode(layout).unwrap();
    assert_eq!(bytes.len(), layout.size() as usize);
    crate::Value::read(layout, &bytes).unwrap().into()
}

#[test]
fn values_come_back_as_they_went_in() {
    let cases = [
        (true.into(), Layout::Bool),
        (i64::MIN.into(), Layout::INT),
        (u64::MAX.into(), Layout::Integer(IntegerType::U64)),
        (Value::Address(16), Layout::Address),
        (Value::String(b"a\0\xffbcdef".into()), text(TextKind::String, 8)),
        (format!("{}…", "x".repeat(4096)).into(), text(TextKind::String, FULL_CAPACITY)),
        (b"\x01".as_slice().into(), text(TextKind::Bytes, 8)),
        (Value::List(vec!["ls".into(), "".into(), "-l".into()]), text(TextKind::List, 8)),
        (("a", 255).into(), Layout::Tuple(vec![text(TextKind::String, 16), BYTE])),
        (Value::Array(vec![1.into(), 2.into()]), Layout::Array { element: BYTE.into(), length: 2 }),
        (fields(&[("x", -1), ("y", 2)]), point()),
        (Some(None::<u8>).into(), Layout::Option(Layout::Option(BYTE.into()).into())),
        (Ok::<_, u8>("a").into(), Layout::Result([text(TextKind::String, 16), BYTE].into())),
        (Err::<&str, _>(7).into(), Layout::Result([text(TextKind::String, 16), BYTE].into())),
    ];
    for (value, layout) in cases {
        assert_eq!(stored(&value, &layout), value);
    }
}

#[test]
fn short_forms_take_the_type_of_their_place() {
    let whole = fields(&[("x", 1), ("y", 2)]);
    assert_eq!(stored(&(1, 2).into(), &point()), whole);
    assert_eq!(stored(&fields(&[("y", 2), ("x", 1)]), &point()), whole);
    assert_eq!(stored(&7_u64.into(), &Layout::Option(BYTE.into())), Some(7).into());
}

#[test]
fn what_does_not_fit_is_refused() {
    let cases = [
        (256.into(), BYTE, "expected an integer from 0 to 255, found 256"),
        ((-1).into(), Layout::Integer(IntegerType::U64), "found -1"),
        (u64::MAX.into(), Layout::INT, "found 18446744073709551615"),
        (1.into(), Layout::Result([BYTE, BYTE].into()), "expected a result, found 1"),
        (1.into(), Layout::Bool, "expected a bool, found 1"),
        ("123456789".into(), text(TextKind::String, 8), "has 9 bytes, but the program has room for 8"),
        ("x".repeat(4097).into(), text(TextKind::String, FULL_CAPACITY), "room for 4096"),
        (("a\0b", "c").into(), text(TextKind::List, 64), "without zero bytes"),
        (Value::Stack(Vec::new()), text(TextKind::KernelStack, 64), "only the program can make"),
        (fields(&[("x", 1), ("z", 2)]), point(), "expected a record (x, y), found a record (x, z)"),
        ((1, 2, 3).into(), point(), "found a group of 3"),
        (1.into(), Layout::Tuple(Vec::new()), "expected nothing, found 1"),
    ];
    for (value, layout, complaint) in cases {
        let message = Value::encode(&value, &layout).unwrap_err().to_string();
        assert!(message.contains(complaint), "{message}");
    }
}
