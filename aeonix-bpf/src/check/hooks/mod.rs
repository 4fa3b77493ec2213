//! The places where a unit can be started, and what each of them offers it.

pub mod arguments;
mod names;
mod plans;
pub(super) mod samplers;

pub use self::names::{parse, syscall_names, syscall_number};
use aeonix_format::{Necessity, Sampler, SetKind, Tracepoint, Trigger};

use crate::diagnostics::Site;

pub const SYSCALL_HOOKS: [&str; 2] = ["sys_enter", "sys_exit"];

/// One way in which a unit is started. Wildcards have been expanded, except for those that the loader expands.
#[derive(Clone)]
pub struct Start {
    pub place: Place,
    /// What `probe.name` is, or without a hook, what messages call the place.
    pub name: String,
    pub necessity: Necessity,
    /// Where the source names the hook.
    pub site: Option<Site>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Place {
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
    RawTracepoint(String),
    Trampoline {
        function: String,
        on_return: bool,
    },
    Set(SetKind, String),
    Sampler(Sampler),
}

/// Something that only some places offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Any hook at all.
    Hook,
    /// A system call under way.
    Syscall,
    /// A call that is returning.
    Return,
    Arguments,
    NamedArguments,
    /// Suspending until the loader has answered.
    Waiting,
    /// The runner of `#test` units.
    Test,
}

impl Need {
    pub fn is_of_hooks(self) -> bool {
        !matches!(self, Need::Waiting | Need::Test)
    }

    /// The message and help for `builtin`, which has this need, where `start` does not offer it.
    pub fn refusal(self, builtin: &str, start: &Start) -> (String, String) {
        let place = start.describe();
        let (what, hooks, example) = match self {
            Need::Waiting => {
                let help = "make the call in a unit without a hook, such as `#init` or `#final`, and share the result through `state`";
                return (
                    format!("`{builtin}` is a host call, and a probe cannot wait for one on {place}"),
                    help.into(),
                );
            }
            Need::Test => {
                let help = "put `#test` above the unit, and run it with `aeonix-bpf test`";
                return (format!("`{builtin}` is only for tests, and {place} is none"), help.into());
            }
            _ if start.place == Place::Test => {
                let help = "a test reaches a unit on a hook with `fire(\"HOOK\")`";
                return (format!("`{builtin}` needs a hook, and {place} has none"), help.into());
            }
            Need::Hook => ("a hook", "every hook offers it", "profile:hz:99"),
            Need::Syscall => (
                "a system call's hook",
                "the hooks `sys_enter`, `sys_exit`, `sys_enter_NAME` and `sys_exit_NAME` offer it",
                "sys_enter",
            ),
            Need::Return => (
                "a hook on a return",
                "the hooks `sys_exit`, `sys_exit_NAME`, `fexit:`, `kretprobe:` and `uretprobe:` offer it",
                "sys_exit",
            ),
            Need::Arguments => (
                "a hook with numbered arguments",
                "`sys_enter`, `sys_exit` and the hooks of one system call, `rawtracepoint:`, `fentry:`, `fexit:`, `kprobe:`, \
                 `kretprobe:`, `uprobe:`, `uretprobe:` and `usdt:` offer it; any other tracepoint has `args.NAME`",
                "sys_enter",
            ),
            Need::NamedArguments => (
                "a hook with named arguments",
                "`sys_enter_NAME`, `sys_exit_NAME`, tracepoints, `fentry:`, `fexit:`, `kprobe:` and `kretprobe:` offer it; \
                 the hooks in programs have `args[N]`",
                "sys_enter_openat",
            ),
        };
        if start.place == Place::Unhooked(Trigger::Main) {
            let help = format!(
                "add a hook, as with `--attach {example}`, or `#attach {example}` above the unit; {hooks}"
            );
            return (format!("`{builtin}` needs {what}, but `main` has no hook"), help);
        }
        (format!("`{builtin}` needs {what}, which {place} is not"), hooks.to_owned())
    }
}

impl Start {
    pub fn without_hook(trigger: Trigger, name: &str) -> Start {
        Start {
            place: Place::Unhooked(trigger),
            name: name.to_owned(),
            necessity: Necessity::Required,
            site: None,
        }
    }

    pub fn is_hook(&self) -> bool {
        !matches!(self.place, Place::Unhooked(_) | Place::Test)
    }

    pub fn describe(&self) -> String {
        if self.is_hook() { format!("the hook `{}`", self.name) } else { self.name.clone() }
    }

    pub fn offers(&self, need: Need) -> bool {
        match (need, &self.place) {
            (Need::Waiting, _) => !self.is_hook(),
            (Need::Test, place) => *place == Place::Test,
            (_, Place::Unhooked(_) | Place::Test) => false,
            (Need::Hook, _) => true,
            (Need::Syscall, place) => matches!(place, Place::Syscall { .. }),
            (Need::Return, Place::Syscall { on_return, .. } | Place::Trampoline { on_return, .. }) => {
                *on_return
            }
            (Need::Return, place) => matches!(place, Place::Set(SetKind::Kretprobe | SetKind::Uretprobe, _)),
            (Need::Arguments, place) => !matches!(place, Place::Tracepoint(_) | Place::Sampler(_)),
            (Need::NamedArguments, Place::Set(kind, _)) => {
                matches!(kind, SetKind::Kprobe | SetKind::Kretprobe)
            }
            (Need::NamedArguments, place) => !matches!(place, Place::Sampler(_)),
        }
    }

    /// How many loop iterations a run may make if its unit does not say.
    pub fn default_budget(&self) -> u64 {
        if self.is_hook() { 65_536 } else { 8_000_000 }
    }
}
