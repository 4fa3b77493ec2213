//! Does for a made-up event what the kernel and the loader do for a real one: finds the entries that it reaches,
//! and gives each its context.

use aeonix_format::arch::x86_64::registers::{self, FUNCTION_ARGUMENTS};
use aeonix_format::{Probe, SetKind, Targets, Trigger, WORD, breakpoint, marker};

use super::event::{RECORD, REGISTERS};
use crate::check::hooks::Place;
use crate::check::testing::firing::SECOND_RESULT;
use crate::interp::{Event, Memory};
use crate::ir::{Entry, Fact};
use crate::kernel::matches;

/// For a place on a return, the place where the call starts.
pub fn start_of_call(place: &Place) -> Option<Place> {
    other_side(place).filter(|(_, is_return)| !is_return).map(|(start, _)| start)
}

/// For a place where a call starts, the place where it returns.
pub fn end_of_call(place: &Place) -> Option<Place> {
    other_side(place).filter(|(_, is_return)| *is_return).map(|(end, _)| end)
}

/// With whether that is the return.
fn other_side(place: &Place) -> Option<(Place, bool)> {
    Some(match place.clone() {
        Place::Syscall { on_return, number } => {
            (Place::Syscall { on_return: !on_return, number }, !on_return)
        }
        Place::Trampoline { function, on_return } => {
            (Place::Trampoline { function, on_return: !on_return }, !on_return)
        }
        Place::Set(SetKind::Kprobe, function) => (Place::Set(SetKind::Kretprobe, function), true),
        Place::Set(SetKind::Kretprobe, function) => (Place::Set(SetKind::Kprobe, function), false),
        Place::Set(SetKind::Uprobe, function) => (Place::Set(SetKind::Uretprobe, function), true),
        Place::Set(SetKind::Uretprobe, function) => (Place::Set(SetKind::Uprobe, function), false),
        _ => return None,
    })
}

/// Whether the thread is gone after a hit at the place.
pub fn ends_thread(place: &Place) -> bool {
    reaches(place, &Trigger::Probe(Probe::RawTracepoint("sched_process_exit".into())))
}

/// Whether a hit at the place runs what has this trigger.
pub fn reaches(place: &Place, trigger: &Trigger) -> bool {
    let Trigger::Probe(probe) = trigger else { return false };
    let tracepoint = match probe {
        Probe::RawTracepoint(name) => Some(name),
        Probe::Tracepoint(tracepoint) => Some(&tracepoint.name),
        _ => None,
    };
    match (place, probe) {
        (Place::Syscall { on_return, .. }, _) => probe.syscall_side() == Some(*on_return),
        (Place::Tracepoint(wanted), _) => tracepoint == Some(&wanted.name),
        (Place::RawTracepoint(name), _) => tracepoint == Some(name),
        (Place::Trampoline { function, on_return }, Probe::Trampoline { function: own, on_return: side }) => {
            function == own && on_return == side
        }
        (Place::Set(kind, target), Probe::Set { kind: own, patterns }) => {
            // A return hook in user code sees the start of the call itself.
            (kind == own || (*kind, *own) == (SetKind::Uprobe, SetKind::Uretprobe))
                && matching_patterns(*kind, patterns, target) != 0
        }
        (Place::Sampler(sampler), Probe::Sampler(own)) => sampler == own,
        _ => false,
    }
}

/// A bit for each.
fn matching_patterns(kind: SetKind, patterns: &[String], target: &str) -> i64 {
    let fits = |pattern: &String| {
        let (prefix, names) = kind.split_last_part(pattern);
        names.split('|').any(|name| matches(&format!("{prefix}{name}"), target))
    };
    patterns.iter().enumerate().map(|(position, pattern)| i64::from(fits(pattern)) << position).sum()
}

/// The event as an entry sees it. `targets` numbers the functions and USDTs that have been hit so far.
pub fn context(
    event: &Event,
    place: &Place,
    entry: &Entry,
    targets: &mut Vec<String>,
    memory: &mut Memory,
) -> Event {
    let mut event = event.clone();
    event.memory.insert(REGISTERS, registers(&event, place));
    let has_record = matches!(entry.trigger, Trigger::Probe(Probe::Tracepoint(_)));
    event.other_facts.insert(Fact::Context, if has_record { RECORD } else { REGISTERS });

    match (place, &entry.trigger) {
        (Place::Syscall { number: Some(number), .. }, _) => event.syscall_number = *number,
        (Place::Set(kind, target), Trigger::Probe(Probe::Set { patterns, .. })) => {
            let number = targets.iter().position(|known| known == target).unwrap_or(targets.len());
            let role = match kind {
                SetKind::Uprobe | SetKind::Usdt => breakpoint::START,
                SetKind::Uretprobe => breakpoint::RETURN,
                SetKind::Kprobe | SetKind::Kretprobe => 0,
            };
            targets.extend((number == targets.len()).then(|| target.clone()));
            event.other_facts.insert(
                Fact::Cookie,
                matching_patterns(*kind, patterns, target) << 32 | role as i64 | number as i64,
            );
            describe_target(entry.targets, number, &format!("{}:{target}", kind.name()), memory);
        }
        _ => {}
    }
    event
}

/// The words that the context points to. A kprobe's stack follows its registers.
fn registers(event: &Event, place: &Place) -> Vec<u8> {
    const STACK: usize = 32;
    let is_kprobe = matches!(place, Place::Set(SetKind::Kprobe | SetKind::Kretprobe, _));
    let mut words = [0; STACK + SECOND_RESULT as usize];
    let at = |register: i16| register as usize / WORD as usize;
    words[at(registers::SP)] = REGISTERS + STACK as i64 * i64::from(WORD);
    for (fact, &word) in &event.other_facts {
        let &Fact::Argument(position) = fact else { continue };
        words[match FUNCTION_ARGUMENTS.get(usize::from(position)) {
            _ if position == SECOND_RESULT && start_of_call(place).is_none() => continue,
            _ if position == SECOND_RESULT => at(registers::SECOND_RESULT),
            _ if !is_kprobe => position.into(),
            Some(&register) => at(register),
            None => STACK + 1 + usize::from(position) - FUNCTION_ARGUMENTS.len(),
        }] = word;
    }
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn describe_target(maps: Targets, number: usize, name: &str, memory: &mut Memory) {
    let key = number.to_le_bytes();
    if let Some(names) = maps.names {
        let length = name.len().min(Targets::NAME_CAPACITY as usize);
        memory.insert(names, &key, &[&length.to_le_bytes(), name.as_bytes()].concat());
    }
    if let Some(arguments) = maps.arguments {
        let mut all = vec![0; (marker::ARGUMENTS * marker::SIZE) as usize];
        for (position, argument) in (0..).zip(all.chunks_mut(marker::SIZE as usize)) {
            let whole_register =
                [(marker::BYTES, WORD.into()), (marker::BASE, 8 * position), (marker::INDEX, -1)];
            for (offset, word) in whole_register {
                argument[offset as usize..][..WORD as usize].copy_from_slice(&i64::to_le_bytes(word));
            }
        }
        memory.insert(arguments, &key, &all);
    }
}
