//! Stacks in each mode, and symbols.

use aeonix_binary::mappings::open_regular;
use aeonix_runtime::{Addresses, Frame};

use crate::types::StackMode;

/// It starts with a line end, and each frame ends with one.
pub fn text(stack: &Addresses<'_>, mode: StackMode, debug_info: bool) -> String {
    let lines: Vec<String> = match mode {
        StackMode::Raw => stack.iter().map(|address| format!("{address:x}")).collect(),
        _ => {
            let frames = stack
                .frames()
                .into_iter()
                .filter(|it| !it.is_inlined || debug_info && mode != StackMode::BuildId);
            frames.map(|frame| line(&frame, mode, debug_info, stack.owner().is_some())).collect()
        }
    };
    lines.into_iter().fold("\n".into(), |text, line| text + &line + "\n")
}

fn line(frame: &Frame, mode: StackMode, debug_info: bool, is_user: bool) -> String {
    let Frame { address, name, distance, is_inlined, line, file } = frame;
    let place = match (name, distance.filter(|_| !is_inlined)) {
        (Some(name), Some(distance)) => format!("{name}+{distance}"),
        (Some(name), None) => name.clone(),
        (None, _) => format!("{address:#x}"),
    };
    match mode {
        StackMode::Perf if *is_inlined => format!("\t{address:x} {place} (inlined)"),
        StackMode::Perf if is_user => {
            format!(
                "\t{address:x} {place} ({})",
                file.as_ref().map_or("[unknown]".into(), |(path, _)| path.to_string_lossy())
            )
        }
        StackMode::Perf => format!("\t{address:x} {place}"),
        StackMode::BuildId | StackMode::Raw => {
            let build = |(path, offset): &(std::path::PathBuf, u64)| {
                let id = aeonix_binary::fingerprint(open_regular(path).ok()?.into());
                (!id.contains(':')).then(|| format!("{id} {offset:#04x}"))
            };
            file.as_ref().and_then(build).unwrap_or(format!("{address:x}"))
        }
        StackMode::Bpftrace => {
            let source = line
                .as_ref()
                .filter(|_| debug_info)
                .map(|(path, line)| format!("@{}:{line}", path.display()));
            format!(
                "        {}{place}{}",
                if *is_inlined { "[inlined] " } else { "" },
                source.unwrap_or_default()
            )
        }
    }
}

pub fn symbol(address: &Addresses<'_>) -> String {
    match address.frames().pop() {
        Some(Frame { name: Some(name), .. }) => name,
        Some(Frame { address: address @ 1.., .. }) => format!("{address:#x}"),
        _ => "0".into(),
    }
}
