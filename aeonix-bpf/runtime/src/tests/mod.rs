mod addresses;
mod objects;
mod rendering;
mod running;
mod states;

use aeonix_format::*;

use super::*;

const HERE: Location = Location { file: 0, line: 7, column: 1 };

fn string(capacity: u32) -> Layout {
    Layout::Text { kind: TextKind::String, capacity }
}

fn words(words: &[i64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// A text's length, then its bytes in a space of `room`.
fn text(text: &[u8], room: usize) -> Vec<u8> {
    [&words(&[text.len() as i64]), text, &vec![0; room - text.len()]].concat()
}

fn sources() -> Vec<SourceFile> {
    vec![SourceFile { name: "probe.ax".into(), ..Default::default() }]
}

/// Outputs: a line, a command. Requests: open, read, write, close. Losses: a fault, a spawn.
fn interface() -> Interface {
    let value = Piece::Value(Format::default());
    let output = |action, values| Output { location: HERE, action, values, is_on_hook: false };
    let request = |call, arguments, answer| Request { location: HERE, call, arguments, answer };
    let loss = |kind, message: &str| LossSite {
        location: HERE,
        kind,
        message: message.into(),
        counted: Default::default(),
    };
    let state = |name: &str, exposed| State {
        is_duration: false,
        presentation: Default::default(),
        name: name.into(),
        location: HERE,
        exposed,
        is_internal: false,
        keys: None,
        content: Content::Value(Layout::INT),
        growing: None,
        overflow: None,
    };
    let command =
        Action::Spawn { words: vec![value.clone(), value.clone()], computed: true, loss: LossId(1) };
    Interface {
        signal: None,
        externs: Vec::new(),
        whole_system: Vec::new(),
        first_values: Vec::new(),
        variables: Vec::new(),
        binaries: Vec::new(),
        tracer_code: None,
        relocations: Vec::new(),
        outputs: vec![
            output(Action::Line(vec![Piece::Literal(b"n=".into()), value]), vec![Layout::INT]),
            output(command, vec![string(256), string(256)]),
        ],
        requests: vec![
            request(HostCall::Open, vec![string(256), Layout::INT, Layout::INT], Layout::INT),
            request(HostCall::Read, vec![Layout::INT; 2], Layout::Tuple(vec![Layout::INT, string(8)])),
            request(HostCall::Write, vec![Layout::INT, string(16)], Layout::INT),
            request(HostCall::Close, vec![Layout::INT], Layout::INT),
        ],
        losses: vec![loss(LossKind::Fault, "index {0} is past {{{1}}"), loss(LossKind::Spawn, "")],
        states: vec![state("private", false), state("total", true)],
        configs: Vec::new(),
    }
}

fn text_or_json(is_json: bool, output: &mut Vec<u8>) -> Box<dyn Sink + '_> {
    match is_json {
        false => Box::new(TextSink::new(output, std::io::sink(), "ax")),
        true => Box::new(JsonSink::new(output, std::io::sink(), "ax")),
    }
}
