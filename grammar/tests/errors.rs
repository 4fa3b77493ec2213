//! What invalid text is told.

use aeonix_grammar::limits::{ITEMS, NESTING, OPERATORS, STACK_SIZE};
use aeonix_grammar::{SyntaxError, parse};
use proptest::prelude::*;

fn errors(text: &str) -> Vec<SyntaxError> {
    let builder = std::thread::Builder::new().stack_size(STACK_SIZE);
    std::thread::scope(|scope| builder.spawn_scoped(scope, || parse(text).errors).unwrap().join().unwrap())
}

/// Each text has one error, which points at the given piece and has the given words in its message or help.
#[track_caller]
fn single_errors(cases: &[(&str, &str, &str)]) {
    let wrong: Vec<String> = cases
        .iter()
        .filter_map(|(text, piece, words)| {
            let errors = errors(text);
            let is_right = matches!(&errors[..], [error] if text[error.span.range()] == **piece
            && format!("{} {}", error.message, error.help).contains(words));
            (!is_right).then(|| format!("{text}\n  {errors:?}"))
        })
        .collect();
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

#[test]
fn characters_are_named() {
    single_errors(&[
        ("emitln “a (b”", "“", "curly quote"),
        ("emitln ‘a’", "‘", "curly quote"),
        ("emitln \"a”", "\"a”", "curly quote"),
        ("emitln\u{a0}\u{a0}1", "\u{a0}", "non-breaking space"),
        ("emitln 1\u{200b}", "\u{200b}", "invisible"),
        ("emitln 2 – 1", "–", "dash"),
        ("reg größe = 1", "größe", "ASCII"),
        ("emitln $x", "$", "sigil"),
        ("a\0", "\0", "U+0000"),
        ("# don't\na", "#", "`//`"),
        ("a /* b", "/*", "never closed"),
    ]);
}

#[test]
fn literals_are_checked() {
    single_errors(&[
        ("0644", "0644", "`0o644`"),
        ("0b12", "0b12", "binary"),
        ("0x", "0x", "hexadecimal"),
        ("5min", "5min", "`ms`"),
        ("1.5ns", "1.5ns", "whole number"),
        ("18446744073709551616", "18446744073709551616", "64 bits"),
        ("99999999999s", "99999999999s", "64 bits"),
        ("1e999", "1e999", "too large"),
        (r"'\q'", r"\q", "escape"),
        (r"'\é'", r"\é", "escape"),
        (r"'\x+1'", r"\x", "two hexadecimal digits"),
        (r"'\u{d800}'", r"\u{d800}", "Unicode"),
        ("guard a == 'b {\n}", "'b {", "never closed"),
        ("f(\"a)\nb", "\"a)", "never closed"),
        ("f'{a'", "{", "`{{`"),
        ("f'a}'", "}", "`}}`"),
        ("f'{}'", "}", "expected a value"),
    ]);
}

#[test]
fn brackets_are_paired() {
    single_errors(&[
        ("unit a() {\n  f(1\n  g(2)\n}", "(", "add `)`"),
        ("f(1]", "]", "write `)`"),
        ("a)", ")", "closes nothing"),
        ("a\n}", "}", "closes nothing"),
        ("unit a() {", "{", "never closed"),
    ]);
    let text = "unit a() {\n  guard x {\n    b()\n}\nunit b() {\n}\n";
    assert_eq!(errors(text)[0].span.start as usize, text.find("x {").unwrap() + 2);
}

#[test]
fn other_languages_are_translated() {
    single_errors(&[
        ("if a > 1 { b }", "if", "`guard`"),
        ("if (a) { b }", "if", "`guard`"),
        ("x = if (a) { 1 }", "if", "`guard`"),
        ("guard a {} else {}", "else", "`fall`"),
        ("guard a {}\nelif b {}", "elif", "`fall guard`"),
        ("while(a) {}", "while", "`loop`"),
        ("for (i = 0; i < 3; i++) {}", "for", "`loop`"),
        ("let a = 1", "let", "`reg`"),
        ("let mut a = 1", "let", "`state`"),
        ("reg mut a = 1", "mut", "`state`"),
        ("fn a() {}", "fn", "`unit`"),
        ("return 1", "return", "`exit`"),
        ("match a { 1 => {} }", "match", "`dispatch`"),
        ("print 'a'", "print", "`emitln`"),
        ("import fs", "import", "`link`"),
        ("BEGIN { a }", "BEGIN", "`#init"),
        ("guard a and b {}", "and", "`&&`"),
        ("guard not a {}", "not", "`!`"),
        ("guard a = 1 {}", "=", "`==`"),
        ("guard a === 1 {}", "===", "`==`"),
        ("a++", "++", "`+= 1`"),
        ("a--\nb()", "--", "`-= 1`"),
        ("a := 1", ":=", "`reg x"),
        ("fs::open()", "::", "`.`"),
        ("guard a:", ":", "braces"),
        ("int a = 1", "int", "`state a = ...`"),
    ]);
}

#[test]
fn slips_get_plain_words() {
    single_errors(&[
        ("a\nfall { b }", "fall", "does not follow a `guard`"),
        ("guard a {} fall {} fall {}", "fall", "already has"),
        ("guard a {}\nfall b", "b", "expected `{` after `fall`"),
        ("guard a\nemitln b", "a", "expected `{` after `a`"),
        ("loop {}", "loop", "needs a condition"),
        ("loop 0..3 {}", "0..3", "needs a name"),
        ("gaurd a {}", "gaurd", "did you mean `guard`?"),
        ("reg next = 1", "next", "is a keyword"),
        ("reg true = 1", "true", "is a keyword"),
        ("state = 1", "state", "is a keyword"),
        ("unit halt() {}", "halt", "is a keyword"),
        ("halt 1", "1", "no arguments"),
        ("reg a = 1 +\nemitln a", "+", "expected a value after `+`"),
        ("reg a 1", "1", "expected `=`"),
        ("reg = 1", "reg", "is a keyword"),
        ("emitln a b", "b", "commas"),
        ("emitln a,\n b,\n c d,\n e", "d", "commas"),
        ("f(a b)", "b", "expected `,` or `)`"),
        ("unit a {}", "{", "expected `(`"),
        ("unit a(b: ) {}", ")", "expected a type"),
        ("a < b < c", "<", "chained"),
        ("dispatch a { 1 {} }", "{", "expected `=>`"),
        ("dispatch a { 1 => emitln 1, 2 => b }", "=>", "braces"),
        ("link 'fs'", "'fs'", "without quotes"),
        ("#init\na()", "#init", "no declaration"),
        ("#attach a b\nunit c() {}", "b", "`#attach HOOK, HOOK`"),
        ("/ a", "/", "cannot start"),
    ]);
}

#[test]
fn all_errors_come_in_one_run() {
    let text = "fn a() {\n  let b = 1 +\n  emitln 1 1\n}\nunit c( {\n  if d { break }\n}\nreg e = 09_9\n";
    let line = |error: &SyntaxError| text[..error.span.start as usize].matches('\n').count() + 1;
    assert_eq!(errors(text).iter().map(line).collect::<Vec<_>>(), [1, 2, 3, 5, 6, 6, 8]);
}

#[test]
fn depth_is_bounded() {
    let nested = |depth: usize| format!("{}1{}", "(".repeat(depth), ")".repeat(depth));
    let chain = |operators: usize| format!("1{}", "+1".repeat(operators));
    assert_eq!(errors(&nested(NESTING)), []);
    assert_eq!(errors(&chain(OPERATORS - 1)), []);
    assert_eq!(errors(&format!("guard a {{}}{}", " fall guard a == b {}".repeat(3 * OPERATORS))), []);
    for text in [
        nested(NESTING + 1),
        chain(OPERATORS + 1),
        chain(1_000_000),
        format!("[{}]", "1,\n".repeat(ITEMS + 1)),
        format!("{}1", "-".repeat(OPERATORS + 1)),
        format!("f{}", "()".repeat(OPERATORS + 1)),
        "exit ".repeat(100_000),
        format!("state a: {}int{}", "map<a, ".repeat(OPERATORS), ">".repeat(OPERATORS)),
    ] {
        assert!(errors(&text)[0].message.contains("the limit is"), "{}", &text[..20]);
    }
}

/// With any backtracking over the inner part, these would never end.
#[test]
fn a_failure_deep_inside_is_found_once() {
    for (open, close) in [
        ("(", ")"),
        ("f(a: ", ")"),
        ("[", "]"),
        ("a[", "]"),
        ("exit (", ")"),
        ("exit -(", ")"),
        ("a < hist(", ")"),
        ("guard {", "} a a"),
        ("if ({", "}) a {}"),
        ("while ({", "}) a {}"),
        ("{", "} + (a a)"),
        ("loop a in {", "} a"),
        ("guard a {} fall guard {", "} a"),
        ("#init guard {", "} a"),
        ("dispatch a { 1 => {", "} + }"),
    ] {
        assert_ne!(errors(&format!("{}a a{}", open.repeat(60), close.repeat(60))), [], "{open}");
    }
}

const PIECES: &[&str] = &[
    "unit", "emitln", "reg", "state", "guard", "fall", "loop", "exit", "dispatch", "link", "expose", "if",
    "else", "struct", "in", "as", "a", "f", "b", "1", "0x", "é", "“", "”", "\u{a0}", "\"", "'", "f\"", "\\",
    "\\u{", "(", ")", "[", "]", "{", "}", "{", "}", "#", "#attach", "#init", "//", "/*", "*/", ",", ";", ":",
    ".", "..", "=", "=>", "<", ">", "+", "-", "?", "`", " ", " ", " ", " ", "\n", "\n",
];

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4000))]

    #[test]
    fn any_text_gives_a_whole_tree_or_errors_within_it(pieces in prop::collection::vec(prop::sample::select(PIECES), 0..24)) {
        let text = pieces.concat();
        let parsed = parse(&text);
        if parsed.errors.is_empty() {
            prop_assert!(!parsed.file.to_string().contains("<invalid>"));
        }
        for error in parsed.errors {
            prop_assert!(text.get(error.span.range()).is_some() && !error.help.is_empty());
            prop_assert!(!error.message.contains("the limit is"));
        }
    }
}
