//! Draws diagnostics with miette.

use std::fmt::{self, Display};

use aeonix_runtime::Style;
use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, SourceCode, ThemeCharacters, ThemeStyles};

use super::{Diagnostic, Diagnostics, Severity};

pub(super) fn write(out: &mut impl fmt::Write, diagnostics: &Diagnostics, style: Style) -> fmt::Result {
    let mut theme = GraphicalTheme {
        characters: if style.unicode { ThemeCharacters::unicode() } else { ThemeCharacters::ascii() },
        styles: if style.colour { ThemeStyles::ansi() } else { ThemeStyles::none() },
    };
    theme.characters.error = "error:".to_owned();
    theme.characters.warning = "warning:".to_owned();
    // Unwrapped messages can be searched for.
    let handler = GraphicalReportHandler::new_themed(theme).with_wrap_lines(false);
    for (position, diagnostic) in diagnostics.list.iter().enumerate() {
        if position > 0 {
            writeln!(out)?;
        }
        handler.render_report(out, diagnostic)?;
    }
    match diagnostics.omitted {
        0 => Ok(()),
        omitted => writeln!(out, "\n  ... and {omitted} more, not shown"),
    }
}

impl miette::Diagnostic for Diagnostic {
    fn severity(&self) -> Option<miette::Severity> {
        Some(match self.severity {
            Severity::Error => miette::Severity::Error,
            Severity::Warning => miette::Severity::Warning,
        })
    }

    fn help<'a>(&'a self) -> Option<Box<dyn Display + 'a>> {
        Diagnostic::help(self).map(|help| Box::new(help) as _)
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        self.excerpt.as_ref().map(|excerpt| excerpt as _)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let mark = self.excerpt.as_ref()?.mark.clone();
        Some(Box::new(std::iter::once(LabeledSpan::underline(mark))))
    }
}
