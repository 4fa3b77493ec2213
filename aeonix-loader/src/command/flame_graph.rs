//! `--flamegraph`: draws folded stacks.

use std::io::{self, Write};

use aeonix_runtime::Folder;
use inferno::flamegraph::color::{BackgroundColor, Color, PaletteMap, StrokeColor};
use inferno::flamegraph::{Direction, Options, TextTruncateDirection};
use rustc_hash::FxHashMap;

/// Roughly how many frames fit a browser's window from top to bottom.
const FRAMES_PER_SCREEN: usize = 50;
/// With more stacks, many frames are no wider than their edges would be.
const MOST_STACKS_WITH_EDGES: usize = 200;

const EMPTY_GRAPH: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="1200" height="60">
<text x="50%" y="36" text-anchor="middle" font-family="monospace">No stacks were recorded</text>
</svg>
"#;

/// `sources` name what the stacks come from, and `unit` what their weights count.
pub fn write(
    weights: &FxHashMap<String, u64>,
    sources: &[String],
    unit: &str,
    lost: u64,
    mut file: impl Write,
) -> io::Result<()> {
    if weights.is_empty() {
        return file.write_all(EMPTY_GRAPH.as_bytes()).and_then(|()| file.flush());
    }
    if weights.values().try_fold(0_u64, |sum, &weight| sum.checked_add(weight)).is_none() {
        return Err(io::Error::other("the weights of the stacks add up to more than 64 bits"));
    }
    // Inferno sorts whole lines, which cuts `f` in two where `f2` is its neighbour. It leaves a chart's lines
    // in their order, the last one first.
    let mut stacks = Vec::from_iter(weights);
    stacks.sort_unstable_by(|(left, _), (right, _)| right.split(';').cmp(left.split(';')));
    let lines: Vec<_> = stacks.iter().map(|(stack, weight)| format!("{stack} {weight}")).collect();

    let mut palette = PaletteMap::default();
    for frame in weights.keys().flat_map(|stack| stack.split(';')).chain([""]) {
        if palette.get(frame).is_none() {
            palette.insert(frame, colour(frame));
        }
    }
    let mut options = Options::default();
    options.flame_chart = true;
    options.palette_map = Some(&mut palette);
    options.bgcolors = Some(BackgroundColor::Flat(Color::new(255, 255, 255)));
    options.text_truncate_direction = TextTruncateDirection::Right;
    // Without an edge, neighbours of a like shade read as one frame.
    if lines.len() <= MOST_STACKS_WITH_EDGES {
        options.stroke_color = StrokeColor::Color(Color::new(240, 240, 240));
    }
    // One deep stack would leave the first screen all but empty.
    if lines.iter().any(|line| line.split(';').count() > FRAMES_PER_SCREEN) {
        options.direction = Direction::Inverted;
    }
    // The default is too narrow for a monospaced font, so shortened names would run into the next frame.
    options.font_width = 0.63;
    let sources = sources.join(", ").replace(char::is_control, " ");
    options.title = format!("Flame graph of {sources}");
    options.subtitle = (lost > 0).then(|| format!("losses during the trace: {}", lost));
    options.count_name = unit.to_owned();
    inferno::flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), file)
}

/// Blue for the kernel and warm for the rest, in a shade that follows from the name.
fn colour(frame: &str) -> Color {
    let hash = frame.bytes().fold(0_u8, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte));
    match frame {
        "" => Color::new(210, 210, 210),
        _ if frame.ends_with(Folder::KERNEL_MARK) => Color::new(120 + hash / 4, 175 + hash / 6, 240),
        _ => Color::new(250, 135 + hash / 3, 70 + hash % 40),
    }
}
