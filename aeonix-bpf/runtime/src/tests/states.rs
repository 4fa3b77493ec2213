use aeonix_format::summary;
use proptest::prelude::*;

use super::*;

fn declare(key: Option<Layout>, content: Content) -> State {
    let keys = key.map(|layout| Keys {
        layout,
        size_classes: Vec::new(),
        capacity: 100,
        is_assigned: false,
        per_thread: None,
    });
    State {
        is_duration: false,
        presentation: Default::default(),
        name: "m".into(),
        location: HERE,
        exposed: true,
        is_internal: false,
        keys,
        content,
        growing: None,
        overflow: None,
    }
}

fn snapshot<'a>(state: &'a State, parts: &[(Vec<u8>, Vec<u8>)]) -> Snapshot<'a> {
    let mut snapshot = Snapshot::new(state);
    parts.iter().for_each(|(key, value)| snapshot.add(key, value));
    snapshot.sort_by_key();
    snapshot.sort_by_value(usize::MAX, None);
    snapshot
}

/// As text and as JSON.
fn print(steps: impl Fn(&mut dyn Sink) -> std::io::Result<()>) -> [String; 2] {
    [false, true].map(|is_json| {
        let mut output = Vec::new();
        let mut sink = text_or_json(is_json, &mut output);
        steps(&mut *sink).and_then(|()| sink.flush()).unwrap();
        drop(sink);
        String::from_utf8(output).unwrap()
    })
}

/// A summary of one value, as a CPU of its own would hold it.
fn recorded(value: i64, bucket: usize) -> Vec<u8> {
    let mut parts = vec![1, value, value ^ summary::MINIMUM_MASK, value ^ summary::MAXIMUM_MASK, 0];
    parts.extend((0..=bucket).map(|position| i64::from(position == bucket)));
    words(&parts)
}

fn binary(value: i64) -> (Vec<u8>, Vec<u8>) {
    let length = |bits: i64| 64 - bits.leading_zeros() as usize;
    (Vec::new(), recorded(value, if value < 0 { 63 - length(!value) } else { 64 + length(value) }))
}

#[test]
fn a_map_is_merged_and_sorted_with_ties_in_key_order() {
    let state = declare(Some(Layout::Tuple(vec![string(16), Layout::INT])), Content::Value(Layout::INT));
    let part =
        |name: &str, number, value| ([text(name.as_bytes(), 16), words(&[number])].concat(), words(&[value]));
    let parts = [
        part("long name", 2, 5),
        part("漢", 1, -7),
        part("long name", -10, 5),
        part("", 0, 60),
        part("", 0, 60),
    ];
    let [text, json] = print(|sink| sink.state(&snapshot(&state, &parts)));
    assert_eq!(
        text.lines().collect::<Vec<_>>(),
        [
            "m:",
            "  \"\"           0  120",
            "  long name  -10    5",
            "  long name    2    5",
            "  漢           1   -7"
        ]
    );
    assert!(
        json.starts_with(r#"{"type":"state","name":"m","entries":[{"key":["",0],"value":120},{"key""#),
        "{json}"
    );
    let empty = print(|sink| sink.state(&snapshot(&state, &[])));
    assert_eq!(empty, ["m: empty\n", "{\"type\":\"state\",\"name\":\"m\",\"entries\":[]}\n"]);
}

#[test]
fn stats_keep_their_signs() {
    let state = declare(Some(Layout::Bool), Content::Stats);
    let parts = [(1, -5), (1, -2), (1, -1), (0, 10)].map(|(key, value)| (words(&[key]), recorded(value, 0)));
    let [text, _] = print(|sink| sink.state(&snapshot(&state, &parts)));
    assert_eq!(
        text.lines().collect::<Vec<_>>(),
        [
            "m:",
            "  key    count  sum   mean  min  max",
            "  false      1   10     10   10   10",
            "  true       3   -8  -2.67   -5   -1"
        ]
    );
}

#[test]
fn a_histogram_has_bars_and_buckets() {
    let state = declare(None, Content::Histogram(Buckets::PowersOfTwo));
    let [text, json] = print(|sink| sink.state(&snapshot(&state, &[-1, 2, 3, 2, 4096].map(binary))));
    let bar = |length| format!("|{:40}|", "#".repeat(length));
    let expected = [
        "m: count 5, sum 4102, mean 820.4, min -1, max 4096, p50 3, p90 4096, p99 4096".to_owned(),
        format!("  [-1]      1 {}", bar(14)),
        format!("  [0]       0 {}", bar(0)),
        format!("  [1]       0 {}", bar(0)),
        format!("  [2, 4)    3 {}", bar(40)),
        "  ...".to_owned(),
        format!("  [4K, 8K)  1 {}", bar(14)),
    ];
    assert_eq!(text.lines().collect::<Vec<_>>(), expected);
    let buckets = r#"[{"lo":-1,"hi":0,"count":1},{"lo":2,"hi":4,"count":3},{"lo":4096,"hi":8192,"count":1}]"#;
    let figures = r#""count":5,"sum":4102,"mean":820.4,"min":-1,"max":4096,"p50":3,"p90":4096,"p99":4096"#;
    assert_eq!(
        json,
        format!("{{\"type\":\"state\",\"name\":\"m\",\"value\":{{{figures},\"buckets\":{buckets}}}}}\n")
    );
}

#[test]
fn linear_buckets_end_where_they_were_declared_to() {
    let state = declare(None, Content::Histogram(Buckets::Linear { low: -5, high: 12, step: 10 }));
    let parts = [(-6, 0), (11, 2), (12, 3)].map(|(value, bucket)| (Vec::new(), recorded(value, bucket)));
    let [text, _] = print(|sink| sink.state(&snapshot(&state, &parts)));
    let labels: Vec<_> = text.lines().skip(1).filter_map(|line| line.split('|').next()).collect();
    assert_eq!(labels, ["  (..., -5)  1 ", "  [-5, 5)    0 ", "  [5, 12)    1 ", "  [12, ...)  1 "]);
}

#[test]
fn rows_share_one_header() {
    let fields = [("pid", Layout::INT), ("name", string(24)), ("ok", Layout::Bool)];
    let layout =
        Layout::Record { name: None, fields: fields.map(|(name, field)| (name.into(), field)).into() };
    let [table, json] = print(|sink| {
        [(7, "ls"), (-1, "a name that is too long"), (123, "a\n\"")].into_iter().try_for_each(|(id, name)| {
            let bytes = [words(&[id]), text(name.as_bytes(), 24), words(&[1])].concat();
            let Some(Value::Record { fields, .. }) = Value::read(&layout, &bytes) else { unreachable!() };
            sink.row(&fields)
        })
    });
    let expected = [
        "       pid  name              ok",
        "         7  ls                true",
        "        -1  a name that is too long  true",
        "       123  a\\n\"              true",
    ];
    assert_eq!(table.lines().collect::<Vec<_>>(), expected);
    assert_eq!(
        json.lines().last(),
        Some(r#"{"type":"record","fields":{"pid":123,"name":"a\n\"","ok":true}}"#)
    );
}

proptest! {
    #[test]
    fn a_percentile_lies_in_the_bucket_of_the_true_one(
        values in prop::collection::vec((any::<i64>(), 0..64), 1..40),
        percent in 0..=100_u8,
    ) {
        let mut values: Vec<_> = values.into_iter().map(|(value, shift)| value >> shift).collect();
        let state = declare(None, Content::Histogram(Buckets::PowersOfTwo));
        let snapshot = snapshot(&state, &values.iter().copied().map(binary).collect::<Vec<_>>());
        let Some((_, Held::Summary(summary))) = snapshot.entries().next() else { unreachable!() };
        values.sort_unstable();
        let truth = values[(values.len() * usize::from(percent)).div_ceil(100).max(1) - 1];
        let bucket = |value: i64| summary.buckets().find(|bucket| (bucket.low..bucket.high).contains(&value.into()));
        prop_assert!(bucket(truth).is_some_and(|bucket| bucket.count > 0));
        prop_assert_eq!(bucket(summary.percentile(percent)), bucket(truth));
    }

    #[test]
    fn any_text_gives_valid_json(bytes in prop_oneof![any::<Vec<u8>>(), "(?s).{0,30}".prop_map(String::into_bytes)]) {
        let state = declare(None, Content::Value(string(128)));
        let [_, json] = print(|sink| sink.state(&snapshot(&state, &[(Vec::new(), text(&bytes, 128))])));
        prop_assert!(!json.trim_end().chars().any(char::is_control));
        let parsed: serde_json::Value = serde_json::from_str(&json).unwrap();
        if let Ok(valid) = str::from_utf8(&bytes) {
            prop_assert_eq!(parsed["value"].as_str(), Some(valid));
        }
    }
}
