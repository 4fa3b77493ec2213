//! The least of an editor.

use std::io::BufReader;
use std::process::{Child, ChildStdout, Stdio};

use lsp_server::{Message, Notification, Request};
use serde_json::{Value, json};

use crate::context::Tools;
use crate::settings::settings;

/// Stands for the cursor in a text.
pub const CURSOR: char = '¦';

pub struct Client {
    server: Child,
    output: BufReader<ChildStdout>,
    pub folder: String,
    /// The document that was edited last, and its cursor.
    place: Value,
}

impl Client {
    pub fn start(tools: &Tools) -> Client {
        let mut command = tools.command("aeonix-bpf", &["lsp"]);
        command.args(settings().compiler_flags()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut server = command.spawn().unwrap();
        let (output, folder) = (
            BufReader::new(server.stdout.take().unwrap()),
            format!("file://{}", tools.directory().display()),
        );
        let mut client =
            Client { server, output, place: json!({"capabilities": {}, "rootUri": folder}), folder };
        client.request("initialize", json!({})).unwrap();
        client.send(Notification::new("initialized".into(), json!({})).into());
        client
    }

    /// Gives the document's diagnostics.
    pub fn edit(&mut self, name: &str, text: &str) -> Vec<Value> {
        let (uri, before) = (format!("{}/{name}", self.folder), text.split(CURSOR).next().unwrap());
        let column = before.rsplit('\n').next().unwrap().encode_utf16().count();
        self.place = json!({"textDocument": {"uri": uri}, "position": {"line": before.matches('\n').count(), "character": column}});
        let opened = json!({"textDocument": {"uri": uri, "text": text.replace(CURSOR, "")}});
        self.send(Notification::new("textDocument/didOpen".into(), opened).into());
        self.diagnostics(name)
    }

    /// Waits for the next ones of a document.
    pub fn diagnostics(&mut self, name: &str) -> Vec<Value> {
        loop {
            if let Message::Notification(Notification { params, .. }) = self.receive()
                && params["uri"] == format!("{}/{name}", self.folder)
            {
                return params["diagnostics"].as_array().unwrap().clone();
            }
        }
    }

    /// Asks at the cursor.
    #[track_caller]
    pub fn ask(&mut self, method: &str) -> Value {
        self.request(&format!("textDocument/{method}"), json!({})).unwrap()
    }

    pub fn request(&mut self, method: &str, mut parameters: Value) -> Result<Value, String> {
        parameters.as_object_mut().unwrap().extend(self.place.as_object().unwrap().clone());
        self.send(Request::new(1.into(), method.into(), parameters).into());
        loop {
            if let Message::Response(response) = self.receive() {
                return response
                    .error
                    .map_or(Ok(response.result.unwrap_or_default()), |error| Err(error.message));
            }
        }
    }

    fn send(&mut self, message: Message) {
        message.write(self.server.stdin.as_mut().unwrap()).unwrap();
    }

    fn receive(&mut self) -> Message {
        Message::read(&mut self.output)
            .unwrap()
            .unwrap_or_else(|| panic!("the server has ended, at {}", self.place))
    }
}

impl Drop for Client {
    /// The server ends with its input.
    fn drop(&mut self) {
        let _ = self.server.wait();
    }
}
