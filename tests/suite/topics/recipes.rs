//! Each command of `docs/recipes.md` shows its symptom.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};

use super::containers::Container;
use super::documentation::loader_commands;
use super::tools::shell;
use crate::context::Vm;
use crate::process::{Process, Signal};
use crate::settings::settings;

tests! {
    OneVm: a_slow_disk, slow_connections, high_cpu, a_leak, a_noisy_container;
}

/// Runs a section's commands side by side while `symptom` runs. Each must print its text of `expected`.
#[track_caller]
fn follow(vm: &Vm, heading: &str, pid: u32, symptom: impl FnOnce(), expected: &[&str]) {
    let page = fs::read_to_string(settings().root().join("docs/recipes.md")).unwrap();
    let sections: Vec<_> = page.split("\n## ").skip(1).collect();
    assert_eq!(sections.len(), tests().len(), "each section needs a test");
    let section = sections.iter().find(|text| text.starts_with(heading)).unwrap();
    let start = |words: Vec<String>| {
        let arguments: Vec<_> = words[2..].iter().map(String::as_str).collect();
        Process::start(vm.loader(&arguments))
    };
    let mut loaders: Vec<_> =
        loader_commands(&section.replace("1234", &pid.to_string())).into_iter().map(start).collect();
    assert_eq!(loaders.len(), expected.len());
    loaders.iter_mut().for_each(Process::wait_ready);
    symptom();
    for (loader, text) in loaders.into_iter().zip(expected) {
        loader.signal(Signal::INT);
        loader.finish().assert_status(0).assert_stdout_has(text);
    }
}

fn a_slow_disk(vm: &Vm) {
    let write =
        "dd if=/dev/zero of=/dev/vda bs=4k count=5 oflag=direct; dd if=/dev/zero of=large bs=16M count=1";
    follow(vm, "A slow disk", 0, || _ = shell(vm, write), &["[vda, write]: count 5,", "20480", "/large"]);
}

fn slow_connections(vm: &Vm) {
    let listener = TcpListener::bind("127.1.2.3:0").unwrap();
    let talk = || TcpStream::connect(listener.local_addr().unwrap()).unwrap().write_all(b"hello").unwrap();
    follow(vm, "Slow connections", 0, talk, &["127.1.2.3", "rtt_us[127.1.2.3]"]);
}

fn high_cpu(vm: &Vm) {
    let mut busy = Process::start(vm.command("workload", &["pid", "wait", "spin=500", "print=done", "wait"]));
    let pid = busy.next_line().parse().unwrap();
    let spin = || {
        busy.send_line("");
        busy.wait_stdout("done");
    };
    follow(vm, "High CPU", pid, spin, &[""]);
    assert!(fs::read_to_string(vm.path("cpu.svg")).unwrap().contains("aeonix_spin"));
}

fn a_leak(vm: &Vm) {
    let script = "echo started; read; kept=$(printf %70000s); echo done; read";
    let mut leaking = Process::start(vm.command("bash", &["--norc", "-c", script]));
    leaking.wait_stdout("started");
    let pid = leaking.id();
    let grow = || {
        leaking.send_line("");
        leaking.wait_stdout("done");
    };
    follow(vm, "A leak", pid, grow, &["70001"]);
}

fn a_noisy_container(vm: &Vm) {
    let mut noisy = Container::start(vm, "3f4a9c", "wait getppid=4321 print=done wait");
    follow(vm, "A noisy container", 0, || noisy.work(), &["3f4a9c3f4a9c", "4321"]);
}
