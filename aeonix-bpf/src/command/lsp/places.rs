//! The protocol's names for files and positions.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use line_index::{LineCol, LineIndex, WideEncoding, WideLineCol};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde_json::{Value, json};

pub fn path_of(uri: &str) -> Option<PathBuf> {
    Some(OsString::from_vec(percent_decode_str(uri.strip_prefix("file://")?).collect()).into())
}

pub fn uri_of(path: &Path) -> String {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');
    format!("file://{}", percent_encode(path.as_os_str().as_bytes(), ESCAPED))
}

/// A text's positions, whose columns count UTF-16 units.
pub struct Lines<'a> {
    pub text: &'a str,
    index: LineIndex,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str) -> Lines<'a> {
        Lines { text, index: LineIndex::new(text) }
    }

    /// A position past the end of its line or of the text means that end.
    pub fn offset(&self, position: &Value) -> usize {
        let [line, col] =
            ["line", "character"].map(|name| position[name].as_u64().unwrap_or(0).min(1 << 30) as u32);
        let Some(start) = self.index.offset(LineCol { line, col: 0 }).map(usize::from) else {
            return self.text.len();
        };
        let column =
            self.index.to_utf8(WideEncoding::Utf16, WideLineCol { line, col }).map_or(0, |place| place.col);
        let length = self.text[start..].lines().next().map_or(0, str::len);
        self.text.floor_char_boundary(start + length.min(column as usize))
    }

    pub fn line_and_column(&self, offset: usize) -> (u32, u32) {
        let place = self.index.line_col((self.text.floor_char_boundary(offset) as u32).into());
        (place.line, self.index.to_wide(WideEncoding::Utf16, place).map_or(place.col, |wide| wide.col))
    }

    pub fn range(&self, bytes: Range<usize>) -> Value {
        let [start, end] = [bytes.start, bytes.end].map(|offset| self.line_and_column(offset));
        json!({"start": {"line": start.0, "character": start.1}, "end": {"line": end.0, "character": end.1}})
    }
}
