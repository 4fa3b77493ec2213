//! The loader as a Rust library: events, callbacks and the end of a trace.

use std::sync::{LazyLock, Mutex, mpsc};
use std::{fs, io, thread};

use aeonix_loader::{
    Error, ErrorCode, Event, Events, Loader, LossKind, Options, Program, Scope, Source, Trace, Value,
};

use crate::architecture::GETPPID;
use crate::context::{Kernel, Tools};
use crate::process::{Process, run};
use crate::worker;

tests! {
    Anywhere: the_interpreter_refuses_an_unanswered_extern;
    Kernel: events_are_typed, an_object_takes_configs, externs_are_answered, a_failed_answer_ends_the_trace,
        an_unanswered_extern_is_not_loaded, spawn_goes_to_a_callback, another_thread_stops_a_trace,
        dropping_detaches;
}

const ASKS: &str = "extern unit ask(id: int) -> u8\nemitln \"first\"\nemitln ask(1)";

pub fn program(source: &str) -> Program {
    Program::from_source(&Source::text("probe.ax", source, &[])).unwrap_or_else(|error| panic!("{error}"))
}

pub fn load(_: &Kernel, program: &Program, options: &Options) -> Result<Trace, Error> {
    static LOADER: LazyLock<Mutex<Loader>> = LazyLock::new(Mutex::default);
    assert!(!program.has_hooks() || options.scope != Scope::System, "a test with hooks needs a scope");
    LOADER.lock().unwrap().load(program, options)
}

/// A workload that has reached its first step, and options that trace only it.
pub fn workload(kernel: &Kernel, steps: &str) -> (Process, Options) {
    let steps = Vec::from_iter(["print=here"].into_iter().chain(steps.split(' ')));
    let (mut process, mut options) = (Process::start(kernel.command("workload", &steps)), Options::default());
    process.next_line();
    options.scope = Scope::Process(process.id());
    (process, options)
}

/// Lets a workload go from a `wait` to the `print` after it.
pub fn step(workload: &mut Process) {
    workload.send_line("");
    workload.next_line();
}

pub fn events(trace: Trace) -> Result<Vec<Event>, Error> {
    let mut events = Vec::new();
    trace.run(&mut Events::new(|event| events.push(event)))?;
    Ok(events)
}

pub fn lines(trace: Trace) -> Vec<String> {
    let text = |event| if let Event::Line { text, .. } = event { Some(text) } else { None };
    events(trace).unwrap().into_iter().filter_map(text).collect()
}

#[track_caller]
pub fn assert_error<T>(result: Result<T, Error>, code: ErrorCode, text: &str) {
    let Err(error) = result else { panic!("expected {code:?}") };
    assert!(error.code() == code && error.to_string().contains(text), "{:?}: {error}", error.code());
}

fn events_are_typed(kernel: &Kernel) {
    let source = r#"
        expose state sizes: map<string, hist>
        state zero = 0
        #attach sys_enter_getppid
        unit hit() {
            emitln "name", task.name, syscall.number
            emitln (call: syscall.name, pair: (true, Some(b"\x01")))
            sizes[task.name].record(5)
            emitln 1 / zero
        }"#;
    let (mut workload, options) = workload(kernel, "name=a%0A%FF wait getppid=1");
    let mut trace = load(kernel, &program(source), &options).unwrap();
    assert!(trace.start(&mut Events::new(drop)).unwrap());
    workload.send_line("");
    let (events, name) = (events(trace).unwrap(), Value::String(b"a\n\xff".into()));
    let [Event::Line { text, values, .. }, Event::Record(record), ..] = &events[..] else {
        panic!("{events:?}")
    };
    assert_eq!(
        (text.as_str(), &values[..]),
        (&*format!(r"name a\n\xff {GETPPID}"), &[name.clone(), GETPPID.into()][..])
    );
    assert_eq!(record.field("call").and_then(Value::as_str), Some("getppid"));
    assert_eq!(record.field("pair"), Some(&(true, Some([1].as_slice())).into()));
    // On a slow machine, the loss is reported before the trace ends.
    let is_fault = |event: &Event| matches!(event, Event::Loss { kind: LossKind::Fault, count: 1, line: 9, file, .. } if file == "probe.ax");
    let is_sizes = |event: &Event| match event {
        Event::State { name: state, value: Value::Map(entries), .. } if state == "sizes" => {
            matches!(&entries[..], [(key, Value::Summary(sizes))] if *key == name && (sizes.sum, sizes.buckets[0].low) == (5, 4))
        }
        _ => false,
    };
    assert!(events.len() == 4 && events.iter().any(is_fault) && events.iter().any(is_sizes), "{events:?}");
}

fn an_object_takes_configs(kernel: &Kernel) {
    let object = fs::read(kernel.compile("config times = 1\nemitln times * 6", &[])).unwrap();
    let mut program = Program::from_object(object, &[]).unwrap();
    assert_error(program.set("times", "many"), ErrorCode::Config, "expected an `int`");
    program.set("times", "7").unwrap();
    assert_eq!(lines(load(kernel, &program, &Options::default()).unwrap()), ["42"]);
}

fn externs_are_answered(kernel: &Kernel) {
    let source = r#"
        extern unit lookup(id: int, prefix: string) -> (string, Option<u8>)
        extern unit note(text: string)
        extern unit never_called() -> int
        loop id in 0..3 { emitln lookup(id, f"user{id}") }
        note(lookup(7, "").0)"#;
    let (mut options, mut calls, (notes, noted)) = (Options::default(), 0, mpsc::channel());
    options.on_extern("lookup", move |arguments| {
        calls += 1;
        let id = arguments[0].as_int().ok_or("no id")?;
        Ok((format!("{}-{calls}", arguments[1].as_str().ok_or("no prefix")?), (id > 0).then_some(id)))
    });
    options.on_extern("note", move |arguments| Ok(notes.send(arguments.to_vec())?));
    let expected = [r#"("user0-1", None)"#, r#"("user1-2", Some(1))"#, r#"("user2-3", Some(2))"#];
    assert_eq!(lines(load(kernel, &program(source), &options).unwrap()), expected);
    assert_eq!(Vec::from_iter(noted.try_iter()), [["-4".into()]]);
}

fn a_failed_answer_ends_the_trace(kernel: &Kernel) {
    let (program, mut options) = (program(ASKS), Options::default());
    options.on_extern("ask", |_| Ok(256));
    let message = "probe.ax:1: the answer to `extern unit ask` failed: expected an integer from 0 to 255";
    assert_error(events(load(kernel, &program, &options).unwrap()), ErrorCode::Extern, message);

    options.on_extern::<u8>("ask", |_| Err(io::Error::other("no directory").into()));
    let failed = events(load(kernel, &program, &options).unwrap());
    assert!(matches!(&failed, Err(Error::Extern { cause, .. }) if cause.is::<io::Error>()), "{failed:?}");
}

fn an_unanswered_extern_is_not_loaded(kernel: &Kernel) {
    let message = "nothing answers `extern unit ask`";
    assert_error(load(kernel, &program(ASKS), &Options::default()), ErrorCode::Unanswered, message);
    worker::load(kernel, &["-e", ASKS]).assert_status(1).assert_stdout(&[""; 0]).assert_stderr_has(message);
}

fn the_interpreter_refuses_an_unanswered_extern(tools: &Tools) {
    let outcome = run(tools.command("aeonix-bpf", &["run", &tools.write("asks.ax", ASKS)]));
    outcome.assert_status(1).assert_stdout(&[""; 0]).assert_stderr_has("nothing answers `extern unit ask`");
}

fn spawn_goes_to_a_callback(kernel: &Kernel) {
    let (path, mut options, (commands, spawned)) = (kernel.path("made"), Options::default(), mpsc::channel());
    options.on_spawn(move |words| {
        if words[0] == "touch" { Ok(commands.send(words.to_vec())?) } else { Err("not allowed".into()) }
    });
    let program = program(&format!("spawn \"touch\", {path:?}\nspawn \"true\""));
    let events = events(load(kernel, &program, &options).unwrap()).unwrap();
    assert_eq!(Vec::from_iter(spawned.try_iter()), [["touch", &path]]);
    assert!(!fs::exists(&path).unwrap());
    let [Event::Loss { kind: LossKind::Spawn, message, .. }] = &events[..] else { panic!("{events:?}") };
    assert_eq!(message, "probe.ax:2: did not spawn 1 process: not allowed");
}

fn another_thread_stops_a_trace(kernel: &Kernel) {
    let source = "state word = \"\"\n#timer 1s\nunit wait() {}\n#final\nunit last() { emitln word }";
    let mut trace = load(kernel, &program(source), &Options::default()).unwrap();
    let (handle, stopper) = (trace.handle().unwrap(), trace.stopper());
    let running = thread::spawn(|| lines(trace));
    handle.set("word", "from outside").unwrap();
    stopper.stop();
    assert_eq!(running.join().unwrap(), ["from outside"]);
}

fn dropping_detaches(kernel: &Kernel) {
    let (mut workload, options) = workload(kernel, "wait getppid=5 print=1 wait getppid=7 print=2 wait");
    let program = program("expose state hits = 0\n#attach sys_enter_getppid\nunit hit() { hits += 1 }");
    let mut trace = load(kernel, &program, &options).unwrap();
    let (handle, _stopper) = (trace.handle().unwrap(), trace.stopper());
    assert!(trace.start(&mut Events::new(drop)).unwrap());
    step(&mut workload);
    drop(trace);
    step(&mut workload);
    assert_eq!(handle.get("hits").unwrap(), 5.into());
}
