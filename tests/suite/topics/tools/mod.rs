//! The ready tools. Each test starts one on the whole of a VM, causes its event, and reads its JSON.

use std::fmt;

use serde_json::Value;

use crate::context::Vm;
use crate::files::example;
use crate::process::{Outcome, Process, Signal, run};
use crate::test::Test;

mod block;
mod counterparts;
mod file_systems;
mod files;
mod modules;
mod network;
mod processes;
mod scheduler;
mod scoped;
mod tls;

pub fn tests() -> Vec<Test> {
    let groups = [
        block::tests(),
        file_systems::tests(),
        files::tests(),
        modules::tests(),
        network::tests(),
        processes::tests(),
        scheduler::tests(),
        scoped::tests(),
        tls::tests(),
        counterparts::tests(),
    ];
    groups.into_iter().flatten().collect()
}

/// A tool whose hooks are live.
struct Tool(Process);

impl Tool {
    #[track_caller]
    fn start(vm: &Vm, name: &str, arguments: &[&str]) -> Tool {
        Tool::start_program(vm, &example(vm, name), arguments)
    }

    #[track_caller]
    fn start_program(vm: &Vm, path: &str, arguments: &[&str]) -> Tool {
        let common = [path, "--format", "json", "--buffer", "1M"];
        let mut loader = Process::start(vm.loader(&[&common, arguments].concat()));
        loader.wait_ready();
        Tool(loader)
    }

    /// For a trace that `-c` or `--duration` ends.
    #[track_caller]
    fn run(vm: &Vm, name: &str, arguments: &[&str]) -> Report {
        Report::of(Tool::start(vm, name, arguments).0.finish())
    }

    /// For an event that comes some time after its cause.
    #[track_caller]
    fn wait_for(&mut self, json: &str) {
        self.0.wait_stdout(json);
    }

    /// The tool must end well, and have lost nothing.
    #[track_caller]
    fn stop(self) -> Report {
        self.0.signal(Signal::INT);
        Report::of(self.0.finish())
    }
}

/// Runs a command that must succeed, and gives its process id.
#[track_caller]
fn cause(vm: &Vm, command: &[&str]) -> u32 {
    let process = Process::start(vm.command(command[0], &command[1..]));
    let pid = process.id();
    process.finish().assert_status(0);
    pid
}

/// Runs a script that must succeed, and gives its output without the last line break.
#[track_caller]
pub fn shell(vm: &Vm, script: &str) -> String {
    run(vm.command("sh", &["-ec", script])).assert_status(0).stdout.trim_end().to_owned()
}

/// Runs its script when the test ends, well or not, since later tests use the same machine.
pub struct Cleanup<'a>(pub &'a Vm, pub &'a str);

impl Drop for Cleanup<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("sh", &["-c", self.1]).output();
    }
}

/// Runs one command under a tool, and gives the report and the command's process id.
#[track_caller]
fn watch(vm: &Vm, name: &str, arguments: &[&str], command: &[&str]) -> (Report, u32) {
    let tool = Tool::start(vm, name, arguments);
    let pid = cause(vm, command);
    (tool.stop(), pid)
}

/// What a tool printed. A *pattern* is JSON that a value must equal, except that objects may have more members.
struct Report {
    outcome: Outcome,
    lines: Vec<Value>,
}

impl Report {
    #[track_caller]
    fn of(outcome: Outcome) -> Report {
        outcome.assert_status(0);
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}\n{outcome}"));
        let report = Report { lines: outcome.stdout.lines().map(parse).collect(), outcome };
        // A busy emulator holds timers up, which only puts off what they would have printed.
        // And busybox has neither call frame information nor frame pointers.
        let is_expected = |loss: &Value| {
            loss["message"]
                .as_str()
                .is_some_and(|text| text.contains("timer") || text.contains("[incomplete]"))
        };
        assert!(report.lines_of("loss").all(is_expected), "the tool lost something\n{report}");
        report
    }

    fn lines_of(&self, kind: &str) -> impl Iterator<Item = &Value> {
        self.lines.iter().filter(move |line| line["type"] == kind)
    }

    /// The fields of each row that matches.
    fn rows(&self, pattern: Value) -> Vec<&Value> {
        self.lines_of("record").map(|line| &line["fields"]).filter(|row| matches(row, &pattern)).collect()
    }

    /// Gives the first row that matches.
    #[track_caller]
    fn assert_row(&self, pattern: Value) -> &Value {
        let Some(&row) = self.rows(pattern.clone()).first() else { panic!("no row has {pattern}\n{self}") };
        row
    }

    /// The rows that match `filter` must match the patterns in the list `expected`, one for one.
    #[track_caller]
    fn assert_rows(&self, filter: Value, expected: Value) {
        let actual: Value = self.rows(filter).into_iter().cloned().collect();
        assert!(matches(&actual, &expected), "expected {expected}\n     got {actual}\n{self}");
    }

    /// Each value that was printed for a state that is no map.
    fn values(&self, name: &str) -> impl Iterator<Item = &Value> {
        self.lines_of("state").filter(move |line| line["name"] == name).map(|line| &line["value"])
    }

    /// The last value of a state that is no map.
    #[track_caller]
    fn state(&self, name: &str) -> &Value {
        let Some(value) = self.values(name).last() else { panic!("`{name}` was not printed\n{self}") };
        value
    }

    /// A map's keys and values, from every time that it was printed.
    fn entries(&self, name: &str) -> impl Iterator<Item = (&Value, &Value)> {
        let prints = self.lines_of("state").filter(move |line| line["name"] == name);
        prints.flat_map(|line| line["entries"].as_array().unwrap()).map(|each| (&each["key"], &each["value"]))
    }

    /// The value of a map's first key that matches.
    #[track_caller]
    fn entry(&self, name: &str, pattern: Value) -> &Value {
        let found = self.entries(name).find(|(key, _)| matches(key, &pattern));
        let Some((_, value)) = found else { panic!("`{name}` has no key {pattern}\n{self}") };
        value
    }

    #[track_caller]
    fn assert_within(&self, value: &Value, range: impl std::ops::RangeBounds<i64> + fmt::Debug) {
        let is_within = value.as_i64().is_some_and(|number| range.contains(&number));
        assert!(is_within, "{value} is not in {range:?}\n{self}");
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.outcome.fmt(formatter)
    }
}

fn matches(value: &Value, pattern: &Value) -> bool {
    match (value, pattern) {
        (Value::Object(members), Value::Object(wanted)) => {
            wanted.iter().all(|(name, each)| members.get(name).is_some_and(|member| matches(member, each)))
        }
        (Value::Array(items), Value::Array(wanted)) => {
            items.len() == wanted.len() && items.iter().zip(wanted).all(|(item, each)| matches(item, each))
        }
        _ => value == pattern,
    }
}
