//! From the bytes of a file to text, so that every supported way of saving a program gives the same one.

use crate::limits::SOURCE_SIZE;
use crate::{Span, SyntaxError};

/// Why some bytes are no source text.
#[derive(Debug)]
pub struct Undecodable {
    /// What is wrong. Its span is in `text`.
    pub error: SyntaxError,
    /// The best reading of the bytes, or nothing if the fault is in the file as a whole.
    pub text: String,
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. The text has no such mark, and its lines end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    if bytes.len() > SOURCE_SIZE {
        let message = format!("the file is too large: the limit is {} MiB", SOURCE_SIZE >> 20);
        return Err(whole_file(&message, "split it into modules and `link` them"));
    }
    if bytes.starts_with(b"\x7fELF") {
        let help = "give the `.ax` file here; `aeonix-load` runs compiled objects";
        return Err(whole_file("the file is compiled code (ELF), not source text", help));
    }
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.match_indices(char::REPLACEMENT_CHARACTER).next().filter(|_| is_malformed) {
        None => Ok(text),
        Some((start, mark)) => {
            let (span, name) = (Span::new(start, start + mark.len()), encoding.name());
            let error =
                SyntaxError::new(span, format!("these bytes are not valid {name}"), "save the file as UTF-8");
            Err(Undecodable { error, text })
        }
    }
}

fn whole_file(message: &str, help: &str) -> Undecodable {
    Undecodable { error: SyntaxError::new(Span::default(), message, help), text: String::new() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn as_utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    fn refusal(bytes: &[u8]) -> String {
        decode(bytes).unwrap_err().error.message
    }

    proptest! {
        #[test]
        fn every_way_of_saving_gives_the_same_text(text in "[a-z \"é€😀\n]{0,40}") {
            for ending in ["\n", "\r\n", "\r"] {
                let plain = text.replace('\n', ending);
                let marked = format!("\u{feff}{plain}");
                let little = as_utf16(&marked, u16::to_le_bytes);
                let big = as_utf16(&marked, u16::to_be_bytes);
                for bytes in [plain.as_bytes(), marked.as_bytes(), &little, &big] {
                    prop_assert_eq!(&decode(bytes).unwrap(), &text);
                }
            }
        }

        #[test]
        fn an_error_points_into_its_text(mark in 0..3usize, rest: Vec<u8>) {
            let bytes = [[&[][..], &[0xff, 0xfe], &[0xfe, 0xff]][mark], &rest].concat();
            if let Err(Undecodable { error, text }) = decode(&bytes) {
                let expected = if text.is_empty() { "" } else { "\u{fffd}" };
                prop_assert_eq!(&text[error.span.range()], expected);
            }
        }
    }

    #[test]
    fn other_bytes_are_refused_by_name() {
        assert!(refusal(b"emitln \"caf\xe9\"").contains("not valid UTF-8"));
        assert!(refusal(b"\xff\xfee\0m").contains("not valid UTF-16LE"));
        assert!(refusal(b"\xff\xfe\x00\xd8e\0").contains("not valid UTF-16LE"));
        assert!(refusal(b"\x7fELF\x02\x01").contains("compiled code"));
        assert!(refusal(b"\x1f\x8b\x08\0").contains("not valid UTF-8"));
        assert!(refusal(&vec![b' '; SOURCE_SIZE + 1]).contains("too large"));
    }
}
