//! Collects a compilation's files and what is wrong with them.

use aeonix_format::{Location, SourceFile};
use aeonix_grammar::Span;
use rustc_hash::FxHashSet;

use super::excerpt::{Excerpt, printable};
use super::{Completion, Diagnostic, Diagnostics, Severity};
use crate::refusal::Refusal;

/// The most diagnostics that are shown.
const SHOWN: usize = 50;

/// The most bytes of a message or its help.
const MESSAGE_LENGTH: usize = 600;

/// A span in one of the program's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Site {
    pub file: u32,
    pub span: Span,
}

#[derive(Default)]
pub(crate) struct Reporter {
    files: Vec<SourceFile>,
    /// For each file, the offset at which each line starts.
    line_starts: Vec<Vec<u32>>,
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    /// An editor gets every diagnostic, and the types in a file whose braces do not pair.
    pub is_for_editor: bool,
    pub has_unreliable_tree: bool,
    pub notes: Notes,
    /// The places of the errors that the parser has found.
    pub syntax_errors: FxHashSet<Site>,
}

/// What only an editor wants to know.
#[derive(Debug, Default)]
pub(crate) struct Notes {
    /// Each use of a name, with its declaration. That of a module is the start of its file.
    pub links: Vec<(Site, Site)>,
    /// Of what is no value.
    pub descriptions: Vec<(Site, String)>,
    pub completions: Vec<Completion>,
}

struct Problem {
    site: Option<Site>,
    message: String,
    help: String,
}

impl Reporter {
    /// Gives the file's number.
    pub fn add_file(&mut self, file: SourceFile) -> u32 {
        let starts = file.text.match_indices('\n').map(|(offset, _)| offset as u32 + 1);
        self.line_starts.push(std::iter::once(0).chain(starts).collect());
        self.files.push(file);
        self.files.len() as u32 - 1
    }

    pub fn files(&self) -> &[SourceFile] {
        &self.files
    }

    pub fn location(&self, site: Site) -> Location {
        let starts = &self.line_starts[site.file as usize];
        let line = starts.partition_point(|start| *start <= site.span.start);
        Location { file: site.file, line: line as u32, column: site.span.start - starts[line - 1] + 1 }
    }

    /// `site` is `None` for what lies in no file's text, such as an option.
    pub fn error(&mut self, site: Option<Site>, message: impl Into<String>, help: impl Into<String>) {
        self.errors.push(Problem { site, message: message.into(), help: help.into() });
    }

    /// A translation's style is nothing that its user could mend, so that gets none.
    pub fn warn(&mut self, site: Site, message: impl Into<String>, help: impl Into<String>) {
        if !self.files[site.file as usize].originals.is_empty() {
            return;
        }
        self.warnings.push(Problem { site: Some(site), message: message.into(), help: help.into() });
    }

    /// Gives a stage's product, or reports its refusal.
    pub fn accept<T>(&mut self, outcome: Result<T, Refusal>) -> Option<T> {
        outcome.map_err(|refusal| self.refuse(refusal)).ok()
    }

    fn refuse(&mut self, Refusal { location, message, help }: Refusal) {
        self.error(self.site(location), message, help);
    }

    /// From a location to the end of its file.
    pub fn site(&self, location: Location) -> Option<Site> {
        let starts = self.line_starts.get(location.file as usize)?;
        let start = starts.get(location.line.checked_sub(1)? as usize)? + location.column.saturating_sub(1);
        Some(Site { file: location.file, span: Span { start, end: u32::MAX } })
    }

    pub fn error_count(&self) -> usize {
        self.errors.len()
    }

    /// How many files, errors and warnings there are.
    pub fn mark(&self) -> [usize; 3] {
        [self.files.len(), self.errors.len(), self.warnings.len()]
    }

    /// Forgets all that has come since the mark.
    pub fn rewind(&mut self, [files, errors, warnings]: [usize; 3]) {
        self.files.truncate(files);
        self.line_starts.truncate(files);
        self.errors.truncate(errors);
        self.warnings.truncate(warnings);
        self.notes = Notes::default();
    }

    /// Drops all errors but the first so many.
    pub fn keep_errors(&mut self, count: usize) {
        self.errors.truncate(count);
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// Whether there are so many errors that it is no use working on the wording of more.
    pub fn is_flooded(&self) -> bool {
        self.errors.len() > 4 * SHOWN
    }

    /// The errors if there are any, since warnings on a broken program mislead; else the warnings.
    pub fn diagnostics(&self) -> Diagnostics {
        let (severity, problems) = if self.has_errors() {
            (Severity::Error, &self.errors)
        } else {
            (Severity::Warning, &self.warnings)
        };
        let mut problems: Vec<&Problem> = problems.iter().collect();
        problems.sort_by_key(|problem| problem.site);
        // A unit that is checked for several hooks repeats its errors.
        let mut seen = FxHashSet::default();
        problems.retain(|problem| seen.insert((problem.site, &problem.message)));
        let shown = if self.is_for_editor { usize::MAX } else { SHOWN };
        let list = problems.iter().take(shown).map(|problem| Diagnostic {
            severity,
            message: shorten(&problem.message),
            help: shorten(&problem.help),
            excerpt: problem.site.map(|site| self.excerpt(site)),
            span: problem.site.map(|site| site.span),
            is_of_syntax: problem.site.is_some_and(|site| self.syntax_errors.contains(&site)),
        });
        Diagnostics { list: list.collect(), omitted: problems.len().saturating_sub(shown) }
    }

    fn excerpt(&self, site: Site) -> Excerpt {
        let file = &self.files[site.file as usize];
        if let Some((original, mark)) = file.origin(self.location(site)) {
            let text = original.text.lines().nth(mark.origin.line.saturating_sub(1) as usize).unwrap_or("");
            let start = mark.origin.column.saturating_sub(1) as usize;
            return Excerpt::new(&original.name, mark.origin.line, text, start..start + mark.length as usize);
        }
        let line = self.location(site).line;
        let line_start = self.line_starts[site.file as usize][line as usize - 1] as usize;
        let text = file.text[line_start..].lines().next().unwrap_or("");
        let mark = site.span.range();
        Excerpt::new(&file.name, line, text, mark.start - line_start..mark.end - line_start)
    }
}

/// Drops the middle of a text that quotes something huge.
pub(crate) fn shorten(text: &str) -> String {
    if text.len() <= MESSAGE_LENGTH {
        return printable(text);
    }
    let head = &text[..text.floor_char_boundary(MESSAGE_LENGTH / 2)];
    let tail = &text[text.ceil_char_boundary(text.len() - MESSAGE_LENGTH / 2)..];
    printable(&format!("{head} ... {tail}"))
}
