//! What `emit_file` and `shell` fetch from outside the program, and print.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::thread;

use aeonix_format::{Channel, Format, Layout, Origin, Piece, TextKind, WORD};
use rustix::fs::{Mode, OFlags};

use super::Assume;
use super::children::Children;
use super::losses::Cause;
use crate::{Line, Sink, SourceLine, Values, escaped};

/// The most bytes of a file, or of a command's output.
pub(super) const MOST_BYTES: usize = 16 << 20;

/// Hands the sink a text, or what it stands for. Gives the cause if some of that is lost.
pub(super) fn deliver(
    text: &Line<'_>,
    channel: Channel,
    at: SourceLine<'_>,
    children: &mut Children,
    sink: &mut dyn Sink,
) -> io::Result<Option<Cause>> {
    let (Channel::File(_) | Channel::Shell) = channel else {
        return sink.text(text, channel, at).map(|()| None);
    };
    let (mut name, mut content) = (Vec::new(), Vec::new());
    sink.spell(text, &mut name);
    let outcome = match channel {
        Channel::File(limit) => read(&name, limit, children.settings.assume.as_ref(), &mut content),
        _ => {
            // The command shares standard error, and may take long.
            sink.flush()?;
            children.run_shell(OsStr::from_bytes(&name), &mut content)
        }
    };
    let failure = outcome.err().map(|error| Cause {
        sort: error.raw_os_error().unwrap_or(0).unsigned_abs(),
        message: format!("{}: {error}", escaped(&name)),
    });
    if failure.is_none() || !content.is_empty() {
        let capacity = (content.len() as u32).next_multiple_of(WORD);
        let mut value = [&(content.len() as u64).to_le_bytes(), &content[..]].concat();
        value.resize((WORD + capacity) as usize, 0);
        let layout = [Layout::Text { kind: TextKind::String, capacity }];
        let values = Values::read(&layout, &value).expect("it has just been given that size");
        let pieces = &[Piece::Value(Format { origin: Origin::File, ..Format::default() })];
        sink.text(&Line { pieces, values }, channel, at)?;
    }
    Ok(failure)
}

/// Never waits, as it would for a FIFO.
fn read(path: &[u8], limit: Option<u32>, assume: Option<&Assume>, content: &mut Vec<u8>) -> io::Result<()> {
    let mut read = || {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
        let wanted = limit.map_or(u64::MAX, u64::from).min(MOST_BYTES as u64 + 1);
        file.take(wanted).read_to_end(content)?;
        cut(content)
    };
    let Some(Assume(assume)) = assume else { return read() };
    thread::scope(|scope| {
        let reader = thread::Builder::new().spawn_scoped(scope, || assume().and_then(|()| read()))?;
        reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// It is an error if there is more than [`MOST_BYTES`].
pub(super) fn cut(content: &mut Vec<u8>) -> io::Result<()> {
    if content.len() <= MOST_BYTES {
        return Ok(());
    }
    content.truncate(MOST_BYTES);
    Err(io::Error::other(format!("only the first {} MiB are printed", MOST_BYTES >> 20)))
}
