//! Numbers and strings.

const UNITS: [(&str, u64); 7] = [
    ("ns", 1),
    ("us", 1_000),
    ("ms", 1_000_000),
    ("s", 1_000_000_000),
    ("m", 60_000_000_000),
    ("h", 3_600_000_000_000),
    ("d", 86_400_000_000_000),
];

/// As in C, or with `_`, an exponent or a unit of time.
pub fn integer(text: &str) -> Option<u64> {
    let text = text.replace('_', "").to_ascii_lowercase();
    let text = text.trim_end_matches(['u', 'l']);
    let digits = |text: &str, radix| u64::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'));
    if let Some(rest) = text.strip_prefix("0x") {
        return digits(rest, 16);
    }
    let with_unit = UNITS.iter().find_map(|&(unit, scale)| Some((text.strip_suffix(unit)?, scale)));
    let (text, scale) = with_unit.unwrap_or((text, 1));
    let number = match text.split_once('e') {
        Some((factor, power)) => digits(factor, 10)?.checked_mul(10_u64.checked_pow(power.parse().ok()?)?),
        None if let Some(rest) = text.strip_prefix("0b") => digits(rest, 2),
        None => digits(text, if text.starts_with('0') { 8 } else { 10 }),
    };
    number?.checked_mul(scale)
}

/// Takes a string with its quotes. The error is the escape that means nothing.
pub fn string(quoted: &str) -> Result<Vec<u8>, char> {
    let (mut bytes, mut rest) = (Vec::new(), &quoted[1..quoted.len() - 1]);
    while let Some((plain, escape)) = rest.split_once('\\') {
        bytes.extend(plain.as_bytes());
        let number = |skipped: usize, most, radix| {
            let length =
                escape[skipped..].chars().take(most).take_while(|digit| digit.is_digit(radix)).count();
            u8::from_str_radix(&escape[skipped..][..length], radix).ok().map(|byte| (byte, skipped + length))
        };
        let first = escape.chars().next().unwrap_or('\\');
        let (byte, length) = match first {
            'x' => number(1, 2, 16).ok_or(first)?,
            '0'..='7' => number(0, 3, 8).ok_or(first)?,
            _ => (b"\n\t\r\"\\'\x07\x08\x1b\x0c\x0b"["ntr\"\\'abefv".find(first).ok_or(first)?], 1),
        };
        bytes.push(byte);
        rest = escape.get(length..).unwrap_or_default();
    }
    bytes.extend(rest.as_bytes());
    Ok(bytes)
}
