//! Puts the tables of files into the kernel's maps, within their room. The oldest table makes way for a new one.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aeonix_binary::UnwindTable;
use aeonix_format::Architecture;
use aeonix_format::unwind::{FANOUT, FileKey, MOST_FILES, MOST_RULES, Row, Rule};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use crate::sys::map::Map;

/// For how long hooks leave a file alone that could not be had.
const RESPITE: Duration = Duration::from_secs(1);
const MOST_GIVEN_UP: usize = MOST_FILES as usize / 4;
/// Rules are shared and never removed, so one file must not take all.
const MOST_NEW_RULES: usize = MOST_RULES as usize / 4;

const SPARE_ROW: Row = Row { offset: u32::MAX, target: Rule::STOP };

#[derive(Debug)]
pub struct Table {
    /// Each target is the number of a rule.
    rows: Vec<Row>,
    /// The numbers of its nodes.
    nodes: Vec<u32>,
}

impl Table {
    pub fn rule_at(&self, offset: u64) -> u32 {
        let after = self.rows.partition_point(|row| u64::from(row.offset) <= offset);
        after.checked_sub(1).map_or(Rule::STOP, |position| self.rows[position].target)
    }
}

#[derive(Debug)]
pub struct Tables {
    files: Map,
    nodes: Map,
    rule_map: Map,
    rules: Vec<Rule>,
    numbers: FxHashMap<Rule, u32>,
    tables: FxHashMap<FileKey, Arc<Table>>,
    /// The oldest first.
    order: VecDeque<FileKey>,
    given_up: VecDeque<(Instant, FileKey)>,
    nodes_used: usize,
    /// A number is not used again soon, so a walk that is under way finds a node gone, and never another's.
    next_node: u32,
}

impl Tables {
    pub fn new(files: Map, nodes: Map, rule_map: Map) -> io::Result<Tables> {
        let (rules, numbers, tables, order, given_up) = Default::default();
        let mut all = Tables {
            files,
            nodes,
            rule_map,
            rules,
            numbers,
            tables,
            order,
            given_up,
            nodes_used: 0,
            next_node: 0,
        };
        Rule::fixed(&Architecture::HOST.abi().registers)
            .into_iter()
            .try_for_each(|rule| all.add_rule(rule).map(drop))?;
        Ok(all)
    }

    pub fn get(&self, key: &FileKey) -> Option<Arc<Table>> {
        self.tables.get(key).cloned()
    }

    pub fn rule(&self, number: u32) -> Rule {
        self.rules[number as usize]
    }

    /// A file whose table cannot be built gets one that stops every walk, and a clause that says why.
    pub fn add(&mut self, key: FileKey, read: Result<UnwindTable, String>) -> (Arc<Table>, Option<String>) {
        let (mut table, mut root) = (Table { rows: Vec::new(), nodes: Vec::new() }, Rule::STOP);
        let flaw = read.and_then(|read| self.write(read, &mut table)).map(|top| root = top).err();
        if flaw.is_some() {
            self.remove_nodes(&std::mem::take(&mut table.nodes));
            table.rows = Vec::new();
        }
        self.make_room(0);
        self.given_up.retain(|(_, other)| *other != key);
        let flaw = flaw.or(put(&self.files, key.as_bytes(), root.as_bytes()).map_err(refused).err());
        self.order.push_back(key);
        (self.tables.entry(key).or_insert(table.into()).clone(), flaw)
    }

    /// Has walks stop at a file for a while.
    pub fn give_up_on(&mut self, key: FileKey) {
        let is_known = self.tables.contains_key(&key) || self.given_up.iter().any(|(_, other)| *other == key);
        if !is_known
            && self.given_up.len() < MOST_GIVEN_UP
            && self.files.put(key.as_bytes(), Rule::STOP.as_bytes()).is_ok()
        {
            self.given_up.push_back((Instant::now(), key));
        }
    }

    pub fn expire(&mut self) {
        while let Some((_, key)) = self.given_up.pop_front_if(|(since, _)| since.elapsed() > RESPITE) {
            _ = self.files.remove(key.as_bytes());
        }
    }

    /// Fills `table`, and gives the target at its root.
    ///
    /// Rules and nodes are written before what names them. The kernel publishes a hash map's element with a release, and a
    /// walk finds each address from the last load, so it sees them whole on any processor.
    fn write(&mut self, read: UnwindTable, table: &mut Table) -> Result<u32, String> {
        let levels =
            std::iter::successors(Some(read.rows.len()), |&rows| (rows > 1).then(|| rows.div_ceil(FANOUT)));
        let needed: usize = levels.skip(1).sum();
        let new_rules = read.rules.iter().filter(|rule| !self.numbers.contains_key(rule)).count();
        if needed > self.nodes.capacity() {
            return Err("has more call frame information than fits a quarter of `--memory`".into());
        } else if new_rules > MOST_NEW_RULES.min(MOST_RULES as usize - self.rules.len()) {
            return Err("has more kinds of stack frames than there is room for".into());
        }
        self.make_room(needed);
        let numbers: io::Result<Vec<u32>> = read.rules.into_iter().map(|rule| self.add_rule(rule)).collect();
        let numbers = numbers.map_err(refused)?;
        table.rows =
            read.rows.into_iter().map(|row| Row { target: numbers[row.target as usize], ..row }).collect();

        let mut level = std::borrow::Cow::Borrowed(&table.rows[..]);
        while level.len() > 1 {
            let mut above = Vec::new();
            for rows in level.chunks(FANOUT) {
                let (mut node, number) = ([SPARE_ROW; FANOUT], self.next_node);
                node[..rows.len()].copy_from_slice(rows);
                put(&self.nodes, number.as_bytes(), node.as_bytes()).map_err(refused)?;
                (self.next_node, self.nodes_used) = ((number + 1) % Row::NODE, self.nodes_used + 1);
                table.nodes.push(number);
                above.push(Row { offset: rows[0].offset, target: Row::NODE + number });
            }
            level = above.into();
        }
        Ok(level.first().map_or(Rule::STOP, |root| root.target))
    }

    fn add_rule(&mut self, rule: Rule) -> io::Result<u32> {
        if let Some(&known) = self.numbers.get(&rule) {
            return Ok(known);
        }
        let number = self.rules.len() as u32;
        self.rule_map.put(number.as_bytes(), rule.as_bytes())?;
        self.rules.push(rule);
        Ok(*self.numbers.entry(rule).or_insert(number))
    }

    /// For one more file, with this many nodes.
    fn make_room(&mut self, nodes: usize) {
        while (self.nodes_used + nodes > self.nodes.capacity()
            || self.order.len() >= MOST_FILES as usize - MOST_GIVEN_UP)
            && let Some(oldest) = self.order.pop_front()
        {
            _ = self.files.remove(oldest.as_bytes());
            self.tables.remove(&oldest).inspect(|table| self.remove_nodes(&table.nodes));
        }
    }

    fn remove_nodes(&mut self, numbers: &[u32]) {
        numbers.iter().for_each(|number| drop(self.nodes.remove(number.as_bytes())));
        self.nodes_used -= numbers.len();
    }
}

/// The kernel refills its few spare elements in an interrupt, which may come late.
fn put(map: &Map, key: &[u8], value: &[u8]) -> io::Result<()> {
    for _ in 0..20 {
        match map.put(key, value) {
            Err(error) if error.kind() == io::ErrorKind::OutOfMemory => {
                std::thread::sleep(Duration::from_millis(1))
            }
            outcome => return outcome,
        }
    }
    map.put(key, value)
}

fn refused(error: io::Error) -> String {
    format!("has a table that the kernel did not take ({error})")
}
