//! Tells a program where the variables that it reads are, at each place that it is attached to.

use aeonix_binary::breakpoints::Breakpoint;
use aeonix_binary::{Image, Start};
use aeonix_format::breakpoint::{ALTERED, IN_PAGE, START};
use aeonix_format::{Entry, Interface, MOST_PATTERNS, Variable, marker};

/// What the units of one entry read. Each has the bits of the patterns on which they do, as a cookie does.
#[derive(Debug)]
pub struct Reads {
    /// Of arguments or results as their registers have them.
    raw: u64,
    variables: Vec<(u32, Variable, u64)>,
}

/// A key without its function's number, and a [`marker`] entry.
pub type Descriptor = (u64, Vec<u8>);

impl Reads {
    pub fn of(entry: &Entry, interface: &Interface) -> Reads {
        let bits = |patterns: u32| u64::from(patterns) << MOST_PATTERNS;
        let variable = |&(position, patterns): &(u32, u32)| {
            (position, interface.variables[position as usize].clone(), bits(patterns))
        };
        Reads {
            raw: bits(entry.traits.reading),
            variables: entry.traits.variables.iter().map(variable).collect(),
        }
    }

    fn variables(&self, bits: u64) -> impl Iterator<Item = (u32, &Variable)> {
        self.variables
            .iter()
            .filter(move |(.., its)| its & bits != 0)
            .map(|(position, variable, _)| (*position, variable))
    }

    /// A clause on the first variable that a place lacks.
    pub fn lack(&self, image: &Image, start: &Start, bits: u64) -> Option<String> {
        self.variables(bits).find_map(|(_, variable)| {
            let reason = image.locate(start, variable).err()?;
            Some(format!("`args.{}` {reason}", variable.name.as_deref().unwrap_or_default()))
        })
    }

    /// A clause on why an inlined copy does not have what is read.
    pub fn lack_when_inlined(&self, image: &Image, start: &Start, bits: u64) -> Option<String> {
        let raw = (self.raw & bits != 0).then(|| "they have no `args[N]`; `args.NAME` reaches them".into());
        raw.or_else(|| self.lack(image, start, bits))
    }

    /// The place just after the prologue, if only that has what is read.
    pub fn best_start(&self, image: &Image, start: &Start, bits: u64) -> Start {
        let may_move = self.raw & bits == 0 && self.lack(image, start, bits).is_some();
        let later = may_move.then(|| image.after_saving(start)).flatten();
        later.filter(|later| self.lack(image, later, bits).is_none()).unwrap_or_else(|| start.clone())
    }

    /// Marks as [`ALTERED`] exactly the starts at which something that is read would be wrong.
    pub fn describe(
        &self,
        image: &Image,
        starts: &[Start],
        bits: u64,
        breakpoints: &mut [Breakpoint],
    ) -> Vec<Descriptor> {
        let mut all = Vec::<Descriptor>::new();
        for breakpoint in breakpoints.iter_mut().filter(|breakpoint| breakpoint.roles & START != 0) {
            let own = starts
                .iter()
                .filter(|start| start.address <= breakpoint.address)
                .max_by_key(|start| start.address);
            let describe = |(position, variable): (u32, &Variable)| {
                let words = image.locate(own?, variable).ok()?.words(variable.size, breakpoint.address);
                let key = marker::variable_key(position, breakpoint.offset & IN_PAGE, 0);
                // Two copies of the function may start at the same offset in their pages.
                all.iter().all(|(known, its)| *known != key || *its == words).then_some((key, words))
            };
            match self.variables(bits).map(describe).collect::<Option<Vec<_>>>() {
                Some(descriptors) => {
                    all.extend(descriptors);
                    breakpoint.roles &= if self.raw & bits == 0 { !ALTERED } else { !0 };
                }
                None => breakpoint.roles |= ALTERED,
            }
        }
        all
    }
}
