//! Writes the command's product so that a failure never leaves half a file, or harms a source file.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, IsTerminal, Write, stdout};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The path that stands for standard output.
pub const STANDARD: &str = "-";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("cannot write to standard output: {0}")]
    Standard(io::Error),
    #[error("the output would overwrite the source file {}; name another with `-o`", .0.display())]
    OverwritesSource(PathBuf),
    #[error("an object is binary, and standard output is a terminal; name a file with `-o`")]
    Terminal,
}

pub fn refuse_terminal(path: &Path) -> Result<(), Error> {
    if path == STANDARD && stdout().is_terminal() { Err(Error::Terminal) } else { Ok(()) }
}

pub fn write(path: &Path, bytes: &[u8], source: &Path) -> Result<(), Error> {
    if path == STANDARD {
        return write_standard(bytes);
    }
    let outcome = match fs::metadata(path) {
        // A device or a pipe must stay what it is.
        Ok(target) if !target.is_file() => fs::write(path, bytes),
        Ok(target) if is_source(path, &target, source) => {
            return Err(Error::OverwritesSource(path.to_owned()));
        }
        Ok(target) if is_standard(&target) => return write_standard(bytes),
        // A symbolic link is followed, not replaced.
        Ok(target) => {
            fs::canonicalize(path).and_then(|path| replace(&path, bytes, Some(target.permissions())))
        }
        Err(_) if path.is_symlink() => fs::write(path, bytes),
        Err(_) => replace(path, bytes, None),
    };
    unless_reader_left(outcome).map_err(|cause| Error::Write { path: path.to_owned(), cause })
}

/// Replaces a source file, on purpose.
pub fn rewrite(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let replaced = || match fs::metadata(path)? {
        target if !target.is_file() => {
            Err(io::Error::other("it is no regular file; `-` formats standard input"))
        }
        target if target.permissions().readonly() => Err(io::ErrorKind::PermissionDenied.into()),
        target => replace(&fs::canonicalize(path)?, bytes, Some(target.permissions())),
    };
    replaced().map_err(|cause| Error::Write { path: path.to_owned(), cause })
}

pub fn write_standard(bytes: &[u8]) -> Result<(), Error> {
    let mut stdout = stdout().lock();
    unless_reader_left(stdout.write_all(bytes).and_then(|()| stdout.flush())).map_err(Error::Standard)
}

fn unless_reader_left(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}

/// Any `.ax` file counts, since it may be a linked module.
fn is_source(path: &Path, target: &Metadata, source: &Path) -> bool {
    fs::canonicalize(path).is_ok_and(|path| path.extension().is_some_and(|extension| extension == "ax"))
        || fs::metadata(source).is_ok_and(|source| is_same_file(&source, target))
}

fn is_standard(target: &Metadata) -> bool {
    let standard = stdout().as_fd().try_clone_to_owned().and_then(|copy| File::from(copy).metadata());
    standard.is_ok_and(|standard| is_same_file(&standard, target))
}

fn is_same_file(first: &Metadata, second: &Metadata) -> bool {
    (first.dev(), first.ino()) == (second.dev(), second.ino())
}

fn replace(path: &Path, bytes: &[u8], permissions: Option<Permissions>) -> io::Result<()> {
    let directory = path.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."));
    // The umask narrows this mode as for any new file. Opening the file here keeps its name out of errors.
    let create = |path: &Path| File::options().write(true).create_new(true).mode(0o666).open(path);
    let mut temporary = tempfile::Builder::new().prefix(".aeonix").make_in(directory, create)?;
    temporary.as_file_mut().write_all(bytes)?;
    if let Some(permissions) = permissions {
        temporary.as_file().set_permissions(permissions)?;
    }
    temporary.persist(path).map(drop).map_err(|failure| failure.error)
}
