//! The hooks that are perf events: `profile`, `software`, `hardware` and `watchpoint`.

use aeonix_format::perf_events::{CLOCKS, HARDWARE, SOFTWARE};
use aeonix_format::{Sampler, Watched, WatchedAccess};

use crate::check::{did_you_mean, listed};

/// The events between two samples, unless the hook says, for those that come by the million.
const FREQUENT: u64 = 1_000_000;

/// `parts` are those of `hook`, between its colons. The error is help.
pub fn parse(hook: &str, parts: &[&str]) -> Result<Sampler, String> {
    let sampler = |hardware, event: usize, rate, is_frequency| Sampler {
        name: hook.to_owned(),
        hardware,
        event: event as u64,
        rate,
        is_frequency,
        watched: None,
    };
    let count = |text: &str, scale: u64| {
        let count = text.replace('_', "").parse::<u64>().ok().and_then(|count| count.checked_mul(scale));
        count
            .filter(|count| (1..=i64::MAX as u64).contains(count))
            .ok_or(format!("`{text}` must be a whole number, from 1 up"))
    };
    match *parts {
        ["profile", "hz", rate] => Ok(sampler(false, 0, count(rate, 1)?, true)),
        ["profile", "s", period] => Ok(sampler(false, 0, count(period, 1_000_000_000)?, false)),
        ["profile", "ms", period] => Ok(sampler(false, 0, count(period, 1_000_000)?, false)),
        ["profile", "us", period] => Ok(sampler(false, 0, count(period, 1_000)?, false)),
        ["profile", ..] => Err("write `profile:hz:99`, or a period, as in `profile:ms:10`".to_owned()),
        ["watchpoint", place, length, access] => {
            let (address, watched) = watched(place, length, access)?;
            Ok(Sampler { event: address, watched: Some(watched), ..sampler(false, 0, 1, false) })
        }
        ["watchpoint", ..] => {
            Err("write `watchpoint:ADDRESS:LENGTH:rw`, as in `watchpoint:jiffies:8:w`".to_owned())
        }
        [kind, name] | [kind, name, _] => {
            let (hardware, events) = if kind == "hardware" { (true, HARDWARE) } else { (false, SOFTWARE) };
            let event = events.iter().position(|names| names.contains(&name)).ok_or_else(|| {
                did_you_mean(name, events.concat()).unwrap_or(format!(
                    "the {kind} events are {}",
                    listed(events.iter().map(|names| names[0]))
                ))
            })?;
            let usual = if hardware || event < CLOCKS { FREQUENT } else { 1 };
            Ok(sampler(hardware, event, parts.get(2).map_or(Ok(usual), |rate| count(rate, 1))?, false))
        }
        _ => Err(format!("write `{}:EVENT:N`, for a sample after every N events", parts[0])),
    }
}

/// Also gives the address, unless that is a symbol's.
fn watched(place: &str, length: &str, access: &str) -> Result<(u64, Watched), String> {
    let length = length.parse().ok().filter(|length| matches!(length, 1 | 2 | 4 | 8));
    let length: u8 = length.ok_or("a processor watches 1, 2, 4 or 8 bytes")?;
    let access = WatchedAccess::ALL.into_iter().find(|known| known.spelling() == access);
    let access = access
        .ok_or("the last part is `r` for reads, `w` for writes, `rw` for both, or `x` for running it")?;
    if place.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_') {
        return Ok((0, Watched { symbol: Some(place.into()), length, access }));
    }
    let address = place.strip_prefix("0x").map_or(place.parse(), |digits| u64::from_str_radix(digits, 16));
    match address.map_err(|_| format!("`{place}` is neither an address, such as `0x601040`, nor a symbol"))? {
        address if access == WatchedAccess::Execute || address.is_multiple_of(length.into()) => {
            Ok((address, Watched { symbol: None, length, access }))
        }
        _ => Err(format!("a watched address must be a multiple of its length, {length}")),
    }
}
