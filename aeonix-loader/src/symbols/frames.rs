//! The frames that an address stands for, and how each prints.

use aeonix_runtime::{Frame, escaped};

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

impl FrameStyle {
    pub(super) fn texts(self, frames: Vec<Frame>) -> Vec<String> {
        frames.into_iter().map(|frame| self.text(frame)).collect()
    }

    pub(super) fn text(self, Frame { address, name, distance, line, file, .. }: Frame) -> String {
        let Some(name) = name else {
            let in_file = file.as_ref().and_then(|(path, offset)| Some((path.file_name()?, offset)));
            return in_file
                .map_or(format!("{address:#x}"), |(file, offset)| format!("{}+{offset:#x}", file.display()));
        };
        match (self, line, distance) {
            (FrameStyle::Line, Some((path, line)), _) => {
                format!("{name} ({}:{line})", escaped(path.as_os_str().as_encoded_bytes()))
            }
            (FrameStyle::Offset | FrameStyle::Line, _, Some(distance)) => format!("{name}+{distance:#x}"),
            _ => name,
        }
    }
}

/// What lies that far into a function.
pub(super) fn within(name: String, distance: u64) -> Frame {
    Frame { name: Some(name), distance: Some(distance), ..Frame::default() }
}

/// The frame for an address, from that for the `site` which was looked up in its place.
pub(super) fn moved(frame: Frame, site: u64, address: u64) -> Frame {
    Frame { address, distance: frame.distance.map(|distance| distance + (address - site)), ..frame }
}
