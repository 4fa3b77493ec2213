//! `-l` and `-lv`, with bpftrace's names.

use aeonix_format::btf::{CType, Declaration};
use aeonix_format::perf_events::{HARDWARE, SOFTWARE};
use aeonix_format::{Iterated, Original, has_wildcard, matches};

use crate::probes::{self, Kind, Point};
use crate::types::c_name;
use crate::{Invocation, Target, syntax};

/// The lines for a search, which is a list of patterns with commas between them. The error is a message.
pub fn search(
    text: &str,
    is_verbose: bool,
    invocation: &Invocation,
    target: &dyn Target,
) -> Result<Vec<String>, String> {
    let mut listing = Listing { is_verbose, invocation, target, lines: Vec::new() };
    text.split(',').try_for_each(|pattern| listing.search(pattern.trim()))?;
    Ok(listing.lines)
}

/// The lines for the probes of a script.
pub fn script(
    script: Original,
    is_verbose: bool,
    invocation: &Invocation,
    target: &dyn Target,
) -> Result<Vec<String>, String> {
    let script = syntax::read(script, invocation, &mut Vec::new()).map_err(|problem| problem.message)?;
    let mut listing = Listing { is_verbose, invocation, target, lines: Vec::new() };
    for (point, _) in script.probes.iter().flat_map(|probe| &probe.points) {
        listing.search(point)?;
    }
    Ok(listing.lines)
}

struct Listing<'a> {
    is_verbose: bool,
    invocation: &'a Invocation,
    target: &'a dyn Target,
    lines: Vec<String>,
}

impl Listing<'_> {
    fn search(&mut self, pattern: &str) -> Result<(), String> {
        if let Some((tag @ ("struct" | "union" | "enum"), name)) = pattern.split_once(' ') {
            self.types(tag, name.trim());
            return Ok(());
        }
        let (first, rest) =
            pattern.split_once(':').map_or((pattern, None), |(first, rest)| (first, Some(rest)));
        if let Some(kind) = Kind::of(pattern) {
            return self.probes(kind, rest.unwrap_or("*"), "*");
        }
        for (kind, _) in Kind::ALL {
            // A return's probe has the same places as its entry's. What cannot be listed is left out of a wide search.
            _ = match rest {
                _ if matches!(kind, Kind::Fexit | Kind::Kretprobe | Kind::Uretprobe) => continue,
                Some(rest) if matches(first, kind.name()) => self.probes(kind, rest, "*"),
                Some(_) => continue,
                None => self.probes(kind, "*", pattern),
            };
        }
        Ok(())
    }

    /// Adds those whose whole name, or last part, also matches `filter`.
    fn probes(&mut self, kind: Kind, rest: &str, filter: &str) -> Result<(), String> {
        let fixed = |names: Vec<&str>, ending: &str| {
            let wanted = rest.split(':').next().unwrap_or(rest);
            let names = names.into_iter().filter(|name| matches(wanted, name));
            let names = names.map(|name| format!("{}:{name}{ending}", kind.name()));
            names.map(|name| Point { kind, hook: name.clone(), names: vec![name], binary: None }).collect()
        };
        let points: Vec<Point> = match kind {
            Kind::Begin | Kind::End | Kind::Signal | Kind::Watchpoint => return Ok(()),
            Kind::Interval | Kind::Profile => fixed(vec!["hz", "ms", "s", "us"], ":"),
            Kind::Software => fixed(SOFTWARE.concat(), ":"),
            Kind::Hardware => fixed(HARDWARE.concat(), ":"),
            Kind::Iter => fixed(Iterated::ALL.map(Iterated::name).into(), ""),
            _ => {
                let category = if kind == Kind::Tracepoint && !rest.contains(':') { ":*" } else { "" };
                probes::expand(
                    &format!("{}:{rest}{category}", kind.name()),
                    true,
                    self.invocation,
                    self.target,
                )?
                .points
            }
        };
        for (point, name) in points.iter().flat_map(|point| point.names.iter().map(move |name| (point, name)))
        {
            if matches(filter, name) || name.rsplit(':').next().is_some_and(|last| matches(filter, last)) {
                self.lines.push(name.clone());
                if self.is_verbose {
                    let is_exact = point.names.len() == 1 && !has_wildcard(&point.hook);
                    self.arguments(kind, if is_exact { &point.hook } else { name })?;
                }
            }
        }
        Ok(())
    }

    fn arguments(&mut self, kind: Kind, hook: &str) -> Result<(), String> {
        let Declaration { parameters, result } = self.target.declaration(hook)?.unwrap_or_else(|| {
            let arguments = self.target.arguments(hook).into_iter().flatten();
            Declaration { parameters: arguments.map(|it| (it.name, c_name(&it.ty))).collect(), result: None }
        });
        let parameters = parameters.into_iter().enumerate().filter_map(|(position, (name, ty))| match kind {
            Kind::Kprobe => Some(format!("    {ty} arg{position}")),
            Kind::Kretprobe => None,
            _ => Some(format!("    {ty} {name}")),
        });
        let result = result.filter(|_| matches!(kind, Kind::Fexit | Kind::Kretprobe));
        self.lines.extend(parameters.chain(result.map(|ty| format!("    {ty} retval"))));
        Ok(())
    }

    fn types(&mut self, tag: &str, pattern: &str) {
        let names =
            if has_wildcard(pattern) { self.target.type_names(pattern) } else { vec![pattern.into()] };
        for name in names {
            let members: Vec<String> = match self.target.named_type(None, &name) {
                Ok(Some(ty @ CType::Enum(..))) if tag == "enum" => self
                    .target
                    .enumeration(&ty)
                    .1
                    .iter()
                    .map(|(name, value)| format!("\t{name} = {value},"))
                    .collect(),
                Ok(Some(ty)) if c_name(&ty) == format!("{tag} {name}") => {
                    let members = self.target.layout(&ty).into_iter().flat_map(|layout| layout.members);
                    members.map(|member| format!("\t{} {};", c_name(&member.ty), member.name)).collect()
                }
                _ => continue,
            };
            self.lines.push(format!("vmlinux: {tag} {name}{}", if self.is_verbose { " {" } else { "" }));
            self.lines.extend(members.into_iter().chain(["};".into()]).filter(|_| self.is_verbose));
        }
    }
}
