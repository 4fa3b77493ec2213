use super::*;
use crate::{LossCount, Machine, Reading, Runtime, Take};

/// Function `fN` lies at `N * 0x100` in the kernel, and that far after its id in a process.
#[derive(Debug)]
struct Regular;

impl Symboliser for Regular {
    fn names(&self, addresses: &Addresses<'_>) -> Vec<String> {
        let base = addresses.owner().map_or(0, |owner| owner.process.into());
        let name = |address: u64| match (address - base) / 0x100 {
            9 => "evil\n\x1b\"".into(),
            number => format!("f{number}"),
        };
        addresses.iter().map(name).collect()
    }

    fn take_losses(&self) -> Vec<(LossKind, u64, String)> {
        Vec::new()
    }
}

struct Entries(Vec<(Vec<u8>, Vec<u8>)>);

impl Machine for Entries {
    fn read_state(&mut self, _: StateId, _: Reading<'_>, take: &mut Take<'_>) -> std::io::Result<()> {
        self.0.iter().for_each(|(key, value)| take(key, value));
        Ok(())
    }

    fn read_losses(&mut self) -> std::io::Result<Vec<LossCount>> {
        Ok(Vec::new())
    }
}

fn of(kind: TextKind) -> Layout {
    Layout::Text { kind, capacity: 32 }
}

fn at(addresses: &[i64]) -> Vec<u8> {
    text(&words(addresses), 32)
}

/// Handles one record, and gives the text and the JSON.
fn print(interface: &Interface, record: &[u8], entries: &[(Vec<u8>, Vec<u8>)], named: bool) -> [String; 2] {
    [false, true].map(|is_json| {
        let mut runtime = Runtime::new(interface.clone(), sources(), Default::default()).unwrap();
        if named {
            runtime.use_symboliser(Box::new(Regular));
        }
        let mut output = Vec::new();
        let mut sink = text_or_json(is_json, &mut output);
        runtime.record(&[&words(&[0]), record].concat(), &mut Entries(entries.to_vec()), &mut *sink).unwrap();
        sink.flush().unwrap();
        drop(sink);
        String::from_utf8(output).unwrap()
    })
}

fn printing(action: Action, values: Vec<Layout>) -> Interface {
    Interface {
        outputs: vec![Output { location: HERE, action, values, is_on_hook: false }],
        ..Interface::default()
    }
}

fn line(values: Vec<Layout>) -> Interface {
    let pieces = values.iter().flat_map(|_| [Piece::Literal(b" ".into()), Piece::Value(Format::default())]);
    printing(Action::Line(pieces.skip(1).collect()), values)
}

fn map(layout: Layout, content: Content, is_assigned: bool) -> Interface {
    let show = Action::Show { state: StateId(0), selection: Selection::All, drain: false };
    let keys = Some(Keys { layout, size_classes: Vec::new(), capacity: 9, is_assigned, per_thread: None });
    let state = State {
        is_duration: false,
        presentation: Default::default(),
        name: "m".into(),
        location: HERE,
        exposed: false,
        is_internal: false,
        keys,
        content,
        growing: None,
        overflow: None,
    };
    Interface { states: vec![state], ..printing(show, Vec::new()) }
}

#[test]
fn a_stack_has_its_lines_to_itself() {
    let interface = line(vec![Layout::INT, of(TextKind::KernelStack), of(TextKind::UserStack), Layout::INT]);
    let record = [words(&[1]), at(&[0x110, 0x900]), at(&[7, 1, 0x307]), words(&[2])].concat();
    let [text, _] = print(&interface, &record, &[], true);
    assert_eq!(text, "1\n    f1\n    evil\\n\\x1b\"\n    --\n    f3\n2\n");
    let [text, _] = print(&line(vec![of(TextKind::UserStack)]), &at(&[7, 1]), &[], true);
    assert_eq!(text, "    (no frames)\n");
}

#[test]
fn addresses_without_a_symboliser_are_hex() {
    let interface =
        line(vec![of(TextKind::UserSymbol), of(TextKind::KernelSymbol), of(TextKind::KernelStack)]);
    let [text, _] = print(&interface, &[at(&[7, 1, 0xabc]), at(&[]), at(&[-1])].concat(), &[], false);
    assert_eq!(text, "0xabc 0x0\n    0xffffffffffffffff\n");
}

#[test]
fn a_row_has_its_stack_below() {
    let kinds = [("stack", TextKind::KernelStack), ("at", TextKind::KernelSymbol), ("argv", TextKind::List)];
    let fields = kinds.map(|(name, kind)| (name.into(), of(kind))).into();
    let interface = printing(Action::Row, vec![Layout::Record { name: None, fields }]);
    let record = [at(&[0x100, 0x200]), at(&[0x900]), text(b"ls\0\0a\nb\0", 32)].concat();
    let [text, json] = print(&interface, &record, &[], true);
    assert_eq!(text, "at                argv\nevil\\n\\x1b\"       ls  a\\nb\n    f1\n    f2\n");
    let fields = r#"{"stack":["f1","f2"],"at":"evil\n\u001b\"","argv":["ls","","a\nb"]}"#;
    assert_eq!(json, format!("{{\"type\":\"record\",\"fields\":{fields}}}\n"));
}

#[test]
fn inside_other_values_they_are_lists() {
    let interface =
        line(vec![Layout::Tuple(vec![of(TextKind::KernelStack), of(TextKind::List), of(TextKind::List)])]);
    let [text, _] =
        print(&interface, &[at(&[0x100, 0x200]), text(b"a b\0cut", 32), at(&[])].concat(), &[], true);
    assert_eq!(text, "([\"f1\", \"f2\"], [\"a b\", \"cut\"], [])\n");
}

#[test]
fn keys_that_print_alike_add_up_unless_they_were_assigned() {
    let key = Layout::Tuple(vec![of(TextKind::UserStack), Layout::INT]);
    let entry = |stack: &[i64], number, count| ([at(stack), words(&[number])].concat(), words(&[count]));
    let entries = [
        entry(&[5, 1, 0x115, 0x205], 10, 1),
        entry(&[6, 1, 0x126, 0x206], 10, 2),
        entry(&[5, 1, 0x115, 0x205], 9, 3),
        entry(&[5, 1, 0x305], 10, 4),
    ];
    let [text, json] = print(&map(key.clone(), Content::Value(Layout::INT), false), &[], &entries, true);
    assert_eq!(text, "m:\n  10  4\n    f3\n   9  3\n    f1\n    f2\n  10  3\n    f1\n    f2\n");
    assert!(json.contains(r#"{"key":[["f1","f2"],10],"value":3}"#), "{json}");
    let [_, json] = print(&map(key, Content::Value(Layout::INT), true), &[], &entries, true);
    assert_eq!(json.matches("\"key\"").count(), 4);
}

#[test]
fn a_histogram_has_its_stack_above_its_bars() {
    let interface = map(
        of(TextKind::KernelStack),
        Content::Histogram(Buckets::Linear { low: 0, high: 1, step: 1 }),
        false,
    );
    let zero = words(&[1, 0, i64::MAX, i64::MIN, 0, 1]);
    let [text, _] = print(&interface, &[], &[(at(&[0x100]), zero.clone()), (at(&[0x180]), zero)], true);
    let lines: Vec<_> = text.lines().collect();
    assert!(
        lines[0].starts_with("m: count 2,") && lines[1] == "    f1" && lines[2].contains("2 |#"),
        "{text}"
    );
}

#[test]
fn only_printed_addresses_need_names() {
    let mut interface = map(of(TextKind::UserStack), Content::Stats, false);
    assert_eq!(interface.first_printed(TextKind::is_in_user_space), Some(HERE));
    assert_eq!(interface.first_printed(TextKind::is_in_kernel), None);
    interface.outputs.clear();
    assert_eq!(interface.first_printed(TextKind::is_in_user_space), None);
}
