//! Tells what an object will do, without running it.
//!
//! It assumes nothing of the file. Whatever text it takes from there goes through [`escaped`], so none can command a
//! terminal or start a line.

mod code;
mod hooks;
pub(crate) mod summary;
mod trust;

use std::fmt::Write;

use aeonix_format::object::reader::{self, Contents};
use aeonix_format::{Manifest, ObjectError, Recipe, SourceFile};
use aeonix_runtime::escaped;

use crate::{Compiled, Options, Source, compile};

/// For names that are printed many times. No path is longer.
const LONGEST_SHOWN: usize = 4200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// Hooks, timers, configs, state, commands, host calls and kernel data
    Summary,
    /// The source files that the object carries
    Source,
    /// The maps, and the instructions beside their source lines
    Code,
}

/// Those parts of the report on an object, in the order given.
pub fn report(object: &[u8], parts: &[Part]) -> Result<String, ObjectError> {
    let sections = match Manifest::from_section(object) {
        Err(ObjectError::Older { .. }) => of_older(object)?,
        // The verdict takes a compile, which only the summary needs.
        manifest if parts.contains(&Part::Summary) => of_present(object, &manifest?, trust::describe)?,
        manifest => of_present(object, &manifest?, |_, _, _| String::new())?,
    };
    let part = |part: &Part| match part {
        Part::Summary => sections.summary.as_str(),
        Part::Source => &sections.source,
        Part::Code => &sections.code,
    };
    Ok(parts.iter().map(part).collect::<Vec<_>>().join("\n"))
}

#[derive(Default)]
struct Sections {
    summary: String,
    source: String,
    code: String,
}

fn of_present(
    object: &[u8],
    manifest: &Manifest,
    heading: impl Fn(&[u8], &Manifest, &Contents<'_>) -> String,
) -> Result<Sections, ObjectError> {
    let contents = reader::read(object, manifest).map_err(ObjectError::Damaged)?;
    Ok(Sections {
        // Even the summary must not pass over an instruction that has no known meaning.
        code: code::listing(&contents, manifest).map_err(ObjectError::Damaged)?,
        summary: heading(object, manifest, &contents) + &summary::describe(manifest, &contents),
        source: source(&manifest.files),
    })
}

/// The loader would run what its source compiles to now, so that is what is described.
fn of_older(object: &[u8]) -> Result<Sections, ObjectError> {
    let recipe = Recipe::from_object(object)?;
    let heading = trust::describe_older(&recipe, reader::is_sealed(object).map_err(ObjectError::Damaged)?);
    let sections = match compile(&Source::upgraded(&recipe), &Options::default().with_build(recipe.build)) {
        Ok(Compiled { object, .. }) => {
            of_present(&object, &Manifest::from_section(&object)?, |_, _, _| heading.clone())?
        }
        Err(errors) => {
            let first = errors.iter().next().map(|error| shown(error.message())).unwrap_or_default();
            Sections {
                summary: format!("{heading}  It does not compile here: {first}\n"),
                ..Sections::default()
            }
        }
    };
    Ok(Sections { source: source(&recipe.files), ..sections })
}

fn source(files: &[SourceFile]) -> String {
    let mut out = String::new();
    for file in files {
        _ = writeln!(out, "{}Source of {}", if out.is_empty() { "" } else { "\n" }, shown(&file.name));
        for (number, line) in (1..).zip(file.text.lines()) {
            _ = writeln!(out, "{number:>8} | {}", escaped(line.replace('\t', "    ").as_bytes()));
        }
    }
    out
}

/// A name from the object, harmless and of a bounded length.
fn shown(text: impl AsRef<[u8]>) -> String {
    match text.as_ref().split_at_checked(LONGEST_SHOWN) {
        Some((start, rest @ [_, ..])) => format!("{}... ({} more bytes)", escaped(start), rest.len()),
        _ => escaped(text.as_ref()),
    }
}
