//! The rules for one instruction.

use aeonix_format::{Content, Layout, LossId, State, WORD};

use super::{find, require};
use crate::ir::{
    CollectionOperation, Function, FunctionId, Instruction, Module, Offset, Operation, Place, Space,
};

pub(super) fn verify(module: &Module, caller: FunctionId, instruction: &Instruction) -> Result<(), String> {
    for touch in instruction.operation.touches() {
        require!(!(touch.writes && touch.place.space == Space::Constants), "the constants are read-only");
        // Variable offsets and lengths need not be at their greatest together, so only the interpreter can
        // tell whether they stay inside.
        let start = Place::start_of(touch.place.space).plus(touch.place.offset.fixed);
        let is_exact = touch.place == start && !has_variable_length(&instruction.operation);
        verify_place(module, start, touch.size.filter(|_| is_exact).unwrap_or(0).into())?;
    }
    let wanted = verify_operation(module, caller, &instruction.operation)?;
    require!(instruction.results.len() == wanted as usize, "it gives {wanted} results");
    Ok(())
}

/// Checks what [`Operation::touches`] does not cover, and gives the number of results.
fn verify_operation(module: &Module, caller: FunctionId, operation: &Operation) -> Result<u32, String> {
    let interface = &module.interface;
    match operation {
        Operation::Arithmetic(..)
        | Operation::Compare(..)
        | Operation::Intrinsic(_)
        | Operation::Load { .. } => {
            return Ok(1);
        }
        Operation::ReadMemory { .. }
        | Operation::TaskId { .. }
        | Operation::Signal { .. }
        | Operation::KernelStack { .. }
        | Operation::UserStack { .. } => return Ok(1),
        Operation::Peek { loss, .. } => {
            return loss.map_or(Ok(()), |loss| verify_loss(module, loss)).map(|()| 1);
        }
        Operation::Call { function, arguments } => {
            require!(*function < caller, "a function calls only those before it");
            let callee = &module.functions[function.index()];
            let wanted = callee[Function::ENTRY].parameters.len();
            require!(arguments.len() == wanted, "f{} takes {wanted} arguments", function.0);
            return Ok(callee.result_count);
        }
        Operation::Collection { state, key, operation } => {
            return verify_collection(
                module,
                find(&interface.states, "state", state.index())?,
                *key,
                operation,
            );
        }
        Operation::Store { .. } | Operation::Copy { .. } | Operation::Stop { .. } => {}
        Operation::Zero { size, .. } => require!(size.is_multiple_of(WORD), "it clears only whole words"),
        Operation::Update { at, .. } | Operation::Replace { at, .. } => {
            require!(matches!(at.space, Space::State(_)), "it changes only states");
            return Ok(matches!(operation, Operation::Replace { .. }).into());
        }
        Operation::Emit { output, loss, .. } => {
            find(&interface.outputs, "output", output.index())?;
            verify_loss(module, *loss)?;
        }
        Operation::EmitBuffer { loss, .. } => verify_loss(module, *loss)?,
        Operation::Request { request, buffer } => {
            let request = find(&interface.requests, "request", request.index())?;
            let arguments: u64 = request.arguments.iter().map(Layout::size).map(u64::from).sum();
            verify_place(module, (*buffer).into(), arguments.max(request.answer.size().into()))?;
        }
        Operation::Loss { site, details } => {
            require!(details.len() <= 2, "a loss keeps at most two details");
            verify_loss(module, *site)?;
        }
    }
    Ok(0)
}

/// Gives the number of results.
fn verify_collection(
    module: &Module,
    state: &State,
    key: Option<Place>,
    operation: &CollectionOperation,
) -> Result<u32, String> {
    use CollectionOperation::*;

    let is_summary = !matches!(state.content, Content::Value(_));
    let key_size = state.keys.as_ref().map(|keys| u64::from(keys.stored_size()));
    require!(
        key_size.is_some()
            || (is_summary && !matches!(operation, Remove | Length | Keys { .. } | KeysToPool { .. })),
        "the state has no keys"
    );
    let is_on_one_entry = !matches!(operation, Clear | Length | Keys { .. } | KeysToPool { .. });
    match (key, key_size.filter(|_| is_on_one_entry)) {
        (Some(key), Some(size)) => verify_place(module, key, size)?,
        (None, None) => {}
        (Some(_), None) => return Err("it takes no key".into()),
        (None, Some(_)) => return Err("it needs a key".into()),
    }
    let in_value = |at: Offset, size: u32| verify_reach(at, size.into(), state.content.size().into());
    match *operation {
        Read { at, size, .. } => in_value(at, size).map(|()| 1),
        TakeWord => in_value(Offset::default(), WORD).map(|()| 1),
        Write { at, size, loss, .. } => in_value(at, size).and(verify_loss(module, loss)).map(|()| 0),
        Update { at, loss, .. } => in_value(at, WORD).and(verify_loss(module, loss)).map(|()| 0),
        Replace { at, loss, .. } => in_value(at, WORD).and(verify_loss(module, loss)).map(|()| 1),
        Record { at, bucket, loss, .. } => {
            let is_histogram = match &state.content {
                Content::Value(aeonix_format::Layout::Record { fields, .. }) => {
                    let starts = fields.iter().scan(0, |end, (_, field)| {
                        Some((std::mem::replace(end, *end + field.size()), field))
                    });
                    starts.filter(|(start, _)| *start == at).find_map(|(_, field)| match field {
                        aeonix_format::Layout::Summary(buckets) => Some(buckets.is_some()),
                        _ => None,
                    })
                }
                content => (is_summary && at == 0).then_some(matches!(content, Content::Histogram(_))),
            };
            let is_histogram = is_histogram.ok_or("the state holds no summary")?;
            require!(
                bucket.is_some() == is_histogram,
                "a histogram needs a bucket, and nothing else takes one"
            );
            verify_loss(module, loss).map(|()| 0)
        }
        Keys { to, limit } => {
            verify_place(module, to.into(), key_size.unwrap_or(0) * u64::from(limit)).map(|()| 1)
        }
        KeysToPool { pool, limit } => {
            let room = find(&module.interface.states, "state", pool.index())?.content.size();
            let size = key_size.unwrap_or(0) * u64::from(limit) + 2 * u64::from(WORD);
            verify_reach(Offset::default(), size, room.into()).map(|()| 1)
        }
        Remove | Length => Ok(1),
        Clear => Ok(0),
    }
}

fn has_variable_length(operation: &Operation) -> bool {
    matches!(operation, Operation::Copy { length, .. } | Operation::EmitBuffer { length, .. } | Operation::ReadMemory { length, .. } if length.operand.value().is_some())
}

fn verify_loss(module: &Module, loss: LossId) -> Result<(), String> {
    find(&module.interface.losses, "loss", loss.index()).map(drop)
}

fn verify_place(module: &Module, place: Place, size: u64) -> Result<(), String> {
    let room = match place.space {
        Space::Slot(slot) => u64::from(*find(&module.slots, "slot", slot.index())?),
        Space::Constants => module.constants.len() as u64,
        Space::State(state) => match find(&module.interface.states, "state", state.index())? {
            State { keys: None, content: Content::Value(layout), .. } => layout.size().into(),
            _ => return Err(format!("state{} is not one plain value", state.0)),
        },
    };
    verify_reach(place.offset, size, room)
}

fn verify_reach(offset: Offset, size: u64, room: u64) -> Result<(), String> {
    let variable = offset.variable.map_or(0, |variable| variable.maximum);
    let end = size.saturating_add(u64::from(offset.fixed) + u64::from(variable));
    require!(end <= room, "it can reach {end} bytes into a space of {room}");
    Ok(())
}
