//! Output for spreadsheets: tables, each under its header, with an empty line between two.

use std::cell::RefCell;
use std::io::{self, Write};
use std::{iter, ptr};

use aeonix_format::{Action, Content, Format, Interface, Layout};
use csv::{ByteRecord, Writer, WriterBuilder};
use rustc_hash::FxHashMap;

use super::Lines;
use super::folding::push_stack;
use crate::cursor::Simple;
use crate::{Bucket, Fields, Held, Line, Loss, Sink, Snapshot, Summary, Value, push_escaped};
use aeonix_format::Origin;

/// A spreadsheet takes a cell that starts with one of these for a formula. Some take the full-width forms too.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Prints output as CSV to one writer, and losses as text to another.
pub struct CsvSink<O: Write, R: Write> {
    writer: Writer<Batch<O, R>>,
    header: Option<Vec<String>>,
    /// The fields of the last row, if its table is the current one. This spares most rows a look at their names.
    last_fields: Option<*const [(String, Layout)]>,
    row: Row,
    /// How often each state that an `emitln` names has been printed.
    prints: FxHashMap<String, i64>,
}

/// The CSV writer lends what it writes to only as a shared reference.
struct Batch<O, R>(RefCell<Lines<O, R>>);

impl<O, R> Write for Batch<O, R> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().pending.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<O: Write, R: Write> CsvSink<O, R> {
    pub fn new(output: O, reports: R, command: &'static str, interface: &Interface) -> Self {
        let shown = interface.outputs.iter().filter_map(|output| match output.action {
            Action::Show { state, .. } => Some((interface.states[state.index()].name.clone(), 0)),
            _ => None,
        });
        let batch = Batch(RefCell::new(Lines::new(output, reports, command)));
        CsvSink {
            writer: WriterBuilder::new().flexible(true).from_writer(batch),
            header: None,
            last_fields: None,
            row: Row::default(),
            prints: shown.collect(),
        }
    }

    /// Starts a table, unless the current one has these columns.
    fn use_columns(&mut self, mut names: Vec<String>) -> io::Result<()> {
        self.last_fields = None;
        // A key's field may be called `state` or `count` as well.
        for position in 1..names.len() {
            while names[..position].contains(&names[position]) {
                names[position].push('_');
            }
        }
        if self.header.as_ref() == Some(&names) {
            return Ok(());
        }
        if self.header.is_some() {
            self.writer.get_ref().0.borrow_mut().end_line()?;
        }
        names.iter().for_each(|name| self.row.push_text(name.as_bytes()));
        self.header = Some(names);
        self.end_row()
    }

    fn end_row(&mut self) -> io::Result<()> {
        self.writer.write_byte_record(&self.row.cells)?;
        self.row.cells.clear();
        self.writer.flush()?;
        self.writer.get_ref().0.borrow_mut().flush_if_full()
    }
}

impl<O: Write, R: Write> Sink for CsvSink<O, R> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        if !matches!(self.header.as_deref(), Some([name]) if name == "text") {
            self.use_columns(vec!["text".to_owned()])?;
        }
        let mut text = std::mem::take(&mut self.row.line);
        text.clear();
        line.render_unescaped(&mut text);
        match str::from_utf8(&text).map(str::parse::<i64>) {
            Ok(Ok(..0)) => self.row.cells.push_field(&text),
            _ => self.row.push_text(&text),
        }
        self.row.line = text;
        self.end_row()
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        let layouts = fields.fields.as_slice();
        if !self.last_fields.is_some_and(|last| ptr::eq(last, layouts)) {
            let mut names = Vec::new();
            layouts.iter().for_each(|(name, layout)| name_columns(name.clone(), layout, &mut names));
            self.use_columns(names)?;
            self.last_fields = Some(layouts);
        }
        self.row.spread_fields(fields.clone());
        self.end_row()
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        let state = snapshot.state();
        let print = self.prints.get_mut(&state.name).map(|count| {
            *count += 1;
            *count
        });
        let mut names = vec!["state".to_owned()];
        names.extend(print.map(|_| "print".to_owned()));
        state.keys.iter().for_each(|keys| name_whole("key", &keys.layout, &mut names));
        match &state.content {
            Content::Value(layout) => name_whole("value", layout, &mut names),
            Content::Stats if snapshot.figure.is_some() => name_whole("value", &Layout::INT, &mut names),
            Content::Stats => names.extend(Summary::column_names(None).iter().map(ToString::to_string)),
            Content::Histogram(buckets) => {
                let all = Summary::column_names(Some(*buckets)).iter().chain(&["lo", "hi", "in_bucket"]);
                names.extend(all.map(ToString::to_string));
            }
        }
        self.use_columns(names)?;

        for (key, held) in snapshot.entries() {
            self.row.push_text(state.label().as_bytes());
            print.into_iter().for_each(|print| self.row.push_number(print));
            key.into_iter().for_each(|key| self.row.spread(key));
            match held {
                Held::Value(value) => self.row.spread(value),
                Held::Summary(summary) => {
                    self.row.cells.extend(summary.columns());
                    if summary.scale().is_some() {
                        self.buckets(&summary)?;
                        continue;
                    }
                }
            }
            self.end_row()?;
        }
        Ok(())
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        self.writer.get_ref().0.borrow_mut().report(loss)
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.writer.get_ref().0.borrow_mut().notice(text)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.get_ref().0.borrow_mut().flush()
    }
}

impl<O: Write, R: Write> CsvSink<O, R> {
    /// Repeats the row so far for each bucket that holds anything, or once for an empty histogram.
    fn buckets(&mut self, summary: &Summary<'_>) -> io::Result<()> {
        let mut filled = summary.buckets().filter(|bucket| bucket.count > 0);
        let start = self.row.cells.clone();
        for bucket in iter::once(filled.next()).chain(filled.map(Some)) {
            self.row.cells.clone_from(&start);
            let edge = |edge: Option<i128>, open| {
                edge.filter(|&edge| edge != open).map_or(String::new(), |edge| edge.to_string())
            };
            self.row.cells.extend([
                edge(bucket.map(|bucket| bucket.low), Bucket::LOWEST),
                edge(bucket.map(|bucket| bucket.high), Bucket::HIGHEST),
                bucket.map_or(0, |bucket| bucket.count).to_string(),
            ]);
            self.end_row()?;
        }
        Ok(())
    }
}

/// Names the columns of a key or value. A record's fields need no name before theirs.
fn name_whole(name: &str, layout: &Layout, names: &mut Vec<String>) {
    match layout {
        Layout::Record { fields, .. } => {
            fields.iter().for_each(|(name, field)| name_columns(name.clone(), field, names));
        }
        _ => name_columns(name.to_owned(), layout, names),
    }
}

/// Names the cells that [`Row::spread`] makes.
fn name_columns(name: String, layout: &Layout, names: &mut Vec<String>) {
    match layout {
        Layout::Tuple(elements) => {
            for (position, element) in elements.iter().enumerate() {
                name_columns(format!("{name}.{position}"), element, names);
            }
        }
        Layout::Record { fields, .. } => {
            fields.iter().for_each(|(field, layout)| name_columns(format!("{name}.{field}"), layout, names));
        }
        Layout::Summary(buckets) => {
            names.extend(Summary::column_names(*buckets).iter().map(|figure| format!("{name}.{figure}")));
        }
        _ => names.push(name),
    }
}

/// The cells of one row. The two vectors only lend their room.
#[derive(Default)]
struct Row {
    cells: ByteRecord,
    cell: Vec<u8>,
    line: Vec<u8>,
}

impl Row {
    /// Gives each part of a tuple or record a cell of its own.
    fn spread(&mut self, value: Value<'_>) {
        match value {
            Value::Tuple(elements) => elements.for_each(|element| self.spread(element)),
            Value::Record { fields, .. } => self.spread_fields(fields),
            Value::Summary(summary) => self.cells.extend(summary.columns()),
            _ => self.push_value(value),
        }
    }

    fn spread_fields(&mut self, mut fields: Fields<'_>) {
        loop {
            match fields.next_simple() {
                Some((_, Simple::Int(number))) => self.push_number(number),
                Some((_, Simple::String(text))) => self.push_text(text),
                None => match fields.next() {
                    Some((_, field)) => self.spread(field),
                    None => return,
                },
            }
        }
    }

    fn push_value(&mut self, value: Value<'_>) {
        match value {
            Value::Dynamic { content, .. } => content.for_each(|content| self.push_value(content)),
            Value::Option(mut payload) => match payload.next() {
                Some(payload) => self.push_value(payload),
                None => self.cells.push_field(b""),
            },
            Value::Int(number) => self.push_number(number),
            // Its minus sign starts no formula.
            Value::Float(number) if number.is_finite() => {
                self.cells.push_field(format!("{number:?}").as_bytes())
            }
            Value::Stack(stack) => self.push_rendered(|cell| push_stack(&stack, cell)),
            _ => self.push_rendered(|cell| value.render(&Format::default(), cell)),
        }
    }

    fn push_number(&mut self, number: i64) {
        self.cells.push_field(itoa::Buffer::new().format(number).as_bytes());
    }

    /// The escapes keep each row on one line, and a terminal safe.
    fn push_text(&mut self, text: &[u8]) {
        self.push_rendered(|cell| push_escaped(text, Origin::Traced, cell));
    }

    fn push_rendered(&mut self, render: impl FnOnce(&mut Vec<u8>)) {
        self.cell.clear();
        render(&mut self.cell);
        if self.cell.first().is_some_and(u8::is_ascii_alphanumeric) && !self.cell.contains(&b';') {
            return self.cells.push_field(&self.cell);
        }
        // Where the comma is the decimal mark, a spreadsheet starts a cell after each semicolon, quoted or not.
        let text = String::from_utf8_lossy(&self.cell);
        let mut defused = String::with_capacity(text.len());
        for part in text.split_inclusive(';') {
            defused.extend(is_formula(part).then_some('\''));
            defused.push_str(part);
        }
        self.cells.push_field(defused.as_bytes());
    }
}

fn is_formula(text: &str) -> bool {
    text.trim_start_matches(|character: char| character.is_whitespace() || character == '"')
        .starts_with(FORMULA_STARTS)
}
