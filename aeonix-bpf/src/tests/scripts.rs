//! bpftrace scripts that are too large, or garbled.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::{Options, Source, script, stages};

const SCRIPTS: [&str; 5] = [
    include_str!("../../../tests/scripts/control.bt"),
    include_str!("../../../tests/scripts/integers.bt"),
    include_str!("../../../tests/scripts/maps.bt"),
    include_str!("../../../tests/scripts/series.bt"),
    include_str!("../../../tests/scripts/values.bt"),
];

const SCRAPS: [&str; 24] = [
    "(",
    ")",
    "{",
    "}",
    "[",
    "]",
    "\"",
    "\\",
    "/*",
    "//",
    "\n#if 0\n",
    "\n#define ",
    "é",
    "@",
    "$i",
    ",",
    ";",
    "-",
    "*",
    "?",
    "0",
    "18446744073709551615",
    "(uint8)",
    "typeof(",
];

fn errors(text: &str) -> Option<String> {
    let translated =
        script::translate(&Source::text("limit.bt", text, &[]), &Default::default(), &Options::default());
    translated.err().map(|errors| errors.to_string())
}

#[test]
fn the_limits_on_text_are_those_of_aeonix() {
    type Script = fn(usize) -> String;
    let cases: [(usize, Script); 6] = [
        (400_000, |n| format!("begin {{ {} }}", ";".repeat(n - 3))),
        (256, |n| format!("begin {}{}", "{".repeat(n), "}".repeat(n))),
        (255, |n| format!("begin {{ ${} = 1; }}", "a".repeat(n))),
        (4096, |n| format!("begin {{ pid{}; }}", "+1".repeat(n))),
        (4096, |n| format!("begin {{ {}1; }}", "!".repeat(n))),
        (4096, |n| format!("begin {{ {}1; }}", "1?1:".repeat(n))),
    ];
    for (limit, script) in cases {
        assert_eq!(errors(&script(limit)), None, "{}", script(4));
        assert!(
            errors(&script(limit + 1)).is_some_and(|errors| errors.contains("the limit is")),
            "{}",
            script(4)
        );
    }
}

#[test]
fn what_doubles_is_refused() {
    let macros: String =
        (0..40).map(|level| format!("macro m{level}(x) {{ m{}(x + x) }}\n", level + 1)).collect();
    let scripts = [
        format!("{macros} macro m40(x) {{ x }} begin {{ print(m0(1)); }}"),
        "macro again() { again(); again(); } begin { again(); }".into(),
        "#define A (A + A)\nstruct s { char text[A]; } begin {}".into(),
        "begin { @m = 1; @n = (@m, @m); @m = (@n, @n); }".into(),
        // Each level could be read as a cast, and then again as a group.
        format!("begin {{ {}1 1{} }}", "(typeof(a[".repeat(80), "]))".repeat(80)),
    ];
    for script in scripts {
        assert!(errors(&script).is_some(), "{script}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(200))]

    #[test]
    fn a_garbled_script_never_panics(
        script in select(&SCRIPTS[..]),
        changes in prop::collection::vec((any::<Index>(), 0..6_usize, prop::option::of(select(&SCRAPS[..]))), 1..3),
    ) {
        let mut text = script.to_owned();
        for (place, length, scrap) in changes {
            let start = text.floor_char_boundary(place.index(text.len()));
            text.replace_range(start..text.ceil_char_boundary(start + length), scrap.unwrap_or(""));
        }
        // Whatever the translator passes must be Aeonix, though the checker may refuse it.
        if let Err(errors) = stages::intermediate(&Source::text("garbled.bt", text, &[]), &Options::default()) {
            prop_assert!(errors.iter().all(|error| !error.is_of_syntax()), "{errors}");
        }
    }
}
