//! The rows that tell the sink how to print.

use std::io;

use aeonix_format::Channel;
use aeonix_runtime::{Fields, Line, Loss, Sink, Snapshot, SourceLine, Value};

use crate::settings::{DEFAULT_STRING_LENGTH, DEFAULT_TRAILER};

pub enum Directive {
    /// How many to announce.
    Probes(i128),
    Settings(Settings),
    /// For the next print of the map with this label.
    Next(String, Options),
}

pub struct Settings {
    /// A string of this length has been cut, and gets the trailer.
    pub max_strlen: usize,
    pub trailer: Vec<u8>,
    pub debug_info: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            max_strlen: DEFAULT_STRING_LENGTH as usize,
            trailer: DEFAULT_TRAILER.into(),
            debug_info: false,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// 0 for all.
    pub top: usize,
    /// 0 for none.
    pub divisor: i128,
    pub is_hidden: bool,
    /// Whether the map is being zeroed, so that the keys which it loses are still to be printed.
    pub keeps_keys: bool,
}

impl Directive {
    pub fn of(fields: &Fields<'_>) -> Option<Directive> {
        use Value::{Bool, Int, String as Text};
        let first =
            fields.names().next().filter(|first| ["probes", "max_strlen", "next_map"].contains(first))?;
        Some(match (first, &fields.clone().map(|(_, value)| value).collect::<Vec<_>>()[..]) {
            ("probes", &[Int(count)]) => Directive::Probes(count.into()),
            ("max_strlen", &[Int(length), Text(trailer), Bool(debug_info)]) => {
                Directive::Settings(Settings {
                    max_strlen: length as usize,
                    trailer: trailer.into(),
                    debug_info,
                })
            }
            ("next_map", &[Text(label), Int(top), Int(divisor), Bool(is_shown), Bool(keeps_keys)]) => {
                let options =
                    Options { top: top as usize, divisor: divisor.into(), is_hidden: !is_shown, keeps_keys };
                Directive::Next(String::from_utf8_lossy(label).into_owned(), options)
            }
            _ => return None,
        })
    }
}

/// Lets a script print in one of Aeonix's own formats. Those show a map whole and undivided.
pub struct WithoutDirectives<'a> {
    next: Box<dyn Sink + 'a>,
    /// The labels of the maps whose next print only empties them.
    hidden: Vec<String>,
}

impl<'a> WithoutDirectives<'a> {
    pub fn new(next: Box<dyn Sink + 'a>) -> Self {
        WithoutDirectives { next, hidden: Vec::new() }
    }
}

impl Sink for WithoutDirectives<'_> {
    fn line(&mut self, line: &Line<'_>) -> io::Result<()> {
        self.next.line(line)
    }

    fn text(&mut self, text: &Line<'_>, channel: Channel, at: SourceLine<'_>) -> io::Result<()> {
        self.next.text(text, channel, at)
    }

    fn row(&mut self, fields: &Fields<'_>) -> io::Result<()> {
        match Directive::of(fields) {
            Some(Directive::Next(label, Options { is_hidden: true, .. })) => self.hidden.push(label),
            Some(_) => {}
            None => return self.next.row(fields),
        }
        Ok(())
    }

    fn state(&mut self, snapshot: &Snapshot<'_>) -> io::Result<()> {
        match self.hidden.iter().position(|label| label == snapshot.state().label()) {
            Some(position) => drop(self.hidden.swap_remove(position)),
            None => return self.next.state(snapshot),
        }
        Ok(())
    }

    fn loss(&mut self, loss: &Loss<'_>) -> io::Result<()> {
        self.next.loss(loss)
    }

    fn notice(&mut self, text: &str) -> io::Result<()> {
        self.next.notice(text)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.next.flush()
    }
}
