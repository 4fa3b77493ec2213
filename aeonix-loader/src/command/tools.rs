//! The built-in tools, which are the files in `examples/`.

use aeonix_bpf::Source;
use aeonix_format::SourceFile;

use crate::link::nearest;

/// Each tool's name and source, in order of name.
const TOOLS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/tools.rs"));
/// The dotted path and the source of each module in the packages that tools link.
const MODULES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/modules.rs"));

pub fn source(name: &str) -> Result<Source, String> {
    match TOOLS.iter().find(|(known, _)| *known == name.trim_end_matches(".ax")) {
        Some(&(name, text)) => {
            let root = SourceFile { name: format!("{name}.ax"), text: text.into(), ..SourceFile::default() };
            Ok(Source::bundle([root].into_iter().chain(MODULES.iter().map(module)).collect()))
        }
        None => Err(match nearest(name, TOOLS.iter().map(|&(name, _)| name)).as_slice() {
            [] => format!("there is no tool `{name}`; --tools lists them"),
            near => format!(
                "there is no tool `{name}`; did you mean `{}`? --tools lists them all",
                near.join("`, `")
            ),
        }),
    }
}

fn module(&(path, text): &(&str, &str)) -> SourceFile {
    let name = format!("packages/{}.ax", path.replace('.', "/"));
    SourceFile { name, module: path.into(), text: text.into(), is_in_package: true, ..SourceFile::default() }
}

/// A line for each tool, with what it does.
pub fn list() -> Vec<String> {
    let width = TOOLS.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    TOOLS.iter().map(|(name, text)| format!("{name:width$}  {}", purpose(text))).collect()
}

/// The first sentence of the comment at the top.
fn purpose(source: &str) -> String {
    let lines = aeonix_bpf::synopsis::purpose(source).take_while(|line| !line.is_empty());
    let paragraph = lines.collect::<Vec<_>>().join(" ");
    paragraph.split_inclusive(". ").next().unwrap_or("").trim().to_owned()
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_tool_says_what_it_does() {
        assert!(super::TOOLS.len() > 1);
        for (name, source) in super::TOOLS {
            let purpose = super::purpose(source);
            assert!(purpose.ends_with('.') && !purpose.contains("$ "), "{name}: {purpose:?}");
        }
    }
}
