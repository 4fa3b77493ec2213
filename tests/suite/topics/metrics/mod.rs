//! `--metrics`: what the page says, how the server treats its clients, and what Prometheus makes of it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use crate::context::Kernel;
use crate::process::{Process, TIMEOUT};
use crate::settings::settings;
use crate::test::Test;

mod fleet;
mod page;
mod server;

pub fn tests() -> Vec<Test> {
    [fleet::tests(), page::tests(), server::tests()].into_iter().flatten().collect()
}

/// Starts a loader on a port that the kernel picks, and gives its address.
fn serve(kernel: &Kernel, source: &str, arguments: &[&str]) -> (Process, SocketAddr) {
    let arguments = [&["-e", source, "--metrics", "127.0.0.1:0"], arguments].concat();
    let mut loader = Process::start(kernel.loader(&arguments));
    let address = announced(&mut loader);
    (loader, address)
}

fn announced(loader: &mut Process) -> SocketAddr {
    loader.stderr_after("metrics at http://").strip_suffix("/metrics").unwrap().parse().unwrap()
}

/// Connects, and sends some bytes.
fn send(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

/// The status and the body of the answer to a method and a path.
fn request(address: SocketAddr, line: &str) -> (u16, String) {
    let mut answer = String::new();
    send(address, &format!("{line} HTTP/1.0\r\n\r\n")).read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
}

fn scrape(address: SocketAddr) -> String {
    let (status, page) = request(address, "GET /metrics");
    assert_eq!(status, 200, "{page}");
    page
}

#[track_caller]
fn assert_has_lines(page: &str, lines: &[&str]) {
    for line in lines {
        assert!(page.lines().any(|actual| actual == *line), "no line `{line}` in:\n{page:.20000}");
    }
}

/// `prometheus` or `promtool`.
fn prometheus_command(kernel: &Kernel, name: &str, arguments: &[&str]) -> Command {
    let path = settings().prometheus.clone().unwrap_or_default().join(name);
    kernel.command(&path.to_string_lossy(), arguments)
}

#[track_caller]
fn assert_promtool_accepts(kernel: &Kernel, page: &str) {
    let mut promtool = Process::start(prometheus_command(kernel, "promtool", &["check", "metrics"]));
    promtool.send_line(page.trim_end());
    promtool.finish().assert_status(0).assert_no_complaint();
}
