//! Every program in the README and under `docs/` compiles: each `aeonix` block, and each `-e` in a shell block.

use std::fs;

use aeonix_bpf::Source;

use crate::context::Tools;
use crate::settings::settings;

tests! {
    Described: every_program_compiles;
    Anywhere: programs_are_found_in_a_page;
}

#[derive(Debug, PartialEq)]
struct Program {
    source: String,
    /// The values of `-a`.
    hooks: Vec<String>,
}

fn every_program_compiles(tools: &Tools) {
    super::applications::build_for_the_manual(tools.directory());
    let root = settings().root();
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let (mut count, mut complaints) = (0, Vec::new());
    for page in
        pages.chain([root.join("README.md")]).filter(|page| page.extension().is_some_and(|end| end == "md"))
    {
        for Program { source, hooks } in programs(&fs::read_to_string(&page).unwrap()) {
            let source = source.replace("./server", &tools.path("server"));
            let options = settings().compiler_options();
            let options = if hooks.is_empty() { options } else { options.with_attach(hooks) };
            let has_tests = source.contains("#test");
            let source =
                Source::text(&page.file_name().unwrap().to_string_lossy(), source, &[root.join("examples")]);
            let (Ok(diagnostics) | Err(diagnostics)) = aeonix_bpf::check(&source, &options);
            complaints.extend((!diagnostics.is_empty()).then(|| diagnostics.to_string()));
            if has_tests {
                let (verdicts, _) =
                    aeonix_bpf::testing::run(&source, &options).unwrap_or_else(|errors| panic!("{errors}"));
                complaints.extend(
                    verdicts.iter().filter(|verdict| !verdict.has_passed).map(|verdict| verdict.to_string()),
                );
            }
            count += 1;
        }
    }
    assert!(complaints.is_empty(), "{}", complaints.join("\n"));
    assert!(count >= 24, "only {count} programs were found");
}

fn programs_are_found_in_a_page(_: &Tools) {
    let page = "```aeonix\none\n```\n```text\nnone\n```\n```console\n$ sudo aeonix-load -a x,y \\\n  -e 'two\nlines' # note\nit's output\n```\n";
    let program = |source: &str, hooks: &[&str]| Program {
        source: source.into(),
        hooks: hooks.iter().map(|&hook| hook.into()).collect(),
    };
    assert_eq!(programs(page), [program("one\n", &[]), program("two\nlines", &["x", "y"])]);
}

fn programs(page: &str) -> Vec<Program> {
    let blocks = page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
    let in_block = |(language, text): (&str, &str)| match language {
        "aeonix" => vec![Program { source: text.into(), hooks: Vec::new() }],
        "sh" | "console" => loader_commands(text).iter().filter_map(|words| one_liner(words)).collect(),
        _ => Vec::new(),
    };
    blocks.flat_map(in_block).collect()
}

/// The words of each command with `aeonix-load` in its first line. It goes on after a `\` and inside quotes.
pub fn loader_commands(block: &str) -> Vec<Vec<String>> {
    let (mut commands, mut pending) = (Vec::new(), String::new());
    for line in block.split_inclusive('\n') {
        if pending.is_empty() && !line.contains("aeonix-load ") {
            continue;
        }
        pending += line;
        if let (Ok(words), false) = (shell_words::split(&pending), line.ends_with("\\\n")) {
            commands.push(words);
            pending.clear();
        }
    }
    assert!(pending.is_empty(), "this command does not end: {pending}");
    commands
}

fn one_liner(words: &[String]) -> Option<Program> {
    let script = words.iter().any(|word| word == "--bpftrace").then_some("#!bpftrace\n");
    let values = |flags: &'static [&str]| {
        words.windows(2).filter(|pair| flags.contains(&pair[0].as_str())).map(|pair| &pair[1])
    };
    let hooks = values(&["-a", "--attach"]).flat_map(|list| list.split(',')).map(String::from).collect();
    Some(Program { source: format!("{}{}", script.unwrap_or_default(), values(&["-e"]).next()?), hooks })
}
