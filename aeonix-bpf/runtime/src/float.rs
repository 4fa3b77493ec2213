//! What the compiler and the loader must agree on about a `float`.

use std::io::Write;

use aeonix_format::Format;

/// The one NaN that arithmetic gives, and that stands for all of them in a map's key.
pub const NAN_BITS: i64 = 0x7ff8 << 48;

/// The most digits after the point. No `float` has more that are not zero.
pub const MOST_PLACES: u32 = 1074;

/// Its bits. Processors differ in which NaN they make, and a program's object must not.
pub fn bits(number: f64) -> i64 {
    if number.is_nan() { NAN_BITS } else { number.to_bits() as i64 }
}

/// Its bits in a map's key, where the two zeros are one.
pub fn key_bits(number: f64) -> i64 {
    if number == 0.0 { 0 } else { bits(number) }
}

/// The integer as a `float`, if that needs no rounding.
pub fn exactly(integer: i128) -> Option<f64> {
    Some(integer as f64).filter(|number| *number as i128 == integer)
}

/// A word that sorts as the number does. NaN is least, so that it takes no place among the largest of a map.
pub fn rank(number: f64) -> u64 {
    match number.to_bits() {
        _ if number.is_nan() => 0,
        bits if number.is_sign_negative() => !bits,
        bits => bits | 1 << 63,
    }
}

/// Appends it without padding. Returns where the digits start, after any sign.
pub fn push(number: f64, format: &Format, out: &mut Vec<u8>) -> usize {
    if !number.is_nan() && (number.is_sign_negative() || format.sign) {
        out.push(if number.is_sign_negative() { b'-' } else { b'+' });
    }
    let (digits, magnitude) = (out.len(), number.abs());
    match (format.exponent, format.precision.map(|places| places.min(MOST_PLACES) as usize)) {
        (None, None) => write!(out, "{magnitude:?}"),
        (None, Some(places)) => write!(out, "{magnitude:.places$}"),
        (Some('E'), None) => write!(out, "{magnitude:E}"),
        (Some('E'), Some(places)) => write!(out, "{magnitude:.places$E}"),
        (Some(_), None) => write!(out, "{magnitude:e}"),
        (Some(_), Some(places)) => write!(out, "{magnitude:.places$e}"),
    }
    .expect("a vector takes any number of bytes");
    digits
}
