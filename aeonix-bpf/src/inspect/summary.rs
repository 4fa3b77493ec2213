//! What an object has the loader do, and what it says that it reads, in sections of one item a line.

use std::collections::BTreeSet;
use std::time::Duration;

use aeonix_format::Origin;
use aeonix_format::object::reader::Contents;
use aeonix_format::{
    Action, AttachPolicy, Channel, Config, Content, Entry, Format, HostCall, IntegerType, Layout, Location,
    Manifest, Output, Piece, Relocation, Request, State, Subject, TextKind, Trigger,
};
use aeonix_runtime::Value;

use super::{escaped, hooks, shown};
use crate::bpf::isa::excerpt::Excerpts;
use crate::bpf::isa::listing::snake_case;

/// A longer item does not push the other items' places to the right.
const WIDEST_COLUMN: usize = 60;

/// What is so, not yet escaped, and where the source says so.
pub(super) type Item = (String, Option<Location>);

pub fn describe(manifest: &Manifest, contents: &Contents<'_>) -> String {
    let interface = &manifest.interface;
    let entries = |is_wanted: fn(&Trigger) -> bool| {
        let wanted = (0..).zip(&manifest.entries).filter(|(_, entry)| is_wanted(&entry.trigger));
        wanted.flat_map(|(number, each)| entry(number, each, manifest)).collect::<Vec<_>>()
    };
    let mut hooks = entries(|trigger| matches!(trigger, Trigger::Probe(_)));
    if manifest.plans.is_empty() {
        hooks.push(("those of --attach and of the source, which the loader compiles first".into(), None));
    }
    let helpers = contents.code.helpers.iter().map(|helper| (format!("bpf_{}", snake_case(helper)), None));
    let is_file = |output: &&Output| matches!(output.action, Action::Text { channel: Channel::File(_), .. });
    let files = interface.outputs.iter().filter(is_file);
    let files =
        files.map(|output| ("emit_file: prints any file that the code names".into(), Some(output.location)));
    let sections: [(&str, Vec<Item>); _] = [
        ("Hooks", hooks),
        ("Hooks as the source names them", hooks::written(&manifest.files)),
        ("Timers", entries(|trigger| matches!(trigger, Trigger::Timer { .. }))),
        ("Runs after events", entries(|trigger| matches!(trigger, Trigger::Update | Trigger::Signal))),
        ("Runs once", entries(|trigger| matches!(trigger, Trigger::Init | Trigger::Main | Trigger::Final))),
        ("Configs", interface.configs.iter().map(|each| config(each, contents.constants)).collect()),
        ("State", interface.states.iter().filter(|state| !state.is_internal).map(state).collect()),
        ("Commands that it may spawn", interface.outputs.iter().filter_map(command).collect()),
        ("Host calls", interface.requests.iter().filter_map(host_call).chain(files).collect()),
        ("Extern units", interface.requests.iter().filter_map(|each| extern_unit(each, manifest)).collect()),
        ("Kernel data", kernel_data(&interface.relocations, contents)),
        ("Kernel helpers that the code calls", helpers.collect()),
    ];
    let excerpts = Excerpts::new(&manifest.files);
    sections.iter().map(|(title, items)| section(title, items, &excerpts)).collect()
}

fn section(title: &str, items: &[Item], excerpts: &Excerpts<'_>) -> String {
    let mut seen = BTreeSet::new();
    let items = items.iter().map(|(text, location)| {
        let place = location.map(|at| format!("{}:{}", shown(excerpts.file(at)), at.line));
        // A item is never cut, or a long word could hide the rest of a command.
        (escaped(text.as_bytes()), place.unwrap_or_default())
    });
    let items: Vec<_> = items.filter(|item| seen.insert(item.clone())).collect();
    let widths = items.iter().map(|(text, _)| text.chars().count());
    let width = widths.filter(|&width| width <= WIDEST_COLUMN).max().unwrap_or(0);
    let line =
        |(text, place): &(String, String)| format!("  {text:width$}  {place}").trim_end().to_owned() + "\n";
    let lines = if items.is_empty() { "  (none)\n".to_owned() } else { items.iter().map(line).collect() };
    format!("\n{title}\n{lines}")
}

fn entry(number: u32, entry: &Entry, manifest: &Manifest) -> Vec<Item> {
    let names = match &entry.trigger {
        Trigger::Init => vec!["#init".into()],
        Trigger::Main => vec!["main".into()],
        Trigger::Update => vec!["#update".into()],
        Trigger::Signal => vec!["#signal".into()],
        Trigger::Final => vec!["#final".into()],
        Trigger::Timer { period, config } => {
            let config = config.map(|timer| &manifest.interface.configs[timer.config.index()].name);
            let setting =
                config.map(|name| format!(", or as the config {name:.255} says")).unwrap_or_default();
            vec![format!("every {:?}{setting}", Duration::from_nanos(*period))]
        }
        Trigger::Probe(probe) => probe.describe(),
    };
    let mut notes = match &entry.policy {
        AttachPolicy::Required => String::new(),
        AttachPolicy::Matched(wildcard) => format!(", for {wildcard:.255}"),
        AttachPolicy::Optional => ", if the kernel has it".into(),
        AttachPolicy::Fallback => ", in place of one that the kernel lacks".into(),
    };
    if entry.traits.is_for_stand_in {
        notes += ", only where a kretprobe stands in for fexit";
    }
    if entry.traits.is_unscoped {
        notes += ", also outside -c and -p";
    }
    let plans: Vec<_> = manifest.plans.iter().filter(|plan| plan.entries.contains(&number)).collect();
    match plans[..] {
        [] => notes += ", never",
        [plan] if !plan.attach.is_empty() => {
            notes += &format!(", with --attach {:.255}", plan.attach.join(","))
        }
        [_] if manifest.plans.len() > 1 => notes += ", without --attach",
        _ => {}
    }
    names.into_iter().map(|name| (name + &notes, Some(entry.location))).collect()
}

fn config(config: &Config, constants: &[u8]) -> Item {
    let bytes = constants.get(config.offset as usize..).unwrap_or_default();
    let default = match Value::read(&config.layout, bytes) {
        Some(Value::String(text)) => quoted(text),
        Some(value) => {
            let mut text = Vec::new();
            value.render(&Format { origin: Origin::Traced, ..Format::default() }, &mut text);
            String::from_utf8_lossy(&text).into_owned()
        }
        None => "?".into(),
    };
    (format!("{}: {} = {default}", config.name, type_name(&config.layout)), Some(config.location))
}

fn state(state: &State) -> Item {
    let content = match &state.content {
        Content::Value(layout) => type_name(layout),
        Content::Stats => "stats".into(),
        Content::Histogram(buckets) => aeonix_format::summary::type_name(Some(*buckets)),
    };
    let ty = match &state.keys {
        Some(keys) => format!("map<{}, {content}>, up to {} keys", type_name(&keys.layout), keys.capacity),
        None => content,
    };
    (format!("{}: {ty}{}", state.name, if state.exposed { ", exposed" } else { "" }), Some(state.location))
}

fn command(output: &Output) -> Option<Item> {
    let (words, computed) = match &output.action {
        Action::Spawn { words, computed, .. } => (words, computed),
        Action::Text { pieces, channel: Channel::Shell, .. } => (pieces, &true),
        _ => return None,
    };
    let mut values = output.values.iter();
    let word = |word: &Piece| match word {
        Piece::Literal(text) => quoted(text),
        Piece::Value(_) => format!("<{}>", values.next().map(type_name).unwrap_or_default()),
    };
    let note = match (words.first(), computed) {
        (_, true) => "ANY PROGRAM, needs --unsafe: ",
        (Some(Piece::Literal(_)), false) => "",
        _ => "a program that the code names, by its own claim from constants and configs, without --unsafe: ",
    };
    Some((note.to_owned() + &words.iter().map(word).collect::<Vec<_>>().join(" "), Some(output.location)))
}

fn host_call(request: &Request) -> Option<Item> {
    let call = match request.call {
        HostCall::Open => "syscall.open: opens or creates any file that the code names",
        HostCall::Read => "syscall.read",
        HostCall::Write => "syscall.write",
        HostCall::Close => "syscall.close",
        // These reach nothing outside the program, or are listed apart.
        HostCall::Flush
        | HostCall::ListKeys(_)
        | HostCall::ListTop(..)
        | HostCall::Zone
        | HostCall::KeyAt(_)
        | HostCall::Total(_)
        | HostCall::Extern(_)
        | HostCall::Test(_) => return None,
    };
    Some((call.into(), Some(request.location)))
}

fn extern_unit(request: &Request, manifest: &Manifest) -> Option<Item> {
    let HostCall::Extern(position) = request.call else { return None };
    let result = match &request.answer {
        Layout::Tuple(parts) if parts.is_empty() => String::new(),
        answer => format!(" -> {}", type_name(answer)),
    };
    let name = &manifest.interface.externs[position as usize];
    Some((format!("{name:.255}({}){result}", type_names(&request.arguments)), Some(request.location)))
}

fn kernel_data(relocations: &[Relocation], contents: &Contents<'_>) -> Vec<Item> {
    let relocation = |relocation: &Relocation| {
        let subject = match &relocation.subject {
            Subject::Field { root, path } => {
                path.iter().fold(root.name.clone(), |whole, member| whole + "." + &member.name)
            }
            Subject::Size(root) => format!("the size of {}", root.name),
            Subject::Enumerator { name, .. } => format!("the constant {name}"),
            Subject::TracepointField { tracepoint, name } => format!("args.{name} of {}", tracepoint.name),
            Subject::Parameter { owner, name, .. } => format!("args.{name} of {owner}"),
            Subject::Symbol(name) => format!("the address of {name}"),
        };
        (subject + if relocation.optional { ", if the kernel has it" } else { "" }, Some(relocation.location))
    };
    let records = contents.tables.fields.iter().flat_map(|(_, records)| *records);
    let accesses: BTreeSet<_> = records.map(|[_, root, access, _]| (root.get(), access.get())).collect();
    let own = accesses.into_iter().filter_map(|(root, access)| contents.types.accessed_field(root, access));
    let own = own.map(|(root, member)| (format!("{root:.255}.{member:.255}"), None));
    relocations.iter().map(relocation).chain(own).collect()
}

fn quoted(text: &[u8]) -> String {
    format!("\"{}\"", escaped(text).replace('"', "\\\""))
}

fn type_names(layouts: &[Layout]) -> String {
    layouts.iter().map(type_name).collect::<Vec<_>>().join(", ")
}

/// The type as source text has it.
fn type_name(layout: &Layout) -> String {
    match layout {
        Layout::Bool => "bool".into(),
        Layout::Integer(IntegerType::INT) => "int".into(),
        Layout::Integer(IntegerType { bits, signed }) => format!("{}{bits}", if *signed { 'i' } else { 'u' }),
        Layout::Float => "float".into(),
        Layout::Address => "*void".into(),
        Layout::Unit(_) => "unit".into(),
        Layout::Text { kind, .. } => match kind {
            TextKind::String => "string",
            TextKind::Bytes => "bytes",
            TextKind::List => "list",
            TextKind::KernelStack => "kstack",
            TextKind::UserStack => "ustack",
            TextKind::KernelSymbol => "ksymbol",
            TextKind::UserSymbol => "usymbol",
        }
        .into(),
        Layout::Tuple(elements) => format!("({})", type_names(elements)),
        Layout::Summary(buckets) => aeonix_format::summary::type_name(*buckets),
        Layout::Record { name: Some(name), .. } => name.clone(),
        Layout::Record { name: None, fields } => {
            let fields: Vec<_> =
                fields.iter().map(|(name, field)| format!("{name}: {}", type_name(field))).collect();
            format!("({})", fields.join(", "))
        }
        Layout::Array { element, length } => format!("[{}; {length}]", type_name(element)),
        Layout::Option(payload) => format!("Option<{}>", type_name(payload)),
        Layout::Dynamic(_) => "dynamic".to_owned(),
        Layout::Result(sides) => format!("Result<{}>", type_names(&sides[..])),
    }
}
