//! Aligns cells in columns.

use std::iter;

use aeonix_format::Format;
use unicode_width::UnicodeWidthStr;

use crate::cursor::Simple;
use crate::text::push_frames;
use crate::{Fields, Summary, Value};
use aeonix_format::Origin;

const GAP: usize = 2;

/// One long path must not push the next column off the screen in every row.
const WIDEST: usize = 64;

/// The rendered cells of one row. It is reused, so that rows allocate nothing.
#[derive(Debug, Default)]
pub struct Cells {
    text: Vec<u8>,
    /// Where each cell ends, and whether it is a number.
    ends: Vec<(usize, bool)>,
    /// The lines of the row's stacks, each after a line end.
    below: Vec<u8>,
}

impl Cells {
    pub fn clear(&mut self) {
        self.text.clear();
        self.ends.clear();
        self.below.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn below(&self) -> &[u8] {
        &self.below
    }

    pub fn push(&mut self, text: &str, is_number: bool) {
        self.text.extend_from_slice(text.as_bytes());
        self.ends.push((self.text.len(), is_number));
    }

    pub fn push_value(&mut self, value: &Value<'_>) {
        if let Value::Stack(stack) = value {
            let follows_stack = !self.below.is_empty();
            self.below.push(b'\n');
            return push_frames(stack, follows_stack, &mut self.below);
        }
        let start = self.text.len();
        value.render(&Format::default(), &mut self.text);
        self.end_cell(start, matches!(value, Value::Int(_) | Value::Unsigned(_) | Value::Float(_)));
    }

    pub fn push_fields(&mut self, mut fields: Fields<'_>) {
        loop {
            while let Some((_, simple)) = fields.next_simple() {
                let start = self.text.len();
                simple.render(Origin::Traced, &mut self.text);
                self.end_cell(start, matches!(simple, Simple::Int(_)));
            }
            let Some((_, field)) = fields.next() else { return };
            self.push_value(&field);
        }
    }

    #[inline]
    fn end_cell(&mut self, start: usize, is_number: bool) {
        // An empty cell would shift the fields of whoever splits the row at spaces.
        if self.text.len() == start {
            self.text.extend_from_slice(b"\"\"");
        }
        self.ends.push((self.text.len(), is_number));
    }

    /// Gives each part of a tuple or record a cell of its own.
    pub fn spread(&mut self, value: Value<'_>) {
        match value {
            Value::Tuple(elements) => elements.for_each(|element| self.push_value(&element)),
            Value::Record { fields, .. } if has_summary(&fields) => {
                fields.for_each(|(_, field)| match field {
                    Value::Summary(_) => self.spread(field),
                    _ => self.push_value(&field),
                })
            }
            Value::Record { fields, .. } => self.push_fields(fields),
            Value::Summary(summary) => summary.columns().iter().for_each(|figure| self.push(figure, true)),
            _ => self.push_value(&value),
        }
    }

    /// The headings for the cells that [`spread`](Self::spread) makes. Those without a name get `name`.
    pub fn spread_headings(&mut self, value: Value<'_>, name: &str) {
        match value {
            Value::Tuple(elements) => {
                let columns = elements.enumerate().filter(|(_, element)| !matches!(element, Value::Stack(_)));
                columns.for_each(|(position, _)| self.push(&format!("{name}.{position}"), false));
            }
            Value::Record { fields, .. } => fields.for_each(|(name, field)| match field {
                Value::Summary(summary) => Summary::column_names(summary.scale())
                    .iter()
                    .for_each(|figure| self.push(&format!("{name}.{figure}"), true)),
                Value::Stack(_) => {}
                _ => self.push(name, false),
            }),
            Value::Summary(summary) => {
                Summary::column_names(summary.scale()).iter().for_each(|figure| self.push(figure, true))
            }
            Value::Stack(_) => {}
            _ => self.push(name, false),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let starts = iter::once(0).chain(self.ends.iter().map(|&(end, _)| end));
        starts.zip(&self.ends).map(|(start, &(end, is_number))| (&self.text[start..end], is_number))
    }
}

#[derive(Debug, Default)]
pub struct Columns(Vec<Column>);

#[derive(Clone, Copy, Debug, Default)]
struct Column {
    width: usize,
    is_number: bool,
}

impl Columns {
    /// Widens the columns to hold a row. Numbers go right.
    pub fn fit(&mut self, cells: &Cells) {
        self.0.resize(self.0.len().max(cells.ends.len()), Column::default());
        for (column, (text, is_number)) in self.0.iter_mut().zip(cells.iter()) {
            column.width = column.width.max(width_of(text).min(WIDEST));
            column.is_number |= is_number;
        }
    }

    /// Leaves room for rows that are not known yet.
    pub fn reserve(&mut self, for_number: usize, for_text: usize) {
        for column in &mut self.0 {
            column.width = column.width.max(if column.is_number { for_number } else { for_text });
        }
    }

    /// Appends a row. A cell that is too wide is never cut: it shifts the next ones until there is room again.
    pub fn render(&self, cells: &Cells, out: &mut Vec<u8>) {
        let (mut edge, mut position, mut gap) = (0, 0, 0);
        for (column, (text, _)) in self.0.iter().zip(cells.iter()) {
            let width = width_of(text);
            let wanted = if column.is_number { (edge + column.width).saturating_sub(width) } else { edge };
            let start = wanted.max(position + gap);
            out.resize(out.len() + start - position, b' ');
            out.extend_from_slice(text);
            (edge, position, gap) = (edge + column.width + GAP, start + width, GAP);
        }
        out.extend_from_slice(&cells.below);
    }
}

/// In a terminal's columns.
#[inline]
fn width_of(text: &[u8]) -> usize {
    if text.is_ascii() { text.len() } else { str::from_utf8(text).map_or(text.len(), UnicodeWidthStr::width) }
}

fn has_summary(fields: &Fields<'_>) -> bool {
    fields.clone().any(|(_, field)| matches!(field, Value::Summary(_)))
}
