//! Where the binary ends in a hook on user code. Both a path and a function's name may hold colons.

use crate::HookKind;
use crate::hook_kinds::Context;

/// Splits `FUNCTION+OFFSET`, where the offset is decimal or starts with `0x`. Any other text is a function.
pub fn split_offset(text: &str) -> (&str, u64) {
    let split = text.rsplit_once('+').and_then(|(function, offset)| match offset.strip_prefix("0x") {
        Some(digits) => Some((function, u64::from_str_radix(digits, 16).ok()?)),
        None => Some((function, offset.parse().ok()?)),
    });
    split.unwrap_or((text, 0))
}

/// Splits `BINARY:FUNCTION` at its last single colon. `::` belongs to a Rust or C++ name, and so does a colon in
/// square brackets, as in `name[abi:cxx11]`. In place of a function there may be `FILE:LINE`.
pub fn split_function_hook(pattern: &str) -> Option<(&str, &str)> {
    let is_line = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let start = pattern.rsplit_once(':').filter(|(start, last)| is_line(last) && start.contains(':'));
    let mut depth = 0_usize;
    let (colon, _) = start.map_or(pattern, |(start, _)| start).bytes().enumerate().rfind(|&(at, byte)| {
        depth = (depth + usize::from(byte == b']')).saturating_sub(usize::from(byte == b'['));
        byte == b':' && depth == 0 && !pattern[..at].ends_with(':') && !pattern[at + 1..].starts_with(':')
    })?;
    both_present((&pattern[..colon], &pattern[colon + 1..]))
}

/// Splits `BINARY:PROVIDER:NAME`. Only the binary can hold a colon.
pub fn split_usdt_hook(pattern: &str) -> Option<(&str, &str, &str)> {
    let (rest, name) = both_present(pattern.rsplit_once(':')?)?;
    let (binary, provider) = both_present(rest.rsplit_once(':')?)?;
    Some((binary, provider, name))
}

impl HookKind {
    /// Splits a pattern before its last part, in which `|` separates alternatives.
    pub fn split_last_part(self, pattern: &str) -> (&str, &str) {
        let last = match self.spec().context {
            Context::UserRegisters => split_function_hook(pattern).map(|(_, name)| name),
            Context::Marker => split_usdt_hook(pattern).map(|(.., name)| name),
            _ => None,
        };
        pattern.split_at(last.map_or(0, |last| pattern.len() - last.len()))
    }
}

fn both_present<'a>(parts: (&'a str, &'a str)) -> Option<(&'a str, &'a str)> {
    (!parts.0.is_empty() && !parts.1.is_empty()).then_some(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colons_stay_in_paths_and_in_names() {
        for (binary, function) in [
            ("libc", "malloc"),
            ("./server", "a::b|c::*"),
            ("/tmp/a:b/p", "inner"),
            ("/tmp/a::b/p:1", "std::thread::join"),
            ("/tmp/[a:b/p", "names::get[abi:cxx11]"),
            ("/tmp/a:b/p", "src/main.c:42"),
            ("./server", "net/http.(*Client).Do"),
        ] {
            assert_eq!(split_function_hook(&format!("{binary}:{function}")), Some((binary, function)));
        }
        for incomplete in ["libc", "libc:", ":malloc", "a::b", "libc:::"] {
            assert_eq!(split_function_hook(incomplete), None, "{incomplete}");
        }
        assert_eq!(split_usdt_hook("/tmp/a:b/p:app:tick"), Some(("/tmp/a:b/p", "app", "tick")));
        for incomplete in ["p:tick", "p::tick", ":app:tick", "p:app:"] {
            assert_eq!(split_usdt_hook(incomplete), None, "{incomplete}");
        }
    }
}
