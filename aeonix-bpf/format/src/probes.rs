//! The places in a kernel that programs are attached to.

use serde::{Deserialize, Serialize};

use crate::btf::CType;
use crate::hook_kinds::{Attachment, Context, HookSpec, Task};
use crate::{HookKind, IntegerType, KernelTypeName, Layout, LossId, TextKind};

/// Where an entry is attached. Several hooks of the language may share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Probe {
    /// A tracepoint, attached to by its bare name, which needs no tracefs.
    RawTracepoint(String),
    /// A tracepoint with its record, whose fields tracefs describes.
    Tracepoint(Tracepoint),
    /// `fentry`, or `fexit`, on one kernel function.
    Trampoline {
        /// The function.
        function: String,
        /// Whether it is `fexit`.
        on_return: bool,
    },
    /// One program for all the targets that the loader finds for some patterns.
    ///
    /// Each target is attached once, with a cookie. Bit `32 + n` of it is set if pattern `n` matches. Its low
    /// half is a number for the target, which is the same in every entry, and for entering and returning. In
    /// user code, each entry has its own numbers, and the low half is as [`breakpoint`](super::breakpoint) says.
    MultiAttach {
        /// What the targets are.
        kind: HookKind,
        /// At most [`MOST_PATTERNS`] hooks, without their kind, as in `vfs_*` or `libc:malloc`.
        patterns: Vec<String>,
    },
    /// A perf event on every CPU.
    Sampler(Sampler),
    /// One of the kernel's iterators, which the loader runs once.
    Iterator(Iterated),
}

/// What an iterator goes through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Iterated {
    Task,
    TaskFile,
    TaskVma,
}

impl Iterated {
    pub const ALL: [Iterated; 3] = [Iterated::Task, Iterated::TaskFile, Iterated::TaskVma];

    /// The kernel's name for it, which is the hook's too.
    pub fn name(self) -> &'static str {
        match self {
            Iterated::Task => "task",
            Iterated::TaskFile => "task_file",
            Iterated::TaskVma => "task_vma",
        }
    }

    /// The words of its context after the first.
    pub fn arguments(self) -> Vec<(&'static str, CType)> {
        let pointer = |name| CType::Pointer(CType::named(KernelTypeName::structure(name)).into());
        let (task, descriptor) = (("task", pointer("task_struct")), IntegerType { bits: 32, signed: false });
        match self {
            Iterated::Task => vec![task],
            Iterated::TaskFile => vec![task, ("fd", CType::Integer(descriptor)), ("file", pointer("file"))],
            Iterated::TaskVma => vec![task, ("vma", pointer("vm_area_struct"))],
        }
    }
}

/// Splits a kernel function's `MODULE:NAME`. The module `vmlinux` is the kernel itself.
pub fn split_module(function: &str) -> (Option<&str>, &str) {
    function.split_once(':').map_or((None, function), |(module, name)| (Some(module), name))
}

/// The kernel itself, where a module is named.
pub const OWN_MODULE: &str = "vmlinux";

/// The most patterns of one [`Probe::MultiAttach`].
pub const MOST_PATTERNS: usize = 32;

impl Probe {
    pub fn kind(&self) -> HookKind {
        match self {
            Probe::RawTracepoint(name) if name == HookKind::SysEnter.spec().syntax => HookKind::SysEnter,
            Probe::RawTracepoint(name) if name == HookKind::SysExit.spec().syntax => HookKind::SysExit,
            Probe::RawTracepoint(_) => HookKind::RawTracepoint,
            Probe::Tracepoint(_) => HookKind::Tracepoint,
            Probe::Trampoline { on_return: false, .. } => HookKind::Fentry,
            Probe::Trampoline { on_return: true, .. } => HookKind::Fexit,
            Probe::MultiAttach { kind, .. } => *kind,
            Probe::Iterator(_) => HookKind::Iter,
            Probe::Sampler(Sampler { watched: Some(_), .. }) => HookKind::Watchpoint,
            Probe::Sampler(sampler) if sampler.hardware => HookKind::Hardware,
            Probe::Sampler(sampler) if sampler.name.starts_with(HookKind::Profile.name()) => {
                HookKind::Profile
            }
            Probe::Sampler(_) => HookKind::Software,
        }
    }

    pub fn spec(&self) -> &'static HookSpec {
        self.kind().spec()
    }

    /// The tracepoint or function, if it has exactly one.
    pub fn target(&self) -> Option<&str> {
        match self {
            Probe::RawTracepoint(name)
            | Probe::Tracepoint(Tracepoint { name, .. })
            | Probe::Trampoline { function: name, .. } => Some(name),
            Probe::MultiAttach { .. } | Probe::Sampler(_) | Probe::Iterator(_) => None,
        }
    }

    /// The probe at the other end of the same calls.
    pub fn other_side(&self) -> Option<Probe> {
        let kind = self.kind().other_side()?;
        match self.clone() {
            Probe::RawTracepoint(_) => Some(Probe::RawTracepoint(kind.name().into())),
            Probe::Trampoline { function, .. } => {
                Some(Probe::Trampoline { function, on_return: kind.is_return() })
            }
            Probe::MultiAttach { patterns, .. } => Some(Probe::MultiAttach { kind, patterns }),
            Probe::Tracepoint(_) | Probe::Sampler(_) | Probe::Iterator(_) => None,
        }
    }

    /// The name of its programs' ELF section.
    pub fn section(&self, can_sleep: bool) -> String {
        let start = self.spec().section;
        match self {
            Probe::RawTracepoint(name) | Probe::Trampoline { function: name, .. } => {
                format!("{start}/{name}")
            }
            Probe::Tracepoint(Tracepoint { category, name }) => format!("{start}/{category}/{name}"),
            Probe::MultiAttach { .. } => format!("{start}{}/aeonix", if can_sleep { ".s" } else { "" }),
            Probe::Sampler(_) => start.into(),
            Probe::Iterator(iterated) => format!("{start}/{}", iterated.name()),
        }
    }

    /// Its hooks, as `aeonix-bpf inspect` shows them.
    pub fn describe(&self) -> Vec<String> {
        let kind = self.kind().name();
        vec![match self {
            Probe::RawTracepoint(name) if self.syscall_side().is_some() => {
                format!("{name} (sees every system call)")
            }
            Probe::RawTracepoint(name) | Probe::Trampoline { function: name, .. } => format!("{kind}:{name}"),
            Probe::Tracepoint(Tracepoint { category, name }) => format!("{kind}:{category}:{name}"),
            Probe::MultiAttach { patterns, .. } => {
                return patterns.iter().map(|pattern| format!("{kind}:{pattern}")).collect();
            }
            Probe::Iterator(iterated) => format!("{kind}:{}", iterated.name()),
            Probe::Sampler(Sampler { watched: Some(Watched { symbol, length, access }), event, .. }) => {
                let place = symbol.clone().unwrap_or(format!("{event:#x}"));
                format!("{kind}:{place:.255}:{length}:{}", access.spelling())
            }
            // The loader goes by the numbers, whatever the name says.
            Probe::Sampler(sampler) => {
                let source = if sampler.hardware { "hardware" } else { "software" };
                let rate = match sampler.is_frequency {
                    true => format!("{} times a second", sampler.rate),
                    false => format!("once in {}", sampler.rate),
                };
                format!("{:.255} ({source} event {}, {rate})", sampler.name, sampler.event)
            }
        }]
    }

    /// Whether it is `sys_enter` or `sys_exit`, and then whether it is the latter.
    pub fn syscall_side(&self) -> Option<bool> {
        (self.spec().context == Context::Syscall).then(|| self.kind().is_return())
    }

    /// Whether a hit can be an interrupt's doing, and have nothing to do with the current task.
    pub fn can_be_in_interrupt(&self) -> bool {
        self.spec().task == Task::CallerOrBystander
    }

    /// Whether it is in a program's code, where another task can take over the CPU in the middle of a run.
    pub fn is_in_user_code(&self) -> bool {
        self.spec().attachment == Attachment::Uprobes
    }
}

/// A tracepoint's name.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tracepoint {
    /// As in `sched`.
    pub category: String,
    /// As in `sched_switch`.
    pub name: String,
}

/// A perf event.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Sampler {
    /// The hook, for messages.
    pub name: String,
    /// Whether the kernel's type for it is `PERF_TYPE_HARDWARE`, or else `PERF_TYPE_SOFTWARE`.
    pub hardware: bool,
    /// The kernel's number for the event within that type, or a watchpoint's address.
    pub event: u64,
    /// Events between two samples, or samples a second.
    pub rate: u64,
    /// Whether `rate` is samples a second.
    pub is_frequency: bool,
    /// If it is a watchpoint, whose events are accesses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watched: Option<Watched>,
}

/// The memory that a watchpoint is on.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Watched {
    /// If the loader is to find the address.
    pub symbol: Option<String>,
    /// In bytes.
    pub length: u8,
    pub access: WatchedAccess,
}

/// With the kernel's numbers. Not every processor can watch for reads alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WatchedAccess {
    Read = 1,
    Write = 2,
    ReadOrWrite = 3,
    Execute = 4,
}

impl WatchedAccess {
    pub const ALL: [WatchedAccess; 4] = [Self::Read, Self::Write, Self::ReadOrWrite, Self::Execute];

    pub fn spelling(self) -> &'static str {
        ["r", "w", "rw", "x"][self as usize - 1]
    }
}

impl Sampler {
    /// Whether its events are nanoseconds.
    pub fn is_clock(&self) -> bool {
        !self.hardware && self.watched.is_none() && self.event < crate::perf_events::CLOCKS as u64
    }
}

/// What to do if the kernel lacks an entry's probe, or refuses it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttachPolicy {
    /// Fail.
    #[default]
    Required,
    /// It is one of those that this wildcard matched. Say so, and fail only if none of them can be attached.
    Matched(String),
    /// Go on. The program counts what it misses.
    Optional,
    /// The same, and it is only attached if the plan's last optional entry before it could not be.
    Fallback,
}

/// What an entry's code does that bears on how it is attached.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traits {
    /// Whether it has an `#unscoped` unit, and so must see the hits outside a scope.
    pub is_unscoped: bool,
    /// For each of its other units: the site that counts the hits in interrupts that a scope hides from it, and on
    /// a [`Probe::MultiAttach`], a bit for each of its patterns.
    pub hidden: Vec<(LossId, u32)>,
    /// Bit `n` is set if it reads arguments or a result for pattern `n`. Any other probe has only bit 0.
    pub reading: u32,
    /// Whether it finds any arguments in its probe's context. Those of a system call are not there.
    pub reads_context: bool,
    /// Whether it reads `registers`, of which a link for many kprobes does not hand over all.
    pub reads_registers: bool,
    /// The positions of those of [`Interface::variables`](crate::Interface::variables) that it reads, each with a bit for
    /// the patterns on which it does.
    pub variables: Vec<(u32, u32)>,
    /// Whether it writes to the ring buffer.
    pub emits: bool,
    /// Whether it only saves arguments for a kretprobe that stands in for `fexit`.
    pub is_for_stand_in: bool,
    /// On a sampler that is no clock: a per-CPU array of one word, which counts every run, in the scope or not.
    pub run_counter: Option<String>,
}

/// Hidden maps in which the loader describes each target of a [`Probe::MultiAttach`], under the low half of its cookie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Targets {
    /// The target's hook, such as `kprobe:vfs_read`, in the layout [`Targets::NAME`].
    pub names: Option<crate::StateId>,
    /// Where a USDT's arguments are: [`marker::ARGUMENTS`] entries of [`marker::SIZE`] bytes.
    pub arguments: Option<crate::StateId>,
    /// Where each variable is: a [`marker`] entry under a [`marker::variable_key`].
    pub variables: Option<crate::StateId>,
    /// Bit `n` is set if the program reads a USDT's argument `n`.
    pub arguments_read: u16,
    /// In user code, what follows a call to its return.
    pub breakpoints: crate::Breakpoints,
}

impl Targets {
    /// The most bytes of a target's name.
    pub const NAME_CAPACITY: u32 = 256;
    /// The layout of a target's name.
    pub const NAME: Layout = Layout::Text { kind: TextKind::String, capacity: Self::NAME_CAPACITY };
}

/// The words that describe one argument of a USDT, or a variable. Its value is `BASE + INDEX * SCALE + DISPLACEMENT`,
/// or what lies at that address, without its lowest `SHIFT` bits and cut to `BYTES`.
pub mod marker {
    /// The most arguments of a USDT.
    pub const ARGUMENTS: u32 = 12;

    /// The argument's size, or 0 if the USDT lacks it.
    pub const BYTES: u32 = 0;
    /// 1 if it is signed.
    pub const SIGNED: u32 = 8;
    /// 1 if it is in memory.
    pub const IN_MEMORY: u32 = 16;
    /// The offset of a register in `struct pt_regs`, or -1 for none.
    pub const BASE: u32 = 24;
    /// The same.
    pub const INDEX: u32 = 32;
    /// What the index is multiplied by.
    pub const SCALE: u32 = 40;
    /// What is added.
    pub const DISPLACEMENT: u32 = 48;
    pub const SHIFT: u32 = 56;
    /// The size of an entry.
    pub const SIZE: u32 = 64;

    /// A function's copies share a number, so a variable's key also has the breakpoint's offset in its page.
    pub const IN_PAGE_SHIFT: u32 = 20;

    pub fn variable_key(variable: u32, in_page: u64, function: u64) -> u64 {
        u64::from(variable) << 32 | in_page << IN_PAGE_SHIFT | function
    }
}
