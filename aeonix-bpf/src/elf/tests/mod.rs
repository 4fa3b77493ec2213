//! Reads objects back with aya's parser and linker, which need no kernel.

mod sample;

use aeonix_format::isa::R0;
use aeonix_format::{MANIFEST_SECTION, Manifest, memory};
use aya_obj::generated::{BPF_PSEUDO_FUNC, BPF_PSEUDO_MAP_FD, BPF_PSEUDO_MAP_VALUE, bpf_insn};
use aya_obj::{Function, Object};
use object::{Object as _, ObjectSection, ObjectSymbol, RelocationTarget, SymbolKind};

use self::sample::{Assemble, SOURCE, everything, large, manifest, program};
use super::btf::{Btf, Member};
use super::write;
use crate::bpf::isa::image::{Image, Reference, Section};
use crate::bpf::isa::listing::listing;

/// An object as aya would hand it to a kernel where `task_struct` has `pid` at 40 and `tgid` at 44.
struct Linked {
    bytes: Vec<u8>,
    object: Object,
    /// The maps' names, by their descriptors.
    descriptors: Vec<String>,
}

impl Linked {
    fn new(image: &Image, source: &str) -> Self {
        let mut kernel = Btf::new();
        let type_id = kernel.int();
        let members = [("pid", 40), ("tgid", 44)].map(|(name, offset)| Member { name, type_id, offset });
        kernel.structure("task_struct", 48, &members);
        let kernel = kernel.finish();

        let bytes = write(image, &manifest(source));
        let mut object = Object::parse(&bytes).unwrap();
        object.relocate_btf(&aya_obj::btf::Btf::parse(&kernel, object::Endianness::Little).unwrap()).unwrap();
        assert_eq!(code(&relocated(&bytes, kernel)), code(&object), "the loader and aya settle fields alike");
        let maps: Vec<_> = object.maps.clone().into_iter().collect();
        let code_sections = object.functions.keys().map(|&(section, _)| section).collect();
        let opened = maps.iter().zip(0..).map(|((name, map), descriptor)| (name.as_str(), descriptor, map));
        object.relocate_maps(opened, &code_sections).unwrap();
        object.relocate_calls(&code_sections).unwrap();
        Linked { bytes, object, descriptors: maps.into_iter().map(|(name, _)| name).collect() }
    }

    fn program(&self, name: &str) -> &Function {
        &self.object.functions[&self.object.programs[name].function_key()]
    }

    fn section(&self, name: &str) -> &[u8] {
        object::File::parse(&*self.bytes).unwrap().section_by_name(name).unwrap().data().unwrap()
    }

    fn btf_word(&self, offset: usize) -> usize {
        word(self.section(".BTF"), offset)
    }

    fn string(&self, offset: u32) -> &str {
        let start = self.btf_word(4) + self.btf_word(16) + offset as usize;
        std::ffi::CStr::from_bytes_until_nul(&self.section(".BTF")[start..]).unwrap().to_str().unwrap()
    }

    /// Each record's position, line, column and text.
    fn lines(&self, program: &str) -> Vec<(u32, u32, u32, &str)> {
        let records = self.program(program).line_info.line_info.iter();
        records
            .map(|record| {
                assert_eq!(self.string(record.file_name_off), "sample.ax");
                (
                    record.insn_off,
                    record.line_col >> 10,
                    record.line_col & 0x3ff,
                    self.string(record.line_off),
                )
            })
            .collect()
    }

    /// The map that a wide load names, and the offset in its value if it is an address.
    fn target(&self, code: &[bpf_insn], position: usize) -> (&str, Option<i32>) {
        let offset = match code[position].src_reg().into() {
            BPF_PSEUDO_MAP_FD => None,
            BPF_PSEUDO_MAP_VALUE => Some(code[position + 1].imm),
            other => panic!("slot {position} has source {other}"),
        };
        (&self.descriptors[code[position].imm as usize], offset)
    }
}

/// An object whose kernel fields are relocated as the loader does it.
fn relocated(object: &[u8], kernel: Vec<u8>) -> Object {
    let mut object = object.to_vec();
    aeonix_format::btf::Btf::parse(kernel, None).unwrap().apply_field_relocations(&mut object).unwrap();
    Object::parse(&object).unwrap()
}

fn code(object: &Object) -> Vec<(u8, i16, i32)> {
    let instructions = object.functions.values().flat_map(|function| &function.instructions);
    instructions.map(|instruction| (instruction.code, instruction.off, instruction.imm)).collect()
}

fn word(bytes: &[u8], offset: usize) -> usize {
    u32::from_le_bytes(bytes[offset..][..4].try_into().unwrap()) as usize
}

/// Where the call or callback at `position` leads.
fn callee(code: &[bpf_insn], position: usize) -> i32 {
    position as i32 + 1 + code[position].imm
}

fn starts(program: &Function) -> Vec<u32> {
    program.func_info.func_info.iter().map(|record| record.insn_off).collect()
}

#[test]
fn a_field_that_is_lacking_or_of_another_width_is_never_read() {
    let object = write(&everything(), &manifest(SOURCE));
    let poisoned = |size, names: &[&'static str]| {
        let mut kernel = Btf::new();
        let type_id = kernel.unsigned(size);
        let members: Vec<_> = names.iter().map(|name| Member { name, type_id, offset: 8 }).collect();
        kernel.structure("task_struct", 16, &members);
        code(&relocated(&object, kernel.finish()))
            .iter()
            .filter(|&&each| each == (0x85, 0, 0xbad_2310))
            .count()
    };
    assert_eq!(
        [poisoned(4, &["pid", "tgid"]), poisoned(4, &["pid"]), poisoned(8, &["pid", "tgid"])],
        [0, 1, 2]
    );
}

#[test]
fn a_garbled_list_of_fields_is_an_error_at_worst() {
    let object = write(&everything(), &manifest(SOURCE));
    let kernel = aeonix_format::btf::Btf::parse(Btf::new().finish(), None).unwrap();
    let is_refused = |at: &usize| {
        let mut object = object.clone();
        object[*at] ^= 0x80;
        kernel.apply_field_relocations(&mut object).is_err()
    };
    assert!(
        aeonix_format::find_section(&object, ".BTF.ext").unwrap().unwrap().filter(is_refused).count() > 16
    );
}

#[test]
fn a_callback_and_its_callee_are_linked_with_their_data() {
    let linked = Linked::new(&everything(), SOURCE);
    let main = linked.program("main");
    let code = &main.instructions;
    assert_eq!(starts(main), [0, 14, 22]);
    assert_eq!((code[2].src_reg().into(), callee(code, 2)), (BPF_PSEUDO_FUNC, 14));
    assert_eq!(callee(code, 19), 22);
    assert_eq!(linked.target(code, 8), ("arms", None));
    assert_eq!(linked.target(code, 14), (memory::DATA_SECTION, Some(8)));
    assert_eq!(linked.target(code, 16), (memory::CONSTANT_SECTION, Some(8)));
    let step = "unit step()";
    let lines = [(0, 4, 1, "unit main()"), (14, 2, 5, step), (19, 2, 10, step), (22, 1, 6, "unit add()")];
    assert_eq!(linked.lines("main"), lines);
}

#[test]
fn a_later_program_in_a_section_shares_functions_and_gets_field_offsets() {
    let linked = Linked::new(&everything(), SOURCE);
    let arm = linked.program("arm");
    let code = &arm.instructions;
    assert_eq!(starts(arm), [0, 12, 15]);
    assert_eq!((callee(code, 0), callee(code, 7)), (12, 15));
    assert_eq!(linked.target(code, 1), (memory::CONTROL_SECTION, Some(24)));
    assert_eq!(linked.target(code, 4), (memory::LOSS_SECTION, Some(16)));
    assert_eq!((code[6].imm, code[13].off), (40, 44));
    assert_eq!(linked.lines("arm")[0], (0, 5, 2, "unit arm() // ?"));
}

#[test]
fn libbpf_can_take_the_address_of_a_callback() {
    let bytes = write(&everything(), &manifest(SOURCE));
    let file = object::File::parse(&*bytes).unwrap();
    let section = file.section_by_name("raw_tp/sys_enter").unwrap();
    let (offset, relocation) = section.relocations().next().unwrap();
    let RelocationTarget::Symbol(symbol) = relocation.target() else { panic!("{relocation:?}") };
    assert_eq!(file.symbol_by_index(symbol).unwrap().kind(), SymbolKind::Section);
    let step = file.symbol_by_name("step").unwrap();
    assert!(step.is_local());
    assert_eq!(word(section.data().unwrap(), offset as usize + 4), step.address() as usize);
}

#[test]
fn maps_and_data_read_back() {
    let image = everything();
    let linked = Linked::new(&image, SOURCE);
    let maps = &linked.object.maps;
    for map in &image.maps {
        let read = &maps[&map.name];
        assert_eq!(
            [read.map_type(), read.key_size(), read.value_size(), read.max_entries(), read.map_flags()],
            [map.kind as u32, map.key_size, map.value_size, map.entries, map.flags]
        );
    }
    let aya_obj::Map::Btf(tasks) = &maps["tasks"] else { panic!("not defined by BTF") };
    assert!(tasks.def.btf_key_type_id != 0 && tasks.def.btf_value_type_id != 0);

    assert_eq!(maps[memory::CONSTANT_SECTION].data(), image.constants);
    assert_eq!(maps[memory::DATA_SECTION].data(), image.data);
    assert_eq!(maps[memory::CONTROL_SECTION].data(), [0; memory::control::SIZE as usize]);
    assert_eq!(maps[memory::LOSS_SECTION].data(), [0; 48]);
    assert!(linked.section(memory::LOSS_SECTION).is_empty());
    assert_eq!(linked.object.license.to_str(), Ok("Dual MIT/GPL"));
    assert_eq!(
        serde_json::from_slice::<Manifest>(linked.section(MANIFEST_SECTION)).unwrap(),
        manifest(SOURCE)
    );
}

#[test]
fn the_loader_can_replace_the_constants() {
    let mut object = Object::parse(&write(&everything(), &manifest(SOURCE))).unwrap();
    object.patch_map_data([(aeonix_format::symbols::CONSTANTS, (&[9; 16][..], true))].into()).unwrap();
    assert_eq!(object.maps[memory::CONSTANT_SECTION].data(), [9; 16]);
}

#[test]
fn an_empty_image_still_has_every_data_section() {
    let linked = Linked::new(&Image::default(), "");
    assert_eq!(linked.object.maps.values().map(|map| map.value_size()).min(), Some(8));
    assert_eq!(linked.object.maps.len(), 5);
    assert!(!linked.object.has_btf_relocations());
}

#[test]
fn lines_meet_the_kernels_rules() {
    let mut main = program("main", "raw_tp/sys_enter").set(R0, 0).at(2, 1).at(1, 1);
    main = main.address(R0, Reference::Section(Section::Data), 0).at(2, 2001).set(R0, 0);
    main = main.at(1 << 22, 3).exit().at(1, 1);
    // Moves a line onto the second half of the wide load.
    main.lines[2].0 -= 1;
    let source = format!("a\0b\tc\n{}end", " ".repeat(2000));
    let linked = Linked::new(&Image { routines: vec![main], ..Image::default() }, &source);
    assert_eq!(linked.lines("main"), [(0, 0, 0, ""), (1, 1, 1, "a?b c"), (3, 2, 0, "end"), (4, 0, 3, "")]);
}

#[test]
fn source_text_cannot_outgrow_what_the_kernel_takes() {
    const LINES: u32 = 120_000;
    let source: String = (0..LINES).map(|line| format!("{line:x<150}\n")).collect();
    assert!(source.len() > 16 << 20);
    let main =
        (1..=LINES).fold(program("main", "raw_tp/sys_enter"), |main, line| main.at(line, 1).set(R0, 0));
    let linked = Linked::new(&Image { routines: vec![main.exit()], ..Image::default() }, &source);
    assert!(linked.section(".BTF").len() < 16 << 20);
    let last = linked.program("main").line_info.line_info.last().unwrap();
    assert_eq!((last.line_col >> 10, linked.string(last.file_name_off)), (LINES, "sample.ax"));
}

#[test]
fn many_routines_keep_their_lines_without_filling_ayas_memory() {
    let linked = Linked::new(&large(200, 100), "");
    let functions = linked.object.functions.values();
    let copied: usize = functions.map(|function| function.line_info.line_info.capacity()).sum();
    assert!(copied < 200 * 200 * 100 / 3, "{copied}");
    assert_eq!(linked.lines("program_199")[..2], [(0, 1, 1, ""), (2, 19_901, 1, "")]);

    // The first block for the functions, which other tools read, is whole.
    let table = linked.section(".BTF.ext");
    let block = word(table, 4) + word(table, 16) + 4;
    assert_eq!((linked.string(word(table, block) as u32), word(table, block + 4)), (".text", 200 * 100));
}

#[test]
fn the_listing_names_sources_and_references() {
    insta::assert_snapshot!(listing(&everything(), &manifest(SOURCE).files));
}
