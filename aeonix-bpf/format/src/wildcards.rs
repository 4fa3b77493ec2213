//! Patterns in the names of hooks.

/// Whether a name fits a pattern in which `*` stands for any characters.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((first, mut pattern)) = split_at_star(pattern) else { return pattern == name };
    let Some(mut rest) = name.strip_prefix(first) else { return false };
    while let Some((piece, later)) = split_at_star(pattern) {
        let Some(at) = rest.find(piece) else { return false };
        (rest, pattern) = (&rest[at + piece.len()..], later);
    }
    rest.ends_with(pattern)
}

pub fn has_wildcard(pattern: &str) -> bool {
    split_at_star(pattern).is_some()
}

/// The star in `(*` is no wildcard, but part of a Go method's name, as in `http.(*Client).Do`.
fn split_at_star(pattern: &str) -> Option<(&str, &str)> {
    let (at, _) = pattern.match_indices('*').find(|&(at, _)| !pattern[..at].ends_with('('))?;
    Some((&pattern[..at], &pattern[at + 1..]))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_star_matches_any_run_of_characters() {
        for (pattern, name, fits) in [
            ("a", "a", true),
            ("a", "ab", false),
            ("*", "", true),
            ("a*", "abc", true),
            ("*b", "abc", false),
            ("a*b*c", "axbxbc", true),
            ("ab*bc", "abc", false),
            ("a*b*b", "ab", false),
            ("a.(*T).*", "a.(*T).f", true),
            ("a.(*T).f", "a.(*BigT).f", false),
        ] {
            assert_eq!(super::matches(pattern, name), fits, "{pattern} {name}");
        }
    }
}
