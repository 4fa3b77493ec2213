//! Walks the rest of a stack that a hook has copied, by the same rules as the hook.

use aeonix_format::arch::Abi;
use aeonix_format::unwind::{COPIED_PIECE, Cursor, Rule, StackCopy, slot};
use aeonix_format::{Architecture, WORD, frame};
use zerocopy::IntoBytes;

/// What a walk needs to know of a process's code.
pub trait Code {
    /// The number of the rule for an address, if that is code.
    fn rule_at(&mut self, site: u64) -> Option<u32>;
    fn rule(&self, number: u32) -> Rule;
    /// The code from an address on, if a file has it.
    fn word_at(&self, address: u64) -> Option<u64>;
    /// Whether it is code that the process has made.
    fn is_generated(&self, address: u64) -> bool;
}

/// An address in a frame's own instruction.
pub fn site(word: u64) -> u64 {
    let (address, is_return) = frame::split(word);
    address.wrapping_sub(is_return.into())
}

/// At most `room` frames that follow the one at the copy's cursor, which the hook has recorded.
pub fn finish(copy: &StackCopy, code: &mut impl Code, room: u64) -> Vec<u64> {
    let (abi, mut cursor, mut frames, mut was_guess) =
        (Architecture::HOST.abi(), copy.cursor, Vec::new(), false);
    let fits = |word: Option<u64>, patterns: &[(u64, u64)]| {
        word.is_some_and(|word| patterns.iter().any(|&(mask, value)| word & mask == value))
    };
    while let Some(mut number) = code.rule_at(site(cursor.frame)) {
        let (address, is_return) = frame::split(cursor.frame);
        if was_guess
            && !code.is_generated(address)
            && !fits(code.word_at(address.wrapping_sub(WORD.into())), abi.code.calls)
        {
            break;
        }
        if number == Rule::FRAME_POINTER {
            let word = (!is_return).then(|| code.word_at(address)).flatten();
            number = match () {
                _ if fits(word, abi.code.frameless) => Rule::RETURN_ON_TOP,
                _ if fits(word, abi.code.half_framed) => Rule::FRAME_POINTER_ON_TOP,
                _ => number,
            } + if cursor.mask == u64::MAX { 0 } else { Rule::COMPAT };
        }
        let rule = code.rule(number);
        if cursor.depth > copy.cursor.depth {
            frames.push(if rule.flags & Rule::IS_SIGNAL == 0 { cursor.frame } else { address });
        }
        match step(&mut cursor, &rule, was_guess, copy, abi) {
            _ if frames.len() as u64 > room => break,
            _ if rule.flags == Rule::IS_OUTERMOST => return frames,
            Some(0) if rule.flags & Rule::IS_GUESS == 0 => return frames,
            Some(1..LIMIT) => was_guess = rule.flags & Rule::IS_GUESS != 0,
            _ => break,
        }
    }
    frames.truncate(room.saturating_sub(1) as usize);
    frames.push(frame::INCOMPLETE);
    frames
}

/// No address in a process is as high.
const LIMIT: u64 = 1 << frame::ADDRESS_BITS;

/// Moves the cursor to the caller, and gives the return address.
fn step(cursor: &mut Cursor, rule: &Rule, was_guess: bool, copy: &StackCopy, abi: &Abi) -> Option<u64> {
    let (registers, has) = (&abi.registers, |flags: u16| rule.flags & flags != 0);
    if has(Rule::STOPS | Rule::IS_OUTERMOST)
        || (has(Rule::NEEDS_INNERMOST) && cursor.depth > 0)
        || (has(Rule::IS_LINKED) && frame::split(cursor.frame).1)
    {
        return None;
    }
    let read = |address: u64| {
        let (offset, size) =
            (usize::try_from(address.checked_sub(copy.start)?).ok()?, cursor.mask.count_ones() as usize / 8);
        let mut word = [0; WORD as usize];
        word[..size].copy_from_slice(copy.words.as_bytes().get(offset..)?.get(..size)?);
        (copy.pieces >> (offset / COPIED_PIECE) & 1 == 1).then_some(u64::from_le_bytes(word))
    };
    let (slots, at) = (&mut cursor.slots, |slot: u8| usize::from(slot) / WORD as usize);
    let sum = |slots: &[u64], base: u8, offset: i32| slots[at(base)].wrapping_add_signed(offset.into());
    let [stack_pointer, frame_pointer] =
        [registers.stack_pointer, registers.frame_bases[0]].map(|it| registers.own_slot(it));
    if registers.link.is_some()
        && was_guess
        && (rule.saved_bases[0], rule.cfa_base) == (slot::CFA, stack_pointer)
    {
        let record =
            if let saved @ 1.. = slots[at(slot::SAVED[0])] { read(saved)? } else { slots[at(frame_pointer)] };
        slots[at(stack_pointer)] =
            record.wrapping_sub_signed(i64::from(rule.saved_offsets[0]) + i64::from(rule.cfa_offset));
    }
    if let saved @ 1.. = std::mem::take(&mut slots[at(rule.cfa_base_saved)]) {
        slots[at(rule.cfa_base)] = read(saved)?;
    }
    let (mut cfa, stack_pointer) = (sum(slots, rule.cfa_base, rule.cfa_offset), at(stack_pointer));
    if has(Rule::READS_CFA) {
        cfa = read(cfa)?.wrapping_add(rule.cfa_addend.into());
    }
    slots[at(slot::CFA)] = Some(cfa).filter(|&cfa| cfa >= slots[stack_pointer] || has(Rule::IS_SIGNAL))?;
    for (position, saved) in slot::SAVED.into_iter().enumerate() {
        slots[at(saved)] = sum(slots, rule.saved_bases[position], rule.saved_offsets[position]);
    }
    let place = sum(slots, rule.return_base, rule.return_offset);
    let address = match registers.link {
        _ if has(Rule::HOLDS_RETURN) => place,
        Some(link) if has(Rule::IS_LINKED) && place == 0 => slots[at(registers.own_slot(link))],
        _ => read(place)?,
    };
    let address =
        if abi.signs_return_addresses { address & crate::sys::mapping::address_bits() } else { address };
    slots[stack_pointer] = cfa;
    (cursor.frame, cursor.depth) =
        (address | if has(Rule::IS_SIGNAL) { 0 } else { frame::RETURN_ADDRESS }, cursor.depth + 1);
    Some(address)
}
