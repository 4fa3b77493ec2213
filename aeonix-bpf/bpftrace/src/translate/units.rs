//! Probes become units. A probe is translated for each attach point, and those that come out alike share a unit.

use std::collections::BTreeSet;

use aeonix_format::{OWN_MODULE, has_wildcard};
use regex_lite::Regex;
use rustc_hash::FxHashSet;

use super::marks::mark;
use super::scopes::Frame;
use super::value::{BLOCK, block, quoted};
use super::{Translator, scopes};
use crate::probes::{self, Kind, Point};
use crate::settings::Missing;
use crate::syntax::ast::Probe;
use crate::{Problem, Span, Translation};

/// What bpftrace allows a `for` loop.
const LOOP_BUDGET: u32 = 1 << 23;

/// An attach point of the source.
pub struct Written {
    span: Span,
    /// A pattern that Aeonix expands to the same points.
    pattern: Option<String>,
    /// Whether the program may run without some of them.
    is_optional: bool,
    pub points: Vec<Point>,
}

impl Written {
    pub fn keep_matching(&mut self, filter: &Regex) {
        let is_kept = |point: &Point| {
            matches!(point.kind, Kind::Begin | Kind::End)
                || point.names.iter().all(|name| filter.is_match(name))
        };
        if !self.points.iter().all(is_kept) {
            let one = |point: &Point, name: &String| Point {
                hook: if point.names.len() > 1 { name } else { &point.hook }.clone(),
                names: vec![name.clone()],
                ..point.clone()
            };
            let each =
                self.points.iter().flat_map(|point| point.names.iter().map(move |name| one(point, name)));
            (self.pattern, self.points) = (None, each.filter(is_kept).collect());
        }
    }
}

/// The translation of one probe for one attach point.
pub struct Unit<'a> {
    pub point: Point,
    /// Whether the text depends on more of the point than its kind.
    pub is_particular: bool,
    pub frames: Vec<Frame<'a>>,
    /// The position of the one in which names are looked up.
    pub frame: usize,
    /// The names in Aeonix that are in use.
    pub live: FxHashSet<String>,
    pub temporaries: usize,
    /// How deep the translation has recursed.
    pub depth: usize,
    pub loops: usize,
    pub has_for: bool,
    /// Whether a run may not come to the present statement.
    pub is_conditional: bool,
    pub may_have_left: bool,
    /// The calls of `clear` and `zero` that an earlier `print` has made.
    pub absorbed: Vec<Span>,
    /// The statements after the present one, in its block.
    pub following: &'a [crate::syntax::ast::Statement],
}

impl Default for Unit<'_> {
    fn default() -> Self {
        Unit {
            point: Point { kind: Kind::Begin, hook: String::new(), names: Vec::new(), binary: None },
            is_particular: false,
            frames: vec![Frame::default()],
            frame: 0,
            live: FxHashSet::default(),
            temporaries: 0,
            depth: 0,
            loops: 0,
            has_for: false,
            is_conditional: false,
            may_have_left: false,
            absorbed: Vec::new(),
            following: &[],
        }
    }
}

/// The points that share a unit.
struct Group<'w> {
    kind: Kind,
    attributes: String,
    body: String,
    members: Vec<(&'w Written, &'w Point)>,
}

impl<'a> Translator<'a> {
    /// The attach points of each probe.
    pub(super) fn attach(&self, out: &mut Translation) -> Vec<Vec<Written>> {
        let missing = self.settings.missing_probes;
        let mut each = |(text, span): &(String, Span)| {
            let expansion = probes::expand(text, missing != Missing::Error, self.invocation, self.target);
            let mut expansion =
                expansion.map_err(|message| out.errors.push(Problem::new(*span, message))).ok()?;
            out.warnings.extend(expansion.warning.map(|message| Problem::new(*span, message)));
            let is_pattern = has_wildcard(&expansion.pattern);
            if expansion.points.iter().all(|point| point.names.is_empty()) {
                let message = format!("No matches for {}.", expansion.pattern.replacen(':', " ", 1));
                match missing {
                    Missing::Error if !is_pattern => {
                        out.errors
                            .push(Problem::new(*span, message).help("`-l` lists the probes of this machine"));
                    }
                    Missing::Ignore => {}
                    _ => out.warnings.push(Problem::new(*span, format!("{message} Skipping."))),
                }
            }
            if is_pattern && expansion.kind == Kind::Tracepoint {
                expansion.points.retain(|point| {
                    let is_known = !self.target.places(&point.hook).is_empty();
                    let warning = || {
                        Problem::new(*span, format!("{} is newer than this release. Skipping.", point.hook))
                    };
                    out.warnings.extend((!is_known).then(warning));
                    is_known
                });
            }
            let hooks: BTreeSet<String> = expansion.points.iter().map(|point| point.hook.clone()).collect();
            let is_same =
                hooks.len() > 1 && hooks == self.target.places(&expansion.pattern).into_iter().collect();
            let (pattern, is_optional) =
                (is_same.then_some(expansion.pattern), is_pattern || missing != Missing::Error);
            Some(Written { span: *span, pattern, is_optional, points: expansion.points })
        };
        let all: Vec<Vec<Written>> = self
            .script
            .probes
            .iter()
            .map(|probe| probe.points.iter().filter_map(&mut each).collect())
            .collect();
        for (probe, written) in self.script.probes.iter().zip(&all) {
            let is_empty = written.iter().flat_map(|each| &each.points).all(|point| point.names.is_empty());
            let problem = || Problem::new(probe.points[0].1, "Probe has no valid attach points.");
            match missing {
                Missing::Error if is_empty && written.len() == probe.points.len() => {
                    out.errors.push(problem());
                }
                Missing::Warn if is_empty => out.warnings.push(problem()),
                _ => {}
            }
        }
        all
    }

    /// How many probes bpftrace would announce. Where the kernel has sessions, it takes a kprobe and the only kretprobe on
    /// the same functions for one.
    pub(super) fn count(&self, probes: &[Vec<Written>]) -> usize {
        let alone = |kind| {
            let points = probes.iter().filter_map(|all| all.first().filter(|_| all.len() == 1));
            let points = points.flat_map(|written| &written.points).filter(move |point| point.kind == kind);
            points.filter_map(|point| Some((point.hook.split_once(':')?.1, point.names.len())))
        };
        let is_paired = |&(place, _): &(&str, usize)| {
            let on_place = |kind| alone(kind).filter(|&(other, _)| other == place).count();
            (has_wildcard(place) || !place.contains(':'))
                && on_place(Kind::Kprobe) > 0
                && on_place(Kind::Kretprobe) == 1
        };
        let paired: usize = alone(Kind::Kretprobe).filter(is_paired).map(|(_, count)| count).sum();
        let has = |function| self.target.functions(OWN_MODULE, function).is_ok_and(|found| !found.is_empty());
        let has_sessions = paired > 0 && has("bpf_session_is_return") && has("register_fprobe_ips");
        let points = probes.iter().flatten().flat_map(|written| &written.points);
        points.map(|point| point.names.len()).sum::<usize>() - if has_sessions { paired } else { 0 }
    }

    pub(super) fn units(&mut self, probe: &'a Probe, all: &[Written]) -> Vec<String> {
        let mut groups: Vec<Group<'_>> = Vec::new();
        // The groups whose text serves any point of their kind.
        let mut general: Vec<(Kind, usize)> = Vec::new();
        for (written, point) in
            all.iter().flat_map(|written| written.points.iter().map(move |point| (written, point)))
        {
            if let Some(&(_, group)) = general.iter().find(|(kind, _)| *kind == point.kind) {
                groups[group].members.push((written, point));
                continue;
            }
            // A function that only other kernels have gets the text of one that this has, if that needs no types.
            if point.names.is_empty() {
                continue;
            }
            let (attributes, body) = self.body(probe, point);
            let is_same = |group: &Group<'_>| {
                group.body == body
                    && group.attributes == attributes
                    && group.kind.is_hook() == point.kind.is_hook()
            };
            let position = groups.iter().position(is_same).unwrap_or_else(|| {
                groups.push(Group { kind: point.kind, attributes, body, members: Vec::new() });
                groups.len() - 1
            });
            groups[position].members.push((written, point));
            if !self.unit.is_particular {
                general.push((point.kind, position));
                let earlier = all.iter().take_while(|other| !std::ptr::eq(*other, written));
                let earlier =
                    earlier.flat_map(|written| written.points.iter().map(move |point| (written, point)));
                groups[position]
                    .members
                    .extend(earlier.filter(|(_, other)| other.names.is_empty() && other.kind == point.kind));
            }
        }
        groups.retain(|group| {
            group.kind.is_hook() || group.body != "{}" || !matches!(group.kind, Kind::Begin | Kind::End)
        });
        let mut comments = probe.comments.clone();
        let unit = |group: Group<'_>| {
            let (written, point) = group.members[0];
            let last = point.names[0].rsplit(':').next().filter(|last| last.starts_with(char::is_alphabetic));
            let last = last
                .filter(|_| written.pattern.is_none() && point.names.len() == 1)
                .unwrap_or(group.kind.name());
            let name = scopes::unique(&format!("on_{last}"), |name| self.pass.unit_names.contains(name));
            self.pass.unit_names.insert(name.clone());
            let head = std::mem::take(&mut comments).into_iter().chain(triggers(&group.members));
            format!(
                "{}\n{}unit {name}() {}",
                head.collect::<Vec<_>>().join("\n"),
                group.attributes,
                group.body
            )
        };
        groups.into_iter().map(unit).collect()
    }

    /// With the attributes that it needs.
    fn body(&mut self, probe: &'a Probe, point: &Point) -> (String, String) {
        self.unit = Unit { point: point.clone(), ..Unit::default() };
        self.unit.frames[0].id = scopes::identity(0, (probe.points[0].1, &point.hook));
        self.unit.live.extend(self.facts.globals().cloned());
        let mut lines = Vec::new();
        if let Some(process) =
            self.invocation.process.filter(|_| point.kind.is_hook() && point.kind != Kind::Iter)
        {
            lines.push(format!("guard task.pid != {process} {{ exit }}"));
        }
        let condition =
            probe.predicate.as_ref().and_then(|predicate| {
                let condition = self.condition(predicate);
                self.attempt(condition.map(|condition| {
                    format!("{}guard {}", mark(predicate.span), condition.within(BLOCK + 1))
                }))
            });
        self.unit.is_conditional = probe.predicate.is_some();
        let statements = self.statements(&probe.body);
        match condition {
            Some(condition) => lines.push(format!("{condition} {}", block(&statements))),
            None => lines.extend(statements),
        }
        let mut attributes = String::new();
        if self.unit.has_for && point.kind.is_hook() {
            attributes += &format!("#budget {LOOP_BUDGET}\n");
        }
        if self.invocation.is_system_wide && point.kind.is_in_kernel_code() {
            attributes += "#unscoped\n";
        }
        (attributes, block(&lines))
    }
}

/// The lines that say when a unit runs.
fn triggers(members: &[(&Written, &Point)]) -> Vec<String> {
    let mut hooks: Vec<(Span, String, bool)> = Vec::new();
    for run in members.chunk_by(|one, other| std::ptr::eq(one.0, other.0)) {
        let written = run[0].0;
        match written.pattern.as_ref().filter(|_| run.len() == written.points.len()) {
            Some(pattern) => hooks.push((written.span, pattern.clone(), false)),
            None => run.iter().for_each(|(_, point)| {
                // Alternatives need not all be there.
                let can_join =
                    written.is_optional && (point.kind.is_in_kernel_code() || point.kind.is_in_user_code());
                let (start, last) = point.hook.rsplit_once(':').unwrap_or_default();
                let can_join = can_join && point.is_whole_function() && !point.hook.contains("::");
                let is_kin = |(_, hook, is_open): &&mut (Span, String, bool)| {
                    can_join && *is_open && hook.rsplit_once(':').is_some_and(|(other, _)| other == start)
                };
                match hooks.iter_mut().find(is_kin) {
                    Some((_, hook, _)) => *hook += &format!("|{last}"),
                    None => hooks.push((written.span, point.hook.clone(), can_join)),
                }
            }),
        }
    }
    let line = |(span, hook, _): (Span, String, bool)| {
        let is_plain = hook.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:*|./+-".contains(&byte));
        match hook.starts_with('#') {
            true => format!("{}{hook}", mark(span)),
            false if is_plain && !hook.contains("/*") && !hook.contains("//") => {
                format!("{}#attach {hook}", mark(span))
            }
            false => format!("{}#attach {}", mark(span), quoted(hook.as_bytes())),
        }
    };
    hooks.into_iter().map(line).collect()
}
