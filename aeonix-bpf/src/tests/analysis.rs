use crate::{Analysis, Options, Source, analyse, compile};

fn of(text: &str) -> Analysis {
    analyse(&Source::text("edited.ax", text, &[]), &Options::default())
}

fn type_of<'a>(analysis: &'a Analysis, fragment: &str) -> Option<&'a str> {
    analysis.files[0].type_at(analysis.files[0].text.rfind(fragment).unwrap())
}

fn lines(analysis: &Analysis) -> Vec<u32> {
    analysis.diagnostics.iter().filter_map(|each| each.line()).collect()
}

#[test]
fn types_survive_errors() {
    let analysis =
        of("reg small = task.pid as u8\nemitln nowhere\nreg = 1\nemitln small, task.name == \"a\"\n");
    assert_eq!(lines(&analysis), [2, 3]);
    assert_eq!((type_of(&analysis, "small"), type_of(&analysis, "==")), (Some("u8"), Some("bool")));
}

#[test]
fn an_open_brace_gives_types_and_no_errors_that_follow_from_it() {
    let analysis = of("reg small = task.pid as u8\nguard true {\n    emitln small\nunit inner() {}\n");
    assert_eq!((lines(&analysis), type_of(&analysis, "small")), (vec![2], Some("u8")));
}

#[test]
fn every_error_is_given() {
    assert_eq!(lines(&of(&"emitln nowhere\n".repeat(120))), Vec::from_iter(1..=120));
}

#[test]
fn the_back_end_does_not_run() {
    let text: String =
        (0..70).map(|n| format!("state m{n}: map<int, int>\nm{n}[task.pid] += 1\nemitln m{n}\n")).collect();
    assert!(compile(&Source::text("maps.ax", text.as_str(), &[]), &Options::default()).is_err());
    assert!(of(&text).diagnostics.is_empty());
}
