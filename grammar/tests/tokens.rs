//! What an editor needs: every character in a token, and a tree for any text.

use aeonix_grammar::parse;
use proptest::prelude::*;

#[test]
fn comments_and_tokens_are_kept() {
    let text = "#attach kprobe:a*, b // why\nreg x = f\"n={1 /* one */}!\"";
    let shown =
        parse(text).tokens.into_iter().map(|token| format!("{:?} {}", token.kind, &text[token.span.range()]));
    assert_eq!(
        shown.collect::<Vec<_>>().join("|"),
        "Attribute #attach|Hook kprobe:a*|Symbol ,|Hook b|Comment // why|Newline \n|Word reg|Word x|Symbol =|\
         String f\"n={|Number 1|Comment /* one */|String }!\""
    );
}

#[test]
fn a_missing_brace_still_gives_a_tree() {
    let parsed = parse("unit first() {\n    emitln 1\n");
    assert_eq!((parsed.errors.len(), parsed.is_reliable), (1, false));
    assert!(parsed.file.to_string().contains("first"), "{}", parsed.file);
}

proptest! {
    #[test]
    fn only_spaces_lie_between_tokens(text in r#"(#attach |f"|/\*|\*/|//|[a1é\u{a0} \n"'{}()\[\]:,#$\\+])*"#) {
        let mut end = 0;
        for token in parse(&text).tokens {
            prop_assert_eq!(text[end..token.span.range().start].trim_matches(' '), "");
            end = token.span.range().end;
        }
        prop_assert_eq!(text[end..].trim_matches(' '), "");
    }
}
