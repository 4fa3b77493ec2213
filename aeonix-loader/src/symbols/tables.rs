//! Owns the tables that have been read from files, within a budget.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use aeonix_binary::{SymbolTable, UnwindTable};

use super::lock;

/// The most memory that tables of each kind take. The one that was read last stays, however large it is.
const SYMBOL_BUDGET: usize = 128 << 20;
const UNWIND_BUDGET: usize = 32 << 20;
/// What a table is charged at least, which keeps their list short enough to search.
const LEAST_CHARGE: usize = 16 << 10;

#[derive(Clone, Debug, Default)]
pub struct Tables(Arc<Shared>);

/// The oldest come first.
#[derive(Debug, Default)]
struct Shared {
    symbol_tables: Mutex<VecDeque<Arc<SymbolTable>>>,
    unwind_tables: Mutex<VecDeque<Arc<UnwindTable>>>,
    saves_unwind_tables: AtomicBool,
}

impl Tables {
    pub fn keep(&self, table: SymbolTable) -> Arc<SymbolTable> {
        keep(&mut lock(&self.0.symbol_tables), table, SymbolTable::size, SYMBOL_BUDGET)
    }

    pub fn keep_unwind_table(&self, table: UnwindTable) -> Arc<UnwindTable> {
        let size = |table: &UnwindTable| size_of_val(&*table.rows) + size_of_val(&*table.rules);
        keep(&mut lock(&self.0.unwind_tables), table, size, UNWIND_BUDGET)
    }

    /// From now on, a file's unwind table is read before the file is let go of.
    pub fn save_unwind_tables(&self) {
        self.0.saves_unwind_tables.store(true, Ordering::Relaxed);
    }

    pub fn saves_unwind_tables(&self) -> bool {
        self.0.saves_unwind_tables.load(Ordering::Relaxed)
    }
}

/// Copies of one program share a table.
fn keep<T: PartialEq>(
    tables: &mut VecDeque<Arc<T>>,
    table: T,
    size: fn(&T) -> usize,
    budget: usize,
) -> Arc<T> {
    let equal = tables.iter().position(|kept| **kept == table).and_then(|position| tables.remove(position));
    let table = equal.unwrap_or_else(|| Arc::new(table));
    let charge = |table: &T| size(table).max(LEAST_CHARGE);
    let mut total = charge(&table) + tables.iter().map(|kept| charge(kept)).sum::<usize>();
    while total > budget
        && let Some(oldest) = tables.pop_front()
    {
        total -= charge(&oldest);
    }
    tables.push_back(table.clone());
    table
}
