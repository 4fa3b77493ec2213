//! The file tests under `storage/` behave alike whatever holds their state, so this checks what does.

use aeonix_bpf::{Options, Source};
use aeonix_format::{MANIFEST_SECTION, Manifest, Storage, TierKind};
use object::{Object, ObjectSection};

use crate::context::Tools;
use crate::settings::settings;

tests! {
    Anywhere: the_file_tests_reach_every_kind;
}

const PER_CPU_ARRAY: (TierKind, bool) = (TierKind::Array, true);
const PER_CPU_HASH: (TierKind, bool) = (TierKind::Hash, true);
const SHARED_HASH: (TierKind, bool) = (TierKind::Hash, false);
const TASK_STORAGE: (TierKind, bool) = (TierKind::Task, false);

fn the_file_tests_reach_every_kind(_: &Tools) {
    assert_eq!(tiers("one_liners", "count()"), [PER_CPU_ARRAY]);
    assert_eq!(tiers("small_keys", "calls"), [PER_CPU_ARRAY, SHARED_HASH]);
    assert_eq!(tiers("text_keys", "calls"), [PER_CPU_HASH, SHARED_HASH]);
    assert_eq!(tiers("past_the_fast_keys", "calls"), [PER_CPU_HASH, SHARED_HASH]);
    assert_eq!(tiers("same_new_key", "calls"), [SHARED_HASH]);
    assert_eq!(tiers("per_thread", "entered"), [TASK_STORAGE]);
    assert_eq!(tiers("same_new_key", "next_key"), [TASK_STORAGE]);
    assert_eq!(tiers("per_thread_when_preempted", "own"), [SHARED_HASH]);
    assert_eq!(tiers("read_by_final", "total"), [PER_CPU_ARRAY]);
    assert_eq!(tiers("changed_on_a_hook", "serial"), []);
}

/// The kind of each of a state's maps, and whether it is per-CPU. A state in the data section has none.
fn tiers(file: &str, state: &str) -> Vec<(TierKind, bool)> {
    let source = Source::file(settings().root().join(format!("tests/lang/storage/{file}.ax")), &[]);
    let compiled = aeonix_bpf::compile(&source, &Options::default()).unwrap();
    let object = object::File::parse(compiled.object.as_slice()).unwrap();
    let manifest = object.section_by_name(MANIFEST_SECTION).unwrap().data().unwrap();
    let manifest: Manifest = serde_json::from_slice(manifest).unwrap();
    let index = manifest.interface.states.iter().position(|each| each.name == state).unwrap();
    match &manifest.storage[index] {
        Storage::Data { .. } => Vec::new(),
        Storage::Maps { sides, .. } => sides[0].tiers.iter().map(|tier| (tier.kind, tier.per_cpu)).collect(),
    }
}
