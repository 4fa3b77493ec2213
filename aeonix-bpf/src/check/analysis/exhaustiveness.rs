//! Which values the labels of a `dispatch` select: whether one adds nothing, and which value is left.

use std::collections::BTreeMap;
use std::rc::Rc;

use aeonix_grammar::Span;
use rustc_hash::FxHashMap;

use crate::check::desugar::results::Variant;
use crate::check::stmt::patterns::always_matches;
use crate::hir::Pattern;
use crate::hir::types::Type;

/// The steps that one search of nested patterns may take, and as many for all the labels of a `dispatch`. The
/// search can be exponential. When it gives up, a label counts as reachable and the labels as incomplete.
const STEPS: usize = 2_000_000;

pub const ANY: &str = "_";

pub struct Exhaustiveness {
    ty: Type,
    /// From the least value of each range to its greatest.
    ranges: BTreeMap<i128, (i128, Span)>,
    texts: FxHashMap<Rc<[u8]>, Span>,
    /// The labels of a value with parts. The first that matches wins, so these may overlap.
    nested: Vec<Pattern>,
    steps: usize,
    rest: Option<Span>,
    /// Whether a label has an error, and so might have covered anything.
    pub in_doubt: bool,
}

/// Why a label cannot stand.
pub enum Clash {
    With(Span),
    AfterRest(Span),
    Covered,
}

impl Exhaustiveness {
    pub fn new(ty: &Type) -> Exhaustiveness {
        let (ranges, texts, nested) = Default::default();
        Exhaustiveness { ty: ty.clone(), ranges, texts, nested, steps: STEPS, rest: None, in_doubt: false }
    }

    pub fn add(&mut self, pattern: &Pattern, span: Span) -> Option<Clash> {
        let clash = match pattern {
            Pattern::Any => return self.rest.replace(span).map(Clash::With),
            Pattern::Range(first, last) => {
                self.add_range(self.ty.true_value(*first), self.ty.true_value(*last), span)
            }
            // What such a label takes is not known, so it neither repeats another nor covers one.
            _ if has_view(pattern) => None,
            Pattern::Text(text) => self.texts.insert(text.clone(), span).map(Clash::With),
            _ => {
                let mut steps = self.steps;
                // Narrow integers are compared as `int`s, so a label outside their range is no repeat.
                let is_new = steps == 0 || self.selects_more(pattern, &mut steps, Type::widened);
                self.steps = steps;
                self.nested.push(pattern.clone());
                (!is_new).then_some(Clash::Covered)
            }
        };
        clash.or(self.rest.map(Clash::AfterRest))
    }

    fn add_range(&mut self, first: i128, last: i128, span: Span) -> Option<Clash> {
        match self.ranges.range(..=last).next_back() {
            Some((_, (end, earlier))) if *end >= first => Some(Clash::With(*earlier)),
            _ => self.ranges.insert(first, (last, span)).map(|(_, earlier)| Clash::With(earlier)),
        }
    }

    pub fn is_whole(&self) -> bool {
        let (least, greatest) = self.ty.values().into_inner();
        let within =
            |(first, (last, _)): (&i128, &(i128, Span))| (greatest.min(*last) - least.max(*first) + 1).max(0);
        self.rest.is_some()
            || self.in_doubt
            || self.ranges.iter().map(within).sum::<i128>() > greatest - least
            || self.nested.iter().any(always_matches)
            || !self.selects_more(&Pattern::Any, &mut { STEPS }, Type::clone)
    }

    /// A label for some of the values that none selects.
    pub fn missing(&self) -> String {
        let ranges = self.ranges.iter().map(|(first, (last, _))| Pattern::Range(*first as i64, *last as i64));
        let ranges: Vec<Pattern> = ranges.collect();
        let rows = self.nested.iter().chain(&ranges).map(|label| vec![label]).collect();
        let mut search = Search { steps: &mut { STEPS }, domain: Type::clone };
        search
            .escapes(vec![&Pattern::Any], rows, vec![&self.ty])
            .map_or(ANY.to_owned(), |labels| labels.concat())
    }

    fn selects_more(&self, pattern: &Pattern, steps: &mut usize, domain: fn(&Type) -> Type) -> bool {
        let rows = self.nested.iter().map(|label| vec![label]).collect();
        Search { steps, domain }.escapes(vec![pattern], rows, vec![&self.ty]).is_some()
    }
}

fn has_view(pattern: &Pattern) -> bool {
    match pattern {
        Pattern::Some(payload) => has_view(payload),
        Pattern::Fields(fields) => fields.iter().any(has_view),
        other => matches!(other, Pattern::View(..)),
    }
}

/// Patterns for several values, the next to be looked at last.
type Row<'p> = Vec<&'p Pattern>;

struct Search<'s> {
    steps: &'s mut usize,
    /// Gives the type whose values an integer is taken to have.
    domain: fn(&Type) -> Type,
}

impl Search<'_> {
    /// A label for each of `types`, if together they select values that match `wanted` and none of `rows`.
    fn escapes<'p>(
        &mut self,
        wanted: Row<'p>,
        rows: Vec<Row<'p>>,
        mut types: Vec<&Type>,
    ) -> Option<Vec<String>> {
        if rows.is_empty() || *self.steps == 0 {
            return Some(vec![ANY.to_owned(); types.len()]);
        }
        let ty = types.pop()?;
        let heads: Vec<&Pattern> = rows.iter().chain([&wanted]).map(|row| row[row.len() - 1]).collect();
        self.cases(ty, &heads).into_iter().find_map(|case| {
            *self.steps = self.steps.saturating_sub(heads.len() * (wanted.len() + case.parts(ty).len()));
            let wanted = case.narrow(&wanted, ty)?;
            let rows = rows.iter().filter_map(|row| case.narrow(row, ty)).collect();
            let mut labels =
                self.escapes(wanted, rows, types.iter().copied().chain(case.parts(ty)).collect())?;
            let parts = labels.split_off(types.len());
            labels.push(case.label(ty, &parts));
            Some(labels)
        })
    }

    /// Divides a type's values so that each of the patterns takes all or none of each share.
    fn cases<'p>(&self, ty: &Type, heads: &[&'p Pattern]) -> Vec<Case<'p>> {
        let wanted = heads[heads.len() - 1];
        match (ty, wanted) {
            _ if heads.iter().all(|head| matches!(head, Pattern::Any | Pattern::Bind(_))) => {
                vec![Case::Other]
            }
            (Type::Option(_), _) => vec![Case::None, Case::Some],
            (
                Type::Tuple(_) | Type::Record(_) | Type::Result(_) | Type::Distinct(_) | Type::Dynamic(_),
                _,
            ) => vec![Case::Fields],
            (_, Pattern::Text(text)) => vec![Case::Text(text)],
            (Type::Integer(_) | Type::Bool, _) => {
                let values = match wanted {
                    Pattern::Range(first, last) => ty.true_value(*first)..=ty.true_value(*last),
                    _ => (self.domain)(ty).values(),
                };
                let edges = heads.iter().flat_map(|head| match head {
                    Pattern::Range(first, last) => [ty.true_value(*first), ty.true_value(*last) + 1],
                    _ => [*values.start(); 2],
                });
                let mut starts: Vec<i128> = edges.filter(|edge| values.contains(edge)).collect();
                starts.sort_unstable();
                starts.dedup();
                // Any number can stand for its share, and those near zero make the best examples.
                let ends = starts.iter().skip(1).map(|next| next - 1).chain([*values.end()]);
                let mut numbers: Vec<i128> =
                    starts.iter().zip(ends).map(|(start, end)| 0.clamp(*start, end)).collect();
                numbers.sort_by_key(|number| (*number < 0, number.abs()));
                numbers.into_iter().map(Case::Number).collect()
            }
            _ => vec![Case::Other],
        }
    }
}

#[derive(Clone, Copy)]
enum Case<'p> {
    Number(i128),
    Text(&'p [u8]),
    Some,
    None,
    Fields,
    /// A value that no pattern names.
    Other,
}

impl Case<'_> {
    fn parts(self, ty: &Type) -> Vec<&Type> {
        if matches!(self, Case::Some | Case::Fields) { ty.parts() } else { Vec::new() }
    }

    /// As source text has it, given the labels of its parts.
    fn label(self, ty: &Type, parts: &[String]) -> String {
        match (self, ty) {
            (Case::Number(number), Type::Bool) => (number != 0).to_string(),
            (Case::Number(number), _) => number.to_string(),
            (Case::Text(_) | Case::Other, _) | (_, Type::Dynamic(_)) => ANY.to_owned(),
            (Case::None, _) => "None".to_owned(),
            (Case::Some, _) => format!("Some({})", parts[0]),
            (Case::Fields, Type::Result(_)) => {
                let is_ok = parts[0] == "false" || parts[0] == ANY && parts[Variant::Ok as usize] != ANY;
                let variant = if is_ok { Variant::Ok } else { Variant::Err };
                format!("{}({})", variant.name(), parts[variant as usize])
            }
            (Case::Fields, Type::Distinct(_)) => format!("{ty}({})", parts[0]),
            (Case::Fields, Type::Record(record)) => {
                let fields: Vec<_> =
                    record.names().zip(parts).map(|(name, part)| format!("{name}: {part}")).collect();
                format!("{}({})", record.declared.as_ref().map_or("", |(_, name)| name), fields.join(", "))
            }
            (Case::Fields, _) => format!("({})", parts.join(", ")),
        }
    }

    /// What the row still asks of a value of this case, unless it refuses it.
    fn narrow<'p>(self, row: &Row<'p>, ty: &Type) -> Option<Row<'p>> {
        let mut row = row.clone();
        match (row.pop()?, self) {
            (Pattern::Any | Pattern::Bind(_), _) => row.extend(self.parts(ty).iter().map(|_| &Pattern::Any)),
            (Pattern::Some(payload), Case::Some) => row.push(payload),
            (Pattern::Fields(fields), _) => row.extend(fields),
            (Pattern::Range(first, last), Case::Number(number))
                if (ty.true_value(*first)..=ty.true_value(*last)).contains(&number) => {}
            (Pattern::Text(text), Case::Text(other)) if **text == *other => {}
            (Pattern::None, Case::None) => {}
            _ => return None,
        }
        Some(row)
    }
}
