//! The sizes for machines that the tests do not have.

use aeonix_bpf::{Options, Source, compile};
use aeonix_format::btf::{Btf, MapDefinition};
use aeonix_format::find_section;

use super::{Cpus, DEFAULT_BUDGET, fit};
use crate::Program;
use crate::error::Result;

/// The bytes that the program takes, and the maps of its states.
fn sized(source: &str, cpus: u32) -> Result<(u64, Vec<MapDefinition>)> {
    let mut object = compile(&Source::text("-e", source, &[]), &Options::default())?.object;
    let program = Program::from_object(object.clone(), &[])?;
    let bytes = fit(&mut object, &program, Cpus { possible: cpus, past_online: cpus }, DEFAULT_BUDGET)?;
    let types = Btf::parse(object[find_section(&object, ".BTF")?.unwrap()].to_vec(), None).unwrap();
    let is_a_states = |map: &MapDefinition| !map.name.starts_with("ax_");
    Ok((bytes, types.maps(".maps").unwrap().into_iter().filter(is_a_states).collect()))
}

#[test]
fn per_cpu_tiers_shrink_as_cpus_are_added() {
    let source = "state sizes: map<int, hist>
        #attach sys_enter unit hit() { sizes[syscall.number].record(1) }
        #timer 1s unit show() { emitln sizes.drain() }";
    let [(_, few), (bytes, many)] = [2, 512].map(|cpus| sized(source, cpus).unwrap());
    assert_eq!(few[0].entries, 512);
    assert!((16..64).contains(&many[0].entries) && bytes < 40 << 20, "{bytes} {many:?}");
}

#[test]
fn the_shared_tier_takes_what_the_other_gives_up() {
    let source = "#capacity 200 expose state sizes: map<string, hist>
        #attach sys_enter unit hit() { sizes[task.name].record(1) }";
    let (_, maps) = sized(source, 512).unwrap();
    assert!(maps[0].entries < 100 && maps[0].entries + maps[1].entries == 200, "{maps:?}");
}

#[test]
fn loops_over_maps_fit_on_hundreds_of_cpus() {
    let source = "state seen: map<string, int>
        unit work() { seen[task.name] += 1; loop name in seen { emitln name } }
        #attach sys_enter unit kernel_side() { work() }
        #attach uprobe:libc:malloc unit user_side() { work() }";
    assert!(sized(source, 512).unwrap().0 < 40 << 20);
}

#[test]
fn many_hooks_share_their_frames() {
    let hooks: Vec<_> = (0..100).map(|number| format!("profile:hz:{}", number + 1)).collect();
    let body = "state all: [int; 1000]; all[cpu.id] = 1; emitln all[task.pid]";
    let source = format!("#attach {}\nunit hit() {{ {body} }}", hooks.join(", "));
    assert!(sized(&source, 512).unwrap().0 < 48 << 20);
}

#[test]
fn working_memory_that_cannot_fit_is_refused() {
    let source =
        "#attach sys_enter unit hit() { state all: [int; 100_000]; all[cpu.id] = 1; emitln all[task.pid] }";
    assert!(sized(source, 2).is_ok());
    let error = sized(source, 512).unwrap_err().to_string();
    assert!(error.contains("the largest part is the working memory of its units"), "{error}");
}
