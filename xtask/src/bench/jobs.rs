//! The jobs in each contender's words, and how to tell from its output that it did them.

use std::io::BufRead;

use anyhow::{Result, ensure};

/// The number of `getppid`, the call that the workload repeats.
pub const GETPPID: &str = "110";

/// The most other calls that the workload makes: as it starts and ends, and between its batches.
const OTHER_CALLS: u64 = 10_000;

/// No other number in a job's output is as large as its count.
const LEAST_FIGURE: u64 = 20_000;

#[derive(Clone, Copy)]
pub struct Job {
    pub name: &'static str,
    /// What `batches` repeats.
    pub operation: &'static str,
    /// `WORKLOAD` stands for that program's path, here and for bpftrace.
    pub hook: &'static str,
    pub source: &'static str,
    /// The job's name for the baseline's driver.
    pub baseline: &'static str,
    /// `ENTER` and `EXIT` stand for the hooks on system calls, `NUMBER` for the call's, and `ARGUMENT` for its first. It
    /// must keep to `cpid`, since bpftrace's `-c` does not limit its hooks.
    pub bpftrace: &'static str,
    pub answer: Answer,
}

/// Where the output shows how many calls a tracer saw.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// In the row of a map with this key.
    Count(&'static str),
    /// In the counts before a histogram's bars.
    Bars,
    /// As the large number that ends a line.
    Figure,
    /// As a key for each, which was counted once.
    Keys,
    /// As a line for each, which ends in this word.
    Lines(&'static str),
    /// Nowhere, since it does nothing.
    Silence,
}

/// Those whose bpftrace script Aeonix runs too.
pub const SCRIPTS: [Job; 3] = [
    Job { name: "a script that counts", ..COUNT },
    Job { name: "a script that times", ..LATENCY },
    Job { name: "a script that prints", ..PRINT },
];

pub const COUNT: Job = Job {
    name: "count by number",
    operation: "getppid",
    hook: "sys_enter",
    source: "count(syscall.number)",
    baseline: "number",
    bpftrace: "ENTER /pid == cpid/ { @[NUMBER] = count(); }",
    answer: Answer::Count(GETPPID),
};

pub const COUNT_NAMES: Job = Job {
    name: "count by name",
    source: "count(task.name)",
    baseline: "name",
    bpftrace: "ENTER /pid == cpid/ { @[comm] = count(); }",
    answer: Answer::Count("workload"),
    ..COUNT
};

/// bpftrace is spared deleting each start, which the next call replaces anyway.
pub const LATENCY: Job = Job {
    name: "latency histogram",
    hook: "sys_exit",
    source: "hist(probe.duration)",
    baseline: "latency",
    bpftrace: "ENTER /pid == cpid/ { @start[tid] = nsecs; } \
               EXIT /pid == cpid/ { $start = @start[tid]; if ($start) { @ = hist(nsecs - $start); } }",
    answer: Answer::Bars,
    ..COUNT
};

pub const PRINT: Job = Job {
    name: "print",
    source: "emitln task.name, task.pid, syscall.number",
    baseline: "print",
    bpftrace: r#"ENTER /pid == cpid/ { printf("%s %d %d\n", comm, pid, NUMBER); }"#,
    answer: Answer::Lines(GETPPID),
    ..COUNT
};

/// The others are told that 256 bytes will do.
pub const PATH_KEY: Job = Job {
    name: "a path as a key",
    hook: "sys_enter_getppid",
    source: "count(read_string(args[0]))",
    baseline: "path",
    bpftrace: "config = { max_strlen = 256; } ENTER /NUMBER == 110 && pid == cpid/ { @[str(uptr(ARGUMENT))] = count(); }",
    answer: Answer::Figure,
    ..COUNT
};

/// Only for its memory.
pub const PATH_VALUE: Job = Job {
    source: "state paths: map<int, string>\npaths[paths.len()] = read_string(args[0])\ncount(task.pid)",
    ..PATH_KEY
};

pub const KERNEL_STACK: Job = Job {
    name: "a kernel stack as a key",
    source: "count(task.kstack)",
    baseline: "kstack",
    bpftrace: "ENTER /NUMBER == 110 && pid == cpid/ { @[kstack] = count(); }",
    ..PATH_KEY
};

pub const USER_STACK: Job = Job {
    name: "a user stack as a key",
    source: "count(task.ustack)",
    baseline: "ustack",
    bpftrace: "ENTER /NUMBER == 110 && pid == cpid/ { @[ustack] = count(); }",
    ..PATH_KEY
};

pub const OPENSNOOP: Job = Job {
    name: "opensnoop's row",
    operation: "open",
    hook: "sys_exit_openat",
    source: "emitln task.name, task.pid, probe.result, args.filename",
    baseline: "opensnoop",
    bpftrace: r#"config = { max_strlen = 256; }
        tracepoint:syscalls:sys_enter_openat /pid == cpid/ { @path[tid] = args.filename; }
        tracepoint:syscalls:sys_exit_openat /pid == cpid/ { printf("%s %d %d %s\n", comm, pid, args.ret, str(@path[tid])); }"#,
    answer: Answer::Lines("file"),
};

pub const UPROBE: Job = Job {
    name: "a uprobe with its latency",
    operation: "function",
    hook: "uretprobe:WORKLOAD:traced",
    baseline: "timed",
    bpftrace: "uprobe:WORKLOAD:traced /pid == cpid/ { @start[tid] = nsecs; } \
               uretprobe:WORKLOAD:traced /pid == cpid/ { $start = @start[tid]; if ($start) { @ = hist(nsecs - $start); } }",
    ..LATENCY
};

/// Most of a uprobe's cost is the trap, which a process without the probe does not pay.
pub const EMPTY_UPROBE: Job = Job {
    hook: "uprobe:WORKLOAD:traced,uretprobe:WORKLOAD:traced",
    source: "exit",
    baseline: "idle",
    bpftrace: "uprobe:WORKLOAD:traced /pid == cpid/ {} uretprobe:WORKLOAD:traced /pid == cpid/ {}",
    answer: Answer::Silence,
    ..UPROBE
};

/// `getppid` calls the function with the parent.
pub const POINTERS: Job = Job {
    name: "five kernel pointers in fentry",
    hook: "fentry:__task_pid_nr_ns",
    source: "count(args.task.mm.exe_file.f_inode.i_sb.s_magic)",
    baseline: "chain",
    bpftrace: "fentry:__task_pid_nr_ns /pid == cpid/ { @[args.task->mm->exe_file->f_inode->i_sb->s_magic] = count(); }",
    ..PATH_KEY
};

pub const POINTERS_ON_A_CALL: Job = Job {
    name: "five kernel pointers on a system call",
    source: "count(task.raw.mm.exe_file.f_inode.i_sb.s_magic)",
    baseline: "pointers",
    bpftrace: "ENTER /NUMBER == 110 && pid == cpid/ { @[curtask->mm->exe_file->f_inode->i_sb->s_magic] = count(); }",
    ..PATH_KEY
};

pub const KEYED_HISTOGRAM: Job = Job {
    name: "a histogram by process name",
    source: "hist(syscall.number, task.name)",
    baseline: "keyed",
    bpftrace: "ENTER /pid == cpid/ { @[comm] = hist(NUMBER); }",
    answer: Answer::Bars,
    ..COUNT
};

/// Each arm counts in a state of its own, so that the arms cannot be merged.
pub fn dispatch() -> Job {
    let each = |text: &str, separator| {
        let arms: Vec<_> = (0..16).map(|arm| text.replace('#', &(10 * arm).to_string())).collect();
        arms.join(separator)
    };
    let (states, arms) = (each("expose state n# = 0", "\n"), each("# => { n# += 1 }", "\n"));
    let branches = each("if ($number == #) { @n# = count(); }", " else ");
    Job {
        name: "a dispatch of 16 arms",
        source: format!("{states}\ndispatch syscall.number {{\n{arms}\n}}").leak(),
        baseline: "arms",
        bpftrace: format!("ENTER /pid == cpid/ {{ $number = NUMBER; {branches} }}").leak(),
        answer: Answer::Figure,
        ..COUNT
    }
}

impl Answer {
    /// How many calls the output shows.
    pub fn calls_in(self, mut output: impl BufRead) -> Result<u64> {
        let (mut calls, mut line, mut last, mut in_last) = (0, Vec::new(), Vec::new(), 0);
        while output.read_until(b'\n', &mut line)? > 0 {
            // Millions of lines are alike, and xtask is built without optimisation.
            if line != last {
                in_last = self.calls_in_line(&String::from_utf8_lossy(&line)).unwrap_or(0);
                last.clone_from(&line);
            }
            calls += in_last;
            line.clear();
        }
        Ok(calls)
    }

    fn calls_in_line(self, line: &str) -> Option<u64> {
        let text = if self == Answer::Bars { line.split_once('|')?.0 } else { line }.replace("\\n", "");
        let words: Vec<_> =
            text.split(|each: char| !each.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
        match (self, &words[..]) {
            (Answer::Count(wanted), [key, count]) if *key == wanted => count.parse().ok(),
            (Answer::Bars, [.., count]) => count.parse().ok(),
            (Answer::Keys, ["tmp", _, "1"]) => Some(1),
            (Answer::Figure, [.., count]) => count.parse().ok().filter(|&count| count >= LEAST_FIGURE),
            (Answer::Lines(wanted), [before @ .., _, last]) if *last == wanted => {
                before.contains(&"workload").then_some(1)
            }
            _ => None,
        }
    }

    /// Gives how many events were lost. Only lines may be, and any other difference is an error.
    pub fn check(self, seen: u64, calls: u64) -> Result<u64> {
        let allowed = match self {
            Answer::Count(GETPPID) | Answer::Keys => calls..=calls,
            Answer::Count(_) | Answer::Bars | Answer::Figure => calls..=calls + OTHER_CALLS,
            Answer::Lines(_) => 1..=calls,
            Answer::Silence => return Ok(0),
        };
        ensure!(allowed.contains(&seen), "its output shows {seen} of the workload's {calls} calls");
        Ok(calls.saturating_sub(seen))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_contenders_output_is_understood() {
        for (job, output, calls) in [
            (COUNT, "count(syscall.number):\n  110  70\n   12  110\n", 70),
            (COUNT, "@[12]: 110\n@[110]: 70\n", 70),
            (COUNT_NAMES, "@[bpftrace]: 3\n@[workload]: 70\n", 70),
            (LATENCY, "h: count 9, p99 3\n  [0]  4 |## |\n  [2, 4)  5 |###|\n@start[7]: 99\n", 9),
            (PRINT, "workload 7 110\nworkload 7 110\nworkload 7 1\nLost 110 events\nworkload 110\n", 2),
            (USER_STACK, "@[\n  batch+70\n]: 70000\n", 70_000),
            (OPENSNOOP, "workload 7 -2 /a/file\n@path[7]: 99\n", 1),
            (PRINT, "{\"type\": \"printf\", \"data\": \"workload 7 110\\n\"}\n", 1),
        ] {
            assert_eq!(job.answer.calls_in(output.as_bytes()).unwrap(), calls, "{output}");
        }
    }

    #[test]
    fn a_wrong_count_is_an_error() {
        assert!(COUNT.answer.check(999, 1000).is_err() && COUNT.answer.check(1001, 1000).is_err());
        assert!(LATENCY.answer.check(20_000, 1000).is_err() && PRINT.answer.check(1001, 1000).is_err());
        assert_eq!(PRINT.answer.check(990, 1000).unwrap(), 10);
    }
}
