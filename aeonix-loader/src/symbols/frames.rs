//! The frames that an address stands for, and how each prints.

use std::path::PathBuf;

use aeonix_runtime::escaped;

/// How the frames of a stack, and symbols, print.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum FrameStyle {
    /// `handle`
    #[default]
    Name,
    /// `handle+0x1a`
    Offset,
    /// `handle (server.c:42)`, or without debug information, as with offsets
    Line,
}

/// A function, or an inlined copy of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub name: String,
    /// From the function's start to the address that was looked up. An inlined copy has none.
    pub distance: Option<u64>,
    pub line: Option<(PathBuf, u32)>,
}

impl Frame {
    pub fn at(name: String, distance: u64) -> Frame {
        Frame { name, distance: Some(distance), line: None }
    }

    /// `beyond` is how far the frame's own address lies past the one that was looked up.
    pub fn text(&self, style: FrameStyle, beyond: u64) -> String {
        match (style, &self.line, self.distance) {
            (FrameStyle::Line, Some((path, line)), _) => {
                format!("{} ({}:{line})", self.name, escaped(path.as_os_str().as_encoded_bytes()))
            }
            (FrameStyle::Offset | FrameStyle::Line, _, Some(distance)) => {
                format!("{}+{:#x}", self.name, distance + beyond)
            }
            _ => self.name.clone(),
        }
    }
}
