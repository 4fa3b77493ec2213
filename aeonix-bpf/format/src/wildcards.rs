//! Patterns in the names of hooks.

const OF_RCU: &str = "rcu_";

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

/// Whether a kernel function may run while RCU is not watching, or has code that the kernel patches itself. The kernel's own
/// tests of wide wildcards leave these out.
pub fn is_fragile(function: &str) -> bool {
    function.starts_with(OF_RCU)
        || ["arch_cpu_idle", "default_idle", "bpf_dispatcher_xdp_func"].contains(&function)
}

/// Whether an alternative of the pattern asks for such a function, and does not just happen to match it.
pub fn asks_for_fragile(pattern: &str, function: &str) -> bool {
    let mut names = pattern.split('|').filter_map(|alternative| alternative.rsplit(':').next());
    names.any(|name| name == function || name.starts_with(OF_RCU) && matches(name, function))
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
