//! From addresses to source lines, and back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{DebugInfo, Unit};

/// Several times those of the largest generated source file.
const MOST_LINES: usize = 1 << 23;

/// It holds from its address up to the next one's.
#[derive(Clone, Copy)]
pub(super) struct Line {
    address: u64,
    file: u32,
    /// 0 where the code has none.
    number: u32,
    is_statement: bool,
}

/// What a search for a line has found.
#[derive(Default)]
pub struct LineSearch {
    /// Where the line's code starts in each function or inlined copy, with that scope.
    pub starts: Vec<(u64, Option<u64>)>,
    /// The paths that the file's name stands for.
    pub paths: Vec<PathBuf>,
    /// The first later line with code.
    pub next: Option<u32>,
}

impl Unit {
    fn lines(&self) -> &[Line] {
        self.lines.get_or_init(|| {
            let Some(mut rows) = self.inner.line_program.clone().map(|program| program.rows()) else {
                return Vec::new();
            };
            let (mut lines, mut sequence) = (Vec::<(bool, Line)>::new(), 0);
            while let (Ok(Some((_, row))), ..MOST_LINES) = (rows.next_row(), lines.len()) {
                let number = row.line().filter(|_| !row.end_sequence()).map_or(0, |line| line.get() as u32);
                let (address, file) = (row.address(), row.file_index() as u32);
                lines
                    .push((!row.end_sequence(), Line { address, file, number, is_statement: row.is_stmt() }));
                if row.end_sequence() {
                    // The linker leaves the lines of code that it drops at address 0.
                    lines.truncate(if lines[sequence].1.address == 0 { sequence } else { lines.len() });
                    sequence = lines.len();
                }
            }
            lines.sort_by_key(|&(is_inside, line)| (line.address, is_inside));
            lines.into_iter().map(|(_, line)| line).collect()
        })
    }

    pub(super) fn path(&self, file: u64) -> Option<PathBuf> {
        let header = self.inner.line_program.as_ref()?.header();
        let file = header.file(file)?;
        let start = self.inner.comp_dir.as_ref().map(|folder| aeonix_runtime::escaped(folder));
        let folder =
            file.directory(header).filter(|_| file.directory_index() != 0).and_then(|name| self.text(name));
        Some(start.into_iter().chain(folder).chain([self.text(file.path_name())?]).collect())
    }

    pub(super) fn line_at(&self, address: u64) -> Option<(PathBuf, u32)> {
        let lines = self.lines();
        let line = lines[..lines.partition_point(|line| line.address <= address)]
            .last()
            .filter(|it| it.number != 0)?;
        Some((self.path(line.file.into())?, line.number))
    }
}

impl DebugInfo {
    /// `file` is the end of a path. An error is a clause about the binary.
    pub(crate) fn find_line(&self, file: &Path, number: u32) -> Result<LineSearch, String> {
        let mut search = LineSearch::default();
        self.for_each_unit(|unit| self.search_unit(unit, file, number, &mut search))?;
        search.starts.sort_unstable_by_key(|&(address, scope)| (scope, address));
        search.starts.dedup_by_key(|(_, scope)| *scope);
        search.paths.sort();
        search.paths.dedup();
        Ok(search)
    }

    fn search_unit(&self, unit: &Arc<Unit>, file: &Path, number: u32, search: &mut LineSearch) {
        let count = unit.inner.line_program.as_ref().map_or(0, |program| program.header().file_names().len());
        let paths = (0..=count as u32).filter_map(|position| Some((position, unit.path(position.into())?)));
        for (position, path) in paths.filter(|(_, path)| path.ends_with(file)).take(super::DEEPEST) {
            for line in unit.lines().iter().filter(|line| line.file == position && line.is_statement) {
                if line.number == number && search.starts.len() < 1 << 16 {
                    search.starts.push((line.address, self.scope_of_line(line.address, &path, number)));
                } else if line.number > number {
                    search.next = Some(search.next.unwrap_or(u32::MAX).min(line.number));
                }
            }
            search.paths.push(path);
        }
    }
}
