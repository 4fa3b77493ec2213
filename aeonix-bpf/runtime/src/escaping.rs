//! Makes text from outside harmless to show.

use crate::text::push_format;
use aeonix_format::Origin;

/// Text from a traced process or a file, as a harmless part of one line.
pub fn escaped(text: &[u8]) -> String {
    let mut out = Vec::with_capacity(text.len());
    push_escaped(text, Origin::Traced, &mut out);
    String::from_utf8(out).expect("escaping leaves only UTF-8")
}

/// Appends text so that it can neither command a terminal nor pose as other output.
#[inline]
pub fn push_escaped(text: &[u8], origin: Origin, out: &mut Vec<u8>) {
    if origin == Origin::Source || text.iter().all(|&byte| is_plain(byte)) {
        out.extend_from_slice(text);
    } else {
        push_with_escapes(text, origin, out);
    }
}

fn push_with_escapes(text: &[u8], origin: Origin, out: &mut Vec<u8>) {
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            let code = u32::from(character);
            match character {
                '\n' | '\t' if origin == Origin::File => out.push(character as u8),
                '\n' => out.extend_from_slice(b"\\n"),
                '\t' => out.extend_from_slice(b"\\t"),
                '\r' => out.extend_from_slice(b"\\r"),
                '\0'..='\x1f' | '\x7f' => push_format(format_args!("\\x{code:02x}"), out),
                _ if is_deceptive(character) => push_format(format_args!("\\u{{{code:x}}}"), out),
                _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        chunk.invalid().iter().for_each(|byte| push_format(format_args!("\\x{byte:02x}"), out));
    }
}

/// Whether a byte is printable ASCII.
#[inline]
pub(crate) const fn is_plain(byte: u8) -> bool {
    matches!(byte, b' '..=b'~')
}

/// Whether a character is a control, a line separator, or a mark that reorders what follows it.
pub(crate) fn is_deceptive(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
