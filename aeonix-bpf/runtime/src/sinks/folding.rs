//! Turns output into folded stacks: frames from the outermost in, joined by `;`, each stack with a weight.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::mem;

use aeonix_format::{Action, Content, Format, Interface, Layout, Piece, State, TextKind};
use rustc_hash::FxHashMap;

use crate::{Addresses, Fields, Held, Line, Snapshot, Value, escaped};

/// What rows and lines are called, where states go by their names.
const EVENTS: &str = "events";

/// Folds one program's output, so that the weights of all that it gives add up to the program's totals.
#[derive(Debug)]
pub struct Folder {
    /// The states that are folded, by name, then [`EVENTS`] if any row or line is.
    sources: Vec<String>,
    has_stacks: bool,
    /// What ends the name of each frame in the kernel.
    kernel_mark: &'static str,
    /// By state and stack, the weight that has been given out and that the state still holds.
    given: FxHashMap<String, FxHashMap<String, u64>>,
    warnings: Vec<String>,
    told: usize,
}

impl Folder {
    /// What marks a frame as the kernel's, by the custom of flame graph tools.
    pub const KERNEL_MARK: &str = "_[k]";

    pub fn new(interface: &Interface, marks_kernel: bool) -> Folder {
        let is_shown = |position: usize| {
            (interface.outputs.iter()).any(
                |output| matches!(output.action, Action::Show { state, .. } if state.index() == position),
            )
        };
        let printed =
            interface.states.iter().enumerate().filter(|&(at, state)| state.exposed || is_shown(at));
        let weighed: Vec<_> = printed.map(|(_, state)| state).filter(|state| has_weights(state)).collect();
        let has_events = interface.outputs.iter().any(|output| {
            matches!(output.action, Action::Line(_) | Action::Text { .. } | Action::Row)
                && output.values.iter().any(holds_stack)
        });
        let has_stack_key = |state: &&State| state.keys.iter().any(|keys| holds_stack(&keys.layout));
        let has_stacks = has_events || weighed.iter().any(has_stack_key);
        // Beside stacks, another map is a side note. Without any, its keys are the only hierarchy there is.
        let folded = weighed.into_iter().filter(|state| !has_stacks || has_stack_key(state));
        let names = folded.map(|state| state.name.as_str()).chain(has_events.then_some(EVENTS));
        Folder {
            sources: names.map(String::from).collect(),
            has_stacks,
            kernel_mark: if marks_kernel { Folder::KERNEL_MARK } else { "" },
            given: FxHashMap::default(),
            warnings: Vec::new(),
            told: 0,
        }
    }

    /// Whether the program prints stacks that can be folded.
    pub fn has_stacks(&self) -> bool {
        self.has_stacks
    }

    /// The names of what is folded. With several, each is the outermost frame of its stacks.
    pub fn sources(&self) -> &[String] {
        &self.sources
    }

    /// What the user has not been told yet. Each warning comes once.
    pub fn take_warnings(&mut self) -> &[String] {
        &self.warnings[mem::replace(&mut self.told, self.warnings.len())..]
    }

    /// A line with a stack, whose weight is 1.
    pub fn line(&self, line: &Line<'_>) -> Option<String> {
        if !line.values.layouts.iter().any(holds_stack) {
            return None;
        }
        let (mut frames, mut values) = (self.start(EVENTS), line.values.clone());
        for piece in line.pieces {
            match piece {
                Piece::Literal(text) if text.trim_ascii().is_empty() => {}
                Piece::Literal(text) => push_frame(text.trim_ascii(), &mut frames.labels),
                Piece::Value(format) => frames.add(values.next()?, format),
            }
        }
        Some(frames.join())
    }

    /// A row with a stack, whose weight is 1.
    pub fn row(&self, fields: &Fields<'_>) -> Option<String> {
        let has_stack = fields.fields.clone().any(|(_, layout)| holds_stack(layout));
        has_stack.then(|| self.fold(EVENTS, Value::Record { name: None, fields: fields.clone() }))
    }

    /// What a map has gained since it was last printed. `None` for a state that is not folded.
    pub fn state(&mut self, snapshot: &Snapshot<'_>) -> Option<BTreeMap<String, u64>> {
        let name = &snapshot.state().name;
        if !has_weights(snapshot.state()) || !self.sources.contains(name) {
            return None;
        }
        let mut stacks = BTreeMap::<String, u64>::new();
        for (key, held) in snapshot.entries() {
            let weight = match held {
                Held::Value(Value::Int(number)) => u64::try_from(number).ok(),
                Held::Value(Value::Unsigned(number)) => Some(number),
                Held::Value(_) => return None,
                Held::Summary(summary) => u64::try_from(summary.exact_sum().min(u64::MAX.into())).ok(),
            };
            match weight {
                Some(weight) => {
                    let total = stacks.entry(self.fold(name, key?)).or_default();
                    *total = total.saturating_add(weight);
                }
                None => self.warn(format!("`{name}` has negative values, which are left out of the stacks")),
            }
        }

        let (mut given, mut is_repeated) = (self.given.remove(name).unwrap_or_default(), false);
        for (stack, weight) in &mut stacks {
            let before = given.insert(stack.clone(), *weight).unwrap_or(0);
            is_repeated |= before > 0;
            *weight = weight.checked_sub(before).unwrap_or(*weight);
        }
        if !snapshot.is_drained() {
            self.given.insert(name.clone(), given);
        }
        // A map that was cleared and filled again looks like one that grew.
        if is_repeated {
            self.warn(format!(
                "`{name}` is printed more than once, so only its growth adds to the stacks; \
                 if the program also empties it, print `{name}.drain()`"
            ));
        }
        stacks.retain(|_, weight| *weight > 0);
        Some(stacks)
    }

    fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    fn start(&self, source: &str) -> Frames {
        let mut frames = Frames { kernel_mark: self.kernel_mark, ..Frames::default() };
        if self.sources.len() > 1 {
            push_frame(source.as_bytes(), &mut frames.labels);
        }
        frames
    }

    fn fold(&self, source: &str, value: Value<'_>) -> String {
        let mut frames = self.start(source);
        frames.add(value, &Format::default());
        frames.join()
    }
}

fn holds_stack(layout: &Layout) -> bool {
    layout.contains(TextKind::is_stack)
}

fn has_weights(state: &State) -> bool {
    state.keys.is_some()
        && matches!(
            state.content,
            Content::Value(Layout::Integer(_)) | Content::Stats | Content::Histogram(_)
        )
}

/// The parts of a stack, in the order in which they call each other. Each frame ends in `;`.
#[derive(Default)]
struct Frames {
    labels: String,
    user: String,
    kernel: String,
    kernel_mark: &'static str,
}

impl Frames {
    fn add(&mut self, value: Value<'_>, format: &Format) {
        match value {
            Value::Stack(stack) if stack.owner().is_some() => push_names(&stack, "", &mut self.user),
            Value::Stack(stack) => push_names(&stack, self.kernel_mark, &mut self.kernel),
            Value::Tuple(parts) | Value::Array(parts) => parts.for_each(|part| self.add(part, format)),
            Value::Option(parts) if parts.len() > 0 => parts.for_each(|part| self.add(part, format)),
            Value::Dynamic { content, .. } => content.for_each(|content| self.add(content, format)),
            Value::Result { is_err, payload } => {
                push_frame(if is_err { b"Err" } else { b"Ok" }, &mut self.labels);
                payload.for_each(|part| self.add(part, format));
            }
            Value::Record { fields, .. } => fields.for_each(|(_, field)| self.add(field, format)),
            _ => {
                let mut text = Vec::new();
                value.render(&Format { width: 0, ..*format }, &mut text);
                push_frame(&text, &mut self.labels);
            }
        }
    }

    fn join(self) -> String {
        let mut stack = self.labels + &self.user + &self.kernel;
        if stack.pop().is_some() { stack } else { "(no frames)".to_owned() }
    }
}

/// Appends one stack, folded.
pub(super) fn push_stack(stack: &Addresses<'_>, out: &mut Vec<u8>) {
    let mut frames = String::new();
    push_names(stack, "", &mut frames);
    frames.pop();
    out.extend_from_slice(frames.as_bytes());
}

fn push_names(stack: &Addresses<'_>, mark: &str, out: &mut String) {
    for name in stack.names().iter().rev() {
        push_frame(name.as_bytes(), out);
        out.insert_str(out.len() - 1, mark);
    }
}

/// Appends a frame and a `;`. Whatever a reader of folded stacks, or of XML, would not take for a name is escaped.
fn push_frame(name: &[u8], out: &mut String) {
    let name = escaped(if name.is_empty() { b"\"\"" } else { name });
    for (at, character) in name.char_indices() {
        let rest = &name[at + character.len_utf8()..];
        let is_syntax = match character {
            ';' => true,
            // It would start a comment.
            '#' => at == 0,
            // Readers trim spaces, and take a number after the last one for a second weight.
            ' ' => at == 0 || rest.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'),
            // It would be a mark such as the kernel's.
            '[' => name[..at].ends_with('_') && rest.len() == 2 && rest.ends_with(']'),
            _ => character.is_whitespace() || matches!(character, '\u{fffe}' | '\u{ffff}'),
        };
        _ = match u32::from(character) {
            _ if !is_syntax => out.write_char(character),
            code @ ..0x80 => write!(out, "\\x{code:02x}"),
            code => write!(out, "\\u{{{code:x}}}"),
        };
    }
    out.push(';');
}
