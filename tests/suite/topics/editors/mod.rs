//! `aeonix-bpf lsp`, and the TextMate grammar.

use std::{env, fs};

use serde_json::{Value, json};

use self::client::{CURSOR, Client};
use super::applications::build_for_the_manual;
use crate::context::Tools;
use crate::files::sources;
use crate::process::run;
use crate::settings::settings;

mod client;

tests! {
    Anywhere: positions_count_utf_16_units, hover_shows_types_and_descriptions, names_lead_across_modules,
        a_rename_that_could_change_the_meaning_is_refused, symbols_colours_and_formatting,
        the_textmate_grammar_has_every_keyword;
    Described: names_are_completed_in_broken_files, no_prefix_of_an_example_ends_the_server, neovim_is_served;
}

fn range(line: u32, start: u32, end: u32) -> Value {
    json!({"start": {"line": line, "character": start}, "end": {"line": line, "character": end}})
}

fn positions_count_utf_16_units(tools: &Tools) {
    let mut client = Client::start(tools);
    let errors = client.edit("a%20b.ax", "reg total = 1\r\nemitln \"é😀\", tot¦al, totl\r\n");
    assert_eq!((errors.len(), &errors[0]["range"]), (1, &range(1, 21, 25)));
    assert_eq!(errors[0]["message"], "unknown name `totl`\nhelp: did you mean `total`?");
    assert_eq!(
        client.ask("definition"),
        json!({"uri": format!("{}/a%20b.ax", client.folder), "range": range(0, 4, 9)})
    );
    assert_eq!(client.edit("a%20b.ax", "emitln 1"), [""; 0]);
}

fn hover_shows_types_and_descriptions(tools: &Tools) {
    let mut client = Client::start(tools);
    for (text, expected) in [
        ("unit f() { reg pa¦ir = (1, \"a\"); emitln pair }", "`(int, string)`"),
        ("emitln \"a b\".spl¦it(\" \")", "`text.split(separator)` gives the parts between the separators."),
        ("emitln cpu.i¦d", "`int`\n\n`cpu.id`"),
        ("link errno\nemitln errno.na¦me(2)", "`unit errno.name(error: int) -> string`"),
        ("state m: map<int, hist>\nemitln ¦m", "`map<int, hist>`"),
    ] {
        client.edit("a.ax", text);
        let hover = client.ask("hover");
        assert!(
            hover["contents"]["value"].as_str().is_some_and(|text| text.starts_with(expected)),
            "{text}: {hover}"
        );
    }
}

fn names_lead_across_modules(tools: &Tools) {
    tools.write("shapes.ax", "expose unit area(side: int) -> int { side * side }\n");
    tools.write("other.ax", "link shapes.{area}\nemitln area(1)\nunit own(area: int) { emitln area }\n");
    let mut client = Client::start(tools);
    let uri = |name: &str| format!("file://{}", tools.path(name));
    assert_eq!(client.edit("main.ax", "link shapes\nemitln shapes.ar¦ea(2)\n"), [""; 0]);
    assert_eq!(client.ask("definition"), json!({"uri": uri("shapes.ax"), "range": range(0, 12, 16)}));

    let edit = |line, start| json!({"range": range(line, start, start + 4), "newText": "square"});
    let expected = json!({uri("main.ax"): [edit(1, 14)], uri("other.ax"): [edit(0, 13), edit(1, 7)], uri("shapes.ax"): [edit(0, 12)]});
    assert_eq!(
        client.request("textDocument/rename", json!({"newName": "square"})),
        Ok(json!({"changes": expected}))
    );

    client.edit("library.ax", "link errno\nemitln errno.na¦me(2)");
    let standard = client.ask("definition");
    let text =
        fs::read_to_string(standard["uri"].as_str().unwrap().strip_prefix("file://").unwrap()).unwrap();
    let line = text.lines().nth(standard["range"]["start"]["line"].as_u64().unwrap() as usize).unwrap();
    assert!(line.starts_with("expose unit name("), "{line}");

    // What is not yet saved counts.
    client.edit("shapes.ax", "expose unit volume() {}\n");
    client.edit("main.ax", "link shapes\nshapes.volume()\nshapes.area(2)\n");
    let errors = client.edit("main.ax", "link shapes\nshapes.volume()\nshapes.area(2)\n");
    assert_eq!((errors.len(), &errors[0]["range"]), (1, &range(2, 7, 11)));
}

fn a_rename_that_could_change_the_meaning_is_refused(tools: &Tools) {
    let mut client = Client::start(tools);
    for (text, new, reason) in [
        ("state ¦a = 1\nunit f(b: int) { emitln a + b }", "b", "uses the name `b` already"),
        ("state ¦a = 1", "loop", "cannot be a name"),
        ("state ¦a = 1\nemitln a +", "c", "syntax error"),
        ("emitln cpu.i¦d", "c", "only the program's own"),
    ] {
        client.edit("a.ax", text);
        let outcome = client.request("textDocument/rename", json!({"newName": new}));
        assert!(outcome.as_ref().is_err_and(|message| message.contains(reason)), "{text}: {outcome:?}");
    }
}

fn symbols_colours_and_formatting(tools: &Tools) {
    let mut client = Client::start(tools);
    client.edit("a.ax", "struct P { x: int }\nstate  s = 1\nunit f() {}");
    let names: Vec<_> =
        client.ask("documentSymbol").as_array().unwrap().iter().map(|each| each["name"].clone()).collect();
    assert_eq!(names, ["P", "s", "f"]);
    assert_eq!(client.ask("formatting")[0]["newText"], "struct P { x: int }\nstate s = 1\nunit f() {}\n");

    client.edit("a.ax", "/* 😀\n*/ emitln f(1");
    let (comment, number, keyword, function) = (0, 2, 5, 6);
    let tokens = [
        [0, 0, 5, comment, 0],
        [1, 0, 2, comment, 0],
        [0, 3, 6, keyword, 0],
        [0, 7, 1, function, 0],
        [0, 2, 1, number, 0],
    ];
    assert_eq!(client.ask("semanticTokens/full")["data"], json!(tokens.concat()));
    assert_eq!(client.ask("formatting"), json!([]));
}

fn names_are_completed_in_broken_files(tools: &Tools) {
    build_for_the_manual(tools.directory());
    let mut client = Client::start(tools);
    for (text, wanted, unwanted) in [
        ("#attach kp¦", "kprobe:", "fentry:"),
        ("#attach sys_exit, sys_enter_opena¦\nunit f() {}", "sys_enter_openat", "sys_enter"),
        ("#attach fentry:vfs_re¦\nunit f() {}", "fentry:vfs_read", "fentry:vfs_write"),
        ("#attach tracepoint:sched:sched_sw¦", "tracepoint:sched:sched_switch", "sched_switch"),
        ("#attach sys_enter_openat\nunit f() {\n    emitln args.¦\n}", "filename", "count"),
        (
            "#attach sched_switch\nunit f() {\n    guard foo(args.prev_¦\n    emitln 1 +\n",
            "prev_pid",
            "next_pid",
        ),
        ("#attach fentry:vfs_read\nunit f() { guard args.file.f_¦ }", "f_inode", "private_data"),
        ("#attach uprobe:./server:handle\nunit f() { emitln args.request.¦ }", "peer", "port"),
        ("reg p = 0 as *kernel.task_str¦", "task_struct", "sock"),
        ("emitln task.¦", "cgroup_path", "emitln"),
        ("emitln read_s¦", "read_string", "read_bytes"),
        ("link clock\nemitln (clock.¦", "local", "conversion"),
        ("unit f(total: int) {\n    emitln to¦\n}}}", "total", "task"),
        ("state m: map<int, int>\nm.¦", "remove", "record"),
        ("struct Conn { pid: int }\nstate c: Co¦", "Conn", "int"),
    ] {
        client.edit("a.ax", text);
        let answer = client.ask("completion");
        let has = |name: &str| answer["items"].as_array().unwrap().iter().any(|item| item["label"] == name);
        assert!(has(wanted) && !has(unwanted), "{text}: {answer}");
    }
}

fn no_prefix_of_an_example_ends_the_server(tools: &Tools) {
    let step = env::var("AEONIX_PREFIX_STEP").map_or(211, |step| step.parse().unwrap());
    let mut client = Client::start(tools);
    for (name, path) in sources("examples") {
        let text = fs::read_to_string(path).unwrap();
        for (end, _) in text.char_indices().step_by(step) {
            let errors = Value::from(client.edit("a.ax", &format!("{}{CURSOR}", &text[..end]))).to_string();
            assert!(!errors.contains("bug in"), "{name} up to byte {end}: {errors}");
            for method in
                ["completion", "hover", "definition", "documentSymbol", "semanticTokens/full", "formatting"]
            {
                client.ask(method);
            }
        }
    }
}

/// Each is a command of Neovim's, and the last three print a line.
const IN_NEOVIM: [&str; 5] = [
    "lua vim.lsp.buf_attach_client(0, vim.lsp.start_client({cmd = vim.fn.json_decode(vim.env.SERVER)}))",
    "lua vim.wait(60000, function() return #vim.diagnostic.get(0) > 0 end)",
    "lua for _, each in ipairs(vim.diagnostic.get(0)) do io.write(each.lnum + 1, ' ', each.message:match('[^\\n]*'), '\\n') end",
    "lua vim.fn.cursor(5, 27); io.write(vim.lsp.buf_request_sync(0, 'textDocument/completion', \
     vim.lsp.util.make_position_params(), 60000)[1].result.items[1].label, '\\n')",
    "lua vim.fn.cursor(4, 5); vim.lsp.buf.definition(); vim.wait(60000, function() return vim.fn.line('.') ~= 4 end); \
     io.write(vim.fn.expand('%:t'), ' ', vim.fn.getline('.'), '\\n')",
];

fn neovim_is_served(tools: &Tools) {
    tools.write("notes.ax", "// A module.\nexpose unit note() { emitln 1 }\n");
    tools.write("probe.ax", "link notes.{note}\n#attach fentry:vfs_read\nunit reading() {\n    note()\n    emitln args.file.f_ino \n}\n");
    let mut command = tools.command("nvim", &["--headless", "--clean", "-n", "probe.ax"]);
    command.args(IN_NEOVIM.iter().chain(&["qa!"]).flat_map(|line| ["-c", line]));
    let server = [vec!["aeonix-bpf".to_owned(), "lsp".to_owned()], settings().compiler_flags()].concat();
    command.env("SERVER", json!(server).to_string()).env("HOME", tools.directory());
    let expected = [
        "5 on this kernel, `kernel.file` has no field `f_ino`",
        "f_inode",
        "notes.ax expose unit note() { emitln 1 }",
    ];
    run(command).assert_status(0).assert_stdout(&expected);
}

fn the_textmate_grammar_has_every_keyword(_: &Tools) {
    let text = fs::read_to_string(settings().root().join("grammar/aeonix.tmLanguage.json")).unwrap();
    let grammar: Value = serde_json::from_str(&text).unwrap();
    let rules = grammar["repository"]["words"]["patterns"].as_array().unwrap();
    let words: Vec<_> =
        rules.iter().flat_map(|rule| rule["match"].as_str().unwrap().split(['(', '|', ')'])).collect();
    assert_eq!(
        Vec::from_iter(aeonix_grammar::words::RESERVED.iter().filter(|word| !words.contains(word))),
        [&""; 0]
    );
}
