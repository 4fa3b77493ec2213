//! Counts the hits that the kernel skips without counting.
//!
//! A kprobe, a perf tracepoint or a sample is skipped while another such program, or a map operation, is under way on
//! its CPU. Linux counts the first two from 6.7 on, and samples never. So a watcher goes on the same event, by a way
//! that has no such guard, and counts a miss whenever it finds the guard taken.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use aeonix_bpf::Kernel;
use aeonix_format::isa::{
    Alu, Atomic, Condition, Helper, Instruction, R0, R1, R2, R3, R6, R7, R8, R10, Register, Size, Source,
};
use aeonix_format::memory::{
    CONSTANT_SECTION, CONTROL_SECTION, LOSS_SECTION, SCOPE_MAP, control, loss, settings,
};
use aeonix_format::{KernelTypeName, LossId, Member, MemberKind, RelocationValue, Subject, word_at};
use aya_obj::generated::{
    BPF_PSEUDO_BTF_ID, BPF_PSEUDO_MAP_FD, BPF_PSEUDO_MAP_VALUE, bpf_insn, bpf_prog_type,
};

use super::Link;
use super::trampolines::trampoline_kind;
use crate::kernel::{Instance, map_descriptor, release};
use crate::sys::program::{self, Kind};

/// It fires for the timer of every clock's sample, and has that timer as its argument.
const TIMER_TRACEPOINT: &str = "hrtimer_expire_entry";

/// Whether the kernel tells how many hits of kprobes and perf tracepoints it has skipped.
pub(super) fn are_counted() -> bool {
    release::version().is_some_and(|version| version >= (6, 7))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Watched {
    Tracepoint(String),
    Function(String),
    /// The samples of the clock whose links have this cookie.
    Clock {
        cookie: u64,
    },
}

impl Watched {
    pub fn attach(&self, site: LossId, instance: &Instance, kernel: &Kernel) -> io::Result<Link> {
        let map =
            |name| map_descriptor(&instance.ebpf, name).map(|map| map.as_raw_fd()).map_err(io::Error::other);
        let guard = kernel.btf().ok().and_then(|types| types.variable("bpf_prog_active"));
        let mut code = Code::default();
        code.alu(Alu::Move, R6, R1);
        code.wide(R1, BPF_PSEUDO_BTF_ID, guard.ok_or(io::ErrorKind::Unsupported)? as i32, 0);
        code.call(Helper::ThisCpuPtr);
        code.push(Instruction::Load { size: Size::Bits32, destination: R0, base: R0, offset: 0 });
        code.leave_if(R0, Condition::Equal, 0);
        code.wide(R7, BPF_PSEUDO_MAP_VALUE, map(CONTROL_SECTION)?, 0);
        code.load(R1, R7, control::STOP as i16);
        code.leave_if(R1, Condition::NotEqual, 0);
        if let &Watched::Clock { cookie } = self {
            let constants = instance.map(CONSTANT_SECTION).map_err(io::Error::other)?.read()?;
            let scoped = word_at(&constants, settings::SCOPED).unwrap_or(0) as u32;
            code.leave_unless_own_timer(cookie, timer_to_cookie(kernel).ok_or(io::ErrorKind::Unsupported)?);
            code.leave_unless_traced((scoped == settings::BY_PROCESS).then(|| map(SCOPE_MAP)).transpose()?);
            if scoped == settings::BY_CGROUP {
                code.leave_unless_in_cgroups();
            }
        }
        code.wide(R1, BPF_PSEUDO_MAP_VALUE, map(LOSS_SECTION)?, (site.0 * loss::SIZE + loss::COUNT) as i32);
        code.alu(Alu::Move, R2, 1);
        code.push(Instruction::Atomic { operation: Atomic::Add, base: R1, offset: 0, source: R2 });
        let code = code.finish();

        let tracepoint = match self {
            Watched::Function(name) => {
                let kind = trampoline_kind(kernel, name, false).map_err(io::Error::other)?;
                return program::attach_trampoline(program::load_bare(&code, &kind)?.as_fd()).map(Link::new);
            }
            Watched::Tracepoint(name) => name,
            Watched::Clock { .. } => TIMER_TRACEPOINT,
        };
        let watcher = program::load_bare(&code, &Kind::plain(bpf_prog_type::BPF_PROG_TYPE_RAW_TRACEPOINT))?;
        program::attach_raw_tracepoint(watcher.as_fd(), &CString::new(tracepoint)?).map(Link::new)
    }
}

/// How far a perf event's cookie lies from its timer.
fn timer_to_cookie(kernel: &Kernel) -> Option<i32> {
    let field = |root: &str, name: &str, kind| Subject::Field {
        root: KernelTypeName { kind: MemberKind::Struct, name: root.into(), is_typedef: false, module: None },
        path: vec![Member { name: name.into(), kind }],
    };
    let fields = [
        field("perf_event", "bpf_cookie", MemberKind::Integer),
        field("perf_event", "hw", MemberKind::Struct),
        field("hw_perf_event", "hrtimer", MemberKind::Struct),
    ];
    let answers = kernel.relocation_values(&fields.each_ref()).ok()?;
    let offset = |position: usize| {
        (answers[position][RelocationValue::Exists as usize] != 0)
            .then(|| answers[position][RelocationValue::Value as usize] as i32)
    };
    Some(offset(0)? - offset(1)? - offset(2)?)
}

/// A program all of whose jumps lead to its end. r6 has its context, and r7 the control words.
#[derive(Default)]
struct Code {
    instructions: Vec<bpf_insn>,
    jumps: Vec<usize>,
}

impl Code {
    fn leave_unless_own_timer(&mut self, cookie: u64, distance: i32) {
        self.load(R3, R6, 0);
        self.alu(Alu::Add, R3, distance);
        self.point_to_stack(R1);
        self.alu(Alu::Move, R2, 8);
        self.call(Helper::ProbeReadKernel);
        self.load(R1, R10, -8);
        self.wide(R2, 0, cookie as i32, (cookie >> 32) as i32);
        self.leave_if(R1, Condition::NotEqual, R2);
    }

    fn leave_unless_traced(&mut self, scope: Option<i32>) {
        self.call(Helper::GetCurrentPidTgid);
        self.alu(Alu::ShiftRight, R0, 32);
        let Some(scope) = scope else {
            self.load(R1, R7, control::LOADER_PROCESS as i16);
            return self.leave_if(R0, Condition::Equal, R1);
        };
        self.alu(Alu::Move, R6, R0);
        self.alu(Alu::ShiftRight, R0, 6);
        self.push(Instruction::Store { size: Size::Bits32, base: R10, offset: -8, source: R0.into() });
        self.wide(R1, BPF_PSEUDO_MAP_FD, scope, 0);
        self.point_to_stack(R2);
        self.call(Helper::MapLookupElem);
        self.leave_if(R0, Condition::Equal, 0);
        self.load(R0, R0, 0);
        self.alu(Alu::ShiftRight, R0, R6);
        self.alu(Alu::And, R0, 1);
        self.leave_if(R0, Condition::Equal, 0);
    }

    /// r8 counts the cgroups that the task is in.
    fn leave_unless_in_cgroups(&mut self) {
        self.alu(Alu::Move, R8, 0);
        for id in (0..control::MOST_CGROUPS)
            .map(|position| (control::CGROUPS + position * control::CGROUP_SIZE) as i16)
        {
            self.load(R1, R7, id + size_of::<u64>() as i16);
            self.call(Helper::GetCurrentAncestorCgroupId);
            self.load(R1, R7, id);
            self.push(Instruction::Branch {
                condition: Condition::Equal,
                left: R1,
                right: 0.into(),
                offset: 2,
            });
            self.push(Instruction::Branch {
                condition: Condition::NotEqual,
                left: R0,
                right: R1.into(),
                offset: 1,
            });
            self.alu(Alu::Add, R8, 1);
        }
        self.leave_if(R8, Condition::Equal, 0);
    }

    fn push(&mut self, instruction: Instruction) {
        self.instructions.push(program::decode(instruction.encode()));
    }

    fn alu(&mut self, operation: Alu, destination: Register, source: impl Into<Source>) {
        self.push(Instruction::Alu { operation, destination, source: source.into() });
    }

    fn load(&mut self, destination: Register, base: Register, offset: i16) {
        self.push(Instruction::Load { size: Size::Bits64, destination, base, offset });
    }

    /// `meaning` tells the kernel what to put in the number's place.
    fn wide(&mut self, destination: Register, meaning: u32, low: i32, high: i32) {
        let first = self.instructions.len();
        self.push(Instruction::WideLow { destination, low });
        self.push(Instruction::WideHigh { high });
        self.instructions[first].set_src_reg(meaning as u8);
    }

    fn call(&mut self, helper: Helper) {
        self.push(Instruction::CallHelper(helper));
    }

    fn point_to_stack(&mut self, destination: Register) {
        self.alu(Alu::Move, destination, R10);
        self.alu(Alu::Add, destination, -8);
    }

    fn leave_if(&mut self, left: Register, condition: Condition, right: impl Into<Source>) {
        self.jumps.push(self.instructions.len());
        self.push(Instruction::Branch { condition, left, right: right.into(), offset: 0 });
    }

    fn finish(mut self) -> Vec<bpf_insn> {
        let end = self.instructions.len();
        self.jumps.iter().for_each(|&jump| self.instructions[jump].off = (end - jump - 1) as i16);
        self.alu(Alu::Move, R0, 0);
        self.push(Instruction::Exit);
        self.instructions
    }
}
