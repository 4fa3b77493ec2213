//! Colour and Unicode, which only a terminal gets.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use super::scope::in_shell;
use crate::context::{Kernel, Tools};
use crate::process::run;

tests! {
    Anywhere: the_environment_decides_the_style, diagnostics_follow_the_same_rules, only_a_terminal_is_redrawn;
    OneKernel: the_loader_styles_only_a_terminal;
}

const HISTOGRAM: &str = "expose state sizes: hist\nloop size in [1, 2, 2, 2] { sizes.record(size) }";

/// A terminal that can show everything, whatever the tests were started in.
const RICH: &str = "TERM=xterm NO_COLOR= LC_ALL= LC_CTYPE= LANG=C.UTF-8";

/// Hands a new terminal's path to `write`, and gives what it shows. That must be less than it holds, 4 KiB.
#[allow(unsafe_code, reason = "the standard library cannot unlock a terminal")]
fn shown(write: impl FnOnce(&str)) -> String {
    let mut master = File::options().read(true).custom_flags(libc::O_NOCTTY).open("/dev/ptmx").unwrap();
    // SAFETY: it takes only a descriptor, which is open.
    assert_eq!(unsafe { libc::unlockpt(master.as_raw_fd()) }, 0);
    let intrinsics = fs::read_to_string(format!("/proc/self/fdinfo/{}", master.as_raw_fd())).unwrap();
    let number = intrinsics.lines().find_map(|line| line.strip_prefix("tty-index:")).unwrap();
    write(&format!("/dev/pts/{}", number.trim()));
    let mut bytes = Vec::new();
    // This is how a terminal says that its last writer has gone.
    assert_eq!(master.read_to_end(&mut bytes).unwrap_err().raw_os_error(), Some(libc::EIO));
    String::from_utf8(bytes).unwrap()
}

/// Whether it has colour, and whether it has Unicode.
fn style(text: &str) -> (bool, bool) {
    assert!(text.contains("sizes"), "{text:?}");
    (text.contains('\x1b'), !text.is_ascii())
}

const ENVIRONMENTS: [(&str, (bool, bool)); 6] = [
    ("", (true, true)),
    ("NO_COLOR=1", (false, true)),
    ("TERM=dumb", (false, false)),
    ("LC_ALL=C", (true, false)),
    ("LANG=", (true, false)),
    ("LANG=C LC_CTYPE=en_GB.utf8", (true, true)),
];

fn the_environment_decides_the_style(tools: &Tools) {
    tools.write("probe.ax", HISTOGRAM);
    let interpret = |variables: &str, rest: &str| {
        let outcome =
            run(tools.command("sh", &["-c", &format!("{RICH} {variables} aeonix-bpf run probe.ax {rest}")]));
        outcome.assert_status(0).stdout.clone()
    };
    let on_terminal = |variables, flags| shown(|path| _ = interpret(variables, &format!("{flags} > {path}")));
    for (variables, expected) in ENVIRONMENTS {
        assert_eq!(style(&on_terminal(variables, "")), expected, "{variables}");
    }
    let third = format!("  [1]     1 │{}▍{}│\r\n", "█".repeat(13), " ".repeat(26));
    assert!(on_terminal("NO_COLOR=1", "").contains(&third));
    for flags in ["--format json", "--format csv"] {
        assert_eq!(style(&on_terminal("", flags)), (false, false), "{flags}");
    }
    assert_eq!(style(&interpret("", "")), (false, false));
}

fn diagnostics_follow_the_same_rules(tools: &Tools) {
    tools.write("probe.ax", "emitln sizes");
    for (variables, expected) in ENVIRONMENTS {
        let text = shown(|path| {
            let script = format!("{RICH} {variables} aeonix-bpf check probe.ax 2> {path}");
            run(tools.command("sh", &["-c", &script])).assert_status(1);
        });
        assert_eq!(style(&text), expected, "{variables}");
    }
}

fn only_a_terminal_is_redrawn(tools: &Tools) {
    tools.write("probe.ax", "redraw()\nemitln 1\nredraw()\nemitln 2");
    let interpret =
        |rest: &str| run(tools.command("sh", &["-c", &format!("{RICH} aeonix-bpf run probe.ax {rest}")]));
    assert_eq!(shown(|path| _ = interpret(&format!("> {path}"))), "\x1b[H\x1b[J1\r\n\x1b[H\x1b[J2\r\n");
    interpret("").assert_stdout(&["1", "", "2"]);
}

fn the_loader_styles_only_a_terminal(kernel: &Kernel) {
    let on_terminal = |arguments: &[&str]| {
        shown(|path| {
            _ = in_shell(kernel, &[], &format!("{RICH} LOADER > {path}"), arguments).assert_status(0)
        })
    };
    let object = kernel.compile(&format!("state stack: ustack\n{HISTOGRAM}\ncount(stack)"), &[]);
    let text = on_terminal(&[&object, "--flamegraph", "graph.svg"]);
    assert_eq!(style(&text), (true, true));
    assert!(!text.contains("count(stack)"), "the graph takes the place of the stacks: {text}");

    assert_eq!(on_terminal(&[&object, "-o", "output"]), "");
    let text = fs::read_to_string(kernel.path("output")).unwrap();
    assert!(style(&text) == (false, false) && text.contains("count(stack)"), "{text}");
}
