//! Runs `#test` units in the interpreter, against made-up events.

mod capture;
mod event;
mod hits;
mod runner;
mod world;

use std::fmt;

use aeonix_format::SourceFile;
use aeonix_runtime::SourceLine;

use self::runner::Runner;
use crate::diagnostics::shorten;
use crate::stages::run_stages;
use crate::{Diagnostics, Options, Source, check, lower};

/// How one test went.
#[derive(Clone, Debug)]
pub struct Verdict {
    pub name: String,
    /// The file and line.
    pub at: String,
    pub has_passed: bool,
    /// Why it failed, and what else was lost.
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub message: String,
    /// The number and text of the line that it is about.
    pub source: Option<(u32, String)>,
    /// The two sides of a failed comparison.
    pub operands: Option<[String; 2]>,
}

/// Gives a verdict for each of the root file's tests, in order, and the warnings. Each test starts from fresh state.
pub fn run(source: &Source, options: &Options) -> Result<(Vec<Verdict>, Diagnostics), Diagnostics> {
    let attach = Some(options.attach.clone().unwrap_or_default());
    let options = Options { is_for_tests: true, attach, ..options.clone() };
    run_stages(|reporter| {
        let program = check::check(source, &options, reporter)?;
        let module = reporter.accept(lower::lower(&program))?;
        let files = reporter.files().to_vec();
        let runner = Runner::new(&program, &module, &files, &options.kernel);
        let mut runner = runner.map_err(|error| reporter.error(None, error.message, error.help)).ok()?;
        Some(program.testing.tests.iter().map(|test| runner.run(test)).collect())
    })
}

impl Finding {
    fn new(message: impl fmt::Display) -> Finding {
        Finding { message: message.to_string(), source: None, operands: None }
    }

    fn at(place: SourceLine, files: &[SourceFile], message: impl fmt::Display) -> Finding {
        let file = files.iter().find(|file| file.name == place.file);
        let text = file.and_then(|file| file.text.lines().nth((place.line as usize).checked_sub(1)?));
        Finding { source: text.map(|text| (place.line, text.trim().to_owned())), ..Finding::new(message) }
    }
}

/// Whole lines.
impl fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let word = if self.has_passed { "ok" } else { "FAILED" };
        writeln!(formatter, "{word:<7} {}: {}", shorten(&self.at), self.name)?;
        for Finding { message, source, operands } in &self.findings {
            writeln!(formatter, "    {}", shorten(message))?;
            if let Some((number, text)) = source {
                writeln!(formatter, "    {number:>6} | {}", shorten(text))?;
            }
            if let Some([left, right]) = operands {
                writeln!(formatter, "      left:  {left}\n      right: {right}")?;
            }
        }
        Ok(())
    }
}
