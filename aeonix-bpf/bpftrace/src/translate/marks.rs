//! Where each part of a translation comes from. Marks travel inside the text while it is put together, between two
//! control characters that it otherwise never has.

use aeonix_format::{Location, Mark, Original};

use crate::Span;

pub fn mark(Span { file, start, end }: Span) -> String {
    format!("\u{1}{file} {start} {end}\u{1}")
}

/// Takes the marks out of the text.
pub fn separate(marked: &str, originals: &[Original]) -> (String, Vec<Mark>) {
    let starts = |original: &Original| -> Vec<u32> {
        std::iter::once(0).chain(original.text.match_indices('\n').map(|(at, _)| at as u32 + 1)).collect()
    };
    let line_starts: Vec<_> = originals.iter().map(starts).collect();
    let (mut text, mut marks, mut at) = (String::new(), Vec::new(), (1, 1));
    for (position, piece) in marked.split('\u{1}').enumerate() {
        if position % 2 == 0 {
            text += piece;
            at = match piece.rsplit_once('\n') {
                Some((_, last)) => (at.0 + piece.matches('\n').count() as u32, last.len() as u32 + 1),
                None => (at.0, at.1 + piece.len() as u32),
            };
        } else if let [file, start, end] = piece.split(' ').flat_map(str::parse).collect::<Vec<u32>>()[..] {
            let starts = &line_starts[file as usize];
            let line = starts.partition_point(|&line_start| line_start <= start);
            let origin = Location { file, line: line as u32, column: start - starts[line - 1] + 1 };
            marks.push(Mark { at, origin, length: end - start });
        }
    }
    (text, marks)
}
