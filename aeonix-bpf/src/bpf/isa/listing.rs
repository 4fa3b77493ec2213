//! Machine code as text, in the syntax of `llvm-objdump`.

use std::fmt::{self, Formatter};

use aeonix_format::isa::Instruction;
use aeonix_format::{Location, Map, SourceFile};
use aeonix_runtime::escaped;

use super::excerpt::Excerpts;
use super::image::{Image, Parameter, Reference, Routine, RoutineKind};

/// The image's maps and routines, with source lines above their code and the names of what it refers to.
pub fn listing(image: &Image, files: &[SourceFile]) -> String {
    let excerpts = Excerpts::new(files);
    let listing = fmt::from_fn(|out| {
        image.maps.iter().try_for_each(|map| write_map(out, map))?;
        for (position, routine) in image.routines.iter().enumerate() {
            if position > 0 || !image.maps.is_empty() {
                writeln!(out)?;
            }
            write_heading(out, routine)?;
            let references = routine.references.iter();
            let notes: Vec<_> = references.map(|(at, reference)| (*at, describe(image, reference))).collect();
            write_code(out, &routine.code, &notes, &routine.lines, &excerpts)?;
        }
        Ok(())
    });
    listing.to_string()
}

fn write_map(out: &mut Formatter, map: &Map) -> fmt::Result {
    let Map { name, kind, key_size, value_size, entries, flags } = map;
    let kind = snake_case(kind);
    writeln!(
        out,
        "map {name}: {kind}, key {key_size}, value {value_size}, entries {entries}, flags {flags:#x}"
    )
}

fn write_heading(out: &mut Formatter, routine: &Routine) -> fmt::Result {
    let name = &routine.name;
    match &routine.kind {
        RoutineKind::Program { section } => writeln!(out, "program {name} in {section}:"),
        RoutineKind::Static => writeln!(out, "static {name}:"),
        RoutineKind::Global { parameters } => {
            let describe = |parameter: &Parameter| match parameter {
                Parameter::Scalar => "scalar".to_owned(),
                Parameter::Memory(size) => format!("memory {size}"),
            };
            writeln!(
                out,
                "global {name}({}):",
                parameters.iter().map(describe).collect::<Vec<_>>().join(", ")
            )
        }
    }
}

/// `notes` and `lines` go by position in the code, the latter in rising order.
pub(crate) fn write_code(
    out: &mut Formatter,
    code: &[Instruction],
    notes: &[(usize, String)],
    lines: &[(usize, Location)],
    excerpts: &Excerpts,
) -> fmt::Result {
    let mut references = vec![None; code.len()];
    for (position, note) in notes {
        references[*position] = Some(note);
    }
    let mut lines = lines.iter().peekable();
    let mut shown = None;

    for (position, &instruction) in code.iter().enumerate() {
        let text = match (instruction, code.get(position + 1)) {
            (Instruction::WideHigh { .. }, _) => continue,
            (Instruction::WideLow { destination, low }, Some(&Instruction::WideHigh { high })) => {
                format!("{destination} = {} ll", i64::from(high) << 32 | i64::from(low as u32))
            }
            _ => instruction.to_string(),
        };

        let passed = std::iter::from_fn(|| lines.next_if(|(start, _)| *start <= position));
        if let Some(&(_, location)) = passed.last() {
            let line = (excerpts.file(location), location.line, excerpts.text(location));
            if location.line > 0 && shown != Some(line) {
                let (file, number, source) = line;
                let quote = format!("{file}:{number}: {source}").replace('\t', " ");
                writeln!(out, "; {}", escaped(quote.as_bytes()))?;
            }
            shown = Some(line);
        }

        let note = match (references[position], instruction) {
            (Some(note), _) => Some(note.clone()),
            (None, Instruction::CallHelper(helper)) => Some(format!("bpf_{}", snake_case(helper))),
            (None, Instruction::Jump { offset } | Instruction::Branch { offset, .. }) => {
                Some(format!("to {}", position as i64 + 1 + i64::from(offset)))
            }
            _ => None,
        };
        match note {
            Some(note) => writeln!(out, "{position:>8}: {text:<32} ; {note}")?,
            None => writeln!(out, "{position:>8}: {text}")?,
        }
    }
    Ok(())
}

fn describe(image: &Image, reference: &Reference) -> String {
    match reference {
        Reference::Map(map) => format!("map {}", image.maps[map.index()].name),
        Reference::Section(section) => format!("in {}", section.name()),
        Reference::Call(routine) => image.routines[routine.index()].name.clone(),
        Reference::Callback(routine) => format!("callback {}", image.routines[routine.index()].name),
        Reference::FieldOffset(field) => format!("offset of {}.{}", field.structure, field.name),
    }
}

/// A variant's name, as `map_lookup_elem` for `MapLookupElem`.
pub(crate) fn snake_case(variant: impl fmt::Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}
