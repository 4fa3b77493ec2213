//! Containers that crun starts.

use std::fs;

use serde_json::{Value, json};

use crate::context::Vm;
use crate::process::{Process, run};

pub struct Container<'a> {
    vm: &'a Vm,
    pub id: String,
    /// crun, whose standard streams are the command's.
    process: Option<Process>,
}

impl<'a> Container<'a> {
    /// Runs `workload` with these steps, on copies of its libraries. The id is `digits` over and over.
    pub fn start(vm: &'a Vm, digits: &str, steps: &str) -> Container<'a> {
        let copy = "for file in $(which workload) $(/lib*/ld-linux-* --list $(which workload) | grep -o '/[^ ]*'); do
            mkdir -p $0/root$(dirname $file); cp -L $file $0/root$file
        done";
        run(vm.command("sh", &["-ec", copy, digits])).assert_status(0);
        let command: Vec<_> = ["workload", "print=started"].into_iter().chain(steps.split(' ')).collect();
        let mut container = Container::run(vm, digits, &command, json!([]), json!({}));
        container.process().wait_stdout("started");
        container
    }

    /// Runs a command with every capability and the machine's programs, in namespaces of its own.
    pub fn privileged(vm: &'a Vm, digits: &str, command: &[&str]) -> Container<'a> {
        let bind = |path| json!({"destination": path, "source": path, "options": ["rbind"]});
        let folders =
            ["/bin", "/lib", "/lib64", "/usr"].into_iter().filter(|path| std::fs::exists(path).unwrap());
        let mounts = json!(Vec::from_iter(folders.map(bind).chain([
            json!({"destination": "/sys", "type": "sysfs", "source": "sysfs"}),
            json!({"destination": "/sys/fs/cgroup", "type": "cgroup", "source": "cgroup"}),
        ])));
        let all = ["BPF", "PERFMON", "SYS_ADMIN", "SYS_PTRACE", "SYS_RESOURCE", "SYSLOG", "DAC_READ_SEARCH"]
            .map(|name| format!("CAP_{name}"));
        Container::run(
            vm,
            digits,
            command,
            mounts,
            json!({"bounding": all, "effective": all, "permitted": all}),
        )
    }

    fn run(
        vm: &'a Vm,
        digits: &str,
        command: &[&str],
        mut mounts: Value,
        capabilities: Value,
    ) -> Container<'a> {
        let id: String = digits.chars().cycle().take(64).collect();
        let namespaces = ["pid", "mount", "uts", "ipc", "cgroup"].map(|kind| json!({"type": kind}));
        let proc = json!({"destination": "/proc", "type": "proc", "source": "proc"});
        mounts.as_array_mut().unwrap().push(proc);
        let configuration = json!({
            "ociVersion": "1.0.0",
            "root": {"path": "root"},
            "mounts": mounts,
            "process": {"args": command, "cwd": "/", "env": ["PATH=/usr/local/bin:/bin"], "capabilities": capabilities},
            "linux": {"cgroupsPath": cgroup_of(&id), "namespaces": namespaces},
        });
        vm.write(&format!("{digits}/config.json"), configuration.to_string());
        fs::create_dir_all(vm.path(&format!("{digits}/root/dev"))).unwrap();
        // The machine's root is an initramfs, from which there is no `pivot_root`.
        let crun =
            vm.command("crun", &["--root", "crun", "run", "--no-pivot", "--bundle", &vm.path(digits), &id]);
        Container { vm, process: Some(Process::start(crun)), id }
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    pub fn cgroup(&self) -> String {
        cgroup_of(&self.id)
    }

    /// Lets the workload past a `wait`, and waits for its `print=done`.
    pub fn work(&mut self) {
        self.process().send_line("");
        self.process().wait_stdout("done");
    }

    pub fn finish(mut self) -> crate::process::Outcome {
        self.process.take().unwrap().finish()
    }
}

/// As Docker names it under systemd.
fn cgroup_of(id: &str) -> String {
    format!("/system.slice/docker-{id}.scope")
}

impl Drop for Container<'_> {
    fn drop(&mut self) {
        let _ = self.vm.command("crun", &["--root", "crun", "delete", "--force", &self.id]).output();
    }
}
