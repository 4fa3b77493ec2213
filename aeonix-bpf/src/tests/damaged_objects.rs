//! Damages a real object from fixed seeds, and hands whatever the reader lets through to aya and to `inspect`.

use std::ops::Range;
use std::panic::catch_unwind;

use aeonix_format::object::reader::*;
use aeonix_format::{CHECKSUM_SECTION, MANIFEST_SECTION, Manifest, find_section};
use aya_obj::btf::BtfFeatures;
use object::{LittleEndian, Object, ObjectSection, SectionKind};
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::inspect::{Part, report};

fn fixture() -> Vec<u8> {
    std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/compatibility/version_2.o")).unwrap()
}

/// The file's header, its table of sections, and each section but the manifest's.
fn parts(object: &[u8]) -> Vec<Range<usize>> {
    let file = Elf::parse(object).unwrap();
    let sections = file.sections().filter(|section| section.name() != Ok(MANIFEST_SECTION));
    let ranges = sections.filter_map(|section| section.file_range());
    let table = file.elf_header().e_shoff.get(LittleEndian) as usize..object.len();
    let ranges = ranges.map(|(start, size)| start as usize..(start + size) as usize);
    ranges.chain([0..64, table.clone(), table.clone(), table]).collect()
}

/// Does all that aya does with an object short of asking the kernel, and gives the bytes of its data sections.
fn link_with_aya(object: &[u8]) -> Option<usize> {
    let mut object = aya_obj::Object::parse(object).ok()?;
    let features = BtfFeatures::new(true, true, true, true, true, true, true, true);
    object.fixup_and_sanitize_btf(&features).ok()??.to_bytes();
    let maps = std::mem::take(&mut object.maps);
    let code = object.functions.keys().map(|&(section, _)| section).collect();
    object.relocate_maps(maps.iter().map(|(name, map)| (name.as_str(), 3, map)), &code).ok()?;
    object.relocate_calls(&code).ok()?;
    Some(maps.values().map(|map| map.data().len()).sum())
}

#[test]
fn no_damage_makes_aya_panic_or_allocate_much() {
    const EDGES: [u32; 8] = [0, 1, 8, 0x18, 0x85, 0xffff, i32::MAX as u32, u32::MAX];
    let mut intact = fixture();
    // Without its checksum, as someone who means harm would send it.
    let name = intact.windows(CHECKSUM_SECTION.len()).rposition(|at| at == CHECKSUM_SECTION.as_bytes());
    intact[name.unwrap() + 1] = b'x';
    let (manifest, parts) = (Manifest::from_object(&intact).unwrap(), parts(&intact));
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let (mut passed, mut refused) = (0, 0);
    for case in 0..2500 {
        let mut object = intact.clone();
        for _ in 0..random.random_range(1..=2) {
            let at = random.random_range(parts[case % parts.len()].clone());
            match (random.random_range(0..3), object[at & !3..].first_chunk_mut()) {
                (0, Some(word)) => *word = EDGES[random.random_range(0..EDGES.len())].to_le_bytes(),
                (1, _) => object[at] ^= 1 << random.random_range(0..8),
                _ => object[at] = random.random(),
            }
        }
        if find_section(&object, MANIFEST_SECTION).is_err() || read(&object, &manifest).is_err() {
            refused += 1;
            continue;
        }
        passed += 1;
        let data = catch_unwind(|| link_with_aya(&object)).unwrap_or_else(|_| panic!("case {case}"));
        assert!(data.unwrap_or(0) < 20 << 20, "case {case}");
        if case % 16 == 0 {
            _ = report(&object, &[Part::Code]);
        }
    }
    assert!(passed > 300 && refused > 300, "{passed} passed and {refused} were refused");
}

#[test]
fn a_changed_bit_in_any_section_is_noticed() {
    let intact = fixture();
    let (manifest, file) = (Manifest::from_object(&intact).unwrap(), Elf::parse(&*intact).unwrap());
    for section in file.sections().filter(|section| section.kind() != SectionKind::Metadata) {
        let Some((start, size)) = section.file_range() else { continue };
        for at in [start, start + size / 2, start + size - 1] {
            let mut object = intact.clone();
            object[at as usize] ^= 4;
            assert!(read(&object, &manifest).is_err(), "{:?} at {at}", section.name());
        }
    }
}

#[test]
fn configs_keep_to_bytes_of_their_own() {
    let object = fixture();
    let mut manifest = Manifest::from_object(&object).unwrap();
    let flaw = |manifest: &Manifest| read(&object, manifest).err().unwrap();
    manifest.interface.configs = vec![manifest.interface.configs[0].clone(); 10_000];
    assert!(flaw(&manifest).contains("`.rodata`"));
    manifest.interface.configs[0].offset = 0;
    assert!(flaw(&manifest).contains("settings"));
}
