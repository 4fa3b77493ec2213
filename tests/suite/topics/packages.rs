//! `aeonix.toml`, and the packages that it names.

use crate::context::{Kernel, Tools};
use crate::process::{Outcome, run};
use crate::worker;

tests! {
    Anywhere: packages_link_their_own_modules_and_dependencies, nearer_places_win, errors_point_into_a_package,
        flaws_name_their_line, a_misspelt_module_gets_advice;
    OneKernel: an_object_holds_its_packages;
}

const SHAPES: &str = "[dependencies]\nshapes = { path = \"vendor/shapes\" }\n";

/// The program lies in a folder below its `aeonix.toml`.
fn project(tools: &Tools, program: &str) -> String {
    tools.write("aeonix.toml", format!("\u{feff}[package]\r\nname = \"demo\"\r\n{SHAPES}"));
    tools.write("vendor/shapes/aeonix.toml", "[dependencies.sums]\npath = \"../sums\"\n");
    tools.write("vendor/shapes/lib.ax", "expose reg NAME = \"shapes\"\n");
    tools.write("vendor/shapes/util.ax", "expose state calls = 0\n");
    let square = "link util\nlink sums\nexpose unit area(side: int) -> int { util.calls += 1; sums.times(side, side) }\n";
    tools.write("vendor/shapes/flat/square.ax", square);
    tools.write("vendor/sums/sums.ax", "expose unit times(a, b: int) -> int { a * b }\n");
    tools.write("src/util.ax", "expose reg WHOSE = \"mine\"\n");
    tools.write("src/main.ax", program)
}

const PROGRAM: &str = "link shapes\nlink shapes.flat.square.{area}\nlink shapes.util as theirs\nlink util\n\
                       emitln shapes.NAME, area(3), theirs.calls, util.WHOSE\n";

fn interpret(tools: &Tools, arguments: &[&str]) -> Outcome {
    run(tools.command("aeonix-bpf", &[&["run"], arguments].concat()))
}

fn packages_link_their_own_modules_and_dependencies(tools: &Tools) {
    project(tools, PROGRAM);
    interpret(tools, &["src/main.ax"]).assert_status(0).assert_stdout(&["shapes 9 1 mine"]);
}

fn nearer_places_win(tools: &Tools) {
    tools.write("aeonix.toml", "[dependencies]\nsignal = { path = \"package\" }\n");
    tools.write("main.ax", "link signal\nemitln signal.PLACE\n");
    for (file, place) in
        [("package/signal.ax", "package"), ("libraries/signal.ax", "-L"), ("signal.ax", "beside")]
    {
        tools.write(file, format!("expose reg PLACE = {place:?}\n"));
        interpret(tools, &["main.ax", "-L", "libraries"]).assert_stdout(&[place]);
    }
}

fn errors_point_into_a_package(tools: &Tools) {
    project(tools, PROGRAM);
    tools.write("vendor/sums/sums.ax", "\nexpose unit times(a, b: int) -> int { a * c }\n");
    interpret(tools, &["src/main.ax"]).assert_status(1).assert_stderr_has("sums/sums.ax:2:");
}

fn flaws_name_their_line(tools: &Tools) {
    tools.write("main.ax", "emitln 1\n");
    tools.write("one/aeonix.toml", "[dependencies]\n\nb = { path = \".\" }\n");
    let flaws = [
        ("[dependencies]\na = { path = \"one }\n", "aeonix.toml:2:", "unclosed"),
        ("\n\n[dependencies\n", "aeonix.toml:3:", "]"),
        ("[dependency]\n", "aeonix.toml:1:", "`dependencies`"),
        ("[dependencies]\n\na = \"1.0\"\n", "aeonix.toml:3:", "a table with a `path`"),
        ("[dependencies]\na = { git = \"x\" }\n", "aeonix.toml:2:", "`git`"),
        ("[dependencies]\na = { path = 3 }\n", "aeonix.toml:2:", "integer"),
        ("[dependencies]\na = { path = \"absent\" }\n", "aeonix.toml:2:", "absent is no folder"),
        ("[dependencies]\nmy-lib = { path = \"one\" }\n", "aeonix.toml:2:", "cannot stand in a `link`"),
        ("[dependencies]\na = { path = \"one\" }\na = { path = \"one\" }\n", "aeonix.toml:3:", "duplicate"),
        (
            "[dependencies]\na = { path = \"one\" }\nb = { path = \".\" }\n",
            "one/aeonix.toml:3:",
            "another package",
        ),
    ];
    for (text, place, reason) in flaws {
        tools.write("aeonix.toml", text);
        interpret(tools, &["main.ax"]).assert_status(1).assert_stderr_has(place).assert_stderr_has(reason);
    }
}

fn a_misspelt_module_gets_advice(tools: &Tools) {
    project(tools, "link shapes.flat.sqare\nlink shaps.util\n");
    let outcome = interpret(tools, &["src/main.ax"]);
    outcome
        .assert_stderr_has("did you mean `shapes.flat.square`")
        .assert_stderr_has("did you mean `shapes.util`");
}

/// For a hook that it was not compiled for, the loader compiles the source in the object again.
fn an_object_holds_its_packages(kernel: &Kernel) {
    let (source, object) = (project(kernel, PROGRAM), kernel.path("main.o"));
    run(kernel.command("aeonix-bpf", &["compile", &source, "-o", &object])).assert_status(0);
    std::fs::remove_dir_all(kernel.path("vendor")).unwrap();
    let outcome = worker::load(kernel, &[&object, "-a", "sys_exit_getppid", "-c", "workload getppid=2"]);
    outcome.assert_status(0).assert_stdout(&["shapes 9 1 mine", "shapes 9 2 mine"]);
}
