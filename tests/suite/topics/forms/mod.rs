//! Every form in the tables of the docs compiles. The forms are read from the pages, so the two cannot drift apart.
//!
//! A form is a piece of code in a table's first column, unless its section names other columns. It must compile in
//! one of its section's frames, in place of `FORM`.

use std::fs;

use aeonix_bpf::Source;

use self::sections::{DECLARATIONS, LOCALS, MODULES, PAGES, PLACEHOLDERS, SECTIONS, Section, USUAL};
use crate::context::{Tools, Vm};
use crate::process::run;
use crate::settings::settings;

mod sections;

tests! {
    Described: every_form_compiles, every_part_of_an_event_can_be_fired;
    Anywhere: cells_are_found_in_a_page, every_flag_of_the_compiler_exists;
    VmOnly: every_flag_and_listing_of_the_loader_works;
}

/// A piece of code in a table, or with no column, in the text.
#[derive(Debug, PartialEq)]
struct Code {
    heading: String,
    column: Option<usize>,
    text: String,
}

fn read(page: &str) -> Vec<Code> {
    code_in(&fs::read_to_string(settings().root().join("docs").join(page)).unwrap())
}

fn code_in(page: &str) -> Vec<Code> {
    let (mut heading, mut found) = ("", Vec::new());
    for line in page.split("```").step_by(2).flat_map(str::lines) {
        if line.starts_with('#') {
            heading = line.trim_start_matches(['#', ' ']);
        }
        let line = line.replace("\\|", "\0");
        let cells: Vec<_> = match line.strip_prefix('|') {
            Some(row) => row.split('|').enumerate().map(|(column, cell)| (Some(column), cell)).collect(),
            None => vec![(None, line.as_str())],
        };
        for (column, cell) in cells {
            let code = |text: &str| Code { heading: heading.into(), column, text: text.replace('\0', "|") };
            found.extend(cell.split('`').skip(1).step_by(2).map(code));
        }
    }
    found
}

fn cells_are_found_in_a_page(_: &Tools) {
    let found = code_in("## One\n```\n| `no` |\n```\n`a | b`\n| `c \\| d`, `e` | f `g` |\n");
    let code = |column, text: &str| Code { heading: "One".into(), column, text: text.into() };
    assert_eq!(found, [code(None, "a | b"), code(Some(0), "c | d"), code(Some(0), "e"), code(Some(1), "g")]);
}

fn every_form_compiles(_: &Tools) {
    let (mut count, mut complaints) = (0, Vec::new());
    for page in PAGES {
        let all = read(page);
        let sections = || SECTIONS.iter().filter(|section| section.page == page);
        let gone = sections().filter(|section| all.iter().all(|code| code.heading != section.heading));
        complaints.extend(gone.map(|section| format!("{page} has no section `{}`", section.heading)));
        for Code { heading, column, text } in &all {
            let section = sections().find(|section| section.heading == *heading).unwrap_or(&USUAL);
            let is_form = column.is_some_and(|column| section.columns.contains(&column))
                && !section.others.contains(&text.as_str());
            if is_form || section.also.contains(&text.as_str()) {
                count += 1;
                let failure = compile(text, section).err();
                complaints.extend(failure.map(|errors| format!("{page}, {heading}: `{text}`\n{errors}")));
            }
        }
    }
    assert!(
        complaints.is_empty(),
        "mend the form, or its section in forms/sections.rs:\n{}",
        complaints.join("\n")
    );
    assert!(count >= 400, "only {count} forms were found");
}

/// Only a run of the tests checks a test's body.
fn every_part_of_an_event_can_be_fired(_: &Tools) {
    let all = read("probe-tests.md");
    let row = all.iter().filter(|code| code.heading == "Events" && code.column.is_some());
    let members =
        row.clone().skip(1).take_while(|code| code.column == Some(1)).map(|code| match &*code.text {
            "name" => "name: \"cat\"".to_owned(),
            "raw" => "raw: (prio: 1)".to_owned(),
            other => format!("{other}: 1"),
        });
    let task = members.collect::<Vec<_>>().join(", ");
    let parts = row.filter(|code| code.column == Some(0)).map(|code| match &*code.text {
        "task" => format!("task: ({task})"),
        "time" => "time: 2s".to_owned(),
        other => format!("{other}: 1"),
    });
    let parts = parts.collect::<Vec<_>>().join(", ");
    let text = format!(
        "#attach sys_exit_close unit closed() {{ emitln task.name, args.fd, probe.result, probe.duration, cpu.id }}
         #test unit fires() {{ fire(\"sys_exit_close\", {parts}); assert(emitted() == \"cat 1 1 1 1\") }}"
    );
    let outcome =
        aeonix_bpf::testing::run(&Source::text("form.ax", text, &[]), &settings().compiler_options());
    let (verdicts, _) = outcome.unwrap_or_else(|errors| panic!("{errors}"));
    assert!(verdicts[0].has_passed, "{}", verdicts[0]);
}

/// The error has the first complaint about each frame.
fn compile(form: &str, section: &Section) -> Result<(), String> {
    let form = section.words.iter().chain(PLACEHOLDERS).fold(without_brackets(form), replace_word);
    let mut errors = String::new();
    for frame in section.frames {
        let (top, body) = frame.split_once("BODY").unwrap_or(("", frame));
        let Section { hook, locals, .. } = section;
        let text =
            format!("{DECLARATIONS}\n{top}\n{hook}\nunit frame() {{\n{LOCALS}\n{locals}\n{body}\n}}\n");
        let text = text.replace("FORM", &form);
        let named = MODULES.iter().filter(|module| text.contains(&format!("{module}.")));
        let links: String = named.map(|module| format!("link {module}\n")).collect();
        let source = Source::text("form.ax", links + &text, &[]);
        let Err(diagnostics) = aeonix_bpf::compile(&source, &settings().compiler_options()) else {
            return Ok(());
        };
        errors.extend(
            diagnostics.iter().take(1).map(|first| format!("    in {frame:?}: {}\n", first.message())),
        );
    }
    Err(errors)
}

/// Gives an optional argument, which the docs put in square brackets, and takes the default off another.
fn without_brackets(form: &str) -> String {
    let call = form.strip_suffix(')').and_then(|call| call.split_once('('));
    let Some((name, list)) = call.filter(|(name, _)| !name.contains(' ')) else { return form.into() };
    let plain = |argument: &str| {
        let optional = argument.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        optional.or(argument.split_once(" = ").map(|(_, default)| default)).unwrap_or(argument).to_owned()
    };
    format!("{name}({})", list.split(", ").map(plain).collect::<Vec<_>>().join(", "))
}

/// Leaves longer words alone.
fn replace_word(text: String, (word, by): &(&str, &str)) -> String {
    let (mut result, mut end) = (String::new(), 0);
    let is_letter = |next: char| next.is_ascii_alphanumeric();
    for (at, _) in text.match_indices(word) {
        if !text[..at].ends_with(is_letter) && !text[at + word.len()..].starts_with(is_letter) {
            result.extend([&text[end..at], by]);
            end = at + word.len();
        }
    }
    result + &text[end..]
}

fn assert_flags_exist(page: &str, headings: &[&str], column: usize, help: &str) {
    let cells = read(page)
        .into_iter()
        .filter(|code| headings.contains(&&*code.heading) && code.column == Some(column));
    let flags: Vec<String> = cells.filter_map(|code| code.text.split(' ').next().map(String::from)).collect();
    let flags: Vec<&String> = flags.iter().filter(|flag| flag.starts_with('-')).collect();
    assert!(flags.len() >= 5, "{page} has only the flags {flags:?}");
    for flag in flags {
        let name = flag.trim_end_matches(|last: char| last.is_ascii_digit());
        assert!(
            help.split([' ', ',', '\n', '=', '[']).any(|word| word == name),
            "`{flag}` is not in\n{help}"
        );
    }
}

fn every_flag_of_the_compiler_exists(tools: &Tools) {
    let help = ["compile", "run", "test", "inspect"]
        .map(|name| run(tools.command("aeonix-bpf", &[name, "--help"])).stdout);
    assert_flags_exist("commands.md", &["aeonix-bpf"], 0, &help.concat());
}

fn every_flag_and_listing_of_the_loader_works(vm: &Vm) {
    let help = run(vm.loader(&["--help"])).stdout;
    assert_flags_exist("commands.md", &["aeonix-load"], 0, &help);
    assert_flags_exist("side-by-side.md", &["The command"], 1, &help);
    let all = [read("commands.md"), read("binaries.md")];
    let listings = all.iter().flatten().filter_map(|code| code.text.strip_prefix("aeonix-load --list "));
    let listings: Vec<_> = listings.map(|words| shell_words::split(words).unwrap()).collect();
    assert!(listings.len() >= 4);
    for words in listings {
        let arguments: Vec<&str> = ["--list"].into_iter().chain(words.iter().map(String::as_str)).collect();
        run(vm.loader(&arguments)).assert_status(0).assert_stdout_has(":");
    }
}
