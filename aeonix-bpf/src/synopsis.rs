//! What `--help` says of a program: its purpose and its configs. That takes only its syntax, so it works on any machine.

use aeonix_grammar::ast::{DeclarationKind, StatementKind, Variable, VariableKind};

use crate::check::resolve::modules::{self, Modules, ROOT};
use crate::diagnostics::{Diagnostics, Reporter};
use crate::source::Source;
use crate::stages::run_stages;

/// The lines of the comment at the top of a file.
pub fn purpose(text: &str) -> impl Iterator<Item = &str> {
    text.lines().skip_while(|line| line.starts_with("#!") || line.trim().is_empty()).map_while(comment)
}

fn comment(line: &str) -> Option<&str> {
    line.trim().strip_prefix("//").map(|text| text.strip_prefix(' ').unwrap_or(text))
}

pub fn of(source: &Source) -> Result<String, Diagnostics> {
    let described = run_stages(|reporter| {
        let modules = modules::load(source, reporter).filter(|_| !reporter.has_errors())?;
        Some(describe(&modules, reporter))
    });
    described.map(|(text, _)| text)
}

fn describe(modules: &Modules, reporter: &Reporter) -> String {
    let mut configs = Vec::new();
    for (tree, file) in modules.files.iter().zip(reporter.files()) {
        let heading = purpose(&file.text).count();
        for statement in &tree.statements {
            let StatementKind::Declaration(declaration) = &statement.kind else { continue };
            let DeclarationKind::Variable(Variable { kind: VariableKind::Config, pattern, .. }) =
                &declaration.kind
            else {
                continue;
            };
            let (start, end) = (statement.span.start as usize, statement.span.end as usize);
            let earlier: Vec<&str> = file.text[..start].trim_end_matches([' ', '\t']).lines().collect();
            let mut remarks: Vec<&str> = earlier.iter().rev().map_while(|line| comment(line)).collect();
            // A comment with no other before it is the file's.
            if remarks.len() == heading && earlier.iter().filter_map(|line| comment(line)).count() == heading
            {
                remarks.clear();
            }
            remarks.reverse();
            remarks.extend(file.text[end..].lines().next().and_then(comment));
            let module = if file.module.is_empty() { String::new() } else { format!("{}.", file.module) };
            configs.push((
                format!("{module}{}", &file.text[pattern.span.start as usize..end]),
                remarks.join(" "),
            ));
        }
    }
    let width = configs.iter().map(|(declared, _)| declared.chars().count()).max().unwrap_or(0);
    let mut lines: Vec<String> = purpose(&reporter.files()[ROOT as usize].text).map(str::to_owned).collect();
    lines.extend((!lines.is_empty()).then(String::new));
    lines.push(
        if configs.is_empty() { "It has no configs." } else { "Configs, each set with NAME=VALUE:" }.into(),
    );
    lines.extend(
        configs
            .iter()
            .map(|(declared, remark)| format!("  {declared:width$}  {remark}").trim_end().to_owned()),
    );
    lines.join("\n")
}
