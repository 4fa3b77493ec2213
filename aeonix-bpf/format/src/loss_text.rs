//! The words for each kind of loss. Only in this crate must a match name every kind, so a new one cannot lack them.

use crate::LossKind;

impl LossKind {
    /// A report, without its place. `message` is the cause, if the kind does not say it all, or a full map's name.
    #[doc(hidden)]
    pub fn describe(self, count: u64, message: &str) -> String {
        let (verb, one, many, cause) = match self {
            LossKind::Fault if count == 1 => return format!("fault: {message}"),
            LossKind::Fault => return format!("fault: {message} ({count} times)"),
            LossKind::Events => ("lost", "event", "events", "the buffer was full; --buffer makes it larger"),
            LossKind::MapFull => {
                let updates = if count == 1 { "update" } else { "updates" };
                let remedy = "#capacity makes it larger";
                return format!("dropped {count} {updates}: the map `{message}` was full; {remedy}");
            }
            LossKind::Truncated if message.is_empty() => {
                ("truncated", "string", "strings", "the text was too long")
            }
            LossKind::Truncated => ("truncated", "value", "values", message),
            LossKind::Unreadable => ("failed", "read", "reads", "the memory was unreadable"),
            LossKind::MapError => ("failed", "map operation", "map operations", message),
            LossKind::Spawn => ("did not spawn", "process", "processes", "it could not be started"),
            LossKind::Missed => {
                ("missed", "hit", "hits", "the kernel skipped them, as it does while a hook is busy")
            }
        };
        let things = if count == 1 { one } else { many };
        format!("{verb} {count} {things}: {}", if message.is_empty() { cause } else { message })
    }
}
