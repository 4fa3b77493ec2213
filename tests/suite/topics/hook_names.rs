//! Hooks in user code whose binary or function has colons in its name.

use std::fs;

use crate::context::Vm;
use crate::settings::settings;
use crate::worker;

tests! {
    VmOnly: a_path_and_a_name_may_hold_colons, they_can_be_listed, a_unit_may_have_more_hooks_than_a_probe_has_patterns;
}

fn workload_in(vm: &Vm, folder: &str) -> String {
    let path = vm.path(&format!("{folder}/workload"));
    fs::create_dir(vm.path(folder)).unwrap();
    fs::copy(settings().programs().join("workload"), &path).unwrap();
    path
}

fn a_path_and_a_name_may_hold_colons(vm: &Vm) {
    let path = workload_in(vm, "a:b::c");
    let source = format!(
        "#attach uprobe:{path}:workload::targets::tick unit called() {{ emitln args[0] }}
         #attach \"usdt:{path}:aeonix:tick\" unit passed() {{ emitln args[4] }}
         unit main() {{ emitln probe.name - \"{path}\", probe.result }}"
    );
    let (hook, command) = (format!("uretprobe:{path}:aeonix_add"), format!("{path} tick=5 add=1,2,3"));
    let outcome = worker::load(vm, &["-e", &source, "-a", &hook, "-c", &command]);
    outcome.assert_status(0).assert_stdout(&["5", "-7", "uretprobe::aeonix_add 6"]);
}

fn they_can_be_listed(vm: &Vm) {
    let path = workload_in(vm, "a:b");
    let list = |pattern: String| crate::process::run(vm.loader(&["--list", &pattern]));
    let (function, marker) =
        (format!("uprobe:{path}:workload::targets::tick"), format!("usdt:{path}:aeonix:tick"));
    list(format!("uprobe:{path}")).assert_stdout_has(&format!("uprobe:{path}:aeonix_add\n"));
    list(format!("uprobe:{path}:workload::targets::ti*")).assert_stdout(&[function]);
    for rest in ["", ":aeonix", ":aeonix:t*"] {
        list(format!("usdt:{path}{rest}")).assert_stdout(&[&marker]);
    }
}

fn a_unit_may_have_more_hooks_than_a_probe_has_patterns(vm: &Vm) {
    let spellings = (0..40).map(|stars| format!("uprobe:workload:aeonix_inner{}", "*".repeat(stars)));
    let hooks: Vec<String> = spellings.chain(["uprobe:workload:aeonix_add".into()]).collect();
    let source = format!("#attach {} unit called() {{ emitln probe.name }}", hooks.join(", "));
    let outcome = worker::load(vm, &["-e", &source, "-c", "workload nested add=1"]);
    outcome.assert_status(0).assert_stdout(&["uprobe:workload:aeonix_inner", "uprobe:workload:aeonix_add"]);
}
