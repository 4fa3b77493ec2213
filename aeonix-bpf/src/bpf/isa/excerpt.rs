//! The source text to show beside code, in time and space that do not grow with the length of its line.

use aeonix_format::{Location, SourceFile};

/// A longer line is shown in pieces of about this many bytes.
const WIDTH: usize = 160;

pub(crate) struct Excerpts<'a> {
    files: &'a [SourceFile],
    lines: Vec<Vec<&'a str>>,
}

impl<'a> Excerpts<'a> {
    pub fn new(files: &'a [SourceFile]) -> Self {
        Excerpts { files, lines: files.iter().map(|file| file.text.lines().collect()).collect() }
    }

    /// The file's name, or the end of a long one.
    pub fn file(&self, location: Location) -> &'a str {
        let name = self.files.get(location.file as usize).map_or("", |file| &file.name);
        &name[name.ceil_char_boundary(name.len().saturating_sub(WIDTH))..]
    }

    /// The piece of the line that holds the column, trimmed. It is empty for code that no line stands for.
    pub fn text(&self, location: Location) -> &'a str {
        let Some(line) = self.line(location) else { return "" };
        let column = (location.column as usize).min(line.len()).saturating_sub(1);
        let start = column - column % WIDTH;
        line[line.floor_char_boundary(start)..line.ceil_char_boundary(start + WIDTH)].trim()
    }

    fn line(&self, location: Location) -> Option<&'a str> {
        self.lines.get(location.file as usize)?.get(location.line.checked_sub(1)? as usize).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shows_the_piece_that_holds_the_column() {
        let text = format!("  first\r\nx{}last", "é".repeat(WIDTH));
        let files = [SourceFile { name: "a.ax".into(), text, ..Default::default() }];
        let excerpts = Excerpts::new(&files);
        let at = |file, line, column| excerpts.text(Location { file, line, column });
        assert_eq!(at(0, 1, 3), "first");
        assert_eq!(at(0, 2, 1), format!("x{}", "é".repeat(WIDTH / 2)));
        assert_eq!(at(0, 2, 2 * WIDTH as u32 + 2), "élast");
        assert_eq!(at(0, 2, u32::MAX), "élast");
        assert_eq!([at(0, 0, 0), at(0, 3, 1), at(1, 1, 1)], ["", "", ""]);
    }
}
