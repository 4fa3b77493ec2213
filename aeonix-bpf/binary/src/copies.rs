//! The suffixes with which compilers name their copies and parts of a function.

/// How a symbol's code relates to the function in the source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lineage {
    /// Whether the compiler may have dropped, split or moved its arguments or its result.
    pub is_altered: bool,
    /// Whether it is the rest of the function, after a first test that callers may make themselves.
    pub is_part: bool,
}

/// Gives the name of the function that a symbol is a copy of, or else its own.
pub fn split(symbol: &str) -> (&str, Lineage) {
    let (mut name, mut lineage) = (symbol, Lineage::default());
    while let Some((rest, number)) = name.rsplit_once('.')
        && !number.is_empty()
        && number.bytes().all(|byte| byte.is_ascii_digit())
        && let Some((original, suffix)) = rest.rsplit_once('.')
    {
        match suffix {
            "part" => lineage = Lineage { is_altered: true, is_part: true },
            "constprop" | "isra" | "clone" | "specialized" => lineage.is_altered = true,
            // These only make a static function's name unique.
            "lto_priv" | "llvm" | "__uniq" => {}
            _ => break,
        }
        name = original;
    }
    (name, lineage)
}

/// Whether it holds a function's unlikely paths, which are jumped to with the function's frame in place.
pub fn is_cold(symbol: &str) -> bool {
    symbol.split('.').skip(1).any(|suffix| suffix == "cold")
}
