//! The system calls that the traced command makes, and the units on them.
//!
//! All but `openat` are calls that `workload` makes only when it is told to. Their arguments are chosen so that
//! they change nothing and give the same result on every machine.

use super::{Generator, INT, Site, Type};

const OPENAT: &str = "openat";
pub const CALLS: &[&str] = &["getpgid", "getsid", "getpriority", "sched_get_priority_max"];

pub fn number_of(call: &str) -> i64 {
    crate::architecture().abi().syscalls.number(call).expect("every architecture has these calls")
}

/// No such folder exists, and the process's own start opens nothing in it.
const ABSENT: &str = "/aeonix-absent/";

#[derive(Clone)]
pub struct Call {
    pub number: i64,
    /// With a path, the second is its address, which only the process knows.
    pub arguments: [i64; 6],
    pub path: Option<String>,
    pub result: i64,
    /// How to tell `workload`.
    pub step: String,
}

/// What a unit's own hooks offer beyond what all system calls do.
#[derive(Clone, Copy, Default)]
pub struct ContextValues {
    result: bool,
    process: bool,
    path: bool,
    is_every_call: bool,
}

impl Generator {
    pub fn system_call(&mut self) -> Call {
        const NO_FILE: i64 = -2;
        const NO_PROCESS: i64 = -3;
        const INVALID: i64 = -22;
        if self.dice.one_in(4) {
            let length = self.dice.pick(&[0, 1, 16, 17, 18, 200, 4080]);
            let path = ABSENT.chars().chain("ab/".chars().cycle().take(length)).collect::<String>();
            let step = format!("{}={path}", self.dice.pick(&["open", "open-untouched", "open-half-touched"]));
            return Call {
                number: number_of(OPENAT),
                arguments: [-100, 0, 0, 0, 0, 0],
                path: Some(path),
                result: NO_FILE,
                step,
            };
        }
        let mut arguments = [(); 6].map(|()| self.number(&INT) as i64);
        let name = self.dice.pick(CALLS);
        // The kernel looks only at the low half. With that bit it is neither a process nor a kind of priority.
        let (first, result) = match name {
            "sched_get_priority_max" => self.dice.pick(&[(1, 99), (0, 0), (-1, INVALID)]),
            "getpriority" => (arguments[0] | 1 << 30, INVALID),
            _ => (arguments[0] | 1 << 30, NO_PROCESS),
        };
        arguments[0] = first;
        let step = format!("syscall={name},{}", arguments.map(|argument| argument.to_string()).join(","));
        Call { number: number_of(name), arguments, path: None, result, step }
    }

    /// A unit on system calls, which does nothing for those that a process makes to start and end.
    pub fn hook(&mut self, size: usize) -> String {
        let side = self.dice.pick(&["sys_enter", "sys_exit"]);
        let mut context_values = ContextValues { result: side == "sys_exit", ..ContextValues::default() };
        let mut names = CALLS.to_vec();
        self.dice.shuffle(&mut names);
        names.truncate(self.dice.within(2..=CALLS.len()));
        let mut start = String::new();
        match self.dice.below(8) {
            0 | 1 => {
                context_values.is_every_call = true;
                let start = format!(
                    "dispatch syscall.number {{\n{} => {{}}\n_ => {{ exit }}\n}}\n",
                    names.join(", ")
                );
                return self.root(&format!("#attach {side}\n"), (Site::Hook, context_values), size, &start);
            }
            2 | 3 => {
                (names, context_values.path) = (vec![OPENAT], true);
                start = format!("guard !args.filename.starts_with(\"{ABSENT}\") {{ exit }}\n");
            }
            4 => (names, context_values.process) = (vec!["getpgid", "getsid"], true),
            // With more names, the unit's filter takes another form.
            5 => names.extend(["reboot", "swapon", "mount"]),
            _ => {}
        }
        let hooks: Vec<_> = names.iter().map(|name| format!("{side}_{name}")).collect();
        self.root(&format!("#attach {}\n", hooks.join(", ")), (Site::Hook, context_values), size, &start)
    }

    /// An integer or a string that the hook offers.
    pub fn offered(&mut self, ty: &Type) -> Option<String> {
        self.needs_site(Site::Hook)?;
        let ContextValues { result, process, path, is_every_call } = self.body.context_values;
        let array = if is_every_call && self.dice.one_in(2) { "args.args" } else { "args" };
        let argument = format!("({array}[{}] as int)", self.dice.pick(&[0, 2, 3, 4, 5]));
        let choices = match *ty {
            INT => vec![
                (true, self.dice.pick(&["syscall.number", "(syscall.number % 7)"])),
                (true, &argument),
                (is_every_call, "args.id"),
                // What is in a stack differs from the interpreter's, but a slice's length has its bounds.
                (
                    self.dice.one_in(20),
                    self.dice.pick(&["((task.ustack[1..3].len() <= 2) as int)", "task.kstack[200..].len()"]),
                ),
                (result, self.dice.pick(&["probe.result", "args.ret", "((probe.duration >= 0) as int)"])),
                (process, "(args.pid as int)"),
                (path, "(args.dfd as int)"),
            ],
            Type::String => {
                vec![
                    (true, self.dice.pick(&["task.name", "syscall.name", "probe.name"])),
                    (path, "args.filename"),
                ]
            }
            _ => return None,
        };
        self.dice.any(choices.into_iter().filter(|(is_offered, _)| *is_offered)).map(|(_, text)| text.into())
    }
}
