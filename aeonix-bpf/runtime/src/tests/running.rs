use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::OFlags;

use super::*;
use crate::{LossCount, Machine, Reading, Runtime, RuntimeError, Settings, Take};

/// Every state holds 42.
#[derive(Default)]
struct Memory(LossCount);

impl Machine for Memory {
    fn read_state(&mut self, _: StateId, _: Reading<'_>, take: &mut Take<'_>) -> io::Result<()> {
        take(&[], &words(&[42]));
        Ok(())
    }

    fn read_losses(&mut self) -> io::Result<Vec<LossCount>> {
        Ok(vec![self.0, LossCount::default()])
    }
}

/// Runs the steps, finishes, and returns the output and the reports.
fn run(settings: Settings, steps: impl FnOnce(&mut Runtime, &mut Memory, &mut dyn Sink)) -> (String, String) {
    let settings = Settings { allow_unsafe: true, ..settings };
    let mut runtime = Runtime::new(interface(), sources(), settings).unwrap();
    let (mut output, mut reports, mut memory) = (Vec::new(), Vec::new(), Memory::default());
    let mut sink = TextSink::new(&mut output, &mut reports, "ax");
    steps(&mut runtime, &mut memory, &mut sink);
    runtime.finish(&mut memory, &mut sink).unwrap();
    (String::from_utf8(output).unwrap(), String::from_utf8(reports).unwrap())
}

fn command(program: &str, argument: &[u8]) -> Vec<u8> {
    let packed = |word: &[u8]| text(word, word.len().next_multiple_of(8));
    [words(&[1]), packed(program.as_bytes()), packed(argument)].concat()
}

#[test]
fn lines_come_first_and_exposed_state_last() {
    let (output, reports) = run(Settings::default(), |runtime, memory, sink| {
        runtime.record(&words(&[0, -5]), memory, sink).unwrap();
        for damaged in [Vec::new(), words(&[0]), words(&[2, 0])] {
            assert!(matches!(runtime.record(&damaged, memory, sink), Err(RuntimeError::Mismatch(_))));
        }
    });
    assert_eq!((output.as_str(), reports.as_str()), ("n=-5\ntotal: 42\n", ""));
}

#[test]
fn each_loss_is_reported_once() {
    let (_, reports) = run(Settings::default(), |runtime, memory, sink| {
        memory.0 = LossCount { count: 1, details: [9, 4] };
        runtime.report_losses(memory, sink).unwrap();
        runtime.report_losses(memory, sink).unwrap();
        assert_eq!(runtime.lost(), 1);
        memory.0 = LossCount { count: 4, details: [-1, 4] };
    });
    assert_eq!(
        reports,
        "ax: probe.ax:7: fault: index 9 is past {4}\nax: probe.ax:7: fault: index -1 is past {4} (3 times)\n"
    );
}

#[test]
fn a_program_has_descriptors_of_its_own() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("file");
    let open = |path: &Path, flags: OFlags| {
        [text(path.as_os_str().as_bytes(), 256), words(&[flags.bits().into(), 0o600])].concat()
    };
    run(Settings::default(), |runtime, memory, sink| {
        let mut ask = |request, mut buffer: Vec<u8>, expected: Vec<u8>| {
            buffer.resize(runtime.buffer_size(RequestId(request)).unwrap(), 0xaa);
            runtime.request(RequestId(request), &mut buffer, memory, sink).unwrap();
            assert_eq!(buffer[..expected.len()], expected);
        };
        ask(0, open(&path, OFlags::RDONLY), words(&[-2]));
        ask(3, words(&[3]), words(&[-9]));
        ask(3, words(&[0]), words(&[0]));
        ask(1, words(&[0, 1]), words(&[-9, 0]));
        ask(0, open(&path, OFlags::WRONLY | OFlags::CREATE), words(&[3]));
        ask(0, open(&path, OFlags::RDONLY), words(&[4]));
        ask(2, [words(&[3]), text(b"0123456789", 16)].concat(), words(&[10]));
        ask(1, words(&[4, -1]), words(&[-22, 0]));
        ask(1, words(&[4, 1 << 40]), [words(&[8]), text(b"01234567", 8)].concat());
        ask(1, words(&[4, 8]), [words(&[2]), text(b"89", 8)].concat());
        ask(3, words(&[3]), words(&[0]));
        ask(0, open(&path, OFlags::RDONLY), words(&[3]));
    });
}

#[test]
fn a_computed_program_name_needs_permission() {
    let error = Runtime::new(interface(), sources(), Settings::default()).unwrap_err().to_string();
    assert!(error.starts_with("probe.ax:7: ") && error.contains("--unsafe"), "{error}");
}

#[test]
fn an_argument_arrives_unchanged_and_its_process_is_waited_for() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a b\n$c");
    let (_, reports) = run(Settings::default(), |runtime, memory, sink| {
        runtime.record(&command("touch", path.as_os_str().as_bytes()), memory, sink).unwrap();
    });
    assert_eq!(reports, "");
    assert!(path.exists());
}

#[test]
fn refused_and_failed_spawns_are_counted() {
    let settings = Settings::default();
    let (_, reports) = run(settings.clone(), |runtime, memory, sink| {
        runtime.record(&command("/no\nsuch", b""), memory, sink).unwrap();
        (0..70).for_each(|_| runtime.record(&command("sleep", b"600"), memory, sink).unwrap());
        settings.shutdown_deadline.limit(Duration::ZERO);
    });
    assert_eq!(
        reports,
        "ax: probe.ax:7: did not spawn 1 process: /no\\nsuch: No such file or directory (os error 2)\n\
         ax: probe.ax:7: did not spawn 6 processes: 64 were running already\n"
    );
}
