//! A real Prometheus scrapes two loaders, and answers the queries of `docs/fleets.md`.

use std::net::SocketAddr;
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{fs, thread};

use serde_json::{Value, json};

use super::{assert_promtool_accepts, prometheus_command, request, scrape, serve};
use crate::context::Kernel;
use crate::process::{Process, TIMEOUT};
use crate::settings::settings;

tests! {
    OneKernel: prometheus_merges_two_hosts;
}

/// The state of the page's example, with a latency that is known.
const PROBE: &str = "
    config latency = 0
    expose state calls: map<(call: string), int>
    expose state latency_ns: hist

    #attach sys_enter_getppid, sys_enter_getsid
    unit measure() {
        calls[(call: syscall.name)] += 1
        latency_ns.record(latency)
    }

    #attach sys_enter_getpgid
    unit fail() { emitln 1 / (latency - latency) }
";

fn prometheus_merges_two_hosts(kernel: &Kernel) {
    // Rates need a change between scrapes, so each host does the same work twice.
    let hosts = [(1_000, "getppid=150"), (1_000_000, "getppid=30 getsid=20 getpgid=1")];
    let mut hosts = hosts.map(|(latency, work)| {
        let command = format!("workload {work} print=first wait {work} print=second wait");
        serve(kernel, PROBE, &["--set", &format!("latency={latency}"), "-c", &command])
    });
    hosts.iter_mut().for_each(|(loader, _)| loader.wait_stdout("first"));
    let (_prometheus, server) = start_prometheus(kernel, &hosts.each_ref().map(|(_, address)| *address));
    wait_for(server, "sum(aeonix_calls_total)", 200.0);
    for (loader, address) in &mut hosts {
        loader.send_line("");
        loader.wait_stdout("second");
        assert_promtool_accepts(kernel, &scrape(*address));
    }
    let time = wait_for(server, "sum(aeonix_calls_total)", 400.0);

    let page = fs::read_to_string(settings().root().join("docs/fleets.md")).unwrap();
    let blocks = page.split("```promql\n").skip(1).flat_map(|rest| rest.split("```").next().unwrap().lines());
    let queries = blocks.filter(|line| !line.is_empty() && !line.starts_with('#'));
    let answers: Vec<_> = queries.map(|query| ask(server, query, time)).collect();
    let [sums, rates, overall, recent, mean, slowest, losses] = &answers[..] else {
        panic!("the page has other queries than this test: {answers:?}")
    };
    let is_near = |answer: &[(Value, f64)], expected: f64| matches!(answer, [(_, value)] if (value / expected - 1.0).abs() < 1e-9);

    assert_eq!(sums, &[(json!({"call": "getppid"}), 360.0), (json!({"call": "getsid"}), 40.0)]);
    assert!(rates.len() == 2 && rates[0].1 > rates[1].1 && rates[1].1 > 0.0, "{rates:?}");
    // The 360th of 400 values is the 60th of the slower host's 100, in the bucket above 2^19 - 1 ns. Either host
    // alone would give another answer.
    assert!(is_near(overall, (524_287.0 + 524_288.0 * 0.6) / 1e9), "{overall:?}");
    assert!(matches!(recent[..], [(_, value)] if (524_287e-9..=1_048_575e-9).contains(&value)), "{recent:?}");
    assert!(is_near(mean, (300.0 * 1e-6 + 100.0 * 1e-3) / 400.0), "{mean:?}");
    assert!(is_near(slowest, 1e-3) && slowest[0].0["instance"] == hosts[1].1.to_string(), "{slowest:?}");
    let faulty = json!({"instance": hosts[1].1.to_string(), "kind": "fault"});
    assert!(matches!(&losses[..], [(labels, _)] if *labels == faulty), "{losses:?}");
}

fn start_prometheus(kernel: &Kernel, targets: &[SocketAddr]) -> (Process, SocketAddr) {
    // A scrape may not outlast its interval, and one that fails on a busy machine is simply waited out.
    let job =
        json!({"job_name": "aeonix", "scrape_interval": "1s", "static_configs": [{"targets": targets}]});
    let configuration = kernel.write("prometheus.yml", json!({"scrape_configs": [job]}).to_string());
    let arguments = [
        "--config.file",
        &configuration,
        "--storage.tsdb.path",
        &kernel.path("data"),
        "--web.listen-address=127.0.0.1:0",
    ];
    let mut prometheus = Process::start(prometheus_command(kernel, "prometheus", &arguments));
    let address = prometheus.stderr_after(r#"msg="Listening on" address="#).parse().unwrap();
    prometheus.wait_stderr("Server is ready to receive web requests");
    (prometheus, address)
}

/// The labels and value of each series, in the order of the labels.
fn ask(server: SocketAddr, query: &str, time: f64) -> Vec<(Value, f64)> {
    let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let (status, body) = request(server, &format!("GET /api/v1/query?query={encoded}&time={time}"));
    assert_eq!(status, 200, "{query}: {body}");
    let answer: Value = serde_json::from_str(&body).unwrap();
    let read =
        |series: &Value| (series["metric"].clone(), series["value"][1].as_str().unwrap().parse().unwrap());
    let mut series: Vec<_> = answer["data"]["result"].as_array().unwrap().iter().map(read).collect();
    series.sort_by_key(|(labels, _): &(Value, f64)| labels.to_string());
    series
}

/// Gives a moment at which the query had that value, and which no scrape that is under way can still change.
fn wait_for(server: SocketAddr, query: &str, expected: f64) -> f64 {
    let start = Instant::now();
    loop {
        // Samples bear the time at which their scrape began, so the past is settled once both have a later one.
        let now = UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        let settled = ask(server, "min(timestamp(up))", now).first().map(|(_, time)| *time);
        let answer = settled.map(|time| (time, ask(server, query, time)));
        match answer {
            Some((time, series)) if series == [(json!({}), expected)] => return time,
            _ => assert!(start.elapsed() < TIMEOUT, "{query} is {answer:?}, not {expected}"),
        }
        thread::sleep(Duration::from_millis(100));
    }
}
