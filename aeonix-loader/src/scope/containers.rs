//! Finds a container's cgroup by its name. `std/cgroup.ax` reads names by the same rule.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::cgroups::{Cgroup, Hierarchy};
use crate::error::{Error, Result};

const ID_LENGTH: usize = 64;
const SHORT_ID_LENGTH: usize = 12;
const MOST_LISTED: usize = 20;

pub fn find(start: &str) -> Result<Cgroup> {
    let name = format!("the container `{start}`");
    let refuse = |reason: String| Error::Scope { name: name.clone(), reason };
    let hierarchy = Hierarchy::open().map_err(&refuse)?;
    let mut all = BTreeMap::<String, PathBuf>::new();
    for folder in hierarchy.folders() {
        // A folder comes before those in it, which may have the same id.
        if let Some(id) = folder.file_name().and_then(|name| id_in(name.to_str()?))
            && is_populated(&folder)
        {
            all.entry(id.to_owned()).or_insert(folder);
        }
    }
    // The kubelet shows an id as `containerd://ID`.
    let start = start.rsplit("://").next().unwrap_or(start);
    let matching: Vec<_> = all.iter().filter(|(id, _)| !start.is_empty() && id.starts_with(start)).collect();
    let list = |containers: Vec<(&String, &PathBuf)>| {
        let line = |(id, folder): &(&String, &PathBuf)| {
            format!("\n    {id:.SHORT_ID_LENGTH$}  {}", hierarchy.name_of(folder).display())
        };
        let more =
            containers.len().checked_sub(MOST_LISTED + 1).map(|more| format!("\n    and {} more", more + 1));
        containers.iter().take(MOST_LISTED).map(line).chain(more).collect::<String>()
    };
    match matching[..] {
        [(_, folder)] => Cgroup::open(folder, name.clone()).map_err(|error| refuse(error.to_string())),
        [] if all.is_empty() => Err(refuse("no container is running".into())),
        [] => Err(refuse(format!(
            "no container's id starts so; these are running:{}",
            list(all.iter().collect())
        ))),
        _ => Err(refuse(format!("several containers' ids start so:{}", list(matching)))),
    }
}

/// The cgroup of a container that has stopped may be left behind.
fn is_populated(folder: &Path) -> bool {
    fs::read_to_string(folder.join("cgroup.events")).is_ok_and(|events| events.contains("populated 1"))
}

/// Runtimes name a cgroup `ID`, `PREFIX-ID`, `PREFIX-ID.scope` or `SLICE:PREFIX:ID`. conmon is a container's monitor.
fn id_in(name: &str) -> Option<&str> {
    let name = name.strip_suffix(".scope").unwrap_or(name);
    let (prefix, id) = name.split_at_checked(name.len().checked_sub(ID_LENGTH)?)?;
    let is_id = id.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    (is_id && (prefix.is_empty() || prefix.ends_with(['-', ':'])) && !prefix.ends_with("conmon-"))
        .then_some(id)
}
