use proptest::prelude::*;

use super::*;

fn render(value: &Value<'_>, format: Format) -> String {
    let mut out = b"before".to_vec();
    value.render(&format, &mut out);
    String::from_utf8(out).unwrap().strip_prefix("before").unwrap().to_owned()
}

#[test]
fn what_is_escaped_depends_on_the_origin() {
    let value = Value::String("a\n\t\r\x1b[0m\0é\u{9b}\u{202e}".as_bytes());
    let from = |origin| render(&value, Format { origin, ..Format::default() });
    assert_eq!(from(Origin::Traced), r"a\n\t\r\x1b[0m\x00é\u{9b}\u{202e}");
    assert_eq!(from(Origin::File), "a\n\t\\r\\x1b[0m\\x00é\\u{9b}\\u{202e}");
    assert_eq!(from(Origin::Source), "a\n\t\r\x1b[0m\0é\u{9b}\u{202e}");
    assert_eq!(render(&Value::String(b"a\xff\xc3"), Format::default()), r"a\xff\xc3");
}

#[test]
fn long_text_is_packed_except_in_arrays() {
    let array = Layout::Array { element: Box::new(string(40)), length: 2 };
    let fields = vec![("path".into(), string(64)), ("name".into(), string(16)), ("list".into(), array)];
    let byte = Layout::Integer(IntegerType { bits: 8, signed: true });
    let layouts = [
        Layout::Option(Box::new(string(64))),
        Layout::Record { name: Some("File".into()), fields },
        Layout::Tuple(vec![Layout::Option(Box::new(byte)), Layout::Bool]),
    ];
    let texts = [text(b"/a \"b\"\n\\c", 16), text(b"ls", 16), text(b"x", 40), text(b"y", 40)];
    let record = [words(&[0, 0]), texts.concat(), words(&[1, 0x1ff, 1])].concat();

    let values = Values::unpack(&layouts, &record).unwrap();
    assert_eq!(
        values.map(|value| render(&value, Format::default())).collect::<Vec<_>>(),
        ["None", r#"File(path: "/a \"b\"\n\\c", name: "ls", list: ["x", "y"])"#, "(Some(-1), true)"]
    );
    for length in 0..record.len() {
        assert!(Values::unpack(&layouts, &record[..length]).is_none(), "{length}");
    }
}

proptest! {
    #[test]
    fn integers_look_as_in_rust(number: i64, shift in 0..64, width in 0..30_usize) {
        let number = number >> shift;
        let plain = Format { width: width as u32, ..Format::default() };
        let cases = [
            (plain, format!("{number:width$}")),
            (Format { sign: true, zero: true, ..plain }, format!("{number:+0width$}")),
            (Format { fill: Some('é'), align: Some(Align::Centre), ..plain }, format!("{number:é^width$}")),
            (Format { radix: Radix::UpperHex, alternate: true, zero: true, ..plain }, format!("{number:#0width$X}")),
            (Format { radix: Radix::Octal, align: Some(Align::Left), ..plain }, format!("{number:<width$o}")),
            (Format { radix: Radix::Binary, alternate: true, ..plain }, format!("{number:#width$b}")),
        ];
        for (format, expected) in cases {
            prop_assert_eq!(render(&Value::Int(number), format), expected);
        }
    }

    #[test]
    fn strings_look_as_in_rust(text in "[a-zé漢]{0,9}", width in 0..12_usize, precision in 0..12_usize) {
        let format = Format { width: width as u32, precision: Some(precision as u32), ..Format::default() };
        prop_assert_eq!(render(&Value::String(text.as_bytes()), format), format!("{text:width$.precision$}"));
    }

    #[test]
    fn traced_text_never_holds_a_control_character(text: Vec<u8>) {
        prop_assert!(!render(&Value::String(&text), Format::default()).chars().any(char::is_control));
    }
}

proptest! {
    /// A line takes a shorter way for integers and strings.
    #[test]
    fn a_line_shows_each_value_as_it_looks_alone(
        number: i64,
        bytes in prop::collection::vec(any::<u8>(), 0..16),
        bits in prop::sample::select(&[8_u8, 16, 32, 64][..]),
        (signed, sign, alternate, zero) in any::<(bool, bool, bool, bool)>(),
        width in 0..2_u32,
    ) {
        let layouts = [Layout::Integer(IntegerType { bits, signed }), Layout::Bool, string(16)];
        let record = [words(&[number, 1]), text(&bytes, 16)].concat();
        let values = Values::unpack(&layouts, &record).unwrap();
        let format = Format { sign, alternate, zero, width: width * 25, ..Format::default() };
        let mut line = Vec::new();
        Line { pieces: &vec![Piece::Value(format); 3], values: values.clone() }.render(&mut line);
        let alone: String = values.map(|value| render(&value, format)).collect();
        prop_assert_eq!(String::from_utf8(line).unwrap(), alone);
    }

    #[test]
    fn keys_that_start_alike_are_sorted_and_merged(
        keys in prop::collection::vec((0..2_i64, "(/usr/share/)?[\0\x01a]{0,12}", -2..2_i64), 1..60),
    ) {
        let layout = Layout::Tuple(vec![Layout::INT, string(24), Layout::INT]);
        let bytes = |(first, name, last): &(i64, String, i64)| {
            [words(&[*first]), text(name.as_bytes(), 24), words(&[*last])].concat()
        };
        let state = interface().states.remove(0);
        let mut snapshot = Snapshot::of_one_key(&state, &layout);
        keys.iter().chain(&keys).for_each(|key| snapshot.add(&bytes(key), &words(&[1])));
        snapshot.sort_by_key();
        let sorted = std::collections::BTreeSet::from_iter(&keys);
        prop_assert_eq!(snapshot.key_bytes(), sorted.into_iter().flat_map(bytes).collect::<Vec<_>>());
    }
}
