//! What a program in user code and its loader tell each other about breakpoints and unfinished calls.
//!
//! A return hook is a breakpoint on each return instruction that its function can reach, so the traced program's
//! stack is never changed. All of an entry's breakpoints run one program, and the cookie says what each is for.

use serde::{Deserialize, Serialize};

use crate::StateId;

/// The hidden maps of an entry in user code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Breakpoints {
    /// The cookies of breakpoints that share a perf event. See [`breakpoint::GROUPED`].
    pub cookies: Option<StateId>,
    /// The time of each jump that has not arrived yet, under a [`call_record`]'s key.
    pub jumps: Option<StateId>,
    /// On a return hook: a [`call_record`] for each unfinished call whose start had a breakpoint.
    pub calls: Option<StateId>,
    /// Whether a unit needs the arguments or the time of the call's start.
    pub needs_start: bool,
    /// Bit `n` is set if an `#unscoped` unit is on pattern `n`, so that every process needs its breakpoints.
    pub unscoped: u32,
}

/// The low half of a breakpoint's cookie. One breakpoint may have several roles, which apply in this order.
pub mod breakpoint {
    /// The function's number.
    pub const NUMBER: u64 = (1 << 17) - 1;

    /// A [`JUMP`] may lead here. If one did, the call goes on. If not, any older call at this stack position is over.
    pub const ARRIVAL: u64 = 1 << 17;
    /// A call of the function starts here, unless a jump has just arrived.
    pub const START: u64 = 1 << 18;
    /// The call goes on at an [`ARRIVAL`].
    pub const JUMP: u64 = 1 << 19;
    /// A call returns here.
    pub const RETURN: u64 = 1 << 20;

    /// Other functions run the same instruction, so a [`JUMP`] or a [`RETURN`] needs an entry record as proof.
    pub const SHARED: u64 = 1 << 21;
    /// It is in a compiler's copy of the function, whose registers may hold other arguments and another result, or
    /// where a variable that the program reads is optimised away.
    pub const ALTERED: u64 = 1 << 22;

    /// Two bits: how many times 4 bytes below the stack pointer the call's return address lies. They are set on a
    /// [`JUMP`] that is a call instruction, and on a [`RETURN`] that the kernel reports after the fact. Where a
    /// call pushes nothing they are 1, and stand for no distance.
    pub const DEPTH_SHIFT: u32 = 23;
    /// Five bits: 0, or one more than the condition code under which a [`JUMP`] is taken.
    pub const CONDITION_SHIFT: u32 = 25;

    /// The function follows Go's calling convention, and its stack may move.
    pub const GO: u64 = 1 << 30;

    /// The cookie is that of a group. Add the breakpoint's offset in its page to get its key in
    /// [`Breakpoints::cookies`](super::Breakpoints::cookies).
    pub const GROUPED: u64 = 1 << 31;
    /// The bits that are the same in an instruction's address and in its offset in the file.
    pub const IN_PAGE: u64 = 0xfff;
    /// This key is among the cookies once the loader has removed entry records that might still be needed.
    pub const EVICTED: u64 = 0;

    /// The message for a [`JUMP`] that never arrived.
    pub const STRAYED: &str = "the function ended in a jump to another library, and the dynamic linker chose one that was not traced";
}

/// An entry record. Its key is three words: the process id, the address of the return address, and the function's
/// number. For a process without an id in the loader's namespace, the task's address takes the first place.
///
/// In Go, the second is the distance from the top of the stack, and the third has the goroutine above the number.
pub mod call_record {
    /// Where the goroutine starts in the key's third word.
    pub const GOROUTINE_SHIFT: u32 = 20;

    /// The monotonic clock at the call's start.
    pub const TIME: u32 = 0;
    /// The cookie of the breakpoint there.
    pub const COOKIE: u32 = 8;
    /// Where the arguments begin.
    pub const ARGUMENTS: u32 = 16;
}
