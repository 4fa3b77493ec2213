//! Checks a manifest against itself.
//!
//! Assumes nothing but its shape. Guarantees that every index in it is in range, that every value is small
//! enough to read and print, and that each action has the values that it needs.

use crate::hook_kinds::Attachment;
use crate::{
    Action, Buckets, Content, Entry, HostCall, Interface, Layout, Location, MOST_PATTERNS, Manifest, Output,
    Piece, Probe, Request, Selection, Storage, TEXT_LIMIT, TIMER_PERIODS, Targets, Trigger, WORD,
};

/// Far above any value that compiles, yet harmless to allocate or walk.
const MOST_BYTES: u32 = 1 << 24;

/// About the most characters that the punctuation and field names of one record, key or value print as.
const MOST_PRINTED: u32 = 1 << 26;

/// The compiler's own limits.
const MOST_WIDTH: u32 = TEXT_LIMIT;
const MOST_KEYS: u32 = 1 << 24;

/// The compiler writes two at most.
const MOST_PLANS: usize = 16;

/// What is wrong, as a clause.
type Flaw = &'static str;

fn require(holds: bool, flaw: Flaw) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw) }
}

pub(crate) fn check(manifest: &Manifest) -> Result<(), Flaw> {
    let interface = &manifest.interface;
    require(!manifest.files.is_empty(), "there is no source file")?;
    require(
        locations(manifest).all(|location| (location.file as usize) < manifest.files.len()),
        "a location names a file that is not there",
    )?;

    interface.outputs.iter().try_for_each(|output| check_output(output, interface))?;
    interface.requests.iter().try_for_each(|request| check_request(request, interface))?;
    check_layouts(interface.configs.iter().map(|config| &config.layout))?;

    require(manifest.storage.len() == interface.states.len(), "not every state has its storage")?;
    for (state, storage) in interface.states.iter().zip(&manifest.storage) {
        require(state.content.size() <= MOST_BYTES, "a state is too large")?;
        match state.content {
            Content::Value(ref layout) => check_layout(layout)?,
            Content::Histogram(buckets) => check_layout(&Layout::Summary(Some(buckets)))?,
            Content::Stats => {}
        }
        if let Some(keys) = &state.keys {
            check_layout(&keys.layout)?;
            require((1..=MOST_KEYS).contains(&keys.capacity), "a map has an impossible capacity")?;
            let classes =
                crate::Packing::of(&keys.layout).size_classes(keys.size_classes.len().saturating_sub(1));
            require(keys.size_classes == classes, "a map's keys have impossible sizes")?;
        }
        if let Some(overflow) = state.overflow {
            let is_alike = |other: &crate::State| {
                other.overflow.is_none()
                    && other.keys.is_some()
                    && (&other.keys, &other.content) == (&state.keys, &state.content)
            };
            require(
                interface.states.get(overflow.index()).is_some_and(is_alike),
                "a map's overflow does not suit it",
            )?;
        }
        let fits = match storage {
            Storage::Data { .. } => state.keys.is_none(),
            Storage::Maps { sides, selector } => {
                sides.len() == 1 + usize::from(selector.is_some())
                    && sides.iter().all(|side| !side.tiers.is_empty())
                    && (sides.iter().flat_map(|side| &side.tiers).filter_map(|tier| tier.spares))
                        .all(|spares| state.keys.is_some() && spares.count.is_power_of_two())
            }
        };
        require(fits, "a state's storage does not suit it")?;
    }

    manifest.entries.iter().try_for_each(|entry| check_entry(entry, interface))?;
    require(manifest.plans.len() <= MOST_PLANS, "there are too many plans")?;
    let mut planned = manifest.plans.iter().flat_map(|plan| &plan.entries);
    require(
        planned.all(|&entry| (entry as usize) < manifest.entries.len()),
        "a plan names an entry that is not there",
    )
}

fn locations(manifest: &Manifest) -> impl Iterator<Item = Location> {
    let Interface { outputs, requests, losses, states, configs, relocations, .. } = &manifest.interface;
    (outputs.iter().map(|output| output.location))
        .chain(requests.iter().map(|request| request.location))
        .chain(losses.iter().map(|site| site.location))
        .chain(states.iter().map(|state| state.location))
        .chain(configs.iter().map(|config| config.location))
        .chain(relocations.iter().map(|relocation| relocation.location))
        .chain(manifest.entries.iter().map(|entry| entry.location))
}

fn check_layout(layout: &Layout) -> Result<(), Flaw> {
    check_layouts([layout])
}

/// For values that are printed together.
fn check_layouts<'a>(layouts: impl IntoIterator<Item = &'a Layout>) -> Result<(), Flaw> {
    let mut total = 0_u32;
    for layout in layouts {
        total = total.saturating_add(printed_size(layout)?);
        require(layout.size() <= MOST_BYTES && total <= MOST_PRINTED, "a value is too large")?;
    }
    Ok(())
}

/// See [`MOST_PRINTED`]. The size does not bound this, since a part may be empty and a name long.
fn printed_size(layout: &Layout) -> Result<u32, Flaw> {
    const PART: u32 = 4;
    let add = |sum: u32, part| Ok(sum.saturating_add(printed_size(part)?));
    let add_name = |sum: u32, name: &String| sum.saturating_add(name.len().try_into().unwrap_or(u32::MAX));
    match layout {
        Layout::Bool | Layout::Float | Layout::Address => Ok(PART),
        Layout::Summary(Some(Buckets::Linear { low, high, step })) => {
            require(low < high && *step > 0, "a histogram has no buckets").map(|()| PART)
        }
        Layout::Summary(_) => Ok(PART),
        Layout::Integer(integer) => {
            require(matches!(integer.bits, 8 | 16 | 32 | 64), "an integer has an odd width").map(|()| PART)
        }
        Layout::Text { capacity, .. } => {
            require(capacity.is_multiple_of(WORD), "a text has an odd capacity").map(|()| PART)
        }
        Layout::Unit(names) => Ok(names.iter().map(|name| add_name(PART, name)).max().unwrap_or(PART)),
        Layout::Tuple(elements) | Layout::Dynamic(elements) => elements.iter().try_fold(PART, add),
        Layout::Record { name, fields } => {
            let names = fields.iter().map(|(name, _)| name).chain(name).fold(PART, add_name);
            fields.iter().map(|(_, field)| field).try_fold(names, add)
        }
        Layout::Array { element, length } => Ok(printed_size(element)?.saturating_mul(*length).max(PART)),
        Layout::Option(payload) => add(PART, payload),
        Layout::Result(sides) => sides.iter().try_fold(PART, add),
    }
}

fn check_output(output: &Output, interface: &Interface) -> Result<(), Flaw> {
    check_layouts(&output.values)?;
    let count_values = |pieces: &[Piece]| {
        pieces.iter().try_fold(0, |count, piece| match piece {
            Piece::Literal(_) => Ok(count),
            Piece::Value(format) if format.width <= MOST_WIDTH => Ok(count + 1),
            Piece::Value(_) => Err("a format is too wide"),
        })
    };
    let wanted = match &output.action {
        Action::Line(pieces) => count_values(pieces)?,
        Action::Text { pieces, loss, .. } => {
            require(loss.index() < interface.losses.len(), "an output names a loss that is not there")?;
            count_values(pieces)?
        }
        Action::Redraw => 0,
        Action::Row => {
            require(matches!(output.values.first(), Some(Layout::Record { .. })), "a row has no record")?;
            1
        }
        Action::Spawn { words, loss, .. } => {
            require(!words.is_empty(), "a command is empty")?;
            require(loss.index() < interface.losses.len(), "a command names a loss that is not there")?;
            count_values(words)?
        }
        Action::Show { state, selection, .. } => {
            require(state.index() < interface.states.len(), "an output names a state that is not there")?;
            usize::from(*selection != Selection::All)
        }
    };
    require(wanted == output.values.len(), "an output has the wrong number of values")
}

fn check_request(request: &Request, interface: &Interface) -> Result<(), Flaw> {
    use Layout::{Integer, Text};

    check_layouts(request.arguments.iter().chain([&request.answer]))?;
    let answers_a_word = request.answer.size() >= WORD;
    let suits = match (request.call, request.arguments.as_slice()) {
        (HostCall::Open, [Text { .. }, Integer(_), Integer(_)])
        | (HostCall::Write, [Integer(_), Text { .. }])
        | (HostCall::Close, [Integer(_)]) => answers_a_word,
        (HostCall::Read, [Integer(_), Integer(_)]) => request.answer.size() >= 2 * WORD,
        (HostCall::Flush, []) => true,
        (HostCall::Extern(position), _) => (position as usize) < interface.externs.len(),
        (HostCall::Zone, []) => true,
        (HostCall::ListKeys(state), []) | (HostCall::ListTop(state, _), [Integer(_)]) => {
            answers_a_word && interface.states.get(state.index()).is_some_and(|state| state.keys.is_some())
        }
        (HostCall::Total(state), key) => interface.states.get(state.index()).is_some_and(|state| {
            state.keys.iter().map(|keys| &keys.layout).eq(key)
                && request.answer.size() == state.content.size().saturating_add(WORD)
        }),
        (HostCall::KeyAt(list), [Integer(_)]) => {
            matches!(
                interface.requests.get(list.index()),
                Some(Request { call: HostCall::ListKeys(_) | HostCall::ListTop(..), .. })
            )
        }
        _ => false,
    };
    require(suits, "a host call has the wrong arguments or answer")
}

fn check_entry(entry: &Entry, interface: &Interface) -> Result<(), Flaw> {
    require(!entry.programs.is_empty(), "an entry has no program")?;
    match &entry.trigger {
        Trigger::Timer { period, config } => {
            require(TIMER_PERIODS.contains(&(*period as i64)), "a timer has an impossible period")?;
            let is_known = config.is_none_or(|timer| timer.config.index() < interface.configs.len());
            require(is_known, "a timer names a config that is not there")?;
        }
        Trigger::Probe(Probe::MultiAttach { kind, patterns }) => {
            let has_patterns = matches!(kind.spec().attachment, Attachment::Kprobes | Attachment::Uprobes);
            require(has_patterns, "a hook has patterns that its kind does not take")?;
            require((1..=MOST_PATTERNS).contains(&patterns.len()), "a hook has no pattern, or too many")?;
        }
        _ => {}
    }
    let mut variables = entry.traits.variables.iter();
    require(
        variables.all(|&(variable, _)| (variable as usize) < interface.variables.len()),
        "an entry names a variable that is not there",
    )?;
    let Targets { names, arguments, variables, breakpoints, .. } = entry.targets;
    require(
        [names, arguments, variables, breakpoints.cookies, breakpoints.jumps, breakpoints.calls]
            .into_iter()
            .flatten()
            .all(|state| state.index() < interface.states.len()),
        "an entry names a state that is not there",
    )?;
    require(
        entry.missed.is_none_or(|loss| loss.index() < interface.losses.len()),
        "an entry names a loss that is not there",
    )
}
