//! Reads what a file test's comments expect, and holds a run against it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::architecture::with_numbers;
use crate::process::Outcome;

#[derive(Default)]
pub struct Expectations {
    stdout: Vec<String>,
    stderr: Vec<String>,
    status: Option<i32>,
    /// Those of the linked modules too.
    pub marks: Vec<Mark>,
    pub arguments: Vec<String>,
    /// If there are any, even none, the file is not interpreted.
    pub loader_arguments: Option<Vec<String>>,
    pub is_vm_only: bool,
    /// Whether it runs once more without full preemption, where the loader attaches in another way.
    pub also_voluntary: bool,
    pub is_module: bool,
    /// Whether compiling it reads tracepoint formats, or types that the running kernel may lack.
    pub needs_description: bool,
}

/// A message that must point at a line.
#[derive(Debug)]
pub struct Mark {
    pub kind: MarkKind,
    /// Without its folder, which depends on where the compiler was started.
    pub file: String,
    pub line: usize,
    pub texts: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MarkKind {
    Error,
    Warning,
    Fault,
}

impl Expectations {
    pub fn read(path: &Path) -> Result<Expectations> {
        let mut expected = Expectations::default();
        let mut files = vec![path.to_owned()];
        let mut next = 0;
        while let Some(file) = files.get(next).cloned() {
            let text = with_numbers(&String::from_utf8_lossy(&fs::read(&file)?));
            let own = Expectations::parse(&file.file_name().unwrap_or_default().to_string_lossy(), &text)?;
            match next {
                0 => expected = own,
                _ => expected.marks.extend(own.marks),
            }
            for module in linked_files(path, &text) {
                if !files.contains(&module) {
                    files.push(module);
                }
            }
            next += 1;
        }
        let says_nothing = expected.stdout.is_empty()
            && expected.stderr.is_empty()
            && expected.marks.is_empty()
            && expected.status.is_none();
        ensure!(
            expected.is_module || !says_nothing,
            "the file expects nothing, and is not marked `//@ module`"
        );
        ensure!(
            expected.compiles() || expected.stdout.is_empty() && expected.stderr.is_empty(),
            "the file expects an error, so it never runs and the output that it expects is not checked"
        );
        Ok(expected)
    }

    pub fn parse(file: &str, text: &str) -> Result<Expectations> {
        let mut expected = Expectations::default();
        for (number, line) in (1..).zip(text.lines()) {
            let start = ["//>", "//~", "//@"].iter().filter_map(|marker| line.find(marker)).min();
            let Some((marker, rest)) = start.map(|start| line[start..].split_at(3)) else { continue };
            match marker {
                "//>" => expected.stdout.push(rest.strip_prefix(' ').unwrap_or(rest).to_owned()),
                "//~" => expected.add_mark(file, number, rest).with_context(|| format!("{file}:{number}"))?,
                _ => expected.add_setting(rest).with_context(|| format!("{file}:{number}"))?,
            }
        }
        Ok(expected)
    }

    fn add_mark(&mut self, file: &str, number: usize, comment: &str) -> Result<()> {
        let rest = comment.trim_start_matches('^');
        let line = number.checked_sub(comment.len() - rest.len()).context("it points above the file")?;
        let (name, text) = split(rest);
        ensure!(!text.is_empty(), "`{name}` needs a text");
        let kind = match name {
            "error" => MarkKind::Error,
            "warning" => MarkKind::Warning,
            "fault" => MarkKind::Fault,
            "also" => {
                self.marks.last_mut().context("`also` follows nothing")?.texts.push(text.into());
                return Ok(());
            }
            _ => bail!("unknown comment `//~ {name}`"),
        };
        self.marks.push(Mark { kind, file: file.into(), line, texts: vec![text.into()] });
        Ok(())
    }

    fn add_setting(&mut self, comment: &str) -> Result<()> {
        match split(comment) {
            ("stderr", text) if !text.is_empty() => self.stderr.push(text.into()),
            ("status", number) => self.status = Some(number.parse()?),
            ("args", words) => self.arguments.extend(shell_words::split(words)?),
            ("load", words) => {
                self.loader_arguments.get_or_insert_default().extend(shell_words::split(words)?)
            }
            ("vm-only", "") => self.is_vm_only = true,
            ("also-voluntary", "") => (self.is_vm_only, self.also_voluntary) = (true, true),
            ("described", "") => self.needs_description = true,
            ("module", "") => self.is_module = true,
            _ => bail!("unknown comment `//@{comment}`"),
        }
        Ok(())
    }

    pub fn compiles(&self) -> bool {
        self.marks.iter().all(|mark| mark.kind != MarkKind::Error)
    }

    #[track_caller]
    pub fn assert_met_by(&self, outcome: &Outcome) {
        outcome.assert_stdout(&self.stdout).assert_status(self.status.unwrap_or(0));
        for text in &self.stderr {
            outcome.assert_stderr_has(text);
        }
        for mark in self.marks.iter().filter(|mark| mark.kind == MarkKind::Fault) {
            let reports = |line: &str| mark.is_named_in(line) && mark.has_texts_in(line);
            assert!(
                outcome.stderr.lines().any(reports),
                "standard error does not report {mark:?}\n{outcome}"
            );
        }
        if self.stderr.is_empty() && self.marks.is_empty() {
            outcome.assert_no_complaint();
        }
    }
}

impl Mark {
    pub fn has_texts_in(&self, message: &str) -> bool {
        self.texts.iter().all(|text| message.contains(text))
    }

    fn is_named_in(&self, message: &str) -> bool {
        let place = format!("{}:{}", self.file, self.line);
        message.split(&place).skip(1).any(|after| !after.starts_with(|next: char| next.is_ascii_digit()))
    }
}

fn split(comment: &str) -> (&str, &str) {
    let (name, text) = comment.split_once(':').unwrap_or((comment, ""));
    (name.trim(), text.trim())
}

/// The files beside `root` that the `link` lines of a text name.
fn linked_files(root: &Path, text: &str) -> Vec<PathBuf> {
    let targets = text.lines().filter_map(|line| line.strip_prefix("link ")?.split([' ', ';', '{']).next());
    let path = |target: &str| root.with_file_name(target.trim_end_matches('.').replace('.', "/") + ".ax");
    targets.map(path).filter(|path| path.is_file()).collect()
}
