//! `--flamegraph`: adds up the stacks that a program prints, and draws them when the trace ends.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use aeonix_bpf::flags::OutputFormat;
use aeonix_format::Content;
use aeonix_runtime::{Fields, Folder, Line, Loss, Sink, Snapshot};
use inferno::flamegraph::color::{BackgroundColor, Color, PaletteMap, StrokeColor};
use inferno::flamegraph::{Direction, Options, TextTruncateDirection};
use rustc_hash::FxHashMap;

use super::arguments::Arguments;
use super::{Failure, create_file, is_same_file, say};
use crate::error::Doing;
use crate::{Error, Program};

/// The most bytes of different stacks that are kept. A row with a time in it makes a new one for every event.
const MOST_BYTES: usize = 128 << 20;
/// Roughly what a stack takes beside its text.
const BYTES_PER_STACK: usize = 64;
const OVERFLOW: &str = "(further stacks)";

/// Roughly how many frames fit a browser's window from top to bottom.
const FRAMES_PER_SCREEN: usize = 50;
/// With more stacks, many frames are no wider than their edges would be.
const MOST_STACKS_WITH_EDGES: usize = 200;

const EMPTY_GRAPH: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="1200" height="60">
<text x="50%" y="36" text-anchor="middle" font-family="monospace">No stacks were recorded</text>
</svg>
"#;

pub struct FlameGraph {
    path: PathBuf,
    file: File,
    folder: Folder,
    /// Whether the stacks would only scroll past a person who is about to see them drawn.
    replaces_text: bool,
    weights: FxHashMap<String, u64>,
    bytes: usize,
    lost: u64,
}

/// Refuses a program that could never fill the graph.
pub fn check(program: &Program, arguments: &Arguments) -> Result<(), Failure> {
    if arguments.flamegraph.is_none() || Folder::new(&program.manifest.interface, true).has_stacks() {
        return Ok(());
    }
    Err(Failure::Usage(
        "--flamegraph has nothing to draw: the program prints no stacks\n  \
         help: count them, as in `count(task.ustack)`, or use `--tool profile`"
            .into(),
    ))
}

impl FlameGraph {
    /// Creates the file, so that a bad path shows before anything is traced.
    pub fn create(
        program: &Program,
        arguments: &Arguments,
        output: BorrowedFd<'_>,
    ) -> Result<Option<FlameGraph>, Failure> {
        let Some(path) = &arguments.flamegraph else { return Ok(None) };
        if arguments.output.as_ref().is_some_and(|output| is_same_file(output, path)) {
            return Err(Failure::Usage(format!("-o and --flamegraph both name {}", path.display())));
        }
        Ok(Some(FlameGraph {
            path: path.clone(),
            file: create_file("--flamegraph", path, arguments)?,
            folder: Folder::new(&program.manifest.interface, true),
            replaces_text: arguments.run.format == OutputFormat::Text && output.is_terminal(),
            weights: FxHashMap::default(),
            bytes: 0,
            lost: 0,
        }))
    }

    /// A sink that adds to the graph, and passes the output on.
    pub fn before<'a>(&'a mut self, next: Box<dyn Sink + 'a>) -> Box<dyn Sink + 'a> {
        Box::new(Collector { graph: self, next })
    }

    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    /// Writes the file, and tells what the graph lacks.
    pub fn draw(mut self, mut reports: impl Write, quiet: bool) -> Result<(), Error> {
        let path = self.path.display();
        self.write().doing(&format!("write {path}"))?;
        let mut warnings = self.folder.take_warnings().to_vec();
        if self.bytes > MOST_BYTES {
            warnings
                .push(format!("there were too many different stacks, so {path} shows some as {OVERFLOW}"));
        }
        if self.is_empty() {
            warnings.push(format!("no stacks were recorded, so {path} shows none"));
        }
        warnings.iter().for_each(|warning| say(&mut reports, &format!("warning: {warning}")));
        if !quiet && !self.is_empty() {
            say(reports, &format!("wrote {path}"));
        }
        Ok(())
    }

    fn add(&mut self, mut stack: String, weight: u64) {
        if !self.weights.contains_key(&stack) {
            self.bytes = self.bytes.saturating_add(stack.len() + BYTES_PER_STACK);
            if self.bytes > MOST_BYTES {
                stack = OVERFLOW.to_owned();
            }
        }
        let total = self.weights.entry(stack).or_default();
        *total = total.saturating_add(weight);
    }

    fn write(&self) -> io::Result<()> {
        let mut file = BufWriter::new(&self.file);
        if self.is_empty() {
            return file.write_all(EMPTY_GRAPH.as_bytes()).and_then(|()| file.flush());
        }
        if self.weights.values().try_fold(0_u64, |sum, &weight| sum.checked_add(weight)).is_none() {
            return Err(io::Error::other("the weights of the stacks add up to more than 64 bits"));
        }
        // Inferno sorts whole lines, which cuts `f` in two where `f2` is its neighbour. It leaves a chart's lines
        // in their order, the last one first.
        let mut stacks = Vec::from_iter(&self.weights);
        stacks.sort_unstable_by(|(left, _), (right, _)| right.split(';').cmp(left.split(';')));
        let lines: Vec<_> = stacks.iter().map(|(stack, weight)| format!("{stack} {weight}")).collect();

        let mut palette = PaletteMap::default();
        for frame in self.weights.keys().flat_map(|stack| stack.split(';')).chain([""]) {
            if palette.get(frame).is_none() {
                palette.insert(frame, colour(frame));
            }
        }
        let mut options = Options::default();
        options.flame_chart = true;
        options.palette_map = Some(&mut palette);
        options.bgcolors = Some(BackgroundColor::Flat(Color::new(255, 255, 255)));
        options.text_truncate_direction = TextTruncateDirection::Right;
        // Without an edge, neighbours of a like shade read as one frame.
        if lines.len() <= MOST_STACKS_WITH_EDGES {
            options.stroke_color = StrokeColor::Color(Color::new(240, 240, 240));
        }
        // One deep stack would leave the first screen all but empty.
        if lines.iter().any(|line| line.split(';').count() > FRAMES_PER_SCREEN) {
            options.direction = Direction::Inverted;
        }
        // The default is too narrow for a monospaced font, so shortened names would run into the next frame.
        options.font_width = 0.63;
        let sources = self.folder.sources().join(", ").replace(char::is_control, " ");
        options.title = format!("Flame graph of {sources}");
        options.subtitle = (self.lost > 0).then(|| format!("losses during the trace: {}", self.lost));
        options.count_name = unit(self.folder.sources()).to_owned();
        inferno::flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), file)
    }
}

/// What follows each weight. A state's own name, such as `off_us`, says best what it counts.
fn unit(sources: &[String]) -> &str {
    match sources {
        [name] if name.chars().all(|character| character.is_alphanumeric() || character == '_') => name,
        names if names.iter().all(|name| name.starts_with("count(")) => "samples",
        _ => "in total",
    }
}

/// Blue for the kernel and warm for the rest, in a shade that follows from the name.
fn colour(frame: &str) -> Color {
    let hash = frame.bytes().fold(0_u8, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte));
    match frame {
        "" => Color::new(210, 210, 210),
        _ if frame.ends_with(Folder::KERNEL_MARK) => Color::new(120 + hash / 4, 175 + hash / 6, 240),
        _ => Color::new(250, 135 + hash / 3, 70 + hash % 40),
    }
}

struct Collector<'a> {
    graph: &'a mut FlameGraph,
    next: Box<dyn Sink + 'a>,
}

impl Sink for Collector<'_> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        self.graph.folder.line(line).into_iter().for_each(|stack| self.graph.add(stack, 1));
        self.next.line(line)
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        self.graph.folder.row(fields).into_iter().for_each(|stack| self.graph.add(stack, 1));
        self.next.row(fields)
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        if let Some(stacks) = self.graph.folder.state(snapshot) {
            stacks.into_iter().for_each(|(stack, weight)| self.graph.add(stack, weight));
            // Of `stats` and histograms the graph has only the sums.
            if self.graph.replaces_text && matches!(snapshot.state().content, Content::Value(_)) {
                return Ok(());
            }
        }
        self.next.state(snapshot)
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        self.graph.lost = self.graph.lost.saturating_add(loss.count);
        self.next.loss(loss)
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.next.notice(text)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.next.flush()
    }
}

#[cfg(test)]
mod tests {
    use aeonix_format::Interface;

    use super::*;

    #[test]
    fn stacks_past_the_limit_keep_their_weight() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut graph = FlameGraph {
            path: file.path().to_owned(),
            file: file.reopen().unwrap(),
            folder: Folder::new(&Interface::default(), true),
            replaces_text: false,
            weights: FxHashMap::default(),
            bytes: MOST_BYTES - BYTES_PER_STACK - "first".len(),
            lost: 0,
        };
        for (stack, weight) in [("first", 1), ("second", 2), ("third", 4), ("first", 8)] {
            graph.add(stack.to_owned(), weight);
        }
        assert_eq!(graph.weights, FxHashMap::from_iter([("first".into(), 9), (OVERFLOW.into(), 6)]));

        let mut reports = Vec::new();
        graph.draw(&mut reports, true).unwrap();
        assert!(String::from_utf8(reports).unwrap().contains("too many different stacks"));
        assert!(std::fs::read_to_string(file.path()).unwrap().contains(OVERFLOW));
    }
}
