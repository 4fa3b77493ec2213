//! Computes the values of an object's relocations on the running kernel.

use aeonix_format::arch::Abi;
use aeonix_format::{ParameterContext, Subject, WORD};
use rustc_hash::FxHashMap;

use super::{Error, Kernel, Result};

/// The words of a [`RelocationValue`](aeonix_format::RelocationValue), in order.
pub type RelocationValues = [u64; 5];

const LACKING: RelocationValues = [0; 5];

fn value(value: u64) -> RelocationValues {
    [1, value, 0, 0, 0]
}

/// For `bits` bits that start `bit_offset` bits into a structure.
fn integer(bit_offset: u64, bits: u64) -> RelocationValues {
    let (start, end) = (bit_offset % 8, bit_offset % 8 + bits);
    [1, bit_offset / 8, end.div_ceil(8).min(8), 64u64.saturating_sub(end), 64u64.saturating_sub(end - start)]
}

/// A function's words past the registers lie on the stack, above the return address.
fn place_of_word(abi: &Abi, context: ParameterContext, word: usize) -> RelocationValues {
    let offset = |word: usize| word as u64 * u64::from(WORD);
    match (context, word.checked_sub(abi.registers.function_arguments.len())) {
        (ParameterContext::Registers, None) => value(abi.registers.function_arguments[word] as u64),
        (ParameterContext::Registers, Some(beyond)) => {
            [1, offset(beyond) + u64::from(abi.return_address_size), WORD.into(), 0, 0]
        }
        _ => value(offset(word)),
    }
}

impl Kernel {
    /// One for each subject. A symbol's address is always the running kernel's.
    #[doc(hidden)]
    pub fn relocation_values(&self, subjects: &[&Subject]) -> Result<Vec<RelocationValues>> {
        // Each of these takes a pass over a long list, so all its subjects share one.
        let (mut symbols, mut by_module) = (FxHashMap::default(), FxHashMap::<_, Vec<_>>::default());
        for subject in subjects {
            match subject {
                Subject::Symbol(name) => drop(symbols.insert(name.as_str(), LACKING)),
                Subject::Enumerator { module, enumeration, name } => by_module
                    .entry(module.as_deref())
                    .or_default()
                    .push((enumeration.as_str(), name.as_str())),
                _ => {}
            }
        }
        if !symbols.is_empty() {
            find_symbols(&mut symbols)?;
        }
        let find = |(module, wanted)| Ok((module, self.find_enumerators(module, wanted)?));
        let enumerators = by_module.into_iter().map(find).collect::<Result<FxHashMap<_, _>>>()?;
        let resolved = |subject: &&Subject| match subject {
            Subject::Symbol(name) => Ok(symbols[name.as_str()]),
            Subject::Enumerator { module, enumeration, name } => {
                let number = enumerators[&module.as_deref()].get(&(enumeration.as_str(), name.as_str()));
                Ok(number.map_or(LACKING, |number| value(*number as u64)))
            }
            other => Ok(self.relocated(other)?.unwrap_or(LACKING)),
        };
        subjects.iter().map(resolved).collect()
    }

    /// Each is given by its enum's name and its own. Several enums may have one enumerator, and it may have moved
    /// to another enum, but the search ends at the BTF that has its own.
    fn find_enumerators<'a>(
        &self,
        module: Option<&str>,
        mut pending: Vec<(&'a str, &'a str)>,
    ) -> Result<FxHashMap<(&'a str, &'a str), i64>> {
        let mut values = FxHashMap::default();
        for btf in self.all_btf_from(module)? {
            let mut found: FxHashMap<_, _> = pending.iter().map(|&(_, name)| (name, Vec::new())).collect();
            for (owner, name, number) in btf.all_enumerators() {
                found.get_mut(name).into_iter().for_each(|all| all.push((owner, number)));
            }
            pending.retain(|&(enumeration, name)| {
                let best = found[name].iter().min_by_key(|(owner, _)| *owner != enumeration);
                values.extend(best.map(|&(_, number)| ((enumeration, name), number)));
                best.is_none() && !btf.has_enum(enumeration)
            });
            if pending.is_empty() {
                break;
            }
        }
        Ok(values)
    }

    fn relocated(&self, subject: &Subject) -> Result<Option<RelocationValues>> {
        Ok(match subject {
            Subject::Size(root) => self.size_of(root)?.map(|size| value(size.into())),
            Subject::Field { root, path } => {
                let names = path.iter().map(|member| member.name.as_str());
                let placed = self.definer(root)?.and_then(|btf| btf.place(root, names));
                let placed = placed.filter(|placed| {
                    path.last().is_some_and(|last| last.kind == placed.c_type().member_kind())
                });
                placed.map(|placed| match (placed.bits, placed.c_type().integer()) {
                    (0, None) => value(placed.bit_offset / 8),
                    (0, Some(whole)) => integer(placed.bit_offset, whole.bits.into()),
                    (bits, _) => integer(placed.bit_offset, bits.into()),
                })
            }
            // Without tracefs, the kernel's types may still tell.
            Subject::TracepointField { tracepoint, name }
                if !matches!(self.find_tracepoint(tracepoint), Ok(None)) =>
            {
                let field = self.tracepoint_fields(tracepoint)?.into_iter().find(|field| field.name == *name);
                field.map(|field| integer(u64::from(field.offset) * 8, u64::from(field.size.min(WORD)) * 8))
            }
            Subject::Parameter { context, owner, name, word } => {
                let parameters = self.find_prototype(*context, owner)?.map(|prototype| prototype.parameters);
                let parameter = parameters.into_iter().flatten().find(|parameter| parameter.name == *name);
                let word = parameter.and_then(|mut parameter| parameter.words.nth(usize::from(*word)));
                word.map(|word| place_of_word(self.abi(), *context, word.into()))
            }
            Subject::TracepointField { .. } | Subject::Symbol(_) | Subject::Enumerator { .. } => None,
        })
    }
}

fn find_symbols(symbols: &mut FxHashMap<&str, RelocationValues>) -> Result<()> {
    let help = "showing addresses takes root or CAP_SYSLOG, and kernel.kptr_restrict below 2";
    let text = std::fs::read_to_string("/proc/kallsyms")
        .map_err(|error| Error::new(format!("cannot read /proc/kallsyms: {error}"), help))?;
    let mut shows_addresses = false;
    for mut words in text.lines().map(str::split_ascii_whitespace) {
        let (Some(address), Some(name)) = (words.next(), words.nth(1)) else { continue };
        shows_addresses |= !address.starts_with('0');
        if let Some(found) = symbols.get_mut(name).filter(|found| **found == LACKING) {
            *found = u64::from_str_radix(address, 16).map_or(LACKING, value);
        }
    }
    if shows_addresses {
        Ok(())
    } else {
        Err(Error::new("/proc/kallsyms hides the kernel's addresses", help))
    }
}
