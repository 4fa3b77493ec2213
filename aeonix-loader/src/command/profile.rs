//! Adds up the stacks that a program prints, for `--flamegraph` and `--pprof` to write when the trace ends.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use aeonix_bpf::flags::OutputFormat;
use aeonix_format::{Channel, Content, Probe, Trigger};
use aeonix_runtime::{Fields, Folder, Line, Loss, Sink, Snapshot, SourceLine, Stage};
use rustc_hash::FxHashMap;

use super::arguments::Arguments;
use super::{Failure, create_file, flame_graph, is_same_file, pprof, say};
use crate::error::Doing;
use crate::{Error, Program};

/// The most bytes of different stacks that are kept. A row with a time in it makes a new one for every event.
const MOST_BYTES: usize = 128 << 20;
/// Roughly what a stack takes beside its text.
const BYTES_PER_STACK: usize = 64;
const OVERFLOW: &str = "(further stacks)";

#[derive(Clone, Copy)]
enum Form {
    FlameGraph,
    Pprof,
}

pub struct Profile {
    files: Vec<(Form, PathBuf, File)>,
    folder: Folder,
    /// Whether the stacks would only scroll past a person who is about to see them drawn.
    replaces_text: bool,
    /// The time between two hits, if the program's only hook is a clock.
    period: Option<Duration>,
    start: SystemTime,
    weights: FxHashMap<String, u64>,
    bytes: usize,
    lost: u64,
}

/// Each file that is asked for, with its flag.
fn wanted(arguments: &Arguments) -> impl Iterator<Item = (Form, &'static str, &PathBuf)> {
    let all = [
        (Form::FlameGraph, "--flamegraph", &arguments.flamegraph),
        (Form::Pprof, "--pprof", &arguments.pprof),
    ];
    all.into_iter().filter_map(|(form, flag, path)| Some((form, flag, path.as_ref()?)))
}

/// Refuses a program that could never fill the files.
pub fn check(program: &Program, arguments: &Arguments) -> Result<(), Failure> {
    match wanted(arguments).next() {
        Some((form, flag, _)) if !Folder::new(&program.manifest.interface, true).has_stacks() => {
            Err(Failure::Usage(format!(
                "{flag} has nothing to {}: the program prints no stacks\n  \
             help: count them, as in `count(task.ustack)`, or use `--tool profile`",
                if matches!(form, Form::FlameGraph) { "draw" } else { "write" }
            )))
        }
        _ => Ok(()),
    }
}

fn period_of(program: &Program) -> Option<Duration> {
    let mut probes = program.entries().filter(|entry| matches!(entry.trigger, Trigger::Probe(_)));
    match (&probes.next()?.trigger, probes.next()) {
        (Trigger::Probe(Probe::Sampler(sampler)), None) if sampler.is_clock() => {
            Some(Duration::from_nanos(if sampler.is_frequency {
                1_000_000_000 / sampler.rate.max(1)
            } else {
                sampler.rate
            }))
        }
        _ => None,
    }
}

impl Profile {
    /// Creates the files, so that a bad path shows before anything is traced.
    pub fn create(
        program: &Program,
        arguments: &Arguments,
        output: BorrowedFd<'_>,
    ) -> Result<Option<Profile>, Failure> {
        let (mut files, mut taken) =
            (Vec::new(), Vec::from_iter(arguments.output.iter().map(|path| ("-o", path))));
        for (form, flag, path) in wanted(arguments) {
            if let Some((other, _)) = taken.iter().find(|(_, other)| is_same_file(other, path)) {
                return Err(Failure::Usage(format!("{other} and {flag} both name {}", path.display())));
            }
            files.push((form, path.clone(), create_file(flag, path, arguments)?));
            taken.push((flag, path));
        }
        Ok((!files.is_empty()).then(|| Profile {
            files,
            folder: Folder::new(&program.manifest.interface, true),
            replaces_text: arguments.run.format == OutputFormat::Text && output.is_terminal(),
            period: period_of(program),
            start: SystemTime::now(),
            weights: FxHashMap::default(),
            bytes: 0,
            lost: 0,
        }))
    }

    /// A sink that adds to the profile, and passes the output on.
    pub fn before<'a>(&'a mut self, next: Box<dyn Sink + 'a>) -> Box<dyn Sink + 'a> {
        Box::new(Collector { profile: self, next })
    }

    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    /// Writes the files, and tells what they lack.
    pub fn write(mut self, mut reports: impl Write, quiet: bool) -> Result<(), Error> {
        for (form, path, file) in &self.files {
            self.write_one(*form, file).doing(&format!("write {}", path.display()))?;
        }
        let mut warnings = self.folder.take_warnings().to_vec();
        for path in self.files.iter().map(|(_, path, _)| path.display()) {
            if self.bytes > MOST_BYTES {
                warnings.push(format!(
                    "there were too many different stacks, so {path} shows some as {OVERFLOW}"
                ));
            }
            if self.is_empty() {
                warnings.push(format!("no stacks were recorded, so {path} shows none"));
            }
        }
        warnings.iter().for_each(|warning| say(&mut reports, &format!("warning: {warning}")));
        for (_, path, _) in self.files.iter().filter(|_| !quiet && !self.is_empty()) {
            say(&mut reports, &format!("wrote {}", path.display()));
        }
        Ok(())
    }

    fn write_one(&self, form: Form, file: &File) -> io::Result<()> {
        let (file, sources) = (BufWriter::new(file), self.folder.sources());
        match form {
            Form::FlameGraph => flame_graph::write(&self.weights, sources, unit(sources), self.lost, file),
            Form::Pprof => {
                let period = self.period.filter(|_| unit(sources) == SAMPLES);
                let mut stacks =
                    Vec::from_iter(self.weights.iter().map(|(stack, weight)| (stack.as_str(), *weight)));
                stacks.sort_unstable();
                let heading =
                    pprof::Heading { unit: unit(sources), period, start: self.start, lost: self.lost };
                pprof::write(stacks.into_iter(), &heading, file)
            }
        }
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
}

const SAMPLES: &str = "samples";

/// What follows each weight. A state's own name, such as `off_us`, says best what it counts.
fn unit(sources: &[String]) -> &str {
    match sources {
        [name] if name.chars().all(|character| character.is_alphanumeric() || character == '_') => name,
        names if names.iter().all(|name| name.starts_with("count(")) => SAMPLES,
        _ => "in total",
    }
}

struct Collector<'a> {
    profile: &'a mut Profile,
    next: Box<dyn Sink + 'a>,
}

impl Sink for Collector<'_> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        self.profile.folder.line(line).into_iter().for_each(|stack| self.profile.add(stack, 1));
        self.next.line(line)
    }

    fn text(&mut self, text: &Line<'_>, channel: Channel, at: SourceLine<'_>) -> io::Result<()> {
        self.profile.folder.line(text).into_iter().for_each(|stack| self.profile.add(stack, 1));
        self.next.text(text, channel, at)
    }

    fn spell(&mut self, text: &Line<'_>, out: &mut Vec<u8>) {
        self.next.spell(text, out);
    }

    fn reach(&mut self, stage: Stage) -> io::Result<()> {
        self.next.reach(stage)
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        self.profile.folder.row(fields).into_iter().for_each(|stack| self.profile.add(stack, 1));
        self.next.row(fields)
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        if let Some(stacks) = self.profile.folder.state(snapshot) {
            stacks.into_iter().for_each(|(stack, weight)| self.profile.add(stack, weight));
            // Of `stats` and histograms the profile has only the sums.
            if self.profile.replaces_text && matches!(snapshot.state().content, Content::Value(_)) {
                return Ok(());
            }
        }
        self.next.state(snapshot)
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        self.profile.lost = self.profile.lost.saturating_add(loss.count);
        self.next.loss(loss)
    }

    fn redraw(&mut self) -> io::Result<()> {
        self.next.redraw()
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
        let mut graph = Profile {
            files: vec![(Form::FlameGraph, file.path().to_owned(), file.reopen().unwrap())],
            period: None,
            start: SystemTime::now(),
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
        graph.write(&mut reports, true).unwrap();
        assert!(String::from_utf8(reports).unwrap().contains("too many different stacks"));
        assert!(std::fs::read_to_string(file.path()).unwrap().contains(OVERFLOW));
    }
}
