use ::object::write::Object;
use ::object::{Architecture, BinaryFormat, Endianness, SectionKind};

use super::*;

fn manifest() -> Manifest {
    let programs = vec!["main".into()];
    Manifest {
        version: MANIFEST_VERSION,
        files: sources(),
        build: Build::default(),
        architecture: Default::default(),
        interface: interface(),
        storage: vec![Storage::Data { offset: 0 }, Storage::Data { offset: 8 }],
        entries: vec![Entry {
            trigger: Trigger::Main,
            location: HERE,
            programs,
            program_array: None,
            missed: None,
            policy: Default::default(),
            targets: Default::default(),
            traits: Default::default(),
            steps: Default::default(),
        }],
        plans: vec![Plan { attach: Vec::new(), entries: vec![0] }],
    }
}

fn elf(architecture: Architecture, section: &str, content: &[u8]) -> Vec<u8> {
    let mut object = Object::new(BinaryFormat::Elf, architecture, Endianness::Little);
    let section = object.add_section(Vec::new(), section.into(), SectionKind::Metadata);
    object.append_section_data(section, content, 1);
    object.write().unwrap()
}

fn object_with(manifest: &Manifest) -> Vec<u8> {
    elf(Architecture::Bpf, MANIFEST_SECTION, &serde_json::to_vec(manifest).unwrap())
}

#[test]
fn a_manifest_comes_back_whole() {
    assert_eq!(Manifest::from_section(&object_with(&manifest())), Ok(manifest()));
}

#[test]
fn foreign_files_are_told_apart() {
    let read = |file: &[u8]| Manifest::from_object(file).unwrap_err();
    assert_eq!(read(b""), ObjectError::NotElf);
    assert_eq!(read(b"emitln 1"), ObjectError::NotElf);
    assert_eq!(read(&elf(Architecture::X86_64, MANIFEST_SECTION, b"{}")), ObjectError::NotBpf);
    assert_eq!(read(&elf(Architecture::I386, MANIFEST_SECTION, b"{}")), ObjectError::NotBpf);
    assert_eq!(read(&elf(Architecture::Bpf, "license", b"GPL")), ObjectError::NoManifest);
    let newer = elf(Architecture::Bpf, MANIFEST_SECTION, br#"{"files":"changed","version":77}"#);
    assert_eq!(read(&newer), ObjectError::Newer { version: 77 });
}

#[test]
fn an_object_that_is_cut_short_is_damaged() {
    let object = object_with(&manifest());
    for length in 4..object.len() {
        assert!(matches!(Manifest::from_object(&object[..length]), Err(ObjectError::Damaged(_))), "{length}");
    }
}

#[test]
fn inconsistent_manifests_are_refused() {
    fn endless() -> Layout {
        Layout::Array { element: Box::new(Layout::Tuple(Vec::new())), length: u32::MAX }
    }
    fn wordy() -> Layout {
        let record = Layout::Record { name: None, fields: vec![("n".repeat(100_000), Layout::INT)] };
        Layout::Array { element: Box::new(record), length: 100_000 }
    }
    fn without_patterns() -> Trigger {
        Trigger::Probe(Probe::MultiAttach { kind: HookKind::Uprobe, patterns: Vec::new() })
    }
    type Damage = fn(&mut Manifest);
    let cases: [(Damage, &str); _] = [
        (|manifest| manifest.plans[0].entries[0] = 1, "names an entry"),
        (|manifest| manifest.entries[0].programs.clear(), "no program"),
        (|manifest| manifest.entries[0].location.file = 1, "names a file"),
        (|manifest| manifest.entries[0].trigger = Trigger::Timer { period: 1, config: None }, "period"),
        (|manifest| manifest.entries[0].trigger = without_patterns(), "no pattern"),
        (|manifest| manifest.entries[0].targets.names = Some(StateId(2)), "names a state"),
        (|manifest| manifest.interface.outputs[0].values[0] = wordy(), "too large"),
        (|manifest| manifest.storage.truncate(1), "storage"),
        (|manifest| manifest.interface.losses.truncate(1), "names a loss"),
        (|manifest| manifest.interface.outputs[0].values.clear(), "number of values"),
        (|manifest| manifest.interface.outputs[0].values[0] = string(1 << 30), "too large"),
        (|manifest| manifest.interface.outputs[0].values[0] = endless(), "too large"),
        (|manifest| manifest.interface.requests[1].answer = Layout::INT, "host call"),
    ];
    for (damage, expected) in cases {
        let mut manifest = manifest();
        damage(&mut manifest);
        let error = Manifest::from_section(&object_with(&manifest)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error:?} lacks {expected:?}");
    }
}
