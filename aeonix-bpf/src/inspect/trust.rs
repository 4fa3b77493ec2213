//! Tells how far an object's account of itself can be believed.

use aeonix_format::object::reader::Contents;
use aeonix_format::{Manifest, Recipe, SourceFile};

use super::shown;
use crate::{Options, Source, compile};

const CONFIRMED: &str = "  Confirmed: compiling the source that it carries gives exactly this file.\n";

const UNCONFIRMED: &str = "  \
Not confirmed: compiling the source that it carries gives another file. It comes from another release or
  another kernel's types, or it has been changed.
  Run with one of the choices of --attach below, the loader attaches, spawns and calls only what is listed. For any
  other choice it compiles the source. That the code does what the source says, that it keeps to -c and -p, and
  which kernel data it reads, are only the object's own claims.
";

const RECOMPILED: &str = "  \
Recompiled: it is of an older format, so the loader compiles the source that it carries, with this release's
  standard library, and runs that. This report is on the result.
";

pub fn describe(object: &[u8], manifest: &Manifest, contents: &Contents<'_>) -> String {
    let slots: usize = contents.code.routines.iter().map(|routine| routine.slots.len()).sum();
    format!(
        "Object\n  Manifest version {}, for {}, {slots} instructions in {} routines, {}.\n{}{}",
        manifest.version,
        manifest.architecture,
        contents.code.routines.len(),
        seal(contents.is_sealed),
        if is_reproducible(object, manifest) { CONFIRMED } else { UNCONFIRMED },
        manifest.files.iter().filter_map(foreign_standard_module).collect::<String>(),
    )
}

pub fn describe_older(recipe: &Recipe, is_sealed: bool) -> String {
    format!("Object\n  Manifest version {}, {}.\n{RECOMPILED}", recipe.version, seal(is_sealed))
}

fn seal(is_sealed: bool) -> &'static str {
    if is_sealed { "checksum correct" } else { "no checksum" }
}

/// A reader would pass over a file that is named as part of the standard library.
fn foreign_standard_module(file: &SourceFile) -> Option<String> {
    let own = Source::standard(&file.module).and_then(|found| found.bytes.ok());
    (Source::is_standard(file) && own.as_deref() != Some(file.text.as_bytes()))
        .then(|| format!("  Its {} is not that of this release's standard library.\n", shown(&file.name)))
}

/// The manifest does not say whether its only plan was asked for, so both are tried.
fn is_reproducible(object: &[u8], manifest: &Manifest) -> bool {
    let options = Options::default().with_build(manifest.build).with_architecture(manifest.architecture);
    let gives_object = |options: &Options| {
        compile(&Source::embedded(manifest), options).is_ok_and(|compiled| compiled.object == object)
    };
    gives_object(&options)
        || matches!(&manifest.plans[..], [plan] if gives_object(&options.with_attach(plan.attach.clone())))
}
