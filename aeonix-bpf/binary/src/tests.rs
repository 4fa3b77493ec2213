use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use aeonix_format::breakpoint::RETURN;

use super::breakpoints::{self, Breakpoint, Returns};
use super::code::InstructionSet;
use super::elf::{Contents, Kind, Segment, Symbol};
use super::operands::Argument;
use super::{Images, Pattern, copies, functions, locate, mappings, markers, matches};

/// Code at 0x1000 lies at offset 0x100, and data at 0x3000 at 0x2000.
fn file(symbols: &[(&str, u64, Kind)]) -> Contents {
    let mut contents = Contents::default();
    (contents.path, contents.word_size, contents.entry) = ("lib".into(), 8, 0x1f00);
    contents.segments = vec![
        Segment { addresses: 0x1000..0x2000, offset: 0x100, is_code: true, is_writable: false },
        Segment { addresses: 0x3000..0x4000, offset: 0x2000, is_code: false, is_writable: true },
    ];
    for &(name, address, kind) in symbols {
        let (name, version) = name.split_once('@').unwrap_or((name, ""));
        contents.symbols.push(Symbol {
            name: name.into(),
            version: version.into(),
            address,
            kind,
            size: 0,
            is_local: false,
            is_dynamic: false,
        });
    }
    contents
}

fn library() -> Contents {
    file(&[
        ("__libc_malloc", 0x1000, Kind::Function),
        ("malloc", 0x1000, Kind::Function),
        ("malloc.cold", 0x1010, Kind::Function),
        ("glob@V1", 0x1020, Kind::Function),
        ("glob@V2", 0x1030, Kind::Function),
        ("memcpy@V1", 0x1040, Kind::Function),
        ("memcpy@V2", 0x1050, Kind::Indirect),
        ("__memcpy_avx2", 0x1060, Kind::Function),
        ("_ZN5shape4areaEi", 0x1070, Kind::Function),
        ("_ZN5shape4areaEi.cold", 0x1080, Kind::Function),
        ("_start", 0x1f00, Kind::Function),
        ("environ", 0x3000, Kind::Other),
        ("sqrt", 0, Kind::Imported),
    ])
}

fn found(pattern: &str) -> String {
    match functions::find(&library(), pattern) {
        Ok((sites, _)) => {
            sites.iter().map(|site| format!("{} {:x}", site.name, site.offset)).collect::<Vec<_>>().join(", ")
        }
        Err(error) => error.to_string(),
    }
}

#[test]
fn patterns_match_whole_names() {
    for (pattern, name) in [("*", ""), ("a*", "a"), ("*b*c", "abbc"), ("x|a*a", "aa"), ("a*b*b", "abb")] {
        assert!(matches(pattern, name), "{pattern} {name}");
    }
    for (pattern, name) in [("a", "ab"), ("a*a", "a"), ("*b*c", "cb"), ("a*b*b", "ab"), ("a|b", "a|b")] {
        assert!(!matches(pattern, name), "{pattern} {name}");
    }
}

#[test]
fn each_function_is_found_once_under_its_plainest_name() {
    assert_eq!(found("*malloc*"), "malloc 100");
    assert_eq!(found("__libc_malloc|*malloc"), "__libc_malloc 100");
    assert_eq!(found("glob"), "glob 120, glob 130");
    assert_eq!(found("glob@@V2|memcpy@V1"), "glob 130, memcpy 140");
    assert_eq!(found("shape::*"), "shape::area 170");
    assert_eq!(found("_start"), "_start 1000");
    assert!(!found("*").contains("_start"));
}

#[test]
fn a_name_covers_the_copies_of_all_its_aliases() {
    let symbols =
        [("free", 0x1000), ("__free", 0x1000), ("__free.part.0", 0x1010), ("__free.part.0.cold", 0x1020)];
    let contents = file(&symbols.map(|(name, address)| (name, address, Kind::Function)));
    for pattern in ["free", "*free*"] {
        let (sites, _) = functions::find(&contents, pattern).unwrap();
        let sites: Vec<_> = sites.iter().map(|site| (site.name.as_str(), site.offset)).collect();
        assert_eq!(sites, [("free", 0x100), ("free", 0x110)], "{pattern}");
    }
    assert_eq!(found("shape::area"), "shape::area 170");
}

#[test]
fn only_a_compiler_s_suffixes_are_taken_off() {
    let split = |symbol| (copies::split(symbol).0, copies::split(symbol).1.is_altered);
    assert_eq!(split("work.part.0.isra.12"), ("work", true));
    assert_eq!(split("_ZN1a3b..c1dE.llvm.8817"), ("_ZN1a3b..c1dE", false));
    for whole in ["main.part", "main.init.0", "work.isra.", "work.avx2"] {
        assert_eq!(split(whole), (whole, false));
    }
}

/// The breakpoints for the returns of each function that a pattern matches. Those for its entry are planned too.
fn returns(path: &Path, names: &str) -> Vec<Result<Vec<Breakpoint>, String>> {
    let (mut images, pattern) = (Images::new(None), format!("file:{names}"));
    let Ok(found) = Pattern::parse(&pattern, false).unwrap().search(path, &mut images) else {
        return Vec::new();
    };
    let mut returns = Returns::new(&mut images, &found.image, found.sites.iter().map(|site| &site.start));
    let plan = |site: &super::Site| {
        let starts = std::slice::from_ref(&site.start);
        breakpoints::for_entry(&found.image, starts)?;
        Ok(returns.plan(starts, true)?.0)
    };
    found.sites.iter().map(plan).collect()
}

#[test]
fn the_c_library_s_returns_are_return_instructions() {
    let names =
        "malloc|calloc|realloc|free|read|getaddrinfo|pthread_create|pthread_mutex_lock|vfprintf|fopen";
    let all = returns(&locate::find("libc", None).unwrap(), names);
    assert!(all.len() >= names.split('|').count());
    for breakpoints in all {
        let opcode = |breakpoint: &Breakpoint| {
            let mut byte = [0];
            breakpoint.source.file.read_exact_at(&mut byte, breakpoint.offset).unwrap();
            byte[0]
        };
        let opcodes: Vec<_> =
            breakpoints.unwrap().iter().filter(|each| each.roles & RETURN != 0).map(opcode).collect();
        assert!(!opcodes.is_empty() && opcodes.iter().all(|&opcode| opcode == 0xc3), "{opcodes:x?}");
    }
}

/// Rust links against this library, which is small and has every kind of table.
#[test]
fn damaged_code_and_tables_cause_no_panic() {
    let whole = fs::read(locate::find("libgcc_s", None).unwrap()).unwrap();
    let (directory, mut random, mut refused) = (tempfile::tempdir().unwrap(), 1_u64, 0);
    let contents = Contents::read(&locate::find("libgcc_s", None).unwrap(), &Default::default()).unwrap();
    let in_file = |name| {
        let addresses = contents.section(name).unwrap();
        (contents.offset_of(addresses.start, false).unwrap(), addresses.end - addresses.start)
    };
    let sections =
        [".text", ".eh_frame", ".eh_frame_hdr", ".rodata", ".dynsym", ".rela.plt", ".dynamic"].map(in_file);
    let headers = [(64, 512), (whole.len() as u64 - 2048, 2048)];
    for &(start, size) in sections.iter().chain(&headers).cycle().take(63) {
        let mut bytes = whole.clone();
        for _ in 0..size / 128 + 1 {
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            bytes[(start + (random >> 40) % size) as usize] = (random >> 32) as u8;
        }
        fs::write(directory.path().join("file"), bytes).unwrap();
        refused += returns(&directory.path().join("file"), "_Unwind_*|__register*")
            .iter()
            .filter(|plan| plan.is_err())
            .count();
    }
    assert!(refused > 0);
}

#[test]
fn a_missing_function_is_explained() {
    assert_eq!(found("maloc"), "lib has no function `maloc`; did you mean `malloc`?");
    assert_eq!(found("malloc|area"), "lib has no function `area`; did you mean `shape::area`?");
    assert_eq!(found("glob@V3"), "lib has no function `glob@V3`; its versions are V1, V2");
    assert!(found("sqrt").ends_with("name the library"));
    assert!(found("environ").ends_with("that is data"));
}

#[test]
fn an_indirect_function_is_refused_or_reported() {
    assert!(found("memcpy").contains("is an indirect function"));
    assert!(found("memcpy").contains("__memcpy_avx*"));
    let (_, skipped) = functions::find(&library(), "mem*").unwrap();
    assert!(skipped[0].ends_with(": memcpy"), "{skipped:?}");
}

#[inline(never)]
fn function_of_the_tests() -> u64 {
    0x1122_3344_5566_7788
}

#[test]
fn offsets_lead_to_the_code_that_is_mapped() {
    let program = std::env::current_exe().unwrap();
    let memory = fs::File::open("/proc/self/mem").unwrap();
    let own = format!("{}:aeonix_binary::tests::function_of_the_tests", program.display());
    for process in [None, Some(std::process::id())] {
        for (pattern, address) in
            [(own.as_str(), function_of_the_tests as *const ()), ("libc:getppid", libc::getppid as *const ())]
        {
            let found = super::functions(pattern, process).unwrap();
            assert_eq!((found.sites.len(), found.sites[0].name.as_str()), (1, pattern));
            let (mut stored, mut mapped) = ([0; 16], [1; 16]);
            found.image.source.file.read_exact_at(&mut stored, found.sites[0].offset).unwrap();
            memory.read_exact_at(&mut mapped, address as u64).unwrap();
            assert_eq!(stored, mapped, "{pattern}");
        }
    }
}

#[test]
fn unsuitable_files_are_named() {
    let directory = tempfile::tempdir().unwrap();
    let error = |content: &[u8]| {
        let path = directory.path().join("file");
        fs::write(&path, content).unwrap();
        super::functions(&format!("{}:main", path.display()), None).unwrap_err().to_string()
    };
    assert!(error(b"").ends_with("is no ELF program or library"));
    assert!(error(b"#!/bin/sh\n").contains("is a script"));
    assert!(error(&fs::read(locate::find("libc", None).unwrap()).unwrap()[..5000]).contains("is damaged"));
    let error = |pattern| super::functions(pattern, None).unwrap_err().to_string();
    assert!(error("/:main").ends_with("it is not a regular file"));
    assert!(error("no-such-thing:main").starts_with("found no program or library `no-such-thing`"));
    assert!(error("libc").contains("BINARY:FUNCTION"));
}

#[test]
fn libraries_go_by_short_names() {
    let is = |file: &str, name| locate::is_library(Path::new(file), name);
    for file in ["/lib/libc.so.6", "libc-2.31.so", "libc.so", "ld-musl-x86_64.so.1"] {
        assert!(is(file, "libc") && is(file, "c"), "{file}");
    }
    assert!(is("libssl.so.3.0", "libssl.so.3") && is("libssl.so.3", "libssl.so"));
    assert!(!is("libcap.so.2", "libc") && !is("libc-client.so", "libc") && !is("libc.a", "libc"));
    assert!(!is("libssl.so.30", "libssl.so.3"));
}

#[test]
fn the_library_cache_gives_only_this_architecture() {
    let own = aeonix_format::Architecture::HOST.abi().library_cache_flags;
    let mut cache = b"glibc-ld.so.cache1.1\x02\0\0\0".to_vec();
    cache.resize(48, 0);
    cache.extend([3u32, 0, 96, 0, 0, 0, own, 0, 99, 0, 0, 0].into_iter().flat_map(u32::to_le_bytes));
    cache.extend(b"/a\0/b\0");
    assert_eq!(locate::cached_libraries(&cache), [Path::new("/b")]);
    assert!(locate::cached_libraries(&cache[..60]).is_empty());
}

#[test]
fn a_mapping_keeps_the_spaces_in_its_path() {
    let mapping = mappings::parse(b"1000-3000 r-xp 00002000 fe:01 77     /a b (deleted)").unwrap();
    assert_eq!((mapping.addresses, mapping.offset, mapping.inode), (0x1000..0x3000, 0x2000, 77));
    assert_eq!(mapping.path, Path::new("/a b"));
    assert_eq!(mappings::parse(b"1000-3000 rw-p 00002000 fe:01 77 /a"), None);
}

#[test]
fn markers_follow_a_prelinked_file() {
    let mut contents = file(&[("total", 0x3020, Kind::Other)]);
    let note = |address: u64, semaphore: u64, text: &str| {
        [[address, 0x800, semaphore].map(u64::to_le_bytes).as_flattened(), text.as_bytes()].concat()
    };
    contents.marker_base = Some(0x1800);
    contents.markers = vec![
        note(0x20, 0x2010, "app\0start\0-4@total(%rip) 8f@%xmm0\0"),
        note(0x10, 0, "app\0stop\0\0"),
        note(0x9000, 0, "app\0stripped\0\0"),
    ];
    let sites = markers::find(&contents, "a*", "st*").unwrap();
    let places: Vec<_> = sites.iter().map(|site| (site.name.as_str(), site.offset, site.semaphore)).collect();
    assert_eq!(places, [("app:stop", 0x110, 0), ("app:start", 0x120, 0x2010)]);

    let words = sites[1].argument_words(0b01).unwrap();
    let words: Vec<_> = words.as_chunks().0.iter().map(|word| i64::from_le_bytes(*word)).collect();
    assert_eq!(words[..8], [4, 1, 1, 128, -1, 1, 0x2000, 0]);
    let error = sites[1].argument_words(0b10).unwrap_err().to_string();
    assert!(error.starts_with("cannot read args[1] of `usdt:app:start`: it is `8f@%xmm0`"), "{error}");
    let error = markers::find(&contents, "app", "strat").unwrap_err().to_string();
    assert!(error.contains("did you mean `app:start`"), "{error}");
}

#[test]
fn a_semaphore_in_a_page_that_is_mapped_twice_gets_a_warning() {
    let mut contents = file(&[]);
    contents.markers =
        vec![[[0x1000, 0, 0x5810].map(u64::to_le_bytes).as_flattened(), b"app\0tick\0\0"].concat()];
    contents.segments[1].addresses = 0x3000..0x3800;
    contents.segments.push(Segment {
        addresses: 0x5800..0x5900,
        offset: 0,
        is_code: false,
        is_writable: true,
    });
    for (offset, is_warned) in [(0x2800, true), (0x3800, false)] {
        contents.segments[2].offset = offset;
        let sites = markers::find(&contents, "app", "tick").unwrap();
        assert_eq!(markers::warn_of_semaphores(&contents, &sites).is_some(), is_warned);
    }
}

#[test]
fn every_form_of_argument_is_read() {
    let distance = |name: &str| if name == "table" { Ok(1000) } else { Err("which is unknown") };
    let parse = |text| Argument::parse_all(text, InstructionSet::X86_64, &distance).remove(0);
    for (text, expected) in [
        ("-4@%edi", ("i32", false, 112, -1, 1, 0)),
        ("%r8", ("u64", false, 72, -1, 1, 0)),
        ("2@%r15w", ("u16", false, 0, -1, 1, 0)),
        ("1@%sil", ("u8", false, 104, -1, 1, 0)),
        ("1@%dl", ("u8", false, 96, -1, 1, 0)),
        ("-1@%ah", ("i8", false, 81, -1, 1, 0)),
        ("-4@$-5", ("i32", false, -1, -1, 1, -5)),
        ("8@$0xffffffffffffffff", ("u64", false, -1, -1, 1, -1)),
        ("8@-24(%rbp)", ("u64", true, 32, -1, 1, -24)),
        ("8f@(%rsp)", ("u64", true, 152, -1, 1, 0)),
        ("4@8(%rax, %rcx, 4)", ("u32", true, 80, 88, 4, 8)),
        ("4@(,%rbx,2)", ("u32", true, -1, 40, 2, 0)),
        ("4@16+table(%rip)", ("u32", true, 128, -1, 1, 1016)),
        ("4@table-4(%rdx)", ("u32", true, 128, 96, 1, 996)),
        ("8@$table", ("u64", false, 128, -1, 1, 1000)),
    ] {
        let it = parse(text).unwrap();
        assert_eq!(
            (it.type_name().as_str(), it.is_in_memory, it.base, it.index, it.scale, it.displacement),
            expected
        );
    }
    for text in
        ["16@%rax", "8@", "8@%fs:16", "8@8(%rip)", "8@other(%rip)", "8@table(%rax,%rbx)", "8@[x0]", "8@%é"]
    {
        assert!(parse(text).is_err(), "{text}");
    }
}

#[test]
fn arm64_operands_are_read() {
    let text =
        "-4@x3 8@[sp, 16] 4@-7 2@[x0, x1, lsl 1] 4@[x2, #:lo12:total+4] 8@xzr 8f@v0 4@[x0, w1, sxtw 2]";
    let all = Argument::parse_all(text, InstructionSet::Aarch64, &|_| Ok(1000)).into_iter();
    let read: Vec<_> = all
        .map(|it| it.ok().map(|it| (it.is_in_memory, it.base, it.index, it.scale, it.displacement)))
        .collect();
    let expected = [
        (false, 24, -1, 1, 0),
        (true, 248, -1, 1, 16),
        (false, -1, -1, 1, -7),
        (true, 0, 8, 2, 0),
        (true, 256, -1, 1, 1004),
        (false, -1, -1, 1, 0),
    ];
    assert_eq!(read, [&expected.map(Some)[..], &[None; 2]].concat());
}
