//! From a script's files to its tree.

pub mod ast;
mod build;
mod declarations;
mod literals;
mod outline;
mod preprocess;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use aeonix_format::Original;
use aeonix_grammar::limits::SOURCE_SIZE;
use pest::Parser;
use pest::error::InputLocation;
use pest::iterators::Pairs;

use self::ast::Script;
use self::build::Builder;
use self::grammar::{Grammar, Rule};
use crate::{Invocation, Problem, Result};

pub use self::ast::Span;
pub use self::literals::integer;

mod grammar {
    #[derive(pest_derive::Parser)]
    #[grammar = "syntax/bpftrace.pest"]
    pub struct Grammar;
}

/// The most files in one script.
const FILES: usize = 256;

/// Reads a script with what it includes and imports, and adds each file to `files`.
pub fn read(root: Original, invocation: &Invocation, files: &mut Vec<Original>) -> Result<Script> {
    let mut reader = Reader { script: Script::default(), files, invocation, seen: Vec::new() };
    reader.files.push(root);
    for header in &invocation.includes {
        reader.include(header, Path::new(""), Span::default()).map_err(|it| Problem { span: None, ..it })?;
    }
    reader.read(0, Rule::script)?;
    Ok(reader.script)
}

/// Whether a text that is no Aeonix is a script: it parses as one, and its first probe is of a known kind.
pub fn is_script(text: &str) -> bool {
    let Ok(outline) = outline::outline(text, 0) else { return false };
    let pairs = parse(Rule::script, &outline.text, Span::default()).into_iter().flatten();
    let point =
        pairs.filter(|pair| pair.as_rule() == Rule::probe).flat_map(|probe| probe.into_inner()).next();
    point.is_some_and(|point| crate::probes::Kind::of(point.as_str()).is_some())
}

struct Reader<'a> {
    script: Script,
    files: &'a mut Vec<Original>,
    invocation: &'a Invocation,
    seen: Vec<PathBuf>,
}

impl Reader<'_> {
    fn read(&mut self, file: u32, rule: Rule) -> Result<()> {
        let mut outline = outline::outline(&self.files[file as usize].text, file)?;
        let folder = Path::new(&self.files[file as usize].name).parent().unwrap_or(Path::new("")).to_owned();
        self.preprocess(&mut outline, &folder)?;
        let start = Span { file, ..Span::default() };
        let pairs = parse(rule, &outline.text, start)?;
        let text = &self.files[file as usize].text;
        let imports = Builder::new(text, start, outline.comments).file(pairs, &mut self.script)?;
        imports.into_iter().try_for_each(|(name, span)| self.import(&name, &folder, span))
    }

    fn import(&mut self, name: &str, folder: &Path, span: Span) -> Result<()> {
        let path = folder.join(name);
        if name.ends_with(".c") || name.starts_with("stdlib/") {
            return Err(Problem::unsupported(span, "an import of C code", "Aeonix has no C compiler in it"));
        }
        if let Ok(entries) = path.read_dir() {
            let mut names: Vec<_> =
                entries.flatten().filter_map(|it| it.file_name().into_string().ok()).collect();
            names.retain(|name| [".bt", ".h", ".bpf.c"].iter().any(|ending| name.ends_with(ending)));
            names.sort();
            let mut files = names.iter().filter(|name| path.join(name).is_file());
            return files.try_for_each(|name| self.import(name, &path, span));
        }
        self.open(&path, if name.ends_with(".h") { Rule::header } else { Rule::script }, span)
    }

    fn open(&mut self, path: &Path, rule: Rule, span: Span) -> Result<()> {
        let failed = |cause: String| Problem::new(span, format!("cannot read {}: {cause}", path.display()));
        let real = path.canonicalize().map_err(|error| failed(error.to_string()))?;
        if self.seen.contains(&real) {
            return Ok(());
        }
        if self.files.len() == FILES || !real.is_file() {
            return Err(failed(format!("a script is made of at most {FILES} regular files")));
        }
        let mut bytes = Vec::new();
        let read =
            File::open(&real).and_then(|file| file.take(SOURCE_SIZE as u64 + 1).read_to_end(&mut bytes));
        read.map_err(|error| failed(error.to_string()))?;
        let text = aeonix_grammar::decode(&bytes).map_err(|undecodable| failed(undecodable.error.message))?;
        self.seen.push(real);
        self.files.push(Original { name: path.display().to_string(), text });
        self.read(self.files.len() as u32 - 1, rule)
    }
}

/// `text` starts at `start`.
fn parse(rule: Rule, text: &str, start: Span) -> Result<Pairs<'_, Rule>> {
    Grammar::parse(rule, text).map_err(|error| {
        let (InputLocation::Pos(at) | InputLocation::Span((at, _))) = error.location;
        let rest = &text[at..];
        let is_letter = |character: char| character.is_ascii_alphanumeric() || "_$@".contains(character);
        let first = rest.chars().next().map_or(0, char::len_utf8);
        let token = &rest[..rest.find(|character| !is_letter(character)).unwrap_or(rest.len()).max(first)];
        let at = start.start + at as u32;
        let span = Span { start: at, end: at + token.len() as u32, ..start };
        let found = if token.is_empty() { "end of file".to_owned() } else { format!("`{token}`") };
        let pest::error::ErrorVariant::ParsingError { positives, .. } = error.variant else {
            return Problem::new(span, "this is nested too deeply");
        };
        let help = match () {
            _ if positives.contains(&Rule::assign) => "a `;` or an operator may be missing before it",
            _ if positives.contains(&Rule::block) => "a block in `{ }` should come here",
            _ if positives.contains(&Rule::operand) => "a value should come here",
            _ if positives.contains(&Rule::infix) => "an operator or a closing bracket should come here",
            _ if positives.contains(&Rule::attach_point) => "a probe looks like `kprobe:vfs_read { ... }`",
            _ => "",
        };
        Problem::new(span, format!("syntax error, unexpected {found}")).help(help)
    })
}
