//! How soon the language server answers after a keystroke in a long file.

use std::io::BufReader;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use lsp_server::{Message, Notification, Request};
use serde_json::{Value, json};

use super::comparison::{Comparison, Sample};
use super::contenders::Contenders;
use super::scale::dense_lines;

const LINES: u64 = 2_000;
const REQUESTS: [&str; 6] =
    ["completion", "hover", "definition", "documentSymbol", "semanticTokens/full", "formatting"];

pub fn comparisons(contenders: &Contenders) -> Vec<Comparison<'_>> {
    let comparison = Comparison::new("language server: an answer in 2,000 lines", "ms");
    vec![comparison.side("Aeonix", || slowest_answer(contenders)).at_most(50.0)]
}

fn slowest_answer(contenders: &Contenders) -> Result<Sample> {
    let mut command = Command::new(contenders.program("aeonix-bpf"));
    let mut server = command.arg("lsp").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (mut input, mut output) =
        (server.stdin.take().context("no pipe")?, BufReader::new(server.stdout.take().context("no pipe")?));
    // Gives the milliseconds until the next message.
    let mut exchange = |messages: Vec<Message>| -> Result<f64> {
        let start = Instant::now();
        messages.into_iter().try_for_each(|message| message.write(&mut input))?;
        let answer = Message::read(&mut output)?.context("the server has ended")?;
        ensure!(
            !matches!(&answer, Message::Response(response) if response.error.is_some()),
            "it answers {answer:?}"
        );
        Ok(start.elapsed().as_secs_f64() * 1e3)
    };
    let notification = |method: &str, parameters: Value| Notification::new(method.into(), parameters).into();
    let document = |text: &str| json!({"textDocument": {"uri": "untitled:long", "text": text}});
    let start =
        format!("#attach sys_enter\nunit edited() {{\nemitln task.raw.pid\n}}\n{}", dense_lines(LINES));
    exchange(vec![Request::new(0.into(), "initialize".into(), json!({"capabilities": {}})).into()])?;
    exchange(vec![
        notification("initialized", json!({})),
        notification("textDocument/didOpen", document(&start)),
    ])?;

    let edited = document(&start.replacen("raw.pid", "raw.tgid", 1));
    let mut times = vec![(exchange(vec![notification("textDocument/didChange", edited)])?, "diagnostics")];
    for method in REQUESTS {
        let place =
            json!({"textDocument": {"uri": "untitled:long"}, "position": {"line": 2, "character": 17}});
        times.push((
            exchange(vec![Request::new(1.into(), format!("textDocument/{method}"), place).into()])?,
            method,
        ));
    }
    drop(input);
    server.wait()?;
    let (value, method) =
        times.into_iter().max_by(|one, other| one.0.total_cmp(&other.0)).context("no answer")?;
    Ok(Sample { remark: Some(format!("{method}, the slowest of {}", REQUESTS.len() + 1)), ..value.into() })
}
