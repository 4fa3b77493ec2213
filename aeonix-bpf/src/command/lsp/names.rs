//! Hover, definitions, renaming and the list of a document's declarations.

use std::collections::{BTreeMap, BTreeSet};

use aeonix_bpf::{Analysis, Place};
use aeonix_grammar::ast::{DeclarationKind, PatternKind, Statement, StatementKind, VariableKind};
use aeonix_grammar::{Span, TokenKind, words};
use serde_json::{Value, json};

use super::Answer;
use super::places::Lines;
use super::workspace::Workspace;

pub fn hover(analysis: &Analysis, offset: usize) -> Value {
    let (Some(file), Some(word)) = (analysis.files.first(), analysis.word_at(offset)) else {
        return Value::Null;
    };
    // A declaration has the type of its uses.
    let uses = analysis.declaration(word).into_iter().flat_map(|declared| analysis.uses(declared));
    let described = [word].into_iter().chain(uses).find_map(|place| analysis.describe(place));
    described.map_or(Value::Null, |text| {
        json!({"contents": {"kind": "markdown", "value": text}, "range": Lines::new(&file.text).range(word.span.range())})
    })
}

pub fn definition(workspace: &mut Workspace, uri: &str, offset: usize) -> Answer {
    let analysis = workspace.analysis(uri);
    let Some(Place { file, span }) = analysis.word_at(offset).and_then(|word| analysis.declaration(word))
    else {
        return Ok(Value::Null);
    };
    let file = &analysis.files[file];
    let uri = workspace.uri(file).map_err(|error| format!("cannot show {}: {error}", file.name))?;
    Ok(json!({"uri": uri, "range": Lines::new(&file.text).range(span.range())}))
}

pub fn rename(workspace: &mut Workspace, uri: &str, offset: usize, new: &str) -> Answer {
    let analysis = workspace.analysis(uri);
    let declared = analysis.word_at(offset).and_then(|word| analysis.declaration(word));
    let declared =
        declared.filter(|place| !place.span.range().is_empty() && !analysis.files[place.file].is_standard);
    let declared = declared.ok_or("only the program's own variables, units and types can be renamed")?;
    let home = &analysis.files[declared.file];
    let old = &home.text[declared.span.range()];
    let is_word = matches!(aeonix_grammar::parse(new).tokens[..], [only] if only.kind == TokenKind::Word && only.span.range().len() == new.len());
    if !is_word || !new.is_ascii() || words::RESERVED.contains(&new) {
        return Err(format!("`{new}` cannot be a name"));
    }

    let is_exposed = home.text[..declared.span.range().start]
        .rsplit('\n')
        .next()
        .is_some_and(|line| line.contains("expose"));
    let others = if is_exposed { workspace.analyses_with(old) } else { Vec::new() };
    let mut edits = BTreeMap::<String, BTreeMap<Span, Value>>::new();
    for program in others.iter().chain([&*analysis]) {
        let Some(file) = program.files.iter().position(|file| file.name == home.name) else { continue };
        let declared = Place { file, ..declared };
        let places: BTreeSet<Place> = program.uses(declared).chain([declared]).collect();
        for file in places.iter().map(|place| place.file).collect::<BTreeSet<_>>() {
            let (source, lines) = (&program.files[file], Lines::new(&program.files[file].text));
            // A name that the file has already could be hidden by this one, or hide it.
            if new != old && source.bare_words().any(|word| word == new) {
                return Err(format!("{} uses the name `{new}` already", source.name));
            }
            if program.diagnostics.iter().any(|each| each.is_of_syntax() && each.file() == Some(&source.name))
            {
                return Err(format!(
                    "mend the syntax error in {} first, since it may hide a use",
                    source.name
                ));
            }
            let spans = places.iter().filter(|place| place.file == file).map(|place| place.span);
            let changes =
                spans.map(|span| (span, json!({"range": lines.range(span.range()), "newText": new})));
            edits
                .entry(workspace.uri(source).map_err(|error| error.to_string())?)
                .or_default()
                .extend(changes);
        }
    }
    let changes = edits.into_iter().map(|(uri, edits)| (uri, Value::from_iter(edits.into_values())));
    Ok(json!({"changes": Value::from_iter(changes)}))
}

pub fn symbols(lines: &Lines) -> Value {
    const FIELD: u8 = 8;
    const FUNCTION: u8 = 12;
    const VARIABLE: u8 = 13;
    const CONSTANT: u8 = 14;
    const STRUCT: u8 = 23;
    let symbol = |name: Span, kind: u8, whole: Span, children: Vec<Value>| {
        let [range, selection] = [whole, name].map(|span| lines.range(span.range()));
        json!({"name": lines.text[name.range()], "kind": kind, "range": range, "selectionRange": selection, "children": children})
    };
    let declared = |Statement { kind, span }: &Statement| {
        let StatementKind::Declaration(declaration) = kind else { return None };
        Some(match &declaration.kind {
            DeclarationKind::Unit(unit) => symbol(unit.name.span, FUNCTION, *span, Vec::new()),
            DeclarationKind::Variable(variable) if !matches!(variable.pattern.kind, PatternKind::Invalid) => {
                let kind = if variable.kind == VariableKind::State { VARIABLE } else { CONSTANT };
                symbol(variable.pattern.span, kind, *span, Vec::new())
            }
            DeclarationKind::Struct(name, members) => {
                let fields = members.iter().map(|field| {
                    symbol(field.name.span, FIELD, field.name.span.to(field.ty.span), Vec::new())
                });
                symbol(name.span, STRUCT, *span, fields.collect())
            }
            DeclarationKind::Distinct(name, _) => symbol(name.span, STRUCT, *span, Vec::new()),
            DeclarationKind::Variable(_) | DeclarationKind::Link(_) => return None,
        })
    };
    aeonix_grammar::parse(lines.text).file.statements.iter().filter_map(declared).collect()
}
