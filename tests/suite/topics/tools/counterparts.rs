//! Each of bpftrace's tools has one of the same name here.

use crate::context::Tools;
use crate::settings::settings;

tests! {
    Anywhere: each_has_a_tool_and_a_test;
}

/// Those of version 0.27.
const OF_BPFTRACE: &str = "bashreadline biolatency biolatency-kp biosnoop biostacks bitesize capable cpuwalk dcsnoop
    execsnoop gethostlatency killsnoop loads mdflush naptime oomkill opensnoop pidpersec runqlat runqlen setuids
    ssllatency sslsnoop statsnoop swapin syncsnoop syscount tcpaccept tcpconnect tcpdrop tcplife tcpretrans tcpsynbl
    threadsnoop undump vfscount vfsstat writeback xfsdist";

fn each_has_a_tool_and_a_test(_: &Tools) {
    let tests = super::tests();
    for name in OF_BPFTRACE.split_whitespace() {
        assert!(settings().root().join(format!("examples/{name}.ax")).exists(), "there is no tool {name}");
        let ending = format!("::{}", name.replace('-', "_"));
        assert!(tests.iter().any(|test| test.name.ends_with(&ending)), "{name} has no test");
    }
}
