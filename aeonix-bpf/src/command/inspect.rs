//! `aeonix-bpf inspect`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use aeonix_bpf::inspect::{Part, report};
use aeonix_format::{ObjectError, is_elf};

/// Far above any object. It keeps a device that never ends from taking all memory.
const LARGEST_FILE: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("{path} {flaw}\n  help: {}", remedy(.flaw))]
    Object { path: PathBuf, flaw: ObjectError },
}

pub fn describe(path: &Path, parts: &[Part]) -> Result<String, Error> {
    let object = read(path).map_err(|cause| Error::Read { path: path.to_owned(), cause })?;
    report(&object, parts).map_err(|flaw| Error::Object { path: path.to_owned(), flaw })
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let (file, mut content) = (File::open(path)?, Vec::new());
    (&file).take(4).read_to_end(&mut content)?;
    if is_elf(&content) {
        file.take(LARGEST_FILE).read_to_end(&mut content)?;
    }
    Ok(content)
}

fn remedy(flaw: &ObjectError) -> &'static str {
    match flaw {
        ObjectError::Newer { .. } => "upgrade aeonix-bpf, or compile the source with this release",
        ObjectError::Damaged(_) => "compile it again from its source",
        _ => "give an object from `aeonix-bpf compile`",
    }
}
