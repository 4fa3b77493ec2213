//! The piece of source that a diagnostic shows: one line, cut to fit a screen and safe to print.

use std::ops::Range;

use miette::{MietteError, MietteSpanContents, SourceCode, SourceSpan, SpanContents};

/// The most bytes shown of the marked text, and of the text on either side of it.
const WINDOW: usize = 80;

const ELLIPSIS: &str = "...";

#[derive(Clone, Debug)]
pub(super) struct Excerpt {
    pub file: String,
    /// From 1.
    pub line: u32,
    /// From 0, in characters.
    pub column: usize,
    pub text: String,
    pub mark: Range<usize>,
}

impl Excerpt {
    /// `mark` starts within `text`, the whole of line number `line`, and may end past it.
    pub fn new(file: &str, line: u32, text: &str, mark: Range<usize>) -> Excerpt {
        let start = text.floor_char_boundary(mark.start);
        let end = text.floor_char_boundary(mark.end.clamp(start, start + WINDOW));
        let first = text.ceil_char_boundary(start.saturating_sub(WINDOW));
        let last = text.floor_char_boundary(end + WINDOW);

        let mut shown = String::from(if first > 0 { ELLIPSIS } else { "" });
        shown += &printable(&text[first..start]);
        let mark_start = shown.len();
        shown += &printable(&text[start..end]);
        // The end of a line has no character to point at.
        if start == text.len() {
            shown.push(' ');
        }
        let mark = mark_start..shown.len();
        shown += &printable(&text[end..last]);
        if last < text.len() {
            shown += ELLIPSIS;
        }
        Excerpt { file: printable(file), line, column: text[..start].chars().count(), text: shown, mark }
    }
}

/// Replaces what would act on a terminal.
pub(super) fn printable(text: &str) -> String {
    let acts = |character: char| {
        (character.is_control() && character != '\t')
            || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.replace(acts, "\u{fffd}")
}

impl SourceCode for Excerpt {
    fn read_span<'a>(
        &'a self,
        _span: &SourceSpan,
        _lines_before: usize,
        _lines_after: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let (bytes, line) = (self.text.as_bytes(), self.line as usize - 1);
        let span = (0..bytes.len()).into();
        Ok(Box::new(MietteSpanContents::new_named(self.file.clone(), bytes, span, line, self.column, 1)))
    }
}
