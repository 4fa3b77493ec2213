//! Counts the hits that the kernel skips without counting.
//!
//! A kprobe, a perf tracepoint or a sample is skipped while another such program, or a map operation, is under way on
//! its CPU. Linux counts the first two from 6.7 on, and samples never. So a watcher goes on the same event, by a way
//! that has no such guard, and counts a miss whenever it finds the guard taken.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use aeonix_bpf::Kernel;
use aeonix_format::memory::{
    CONSTANT_SECTION, CONTROL_SECTION, LOSS_SECTION, SCOPE_MAP, control, loss, settings,
};
use aeonix_format::{KernelTypeName, LossId, Member, MemberKind, RelocationValue, Subject, word_at};
use aya_obj::generated::{
    BPF_PSEUDO_BTF_ID, BPF_PSEUDO_MAP_FD, BPF_PSEUDO_MAP_VALUE, bpf_func_id, bpf_insn, bpf_prog_type,
};

use super::Link;
use super::trampolines::trampoline_kind;
use crate::kernel::{Instance, map_descriptor, release};
use crate::sys::program::{self, Kind, LOAD_WIDE};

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
        code.push(COPY, 6, 1, 0, 0);
        code.wide(1, BPF_PSEUDO_BTF_ID, guard.ok_or(io::ErrorKind::Unsupported)? as i32, 0);
        code.call(bpf_func_id::BPF_FUNC_this_cpu_ptr);
        code.push(LOAD_32, 0, 0, 0, 0);
        code.leave_if(IF_ZERO, 0, 0);
        code.wide(7, BPF_PSEUDO_MAP_VALUE, map(CONTROL_SECTION)?, 0);
        code.push(LOAD, 1, 7, control::STOP as i16, 0);
        code.leave_if(IF_NONZERO, 1, 0);
        if let &Watched::Clock { cookie } = self {
            let constants = instance.map(CONSTANT_SECTION).map_err(io::Error::other)?.read()?;
            let scoped = word_at(&constants, settings::SCOPED).unwrap_or(0) as u32;
            code.leave_unless_own_timer(cookie, timer_to_cookie(kernel).ok_or(io::ErrorKind::Unsupported)?);
            code.leave_unless_traced((scoped == settings::BY_PROCESS).then(|| map(SCOPE_MAP)).transpose()?);
            if scoped == settings::BY_CGROUP {
                code.leave_unless_in_cgroups();
            }
        }
        code.wide(1, BPF_PSEUDO_MAP_VALUE, map(LOSS_SECTION)?, (site.0 * loss::SIZE + loss::COUNT) as i32);
        code.push(SET, 2, 0, 0, 1);
        code.push(ATOMIC, 1, 2, 0, 0);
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

const SET: u8 = 0xb7;
const COPY: u8 = 0xbf;
const ADD: u8 = 0x07;
const AND: u8 = 0x57;
const SHIFT_RIGHT: u8 = 0x77;
const SHIFT_RIGHT_BY: u8 = 0x7f;
const LOAD: u8 = 0x79;
const LOAD_32: u8 = 0x61;
const STORE_32: u8 = 0x63;
const ATOMIC: u8 = 0xdb;
const IF_ZERO: u8 = 0x15;
const IF_NONZERO: u8 = 0x55;
const IF_EQUAL: u8 = 0x1d;
const IF_UNEQUAL: u8 = 0x5d;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

/// A program all of whose jumps lead to its end. r6 has its context, and r7 the control words.
#[derive(Default)]
struct Code {
    instructions: Vec<bpf_insn>,
    jumps: Vec<usize>,
}

impl Code {
    fn leave_unless_own_timer(&mut self, cookie: u64, distance: i32) {
        self.push(LOAD, 3, 6, 0, 0);
        self.push(ADD, 3, 0, 0, distance);
        self.point_to_stack(1);
        self.push(SET, 2, 0, 0, 8);
        self.call(bpf_func_id::BPF_FUNC_probe_read_kernel);
        self.push(LOAD, 1, 10, -8, 0);
        self.wide(2, 0, cookie as i32, (cookie >> 32) as i32);
        self.leave_if(IF_UNEQUAL, 1, 2);
    }

    fn leave_unless_traced(&mut self, scope: Option<i32>) {
        self.call(bpf_func_id::BPF_FUNC_get_current_pid_tgid);
        self.push(SHIFT_RIGHT, 0, 0, 0, 32);
        let Some(scope) = scope else {
            self.push(LOAD, 1, 7, control::LOADER_PROCESS as i16, 0);
            return self.leave_if(IF_EQUAL, 0, 1);
        };
        self.push(COPY, 6, 0, 0, 0);
        self.push(SHIFT_RIGHT, 0, 0, 0, 6);
        self.push(STORE_32, 10, 0, -8, 0);
        self.wide(1, BPF_PSEUDO_MAP_FD, scope, 0);
        self.point_to_stack(2);
        self.call(bpf_func_id::BPF_FUNC_map_lookup_elem);
        self.leave_if(IF_ZERO, 0, 0);
        self.push(LOAD, 0, 0, 0, 0);
        self.push(SHIFT_RIGHT_BY, 0, 6, 0, 0);
        self.push(AND, 0, 0, 0, 1);
        self.leave_if(IF_ZERO, 0, 0);
    }

    /// r8 counts the cgroups that the task is in.
    fn leave_unless_in_cgroups(&mut self) {
        self.push(SET, 8, 0, 0, 0);
        for id in (0..control::MOST_CGROUPS)
            .map(|position| (control::CGROUPS + position * control::CGROUP_SIZE) as i16)
        {
            self.push(LOAD, 1, 7, id + size_of::<u64>() as i16, 0);
            self.call(bpf_func_id::BPF_FUNC_get_current_ancestor_cgroup_id);
            self.push(LOAD, 1, 7, id, 0);
            self.push(IF_ZERO, 1, 0, 2, 0);
            self.push(IF_UNEQUAL, 0, 1, 1, 0);
            self.push(ADD, 8, 0, 0, 1);
        }
        self.leave_if(IF_ZERO, 8, 0);
    }

    fn push(&mut self, code: u8, destination: u8, source: u8, off: i16, imm: i32) {
        let _bitfield_1 = bpf_insn::new_bitfield_1(destination, source);
        self.instructions.push(bpf_insn { code, _bitfield_align_1: [], _bitfield_1, off, imm });
    }

    fn wide(&mut self, destination: u8, meaning: u32, low: i32, high: i32) {
        self.push(LOAD_WIDE, destination, meaning as u8, 0, low);
        self.push(0, 0, 0, 0, high);
    }

    fn call(&mut self, helper: bpf_func_id) {
        self.push(CALL, 0, 0, 0, helper as i32);
    }

    fn point_to_stack(&mut self, destination: u8) {
        self.push(COPY, destination, 10, 0, 0);
        self.push(ADD, destination, 0, 0, -8);
    }

    fn leave_if(&mut self, condition: u8, left: u8, right: u8) {
        self.jumps.push(self.instructions.len());
        self.push(condition, left, right, 0, 0);
    }

    fn finish(mut self) -> Vec<bpf_insn> {
        let end = self.instructions.len();
        self.jumps.iter().for_each(|&jump| self.instructions[jump].off = (end - jump - 1) as i16);
        self.push(SET, 0, 0, 0, 0);
        self.push(EXIT, 0, 0, 0, 0);
        self.instructions
    }
}
