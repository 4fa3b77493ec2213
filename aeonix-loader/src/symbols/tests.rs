use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use aeonix_binary::mappings::Mapping;
use aeonix_binary::{Elf, SymbolTable};
use aeonix_runtime::ProcessMark;

use super::binary::Origin;
use super::changes::{Change, Record};
use super::files::{Files, Stamp};
use super::history::{Code, History, MOST_RETIRED};
use super::kallsyms::{Listing, Table};
use super::kernel::{Frames, tracer_bounds};
use super::processes::{MOST_ENDED, Processes};
use super::user::UserNames;
use super::watcher::Watcher;
use super::{FrameStyle, perf_maps};

const SYMBOLS: &str = "\
0000000000001000 A per_cpu_thing
ffffffff81000000 T first
ffffffff81000000 t alias
ffffffff81000100 T bpf_trace_run2
ffffffff81000200 T bpf_prog_load
ffffffff81000300 T _etext
ffffffff82000000 D data
ffffffffc0001000 t driver_read\t[driver]
ffffffffc0001100 t driver_write\t[driver]
ffffffffc0100000 t bpf_prog_0123_ax_hook\t[bpf]
";

fn kernel_names(offsets: &[u32], is_stack: bool) -> Vec<String> {
    let addresses: Vec<_> = offsets.iter().map(|&offset| 0xffff_ffff << 32 | u64::from(offset)).collect();
    let (listing, mut history) = (Listing::parse(SYMBOLS.as_bytes()).unwrap(), History::default());
    listing.modules.into_iter().for_each(|(name, table)| history.add(Code { module: Some(name), table }));
    listing.generated.into_iter().for_each(|table| history.add(Code { module: None, table }));
    FrameStyle::Name.texts(Frames::default().of(&listing.kernel, &history, &addresses, is_stack))
}

#[test]
fn a_kernel_stack_starts_below_the_tracer() {
    let stack = [0xc010_0010, 0xc090_0000, 0x8100_0110, 0x8100_0210, 0x8100_0120, 0xc000_1100, 0x8100_0100];
    assert_eq!(kernel_names(&stack, true), ["bpf_prog_load", "bpf_trace_run2", "driver_read", "first"]);
    assert_eq!(kernel_names(&[0x8100_0100], false), ["bpf_trace_run2"]);
}

#[test]
fn a_kernel_address_between_symbols_has_no_name() {
    for offset in [0x10, 0x8100_0310, 0x9000_0000, 0xc000_9000] {
        assert_eq!(kernel_names(&[offset], false), [format!("0xffffffff{offset:08x}")]);
    }
}

#[test]
fn code_that_has_gone_is_named_while_its_addresses_may_come() {
    let mut history = History::default();
    let mut swap = |address, name: &str| {
        history.retire(|_| true);
        history.add(Code { module: Some(name.into()), table: Table::single(address, 16, name) });
        history.names(0x1008).into_iter().map(|(name, _)| name).collect::<Vec<_>>().join(" or ")
    };
    assert_eq!([swap(0x1000, "old"), swap(0x1004, "new")], ["old", "new or old"]);
    // Once the first has had to make room, the second alone could be wrong.
    (1..MOST_RETIRED).for_each(|number| drop(swap(0x8000, &number.to_string())));
    assert_eq!(swap(0x1000, "last"), "");
    thread::sleep(Duration::from_millis(1));
    history.drop_before(Instant::now());
    assert_eq!(history.names(0x1008), [("last", false)]);
}

#[test]
fn what_may_have_replaced_start_up_code_is_marked_under_a_module_s_start() {
    let (kernel, mut history) = (Table::single(0x100, 16, "do_init_module"), History::default());
    let module =
        |address, name: &str| Code { module: Some(name.into()), table: Table::single(address, 16, name) };
    history.add(module(0x1000, "first"));
    history.note_start_up_code();
    history.add(module(0x2000, "second"));
    let names = |stack: &[u64]| FrameStyle::Name.texts(Frames::default().of(&kernel, &history, stack, true));
    assert_eq!(names(&[0x1008, 0x2008, 0x108]), ["first", "second or [start-up code]", "do_init_module"]);
    assert_eq!(names(&[0x1008, 0x2008]), ["first", "second"]);
}

/// Above the highest id that Linux gives out, so that `/proc` has nothing to add.
const FIRST: u32 = 1 << 23;

fn mapping(path: impl AsRef<Path>, inode: u64, start: u64) -> Mapping {
    Mapping { addresses: start..start + 0x1000, offset: 0, device: 1, inode, path: path.as_ref().into() }
}

fn apply(processes: &mut Processes, process: u32, changes: impl IntoIterator<Item = Change>) {
    changes.into_iter().for_each(|change| processes.apply(Record { process, change }));
}

fn run(path: &str, inode: u64, start: u64) -> [Change; 2] {
    [Change::Executed, Change::Mapped(mapping(path, inode, start), Stamp::default())]
}

fn files_at(processes: &mut Processes, process: u32, program: u64, address: u64) -> String {
    let regions = processes.image(ProcessMark { process, program }, &[address], None).regions;
    let covering = regions.iter().filter(|region| region.addresses.contains(&address));
    covering.map(|region| region.binary.path.display().to_string()).collect()
}

#[test]
fn an_address_is_looked_up_in_the_image_that_it_came_from() {
    let processes = &mut Processes::new().unwrap();
    apply(processes, FIRST, run("shell", 1, 0x1000));
    apply(
        processes,
        FIRST + 1,
        [Change::Forked { parent: FIRST }, Change::Mapped(mapping("plugin", 5, 0x8000), Stamp::default())],
    );
    apply(processes, FIRST + 1, [run("tool", 2, 0x1000), run("tool", 2, 0x4000)].concat());
    apply(processes, FIRST + 1, [Change::Ended]);

    assert_eq!(files_at(processes, FIRST + 1, 1, 0x1800), "shell");
    assert_eq!(files_at(processes, FIRST + 1, 2, 0x1800), "tool");
    assert_eq!(files_at(processes, FIRST + 1, 2, 0x4800), "tool");
    assert_eq!(files_at(processes, FIRST + 1, 1, 0x8800), "plugin");
    assert_eq!(files_at(processes, FIRST, 1, 0x8800), "");
}

#[test]
fn only_the_oldest_of_those_that_ended_are_forgotten() {
    let processes = &mut Processes::new().unwrap();
    apply(processes, FIRST, run("shell", 1, 0x1000));
    for child in 1..=MOST_ENDED as u32 + 1 {
        apply(processes, FIRST + child, [Change::Forked { parent: FIRST }, Change::Ended]);
    }
    assert_eq!([0, 1, 2].map(|child| files_at(processes, FIRST + child, 1, 0x1000)), ["shell", "", "shell"]);
}

#[test]
fn a_mapping_is_not_taken_for_another_file_at_its_path() {
    let directory = tempfile::tempdir().unwrap();
    let (path, mut files) = (directory.path().join("program"), Files::new().unwrap());
    fs::write(&path, "old").unwrap();
    let mapped = mapping(&path, path.metadata().unwrap().ino(), 0);
    assert_eq!(files.find(&mapping(&path, mapped.inode + 1, 0), &[], None).origin, Origin::Unreached);
    assert_eq!(files.find(&mapped, &[], Some(Stamp::default())).origin, Origin::Unreached);

    let stamp = |generation| Some(Stamp { time: u64::MAX, generation });
    let old = files.find(&mapped, &[], stamp(7));
    assert_eq!(files.find(&mapped, &[], stamp(7)).number, old.number);
    fs::write(&path, "newer").unwrap();
    let new = files.find(&mapped, &[], stamp(7));
    assert_ne!(new.origin, old.origin);
    fs::remove_file(&path).unwrap();
    assert_eq!(files.find(&mapped, &[], stamp(7)).number, new.number);
    assert_eq!(files.find(&mapped, &[], stamp(8)).origin, Origin::Unreached);
}

#[test]
fn a_damaged_file_costs_only_its_names() {
    let mut file = fs::read("/bin/sh").unwrap();
    assert!(SymbolTable::parse(&Elf::of_bytes(file.clone())).size() > 0);
    // The file's header, and the sections' at its end.
    for position in (0..64).chain(file.len() - 2048..file.len()) {
        file[position] ^= 0xff;
        let table = SymbolTable::parse(&Elf::of_bytes(file.clone()));
        [0, 0x5000, u64::MAX].into_iter().for_each(|at| drop((table.address_of(at), table.name_at(at))));
        file[position] ^= 0xff;
    }
}

#[test]
fn addresses_of_this_process_get_their_names() {
    let program = fs::metadata("/proc/self/exe").unwrap().ino();
    let owner = ProcessMark { process: std::process::id(), program };
    let addresses = [kernel_names as *const () as u64, libc::getppid as *const () as u64, 0x10];
    let frames = UserNames::new(Watcher::new().unwrap().watched, None, FrameStyle::Name)
        .frames(owner, &addresses, false);
    let names = FrameStyle::Name.texts(frames);
    assert_eq!(names[0], "aeonix_loader::symbols::tests::kernel_names");
    assert!(names[1].ends_with("getppid") && names[2] == "0x10", "{names:?}");
}

#[test]
fn a_hook_skips_the_frames_that_printing_does() {
    let bounds = tracer_bounds(&Listing::parse(SYMBOLS.as_bytes()).unwrap());
    for offset in [0x8100_0010, 0x8100_0110, 0x8100_0210, 0xc000_1010, 0xc000_1110, 0xc010_0010, 0xc090_0000]
    {
        let passed = bounds.partition_point(|&bound| bound <= 0xffff_ffff << 32 | u64::from(offset));
        assert_eq!(passed % 2 == 1, kernel_names(&[offset], true).is_empty(), "{offset:x}");
    }
}

#[test]
fn modules_and_generated_code_may_lie_below_the_kernel() {
    let symbols =
        "ffff800080000000 T first\nffff800080000100 T _end\nffff800079001000 t driver_read\t[driver]\n";
    let bounds = tracer_bounds(&Listing::parse(symbols.as_bytes()).unwrap());
    let is_tracer =
        |offset: u64| bounds.partition_point(|&bound| bound <= 0xffff_8000 << 32 | offset) % 2 == 1;
    let found = [0x7800_0000, 0x7900_1010, 0x7a00_0000, 0x8000_0010, 0x9000_0000].map(is_tracer);
    assert_eq!(found, [true, false, true, false, true]);
}

const PERF_MAP: &str = "1000 100 old\n0x2000 0x20 int Hot.spin(long)\n1080 100 JS:*new a.js:1\n3000 10 half";

#[test]
fn later_lines_of_a_perf_map_take_the_place_of_earlier_ones() {
    let mut names = perf_maps::Names::default();
    assert_eq!(names.read(PERF_MAP.as_bytes()).unwrap(), None);
    let found = [0x1000, 0x1090, 0x201f, 0x2020, 0x3000].map(|address| names.at(address));
    assert_eq!(found, [None, Some(("JS:*new a.js:1", 0x10)), Some(("int Hot.spin(long)", 0x1f)), None, None]);
}

#[test]
fn a_damaged_or_endless_perf_map_gets_a_message() {
    let (mut random, mut complaints) = (1_u64, 0);
    for _ in 0..5000 {
        let (mut text, mut names) = (PERF_MAP.repeat(2).into_bytes(), perf_maps::Names::default());
        for _ in 0..4 {
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let at = (random >> 33) as usize % text.len();
            let pieces: [&[u8]; 5] = [b"ffffffffffffffff", b" ", b"\n", b"\xff\0", b"-"];
            text.splice(at..at, pieces[(random >> 20) as usize % pieces.len()].iter().copied());
        }
        complaints += usize::from(names.read(&text[..]).unwrap().is_some());
        [0, 0x2000, u64::MAX].into_iter().for_each(|address| _ = names.at(address));
    }
    assert!((1000..5000).contains(&complaints), "{complaints}");
    let endless = perf_maps::Names::default().read(std::io::repeat(b'1')).unwrap();
    assert_eq!(endless.as_deref(), Some("is read only up to 256 MiB"));
}
