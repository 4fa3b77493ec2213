//! The JSON records of what has gone wrong in a probe.

use aeonix_format::LossKind;
use aeonix_runtime::{Loss, SourceLine};

use super::datum::Datum;

// The warnings that a translation gives of its own accord.
pub const DIVISION_BY_ZERO: &str = "a division by zero gives 1";
pub const PAST_THE_END: &str = "an index past the end of its array reads element 0";
/// It follows the map's name.
pub const NO_SUCH_KEY: &str = " has no such key";

type Fields = Vec<(&'static str, Datum)>;

/// `kind` is the function by which a script would have said it.
pub fn of_message(kind: &str, message: Vec<u8>, at: SourceLine<'_>) -> Datum {
    if message.starts_with(b"@") && message.ends_with(NO_SUCH_KEY.as_bytes()) {
        return placed(of_helper("map_lookup_elem", 0, "Success"), at);
    }
    let is_ours = [DIVISION_BY_ZERO, PAST_THE_END].iter().any(|text| text.as_bytes() == message);
    let kind = if is_ours { "runtime_error" } else { kind };
    placed(vec![("type", Datum::Text(kind.into())), ("msg", Datum::Text(message))], at)
}

/// `None` if bpftrace would print no record, so that its readers expect none.
pub fn of_loss(loss: &Loss<'_>, warns_of_reads: bool) -> Option<Datum> {
    let mut fields = match loss.kind {
        LossKind::MapFull => of_helper("map_update_elem", -7, "Argument list too long"),
        LossKind::Unreadable if warns_of_reads && loss.message.is_empty() => {
            of_helper("probe_read", -14, "Bad address")
        }
        _ => return None,
    };
    // Failures are counted in the kernel, and not sent one by one.
    fields.extend((loss.count > 1).then(|| ("count", Datum::Int(loss.count.into()))));
    Some(placed(fields, loss.at))
}

fn of_helper(name: &str, result: i128, cause: &str) -> Fields {
    let text = |text: &str| Datum::Text(text.into());
    vec![
        ("type", text("helper_error")),
        ("msg", text(cause)),
        ("helper", text(name)),
        ("retcode", Datum::Int(result)),
    ]
}

fn placed(fields: Fields, at: SourceLine<'_>) -> Datum {
    Datum::record(fields.into_iter().chain([
        ("filename", Datum::Text(at.file.into())),
        ("line", Datum::Int(at.line.into())),
        ("col", Datum::Int(at.columns.0.into())),
    ]))
}
