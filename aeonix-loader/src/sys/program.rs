//! The loading and attaching that aya lacks: a cookie on any perf event, one link to many targets, and a
//! trampoline in a module.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use aya_obj::Function;
use aya_obj::generated::{
    BPF_F_KPROBE_MULTI_RETURN, BPF_F_SLEEPABLE, BPF_F_UPROBE_MULTI_RETURN, BPF_PSEUDO_BTF_ID,
    bpf_attach_type, bpf_attr, bpf_btf_info, bpf_cmd, bpf_insn, bpf_link_info, bpf_link_type, bpf_prog_type,
};

use super::bpf::{attempt, info};

/// The verifier's steps, and its statistics.
const LOG_LEVEL: u32 = 1 | 4;

/// What the kernel has to know about a program's hook when it is loaded.
#[derive(Debug)]
pub struct Kind {
    pub program: bpf_prog_type,
    pub attachment: bpf_attach_type,
    /// For a trampoline: the function's type, and the BTF of its module if it is in one.
    pub function: (u32, Option<OwnedFd>),
}

impl Kind {
    pub const fn new(program: bpf_prog_type, attachment: bpf_attach_type) -> Kind {
        Kind { program, attachment, function: (0, None) }
    }

    /// For a type of program that has only one way of being attached.
    pub const fn plain(program: bpf_prog_type) -> Kind {
        Kind::new(program, bpf_attach_type::BPF_CGROUP_INET_INGRESS)
    }
}

/// A function of an object, with all that it calls.
#[derive(Clone, Copy)]
pub struct Linked<'a> {
    pub function: &'a Function,
    pub btf: BorrowedFd<'a>,
    pub can_sleep: bool,
}

/// # Safety
///
/// The command must give a new descriptor, and every address among the attributes must be valid for it.
unsafe fn create(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise covers both the call and the ownership of its result.
    unsafe { attempt(command, fill).0.map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}

fn number(descriptor: impl AsFd) -> u32 {
    descriptor.as_fd().as_raw_fd() as u32
}

pub fn load_btf(btf: &[u8]) -> io::Result<OwnedFd> {
    let fill = |to: &mut bpf_attr| {
        to.__bindgen_anon_7.btf = btf.as_ptr() as u64;
        to.__bindgen_anon_7.btf_size = btf.len() as u32;
    };
    // SAFETY: the kernel only reads the bytes.
    unsafe { create(bpf_cmd::BPF_BTF_LOAD, fill) }
}

/// Loads a linked function as a program. The verifier writes into `log`, unless that is empty.
pub fn load(linked: Linked<'_>, kind: &Kind, log: &mut [u8]) -> io::Result<OwnedFd> {
    load_code(&linked.function.instructions, Some(linked), kind, log)
}

/// Loads a program that does nothing, to find out what the kernel allows.
pub fn load_empty(kind: &Kind) -> io::Result<OwnedFd> {
    load_code(&[CLEAR_RESULT, EXIT].map(instruction), None, kind, &mut [])
}

/// Loads a program that comes from no object.
pub fn load_bare(code: &[bpf_insn], kind: &Kind) -> io::Result<OwnedFd> {
    load_code(code, None, kind, &mut [])
}

/// Whether a program may take the address of the kernel's variable with this BTF id.
pub fn can_address(variable: u32) -> bool {
    let mut code = [LOAD_WIDE, 0, CLEAR_RESULT, EXIT].map(instruction);
    code[0].set_src_reg(BPF_PSEUDO_BTF_ID as u8);
    code[0].imm = variable as i32;
    let kind = Kind::plain(bpf_prog_type::BPF_PROG_TYPE_RAW_TRACEPOINT);
    load_code(&code, None, &kind, &mut []).is_ok()
}

/// An instruction from its bytes.
pub fn decode([code, registers, offset @ .., a, b, c, d]: [u8; 8]) -> bpf_insn {
    let mut decoded = bpf_insn {
        off: i16::from_le_bytes(offset),
        imm: i32::from_le_bytes([a, b, c, d]),
        ..instruction(code)
    };
    decoded.set_dst_reg(registers & 0xf);
    decoded.set_src_reg(registers >> 4);
    decoded
}

pub const LOAD_WIDE: u8 = 0x18;
const CLEAR_RESULT: u8 = 0xb7;
const EXIT: u8 = 0x95;

fn instruction(code: u8) -> bpf_insn {
    bpf_insn { code, _bitfield_align_1: [], _bitfield_1: Default::default(), off: 0, imm: 0 }
}

fn load_code(
    code: &[bpf_insn],
    source: Option<Linked<'_>>,
    kind: &Kind,
    log: &mut [u8],
) -> io::Result<OwnedFd> {
    let mut fill = |to: &mut bpf_attr| {
        // SAFETY: every field of the union is an integer.
        let to = unsafe { &mut to.__bindgen_anon_3 };
        to.prog_type = kind.program as u32;
        to.expected_attach_type = kind.attachment as u32;
        to.attach_btf_id = kind.function.0;
        to.__bindgen_anon_1.attach_btf_obj_fd = kind.function.1.as_ref().map_or(0, number);
        (to.insns, to.insn_cnt) = (code.as_ptr() as u64, code.len() as u32);
        // The kernel offers its tracing helpers under no other terms.
        to.license = c"GPL".as_ptr() as u64;
        if !log.is_empty() {
            (to.log_level, to.log_buf, to.log_size) = (LOG_LEVEL, log.as_mut_ptr() as u64, log.len() as u32);
        }
        if let Some(Linked { function, btf, can_sleep }) = source {
            to.prog_flags = if can_sleep { BPF_F_SLEEPABLE } else { 0 };
            let room = to.prog_name.len() - 1;
            to.prog_name[..room].iter_mut().zip(function.name.bytes()).for_each(|(to, byte)| *to = byte as _);
            let (functions, lines) = (&function.func_info.func_info, &function.line_info.line_info);
            to.prog_btf_fd = number(btf);
            (to.func_info, to.func_info_cnt, to.func_info_rec_size) = records(functions);
            (to.line_info, to.line_info_cnt, to.line_info_rec_size) = records(lines);
        }
    };
    loop {
        // SAFETY: each address comes with the size of what it points to, and only the log is written.
        match unsafe { create(bpf_cmd::BPF_PROG_LOAD, &mut fill) } {
            // The verifier gives way to a signal.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            loaded => return loaded,
        }
    }
}

fn records<T>(records: &[T]) -> (u64, u32, u32) {
    (records.as_ptr() as u64, records.len() as u32, size_of::<T>() as u32)
}

/// Attaches to the function that a trampoline's program was loaded for.
pub fn attach_trampoline(program: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    // SAFETY: no address is passed.
    unsafe { create(bpf_cmd::BPF_RAW_TRACEPOINT_OPEN, |to| to.raw_tracepoint.prog_fd = number(program)) }
}

pub fn attach_raw_tracepoint(program: BorrowedFd<'_>, name: &CStr) -> io::Result<OwnedFd> {
    let fill = |to: &mut bpf_attr| {
        to.raw_tracepoint.prog_fd = number(program);
        to.raw_tracepoint.name = name.as_ptr() as u64;
    };
    // SAFETY: the name ends in a zero.
    unsafe { create(bpf_cmd::BPF_RAW_TRACEPOINT_OPEN, fill) }
}

/// Gives a descriptor whose reads run an iterator's program.
pub fn open_iterator(program: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    // SAFETY: no address is passed.
    unsafe {
        let link =
            create(bpf_cmd::BPF_LINK_CREATE, |to| begin_link(to, program, bpf_attach_type::BPF_TRACE_ITER))?;
        create(bpf_cmd::BPF_ITER_CREATE, |to| to.iter_create.link_fd = number(&link))
    }
}

/// Attaches to a perf event, which then lives as long as the link.
pub fn attach_event(program: BorrowedFd<'_>, event: BorrowedFd<'_>, cookie: u64) -> io::Result<OwnedFd> {
    let fill = |to: &mut bpf_attr| {
        begin_link(to, program, bpf_attach_type::BPF_PERF_EVENT);
        to.link_create.__bindgen_anon_2.target_fd = number(event);
        to.link_create.__bindgen_anon_3.perf_event.bpf_cookie = cookie;
    };
    // SAFETY: no address is passed.
    unsafe { create(bpf_cmd::BPF_LINK_CREATE, fill) }
}

/// Attaches to many kernel functions, each given by its name, its address and a cookie, or to none of them. The
/// names count only if the addresses are 0.
pub fn attach_functions(
    program: BorrowedFd<'_>,
    functions: &[(&CStr, u64, u64)],
    on_return: bool,
) -> io::Result<OwnedFd> {
    let is_by_name = functions.iter().any(|&(_, address, _)| address == 0);
    let word = |&(name, address, cookie): &(&CStr, _, _)| {
        (if is_by_name { name.as_ptr() as u64 } else { address }, cookie)
    };
    let (places, cookies): (Vec<u64>, Vec<u64>) = functions.iter().map(word).unzip();
    let fill = |to: &mut bpf_attr| {
        begin_link(to, program, bpf_attach_type::BPF_TRACE_KPROBE_MULTI);
        // SAFETY: every field of the union is an integer.
        let to = unsafe { &mut to.link_create.__bindgen_anon_3.kprobe_multi };
        (to.cnt, to.cookies) = (functions.len() as u32, cookies.as_ptr() as u64);
        *(if is_by_name { &mut to.syms } else { &mut to.addrs }) = places.as_ptr() as u64;
        to.flags = if on_return { BPF_F_KPROBE_MULTI_RETURN } else { 0 };
    };
    // SAFETY: both lists have `cnt` words, and each name ends in a zero.
    unsafe { create(bpf_cmd::BPF_LINK_CREATE, fill) }
}

/// Attaches to many places in a file, each given by its offset, its semaphore's and a cookie, or to none of them.
pub fn attach_code(
    program: BorrowedFd<'_>,
    path: &CStr,
    places: &[[u64; 3]],
    on_return: bool,
) -> io::Result<OwnedFd> {
    let columns = [0, 1, 2].map(|column| places.iter().map(|place| place[column]).collect::<Vec<_>>());
    let fill = |to: &mut bpf_attr| {
        begin_link(to, program, bpf_attach_type::BPF_TRACE_UPROBE_MULTI);
        // SAFETY: every field of the union is an integer.
        let to = unsafe { &mut to.link_create.__bindgen_anon_3.uprobe_multi };
        (to.path, to.cnt) = (path.as_ptr() as u64, places.len() as u32);
        [to.offsets, to.ref_ctr_offsets, to.cookies] =
            columns.each_ref().map(|column| column.as_ptr() as u64);
        to.flags = if on_return { BPF_F_UPROBE_MULTI_RETURN } else { 0 };
    };
    // SAFETY: the path ends in a zero, and the three lists have `cnt` words.
    unsafe { create(bpf_cmd::BPF_LINK_CREATE, fill) }
}

fn begin_link(to: &mut bpf_attr, program: BorrowedFd<'_>, attachment: bpf_attach_type) {
    to.link_create.__bindgen_anon_1.prog_fd = number(program);
    to.link_create.attach_type = attachment as u32;
}

/// How many hits a link to kernel functions has missed. Linux tells that from 6.7 on, and before it is 0.
pub fn missed_by_kprobes(link: BorrowedFd<'_>) -> io::Result<u64> {
    // SAFETY: the structure is the one for links. It holds only integers, whichever member of a union is read.
    unsafe {
        let info: bpf_link_info = info(link)?;
        Ok(if info.type_ == bpf_link_type::BPF_LINK_TYPE_KPROBE_MULTI as u32 {
            info.__bindgen_anon_1.kprobe_multi.missed
        } else {
            info.__bindgen_anon_1.perf_event.__bindgen_anon_1.kprobe.missed
        })
    }
}

/// The BTF of a loaded module, as the kernel holds it.
pub fn module_btf(module: &str) -> io::Result<OwnedFd> {
    let mut id = 0;
    loop {
        let with_id = |to: &mut bpf_attr| to.__bindgen_anon_6.__bindgen_anon_1.start_id = id;
        // SAFETY: no address is passed, and every field of the union is an integer.
        id = unsafe {
            let (result, attributes) = attempt(bpf_cmd::BPF_BTF_GET_NEXT_ID, with_id);
            result.map(|_| attributes.__bindgen_anon_6.next_id)?
        };
        // SAFETY: no address is passed.
        let opened = unsafe {
            create(bpf_cmd::BPF_BTF_GET_FD_BY_ID, |to| to.__bindgen_anon_6.__bindgen_anon_1.btf_id = id)
        };
        // Another program's BTF may have gone since it was listed.
        let Ok(btf) = opened else { continue };
        let mut name = [0_u8; 64];
        // SAFETY: the structure holds only integers, and the kernel writes no more than the two sizes given.
        let is_kernels = unsafe {
            let mut info: bpf_btf_info = std::mem::zeroed();
            (info.name, info.name_len) = (name.as_mut_ptr() as u64, name.len() as u32);
            let (result, _) = attempt(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, |to| {
                to.info.bpf_fd = number(&btf);
                to.info.info_len = size_of::<bpf_btf_info>() as u32;
                to.info.info = &raw mut info as u64;
            });
            result.is_ok() && info.kernel_btf != 0
        };
        if is_kernels
            && CStr::from_bytes_until_nul(&name).is_ok_and(|name| name.to_bytes() == module.as_bytes())
        {
            return Ok(btf);
        }
    }
}
