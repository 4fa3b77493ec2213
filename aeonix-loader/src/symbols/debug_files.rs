//! Turns an offset in a binary into frames, with the help of its debug information if it has any.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use aeonix_binary::{DebugInfo, DebugLinks, SymbolTable, Whereabouts, demangle};
use rustc_hash::FxHashMap;

use super::MOST_NAMES;
use super::binary::Binary;
use super::frames::within;
use super::numbers::live_number_of;
use super::tables::Tables;
use aeonix_runtime::Frame;

/// The most memory that debug information takes. What was read last stays, however large it is.
const BUDGET: usize = 512 << 20;

#[derive(Debug, Default)]
pub struct DebugFiles {
    /// The symbols of separate files. `None` if there is no such file.
    tables: FxHashMap<DebugLinks, Option<Weak<SymbolTable>>>,
    /// By a binary's number. `None` if it has none.
    infos: FxHashMap<u64, Option<DebugInfo>>,
    /// Those that have some, the oldest first.
    order: VecDeque<u64>,
    /// Sentences on what could not be read.
    pub flaws: Vec<String>,
}

impl DebugFiles {
    /// The innermost first. Only the last is no inlined copy.
    pub fn frames(
        &mut self,
        (binary, process): (&Binary, u32),
        own: &SymbolTable,
        tables: &Tables,
        offset: u64,
    ) -> Vec<Frame> {
        let Some(address) = own.address_of(offset) else { return Vec::new() };
        if self.tables.len() + self.infos.len() >= MOST_NAMES {
            *self = DebugFiles::default();
        }
        let place = || Whereabouts { path: binary.path.clone(), process: live_number_of(process) };
        let symbol =
            own.name_at(address).or_else(|| self.table(&own.links, tables, &place)?.name_at(address));
        let symbol = symbol.map(|(name, distance)| within(demangle(&name).unwrap_or(name), distance));
        let mut scopes =
            self.info(binary, process, &place).map_or(Vec::new(), |info| info.frames_at(address));
        let outermost = scopes.pop();
        // A symbol has the name that callers know, such as `malloc` for `__libc_malloc`.
        let function = match (symbol, outermost) {
            (Some(symbol), scope) => Some(Frame { line: scope.and_then(|scope| scope.line), ..symbol }),
            (None, scope) => scope.and_then(|scope| {
                Some(Frame { name: Some(scope.function?), line: scope.line, ..Frame::default() })
            }),
        };
        let inlined = scopes.into_iter().filter_map(|scope| {
            Some(Frame {
                name: Some(scope.function?),
                line: scope.line,
                is_inlined: true,
                ..Frame::default()
            })
        });
        function.map_or(Vec::new(), |function| inlined.chain([function]).collect())
    }

    fn table(
        &mut self,
        links: &DebugLinks,
        tables: &Tables,
        place: &impl Fn() -> Whereabouts,
    ) -> Option<Arc<SymbolTable>> {
        if let Some(known) = self.tables.get(links)
            && let Some(table) = known.as_ref()?.upgrade()
        {
            return Some(table);
        }
        let table = links.open(&place()).map(|file| tables.keep(SymbolTable::parse(&file)));
        self.tables.insert(links.clone(), table.as_ref().map(Arc::downgrade));
        table
    }

    fn info(
        &mut self,
        binary: &Binary,
        process: u32,
        place: &impl Fn() -> Whereabouts,
    ) -> Option<&DebugInfo> {
        if !self.infos.contains_key(&binary.number) {
            let read =
                binary.content(process).map_or(Ok(None), |content| DebugInfo::read(&content.elf(), &place()));
            let info = read.unwrap_or_else(|flaw| {
                self.flaws.push(format!(
                    "{} {flaw}, so its frames lack their lines and inlined functions",
                    binary.name()
                ));
                None
            });
            if let Some(new) = &info {
                let mut total =
                    new.size() + self.infos.values().flatten().map(DebugInfo::size).sum::<usize>();
                while let Some(oldest) = self.order.pop_front_if(|_| total > BUDGET) {
                    total -= self.infos.remove(&oldest).flatten().map_or(0, |info| info.size());
                }
                self.order.push_back(binary.number);
            }
            self.infos.insert(binary.number, info);
        }
        self.infos[&binary.number].as_ref()
    }
}
