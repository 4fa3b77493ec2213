//! Reading and writing state through the library, in every kind of storage.

use aeonix_bpf::compile;
use aeonix_format::{Manifest, Storage};
use aeonix_loader::{ErrorCode, Event, Events, Handle, Options, Source, Trace, Value};

use super::embedding::{assert_error, lines, load, program, step, workload};
use crate::architecture::GETPPID;
use crate::context::{Kernel, Tools};
use crate::process::Process;

tests! {
    Anywhere: the_program_has_every_kind_of_storage;
    Kernel: every_storage_is_read_and_written, a_drain_takes_what_was_written, a_program_sees_what_was_written,
        a_write_holds_against_busy_hooks, what_cannot_work_is_refused;
}

const EVERY_KIND: &str = r#"
state stride = 1
expose state total = 0
expose state by_number: map<int, int>
expose state by_name: map<string, int>
expose state shared: map<int, int>
expose state sizes: stats
#per_thread state per_thread: map<int, int>

#attach sys_enter_getppid
unit hit() {
    total += stride
    by_number[syscall.number] += 1
    by_name[syscall.name] += 1
    shared[syscall.number] = shared[syscall.number] * 1 + 1 + per_thread[task.tid]
    sizes.record(stride)
}"#;

const MAPS: [&str; 3] = ["by_number", "by_name", "shared"];

fn key(map: &str, number: i64, name: &str) -> Value {
    if map == "by_name" { name.into() } else { number.into() }
}

fn start(kernel: &Kernel, source: &str, steps: &str) -> (Process, Trace, Handle) {
    let (workload, options) = workload(kernel, steps);
    let mut trace = load(kernel, &program(source), &options).unwrap();
    assert!(trace.start(&mut Events::new(drop)).unwrap());
    let handle = trace.handle().unwrap();
    (workload, trace, handle)
}

fn the_program_has_every_kind_of_storage(_: &Tools) {
    let compiled = compile(&Source::text("probe.ax", EVERY_KIND, &[]), &Default::default()).unwrap();
    let describe = |storage: &Storage| match storage {
        Storage::Data { .. } => "data".into(),
        Storage::Maps { sides, .. } => {
            let tiers = sides[0].tiers.iter();
            tiers.map(|tier| format!("{:?}{}", tier.kind, if tier.per_cpu { "*" } else { "" })).collect()
        }
    };
    let kinds: Vec<String> =
        Manifest::from_object(&compiled.object).unwrap().storage.iter().map(describe).collect();
    assert_eq!(kinds, ["data", "Array*", "Array*Hash", "Hash*Hash", "Hash", "Array*", "Task"]);
}

fn every_storage_is_read_and_written(kernel: &Kernel) {
    let round = "wait cpu=0 getppid=2 cpu=1 getppid=3 print=done";
    let (mut workload, trace, handle) = start(kernel, EVERY_KIND, &[round, round, round, "wait"].join(" "));
    let hit = |map| key(map, GETPPID, "getppid");
    let assert_hits = |hits: Option<i64>| {
        for map in MAPS {
            assert_eq!(handle.get_entry(map, hit(map)).unwrap(), hits.map(Value::from), "{map}");
        }
    };
    assert_hits(None);
    step(&mut workload);
    assert_hits(Some(5));
    assert_eq!(handle.get("total").unwrap(), 5.into());

    handle.set("stride", 10).unwrap();
    handle.set("total", -100).unwrap();
    MAPS.iter().for_each(|map| handle.set_entry(map, hit(map), 1000).unwrap());
    step(&mut workload);
    assert_hits(Some(1005));
    assert_eq!(handle.get("total").unwrap(), (-50).into());

    for was_there in [true, false] {
        MAPS.iter()
            .for_each(|map| assert_eq!(handle.remove_entry(map, hit(map)).unwrap(), was_there, "{map}"));
        assert_hits(None);
    }
    step(&mut workload);
    drop(trace);
    for map in MAPS {
        // The first is a small key that holds zero, and the last lies beyond the array for small keys.
        let (low, high) = (key(map, 3, "close"), key(map, 1 << 40, "zero"));
        handle.set_entry(map, low.clone(), 0).unwrap();
        handle.set_entry(map, high.clone(), -1).unwrap();
        let expected = vec![(low, 0.into()), (hit(map), 5.into()), (high, (-1).into())];
        assert_eq!(handle.get(map).unwrap(), Value::Map(expected), "{map}");
    }
    let Value::Summary(sizes) = handle.get("sizes").unwrap() else { panic!("it is a `stats`") };
    assert_eq!((sizes.count, sizes.sum, sizes.minimum, sizes.maximum), (15, 105, 1, 10));
}

fn a_drain_takes_what_was_written(kernel: &Kernel) {
    let source = r#"
        extern unit write(round: int)
        state by_number: map<int, int>
        state by_name: map<string, int>
        #attach sys_enter_getppid
        unit hit() { by_number[syscall.number] += 1; by_name[syscall.name] += 1 }
        loop round in 0..4 { write(round); emitln by_number.drain(); emitln by_name.drain() }
        stop()"#;
    let (mut workload, mut options) = workload(kernel, &["wait getppid=2 print=done"; 5].join(" "));
    let (handles, handle) = std::sync::mpsc::channel::<Handle>();
    options.on_extern("write", move |round| {
        let handle = handle.recv()?;
        // Both sides are written once, and then used without a write.
        if let Some(round @ 0..2) = round[0].as_int() {
            handle.set_entry("by_number", GETPPID, 10 + round)?;
            handle.set_entry("by_name", "getppid", 10 + round)?;
        }
        step(&mut workload);
        Ok(())
    });
    let mut trace = load(kernel, &program(source), &options).unwrap();
    (0..4).for_each(|_| handles.send(trace.handle().unwrap()).unwrap());
    let mut drained = Vec::new();
    let mut sink = Events::new(|event| match event {
        Event::State { value: Value::Map(entries), .. } => {
            drained.extend(entries.iter().filter_map(|(_, value)| value.as_int()))
        }
        other => panic!("{other:?}"),
    });
    trace.run(&mut sink).unwrap();
    assert_eq!(drained, [12, 12, 13, 13, 2, 2, 2, 2]);
}

fn a_program_sees_what_was_written(kernel: &Kernel) {
    let source = r#"
        state limit = 5
        state who = (name: "nobody", id: 0)
        state notes: map<int, string>
        state began = time.now
        state later = began + 1
        emitln began, later
        emitln limit * 2, who.name, who.id, notes.len(), notes[1] == "one", notes.get(2)"#;
    let mut trace = load(kernel, &program(source), &Options::default()).unwrap();
    let handle = trace.handle().unwrap();
    handle.set("limit", 21).unwrap();
    handle.set("began", 7).unwrap();
    handle.set("who", ("a name that is longer than the first value", 7)).unwrap();
    for (key, note) in [(1, "a first, longer note"), (1, "one"), (2, "two"), (3, "three")] {
        handle.set_entry("notes", key, note).unwrap();
    }
    assert!(handle.remove_entry("notes", 2).unwrap());
    assert_eq!(lines(trace), ["7 8", "42 a name that is longer than the first value 7 2 true None"]);
}

/// A hook that undid a write would bring back the value before it, which is far from the one written.
fn a_write_holds_against_busy_hooks(kernel: &Kernel) {
    const FAR: i64 = 1 << 40;
    let (mut workload, _trace, handle) = start(kernel, EVERY_KIND, "wait print=busy getppid=forever");
    step(&mut workload);
    for round in 1..=20 {
        handle.set("total", round * FAR).unwrap();
        assert_eq!(handle.get("total").unwrap().as_int().unwrap() / FAR, round);
        for map in ["by_number", "by_name"] {
            handle.set_entry(map, key(map, GETPPID, "getppid"), round * FAR).unwrap();
            let value = handle.get_entry(map, key(map, GETPPID, "getppid")).unwrap().unwrap();
            assert_eq!(value.as_int().unwrap() / FAR, round, "{map}");
        }
    }
}

fn what_cannot_work_is_refused(kernel: &Kernel) {
    let more = "\nconfig base = 1\nreg twice = base * 2\n#capacity 1\nstate tiny: map<int, u8>\n#final\nunit last() { emitln tiny[0], twice }";
    let (_workload, _trace, handle) = start(kernel, &format!("{EVERY_KIND}{more}"), "wait");
    assert_error(handle.get("totl"), ErrorCode::UnknownState, "did you mean `total`?");
    assert_error(handle.get("per_thread"), ErrorCode::Access, "`expose` it");
    assert_error(handle.set_entry("per_thread", 1, 1), ErrorCode::Access, "`expose` it");
    assert_error(handle.set("shared", 1), ErrorCode::Access, "is a map");
    assert_error(handle.get_entry("total", 1), ErrorCode::Access, "is no map");
    assert_error(handle.set("sizes", 1), ErrorCode::Access, "can only be read");
    assert_error(handle.set("twice", 1), ErrorCode::Access, "`reg`");
    assert_error(handle.set("total", "one"), ErrorCode::Type, "no value for `total`");
    assert_error(handle.get_entry("by_name", 1), ErrorCode::Type, "no key for `by_name`: expected a string");

    let long = "x".repeat(1000);
    assert_error(handle.set_entry("by_name", long.as_str(), 1), ErrorCode::Type, "the text has 1000 bytes");
    assert_eq!(handle.get_entry("by_name", long).unwrap(), None);

    assert_error(handle.set_entry("tiny", 1, 256), ErrorCode::Type, "from 0 to 255");
    handle.set_entry("tiny", 1, 1).unwrap();
    assert_error(handle.set_entry("tiny", 2, 2), ErrorCode::MapFull, "`tiny` is full");
    handle.set_entry("tiny", 1, 3).unwrap();
    assert_eq!(handle.get("tiny").unwrap(), Value::Map(vec![(1.into(), 3.into())]));
}
