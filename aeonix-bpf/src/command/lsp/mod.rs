//! `aeonix-bpf lsp`: the Language Server Protocol, on standard input and output.

mod colours;
mod names;
mod places;
mod workspace;

use std::collections::BTreeSet;
use std::path::PathBuf;

use aeonix_bpf::{Options, Severity, Source};
use lsp_server::{Connection, ErrorCode, Message, Notification, Request, Response};
use serde_json::{Value, json};

use self::places::{Lines, path_of};
use self::workspace::Workspace;

/// An editor asks again as the word grows.
const MOST_COMPLETIONS: usize = 500;

/// A result, or why there is none.
type Answer = Result<Value, String>;

pub fn serve(libraries: Vec<PathBuf>, options: Options) -> Result<(), Box<dyn std::error::Error>> {
    let (connection, threads) = Connection::stdio();
    let parameters = connection.initialize(capabilities())?;
    let mut workspace = Workspace::new(parameters["rootUri"].as_str().and_then(path_of), libraries, options);
    let mut stale = BTreeSet::new();
    for message in &connection.receiver {
        match message {
            Message::Request(request) if connection.handle_shutdown(&request)? => break,
            Message::Request(request) => connection.sender.send(respond(&mut workspace, request).into())?,
            Message::Notification(notification) => stale.extend(follow(&mut workspace, &notification)),
            Message::Response(_) => {}
        }
        // The diagnostics of a text that has changed again are of no use.
        while let Some(uri) = connection.receiver.is_empty().then(|| stale.pop_first()).flatten() {
            let parameters = json!({"uri": uri, "diagnostics": diagnostics(&mut workspace, &uri)});
            connection
                .sender
                .send(Notification::new("textDocument/publishDiagnostics".into(), parameters).into())?;
        }
    }
    drop(connection);
    Ok(threads.join()?)
}

fn capabilities() -> Value {
    const WHOLE_TEXT: u8 = 1;
    json!({
        "textDocumentSync": {"openClose": true, "change": WHOLE_TEXT, "save": true},
        "completionProvider": {"triggerCharacters": [".", ":"]},
        "hoverProvider": true,
        "definitionProvider": true,
        "documentSymbolProvider": true,
        "renameProvider": true,
        "documentFormattingProvider": true,
        "semanticTokensProvider": {"legend": {"tokenTypes": colours::KINDS, "tokenModifiers": []}, "full": true},
    })
}

/// Gives the documents whose diagnostics may have changed.
fn follow(workspace: &mut Workspace, Notification { method, params }: &Notification) -> Vec<String> {
    let Some(uri) = params["textDocument"]["uri"].as_str() else { return Vec::new() };
    let latest = params["contentChanges"]
        .as_array()
        .and_then(|changes| changes.last())
        .unwrap_or(&params["textDocument"]);
    match (method.as_str(), latest["text"].as_str()) {
        ("textDocument/didOpen" | "textDocument/didChange", Some(text)) => workspace.set(uri, Some(text)),
        ("textDocument/didClose", _) => workspace.set(uri, None),
        ("textDocument/didSave", _) => workspace.refresh(uri),
        _ => Vec::new(),
    }
}

fn respond(workspace: &mut Workspace, Request { id, method, params }: Request) -> Response {
    let uri = params["textDocument"]["uri"].as_str().unwrap_or_default();
    let Some(text) = workspace.text(uri).filter(|_| method.starts_with("textDocument/")) else {
        let code = if uri.is_empty() { ErrorCode::MethodNotFound } else { ErrorCode::InvalidParams };
        return Response::new_err(id, code as i32, format!("`{method}` needs an open document"));
    };
    let lines = Lines::new(&text);
    let offset = lines.offset(&params["position"]);
    let answer = match &method["textDocument/".len()..] {
        "completion" => Ok(completions(workspace, uri, &lines, offset)),
        "hover" => Ok(names::hover(&workspace.analysis(uri), offset)),
        "definition" => names::definition(workspace, uri, offset),
        "rename" => names::rename(workspace, uri, offset, params["newName"].as_str().unwrap_or_default()),
        "documentSymbol" => Ok(names::symbols(&lines)),
        "semanticTokens/full" => Ok(json!({"data": colours::encode(&lines)})),
        "formatting" => formatting(&lines),
        _ => {
            return Response::new_err(
                id,
                ErrorCode::MethodNotFound as i32,
                format!("there is no `{method}`"),
            );
        }
    };
    match answer {
        Ok(result) => Response::new_ok(id, result),
        Err(reason) => Response::new_err(id, ErrorCode::RequestFailed as i32, reason),
    }
}

/// One in a linked module is shown at the top of the document.
fn diagnostics(workspace: &mut Workspace, uri: &str) -> Vec<Value> {
    let Some(text) = workspace.text(uri) else { return Vec::new() };
    let (analysis, lines) = (workspace.analysis(uri), Lines::new(&text));
    let own = analysis.files.first().map(|file| file.name.as_str());
    let convert = |diagnostic: &aeonix_bpf::Diagnostic| {
        let (place, span) = match (diagnostic.file(), diagnostic.line()) {
            (Some(file), Some(line)) if Some(file) != own => (format!("{file}:{line}: "), None),
            _ => (String::new(), diagnostic.span()),
        };
        let help = diagnostic.help().map(|help| format!("\nhelp: {help}")).unwrap_or_default();
        json!({
            "range": lines.range(span.unwrap_or_default()),
            "severity": if diagnostic.severity() == Severity::Error { 1 } else { 2 },
            "source": "aeonix",
            "message": format!("{place}{}{help}", diagnostic.message()),
        })
    };
    analysis.diagnostics.iter().map(convert).collect()
}

fn completions(workspace: &Workspace, uri: &str, lines: &Lines, offset: usize) -> Value {
    let (start, all) =
        aeonix_bpf::complete(lines.text, offset, |text| workspace.source(uri, text), &workspace.options);
    let range = lines.range(start..offset);
    let items = all.iter().take(MOST_COMPLETIONS).map(|each| {
        json!({"label": each.name, "detail": each.detail, "textEdit": {"range": range, "newText": each.name}})
    });
    json!({"isIncomplete": all.len() > MOST_COMPLETIONS, "items": items.collect::<Vec<_>>()})
}

/// A text with a syntax error is left alone, and its diagnostics say why.
fn formatting(lines: &Lines) -> Answer {
    let formatted =
        aeonix_bpf::format(&Source::text("", lines.text, &[])).ok().filter(|text| text != lines.text);
    Ok(Value::from_iter(
        formatted.map(|text| json!({"range": lines.range(0..lines.text.len()), "newText": text})),
    ))
}
