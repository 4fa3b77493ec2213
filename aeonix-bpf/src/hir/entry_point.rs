//! Where a unit starts, as the source names it.

use aeonix_format::{HookKind, ParameterContext, Probe, Tracepoint, Trigger};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum EntryPoint {
    Unhooked(Trigger),
    /// A `#test` unit, which runs as `main` would.
    Test,
    /// Without a number, every system call.
    Syscall {
        on_return: bool,
        number: Option<i64>,
    },
    /// Its category is empty if the hook does not say it.
    Tracepoint(Tracepoint),
    /// One pattern of a [`Probe::MultiAttach`].
    MultiAttach(HookKind, String),
    /// Any hook that has a probe to itself.
    Probe(Probe),
}

impl EntryPoint {
    pub fn kind(&self) -> Option<HookKind> {
        match self {
            EntryPoint::Unhooked(_) | EntryPoint::Test => None,
            EntryPoint::Syscall { on_return: false, .. } => Some(HookKind::SysEnter),
            EntryPoint::Syscall { on_return: true, .. } => Some(HookKind::SysExit),
            EntryPoint::Tracepoint(_) => Some(HookKind::Tracepoint),
            EntryPoint::MultiAttach(kind, _) => Some(*kind),
            EntryPoint::Probe(probe) => Some(probe.kind()),
        }
    }

    /// What to look up in BTF for its parameters.
    pub fn in_btf(&self) -> Option<(ParameterContext, &str)> {
        let context = self.kind()?.spec().context.in_btf()?;
        match self {
            EntryPoint::MultiAttach(_, function) => Some((context, function)),
            EntryPoint::Probe(probe) => Some((context, probe.target()?)),
            _ => None,
        }
    }
}
