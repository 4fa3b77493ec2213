//! A traced binary can come from anyone. Whatever is in it, reading it ends soon and without a panic.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use aeonix_binary::{Elf, Item, SymbolTable, UnwindTable};
use aeonix_format::Variable;
use aeonix_format::btf::CType;
use object::{Object, ObjectSection};

use super::{IN_C, IN_GO};
use crate::context::Tools;
use crate::process::run;
use crate::topics::user_code::build_lines;

tests! {
    Anywhere: damaged_c_causes_no_panic, damaged_go_causes_no_panic, a_huge_section_is_refused;
}

/// Asks all that a trace would, and gives how many answers there were.
fn read_all(path: &Path, patterns: &[&str]) -> usize {
    let elf = Elf::of_bytes(fs::read(path).unwrap());
    let (symbols, mut answers) = (SymbolTable::parse(&elf), usize::from(UnwindTable::read(&elf).is_ok()));
    for pattern in patterns {
        let Ok(found) = aeonix_binary::functions(&format!("{}:{pattern}", path.display()), None) else {
            continue;
        };
        answers += found.sites.len();
        let Ok(Some(debug)) = found.image.debug_info() else { continue };
        let mut types = Vec::new();
        for site in found.sites.iter().chain(&found.inlined) {
            answers +=
                debug.frames_at(site.start.address).len() + symbols.name_at(site.start.address).iter().len();
            for (name, ty) in
                found.image.signature(&site.start, 0).ok().flatten().into_iter().flat_map(|it| it.parameters)
            {
                let variable = Variable { name: Some(name), offset: 0, size: 4 };
                let later = found.image.after_saving(&site.start);
                answers += later
                    .iter()
                    .chain([&site.start])
                    .flat_map(|start| found.image.locate(start, &variable))
                    .count();
                types.push(ty);
            }
        }
        for (_, item) in
            ["connection", "requests_served"].iter().flat_map(|name| debug.items(name, 0)).flatten()
        {
            types.extend(if let Item::Type(ty) = item { Some(ty) } else { None });
        }
        let layout =
            |ty: &CType| if let CType::Fixed(structure) = ty { debug.layout(structure) } else { None };
        answers += types
            .iter()
            .filter_map(|ty| layout(if let CType::Pointer(pointee) = ty { pointee } else { ty }))
            .count();
    }
    answers
}

/// `reach` is how far into each section the changes lie.
fn mutate(tools: &Tools, name: &str, patterns: &[&str], (rounds, reach): (usize, u64)) {
    let (whole, path) = (fs::read(tools.path(name)).unwrap(), tools.directory().join("damaged"));
    let is_table = |name: &str| {
        [".debug", ".eh_frame", ".gnu_debug", ".gopcln"].iter().any(|start| name.starts_with(start))
    };
    let file = object::File::parse(&*whole).unwrap();
    let tables = file
        .sections()
        .filter(|section| section.name().is_ok_and(is_table))
        .flat_map(|section| section.file_range());
    let places: Vec<_> = tables.chain([(0, 64), (whole.len() as u64 - 1024, 1024)]).collect();
    let (sound, mut random, mut changed) = (read_all(tools.path(name).as_ref(), patterns), 1_u64, 0);
    let mut next = |limit: u64| {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (random >> 33) % limit
    };
    for round in 0..rounds {
        let (mut bytes, (start, size)) = (whole.clone(), places[round % places.len()]);
        for _ in 0..=next(8) {
            let (at, length) = ((start + next(size.min(reach))) as usize, [1, 1, 1, 4, 8][next(5) as usize]);
            let byte = [0, 0xff, 0x7f, 0x80, next(256) as u8, next(256) as u8][next(6) as usize];
            bytes[at..].iter_mut().take(length).for_each(|each| *each = byte);
        }
        fs::write(&path, bytes).unwrap();
        let began = Instant::now();
        changed += usize::from(read_all(&path, patterns) != sound);
        assert!(began.elapsed() < Duration::from_secs(30), "round {round} of {name} hangs");
    }
    assert!(sound > 0 && changed > 0, "{changed} rounds changed the {sound} answers about {name}");
}

fn damaged_c_causes_no_panic(tools: &Tools) {
    build_lines(tools.directory(), IN_C);
    let patterns = ["handle", "many|moved|scale", "twice", "server.c:54"];
    for name in ["server", "server-padded", "server-plain"] {
        mutate(tools, name, &patterns, (400, u64::MAX));
    }
    mutate(tools, "server-mini", &patterns[..1], (100, u64::MAX));
}

fn damaged_go_causes_no_panic(tools: &Tools) {
    build_lines(tools.directory(), &IN_GO[1..]);
    mutate(tools, "server-go-stripped", &["main.handle"], (90, 128));
}

fn a_huge_section_is_refused(tools: &Tools) {
    build_lines(tools.directory(), &[IN_C[0], "objcopy --compress-debug-sections server"]);
    let mut bytes = fs::read(tools.path("server")).unwrap();
    let section =
        object::File::parse(&*bytes).unwrap().section_by_name(".debug_info").unwrap().file_range().unwrap();
    // Its header says how large it is once it is unpacked.
    bytes[section.0 as usize + 8..][..8].copy_from_slice(&(1_u64 << 40).to_le_bytes());
    tools.write("huge", bytes);
    let source = tools.write("probe.ax", "emitln args.depth");
    run(tools.command("aeonix-bpf", &["check", &source, "--attach", "uprobe:./huge:handle"]))
        .assert_status(1)
        .assert_stderr_has("has a `.debug_info` section of more than 512 MiB");
}
