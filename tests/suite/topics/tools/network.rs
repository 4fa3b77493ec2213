//! The tools for sockets. The suite's own process is at both ends of each connection.

use std::io::{ErrorKind, IoSliceMut, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};
use std::{fs, process, thread};

use serde_json::{Value, json};

use super::{Cleanup, Tool, shell};
use crate::context::Vm;

tests! {
    VmOnly: tcpaccept, tcpconnect, tcpconnlat, tcprtt, addresses_and_payloads_are_read, packets_are_captured, tcpdrop, tcplife, tcpretrans, tcpretrans_hides_failed_attempts, tcpsynbl, undump;
}

/// The IPv4 one differs from the client's address, which is 127.0.0.1, so that a swap of the two shows.
const SERVERS: [&str; 2] = ["127.1.2.3:0", "[::1]:0"];

fn listen(address: &str) -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind(address).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// A listener with a backlog of 1, which takes two connections and then drops SYNs.
fn listen_briefly() -> (TcpListener, SocketAddr) {
    const LIMIT: &str = "/proc/sys/net/core/somaxconn";
    let before = fs::read(LIMIT).unwrap();
    fs::write(LIMIT, "1").unwrap();
    let listener = listen(SERVERS[0]);
    fs::write(LIMIT, before).unwrap();
    listener
}

fn connect(server: SocketAddr) -> TcpStream {
    TcpStream::connect(server).unwrap()
}

/// The pattern for a row about this socket.
fn ends(socket: &TcpStream) -> Value {
    let (local, remote) = (socket.local_addr().unwrap(), socket.peer_addr().unwrap());
    json!({"local": local.ip(), "lport": local.port(), "remote": remote.ip(), "rport": remote.port()})
}

/// The pattern for a row about this thread.
fn this_thread() -> Value {
    json!({"pid": process::id(), "name": fs::read_to_string("/proc/thread-self/comm").unwrap().trim_end_matches('\n')})
}

fn tcpaccept(vm: &Vm) {
    // The first server is already waiting when the trace begins.
    let (listener, early) = listen(SERVERS[0]);
    let waiting = thread::Builder::new().name("early".into()).spawn(move || listener.accept().unwrap().0);
    let tool = Tool::start(vm, "tcpaccept", &[]);
    let _client = connect(early);
    let first = waiting.unwrap().join().unwrap();
    let (listener, address) = listen(SERVERS[1]);
    let (_client, second) = (connect(address), listener.accept().unwrap().0);
    let report = tool.stop();
    report.assert_rows(json!({}), json!([ends(&first), ends(&second)]));
    report.assert_rows(json!({}), json!([{"pid": process::id(), "name": "early"}, this_thread()]));
}

fn tcpconnect(vm: &Vm) {
    let tool = Tool::start(vm, "tcpconnect", &[]);
    let listeners = SERVERS.map(listen);
    let clients = listeners.each_ref().map(|(_, address)| connect(*address));
    tool.stop().assert_rows(this_thread(), json!(clients.each_ref().map(ends)));
}

fn tcpconnlat(vm: &Vm) {
    let tool = Tool::start(vm, "tcpconnlat", &[]);
    let ((_listener, open), closed) = (listen(SERVERS[0]), listen(SERVERS[1]).1);
    let _client = connect(open);
    TcpStream::connect(closed).unwrap_err();
    let row = |to: SocketAddr, ok| json!({"remote": to.ip(), "rport": to.port(), "ok": ok});
    let report = tool.stop();
    report.assert_rows(this_thread(), json!([row(open, true), row(closed, false)]));
    report.assert_within(&report.assert_row(row(open, true))["us"], 1..1_000_000);
}

/// Each byte is acknowledged by the answer to it.
fn tcprtt(vm: &Vm) {
    let (listener, address) = listen(SERVERS[0]);
    let (mut client, mut server) = (connect(address), listener.accept().unwrap().0);
    let tool = Tool::start(vm, "tcprtt", &[&format!("port={}", address.port())]);
    for _ in 0..5 {
        client.write_all(b"?").and_then(|()| server.read_exact(&mut [0])).unwrap();
        server.write_all(b"!").and_then(|()| client.read_exact(&mut [0])).unwrap();
    }
    let report = tool.stop();
    for peer in ["127.0.0.1", "127.1.2.3"] {
        let times = report.entry("rtt_us", json!(peer));
        report.assert_within(&times["count"], 5..=11);
        report.assert_within(&times["max"], 1..1_000_000);
    }
}

const ADDRESSES_AND_PAYLOADS: &str = "
link net

#attach sys_enter_connect
unit connecting() { emitln (to: net.address(args.uservaddr)) }

#attach fentry:tcp_rcv_established
unit arrived() {
    reg data = net.payload(args.skb, 4096)
    guard args.skb.len > 3000 { emitln (is_whole: data.len() == args.skb.len, end: data[data.len() - 3..] == b\"end\") }
}
";

/// TCP keeps all of its data in pages.
fn addresses_and_payloads_are_read(vm: &Vm) {
    let tool = Tool::start_program(vm, &vm.write("sockets.ax", ADDRESSES_AND_PAYLOADS), &[]);
    let listeners = SERVERS.map(listen);
    let mut clients = listeners.each_ref().map(|(_, address)| connect(*address));
    UnixStream::connect("/absent.sock").unwrap_err();
    clients[0].write_all(format!("{:>3500}", "end").as_bytes()).unwrap();
    let [first, second] = listeners.each_ref().map(|(_, address)| json!({"to": address}));
    tool.stop().assert_rows(
        json!({}),
        json!([first, second, {"to": "/absent.sock"}, {"is_whole": true, "end": true}]),
    );
}

fn packets_are_captured(vm: &Vm) {
    let path = vm.path("capture.pcap");
    let script =
        format!("rawtracepoint:net_dev_queue {{ skboutput(\"{path}\", args.skb, args.skb.len, 14); }}");
    let mut loader = crate::process::Process::start(vm.loader(&[&vm.write("capture.bt", script)]));
    loader.wait_stderr("Attached");
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let sent = ["one".to_owned(), "two".repeat(400)];
    sent.iter().for_each(|text| _ = socket.send_to(text.as_bytes(), socket.local_addr().unwrap()).unwrap());
    loader.signal(crate::process::Signal::INT);
    assert_eq!(loader.finish().assert_status(0).stderr, "Attached 1 probe\n");

    let capture = std::fs::read(path).unwrap();
    let word = |bytes: &[u8], at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize;
    assert_eq!((word(&capture, 0), word(&capture, 20)), (0xa1b2_3c4d, 101));
    let (mut rest, mut payloads) = (&capture[24..], Vec::new());
    while !rest.is_empty() {
        let packet = &rest[16..16 + word(rest, 8)];
        assert_eq!(word(rest, 12), packet.len());
        // After the headers of IPv4 and UDP.
        payloads
            .extend((packet[0] == 0x45 && packet[9] == 17).then(|| String::from_utf8_lossy(&packet[28..])));
        rest = &rest[16 + packet.len()..];
    }
    assert_eq!(payloads, sent);
}

fn tcpdrop(vm: &Vm) {
    let tool = Tool::start(vm, "tcpdrop", &[]);
    let closed = SERVERS.map(|server| listen(server).1);
    for address in closed {
        assert_eq!(TcpStream::connect(address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
    let report = tool.stop();
    for (address, source, function) in
        [(closed[0], "127.0.0.1", "tcp_v4_rcv"), (closed[1], "::1", "tcp_v6_rcv")]
    {
        let row = report.assert_row(json!({
            "source": source, "destination": address.ip(), "dport": address.port(),
            "flags": "SYN", "reason": "NO_SOCKET",
        }));
        report.assert_within(&row["sport"], 32768..61000);
        assert!(row["at"].to_string().contains(function), "{report}");
    }
}

fn tcplife(vm: &Vm) {
    let tool = Tool::start(vm, "tcplife", &[]);
    let start = Instant::now();
    let sockets = SERVERS.map(|server| {
        let (listener, address) = listen(server);
        let (mut client, mut server) = (connect(address), listener.accept().unwrap().0);
        let sockets = [(ends(&client), 300, 5000), (ends(&server), 5000, 300)];
        client.write_all(&[0; 300]).unwrap();
        server.read_exact(&mut [0; 300]).unwrap();
        server.write_all(&[0; 5000]).unwrap();
        client.read_exact(&mut [0; 5000]).unwrap();
        thread::sleep(Duration::from_millis(30));
        drop(client);
        assert_eq!(server.read(&mut [0]).unwrap(), 0);
        sockets
    });
    let report = tool.stop();
    assert_eq!(report.rows(this_thread()).len(), 4, "{report}");
    for (socket, sent, received) in sockets.into_iter().flatten() {
        report.assert_rows(socket.clone(), json!([{"sent": sent, "received": received}]));
        report.assert_within(&report.assert_row(socket)["ms"], 30..=start.elapsed().as_millis() as i64);
    }
}

fn tcpretrans(vm: &Vm) {
    let (listener, address) = listen_briefly();
    let mut tool = Tool::start(vm, "tcpretrans", &["--set", &format!("port={}", address.port())]);
    let _waiting = [connect(address), connect(address)];
    let late = thread::spawn(move || connect(address));
    tool.wait_for("SYN_SENT");
    // Closing the listener would refuse the late one, and making room lets its next SYN in.
    listener.accept().unwrap();
    let socket = ends(&late.join().unwrap());
    let report = tool.stop();
    assert_eq!(report.assert_row(socket.clone())["state"], "SYN_SENT", "{report}");
    assert_eq!(report.rows(socket), report.rows(json!({})), "{report}");
}

fn tcpretrans_hides_failed_attempts(vm: &Vm) {
    let (listener, address) = listen_briefly();
    let _waiting = [connect(address), connect(address)];
    let late = thread::spawn(move || TcpStream::connect(address));
    // How often the timer of the socket that is in SYN_SENT has run out.
    let attempts = || {
        let (table, peer) =
            (fs::read_to_string("/proc/net/tcp").unwrap(), format!(":{:04X} 02 ", address.port()));
        table.lines().find(|row| row.contains(&peer))?.split_whitespace().nth(6).map(String::from)
    };
    let wait_for_change = |before| {
        while attempts() == before {
            thread::sleep(Duration::from_millis(50));
        }
    };
    wait_for_change(None);
    let route = Cleanup(vm, "ip route del unreachable 127.1.2.3 table 255");
    shell(vm, "ip route add unreachable 127.1.2.3 table 255");
    let tool = Tool::start(vm, "tcpretrans", &["--set", &format!("port={}", address.port())]);
    wait_for_change(attempts());
    assert!(attempts().is_some(), "the socket has given up");
    tool.stop().assert_rows(json!({}), json!([]));
    // Its next attempt is refused, which ends the thread.
    drop((listener, route, late));
}

fn tcpsynbl(vm: &Vm) {
    let tool = Tool::start(vm, "tcpsynbl", &[]);
    let (_listener, address) = listen_briefly();
    let _waiting = [connect(address), connect(address)];
    let refusal = TcpStream::connect_timeout(&address, Duration::from_millis(20)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::TimedOut);
    let report = tool.stop();
    report.assert_row(json!({"port": address.port(), "limit": 1, "waiting": 2}));
    let drops = report.rows(json!({})).len();
    let buckets = json!([{"lo": 0, "hi": 1, "count": 1}, {"lo": 1, "hi": 2, "count": 1}, {"lo": 2, "hi": 4, "count": drops}]);
    assert_eq!(
        report.entry("backlog", json!({"port": address.port(), "limit": 1}))["buckets"],
        buckets,
        "{report}"
    );
}

fn undump(vm: &Vm) {
    let tool = Tool::start(vm, "undump", &["--set", "limit=8"]);
    let (mut sender, mut receiver) = UnixStream::pair().unwrap();
    sender.write_all(b"ping\0\x1b\nand a long tail").unwrap();
    receiver.read_exact(&mut [0; 7]).unwrap();
    receiver.read_exact(&mut [0; 15]).unwrap();
    // So large a write lies in pages, from its first byte on.
    sender.write_all(&b"0123456789abcdef".repeat(1024)).unwrap();
    receiver.read_exact(&mut [0; 8194]).unwrap();
    let (mut short, mut rest) = ([0; 3], [0; 8187]);
    assert_eq!(
        receiver.read_vectored(&mut [IoSliceMut::new(&mut short), IoSliceMut::new(&mut rest)]).unwrap(),
        8190
    );
    let expected = json!([
        {"size": 7, "data": "ping\0\x1b\n"}, {"size": 15, "data": "and a lo"},
        {"size": 8194, "data": "01234567"}, {"size": 8190, "data": "23456789"},
    ]);
    tool.stop().assert_rows(this_thread(), expected);
}
