//! Answers [`HostCall::Zone`](aeonix_format::HostCall::Zone).

use std::io;

use aeonix_format::WORD;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::Sink;

const UNKNOWN: &str =
    "the time zone that TZ or /etc/localtime names cannot be read, so local times are in UTC";

pub(super) fn write_changes(answer: &mut [u8], sink: &mut dyn Sink) -> io::Result<()> {
    // As for the C library, a machine that names no zone is in UTC.
    let is_named = std::env::var_os("TZ").is_some() || std::path::Path::new("/etc/localtime").exists();
    let zone = TimeZone::try_system()
        .or_else(|_| if is_named { sink.notice(UNKNOWN) } else { Ok(()) }.map(|()| TimeZone::UTC))?;
    let earliest = Timestamp::from_nanosecond(i64::MIN.into()).unwrap_or(Timestamp::MIN);
    let mut changes = zone.following(earliest).map(|change| change.timestamp());
    let mut since = earliest;
    for row in answer.as_chunks_mut::<{ WORD as usize }>().0.as_chunks_mut().0 {
        let (info, mut name) = (zone.to_offset_info(since), [0; WORD as usize]);
        name.iter_mut().zip(info.abbreviation().bytes()).for_each(|(to, byte)| *to = byte);
        *row = [since.as_second().to_le_bytes(), i64::from(info.offset().seconds()).to_le_bytes(), name];
        since = changes.next().unwrap_or(since);
    }
    Ok(())
}
