//! The hooks that an object's source names. Which system calls a unit is for is decided in the code, so only the
//! source tells.

use aeonix_format::{Location, SourceFile};
use aeonix_grammar::ast::{AttributeArgument, Name, StatementKind};

use super::summary::Item;
use crate::stages::run_stages;

pub fn written(files: &[SourceFile]) -> Vec<Item> {
    // The parser needs the compiler's stack.
    match run_stages(|_| Some((0..).zip(files).flat_map(|(number, file)| in_file(number, file)).collect())) {
        Ok((items, _)) => items,
        Err(_) => vec![("unknown: the parser could not be started".into(), None)],
    }
}

fn in_file(file: u32, source: &SourceFile) -> Vec<Item> {
    let at = |line| Some(Location { file, line, column: 1 });
    let text = aeonix_grammar::decode(source.text.as_bytes()).ok();
    let Some((text, hooks)) = text.as_ref().and_then(|text| Some((text, names(text)?))) else {
        return vec![("unknown: this release cannot parse the file".into(), at(1))];
    };
    let breaks: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let line = |hook: &Name| 1 + breaks.partition_point(|&offset| offset < hook.span.range().start) as u32;
    hooks.iter().map(|hook| (hook.text.clone(), at(line(hook)))).collect()
}

fn names(text: &str) -> Option<Vec<Name>> {
    let parsed = aeonix_grammar::parse(text);
    let mut names = Vec::new();
    for statement in
        Some(parsed.file).filter(|_| parsed.is_reliable).filter(|_| parsed.errors.is_empty())?.statements
    {
        let StatementKind::Declaration(declaration) = statement.kind else { continue };
        for attribute in declaration.attributes {
            if let AttributeArgument::Hooks(hooks) = attribute.argument {
                names.extend(hooks);
            }
        }
    }
    Some(names)
}
