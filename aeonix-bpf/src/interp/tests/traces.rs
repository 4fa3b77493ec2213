//! The order, output and status of whole traces.

use std::io::{self, Write};

use aeonix_format::SourceFile;
use aeonix_runtime::{Settings, TextSink};

use super::module;
use crate::interp::run;

const FINISH: &str = "return 0";
const FAULT: &str = "loss loss0(4, 5)\nreturn 1";

/// Traces entries with these triggers and endings, each of which first prints its position.
fn trace_to(output: impl Write, entries: &[(&str, &str)]) -> (Result<u8, String>, String) {
    let mut text = format!("plan0 {{\"attach\":[],\"entries\":{:?}}}\n", Vec::from_iter(0..entries.len()));
    for (index, (trigger, ending)) in entries.iter().enumerate() {
        text += &format!(
            "entry f{index} {trigger}\nfunction \"unit\" -> 1 @9:1\nb0:\nemit output0({index}) else loss0\n{ending}\n"
        );
    }
    let files = vec![SourceFile { name: "probe.ax".into(), ..Default::default() }];
    let mut reports = Vec::new();
    let status =
        run(&module(&text), files, Settings::default(), &mut TextSink::new(output, &mut reports, "run"));
    (status.map_err(|error| error.to_string()), String::from_utf8(reports).unwrap())
}

fn trace(entries: &[(&str, &str)]) -> (Result<u8, String>, String, String) {
    let mut output = Vec::new();
    let (status, reports) = trace_to(&mut output, entries);
    (status, String::from_utf8(output).unwrap().replace('\n', " "), reports)
}

const INIT: &str = "\"init\"";
const MAIN: &str = "\"main\"";
const FINAL: &str = "\"final\"";

#[test]
fn init_comes_first_and_exposed_state_last() {
    let entries = [(FINAL, FINISH), (MAIN, FINISH), (INIT, FINISH), (INIT, FINISH)];
    assert_eq!(trace(&entries), (Ok(0), "2 3 1 0 total: 7 ".into(), String::new()));
}

#[test]
fn stop_skips_to_final_and_the_latest_status_counts() {
    let entries = [
        (INIT, "stop 4\nreturn 2"),
        (INIT, FINISH),
        (MAIN, FINISH),
        (FINAL, "stop 5\nreturn 2"),
        (FINAL, FINISH),
    ];
    assert_eq!(trace(&entries), (Ok(5), "0 3 4 total: 7 ".into(), String::new()));
}

#[test]
fn a_fault_is_reported_and_outweighs_stop() {
    let entries = [(INIT, FAULT), (MAIN, FINISH), (FINAL, "stop 0\nreturn 2")];
    assert_eq!(
        trace(&entries),
        (Ok(1), "0 2 total: 7 ".into(), "run: probe.ax:1: fault: 4 is not 5\n".into())
    );
}

#[test]
fn a_hook_is_refused_before_anything_runs() {
    let (status, output, _) =
        trace(&[(INIT, FINISH), (r#"{"probe":{"raw_tracepoint":"sys_exit"}}"#, FINISH)]);
    assert!(status.unwrap_err().starts_with("probe.ax:9: the hook `sys_exit` needs the kernel"));
    assert_eq!(output, "");
}

#[test]
fn what_only_a_kernel_knows_is_refused_before_anything_runs() {
    for (asking, what) in [
        ("intrinsic cgroup", "`task.cgroup`"),
        ("intrinsic task", "the kernel's view of a task"),
        ("peek 4096, 8 else(loss0)", "reading memory"),
    ] {
        let (status, output, _) =
            trace(&[(INIT, FINISH), (FINAL, &format!("v0 = {asking} @12:1\nreturn 0"))]);
        assert!(status.unwrap_err().starts_with(&format!("probe.ax:12: {what}")));
        assert_eq!(output, "");
    }
    assert_eq!(trace(&[(MAIN, "v0 = intrinsic user_id\nreturn 0")]).0, Ok(0));
}

#[test]
fn output_before_a_bug_is_kept() {
    let (status, output, _) = trace(&[(MAIN, "return 9")]);
    assert_eq!((status.is_err(), &output[..]), (true, "0 "));
}

#[test]
fn a_closed_pipe_ends_it_quietly_and_a_full_disk_does_not() {
    struct Failing(io::ErrorKind);

    impl Write for Failing {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            Err(self.0.into())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let status = |kind| trace_to(Failing(kind), &[(MAIN, FINISH)]).0;
    assert_eq!(status(io::ErrorKind::BrokenPipe), Ok(0));
    assert!(status(io::ErrorKind::StorageFull).unwrap_err().starts_with("cannot write the output"));
}
