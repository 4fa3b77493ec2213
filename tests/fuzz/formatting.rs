//! The formatter's promises, on generated programs and on every source file in the checkout.

use std::path::Path;

use aeonix_grammar::{TokenKind, format, parse};

use crate::generate::generate;

/// Gives whether the text is valid.
#[track_caller]
fn keeps_its_promises(name: &str, text: &str) -> bool {
    let before = parse(text);
    if !before.errors.is_empty() {
        assert_eq!(format(text), Err(before.errors), "{name}");
        return false;
    }
    let formatted = format(text).unwrap_or_else(|errors| panic!("{name}: {errors:?}\n{text}"));
    assert_eq!(format(&formatted).as_ref(), Ok(&formatted), "{name} changes again");
    assert_eq!(parse(&formatted).file.to_string(), before.file.to_string(), "{name}");
    assert_eq!(comments(&formatted), comments(text), "{name}");
    true
}

fn comments(text: &str) -> Vec<&str> {
    let comments = parse(text).tokens.into_iter().filter(|token| token.kind == TokenKind::Comment);
    comments.map(|token| text[token.span.range()].trim_end()).collect()
}

#[test]
fn generated_programs_keep_their_comments_and_their_meaning() {
    for seed in 0..200 {
        let source = generate(seed).draft.source();
        let comment = |(number, line): (usize, &str)| match (number + seed as usize) % 5 {
            0 => format!("{line}// after {number}\n"),
            1 => format!("  /* before {number} */ {line}\t\n"),
            2 => format!("\n\n\t// above {number}\n{line}\n"),
            _ => format!("{line}\n"),
        };
        let commented: String = source.lines().enumerate().map(comment).collect();
        assert!(keeps_its_promises(&format!("seed {seed}"), &commented), "seed {seed} does not parse");
        let indented = source.replace('\n', " \n \t ");
        assert_eq!(format(&indented), format(&source), "seed {seed}");
    }
}

#[test]
fn the_files_of_the_checkout_do_too() {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let entries = walkdir::WalkDir::new(top).into_iter().filter_entry(|entry| entry.file_name() != "target");
    let paths = entries.flatten().map(walkdir::DirEntry::into_path);
    let valid =
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "ax")).filter(|path| {
            let text = aeonix_grammar::decode(&std::fs::read(path).unwrap());
            text.is_ok_and(|text| keeps_its_promises(&path.to_string_lossy(), &text))
        });
    assert!(valid.count() > 300);
}
