mod optimised;
pub mod programs;
mod traces;

use aeonix_format::{StateId, word_at};

use super::*;

/// Keeps the words of all records but their numbers, and answers a request with twice its argument.
#[derive(Default)]
struct Recorder(Vec<i64>);

impl Host for Recorder {
    fn record(&mut self, record: &[u8], _: &mut Memory) -> Result<(), RuntimeError> {
        self.0.extend(words(&record[8..]));
        Ok(())
    }

    fn request(&mut self, _: RequestId, buffer: &mut [u8], _: &mut Memory) -> Result<(), RuntimeError> {
        memory::set_word(buffer, 0, memory::word(buffer, 0).wrapping_mul(2));
        Ok(())
    }
}

fn words(bytes: &[u8]) -> Vec<i64> {
    bytes.chunks(8).map(|word| word_at(word, 0).unwrap() as i64).collect()
}

fn module(text: &str) -> Module {
    ir::parse(&format!("{}{text}", include_str!("declarations.ir"))).unwrap()
}

/// Runs the first entry, and gives what it emitted.
fn run_module(module: &Module) -> Result<(Vec<i64>, Memory), String> {
    let mut interpreter = Interpreter::new(module).map_err(|error| error.to_string())?;
    let mut event = Event { task_name: b"a name that is too long".into(), ..Event::default() };
    let mut host = Recorder::default();
    interpreter.run(&module.entries[0], &mut event, &mut host).map_err(|error| error.to_string())?;
    Ok((host.0, interpreter.memory))
}

/// Runs a function with this body, and `return 0` after it.
fn run_body(body: &str) -> Result<(Vec<i64>, Memory), String> {
    run_module(&module(&format!("entry f0 \"main\"\nfunction \"main\" -> 1 @3:1\nb0:\n{body}\nreturn 0")))
}

#[test]
fn parameters_are_all_set_at_once() {
    let body = "jump b1(1, 2, 3, 0)
        b1(v0, v1, v2, v3):
        emit output0(v0, v1, v2) else loss0
        v4 = add v3, 1
        branch less_signed v4, 3, b1(v2, v0, v1, v4), b2
        b2:";
    assert_eq!(run_body(body).unwrap().0, [1, 2, 3, 3, 1, 2, 2, 3, 1]);
}

#[test]
fn a_switch_finds_ranges_and_gaps() {
    let body = "jump b1(-4)
        b1(v0):
        switch v0 [-3..-2: 1, 0: 0, 1..2: 1] [b2(10), b2(11)] else b2(99)
        b2(v1):
        emit output0(v1) else loss0
        v2 = add v0, 1
        branch less_signed v2, 4, b1(v2), b3
        b3:";
    assert_eq!(run_body(body).unwrap().0, [99, 11, 11, 99, 10, 11, 11, 99]);
}

#[test]
fn calls_nest_deeper_than_the_host_could() {
    let depth = 20_000;
    let link = |callee| {
        format!(
            "function \"link\" -> 2\nb0(v0, v1):\nv2, v3 = call f{callee}(v0, v1)\nv4 = add v3, 1\nreturn v2, v4\n"
        )
    };
    let text = format!(
        "function \"swap\" -> 2\nb0(v0, v1):\nreturn v1, v0\n{}function \"main\" -> 1\nb0:\n\
         v0, v1 = call f{depth}(0, -5)\nemit output0(v0, v1) else loss0\nreturn 0\nentry f{} \"main\"",
        (0..depth).map(link).collect::<String>(),
        depth + 1
    );
    assert_eq!(run_module(&module(&text)).unwrap().0, [-5, depth]);
}

#[test]
fn memory_is_little_endian_and_slots_start_spoilt() {
    let body = "v0 = load word constants+1
        v1 = load byte constants+2+3<=4
        zero slot0, 32
        store byte slot0+9, 511
        copy slot0+10, constants, 2<=9
        v3 = intrinsic task_name 0
        store word slot0+16, v3
        v4 = intrinsic task_name 1
        store word slot0+24, v4
        emit output0(v0, v1) else loss0
        emit_buffer slot0, 40<=64 else loss0
        update xor state0, 2
        copy slot1, state0, 8
        request request0, slot1
        v2 = load word slot1
        emit output0(v2) else loss0";
    let name = words(b"a name that is \0");
    let spoilt = i64::from_le_bytes([0xa5; 8]);
    assert_eq!(
        run_body(body).unwrap().0,
        [0x0908_0706_0504_0302, 6, 0x0201_ff00, name[0], name[1], spoilt, 10]
    );
}

#[test]
fn a_full_map_counts_what_it_drops() {
    let body = "store word slot0, 1
        store word slot0+8, 2
        store word slot0+16, 3
        collection state1(slot0) update add 8, 5 else loss1
        collection state1(slot0+8) write 0, slot0+8, 16 else loss1
        collection state1(slot0+16) update add 0, 1 else loss1
        collection state1(slot0+16) write 0, slot0, 8 else loss1
        collection state1(slot0) update add 8, 5 else loss1
        v0 = collection state1(slot0) read 8, slot1+8, 8
        v1 = collection state1(slot0+16) read 0, slot1+16, 8
        emit_buffer slot1, 24 else loss0
        v2 = collection state1(slot0) remove
        v3 = collection state1(slot0) remove
        collection state1(slot0+16) update or 0, 9 else loss1
        v4 = collection state1() length
        v5 = collection state1() keys slot0, 1
        emit output0(v0, v1, v2, v3, v4, v5) else loss0
        v6 = load word slot0
        emit output0(v6) else loss0";
    let (emitted, memory) = run_body(body).unwrap();
    assert_eq!(emitted, [10, 0, 1, 0, 1, 0, 2, 2, 2]);
    assert_eq!(memory.losses[1].count, 2);
    let entries: Vec<_> =
        memory.entries(StateId(1)).into_iter().map(|(key, value)| words(&[key, value].concat())).collect();
    assert_eq!(entries, [[2, 2, 3], [3, 9, 0]]);
}

#[test]
fn a_summary_keeps_signed_extremes() {
    let body = "collection state2() record 0, 100 2 else loss1
        collection state2() clear
        collection state2() record 0, -3 0 else loss1
        collection state2() record 0, -8 0 else loss1
        collection state2() record 0, 0 1 else loss1";
    let memory = run_body(body).unwrap().1;
    assert_eq!(words(memory.entries(StateId(2))[0].1), [3, -11, -8 ^ i64::MAX, i64::MIN, 0, 2, 1, 0]);
}

#[test]
fn what_the_compiler_must_never_do_is_reported() {
    for (body, complaint) in [
        (
            "v0 = load byte slot0+0+8<=7",
            "`v0 = load byte slot0+0+8<=7`, from line 3: 8 is outside its bounds, 0 to 7",
        ),
        ("store word slot0+8+-1<=8, 0", "-1 is outside its bounds"),
        ("copy slot0, slot1, 9<=8", "9 is outside its bounds"),
        ("copy slot0, slot0+7, 8", "the places overlap"),
        ("collection state1(slot0) update add 4, 1 else loss1", "not aligned"),
        ("collection state2() record 0, 1 3 else loss1", "3 is outside its bounds, 0 to 2"),
        ("v0 = load word slot0+57", "65 bytes into a space of 64"),
        ("v0 = load word slot0+50+7<=7", "it reaches 65 bytes into a space of 64"),
        ("v0 = add 30, 3\ncopy slot0+0+v0<=40, slot1, v0<=40", "it reaches 66 bytes into a space of 64"),
        ("return 7\nb1:", "the status 7"),
    ] {
        let error = run_body(body).unwrap_err();
        assert!(error.starts_with("this is a bug in the compiler") && error.contains(complaint), "{error}");
    }
}

#[test]
fn a_probe_sees_its_event_keeps_only_state_and_ends_with_stop() {
    let module = module(
        r#"entry f0 {"probe":{"raw_tracepoint":"sys_enter"}}
        function "probe" -> 1
        b0:
        v0 = intrinsic syscall_number
        update add state0, v0
        v1 = load word state0
        v2 = load byte slot0
        store byte slot0, 0
        emit output0(v1, v2) else loss0
        branch equal v0, 60, b1, b2
        b1:
        stop 259
        return 2
        b2:
        return 0"#,
    );
    let (mut interpreter, mut host) = (Interpreter::new(&module).unwrap(), Recorder::default());
    let outcomes = [1, 60, 1].map(|syscall_number| {
        interpreter
            .run(&module.entries[0], &mut Event { syscall_number, ..Event::default() }, &mut host)
            .unwrap()
    });
    assert_eq!(outcomes, [Outcome::Finished, Outcome::Stopped, Outcome::Finished]);
    assert_eq!((host.0, interpreter.memory.stop), (vec![8, 0xa5, 68, 0xa5], Some(3)));
}

#[test]
fn real_intrinsics_are_this_thread_s() {
    let mut intrinsics = ThisProcess::start();
    assert_eq!(intrinsics.intrinsic(ir::Intrinsic::ProcessId), i64::from(std::process::id()));
    assert!(intrinsics.intrinsic(ir::Intrinsic::Now) >= intrinsics.intrinsic(ir::Intrinsic::Started));
    let name =
        [0, 1].map(|word| intrinsics.intrinsic(crate::ir::Intrinsic::TaskName(word)).to_le_bytes()).concat();
    let name = name.split(|&byte| byte == 0).next().unwrap();
    assert_eq!([name, b"\n"].concat(), std::fs::read("/proc/thread-self/comm").unwrap());
    let draws = [(); 8].map(|()| intrinsics.intrinsic(ir::Intrinsic::Random));
    assert!(draws.iter().all(|&draw| draw >> 32 == 0) && draws != [draws[0]; 8]);
}

#[test]
fn a_loop_of_a_whole_budget() {
    let body = "store word slot0, 8000000
        jump b1(0, 0)
        b1(v0, v1):
        v2 = load word slot0
        branch equal v2, 0, b3, b2
        b2:
        v3 = subtract v2, 1
        store word slot0, v3
        v4 = add v0, 1
        v5 = add v1, v4
        jump b1(v4, v5)
        b3:
        emit output0(v1) else loss0";
    assert_eq!(run_body(body).unwrap().0, [32_000_004_000_000]);
}
