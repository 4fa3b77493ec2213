//! What the forms of each section take for granted.

pub const PAGES: [&str; 5] = ["language.md", "hooks.md", "binaries.md", "side-by-side.md", "tools.md"];

pub struct Section {
    pub page: &'static str,
    pub heading: &'static str,
    pub columns: &'static [usize],
    /// What stands before `BODY` is at the top level, and the rest in a unit.
    pub frames: &'static [&'static str],
    /// The attribute of that unit.
    pub hook: &'static str,
    pub locals: &'static str,
    /// Placeholders, and what stands for each.
    pub words: &'static [(&'static str, &'static str)],
    /// Code in those columns that is no form.
    pub others: &'static [&'static str],
    /// Forms in other columns, and in the text.
    pub also: &'static [&'static str],
}

const VALUE: &str = "emitln FORM";
const STATEMENT: &str = "FORM";
const DECLARATION: &str = "FORM\nBODY";
const TYPE: &str = "state typed: FORM\nBODY emitln typed";
const ATTRIBUTE: &str = "FORM\nunit marked() {}\nBODY";
const HOOK: &str = "#attach FORM\nunit hooked() { emitln probe.name }\nBODY";

/// For a section that is not listed.
pub const USUAL: Section = Section {
    page: "",
    heading: "",
    columns: &[0],
    frames: &[VALUE, STATEMENT, DECLARATION, TYPE, ATTRIBUTE],
    hook: "#attach sys_exit_execve",
    locals: "",
    words: &[],
    others: &[],
    also: &[],
};

/// Those that a form names are linked.
pub const MODULES: [&str; 10] =
    ["block", "clock", "errno", "flags", "float", "fs", "net", "signal", "user", "walk"];

pub const DECLARATIONS: &str = r#"
struct Conn { pid: int, port: u16 }
type Fd int
type Point (int, int)
reg LIMIT = 100
state map: map<int, int>
state summary: hist
state rows: map<int, (calls: int, latency: hist)>
"#;

pub const LOCALS: &str = r#"
reg (a, b, i, n, x, key, limit, value, address, condition) = (1, 2, 0, 3, 4, 5, 6, 7, 8, cpu.id > 0)
reg (text, part, separator, array, table) = ("text", "x", ",", [1, 2], [5: 7])
reg (option, result): (Option<int>, Result<int, int>) = (Some(1), Ok(1))
"#;

pub const PLACEHOLDERS: &[(&str, &str)] = &[
    ("{ ... }", "{}"),
    ("keys...", "a, text"),
    ("low, high, step", "0, 100, 10"),
    ("ADDRESS:LENGTH:MODE", "jiffies:8:w"),
    ("HOOK", "sys_enter"),
    ("args[N]", "args[0]"),
    ("CATEGORY:NAME", "sched:sched_switch"),
    ("BINARY:PROVIDER:NAME", "libc:libc:setjmp"),
    ("BINARY:FUNCTION", "libc:malloc"),
    ("FUNCTION", "vfs_read"),
    ("software:EVENT:N", "software:page-faults:10"),
    ("hardware:EVENT:N", "hardware:cache-misses:10"),
];

const LANGUAGE: Section = Section { page: "language.md", ..USUAL };
const HOOKS: Section = Section { page: "hooks.md", ..USUAL };
const BINARIES: Section = Section { page: "binaries.md", ..USUAL };
const BPFTRACE: Section = Section { page: "side-by-side.md", columns: &[1], ..USUAL };
const TOOLS: Section = Section { page: "tools.md", ..USUAL };

#[rustfmt::skip]
pub const SECTIONS: &[Section] = &[
    Section { heading: "When a unit runs", frames: &[ATTRIBUTE, "unit FORM() {}\nBODY"], ..LANGUAGE },
    Section { heading: "Units and the scope", frames: &[VALUE, "FORM\n#attach sys_enter\nunit marked() {}\nBODY"], ..LANGUAGE },
    Section {
        heading: "Variables", frames: &[DECLARATION, "FORM name = 1\nBODY"], words: &[("default", "1")],
        also: &["state n: u32 = 0", "state (low, high) = (0, 9)"], ..LANGUAGE
    },
    Section {
        heading: "Types", frames: &[TYPE, VALUE, DECLARATION], locals: "reg (t, r, a) = ((1, 2), (pid: 1, name: text), array)",
        columns: &[0, 1], words: &[("struct Conn", "struct Other"), ("type Fd", "type Other")], others: &["…", "as", "*binary.request", "#c struct"],
        also: &["state a: [u8; 2] = [1, 2]"], ..LANGUAGE
    },
    Section {
        heading: "Operators",
        frames: &["emitln a FORM b", "emitln FORM a", "emitln FORM condition", "emitln condition FORM true", "emitln a FORM u8", "emitln a FORM map"],
        ..LANGUAGE
    },
    Section { heading: "Floats", locals: "reg (x, bits) = (0.5, 1 as u64)", others: &["=="], also: &["f\"{x:.2}\"", "1e16"], ..LANGUAGE },
    Section {
        heading: "F-strings", frames: &["emitln f\"{a:FORM}\"", "emitln f\"{a:FORM4x}\"", "emitln f\"{0.5:FORM}\"", "emitln f\"{text:FORM3}\""],
        ..LANGUAGE
    },
    Section { heading: "Options", words: &[("default", "0")], ..LANGUAGE },
    Section { heading: "Results", words: &[("default", "0"), ("error", "text")], ..LANGUAGE },
    Section { heading: "The ? operator", columns: &[], locals: "reg value = option", also: &["value?"], ..LANGUAGE },
    Section {
        heading: "Distinct types", frames: &[VALUE, STATEMENT, "FORM {}", "dispatch fd { FORM => {} }"],
        locals: "state (a, b, fd, point) = (Fd(1), Fd(2), Fd(3), Point(1, 2))\n\
                 reg (name, row, outcome) = (text, array, option)",
        also: &["Point(1, 2)"], ..LANGUAGE
    },
    Section { heading: "dynamic", locals: "reg (item, other): (dynamic, dynamic) = (1, text)", ..LANGUAGE },
    Section {
        heading: "Patterns", also: &["reg (pid, name) = pair"], locals: "reg pair = (1, text)",
        frames: &[
            "dispatch Some(a) { Some(FORM) => {} }", "dispatch pair { FORM => {} }", "dispatch text { FORM => {} }",
            "dispatch (pid: a, more: b) { FORM => {} }", "dispatch Conn(pid: a, port: b) { FORM => {} }",
            "dispatch Fd(a) { FORM => {} }", "dispatch a as dynamic { FORM => {} }", "dispatch option { FORM => {} }", "dispatch result { FORM => {} }", STATEMENT,
        ],
        ..LANGUAGE
    },
    Section { heading: "loop", hook: "#init", frames: &["FORM {}"], ..LANGUAGE },
    Section {
        heading: "dispatch", words: &[("module.LIMIT", "errno.ENOENT"), ("a", "10"), ("b", "11")],
        frames: &[
            "dispatch a { FORM => {} }", "dispatch text { FORM => {} }", "dispatch condition { FORM => {} }",
            "dispatch option { FORM => {} }", "dispatch result { FORM => {} }", "dispatch (a, result) { FORM => {} }",
        ],
        ..LANGUAGE
    },
    Section { heading: "map", also: &["map[key as u8]"], ..LANGUAGE },
    Section { heading: "stats and hist", words: &[("bits", "2"), ("percent", "99")], also: &["state sizes: hist"], ..LANGUAGE },
    Section { heading: "Printing a state", frames: &[VALUE], words: &[("map.top(n, by", "rows.top(n, by")], others: &["emitln"], ..LANGUAGE },
    Section { heading: "One-line forms", also: &["count(pid: task.pid)"], ..LANGUAGE },
    Section {
        heading: "Output and processes",
        also: &["emitln a, b", "spawn \"/bin/echo\", a, b", "spawn \"/bin/ls -l '/my files'\""], ..LANGUAGE
    },
    Section { heading: "Builtins", words: &[("message", "\"why\""), ("zone(wall)", "zone(time.wall)")], ..LANGUAGE },
    Section {
        heading: "Host calls", hook: "#init", locals: "state (path, fd, buffer) = (text, 0, text)",
        also: &["extern unit lookup(id: int) -> string"], ..LANGUAGE
    },
    Section {
        heading: "Modules", frames: &[DECLARATION],
        words: &[("geometry.shapes", "file"), ("shapes", "file"), ("area, SIDES", "path")], ..LANGUAGE
    },
    // These need folders, which the tests of `packages` make.
    Section { heading: "Packages", columns: &[], ..LANGUAGE },
    Section { heading: "fs", hook: "#init", frames: &["emitln fs.FORM"], locals: "reg (path, fd) = (text, 0)", ..LANGUAGE },

    Section {
        heading: "Hooks", frames: &[HOOK], also: &["kprobe:vfs_*", "fentry:swap_readpage|swap_read_folio"],
        words: &[("CATEGORY:NAME", "sched:sched_switch"), ("PROVIDER:NAME", "libc:setjmp"), ("sys_enter_NAME", "sys_enter_openat"),
                 ("sys_exit_NAME", "sys_exit_openat"), ("NAME", "sched_switch")],
        ..HOOKS
    },
    Section { heading: "What a hook provides", others: &["args", "binary"], also: &["args[0]", "args[0] as i32"], ..HOOKS },
    Section {
        heading: "System calls", columns: &[],
        frames: &["#attach sys_enter_nanosleep\nunit sleeping() { emitln FORM }\nBODY", "#attach sys_exit\nunit any() { emitln FORM }\nBODY"],
        also: &["read_string(args[N])", "args.rqtp.tv_sec", "args.id", "args.args", "args.ret", "args.__syscall_nr"], ..HOOKS
    },
    Section {
        heading: "Lists, stacks and symbols", columns: &[0, 1, 2], frames: &[VALUE, TYPE, "FORM {}"],
        locals: "reg (list, stack) = (args.argv, task.ustack)", ..HOOKS
    },
    Section { heading: "The current task", words: &[("of(task)", "of(task.raw)")], ..HOOKS },
    Section {
        heading: "Kernel structures", columns: &[], locals: "reg p = task.raw.mm.exe_file.f_path.dentry.d_name",
        also: &["p.name != 0", "read_bytes(p.name, 8)"], ..HOOKS
    },
    Section {
        heading: "Pointers", locals: "reg (count, file, p) = (4, task.raw.mm.exe_file, a as *u32)",
        words: &[("T", "(u8, u32)"), ("pointer", "address"), ("type", "kernel.pid_type"), ("field", "kernel.sock.sk_socket"), 
                 ("kernel_address(name)", "kernel_address(\"jiffies\")"), ("NAME", "sock")],
        others: &["uprobe", "uretprobe", "usdt"],
        also: &["*kernel.NAME", "*u32", "*void", "p[i]", "size_of(kernel.sock)", "offset_of(kernel.sock.sk_socket)"], ..HOOKS
    },

    Section { heading: "The binary", frames: &["#attach uprobe:FORM:main\nunit hooked() {}\nBODY"], ..BINARIES },
    Section { heading: "Places", frames: &["#attach uprobe:./server:FORM\nunit hooked() {}\nBODY"], ..BINARIES },
    Section { heading: "Copies", columns: &[], ..BINARIES },
    Section { heading: "Returns", columns: &[], ..BINARIES },
    Section { heading: "Under `-c` and `-p`", columns: &[], ..BINARIES },
    Section { heading: "The function", frames: &["#attach uprobe:./server:FORM, uretprobe:./server:FORM\nunit hooked() {}\nBODY"], ..BINARIES },

    Section {
        heading: "Hooks", frames: &[ATTRIBUTE, HOOK], ..BPFTRACE
    },
    Section {
        heading: "Values", locals: "reg p = task.raw.fs",
        words: &[("args.name", "args.filename"), ("p.a.b", "p.pwd.dentry"), ("default", "1"), ("S { ... }", "S { id: u64 }")],
        others: &["name=value", "--frames offset", "==", "starts_with", "contains"], ..BPFTRACE
    },
    Section { heading: "Statements", others: &["guard", "fall", "loop", "halt", "skip"], ..BPFTRACE },
    Section {
        heading: "Maps", frames: &["state m: map<int, int>\nBODY FORM", "state m: map<int, hist>\nBODY FORM", TYPE, "summaryFORM", DECLARATION],
        locals: "reg k = key", words: &[("K", "int")], also: &["state m: map<string, int>"], ..BPFTRACE
    },
    Section { heading: "The command", columns: &[], ..BPFTRACE },

    // The tests of `examples` compile the tools.
    Section { heading: "Tools", columns: &[], ..TOOLS },
    Section { heading: "Under a scope", columns: &[], ..TOOLS },
    Section { heading: "block", frames: &["block.FORM"], locals: "reg request = a as *kernel.request\nreg visit = unit(bio: *kernel.bio) {}", others: &["*kernel.request"], ..TOOLS },
    Section { heading: "clock", frames: &["emitln clock.FORM"], locals: "reg wall = time.wall", ..TOOLS },
    Section { heading: "errno", frames: &["emitln errno.FORM"], locals: "reg (error, name, result) = (a, text, a)", ..TOOLS },
    Section { heading: "flags", frames: &["emitln flags.FORM"], ..TOOLS },
    Section {
        heading: "net", frames: &["emitln net.FORM"],
        locals: "reg (socket, buffer, sockaddr, number, byte) = (a as *kernel.sock, a as *kernel.sk_buff, a as *void, a, a)\nstate octets: [u8; 16]", ..TOOLS
    },
    Section {
        heading: "walk", frames: &["walk.FORM"], locals: "reg (head, bucket, root) = (a as *void, a as *void, a as *void)",
        words: &[("head, visit", "head, unit(node: *kernel.list_head) {}"), ("bucket, visit", "bucket, unit(node: *kernel.hlist_node) {}"),
                 ("root, visit", "root, unit(node: *kernel.rb_node) {}")],
        ..TOOLS
    },
    Section { heading: "signal", frames: &["emitln signal.FORM"], locals: "reg (number, name) = (a, text)", ..TOOLS },
];
