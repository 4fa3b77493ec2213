//! What a terminal can show beyond plain text.

use std::env;
use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;

/// How to print text. The default suits files and pipes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Style {
    pub colour: bool,
    pub unicode: bool,
    pub can_redraw: bool,
    pub is_terminal: bool,
}

/// The parts of the output that stand out, by their escape sequences.
#[derive(Clone, Copy, Debug)]
pub(super) struct Paint(&'static str);

impl Paint {
    pub const NAME: Paint = Paint("\x1b[1;36m");
    pub const HEADER: Paint = Paint("\x1b[1m");
    pub const BAR: Paint = Paint("\x1b[32m");
    pub const EDGE: Paint = Paint("\x1b[2m");
}

impl Style {
    /// The richest that `output` and the environment allow.
    pub fn of(output: &impl IsTerminal) -> Style {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        if !output.is_terminal() || variable("TERM").is_some_and(|name| name == "dumb") {
            return Style { is_terminal: output.is_terminal(), ..Style::default() };
        }
        let is_utf8 = |locale: OsString| {
            let locale = String::from_utf8_lossy(locale.as_bytes()).to_ascii_lowercase();
            locale.contains("utf-8") || locale.contains("utf8")
        };
        Style {
            colour: variable("NO_COLOR").is_none(),
            can_redraw: true,
            is_terminal: true,
            unicode: ["LC_ALL", "LC_CTYPE", "LANG"].into_iter().find_map(variable).is_some_and(is_utf8),
        }
    }

    /// Paints what `write` appends.
    pub(super) fn paint(self, paint: Paint, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let (before, after) = if self.colour { (paint.0, "\x1b[0m") } else { ("", "") };
        out.extend_from_slice(before.as_bytes());
        write(out);
        out.extend_from_slice(after.as_bytes());
    }

    pub(super) fn paint_text(self, paint: Paint, text: &str, out: &mut Vec<u8>) {
        self.paint(paint, out, |out| out.extend_from_slice(text.as_bytes()));
    }
}
