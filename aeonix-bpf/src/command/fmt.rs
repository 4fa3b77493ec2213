//! `aeonix-bpf fmt`.

use std::fs::File;
use std::io::{self, Read, Write, stderr, stdin};
use std::path::{Path, PathBuf};

use aeonix_bpf::Source;
use aeonix_grammar::limits::SOURCE_SIZE;

use super::output;

/// Goes on after a failure. Gives whether all files were formatted, or with `check`, were so already.
pub fn run(files: &[PathBuf], check: bool) -> bool {
    let mut is_well = true;
    for path in files {
        is_well &= format(path, check).unwrap_or_else(|error| {
            // With standard error gone there is nowhere to say so.
            let _ = writeln!(stderr(), "{}: error: {error}", crate::NAME);
            false
        });
    }
    is_well
}

fn format(path: &Path, check: bool) -> Result<bool, output::Error> {
    let is_filter = path == output::STANDARD;
    let before = read(path).map_err(|cause| output::Error::Read { path: path.to_owned(), cause })?;
    let after = match aeonix_bpf::format(&Source::text(&path.to_string_lossy(), before.clone(), &[])) {
        Ok(after) => after,
        Err(errors) => {
            errors.report();
            return Ok(false);
        }
    };
    let is_tidy = after.as_bytes() == before;
    match (check, is_filter) {
        (true, _) if is_tidy => {}
        (true, _) => output::write_standard(format!("{} is not formatted\n", path.display()).as_bytes())?,
        (false, true) => output::write_standard(after.as_bytes())?,
        (false, false) if is_tidy => {}
        (false, false) => output::rewrite(path, after.as_bytes())?,
    }
    Ok(is_tidy || !check)
}

/// It stops just past the compiler's limit, which then refuses the text.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let input: Box<dyn Read> =
        if path == output::STANDARD { Box::new(stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    input.take(SOURCE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
