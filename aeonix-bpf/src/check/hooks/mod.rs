//! The entry points at which a unit can be started, and what each of them provides.

pub mod arguments;
pub mod binaries;
mod names;
mod plans;
pub(super) mod samplers;

pub use self::names::parse;
use aeonix_format::hook_kinds::{Context, Task};
use aeonix_format::{AttachPolicy, HookKind, Trigger};

use crate::check::listed;
use crate::diagnostics::Site;
use crate::hir::EntryPoint;

pub const SYSCALL_HOOKS: [&str; 2] = [HookKind::SysEnter.spec().syntax, HookKind::SysExit.spec().syntax];

/// One way in which a unit is started. Wildcards have been expanded, except for those that the loader expands.
#[derive(Clone)]
pub struct Start {
    pub point: EntryPoint,
    /// What `probe.name` is, or without a hook, what messages call the place.
    pub name: String,
    pub policy: AttachPolicy,
    /// Where the source names the hook.
    pub site: Option<Site>,
}

/// Something that only some entry points provide.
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
    Registers,
    /// A hook in a program or a library.
    Binary,
    /// A task that the run is about, which off a hook is the loader.
    Task,
    /// Suspending until the loader has answered.
    Waiting,
    /// The runner of `#test` units.
    Test,
}

impl Need {
    pub fn is_of_hooks(self) -> bool {
        !matches!(self, Need::Task | Need::Waiting | Need::Test)
    }

    fn is_met_by(self, kind: HookKind) -> bool {
        let context = kind.spec().context;
        match self {
            Need::Hook => true,
            Need::Syscall => context == Context::Syscall,
            Need::Return => kind.is_return(),
            Need::Arguments => context.has_numbered_arguments(),
            Need::NamedArguments => context.has_named_arguments(),
            Need::Registers => context.has_registers(),
            Need::Binary => matches!(context, Context::UserRegisters | Context::Marker),
            Need::Task => kind.spec().task != Task::Loader,
            Need::Waiting | Need::Test => false,
        }
    }

    /// The clause that names the hooks that meet it.
    fn providers(self) -> String {
        if HookKind::ALL.iter().all(|&kind| self.is_met_by(kind)) {
            return "every hook provides it".into();
        }
        let spellings = |kind: &HookKind| match (kind.name(), kind.spec().context) {
            (name, Context::Syscall) => vec![name.to_owned(), format!("{name}_NAME")],
            (name, _) => vec![format!("{name}:")],
        };
        let mut all: Vec<_> =
            HookKind::ALL.iter().filter(|&&kind| self.is_met_by(kind)).flat_map(spellings).collect();
        all.sort_by_key(|name| (name.ends_with(':'), name.ends_with("_NAME")));
        format!("the hooks {} provide it", listed(all.iter().map(String::as_str)))
    }

    /// The message and help for `builtin`, which has this need, where `start` does not provide it.
    pub fn refusal(self, builtin: &str, start: &Start) -> (String, String) {
        let point = start.describe();
        let (what, alternative, example) = match self {
            Need::Waiting => {
                let help = "make the call in a unit without a hook, such as `#init` or `#final`, and share the result through `state`";
                return (
                    format!("`{builtin}` is a host call, and a probe cannot wait for one on {point}"),
                    help.into(),
                );
            }
            Need::Task => {
                let help = "it visits `args.task`: write `pid_of(args.task)`, `args.task.comm` or `cgroup.path(args.task)`";
                return (
                    format!("`{builtin}` is about the running task, and on {point} that is the loader"),
                    help.into(),
                );
            }
            Need::Test => {
                let help = "put `#test` above the unit, and run it with `aeonix-bpf test`";
                return (format!("`{builtin}` is only for tests, and {point} is none"), help.into());
            }
            _ if start.point == EntryPoint::Test => {
                let help = "a test reaches a unit on a hook with `fire(\"HOOK\")`";
                return (format!("`{builtin}` needs a hook, and {point} has none"), help.into());
            }
            Need::Hook => ("a hook", "", "profile:hz:99"),
            Need::Syscall => ("a system call's hook", "", "sys_enter"),
            Need::Return => ("a hook on a return", "", "sys_exit"),
            Need::Arguments => {
                ("a hook with numbered arguments", "; any other tracepoint has `args.NAME`", "sys_enter")
            }
            Need::NamedArguments => {
                ("a hook with named arguments", "; a USDT has `args[N]`", "sys_enter_openat")
            }
            Need::Registers => ("a hook that has registers", "", "profile:hz:99"),
            Need::Binary => ("a hook in that binary", "", "uprobe:./server:handle"),
        };
        let hooks = format!("{}{alternative}", self.providers());
        if start.point == EntryPoint::Unhooked(Trigger::Main) {
            let help = format!(
                "add a hook, as with `--attach {example}`, or `#attach {example}` above the unit; {hooks}"
            );
            return (format!("`{builtin}` needs {what}, but `main` has no hook"), help);
        }
        (format!("`{builtin}` needs {what}, which {point} is not"), hooks)
    }
}

impl Start {
    pub fn without_hook(trigger: Trigger, name: &str) -> Start {
        Start {
            point: EntryPoint::Unhooked(trigger),
            name: name.to_owned(),
            policy: AttachPolicy::Required,
            site: None,
        }
    }

    pub fn is_hook(&self) -> bool {
        !matches!(self.point, EntryPoint::Unhooked(_) | EntryPoint::Test)
    }

    pub fn describe(&self) -> String {
        if self.is_hook() { format!("the hook `{}`", self.name) } else { self.name.clone() }
    }

    pub fn provides(&self, need: Need) -> bool {
        match need {
            Need::Test => self.point == EntryPoint::Test,
            _ => self
                .point
                .kind()
                .map_or(matches!(need, Need::Waiting | Need::Task), |kind| need.is_met_by(kind)),
        }
    }

    /// How many loop iterations a run may make if its unit does not say.
    pub fn default_budget(&self) -> u64 {
        if self.is_hook() { 65_536 } else { 8_000_000 }
    }
}
