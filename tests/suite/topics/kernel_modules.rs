//! The types of loaded modules. Nothing but their own BTF describes `tun` and `xfs`.

use crate::context::Vm;
use crate::preemption::Voluntary;
use crate::process::run;
use crate::worker;

tests! {
    VmOnly: types_fields_and_enumerators_are_found, a_file_system_is_traced, an_object_names_the_module_that_it_needs,
        the_kernels_own_types_read_no_module, a_function_is_picked_by_its_module;
}

/// A module that is loaded for as long as this lasts.
pub struct Loaded<'a>(&'a Vm, &'static str);

impl<'a> Loaded<'a> {
    pub fn new(vm: &'a Vm, name: &'static str) -> Loaded<'a> {
        run(vm.command("insmod", &[&format!("/modules/{name}.ko")])).assert_status(0);
        Loaded(vm, name)
    }
}

impl Drop for Loaded<'_> {
    /// The kernel lets go of a module some time after the last hook in it.
    fn drop(&mut self) {
        let script = format!("for try in $(seq 100); do rmmod {} && break; sleep 0.2; done", self.1);
        run(self.0.command("sh", &["-c", &script]));
    }
}

const ON_TUN: &str = r#"
#attach fentry:tun_chr_close, kprobe:tun_chr_close
unit closed() {
    reg file = args.file.private_data as *kernel.tun_file
    emitln file.tun.numqueues, name(file.tun), file.sk.sk_socket == file.socket
    emitln size_of(kernel.tun_file) > size_of(kernel.sock), offset_of(kernel.tun_file.socket) == file.socket as int - file as int
    emitln exists(kernel.tun.tun_struct.numqueues), exists(kernel.tun_struct.absent)
}

unit name(device: *kernel.tun_struct) -> string { device.dev.name }
"#;

fn types_fields_and_enumerators_are_found(vm: &Vm) {
    let _tun = Loaded::new(vm, "tun");
    let outcome = worker::load(vm, &["-e", ON_TUN, "-c", "sh -c 'tunctl -t tt0 > /dev/null'"]);
    run(vm.command("tunctl", &["-d", "tt0"])).assert_status(0);
    outcome.assert_status(0).assert_stdout(&["1 tt0 true", "true true", "true false"].repeat(2));
}

const ON_XFS: &str = r#"
#attach fentry:xfs_fs_get_tree
unit mounting() { emitln (args.fc.s_fs_info as *kernel.xfs_mount).m_logbufs }

#attach xfs_buf_submit
unit with_a_record() { emitln args.nblks }

#attach rawtracepoint:xfs_buf_submit
unit without() { emitln args.bp.b_length }

#init
unit names() { emitln kernel.XFS_EXT_UNWRITTEN, enum_name(1, kernel.xfs_exntst_t) }
"#;

/// The disk is blank, so mounting it fails once its first block has been read.
fn a_file_system_is_traced(vm: &Vm) {
    let _trampolines = Voluntary::begin();
    let _xfs = Loaded::new(vm, "xfs");
    let outcome =
        worker::load(vm, &["-e", ON_XFS, "-c", "sh -c 'mount -t xfs -o logbufs=5 /dev/vdb /mnt 2>&-; true'"]);
    outcome.assert_status(0).assert_stdout(&["1 XFS_EXT_UNWRITTEN", "5", "1", "1"]);
}

fn an_object_names_the_module_that_it_needs(vm: &Vm) {
    let tun = Loaded::new(vm, "tun");
    let needs = vm.compile("emitln size_of(kernel.tun_file) > 0", &[]);
    let asks = vm.compile("emitln exists(kernel.tun_file.tun)", &[]);
    for object in [&needs, &asks] {
        worker::load(vm, &[object]).assert_stdout(&["true"]);
    }
    drop(tun);
    worker::load(vm, &[&asks]).assert_stdout(&["false"]);
    let refusal = "lacks `kernel.tun_file`, whose module `tun` is not loaded";
    worker::load(vm, &[&needs]).assert_status(1).assert_stderr_has(refusal);
}

fn the_kernels_own_types_read_no_module(vm: &Vm) {
    let _tun = Loaded::new(vm, "tun");
    let opens_tun = |source: &str| {
        let traced = ["-f", "-e", "trace=openat", "aeonix-load", "-e", source];
        run(vm.command("strace", &traced)).assert_status(0).stderr.contains("/sys/kernel/btf/tun")
    };
    assert!(opens_tun("emitln size_of(kernel.tun_file)"));
    assert!(!opens_tun(
        "emitln task.raw.mm.total_vm, exists(task.raw.absent), kernel.TCP_CLOSE, enum_name(1, kernel.pid_type)"
    ));
}

fn a_function_is_picked_by_its_module(vm: &Vm) {
    let _tun = Loaded::new(vm, "tun");
    let trace = |hooks| {
        worker::load(vm, &["-a", hooks, "-e", "emitln probe.name", "-c", "workload open=/dev/net/tun"])
    };
    let outcome = trace("kprobe:tun:tun_chr_open,fentry:tun:tun_chr_close");
    outcome.assert_status(0).assert_stdout(&["kprobe:tun:tun_chr_open", "fentry:tun:tun_chr_close"]);
    trace("kprobe:vmlinux:tun_chr_open").assert_status(1).assert_stderr_has("vmlinux:tun_chr_open");
}
