//! Stacks and symbols: addresses that print as the names of what lies there.

use std::fmt::Debug;
use std::path::PathBuf;
use std::sync::Arc;

use aeonix_format::{LossKind, TextKind, frame, process_mark, word_at};

/// Knows what lies at addresses.
pub trait Symboliser: Debug + Send + Sync {
    /// A name for each frame, which may hold any text. In a stack an address may stand for several frames, or for none
    /// if it is the tracer's own.
    fn names(&self, addresses: &Addresses<'_>) -> Vec<String>;

    /// All that is known of the same frames.
    fn frames(&self, addresses: &Addresses<'_>) -> Vec<Frame> {
        addresses.iter().map(Frame::at).collect()
    }

    /// What has kept names from being known since the last call: a kind, a count and a cause for each.
    fn take_losses(&self) -> Vec<(LossKind, u64, String)>;
}

/// A function that an address lies in, or an inlined copy of one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub address: u64,
    pub name: Option<String>,
    /// From the function's start to the address.
    pub distance: Option<u64>,
    pub is_inlined: bool,
    pub line: Option<(PathBuf, u32)>,
    /// The mapped file, and the offset in it.
    pub file: Option<(PathBuf, u64)>,
}

impl Frame {
    /// One of which nothing else is known.
    pub fn at(address: u64) -> Frame {
        Frame { address, ..Frame::default() }
    }
}

/// A symboliser behind a thin reference, since every value that is being read carries one.
#[derive(Clone, Debug)]
pub(crate) struct Names(pub Arc<dyn Symboliser>);

/// A stack, or the one address of a symbol.
#[derive(Clone, Copy, Debug)]
pub struct Addresses<'a> {
    pub(crate) kind: TextKind,
    pub(crate) bytes: &'a [u8],
    pub(crate) names: Option<&'a Names>,
}

/// Whose addresses they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProcessMark {
    /// The process's id in the loader's PID namespace.
    pub process: u32,
    /// The inode number of its executable at the time.
    pub program: u64,
}

impl<'a> Addresses<'a> {
    /// Whether they are a stack.
    pub fn is_stack(&self) -> bool {
        self.kind.is_stack()
    }

    /// `None` for the kernel.
    pub fn owner(&self) -> Option<ProcessMark> {
        let word = |offset| word_at(self.bytes, offset).unwrap_or(0);
        self.kind.is_in_user_space().then(|| ProcessMark {
            process: word(process_mark::PROCESS) as u32,
            program: word(process_mark::PROGRAM),
        })
    }

    /// The addresses, the innermost first.
    pub fn iter(&self) -> impl Iterator<Item = u64> + Clone + use<'a> {
        let is_end = |word: u64| word == frame::INCOMPLETE || frame::as_deferred(word).is_some();
        let is_frame = self.is_stack();
        self.words()
            .filter(move |&word| !(is_frame && is_end(word)))
            .map(move |word| if is_frame { frame::split(word).0 } else { word })
    }

    /// The same with the marks of [`frame`].
    pub fn words(&self) -> impl ExactSizeIterator<Item = u64> + Clone + use<'a> {
        let start = if self.kind.is_in_user_space() { process_mark::SIZE as usize } else { 0 };
        self.bytes.get(start..).unwrap_or_default().as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
    }

    /// The names, the innermost first. They come from traced programs, so escape them for any output.
    pub fn names(&self) -> Vec<String> {
        match self.names {
            Some(Names(symboliser)) if self.words().len() > 0 => symboliser.names(self),
            _ => self.iter().map(|address| format!("{address:#x}")).collect(),
        }
    }

    /// All that is known of each frame. Its texts need escaping too.
    pub fn frames(&self) -> Vec<Frame> {
        match self.names {
            Some(Names(symboliser)) if self.words().len() > 0 => symboliser.frames(self),
            _ => self.iter().map(Frame::at).collect(),
        }
    }

    /// The first name. A symbol that was never set is at address 0.
    pub fn name(&self) -> String {
        self.names().into_iter().next().unwrap_or_else(|| "0x0".into())
    }
}
