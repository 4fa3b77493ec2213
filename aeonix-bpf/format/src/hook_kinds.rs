//! The table of hook kinds. The checker, the back end, the loader and the help texts all take what a kind is from here.

use serde::{Deserialize, Serialize};

use crate::ParameterContext;

/// Everything that differs between kinds of hook. No field has a default, so a new row must decide each.
#[derive(Clone, Copy, Debug)]
pub struct HookSpec {
    /// How a hook is written. The kind's name is the part before the first colon.
    pub syntax: &'static str,
    /// When it fires, for `--help`.
    pub summary: &'static str,
    /// bpftrace's short names, which get a hint.
    pub foreign_names: &'static [&'static str],
    /// What its ELF section's name starts with, from which loading libraries tell the program's type.
    pub section: &'static str,
    pub context: Context,
    pub task: Task,
    pub call: Call,
    /// What the program returns to the kernel. After a 0 on a tracepoint, perf would not see the hit.
    pub return_value: i32,
    pub attachment: Attachment,
    /// Whether `--list` shows it even if the pattern does not name it.
    pub is_listed: bool,
}

/// What the kernel passes to the program, which decides where its arguments and result are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    /// The saved registers of a system call, and its number or result.
    Syscall,
    /// A record that tracefs describes.
    Record,
    /// A tracepoint's arguments, a word for each.
    RawArguments,
    /// A function's arguments and result, a word for each.
    Trampoline,
    /// The registers of a kernel function.
    KernelRegisters,
    /// The registers of a function in user code.
    UserRegisters,
    /// The registers at a USDT, whose ELF note says where the arguments are.
    Marker,
    /// The registers of the code that was interrupted.
    Sample,
    /// A word of the kernel's own, and then one for each thing that an iterator visits.
    Iterator,
}

/// What the current task has to do with a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// It caused the hit, and interrupts are on.
    Caller,
    /// The hit is an interrupt, but is about the task that it stops.
    Sampled,
    /// It caused the hit, or else an interrupt did and the task is a bystander.
    CallerOrBystander,
    /// Nothing: it is the loader, which runs the hook itself.
    Loader,
}

/// Where in a call the hook fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    None,
    /// With the kind that fires at the return.
    Entry(HookKind),
    /// With the kind that fires at the entry.
    Return(HookKind),
}

/// A way of attaching. The loader has a module for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attachment {
    /// One raw tracepoint for all system calls.
    Syscalls,
    Tracepoint,
    RawTracepoint,
    Trampoline,
    Kprobes,
    Uprobes,
    PerfEvent,
    Iterator,
}

/// Makes the enum and its list from the same rows, so that neither can lack a kind.
macro_rules! hook_kinds {
    ($($kind:ident => $spec:expr,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum HookKind {
            $($kind),+
        }

        impl HookKind {
            /// In the order of `--list`, `--doctor` and `--help`.
            pub const ALL: &[HookKind] = &[$(HookKind::$kind),+];

            pub const fn spec(self) -> &'static HookSpec {
                match self {
                    $(HookKind::$kind => &$spec),+
                }
            }
        }
    };
}

hook_kinds! {
    SysEnter => HookSpec {
        syntax: "sys_enter",
        summary: "a system call starts; `sys_enter_NAME` is one call",
        foreign_names: &[],
        section: "raw_tp",
        context: Context::Syscall,
        task: Task::Caller,
        call: Call::Entry(HookKind::SysExit),
        return_value: 1,
        attachment: Attachment::Syscalls,
        is_listed: true,
    },
    SysExit => HookSpec {
        syntax: "sys_exit",
        summary: "a system call returns; `sys_exit_NAME` is one call",
        foreign_names: &[],
        section: "raw_tp",
        context: Context::Syscall,
        task: Task::Caller,
        call: Call::Return(HookKind::SysEnter),
        return_value: 1,
        attachment: Attachment::Syscalls,
        is_listed: true,
    },
    Tracepoint => HookSpec {
        syntax: "tracepoint:CATEGORY:NAME",
        summary: "a tracepoint, with its fields; the name alone will do",
        foreign_names: &["t"],
        section: "tp",
        context: Context::Record,
        task: Task::CallerOrBystander,
        call: Call::None,
        return_value: 1,
        attachment: Attachment::Tracepoint,
        is_listed: true,
    },
    RawTracepoint => HookSpec {
        syntax: "rawtracepoint:NAME",
        summary: "a tracepoint, with the kernel's own arguments",
        foreign_names: &["rt"],
        section: "raw_tp",
        context: Context::RawArguments,
        task: Task::CallerOrBystander,
        call: Call::None,
        return_value: 1,
        attachment: Attachment::RawTracepoint,
        is_listed: true,
    },
    Fentry => HookSpec {
        syntax: "fentry:NAME",
        summary: "a kernel function that BTF describes is called",
        foreign_names: &["f", "kfunc"],
        section: "fentry",
        context: Context::Trampoline,
        task: Task::CallerOrBystander,
        call: Call::Entry(HookKind::Fexit),
        return_value: 0,
        attachment: Attachment::Trampoline,
        is_listed: true,
    },
    Fexit => HookSpec {
        syntax: "fexit:NAME",
        summary: "it returns",
        foreign_names: &["fr", "kretfunc"],
        section: "fexit",
        context: Context::Trampoline,
        task: Task::CallerOrBystander,
        call: Call::Return(HookKind::Fentry),
        return_value: 0,
        attachment: Attachment::Trampoline,
        is_listed: false,
    },
    Kprobe => HookSpec {
        syntax: "kprobe:NAME",
        summary: "any kernel function is called",
        foreign_names: &["k"],
        section: "kprobe",
        context: Context::KernelRegisters,
        task: Task::CallerOrBystander,
        call: Call::Entry(HookKind::Kretprobe),
        return_value: 0,
        attachment: Attachment::Kprobes,
        is_listed: true,
    },
    Kretprobe => HookSpec {
        syntax: "kretprobe:NAME",
        summary: "it returns",
        foreign_names: &["kr"],
        section: "kretprobe",
        context: Context::KernelRegisters,
        task: Task::CallerOrBystander,
        call: Call::Return(HookKind::Kprobe),
        return_value: 0,
        attachment: Attachment::Kprobes,
        is_listed: false,
    },
    Uprobe => HookSpec {
        syntax: "uprobe:BINARY:FUNCTION",
        summary: "a function in a program or library is called",
        foreign_names: &["u"],
        section: "uprobe",
        context: Context::UserRegisters,
        task: Task::Caller,
        call: Call::Entry(HookKind::Uretprobe),
        return_value: 0,
        attachment: Attachment::Uprobes,
        is_listed: false,
    },
    Uretprobe => HookSpec {
        syntax: "uretprobe:BINARY:FUNCTION",
        summary: "it returns",
        foreign_names: &["ur"],
        section: "uretprobe",
        context: Context::UserRegisters,
        task: Task::Caller,
        call: Call::Return(HookKind::Uprobe),
        return_value: 0,
        attachment: Attachment::Uprobes,
        is_listed: false,
    },
    Usdt => HookSpec {
        syntax: "usdt:BINARY:PROVIDER:NAME",
        summary: "a program passes a marker",
        foreign_names: &["U"],
        section: "uprobe",
        context: Context::Marker,
        task: Task::Caller,
        call: Call::None,
        return_value: 0,
        attachment: Attachment::Uprobes,
        is_listed: false,
    },
    Profile => HookSpec {
        syntax: "profile:hz:N",
        summary: "N times a second on each CPU",
        foreign_names: &["p"],
        section: "perf_event",
        context: Context::Sample,
        task: Task::Sampled,
        call: Call::None,
        return_value: 0,
        attachment: Attachment::PerfEvent,
        is_listed: true,
    },
    Software => HookSpec {
        syntax: "software:EVENT:N",
        summary: "after every N events that the kernel counts",
        foreign_names: &[],
        section: "perf_event",
        context: Context::Sample,
        task: Task::Sampled,
        call: Call::None,
        return_value: 0,
        attachment: Attachment::PerfEvent,
        is_listed: true,
    },
    Hardware => HookSpec {
        syntax: "hardware:EVENT:N",
        summary: "after every N events that the CPU counts",
        foreign_names: &[],
        section: "perf_event",
        context: Context::Sample,
        task: Task::Sampled,
        call: Call::None,
        return_value: 0,
        attachment: Attachment::PerfEvent,
        is_listed: true,
    },
    Watchpoint => HookSpec {
        syntax: "watchpoint:ADDRESS:LENGTH:rw",
        summary: "that memory is read or written; a symbol may stand for the address",
        foreign_names: &["w"],
        section: "perf_event",
        context: Context::Sample,
        task: Task::Sampled,
        call: Call::None,
        return_value: 0,
        attachment: Attachment::PerfEvent,
        is_listed: false,
    },
    Iter => HookSpec {
        syntax: "iter:OBJECT",
        summary: "once at the start, for each task, task_file or task_vma",
        foreign_names: &["it"],
        section: "iter",
        context: Context::Iterator,
        task: Task::Loader,
        call: Call::None,
        return_value: 0,
        attachment: Attachment::Iterator,
        is_listed: true,
    },
}

impl HookKind {
    pub fn name(self) -> &'static str {
        self.spec().syntax.split(':').next().unwrap_or_default()
    }

    /// The kinds that are written `NAME:...`, which are all but those of system calls.
    pub fn prefixed() -> impl Iterator<Item = HookKind> {
        HookKind::ALL.iter().copied().filter(|kind| kind.spec().syntax.contains(':'))
    }

    pub fn from_prefix(prefix: &str) -> Option<HookKind> {
        HookKind::prefixed().find(|kind| kind.name() == prefix)
    }

    pub fn is_return(self) -> bool {
        matches!(self.spec().call, Call::Return(_))
    }

    /// The kind at the other end of the same call.
    pub fn other_side(self) -> Option<HookKind> {
        match self.spec().call {
            Call::None => None,
            Call::Entry(other) | Call::Return(other) => Some(other),
        }
    }

    /// The table as the commands' `--help` shows it.
    pub fn help() -> String {
        let specs = || HookKind::ALL.iter().map(|kind| kind.spec());
        let width = specs().map(|spec| spec.syntax.len()).max().unwrap_or(0);
        specs()
            .fold("Hooks:".into(), |help, spec| format!("{help}\n  {:width$}  {}", spec.syntax, spec.summary))
    }
}

impl Context {
    /// Whether there is `args[N]`.
    pub fn has_numbered_arguments(self) -> bool {
        use Context::*;
        match self {
            Syscall | RawArguments | Trampoline | KernelRegisters | UserRegisters | Marker => true,
            Record | Sample | Iterator => false,
        }
    }

    /// Whether there is `args.NAME`.
    pub fn has_named_arguments(self) -> bool {
        use Context::*;
        match self {
            Syscall | Record | RawArguments | Trampoline | KernelRegisters | UserRegisters | Iterator => true,
            Marker | Sample => false,
        }
    }

    /// Whether there is `registers.NAME`.
    pub fn has_registers(self) -> bool {
        use Context::*;
        match self {
            Syscall | KernelRegisters | UserRegisters | Marker | Sample => true,
            Record | RawArguments | Trampoline | Iterator => false,
        }
    }

    /// How BTF describes its arguments, if it does.
    pub fn in_btf(self) -> Option<ParameterContext> {
        match self {
            Context::RawArguments => Some(ParameterContext::RawTracepoint),
            Context::Trampoline => Some(ParameterContext::Trampoline),
            Context::KernelRegisters => Some(ParameterContext::Registers),
            Context::Syscall
            | Context::Record
            | Context::UserRegisters
            | Context::Marker
            | Context::Sample
            | Context::Iterator => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_sides_of_a_call_name_each_other() {
        for &kind in HookKind::ALL {
            let Some(other) = kind.other_side() else { continue };
            assert_eq!((other.other_side(), other.is_return()), (Some(kind), !kind.is_return()));
            assert_eq!(other.spec().attachment, kind.spec().attachment);
        }
    }

    #[test]
    fn no_two_kinds_share_a_name() {
        let names =
            HookKind::ALL.iter().flat_map(|kind| [&[kind.name()], kind.spec().foreign_names].concat());
        let mut names: Vec<_> = names.collect();
        names.sort_unstable();
        assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
    }
}
