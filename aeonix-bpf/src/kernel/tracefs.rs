//! Tracepoints and their formats, from tracefs or a copy of it.

use aeonix_format::btf::{Field, Stored};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::OnceLock;

use aeonix_format::btf::CType;
use aeonix_format::{IntegerType, Tracepoint};
use rustix::fs::{AtFlags, Dir, Mode, OFlags, openat, statat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use super::{Error, Result};

const MOUNT_POINTS: [&str; 2] = ["/sys/kernel/tracing", "/sys/kernel/debug/tracing"];

pub struct Tracefs {
    root: OwnedFd,
    tracepoints: OnceLock<Vec<Tracepoint>>,
}

impl Tracefs {
    pub fn open(folder: Option<&Path>) -> Result<Tracefs> {
        let open = |path: &Path| -> io::Result<OwnedFd> {
            let root = OwnedFd::from(File::open(path)?);
            statat(&root, "events", AtFlags::empty())?;
            Ok(root)
        };
        let root = match folder {
            Some(folder) => open(folder).map_err(|error| {
                Error::new(format!("cannot read {}/events: {error}", folder.display()), "`--tracefs` takes a folder with events/CATEGORY/NAME/format")
            }),
            None => MOUNT_POINTS.iter().find_map(|path| open(Path::new(path)).ok()).map_or_else(mount_unseen, Ok).map_err(|error| {
                let help = "run as root, or mount tracefs on /sys/kernel/tracing and add CAP_DAC_READ_SEARCH; \
                            the compiler also takes a copy, with `--tracefs DIR`; `rawtracepoint:` needs none of these";
                Error::new(format!("cannot read the kernel's tracepoint formats from tracefs: {error}"), help)
            }),
        };
        Ok(Tracefs { root: root?, tracepoints: OnceLock::new() })
    }

    fn open_at(&self, path: &str) -> io::Result<OwnedFd> {
        Ok(openat(&self.root, path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?)
    }

    pub fn text(&self, path: &str) -> io::Result<String> {
        let mut bytes = Vec::new();
        File::from(self.open_at(path)?).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The folders in one, sorted.
    fn folders(&self, path: &str) -> Vec<String> {
        let entries = self
            .open_at(path)
            .ok()
            .and_then(|folder| Dir::new(folder).ok())
            .into_iter()
            .flatten()
            .map_while(|entry| entry.ok());
        let folders = entries
            .filter(|entry| !entry.file_type().is_file())
            .map(|entry| entry.file_name().to_string_lossy().into_owned());
        let mut names: Vec<String> = folders.filter(|name| !name.starts_with('.')).collect();
        names.sort();
        names
    }

    pub fn tracepoints(&self) -> &[Tracepoint] {
        self.tracepoints.get_or_init(|| {
            let of_category = |category: String| {
                self.folders(&format!("events/{category}"))
                    .into_iter()
                    .map(move |name| Tracepoint { category: category.clone(), name })
            };
            self.folders("events").into_iter().flat_map(of_category).collect()
        })
    }

    /// An empty category stands for any.
    pub fn find(&self, Tracepoint { category, name }: &Tracepoint) -> Option<Tracepoint> {
        let has_it = |category: &String| {
            statat(&self.root, format!("events/{category}/{name}/format"), AtFlags::empty()).is_ok()
        };
        let categories = if category.is_empty() { self.folders("events") } else { vec![category.clone()] };
        categories.into_iter().find(has_it).map(|category| Tracepoint { category, name: name.clone() })
    }

    /// Its number and its fields.
    pub fn format(&self, Tracepoint { category, name }: &Tracepoint) -> Result<(u64, Vec<Field>)> {
        let text = self.text(&format!("events/{category}/{name}/format")).map_err(|error| error.to_string());
        text.and_then(|text| parse_format(&text).ok_or("it is damaged".to_owned())).map_err(|reason| {
            Error::new(
                format!("cannot read the format of the tracepoint `{name}`: {reason}"),
                "check `--tracefs`, or run as root",
            )
        })
    }
}

/// A mount that is attached to no folder, so no other process sees it, and it ends with its descriptor.
fn mount_unseen() -> io::Result<OwnedFd> {
    let context = fsopen("tracefs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    Ok(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::MOUNT_ATTR_RDONLY)?)
}

fn parse_format(text: &str) -> Option<(u64, Vec<Field>)> {
    let id = text.lines().find_map(|line| line.strip_prefix("ID:"))?.trim().parse().ok()?;
    let lines = text.lines().filter_map(|line| line.trim_start().strip_prefix("field:"));
    let fields: Vec<Field> = lines.map(parse_field).collect::<Option<_>>()?;
    // The kernel overwrites the common fields before it runs a program.
    Some((id, fields.into_iter().filter(|field| !field.name.starts_with("common_")).collect()))
}

/// As in `char comm[16]; offset:8; size:16; signed:0;`
fn parse_field(line: &str) -> Option<Field> {
    let number =
        |key: &str| line.split(';').find_map(|part| part.trim().strip_prefix(key))?.parse::<u32>().ok();
    let (offset, size, signed) = (number("offset:")?, number("size:")?, number("signed:") == Some(1));
    let declaration = line.split(';').next()?.trim();
    let (declaration, length) = match declaration.strip_suffix(']').and_then(|rest| rest.split_once('[')) {
        Some((declaration, length)) => (declaration, Some(length)),
        None => (declaration, None),
    };
    let (text, name) = declaration.split_at(declaration.rfind([' ', '*'])? + 1);
    let (stored, text) = match text.split_once(' ') {
        Some(("__data_loc", text)) => (Stored::FromRecord, text),
        Some(("__rel_loc", text)) => (Stored::FromField, text),
        _ => (Stored::InPlace, text),
    };
    let declared = CType::declared(text.trim().trim_end_matches("[]"));
    let integer = |size: u32| {
        matches!(size, 1 | 2 | 4 | 8).then(|| CType::Integer(IntegerType { bits: size as u8 * 8, signed }))
    };
    let array = |element: Option<CType>, size: u32| {
        let element =
            element.filter(|element| element.integer().is_some()).unwrap_or(CType::Integer(CType::BYTE));
        CType::Array(
            element.clone().into(),
            size / element.integer().map_or(1, |integer| u32::from(integer.bits / 8)),
        )
    };
    let ty = match (length, declared) {
        (_, declared) if stored != Stored::InPlace => array(declared, 0),
        (Some(length), declared) => {
            array(declared.or_else(|| integer(size.checked_div(length.parse().ok()?)?)), size)
        }
        (None, Some(ty @ (CType::Pointer(_) | CType::Bool))) => ty,
        _ => integer(size).unwrap_or(array(None, size)),
    };
    let enumeration = text.split_whitespace().skip_while(|word| *word != "enum").nth(1).map(str::to_owned);
    Some(Field { name: name.to_owned(), ty, stored, offset, size, enumeration })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_gets_its_type_from_its_declaration_and_size() {
        for (declaration, size, signed, expected) in [
            ("pid_t x", 4, 1, "i32 InPlace"),
            ("sector_t x", 8, 0, "u64 InPlace"),
            ("char x", 1, 0, "u8 InPlace"),
            ("bool x", 1, 0, "bool InPlace"),
            ("char x[16]", 16, 0, "[char; 16] InPlace"),
            ("__u8 x[sizeof(struct sockaddr_in6)]", 28, 0, "[u8; 28] InPlace"),
            ("odd_t x[3]", 6, 1, "[i16; 3] InPlace"),
            ("uuid_t x", 16, 0, "[u8; 16] InPlace"),
            ("const struct sock * x", 8, 0, "*kernel.sock InPlace"),
            ("const char *x", 8, 0, "*char InPlace"),
            ("__data_loc char[] x", 4, 0, "[char; 0] FromRecord"),
            ("__rel_loc u64[] x", 4, 0, "[u64; 0] FromField"),
        ] {
            let field =
                parse_field(&format!("{declaration};\toffset:8;\tsize:{size};\tsigned:{signed};")).unwrap();
            assert_eq!(
                (field.name.as_str(), format!("{} {:?}", field.ty, field.stored).as_str()),
                ("x", expected)
            );
        }
    }
}
