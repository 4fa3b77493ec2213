use aeonix_format::*;
use aeonix_runtime::*;

use crate::config::set_config;

const HERE: Location = Location { file: 0, line: 7, column: 1 };

fn string(capacity: u32) -> Layout {
    Layout::Text { kind: TextKind::String, capacity }
}

/// The value that the config has afterwards, or the error.
fn set(layout: &Layout, name: &str, value: &str) -> String {
    let configs =
        [Config { longest: None, name: "limit".into(), location: HERE, layout: layout.clone(), offset: 8 }];
    let mut constants = vec![0xaa; layout.size() as usize + 16];
    if let Err(error) = set_config(&configs, &mut constants, name, value.as_bytes()) {
        return error.to_string();
    }
    assert_eq!(
        [&constants[..8], &constants[constants.len() - 8..]],
        [[0xaa; 8]; 2],
        "a neighbour was changed"
    );
    let mut text = Vec::new();
    Value::read(layout, &constants[8..]).unwrap().render(&Format::default(), &mut text);
    String::from_utf8(text).unwrap()
}

fn integer(bits: u8, signed: bool) -> Layout {
    Layout::Integer(IntegerType { bits, signed })
}

fn record() -> Layout {
    let ports = Layout::Array { element: Box::new(integer(16, false)), length: 2 };
    Layout::Record {
        name: Some("Peer".into()),
        fields: vec![("host".into(), string(8)), ("ports".into(), ports)],
    }
}

#[test]
fn values_of_every_type_can_be_set() {
    let option = Layout::Option(Box::new(string(8)));
    let cases = [
        (Layout::INT, "250us", "250000"),
        (Layout::INT, "-9223372036854775808", "-9223372036854775808"),
        (Layout::INT, "0xffff_ffff_ffff_ffff", "-1"),
        (integer(64, false), "18446744073709551615", "18446744073709551615"),
        (Layout::Bool, "true", "true"),
        (string(8), "\"a\" = 1", "\"a\" = 1"),
        (string(8), "", ""),
        (Layout::Text { kind: TextKind::Bytes, capacity: 8 }, "00fF", "00ff"),
        (option.clone(), "None", "None"),
        (option.clone(), "Some('None')", "Some(\"None\")"),
        (option, "bash", "Some(\"bash\")"),
        (Layout::Tuple(vec![Layout::INT, Layout::Bool]), "(1, false)", "(1, false)"),
        (record(), "(ports: [80; 2], host: 'a')", "Peer(host: \"a\", ports: [80, 80])"),
        (record(), "Peer(host: '', ports: [1, 2])", "Peer(host: \"\", ports: [1, 2])"),
    ];
    for (layout, value, expected) in cases {
        assert_eq!(set(&layout, "limit", value), expected);
    }
}

#[test]
fn a_wrong_value_or_name_is_explained() {
    let nested = "(".repeat(100_000);
    let cases = [
        (Layout::INT, "many", "expected an `int`"),
        (Layout::INT, "", "expected an `int`"),
        (Layout::INT, "1.5", "expected an `int`"),
        (Layout::INT, "1; 2", "expected an `int`"),
        (Layout::INT, "9223372036854775808", "expected an `int`"),
        (Layout::INT, &nested, "expected an `int`"),
        (integer(8, true), "128", "from -128 to 127"),
        (integer(64, false), "-1", "from 0 to 18446744073709551615"),
        (Layout::Bool, "1", "`true` or `false`"),
        (string(8), "123456789", "at most 8 bytes"),
        (record(), "(host: 'a')", "a record (host: ..., ports: ...)"),
        (record(), "(host: 'a', ports: [1, 70000])", "from 0 to 65535"),
    ];
    for (layout, value, expected) in cases {
        let error = set(&layout, "limit", value);
        assert!(error.starts_with("the config `limit` cannot") && error.contains(expected), "{error}");
    }
    assert!(set(&Layout::INT, "limt", "1").ends_with("did you mean `limit`?"));
    assert!(set(&Layout::INT, "other", "1").ends_with("it has `limit`"));
}
