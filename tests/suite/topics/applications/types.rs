//! Arguments, results and globals by their debug information, and hooks inside functions.

use std::fs;

use serde_json::json;

use super::{IN_C, fetch, line_with, records, trace};
use crate::architecture::IS_ARM;
use crate::context::{Kernel, Tools, Vm};
use crate::process::run;
use crate::topics::user_code::build_lines;

tests! {
    Anywhere: what_cannot_be_read_is_an_error, a_test_makes_up_named_arguments;
    Kernel: optimised_c_is_read, go_is_read, go_returns_survive_a_growing_stack;
    OneKernel: other_builds_are_read, cpp_is_read, rust_is_read, floats_are_read_from_the_frame, inlined_copies_are_traced,
        places_inside_a_function, a_declared_layout_is_read, an_object_follows_another_build, the_listing_shows_types;
    VmOnly: a_kprobe_takes_an_offset;
}

const IN_SERVER: &str = r#"
    #attach uprobe:@:handle
    unit handled() {
        reg peer = args.request.peer as *binary.connection
        emitln args.request.path, args.request.method, args.request.next.path, args.depth, binary.requests_served
        emitln peer.port, enum_name(peer.state), peer.state == binary.FAILED, peer.flags, peer.level, peer.load, peer.ratio
    }
    #attach uretprobe:@:handle
    unit returned() { emitln probe.result, args.depth }
    #attach uprobe:@:many
    unit on_the_stack() { emitln args.f, args.seventh, args.place.x, args.place.z }
    #attach uprobe:@:moved
    unit in_registers() { emitln args.place }
    #attach uretprobe:@:greeting
    unit greeted() { emitln probe.result, read_string(probe.result), probe.result != 0 }
"#;

const FROM_SERVER: [&str; 7] = [
    "/first GET /second 3 41",
    "8080 FAILED true 5 -3 0.75 -2.5",
    "-5 3",
    "6 -7 -1 1099511627776",
    "x y z",
    "-1 2 1099511627776",
    "hello hello true",
];

/// The lines of output, without the padding of a table.
#[track_caller]
fn expect(kernel: &Kernel, command: &str, source: &str, lines: &[&str]) {
    let outcome = trace(kernel, command, source, &[]);
    let printed = outcome.assert_status(0).assert_no_complaint().stdout.lines();
    let printed: Vec<_> = printed.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(printed, lines, "{outcome}");
}

fn optimised_c_is_read(kernel: &Kernel) {
    expect(kernel, "server types", IN_SERVER, &FROM_SERVER);
}

/// DWARF 4 at a fixed address, no optimisation, and a separate debug file.
fn other_builds_are_read(kernel: &Kernel) {
    fetch(kernel, &["server.debug"]);
    for build in ["server-padded", "server-plain", "server-linked"] {
        expect(kernel, &format!("{build} types"), IN_SERVER, &FROM_SERVER);
    }
}

fn cpp_is_read(kernel: &Kernel) {
    let source = "#attach uretprobe:@:shop::Basket::add
        unit added() {
            emitln args.this.id, enum_name(args.this.colour), args.item.id, args.is_gift, probe.result
            emitln binary.shop.baskets, binary.Colour.Green, size_of(binary.Basket), offset_of(binary.shop.Basket.colour)
        }";
    expect(kernel, "server-cpp", source, &["10 Green 14 true -4", "3 200 16 8"]);
}

fn rust_is_read(kernel: &Kernel) {
    let source = "#attach uretprobe:@:server::handle
        unit handled() {
            emitln args.request.path, args.request.size, args.request.next.path, args.name, binary.SECOND.size, probe.result
        }";
    expect(kernel, "server-rust", source, &["/first 300 /second client 7 -5"]);
}

fn go_is_read(kernel: &Kernel) {
    let source = r#"
        #attach uprobe:@:main.handle
        unit handled() {
            emitln args.request.Path, args.request.Size, args.request.Next.Path, args.name, binary.main.served
            emitln read_string(args[1], args[2]), args[3]
        }
        #attach uretprobe:@:main.handle
        unit returned() { emitln probe.result, args.depth }
        #attach "uretprobe:@:main.(*Request).Describe"
        unit described() { emitln probe.result }
    "#;
    expect(kernel, "server-go", source, &["/first 300 /second client 41", "client 3", "-5 3", "first"]);
}

fn go_returns_survive_a_growing_stack(kernel: &Kernel) {
    let source = "#attach uprobe:@:main.nest
        unit called() { count(\"calls\") }
        #attach uretprobe:@:main.nest
        unit returned() { count(\"returns\", probe.result == args.depth - 1 && probe.duration > 0) }";
    let outcome = trace(kernel, "server-go deep deep deep", source, &["--format", "json"]);
    let entries: Vec<_> = records(outcome.assert_no_complaint(), "state")
        .iter()
        .map(|state| state["entries"].clone())
        .collect();
    assert_eq!(
        json!(entries),
        json!([[{ "key": "calls", "value": 600 }], [{ "key": ["returns", true], "value": 600 }]]),
        "{outcome}"
    );
}

fn floats_are_read_from_the_frame(kernel: &Kernel) {
    expect(
        kernel,
        "server-plain types",
        "#attach uprobe:@:scale\nunit scaled() { emitln args.factor, args.bias }",
        &["1.5 0.25"],
    );
}

fn inlined_copies_are_traced(kernel: &Kernel) {
    let source = "#attach uprobe:@:twice\nunit doubled() { emitln args.number }\n#attach uprobe:@:partial\nunit copied() { emitln -args.used }";
    expect(kernel, "server types", source, &["20", "21", "-20", "-21"]);
    let outcome = trace(
        kernel,
        "server types",
        "#attach uretprobe:@:twice|handle\nunit returned() { emitln probe.name }",
        &[],
    );
    outcome.assert_status(1).assert_stderr_has("has no function `twice`");
    let outcome = trace(kernel, "server types", "#attach uprobe:@:twice\nunit raw() { emitln args[0] }", &[]);
    outcome.assert_status(1).assert_stderr_has("it has only inlined copies, and they have no `args[N]`");
}

fn places_inside_a_function(kernel: &Kernel) {
    let (second, seventh) =
        if IS_ARM { ("x1", "registers.x6 as i16") } else { ("si", "read<i16>(registers.sp + 8)") };
    let source = format!(
        "#attach uprobe:@:server.c:{}
        unit at_line() {{ emitln args.request.path, binary.requests_served }}
        #attach uprobe:@:many+0
        unit at_offset() {{ emitln registers.{second}, user_symbol(registers.ip), {seventh} }}",
        line_with("the line that is traced")
    );
    expect(kernel, "server types", &source, &["/first 42", "2 many -7"]);
    let outcome = trace(kernel, "server types", "#attach uprobe:@:handle+1\nunit inside() { count() }", &[]);
    outcome
        .assert_status(1)
        .assert_stderr_has("that is inside an instruction; the nearest start at handle+0x0 and handle+0x");
}

fn a_declared_layout_is_read(kernel: &Kernel) {
    let source = "
        #c struct Peer { port: u16, state: i32, bits: u8, load: float, ratio: f32 }
        #c struct Request { path: *char, method: [u8; 8], peer: *Peer, next: *Request }
        #attach uprobe:@:handle
        unit handled() {
            reg request = args[0] as *Request
            reg method = request.method
            emitln request.next.path, request.method as string, method as string, request.peer.state, request.peer.ratio
        }";
    expect(kernel, "server-plain types", source, &["/second GET GET -2 -2.5"]);
}

fn an_object_follows_another_build(kernel: &Kernel) {
    fetch(kernel, &["server", "server-padded"]);
    let source = "config more = 0\n#attach uprobe:./server:handle
        unit handled() { emitln (args.request.peer as *binary.connection).port + more, size_of(binary.connection) }";
    let object = kernel.compile(source, &[]);
    for line in ["8081 32", "8081 56"] {
        let outcome = run(kernel.loader(&[&object, "--set", "more=1", "-c", "./server types"]));
        outcome.assert_status(0).assert_no_complaint().assert_stdout(&[line]);
        _ = fs::rename(kernel.path("server-padded"), kernel.path("server"));
    }
}

fn the_listing_shows_types(kernel: &Kernel) {
    fetch(kernel, &["server"]);
    run(kernel.loader(&["--list", "uretprobe:./server:handle", "-v"])).assert_status(0).assert_stdout(&[
        "uretprobe:./server:handle",
        "    args.request: *binary.request",
        "    args.depth: i32",
        "    probe.result: i32",
    ]);
    let members = run(kernel.loader(&["--list", "uprobe:./server:struct connection"]));
    members.assert_status(0).assert_stdout_has("ratio");
    run(kernel.loader(&["--bpftrace", "-lv", "uprobe:./server:handle"])).assert_stdout(&[
        "uprobe:./server:handle",
        "    struct request* request",
        "    int depth",
    ]);
}

/// Every function starts with five bytes for ftrace, which some kernels put after four more.
fn a_kprobe_takes_an_offset(vm: &Vm) {
    let at = |offset: u32| {
        let source = "emitln registers.ip - kernel_address(\"__task_pid_nr_ns\") as int, probe.name";
        run(vm.loader(&[
            "-a",
            &format!("kprobe:__task_pid_nr_ns+{offset}"),
            "-e",
            source,
            "-c",
            "workload getppid=1",
        ]))
    };
    let (offset, outcome) = [5, 9, 12]
        .into_iter()
        .map(|offset| (offset, at(offset)))
        .find(|(_, it)| it.status.success())
        .unwrap();
    outcome.assert_stdout_has(&format!("{offset} kprobe:__task_pid_nr_ns+{offset}\n"));
    at(offset - 1).assert_status(1).assert_stderr_has("that offset is inside an instruction");
    at(100_000).assert_status(1).assert_stderr_has("the function has at most");
}

fn what_cannot_be_read_is_an_error(tools: &Tools) {
    build_lines(
        tools.directory(),
        &[IN_C[0], "strip server -o stripped", "gcc -g -gsplit-dwarf ./server.c -o split"],
    );
    for (hook, value, message) in [
        ("uprobe:./server:partial", "args.unused", "`args.unused` was optimised away"),
        ("uprobe:./server:scale", "args.factor", "is in a floating-point register"),
        ("uretprobe:./server:scale", "probe.result", "is in a floating-point register"),
        ("uretprobe:./server:sorted", "probe.result", "the function returns nothing"),
        ("uprobe:./server:handle", "args.reqest", "did you mean `request`?"),
        ("uprobe:./server:handle", "args.request.pth", "`binary.request` has no field `pth`"),
        ("uprobe:./server:handle", "binary.absent", "the binary has no `absent`"),
        ("uprobe:./server:handle+0", "args[0]", "is inside its function"),
        ("uretprobe:./server:handle+4", "1", "a return belongs to a whole function"),
        ("uprobe:./server:server.c:1", "args.request", "that line has no code"),
        ("uprobe:./stripped:main", "args.count", "it has no debug information"),
        ("uprobe:./split:main", "args.count", "has split DWARF, which is not supported"),
        ("uprobe:./absent:main", "args.count", "cannot read"),
        ("uprobe:./server:handle,profile:hz:9", "binary.requests_served", "needs a hook in that binary"),
        ("kprobe:vfs_read+8", "args[0]", "is inside its function"),
        ("fentry:vfs_read", "registers.ip", "needs a hook that has registers"),
        ("profile:hz:9", "registers.rip", "did you mean `ip`?"),
    ] {
        let source = tools.write("probe.ax", format!("emitln {value}"));
        run(tools.command("aeonix-bpf", &["check", &source, "--attach", hook]))
            .assert_status(1)
            .assert_stderr_has(message);
    }
}

fn a_test_makes_up_named_arguments(tools: &Tools) {
    build_lines(tools.directory(), &IN_C[..1]);
    let source = r#"
        #attach uretprobe:./server:handle
        unit handled() { emitln args.request.next.path, args.depth, probe.result }
        #test
        unit shows_the_next_path() {
            fire("uretprobe:./server:handle", args: (request: (next: (path: "/made/up")), depth: -3), result: -1)
            assert(emitted() == "/made/up -3 -1")
        }"#;
    run(tools.command("aeonix-bpf", &["test", &tools.write("probe.ax", source)])).assert_status(0);
}
