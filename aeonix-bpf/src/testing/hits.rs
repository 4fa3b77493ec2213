//! Does for a made-up event what the kernel and the loader do for a real one: finds the entries that it reaches,
//! and gives each its context.

use aeonix_format::arch::Registers;
use aeonix_format::hook_kinds::{Attachment, Context};
use aeonix_format::{HookKind, Probe, Targets, Trigger, WORD, breakpoint, marker, matches};

use super::event::{RECORD, REGISTERS};
use crate::hir::EntryPoint;
use crate::hir::testing::{FIRST_VARIABLE, SECOND_RESULT};
use crate::interp::{Event, Memory};
use crate::ir::{Entry, Intrinsic};

/// For a place on a return, the place where the call starts.
pub fn start_of_call(place: &EntryPoint) -> Option<EntryPoint> {
    other_side(place).filter(|(_, is_return)| !is_return).map(|(start, _)| start)
}

/// For a place where a call starts, the place where it returns.
pub fn end_of_call(place: &EntryPoint) -> Option<EntryPoint> {
    other_side(place).filter(|(_, is_return)| *is_return).map(|(end, _)| end)
}

/// With whether that is the return.
fn other_side(place: &EntryPoint) -> Option<(EntryPoint, bool)> {
    let kind = place.kind()?.other_side()?;
    let other = match place.clone() {
        EntryPoint::Syscall { number, .. } => EntryPoint::Syscall { on_return: kind.is_return(), number },
        EntryPoint::MultiAttach(_, function) => EntryPoint::MultiAttach(kind, function),
        EntryPoint::Probe(probe) => EntryPoint::Probe(probe.other_side()?),
        EntryPoint::Unhooked(_) | EntryPoint::Test | EntryPoint::Tracepoint(_) => return None,
    };
    Some((other, kind.is_return()))
}

/// Whether the thread is gone after a hit at the place.
pub fn ends_thread(place: &EntryPoint) -> bool {
    reaches(place, &Trigger::Probe(Probe::RawTracepoint("sched_process_exit".into())))
}

/// Whether a hit at the place runs what has this trigger.
pub fn reaches(place: &EntryPoint, trigger: &Trigger) -> bool {
    let Trigger::Probe(probe) = trigger else { return false };
    let tracepoint = match probe {
        Probe::RawTracepoint(name) => Some(name),
        Probe::Tracepoint(tracepoint) => Some(&tracepoint.name),
        _ => None,
    };
    match (place, probe) {
        (EntryPoint::Syscall { on_return, .. }, _) => probe.syscall_side() == Some(*on_return),
        (EntryPoint::Tracepoint(wanted), _) => tracepoint == Some(&wanted.name),
        (EntryPoint::Probe(Probe::RawTracepoint(name)), _) => tracepoint == Some(name),
        (EntryPoint::MultiAttach(kind, target), Probe::MultiAttach { kind: own, patterns }) => {
            // A return hook in user code sees the start of the call itself.
            (kind == own || (*kind, *own) == (HookKind::Uprobe, HookKind::Uretprobe))
                && matching_patterns(*kind, patterns, target) != 0
        }
        (EntryPoint::Probe(wanted), _) => wanted == probe,
        _ => false,
    }
}

/// A bit for each.
fn matching_patterns(kind: HookKind, patterns: &[String], target: &str) -> i64 {
    let fits = |pattern: &String| {
        let (prefix, names) = kind.split_last_part(pattern);
        names.split('|').any(|name| matches(&format!("{prefix}{name}"), target))
    };
    patterns.iter().enumerate().map(|(position, pattern)| i64::from(fits(pattern)) << position).sum()
}

/// The event as an entry sees it. `targets` numbers the functions and USDTs that have been hit so far.
pub fn context(
    layout: &Registers,
    event: &Event,
    place: &EntryPoint,
    entry: &Entry,
    targets: &mut Vec<String>,
    memory: &mut Memory,
) -> Event {
    let mut event = event.clone();
    event.memory.insert(REGISTERS, registers(layout, &event, place));
    let has_record = matches!(entry.trigger, Trigger::Probe(Probe::Tracepoint(_)));
    event.other_intrinsics.insert(Intrinsic::Context, if has_record { RECORD } else { REGISTERS });

    match (place, &entry.trigger) {
        (EntryPoint::Syscall { number: Some(number), .. }, _) => event.syscall_number = *number,
        (EntryPoint::MultiAttach(kind, target), Trigger::Probe(Probe::MultiAttach { patterns, .. })) => {
            let number = targets.iter().position(|known| known == target).unwrap_or(targets.len());
            let role = match kind.spec().attachment {
                Attachment::Uprobes if kind.is_return() => breakpoint::RETURN,
                Attachment::Uprobes => breakpoint::START,
                _ => 0,
            };
            targets.extend((number == targets.len()).then(|| target.clone()));
            event.other_intrinsics.insert(
                Intrinsic::Cookie,
                matching_patterns(*kind, patterns, target) << 32 | role as i64 | number as i64,
            );
            describe_target(entry, number, &format!("{}:{target}", kind.name()), memory);
        }
        _ => {}
    }
    event
}

/// The words that the context points to. A kprobe's stack follows its registers.
fn registers(layout: &Registers, event: &Event, place: &EntryPoint) -> Vec<u8> {
    const STACK: usize = 40;
    let is_kprobe = place.kind().is_some_and(|kind| kind.spec().context == Context::KernelRegisters);
    let mut words = [0; STACK + SECOND_RESULT as usize];
    let at = |register: i16| register as usize / WORD as usize;
    words[at(layout.stack_pointer)] = REGISTERS + STACK as i64 * i64::from(WORD);
    for (intrinsic, &word) in &event.other_intrinsics {
        let &Intrinsic::Argument(position) = intrinsic else { continue };
        words[match layout.function_arguments.get(usize::from(position)) {
            _ if position == SECOND_RESULT && start_of_call(place).is_none() => continue,
            _ if position == SECOND_RESULT => at(layout.second_result),
            _ if !is_kprobe => position.into(),
            Some(&register) => at(register),
            None => {
                STACK + usize::from(layout.link.is_none()) + usize::from(position)
                    - layout.function_arguments.len()
            }
        }] = word;
    }
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn describe_target(entry: &Entry, number: usize, name: &str, memory: &mut Memory) {
    let (maps, key) = (entry.targets, number.to_le_bytes());
    if let Some(names) = maps.names {
        let length = name.len().min(Targets::NAME_CAPACITY as usize);
        memory.insert(names, &key, &[&length.to_le_bytes(), name.as_bytes()].concat());
    }
    if let Some(arguments) = maps.arguments {
        memory.insert(arguments, &key, &(0..marker::ARGUMENTS).flat_map(whole_register).collect::<Vec<_>>());
    }
    for (variables, &(variable, _)) in maps.variables.into_iter().cycle().zip(&entry.traits.variables) {
        let key = marker::variable_key(variable, 0, number as u64).to_le_bytes();
        memory.insert(variables, &key, &whole_register(variable + u32::from(FIRST_VARIABLE)));
    }
}

/// The [`marker`] entry for one word of the context.
fn whole_register(position: u32) -> Vec<u8> {
    let mut entry = vec![0; marker::SIZE as usize];
    for (offset, word) in
        [(marker::BYTES, WORD.into()), (marker::BASE, (WORD * position).into()), (marker::INDEX, -1)]
    {
        entry[offset as usize..][..WORD as usize].copy_from_slice(&i64::to_le_bytes(word));
    }
    entry
}
