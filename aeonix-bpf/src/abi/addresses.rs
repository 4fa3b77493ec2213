//! Stacks and symbols: addresses that print as the names of what lies there.

use std::fmt::Debug;
use std::sync::Arc;

use super::{Action, Content, Interface, Layout, Location, LossKind, State, TextKind, process_mark, word_at};

/// Knows what lies at addresses.
pub trait Symboliser: Debug + Send + Sync {
    /// A name for each address, which may hold any text. It may leave out a stack's innermost frames where
    /// they are the tracer's own.
    fn names(&self, addresses: &Addresses<'_>) -> Vec<String>;

    /// What has kept names from being known since the last call: a kind, a count and a cause for each.
    fn take_losses(&self) -> Vec<(LossKind, u64, String)>;
}

/// A symboliser behind a thin reference, since every value that is being read carries one.
#[derive(Clone, Debug)]
pub(super) struct Names(pub Arc<dyn Symboliser>);

/// A stack, or the one address of a symbol.
#[derive(Clone, Copy, Debug)]
pub struct Addresses<'a> {
    pub(super) kind: TextKind,
    pub(super) bytes: &'a [u8],
    pub(super) names: Option<&'a Names>,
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
    /// Whether they are a stack, in which all but the first are return addresses.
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
    pub fn iter(&self) -> impl ExactSizeIterator<Item = u64> + Clone + use<'a> {
        let start = if self.kind.is_in_user_space() { process_mark::SIZE as usize } else { 0 };
        self.bytes.get(start..).unwrap_or_default().as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))
    }

    /// The names, the innermost first. They come from traced programs, so escape them for any output.
    pub fn names(&self) -> Vec<String> {
        match self.names {
            Some(Names(symboliser)) if self.iter().len() > 0 => symboliser.names(self),
            _ => self.iter().map(|address| format!("{address:#x}")).collect(),
        }
    }

    /// The first name. A symbol that was never set is at address 0.
    pub fn name(&self) -> String {
        self.names().into_iter().next().unwrap_or_else(|| "0x0".into())
    }
}

impl TextKind {
    /// Whether it is a kernel or user stack.
    pub fn is_stack(self) -> bool {
        matches!(self, TextKind::KernelStack | TextKind::UserStack)
    }

    /// Whether it holds addresses of a process.
    pub fn is_in_user_space(self) -> bool {
        matches!(self, TextKind::UserStack | TextKind::UserSymbol)
    }

    /// Whether it holds addresses of the kernel.
    pub fn is_in_kernel(self) -> bool {
        matches!(self, TextKind::KernelStack | TextKind::KernelSymbol)
    }

    pub(super) fn has_addresses(self) -> bool {
        self.is_in_kernel() || self.is_in_user_space()
    }
}

impl Layout {
    /// Whether any part of it is text of a kind that `is_wanted`.
    pub(super) fn contains(&self, is_wanted: fn(TextKind) -> bool) -> bool {
        match self {
            Layout::Bool | Layout::Float | Layout::Address | Layout::Unit(_) | Layout::Integer(_) => false,
            Layout::Text { kind, .. } => is_wanted(*kind),
            Layout::Tuple(elements) => elements.iter().any(|element| element.contains(is_wanted)),
            Layout::Record { fields, .. } => fields.iter().any(|(_, field)| field.contains(is_wanted)),
            Layout::Array { element: part, .. } | Layout::Option(part) => part.contains(is_wanted),
            Layout::Result(sides) => sides.iter().any(|side| side.contains(is_wanted)),
        }
    }
}

impl State {
    fn contains(&self, is_wanted: fn(TextKind) -> bool) -> bool {
        self.keys.as_ref().is_some_and(|keys| keys.layout.contains(is_wanted))
            || matches!(&self.content, Content::Value(layout) if layout.contains(is_wanted))
    }
}

impl Interface {
    /// Whether a state can hold text of a kind that `is_wanted`.
    pub fn stores(&self, is_wanted: fn(TextKind) -> bool) -> bool {
        self.states.iter().any(|state| state.contains(is_wanted))
    }

    /// The first place that prints text of a kind that `is_wanted`.
    pub fn first_printed(&self, is_wanted: fn(TextKind) -> bool) -> Option<Location> {
        let holds = |state: &State| state.contains(is_wanted);
        let output = self.outputs.iter().find(|output| {
            output.values.iter().any(|layout| layout.contains(is_wanted))
                || matches!(output.action, Action::Show { state, .. } if holds(&self.states[state.index()]))
        });
        let exposed = || self.states.iter().find(|state| state.exposed && holds(state));
        output.map(|output| output.location).or_else(|| Some(exposed()?.location))
    }
}
