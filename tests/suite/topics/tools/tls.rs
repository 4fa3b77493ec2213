//! The tools for OpenSSL, on Debian's `openssl` command.

use std::net::TcpListener;

use serde_json::json;

use super::{Report, Tool, shell};
use crate::context::Vm;
use crate::process::Process;

tests! {
    OneVm: ssllatency, sslsnoop;
}

/// The client sends six bytes, which the server sends back in reverse. A shared key spares them certificates.
fn exchange(vm: &Vm, tool: &str, flags: &[&str]) -> Report {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let server = format!("exec openssl s_server -accept {address} -nocert -psk 1a2b -rev -naccept 1");
    let mut server = Process::start(vm.command("sh", &["-c", &server]));
    server.wait_stdout("ACCEPT");
    shell(vm, "printf 'hello\\n' > request");
    let client =
        format!("sh -c 'openssl s_client -connect {address} -psk 1a2b -quiet -no_ign_eof < request >&2'");
    Tool::run(vm, tool, &[flags, &["-c", &client]].concat())
}

fn ssllatency(vm: &Vm) {
    let report = exchange(vm, "ssllatency", &[]);
    let writes = report.entry("latency_us", json!("SSL_write"));
    report.assert_within(&writes["count"], 1..10);
    report.assert_within(&writes["max"], 1..60_000_000);
    report.outcome.assert_stderr_has("SSL_do_handshake");
}

fn sslsnoop(vm: &Vm) {
    let report = exchange(vm, "sslsnoop", &[]);
    let row = report.assert_row(json!({"name": "openssl", "op": "write", "ok": true, "bytes": 6}));
    report.assert_within(&row["us"], 1..60_000_000);
}
