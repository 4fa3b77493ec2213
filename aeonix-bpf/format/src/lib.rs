//! What the Aeonix compiler and its loader agree on: the manifest, the layout of values, the kinds of hook, the
//! architectures, instruction encoding, BTF and the object file.
//!
//! Programs that embed Aeonix use `aeonix-loader`, which re-exports the few names here that they need.

pub mod arch;
mod breakpoints;
pub mod btf;
mod consistency;
mod heads;
pub mod hook_kinds;
mod index;
mod interface;
pub mod isa;
mod layout;
mod loss_text;
mod manifest;
mod maps;
pub mod memory;
pub mod object;
mod packing;
pub mod perf_events;
mod probes;
mod relocations;
pub mod symbols;
pub mod unwind;
mod user_hooks;
mod wildcards;

pub use crate::arch::Architecture;
pub use crate::breakpoints::{Breakpoints, breakpoint, call_record};
pub use crate::heads::{HEAD_CAPACITY, Heads};
pub use crate::hook_kinds::HookKind;
pub use crate::interface::{
    Action, Align, BinaryBuild, Channel, Config, ConfigId, Counted, DEFAULT_CAPACITY, Figure, Format,
    HostCall, Interface, Keys, LossId, LossKind, LossSite, Origin, Output, OutputId, Piece, Presentation,
    Radix, Request, RequestId, Selection, State, StateId, ThreadIds, Variable, WholeSystem,
};
pub use crate::layout::{
    Buckets, CUT_MARK, Content, FULL_CAPACITY, IntegerType, Layout, MOST_FRAMES, SHORT_CAPACITY, TEXT_LIMIT,
    TextKind, WORD, frame, process_mark, start_result, summary, word_at, wraps_of_sum,
};
pub use crate::manifest::{
    Build, Entry, Location, MANIFEST_SECTION, MANIFEST_VERSION, Manifest, Mark, Original, Plan, Recipe, Side,
    SourceFile, Spares, Storage, TIMER_PERIODS, Tier, TierKind, TimerConfig, Trigger,
};
pub use crate::maps::{Map, MapKind};
pub use crate::object::{CHECKSUM_SECTION, ObjectError, find_function, find_section, is_elf};
pub use crate::packing::{MOST_SIZE_CLASSES, Packing};
pub use crate::probes::{
    AttachPolicy, Iterated, MOST_PATTERNS, OWN_MODULE, Probe, Sampler, Targets, Tracepoint, Traits, Watched,
    WatchedAccess, marker, split_module,
};
pub use crate::relocations::{
    KernelTypeName, Member, MemberKind, ParameterContext, Relocation, RelocationId, RelocationValue, Subject,
};
pub use crate::user_hooks::{split_function_hook, split_offset, split_usdt_hook};
pub use crate::wildcards::{asks_for_fragile, has_wildcard, is_fragile, matches};
