//! `aeonix-bpf fmt`. Its properties are tested beside the program generator.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use crate::context::Tools;
use crate::process::run;

tests! {
    Anywhere: the_style_is_this, a_file_is_replaced_in_one_step, a_broken_file_is_left_alone;
}

const UNTIDY: &str = r#"

link  net.{ port,ipv4 }
#attach   sys_enter ,
sys_exit
unit  f (a,b : int,m:&map < int,int >)->Option<int>{

state x=- a*( b+1 )// first
  x+=read<u8>( 0 )as int   /* inside */+1.5e-3// second


guard x<1&&
!done{exit None}fall{ * m=t.0[1 .. 2]? }
      dispatch x{
Some (n as int),.. 5=>{}
(name:s,..)=>each(unit (i:int){
emitln f"{ i }  ",[1:2],(a:1),[0;3]
})

}
}
"#;

const TIDY: &str = r#"link net.{port, ipv4}
#attach sys_enter,
    sys_exit
unit f(a, b: int, m: &map<int, int>) -> Option<int> {
    state x = -a * (b + 1)                         // first
    x += read<u8>(0) as int /* inside */ + 1.5e-3  // second

    guard x < 1 &&
        !done { exit None } fall { *m = t.0[1..2]? }
    dispatch x {
        Some(n as int), ..5 => {}
        (name: s, ..) => each(unit(i: int) {
            emitln f"{ i }  ", [1: 2], (a: 1), [0; 3]
        })
    }
}
"#;

fn the_style_is_this(tools: &Tools) {
    tools.write("untidy.ax", UNTIDY);
    let outcome = run(tools.command("sh", &["-c", "aeonix-bpf fmt - < untidy.ax"]));
    outcome.assert_status(0).assert_stdout(&Vec::from_iter(TIDY.lines()));
}

fn a_file_is_replaced_in_one_step(tools: &Tools) {
    let fmt = |arguments: &[&str]| run(tools.command("aeonix-bpf", &[&["fmt"], arguments].concat()));
    let path = tools.write("script.ax", UNTIDY);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o750)).unwrap();
    symlink("script.ax", tools.path("linked.ax")).unwrap();
    let before = fs::metadata(&path).unwrap().ino();
    fmt(&["--check", "script.ax"]).assert_status(1).assert_stdout(&["script.ax is not formatted"]);
    assert_eq!(fs::read_to_string(&path).unwrap(), UNTIDY);

    fmt(&["linked.ax"]).assert_status(0);
    let after = fs::symlink_metadata(&path).unwrap();
    assert_eq!((fs::read_to_string(&path).unwrap().as_str(), after.mode() & 0o777), (TIDY, 0o750));
    assert!(after.ino() != before && fs::read_link(tools.path("linked.ax")).is_ok());
    fmt(&["--check", "script.ax"]).assert_status(0);
    fmt(&["script.ax"]).assert_status(0);
    assert_eq!(fs::metadata(&path).unwrap().ino(), after.ino());
}

fn a_broken_file_is_left_alone(tools: &Tools) {
    let (broken, other) =
        (tools.write("broken.ax", "emitln  1\nemitln (2 +"), tools.write("other.ax", "emitln  1"));
    let outcome = run(tools.command("aeonix-bpf", &["fmt", "broken.ax", "absent.ax", "other.ax"]));
    outcome.assert_status(1).assert_stderr_has("broken.ax:2").assert_stderr_has("cannot read absent.ax");
    assert_eq!(
        [broken, other].map(|path| fs::read_to_string(path).unwrap()),
        ["emitln  1\nemitln (2 +", "emitln 1\n"]
    );
}
